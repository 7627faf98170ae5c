"""Decorrelated residuals, along which scores are taken, and the jobs that find them.

Each target has one decorrelated residual r, a vector over the n rows. For the target's column x and
the other columns Z, it is r = (x − Zw) / I. Here w is the projection of (2.5) in Ning and Liu
(2017) and I the partial information of (2.9). With A for the Hessian of the loss in the linear
predictor, rᵀAx is called the slope of r on x, and is 1. The decorrelated score is rᵀe for the
residuals e.

The file ends with checks of what the method assumes: independent columns and a tight projection.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hdscore import constants
from hdscore.fitting.fit import Fit
from hdscore.fitting.problem import Problem
from hdscore.numerics import memory
from hdscore.numerics.arrays import Array, Index, Mask, column_dots
from hdscore.numerics.basis import Basis
from hdscore.numerics.columns import Columns, DenseColumns
from hdscore.numerics.hessians import Diagonal, Hessian
from hdscore.numerics.parallel import Workers
from hdscore.record import Blending, Step

# A target's status. The other columns span an unidentified one, and the search for the controls
# of an unfinished one stopped at a limit.
FINE, UNIDENTIFIED, UNFINISHED = 0, 1, 2

_LONG = 1e6  # the variance inflation from which a decorrelated residual is verified
_MISMATCH = 0.02  # the relative error of its variance that shows it to be made of rounding
_BLOCK = 512  # targets; fixed, so that results do not depend on the number of workers
_HEAVY = 3e8  # multiply-adds in a call, from which threads repay their start


@dataclass
class Decorrelated:
    """The decorrelated residuals of k targets, as the n × k matrix ``span @ weights``.

    ``weights`` may have n more rows than the span has columns, which are added to r as they are.
    Each other array has one entry for each target.
    """

    span: Columns
    weights: sparse.csc_array
    variance: Array  # rᵀAr
    inverse_information: Array  # 1 / I of (2.9)
    lam_w: Array  # λ′, the bound on what r keeps of the other columns
    status: Array  # FINE, UNIDENTIFIED or UNFINISHED
    steps: tuple[Step, ...] = field(default=(), kw_only=True)  # what the projection did

    @classmethod
    def over_rows(cls, vectors: Array, targets: Array, hessian: Hessian) -> Decorrelated:
        """Take any n x k ``vectors`` as r, each for the matching column of ``targets``."""
        count = vectors.shape[1]
        vectors = np.asfortranarray(vectors / column_dots(vectors, hessian @ targets))
        variance = column_dots(vectors, hessian @ vectors)
        weights = sparse.eye_array(count, format="csc")
        status = np.zeros(count, np.int8)
        return cls(DenseColumns(vectors), weights, variance, variance, np.zeros(count), status)

    @classmethod
    def join(cls, span: Columns, parts: Sequence[Projected]) -> Decorrelated:
        """The targets of all the ``parts``, side by side."""
        if len(parts) == 1:
            return cls(span, *parts[0])
        weights, *rest = zip(*parts, strict=True)
        stacked = sparse.csc_array(sparse.hstack(equally_high(weights), format="csc"))
        return cls(span, stacked, *map(np.concatenate, rest))

    @property
    def projected(self) -> Projected:
        """All but the span."""
        return Projected(*(getattr(self, name) for name in Projected._fields))

    @property
    def has_ridge(self) -> Mask:
        """Which targets took a ridge control, which is the part of r outside the span."""
        return abs(self.weights[self.span.width :]).sum(axis=0) > 0

    def __len__(self) -> int:
        return len(self.variance)

    def __getitem__(self, which: Index | slice) -> Decorrelated:
        weights, *rest = self.projected
        entries = (by_target[which] for by_target in rest)
        return Decorrelated(self.span, weights[:, which], *entries, steps=self.steps)

    def combined(self, matrix: Array, hessian: Hessian) -> Decorrelated:
        """The vectors r of the linear combinations of the targets in the rows of ``matrix``."""
        count = len(matrix)
        weights = sparse.csc_array(self.weights @ sparse.csc_array(matrix.T))
        vectors = self._over_rows(weights)
        variance = column_dots(vectors, hessian @ vectors)
        status = np.zeros(count, np.int8)
        return Decorrelated(
            self.span, weights, variance, variance, np.zeros(count), status, steps=self.steps
        )

    def verified(self, hessian: Hessian) -> Decorrelated:
        """A copy in which a target is unidentified if its long r does not have its stated variance.

        Projections work on products of columns, whose rounding can pass for what is left of one.
        """
        status = self.status.copy()
        long = np.flatnonzero((self.variance * hessian.trace > _LONG) & (status != UNIDENTIFIED))
        for block, vectors in self[long].blocks() if len(long) else ():
            ratios = column_dots(vectors, hessian @ vectors) / self.variance[long[block]]
            status[long[block][np.abs(ratios - 1) > _MISMATCH]] = UNIDENTIFIED
        return replace(self, status=status)

    def dot(self, rows: Array) -> Array:
        """rᵀ · ``rows`` for each decorrelated residual."""
        slopes = self.span.tdot(rows)
        if self.weights.shape[0] > len(slopes):
            slopes = np.concatenate([slopes, rows])
        return self.weights.T @ slopes

    def vectors(self) -> Array:
        """The decorrelated residuals as an n x k array."""
        return self._over_rows(self.weights)

    def blocks(self) -> Iterator[tuple[slice, Array]]:
        """The decorrelated residuals as arrays of n rows, a block of targets at a time."""
        for block in self.span.blocks(len(self)):
            yield block, self._over_rows(self.weights[:, block])

    def _over_rows(self, weights: sparse.csc_array) -> Array:
        width = self.span.width
        if weights.shape[0] == width:
            return self.span.times(weights)
        return self.span.times(weights[:width]) + weights[width:].toarray()


class Projected(NamedTuple):
    """The fields of :class:`Decorrelated` but the span, which a worker need not send back."""

    weights: sparse.csc_array
    variance: Array
    inverse_information: Array
    lam_w: Array
    status: Array


def pack(rows: Array, values: Array, height: int) -> sparse.csc_array:
    """A matrix whose column t has the nonzero ``values[t]`` at the distinct ``rows[t]``."""
    kept = values != 0
    starts = np.append(0, np.cumsum(kept.sum(axis=1)))
    rows = np.broadcast_to(rows, values.shape)
    return sparse.csc_array((values[kept], rows[kept], starts), shape=(height, len(values)))


def equally_high(weights: Sequence[sparse.csc_array]) -> list[sparse.csc_array]:
    """The matrices, with rows of zeros below the shorter ones."""
    height = max(matrix.shape[0] for matrix in weights)
    return [
        sparse.csc_array((w.data, w.indices, w.indptr), shape=(height, w.shape[1])) for w in weights
    ]


# A projection of many targets, as blocks of work.


class Job(ABC):
    """Finds vectors r for column positions, or for the linear functions in a matrix's rows."""

    @property
    @abstractmethod
    def steps(self) -> tuple[Step, ...]:
        """What it does, for the record of the fit."""

    @abstractmethod
    def plan(self, targets: Array) -> Plan:
        """The cost of these targets."""

    @abstractmethod
    def __call__(self, targets: Array) -> Projected:
        """The decorrelated residuals of one block."""

    def run(self, span: Columns, targets: Array, workers: Workers) -> Decorrelated:
        """The decorrelated residuals of all the targets."""
        plan = self.plan(targets)
        cuts = memory.blocks(len(targets), plan.floats_each, most=plan.most or _BLOCK)
        heavy = span.n * span.d * plan.passes > _HEAVY
        found = Decorrelated.join(span, workers.map(self, [targets[cut] for cut in cuts], heavy))
        return replace(found, steps=self.steps)


