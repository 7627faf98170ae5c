"""Designs for the steps that act on a kind of data which the other studies lack."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import hdscore
from benchmarks.ablation.figures import Margins, Rng, margins, of_model, of_one, of_table
from benchmarks.calibration.designs import toeplitz
from benchmarks.real import designs
from benchmarks.runner.fingerprints import watch_fit


def _separated(rng: Rng) -> Margins:
    y = 1.0 * (np.arange(40) < 15)
    X = rng.normal(size=(40, 400)) + np.outer(y, rng.normal(0, 1.5, 400))
    X[:, 0] += 12 * y
    watch_fit(results := hdscore.Model(y, X, "binomial").fit("x1", n_jobs=1))
    found = "x1" in results.selected
    return {"selection of the marker": np.array([10.0 * found - 5])}


def _overdispersed(rng: Rng) -> Margins:
    X, coef = rng.standard_normal((200, 300)), np.pad([0.5] * 3, (0, 297))
    y = rng.negative_binomial(1, 1 / (1 + np.exp(3 + X @ coef)))
    return of_model(hdscore.Model(y, X, "poisson"), coef, cov_type="HC3", tails="normal")


def _strong(rng: Rng) -> Margins:
    X = toeplitz(0.9)(rng, 100, 300)
    y = 3 * X[:, 1:10:4].sum(axis=1) + rng.standard_normal(100)
    watch_fit(results := hdscore.Model(y, X).fit("x1", n_jobs=1))
    return {"needless selection": np.array([10.0 * (len(results.selected) > 3) - 5])}


def _many_factors(rng: Rng) -> Margins:
    data = pd.DataFrame(rng.choice(list("abcdefghijkl"), (300, 40))).add_prefix("g")
    data["x"], data["y"] = rng.standard_normal((2, 300))
    return of_one(hdscore.ols("y ~ .", data), "x", 3 / np.sqrt(300))


def _rare_variant(rng: Rng) -> Margins:
    """13 of 400 rows carry a log odds ratio of 1.5; a gross error is one of more than 1.5."""
    X = np.column_stack([np.arange(400) < 13, rng.standard_normal((400, 600))])
    y = 1.0 * (rng.random(400) < expit(1.5 * X[:, 0] - 3))
    estimate = hdscore.Model(y, X, "binomial").test("x1", method="sparse", n_jobs=1).estimate
    return {"gross error": np.array([abs(estimate - 1.5) - 1.5])}


def _small_logistic(rng: Rng) -> Margins:
    """Three log odds ratios of 1.5 in 100 rows; a gross error is one of more than 1."""
    X = rng.standard_normal((100, 150))
    y = 1.0 * (rng.logistic(size=100) < 1.5 * X[:, :3].sum(axis=1))
    estimates = (
        hdscore.Model(y, X, "binomial").fit(["x1", "x2", "x3"], method="sparse", n_jobs=1).params
    )
    return {"gross error": np.abs(estimates.to_numpy() - 1.5) - 1}


def _flows(rng: Rng) -> Margins:
    """Lognormal flows between 30 countries, clustered by pair, with a null indicator."""
    origin, destination = np.nonzero(1 - np.eye(30))
    pair = np.minimum(origin, destination) * 30 + np.maximum(origin, destination)
    sizes, (distance, shared) = 1.5 * rng.normal(size=30), rng.normal(size=(2, 900))[:, pair]
    noise = (shared + rng.normal(size=len(pair))) / np.sqrt(2)
    data = {"o": origin, "d": destination, "distance": distance}
    data["pact"] = 1.0 * (rng.random(900)[pair] < 0.15)
    data["y"] = np.exp(sizes[origin] + sizes[destination] - 0.8 * distance + noise)
    return of_one(hdscore.poisson("y ~ pact + distance | o + d", data, groups=pair), "pact", 0.5)


def _drifting(rng: Rng) -> Margins:
    """400 subjects are measured in each of six periods, and the measurement rises with time."""
    start, level = np.tile(np.arange(6), (400, 1)), rng.normal(size=(400, 6))
    event = rng.random((400, 6)) < 0.05 * np.exp(0.3 * level)
    stop = start + np.where(event, rng.uniform(0.01, 1, event.shape), 1)
    at_risk = np.cumsum(event, axis=1) <= event
    columns = {"start": start, "stop": stop, "event": event, "x": level + start}
    data = pd.DataFrame({name: values[at_risk] for name, values in columns.items()})
    test = hdscore.cox("Surv(start, stop, event) ~ x", data).test("x", n_jobs=1)
    return {"power": margins(test.pvalue)}


def _eight_clusters(rng: Rng) -> Margins:
    """An effect of three standard errors, which the selection mostly leaves out."""
    X = rng.normal(size=(160, 200))
    y = 0.25 * X[:, 0] + X[:, 1] + rng.normal(size=160)
    test = hdscore.Model(y, X, groups=np.arange(160) % 8).test("x1", method="sparse", n_jobs=1)
    return {"power": margins(test.pvalue)}


def _quiet_carriers(rng: Rng) -> Margins:
    """The target varies most in 8 of 40 clusters, and the others have the larger residuals."""
    groups = np.arange(400) % 40
    x = rng.normal(size=400) * np.where(groups < 8, 1, 0.1)
    noise = rng.standard_t(5, size=400) * np.where(groups < 8, 0.25, 1)
    model = hdscore.Model(0.15 * x + noise, x[:, None], groups=groups)
    return {"power": margins(model.test("x1", n_jobs=1).pvalue)}


def _one_treated_cluster(rng: Rng) -> Margins:
    """One of 100 units is treated in the last four of eight periods."""
    unit, period = np.divmod(np.arange(800), 8)
    data = {"unit": unit, "period": period, "d": 1.0 * (unit == 0) * (period >= 4)}
    data["x"], data["y"] = rng.standard_normal((2, 800))
    return of_one(hdscore.ols("y ~ d + x | unit + period", data, groups="unit"), "d", 3.0)


def _fixed(family: str, number: int, stream: int, rng: Rng) -> Margins:
    """A null among the real designs, of a kind that occurs about once in a thousand."""
    case = designs.draw(family, "null", number, stream)
    return of_table(case.model().fit(n_jobs=1, **case.options), {})


CASES = {
    "a factor separates the classes": _separated,
    "overdispersed counts, with normal tails": _overdispersed,
    "strong effects among near twins": _strong,
    "forty factors of twelve levels": _many_factors,
    "a rare variant with a large effect": _rare_variant,
    "a small logistic model": _small_logistic,
    "trade flows": _flows,
    "a measurement that drifts with time": _drifting,
    "a moderate effect in eight clusters": _eight_clusters,
    "a few quiet clusters carry the target": _quiet_carriers,
    "one treated cluster": _one_treated_cluster,
    "one real Cox design": partial(_fixed, "cox", 53, 0),
    "one real logistic design": partial(_fixed, "binomial", 156, 2),
}
