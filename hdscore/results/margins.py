"""Average marginal effects, with statsmodels' names."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from hdscore.analysis.analysis import Analysis
from hdscore.analysis.estimates import Coefficients
from hdscore.exceptions import OptionError, listing
from hdscore.numerics.arrays import Array
from hdscore.postestimation.margins import MARGINS, Margins, Request
from hdscore.record import DataUsed, Record, SingleTests, Statement, TailsUsed
from hdscore.report import methods, notes, summary, text
from hdscore.report.text import Facts, TextTable
from hdscore.results.table import CoefficientTable


class MarginalEffects(CoefficientTable):
    """The change of the mean response with each target. It prints as a table.

    It is a :class:`~hdscore.results.table.Table` of the effects.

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

    _title = "Marginal Effects"
    _estimates: Margins

    def __init__(self, analysis: Analysis, targets: Coefficients, request: Request) -> None:
        MARGINS.check_model(analysis.problem.family)
        if targets.intercepts.all():
            raise OptionError("The intercept has no marginal effect. Fit with columns as targets.")
        slopes = targets[np.flatnonzero(~targets.intercepts)]
        super().__init__(analysis, slopes, found := Margins.of(analysis, slopes, request))
        self.margeff, self.margeff_se = found.value.copy(), found.error.copy()
        self.tvalues, self.pvalues = found.statistic.copy(), found.pvalue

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
        return self._first_columns(alpha, headings)

    def _shaped(self, bounds: pd.DataFrame) -> Array:
        return bounds.to_numpy(copy=True)

    def _facts(self) -> Facts:
        at = "mean" if self._estimates.request.at_mean else "overall"
        return [("Dep. Variable", self._analysis.record[DataUsed].response), ("At", at)]

    def _text_table(self, alpha: float) -> TextTable:
        return summary.estimates_table(self._estimates, alpha, "dy/dx", "z", text.number)

    def _lines(self, alpha: float) -> list[str]:
        labels, lines = self._estimates.labels, []
        if len(binary := labels[self._estimates.discrete]):
            lines.append(f"The change from 0 to 1, not a slope: {listing(list(binary))}.")
        shared = self._analysis.variables.shares_variables()[self._coefficients.positions]
        if len(tied := labels[shared]):
            lines.append(
                f"Note: Other columns come from the same data as {listing(list(tied))}. As in "
                "statsmodels they are held fixed, which no real row can do. For the whole effect "
                "of a treatment, use model.effect()."
            )
        return lines + notes.of_fit(self._analysis.record).lines()

    def _whole_record(self) -> Record:
        record, found = self._record, self._estimates
        where = "at the columns' means" if found.request.at_mean else "averaged over the rows"
        said = [
            f"For {text.counted(len(found), 'column')} we estimated the marginal effect on the "
            f"mean response, {where} and with the other columns held fixed. Its standard error is "
            "by the delta method."
        ]
        if found.discrete.any():
            said.append("For a column of zeros and ones, that is the change from 0 to 1.")
        if record[TailsUsed].saddlepoint:
            said.append(
                f"Its test is that of the coefficient, a {methods.score_test(record)}. Its "
                "interval carries the coefficient's over, and adds the error of the other "
                "coefficients."
            )
        else:
            said.append("Its test and its interval are Wald's.")
        tests = replace(record[SingleTests], intervals=False)
        return record.without(SingleTests).then(*map(Statement, said), tests)
