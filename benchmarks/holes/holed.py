"""Generated designs with missing cells. Each draw makes every choice below at random."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import hdscore
from benchmarks.calibration.designs import toeplitz
from benchmarks.sweep import responses

Rng = np.random.Generator
CHOICES: dict[str, tuple] = {
    "shape": ("500 × 15", "400 × 50", "200 × 300"),
    "confounders": (1, 3, 5, 10),
    "strength": ("moderate", "strong"),
    "columns": ("independent", "Toeplitz 0.7", "binary", "skewed", "factor", "product"),
    "pattern": ("at random", "high response", "middling response", "by the target", "together"),
    "share": (0.1, 0.2),
    "rows": ("independent", "independent", "clustered", "absorbed", "weighted"),
}
_CLUSTERS = 50
_ERRORS = 4.0  # the size of the weak effect, in the standard errors of complete data


class Holed(NamedTuple):
    """``d`` is a null that the confounders cause, and ``e`` has a weak effect.

    ``truth`` has the coefficients of ``e`` and of a confounder, and ``causes`` all with an effect.
    """

    choices: dict[str, Any]
    formula: str
    complete: pd.DataFrame
    data: pd.DataFrame
    keywords: dict[str, Any]
    options: dict[str, Any]
    truth: dict[str, np.ndarray]
    causes: list[str]


def draw(name: str, rng: Rng, **fixed: Any) -> Holed:
    """A design for the family of this name."""
    family = hdscore.families.get(name)
    choices = {key: options[rng.integers(len(options))] for key, options in CHOICES.items()} | fixed
    possible = {
        "clustered": "cluster" in family.capabilities.cov_types,
        "absorbed": bool(family.capabilities.absorbing),
        "weighted": "var_weights" in family.capabilities.keywords
        and name not in ("clogit", "mixedlm"),
    }
    choices["rows"] = choices["rows"] if possible.get(choices["rows"]) else "independent"
    n, width = map(int, choices["shape"].split(" × "))
    cluster, kind = np.arange(n) % _CLUSTERS, responses.law_for(family)
    law, shared = kind(kind.noises[0]), 0.6 * (choices["rows"] in ("clustered", "absorbed"))

    def mixed(normal: Callable[[int], np.ndarray]) -> np.ndarray:
        return np.sqrt(1 - shared**2) * normal(n) + shared * normal(_CLUSTERS)[cluster]

    correlated = toeplitz(0.7 * (choices["columns"] == "Toeplitz 0.7"))
    X = mixed(lambda rows: correlated(rng, rows, width))
    data, parts, terms = _columns(rng, X, choices["columns"], choices["confounders"])
    total = parts.sum(axis=1)
    linear = kind is responses.Additive
    spread = total.std() if linear and choices["strength"] == "strong" else 1.0
    spread *= 1.0 if linear else 0.5 * (1 + (choices["strength"] == "strong"))
    spread *= 1.5 if law.information(n) < 0.8 else 1.0
    spread *= min(law.largest_shift / 3, 1.0)  # risks below 1 leave a log link little room
    slope, weak = spread / total.std(), _ERRORS / np.sqrt(n * law.information(n))
    data["d"] = total + mixed(rng.standard_normal)
    data["e"] = rng.standard_normal(n)
    eta = slope * total + weak * data["e"].to_numpy()
    if choices["rows"] == "absorbed":
        eta += (np.bincount(cluster, X[:, 0]) / np.bincount(cluster))[cluster]
    noise = mixed(rng.standard_normal) if choices["rows"] == "clustered" else rng.standard_normal(n)
    u = special.ndtr(noise)
    y = law.draw(rng, u, eta, np.ones(n, int), X[:, :2])
    holed = data.mask(
        _absent(rng, data, y.reshape(n, -1)[:, 0], choices["pattern"], choices["share"])
    )
    outcome = dict(zip(("y", "event"), y.reshape(n, -1).T, strict=False))
    keywords, options, left = law.keywords(n), {}, "Surv(y, event)" if y.ndim > 1 else "y"
    if choices["rows"] == "absorbed":
        outcome["level"], terms = cluster, f"{terms} | level"
    if choices["rows"] == "clustered":
        keywords["groups"] = cluster
    if choices["rows"] == "weighted":
        keywords["var_weights"], options["cov_type"] = 100 * rng.lognormal(0, 0.5, n), "HC1"
    truth = {"e": weak * law.pattern[1:]}
    if choices["columns"] != "factor":
        truth["x0"] = slope * law.pattern[1:]
    causes = ["e", "x0:x1", *(f"x{k}" for k in range(choices["confounders"] + 1))]
    frames = data.assign(**outcome), holed.assign(**outcome)
    return Holed(choices, f"{left} ~ {terms}", *frames, keywords, options, truth, causes)


def _columns(
    rng: Rng, X: np.ndarray, kind: str, count: int
) -> tuple[pd.DataFrame, np.ndarray, str]:
    """The columns, each confounder's part of the target, and the terms of the formula."""
    if kind == "binary":
        X = ((X > 0.5) - 0.3) / 0.46
    if kind == "skewed":
        X = (np.exp(0.6 * X) - 1.2) / 0.79
    data, parts = pd.DataFrame(X).add_prefix("x"), X[:, :count].copy()
    if kind == "factor":
        levels = int(rng.choice([3, 8]))
        codes = (levels * special.ndtr(X[:, 0])).astype(int)
        effects = rng.permutation(np.linspace(-1.5, 1.5, levels))
        data["x0"], parts[:, 0] = pd.Series([f"l{k}" for k in codes]), effects[codes]
    if kind == "product":
        return data, np.column_stack([parts, 0.5 * X[:, 0] * X[:, 1]]), ". + x0:x1"
    return data, parts, "."


def _absent(rng: Rng, data: pd.DataFrame, y: np.ndarray, pattern: str, share: float) -> np.ndarray:
    """Holes whose chances depend only on what is always observed."""
    rank = pd.Series(y + 1e-9 * rng.random(len(y))).rank(pct=True).to_numpy()
    favoured = {
        "high response": rank > 0.5,
        "middling response": np.abs(rank - 0.5) < 0.25,
        "by the target": data["d"].to_numpy() > data["d"].median(),
    }
    chances = share * (2 * favoured[pattern] if pattern in favoured else np.ones(len(y)))
    luck = rng.random(data.shape)
    if pattern == "together":  # panels of five measurements
        luck = luck[:, np.arange(data.shape[1]) // 5]
    return (luck < chances[:, None]) & ((data.columns != "d") | (pattern != "by the target"))
