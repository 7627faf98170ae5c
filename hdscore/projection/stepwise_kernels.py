"""The compiled steps of the stepwise projection, which ``stepwise.py`` describes.

A is the Hessian of the loss in the linear predictor, and X is the design. Q is the basis of the
initial fit's columns and the principal components, orthonormal under A. A tilde marks what is left
of a column once Q is taken out. A target's decorrelated residual is r, its slope on a column x is
rᵀAx, and the score of x is the size of that slope over the norm of x̃. λ′ is the correlation with r
from which a column is taken out as a control.

A target has a slot for itself, for each control and for each candidate. With X̃ for the columns in
these slots, the search is a pivoted Cholesky factorisation LLᵀ = X̃ᵀAX̃. A slot's gap is the slope
that r should have on it, less the present one. The shortest r with the wanted slopes then has
L · moves = gaps and Lᵀ · coef = moves. A candidate gets its row of L only when a decision depends
on its exact score. Until then, rounded arithmetic serves to shortlist it.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hdscore.numerics.arrays import Array, Index, Mask, aligned
from hdscore.numerics.compiled import add, dot, in_place, in_place_kernel, inlined
from hdscore.projection.decorrelated import UNFINISHED, UNIDENTIFIED
from hdscore.projection.geometry import STEPS, Correlations, Pool, product

SHORTLIST = 24  # candidates that one round of the search considers for a target
LISTED = SHORTLIST + 4  # so that rounding loses none of the true shortlist
NEAR = 0.75  # of the threshold: such a column may pass it once others are taken out
# Rounding, as shares of the threshold: what single precision may take, and the most that is allowed
# before a target leaves the table of correlations for exact passes.
SINGLE, COARSEST = 0.001, 0.01
_TIED = 1e-12  # the relative difference below which two scores tie

TILE = 2048  # columns in one product in single precision
_RUN = 64  # columns that one vectorised test passes over
_LANES = 256  # every so many columns form a lane, whose peak is kept
_SPARE_PLACES = 4  # lanes beyond those needed, cheaper to drop singly than by a higher floor

# The rows of `Work.keys`: a slot's column, its place in the pool, and the steps that it has seen.
_COLUMN, _PLACE, _SEEN, _SPARE = range(4)
# Those of `Work.values`: its gap, score and move, and the weight of its row of the table, in all
# and since the sheet was filled. Then come the columns of L.
_GAP, _SCORE, _MOVE, _WEIGHT, _CHANGE, _LOWER = range(6)


class Stopping(NamedTuple):
    """When each target stops taking controls."""

    first_lam_w: Array  # λ′, as a correlation, for its first control
    later_lam_w: Array  # and for the others
    df: Array  # the degrees of freedom of a chance correlation
    most: Array  # the number of controls after which it is unfinished


class Search(NamedTuple):
    """The state of a block of targets, one a row: r = Q · basis_coef + X[:, slots] · coef.

    ``slots`` holds the target, its ``counts - 1`` controls, and candidates up to ``sizes``.
    """

    slots: Index
    counts: Index
    sizes: Index
    coef: Array
    basis_slopes: Array  # QᵀAr, which the target dictates
    basis_coef: Array
    variances: Array  # rᵀAr
    status: Array


class Work(NamedTuple):
    """Room for one target's factorisation, with a column for each slot."""

    keys: Index
    values: Array

    @classmethod
    def of(cls, slots: int, basis: int) -> Work:
        """Room for this many slots, beside a basis of this size."""
        size = max(slots, basis)
        return cls(np.empty((4, size), np.intp), np.empty((_LOWER + slots, size)))


