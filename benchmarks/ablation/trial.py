"""Some draws of one design, under the default and without one of its steps."""

from __future__ import annotations

import itertools
import warnings
import zlib

import numpy as np
import pandas as pd
from scipy.special import ndtr

from benchmarks.ablation.cells import CELLS
from benchmarks.ablation.edits import applied
from benchmarks.ablation.steps import STEPS

BY_NAME = {step.name: step for step in itertools.chain(*STEPS.values())}
_SOFT = 0.5  # the margin over which an event's smoothed indicator rises


def simulate(name: str, cell: str, draws: range, stream: int) -> pd.DataFrame:
    """A row for each draw and figure: the share of its events ``with`` the step and ``without``.

    ``shift`` is the difference between the same two shares, smoothed.
    """
    rows = []
    for number in draws:
        seed = [stream, zlib.crc32(cell.encode()), number]
        default = _shares(cell, seed)
        with applied(BY_NAME[name].edits):
            other = _shares(cell, seed)
        for figure in sorted(default.keys() & other.keys()):
            (before, soft), (after, softer) = default[figure], other[figure]
            labels = {"step": name, "cell": cell, "figure": figure}
            rows.append(labels | {"with": before, "without": after, "shift": softer - soft})
    return pd.DataFrame(rows)


def _shares(cell: str, seed: list[int]) -> dict[str, tuple[float, float]]:
    """How often each event happened, exactly and smoothed."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        margins = CELLS[cell](np.random.default_rng(seed))
    known = {figure: values[~np.isnan(values)] for figure, values in margins.items()}
    return {
        figure: (float(np.mean(values > 0)), float(ndtr(values / _SOFT).mean()))
        for figure, values in known.items()
        if len(values)
    }
