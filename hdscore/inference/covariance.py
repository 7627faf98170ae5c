"""The variance of scores: from the model, or as a sandwich over rows or clusters."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from hdscore import memory
from hdscore.arrays import Array, column_dots
from hdscore.families.hessians import Diagonal
from hdscore.inference.directions import Directions
from hdscore.problem import Problem
from hdscore.solvers.first_stage import Fit

_MOST_LEVERAGE = 0.25


class Covariance:
    """Variances and covariances of the scores along directions, at one fit."""

    def __init__(self, problem: Problem, fit: Fit) -> None:
        self.problem, self.fit, self.point = problem, fit, fit.solution.point

    @cached_property
    def df(self) -> float:
        """The degrees of freedom of the t distribution that statistics follow; inf for normal."""
        problem, settings = self.problem, self.problem.settings
        if problem.clusters is not None:
            return problem.units - 1
        if settings.as_printed or settings.scale is not None:
            return np.inf
        if problem.family.has_dispersion:
            return self.fit.df_resid
        if not self.fit.lam:
            return np.inf  # the classical answer
        share = self.fit.df_resid / problem.n
        return max(float(np.round(share * problem.loss.information_df(self.point))), 2.0)

    def model_variances(self, directions: Directions) -> Array:
        """The variances if the model holds."""
        printed = self.problem.settings.as_printed
        return self.fit.dispersion * (
            directions.inverse_information if printed else directions.variance
        )

    def variances(self, directions: Directions) -> Array:
        """The variances under the chosen ``cov_type``."""
        if not self.problem.settings.robust:
            return self.model_variances(directions)
        out = np.empty(len(directions))
        for block, vectors in self.vectors(directions):
            scores = self.unit_scores(vectors)
            out[block] = column_dots(scores, scores)
        return np.maximum(out, self.fit.least_dispersion * directions.variance)

    def matrix(self, directions: Directions) -> Array:
        """The covariance matrix, whose diagonal is :meth:`variances`."""
        count = len(directions)
        memory.require(
            24 * count * (count + self.fit.X.n),
            f"The covariance matrix of {count:,} coefficients",
            "Ask for fewer of them.",
        )
        vectors = self.fit.X.times(directions.weights)
        if self.problem.settings.robust:
            scores = self.unit_scores(vectors)
            out = scores.T @ scores
        else:
            out = self.point.hessian.gram(vectors)
        stretch = np.sqrt(self.variances(directions) / np.maximum(out.diagonal(), 1e-300))
        out *= stretch
        out *= stretch[:, None]
        return out

    def vectors(self, directions: Directions) -> Iterator[tuple[slice, Array]]:
        """The directions as vectors of length n, a block at a time."""
        for block in self.fit.X.blocks(len(directions)):
            yield block, self.fit.X.times(directions.weights[:, block])

    def unit_scores(self, vectors: Array) -> Array:
        """Independent units' scores, with the small-sample correction of the ``cov_type``."""
        scores = self.problem.loss.row_scores(self.point, vectors)
        return self.problem.pool(scores * self.inflation)

    def loadings(self, vectors: Array) -> Array:
        """Columns whose inner products are proportional to the correlations of the scores."""
        hessian = self.point.hessian
        if not self.problem.settings.robust and isinstance(hessian, Diagonal):
            return np.sqrt(hessian.values)[:, None] * vectors
        return self.unit_scores(vectors)

    @cached_property
    def inflation(self) -> Array | float:
        """The factor on each row's score that corrects for the fitted columns."""
        problem, fit, kind = self.problem, self.fit, self.problem.settings.cov_type
        if kind == "HC1":
            return float(np.sqrt(problem.n / fit.df_resid))
        if kind in ("HC2", "HC3"):
            assert isinstance(self.point.hessian, Diagonal)
            basis, curvature = fit.solution.basis, self.point.hessian.values
            leverage = curvature / problem.sample.counts * fit.X.row_norms(basis.index, basis.root)
            return np.maximum(1 - leverage, 1e-8)[:, None] ** (-0.5 if kind == "HC2" else -1.0)
        if kind == "cluster" and problem.settings.use_correction:
            if fit.lam and problem.family.row_wise and not problem.settings.as_printed:
                return 1 / (1 - self._cluster_leverage()[:, None])
            rows = (problem.n - 1) / fit.df_resid if problem.family.row_wise else 1.0
            return float(np.sqrt(rows * problem.units / (problem.units - 1)))
        return 1.0

    def _cluster_leverage(self) -> Array:
        """For each row, the share of a shift of its whole cluster that the fit would absorb."""
        problem, basis, hessian = self.problem, self.fit.solution.basis, self.point.hessian
        assert isinstance(hessian, Diagonal) and problem.clusters is not None
        absorbed = np.zeros(int(problem.units))
        for block in self.fit.X.blocks(len(basis.index)):
            sums = problem.pool(hessian @ self.fit.X.dot(basis.index, basis.root[:, block]))
            absorbed += column_dots(sums.T, sums.T)
        totals = np.maximum(problem.pool(hessian.values), 1e-300)
        # With cluster dummies all is absorbed, but then the scores vary within clusters only.
        return np.minimum(absorbed / totals, _MOST_LEVERAGE)[problem.clusters]
