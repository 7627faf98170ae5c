"""Compiled saddlepoint tails for sums of resampled values."""

from __future__ import annotations

import math

import numpy as np

from hdscore.helpers.arrays import Array, aligned
from hdscore.helpers.compiled import exp, in_place, in_place_kernel
from hdscore.saddlepoint.tail_areas import LARGEST, Cumulants, solver

_NODES = 29  # of the grid on which values are gathered
_LANES = 32  # the same, filled up to whole vectors

# How many terms have each loading, the atoms' chances, the most that each term can be, and its
# values less that; room for their tilts and for each term's moment function; and the distance
# between two terms' values. They overlap where the chances are 0.
_Terms = tuple[Array, Array, Array, Array, Array, Array, int]


def permuted_tails(
    left: Array, right: Array, counts: tuple[Array, Array], goals: Array, invert: bool
) -> Array:
    """log P(S > goal), or with ``invert`` the s of that log tail, for each of the ``goals``.

    The values in its row of ``right`` are drawn at random, and multiply those of ``left``. Each
    side has rows of ``counts``, of one total, and mean square 1 under them; ``right`` has mean 0.
    A single row serves every goal.
    """
    out, below = np.empty(len(goals)), np.empty(left.shape[1], np.int32)
    room = aligned((6, _LANES)), aligned((2, _LANES**2)), below
    _tails(left, right, *counts, float(counts[0][0].sum()), goals, invert, *room, out)
    return out


@in_place_kernel
def _tails(
    left: Array,
    right: Array,
    counts: Array,
    draws: Array,
    n: float,
    goals: Array,
    invert: bool,
    short: Array,
    long: Array,
    below: Array,
    out: Array,
) -> None:
    """The loop of :func:`permuted_tails`. ``short``, ``long`` and ``below`` are scratch space."""
    loadings, sizes, atoms, chances, peaks = short[0], short[1], short[2], short[3], short[4]
    count = stride = 0 * len(goals)
    for j in range(len(goals)):
        if j < len(left):
            count = _gather(left[j], counts[j % len(counts)], below, loadings, sizes)
            for i in range(count):
                loadings[i] /= math.sqrt(n)
                sizes[i] *= n
        if j < len(right):
            stride = (_gather(right[j], draws[j % len(draws)], below, atoms, chances) + 7) // 8 * 8
        for i in range(count):
            a, row = loadings[i], long[0, i * stride :]
            peak = atoms[-1] if a > 0 else atoms[0]
            peaks[i] = a * peak
            for k in range(len(atoms)):
                row[k] = a * (atoms[k] - peak)
        jump = max(abs(loadings[0]), abs(loadings[count - 1])) * (atoms[-1] - atoms[0])
        terms = sizes[:count], chances, peaks, long[0], long[1], short[5], stride
        out[j] = _solve(terms, goals[j], invert, 3 / jump, LARGEST / jump)


@in_place
def _gather(values: Array, counts: Array, below: Array, nodes: Array, shares: Array) -> int:
    """Find a few nodes and their shares, with the mean of the values and mean square 1.

    Each value is split between the two nodes beside it; they are evenly spaced in asinh.
    Returns how many have a share. The other ``nodes`` repeat the last of those.
    """
    low, high = math.inf, -math.inf
    for i in range(len(values)):
        low, high, below[i] = min(low, values[i]), max(high, values[i]), 0
    low = math.asinh(low)
    step = max(math.asinh(high) - low, 1e-9) / (_NODES - 1)
    for k in range(len(nodes)):
        grown = exp(low + k * step)
        nodes[k], shares[k] = (grown - 1 / grown) / 2, 0.0
    for k in range(1, _NODES - 1, 3):
        a, b, c = nodes[k], nodes[k + 1], nodes[k + 2]
        for i in range(len(values)):
            below[i] += (a <= values[i]) + (b <= values[i]) + (c <= values[i])
    total = 0.0
    for i in range(len(values)):
        k = below[i]
        upper = min(max((values[i] - nodes[k]) / (nodes[k + 1] - nodes[k]), 0.0), 1.0)
        shares[k] += counts[i] * (1 - upper)
        shares[k + 1] += counts[i] * upper
        total += counts[i]
    used, square = 0, 0.0
    for k in range(_NODES):
        nodes[used], share = nodes[k], shares[k]
        shares[used] = share / total
        square += (share > 1e-9) * shares[used] * nodes[used] ** 2
        used += share > 1e-9
    for k in range(len(nodes)):
        nodes[k] = nodes[k] / math.sqrt(square) if k < used else nodes[used - 1]
        shares[k] *= k < used
    return used


@in_place
def _cumulants(terms: _Terms, t: float) -> Cumulants:
    """Resampled values have no lattice, and so no jumps."""
    sizes, chances, peaks, gaps, tilts, totals, stride = terms
    for k in range(len(sizes) * stride):
        tilts[k] = exp(t * gaps[k])
    cgf = first = second = 0.0
    for i in range(len(sizes)):
        own, grown = gaps[i * stride :], tilts[i * stride :]
        total = mean = square = 0.0
        for k in range(_LANES):
            weight = chances[k] * grown[k]
            total, mean, square = (
                total + weight,
                mean + weight * own[k],
                square + weight * own[k] ** 2,
            )
        totals[i], mean = total, mean / total
        cgf += sizes[i] * t * peaks[i]
        first += sizes[i] * (mean + peaks[i])
        second += sizes[i] * (square / total - mean**2)
    return cgf, first, max(second, 0.0), 0.0


@in_place
def _logarithms(terms: _Terms, t: float) -> float:
    sizes, totals, cgf = terms[0], terms[5], 0.0
    for i in range(len(sizes)):
        cgf += sizes[i] * math.log(totals[i])
    return cgf


_solve = solver(_cumulants, _logarithms)
