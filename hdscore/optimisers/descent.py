"""The penalised fit (1.1) for any loss: proximal Newton steps on a working set."""

from __future__ import annotations

import numpy as np

from hdscore.core.basis import SPANNED, Basis
from hdscore.core.columns import Columns
from hdscore.helpers.arrays import Array, Index, Mask
from hdscore.losses.loss import Loss, Point
from hdscore.optimisers import descent_kernels
from hdscore.optimisers.penalties import Lasso, Penalty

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
            worst = descent_kernels.violations(self.coef, self.gradient, thresholds, self._priority)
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
        descent_kernels.minimise(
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
