"""The default's second look at the selection, which undoes two side effects of shrinkage."""

from __future__ import annotations

import numpy as np

from hdscore import constants
from hdscore.helpers.arrays import Mask, mask_of, row_dots
from hdscore.losses.loss import Point
from hdscore.optimisers.descent import Descent
from hdscore.optimisers.newton import Solution, refit, refit_with, solution_at
from hdscore.problem import Problem
from hdscore.selection.scaled_lasso import chance_quantile
from hdscore.selection.thresholds import NormalThresholds

_BATCH = 30  # one more late entry a refit for each this many columns, which bounds the refits


def without_stand_ins(
    problem: Problem, descent: Descent, lam: float, solution: Solution
) -> Solution:
    """Free the strong columns from the penalty, and select again among the other selected ones.

    Strong means a Wald statistic above STRONG_WALD · z(CHANCE_SELECTED) in the refit. The columns
    that drop out had only made up for their shrinkage, as in the relaxed lasso.
    """
    X, weights, basis = descent.X, descent.weights, solution.basis
    threshold = constants.STRONG_WALD * chance_quantile(
        constants.CHANCE_SELECTED, problem.candidates
    )
    dispersion = problem.dispersion.at_refit(solution.point, problem.df - len(basis.index))
    variances = dispersion * row_dots(basis.root, basis.root)
    large = basis.index[solution.coef[basis.index] ** 2 > threshold**2 * variances]
    strong, inside = mask_of(large, X.width) & (weights > 0), mask_of(basis.columns, X.width)
    if not (strong.any() and np.any(inside & ~strong & (weights > 0))):
        return solution
    relaxed = Descent(X, problem.loss, weights * ~strong, inside, descent.shift)
    if not relaxed.solve(lam):
        return solution
    kept = np.flatnonzero(inside & ((relaxed.coef != 0) | (weights == 0)))
    return refit(problem, X, solution_at(X, kept, relaxed.coef, relaxed.point), selected=True)


def with_late_entries(
    problem: Problem,
    descent: Descent,
    lam: float,
    allowed: Mask,
    lasso: Point,
    solution: Solution,
    thresholds: NormalThresholds,
) -> Solution:
    """Add the column with the largest score |xᵀe| at the refit, while it is above its threshold.

    The thresholds are the ``lasso``'s, moved to the quantile z(CHANCE_LATE). Effects left in its
    residuals inflated them, so they fall with σ̂. The refit fills at most half of the rows.
    """
    X, weights, d = descent.X, descent.weights, problem.candidates
    deviate = chance_quantile(problem.family.late_entries(), d)
    unit = lam * problem.loss.total / chance_quantile(constants.CHANCE_SELECTED, d)
    at_lasso = np.where(allowed & (weights > 0), unit * weights / descent.tail_factors, np.inf)
    while 2 * len(support := solution.basis.columns) < problem.df / problem.design_effects()[0]:
        fall = problem.dispersion.fall(lasso, solution.point, problem.df, problem.df - len(support))
        spreads = fall * at_lasso  # the standard deviation of each score
        sizes = np.abs(X.tdot(solution.residual)) / spreads
        sizes[support] = 0.0
        over = np.flatnonzero(sizes > deviate)
        sizes[over] /= thresholds.tail_factors(
            problem, X, over, solution.basis, solution.point, spreads[over], deviate
        )
        if not len(over := over[sizes[over] > deviate]):
            break
        late = over[np.argsort(-sizes[over])[: 1 + len(support) // _BATCH]]
        solution = refit_with(problem, X, solution, late)
    return solution
