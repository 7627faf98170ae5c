"""The methods: Algorithm 1 of Ning and Liu (2017), with a choice for each of its steps.

:class:`Method` is what every method is given, and what it must answer. :class:`Sparse` has steps
chosen for small samples and correlated columns, :class:`Dense` assumes no sparsity, and
:class:`Paper` is the algorithm as printed. The fourth method is in ``adaptive.py``.

A target has the column x, the decorrelated residual r, the initial estimate θ̂ and the null value
θ₀. The initial fit has the linear predictor η̂ over the n rows. The loss has the gradient g and the
Hessian A in that predictor, and RSS is the residual sum of squares. Numbers of equations and
sections are those of the paper.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Literal, Self

import numpy as np

from hdscore.arguments import Alternative
from hdscore.fitting.fit import Fit, dominant_loadings, no_components, separate
from hdscore.fitting.problem import Problem
from hdscore.fitting.selection import InitialEstimator, with_masked_confounders
from hdscore.inference.covariance import Covariance, Information, ModelBased, Variance
from hdscore.inference.multiplicity import Multipliers
from hdscore.inference.one_step import CoreEstimates, linear_scores, one_step, scores_along
from hdscore.inference.scores import Cells, GroupScore, Terms
from hdscore.inference.tails import NormalTails, forms_at_fit, forms_at_null
from hdscore.numerics import distributions
from hdscore.numerics.arrays import Array, Index, Mask, coefficients_of
from hdscore.numerics.dependence import Serial
from hdscore.numerics.parallel import Workers
from hdscore.projection.projection import Projection


@dataclass(frozen=True)
class Preferences:
    """The steps that a method asks for, where no option says otherwise."""

    lam: Literal["auto", "cv"]  # for the penalties of both the initial fit and the projection
    projection: str
    refit: bool
    tails: Literal["auto", "normal"]
    review: bool  # a second pass after a tuned and refitted selection
    classical_when_tall: bool
    whole_factors: bool  # under a tuned selection
    ridge: Literal["never", "when tall", "always"]  # a control for many small confounders
    sandwich: str  # the cov_type of a family that needs one
    model_variance: Variance
    counts_blocks: bool  # after a selection, HAC takes the factor of clusters for its blocks


@dataclass(frozen=True)
class Method(ABC):
    """Algorithm 1 with its steps. With ``reselects``, columns are selected anew under each null.

    Everything is on the standardised scale of a :class:`Problem`, and without names.
    """

    preferences: ClassVar[Preferences]

    initial_estimator: InitialEstimator
    projection: Projection
    variance: Variance
    tails: Callable[[Covariance], NormalTails]
    reselects: bool
    seed: int

    def fit(self, problem: Problem) -> Fit:
        """Step (i): the initial fit, with its dispersion."""
        return self.scaled(problem, self.coefficients(problem))

    @abstractmethod
    def coefficients(self, problem: Problem) -> Fit:
        """Estimate all the coefficients."""

    @abstractmethod
    def scaled(self, problem: Problem, fit: Fit) -> Fit:
        """The fit with its dispersion."""

    @abstractmethod
    def reference_df(self, problem: Problem, fit: Fit) -> float:
        """The degrees of freedom of the t reference when rows are independent."""

    @abstractmethod
    def scores(
        self, covariance: Covariance, columns: Index, estimates: CoreEstimates, null: Array
    ) -> Array:
        """Step (iii): the decorrelated score of each column at its ``null`` value."""

    @abstractmethod
    def form(self, covariance: Covariance, group: Index, scored: GroupScore) -> tuple[float, int]:
        """The quadratic form in a group's scores, and its degrees of freedom."""

    @abstractmethod
    def terms(self, scored: GroupScore) -> tuple[Terms, bool]:
        """What the bootstrap of a maximum multiplies, and whether by signs or by normal draws."""

    def quiet(self) -> Self:
        """The same method in one thread and without a progress bar, as one step of many."""
        return replace(self, projection=replace(self.projection, workers=Workers(1, False)))

    def covariance(self, problem: Problem, fit: Fit) -> Covariance:
        """The variance of scores at a fit."""
        df = problem.units - (problem.dependence.strata if problem.dependence else 1)
        if problem.clusters is None or isinstance(problem.dependence, Serial):
            df = self.reference_df(problem, fit)
        if isinstance(serial := problem.dependence, Serial) and serial.periods < problem.X.n:
            df = serial.periods - 1
        return self.variance(problem, fit, df)

    def estimate(self, tails: NormalTails, targets: Array) -> CoreEstimates:
        """Step (ii) and (2.9), for column positions or the linear functions in a matrix's rows."""
        covariance, fit = tails.covariance, tails.covariance.fit
        decorrelated = self.projection.decorrelate(covariance.problem, fit, targets)
        if targets.ndim == 2:
            return one_step(covariance, decorrelated, targets @ fit.coef)
        estimates = tails.refine(one_step(covariance, decorrelated, fit.coef[targets], targets))
        return self.allowed(tails, targets, estimates)

    def averages(self, covariance: Covariance, columns: Index) -> bool:
        """Whether a question about these columns is averaged over possible weak confounders."""
        return False

    def allowed(
        self, tails: NormalTails, columns: Index, estimates: CoreEstimates
    ) -> CoreEstimates:
        """The estimates of columns, with the allowance for weak confounders if there is one."""
        return estimates

    def allowed_null(self, tails: NormalTails, group: Index, null: Array) -> Array:
        """The values at which a group's plain scores are those at ``null`` with that allowance."""
        return null

    def statistics(
        self, tails: NormalTails, columns: Index, estimates: CoreEstimates, null: Array
    ) -> tuple[Array, Mask]:
        """Each column's score statistic (3.5), and whether its fit under the null failed."""
        covariance, failed = tails.covariance, np.zeros(len(columns), bool)
        # A column that the initial fit left at 0 is already fitted under that null.
        away = (covariance.fit.solution.coef[columns] != 0) | (null != 0)
        moved = np.flatnonzero(np.isfinite(estimates.value) & away)

        def plain() -> Array:
            scores = linear_scores(covariance, estimates, null)
            if len(moved) and not self.reselects:
                scores[moved] = self.scores(
                    covariance, columns[moved], estimates[moved], null[moved]
                )
            return scores / estimates.error

        statistics = tails.score_statistics(estimates, null, plain)
        for t in moved if self.reselects else ():
            scored = self.group(covariance, columns[[t]], null[[t]])
            statistics[t] = np.nan
            failed[t] = not (scored.identified[0] and scored.converged)
            if scored.identified[0]:
                statistics[t] = self.tails(scored.at_null).member_statistics(scored)[0]
        return statistics, failed

    def column_forms(
        self, tails: NormalTails, columns: Index, estimate: Callable[[Index], CoreEstimates]
    ) -> tuple[Array, Mask]:
        """With classes: each plain column's χ² or NaN, and whether its fit at the null failed."""
        covariance, per_column = tails.covariance, tails.covariance.problem.X.per_column
        coefficients = coefficients_of(columns, per_column).reshape(-1, per_column)
        fitted = covariance.fit.solution.coef[coefficients].any(axis=1)
        out, failed = np.full(len(columns), np.nan), np.zeros(len(columns), bool)
        if len(t := np.flatnonzero(~fitted)):
            estimates = estimate(coefficients[t].ravel())
            live = np.flatnonzero(np.isfinite(estimates.value).reshape(-1, per_column).all(axis=1))
            out[t[live]] = forms_at_fit(tails, estimates[coefficients_of(live, per_column)])
        for k in np.flatnonzero(fitted).tolist():
            scored = self.group(covariance, coefficients[k], np.zeros(per_column))
            failed[k] = not scored.converged
            if scored.identified.all():
                out[k] = forms_at_null(self.tails(scored.at_null), scored)[0]
        return out, failed

    def group(
        self, covariance: Covariance, group: Index, null: Array, members: Index | None = None
    ) -> GroupScore:
        """A group's scores at its null values, decorrelated from the columns outside it.

        Only the given ``members`` are scored, if there are any.
        """
        members = group if members is None else members
        problem, estimator = covariance.problem, self.initial_estimator
        under_null = estimator.reselect if self.reselects else estimator.hold
        fit = under_null(problem, covariance.fit, group, null)
        decorrelated = self.projection.decorrelate(problem, fit, members, group=np.sort(group))
        return GroupScore.along(self.covariance(problem, fit), decorrelated)

    def group_with_cells(
        self, covariance: Covariance, group: Index, null: Array, cells: Cells
    ) -> GroupScore:
        """Like :meth:`group`, for one that holds factors. Their reference ``cells`` come last."""
        problem, estimator = covariance.problem, self.initial_estimator
        fit = covariance.fit.forcing(problem.X.coefficients(cells.margins))
        under_null = estimator.reselect if self.reselects else estimator.hold
        fit = under_null(problem, fit, group, null)
        decorrelated = cells.decorrelate(self.projection, problem, fit, group)
        return GroupScore.along(self.covariance(problem, fit), decorrelated)

    def chi2(self, covariance: Covariance, group: Index, scored: GroupScore) -> tuple[float, int]:
        """The chi-squared statistic of a group, and its degrees of freedom."""
        form, rank = self.form(covariance, group, scored)
        return self.tails(scored.at_null).quadratic(scored.decorrelated, None, form, rank), rank

    def maximum(
        self, scored: GroupScore, alternative: Alternative, rescale: bool, draws: int
    ) -> tuple[Array, Array]:
        """Each member's statistic, and its p-value against the bootstrapped maximum."""
        terms, signs = self.terms(scored)
        multipliers = Multipliers(draws, self.seed, scored.at_null.repeats(), signs)
        terms, multipliers = self.tails(scored.at_null).bootstrap(scored, terms, multipliers)
        return scored.maximum(terms, multipliers, alternative, rescale)

    def deviates(self, scored: GroupScore) -> Array:
        """The members' statistics as :meth:`maximum` takes them, without its draws."""
        unused = Multipliers(0, self.seed, None)
        terms = self.tails(scored.at_null).bootstrap(scored, self.terms(scored)[0], unused)[0]
        return np.concatenate([terms(*block)[0] for block in scored.decorrelated.blocks()])

    def _quadratic_form(self, covariance: Covariance, scored: GroupScore) -> tuple[float, int]:
        """SᵀV⁻¹S, for the scores S and their covariance matrix V.

        A sandwich takes the unrestricted fit's residuals, unless the method is to reselect.
        """
        unrestricted = covariance.robust and not self.reselects
        return scored.chi2(covariance if unrestricted else scored.at_null)


