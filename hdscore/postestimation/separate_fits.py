"""The separate model of each target: the forced columns, its own term, and its lower terms.

:func:`fit_one` runs the algorithm on one such model, and serves every family. :func:`fit_many`
takes Newton's steps for many models at once, where the loss is a sum over rows. Both start from the
problem as the fit of the forced columns left it, and work on the core's standardised scale.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from hdscore.families.dispersion import AtLeastOne
from hdscore.families.loss import Quadratic, RowLoss, Rows
from hdscore.fitting.descent import Native
from hdscore.fitting.fit import Fit, no_components
from hdscore.fitting.newton import fit_afresh
from hdscore.fitting.problem import Problem, StackedProblem
from hdscore.fitting.selection import Unpenalised
from hdscore.inference.algorithm import profile_out
from hdscore.inference.covariance import Covariance, SandwichCovariance, row_leverages
from hdscore.inference.method import Method, Sparse
from hdscore.inference.one_step import CoreEstimates, one_step
from hdscore.inference.profile import CurvedProfile, Lines
from hdscore.inference.saddlepoint_tails import SaddlepointTails
from hdscore.numerics import memory
from hdscore.numerics.arrays import TINY, Array, Index, column_dots
from hdscore.numerics.basis import SPANNED
from hdscore.numerics.column_groups import Stacked
from hdscore.numerics.columns import DenseColumns
from hdscore.projection.decorrelated import Decorrelated
from hdscore.projection.projection import Exact, MarginalProjection

_MOST_STEPS = 25  # a model that needs more may be separated, and is fitted by itself
_LONGEST, _SETTLED = 3.0, 1e-6  # changes of one row's linear predictor in a step
_CLOSE = 1e-2  # such a change that is not worth making under a null
_RIDGE = 1e-12  # for forced columns that a far null value has left without curvature
_LEVERAGE_POWERS = {"HC2": -0.5, "HC3": -1.0}


class Separate(Sparse):
    """The classical fit of the forced columns, with no others taken out of a target."""

    @classmethod
    def like(cls, method: Method) -> Self:
        """With the covariance of another method."""
        estimator = Unpenalised(True, Native())
        projection = MarginalProjection(method.projection.workers)
        return cls(estimator, projection, method.variance, SaddlepointTails, False, method.seed)

    def coefficients(self, problem: Problem) -> Fit:
        X, forced = problem.X, np.flatnonzero(problem.forced)
        found, free = fit_afresh(problem, X, forced, selected=False), np.zeros(X.d)
        if len(found.diverging) and not found.firth:  # a screen has no use for the limit
            found = fit_afresh(problem, X, forced, selected=True)
        parts = free, problem.forced, found.coef, forced, found, found.converged
        return Fit(X, no_components(problem), 0.0, *parts)

    def scaled(self, problem: Problem, fit: Fit) -> Fit:
        fit = fit.with_dispersion(problem)
        if not self.overdisperses(problem):
            return fit
        excess = problem.dispersion.excess(fit.solution.point, fit.df_resid)
        return replace(fit, dispersion=fit.dispersion * excess, excess=excess)

    def overdisperses(self, problem: Problem) -> bool:
        """Whether the effects of the other columns can make the model's variance too small.

        They cannot for zeros and ones, nor where the family estimates its own overdispersion.
        """
        y, family = problem.sample.y, problem.family
        binary = family.capabilities.response == "binary" and not np.any(y % 1)
        estimated = family.capabilities.response == "numeric" and family.nuisance is not None
        return isinstance(problem.dispersion, AtLeastOne) and not (binary or estimated)


class Fitted(NamedTuple):
    """One separate model's ``estimates`` of its targets, which are its coefficients ``places``."""

    covariance: Covariance
    estimates: CoreEstimates
    places: Index


