"""What a study declares. The runner does all the rest."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Cell:
    """One design under one method: the unit that is simulated, stored and found stale.

    ``arguments`` go to the study's ``simulate``. ``peer`` names another package that the cell
    runs, and without which it is skipped. A cell that reads an absent data set is skipped too.
    """

    name: str
    arguments: tuple = field(compare=False)
    draws: int
    peer: str = ""


Record = dict[str, Any]  # what is kept of a cell's draws; it is stored as JSON
Records = dict[Cell, Record]


@dataclass(frozen=True)
class Study:
    """A set of cells, and the way from their draws to tables of the manual.

    Attributes
    ----------
    name
        Its name on the command line, and that of its file of results.
    page
        The page of the manual that shows its tables. A study without one is a tool for
        exploring: it runs only when it is named, and nothing of it is stored.
    cells
        Gives the cells.
    simulate
        ``simulate(*cell.arguments, draws, stream)`` gives the outcomes of a range of draws. Each
        draw takes its seed from its number and the stream alone. It shows its estimates, standard
        errors and p-values to :mod:`benchmarks.runner.fingerprints`.
    reduce
        Makes a cell's record from the outcomes of all its draws.
    tables
        Makes each table, under the name of its place on the page, from the records of any of
        the cells.
    stream
        The stream of seeds that is published.
    probed
        The number of draws behind a fingerprint.
    probe
        Takes the place of ``simulate`` for a fingerprint, so as to leave out a slow peer.
    again
        Given a cell's outcomes, the number of draws on fresh seeds that replace them, or 0.
    misses
        ``misses(records, quick)`` lists the targets that are missed. A quick run fails on any.
    quick
        The draws of the largest cell in a quick run.
    """

    name: str
    page: str
    cells: Callable[[], Iterable[Cell]]
    simulate: Callable[..., pd.DataFrame]
    reduce: Callable[[pd.DataFrame], Record]
    tables: Callable[[Records], dict[str, str]]
    stream: int = 0
    probed: int = 1
    probe: Callable[..., pd.DataFrame] | None = None
    again: Callable[[pd.DataFrame], int] | None = None
    misses: Callable[[Records, bool], list[str]] | None = None
    quick: int = 2


def cells_of(designs: Iterable[Any], draws: int) -> list[Cell]:
    """A cell for each design, named as the design prints."""
    return [Cell(str(design), (design,), draws) for design in designs]


def seeded(design: object, number: int, stream: int) -> np.random.Generator:
    """The generator of one draw. It depends on the design through its printed name."""
    return np.random.default_rng([stream, zlib.crc32(str(design).encode()), number])
