"""Instruments from useless to strong, selected on the rows that are tested."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtrit

import hdscore
from benchmarks.calibration.designs import toeplitz
from benchmarks.runner.fingerprints import watch, watch_test
from benchmarks.runner.records import percent, ratio, row_for_each_cell, whole_percent
from benchmarks.runner.study import Record, Study, cells_of, seeded

Rng = np.random.Generator
_CLUSTERS = 50
_ENDOGENEITY = 0.8
_INTERVALS = 5  # one draw in this many gets its interval


class Weak(NamedTuple):
    """The true coefficient is 1. ``real`` instruments share the concentration ``strength``."""

    strength: int
    real: int = 3
    kind: str = "plain"
    shape: tuple[int, int, int] = (250, 300, 150)  # rows, controls, instruments

    def __str__(self) -> str:
        return f"{self.kind}, {self.strength} in {self.real}, {' × '.join(map(str, self.shape))}"

    def draw(self, rng: Rng, direct: float = 0.0) -> tuple[Any, dict[str, Any], Any]:
        """The model, its options, and the model that is told the true instruments and controls.

        The first instrument has a ``direct`` effect on the response.
        """
        (n, d, p), kind = self.shape, self.kind
        X, Z, (u, v, other) = (
            toeplitz(0.5)(rng, n, d),
            rng.standard_normal((n, p)),
            rng.standard_normal((3, n)),
        )
        firm, keywords, options, effects = np.arange(n) % _CLUSTERS, {}, {}, 0.0
        if kind == "clusters":
            Z = (Z + rng.standard_normal((_CLUSTERS, p))[firm]) / np.sqrt(2)
            u, v = (np.array([u, v]) + rng.standard_normal((2, _CLUSTERS))[:, firm]) / np.sqrt(2)
        if kind in ("clusters", "absorbed"):
            keywords["groups"] = firm
        if kind.startswith("skewed"):
            Z = (Z > 1.75) / 0.196
            u = (np.exp(u) - np.exp(0.5)) / np.sqrt(np.e * (np.e - 1))
        if kind == "heteroskedastic":
            u = u * np.sqrt(0.4 + 0.6 * Z[:, 0] ** 2)
        if kind in ("heteroskedastic", "weights", "skewed, HC3"):
            options["cov_type"] = "HC3"
        if kind == "weights":
            keywords["var_weights"] = rng.lognormal(0, 0.5, n)
        size, count = np.sqrt(self.strength / n / self.real), self.real
        shifts = size * Z[:, :count].sum(axis=1), size * Z[:, count : 2 * count].sum(axis=1)
        if not kind.startswith("skewed"):
            Z[:, : min(p, d)] += 0.5 * X[:, : min(p, d)]  # valid only given the controls
        if kind == "absorbed":
            effects = rng.standard_normal(_CLUSTERS)[firm]
            Z = Z + effects[:, None]
        confounding = X[:, :3] @ [1.0, 0.5, 0.25] + effects
        exogenous_sd = np.sqrt(1 - _ENDOGENEITY**2)
        endog = {"d": shifts[0] + confounding + _ENDOGENEITY * u + exogenous_sd * v}
        if kind == "two columns":
            endog["e"] = shifts[1] + shifts[0] / 2 + X[:, 3] + 0.5 * u + other
        parts = [pd.DataFrame(X).add_prefix("x"), pd.DataFrame(Z).add_prefix("z")]
        data = pd.concat(parts, axis=1).assign(
            **endog, y=sum(endog.values()) + confounding + direct * Z[:, 0] + u, firm=firm
        )
        bar = " | firm" if kind == "absorbed" else ""
        true = [f"z{k}" for k in range(count * len(endog))]
        controls = " + ".join(f"x{k}" for k in range(min(max(len(true), 4), d)))
        model = hdscore.iv("y ~ . - firm" + bar, data, list(endog), "z*", **keywords)
        oracle = hdscore.iv(f"y ~ {controls}{bar}", data, list(endog), true, **keywords)
        return model, options, oracle


_FEW_CONTROLS, _ONE = (250, 5, 150), (250, 300, 1)
DESIGNS = [
    *(Weak(strength) for strength in (0, 10, 30, 60, 180, 600)),
    *(Weak(strength, 30) for strength in (60, 180)),
    *(Weak(strength, 1, shape=_ONE) for strength in (0, 10, 180)),
    *(Weak(strength, shape=_FEW_CONTROLS) for strength in (0, 30, 600)),
    *(Weak(strength, 50, shape=(1000, 50, 100)) for strength in (100, 1000)),
    *(
        Weak(strength, kind=kind)
        for kind in (
            "heteroskedastic",
            "weights",
            "clusters",
            "absorbed",
            "skewed",
            "skewed, HC3",
            "two columns",
        )
        for strength in (0, 30, 600)
    ),
]


def simulate(design: Weak, draws: range, stream: int) -> pd.DataFrame:
    """One row of outcomes a draw."""
    rows = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hdscore.HDScoreWarning)
        for number in draws:
            model, options, oracle = design.draw(seeded(design, number, stream))
            results = model.fit(method="sparse", n_jobs=1, **options)
            test, false = results.test("d", 1), results.test("d", 0.5)
            watch_test(test)
            watch(false.pvalue)
            found = {
                "size": test.pvalue <= 0.05,
                "wald": 2 * ndtr(-abs(test.estimate - 1) / test.bse) <= 0.05,
                "power": false.pvalue <= 0.05,
            }
            if number % _INTERVALS == 0:
                width = np.ptp(test.conf_int())
                known = oracle.fit(lam=0, **options)
                df = _CLUSTERS - 1 if known.cov_type == "cluster" else known.df_resid
                usual = 2 * stdtrit(df, 0.975) * known.bse["d"]
                found.update(unbounded=np.isinf(width), width=width / usual)
            rows.append(found)
    return pd.DataFrame(rows, dtype=float)


def row(outcomes: pd.DataFrame) -> Record:
    """A design's row of the table."""
    return {
        "size": percent(outcomes["size"]),
        "size of 2SLS": whole_percent(outcomes["wald"]),
        "power": whole_percent(outcomes["power"]),
        "unbounded": whole_percent(outcomes["unbounded"]),
        "width": "–" if outcomes["unbounded"].any() else ratio(outcomes["width"]),
    }


STUDIES = [
    Study(
        "instruments",
        "appendix/instruments.md",
        lambda: cells_of(DESIGNS, 200),
        simulate,
        row,
        row_for_each_cell("instruments", "design"),
    )
]
