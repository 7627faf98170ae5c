"""Compiled sums over the ways to choose a matched set's cases, as a chain over its rows."""

from __future__ import annotations

import numpy as np

from hdscore.helpers.arrays import Array, Index
from hdscore.helpers.compiled import kernel


@kernel
def chain(
    eta: Array,
    order: Index,
    starts: Index,
    cases: Index,
    steps: Array,
    states: Array,
    chances: Array,
    logs: Array,
) -> None:
    """Before row i, ``states`` has the chance of j cases, and ``steps`` that of one more."""
    place = 0
    for s in range(len(cases)):
        size, k = starts[s + 1] - starts[s], cases[s]
        ways = np.full(k + 1, -np.inf)  # the log of the sum over the ways to finish from j
        ways[k] = 0.0
        for i in range(size - 1, -1, -1):
            at = place + i * (k + 1)
            for j in range(max(k - size + i, 0), min(i + 1, k)):
                taken = eta[order[starts[s] + i]] + ways[j + 1]
                odds = np.exp(-abs(taken - ways[j]))
                steps[at + j] = (1.0 if taken > ways[j] else odds) / (1 + odds)
                ways[j] = max(taken, ways[j]) + np.log1p(odds)
        logs[s], states[place] = ways[0], 1.0
        for i in range(size):
            at, total = place + i * (k + 1), 0.0
            for j in range(min(i, k) + 1):
                moved = states[at + j] * steps[at + j]
                total += moved
                if i + 1 < size:
                    states[at + k + 1 + j] += states[at + j] - moved
                    if j < k:
                        states[at + k + 2 + j] += moved
            chances[order[starts[s] + i]] = total
        place += size * (k + 1)


@kernel
def covariances(
    vectors: Array, order: Index, starts: Index, cases: Index, steps: Array, states: Array
) -> Array:
    """Cov(yᵢ, Σ v y) for each row v of ``vectors``, from the sums before and after each row."""
    out, most = np.empty(vectors.shape), 0
    for s in range(len(cases)):
        most = max(most, (starts[s + 1] - starts[s] + 1) * (cases[s] + 1) + 1)
    after, before = np.zeros(most), np.zeros(cases.max() + 2)
    for c in range(len(vectors)):
        place = 0
        for s in range(len(cases)):
            size, width = starts[s + 1] - starts[s], cases[s] + 1
            after[size * width : (size + 1) * width + 1] = 0.0
            for i in range(size - 1, -1, -1):  # the mean sum from row i on, after j cases
                v, at = vectors[c, order[starts[s] + i]], i * width
                for j in range(width):
                    q = steps[place + at + j]
                    after[at + j] = (
                        q * (v + after[at + width + j + 1]) + (1 - q) * after[at + width + j]
                    )
            before[: width + 1] = 0.0  # the sum before row i, times the chance of j cases
            for i in range(size):
                row, at, total = order[starts[s] + i], i * width, 0.0
                for j in range(width - 1, -1, -1):
                    q, chance = steps[place + at + j], states[place + at + j]
                    moved = q * (before[j] + chance * vectors[c, row])
                    total += moved + q * chance * (after[at + width + j + 1] - after[0])
                    before[j + 1] += moved
                    before[j] *= 1 - q
                out[c, row] = total
            place += size * width
    return out


@kernel
def forms_along(
    eta: Array,
    left: Array,
    right: Array,
    weights: Array,
    order: Index,
    starts: Index,
    cases: Index,
    tables: Array,
) -> tuple[Array, Array]:
    """For each row of ``eta``: the chances, and the sets' weighted sum of Cov(Σ l y, Σ r y)."""
    chances, forms, logs = np.empty(eta.shape), np.zeros(len(eta)), np.empty(len(cases))
    moments = np.empty((3, cases.max() + 2))  # two means and a covariance, after j cases
    first, second, both = moments[0], moments[1], moments[2]
    steps, states = tables[0], tables[1]
    for c in range(len(eta)):
        for k in range(len(steps)):
            steps[k] = states[k] = 0.0
        chain(eta[c], order, starts, cases, steps, states, chances[c], logs)
        place = 0
        for s in range(len(cases)):
            size, width = starts[s + 1] - starts[s], cases[s] + 1
            for j in range(width):
                first[j] = second[j] = both[j] = 0.0
            for i in range(size - 1, -1, -1):
                row = order[starts[s] + i]
                for j in range(width - 1):
                    q = steps[place + i * width + j]
                    a = left[c, row] + first[j + 1] - first[j]
                    b = right[c, row] + second[j + 1] - second[j]
                    both[j] += q * (both[j + 1] - both[j] + (1 - q) * a * b)
                    first[j], second[j] = first[j] + q * a, second[j] + q * b
            forms[c] += weights[s] * both[0]
            place += size * width
    return chances, forms
