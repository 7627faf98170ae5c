"""Compiled steps of the stepwise projection; see :mod:`hdscore.inference.stepwise`.

Q is the basis of the support and the components, orthonormal under A. A tilde marks what is
left of a column once Q is taken out.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hdscore.arrays import Array, Index
from hdscore.compiled import kernel
from hdscore.inference.directions import UNFINISHED, UNIDENTIFIED

SHORTLIST = 24  # candidates that one pass over the columns adds for a target
_NEAR = 0.75  # of the bar: such a column may pass it once others are taken out


class Stopping(NamedTuple):
    """When each target stops taking neighbours."""

    first_level: Array  # λ′, as a correlation, for its first neighbour
    later_level: Array  # and for the others
    df: Array  # the degrees of freedom of a chance correlation
    most: Array  # neighbours


class Search(NamedTuple):
    """The state of a block of targets, one a row: r = Q · basis_coef + X[:, slots] · coef.

    ``slots`` holds the target, its ``counts - 1`` neighbours, and candidates up to ``sizes``.
    """

    slots: Index
    counts: Index
    sizes: Index
    coef: Array
    basis_slopes: Array  # QᵀAr, which the target dictates
    basis_coef: Array
    variances: Array  # rᵀAr
    status: Array


class Pool(NamedTuple):
    """The columns in the live targets' slots, one a row; slot s is row ``places[live, s]``."""

    columns: Array  # x
    weighted: Array  # Ax
    gram: Array  # xᵀAx, or empty if products are to be computed
    coordinates: Array  # QᵀAx
    inverse_norms: Array  # 1 / ‖x̃‖
    places: Index
    wanted: Array  # the slope rᵀAx that the direction should have on each slot


@kernel
def shortlist(
    slopes: Array, inverse_norms: Array, bars: Array, live: Index, search: Search
) -> None:
    """List the most correlated columns after those already taken, if any is over the bar.

    ``slopes`` holds rᵀAx, less what it should be, for each live target and every column.
    """
    slots, counts, sizes = search.slots, search.counts, search.sizes
    for row, target in enumerate(live):
        first = counts[target]
        sizes[target] = first + _rank(slopes[row], inverse_norms, bars[row], slots[target, first:])


@kernel
def shortlist_by_gram(
    gram: Array, axes: Array, inverse_norms: Array, bars: Array, live: Index, search: Search
) -> None:
    """The same, with the slopes summed from rows of the Gram matrix and of ``axes`` = QᵀAX."""
    slots, counts, coef, basis_coef = search.slots, search.counts, search.coef, search.basis_coef
    slopes, single = np.empty(len(inverse_norms)), np.empty(len(inverse_norms), np.float32)
    for row, target in enumerate(live):
        first = counts[target]
        slopes[:] = 0.0
        for m in range(len(axes)):
            _add(slopes, basis_coef[target, m], axes[m])
        for s in range(first):
            _add(slopes, coef[target, s], gram[slots[target, s]])
        slopes[slots[target, 0]] = 0.0
        for k in range(len(slopes)):
            single[k] = slopes[k]
        search.sizes[target] = first + _rank(
            single, inverse_norms, bars[row], slots[target, first:]
        )


@kernel
def _rank(slopes: Array, inverse_norms: Array, bar: float, listed: Index) -> int:
    # Slopes are in single precision, so the bar has a margin; `extend` decides in double.
    over = 0
    for k in range(len(inverse_norms)):
        over += abs(slopes[k]) * inverse_norms[k] > 0.999 * bar
    if not over:
        return 0
    scores, found, floor = np.empty(SHORTLIST), 0, _NEAR * bar
    for k in range(len(inverse_norms)):
        score = abs(slopes[k]) * inverse_norms[k]
        if score > floor:
            found = min(found + 1, SHORTLIST)
            place = found - 1
            while place > 0 and scores[place - 1] < score:
                scores[place], listed[place] = scores[place - 1], listed[place - 1]
                place -= 1
            scores[place], listed[place] = score, k
            if found == SHORTLIST:
                floor = scores[-1]
    return found


