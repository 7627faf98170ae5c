"""The results of a fit, with statsmodels' names."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from hdscore.analysis.analysis import Analysis
from hdscore.analysis.estimates import Coefficients
from hdscore.analysis.support import DISCOVERIES, MARGINAL, check_draws_kept
from hdscore.arguments import (
    Alternative,
    Statistic,
    check_draws,
    check_flag,
    check_jobs,
    check_probability,
    check_whole,
    choose,
)
from hdscore.design.design import choose_event
from hdscore.exceptions import OptionError, listing
from hdscore.inference.multiplicity import DRAWS
from hdscore.numerics import distributions
from hdscore.numerics.parallel import Workers
from hdscore.postestimation import margins, predictions
from hdscore.postestimation.calibration import calibrate
from hdscore.postestimation.contrasts import combine, wald_form
from hdscore.postestimation.discoveries import Control
from hdscore.postestimation.hypotheses import joint, read_hypothesis
from hdscore.postestimation.marginal import about_controls, one_by_one
from hdscore.postestimation.one_by_one import separately
from hdscore.record import DataUsed, InitialFit, Record, SetsSought, Statement
from hdscore.report import heads, methods, summary, text
from hdscore.report.findings import sets_table
from hdscore.results.calibration import Calibration
from hdscore.results.contrasts import ContrastTest, WaldTest
from hdscore.results.hypotheses import JointTest, ScoreTest, score_test
from hdscore.results.margins import MarginalEffects
from hdscore.results.prediction import Prediction
from hdscore.results.prognosis import Prognosis
from hdscore.results.set_tests import table_of_sets
from hdscore.results.table import covariance_frame, with_notes


class Results(Prognosis):
    """Estimates, p-values and intervals for the targets of :meth:`Model.fit`.

    Attributes
    ----------
    params, bse : Series
        Decorrelated estimates and their standard errors, by target.
    tvalues, pvalues : Series
        The decorrelated score statistic, signed like the effect, and its two-sided p-value. Any
        correction for skewness or small samples (see ``tails``) is part of the statistic, which can
        therefore be below ``params / bse``.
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

    _marginal_effects = MarginalEffects

    def __init__(self, model: Any, analysis: Analysis, targets: Coefficients) -> None:
        super().__init__(analysis, targets)
        fit, problem = analysis.fit, analysis.problem.plain
        self.model, self.not_estimable = model, self._reasons()
        self.nobs, self.df_resid = int(problem.n), int(fit.df_resid)
        intercepts = analysis.variables.per_column if problem.intercept >= 0 else 0
        self.df_model = len(fit.basis.index) - intercepts
        self.scale, self.lam = fit.dispersion, fit.lam
        self.cov_type, self.use_t = analysis.covariance.name, bool(np.isfinite(targets.df).any())
        self.cov_kwds = dict(analysis.settings.cov_kwds)

    @property
    def wald_pvalues(self) -> pd.Series:
        """The p-values of ``params / bse``, without the corrections of ``tails="auto"``."""
        ratios = self._estimates.wald_statistics((self.params / self.bse).to_numpy())
        return self._series(distributions.pvalue(ratios, self._estimates.df))

    @property
    def cov_re(self) -> pd.DataFrame:
        """The variances of any random intercepts, on the diagonal; ``scale`` is the rows'."""

        def of_copy(copy: Analysis) -> pd.Series:
            described = copy.problem.family.describe(copy.problem.sample)
            return pd.Series(dict(described.variances), dtype=float)

        variances = self._analysis.averaged(of_copy)
        return pd.DataFrame(np.diag(variances), variances.index, variances.index)

    @property
    def converged(self) -> bool:
        """Whether the initial fit and every projection so far met their stopping rules."""
        return self._analysis.log.converged

    @property
    def penalized_params(self) -> pd.Series:
        """The penalised coefficients of all columns, before any refit."""
        return self._analysis.averaged(
            lambda copy: predictions.on_data_scale(copy, copy.fit.penalized)
        )

    @property
    def selected(self) -> list[str]:
        """The penalised columns that the initial fit kept."""
        return list(self._analysis.record[InitialFit].selected)

    @property
    def fittedvalues(self) -> pd.Series:
        """The initial fit's means at the rows used."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The response less its mean; for Cox, clogit and pairwise, minus the loss's gradient."""
        residuals = self._analysis.averaged(predictions.residuals)
        return pd.Series(residuals, self._analysis.design.index)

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
            return super().cov_params()
        analysis, positions = self._analysis.about(names)
        return covariance_frame(analysis.coefficients(positions))

    def discoveries(
        self, alpha: float = 0.05, control: Control = "fwer", *, by: Any = None
    ) -> pd.DataFrame:
        """The smallest sets of targets that each hold at least one real effect.

        Among highly correlated columns, the data can show that one of them matters without showing
        which. The sets are disjoint, and a column that passes Holm's correction is a set of one.
        The few members that are likely to have a set's effect, if it has just one, are called its
        core.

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
            One row a set, the smallest first: its ``members``, its ``size``, the ``lead``, which is
            the column that the search for it started from, and ``p_adjusted``. Then its ``core``,
            the most likely first, with their ``probabilities``; the ``sign`` of the first one's
            effect, or 0 among several classes; the ``purity``, which is the least correlation
            within the core; and a ``note`` if the finding rests on one or two rows, or separates
            the outcomes.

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

    def marginal(self, alpha: float = 0.05, *, adjust: str = "holm") -> pd.DataFrame:
        """Each target in a model of its own, in the form of :meth:`tidy`.

        This asks whether a column is associated with the response, whereas the fit asks whether it
        is after adjustment for all the others. A column that is only correlated with a cause can be
        significant here, and not there. A product or a power is fitted beside its lower terms, and
        a level beside the rest of its factor. Every model also holds the columns in
        ``unpenalized``, and any absorbed effects or strata.

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        adjust : str
            The adjustment for the number of targets: any method of :meth:`adjusted_pvalues`, such
            as ``"fdr_bh"``.

        Returns
        -------
        DataFrame
            Estimates, errors, statistics, p-values and bounds, which are not adjusted, and last
            ``p_adjusted``.

        Examples
        --------
        >>> import hdscore
        >>> results = hdscore.ols("y ~ .", hdscore.datasets.make_sparse()).fit(["x4"])
        >>> bool(results.marginal().p_value["x4"] < 0.05 < results.pvalues["x4"])
        True
        """
        MARGINAL.check(self._analysis.settings)
        analysis, targets = self._analysis.each(one_by_one), self._coefficients
        if not len(positions := targets.positions[~targets.intercepts]):
            raise OptionError(
                "The intercept has no marginal test. Fit with some columns as targets."
            )
        check_probability("alpha", alpha)
        alone, joint = separately(analysis, positions)
        table = type(self)(self.model, analysis, alone)._with_adjusted(alpha, adjust, joint)
        return with_notes(table, about_controls(self._analysis))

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
        statistic : {"auto", "chi2", "max", "sum"}
            For a joint test: the quadratic form, the largest score against bootstrap draws, or the
            sum of squared scores, which suits many small effects. ``"auto"`` takes ``"chi2"`` for a
            few columns, and otherwise ``"max"``.
        rescale : bool
            Whether the maximum or the sum standardises each score. If not, the sum depends on the
            columns' units of measurement.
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
        analysis, positions = self._analysis.about(names)
        hypothesis = read_hypothesis(
            analysis, positions, value, alternative, statistic, rescale, n_boot
        )
        if n_boot != DRAWS and hypothesis.kind in ("auto", "chi2"):
            check_draws_kept(analysis.settings, n_boot)
        return score_test(analysis, hypothesis)

    def test_sets(
        self,
        sets: Any,
        given: Literal["all", "forced"] = "all",
        *,
        adjust: str = "holm",
        n_boot: int | None = None,
    ) -> pd.DataFrame:
        """Test each of many sets of columns, such as pathways, by the sum of its squared scores.

        The members need not be targets. A warning reports the names that the model lacks.

        Parameters
        ----------
        sets : dict or path
            The members of each set by its name, or a GMT file. A member is a column, a term or a
            pattern. Sets may overlap.
        given : {"all", "forced"}
            Whether each set is adjusted for all the other columns, or only for those in
            ``unpenalized``.
        adjust : str
            The adjustment for the number of sets: any method of statsmodels' ``multipletests``,
            such as ``"fdr_bh"``.
        n_boot : int, optional
            The number of draws in each stage of the simulation, for a set whose p-value is
            simulated. The default is 1,999 for up to 50 sets, and else 199.

        Returns
        -------
        DataFrame
            By set: its ``size``, which counts the columns that were tested, its ``p_value`` and
            ``p_adjusted``. Its ``attrs`` list the names that are ``"missing"`` from the model, and
            the columns that are ``"not_estimable"``.

        Examples
        --------
        >>> import hdscore
        >>> results = hdscore.ols("y ~ .", hdscore.datasets.make_sparse()).fit()
        >>> sets = {"causes": ["x1", "x2"], "neighbour": ["x4"], "others": "x10?"}
        >>> (results.test_sets(sets).p_adjusted < 0.05).tolist()
        [True, False, False]
        >>> (results.test_sets(sets, given="forced").p_adjusted < 0.05).tolist()
        [True, True, False]
        """
        frame, steps = table_of_sets(self._analysis, sets, given, adjust, n_boot)
        self._set_tests += steps
        return frame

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
        at: Literal["overall", "mean"] | Mapping[str, Any] = "overall",
        method: Literal["dydx"] = "dydx",
        *,
        dummy: bool = True,
        through_terms: bool = True,
    ) -> MarginalEffects:
        """The average change of the mean response with each variable, as in Stata's ``margins``.

        A variable moves through every column that is made from it, such as its products, powers
        and splines. A level of a factor is compared with the reference level, under any coding.

        Parameters
        ----------
        at : {"overall", "mean"} or dict
            The mean over the rows, or the effect at the variables' means. A dict such as
            ``{"age": [30, 60], "sex": "f"}`` sets variables to each combination of these values in
            every row, and then takes the mean over the rows.
        method : {"dydx"}
            Only the derivative is offered.
        dummy : bool
            Whether a level, or a variable of 0 and 1, gets the whole change. If not, it gets a
            slope.
        through_terms : bool
            False moves each column alone, with the others held fixed, as statsmodels does.

        Returns
        -------
        MarginalEffects
            It prints as a table.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse(family="binomial")
        >>> results = hdscore.logit("y ~ x1 * x2 + .", data).fit("x1")
        >>> list(results.get_margeff(at={"x2": [-1, 1]}).tidy().index)
        ['x1 at x2=-1', 'x1 at x2=1']
        """
        chosen = dict(at.items()) if isinstance(at, Mapping | pd.Series) else None
        if chosen is None and not (isinstance(at, str) and at.lower() in ("overall", "mean")):
            raise OptionError(
                f"at={at!r} is not valid. Pass 'overall', 'mean', or a dict of chosen values such "
                "as {'age': [30, 60]}."
            )
        choose("method", method, ["dydx"])
        flags = check_flag("dummy", dummy), check_flag("through_terms", through_terms)
        request = margins.Request(chosen is None and str(at).lower() == "mean", chosen, *flags)
        return self._marginal_effects(self._analysis, self._coefficients, request)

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
        for term, members in analysis.variables.terms.items():
            positions = np.array(members)
            columns = analysis.variables.distinct_columns(positions).tolist()
            if not any(k in known for k in columns):
                continue
            if len(columns) == 1:
                rows[term] = (len(members), *known[columns[0]])
            elif all(k in analysis.log.reasons for k in members):
                rows[term] = (len(members), "not estimable", np.nan, np.nan)
            else:
                hypothesis = read_hypothesis(
                    analysis, positions, 0, "two-sided", "auto", True, DRAWS
                )
                outcome = joint(analysis, hypothesis)
                rows[term] = (len(members), hypothesis.kind, outcome.statistic, outcome.pvalue)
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
        return ContrastTest(combine(self._analysis, self._coefficients.positions, r_matrix))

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
        contrasts = combine(self._analysis, self._coefficients.positions, r_matrix)
        labels, df = list(contrasts.estimates.labels), self._estimates.df
        return WaldTest(labels, *wald_form(contrasts), df, heads.bootstrap_lines(self._record))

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

        Cox, clogit and pairwise predictions are relative to a row at the training means. In wide
        data the default fit overfits: forecast with ``fit(lam="cv")``, and see :meth:`performance`.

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

        def predicted(copy: Analysis) -> pd.Series:
            eta = predictions.initial_predictor(copy, exog, offset, exposure)
            if which == "linear":
                return eta
            return pd.Series(copy.problem.family.mean(eta.to_numpy()), eta.index)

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
        predictor = predictions.debiased_predictor(analysis, exog, offset, exposure)
        noise = analysis.problem.dispersion.of_new_rows(analysis.fit.dispersion)
        return Prediction(predictor, self.model.family.mean, noise)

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
            The number of parallel workers. The results do not depend on it.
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

    def _whole_record(self) -> Record:
        record, targets = self._record, self._coefficients
        which = f"each of {len(targets):,} coefficients"
        if len(targets) == 1:
            which = listing(list(targets.labels))
        said = [f"We tested {which} by a {methods.score_test(record)}."]
        if lost := len(self.not_estimable):
            said.append(f"No estimate could be obtained for {text.counted(lost, 'coefficient')}.")
        if record[DataUsed].classes:
            said.append(
                "Each column was also tested over all the classes, by a chi-squared score test."
            )
        if len(targets) > 1:
            said.append("The adjusted p-values in the summary table were those of Holm (1979).")
        searches = DISCOVERIES.honours(self._analysis.settings) and not self._found
        if searches and len(self._screen[0]) > summary.ALL_UP_TO:
            self._sets(0.05)  # the summary of a screen leads with its discoveries
        sought = [
            SetsSought(alpha, control, groups is not None, len(found))
            for (alpha, control, groups), found in self._found.items()
        ]
        return record.then(*map(Statement, said), *self._set_tests, *sought)

    def _summary(self, alpha: float, top: Any) -> Any:
        holm = self.adjusted_pvalues("holm").to_numpy()
        return summary.of_fit(self._analysis, self._coefficients, holm, alpha, top, self._sets)

    def _with_adjusted(self, alpha: float, method: str, joint: dict[int, float]) -> pd.DataFrame:
        """The tidy table with adjusted p-values. ``joint`` has some columns' over any classes."""
        return self.tidy(alpha).assign(p_adjusted=self.adjusted_pvalues(method).to_numpy())

    def _column_tests(self) -> dict[int, tuple[str, float, float]]:
        """The kind, the statistic and the p-value of each column of the screen."""
        rows = zip(self._coefficients.positions.tolist(), self.tvalues, self.pvalues, strict=True)
        return {k: ("t" if self.use_t else "z", statistic, p) for k, statistic, p in rows}

    def __repr__(self) -> str:
        return f"<hdscore results for {len(self.params):,} targets; see summary() and tidy()>"
