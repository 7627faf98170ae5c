"""What every result can do with its estimates, written once.

A result is a :class:`Table` of some :class:`Estimates` and the :class:`Record` of how they came
about. A new question needs no more than that. The released classes add what is special to them, and
some give their figures in the shapes that statsmodels uses for the same question.
"""

from __future__ import annotations

import html
from functools import cached_property
from types import SimpleNamespace
from typing import Any, Literal

import numpy as np
import pandas as pd

from hdscore.analysis.analysis import Analysis
from hdscore.analysis.estimates import Coefficients, Estimates
from hdscore.arguments import check_draws, check_probability, choose, positions
from hdscore.inference import multiplicity
from hdscore.inference.multiplicity import DRAWS
from hdscore.numerics.arrays import Array, Index
from hdscore.postestimation import diagnostics
from hdscore.postestimation.deviations import steps_of
from hdscore.record import DataUsed, ModelFitted, Record
from hdscore.report import heads, methods, notes, summary, text
from hdscore.report.text import Facts, TextTable

HEADINGS = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
Per = Literal["unit", "sd"]


class Table:
    """Estimates with their tests and intervals. Every result that has estimates is one.

    Attributes
    ----------
    params, bse : Series
        The estimates and their standard errors.
    tvalues, pvalues : Series
        Their test statistics and p-values.

    Examples
    --------
    >>> import hdscore
    >>> results = hdscore.ols("y ~ .", hdscore.datasets.make_sparse()).fit(["x1", "x9"])
    >>> results.t_test("x1 - x2 = 0, x9 = 0").tidy().shape
    (2, 6)
    """

    _title = "Estimates"  # of the summary
    _index_name: Any = "term"  # of the tidy table
    _estimates: Estimates
    _record: Record

    def __init__(self, estimates: Estimates, record: Record, title: str = "") -> None:
        self._estimates, self._record = estimates.tested(), record
        self._title = title or self._title

    @cached_property
    def params(self) -> Any:
        """The estimates, by name."""
        return self._series(self._estimates.shown)

    @cached_property
    def bse(self) -> Any:
        """Their standard errors."""
        return self._series(self._estimates.shown_error)

    @cached_property
    def tvalues(self) -> Any:
        """Their test statistics, signed like the effects."""
        return self._series(self._estimates.statistic)

    @cached_property
    def pvalues(self) -> Any:
        """The p-values of those tests."""
        return self._series(self._estimates.pvalue)

    @cached_property
    def model(self) -> Any:
        """The names of the response and of the estimates, where statsmodels looks for them."""
        names, response = list(map(str, self._estimates.labels)), self._record[DataUsed].response
        data = SimpleNamespace(param_names=names)
        return SimpleNamespace(endog_names=response, exog_names=names, data=data)

    def conf_int(
        self,
        alpha: float = 0.05,
        simultaneous: Any = False,
        *,
        cols: Any = None,
        n_boot: int = DRAWS,
    ) -> Any:
        """Confidence intervals. A one-sided test has a one-sided interval.

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        simultaneous : bool
            Whether the intervals are to cover all the estimates at once. A list in this place is
            ``cols``, as in statsmodels.
        cols : list of int or str, optional
            The rows to return, by their positions in ``params`` or their names.
        n_boot : int
            The number of bootstrap draws.

        Returns
        -------
        DataFrame or ndarray
            The lower and upper bounds, in columns 0 and 1. Contrasts and marginal effects give an
            array, and the result for a single quantity gives just its two bounds.

        Examples
        --------
        >>> import hdscore
        >>> results = hdscore.ols("y ~ .", hdscore.datasets.make_sparse()).fit(["x1", "x9"])
        >>> low, high = results.conf_int().loc["x1"]
        >>> 0.9 < low < 1 < high < 1.3
        True
        """
        estimates, alpha = self._estimates, check_probability("alpha", alpha)
        if np.ndim(simultaneous) or isinstance(simultaneous, slice):
            simultaneous, cols = False, simultaneous
        tail = estimates.tail(alpha)
        if simultaneous:
            tail = estimates.simultaneous_tail(alpha, check_draws("n_boot", n_boot))
        if cols is not None:
            estimates = estimates[positions(cols, estimates.labels)]
        return self._shaped(pd.DataFrame(estimates.intervals(tail), estimates.labels))

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the estimates, with NaN for those that are not estimable."""
        return covariance_frame(self._estimates)

    def adjusted_pvalues(self, method: str = "holm", *, n_boot: int = DRAWS) -> pd.Series:
        """P-values adjusted for the number of estimates that exist.

        Parameters
        ----------
        method : str
            ``"romano-wolf"``, the bootstrap step-down that uses the estimates' correlation, or
            any method of statsmodels' ``multipletests``, such as ``"fdr_bh"``.
        n_boot : int
            The number of bootstrap draws.

        Returns
        -------
        Series
            One for each estimate.

        Examples
        --------
        >>> import hdscore
        >>> results = hdscore.ols("y ~ .", hdscore.datasets.make_sparse()).fit()
        >>> adjusted = results.adjusted_pvalues("holm")
        >>> list(adjusted.index[adjusted < 0.05])
        ['x1', 'x2', 'x3']
        """
        spelt, raw = str(method).lower(), self._unadjusted()
        adjusted, live = np.full(len(raw), np.nan), np.flatnonzero(raw.notna())
        if spelt == "holm":
            adjusted[live] = multiplicity.holm(raw.to_numpy()[live])
        elif spelt.replace("_", "-") != "romano-wolf":
            adjusted[live] = by_statsmodels(raw.to_numpy()[live], method)
        elif len(live):
            adjusted[live] = self._romano_wolf(live, check_draws("n_boot", n_boot))
        return pd.Series(adjusted, raw.index)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row an estimate. Coefficients get odds, rate or hazard ratios where they have them.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame
            Estimates, errors, statistics, p-values and bounds.

        Examples
        --------
        >>> import hdscore
        >>> results = hdscore.ols("y ~ .", hdscore.datasets.make_sparse()).fit(["x1", "x9"])
        >>> list(results.tidy().columns)
        ['estimate', 'std_error', 'statistic', 'p_value', 'conf_low', 'conf_high']
        """
        rows = self._rows()
        tail = rows.tail(check_probability("alpha", alpha))
        figures = [
            rows.shown,
            rows.shown_error,
            rows.statistic,
            rows.pvalue,
            *rows.intervals(tail).T,
        ]
        columns: dict[str, Any] = dict(zip(HEADINGS, figures, strict=True))
        if isinstance(rows, Coefficients) and (name := self._record[ModelFitted].ratio):
            columns.update(
                zip([name, f"{name}_low", f"{name}_high"], rows.ratios(tail).T, strict=True)
            )
        if rows.missing_information is not None:
            columns["missing_information"] = rows.missing_information
        if reasons := self._reasons():
            columns["not_estimable"] = [reasons.get(label, "") for label in rows.labels]
        return pd.DataFrame(columns, rows.labels.rename(self._index_name))

    def summary(self, alpha: float = 0.05) -> Any:
        """The facts of the fit, the table of estimates, and notes.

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
        >>> results = hdscore.ols("y ~ .", hdscore.datasets.make_sparse()).fit(["x1", "x9"])
        >>> "x1 - x2 = 0" in results.t_test("x1 - x2 = 0").summary().as_latex()
        True
        """
        table = self._text_table(alpha := check_probability("alpha", alpha))
        return summary.summary(self._title, self._facts(), [table], self._lines(alpha))

    def diagnostics(self) -> pd.DataFrame:
        """For each estimate, what it rests on; and below them every note on the fit.

        For coefficients, and for the contrasts and marginal effects that are made from them,
        ``variance_inflation`` compares a variance with that of a model without controls.
        ``projection_size`` counts the columns that it was adjusted for, at level
        ``lam_w``; ``remaining_correlation`` is the largest one left with another column.
        ``effective_rows`` is the number of equally informative rows or clusters that the estimate
        in effect rests on. ``selected_size`` and ``sparsity_bound``, √n / log d, describe the whole
        model of n observations and d columns. Models with instruments give each ``first_stage`` F
        statistic.

        Returns
        -------
        DataFrame
            One row for each estimate. Below them it prints ``attrs["notes"]``: the fit's warnings,
            and the notes on targets and controls that a report may have cut short.

        Examples
        --------
        >>> import hdscore
        >>> results = hdscore.ols("y ~ .", hdscore.datasets.make_sparse()).fit(["x1", "x9"])
        >>> results.diagnostics()["selected_size"].tolist()
        [3, 3]
        """
        frame, remarks = self._diagnostics()
        table = _Noted(frame)
        table.attrs["notes"] = remarks
        return table

    def methods(self) -> str:
        """A paragraph for a paper that says what was done, and then its references.

        Returns
        -------
        str
            Plain text, with the paragraph on one line.

        Examples
        --------
        >>> import hdscore
        >>> model = hdscore.ols("y ~ .", hdscore.datasets.make_sparse())
        >>> "The selection kept 3 of 500 columns" in model.test("x1").methods()
        True
        """
        return methods.paragraph(self._whole_record())

    def as_table(self) -> Table:
        """The same estimates with ``params``, ``bse`` and ``conf_int()`` shaped as in a fit.

        statsmodels' ``summary_col`` needs that of a result whose ``bse`` is a single number.

        Returns
        -------
        Table

        Examples
        --------
        >>> import hdscore
        >>> from statsmodels.iolib.summary2 import summary_col
        >>> test = hdscore.ols("y ~ .", hdscore.datasets.make_sparse()).test("x1")
        >>> "x1" in str(summary_col([test.as_table()]))
        True
        """
        return Table(self._rows(), self._whole_record(), self._title)

    def __repr__(self) -> str:
        return str(self.summary())

    # What a subclass may change

    def _shaped(self, bounds: pd.DataFrame) -> Any:
        """The intervals in the form that this class returns."""
        return bounds

    def _rows(self) -> Estimates:
        """The estimates that tables show."""
        return self._estimates

    def _unadjusted(self) -> pd.Series:
        return self._series(self._estimates.pvalue)

    def _romano_wolf(self, live: Index, count: int) -> Array:
        return self._estimates.romano_wolf(live, count)

    def _reasons(self) -> dict[str, str]:
        """Why some are not estimable, by their labels."""
        return {}

    def _facts(self) -> Facts:
        return heads.brief_facts(self._record)

    def _text_table(self, alpha: float) -> TextTable:
        return summary.estimates_table(self._rows(), alpha)

    def _lines(self, alpha: float) -> list[str]:
        """The lines below the table of a summary."""
        return notes.of_fit(self._record).lines()

    def _diagnostics(self) -> tuple[pd.DataFrame, list[str]]:
        rows, cautions = self._rows(), self._record.log.by_gravity()
        frame = pd.DataFrame({"df": np.broadcast_to(rows.df, len(rows))}, rows.labels)
        return frame, [caution.message for caution in cautions]

    def _whole_record(self) -> Record:
        """The record with the steps that only the methods paragraph tells of."""
        return self._record

    def _first_columns(self, alpha: float, headings: list[str]) -> pd.DataFrame:
        """The six figures of :meth:`tidy`, under other headings."""
        return self.tidy(alpha)[HEADINGS].set_axis(headings, axis=1).rename_axis(None)

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, self._estimates.labels, copy=True)


