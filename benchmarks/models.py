"""What robust, quantile and mixed models are for: wild responses, uneven spread and few groups."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtri

import hdscore
from benchmarks.calibration.designs import toeplitz
from benchmarks.runner.fingerprints import watch, watch_fit
from benchmarks.runner.records import percent, row_for_each_cell
from benchmarks.runner.study import Record, Study, cells_of, seeded
from benchmarks.sweep.grid import OTHERS
from hdscore import families

Rng = np.random.Generator
_LEVEL, _SIGNALS = 0.05, [0, 10, 20]
_DATA_SETS, _CHECKS = 5, 30  # for calibration(), and its draws on each
_FIGURES = {
    "size": "size",
    "holm": "Holm",
    "coverage": "coverage",
    "power": "power after Holm",
    "one_power": "power",
}


def _screen(model: hdscore.Model, coef: np.ndarray, shown: list[int], null: int) -> dict:
    """Size is that of the column ``null``, and coverage that of the ``shown`` ones."""
    results = model.fit(n_jobs=1)
    found, (low, high) = results.adjusted_pvalues() <= _LEVEL, results.conf_int(cols=shown).T.values
    watch_fit(results)
    watch(low, high)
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
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hdscore.HDScoreWarning)
        rows = [DESIGNS[name](seeded(name.split(",")[0], number, stream)) for number in draws]
    return pd.DataFrame(rows, dtype=float)


def _scale(*shares: float) -> Callable[[np.ndarray], np.ndarray]:
    """Whole numbers with these shares, from standard normal values."""
    return lambda latent: np.searchsorted(ndtri(np.cumsum(shares)[:-1]), latent)


_RESPONSES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "continuous": lambda latent: latent,
    "0 to 9": _scale(*[0.1] * 10),
    "ratings": _scale(0.05, 0.1, 0.35, 0.2, 0.3),
    "counts": lambda latent: np.floor(np.exp(0.5 + latent)),
    "rounded": lambda latent: np.rint(5 * latent),
    "a fifth at 0": lambda latent: np.maximum(latent - ndtri(0.2), 0),
    "a fifth at a ceiling": lambda latent: np.minimum(latent, ndtri(0.8)),
}
# The response, q, the rows, the columns, and the rows in a cluster
TIED = {
    f"{name}, q = {q}, {n} × {d}{', clusters' if size > 1 else ''}": (name, q, n, d, size)
    for name, q, n, d, size in [
        ("continuous", 0.5, 600, 3, 1),
        ("0 to 9", 0.5, 600, 3, 1),
        ("ratings", 0.25, 600, 3, 1),
        ("ratings", 0.5, 600, 3, 1),
        ("ratings", 0.9, 600, 3, 1),
        ("counts", 0.25, 600, 3, 1),
        ("counts", 0.9, 600, 3, 1),
        ("rounded", 0.5, 600, 3, 1),
        ("a fifth at 0", 0.1, 600, 3, 1),
        ("a fifth at 0", 0.3, 600, 3, 1),
        ("a fifth at a ceiling", 0.75, 600, 3, 1),
        ("ratings", 0.5, 600, 30, 1),
        ("ratings", 0.5, 600, 3, 10),
        ("ratings", 0.5, 300, 400, 1),
    ]
}


def _tied(name: str, q: float, n: int, d: int, size: int, rng: Rng) -> dict:
    """The first two columns are binary. One is null, and the other moves the latent response."""
    groups = np.arange(n) // size
    X = rng.standard_normal((n, d))
    X[:, :2] = (X[:, :2] > 0)[groups]
    noise = (rng.standard_normal(n)[groups] + rng.standard_normal(n)) / np.sqrt(2)
    latent = noise + 10 * np.sqrt((1 + size) / 2 / n) * (X[:, 1] - 0.5)
    y = _RESPONSES[name](latent / latent.std())
    model = hdscore.Model(y, X, families.Quantile(q), groups=groups if size > 1 else None)
    watch_fit(results := model.fit(["x1", "x2"], n_jobs=1))
    return dict(zip(("size", "one_power"), results.pvalues <= _LEVEL, strict=True))


def simulate_ties(name: str, draws: range, stream: int) -> pd.DataFrame:
    """One row of outcomes a draw."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hdscore.HDScoreWarning)
        rows = [_tied(*TIED[name], seeded(name, number, stream)) for number in draws]
    return pd.DataFrame(rows, dtype=float)


def sparse_model(family: str, seed: int, d: int) -> hdscore.Model:
    """The model of 200 rows and d columns that follow it."""
    data = hdscore.datasets.make_sparse(200, d, family, seed)
    left = "Surv(y, event)" if "event" in data else "y"
    return hdscore.glm(f"{left} ~ .{' + (1|id)' * ('id' in data)}", data, family)


def calibrated(family: str, draws: range, stream: int) -> pd.DataFrame:
    """What ``calibration()`` says of data that follow the model."""
    rows = []
    for seed in draws:
        watch_fit(results := sparse_model(family, 1000 * stream + seed, 250).fit(n_jobs=1))
        found = results.calibration(_CHECKS)
        rows.append({"size": found.size, "holm": found.fwer, "coverage": found.coverage})
    return pd.DataFrame(rows)


def row(outcomes: pd.DataFrame) -> Record:
    """A design's row of either table."""
    return {name: percent(outcomes[key]) for key, name in _FIGURES.items() if key in outcomes}


STUDIES = [
    Study(
        "models",
        "appendix/models.md",
        lambda: cells_of(DESIGNS, 200),
        simulate,
        row,
        row_for_each_cell("uses", "design"),
    ),
    Study(
        "models-ties",
        "appendix/models.md",
        lambda: cells_of(TIED, 400),
        simulate_ties,
        row,
        row_for_each_cell("ties", "design"),
    ),
    Study(
        "models-calibration",
        "appendix/models.md",
        lambda: cells_of(OTHERS, _DATA_SETS),
        calibrated,
        row,
        row_for_each_cell("calibration", "design"),
    ),
]
