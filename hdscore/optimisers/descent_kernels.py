"""Compiled steps of the penalised fit, on the Gram matrix of a working set."""

from __future__ import annotations

import numpy as np

from hdscore.helpers.arrays import Array
from hdscore.helpers.compiled import inner, kernel

_WORK = 1e9  # multiply-adds in one call, which keeps Ctrl-C prompt
_NEAR = 0.9  # columns this close to entering join the working set early


@kernel
def violations(coef: Array, gradient: Array, thresholds: Array, priority: Array) -> float:
    """The largest KKT violation. ``priority`` gets each column's claim to the working set."""
    worst = 0.0
    for k in range(len(coef)):
        if coef[k] != 0.0 or thresholds[k] == 0.0:
            worst = max(worst, abs(gradient[k] + np.sign(coef[k]) * thresholds[k]))
            priority[k] = np.inf
        else:
            worst = max(worst, abs(gradient[k]) - thresholds[k])
            priority[k] = abs(gradient[k]) / thresholds[k] - _NEAR
    return worst


@kernel
def minimise(
    gram: Array, gradient: Array, coef: Array, thresholds: Array, tolerance: float
) -> None:
    """Coordinate descent on a quadratic plus a weighted L1 norm; updates its arguments."""
    size = len(coef)
    period = max(6, size // 5)
    for sweep in range(1, min(2000, 2 + int(_WORK / size**2))):
        moved = 0.0
        for k in range(size):
            unshrunken = gram[k, k] * coef[k] - gradient[k]
            change = (
                np.sign(unshrunken) * max(abs(unshrunken) - thresholds[k], 0.0) / gram[k, k]
                - coef[k]
            )
            if change != 0.0:
                _move(gram, gradient, coef, k, change)
                moved = max(moved, abs(change) * gram[k, k])
        if moved <= tolerance:
            return
        if sweep % period == 0:
            _solve_on_support(gram, gradient, coef, thresholds)


@inner
def _move(gram: Array, gradient: Array, coef: Array, k: int, change: float) -> None:
    coef[k] += change
    for other in range(len(coef)):
        gradient[other] += change * gram[k, other]


@inner
def _solve_on_support(gram: Array, gradient: Array, coef: Array, thresholds: Array) -> None:
    """Go towards the minimum for the present signs, until a coefficient reaches 0.

    Coordinate descent crawls along correlated columns; this step does not.
    """
    support = np.empty(len(coef), np.intp)
    size = 0
    for k in range(len(coef)):
        if coef[k] != 0.0:
            support[size] = k
            size += 1
    lower, step = np.empty((size, size)), np.empty(size)
    for i in range(size):
        k = support[i]
        for j in range(i + 1):
            entry = gram[k, support[j]]
            for m in range(j):
                entry -= lower[i, m] * lower[j, m]
            if j < i:
                lower[i, j] = entry / lower[j, j]
            elif entry > 1e-12 * gram[k, k]:
                lower[i, i] = np.sqrt(entry)
            else:  # the others span it: only a penalty gives a reason to move along that relation
                lower[i, i] = np.sqrt(1e-12 * gram[k, k]) if thresholds[k] > 0.0 else np.inf
        entry = -gradient[k] - np.sign(coef[k]) * thresholds[k]
        for m in range(i):
            entry -= lower[i, m] * step[m]
        step[i] = entry / lower[i, i]
    length, blocker = 1.0, -1
    for i in range(size - 1, -1, -1):
        step[i] /= lower[i, i]
        for m in range(i):
            step[m] -= lower[i, m] * step[i]
        k = support[i]
        if thresholds[k] > 0.0 and coef[k] * (coef[k] + length * step[i]) < 0.0:
            length, blocker = -coef[k] / step[i], k
    rise = 0.0  # rounding in a nearly singular factor can make the step worthless
    for i in range(size):
        k = support[i]
        slope = gradient[k] + np.sign(coef[k]) * thresholds[k]
        for j in range(size):
            slope += length / 2 * gram[k, support[j]] * step[j]
        rise += slope * step[i]
    for i in range(size if rise <= 0.0 else 0):
        k = support[i]
        _move(gram, gradient, coef, k, -coef[k] if k == blocker else length * step[i])
