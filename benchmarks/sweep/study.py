"""The sweep's cells, its targets and its tables."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.runner.records import markdown, outcomes_of, tallied
from benchmarks.runner.study import Cell, Records, Study
from benchmarks.sweep import grid, trial
from benchmarks.sweep.grid import Design

CELL = [*Design._fields, "signal"]
TESTS = {
    "one": "one target",
    "chi2": "joint χ²",
    "max": "max",
    "holm": "Holm",
    "rw": "Romano–Wolf",
    "sets": "sets",
}
MOST_ERROR, LEAST_COVERAGE = 0.07, 0.92
_LEAST_POWER = 0.3  # a test must also reject
_ROUNDING = 1e-6  # a record keeps seven digits
_FIGURES = [*TESTS, *(f"{test}_power" for test in TESTS), "coverage", "lost"]


def rates(outcomes: pd.DataFrame) -> pd.DataFrame:
    """Each cell's mean outcomes, their standard errors, and its number of draws."""
    cells = outcomes.reindex(columns=[*CELL, *_FIGURES]).groupby(CELL)
    return cells.mean().join(cells.sem().add_suffix("_error")).assign(draws=cells.size())


def excess(table: pd.DataFrame) -> pd.Series:
    """How far each cell's worst figure is on the wrong side of its target."""
    return np.fmax(table[list(TESTS)].max(axis=1) - MOST_ERROR, LEAST_COVERAGE - table["coverage"])


def tables(records: Records) -> dict[str, str]:
    """The page's tables."""
    judged = rates(_outcomes(records))
    return {"worst": _worst(judged), "cells": _by_design(judged)}


def misses(records: Records, quick: bool) -> list[str]:
    """The cells that are off target. A quick run has so few draws that it is judged by family."""
    if quick:
        return _families_off_target(_outcomes(records))
    judged = rates(_outcomes(records))
    return [_miss(cell, row) for cell, row in judged[excess(judged) > _ROUNDING].iterrows()]


def _outcomes(records: Records) -> pd.DataFrame:
    parts = [
        outcomes_of({cell: record}).assign(**cell.arguments[0]._asdict(), signal=cell.arguments[1])
        for cell, record in records.items()
    ]
    return pd.concat(parts).reindex(columns=[*CELL, *_FIGURES])


def _families_off_target(outcomes: pd.DataFrame) -> list[str]:
    """Those with a pooled rate that is beyond its target by three standard errors.

    An error counts for no more than the target rate would have, or it would grow with the fault.
    """
    found = []
    for family, part in outcomes.groupby("family"):
        targets = pd.Series(dict.fromkeys(TESTS, MOST_ERROR) | {"coverage": LEAST_COVERAGE})
        at_target = (targets * (1 - targets) / part[targets.index].count()) ** 0.5
        mean = part.mean(numeric_only=True)
        slack = 3 * part[targets.index].sem().clip(upper=at_target)
        off = [k for k in TESTS if mean[k] > MOST_ERROR + slack[k]]
        if mean["coverage"] < LEAST_COVERAGE - slack["coverage"]:
            off.append("coverage")
        if mean["one_power"] < _LEAST_POWER:
            off.append("one_power")
        found += [f"{family}: {key} {100 * mean[key]:.1f}" for key in off]
    return found


def _percent(row: pd.Series, key: str) -> str:
    return f"{100 * row[key]:.1f} ({100 * row[f'{key}_error']:.1f})"


def _name(cell: tuple) -> str:
    return f"{Design(*cell[:-1])}; {'a few signals' if cell[-1] else 'no signal'}"


def _worst(judged: pd.DataFrame) -> str:
    rows = []
    for key, label in {**TESTS, "coverage": "coverage"}.items():
        values = judged[key].dropna()
        if len(values):
            cell = values.idxmin() if key == "coverage" else values.idxmax()
            power = judged.get(f"{key}_power", pd.Series(dtype=float)).mean()
            figures = [f"{100 * values.mean():.1f}", _percent(judged.loc[cell], key)]
            rows.append([label, *figures, _name(cell), _whole(power)])
    return markdown(["", "mean of the cells", "worst", "its cell", "mean power"], rows)


def _miss(cell: tuple, row: pd.Series) -> str:
    off = [
        f"{label} {_percent(row, k)}"
        for k, label in TESTS.items()
        if row[k] > MOST_ERROR + _ROUNDING
    ]
    if row["coverage"] < LEAST_COVERAGE - _ROUNDING:
        off.append(f"coverage {_percent(row, 'coverage')}")
    return f"{_name(cell)}, in {row['draws']:.0f} draws: {', '.join(off)}"


def _whole(share: float) -> str:
    return "–" if np.isnan(share) else f"{100 * share:.0f}"


def _by_design(judged: pd.DataFrame) -> str:
    rows = []
    for design, twins in judged.groupby(level=list(Design._fields)):
        errors, means = twins.max(), twins.mean()
        pairs = [f"{100 * errors[k]:.1f} / {_whole(means[f'{k}_power'])}" for k in TESTS]
        rows.append([*design, *pairs, f"{100 * means['coverage']:.1f}"])
    return markdown([*Design._fields, *TESTS.values(), "coverage"], rows)


def _study(
    name: str, page: str, designs: Callable[[], list[Design]], draws: int, fresh: int
) -> Study:
    """A cell that is off target gets ``fresh`` draws on other seeds, and is judged on those."""

    def cells() -> list[Cell]:
        both = itertools.product(designs(), (False, True))
        return [Cell(_name((*design, signal)), (design, signal), draws) for design, signal in both]

    def again(outcomes: pd.DataFrame) -> int:
        one_cell = outcomes.assign(**dict.fromkeys(CELL, ""))
        return fresh if excess(rates(one_cell)).item() > 0 else 0

    return Study(
        name, page, cells, trial.simulate, tallied, tables, again=again, misses=misses, quick=4
    )


SWEEP = _study("sweep", "appendix/sweep.md", grid.designs, 100, 500)
STUDIES = [
    SWEEP,
    _study("sweep-others", "appendix/models.md", grid.others, 50, 100),
    replace(
        SWEEP, name="sweep-normal-tails", page="", simulate=partial(trial.simulate, tails="normal")
    ),
]
