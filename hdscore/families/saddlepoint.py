"""Compiled tail areas of a sum S = Σ aᵢeᵢ of independent terms, from its cumulant function K.

At the saddlepoint, K′(t) = s, the tilted sum is taken as normal (Esscher's approximation):
P(S > s) ≈ exp(K − ts) · exp(u²/2) Φ(−u), with u = t √K″. Unlike Barndorff-Nielsen's formula,
this stays finite at the end of a discrete support, where it gives the mid-p-value.
"""

from __future__ import annotations

import math

import numpy as np

from hdscore.arrays import Array
from hdscore.compiled import exp, in_place, inner, kernel

BERNOULLI, POISSON, ATOMS, OVERDISPERSED, DRAWN = 0, 1, 2, 3, 4
_NODES = 29  # of the grid on which resampled values are gathered
_LANES = 32  # the same, filled up to whole vectors
_LARGEST = 600.0  # exponent
_MOST_STEPS = 80


@kernel
def counted_tails(
    kind: int, loadings: Array, sizes: Array, logits: Array, goals: Array, invert: bool
) -> Array:
    """For each row of ``loadings``: log P(S > goal), or with ``invert`` the s of that log tail.

    Term i is binomial with ``sizes`` trials and log odds ``logits``, or Poisson with mean
    ``sizes``, less its mean. An overdispersed one is negative binomial, and its entry of
    ``logits`` is the variance over the mean, less 1. Drawn ones have the chances ``logits``, in a
    run for each of the ``sizes``. The loadings are scaled so that S has variance 1.
    """
    out = np.empty(len(goals))
    for j in range(len(goals)):
        own, values = loadings[j], logits[j]
        if kind == BERNOULLI:  # the rarer outcome is counted, whose chance keeps its precision
            own, values = np.empty(len(own)), np.empty(len(own))
            for i in range(len(own)):
                odds = exp(-abs(logits[j, i]))
                own[i] = loadings[j, i] if logits[j, i] < 0 else -loadings[j, i]
                values[i] = odds / (1 + odds)
        out[j] = _solve(kind, own, sizes[j], values, sizes[j], goals[j], invert)
    return out


@kernel
def permuted_tails(left: Array, right: Array, counts: Array, goals: Array, invert: bool) -> Array:
    """The same if the values in a row of ``right`` are drawn at random for those of ``left``.

    Both have mean square 1 under ``counts``, and ``right`` has mean 0. A single row serves all.
    """
    out, n = np.empty(len(goals)), counts.sum()
    kind = int(ATOMS)  # as a variable, so that numba does not compile a second copy
    loadings, sizes = np.empty(_LANES), np.empty(_LANES)
    atoms, chances = np.empty(_LANES), np.empty(_LANES)
    below, count = np.empty(len(counts), np.int32), 0
    for j in range(len(goals)):
        if j < len(left):
            count = _gather(left[j], counts, below, loadings, sizes)
            for k in range(count):
                loadings[k] /= math.sqrt(n)
                sizes[k] *= n
        if j < len(right):
            _gather(right[j], counts, below, atoms, chances)
        out[j] = _solve(kind, loadings[:count], sizes, atoms, chances, goals[j], invert)
    return out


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


@inner
def _solve(
    kind: int,
    loadings: Array,
    sizes: Array,
    values: Array,
    chances: Array,
    goal: float,
    invert: bool,
) -> float:
    """Newton's method in t, kept within a bracket: on log K′(t), or on the log tail."""
    jump = 0.0  # the most that one term can move S
    for a in loadings:
        jump = max(jump, abs(a))
    if kind == ATOMS:
        jump *= values[-1] - values[0]
    low, high = 0.0, _LARGEST / jump
    t = min(math.sqrt(-2 * goal) if invert else goal, 3 / jump)
    if kind == OVERDISPERSED:  # its cumulant function has a pole
        for i in range(len(loadings)):
            if loadings[i] > 0:
                high = min(high, (1 - 1e-9) * math.log1p(1 / values[i]) / loadings[i])
        t = min(t, high / 2)
    work = np.empty(len(loadings))
    cgf = score = variance = span = gap = 0.0
    for step in range(_MOST_STEPS):
        if kind == ATOMS:
            score, variance = _resampled_slopes(loadings, sizes, values, chances, t, work)
        elif kind == BERNOULLI:
            score, variance, span = _bernoulli_slopes(loadings, sizes, values, t, work)
        elif kind == DRAWN:
            cgf, score, variance, span = _drawn_cumulants(loadings, sizes, values, t, work)
        else:
            cgf, score, variance, span = _count_cumulants(kind, loadings, sizes, values, t)
        if not invert:
            gap, slope = math.log(max(score, 1e-300) / goal), variance / max(score, 1e-300)
        last = abs(gap) < 1e-9 or high - low < 1e-9 * high or step == _MOST_STEPS - 1
        if kind == BERNOULLI and (invert or last):  # logarithms are most of the cost
            cgf = 0.0
            for i in range(len(loadings)):
                cgf += sizes[i] * (math.log(work[i]) - values[i] * t * loadings[i])
        if kind == ATOMS and (invert or last):
            cgf = 0.0
            for i in range(len(loadings)):
                peak = values[-1] if loadings[i] > 0 else values[0]
                cgf += sizes[i] * (math.log(work[i]) + t * loadings[i] * peak)
        if invert:
            gap, slope = goal - _log_tail(cgf, score, variance, span, t), t * variance + 1 / t
            last = abs(gap) < 1e-3 or high - low < 1e-9 * high
        if last:
            break
        low, high = (t, high) if gap < 0 else (low, t)
        t = min(t - gap / max(slope, 1e-300), 4 * t)
        if not low < t < high:
            t = (low + high) / 2
    return score if invert else _log_tail(cgf, score, variance, span, t)


