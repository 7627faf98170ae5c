"""What a sandwich is worth when few rows or clusters carry a score.

Its variance is then biased down, and noisy. Both are measured under a working model, as by Bell
and McCaffrey for one score and by Tipton and Pustejovsky for several.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hdscore.helpers.arrays import TINY, Array, column_dots, row_dots
from hdscore.losses.loss import Rows
from hdscore.problem import Problem
from hdscore.saddlepoint.cgf import CGF
from hdscore.scores import corrections
from hdscore.selection.fit import Fit

_LEAST_LEFT = 1e-3  # of a unit's residual variance


class BellMcCaffrey:
    """The independent units of a fit. A row with frequency weight c is c of them."""

    def __init__(self, problem: Problem, fit: Fit, rows: Rows) -> None:
        self.problem, self.fit, self.point = problem, fit, fit.solution.point
        self.rows = rows
        clustered = self.problem.clusters is not None
        self.counts = np.ones(int(self.problem.units)) if clustered else self.problem.sample.counts

    def per_unit(self, values: Array) -> Array:
        """From the totals of rows to the value of one unit of each kind."""
        return self.problem.pool(values) / np.sqrt(self.counts)[:, None]

    def correlation(self, cgf: CGF) -> Array:
        """The correlation of two residuals in one cluster, and 0 without clusters."""
        if self.problem.clusters is None:
            return np.zeros(1)
        counts = cgf.counts[:, None]
        sums, sizes = self.problem.pool(counts * cgf.residuals), self.problem.pool(counts)
        squares = np.maximum(cgf.counts @ cgf.residuals**2, TINY)
        pairs = max(float(np.sum(sizes * (sizes - 1))) / self.problem.n, TINY)
        return np.clip((column_dots(sums, sums) / squares - 1) / pairs, 0.0, 0.99)

    def terms(self, cgf: CGF) -> Array:
        """Loadings on independent terms of variance 1: the rows, and then any clusters."""
        counts, shared = cgf.counts[:, None], self.correlation(cgf)
        own = np.sqrt(counts * (1 - shared)) * cgf.loadings
        if self.problem.clusters is None:
            return own
        return np.vstack([own, np.sqrt(shared) * self.problem.pool(counts * cgf.loadings)])

    def variances(self, vectors: Array, cgf: CGF) -> tuple[Array, Array]:
        """Each score's variance once its target is fitted, unbiased, and its degrees of freedom."""
        information = self.problem.loss.parts(self.rows, vectors)
        shares = np.maximum(self.per_unit(information) / information.sum(axis=0), TINY)
        by_row = self.problem.loss.row_scores(self.point, vectors)
        scores = self.per_unit(by_row)
        scores -= shares * (self.counts @ scores)
        left = np.maximum(1 - np.maximum(shares, self._absorbed(information)), 0.0)
        parts = self._by_unit(self.terms(cgf) ** 2)
        # A unit that the fit passes through shows nothing of its noise, so it gets the working one.
        unseen = np.maximum(_LEAST_LEFT - left, 0.0) * parts
        variances = self.counts @ ((scores**2 + unseen) / np.maximum(left, _LEAST_LEFT))
        if self.problem.dependence is not None:  # its blocks only lend it their correction
            centred = by_row - information / information.sum(axis=0) * by_row.sum(axis=0)
            variances *= self.problem.variances(centred) / np.maximum(self.counts @ scores**2, TINY)
        df = (self.counts @ parts) ** 2 / np.maximum(self.counts @ parts**2, TINY) - 1
        return np.maximum(variances, TINY), np.maximum(df, 1.0)

    def matrix(self, vectors: Array, cgf: CGF) -> tuple[Array, float]:
        """The same for several scores together: the covariance, and Hotelling's df.

        The ``vectors`` are uncorrelated and of variance 1 under the working model of ``cgf``.
        """
        loss, count = self.problem.loss, vectors.shape[1]
        centred = loss.centred(self.rows, vectors)
        weighted = self.rows.curvatures * centred
        slopes = centred @ np.linalg.pinv(centred.T @ weighted, hermitian=True)
        scores = loss.row_scores(self.point, vectors)
        scores = scores - weighted * (slopes @ scores.sum(axis=0))[:, None]
        # A unit with the part Hg of the group's Hessian loses tr Hg² / tr Hg of its variance.
        own = row_dots(slopes, weighted)[:, None]
        squared = sum(
            row_dots(self.per_unit(slopes * w[:, None]), self.per_unit(weighted * s[:, None]))
            for s, w in zip(slopes.T, weighted.T, strict=True)
        )
        left = 1 - squared / np.maximum(self.per_unit(own)[:, 0], TINY) - self._absorbed(own)[:, 0]
        clusters, inflation = self.problem.clusters, np.maximum(left, _LEAST_LEFT)[:, None] ** -0.5
        products = self.problem.products(
            scores * (inflation if clusters is None else inflation[clusters])
        )
        # With Vg for unit g's part of the identity, df = k (k + 1) / Σ (tr Vg² + (tr Vg)²). A
        # covariance about the mean of equal units has their number less 1, Hotelling's own.
        terms, noise = self.terms(cgf), 0.0
        for column in terms.T:
            noise += float(np.sum(self.counts @ self._by_unit(terms * column[:, None]) ** 2))
        noise += float(self.counts @ self._by_unit(row_dots(terms, terms)[:, None])[:, 0] ** 2)
        return products, count * (count + 1) / noise - 1

    def _by_unit(self, values: Array) -> Array:
        """Values of :meth:`terms`, summed for one unit of each kind."""
        n = self.problem.X.n
        return self.per_unit(values[:n]) + (values[n:] if len(values) > n else 0.0)

    def _absorbed(self, information: Array) -> Array:
        """The share of each unit's score that the fitted columns have taken out of it."""
        rows, clusters = self.leverages
        mean = self.per_unit(information * rows) / np.maximum(self.per_unit(information), TINY)
        return np.maximum(mean, clusters)

    @cached_property
    def leverages(self) -> tuple[Array, Array | float]:
        """Those of the rows and of the clusters, as columns."""
        rows = corrections.row_leverages(self.problem, self.fit)[:, None]
        if self.problem.clusters is None:
            return rows, 0.0
        return rows, corrections.cluster_leverages(self.problem, self.fit)[:, None]
