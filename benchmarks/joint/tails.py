"""How often a true null gets a p-value below 1e-6, found by importance sampling.

The rows' responses are independent, each with a known distribution on a few values. Draws come from
a mixture of exponential tilts of it, along many combinations of the tested columns. Each draw has
the weight of the true distribution over that mixture. Only the p-values come from the package.
"""

from __future__ import annotations

import functools
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, logsumexp, softmax

import hdscore
from benchmarks.joint.designs import genes
from benchmarks.runner.fingerprints import watch
from benchmarks.runner.study import Record, seeded
from benchmarks.sweep import columns as kinds

LEVELS = 1e-2, 1e-4, 1e-6
_TILTS, _CANDIDATES, _GRID = 1000, 20_000, 60
_FARTHEST = 24.0  # the largest divergence of a tilt from the truth
_RAREST = 1e-8  # a rough tail below this is too rare to matter


class Far(NamedTuple):
    """A group of ``size`` columns, tested beside one forced column with a real effect."""

    response: str
    columns: str
    rows: int
    size: int
    covariance: str = "nonrobust"

    def __str__(self) -> str:
        return f"{self.response}, {self.columns}, {self.covariance}, {self.size} × {self.rows}"


class Pool(NamedTuple):
    """The ``data`` but for the response, candidate ``responses``, and their importance weights."""

    data: pd.DataFrame
    responses: np.ndarray
    weights: np.ndarray
    chances: np.ndarray  # with which each is picked for a test


