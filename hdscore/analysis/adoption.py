"""Treatments that start at different times in a panel."""

from __future__ import annotations

import itertools

import numpy as np
import pandas as pd

from hdscore.analysis.analysis import Analysis
from hdscore.helpers.arrays import Index, Mask


def staggered(analysis: Analysis, columns: Index) -> Index:
    """The 0/1 columns that mark one spell a unit, with different starts, beside two-way effects."""
    panel, plain = analysis.design.panel, analysis.source
    if panel is None or plain is None:
        return columns[:0]
    factors = [pair for pair in zip(panel.effects, panel.codes, strict=False) if not pair[0].slope]
    ways = [
        (units, effect.levels.argsort().argsort()[periods])
        for (_, units), (effect, periods) in itertools.permutations(factors, 2)
        if _is_time(effect.levels)
    ]
    found = []
    for column in columns.tolist() * bool(ways):
        values = plain.values(np.array([column]))[:, 0]
        binary = np.allclose(values, treated := values > 0.5, atol=1e-9)
        if binary and any(_starts_differ(treated, *way) for way in ways):
            found.append(column)
    return np.array(found, np.intp)


def _is_time(levels: pd.Index) -> bool:
    return levels.dtype.kind in "fiuM" or isinstance(levels, pd.PeriodIndex)


def _starts_differ(treated: Mask, units: Index, periods: Index) -> bool:
    order = np.lexsort((periods, units))
    treated, same = treated[order], np.diff(units[order]) == 0
    starts = np.flatnonzero(same & treated[1:] & ~treated[:-1]) + 1
    spells = np.bincount(units[order], treated & np.append(True, ~(same & treated[:-1])))
    if spells.max() != 1 or not len(starts):
        return False
    # Rows can be missing, so one unit must be seen untreated once another has started.
    return bool(periods[order][starts - 1].max() >= periods[order][starts].min())
