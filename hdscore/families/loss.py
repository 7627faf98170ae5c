"""A loss on one sample, as the solvers and the inference see it, and paths away from a fit.

η, or ``eta``, is the linear predictor of the n rows, and A is the n × n Hessian of the loss in η. A
row's residual is minus its gradient. The score along a vector r over the rows is the inner product
of r with the residuals, and rᵀAr is its information.

To test another value of a target's coefficient, the fit moves from η to η + step · r, where r is
the target's decorrelated column. A path says how the rows follow that move.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from hdscore.exceptions import OptionError
from hdscore.numerics.arrays import TINY, Array, Index, Mask, column_dots
from hdscore.numerics.basis import Basis
from hdscore.numerics.columns import Columns
from hdscore.numerics.hessians import Diagonal, Hessian

# Overdispersion is reported when Pearson's statistic passes both of these.
_MATERIAL = 1.25  # times its degrees of freedom
_CLEAR = 3  # standard deviations above them

Concerns = dict[str, str]  # a few words for each, and a phrase that follows the response's name

Blocks = Iterable[tuple[slice, Array]]  # vectors r as columns, some at a time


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
    drawn_apart: float = 1.0  # at most this share of rows was imputed apart from its clusters

    @property
    def size(self) -> float:
        """The number of observations."""
        return float(self.counts.sum())

    def at(self, rows: Index) -> Sample:
        """These rows, which may repeat."""
        return Sample(
            self.y[rows],
            self.weights[rows],
            self.counts[rows],
            self.offset[rows],
            None if self.strata is None else self.strata[rows],
            None if self.levels is None else self.levels[rows],
            self.drawn_apart,
        )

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
        """The score along each column of ``vectors``."""
        return column_dots(vectors, np.broadcast_to(self.residuals, vectors.shape))

    def independent_variances(self, vectors: Array) -> Array:
        """The variances that those scores would have if the rows were independent."""
        return np.maximum((self.curvatures * vectors**2).sum(axis=0), TINY)

    def only(self, which: Index) -> Rows:
        """Some of the linear predictors."""
        return Rows(*(values[:, which] if values.shape[1] > 1 else values for values in self))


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
        """The rows at each column of ``eta``, and lᵀAr there.

        l and r are the matching columns of ``left`` and ``right``. All three arrays have n rows.
        """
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
        """A Hessian that depends on the outcomes only through the fit, as that of a GLM does."""
        return point.hessian

    def information_df(self, point: Point) -> float:
        """The degrees of freedom of the Hessian as a variance estimate, if it is a noisy one."""
        return math.inf

    def row_information(self, point: Point) -> Array | None:
        """Each row's part of the Hessian's trace, if that depends on the row's own outcome."""
        return None

    def row_scores(self, point: Point, vectors: Array) -> Array:
        """Each row's contribution to the derivative along each vector, shaped like ``vectors``."""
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


def not_worse(new: float, old: float) -> bool:
    """Whether an objective did not rise by more than rounding; false for NaN."""
    return new <= old + 1e-12 * abs(old)


# Losses that are sums over rows


class RowFunctions(Protocol):
    """What a loss that is a sum over rows needs of its family."""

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
        slopes, curvatures = ((values.reshape(count, -1) * sample.weights).T for values in flat)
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
        """Each row's unweighted gradient and curvature. Here ``eta`` includes the offset."""
        curvatures = self.family.hessian(y, eta)
        if curvatures.min() < 0:
            raise OptionError(
                f"The hessian of family {self.family.name!r} is negative for some rows. "
                "The loss must be convex in eta."
            )
        return self.family.gradient(y, eta), curvatures

    def expected_hessian(self, point: Point) -> Hessian:
        return point.hessian if self.family.likelihood else Diagonal(self.sample.weights)


def pearson_squares(point: Point) -> Array:
    """The squared Pearson residuals of a row-wise likelihood, times the rows' counts."""
    return point.gradient**2 / np.maximum(point.hessian.weights(), 1e-100)


