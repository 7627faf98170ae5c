"""Real expression and real counts, with a shuffled exposure and with effects planted in a tenth."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.outcomes import peers
from benchmarks.shared import read
from hdscore.inference.multiplicity import benjamini_hochberg, holm

Rng = np.random.Generator
LEVEL = 0.05
PLANTED = 0.1  # of the outcomes
_CLINICAL = ["cancer", "batch", "bcr", "age", "sex"]


class Draw(NamedTuple):
    """Outcomes without any effect of ``data.d``, and the same with effects in those ``planted``."""

    null: np.ndarray
    outcomes: np.ndarray
    planted: np.ndarray
    data: pd.DataFrame


@functools.cache
def source(name: str) -> np.ndarray:
    """A real matrix. Of counts it keeps those that a twentieth of the rows have, and three."""
    if name in ("bladder", "all_bcr"):
        return read(name).drop(columns=_CLINICAL, errors="ignore").to_numpy()
    counts = peers.counts(name).to_numpy(np.int64)
    return counts[:, np.sum(counts > 0, axis=0) >= max(len(counts) / 20, 3)]


@dataclass(frozen=True)
class Design:
    """Some of the rows and ``most`` of the outcomes of a source, in arms of these ``sizes``.

    A single size stands for a log-normal exposure. An effect is about ``strength`` standard errors.
    """

    label: str
    source: str
    sizes: tuple[int, ...]
    family: str = "gaussian"
    most: int = 5000
    strength: float = 3.5
    twist: str = ""  # "clusters", "holes", "depth", "batches", "real batches" or "normal"
    keywords: dict[str, Any] = field(default_factory=dict, hash=False)
    options: dict[str, Any] = field(default_factory=dict, hash=False)

    def __str__(self) -> str:
        return self.label

    @property
    def formula(self) -> str:
        """As the user would write it."""
        exposure = "C(d)" if len(self.sizes) > 2 else "d"
        return f"~ {exposure}{' + depth' if self.family == 'binomial' else ''}"

    def draw(self, rng: Rng) -> Draw:
        """One data set."""
        whole, n = source(self.source), sum(self.sizes)
        rows = rng.permutation(len(whole))[:n]
        columns = np.sort(rng.permutation(whole.shape[1])[: self.most])
        y = whole[rows[:, None], columns]
        if self.twist == "normal":  # independent normal noise, with the outcomes' real spreads
            y = rng.standard_normal(y.shape) * y.std(axis=0)
        d = np.repeat(np.arange(len(self.sizes))[::-1], self.sizes)
        data = pd.DataFrame({"d": rng.lognormal(size=n) if len(self.sizes) == 1 else d})
        if self.twist == "clusters":  # the rows of a cluster share one more real sample
            data["cluster"] = np.arange(n) // 3
            y = y + whole[rng.permutation(len(whole))[data.cluster]][:, columns]
        if self.twist == "real batches":  # the later a sample's batch, the likelier its exposure
            batch = read("bladder").batch.to_numpy()[rows]
            data["d"] = 1 * (np.argsort(np.argsort(-batch + rng.normal(0, 2, n))) < self.sizes[0])
        if self.twist == "depth":  # the exposed are sequenced half as deeply
            y = rng.binomial(y, np.where(d, 0.5, 1.0)[:, None])
        x = 1.0 * (d == d.max()) if len(self.sizes) > 2 else data.d.to_numpy(float)
        planted = rng.random(y.shape[1]) < PLANTED
        signs = planted * rng.choice([-1, 1], y.shape[1])
        shift = np.outer(x, signs) * self.strength / np.sqrt(n * x.var())
        if self.family == "gaussian":
            return self._measured(rng, y, shift * y.std(axis=0, ddof=1), planted, data)
        return self._counted(rng, y, shift, planted, data)

    def _measured(
        self, rng: Rng, y: np.ndarray, effects: np.ndarray, planted: np.ndarray, data: pd.DataFrame
    ) -> Draw:
        if self.twist in ("batches", "normal"):
            y = y + _batches(rng, data.d.to_numpy(), y.shape[1]) * y.std(axis=0)
        if self.twist == "holes":
            y = np.where(rng.random(y.shape) < rng.uniform(0, 0.3, y.shape[1]), np.nan, y)
        return Draw(y, y + effects, planted, data)

    def _counted(
        self, rng: Rng, y: np.ndarray, shift: np.ndarray, planted: np.ndarray, data: pd.DataFrame
    ) -> Draw:
        """Effects are planted by keeping each read of one arm with some chance."""
        depths = y.sum(axis=1, keepdims=True)
        shift = shift * np.minimum(
            (y / depths).std(axis=0) / ((y / depths).mean(axis=0) + 1e-99), 2
        )
        if self.twist == "batches":
            batches = 0.5 * _batches(rng, data.d.to_numpy(), y.shape[1])
            y = rng.binomial(y, np.exp(batches - batches.max(axis=0)))
        outcomes = rng.binomial(y, np.exp(shift - shift.max(axis=0)))
        if self.family == "binomial":
            return Draw(y > 0, outcomes > 0, planted, data.assign(depth=np.log(depths[:, 0])))
        return Draw(y, outcomes, planted, data)


def discoveries(pvalues: np.ndarray, planted: np.ndarray) -> dict[str, float]:
    """The share of false ones at an FDR of 5%, the power, and whether Holm's test errs."""
    live = np.isfinite(pvalues)
    found, null = benjamini_hochberg(pvalues[live]) <= LEVEL, ~planted[live]
    return {
        "fdr": round(np.sum(found & null) / max(found.sum(), 1), 4),
        "power": round(np.sum(found & ~null) / max(planted.sum(), 1), 4),
        "holm": 1.0 * np.any(holm(pvalues[live])[null] <= LEVEL),
    }


