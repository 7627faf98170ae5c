"""A linear model whose endogenous columns have instruments."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from hdscore.analysis.analysis import analyse
from hdscore.analysis.assembly import assemble
from hdscore.analysis.options import FitOptions, Options
from hdscore.analysis.posing import WithDummies, narrowed, pose
from hdscore.analysis.prepared import Prepared
from hdscore.arguments import check_probability, spelt_out
from hdscore.causal import iv_report
from hdscore.causal.instruments import Instrumented
from hdscore.exceptions import OptionError, listing
from hdscore.numerics.arrays import Array, Index
from hdscore.postestimation.hypotheses import null_values
from hdscore.results.chi_squared import ChiSquared
from hdscore.results.hypotheses import ScoreTest
from hdscore.results.results import Results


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
        self._prepared, self._design = prepared, prepared.design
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
        return IVResults(self, *self._fitted(targets, checked), partial(self._test, checked))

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
        if keywords.get("scale") is not None:
            raise OptionError("scale= does not apply with instruments. Leave it out.")
        return self._prepared.read(keywords)

    def _test(self, options: Options, names: Any, value: Any) -> IVTest:
        return IVTest(*self._fitted(names, options), value)

    def _fitted(self, names: Any, options: Options) -> tuple[Instrumented, Index]:
        """The fit that has these columns, and their places in it."""
        design = self._design
        endog, instruments = design.added["endog"], design.added["instruments"]
        wanted = endog if names is None else design.resolve(names)
        if not len(wanted):
            raise OptionError("There is nothing to test. Name at least one column.")
        if len(wrong := np.intersect1d(wanted, [*instruments, *[0] * design.intercept])):
            raise OptionError(
                f"{listing([design.names[k] for k in wrong])} has no test in this model. Name an "
                "endogenous column or a control."
            )
        columns = np.union1d(endog, wanted)
        options = options.singling_out(len(columns))
        own, listed, places = narrowed(self._prepared, options, np.union1d(columns, instruments))
        barred = np.isin(np.arange(own.X.d), places[np.append(columns, instruments)])
        context, problem = pose(own, options, listed, barred)
        analysis = analyse(context, assemble(context.settings), problem)
        if own is not self._prepared:
            analysis.dummies = WithDummies(self._prepared, options, places)
        fit = Instrumented(analysis, places[columns], every=options.lam == 0)
        return fit, np.searchsorted(columns, wanted)

    def __repr__(self) -> str:
        rows, count = self._prepared.X.n, len(self._design.added["instruments"])
        return f"<hdscore IV model {(self.formula or '')[:60]!r}, {rows} rows, {count} instruments>"


# The results of an instrumental-variables model.


class _Instrumented:
    """What tests and results share."""

    _fit: Instrumented
    _counterpart: type  # of models without instruments

    @property
    def overidentification(self) -> ChiSquared | None:
        """The test that the instruments agree, or None if there are too few to tell."""
        return self._fit.overidentification

    def __getattr__(self, name: str) -> Any:
        reason = f"{type(self).__name__!r} object has no attribute {name!r}"
        if not name.startswith("_") and hasattr(self._counterpart, name):
            own = ", ".join(k for k in vars(type(self)) if not k.startswith("_"))
            reason = (
                f"{name} is not offered with instruments. "
                f"These results have {own} and overidentification."
            )
        raise AttributeError(reason)


class IVTest(_Instrumented):
    """A test that holds however weak the instruments are. It prints as a report.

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

    def __init__(self, fit: Instrumented, places: Index, value: Any) -> None:
        analysis, columns = fit.analysis, fit.columns[places]
        self.names = list(analysis.labels(columns))
        self.instruments = list(analysis.labels(fit.chosen))
        self._fit, self._places, self._null = fit, places, null_values(self.names, value)
        self.statistic, self.pvalue = fit.test(places, self._null)
        figures = fit.value[places], np.sqrt(fit.covariance.diagonal())[places]
        self.estimate, self.bse = (
            float(part[0]) if len(places) == 1 else pd.Series(part, self.names) for part in figures
        )

    def conf_int(self, alpha: float = 0.05) -> Any:
        """The shortest interval that holds every value that is not rejected.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        ndarray or DataFrame
            The lower and the upper bound, which can be infinite; for several columns, a row each.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse()
        >>> test = hdscore.iv("y ~ .", data, endog="x3", instruments="x400").test("x3")
        >>> test.conf_int()
        array([-inf,  inf])
        """
        alpha = check_probability("alpha", alpha)
        bounds = [self._fit.interval(k, alpha) for k in self._places.tolist()]
        return bounds[0] if len(bounds) == 1 else pd.DataFrame(bounds, self.names)

    def conf_set(self, alpha: float = 0.05) -> Array:
        """The values of one column that are not rejected. With weak instruments they have gaps.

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
        return self._fit.accepted(int(self._places[0]), check_probability("alpha", alpha)).copy()

    def methods(self) -> str:
        """A paragraph for a paper that says what this test did, and then its references.

        Returns
        -------
        str
            Plain text, with the paragraph on one line.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse()
        >>> model = hdscore.iv("y ~ .", data, endog="x3", instruments="x4")
        >>> "Kleibergen" in model.test("x3").methods()
        True
        """
        return iv_report.methods(self._fit)

    def __repr__(self) -> str:
        return iv_report.test(self._fit, self._places, self._null, self.statistic, self.pvalue)


class IVResults(_Instrumented):
    """The table of an instrumental-variables model.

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
        self, model: Any, fit: Instrumented, places: Index, again: Callable[..., IVTest]
    ) -> None:
        self.model, self._fit, self._places, self._again = copy.copy(model), fit, places, again
        analysis, intercepts = fit.analysis, fit.analysis.units.scaling.intercepts
        labels = analysis.labels(fit.columns[places])
        self.model.data = SimpleNamespace(param_names=list(labels))  # for statsmodels' summary_col
        self.params = pd.Series(fit.value[places], labels)
        self.bse = pd.Series(np.sqrt(fit.covariance.diagonal())[places], labels)
        tests = np.array([fit.test(np.array([k]), np.zeros(1)) for k in places.tolist()])
        self.tvalues, self.pvalues = (pd.Series(part, labels) for part in tests.T)
        controls = fit.fit.support[fit.fit.support < len(intercepts)]
        self.selected = list(analysis.labels(controls[~analysis.problem.forced[controls]]))
        self.instruments = list(analysis.labels(fit.chosen))
        strengths = pd.Series(fit.estimate.first_stage, analysis.labels(fit.columns))
        self.first_stage = strengths[analysis.labels(analysis.design.added["endog"])]
        self.nobs, self.df_resid = int(analysis.problem.n), int(fit.moments.covariance.fit.df_resid)
        self.cov_type = analysis.settings.cov_type

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals that invert the tests.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame
            The lower and upper bounds, in columns 0 and 1. They can be infinite.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse()
        >>> hdscore.iv("y ~ .", data, endog="x3", instruments="x4").fit().conf_int().shape
        (1, 2)
        """
        alpha = check_probability("alpha", alpha)
        bounds = [self._fit.interval(k, alpha) for k in self._places.tolist()]
        return pd.DataFrame(bounds, self.params.index)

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
        analysis = self._fit.analysis
        wanted = [analysis.full_design.names[k] for k in analysis.full_design.resolve(names)]
        places = analysis.labels(self._fit.columns).get_indexer(pd.Index(wanted))
        if not len(places) or places.min() < 0:
            return self._again(names, value)
        return IVTest(self._fit, places, value)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row a target.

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
        >>> data = hdscore.datasets.make_sparse()
        >>> list(hdscore.iv("y ~ .", data, endog="x3", instruments="x4").fit().tidy())
        ['estimate', 'std_error', 'statistic', 'p_value', 'conf_low', 'conf_high']
        """
        parts = [self.params, self.bse, self.tvalues, self.pvalues, self.conf_int(alpha)]
        headings = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
        return pd.concat(parts, axis=1).set_axis(headings, axis=1).rename_axis("term")

    def summary(self, alpha: float = 0.05) -> Any:
        """The facts of the fit, the table of targets, the instruments, and notes.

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
        >>> data = hdscore.datasets.make_sparse()
        >>> results = hdscore.iv("y ~ .", data, endog="x3", instruments="x4").fit()
        >>> print(results.summary().as_text().splitlines()[0].strip())
        Instrumental-Variables Results
        """
        return iv_report.summary(self._fit, self._places, self.tidy(alpha), alpha)

    def methods(self) -> str:
        """A paragraph for a paper that says what this fit did, and then its references.

        Returns
        -------
        str
            Plain text, with the paragraph on one line.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse()
        >>> model = hdscore.iv("y ~ .", data, endog="x3", instruments="x4")
        >>> "two-stage least squares" in model.fit().methods()
        True
        """
        return iv_report.methods(self._fit)

    def __repr__(self) -> str:
        return f"<hdscore IV results for {len(self.params):,} targets; see summary() and tidy()>"
