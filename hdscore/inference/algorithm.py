"""The whole algorithm, from the problem to the p-values.

:func:`decorrelated_score_test` runs the steps in order. It starts with :func:`profile_out`, which
makes the initial fit together with whatever a model estimates beside its coefficients.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hdscore import constants
from hdscore.families.family import Refit
from hdscore.fitting.absorbed_effects import beside_effects
from hdscore.fitting.fit import Fit
from hdscore.fitting.newton import refit, solution_at
from hdscore.fitting.problem import Problem
from hdscore.inference.covariance import row_leverages
from hdscore.inference.method import Method
from hdscore.inference.one_step import CoreEstimates, one_step
from hdscore.inference.tails import NormalTails
from hdscore.numerics import distributions
from hdscore.numerics.arrays import Array, Index, Mask

# The alternation between a family's parameter and the coefficients
_MOST_SELECTIONS = 4  # after the first
_MOST_REFITS = 50
_SETTLED = 1e-7  # the relative change in the parameter that ends the refits


class Answer(NamedTuple):
    """What the algorithm says of k targets. ``tails`` holds the initial fit and its variance."""

    tails: NormalTails
    estimates: CoreEstimates
    statistics: Array
    pvalues: Array  # two-sided
    failed: Mask  # the fit under that target's null did not converge


def decorrelated_score_test(
    method: Method,
    problem: Problem,
    targets: Index,
    null: Array,
    inspect: Callable[[NormalTails], list[int]] = lambda tails: [],
) -> Answer:
    """Test that each of k ``targets`` has its ``null`` value: Algorithm 1 of Ning and Liu (2017).

    The steps are numbered as in docs/method.md. The first, standardising, made the ``problem``.
    The ``method`` holds the choices of ``method="sparse"``, ``"adaptive"``, ``"dense"`` or
    ``"paper"`` for the others. ``inspect`` sees the initial fit, and names any columns that are not
    estimable.
    """
    # Steps 2 to 5. Add principal components, select by the lasso, refit and review, while any
    # absorbed effects or parameter of the family are profiled out. This gives the coefficients θ̂,
    # the residuals e, and the Hessian A in the linear predictor.
    problem, fit = profile_out(method, problem)
    covariance = method.covariance(problem, fit)
    tails = method.tails(covariance)
    unestimable = np.isin(targets, inspect(tails))

    # Steps 6 and 7. Take from each target x its projection on the other columns Z, which leaves
    # the decorrelated residual r = x − Zw for the projection's coefficients w. It is scaled so that
    # rᵀAx = 1.
    decorrelated = method.projection.decorrelate(problem, fit, targets)

    # Step 8. The one-step estimate (2.9) is θ̂ + rᵀe. A long step goes to the score's root instead.
    estimates = one_step(covariance, decorrelated, fit.coef[targets], targets)
    estimates.value[unestimable] = estimates.error[unestimable] = np.nan
    estimates = tails.refine(estimates)

    # The adaptive method takes off the mean bias of weak confounders, and adds its variance.
    estimates = method.allowed(tails, targets, estimates)

    # Steps 9 and 10. The statistic (3.5) is the score rᵀe at the null over its standard error,
    # and is lowered where the score is skewed or few rows carry it.
    statistics, failed = method.statistics(tails, targets, estimates, null)
    pvalues = distributions.pvalue(statistics, covariance.df)
    return Answer(tails, estimates, statistics, pvalues, failed)


def profile_out(method: Method, problem: Problem) -> tuple[Problem, Fit]:
    """The problem with any absorbed effects or parameter of its family fitted, and the initial fit.

    Such a parameter, like the negative binomial's overdispersion, is ``family.nuisance``.
    """
    if problem.absorbed is not None:
        return beside_effects(problem, method.fit, method.initial_estimator.refits)
    if problem.family.nuisance is None:
        return problem, method.fit(problem)
    family = problem.family.watched(method.projection.workers.progress)
    problem, fit = _select_with_parameter(method, replace(problem, family=family))
    if method.initial_estimator.refits or not fit.selects:
        had_parameter = bool(problem.family.nuisance)
        problem, fit = _refit_with_parameter(problem, fit)
        if had_parameter and not problem.family.nuisance:  # the simpler model holds
            fit = method.coefficients(problem)
    return problem, method.scaled(problem, fit)


def _select_with_parameter(method: Method, problem: Problem) -> tuple[Problem, Fit]:
    """Alternate between the family's parameter and the selection of columns.

    As in the scaled lasso, the noise for selecting is that of the penalised fit. A refit's would
    fall with every chance entry, and let in more.
    """
    problem = _with_parameter_at(problem, np.zeros(problem.X.n), None)
    fit = method.coefficients(problem)
    if not fit.selects:
        return problem, fit
    for _ in range(_MOST_SELECTIONS):
        if len(fit.penalized) == fit.X.width:
            eta = fit.X.times(fit.penalized)
        else:  # the components were dropped after the penalised fit
            eta = fit.solution.point.eta
        updated = _with_parameter_at(problem, eta, None)
        if _parameters_agree(problem, updated, constants.FAMILY_PARAMETER_CHANGE):
            break
        problem, fit = updated, method.coefficients(updated)
    return problem, fit


def _refit_with_parameter(problem: Problem, fit: Fit) -> tuple[Problem, Fit]:
    """Alternate between the family's parameter and the refit of the same columns."""
    for _ in range(_MOST_REFITS):
        eta = fit.solution.point.eta
        leverages = fit.sparse_share * row_leverages(problem, fit) * problem.sample.counts
        refitted = Refit(fit.sparse_share, leverages, len(fit.basis.index), fit.whitened)
        updated = _with_parameter_at(problem, eta, refitted)
        if _parameters_agree(problem, updated, _SETTLED):
            return problem, fit
        problem = updated
        start = solution_at(fit.X, fit.basis.columns, fit.solution.coef, problem.loss.at(eta))
        solution = refit(problem, fit.X, start, selected=fit.sparse_share)
        fit = replace(fit, solution=solution, converged=fit.converged and solution.converged)
    return problem, replace(fit, converged=False)


def _with_parameter_at(problem: Problem, eta: Array, refitted: Refit | None) -> Problem:
    """The problem with its family's parameter estimated at the linear predictor ``eta``."""
    return replace(problem, family=problem.family.updated(problem.sample, eta, refitted))


def _parameters_agree(first: Problem, second: Problem, tolerance: float) -> bool:
    return math.isclose(first.family.nuisance or 0, second.family.nuisance or 0, rel_tol=tolerance)
