"""Finding the stale cells of a study, simulating them, and trying a study without storing it."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from benchmarks import peers
from benchmarks.runner import stored
from benchmarks.runner.fingerprints import Fingerprint, agree
from benchmarks.runner.pool import Absent, Pool
from benchmarks.runner.stored import Entry, Stored
from benchmarks.runner.study import Cell, Record, Records, Study

_FRESH = 100  # added to the stream, for the seeds of a cell that is run again


class Status(NamedTuple):
    """The present ``fingerprints`` of the cells that have their data, and which are ``stale``."""

    fingerprints: dict[Cell, Fingerprint]
    stale: list[Cell]


def chosen(study: Study, only: str) -> list[Cell]:
    """The cells whose names match a regular expression."""
    return [cell for cell in study.cells() if re.search(only, cell.name)]


def status(study: Study, cells: list[Cell], jobs: int) -> Status:
    """Compare each cell's fingerprint, number of draws and stream with the stored ones."""
    entries = Stored(study.name).entries
    found = _fingerprints(study, cells, study.stream, jobs)
    begun = any(entry.record for entry in entries.values())

    def is_current(cell: Cell) -> bool:
        entry = entries.get(cell.name)
        same_draws = entry and (entry.draws, entry.stream) == (cell.draws, study.stream)
        if entry and begun and not entry.record:  # the tables are waiting for it
            return False
        return bool(same_draws and agree(entry.fingerprint, found[cell]))

    return Status(found, [cell for cell in found if not is_current(cell)])


def update(study: Study, cells: list[Cell], jobs: int, force: bool = False) -> None:
    """Simulate the stale ones of these cells, store their records, and publish the tables."""
    results, (found, stale) = Stored(study.name), status(study, cells, jobs)
    names = {cell.name for cell in study.cells()}
    results.entries = {name: entry for name, entry in results.entries.items() if name in names}
    stale = list(found) if force else stale
    if stale:  # the tables must be made anew, and for that every cell needs a record
        recorded = {name for name, entry in results.entries.items() if entry.record}
        stale = [cell for cell in found if cell in stale or cell.name not in recorded]
    print(f"{study.name}: {len(stale)} of {len(found)} cells to simulate", flush=True)

    records = {}
    try:
        for cell, record in _records(study, {c: found[c] for c in stale}, study.stream, jobs):
            results.entries[cell.name] = Entry(cell.draws, study.stream, found[cell], record)
            records[cell] = record
            results.save()
    finally:
        if waiting := names - {name for name, entry in results.entries.items() if entry.record}:
            if stale and results.figures:
                print(f"The tables keep their old figures until {len(waiting)} more cells are run.")
        else:
            results.figures = {}
        results.save()
        stored.publish(stored.tables(study))
    if records and study.misses:
        print(*study.misses(records, False), sep="\n")


def explore(
    study: Study,
    cells: list[Cell],
    jobs: int,
    stream: int | None = None,
    draws: int | None = None,
    quick: bool = False,
) -> list[str]:
    """Print the tables of these cells, store nothing, and return the targets that are missed.

    The largest cell gets ``draws`` draws, and the others keep their proportion to it.
    """
    stream = study.stream if stream is None else stream
    if quick:
        cells, draws = [cell for cell in cells if not cell.peer], draws or study.quick
    if draws:
        most, study = max((cell.draws for cell in cells), default=1), replace(study, again=None)
        cells = [replace(cell, draws=max(round(draws * cell.draws / most), 1)) for cell in cells]
    found = dict.fromkeys(cells) if quick else _fingerprints(study, cells, stream, jobs)
    finished = dict(_records(study, found, stream, jobs))
    records: Records = {cell: finished[cell] for cell in cells if cell in finished}
    if not records:
        return []
    for name, table in study.tables(records).items():
        print(f"\n{study.name}: {name}\n{table}", flush=True)
    misses = study.misses(records, quick) if study.misses else []
    print("", *misses, sep="\n")
    return misses


def _fingerprints(
    study: Study, cells: list[Cell], stream: int, jobs: int
) -> dict[Cell, Fingerprint]:
    found = Pool(study, jobs).fingerprints(cells, stream)
    _say_skipped(study, [result for result in found.values() if isinstance(result, Absent)])
    return {cell: result for cell, result in found.items() if not isinstance(result, Absent)}


def _records(
    study: Study, cells: dict[Cell, Fingerprint | None], stream: int, jobs: int
) -> Iterator[tuple[Cell, Record]]:
    """The record of each cell that can be run here. Those that are run again come last."""
    pool, lacking = Pool(study, jobs), [c for c in cells if c.peer and not peers.installed(c.peer)]
    skipped = [Absent(cell.peer) for cell in lacking]
    wanted = {cell: cell for cell in cells if cell not in lacking}  # from what is run to its cell
    for seeds, again in ((stream, study.again), (stream + _FRESH, None)):
        batch, wanted = wanted, {}
        for run, outcomes in pool.outcomes({k: cells[batch[k]] for k in batch}, seeds):
            cell = batch[run]
            if isinstance(outcomes, Absent):
                skipped.append(outcomes)
            elif again and (draws := again(outcomes)):
                wanted[replace(cell, draws=draws)] = cell
            else:
                yield cell, study.reduce(outcomes)
                if (fingerprint := cells[cell]) is not None:
                    pool.discard(cell, fingerprint)
    _say_skipped(study, skipped)


def _say_skipped(study: Study, skipped: list[Absent]) -> None:
    if skipped:
        names = ", ".join(sorted({absent.name for absent in skipped}))
        print(f"{study.name}: {len(skipped)} cells are skipped for want of {names}")
