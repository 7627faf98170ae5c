"""Dense columns less absorbed effects, without a second copy of them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from hdscore.core.absorbed import Absorbed
from hdscore.core.columns import Columns, DenseColumns
from hdscore.core.hessians import Diagonal
from hdscore.helpers import memory
from hdscore.helpers.arrays import Array, Index, summing

_MOST_COPIED = 2**27  # bytes
_TALL = 100  # rows for each column; wider designs need the speed of a dense matrix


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
        self.absorbed, self.effects = absorbed, np.empty((sum(absorbed.sizes), self.d))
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
            part = self._rows(rows) * np.sqrt(weights.values[rows, None])
            out += part.T @ part
        return out[np.ix_(index, index)]

    def _weighted_squares(self, weights: Array) -> Array:
        out = np.zeros(self.d)
        for rows in memory.blocks(self.n, self.d, most=4096):
            out += weights[rows] @ self._rows(rows) ** 2
        return out