class Sheet(NamedTuple):
    """Room for a decorrelated residual's signed score on each column, in whole sets of lanes."""

    scores: Array
    peaks: Array  # of the lanes
    places: Index

    @classmethod
    def of(cls, d: int) -> Sheet:
        """Room for d columns."""
        size = -(-d // _LANES) * _LANES
        room = aligned((size + _LANES,), np.float32)
        return cls(room[:size], room[size:], np.empty(size + _LANES + 2, np.intp))


class Leaders(NamedTuple):
    """For each of some decorrelated residuals, the columns with the largest scores so far."""

    columns: Index
    scores: Array
    counts: Index
    floors: Array  # the score that a newcomer must pass

    @classmethod
    def under(cls, thresholds: Array) -> Leaders:
        """Empty lists, for decorrelated residuals with these thresholds."""
        shape, floors = (len(thresholds), LISTED), ((NEAR - SINGLE) * thresholds).astype(np.float32)
        counts = np.zeros(len(thresholds), np.intp)
        return cls(np.zeros(shape, np.intp), np.zeros(shape, np.float32), counts, floors)

    def only(self, which: Index | slice) -> Leaders:
        """The lists of some decorrelated residuals; views, for a slice."""
        return Leaders(*(by_target[which] for by_target in self))


# Taking the listed columns out exactly.


@in_place_kernel
def extend(
    pool: Pool,
    pairs: Correlations,
    search: Search,
    stopping: Stopping,
    live: Index,
    tiny: float,
    work: Work,
    sheet: Sheet,
    sums: Array,
    coarse: Mask,
) -> None:
    """Take listed columns out of each live target's decorrelated residual, most correlated first.

    With a table of ``pairs``, further rounds follow until one takes nothing, or until the table's
    rounding is too large for r, which is marked in ``coarse``. ``sums`` gets X[:, slots] · coef,
    unless its rows are empty. A column with a squared norm below ``tiny`` left is spanned.
    """
    keys, values = work
    for row in range(len(live)):
        target = live[row]
        slots, coef, slopes = search.slots[target], search.coef[target], search.basis_slopes[target]
        first, size, df = search.counts[target], search.sizes[target], stopping.df[target]
        if len(pairs.table):
            _start(pairs, slopes, work, sheet.scores)
            sheet.scores[slots[0]] = np.nan
        for s in range(size):
            keys[_COLUMN, s], keys[_PLACE, s], keys[_SEEN, s] = slots[s], pool.places[row, s], -1
            values[_GAP, s], values[_SCORE, s] = pool.wanted[row, s], 0.0
        variance = dot(slopes, slopes)
        listed = size > first  # a round is under way, which began at the step `first`
        step: Any = np.intp(0)  # for a literal, numba would compile second copies of the parts
        while True:
            if step >= first:
                lam_w = stopping.first_lam_w[target] if step == 1 else stopping.later_lam_w[target]
                threshold = lam_w * np.sqrt(variance * df / max(df - step + 1, 1.0))
                slack = np.inf
                if len(pairs.table):
                    rounding = _weigh(work, step, coef, pairs.norms)
                    if not listed:
                        margin = SINGLE * threshold + rounding
                        if not margin < COARSEST * threshold:
                            coarse[row] = True
                            break
                        size = _list(pairs, sheet, work, step, threshold, margin)
                        first = step
                    slack = 2 * rounding + SINGLE / 100 * threshold
                    _estimate(pairs.table, sheet.scores, work, step * listed, step, size)
                while step == first and step < size:  # drop what only rounding has listed
                    worst = _extreme(pool, work, slopes, step, size, -1.0, NEAR * threshold, slack)
                    if values[_SCORE, worst] > NEAR * threshold and size - step <= SHORTLIST:
                        break
                    size -= 1
                    _swap(work, worst, size, step)
                best = _extreme(pool, work, slopes, step, size, 1.0, threshold, slack)
                listed = step < size and values[_SCORE, best] > threshold
                if not listed:
                    if step == first or not len(pairs.table):
                        break
                    continue
                if step > stopping.most[target]:
                    search.status[target] = UNFINISHED
                    break
                _swap(work, step, best, step)
            left = _catch_up(pool, work, slopes, step, step)
            floor = tiny * (pool.wanted[row, 0] if step == 0 else 1.0)
            gap = values[_GAP, step]
            if left > floor:
                root = np.sqrt(left)
            elif step < first and gap**2 <= 1e2 * floor * variance:
                root = np.inf  # the columns before it span it, and give it its slope
            else:
                search.status[target] = UNIDENTIFIED
                break
            values[_LOWER + step, step], values[_MOVE, step] = root, gap / root
            slots[step], values[_WEIGHT, step] = keys[_COLUMN, step], 0.0
            variance = variance + (gap / root) ** 2
            step = step + 1
        search.counts[target] = search.sizes[target] = max(step, 1)
        search.variances[target] = variance
        _weigh(work, step, coef, pairs.norms)
        for s in range(step):
            # Nearly equal columns magnify rounding, which can hide a relation from the pivots.
            if tiny * coef[s] ** 2 * (pool.wanted[row, 0] if s == 0 else 1.0) > variance:
                search.status[target] = UNIDENTIFIED
        _expand(pool, keys[_PLACE, :step], coef, slopes, search.basis_coef[target], sums[row])


@in_place
def _extreme(
    pool: Pool,
    work: Work,
    slopes: Array,
    step: int,
    size: int,
    sign: float,
    threshold: float,
    slack: float,
) -> int:
    """The candidate with the largest score, or for a negative ``sign`` the smallest.

    Scores may be off by ``slack``. They are made exact where that could change which one it is,
    or its side of the ``threshold``.
    """
    scores = work.values[_SCORE, step:size]
    while True:
        found, top, second = 0, -np.inf, -np.inf
        for s in range(len(scores)):
            score = sign * scores[s]
            second = max(second, min(top, score))
            if score > top:
                found, top = s, score
        if slack < 0 and top - second <= _TIED * abs(top):  # not rounding, but their order decides
            columns = work.keys[_COLUMN, step:]
            for s in range(len(scores)):
                tied = sign * scores[s] >= top - _TIED * abs(top)
                found = s if tied and sign * (columns[s] - columns[found]) < 0 else found
        if slack < 0 or (top - second > 2 * slack and abs(sign * top - threshold) > slack):
            return step + found
        for s in range(len(scores)):
            if sign * scores[s] >= top - 2 * slack and work.keys[_SEEN, step + s] < step:
                _catch_up(pool, work, slopes, step + s, step)
        slack = -1.0


@in_place
def _catch_up(pool: Pool, work: Work, slopes: Array, s: int, step: int) -> float:
    """Bring a slot's row of L, its gap and its exact score up to this step.

    For the slot that this step takes, returns the squared norm of what is left of it.
    """
    keys, values = work
    place, entry = keys[_PLACE, s], 0.0
    if keys[_SEEN, s] < 0:  # the wanted slope less the present one
        values[_GAP, s] -= dot(pool.coordinates[place], slopes)
    for m in range(max(keys[_SEEN, s], 0), step + (s == step)):
        entry = product(pool, place, keys[_PLACE, m])
        for earlier in range(_LOWER, _LOWER + m):
            entry -= values[earlier, s] * values[earlier, m]
        if m < step:
            values[_LOWER + m, s] = entry / values[_LOWER + m, m]
            values[_GAP, s] -= values[_LOWER + m, s] * values[_MOVE, m]
    keys[_SEEN, s] = step
    values[_SCORE, s] = abs(values[_GAP, s]) * pool.inverse_norms[place]
    return entry


@in_place
def _swap(work: Work, a: int, b: int, step: int) -> None:
    """Exchange the slots a and b, with their rows of L up to this step."""
    keys, values = work
    for m in range(_SPARE):
        keys[m, a], keys[m, b] = keys[m, b], keys[m, a]
    for m in range(_LOWER + step):
        values[m, a], values[m, b] = values[m, b], values[m, a]


@in_place
def _weigh(work: Work, count: int, coef: Array, norms: Array) -> float:
    """Find ``coef``. For a table of these ``norms``, returns what its rounding does to a score."""
    keys, values = work
    total = 0.0
    for s in range(count - 1, -1, -1):
        column = values[_LOWER + s]
        coef[s] = (values[_MOVE, s] - dot(column[s + 1 : count], coef[s + 1 :])) / column[s]
        if len(norms):
            weight = coef[s] * norms[keys[_COLUMN, s]] / STEPS
            values[_CHANGE, s] = weight - values[_WEIGHT, s]
            total = total + abs(weight)
    return total


@inlined
def _expand(
    pool: Pool, places: Index, coef: Array, slopes: Array, basis_coef: Array, sums: Array
) -> None:
    """Write r as a combination of the basis, and the sum of its other columns."""
    for m in range(len(basis_coef)):
        basis_coef[m] = slopes[m]
    for s in range(len(places) - 1, -1, -1):
        add(basis_coef, -coef[s], pool.coordinates[places[s]])
        add(sums, coef[s], pool.columns[places[s]])


# Shortlisting from the table of correlations.


@in_place
def _start(pairs: Correlations, slopes: Array, work: Work, scores: Array) -> None:
    """The scores of r's part in the basis, on which it has these ``slopes``."""
    places, weights = work.keys[_SPARE], work.values[_CHANGE]
    count = 0 * len(slopes)  # not a literal, for which numba would compile `add_rows` again
    for k in range(len(pairs.blank)):
        scores[k] = pairs.blank[k]
    for m in range(len(slopes)):
        places[count], weights[count] = m, slopes[m]
        count += slopes[m] != 0
    add_rows(scores, pairs.axes, places, weights, count)


@inlined
def _list(
    pairs: Correlations, sheet: Sheet, work: Work, step: int, threshold: float, margin: float
) -> int:
    """Bring the sheet up to this step and list its leaders; returns the number of slots in use."""
    keys, values = work
    add_rows(sheet.scores, pairs.table, keys[_COLUMN], values[_CHANGE], step)
    size = step + rank(sheet, threshold, margin, keys[_COLUMN, step:])
    for s in range(step):
        values[_WEIGHT, s] += values[_CHANGE, s]
    for s in range(step, size):
        keys[_PLACE, s], keys[_SEEN, s], values[_GAP, s] = keys[_COLUMN, s], -1, 0.0
    return size


@in_place
def _estimate(table: Array, sheet: Array, work: Work, changed: int, step: int, size: int) -> None:
    """Score the candidates from the table, if the first slots have ``changed`` since the sheet."""
    columns, scores = work.keys[_COLUMN], work.values[_SCORE]
    for s in range(step, size):
        column = np.uintp(columns[s])
        score = np.float64(sheet[column])
        for m in range(changed):
            score += work.values[_CHANGE, m] * table[np.uintp(columns[m]), column]
        scores[s] = abs(score)


@in_place
def add_rows(scores: Array, rows: Array, places: Index, weights: Array, count: int) -> None:
    """Add multiples of some ``rows``, two at a time."""
    for s in range(0, count - 1, 2):
        p, q = np.float32(weights[s]), np.float32(weights[s + 1])
        a, b = rows[places[s]], rows[places[s + 1]]
        for k in range(len(a)):
            scores[k] += p * np.float32(a[k]) + q * np.float32(b[k])
    if count % 2:
        p, a = np.float32(weights[count - 1]), rows[places[count - 1]]
        for k in range(len(a)):
            scores[k] += p * np.float32(a[k])


@in_place
def rank(sheet: Sheet, threshold: float, slack: float, listed: Index) -> int:
    """List the largest scores that are not NaN; returns how many. They may be off by ``slack``."""
    scores, peaks, places = sheet
    for lane in range(_LANES):
        peaks[lane] = 0.0
    for start in range(0, len(scores), _LANES):
        run = scores[start:]
        for lane in range(_LANES):
            peaks[lane] = abs(run[lane]) if abs(run[lane]) > peaks[lane] else peaks[lane]
    peak = np.int32(0)
    for lane in range(_LANES):  # their bits sort like them, and vectorise
        peak = max(peak, np.float32(peaks[lane]).view(np.int32))
    high = np.int32(peak).view(np.float32)
    low = np.float32(NEAR * threshold - slack)
    if not high > threshold - slack:
        return 0
    # Search for a floor that just enough lanes pass, and then look into those lanes alone.
    middle = low
    for attempt in range(13):
        above = np.int32(0)
        for lane in range(_LANES):
            above = np.int32(above + (peaks[lane] > middle))
        if attempt and above < LISTED:
            high = middle
        else:
            low = middle
            if above <= LISTED + _SPARE_PLACES:
                break
        middle = np.float32(0.7 * low + 0.3 * high)
    lanes = places[len(scores) + 1 :]
    used, count = np.uintp(0), np.uintp(0)
    for lane in range(_LANES):
        lanes[used] = lane
        used += np.uintp(peaks[lane] > low)
    for start in range(0, len(scores), _LANES):
        for s in range(used):
            k = places[count] = np.uintp(start + lanes[s])
            count += np.uintp(abs(scores[k]) > low)
    found = int(np.intp(count))
    for s in range(min(found, LISTED)):
        listed[s], peaks[s] = places[s], abs(scores[places[s]])
    weakest = _least(peaks) if found > LISTED else 0
    for s in range(LISTED, found):  # each of the rest may replace the weakest
        if abs(scores[places[s]]) > peaks[weakest]:
            listed[weakest], peaks[weakest] = places[s], abs(scores[places[s]])
            weakest = _least(peaks)
    return min(found, LISTED)


# Shortlisting from tiles of slopes, where there is no table.


@in_place_kernel
def offer(slopes: Array, scale: Array, first: int, leaders: Leaders) -> None:
    """Offer each r the columns from ``first`` on, whose scores are |slopes| × scale."""
    for row in range(len(slopes)):
        for start in range(0, len(scale), _RUN):
            run = slopes[row, start : start + _RUN]
            factors = scale[start:]
            over, floor = np.int32(0), leaders.floors[row]
            for k in range(len(run)):
                over = np.int32(over + (abs(run[k]) * factors[k] > floor))
            for k in range(len(run) if over else 0):
                if abs(run[k]) * factors[k] > leaders.floors[row]:
                    _enter(leaders, row, first + start + k, abs(run[k]) * factors[k])


@in_place_kernel
def offer_mirrored(slopes: Array, scale: Array, first: int, leaders: Leaders) -> None:
    """Like :func:`offer`, for ``slopes`` with a column for each decorrelated residual."""
    for row in range(len(slopes)):
        factor = scale[row]
        for start in range(0, len(leaders.floors), _RUN):
            run = slopes[row, start : start + _RUN]
            floors = leaders.floors[start:]
            over = np.int32(0)
            for k in range(len(run)):
                over = np.int32(over + (abs(run[k]) * factor > floors[k]))
            for k in range(len(run) if over else 0):
                if abs(run[k]) * factor > floors[k]:
                    _enter(leaders, start + k, first + row, abs(run[k]) * factor)


@in_place
def _enter(leaders: Leaders, row: int, column: int, score: float) -> None:
    """Put a column on a list, in the place of the weakest if the list is full."""
    count, scores = leaders.counts[row], leaders.scores[row]
    at = count if count < LISTED else _least(scores)
    leaders.columns[row, at] = column
    scores[at] = score
    leaders.counts[row] = min(count + 1, LISTED)
    if count + 1 >= LISTED:
        leaders.floors[row] = scores[_least(scores)]


@in_place
def _least(scores: Array) -> int:
    """Where a full list has its smallest score."""
    found = 0
    for s in range(1, LISTED):
        found = s if scores[s] < scores[found] else found
    return found
