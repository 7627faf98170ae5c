"""The checkout, and the real data that lie beside it."""

from __future__ import annotations

import functools
import os
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

import hdscore
from hdscore.analysis.estimates import Coefficients

ROOT = Path(__file__).resolve().parent.parent
DATA = Path(os.environ.get("HDSCORE_DATA", ROOT.parent / "shared" / "data")).resolve()
RIBOFLAVIN = DATA / "riboflavin.csv.gz"
PBC = DATA / "pbc.csv"


class NotInstalled(FileNotFoundError):
    """A program or a package that holds a peer or some data is absent. The argument names it."""


@functools.cache
def read(name: str) -> pd.DataFrame:
    """One of the compressed real data sets."""
    return pd.read_csv(DATA / f"{name}.csv.gz")


def coefficients(results: hdscore.Results, names: Iterable[str]) -> Coefficients:
    """The estimates of some columns in every class, so that only their intervals are searched."""
    analysis, positions = results._analysis.about(list(names))
    return analysis.coefficients(positions)
