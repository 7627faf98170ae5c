"""The unpenalised fit of a few columns: the plain refit, Firth's, and the refit under a null.

The loss depends on the coefficients through the linear predictor η. Only the free columns, those
of a solution's basis, are fitted, and the rest of η stays as it is. Below, g and H are the gradient
and the Hessian of the loss in the free coefficients. Newton's step is −H⁻¹g, and the decrement
gᵀH⁻¹g is its squared length in standard errors.

Where the outcomes are separated, the loss has no minimum. Firth (1993) multiplies the likelihood by
Jeffreys' prior, √det H, which gives it a maximum and also reduces the estimate's bias.
"""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import lapack

from hdscore import constants
from hdscore.exceptions import OptionError
from hdscore.families.family import FitRules
from hdscore.families.loss import Loss, Point, Quadratic, not_worse
from hdscore.fitting.damped_newton import DampedNewton
from hdscore.fitting.problem import Problem
from hdscore.numerics import memory
from hdscore.numerics.arrays import Array, Index, Mask
from hdscore.numerics.basis import Basis
from hdscore.numerics.columns import Columns, DenseColumns
from hdscore.numerics.hessians import Hessian

_SETTLED = 1e-10  # the decrement at which a refit has converged
_NULL_SETTLED = 1e-8  # the same for the refit under a null
_CRAWL = 1e-6  # from this decrement down, convergence is quadratic unless there is no minimum
_ILL_CONDITIONED = 1e4  # a variance inflation from which rounding may spoil least squares
_FLAT = 1e8  # a variance inflation so large that the rows' weights may have vanished
_VANISHED = 1e-3  # a row that keeps less than this share of its weight under Firth is separated
_REMEMBERED = 20  # earlier steps that L-BFGS draws on
_SLACK = 0.1  # of log-likelihood, by which a step towards a null may miss its quadratic model
_RIDGE = 1e-10  # for nuisance columns that separation has left without curvature


@dataclass
class Solution:
    """The coefficients of all columns, with the loss and the basis of the free columns there.

    ``residual`` is minus the gradient in η, with Firth's term if that was used. ``diverging``
    holds the columns along which the plain loss has no minimum. ``separated`` marks the rows that
    the plain loss then fits without error, if it is a sum over rows.
    """

    coef: Array
    point: Point
    basis: Basis
    residual: Array
    converged: bool
    diverging: Index
    firth: bool = False
    separated: Mask | None = None

    def separated_information(self, vectors: Array) -> Array:
        """The part of rᵀAr that the separated rows hold, for each of the ``vectors`` r.

        Their residuals show nothing of their noise, so a sandwich must take it from the model.
        """
        assert self.separated is not None
        return self.point.hessian.weights()[self.separated] @ vectors[self.separated] ** 2


def solution_at(X: Columns, free: Index, coef: Array, point: Point) -> Solution:
    """The coefficients as they stand, as a solution in which the columns ``free`` may move."""
    basis = Basis.of(X, free, point.hessian)
    return Solution(coef, point, basis, -point.gradient, True, free[:0])


def refit(problem: Problem, X: Columns, start: Solution, *, selected: float) -> Solution:
    """Minimise the loss over the free columns of ``start``.

    If there is no minimum, Firth's estimate stands in where the family has one. A family may
    also want it after a selection. ``selected``, from 0 to 1, is then the power of the prior.
    """
    rules, loss, size = problem.rules, problem.loss, len(start.basis.index)
    if size >= problem.df:
        raise OptionError(
            f"The fit keeps {size:,} columns for {problem.df:,.0f} rows, which leaves nothing to "
            "estimate the error variance from. Raise lam or leave it at 'auto', and list fewer "
            "columns as unpenalized."
        )
    if isinstance(loss, Quadratic):
        return _least_squares(X, loss, start)
    if _inflation(start.basis, start.point) > _FLAT:
        start = _origin(X, loss, start)  # separation may have taken it too far to be seen
    for smoother in loss.warm_starts():
        smooth_start = replace(start, point=smoother.at(start.point.eta))
        near = _PlainRefit(X, rules, smoother, smooth_start).solve()
        start = replace(near, point=loss.at(near.point.eta))
    plain = _PlainRefit(X, rules, loss, start).solve()
    separated = len(plain.diverging) > 0 or not plain.converged
    if not rules.reduces_bias(selected > 0, separated) or loss.skewness(start.point.eta) is None:
        return plain
    if separated:
        # The likelihood is the loss over the dispersion, so the prior counts that many times.
        dispersion = problem.dispersion.at_refit(plain.point, problem.df - size)
        power = dispersion if 0 < dispersion < np.inf else 1.0
        ranking = partial(_firth_ranking, power=power)
        firth = _firth(X, loss, min(start, _origin(X, loss, start), key=ranking), power, power)
    else:
        firth = _firth(X, loss, plain, float(selected), 1.0)
    rows, curvatures = None, plain.point.hessian.diagonal
    if len(plain.diverging) and curvatures is not None:
        rows = curvatures < _VANISHED * firth.point.hessian.weights()
    return replace(firth, diverging=plain.diverging, separated=rows)


