"""Compiled tail areas of a sum S = Σ aᵢeᵢ of independent terms, from its cumulant function K.

At the saddlepoint, K′(t) = s, the tilted sum is taken as normal (Esscher's approximation):
P(S > s) ≈ exp(K − ts) · exp(u²/2) Φ(−u), with u = t √K″. Unlike Barndorff-Nielsen's formula,
this stays finite at the end of a discrete support, where it gives the mid-p-value.
"""

from __future__ import annotations

import math

import numpy as np

from hdscore.arrays import Array
from hdscore.compiled import kernel

BERNOULLI, POISSON, ATOMS, OVERDISPERSED, DRAWN = 0, 1, 2, 3, 4
_NODES = 29  # of the grid on which resampled values are gathered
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
        out[j] = _solve(kind, loadings[j], sizes[j], logits[j], sizes[j], goals[j], invert)
    return out


@kernel
def permuted_tails(left: Array, right: Array, counts: Array, goals: Array, invert: bool) -> Array:
    """The same if the values in a row of ``right`` are drawn at random for those of ``left``.

    Both have mean square 1 under ``counts``, and ``right`` has mean 0.
    """
    out, n = np.empty(len(goals)), counts.sum()
    kind = int(ATOMS)  # as a variable, so that numba does not compile a second copy
    for j in range(len(goals)):
        loadings, sizes = _gather(left[j], counts)
        atoms, chances = _gather(right[j], counts)
        for k in range(len(loadings)):
            loadings[k] /= math.sqrt(n)
            sizes[k] *= n
        out[j] = _solve(kind, loadings, sizes, atoms, chances, goals[j], invert)
    return out


@kernel
def _gather(values: Array, counts: Array) -> tuple[Array, Array]:
    """A few nodes and their shares, with the mean of the values and mean square 1.

    Each value is split between the two nodes beside it; they are evenly spaced in asinh.
    """
    low, high = math.inf, -math.inf
    for value in values:
        low, high = min(low, value), max(high, value)
    low = math.asinh(low)
    step = max(math.asinh(high) - low, 1e-9) / (_NODES - 1)
    nodes, shares, total = np.empty(_NODES), np.zeros(_NODES), 0.0
    for k in range(_NODES):
        nodes[k] = math.sinh(low + k * step)
    for i in range(len(values)):
        k = 0
        for width in (16, 8, 4, 2, 1):
            if k + width < _NODES - 1 and nodes[k + width] <= values[i]:
                k += width
        upper = min(max((values[i] - nodes[k]) / (nodes[k + 1] - nodes[k]), 0.0), 1.0)
        shares[k] += counts[i] * (1 - upper)
        shares[k + 1] += counts[i] * upper
        total += counts[i]
    used, square = 0, 0.0
    for k in range(_NODES):
        if shares[k] > 1e-9:
            nodes[used], shares[used] = nodes[k], shares[k] / total
            square += shares[used] * nodes[used] ** 2
            used += 1
    for k in range(used):
        nodes[k] /= math.sqrt(square)
    return nodes[:used], shares[:used]


@kernel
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
    score = tail = 0.0
    for _ in range(_MOST_STEPS):
        cgf, score, variance, span = _cumulants(kind, loadings, sizes, values, chances, t)
        tail = _log_tail(cgf, score, variance, span, t)
        if invert:
            gap, slope = goal - tail, t * variance + 1 / t
        else:
            gap, slope = math.log(max(score, 1e-300) / goal), variance / max(score, 1e-300)
        if abs(gap) < (1e-3 if invert else 1e-9) or high - low < 1e-9 * high:
            break
        low, high = (t, high) if gap < 0 else (low, t)
        t = min(t - gap / max(slope, 1e-300), 4 * t)
        if not low < t < high:
            t = (low + high) / 2
    return score if invert else tail


@kernel
def _cumulants(
    kind: int, loadings: Array, sizes: Array, values: Array, chances: Array, t: float
) -> tuple[float, float, float, float]:
    """K(t), K′(t), K″(t), and the mean size of a jump among the terms that still vary."""
    if kind == DRAWN:
        return _drawn_cumulants(loadings, sizes, values, t)
    cgf = first = second = jumps = 0.0
    for i in range(len(loadings)):
        a = loadings[i]
        u = t * a
        if kind == POISSON:
            mean = math.expm1(u)
            own, variance = mean - u, mean + 1
        elif kind == OVERDISPERSED:
            taken = values[i] * math.expm1(u)
            ratio = math.exp(u) / (1 - taken)
            own, mean = -math.log1p(-taken) / values[i] - u, ratio - 1
            variance = ratio * (1 + values[i]) / (1 - taken)
        elif kind == BERNOULLI:
            # By symmetry the rarer outcome is counted, whose chance keeps its precision.
            sign, odds = (1.0 if values[i] < 0 else -1.0), math.exp(-abs(values[i]))
            chance, growth = odds / (1 + odds), math.exp(sign * u)
            total = 1 - chance + chance * growth
            tilted = chance * growth / total
            own, mean = math.log(total) - chance * sign * u, sign * (tilted - chance)
            variance = tilted * (1 - chance) / total
        else:
            peak = values[-1] if u > 0 else values[0]
            total = mean = variance = 0.0
            for k in range(len(values)):
                gap = values[k] - peak
                weight = chances[k] * math.exp(u * gap)
                total, mean, variance = (
                    total + weight,
                    mean + weight * gap,
                    variance + weight * gap**2,
                )
            mean /= total
            own, mean, variance = (
                math.log(total) + u * peak,
                mean + peak,
                variance / total - mean**2,
            )
        cgf += sizes[i] * own
        first += sizes[i] * a * mean
        second += sizes[i] * a * a * variance
        jumps += sizes[i] * abs(a) ** 3 * variance
    return cgf, first, max(second, 0.0), (0.0 if kind == ATOMS else jumps / max(second, 1e-300))


@kernel
def _drawn_cumulants(
    loadings: Array, trials: Array, chances: Array, t: float
) -> tuple[float, float, float, float]:
    """The same, with the variance and the jumps summed over the pairs of rows in each run."""
    length = len(loadings) // len(trials)
    tilted = np.empty(length)
    cgf = first = second = jumps = 0.0
    for i in range(len(trials)):
        start, total = i * length, 1e-300
        for k in range(length):
            tilted[k] = chances[start + k] * math.exp(t * loadings[start + k])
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


@kernel
def _log_tail(cgf: float, score: float, variance: float, span: float, t: float) -> float:
    u = t * math.sqrt(variance)
    if u < 25:
        beyond = math.exp(u * u / 2) * math.erfc(u / math.sqrt(2)) / 2
    else:
        beyond = 1 / (math.sqrt(2 * math.pi) * (u + 1 / u))
    half = max(t * span / 2, 1e-9)  # on a lattice of this span, the mid-p tail is larger
    return cgf - t * score + math.log(min(beyond * half / math.tanh(half), 0.5))
