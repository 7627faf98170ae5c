"""A linear model whose endogenous columns have instruments, and its results."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any, Unpack, cast

import numpy as np
import pandas as pd

from hdscore.analysis.options import FitOptions, Options
from hdscore.analysis.posing import analysis_of
from hdscore.analysis.prepared import Prepared
from hdscore.analysis.support import INSTRUMENTED, Limit, Question
from hdscore.arguments import check_probability, spelt_out
from hdscore.causal import iv_report
from hdscore.causal.instruments import Instrumented, InstrumentedEstimates, record_of
from hdscore.exceptions import OptionError, listing
from hdscore.imputation.copies import Completions
from hdscore.numerics.arrays import Array, Index
from hdscore.postestimation.diagnostics import sparsity_bound
from hdscore.postestimation.hypotheses import null_values
from hdscore.report import summary
from hdscore.report.text import TextTable
from hdscore.results.chi_squared import ChiSquared
from hdscore.results.hypotheses import ScoreTest
from hdscore.results.results import Results
from hdscore.results.table import Table

INSTRUMENTS = Question(
    "iv()",
    limits={
        "scale": Limit("scale= does not apply with instruments. Leave it out."),
        "nuisance": Limit("it selects no controls under the null", ("full",), tolerated=True),
    },
)


class IVModel:
    """What :func:`hdscore.iv` returns. The options of a fit apply to its controls.

    With ``lam=0`` every control and every instrument is kept.

    Examples
    --------
    >>> import hdscore
    >>> hdscore.iv("y ~ .", hdscore.datasets.make_sparse(), endog="x3", instruments="x4*")
    <hdscore IV model 'y ~ .', 200 rows, 111 instruments>
    """

    def __init__(self, prepared: Prepared) -> None:
        self._prepared, self._design, self._copies = (
            prepared,
            prepared.design,
            Completions(prepared),
        )
        if (holes := self._design.holes) is not None:
            added = np.concatenate(list(self._design.added.values()))
            if len(incomplete := added[np.isnan(holes.known_in(added)).any(axis=0)]):
                raise OptionError(
                    "missing='impute' has no model for endogenous columns or instruments, and "
                    f"{prepared.variables.listing(incomplete)} has missing values. Remove those "
                    "rows first, or use missing='drop'."
                )
        self.formula, self.endog_names = self._design.formula, self._design.response_name
        self.exog_names = list(self._design.names)

    @spelt_out(FitOptions)
    def fit(self, targets: Any = None, **options: Unpack[FitOptions]) -> IVResults:
        """Estimates, p-values and intervals for ``targets``.

        Parameters
        ----------
        targets : str or list of str, optional
            The default is the endogenous columns. A control that is named is always kept.
        **keywords

        Returns
        -------
        IVResults
            The table of the targets.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse()
        >>> model = hdscore.iv("y ~ .", data, endog="x3", instruments="x4")
        >>> list(model.fit(["x3", "x1"]).params.index)
        ['x3', 'x1']
        """
        checked = self._read(options)
        return IVResults(self, self._fitted(targets, checked), partial(self._test, checked))

    @spelt_out(FitOptions)
    def test(self, names: Any, value: Any = 0, **options: Unpack[FitOptions]) -> IVTest:
        """Test that coefficients equal ``value``, however weak the instruments are.

        Parameters
        ----------
        names : str or list of str
            Columns, terms or patterns. Several are tested jointly.
        value : float, array or dict
            The value under the null: one for all the columns, or one for each.
        **keywords

        Returns
        -------
        IVTest
            It prints as a report.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse()
        >>> model = hdscore.iv("y ~ .", data, endog="x3", instruments="x4")
        >>> model.test("x3").pvalue < 0.05
        True
        """
        return self._test(self._read(options), names, value)

    def _read(self, keywords: FitOptions) -> Options:
        INSTRUMENTS.check_options(keywords)
        INSTRUMENTED.check(options := self._prepared.read(keywords))
        return options

    def _test(self, options: Options, names: Any, value: Any) -> IVTest:
        return IVTest(self._fitted(names, options), value)

    def _fitted(self, names: Any, options: Options) -> InstrumentedEstimates:
        """The estimates of these columns, from a fit that has the endogenous ones too."""
        design = self._design
        endog, instruments = design.added["endog"], design.added["instruments"]
        wanted = endog if names is None else design.resolve(names)
        if not len(wanted):
            raise OptionError("There is nothing to test. Name at least one column.")
        untestable = np.append(instruments, 0) if design.intercept else instruments
        if len(wrong := np.intersect1d(wanted, untestable)):
            raise OptionError(
                f"{listing([design.names[k] for k in wrong])} has no test in this model. Name an "
                "endogenous column or a control."
            )
        columns = np.union1d(endog, wanted)
        options = options.singling_out(len(columns))
        barred = np.union1d(columns, instruments)

        def fit(data: Prepared, given: Options, quiet: bool) -> Instrumented:
            analysis, _ = analysis_of(data, given, barred, quiet=quiet, controls_only=True)
            places = cast(Index, analysis.variables.in_core(columns))
            return Instrumented(analysis, places, every=given.lam == 0)

        estimates = InstrumentedEstimates.of(self._copies.each(options, fit))
        return estimates[np.searchsorted(columns, wanted)]

    def __repr__(self) -> str:
        rows, count = self._prepared.X.n, len(self._design.added["instruments"])
        return f"<hdscore IV model {(self.formula or '')[:60]!r}, {rows} rows, {count} instruments>"


class _Instrumented(Table):
    """What tests and results share. With imputations, the choices shown are the first copy's."""

    _title = "Instrumental-Variables Results"
    _estimates: InstrumentedEstimates
    _counterpart: type  # of models without instruments

    def __init__(self, estimates: InstrumentedEstimates) -> None:
        self._estimates, self._record, self._fit = (
            estimates,
            record_of(estimates),
            estimates.copies[0],
        )
        self.instruments = list(self._fit.analysis.variables.labels(self._fit.chosen))

    @property
    def overidentification(self) -> ChiSquared | None:
        """The test that the instruments agree, or None if there are too few to tell."""
        return self._estimates.overidentification

    def __getattr__(self, name: str) -> Any:
        reason = f"{type(self).__name__!r} object has no attribute {name!r}"
        if not name.startswith("_") and hasattr(self._counterpart, name):
            offered = ", ".join(k for k in dir(type(self)) if not k.startswith("_"))
            reason = f"{name} is not offered with instruments. These results have {offered}."
        raise AttributeError(reason)

    def _text_table(self, alpha: float) -> TextTable:
        return summary.estimates_table(self._estimates, alpha, letter="t")

    def _lines(self, alpha: float) -> list[str]:
        return iv_report.summary_lines(self._estimates, self._record, alpha)

    def _diagnostics(self) -> tuple[pd.DataFrame, list[str]]:
        fit, estimates = self._fit, self._estimates
        frame = pd.DataFrame({"first_stage": fit.first_stage.reindex(estimates.labels)})
        frame["selected_size"] = int(fit.controls.sum())
        frame["sparsity_bound"] = sparsity_bound(fit.analysis.problem)
        return frame, super()._diagnostics()[1] + iv_report.doubts(estimates, 0.05)


