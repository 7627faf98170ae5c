"""One draw of a design, and what every test says of it."""

from __future__ import annotations

import warnings
import zlib
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

import hdscore
from benchmarks import shared
from benchmarks.runner.fingerprints import watch, watch_fit
from benchmarks.sweep import columns, responses
from benchmarks.sweep.grid import SHAPES, Design

LEVEL = 0.05
CLUSTERS = 50
_BOOT = 199
_JOINT_POWER = 4  # the power of joint tests is measured on one draw in this many
_SIGNS = np.array([1.0, 1.0, -1.0])
_STRENGTH = 6  # standard errors, for a column that is independent of the others
_SHARED = 0.3  # of the latent noise's variance, within a cluster
_GROUP_SIZES = {"chi2": 10, "max": 30}


def draw(
    design: Design, signal: bool, rng: np.random.Generator
) -> tuple[hdscore.Model, np.ndarray]:
    """A model of fresh data, and a row of true coefficients for each column: 0, 2 and 4 matter."""
    family = "cox" if design.family == "start-stop" else design.family
    kind = responses.law_for(hdscore.families.get(family))
    law = (kind if family == design.family else responses.Intervals)(design.noise)
    shape = SHAPES[design.shape]
    distinct = columns.rows(design.columns, shape is None)
    repeats = rng.integers(1, 3, distinct) if design.weights == "frequency" else 1
    source = np.repeat(np.arange(distinct), repeats)
    n = len(source)
    d = 3 * n // 2 if shape is None else n // shape[0] + shape[1]
    clusters = np.arange(distinct) % CLUSTERS if design.cov_type == "cluster" else None
    X = columns.draw(design.columns, rng, distinct, d, clusters)[source]

    spread = X.std(axis=0)
    standard = (X - X.mean(axis=0)) / np.where(spread > 0, spread, np.inf)
    coef, signals = np.zeros(X.shape[1]), np.arange(0, min(5, d - 2), 2)
    if signal:
        largest = np.maximum(np.abs(standard[:, signals]).max(axis=0), 1.0)
        size = np.minimum(_STRENGTH / np.sqrt(n * law.information(n)), law.largest_shift / largest)
        coef[signals] = size * _SIGNS[: len(signals)] * (spread[signals] > 0)
    latent, keywords = rng.standard_normal(n), law.keywords(n)
    if clusters is not None:
        keywords["groups"] = clusters[source]
        shared = rng.standard_normal(CLUSTERS)[clusters[source]]
        latent = np.sqrt(1 - _SHARED) * latent + np.sqrt(_SHARED) * shared
    precision = np.ones(n, int)
    if design.weights == "precision":
        precision = keywords["var_weights"] = rng.choice([1, 1, 2, 4], n)
    elif design.weights == "sampling":
        keywords["var_weights"] = (
            100 * rng.lognormal(0, 0.5, n)[keywords.get("strata", slice(None))]
        )
    y = law.draw(rng, ndtr(latent), standard @ coef, precision, standard[:, :2])
    if design.weights == "frequency":
        y = law.coarsen(y)
        _, kept, counts = np.unique(np.c_[source, y], axis=0, return_index=True, return_counts=True)
        keywords = {k: v[kept] for k, v in keywords.items()} | {"freq_weights": counts}
        X, y = X[kept], y[kept]
    coef = np.outer(coef / np.where(spread > 0, spread, 1), law.pattern[1:])
    return hdscore.Model(y, X, family, **keywords), coef


def outcomes(
    model: hdscore.Model, coef: np.ndarray, options: dict[str, Any], joint_power: bool
) -> dict[str, float]:
    """Errors among the estimable null columns, and coverage and power among the signals."""
    fit = model.fit(n_jobs=1, **options)
    watch_fit(fit)
    screen, real = fit._screen[1], coef.any(axis=1)
    names, live = screen.index, screen.notna().to_numpy()
    nulls, signals = live & ~real, live & real
    found = {"lost": 1 - live.mean()}
    tables = {
        "one": screen,
        "holm": fit.adjusted_pvalues("holm"),
        "rw": fit.adjusted_pvalues("romano-wolf", n_boot=_BOOT),
    }
    for test, pvalues in tables.items():
        watch(pvalues)
        rejected = pvalues <= LEVEL
        found[test] = rejected[nulls].mean() if test == "one" else rejected[nulls].any()
        found[f"{test}_power"] = rejected[signals].mean()
    discoveries = fit.discoveries(LEVEL)
    watch(discoveries["size"], discoveries["p_adjusted"])
    sets = [set(members) for members in discoveries["members"]]
    found["sets"] = any(members.isdisjoint(names[real]) for members in sets)
    found["sets_power"] = (
        names[signals].isin(set().union(*sets)).mean() if signals.any() else np.nan
    )
    joint_power = joint_power and signals.any()
    for test, size in _GROUP_SIZES.items():
        group = list(names[nulls][:size])
        groups = {
            test: group,
            f"{test}_power": [*names[signals][:1], *group[1:]] if joint_power else [],
        }
        for key, members in groups.items():
            if members:
                watch(pvalue := fit.test(members, statistic=test, n_boot=_BOOT).pvalue)
                found[key] = pvalue <= LEVEL
    if signals.any():  # only these need the search for an interval
        bounds = pd.DataFrame(shared.coefficients(fit, names[signals]).intervals(LEVEL / 2))
        watch(bounds)
        truth = coef[signals].ravel()
        found["coverage"] = np.mean((bounds[0] <= truth) & (truth <= bounds[1]))
    return found


def simulate(
    design: Design, signal: bool, draws: range, stream: int, **options: Any
) -> pd.DataFrame:
    """One row of outcomes a draw. The data do not depend on the options."""
    rows, key = [], zlib.crc32(str(design).encode())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hdscore.HDScoreWarning)
        for number in draws:
            model, coef = draw(design, signal, np.random.default_rng([stream, key, signal, number]))
            settings = {"cov_type": design.cov_type, "seed": number, **options}
            rows.append(outcomes(model, coef, settings, number % _JOINT_POWER == 0))
    return pd.DataFrame(rows, dtype=float)
