"""The table of one test in many outcomes."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hdscore.analysis.estimates import Estimates
from hdscore.arguments import check_probability, check_whole
from hdscore.exceptions import OptionError
from hdscore.inference.multiplicity import benjamini_hochberg, holm
from hdscore.numerics.arrays import Array
from hdscore.outcomes import report
from hdscore.outcomes.blocks import REASONS, SEPARATED
from hdscore.outcomes.estimates import OutcomeEstimates, scales
from hdscore.outcomes.sets import table_of_sets
from hdscore.outcomes.shared import Hypothesis
from hdscore.record import Record
from hdscore.report import heads, notes, plots, summary, text
from hdscore.report.text import TextTable
from hdscore.results.table import Table

_RATIOS = {"binomial": "odds_ratio", "poisson": "rate_ratio", "negbin": "rate_ratio"}


class OutcomeResults(Table):
    """The test of one target in each of many outcomes, with a row for each outcome.

    Attributes
    ----------
    params, bse : Series or DataFrame
        The estimates and their standard errors. A joint test has a column for each coefficient.
    tvalues, pvalues : Series
        The statistics and their p-values. The statistic of a joint test is F.
    df_prior : float
        The degrees of freedom that the other outcomes lent to each variance, or 0.
    inflation : float
        The median statistic, on the scale of χ²₁, over its value if no outcome responds.
    hidden_factors : DataFrame
        The hidden factors that were adjusted for, by row of the data.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse(60, 200)
    >>> found = hdscore.each_outcome("x*", "~ y", data).test("y")
    >>> found.pvalues.idxmin()
    'x2'
    """

    _title, _index_name = "Tests of Each Outcome", "outcome"
    _estimates: OutcomeEstimates

    def __init__(
        self,
        estimates: OutcomeEstimates,
        record: Record,
        hypothesis: Hypothesis,
        factors: pd.DataFrame,
    ) -> None:
        super().__init__(estimates, record)
        self._hypothesis, self.hidden_factors = hypothesis, factors
        self.df_prior = estimates.prior.df

    @cached_property
    def params(self) -> Any:
        """The estimates, by outcome."""
        return self._by_target(self._estimates.found.value)

    @cached_property
    def bse(self) -> Any:
        """Their standard errors."""
        return self._by_target(np.sqrt(self._estimates.found.variance * self._scales[:, None]))

    @cached_property
    def inflation(self) -> float:
        """The median statistic over its value if no outcome responds."""
        return report.inflation(self._estimates.two_sided)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row an outcome, with its false discovery rate in ``p_adjusted``.

        A joint test has a column of estimates for each coefficient, and no intervals.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame
            Estimates, errors, statistics, p-values and bounds, and any odds or rate ratios.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse(60, 200)
        >>> table = hdscore.each_outcome("x*", "~ y", data).test("y").tidy()
        >>> list(table.columns[3:5])
        ['p_value', 'p_adjusted']
        """
        estimates, alpha = self._estimates, check_probability("alpha", alpha)
        if estimates.joint:
            table = self.params.add_prefix("estimate ").rename_axis(self._index_name)
            table["statistic"], table["p_value"] = estimates.statistic, self._pvalues
        else:
            table = super().tidy(alpha)
            if name := _RATIOS.get(estimates.job.family):
                table[[name, f"{name}_low", f"{name}_high"]] = estimates.ratios(
                    estimates.tail(alpha)
                )
        table.insert(table.columns.get_loc("p_value") + 1, "p_adjusted", self._fdr)
        if np.any(estimates.found.status > SEPARATED):
            table["not_estimable"] = self._why_not()
        return table

    def summary(self, alpha: float = 0.05, top: int | str = 20) -> Any:
        """The facts of the fit, the most significant outcomes, and notes.

        Parameters
        ----------
        alpha : float
            One less the confidence level, and the error rate at which findings are counted.
        top : int or "all"
            How many outcomes to show.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It prints as text, HTML, LaTeX or CSV.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse(60, 200)
        >>> "FDR" in str(hdscore.each_outcome("x*", "~ y", data).test("y").summary(top=3))
        True
        """
        alpha, record, count = check_probability("alpha", alpha), self._record, len(self._pvalues)
        top = count if top == "all" else check_whole("top", top, 1)
        rows = np.arange(count)
        if top < count:
            rows = np.lexsort((-np.abs(self._estimates.statistic), self._pvalues))[:top]
        live = self._pvalues[np.isfinite(self._pvalues)]
        lead = (
            f"The test of {self._hypothesis.name} finds {np.sum(self._fdr <= alpha):,} of "
            f"{text.counted(len(live), 'outcome')} at a false discovery rate of {alpha:g}, and "
            f"{np.sum(holm(live) <= alpha):,} after Holm's correction."
        )
        lines = [*report.lines(record), *notes.of_fit(record).lines()]
        if top < count:
            lines.insert(
                0, f"The {top:,} most significant outcomes are shown; tidy() has them all."
            )
        if np.isnan(self._pvalues[rows]).any():
            lines.insert(0, "n/e: not estimable.")
        facts = [*heads.brief_facts(record), *report.facts(record)]
        facts.append(("Inflation", f"{self.inflation:.2f}"))
        return summary.summary(self._title, facts, [self._shown(rows, alpha)], lines, [lead])

    def test_sets(self, sets: Any, *, adjust: str = "holm") -> pd.DataFrame:
        """Test whether any outcome of a set responds, for each of many sets such as pathways.

        The tests allow for the correlation between the outcomes. They do not compare a set with the
        outcomes outside it.

        Parameters
        ----------
        sets : dict or path
            The names of each set's outcomes by the name of the set, or a GMT file.
        adjust : str
            The adjustment for the number of sets: any method of statsmodels' ``multipletests``,
            such as ``"fdr_bh"``.

        Returns
        -------
        DataFrame
            By set: its ``size``, which counts the outcomes that were tested, its ``p_value`` and
            ``p_adjusted``. Its ``attrs`` list the names that are ``"missing"`` from the outcomes,
            and those that are ``"not_estimable"``.

        Examples
        --------
        >>> import hdscore
        >>> found = hdscore.each_outcome("x*", "~ y", hdscore.datasets.make_sparse()).test("y")
        >>> table = found.test_sets({"near": ["x1", "x2", "x4"], "far": ["x98", "x99"]})
        >>> list(table.p_adjusted < 0.05)
        [True, False]
        """
        if self._estimates.alternative != "two-sided":
            raise OptionError(
                "test_sets finds effects of either sign, and this test is one-sided. Test again "
                "without alternative=."
            )
        table = table_of_sets(self._estimates, sets, adjust := str(adjust).lower())
        step = report.OutcomeSetsTested(count=int(table["p_value"].count()), adjust=adjust)
        self._record = self._record.without(report.OutcomeSetsTested).then(step)
        return table

    def plot_volcano(self, *, alpha: float = 0.05, top: int = 10, ax: Any = None) -> Any:
        """Each outcome's p-value against its estimate; in a joint test, against its largest one.

        Parameters
        ----------
        alpha : float
            The false discovery rate at which outcomes are marked.
        top : int
            How many of those are named, as far as there is room.
        ax : matplotlib Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import hdscore
        >>> found = hdscore.each_outcome("x*", "~ y", hdscore.datasets.make_sparse()).test("y")
        >>> found.plot_volcano().get_xlabel()
        'Estimate for y'
        """
        estimates, name = self._estimates, self._hypothesis.name
        what = (
            f"log {_RATIOS[estimates.job.family]}"
            if estimates.job.family in _RATIOS
            else "estimate"
        )
        label = f"{'largest ' if estimates.joint else ''}{what.replace('_', ' ')}".capitalize()
        table = pd.DataFrame(
            {"estimate": estimates.value, "p_value": self._pvalues}, estimates.labels
        )
        given = check_probability("alpha", alpha), check_whole("top", top, 0), ax
        return plots.volcano(table.dropna(), f"{label} for {name}", *given)

    def plot_qq(self, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """The sorted p-values against those of independent outcomes that do not respond.

        Parameters
        ----------
        alpha : float
            The level of the band, and of Holm's correction for the marked outcomes.
        ax : matplotlib Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import hdscore
        >>> found = hdscore.each_outcome("x*", "~ y", hdscore.datasets.make_sparse()).test("y")
        >>> found.plot_qq().get_title().split()[0]
        'Inflation'
        """
        ax = plots.qq(self.pvalues.dropna(), check_probability("alpha", alpha), ax)
        title = f"Inflation {self.inflation:.2f}"
        if (hidden := self._record.find(report.HiddenFactors)) is not None:
            title += f", and {hidden.before:.2f} without the hidden factors"
        ax.set_title(title, fontsize="medium")
        return ax

    @cached_property
    def _pvalues(self) -> Array:
        return self._estimates.pvalue

    @cached_property
    def _fdr(self) -> Array:
        out, live = self._pvalues.copy(), np.isfinite(self._pvalues)
        out[live] = benjamini_hochberg(out[live])
        return out

    @property
    def _scales(self) -> Array:
        return scales(self._estimates.job, self._estimates.found, self._estimates.prior)

    def _by_target(self, values: Array) -> Any:
        if not self._estimates.joint:
            return self._series(values[:, 0])
        return pd.DataFrame(values, self._estimates.labels, self._hypothesis.labels, copy=True)

    def _why_not(self) -> Array:
        words = [REASONS.get(status, "") for status in range(max(REASONS) + 1)]
        return np.array(words, object)[self._estimates.found.status]

    def _rows(self) -> Estimates:
        self._estimates.require_single("A row of such a table")
        return self._estimates

    def _shown(self, rows: Array, alpha: float) -> TextTable:
        """Some outcomes as a summary prints them."""
        part = self._estimates[rows]
        if part.joint:
            pairs = zip(self._hypothesis.labels, part.found.value.T, strict=True)
            columns: Any = {label: (values, text.number) for label, values in pairs}
            columns |= {
                "F": (part.statistic, text.statistic),
                "P>F": (part.pvalue, text.probability),
            }
            table = TextTable.of(part.labels, columns)
        else:
            table = summary.estimates_table(part, alpha)
            if table.remark and part.job.corrects:
                remark = (
                    f"The statistic {table.headings[2]} is not always coef / std err. It is the "
                    "one behind the p-value and the interval, and is reduced where an outcome is "
                    "skewed or the estimate rests on few rows or clusters."
                )
                table = table._replace(remark=remark)
        table.headings.append("FDR")
        for cells, value in zip(table.cells, self._fdr[rows], strict=True):
            cells.append(text.probability(value))
        return table

    def _diagnostics(self) -> tuple[pd.DataFrame, list[str]]:
        estimates, found, job = self._estimates, self._estimates.found, self._estimates.job
        columns = {"mean": np.where(found.rows > 0, found.mean, np.nan), "rows": found.rows}
        columns |= {"df_resid": found.df_resid, "selected_size": found.selected}
        if job.family == "negbin" and job.dispersions is not None:
            columns["dispersion"] = job.dispersions.at(found.mean)
        if job.estimates_variance:
            columns |= {"scale": found.squares / found.df_resid, "moderated_scale": self._scales}
        if job.family != "gaussian":
            columns["separated"] = found.status == SEPARATED
        if np.any(found.status > SEPARATED):
            columns["not_estimable"] = self._why_not()
        remarks = [caution.message for caution in self._record.log.by_gravity()]
        return pd.DataFrame(columns, estimates.labels.rename(self._index_name)), remarks