class Sparse(Method):
    """``method="sparse"``, whose steps are chosen for small samples and correlated columns.

    docs/method.md gives the reason for each choice.
    """

    preferences = Preferences(
        lam="auto",
        projection="auto",
        refit=True,
        tails="auto",
        review=True,
        classical_when_tall=True,
        whole_factors=True,
        ridge="when tall",
        sandwich="HC3",
        model_variance=ModelBased,
        counts_blocks=True,
    )

    def coefficients(self, problem: Problem) -> Fit:
        # A tuned lasso sees factor-adjusted columns.
        free = self.initial_estimator.tuned
        needed = free or self.projection.removes_components
        loadings = dominant_loadings(problem) if needed else no_components(problem)
        free = free and not separate(problem, loadings)
        return self.select(problem, loadings, free)

    def scaled(self, problem: Problem, fit: Fit) -> Fit:
        # The error variance is RSS / (n − columns fitted).
        fit = fit.with_dispersion(problem)
        share = self.overdispersion_share(problem, fit) if problem.dispersion.fixed else 0.0
        if not share:
            return fit
        excess = max(fit.observed_dispersion(problem) / fit.dispersion, 1.0) ** share
        return replace(fit, dispersion=fit.dispersion * excess, excess=excess)

    def select(self, problem: Problem, loadings: Array, free: bool) -> Fit:
        """The initial fit, given the components and whether they join it."""
        return self.initial_estimator.fit(problem, loadings, free)

    def overdispersion_share(self, problem: Problem, fit: Fit) -> float:
        """How far, from 0 to 1, the residuals are to overrule the variance of the model."""
        return max(problem.incidental_share, fit.sparse_share * problem.rules.finds_scale)

    def reference_df(self, problem: Problem, fit: Fit) -> float:
        return problem.dispersion.reference_df(
            problem.loss, fit.solution.point, problem.n, fit.df_resid, selected=fit.sparse_share
        )

    def scores(
        self, covariance: Covariance, columns: Index, estimates: CoreEstimates, null: Array
    ) -> Array:
        # The nuisance follows the target: the score is −rᵀg(η̂ + (θ₀ − θ̂) r / rᵀAr)
        return scores_along(covariance, estimates, null)

    def form(self, covariance: Covariance, group: Index, scored: GroupScore) -> tuple[float, int]:
        return self._quadratic_form(covariance, scored)

    def terms(self, scored: GroupScore) -> tuple[Terms, bool]:
        # The draws match the variance: normal with the model's, random signs with a sandwich.
        robust = scored.at_null.robust
        return (scored.unit_terms if robust else scored.normal_terms), robust


