"""Confounding in the other models, and in the other questions: average effects and instruments."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import hdscore
from benchmarks.confounding.confounders import STRENGTH, TEN, Controls, Rng, effects, randomised
from benchmarks.sweep import responses

Ask = Callable[..., Any]  # from a method's name to an answer with a pvalue, a bse and a conf_int
_ROWS, _COLUMNS, _LEVELS = 200, 500, 50
_MODELS = "probit", "negbin", "mnlogit", "clogit", "pairwise", "rlm", "quantreg", "mixedlm"
CONFOUNDING: dict[str, Controls] = {
    "none": randomised,
    "10 of 0.25": TEN,
    "5 of 0.65": effects([0.65] * 5),
}


@dataclass(frozen=True)
class Asked:
    """One question about a treatment, among 500 independent columns in 200 rows."""

    question: str
    confounding: str

    def __str__(self) -> str:
        return f"{self.question}, {self.confounding}"

    def draw(self, rng: Rng, signal: int) -> tuple[Ask, float]:
        """The question, and the true effect."""
        X, pull, eta = CONFOUNDING[self.confounding](rng, _ROWS, _COLUMNS)
        data = pd.DataFrame(X).add_prefix("x")
        return QUESTIONS[self.question](rng, data, pull, eta, signal)


def _response(
    rng: Rng, family: str, eta: np.ndarray, treatment: np.ndarray, signal: float
) -> tuple[np.ndarray, float, Any]:
    kind = responses.law_for(hdscore.families.get(family))
    law = kind(kind.noises[0])
    effect = signal * STRENGTH / np.sqrt(_ROWS * law.information(_ROWS))
    u, ones = ndtr(rng.standard_normal(_ROWS)), np.ones((_ROWS, 1), int)
    return law.draw(rng, u, eta + effect * treatment, ones[:, 0], ones), effect, law


def _coefficient(
    family: str, rng: Rng, data: pd.DataFrame, pull: np.ndarray, eta: np.ndarray, signal: int
) -> tuple[Ask, float]:
    d = pull + rng.standard_normal(_ROWS)
    y, effect, law = _response(rng, family, eta, d, signal)
    model = hdscore.Model(y, data.assign(d=d), family, **law.keywords(_ROWS))
    name = [column for column in model.data.param_names if column.startswith("d")][-1]
    return partial(model.test, name), effect * law.pattern[-1]


def _absorbed(
    rng: Rng, data: pd.DataFrame, pull: np.ndarray, eta: np.ndarray, signal: int
) -> tuple[Ask, float]:
    level = np.arange(_ROWS) % _LEVELS
    shared = 0.5 * rng.standard_normal(_LEVELS)[level]
    d = pull + shared + rng.standard_normal(_ROWS)
    y, effect, _ = _response(rng, "poisson", eta + shared, d, signal)
    model = hdscore.poisson("y ~ . | level", data.assign(y=y, d=d, level=level))
    return partial(model.test, "d"), effect


def _average(
    rng: Rng, data: pd.DataFrame, pull: np.ndarray, eta: np.ndarray, signal: int
) -> tuple[Ask, float]:
    d = 1.0 * (rng.random(_ROWS) < expit(2 * pull / max(pull.std(), 1.0)))
    y, effect, _ = _response(rng, "gaussian", eta, d, 2 * signal)
    return partial(hdscore.ols("y ~ .", data.assign(y=y, d=d)).effect, "d"), effect


def _instrumented(
    rng: Rng, data: pd.DataFrame, pull: np.ndarray, eta: np.ndarray, signal: int
) -> tuple[Ask, float]:
    """The instrument is as good as random only beside the confounders."""
    z, hidden, shock = rng.standard_normal((3, _ROWS))
    d = 2 * pull + z + 0.5 * hidden + shock
    y, effect, _ = _response(rng, "gaussian", eta + 0.5 * hidden, d, signal)
    model = hdscore.iv("y ~ .", data.assign(y=y, d=d, z=pull + z), endog="d", instruments="z")
    return partial(model.test, "d"), effect


QUESTIONS = {
    **{family: partial(_coefficient, family) for family in _MODELS},
    "poisson, 50 absorbed effects": _absorbed,
    "effect()": _average,
    "iv": _instrumented,
}
DESIGNS = [Asked(question, name) for question in QUESTIONS for name in CONFOUNDING]
