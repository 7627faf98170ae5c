"""Repeated values far outside a column's range, which are likely codes for a missing one."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from hdscore.exceptions import listing
from hdscore.helpers import memory
from hdscore.helpers.arrays import Array, Index, Mask

_MOST_ROWS = 50_000  # evenly spaced ones are looked at
_FAR = 10.0  # times the range of the other values; a series of tenfold doses stays below it
_FAR_NINES = 0.5  # the same for −9, ±99, ±999 and so on
_MOST_CODES = 3  # at one end, as 997, 998 and 999


def about_codes(matrix: Any, columns: Index, names: Sequence[str]) -> list[str]:
    """A message for each such value in these ``columns`` of a dense or sparse matrix."""
    sample, found = matrix[:: -(-matrix.shape[0] // _MOST_ROWS)], defaultdict(list)
    low, high = (_dense(own).ravel()[columns] for own in (sample.min(axis=0), sample.max(axis=0)))
    columns = columns[(_is_round(low) | _is_round(high)) & (high / 2 - low / 2 > 4)]
    for block in memory.blocks(len(columns), 4 * sample.shape[0]):
        ordered = np.sort(_dense(sample[:, columns[block]]), axis=0)
        for side in (1, -1):
            for k in np.flatnonzero(_ends_in_code(side * ordered[::side], side)).tolist():
                found[ordered[::side][-1, k]].append(names[columns[block][k]])
    return [
        f"The value {code:g} is repeated in {listing(own)}, far outside the range of the others. "
        "If it is a code for a missing value, it makes the results wrong: replace it by NaN."
        for code, own in found.items()
    ]


def _ends_in_code(ordered: Array, side: int) -> Mask:
    """Whether each rising column ends in a few round values beyond its widest gap."""
    gaps, places = np.diff(ordered, axis=0), np.arange(ordered.shape[1])
    last = len(gaps) - 1 - gaps[::-1].argmax(axis=0)  # the last value before the gap
    distinct = np.sum((gaps > 0) & (np.arange(len(gaps))[:, None] >= last), axis=0)
    few = (distinct <= _MOST_CODES) & (len(gaps) - last > distinct) & _is_round(ordered[-1])
    digits = np.log10(np.floor(np.abs(ordered[-1])) + 1)
    nines = (digits == digits.round()) & ((digits > 1) | (side * ordered[-1] == -9))
    spread = ordered[last, places] - ordered[0]
    return few & (spread > 0) & (gaps[last, places] / np.where(nines, _FAR_NINES, _FAR) > spread)


def _is_round(values: Array) -> Mask:
    """Whether they have one decimal at most, even in single precision."""
    small = np.where(np.abs(values) < 1e12, values, 0.05)
    return np.abs(small - small.round(1)) <= 1e-7 * np.abs(small)


def _dense(values: Any) -> Array:
    return values.toarray() if sparse.issparse(values) else values
