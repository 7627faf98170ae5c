"""Tails that hold when few rows carry a direction and the residuals are skewed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hdscore.arrays import Array, Index, column_dots
from hdscore.families.losses import Rows
from hdscore.families.shapes import Shape
from hdscore.inference import distributions
from hdscore.inference.bootstrap import Multipliers, unit_length
from hdscore.inference.covariance import Covariance
from hdscore.inference.directions import Directions
from hdscore.inference.few_units import Units
from hdscore.inference.joint import GroupScore, Terms
from hdscore.inference.roots import falling_roots
from hdscore.inference.score import Estimates
from hdscore.inference.tails import NormalTails

CENTRE = 1.0  # a smaller deviate is left alone, and a larger one is not lowered below this
_LINEAR, _BENT = 0.4, 0.8  # mean shifts of η by one step, between which the root takes over
_DISTRUST = 3.0  # times the relative change of a sandwich that skewness predicts
_FAR = 5.0  # standard deviations, beyond which that distrust grows no further


class _Targets(NamedTuple):
    """A block of directions with what their tests need, whatever the null value."""

    vectors: Array
    information: Array  # rᵀAr
    variance: Array  # of the score, by the cov_type
    unbiased: Array  # a sandwich once the target is fitted, and else the same
    df: Array  # of that sandwich

    def only(self, which: Index) -> _Targets:
        return _Targets(*(part[..., which] for part in self))


class SaddlepointTails(NormalTails):
    """``tails="auto"``. A statistic is the smallest of up to three, each on the normal scale.

    They are the plain one; the saddlepoint one, under the family's working law at the null; and
    with a sandwich, the t statistic on the degrees of freedom of its own direction.
    """

    def __init__(self, covariance: Covariance) -> None:
        super().__init__(covariance)
        self.problem = problem = covariance.problem
        self.path = problem.family.path(problem.loss, covariance.point)
        self.law = problem.family.law(problem.sample, covariance.robust, self.path.start)
        self.df = max(problem.n - len(covariance.fit.basis.index), 1.0)

    @cached_property
    def units(self) -> Units:
        """The rows or clusters of a sandwich."""
        return Units(self.covariance, self.path.start)

    def refine(self, estimates: Estimates) -> Estimates:
        if not self.path.bends:
            return estimates
        value, error = estimates.value.copy(), estimates.error.copy()
        live, start = np.flatnonzero(np.isfinite(value)), self.path.start
        for block, vectors in estimates.directions[live].blocks():
            t, centred = live[block], self.problem.loss.centred(start, vectors)
            step, information = value[t] - estimates.initial[t], estimates.directions.variance[t]
            # One step is good while it shifts η little in the rows that carry the direction.
            squares = start.curvatures * centred**2
            shift = np.abs(step) * column_dots(squares, np.abs(centred)) / information**2
            shift *= (information / np.maximum(squares.sum(axis=0), 1e-300)) ** 1.5  # unit of y
            share = np.minimum((shift - _LINEAR) / (_BENT - _LINEAR), 1.0)
            if len(bent := np.flatnonzero(share > 0)):
                root, growth = self._solve(vectors[:, bent], step[bent], information[bent])
                value[t[bent]] += share[bent] * (root - step[bent])
                error[t[bent]] *= growth ** (-share[bent] / 2)
        return replace(estimates, value=value, error=error)

    def statistics(self, estimates: Estimates, null: Array) -> Array:
        directions, gaps = estimates.directions, null - estimates.initial
        out = np.full(len(gaps), np.nan)
        live = np.flatnonzero(np.isfinite(estimates.value))
        if not (self.covariance.robust or self.path.bends):  # the centre then needs no vectors
            out = super().statistics(estimates, null)
            live = live[np.abs(out[live]) > CENTRE]
        for block, vectors in directions[live].blocks():
            targets = self._targets(directions[live[block]], vectors)
            out[live[block]] = self._statistics(targets, gaps[live[block]])
        return out

    def score_statistics(
        self, estimates: Estimates, null: Array, plain: Callable[[], Array]
    ) -> Array:
        return self.statistics(estimates, null)

    def bounds(self, estimates: Estimates, quantile: float) -> Array:
        directions, out = estimates.directions, np.full(len(estimates.value), np.nan)
        live = np.flatnonzero(np.isfinite(estimates.value))
        for block, vectors in directions[live].blocks():
            t = live[block]
            targets = self._targets(directions[t], vectors)
            centre, error = estimates.value[t] - estimates.initial[t], estimates.error[t]
            errors = self._crossing(targets, centre, error, quantile)
            out[t] = estimates.value[t] + errors * error
        return out

    def member_statistics(self, scored: GroupScore) -> Array:
        targets = self._targets(scored.directions, scored.directions.vectors())
        return self._statistics(targets, np.zeros(len(scored.scores)))

    def bootstrap(
        self, scored: GroupScore, terms: Terms, multipliers: Multipliers
    ) -> tuple[Terms, Multipliers]:
        def lowered_terms(block: slice, vectors: Array) -> tuple[Array, Array, Array]:
            deviates, errors = scored.deviates(block, vectors)
            if len(t := np.flatnonzero(np.abs(deviates) > CENTRE)):
                targets = self._targets(scored.directions[block.start + t], vectors[:, t])
                scores = scored.scores[block][t]
                deviates[t] = self._lowered(targets, self.path.start, scores, scores, deviates[t])
            return deviates, errors, unit_length(self.loadings(vectors))

        return lowered_terms, self.multipliers(multipliers.draws, multipliers.seed)

    def quadratic(
        self, directions: Directions, gaps: Array | None, form: float, rank: int
    ) -> float:
        vectors, rows, df = directions.vectors(), self.path.start, self.covariance.df
        if gaps is not None:
            slopes = self.covariance.point.hessian.gram(vectors)
            shift = vectors @ np.linalg.lstsq(slopes, gaps, rcond=None)[0]
            rows = self.path.at(shift[:, None], np.ones(1))[0]
        white = self._whitened(rows, vectors)
        scores = rows.scores(white)
        working, sandwich = float(scores @ scores), np.inf
        if self.covariance.robust:
            matrix, hotelling = self.units.matrix(white, self._shape(rows, white))
            sandwich = distributions.quadratic_form(scores, matrix)[0]
            tail = distributions.hotelling_pvalue(sandwich, rank, hotelling)
            if tail > distributions.quadratic_pvalue(form, rank, df):
                form = distributions.quadratic_quantile(tail, rank, df)
        if min(form, working) <= CENTRE**2:
            return form
        # A quadratic form is the square of one score: that along the best combination.
        best, size = white @ scores[:, None] / np.sqrt(working), np.sqrt([working])
        plain = distributions.normal_scores(np.sqrt([form]), df)
        distrust = self._distrust(self._shape(rows, white), np.minimum(size, _FAR)).max()
        ratio = np.array([working / max(sandwich, 1e-300) if self.covariance.robust else 1.0])
        lowered = self._saddlepoint(self._shape(rows, best), size, ratio, plain, distrust)
        return float(distributions.t_scores(lowered, df)[0] ** 2) if lowered < plain else form

    def region(self, directions: Directions, alpha: float) -> float:
        plain = super().region(directions, alpha)
        if not self.covariance.robust:
            return plain
        white = self._whitened(self.path.start, directions.vectors())
        df = self.units.matrix(white, self._shape(self.path.start, white))[1]
        return max(plain, distributions.hotelling_quantile(alpha, len(directions), df))

    def loadings(self, vectors: Array) -> Array:
        # The units' own scores would not do: a few large residuals make them all look alike.
        return self.units.terms(self._shape(self.path.start, vectors))

    def multipliers(self, draws: int, seed: int) -> Multipliers:
        counts = self.problem.sample.counts
        repeats = counts if self.problem.clusters is None else np.append(counts, self.units.counts)
        return Multipliers(draws, seed, repeats)

    def _shape(self, rows: Rows, vectors: Array) -> Shape:
        return self.law.shape(rows, self.problem.loss.centred(rows, vectors), self.df)

    def _targets(self, directions: Directions, vectors: Array) -> _Targets:
        unbiased = variance = self.covariance.variances(directions, vectors)
        df = np.full(len(variance), np.inf)
        if self.covariance.robust:
            unbiased, df = self.units.variances(vectors, self._shape(self.path.start, vectors))
        return _Targets(vectors, directions.variance, variance, unbiased, df)

    def _whitened(self, rows: Rows, vectors: Array) -> Array:
        """Combinations whose scores are uncorrelated, of variance 1, under the working law."""
        terms = self.units.terms(self._shape(rows, vectors))
        return vectors @ distributions.whitening(terms.T @ terms)

    def _statistics(self, targets: _Targets, gaps: Array) -> Array:
        """The statistics when each target is moved by its gap, on the scale of the plain t."""
        df = self.covariance.df
        rows, information = self.path.at(targets.vectors, gaps / targets.information)
        scores = rows.scores(targets.vectors)
        rescaled = scores / np.sqrt(np.maximum(information / targets.information, 1e-300))
        out = rescaled / np.sqrt(targets.variance)
        if len(t := np.flatnonzero(np.abs(out) > CENTRE)):
            plain = distributions.normal_scores(out[t], df)
            lowered = self._lowered(targets.only(t), rows.only(t), scores[t], rescaled[t], plain)
            out[t] = np.where(lowered == plain, out[t], distributions.t_scores(lowered, df))
        return out

    def _lowered(
        self, targets: _Targets, rows: Rows, scores: Array, rescaled: Array, plain: Array
    ) -> Array:
        """The deviates of ``scores`` at ``rows``; ``rescaled`` have the targets' variances."""
        shape, sizes = self._shape(rows, targets.vectors), np.abs(plain)
        if not self.covariance.robust:
            standard = scores / np.sqrt(shape.variance)
            return np.sign(plain) * self._saddlepoint(
                shape, standard, np.ones(len(plain)), sizes, 1.0
            )
        studentised = np.abs(rescaled) / np.sqrt(targets.unbiased)
        own = distributions.normal_scores(studentised, targets.df)
        sizes = np.minimum(sizes, np.maximum(own, CENTRE))
        terms = self.units.terms(shape)
        standard = scores / np.sqrt(np.maximum(column_dots(terms, terms), 1e-300))
        distrust = self._distrust(shape, np.minimum(np.abs(standard), _FAR))
        ratio = (standard / np.maximum(studentised, 1e-150)) ** 2
        return np.sign(plain) * self._saddlepoint(shape, standard, ratio, sizes, distrust)

    def _distrust(self, shape: Shape, sizes: Array) -> Array:
        """How far the working variance is to replace a smaller sandwich.

        With skewed terms a sandwich moves with the score: it is near 0 if no carrier is a case.
        """
        skewness, kurtosis = shape.cumulants()
        return np.minimum(_DISTRUST * sizes * (np.abs(skewness) + sizes * np.abs(kurtosis)), 1.0)

    def _saddlepoint(
        self, shape: Shape, standard: Array, ratio: Array, sizes: Array, distrust: Array | float
    ) -> Array:
        """Lower the deviates' ``sizes`` to those that ``shape`` gives its ``standard`` scores.

        ``ratio`` is the sandwich over the working variance.
        """
        out = sizes.copy()
        t = np.flatnonzero((shape.doubt > 0) & (sizes > CENTRE))
        if len(t):
            found = shape.unbounded(shape.deviates(t, standard[t]), self.df)
            found /= np.sqrt(np.maximum(1 - (1 - distrust) * np.maximum(1 - ratio, 0.0), 1e-300))[t]
            out[t] -= shape.doubt[t] * np.maximum(sizes[t] - np.maximum(found, CENTRE), 0.0)
        return out

    def _crossing(self, targets: _Targets, centre: Array, error: Array, quantile: float) -> Array:
        """How many errors from the ``centre`` each statistic equals ``quantile``."""

        def excess(t: Index, errors: Array) -> Array:
            statistics = self._statistics(targets.only(t), centre[t] + errors * error[t])
            return np.clip(statistics - quantile, -1e3, 1e3)

        return falling_roots(excess, np.full(len(centre), -quantile))

    def _solve(self, vectors: Array, steps: Array, information: Array) -> tuple[Array, Array]:
        """The root of the score along each direction, and the information there over its start.

        Firth's term for the one direction keeps the root finite when no carrier has an event.
        """
        start, errors = self.path.start, np.sqrt(information)
        # The first stage's own Firth terms stay as they are; they hold a fitted target's already.
        fitted = self.covariance.fit.basis.share(
            self.covariance.fit.X, self.covariance.point.hessian, vectors
        )
        constant = steps - start.scores(vectors) - fitted * self._firth(start, vectors)

        def score(t: Index, x: Array) -> Array:
            rows, _ = self.path.at(vectors[:, t], x / errors[t])
            total = rows.scores(vectors[:, t]) + self._firth(rows, vectors[:, t])
            return np.arcsinh((total + constant[t]) / errors[t])

        roots = falling_roots(score, np.clip(steps / errors, -1.0, 1.0)) * errors
        roots = np.where(np.isfinite(roots), roots, steps)
        return roots, np.maximum(self.path.at(vectors, roots / information)[1] / information, 1e-12)

    def _firth(self, rows: Rows, vectors: Array) -> Array:
        """½ d log I / d step, the derivative of Jeffreys' prior along each vector."""
        centred = self.problem.loss.centred(rows, vectors)
        squares = rows.curvatures * centred**2
        third = column_dots(squares, centred * self.law.skewness(rows))
        return third / (2 * np.maximum(squares.sum(axis=0), 1e-300))
