"""Standardising the columns, and finding those that are constant or repeat another column."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from hdscore.numerics import memory
from hdscore.numerics.arrays import Array, Index, Mask, column_dots
from hdscore.numerics.columns import Columns, DenseColumns, SparseColumns
from hdscore.numerics.compiled import in_place, in_place_kernel, kernel
from hdscore.numerics.parallel import blas_threads_for, in_threads

_ROUNDING = 4e-15  # a spread this small beside the mean is rounding error
_SAME = 1e-7  # standardised columns this close are duplicates, in single precision too


@dataclass
class Scaling:
    """Column k of the data, less ``mean[k]`` and over ``scale[k]``, is standardised column k.

    The intercept is left as ones.
    """

    mean: Array
    scale: Array
    intercepts: Mask  # the intercept, or a constant column that stands in for it
    constant: Mask  # and so of no use
    single_row: Mask  # constant but for one observation
    twins: list[Index]  # sets of columns that are equal up to sign, shift and scale

    def only(self, kept: Array) -> Scaling:
        """The scaling of the ``kept`` columns, with no record of twins."""
        parts = self.mean, self.scale, self.intercepts, self.constant, self.single_row
        mean, scale, intercepts, constant, single_row = (part[kept] for part in parts)
        return Scaling(mean, scale, intercepts, constant, single_row, [])


def standardise(
    matrix: Any, weights: Array, counts: Array, *, intercept: bool, centre: bool
) -> tuple[Columns, Scaling]:
    """Standardise ``matrix`` in place, to weighted mean 0 (if ``centre``) and mean square 1."""
    d = matrix.shape[1]
    share = weights / weights.sum()
    mean, scale = np.zeros(d), np.ones(d)
    odd = np.zeros(d)  # the number of observations that differ from the column's typical value
    first = int(intercept)
    columns: Columns
    if sparse.issparse(matrix):
        starts, rows = matrix.indptr.astype(np.intp), matrix.indices.astype(np.intp)
        shift = _scale_sparse(
            matrix.data, rows, starts, share, counts, first, centre, mean, scale, odd
        )
        columns = SparseColumns(matrix, shift)
    else:
        body = matrix.T[first:]
        outputs = mean[first:], scale[first:], odd[first:]

        def scale_block(block: slice) -> None:
            _scale_dense(body[block], share, counts, centre, *(out[block] for out in outputs))

        in_threads(scale_block, memory.blocks(len(body), 4 * len(share)), body.size)
        columns = DenseColumns(matrix)
    constant = scale == 0
    scale[constant] = 1.0
    intercepts = (odd == 0) & ~constant
    with blas_threads_for(columns.n * d):
        twins = _twins(columns, constant)
    return columns, Scaling(mean, scale, intercepts, constant, odd == 1, twins)


def constant_column(matrix: Any) -> int:
    """The first column that holds one positive number, or −1."""
    if sparse.issparse(matrix):
        full = np.flatnonzero(np.diff(matrix.indptr) == matrix.shape[0])
        columns = ((k, matrix.data[matrix.indptr[k] : matrix.indptr[k + 1]]) for k in full)
    else:
        alike = (matrix[:: max(len(matrix) // 20, 1)] == matrix[0]).all(axis=0)
        columns = ((k, matrix[:, k]) for k in np.flatnonzero(alike))
    return next((int(k) for k, values in columns if 0 < values.min() == values.max()), -1)


def restore_constant(columns: Columns, scaling: Scaling, k: int) -> None:
    """Make a constant column, which centring has emptied, the intercept."""
    matrix = columns.matrix
    if sparse.issparse(matrix):
        matrix.data[matrix.indptr[k] : matrix.indptr[k + 1]] = 1.0
    else:
        matrix[:, k] = 1.0
    scaling.scale[k], scaling.mean[k] = scaling.mean[k], 0.0
    scaling.intercepts[k], scaling.constant[k] = True, False


def _twins(columns: Columns, constant: Mask) -> list[Index]:
    """Duplicates have the same inner product with a random vector, so sorting finds them."""
    rng = np.random.default_rng(0)
    live = np.flatnonzero(~constant)
    order = None
    close = np.ones(max(len(live) - 1, 0), bool)
    for _ in range(2):  # among many columns, some neighbours are close by chance
        probe = rng.uniform(-1, 1, columns.n) / np.sqrt(columns.n)
        keys = np.abs(columns.tdot(probe))[live]
        order = np.argsort(keys) if order is None else order
        close &= np.abs(np.diff(keys[order])) < 3 * _SAME
        if not close.any():
            return []
    assert order is not None
    edges = np.flatnonzero(np.diff(np.concatenate([[0], close, [0]])))
    found = []
    for start, stop in zip(edges[::2], edges[1::2], strict=True):
        left = np.sort(live[order[start : stop + 1]])
        while len(left) > 1:
            same = np.concatenate(
                [_matches(columns, left[0], left[block]) for block in columns.blocks(len(left))]
            )
            if same.sum() > 1:
                found.append(left[same])
            left = left[~same]
    return found


def _matches(columns: Columns, first: int, others: Index) -> Mask:
    """Which of the ``others`` equal the column ``first``, up to their sign."""
    one, rest = columns.take(np.array([first])), columns.take(others)
    gaps = rest - one * np.sign(one.T @ rest)
    return column_dots(gaps, gaps) < columns.n * _SAME**2


# Kernels


@in_place_kernel
def _scale_dense(
    columns: Array,
    share: Array,
    counts: Array,
    centre: bool,
    mean: Array,
    scale: Array,
    odd: Array,
) -> None:
    """Standardise each row of ``columns`` in place, and fill in ``mean``, ``scale`` and ``odd``."""
    for k in range(len(columns)):
        values = columns[k]
        middle, spread, odd[k] = _moments(values, share, counts, 0.0, _typical(values), centre)
        mean[k], scale[k] = middle, spread
        inverse = 1.0 / spread if spread else 0.0
        for i in range(len(values)):
            values[i] = (values[i] - middle) * inverse


@kernel
def _scale_sparse(
    data: Array,
    rows: Index,
    starts: Index,
    share: Array,
    counts: Array,
    first: int,
    centre: bool,
    mean: Array,
    scale: Array,
    odd: Array,
) -> Array:
    """Scale the stored values; full columns are centred too, the others return a shift."""
    shift = np.zeros(len(mean))
    for k in range(first, len(mean)):
        values, where = data[starts[k] : starts[k + 1]], rows[starts[k] : starts[k + 1]]
        full = len(values) == len(share)
        absent = 0.0 if full else max(1.0 - share[where].sum(), 0.0)
        base = _typical(values) if full else 0.0
        middle, spread, odd[k] = _moments(values, share[where], counts[where], absent, base, centre)
        mean[k], scale[k] = middle, spread
        inverse = 1.0 / spread if spread else 0.0
        shift[k] = 0.0 if full else middle * inverse
        for i in range(len(values)):
            values[i] = (values[i] - (middle if full else 0.0)) * inverse
    return shift


@in_place
def _moments(
    values: Array, share: Array, counts: Array, absent: float, base: float, centre: bool
) -> tuple[float, float, float]:
    """Mean, spread (0 if none) and the count that differs from ``base``.

    ``absent`` is the share of rows that are zero and not among ``values``. Sums are taken
    about ``base``, one of the column's values, so that a huge mean costs no precision.
    """
    offset, odd, reach = 0.0, 0.0, 0.0
    for i in range(len(values)):
        gap = values[i] - base
        offset += share[i] * gap
        reach += share[i] * abs(gap)
        odd += counts[i] * (gap != 0.0)
    if not centre:
        offset = -base
    magnitude = reach + abs(offset)  # keeps the squares in range at any magnitude
    mean = base + offset
    if magnitude == 0.0:
        return mean, 0.0, odd
    inverse = 1.0 / magnitude
    total = absent * (mean * inverse) ** 2 if absent else 0.0
    for i in range(len(values)):
        total += share[i] * ((values[i] - mean) * inverse) ** 2
    spread = magnitude * np.sqrt(total)
    return mean, (spread if reach > _ROUNDING * abs(mean) or not centre else 0.0), odd


@in_place
def _typical(values: Array) -> float:
    """The common value of a column that is constant but for one row; else any of its values."""
    return values[2] if len(values) > 2 and values[0] != values[1] else values[0]
