"""Start-stop rows that are only pieces of one row, and rows that stand for several."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hdscore.design.design import Design, Pieces
from hdscore.helpers.arrays import TINY

_MOST_REPEATED = 20_000  # rows, or else one for each incomplete row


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
    return replace(at_rows(design, heads, owners), y=y)


def repeated(design: Design) -> Design:
    """Split each incomplete row by its frequency weight, so that its parts are imputed apart."""
    if design.holes is None or design.freq_weights is None:
        return design
    incomplete, counts = np.isnan(design.holes.values).any(axis=1), design.freq_weights
    most = np.where(incomplete, max(_MOST_REPEATED // incomplete.sum(), 1), 1)
    parts = np.minimum(counts, most).astype(np.intp)
    rows, firsts = np.repeat(np.arange(len(parts)), parts), np.cumsum(parts) - parts
    shares = (counts[rows] + np.arange(len(rows)) - firsts[rows]) // parts[rows]
    return replace(at_rows(design, rows, firsts), freq_weights=shares)


def at_rows(design: Design, rows: np.ndarray, owners: np.ndarray) -> Design:
    """The design at some ``rows``, of which ``owners`` stand for the present ones."""
    X, pieces, panel = design.X[rows], design.pieces, design.panel
    if pieces is None:
        pieces = Pieces(owners, rows, design.y, design.freq_weights)
    else:
        pieces = pieces._replace(owners=owners[pieces.owners], heads=pieces.heads[rows])
    names = ("y", "trials", "offset", "freq_weights", "var_weights", "strata", "sampling_strata")
    return replace(
        design,
        X=sparse.csc_array(X) if sparse.issparse(X) else np.asfortranarray(X),
        pieces=pieces,
        holes=design.holes and design.holes.at(rows),
        panel=panel and panel.at(rows),
        groups={name: codes[rows] for name, codes in design.groups.items()},
        random={name: codes[rows] for name, codes in design.random.items()},
        **{name: own[rows] for name in names if (own := getattr(design, name)) is not None},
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
