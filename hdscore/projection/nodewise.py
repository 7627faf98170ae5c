"""The projections of Ning and Liu (2017), which regress one target at a time on the other columns.

Each estimates the coefficients w of the target's column x on the other columns Z, under a penalty
or bound λ′ (``lam_w``). They are the Dantzig selector (2.5), the lasso (2.7), the lasso weighted by
the scores (2.8), and the regression on the selected columns of section 4.2. A is the Hessian of the
loss in the linear predictor.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Literal

import numpy as np

from hdscore.families.loss import Loss, Quadratic
from hdscore.fitting.descent import Descent
from hdscore.fitting.fit import Fit
from hdscore.fitting.penalties import Lasso
from hdscore.fitting.penalty_level import (
    HeldOut,
    best_lambda,
    lambdas_below,
    penalised_path,
    split_losses,
)
from hdscore.fitting.problem import Problem
from hdscore.numerics.arrays import Array, Index, Mask, column_dots
from hdscore.numerics.basis import COLLINEAR, Basis
from hdscore.numerics.columns import Columns
from hdscore.numerics.hessians import Diagonal, Hessian
from hdscore.numerics.parallel import Workers, single_blas_thread
from hdscore.projection.dantzig import DantzigPath, HessianRows
from hdscore.projection.decorrelated import (
    FINE,
    UNFINISHED,
    UNIDENTIFIED,
    Decorrelated,
    Job,
    Plan,
    Projected,
    pack,
)
from hdscore.record import Decorrelation, Step

Metric = tuple[Hessian, float]  # the matrix in which a column is regressed, and its total weight
_ROWS_EACH = 50  # of the Hessian, that a Dantzig path needs at least
_MOST_SHARED = 2**30  # bytes, for the whole Hessians that targets share
_PATH_PASSES = 300  # a path holds the GIL between passes, so its count of targets is no help


@dataclass(frozen=True)
class Regression:
    """What a column is regressed on, in which metric, and at which level λ′."""

    lam_w: Literal["auto", "cv"] | float
    seed: int
    on_scores: bool  # weigh rows by their squared scores (2.8), not by the Hessian
    truncated: bool  # regress on the selected columns only (section 4.2)


class Nodewise(Job):
    """Regresses a target's column on the ``others``, with the forced ones unpenalised."""

    kind: ClassVar[Literal["exact", "lasso", "dantzig"]]

    def __init__(
        self, problem: Problem, fit: Fit, others: Mask, grouped: bool, regression: Regression
    ) -> None:
        self.problem, self.X, self.point = problem, problem.X, fit.solution.point
        self.span, self.regression, self.others = fit.X, regression, others
        if regression.truncated:
            self.others = others & np.isin(np.arange(self.X.d), fit.support)
        self.metric = self._metric(problem.loss, self.point.hessian)
        self.shared: Basis | None = None  # at λ′ = 0, the members of a group have one basis
        if regression.lam_w == 0 and grouped:
            self.shared = Basis.of(self.X, np.flatnonzero(self.others), self.metric[0])
        self.folds: list[tuple[Metric, Metric]] = []
        if regression.lam_w == "cv":
            losses = split_losses(problem, regression.seed)
            self.folds = [(self._metric(train), self._metric(test)) for train, test in losses]

    @property
    def steps(self) -> tuple[Step, ...]:
        level = self.regression.lam_w
        if self.regression.truncated:
            return (Decorrelation("truncated", level),)
        return (
            Decorrelation("score" if self.regression.on_scores and level else self.kind, level),
        )

    def plan(self, targets: Array) -> Plan:
        return Plan(floats_each=1, passes=_PATH_PASSES, most=1 if self.folds else 8)

    def __call__(self, targets: Index) -> Projected:
        return Decorrelated.join(self.span, [self._decorrelate(int(t)) for t in targets]).projected

    @abstractmethod
    def _regress(self, target: int, column: Array, allowed: Mask) -> tuple[Array, float, bool]:
        """w, the level λ′ that was used, and whether the solver finished."""

    def _metric(self, loss: Loss, hessian: Hessian | None = None) -> Metric:
        """The regression's weights on the rows of this ``loss``, whose ``hessian`` may be known."""
        if self.regression.on_scores:
            squares = loss.at(self.point.eta).gradient ** 2 / self.problem.sample.counts
            return Diagonal(squares), loss.total
        return hessian or loss.at(self.point.eta).hessian, loss.total

    def _decorrelate(self, target: int) -> Projected:
        """The decorrelated residual (x − Zw) / I, with the partial information I = xᵀA(x − Zw)."""
        X, hessian = self.X, self.point.hessian
        column = X.take(np.array([target]))[:, 0]
        allowed = self.others.copy()
        allowed[target] = False
        w, lam_w, solved = self._regress(target, column, allowed)
        explained = self._explains(w != 0, column)
        w = -w
        w[target] = 1.0
        index = np.flatnonzero(w)
        residual = X.dot(index, w[index])
        weighted = hessian @ residual
        information = float(column @ weighted)
        status = FINE if solved else UNFINISHED
        if explained or information <= COLLINEAR * hessian.trace:
            information, status = 1.0, UNIDENTIFIED
        return Projected(
            pack(index, w[None, index] / information, self.span.width),
            np.array([residual @ weighted / information**2]),
            np.array([1 / information]),
            np.array([lam_w]),
            np.array([status], np.int8),
        )

    def _explains(self, chosen: Mask, column: Array) -> bool:
        """Whether a few chosen columns fit the target exactly, which a shrunken w would hide."""
        if self.regression.lam_w == 0 or 2 * chosen.sum() > self.X.n:
            return False
        hessian = self.metric[0]
        left = column - self.X.times(self._least_squares(column, chosen))
        return bool(left @ (hessian @ left) <= COLLINEAR * hessian.trace)

    def _lam_w(self, column: Array, ceiling: float, paths: Sequence[HeldOut]) -> float:
        """λ′ for one target. From the ``ceiling`` on, no penalised column has a coefficient."""
        lam = self.regression.lam_w
        if lam == "cv":
            return best_lambda(paths, lambdas_below(ceiling or 1.0))
        if lam == "auto":
            hessian, total = self.metric
            rate = np.sqrt(np.log(self.problem.candidates) / self.problem.n)
            return float(rate * (column @ (hessian @ column)) / total)
        return lam

    def _least_squares(self, column: Array, allowed: Mask) -> Array:
        """w by least squares on the ``allowed`` columns."""
        hessian = self.metric[0]
        basis = self.shared or Basis.of(self.X, np.flatnonzero(allowed), hessian)
        w = np.zeros(self.X.d)
        w[basis.index] = basis.solve(self.X.tdot(hessian @ column)[basis.index])
        return w


