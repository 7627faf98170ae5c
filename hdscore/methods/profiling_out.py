"""A first stage together with what a problem estimates beside the coefficients."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from hdscore.families.family import Refit
from hdscore.helpers.arrays import Array
from hdscore.methods.absorbing import beside_effects
from hdscore.methods.method import Method
from hdscore.optimisers.newton import refit, solution_at
from hdscore.problem import Problem
from hdscore.scores.corrections import row_leverages
from hdscore.selection.fit import Fit

_ROUNDS = 4  # of selection
_MOST_STEPS = 50
_CLOSE, _EXACT = 0.15, 1e-7  # relative changes that end the rounds, and the steps


def profile_out(method: Method, problem: Problem) -> tuple[Problem, Fit]:
    """The problem, with its effects or its family's own parameter fitted; and the fit."""
    if problem.absorbed is not None:
        return beside_effects(method, problem)
    if problem.family.nuisance() is None:
        return problem, method.fit(problem)
    # As in the scaled lasso, the noise for selecting is that of the penalised fit. A refit's would
    # fall with every chance entry, and let in more.
    problem = _updated(problem, np.zeros(problem.X.n), None)
    fit = method.coefficients(problem)
    for _ in range(_ROUNDS if fit.selects else 0):
        eta = (
            fit.X.times(fit.penalized)
            if len(fit.penalized) == fit.X.width
            else fit.solution.point.eta
        )
        if _near(problem, following := _updated(problem, eta, None), _CLOSE):
            break
        problem, fit = following, method.coefficients(following)
    if method.first_stage.refits or not fit.selects:
        before, (problem, fit) = problem, _on_support(problem, fit)
        if before.family.nuisance() and not problem.family.nuisance():  # the simpler model holds
            fit = method.coefficients(problem)
    return problem, method.scaled(problem, fit)


def _on_support(problem: Problem, fit: Fit) -> tuple[Problem, Fit]:
    """Alternate between the parameter and the refit of the same columns."""
    for _ in range(_MOST_STEPS):
        following = _updated(problem, fit.solution.point.eta, _described(problem, fit))
        if _near(problem, following, _EXACT):
            return problem, fit
        problem, point = following, following.loss.at(fit.solution.point.eta)
        start = solution_at(fit.X, fit.basis.columns, fit.solution.coef, point)
        solution = refit(problem, fit.X, start, selected=fit.sparse_share)
        fit = replace(fit, solution=solution, converged=fit.converged and solution.converged)
    return problem, replace(fit, converged=False)


def _described(problem: Problem, fit: Fit) -> Refit:
    leverages = fit.sparse_share * row_leverages(problem, fit) * problem.sample.counts
    return Refit(fit.sparse_share, leverages, len(fit.basis.index), fit.whitened)


def _updated(problem: Problem, eta: Array, refitted: Refit | None) -> Problem:
    return replace(problem, family=problem.family.updated(problem.sample, eta, refitted))


def _near(first: Problem, second: Problem, tolerance: float) -> bool:
    return math.isclose(
        first.family.nuisance() or 0, second.family.nuisance() or 0, rel_tol=tolerance
    )