class Plan(NamedTuple):
    """What a job costs."""

    floats_each: int  # the numbers that one target holds while its block is at work
    passes: int  # over the design, for all the targets together
    most: int | None = None  # targets in a block, if fewer than usual


@dataclass
class Between(Job):
    """A weighted mean of two jobs' vectors r, which keeps the slope of 1 on each target."""

    start: Job
    end: Job
    share: float
    span: Columns
    hessian: Hessian

    @property
    def steps(self) -> tuple[Step, ...]:
        return *self.start.steps, Blending(self.share)

    def plan(self, targets: Array) -> Plan:
        first, second = self.start.plan(targets), self.end.plan(targets)
        return Plan(first.floats_each + second.floats_each, first.passes + second.passes)

    def __call__(self, targets: Array) -> Projected:
        start, end = self.start(targets), self.end(targets)
        first, second = equally_high([start.weights, end.weights])
        weights = sparse.csc_array((1 - self.share) * first + self.share * second)
        vectors = Decorrelated(self.span, weights, *start[1:]).vectors()
        variance = column_dots(vectors, self.hessian @ vectors)
        status = np.where(end.status == UNIDENTIFIED, end.status, start.status)
        return Projected(weights, variance, variance, (1 - self.share) * start.lam_w, status)


# Checks of the assumptions.


def related_columns(problem: Problem) -> Index:
    """The columns in exact linear relations, where more rows than columns let us find them all.

    Otherwise only the projections find relations, and they can miss one of many small terms.
    """
    X, weights = problem.X, Diagonal(problem.sample.weights)
    if X.d >= min(X.n - problem.absorbed_df, constants.MOST_CHECKED_COLUMNS):
        return np.empty(0, np.intp)
    basis = Basis.of(X, np.flatnonzero(problem.usable), weights)
    involved, short = basis.involved(X, weights)
    return np.union1d(basis.aliased[short], basis.index[involved[:, short].any(axis=1)])


def largest_slopes(
    problem: Problem,
    fit: Fit,
    columns: Index,
    decorrelated: Decorrelated,
    scale: Array | float = 1.0,
) -> Array:
    """The largest slope rᵀAx of each r on a column other than its target, times ``scale``.

    An error in that column's coefficient passes into the estimate in this proportion.
    """
    X, hessian = fit.X, fit.solution.point.hessian
    out = np.empty(len(columns))
    for block in memory.blocks(len(columns), max(X.n, X.d)):
        slopes = np.abs(X.tdot(hessian @ decorrelated[block].vectors())[: X.d])
        slopes *= (problem.usable * scale)[:, None]
        slopes[columns[block], np.arange(slopes.shape[1])] = 0.0
        out[block] = slopes.max(axis=0)
    return out
