"""Least squares on the levels of factors, without their dummies as columns.

The largest factor is eliminated by group means. What it leaves of the others is a smaller system,
which is factored if it can be and else solved by conjugate gradients. :class:`Absorbed` does this,
:class:`Within` is the matching Hessian, and :func:`recentred` takes the effects out of a design.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from hdscore import constants
from hdscore.exceptions import DataError
from hdscore.numerics import memory
from hdscore.numerics.arrays import TINY, Array, Index, by_row, column_dots, row_dots, summing
from hdscore.numerics.columns import Columns, DenseColumns
from hdscore.numerics.hessians import Centred, Diagonal

MOST_STEPS = 20_000  # of conjugate gradients
_SPANNED = 1e-11  # a level with less than this share of its weight left has none
_ACCURACY = 1e-12  # the relative residual at which conjugate gradients stop

# For each factor, the values that multiply its effects row by row, if it has any
Slopes = Sequence[Array | None] | None

_MOST_COPIED = 2**27  # bytes of a tall design, above which it is recentred without a copy
_TALL = 100  # rows for each column; wider designs need the speed of a dense matrix


class Absorbed:
    """The effects of the factors with these ``codes``, under row ``weights``.

    An effect vector has an entry for every level, factor after factor. A factor with ``slopes``
    has its effects multiplied by them. ``totals`` is the diagonal of the levels' Gram matrix.
    """

    def __init__(self, codes: Sequence[Index], weights: Array, slopes: Slopes = None) -> None:
        self.codes, self.weights = list(codes), weights
        self.slopes: list[Array | None] = list(slopes or [None] * len(codes))
        self.sizes = [int(factor.max()) + 1 for factor in codes]
        self._starts = np.cumsum([0, *self.sizes])
        self._largest = largest = int(np.argmax(self.sizes))
        self._others = [k for k in range(len(codes)) if k != largest]
        self._in_largest = np.zeros(self._starts[-1], bool)  # marks entries of an effect vector
        self._in_largest[self._starts[largest] : self._starts[largest + 1]] = True
        self._sums = [
            summing(factor, size, _times(slope, weights))
            for factor, size, slope in zip(codes, self.sizes, self.slopes, strict=True)
        ]
        ones = np.ones(len(weights))
        totals = [
            matrix @ _times(slope, ones)
            for matrix, slope in zip(self._sums, self.slopes, strict=True)
        ]
        self.totals = np.maximum(np.concatenate(totals), TINY)
        # A root of the inverse of the other factors' system, if that is small enough to factor
        self._root: Array | None = None
        if self._others:
            self._reduce()

    def under(self, weights: Array) -> Absorbed:
        """The same factors under other weights."""
        return Absorbed(self.codes, weights, self.slopes)

    def only(self, which: list[int]) -> Absorbed:
        """Some of the factors."""
        return Absorbed(
            [self.codes[k] for k in which], self.weights, [self.slopes[k] for k in which]
        )

    def levels(self, rows: Index | slice) -> tuple[list[Index], Slopes]:
        """The codes and the slopes at some rows."""
        codes = [factor[rows] for factor in self.codes]
        return codes, [None if slope is None else slope[rows] for slope in self.slopes]

    def at_rows(self, rows: Index, weights: Array) -> Absorbed:
        """The same factors at these rows, which repeat every row at least once."""
        codes, slopes = self.levels(rows)
        return Absorbed(codes, weights, slopes)

    def sums(self, rows: Array) -> Array:
        """The weighted sum of the rows at each level."""
        rows = np.ascontiguousarray(rows)
        return np.concatenate([matrix @ rows for matrix in self._sums])

    def spread(
        self, effects: Array, codes: Sequence[Index] | None = None, slopes: Slopes = None
    ) -> Array:
        """The sum of each row's effects: at the training rows, or at rows with these codes."""
        if codes is None:
            codes, slopes = self.codes, self.slopes
        terms = (
            _times(slope, effects[start:].take(factor, axis=0))
            for start, factor, slope in zip(
                self._starts, codes, slopes or self.slopes, strict=False
            )
        )
        return sum(terms)  # type: ignore[return-value]

    def effects(self, rows: Array) -> Array:
        """Effects that fit a vector, or each column of a matrix."""
        iterates = self._others and self._root is None
        return self.solve(self.sums(rows), self.weights @ rows**2 if iterates else 0.0)

    def solve(self, sums: Array, squares: Array | float = 0.0) -> Array:
        """Effects with these :meth:`sums`. The rows' weighted ``squares`` set their rounding."""
        out = sums / by_row(self.totals, sums)
        largest = self._in_largest
        if self._others:
            right = sums[~largest] - self._cross.T @ out[largest]
            if self._root is None:
                solution = self._iterate(right.reshape(len(right), -1), sums, squares)
                out[~largest] = solution.reshape(right.shape)
            else:
                out[~largest] = self._root @ (self._root.T @ right)
            out[largest] -= self._means @ out[~largest]
        return out

    def take_out(self, matrix: Array) -> Array:
        """Subtract the fitted effects from every column, in place; returns the effects."""
        effects = np.empty((self._starts[-1], matrix.shape[1]))
        for block in memory.blocks(matrix.shape[1], 4 * len(matrix)):
            effects[:, block] = fitted = self.effects(matrix[:, block])
            matrix[:, block] -= self.spread(fitted)
        return effects

    @cached_property
    def rank(self) -> int:
        """The number of free effects. Among three or more huge factors it can be too large."""
        from scipy.sparse.csgraph import connected_components

        rank = self.sizes[self._largest]
        if self._root is not None:
            return rank + self._root.shape[1]
        for k in self._others:
            if self.slopes[k] is not None:
                rank += np.sum(self.totals[self._starts[k] : self._starts[k + 1]] > TINY)
                continue
            overlaps = [0]
            for j in (j for j in {self._largest, *range(k)} if self.slopes[j] is None):
                links = self._sums[j] @ summing(self.codes[k], self.sizes[k]).T
                graph = sparse.bmat([[None, links], [links.T, None]], format="csr")
                overlaps.append(connected_components(graph, directed=False)[0])
            rank += self.sizes[k] - max(overlaps)
        return int(rank)

    @cached_property
    def leverages(self) -> Array:
        """The leverage of each row. It is approximate where the system is too large to factor."""
        largest, totals = self._in_largest, self.totals
        codes, slope = self.codes[self._largest], self.slopes[self._largest]
        out = _times(slope, _times(slope, 1 / totals[largest][codes]))
        if self._root is not None:
            for block in memory.blocks(self._root.shape[1], 2 * len(out)):
                effects = np.empty((len(totals), block.stop - block.start))
                effects[~largest] = self._root[:, block]
                effects[largest] = -(self._means @ self._root[:, block])
                orthonormal = self.spread(effects)
                out += row_dots(orthonormal, orthonormal)
        elif self._others:
            # Each other factor counts as if it were alone, and the sum is scaled to the rank.
            squares = [None if values is None else values**2 for values in self.slopes]
            rest = self.weights * self.spread(~largest / totals, self.codes, squares)
            left = np.maximum(1 - self.weights * out, 0.0)
            rest = rest * left * (self.rank - largest.sum()) / max(rest @ left, TINY)
            return np.minimum(self.weights * out + rest, 1.0)
        return self.weights * out

    @property
    def factored(self) -> bool:
        """Whether the system was small enough to factor, which :meth:`orthonormal` needs."""
        return self._root is not None or not self._others

    def dummies(self) -> sparse.csr_array:
        """Rows × levels: the columns that the effects multiply."""
        factors = zip(self.codes, self.sizes, self.slopes, strict=True)
        return sparse.csr_array(sparse.vstack([summing(*factor) for factor in factors]).T)

    def orthonormal(self, rows: Index) -> Array:
        """Some rows of an orthonormal basis of the dummies, less columns that are 0 in them."""
        (codes, slopes), start = self.levels(rows), self._starts[self._largest]
        levels, places = np.unique(codes[self._largest], return_inverse=True)
        out = np.zeros((len(rows), len(levels)))
        out[np.arange(len(rows)), places] = self.totals[start + levels[places]] ** -0.5
        out = _times((slopes or self.slopes)[self._largest], out)
        if self._root is None:
            return out
        return np.hstack([out, self.spread(self._orthonormal_effects, codes, slopes)])

    @cached_property
    def _orthonormal_effects(self) -> Array:
        """Effects whose sums over the rows are orthonormal, and orthogonal to the largest's."""
        assert self._root is not None
        shape = len(self.totals), self._root.shape[1]
        memory.require(
            16 * shape[0] * shape[1], "Projecting out the absorbed effects", "Absorb fewer factors."
        )
        effects = np.empty(shape)
        effects[~self._in_largest] = self._root
        effects[self._in_largest] = -(self._means @ self._root)
        return effects

    def within(self, clusters: Index) -> list[Index]:
        """The codes of the factors whose levels each lie in one cluster."""
        nested = []
        for factor, size in zip(self.codes, self.sizes, strict=True):
            cluster_of_level = np.empty(size, np.intp)
            cluster_of_level[factor] = clusters
            if np.array_equal(cluster_of_level[factor], clusters):
                nested.append(factor)
        return nested

    def _reduce(self) -> None:
        """Set up the system for the other factors, net of the largest."""
        parts = [summing(self.codes[k], self.sizes[k], self.slopes[k]) for k in self._others]
        dummies = sparse.vstack(parts).T
        self._cross = sparse.csr_array(self._sums[self._largest] @ dummies)
        self._means = sparse.diags_array(1 / self.totals[self._in_largest]) @ self._cross
        self._gram = sparse.csr_array(
            sparse.vstack([self._sums[k] for k in self._others]) @ dummies
        )
        if self._gram.shape[0] > constants.MOST_FACTORED:
            return
        scale = self.totals[~self._in_largest] ** -0.5
        system = (self._gram - self._cross.T @ self._means).toarray() * scale * scale[:, None]
        upper, order, rank, _ = lapack.dpstrf(system, tol=_SPANNED)
        rank = rank if system.diagonal().max() > _SPANNED else 0
        self._root = np.zeros((len(scale), rank))
        if rank:
            self._root[order[:rank] - 1] = lapack.dtrtri(np.triu(upper[:rank, :rank]))[0]
        self._root *= scale[:, None]

    def _iterate(self, right: Array, sums: Array, squares: Array | float) -> Array:
        """Conjugate gradients, with the levels' weights as the preconditioner."""
        totals = self.totals[~self._in_largest, None]
        sums = sums.reshape(len(sums), -1)
        floor = _ACCURACY**2 * column_dots(sums, sums / self.totals[:, None]) + 1e-30 * squares
        out, residual, step = np.zeros(right.shape), right.copy(), right / totals
        size = column_dots(residual, step)
        for _ in range(MOST_STEPS):
            if not (live := size > floor).any():
                return out
            image = self._gram @ step - self._cross.T @ (self._means @ step)
            length = live * size / np.where(live, column_dots(step, image), 1.0)
            out += length * step
            residual -= length * image
            before = np.where(live, size, np.inf)
            size = column_dots(residual, residual / totals)
            step = residual / totals + size / before * step
        raise not_converged()


