"""How often the note on odd rows appears: on clean fits, and on fits with a planted slip."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

import hdscore
from benchmarks.real import designs
from benchmarks.runner.fingerprints import watch_test
from benchmarks.runner.records import markdown, outcomes_of, percent, tallied
from benchmarks.runner.study import Records, Study, cells_of, seeded
from hdscore.postestimation.influence import odd_rows

_SHAPES = [(60, 10), (100, 200), (200, 300), (1000, 50)]
_COLUMNS = {
    "clean": "clean, generated",
    "treatment": "clean, real controls",
    "column": "clean, real target",
    "codes": "a warning of codes",
    "control": "40 in a control",
    "target": "40 in the target",
}


def _test(model: hdscore.Model, name: str, **options: Any) -> hdscore.ScoreTest:
    """That of a column's first coefficient."""
    target = model.data.param_names[_place(model, name)]
    watch_test(test := model.test(target, method="sparse", n_jobs=1, **options))
    return test


def _named(test: hdscore.ScoreTest) -> list[int]:
    """The rows that its report names."""
    found = odd_rows(test._analysis, test._coefficients)
    return [] if found is None else found.rows.tolist()


def _place(model: hdscore.Model, name: str) -> int:
    variables = model._prepared.variables
    return int(variables.resolve(name)[0]) - variables.slopes.start


def _generated(family: str, rng: np.random.Generator) -> dict[str, float]:
    def tested(data: pd.DataFrame) -> hdscore.ScoreTest:
        left = "Surv(y, event)" if "event" in data else "y"
        keywords = {"strata": "stratum"} if "stratum" in data else {}
        return _test(hdscore.glm(f"{left} ~ .", data, family, **keywords), "x1")

    def made(n: int, d: int) -> pd.DataFrame:
        kind = family if family not in ("sandwich", "pairwise") else "gaussian"
        return hdscore.datasets.make_sparse(n, d, family=kind, seed=int(rng.integers(2**31)))

    found: dict[str, float] = {"clean": bool(_named(tested(made(*_SHAPES[rng.integers(4)]))))}
    data = made(200, 300)
    right = tested(data[data.stratum != data.stratum[0]] if "stratum" in data else data[1:])
    for key, column in (("control", "x2"), ("target", "x1")):
        test = tested(data.assign(**{column: data[column].mask(data.index == 0, 40.0)}))
        found[key] = 0 in _named(test) if abs(test.estimate - right.estimate) > test.bse else np.nan
    return found


def _real(family: str, number: int, stream: int, rng: np.random.Generator) -> dict[str, bool]:
    case = designs.draw(family, "planted", number, stream)
    model = case.model()
    found = {
        "column": bool(_named(_test(model, case.terms[0], **case.options))),
        "codes": bool(model._design.doubts),
    }
    case.data["treatment"] = rng.standard_normal(len(case.data))
    formula = case.formula.replace("~", "~ treatment +")
    model = hdscore.glm(formula, case.data, family, **case.keywords)
    return found | {"treatment": bool(_named(_test(model, "treatment", **case.options)))}


def simulate(family: str, draws: range, stream: int) -> pd.DataFrame:
    """One row of outcomes a draw."""
    rows = []
    for number in draws:
        rng = seeded(family, number, stream)
        rows.append(_generated(family, rng) | _real(family, number, stream, rng))
    return pd.DataFrame(rows, dtype=float)


def tables(records: Records) -> dict[str, str]:
    """A row for each family, and one for all of them."""
    outcomes = outcomes_of(records, "family")
    rows = [
        [name, *(percent(part[key]) for key in _COLUMNS)]
        for name, part in [*outcomes.groupby("family"), ("all", outcomes)]
    ]
    return {"odd": markdown(["family", *_COLUMNS.values()], rows)}


STUDIES = [
    Study(
        "odd-rows",
        "appendix/outliers.md",
        lambda: cells_of(designs.families(), 100),
        simulate,
        tallied,
        tables,
        probed=2,
    )
]
