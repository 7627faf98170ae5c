"""Tails for skewed residuals, and scores that few rows carry (docs/explanations/tails.md).

A target's score is rᵀe, for its decorrelated residual r and the residuals e of the n rows. The
family supplies a working distribution of the residuals. A ``cgf`` is the cumulant generating
function of some scores under it, from which the saddlepoint approximation finds their tails. A
deviate is the standard normal quantile that has the same tail area as a statistic, and a gap is the
distance from a target's initial estimate to its null value.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hdscore import constants
from hdscore.families.loss import Rows
from hdscore.inference.covariance import Covariance
from hdscore.inference.few_units import BellMcCaffrey, two_way_df
from hdscore.inference.multiplicity import Multipliers, unit_length
from hdscore.inference.observed_information import form_inflation
from hdscore.inference.one_step import CoreEstimates
from hdscore.inference.profile import Lines, profile_for
from hdscore.inference.scores import GroupScore, Terms
from hdscore.inference.tails import NormalTails
from hdscore.numerics import distributions, memory
from hdscore.numerics.arrays import TINY, Array, Index, Mask, column_dots, mask_of
from hdscore.numerics.cgf import CGF
from hdscore.numerics.roots import falling_roots
from hdscore.projection.decorrelated import Decorrelated

_SMALL = 0.01  # below this standardised score, the saddlepoint's deviate is proportional to it
_COPIES = 8  # a block is this much smaller than usual, so that its several forms stay in the cache
_MOST_TARGETS = 1024  # in a block: more would fill the cache, and hardly spare any calls


class _Targets(NamedTuple):
    """A block of decorrelated residuals with what their tests need, whatever the null value."""

    lines: Lines
    variance: Array  # of the score, by the cov_type
    unbiased: Array  # a sandwich once the target is fitted, in a row for each way of clustering
    df: Array  # of that sandwich, or of the model's variance
    saddlepoint_share: Array  # how far from normal the residuals in that sandwich are, from 0 to 1

    def only(self, which: Index) -> _Targets:
        """Some of the targets."""
        return _Targets(self.lines.only(which), *(field[..., which] for field in self[1:]))


class SaddlepointTails(NormalTails):
    """``tails="auto"``. A statistic is the smallest of up to three, each on the normal scale.

    The first is the plain one. The second is the saddlepoint one, under the family's working
    distribution at the null. With a sandwich, the third is the t statistic on the degrees of
    freedom that the sandwich has along this target's decorrelated residual.
    """

    def __init__(self, covariance: Covariance) -> None:
        super().__init__(covariance)
        self.problem = problem = covariance.problem
        self.path = problem.family.path(problem.loss, covariance.point)
        self.distribution = problem.family.error_distribution(
            problem.sample, covariance.robust, self.path.start
        )
        if covariance.robust:
            self.distribution.allow_for(lambda: self.units.of_rows[:, 0])
        self.profile = profile_for(self.path, self.distribution, covariance.fit)
        self.df = max(problem.df - len(covariance.fit.basis.index), 1.0)
        self.holds_nuisance = (
            self.distribution.resamples and not covariance.robust and covariance.fit.selects
        )
        # Firth's term for very many columns belongs to the nuisance, and stays in the residuals.
        self.firth_term = problem.incidental_share * (
            covariance.fit.solution.residual + covariance.point.gradient
        )

    @cached_property
    def ways(self) -> list[BellMcCaffrey]:
        """The rows or clusters of a sandwich. With two ways, few of either may carry a score."""
        return [
            BellMcCaffrey(way, self.covariance.fit, self.path.start) for way in self.problem.ways()
        ]

    @cached_property
    def variance_df(self) -> Callable[[Array], Array]:
        """The degrees of freedom of the model's variance along each vector."""
        return self.distribution.variance_df(self.covariance.fit.whitened, self.df)

    @property
    def units(self) -> BellMcCaffrey:
        """The independent units. With two ways of clustering, those of the way with fewer."""
        return self.ways[0]

    def refine(self, estimates: CoreEstimates) -> CoreEstimates:
        if self.profile.one_step:
            return estimates
        value, error = estimates.value.copy(), estimates.error.copy()
        for t, _, lines in self._blocks(estimates, np.isfinite(value)):
            plain = value[t] - estimates.initial[t]
            steps, growth = self.profile.steps(lines, plain)
            value[t] += steps - plain
            error[t] /= np.sqrt(growth)
        return replace(estimates, value=value, error=error)

    def statistics(self, estimates: CoreEstimates, null: Array) -> Array:
        out = super().statistics(estimates, null)
        wanted = np.isfinite(estimates.value)
        skewed = self.covariance.robust or self.distribution.may_be_skewed(self.path.start).any()
        if self.profile.exact and not skewed:
            # A move of t errors can make one residual as large as t standard deviations, which
            # adds t⁴ / √(24n) to the statistic of the kurtosis.
            unseen = (constants.UNSEEN_KURTOSIS * np.sqrt(24 * self.problem.n)) ** 0.25
            wanted &= np.abs(out) > max(constants.UNCORRECTED_DEVIATE, unseen)
        for t, decorrelated, lines in self._blocks(estimates, wanted):
            gaps = null[t] - estimates.initial[t]
            out[t] = self._statistics(self._targets(decorrelated, lines), gaps)
        return _signed(out, estimates.value - null, self._farthest(estimates))

    def score_statistics(
        self, estimates: CoreEstimates, null: Array, plain: Callable[[], Array]
    ) -> Array:
        return self.statistics(estimates, null)

    def bounds(self, estimates: CoreEstimates, quantile: float) -> Array:
        out = super().bounds(estimates, quantile)
        value = estimates.value
        farthest = self._farthest(estimates)
        for t, decorrelated, lines in self._blocks(estimates, np.isfinite(value)):
            targets = self._targets(decorrelated, lines)
            out[t] = self._crossing(targets, estimates[t], farthest[t], quantile)
        return out

    def member_statistics(self, scored: GroupScore) -> Array:
        targets = self._members(scored.decorrelated, scored.decorrelated.vectors())
        return self._statistics(targets, np.zeros(len(scored.scores)))

    def bootstrap(
        self, scored: GroupScore, terms: Terms, multipliers: Multipliers
    ) -> tuple[Terms, Multipliers]:
        """The terms of a max test, with each large deviate lowered to its saddlepoint value."""

        def lowered_terms(block: slice, vectors: Array) -> tuple[Array, Array, Array]:
            deviates, errors = scored.deviates(block, vectors)
            if len(t := np.flatnonzero(np.abs(deviates) > constants.UNCORRECTED_DEVIATE)):
                targets = self._members(scored.decorrelated[block.start + t], vectors[:, t])
                scores = scored.scores[block][t]
                cgf = self._cgf(self.path.start, vectors[:, t], targets.lines.information)
                if self.covariance.robust:  # residuals under the null would hold the score itself
                    deviates[t] *= np.inf
                deviates[t] = self._lowered(targets, cgf, scores, scores, deviates[t])
            return deviates, errors, unit_length(self.loadings(vectors))

        return lowered_terms, self.multipliers(multipliers.draws, multipliers.seed)

    def quadratic(
        self, decorrelated: Decorrelated, gaps: Array | None, form: float, rank: int
    ) -> float:
        """The quadratic ``form`` in ``rank`` scores, lowered to what its tail allows.

        A sandwich takes Hotelling's tail, and then the best combination takes its saddlepoint tail.
        """
        if not rank:
            return form
        form /= form_inflation(self.covariance, rank)
        vectors, rows, df = decorrelated.vectors(), self.path.start, self.covariance.df
        if gaps is not None:
            slopes = self.covariance.point.hessian.gram(vectors)
            shift = vectors @ np.linalg.lstsq(slopes, gaps, rcond=None)[0]
            rows = self.path.at(shift[:, None], np.ones(1))[0]
        white = self._whitened(rows, vectors)
        scores = rows.scores(white)
        working = float(scores @ scores)  # the form under the working variance
        sandwich = np.inf  # and under the sandwich
        weights = [scores]
        for units in self.ways[::-1] if self.covariance.robust else ():
            matrix, hotelling = units.matrix(white, self._cgf(rows, white))
            root = distributions.whitening(matrix)
            weights.append(root @ (scores @ root))
            sandwich = float(scores @ weights[-1])
            tail = distributions.hotelling_pvalue(sandwich, rank, hotelling)
            if tail > distributions.quadratic_pvalue(form, rank, df):
                form = distributions.quadratic_quantile(tail, rank, df)
        if not self.covariance.robust and (least_df := self.variance_df(white).min()) < df:
            tail = distributions.quadratic_pvalue(form, rank, least_df)
            form = min(form, distributions.quadratic_quantile(tail, rank, df))
        if not min(form, working) > 0:
            return form
        # A quadratic form is the square of one score: that along the best combination.
        best = white @ scores[:, None] / np.sqrt(working)
        size = np.sqrt([working])
        plain = distributions.normal_scores(np.sqrt([form]), df)
        # A sandwich that has collapsed along some combination takes that one for the best.
        leading = self._cgf(rows, white @ np.column_stack(weights))
        working_share = self._working_share(leading, size).max()
        ratio = np.array([working / max(sandwich, TINY) if self.covariance.robust else 1.0])
        cgf = self._cgf(
            rows, best, None if gaps is not None else self.path.at(best, np.zeros(1))[1]
        )
        standard = size / np.sqrt(np.sum(self.units.terms(cgf) ** 2))
        allowed = 1 - (1 - working_share) * np.maximum(1 - ratio, 0.0)
        lowered = self._saddlepoint(cgf, standard, allowed, plain)
        return float(distributions.t_scores(lowered, df)[0] ** 2) if lowered < plain else form

    def region(self, decorrelated: Decorrelated, alpha: float) -> float:
        plain = super().region(decorrelated, alpha)
        if not self.covariance.robust:
            return plain
        white = self._whitened(self.path.start, decorrelated.vectors())
        df = min(units.matrix(white, self._cgf(self.path.start, white))[1] for units in self.ways)
        return max(plain, distributions.hotelling_quantile(alpha, len(decorrelated), df))

    def loadings(self, vectors: Array) -> Array:
        # The units' own scores would not do: a few large residuals make them all look alike.
        return self.units.terms(self._cgf(self.path.start, vectors))

    def multipliers(self, draws: int, seed: int) -> Multipliers:
        counts = self.problem.sample.counts
        repeats = counts if self.problem.clusters is None else np.append(counts, self.units.counts)
        return Multipliers(draws, seed, repeats)

    def _farthest(self, estimates: CoreEstimates) -> Array:
        """The distance that adds at least 1 to a statistic, where a likelihood can turn flat."""
        if self.profile.exact:
            return np.full(len(estimates.value), np.inf)
        trace = self.covariance.point.hessian.trace
        scale = np.sqrt(np.abs(estimates.decorrelated.variance) * trace)
        return constants.FLAT_ERRORS * np.maximum(estimates.error, scale)

    def _cgf(self, rows: Rows, vectors: Array, information: Array | None = None) -> CGF:
        """The working distribution of the scores along ``vectors``, at these ``rows``."""
        vectors = self.problem.loss.centred(rows, vectors)
        if information is not None:
            vectors = self.distribution.matched(rows, vectors, information)
        return self.distribution.cgf(rows, vectors, self.df)

    def _blocks(
        self, estimates: CoreEstimates, wanted: Mask
    ) -> Iterator[tuple[Index, Decorrelated, Lines]]:
        """The wanted targets' positions and decorrelated residuals, some at a time."""
        live = np.flatnonzero(wanted & (estimates.decorrelated.variance > 0))
        span, fit = estimates.decorrelated.span, self.covariance.fit
        # Outside the fit, only the way to 0 is checked, from which components may have moved a
        # target. Refits for the intervals of thousands of rare columns would cost too much.
        fitted = abs(estimates.targets).T @ mask_of(fit.basis.index, estimates.targets.shape[0]) > 0
        reach = np.where(fitted, np.inf, (1 + 1e-9) * np.abs(estimates.initial))
        for t, decorrelated, vectors in _few_at_a_time(estimates.decorrelated, live):
            nuisance = vectors
            if not self.profile.one_step or self.holds_nuisance:
                nuisance = span.times(estimates.targets[:, t]) - vectors / decorrelated.variance
            correction_share = self.problem.loss.correction_share(self.path.start, vectors)
            lines = Lines(vectors, nuisance, decorrelated.variance, correction_share, reach[t])
            if correction_share.all():
                yield t, decorrelated, lines
            elif len(kept := np.flatnonzero(correction_share)):
                yield t[kept], decorrelated[kept], lines.only(kept)

    def _members(self, decorrelated: Decorrelated, vectors: Array) -> _Targets:
        """Members of a group, whose fit is at the null already."""
        ones = np.ones(len(decorrelated))
        return self._targets(
            decorrelated, Lines(vectors, 0 * vectors, decorrelated.variance, ones, 0 * ones)
        )

    def _targets(self, decorrelated: Decorrelated, lines: Lines) -> _Targets:
        """What the tests of these targets need at every null value."""
        vectors = lines.vectors
        if self.covariance.robust and not self.distribution.replaces_sandwich:
            # A target that was not selected leaves its effect in the residuals. Their sandwich
            # would hold its statistic below the root of the number of units that carry it.
            parts = self.problem.loss.parts(self.path.start, vectors)
            variance = self.covariance.once_fitted(decorrelated, vectors, parts)
        else:
            variance = self.covariance.variances(decorrelated, vectors)
        if not self.covariance.robust:
            return _Targets(lines, variance, variance, self.variance_df(vectors), 0 * variance)
        cgf = self._cgf(self.path.start, vectors)
        unbiased, df, shares = np.stack([way.variances(vectors, cgf) for way in self.ways], axis=1)
        if len(self.ways) == 2:
            df[0] = two_way_df(df, shares[0])
        return _Targets(lines, variance, unbiased, df, cgf.saddlepoint_share)

    def _whitened(self, rows: Rows, vectors: Array) -> Array:
        """Combinations whose scores have the identity as their working covariance."""
        terms = self.units.terms(self._cgf(rows, vectors))
        return vectors @ distributions.whitening(terms.T @ terms)

    def _statistics(self, targets: _Targets, gaps: Array) -> Array:
        """The statistics when each target is moved by its gap, on the scale of the plain t."""
        df = self.covariance.df
        rows, vectors, information = self.profile.at(targets.lines, gaps)
        scores = rows.scores(vectors) + self.firth_term @ vectors
        rescaled = scores / np.sqrt(np.maximum(information / targets.lines.information, 1e-30))
        out = rescaled / np.sqrt(targets.variance)
        wanted = (out != 0) & (self.covariance.robust or self.distribution.may_be_skewed(rows))
        if len(t := np.flatnonzero(wanted)):
            plain = distributions.normal_scores(out[t], df)
            skewed = targets
            if not wanted.all():
                skewed, rows, vectors = targets.only(t), rows.only(t), vectors[:, t]
            there = self._nuisance_held(rows, skewed.lines, gaps[t], scores[t])
            cgf = self._cgf(there, vectors, information[t])
            lowered = self._lowered(skewed, cgf, scores[t], rescaled[t], plain)
            out[t] = np.where(lowered == plain, out[t], distributions.t_scores(lowered, df))
        if (correction_share := targets.lines.correction_share).min() < 1:
            linear = self.path.start.scores(targets.lines.vectors) - gaps
            errors = np.sqrt(targets.variance)
            out = correction_share * out + (1 - correction_share) * linear / errors
        return out

    def _nuisance_held(self, rows: Rows, lines: Lines, gaps: Array, scores: Array) -> Rows:
        """The rows if the nuisance had not followed the targets, as in (2.6).

        A spiky control that follows takes up a large residual, and the tail with it. The
        residuals are scaled down to go with the ``scores``, which were taken at ``rows``.
        """
        if not (self.holds_nuisance and gaps.any()):
            return rows
        held = self.path.at(lines.vectors / lines.information + lines.nuisance, gaps)[0]
        curvatures = np.maximum(rows.curvatures, TINY)
        moved = held.residuals * np.sqrt(curvatures / np.maximum(held.curvatures, TINY))
        before, after = (column_dots(e, e / curvatures) for e in (rows.residuals, moved))
        kept = before / np.maximum(after, TINY)
        if self.profile.exact:
            kept *= constants.HELD_NUISANCE_VARIANCE
        else:  # here the controls took up some of the score too
            kept = np.minimum(kept, scores**2 / (column_dots(moved, lines.vectors) ** 2 + TINY))
        return rows._replace(residuals=moved * np.sqrt(np.minimum(kept, 1.0)))

    def _lowered(
        self, targets: _Targets, cgf: CGF, scores: Array, rescaled: Array, plain: Array
    ) -> Array:
        """The ``plain`` deviates of ``scores``, lowered to what the tails of ``cgf`` allow.

        ``rescaled`` are the same scores on the scale of the variances in ``targets``.
        """
        sizes = np.abs(plain)
        if not self.covariance.robust:
            standard = scores / np.sqrt(cgf.variance)
            few = targets.df < self.covariance.df
            studentised = distributions.t_scores(sizes[few], self.covariance.df)
            sizes[few] = distributions.normal_scores(studentised, targets.df[few])
            return np.sign(plain) * self._saddlepoint(cgf, standard, np.ones(len(plain)), sizes)
        cgf.saddlepoint_share = np.maximum(cgf.saddlepoint_share, targets.saddlepoint_share)
        for units, unbiased, df in zip(self.ways, targets.unbiased, targets.df, strict=True):
            studentised = np.abs(rescaled) / np.sqrt(unbiased)
            sizes = self._bell_mccaffrey(sizes, studentised, df)
            terms = units.terms(cgf)
            standard = scores / np.sqrt(np.maximum(column_dots(terms, terms), TINY))
            ratio = (standard / np.maximum(studentised, 1e-150)) ** 2
            allowed = self._restored(cgf, ratio, np.abs(standard))
            sizes = self._saddlepoint(cgf, standard, allowed, sizes)
        return np.sign(plain) * sizes

    def _bell_mccaffrey(self, sizes: Array, studentised: Array, df: Array) -> Array:
        """Lower the deviates' ``sizes`` to those of t statistics on the sandwiches' own ``df``."""
        return np.minimum(sizes, distributions.normal_scores(studentised, df))

    def _restored(self, cgf: CGF, ratios: Array, sizes: Array) -> Array:
        """The share of the working variance that sandwiches of these ``ratios`` to it allow."""
        if self.distribution.replaces_sandwich:
            return np.ones(len(ratios))
        return np.minimum(cgf.restored(ratios, sizes), 1.0)

    def _working_share(self, cgf: CGF, sizes: Array) -> Array:
        """How far the working variance replaces a smaller sandwich, at scores of these sizes."""
        if self.distribution.replaces_sandwich:
            return np.ones(len(cgf.variance))
        return cgf.working_share(sizes)

    def _saddlepoint(self, cgf: CGF, standard: Array, allowed: Array, sizes: Array) -> Array:
        """Lower the deviates' ``sizes`` to those that ``cgf`` gives its ``standard`` scores.

        The scores are taken to have the share ``allowed`` of the working variance.
        """
        out = sizes.copy()
        t = np.flatnonzero((cgf.saddlepoint_share > 0) & (sizes > 0) & (standard != 0))
        if len(t):
            shrunk = np.minimum(np.abs(standard[t]) / _SMALL, 1.0)
            found = shrunk * cgf.unbounded(cgf.deviates(t, standard[t] / shrunk), self.df)
            found /= np.sqrt(np.maximum(allowed, TINY))[t]
            out[t] -= cgf.saddlepoint_share[t] * np.maximum(sizes[t] - found, 0.0)
        return out

    def _crossing(
        self, targets: _Targets, estimates: CoreEstimates, farthest: Array, quantile: float
    ) -> Array:
        """The value at which each statistic equals ``quantile``.

        Far out, a statistic need not be monotone. The search starts from what the test of 0 says,
        so that the interval always agrees with it.
        """
        value, error = estimates.value, estimates.error

        def excess(t: Index, errors: Array) -> Array:
            distances = -errors * error[t]
            found = self._statistics(targets.only(t), value[t] - estimates.initial[t] - distances)
            return np.clip(_signed(found, distances, farthest[t]) - quantile, -1e3, 1e3)

        # The bracket is in standard errors from the estimate.
        low = np.full(len(value), 0.0 if quantile < 0 else -np.inf)
        high = np.full(len(value), np.inf if quantile < 0 else 0.0)
        if len(t := np.flatnonzero(value * quantile > 0)):
            zero = -value[t] / error[t]
            above = excess(t, zero) > 0
            low[t[above]], high[t[~above]] = zero[above], zero[~above]
        guesses = np.full(len(value), -quantile)
        return value + error * falling_roots(excess, guesses, bracket=(low, high))


def _signed(statistics: Array, distances: Array, farthest: Array) -> Array:
    """The statistics with the sign of the estimate less the null value, and some size far away."""
    signs = np.sign(distances)
    return signs * np.maximum(signs * statistics, np.abs(distances) / farthest)


def _few_at_a_time(
    decorrelated: Decorrelated, live: Index
) -> Iterator[tuple[Index, Decorrelated, Array]]:
    """Small blocks of targets with their r as an array. Several share a pass over tall data."""
    for wide in decorrelated.span.blocks(len(live)):
        batch = decorrelated[live[wide]]
        vectors = batch.vectors()
        for block in memory.blocks(len(batch), _COPIES * len(vectors), _MOST_TARGETS):
            whole = block.stop - block.start == len(batch)
            yield live[wide][block], batch if whole else batch[block], vectors[:, block]
