"""Compiled steps of the stepwise projection; see :mod:`hdscore.inference.stepwise`."""

from __future__ import annotations

import numpy as np

from hdscore.arrays import Array, Index
from hdscore.compiled import kernel

SHORTLIST = 24  # candidates that one pass over the columns adds for a target
_NEAR = 0.75  # of the bar: such a column may pass it once others are taken out


@kernel
def shortlist(
    leaks: Array, reach: Array, bars: Array, live: Index, slots: Index, counts: Index, sizes: Index
) -> None:
    """List the most correlated columns after those already taken, if any is over the bar."""
    for row, target in enumerate(live):
        first = counts[target]
        sizes[target] = first + _rank(leaks[row], reach, bars[row], slots[target, first:])


@kernel
def shortlist_by_gram(
    gram: Array,
    axes: Array,
    coef: Array,
    bases: Array,
    reach: Array,
    bars: Array,
    live: Index,
    slots: Index,
    counts: Index,
    sizes: Index,
) -> None:
    """The same, with each leak summed from rows of the Gram matrix and of the basis's ``axes``."""
    leak, single = np.empty(len(reach)), np.empty(len(reach), np.float32)
    for row, target in enumerate(live):
        first = counts[target]
        leak[:] = 0.0
        for m in range(len(axes)):
            _add(leak, bases[target, m], axes[m])
        for s in range(first):
            _add(leak, coef[target, s], gram[slots[target, s]])
        leak[slots[target, 0]] = 0.0
        for k in range(len(leak)):
            single[k] = leak[k]
        sizes[target] = first + _rank(single, reach, bars[row], slots[target, first:])


@kernel
def _rank(leak: Array, reach: Array, bar: float, listed: Index) -> int:
    # Leaks are in single precision, so the bar has a margin; `extend` decides in double.
    over = 0
    for k in range(len(reach)):
        over += abs(leak[k]) * reach[k] > 0.999 * bar
    if not over:
        return 0
    scores, found, floor = np.empty(SHORTLIST), 0, _NEAR * bar
    for k in range(len(reach)):
        score = abs(leak[k]) * reach[k]
        if score > floor:
            found = min(found + 1, SHORTLIST)
            place = found - 1
            while place > 0 and scores[place - 1] < score:
                scores[place], listed[place] = scores[place - 1], listed[place - 1]
                place -= 1
            scores[place], listed[place] = score, k
            if found == SHORTLIST:
                floor = scores[-1]
    return found


@kernel
def _add(total: Array, weight: float, values: Array) -> None:
    for i in range(len(total)):
        total[i] += weight * values[i]


@kernel
def _dot(left: Array, right: Array) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@kernel
def extend(
    pool: Array,
    weighted_pool: Array,
    gram: Array,
    coordinates: Array,
    reach: Array,
    places: Index,
    wanted: Array,
    live: Index,
    slots: Index,
    counts: Index,
    sizes: Index,
    anchors: Array,
    rules: Array,
    tiny: float,
    coef: Array,
    variances: Array,
    status: Array,
    bases: Array,
    sums: Array,
) -> None:
    """Take listed columns out of each live target's direction, most correlated first.

    Row ``places[row, s]`` of the pool is the column in slot s, and ``wanted[row, s]`` the slope
    that the direction should have on it. Slot 0 is the target itself. Taken columns move to
    the front of ``slots``. ``rules`` holds each target's first and later level, degrees of
    freedom and most columns. This is a pivoted Cholesky factorisation, net of the basis.

    The direction is ``sums[row]`` plus the orthonormal basis times ``bases[target]``. If the
    pool's ``gram`` matrix is given, inner products are looked up and ``sums`` may be empty.
    """
    for row in range(len(live)):
        target, place = live[row], places[row]
        size, taken = sizes[target], counts[target]
        df, most = rules[target, 2], rules[target, 3]
        lower, moves, gaps = np.zeros((size, size)), np.zeros(size), np.empty(size)
        for s in range(size):
            gaps[s] = wanted[row, s] - _dot(coordinates[place[s]], anchors[target])
        variance = _dot(anchors[target], anchors[target])
        step = 0
        while step < size:
            if step >= taken:
                best, score = step, -1.0
                for s in range(step, size):
                    if abs(gaps[s]) * reach[place[s]] > score:
                        best, score = s, abs(gaps[s]) * reach[place[s]]
                level = rules[target, 0] if step == 1 else rules[target, 1]
                if score <= level * np.sqrt(variance * df / (df - step + 1)):
                    break
                if step > most:
                    status[target] = 2
                    break
                place[step], place[best] = place[best], place[step]
                gaps[step], gaps[best] = gaps[best], gaps[step]
                slots[target, step], slots[target, best] = slots[target, best], slots[target, step]
                for m in range(step):
                    lower[step, m], lower[best, m] = lower[best, m], lower[step, m]
            pivot = place[step]
            for s in range(step, size):
                other = place[s]
                entry = gram[pivot, other] if len(gram) else _dot(pool[other], weighted_pool[pivot])
                entry -= _dot(coordinates[other], coordinates[pivot])
                lower[s, step] = entry - _dot(lower[s, :step], lower[step, :step])
            floor = tiny * (wanted[row, 0] if step == 0 else 1.0)
            if lower[step, step] > floor:
                root = np.sqrt(lower[step, step])
                moves[step] = gaps[step] / root
                variance += moves[step] ** 2
                for s in range(step, size):
                    lower[s, step] /= root
                    gaps[s] -= lower[s, step] * moves[step]
            elif step == 0 and gaps[0] ** 2 <= 1e2 * floor * variance:
                # The target lies in the basis, which already gives it its slope.
                for s in range(size):
                    lower[s, 0] = 0.0
                lower[0, 0] = 1.0
            else:
                status[target] = 1
                break
            step += 1
        counts[target], variances[target] = max(step, 1), variance
        for m in range(bases.shape[1]):
            bases[target, m] = anchors[target, m]
        for s in range(step - 1, -1, -1):
            weight = coef[target, s] = moves[s] / lower[s, s]
            for m in range(s):
                moves[m] -= lower[s, m] * weight
            _add(bases[target], -weight, coordinates[place[s]])
            _add(sums[row], weight, pool[place[s]])
