"""What changes a selection after the lasso has made it.

The default's review (step 5 of docs/method.md) undoes two side effects of shrinkage: it drops the
columns that only stood in for shrunken ones, and adds those that the shrinkage hid. Factors are
selected whole, by their joint scores. With more rows than columns, the unselected columns join too.

Below, z(k) is :func:`chance_quantile`: the level that k of the d penalised columns are expected to
pass by chance. A column x has the score xᵀe for the residuals e, and φ is the dispersion.
"""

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


def without_stand_ins(
    problem: Problem, descent: Descent, lam: float, solution: Solution
) -> Solution:
    """Free the strong columns from the penalty, and select again among the other selected ones.

    Strong means a Wald statistic above STRONG_WALD · z(CHANCE_SELECTED) in the refit. The columns
    that drop out had only made up for their shrinkage, as in the relaxed lasso.
    """
    X, weights, basis = descent.X, descent.weights, solution.basis
    deviate = chance_quantile(constants.CHANCE_SELECTED, problem.candidates)
    threshold = constants.STRONG_WALD * deviate
    dispersion = problem.dispersion.at_refit(solution.point, problem.df - len(basis.index))
    variances = dispersion * row_dots(basis.root, basis.root)
    large = basis.index[solution.coef[basis.index] ** 2 > threshold**2 * variances]
    strong = mask_of(large, X.width) & (weights > 0)
    inside = mask_of(basis.columns, X.width)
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
    residuals inflated them, so they fall with the estimated noise. A large model takes several
    columns in one round, which bounds the number of refits. The refit fills at most
    MOST_REFIT_SHARE of the rows.
    """
    X, weights, d = descent.X, descent.weights, problem.candidates
    deviate = chance_quantile(problem.rules.late_entries, d)
    # The inverse of the tuning rule gives each score's standard deviation at the lasso.
    typical = lam * problem.loss.total / chance_quantile(constants.CHANCE_SELECTED, d)
    at_lasso = np.where(allowed & (weights > 0), typical * weights / descent.tail_factors, np.inf)
    room = constants.MOST_REFIT_SHARE * _effective_rows(problem)
    while len(support := solution.basis.columns) < room:
        fall = problem.dispersion.fall(lasso, solution.point, problem.df, problem.df - len(support))
        spreads = fall * at_lasso
        sizes = np.abs(X.tdot(solution.residual)) / spreads
        sizes[support] = 0.0
        over = np.flatnonzero(sizes > deviate)
        sizes[over] /= thresholds.tail_factors(
            problem, X, over, solution.basis, solution.point, spreads[over], deviate
        )
        if not len(over := over[sizes[over] > deviate]):
            break
        count = 1 + len(support) // constants.COLUMNS_PER_LATE_ENTRY
        late = over[np.argsort(-sizes[over])[:count]]
        solution = refit_with(problem, X, solution, late)
    return solution


def _effective_rows(problem: Problem) -> float:
    """The number of independent rows that the sample is worth, beside any absorbed effects."""
    return float(problem.df / problem.design_effects()[0])


# Selecting among factors, each by the joint score of its contrasts


def entering_columns(
    problem: Problem, X: Columns, solution: Solution, thresholds: NormalThresholds
) -> tuple[Index, Solution]:
    """The columns of the factors that join a fit, and the refit with them.

    Factors join one by one, and each has the chance that a single column has of being selected.
    Beside the forced columns, the refit fills at most MOST_REFIT_SHARE of the remaining rows.
    """
    factors, found = problem.factors, np.empty(0, np.intp)
    assert factors is not None
    share = constants.MOST_REFIT_SHARE
    room = share * _effective_rows(problem) + (1 - share) * np.sum(problem.forced)
    solution = refit(problem, X, solution, selected=True)
    while (best := _strongest_factor(problem, X, solution, thresholds)) is not None:
        larger = np.union1d(solution.basis.columns, factors.whole[best])
        if len(larger) > room or len(larger) == len(solution.basis.columns):
            break
        found = np.union1d(found, factors.whole[best])
        solution = refit_with(problem, X, solution, factors.whole[best])
    return found, solution


def _strongest_factor(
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
        contrasts = factors.contrasts(factor)
        best = X.times(coding[:, contrasts] @ scores[contrasts] / np.sqrt(squares[factor]))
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


# From a selection to the classical fit, where there are more rows than columns


def with_unselected(problem: Problem, fit: Fit, share: float) -> Fit:
    """The refit with a ``share`` of the unselected columns, the strongest first.

    All join if their F statistic is beyond chance. Where φ is estimated it must also be above
    1 + κ / (1 − κ²), where κ is the number of these columns over the residual degrees of freedom
    without them. From there on the classical interval is shorter than one with a ridge control.
    Columns that sum to a constant need their selection, and keep it.
    """
    promising = _promising(problem, fit)
    if not (promising or share) or balanced_relations(problem, fit).size:
        return fit
    if promising:
        whole = _with_strongest(problem, fit, 1.0, share)
        explained = 2 * (fit.solution.point.value - whole.solution.point.value)
        left = float(pearson_squares(whole.solution.point).sum())
        if whole.converged and _passes_f_test(problem, fit, whole.basis, explained, left):
            return whole
    return _with_strongest(problem, fit, share, share) if share else fit


def _with_strongest(problem: Problem, fit: Fit, share: float, classical: float) -> Fit:
    """The refit with this ``share`` of the unselected columns, by the size of their scores."""
    rest = np.setdiff1d(np.flatnonzero(problem.usable), fit.support)
    count = fit.X.per_column * round(share * len(rest) / fit.X.per_column)
    unselected = rest[np.argsort(-fit.scores(rest), kind="stable")[:count]]
    return with_columns(problem, fit, np.sort(unselected), classical)


def with_columns(problem: Problem, fit: Fit, unselected: Index, classical: float) -> Fit:
    """The refit with the ``unselected`` columns too. ``classical`` is as in :class:`Fit`."""
    X, loadings, coef = fit.X, fit.loadings, fit.solution.coef
    rest = np.setdiff1d(np.flatnonzero(problem.usable), fit.support)
    if len(rest) - len(unselected) <= loadings.shape[1]:  # the components would add nothing
        X, loadings, coef = problem.X, no_components(problem), fit.coef
        unselected = rest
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
    return _passes_f_test(problem, fit, basis, explained, left)


def _passes_f_test(problem: Problem, fit: Fit, whole: Basis, explained: float, left: float) -> bool:
    """Whether the columns that ``whole`` adds to the fit pass the test of :func:`with_unselected`.

    ``explained`` is the sum of squares that they explain, and ``left`` the residual one.
    """
    added = len(whole.index) - len(fit.basis.index)
    df = problem.df - len(whole.index)
    if added <= 0 or df < 1 or not left > 0:
        return False
    threshold = fdtri(added, df, 1 - constants.DENSE_SIGNAL_PVALUE)
    if not problem.dispersion.fixed:  # an estimated φ allows for the effects left out
        ratio = added / (added + df)
        threshold = max(threshold, 1 + ratio / (1 - ratio**2))
    return bool(explained / added > threshold * left / df)
