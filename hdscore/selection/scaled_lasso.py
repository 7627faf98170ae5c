"""The automatic penalty level: a quantile of the noise in each column's score."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from hdscore import constants
from hdscore.core.basis import Basis
from hdscore.helpers.arrays import TINY, Array, Index
from hdscore.losses.dispersion import VANISHED
from hdscore.losses.loss import Point
from hdscore.optimisers.descent import Descent
from hdscore.problem import Problem
from hdscore.selection.thresholds import NormalThresholds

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
