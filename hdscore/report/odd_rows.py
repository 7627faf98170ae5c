"""The note on rows that decide an answer."""

from __future__ import annotations

import numpy as np

from hdscore.analysis.analysis import Analysis
from hdscore.analysis.influence import odd_rows
from hdscore.analysis.units import Effects
from hdscore.report import text

_MOST_NAMED = 8  # rows, as of a matched set


def note(analysis: Analysis, effects: Effects) -> list[str]:
    """Their labels, their odd cells and the estimate without them; or nothing."""
    if (found := odd_rows(analysis, effects)) is None or analysis.source is None:
        return []
    design, names = analysis.design, analysis.by_column.design.names
    heads = np.arange(len(design.y)) if design.pieces is None else design.pieces.heads
    labels = dict(zip(found.rows.tolist(), design.index[heads[found.rows]].tolist(), strict=True))
    shown = list(dict.fromkeys(map(repr, labels.values())))
    many, more = (
        len(shown) > 1,
        f" and {len(shown) - _MOST_NAMED} more" * (len(shown) > _MOST_NAMED),
    )
    lead = f"Row{'s' * many} {', '.join(shown[:_MOST_NAMED])}{more}"
    them, name = "them" if many else "it", analysis.listing(effects.columns[[found.target]])
    what = f"move{'s' * (not many)} the estimate of {name} by more than its standard error"
    if len(found.wild):
        what = f"hold{'s' * (not many)} most of the residual variance, at least {found.share:.0%}"
    cells = [(row, design.response_name, design.y[row]) for row in found.wild.tolist()]
    cells += [
        (row, names[k], analysis.source.values(np.array([k]))[row, 0])
        for row, k in found.cells.items()
    ]
    odd = [
        f"{column!r} is {x:.6g} in row {labels[row]!r}" for row, column, x in cells if row in labels
    ]
    without = f"{text.number(found.estimate)} (std err {text.number(found.error)})"
    return [
        f"{lead} {what}{': ' * bool(odd)}{', '.join(odd)}. Without {them}, the estimate of {name} "
        f"is {'lost' if np.isnan(found.estimate) else without}. Nothing was dropped: check the "
        "data, and see test.influence()."
        + " If the values are right, use a robust model, such as hdscore.rlm."
        * bool(len(found.wild))
    ]
