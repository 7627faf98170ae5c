"""Step (iii) of Algorithm 1: one-step estimates (2.9) and score statistics (3.5)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hdscore.helpers.arrays import TINY, Array, Index
from hdscore.projections.decorrelated import UNIDENTIFIED, Decorrelated, pack
from hdscore.scores.covariance import Covariance


@dataclass
class Estimates:
    """One-step estimates on the standardised scale; NaN where a target is not identified."""

    initial: Array
    value: Array
    error: Array
    decorrelated: Decorrelated
    targets: sparse.csc_array  # weights on the columns that move one target by 1, and no other

    def __getitem__(self, which: Index) -> Estimates:
        parts = (self.initial, self.value, self.error)
        initial, value, error = (part[which] for part in parts)
        return Estimates(initial, value, error, self.decorrelated[which], self.targets[:, which])

    @staticmethod
    def join(first: Estimates, second: Estimates) -> Estimates:
        """The two, one after the other. Their decorrelated residuals have the same span."""
        parts = [first.decorrelated.projected, second.decorrelated.projected]
        return Estimates(
            np.append(first.initial, second.initial),
            np.append(first.value, second.value),
            np.append(first.error, second.error),
            Decorrelated.join(first.decorrelated.span, parts),
            sparse.csc_array(sparse.hstack([first.targets, second.targets], format="csc")),
        )


def one_step(
    covariance: Covariance, decorrelated: Decorrelated, initial: Array, columns: Index | None = None
) -> Estimates:
    """θ̃ = θ̂ + rᵀe, for the first stage's estimates θ̂ and its residuals e.

    A target that is not one of the span's ``columns`` is moved along its own decorrelated residual.
    """
    value = initial + decorrelated.dot(covariance.fit.solution.residual)
    lost = decorrelated.status == UNIDENTIFIED  # their variances are rounding, of either sign
    error = np.sqrt(np.where(lost, np.nan, covariance.variances(decorrelated)))
    value[lost] = np.nan
    if columns is None:
        moves = decorrelated.weights @ sparse.diags_array(
            1 / np.maximum(decorrelated.variance, TINY)
        )
    else:
        moves = pack(columns[:, None], np.ones((len(columns), 1)), decorrelated.span.width)
    return Estimates(initial, value, error, decorrelated, sparse.csc_array(moves))


def linear_scores(covariance: Covariance, estimates: Estimates, null: Array) -> Array:
    """The scores at ``null`` to first order, θ̂ − θ₀ − rᵀg, which are signed like the effects."""
    solution = covariance.fit.solution
    if not solution.firth:
        return estimates.value - null
    return estimates.initial - null - estimates.decorrelated.dot(solution.point.gradient)


def scores_along(covariance: Covariance, estimates: Estimates, null: Array) -> Array:
    """The scores at ``null``, which the fit reaches along each decorrelated residual itself."""
    problem, decorrelated = covariance.problem, estimates.decorrelated
    steps = (null - estimates.initial) / decorrelated.variance
    path = problem.family.path(problem.loss, covariance.point)
    return path.scores(decorrelated.blocks(), steps, linear_scores(covariance, estimates, null))
