"""Small models without components: the forced columns and a few leads. Columns are plain ones."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from hdscore.core.basis import SPANNED
from hdscore.helpers.arrays import Array, Index, Mask, largest_first
from hdscore.methods.method import Method
from hdscore.optimisers.newton import fit_afresh
from hdscore.problem import Problem
from hdscore.projections.decorrelated import Decorrelated
from hdscore.scores.joint import GroupScore
from hdscore.selection.fit import Fit, no_components
from hdscore.tails import by_column

_LEADING = 10  # scores that get their exact tails


class Submodels:
    """Fits of the ``kept`` coefficients and some leads. ``fit`` is the first stage."""

    def __init__(self, method: Method, problem: Problem, fit: Fit, kept: Index) -> None:
        self.method, self.problem, self.kept = method, problem, kept
        self.empty = replace(
            fit,
            X=problem.X,
            loadings=no_components(problem),
            weights=1.0 * ~problem.forced,
            allowed=problem.usable,
            classical=0.0,
            excess=1.0,
        )
        self._last: tuple[frozenset[int], Fit] | None = None

    def fit(self, leads: Iterable[int]) -> Fit:
        """The unpenalised fit, with its own dispersion."""
        key, problem, X = frozenset(leads), self.problem, self.problem.X
        if self._last is None or self._last[0] != key:
            support = np.union1d(self.kept, X.coefficients(np.array(sorted(key), np.intp)))
            solution = fit_afresh(problem, X, support, selected=True)
            fit = replace(self.empty, support=support, solution=solution)
            self._last = key, self.method.scaled(problem, fit)
        return self._last[1]

    def best(self, leads: Iterable[int], among: Mask) -> tuple[int, float]:
        """The column that adds most to the ``leads``, and its p-value; −1 if none can be added."""
        return strongest(self.method, self.problem, self.fit(leads), among, _LEADING)


def addable(problem: Problem, fit: Fit, among: Mask) -> Index:
    """Those of the columns that the fit does not span."""
    X = problem.X
    left = fit.left_over()[: X.d].reshape(-1, X.per_column).min(axis=1)
    return np.flatnonzero(among & (left > SPANNED * fit.solution.point.hessian.trace))


def sizes(fit: Fit, columns: Index) -> Array:
    """The roots of the columns' score statistics at a fit without them, for φ = 1."""
    return fit.scores(columns * fit.X.per_column)


def scored_alone(method: Method, problem: Problem, fit: Fit, columns: Index) -> GroupScore:
    """The score of each column, as the only one to join the fit."""
    hessian, values = fit.solution.point.hessian, fit.X.take(fit.X.coefficients(columns))
    vectors = fit.basis.residuals(fit.X, hessian, values)
    decorrelated = Decorrelated.over_rows(vectors, values, hessian)
    return GroupScore.along(method.covariance(problem, fit), decorrelated)


def strongest(
    method: Method, problem: Problem, fit: Fit, among: Mask, leading: int
) -> tuple[int, float]:
    """Of the columns with the ``leading`` scores, that with the least p-value under the tails."""
    if not len(live := addable(problem, fit, among)):
        return -1, 1.0
    columns = live[largest_first(sizes(fit, live))[:leading]]
    scored = scored_alone(method, problem, fit, columns)
    if problem.has_classes:
        forms = by_column.forms_at_null(method.tails(scored.at_null), scored)
    else:
        forms = method.deviates(scored) ** 2
    best = int(np.argmax(forms))
    return int(columns[best]), float(by_column.pvalues(forms[best], problem.X.per_column))
