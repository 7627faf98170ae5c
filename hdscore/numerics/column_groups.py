"""Groups of coefficients that enter a fit together or stay out together.

The levels of a factor are such a group, and so are one column's coefficients for the classes of a
response. Each group is coded without a reference level, so that no answer depends on that choice.
Throughout, X is the standardised design, of n rows and d columns.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from hdscore.numerics import memory
from hdscore.numerics.arrays import Array, Index, Mask, block_diagonal, inverse_roots, summing
from hdscore.numerics.basis import SPANNED, Basis
from hdscore.numerics.columns import Columns, require_factors
from hdscore.numerics.hessians import Diagonal, Hessian


@dataclass
class Factors:
    """Factor g has the columns ``members[g]``, and enters with all of ``whole[g]``.

    ``X @ coding`` holds each factor's contrasts in turn: uncorrelated and of variance 1, so that
    another reference level only rotates them.
    """

    members: list[Index]
    whole: list[Index]
    coding: sparse.csc_array

    @classmethod
    def of(cls, X: Columns, weights: Array, members: list[Index], whole: list[Index]) -> Factors:
        """Code the factors. An interaction is taken net of the other columns of its ``whole``."""
        hessian = Diagonal(weights / weights.sum())
        rows, values = [], []
        for inner, outer in zip(members, whole, strict=True):
            block = np.eye(len(inner))
            margins = np.setdiff1d(outer, inner)
            if len(margins):
                basis, weighted = Basis.of(X, margins, hessian), hessian @ X.take(inner)
                margins = basis.index
                block = np.vstack([block, -basis.solve(X.slopes(margins, weighted))])
            rows += [np.append(inner, margins)] * len(inner)
            values += list(block.T)
        starts = np.cumsum([0, *map(len, rows)])
        entries = np.concatenate(values), np.concatenate(rows), starts
        factors = cls(members, whole, sparse.csc_array(entries, shape=(X.d, len(rows))))
        factors.coding = factors.whitened(X, hessian, Basis.of(X, members[0][:0], hessian))
        return factors

    @cached_property
    def widths(self) -> Index:
        """The number of each factor's contrasts."""
        return np.array([len(columns) for columns in self.members])

    @cached_property
    def columns(self) -> Mask:
        """The columns that enter only with their factor."""
        return np.isin(np.arange(self.coding.shape[0]), np.concatenate(self.members))

    @cached_property
    def holders(self) -> Index:
        """The factor that owns each column, or −1."""
        out = np.full(len(self.columns), -1)
        out[np.concatenate(self.members)] = self._labels
        return out

    def totals(self, values: Array) -> Array:
        """Sum rows that stand for contrasts within each factor."""
        return summing(self._labels, len(self.members)) @ values

    def contrasts(self, factor: int) -> Index:
        """The positions of one factor's contrasts."""
        return np.flatnonzero(self._labels == factor)

    def whitened(self, X: Columns, hessian: Hessian, basis: Basis) -> sparse.csc_array:
        """A coding in which what ``basis`` leaves of each factor is orthonormal, or else 0."""
        parts = []
        for width in np.unique(self.widths).tolist():
            places = np.flatnonzero(self.widths[self._labels] == width).reshape(-1, width)
            for block in memory.blocks(len(places), width * max(X.n, X.d)):
                index = places[block]
                left = basis.residuals(X, hessian, X.times(self.coding[:, index.ravel()]))
                sides = (side.T.reshape(-1, width, X.n) for side in (left, hessian @ left))
                products = next(sides) @ next(sides).transpose(0, 2, 1)
                roots = inverse_roots(products, SPANNED * hessian.trace)
                rows, columns = np.broadcast_arrays(index[:, :, None], index[:, None, :])
                parts.append((roots.ravel(), rows.ravel(), columns.ravel()))
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        rotation = sparse.csc_array((values, (rows, columns)), shape=(len(self._labels),) * 2)
        return sparse.csc_array(self.coding @ rotation)

    @cached_property
    def _labels(self) -> Index:
        return np.repeat(np.arange(len(self.members)), self.widths)


