"""The results of a fit, with statsmodels' names."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from hdscore.arrays import Array, Index
from hdscore.exceptions import OptionError
from hdscore.inference import distributions, multiplicity
from hdscore.inference.bootstrap import DRAWS
from hdscore.options import Alternative, Statistic, check_probability, check_whole, choose
from hdscore.results import diagnostics, plots
from hdscore.results.analysis import Analysis
from hdscore.results.contrasts import ContrastTest, WaldTest, combine
from hdscore.results.hypotheses import JointTest, ScoreTest, score_test
from hdscore.results.prediction import Prediction, linear_predictor

if TYPE_CHECKING:
    from hdscore.model import Model


class Results:
    """Estimates, p-values and intervals for the targets of :meth:`Model.fit`.

    Attributes
    ----------
    params, bse : Series
        One-step estimates and their standard errors, by target.
    tvalues, pvalues : Series
        The decorrelated score statistic, signed like the effect, and its two-sided p-value.
    not_estimable : dict
        The reason for each target whose results are NaN.
    nobs, df_resid, scale, cov_type, use_t, model
        As in statsmodels.
    lam : float
        The penalty level that was used.
    """

    def __init__(self, model: Model, analysis: Analysis, columns: Index) -> None:
        self.model, self._analysis = model, analysis
        effects = self._effects = analysis.known = analysis.effects(columns)
        labels, df = analysis.labels(columns), analysis.covariance.df
        statistics = analysis.statistics(effects, np.zeros(len(columns)))
        self.params, self.bse = pd.Series(effects.value, labels), pd.Series(effects.error, labels)
        self.tvalues = pd.Series(statistics, labels)
        self.pvalues = pd.Series(distributions.pvalue(statistics, df), labels)
        lost = columns[np.isnan(effects.value)].tolist()
        self.not_estimable = {analysis.names[k]: analysis.reasons[k] for k in lost}
        self.nobs, self.df_resid = int(analysis.problem.n), int(analysis.fit.df_resid)
        self.scale, self.lam = analysis.fit.dispersion, analysis.fit.lam
        self.cov_type, self.use_t = analysis.problem.settings.cov_type, bool(np.isfinite(df))

    @property
    def wald_pvalues(self) -> pd.Series:
        """The p-values of ``params / bse``, which agree with the intervals."""
        ratios, df = (self.params / self.bse).to_numpy(), self._analysis.covariance.df
        return pd.Series(distributions.pvalue(ratios, df), self.params.index)

    @property
    def converged(self) -> bool:
        """Whether the first stage and every projection so far met their stopping rules."""
        return self._analysis.converged

    @property
    def penalized_params(self) -> pd.Series:
        """The penalised coefficients of all columns, before any refit."""
        analysis = self._analysis
        coef = analysis.fit.penalized[: len(analysis.names)]
        return pd.Series(analysis.in_user_units(coef), analysis.names)

    @property
    def selected(self) -> list[str]:
        """The penalised columns that the first stage kept."""
        return list(self._analysis.labels(diagnostics.selected(self._analysis)))

    @property
    def fittedvalues(self) -> pd.Series:
        """The first stage's means at the rows used."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The response less its fitted mean; for Cox and pairwise, minus the loss's gradient."""
        problem, point = self._analysis.problem, self._analysis.fit.solution.point
        residuals = problem.family.residuals(problem.sample, point)
        return pd.Series(residuals, self._analysis.design.index)

    def conf_int(
        self, alpha: float = 0.05, simultaneous: bool = False, *, n_boot: int = DRAWS
    ) -> pd.DataFrame:
        """Intervals in columns 0 and 1. ``simultaneous`` ones cover all targets at once."""
        analysis, alpha = self._analysis, check_probability("alpha", alpha)
        multiple, live = analysis.quantile(alpha / 2), self._estimable()
        if simultaneous and len(live):
            directions = self._effects.estimates.directions[live]
            draws = check_whole("n_boot", n_boot, 19)
            multiple = multiplicity.simultaneous_quantile(
                analysis.covariance, directions, alpha, draws
            )
        return analysis.intervals(self._effects, multiple)

    def cov_params(self, names: Any = None) -> pd.DataFrame:
        """The covariance matrix of ``params``, or of the named columns."""
        analysis = self._analysis
        effects = (
            self._effects if names is None else analysis.effects(analysis.design.resolve(names))
        )
        return analysis.covariance_of(effects)

    def adjusted_pvalues(self, method: str = "holm", *, n_boot: int = DRAWS) -> pd.Series:
        """P-values adjusted for the number of estimable targets.

        ``method`` is ``"romano-wolf"``, the bootstrap step-down that uses the targets'
        correlation, or any method of statsmodels' ``multipletests``, such as ``"fdr_bh"``.
        """
        from statsmodels.stats.multitest import multipletests, multitest_alias

        spelt = str(method).lower()
        stepdown = spelt.replace("_", "-") == "romano-wolf"
        if not stepdown and spelt not in multitest_alias:
            choose("method", method, ["romano-wolf", *dict.fromkeys(multitest_alias.values())])
        adjusted, live = np.full(len(self.pvalues), np.nan), self._estimable()
        if len(live) and stepdown:
            adjusted[live] = multiplicity.romano_wolf(
                self._analysis.covariance,
                self._effects.estimates.directions[live],
                self.tvalues.to_numpy()[live],
                check_whole("n_boot", n_boot, 19),
            )
        elif len(live):
            with np.errstate(divide="ignore"):  # Sidak's methods take log(1 - p)
                adjusted[live] = multipletests(self.pvalues.to_numpy()[live], method=spelt)[1]
        return pd.Series(adjusted, self.pvalues.index)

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
        """The decorrelated score test that the named coefficients equal ``value``.

        ``names`` is a column, a term, a pattern such as ``"gene_*"``, or a list of these; they
        need not be targets. Several columns are tested jointly: a few by ``"chi2"``, more by
        ``"max"``, the largest score against ``n_boot`` bootstrap draws. ``rescale=False`` takes
        the maximum of unstandardised scores.
        """
        columns = self._analysis.design.resolve(names)
        return score_test(self._analysis, columns, value, alternative, statistic, rescale, n_boot)

    def test_terms(self) -> pd.DataFrame:
        """A score test of each term that holds a target: joint where it has several columns."""
        analysis, rows = self._analysis, {}
        places = {column: t for t, column in enumerate(self._effects.columns.tolist())}
        statistics, pvalues = self.tvalues.to_numpy(), self.pvalues.to_numpy()
        for term, columns in analysis.design.terms.items():
            if not any(k in places for k in columns):
                continue
            if len(columns) == 1:
                t = places[columns[0]]
                rows[term] = (1, "t" if self.use_t else "z", statistics[t], pvalues[t])
            elif all(k in analysis.reasons for k in columns):
                rows[term] = (len(columns), "not estimable", np.nan, np.nan)
            else:
                joint = score_test(analysis, np.array(columns), 0, "two-sided", "auto", True, DRAWS)
                assert isinstance(joint, JointTest)
                rows[term] = (len(columns), joint.kind, joint.statistic, joint.pvalue)
        headings = ["columns", "test", "statistic", "p_value"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=headings).rename_axis("term")

    def t_test(self, r_matrix: Any) -> ContrastTest:
        """Test linear constraints one by one, such as ``"a - b = 0"``.

        A matrix, or ``(matrix, values)``, has a column for each entry of ``params`` or for
        each of ``model.exog_names``.
        """
        return ContrastTest(combine(self._analysis, self._effects.columns, r_matrix))

    def wald_test(self, r_matrix: Any, *, scalar: bool = True) -> WaldTest:
        """Test the same constraints as :meth:`t_test` jointly. Results are always scalars."""
        combinations = combine(self._analysis, self._effects.columns, r_matrix)
        return WaldTest(combinations, self._analysis.problem.units)

    def predict(
        self,
        exog: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        which: Literal["mean", "linear"] = "mean",
    ) -> pd.Series:
        """The first stage's predictions at new rows, or at the rows used.

        Cox and pairwise predictions are relative to a row at the training means.
        """
        analysis, which = self._analysis, choose("which", which, ["mean", "linear"])
        if exog is not None:
            eta = linear_predictor(analysis, exog, offset, exposure)
        elif offset is None and exposure is None:
            fitted = analysis.fit.solution.point.eta + analysis.problem.sample.offset
            eta = pd.Series(fitted, analysis.design.index)
        else:
            raise OptionError("offset and exposure belong to new rows. Pass those rows too.")
        if which == "linear":
            return eta
        return pd.Series(analysis.problem.family.mean(eta.to_numpy()), eta.index)

    def get_prediction(self, exog: Any, *, offset: Any = None, exposure: Any = None) -> Prediction:
        """Debiased means and intervals at new rows, each decorrelated along its own direction."""
        return Prediction(self._analysis, exog, offset, exposure)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row a target, with odds, rate or hazard ratios where the family has them."""
        low, high = self.conf_int(alpha).to_numpy().T
        columns: dict[str, Any] = {
            "estimate": self.params.to_numpy(),
            "std_error": self.bse.to_numpy(),
            "statistic": self.tvalues.to_numpy(),
            "p_value": self.pvalues.to_numpy(),
            "conf_low": low,
            "conf_high": high,
        }
        if ratio := self.model.family.ratio:
            with np.errstate(over="ignore"):
                values = np.exp([columns["estimate"], low, high])
            columns.update(zip([ratio, f"{ratio}_low", f"{ratio}_high"], values, strict=True))
        if self.not_estimable:
            columns["not_estimable"] = [self.not_estimable.get(k, "") for k in self.params.index]
        return pd.DataFrame(columns, self.params.index.rename("term"))

    def summary(self, alpha: float = 0.05, *, top: int | Literal["all"] | None = None) -> Any:
        """A statsmodels ``Summary``, which prints as text, HTML, LaTeX or CSV.

        Up to 100 targets are all shown, in order. Of more, the ``top`` most significant are
        shown, 20 by default; ``top="all"`` shows every one.
        """
        from hdscore.results.summary import summarise

        return summarise(self, alpha, top)

    def diagnostics(self) -> pd.DataFrame:
        """For each target, how hard it was to decorrelate, and how sparse the model is.

        ``variance_inflation`` compares its variance with that of a model without controls.
        ``projection_size`` counts the columns and components taken out of it, at level
        ``lam_w``; ``remaining_correlation`` is the largest one left with another column.
        ``effective_rows`` counts the rows or clusters that carry its information.
        ``selected_size`` and ``sparsity_bound``, √n / log d, describe the whole model.
        """
        return diagnostics.table(self._analysis, self._effects)

    def plot_coefficients(
        self, names: Any = None, *, alpha: float = 0.05, top: int = 30, ax: Any = None
    ) -> Any:
        """A forest plot of the named columns, or of the ``top`` most significant targets."""
        analysis = self._analysis
        if names is None:
            order = np.argsort(self.pvalues.to_numpy(), kind="stable")
            effects = self._effects[np.sort(order[: check_whole("top", top, 1)])]
        else:
            effects = analysis.effects(analysis.design.resolve(names))
        bounds = analysis.intervals(
            effects, analysis.quantile(check_probability("alpha", alpha) / 2)
        )
        return plots.forest(bounds, alpha, len(self.params) if names is None else len(bounds), ax)

    def plot_pvalues(
        self, kind: Literal["qq", "manhattan"] = "qq", *, alpha: float = 0.05, ax: Any = None
    ) -> Any:
        """The p-values against their null distribution, or in the order of the targets."""
        draw = plots.qq if choose("kind", kind, ["qq", "manhattan"]) == "qq" else plots.manhattan
        return draw(self.pvalues.dropna(), check_probability("alpha", alpha), ax)

    def _estimable(self) -> Array:
        return np.flatnonzero(np.isfinite(self.pvalues.to_numpy()))

    def __repr__(self) -> str:
        return f"<hdscore results for {len(self.params):,} targets; see summary() and tidy()>"
