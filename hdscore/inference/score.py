"""Step (iii) of Algorithm 1: one-step estimates (2.9) and score statistics (3.5)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdscore.arrays import Array, Index
from hdscore.inference.covariance import Covariance
from hdscore.inference.directions import UNIDENTIFIED, Directions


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
        """The two, one after the other. Their directions have the same span."""
        parts = [first.directions.projected, second.directions.projected]
        return Estimates(
            np.append(first.initial, second.initial),
            np.append(first.value, second.value),
            np.append(first.error, second.error),
            Directions.join(first.directions.span, parts),
        )


def one_step(covariance: Covariance, directions: Directions, initial: Array) -> Estimates:
    """θ̃ = θ̂ + rᵀe, for the first stage's estimates θ̂ and its residuals e."""
    value = initial + directions.dot(covariance.fit.solution.residual)
    error = np.sqrt(covariance.variances(directions))
    lost = directions.status == UNIDENTIFIED
    value[lost] = error[lost] = np.nan
    return Estimates(initial, value, error, directions)


def linear_scores(covariance: Covariance, estimates: Estimates, null: Array) -> Array:
    """The scores at ``null`` to first order, θ̂ − θ₀ − rᵀg, which are signed like the effects."""
    solution = covariance.fit.solution
    if not solution.firth:
        return estimates.value - null
    return estimates.initial - null - estimates.directions.dot(solution.point.gradient)


def scores_along(covariance: Covariance, estimates: Estimates, null: Array) -> Array:
    """The scores at ``null``, which the fit reaches along each direction itself."""
    problem, directions = covariance.problem, estimates.directions
    steps = (null - estimates.initial) / directions.variance
    path = problem.family.path(problem.loss, covariance.point)
    return path.scores(directions.blocks(), steps, linear_scores(covariance, estimates, null))
