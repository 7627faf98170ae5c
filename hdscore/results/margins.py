"""Average marginal effects, with statsmodels' names."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hdscore.analysis.analysis import Analysis
from hdscore.analysis.support import Question
from hdscore.analysis.variables import Effects
from hdscore.arguments import check_probability
from hdscore.exceptions import OptionError, listing
from hdscore.numerics.arrays import Array
from hdscore.postestimation import margins
from hdscore.report import text
from hdscore.report.notes import of_fit


class MarginalEffects:
    """The change of the mean response with each target. It prints as a table.

    Attributes
    ----------
    margeff, margeff_se : ndarray
        The effects and their standard errors.
    tvalues, pvalues : ndarray
        The tests of no effect.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse(family="binomial")
    >>> hdscore.logit("y ~ .", data).fit(["x1", "x9"]).get_margeff().margeff.shape
    (2,)
    """

    def __init__(self, analysis: Analysis, effects: Effects, at_mean: bool, dummy: bool) -> None:
        Question("get_margeff()", about_means=True).check_model(analysis.problem.family)
        if not len(slopes := np.flatnonzero(~analysis.units.intercepts(effects.columns))):
            raise OptionError("The intercept has no marginal effect. Fit with columns as targets.")
        self._analysis, self._effects, self._how = analysis, effects[slopes], (at_mean, dummy)
        self._known: dict[float, margins.Inference] = {}
        self.margeff, self.margeff_se, self.tvalues, self.pvalues, *_ = self._at(0.05)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Confidence intervals.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        ndarray
            A row of two bounds for each target.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse(family="binomial")
        >>> hdscore.logit("y ~ .", data).fit("x1").get_margeff().conf_int().shape
        (1, 2)
        """
        return self._at(alpha).bounds.copy()

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects as a table, with the headings of statsmodels.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame
            One row for each target.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse(family="binomial")
        >>> hdscore.logit("y ~ .", data).fit("x1").get_margeff().summary_frame().columns[0]
        'dy/dx'
        """
        headings = ["dy/dx", "Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]
        labels = self._analysis.labels(self._effects.columns)
        return pd.DataFrame(np.column_stack(self._at(alpha)[:5]), labels, headings)

    def summary(self, alpha: float = 0.05) -> Any:
        """The table with its notes.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It prints as text, HTML, LaTeX or CSV.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse(family="binomial")
        >>> "dy/dx" in str(hdscore.logit("y ~ .", data).fit("x1").get_margeff().summary())
        True
        """
        from hdscore.report.render import Report, TextTable

        analysis, frame = self._analysis, self.summary_frame(alpha)
        formats = [text.number] * 3 + [text.probability] + [text.number] * 2
        cells = [[f(x) for f, x in zip(formats, row, strict=True)] for row in frame.to_numpy()]
        headings = ["dy/dx", "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        facts = [
            ("Dep. Variable", analysis.design.response_name),
            ("At", "mean" if self._how[0] else "overall"),
        ]
        notes = []
        if len(binary := frame.index[self._at(alpha).discrete]):
            notes.append(f"The change from 0 to 1, not a slope: {listing(list(binary))}.")
        if len(tied := frame.index[analysis.design.shares_data()[self._effects.columns]]):
            notes.append(
                f"Note: Other columns come from the same data as {listing(list(tied))}. As in "
                "statsmodels they are held fixed, which no real row can do. For the whole effect "
                "of a treatment, use model.effect()."
            )
        table = TextTable(headings, list(frame.index), cells)
        return Report("Marginal Effects", facts, [table], notes + of_fit(analysis, []).lines())

    def __repr__(self) -> str:
        return str(self.summary())

    def _at(self, alpha: float) -> margins.Inference:
        if (alpha := check_probability("alpha", alpha)) not in self._known:
            with self._analysis.threads():
                self._known[alpha] = margins.infer(self._analysis, self._effects, alpha, *self._how)
        return self._known[alpha]