def fit_afresh(
    problem: Problem, X: Columns, support: Index, shift: Array | None = None, *, selected: float
) -> Solution:
    """:func:`refit` from zero for the ``support``, with any ``shift`` added to η."""
    point = problem.loss.at(np.zeros(X.n) if shift is None else shift)
    return refit(problem, X, solution_at(X, support, np.zeros(X.width), point), selected=selected)


def refit_with(problem: Problem, X: Columns, solution: Solution, columns: Index) -> Solution:
    """The refit of a selection with more ``columns``, started from its ``solution``."""
    larger = np.union1d(solution.basis.columns, columns)
    return refit(problem, X, solution_at(X, larger, solution.coef, solution.point), selected=True)


def diverging(problem: Problem, X: Columns, start: Solution) -> Index:
    """The free columns of ``start`` along which the loss has no minimum."""
    if isinstance(problem.loss, Quadratic):
        return start.diverging
    return _PlainRefit(X, problem.rules, problem.loss, start).solve().diverging


def _origin(X: Columns, loss: Loss, start: Solution) -> Solution:
    """The same model with its free coefficients at 0."""
    free, coef = start.basis.columns, start.coef.copy()
    point = loss.at(start.point.eta - X.dot(free, coef[free]))
    coef[free] = 0.0
    return solution_at(X, free, coef, point)


def _inflation(basis: Basis, point: Point) -> float:
    """The sum of the columns' variance inflation factors, which is infinite if some are aliased."""
    total = float(np.einsum("ij,ij", basis.root, basis.root)) * point.hessian.trace
    return np.inf if len(basis.aliased) else total


# The plain refit


def _least_squares(X: Columns, loss: Quadratic, start: Solution) -> Solution:
    """One exact step, and up to two more to undo rounding if the basis is ill-conditioned."""
    coef, point, basis = start.coef.copy(), start.point, start.basis
    for count in range(3):
        step, _, negligible = _newton_step(X, basis, point)
        if count and negligible:
            break
        coef[basis.index] += step
        point = loss.at(point.eta + X.dot(basis.index, step))
        if negligible or _inflation(basis, point) < _ILL_CONDITIONED:
            break
    return Solution(coef, point, basis, -point.gradient, True, start.diverging)


class _PlainRefit(DampedNewton):
    """Newton's steps, until they settle or show that the loss has no minimum.

    There are two signs of that: a small decrement stops falling quadratically, or the Hessian
    loses rank as the weights of the separated rows vanish.
    """

    most_steps = 100
    most_trials_per_step = 60

    def __init__(self, X: Columns, rules: FitRules, loss: Loss, start: Solution) -> None:
        super().__init__(loss, start.point)
        self.X, self.separable = X, rules.separable
        self.coef, self.basis = start.coef.copy(), start.basis
        self.free, self.diverging = start.basis.columns, start.diverging
        self.decrement = np.inf

    def solve(self) -> Solution:
        converged = self.run() or len(self.diverging) > 0
        residual = -self.point.gradient
        return Solution(self.coef, self.point, self.basis, residual, converged, self.diverging)

    def full_step(self) -> Array | None:
        previous = self.decrement
        self.step, self.decrement, self.negligible = _newton_step(
            self.X, self._step_basis(), self.point
        )
        crawling = _CRAWL > self.decrement > 0.1 * previous and not self.negligible
        if crawling and self._find_diverging(self.step):
            return None
        return self.X.dot(self.basis.index, self.step)

    def after_step(self, length: float) -> bool:
        step = length * self.step
        self.coef[self.basis.index] += step
        basis = Basis.of(self.X, self.free, self.point.hessian)
        if len(basis.index) < len(self.basis.index) and self._find_diverging(step):
            return True
        self.basis = basis
        return self.negligible

    def _step_basis(self) -> Basis:
        """The basis under the loss's Hessian for steps, unless that one is singular."""
        if (hessian := self.loss.step_hessian(self.point)) is self.point.hessian:
            return self.basis
        basis = Basis.of(self.X, self.basis.index, hessian)
        return self.basis if len(basis.aliased) else basis

    def _find_diverging(self, step: Array) -> bool:
        """Note which columns run to infinity with a step that fails to shrink, if any can."""
        columns, sizes = self.basis.index, np.abs(step)
        if self.separable:
            self.diverging = columns[sizes > constants.DIVERGING_SHARE * sizes.max()]
        else:
            self.diverging = columns[:0]
        return len(self.diverging) > 0


