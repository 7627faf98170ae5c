"""Tests of whole columns, for a response with classes."""

from __future__ import annotations

import numpy as np
from scipy import special

from hdscore.analysis import cautions
from hdscore.analysis.analysis import Analysis
from hdscore.helpers.arrays import TINY, Array, Index, coefficients_of
from hdscore.scores.bootstrap import Multipliers
from hdscore.tails import by_column, multiplicity, pooling


def forms(analysis: Analysis, columns: Index) -> Array:
    """The χ² statistic of each plain column over the classes; NaN if it is not estimable."""
    if len(analysis.copies) == 1:
        return _forms(analysis, columns)
    per_column = analysis.problem.X.per_column
    own = by_column.pvalues(np.array([_forms(c, columns) for c in analysis.copies]), per_column)
    effects = analysis.copies[0].effects(coefficients_of(columns, per_column))
    inflation = pooling.design_effects(analysis.covariance, effects.estimates.decorrelated)
    pvalues = pooling.pooled_pvalues(
        own, per_column, inflation.reshape(len(columns), -1).mean(axis=1)
    )
    return special.chdtri(per_column, np.maximum(pvalues, TINY))


def _forms(analysis: Analysis, columns: Index) -> Array:
    per_column, out = analysis.problem.X.per_column, np.full(len(columns), np.nan)
    reasons = [analysis.log.reasons.get(per_column * k) for k in columns.tolist()]
    t = np.flatnonzero([reason in cautions.TESTABLE for reason in reasons])
    with analysis.threads():
        out[t], failed = analysis.method.column_forms(
            analysis.tails, columns[t], lambda own: analysis.effects(own).estimates
        )
    if failed.any():
        analysis.log.unfinished(
            analysis.problem.X.coefficients(columns[t[failed]]).tolist(), at_null=True
        )
    return out


def romano_wolf(analysis: Analysis, columns: Index, own: Array, multipliers: Multipliers) -> Array:
    """Step-down p-values of estimable columns, which have these statistics."""
    per_column, order = analysis.problem.X.per_column, np.argsort(own, kind="stable")
    decorrelated = analysis.effects(
        coefficients_of(columns[order], per_column)
    ).estimates.decorrelated
    draws = by_column.drawn_sizes(analysis.tails, decorrelated, multipliers)
    return multiplicity.step_down(order, np.sqrt(own), by_column.pvalues(own, per_column), draws)
