"""The compiled work of the ridge control, for one target at a time; ``ridge.py`` has the model.

V = I + τK is the covariance of a target's column, up to scale. K is the n × n matrix of products of
the other columns' rows, τ is the ratio of the effects' variance to the errors', and the axes are
the eigenvectors of K. P is V⁻¹ with the target and its controls as fixed effects, and t is the
target's row of ``slopes``. A is the Hessian that weighs inner products, and the basis holds the
columns that are taken out for every target.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hdscore.numerics.arrays import TINY, Array, Index
from hdscore.numerics.compiled import add, dot, in_place, in_place_kernel
from hdscore.projection.geometry import Pool, product


class ControlSets(NamedTuple):
    """The columns of some targets, with room to make each target's orthonormal.

    Row k of ``pool.places`` holds a target and its controls, which are ``counts[k]`` columns in
    all.
    """

    pool: Pool
    counts: Index
    tiny: float  # a column with a smaller squared norm left is spanned by those before it
    lower: Array  # the Cholesky factor of the others
    kept: Index  # and their slots

    @classmethod
    def of(cls, pool: Pool, counts: Index, tiny: float) -> ControlSets:
        """The sets, with room for the largest of them."""
        most = counts.max()
        return cls(pool, counts, tiny, np.empty((most, most)), np.empty(most, np.intp))


@in_place_kernel
def eliminate(
    control_sets: ControlSets,
    slots: Index,
    axes: Array,
    slopes: Array,
    kept: Array,
    rounding: float,
    rows: Array,
    products: Array,
    out: Array,
) -> None:
    """Put tᵀPt, a log determinant and the rank into ``out``, for each target and each τ.

    ``kept`` has a row for each τ, with the eigenvalues of V⁻¹ on the ``axes``; outside them they
    are 1. Its rows are a multiple of four, and the first is all ones. ``slots`` has each target's
    columns, and ``rounding`` is the error in a product of two. ``rows`` and ``products`` are
    working space.
    """
    for target in range(len(slopes)):
        rank = _whiten(control_sets, target, slots[target], axes, slopes[target], rows)
        for first in range(0, len(kept), 4):
            a, b, c, d = kept[first], kept[first + 1], kept[first + 2], kept[first + 3]
            for i in range(rank + 1):
                for j in range(i, rank + 1):
                    p = q = r = s = 0.0
                    for k in range(len(a)):
                        both = rows[i, k] * rows[j, k]
                        p += both * a[k]
                        q += both * b[k]
                        r += both * c[k]
                        s += both * d[k]
                    by_tau = products[i, j, first:]
                    by_tau[0], by_tau[1], by_tau[2], by_tau[3] = p, q, r, s
        least = control_sets.lower[0, 0]
        for i in range(rank):
            least = min(least, control_sets.lower[i, i])
        for i in range(rank):
            for j in range(i, rank):
                outside = (i == j) - products[i, j, 0]
                if abs(outside) * least**2 < rounding:  # which a large τ would magnify
                    continue
                for tau in range(len(kept)):
                    products[i, j, tau] += outside
        for tau in range(len(kept)):
            out[1, target, tau] = _reduce(products[:, :, tau], rank)
            out[0, target, tau], out[2, target, tau] = products[rank, rank, tau], rank


@in_place_kernel
def shrink(
    control_sets: ControlSets,
    slots: Index,
    axes: Array,
    slopes: Array,
    values: Array,
    taus: Array,
    rows: Array,
    products: Array,
    duals: Array,
) -> None:
    """Subtract τPt from ``duals[:, target]``, at each of the ``taus[:, target]``.

    ``values`` are the eigenvalues of K. The other arguments are those of :func:`eliminate`.
    """
    kept = rows[-1]
    for target in range(len(slopes)):
        rank = _whiten(control_sets, target, slots[target], axes, slopes[target], rows)
        for which in range(len(taus)):
            tau, dual, matrix = taus[which, target], duals[which, target], products[:, :, 0]
            for k in range(len(values)):
                kept[k] = 1 / (1 + tau * values[k])
            for i in range(rank):
                for j in range(i, rank + 1):
                    entry = 1.0 * (i == j)
                    for k in range(len(values)):
                        entry += rows[i, k] * rows[j, k] * (kept[k] - (j < rank))
                    matrix[i, j] = entry
            _reduce(matrix, rank)
            for i in range(rank, -1, -1):  # back substitution leaves the effects in the last column
                weight = tau
                if i < rank:
                    for j in range(i + 1, rank):
                        matrix[i, rank] -= matrix[i, j] * matrix[j, rank]
                    matrix[i, rank] /= matrix[i, i]
                    weight = -tau * matrix[i, rank]
                for k in range(len(values)):
                    dual[k] -= weight * kept[k] * rows[i, k]


@in_place_kernel
def take_out(control_sets: ControlSets, weighted: Array, vectors: Array, coef: Array) -> float:
    """Subtract from each of the ``vectors`` its fit by a target's columns.

    They are orthogonal to the basis, and ``weighted`` is A times them. ``coef`` is room.
    Returns the smallest norm left of any column.
    """
    pool, lower, least = control_sets.pool, control_sets.lower, np.inf
    for target in range(len(vectors)):
        rank, places = _factorise(control_sets, target), pool.places[target]
        for s in range(rank):
            slope = dot(weighted[target], pool.columns[places[control_sets.kept[s]]])
            coef[s] = (slope - dot(coef[:s], lower[s])) / lower[s, s]
        for s in range(rank - 1, -1, -1):
            coef[s] = coef[s] / lower[s, s]
            least = min(least, lower[s, s])
            add(coef[:s], -coef[s], lower[s])
            add(vectors[target], -coef[s], pool.columns[places[control_sets.kept[s]]])
    return least


@in_place
def _whiten(
    control_sets: ControlSets, target: int, slots: Index, axes: Array, slopes: Array, rows: Array
) -> int:
    """Fill ``rows`` with the orthonormal columns on the axes, then ``slopes``; returns the rank."""
    rank, lower = _factorise(control_sets, target), control_sets.lower
    for s in range(rank + 1):
        row = rows[s]
        source = axes[slots[control_sets.kept[s]]] if s < rank else slopes
        scale = 1 / lower[s, s] if s < rank else 1.0
        for k in range(len(slopes)):
            row[k] = scale * source[k]
        for m in range(s if s < rank else 0):
            add(row, -scale * lower[s, m], rows[m])
    return rank


@in_place
def _factorise(control_sets: ControlSets, target: int) -> int:
    """Fill ``lower`` and ``kept`` for a target's columns, net of the basis; returns their rank."""
    pool, lower, kept, rank = control_sets.pool, control_sets.lower, control_sets.kept, 0
    for slot in range(control_sets.counts[target]):
        place = pool.places[target, slot]
        kept[rank] = slot
        for m in range(rank + 1):
            entry = product(pool, place, pool.places[target, kept[m]])
            entry -= dot(lower[rank, :m], lower[m])
            lower[rank, m] = entry / lower[m, m] if m < rank else entry
        if lower[rank, rank] > control_sets.tiny:
            lower[rank, rank] = math.sqrt(lower[rank, rank])
            rank += 1
    return rank


@in_place
def _reduce(matrix: Array, rank: int) -> float:
    """Eliminate the first unknowns in an upper triangle; returns their log determinant."""
    total = 0.0
    for k in range(rank):
        total += math.log(max(abs(matrix[k, k]), TINY))
        for i in range(k + 1, rank + 1):
            share = matrix[k, i] / matrix[k, k]
            for j in range(i, rank + 1):
                matrix[i, j] -= share * matrix[k, j]
    return total
