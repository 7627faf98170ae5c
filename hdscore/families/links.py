"""Links whose inverse is defined for every η. They work in logarithms, which keeps the tails."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from hdscore.helpers.arrays import Array

Logarithms = tuple[Array, Array, Array]  # of μ, of 1 − μ and of dμ/dη

_FAR = 30.0  # beyond this exp(−exp(η)) is 0, or 1 − exp(η), to rounding


class Link(NamedTuple):
    """η at a mean μ, and the logarithms at η."""

    predictor: Callable[[Array], Array]
    logarithms: Callable[[Array], Logarithms]


def _probit(eta: Array) -> Logarithms:
    smaller = special.log_ndtr(-np.abs(eta))
    larger = np.log1p(-np.exp(smaller))
    mean, rest = np.where(eta > 0, larger, smaller), np.where(eta > 0, smaller, larger)
    return mean, rest, -(eta**2 + np.log(2 * np.pi)) / 2


def _cloglog(eta: Array) -> Logarithms:
    eta = np.minimum(eta, _FAR)
    rest = -np.exp(inside := np.maximum(eta, -_FAR))
    return np.log(-np.expm1(rest)) + (eta - inside), rest, eta + rest


def _loglog(eta: Array) -> Logarithms:
    rest, mean, slope = _cloglog(-eta)
    return mean, rest, slope


LINKS = {
    "probit": Link(special.ndtri, _probit),
    "cloglog": Link(lambda mean: np.log(-np.log1p(-mean)), _cloglog),
    "loglog": Link(lambda mean: -np.log(-np.log(mean)), _loglog),
}
