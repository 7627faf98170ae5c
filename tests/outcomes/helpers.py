"""Small data with many outcomes."""

import numpy as np
import pandas as pd
from scipy.special import expit


def rows(n=60, seed=0):
    rng = np.random.default_rng(seed)
    columns = {"d": rng.integers(2, size=n), "age": rng.normal(50, 10, n)}
    columns |= {"site": rng.permutation(np.resize(list("abc"), n)), "w": rng.uniform(0.5, 2, n)}
    return pd.DataFrame(columns | {"firm": np.arange(n) // 2}, [f"s{k}" for k in range(n)])


def outcomes(data, m=5, family="gaussian", effect=0.5, seed=1):
    rng = np.random.default_rng(seed)
    eta = effect * np.outer(data.d, np.ones(m))
    if family == "gaussian":
        values = eta + rng.normal(size=eta.shape) * rng.lognormal(0, 0.4, m) + rng.normal(size=m)
    elif family == "binomial":
        values = 1 * (rng.random(eta.shape) < expit(eta))
    else:
        spread = rng.gamma(4, 1 / 4, eta.shape) if family == "negbin" else 1
        values = rng.poisson(spread * np.exp(eta + rng.uniform(1, 4, m)))
    return pd.DataFrame(values, data.index).add_prefix("g")
