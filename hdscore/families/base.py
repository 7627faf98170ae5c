"""What a family declares, and the loss that follows from three row-wise functions."""

from __future__ import annotations

from typing import Literal

import numpy as np

from hdscore.arrays import Array
from hdscore.exceptions import OptionError
from hdscore.families.hessians import Diagonal, Hessian
from hdscore.families.losses import Loss, Point, Sample

ROBUST = ("HC0", "HC1", "HC2", "HC3", "cluster")


class Family:
    """A convex loss in the linear predictor.

    To add one, subclass this, set ``name``, write :meth:`loss`, :meth:`gradient` and
    :meth:`hessian` for arrays of rows, and pass it to :func:`hdscore.families.register`.
    Inference uses the sandwich variance unless ``likelihood`` is set.
    """

    #: The name in the registry and in summaries.
    name = "custom"
    #: Whether the loss is a negative log-likelihood, so that its Hessian is a variance.
    likelihood = False

    # The rest serves the built-in families and is not a stable interface.
    response: Literal["numeric", "binary", "survival"] = "numeric"
    row_wise = True  # the loss is a sum over rows
    has_intercept = True
    has_dispersion = False  # the loss is a likelihood up to an unknown factor
    separable = False  # the loss can fall for ever along a direction
    firth = False  # refits are bias-reduced even without separation
    robust_by_default = False
    cov_types: tuple[str, ...] = ("nonrobust", *ROBUST)
    cov_limit = ""  # why the other covariance types do not apply
    keywords: tuple[str, ...] = ("offset", "freq_weights", "var_weights", "groups")
    ratio: str | None = None  # what exp(coefficient) is called

    def loss(self, y: Array, eta: Array) -> Array:
        """The loss of each row."""
        raise self._lacks("loss")

    def gradient(self, y: Array, eta: Array) -> Array:
        """The first derivative of each row's loss in ``eta``."""
        raise self._lacks("gradient")

    def hessian(self, y: Array, eta: Array) -> Array:
        """The second derivative of each row's loss in ``eta``; never negative."""
        raise self._lacks("hessian")

    def mean(self, eta: Array) -> Array:
        """The prediction at ``eta``; it must increase with ``eta``."""
        return eta

    def start(self, sample: Sample) -> float:
        """A first guess at the intercept, from a ladder of candidates."""
        candidates = np.append(np.quantile(sample.y - sample.offset, [0.25, 0.5, 0.75]), 0.0)
        with np.errstate(all="ignore"):
            values = [sample.weights @ self.loss(sample.y, sample.offset + c) for c in candidates]
        return float(candidates[np.argmin(np.nan_to_num(values, nan=np.inf))])

    def bind(self, sample: Sample) -> Loss:
        """The loss on a sample."""
        return RowLoss(self, sample)

    def check(self, sample: Sample, response: str) -> None:
        """Refuse a sample that the family cannot model."""

    def concerns(self, sample: Sample, point: Point, df_resid: float, robust: bool) -> list[str]:
        """Reasons to doubt a fit, each a phrase that follows the response's name."""
        return []

    def fold_labels(self, sample: Sample) -> Array | None:
        """Classes that cross-validation spreads evenly over its folds."""
        return None

    def residuals(self, sample: Sample, point: Point) -> Array:
        """The response less its prediction."""
        return sample.y - self.mean(point.eta + sample.offset)

    def _lacks(self, method: str) -> OptionError:
        return OptionError(
            f"Family {self.name!r} has no {method}(y, eta). "
            "Define loss, gradient and hessian in the subclass."
        )

    def __repr__(self) -> str:
        return f"<hdscore family {self.name!r}>"


class RowLoss(Loss):
    """The weighted sum of a family's row losses."""

    def __init__(self, family: Family, sample: Sample) -> None:
        self.family, self.sample = family, sample
        self.total = float(sample.weights.sum())

    def value(self, eta: Array) -> float:
        sample = self.sample
        return float(sample.weights @ self.family.loss(sample.y, eta + sample.offset))

    def at(self, eta: Array) -> Point:
        y, weights, full = self.sample.y, self.sample.weights, eta + self.sample.offset
        curvature = weights * self.family.hessian(y, full)
        if curvature.min() < 0:
            raise OptionError(
                f"The hessian of family {self.family.name!r} is negative for some rows. "
                "The loss must be convex in eta."
            )
        gradient = weights * self.family.gradient(y, full)
        return Point(eta, self.value(eta), gradient, Diagonal(curvature))

    def expected_hessian(self, point: Point) -> Hessian:
        return point.hessian if self.family.likelihood else Diagonal(self.sample.weights)


def pearson_squares(point: Point) -> Array:
    """The squared Pearson residuals of a row-wise likelihood, times the rows' counts."""
    assert isinstance(point.hessian, Diagonal)
    return point.gradient**2 / np.maximum(point.hessian.values, 1e-100)


def overdispersion(sample: Sample, point: Point, df_resid: float) -> list[str]:
    """A concern if counts vary clearly (z > 3) and materially more than their model allows."""
    assert isinstance(point.hessian, Diagonal)
    statistic = pearson_squares(point).sum()
    variances = np.maximum(point.hessian.values / sample.counts, 1e-100)
    spread = np.sqrt(sample.counts @ (2 + np.minimum(1 / variances, 100)))
    if statistic < max(1.25 * df_resid, df_resid + 3 * spread):
        return []
    return [
        f"is overdispersed: it varies {statistic / df_resid:.1f} times as much as the model "
        "allows, so the nonrobust p-values are too small. Pass cov_type='HC3'."
    ]
