"""How the penalty level λ is chosen: by the user, from the noise, or by cross-validation.

A :class:`LambdaRule` makes the choice. The default one sets each column's level at a quantile of
the noise in its score xᵀe, for the column x and the residuals e. That quantile starts from a normal
deviate, and a thresholds object raises it for a column whose score has a heavier tail.

Throughout, ``spreads`` are standard deviations of scores, and ``vectors`` are n × k: one direction
in the linear predictor for each of k scores.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
from scipy.special import ndtri

from hdscore import constants
from hdscore.exceptions import OptionError
from hdscore.families.dispersion import VANISHED
from hdscore.families.loss import Loss, Point
from hdscore.fitting.descent import Descent
from hdscore.fitting.penalties import Penalty
from hdscore.fitting.problem import Problem
from hdscore.numerics.arrays import TINY, Array, Index, Mask
from hdscore.numerics.basis import Basis
from hdscore.numerics.columns import Columns

_MOST_ROUNDS = 40  # of tuning
_FREE_ROUNDS = 6  # after these, a threshold only rises, so that the rounds cannot swing for ever
_SETTLED = 0.01  # the relative change in the level that ends the rounds
_TUNING_TOLERANCE = 1e-4  # the solver's, while the level is still moving
_PATH_TOLERANCE = 5e-3  # the solver's, in cross-validation

HeldOut = Callable[[Array], Array]  # from the next few levels to one fold's held-out loss at each


class LambdaRule(ABC):
    """Chooses λ, and may change the columns' relative levels in ``descent.weights``."""

    name: ClassVar[Literal["noise", "cv", "given"]]

    @abstractmethod
    def choose(self, problem: Problem, descent: Descent, allowed: Mask, penalty: Penalty) -> float:
        """The level, on the scale of the mean loss."""


@dataclass(frozen=True)
class Fixed(LambdaRule):
    """The user's number."""

    name = "given"
    lam: float

    def choose(self, problem: Problem, descent: Descent, allowed: Mask, penalty: Penalty) -> float:
        return self.lam


@dataclass(frozen=True)
class Tuned(LambdaRule):
    """A quantile of the noise in the scores."""

    name = "noise"
    thresholds: NormalThresholds

    def choose(self, problem: Problem, descent: Descent, allowed: Mask, penalty: Penalty) -> float:
        unpenalised = np.flatnonzero(allowed & (descent.weights == 0))
        lam = tune(problem, descent, unpenalised, self.thresholds)
        if not penalty.convex:
            descent.restart()  # tuning left it at the lasso, which is off the concave path
        return lam


@dataclass(frozen=True)
class CrossValidated(LambdaRule):
    """The level with the least held-out loss."""

    name = "cv"
    seed: int

    def choose(self, problem: Problem, descent: Descent, allowed: Mask, penalty: Penalty) -> float:
        paths = [
            penalised_path(descent.X, train, test, descent.weights, allowed, penalty)
            for train, test in split_losses(problem, self.seed)
        ]
        return best_lambda(paths, lambdas_below(descent.ceiling() or 1.0))


# The level from the noise in the scores


def chance_quantile(expected: float, d: int) -> float:
    """The level that ``expected`` of d standard normal variables exceed in size."""
    return float(-ndtri(min(expected / (2 * d), 0.5)))


