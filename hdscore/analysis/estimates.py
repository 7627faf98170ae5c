"""The one object for estimates, which stands behind every result.

:class:`Estimates` has labels, values, errors, a covariance matrix, a statistic at any null value
and bounds at any level. Everything that follows from those is written here, once: p-values,
intervals, simultaneous intervals, adjusted p-values and the Wald test. ``results/table.py`` shows
them to the user, and ``imputation/pooling.py`` pools them over completed copies of the data.

A new question returns :class:`WaldEstimates`, or else a subclass that has its own statistics.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from hdscore.arguments import Alternative
from hdscore.fitting.problem import Problem
from hdscore.inference import multiplicity
from hdscore.inference.covariance import Covariance
from hdscore.inference.method import Method
from hdscore.inference.multiplicity import Draws, Multipliers
from hdscore.inference.one_step import CoreEstimates
from hdscore.inference.tails import NormalTails
from hdscore.numerics import distributions
from hdscore.numerics.arrays import TINY, Array, Index, Mask
from hdscore.numerics.parallel import blas_threads_for
from hdscore.projection.decorrelated import Decorrelated
from hdscore.record import Log


class Transform(NamedTuple):
    """A rising ``function`` from the scale of the tests to the one that is shown, and its slope."""

    function: Callable[[Array], Array]
    slope: Callable[[Array], Array]


def _exp(values: Array) -> Array:
    return np.exp(np.minimum(values, 700))


UNCHANGED = Transform(np.asarray, np.ones_like)
EXPONENTIAL = Transform(_exp, _exp)


@dataclass(eq=False, repr=False, kw_only=True)
class Estimates(ABC):
    """k estimates with their tests. One that is not estimable is NaN.

    ``value``, ``error`` and ``null`` are on the scale of the tests, and ``transform`` leads from
    there to what a user sees, as from the logarithm of a ratio to the ratio. A statistic follows
    Student's t on ``df`` degrees of freedom, which are one number or k; inf means normal.
    """

    labels: pd.Index
    value: Array
    error: Array
    df: Any
    null: Array = field(default_factory=lambda: np.zeros(1))  # one for all, or one for each
    alternative: Alternative = "two-sided"
    transform: Transform = UNCHANGED
    missing_information: Array | None = None  # with imputations, the share of each variance
    seed: int = 0  # of the bootstrap

    def __post_init__(self) -> None:
        self.null = np.broadcast_to(self.null, self.value.shape).copy()
        self._latest: tuple[float, Array] = (np.nan, self.value)

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, which: Index) -> Self:
        """Some of the estimates. Statistics that are known already stay so."""
        part = replace(self, **self._parts(which))
        if "statistic" in vars(self):
            part.statistic = self.statistic[which]
        return part

    def _parts(self, which: Index) -> dict[str, Any]:
        """The fields that have an entry for each estimate, for some of them."""
        fields = ["labels", "value", "error", "null", "df", "missing_information"]
        return {k: getattr(self, k)[which] for k in fields if np.ndim(getattr(self, k))}

    # What a subclass supplies

    @abstractmethod
    def covariance(self) -> Array:
        """The covariance matrix, k × k, whose diagonal is ``error`` squared."""

    def statistics(self, null: Array) -> Array:
        """The statistic of each estimate at its ``null`` value, signed like the effect."""
        return self.pivots(null)

    def pivots(self, null: Array) -> Array:
        """The statistics that the bounds invert. Nearly always they are the tests' own."""
        return (self.value - null) / self.error

    def bounds(self, tail: float) -> Array:
        """k × 2: the lower and upper null values whose one-sided p-value is ``tail``."""
        return self.value[:, None] + np.outer(self.quantile(tail) * self.error, [-1, 1])

    def draws(self, count: int) -> Draws:
        """``count`` draws of the statistics' sizes under the null, with their correlations."""
        loadings = distributions.correlation_power(self.covariance(), 0.5)
        multipliers = Multipliers(count, self.seed, None)
        return multiplicity.correlated_sizes([(slice(0, len(self)), loadings)], multipliers)

    def design_effects(self) -> Array:
        """Each variance over the one that independent, like rows would give; at least 1."""
        return np.ones(len(self))

    def drawn_apart(self) -> float:
        """A bound on the share of the rows whose values were imputed apart from their clusters."""
        return 1.0

    def wald(self) -> tuple[float, int]:
        """The quadratic form in the distances from the null values, and its rank."""
        return distributions.quadratic_form(self.value - self.null, self.covariance())

    # What follows

    @property
    def shown(self) -> Array:
        """The estimates that a user sees."""
        return self.transform.function(self.value)

    @property
    def shown_error(self) -> Array:
        """Their standard errors, by the delta method."""
        return self.error * self.transform.slope(self.value)

    def shown_covariance(self) -> Array:
        """Their covariance matrix."""
        slopes = self.transform.slope(self.value)
        return self.covariance() * slopes * slopes[:, None]

    @property
    def first_copy(self) -> Estimates:
        """With imputations, the estimates in the first completed copy of the data."""
        return self

    @property
    def pooled_df(self) -> tuple[float, float] | None:
        """With imputations, the least and the most of Barnard and Rubin's degrees of freedom."""
        return None

    @cached_property
    def statistic(self) -> Array:
        """The statistics at ``null``."""
        return self.statistics(self.null)

    def tested(self) -> Self:
        """Compute those now, so that any warning comes from the call that asked for them."""
        self.statistic = self.statistic
        return self

    @property
    def pvalue(self) -> Array:
        """Their p-values."""
        return distributions.pvalue(self.statistic, self.df, self.alternative)

    def quantile(self, tail: float) -> Any:
        """The value that a statistic exceeds with chance ``tail``."""
        if np.ndim(self.df):
            return np.array([distributions.upper_quantile(tail, df) for df in self.df])
        return distributions.upper_quantile(tail, self.df)

    def wald_statistics(self, ratios: Array) -> Array:
        """The plain statistics on ``df``, if the nulls lie ``ratios`` standard errors away."""
        return ratios

    def wald_multiples(self, tail: float) -> Array:
        """The number of standard errors from each estimate to its plain bound."""
        return np.broadcast_to(self.quantile(tail), len(self))

    def tail(self, alpha: float) -> float:
        """The chance beyond each finite bound of an interval that misses with chance ``alpha``."""
        return alpha / 2 if self.alternative == "two-sided" else alpha

    def simultaneous_tail(self, alpha: float, count: int) -> float:
        """The same if all the intervals are to cover at once, from ``count`` bootstrap draws."""
        if not len(live := np.flatnonzero(np.isfinite(self.pvalue))):
            return self.tail(alpha)
        return multiplicity.simultaneous_tail(self[live].draws(count), len(live), alpha)

    def intervals(self, tail: float) -> Array:
        """The :meth:`bounds` as a user sees them. A one-sided test has a one-sided interval."""
        if self._latest[0] != tail:  # bounds may need a search, and a report asks for them twice
            self._latest = tail, self.bounds(tail)
        bounds = self._latest[1].copy()
        if self.alternative != "two-sided":
            side = 0 if self.alternative == "less" else 1
            bounds[:, side] = (-np.inf, np.inf)[side]
        return self.transform.function(bounds)

    def ratios(self, tail: float) -> Array:
        """k × 3: the exponentials of the estimates and of their intervals' bounds."""
        with np.errstate(over="ignore"):
            return np.exp(np.column_stack([self.shown, self.intervals(tail)]))

    def romano_wolf(self, live: Index, count: int) -> Array:
        """The step-down p-values of the estimates at ``live``, from ``count`` bootstrap draws."""
        part = self[live]
        sizes = part._sizes()
        order = np.lexsort((np.abs(part.statistic), sizes))
        return multiplicity.romano_wolf(order, sizes, part.pvalue, part[order].draws(count))

    def _sizes(self) -> Array:
        """The sizes of the normal deviates that have the statistics' tail areas."""
        return np.abs(distributions.normal_scores(self.statistic, self.df))


