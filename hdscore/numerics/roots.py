"""The roots of many decreasing functions at once, by safeguarded secant steps."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hdscore.numerics.arrays import TINY, Array, Index

_FARTHEST = 1e4  # a root this far from its guess is reported as infinite
_MOST_STEPS = 100


def falling_roots(
    function: Callable[[Index, Array], Array],
    guesses: Array,
    tolerance: float = 1e-8,
    bracket: tuple[Array, Array] | None = None,
) -> Array:
    """Where each function is 0, starting from one of the ``guesses`` for each.

    ``function(which, x)`` evaluates the functions with the positions ``which``, each at its entry
    of ``x``. They should be scaled to have a slope near −1 about their roots.

    The search walks from the guess by secant steps until the sign changes, and then keeps the
    root in a bracket. A ``bracket`` that is given holds the lower and the upper ends, which may be
    infinite.
    """
    x = guesses.astype(float)
    live = np.arange(len(guesses))  # the functions whose roots are still sought
    low, high = np.full(len(x), -np.inf), np.full(len(x), np.inf)
    if bracket is not None:
        low, high = (end.copy() for end in bracket)
        margin = np.minimum((high - low) / 2, 1.0)
        x = np.where(x <= low, low + margin, np.where(x >= high, high - margin, x))
    first = x.copy()
    last_x = last_value = np.full(len(x), np.nan)
    for _ in range(_MOST_STEPS):
        here = x[live]
        value = function(live, here)
        low[live[value > 0]] = here[value > 0]
        high[live[value <= 0]] = here[value <= 0]
        left, right = low[live], high[live]
        with np.errstate(all="ignore"):
            slope = (value - last_value) / (here - last_x)
            slope[np.isnan(slope)] = -1.0
            stride = np.fmax(4 * np.abs(here - last_x), 2.0)
            step = np.clip(value / np.maximum(-slope, TINY), -stride, stride)
            # A secant step that leaves the bracket, or that gained little, gives way to halving.
            slow = np.abs(value) > 0.5 * np.abs(last_value)
            stray = (here + step <= left) | (here + step >= right) | slow
            there = np.where(stray & np.isfinite(right - left), (left + right) / 2, here + step)
        going = (np.abs(value) > tolerance) & (right - left > tolerance)
        lost = going & (np.abs(there - first[live]) > _FARTHEST) & np.isinf(right - left)
        x[live[going]] = there[going]
        x[live[lost]] = np.sign(value[lost]) * np.inf
        going &= ~lost
        live, last_x, last_value = live[going], here[going], value[going]
        if not len(live):
            break
    return x
