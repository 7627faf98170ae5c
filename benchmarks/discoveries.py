"""What discoveries() finds among planted signals, and what calibration() flags."""

from __future__ import annotations

import argparse
import time
import warnings
import zlib
from pathlib import Path

import numpy as np
import pandas as pd

import hdscore
from benchmarks.calibration.designs import toeplitz
from benchmarks.calibration.report import percent
from benchmarks.shared import ROOT, chunked, markdown, publish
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
CHECKED = [
    Design("gaussian", "skewed", "abundances", "none", "nonrobust", "wide"),
    Design("binomial", "rare events", "abundances", "none", "nonrobust", "wide"),
    Design("cox", "light", "abundances", "none", "nonrobust", "wide"),
]


def _timed(model: hdscore.Model) -> tuple[hdscore.Results, pd.DataFrame, float]:
    """The full table, its sets, and the time of those over its own."""
    start, results = time.perf_counter(), model.fit(n_jobs=1)
    middle, sets = time.perf_counter(), results.discoveries()
    return results, sets, (time.perf_counter() - middle) / (middle - start)


def simulate(name: str, draws: range, stream: int) -> pd.DataFrame:
    """One row a draw of a planted design."""
    rows = []
    for number in draws:
        rng = np.random.default_rng([stream, zlib.crc32(name.encode()), number])
        X, y, signals = PLANTED[name](rng)
        results, sets, ratio = _timed(hdscore.Model(y, X))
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
                "time": ratio,
            }
        )
    return pd.DataFrame(rows).assign(design=name)


def planted(outcomes: pd.DataFrame) -> str:
    """The table of the planted designs."""
    rows = []
    for name, part in outcomes.groupby("design", sort=False):
        sizes = [int(float(k)) for text in part["sizes"].dropna() for k in str(text).split()]
        rates = [
            percent(part[k].astype(float)) for k in ("false", "holm", "single", "small", "any")
        ]
        quantiles = " / ".join(f"{q:.0f}" for q in np.quantile(sizes, [0.5, 0.9]))
        rows.append([name, *rates, quantiles, f"{part['time'].median():.1f}"])
    held = ["Holm", "sets of one", f"sets of up to {SMALL}", "all sets"]
    return markdown(["signals", "a false set", *held, "size: median / 90%", "time"], rows)


def calibrate(design: Design, tails: str, draws: range, stream: int) -> pd.DataFrame:
    """One row for each data set, which has no signal and is checked with 100 draws."""
    rows = []
    warnings.simplefilter("ignore", hdscore.HDScoreWarning)
    for number in draws:
        model, _ = trial.draw(design, False, np.random.default_rng([stream, number]))
        check = model.fit(tails=tails, n_jobs=1).calibration(100)
        rows.append([design.family, tails, check.fwer, not check.passed])
    return pd.DataFrame(rows, columns=["family", "tails", "fwer", "flagged"])


def checks(outcomes: pd.DataFrame) -> str:
    """The table of the calibrations."""
    rows = [
        [*cell, f"{100 * part['fwer'].mean():.0f}", f"{part['flagged'].sum()} of {len(part)}"]
        for cell, part in outcomes.groupby(["family", "tails"], sort=False)
    ]
    return markdown(["family", "tails", "familywise error, mean", "flagged"], rows)


def main() -> None:
    """Run what is missing, then print or publish the tables."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.discoveries", description=__doc__)
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--stream", type=int, default=0, help="seeds; tune on 1")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--folder", type=Path, default=ROOT / "benchmarks" / "runs" / "sets")
    parser.add_argument("--publish", action="store_true", help="rewrite the tables in the docs")
    args = parser.parse_args()
    warnings.simplefilter("ignore", hdscore.HDScoreWarning)
    where, cells = (args.stream, args.folder, args.jobs), [(name,) for name in PLANTED]
    options = [(design, tails) for design in CHECKED for tails in ("normal", "auto")]
    tables = {
        "planted": planted(pd.concat(chunked(simulate, cells, args.draws, *where))),
        "checks": checks(pd.concat(chunked(calibrate, options, args.draws // 100, *where))),
    }
    for name, table in tables.items():
        print(f"\n{table}")
        if args.publish:
            publish("validation/sets.md", name, table)


if __name__ == "__main__":
    main()
