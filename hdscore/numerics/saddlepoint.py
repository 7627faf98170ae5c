"""Compiled tail areas of a sum of independent terms, by the saddlepoint approximation.

The sum is S = Σ aᵢeᵢ, with fixed loadings aᵢ and random eᵢ of mean 0. Its cumulant generating
function is K(t) = log E exp(tS), and the saddlepoint of a value s is the t with K′(t) = s. There
the tilted sum is taken as normal, which is Esscher's approximation:

    P(S > s) ≈ exp(K(t) − ts) · exp(u²/2) Φ(−u), with u = t √K″(t),

where Φ is the normal distribution function. Unlike Barndorff-Nielsen's formula, this stays finite
at the end of a discrete support, where it gives the mid-p-value.

The eᵢ are centred counts in :func:`counted_tails`, and resampled values in :func:`permuted_tails`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hdscore.numerics.arrays import TINY, Array, aligned
from hdscore.numerics.compiled import exp, in_place, in_place_kernel, kernel

_LARGEST_EXPONENT = 600.0  # keeps exp from overflowing
_MOST_STEPS = 80

# K(t), K′(t), K″(t), and the mean size of a jump among the terms that still vary
Cumulants = tuple[float, float, float, float]

BERNOULLI, POISSON, OVERDISPERSED, DRAWN = range(4)

# The kind, the loadings, the sizes, the chances or the excess variances, and scratch space
_CountTerms = tuple[int, Array, Array, Array, Array]

_NODES = 29  # of the grid on which values are gathered
_LANES = 32  # the same, filled up to whole vectors
_ORDERS, _SERIES_REACH = 40, 6.0  # so many moments give exp(x) to rounding for |x| up to that

# The rows of the short scratch space, each with an entry for each node. The loadings' sizes say how
# many terms have each. The last three have the atoms' moment generating function at t times each
# loading, and its first two derivatives.
_LOADINGS, _SIZES, _ATOMS, _CHANCES, _VALUE, _SLOPE, _BEND = range(7)

# That space, the number of loadings, and the atoms' moments over the factorials of their orders
_ResampledTerms = tuple[Array, int, Array]


def solver(
    cumulants: Callable[[Any, float], Cumulants], logarithms: Callable[[Any, float], float]
) -> Callable[..., float]:
    """The compiled search for one kind of terms, so that no other kind is compiled with it.

    ``logarithms`` gives any part of K that ``cumulants`` left out, since not every step needs it.
    """

    @in_place
    def solve(terms: Any, goal: float, invert: bool, start: float, high: float) -> float:
        """log P(S > goal), or with ``invert`` the s of that log tail, for S of variance 1.

        It is Newton's method in t, from ``start`` and below ``high``. The last step is so short
        that the cumulants are extrapolated along it.
        """
        low, t, before = 0.0, start, (0.0, 1.0, 0.0)
        for count in range(_MOST_STEPS):
            cgf, score, variance, span = cumulants(terms, t)
            last = high - low < 1e-9 * high or count == _MOST_STEPS - 1
            if invert:
                tail = _log_tail(cgf + logarithms(terms, t), score, variance, span, t)
                gap, slope = goal - tail, t * variance + 1 / t
            else:
                gap, slope = math.log(max(score, TINY) / goal), variance / max(score, TINY)
            step = -gap / max(slope, TINY)
            if invert and (last or abs(gap) < 1e-2):
                return score if last else score + step * variance
            last = last or abs(gap) < 1e-9
            if not invert and (last or (count > 0 and abs(step) < 1e-5 * t)):
                step, share = (0.0, 0.0) if last else (step, step / (t - before[0]))
                cgf += logarithms(terms, t) + step * (score + step * variance / 2)
                score += step * variance
                variance += share * (variance - before[1])
                span += share * (span - before[2])
                return _log_tail(cgf, score, max(variance, 0.0), span, t + step)
            low, high = (t, high) if gap < 0 else (low, t)
            before, t = (t, variance, span), min(t + step, 4 * t)
            if not low < t < high:
                t = (low + high) / 2
        return math.nan  # the last step returns

    return solve


@in_place
def _log_tail(cgf: float, score: float, variance: float, span: float, t: float) -> float:
    """The logarithm of Esscher's approximation, given K(t), K′(t), K″(t) and the typical jump."""
    u = t * math.sqrt(variance)
    if u < 25:
        beyond = math.exp(u * u / 2) * math.erfc(u / math.sqrt(2)) / 2
    else:
        beyond = 1 / (math.sqrt(2 * math.pi) * (u + 1 / u))
    half = max(t * span / 2, 1e-9)  # on a lattice of this span, the mid-p tail is larger
    return cgf - t * score + math.log(min(beyond * half / math.tanh(half), 0.5))


