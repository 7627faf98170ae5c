"""Checks of what the method assumes: independent columns and a tight projection."""

from __future__ import annotations

import numpy as np

from hdscore.core.basis import Basis
from hdscore.core.hessians import Diagonal
from hdscore.helpers import memory
from hdscore.helpers.arrays import Array, Index
from hdscore.problem import Problem
from hdscore.projections.decorrelated import Decorrelated
from hdscore.selection.fit import Fit

_MOST_FACTORED = 1000  # columns


def related_columns(problem: Problem) -> Index:
    """The columns in exact linear relations, where more rows than columns let us find them all.

    Otherwise only the projections find relations, and they can miss one of many small terms.
    """
    X, weights = problem.X, Diagonal(problem.sample.weights)
    if X.d >= min(X.n - problem.absorbed_df, _MOST_FACTORED):
        return np.empty(0, np.intp)
    basis = Basis.of(X, np.flatnonzero(problem.usable), weights)
    involved, short = basis.involved(X, weights)
    return np.union1d(basis.aliased[short], basis.index[involved[:, short].any(axis=1)])


def largest_slopes(
    problem: Problem,
    fit: Fit,
    columns: Index,
    decorrelated: Decorrelated,
    scale: Array | float = 1.0,
) -> Array:
    """The largest slope rᵀAx of each r on a column other than its target, times ``scale``.

    An error in that column's coefficient passes into the estimate in this proportion.
    """
    X, hessian, out = fit.X, fit.solution.point.hessian, np.empty(len(columns))
    for block in memory.blocks(len(columns), max(X.n, X.d)):
        slopes = np.abs(X.tdot(hessian @ decorrelated[block].vectors())[: X.d])
        slopes *= (problem.usable * scale)[:, None]
        slopes[columns[block], np.arange(slopes.shape[1])] = 0.0
        out[block] = slopes.max(axis=0)
    return out
