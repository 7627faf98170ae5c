"""The paper's estimators of w, one target at a time: (2.5), (2.7), (2.8) and section 4.2."""

from __future__ import annotations

import numpy as np

from hdscore.arrays import Array, Index, Mask
from hdscore.families.hessians import Diagonal, Hessian
from hdscore.families.losses import Loss, Quadratic
from hdscore.inference.directions import FINE, UNFINISHED, UNIDENTIFIED, Directions, pack
from hdscore.problem import Problem
from hdscore.solvers import crossval
from hdscore.solvers.basis import COLLINEAR, Basis
from hdscore.solvers.dantzig import DantzigPath
from hdscore.solvers.descent import Descent
from hdscore.solvers.first_stage import Fit
from hdscore.solvers.penalties import Lasso

Metric = tuple[Hessian, float]  # the matrix in which a column is regressed, and its total weight


class Nodewise:
    """Regresses a target's column on the ``others``, with the forced ones unpenalised."""

    def __init__(self, problem: Problem, fit: Fit, others: Mask, grouped: bool) -> None:
        self.problem, self.X, self.point = problem, problem.X, fit.solution.point
        self.width, self.kind = fit.X.width, problem.settings.projection
        self.others = others
        if self.kind == "truncated":
            self.others = others & np.isin(np.arange(self.X.d), fit.support)
        self.metric = self._metric(problem.loss, self.point.hessian)
        self.shared: Basis | None = None  # at λ′ = 0, the members of a group have one basis
        if problem.settings.lam_w == 0 and grouped:
            self.shared = Basis.of(self.X, np.flatnonzero(self.others), self.metric[0])
        self.folds: list[tuple[Metric, Metric]] = []
        if problem.settings.lam_w == "cv":
            losses = crossval.split_losses(problem)
            self.folds = [(self._metric(train), self._metric(test)) for train, test in losses]

    def _metric(self, loss: Loss, hessian: Hessian | None = None) -> Metric:
        if self.kind == "score":
            squares = loss.at(self.point.eta).gradient ** 2 / self.problem.sample.counts
            return Diagonal(squares), loss.total
        return hessian or loss.at(self.point.eta).hessian, loss.total

    def __call__(self, targets: Index) -> Directions:
        """Directions for column positions."""
        return Directions.join([self._direction(int(target)) for target in targets])

    def _direction(self, target: int) -> Directions:
        X, hessian = self.X, self.point.hessian
        column = X.take(np.array([target]))[:, 0]
        allowed = self.others.copy()
        allowed[target] = False
        lam = self.problem.settings.lam_w
        if lam == 0:
            w, level, solved = self._least_squares(column, allowed), 0.0, True
        elif self.kind in ("dantzig", "truncated"):
            w, level, solved = self._dantzig(target, column, allowed)
        else:
            w, level, solved = self._lasso(column, allowed)
        explained = self._explains(w != 0, column)
        w = -w
        w[target] = 1.0
        index = np.flatnonzero(w)
        residual = X.dot(index, w[index])
        weighted = hessian @ residual
        information, status = float(column @ weighted), FINE if solved else UNFINISHED
        if explained or information <= COLLINEAR * hessian.trace:
            information, status = 1.0, UNIDENTIFIED
        return Directions(
            pack(index, w[None, index] / information, self.width),
            np.array([residual @ weighted / information**2]),
            np.array([1 / information]),
            np.array([level]),
            np.array([status], np.int8),
        )

    def _explains(self, chosen: Mask, column: Array) -> bool:
        """Whether a few chosen columns fit the target exactly, which a shrunken w would hide."""
        if self.problem.settings.lam_w == 0 or 2 * chosen.sum() > self.X.n:
            return False
        hessian = self.metric[0]
        left = column - self.X.times(self._least_squares(column, chosen))
        return bool(left @ (hessian @ left) <= COLLINEAR * hessian.trace)

    def _level(self, column: Array, ceiling: float, paths: list[crossval.HeldOut]) -> float:
        lam = self.problem.settings.lam_w
        if lam == "cv":
            return crossval.best_level(paths, crossval.levels_below(ceiling or 1.0))
        if lam == "auto":
            hessian, total = self.metric
            rate = np.sqrt(np.log(self.problem.candidates) / self.problem.n)
            return float(rate * (column @ (hessian @ column)) / total)
        return lam

    def _least_squares(self, column: Array, allowed: Mask) -> Array:
        hessian = self.metric[0]
        basis = self.shared or Basis.of(self.X, np.flatnonzero(allowed), hessian)
        w = np.zeros(self.X.d)
        w[basis.index] = basis.solve(self.X.tdot(hessian @ column)[basis.index])
        return w

    def _lasso(self, column: Array, allowed: Mask) -> tuple[Array, float, bool]:
        X, weights = self.X, (~self.problem.forced).astype(float)
        paths = [
            crossval.penalised_path(
                X, Quadratic(column, *train), Quadratic(column, *test), weights, allowed, Lasso()
            )
            for train, test in self.folds
        ]
        descent = Descent(X, Quadratic(column, *self.metric), weights, allowed)
        level = self._level(column, descent.ceiling(), paths)
        solved = descent.solve(level)
        return descent.coef, level, solved

    def _dantzig(self, target: int, column: Array, allowed: Mask) -> tuple[Array, float, bool]:
        X, forced = self.X, self.problem.forced

        def fold_path(train: Metric, test: Metric) -> crossval.HeldOut:
            path, loss = DantzigPath(X, *train, target, allowed, forced), Quadratic(column, *test)
            return lambda level: loss.value(X.times(path.coef)) if path.descend(level) else np.inf

        whole = DantzigPath(X, *self.metric, target, allowed, forced)
        level = self._level(column, whole.level, [fold_path(*fold) for fold in self.folds])
        solved = whole.descend(level)
        return whole.coef, level, solved