# Sums of counts


@kernel
def counted_tails(
    kind: int, loadings: Array, sizes: Array, logits: Array, goals: Array, invert: bool
) -> Array:
    """For each row of ``loadings``: log P(S > goal), or with ``invert`` the s of that log tail.

    The arrays have a row for each goal, and the loadings are scaled so that S has variance 1.
    Each term is a count less its mean, and ``kind`` says what ``sizes`` and ``logits`` hold:

    - ``BERNOULLI``: the trials and the log odds of binomial counts.
    - ``POISSON``: the means, and nothing.
    - ``OVERDISPERSED``: the means of negative binomial counts, and variance / mean − 1.
    - ``DRAWN``: the number of draws from each run of terms, and each term's chance.
    """
    out, work = np.empty(len(goals)), np.empty(loadings.shape[1])
    flipped, chances = np.empty(len(work)), np.empty(len(work))
    for j in range(len(goals)):
        a, values = loadings[j], logits[j]
        jump = 0.0  # the most that one term can move S
        for i in range(len(a)):
            jump = max(jump, abs(a[i]))
        start = min(math.sqrt(-2 * goals[j]) if invert else goals[j], 3 / jump)
        high = _LARGEST_EXPONENT / jump
        if kind == BERNOULLI:  # the rarer outcome is counted, whose chance keeps its precision
            for i in range(len(a)):
                odds = exp(-abs(values[i]))
                flipped[i] = a[i] if values[i] < 0 else -a[i]
                chances[i] = odds / (1 + odds)
            a, values = flipped, chances
        if kind == OVERDISPERSED:  # its cumulant function has a pole
            for i in range(len(a)):
                if a[i] > 0:
                    high = min(high, (1 - 1e-9) * math.log1p(1 / values[i]) / a[i])
            start = min(start, high / 2)
        out[j] = _solve_counts((kind, a, sizes[j], values, work), goals[j], invert, start, high)
    return out


@in_place
def _count_cumulants(terms: _CountTerms, t: float) -> Cumulants:
    kind, loadings, sizes, values, work = terms
    if kind == BERNOULLI:
        return _bernoulli_slopes(loadings, sizes, values, t, work)
    if kind == DRAWN:
        return _drawn_cumulants(loadings, sizes, values, t, work)
    return _one_count(kind, loadings, sizes, values, t)


@in_place
def _count_logarithms(terms: _CountTerms, t: float) -> float:
    kind, loadings, trials, chances, totals = terms
    cgf = 0.0
    for i in range(len(loadings) if kind == BERNOULLI else 0):
        cgf += trials[i] * (math.log(totals[i]) - chances[i] * t * loadings[i])
    return cgf


_solve_counts = solver(_count_cumulants, _count_logarithms)


