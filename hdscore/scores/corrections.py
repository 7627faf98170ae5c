"""Small-sample corrections of a sandwich: a factor on each row's score for the fitted columns."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hdscore import constants
from hdscore.core.dependence import Serial
from hdscore.helpers.arrays import TINY, Array, column_dots
from hdscore.problem import Problem
from hdscore.selection.fit import Fit

Correction = Callable[[Problem, Fit], Array | float]


def hc0(problem: Problem, fit: Fit) -> float:
    """None."""
    return 1.0


def hc1(problem: Problem, fit: Fit) -> float:
    """√(n / (n − k))."""
    return float(np.sqrt((problem.n - problem.nested_df) / fit.df_resid))


def hc2(problem: Problem, fit: Fit) -> Array:
    """1 / √(1 − h), for a row's leverage h."""
    return _unexplained(problem, fit) ** -0.5


def hc3(problem: Problem, fit: Fit) -> Array:
    """1 / (1 − h)."""
    return _unexplained(problem, fit) ** -1.0


def cluster_counts(problem: Problem, fit: Fit) -> float:
    """statsmodels' √(G / (G − 1)), with the loss's factor for the fitted columns."""
    # Effects nested in the clusters take nothing from a cluster's score, and are not counted.
    n, df, free = problem.n, fit.df_resid, problem.nested_df
    if fit.selects:  # the selected columns are paid for from the rows that those effects leave
        rows = problem.loss.cluster_factor(max(n - free, min(df + 1, n)), df)
    else:
        rows = problem.loss.cluster_factor(n, min(df + free, max(n - 1, df)))
    return float(np.sqrt(rows * problem.units / (problem.units - 1)))


def survey(problem: Problem, fit: Fit) -> float:
    """The same after a selection. A classical fit has only √(G / (G − 1)), as in R's svyglm."""
    units = problem.units
    return cluster_counts(problem, fit) if fit.selects else float(np.sqrt(units / (units - 1)))


def over_time(problem: Problem, fit: Fit, kind: str, selective: bool) -> float:
    """statsmodels' factor of that ``kind``; if ``selective``, the blocks' after a selection."""
    if selective and fit.selects:
        return cluster_counts(problem, fit)
    if kind != "cluster":
        return float(np.sqrt(problem.n / fit.df_resid)) if kind == "hac" else 1.0
    assert isinstance(problem.dependence, Serial)
    periods = problem.dependence.periods
    return float(np.sqrt((problem.n - 1) / fit.df_resid * periods / (periods - 1)))


def row_leverages(problem: Problem, fit: Fit) -> Array:
    """The leverage of one observation in each row; their mean if the Hessian gives rows none.

    It is the share of what nested effects leave of the row.
    """
    hessian, basis, nested = fit.solution.point.hessian, fit.basis, problem.nested
    if hessian.diagonal is None:
        free = 0 if nested is None or problem.absorbed_df else nested.max()
        return np.full(fit.X.n, max(len(basis.index) - free, 0) / (problem.df - free))
    curvatures = hessian.diagonal / problem.sample.counts
    leverages = curvatures * fit.X.row_norms(basis.index, basis.root)
    if problem.absorbed is not None:
        leverages += problem.absorbed.leverages / problem.sample.counts
    if nested is None:
        return leverages
    own = curvatures / np.maximum(np.bincount(nested, hessian.diagonal), TINY)[nested]
    return np.maximum(leverages - own, 0.0) / np.maximum(1 - own, 1e-6)


def cluster_leverages(problem: Problem, fit: Fit) -> Array:
    """The share of a shift of each cluster that the fit would absorb."""
    basis, hessian = fit.basis, fit.solution.point.hessian
    absorbed = np.zeros(int(problem.units))
    if problem.nested is not None:  # scores then vary within clusters only
        return absorbed
    for block in fit.X.blocks(len(basis.index)):
        sums = problem.pool(hessian @ fit.X.dot(basis.index, basis.root[:, block]))
        absorbed += column_dots(sums.T, sums.T)
    curvatures = problem.family.path(problem.loss, fit.solution.point).start.curvatures[:, 0]
    # Dummies for the clusters would absorb it all.
    return np.minimum(
        absorbed / np.maximum(problem.pool(curvatures), TINY), constants.MOST_CLUSTER_LEVERAGE
    )


def _unexplained(problem: Problem, fit: Fit) -> Array:
    return np.maximum(1 - row_leverages(problem, fit), 1e-8)[:, None]