def _newton_step(X: Columns, basis: Basis, point: Point) -> tuple[Array, float, bool]:
    """Newton's step, its decrement, and whether that is negligible beside the residuals' noise."""
    gradient = X.slopes(basis.index, point.gradient)
    step = -basis.solve(gradient)
    decrement = -float(gradient @ step)
    noise = point.gradient @ point.gradient
    return step, decrement, bool(decrement * point.hessian.trace <= _SETTLED * noise)


# Firth's refit


def _firth(X: Columns, loss: Loss, start: Solution, power: float, dispersion: float) -> Solution:
    """Maximise the likelihood times this ``power`` of Jeffreys' prior.

    On nearly dependent columns, rounding in the prior would stall the search. So it runs on
    orthogonal combinations of them, if a copy of that size fits in a block of memory.
    """
    index, root = start.basis.index, start.basis.root
    if 0 < 8 * X.n * len(index) <= memory.BLOCK_BYTES:
        norm = np.sqrt(start.point.hessian.trace)  # of a standardised column
        orthogonal = DenseColumns(np.asfortranarray(X.dot(index, norm * root)))
        begin = solution_at(orthogonal, np.arange(len(index)), np.zeros(len(index)), start.point)
        if not len(begin.basis.aliased):  # rounding can leave the combinations dependent
            found = _FirthRefit(orthogonal, loss, begin, power, dispersion).solve()
            coef = start.coef.copy()
            coef[index] += norm * root @ found.coef
            final_root = norm * root[:, found.basis.index] @ found.basis.root
            return replace(found, coef=coef, basis=Basis(index, final_root, start.basis.aliased))
    return _FirthRefit(X, loss, start, power, dispersion).solve()


class _FirthRefit(DampedNewton):
    """L-BFGS steps on Firth's objective, which start from the inverse information H⁻¹.

    Scoring alone crawls where rows have leverages near 1, as it ignores the prior's curvature.
    ``history`` holds the latest steps, each with the fall in the score that it brought.
    """

    most_steps = 500
    most_trials_per_step = 60
    most_trials = 1000  # each one factors H for the prior

    def __init__(
        self, X: Columns, loss: Loss, start: Solution, power: float, dispersion: float
    ) -> None:
        super().__init__(loss, start.point)
        self.X, self.power, self.dispersion = X, power, dispersion
        self.coef, self.basis = start.coef.copy(), start.basis
        self.index, self.aliased = start.basis.index, start.basis.aliased
        self.objective = _firth_objective(start.point, start.basis, power)
        self.history: deque[tuple[Array, Array]] = deque(maxlen=_REMEMBERED)
        self.step = self.score = np.zeros(len(self.index))

    def solve(self) -> Solution:
        converged = self.run()
        basis = replace(self.basis, aliased=self.aliased)
        return Solution(
            self.coef, self.point, basis, self.residual, converged, self.index[:0], firth=True
        )

    def full_step(self) -> Array | None:
        prior_slope = self.loss.jeffreys(self.point, self.X, self.basis)
        self.residual = self.power * prior_slope - self.point.gradient
        score = self.X.slopes(self.index, self.residual)
        if score @ self.basis.solve(score) <= _SETTLED * self.dispersion:
            return None
        fall = self.score - score
        if self.step @ fall > 0:
            self.history.append((self.step, fall))
        else:  # the objective is not convex along the last step
            self.history.clear()
        self.step, self.score = self._quasi_newton_step(score), score
        return self.X.dot(self.index, self.step)

    def accepts(self, length: float, trial: Point) -> bool:
        self.trial_basis = Basis.of(self.X, self.index, trial.hessian)
        self.trial_objective = _firth_objective(trial, self.trial_basis, self.power)
        # Without a least gain, a step that overshoots to the same height would swing for ever.
        least_gain = 0.25 * length * float(self.score @ self.step)
        full_rank = not len(self.trial_basis.aliased)
        return full_rank and not_worse(self.trial_objective + least_gain, self.objective)

    def after_step(self, length: float) -> bool:
        self.step = length * self.step
        self.coef[self.index] += self.step
        self.basis, self.objective = self.trial_basis, self.trial_objective
        return False

    def _quasi_newton_step(self, score: Array) -> Array:
        """The two-loop recursion of L-BFGS."""
        shares = []
        for earlier, fall in reversed(self.history):
            shares.append(earlier @ score / (earlier @ fall))
            score = score - shares[-1] * fall
        step = self.basis.solve(score)
        for (earlier, fall), share in zip(self.history, reversed(shares), strict=True):
            step += (share - fall @ step / (earlier @ fall)) * earlier
        return step


