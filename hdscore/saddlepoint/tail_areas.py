"""Compiled tail areas of a sum S = Σ aᵢeᵢ of independent terms, from its cumulant function K.

At the saddlepoint, K′(t) = s, the tilted sum is taken as normal (Esscher's approximation):
P(S > s) ≈ exp(K − ts) · exp(u²/2) Φ(−u), with u = t √K″. Unlike Barndorff-Nielsen's formula,
this stays finite at the end of a discrete support, where it gives the mid-p-value.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from hdscore.helpers.arrays import TINY
from hdscore.helpers.compiled import in_place

LARGEST = 600.0  # exponent
_MOST_STEPS = 80

# K(t), K′(t), K″(t), and the mean size of a jump among the terms that still vary
Cumulants = tuple[float, float, float, float]


def solver(
    cumulants: Callable[[Any, float], Cumulants], logarithms: Callable[[Any, float], float]
) -> Callable[..., float]:
    """The compiled search for one kind of terms, so that no other kind is compiled with it.

    ``logarithms`` gives any part of K that ``cumulants`` left out, since not every step needs it.
    """

    @in_place
    def solve(terms: Any, goal: float, invert: bool, start: float, high: float) -> float:
        """log P(S > goal), or with ``invert`` the s of that log tail, for S of variance 1.

        It is Newton's method in t, from at most ``start`` and below ``high``.
        """
        low, t = 0.0, min(math.sqrt(-2 * goal) if invert else goal, start)
        score = tail = gap = slope = 0.0
        for step in range(_MOST_STEPS):
            cgf, score, variance, span = cumulants(terms, t)
            last = high - low < 1e-9 * high or step == _MOST_STEPS - 1
            if not invert:
                gap, slope = math.log(max(score, TINY) / goal), variance / max(score, TINY)
                last = last or abs(gap) < 1e-9
            if invert or last:
                tail = _log_tail(cgf + logarithms(terms, t), score, variance, span, t)
            if invert:
                gap, slope = goal - tail, t * variance + 1 / t
                last = last or abs(gap) < 1e-3
            if last:
                break
            low, high = (t, high) if gap < 0 else (low, t)
            t = min(t - gap / max(slope, TINY), 4 * t)
            if not low < t < high:
                t = (low + high) / 2
        return score if invert else tail

    return solve


@in_place
def _log_tail(cgf: float, score: float, variance: float, span: float, t: float) -> float:
    u = t * math.sqrt(variance)
    if u < 25:
        beyond = math.exp(u * u / 2) * math.erfc(u / math.sqrt(2)) / 2
    else:
        beyond = 1 / (math.sqrt(2 * math.pi) * (u + 1 / u))
    half = max(t * span / 2, 1e-9)  # on a lattice of this span, the mid-p tail is larger
    return cgf - t * score + math.log(min(beyond * half / math.tanh(half), 0.5))
