"""The columns that could pass for a lead."""

from __future__ import annotations

import numpy as np

from hdscore import constants
from hdscore.helpers.arrays import Array, Index, Mask, largest_first
from hdscore.problem import Problem
from hdscore.selection.fit import Fit
from hdscore.selection.plain_fit import plain_fit
from hdscore.selection.scaled_lasso import chance_quantile


def partial_correlations(problem: Problem, fit: Fit, lead: int) -> Array:
    """The size of each plain column's correlation with the lead, given those in the ``fit``."""
    fit = plain_fit(problem, fit)
    X, hessian, norms = fit.X, fit.solution.point.hessian, np.sqrt(fit.left_over())
    left = fit.basis.residuals(X, hessian, X.take(np.array([lead])))[:, 0]
    return (np.abs(X.tdot(hessian @ left)) / (norms * norms[lead]))[: X.d]


def twins(problem: Problem, sizes: Array, among: Mask) -> Index:
    """The columns by such correlations, the nearest first; none unless that is beyond chance."""
    plain = problem.plain
    error = max((plain.df - plain.forced.sum()) / plain.design_effects()[0], 1.0) ** -0.5
    first = chance_quantile(constants.CHANCE_FIRST_CONTROL, plain.candidates) * error
    found = np.flatnonzero(among & (np.max(sizes * among) > first))
    return found[largest_first(sizes[found])]
