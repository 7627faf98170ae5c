"""Compiled steps of the stepwise projection; see :mod:`hdscore.inference.stepwise`.

Q is the basis of the support and the components, orthonormal under A. A tilde marks what is
left of a column once Q is taken out.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hdscore.arrays import Array, Index
from hdscore.compiled import add, dot, inner, kernel
from hdscore.inference.directions import UNFINISHED, UNIDENTIFIED
from hdscore.inference.geometry import Pool

SHORTLIST = 24  # candidates that one round of the search considers for a target
NEAR = 0.75  # of the bar: such a column may pass it once others are taken out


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
            gaps[s] = wanted[row, s] - dot(coordinates[place[s]], basis_slopes)
        variance = dot(basis_slopes, basis_slopes)
        step = 0
        while step < size:
            if step >= search.counts[target]:
                level = stopping.first_level[target] if step == 1 else stopping.later_level[target]
                bar = level * np.sqrt(variance * df / max(df - step + 1, 1.0))
                while step == search.counts[target] and step < size:  # trim the rounded list
                    worst, score = _extreme(gaps, inverse_norms, place, step, size, -1.0)
                    if score > NEAR * bar and size - step <= SHORTLIST:
                        break
                    size -= 1
                    _swap(place, slots, gaps, lower, worst, size, step)
                best, score = _extreme(gaps, inverse_norms, place, step, size, 1.0)
                if score <= bar:
                    break
                if step > stopping.most[target]:
                    search.status[target] = UNFINISHED
                    break
                _swap(place, slots, gaps, lower, step, best, step)
            pivot = place[step]
            for s in range(step, size):  # a column of X̃ᵀAX̃ − LLᵀ
                other = place[s]
                entry = gram[pivot, other] if len(gram) else dot(columns[other], weighted[pivot])
                entry -= dot(coordinates[other], coordinates[pivot])
                lower[s, step] = entry - dot(lower[s, :step], lower[step, :step])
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
            add(basis_coef, -weight, coordinates[place[s]])
            add(sums[row], weight, columns[place[s]])


@inner
def _extreme(
    gaps: Array, inverse_norms: Array, place: Index, start: int, stop: int, sign: float
) -> tuple[int, float]:
    """The slot with the largest score, or for a negative ``sign`` the smallest; and that score."""
    found, extreme = start, 0.0
    for s in range(start, stop):
        score = abs(gaps[s]) * inverse_norms[place[s]]
        if s == start or sign * (score - extreme) > 0:
            found, extreme = s, score
    return found, extreme


@inner
def _swap(place: Index, slots: Index, gaps: Array, lower: Array, a: int, b: int, done: int) -> None:
    place[a], place[b] = place[b], place[a]
    slots[a], slots[b] = slots[b], slots[a]
    gaps[a], gaps[b] = gaps[b], gaps[a]
    for m in range(done):
        lower[a, m], lower[b, m] = lower[b, m], lower[a, m]
