"""The standardised design as a linear operator, dense or sparse.

X stands for the design, of n rows and d columns, and A for a :class:`Hessian`, which is n × n.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from scipy import sparse

from hdscore.numerics import memory
from hdscore.numerics.arrays import Array, Index, by_row, coefficients_of, column_dots, row_dots
from hdscore.numerics.compiled import in_place_kernel
from hdscore.numerics.hessians import Diagonal, Hessian
from hdscore.numerics.parallel import matmul

_WORTH_KEEPING = 1e8  # multiply-adds, from which XᵀX is kept for the next call
FEWER_COLUMNS = "Leave lam and lam_w at their defaults, or list fewer columns as unpenalized."


class Columns(ABC):
    """The ``d`` standardised columns, followed by any ``extra`` ones (principal components).

    In an index, extra columns come last; that of a Gram matrix is sorted.
    """

    per_column = 1  # coefficients for one column of the data; K − 1 for a response of K classes

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix
        self.n, self.d = matrix.shape
        self.extra: Array = np.empty((self.n, 0), order="F")

    @property
    def width(self) -> int:
        """The number of columns, extra ones included."""
        return self.d + self.extra.shape[1]

    def data_columns(self, coefficients: Index) -> Index:
        """The column of the data that each coefficient belongs to."""
        return coefficients // self.per_column

    def coefficients(self, columns: Index) -> Index:
        """All the coefficients of these columns of the data."""
        return coefficients_of(columns, self.per_column)

    def extended(self, loadings: Array) -> Self:
        """The same columns, followed by the combinations of them in ``loadings``."""
        widened = copy.copy(self)
        if loadings.shape[1]:
            widened.extra = np.asfortranarray(self._times(loadings))
        return widened

    def with_extra(self, vectors: Array) -> Self:
        """The same columns, followed by any ``vectors`` over the rows."""
        widened = copy.copy(self)
        widened.extra = np.asfortranarray(vectors)
        return widened

    def take(self, index: Index) -> Array:
        """A dense copy of a few columns."""
        if not len(index) or index[-1] < self.d:
            return self._take(index)
        standardised = index < self.d
        return np.hstack(
            [self._take(index[standardised]), self.extra[:, index[~standardised] - self.d]]
        )

    def dot(self, index: Index, coef: Array) -> Array:
        """``X[:, index] @ coef``, copying only a few columns."""
        if self.few(index):
            return self.take(index) @ coef
        full = np.zeros((self.width, *coef.shape[1:]))
        full[index] = coef
        return self.times(full)

    def times(self, coef: Any) -> Array:
        """``X @ coef`` for dense or sparse ``coef``, with or without rows for extra columns."""
        if sparse.issparse(coef) and 20 * coef.nnz > self.d * coef.shape[1]:
            coef = coef.toarray()
        if coef.shape[0] == self.d:
            return self._times(coef)
        tail = coef[self.d :]
        tail = tail.toarray() if sparse.issparse(tail) else tail
        out = self._times(coef[: self.d])
        out += (tail.T @ self.extra.T).T  # in the memory order of the first part
        return out

    def tdot(self, rows: Array) -> Array:
        """``X.T @ rows``."""
        products = self._tdot(rows)
        return np.concatenate([products, self.extra.T @ rows]) if self.width > self.d else products

    def slopes(self, index: Index, rows: Array) -> Array:
        """``X[:, index].T @ rows``, copying only a few columns."""
        return self.take(index).T @ rows if self.few(index) else self.tdot(rows)[index]

    def gram(self, index: Index, hessian: Hessian) -> Array:
        """``X[:, index].T @ A @ X[:, index]``."""
        require_factors(len(index))
        if self.few(index):
            return hessian.gram(self.take(index))
        out = np.empty((len(index), len(index)))
        done = 0
        if hessian.diagonal is not None:
            done = int(np.sum(index < self.d))
            out[:done, :done] = self._weighted_gram(index[:done], Diagonal(hessian.diagonal))
        out[:, done:] = self.cross(index, index[done:], hessian)
        out[done:, :done] = out[:done, done:].T
        return out

    def cross(self, left: Index, right: Index, hessian: Hessian) -> Array:
        """``X[:, left].T @ A @ X[:, right]``, in a pass for each block of ``right``."""
        out = np.empty((len(left), len(right)))
        for block in self.blocks(len(right)):
            out[:, block] = self.tdot(hessian @ self.take(right[block]))[left]
        return out

    def squared_norms(self, hessian: Hessian) -> Array:
        """The diagonal of ``X.T @ A @ X``."""
        out = np.empty(self.width)
        done = 0
        if hessian.diagonal is not None:
            done = self.d
            out[:done] = self._weighted_squares(hessian.diagonal)
        rest = np.arange(done, self.width)
        for block in self.blocks(len(rest)):
            columns = self.take(rest[block])
            out[rest[block]] = column_dots(columns, hessian @ columns)
        return out

    def row_norms(self, index: Index, root: Array) -> Array:
        """The squared length of each row of ``X[:, index] @ root``."""
        out = np.zeros(self.n)
        for block in self.blocks(root.shape[1]):
            combined = self.dot(index, root[:, block])
            out += row_dots(combined, combined)
        return out

    def recombined(self, matrix: sparse.csc_array) -> Columns:
        """A copy with the columns ``X @ matrix``, and no extra ones."""
        return DenseColumns(np.asfortranarray(self._times(matrix)))

    def blocks(self, count: int) -> Iterator[slice]:
        """Slices of ``count`` vectors of length n, each within the memory budget."""
        return memory.blocks(count, self.n)

    @abstractmethod
    def at_rows(self, rows: Index) -> Columns:
        """The standardised columns at these rows, which may repeat."""

    @abstractmethod
    def few(self, index: Index) -> bool:
        """Whether a dense copy of these columns is the cheapest way to work with them."""

    @abstractmethod
    def _take(self, index: Index) -> Array: ...

    @abstractmethod
    def _times(self, coef: Any) -> Array: ...

    @abstractmethod
    def _tdot(self, rows: Array) -> Array: ...

    @abstractmethod
    def _weighted_gram(self, index: Index, weights: Diagonal) -> Array: ...

    @abstractmethod
    def _weighted_squares(self, weights: Array) -> Array: ...


class DenseColumns(Columns):
    """Columns held as one Fortran-ordered array."""

    def __init__(self, matrix: Array) -> None:
        super().__init__(matrix)
        self._known: list[Array] = []  # XᵀX, shared with the extended copies

    def blocks(self, count: int) -> Iterator[slice]:
        # Each block costs a pass over the data, so tall data get wider blocks than the budget.
        return memory.blocks(count, min(self.n, 16 * memory.BLOCK_BYTES // (8 * self.d) + 1))

    def gram(self, index: Index, hessian: Hessian) -> Array:
        if hessian.identity and len(index) == self.d and index[-1] < self.d:
            return self._products()
        return super().gram(index, hessian)

    def _products(self) -> Array:
        """XᵀX. Tall data need it several times in a fit, and it is smaller than they are."""
        if not self._known:
            products = matmul(self.matrix.T, self.matrix)
            if 2 * self.d > self.n or self.n * self.d**2 < _WORTH_KEEPING:
                return products
            self._known[:] = [products]
        return self._known[0].copy()

    def at_rows(self, rows: Index) -> Columns:
        return DenseColumns(np.asfortranarray(self.matrix[rows]))

    def few(self, index: Index) -> bool:
        return 8 * self.n * len(index) <= memory.BLOCK_BYTES or 10 * len(index) <= self.d

    def _take(self, index: Index) -> Array:
        return self.matrix.T[index].T

    def _times(self, coef: Any) -> Array:
        return matmul(coef.T, self.matrix.T).T

    def _tdot(self, rows: Array) -> Array:
        return matmul(self.matrix.T, rows)

    def _weighted_gram(self, index: Index, weights: Diagonal) -> Array:
        if weights.identity and 2 * len(index) > self.d:
            return self._products()[np.ix_(index, index)]
        out = np.zeros((len(index), len(index)))
        for rows in memory.blocks(self.n, len(index), most=4096):
            rooted = self.matrix.T[index, rows]
            rooted *= np.sqrt(weights.values[rows])
            out += matmul(rooted, rooted.T)
        return out

    def _weighted_squares(self, weights: Array) -> Array:
        _weighted_squares(self.matrix.T, np.ascontiguousarray(weights), out := np.empty(self.d))
        return out


class SparseColumns(Columns):
    """Columns held as ``matrix - shift``, so that centring does not fill the zeros in."""

    def __init__(self, matrix: sparse.csc_array, shift: Array) -> None:
        super().__init__(matrix)
        self.shift = shift

    def row_norms(self, index: Index, root: Array) -> Array:
        if self.few(index) or index[-1] >= self.d:
            return super().row_norms(index, root)
        inverse, shift = root @ root.T, self.shift[index]
        chosen = self.matrix[:, index].tocsr()
        out = shift @ inverse @ shift - 2 * (chosen @ (inverse @ shift))
        for rows in memory.blocks(self.n, len(index)):
            out[rows] += chosen[rows].multiply(chosen[rows] @ inverse).sum(axis=1)
        return out

    def recombined(self, matrix: sparse.csc_array) -> Columns:
        return SparseColumns(sparse.csc_array(self.matrix @ matrix), matrix.T @ self.shift)

    def at_rows(self, rows: Index) -> Columns:
        return SparseColumns(sparse.csc_array(self.matrix[rows]), self.shift)

    def few(self, index: Index) -> bool:
        return self.n * len(index) <= 2**18

    def _take(self, index: Index) -> Array:
        out = self.matrix[:, index].toarray(order="F")
        out -= self.shift[index]
        return out

    def _times(self, coef: Any) -> Array:
        product = self.matrix @ coef
        return (product.toarray() if sparse.issparse(product) else product) - coef.T @ self.shift

    def _tdot(self, rows: Array) -> Array:
        return self.matrix.T @ rows - by_row(self.shift, rows) * rows.sum(axis=0)

    def _weighted_gram(self, index: Index, weights: Diagonal) -> Array:
        chosen, shift = self.matrix[:, index], self.shift[index]
        out = (chosen.T @ (sparse.diags_array(weights.values) @ chosen)).toarray()
        half = chosen.T @ weights.values - weights.trace / 2 * shift
        out -= np.outer(half, shift)
        out -= np.outer(shift, half)
        return out

    def _weighted_squares(self, weights: Array) -> Array:
        sums = self.matrix.T @ weights
        squares = self.matrix.power(2).T @ weights
        return squares - 2 * self.shift * sums + self.shift**2 * weights.sum()


def require_factors(count: int) -> None:
    """Refuse a Gram matrix of so many columns, if it would not fit in memory with its factors."""
    memory.require(32 * count**2, f"A fit of {count:,} columns at once", FEWER_COLUMNS)


@in_place_kernel
def _weighted_squares(columns: Array, weights: Array, out: Array) -> None:
    """Write the weighted sum of squares of each row of ``columns``, without a temporary."""
    for k in range(columns.shape[0]):
        total = 0.0
        for i in range(columns.shape[1]):
            total += weights[i] * columns[k, i] ** 2
        out[k] = total
