"""The estimators of all the coefficients, which make the initial fit: step (i) of Algorithm 1.

An :class:`InitialEstimator` is :class:`Unpenalised`, :class:`Penalised`, or :class:`Tall`, which
leads from the second to the first as the rows grow. Each can also fit the model under a null
hypothesis. Equations and remarks have the numbers of Ning and Liu (2017).

``X`` is the design followed by the principal components that ``loadings`` defines. For each of its
columns, ``weights`` holds the relative penalty level, and ``allowed`` says whether it may enter.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from hdscore import constants
from hdscore.fitting.descent import Descent, Native
from hdscore.fitting.fit import Fit, balanced_relations, like_noise
from hdscore.fitting.newton import fit_afresh, refit, solution_at
from hdscore.fitting.penalties import Lasso, Penalty
from hdscore.fitting.penalty_level import LambdaRule, NormalThresholds, SaddlepointThresholds, Tuned
from hdscore.fitting.problem import Problem
from hdscore.fitting.review import (
    entering_columns,
    with_columns,
    with_late_entries,
    with_unselected,
    without_stand_ins,
)
from hdscore.numerics.arrays import Array, Index, Mask
from hdscore.numerics.columns import Columns
from hdscore.record import MaskingSearch, Penalisation, Refitting, ScoreSelection, Step

_FACTOR_ROUNDS = 3  # in which factors enter, and the lasso selects again beside them


@dataclass(frozen=True)
class InitialEstimator(ABC):
    """An estimator of all the coefficients. With ``refits`` they end up unpenalised."""

    refits: bool
    engine: Native

    @property
    def tuned(self) -> bool:
        """Whether the level is set from the noise in the scores."""
        return False

    def fit(self, problem: Problem, loadings: Array, free: bool) -> Fit:
        """Fit the design. Its components ``X @ loadings`` join unpenalised if ``free``."""
        self.engine.check(problem)
        count = loadings.shape[1]
        allowed = np.append(problem.usable, np.full(count, free))
        weights = np.append(~problem.forced, np.zeros(count)).astype(float)
        return self._fit(problem, problem.X.extended(loadings), loadings, weights, allowed)

    def hold(self, problem: Problem, fit: Fit, group: Index, values: Array) -> Fit:
        """The fit with the coefficients of ``group`` at ``values`` and the same selection.

        The other coefficients stand too, unless they came from a refit.
        """
        fit = _without(problem, fit, group)
        shift = problem.X.dot(group, values)
        X, support = fit.X, np.setdiff1d(fit.support, group)
        if self.refits:
            solution = fit_afresh(problem, X, support, shift, selected=fit.sparse_share)
        else:
            coef = fit.solution.coef * fit.allowed
            point = problem.loss.at(X.times(coef) + shift)
            point = point._replace(hessian=fit.solution.point.hessian)
            solution = solution_at(X, support, coef, point)
        return replace(fit, support=support, solution=solution)

    def reselect(self, problem: Problem, fit: Fit, group: Index, values: Array) -> Fit:
        """As :meth:`hold`, with the columns selected afresh at the same penalty (remark 2.3)."""
        fit = _without(problem, fit, group)
        null = self._fit_shifted(problem, fit, problem.X.dot(group, values))
        solution = replace(null.solution, converged=null.converged)
        return replace(fit, support=null.support, solution=solution)

    @abstractmethod
    def _fit(
        self, problem: Problem, X: Columns, loadings: Array, weights: Array, allowed: Mask
    ) -> Fit:
        """Fit the extended design."""

    @abstractmethod
    def _fit_shifted(self, problem: Problem, fit: Fit, shift: Array) -> Fit:
        """Solve as for ``fit``, with ``shift`` added to the linear predictor."""


@dataclass(frozen=True)
class Unpenalised(InitialEstimator):
    """The classical fit of all the columns, at a penalty level of 0."""

    def _fit(
        self, problem: Problem, X: Columns, loadings: Array, weights: Array, allowed: Mask
    ) -> Fit:
        return _classical(problem, X, loadings, weights, allowed, np.zeros(X.n))

    def _fit_shifted(self, problem: Problem, fit: Fit, shift: Array) -> Fit:
        return _classical(problem, fit.X, fit.loadings, fit.weights, fit.allowed, shift)


@dataclass(frozen=True)
class Penalised(InitialEstimator):
    """The penalised estimator (1.1). A refit is reviewed at the thresholds in ``review``."""

    penalty: Penalty
    rule: LambdaRule
    review: NormalThresholds | None

    @property
    def tuned(self) -> bool:
        return isinstance(self.rule, Tuned)

    def _fit(
        self, problem: Problem, X: Columns, loadings: Array, weights: Array, allowed: Mask
    ) -> Fit:
        if problem.factors is None:
            return self._select(problem, X, loadings, weights, allowed)
        assert isinstance(self.rule, Tuned)
        weights, allowed = weights.copy(), allowed.copy()
        barred = np.flatnonzero(problem.factors.columns & ~problem.forced)
        weights[barred], allowed[barred] = 0.0, False
        if self.refits and not weights[allowed].any():  # nothing is left to the lasso
            return _select_factors(problem, X, loadings, weights, allowed, self.rule.thresholds)
        fit = self._select(problem, X, loadings, weights, allowed)
        taken = np.empty(0, np.intp)
        for _ in range(_FACTOR_ROUNDS):  # the factors that enter change what the lasso sees
            entering = entering_columns(problem, X, fit.solution, self.rule.thresholds)[0]
            if not len(entering):
                break
            weights[entering], allowed[entering] = 0.0, True
            taken = np.union1d(taken, entering)
            fit = self._select(problem, X, loadings, weights, allowed)
        return replace(fit, factors=taken[~problem.forced[taken]])

    def _select(
        self, problem: Problem, X: Columns, loadings: Array, weights: Array, allowed: Mask
    ) -> Fit:
        """Choose the penalty level, and solve at it."""
        descent = Descent(X, problem.loss, weights, allowed)
        lam = self.rule.choose(problem, descent, allowed, self.penalty)
        return self._solve(problem, self.engine, descent, loadings, lam, allowed)

    def _fit_shifted(self, problem: Problem, fit: Fit, shift: Array) -> Fit:
        descent = Descent(fit.X, problem.loss, fit.weights, fit.allowed, shift)
        return self._solve(problem, Native(), descent, fit.loadings, fit.lam, fit.allowed)

    def _solve(
        self,
        problem: Problem,
        engine: Native,
        descent: Descent,
        loadings: Array,
        lam: float,
        allowed: Mask,
    ) -> Fit:
        """Steps 3 to 5: the penalised fit at ``lam``, then any refit and its review."""
        X, weights = descent.X, descent.weights
        coef, point, converged = engine.solve(problem, descent, allowed, lam, self.penalty)
        support = np.flatnonzero((coef != 0) | (allowed & (weights == 0)))
        solution = solution_at(X, support, coef, point)
        steps: tuple[Step, ...] = (Penalisation(self.penalty, self.rule.name, lam),)
        if self.refits:
            solution = refit(problem, X, solution, selected=True)
            steps += (Refitting(reviewed=self.review is not None),)
            if self.review is not None:
                solution = without_stand_ins(problem, descent, lam, solution)
                solution = with_late_entries(
                    problem, descent, lam, allowed, point, solution, self.review
                )
                support = solution.basis.columns
        converged = converged and solution.converged
        return Fit(
            X, loadings, lam, weights, allowed, coef, support, solution, converged, steps=steps
        )


@dataclass(frozen=True)
class Tall(Penalised):
    """With more rows than columns, the refit also takes a ``share`` of the unselected columns.

    At a share of 1 that is the classical fit, and nothing is selected unless columns sum to a
    constant, which takes a selection to resolve.
    """

    share: float

    @property
    def tuned(self) -> bool:
        return self.share < 1

    def _fit(
        self, problem: Problem, X: Columns, loadings: Array, weights: Array, allowed: Mask
    ) -> Fit:
        given = problem, X, loadings, weights, allowed
        if self.share < 1:
            return with_unselected(problem, super()._fit(*given), self.share)
        fit = _classical(*given, np.zeros(X.n))
        return super()._fit(*given) if balanced_relations(problem, fit).size else fit

    def _fit_shifted(self, problem: Problem, fit: Fit, shift: Array) -> Fit:
        if fit.selects:
            return super()._fit_shifted(problem, fit, shift)
        return _classical(problem, fit.X, fit.loadings, fit.weights, fit.allowed, shift)


def sparse_fit(estimator: InitialEstimator, problem: Problem, fit: Fit, robust: bool) -> Fit:
    """A selection that chance and skewness add little to.

    That is ``fit`` itself if its ``estimator`` made such a selection, and otherwise the default's.
    """
    if (
        fit.selects
        and isinstance(estimator, Penalised)
        and isinstance(estimator.review, SaddlepointThresholds)
    ):
        return fit
    thresholds = SaddlepointThresholds(robust)
    estimator = Penalised(True, Native(), Lasso(), Tuned(thresholds), thresholds)
    return estimator.fit(problem, fit.loadings, free=_has_components(fit))


def with_masked_confounders(estimator: InitialEstimator, problem: Problem, fit: Fit) -> Fit:
    """The refit with the confounders that a selected column stands in for.

    They are the columns that are selected when one of the leading ones is not on offer.
    """
    if np.isin(np.flatnonzero(problem.usable), fit.support).all():
        return fit
    singles = np.setdiff1d(fit.selected, fit.factors)
    sizes = np.abs(fit.solution.coef[singles])
    found = fit.support
    for column in singles[np.argsort(-sizes, kind="stable")[: constants.MASKING_COLUMNS]]:
        usable = problem.usable.copy()
        usable[column] = False
        unmasked = estimator.fit(
            replace(problem, usable=usable), fit.loadings, _has_components(fit)
        )
        found = np.union1d(found, unmasked.selected)
    found = np.setdiff1d(found, fit.support)
    # Those that only imitate a real effect add nothing beside it. Overdispersed counts show that
    # effects are missing, and then all may join.
    df = max(problem.df - len(fit.support), 1.0)
    excess = problem.dispersion.excess(fit.solution.point, df)
    effects_missing = excess > constants.MASKED_DISPERSION and not problem.rules.overfits
    threshold = 0.0 if effects_missing else constants.MASKED_SCORE
    wanted = found[fit.scores(found) > threshold]
    if (factors := problem.factors) is not None:  # a factor joins whole
        holders = np.setdiff1d(factors.holders[found], -1).tolist()
        whole = [factors.whole[factor] for factor in holders]
        wanted = np.unique(np.concatenate([wanted[factors.holders[wanted] < 0], *whole]))
    fit = with_columns(problem, fit, np.setdiff1d(wanted, fit.support), fit.classical)
    return replace(fit, steps=(*fit.steps, MaskingSearch()))


def _has_components(fit: Fit) -> bool:
    """Whether principal components joined the fit."""
    return bool(fit.allowed[fit.X.d :].any())


def _classical(
    problem: Problem, X: Columns, loadings: Array, weights: Array, allowed: Mask, shift: Array
) -> Fit:
    """The unpenalised fit of all the allowed columns."""
    support = np.flatnonzero(allowed)
    found = fit_afresh(problem, X, support, shift, selected=False)
    return Fit(X, loadings, 0.0, weights, allowed, found.coef, support, found, found.converged)


def _select_factors(
    problem: Problem,
    X: Columns,
    loadings: Array,
    weights: Array,
    allowed: Mask,
    thresholds: NormalThresholds,
) -> Fit:
    """A selection among factors alone. No level applies, and 1 only marks it as a selection."""
    origin = problem.loss.at(np.zeros(X.n))
    start = solution_at(X, np.flatnonzero(allowed), np.zeros(X.width), origin)
    taken, found = entering_columns(problem, X, start, thresholds)
    weights[taken], allowed[taken] = 0.0, True
    support = np.flatnonzero(allowed)
    factors = taken[~problem.forced[taken]]
    fit = Fit(X, loadings, 1.0, weights, allowed, found.coef, support, found, found.converged)
    return replace(fit, factors=factors, steps=(ScoreSelection(), Refitting(reviewed=False)))


def _without(problem: Problem, fit: Fit, group: Index) -> Fit:
    """The fit's design with ``group`` barred, and taken out of the components.

    A component that the group alone made goes too. What is left of it would be the chance
    correlations of the other columns with the group, and in wide data those reproduce it.
    """
    loadings, allowed = fit.loadings.copy(), fit.allowed.copy()
    loadings[group], allowed[group] = 0.0, False
    if len(group) > problem.X.per_column:
        loadings[:, like_noise(problem, fit.loadings, group)] = 0.0
    return replace(fit, X=problem.X.extended(loadings), loadings=loadings, allowed=allowed)
