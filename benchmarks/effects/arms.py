"""Treatments of several arms, whose effects vary, among more controls than rows."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, softmax
from scipy.stats import poisson

import hdscore
from benchmarks.calibration.designs import toeplitz
from benchmarks.runner.fingerprints import watch
from benchmarks.runner.records import percent, whole_percent
from benchmarks.runner.study import Record

Rng = np.random.Generator
_CLUSTERS, _CAUSES, _WEAK = 40, 5, 10
_POPULATION = 1_000_000  # rows, for the truth
# For each arm, the slopes of its log odds against the control on the first three columns
_SLOPES = np.array([[0, 0, 0], [0.6, -0.4, 0], [0.2, 0.3, 0.6], [-0.4, 0, 0.4], [0.5, 0.5, 0]])


class Armed(NamedTuple):
    """``extra`` is one of the words that :data:`DESIGNS` uses, such as "clusters"."""

    family: str = "gaussian"
    extra: str = ""

    def __str__(self) -> str:
        return ", ".join(filter(None, self))

    @property
    def count(self) -> int:
        """The number of arms."""
        return 5 if self.extra == "five arms" else 3

    def laws(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Arms × rows: the propensities, and the mean responses."""
        curved = 0.5 * (np.minimum(X[:, 0] ** 2, 4) - 1) + 0.3 * np.clip(X[:, 1] * X[:, 2], -3, 3)
        doses = np.linspace(0, 1, self.count)[:, None]
        odds, base = _SLOPES[: self.count] @ X[:, :3].T, X[:, :_CAUSES] @ [1, 0.5, 0.5, 0, 0.5]
        if self.extra == "propensity wrong":
            odds = odds + doses * curved
        if self.extra == "outcome wrong":
            base = base + 1.5 * curved
        if self.extra == "unequal arms":  # about 60%, 25% and 15%
            odds = odds - 1.5 * doses**0.7
        if self.extra == "weak confounders":
            weak = X[:, _CAUSES : _CAUSES + 3 * _WEAK : 3].sum(axis=1)
            odds, base = odds + 0.25 * doses * weak, base + 0.15 * weak
        eta = base + (doses > 0) * (0.2 + 0.3 * doses) + doses * (0.5 * X[:, 0] + 0.3 * X[:, 3])
        if self.extra == "rare events":  # about 4% of the control
            return softmax(odds, axis=0), expit(0.5 * base - 3.5 + 1.2 * doses**2)
        means = {
            "gaussian": eta,
            "binomial": expit(0.6 * eta + 0.4 * doses),
            "poisson": np.exp(0.25 * eta + 0.5 + 0.1 * doses),
        }
        return softmax(odds, axis=0), means[self.family]

    def draw(self, rng: Rng) -> tuple[pd.DataFrame, dict[str, Any]]:
        """The data, and the model's keywords."""
        n, width = 600, 700
        X, normals, keywords = toeplitz(0.5)(rng, n, width), rng.standard_normal((2, n)), {}
        if self.extra == "clusters":
            keywords["groups"] = cluster = np.arange(n) % _CLUSTERS
            X = 0.8 * X + 0.6 * toeplitz(0.5)(rng, _CLUSTERS, width)[cluster]
            normals = 0.8 * normals + 0.6 * rng.standard_normal((2, _CLUSTERS))[:, cluster]
        return self.respond(X, normals), keywords

    def respond(self, X: np.ndarray, normals: np.ndarray) -> pd.DataFrame:
        """The columns with the arm and the response, from two rows of ``normals``."""
        (chances, means), (first, noise) = self.laws(X), normals
        arm = np.sum(ndtr(first) > chances.cumsum(axis=0)[:-1], axis=0)
        mean = means[arm, np.arange(len(X))]
        y = mean + noise
        if self.family != "gaussian":
            binary = self.family == "binomial"
            y = 1.0 * (ndtr(noise) < mean) if binary else poisson.ppf(ndtr(noise), mean)
        return pd.DataFrame(X).add_prefix("x").assign(arm=arm, y=y)

    def effects(self, data: pd.DataFrame, keywords: dict[str, Any], **more: Any) -> Any:
        """The default's answer."""
        model = hdscore.Model(data.y, data.drop(columns="y"), self.family, **keywords)
        estimand = "att" if self.extra == "on the treated" else "ate"
        scale = "ratio" if self.extra == "ratio" else "difference"
        return model.effect("arm", estimand, control=0, scale=scale, n_jobs=1, **more)


DESIGNS = [
    *(Armed(family) for family in ("gaussian", "binomial")),
    Armed("poisson", "ratio"),
    Armed("binomial", "rare events"),
    *(
        Armed(extra=extra)
        for extra in (
            "outcome wrong",
            "propensity wrong",
            "weak confounders",
            "unequal arms",
            "five arms",
            "on the treated",
            "clusters",
        )
    ),
]


@functools.cache
def truth(design: Armed) -> np.ndarray:
    """Each arm's effect in the population."""
    width = _CAUSES + 3 * _WEAK * (design.extra == "weak confounders")
    rows = _POPULATION * _CAUSES // width
    chances, means = design.laws(toeplitz(0.5)(np.random.default_rng(0), rows, width))
    weights = chances[1:] if design.extra == "on the treated" else np.ones_like(chances[1:])
    treated, without = (
        np.sum(weights * k, axis=1) / weights.sum(axis=1) for k in (means[1:], means[0])
    )
    return treated / without if design.extra == "ratio" else treated - without


def trial(design: Armed, rng: Rng, number: int, stream: int) -> dict[str, float]:
    """One draw, beside the classical fit of the columns that matter."""
    (data, keywords), true = design.draw(rng), truth(design)
    effects = design.effects(data, keywords)
    causes = [*range(_CAUSES)]
    if design.extra == "weak confounders":
        causes += range(_CAUSES, _CAUSES + 3 * _WEAK, 3)
    oracle = design.effects(data[[*(f"x{k}" for k in causes), "arm", "y"]], keywords, lam=0)
    table, bands = effects.tidy(), effects.conf_int(simultaneous=True).to_numpy()
    watch(table.estimate, table.std_error, bands, effects.joint.pvalue)
    at_truth = replace(effects._overall, null=np.log(true) if design.extra == "ratio" else true)
    return {
        "coverage": np.mean((table.conf_low <= true) & (true <= table.conf_high)),
        "together": np.all((bands[:, 0] <= true) & (true <= bands[:, 1])),
        "size": at_truth.joint().pvalue <= 0.05,
        "power": np.mean(table.p_value <= 0.05),
        "joint": effects.joint.pvalue <= 0.05,
        "oracle": np.mean(oracle.pvalues <= 0.05),
        "bias": np.mean((table.estimate - true) / table.std_error),
    }


def row(outcomes: pd.DataFrame) -> Record:
    """A design's line of the table."""
    return {
        "coverage": percent(outcomes["coverage"]),
        "of all at once": percent(outcomes["together"]),
        "bias": f"{outcomes['bias'].mean():.2f}",
        "power": whole_percent(outcomes["power"]),
        "the oracle's": whole_percent(outcomes["oracle"]),
        "joint test": f"{percent(outcomes['size'])} / {whole_percent(outcomes['joint'])}",
    }
