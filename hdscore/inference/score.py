"""Step (iii) of Algorithm 1: one-step estimates (2.9) and score statistics (3.5)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdscore.arrays import Array, Index, Mask
from hdscore.inference.covariance import Covariance
from hdscore.inference.directions import FINE, UNIDENTIFIED, Directions
from hdscore.inference.projection import decorrelate
from hdscore.problem import Problem
from hdscore.solvers.first_stage import Fit, null_fit


@dataclass
class Estimates:
    """One-step estimates on the standardised scale; NaN where a target is not identified."""

    initial: Array
    value: Array
    error: Array
    directions: Directions

    def __getitem__(self, which: Index) -> Estimates:
        parts = (self.initial, self.value, self.error)
        initial, value, error = (part[which] for part in parts)
        return Estimates(initial, value, error, self.directions[which])

    @staticmethod
    def join(first: Estimates, second: Estimates) -> Estimates:
        """The two, one after the other."""
        return Estimates(
            np.append(first.initial, second.initial),
            np.append(first.value, second.value),
            np.append(first.error, second.error),
            Directions.join([first.directions, second.directions]),
        )


def one_step(covariance: Covariance, targets: Array) -> Estimates:
    """Estimates for column positions, or for the linear functions in the rows of a matrix."""
    problem, fit = covariance.problem, covariance.fit
    directions = decorrelate(problem, fit, targets)
    initial = fit.coef[targets] if targets.ndim == 1 else targets @ fit.coef
    value = initial + along(fit, directions, fit.solution.residual)
    error = np.sqrt(covariance.variances(directions))
    lost = directions.status == UNIDENTIFIED
    value[lost] = error[lost] = np.nan
    return Estimates(initial, value, error, directions)


def along(fit: Fit, directions: Directions, rows: Array) -> Array:
    """The inner product of ``rows`` with each direction."""
    return directions.weights.T @ fit.X.tdot(rows)


def score_statistics(
    covariance: Covariance, columns: Index, estimates: Estimates, null: Array
) -> tuple[Array, Mask]:
    """The decorrelated score of each column at its ``null`` value, signed like the effect.

    Also marks the columns whose fit under the null failed.
    """
    problem, fit = covariance.problem, covariance.fit
    settings, point, directions = problem.settings, fit.solution.point, estimates.directions
    score = estimates.value - null
    if fit.solution.firth:
        score = estimates.initial - null - along(fit, directions, point.gradient)
    statistics = score / estimates.error
    # The score is linear in θ for least squares, and already at the null for a column that
    # the first stage left at 0.
    moved = np.isfinite(statistics) & ((fit.solution.coef[columns] != 0) | (null != 0))
    which, failed = np.flatnonzero(moved), np.zeros(len(columns), bool)
    if settings.nuisance == "null":
        for t in which:
            statistics[t], failed[t] = _at_null_fit(problem, fit, columns[[t]], null[[t]])
    elif not problem.loss.quadratic and (settings.as_printed or problem.family.likelihood):
        for block, vectors in covariance.vectors(directions[which]):
            for t, vector in zip(which[block], vectors.T, strict=True):
                gap, variance = null[t] - estimates.initial[t], directions.variance[t]
                if settings.as_printed:
                    eta = point.eta + gap * fit.X.take(columns[t : t + 1])[:, 0]
                    statistics[t] = -(vector @ problem.loss.at(eta).gradient) / estimates.error[t]
                else:
                    # Moving along the direction itself lets the nuisance follow θ to first
                    # order, as a refit under the null would, so this is close to Rao's test.
                    there = problem.loss.at(point.eta + gap / variance * vector)
                    growth = max(vector @ (there.hessian @ vector) / variance, 1e-300)
                    statistics[t] = -(vector @ there.gradient) / estimates.error[t] / growth**0.5
    return statistics, failed


def _at_null_fit(problem: Problem, fit: Fit, column: Index, value: Array) -> tuple[float, bool]:
    null = null_fit(problem, fit, column, value)
    direction = decorrelate(problem, null, column, group=column)
    if direction.status[0] == UNIDENTIFIED:
        return np.nan, True
    score = -along(null, direction, null.solution.point.gradient)
    statistic = score[0] / np.sqrt(Covariance(problem, null).variances(direction)[0])
    return float(statistic), direction.status[0] != FINE or not null.solution.converged
