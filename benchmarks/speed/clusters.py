"""The cluster jackknife and the wild cluster bootstrap, beside pyfixest and wildboottest."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

import hdscore

HEADINGS = ["job", "rows × columns", "clusters", "hdscore", "pyfixest", "ratio"]
# The job, the absorbed effects, and the numbers of rows, columns and clusters
_CASES = [
    ("CR3", "", 600, 10, 50),
    ("CR3", "", 100_000, 20, 100),
    ("CR3", "", 20_000, 10, 2000),
    ("CR3", " | g + year", 10_000, 10, 50),
    ("CR3, Poisson", " | g + year", 10_000, 10, 50),
    ("wild", "", 600, 10, 50),
    ("wild", "", 100_000, 20, 100),
    ("wild", " | g + year", 10_000, 10, 50),
    ("wild", "", 1000, 10, 0),
]


def table() -> list[list[str]]:
    """A row for each case. It needs pyfixest, whose bootstrap is that of wildboottest."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return [_row(*case) for case in _CASES]


def _row(job: str, effects: str, n: int, d: int, count: int) -> list[str]:
    import pyfixest

    rng, counts = np.random.default_rng(0), "Poisson" in job
    data = pd.DataFrame(rng.standard_normal((n, d))).add_prefix("x")
    formula = f"y ~ {' + '.join(data)}{effects}"
    data["g"], data["year"] = rng.integers(max(count, 1), size=n), rng.integers(10, size=n)
    eta = data["x1"] / 5 + np.sin(data["g"])
    data["y"] = rng.poisson(np.exp(eta)) if counts else eta + rng.standard_normal(n)

    def ours() -> object:
        family, groups = "poisson" if counts else "gaussian", "g" if count else None
        model = hdscore.glm(formula, data, family, groups=groups)
        if job == "wild":
            return model.test("x0", tails="wild", lam=0, lam_w=0).conf_int()
        return model.fit(cov_type="CR3", lam=0, lam_w=0).tidy()

    def theirs() -> object:
        fit = pyfixest.fepois if counts else pyfixest.feols
        if job == "wild":
            fitted = fit(formula, data, vcov={"CRV1": "g"} if count else "hetero")
            return fitted.wildboottest(param="x0", reps=9999, seed=0)
        return fit(formula, data, vcov={"CRV3": "g"}).tidy()

    first, second = np.min([[_seconds(ours), _seconds(theirs)] for _ in range(3)], axis=0)
    name = job + (", two absorbed factors" if effects else "")
    times = [f"{1000 * value:,.0f} ms" for value in (first, second)]
    return [
        name,
        f"{n:,} × {d}",
        f"{count:,}" if count else "none",
        *times,
        f"{first / second:.2f}",
    ]


def _seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start
