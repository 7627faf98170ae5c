"""The measurements. Each runs in a process of its own, so that its peak memory is its own."""

from __future__ import annotations

import json
import resource
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from threadpoolctl import threadpool_limits

import hdscore
from benchmarks import peers
from benchmarks.shared import RIBOFLAVIN, read
from benchmarks.sweep import columns as kinds
from hdscore.analysis.posing import pose
from hdscore.datasets import make_sparse
from hdscore.fitting import penalty_level
from hdscore.fitting.descent import Descent

Figures = dict[str, float]
Work = Callable[[], object]
_OUTCOMES = {
    "cox": ("cox", "Surv(y, event) ~ ."),
    "start-stop": ("cox", "Surv(start, y, event) ~ ."),
    "clogit": ("clogit", "y ~ . + strata(stratum)"),
    "clogit, two cases": ("clogit", "y ~ . + strata(stratum)"),
    "finegray": ("finegray", "Surv(y, event) ~ ."),
    "mixedlm": ("mixedlm", "y ~ . + (1|id)"),
    "mnlogit, five classes": ("mnlogit", "y ~ ."),
    "ordinal, ten levels": ("ordinal", "y ~ ."),
}
_BLOCK = 1000  # rows of XᵀX, where it is too large to hold


def peak_bytes() -> float:
    """The most resident memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def race(rounds: int, **contenders: Work) -> Figures:
    """The best time of each, taking turns so that a slow spell of the machine hits them all."""
    best = dict.fromkeys(contenders, np.inf)
    for _ in range(rounds):
        for name, work in contenders.items():
            start = time.perf_counter()
            work()
            best[name] = min(best[name], time.perf_counter() - start)
    return best


def frame(n: int, d: int, family: str = "gaussian", columns: str = "normal") -> pd.DataFrame:
    """The riboflavin data for their shape, and else simulated data with three normal signals."""
    if (n, d) == (71, 4088):
        return pd.read_csv(RIBOFLAVIN)
    data = make_sparse(n, d, _OUTCOMES.get(family, (family,))[0])
    rng = np.random.default_rng(0)
    if columns != "normal":
        data.iloc[:, 3 - d :] = kinds.draw(columns, rng, n, d - 3, None)
    if family == "start-stop":
        data.insert(0, "start", rng.exponential(size=n))
        data["y"] += data["start"]
    if family == "clogit, two cases":
        data["stratum"] //= 2
    if family == "mnlogit, five classes":
        utilities = np.outer(data.x1 + data.x2 + data.x3, np.linspace(-1, 1, 5))
        data["y"] = np.argmax(utilities + rng.gumbel(size=(n, 5)), axis=1)
    if family == "ordinal, ten levels":
        data["y"] = pd.qcut(data.x1 + data.x2 + data.x3 + rng.logistic(size=n), 10)
    return data


def specification(family: str) -> tuple[str, str]:
    """The registered family and the formula for the data of :func:`frame`."""
    return _OUTCOMES.get(family, (family, "y ~ ."))


def table(data: pd.DataFrame, family: str = "gaussian", **options: Any) -> Work:
    """The full table, formula included."""
    name, formula = specification(family)
    return lambda: hdscore.glm(formula, data, name).fit(**options)


def one_target(data: pd.DataFrame) -> Work:
    """One test, formula included."""
    return lambda: hdscore.ols("y ~ x1 + .", data).test("x1")


def singled_out(n: int, d: int, count: int, rounds: int) -> Figures:
    """One treatment beside ``count`` weak confounders: means over some draws, as its time varies.

    DoubleML is run only on the narrower designs.
    """
    times = []
    for number in range(rounds):
        data = make_sparse(n, d, seed=number)
        if count:
            data[:] = np.random.default_rng(number).standard_normal(data.shape)
            index = data.iloc[:, 2 : 2 + count].sum(axis=1) * 0.25 * np.sqrt(200 / n)
            data = data.assign(y=data["y"] + index, x1=data["x1"] + index)
        y, x, X = data["y"].to_numpy(), data["x1"].to_numpy(), data.iloc[:, 2:].to_numpy()
        rivals = {"ours": one_target(data), "table": table(data)}
        if d <= 1000:
            rivals["peer"] = lambda y=y, x=x, X=X: peers.doubleml(X, x, y)
        times.append(race(2, **rivals))
    return dict(pd.DataFrame(times).mean())


def against_floor(n: int, d: int, rounds: int, single: bool = False) -> Figures:
    """Time beside XᵀX (XXᵀ for one target); memory is read before the floor is run.

    With no ``rounds``, each runs once and XᵀX is formed in blocks.
    """
    data = frame(n, d)
    before = peak_bytes()
    work = one_target(data) if single else table(data)
    seconds = race(1, ours=work)
    figures = {"peak": peak_bytes(), "added": peak_bytes() - before, "data": 8.0 * n * d}
    X = data.iloc[:, 1:].to_numpy()

    def in_blocks() -> None:
        for start in range(0, d, _BLOCK):
            X[:, start : start + _BLOCK].T @ X

    if not rounds:
        return figures | seconds | race(1, floor=in_blocks)
    return figures | race(rounds, ours=work, floor=lambda: X @ X.T if single else X.T @ X)


def against_peer(peer: str, n: int, d: int, rounds: int) -> Figures:
    """The full table beside a peer's."""
    data = frame(n, d)
    X, y = data.iloc[:, 1:].to_numpy(), data["y"].to_numpy()
    getattr(peers, peer)(X[:, :5], y)  # its imports are not timed
    times = [
        race(20, ours=table(data)) | race(1, peer=lambda: getattr(peers, peer)(X, y))
        for _ in range(rounds)
    ]
    return dict(pd.DataFrame(times).min()) | {"peak": peak_bytes()}