def _times(slope: Array | None, rows: Array) -> Array:
    return rows if slope is None else by_row(slope, rows) * rows


def not_converged() -> DataError:
    """The error for effects that could not be fitted."""
    return DataError(
        "The absorbed effects did not converge: few rows link their levels, or the weights are "
        "extreme. Merge rare levels, or absorb fewer factors."
    )


class Within(Centred):
    """Weighted sums of squares about the absorbed effects."""

    def __init__(self, absorbed: Absorbed) -> None:
        super().__init__(absorbed.weights)
        self.absorbed = absorbed

    def __matmul__(self, rows: Array) -> Array:
        absorbed = self.absorbed
        return by_row(self.values, rows) * (rows - absorbed.spread(absorbed.effects(rows)))


# Dense columns less absorbed effects, without a second copy of them


def recentred(matrix: Array, absorbed: Absorbed) -> Columns:
    """What the effects leave of the columns under their weights. ``matrix`` is not changed."""
    if matrix.nbytes > _MOST_COPIED and len(matrix) > _TALL * matrix.shape[1]:
        return Recentred(matrix, absorbed)
    matrix = matrix.copy(order="F")
    absorbed.take_out(matrix)
    return DenseColumns(matrix)


class Recentred(Columns):
    """Columns held as ``matrix`` less each row's ``effects``."""

    def __init__(self, matrix: Array, absorbed: Absorbed) -> None:
        super().__init__(matrix)
        self.absorbed = absorbed
        self.effects = np.empty((sum(absorbed.sizes), self.d))
        for block in self.blocks(self.d):
            self.effects[:, block] = absorbed.effects(matrix[:, block])

    def blocks(self, count: int) -> Iterator[slice]:
        return memory.blocks(count, 2 * self.n)

    def at_rows(self, rows: Index) -> Columns:
        return DenseColumns(np.asfortranarray(self._rows(rows)))

    def few(self, index: Index) -> bool:
        return 8 * self.n * len(index) <= memory.BLOCK_BYTES

    def _rows(self, rows: Index | slice) -> Array:
        return self.matrix[rows] - self.absorbed.spread(self.effects, *self.absorbed.levels(rows))

    def _take(self, index: Index) -> Array:
        out = self.matrix.T[index].T
        out -= self.absorbed.spread(self.effects[:, index])
        return out

    def _times(self, coef: Any) -> Array:
        out = (coef.T @ self.matrix.T).T
        out -= self.absorbed.spread(self.effects @ coef)
        return out

    def _tdot(self, rows: Array) -> Array:
        # Kept between calls, the summing matrices would take as much memory as three columns each.
        factors = zip(self.absorbed.codes, self.absorbed.sizes, self.absorbed.slopes, strict=True)
        sums = np.concatenate([summing(*factor) @ rows for factor in factors])
        return self.matrix.T @ rows - self.effects.T @ sums

    def _weighted_gram(self, index: Index, weights: Diagonal) -> Array:
        out = np.zeros((self.d, self.d))
        for rows in memory.blocks(self.n, self.d, most=4096):
            rooted = self._rows(rows) * np.sqrt(weights.values[rows, None])
            out += rooted.T @ rooted
        return out[np.ix_(index, index)]

    def _weighted_squares(self, weights: Array) -> Array:
        out = np.zeros(self.d)
        for rows in memory.blocks(self.n, self.d, most=4096):
            out += weights[rows] @ self._rows(rows) ** 2
        return out
