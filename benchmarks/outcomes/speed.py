"""Time and memory with many outcomes: ``python -m benchmarks.outcomes.speed [case ...]``.

A time is the best of a few runs from the data in memory to the p-values, by default on one thread.
"""

from __future__ import annotations

import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from threadpoolctl import threadpool_limits

import hdscore
from benchmarks.outcomes import peers
from benchmarks.shared import read


def best(call: Callable[[], object], runs: int = 3) -> float:
    """The shortest time of a call."""
    times = []
    for _ in range(runs):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def _report(name: str, ours: float, other: str, theirs: float) -> None:
    print(f"{name}: {ours:.3f} s, {other} {theirs:.3f} s, ratio {ours / theirs:.2f}", flush=True)


def bladder() -> None:
    """22,283 probes on cancer and batch, beside limma's lmFit, eBayes and topTable."""
    whole = read("bladder")
    data, y = whole.iloc[:, :2], whole.iloc[:, 2:]
    x = np.column_stack([pd.get_dummies(data.batch), data.cancer])
    theirs = min(seconds for _, seconds in peers.pvalues("limma", [(y.to_numpy(), x, 1)] * 9))

    def run(**options: object) -> pd.Series:
        return (
            hdscore.each_outcome(y, "~ cancer + C(batch)", data).test("cancer", **options).pvalues
        )

    _report("bladder", best(lambda: run(n_jobs=1), 9), "limma", theirs)
    _report("bladder, two threads", best(lambda: run(n_jobs=2), 9), "limma", theirs)
    _report(
        "bladder, normal tails", best(lambda: run(n_jobs=1, tails="normal"), 9), "limma", theirs
    )


def counts() -> None:
    """20,530 genes of ten samples, beside edgeR's quasi-likelihood test."""
    y = peers.counts("breast")
    data = pd.DataFrame({"tumour": y.index.str.contains("-01A") * 1}, y.index)

    def run() -> pd.Series:
        model = hdscore.each_outcome(y, "~ tumour", data, "negbin", exposure="auto")
        return model.test("tumour", n_jobs=1).pvalues

    problem = y.to_numpy(), np.column_stack([np.ones(len(y)), data.tumour]), 1
    theirs = min(seconds for _, seconds in peers.pvalues("edgeR", [problem] * 2))
    _report("counts", best(run), "edgeR", theirs)


def wide() -> None:
    """500 rows, 2,000 controls and 20,000 outcomes that each depend on five, beside YᵀX."""
    rng = np.random.default_rng(0)
    X, Y = rng.standard_normal((500, 2000)), rng.standard_normal((500, 20_000))
    for _ in range(5):
        Y += 0.5 * X[:, rng.integers(2000, size=Y.shape[1])]
    data = pd.DataFrame(X).add_prefix("x").assign(d=X[:, :3].sum(axis=1) / 2 + rng.normal(size=500))
    ours = best(lambda: hdscore.each_outcome(Y, "~ d + .", data).test("d", n_jobs=1).pvalues, 2)
    _report("wide", ours, "YᵀX", best(lambda: Y.T @ X))


def mapped(count: int = 800_000, n: int = 1000) -> None:
    """The memory that a file of 6.4 GB needs beyond its own pages, with the default threads."""
    rng, process, peak, done = np.random.default_rng(0), psutil.Process(), [0], threading.Event()

    def private() -> int:
        used = process.memory_info()
        return used.rss - getattr(used, "shared", 0)

    def follow() -> None:
        while not done.wait(0.01):
            peak[0] = max(peak[0], private())

    data = pd.DataFrame(rng.standard_normal((n, 5)), columns=list("dabce"))
    with tempfile.TemporaryDirectory() as folder:
        Y = np.lib.format.open_memmap(Path(folder) / "y.npy", "w+", float, (n, count))
        for row in Y:
            rng.standard_normal(out=row)
        Y = np.load(Path(folder) / "y.npy", mmap_mode="r")
        (watcher := threading.Thread(target=follow)).start()
        try:
            seconds = best(lambda: hdscore.each_outcome(Y, "~ .", data).test("d").summary(), 1)
        finally:
            done.set()
            watcher.join()
    print(f"mapped: {seconds:.0f} s, and the whole process took at most {peak[0] / 1e9:.2f} GB")


if __name__ == "__main__":
    warnings.simplefilter("ignore", hdscore.HDScoreWarning)
    cases = {case.__name__: case for case in (bladder, counts, wide, mapped)}
    for name in sys.argv[1:] or cases:
        with threadpool_limits(None if name == "mapped" else 1):
            cases[name]()
