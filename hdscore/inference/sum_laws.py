"""How a fit's residuals might have fallen otherwise, for the sum of squared scores.

:class:`SumTest` is the test at one fit under the null, for any number of groups. With the model's
variance the residuals are :class:`Exchangeable`. With a sandwich, each independent row or cluster
has random :class:`Signs`. ``score_sums.py`` finds the tails, and defines L and z.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hdscore import constants
from hdscore.families.loss import Quadratic
from hdscore.fitting.fit import Fit
from hdscore.fitting.problem import Problem
from hdscore.inference.covariance import Covariance, row_leverages
from hdscore.inference.few_units import cluster_leverages
from hdscore.inference.score_sums import Law, Loadings, Outcome, Sampler, deviate
from hdscore.numerics.arrays import (
    TINY,
    Array,
    Index,
    column_dots,
    inverse_roots,
    row_dots,
    summing,
)
from hdscore.numerics.cgf import moments
from hdscore.numerics.hessians import Centred, Hessian

_KNOWN = 1e9  # the degrees of freedom of a variance that is not estimated
_ALIKE = 1e-7  # fitted values that are this near stay in one band


class Prepared(NamedTuple):
    """Some scores, with their loadings under each of a test's laws."""

    scores: Array
    by_law: list[Loadings]

    def only(self, which: Index) -> Prepared:
        """Those of one group."""
        return Prepared(self.scores[which], [found.only(which) for found in self.by_law])


class SumTest:
    """Tests groups of columns at the fit of ``covariance``, which holds none of them."""

    def __init__(self, covariance: Covariance, sampler: Sampler) -> None:
        self.covariance, self.sampler = covariance, sampler
        problem, fit = covariance.problem, covariance.fit
        # Residuals that are made of rounding show nothing.
        self.exact = fit.with_dispersion(problem).exact
        self.signs: list[Law] = []
        if covariance.robust:
            start = problem.family.path(problem.loss, covariance.point).start
            if not problem.family.error_distribution(problem.sample, True, start).replaces_sandwich:
                self.signs = [Signs(way, fit) for way in problem.ways()]
        self.permuted = Exchangeable(covariance, modelled=sampler.never)

    def standardised(self, vectors: Array, whole: bool) -> Array:
        """The vectors, scaled so that each score has the variance 1 under the model.

        If they hold all the classes of each column in turn, and so are ``whole``, those scores are
        made uncorrelated too. Then no class is special.
        """
        problem = self.covariance.problem
        images = self.permuted.hessian @ vectors  # an observed one would favour early events
        if not (problem.has_classes and whole):
            return vectors / np.sqrt(np.maximum(column_dots(vectors, images), TINY))
        shape = len(vectors), -1, problem.X.per_column
        by_column = vectors.reshape(shape).transpose(1, 0, 2)
        roots = inverse_roots(images.reshape(shape).transpose(1, 2, 0) @ by_column, 0.0)
        return (by_column @ roots).transpose(1, 0, 2).reshape(len(vectors), -1)

    def prepared(self, vectors: Array) -> Prepared:
        """The scores along the columns of ``vectors``."""
        laws = *self.signs, self.permuted
        return Prepared(
            self.covariance.point.gradient @ -vectors, [k.loadings(vectors) for k in laws]
        )

    def roughly(self, group: Prepared) -> float:
        """The p-value of one group under the first law, without resampling."""
        law, plain = (*self.signs, self.permuted)[0], self.sampler._replace(never=True)
        return law.test(group.by_law[0], float(group.scores @ group.scores), plain).pvalue

    def __call__(self, group: Prepared) -> Outcome:
        """The test of one group. With two ways of clustering it is the weaker of two."""
        value, sampler = float(group.scores @ group.scores), self.sampler
        if self.exact:
            return Outcome(0.0, 1.0, 1.0)
        if not self.signs:
            return self.permuted.test(group.by_law[-1], value, sampler)
        tests = [
            k.test(found, value, sampler)
            for k, found in zip(self.signs, group.by_law, strict=False)
        ]
        outcome = max(tests, key=lambda test: test.pvalue)._replace(flipped=True)
        # Random signs take the residuals for symmetric. If no carrier of a rare column is a case,
        # their residuals share a sign, and that would pass for a finding.
        size = deviate(math.log(outcome.pvalue))
        if sampler.never or sampler.always or size < constants.SUM_LEAST_DEVIATE:
            return outcome
        if self.permuted.shape_errors(group.by_law[-1], size)[0] <= constants.SUM_TAIL_ERROR:
            return outcome
        permuted = self.permuted.test(group.by_law[-1], value, sampler)
        return max(outcome, permuted, key=lambda test: test.pvalue)


