"""The threshold that a column's score must pass to be selected, beyond its normal quantile."""

from __future__ import annotations

import numpy as np

from hdscore.core.basis import Basis
from hdscore.core.columns import Columns
from hdscore.helpers.arrays import TINY, Array, Index
from hdscore.losses.loss import Point
from hdscore.problem import Problem


class NormalThresholds:
    """Every score is taken as normal."""

    def observed(self, problem: Problem, point: Point, vectors: Array) -> Array:
        """The variance of the score along each vector, from the units' scores about their mean."""
        scores = problem.loss.row_scores(point, vectors)
        return problem.variances(scores) - scores.sum(axis=0) ** 2 / problem.units

    def tail_factors(
        self,
        problem: Problem,
        X: Columns,
        columns: Index,
        basis: Basis,
        point: Point,
        spreads: Array,
        deviate: float,
    ) -> Array:
        """The factor, at least 1, on each column's normal threshold ``deviate * spreads``.

        The scores are those at ``point`` of what ``basis`` leaves of the columns.
        """
        out = np.ones(len(columns))
        for block in (
            X.blocks(len(columns)) if len(out) and self.may_exceed_normal(problem, point) else ()
        ):
            vectors = basis.residuals(X, point.hessian, X.take(columns[block]))
            out[block] = self.tail_factors_along(
                problem, vectors, basis, point, spreads[block], deviate
            )
        return out

    def may_exceed_normal(self, problem: Problem, point: Point) -> bool:
        """Whether any threshold could be lifted: a cheap test."""
        return False

    def tail_factors_along(
        self,
        problem: Problem,
        vectors: Array,
        basis: Basis,
        point: Point,
        spreads: Array,
        deviate: float,
    ) -> Array:
        """The same for ``vectors`` that the basis has been taken out of."""
        return np.ones(len(spreads))


class SaddlepointThresholds(NormalThresholds):
    """A column that a few rows carry must pass the true quantile of its score.

    Picked by chance, it would absorb the large residuals, which the others' tails depend on.
    """

    def __init__(self, robust: bool) -> None:
        self.robust = robust

    def observed(self, problem: Problem, point: Point, vectors: Array) -> Array:
        # An effect falls on the units that carry the column, and must not pass for their noise.
        rows = problem.family.path(problem.loss, point).start
        shares = problem.loss.parts(rows, vectors)
        shares /= np.maximum(shares.sum(axis=0), TINY)
        scores = problem.loss.row_scores(point, vectors)
        return problem.variances(scores - shares * scores.sum(axis=0))

    def may_exceed_normal(self, problem: Problem, point: Point) -> bool:
        if self.robust:
            return True
        rows = problem.family.path(problem.loss, point).start
        distribution = problem.family.error_distribution(
            problem.sample, False, rows
        ).for_selection()
        return bool(distribution.may_be_skewed(rows).any())

    def tail_factors_along(
        self,
        problem: Problem,
        vectors: Array,
        basis: Basis,
        point: Point,
        spreads: Array,
        deviate: float,
    ) -> Array:
        """Each score's saddlepoint quantile over the normal ``deviate``, and at least 1.

        ``vectors`` are n × k, and ``spreads`` the standard errors that the factors will multiply.
        """
        out = np.ones(len(spreads))
        if deviate <= 0:
            return out
        rows = problem.family.path(problem.loss, point).start
        working = problem.family.error_distribution(problem.sample, self.robust, rows)
        distribution, df = working.for_selection(), max(problem.df - len(basis.index), 1.0)
        cgf = distribution.cgf(rows, problem.loss.centred(rows, vectors), df)
        which = np.flatnonzero(cgf.saddlepoint_share)
        signs = np.where(rows.scores(vectors)[which] < 0, -1.0, 1.0)
        excess = cgf.quantiles(which, signs, deviate) / deviate - 1
        out[which] += cgf.saddlepoint_share[which] * np.maximum(excess, 0.0)
        if self.robust:  # the variance of the model may be too small as well
            variances = np.maximum(cgf.variance, self.observed(problem, point, vectors))
            out *= np.maximum(np.sqrt(variances) / spreads, 1.0)
        elif (
            distribution is not working
        ):  # the spreads count the large residuals already, and only once
            out = np.maximum(out * np.sqrt(cgf.variance) / spreads, 1.0)
        return out
