"""The size and the power of every test of a group, beside a permutation test."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import hdscore
from benchmarks.joint import tails
from benchmarks.joint.designs import FORCED, UNITS, Design, Rng
from benchmarks.runner.fingerprints import watch
from benchmarks.runner.records import (
    markdown,
    outcomes_of,
    percent,
    row_for_each_cell,
    tallied,
    whole_percent,
)
from benchmarks.runner.study import Cell, Record, Records, Study, cells_of, seeded
from benchmarks.shared import read
from hdscore.postestimation.marginal import one_by_one

_TESTS = ["chi2", "wald", "max", "sum", "forced", "permutation"]
_HEADINGS = ["χ²", "Wald", "max", "sum", "sum, given forced", "permutation"]
_PERMUTATIONS = 999
_POWERED = 3  # one draw in this many is made again with effects
# The standard deviation that the group adds to the linear predictor, for a power near a half
_EFFECTS = dict.fromkeys(["linear", "rlm", "pairwise", "gamma", "negbin", "mixedlm"], 0.4)
_EFFECTS |= {"logit": 1.0, "clogit": 0.9, "mnlogit": 0.6, "skewed": 0.4, "unequal": 0.45}


def simulate(design: Design, draws: range, stream: int) -> pd.DataFrame:
    """Whether each test rejects at 5%, without effects in the group and with them."""
    rows = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hdscore.HDScoreWarning)
        for number in draws:
            rng = seeded(design, number, stream)
            found = _pvalues(design, rng, 0.0)
            if number % _POWERED == 0:
                effect = _EFFECTS.get(design.response, 0.6) * (design.size / 24) ** 0.25
                found |= {f"{k} power": p for k, p in _pvalues(design, rng, effect).items()}
            watch(list(found.values()))
            rows.append({name: np.nan if np.isnan(p) else p <= 0.05 for name, p in found.items()})
    return pd.DataFrame(rows, dtype=float)


def _pvalues(design: Design, rng: Rng, effect: float) -> dict[str, float]:
    model, options, data = design.draw(rng, effect)
    results, group = model.fit(FORCED[0], **options), design.group
    variables = results._analysis.variables.model
    constraints = np.eye(len(variables.names))[variables.resolve(group)]
    tests: dict[str, Callable[[], Any]] = {
        "chi2": lambda: results.test(group, statistic="chi2").pvalue,
        "wald": lambda: results.wald_test(constraints).pvalue,
        "max": lambda: results.test(group, statistic="max", n_boot=399).pvalue,
        "sum": lambda: results.test(group, statistic="sum", n_boot=399).pvalue,
        "forced": lambda: results.test_sets({0: group}, "forced", n_boot=399).p_value[0],
    }
    found = {"permutation": _permutation_test(design, results, data, rng)}
    for name, test in tests.items():
        try:
            found[name] = float(test())
        except hdscore.HDScoreError:  # the group is too large, or a member is not estimable
            found[name] = np.nan
    return found


def _permutation_test(design: Design, results: Any, data: pd.DataFrame, rng: Rng) -> float:
    """The sum of squared scores, against permuted residuals of the forced columns' fit.

    The forced columns are taken out of each permutation, as by Freedman and Lane. Clusters are
    permuted whole, and the rows of a matched set among themselves.
    """
    n, size = design.rows, design.rows // UNITS
    residuals = one_by_one(results._analysis).covariance.point.gradient.reshape(n, -1)
    forced = np.column_stack([np.ones(n), data[FORCED]])
    if design.response == "clogit" or design.covariance == "absorbed":
        forced = np.column_stack([pd.get_dummies(data["id"], dtype=float), data[FORCED]])
    basis, X = np.linalg.qr(forced)[0], data[design.group].to_numpy()
    X = X - basis @ (basis.T @ X)
    X /= np.maximum(np.linalg.norm(X, axis=0), 1e-9)
    orders = np.tile(np.arange(n), (_PERMUTATIONS + 1, 1))
    if design.response == "clogit":
        orders[1:] = rng.permuted(orders[1:].reshape(-1, UNITS, size), axis=2).reshape(-1, n)
    elif design.response == "mixedlm" or design.covariance in ("cluster", "absorbed"):
        firsts = rng.permuted(orders[1:, ::size], axis=1)
        orders[1:] = (firsts[:, :, None] + np.arange(size)).reshape(-1, n)
    else:
        orders[1:] = rng.permuted(orders[1:], axis=1)
    drawn = residuals.T[:, orders]
    lengths = np.sum(residuals**2) - np.sum((drawn @ basis) ** 2, axis=(0, 2))
    statistics = np.sum((drawn @ X) ** 2, axis=(0, 2)) / lengths
    return float(np.mean(statistics >= statistics[0] * (1 - 1e-9)))


def _tables(records: Records) -> dict[str, str]:
    outcomes = outcomes_of(records, "design")
    groups = list(outcomes.groupby(outcomes.design.map(str), sort=False))
    groups.append(("all the designs", outcomes))

    def table(suffix: str, entry: Callable[[pd.Series], str]) -> str:
        rows = [
            [
                name,
                *(entry(v) if (v := part[k + suffix]).notna().any() else "refused" for k in _TESTS),
            ]
            for name, part in groups
        ]
        return markdown(["design", *_HEADINGS], rows)

    return {"joint-size": table("", percent), "joint-power": table(" power", whole_percent)}


_OTHERS = "logit probit poisson negbin gamma clogit finegray rlm quantreg mixedlm pairwise"
_COX = [
    Design("cox", "normal", 8, width=200),
    Design("cox", "normal", 24, width=200),
    Design("cox", "genes", 24, width=70),
    Design("cox", "genes", 70, width=70),
]
DESIGNS = [
    Design("linear", "normal", 72, width=200),
    Design("linear", "genes", 70, width=70),
    Design("skewed", "counts", 24, width=200),
    *(Design(response, "normal", 24, width=200) for response in _OTHERS.split()),
    Design("mnlogit", "normal", 12, width=200),
    Design("logit", "genes", 24, width=70),
    Design("logit", "normal", 100, width=200),
    Design("unequal", "normal", 72, "HC3", 200),
    *(Design(response, "normal", 24, "cluster", 200) for response in ("linear", "logit", "cox")),
    Design("linear", "normal", 24, "absorbed", 200),
]


# Many sets in one call


class Sets(NamedTuple):
    """``count`` sets of 15 to 85 columns: at random, or else runs of correlated neighbours."""

    family: str
    rows: int
    width: int
    members: str
    count: int = 1000

    def __str__(self) -> str:
        return f"{self.family}, {self.rows} × {self.width:,}, {self.count:,} {self.members}"


def simulate_sets(design: Sets, draws: range, stream: int) -> pd.DataFrame:
    """Three columns have large effects, and one set has small ones. The other sets are null."""
    rows = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hdscore.HDScoreWarning)
        for number in draws:
            rng, n = seeded(design, number, stream), design.rows
            if design.family == "riboflavin":
                X = read("riboflavin").drop(columns="y").to_numpy()
            else:
                frame = hdscore.datasets.make_sparse(
                    n, design.width, seed=rng.integers(2**32), rho=0.7
                )
                X = frame.drop(columns="y").to_numpy()
            X = (X - X.mean(axis=0)) / X.std(axis=0)
            sizes, spare = rng.integers(15, 86, design.count), np.arange(43, design.width)
            if design.members == "runs":
                sets = [
                    spare[first : first + size]
                    for first, size in zip(
                        rng.integers(len(spare) - 85, size=design.count), sizes, strict=True
                    )
                ]
            else:
                sets = [rng.choice(spare, size, replace=False) for size in sizes]
            small = X[:, 23:43] @ rng.normal(size=20)
            eta = X[:, [0, 5, 10]].sum(axis=1) * 0.8 + 0.4 * small / small.std()
            y = eta + rng.standard_normal(n)
            if design.family == "binomial":
                y = 1.0 * (2 * eta + rng.logistic(size=n) > 0)
            model = hdscore.Model(
                y, X, family="binomial" if design.family == "binomial" else "gaussian"
            )
            names = np.array(
                [name for name in model.exog_names if name not in ("Intercept", "const")]
            )
            named = {
                k: names[members].tolist()
                for k, members in enumerate([np.arange(23, 43), *sets[1:]])
            }
            clock = [time.process_time()]
            results = model.fit(n_jobs=1)
            clock.append(time.process_time())
            table = results.test_sets(named)
            clock.append(time.process_time())
            results.test_sets(named, "forced")
            clock.append(time.process_time())
            alone = results.test(named[0], statistic="sum").pvalue
            watch(table.p_value)
            rows.append(
                {
                    "size": np.mean(table.p_value[1:] <= 0.05),
                    "any": table.p_adjusted[1:].min() <= 0.05,
                    "power": table.p_value[0] <= 0.05,
                    "alone": alone <= 0.05,
                    **dict(zip(["seconds", "time", "cost"], np.diff(clock), strict=True)),
                }
            )
    return pd.DataFrame(rows, dtype=float)


def _sets_row(outcomes: pd.DataFrame) -> Record:
    fit, given_all, forced = outcomes[["seconds", "time", "cost"]].median()
    return {
        "size": percent(outcomes["size"]),
        "any false, by Holm": f"{outcomes['any'].sum():.0f} of {len(outcomes)}",
        "found": f"{outcomes['power'].sum():.0f}",
        "found by `test`": f"{outcomes['alone'].sum():.0f}",
        "table, s": f"{fit:.2f}",
        "given all, s": f"{given_all:.2f}",
        "given forced, s": f"{forced:.2f}",
    }


def _cells() -> list[Cell]:
    return [*cells_of(_COX, 400), *cells_of(DESIGNS, 240)]


def _sets_cells() -> list[Cell]:
    designs = [
        Sets("gaussian", 200, 5000, "at random"),
        Sets("gaussian", 200, 5000, "runs"),
        Sets("binomial", 200, 5000, "at random"),
        Sets("riboflavin", 71, 4088, "at random", 500),
    ]
    return [*cells_of(designs, 6), *cells_of([Sets("gaussian", 300, 20_000, "at random", 3000)], 2)]


_PAGE = "appendix/joint.md"
STUDIES = [
    Study("joint", _PAGE, _cells, simulate, tallied, _tables),
    Study(
        "joint-tails",
        _PAGE,
        lambda: [
            Cell(str(k), (k,), 1000 if k.response == "lognormal" else 400) for k in tails.DESIGNS
        ],
        tails.simulate,
        tails.row,
        row_for_each_cell("joint-tails", "design"),
    ),
    Study(
        "joint-sets",
        _PAGE,
        _sets_cells,
        simulate_sets,
        _sets_row,
        row_for_each_cell("joint-sets", "design"),
    ),
]
