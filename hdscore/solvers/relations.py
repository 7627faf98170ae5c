"""Linear relations that many columns share evenly, as log-ratios and proportions do."""

from __future__ import annotations

import numpy as np

from hdscore.arrays import Array, Index, row_dots
from hdscore.core.basis import COLLINEAR, Basis
from hdscore.core.hessians import Diagonal
from hdscore.problem import Problem
from hdscore.solvers.fit import Fit

MOST_RELATED = 30  # a shorter exact relation is taken for a mistake in the design
_ROUNDED = 0.005  # the share of a column's variance that a relation may leave
_FEWEST = 6  # columns that a relation amounts to, by (Σv²)² / Σv⁴
_MEMBER = 0.02  # of the largest entry


def balanced_relations(problem: Problem, fit: Fit) -> Array:
    """Vectors v, as columns, with Xv = 0 up to rounding and no leading entry.

    Relations among indicators are left out: there a column is simply one too many.
    """
    if not fit.lam and not len(fit.basis.aliased):  # its inverse Hessian shows if there is one
        inflation = row_dots(fit.basis.root, fit.basis.root) * fit.solution.point.hessian.trace
        if inflation.max(initial=0.0) < 0.2 / _ROUNDED:
            return np.empty((problem.X.d, 0))
    return np.kron(_relations(problem.plain), np.eye(problem.X.each))


def _relations(problem: Problem) -> Array:
    X, weights = problem.X, Diagonal(problem.sample.weights)
    basis = Basis.of(X, np.flatnonzero(problem.usable), weights, _ROUNDED)
    relations = np.zeros((X.d, len(basis.aliased)))
    relations[basis.index] = -basis.dependence(X, weights)
    relations[basis.aliased, np.arange(len(basis.aliased))] = 1.0
    return relations[:, np.array([_balanced(problem, v) for v in relations.T], bool)]


def members(relation: Array) -> Index:
    """The columns that take part in a relation."""
    return np.flatnonzero(np.abs(relation) > _MEMBER * np.abs(relation).max())


def anchored(rows: Array, relations: Array, fit: Fit) -> Array:
    """Linear functions of the coefficients, made estimable through the unselected columns.

    β + v fits as well as β, and sparsity singles out the one that is 0 on most columns. So the
    shortest combination of unselected columns that cancels aᵀv joins each function a.
    """
    idle = np.ones(len(relations), bool)
    idle[fit.support[fit.support < len(idle)]] = False
    relations = relations[:, [idle[members(v)].mean() >= 0.5 for v in relations.T]]
    out = rows.copy()
    for row in out if relations.size else ():
        spare = idle & (row == 0)
        row[spare] -= np.linalg.lstsq(relations[spare].T, row @ relations, rcond=None)[0]
    return out


def _balanced(problem: Problem, relation: Array) -> bool:
    index, weights = members(relation), problem.sample.weights
    if np.sum(relation**2) ** 2 < _FEWEST * np.sum(relation**4):
        return False
    exact = weights @ problem.X.times(relation) ** 2 <= COLLINEAR * weights.sum()
    if exact and np.sum(np.abs(relation) > 1e-5) <= MOST_RELATED + 1:
        return False
    indicators = 0
    for block in problem.X.blocks(len(index)):
        values = problem.X.take(index[block])
        ends = np.isclose(values, values.min(axis=0)) | np.isclose(values, values.max(axis=0))
        indicators += int(ends.all(axis=0).sum())
    return 2 * indicators < len(index)
