"""The unpenalised fit of a few columns, with Firth's correction where it is needed."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from hdscore.arrays import Array, Index
from hdscore.design.columns import Columns
from hdscore.families import Family
from hdscore.families.hessians import Diagonal
from hdscore.families.losses import Loss, Point
from hdscore.solvers.basis import Basis
from hdscore.solvers.descent import not_worse

MOST_STEPS = 100
_SETTLED = 1e-10  # the squared length of the last step, in standard errors
_CRAWL = 1e-6  # below this, Newton's method converges quadratically unless there is no minimum


@dataclass
class Solution:
    """Coefficients of all columns, with the loss and the basis of the free ones there.

    ``residual`` is minus the gradient, with Firth's term if that was used. ``diverging``
    holds the columns along which the plain loss has no minimum.
    """

    coef: Array
    point: Point
    basis: Basis
    residual: Array
    converged: bool
    diverging: Index
    firth: bool = False


def refit(X: Columns, family: Family, loss: Loss, start: Solution, *, firth: bool) -> Solution:
    """Minimise over the columns in the basis of ``start``; the rest of its predictor is fixed.

    If there is no minimum, Firth's estimate stands in where the family has one.
    """
    plain = _newton(X, loss, start, family.separable)
    if (firth or len(plain.diverging)) and loss.skewness(start.point.eta) is not None:
        begin = start if len(plain.diverging) or not plain.converged else plain
        return replace(_firth(X, loss, begin), diverging=plain.diverging)
    return plain


def solution_at(X: Columns, free: Index, coef: Array, point: Point) -> Solution:
    """The coefficients as they stand."""
    basis = Basis.of(X, free, point.hessian)
    return Solution(coef, point, basis, -point.gradient, True, free[:0])


def _newton(X: Columns, loss: Loss, start: Solution, separable: bool) -> Solution:
    coef, point, basis = start.coef.copy(), start.point, start.basis
    free, diverging = basis.columns, start.diverging
    converged, previous = False, np.inf
    for count in range(MOST_STEPS):
        gradient = _slope(X, basis.index, point.gradient)
        step = -basis.solve(gradient)
        gain = -float(gradient @ step)
        settled = gain * point.hessian.trace <= _SETTLED * (point.gradient @ point.gradient)
        if separable and _CRAWL > gain > 0.1 * previous and not settled:
            diverging, converged = _leading(basis.index, step), True
            break
        if loss.quadratic and count and settled:
            converged = True
            break
        change = X.dot(basis.index, step)
        for _ in range(60):
            trial = loss.at(point.eta + change)
            if loss.quadratic or not_worse(trial.value, point.value):
                break
            step, change = step / 2, change / 2
        else:
            break
        coef[basis.index] += step
        point, previous, before = trial, gain, basis
        if not loss.quadratic:
            basis = Basis.of(X, free, point.hessian)
            if separable and len(basis.index) < len(before.index):
                diverging, converged, basis = _leading(before.index, step), True, before
                break
        # A quadratic needs one step, and two more to undo rounding if it is ill-conditioned.
        if settled or (loss.quadratic and (count == 2 or _well_conditioned(basis, point))):
            converged = True
            break
    return Solution(coef, point, basis, -point.gradient, converged, diverging)


def _firth(X: Columns, loss: Loss, start: Solution) -> Solution:
    """Maximise the likelihood times Jeffreys' prior by scoring."""
    coef, point, basis = start.coef.copy(), start.point, start.basis
    index, converged = basis.index, False
    objective = point.value + np.linalg.slogdet(basis.root)[1]
    for _ in range(5 * MOST_STEPS):
        skewness = loss.skewness(point.eta)
        assert isinstance(point.hessian, Diagonal) and skewness is not None
        leverage = point.hessian.values * X.row_norms(index, basis.root)
        residual = leverage * skewness / 2 - point.gradient
        pull = _slope(X, index, residual)
        step = basis.solve(pull)
        if pull @ step <= _SETTLED:
            converged = True
            break
        for _ in range(60):
            trial = loss.at(point.eta + X.dot(index, step))
            there = Basis.of(X, index, trial.hessian)
            value = trial.value + np.linalg.slogdet(there.root)[1]
            # A step that overshoots to nearly the same height would swing for ever.
            if not len(there.aliased) and not_worse(value + 0.25 * (pull @ step), objective):
                break
            step = step / 2
        else:
            break
        coef[index] += step
        point, basis, objective = trial, there, value
    basis = replace(basis, aliased=start.basis.aliased)
    return Solution(coef, point, basis, residual, converged, index[:0], firth=True)


def _well_conditioned(basis: Basis, point: Point) -> bool:
    return bool(np.einsum("ij,ij", basis.root, basis.root) * point.hessian.trace < 1e4)


def _slope(X: Columns, index: Index, rows: Array) -> Array:
    return X.take(index).T @ rows if X.few(index) else X.tdot(rows)[index]


def _leading(index: Index, step: Array) -> Index:
    return index[np.abs(step) > 0.05 * np.abs(step).max()]