class CoefficientTable(Table):
    """A table of some ``coefficients`` of an analysis, or of ``estimates`` made from them."""

    _coefficients: Coefficients

    def __init__(
        self, analysis: Analysis, coefficients: Coefficients, estimates: Estimates | None = None
    ) -> None:
        self._analysis, self._coefficients = analysis, coefficients
        self._estimates = (coefficients if estimates is None else estimates).tested()

    @cached_property
    def _record(self) -> Record:  # type: ignore[override]
        return self._analysis.record_of(self._coefficients)

    def _reasons(self) -> dict[str, str]:
        coefficients, reasons = self._coefficients, self._analysis.log.reasons
        lost = np.flatnonzero(np.isnan(coefficients.value)).tolist()
        return {coefficients.labels[t]: reasons[int(coefficients.positions[t])] for t in lost}

    def _lines(self, alpha: float) -> list[str]:
        given = self._analysis, self._coefficients.positions, self._coefficients
        return notes.of_targets(*given, findings=()).lines()

    def _diagnostics(self) -> tuple[pd.DataFrame, list[str]]:
        given = self._analysis, self._coefficients
        return diagnostics.table(*given), notes.in_full(*given)


class ColumnTable(CoefficientTable):
    """A table whose estimates are the coefficients themselves, and so have their columns' units."""

    def tidy(self, alpha: float = 0.05, *, per: Per = "unit") -> pd.DataFrame:
        """One row a coefficient, with its odds, rate or hazard ratio if it has one.

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        per : {"unit", "sd"}
            ``"sd"`` gives the effect of one standard deviation of each measurement, and a column
            ``per`` with that step in the measurement's units. A factor's levels keep their
            contrasts, and a column of two values gets the change from the lower to the higher. A
            product takes the steps of its variables. The tests do not change.

        Returns
        -------
        DataFrame
            Estimates, errors, statistics, p-values and bounds.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse(family="binomial")
        >>> data["x2"] /= 10
        >>> table = hdscore.logit("y ~ .", data).fit("x2").tidy(per="sd")
        >>> round(float(table.loc["x2", "per"]), 1), bool(table.loc["x2", "odds_ratio"] < 10)
        (0.1, True)
        """
        table = super().tidy(alpha)
        if choose("per", per, ["unit", "sd"]) == "unit":
            return table
        sizes = steps_of(self._analysis, self._coefficients.positions).sizes
        scaled = ["estimate", "std_error", "conf_low", "conf_high"]
        table[scaled] = table[scaled].mul(sizes, axis=0)
        if name := self._record[ModelFitted].ratio:
            with np.errstate(over="ignore"):
                ratios = np.exp(table[["estimate", "conf_low", "conf_high"]].to_numpy())
            table[[name, f"{name}_low", f"{name}_high"]] = ratios
        return table.assign(per=sizes)


