"""The whole algorithm, from the problem to the p-values."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hdscore.exceptions import DataError
from hdscore.families.family import Refit
from hdscore.families.loss import Point, Quadratic, not_worse
from hdscore.fitting.fit import Fit
from hdscore.fitting.newton import refit, solution_at
from hdscore.fitting.problem import Problem
from hdscore.inference.covariance import row_leverages
from hdscore.inference.method import Method
from hdscore.inference.one_step import CoreEstimates, one_step
from hdscore.inference.tails import NormalTails
from hdscore.numerics import distributions, memory
from hdscore.numerics.absorbed import Absorbed, not_converged, recentred
from hdscore.numerics.arrays import Array, Index, Mask
from hdscore.numerics.columns import Columns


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
    # the decorrelated residual r = x − Zw. It is scaled so that rᵀAx = 1.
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


# An initial fit together with what a problem estimates beside the coefficients.

_ROUNDS = 4  # of selection
_MOST_STEPS = 50
_CLOSE, _EXACT = 0.15, 1e-7  # relative changes that end the rounds, and the steps


def profile_out(method: Method, problem: Problem) -> tuple[Problem, Fit]:
    """The problem, with its effects or its family's own parameter fitted; and the fit."""
    if problem.absorbed is not None:
        return beside_effects(method, problem)
    if problem.family.nuisance is None:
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
    if method.initial_estimator.refits or not fit.selects:
        before, (problem, fit) = problem, _on_support(problem, fit)
        if before.family.nuisance and not problem.family.nuisance:  # the simpler model holds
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
    return math.isclose(first.family.nuisance or 0, second.family.nuisance or 0, rel_tol=tolerance)


# An initial fit beside absorbed effects.
#
# The effects join the offset, and are taken out of the columns under the fit's own weights. At that
# fixed point every score and Hessian is that of the model with the dummies.

_EFFECT_ROUNDS = 4  # of selection
_MOST_NEWTON_STEPS = 200
_SETTLED = 1e-17  # the squared length of the last step, over the total weight
_EXPLAINED = 1e-20  # of the loss


def beside_effects(method: Method, problem: Problem) -> tuple[Problem, Fit]:
    """The problem as the fit leaves it, and the fit."""
    assert problem.absorbed is not None
    origin = np.zeros(problem.X.n)
    if isinstance(loss := problem.loss, Quadratic):
        fitted = problem.absorbed.spread(problem.absorbed.effects(loss.target))
        if loss.value(fitted) <= _EXPLAINED * loss.value(origin):
            raise DataError(
                "The absorbed effects explain the response exactly, so nothing is left for the "
                "columns. Absorb fewer factors."
            )
        problem = _shifted(problem, fitted)
        return problem, method.fit(problem)
    given = problem.X  # Newton's steps are the same for any centring of the columns
    point, _ = _newton(problem, given, np.empty(0, np.intp), origin)
    problem = _recentred(problem, point, np.zeros(given.d))
    fit = method.fit(problem)
    for _ in range(_EFFECT_ROUNDS):
        free = np.setdiff1d(fit.basis.index, fit.solution.diverging)
        free = free if method.initial_estimator.refits or not fit.selects else free[:0]
        before, loadings, coef, eta = fit.support, fit.loadings, fit.coef, fit.solution.point.eta
        problem = replace(problem, X=given)
        del fit  # which frees its columns
        point, change = _newton(problem, given.extended(loadings), free, eta)
        problem = _recentred(
            problem, point, coef + change[: given.d] + loadings @ change[given.d :]
        )
        fit = method.fit(problem)
        if not fit.X.extra.size and np.array_equal(fit.support, before) and len(free):
            break
    return problem, fit


def _shifted(problem: Problem, effects: Array) -> Problem:
    sample = replace(problem.sample, offset=problem.sample.offset + effects)
    return replace(problem, sample=sample)


def _under(problem: Problem, point: Point) -> Absorbed:
    assert problem.absorbed is not None
    return problem.absorbed.under(point.hessian.weights() + 1e-100)


def _recentred(problem: Problem, point: Point, coef: Array) -> Problem:
    """Centre the columns under the weights at ``point``, keeping the predictor at ``coef``."""
    absorbed = _under(problem, point)
    X = recentred(problem.X.matrix, absorbed)
    return _shifted(replace(problem, X=X, absorbed=absorbed), point.eta - X.times(coef))


def _newton(problem: Problem, X: Columns, free: Index, eta: Array) -> tuple[Point, Array]:
    """Minimise over the effects and the ``free`` columns; returns the coefficients' change too."""
    loss, change = problem.loss, np.zeros(X.width)
    point = loss.at(eta)
    for _ in range(_MOST_NEWTON_STEPS):
        step, shift = _step(_under(problem, point), X, free, point)
        decrement, length = -float(point.gradient @ shift), 1.0
        while not not_worse((trial := loss.at(point.eta + length * shift)).value, point.value):
            if (length := length / 2) < 1e-100:
                raise not_converged()
        point = trial
        change[free] += length * step
        if decrement <= _SETTLED * point.hessian.trace:
            return point, change
    raise not_converged()


def _step(absorbed: Absorbed, X: Columns, free: Index, point: Point) -> tuple[Array, Array]:
    """One Newton step: in the ``free`` coefficients, and in the predictor."""
    effects = absorbed.effects(-point.gradient / absorbed.weights)
    if not len(free):
        return np.zeros(0), absorbed.spread(effects)
    sums = np.hstack([absorbed.sums(X.take(free[b])) for b in memory.blocks(len(free), X.n)])
    gram = X.gram(free, point.hessian)
    for block in memory.blocks(len(free), 4 * len(sums)):
        gram[:, block] -= sums.T @ absorbed.solve(sums[:, block])
    step = np.linalg.lstsq(gram, -X.slopes(free, point.gradient) - sums.T @ effects, None)[0]
    return step, absorbed.spread(effects - absorbed.solve(sums @ step)) + X.dot(free, step)
