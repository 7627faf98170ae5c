"""A fit with several classes, as the projection of plain columns sees it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hdscore.core.hessians import Diagonal
from hdscore.helpers.arrays import Array, Index, inverse_roots
from hdscore.losses.loss import Point
from hdscore.optimisers.newton import solution_at
from hdscore.problem import Problem
from hdscore.selection.fit import Fit


def plain_fit(problem: Problem, fit: Fit) -> Fit:
    """A least squares fit of the same plain columns, which treats all the classes alike.

    A row weighs as the trace of its Hessian. A fit without classes is returned as it is.
    """
    if not problem.has_classes:
        return fit
    per_column, hessian, plain = problem.X.per_column, fit.solution.point.hessian, problem.plain

    def columns(index: Index) -> Index:
        return np.unique(index // per_column)

    def sizes(coef: Array) -> Array:
        return np.abs(coef).reshape(-1, per_column).max(axis=1)

    values = hessian.weights().reshape(plain.X.n, -1)
    weights = np.sum(values * (1 - values / values.sum(axis=1, keepdims=True)), axis=1)
    curvature = Diagonal(np.maximum(weights, 1e-9 * plain.sample.weights))
    point = Point(
        np.zeros(plain.X.n), 0.0, -leading_residuals(problem, fit.solution.residual), curvature
    )
    loadings, support = fit.loadings[::per_column, ::per_column], columns(fit.support)
    X = plain.X.extended(loadings)
    return replace(
        fit,
        X=X,
        loadings=loadings,
        weights=sizes(fit.weights),
        allowed=sizes(fit.allowed),
        penalized=sizes(fit.penalized),
        support=support,
        solution=solution_at(X, support, sizes(fit.solution.coef), point),
        factors=columns(fit.factors),
        unselected=columns(fit.unselected),
    )


def leading_residuals(problem: Problem, residuals: Array) -> Array:
    """The contrast of the classes' residuals that the plain columns explain best."""
    X = problem.plain.X
    by_class = residuals.reshape(X.n, -1)
    products = by_class.T @ (by_class / problem.plain.sample.counts[:, None])
    white = by_class @ inverse_roots(products, 1e-10 * products.trace())
    slopes = problem.plain.coding(problem.plain.usable).gather(X.tdot(white))
    return white @ np.linalg.eigh(slopes.T @ slopes)[1][:, -1]
