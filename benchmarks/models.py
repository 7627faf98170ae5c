"""What robust, quantile and mixed models are for: wild responses, uneven spread and few groups."""

from __future__ import annotations

import argparse
import re
import time
import warnings
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtri

import hdscore
from benchmarks.calibration.designs import toeplitz
from benchmarks.calibration.report import percent
from benchmarks.shared import ROOT, chunked, markdown, publish
from benchmarks.sweep.grid import OTHERS
from hdscore import families

Rng = np.random.Generator
_LEVEL, _SIGNALS = 0.05, [0, 10, 20]
_DATA_SETS, _CHECKS = 5, 30  # for calibration(), and its draws on each
_FIGURES = {"size": "size", "holm": "Holm", "coverage": "coverage", "power": "power after Holm"}


def _screen(model: hdscore.Model, coef: np.ndarray, shown: list[int], null: int) -> dict:
    """Size is that of the column ``null``, and coverage that of the ``shown`` ones."""
    results = model.fit(n_jobs=1)
    found, (low, high) = results.adjusted_pvalues() <= _LEVEL, results.conf_int(cols=shown).T.values
    return {
        "size": results.pvalues.iloc[null] <= _LEVEL,
        "holm": found[coef == 0].any(),
        "coverage": np.mean((low <= coef[shown]) & (coef[shown] <= high)),
        "power": found.iloc[_SIGNALS].mean(),
    }


def _signals(rng: Rng, n: int, d: int, size: float) -> tuple[np.ndarray, np.ndarray]:
    coef = np.zeros(d)
    coef[_SIGNALS] = size
    return toeplitz(0.5)(rng, n, d), coef


def _wild(family: str, noise: str, rng: Rng) -> dict:
    X, coef = _signals(rng, 200, 400, 0.42)
    errors = rng.standard_t(2, 200) if noise == "t(2)" else rng.standard_normal(200)
    errors[:2] *= 30 if noise == "two wild" else 1
    return _screen(hdscore.Model(X @ coef + errors, X, family), coef, _SIGNALS, 1)


def _quantile(q: float, slope: float, n: int, d: int, rng: Rng) -> dict:
    """The spread is 1 + slope · x₁, where x₁ is uniform; coverage is that of x₁."""
    X, coef = _signals(rng, n, d, 0.7)
    X[:, 0] = np.sqrt(12) * (np.argsort(np.argsort(X[:, 0])) / n - 0.5)
    y = X @ coef + (1 + slope * X[:, 0]) * rng.standard_normal(n)
    coef[0] += slope * ndtri(q)
    return _screen(hdscore.Model(y, X, families.Quantile(q)), coef, [0], 1)


def _groups(family: str, count: int, rng: Rng) -> dict:
    """Groups have half of every column's variance and of the noise's. The null x₂ is all theirs."""
    (X, coef), groups = _signals(rng, 200, 400, 0.65), np.arange(200) % count
    shared = toeplitz(0.5)(rng, count, 400)[groups]
    X = (X + shared) / np.sqrt(2)
    X[:, 1] = shared[:, 1]
    y = X @ coef + rng.standard_normal(count)[groups] + rng.standard_normal(200)
    return _screen(hdscore.Model(y, X, family, groups=groups), coef, _SIGNALS, 1)


DESIGNS: dict[str, Callable[[Rng], dict]] = {
    **{
        f"{noise} noise, {family}": partial(_wild, family, noise)
        for noise in ("normal", "two wild", "t(2)")
        for family in ("gaussian", "rlm")
    },
    **{
        f"q = {q}, {'uneven' if slope else 'even'}, {n} × {d}": partial(_quantile, q, slope, n, d)
        for slope, n, d in ((0.0, 300, 400), (0.4, 300, 400), (0.4, 1000, 25))
        for q in (0.1, 0.5, 0.9)
    },
    **{
        f"{count} groups, {name}": partial(_groups, family, count)
        for count in (12, 50)
        for name, family in (("clustered errors", "gaussian"), ("mixedlm", "mixedlm"))
    },
}


def simulate(name: str, draws: range, stream: int) -> pd.DataFrame:
    """One row of outcomes a draw. Methods that are compared get the same data."""
    warnings.simplefilter("ignore", hdscore.HDScoreWarning)
    key = zlib.crc32(name.split(",")[0].encode())
    rows = [DESIGNS[name](np.random.default_rng([stream, key, k])) for k in draws]
    return pd.DataFrame(rows, dtype=float).assign(design=name)


def _model(family: str, seed: int, d: int = 500) -> hdscore.Model:
    data = hdscore.datasets.make_sparse(200, d, family, seed)
    left = "Surv(y, event)" if "event" in data else "y"
    return hdscore.glm(f"{left} ~ .{' + (1|id)' * ('id' in data)}", data, family)


def calibrated(family: str, draws: range, stream: int) -> pd.DataFrame:
    """What ``calibration()`` says of data that follow the model."""
    warnings.simplefilter("ignore", hdscore.HDScoreWarning)
    rows = []
    for seed in draws:
        found = _model(family, 1000 * stream + seed, 250).fit(n_jobs=1).calibration(_CHECKS)
        rows.append({"size": found.size, "holm": found.fwer, "coverage": found.coverage})
    return pd.DataFrame(rows).assign(design=family)


def _seconds(family: str) -> float:
    """The median processor time of the full table, with its intervals."""
    times = []
    for seed in range(7):
        model, start = _model(family, seed), time.process_time()
        model.fit(n_jobs=1).tidy()
        times.append(time.process_time() - start)
    return float(np.median(times))


def main() -> None:
    """Run what is missing, then print or publish the table."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.models", description=__doc__)
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--only", default="", help="a regular expression for the designs")
    parser.add_argument("--times", action="store_true", help="the times, not the rates")
    parser.add_argument("--calibration", action="store_true", help="the rates of calibration()")
    parser.add_argument("--stream", type=int, default=0, help="seeds; tune on 1")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--folder", type=Path, default=ROOT / "benchmarks" / "runs" / "models")
    parser.add_argument("--publish", action="store_true", help="rewrite the table in the docs")
    args = parser.parse_args()
    if args.times:
        warnings.simplefilter("ignore", hdscore.HDScoreWarning)
        logistic = _seconds("binomial")
        table = markdown(["family", "time"], [[k, f"{_seconds(k) / logistic:.1f}"] for k in OTHERS])
    else:
        job, names, draws = simulate, list(DESIGNS), args.draws
        if args.calibration:
            job, names, draws = calibrated, list(OTHERS), _DATA_SETS
        cells = [(name,) for name in names if re.search(args.only, name)]
        found = pd.concat(chunked(job, cells, draws, args.stream, args.folder, args.jobs))
        shown = {key: label for key, label in _FIGURES.items() if key in found}
        designs = found.groupby("design", sort=False)
        rows = [[name, *(percent(own[k]) for k in shown)] for name, own in designs]
        table = markdown(["design", *shown.values()], rows)
    print(table)
    if args.publish:
        place = "times" if args.times else "calibration" if args.calibration else "uses"
        publish("validation/models.md", place, table)


if __name__ == "__main__":
    main()