@kernel
def _add(total: Array, weight: float, values: Array) -> None:
    for i in range(len(total)):
        total[i] += weight * values[i]


@kernel
def _dot(left: Array, right: Array) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@kernel
def extend(
    pool: Pool, search: Search, stopping: Stopping, live: Index, tiny: float, sums: Array
) -> None:
    """Take listed columns out of each live target's direction, most correlated first.

    This is a pivoted Cholesky factorisation LLᵀ = X̃ᵀAX̃ of the slots; the shortest direction
    with the wanted slopes has L · moves = gaps and Lᵀ · coef = moves. Taken columns move to the
    front of ``slots``. ``sums`` gets X[:, slots] · coef, unless its rows are empty.
    """
    columns, weighted, gram, coordinates, inverse_norms, places, wanted = pool
    for row, target in enumerate(live):
        place, slots, size = places[row], search.slots[target], search.sizes[target]
        basis_slopes, df = search.basis_slopes[target], stopping.df[target]
        lower, moves, gaps = np.zeros((size, size)), np.zeros(size), np.empty(size)
        for s in range(size):  # the wanted slope less the present one
            gaps[s] = wanted[row, s] - _dot(coordinates[place[s]], basis_slopes)
        variance = _dot(basis_slopes, basis_slopes)
        step = 0
        while step < size:
            if step >= search.counts[target]:
                best, score = step, -1.0
                for s in range(step, size):
                    if abs(gaps[s]) * inverse_norms[place[s]] > score:
                        best, score = s, abs(gaps[s]) * inverse_norms[place[s]]
                level = stopping.first_level[target] if step == 1 else stopping.later_level[target]
                if score <= level * np.sqrt(variance * df / max(df - step + 1, 1.0)):
                    break
                if step > stopping.most[target]:
                    search.status[target] = UNFINISHED
                    break
                place[step], place[best] = place[best], place[step]
                gaps[step], gaps[best] = gaps[best], gaps[step]
                slots[step], slots[best] = slots[best], slots[step]
                for m in range(step):
                    lower[step, m], lower[best, m] = lower[best, m], lower[step, m]
            pivot = place[step]
            for s in range(step, size):  # a column of X̃ᵀAX̃ − LLᵀ
                other = place[s]
                entry = gram[pivot, other] if len(gram) else _dot(columns[other], weighted[pivot])
                entry -= _dot(coordinates[other], coordinates[pivot])
                lower[s, step] = entry - _dot(lower[s, :step], lower[step, :step])
            floor = tiny * (wanted[row, 0] if step == 0 else 1.0)
            if lower[step, step] > floor:
                root = np.sqrt(lower[step, step])
                moves[step] = gaps[step] / root
                variance += moves[step] ** 2
                for s in range(step, size):
                    lower[s, step] /= root
                    gaps[s] -= lower[s, step] * moves[step]
            elif step < search.counts[target] and gaps[step] ** 2 <= 1e2 * floor * variance:
                # The column lies in the span of those before it, which give it its slope.
                for s in range(step, size):
                    lower[s, step] = 0.0
                lower[step, step] = 1.0
            else:
                search.status[target] = UNIDENTIFIED
                break
            step += 1
        search.counts[target], search.variances[target] = max(step, 1), variance
        basis_coef = search.basis_coef[target]
        for m in range(len(basis_coef)):
            basis_coef[m] = basis_slopes[m]
        for s in range(step - 1, -1, -1):  # back substitution
            weight = search.coef[target, s] = moves[s] / lower[s, s]
            for m in range(s):
                moves[m] -= lower[s, m] * weight
            _add(basis_coef, -weight, coordinates[place[s]])
            _add(sums[row], weight, columns[place[s]])