def tune(problem: Problem, descent: Descent, forced: Index, thresholds: NormalThresholds) -> float:
    """Alternate between the noise level and the lasso, as the scaled lasso does (remark 4.18).

    Returns λ, and leaves each column's relative level in ``descent.weights``. ``forced`` holds the
    unpenalised columns. The remark is that of Ning and Liu (2017).
    """
    deviate = chance_quantile(constants.CHANCE_SELECTED, problem.candidates)
    quantile = deviate / problem.loss.total
    penalised = descent.weights > 0
    penalised[: problem.X.d] &= problem.usable
    if not penalised.any():
        return 1.0
    noise = _Noise(problem, descent, forced, thresholds)
    origin = problem.loss.at(descent.shift)
    # Separation leaves no noise to measure, and the level would fall to 0.
    separated = descent.point.hessian.trace < constants.SEPARATED_HESSIAN * origin.hessian.trace
    first_lam = 0.0
    for observed in problem.dispersion.observed_rounds(problem.clusters is not None):
        lam = 0.0
        for count in range(_MOST_ROUNDS):
            point = origin if separated else descent.point
            spreads = noise.spreads(point, observed)
            typical = float(np.sqrt(np.mean(spreads[penalised] ** 2)))
            scores = np.abs(descent.gradient)
            near = np.flatnonzero(
                penalised & (scores > constants.NEAR_THRESHOLD * deviate * spreads)
            )
            tail_factors = np.ones(len(penalised))
            tail_factors[near] = thresholds.tail_factors(
                problem, descent.X, near, noise.basis, point, spreads[near], deviate
            )
            if count >= _FREE_ROUNDS:
                tail_factors = np.maximum(tail_factors, descent.tail_factors)
            lambdas = quantile * typical * tail_factors
            # The level of a column that stays out under either tail factor need not settle.
            binding = (descent.coef != 0) | (scores > deviate * spreads * tail_factors)
            moving = np.abs(lambdas - lam * descent.tail_factors) > 2 * _SETTLED * lambdas
            if abs(quantile * typical - lam) <= _SETTLED * lam and not np.any(moving & binding):
                break
            lam = quantile * typical
            first_lam = first_lam or lam
            descent.tail_factors = tail_factors
            relative = np.maximum(spreads / typical, constants.LEAST_PENALTY_WEIGHT)
            descent.weights = np.where(penalised, relative * tail_factors, 0.0)
            if not descent.solve(lam, tolerance=_TUNING_TOLERANCE) or lam < VANISHED * first_lam:
                break
    return lam


class _Noise:
    """The standard deviation of each column's score, once the forced columns are fitted."""

    def __init__(
        self, problem: Problem, descent: Descent, forced: Index, thresholds: NormalThresholds
    ) -> None:
        self.thresholds = thresholds
        self.problem, self.X, self.forced = problem, descent.X, forced
        self.hessian: object = None

    def spreads(self, point: Point, observed: bool) -> Array:
        """Those of the model at ``point``. If ``observed``, the sandwich's where it is larger."""
        if point.hessian is not self.hessian:
            self.hessian = point.hessian
            self.basis = Basis.of(self.X, self.forced, point.hessian)
            self.coordinates, self.norms = self.basis.partial_out(self.X, point.hessian)
        problem = self.problem
        df = max(problem.df - len(self.basis.index), 1)
        variances = problem.dispersion.while_tuning(point, df) * self.norms
        if observed:
            sandwich = self._observed(point)
            # Under dependence the estimates are noisy, and low ones let noise in.
            if problem.dependence is not None and variances.any():
                typical_ratio = np.median(sandwich / np.maximum(variances, TINY))
                variances = variances * max(typical_ratio, 1.0)
            variances = np.maximum(variances, sandwich)
        return np.sqrt(variances)

    def _observed(self, point: Point) -> Array:
        """The observed variance of the score of what the forced columns leave of each column."""
        problem, X, basis = self.problem, self.X, self.basis
        every, out = np.arange(X.width), np.empty(X.width)
        for block in X.blocks(X.width):
            fitted = X.dot(basis.index, basis.root @ self.coordinates[block].T)
            out[block] = self.thresholds.observed(problem, point, X.take(every[block]) - fitted)
        return np.maximum(out, 0.0)


# The thresholds that scores must pass


