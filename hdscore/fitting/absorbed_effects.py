"""The initial fit beside absorbed effects, whose dummies are not columns of the design.

The effects join the offset, and are taken out of the columns under the fit's weights, which are the
second derivatives of the loss in the linear predictor η. For least squares these weights are fixed.
Otherwise the effects and the selection are fitted in turns. At the fixed point of those turns,
every score and Hessian is that of the model with the dummies.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hdscore.exceptions import DataError
from hdscore.families.loss import Point, Quadratic
from hdscore.fitting.damped_newton import DampedNewton
from hdscore.fitting.fit import Fit
from hdscore.fitting.problem import Problem
from hdscore.numerics import memory
from hdscore.numerics.absorbed import Absorbed, not_converged, recentred
from hdscore.numerics.arrays import Array, Index
from hdscore.numerics.columns import Columns

_MOST_ROUNDS = 4  # of selecting again
_SETTLED = 1e-17  # the squared length of the last Newton step, over the total weight
_EXPLAINED = 1e-20  # a share of the loss that is only rounding


def beside_effects(
    problem: Problem, initial_fit: Callable[[Problem], Fit], refits: bool
) -> tuple[Problem, Fit]:
    """The problem with its fitted effects in the offset, and the ``initial_fit`` of that problem.

    ``refits`` says that this fit leaves its selection unpenalised. The selected columns are then
    fitted together with the effects.
    """
    if isinstance(problem.loss, Quadratic):
        problem = _with_offset(problem, _least_squares_effects(problem, problem.loss))
        return problem, initial_fit(problem)
    given = problem.X  # Newton's steps are the same for any centring of the columns
    no_columns = np.empty(0, np.intp)
    point, _ = _JointRefit(problem, given, no_columns, np.zeros(given.n)).solve()
    problem = _recentred(problem, point, np.zeros(given.d))
    fit = initial_fit(problem)
    for _ in range(_MOST_ROUNDS):
        unpenalised = refits or not fit.selects
        free = np.setdiff1d(fit.basis.index, fit.solution.diverging) if unpenalised else no_columns
        support, loadings = fit.support, fit.loadings
        coef, eta = fit.coef, fit.solution.point.eta
        problem = replace(problem, X=given)
        del fit  # which frees its columns
        point, change = _JointRefit(problem, given.extended(loadings), free, eta).solve()
        coef = coef + change[: given.d] + loadings @ change[given.d :]
        problem = _recentred(problem, point, coef)
        fit = initial_fit(problem)
        if not fit.X.extra.size and np.array_equal(fit.support, support) and len(free):
            break
    return problem, fit


def fit_with_effects(problem: Problem, free: Index) -> tuple[Point, Array]:
    """The loss at the unpenalised fit of the effects and the ``free`` columns, and its slopes."""
    return _JointRefit(problem, problem.X, free, np.zeros(problem.X.n)).solve()


def _least_squares_effects(problem: Problem, loss: Quadratic) -> Array:
    """Each row's fitted value from the effects alone."""
    assert problem.absorbed is not None
    fitted = problem.absorbed.spread(problem.absorbed.effects(loss.target))
    if loss.value(fitted) <= _EXPLAINED * loss.value(np.zeros(problem.X.n)):
        raise DataError(
            "The absorbed effects explain the response exactly, so nothing is left for the "
            "columns. Absorb fewer factors."
        )
    return fitted


def _with_offset(problem: Problem, effects: Array) -> Problem:
    """The problem with each row's ``effects`` added to its offset."""
    sample = replace(problem.sample, offset=problem.sample.offset + effects)
    return replace(problem, sample=sample)


def _recentred(problem: Problem, point: Point, coef: Array) -> Problem:
    """Centre the columns under the weights at ``point``, so that ``coef`` still gives its η."""
    absorbed = _reweighted(problem, point)
    X = recentred(problem.X.matrix, absorbed)
    return _with_offset(replace(problem, X=X, absorbed=absorbed), point.eta - X.times(coef))


def _reweighted(problem: Problem, point: Point) -> Absorbed:
    """The absorbed factors under the weights at ``point``, which are kept above 0."""
    assert problem.absorbed is not None
    return problem.absorbed.under(point.hessian.weights() + 1e-100)


class _JointRefit(DampedNewton):
    """Minimises the loss over the effects and the ``free`` columns of ``X``, from ``eta``."""

    most_steps = 200
    most_trials_per_step = 333  # down to a length of 1e-100

    def __init__(self, problem: Problem, X: Columns, free: Index, eta: Array) -> None:
        super().__init__(problem.loss, problem.loss.at(eta))
        self.problem, self.X, self.free = problem, X, free
        self.change = np.zeros(X.width)

    def solve(self) -> tuple[Point, Array]:
        """The loss at the minimum, and the change in the coefficients of all columns."""
        if not self.run():
            raise not_converged()
        return self.point, self.change

    def full_step(self) -> Array:
        absorbed = _reweighted(self.problem, self.point)
        self.step, shift = _joint_step(absorbed, self.X, self.free, self.point)
        self.decrement = -float(self.point.gradient @ shift)
        return shift

    def after_step(self, length: float) -> bool:
        self.change[self.free] += length * self.step
        return self.decrement <= _SETTLED * self.point.hessian.trace


def _joint_step(absorbed: Absorbed, X: Columns, free: Index, point: Point) -> tuple[Array, Array]:
    """Newton's step in the ``free`` coefficients and in η, with the effects eliminated."""
    effects = absorbed.effects(-point.gradient / absorbed.weights)
    if not len(free):
        return np.zeros(0), absorbed.spread(effects)
    sums = np.hstack(
        [absorbed.sums(X.take(free[block])) for block in memory.blocks(len(free), X.n)]
    )
    gram = X.gram(free, point.hessian)
    for block in memory.blocks(len(free), 4 * len(sums)):
        gram[:, block] -= sums.T @ absorbed.solve(sums[:, block])
    step = np.linalg.lstsq(gram, -X.slopes(free, point.gradient) - sums.T @ effects, None)[0]
    return step, absorbed.spread(effects - absorbed.solve(sums @ step)) + X.dot(free, step)
