"""The kinds of columns. Simulated ones are functions of latent normal variables."""

from __future__ import annotations

import functools
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import ndtr

import hdscore
from benchmarks.shared import PBC, RIBOFLAVIN

Rng = np.random.Generator


def _correlated(rng: Rng, latent: np.ndarray) -> np.ndarray:
    """Toeplitz 0.7."""
    shocks = latent * np.append(1.0, np.full(latent.shape[1] - 1, np.sqrt(1 - 0.7**2)))
    return lfilter([1.0], [1.0, -0.7], shocks, axis=1)


def _abundances(rng: Rng, latent: np.ndarray) -> np.ndarray:
    """Lognormal with σ = 2, absent from 60% of rows, as shares of the row among 300 taxa."""
    n, d = latent.shape
    logs = np.hstack([latent, rng.standard_normal((n, max(300 - d, 0)))])
    counts = np.exp(2 * logs) * (rng.random(logs.shape) < 0.4)
    return (counts / counts.sum(axis=1, keepdims=True))[:, :d]


def _counts(rng: Rng, latent: np.ndarray) -> np.ndarray:
    """Sequencing reads, with a depth for each row."""
    depth = rng.normal(0, 0.4, (len(latent), 1))
    return 1.0 * rng.poisson(np.exp(rng.uniform(-1, 3, latent.shape[1]) + depth + 1.2 * latent))


def _indicators(rng: Rng, latent: np.ndarray) -> np.ndarray:
    """Mutations carried by 1.5% to 8% of rows."""
    return 1.0 * (ndtr(latent) < rng.uniform(0.015, 0.08, latent.shape[1]))


def _log_ratios(rng: Rng, latent: np.ndarray) -> np.ndarray:
    """Centred logarithms of the reads, rounded as in a file."""
    logs = np.log(_counts(rng, latent) + 0.5)
    return (logs - logs.mean(axis=1, keepdims=True)).round(4)


@functools.cache
def _genes() -> np.ndarray:
    return pd.read_csv(RIBOFLAVIN).drop(columns="y").to_numpy()


@functools.cache
def _clinical() -> np.ndarray:
    data = pd.read_csv(PBC).drop(columns=["id", "status"]).dropna()
    return hdscore.ols("time ~ (.)^2", data).exog[:, 1:].round(8)


SIMULATED: dict[str, Callable[[Rng, np.ndarray], np.ndarray]] = {
    "normal": lambda rng, latent: latent,
    "correlated": _correlated,
    "abundances": _abundances,
    "counts": _counts,
    "indicators": _indicators,
    "log-ratios": _log_ratios,
}
# The file, its table, and the rows that a wide design takes from it.
REAL: dict[str, tuple[Path, Callable[[], np.ndarray], int]] = {
    "genes": (RIBOFLAVIN, _genes, 71),
    "clinical pairs": (PBC, _clinical, 140),
}


def rows(kind: str, wide: bool) -> int:
    """The number of distinct rows."""
    if kind in REAL:
        return REAL[kind][2] if wide else len(REAL[kind][1]())
    return 200 if wide else 300


def draw(kind: str, rng: Rng, n: int, d: int, clusters: np.ndarray | None) -> np.ndarray:
    """Up to d columns. Half of a latent variable's variance is shared within a cluster."""
    if kind in REAL:
        table = REAL[kind][1]()
        return table[rng.permutation(len(table))[:n]][:, rng.permutation(table.shape[1])[:d]]
    latent = rng.standard_normal((n, d))
    if clusters is not None:
        latent = (latent + rng.standard_normal((clusters.max() + 1, d))[clusters]) / np.sqrt(2)
    return SIMULATED[kind](rng, latent)
