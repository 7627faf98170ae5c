"""The tables of times outside the page on performance. Each is from one run in this process."""

from __future__ import annotations

import time

import numpy as np
import pandas as pd

import hdscore
from benchmarks.models import sparse_model
from benchmarks.sets import susie
from benchmarks.shared import read
from benchmarks.speed import clusters
from benchmarks.sweep.grid import OTHERS


def _seconds(family: str) -> float:
    """The median processor time of the full table, with its intervals."""
    times = []
    for seed in range(7):
        model, start = sparse_model(family, seed, 500), time.process_time()
        model.fit(n_jobs=1).tidy()
        times.append(time.process_time() - start)
    return float(np.median(times))


def models() -> list[list[str]]:
    """The time of each of the other models, over that of a logistic one."""
    logistic = _seconds("binomial")
    return [[family, f"{_seconds(family) / logistic:.1f}"] for family in OTHERS]


def sets() -> list[list[str]]:
    """The time of discoveries() beside susieR's, and beside the fit's. It needs susieR."""
    if not susie.installed():
        print("susieR is not installed (Debian: r-cran-susier), so the sets are not timed.")
        return []
    mice = read("mice").dropna(subset="hdl")
    rng = np.random.default_rng(0)
    X = rng.standard_normal((20_000, 500))
    X[:, 1::2] = X[:, ::2] + 0.05 * X[:, 1::2]
    y = 0.1 * X[:, :100:10].sum(axis=1) + rng.standard_normal(len(X))
    hdscore.Model(y[:300], X[:300]).fit().discoveries()  # loads the compiled code
    marks = [time.perf_counter()]
    for build in (lambda: hdscore.ols("hdl ~ .", mice), lambda: hdscore.Model(y, X)):
        results = build().fit()
        marks.append(time.perf_counter())
        results.discoveries()
        marks.append(time.perf_counter())
    fit, sets, tall_fit, tall_sets = np.diff(marks)
    columns = pd.get_dummies(mice.drop(columns="hdl"), drop_first=True).to_numpy(float)
    theirs = susie.fit([(mice["hdl"].to_numpy(), columns)])[0].seconds
    return [
        ["mice: the fit and its sets, over susieR", f"{(fit + sets) / theirs:.2f}"],
        ["20,000 × 500 in pairs of twins: ten sets, over the fit", f"{tall_sets / tall_fit:.1f}"],
    ]


# Each has its page and its headings.
TABLES = {
    "models": (models, "appendix/models.md", ["family", "time"]),
    "sets": (sets, "appendix/sets.md", ["time", "ratio"]),
    "clusters": (clusters.table, "appendix/clusters.md", clusters.HEADINGS),
}
