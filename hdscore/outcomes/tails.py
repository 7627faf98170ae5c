"""The tests of a block of outcomes, with the corrections of docs/explanations/tails.md.

A test is returned as two sums of squares. The first is the one that the target explains, and over
the outcome's variance it is the squared t statistic, or q times the F statistic of q targets. The
second is that of the residuals, from which the variance is estimated, or NaN if it needs no
estimate. They are kept apart because the variances are moderated once all the blocks are done.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from hdscore import constants
from hdscore.families.loss import Point, Quadratic, Rows
from hdscore.fitting.problem import Problem
from hdscore.inference.covariance import SandwichCovariance
from hdscore.inference.few_units import BellMcCaffrey, two_way_df
from hdscore.numerics import distributions
from hdscore.numerics.arrays import TINY, Array, Index, column_dots, row_dots
from hdscore.numerics.cgf import CGF, Counted, Permuted, not_normal
from hdscore.numerics.hessians import Diagonal
from hdscore.outcomes.fits import Fits, Regression, combined, some
from hdscore.outcomes.shared import Shared

_SMALL = 0.01  # below this standardised score, the saddlepoint's deviate is proportional to it


class Squares(NamedTuple):
    """The two sums of squares of each outcome's test."""

    explained: Array
    residual: Array


class ModelTests:
    """Tests with the model's variance, which is ``estimated`` from the residuals or is known."""

    def __init__(self, shared: Shared, fits: Fits, estimated: bool) -> None:
        self.shared, self.fits, self.estimated = shared, fits, estimated
        self.df = fits.df if estimated else np.full(len(fits.df), np.inf)
        self.residual = fits.squares if estimated else np.full(len(fits.df), np.nan)

    def covariances(self) -> Array:
        """The covariance matrix of each outcome's estimates, over any estimated variance."""
        inverse = self.fits.at_estimate.inverse
        return inverse @ inverse.transpose(0, 2, 1)

    def corrected(self, which: Index, null: Array) -> Squares:
        """The tests of some outcomes at their ``null`` values, under the default tails."""
        there, rise = self.fits.at_null(which, null)
        facing = _facing(there, self.fits.value[which] - null)
        if self.estimated:
            return self._resampled(there, rise * facing, self.residual[which], self.df[which])
        sizes = np.linalg.norm(there.scores, axis=1) * facing
        best = _best_direction(there)
        if there.logits is not None:  # a fit of binary outcomes understates each row's variance
            left = np.maximum(1 - there.leverages, constants.LEAST_RESIDUAL_SHARE)
            sizes /= np.sqrt(np.sum(best**2 / left, axis=1) + TINY)
        every = np.flatnonzero(sizes > 0)
        cgf = _counted(there, best, self.shared.root, 1.0)
        sizes[every] = np.minimum(sizes[every], _deviates(cgf, every, sizes[every]))
        return Squares(sizes**2, self.residual[which])

    def _resampled(
        self, there: Regression, explained: Array, residual: Array, df: Array
    ) -> Squares:
        """Lower each correlation to the one that normal errors would make as unlikely.

        Its tail is that of the residuals under the null in a random order. Their sum of squares
        stays as it is, so the moderated statistic follows from the new correlation as usual.
        """
        total, ones = explained + residual + TINY, np.ones(there.residuals.shape[1])
        df = np.maximum(df, 1) + there.directions.shape[1]
        t = np.flatnonzero(explained * df > constants.UNCORRECTED_DEVIATE**2 * total)
        # Counts are skewed as their model says, which the likelihood ratio allows for already.
        shapes = there.residuals if there.deviances is None else there.deviances
        shares = not_normal(shapes[t].T, ones) if len(t) else np.empty(0)
        t, shares = t[shares > 0], shares[shares > 0]
        if not len(t):
            return Squares(explained, residual)
        part = there.only(t)
        cgf = _permuted(part, _best_direction(part), part.residuals, df[t])
        scores = np.linalg.norm(part.scores, axis=1) / np.sqrt(cgf.variance)
        # On the short side of a skewed score the tail is light, which saves the search for it.
        skewness, kurtosis = cgf.cumulants()
        heavy = skewness + scores * np.maximum(kurtosis, 0.0) > 0
        allowed, u = scores / np.sqrt(df[t]), np.flatnonzero(heavy)
        allowed[u] = _deviates(cgf, u, scores[u]) / np.sqrt(df[t[u]])
        correlations = np.sqrt(explained[t] / total[t])
        lowered = correlations - shares * np.maximum(correlations - allowed, 0.0)
        moved = np.zeros(len(total))
        moved[t] = (correlations - lowered) * (correlations + lowered) * total[t]
        return Squares(np.maximum(explained - moved, 0.0), residual + moved)


