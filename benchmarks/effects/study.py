"""The error rates of effect(), and of the other figures that a referee asks for."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.effects import arms, awkward, omitted, others, products, treatments
from benchmarks.runner.records import percent, row_for_each_cell, whole_percent
from benchmarks.runner.study import Cell, Record, Records, Study, cells_of, seeded

_PAGE, _EQUAL = "appendix/effects.md", "equal effects rejected"


def simulate(trial: Callable[..., dict], design: Any, draws: range, stream: int) -> pd.DataFrame:
    """One row of outcomes a draw."""
    rows = [trial(design, seeded(design, number, stream), number, stream) for number in draws]
    return pd.DataFrame(rows, dtype=float)


def _claims(name: str, rng: np.random.Generator, number: int, stream: int) -> dict[str, float]:
    return dict(zip(("size", "power"), others.TRIALS[name](rng, number, stream), strict=True))


def _treatment_row(outcomes: pd.DataFrame) -> Record:
    row = {
        "coverage": percent(outcomes["coverage"]),
        "bias": f"{outcomes['bias'].mean():.2f}",
        "power": whole_percent(outcomes["power"]),
        "poor overlap": whole_percent(outcomes["poor"]),
    }
    return row | ({_EQUAL: percent(outcomes["equal"])} if "equal" in outcomes else {})


def _treatment_table(records: Records) -> dict[str, str]:
    """One design also tests that the effects are equal. That rate stands under the table."""
    rows = {
        cell: {k: v for k, v in record.items() if k != _EQUAL} for cell, record in records.items()
    }
    tables = row_for_each_cell("treatments", "design")(rows)
    for rate in (record[_EQUAL] for record in records.values() if _EQUAL in record):
        tables["treatments"] += f"\n\nThe test of equal effects rejects in {rate}."
    return tables


def _claim_row(outcomes: pd.DataFrame) -> Record:
    return {
        "a true claim rejected": percent(outcomes["size"]),
        "a false one": whole_percent(outcomes["power"]),
    }


def _awkward_row(outcomes: pd.DataFrame) -> Record:
    def rates(size: str, power: str) -> str:
        known = size in outcomes
        return f"{percent(outcomes[size])} / {whole_percent(outcomes[power])}" if known else "–"

    return {
        "effect()": rates("size", "power"),
        "the coefficient's test": rates("peer's size", "peer's power"),
        "equal effects": rates("equal, size", "equal, power"),
    }


def _doubleml_row(outcomes: pd.DataFrame) -> Record:
    return {
        "coverage": whole_percent(outcomes["ours"]),
        "DoubleML's": whole_percent(outcomes["theirs"]),
        **{key: f"{outcomes[key].mean():.3g}" for key in ("width", "time")},
    }


STUDIES = [
    Study(
        "effects",
        _PAGE,
        lambda: cells_of(treatments.DESIGNS, 200),
        partial(simulate, treatments.trial),
        _treatment_row,
        _treatment_table,
    ),
    Study(
        "effects-arms",
        _PAGE,
        lambda: cells_of(arms.DESIGNS, 150),
        partial(simulate, arms.trial),
        arms.row,
        row_for_each_cell("arms", "design"),
    ),
    Study(
        "effects-sensitivity",
        _PAGE,
        lambda: cells_of(omitted.DESIGNS, 200),
        partial(simulate, omitted.trial),
        omitted.row,
        row_for_each_cell("sensitivity", "design"),
    ),
    Study(
        "effects-awkward",
        _PAGE,
        lambda: cells_of(awkward.DESIGNS, 400),
        partial(simulate, awkward.trial),
        _awkward_row,
        row_for_each_cell("awkward", "design"),
    ),
    Study(
        "effects-products",
        _PAGE,
        lambda: [Cell(name, (name,), 1, "doubleml") for name in products.NAMES],
        products.simulate,
        lambda outcomes: outcomes.iloc[0].to_dict(),
        row_for_each_cell("products", "data"),
        probe=partial(products.simulate, peer=False),
    ),
    Study(
        "effects-others",
        _PAGE,
        lambda: cells_of(others.TRIALS, 200),
        partial(simulate, _claims),
        _claim_row,
        row_for_each_cell("others", "design"),
    ),
    Study(
        "effects-doubleml",
        _PAGE,
        lambda: [
            Cell(str(design), (design,), 40, "doubleml") for design in treatments.BESIDE_DOUBLEML
        ],
        partial(simulate, treatments.beside_doubleml),
        _doubleml_row,
        row_for_each_cell("doubleml", "design"),
        probe=partial(simulate, treatments.trial),
    ),
]
