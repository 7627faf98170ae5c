"""The default's second look at the selection, which undoes two side effects of shrinkage."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hdscore.arrays import Array, Index, Mask, row_dots
from hdscore.design.columns import Columns
from hdscore.families.losses import Point
from hdscore.problem import Problem
from hdscore.solvers.descent import Descent
from hdscore.solvers.newton import Solution
from hdscore.solvers.tuning import CHANCE_ENTRIES, VANISHED, chance_quantile

CHANCE_LATE = 0.05  # the expected number of noise columns that pass the bar for a late entry
_BATCH = 30  # one more late entry a refit for each this many columns, which bounds the refits
_STRONG = 2  # times the lasso's bar


def review(
    problem: Problem,
    descent: Descent,
    lam: float,
    allowed: Mask,
    lasso: Point,
    solution: Solution,
    refit: Callable[[Index, Array, Point], Solution],
) -> Solution:
    """Drop the stand-ins for strong effects, then add the effects that those hid."""
    X, weights, d = descent.X, descent.weights, problem.candidates
    quantile = chance_quantile(CHANCE_ENTRIES, d)
    strong = _strong(problem, solution, _STRONG * quantile) & (weights > 0)
    inside = np.isin(np.arange(X.width), solution.basis.columns)
    if strong.any() and np.any(inside & ~strong & (weights > 0)):
        # Columns that only made up for the shrinkage of the strong ones would bias them.
        relaxed = Descent(X, problem.loss, weights * ~strong, inside, descent.shift)
        if relaxed.solve(lam):
            kept = np.flatnonzero(inside & ((relaxed.coef != 0) | (weights == 0)))
            solution = refit(kept, relaxed.coef, relaxed.point)
    levels = lam * problem.loss.total * weights * chance_quantile(CHANCE_LATE, d) / quantile
    levels[~allowed | (weights == 0)] = np.inf
    while len(late := _overlooked(problem, X, levels, lasso, solution)):
        solution = refit(np.union1d(solution.basis.columns, late), solution.coef, solution.point)
    return solution


def _strong(problem: Problem, solution: Solution, bar: float) -> Mask:
    """The columns whose Wald statistic in the refit is above ``bar``."""
    basis, strong = solution.basis, np.zeros(len(solution.coef), bool)
    if problem.family.likelihood:
        variances = row_dots(basis.root, basis.root)
        if problem.family.has_dispersion:
            variances *= 2 * solution.point.value / (problem.n - len(basis.index))
        strong[basis.index] = solution.coef[basis.index] ** 2 > bar**2 * variances
    return strong


def _overlooked(
    problem: Problem, X: Columns, levels: Array, lasso: Point, solution: Solution
) -> Index:
    """The column whose score at the refit is furthest above its level; a few, in a large model.

    Signal left in the lasso's residuals inflated the levels, so they fall with the error.
    """
    support = solution.basis.columns
    if 2 * len(support) >= problem.n / problem.design_effects()[0]:
        return support[:0]
    bar = 1.0
    if problem.family.has_dispersion and problem.settings.scale is None:
        share = solution.point.value / max(lasso.value, 1e-300)
        bar = max(np.sqrt(share * problem.n / (problem.n - len(support))), VANISHED)
    excess = np.abs(X.tdot(solution.residual)) / levels
    excess[support] = 0.0
    over = np.flatnonzero(excess > bar)
    return over[np.argsort(-excess[over])[: 1 + len(support) // _BATCH]]
