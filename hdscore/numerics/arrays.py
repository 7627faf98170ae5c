"""The array types that the numerical core passes around, and small operations on them."""

from __future__ import annotations

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array: TypeAlias = NDArray[Any]
Index: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]

TINY = 1e-300  # keeps a divisor or a logarithm off 0, and is no tolerance


def ramp(values: Array | float, switch: float) -> Array:
    """From 0 at half the ``switch`` to 1 at the switch, so that no answer jumps there."""
    return np.clip(2 * np.asarray(values) / switch - 1, 0.0, 1.0)


def quantiles(values: Array, weights: Array, shares: Array | float) -> Array:
    """Weighted quantiles. Between two values it is their mean, as in a median."""
    order = np.argsort(values)
    below = np.cumsum(weights[order])
    places = [np.searchsorted(below, below[-1] * (shares + tie)) for tie in (-1e-12, 1e-12)]
    return values[order][np.minimum(places, len(values) - 1)].mean(axis=0)


def largest_first(values: Array) -> Index:
    """The order of falling values. Those that only rounding tells apart stay in place."""
    return np.argsort(-values.round(9), kind="stable")


def mask_of(index: Index | list[int], size: int) -> Mask:
    """True at these of ``size`` places. It is many times quicker than ``np.isin``."""
    mask = np.zeros(size, bool)
    mask[index] = True
    return mask


def coefficients_of(columns: Index, per_column: int) -> Index:
    """The positions of the columns once every one has become ``per_column`` adjacent ones."""
    return (per_column * columns[:, None] + np.arange(per_column)).ravel()


def by_row(values: Array, like: Array) -> Array:
    """Shape one value a row so that it broadcasts over a vector or a matrix."""
    return values if like.ndim == 1 else values[:, None]


def column_dots(left: Array, right: Array) -> Array:
    """The inner products of matching columns."""
    return np.einsum("ij,ij->j", left, right)


def row_dots(left: Array, right: Array) -> Array:
    """The inner products of matching rows."""
    return np.einsum("ij,ij->i", left, right)


def inverse_roots(matrices: Array, least: float) -> Array:
    """For each symmetric matrix M of a stack, a matrix W such that WᵀMW is the identity.

    W is 0 along the eigenvectors whose eigenvalues are at most ``least``.
    """
    values, axes = np.linalg.eigh(matrices)
    values[values <= least] = np.inf
    return axes / np.sqrt(values)[..., None, :]


# Memory for compiled loops


def padded(size: int) -> int:
    """The next length that compiled loops cover in whole vectors, without a slow remainder."""
    return -(-size // 32) * 32


def aligned(shape: tuple[int, ...], kind: type = float, zeros: bool = True) -> Array:
    """A new array that starts a cache line, where wide loads and stores are quickest."""
    size = math.prod(shape) * np.dtype(kind).itemsize
    room = np.zeros(size + 64, np.uint8) if zeros else np.empty(size + 64, np.uint8)
    start = -room.ctypes.data % 64
    return room[start : start + size].view(kind).reshape(shape)


# Sums as sparse matrices


def summing(labels: Index, count: int, weights: Array | None = None) -> sparse.csc_array:
    """The matrix that sums rows, with these weights, into ``count`` rows by their labels."""
    size = len(labels)
    entries = np.ones(size) if weights is None else weights
    return sparse.csc_array((entries, labels, np.arange(size + 1)), shape=(count, size))


def block_diagonal(blocks: Array, places: Index | None = None, count: int = 0) -> sparse.csc_array:
    """The sparse matrix with a stack of ``blocks`` along its diagonal.

    With ``places``, the matrix has ``count`` bands of rows, and block k lies in band ``places[k]``.
    """
    size, height, width = blocks.shape
    if places is None:
        places, count = np.arange(size), size
    rows = np.repeat(coefficients_of(places, height).reshape(size, height), width, axis=0).ravel()
    entries = blocks.transpose(0, 2, 1).ravel(), rows, height * np.arange(size * width + 1)
    return sparse.csc_array(entries, shape=(count * height, size * width))


class RangeSums:
    """Sums over ranges of places, by additions alone.

    Row i covers the places from ``first[i]`` up to, and without, ``stop[i]``. Cumulative sums would
    subtract, and a huge row that has left would swamp the small ones that remain. Here each range
    is a few nodes of a binary tree over the ``count`` places.
    """

    def __init__(self, first: Index, stop: Index, count: int) -> None:
        size = 1 << max(count - 1, 1).bit_length()
        rows, low, high = np.arange(len(first)), first + size, stop + size
        node_rows, nodes = [rows[:0]], [rows[:0]]
        while (live := low < high).any():
            rows, low, high = rows[live], low[live], high[live]
            left, right = low % 2 == 1, high % 2 == 1
            node_rows += [rows[left], rows[right]]
            nodes += [low[left], high[right] - 1]
            low, high = (low + 1) // 2, high // 2
        self.covers = _ones(
            np.concatenate(nodes), np.concatenate(node_rows), (2 * size, len(first))
        )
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
