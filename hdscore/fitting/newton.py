"""The unpenalised fit of a few columns, with Firth's correction where it is needed."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from scipy.linalg import lapack

from hdscore.exceptions import OptionError
from hdscore.families.family import FitRules
from hdscore.families.loss import Loss, Point, Quadratic, not_worse
from hdscore.fitting.problem import Problem
from hdscore.numerics import memory
from hdscore.numerics.arrays import Array, Index
from hdscore.numerics.basis import Basis
from hdscore.numerics.columns import Columns, DenseColumns
from hdscore.numerics.hessians import Hessian

MOST_STEPS = 100
_FIRTH_TRIALS = 1000  # evaluations of the prior, of which a step may take many
_FLAT = 1e8  # a variance inflation that vanished weights may be behind
_REMEMBERED = 20  # steps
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


def refit(problem: Problem, X: Columns, start: Solution, *, selected: float) -> Solution:
    """Minimise over the columns in the basis of ``start``; the rest of its predictor is fixed.

    If there is no minimum, Firth's estimate stands in where the family has one. A family may
    also want it after a selection, at the strength ``selected``.
    """
    rules, loss, size = problem.rules, problem.loss, len(start.basis.index)
    if size >= problem.df:
        raise OptionError(
            f"The fit keeps {size:,} columns for {problem.df:,.0f} rows, which leaves nothing to "
            "estimate the error from. Raise lam or leave it at 'auto', and list fewer columns "
            "as unpenalized."
        )
    if isinstance(loss, Quadratic):
        return _least_squares(X, loss, start)
    if _inflation(start.basis, start.point) > _FLAT:
        start = _origin(X, loss, start)  # separation may have taken it too far to be seen
    for smoother in loss.warm_starts():
        near = _newton(X, rules, smoother, replace(start, point=smoother.at(start.point.eta)))
        start = replace(near, point=loss.at(near.point.eta))
    plain = _newton(X, rules, loss, start)
    separated = len(plain.diverging) > 0 or not plain.converged
    wanted = rules.reduces_bias(selected > 0, separated)
    if wanted and loss.skewness(start.point.eta) is not None:
        strength, begin = 1.0 if separated else float(selected), plain
        if separated:
            begin = min(
                start, _origin(X, loss, start), key=lambda own: _rank_and_height(own, strength)
            )
        return replace(_firth(X, loss, begin, strength), diverging=plain.diverging)
    return plain


def fit_afresh(
    problem: Problem, X: Columns, support: Index, shift: Array | None = None, *, selected: float
) -> Solution:
    """:func:`refit` from zero for the ``support``, with any ``shift`` added to the predictor."""
    point = problem.loss.at(np.zeros(X.n) if shift is None else shift)
    return refit(problem, X, solution_at(X, support, np.zeros(X.width), point), selected=selected)


def refit_with(problem: Problem, X: Columns, solution: Solution, columns: Index) -> Solution:
    """The refit of a selection with more ``columns``, started from its ``solution``."""
    larger = np.union1d(solution.basis.columns, columns)
    return refit(problem, X, solution_at(X, larger, solution.coef, solution.point), selected=True)


def diverging(problem: Problem, X: Columns, start: Solution) -> Index:
    """The columns of ``start`` along which the loss has no minimum."""
    if isinstance(problem.loss, Quadratic):
        return start.diverging
    return _newton(X, problem.rules, problem.loss, start).diverging


def solution_at(X: Columns, free: Index, coef: Array, point: Point) -> Solution:
    """The coefficients as they stand."""
    basis = Basis.of(X, free, point.hessian)
    return Solution(coef, point, basis, -point.gradient, True, free[:0])


def _origin(X: Columns, loss: Loss, start: Solution) -> Solution:
    """The same model with its free coefficients at 0."""
    free, coef = start.basis.columns, start.coef.copy()
    point = loss.at(start.point.eta - X.dot(free, coef[free]))
    coef[free] = 0.0
    return solution_at(X, free, coef, point)


def _least_squares(X: Columns, loss: Quadratic, start: Solution) -> Solution:
    """One Newton step, and up to two more to undo rounding if the basis is ill-conditioned."""
    coef, point, basis = start.coef.copy(), start.point, start.basis
    for count in range(3):
        step, _, done = _newton_step(X, basis, point)
        if count and done:
            break
        coef[basis.index] += step
        point = loss.at(point.eta + X.dot(basis.index, step))
        if done or _inflation(basis, point) < 1e4:
            break
    return Solution(coef, point, basis, -point.gradient, True, start.diverging)


def _newton(X: Columns, rules: FitRules, loss: Loss, start: Solution) -> Solution:
    """Damped Newton steps, until they settle or show that the loss has no minimum."""
    coef, point, basis = start.coef.copy(), start.point, start.basis
    free, diverging = basis.columns, start.diverging
    done, previous = False, np.inf
    for _ in range(MOST_STEPS):
        step, decrement, done = _newton_step(X, _steering(X, loss, basis, point), point)
        crawling = _CRAWL > decrement > 0.1 * previous and not done
        if crawling and len(diverging := _running_away(rules, basis.index, step)):
            break
        if (damped := _backtrack(X, loss, basis.index, point, step)) is None:
            done = False
            break
        step, point = damped
        coef[basis.index] += step
        there = Basis.of(X, free, point.hessian)
        flattened = len(there.index) < len(basis.index)
        if flattened and len(diverging := _running_away(rules, basis.index, step)):
            break
        basis, previous = there, decrement
        if done:
            break
    return Solution(coef, point, basis, -point.gradient, done or len(diverging) > 0, diverging)


def _running_away(rules: FitRules, columns: Index, step: Array) -> Index:
    """The columns that run to infinity, given a Newton step that fails to shrink."""
    sizes = np.abs(step)
    return columns[sizes > 1e-3 * sizes.max()] if rules.separable else columns[:0]


def _steering(X: Columns, loss: Loss, basis: Basis, point: Point) -> Basis:
    """The same columns under the Hessian for steps."""
    if (hessian := loss.step_hessian(point)) is point.hessian:
        return basis
    own = Basis.of(X, basis.index, hessian)
    return basis if len(own.aliased) else own


def _newton_step(X: Columns, basis: Basis, point: Point) -> tuple[Array, float, bool]:
    """The step −H⁻¹g, the decrement gᵀH⁻¹g, and whether that is negligible."""
    gradient = X.slopes(basis.index, point.gradient)
    step = -basis.solve(gradient)
    decrement = -float(gradient @ step)
    noise = point.gradient @ point.gradient
    return step, decrement, bool(decrement * point.hessian.trace <= _SETTLED * noise)


def _backtrack(
    X: Columns, loss: Loss, index: Index, point: Point, step: Array
) -> tuple[Array, Point] | None:
    """Halve the step until the loss does not rise."""
    change = X.dot(index, step)
    for _ in range(60):
        trial = loss.at(point.eta + change)
        if loss.accepts(trial.value, point.value):
            return step, trial
        step, change = step / 2, change / 2
    return None


def _firth(X: Columns, loss: Loss, start: Solution, strength: float) -> Solution:
    """Maximise the likelihood times a power of Jeffreys' prior."""
    if not 0 < 8 * X.n * len(start.basis.index) <= memory.BLOCK_BYTES:
        return _firth_steps(X, loss, start, strength)
    # On nearly dependent columns, rounding in the prior would stall the search.
    index, root, every = start.basis.index, start.basis.root, np.arange(len(start.basis.index))
    size = np.sqrt(start.point.hessian.trace)  # of a standardised column
    white = DenseColumns(np.asfortranarray(X.dot(index, size * root)))
    found = _firth_steps(white, loss, solution_at(white, every, 0.0 * every, start.point), strength)
    coef, moved = start.coef.copy(), size * root[:, found.basis.index] @ found.basis.root
    coef[index] += size * root @ found.coef
    return replace(found, coef=coef, basis=Basis(index, moved, start.basis.aliased))


