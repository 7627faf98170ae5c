"""The default's second look at the selection, which undoes two side effects of shrinkage."""

from __future__ import annotations

import numpy as np

from hdscore import constants
from hdscore.core.columns import Columns
from hdscore.helpers.arrays import Array, Index, Mask, mask_of, row_dots
from hdscore.losses.loss import Point
from hdscore.optimisers.descent import Descent
from hdscore.optimisers.newton import Solution, refit, solution_at
from hdscore.problem import Problem
from hdscore.selection.scaled_lasso import chance_quantile
from hdscore.selection.thresholds import NormalThresholds

_BATCH = 30  # one more late entry a refit for each this many columns, which bounds the refits


def review(
    problem: Problem,
    descent: Descent,
    lam: float,
    allowed: Mask,
    lasso: Point,
    solution: Solution,
    thresholds: NormalThresholds,
) -> Solution:
    """Drop the stand-ins for strong effects, then add the effects that those hid."""
    X, weights, d = descent.X, descent.weights, problem.candidates
    quantile = chance_quantile(constants.CHANCE_SELECTED, d)
    strong = _strong(problem, solution, constants.STRONG_WALD * quantile) & (weights > 0)
    inside = mask_of(solution.basis.columns, X.width)
    if strong.any() and np.any(inside & ~strong & (weights > 0)):
        # Columns that only made up for the shrinkage of the strong ones would bias them.
        relaxed = Descent(X, problem.loss, weights * ~strong, inside, descent.shift)
        if relaxed.solve(lam):
            kept = np.flatnonzero(inside & ((relaxed.coef != 0) | (weights == 0)))
            start = solution_at(X, kept, relaxed.coef, relaxed.point)
            solution = refit(problem, X, start, selected=True)
    late_threshold = chance_quantile(problem.family.late_entries(), d)
    lambdas = lam * problem.loss.total * weights * late_threshold / quantile
    lambdas /= descent.tail_factors
    lambdas[~allowed | (weights == 0)] = np.inf
    while len(late := _overlooked(problem, X, lambdas, lasso, solution, thresholds)):
        larger = np.union1d(solution.basis.columns, late)
        start = solution_at(X, larger, solution.coef, solution.point)
        solution = refit(problem, X, start, selected=True)
    return solution


def _strong(problem: Problem, solution: Solution, threshold: float) -> Mask:
    """The columns whose Wald statistic in the refit is above ``threshold``."""
    basis, strong = solution.basis, np.zeros(len(solution.coef), bool)
    dispersion = problem.dispersion.at_refit(solution.point, problem.df - len(basis.index))
    variances = dispersion * row_dots(basis.root, basis.root)
    strong[basis.index] = solution.coef[basis.index] ** 2 > threshold**2 * variances
    return strong


def _overlooked(
    problem: Problem,
    X: Columns,
    lambdas: Array,
    lasso: Point,
    solution: Solution,
    thresholds: NormalThresholds,
) -> Index:
    """The column whose score at the refit is furthest above its level; a few, in a large model.

    Signal left in the lasso's residuals inflated the levels, so they fall with the error.
    """
    support = solution.basis.columns
    if 2 * len(support) >= problem.df / problem.design_effects()[0]:
        return support[:0]
    threshold = problem.dispersion.fall(
        lasso, solution.point, problem.df, problem.df - len(support)
    )
    excess = np.abs(X.tdot(solution.residual)) / lambdas
    excess[support] = 0.0
    over = np.flatnonzero(excess > threshold)
    deviate = chance_quantile(problem.family.late_entries(), problem.candidates)
    spreads = threshold * lambdas[over] / deviate
    excess[over] /= thresholds.tail_factors(
        problem, X, over, solution.basis, solution.point, spreads, deviate
    )
    over = over[excess[over] > threshold]
    return over[np.argsort(-excess[over])[: 1 + len(support) // _BATCH]]
