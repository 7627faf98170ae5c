"""Compiled moments of a matched set's outcomes, given its number k of cases.

Let the rows be cases independently, with chances p whose sum is near k. Conditioning on k is
then a discrete Fourier inversion: a mean over the M-th roots of unity z, with the weights
c = z⁻ᵏ Π(1 − p + pz). At each root the rows are still independent, with the complex chances
p + δ = pz / (1 − p + pz). So the covariance is a diagonal matrix plus one term for each root.
A few dozen roots make that exact to rounding, however large the set.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hdscore.helpers.arrays import Array, Index
from hdscore.helpers.compiled import add, dot, exp, in_place, in_place_kernel

_MOST_ROOTS = 34  # in the upper half plane; the others are their conjugates
_VANISHED = 42.0  # minus the logarithm of a weight that is lost in rounding
_MOST_STEPS = 200


class Moments(NamedTuple):
    """All the sets at one linear predictor. A set's rows are adjacent, from ``starts``."""

    starts: Index
    cases: Index
    tilts: Array  # what each set adds to η, for the log odds of p
    totals: Array  # the chance of k cases under p
    roots: Index  # how many each set has
    weights: Array  # twice the share of each root, with a row for each set
    real: Array  # the parts of δ, with a row for each root
    imaginary: Array
    chances: Array  # of being a case
    diagonal: Array
    room: Array

    @classmethod
    def empty(cls, starts: Index, cases: Index) -> Moments:
        """Room for these sets."""
        n, count = starts[-1], len(cases)
        most = min((np.maximum(cases, np.diff(starts) - cases).max() + 1) // 2, _MOST_ROOTS)
        by_set = np.empty(count), np.empty(count), np.empty(count, np.intp)
        by_row = *np.empty((2, most, n)), *np.empty((2, n)), np.empty((2, n))
        return cls(starts, cases, *by_set, np.empty((count, most), complex), *by_row)


@in_place_kernel
def fill(eta: Array, moments: Moments) -> None:
    """Compute the moments at ``eta``."""
    for s in range(len(moments.cases)):
        first, stop, k = moments.starts[s], moments.starts[s + 1], moments.cases[s]
        p, q, size = moments.room[0, first:stop], moments.room[1, first:stop], stop - first
        moments.tilts[s], variance = _tilt(eta[first:stop], k, p, q)
        # The inversion takes k ± M cases for k. That is impossible, or by Bernstein's bound absent.
        order = min(max(k, size - k) + 1, int(9 * math.sqrt(variance)) + 24) // 2 * 2 + 1
        angle = 2 * math.pi / order
        step = complex(math.cos(angle), math.sin(angle))
        back = complex(math.cos(k * angle), -math.sin(k * angle))
        weights, count, total, z, phase = moments.weights[s], 0 * k, 1.0, step, back
        while count < min(order // 2, len(weights)) and variance * (1 - z.real) < _VANISHED:
            weight = phase
            for i in range(size):
                weight *= complex(q[i] + p[i] * z.real, p[i] * z.imag)
            real, imaginary = moments.real[count, first:], moments.imaginary[count, first:]
            for i in range(size):  # δ = pq (z − 1) / (q + pz)
                factor = p[i] * q[i] / ((q[i] + p[i] * z.real) ** 2 + (p[i] * z.imag) ** 2)
                real[i], imaginary[i] = factor * (1 - z.real) * (p[i] - q[i]), factor * z.imag
            weights[count], total = 2 * weight, total + 2 * weight.real
            count, z, phase = count + 1, z * step, phase * back
        moments.roots[s], moments.totals[s] = count, total / order
        chances, diagonal = moments.chances[first:], moments.diagonal[first:]
        for i in range(size):
            chances[i], diagonal[i] = p[i], p[i] * q[i]
        for m in range(count):
            c = weights[m] = weights[m] * (1 / total)
            real, imaginary = moments.real[m, first:], moments.imaginary[m, first:]
            for i in range(size):
                a, b = real[i], imaginary[i]
                shift = c.real * a - c.imag * b
                chances[i] += shift
                diagonal[i] += shift * (q[i] - p[i]) - c.real * (a * a - b * b) + 2 * c.imag * a * b


@in_place
def _tilt(eta: Array, k: int, p: Array, q: Array) -> tuple[float, float]:
    """A shift of η under which about k cases are expected, and their variance. Sets p and 1 − p."""
    size, low, high, mean = len(eta), math.inf, -math.inf, 0.0
    for i in range(size):
        low, high, mean = min(low, -eta[i]), max(high, -eta[i]), mean + eta[i] / size
    even = math.log(k / (size - k))
    low, high, tilt, variance = low + even, high + even, even - mean, 0.0
    for step in range(_MOST_STEPS):
        gap, variance = -1.0 * k, 0.0
        for i in range(size):
            odds = exp(-abs(eta[i] + tilt))
            larger = 1 / (1 + odds)
            p[i], q[i] = (larger, odds * larger) if eta[i] + tilt > 0 else (odds * larger, larger)
            gap, variance = gap + p[i], variance + p[i] * q[i]
        near = abs(gap) <= 0.3 * min(variance, math.sqrt(variance)) + 1e-14 * k
        if near or step == _MOST_STEPS - 1:
            break
        low, high = (low, tilt) if gap > 0 else (tilt, high)
        tilt -= gap / variance
        if not low < tilt < high:
            tilt = (low + high) / 2
    return tilt, variance


@in_place_kernel
def covariances(vectors: Array, moments: Moments, sums: Array, out: Array) -> None:
    """Cov(yᵢ, Σ v y) for each row v of ``vectors``. ``sums`` is room for a set's roots."""
    for s in range(len(moments.cases)):
        first, stop, weights = moments.starts[s], moments.starts[s + 1], moments.weights[s]
        diagonal = moments.diagonal[first:]
        for j in range(len(vectors)):
            v, own, mean = vectors[j, first:stop], out[j, first:stop], 0.0
            for i in range(len(v)):
                own[i] = diagonal[i] * v[i]
            for m in range(moments.roots[s]):
                real, imaginary = moments.real[m, first:], moments.imaginary[m, first:]
                sums[m] = complex(dot(v, real), dot(v, imaginary))
                mean += (weights[m] * sums[m]).real
            for m in range(moments.roots[s]):
                factor = weights[m] * (sums[m] - mean)
                add(own, factor.real, moments.real[m, first:])
                add(own, -factor.imag, moments.imaginary[m, first:])


@in_place_kernel
def along(eta: Array, vectors: Array, moments: Moments, sums: Array, out: Array) -> None:
    """Replace each row of ``eta`` by the chances there, and apply that covariance to a vector."""
    for j in range(len(eta)):
        fill(eta[j], moments)
        covariances(vectors[j : j + 1], moments, sums, out[j : j + 1])
        for i in range(eta.shape[1]):
            eta[j, i] = moments.chances[i]
