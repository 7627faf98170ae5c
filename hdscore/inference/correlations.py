"""The correlations of all pairs of columns, net of the basis, in 16 bits each.

A direction is a combination of a few columns, so its correlation with every other one is a sum of
their rows. That replaces a pass over the design in each round of the search. The table only
shortlists columns.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from hdscore import memory
from hdscore.arrays import Array
from hdscore.compiled import inner, kernel
from hdscore.inference.geometry import Geometry
from hdscore.parallel import in_threads, single_blas_thread

STEPS = 32_000  # between the correlations 0 and 1
MOST_COLUMNS = 23_000  # their table takes 1 GiB
_TILE = 512


class Correlations(NamedTuple):
    """``table`` has STEPS times the correlations of the x̃, whose lengths are ``norms``."""

    table: Array
    norms: Array
    coordinates: Array  # QᵀAx
    axes: Array  # the same over ‖x̃‖, a row for each of Q; zeros fill up to a multiple of 4
    wanted: Array  # about 1 for a column that may be taken out, and else 0

    @classmethod
    def of(cls, geometry: Geometry, known: Correlations | None = None) -> Correlations:
        """From the Gram matrix if there is one, and else from each pair once.

        A table that is ``known`` for a larger basis under the same Hessian spares those products.
        """
        d, coordinates = geometry.X.d, geometry.coordinates
        table, norms = np.empty((d, d), np.int16), np.sqrt(geometry.squares)
        scale = 1 / norms
        axes = np.zeros((-(-coordinates.shape[1] // 4) * 4, d))
        axes[: coordinates.shape[1]] = coordinates.T * scale
        if geometry.gram is not None:
            _convert(geometry.gram, scale, axes, axes, table)
        elif known is not None:
            taken, factors = known.coordinates.T * scale, known.norms * scale / STEPS**0.5
            sides = np.vstack([axes, taken]), np.vstack([axes, -taken])
            _convert(known.table, factors, *sides, table)
        else:
            with single_blas_thread():
                _multiply(geometry, scale, table)
        wanted, coordinates = geometry.inverse_norms * norms, np.ascontiguousarray(coordinates)
        return cls(table, norms, coordinates, axes.astype(np.float32), wanted)


def _convert(products: Array, scale: Array, left: Array, right: Array, table: Array) -> None:
    """Fill the table with the scaled ``products``, less ``left.T @ right``."""
    for rows in memory.blocks(len(table), len(table), most=32):
        _round_gram(products[rows], scale[rows], scale, left[:, rows].T @ right, table[rows])


def _multiply(geometry: Geometry, scale: Array, table: Array) -> None:
    X, basis = geometry.X, geometry.basis
    tiles = list(memory.blocks(X.d, X.n, most=_TILE))
    left, weighted = np.empty((2, X.d, X.n), np.float32)

    def prepare(tile: slice) -> None:
        part = X.matrix[:, tile] - X.dot(basis.index, basis.root @ geometry.coordinates[tile].T)
        part *= scale[tile]
        left[tile], weighted[tile] = part.T, (geometry.hessian @ part).T

    def fill(pair: tuple[slice, slice]) -> None:
        rows, columns = pair
        _round_tile(left[rows] @ weighted[columns].T, rows.start, columns.start, table)

    in_threads(prepare, tiles, left.size)
    in_threads(fill, itertools.combinations_with_replacement(tiles, 2), table.size)


@inner
def _rounded(value: float) -> np.int16:
    return np.int16(np.int32(np.rint(min(max(value, -1.0), 1.0) * STEPS)))


@kernel
def _round_gram(gram: Array, left: Array, scale: Array, explained: Array, table: Array) -> None:
    for j in range(len(table)):
        own, products, parts, row = left[j], gram[j], explained[j], table[j]
        for k in range(len(row)):
            row[k] = _rounded(products[k] * own * scale[k] - parts[k])


@kernel
def _round_tile(tile: Array, top: int, left: int, table: Array) -> None:
    """Store a tile at its place, and its mirror image."""
    height, width = tile.shape
    rounded = np.empty((height, width + 8), np.int16)  # rows of 2ᵏ bytes would share cache lines
    for j in range(height):
        row = table[top + j, left : left + width]
        for k in range(width):
            row[k] = rounded[j, k] = _rounded(tile[j, k])
    for k in range(width if top != left else 0):
        row = table[left + k, top : top + height]
        for j in range(height):
            row[j] = rounded[j, k]