@dataclass
class Coding:
    """The design without reference levels: its ``single`` columns, then the factors' contrasts."""

    single: Mask
    contrasts: sparse.csc_array | None

    @property
    def size(self) -> int:
        """The length of a vector in this coding. It has a place for every column."""
        return len(self.single) + (0 if self.contrasts is None else self.contrasts.shape[1])

    def spread(self, coef: Array) -> Array:
        """From coefficients in this coding to those of the design's columns."""
        d = len(self.single)
        of_singles = (self.single * coef[:d].T).T
        return of_singles if self.contrasts is None else of_singles + self.contrasts @ coef[d:]

    def gather(self, slopes: Array) -> Array:
        """From slopes on the design's columns to those in this coding: the transpose."""
        of_singles = (self.single * slopes.T).T
        return (
            of_singles
            if self.contrasts is None
            else np.concatenate([of_singles, self.contrasts.T @ slopes])
        )

    def matrix(self) -> sparse.csc_array:
        """:meth:`spread` as a matrix, without its columns of zeros."""
        of_singles = sparse.eye_array(len(self.single), format="csc")[
            :, np.flatnonzero(self.single)
        ]
        parts = [of_singles] if self.contrasts is None else [of_singles, self.contrasts]
        return sparse.csc_array(sparse.hstack(parts, format="csc"))


# A response of several classes


