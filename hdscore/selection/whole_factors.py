"""Selecting among factors, each by the joint score of its contrasts."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtri, ndtr

from hdscore import constants
from hdscore.core.columns import Columns
from hdscore.helpers.arrays import TINY, Index
from hdscore.optimisers.newton import Solution, refit, refit_with
from hdscore.problem import Problem
from hdscore.selection.scaled_lasso import chance_quantile
from hdscore.selection.thresholds import NormalThresholds


def entering_columns(
    problem: Problem, X: Columns, solution: Solution, thresholds: NormalThresholds
) -> tuple[Index, Solution]:
    """The factors that join a fit, one by one at a single column's chance; and the refit."""
    factors, found = problem.factors, np.empty(0, np.intp)
    assert factors is not None
    room = problem.df / problem.design_effects()[0] / 2 + np.sum(problem.forced) / 2
    solution = refit(problem, X, solution, selected=True)
    while (best := _strongest(problem, X, solution, thresholds)) is not None:
        larger = np.union1d(solution.basis.columns, factors.whole[best])
        if len(larger) > room or len(larger) == len(solution.basis.columns):
            break
        found = np.union1d(found, factors.whole[best])
        solution = refit_with(problem, X, solution, factors.whole[best])
    return found, solution


def _strongest(
    problem: Problem, X: Columns, solution: Solution, thresholds: NormalThresholds
) -> int | None:
    """The factor whose score is furthest above its threshold, if any is."""
    factors, point, basis = problem.factors, solution.point, solution.basis
    assert factors is not None
    coding = factors.whitened(X, point.hessian, basis)
    scores = coding.T @ X.tdot(solution.residual)[: X.d]
    deviate = chance_quantile(constants.CHANCE_SELECTED, problem.candidates)
    squares = factors.totals(scores**2)
    excess = squares / chdtri(factors.widths, 2 * ndtr(-deviate))
    noise = problem.dispersion.while_tuning(point, problem.df - len(basis.index))
    observed = problem.dispersion.observed_rounds(problem.clusters is not None)[-1]
    for factor in np.argsort(-excess, kind="stable").tolist():
        if excess[factor] <= noise:
            break
        # A quadratic form is the square of one score: that along the best combination.
        own = factors.contrasts(factor)
        best = X.times(coding[:, own] @ scores[own] / np.sqrt(squares[factor]))
        best = basis.residuals(X, point.hessian, best[:, None])
        variance = np.maximum(
            noise, thresholds.observed(problem, point, best) if observed else [TINY]
        )
        tail_factor = thresholds.tail_factors_along(
            problem, best, basis, point, np.sqrt(variance), deviate
        )
        if excess[factor] > variance[0] * tail_factor[0] ** 2:
            return int(factor)
    return None
