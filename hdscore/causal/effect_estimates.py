"""The estimates of an average effect: their values, their tests, and the test that they are equal.

A sandwich knows only the events that were seen, so an arm without any seems to have no variance.
Where events are few, the test is therefore a score test, whose variance is that under the null
(Miettinen and Nurminen, 1985), with Gart and Nam's (1990) allowance for skewness. An event is any
departure of a response that mostly stays at its lowest or highest value, as a binary one does.

Each arm's mean is then ``base + size * rate``, where ``base`` is the commonest value, ``size`` is
that of a typical departure from it, and ``rate`` lies between 0 and 1.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from hdscore import constants
from hdscore.analysis.estimates import EXPONENTIAL, UNCHANGED, WaldEstimates
from hdscore.causal.doubly_robust import DoublyRobust
from hdscore.exceptions import OptionError
from hdscore.numerics import distributions
from hdscore.numerics.arrays import TINY, Array, Index, ramp
from hdscore.numerics.roots import falling_roots
from hdscore.results.chi_squared import ChiSquared

_HALVINGS = 45  # of the range of a rate under the null


class Events(NamedTuple):
    """What the score tests of k effects need. The arrays have k columns, and a row for each arm."""

    base: float
    size: float
    skew: float  # the third moment of a departure over the square of its size, relative to it
    is_ratio: bool
    untreated: Array  # the mean in the first arm of the assignment
    compliers: Array  # their share, or 1
    squares: Array  # the sum of the squared weights: one over the effective number of rows
    cubes: Array

    @classmethod
    def of(cls, fit: DoublyRobust) -> Events | None:
        """None if the response does not mostly stay at one end of its range."""
        question, people, answer = fit.question, fit.comparison.people, fit.answer
        is_ratio = question.scale == "ratio"
        ends = [
            (people.counts @ (people.y == end), end) for end in (people.y.min(), people.y.max())
        ]
        count, base = max(ends, key=lambda pair: pair[0])
        if 2 * count < people.counts.sum() or (is_ratio and answer.compliers is not None):
            return None
        first, second, third = (people.weights @ (people.y - base) ** k for k in (1, 2, 3))
        arms = [fit.arm_weights(arm)[0] / people.counts for arm in (0, 1)]
        sums = [[fit.levels.sums(people.counts * w**k) for w in arms] for k in (2, 3)]
        shares = np.ones(fit.levels.count) if answer.compliers is None else answer.compliers.value
        shape = second / first, third * first / second**2, is_ratio
        return cls(float(base), *shape, answer.assigned_means[0], shares, *np.array(sums))

    def at(self, which: Index) -> Events:
        """Those of some of the effects."""
        return Events(*self[:4], *(part[..., which] for part in self[4:]))  # type: ignore[arg-type]

    def joined(self, other: Events) -> Events:
        """These, followed by the others."""
        pairs = zip(self[4:], other[4:], strict=True)
        return Events(*self[:4], *(np.concatenate(pair, axis=-1) for pair in pairs))  # type: ignore[arg-type]

    def shares(self, value: Array) -> Array:
        """The weight of each score test, which gives way to Wald's as both arms gain events."""
        rates = self._rates(value)
        fewest = np.min(np.minimum(rates, 1 - rates) / self.squares, axis=0)
        return 1 - ramp(fewest, constants.EVENTS_FOR_WALD)

    def least_variances(self, value: Array) -> Array:
        """The variance that one event in each arm would give the effects."""
        return np.sum((self._slopes(value) * self.squares) ** 2, axis=0)

    def statistics(self, value: Array, error: Array, null: Array) -> Array:
        """The score statistics of effects with these values and standard errors."""
        rates = self._rates(value)
        # An adjusted rate can lie beyond 0 or 1. Both then move, so that they keep their distance.
        beyond = np.minimum(rates.min(axis=0), 0) + np.maximum(rates.max(axis=0) - 1, 0)
        seen, slopes = (rates - beyond).clip(0, 1), self._slopes(value) ** 2
        # The sandwich over the variance of the rates alone. Few events say little about it.
        least = self.least_variances(value)
        modelled = np.sum(slopes * self.squares * seen * (1 - seen), axis=0)
        design_effect = (error**2 + least) / (modelled + least)
        # The null is the line: second rate = shift + slope × first rate.
        slope = np.exp(np.clip(null, -300, 300)) if self.is_ratio else np.ones(len(null))
        shift = ((slope - 1) * self.base if self.is_ratio else null * self.compliers) / self.size
        at_null = self._restricted(seen, shift, slope)
        signs = np.array([-slope, np.ones(len(null))])
        spread = np.sum(signs**2 * self.squares * at_null * (1 - at_null), axis=0)
        moments = at_null * (self.skew - 3 * at_null + 2 * at_null**2)
        spread = np.maximum(spread, 1e-100)
        skewness = np.sum(signs**3 * self.cubes * moments, axis=0) / spread**1.5
        score = (rates[1] - shift - slope * rates[0]) / np.sqrt(design_effect * spread)
        return np.sign(self.size * self.compliers) * _deskewed(score, skewness)

    def _rates(self, value: Array) -> Array:
        first = self.untreated
        second = first * np.exp(value) if self.is_ratio else first + value * self.compliers
        return (np.array([first, second]) - self.base) / self.size

    def _slopes(self, value: Array) -> Array:
        """Those of an effect in the two rates, but for their signs."""
        if self.is_ratio:
            return self.size / (self.base + self.size * self._rates(value))
        return self.size / np.array([self.compliers] * 2)

    def _restricted(self, seen: Array, shift: Array, slope: Array) -> Array:
        """The rates on the null's line that have the largest binomial likelihood."""
        low, high = np.clip(-shift / slope, 0, 1), np.clip((1 - shift) / slope, 0, 1)
        weights = np.array([np.ones(len(slope)), slope]) / self.squares
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            rates = np.array([middle, (shift + slope * middle).clip(0, 1)])
            gradients = weights * (seen - rates) / np.maximum(rates * (1 - rates), 1e-100)
            rising = gradients[0] + gradients[1] > 0
            low, high = np.where(rising, middle, low), np.where(rising, high, middle)
        return rates


