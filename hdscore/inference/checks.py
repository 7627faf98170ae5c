"""Two checks of what the penalised fit assumes: independent columns, and a sparse signal."""

from __future__ import annotations

import numpy as np

from hdscore.arrays import Index, column_dots
from hdscore.core.basis import Basis
from hdscore.core.hessians import Diagonal
from hdscore.problem import Problem
from hdscore.solvers.fit import Fit

_MOST_FACTORED = 1000  # columns
_MOST_RELATED = 30  # a longer relation only reflects that there are few distinct rows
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
    short = involved.sum(axis=0) <= _MOST_RELATED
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
