"""What is recorded of a fit.

A figure is an array of margins, on the scale of a normal deviate: the event is a margin above 0.
Margins show which way a step acts in far fewer draws than the events do.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import ndtri

import hdscore
from benchmarks import shared

Rng = np.random.Generator
Margins = dict[str, np.ndarray]
LEVEL = 0.05
_GROUP = 10  # columns in a joint test


def margins(pvalues: Any, level: float = LEVEL) -> np.ndarray:
    """How far each p-value is beyond the level."""
    return ndtri(level / 2) - ndtri(np.clip(np.atleast_1d(pvalues), 1e-300, 1.0) / 2)


def of_table(results: hdscore.Results, truth: dict[str, Any], joint: bool = True) -> Margins:
    """The figures of a full table, given the coefficients that are not 0."""
    pvalues = results._screen[1].dropna()
    real, strict = pvalues.index.isin(list(truth)), LEVEL / max(len(pvalues), 1)
    nulls, signals = pvalues[~real], pvalues[real]
    found = {
        "size": margins(nulls),
        "familywise error": margins(nulls.min(), strict),
        "power": margins(signals),
        "power after Holm": margins(signals, strict),
    }
    group = list(nulls.index[:_GROUP])
    groups = {"joint size": group, "joint power": [*signals.index[:1], *group[1:]]}
    for figure, members in groups.items() if joint and group and len(signals) else ():
        found[figure] = margins(results.test(members, statistic="chi2").pvalue)
    if len(signals):
        effects = shared.coefficients(results, signals.index)
        low, high = effects.intervals(LEVEL / 2).T
        true = np.concatenate([np.ravel(truth[name]) for name in signals.index])
        found["noncoverage"] = np.maximum(low - true, true - high) / effects.error
        found["no bound"] = 10.0 * np.isinf(high - low) - 5
    return found


def of_model(model: hdscore.Model, coef: np.ndarray, **options: Any) -> Margins:
    """The same for a model, with a row of ``coef`` for each column."""
    results = model.fit(n_jobs=1, **options)
    names, coef = results._screen[1].index, coef.reshape(len(coef), -1)
    return of_table(results, {names[k]: coef[k] for k in np.flatnonzero(coef.any(axis=1))})


def of_one(model: hdscore.Model, target: str, effect: float, **options: Any) -> Margins:
    """The test of a true null, and that of a value which is off by ``effect``."""
    results = model.fit(target, n_jobs=1, **{"method": "sparse"} | options)
    size, power = (results.test(target, value).pvalue for value in (0.0, -effect))
    return {"size": margins(size), "power": margins(power)}
