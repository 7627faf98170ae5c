"""Links whose inverse is defined for every η. They work in logarithms, which keeps the tails."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from hdscore.helpers.arrays import Array

Function = Callable[[Array], Array]
_FAR = 30.0  # beyond this exp(−exp(η)) is 0, or 1 − exp(η), to rounding


class Link(NamedTuple):
    """η at a mean μ, and at η the logarithms of μ, of 1 − μ and of dμ/dη."""

    predictor: Function
    log_mean: Function
    log_rest: Function
    log_slope: Function


def _hazard(eta: Array) -> Array:
    return np.exp(np.minimum(eta, _FAR))


def _log_event(eta: Array) -> Array:
    return np.log(-np.expm1(-_hazard(np.maximum(eta, -_FAR)))) + np.minimum(eta + _FAR, 0.0)


LINKS = {
    "probit": Link(
        special.ndtri,
        special.log_ndtr,
        lambda eta: special.log_ndtr(-eta),
        lambda eta: -(eta**2 + np.log(2 * np.pi)) / 2,
    ),
    "cloglog": Link(
        lambda mean: np.log(-np.log1p(-mean)),
        _log_event,
        lambda eta: -_hazard(eta),
        lambda eta: np.minimum(eta, _FAR) - _hazard(eta),
    ),
    "loglog": Link(
        lambda mean: -np.log(-np.log(mean)),
        lambda eta: -_hazard(-eta),
        lambda eta: _log_event(-eta),
        lambda eta: np.minimum(-eta, _FAR) - _hazard(-eta),
    ),
}