def covariance_frame(estimates: Estimates) -> pd.DataFrame:
    """The covariance matrix with its labels."""
    return pd.DataFrame(estimates.shown_covariance(), estimates.labels, estimates.labels)


def by_statsmodels(pvalues: Array, method: str, option: str = "method") -> Array:
    """One of its adjustments. The import takes half a second, which a summary is spared."""
    from statsmodels.stats.multitest import multipletests, multitest_alias

    if (spelt := str(method).lower()) not in multitest_alias:
        others = ["romano-wolf"] if option == "method" else []
        choose(option, method, [*others, *dict.fromkeys(multitest_alias.values())])
    with np.errstate(divide="ignore"):  # Sidak's methods take log(1 - p)
        return multipletests(pvalues, method=spelt)[1] if len(pvalues) else pvalues


def with_notes(frame: pd.DataFrame, remarks: list[str]) -> pd.DataFrame:
    """The frame, which prints any ``remarks`` below itself."""
    if remarks:
        frame = _Noted(frame)
        frame.attrs["notes"] = remarks
    return frame


class _Noted(pd.DataFrame):
    """A DataFrame that prints the list in ``attrs["notes"]`` below itself."""

    def __repr__(self) -> str:
        notes = (text.paragraph(f"Note: {note}") for note in self.attrs.get("notes", ()))
        return "\n".join([repr(pd.DataFrame(self)), *notes])

    def _repr_html_(self) -> str:
        notes = (f"<p>Note: {html.escape(note)}</p>" for note in self.attrs.get("notes", ()))
        return "".join([super()._repr_html_() or "", *notes])  # type: ignore[misc]