def _law(response: str, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's possible responses, and their chances."""
    if response in ("binary", "rare events"):
        risks = expit(0.7 * z - 2.5 * (response == "rare events"))
        return np.tile([0.0, 1.0], (len(z), 1)), np.column_stack([1 - risks, risks])
    if response == "counts":
        values = np.tile(np.arange(25.0), (len(z), 1))
        return values, softmax(stats.poisson.logpmf(values, np.exp(z / 2)[:, None]), axis=1)
    normal = np.linspace(-4.5, 4.5, _GRID)
    noise = np.exp(normal) if response == "lognormal" else normal
    return z[:, None] + noise, np.tile(softmax(-(normal**2) / 2), (len(z), 1))


@functools.lru_cache(1)
def pool(design: Far, stream: int) -> Pool:
    """Candidates, of which about as many are picked from each decade of a rough tail."""
    rng, n, k = seeded(design, 10**9, stream), design.rows, design.size
    if design.columns == "genes":
        X = genes()[:n, rng.permutation(70)[:k]]
    else:
        X = kinds.draw(design.columns, rng, n, 4 * k, None)
        X = X[:, np.flatnonzero((X != 0).sum(axis=0) > 1)[:k]]
    z = rng.standard_normal(n)
    values, chances = _law(design.response, z)
    values_less_means = values - np.sum(values * chances, axis=1, keepdims=True)
    variances = np.sum(chances * values_less_means**2, axis=1)
    forced = np.column_stack([np.ones(n), z])
    weighted = variances[:, None] * forced
    left = X - forced @ np.linalg.solve(weighted.T @ forced, weighted.T @ X)
    left /= np.sqrt(variances @ left**2)

    # A tilt acts on a row's rank if the response is continuous, or it would only reach the largest.
    scores = np.tile(np.linspace(-4.5, 4.5, _GRID), (n, 1)) if values.shape[1] == _GRID else values
    mixing = rng.standard_normal((k, _TILTS)) * rng.exponential(size=(k, _TILTS)) ** rng.uniform(
        0, 3, _TILTS
    )
    mixing[:, ::2] = left.T @ (variances[:, None] * left) @ mixing[:, ::2]
    lines = (left @ mixing).T
    lines /= np.linalg.norm(lines, axis=1, keepdims=True)
    goals, low, high = rng.uniform(0, _FARTHEST, _TILTS), np.zeros(_TILTS), np.full(_TILTS, 40.0)
    # In few rows a statistic is also large if the rest of the noise is small.
    squeezes = np.expm1(rng.random(_TILTS) * np.sqrt(40 / n)) / 2 * (values.shape[1] == _GRID)
    squeezed = np.log(chances) - squeezes[:, None, None] * scores**2
    for _ in range(9):
        middle = (low + high) / 2
        logs = squeezed + (middle[:, None] * lines)[:, :, None] * scores
        logs -= (totals := logsumexp(logs, axis=2))[:, :, None]
        short = np.sum(np.exp(logs) * (logs - np.log(chances)), axis=(1, 2)) < goals
        low, high = np.where(short, middle, low), np.where(short, high, middle)

    cumulative = np.exp(logs).cumsum(axis=2)[:, :, :-1]
    rounds = range(_CANDIDATES // _TILTS)
    places = np.vstack([(cumulative < rng.random((_TILTS, n, 1))).sum(axis=2) for _ in rounds])
    drawn = scores[np.arange(n), places]
    ratios = drawn @ (middle[:, None] * lines).T - np.outer(np.sum(drawn**2, axis=1), squeezes)
    ratios -= totals.sum(axis=1)
    weights = np.exp(np.log(_TILTS) - logsumexp(ratios, axis=1)) / _CANDIDATES

    # The rough tails are those of the statistic in the responses, and in their ranks.
    tails = np.empty((2, _CANDIDATES))
    ranks = drawn - np.sum(scores * chances, axis=1)
    for tail, errors in zip(tails, (values_less_means[np.arange(n), places], ranks), strict=True):
        errors = errors - errors @ np.linalg.pinv(forced).T @ forced.T
        order = np.argsort(-np.sum((errors @ left) ** 2, axis=1) / np.sum(errors**2, axis=1))
        tail[order] = np.cumsum(weights[order])
    if design.response != "lognormal":
        tails[1] = tails[0]
    order = np.argsort(tails[1], kind="stable")
    picks = (weights / np.clip(np.sqrt(tails[1] * tails.min(axis=0)), _RAREST, 0.1))[order]
    data = pd.DataFrame(X).add_prefix("x").assign(z=z)
    return Pool(data, values[np.arange(n), places[order]], weights[order], picks / picks.sum())


def simulate(design: Far, draws: range, stream: int) -> pd.DataFrame:
    """Each draw's p-values, with its weight."""
    data, responses, weights, chances = pool(design, stream)
    family = {"binary": "binomial", "rare events": "binomial", "counts": "poisson"}
    rows = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hdscore.HDScoreWarning)
        for number in draws:
            # Multiples of the golden ratio spread the picks evenly, however many there are.
            pick = np.searchsorted(chances.cumsum(), (number + 0.5) * (5**0.5 - 1) / 2 % 1)
            model = hdscore.glm(
                "y ~ .", data.assign(y=responses[pick]), family.get(design.response, "gaussian")
            )
            # A large penalty keeps the group out of the fit, which the test does not use anyway.
            options = {"unpenalized": "z", "cov_type": design.covariance, "lam": 100.0, "lam_w": 1}
            found = {"weight": weights[pick] / chances[pick], "in pool": weights[pick]}
            for tails in ("auto", "normal"):
                test = model.test(
                    "x*", statistic="sum", n_boot=199, seed=number, tails=tails, **options
                )
                found[tails] = test.pvalue
            watch(np.log(found["auto"]))
            rows.append(found)
    return pd.DataFrame(rows)


def row(outcomes: pd.DataFrame) -> Record:
    """The rates over their levels, with their standard errors."""

    def rate(tails: str, level: float) -> str:
        terms = outcomes.weight * (outcomes[tails] <= level) / level
        if terms.mean() > 20:
            return f"{float(f'{terms.mean():.2g}'):,.0f}"
        of_pool = np.mean(terms * outcomes["in pool"]) / level  # the candidates are random too
        return f"{terms.mean():.2f} ({np.sqrt(terms.sem() ** 2 + of_pool):.2f})"

    rates = {f"at {level:.0e}".replace("e-0", "e-"): rate("auto", level) for level in LEVELS}
    return rates | {"normal tail at 1e-6": rate("normal", LEVELS[-1])}


DESIGNS = [
    Far("normal", "genes", 20, 10),
    Far("normal", "indicators", 100, 10),
    Far("lognormal", "genes", 30, 10),
    Far("lognormal", "indicators", 100, 10),
    Far("lognormal", "counts", 100, 5),
    Far("binary", "genes", 40, 10),
    Far("binary", "genes", 144, 20),
    Far("rare events", "genes", 144, 10),
    Far("rare events", "indicators", 200, 10),
    Far("counts", "counts", 60, 5),
    Far("lognormal", "indicators", 100, 10, "HC3"),
    Far("rare events", "indicators", 200, 10, "HC3"),
]