@dataclass(eq=False, repr=False, kw_only=True)
class WaldEstimates(Estimates):
    """Estimates whose statistic is the distance from the null in standard errors.

    ``matrix`` is their covariance matrix, or None if only their errors are known.
    """

    matrix: Array | None = None
    design_effect: Array | None = None  # see design_effects

    @classmethod
    def of(cls, labels: Any, value: Any, covariance: Any, df: Any, **more: Any) -> WaldEstimates:
        """From k labels, k values, their k × k covariance matrix and the degrees of freedom."""
        matrix, value = np.atleast_2d(covariance), np.atleast_1d(value)
        error = np.maximum(np.sqrt(matrix.diagonal()), 1e-150)
        return cls(labels=pd.Index(labels), value=value, error=error, df=df, matrix=matrix, **more)

    def _parts(self, which: Index) -> dict[str, Any]:
        matrix = None if self.matrix is None else self.matrix[np.ix_(which, which)]
        effect = None if self.design_effect is None else self.design_effect[which]
        return super()._parts(which) | {"matrix": matrix, "design_effect": effect}

    @property
    def pooled_df(self) -> tuple[float, float] | None:
        return None if self.missing_information is None else (np.min(self.df), np.max(self.df))

    def covariance(self) -> Array:
        assert self.matrix is not None
        return self.matrix

    def design_effects(self) -> Array:
        return super().design_effects() if self.design_effect is None else self.design_effect


