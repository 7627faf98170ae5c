"""The choice among the ways to decorrelate a target from the other columns.

For a target's column x and the other columns Z, a projection estimates the coefficients w of the
regression of x on Z. Its result is the decorrelated residual r, a multiple of x − Zw. The
regression is weighted by A, the n × n Hessian of the loss in the linear predictor, and rᵀAx is
called the slope of r on x. λ′ (``lam_w``) bounds the correlation with other columns that r may
keep, so λ′ = 0 is least squares. Numbers of equations and sections are those of Ning and Liu
(2017).

A :class:`Projection` holds the options and picks a :class:`Job`, which does the work for one fit.
The two simplest jobs are here too, and so is the extension to a response with several classes.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from hdscore.fitting.fit import Fit, anchored, balanced_relations, plain_fit
from hdscore.fitting.problem import Problem
from hdscore.numerics import memory
from hdscore.numerics.arrays import (
    TINY,
    Array,
    Index,
    Mask,
    block_diagonal,
    coefficients_of,
    column_dots,
    inverse_roots,
    mask_of,
    row_dots,
)
from hdscore.numerics.basis import COLLINEAR, SPANNED, Basis
from hdscore.numerics.column_groups import Stacked
from hdscore.numerics.columns import Columns
from hdscore.numerics.hessians import Hessian
from hdscore.numerics.parallel import Workers
from hdscore.projection.decorrelated import (
    UNIDENTIFIED,
    Between,
    Decorrelated,
    Job,
    Plan,
    Projected,
    pack,
)
from hdscore.projection.geometry import Geometry
from hdscore.projection.nodewise import Nodewise, Regression
from hdscore.projection.ridge import RidgeControlled
from hdscore.projection.stepwise import Stepwise
from hdscore.record import Decorrelation, Step

_MISFIT = 1e-5  # relative; a linear function that misses a relation by less is taken to respect it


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
        """The decorrelated residual of each target.

        ``targets`` has k positions of columns, or is a k × d matrix with a linear function of the d
        coefficients in each row. With ``group``, targets are decorrelated only from the columns
        outside it (section 6.1).
        """
        if self._shared_by_classes(problem, targets, group):
            per_column = problem.X.per_column
            plain = plain_fit(problem, fit)
            columns, places = np.unique(targets // per_column, return_inverse=True)
            barred = None if group is None else np.unique(group // per_column)
            found = self.decorrelate(problem.plain, plain, columns, barred)
            by_class = replace(ClassProjection(fit, plain)(columns, found), steps=found.steps)
            return by_class[per_column * places + targets % per_column]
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
    def _job(self, problem: Problem, fit: Fit, targets: Array, others: Mask, grouped: bool) -> Job:
        """The job that decorrelates from ``others``. If ``grouped``, those exclude a group."""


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
    """The stepwise projection with a ridge control, which stands for many small confounders.

    If ``share_where_needed`` is 0, every column takes the whole control. Otherwise a column takes
    it only as far as it shows such confounders, and by that share at most.
    """

    share_where_needed: float

    @property
    def stepwise_part(self) -> Projection:
        return StepwiseProjection(self.workers, self.lam_w, self.components, self.expected_weights)

    def _job(self, problem: Problem, fit: Fit, targets: Array, others: Mask, grouped: bool) -> Job:
        left_out = others.copy()
        left_out[fit.support[fit.support < len(others)]] = False
        if targets.ndim == 2 or not left_out.any():
            return super()._job(problem, fit, targets, others, grouped)
        share = self.share_where_needed
        return RidgeControlled(
            problem, fit, others, len(targets), self.lam_w, self.expected_weights, share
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
        start = self.start._job(problem, fit, targets, others, grouped)
        end = self.end._job(problem, fit, targets, others, grouped)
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
    """Least squares on all the other columns, which is λ′ = 0 and gives the classical answer.

    One inverse Hessian serves all targets. What that cannot do goes to the projection
    ``otherwise``.
    """

    otherwise: Projection
    stepwise: bool  # a group in a classical fit may take the stepwise projection at λ′ = 0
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
        if self.by_sparsity and fit.selects:
            relations = balanced_relations(problem, fit)
            if relations.size:
                rewrite = partial(anchored, relations=relations, fit=fit)
        return Exact(fit.X, hessian, basis, rewrite)


@dataclass(frozen=True)
class MarginalProjection(Projection):
    """Only the fitted columns are taken out."""

    def _job(self, problem: Problem, fit: Fit, targets: Array, others: Mask, grouped: bool) -> Job:
        return BesideFit(fit)


# The jobs that need no search for controls.


class Exact(Job):
    """Decorrelated residuals from the inverse Hessian of ``basis``, which spans every column.

    ``rewrite`` replaces linear functions by others that are taken to have the same value.
    """

    def __init__(
        self,
        X: Columns,
        hessian: Hessian,
        basis: Basis,
        rewrite: Callable[[Array], Array] | None = None,
    ) -> None:
        self.rewrite = rewrite
        self.X, self.basis = X, basis
        self.dependence = basis.dependence(X, hessian)

    @property
    def steps(self) -> tuple[Step, ...]:
        return (Decorrelation("exact"),)

    def plan(self, targets: Array) -> Plan:
        return Plan(floats_each=self.X.width, passes=0)

    def __call__(self, targets: Array) -> Projected:
        basis, rows = self.basis, targets
        if targets.ndim == 1:
            rows = (targets[:, None] == np.arange(self.X.d)).astype(float)
        if self.rewrite is not None:
            rows = self.rewrite(rows)
        inside = rows[:, basis.index]
        weights = basis.solve(inside.T).T
        variance = row_dots(weights, inside)
        # A function of the coefficients is identified if it respects the columns' dependence.
        misfit = np.abs(rows[:, basis.aliased] - inside @ self.dependence).max(axis=1, initial=0.0)
        unidentified = misfit > _MISFIT * np.abs(rows).max(axis=1)
        status = (UNIDENTIFIED * unidentified).astype(np.int8)
        packed = pack(basis.index, weights, self.X.width)
        return Projected(packed, variance, variance, np.zeros(len(rows)), status)


class BesideFit(Job):
    """The projection on the fitted columns alone.

    r is x̃ / x̃ᵀAx̃, where x̃ is what the fitted columns leave of the target's column. With
    classes, x̃ is a matrix that has a column for each class.
    """

    def __init__(self, fit: Fit) -> None:
        self.fit = fit

    @property
    def steps(self) -> tuple[Step, ...]:
        return (Decorrelation("fitted"),)

    def plan(self, targets: Array) -> Plan:
        return Plan(floats_each=4 * self.fit.X.n * self.fit.X.per_column, passes=0)

    def __call__(self, targets: Array) -> Projected:
        X, basis, hessian = self.fit.X, self.fit.basis, self.fit.solution.point.hessian
        count, per_column = len(targets), X.per_column
        by_class = X.coefficients(X.data_columns(targets))
        values = X.take(by_class)
        slopes = basis.solve(X.slopes(basis.index, hessian @ values))
        left = values - X.dot(basis.index, slopes)
        shape = X.n, count, per_column
        grams = np.einsum("itk,itl->tkl", left.reshape(shape), (hessian @ left).reshape(shape))
        roots = inverse_roots(grams, SPANNED * hessian.trace)
        coef = np.einsum("tkj,tj->tk", roots, roots[np.arange(count), targets % per_column])
        fitted = -np.einsum("btk,tk->tb", slopes.reshape(-1, count, per_column), coef)
        # A fitted column has its usual decorrelated residual, from the inverse Hessian.
        fitted += basis.solve(1.0 * (basis.index[:, None] == targets)).T
        on_target = pack(by_class.reshape(count, per_column), coef, X.width)
        weights = sparse.csc_array(on_target + pack(basis.index, fitted, X.width))
        vectors = X.times(weights)
        variance = column_dots(vectors, hessian @ vectors)
        found = (np.abs(roots).sum(axis=1) > 0).all(axis=1) | np.isin(targets, basis.index)
        status = (UNIDENTIFIED * ~found).astype(np.int8)
        return Projected(weights, variance, variance, np.zeros(count), status)


class ClassProjection:
    """Decorrelated residuals for every class of a column, from one projection of the plain column.

    A plain column is one of the data's, before it is repeated for each class. The projection is
    exact, under the full Hessian, on the fitted columns and on one more control u. That control is
    all that the plain decorrelated residual took out beside the fitted columns. It joins with a
    coefficient for each class, so the controls are searched once, and no class is special.
    """

    def __init__(self, fit: Fit, plain: Fit) -> None:
        assert isinstance(fit.X, Stacked)
        self.X, self.hessian, self.plain = fit.X, fit.solution.point.hessian, plain
        self.geometry = Geometry(fit, self.hessian, np.zeros(self.X.d, bool), many=False)
        basis, per_column = self.geometry.basis, self.X.per_column
        self.fitted = (
            np.bincount(basis.columns // per_column, minlength=plain.X.width) == per_column
        )
        self.curvatures = self.X.curvatures(self.hessian).reshape(plain.X.n, -1)
        weighted = self.hessian @ self.X.dot(basis.index, basis.root)
        self.axes = self.X.folded(weighted).reshape(plain.X.n, -1)

    def __call__(self, columns: Index, found: Decorrelated) -> Decorrelated:
        """The vectors r of all the classes of each of the ``columns``, given their plain ones."""
        cuts = memory.blocks(
            len(columns), 4 * max(self.plain.X.n, self.axes.shape[1] * self.X.per_column)
        )
        return Decorrelated.join(self.X, [self._lifted(columns[cut], found[cut]) for cut in cuts])

    def _lifted(self, columns: Index, found: Decorrelated) -> Projected:
        """The shortest r with slope 1 on one class of x, and 0 on the other classes of x and on u.

        With K classes, that is a system of 2(K − 1) equations for each column, net of the fitted
        columns.
        """
        X, basis = self.X, self.geometry.basis
        count, per_column = len(columns), X.per_column
        controls, u, slopes = self._controls(columns, found)
        x = X.plain.take(columns) * ~self.fitted[columns]
        coordinates = np.stack([x.T @ self.axes, u.T @ self.axes], axis=1)
        coordinates = coordinates.reshape(count, 2 * per_column, len(basis.index))
        xx, xu, uu = (
            (products.T @ self.curvatures).reshape(count, per_column, per_column)
            for products in (x * x, x * u, u * u)
        )
        left = np.block([[xx, xu], [xu, uu]]) - coordinates @ coordinates.transpose(0, 2, 1)
        targets = coefficients_of(columns, per_column)
        on_basis = self.geometry.basis_slopes(targets).reshape(count, per_column, len(basis.index))
        wanted = np.kron(np.column_stack([np.ones(count), slopes])[:, None, :], np.eye(per_column))
        gaps = wanted - on_basis @ coordinates.transpose(0, 2, 1)
        root = inverse_roots(left, COLLINEAR * self.hessian.trace)
        moves = gaps @ root
        coef = moves @ root.transpose(0, 2, 1)
        variance = (np.sum(on_basis**2, axis=2) + np.sum(moves**2, axis=2)).ravel()
        on_basis = ((on_basis - coef @ coordinates) @ basis.root.T).reshape(len(targets), -1)
        siblings = np.repeat(targets.reshape(count, per_column), per_column, axis=0)
        on_siblings = coef[:, :, :per_column] * ~self.fitted[columns][:, None, None]
        index = np.hstack([np.broadcast_to(basis.index, on_basis.shape), siblings])
        height = X.width + (X.n if controls.shape[0] > self.plain.X.width else 0)
        weights = pack(index, np.hstack([on_basis, on_siblings.reshape(siblings.shape)]), height)
        weights += self._for_classes(controls) @ block_diagonal(
            coef[:, :, per_column:].transpose(0, 2, 1)
        )
        lam_w, status = np.repeat(found.lam_w, per_column), np.repeat(found.status, per_column)
        status[variance <= 0] = UNIDENTIFIED  # the fit holds the column, but aliased in this class
        return Projected(sparse.csc_array(weights), variance, variance, lam_w, status)

    def _controls(
        self, columns: Index, found: Decorrelated
    ) -> tuple[sparse.csc_array, Array, Array]:
        """Each u as weights and as a vector of variance 1 or 0, and the plain r's slope on it."""
        weights, hessian = found.weights.copy(), self.plain.solution.point.hessian
        owners = np.repeat(columns, np.diff(weights.indptr))
        fitted = np.append(self.fitted, np.zeros(self.plain.X.n, bool))
        weights.data[fitted[weights.indices] | (weights.indices == owners)] = 0.0
        weights.eliminate_zeros()
        u = replace(found, weights=weights).vectors()
        squares = column_dots(u, hessian @ u) / hessian.trace
        scale = (squares > 0) / np.sqrt(np.maximum(squares, TINY))
        u = u * scale
        slopes = column_dots(u, hessian @ found.vectors())
        return sparse.csc_array(weights @ sparse.diags_array(scale)), u, slopes

    def _for_classes(self, weights: sparse.csc_array) -> sparse.csc_array:
        """Plain weights as those of each class in turn, with any part outside the columns' span."""
        width = self.plain.X.width
        parts = [sparse.kron(weights[:width], np.eye(self.X.per_column))]
        if weights.shape[0] > width:
            parts.append(sparse.kron(weights[width:], self.X.contrasts))
        return sparse.csc_array(sparse.vstack(parts))
