"""A confounder of known strength is left out, and the bounds of sensitivity() are to cover.

It is one normal variable, so for a linear coefficient the truth lies at the very end of the bounds.
The first control is its twin in strength, and serves as the benchmark.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, roots_hermitenorm, softmax

import hdscore
from benchmarks.runner.fingerprints import watch
from benchmarks.runner.records import percent, whole_percent
from benchmarks.runner.study import Record

Rng = np.random.Generator
_ON_TREATMENT, _ON_OUTCOME, _OTHERS = 0.5, 0.5, 0.4  # slopes; the last is that of two more controls
_GROUPS = 50
_RISK_RATIOS, _TRUE_RATIO = (2.0, 2.0), 1.5


class Omitted(NamedTuple):
    """``question`` is "coefficient", "ate", "att" or "ratio"."""

    question: str
    rows: int
    columns: int
    extra: str = ""  # "clusters", "weights", "absorbed", "dense" or "three arms"

    def __str__(self) -> str:
        return ", ".join(filter(None, [self.question, f"{self.rows} × {self.columns}", self.extra]))

    @property
    def truth(self) -> float:
        """The effect, which is the same in all the rows."""
        if self.question == "ratio":
            return _TRUE_RATIO
        return (4 if self.question == "coefficient" else 8) / np.sqrt(self.rows)

    def chances(self, index: np.ndarray) -> np.ndarray:
        """Those of the arms, along a new first axis. The last arm is asked about."""
        doses = [0, 0.5, 1] if self.extra == "three arms" else [0, 1]
        return softmax(np.multiply.outer(doses, index), axis=0)

    def draw(self, rng: Rng) -> tuple[pd.DataFrame, dict[str, Any]]:
        """The data without the confounder, and the model's keywords."""
        n, keywords = self.rows, {}
        X, (hidden, first, noise) = rng.normal(size=(n, self.columns)), rng.normal(size=(3, n))
        data, group = pd.DataFrame(X).add_prefix("x"), np.arange(n) % _GROUPS
        if self.question == "ratio":  # it is present in 80% of the treated, and 40% of the others
            d = rng.random(n) < expit(_ON_TREATMENT * X[:, 0])
            present = rng.random(n) < 0.8 / _RISK_RATIOS[0] ** ~d
            risks = 0.2 * expit(X[:, 0]) * _TRUE_RATIO**d * _RISK_RATIOS[1] ** present
            return data.assign(d=d, y=rng.random(n) < risks), keywords
        if self.extra == "clusters":
            keywords["groups"] = group
            shared = rng.normal(size=(3, _GROUPS))[:, group]
            hidden, first, noise = 0.8 * np.array([hidden, first, noise]) + 0.6 * shared
        if self.extra == "weights":
            keywords["sampling_weights"] = np.where(X[:, 1] > 0, 1.0, 4.0)
        both, others = X[:, 0] + hidden, _OTHERS * (X[:, 1] + X[:, 2])
        if self.extra == "absorbed":
            data["group"], others = group, others + rng.normal(size=_GROUPS)[group]
        index = _ON_TREATMENT * both + others
        d = treated = index + first
        if self.question != "coefficient":
            steps = self.chances(index).cumsum(axis=0)[:-1]
            d = np.sum(rng.random(n) > steps, axis=0)
            treated = d == len(steps)
        y = self.truth * treated + _ON_OUTCOME * both + others + noise
        return data.assign(d=d, y=y), keywords

    def answer(self, data: pd.DataFrame, keywords: dict[str, Any]) -> Any:
        """The test or the effect, by the default method."""
        formula = "y ~ . | group" if self.extra == "absorbed" else "y ~ ."
        family = "binomial" if self.question == "ratio" else "gaussian"
        model = hdscore.glm(formula, data, family, **keywords)
        if self.question == "coefficient":
            return model.test("d", n_jobs=1, **{"method": "dense"} if self.extra == "dense" else {})
        if self.question == "ratio":
            return model.effect("d", scale="ratio", n_jobs=1)
        return model.effect("d", self.question, control=0, treated=data.d.max(), n_jobs=1)


DESIGNS = [
    Omitted("coefficient", 500, 10),
    Omitted("coefficient", 200, 100),
    Omitted("coefficient", 200, 500),
    Omitted("coefficient", 200, 500, "dense"),
    *(Omitted("coefficient", 1000, 30, extra) for extra in ("clusters", "weights", "absorbed")),
    *(Omitted(question, 1000, 10) for question in ("ate", "att")),
    Omitted("ate", 1500, 10, "three arms"),
    Omitted("ate", 400, 500),
    Omitted("ratio", 2000, 10),
]


@functools.cache
def strength(design: Omitted) -> tuple[float, float]:
    """The confounder's true ties to the treatment and to the outcome."""
    if design.question == "ratio":
        return _RISK_RATIOS
    of_treatment = _ON_TREATMENT**2 / (1 + _ON_TREATMENT**2)
    left = 1 - of_treatment  # of its variance, given the controls and the treatment
    if design.question != "coefficient":
        nodes, weights = roots_hermitenorm(40)
        weights = weights / weights.sum()
        known = np.sqrt(_ON_TREATMENT**2 + 2 * _OTHERS**2) * nodes[:, None]
        long = design.chances(known + _ON_TREATMENT * nodes)[[0, -1]]  # arm × known × hidden
        short = long @ weights

        def squared_weights(chances: np.ndarray) -> np.ndarray:
            return (chances[1] ** 2 if design.question == "att" else 1) * (1 / chances).sum(axis=0)

        of_treatment = 1 - squared_weights(short) @ weights / (
            squared_weights(long) @ weights @ weights
        )
        spreads = long @ (weights * nodes**2) - (long @ (weights * nodes)) ** 2 / short
        left = np.sum(spreads @ weights) / np.sum(short @ weights)
    return float(of_treatment), float(_ON_OUTCOME**2 * left / (1 + _ON_OUTCOME**2 * left))


def trial(design: Omitted, rng: Rng, number: int, stream: int) -> dict[str, float]:
    """One draw: the bounds at the true strength, and at that of the twin."""
    is_ratio = design.question == "ratio"
    found = design.answer(*design.draw(rng))
    bounds = found.sensitivity(None if is_ratio else "x0", strength=strength(design)).bounds
    watch(bounds.low, bounds.conf_low, bounds.conf_high)
    covers = ((bounds.conf_low <= design.truth) & (design.truth <= bounds.conf_high)).to_numpy()
    plain, known = bounds.iloc[0], bounds.iloc[-1]
    return {
        "plain": covers[0],
        "known": covers[-1],
        "benchmark": np.nan if is_ratio else covers[1],
        "power": known.conf_low > is_ratio,
        "bias": plain.low - design.truth,
        "bound": plain.low - known.low,
    }


def row(outcomes: pd.DataFrame) -> Record:
    """A design's line of the table."""
    benchmark = outcomes["benchmark"].dropna()
    return {
        "the plain interval": whole_percent(outcomes["plain"]),
        "bounds at the true strength": percent(outcomes["known"]),
        "at the benchmark's": percent(benchmark) if len(benchmark) else "–",
        "bound / bias": f"{outcomes['bound'].mean() / outcomes['bias'].mean():.2f}",
        "power": whole_percent(outcomes["power"]),
    }