class LeastSquares(Nodewise):
    """The regression at λ′ = 0."""

    kind = "exact"

    def _regress(self, target: int, column: Array, allowed: Mask) -> tuple[Array, float, bool]:
        return self._least_squares(column, allowed), 0.0, True


class NodewiseLasso(Nodewise):
    """The lasso (2.7), or (2.8) in the metric of the scores."""

    kind = "lasso"

    def _regress(self, target: int, column: Array, allowed: Mask) -> tuple[Array, float, bool]:
        X, weights = self.X, (~self.problem.forced).astype(float)
        paths = [
            penalised_path(
                X, Quadratic(column, *train), Quadratic(column, *test), weights, allowed, Lasso()
            )
            for train, test in self.folds
        ]
        descent = Descent(X, Quadratic(column, *self.metric), weights, allowed)
        lam_w = self._lam_w(column, descent.ceiling(), paths)
        solved = descent.solve(lam_w)
        return descent.coef, lam_w, solved


class Dantzig(Nodewise):
    """The Dantzig selector (2.5). Many targets share the Hessian of each fold, if it is small."""

    kind = "dantzig"

    def __init__(
        self, problem: Problem, fit: Fit, others: Mask, grouped: bool, regression: Regression
    ) -> None:
        super().__init__(problem, fit, others, grouped, regression)
        self.metrics = [self.metric, *(train for train, _ in self.folds)]
        self.whole: list[HessianRows] = []
        self.forced = np.flatnonzero(self.others & problem.forced)
        self.fixed = self._independent(self.forced)

    def run(self, span: Columns, targets: Array, workers: Workers) -> Decorrelated:
        d = self.X.d
        if _ROWS_EACH * len(targets) > d and 8 * d**2 * len(self.metrics) <= _MOST_SHARED:
            with single_blas_thread():
                self.whole = [HessianRows(self.X, *metric, whole=True) for metric in self.metrics]
        return super().run(span, targets, workers)

    def _regress(self, target: int, column: Array, allowed: Mask) -> tuple[Array, float, bool]:
        open_, fixed = allowed & ~self.problem.forced, self.fixed
        if target in self.forced:
            fixed = self._independent(self.forced[self.forced != target])
        rows = self.whole or [HessianRows(self.X, *metric) for metric in self.metrics]
        whole, *folds = (
            DantzigPath(H, target, open_, held) for H, held in zip(rows, fixed, strict=True)
        )
        held_out = [partial(self._held_out, folds, column)]
        lam_w = self._lam_w(column, whole.ceiling, held_out)
        solved = len(whole.descend(np.array([lam_w]))) > 0
        return whole.coef, lam_w, solved

    def _independent(self, columns: Index) -> list[Index]:
        """Under each metric, as many of the columns as are linearly independent."""
        return [Basis.of(self.X, columns, hessian).index for hessian, _ in self.metrics]

    def _held_out(self, paths: list[DantzigPath], column: Array, lam_w: Array) -> Array:
        """The loss over all folds, whose predictions are made in one product."""
        found = [path.descend(lam_w) for path in paths]
        count = min(map(len, found))  # of the levels that are feasible in every fold
        losses = np.full(len(lam_w), np.inf)
        w = np.concatenate([solutions[:count] for solutions in found])
        index = np.flatnonzero(w.any(axis=0))
        gaps = self.X.dot(index, w[:, index].T) - column[:, None]
        losses[:count] = 0.0
        for k, (_, (test, _)) in enumerate(self.folds):
            in_fold = gaps[:, k * count : (k + 1) * count]
            losses[:count] += column_dots(in_fold, test @ in_fold) / 2
        return losses