def _deskewed(score: Array, skewness: Array) -> Array:
    """The normal deviate by Wilson and Hilferty's cube root, where that is nearer to 0."""
    lean = np.clip(skewness * np.sign(score), 1e-8, None)
    deviate = 6 / lean * np.expm1(np.log1p(lean * np.abs(score) / 2) / 3) + lean / 6
    return np.sign(score) * np.minimum(np.abs(score), deviate)


@dataclass(eq=False, repr=False, kw_only=True)
class EffectEstimates(WaldEstimates):
    """Average effects, with score tests where ``events`` are few, and else with Wald's.

    Of very many levels only the errors are known. They are then independent, unless ``related``.
    """

    events: Events | None = None
    related: bool = False
    design_df: float = np.inf

    @property
    def score_shares(self) -> Array:
        """The weight of the score test in each statistic."""
        return np.zeros(len(self)) if self.events is None else self.events.shares(self.value)

    def _parts(self, which: Index) -> dict[str, Any]:
        return super()._parts(which) | {"events": self.events and self.events.at(which)}

    def covariance(self) -> Array:
        if self.matrix is None and self.related and len(self) > 1:
            raise OptionError(
                "The covariances of so many subgroups, which share clusters or periods, are not "
                "computed. Use fewer levels, or Holm's adjustment, which does not need them."
            )
        return np.diag(self.error**2) if self.matrix is None else self.matrix

    def pivots(self, null: Array) -> Array:
        plain = super().pivots(null)
        if not (shares := self.score_shares).any():
            return plain
        scores = cast(Events, self.events).statistics(self.value, self.error, null)
        return shares * scores + (1 - shares) * plain

    def bounds(self, tail: float) -> Array:
        if not self.score_shares.any():
            return super().bounds(tail)
        places, without_matrix = np.tile(np.arange(len(self)), 2), replace(self, matrix=None)
        wanted = np.outer([1, -1], self.wald_multiples(tail)).ravel()

        def gaps(which: Index, steps: Array) -> Array:
            part = without_matrix[places[which]]
            return part.pivots(part.value + steps * part.error) - wanted[which]

        # Each bound stays on its side, also of an estimate beyond the possible effects.
        sides = np.where(wanted > 0, -np.inf, 0.0), np.where(wanted > 0, 0.0, np.inf)
        steps = falling_roots(gaps, -wanted, bracket=sides).reshape(2, -1).T
        return self.value[:, None] + self.error[:, None] * steps

    def equality(self, runs: int = 1) -> ChiSquared | None:
        """The test that the effects are equal, from each one's statistic at their weighted mean.

        Those are first referred to the design's degrees of freedom, since levels may have few. With
        several ``runs`` of effects, as of several arms, it tests that they are equal in each run.
        """
        if self.matrix is None and self.related:
            return None
        weights = ((self.error.min() / self.error) ** 2).reshape(runs, -1)
        common = np.average(self.value.reshape(runs, -1), axis=1, weights=weights)
        null = np.repeat(common, len(self) // runs)
        deviates = distributions.normal_scores(self.pivots(null), self.df)
        if self.matrix is None:
            gaps = deviates * self.error
            gaps -= np.average(gaps, weights=(self.error.min() / self.error) ** 2)
            form, rank = float(np.sum((gaps / self.error) ** 2)), len(self) - 1
        else:
            df = self.design_df if self.related else np.inf
            contrasts = np.kron(np.eye(runs), np.diff(np.eye(len(self) // runs), axis=0))
            gaps = contrasts @ (distributions.t_scores(deviates, df) * self.error)
            form, rank = distributions.quadratic_form(gaps, contrasts @ self.matrix @ contrasts.T)
        if self.related:
            return ChiSquared(
                form, rank, distributions.hotelling_pvalue(form, rank, self.design_df)
            )
        return ChiSquared(form, rank, distributions.quadratic_pvalue(form, rank, np.inf))

    def joint(self) -> ChiSquared:
        """The test that all the effects are null, from the arms' statistics against one control.

        An arm with few events seems to have too little variance. So a score test's share of the
        correlations is that which equal rates would give.
        """
        correlations = distributions.correlation_matrix(self.covariance())
        if (events := self.events) is not None:
            loadings = np.sqrt(events.squares[0] / events.squares.sum(axis=0))
            at_null = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
            correlations += self.score_shares.max() * (at_null - correlations)
        deviates = distributions.normal_scores(self.statistic, self.df)
        statistics = distributions.t_scores(deviates, self.design_df)
        form, rank = distributions.quadratic_form(statistics, correlations)
        return ChiSquared(form, rank, distributions.hotelling_pvalue(form, rank, self.design_df))


class Effects(NamedTuple):
    """The effect in one completed copy of the data: in all the rows, and then in each level."""

    fits: list[DoublyRobust]  # likewise
    estimates: EffectEstimates
    means: Array  # in all the rows, without the treatment and with it
    averaged: bool  # weak confounders were allowed for

    @classmethod
    def of(cls, overall: DoublyRobust, seed: int, levels: DoublyRobust | None = None) -> Effects:
        """The estimates from the fit for all the rows, and from that for the ``levels`` if known.

        A subgroup takes the overall allowance, as far as confounders would move its effect.
        """
        question, by = overall.question, overall.question.by
        fits = [overall] if by is None else [overall, levels or overall.by_level()]
        effects = [fit.answer.effect for fit in fits]
        value = np.concatenate([effect.value for effect in effects])
        variances = np.concatenate([fit.variances(fit.answer.effect) for fit in fits])
        independent = np.concatenate([fit.independent(fit.answer.effect) for fit in fits])
        design_effect = np.maximum(variances / np.maximum(independent, TINY), 1.0)
        matrix = None
        if not fits[-1].levels.packed:
            matrix = overall.products(np.hstack([effect.terms for effect in effects]))
        shift, added = (allowance := overall.allowance()) or (0.0, 0.0)
        pulls = np.concatenate([fit.sensitivities() for fit in fits])
        pulls = pulls / pulls[0] if allowance else 0 * pulls
        events = None if question.plain_tails else Events.of(overall)
        if events is not None and by is not None:
            events = events.joined(Events.of(fits[1]) or events)
        value = value + shift * pulls
        floor = 0.0 if events is None else events.least_variances(value)
        extra = np.maximum(floor - variances, 0.0)
        if matrix is not None:
            matrix += np.diag(extra) + added * np.outer(pulls, pulls)
        estimates = EffectEstimates(
            labels=pd.Index(["all", *(by.labels if by else ())], dtype=object, tupleize_cols=False),
            value=value,
            error=np.maximum(np.sqrt(variances + extra + added * pulls**2), 1e-150),
            df=np.concatenate([fit.df for fit in fits]),
            matrix=matrix,
            transform=EXPONENTIAL if question.scale == "ratio" else UNCHANGED,
            design_effect=design_effect,
            seed=seed,
            events=events,
            related=fits[-1].related,
            design_df=overall.design_df,
        )
        halves = np.array([-shift, shift]) / 2  # each mean moves half the way
        means = overall.answer.means[:, 0]
        means = means * np.exp(halves) if question.scale == "ratio" else means + halves
        return cls(fits, estimates, means, allowance is not None)