class IVTest(_Instrumented):
    """A test that holds however weak the instruments are. It prints as a report.

    It is a :class:`~hdscore.results.table.Table`. An interval is the shortest one that holds every
    value which is not rejected, and can be infinite.

    Attributes
    ----------
    names : list of str
        The columns.
    statistic, pvalue : float
        The statistic, t for one column and F for several, and its p-value.
    estimate, bse : float or Series
        Those of two-stage least squares with the chosen instruments.
    instruments : list of str
        The chosen instruments.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse()
    >>> test = hdscore.iv("y ~ .", data, endog="x3", instruments="x4").test("x3", value=1)
    >>> test.pvalue > 0.05
    True
    """

    _counterpart = ScoreTest

    def __init__(self, estimates: InstrumentedEstimates, value: Any) -> None:
        self.names = list(estimates.labels)
        super().__init__(estimates := replace(estimates, null=null_values(self.names, value)))
        self.statistic, self.pvalue = estimates.test(estimates.places, estimates.null)
        self.estimate = self.params
        if len(estimates) == 1:
            self.estimate, self.bse = float(estimates.value[0]), float(estimates.error[0])

    def conf_set(self, alpha: float = 0.05) -> Array:
        """The values of one coefficient that are not rejected, which can form several intervals.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        ndarray
            A row of two ends for each piece.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse()
        >>> hdscore.iv("y ~ .", data, endog="x3", instruments="x4").test("x3").conf_set().shape
        (1, 2)
        """
        if len(self.names) > 1:
            raise OptionError("conf_set() is for one column. Test it alone.")
        return self._estimates.accepted(0, check_probability("alpha", alpha)).copy()

    def __repr__(self) -> str:
        return iv_report.test(self._estimates, self._record, self.statistic, self.pvalue)

    def _shaped(self, bounds: pd.DataFrame) -> Any:
        return bounds.to_numpy(copy=True)[0] if len(self.names) == 1 else bounds


