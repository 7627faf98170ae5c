"""The threshold that a column's score must pass to be selected, beyond its normal quantile."""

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
from hdscore.fitting.descent import PATH_RATIO, Descent
from hdscore.fitting.penalties import Penalty
from hdscore.fitting.problem import Problem
from hdscore.numerics.arrays import TINY, Array, Index, Mask
from hdscore.numerics.basis import Basis
from hdscore.numerics.columns import Columns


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
        for block in (
            X.blocks(len(columns)) if len(out) and self.may_exceed_normal(problem, point) else ()
        ):
            vectors = basis.residuals(X, point.hessian, X.take(columns[block]))
            out[block] = self.tail_factors_along(
                problem, vectors, basis, point, spreads[block], deviate
            )
        return out

    def may_exceed_normal(self, problem: Problem, point: Point) -> bool:
        """Whether any threshold could be lifted: a cheap test."""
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
        """The same for ``vectors`` that the basis has been taken out of."""
        return np.ones(len(spreads))


class SaddlepointThresholds(NormalThresholds):
    """A column that a few rows carry must pass the true quantile of its score.

    Picked by chance, it would absorb the large residuals, which the others' tails depend on.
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
        distribution = problem.family.error_distribution(
            problem.sample, False, rows
        ).for_selection()
        return bool(distribution.may_be_skewed(rows).any())

    def tail_factors_along(
        self,
        problem: Problem,
        vectors: Array,
        basis: Basis,
        point: Point,
        spreads: Array,
        deviate: float,
    ) -> Array:
        """Each score's saddlepoint quantile over the normal ``deviate``, and at least 1.

        ``vectors`` are n × k, and ``spreads`` the standard errors that the factors will multiply.
        """
        out = np.ones(len(spreads))
        if deviate <= 0:
            return out
        rows = problem.family.path(problem.loss, point).start
        working = problem.family.error_distribution(problem.sample, self.robust, rows)
        distribution, df = working.for_selection(), max(problem.df - len(basis.index), 1.0)
        cgf = distribution.cgf(rows, problem.loss.centred(rows, vectors), df)
        which = np.flatnonzero(cgf.saddlepoint_share)
        signs = np.where(rows.scores(vectors)[which] < 0, -1.0, 1.0)
        excess = cgf.quantiles(which, signs, deviate) / deviate - 1
        out[which] += cgf.saddlepoint_share[which] * np.maximum(excess, 0.0)
        if self.robust:  # the variance of the model may be too small as well
            variances = np.maximum(cgf.variance, self.observed(problem, point, vectors))
            out *= np.maximum(np.sqrt(variances) / spreads, 1.0)
        elif (
            distribution is not working
        ):  # the spreads count the large residuals already, and only once
            out = np.maximum(out * np.sqrt(cgf.variance) / spreads, 1.0)
        return out


# The automatic penalty level: a quantile of the noise in each column's score.

_MOST_ROUNDS = 40
_SETTLED = 0.01
_FREE_ROUNDS = 6  # after these, a threshold only rises, so that the rounds cannot swing for ever
_NEAR = 0.85  # of its normal threshold: a column with a smaller score keeps that threshold
_COLLAPSED = 1e-4  # of the Hessian at the start, when the unpenalised columns separate the outcomes
_ROUGH = 1e-4  # the KKT tolerance while the level is still moving


def chance_quantile(expected: float, d: int) -> float:
    """The level that ``expected`` of d standard normal variables exceed in size."""
    return float(-ndtri(min(expected / (2 * d), 0.5)))


def tune(problem: Problem, descent: Descent, forced: Index, thresholds: NormalThresholds) -> float:
    """Alternate between the noise level and the lasso, as the scaled lasso does (remark 4.18).

    Returns lam, and leaves each column's relative level in ``descent.weights``.
    """
    deviate = chance_quantile(constants.CHANCE_SELECTED, problem.candidates)
    quantile = deviate / problem.loss.total
    penalised = descent.weights > 0
    penalised[: problem.X.d] &= problem.usable
    if not penalised.any():
        return 1.0
    noise, origin = _Noise(problem, descent, forced, thresholds), problem.loss.at(descent.shift)
    # Separation leaves no noise to measure, and the level would fall to 0.
    collapsed = descent.point.hessian.trace < _COLLAPSED * origin.hessian.trace
    first = 0.0
    for observed in problem.dispersion.observed_rounds(problem.clusters is not None):
        lam = 0.0
        for count in range(_MOST_ROUNDS):
            point = origin if collapsed else descent.point
            spreads, tail_factors = noise.spreads(point, observed), np.ones(len(penalised))
            typical = float(np.sqrt(np.mean(spreads[penalised] ** 2)))
            near = np.flatnonzero(
                penalised & (np.abs(descent.gradient) > _NEAR * deviate * spreads)
            )
            tail_factors[near] = thresholds.tail_factors(
                problem, descent.X, near, noise.basis, point, spreads[near], deviate
            )
            if count >= _FREE_ROUNDS:
                tail_factors = np.maximum(tail_factors, descent.tail_factors)
            lambdas = quantile * typical * tail_factors
            # A column that stays out at either lift need not settle.
            binding = (descent.coef != 0) | (
                np.abs(descent.gradient) > deviate * spreads * tail_factors
            )
            moving = np.abs(lambdas - lam * descent.tail_factors) > 2 * _SETTLED * lambdas
            if abs(quantile * typical - lam) <= _SETTLED * lam and not np.any(moving & binding):
                break
            lam = quantile * typical
            first = first or lam
            descent.tail_factors = tail_factors
            descent.weights = np.where(
                penalised, np.maximum(spreads / typical, 1e-6) * tail_factors, 0.0
            )
            if not descent.solve(lam, tolerance=_ROUGH) or lam < VANISHED * first:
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
        if point.hessian is not self.hessian:
            self.hessian = point.hessian
            self.basis = Basis.of(self.X, self.forced, point.hessian)
            self.coordinates, self.norms = self.basis.partial_out(self.X, point.hessian)
        problem = self.problem
        df = max(problem.df - len(self.basis.index), 1)
        variances = problem.dispersion.while_tuning(point, df) * self.norms
        if observed:
            own = self._observed(point)
            # Under dependence the estimates are noisy, and low ones let noise in.
            if problem.dependence is not None and variances.any():
                variances = variances * max(np.median(own / np.maximum(variances, TINY)), 1.0)
            variances = np.maximum(variances, own)
        return np.sqrt(variances)

    def _observed(self, point: Point) -> Array:
        problem, X, basis = self.problem, self.X, self.basis
        every, out = np.arange(X.width), np.empty(X.width)
        for block in X.blocks(X.width):
            fitted = X.dot(basis.index, basis.root @ self.coordinates[block].T)
            out[block] = self.thresholds.observed(problem, point, X.take(every[block]) - fitted)
        return np.maximum(out, 0.0)


# Seeded cross-validation along a path of penalty levels.

FOLDS = 5
_LAMBDAS = 45  # down to about a thousandth of the first
_PATIENCE = 4  # levels past the best one before the search ends
_TOLERANCE = 5e-3  # of the KKT conditions, as a share of the level

HeldOut = Callable[[Array], Array]  # from the next few levels to the loss at each


def draw_folds(problem: Problem, seed: int) -> list[tuple[Mask, Mask]]:
    """The training and the held-out rows of each fold, which share no cluster.

    Over time a fold is one stretch of it, and training keeps clear of its controls.
    """
    dependence = problem.dependence
    if dependence is not None and dependence.lags:
        times = dependence.partitions[0]
        stretches = np.array_split(np.unique(times), FOLDS)
        gap = min(dependence.lags, len(stretches[-1]) // 2)
        return [
            ((times < own[0] - gap) | (times > own[-1] + gap), np.isin(times, own))
            for own in stretches
            if len(own)
        ]
    units = np.arange(problem.X.n) if problem.groups is None else problem.groups
    partitions = [units] if dependence is None else dependence.partitions
    held = np.arange(FOLDS)[:, None, None] == [_dealt(problem, own, seed) for own in partitions]
    pairs = [(~own.any(axis=0), own.all(axis=0)) for own in held]
    if all(train.any() and test.any() for train, test in pairs):
        return pairs
    return [(~own[0], own[0]) for own in held]  # the two clusterings hardly cross


def _dealt(problem: Problem, units: Index, seed: int) -> Index:
    """The fold of each row: whole units, with the family's classes spread evenly."""
    count = int(units.max()) + 1
    if count < FOLDS:
        raise OptionError(
            f"Cross-validation needs at least {FOLDS} rows or clusters, and there are {count}. "
            "Pass numbers or 'auto' for lam and lam_w."
        )
    order = np.random.default_rng(seed).permutation(count)
    labels = problem.rules.fold_labels
    if labels is not None:
        share = np.bincount(units, labels) / np.bincount(units).clip(1)
        order = order[np.argsort(share[order], kind="stable")]
    fold = np.empty(count, np.intp)
    fold[order] = np.arange(count) % FOLDS
    return fold[units]


def split_losses(problem: Problem, seed: int) -> list[tuple[Loss, Loss]]:
    """The training and the held-out loss of each fold."""
    bind, sample = problem.family.bind, problem.sample
    return [(bind(sample.only(a)), bind(sample.only(b))) for a, b in draw_folds(problem, seed)]


def lambdas_below(ceiling: float) -> Array:
    """The grid of levels."""
    return ceiling * PATH_RATIO ** np.arange(_LAMBDAS)


def best_lambda(paths: Sequence[HeldOut], lambdas: Array, patience: int = _PATIENCE) -> float:
    """Walk all folds down ``lambdas`` together, and stop once the held-out loss stays up."""
    best, totals = 0, np.empty(0)
    while len(ahead := lambdas[len(totals) : best + patience + 1]):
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
            if not descent.solve(lam, penalty, _TOLERANCE):
                break
            losses[k] = test.value(descent.point.eta)
        return losses

    return held_out


# The rules that choose the penalty level λ.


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
        lam = tune(
            problem, descent, np.flatnonzero(allowed & (descent.weights == 0)), self.thresholds
        )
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