@in_place
def _count_cumulants(
    kind: int, loadings: Array, means: Array, excess: Array, t: float
) -> tuple[float, float, float, float]:
    """K(t), K′(t), K″(t), and the mean size of a jump among the terms that still vary."""
    cgf = first = second = jumps = 0.0
    for i in range(len(loadings)):
        a = loadings[i]
        u = t * a
        if kind == POISSON:
            mean = math.expm1(u)
            own, variance = mean - u, mean + 1
        else:
            taken = excess[i] * math.expm1(u)
            ratio = math.exp(u) / (1 - taken)
            own, mean = -math.log1p(-taken) / excess[i] - u, ratio - 1
            variance = ratio * (1 + excess[i]) / (1 - taken)
        cgf += means[i] * own
        first += means[i] * a * mean
        second += means[i] * a * a * variance
        jumps += means[i] * abs(a) ** 3 * variance
    return cgf, first, max(second, 0.0), jumps / max(second, 1e-300)


@in_place
def _bernoulli_slopes(
    loadings: Array, trials: Array, chances: Array, t: float, totals: Array
) -> tuple[float, float, float]:
    """The same but for K(t), which follows from the moment functions that ``totals`` gets."""
    first = second = jumps = 0.0
    for i in range(len(loadings)):
        a, chance = loadings[i], chances[i]
        grown = chance * exp(t * a)
        total = totals[i] = 1 - chance + grown
        tilted = grown / total
        part = trials[i] * a * a * tilted * ((1 - chance) / total)
        first += trials[i] * a * (tilted - chance)
        second, jumps = second + part, jumps + part * abs(a)
    return first, second, jumps / max(second, 1e-300)


@in_place
def _resampled_slopes(
    loadings: Array, sizes: Array, atoms: Array, chances: Array, t: float, totals: Array
) -> tuple[float, float]:
    """The same for terms that are drawn from the sorted ``atoms``, which have no lattice.

    The moment functions in ``totals`` are about the atom that each term tilts towards.
    """
    first = second = 0.0
    for i in range(len(loadings)):
        a, total, mean, square = loadings[i], 0.0, 0.0, 0.0
        peak = atoms[-1] if a > 0 else atoms[0]
        for k in range(len(atoms)):
            gap = atoms[k] - peak
            weight = chances[k] * exp(t * a * gap)
            total, mean, square = total + weight, mean + weight * gap, square + weight * gap**2
        totals[i], mean = total, mean / total
        first += sizes[i] * a * (mean + peak)
        second += sizes[i] * a * a * (square / total - mean**2)
    return first, max(second, 0.0)


@in_place
def _drawn_cumulants(
    loadings: Array, trials: Array, chances: Array, t: float, work: Array
) -> tuple[float, float, float, float]:
    """The same, with the variance and the jumps summed over the pairs of rows in each run."""
    length = len(loadings) // len(trials)
    for k in range(len(work)):
        work[k] = chances[k] * exp(t * loadings[k])
    cgf = first = second = jumps = 0.0
    for i in range(len(trials)):
        start, total = i * length, 1e-300
        tilted = work[start:]
        for k in range(length):
            total += tilted[k]
        cgf += trials[i] * math.log(total)
        for k in range(length):
            tilted[k] /= total
            first += trials[i] * tilted[k] * loadings[start + k]
            for other in range(k):
                gap = abs(loadings[start + k] - loadings[start + other])
                part = trials[i] * tilted[k] * tilted[other] * gap**2
                second, jumps = second + part, jumps + part * gap
    return cgf, first, second, jumps / max(second, 1e-300)


@in_place
def _log_tail(cgf: float, score: float, variance: float, span: float, t: float) -> float:
    u = t * math.sqrt(variance)
    if u < 25:
        beyond = math.exp(u * u / 2) * math.erfc(u / math.sqrt(2)) / 2
    else:
        beyond = 1 / (math.sqrt(2 * math.pi) * (u + 1 / u))
    half = max(t * span / 2, 1e-9)  # on a lattice of this span, the mid-p tail is larger
    return cgf - t * score + math.log(min(beyond * half / math.tanh(half), 0.5))
