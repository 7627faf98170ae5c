"""Walks across the counts at which the default changes its steps. The true effect is 0.

Each walk is a list of counts, with neighbours on both sides of every switch. The data of one draw
are nested, so two neighbours differ by one row, level, cluster or treated unit.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import ndtr

import hdscore
from benchmarks.real.designs import PUBLISHED
from benchmarks.runner.fingerprints import watch
from benchmarks.runner.records import row_for_each_cell, whole_percent
from benchmarks.runner.study import Cell, Record, Study, seeded
from benchmarks.sweep import responses

Rng = np.random.Generator
Models = Callable[[int], hdscore.Model]  # from a count
_COLUMNS = 60
STRENGTH = 6  # standard errors of independent rows, at which power is measured


class Walk(NamedTuple):
    """``models`` draws the data, in which ``x1`` is the target."""

    counts: list[int]
    models: Callable[[Rng], Models]


def _rows(family: str, confounded: bool, rng: Rng) -> Models:
    """Three controls matter, or each of them a little."""
    n, law = 25 * _COLUMNS + 1, responses.law_for(hdscore.families.get(family))("light")
    controls = rng.standard_normal((n, _COLUMNS - 1))
    shared = controls[:, : None if confounded else 3].sum(axis=1)
    shared *= 0.7 / shared.std()
    X = np.column_stack([shared + rng.standard_normal(n), controls])
    y = law.draw(rng, ndtr(rng.standard_normal(n)), shared, np.ones(n, int), X[:, :2])
    return lambda count: hdscore.Model(y[:count], X[:count], family)


def _levels(n: int, rng: Rng) -> Models:
    """A factor that moves the target and the response, beside columns of noise."""
    data = pd.DataFrame(rng.standard_normal((n, 100))).rename(columns=lambda k: f"x{k + 1}")
    effects, noise = rng.standard_normal((2, n))

    def model(count: int) -> hdscore.Model:
        codes = np.arange(n) % count
        moved = data.assign(x1=data.x1 + effects[codes], y=noise + effects[codes])
        return hdscore.ols("y ~ . + C(site) - site", moved.assign(site=codes))

    return model


def _panel(rng: Rng, units: int, periods: int) -> pd.DataFrame:
    """Noise and a target that persist within units, and three more columns."""
    unit, period = np.divmod(np.arange(units * periods), periods)
    series = lfilter([0.6], [1.0, -0.8], rng.standard_normal((5, units, 2 * periods)))[
        ..., periods:
    ]
    data = pd.DataFrame(series.reshape(5, -1).T, columns=["y", "x1", "x2", "x3", "x4"])
    return data.assign(unit=unit, period=period)


def _clusters(groups: list[str], rng: Rng) -> Models:
    data = _panel(rng, 41, 20)
    return lambda count: hdscore.ols(
        "y ~ . - unit - period", data[data.unit < count], groups=groups
    )


def _treated(groups: list[str], rng: Rng) -> Models:
    data = _panel(rng, 40, 30)

    def model(count: int) -> hdscore.Model:
        treated = data.assign(x1=1.0 * ((data.unit < count) & (data.period >= 15)))
        return hdscore.ols("y ~ . | unit + period", treated, groups=groups)

    return model


def _pairs(*counts: float) -> list[int]:
    return sorted({round(count) + step for count in counts for step in (-1, 0)})


_ROWS = _pairs(
    *(_COLUMNS * k for k in (0.9, 1, 1.5, 2, 3, 5, 10, 20, 25)), _COLUMNS + 2, _COLUMNS + 4
)
_WAYS = {"one way": ["unit"], "two ways": ["unit", "period"]}
WALKS = {
    **{
        f"rows, {family}, {name}": Walk(_ROWS, partial(_rows, family, name == "confounded"))
        for family in ("gaussian", "binomial", "poisson", "cox")
        for name in ("sparse", "confounded")
    },
    "levels in 300 rows": Walk(_pairs(3, 10, 11, 31, 61, 151, 200), partial(_levels, 300)),
    "levels in 1,000 rows": Walk(_pairs(300, 301, 302), partial(_levels, 1000)),
    **{
        f"clusters, {name}": Walk(_pairs(6, 11, 20, 21, 30, 41), partial(_clusters, groups))
        for name, groups in _WAYS.items()
    },
    **{
        f"treated units, {name}": Walk(_pairs(2, 4, 6, 11, 20), partial(_treated, groups))
        for name, groups in _WAYS.items()
    },
}


def simulate(name: str, draws: range, stream: int) -> pd.DataFrame:
    """A row for each draw and count."""
    walk, rows = WALKS[name], []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hdscore.HDScoreWarning)
        for number in draws:
            models = walk.models(seeded(name, number, stream))
            for count in walk.counts:
                results = models(count).fit("x1", n_jobs=1)
                found = results.tidy().iloc[0]
                watch(found.p_value)
                rows.append(
                    {"walk": name, "number": number, "count": count}
                    | {"rejected": 1.0 * (found.p_value <= 0.05), "estimate": found.estimate}
                    | {"error": found.std_error, "width": found.conf_high - found.conf_low}
                    | {"power": 1.0 * (found.conf_low > -STRENGTH / np.sqrt(results.nobs))}
                )
    return pd.DataFrame(rows)


def steps(outcomes: pd.DataFrame) -> pd.DataFrame:
    """By walk and count: the size, and the typical change from the count before, if that is there.

    ``moved`` is the mean change of the estimate in standard errors, and ``widened`` the median
    factor, at least 1, by which the width changes.
    """
    keys = ["walk", "number", "count"]
    before = outcomes.assign(count=outcomes["count"] + 1)[[*keys, "estimate", "width"]]
    both = outcomes.merge(before, "left", keys, suffixes=("", "_before"))
    both["moved"] = (both.estimate - both.estimate_before) / both.error
    both["widened"] = both.width / both.width_before
    table = both.groupby(["walk", "count"], sort=False).agg(
        size=("rejected", "mean"),
        power=("power", "mean"),
        moved=("moved", "mean"),
        widened=("widened", "median"),
    )
    return table.assign(moved=table.moved.abs(), widened=np.fmax(table.widened, 1 / table.widened))


def row(outcomes: pd.DataFrame) -> Record:
    """A walk's row of the table, with each figure at its worst count."""
    by_count = steps(outcomes).droplevel("walk")
    size, moved, widened = (by_count[k] for k in ("size", "moved", "widened"))
    return {
        "mean size": f"{100 * size.mean():.1f}",
        "largest size": f"{100 * size.max():.1f} at {size.idxmax():,}",
        "power": whole_percent(by_count["power"]),
        "step of the estimate": f"{moved.max():.2f} at {moved.idxmax():,}",
        "step of the width": f"{widened.max():.2f} at {widened.idxmax():,}",
    }


STUDIES = [
    Study(
        "switches",
        "appendix/real.md",
        lambda: [Cell(name, (name,), 50 if name.startswith("rows") else 200) for name in WALKS],
        simulate,
        row,
        row_for_each_cell("switches", "walk"),
        stream=PUBLISHED,
    )
]
