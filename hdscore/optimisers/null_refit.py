"""A real refit under the null, for the moves that a straight path gets wrong."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from hdscore.core.hessians import Hessian
from hdscore.helpers.arrays import Array
from hdscore.losses.loss import Loss, Point

_MOST_TRIALS = 120  # evaluations of the loss
_SETTLED = 1e-8  # the squared length of the last step, in standard errors
_SLACK = 0.1  # of log-likelihood, by which any step may miss its quadratic model
_RIDGE = 1e-10  # for nuisance columns that separation has left without curvature


def refit_at(
    loss: Loss, start: Point, line: Array, nuisance: Array, gap: float, dispersion: float = 1.0
) -> tuple[Array, Array] | None:
    """The predictor once a target has moved by ``gap``, and the target's r there; or None.

    ``line`` moves the target by 1. The ``nuisance`` columns (n x k, orthonormal at the start) are
    fitted so that their scores stay what they were, which keeps Firth's term as it was too.

    Each Newton step also takes the target towards its goal, as far as the loss stays near its
    quadratic model. So the path follows the profile likelihood, and never leaves the region where
    the Hessian means something.
    """
    point, length, trials = start, 1.0, iter(range(_MOST_TRIALS))
    while True:
        hessian, slope = loss.step_hessian(point), nuisance.T @ (point.gradient - start.gradient)
        line, newton = _decorrelated(hessian, line, nuisance, slope)
        if not gap and slope @ newton < _SETTLED * dispersion:
            if hessian is not point.hessian:
                line = _decorrelated(point.hessian, line, nuisance, slope)[0]
            return point.eta, line
        step, length = gap * line - nuisance @ newton, min(8 * length, 1.0)
        rise, bend = point.gradient @ step, step @ (hessian @ step)
        for _ in trials:
            trial = loss.at(point.eta + length * step)
            allowed = length * rise + 0.75 * length**2 * bend + _SLACK * dispersion * bool(gap)
            if trial.value - point.value <= allowed:
                break
            length /= 2
        else:
            return None
        point, gap = trial, gap * (1 - length)


def _decorrelated(
    hessian: Hessian, line: Array, nuisance: Array, slope: Array
) -> tuple[Array, Array]:
    """What the ``nuisance`` leaves of the ``line``, and its inverse Hessian times ``slope``."""
    weighted = hessian @ nuisance
    gram = nuisance.T @ weighted
    gram.flat[:: len(gram) + 1] += _RIDGE * (1 + gram.diagonal().max())
    solved = lapack.dposv(gram, np.column_stack([weighted.T @ line, slope]))[1]
    return line - nuisance @ solved[:, 0], solved[:, 1]
