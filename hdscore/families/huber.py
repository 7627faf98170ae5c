"""Robust regression by the loss of Huber (1964), with its scale estimated."""

from __future__ import annotations

import copy
import math

import numpy as np
from scipy.special import ndtri

from hdscore import constants
from hdscore.core.hessians import Diagonal, Hessian
from hdscore.exceptions import DataError, OptionError
from hdscore.families.family import Family, Refit
from hdscore.helpers.arguments import is_number
from hdscore.helpers.arrays import Array, quantiles
from hdscore.losses.dispersion import VANISHED, Dispersion, Pearson
from hdscore.losses.loss import Loss, Point, Rows, Sample
from hdscore.losses.paths import Bounded, Straight
from hdscore.losses.rowwise import RowLoss
from hdscore.saddlepoint.error_distributions import ErrorDistribution, Resampled

_LEAST_CURVATURE = 0.05  # of a row's weight in reweighted least squares, in a Newton step


class RobustLinear(Family):
    """Squares for residuals within ``t`` scales, and absolute values beyond.

    The scale is the median absolute residual over that of a normal, as in statsmodels' RLM.

    Parameters
    ----------
    t : float
        The default keeps 95% of the efficiency of least squares under normal noise.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse()
    >>> round(hdscore.glm("y ~ .", data, hdscore.families.RobustLinear(2.0)).test("x1").estimate)
    1
    """

    name = "rlm"
    likelihood = True  # with the mean curvature for each row's, the Hessian is a variance up to φ
    _title = "a linear model with the loss of Huber (1964), scaled by the median absolute residual,"

    def __init__(self, t: float = 1.345) -> None:
        if not (is_number(t) and t > 0):
            raise OptionError(f"t={t!r} is not valid. Pass a positive number, such as 1.345.")
        self.t, self.scale, self.curvature, self.pooled = float(t), math.inf, 1.0, 1.0

    def loss(self, y: Array, eta: Array) -> Array:
        slopes = self.gradient(y, eta)
        return slopes * (eta - y - slopes / 2)

    def gradient(self, y: Array, eta: Array) -> Array:
        return np.clip(eta - y, -self.t * self.scale, self.t * self.scale)

    def hessian(self, y: Array, eta: Array) -> Array:
        inside = np.abs(eta - y) <= self.t * self.scale
        return self.pooled * self.curvature + (1 - self.pooled) * inside

    def start(self, sample: Sample) -> float:
        return float(quantiles(sample.y - sample.offset, sample.weights, 0.5))

    def check(self, sample: Sample, response: str) -> None:
        _, codes = np.unique(sample.y - sample.offset, return_inverse=True)
        if 2 * np.bincount(codes, sample.weights).max() >= sample.weights.sum():
            raise DataError(
                f"The response {response!r} has one value in half the rows or more, so a robust "
                "fit would take all the others for outliers. Use hdscore.ols, or hdscore.logit."
            )

    def with_covariance(self, sample: Sample, robust: bool) -> Family:
        if not robust and np.any(sample.weights != sample.counts):
            raise OptionError(
                "In rlm a weight multiplies a row's loss, so it needs a sandwich. Pass "
                "cov_type='HC3', or pass the weights as sampling_weights."
            )
        other = copy.copy(self)
        other.pooled, other.likelihood = (constants.POOLED_CURVATURE if robust else 1.0), not robust
        return other

    def bind(self, sample: Sample) -> Loss:
        if math.isinf(self.scale):
            return self.updated(sample, np.zeros(len(sample.y)), None).bind(sample)
        return _HuberLoss(self, sample)

    def nuisance(self) -> float | None:
        return self.scale

    def updated(self, sample: Sample, eta: Array, refit: Refit | None) -> Family:
        other, sizes = copy.copy(self), np.abs(sample.y - sample.offset - eta)
        if refit is not None:
            sizes /= np.sqrt(refit.left(sample))
        least = VANISHED * quantiles(np.abs(sample.y - sample.offset), sample.weights, 0.75)
        other.scale = float(max(quantiles(sizes, sample.weights, 0.5) / ndtri(0.75), least))
        share = max(np.average(sizes <= self.t * other.scale, weights=sample.weights), 0.1)
        # Huber's correction for the fitted columns, which statsmodels calls H1
        fitted = 0.0 if refit is None else refit.size / sample.size
        other.curvature = share / (1 + fitted * (1 - share) / share)
        return other

    def classical_from(self, sample: Sample) -> int:
        return self.exact_projection_from()  # with many columns the scale collapses

    def dispersion(self, scale: float | None) -> Dispersion:
        return Pearson() if scale is None and self.likelihood else super().dispersion(scale)

    def path(self, loss: Loss, point: Point) -> Straight:
        return Bounded(loss, point)

    def error_distribution(self, sample: Sample, robust: bool, fitted: Rows) -> ErrorDistribution:
        return Resampled(sample, robust, fitted, None)

    def describe(self) -> str:
        return f"{self.name} (Huber, t = {self.t:g})"

    def facts(self, sample: Sample) -> list[tuple[str, str]]:
        return [("Scale (MAD)", f"{self.scale:.5g}")]


class _HuberLoss(RowLoss):
    family: RobustLinear

    def step_hessian(self, point: Point) -> Hessian:
        sample, bend = self.sample, self.family.t * self.family.scale
        sizes = np.maximum(np.abs(sample.y - sample.offset - point.eta) / bend, 1.0)
        return Diagonal(sample.weights * np.where(sizes > 1, _LEAST_CURVATURE / sizes, 1.0))
