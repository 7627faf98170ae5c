"""The penalised fit, equation (1.1) of Ning and Liu (2017), at a given penalty level.

An engine solves it: :class:`Native` for any loss and penalty, or :class:`Glmnet` for the lasso
through the optional python-glmnet. The native one is a :class:`Descent`, which takes proximal
Newton steps on a working set of columns. Each step minimises a quadratic model of the loss plus the
penalty, by coordinate descent in the compiled kernels at the end of this file.

A column's threshold is the slope of its penalty, on the scale of the summed loss. The fit has
converged when the Karush-Kuhn-Tucker (KKT) conditions hold: the gradient of the loss offsets the
threshold for each coefficient that is not 0, and is no larger than the threshold for the others.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hdscore import constants
from hdscore.exceptions import MissingExtraError, OptionError
from hdscore.families.loss import Loss, Point
from hdscore.fitting.damped_newton import line_search
from hdscore.fitting.penalties import Lasso, Penalty
from hdscore.fitting.problem import Problem
from hdscore.numerics import memory
from hdscore.numerics.arrays import Array, Index, Mask
from hdscore.numerics.basis import SPANNED, Basis
from hdscore.numerics.columns import Columns
from hdscore.numerics.compiled import in_place, in_place_kernel, kernel

MOST_STEPS = 300
_MOST_TRIALS = 80  # lengths of one step
_PATIENCE = 30  # steps, in which the largest KKT violation must halve
_TIGHT = 1e-8  # the KKT violation that a solution may have, as a share of the penalty level
_ON_THE_WAY = 1e-3  # the same at the levels that a concave penalty only passes through
_NEWCOMERS = 30  # the working set grows by this many columns, or doubles
_NEAR = 0.9  # of its threshold: a column with a larger gradient joins the working set early
_WORK = 1e9  # multiply-adds in one call of a kernel, which keeps Ctrl-C prompt
_GLMNET_PATH = np.array([8.0, 4.0, 2.0, 1.4, 1.0])  # multiples of the level, for warm starts
_LASSO = Lasso()


class Native:
    """The built-in engine, which takes any loss and penalty."""

    def check(self, problem: Problem) -> None:
        """Refuse a problem that the engine cannot solve."""

    def solve(
        self, problem: Problem, descent: Descent, allowed: Mask, lam: float, penalty: Penalty
    ) -> tuple[Array, Point, bool]:
        """The coefficients, the loss there, and whether the solver converged."""
        converged = descent.follow(lam, penalty)
        return descent.coef, descent.point, converged


class Glmnet(Native):
    """Hands the lasso to glmnet, which needs at least one penalised column."""

    def check(self, problem: Problem) -> None:
        _for_glmnet(problem)
        _import_glmnet()

    def solve(
        self, problem: Problem, descent: Descent, allowed: Mask, lam: float, penalty: Penalty
    ) -> tuple[Array, Point, bool]:
        X, weights = descent.X, descent.weights
        has_intercept = problem.intercept >= 0
        if not weights[allowed].any():
            return super().solve(problem, descent, allowed, lam, penalty)
        index = np.setdiff1d(np.flatnonzero(allowed), problem.intercept)
        memory.require(
            32 * X.n * len(index), "glmnet's dense copy of the design", "Use solver='native'."
        )
        form = _for_glmnet(problem)
        estimator = getattr(_import_glmnet(), form.estimator)(
            # glmnet rescales the columns' weights to a mean of 1.
            lambda_path=lam * weights[index].mean() * _GLMNET_PATH,
            standardize=False,
            fit_intercept=has_intercept,
            n_splits=0,
            tol=1e-14,
            max_iter=10**7,
        )
        design = X.take(index)[form.rows]
        estimator.fit(design, form.y, sample_weight=form.weights, relative_penalties=weights[index])
        coef = np.zeros(X.width)
        coef[index] = estimator.coef_path_[..., -1].ravel()
        if has_intercept:
            coef[problem.intercept] = estimator.intercept_path_.ravel()[-1] - form.start
        converged = len(estimator.lambda_path_) == len(_GLMNET_PATH)
        return coef, problem.loss.at(X.times(coef)), converged


class _GlmnetForm(NamedTuple):
    """A sample as python-glmnet takes it. ``start`` is the part of the intercept in the offset."""

    estimator: str
    rows: Index
    y: Array
    weights: Array
    start: float


def _for_glmnet(problem: Problem) -> _GlmnetForm:
    sample, n = problem.sample, len(problem.sample.y)
    if problem.family.capabilities.glmnet == "gaussian":
        return _GlmnetForm(
            "ElasticNet", np.arange(n), sample.y - sample.offset, sample.weights, 0.0
        )
    start = float(sample.offset[0])
    if np.ptp(sample.offset) > 0 or (start and problem.intercept < 0):
        raise OptionError("python-glmnet takes no offset in a logistic fit. Use solver='native'.")
    # LogitNet takes classes: each row enters once as a success and once as a failure.
    weights = np.concatenate([sample.y * sample.weights, (1 - sample.y) * sample.weights])
    rows = np.flatnonzero(weights)
    return _GlmnetForm("LogitNet", rows % n, (rows < n).astype(int), weights[rows], start)


def _import_glmnet() -> Any:
    try:
        import glmnet
    except ImportError as error:
        raise MissingExtraError(
            "solver='glmnet' needs the glmnet extra (hdscore[glmnet]). Install it with: "
            "pip install python-glmnet"
        ) from error
    return glmnet


# Proximal Newton steps


class Descent:
    """A fit that moves from one penalty level to the next, warm-started.

    Column k is penalised at ``lam * weights[k]``, on the scale of the mean loss. Columns
    outside ``allowed`` stay at 0, behind an infinite threshold. ``shift`` is a fixed part of the
    linear predictor. The present fit has the coefficients ``coef``, the loss ``point``, and the
    ``gradient`` of the loss in every coefficient.
    """

    def __init__(
        self, X: Columns, loss: Loss, weights: Array, allowed: Mask, shift: Array | None = None
    ) -> None:
        self.X, self.loss, self.weights = X, loss, weights
        self._barrier = np.where(allowed, 0.0, np.inf)
        self.tail_factors = np.ones(X.width)  # the part of the weights that allows for heavy tails
        self._priority = np.empty(X.width)
        self.shift = np.zeros(X.n) if shift is None else shift
        if len(free := np.flatnonzero(allowed & (weights == 0))) > 1:
            # Those that the others all but span would keep the steps from settling.
            hessian = loss.at(self.shift).hessian
            self._barrier[Basis.of(X, free, hessian, SPANNED).aliased] = np.inf
        self.restart()

    def restart(self) -> None:
        """Go to the model of the unpenalised columns alone."""
        self.coef = np.zeros(self.X.width)
        self._move_to(self.loss.at(self.shift))
        self._rounding = 1e-11 * float(np.abs(self.point.gradient).sum())
        barrier = self._barrier
        self._barrier = np.where(self.weights > 0, np.inf, barrier)
        self.solve(0.0, tolerance=0.0, floor=1e4 * self._rounding)
        self._barrier = barrier

    def ceiling(self) -> float:
        """The level above which no further column enters."""
        may_enter = (self.weights > 0) & (self._barrier == 0)
        ratios = np.abs(self.gradient[may_enter]) / self.weights[may_enter]
        return float(ratios.max(initial=0.0)) / self.loss.total

    def follow(self, lam: float, penalty: Penalty) -> bool:
        """Solve at ``lam``. A concave penalty gets there along the path from above."""
        if not penalty.convex:
            level = self.ceiling()
            while (level := level * constants.PATH_RATIO) > lam:
                self.solve(level, penalty, tolerance=_ON_THE_WAY)
        return self.solve(lam, penalty)

    def solve(
        self, lam: float, penalty: Penalty = _LASSO, tolerance: float = _TIGHT, floor: float = 0.0
    ) -> bool:
        """Iterate until the KKT conditions hold, and say whether they do.

        They may be violated by the share ``tolerance`` of the level, or by ``floor`` if that is
        more. A concave penalty is replaced at each step by its tangent, a weighted lasso.
        """
        total = self.loss.total
        bound = max(tolerance * lam * total, self._rounding, floor)
        lambdas = lam * self.weights
        earlier = np.inf
        for count in range(MOST_STEPS):
            thresholds = total * penalty.slope(np.abs(self.coef), lambdas) + self._barrier
            worst = kkt_violations(self.coef, self.gradient, thresholds, self._priority)
            if worst <= bound:
                return True
            if penalty.convex and count % _PATIENCE == 0:
                if worst > earlier / 2:  # at that rate the steps would run out
                    break
                earlier = worst
            step_tolerance = 0.3 * max(bound, self.loss.forcing * worst)
            if not self._step(self._working_set(), thresholds, step_tolerance):
                break
        return False

    def _working_set(self) -> Index:
        """The columns in the model, and those that have the best claim to enter it."""
        chosen = (self._priority > 0).nonzero()[0]
        if len(chosen) > _NEWCOMERS:
            held = int(np.count_nonzero(self._priority[chosen] == np.inf))
            room = held + max(held, _NEWCOMERS)
            if len(chosen) > room:
                chosen = np.sort(chosen[np.argpartition(-self._priority[chosen], room)[:room]])
        return chosen

    def _step(self, columns: Index, thresholds: Array, tolerance: float) -> bool:
        """Minimise the local quadratic, then shorten the step until the objective falls."""
        point, thresholds, old = self.point, thresholds[columns], self.coef[columns]
        gram = self.X.gram(columns, self.loss.step_hessian(point))
        gram.flat[:: len(columns) + 1] += 1e-14 * (point.hessian.trace or self.loss.total)
        new = old.copy()
        minimise_quadratic(
            np.ascontiguousarray(gram), self.gradient[columns], new, thresholds, tolerance
        )
        change = self.X.dot(columns, new - old)
        objective = point.value + thresholds @ np.abs(old)

        def objective_falls(length: float, trial: Point) -> bool:
            nonlocal new
            if length < 1:  # the step has been halved once more
                new = (old + new) / 2
            return self.loss.accepts(trial.value + thresholds @ np.abs(new), objective)

        accepted = line_search(self.loss, point, change, objective_falls, _MOST_TRIALS)
        if accepted is None:
            return False
        self.coef[columns] = new
        self._move_to(accepted.point)
        return True

    def _move_to(self, point: Point) -> None:
        self.point = point
        self.gradient = self.X.tdot(point.gradient)


# Compiled steps, on the Gram matrix of a working set


@in_place_kernel
def kkt_violations(coef: Array, gradient: Array, thresholds: Array, priority: Array) -> float:
    """The largest KKT violation. ``priority`` gets each column's claim to the working set."""
    worst = 0.0
    for k in range(len(coef)):
        if coef[k] != 0.0 or thresholds[k] == 0.0:
            worst = max(worst, abs(gradient[k] + np.sign(coef[k]) * thresholds[k]))
            priority[k] = np.inf
        else:
            worst = max(worst, abs(gradient[k]) - thresholds[k])
            priority[k] = abs(gradient[k]) / thresholds[k] - _NEAR
    return worst


