"""The default's second look at the selection, which undoes two side effects of shrinkage."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import chdtri, fdtri, ndtr

from hdscore import constants
from hdscore.families.loss import Point, pearson_squares
from hdscore.fitting.descent import Descent
from hdscore.fitting.fit import Fit, balanced_relations, no_components
from hdscore.fitting.newton import Solution, refit, refit_with, solution_at
from hdscore.fitting.penalty_level import NormalThresholds, chance_quantile
from hdscore.fitting.problem import Problem
from hdscore.numerics.arrays import TINY, Index, Mask, mask_of, row_dots
from hdscore.numerics.basis import Basis
from hdscore.numerics.columns import Columns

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
    deviate = chance_quantile(problem.rules.late_entries, d)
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


# Selecting among factors, each by the joint score of its contrasts.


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


# From a selection to the classical fit, where there are more rows than columns.


def with_unselected(problem: Problem, fit: Fit, share: float) -> Fit:
    """The refit with a ``share`` of the unselected columns, the strongest first.

    All join if their F statistic is beyond chance. Where φ is estimated it must also be above
    1 + κ / (1 − κ²) for κ = d/n: from there on the classical interval is shorter than one with a
    ridge control. Columns that sum to a constant need their selection, and keep it.
    """
    promising = _promising(problem, fit)
    if not (promising or share) or balanced_relations(problem, fit).size:
        return fit
    if promising:
        whole = _with_more(problem, fit, 1.0, share)
        before, after = fit.solution.point, whole.solution.point
        left = float(pearson_squares(after).sum())
        if whole.converged and _large(
            problem, fit, whole.basis, 2 * (before.value - after.value), left
        ):
            return whole
    return _with_more(problem, fit, share, share) if share else fit


def _with_more(problem: Problem, fit: Fit, part: float, classical: float) -> Fit:
    rest = np.setdiff1d(np.flatnonzero(problem.usable), fit.support)
    count = fit.X.per_column * round(part * len(rest) / fit.X.per_column)
    unselected = rest[np.argsort(-fit.scores(rest), kind="stable")[:count]]
    return with_columns(problem, fit, np.sort(unselected), classical)


def with_columns(problem: Problem, fit: Fit, unselected: Index, classical: float) -> Fit:
    """The refit with the ``unselected`` columns too."""
    X, loadings, coef = fit.X, fit.loadings, fit.solution.coef
    rest = np.setdiff1d(np.flatnonzero(problem.usable), fit.support)
    if len(rest) - len(unselected) <= loadings.shape[1]:  # the components would add nothing
        X, loadings, coef, unselected = problem.X, no_components(problem), fit.coef, rest
    weights, allowed = fit.weights[: X.width].copy(), fit.allowed[: X.width].copy()
    weights[unselected], allowed[unselected] = 0.0, True
    support = np.union1d(fit.support[fit.support < X.width], unselected)
    start = solution_at(X, support, coef, fit.solution.point)
    solution = refit(problem, X, start, selected=1 - classical)
    converged = fit.converged and solution.converged
    found = Fit(X, loadings, fit.lam, weights, allowed, fit.penalized, support, solution, converged)
    return replace(
        found,
        factors=fit.factors,
        steps=fit.steps,
        unselected=np.union1d(fit.unselected, unselected),
        classical=classical,
    )


def _promising(problem: Problem, fit: Fit) -> bool:
    """Whether the classical fit is sound here, and one step towards it explains much."""
    point, forced = fit.solution.point, int(problem.forced.sum())
    enough = problem.rules.rows_for_classical * problem.candidates
    if problem.df - forced <= enough or point.hessian.diagonal is None:
        return False
    basis = Basis.of(problem.X, np.flatnonzero(problem.usable), point.hessian)
    if not basis.involved(problem.X, point.hessian)[1].all():  # it would identify little
        return False
    scores = basis.root.T @ problem.X.slopes(basis.index, fit.solution.residual)
    explained, df = float(scores @ scores), problem.df - len(basis.index)
    # Counts vary more about a fit that lacks effects than one step can account for.
    modelled = df * problem.dispersion.at_refit(point, max(df, 1.0))
    left = min(float(pearson_squares(point).sum()) - explained, modelled)
    return _large(problem, fit, basis, explained, left)


def _large(problem: Problem, fit: Fit, whole: Basis, explained: float, left: float) -> bool:
    added, df = len(whole.index) - len(fit.basis.index), problem.df - len(whole.index)
    if added <= 0 or df < 1 or not left > 0:
        return False
    threshold = fdtri(added, df, 1 - constants.DENSE_SIGNAL_PVALUE)
    if not problem.dispersion.fixed:  # an estimated φ allows for the effects left out
        ratio = added / (added + df)
        threshold = max(threshold, 1 + ratio / (1 - ratio**2))
    return bool(explained / added > threshold * left / df)
