"""The correlations of all pairs of columns, net of the basis, in 16 bits each.

A decorrelated residual combines a few columns, so its correlation with any other is a sum of
their rows. That replaces a pass over the design in each round of the search. The table only
shortlists columns.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from hdscore.helpers import memory
from hdscore.helpers.arrays import Array, aligned, padded
from hdscore.helpers.compiled import in_place, in_place_kernel
from hdscore.helpers.parallel import in_threads, single_blas_thread
from hdscore.projections.stepwise.geometry import Geometry

STEPS = 32_000  # between the correlations 0 and 1
MOST_COLUMNS = 23_000  # their table takes 1 GiB
_TILE = 512


class Correlations(NamedTuple):
    """``table`` has STEPS times the correlations of the x̃, whose lengths are ``norms``.

    Its sides, and the rows of ``axes`` and ``blank``, are padded.
    """

    table: Array
    norms: Array
    coordinates: Array  # QᵀAx
    axes: Array  # the same over ‖x̃‖, a row for each of Q
    blank: Array  # 0 for a column that may be taken out, and else NaN

    @classmethod
    def of(cls, geometry: Geometry, known: Correlations | None = None) -> Correlations:
        """From the Gram matrix if there is one, and else from each pair once.

        A table that is ``known`` for a larger basis under the same Hessian spares those products.
        """
        d, coordinates = geometry.X.d, np.ascontiguousarray(geometry.coordinates)
        side, norms = padded(d), np.sqrt(geometry.squares)
        table = aligned((side, side), np.int16, zeros=False)
        rows = aligned((coordinates.shape[1] + 1, side), np.float32)
        scale = 1 / norms
        axes = coordinates.T * scale
        rows[:, d:], rows[1:, :d] = np.nan, axes
        rows[0, :d] = np.where(geometry.inverse_norms > 0, 0.0, np.nan)
        if geometry.gram is not None:
            _convert(geometry.gram, scale, axes, axes, table)
        elif known is not None:
            taken, factors = known.coordinates.T * scale, known.norms * scale / STEPS**0.5
            parts = factors, np.vstack([axes, taken]), np.vstack([axes, -taken])
            factors, left, right = (part.astype(np.float32) for part in parts)
            _convert(known.table, factors, left, right, table)
        else:
            with single_blas_thread():
                _multiply(*unit_columns(geometry, side), table)
        return cls(table, norms, coordinates, rows[1:], rows[0])


_FLAT, _SINGLE = np.empty((0, 0)), np.empty((0, 0), np.float32)
NO_TABLE = Correlations(_FLAT.astype(np.int16), _FLAT.ravel(), _FLAT, _SINGLE, _SINGLE.ravel())


def _convert(products: Array, scale: Array, left: Array, right: Array, table: Array) -> None:
    """Fill the table with the scaled ``products``, less ``left.T @ right``."""

    def fill(rows: slice) -> None:
        _round_gram(products[rows], scale[rows], scale, left[:, rows].T @ right, table[rows])

    with single_blas_thread(table.size > _TILE**2):
        in_threads(fill, memory.blocks(len(scale), 128 * len(scale)), table.size)


def unit_columns(geometry: Geometry, count: int) -> tuple[Array, Array]:
    """Each x̃ / ‖x̃‖, and A times it, as rows in single precision. Zeros make up the ``count``."""
    X, basis, hessian = geometry.X, geometry.basis, geometry.hessian
    fitted, scale = X.take(basis.index).T, geometry.squares**-0.5
    left = weighted = np.zeros((count, X.n), np.float32)
    if not hessian.identity:
        weighted = np.zeros(left.shape, np.float32)

    def prepare(tile: slice) -> None:
        part = geometry.coordinates[tile] @ basis.root.T @ fitted
        np.subtract(X.matrix.T[tile], part, out=part)
        part *= scale[tile, None]
        left[tile] = part
        if weighted is not left:
            weighted[tile] = (hessian @ part.T).T

    in_threads(prepare, memory.blocks(X.d, X.n, most=128), left.size)
    return left, weighted


def _multiply(left: Array, weighted: Array, table: Array) -> None:
    def fill(pair: tuple[slice, slice]) -> None:
        rows, columns = pair
        tile = left[rows] @ weighted[columns].T
        packed = np.empty((len(tile) // 4, tile.shape[1] + 8), np.int64)
        _round_tile(tile, rows.start, columns.start, table, table.view(np.int64), packed)

    tiles = memory.blocks(len(table), 1, most=_TILE)
    in_threads(fill, itertools.combinations_with_replacement(tiles, 2), table.size)


@in_place
def _rounded(value: np.float32) -> np.int16:
    one = np.float32(1.0)
    return np.int16(np.int32(np.rint(min(max(value, -one), one) * np.float32(STEPS))))


@in_place_kernel
def _round_gram(gram: Array, left: Array, scale: Array, explained: Array, table: Array) -> None:
    for j in range(len(table)):
        own, products, parts, row = left[j], gram[j], explained[j], table[j]
        for k in range(len(scale)):
            row[k] = _rounded(np.float32(products[k] * own * scale[k] - parts[k]))


@in_place_kernel
def _round_tile(
    tile: Array, top: int, left: int, table: Array, words: Array, packed: Array
) -> None:
    """Store a tile at its place, and its mirror image in ``words`` of four entries."""
    height, width = tile.shape
    for j in range(height):
        row, values = table[top + j, left:], tile[j]
        for k in range(width):
            row[k] = _rounded(values[k])
    if top == left:
        return
    for j in range(len(packed)):
        at, out = top + 4 * j, packed[j]
        a, b, c, d = (
            table[at, left:],
            table[at + 1, left:],
            table[at + 2, left:],
            table[at + 3, left:],
        )
        for k in range(width):  # numba runs on little-endian machines only
            low = (np.int64(a[k]) & 0xFFFF) | (np.int64(b[k]) & 0xFFFF) << 16
            out[k] = low | (np.int64(c[k]) & 0xFFFF) << 32 | np.int64(d[k]) << 48
    for k in range(width):
        row = words[left + k, top // 4 :]
        for j in range(len(packed)):
            row[j] = packed[j, k]
