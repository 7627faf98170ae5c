"""Decorrelated residuals r over the rows, along which scores are taken: one for each target."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hdscore.core.columns import Columns, DenseColumns
from hdscore.core.hessians import Hessian
from hdscore.helpers.arrays import Array, Index, column_dots

FINE, UNIDENTIFIED, UNFINISHED = 0, 1, 2
_LONG = 1e6  # the variance inflation from which a decorrelated residual is verified
_MISMATCH = 0.02  # relative


class Projected(NamedTuple):
    """The fields of :class:`Decorrelated` but the span, which a worker need not send back."""

    weights: sparse.csc_array
    variance: Array
    inverse_information: Array
    lam_w: Array
    status: Array


@dataclass
class Decorrelated:
    """The decorrelated residuals r = (x − Zw) / I of k targets, as ``span @ weights`` (n x k).

    x is a target's column, Z the other columns, w the projection of (2.5) and I the partial
    information of (2.9). So rᵀAx = 1, and the decorrelated score is rᵀe for the residuals e.
    ``weights`` may have n more rows than the span has columns, which are added to r as they are.
    Each other field has one entry for each target.
    """

    span: Columns
    weights: sparse.csc_array
    variance: Array  # rᵀAr
    inverse_information: Array  # 1 / I of (2.9)
    lam_w: Array  # λ′
    status: Array

    @classmethod
    def over_rows(cls, vectors: Array, targets: Array, hessian: Hessian) -> Decorrelated:
        """Take any n x k ``vectors`` as r, each for the matching column of ``targets``."""
        count = vectors.shape[1]
        vectors = np.asfortranarray(vectors / column_dots(vectors, hessian @ targets))
        variance = column_dots(vectors, hessian @ vectors)
        weights, status = sparse.eye_array(count, format="csc"), np.zeros(count, np.int8)
        return cls(DenseColumns(vectors), weights, variance, variance, np.zeros(count), status)

    @classmethod
    def join(cls, span: Columns, parts: Sequence[Projected]) -> Decorrelated:
        """The parts side by side."""
        if len(parts) == 1:
            return cls(span, *parts[0])
        weights, *rest = zip(*parts, strict=True)
        stacked = sparse.csc_array(sparse.hstack(equally_high(weights), format="csc"))
        return cls(span, stacked, *map(np.concatenate, rest))

    @property
    def projected(self) -> Projected:
        """All but the span."""
        return Projected(*(getattr(self, name) for name in Projected._fields))

    def __len__(self) -> int:
        return len(self.variance)

    def __getitem__(self, which: Index | slice) -> Decorrelated:
        weights, *rest = self.projected
        return Decorrelated(self.span, weights[:, which], *(part[which] for part in rest))

    def combined(self, matrix: Array, hessian: Hessian) -> Decorrelated:
        """The vectors r of the linear combinations of the targets in the rows of ``matrix``."""
        weights, count = sparse.csc_array(self.weights @ sparse.csc_array(matrix.T)), len(matrix)
        vectors = self._over_rows(weights)
        variance = column_dots(vectors, hessian @ vectors)
        status = np.zeros(count, np.int8)
        return Decorrelated(self.span, weights, variance, variance, np.zeros(count), status)

    def verified(self, hessian: Hessian) -> Decorrelated:
        """The same, but unidentified where a long r does not have its stated variance.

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
        """The same, a block of decorrelated residuals at a time."""
        for block in self.span.blocks(len(self)):
            yield block, self._over_rows(self.weights[:, block])

    def _over_rows(self, weights: sparse.csc_array) -> Array:
        width = self.span.width
        if weights.shape[0] == width:
            return self.span.times(weights)
        return self.span.times(weights[:width]) + weights[width:].toarray()


def equally_high(weights: Sequence[sparse.csc_array]) -> list[sparse.csc_array]:
    """The matrices, with rows of zeros below the shorter ones."""
    height = max(part.shape[0] for part in weights)
    return [
        sparse.csc_array((w.data, w.indices, w.indptr), shape=(height, w.shape[1])) for w in weights
    ]


def pack(rows: Array, values: Array, height: int) -> sparse.csc_array:
    """A matrix whose column t has the nonzero ``values[t]`` at the distinct ``rows[t]``."""
    kept = values != 0
    starts = np.append(0, np.cumsum(kept.sum(axis=1)))
    rows = np.broadcast_to(rows, values.shape)
    return sparse.csc_array((values[kept], rows[kept], starts), shape=(height, len(values)))
