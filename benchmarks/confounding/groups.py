"""Joint tests of a few columns under the adaptive method, beside the sparse one."""

from __future__ import annotations

import warnings
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

import hdscore
from benchmarks import shared
from benchmarks.runner.fingerprints import watch
from benchmarks.runner.records import markdown, outcomes_of, percent, tallied
from benchmarks.runner.study import Cell, Records, Study, seeded

Rng = np.random.Generator
_GROUP, _ROWS, _COLUMNS = 4, 200, 300
_METHODS = ("sparse", "adaptive")
_PLANTED_EVERY = 4
_STRENGTH = 5  # standard errors of the group's mean, were it independent of the other columns


def _generated(rng: Rng, correlation: float, confounded: int) -> tuple[np.ndarray, np.ndarray]:
    """Ten weak confounders move the response, and the first ``confounded`` members."""
    X = rng.standard_normal((_ROWS, _COLUMNS))
    common = np.sqrt(correlation) * rng.standard_normal((_ROWS, 1))
    X[:, :_GROUP] = common + np.sqrt(1 - correlation) * X[:, :_GROUP]
    hidden = 0.25 * X[:, -10:].sum(axis=1)
    X[:, :confounded] += hidden[:, None]
    return X, hidden if confounded else X[:, -1] + X[:, -2]


@cache
def _riboflavin() -> np.ndarray:
    genes = shared.read("riboflavin").drop(columns="y")
    genes = genes[genes.var().nlargest(500).index]
    return ((genes - genes.mean()) / genes.std()).to_numpy()


def _genes(rng: Rng) -> tuple[np.ndarray, np.ndarray]:
    """A gene and those most correlated with it. Two other genes have effects."""
    X = _riboflavin()
    order = np.argsort(-X[:, rng.integers(X.shape[1])] @ X)
    X = X[:, np.append(order[:_GROUP], rng.permutation(order[_GROUP:]))]
    return X, X[:, -1] + X[:, -2]


DESIGNS = {
    "independent, one is confounded": lambda rng: _generated(rng, 0.0, 1),
    "correlation 0.9, all are confounded": lambda rng: _generated(rng, 0.9, _GROUP),
    "correlation 0.9, none is confounded": lambda rng: _generated(rng, 0.9, 0),
    "correlated genes": _genes,
}


def simulate(design: str, family: str, draws: range, stream: int) -> pd.DataFrame:
    """The χ² and the maximum take turns. In some draws the members share an effect."""
    rows, group = [], [f"x{j + 1}" for j in range(_GROUP)]
    for number in draws:
        X, eta = DESIGNS[design](rng := seeded((design, family), number, stream))
        planted = number // 2 % _PLANTED_EVERY == _PLANTED_EVERY - 1
        mean = X[:, :_GROUP].mean(axis=1)
        eta = eta + planted * _STRENGTH * (1 + (family == "binomial")) * mean / np.linalg.norm(mean)
        noise = rng.standard_normal(len(X))
        y = eta + noise if family == "gaussian" else 1.0 * (rng.random(len(X)) < expit(eta))
        model, options = hdscore.Model(y, X, family), {"statistic": ("chi2", "max")[number % 2]}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hdscore.HDScoreWarning)
            found = [model.test(group, method=k, n_jobs=1, **options).pvalue for k in _METHODS]
        watch(found)
        figure = "power" if planted else "size"
        rows.append(
            {f"{k} {figure}": 1.0 * (p <= 0.05) for k, p in zip(_METHODS, found, strict=True)}
        )
    return pd.DataFrame(rows, columns=[f"{k} {f}" for k in _METHODS for f in ("size", "power")])


def _tables(records: Records) -> dict[str, str]:
    rows = [
        [*names]
        + [
            " / ".join(percent(part[f"{k} {f}"].dropna()) for f in ("size", "power"))
            for k in _METHODS
        ]
        for names, part in outcomes_of(records, "design", "family").groupby(
            ["design", "family"], sort=False
        )
    ]
    return {"groups": markdown(["the group", "family", *_METHODS], rows)}


def _cells() -> list[Cell]:
    pairs = [
        *((name, "gaussian") for name in DESIGNS),
        ("correlation 0.9, all are confounded", "binomial"),
    ]
    return [Cell(", ".join(pair), pair, 120) for pair in pairs]


STUDIES = [
    Study("confounding-groups", "appendix/confounded.md", _cells, simulate, tallied, _tables)
]
