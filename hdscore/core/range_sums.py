"""Sums over ranges of places, by additions alone."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from hdscore.helpers.arrays import Array, Index


class RangeSums:
    """Row i covers the places from ``first[i]`` up to, and without, ``stop[i]``.

    Cumulative sums would subtract, and a huge row that has left would swamp the small ones that
    remain. Here each range is a few nodes of a binary tree over the ``count`` places.
    """

    def __init__(self, first: Index, stop: Index, count: int) -> None:
        size = 1 << max(count - 1, 1).bit_length()
        rows, low, high = np.arange(len(first)), first + size, stop + size
        owners, nodes = [rows[:0]], [rows[:0]]
        while (live := low < high).any():
            rows, low, high = rows[live], low[live], high[live]
            left, right = low % 2 == 1, high % 2 == 1
            owners += [rows[left], rows[right]]
            nodes += [low[left], high[right] - 1]
            low, high = (low + 1) // 2, high // 2
        self.covers = _ones(np.concatenate(nodes), np.concatenate(owners), (2 * size, len(first)))
        depth, places = size.bit_length(), np.arange(count)
        above = (places[:, None] + size >> np.arange(depth)).ravel()
        used = np.diff(self.covers.indptr)[above] > 0
        self.paths = _ones(np.repeat(places, depth)[used], above[used], (count, 2 * size))
        self._back = self.covers.T.tocsr(), self.paths.T.tocsr()

    def at_places(self, rows: Array) -> Array:
        """For each place, the sum of the rows that cover it."""
        return self.paths @ (self.covers @ rows)

    def at_rows(self, places: Array) -> Array:
        """For each row, the sum over its places: the transpose."""
        return self._back[0] @ (self._back[1] @ places)


def _ones(rows: Index, columns: Index, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)
