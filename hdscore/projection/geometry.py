"""The columns of the design as the stepwise projection sees them, and their correlations.

Inner products are weighted by A, the n × n Hessian of the loss in the linear predictor. The basis Q
holds the initial fit's columns and the principal components, made orthonormal under A. For a column
x, x̃ is what is left of it once Q is taken out, and ‖x̃‖² is x̃ᵀAx̃. A target's decorrelated
residual is r, and rᵀAx is its slope on x. The design has d columns.

A decorrelated residual combines a few columns, so its correlation with any other is a sum of their
rows in a table of all correlations. That replaces a pass over the design in each round of the
search. The table has 16 bits for each pair, and so it only shortlists columns.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from hdscore.fitting.fit import Fit
from hdscore.fitting.problem import Problem
from hdscore.numerics import memory
from hdscore.numerics.absorbed import Within
from hdscore.numerics.arrays import Array, Index, Mask, aligned, padded, row_dots
from hdscore.numerics.basis import Basis
from hdscore.numerics.column_groups import Factors
from hdscore.numerics.compiled import dot, in_place, in_place_kernel, inlined
from hdscore.numerics.hessians import Hessian
from hdscore.numerics.parallel import in_threads, single_blas_thread

STEPS = 32_000  # of the table, between the correlations 0 and 1
MOST_COLUMNS = 23_000  # their table takes 1 GiB
_GRAM_COLUMNS = 2048  # their Gram matrix fills one block of the memory budget
_TILE = 512  # columns on each side of one product for the table
_TIE = 1e-7  # the most by which breaking ties changes a column's score, as a share of it
_NONE = np.empty((0, 0))


class Geometry:
    """The columns under one Hessian, net of the basis Q.

    ``coordinates`` has the row QᵀAx for each column, and ``squares`` has ‖x̃‖². ``inverse_norms``
    is 1 / ‖x̃‖, or 0 for a column that may not be taken out: one in the basis, or not among the
    ``others``. With ``many`` targets, products of the whole design are computed ahead.
    """

    def __init__(
        self, fit: Fit, hessian: Hessian, others: Mask, many: bool, factors: Factors | None = None
    ) -> None:
        X = self.X = fit.X
        self.factors = factors
        self.hessian, self.loadings, self.basis = hessian, fit.loadings, fit.basis
        base = np.append(fit.support[fit.support < X.d], np.arange(X.d, X.width))
        if len(base) > len(fit.support) or hessian is not fit.solution.point.hessian:
            self.basis = Basis.of(X, base, hessian)
            coordinates, norms = self.basis.partial_out(X, hessian)
        else:
            coordinates, norms = fit.partial_out()
        self.coordinates, self.squares = coordinates[: X.d], norms[: X.d]
        inverse_norms = np.append(others, np.zeros(X.width - X.d)) / np.sqrt(norms)
        inverse_norms[self.basis.index] = 0.0
        # Discrete columns tie exactly. The response decides between them, before their order does.
        scores = np.abs(X.tdot(fit.solution.residual)) * inverse_norms
        self.inverse_norms = (inverse_norms * (1 + _TIE * scores / (scores.max() or 1.0)))[: X.d]
        # For many targets: the Gram matrix if it is small, and else the weighted columns.
        self.many = many
        small = X.d <= min(_GRAM_COLUMNS, 8 * X.n)
        self.gram: Array | None = None
        if many and small:
            self.gram = np.ascontiguousarray(X.gram(np.arange(X.d), hessian))
        self.weighted = np.asfortranarray(hessian @ X.matrix) if many and not small else _NONE

    def left_of(self, vectors: Array) -> Array:
        """What is left of the vectors once the basis is taken out."""
        return self.basis.residuals(self.X, self.hessian, vectors)

    def basis_slopes(self, targets: Array) -> Array:
        """The slopes QᵀAr that each target dictates, in a row for each.

        r has the slope 1 on its target if that is in the basis, and the target's loading on each
        component.
        """
        index, d = self.basis.index, self.X.d
        fitted = index[index < d]
        loadings = self.loadings[:, index[index >= d] - d]
        if targets.ndim == 1:
            slopes = np.hstack([targets[:, None] == fitted, loadings[targets]])
        else:
            slopes = np.hstack([targets[:, fitted], targets @ loadings])
        return np.ascontiguousarray(slopes @ self.basis.root)

    def directions(self, rows: Array) -> Array:
        """For each linear function, the combination of columns that plays the part of its column.

        It would be exact if the columns were uncorrelated. A factor's are not, so its part is taken
        in uncorrelated contrasts, and depends on no reference level.
        """
        if (factors := self.factors) is None:
            return rows
        return rows * ~factors.columns + (factors.coding @ (factors.coding.T @ rows.T)).T

    def pool(self, listed: Index, targets: Array) -> Pool:
        """The columns in ``listed``, which has a row of slots for each target."""
        wanted = np.zeros(listed.shape)
        wanted[:, 0] = 1.0
        if targets.ndim == 1 and self.many:
            products = (self.X.matrix.T, self.weighted.T, _NONE if self.gram is None else self.gram)
            return Pool(*products, self.coordinates, self.inverse_norms, listed, wanted)
        index, places = np.unique(listed, return_inverse=True)
        places = places.reshape(listed.shape)
        columns = self.X.take(index)
        coordinates, inverse_norms = self.coordinates[index], self.inverse_norms[index]
        if targets.ndim == 2:
            directions = self.directions(targets)
            wanted = np.take_along_axis(targets, listed, axis=1)
            wanted[:, 0] = row_dots(targets, directions)
            places[:, 0] = len(index) + np.arange(len(targets))
            columns = np.hstack([columns, self.X.times(directions.T)])
            coordinates = np.vstack([coordinates, directions @ self.coordinates])
            inverse_norms = np.append(inverse_norms, np.zeros(len(targets)))
        weighted = np.ascontiguousarray((self.hessian @ columns).T)
        columns = np.ascontiguousarray(columns.T)
        coordinates = np.ascontiguousarray(coordinates)
        return Pool(columns, weighted, _NONE, coordinates, inverse_norms, places, wanted)


def unweighted_hessian(problem: Problem, hessian: Hessian) -> Hessian:
    """The Hessian for regressing a column on others: the strata of ``hessian`` without its weights.

    Those weights describe the response, and under them a few rows would decide what predicts the
    column. Here each observation counts alike.
    """
    counts = problem.sample.counts
    if problem.absorbed is not None and np.ptp(problem.absorbed.weights / counts):
        return Within(problem.absorbed.under(counts))
    return hessian.reweighted(counts)


class Pool(NamedTuple):
    """The columns that a block of targets works with, one in each row of the first five arrays.

    Each target has a list of slots, for itself, its controls and its candidates. The column in slot
    s of target t is in the row ``places[t, s]``.
    """

    columns: Array  # x
    weighted: Array  # Ax
    gram: Array  # xᵀAx, or empty if products are to be computed
    coordinates: Array  # QᵀAx
    inverse_norms: Array  # 1 / ‖x̃‖
    places: Index
    wanted: Array  # the slope rᵀAx that the decorrelated residual should have on each slot


@inlined
def product(pool: Pool, first: int, second: int) -> float:
    """The inner product under A of the x̃ in two rows of the pool."""
    if len(pool.gram):
        whole = pool.gram[second, first]
    else:
        whole = dot(pool.columns[first], pool.weighted[second])
    return whole - dot(pool.coordinates[first], pool.coordinates[second])


# The table of correlations.


class Correlations(NamedTuple):
    """``table`` has STEPS times the correlations of the x̃, whose lengths are ``norms``.

    Its sides, and the rows of ``axes`` and ``blank``, are padded.
    """

    table: Array
    norms: Array
    coordinates: Array  # QᵀAx
    axes: Array  # QᵀAx / ‖x̃‖, with a row for each column of Q
    blank: Array  # 0 for a column that may be taken out, and else NaN

    @classmethod
    def of(cls, geometry: Geometry, known: Correlations | None = None) -> Correlations:
        """From the Gram matrix if there is one, and else from each pair once.

        A table that is ``known`` for a larger basis under the same Hessian spares those products.
        """
        d = geometry.X.d
        side = padded(d)
        coordinates = np.ascontiguousarray(geometry.coordinates)
        norms = np.sqrt(geometry.squares)
        table = aligned((side, side), np.int16, zeros=False)
        rows = aligned((coordinates.shape[1] + 1, side), np.float32)
        scale = 1 / norms
        axes = coordinates.T * scale
        rows[:, d:], rows[1:, :d] = np.nan, axes
        rows[0, :d] = np.where(geometry.inverse_norms > 0, 0.0, np.nan)
        if geometry.gram is not None:
            _convert(geometry.gram, scale, axes, axes, table)
        elif known is not None:
            taken = known.coordinates.T * scale
            factors = (known.norms * scale / STEPS**0.5).astype(np.float32)
            left = np.vstack([axes, taken]).astype(np.float32)
            right = np.vstack([axes, -taken]).astype(np.float32)
            _convert(known.table, factors, left, right, table)
        else:
            with single_blas_thread():
                _multiply(*normalised_columns(geometry, side), table)
        return cls(table, norms, coordinates, rows[1:], rows[0])


# A kernel needs arrays of the right types even where there is no table.
NO_TABLE = Correlations(
    table=np.empty((0, 0), np.int16),
    norms=np.empty(0),
    coordinates=_NONE,
    axes=np.empty((0, 0), np.float32),
    blank=np.empty(0, np.float32),
)


def normalised_columns(geometry: Geometry, count: int) -> tuple[Array, Array]:
    """Each x̃ / ‖x̃‖, and A times it, as rows in single precision. Zeros make up the ``count``."""
    X, basis, hessian = geometry.X, geometry.basis, geometry.hessian
    fitted, scale = X.take(basis.index).T, geometry.squares**-0.5
    left = weighted = np.zeros((count, X.n), np.float32)
    if not hessian.identity:
        weighted = np.zeros(left.shape, np.float32)

    def prepare(tile: slice) -> None:
        rows = geometry.coordinates[tile] @ basis.root.T @ fitted
        np.subtract(X.matrix.T[tile], rows, out=rows)
        rows *= scale[tile, None]
        left[tile] = rows
        if weighted is not left:
            weighted[tile] = (hessian @ rows.T).T

    in_threads(prepare, memory.blocks(X.d, X.n, most=128), left.size)
    return left, weighted


def _convert(products: Array, scale: Array, left: Array, right: Array, table: Array) -> None:
    """Fill the table with the scaled ``products``, less ``left.T @ right``."""

    def fill(rows: slice) -> None:
        _round_gram(products[rows], scale[rows], scale, left[:, rows].T @ right, table[rows])

    with single_blas_thread(table.size > _TILE**2):
        in_threads(fill, memory.blocks(len(scale), 128 * len(scale)), table.size)


def _multiply(left: Array, weighted: Array, table: Array) -> None:
    """Fill the table with the products of normalised columns, a tile for each pair of blocks."""

    def fill(pair: tuple[slice, slice]) -> None:
        rows, columns = pair
        tile = left[rows] @ weighted[columns].T
        packed = np.empty((len(tile) // 4, tile.shape[1] + 8), np.int64)
        _round_tile(tile, rows.start, columns.start, table, table.view(np.int64), packed)

    # With few rows, the time goes into writing a tile and reading it again, so it must stay cached.
    tiles = memory.blocks(len(table), 1, most=_TILE if 2 * left.shape[1] > _TILE else _TILE // 2)
    in_threads(fill, itertools.combinations_with_replacement(tiles, 2), table.size)


@in_place_kernel
def _round_gram(
    gram: Array, row_scales: Array, scale: Array, explained: Array, table: Array
) -> None:
    """Fill some rows of the table with the scaled ``gram``, less what the basis ``explained``."""
    for j in range(len(table)):
        row_scale, products, subtracted, row = row_scales[j], gram[j], explained[j], table[j]
        for k in range(len(scale)):
            row[k] = _rounded(np.float32(products[k] * row_scale * scale[k] - subtracted[k]))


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
        a, b = table[at, left:], table[at + 1, left:]
        c, d = table[at + 2, left:], table[at + 3, left:]
        for k in range(width):  # numba runs on little-endian machines only
            low = (np.int64(a[k]) & 0xFFFF) | (np.int64(b[k]) & 0xFFFF) << 16
            out[k] = low | (np.int64(c[k]) & 0xFFFF) << 32 | np.int64(d[k]) << 48
    for k in range(width):
        row = words[left + k, top // 4 :]
        for j in range(len(packed)):
            row[j] = packed[j, k]


@in_place
def _rounded(value: np.float32) -> np.int16:
    """A correlation as an entry of the table."""
    one = np.float32(1.0)
    return np.int16(np.int32(np.rint(min(max(value, -one), one) * np.float32(STEPS))))
