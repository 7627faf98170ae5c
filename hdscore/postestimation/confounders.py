"""What an unmeasured confounder of a given strength could do to one estimate.

A strength is a pair: how closely the confounder is tied to the treatment, and how closely to the
outcome. For a difference these are shares of variance (Cinelli and Hazlett, 2020), and for a ratio
they are risk ratios (VanderWeele and Ding, 2017). Either pair bounds the bias. The estimate that is
moved by that bound keeps the tests of its source, and so every correction of their tails.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hdscore.analysis.estimates import EXPONENTIAL, UNCHANGED, Estimates
from hdscore.numerics import distributions
from hdscore.numerics.arrays import TINY, Array, Index
from hdscore.numerics.roots import falling_roots

_STEP = 1e-5  # for the slope of a conversion


class Conversion(NamedTuple):
    """A rising ``function`` from the logarithm of some ratio to that of a risk ratio."""

    function: Callable[[Array], Array]

    def slope(self, value: Array) -> Array:
        """Its derivative."""
        return (self.function(value + _STEP) - self.function(value - _STEP)) / (2 * _STEP)

    def inverse(self, value: Array) -> Array:
        """The arguments at which it has these values."""
        return falling_roots(lambda which, x: value[which] - self.function(x), value, 1e-12)


def _of_hazards(value: Array) -> Array:
    """The logarithm of (1 − 0.5^√h) / (1 − 0.5^√(1/h)), for that of the hazard ratio h."""
    roots = np.exp(np.clip([value / 2, -value / 2], -300, 300))
    upper, lower = np.log(-np.expm1(-np.log(2) * roots))
    return upper - lower


def _of_odds(value: Array) -> Array:
    return value / 2


AS_IT_IS = Conversion(np.asarray)
# VanderWeele and Ding's approximations for an outcome that is not rare
COMMON_ODDS, COMMON_HAZARDS = Conversion(_of_odds), Conversion(_of_hazards)


@dataclass(eq=False, repr=False, kw_only=True)
class Adjusted(Estimates):
    """One ``source`` estimate, converted, and then moved in several ways.

    Each has ``stretch`` times the source's error. A null value that lies z standard errors from it
    is tested as the value that lies z standard errors from the source.
    """

    source: Estimates
    conversion: Conversion
    stretch: Array

    def _parts(self, which: Index) -> dict[str, Any]:
        return super()._parts(which) | {"stretch": self.stretch[which]}

    @property
    def first_copy(self) -> Estimates:
        return self.source.first_copy

    def covariance(self) -> Array:
        return np.outer(self.error, self.error)

    def statistics(self, null: Array) -> Array:
        return self._at_source(self.source.statistics, null)

    def pivots(self, null: Array) -> Array:
        return self._at_source(self.source.pivots, null)

    def bounds(self, tail: float) -> Array:
        ends = self.conversion.function(self.source.bounds(tail)[0]) - self._centre
        return self.value[:, None] + np.outer(self.stretch, ends)

    @property
    def _centre(self) -> Array:
        return self.conversion.function(self.source.value)

    def _at_source(self, statistic: Callable[[Array], Array], null: Array) -> Array:
        out, live = np.full(len(self), np.nan), np.flatnonzero(np.isfinite(self.value))
        moved = null + (self._centre - self.value) + (null - self.value) * (1 / self.stretch - 1)
        nulls = moved[live] if self.conversion == AS_IT_IS else self.conversion.inverse(moved[live])
        out[live] = [statistic(np.array([value]))[0] for value in nulls]
        return out


@dataclass
class Confounding(ABC):
    """The bounds on the bias of one ``source`` estimate, which is to be brought to ``null``."""

    source: Estimates
    null: float
    conversion: Conversion

    @abstractmethod
    def bias(self, treatment: Array, outcome: Array) -> Array:
        """The largest that confounders of these strengths can cause, after the conversion."""

    @abstractmethod
    def needed(self, alpha: float | None = None) -> float:
        """The least strength, on both sides alike, that brings the estimate to the null.

        With ``alpha``, it is that which brings the interval there.
        """

    def stretch(self, treatment: Array, outcome: Array, side: float, refitted: bool) -> Array:
        """The factor on the standard error of the estimate, once it is moved to that ``side``."""
        return np.ones(len(treatment))

    @property
    def side(self) -> float:
        """The direction towards the null, or away from a one-sided alternative."""
        sides = {"greater": -1.0, "less": 1.0}
        return sides.get(
            self.source.alternative, -1.0 if self.source.value[0] >= self.null else 1.0
        )

    def distance(self, alpha: float | None = None) -> float:
        """How far the estimate, or its interval, has to move that way to reach the null."""
        start = self.source.value[0]
        if alpha is not None:
            start = self.source.bounds(self.source.tail(alpha))[0, int(self.side > 0)]
        start, null = self.conversion.function(np.array([start, self.null]))
        return max(float(self.side * (null - start)), 0.0)

    def adjusted(
        self, labels: Any, treatment: Array, outcome: Array, side: float | None = None
    ) -> Adjusted:
        """The estimate less each largest bias: towards the null, or as a bound on one ``side``."""
        source, towards = self.source, self.side if side is None else side
        stretch = self.stretch(treatment, outcome, towards, side is None)
        centre, null = self.conversion.function(np.array([source.value[0], self.null]))
        slope = 1.0 if self.conversion == AS_IT_IS else self.conversion.slope(source.value)
        return Adjusted(
            labels=pd.Index(labels),
            value=centre + towards * self.bias(treatment, outcome),
            error=source.error * slope * stretch,
            df=float(np.ravel(source.df)[0]),
            null=np.array([null]),
            alternative=source.alternative,
            transform=EXPONENTIAL if isinstance(self, ByRiskRatios) else UNCHANGED,
            source=source,
            conversion=self.conversion,
            stretch=stretch,
        )


class Scale(NamedTuple):
    """The factor S in the bound on a bias, with the ``variance`` of its estimate.

    For a coefficient it is the residual standard deviation of the outcome over that of the
    treatment. ``correlation`` is that of its error with the error of the estimate.
    """

    value: float
    variance: Any  # one number, or one for each of several confounders
    correlation: Any

    @classmethod
    def of(cls, value: float, covariance: Array) -> Scale:
        """From the covariance matrix of the estimate and of S."""
        first, second = np.maximum(covariance.diagonal(), TINY)
        correlation = covariance[0, 1] / np.sqrt(first) / np.sqrt(second)
        return cls(float(value), float(second), float(np.clip(correlation, -1, 1)))

    @classmethod
    def pooled(cls, copies: list[Scale]) -> Scale:
        """That of all the completed copies of the data, by Rubin's rules."""
        value, within, correlation = np.mean(copies, axis=0)
        between = np.var([copy.value for copy in copies], ddof=1) if copies[1:] else 0.0
        return cls(value, within + (1 + 1 / len(copies)) * between, correlation)


