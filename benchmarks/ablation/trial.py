"""Some draws of one design, under the default and without one of its steps."""

from __future__ import annotations

import itertools
import warnings
from contextlib import AbstractContextManager

import numpy as np
import pandas as pd
from scipy.special import ndtr

from benchmarks.ablation.cells import CELLS, Analysis
from benchmarks.ablation.edits import applied
from benchmarks.ablation.steps import STEPS
from benchmarks.runner.fingerprints import watch
from benchmarks.runner.study import seeded

BY_NAME = {step.name: step for step in itertools.chain(*STEPS.values())}
SOFT = 0.5  # the margin over which an event's smoothed indicator rises
_FAR = 6.0  # a margin beyond this changes no figure, and is sensitive to rounding


def without(name: str) -> AbstractContextManager[None]:
    """While this lasts, the package leaves out the step of that name."""
    return applied(BY_NAME[name].edits)


def simulate(name: str, cell: str, draws: range, stream: int) -> pd.DataFrame:
    """A row for each draw and figure: the share of its events ``with`` the step and ``without``.

    ``shift`` is the difference between the same two shares, smoothed.
    """
    rows = []
    for number in draws:
        default = shares(analysis := CELLS[cell](seeded(cell, number, stream)))
        with without(name):
            other = shares(analysis)
        for figure in sorted(default.keys() & other.keys()):
            (before, soft), (after, softer) = default[figure], other[figure]
            labels = {"step": name, "cell": cell, "figure": figure}
            rows.append(labels | {"with": before, "without": after, "shift": softer - soft})
    return pd.DataFrame(rows)


def shares(analysis: Analysis) -> dict[str, tuple[float, float]]:
    """How often each event happened, exactly and smoothed."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        margins = analysis()
    watch(*(np.minimum(margins[figure], _FAR) for figure in sorted(margins)))
    known = {figure: values[~np.isnan(values)] for figure, values in margins.items()}
    return {
        figure: (float(np.mean(values > 0)), float(ndtr(values / SOFT).mean()))
        for figure, values in known.items()
        if len(values)
    }