class Exchangeable(Law):
    """The standardised residuals might have fallen on any rows with a like fitted mean.

    Each band of such rows has a dispersion of its own, so the model's variances count only within
    the bands. If they are ``modelled``, and in any linear model, they are taken as they are.
    """

    def __init__(self, covariance: Covariance, modelled: bool) -> None:
        self.problem, self.point = problem, point = covariance.problem, covariance.point
        sample, counts, fit = problem.sample, problem.sample.counts, covariance.fit
        self.hessian = problem.loss.expected_hessian(point)
        means = np.maximum(self.hessian.weights() / sample.weights, 1e-100)
        # The variance of a binary response does not tell a rare event from a common one.
        by_fit = self.hessian.diagonal is not None and np.ptp(np.log(means)) > _ALIKE
        bands = _bands(point.eta + sample.offset if by_fit else np.log(means), counts)
        typical = (np.bincount(bands, counts * means) / np.bincount(bands, counts))[bands]
        # A residual that the model thinks almost impossible must not pass for a huge one.
        raised = np.maximum(constants.SUM_LEAST_VARIANCE * typical / means, 1.0)
        # Under a sandwich a weight multiplies a residual. Otherwise it is a precision.
        variances = means * (sample.weights / counts) ** (1 + covariance.robust)
        self.atoms = -point.gradient / counts / np.sqrt(variances * raised)
        left, df = _left(problem, fit, self.hessian)
        squares, expected = (np.bincount(bands, counts * k) for k in (self.atoms**2, left / raised))
        self.spread = np.sqrt(counts * variances * (squares / expected)[bands])

        self.dispersion: float | None = None  # if the covariance is to be the model's own
        linear = isinstance(problem.loss, Quadratic)
        if not covariance.robust and (modelled or linear):
            if problem.dispersion.fixed:
                self.dispersion, df = fit.dispersion, _KNOWN
            elif not (linear and point.hessian.diagonal is not None):
                self.dispersion = problem.dispersion.at_refit(point, df)
        inside = [bands == band for band in range(len(squares))]
        shapes = np.hstack([moments(self.atoms[rows, None], counts[rows]) for rows in inside])
        super().__init__(counts, df, bands, *shapes)

    def loadings(self, vectors: Array) -> Loadings:
        centred, hessian = vectors, self.point.hessian
        if self.hessian.diagonal is None:
            centred = (self.hessian @ vectors) / np.maximum(self.hessian.weights(), TINY)[:, None]
        rows, least = np.multiply(centred.T, self.spread, order="C"), None
        if self.dispersion is not None:
            images = np.multiply((hessian @ vectors).T, self.dispersion, order="C")
            return Loadings(rows, *self.shapes(rows), None, np.ascontiguousarray(vectors.T), images)
        if (parts := self.problem.loss.row_information(self.point)) is not None:
            # A column that goes with the time at risk has a larger variance than its rows suggest.
            # One whose mean in the risk sets drifts with time has a smaller one.
            least = column_dots(vectors, hessian @ vectors)
            rows *= np.sqrt(np.minimum(least / np.maximum(parts @ centred**2, TINY), 1.0))[:, None]
        return Loadings(rows, *self.shapes(rows), least)

    def resampled(self, rows: Array) -> tuple[Array, Array, Index, float]:
        order = _each_observation(np.argsort(self.bands, kind="stable"), self.counts)
        bands, loadings, atoms = (
            self.bands[order],
            (rows / self.counts**0.5).T[order],
            self.atoms[order],
        )
        sizes = np.bincount(bands)
        means = summing(bands, len(sizes), 1 / sizes[bands])
        atoms = atoms - (means @ atoms)[bands]
        spread = np.sqrt(means @ atoms**2)[bands]
        varies = spread > 1e-9 * spread.max()
        loadings = (loadings - (means @ loadings)[bands]) * varies[:, None]
        runs = np.column_stack([np.cumsum(sizes) - sizes, sizes])[bands]
        df = max(float(varies.sum() - len(np.unique(bands[varies]))), 1.0)
        return loadings, varies * atoms / np.maximum(spread, TINY), runs, df


