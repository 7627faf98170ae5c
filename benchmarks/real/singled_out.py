"""Tests of one column on the real designs, by the adaptive method and by the sparse one."""

from __future__ import annotations

import itertools
import warnings

import numpy as np
import pandas as pd

import hdscore
from benchmarks.real import designs
from benchmarks.real.designs import Case
from benchmarks.real.invariants import LEVEL
from benchmarks.real.trial import planted_name
from benchmarks.runner.fingerprints import watch, watch_fit, watch_test
from benchmarks.runner.records import markdown, outcomes_of, percent, tallied
from benchmarks.runner.study import Cell, Records, Study

_NULLS = 3  # columns of each design


def judge(case: Case, rng: np.random.Generator) -> list[dict[str, float]]:
    """A row for each of a few null columns, and for one planted effect.

    A design that is tall enough for the two methods to coincide gives none.
    """
    model = case.model()
    screen = model.fit(n_jobs=1, **case.options)
    watch_fit(screen)
    if not (screen._analysis.settings.averaging_share and screen._analysis.fit.selects):
        return []
    planted = {planted_name(case, column): coef for column, coef in case.truth.items()}
    names, rows = screen._screen[1].dropna().index, []
    nulls = rng.permutation(names.difference(list(planted)))[:_NULLS]
    for name in [*nulls, *names.intersection(list(planted))[:1]]:
        # With classes, the last one's coefficient stands for the column.
        variables = screen._analysis.variables
        label = variables.labels(variables.named.resolve([name]))[-1]
        adaptive, sparse = model.test(label, n_jobs=1, **case.options), screen.test(label)
        row = {"width": adaptive.bse / sparse.bse}
        for method, test in (("adaptive", adaptive), ("sparse", sparse)):
            watch_test(test)
            row[f"{method} {'power' if name in planted else 'size'}"] = test.pvalue <= LEVEL
            if name in planted:
                low, high = test.conf_int()
                watch(low, high)
                row[f"{method} coverage"] = low <= np.ravel(planted[name])[-1] <= high
        rows.append(row)
    return rows


def simulate(family: str, kind: str, draws: range, stream: int) -> pd.DataFrame:
    """One row a test."""
    rows = []
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", hdscore.HDScoreWarning)
        for number in draws:
            case = designs.draw(family, kind, number, stream)
            try:
                rows += judge(case, np.random.default_rng([stream, number]))
            except hdscore.HDScoreError:  # as when too few clusters are left
                continue
    return pd.DataFrame(rows, dtype=float)


def tables(records: Records) -> dict[str, str]:
    """By family, the adaptive method's figures; and those of both methods over all the families."""
    figures = ["size", "coverage", "power"]
    wanted = [f"{method} {k}" for method in ("adaptive", "sparse") for k in figures]
    outcomes = outcomes_of(records, "family").reindex(columns=["family", "width", *wanted])
    parts = [(name, "adaptive", part) for name, part in outcomes.groupby("family")]
    parts += [("all", method, outcomes) for method in ("adaptive", "sparse")]
    rows = [
        [name, method, len(part), *(percent(part[f"{method} {k}"]) for k in figures)]
        + [f"{part['width'].median() if method == 'adaptive' else 1:.2f}"]
        for name, method, part in parts
    ]
    return {"singled": markdown(["family", "method", "tests", *figures, "width"], rows)}


def _cells() -> list[Cell]:
    both = itertools.product(designs.families(), designs.KINDS)
    return [Cell(f"{family}, {kind}", (family, kind), 30) for family, kind in both]


STUDIES = [
    Study(
        "singled-out",
        "appendix/real.md",
        _cells,
        simulate,
        tallied,
        tables,
        stream=designs.PUBLISHED,
        probed=4,  # over half of the designs are too tall to give a test
    )
]
