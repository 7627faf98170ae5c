"""What a sandwich is worth when few units carry a score.

A target's score is rᵀe, for its decorrelated residual r and the fit's residuals e. A unit is what
is taken to be independent: a cluster if there are any, and else a row.
"""

from __future__ import annotations

import itertools
from functools import cached_property

import numpy as np

from hdscore import constants
from hdscore.families.loss import Rows
from hdscore.fitting.fit import Fit
from hdscore.fitting.problem import Problem
from hdscore.inference.covariance import row_leverages
from hdscore.inference.working_model import WorkingModel
from hdscore.numerics.arrays import TINY, Array, Index, column_dots, inverse_roots, row_dots
from hdscore.numerics.basis import SPANNED
from hdscore.numerics.cgf import CGF
from hdscore.numerics.compiled import add, dot, kernel
from hdscore.numerics.dependence import Stratified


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


class ScoreLeverages:
    """The share of each cluster's score that the fit and the score's own target absorb.

    Let Q be the fitted columns and r the score's vector, both orthonormal under the rows'
    curvatures. With r_g for r within cluster g and 0 elsewhere, the cluster has the share
    a = |r_g|² of the score's variance, and its residuals keep a − a² − |Qᵀ(r_g − a r)|² of that.
    """

    def __init__(self, problem: Problem, fit: Fit, rows: Rows) -> None:
        assert problem.clusters is not None
        self.loss, self.rows = problem.loss, rows
        self.order = np.argsort(problem.clusters, kind="stable")
        self.ends = np.cumsum(np.bincount(problem.clusters))
        fitted = self._weighted(fit.whitened())
        self.fitted = np.ascontiguousarray(fitted @ inverse_roots(fitted.T @ fitted, SPANNED))

    def along(self, vectors: Array) -> Array:
        """The leverages, as clusters × vectors."""
        r = self._weighted(vectors).T
        r = np.ascontiguousarray(r / np.sqrt(np.maximum(row_dots(r, r), TINY))[:, None])
        return _score_leverages(self.fitted, r, r @ self.fitted, self.ends).T

    def _weighted(self, vectors: Array) -> Array:
        return (np.sqrt(self.rows.curvatures) * self.loss.centred(self.rows, vectors))[self.order]


@kernel
def _score_leverages(fitted: Array, vectors: Array, coordinates: Array, ends: Index) -> Array:
    """The loop of :class:`ScoreLeverages`. Each vector is a row, sorted by cluster."""
    out, part = np.empty((len(vectors), len(ends))), np.empty(fitted.shape[1])
    for j in range(len(vectors)):
        start = 0
        for g in range(len(ends)):
            share = 0.0
            for k in range(len(part)):
                part[k] = 0.0
            for i in range(start, ends[g]):
                share += vectors[j, i] ** 2
                add(part, vectors[j, i], fitted[i])
            add(part, -share, coordinates[j])
            out[j, g], start = share + dot(part, part) / max(share, TINY), ends[g]
    return out


def matched_df(shares: Array, counts: Array) -> Array:
    """The degrees of freedom of sandwiches whose units have these ``shares`` of the variance.

    With normal scores, a sandwich over its mean is a sum Σ λχ²₁. Satterthwaite's χ²/ν has the
    variance of that sum. But a t statistic is large where the sandwich is small, and if a few
    units lead, the many others keep it from 0 far better than that χ² says. So this ν matches
    E exp(−s · sandwich / 2), which bounds the tail of the statistic beyond √s:

        ν log(1 + s/ν) = Σ log(1 + sλ).

    It is Satterthwaite's ν as s goes to 0, and G − 1 for G equal units. The λ are the eigenvalues
    of a diagonal matrix less one of rank 1, so the right side needs no decomposition.
    """
    s = constants.MATCHED_SQUARE
    terms = s * shares / np.maximum(1 - shares, 1e-12)
    total = counts @ np.log1p(terms) + np.log(np.maximum(counts @ (shares / (1 + terms)), TINY))
    slope = np.clip(total / s, np.log1p(s) / s, 1 - 1e-10)  # ν is at least 1
    x = slope**-2 - 1  # just above s/ν, from where Newton's method falls to it
    for _ in range(4):
        x -= (np.log1p(x) - slope * x) / (1 / (1 + x) - slope)
    return s / x