def paper(n: int, d: int) -> Figures:
    """The paper's method for every target, beside hidimstat."""
    data = frame(n, d)
    X, y = data.iloc[:, 1:].to_numpy(), data["y"].to_numpy()
    peers.hidimstat(X[:, :5], y)
    table(data, method="paper", targets="x1")()
    return race(2, ours=table(data, method="paper"), peer=lambda: peers.hidimstat(X, y))


def families(n: int, d: int, rounds: int, names: list[str]) -> Figures:
    """The full table for each family."""
    return race(rounds, **{name: table(frame(n, d, name), name) for name in names})


def growth(name: str, n: int, d: int) -> Figures:
    """A family's full table, or an average effect, at three sizes."""

    def work(n: int, d: int) -> Work:
        if name != "effect()":
            return table(frame(n, d, name), name)
        data = frame(n, d)
        data["d"] = data["x1"] + np.random.default_rng(1).logistic(size=n) > 0
        return lambda: hdscore.ols("y ~ d + .", data).effect("d")

    return race(4, base=work(n, d)) | race(1, rows=work(10 * n, d), columns=work(n, 10 * d))


def matched_sets(d: int) -> Figures:
    """One target in 20 sets of 300 rows with 60 cases, beside a logit with their dummies."""
    data = frame(6000, d).assign(s=np.arange(6000) // 300)
    latent = 0.3 * data["y"] + np.random.default_rng(1).logistic(size=6000)
    data["y"] = latent.groupby(data["s"]).rank() > 240
    return race(
        5,
        ours=lambda: hdscore.clogit("y ~ .", data, strata="s").test("x1"),
        peer=lambda: hdscore.logit("y ~ . + C(s)", data).test("x1"),
    )


def products() -> Figures:
    """The effect of 401(k) eligibility, beside least squares on the finished design matrix."""
    import statsmodels.api as sm

    curved = "poly(inc, 8) + poly(age, 4) + poly(educ, 4) + poly(fsize, 2)"
    formula = f"net_tfa ~ e401 + ({curved} + marr + twoearn + db + pira + hown)^3"
    data = read("pension")
    X = hdscore.ols(formula, data).exog
    return race(
        1,
        ours=lambda: hdscore.ols(formula, data).test("e401"),
        printed=lambda: str(hdscore.ols(formula, data).test("e401")),
        peer=lambda: sm.OLS(data["net_tfa"].to_numpy(), X).fit().bse,
    )


def skewed(n: int, d: int, rounds: int, family: str) -> Figures:
    """The full table on each kind of column."""
    names = ("normal", "abundances", "indicators")
    return race(rounds, **{name: table(frame(n, d, family, name), family) for name in names})


def dense(n: int, d: int, rounds: int) -> Figures:
    """The full table by the dense method and by the default; memory is the former's."""
    data = frame(n, d)
    times = race(rounds, dense=table(data, method="dense"), auto=table(data))
    return times | {"peak": peak_bytes()}


def threads(n: int, d: int, rounds: int) -> Figures:
    """The full table on one thread and on two, and the same for a block of XᵀX."""
    data = frame(n, d)
    X, work, tables = data.iloc[:, 1:].to_numpy(), table(data), {}

    def on(count: int, job: Work) -> Work:
        def limited() -> None:
            with threadpool_limits(count):
                tables[count, job] = job()

        return limited

    def product() -> None:
        X[:, :_BLOCK].T @ X

    times = race(rounds, one=on(1, work), two=on(2, work))
    times |= race(rounds, floor_one=on(1, product), floor_two=on(2, product))
    return times | {"same": tables[1, work].tidy().equals(tables[2, work].tidy())}


def cross_validation(family: str, n: int, d: int) -> Figures:
    """Five folds and the whole sample along glmnet's 100 levels, to its worst KKT violation."""
    import glmnet

    data = frame(n, d, family)
    X, y = data.iloc[:, 1:].to_numpy(), data["y"].to_numpy()
    kind = glmnet.ElasticNet if family == "gaussian" else glmnet.LogitNet
    theirs = kind(n_splits=5, min_lambda_ratio=0.01, random_state=0).fit(X, y)
    levels = theirs.lambda_path_
    eta = X @ theirs.coef_path_.reshape(d, -1) + theirs.intercept_path_.ravel()
    residuals = y[:, None] - hdscore.families.get(family).mean(eta)
    scores = (X / X.std(axis=0)).T @ residuals / n / levels
    signs = np.sign(theirs.coef_path_.reshape(d, -1))
    accuracy = np.where(signs != 0, np.abs(scores - signs), np.abs(scores) - 1).max()

    def ours() -> None:
        prepared = hdscore.Model(y, X, family)._prepared
        problem = pose(prepared, prepared.read({}), np.empty(0, np.intp))[1]
        for train, test in [*penalty_level.split_losses(problem, 0), (problem.loss, problem.loss)]:
            descent = Descent(problem.X, train, 1.0 * ~problem.forced, problem.usable)
            for level in levels:
                descent.solve(level, tolerance=accuracy)
                test.value(descent.point.eta)

    return race(3, ours=ours, peer=lambda: theirs.fit(X, y)) | {"accuracy": accuracy}


def sparse_design(kind: str, n: int, d: int) -> Figures:
    """One target beside a sparse matrix, or beside a factor with d levels."""
    rng = np.random.default_rng(0)
    x, level = rng.normal(size=n), rng.integers(d, size=n)
    y = x + np.sin(level) + rng.normal(size=n)
    data = pd.DataFrame({"y": y, "x1": x, "level": level})
    X = sparse.hstack([x[:, None], sparse.random_array((n, d), density=0.001, rng=rng)])

    def work() -> object:
        model = hdscore.ols("y ~ x1 + C(level)", data) if kind == "factor" else hdscore.Model(y, X)
        return model.test("x1")

    return race(1, ours=work) | {"peak": peak_bytes(), "data": 8.0 * n * d}


def absorbed(family: str, rounds: int) -> Figures:
    """The classical fit of 1,000,000 × 50 beside effects of 100,000 and 20 levels, clustered."""
    rng, n = np.random.default_rng(0), 1_000_000
    data = pd.DataFrame(rng.standard_normal((50, n)).T, copy=False).add_prefix("x")
    formula = f"y ~ {' + '.join(data)} | firm + year"
    data["firm"], data["year"] = rng.integers(100_000, size=n), rng.integers(20, size=n)
    data["y"] = rng.poisson(np.exp(data["x0"] / 5 + np.sin(data["firm"]) + data["year"] / 40))

    def ours() -> object:
        return hdscore.glm(formula, data, family, groups="firm").fit(lam=0, lam_w=0)

    before = peak_bytes()
    ours()
    figures = {"added": peak_bytes() - before, "data": float(data.memory_usage().sum())}
    import pyfixest

    peer = pyfixest.feols if family == "gaussian" else pyfixest.fepois
    peer("y ~ x0 | year", data[:1000], vcov={"CRV1": "firm"})  # its compilation is not timed
    return figures | race(
        rounds, ours=ours, peer=lambda: peer(formula, data, vcov={"CRV1": "firm"})
    )


def pairwise(n: int, d: int) -> Figures:
    """The full table under the pairwise loss."""
    return race(1, ours=table(frame(n, d), "pairwise")) | {"peak": peak_bytes()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    table(make_sparse(40, 50))()  # loads the kernels
    arguments: list[Any] = json.loads(sys.argv[2])
    print(json.dumps({k: float(v) for k, v in globals()[sys.argv[1]](*arguments).items()}))
