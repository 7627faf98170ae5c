"""Times as their authors mean them: the periods of a series, and the ties of survival times."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from hdscore.data.factors import encode, factorize
from hdscore.data.values import is_numeric
from hdscore.data.variables import Coded
from hdscore.exceptions import DataError, DataWarning, warn

_SORTABLE = re.compile(r"\d{4}(?:-?[Qq]\d|-\d\d.*)?")  # years, quarters and ISO dates
_YEARS = 1700, 2200  # that a code such as 200001 may start with
_ROUNDING = np.finfo(float).eps ** 0.5  # relative; the tolerance of R's survival package


def places(index: pd.Index) -> np.ndarray:
    """Each row's step in one series: by its date if the index has dates, and else as it stands."""
    dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
    if not dated or index.is_monotonic_increasing:
        return np.arange(len(index))
    if index.is_unique and not index.hasnans:
        return np.argsort(index.argsort())
    warn(
        "cov_type='HAC' takes the rows as they stand, but the dates of the index are out of order, "
        "and repeated or missing. Sort one series with data.sort_index(); for a panel, cluster by "
        "the unit or use cov_type='hac-groupsum'.",
        DataWarning,
    )
    return np.arange(len(index))


def periods(kept: Any, every: Any) -> np.ndarray:
    """Whole steps for the ``kept`` values among ``every`` one, so that dropped rows leave gaps."""
    if is_numeric(every) and not np.any(every % 1):
        distinct = np.unique(every)
        return _steps(distinct.astype(np.int64))[np.searchsorted(distinct, kept)]
    levels = factorize(Coded(every), "time")[1]
    text = all(isinstance(level, str) for level in levels)
    declared = isinstance(every, pd.Categorical) and (
        every.ordered or not every.categories.is_monotonic_increasing
    )
    if text and not declared and not all(map(_SORTABLE.fullmatch, levels)):
        raise DataError(
            f"time holds text such as {levels[0]!r}, whose order is not known. Convert it to "
            "numbers, dates or an ordered categorical."
        )
    return encode(kept, levels, "time")


def _steps(distinct: np.ndarray) -> np.ndarray:
    """The step of each of some rising whole numbers, which may be codes of a calendar."""
    for unit, most in ((10, 4), (100, 12), (100, 53), (10_000, 1231)):  # 20001, 200001, 20000131
        years, parts = np.divmod(distinct, unit)
        coded = _YEARS[0] <= years[0] <= years[-1] <= _YEARS[1]
        if coded and parts.min() >= 1 and parts.max() <= most:
            if most > 12:  # weeks and days are numbered in order, as dates are
                return np.arange(len(distinct))
            distinct = years * most + parts
            break
    if not len(gaps := np.diff(distinct)):
        return np.zeros(1, np.int64)
    step = np.median(gaps[gaps < 1.5 * gaps.min()])  # months of 28 to 31 days are one step each
    return np.append(0, np.cumsum(np.rint(gaps / step))).astype(np.int64)


def with_ties(times: np.ndarray) -> np.ndarray:
    """A copy in which times that differ only by rounding are equal."""
    distinct, where = np.unique(times, return_inverse=True)
    if not np.any(distinct % 1):
        return times.copy()
    sizes = np.minimum(np.abs(distinct[1:]), np.ptp(distinct))
    new = np.append(True, np.diff(distinct) > _ROUNDING * sizes)
    return distinct[new][np.cumsum(new) - 1][where].reshape(times.shape)
