"""What the studies share: the real data, which lie beside the checkout, and the docs tables."""

from __future__ import annotations

import functools
import itertools
import os
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import joblib
import pandas as pd

ROOT = Path(__file__).resolve().parent.parent
DATA = Path(os.environ.get("HDSCORE_DATA", ROOT.parent / "shared" / "data"))
RIBOFLAVIN = DATA / "riboflavin.csv.gz"
GROWTH = DATA / "growth.csv"
PBC = DATA / "pbc.csv"
_CHUNK = 50  # draws


@functools.cache
def read(name: str) -> pd.DataFrame:
    """One of the compressed real data sets."""
    return pd.read_csv(DATA / f"{name}.csv.gz")


def write_whole(path: Path, outcomes: pd.DataFrame) -> None:
    """Write a chunk of outcomes, so that its file appears only when it is whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    outcomes.to_csv(path.with_suffix(".part"), index=False)
    path.with_suffix(".part").replace(path)


def chunked(
    simulate: Callable[..., pd.DataFrame],
    cells: Iterable[tuple],
    draws: int,
    stream: int,
    folder: Path,
    jobs: int,
) -> list[pd.DataFrame]:
    """``simulate(*cell, draws, stream)`` in chunks on disk; only missing ones are simulated."""
    pieces = {}
    for start, cell in itertools.product(range(0, draws, _CHUNK), cells):
        stop, name = min(start + _CHUNK, draws), re.sub(r"\W+", "-", " ".join(map(str, cell)))
        pieces[folder / str(stream) / f"{name}.{start}-{stop}.csv"] = *cell, range(start, stop)
    with joblib.parallel_config(backend="loky", inner_max_num_threads=1):
        joblib.Parallel(jobs, batch_size=1)(
            joblib.delayed(_keep)(path, simulate, *piece, stream)
            for path, piece in pieces.items()
            if not path.exists()
        )
    return [pd.read_csv(path, keep_default_na=False, na_values=[""]) for path in pieces]


def _keep(path: Path, simulate: Callable[..., pd.DataFrame], *arguments: object) -> None:
    write_whole(path, simulate(*arguments))


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def publish(page: str, name: str, table: str) -> None:
    """Replace what stands between ``<!-- name -->`` and ``<!-- end -->`` on a docs page."""
    path, opening = ROOT / "docs" / page, f"<!-- {name} -->"
    before, rest = path.read_text(encoding="utf-8").split(opening)
    after = rest[rest.index("<!-- end -->") :]
    path.write_text(f"{before}{opening}\n\n{table}\n\n{after}", encoding="utf-8")
