"""Compiled search for the candidates of the stepwise projection, in rounded arithmetic."""

from __future__ import annotations

import numpy as np

from hdscore.arrays import Array, Index, Mask
from hdscore.compiled import inner, kernel
from hdscore.inference.correlations import STEPS, Correlations
from hdscore.inference.kernels import NEAR, SHORTLIST, Search

LISTED = SHORTLIST + 4  # so that rounding loses none of the true shortlist
_SINGLE, _COARSEST = 0.001, 0.01  # shares of the bar that rounding may take
_SPARE = 6  # candidates beyond those, which are cheaper to drop singly than by a higher floor


@kernel
def shortlist(
    slopes: Array, inverse_norms: Array, bars: Array, live: Index, search: Search
) -> None:
    """List the most correlated columns after those already taken, if any is over the bar.

    ``slopes`` holds rᵀAx, less what it should be, for each live target and every column.
    """
    work = _workspace(inverse_norms)
    for row, target in enumerate(live):
        first = search.counts[target]
        listed = search.slots[target, first:]
        found = _rank(slopes[row], inverse_norms, bars[row], _SINGLE, work, listed)
        search.sizes[target] = first + found


@kernel
def shortlist_by_table(pairs: Correlations, bars: Array, live: Index, search: Search) -> Mask:
    """The same from the table; returns where its rounding is too coarse for the direction."""
    table, norms, _, axes, wanted = pairs
    work = _workspace(wanted)
    sums, coarse = np.empty(len(wanted), np.float32), np.zeros(len(live), np.bool_)
    weights, places = np.empty(4, np.float32), np.empty(4, np.intp)
    for row, target in enumerate(live):
        first, slots, error = search.counts[target], search.slots[target], 0.0
        for k in range(len(sums)):
            sums[k] = 0.0
        for start in range(0, first, 4):
            for s in range(4):
                at = min(start + s, first - 1)
                weight = (start + s < first) * search.coef[target, at] * norms[slots[at]] / STEPS
                error, weights[s], places[s] = error + abs(weight), weight, slots[at]
            _add_four(sums, weights, table, places)
        for start in range(0, len(axes), 4):
            for s in range(4):
                inside, places[s] = start + s < search.basis_slopes.shape[1], start + s
                weights[s] = search.basis_slopes[target, start + s] if inside else 0.0
            if weights[0] or weights[1] or weights[2] or weights[3]:
                _add_four(sums, weights, axes, places)
        sums[slots[0]], margin = 0.0, _SINGLE + error / bars[row]
        coarse[row] = not margin < _COARSEST
        if not coarse[row]:
            found = _rank(sums, wanted, bars[row], margin, work, slots[first:])
            search.sizes[target] = first + found
    return coarse


@inner
def _add_four(sums: Array, weights: Array, rows: Array, places: Index) -> None:
    a, b, c, d = rows[places[0]], rows[places[1]], rows[places[2]], rows[places[3]]
    p, q, r, s = weights[0], weights[1], weights[2], weights[3]
    for k in range(len(sums)):
        sums[k] += (
            p * np.float32(a[k])
            + q * np.float32(b[k])
            + r * np.float32(c[k])
            + s * np.float32(d[k])
        )


@inner
def _workspace(factors: Array) -> tuple[Array, Array, Array, Index]:
    """The factors in single precision; and for each a score, a byte in whole words, and a place."""
    count = len(factors)
    scale, scores = np.empty(count, np.float32), np.empty(count, np.float32)
    for k in range(count):
        scale[k] = factors[k]
    return scale, scores, np.zeros(8 * (count // 8 + 1), np.uint8), np.empty(count + 9, np.intp)


@inner
def _rank(
    slopes: Array,
    factors: Array,
    bar: float,
    margin: float,
    work: tuple[Array, Array, Array, Index],
    listed: Index,
) -> int:
    """List the largest |slopes| × factors. The bar has a margin, and `extend` decides exactly."""
    scale, scores, flags, places = work
    for k in range(len(scale)):
        scores[k] = abs(slopes[k]) * scale[k]
    bits, peak = scores.view(np.int32), np.int32(0)  # they sort like the scores, and vectorise
    for k in range(len(bits)):
        peak = max(peak, bits[k])
    high, low = np.int32(peak).view(np.float32), np.float32((NEAR - margin) * bar)
    if not high > (1 - margin) * bar:
        return 0
    count = _count_above(scores, low)
    for _ in range(12):
        if count <= LISTED + _SPARE:
            break
        middle = np.float32(0.7 * low + 0.3 * high)
        above = _count_above(scores, middle)
        if above >= LISTED:
            low, count = middle, above
        else:
            high = middle
    for k in range(len(scores)):
        flags[k] = scores[k] > low
    words, count = flags.view(np.uint64), 0
    for word in range(len(words)):
        if words[word]:
            for k in range(8 * word, 8 * word + 8):
                places[count] = k
                count += flags[k]
    for s in range(min(count, LISTED)):
        listed[s] = places[s]
    for s in range(LISTED, count):  # each of the rest may replace the weakest
        weakest, least = -1, abs(slopes[places[s]]) * factors[places[s]]
        for other in range(LISTED):
            score = abs(slopes[listed[other]]) * factors[listed[other]]
            if score < least:
                weakest, least = other, score
        if weakest >= 0:
            listed[weakest] = places[s]
    return min(count, LISTED)


@inner
def _count_above(scores: Array, floor: np.float32) -> int:
    count = 0
    for k in range(len(scores)):
        count += scores[k] > floor
    return count
