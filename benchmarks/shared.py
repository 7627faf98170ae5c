"""What the studies share: the real data, which lie beside the checkout, and the docs tables."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd

ROOT = Path(__file__).resolve().parent.parent
DATA = Path(os.environ.get("HDSCORE_DATA", ROOT.parent / "shared" / "data"))
RIBOFLAVIN = DATA / "riboflavin.csv.gz"
GROWTH = DATA / "growth.csv"
PBC = DATA / "pbc.csv"


def write_whole(path: Path, outcomes: pd.DataFrame) -> None:
    """Write a chunk of outcomes, so that its file appears only when it is whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    outcomes.to_csv(path.with_suffix(".part"), index=False)
    path.with_suffix(".part").replace(path)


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
