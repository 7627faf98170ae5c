"""Compiled search for the candidates of the stepwise projection, in rounded arithmetic."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hdscore.helpers.arrays import Array, Index, aligned
from hdscore.helpers.compiled import in_place, in_place_kernel
from hdscore.projections.stepwise.search import LISTED, NEAR

SINGLE, COARSEST = 0.001, 0.01  # shares of the threshold that rounding may take
TILE = 2048  # columns in one product in single precision
_RUN = 64  # columns that one vectorised test passes over
_LANES = 256  # every so many columns form a lane, whose peak is kept
_SPARE = 4  # lanes beyond those needed, which are cheaper to drop singly than by a higher floor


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
        return Leaders(*(part[which] for part in self))


@in_place_kernel
def offer(slopes: Array, scale: Array, first: int, leaders: Leaders) -> None:
    """Offer each r the columns from ``first`` on, whose scores are |slopes| × scale."""
    for row in range(len(slopes)):
        for start in range(0, len(scale), _RUN):
            own, factors = slopes[row, start : start + _RUN], scale[start:]
            over, floor = np.int32(0), leaders.floors[row]
            for k in range(len(own)):
                over = np.int32(over + (abs(own[k]) * factors[k] > floor))
            for k in range(len(own) if over else 0):
                if abs(own[k]) * factors[k] > leaders.floors[row]:
                    _enter(leaders, row, first + start + k, abs(own[k]) * factors[k])


@in_place_kernel
def offer_mirrored(slopes: Array, scale: Array, first: int, leaders: Leaders) -> None:
    """The same for ``slopes`` with a column for each decorrelated residual."""
    for row in range(len(slopes)):
        factor = scale[row]
        for start in range(0, len(leaders.floors), _RUN):
            own, floors, over = (
                slopes[row, start : start + _RUN],
                leaders.floors[start:],
                np.int32(0),
            )
            for k in range(len(own)):
                over = np.int32(over + (abs(own[k]) * factor > floors[k]))
            for k in range(len(own) if over else 0):
                if abs(own[k]) * factor > floors[k]:
                    _enter(leaders, start + k, first + row, abs(own[k]) * factor)


@in_place
def _enter(leaders: Leaders, row: int, column: int, score: float) -> None:
    count, scores = leaders.counts[row], leaders.scores[row]
    at = count if count < LISTED else _least(scores)
    leaders.columns[row, at], scores[at], leaders.counts[row] = (
        column,
        score,
        min(count + 1, LISTED),
    )
    if count + 1 >= LISTED:
        leaders.floors[row] = scores[_least(scores)]


@in_place
def _least(scores: Array) -> int:
    """Where a full list has its smallest score."""
    found = 0
    for s in range(1, LISTED):
        found = s if scores[s] < scores[found] else found
    return found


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
        own = scores[start:]
        for lane in range(_LANES):
            peaks[lane] = abs(own[lane]) if abs(own[lane]) > peaks[lane] else peaks[lane]
    peak = np.int32(0)
    for lane in range(_LANES):  # their bits sort like them, and vectorise
        peak = max(peak, np.float32(peaks[lane]).view(np.int32))
    high, low = np.int32(peak).view(np.float32), np.float32(NEAR * threshold - slack)
    if not high > threshold - slack:
        return 0
    middle = low
    for attempt in range(13):
        above = np.int32(0)
        for lane in range(_LANES):
            above = np.int32(above + (peaks[lane] > middle))
        if attempt and above < LISTED:
            high = middle
        else:
            low = middle
            if above <= LISTED + _SPARE:
                break
        middle = np.float32(0.7 * low + 0.3 * high)
    lanes, used, count = places[len(scores) + 1 :], np.uintp(0), np.uintp(0)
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