@in_place
def _one_count(kind: int, loadings: Array, means: Array, excess: Array, t: float) -> Cumulants:
    """The cumulants for Poisson counts, or for negative binomial ones with ``excess`` variance."""
    cgf = first = second = jumps = 0.0
    for i in range(len(loadings)):
        a = loadings[i]
        u = t * a
        if kind == POISSON:
            mean = math.expm1(u)
            term_cgf, variance = mean - u, mean + 1
        else:
            taken = excess[i] * math.expm1(u)
            ratio = math.exp(u) / (1 - taken)
            term_cgf, mean = -math.log1p(-taken) / excess[i] - u, ratio - 1
            variance = ratio * (1 + excess[i]) / (1 - taken)
        cgf += means[i] * term_cgf
        first += means[i] * a * mean
        second += means[i] * a * a * variance
        jumps += means[i] * abs(a) ** 3 * variance
    return cgf, first, max(second, 0.0), jumps / max(second, TINY)


@in_place
def _bernoulli_slopes(
    loadings: Array, trials: Array, chances: Array, t: float, totals: Array
) -> Cumulants:
    """The cumulants for binomial counts, less K(t).

    That follows from the terms' moment generating functions, which are written into ``totals``.
    """
    first = second = jumps = 0.0
    for i in range(len(loadings)):
        a, chance = loadings[i], chances[i]
        grown = chance * exp(t * a)
        total = totals[i] = 1 - chance + grown
        tilted = grown / total
        variance = trials[i] * a * a * tilted * ((1 - chance) / total)
        first += trials[i] * a * (tilted - chance)
        second, jumps = second + variance, jumps + variance * abs(a)
    return 0.0, first, second, jumps / max(second, TINY)


@in_place
def _drawn_cumulants(
    loadings: Array, trials: Array, chances: Array, t: float, work: Array
) -> Cumulants:
    """The cumulants for draws from runs. The variance and the jumps are sums over a run's pairs."""
    length = len(loadings) // len(trials)
    for k in range(len(work)):
        work[k] = chances[k] * exp(t * loadings[k])
    cgf = first = second = jumps = 0.0
    for i in range(len(trials)):
        start, total = i * length, TINY
        tilted = work[start:]
        for k in range(length):
            total += tilted[k]
        cgf += trials[i] * math.log(total)
        for k in range(length):
            tilted[k] /= total
            first += trials[i] * tilted[k] * loadings[start + k]
            for other in range(k):
                gap = abs(loadings[start + k] - loadings[start + other])
                variance = trials[i] * tilted[k] * tilted[other] * gap**2
                second, jumps = second + variance, jumps + variance * gap
    return cgf, first, second, jumps / max(second, TINY)


# Sums of resampled values


def permuted_tails(
    left: Array, right: Array, counts: tuple[Array, Array], goals: Array, invert: bool
) -> Array:
    """log P(S > goal), or with ``invert`` the s of that log tail, for each of the ``goals``.

    The values in its row of ``right`` are drawn at random, and multiply those of ``left``. Each
    side has rows of ``counts``, of one total, and mean square 1 under them; ``right`` has mean 0.
    A single row serves every goal.
    """
    out = np.empty(len(goals))
    room = aligned((_BEND + 1, _LANES)), np.empty(_ORDERS), np.empty(left.shape[1], np.int32)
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
    series: Array,
    below: Array,
    out: Array,
) -> None:
    """The loop of :func:`permuted_tails`. ``short``, ``series`` and ``below`` are scratch space."""
    loadings, sizes = short[_LOADINGS], short[_SIZES]
    atoms, chances, powers = short[_ATOMS], short[_CHANCES], short[_VALUE]
    count = 0 * len(goals)
    for j in range(len(goals)):
        if j < len(left):
            count = _gather(left[j], counts[j % len(counts)], below, loadings, sizes)
            for i in range(len(loadings)):
                loadings[i] /= math.sqrt(n)
                sizes[i] *= n
        if j < len(right):
            _gather(right[j], draws[j % len(draws)], below, atoms, chances)
            for k in range(_LANES):
                powers[k] = chances[k]
            for order in range(_ORDERS):
                total, inverse = 0.0, 1 / (order + 1)
                for k in range(len(powers)):
                    total += powers[k]
                    powers[k] *= atoms[k] * inverse
                series[order] = total
        widest = max(abs(loadings[0]), abs(loadings[-1]))
        jump, terms = widest * (atoms[-1] - atoms[0]), (short, count, series)
        start = min(_first_guess(short, goals[j], invert), 12 / jump)
        out[j] = _solve_resampled(terms, goals[j], invert, start, _LARGEST_EXPONENT / jump)