def two_way_df(df: Array, share: Array) -> Array:
    """Welch's degrees of freedom for a two-way variance, from the ``df`` of each way alone.

    The way with fewer clusters comes first, and makes up this ``share`` of the variance.
    """
    first, second = df
    return np.maximum(first, np.minimum(1 / (share**2 / first + (1 - share) ** 2 / second), second))


class BellMcCaffrey:
    """The sandwich when few units carry a score, so that it is biased down and noisy.

    Both faults are measured under a working model, as by Bell and McCaffrey for one score and by
    Tipton and Pustejovsky for several. A ``cgf`` is that model's distribution of the scores along
    some ``vectors``. A row with the frequency weight c stands for c like units, and ``counts`` has
    these numbers.
    """

    def __init__(self, problem: Problem, fit: Fit, rows: Rows) -> None:
        self.problem, self.fit, self.point = problem, fit, fit.solution.point
        self.rows = rows
        clustered = self.problem.clusters is not None
        self.counts = np.ones(int(self.problem.units)) if clustered else self.problem.sample.counts

    def per_unit(self, values: Array) -> Array:
        """Sum ``values`` over each cluster, or divide them by the root of each row's count."""
        return self.problem.pool(values) / np.sqrt(self.counts)[:, None]

    def correlation(self, cgf: CGF) -> Array:
        """The correlation of two residuals in one cluster, and 0 without clusters."""
        if self.problem.clusters is None:
            return np.zeros(1)
        counts = cgf.counts[:, None]
        sums, sizes = self.problem.pool(counts * cgf.residuals), self.problem.pool(counts)
        squares = np.maximum(cgf.counts @ cgf.residuals**2, TINY)
        pairs = max(float(np.sum(sizes * (sizes - 1))) / self.problem.n, TINY)
        return np.clip(
            (column_dots(sums, sums) / squares - 1) / pairs, 0.0, constants.MOST_CLUSTER_CORRELATION
        )

    def terms(self, cgf: CGF) -> Array:
        """Loadings on independent terms of variance 1: the rows, and then any clusters."""
        counts, shared = cgf.counts[:, None], self.correlation(cgf)
        of_rows = np.sqrt(counts * (1 - shared)) * cgf.loadings
        if self.problem.clusters is None:
            return of_rows
        return np.vstack([of_rows, np.sqrt(shared) * self.problem.pool(counts * cgf.loadings)])

    def variances(self, vectors: Array, cgf: CGF) -> tuple[Array, Array, Array]:
        """Each score's variance once its target is fitted, unbiased, and its degrees of freedom.

        Last comes the share of it that these units make up, if they only stand in for a dependence.
        """
        information = self.problem.loss.parts(self.rows, vectors)
        shares = np.maximum(self.per_unit(information) / information.sum(axis=0), TINY)
        by_row = self.problem.loss.row_scores(self.point, vectors)
        scores = self.per_unit(by_row)
        scores -= shares * (self.counts @ scores)
        exact = self.score_leverages
        by_columns = np.maximum(shares, self.of_clusters if exact is None else exact.along(vectors))
        absorbed = self._absorbed(information, by_columns + self._by_effects(vectors, shares))
        left = np.maximum(1 - absorbed, 0.0)
        working = self._by_unit(self.terms(cgf) ** 2)
        # A unit that the fit passes through shows nothing of its noise, so it gets the working one.
        unseen = np.maximum(constants.LEAST_UNIT_RESIDUAL - left, 0.0) * working
        variances = self.counts @ (
            (scores**2 + unseen) / np.maximum(left, constants.LEAST_UNIT_RESIDUAL)
        )
        share = np.ones(len(variances))
        if self.problem.dependence is not None:  # its blocks only lend it their correction
            centred = by_row - information / information.sum(axis=0) * by_row.sum(axis=0)
            whole, of_blocks = self.problem.variances(centred), self.counts @ scores**2
            variances *= whole / np.maximum(of_blocks, TINY)
            share = of_blocks / np.maximum(whole, TINY)
        df = matched_df(working / np.maximum(self.counts @ working, TINY), self.counts)
        return np.maximum(variances, TINY), df, share

    def matrix(self, vectors: Array, cgf: CGF) -> tuple[Array, float]:
        """The covariance matrix of several scores, and Hotelling's degrees of freedom for it.

        The ``vectors`` are uncorrelated and of variance 1 under the working model of ``cgf``.
        """
        loss, count = self.problem.loss, vectors.shape[1]
        centred = loss.centred(self.rows, vectors)
        weighted = self.rows.curvatures * centred
        slopes = centred @ np.linalg.pinv(centred.T @ weighted, hermitian=True)
        scores = loss.row_scores(self.point, vectors)
        scores = scores - weighted * (slopes @ scores.sum(axis=0))[:, None]
        # If H is a unit's part of the Hessian of these scores, relative to the whole, then the unit
        # loses the share tr H² / tr H of its variance.
        information = row_dots(slopes, weighted)[:, None]
        squared = sum(
            row_dots(self.per_unit(slopes * w[:, None]), self.per_unit(weighted * s[:, None]))
            for s, w in zip(slopes.T, weighted.T, strict=True)
        )
        lost = squared / np.maximum(self.per_unit(information)[:, 0], TINY)
        left = 1 - lost - self._absorbed(information, self.of_clusters)[:, 0]
        inflation = np.maximum(left, constants.LEAST_UNIT_RESIDUAL)[:, None] ** -0.5
        clusters = self.problem.clusters
        products = self.problem.products(
            scores * (inflation if clusters is None else inflation[clusters])
        )
        # The m scores have the identity as their covariance. With V for a unit's part of it,
        # df = m (m + 1) / Σ (tr V² + (tr V)²), summed over the units. A covariance about the mean
        # of equal units has their number less 1, as in Hotelling's test.
        terms, noise, of_strata = self.terms(cgf), 0.0, 0.0
        dependence = self.problem.dependence
        entries = (terms * column[:, None] for column in terms.T)
        for values in itertools.chain(entries, [row_dots(terms, terms)[:, None]]):
            parts = self._by_unit(values)
            noise += float(np.sum(self.counts @ parts**2))
            if isinstance(dependence, Stratified):  # it has fewer, as each stratum has its mean
                of_strata += dependence.noise(parts)
        size = count * (count + 1)
        return products, min(size / noise - 1, size / max(of_strata, TINY))

    def _by_unit(self, values: Array) -> Array:
        """Values of :meth:`terms`, summed for one unit of each kind."""
        n = self.problem.X.n
        return self.per_unit(values[:n]) + (values[n:] if len(values) > n else 0.0)

    def _absorbed(self, information: Array, of_clusters: Array | float) -> Array:
        """The share of each unit's score that the fitted columns have taken out of it.

        It is at least the rows' mean leverage, which alone counts any absorbed effects.
        """
        by_row = information * self.of_rows
        mean = self.per_unit(by_row) / np.maximum(self.per_unit(information), TINY)
        return np.maximum(mean, of_clusters)

    def _by_effects(self, vectors: Array, shares: Array) -> Array | float:
        """The share of a leading cluster's score that goes into effects without a column.

        Those are absorbed effects, and shifts that the loss ignores. They take the last of the
        residual of a lone treated cluster. Each cluster would cost a projection, so it is found
        only for one that holds most of a score. The others keep a good part in any case.
        """
        if (clusters := self.problem.clusters) is None:
            return 0.0
        leading = shares > 0.5 + SPANNED
        if not len(t := np.flatnonzero(leading.any(axis=0))):
            return 0.0
        loss, curvatures = self.problem.loss, self.rows.curvatures
        pieces = loss.centred(self.rows, vectors[:, t]) * leading[:, t][clusters]
        kept = self._effects.centred(loss.centred(self.rows, pieces))
        out = np.zeros(shares.shape)
        out[:, t] = 1 - column_dots(kept, curvatures * kept) / column_dots(
            pieces, curvatures * pieces
        )
        return out * leading

    @cached_property
    def _effects(self) -> WorkingModel:
        """The regression on the absorbed effects alone."""
        curvatures = self.rows.curvatures[:, 0]
        return WorkingModel(np.empty((len(curvatures), 0)), curvatures, self.problem.absorbed)

    @cached_property
    def of_rows(self) -> Array:
        """The leverages of the rows, as a column."""
        return row_leverages(self.problem, self.fit)[:, None]

    @cached_property
    def of_clusters(self) -> Array | float:
        """Leverages of the clusters that serve every score, as a column."""
        if self.problem.clusters is None:
            return 0.0
        return cluster_leverages(self.problem, self.fit)[:, None]

    @cached_property
    def score_leverages(self) -> ScoreLeverages | None:
        """Those along each score, if there are clusters and the fitted columns are not too many."""
        cells = self.fit.X.n * len(self.fit.basis.index)
        if self.problem.clusters is None or not 0 < cells <= constants.MOST_LEVERAGE_CELLS:
            return None
        return ScoreLeverages(self.problem, self.fit, self.rows)
