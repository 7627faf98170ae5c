"""From a selection to the classical fit, where there are more rows than columns."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import fdtri

from hdscore import constants
from hdscore.core.basis import Basis
from hdscore.helpers.arrays import Index
from hdscore.losses.loss import pearson_squares
from hdscore.optimisers.newton import refit, solution_at
from hdscore.problem import Problem
from hdscore.selection.fit import Fit, no_components
from hdscore.selection.relations import balanced_relations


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
        unselected=np.union1d(fit.unselected, unselected),
        classical=classical,
    )


def _promising(problem: Problem, fit: Fit) -> bool:
    """Whether the classical fit is sound here, and one step towards it explains much."""
    point, forced = fit.solution.point, int(problem.forced.sum())
    enough = problem.family.classical_from(problem.sample) * problem.candidates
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
