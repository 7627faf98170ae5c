"""The committed results, and the manual's tables that are made from them.

A study has one file, with a line of JSON for each cell. If some of its cells have no record, the
file also holds the figures of its tables, a line for each row, and those are what is published.
The file of the timings holds only such figures.
"""

from __future__ import annotations

import json
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from benchmarks.runner.fingerprints import Fingerprint
from benchmarks.runner.records import markdown
from benchmarks.runner.study import Record, Study
from benchmarks.shared import ROOT

RESULTS, DOCS = ROOT / "benchmarks" / "results", ROOT / "docs"
Place = tuple[str, str]  # a page of the manual, and the name of a table on it
_TIMINGS, _END = "timings", "<!-- end -->"


@dataclass
class Entry:
    """A cell's line. Without a fingerprint, the cell is stale whatever the code does."""

    draws: int
    stream: int
    fingerprint: Fingerprint | None
    record: Record | None


class Stored:
    """One file of results: ``entries`` by the name of their cell, and ``figures`` by table."""

    def __init__(self, name: str) -> None:
        self.path = RESULTS / f"{name}.jsonl"
        self.entries: dict[str, Entry] = {}
        self.figures: dict[Place, list[list[str]]] = {}
        text = self.path.read_text(encoding="utf-8") if self.path.exists() else ""
        for line in map(json.loads, text.splitlines()):
            if (cell := line.pop("cell", None)) is not None:
                self.entries[cell] = Entry(**line)
            else:
                self.figures.setdefault((line["page"], line["table"]), []).append(line["row"])

    def save(self) -> None:
        """Rewrite the file. The cells are sorted, so that a rerun changes only its own lines."""
        lines = [{"cell": name, **asdict(self.entries[name])} for name in sorted(self.entries)]
        for (page, table), rows in self.figures.items():
            lines += [{"page": page, "table": table, "row": row} for row in rows]
        text = "".join(json.dumps(line, ensure_ascii=False) + "\n" for line in lines)
        write_whole(self.path, text.encode())

    def tables_of_figures(self) -> dict[Place, str]:
        """The tables whose figures the file holds."""
        return {place: markdown(rows[0], rows[1:]) for place, rows in self.figures.items()}


def write_whole(path: Path, content: bytes) -> None:
    """Write a file so that an interruption leaves no part of it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.with_suffix(".part").write_bytes(content)
    path.with_suffix(".part").replace(path)


def tables(study: Study) -> dict[Place, str]:
    """A study's tables, as its stored results give them."""
    stored = Stored(study.name)
    entries = {cell: stored.entries.get(cell.name) for cell in study.cells()}
    records = {cell: entry.record for cell, entry in entries.items() if entry and entry.record}
    if stored.figures or not records:
        return stored.tables_of_figures()
    return {(study.page, name): table for name, table in study.tables(records).items()}


def timings() -> dict[Place, str]:
    """The tables of times, as they were last measured."""
    return Stored(_TIMINGS).tables_of_figures()


def keep_timing(place: Place, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Store a table of times, and publish it."""
    stored = Stored(_TIMINGS)
    stored.figures[place] = [list(row) for row in (header, *rows)]
    stored.save()
    publish({place: timings()[place]})


def publish(found: dict[Place, str]) -> None:
    """Put each table between ``<!-- its name -->`` and ``<!-- end -->`` on its page."""
    for (page, name), table in found.items():
        path, opening = DOCS / page, f"<!-- {name} -->"
        before, marked, rest = path.read_text(encoding="utf-8").partition(opening)
        if not marked or _END not in rest:
            raise LookupError(f"{page} needs the lines {opening} and {_END} around its table.")
        after = rest[rest.index(_END) :]
        path.write_text(f"{before}{opening}\n\n{table}\n\n{after}", encoding="utf-8")
