"""Wald tests of linear combinations of the decorrelated estimates."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hdscore.arguments import check_probability
from hdscore.numerics import distributions
from hdscore.numerics.arrays import Array
from hdscore.postestimation.contrasts import Combinations
from hdscore.report import hypotheses as report
from hdscore.report import text


class ContrastTest:
    """One t test for each constraint, with statsmodels' attribute names.

    Attributes
    ----------
    effect, sd : ndarray
        The estimates of the left sides, and their standard errors.
    tvalue, statistic : ndarray
        Two names for the statistics.
    pvalue : ndarray
        As in statsmodels, a single p-value has no dimension.

    Examples
    --------
    >>> import hdscore
    >>> results = hdscore.ols("y ~ .", hdscore.datasets.make_sparse()).fit(["x1", "x9"])
    >>> contrast = results.t_test("x1 - x2 = 0")
    >>> float(contrast.pvalue) > 0.05
    True
    """

    def __init__(self, combinations: Combinations, statistics: Array) -> None:
        self._combinations, self._df = combinations, combinations.tails.covariance.df
        self.effect, self.sd = combinations.value, combinations.error
        self.tvalue = self.statistic = statistics
        self.pvalue = np.squeeze(distributions.pvalue(self.tvalue, self._df))

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Confidence intervals for the left sides.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        ndarray
            A row of two bounds for each constraint.

        Examples
        --------
        >>> import hdscore
        >>> results = hdscore.ols("y ~ .", hdscore.datasets.make_sparse()).fit(["x1", "x9"])
        >>> contrast = results.t_test("x1 - x2 = 0")
        >>> contrast.conf_int().shape
        (1, 2)
        """
        return self._combinations.intervals(check_probability("alpha", alpha))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The tests as a table.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame
            One row for each constraint.

        Examples
        --------
        >>> import hdscore
        >>> results = hdscore.ols("y ~ .", hdscore.datasets.make_sparse()).fit(["x1", "x9"])
        >>> contrast = results.t_test("x1 - x2 = 0")
        >>> list(contrast.summary_frame().index)
        ['x1 - x2 = 0']
        """
        letter = "z" if np.isinf(self._df) else "t"
        headings = ["coef", "std err", letter, f"P>|{letter}|", "Conf. Int. Low", "Conf. Int. Upp."]
        parts = [self.effect, self.sd, self.tvalue, np.ravel(self.pvalue), self.conf_int(alpha)]
        return pd.DataFrame(np.column_stack(parts), self._combinations.labels, headings)

    def summary(self, alpha: float = 0.05) -> Any:
        """The same table as a summary, which renders as text, HTML and LaTeX.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        Summary
            One row for each constraint.

        Examples
        --------
        >>> import hdscore
        >>> results = hdscore.ols("y ~ .", hdscore.datasets.make_sparse()).fit(["x1", "x9"])
        >>> "x1 - x2 = 0" in str(results.t_test("x1 - x2 = 0").summary())
        True
        """
        from hdscore.report.render import Report, TextTable

        frame = self.summary_frame(alpha)
        formats = [text.number] * 2 + ["{:.3f}".format, text.probability] + [text.number] * 2
        cells = [[f(x) for f, x in zip(formats, row, strict=True)] for row in frame.to_numpy()]
        headings = [*frame.columns[:4], f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        facts = [("Constraints", f"{len(frame):,}"), ("Reference", text.distribution(self._df))]
        table = TextTable(headings, list(frame.index), cells)
        return Report("Test for Constraints", facts, [table], [])

    def __repr__(self) -> str:
        return report.contrasts(self.summary_frame(), self._df)


class WaldTest:
    """The joint test of constraints. It prints as a report.

    Attributes
    ----------
    statistic, pvalue : float
        F where t quantiles are used, and else chi-squared; and its p-value.
    fvalue : float
        The chi-squared statistic over ``df_num``.
    df_num, df_denom : float
        The degrees of freedom; the second is inf for chi-squared.

    Examples
    --------
    >>> import hdscore
    >>> results = hdscore.ols("y ~ .", hdscore.datasets.make_sparse()).fit(["x1", "x9"])
    >>> results.wald_test("x1 = x2, x2 = x3").pvalue > 0.05
    True
    """

    def __init__(self, labels: list[str], form: float, rank: int, df: float) -> None:
        self._labels, self.df_num, self.df_denom = labels, rank, df
        self.fvalue = form / max(rank, 1)
        self.statistic = self._shown = form if np.isinf(df) else self.fvalue
        self.pvalue = distributions.quadratic_pvalue(form, rank, df)

    def __repr__(self) -> str:
        return report.wald(self._labels, self._shown, self.df_num, self.df_denom, self.pvalue)
