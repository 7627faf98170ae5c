import numpy as np
import pandas as pd
import patsy

from hdscore.design import from_formula


def make_frame(n=48):
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "y": rng.normal(size=n),
            "a": rng.normal(size=n),
            "b": rng.uniform(1, 2, n),
            "k": rng.permutation(np.arange(n) % 4),
            "g": rng.permutation(np.array(["p", "q", "r"])[np.arange(n) % 3]),
            "flag": rng.random(n) < 0.5,
        }
    )


def design(formula, data, **options):
    return from_formula(formula, data, env=patsy.EvalEnvironment.capture(1), **options)


def assert_same(left, right):
    assert left.names == right.names
    np.testing.assert_allclose(left.X, right.X, atol=1e-12)
    np.testing.assert_allclose(left.y, right.y, atol=1e-12)
