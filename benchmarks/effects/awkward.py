"""Average effects with rare events, few clusters, small levels and many subgroups.

Each design is drawn without an effect, for the size, and with one, for the power. The peer is the
test of the treatment's coefficient on the same draws, which has the same null here.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import hdscore
from benchmarks.runner.fingerprints import watch

Rng = np.random.Generator
Drawn = tuple[hdscore.Model, dict[str, Any]]  # and the keywords of effect()


def _controls(rng: Rng, n: int, width: int) -> pd.DataFrame:
    return pd.DataFrame(rng.standard_normal((n, width))).add_prefix("x")


def _rare(
    rng: Rng,
    real: bool,
    shape: tuple[int, int, int] = (300, 40, 2),
    rate: float = 0.04,
    pull: float = 0.0,
    family: str = "binomial",
    **keywords: Any,
) -> Drawn:
    """``shape`` counts the rows, the treated and the controls. The effect is a risk ratio of 4."""
    n, treated, width = shape
    data = _controls(rng, n, width)
    d = (pull * data.x0 + rng.logistic(size=n)).rank(ascending=False) <= treated
    risks = np.minimum(rate * np.exp(pull * (0.7 * data.x0 - 0.25)) * (1 + 3 * real * d), 0.9)
    y = rng.poisson(risks) if family == "poisson" else 1.0 * (rng.random(n) < risks)
    if family == "gaussian":  # costs, which most people do not have
        y = y * rng.gamma(2, size=n)
    return hdscore.glm("y ~ .", data.assign(d=d, y=y), family), keywords


def _clustered(
    rng: Rng, real: bool, count: int, treated: int | None, between: int = 0, by: int = 0
) -> Drawn:
    """Clusters of 2 to 59 rows. Some are ``treated`` whole, or else each has its own effect."""
    cluster = np.repeat(np.arange(count), rng.integers(2, 60, count))
    data = _controls(rng, n := len(cluster), 2)
    shared = rng.standard_normal((between + 2, count))[:, cluster]
    data = data.assign(**{f"c{j}": values for j, values in enumerate(shared[2:])})
    d, effect = rng.random(n) < 0.5, 0.7 * real + 0.5 * shared[1]
    if treated is not None:
        d, effect = cluster < treated, 1.3 * real
    y = data.x0 + rng.standard_normal(n) + 0.7 * shared[0] + d * effect
    model = hdscore.ols("y ~ .", data.assign(d=d, y=y), groups=cluster)
    return model, {"by": cluster % by} if by else {}


def _levels(
    rng: Rng, real: bool, count: int, size: int, family: str = "gaussian", width: int = 3
) -> Drawn:
    """A factor that confounds, and many of whose levels lie in one arm."""
    level = np.repeat(np.arange(count), size)
    data, shared = _controls(rng, n := len(level), width), rng.standard_normal(count)[level]
    data["x0"] += 0.5 * shared
    d = rng.random(n) < expit(0.7 * shared + 0.6 * data.x0)
    eta = shared + 0.5 * data.x0 + 0.4 * real * d
    responses = {
        "gaussian": eta + rng.standard_normal(n),
        "binomial": 1 * (1.5 * eta + rng.logistic(size=n) > 0),
        "poisson": rng.poisson(np.exp(0.6 * eta)),
    }
    data = data.assign(d=d, y=responses[family], level=level)
    return hdscore.glm("y ~ . - level + C(level)", data, family), {}


def _subgroups(rng: Rng, real: bool, count: int, size: int, rate: float = 0.0) -> Drawn:
    """Any effect is in every second subgroup."""
    level = np.repeat(np.arange(count), size)
    data, d = _controls(rng, n := len(level), 2), np.arange(n) % size < 0.35 * size
    moved = real * d * (level % 2)
    y = data.x0 + rng.standard_normal(n) + rng.standard_normal(count)[level] + moved
    if rate:
        y = 1 * (rng.random(n) < rate * (1 + 4 * moved))
    family = "binomial" if rate else "gaussian"
    return hdscore.glm("y ~ .", data.assign(d=d, y=y), family), {"by": level}


DESIGNS: dict[str, Callable[[Rng, bool], Drawn]] = {
    "4% events, 40 of 300 treated": _rare,
    "the same, as counts": partial(_rare, family="poisson"),
    "the same, as costs": partial(_rare, family="gaussian"),
    "the same, confounded, ATT": partial(_rare, pull=1.0, estimand="att"),
    "1% events, 30 of 1,000 treated": partial(_rare, shape=(1000, 30, 2), rate=0.01),
    "4% events, 600 × 15, confounded": partial(_rare, shape=(600, 300, 15), pull=1.0),
    "5% events, 400 × 50, confounded": partial(_rare, shape=(400, 100, 50), rate=0.05, pull=1.0),
    "6% events, as a ratio": partial(_rare, shape=(400, 120, 2), rate=0.06, scale="ratio"),
    "3 of 6 clusters treated": partial(_clustered, count=6, treated=3),
    "5 of 10, with 2 controls by cluster": partial(_clustered, count=10, treated=5, between=2),
    "5 of 20, with 3 controls by cluster": partial(_clustered, count=20, treated=5, between=3),
    "8 clusters with both arms": partial(_clustered, count=8, treated=None),
    "300 pairs": partial(_levels, count=300, size=2),
    "20 levels of 20": partial(_levels, count=20, size=20),
    "80 levels of 4, 200 controls": partial(_levels, count=80, size=4, width=200),
    "100 levels of 6, binary": partial(_levels, count=100, size=6, family="binomial"),
    "100 levels of 5, counts": partial(_levels, count=100, size=5, family="poisson"),
    "3 subgroups of 6 clusters": partial(_clustered, count=18, treated=9, by=3),
    "30 subgroups of 10": partial(_subgroups, count=30, size=10),
    "100 subgroups of 10": partial(_subgroups, count=100, size=10),
    "5 subgroups of 150, 4% events": partial(_subgroups, count=5, size=150, rate=0.04),
}


def trial(name: str, rng: Rng, number: int, stream: int) -> dict[str, float]:
    """The rejections under the null, and in every third draw those under an effect too."""
    found = {}
    for real, rate in ((False, "size"), (True, "power"))[: 1 + (number % 3 == 0)]:
        model, keywords = DESIGNS[name](rng, real)
        try:
            effect = model.effect("d", method="sparse", n_jobs=1, **keywords)
        except hdscore.DataError:  # a ratio, if an arm has no events
            continue
        watch(effect.estimate, effect.bse, effect.pvalue)
        found[rate] = np.mean(effect.pvalue <= 0.05)
        if effect.equality is not None:
            found[f"equal, {rate}"] = effect.equality.pvalue <= 0.05
        else:
            found[f"peer's {rate}"] = model.test("d", method="sparse", n_jobs=1).pvalue <= 0.05
    return found
