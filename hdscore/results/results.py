"""The results of a fit, with statsmodels' names."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
import pandas as pd

from hdscore.analysis.analysis import Analysis, Tested
from hdscore.arguments import (
    Alternative,
    Statistic,
    check_draws,
    check_flag,
    check_jobs,
    check_probability,
    check_whole,
    choose,
    positions,
)
from hdscore.design.design import choose_event
from hdscore.exceptions import OptionError
from hdscore.inference import multiplicity
from hdscore.inference.multiplicity import DRAWS, Multipliers
from hdscore.numerics import distributions
from hdscore.numerics.arrays import Array, Index
from hdscore.numerics.parallel import Workers
from hdscore.postestimation import predictions
from hdscore.postestimation.calibration import calibrate
from hdscore.postestimation.contrasts import combine
from hdscore.postestimation.discoveries import Control
from hdscore.postestimation.hypotheses import joint, read_hypothesis
from hdscore.postestimation.marginal import one_by_one
from hdscore.report import methods as prose
from hdscore.report import text
from hdscore.report.findings import sets_table
from hdscore.results.calibration import Calibration
from hdscore.results.contrasts import ContrastTest, WaldTest
from hdscore.results.hypotheses import JointTest, ScoreTest, score_test
from hdscore.results.margins import MarginalEffects
from hdscore.results.plotting import Plotting
from hdscore.results.prediction import Prediction
from hdscore.results.table import diagnosed


class Results(Plotting):
    """Estimates, p-values and intervals for the targets of :meth:`Model.fit`.

    Attributes
    ----------
    params, bse : Series
        Decorrelated estimates and their standard errors, by target.
    tvalues, pvalues : Series
        The decorrelated score statistic, signed like the effect, and its two-sided p-value. Any
        allowance for the tails is part of the statistic, which can so be below ``params / bse``.
    not_estimable : dict
        The reason for each target whose test is NaN, and usually its estimate too.
    nobs, df_model, df_resid, scale, cov_type, cov_kwds, use_t, model
        As in statsmodels. ``df_model`` counts the columns of the fit, without the intercept.
    lam : float
        The penalty level that was used.

    Examples
    --------
    >>> import hdscore
    >>> results = hdscore.ols("y ~ .", hdscore.datasets.make_sparse()).fit()
    >>> results.selected
    ['x1', 'x2', 'x3']
    """

    def __init__(self, model: Any, analysis: Analysis, tested: Tested) -> None:
        effects = tested.effects
        self.model, self._analysis, self._effects = model, analysis, effects
        labels, df = analysis.labels(effects.columns), analysis.covariance.df
        self.params, self.bse = pd.Series(effects.shown, labels), pd.Series(effects.error, labels)
        self.tvalues = pd.Series(tested.statistics, labels, copy=True)
        self.pvalues = pd.Series(tested.pvalues, labels, copy=True)
        lost = effects.columns[np.isnan(effects.value)].tolist()
        self.not_estimable = {analysis.design.names[k]: analysis.log.reasons[k] for k in lost}
        self.nobs, self.df_resid = int(analysis.problem.plain.n), int(analysis.fit.df_resid)
        self.scale, self.lam = analysis.fit.dispersion, analysis.fit.lam
        self.cov_type, self.use_t = analysis.settings.cov_type, bool(np.isfinite(df))
        self.df_model = len(analysis.fit.basis.index) - analysis.fit.X.per_column * (
            analysis.problem.plain.intercept >= 0
        )
        self.cov_kwds = dict(analysis.settings.cov_kwds)
        self._found = {}

    @property
    def wald_pvalues(self) -> pd.Series:
        """The p-values of ``params / bse``, without any allowance for the tails."""
        ratios = self._effects.wald((self.params / self.bse).to_numpy())
        df = self._analysis.covariance.df
        return pd.Series(distributions.pvalue(ratios, df), self.params.index)

    @property
    def cov_re(self) -> pd.DataFrame:
        """The variances of any random intercepts, on the diagonal; ``scale`` is the rows'."""
        variances = self._analysis.averaged(
            lambda own: pd.Series(
                dict(own.problem.family.describe(own.problem.sample).variances), dtype=float
            )
        )
        return pd.DataFrame(np.diag(variances), variances.index, variances.index)

    @property
    def converged(self) -> bool:
        """Whether the initial fit and every projection so far met their stopping rules."""
        return self._analysis.log.converged

    @property
    def penalized_params(self) -> pd.Series:
        """The penalised coefficients of all columns, before any refit."""
        return self._analysis.averaged(lambda own: predictions.coefficients(own, own.fit.penalized))

    @property
    def selected(self) -> list[str]:
        """The penalised columns that the initial fit kept."""
        analysis = self._analysis.by_column
        return list(analysis.labels(analysis.fit.selected))

    @property
    def fittedvalues(self) -> pd.Series:
        """The initial fit's means at the rows used."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The response less its mean; for Cox, clogit and pairwise, minus the loss's gradient."""
        residuals = self._analysis.averaged(lambda own: predictions.residuals(own))
        return pd.Series(residuals, self._analysis.design.index)

    def conf_int(
        self,
        alpha: float = 0.05,
        simultaneous: Any = False,
        *,
        cols: Any = None,
        n_boot: int = DRAWS,
    ) -> pd.DataFrame:
        """Confidence intervals for the targets.

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        simultaneous : bool
            Whether the intervals are to cover all the targets at once. A list in this place is
            ``cols``, as in statsmodels.
        cols : list of int or str, optional
            The rows to return, by their positions in ``params`` or their names.
        n_boot : int
            The number of bootstrap draws.

        Returns
        -------
        DataFrame
            The lower and upper bounds, in columns 0 and 1.

        Examples
        --------
        >>> import hdscore
        >>> results = hdscore.ols("y ~ .", hdscore.datasets.make_sparse()).fit(["x1", "x9"])
        >>> low, high = results.conf_int().loc["x1"]
        >>> 0.9 < low < 1 < high < 1.3
        True
        """
        analysis, alpha = self._analysis, check_probability("alpha", alpha)
        if np.ndim(simultaneous) or isinstance(simultaneous, slice):
            simultaneous, cols = False, simultaneous
        multiple, live = analysis.quantile(alpha / 2), self._estimable()
        if simultaneous and len(live):
            decorrelated = self._effects.estimates.decorrelated[live]
            draws = analysis.tails.draws(
                decorrelated, check_draws("n_boot", n_boot), analysis.method.seed
            )
            multiple = analysis.quantile(multiplicity.simultaneous_tail(draws, len(live), alpha))
        effects = (
            self._effects if cols is None else self._effects[positions(cols, self.params.index)]
        )
        return analysis.intervals(effects, multiple)

    def cov_params(self, names: Any = None) -> pd.DataFrame:
        """The covariance matrix of estimates.

        Parameters
        ----------
        names : str or list of str, optional
            Columns, terms or patterns. The default is the targets.

        Returns
        -------
        DataFrame
            NaN for columns that are not estimable.

        Examples
        --------
        >>> import hdscore
        >>> results = hdscore.ols("y ~ .", hdscore.datasets.make_sparse()).fit(["x1", "x9"])
        >>> results.cov_params().shape
        (2, 2)
        """
        if names is None:
            return self._analysis.covariance_of(self._effects)
        analysis, columns = self._analysis.about(names)
        return analysis.covariance_of(analysis.effects(columns))

    def adjusted_pvalues(self, method: str = "holm", *, n_boot: int = DRAWS) -> pd.Series:
        """P-values adjusted for the number of estimable targets.

        Parameters
        ----------
        method : str
            ``"romano-wolf"``, the bootstrap step-down that uses the targets' correlation, or
            any method of statsmodels' ``multipletests``, such as ``"fdr_bh"``.
        n_boot : int
            The number of bootstrap draws.

        Returns
        -------
        Series
            One for each target.

        Examples
        --------
        >>> import hdscore
        >>> results = hdscore.ols("y ~ .", hdscore.datasets.make_sparse()).fit()
        >>> adjusted = results.adjusted_pvalues("holm")
        >>> list(adjusted.index[adjusted < 0.05])
        ['x1', 'x2', 'x3']
        """
        spelt, raw = str(method).lower(), self._screen[1]
        adjusted, live = np.full(len(raw), np.nan), np.flatnonzero(raw.notna())
        if spelt == "holm":
            adjusted[live] = multiplicity.holm(raw.to_numpy()[live])
        elif spelt.replace("_", "-") != "romano-wolf":
            adjusted[live] = _by_statsmodels(raw.to_numpy()[live], method)
        elif len(live):
            adjusted[live] = self._romano_wolf(live, n_boot)
        return pd.Series(adjusted, raw.index)

    def discoveries(
        self, alpha: float = 0.05, control: Control = "fwer", *, by: Any = None
    ) -> pd.DataFrame:
        """The smallest sets of targets that each hold at least one real effect.

        Near twins hide each other, so the data can show that one of them matters without showing
        which. The sets are disjoint, and a column that passes Holm's correction is a set of one.
        A set's core holds the few members that are likely to have its effect, if it has just one.

        Parameters
        ----------
        alpha : float
            The chance that any set holds no effect, or the expected share of such sets.
        control : {"fwer", "fdr"}
            Which of those two ``alpha`` bounds. The second finds more.
        by : dict or Series, optional
            The group of each column, such as its chromosome. No set spans two groups, and a
            column without a group is one by itself.

        Returns
        -------
        DataFrame
            One row a set, the smallest first: its ``members``, its ``size``, the ``lead`` that it
            was grown from, and ``p_adjusted``. Then its ``core``, the most likely first, with their
            ``probabilities``; the ``sign`` of the first one's effect, or 0 among several classes;
            the ``purity``, which is the least correlation within the core; and a ``note`` if the
            finding rests on one or two rows, or separates the outcomes.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse()
        >>> data["twin"] = data["x1"] + data["x500"] / 20
        >>> found = hdscore.ols("y ~ . - x500", data).fit().discoveries()
        >>> [sorted(members) for members in found["members"]]
        [['x3'], ['x2'], ['twin', 'x1']]
        """
        return sets_table(self._analysis, self._sets(alpha, control, by), alpha)

    def marginal(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each target alone beside the forced columns, in the form of :meth:`tidy`.

        This asks whether a column goes with the response, where the fit asks whether it does
        given all the others. A near twin of a real effect passes here, and not there.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame
            Estimates, errors, statistics, p-values and bounds. They are not adjusted.

        Examples
        --------
        >>> import hdscore
        >>> results = hdscore.ols("y ~ .", hdscore.datasets.make_sparse()).fit(["x4"])
        >>> bool(results.marginal().p_value["x4"] < 0.05 < results.pvalues["x4"])
        True
        """
        analysis, columns = self._analysis.each(one_by_one), self._effects.columns
        if not len(columns := columns[~analysis.units.intercepts(columns)]):
            raise OptionError(
                "The intercept has no marginal test. Fit with some columns as targets."
            )
        tested = analysis.test(columns, np.zeros(len(columns)))
        return type(self)(self.model, analysis, tested).tidy(alpha)

    def test(
        self,
        names: Any,
        value: Any = 0,
        alternative: Alternative = "two-sided",
        statistic: Statistic = "auto",
        *,
        rescale: bool = True,
        n_boot: int = DRAWS,
    ) -> ScoreTest | JointTest:
        """The decorrelated score test that coefficients equal ``value``. They need not be targets.

        Parameters
        ----------
        names : str or list of str
            A column, a term, a pattern such as ``"gene_*"``, or a list of these. Several
            columns are tested jointly.
        value : float, array or dict
            The value under the null: one for all the columns, or one for each.
        alternative : {"two-sided", "greater", "less"}
            Where the coefficients lie if the null is false.
        statistic : {"auto", "chi2", "max"}
            For a joint test: the quadratic form, or the largest score against bootstrap draws.
            ``"auto"`` takes the first for a few columns.
        rescale : bool
            False takes the maximum of unstandardised scores.
        n_boot : int
            The number of bootstrap draws.

        Returns
        -------
        ScoreTest or JointTest
            It prints as a report.

        Examples
        --------
        >>> import hdscore
        >>> results = hdscore.ols("y ~ .", hdscore.datasets.make_sparse()).fit(["x1", "x9"])
        >>> results.test("x2", value=1).pvalue > 0.05
        True
        """
        analysis, columns = self._analysis.about(names)
        hypothesis = read_hypothesis(
            analysis, columns, value, alternative, statistic, rescale, n_boot
        )
        return score_test(analysis, hypothesis)

    def test_leads(self, term: str | None = None) -> ScoreTest | JointTest:
        """The joint test that an event study has no effect before its reference period.

        Parameters
        ----------
        term : str, optional
            The term ``i(...)``, if there are several.

        Returns
        -------
        ScoreTest or JointTest
            It prints as a report.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse(400, 20)
        >>> data["firm"], data["year"] = divmod(data.index, 8)
        >>> model = hdscore.ols("y ~ i(year, firm < 25, ref=3) + . | firm + year", data)
        >>> model.fit("year::*").test_leads().names
        ['year::0:firm < 25', 'year::1:firm < 25', 'year::2:firm < 25']
        """
        name, event = choose_event(self.model._design.events, term)
        if not event.leads:
            raise OptionError(f"{name!r} has no period before its reference. Pass a later ref=.")
        return self.test([self.model.exog_names[k] for k in event.columns[: event.leads]])

    def get_margeff(
        self,
        at: Literal["overall", "mean"] = "overall",
        method: Literal["dydx"] = "dydx",
        *,
        dummy: bool = True,
    ) -> MarginalEffects:
        """The average change of the mean response with each target, as in statsmodels.

        Parameters
        ----------
        at : {"overall", "mean"}
            The mean over the rows, or the effect at the columns' means.
        method : {"dydx"}
            Only the derivative is offered.
        dummy : bool
            Whether a column of 0 and 1 gets the change from one to the other.

        Returns
        -------
        MarginalEffects
            It prints as a table.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse(family="binomial")
        >>> hdscore.logit("y ~ .", data).fit("x1").get_margeff().summary_frame().shape
        (1, 6)
        """
        at_mean, _ = (
            choose("at", at, ["overall", "mean"]) == "mean",
            choose("method", method, ["dydx"]),
        )
        return MarginalEffects(self._analysis, self._effects, at_mean, check_flag("dummy", dummy))

    def test_terms(self) -> pd.DataFrame:
        """A score test of each term that holds a target: joint where it has several columns.

        Returns
        -------
        DataFrame
            For each term: its number of columns, the test, its statistic and its p-value.

        Examples
        --------
        >>> import hdscore
        >>> results = hdscore.ols("y ~ .", hdscore.datasets.make_sparse()).fit(["x1", "x9"])
        >>> list(results.test_terms().columns)
        ['columns', 'test', 'statistic', 'p_value']
        """
        analysis, rows, known = self._analysis, {}, self._column_tests()
        per_column = analysis.problem.X.per_column
        for term, columns in analysis.design.terms.items():
            if not any(k // per_column in known for k in columns):
                continue
            if len(columns) == per_column:
                rows[term] = (per_column, *known[columns[0] // per_column])
            elif all(k in analysis.log.reasons for k in columns):
                rows[term] = (len(columns), "not estimable", np.nan, np.nan)
            else:
                hypothesis = read_hypothesis(
                    analysis, np.array(columns), 0, "two-sided", "auto", True, DRAWS
                )
                outcome = joint(analysis, hypothesis)
                rows[term] = (len(columns), hypothesis.kind, outcome.statistic, outcome.pvalue)
        headings = ["columns", "test", "statistic", "p_value"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=headings).rename_axis("term")

    def t_test(self, r_matrix: Any) -> ContrastTest:
        """Test linear constraints one by one.

        Parameters
        ----------
        r_matrix : str, list of str, array or tuple
            Constraints such as ``"a - b = 0"``. A matrix, or ``(matrix, values)``, has a column
            for each entry of ``params`` or for each of ``model.exog_names``.

        Returns
        -------
        ContrastTest
            It prints as a table.

        Examples
        --------
        >>> import hdscore
        >>> results = hdscore.ols("y ~ .", hdscore.datasets.make_sparse()).fit(["x1", "x9"])
        >>> results.t_test("x1 - x2 = 0").effect.round(1)
        array([0.1])
        """
        combinations = combine(self._analysis, self._effects.columns, r_matrix)
        return ContrastTest(combinations, combinations.statistics())

    def wald_test(self, r_matrix: Any, *, scalar: bool = True) -> WaldTest:
        """Test linear constraints jointly.

        Parameters
        ----------
        r_matrix : str, list of str, array or tuple
            Constraints such as ``"a - b = 0"``. A matrix, or ``(matrix, values)``, has a column
            for each entry of ``params`` or for each of ``model.exog_names``.
        scalar : bool
            Accepted as in statsmodels. Results are always scalars.

        Returns
        -------
        WaldTest
            It prints as a report.

        Examples
        --------
        >>> import hdscore
        >>> results = hdscore.ols("y ~ .", hdscore.datasets.make_sparse()).fit(["x1", "x9"])
        >>> results.wald_test("x1 = x2, x2 = x3").df_num
        2
        """
        combinations = combine(self._analysis, self._effects.columns, r_matrix)
        form, rank = combinations.wald()
        return WaldTest(combinations.labels, form, rank, self._analysis.covariance.df)

    def f_test(self, r_matrix: Any) -> WaldTest:
        """:meth:`wald_test`, with the statistic always on the scale of F.

        Parameters
        ----------
        r_matrix : str, list of str, array or tuple
            As in :meth:`wald_test`.

        Returns
        -------
        WaldTest
            It prints as a report.

        Examples
        --------
        >>> import hdscore
        >>> results = hdscore.ols("y ~ .", hdscore.datasets.make_sparse()).fit(["x1", "x9"])
        >>> results.f_test("x1 = 0, x9 = 0").fvalue > 10
        True
        """
        test = self.wald_test(r_matrix)
        test.statistic = test.fvalue
        return test

    def predict(
        self,
        exog: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        which: Literal["mean", "linear"] = "mean",
    ) -> pd.Series:
        """The initial fit's predictions at new rows, or at the rows used.

        Cox, clogit and pairwise predictions are relative to a row at the training means.

        Parameters
        ----------
        exog : DataFrame or array, optional
            New rows, with the columns that the model was given.
        offset, exposure : str or array, optional
            Those of the new rows, if the model's did not come from a named column.
        which : {"mean", "linear"}
            The scale of the response, or that of the linear predictor.

        Returns
        -------
        Series
            One for each row.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse()
        >>> hdscore.ols("y ~ .", data).fit("x1").predict(data[:2]).round(1).tolist()
        [-0.9, -0.5]
        """
        analysis, which = self._analysis, choose("which", which, ["mean", "linear"])
        if exog is None and not (offset is None and exposure is None):
            raise OptionError("offset and exposure belong to new rows. Pass those rows too.")

        def predicted(own: Analysis) -> pd.Series:
            if exog is None:
                sample, point = predictions.fitted_rows(own)
                eta = pd.Series(point.eta + sample.offset, own.design.index)
            else:
                eta = predictions.linear_predictor(own, exog, offset, exposure)
            if which == "linear":
                return eta
            return pd.Series(own.problem.family.mean(eta.to_numpy()), eta.index)

        return analysis.averaged(predicted)

    def get_prediction(self, exog: Any, *, offset: Any = None, exposure: Any = None) -> Prediction:
        """Debiased means and intervals at new rows, each with its own decorrelated score.

        Parameters
        ----------
        exog : DataFrame or array
            New rows, with the columns that the model was given.
        offset, exposure : str or array, optional
            Those of the new rows, if the model's did not come from a named column.

        Returns
        -------
        Prediction
            It prints as a table.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse()
        >>> prediction = hdscore.ols("y ~ .", data).fit("x1").get_prediction(data[:2])
        >>> prediction.predicted_mean.shape
        (2,)
        """
        analysis = self._analysis
        eta, error, df = predictions.debiased_predictor(analysis, exog, offset, exposure)
        noise = analysis.problem.dispersion.of_new_rows(analysis.fit.dispersion)
        return Prediction(eta, error, self.model.family.mean, df, noise)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row a target, with odds, rate or hazard ratios where the family has them.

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
        low, high = self.conf_int(alpha).to_numpy().T
        columns: dict[str, Any] = {
            "estimate": self.params.to_numpy(),
            "std_error": self.bse.to_numpy(),
            "statistic": self.tvalues.to_numpy(),
            "p_value": self.pvalues.to_numpy(),
            "conf_low": low,
            "conf_high": high,
        }
        for name, ratios in text.ratios(self._analysis, np.array([self.params, low, high])).items():
            columns.update(zip([name, f"{name}_low", f"{name}_high"], ratios, strict=True))
        if self._analysis.design.n_filled:
            columns["missing_information"] = self._effects.missing_information
        if self.not_estimable:
            columns["not_estimable"] = [self.not_estimable.get(k, "") for k in self.params.index]
        return pd.DataFrame(columns, self.params.index.rename("term"))

    def summary(self, alpha: float = 0.05, *, top: int | Literal["all"] | None = None) -> Any:
        """The facts of the fit, the table of targets, and notes.

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        top : int or "all", optional
            How many of the most significant targets to show. By default up to 100 targets are
            all shown, in order, and of more the first 20.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It prints as text, HTML, LaTeX or CSV.

        Examples
        --------
        >>> import hdscore
        >>> results = hdscore.ols("y ~ .", hdscore.datasets.make_sparse()).fit(["x1", "x9"])
        >>> print(results.summary().as_text().splitlines()[0].strip())
        Decorrelated Score Results
        """
        return self._summary(check_probability("alpha", alpha), top)

    def methods(self) -> str:
        """A paragraph for a paper that says what this fit did, and then its references.

        Returns
        -------
        str
            Plain text, with the paragraph on one line.

        Examples
        --------
        >>> import hdscore
        >>> results = hdscore.ols("y ~ .", hdscore.datasets.make_sparse(500, 5)).fit()
        >>> "The fit is the classical one" in results.methods()
        True
        """
        return prose.of_table(self._analysis, self._effects)

    def calibration(
        self,
        draws: int = 200,
        *,
        alpha: float = 0.05,
        seed: int | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Calibration:
        """Check the error rates on this design: simulate responses from the fit, and fit again.

        The columns, weights, clusters and options stay. The check cannot see effects that the
        fitted model lacks.

        Parameters
        ----------
        draws : int
            The number of responses. Each costs as much as this fit did.
        alpha : float
            The level of the tests, and one less that of the intervals.
        seed : int, optional
            Seeds the responses. Like the next two, it defaults to the fit's.
        n_jobs : int, optional
            Workers; the numbers do not depend on it.
        progress : bool, optional
            Whether to show a progress bar.

        Returns
        -------
        Calibration
            It prints as a report.

        Examples
        --------
        >>> import hdscore
        >>> results = hdscore.ols("y ~ .", hdscore.datasets.make_sparse(100, 150)).fit()
        >>> results.calibration(20).passed
        True
        """
        analysis, settings = self._analysis, self._analysis.settings
        columns, pvalues = self._screen
        outcome = calibrate(
            analysis.copies[0],
            columns[pvalues.notna().to_numpy()],
            check_draws("draws", draws),
            check_probability("alpha", alpha),
            settings.seed if seed is None else check_whole("seed", seed, 0),
            Workers(
                settings.n_jobs if n_jobs is None else check_jobs(n_jobs),
                settings.progress if progress is None else check_flag("progress", progress),
            ),
        )
        return Calibration(analysis, outcome)

    def diagnostics(self) -> pd.DataFrame:
        """For each target, how hard it was to decorrelate, and how sparse the model is.

        ``variance_inflation`` compares its variance with that of a model without controls.
        ``projection_size`` counts the columns that it was adjusted for, at level
        ``lam_w``; ``remaining_correlation`` is the largest one left with another column.
        ``effective_rows`` counts the rows or clusters that carry its information.
        ``selected_size`` and ``sparsity_bound``, √n / log d, describe the whole model.

        Returns
        -------
        DataFrame
            One row for each target. Below them it prints ``attrs["notes"]``: the fit's warnings,
            and the notes on targets and controls that a report may have cut short.

        Examples
        --------
        >>> import hdscore
        >>> results = hdscore.ols("y ~ .", hdscore.datasets.make_sparse()).fit(["x1", "x9"])
        >>> results.diagnostics()["selected_size"].tolist()
        [3, 3]
        """
        return diagnosed(self._analysis, self._effects)

    def _summary(self, alpha: float, top: Any) -> Any:
        from hdscore.report.summary import summarise

        figures = {"statistic": self.tvalues, "p_value": self.pvalues}
        table = pd.DataFrame(figures).assign(holm=self.adjusted_pvalues("holm").to_numpy())
        return summarise(self._analysis, self._effects, table, alpha, top, self._sets)

    def _column_tests(self) -> dict[int, tuple[str, float, float]]:
        """The kind, the statistic and the p-value of each column of the screen."""
        rows = zip(self._effects.columns.tolist(), self.tvalues, self.pvalues, strict=True)
        return {k: ("t" if self.use_t else "z", statistic, p) for k, statistic, p in rows}

    def _romano_wolf(self, live: Index, n_boot: int) -> Array:
        decorrelated, statistics = self._effects.estimates.decorrelated, self.tvalues.to_numpy()
        statistics, df = statistics[live], self._analysis.covariance.df
        order = np.argsort(np.abs(statistics), kind="stable")
        draws = self._analysis.tails.draws(
            decorrelated[live[order]], check_draws("n_boot", n_boot), self._analysis.method.seed
        )
        sizes = np.abs(distributions.normal_scores(statistics, df))
        return multiplicity.romano_wolf(order, sizes, distributions.pvalue(statistics, df), draws)

    def _multipliers(self, n_boot: int) -> Multipliers:
        analysis = self._analysis
        return analysis.tails.multipliers(check_draws("n_boot", n_boot), analysis.method.seed)

    def _estimable(self) -> Array:
        return np.flatnonzero(np.isfinite(self.pvalues.to_numpy()))

    def __repr__(self) -> str:
        return f"<hdscore results for {len(self.params):,} targets; see summary() and tidy()>"


def _by_statsmodels(pvalues: Array, method: str) -> Array:
    """One of its adjustments. The import takes half a second, which a summary is spared."""
    from statsmodels.stats.multitest import multipletests, multitest_alias

    if (spelt := str(method).lower()) not in multitest_alias:
        choose("method", method, ["romano-wolf", *dict.fromkeys(multitest_alias.values())])
    with np.errstate(divide="ignore"):  # Sidak's methods take log(1 - p)
        return multipletests(pvalues, method=spelt)[1] if len(pvalues) else pvalues
