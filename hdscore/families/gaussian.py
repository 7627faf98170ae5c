"""The linear model, and least squares as a working model for the best linear predictor.

Section numbers refer to Ning and Liu (2017), Annals of Statistics 45(1).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hdscore.exceptions import DataError
from hdscore.families.dispersion import Dispersion, Estimated, Known
from hdscore.families.error_distributions import ErrorDistribution, Resampled
from hdscore.families.family import Capabilities, Description, Family, FitRules
from hdscore.families.loss import Loss, Point, Quadratic, Rows, Sample, Straight
from hdscore.numerics.arrays import Array
from hdscore.numerics.hessians import Diagonal


class Gaussian(Family):
    """The linear model with constant variance.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse()
    >>> hdscore.glm("y ~ .", data, hdscore.families.Gaussian()).fit("x1").cov_type
    'nonrobust'
    """

    name = "gaussian"
    likelihood = True
    capabilities = Capabilities(absorbing="numbers", glmnet="gaussian")
    _shortcuts = (*Family._shortcuts, "likelihood")  # it is one only with the error variance

    def fit_rules(self, sample: Sample) -> FitRules:
        return FitRules(classical_from=1)

    def loss(self, y: Array, eta: Array) -> Array:
        return (eta - y) ** 2 / 2

    def gradient(self, y: Array, eta: Array) -> Array:
        return eta - y

    def hessian(self, y: Array, eta: Array) -> Array:
        return np.ones_like(eta)

    def start(self, sample: Sample) -> float:
        return float(np.average(sample.y - sample.offset, weights=sample.weights))

    def bind(self, sample: Sample) -> Loss:
        weights = Diagonal(sample.weights)
        return Quadratic(sample.y - sample.offset, weights, weights.trace)

    def dispersion(self, scale: float | None) -> Dispersion:
        return Estimated() if scale is None else Known(scale)

    def path(self, loss: Loss, point: Point) -> Straight:
        return Straight(loss, point)

    def error_distribution(self, sample: Sample, robust: bool, fitted: Rows) -> ErrorDistribution:
        return Resampled(sample, robust, fitted, None)

    def check(self, sample: Sample, response: str) -> None:
        if np.ptp(sample.y - sample.offset) == 0:
            raise DataError(
                f"The response {response!r} is constant once the offset is taken off, so there is "
                "nothing to explain. Check the offset."
            )

    def describe(self, sample: Sample) -> Description:
        return Description(self.name, "a linear model")


class Sandwich(Gaussian):
    """The best linear predictor, with the robust (sandwich) variance by default.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse(family="sandwich")
    >>> hdscore.glm("y ~ .", data, hdscore.families.Sandwich()).fit("x1").cov_type
    'HC3'
    """

    name = "sandwich"
    capabilities = replace(Gaussian.capabilities, robust_by_default=True)

    def describe(self, sample: Sample) -> Description:
        return Description(self.name, "the best linear predictor")