@dataclass
class ByShares(Confounding):
    """A confounder explains the shares t and o of the residual variance of treatment and outcome.

    The bias is then at most S √(o t / (1 − t)). The error of that bound allows for that of S
    (Chernozhukov et al., 2022). In a classical fit with these ``df``, the adjusted estimate gets
    instead the error that the regression with the confounder would report.
    """

    scale: Scale
    df: float | None = None

    def bias(self, treatment: Array, outcome: Array) -> Array:
        return self.scale.value * np.sqrt(outcome * treatment / (1 - treatment))

    def stretch(self, treatment: Array, outcome: Array, side: float, refitted: bool) -> Array:
        of_bound = self._with_scale(np.sqrt(outcome * treatment / (1 - treatment)), side)
        if self.df is None or not refitted:
            return of_bound
        of_fit = np.sqrt((1 - outcome) / (1 - treatment) * self.df / (self.df - 1))
        # Without a confounder there is no new fit, and one that leaves no residuals has no error.
        return np.where((treatment + outcome == 0) | (outcome == 1), of_bound, of_fit)

    @property
    def extreme(self) -> float:
        """The share of the treatment that a confounder needs if it explains all of the outcome."""
        return self.distance() ** 2 / (self.distance() ** 2 + self.scale.value**2)

    def needed(self, alpha: float | None = None) -> float:
        factor = self.distance() / self.scale.value
        if alpha is None:
            return _equal_shares(factor)
        if not (beyond := self.distance(alpha) / self.scale.value):
            return 0.0
        margin = factor - beyond
        if self.df is None:

            def gaps(_: Index, steps: Array) -> Array:
                return factor - steps - margin * self._with_scale(steps, self.side)

            ends = np.zeros(1), np.array([factor])
            return _equal_shares(falling_roots(gaps, np.array([beyond]), 1e-12, ends)[0])
        tail, df = self.source.tail(alpha), self.df  # the confounder costs one of those
        quantiles = [distributions.upper_quantile(tail, k) / np.sqrt(k) for k in (df - 1, df)]
        margin *= float(quantiles[0] / quantiles[1])
        if factor * margin > 1:  # less of the outcome does more harm, as the error stays larger
            return max(factor**2 - margin**2, 0.0) / (1 + factor**2)
        return _equal_shares(max(factor - margin, 0.0))

    def _with_scale(self, factor: Array, side: float) -> Array:
        share = factor * np.sqrt(self.scale.variance) / self.source.error[0]
        return np.sqrt(np.maximum(1 + share**2 + 2 * side * share * self.scale.correlation, 1e-12))


def _equal_shares(factor: float) -> float:
    """The share s at which s / √(1 − s) is this factor."""
    return float(2 * factor / (factor + np.sqrt(factor**2 + 4)))


@dataclass
class ByRiskRatios(Confounding):
    """A confounder is tied to the treatment and to the outcome by the risk ratios t and o.

    It then multiplies a risk ratio by at most t o / (t + o − 1).
    """

    def bias(self, treatment: Array, outcome: Array) -> Array:
        return np.log(treatment * outcome / (treatment + outcome - 1))

    def needed(self, alpha: float | None = None) -> float:
        return e_value(self.distance(alpha))


def e_value(distance: float) -> float:
    """That of a risk ratio whose logarithm is this far from the null's."""
    return float(np.exp(min(distance, 300)) * (1 + np.sqrt(-np.expm1(-distance))))
