"""Step (ii) of Algorithm 1: the estimators of w."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial

import numpy as np

from hdscore.core.basis import Basis
from hdscore.helpers.arrays import Array, Index, Mask, mask_of
from hdscore.helpers.parallel import Workers
from hdscore.problem import Problem
from hdscore.projections.by_class import ClassProjection
from hdscore.projections.decorrelated import Decorrelated
from hdscore.projections.exact import Exact
from hdscore.projections.jobs import Between, Job
from hdscore.projections.marginal import BesideFit
from hdscore.projections.nodewise import Nodewise, Regression
from hdscore.projections.stepwise.forward_selection import Stepwise
from hdscore.projections.stepwise.ridge_control import RidgeControlled
from hdscore.selection.fit import Fit
from hdscore.selection.plain_fit import plain_fit
from hdscore.selection.relations import anchored, balanced_relations


@dataclass(frozen=True)
class Projection(ABC):
    """Decorrelates targets from the other columns."""

    workers: Workers

    @property
    def removes_components(self) -> bool:
        """Whether the fit must carry the design's dominant components for it."""
        return False

    @property
    def shrinks(self) -> bool:
        """Whether w is penalised, so that r keeps a slope on other columns."""
        return False

    @property
    def stepwise_part(self) -> Projection:
        """The projection without its ridge or exact part, which costs a matrix decomposition."""
        return self

    def decorrelate(
        self, problem: Problem, fit: Fit, targets: Array, group: Index | None = None
    ) -> Decorrelated:
        """The r of each target: a column's position, or a linear function in a matrix's row.

        With ``group``, targets are decorrelated from the columns outside it only (section 6.1).
        """
        if self._shared_by_classes(problem, targets, group):
            per_column, plain = problem.X.per_column, plain_fit(problem, fit)
            columns, places = np.unique(targets // per_column, return_inverse=True)
            barred = None if group is None else np.unique(group // per_column)
            found = self.decorrelate(problem.plain, plain, columns, barred)
            return ClassProjection(fit, plain)(columns, found)[
                per_column * places + targets % per_column
            ]
        others = problem.usable.copy()
        if group is not None:
            others[group] = False
        job = self._job(problem, fit, targets, others, grouped=group is not None)
        return job.run(fit.X, targets, self.workers).verified(fit.solution.point.hessian)

    def _shared_by_classes(self, problem: Problem, targets: Array, group: Index | None) -> bool:
        """Whether there are classes, and they can share the projection of each plain column."""
        # The paper's regressions and the exact projection work on the stacked design itself.
        if not problem.has_classes or targets.ndim == 2 or not self.removes_components:
            return False
        per_column = problem.X.per_column
        return group is None or len(group) == per_column * len(np.unique(group // per_column))

    @abstractmethod
    def _job(
        self, problem: Problem, fit: Fit, targets: Array, others: Mask, grouped: bool
    ) -> Job: ...


@dataclass(frozen=True)
class StepwiseProjection(Projection):
    """The stepwise projection, at a given correlation ``lam_w`` or an automatic one."""

    lam_w: float | None
    components: bool
    expected_weights: bool

    @property
    def removes_components(self) -> bool:
        return self.components

    def _job(self, problem: Problem, fit: Fit, targets: Array, others: Mask, grouped: bool) -> Job:
        return Stepwise(problem, fit, others, len(targets), self.lam_w, self.expected_weights)


@dataclass(frozen=True)
class RidgeProjection(StepwiseProjection):
    """The same, with a ridge control for each column: always, or if ``adaptive`` where needed."""

    adaptive: float  # the most of the control that a column takes, or 0 if it takes all always

    @property
    def stepwise_part(self) -> Projection:
        return StepwiseProjection(self.workers, self.lam_w, self.components, self.expected_weights)

    def _job(self, problem: Problem, fit: Fit, targets: Array, others: Mask, grouped: bool) -> Job:
        left_out = others.copy()
        left_out[fit.support[fit.support < len(others)]] = False
        if targets.ndim == 2 or not left_out.any():
            return super()._job(problem, fit, targets, others, grouped)
        return RidgeControlled(
            problem, fit, others, len(targets), self.lam_w, self.expected_weights, self.adaptive
        )


@dataclass(frozen=True)
class BlendedProjection(Projection):
    """Decorrelated residuals that lie a ``share`` of the way from one projection's to another's."""

    start: Projection
    end: Projection
    share: float

    @property
    def removes_components(self) -> bool:
        return self.start.removes_components

    @property
    def stepwise_part(self) -> Projection:
        return self.start.stepwise_part

    def _job(self, problem: Problem, fit: Fit, targets: Array, others: Mask, grouped: bool) -> Job:
        start, end = (
            p._job(problem, fit, targets, others, grouped) for p in (self.start, self.end)
        )
        return Between(start, end, self.share, fit.X, fit.solution.point.hessian)


@dataclass(frozen=True)
class NodewiseProjection(Projection):
    """One of the paper's regressions. They take columns, so rows of a matrix go stepwise."""

    estimator: type[Nodewise]
    regression: Regression

    @property
    def shrinks(self) -> bool:
        return self.regression.lam_w != 0

    def _job(self, problem: Problem, fit: Fit, targets: Array, others: Mask, grouped: bool) -> Job:
        if targets.ndim == 2:
            return Stepwise(problem, fit, others, len(targets), None)
        return self.estimator(problem, fit, others, grouped, self.regression)


@dataclass(frozen=True)
class ExactProjection(Projection):
    """λ′ = 0. One inverse Hessian serves all targets; what it cannot do goes to ``otherwise``."""

    otherwise: Projection
    stepwise: bool
    on_scores: bool  # columns are regressed as in (2.8), which the Hessian does not solve
    by_sparsity: bool  # the selection identifies columns that sum to a constant

    def _job(self, problem: Problem, fit: Fit, targets: Array, others: Mask, grouped: bool) -> Job:
        if grouped and self.stepwise and not fit.selects:  # the fit's basis is all that it needs
            # What rounding leaves of the columns that it spans must not pass for a control.
            others = others & ~mask_of(fit.basis.aliased, fit.X.width)[: len(others)]
            return Stepwise(problem, fit, others, len(targets), 0.0)
        if grouped or (self.on_scores and targets.ndim == 1):
            return self.otherwise._job(problem, fit, targets, others, grouped)
        hessian = fit.solution.point.hessian
        basis = Basis.of(fit.X, np.flatnonzero(others), hessian) if fit.selects else fit.basis
        rewrite = None
        if (
            self.by_sparsity
            and fit.selects
            and (relations := balanced_relations(problem, fit)).size
        ):
            rewrite = partial(anchored, relations=relations, fit=fit)
        return Exact(fit.X, hessian, basis, rewrite)


@dataclass(frozen=True)
class MarginalProjection(Projection):
    """Only the fitted columns are taken out."""

    def _job(self, problem: Problem, fit: Fit, targets: Array, others: Mask, grouped: bool) -> Job:
        return BesideFit(fit)
