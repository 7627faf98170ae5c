"""Leave out each step of the default in turn, on the design that shows its cost or on others."""

from __future__ import annotations

import argparse
import itertools
import re
from pathlib import Path

import pandas as pd

from benchmarks.ablation.cells import CELLS
from benchmarks.ablation.steps import STEPS
from benchmarks.ablation.trial import BY_NAME, simulate
from benchmarks.shared import ROOT, chunked, markdown, publish

_SHOWN = 5  # of a step's largest shifts, in each direction


def costs(outcomes: pd.DataFrame) -> str:
    """The published table. The error is that of the difference, on the same draws."""
    rows, parts = [], dict(list(outcomes.groupby(["step", "figure"])))
    for group, steps in STEPS.items():
        rows.append([f"**{group}**", *[""] * 6])
        for step in (step for step in steps if (step.name, step.figure) in parts):
            part = 100 * parts[step.name, step.figure][["with", "without"]]
            error = f" ({(part['without'] - part['with']).sem():.1f})" * (len(part) > 1)
            figures = f"{part['with'].mean():.1f}", f"{part['without'].mean():.1f}{error}"
            rows.append([step.name, step.prevents, step.cell, step.figure, len(part), *figures])
    return markdown(["step", "without it", "design", "figure", "draws", "with", "without"], rows)


def shifts(outcomes: pd.DataFrame) -> str:
    """Where leaving each step out raises a smoothed figure most, and where it lowers one most."""
    means = 100 * outcomes.groupby(["step", "cell", "figure"])["shift"].agg(["mean", "sem"])
    ranked = means.sort_values(["step", "mean"]).groupby("step")
    ends = pd.concat([ranked.head(_SHOWN), ranked.tail(_SHOWN)]).reset_index().drop_duplicates()
    rows = ends.sort_values(["step", "mean"]).round(1).itertuples(index=False)
    return markdown(["step", "design", "figure", "shift", "its error"], rows)


def main() -> None:
    """Print or publish the table of costs; or, with ``--on``, search those designs."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.ablation", description=__doc__)
    parser.add_argument("--only", default="", help="a regular expression for the steps")
    parser.add_argument("--on", help="a regular expression for other designs to try them on")
    parser.add_argument("--draws", type=int, default=4, help="for each of those designs")
    parser.add_argument("--stream", type=int, default=0, help="seeds; search on 1")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--folder", type=Path, default=ROOT / "benchmarks" / "runs" / "ablation")
    parser.add_argument("--publish", action="store_true", help="rewrite the table in the docs")
    args = parser.parse_args()
    steps = [step for name, step in BY_NAME.items() if re.search(args.only, name)]
    shared = args.stream, args.folder, args.jobs
    if args.on:
        cells = (cell for cell in CELLS if re.search(args.on, cell))
        pairs = itertools.product([step.name for step in steps], cells)
        print(shifts(pd.concat(chunked(simulate, list(pairs), args.draws, *shared))))
        return
    parts = []
    for draws in sorted({step.draws for step in steps}):
        own = [(step.name, step.cell) for step in steps if step.draws == draws]
        parts += chunked(simulate, own, draws, *shared)
    print(table := costs(pd.concat(parts)))
    if args.publish:
        publish("validation/steps.md", "costs", table)


if __name__ == "__main__":
    main()
