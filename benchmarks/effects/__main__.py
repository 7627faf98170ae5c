"""The error rates of effect(), and of the other figures that a referee asks for."""

from __future__ import annotations

import argparse
import re
import warnings
import zlib
from pathlib import Path

import numpy as np
import pandas as pd

import hdscore
from benchmarks.calibration.report import percent
from benchmarks.effects import others, treatments
from benchmarks.shared import ROOT, chunked, markdown, publish

_CELLS = {
    "treatments": treatments.DESIGNS,
    "others": list(others.TRIALS),
    "doubleml": treatments.BESIDE_DOUBLEML,
}


def simulate(table: str, cell: treatments.Treated | str, draws: range, stream: int) -> pd.DataFrame:
    """One row of outcomes a draw."""
    rows: list[dict] = []
    warnings.simplefilter("ignore", hdscore.HDScoreWarning)
    for number in draws:
        given = (
            np.random.default_rng([stream, zlib.crc32(str(cell).encode()), number]),
            number,
            stream,
        )
        if isinstance(cell, str):
            rows.append(dict(zip(("size", "power"), others.TRIALS[cell](*given), strict=True)))
        else:
            trial = treatments.trial if table == "treatments" else treatments.beside_doubleml
            rows.append(trial(cell, *given))
    return pd.DataFrame(rows, dtype=float).assign(design=str(cell))


def _table(name: str, outcomes: pd.DataFrame) -> str:
    def rate(part: pd.DataFrame, key: str) -> str:
        return f"{100 * part[key].mean():.0f}"

    parts = outcomes.groupby("design", sort=False)
    if name == "others":
        rows = [[k, percent(part["size"]), rate(part, "power")] for k, part in parts]
        return markdown(["design", "a true claim rejected", "a false one"], rows)
    if name == "doubleml":
        rows = [
            [
                k,
                rate(part, "ours"),
                rate(part, "theirs"),
                *(f"{part[j].mean():.3g}" for j in ("width", "time")),
            ]
            for k, part in parts
        ]
        return markdown(["design", "coverage", "DoubleML's", "width", "time"], rows)
    rows = [
        [
            k,
            percent(part["coverage"]),
            f"{part['bias'].mean():.2f}",
            rate(part, "power"),
            rate(part, "poor"),
        ]
        for k, part in parts
    ]
    table = markdown(["design", "coverage", "bias", "power", "poor overlap"], rows)
    if "equal" in outcomes:
        table += f"\n\nThe test of equal effects rejects in {percent(outcomes['equal'].dropna())}."
    return table


def main() -> None:
    """Run what is missing, then print or publish the tables."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.effects", description=__doc__)
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--only", default="", help="a regular expression for the designs")
    parser.add_argument("--doubleml", action="store_true", help="that comparison, not the rates")
    parser.add_argument("--stream", type=int, default=0, help="seeds; tune on 1")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--folder", type=Path, default=ROOT / "benchmarks" / "runs" / "effects")
    parser.add_argument("--publish", action="store_true", help="rewrite the tables in the docs")
    args = parser.parse_args()
    for name in ["doubleml"] if args.doubleml else ["treatments", "others"]:
        if cells := [(name, own) for own in _CELLS[name] if re.search(args.only, f"{name} {own}")]:
            parts = chunked(simulate, cells, args.draws, args.stream, args.folder, args.jobs)
            print(table := _table(name, pd.concat(parts)), end="\n\n")
            if args.publish:
                publish("validation/effects.md", name, table)


if __name__ == "__main__":
    main()