def _firth_objective(point: Point, basis: Basis, power: float) -> float:
    """The loss less the logarithm of this ``power`` of Jeffreys' prior."""
    return point.value + power * np.linalg.slogdet(basis.root)[1]


def _firth_ranking(start: Solution, power: float) -> tuple[int, float]:
    """The better of two starts has fewer aliased columns, or else the lower objective."""
    return len(start.basis.aliased), _firth_objective(start.point, start.basis, power)


# The refit under a null, for the long moves that a straight path gets wrong


def refit_at(
    loss: Loss, start: Point, line: Array, nuisance: Array, gap: float, dispersion: float = 1.0
) -> tuple[Array, Array] | None:
    """η once a target's coefficient has moved by ``gap``, and its decorrelated residual there.

    ``line`` is a change in η that moves the coefficient by 1. The ``nuisance`` columns (n × k,
    orthonormal at the start) are fitted so that their scores stay what they were, which keeps
    Firth's term as it was too. The answer is None if the steps do not converge.
    """
    steps = _NullRefit(loss, start, line, nuisance, gap, dispersion)
    return (steps.point.eta, steps.decorrelated_residual()) if steps.run() else None


class _NullRefit(DampedNewton):
    """Newton's steps for the nuisance, each of which also takes the target towards its goal.

    A step goes as far as the loss stays near its quadratic model. So the path follows the profile
    likelihood, and never leaves the region where the Hessian means something. ``gap`` is what
    remains of the move, and ``reach`` the share of the whole step that is tried first.
    """

    most_trials = most_trials_per_step = 120
    most_steps = most_trials + 1  # the last one only checks for convergence

    def __init__(
        self, loss: Loss, start: Point, line: Array, nuisance: Array, gap: float, dispersion: float
    ) -> None:
        super().__init__(loss, start)
        self.start, self.nuisance, self.dispersion = start, nuisance, dispersion
        self.line, self.gap, self.reach = line, gap, 1.0

    def full_step(self) -> Array | None:
        self.hessian = self.loss.step_hessian(self.point)
        self.slope = self.nuisance.T @ (self.point.gradient - self.start.gradient)
        self.line, correction = self._partial_out(self.hessian)
        if not self.gap and self.slope @ correction < _NULL_SETTLED * self.dispersion:
            return None
        step = self.gap * self.line - self.nuisance @ correction
        self.rise, self.bend = self.point.gradient @ step, step @ (self.hessian @ step)
        return self.reach * step

    def accepts(self, length: float, trial: Point) -> bool:
        share = self.reach * length
        slack = _SLACK * self.dispersion if self.gap else 0.0
        allowed = share * self.rise + 0.75 * share**2 * self.bend + slack
        return trial.value - self.point.value <= allowed

    def after_step(self, length: float) -> bool:
        share = self.reach * length
        self.gap = self.gap * (1 - share)
        self.reach = min(8 * share, 1.0)
        return False

    def decorrelated_residual(self) -> Array:
        """What the nuisance leaves of the line, under the Hessian that inference uses."""
        if self.hessian is self.point.hessian:
            return self.line
        return self._partial_out(self.point.hessian)[0]

    def _partial_out(self, hessian: Hessian) -> tuple[Array, Array]:
        """What the nuisance leaves of the line, and minus Newton's step for the nuisance."""
        weighted = hessian @ self.nuisance
        gram = self.nuisance.T @ weighted
        gram.flat[:: len(gram) + 1] += _RIDGE * (1 + gram.diagonal().max())
        solved = lapack.dposv(gram, np.column_stack([weighted.T @ self.line, self.slope]))[1]
        return self.line - self.nuisance @ solved[:, 0], solved[:, 1]