@in_place
def _first_guess(short: Array, goal: float, invert: bool) -> float:
    """The saddlepoint, to first order in the skewness and the excess kurtosis of S."""
    a3 = a4 = e3 = e4 = 0.0
    for k in range(_LANES):
        a, e = short[_LOADINGS, k], short[_ATOMS, k]
        cubed, drawn = short[_SIZES, k] * a * a * a, short[_CHANCES, k] * e * e * e
        a3, a4, e3, e4 = a3 + cubed, a4 + cubed * a, e3 + drawn, e4 + drawn * e
    skewness, kurtosis, z = a3 * e3, max(a4 * (e4 - 3), 0.0), goal
    if invert:
        z = math.sqrt(max(-2 * goal - math.log(-4 * math.pi * goal), -goal / 8))
        skewness, kurtosis = 2 / 3 * skewness, 3 / 4 * kurtosis
    return z / math.sqrt(max(1 + skewness * z + kurtosis * z * z / 3, 0.5))


@in_place
def _gather(values: Array, counts: Array, below: Array, nodes: Array, shares: Array) -> int:
    """Find a few nodes and their shares, with the mean of the values and mean square 1.

    Each value is split between the two nodes beside it; they are evenly spaced in asinh.
    Returns how many have a share. The other ``nodes`` repeat the last of those.
    """
    low, high = math.inf, -math.inf
    for i in range(len(values)):
        low, high = min(low, values[i]), max(high, values[i])
        below[i] = 0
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
def _resampled_cumulants(terms: _ResampledTerms, t: float) -> Cumulants:
    """Resampled values have no lattice, and so no jumps."""
    short, count, series = terms
    loadings, atoms, chances = short[_LOADINGS], short[_ATOMS], short[_CHANCES]
    value, slope, bend = short[_VALUE], short[_SLOPE], short[_BEND]
    reach = t * max(-loadings[0], loadings[-1]) * max(-atoms[0], atoms[-1])
    for i in range(len(value)):
        value[i] = slope[i] = bend[i] = 0.0
    cgf = first = second = 0.0
    if reach <= _SERIES_REACH:  # Horner's rule is several times as fast as the exponentials
        for order in range(int(15 + 4 * reach), -1, -1):
            coefficient = series[order]
            for i in range(len(value)):
                x = t * loadings[i]
                bend[i] = bend[i] * x + 2 * slope[i]
                slope[i] = slope[i] * x + value[i]
                value[i] = value[i] * x + coefficient
    for i in range(count if reach > _SERIES_REACH else 0):
        x, peak = t * loadings[i], atoms[-1] if loadings[i] > 0 else atoms[0]
        total = mean = square = 0.0
        for k in range(len(atoms)):
            gap = atoms[k] - peak
            weight = chances[k] * exp(x * gap)
            total, mean, square = total + weight, mean + weight * gap, square + weight * gap**2
        value[i], slope[i], bend[i] = total, mean, square
        cgf += short[_SIZES, i] * x * peak
        first += short[_SIZES, i] * loadings[i] * peak
    for i in range(count):
        mean, weight = slope[i] / value[i], short[_SIZES, i] * loadings[i]
        first += weight * mean
        second += weight * loadings[i] * (bend[i] / value[i] - mean**2)
    return cgf, first, max(second, 0.0), 0.0


@in_place
def _resampled_logarithms(terms: _ResampledTerms, t: float) -> float:
    short, count, _ = terms
    cgf = 0.0
    for i in range(count):
        cgf += short[_SIZES, i] * math.log(short[_VALUE, i])
    return cgf


_solve_resampled = solver(_resampled_cumulants, _resampled_logarithms)
