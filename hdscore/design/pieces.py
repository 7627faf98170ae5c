"""Start-stop rows that are only pieces of one row."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hdscore.design.design import Design, Pieces
from hdscore.helpers.arrays import TINY


def joined(design: Design) -> Design:
    """Join each row without an event to one that starts at its stop and is the same in all else.

    The likelihood does not notice. The selection and the small-sample corrections count rows, and
    would.
    """
    start, stop, event = design.y.T
    if not np.isin(start, stop[event == 0]).any():
        return design
    extras = design.offset, design.freq_weights, design.var_weights, design.strata
    given = [
        *_fingerprints(design.X),
        *design.groups.values(),
        *(e for e in extras if e is not None),
    ]
    kinds = pd.DataFrame(dict(enumerate(given))).groupby(list(range(len(given)))).ngroup()

    def queue(times: np.ndarray, rows: np.ndarray) -> pd.DataFrame:
        frame = pd.DataFrame({"kind": kinds, "time": times, "row": kinds.index})[rows]
        return frame.assign(turn=frame.groupby(["kind", "time"]).cumcount())

    links = queue(stop, event == 0).merge(queue(start, event >= 0), on=["kind", "time", "turn"])
    if links.empty:
        return design
    first = np.arange(len(stop))
    first[links["row_y"]] = links["row_x"]
    while not np.array_equal(first, first := first[first]):
        pass
    heads, owners = np.unique(first, return_inverse=True)
    y, last = design.y[heads], np.setdiff1d(np.arange(len(stop)), links["row_x"])
    y[owners[last], 1:] = design.y[last, 1:]
    X = design.X[heads]
    return replace(
        design,
        X=sparse.csc_array(X) if sparse.issparse(X) else np.asfortranarray(X),
        y=y,
        pieces=Pieces(owners, heads, design.y),
        groups={name: codes[heads] for name, codes in design.groups.items()},
        **{
            name: None if values is None else values[heads]  # type: ignore[arg-type]
            for name, values in zip(
                ("offset", "freq_weights", "var_weights", "strata"), extras, strict=True
            )
        },
    )


def _fingerprints(X: Any) -> np.ndarray:
    """Two numbers a row. Equal rows get equal ones, which a BLAS product does not promise."""
    probes = np.random.default_rng(0).uniform(1, 2, (2, X.shape[1]))
    if sparse.issparse(X):
        return (X @ (probes / np.maximum(abs(X).max(axis=0).toarray().ravel(), TINY)).T).T
    out = np.zeros((2, len(X)))
    for column, probe in zip(X.T, probes.T, strict=True):
        out += probe[:, None] * (column / max(np.abs(column).max(), TINY))
    return out