class Stacked(Columns):
    """A design with a linear predictor for each of the K classes of the response.

    It is the Kronecker product of ``plain`` and the K × (K − 1) ``contrasts``, and is never formed.
    Each plain row becomes K adjacent rows, and each plain column ``per_column`` = K − 1 adjacent
    columns, whose coefficients compare the classes with class 0. The contrasts sum to 0, so the
    span of a plain column is the same whichever class comes first.
    """

    def __init__(self, plain: Columns, classes: int) -> None:
        self.plain, self.classes, self.per_column = plain, classes, classes - 1
        self.contrasts = (np.eye(classes) - 1 / classes)[:, 1:]
        self.n, self.d = plain.n * classes, plain.d * self.per_column
        self.extra = np.empty((self.n, 0), order="F")

    def folded(self, rows: Array) -> Array:
        """The contrasts of each plain row's values, of shape (plain rows, K − 1, vectors)."""
        return self.contrasts.T @ rows.reshape(self.plain.n, self.classes, -1)

    def curvatures(self, hessian: Hessian) -> Array:
        """The Hessian of each plain row in its contrasts."""
        return self.folded(hessian @ np.tile(self.contrasts, (self.plain.n, 1)))

    def column_blocks(self, hessian: Hessian) -> Array:
        """Each plain column's block of the Hessian, of shape (plain columns, K − 1, K − 1)."""
        curvatures = self.curvatures(hessian)
        out = np.empty((self.plain.d, self.per_column, self.per_column))
        for a, b in itertools.combinations_with_replacement(range(self.per_column), 2):
            out[:, a, b] = out[:, b, a] = self.plain.squared_norms(Diagonal(curvatures[:, a, b]))
        return out

    def gram(self, index: Index, hessian: Hessian) -> Array:
        """Each pair of classes makes a weighted Gram matrix of the plain columns."""
        if self.few(index) or index[-1] >= self.d:
            return super().gram(index, hessian)
        require_factors(len(index))
        columns, places = np.unique(index // self.per_column, return_inverse=True)
        curvatures = self.curvatures(hessian)
        out = np.zeros((len(index), len(index)))
        members = [np.flatnonzero(index % self.per_column == a) for a in range(self.per_column)]
        for a, b in itertools.combinations_with_replacement(range(self.per_column), 2):
            block = np.zeros((len(columns), len(columns)))
            for sign in (1, -1):
                if (weights := np.maximum(sign * curvatures[:, a, b], 0.0)).any():
                    block += sign * self.plain.gram(columns, Diagonal(weights))
            block = block[np.ix_(places[members[a]], places[members[b]])]
            out[np.ix_(members[a], members[b])] = block
            out[np.ix_(members[b], members[a])] = block.T
        return out

    def whitening(self, hessian: Hessian, basis: Basis) -> Array:
        """For each plain column, combinations that are orthonormal net of ``basis``, or else 0."""
        coordinates = basis.coordinates(self, hessian)[: self.d]
        coordinates = coordinates.reshape(self.plain.d, self.per_column, len(basis.index))
        left = self.column_blocks(hessian) - coordinates @ coordinates.transpose(0, 2, 1)
        return inverse_roots(left, SPANNED * hessian.trace)

    def squared_norms(self, hessian: Hessian) -> Array:
        norms = self.column_blocks(hessian).diagonal(axis1=1, axis2=2).ravel()
        return np.append(norms, hessian.gram(self.extra).diagonal())

    def score_sizes(self, residual: Array, hessian: Hessian, basis: Basis) -> Array:
        """The root of each plain column's χ² score statistic, at each of its columns."""
        slopes = self.tdot(residual)[: self.d].reshape(-1, 1, self.per_column)
        sizes = np.linalg.norm(slopes @ self.whitening(hessian, basis), axis=(1, 2))
        return np.repeat(sizes, self.per_column)

    def at_rows(self, rows: Index) -> Columns:
        raise NotImplementedError("Rows are taken from the plain design, and stacked anew.")

    def few(self, index: Index) -> bool:
        # A product with a copy costs K times as much as one through the plain columns.
        fits = 8 * self.n * len(index) <= memory.BLOCK_BYTES
        return fits and (len(index) <= 50 or self.classes * len(index) <= self.d)

    def _take(self, index: Index) -> Array:
        columns, contrast = np.divmod(index, self.per_column)
        parts = self.plain.take(columns).T[:, :, None] * self.contrasts.T[contrast][:, None, :]
        return parts.reshape(len(index), self.n).T

    def _times(self, coef: Any) -> Array:
        count = coef.shape[1] if coef.ndim == 2 else 1
        folded = coef.reshape((self.plain.d, self.per_column * count))
        folded = sparse.csc_array(folded) if sparse.issparse(folded) else folded
        parts = self.plain.times(folded).reshape(self.plain.n, self.per_column, count)
        return (self.contrasts @ parts).reshape(self.n, *coef.shape[1:])

    def _tdot(self, rows: Array) -> Array:
        folded = self.folded(rows).reshape(self.plain.n, -1)
        return self.plain.tdot(folded).reshape(self.d, *rows.shape[1:])

    def _weighted_gram(self, index: Index, weights: Diagonal) -> Array:
        return self.cross(index, index, weights)

    def _weighted_squares(self, weights: Array) -> Array:
        return self.squared_norms(Diagonal(weights))[: self.d]


@dataclass
class WholeColumns(Factors):
    """Each of the plain ``singles`` as a factor over the classes, then the ``others``."""

    singles: Index
    others: Factors | None

    @classmethod
    def over(cls, X: Stacked, singles: Index, factors: Factors | None) -> WholeColumns:
        """The plain design's ``factors`` enter with all their levels in all the classes."""
        root = inverse_roots(X.contrasts.T @ X.contrasts / X.classes, 0.0)
        members = whole = list(X.coefficients(singles).reshape(-1, X.per_column))
        coding = sparse.kron(sparse.eye_array(X.plain.d, format="csc")[:, singles], root)
        others = None
        if factors is not None:
            others = Factors(
                [X.coefficients(columns) for columns in factors.members],
                [X.coefficients(columns) for columns in factors.whole],
                sparse.csc_array(sparse.kron(factors.coding, root)),
            )
            members, whole = members + others.members, whole + others.whole
            coding = sparse.hstack([coding, others.coding])
        return cls(members, whole, sparse.csc_array(coding), singles, others)

    def whitened(self, X: Columns, hessian: Hessian, basis: Basis) -> sparse.csc_array:
        assert isinstance(X, Stacked)
        blocks = X.whitening(hessian, basis)[self.singles]
        coding = block_diagonal(blocks, self.singles, X.plain.d)
        if self.others is None:
            return coding
        return sparse.csc_array(sparse.hstack([coding, self.others.whitened(X, hessian, basis)]))