def fit_one(method: Separate, problem: Problem, columns: Index, targets: Index) -> Fitted:
    """Fit the forced columns with some plain ``columns``, which hold the ``targets``."""
    plain, per_column = problem.plain, problem.X.per_column
    columns = np.union1d(np.flatnonzero(plain.forced), columns)
    X, every = DenseColumns(np.asfortranarray(plain.X.take(columns))), np.ones(len(columns), bool)
    anchor = int(np.searchsorted(columns, plain.intercept)) if plain.intercept >= 0 else -1
    small = replace(plain, X=X, usable=every, forced=every, intercept=anchor, factors=None)
    if isinstance(problem, StackedProblem):
        every, stacked = np.repeat(every, per_column), Stacked(X, per_column + 1)
        small = replace(problem, X=stacked, usable=every, forced=every, factors=None, source=small)
    if problem.family.nuisance is None:
        small.loss = problem.loss  # which is costly to bind again
    small, fit = profile_out(method, small)
    places = np.searchsorted(columns, targets // per_column) * per_column + targets % per_column
    covariance = method.covariance(small, fit)
    job = Exact(fit.X, fit.solution.point.hessian, fit.basis)
    estimates = one_step(covariance, Decorrelated(fit.X, *job(places)), fit.coef[places], places)
    if not fit.solution.firth:
        estimates.value[np.isin(places, fit.solution.diverging)] = np.nan
    return Fitted(covariance, estimates, places)


def goes_in_batches(problem: Problem, fit: Fit) -> bool:
    """Whether :func:`fit_many` can take this problem, whose forced columns have that ``fit``."""
    plain = problem.family.nuisance is None and fit.solution.point.hessian.diagonal is not None
    row_wise = isinstance(problem.loss, RowLoss) and problem.absorbed is None
    return plain and not fit.solution.firth and (row_wise or isinstance(problem.loss, Quadratic))


def fit_many(
    method: Separate, problem: Problem, fit: Fit, models: Index
) -> tuple[Array, Array, float]:
    """The estimate and the error of the last column in each row of ``models``, and their df.

    They are NaN for a model whose columns are dependent, or whose steps do not settle.
    """
    count, added = models.shape
    quadratic, hessian = isinstance(problem.loss, Quadratic), fit.solution.point.hessian
    # Under least squares the forced columns can be taken out once and for all.
    forced = np.empty((fit.X.n, 0)) if quadratic else fit.whitened() * np.sqrt(hessian.trace)
    smaller = replace(fit, df_resid=max(fit.df_resid - added, 1.0), dispersion=1.0)
    covariance, (value, error) = method.covariance(problem, smaller), np.full((2, count), np.nan)
    for block in memory.blocks(count, 4 * fit.X.n * (forced.shape[1] + added + 2), most=256):
        distinct, places = np.unique(models[block], return_inverse=True)
        left = fit.basis.residuals(fit.X, hessian, fit.X.take(distinct))
        left = left.T[places.reshape(-1, added)]  # models × columns × rows
        spectra = np.linalg.eigvalsh((left * hessian.weights()) @ left.transpose(0, 2, 1))
        live = np.flatnonzero(spectra[:, 0] > 1e3 * SPANNED * hessian.trace)
        shared = np.broadcast_to(forced.T, (len(live), *forced.T.shape))
        batch = _Batch(problem, fit, np.concatenate([shared, left[live]], axis=1))
        if len(settled := batch.solve()):
            t = block.start + live[settled]
            value[t] = batch.coef[settled, -1]
            error[t] = batch.errors(method, covariance, fit, settled)
    return value, error, covariance.df


class _Batch:
    """Fisher's scoring from the ``fit``, for ``columns`` that are models × columns × rows."""

    def __init__(self, problem: Problem, fit: Fit, columns: Array) -> None:
        self.problem, self.columns, self.start = problem, columns, fit.solution.point
        self.quadratic = isinstance(problem.loss, Quadratic)
        self.coef = np.zeros(columns.shape[:2])

    def solve(self) -> Index:
        """Take the steps, and return the places of the models that have settled."""
        live, settled = np.arange(len(self.coef)), np.zeros(len(self.coef), bool)
        for _ in range(_MOST_STEPS):
            if not len(live):
                break
            columns, residuals, _, inverse = self._state(live)
            steps = (inverse @ (columns @ residuals[:, :, None]))[:, :, 0]
            sizes = np.abs(steps[:, None] @ columns).max(axis=(1, 2))
            if not self.quadratic:
                steps /= np.maximum(sizes / _LONGEST, 1.0)[:, None]
            self.coef[live] += steps
            settled[live] = self.quadratic | (sizes < _SETTLED)
            live = live[~settled[live] & np.isfinite(sizes)]
        return np.flatnonzero(settled)

    def errors(self, method: Separate, covariance: Covariance, fit: Fit, which: Index) -> Array:
        """The standard errors of some models' last coefficients, under the ``covariance``."""
        problem = self.problem
        columns, residuals, curvatures, inverse = self._state(which)
        variance, least = inverse[:, -1, -1], fit.least_dispersion
        if isinstance(covariance, SandwichCovariance):
            scores = residuals * (inverse[:, -1:] @ columns)[:, 0]
            if (power := _LEVERAGE_POWERS.get(covariance.name)) is None:
                return np.sqrt(
                    np.maximum(problem.variances(scores.T * covariance.inflation), least * variance)
                )
            leverages = curvatures / problem.sample.counts * np.sum(inverse @ columns * columns, 1)
            leverages += row_leverages(problem, fit) if self.quadratic else 0.0
            scores *= np.maximum(1 - leverages, 1e-8) ** power
            return np.sqrt(np.maximum(problem.variances(scores.T), least * variance))
        observed = np.sum(residuals**2 / np.maximum(curvatures, TINY), 1) / covariance.fit.df_resid
        dispersion = np.maximum(observed, least)
        if problem.dispersion.fixed:
            excess = np.maximum(observed, 1.0) if method.overdisperses(problem) else 1.0
            dispersion = fit.dispersion / fit.excess * excess
        # The model's variance reads nothing of a decorrelated residual but its information.
        informations = Decorrelated(fit.X, *(None, variance, variance, variance, variance))  # type: ignore[arg-type]
        return np.sqrt(dispersion * covariance.variances(informations))

    def _state(self, which: Index) -> tuple[Array, Array, Array, Array]:
        """Some models' columns, their rows' residuals and curvatures, and inverse Hessians."""
        columns = self.columns if len(which) == len(self.coef) else self.columns[which]
        shifts = (self.coef[which, None] @ columns)[:, 0]
        if self.quadratic:
            curvatures = np.broadcast_to(self.start.hessian.weights(), shifts.shape)
            residuals = -self.start.gradient - curvatures * shifts
        else:
            eta = (self.start.eta + shifts).T
            rows = self.problem.loss.along(eta, eta, eta)[0]
            residuals, curvatures = rows.residuals.T, rows.curvatures.T
        gram = (columns * curvatures[:, None]) @ columns.transpose(0, 2, 1)
        ridge = 1e-14 * np.trace(gram, axis1=1, axis2=2)[:, None, None] + TINY
        return columns, residuals, curvatures, np.linalg.inv(gram + ridge * np.eye(gram.shape[1]))


class BesideForced(CurvedProfile):
    """The profile of columns outside the fit, with the fitted ones solved anew at each null value.

    The score is then that of each column's separate model. The loss must be a sum over rows.
    """

    def at(self, lines: Lines, gaps: Array) -> tuple[Rows, Array, Array]:
        if not gaps.any() or not self._fitted.size:
            return super().at(lines, gaps)
        fitted, r = self._fitted, lines.vectors
        shifts, live = r * (gaps / lines.information), np.arange(len(gaps))
        rows = Rows(*np.empty((3, *r.shape)))
        vectors, information = np.empty(r.shape), np.empty(len(gaps))
        for _ in range(_MOST_STEPS):
            there = self.path.moved(shifts[:, live])
            gram = (fitted.T * there.curvatures.T[:, None]) @ fitted + _RIDGE * np.eye(
                len(fitted.T)
            )
            right = [fitted.T @ there.residuals, fitted.T @ (there.curvatures * r[:, live])]
            steps, slopes = fitted @ np.linalg.solve(gram, np.transpose(right)).T
            for values, found in zip(rows, there, strict=True):
                values[:, live] = found
            vectors[:, live] = r[:, live] - slopes
            information[live] = column_dots(there.curvatures, vectors[:, live] ** 2)
            sizes = np.abs(steps).max(axis=0)
            shifts[:, live] += steps / np.maximum(sizes / _LONGEST, 1.0)
            # The score is orthogonal to the fitted columns, so a step that is left counts squared.
            if not len(live := live[sizes > _CLOSE]):
                break
        return rows, vectors, information

    def steps(self, lines: Lines, steps: Array) -> tuple[Array, Array]:
        return steps, np.ones(len(steps))  # the separate fits have the estimates
