"""The sweep's grid, its data and its tables."""

import numpy as np
import pandas as pd
import pytest

import hdscore
from benchmarks.confounding import confounders
from benchmarks.confounding import study as confounding
from benchmarks.runner.records import tallied
from benchmarks.runner.study import Cell
from benchmarks.snapshot import Huber
from benchmarks.sweep import grid, study, trial
from hdscore.families import registry


def test_every_valid_pair_is_covered_and_a_new_family_joins(monkeypatch):
    monkeypatch.setattr(registry, "_FAMILIES", dict(registry._FAMILIES))
    hdscore.families.register(Huber)
    designs = grid.designs()
    assert {p for d in designs for p in grid.pairs(d)} >= {
        p for d in grid.valid() for p in grid.pairs(d)
    }
    huber = next(d for d in designs if d.family == "huber" and d.columns == "normal")
    assert trial.simulate(huber, True, range(2), 1).one_power.mean() > 0.5


@pytest.mark.parametrize(
    ("shape", "exact", "classical"),
    [
        ("under 10d", False, False),
        ("10d", True, False),
        ("under 20d", True, False),
        ("20d", True, True),
    ],
)
@pytest.mark.parametrize("weights", ["none", "frequency"])
def test_shapes_lie_on_either_side_of_the_switches(shape, exact, classical, weights):
    design = grid.Design("gaussian", "light", "normal", weights, "nonrobust", shape)
    results = trial.draw(design, True, np.random.default_rng(0))[0].fit("x1")
    assert (results.diagnostics().lam_w.iloc[0] == 0, results.lam == 0) == (exact, classical)


def on_target(draws):
    """Outcomes without an error."""
    figures = dict.fromkeys(study.TESTS, 0.0) | {"coverage": 1.0, "one_power": 1.0}
    return pd.DataFrame([figures] * draws)


DESIGN = grid.Design("gaussian", "light", "normal", "none", "nonrobust", "20d")
CELL = Cell("a cell", (DESIGN, True), 8)


def test_a_cell_that_is_off_target_is_named_and_run_again():
    good, bad = on_target(8), on_target(8).assign(holm=[0.0, 1.0] * 4)
    assert (study.SWEEP.again(good), study.SWEEP.again(bad)) == (0, 500)
    assert not study.misses({CELL: tallied(good)}, False)
    (miss,) = study.misses({CELL: tallied(bad)}, False)
    assert "gaussian" in miss and "Holm 50.0" in miss
    assert "| Holm | 50.0 | 50.0 (18.9) | gaussian" in study.tables({CELL: tallied(bad)})["worst"]


@pytest.mark.parametrize("figure", ["one", "sets", "coverage", "one_power"])
def test_a_quick_sweep_fails_on_a_family_that_is_clearly_off_target(figure):
    outcomes = on_target(40)
    outcomes.loc[0, figure] = 1 - outcomes.loc[0, figure]
    assert not study.misses({CELL: tallied(outcomes)}, True)
    outcomes.loc[1:30, figure] = outcomes.loc[0, figure]
    (miss,) = study.misses({CELL: tallied(outcomes)}, True)
    assert miss.startswith(f"gaussian: {figure} ")


def test_the_tables_of_the_confounded_designs():
    design, records = confounders.DESIGNS[0], {}
    for kind in ("null", "signal"):
        outcomes = confounding.simulate(design, kind, range(3), 1).assign(sparse=1.0)
        records[Cell(kind, (design, kind), 3)] = confounding.reduce(outcomes)
    tables = confounding.Tables(records).by_name()
    assert "| 200 × 100 | 100.0 / " in tables["sparse"] and "100.0 /" not in tables["adaptive"]
