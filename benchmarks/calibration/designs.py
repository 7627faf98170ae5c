"""The simulated designs: the paper's grid and the harder ones."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit, ndtri

from benchmarks.shared import RIBOFLAVIN

Rng = np.random.Generator
Columns = Callable[[Rng, int, int], np.ndarray]
CLUSTER_SIZE = 6


@dataclass(frozen=True)
class Draw:
    """One data set. ``near`` holds the nulls beside the signals, and ``far`` distant ones."""

    X: np.ndarray
    y: np.ndarray
    coef: np.ndarray
    near: np.ndarray
    far: np.ndarray
    keywords: dict[str, Any]


@dataclass(frozen=True)
class Design:
    """``signal`` gives the coefficients from column 1 on; columns 0 and after are null."""

    label: str
    n: int
    d: int
    columns: Columns
    signal: tuple[float, ...] = (1.0, 1.0, 1.0)
    family: str = "gaussian"
    noise: str = "normal"
    intercept: float = 0.0
    finite: bool = False  # the rows are real ones, so there is no population to draw more from

    def coefficients(self, rng: Rng) -> np.ndarray:
        """The true coefficients."""
        return np.pad(self.signal, (1, self.d - 1 - len(self.signal)))

    def draw(self, rng: Rng, n: int | None = None) -> Draw:
        """A data set of the design's size, or of ``n`` rows."""
        n = n or self.n
        X, coef = self.columns(rng, n, self.d), self.coefficients(rng)
        y = self._respond(rng, X, X @ coef + self.intercept)
        keywords = {"groups": np.arange(n) // CLUSTER_SIZE} if self.noise == "clustered" else {}
        near, far = np.array([0, len(self.signal) + 1]), np.arange(self.d // 2, self.d)
        return Draw(X, y, coef, near, far, keywords)

    def _respond(self, rng: Rng, X: np.ndarray, eta: np.ndarray) -> np.ndarray:
        n = len(eta)
        if self.family == "binomial":
            return rng.binomial(1, expit(eta)).astype(float)
        if self.family == "poisson":
            return rng.poisson(np.exp(eta)).astype(float)
        if self.family == "cox":
            death, censoring = rng.exponential(np.exp(-eta)), rng.exponential(2.9, n)
            return np.column_stack([np.minimum(death, censoring), death <= censoring])
        if self.noise == "t3":
            return eta + rng.standard_t(3, n) / np.sqrt(3)
        if self.noise == "heteroskedastic":
            return eta + np.sqrt(0.2 + 0.4 * X[:, 0] ** 2 + 0.4 * X[:, 1] ** 2) * rng.normal(size=n)
        if self.noise == "clustered":
            return eta + _in_clusters(rng, n, 1, rho=0.0)[:, 0]
        return eta + rng.normal(size=n)


@dataclass(frozen=True)
class PaperDesign(Design):
    """Section 7: the target is column 0, with coefficient ``effect``."""

    rho: float = 0.0
    uniform: bool = False
    scattered: bool = False
    effect: float = 0.0
    facets: dict[str, Any] = field(default_factory=dict)

    def coefficients(self, rng: Rng) -> np.ndarray:
        coef, size = np.zeros(self.d), len(self.signal)
        support = rng.choice(self.d - 1, size, replace=False) if self.scattered else np.arange(size)
        coef[1 + support] = rng.uniform(0, 2, size) if self.uniform else 1.0
        coef[0] = self.effect
        return coef


def toeplitz(rho: float) -> Columns:
    """Normal columns with correlation ``rho ** abs(j - k)``."""

    def columns(rng: Rng, n: int, d: int) -> np.ndarray:
        shocks = rng.standard_normal((d, n))
        shocks[1:] *= np.sqrt(1 - rho**2)
        return lfilter([1.0], [1.0, -rho], shocks, axis=0).T

    return columns


def blocks(rho: float, size: int) -> Columns:
    """Normal columns, equicorrelated within blocks."""

    def columns(rng: Rng, n: int, d: int) -> np.ndarray:
        common = np.repeat(rng.standard_normal((n, d // size)), size, axis=1)
        return np.sqrt(rho) * common + np.sqrt(1 - rho) * rng.standard_normal((n, d))

    return columns


def _factors(rng: Rng, n: int, d: int) -> np.ndarray:
    loadings = np.random.default_rng(1).standard_normal((3, d))
    return (rng.standard_normal((n, 3)) @ loadings + rng.standard_normal((n, d))) / 2


def _genotypes(rng: Rng, n: int, d: int) -> np.ndarray:
    """Two linked haplotypes; allele frequencies from 2% to 50%, half of them under 10%."""
    bars = ndtri(np.exp(np.random.default_rng(2).uniform(np.log(0.02), np.log(0.5), d)))
    return (toeplitz(0.7)(rng, n, d) < bars) * 1.0 + (toeplitz(0.7)(rng, n, d) < bars)


def _dummies(rng: Rng, n: int, d: int) -> np.ndarray:
    """Factors with a common reference level and ten levels of 3% each."""
    levels = rng.choice(11, (n, d // 10), p=[0.03] * 10 + [0.7])
    return (levels[:, :, None] == np.arange(10)).reshape(n, d).astype(float)


@functools.cache
def _genes() -> np.ndarray:
    genes = pd.read_csv(RIBOFLAVIN).drop(columns="y").to_numpy()
    return (genes - genes.mean(axis=0)) / genes.std(axis=0)


def _riboflavin(rng: Rng, n: int, d: int) -> np.ndarray:
    """Random genes; the nulls beside the signals are the genes most correlated with them."""
    X = _genes()[:, rng.choice(_genes().shape[1], d, replace=False)]
    for null, signal in ((0, 1), (4, 3)):
        twin = 5 + np.abs(X[:, signal] @ X[:, 5:]).argmax()
        X[:, [null, twin]] = X[:, [twin, null]]
    return X


def _in_clusters(rng: Rng, n: int, d: int, rho: float = 0.5) -> np.ndarray:
    """Half of the variance is shared by the rows of a cluster."""
    shared = toeplitz(rho)(rng, -(-n // CLUSTER_SIZE), d)[np.arange(n) // CLUSTER_SIZE]
    return (shared + toeplitz(rho)(rng, n, d)) / np.sqrt(2)


_MILD = toeplitz(0.5)
_HALVES = (0.5, 0.5, 0.5)

HARD = {
    "toeplitz": Design("Toeplitz 0.9, ten signals", 100, 500, toeplitz(0.9), (1.0,) * 10),
    "equi5": Design("Equicorrelated 0.5", 100, 300, blocks(0.5, 300)),
    "equi8": Design("Equicorrelated 0.8", 100, 300, blocks(0.8, 300)),
    "factors": Design("Three latent factors", 100, 300, _factors),
    "blocks": Design("Blocks of ten at 0.8", 100, 300, blocks(0.8, 10)),
    "genotypes": Design("Genotypes with rare alleles", 200, 500, _genotypes),
    "dummies": Design("Dummies of 3% levels", 200, 300, _dummies, (2.0, 2.0, 2.0)),
    "riboflavin": Design("Riboflavin columns", 71, 500, _riboflavin, finite=True),
    "weak": Design("Thirty weak signals", 200, 500, _MILD, (0.15,) * 30),
    "t3": Design("t(3) noise", 100, 300, _MILD, noise="t3"),
    "sandwich": Design(
        "Heteroskedastic, sandwich", 200, 300, _MILD, family="sandwich", noise="heteroskedastic"
    ),
    "rare": Design(
        "Logistic, 10% events", 300, 400, _MILD, (0.7,) * 3, "binomial", intercept=-3.05
    ),
    "low": Design("Poisson, mean 0.5", 200, 300, _MILD, (0.4,) * 3, "poisson", intercept=-1.13),
    "high": Design("Poisson, mean 30", 200, 300, _MILD, (0.4,) * 3, "poisson", intercept=2.96),
    "pairwise": Design("Pairwise", 150, 200, _MILD, _HALVES, "pairwise"),
    "cox": Design("Cox, 30% censored", 200, 300, _MILD, _HALVES, "cox"),
    "clusters": Design("Fifty clusters of six", 300, 400, _in_clusters, noise="clustered"),
    "adjacent": Design("Toeplitz 0.9, eight signals", 100, 200, toeplitz(0.9), (1.0,) * 8),
}


def _confounded(rng: Rng, n: int, d: int) -> np.ndarray:
    """Column 0, a null, depends a little on each column that the response depends on."""
    X = rng.standard_normal((n, d))
    X[:, 0] += 0.05 * X[:, 1:99].sum(axis=1)
    return X


# These break the sparsity that the theory assumes, and show what that costs.
BEYOND = {
    "crowded": Design("Ten independent signals", 100, 300, toeplitz(0.0), (1.0,) * 10),
    "dense": Design("98 small confounders", 400, 200, _confounded, (0.05,) * 98),
}


def _paper(
    family: str, d: int, rho: float, s: int, uniform: bool, scattered: bool, effect: float = 0.0
) -> tuple[str, PaperDesign]:
    facets = {
        "family": family,
        "d": d,
        "rho": rho,
        "s": s,
        "signal": "uniform" if uniform else "dirac",
        "support": "random" if scattered else "adjacent",
        "effect": effect,
    }
    name = "-".join(map(str, facets.values()))
    shape = {"rho": rho, "uniform": uniform, "scattered": scattered, "effect": effect}
    return name, PaperDesign(
        name, 200, d, toeplitz(rho), (1.0,) * s, family, **shape, facets=facets
    )


RHOS, WIDTHS = (0.25, 0.4, 0.6, 0.75), (100, 200, 500)
GRID = dict(
    itertools.starmap(
        _paper,
        itertools.product(("gaussian", "binomial"), WIDTHS, RHOS, (2, 3), *[(False, True)] * 2),
    )
)
CURVES = dict(
    _paper("gaussian", d, rho, 3, False, False, effect)
    for d, rho in itertools.product((100, 500), (0.25, 0.75))
    for effect in (0.0, 0.1, 0.2, 0.3, 0.4, 0.55)
)
ALL: dict[str, Design] = {**HARD, **BEYOND, **GRID, **CURVES}
