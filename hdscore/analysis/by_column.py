"""Tests of whole columns, for a response with classes."""

from __future__ import annotations

import numpy as np

from hdscore.analysis import cautions
from hdscore.analysis.analysis import Analysis
from hdscore.helpers.arrays import Array, Index, each_of
from hdscore.scores.bootstrap import Multipliers
from hdscore.tails import by_column, multiplicity


def forms(analysis: Analysis, columns: Index) -> Array:
    """The χ² statistic of each plain column over the classes; NaN if it is not estimable."""
    each, out = analysis.problem.X.each, np.full(len(columns), np.nan)
    reasons = [analysis.log.reasons.get(each * k) for k in columns.tolist()]
    t = np.flatnonzero([reason in cautions.TESTABLE for reason in reasons])
    with analysis.threads():
        out[t], failed = analysis.method.column_forms(
            analysis.tails, columns[t], lambda own: analysis.effects(own).estimates
        )
    if failed.any():
        analysis.log.unfinished(analysis.by_column.listing(columns[t[failed]]), at_null=True)
    return out


def romano_wolf(analysis: Analysis, columns: Index, own: Array, multipliers: Multipliers) -> Array:
    """Step-down p-values of estimable columns, which have these statistics."""
    each, order = analysis.problem.X.each, np.argsort(own, kind="stable")
    directions = analysis.effects(each_of(columns[order], each)).estimates.directions
    draws = by_column.drawn_sizes(analysis.tails, directions, multipliers)
    return multiplicity.step_down(order, np.sqrt(own), by_column.pvalues(own, each), draws)
