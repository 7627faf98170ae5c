"""Designs in which other columns move both a treatment and the response."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import hdscore
from benchmarks.calibration.designs import blocks, toeplitz
from benchmarks.sweep import columns, responses

Rng = np.random.Generator
# The controls, their effect on the treatment, and that on the response
Controls = Callable[[Rng, int, int], tuple[Any, np.ndarray, np.ndarray]]
FAMILIES = ("gaussian", "binomial", "poisson", "cox")
STRENGTH = 4  # standard errors of a treatment that nothing confounds
_CLUSTERS = 50
_INDEPENDENT = toeplitz(0.0)


def effects(
    sizes: Any, make: Callable = _INDEPENDENT, signs: bool = False, scattered: bool = False
) -> Controls:
    """The first columns, or random ones, have these effects on both; with random signs if asked."""

    def controls(rng: Rng, n: int, d: int) -> tuple[Any, np.ndarray, np.ndarray]:
        X = make(rng, n, d)
        X = (X - X.mean(axis=0)) / np.maximum(X.std(axis=0), 1e-9)
        slopes = np.asarray(sizes) * (rng.choice([-1, 1], len(sizes)) if signs else 1)
        index = (
            X[:, rng.permutation(d)[: len(slopes)] if scattered else slice(len(slopes))] @ slopes
        )
        return X, index, index

    return controls


def _paper(rng: Rng, n: int, d: int) -> tuple[Any, np.ndarray, np.ndarray]:
    """Toeplitz 0.5, with the treatment first and three signals beside it."""
    X = toeplitz(0.5)(rng, n, d)
    return X, X[:, 0] / np.sqrt(3), X[:, :3].sum(axis=1)


def randomised(rng: Rng, n: int, d: int) -> tuple[Any, np.ndarray, np.ndarray]:
    X = rng.standard_normal((n, d))
    return X, np.zeros(n), X[:, :2].sum(axis=1)


def _random_effects(make: Callable, shared: float) -> Controls:
    """Every column has normal effects, of total variance 1, with this correlation."""

    def controls(rng: Rng, n: int, d: int) -> tuple[Any, np.ndarray, np.ndarray]:
        X, (first, second) = make(rng, n, d), rng.standard_normal((2, d)) / np.sqrt(d)
        return X, X @ first, X @ (shared * first + np.sqrt(1 - shared**2) * second)

    return controls


def _hidden(rng: Rng, n: int, d: int) -> tuple[Any, np.ndarray, np.ndarray]:
    """Three factors with loadings of 0.2. The effects lie along them, so the model is true."""
    loadings = 0.2 * rng.standard_normal((3, d))
    X = rng.standard_normal((n, 3)) @ loadings + rng.standard_normal((n, d))
    index = X @ np.linalg.pinv(loadings).sum(axis=1) / np.sqrt(3)
    return X, index, index


def _units(count: int, as_factor: bool) -> Controls:
    """Units with normal effects: as dummies that the user made, or as one text column."""

    def controls(rng: Rng, n: int, d: int) -> tuple[Any, np.ndarray, np.ndarray]:
        unit, X = np.arange(n) % count, rng.standard_normal((n, d - count + 1))
        level = rng.standard_normal(count)[unit]
        if as_factor:
            table = pd.DataFrame(X).add_prefix("z").assign(unit=pd.Categorical(unit))
            return table, level, level + 0.5 * X[:, 0]
        return np.c_[X, unit[:, None] == np.arange(1, count)], level, level + 0.5 * X[:, 0]

    return controls


def _small_factors(rng: Rng, n: int, d: int) -> tuple[Any, np.ndarray, np.ndarray]:
    """Text columns of three levels, two of which confound."""
    codes = rng.choice(3, (n, d // 2), p=[0.5, 0.3, 0.2])
    index = np.array([0.0, 1.0, -1.0])[codes[:, :2]].sum(axis=1)
    return pd.DataFrame(np.array(list("abc"))[codes]).add_prefix("g"), index, index


def _kind(name: str) -> Callable:
    return lambda rng, n, d: columns.draw(name, rng, n, d, None)


@dataclass(frozen=True)
class Confounded:
    """A treatment beside d controls. ``harmless`` designs are as sparse as the theory asks."""

    label: str
    n: int
    d: int
    controls: Controls
    binary: bool = False
    harmless: bool = False
    option: str = ""  # "weights", "clusters", or "units" to cluster by the factor
    family: str = "gaussian"

    def __str__(self) -> str:
        return f"{self.label}, {self.n} × {self.d}, {self.family}"

    def draw(self, rng: Rng, signal: int) -> tuple[hdscore.Model, float]:
        """A model whose first column is the treatment, and its effect, of the sign ``signal``."""
        n, law = self.n, self._law()
        X, pull, eta = self.controls(rng, n, self.d)
        innovation, noise, keywords = *rng.standard_normal((2, n)), {}
        if self.option == "clusters":
            groups = keywords["groups"] = np.arange(n) % _CLUSTERS
            shared = rng.standard_normal((2, _CLUSTERS))[:, groups]
            innovation, noise = np.sqrt(0.7) * np.array([innovation, noise]) + np.sqrt(0.3) * shared
        elif self.option == "units":
            keywords["groups"] = X["unit"].to_numpy()
        elif self.option == "weights":
            keywords["var_weights"] = rng.lognormal(0, 0.5, n)
        treatment = 1.0 * (ndtr(innovation) < expit(2 * pull)) if self.binary else pull + innovation
        effect = signal * self.effect
        y = law.draw(rng, ndtr(noise), eta + effect * treatment, np.ones(n, int), np.ones((n, 1)))
        table = pd.DataFrame(X).rename(columns=str)
        table.insert(0, "treatment", treatment)
        return hdscore.Model(y, table, self.family, **keywords), effect

    def _law(self) -> Any:
        return responses.law_for(hdscore.families.get(self.family))("light")

    @property
    def effect(self) -> float:
        """The treatment's effect, where it has one."""
        return STRENGTH * (1 + self.binary) / np.sqrt(self.n * self._law().information(self.n))

    @property
    def options(self) -> dict[str, str]:
        """What a user would add to the call."""
        return {"cov_type": "HC1"} if self.option == "weights" else {}