def _firth_steps(X: Columns, loss: Loss, start: Solution, strength: float) -> Solution:
    """The steps are L-BFGS ones that start from the inverse information.

    Scoring alone crawls where rows have leverages near 1, as it ignores the prior's curvature.
    """
    coef, point, basis = start.coef.copy(), start.point, start.basis
    index, converged = basis.index, False
    objective = _height(point, basis, strength)
    history: deque[tuple[Array, Array]] = deque(maxlen=_REMEMBERED)
    step = last_score = np.zeros(len(index))
    trials = iter(range(_FIRTH_TRIALS))
    for _ in range(5 * MOST_STEPS):
        residual = strength * loss.jeffreys(point, X, basis) - point.gradient
        score = X.slopes(index, residual)
        if score @ basis.solve(score) <= _SETTLED:
            converged = True
            break
        if step @ (last_score - score) > 0:
            history.append((step, last_score - score))
        else:  # the objective is not convex along the last step
            history.clear()
        step, last_score = _quasi_newton_step(basis, score, history), score
        for _ in islice(trials, 60):
            trial = loss.at(point.eta + X.dot(index, step))
            there = Basis.of(X, index, trial.hessian)
            value = _height(trial, there, strength)
            # A step that overshoots to nearly the same height would swing for ever.
            if not len(there.aliased) and not_worse(value + 0.25 * float(score @ step), objective):
                break
            step = step / 2
        else:
            break
        coef[index] += step
        point, basis, objective = trial, there, value
    basis = replace(basis, aliased=start.basis.aliased)
    return Solution(coef, point, basis, residual, converged, index[:0], firth=True)


