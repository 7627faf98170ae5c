"""Losses that are sums over rows."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from hdscore.core.hessians import Diagonal, Hessian
from hdscore.exceptions import OptionError
from hdscore.helpers.arrays import Array, column_dots
from hdscore.losses.loss import Concerns, Loss, Point, Rows, Sample, pearson_squares


class RowFunctions(Protocol):
    """What such a loss needs of its family."""

    name: str
    likelihood: bool

    def loss(self, y: Array, eta: Array) -> Array: ...

    def gradient(self, y: Array, eta: Array) -> Array: ...

    def hessian(self, y: Array, eta: Array) -> Array: ...


class RowLoss(Loss):
    """The weighted sum of a family's row losses."""

    def __init__(self, family: RowFunctions, sample: Sample) -> None:
        self.family, self.sample = family, sample
        self.total = float(sample.weights.sum())

    def value(self, eta: Array) -> float:
        sample = self.sample
        return float(sample.weights @ self.family.loss(sample.y, eta + sample.offset))

    def at(self, eta: Array) -> Point:
        weights = self.sample.weights
        slopes, curvatures = self.derivatives(self.sample.y, eta + self.sample.offset)
        return Point(eta, self.value(eta), weights * slopes, Diagonal(weights * curvatures))

    def along(self, eta: Array, left: Array, right: Array) -> tuple[Rows, Array]:
        sample, count = self.sample, eta.shape[1]
        flat = self.derivatives(np.tile(sample.y, count), (eta.T + sample.offset).ravel())
        slopes, curvatures = ((part.reshape(count, -1) * sample.weights).T for part in flat)
        return Rows(eta, -slopes, curvatures), column_dots(left, curvatures * right)

    def residuals(self, eta: Array) -> Array:
        sample, count = self.sample, eta.shape[1]
        flat = self.family.gradient(np.tile(sample.y, count), (eta.T + sample.offset).ravel())
        return (flat.reshape(count, -1) * -sample.weights).T

    def moved(self, point: Point, shifts: Array) -> Array:
        y, eta, count = self.sample.y, point.eta + self.sample.offset, shifts.shape[1]
        after = self.family.loss(np.repeat(y, count), (eta[:, None] + shifts).ravel())
        gains = after.reshape(shifts.shape) - self.family.loss(y, eta)[:, None]
        return self.sample.weights[:, None] * gains

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """The first two of each row's own loss, at a predictor that includes the offset."""
        curvatures = self.family.hessian(y, eta)
        if curvatures.min() < 0:
            raise OptionError(
                f"The hessian of family {self.family.name!r} is negative for some rows. "
                "The loss must be convex in eta."
            )
        return self.family.gradient(y, eta), curvatures

    def expected_hessian(self, point: Point) -> Hessian:
        return point.hessian if self.family.likelihood else Diagonal(self.sample.weights)


def overdispersion(sample: Sample, point: Point, df_resid: float, remedy: str) -> Concerns:
    """A concern if counts vary clearly (z > 3) and materially more than their model allows."""
    statistic = pearson_squares(point).sum()
    variances = np.maximum(point.hessian.weights() / sample.counts, 1e-100)
    spread = np.sqrt(sample.counts @ (2 + np.minimum(1 / variances, 100)))
    if statistic < max(1.25 * df_resid, df_resid + 3 * spread):
        return {}
    return {
        "overdispersion": (
            f"is overdispersed: it varies {statistic / df_resid:.1f} times as much as the model "
            f"allows, so the nonrobust p-values are too small. {remedy}"
        )
    }