class NormalThresholds:
    """Every score is taken as normal."""

    def observed(self, problem: Problem, point: Point, vectors: Array) -> Array:
        """The variance of the score along each vector, from the units' scores about their mean."""
        scores = problem.loss.row_scores(point, vectors)
        return problem.variances(scores) - scores.sum(axis=0) ** 2 / problem.units

    def tail_factors(
        self,
        problem: Problem,
        X: Columns,
        columns: Index,
        basis: Basis,
        point: Point,
        spreads: Array,
        deviate: float,
    ) -> Array:
        """The factor, at least 1, on each column's normal threshold ``deviate * spreads``.

        The scores are those at ``point`` of what ``basis`` leaves of the columns.
        """
        out = np.ones(len(columns))
        if not len(columns) or not self.may_exceed_normal(problem, point):
            return out
        for block in X.blocks(len(columns)):
            vectors = basis.residuals(X, point.hessian, X.take(columns[block]))
            out[block] = self.tail_factors_along(
                problem, vectors, basis, point, spreads[block], deviate
            )
        return out

    def may_exceed_normal(self, problem: Problem, point: Point) -> bool:
        """A cheap test of whether any tail factor could be above 1."""
        return False

    def tail_factors_along(
        self,
        problem: Problem,
        vectors: Array,
        basis: Basis,
        point: Point,
        spreads: Array,
        deviate: float,
    ) -> Array:
        """:meth:`tail_factors` for ``vectors`` that the basis has been taken out of."""
        return np.ones(len(spreads))


class SaddlepointThresholds(NormalThresholds):
    """A column that a few rows carry must pass the true quantile of its score.

    Picked by chance, it would absorb the large residuals, which the others' tails depend on. The
    quantile comes from a saddlepoint approximation. ``robust`` says that inference uses a sandwich.
    """

    def __init__(self, robust: bool) -> None:
        self.robust = robust

    def observed(self, problem: Problem, point: Point, vectors: Array) -> Array:
        # An effect falls on the units that carry the column, and must not pass for their noise.
        rows = problem.family.path(problem.loss, point).start
        shares = problem.loss.parts(rows, vectors)
        shares /= np.maximum(shares.sum(axis=0), TINY)
        scores = problem.loss.row_scores(point, vectors)
        return problem.variances(scores - shares * scores.sum(axis=0))

    def may_exceed_normal(self, problem: Problem, point: Point) -> bool:
        if self.robust:
            return True
        rows = problem.family.path(problem.loss, point).start
        distribution = problem.family.error_distribution(problem.sample, False, rows)
        return bool(distribution.for_selection().may_be_skewed(rows).any())

    def tail_factors_along(
        self,
        problem: Problem,
        vectors: Array,
        basis: Basis,
        point: Point,
        spreads: Array,
        deviate: float,
    ) -> Array:
        """Each score's saddlepoint quantile over the normal ``deviate``, and at least 1."""
        out = np.ones(len(spreads))
        if deviate <= 0:
            return out
        rows = problem.family.path(problem.loss, point).start
        working = problem.family.error_distribution(problem.sample, self.robust, rows)
        distribution = working.for_selection()
        df = max(problem.df - len(basis.index), 1.0)
        cgf = distribution.cgf(rows, problem.loss.centred(rows, vectors), df)
        skewed = np.flatnonzero(cgf.saddlepoint_share)
        signs = np.where(rows.scores(vectors)[skewed] < 0, -1.0, 1.0)
        excess = cgf.quantiles(skewed, signs, deviate) / deviate - 1
        out[skewed] += cgf.saddlepoint_share[skewed] * np.maximum(excess, 0.0)
        if self.robust:
            out *= self._sandwich_factors(problem, point, vectors, cgf.variance, spreads)
        elif distribution is not working:
            # The spreads count the large residuals already, and these must count only once.
            out = np.maximum(out * np.sqrt(cgf.variance) / spreads, 1.0)
        return out

    def _sandwich_factors(
        self, problem: Problem, point: Point, vectors: Array, working: Array, spreads: Array
    ) -> Array:
        """How far the model's ``spreads`` fall short, by the ``working`` or observed variances."""
        variances = np.maximum(working, self.observed(problem, point, vectors))
        return np.maximum(np.sqrt(variances) / spreads, 1.0)


