"""Step (i) of Algorithm 1: the estimate at which scores are taken."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from hdscore.arrays import Array, Index, Mask
from hdscore.design.columns import Columns
from hdscore.exceptions import OptionError
from hdscore.families.losses import Point
from hdscore.problem import Problem
from hdscore.solvers import crossval, glmnet
from hdscore.solvers.descent import Descent
from hdscore.solvers.factors import dominant_loadings
from hdscore.solvers.newton import Solution, refit, solution_at
from hdscore.solvers.penalties import Lasso
from hdscore.solvers.second_pass import review
from hdscore.solvers.tuning import tune

EXACT = 1e-14  # a loss this small beside that of the empty model is rounding error


@dataclass
class Fit:
    """The first stage. ``X`` is the design followed by its components, ``X @ loadings``.

    Column k was penalised at ``lam * weights[k]`` if ``allowed``. ``support`` holds the
    columns that are selected or forced; ``solution`` is the refit, or else the penalised fit.
    """

    X: Columns
    loadings: Array
    lam: float
    weights: Array
    allowed: Mask
    penalized: Array
    support: Index
    solution: Solution
    converged: bool
    df_resid: float = 0.0
    dispersion: float = 1.0
    least_dispersion: float = 0.0  # what rounding alone would leave

    @property
    def coef(self) -> Array:
        """The coefficients of the design's own columns, the components' share included."""
        coef, d = self.solution.coef, self.X.d
        return coef[:d] + self.loadings @ coef[d:]

    @property
    def exact(self) -> bool:
        """Whether the response is fitted without error."""
        return self.dispersion <= self.least_dispersion


def first_stage(problem: Problem) -> Fit:
    """Tune and fit the penalised model, refit it, and estimate the error variance."""
    settings = problem.settings
    if settings.solver == "glmnet":
        glmnet.estimator_for(problem)
    adjusted = settings.lam == "auto" and not settings.as_printed
    projected = settings.projection == "auto" and settings.lam_w != 0 and settings.lam != 0
    loadings = dominant_loadings(problem) if adjusted or projected else np.empty((problem.X.d, 0))
    X, count = problem.X.extended(loadings), loadings.shape[1]
    allowed = np.append(problem.usable, np.full(count, adjusted))
    weights = np.append(~problem.forced, np.zeros(count)).astype(float)
    if settings.lam == 0:
        fit = _complete(problem, X, loadings, 0.0, weights, allowed, None)
    else:
        descent = Descent(X, problem.loss, weights, allowed)
        lam = _level(problem, descent, allowed)
        weights = descent.weights
        if settings.lam == "auto" and not isinstance(settings.penalty, Lasso):
            descent = Descent(X, problem.loss, weights, allowed)
        fit = _complete(problem, X, loadings, lam, weights, allowed, descent)
    return _with_dispersion(problem, fit)


def null_fit(problem: Problem, fit: Fit, group: Index, values: Array) -> Fit:
    """The fit with the coefficients of ``group`` held at ``values``, at the same penalty.

    With ``nuisance="null"`` the columns are selected afresh (remark 2.3). Otherwise the
    selection stands, and its coefficients too unless they came from a refit.
    """
    settings = problem.settings
    loadings, allowed = fit.loadings.copy(), fit.allowed.copy()
    loadings[group], allowed[group] = 0.0, False
    X, shift = problem.X.extended(loadings), problem.X.dot(group, values)
    if settings.nuisance == "null":
        descent = Descent(X, problem.loss, fit.weights, allowed, shift) if fit.lam else None
        null = _complete(problem, X, loadings, fit.lam, fit.weights, allowed, descent, shift)
        solution = replace(null.solution, converged=null.converged)
        return replace(fit, X=X, loadings=loadings, support=null.support, solution=solution)
    support = np.setdiff1d(fit.support, group)
    if settings.refit:
        empty = solution_at(X, support, np.zeros(X.width), problem.loss.at(shift))
        solution = _refit(problem, X, empty, selected=fit.lam > 0)
    else:
        coef = fit.solution.coef * allowed
        point = problem.loss.at(X.times(coef) + shift)
        solution = solution_at(X, support, coef, point._replace(hessian=fit.solution.point.hessian))
    return replace(fit, X=X, loadings=loadings, support=support, solution=solution)


def _level(problem: Problem, descent: Descent, allowed: Mask) -> float:
    settings, weights = problem.settings, descent.weights
    if settings.lam == "auto":
        return tune(problem, descent, np.flatnonzero(allowed & (weights == 0)))
    if settings.lam == "cv":
        paths = [
            crossval.penalised_path(descent.X, train, test, weights, allowed, settings.penalty)
            for train, test in crossval.split_losses(problem)
        ]
        return crossval.best_level(paths, crossval.levels_below(descent.ceiling() or 1.0))
    return settings.lam


def _complete(
    problem: Problem,
    X: Columns,
    loadings: Array,
    lam: float,
    weights: Array,
    allowed: Mask,
    descent: Descent | None,
    shift: Array | None = None,
) -> Fit:
    """Solve at the chosen level and refit. Without ``descent`` there is no penalty."""
    settings, loss = problem.settings, problem.loss
    if descent is None:
        support = np.flatnonzero(allowed)
        origin = loss.at(np.zeros(X.n) if shift is None else shift)
        start = solution_at(X, support, np.zeros(X.width), origin)
        solution = _refit(problem, X, start, selected=False)
        return Fit(
            X, loadings, lam, weights, allowed, solution.coef, support, solution, solution.converged
        )
    if settings.solver == "glmnet" and shift is None and weights[allowed].any():
        coef, converged = glmnet.lasso(problem, X, lam, weights, allowed)
        point = loss.at(X.times(coef))
    else:
        converged = descent.follow(lam, settings.penalty)
        coef, point = descent.coef, descent.point
    support = np.flatnonzero((coef != 0) | (allowed & (weights == 0)))

    def refitted(columns: Index, start: Array, there: Point) -> Solution:
        return _refit(problem, X, solution_at(X, columns, start, there), selected=True)

    solution = (
        refitted(support, coef, point) if settings.refit else solution_at(X, support, coef, point)
    )
    if settings.refit and settings.lam == "auto" and not settings.as_printed:
        solution = review(problem, descent, lam, allowed, point, solution, refitted)
        support = solution.basis.columns
    converged = converged and solution.converged
    return Fit(X, loadings, lam, weights, allowed, coef, support, solution, converged)


def _refit(problem: Problem, X: Columns, start: Solution, selected: bool) -> Solution:
    size = len(start.basis.index)
    if size >= problem.n:
        raise OptionError(
            f"The fit keeps {size:,} columns for {problem.n:,.0f} rows, which leaves nothing to "
            "estimate the error from. Raise lam or leave it at 'auto', and list fewer columns "
            "as unpenalized."
        )
    firth = selected and problem.family.firth
    return refit(X, problem.family, problem.loss, start, firth=firth)


def _with_dispersion(problem: Problem, fit: Fit) -> Fit:
    settings = problem.settings
    df_resid = max(problem.n - len(fit.solution.basis.index), 1.0)
    if not problem.family.has_dispersion or settings.scale is not None:
        return replace(fit, df_resid=df_resid, dispersion=settings.scale or 1.0)
    divisor = problem.n if settings.as_printed else df_resid
    least = EXACT * 2 * problem.loss.value(np.zeros(fit.X.n)) / divisor
    dispersion = max(2 * fit.solution.point.value / divisor, least)
    return replace(fit, df_resid=df_resid, dispersion=dispersion, least_dispersion=least)
