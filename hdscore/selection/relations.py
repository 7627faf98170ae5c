"""How a selection identifies the effects of columns that sum to a constant."""

from __future__ import annotations

import numpy as np

from hdscore import constants
from hdscore.helpers.arrays import Array, row_dots
from hdscore.problem import Problem
from hdscore.selection.fit import Fit


def balanced_relations(problem: Problem, fit: Fit) -> Array:
    """The design's compositions as vectors v with Xv = 0, one for each class."""
    if not fit.selects and not len(fit.basis.aliased):  # its inverse Hessian shows if there is one
        inflation = row_dots(fit.basis.root, fit.basis.root) * fit.solution.point.hessian.trace
        if inflation.max(initial=0.0) < 0.2 * constants.COMPOSITION_INFLATION:
            return np.empty((problem.X.d, 0))
    return np.kron(problem.plain.compositions, np.eye(problem.X.per_column))


def anchored(rows: Array, relations: Array, fit: Fit) -> Array:
    """Linear functions of the coefficients, made estimable through the unselected columns.

    β + v fits as well as β, and sparsity singles out the one that is 0 on most columns. So the
    shortest combination of unselected columns that cancels aᵀv joins each function a.
    """
    idle = np.ones(len(relations), bool)
    idle[fit.support[fit.support < len(idle)]] = False
    relations = relations[:, [idle[v != 0].mean() >= 0.5 for v in relations.T]]
    out = rows.copy()
    for row in out if relations.size else ():
        spare = idle & (row == 0)
        row[spare] -= np.linalg.lstsq(relations[spare].T, row @ relations, rcond=None)[0]
    return out
