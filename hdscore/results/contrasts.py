"""Wald tests of linear combinations of the decorrelated estimates."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hdscore.analysis import recording
from hdscore.exceptions import listing
from hdscore.numerics import distributions
from hdscore.numerics.arrays import Array
from hdscore.postestimation.contrasts import Contrasts
from hdscore.record import Record, SingleTests, Statement
from hdscore.report import heads, methods, text
from hdscore.report.text import Facts
from hdscore.results.table import CoefficientTable


class ContrastTest(CoefficientTable):
    """One t test for each constraint, with statsmodels' attribute names.

    It is a :class:`~hdscore.results.table.Table` of the left sides.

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

    _title = "Test for Constraints"
    _index_name = "constraint"

    def __init__(self, contrasts: Contrasts) -> None:
        super().__init__(contrasts.analysis, contrasts.coefficients, found := contrasts.estimates)
        self.effect, self.sd = found.value.copy(), found.error.copy()
        self.tvalue = self.statistic = found.statistic.copy()
        self.pvalue = np.squeeze(found.pvalue)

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
        letter = "z" if np.isinf(self._estimates.df) else "t"
        headings = ["coef", "std err", letter, f"P>|{letter}|", "Conf. Int. Low", "Conf. Int. Upp."]
        return self._first_columns(alpha, headings)

    def __repr__(self) -> str:
        formats = [text.number] * 3 + [text.probability] + [text.number] * 2
        table = self.summary_frame().to_string(formatters=formats)
        lines = [f"Tests of contrasts, {text.distribution(self._estimates.df)}", table]
        lines += [f"{label}: {words}" for label, words in heads.bootstrap_lines(self._record)]
        remark = text.paragraph(self._text_table(0.05).remark)
        return "\n".join(filter(None, [*lines, remark]))

    def _shaped(self, bounds: pd.DataFrame) -> Array:
        return bounds.to_numpy(copy=True)

    def _facts(self) -> Facts:
        reference = text.distribution(self._estimates.df)
        facts = [("Constraints", f"{len(self._estimates):,}"), ("Reference", reference)]
        return facts + heads.bootstrap_facts(self._record)

    def _lines(self, alpha: float) -> list[str]:
        return []

    def _whole_record(self) -> Record:
        constraints = listing(list(self._estimates.labels))
        which = "the constraint" if len(self._estimates) == 1 else "each of the constraints"
        said = f"We tested {which} {constraints} by a {methods.score_test(self._record)}."
        tests = recording.single_tests(self._estimates)
        return self._record.without(SingleTests).then(Statement(said), tests)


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

    def __init__(
        self, labels: list[str], form: float, rank: int, df: float, more: Facts | None = None
    ) -> None:
        self._labels, self.df_num, self.df_denom, self._more = labels, rank, df, more or []
        self.fvalue = form / max(rank, 1)
        self.statistic = self._shown = form if np.isinf(df) else self.fvalue
        self.pvalue = distributions.quadratic_pvalue(form, rank, df)

    def __repr__(self) -> str:
        rank, df = self.df_num, self.df_denom
        reference = f"chi2({rank})" if np.isinf(df) else f"F({rank}, {df:.0f})"
        facts = [
            ("null", listing(self._labels)),
            ("statistic", f"{self._shown:.3f}, {reference}"),
            ("p-value", text.probability(self.pvalue)),
        ]
        return text.report("Wald test", facts + self._more)