class IVResults(_Instrumented):
    """The :class:`~hdscore.results.table.Table` of an instrumental-variables model.

    Its intervals invert the tests, and can be infinite.

    Attributes
    ----------
    params, bse : Series
        Those of two-stage least squares with the chosen instruments.
    tvalues, pvalues : Series
        The tests of no effect, which hold however weak the instruments are.
    instruments, selected : list of str
        The instruments and the controls that were chosen.
    first_stage : Series
        The F statistic of those instruments for each endogenous column.
    nobs, df_resid, cov_type, model
        As in statsmodels.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse()
    >>> hdscore.iv("y ~ .", data, endog="x3", instruments=["x4", "x400"]).fit().instruments
    ['x4']
    """

    _counterpart = Results

    def __init__(
        self, model: Any, estimates: InstrumentedEstimates, again: Callable[..., IVTest]
    ) -> None:
        super().__init__(estimates)
        fit, analysis = self._fit, self._fit.analysis
        self.model, self._again = copy.copy(model), again
        self.model.data = SimpleNamespace(param_names=list(estimates.labels))  # for summary_col
        controls = fit.fit.support[fit.fit.support < analysis.problem.X.d]
        self.selected = list(
            analysis.variables.labels(controls[~analysis.problem.forced[controls]])
        )
        self.first_stage = fit.first_stage[
            analysis.variables.labels(analysis.design.added["endog"])
        ]
        self.nobs, self.df_resid = int(analysis.problem.n), int(fit.moments.covariance.fit.df_resid)
        self.cov_type = analysis.covariance.name

    def test(self, names: Any, value: Any = 0) -> IVTest:
        """Test that coefficients equal ``value``.

        Parameters
        ----------
        names : str or list of str
            Columns, terms or patterns. Several are tested jointly.
        value : float, array or dict
            The value under the null: one for all the columns, or one for each.

        Returns
        -------
        IVTest
            It prints as a report.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse()
        >>> hdscore.iv("y ~ .", data, endog="x3", instruments="x4").fit().test("x3").pvalue < 0.05
        True
        """
        variables, every = self._fit.analysis.variables, self._estimates.of_every_column()
        places = every.labels.get_indexer(variables.model.labels(variables.resolve(names)))
        if not len(places) or places.min() < 0:
            return self._again(names, value)
        return IVTest(every[places], value)

    def __repr__(self) -> str:
        return f"<hdscore IV results for {len(self.params):,} targets; see summary() and tidy()>"