def minimise_quadratic(
    gram: Array, gradient: Array, coef: Array, thresholds: Array, tolerance: float
) -> None:
    """Coordinate descent on a quadratic plus a weighted L1 norm.

    The quadratic has the Hessian ``gram``, and this ``gradient`` at ``coef``. Those two vectors are
    updated in place.
    """
    size = max(len(coef), 1)
    period = max(6, size // 5)
    rounds, rest = divmod(min(1999, 1 + int(_WORK / size**2)), period)
    for _ in range(rounds):  # outside the kernels, so that easy fits never compile the second
        if _sweep(gram, gradient, coef, thresholds, tolerance, period):
            return
        _solve_on_support(gram, gradient, coef, thresholds)
    _sweep(gram, gradient, coef, thresholds, tolerance, rest)


@in_place_kernel
def _sweep(
    gram: Array, gradient: Array, coef: Array, thresholds: Array, tolerance: float, times: int
) -> bool:
    """Move each coefficient to its own minimum, up to so many ``times``. True if they settle."""
    for _ in range(times):
        moved = 0.0
        for k in range(len(coef)):
            unshrunken = gram[k, k] * coef[k] - gradient[k]
            change = (
                np.sign(unshrunken) * max(abs(unshrunken) - thresholds[k], 0.0) / gram[k, k]
                - coef[k]
            )
            if change != 0.0:
                _move(gram, gradient, coef, k, change)
                moved = max(moved, abs(change) * gram[k, k])
        if moved <= tolerance:
            return True
    return False


@in_place
def _move(gram: Array, gradient: Array, coef: Array, k: int, change: float) -> None:
    """Add ``change`` to coefficient k, and keep the gradient in step."""
    coef[k] += change
    for j in range(len(coef)):
        gradient[j] += change * gram[k, j]


@kernel
def _solve_on_support(gram: Array, gradient: Array, coef: Array, thresholds: Array) -> None:
    """Go towards the minimum for the present signs, until a coefficient reaches 0.

    Coordinate descent crawls along correlated columns; this step does not.
    """
    support = np.empty(len(coef), np.intp)
    size = 0
    for k in range(len(coef)):
        if coef[k] != 0.0:
            support[size] = k
            size += 1
    # The Cholesky factor of the support, with forward substitution as it grows.
    lower, step = np.empty((size, size)), np.empty(size)
    for i in range(size):
        k = support[i]
        for j in range(i + 1):
            entry = gram[k, support[j]]
            for m in range(j):
                entry -= lower[i, m] * lower[j, m]
            if j < i:
                lower[i, j] = entry / lower[j, j]
            elif entry > 1e-12 * gram[k, k]:
                lower[i, i] = np.sqrt(entry)
            else:  # the others span it: only a penalty gives a reason to move along that relation
                lower[i, i] = np.sqrt(1e-12 * gram[k, k]) if thresholds[k] > 0.0 else np.inf
        entry = -gradient[k] - np.sign(coef[k]) * thresholds[k]
        for m in range(i):
            entry -= lower[i, m] * step[m]
        step[i] = entry / lower[i, i]
    # Back substitution, which also finds the first coefficient that would change its sign.
    length, blocker = 1.0, -1
    for i in range(size - 1, -1, -1):
        step[i] /= lower[i, i]
        for m in range(i):
            step[m] -= lower[i, m] * step[i]
        k = support[i]
        if thresholds[k] > 0.0 and coef[k] * (coef[k] + length * step[i]) < 0.0:
            length, blocker = -coef[k] / step[i], k
    rise = 0.0  # rounding in a nearly singular factor can make the step worthless
    for i in range(size):
        k = support[i]
        slope = gradient[k] + np.sign(coef[k]) * thresholds[k]
        for j in range(size):
            slope += length / 2 * gram[k, support[j]] * step[j]
        rise += slope * step[i]
    if rise <= 0.0:
        for i in range(size):
            k = support[i]
            _move(gram, gradient, coef, k, -coef[k] if k == blocker else length * step[i])
