"""The columns that could pass for each other."""

from __future__ import annotations

import numpy as np

from hdscore import constants
from hdscore.core.basis import Basis
from hdscore.helpers.arrays import Index, Mask
from hdscore.problem import Problem
from hdscore.selection.fit import Fit
from hdscore.selection.scaled_lasso import chance_quantile


class Twins:
    """Ranks columns by their correlation, net of the forced columns and the components."""

    def __init__(self, problem: Problem, fit: Fit) -> None:
        X = self.X = fit.X
        self.hessian = problem.loss.expected_hessian(fit.solution.point)
        kept = np.append(np.flatnonzero(problem.forced), np.arange(X.d, X.width))
        self.basis = Basis.of(X, kept, self.hessian)
        self.inverse_norms = self.basis.partial_out(X, self.hessian)[1][: X.d] ** -0.5
        self.inverse_norms[problem.forced] = 0.0
        error = max((problem.df - len(kept)) / problem.design_effects()[0], 1.0) ** -0.5
        self.first = chance_quantile(constants.CHANCE_FIRST_CONTROL, problem.candidates) * error
        self.later = min(constants.TWIN_ERRORS * error, self.first)

    def of(self, column: int, among: Mask) -> Index:
        """A column's twins, the nearest first; none unless that one is beyond chance."""
        X, hessian = self.X, self.hessian
        left = self.basis.residuals(X, hessian, X.take(np.array([column])))[:, 0]
        sizes = np.abs(X.tdot(hessian @ left)[: X.d]) * self.inverse_norms * among
        sizes *= self.inverse_norms[column]
        sizes[column] = 0.0
        twins = np.flatnonzero((sizes > self.later) & (sizes.max() > self.first))
        return twins[np.argsort(-sizes[twins].round(10), kind="stable")]
