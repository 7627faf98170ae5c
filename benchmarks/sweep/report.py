"""The sweep's verdicts and tables."""

from __future__ import annotations

import numpy as np
import pandas as pd

from benchmarks.shared import markdown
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
_FIGURES = [*TESTS, *(f"{test}_power" for test in TESTS), "coverage", "lost"]


def rates(outcomes: pd.DataFrame) -> pd.DataFrame:
    """Each cell's mean outcomes, their standard errors, and its number of draws."""
    cells = outcomes.reindex(columns=[*CELL, *_FIGURES]).groupby(CELL)
    return cells.mean().join(cells.sem().add_suffix("_error")).assign(draws=cells.size())


def excess(table: pd.DataFrame) -> pd.Series:
    """How far each cell's worst figure is on the wrong side of its target."""
    return np.fmax(table[list(TESTS)].max(axis=1) - MOST_ERROR, LEAST_COVERAGE - table["coverage"])


def tables(first: pd.DataFrame, again: pd.DataFrame) -> dict[str, str]:
    """The page's tables. A cell that was run again is judged on those draws alone."""
    judged = pd.concat([first.drop(again.index), again]).sort_index()
    misses = judged[excess(judged) > 1e-9]
    return {
        "worst": _worst(judged),
        "misses": markdown(["cell", "draws", "off target"], map(_miss, misses.iterrows())),
        "cells": _cells(judged),
    }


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


def _miss(item: tuple[tuple, pd.Series]) -> list[object]:
    cell, row = item
    off = [
        f"{label} {_percent(row, k)}" for k, label in TESTS.items() if row[k] > MOST_ERROR + 1e-9
    ]
    if row["coverage"] < LEAST_COVERAGE - 1e-9:
        off.append(f"coverage {_percent(row, 'coverage')}")
    return [_name(cell), int(row["draws"]), ", ".join(off)]


def _whole(share: float) -> str:
    return "–" if np.isnan(share) else f"{100 * share:.0f}"


def _cells(judged: pd.DataFrame) -> str:
    rows = []
    for design, twins in judged.groupby(level=list(Design._fields)):
        errors, means = twins.max(), twins.mean()
        pairs = [f"{100 * errors[k]:.1f} / {_whole(means[f'{k}_power'])}" for k in TESTS]
        rows.append([*design, *pairs, f"{100 * means['coverage']:.1f}"])
    return markdown([*Design._fields, *TESTS.values(), "coverage"], rows)