class SandwichTests:
    """Tests with a sandwich. Unless the model is ``linear``, they take rows to be many."""

    def __init__(self, shared: Shared, fits: Fits, linear: bool) -> None:
        self.shared, self.fits, self.problem = shared, fits, shared.problem
        covariance: Any = shared.covariance
        assert isinstance(covariance, SandwichCovariance)
        count = len(fits.df)
        self.residual, self.left = np.full(count, np.nan), np.maximum(fits.df, 1.0)
        observed = np.broadcast_to(fits.at_estimate.weights > 0, (count, len(shared.root)))
        rows = units = observed.sum(axis=1)
        self.df = self.left if linear else np.full(count, np.inf)
        if self.problem.clusters is not None:
            units = np.count_nonzero(self.problem.pool(1.0 * observed.T), axis=0)
            if covariance.name != "HAC":
                self.df = np.maximum(covariance.df - (self.problem.units - units), 1.0)
        # The small-sample factor is the usual one, at each outcome's own counts.
        self.factors = np.ones(count)
        if covariance.name not in ("HC2", "HC3"):
            sizes = np.column_stack([rows, np.maximum(units, 2), self.left])
            distinct, kinds = np.unique(sizes, axis=0, return_inverse=True)
            self.factors = np.array([self._factor(covariance, *k) for k in distinct])[kinds.ravel()]

    def _factor(self, covariance: SandwichCovariance, n: float, units: float, df: float) -> Any:
        problem = copy.copy(self.problem)
        problem.n, problem.units = n, units
        level = float(len(self.shared.candidates) > 0)
        return covariance.correction(problem, replace(covariance.fit, df_resid=df, lam=level))

    def covariances(self) -> Array:
        """The covariance matrix of each outcome's estimates."""
        found = self.fits.at_estimate
        middle = self._sandwiches(found, np.arange(len(self.df)))
        return found.inverse @ middle @ found.inverse.transpose(0, 2, 1)

    def _sandwiches(self, found: Regression, which: Index) -> Array:
        """The covariance matrices of the scores along the directions, k × q × q."""
        residuals = found.left * self.factors[which, None]
        if power := {"HC2": 0.5, "HC3": 1.0}.get(self.shared.covariance.name):
            leverages = found.leverages + np.sum(found.directions**2, axis=1)
            residuals = residuals / np.maximum(1 - leverages, 1e-8) ** power
        scores = found.directions * residuals[:, None]
        if scores.shape[1] == 1:
            return np.maximum(self.problem.variances(scores[:, 0].T), TINY)[:, None, None]
        return np.array([self.problem.products(each.T) for each in scores])

    def corrected(self, which: Index, null: Array) -> Squares:
        """The tests of some outcomes at their ``null`` values, under the default tails."""
        there, df = self.fits.at_null(which, null)[0], self.df[which]
        q = there.directions.shape[1]
        forms = quadratic_forms(there.scores, self._sandwiches(there, which))
        plain = form_pvalues(forms, q, df)
        tails = np.maximum(plain, (self._single if q == 1 else self._joint)(there, which, plain))
        t = np.flatnonzero(tails > plain)
        forms[t] = [distributions.quadratic_quantile(tails[j], q, df[j]) for j in t]
        return Squares(forms * _facing(there, self.fits.value[which] - null), self.residual[which])

    def _single(self, there: Regression, which: Index, plain: Array) -> Array:
        """The p-values after the three steps that a sandwich takes in a model of one response."""
        best, scores = _best_direction(there), np.abs(there.scores[:, 0])
        fitted = self._cgf(there, best, there.left, self.left[which])
        cgf = self._cgf(there, best, there.residuals, self.left[which] + 1)
        cgf.saddlepoint_share = np.maximum(cgf.saddlepoint_share, fitted.saddlepoint_share)
        ways = [_Units(way, there, with_targets=True) for way in self.problem.ways()]
        unbiased, df, shares = np.stack([way.variances(best.T, fitted) for way in ways], axis=1)
        if len(ways) == 2:
            df[0] = two_way_df(df, shares[0])
        sizes = -special.ndtri(np.maximum(plain, TINY) / 2)
        for way, variance, way_df in zip(ways, unbiased, df, strict=True):
            studentised = scores / np.sqrt(variance)
            sizes = np.minimum(sizes, distributions.normal_scores(studentised, way_df))
            terms = way.terms(cgf)
            standard = scores / np.sqrt(np.maximum(column_dots(terms, terms), TINY))
            ratios = (standard / np.maximum(studentised, 1e-150)) ** 2
            allowed = np.minimum(cgf.restored(ratios, standard), 1.0)
            sizes = self._saddlepoint(cgf, standard, allowed, sizes)
        return 2 * special.ndtr(-sizes)

    def _joint(self, there: Regression, which: Index, plain: Array) -> Array:
        """The p-values of Hotelling's test, lowered by the saddlepoint of the best combination."""
        count, q = there.scores.shape
        tails, forms = plain.copy(), np.empty((2, count))
        best = np.empty((2, *there.residuals.shape))  # under the working variance, and the sandwich
        for j in range(count):
            one, df = there.only(np.array([j])), self.left[which[[j]]]
            ways = [_Units(way, one, with_targets=False) for way in self.problem.ways()]
            terms = ways[0].terms(self._cgf(one, one.directions[0], one.residuals, df + q))
            white = distributions.whitening(terms.T @ terms).T @ one.directions[0]
            scores, cgf = white @ one.residuals[0], self._cgf(one, white, one.residuals, df + q)
            for way in ways[::-1]:
                matrix, hotelling = way.matrix(white.T, cgf)
                root = distributions.whitening(matrix)
                weights = root @ (scores @ root)
                tail = distributions.hotelling_pvalue(scores @ weights, q, hotelling)
                tails[j] = max(tails[j], tail)
            forms[:, j] = scores @ scores, scores @ weights
            best[:, j] = np.array([scores, weights]) @ white
        best /= np.linalg.norm(best, axis=2, keepdims=True) + TINY
        cgf, other = (self._cgf(there, v, there.residuals, self.left[which] + q) for v in best)
        size = np.sqrt(forms[0])
        share = np.maximum(cgf.working_share(size), other.working_share(size))
        allowed = 1 - (1 - share) * np.maximum(1 - forms[0] / np.maximum(forms[1], TINY), 0.0)
        sizes = np.sqrt(special.chdtri(q, np.maximum(tails, TINY)))
        return special.chdtrc(q, self._saddlepoint(cgf, size, allowed, sizes) ** 2)

    def _saddlepoint(self, cgf: CGF, standard: Array, allowed: Array, sizes: Array) -> Array:
        """Lower the ``sizes`` to those of scores with the share ``allowed`` of the variance."""
        out = sizes.copy()
        if len(t := np.flatnonzero((cgf.saddlepoint_share > 0) & (sizes > 0) & (standard > 0))):
            found = _deviates(cgf, t, standard[t]) / np.sqrt(np.maximum(allowed[t], TINY))
            out[t] -= cgf.saddlepoint_share[t] * np.maximum(sizes[t] - found, 0.0)
        return out

    def _cgf(self, there: Regression, vectors: Array, residuals: Array, df: Array) -> CGF:
        """The working distribution of the scores. Weights are precisions, or a survey's."""
        root = self.shared.root
        if there.logits is not None:
            return _counted(replace(there, residuals=residuals), vectors, np.ones(1), root)
        # Whichever makes the residuals more likely holds, and precisions win a tie.
        misfits = [np.log(np.sum((there.left / k) ** 2, axis=1) + TINY) for k in (1.0, root)]
        sampled = misfits[1] + 2 * np.log(root).mean() < misfits[0] - 1e-9
        spread = np.where(sampled[:, None], root, 1.0)
        return _permuted(there, vectors * spread, residuals / spread, df)


