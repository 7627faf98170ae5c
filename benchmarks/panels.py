"""Rows that depend on each other: time series, two-way clusters, and absorbed effects."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

import hdscore
from benchmarks.calibration.designs import toeplitz
from benchmarks.runner.records import percent, row_for_each_cell
from benchmarks.runner.study import Record, Study, cells_of, seeded
from benchmarks.sweep import columns, responses, trial

Rng = np.random.Generator
_TARGETS = 30
_STRENGTH = 6  # standard errors of independent rows
_SHAPES = {
    "series": (300, 450),
    "panel over time": (500, 750),
    "two-way, full": (1600, 1700),
    "two-way": (400, 600),
    "absorbed": (400, 600),
}
_HEADINGS = {
    "one": "one target",
    "chi2": "joint χ²",
    "max": "max",
    "holm": "Holm",
    "sets": "sets",
    "coverage": "coverage",
    "one_power": "power",
}


class Panel(NamedTuple):
    """Columns and noise share one kind of dependence."""

    structure: str
    family: str = "gaussian"
    columns: str = "normal"
    cov_type: str = "cluster"
    extra: str = ""  # "weights", "skewed" noise, or an autocorrelation of "0.8"

    def __str__(self) -> str:
        return ", ".join(filter(None, self))

    def latent(self, rng: Rng, codes: np.ndarray, count: int) -> np.ndarray:
        """Dependent standard normal columns."""
        first, second = codes
        individual = rng.standard_normal((len(first), count))
        if self.structure == "series":
            return toeplitz(0.8 if self.extra == "0.8" else 0.5)(rng, count, len(first)).T
        if self.structure == "panel over time":
            return (individual + toeplitz(0.5)(rng, count, second.max() + 1).T[second]) / np.sqrt(2)
        if self.structure == "absorbed":
            return individual
        shared = (rng.standard_normal((40, count))[code] for code in codes)
        return individual / np.sqrt(2) + sum(shared) / 2

    def codes(self, rng: Rng, n: int) -> np.ndarray:
        """Each row's firm and year."""
        if self.structure == "two-way":
            return np.array(np.divmod(rng.permutation(1600)[:n], 40))
        if self.structure == "absorbed":  # unbalanced
            return np.array(np.divmod(rng.permutation(500)[:n], 5))
        return np.array(np.divmod(np.arange(n), 50 if self.structure == "panel over time" else 40))

    def options(self) -> dict:
        """Those of the fit that set the covariance."""
        if self.cov_type != "hac-groupsum":
            return {"cov_type": self.cov_type}
        periods = self.codes(np.random.default_rng(0), 500)[1]
        return {"cov_type": self.cov_type, "cov_kwds": {"time": periods}}

    def draw(self, rng: Rng) -> tuple[hdscore.Model, np.ndarray]:
        """A model, and the true coefficients. The signals are columns 0, 2 and 4."""
        (n, d), family = _SHAPES[self.structure], hdscore.families.get(self.family)
        law = responses.law_for(family)("skewed" if self.extra == "skewed" else "light")
        codes, effects, formula = self.codes(rng, n), 0.0, " ~ . - firm - year"
        latent, noise = self.latent(rng, codes, d), self.latent(rng, codes, 1)[:, 0]
        latent[:, 1] = (latent[:, 0] + latent[:, 1]) / np.sqrt(2)  # a null beside a signal
        if self.structure == "absorbed":  # the effects confound every column
            effects, formula = rng.normal(0, 0.7, (2, 100)), " ~ . | firm + year"
            effects = effects[0, codes[0]] + effects[1, codes[1]]
            latent = (latent + effects[:, None] * rng.standard_normal(d)) / np.sqrt(2)
        X = columns.SIMULATED[self.columns](rng, latent)
        spread, coef = np.maximum(X.std(axis=0), 1e-9), np.zeros(d)
        standard = (X - X.mean(axis=0)) / spread
        most = law.largest_shift / np.maximum(np.abs(standard[:, :5:2]).max(axis=0), 1.0)
        coef[:5:2] = np.minimum(_STRENGTH / np.sqrt(n * law.information(n)), most) * [1, 1, -1]
        y = law.draw(rng, ndtr(noise), standard @ coef + effects, np.ones(n, int), standard[:, :2])
        data = pd.DataFrame(X).add_prefix("x").assign(firm=codes[0], year=codes[1])
        data[["y", "event"][: y.ndim]] = y.reshape(n, -1)
        keywords: dict[str, Any] = {}
        if self.cov_type == "cluster":
            keywords["groups"] = "firm" if self.structure == "absorbed" else ["firm", "year"]
        if self.extra == "weights":
            keywords["var_weights"] = rng.lognormal(0, 0.5, n)
        left = "y" if y.ndim == 1 else "Surv(y, event)"
        return hdscore.glm(left + formula, data, self.family, **keywords), coef / spread


_FAMILIES = ("gaussian", "binomial", "poisson", "cox")
DESIGNS = [
    *(Panel("series", family, cov_type="HAC") for family in _FAMILIES),
    Panel("series", columns="abundances", cov_type="HAC", extra="skewed"),
    Panel("series", columns="indicators", cov_type="HAC", extra="weights"),
    Panel("series", cov_type="HAC", extra="0.8"),
    Panel("series", cov_type="HC3"),
    *(Panel("panel over time", family, cov_type="hac-groupsum") for family in _FAMILIES[:3:2]),
    Panel("two-way, full"),
    *(Panel("two-way", family) for family in _FAMILIES),
    Panel("two-way", columns="indicators", extra="weights"),
    Panel("two-way", columns="counts", extra="skewed"),
    *(Panel("absorbed", f, cov_type=c) for f in _FAMILIES[:3:2] for c in ("nonrobust", "cluster")),
    Panel("absorbed", columns="abundances", cov_type="nonrobust", extra="skewed"),
    Panel("absorbed", cov_type="HC3", extra="weights"),
    Panel("absorbed", "poisson", "indicators", "nonrobust"),
]


def simulate(design: Panel, draws: range, stream: int) -> pd.DataFrame:
    """One row of outcomes a draw."""
    rows = []
    options = design.options() | {"targets": [f"x{k}" for k in range(_TARGETS)]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hdscore.HDScoreWarning)
        for number in draws:
            model, coef = design.draw(seeded(design, number, stream))
            rows.append(
                trial.outcomes(model, coef[:_TARGETS, None], options | {"seed": number}, False)
            )
    return pd.DataFrame(rows, dtype=float)


def row(outcomes: pd.DataFrame) -> Record:
    """A design's row of the table."""
    return {heading: percent(outcomes[key]) for key, heading in _HEADINGS.items()}


STUDIES = [
    Study(
        "panels",
        "appendix/panels.md",
        lambda: cells_of(DESIGNS, 100),
        simulate,
        row,
        row_for_each_cell("panels", "design"),
    )
]
