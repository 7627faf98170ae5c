"""The first shortlist of every column, from each pair once, where no table of them would fit."""

from __future__ import annotations

import itertools
import threading

import numpy as np

from hdscore.helpers import memory
from hdscore.helpers.parallel import in_threads, progress_bar, single_blas_thread
from hdscore.projections.stepwise.block import Block
from hdscore.projections.stepwise.correlations import unit_columns
from hdscore.projections.stepwise.geometry import Geometry
from hdscore.projections.stepwise.search import Stopping
from hdscore.projections.stepwise.shortlists import TILE, Leaders, offer, offer_mirrored


def first_leaders(geometry: Geometry, stopping: Stopping, progress: bool | None) -> Leaders:
    """A row for each column as a target. Its count is −1 if the basis holds most of it.

    Before it has controls, r is Q · s + c · x̃. Over c ‖x̃‖, its score on another
    column is their correlation, plus a term that is 0 without principal components.
    """
    d, norms = geometry.X.d, np.sqrt(geometry.squares)
    every = np.arange(d)
    block = Block(every, Stopping(*(part[:d] for part in stopping)), geometry)
    block.extend(every)
    sizes = block.state.coef[:, 0] * norms
    served = sizes**2 > 0.01 * block.state.variances
    sizes[~served] = 1.0
    leaders = Leaders.under(np.where(served, block.thresholds(every) / np.abs(sizes), np.inf))
    slopes = served[:, None] * block.state.basis_slopes / sizes[:, None]
    used = slopes.any(axis=0)
    slopes = slopes[:, used].astype(np.float32)
    axes = (geometry.coordinates[:, used] / norms[:, None]).astype(np.float32)
    scale = (geometry.inverse_norms * norms).astype(np.float32)
    lock = threading.Lock()

    def scan(pair: tuple[slice, slice]) -> None:
        rows, columns = pair
        tile = mirrored = left[rows] @ weighted[columns].T
        if used.any():
            mirrored = tile + axes[rows] @ slopes[columns].T
            tile += slopes[rows] @ axes[columns].T
        with lock:
            if rows == columns:
                np.fill_diagonal(tile, 0.0)
            else:
                offer_mirrored(mirrored, scale[rows], rows.start, leaders.only(columns))
            offer(tile, scale[columns], columns.start, leaders.only(rows))
            advance(1)

    pairs = list(itertools.combinations_with_replacement(memory.blocks(d, 1, most=TILE), 2))
    with single_blas_thread(), progress_bar(len(pairs), "tile", progress) as advance:
        left, weighted = unit_columns(geometry, d)
        in_threads(scan, pairs, d * d)
    leaders.scores[:] *= np.abs(sizes)[:, None]
    leaders.counts[~served] = -1
    return leaders