@dataclass(eq=False, repr=False, kw_only=True)
class ScoreEstimates(Estimates):
    """Linear functions of the coefficients, with the decorrelated score tests of the core.

    Each value is ``origin + factor * core.value``, and ``tails`` gives its statistics.
    """

    core: CoreEstimates
    tails: NormalTails
    factor: Array
    origin: Array

    @classmethod
    def of(
        cls, core: CoreEstimates, tails: NormalTails, factor: Array, origin: Array, **more: Any
    ) -> Self:
        """Put the core's estimates on the scale of the data."""
        value, error, df = origin + factor * core.value, factor * core.error, tails.covariance.df
        more |= {"core": core, "tails": tails, "factor": factor, "origin": origin}
        return cls(value=value, error=error, df=df, **more)

    def _parts(self, which: Index) -> dict[str, Any]:
        fields = ["core", "factor", "origin"]
        return super()._parts(which) | {k: getattr(self, k)[which] for k in fields}

    def in_core(self, values: Array) -> Array:
        """Values of these quantities on the core's scale."""
        return (values - self.origin) / self.factor

    def threads(self) -> AbstractContextManager[None]:
        """The BLAS setting for work on this design."""
        return threads_for(self.tails.covariance.problem)

    def covariance(self) -> Array:
        matrix = self.core.covariance(self.tails.covariance)
        stretch = self.error / np.sqrt(np.maximum(matrix.diagonal(), TINY))
        return matrix * stretch * stretch[:, None]

    def pivots(self, null: Array) -> Array:
        with self.threads():
            return self.core.statistics(self.tails, self.in_core(null))

    def bounds(self, tail: float) -> Array:
        quantile = float(self.quantile(tail))
        with self.threads():
            found = [self.core.bounds(self.tails, side * quantile) for side in (1, -1)]
        return (self.origin + self.factor * np.array(found)).T

    def draws(self, count: int) -> Draws:
        return self.tails.draws(self.core.decorrelated, count, self.seed)

    def design_effects(self) -> Array:
        return design_effects(self.tails.covariance, self.core.decorrelated)

    def drawn_apart(self) -> float:
        return self.tails.covariance.problem.sample.drawn_apart

    def wald(self) -> tuple[float, int]:
        core, covariance = self.core, self.covariance()
        form, rank = distributions.quadratic_form(self.value - self.null, covariance)
        null = core.joint_null(self.tails.covariance, self.in_core(self.null), covariance)
        return self.tails.quadratic(core.decorrelated, null - core.initial, form, rank), rank

    def region(self, alpha: float) -> float:
        """The bound on that quadratic form for a joint confidence region."""
        return self.tails.region(self.core.decorrelated, alpha)


@dataclass(eq=False, repr=False, kw_only=True)
class Coefficients(ScoreEstimates):
    """The coefficients at some ``positions`` of the core, each tested by the fit's ``method``.

    ``untested`` has the estimates that exist without a standard error, and NaN for the others.
    """

    positions: Index
    intercepts: Mask
    untested: Array
    method: Method
    log: Log

    def _parts(self, which: Index) -> dict[str, Any]:
        fields = ["positions", "intercepts", "untested"]
        return super()._parts(which) | {k: getattr(self, k)[which] for k in fields}

    @property
    def shown(self) -> Array:
        return np.fmax(self.value, self.untested)

    def statistics(self, null: Array) -> Array:
        out = np.empty(len(null))
        if len(t := np.flatnonzero(self.intercepts)):  # an intercept is a prediction in the core
            out[t] = self[t].pivots(null[t])
        if len(t := np.flatnonzero(~self.intercepts)):
            core = self.core if len(t) == len(out) else self.core[t]
            with self.threads():
                out[t], failed = self.method.statistics(
                    self.tails, self.positions[t], core, self.in_core(null)[t]
                )
            if failed.any():
                self.log.unfinished(self.positions[t[failed]].tolist(), at_null=True)
        return out


def design_effects(covariance: Covariance, decorrelated: Decorrelated) -> Array:
    """The variance of the score along each r over that of the model, and at least 1.

    The model is the imputer's. One that drew whole clusters did not take rows for independent.
    """
    if not covariance.robust or not covariance.problem.sample.drawn_apart:
        return np.ones(len(decorrelated))
    point, sample, phi = covariance.point, covariance.problem.sample, covariance.fit.dispersion
    if point.hessian.diagonal is not None:  # the imputer's quasi-likelihood has its own dispersion
        phi = np.sum(point.gradient**2 / sample.weights) / max(point.hessian.trace, TINY)
        phi = phi * covariance.problem.n / covariance.fit.df_resid
    modelled = phi * sample.weights.sum() / sample.size * decorrelated.variance
    return np.fmax(covariance.variances(decorrelated) / np.maximum(modelled, TINY), 1.0)


def threads_for(problem: Problem) -> AbstractContextManager[None]:
    """The BLAS setting for work on a problem's design."""
    return blas_threads_for(problem.X.n * problem.X.d)
