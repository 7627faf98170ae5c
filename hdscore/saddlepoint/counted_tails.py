"""Compiled saddlepoint tails for sums of counts."""

from __future__ import annotations

import math

import numpy as np

from hdscore.helpers.arrays import TINY, Array
from hdscore.helpers.compiled import exp, in_place, kernel
from hdscore.saddlepoint.tail_areas import LARGEST, Cumulants, solver

BERNOULLI, POISSON, OVERDISPERSED, DRAWN = range(4)
_Terms = tuple[int, Array, Array, Array, Array]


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
    out, work = np.empty(len(goals)), np.empty(loadings.shape[1])
    flipped, chances = np.empty(len(work)), np.empty(len(work))
    for j in range(len(goals)):
        own, values, jump = loadings[j], logits[j], 0.0  # the most that one term can move S
        for i in range(len(own)):
            jump = max(jump, abs(own[i]))
        start, high = 3 / jump, LARGEST / jump
        if kind == BERNOULLI:  # the rarer outcome is counted, whose chance keeps its precision
            for i in range(len(own)):
                odds = exp(-abs(values[i]))
                flipped[i], chances[i] = own[i] if values[i] < 0 else -own[i], odds / (1 + odds)
            own, values = flipped, chances
        if kind == OVERDISPERSED:  # its cumulant function has a pole
            for i in range(len(own)):
                if own[i] > 0:
                    high = min(high, (1 - 1e-9) * math.log1p(1 / values[i]) / own[i])
            start = min(start, high / 2)
        out[j] = _solve((kind, own, sizes[j], values, work), goals[j], invert, start, high)
    return out


@in_place
def _cumulants(terms: _Terms, t: float) -> Cumulants:
    kind, loadings, sizes, values, work = terms
    if kind == BERNOULLI:
        return _bernoulli_slopes(loadings, sizes, values, t, work)
    if kind == DRAWN:
        return _drawn_cumulants(loadings, sizes, values, t, work)
    return _count_cumulants(kind, loadings, sizes, values, t)


@in_place
def _logarithms(terms: _Terms, t: float) -> float:
    kind, loadings, trials, chances, totals = terms
    cgf = 0.0
    for i in range(len(loadings) if kind == BERNOULLI else 0):
        cgf += trials[i] * (math.log(totals[i]) - chances[i] * t * loadings[i])
    return cgf


_solve = solver(_cumulants, _logarithms)


@in_place
def _count_cumulants(
    kind: int, loadings: Array, means: Array, excess: Array, t: float
) -> Cumulants:
    """K(t), K′(t), K″(t) and the typical jump of Σ aᵢ(yᵢ − μᵢ), for independent counts yᵢ."""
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
    return cgf, first, max(second, 0.0), jumps / max(second, TINY)


@in_place
def _bernoulli_slopes(
    loadings: Array, trials: Array, chances: Array, t: float, totals: Array
) -> Cumulants:
    """K(t) is left out: it follows from the moment functions that ``totals`` gets."""
    first = second = jumps = 0.0
    for i in range(len(loadings)):
        a, chance = loadings[i], chances[i]
        grown = chance * exp(t * a)
        total = totals[i] = 1 - chance + grown
        tilted = grown / total
        part = trials[i] * a * a * tilted * ((1 - chance) / total)
        first += trials[i] * a * (tilted - chance)
        second, jumps = second + part, jumps + part * abs(a)
    return 0.0, first, second, jumps / max(second, TINY)


@in_place
def _drawn_cumulants(
    loadings: Array, trials: Array, chances: Array, t: float, work: Array
) -> Cumulants:
    """The variance and the jumps are summed over the pairs of rows in each run."""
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
                part = trials[i] * tilted[k] * tilted[other] * gap**2
                second, jumps = second + part, jumps + part * gap
    return cgf, first, second, jumps / max(second, TINY)
