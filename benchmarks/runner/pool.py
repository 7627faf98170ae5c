"""Fingerprints and draws on all the cores. Draws are kept in chunks, so that a run resumes."""

from __future__ import annotations

import hashlib
import itertools
import pickle
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import joblib
import pandas as pd

import hdscore
from benchmarks.runner import fingerprints
from benchmarks.runner.fingerprints import Fingerprint
from benchmarks.runner.stored import write_whole
from benchmarks.runner.study import Cell, Study
from benchmarks.shared import DATA, ROOT, NotInstalled

CHUNKS = ROOT / "benchmarks" / "runs"
CHUNK = 50  # draws


class Absent(NamedTuple):
    """What a cell gives in place of an answer if a data set or a peer is not there."""

    name: str


class Pool:
    """The processes that work for one study."""

    def __init__(self, study: Study, jobs: int) -> None:
        self.study, self.jobs = study, jobs

    def fingerprints(self, cells: list[Cell], stream: int) -> dict[Cell, Fingerprint | Absent]:
        """Each cell's fingerprint under the present code."""
        probe, probed = self.study.probe or self.study.simulate, self.study.probed
        probes = (partial(probe, *c.arguments, range(min(probed, c.draws)), stream) for c in cells)
        found = self._map(partial(fingerprints.take, probe) for probe in probes)
        return dict(zip(cells, found, strict=True))

    def outcomes(
        self, cells: dict[Cell, Fingerprint | None], stream: int
    ) -> Iterator[tuple[Cell, pd.DataFrame | Absent]]:
        """Each cell's outcomes as they come. Only cells with a fingerprint keep their chunks."""
        tasks, counts = [], []
        for cell, fingerprint in cells.items():
            starts = range(0, cell.draws, CHUNK)
            counts.append(len(starts))
            for start in starts:
                draws = range(start, min(start + CHUNK, cell.draws))
                task = partial(self.study.simulate, *cell.arguments, draws, stream)
                if fingerprint is not None:
                    name = f"{_digest(fingerprint)}.{stream}.{draws.start}-{draws.stop}.pkl"
                    task = partial(_kept, self._folder(cell) / name, task)
                tasks.append(task)
        chunks = self._map(tasks)
        for cell, count in zip(cells, counts, strict=True):
            parts = list(itertools.islice(chunks, count))
            absent = [part for part in parts if isinstance(part, Absent)]
            yield cell, absent[0] if absent else pd.concat(parts, ignore_index=True)
        next(chunks, None)  # lets joblib see that all is done

    def discard(self, cell: Cell, fingerprint: Fingerprint) -> None:
        """Remove the chunks of a finished cell."""
        for path in self._folder(cell).glob(f"{_digest(fingerprint)}.*"):
            path.unlink()

    def _folder(self, cell: Cell) -> Path:
        return CHUNKS / self.study.name / _digest(cell.name)

    def _map(self, tasks: Iterable[Callable[[], Any]]) -> Iterator[Any]:
        with joblib.parallel_config(backend="loky", inner_max_num_threads=1):
            parallel = joblib.Parallel(self.jobs, batch_size=1, return_as="generator")
        return parallel(joblib.delayed(_attempt)(task) for task in tasks)


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


def _attempt(task: Callable[[], Any]) -> Any:
    """The answer of a task, without the package's warnings, or the data set that it lacks."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hdscore.HDScoreWarning)
        try:
            return task()
        except NotInstalled as error:
            return Absent(str(error))
        except FileNotFoundError as error:
            path = Path(error.filename or "")
            if DATA not in (path, path.parent):
                raise
            return Absent(path.name)


def _kept(path: Path, simulate: Callable[[], pd.DataFrame]) -> pd.DataFrame:
    if not path.exists():
        write_whole(path, pickle.dumps(simulate()))
    return pickle.loads(path.read_bytes())
