"""A first stage beside absorbed effects.

The effects join the offset, and are taken out of the columns under the fit's own weights. At that
fixed point every score and Hessian is that of the model with the dummies.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hdscore.core.absorbed import Absorbed, not_converged
from hdscore.core.columns import Columns
from hdscore.core.recentred import recentred
from hdscore.exceptions import DataError
from hdscore.helpers import memory
from hdscore.helpers.arrays import Array, Index
from hdscore.losses.loss import Point, Quadratic, not_worse
from hdscore.methods.method import Method
from hdscore.problem import Problem
from hdscore.selection.fit import Fit

_ROUNDS = 4  # of selection
_MOST_STEPS = 200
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
    for _ in range(_ROUNDS):
        free = np.setdiff1d(fit.basis.index, fit.solution.diverging)
        free = free if method.first_stage.refits or not fit.selects else free[:0]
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
    for _ in range(_MOST_STEPS):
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
