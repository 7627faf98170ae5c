"""Leave out each step of the default in turn, on the design that shows its cost or on others."""

from __future__ import annotations

import itertools

import pandas as pd

from benchmarks.ablation import average
from benchmarks.ablation.cells import CELLS
from benchmarks.ablation.steps import STEPS
from benchmarks.ablation.trial import BY_NAME, simulate
from benchmarks.runner.records import markdown
from benchmarks.runner.study import Cell, Record, Records, Study

_SHOWN = 5  # of a step's largest shifts, in each direction


def _cost(outcomes: pd.DataFrame) -> Record:
    """The step's own figure. The error is that of the difference, on the same draws."""
    step = BY_NAME[outcomes["step"].iloc[0]]
    part = 100 * outcomes.loc[outcomes["figure"] == step.figure, ["with", "without"]]
    error = f" ({(part['without'] - part['with']).sem():.1f})" if len(part) > 1 else ""
    return {
        "draws": str(len(part)),
        "with": f"{part['with'].mean():.1f}",
        "without": f"{part['without'].mean():.1f}{error}",
    }


def _costs(records: Records) -> dict[str, str]:
    """The published table."""
    rows, by_step = [], {cell.arguments[0]: record for cell, record in records.items()}
    for group, steps in STEPS.items():
        rows.append([f"**{group}**", *[""] * 6])
        for step in (step for step in steps if step.name in by_step):
            figures = by_step[step.name].values()
            rows.append([step.name, step.prevents, step.cell, step.figure, *figures])
    header = ["step", "without it", "design", "figure", "draws", "with", "without"]
    return {"costs": markdown(header, rows)}


def _shift(outcomes: pd.DataFrame) -> Record:
    """The mean shift of each smoothed figure, and its standard error."""
    means = 100 * outcomes.groupby("figure")["shift"].agg(["mean", "sem"])
    return {figure: values.tolist() for figure, values in means.iterrows()}


def _shifts(records: Records) -> dict[str, str]:
    """Where leaving each step out raises a smoothed figure most, and where it lowers one most."""
    header = ["step", "design", "figure", "shift", "its error"]
    rows = [[*cell.arguments, k, *v] for cell, record in records.items() for k, v in record.items()]
    ranked = pd.DataFrame(rows, columns=header).sort_values(["step", "shift"]).groupby("step")
    ends = pd.concat([ranked.head(_SHOWN), ranked.tail(_SHOWN)]).drop_duplicates()
    ends = ends.sort_values(["step", "shift"]).round(1)
    return {"shifts": markdown(header, ends.itertuples(index=False))}


def _chosen_cells() -> list[Cell]:
    return [
        Cell(f"{step.name}: {step.figure}", (step.name, step.cell), step.draws)
        for step in BY_NAME.values()
    ]


def _all_cells() -> list[Cell]:
    return [Cell(" on ".join(pair), pair, 4) for pair in itertools.product(BY_NAME, CELLS)]


STUDIES = [
    average.STUDY,
    Study("steps", "appendix/steps.md", _chosen_cells, simulate, _cost, _costs, probed=2),
    Study("steps-search", "", _all_cells, simulate, _shift, _shifts, stream=1),
]
