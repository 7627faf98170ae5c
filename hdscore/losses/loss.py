"""A loss on one sample, as the solvers and the inference see it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hdscore.core.basis import Basis
from hdscore.core.columns import Columns
from hdscore.core.hessians import Hessian
from hdscore.helpers.arrays import Array, Index, Mask, column_dots

Concerns = dict[str, str]  # a few words for each, and a phrase that follows the response's name


@dataclass(frozen=True)
class Sample:
    """Everything about the rows but their columns.

    ``counts`` are frequency weights; ``weights`` are those times the variance weights and
    the binomial trials.
    """

    y: Array
    weights: Array
    counts: Array
    offset: Array
    strata: Index | None = None
    levels: Index | None = None  # of random intercepts, a column for each factor

    @property
    def size(self) -> float:
        """The number of observations."""
        return float(self.counts.sum())

    def at(self, rows: Index) -> Sample:
        """These rows, which may repeat."""
        parts = self.y, self.weights, self.counts, self.offset
        y, weights, counts, offset = (part[rows] for part in parts)
        strata, levels = (own if own is None else own[rows] for own in (self.strata, self.levels))
        return Sample(y, weights, counts, offset, strata, levels)

    def only(self, rows: Mask) -> Sample:
        """The same rows, with weight 0 outside ``rows``."""
        return replace(self, weights=self.weights * rows, counts=self.counts * rows)


class Point(NamedTuple):
    """A loss and its derivatives at the linear predictor ``eta``, which excludes the offset."""

    eta: Array
    value: float
    gradient: Array
    hessian: Hessian


class Rows(NamedTuple):
    """The rows at several linear predictors, one a column; or at one that serves them all."""

    eta: Array
    residuals: Array  # minus the gradient
    curvatures: Array  # each row's part of the Hessian, and so of a likelihood's variance

    def scores(self, vectors: Array) -> Array:
        """rᵀe for each vector r."""
        return column_dots(vectors, np.broadcast_to(self.residuals, vectors.shape))

    def only(self, which: Index) -> Rows:
        """Some of the linear predictors."""
        return Rows(*(part[:, which] if part.shape[1] > 1 else part for part in self))


class Loss(ABC):
    """A convex function of the linear predictor: ``total`` times the paper's mean loss."""

    total: float
    forcing = 0.01  # a Newton step need only solve its quadratic to this share of the violation

    @abstractmethod
    def at(self, eta: Array) -> Point:
        """The value and derivatives at ``eta``."""

    def value(self, eta: Array) -> float:
        """The value alone."""
        return self.at(eta).value

    def along(self, eta: Array, left: Array, right: Array) -> tuple[Rows, Array]:
        """The rows at each column of ``eta``, and lᵀAr there for the matching vectors."""
        raise NotImplementedError("Only a likelihood is followed along a curved path.")

    def residuals(self, eta: Array) -> Array:
        """Minus the gradient at each column of ``eta``."""
        return self.along(eta, eta, eta)[0].residuals

    def moved(self, point: Point, shifts: Array) -> Array:
        """What the loss gains if one observation's η moves alone, by each column of ``shifts``."""
        curvatures = point.hessian.weights()[:, None]
        return shifts * (point.gradient[:, None] + curvatures * shifts / 2)

    def centred(self, rows: Rows, vectors: Array) -> Array:
        """The vectors less any shift that the loss ignores."""
        return vectors

    def accepts(self, new: float, old: float) -> bool:
        """Whether a Newton step that took an objective from ``old`` to ``new`` may stand."""
        return not_worse(new, old)

    def step_hessian(self, point: Point) -> Hessian:
        """The true second derivative, for Newton steps, where a point holds only its mean."""
        return point.hessian

    def warm_starts(self) -> Iterator[Loss]:
        """Smoother losses, whose minima lead Newton's method to that of a nearly kinked one."""
        return iter(())

    def expected_hessian(self, point: Point) -> Hessian:
        """A Hessian that depends on the outcomes only through the fit, as a GLM's own does."""
        return point.hessian

    def information_df(self, point: Point) -> float:
        """The degrees of freedom of the Hessian as a variance estimate, if it is a noisy one."""
        return math.inf

    def row_scores(self, point: Point, vectors: Array) -> Array:
        """Each row's contribution to the derivative along each vector, n x k."""
        return point.gradient[:, None] * vectors

    def parts(self, rows: Rows, vectors: Array) -> Array:
        """What each row's score gains from an effect along each vector, up to a common factor."""
        return rows.curvatures * self.centred(rows, vectors) ** 2

    def variances(self, rows: Rows) -> Array:
        """The variance of each row's residual under a likelihood."""
        return rows.curvatures

    def correction_share(self, rows: Rows, vectors: Array) -> Array:
        """How far, from 0 to 1, the plain statistic along each vector needs correcting."""
        return np.ones(vectors.shape[1])

    def cluster_factor(self, n: float, df_resid: float) -> float:
        """The factor for fitted columns in the usual clustered variance, beside G / (G − 1)."""
        return (n - 1) / df_resid

    def skewness(self, eta: Array) -> Array | None:
        """Third over second derivative, for the losses that Firth's correction applies to."""
        return None

    def jeffreys(self, point: Point, X: Columns, basis: Basis) -> Array:
        """For such a loss, the derivative in η of ½ log det of the Hessian of the basis."""
        skewness = self.skewness(point.eta)
        assert skewness is not None
        return point.hessian.weights() * X.row_norms(basis.index, basis.root) * skewness / 2


class Quadratic(Loss):
    """Half the squared distance from ``target`` in the norm of a Hessian."""

    forcing = 0.0

    def __init__(self, target: Array, hessian: Hessian, total: float) -> None:
        self.target, self.hessian, self.total = target, hessian, total

    def at(self, eta: Array) -> Point:
        gap = eta - self.target
        gradient = self.hessian @ gap
        return Point(eta, 0.5 * float(gap @ gradient), gradient, self.hessian)

    def accepts(self, new: float, old: float) -> bool:
        return True  # the step is exact


def pearson_squares(point: Point) -> Array:
    """The squared Pearson residuals of a row-wise likelihood, times the rows' counts."""
    return point.gradient**2 / np.maximum(point.hessian.weights(), 1e-100)


def not_worse(new: float, old: float) -> bool:
    """Whether an objective did not rise by more than rounding; false for NaN."""
    return new <= old + 1e-12 * abs(old)
