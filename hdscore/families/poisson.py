"""Poisson regression."""

from __future__ import annotations

from typing import Literal

import numpy as np
from scipy.special import logsumexp

from hdscore.exceptions import DataError
from hdscore.families.family import Family
from hdscore.helpers.arrays import Array
from hdscore.losses.dispersion import AnyUnit, Dispersion
from hdscore.losses.loss import Concerns, Loss, Point, Sample
from hdscore.losses.rowwise import RowLoss, overdispersion

_LARGEST_ETA = 300.0  # a trial step beyond this is rejected for its loss, not for overflow


class Poisson(Family):
    """Counts and rates, with the log link.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse(family="poisson")
    >>> hdscore.glm("y ~ .", data, hdscore.families.Poisson()).fit("x1").cov_type
    'nonrobust'
    """

    name = "poisson"
    _title = "a Poisson model with the log link"
    likelihood = True
    absorbing: Literal["counts"] | None = "counts"
    separable = True
    keywords = (*Family.keywords, "exposure")
    ratio = "rate_ratio"

    def loss(self, y: Array, eta: Array) -> Array:
        return self.mean(eta) - y * np.minimum(eta, _LARGEST_ETA)

    def gradient(self, y: Array, eta: Array) -> Array:
        return self.mean(eta) - y

    def hessian(self, y: Array, eta: Array) -> Array:
        return self.mean(eta)

    def mean(self, eta: Array) -> Array:
        return np.exp(np.minimum(eta, _LARGEST_ETA))

    def start(self, sample: Sample) -> float:
        return log_ratio(sample)

    def bind(self, sample: Sample) -> Loss:
        return _PoissonLoss(self, sample)

    def classical_from(self, sample: Sample) -> int:
        return 1

    def dispersion(self, scale: float | None) -> Dispersion:
        return AnyUnit() if scale is None else super().dispersion(scale)

    def check(self, sample: Sample, response: str) -> None:
        if sample.y.min() < 0:
            raise DataError(
                f"The response {response!r} has negative values (down to {sample.y.min():g}), "
                "which a model of counts cannot give. Correct them, or use hdscore.ols."
            )

    def concerns(self, sample: Sample, point: Point, df_resid: float, robust: bool) -> Concerns:
        if robust:
            return {}
        found = self._overdispersion(sample, point, df_resid)
        if not found and np.all(sample.weights == sample.counts) and np.any(sample.y % 1):
            found["fractional counts"] = (
                "is not made of whole numbers, so its variance need not equal its mean and the "
                "nonrobust p-values depend on its units. Pass cov_type='HC3'."
            )
        return found

    def _overdispersion(self, sample: Sample, point: Point, df_resid: float) -> Concerns:
        return overdispersion(
            sample, point, df_resid, "Pass cov_type='HC3', or use hdscore.negbin."
        )


def log_ratio(sample: Sample) -> float:
    """The intercept under a log link at which the means sum to the responses."""
    return float(np.log(sample.weights @ sample.y) - logsumexp(sample.offset, b=sample.weights))


class _PoissonLoss(RowLoss):
    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        mean = self.family.hessian(y, eta)
        return mean - y, mean

    def skewness(self, eta: Array) -> Array:
        return np.ones_like(eta)
