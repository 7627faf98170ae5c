"""A few numbers that change when a cell's fits do.

A study calls :func:`watch` and its two variants wherever it has continuous answers. They do
nothing, except while a fingerprint is being taken.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

Fingerprint = list[float]
TOLERANCE = 1e-5  # far above rounding, and far below what moves a published figure
TIMES = ["seconds", "time", "cost"]  # outcomes of these names differ between runs, and are left out
_FREQUENCIES = np.sqrt([2.0, 3.0, 5.0])  # of the weights in each of a fingerprint's numbers
_MISSING, _INFINITE = -7.0, 50.0  # what stands for such values, on the scale of arcsinh

_watched: list[np.ndarray] | None = None


def watch(*values: Any) -> None:
    """Let numbers, or arrays of them, enter the fingerprint."""
    if _watched is not None:
        _watched.extend(np.array(value, float).ravel() for value in values)


def watch_fit(results: Any) -> None:
    """Let the estimates, standard errors and p-values of a table enter the fingerprint."""
    if _watched is not None:
        watch(results.params, results.bse, results.pvalues)


def watch_test(test: Any) -> None:
    """Let the estimate, standard error and p-value of one test enter the fingerprint."""
    if _watched is not None:
        watch(test.estimate, test.bse, test.pvalue)


def take(simulate: Callable[[], pd.DataFrame]) -> Fingerprint:
    """The fingerprint of all that is watched during a simulation, and of its outcomes."""
    global _watched
    _watched = []
    try:
        outcomes = simulate().drop(columns=TIMES, errors="ignore")
        for name in sorted(outcomes):
            watch([_number(value) for value in outcomes[name]])
        return _fold(np.concatenate([[], *_watched]))
    finally:
        _watched = None


def agree(first: Fingerprint | None, second: Fingerprint) -> bool:
    """Whether two fingerprints differ by no more than rounding."""
    return first is not None and bool(np.allclose(first, second, rtol=0, atol=TOLERANCE))


def _number(value: Any) -> float:
    return zlib.crc32(value.encode()) / 2**32 if isinstance(value, str) else value


def _fold(values: np.ndarray) -> Fingerprint:
    """Sums with irregular weights, scaled so that an error of e in every value moves each by e.

    arcsinh makes the comparison absolute for small values and relative for large ones.
    """
    scaled = np.nan_to_num(np.arcsinh(values), nan=_MISSING, posinf=_INFINITE, neginf=-_INFINITE)
    places = np.arange(1.0, len(values) + 1)
    weights = np.cos(np.outer(_FREQUENCIES, places) * np.sqrt(places))
    return np.round(weights @ scaled / np.sqrt(max(len(values), 1)), 7).tolist()