# Cross-validation along a path of penalty levels


def split_losses(problem: Problem, seed: int) -> list[tuple[Loss, Loss]]:
    """The training and the held-out loss of each fold."""
    bind, sample = problem.family.bind, problem.sample
    return [
        (bind(sample.only(train)), bind(sample.only(test)))
        for train, test in draw_folds(problem, seed)
    ]


def draw_folds(problem: Problem, seed: int) -> list[tuple[Mask, Mask]]:
    """The training and the held-out rows of each fold, which share no cluster.

    With serial dependence a fold is one stretch of time, and training keeps clear of the periods
    beside it.
    """
    dependence = problem.dependence
    if dependence is not None and dependence.lags:
        times = dependence.partitions[0]
        stretches = np.array_split(np.unique(times), constants.FOLDS)
        gap = min(dependence.lags, len(stretches[-1]) // 2)
        return [
            ((times < stretch[0] - gap) | (times > stretch[-1] + gap), np.isin(times, stretch))
            for stretch in stretches
            if len(stretch)
        ]
    units = np.arange(problem.X.n) if problem.groups is None else problem.groups
    partitions = [units] if dependence is None else dependence.partitions
    folds = np.array([_dealt(problem, codes, seed) for codes in partitions])  # clusterings × rows
    memberships = [folds == fold for fold in range(constants.FOLDS)]
    pairs = [(~inside.any(axis=0), inside.all(axis=0)) for inside in memberships]
    if all(train.any() and test.any() for train, test in pairs):
        return pairs
    # The two clusterings hardly cross, so the first one decides alone.
    return [(~inside[0], inside[0]) for inside in memberships]


def _dealt(problem: Problem, units: Index, seed: int) -> Index:
    """The fold of each row: whole units, with the family's classes spread evenly."""
    count, folds = int(units.max()) + 1, constants.FOLDS
    if count < folds:
        raise OptionError(
            f"Cross-validation needs at least {folds} rows or clusters, and there are {count}. "
            "Pass numbers or 'auto' for lam and lam_w."
        )
    order = np.random.default_rng(seed).permutation(count)
    labels = problem.rules.fold_labels
    if labels is not None:
        share = np.bincount(units, labels) / np.bincount(units).clip(1)
        order = order[np.argsort(share[order], kind="stable")]
    fold = np.empty(count, np.intp)
    fold[order] = np.arange(count) % folds
    return fold[units]


def lambdas_below(ceiling: float) -> Array:
    """The geometric grid of levels that falls from ``ceiling``."""
    return ceiling * constants.PATH_RATIO ** np.arange(constants.PATH_LEVELS)


def best_lambda(paths: Sequence[HeldOut], lambdas: Array) -> float:
    """The level with the least held-out loss, summed over the folds' ``paths``.

    All folds walk down ``lambdas`` together, until they are PATH_PATIENCE levels past the best one.
    """
    best, totals = 0, np.empty(0)
    while len(ahead := lambdas[len(totals) : best + constants.PATH_PATIENCE + 1]):
        totals = np.append(totals, np.sum([path(ahead) for path in paths], axis=0))
        finite = np.isfinite(totals).cumprod() > 0
        best = int(np.argmin(np.where(finite, totals, np.inf)))
        if not finite.all():
            break
    return float(lambdas[best])


def penalised_path(
    X: Columns, train: Loss, test: Loss, weights: Array, allowed: Mask, penalty: Penalty
) -> HeldOut:
    """One fold's held-out loss as a function of a falling level; infinite if the fit fails."""
    descent = Descent(X, train, weights, allowed)

    def held_out(lambdas: Array) -> Array:
        losses = np.full(len(lambdas), np.inf)
        for k, lam in enumerate(lambdas.tolist()):
            if not descent.solve(lam, penalty, _PATH_TOLERANCE):
                break
            losses[k] = test.value(descent.point.eta)
        return losses

    return held_out