def _height(point: Point, basis: Basis, strength: float) -> float:
    """The loss less the logarithm of that power of Jeffreys' prior."""
    return point.value + strength * np.linalg.slogdet(basis.root)[1]


def _rank_and_height(solution: Solution, strength: float) -> tuple[int, float]:
    return len(solution.basis.aliased), _height(solution.point, solution.basis, strength)


def _quasi_newton_step(basis: Basis, score: Array, history: deque[tuple[Array, Array]]) -> Array:
    """The two-loop recursion, over earlier steps s and their changes y in the slope."""
    shares = []
    for s, y in reversed(history):
        shares.append(s @ score / (s @ y))
        score = score - shares[-1] * y
    step = basis.solve(score)
    for (s, y), share in zip(history, reversed(shares), strict=True):
        step += (share - y @ step / (s @ y)) * s
    return step


def _inflation(basis: Basis, point: Point) -> float:
    """The columns' summed variance inflation; infinite if some are aliased."""
    total = float(np.einsum("ij,ij", basis.root, basis.root)) * point.hessian.trace
    return np.inf if len(basis.aliased) else total


# A real refit under the null, for the moves that a straight path gets wrong.

_MOST_TRIALS = 120  # evaluations of the loss
_NULL_SETTLED = 1e-8  # the squared length of the last step, in standard errors
_SLACK = 0.1  # of log-likelihood, by which any step may miss its quadratic model
_RIDGE = 1e-10  # for nuisance columns that separation has left without curvature


def refit_at(
    loss: Loss, start: Point, line: Array, nuisance: Array, gap: float, dispersion: float = 1.0
) -> tuple[Array, Array] | None:
    """The predictor once a target has moved by ``gap``, and the target's r there; or None.

    ``line`` moves the target by 1. The ``nuisance`` columns (n x k, orthonormal at the start) are
    fitted so that their scores stay what they were, which keeps Firth's term as it was too.

    Each Newton step also takes the target towards its goal, as far as the loss stays near its
    quadratic model. So the path follows the profile likelihood, and never leaves the region where
    the Hessian means something.
    """
    point, length, trials = start, 1.0, iter(range(_MOST_TRIALS))
    while True:
        hessian, slope = loss.step_hessian(point), nuisance.T @ (point.gradient - start.gradient)
        line, newton = _decorrelated(hessian, line, nuisance, slope)
        if not gap and slope @ newton < _NULL_SETTLED * dispersion:
            if hessian is not point.hessian:
                line = _decorrelated(point.hessian, line, nuisance, slope)[0]
            return point.eta, line
        step, length = gap * line - nuisance @ newton, min(8 * length, 1.0)
        rise, bend = point.gradient @ step, step @ (hessian @ step)
        for _ in trials:
            trial = loss.at(point.eta + length * step)
            allowed = length * rise + 0.75 * length**2 * bend + _SLACK * dispersion * bool(gap)
            if trial.value - point.value <= allowed:
                break
            length /= 2
        else:
            return None
        point, gap = trial, gap * (1 - length)


def _decorrelated(
    hessian: Hessian, line: Array, nuisance: Array, slope: Array
) -> tuple[Array, Array]:
    """What the ``nuisance`` leaves of the ``line``, and its inverse Hessian times ``slope``."""
    weighted = hessian @ nuisance
    gram = nuisance.T @ weighted
    gram.flat[:: len(gram) + 1] += _RIDGE * (1 + gram.diagonal().max())
    solved = lapack.dposv(gram, np.column_stack([weighted.T @ line, slope]))[1]
    return line - nuisance @ solved[:, 0], solved[:, 1]