class _Whitened(Quadratic):
    """The loss of plain regressions, with a column of residuals for each vector or one for all."""

    def row_scores(self, point: Point, vectors: Array) -> Array:
        return point.gradient * vectors


class _Units(BellMcCaffrey):
    """The rows or clusters of a sandwich, with the residuals and leverages of each outcome."""

    def __init__(self, problem: Problem, found: Regression, with_targets: bool) -> None:
        ones = np.ones(found.residuals.shape[1])
        self.problem = copy.copy(problem)
        self.problem.loss = _Whitened(0 * ones, Diagonal(ones), len(ones))
        self.problem.absorbed = None  # their dummies are among the controls
        self.rows = Rows(0 * ones[:, None], found.left.T, ones[:, None])
        self.point = Point(0 * ones, 0.0, found.left.T, Diagonal(ones))
        self.counts, self.score_leverages = np.ones(int(problem.units)), None
        bases = (*found.controls, found.directions) if with_targets else found.controls
        if problem.clusters is None:
            leverages = found.leverages + with_targets * np.sum(found.directions**2, axis=1)
            self.of_rows, self.of_clusters = leverages.T, 0.0
            return
        # A cluster loses the part of its piece of a direction that lies in the fitted columns.
        lost = np.zeros((len(self.counts), 1))
        for basis in bases:
            for column in basis.transpose(1, 0, 2):
                for direction in found.directions.transpose(1, 0, 2):
                    lost = lost + problem.pool((column * direction).T) ** 2
        shares = problem.pool(np.sum(found.directions**2, axis=1).T)
        self.of_rows, self.of_clusters = np.zeros((1, 1)), lost / np.maximum(shares, TINY)


