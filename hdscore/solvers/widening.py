"""From a selection to the classical fit, where there are more rows than columns."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import fdtri

from hdscore.core.basis import Basis
from hdscore.core.hessians import Diagonal
from hdscore.families.losses import pearson_squares
from hdscore.problem import Problem
from hdscore.solvers.fit import Fit, no_components
from hdscore.solvers.newton import refit, solution_at
from hdscore.solvers.relations import balanced_relations

_CHANCE = 1e-3  # that columns without effects pass for a dense signal


def widened(problem: Problem, fit: Fit, share: float) -> Fit:
    """The refit with a ``share`` of the unselected columns, the strongest first.

    All join if they are worth their degrees of freedom. Columns that sum to a constant need
    their selection, and keep it.
    """
    rest = np.setdiff1d(np.flatnonzero(problem.usable), fit.support)
    count = len(rest) if len(rest) and _worth_it(problem, fit) else round(share * len(rest))
    if not (count or share) or balanced_relations(problem, fit).size:
        return fit
    X, loadings, coef = fit.X, fit.loadings, fit.solution.coef
    if len(rest) - count <= loadings.shape[1]:  # the components would add nothing
        X, loadings, coef, count = problem.X, no_components(problem), fit.coef, len(rest)
    scores = np.abs(fit.X.tdot(fit.solution.residual)[rest]) / np.sqrt(fit.left_over()[rest])
    spare = np.sort(rest[np.argsort(-scores, kind="stable")[:count]])
    weights, allowed = fit.weights[: X.width].copy(), fit.allowed[: X.width].copy()
    weights[spare], allowed[spare] = 0.0, True
    support = np.union1d(fit.support[fit.support < X.width], spare)
    start = solution_at(X, support, coef, fit.solution.point)
    solution = refit(problem, X, start, selected=1 - share)
    converged = fit.converged and solution.converged
    larger = Fit(
        X, loadings, fit.lam, weights, allowed, fit.penalized, support, solution, converged
    )
    return replace(larger, factors=fit.factors, spare=spare, classical=share)


def _worth_it(problem: Problem, fit: Fit) -> bool:
    """Whether the F statistic of the other columns is above 2, and beyond chance.

    From 2 on, the noise that they remove outweighs what they cost, so intervals get shorter.
    """
    point, forced = fit.solution.point, int(problem.forced.sum())
    enough = problem.family.classical_from(problem.sample) * problem.candidates
    if problem.n - forced <= enough or not isinstance(point.hessian, Diagonal):
        return False
    basis = Basis.of(problem.X, np.flatnonzero(problem.usable), point.hessian)
    added, df = len(basis.index) - len(fit.basis.index), problem.n - len(basis.index)
    if added <= 0 or len(basis.index) >= 0.9 * problem.n:
        return False
    scores = basis.root.T @ problem.X.slopes(basis.index, fit.solution.residual)
    explained = float(scores @ scores)
    left = float(pearson_squares(point).sum()) - explained
    return bool(left > 0 and explained / added > left / df * max(2, fdtri(added, df, 1 - _CHANCE)))
