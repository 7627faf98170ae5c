"""missing="impute" on generated designs, and on the real ones with holes added."""

from __future__ import annotations

import time
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import hdscore
from benchmarks.holes import holed
from benchmarks.real import designs
from benchmarks.real.trial import planted_name
from benchmarks.runner.fingerprints import watch, watch_fit
from benchmarks.runner.records import by_draw, markdown, outcomes_of, percent
from benchmarks.runner.study import Cell, Records, Study, seeded

_LEVEL = 0.05
_RATES = {
    "size": "size",
    "complete_size": "size, no holes",
    "others": "other nulls",
    "joint": "χ²",
    "maximum": "max",
    "sets": "a false set",
    "coverage": "coverage",
    "complete_coverage": "coverage, no holes",
    "power": "power",
    "complete_power": "power, no holes",
}


def _covers(results: hdscore.Results, truth: dict[str, np.ndarray]) -> float:
    """The share of these coefficients whose intervals hold them."""
    analysis, covered = results._analysis, []
    for name, values in truth.items():
        holding, positions = analysis.about(name)
        pvalues = holding.coefficients(positions, np.broadcast_to(values, len(positions))).pvalue
        watch(pvalues)
        covered += list(pvalues[np.isfinite(pvalues)] > _LEVEL)
    return float(np.mean(covered)) if covered else np.nan


def _timed(*arguments: Any, options: dict, **keywords: Any) -> tuple[hdscore.Results, float]:
    start = time.process_time()
    results = hdscore.glm(*arguments, **keywords).fit(n_jobs=1, **options)
    seconds = time.process_time() - start
    watch_fit(results)
    return results, seconds


def _generated(family: str, rng: np.random.Generator, **fixed: Any) -> dict[str, Any]:
    case = holed.draw(family, rng, **fixed)
    given = {"options": case.options, **case.keywords}
    whole, unit = _timed(case.formula, case.complete, family, **given)
    results, seconds = _timed(case.formula, case.data, family, missing="impute", **given)
    pvalues, complete = results._screen[1], whole._screen[1]
    nulls = pvalues.index[[name.split("[")[0] not in case.causes for name in pvalues.index]]
    members, group = results.discoveries(_LEVEL)["members"], ["d", *nulls.drop("d")]
    joint = results.test(group[:3], statistic="chi2").pvalue
    maximum = results.test(group[:21], statistic="max").pvalue
    watch(joint, maximum)
    return case.choices | {
        "size": pvalues["d"] <= _LEVEL,
        "complete_size": complete["d"] <= _LEVEL,
        "others": np.mean(pvalues[nulls] <= _LEVEL),
        "joint": joint <= _LEVEL,
        "maximum": maximum <= _LEVEL,
        "sets": any(set(group) <= set(nulls) for group in members),
        "coverage": _covers(results, case.truth),
        "complete_coverage": _covers(whole, case.truth),
        "power": pvalues["e"] <= _LEVEL,
        "complete_power": complete["e"] <= _LEVEL,
        "cost": seconds / unit,
    }


def _real(family: str, number: int, stream: int, rng: np.random.Generator) -> dict[str, Any]:
    """A real design with planted effects. Holes are at random, or in rows of high response."""
    case = designs.draw(family, "planted", number, stream)
    data, given = case.data.copy(), {"options": case.options, **case.keywords}
    rank = (data["y"].rank() + rng.random(len(data))).rank(pct=True).to_numpy()
    chances = rng.choice([0.1, 0.2]) * (2 * (rank > 0.5) if rng.random() < 0.5 else rank**0)
    absent = rng.random((len(data), len(case.predictors))) < chances[:, None]
    data[case.predictors] = data[case.predictors].mask(absent)
    whole, unit = _timed(case.formula, case.data, family, **given)
    results, seconds = _timed(case.formula, data, family, missing="impute", **given)
    truth = {planted_name(case, column): coef for column, coef in case.truth.items()}
    pvalues, complete = results._screen[1].dropna(), whole._screen[1].dropna()
    real, members = pvalues.index.isin(list(truth)), results.discoveries(_LEVEL)["members"]
    return {
        "size": np.mean(pvalues[~real] <= _LEVEL),
        "complete_size": np.mean(complete.drop(list(truth), errors="ignore") <= _LEVEL),
        "sets": any(set(truth).isdisjoint(group) for group in members),
        "coverage": _covers(results, truth),
        "complete_coverage": _covers(whole, truth),
        "power": np.mean(pvalues[real] <= _LEVEL),
        "complete_power": np.mean(complete[complete.index.isin(list(truth))] <= _LEVEL),
        "cost": seconds / unit,
    }


def simulate(kind: str, family: str, draws: range, stream: int) -> pd.DataFrame:
    """One row of outcomes a draw."""
    rows = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hdscore.HDScoreWarning)
        for number in draws:
            rng, row = seeded(f"{kind} {family}", number, stream), {"number": number}
            try:
                row |= (
                    _real(family, number, stream, rng)
                    if kind == "real"
                    else _generated(family, rng)
                )
            except Exception as error:
                row |= {"failed": f"{type(error).__name__}: {error}"[:200]}
            rows.append(row)
    return pd.DataFrame(rows)


def _table(place: str, margins: list[str], records: Records) -> dict[str, str]:
    """A row for all the draws, and one for each family and each level of the ``margins``."""
    outcomes = outcomes_of(records, "kind", "family")
    rates = [key for key in _RATES if key in outcomes]
    parts = [("all", outcomes)]
    for margin in ["family", *margins]:
        parts += [(f"{margin}: {value}", part) for value, part in outcomes.groupby(margin)]
    rows = [
        [name, len(part), *(percent(part[key]) for key in rates)] + [f"{part['cost'].median():.0f}"]
        for name, part in parts
    ]
    return {place: markdown(["designs", "draws", *(_RATES[key] for key in rates), "cost"], rows)}


def _failures(records: Records, quick: bool) -> list[str]:
    """The draws that raised an exception."""
    return [
        f"{cell.name}, draw {number}: {why}"
        for cell, record in records.items()
        for number, why in enumerate(record.get("failed", []))
        if why
    ]


def _cells(kind: str, others: bool, draws: int) -> list[Cell]:
    return [Cell(family, (kind, family), draws) for family in designs.families(others)]


_study = partial(
    Study,
    simulate=simulate,
    reduce=lambda outcomes: by_draw(outcomes.drop(columns="number").round({"cost": 2})),
    probed=2,
    misses=_failures,
)
STUDIES = [
    _study(
        "holes",
        "appendix/missing_values.md",
        partial(_cells, "generated", False, 150),
        tables=partial(_table, "generated", [*holed.CHOICES]),
    ),
    _study(
        "holes-real",
        "appendix/missing_values.md",
        partial(_cells, "real", False, 30),
        tables=partial(_table, "real", []),
    ),
    _study(
        "holes-others",
        "appendix/models.md",
        partial(_cells, "generated", True, 50),
        tables=partial(_table, "holes", []),
    ),
]
