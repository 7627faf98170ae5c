"""Run the study on all cores, keeping each finished chunk so that a rerun resumes."""

from __future__ import annotations

import argparse
import importlib.util
from collections.abc import Iterator
from pathlib import Path

import joblib
import pandas as pd

from benchmarks.calibration import report
from benchmarks.calibration.designs import BEYOND, CURVES, GRID, HARD
from benchmarks.calibration.methods import OPTIONS, PEERS, REPORTING, TUNING, simulate
from benchmarks.shared import RIBOFLAVIN, ROOT, publish, write_whole

LINEAR = [name for name, design in HARD.items() if design.family == "gaussian"]
PEER_DESIGNS = [name for name in LINEAR if name != "clusters"]
DANTZIG_CELLS = [
    name
    for name, design in GRID.items()
    if (design.d, len(design.signal), design.uniform) == (200, 3, False)
    and design.rho in (0.25, 0.75)
]
# method, designs, draws in the full study, draws in a chunk
PLAN = [
    ("auto", list(HARD), 2000, 500),
    ("auto", [*BEYOND, *CURVES], 500, 500),
    ("auto", list(GRID), 250, 250),
    ("paper-lasso", [*GRID, *CURVES], 500, 500),
    ("paper-dantzig", DANTZIG_CELLS, 500, 100),
    ("hidimstat", PEER_DESIGNS, 30, 10),
    ("hidimstat-tuned", PEER_DESIGNS, 30, 10),
    ("econml", ["adjacent", "blocks", "equi5"], 6, 2),
]
QUICK_SHARE = 250  # the quick mode runs one draw in this many, and no peers


def chunks(folder: Path, quick: bool) -> Iterator[tuple[Path, str, str, range]]:
    """The file, design, method and draws of each piece of the study."""
    for method, names, draws, size in PLAN:
        if quick and method in PEERS:
            continue
        draws = draws // QUICK_SHARE if quick else draws
        for name in dict.fromkeys(names):
            for start in range(0, draws, size):
                stop = min(start + size, draws)
                yield (
                    folder / method / f"{name}.{start}-{stop}.csv",
                    name,
                    method,
                    range(start, stop),
                )


def runnable(name: str, method: str) -> bool:
    """Whether the data and the package that a piece needs are here."""
    installed = method in OPTIONS or importlib.util.find_spec(method.split("-")[0]) is not None
    return installed and (name != "riboflavin" or RIBOFLAVIN.exists())


def run(path: Path, name: str, method: str, draws: range, stream: int) -> None:
    """Simulate one chunk into its file."""
    write_whole(path, simulate(name, method, draws, stream).assign(design=name, method=method))


def main() -> None:
    """Run what is missing, then print or publish the tables."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.calibration", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few draws, to check that it runs")
    parser.add_argument("--methods", nargs="*", choices=[*OPTIONS, *PEERS], help="run only these")
    parser.add_argument("--stream", type=int, default=REPORTING, help=f"seeds; tune on {TUNING}")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--folder", type=Path, default=ROOT / "benchmarks" / "runs")
    parser.add_argument("--publish", action="store_true", help="rewrite the tables in the docs")
    args = parser.parse_args()
    pieces = list(chunks(args.folder / f"stream{args.stream}", args.quick))
    wanted = [
        piece
        for piece in pieces
        if not piece[0].exists() and (args.methods is None or piece[2] in args.methods)
    ]
    if skipped := sorted({f"{p[2]} on {p[1]}" for p in wanted if not runnable(*p[1:3])}):
        print("Skipped for want of a package or of data:", ", ".join(skipped))
    with joblib.parallel_config(backend="loky", inner_max_num_threads=1):
        joblib.Parallel(args.jobs, verbose=1, batch_size=1)(
            joblib.delayed(run)(*piece, args.stream) for piece in wanted if runnable(*piece[1:3])
        )
    outcomes = pd.concat([pd.read_csv(path) for path, *_ in pieces if path.exists()])
    for name, table in report.tables(outcomes).items():
        print(f"\n{name}\n{table}")
        if args.publish:
            publish("validation/study.md", name, table)


if __name__ == "__main__":
    main()
