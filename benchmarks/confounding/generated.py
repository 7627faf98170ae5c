"""Confounded designs drawn at random, so that nobody chose them."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
import pandas as pd

import hdscore
from benchmarks.calibration.designs import blocks, toeplitz
from benchmarks.confounding.confounders import Confounded, Rng
from benchmarks.shared import read
from benchmarks.sweep import columns

SHAPES = (66, 60), (100, 300), (100, 1000), (150, 150), (200, 100), (200, 500), (300, 600)
NUMBERS = 0, 2, 5, 10, 20, 50
RATIOS = -2.0, -1.0, -0.5, 0.5, 1.0, 2.0  # of the effect on the response to that on the treatment
SIGNS = "equal", "mixed", "unrelated"  # with the last, each effect has a sign of its own
PLACES = "adjacent", "scattered"
_STRENGTHS = 1.0, 5.0  # the range of an effect on the treatment, in standard errors
_MOST_VARIANCE = 1.0  # of the confounders' sum in either equation, beside noise of variance 1
_SIMULATED = {
    "independent": toeplitz(0.0),
    "Toeplitz 0.5": toeplitz(0.5),
    "Toeplitz 0.9": toeplitz(0.9),
    "blocks": blocks(0.5, 10),
    "indicators": lambda rng, n, d: columns.draw("indicators", rng, n, d, None),
}
_REAL = {"genes": ("riboflavin", "all_bcr"), "products": ("pension", "wage2015")}
KINDS = [*_SIMULATED, *_REAL]


@functools.cache
def _table(name: str) -> np.ndarray:
    data = read(name)
    if name in _REAL["genes"]:
        return data.iloc[:, 3:].to_numpy(float)
    formula = {
        "pension": "net_tfa ~ (. - e401 - p401)^3",
        "wage2015": "lwage ~ (. - occ2 - ind2)^2 + (exp1 + sex) * (C(occ2) + C(ind2))",
    }
    return hdscore.ols(formula[name], data).exog[:, 1:].round(6)


def _columns(kind: str, rng: Rng, n: int, d: int) -> np.ndarray:
    """Up to n rows and d standardised columns. Real ones are adjacent in their table."""
    if kind in _SIMULATED:
        X = _SIMULATED[kind](rng, n, d)
    else:
        table = _table(str(rng.choice(_REAL[kind])))
        first = rng.integers(max(table.shape[1] - d, 0) + 1)
        X = table[rng.permutation(len(table))[:n], first : first + d]
    X = X[:, np.ptp(X, axis=0) > 0]
    return (X - X.mean(axis=0)) / X.std(axis=0)


@dataclass(frozen=True)
class Generated:
    """Every draw is a new design, with this kind of columns."""

    kind: str
    family: str

    def __str__(self) -> str:
        return f"generated, {self.kind}, {self.family}"

    @property
    def options(self) -> dict[str, str]:
        """What a user would add to the call."""
        return {}

    def draw(self, rng: Rng, signal: int) -> tuple[hdscore.Model, float]:
        """As :meth:`Confounded.draw`."""
        X = _columns(self.kind, rng, *SHAPES[rng.integers(len(SHAPES))])
        (n, d), signs = X.shape, rng.choice(SIGNS)
        count = min(rng.choice(NUMBERS), d)
        chosen = rng.permutation(d)[:count]
        if rng.choice(PLACES) == "adjacent":
            chosen = rng.integers(d - count + 1) + np.arange(count)
        sizes = rng.uniform(*_STRENGTHS) / np.sqrt(n) * rng.uniform(0.5, 1.5, count)
        first, second = rng.choice([-1, 1], (2, count))
        on_treatment = sizes * (1 if signs == "equal" else first)
        on_response = rng.choice(RATIOS) * on_treatment * (second if signs == "unrelated" else 1)
        pull, eta = X[:, chosen] @ on_treatment, X[:, chosen] @ on_response
        shrink = np.sqrt(max(pull.var(), eta.var(), _MOST_VARIANCE) / _MOST_VARIANCE)
        parts = pd.DataFrame(X), pull / shrink, eta / shrink
        binary = rng.random() < 0.3
        return Confounded("", n, d, lambda *_: parts, binary, family=self.family).draw(rng, signal)
