"""Small clustered data, and their designs as arrays, for the jackknife and the wild bootstrap."""

import numpy as np
import pandas as pd
from scipy.special import expit


def clustered(count=12, family="gaussian", seed=0, size=8, effect=0.3):
    """Unequal clusters g. The factor `unit` lies within them, and `year` and `site` cross them."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(count), size + rng.integers(0, size, count))
    n = len(g)
    d, x = (rng.normal(size=n) + rng.normal(size=count)[g] for _ in range(2))
    eta = effect * d + 0.2 * x + 0.4 * rng.normal(size=count)[g]
    y = {
        "gaussian": eta + rng.normal(size=n) * (1 + np.abs(d)),
        "binomial": 1.0 * (rng.random(n) < expit(eta)),
        "poisson": rng.poisson(np.exp(1 + eta)),
    }[family]
    columns = {"y": y, "d": d, "x": x, "g": g, "w": rng.uniform(0.5, 3, n), "z": rng.normal(size=n)}
    levels = {"unit": 2 * g + np.arange(n) % 2, "year": rng.integers(0, 4, n)}
    return pd.DataFrame(
        columns | levels | {"site": rng.permutation(np.arange(n) % (2 * count + 1))}
    )


def arrays(data, effects=""):
    """The response, and a design whose first column is d, with dummies for the effects."""
    dummies = [
        pd.get_dummies(data[name], drop_first=name != "site")
        for name in effects.replace("+", " ").split()
    ]
    return data.y.to_numpy(float), np.column_stack([data.d, data.x, np.ones(len(data)), *dummies])


def formula(effects=""):
    return "y ~ d + x" + (f" | {effects}" if effects else "")