def overdispersion(sample: Sample, point: Point, df_resid: float, remedy: str) -> Concerns:
    """A concern if counts vary clearly and materially more than their model allows."""
    statistic = pearson_squares(point).sum()
    variances = np.maximum(point.hessian.weights() / sample.counts, 1e-100)
    spread = np.sqrt(sample.counts @ (2 + np.minimum(1 / variances, 100)))
    if statistic < max(_MATERIAL * df_resid, df_resid + _CLEAR * spread):
        return {}
    return {
        "overdispersion": (
            f"is overdispersed: it varies {statistic / df_resid:.1f} times as much as the model "
            f"allows, so the nonrobust p-values are too small. {remedy}"
        )
    }


# Paths from a fit to another value of a target


class Straight:
    """The residuals are taken as linear in the step, which is exact for least squares."""

    kind = "straight"  # names the profile that follows it

    def __init__(self, loss: Loss, point: Point) -> None:
        self.loss, self.point = loss, point

    @cached_property
    def start(self) -> Rows:
        """The rows where the path begins, as one column."""
        eta, residuals = self.point.eta[:, None], -self.point.gradient[:, None]
        return Rows(eta, residuals, self._curvatures()[:, None])

    def at(self, vectors: Array, steps: Array) -> tuple[Rows, Array]:
        """The rows at η + step · r for each vector r, and the information rᵀAr there."""
        weighted = self.point.hessian @ vectors
        rows = self.start
        if steps.any():
            rows = rows._replace(residuals=rows.residuals - weighted * steps)
        return rows, column_dots(vectors, weighted)

    def scores(self, blocks: Blocks, steps: Array, linear: Array) -> Array:
        """The score at η + step · r, rescaled to the variance that it has at η.

        ``linear`` holds the scores to first order in the steps.
        """
        return linear

    def _curvatures(self) -> Array:
        return self.loss.expected_hessian(self.point).weights()


class Bounded(Straight):
    """The residuals are evaluated anew, and keep their variance: a path for bounded scores.

    A large effect on a few rows looks to such a score like a small one, and a straight path
    would take it for that.
    """

    kind = "bounded"

    def at(self, vectors: Array, steps: Array) -> tuple[Rows, Array]:
        rows, information = super().at(vectors, 0 * steps)
        return self.moved(vectors * steps) if steps.any() else rows, information

    def moved(self, shifts: Array) -> Rows:
        """The rows at η plus each column of ``shifts``."""
        return self.start._replace(residuals=self.loss.residuals(self.start.eta + shifts))


class Curved(Straight):
    """The loss is evaluated anew.

    Moving along r itself lets the nuisance follow the target to first order, as a refit under
    the null would, so this is close to Rao's test.
    """

    kind = "curved"
    farthest = 100.0  # shift of one row's predictor, which keeps squares of exp(η) finite

    def at(self, vectors: Array, steps: Array) -> tuple[Rows, Array]:
        moved = steps != 0
        if not moved.any():
            return super().at(vectors, steps)
        moving = vectors[:, moved]
        there, curvature = self.shifted(moving * steps[moved], moving, moving)
        if moved.all():
            return there, curvature
        rows = Rows(*(np.repeat(values.T, len(steps), axis=0).T for values in self.start))
        for values, values_there in zip(rows, there, strict=True):
            values[:, moved] = values_there
        information = column_dots(vectors, self.point.hessian @ vectors)
        information[moved] = curvature
        return rows, information

    def scores(self, blocks: Blocks, steps: Array, linear: Array) -> Array:
        out = np.empty(len(steps))
        for block, vectors in blocks:
            rows, information = self.at(vectors, steps[block])
            growth = information / column_dots(vectors, self.point.hessian @ vectors)
            out[block] = rows.scores(vectors) / np.sqrt(np.maximum(growth, TINY))
        return out

    def moved(self, shifts: Array) -> Rows:
        """The rows at η plus each column of ``shifts``."""
        return self.shifted(shifts, shifts, shifts)[0]

    def shifted(self, shifts: Array, left: Array, right: Array) -> tuple[Rows, Array]:
        """:meth:`Loss.along` at η plus each column of ``shifts``."""
        if np.abs(shifts).max(initial=0.0) > self.farthest:
            shifts = np.clip(self.loss.centred(self.start, shifts), -self.farthest, self.farthest)
        return self.loss.along(self.point.eta[:, None] + shifts, left, right)

    def _curvatures(self) -> Array:
        eta = self.point.eta[:, None]
        return self.loss.along(eta, eta, eta)[0].curvatures[:, 0]
