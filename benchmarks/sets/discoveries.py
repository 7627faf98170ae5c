"""What discoveries() finds among planted signals, and what calibration() flags."""

from __future__ import annotations

import itertools
import time

import numpy as np
import pandas as pd

import hdscore
from benchmarks.calibration.designs import toeplitz
from benchmarks.runner.fingerprints import watch, watch_fit
from benchmarks.runner.records import percent, row_for_each_cell, whole_percent
from benchmarks.runner.study import Cell, Record, Study, cells_of, seeded
from benchmarks.sweep import columns, trial
from benchmarks.sweep.grid import Design

Rng = np.random.Generator
SMALL = 20  # columns of a set


def _genes() -> np.ndarray:
    genes = columns.REAL["genes"][1]()
    X = genes[:, np.argsort(-genes.std(axis=0))[:500]]
    return (X - X.mean(axis=0)) / X.std(axis=0)


def _planted_genes(rng: Rng) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    X, signals = _genes(), rng.choice(500, 3, replace=False)
    return X, X[:, signals].sum(axis=1) + 0.7 * rng.standard_normal(len(X)), signals


def _adjacent(rng: Rng) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    X, signals = toeplitz(0.9)(rng, 100, 200), np.arange(1, 9)
    return X, X[:, signals].sum(axis=1) + rng.standard_normal(100), signals


def _isolated(rng: Rng) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    X, signals = rng.standard_normal((200, 500)), np.arange(3)
    return X, 0.3 * X[:, signals].sum(axis=1) + rng.standard_normal(200), signals


PLANTED = {
    "Three among 500 riboflavin genes": _planted_genes,
    "Eight adjacent, Toeplitz 0.9, 100 × 200": _adjacent,
    "Three of 0.3, independent, 200 × 500": _isolated,
}
_HEADINGS = {
    "false": "a false set",
    "holm": "Holm",
    "single": "sets of one",
    "small": f"sets of up to {SMALL}",
    "any": "all sets",
}
_NOISES = {"gaussian": "skewed", "binomial": "rare events", "cox": "light"}  # for calibration()


def _timed(model: hdscore.Model) -> tuple[hdscore.Results, pd.DataFrame, float]:
    """The full table, its sets, and the time of those over its own."""
    start, results = time.perf_counter(), model.fit(n_jobs=1)
    middle, sets = time.perf_counter(), results.discoveries()
    relative = (time.perf_counter() - middle) / (middle - start)
    watch_fit(results)
    watch(sets["p_adjusted"])
    return results, sets, relative


def simulate(name: str, draws: range, stream: int) -> pd.DataFrame:
    """One row a draw of a planted design."""
    rows = []
    for number in draws:
        X, y, signals = PLANTED[name](seeded(name, number, stream))
        results, sets, relative = _timed(hdscore.Model(y, X))
        real = results.params.index[signals]
        held = {
            most: real.isin(sets["members"][sets["size"] <= most].explode()).mean()
            for most in (1, SMALL, X.shape[1])
        }
        rows.append(
            {
                "false": any(set(real).isdisjoint(members) for members in sets["members"]),
                "holm": np.mean(results.adjusted_pvalues()[real] <= 0.05),
                **dict(zip(["single", "small", "any"], held.values(), strict=True)),
                "sizes": " ".join(map(str, sets["size"])),
                "time": relative,
            }
        )
    return pd.DataFrame(rows)


def planted_row(outcomes: pd.DataFrame) -> Record:
    """A planted design's row of the table."""
    sizes = [int(k) for text in outcomes["sizes"] for k in text.split()]
    quantiles = np.quantile(sizes or [0], [0.5, 0.9])
    return {
        **{heading: percent(outcomes[key]) for key, heading in _HEADINGS.items()},
        "size: median / 90%": " / ".join(f"{q:.0f}" for q in quantiles),
        "time": f"{outcomes['time'].median():.1f}",
    }


def calibrate(family: str, tails: str, draws: range, stream: int) -> pd.DataFrame:
    """One row for each data set, which has no signal and is checked with 100 draws."""
    rows, design = [], Design(family, _NOISES[family], "abundances", "none", "nonrobust", "wide")
    for number in draws:
        model, _ = trial.draw(design, False, np.random.default_rng([stream, number]))
        watch_fit(results := model.fit(tails=tails, n_jobs=1))
        check = results.calibration(100)
        watch(check.size)
        rows.append({"fwer": check.fwer, "flagged": not check.passed})
    return pd.DataFrame(rows)


def checked_row(outcomes: pd.DataFrame) -> Record:
    """A row of the table of calibrations."""
    return {
        "familywise error, mean": whole_percent(outcomes["fwer"]),
        "flagged": f"{outcomes['flagged'].sum()} of {len(outcomes)}",
    }


STUDIES = [
    Study(
        "sets",
        "appendix/sets.md",
        lambda: cells_of(PLANTED, 500),
        simulate,
        planted_row,
        row_for_each_cell("planted", "signals"),
        probed=3,
    ),
    Study(
        "sets-calibration",
        "appendix/sets.md",
        lambda: [Cell(", ".join(k), k, 5) for k in itertools.product(_NOISES, ("normal", "auto"))],
        calibrate,
        checked_row,
        row_for_each_cell("checks", "family", "tails"),
    ),
]