class Dense(Sparse):
    """``method="dense"``: the sparse method, with a ridge control for every target.

    It assumes no sparsity; docs/explanations/confounding.md says what it assumes instead.
    """

    preferences = replace(Sparse.preferences, ridge="always")

    def overdispersion_share(self, problem: Problem, fit: Fit) -> float:
        # The small effects that were not selected are part of the noise.
        return max(fit.sparse_share, super().overdispersion_share(problem, fit))

    def select(self, problem: Problem, loadings: Array, free: bool) -> Fit:
        # A confounded column can stand in for its confounders. Outside least squares, a fit that
        # lacks them is too far from the null for any decorrelated residual to mend.
        fit = super().select(problem, loadings, free)
        estimator = self.initial_estimator
        if problem.dispersion.fixed and estimator.tuned and estimator.refits:
            return with_masked_confounders(estimator, problem, fit)
        return fit


class Paper(Method):
    """``method="paper"``: Algorithm 1 as it is printed, without small-sample corrections."""

    preferences = Preferences(
        lam="cv",
        projection="dantzig",
        refit=False,
        tails="normal",
        review=False,
        classical_when_tall=False,
        whole_factors=False,
        ridge="never",
        sandwich="HC0",
        model_variance=Information,
        counts_blocks=False,
    )

    def coefficients(self, problem: Problem) -> Fit:
        # The penalised estimator (1.1)
        needed = self.projection.removes_components
        loadings = dominant_loadings(problem) if needed else no_components(problem)
        return self.initial_estimator.fit(problem, loadings, free=False)

    def scaled(self, problem: Problem, fit: Fit) -> Fit:
        # The error variance is RSS / n (section 4.3).
        return fit.with_dispersion(problem, divisor=problem.df)

    def reference_df(self, problem: Problem, fit: Fit) -> float:
        return np.inf

    def scores(
        self, covariance: Covariance, columns: Index, estimates: CoreEstimates, null: Array
    ) -> Array:
        # The score (2.6) is −rᵀg(η̂ + (θ₀ − θ̂) x), with the nuisance left where it was.
        X, loss, eta = covariance.fit.X, covariance.problem.loss, covariance.point.eta
        steps = null - estimates.initial
        scores = np.empty(len(columns))
        for block, vectors in estimates.decorrelated.blocks():
            for t, r in enumerate(vectors.T, block.start):
                scores[t] = -(r @ loss.at(eta + steps[t] * X.take(columns[[t]])[:, 0]).gradient)
        return scores

    def form(self, covariance: Covariance, group: Index, scored: GroupScore) -> tuple[float, int]:
        if covariance.robust:
            return self._quadratic_form(covariance, scored)
        # The partial information matrix, once the scaling of each r is undone.
        decorrelated, fit = scored.decorrelated, scored.at_null.fit
        slopes = decorrelated.vectors().T @ (scored.at_null.point.hessian @ fit.X.take(group))
        matrix = fit.dispersion * slopes * decorrelated.inverse_information
        return distributions.quadratic_form(scored.scores, (matrix + matrix.T) / 2)

    def terms(self, scored: GroupScore) -> tuple[Terms, bool]:
        # Section 6.1: normal multipliers on the rows' scores.
        return scored.unit_terms, False
