"""Data and comparisons that several test files use."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hdscore
from benchmarks.shared import DATA
from hdscore.datasets import make_sparse

GLMS = ["gaussian", "binomial", "poisson"]
FAMILIES = [*GLMS, "sandwich", "pairwise", "cox"]
CLASSICAL = {"lam": 0, "lam_w": 0}


def model_of(data, family, **keywords):
    formula = "Surv(y, event) ~ ." if family == "cox" else "y ~ ."
    return hdscore.glm(formula, data, family, **keywords)


def uneven(n, d, family="gaussian", seed=0, **options):
    """Sparse data whose columns have their own centres and units."""
    data = make_sparse(n, d, family, seed, **options)
    rng = np.random.default_rng(seed + 1)
    names = list(data.columns[-d:])
    data[names] = (data[names] + rng.normal(size=d)) * rng.uniform(0.5, 3, d)
    return data


def spelt(d):
    return " + ".join(f"x{k + 1}" for k in range(d))


def assert_same(results, other, rtol=1e-6, names=None):
    names = results.params.index if names is None else names
    for part in ("params", "bse", "tvalues"):
        mine, theirs = getattr(results, part)[names], getattr(other, part)[names]
        floor = rtol * (results.bse[names].min() if part != "tvalues" else 1)
        assert_allclose(mine, theirs, rtol=rtol, atol=floor, err_msg=part)


def allowance(rate, draws):
    """3.3 Monte Carlo standard errors, which a correct rate exceeds once in a thousand."""
    return 3.3 * np.sqrt(rate * (1 - rate) / draws)


def assert_rate(outcomes, nominal):
    assert abs(np.mean(outcomes) - nominal) <= allowance(nominal, len(outcomes)), np.mean(outcomes)


def covers(bounds, truth):
    low, high = np.ravel(bounds)
    return low <= truth <= high


def abundances(rng, n, d):
    counts = np.exp(2 * rng.standard_normal((n, d))) * (rng.random((n, d)) < 0.4)
    return counts / counts.sum(axis=1, keepdims=True)


def mutations(rng, n, d):
    return 1.0 * (rng.random((n, d)) < rng.uniform(0.015, 0.08, d))


def skewed_noise(rng, n, family):
    """A response that no column explains: skewed, rare or censored."""
    if family == "cox":
        return np.column_stack([rng.exponential(size=n), rng.random(n) < 0.6])
    if family in ("binomial", "poisson"):
        return 1.0 * (rng.permutation(n) < 0.1 * n) if family == "binomial" else rng.poisson(1, n)
    return rng.lognormal(size=n)


def assert_at_most(outcomes, rate):
    assert np.mean(outcomes) <= rate + allowance(rate, len(outcomes)), np.mean(outcomes)


def words(report):
    """A report without its line breaks."""
    return " ".join(str(report).split())


def shared_data(name):
    if not (DATA / name).exists():
        pytest.skip(f"{name} is not beside the checkout; set HDSCORE_DATA")
    return pd.read_csv(DATA / name)