def _batches(rng: Rng, d: np.ndarray, count: int) -> np.ndarray:
    """Two batches that hold three quarters of the exposed rows, and a quarter of the others."""
    batches = rng.random((len(d), 2)) < expit(np.where(d, 1.1, -1.1))[:, None]
    return batches @ (rng.normal(size=(2, count)) * (rng.random((2, count)) < 0.6))


_counts = functools.partial(Design, family="negbin", most=1000, keywords={"exposure": "auto"})
_hidden = functools.partial(Design, most=1000, twist="batches", keywords={"hidden": "auto"})
EXPRESSION = [
    Design("bladder, 3 and 3", "bladder", (3, 3), strength=5),
    Design("bladder, 10 and 10", "bladder", (10, 10)),
    Design("bladder, 6 and 51", "bladder", (6, 51)),
    Design("leukaemia, 39 and 40", "all_bcr", (39, 40)),
    Design("leukaemia, 8 and 71", "all_bcr", (8, 71)),
    Design("leukaemia, a skewed dose", "all_bcr", (79,)),
    Design("bladder, a factor of 5, 12 and 40", "bladder", (5, 12, 40)),
]
WITHOUT_PEER = [
    Design("bladder, 15 and 42, holes", "bladder", (15, 42), most=2000, twist="holes"),
    Design(
        "leukaemia, 20 and 59, HC3", "all_bcr", (20, 59), most=2000, options={"cov_type": "HC3"}
    ),
    Design(
        "leukaemia, 9 and 17 clusters",
        "all_bcr",
        (27, 51),
        most=2000,
        strength=7,
        twist="clusters",
        keywords={"groups": "cluster"},
    ),
    Design("blood cells, detected or not, 40 and 243", "blood", (40, 243), "binomial", 500, 6),
]
COUNTS = [
    _counts("breast, 3 and 3", "breast", (3, 3), strength=7),
    _counts("breast, 5 and 5", "breast", (5, 5), strength=6),
    _counts("lung, 15 and 15", "lung", (15, 15)),
    _counts("lung, 5 and 25", "lung", (5, 25)),
    _counts("lung, 10 and 10 at half the depth", "lung", (10, 10), twist="depth"),
    _counts("blood cells, 30 and 70", "blood", (30, 70), most=400),
    _counts("gut microbes, 50 and 50", "gut", (50, 50)),
]
HIDDEN = [
    _hidden("normal noise, 20 and 20, two planted batches", "all_bcr", (20, 20), twist="normal"),
    _hidden("bladder, 10 and 10, two planted batches", "bladder", (10, 10)),
    _hidden("leukaemia, 30 and 30, two planted batches", "all_bcr", (30, 30)),
    _hidden("bladder, 28 and 29, its own batches", "bladder", (28, 29), twist="real batches"),
    _hidden("leukaemia, 20 and 20, no batches", "all_bcr", (20, 20), twist=""),
]
HIDDEN_COUNTS = _counts(
    "breast, 5 and 5, two planted batches",
    "breast",
    (5, 5),
    strength=6,
    twist="batches",
    keywords={"exposure": "auto", "hidden": "auto"},
)