TEN = effects([0.25] * 10)
_BLOCKS = effects([0.2] * 20, blocks(0.5, 10), signs=True)
_LINEAR = [
    Confounded("The paper's", 200, 100, _paper, harmless=True),
    Confounded("40 of 0.08", 1000, 150, effects([0.08] * 40)),
    Confounded("10 of 0.15, binary treatment", 400, 200, effects([0.15] * 10), binary=True),
    Confounded("80 units' dummies", 400, 100, _units(80, False)),
    Confounded("80 units as a factor", 400, 100, _units(80, True)),
    Confounded("100 units as a factor, clustered", 300, 200, _units(100, True), option="units"),
    Confounded("30 of 0.12, mixed signs", 400, 150, effects([0.12] * 30, signs=True)),
    Confounded("40 of 0.05, Toeplitz 0.5", 500, 200, effects([0.05] * 40, toeplitz(0.5))),
    Confounded("20 of 0.2, mixed signs, blocks", 400, 200, _BLOCKS),
    Confounded("30 of 0.12, rare indicators", 600, 150, effects([0.12] * 30, _kind("indicators"))),
    Confounded("30 of 0.12, weights", 400, 150, effects([0.12] * 30), option="weights"),
    Confounded("30 of 0.12, clusters", 400, 150, effects([0.12] * 30), option="clusters"),
    Confounded("The paper's", 200, 500, _paper, harmless=True),
    Confounded("A randomised treatment", 200, 500, randomised, harmless=True),
    Confounded("Independent columns, sparse", 100, 1000, randomised, harmless=True),
    Confounded("250 factors, two confound", 200, 500, _small_factors, harmless=True),
    Confounded("5 of 0.2", 200, 500, effects([0.2] * 5)),
    Confounded("10 of 0.25", 200, 500, TEN),
    Confounded("20 of 0.15", 200, 500, effects([0.15] * 20)),
    Confounded("Falling as 1/j", 200, 400, effects(1 / np.arange(1, 401))),
    Confounded("All small, correlation 0.5", 300, 600, _random_effects(toeplitz(0.5), 0.5)),
    Confounded("Three weak hidden factors", 200, 500, _hidden),
    Confounded("10 of 0.25, binary treatment", 200, 500, TEN, binary=True),
    Confounded("20 of 0.2, mixed signs, blocks", 200, 500, _BLOCKS),
    Confounded("The same, scattered", 200, 500, effects([0.2] * 20, blocks(0.5, 10), True, True)),
    Confounded("10 of 0.15, Toeplitz 0.5", 200, 500, effects([0.15] * 10, toeplitz(0.5))),
    Confounded(
        "10 of 0.3, mixed signs, Toeplitz 0.5", 200, 500, effects([0.3] * 10, toeplitz(0.5), True)
    ),
    Confounded("10 of 0.25, weights", 200, 500, TEN, option="weights"),
    Confounded("10 of 0.25, clusters", 200, 500, TEN, option="clusters"),
]
DESIGNS = [replace(design, family=family) for design in _LINEAR for family in FAMILIES]