def quadratic_forms(vectors: Array, matrices: Array) -> Array:
    """vᵀM⁻¹v for each row of ``vectors`` and its matrix."""
    if vectors.shape[1] == 1:
        return vectors[:, 0] ** 2 / matrices[:, 0, 0]
    scale = np.sqrt(np.einsum("kii->ki", matrices) + TINY)
    inverse = np.linalg.pinv(matrices / scale[:, None] / scale[:, :, None], 1e-11, hermitian=True)
    return row_dots(vectors / scale, (inverse @ (vectors / scale)[:, :, None])[:, :, 0])


def form_pvalues(forms: Array, q: int, df: Array) -> Array:
    """The tail areas of quadratic forms in q scores, by F or, on infinite ``df``, by χ²."""
    if np.all(np.isinf(df)):
        return special.chdtrc(q, forms)
    return special.fdtrc(q, df, forms / q)


def _facing(there: Regression, distances: Array) -> Array:
    """1, unless a single score points away from an estimate that Firth's correction has moved."""
    if distances.shape[1] > 1:
        return np.ones(len(distances))
    return 1.0 * (there.scores[:, 0] * distances[:, 0] >= 0)


def _best_direction(there: Regression) -> Array:
    """For each outcome, the combination of length 1 of the directions with the largest score."""
    scores = there.scores + 1e-100
    return combined(there.directions, scores / np.linalg.norm(scores, axis=1, keepdims=True))


def _deviates(cgf: CGF, which: Index, scores: Array) -> Array:
    """The normal deviates with the tails of some standardised ``scores``, which are positive."""
    if not len(which):
        return scores
    shrunk = np.clip(scores / _SMALL, TINY, 1.0)
    return shrunk * cgf.deviates(which, np.maximum(scores, _SMALL))


def _permuted(there: Regression, vectors: Array, residuals: Array, df: Array) -> Permuted:
    """Residuals in a random order, each drawn in proportion to its row's weight in the fit."""
    n = residuals.shape[1]
    weights = some(there.weights, np.arange(len(residuals)))
    draws = weights * (n / weights.sum(axis=1, keepdims=True))
    df = df * n / np.count_nonzero(weights, axis=1)
    return Permuted(vectors.T, residuals.T, np.ones(n), df, draws.T)  # type: ignore[arg-type]


def _counted(there: Regression, vectors: Array, root: Array, multiples: Array | float) -> Counted:
    """The model's own binomial or Poisson distribution.

    Weights whose ``root`` is given count trials. Those whose roots are ``multiples`` do not.
    """
    spread = np.sqrt(there.weights)
    jumps = vectors * multiples / np.maximum(spread * root, 1e-150)
    sizes = root**2 * (there.weights if there.logits is None else there.weights > 0)
    logits = None if there.logits is None else there.logits.T
    residuals = there.residuals * spread * root / multiples
    return Counted(jumps.T, sizes.T, logits, residuals.T, np.ones(spread.shape[1]))
