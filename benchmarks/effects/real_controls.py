"""Surveys, event studies, the J test and compare(), with a real design's columns as controls.

Each function returns whether a true claim is rejected, and whether a false one is.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

import hdscore
from benchmarks.real import designs, sources
from benchmarks.runner.fingerprints import watch, watch_fit

Rng = np.random.Generator
_LEVEL, _ROWS = 0.05, 480


def _controls(rng: Rng, number: int, stream: int) -> tuple[pd.DataFrame, str, np.ndarray]:
    """Rows drawn from a real design, its formula, and a confounder: the sum of two of its terms."""
    case = designs.draw("gaussian", "null", number, stream)
    data = case.data[case.predictors]
    codes = data.iloc[:, :2].apply(lambda k: k if sources.is_number(k) else k == k.mode()[0])
    confounder = (codes / codes.std()).sum(axis=1).to_numpy(float)
    rows = rng.integers(len(data), size=_ROWS)
    formula = f"({' + '.join(case.terms)})^{case.order}"
    return data.iloc[rows].reset_index(drop=True), formula, 0.5 * confounder[rows]


def survey(rng: Rng, number: int, stream: int) -> tuple:
    """Twenty strata of two units, which move both targets and the response."""
    data, controls, confounder = _controls(rng, number, stream)
    unit = np.arange(_ROWS) % 40
    null, real, noise = rng.standard_normal((3, _ROWS)) + rng.normal(0, 0.5, (3, 40))[:, unit]
    y = 0.3 * real + confounder + noise + np.cos(unit // 2)
    model = hdscore.ols(
        f"y ~ null + real + {controls}",
        data.assign(y=y, null=null + confounder, real=real),
        sampling_weights=1000 * rng.lognormal(0, 0.5, _ROWS),
        groups=unit % 2,
        sampling_strata=unit // 2,
    )
    watch_fit(results := model.fit(["null", "real"], method="sparse", n_jobs=1))
    return tuple(results.pvalues <= _LEVEL)


def leads(rng: Rng, number: int, stream: int) -> tuple:
    """Sixty firms in eight years, half of them treated from the sixth on."""
    data, controls, confounder = _controls(rng, number, stream)
    firm, year = np.divmod(np.arange(_ROWS), 8)
    walks = np.cumsum(rng.standard_normal((60, 8)), axis=1).ravel() / 2
    y = 1.5 * (firm < 30) * (year > 4) + confounder + walks + rng.standard_normal(_ROWS)
    formula = f"y ~ i(year, firm < 30, ref=4) + {controls} | firm + year"
    model = hdscore.ols(formula, data.assign(y=y, firm=firm, year=year), groups="firm")
    results = model.fit("year::5*", method="sparse", n_jobs=1)
    watch_fit(results)
    watch(of_leads := results.test_leads().pvalue)
    return of_leads <= _LEVEL, results.pvalues.iloc[0] <= _LEVEL


def agreement(rng: Rng, number: int, stream: int) -> tuple:
    """Three strong instruments, valid given the controls. The false claim has one act directly."""
    data, controls, confounder = _controls(rng, number, stream)
    Z, (u, v) = rng.standard_normal((3, _ROWS)) + confounder, rng.standard_normal((2, _ROWS))
    d, names, found = 0.5 * Z.sum(axis=0) + 0.8 * u + 0.6 * v, ["z_1", "z_2", "z_3"], []
    data = data.assign(d=d, **dict(zip(names, Z, strict=True)))
    for direct in (0.0, 0.5):
        drawn = data.assign(y=d + confounder + direct * Z[0] + u)
        test = hdscore.iv(f"y ~ d + {controls}", drawn, "d", names).test(
            "d", method="sparse", n_jobs=1
        )
        watch(pvalue := test.overidentification.pvalue)
        found.append(pvalue <= _LEVEL)
    return tuple(found)


def comparison(rng: Rng, number: int, stream: int) -> tuple:
    """A confounded null: the three rows with controls should hold 0, and the first should not."""
    data, controls, confounder = _controls(rng, number, stream)
    d, y = confounder + rng.standard_normal((2, _ROWS))
    table = (
        hdscore.ols(f"y ~ d + {controls}", data.assign(d=d, y=y))
        .test("d", method="sparse", n_jobs=1)
        .compare()
        .drop("adaptive")
    )
    watch(table["p_value"])
    rejected = ~(table["p_value"].to_numpy() > _LEVEL)  # a row without an answer counts against it
    return rejected[1:].mean(), rejected[0]