class Signs(Law):
    """The scores of each independent row or cluster might have had the other sign.

    This is the wild score bootstrap. The scores are scaled up by what the fit took from them.
    """

    def __init__(self, problem: Problem, fit: Fit) -> None:
        self.problem, self.point = problem, point = problem, fit.solution.point
        counts, size = problem.sample.counts, len(fit.basis.index)
        # The first row of a matched set carries its whole score.
        probe = np.cos(np.arange(problem.X.n))[:, None]
        self.live = problem.pool(np.abs(problem.loss.row_scores(point, probe)))[:, 0] > 0
        least = _taken_by_risk_sets(problem, fit)
        if problem.clusters is not None:
            totals = np.bincount(problem.clusters, counts * row_leverages(problem, fit))
            leverages = totals / np.bincount(problem.clusters, counts)
            leverages = np.maximum(leverages, cluster_leverages(problem, fit))
            counts, df = np.ones(len(leverages)), float(self.live.sum())
        elif point.hessian.diagonal is not None:
            leverages, df = row_leverages(problem, fit), problem.df - size
            self.live[:] = True
        else:
            units = counts @ self.live
            leverages, df = np.full(len(counts), size / units), units - size
        left = np.maximum(1 - np.maximum(leverages, least), constants.LEAST_RESIDUAL_SHARE)
        self.factors = left[self.live] ** -0.5
        bands = np.zeros(len(self.factors), np.intp)
        super().__init__(counts[self.live], max(df, 1.0), bands, np.zeros(1), np.full(1, -2.0))

    def loadings(self, vectors: Array) -> Loadings:
        scores = self.problem.loss.row_scores(self.point, vectors)
        pooled, least = self.problem.pool(scores)[self.live], None
        rows = np.multiply(pooled.T, self.factors, order="C")
        if self.problem.dependence is not None:  # its blocks only stand in for it
            least = self.problem.variances(scores) / np.maximum(column_dots(pooled, pooled), TINY)
            least *= column_dots(rows.T, rows.T)
        return Loadings(rows, *self.shapes(rows), least)

    def resampled(self, rows: Array) -> tuple[Array, Array, Index, float]:
        order = _each_observation(np.arange(len(self.counts)), self.counts)
        loadings = (rows / self.counts**0.5).T[order]
        return loadings, np.ones(len(order)), np.empty((0, 2), np.intp), float(len(order))


def _bands(values: Array, counts: Array) -> Index:
    """Codes of bands of about equal size, in the order of the values. Ties stay together."""
    order, ties = np.argsort(values), np.empty(len(values), np.intp)
    ties[order] = np.cumsum(np.append(0, np.diff(values[order]) > _ALIKE))
    sizes, n = np.bincount(ties, counts), counts.sum()
    count = np.clip(n // constants.SUM_BAND_ROWS, 1, constants.SUM_BANDS)
    bands = np.floor((np.cumsum(sizes) - sizes / 2) / n * count)
    return np.unique(bands, return_inverse=True)[1][ties]


def _left(problem: Problem, fit: Fit, hessian: Hessian) -> tuple[Array, float]:
    """The share of its variance that each residual keeps, and the sum of those shares."""
    counts, size = problem.sample.counts, len(fit.basis.index)
    left, df = np.ones(len(counts)), problem.df - size
    if fit.solution.point.hessian.diagonal is not None:
        left -= row_leverages(replace(problem, nested=None), fit)
    elif isinstance(hessian, Centred):  # each stratum has a mean of its own
        shares = (
            hessian.values
            / np.maximum(np.bincount(hessian.strata, hessian.values), TINY)[hessian.strata]
        )
        if problem.absorbed_df:  # matched sets, which a frequency weight repeats whole
            left -= shares
        else:
            left, df = left - shares / counts, df - hessian.mean_count()
    left, df = np.maximum(left, 1e-9), max(df, 1.0)
    return left * df / (counts @ left), df


def _taken_by_risk_sets(problem: Problem, fit: Fit) -> float:
    """The share of its sandwich that a column of noise loses to the fit of a Cox model; else 0.

    The rows with the largest leverages there also have the largest residuals.
    """
    point, counts = fit.solution.point, problem.sample.counts
    if problem.loss.row_information(point) is None:
        return 0.0
    rows = problem.family.path(problem.loss, point).start
    level = np.full(len(counts), max(rows.curvatures.sum(), TINY) ** -0.5)
    basis = np.column_stack([problem.loss.centred(rows, fit.whitened()), level])
    images = rows.curvatures * basis / counts[:, None]
    taken = row_dots(basis, 2 * images - basis @ (images.T @ (counts[:, None] * images)))
    return float(np.average(taken, weights=point.gradient**2 / counts + TINY))


def _each_observation(rows: Index, counts: Array) -> Index:
    """The rows, each as often as its frequency weight says."""
    return np.repeat(rows, np.rint(counts[rows]).astype(np.intp))
