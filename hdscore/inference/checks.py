"""Checks of what the method assumes: independent columns, a sparse signal, a tight projection."""

from __future__ import annotations

import numpy as np

from hdscore import memory
from hdscore.arrays import Array, Index, column_dots
from hdscore.core.basis import Basis
from hdscore.core.hessians import Diagonal
from hdscore.inference.directions import Directions
from hdscore.problem import Problem
from hdscore.solvers.fit import Fit
from hdscore.solvers.relations import MOST_RELATED

_MOST_FACTORED = 1000  # columns
_FLIPS = 40


def related_columns(problem: Problem) -> Index:
    """The columns in exact linear relations, where more rows than columns let us find them all.

    Otherwise only the projections find relations, and they can miss one of many small terms.
    """
    X, weights = problem.X, Diagonal(problem.sample.weights)
    if X.d >= min(X.n, _MOST_FACTORED):
        return np.empty(0, np.intp)
    basis = Basis.of(X, np.flatnonzero(problem.usable), weights)
    involved = np.abs(basis.dependence(X, weights)) > 1e-5
    short = involved.sum(axis=0) <= MOST_RELATED  # a longer one may only reflect few distinct rows
    return np.union1d(basis.aliased[short], basis.index[involved[:, short].any(axis=1)])


def leftover_signal(problem: Problem, fit: Fit) -> float:
    """How much the columns left out explain together, in standard deviations above chance.

    Chance is measured by flipping the signs of the rows' or the clusters' residuals.
    """
    X, basis, hessian = fit.X, fit.solution.basis, fit.solution.point.hessian
    outside = np.append(problem.usable, np.zeros(X.width - X.d, bool))
    outside[fit.support] = False
    if not outside.any() or fit.exact:
        return 0.0
    units = np.arange(X.n) if problem.clusters is None else problem.clusters
    norms, rng = fit.left_over()[outside], np.random.default_rng(0)
    totals = np.empty(_FLIPS + 1)
    for block in X.blocks(_FLIPS + 1):
        signs = 2.0 * rng.integers(2, size=(units.max() + 1, block.stop - block.start)) - 1
        if block.start == 0:
            signs[:, 0] = 1.0
        rows = signs[units] * fit.solution.residual[:, None]
        rows -= hessian @ X.dot(basis.index, basis.solve(X.tdot(rows)[basis.index]))
        scores = X.tdot(rows)[outside]
        totals[block] = column_dots(scores, scores / norms[:, None])
    chance = totals[1:] * problem.n / fit.df_resid  # flipped residuals are fitted a second time
    return float((totals[0] - chance.mean()) / max(chance.std(), 0.02 * chance.mean(), 1e-300))


def largest_slopes(
    problem: Problem, fit: Fit, columns: Index, directions: Directions, scale: Array | float = 1.0
) -> Array:
    """The largest slope rᵀAx of each direction on a column other than its target, times ``scale``.

    An error in that column's coefficient passes into the estimate in this proportion.
    """
    X, hessian, out = fit.X, fit.solution.point.hessian, np.empty(len(columns))
    for block in memory.blocks(len(columns), max(X.n, X.d)):
        slopes = np.abs(X.tdot(hessian @ directions[block].vectors())[: X.d])
        slopes *= (problem.usable * scale)[:, None]
        slopes[columns[block], np.arange(slopes.shape[1])] = 0.0
        out[block] = slopes.max(axis=0)
    return out
