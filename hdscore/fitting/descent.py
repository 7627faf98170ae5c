"""The penalised fit (1.1) for any loss: proximal Newton steps on a working set."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hdscore.exceptions import MissingExtraError, OptionError
from hdscore.families.loss import Loss, Point
from hdscore.fitting.penalties import Lasso, Penalty
from hdscore.fitting.problem import Problem
from hdscore.numerics import memory
from hdscore.numerics.arrays import Array, Index, Mask
from hdscore.numerics.basis import SPANNED, Basis
from hdscore.numerics.columns import Columns
from hdscore.numerics.compiled import inner, kernel

TIGHT = 1e-8  # KKT violation, as a share of the penalty level
MOST_STEPS = 300
_PATIENCE = 30  # steps, in which the violation must halve
PATH_RATIO = 0.85
_NEWCOMERS = 30  # the working set grows by this many columns, or doubles
_LASSO = Lasso()


class Descent:
    """A fit that moves from one penalty level to the next, warm-started.

    Column k is penalised at ``lam * weights[k]``, on the scale of the mean loss. Columns
    outside ``allowed`` stay at 0. ``shift`` is a fixed part of the linear predictor.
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
        self._accept(self.loss.at(self.shift))
        self._rounding = 1e-11 * float(np.abs(self.point.gradient).sum())
        barrier, self._barrier = self._barrier, np.where(self.weights > 0, np.inf, self._barrier)
        self.solve(0.0, tolerance=0.0, floor=1e4 * self._rounding)
        self._barrier = barrier

    def ceiling(self) -> float:
        """The level above which no further column enters."""
        open_ = (self.weights > 0) & (self._barrier == 0)
        ratios = np.abs(self.gradient[open_]) / self.weights[open_]
        return float(ratios.max(initial=0.0)) / self.loss.total

    def follow(self, lam: float, penalty: Penalty) -> bool:
        """Solve at ``lam``. A concave penalty gets there along the path from above."""
        if not penalty.convex:
            thresholds = self.ceiling()
            while (thresholds := thresholds * PATH_RATIO) > lam:
                self.solve(thresholds, penalty, tolerance=1e-3)
        return self.solve(lam, penalty)

    def solve(
        self, lam: float, penalty: Penalty = _LASSO, tolerance: float = TIGHT, floor: float = 0.0
    ) -> bool:
        """Iterate until the KKT conditions hold, and say whether they do.

        A concave penalty is replaced at each step by its tangent, a weighted lasso.
        """
        total = self.loss.total
        bound = max(tolerance * lam * total, self._rounding, floor)
        lambdas, earlier = lam * self.weights, np.inf
        for count in range(MOST_STEPS):
            thresholds = total * penalty.slope(np.abs(self.coef), lambdas) + self._barrier
            worst = kkt_violations(self.coef, self.gradient, thresholds, self._priority)
            if worst <= bound:
                return True
            if penalty.convex and count % _PATIENCE == 0:
                if worst > earlier / 2:  # at that rate the steps would run out
                    break
                earlier = worst
            inner = 0.3 * max(bound, self.loss.forcing * worst)
            if not self._step(self._working_set(), thresholds, inner):
                break
        return False

    def _working_set(self) -> Index:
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
        for _ in range(80):
            trial = self.loss.at(point.eta + change)
            if self.loss.accepts(trial.value + thresholds @ np.abs(new), objective):
                self.coef[columns] = new
                self._accept(trial)
                return True
            new, change = (old + new) / 2, change / 2
        return False

    def _accept(self, point: Point) -> None:
        self.point = point
        self.gradient = self.X.tdot(point.gradient)


# Compiled steps of the penalised fit, on the Gram matrix of a working set.

_WORK = 1e9  # multiply-adds in one call, which keeps Ctrl-C prompt
_NEAR = 0.9  # columns this close to entering join the working set early


@kernel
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


@kernel
def minimise_quadratic(
    gram: Array, gradient: Array, coef: Array, thresholds: Array, tolerance: float
) -> None:
    """Coordinate descent on a quadratic plus a weighted L1 norm; updates its arguments."""
    size = len(coef)
    period = max(6, size // 5)
    for sweep in range(1, min(2000, 2 + int(_WORK / size**2))):
        moved = 0.0
        for k in range(size):
            unshrunken = gram[k, k] * coef[k] - gradient[k]
            change = (
                np.sign(unshrunken) * max(abs(unshrunken) - thresholds[k], 0.0) / gram[k, k]
                - coef[k]
            )
            if change != 0.0:
                _move(gram, gradient, coef, k, change)
                moved = max(moved, abs(change) * gram[k, k])
        if moved <= tolerance:
            return
        if sweep % period == 0:
            _solve_on_support(gram, gradient, coef, thresholds)


@inner
def _move(gram: Array, gradient: Array, coef: Array, k: int, change: float) -> None:
    coef[k] += change
    for other in range(len(coef)):
        gradient[other] += change * gram[k, other]


@inner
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
    for i in range(size if rise <= 0.0 else 0):
        k = support[i]
        _move(gram, gradient, coef, k, -coef[k] if k == blocker else length * step[i])


# What solves the penalised problem once its level is chosen.


class Native:
    """The package's own solver, which takes any loss and penalty."""

    def check(self, problem: Problem) -> None:
        """Refuse a problem that the engine cannot solve."""

    def solve(
        self, problem: Problem, descent: Descent, allowed: Mask, lam: float, penalty: Penalty
    ) -> tuple[Array, Point, bool]:
        """The coefficients, the loss there, and whether the solver converged."""
        converged = descent.follow(lam, penalty)
        return descent.coef, descent.point, converged


# The penalised fit through the optional python-glmnet.

_PATH = np.array([8.0, 4.0, 2.0, 1.4, 1.0])  # multiples of lam: glmnet needs warm starts


class Glmnet(Native):
    """Hands the lasso to glmnet, which needs at least one penalised column."""

    def check(self, problem: Problem) -> None:
        _for_glmnet(problem)
        _package()

    def solve(
        self, problem: Problem, descent: Descent, allowed: Mask, lam: float, penalty: Penalty
    ) -> tuple[Array, Point, bool]:
        X, weights, intercept = descent.X, descent.weights, problem.intercept >= 0
        if not weights[allowed].any():
            return super().solve(problem, descent, allowed, lam, penalty)
        index = np.setdiff1d(np.flatnonzero(allowed), problem.intercept)
        memory.require(
            32 * X.n * len(index), "glmnet's dense copy of the design", "Use solver='native'."
        )
        form = _for_glmnet(problem)
        estimator = getattr(_package(), form.estimator)(
            lambda_path=lam * weights[index].mean() * _PATH,  # glmnet rescales weights to mean 1
            standardize=False,
            fit_intercept=intercept,
            n_splits=0,
            tol=1e-14,
            max_iter=10**7,
        )
        design = X.take(index)[form.rows]
        estimator.fit(design, form.y, sample_weight=form.weights, relative_penalties=weights[index])
        coef = np.zeros(X.width)
        coef[index] = estimator.coef_path_[..., -1].ravel()
        if intercept:
            coef[problem.intercept] = estimator.intercept_path_.ravel()[-1] - form.start
        return coef, problem.loss.at(X.times(coef)), len(estimator.lambda_path_) == len(_PATH)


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


def _package() -> Any:
    try:
        import glmnet
    except ImportError as error:
        raise MissingExtraError(
            "solver='glmnet' needs the glmnet extra (hdscore[glmnet]). Install it with: "
            "pip install python-glmnet"
        ) from error
    return glmnet
