"""Step (iii) of Algorithm 1: one-step estimates (2.9) and score statistics (3.5)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hdscore.helpers.arrays import Array, Index
from hdscore.projections.decorrelated import UNIDENTIFIED, Directions, pack
from hdscore.scores.covariance import Covariance


@dataclass
class Estimates:
    """One-step estimates on the standardised scale; NaN where a target is not identified."""

    initial: Array
    value: Array
    error: Array
    directions: Directions
    targets: sparse.csc_array  # in the directions' span: a move of 1 in each, and in nothing else

    def __getitem__(self, which: Index) -> Estimates:
        parts = (self.initial, self.value, self.error)
        initial, value, error = (part[which] for part in parts)
        return Estimates(initial, value, error, self.directions[which], self.targets[:, which])

    @staticmethod
    def join(first: Estimates, second: Estimates) -> Estimates:
        """The two, one after the other. Their directions have the same span."""
        parts = [first.directions.projected, second.directions.projected]
        return Estimates(
            np.append(first.initial, second.initial),
            np.append(first.value, second.value),
            np.append(first.error, second.error),
            Directions.join(first.directions.span, parts),
            sparse.csc_array(sparse.hstack([first.targets, second.targets], format="csc")),
        )


def one_step(
    covariance: Covariance, directions: Directions, initial: Array, columns: Index | None = None
) -> Estimates:
    """θ̃ = θ̂ + rᵀe, for the first stage's estimates θ̂ and its residuals e.

    A target that is not one of the span's ``columns`` is moved along its own direction.
    """
    value = initial + directions.dot(covariance.fit.solution.residual)
    lost = directions.status == UNIDENTIFIED  # their variances are rounding, of either sign
    error = np.sqrt(np.where(lost, np.nan, covariance.variances(directions)))
    value[lost] = np.nan
    if columns is None:
        moves = directions.weights @ sparse.diags_array(1 / np.maximum(directions.variance, 1e-300))
    else:
        moves = pack(columns[:, None], np.ones((len(columns), 1)), directions.span.width)
    return Estimates(initial, value, error, directions, sparse.csc_array(moves))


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
