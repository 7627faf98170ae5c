"""The rules that pool the analyses of multiple imputations. Arrays have a row for each copy."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from hdscore.inference.covariance import Covariance
from hdscore.inference.one_step import CoreEstimates
from hdscore.inference.tails import NormalTails
from hdscore.numerics import distributions
from hdscore.numerics.arrays import TINY, Array, Index
from hdscore.numerics.roots import falling_roots
from hdscore.projection.decorrelated import Decorrelated

_NORMAL = 1e9  # degrees of freedom


def design_effects(covariance: Covariance, decorrelated: Decorrelated) -> Array:
    """Each score's variance over that of the model, and at least 1."""
    if not covariance.robust:
        return np.ones(len(decorrelated))
    point, phi = covariance.point, covariance.fit.dispersion
    if point.hessian.diagonal is not None:  # the imputer's quasi-likelihood has its own dispersion
        squares = np.sum(point.gradient**2 / covariance.problem.sample.weights)
        phi = (
            squares
            / max(point.hessian.trace, TINY)
            * covariance.problem.n
            / covariance.fit.df_resid
        )
    sample = covariance.problem.sample
    modelled = phi * sample.weights.sum() / sample.size * decorrelated.variance
    return np.fmax(covariance.variances(decorrelated) / np.maximum(modelled, TINY), 1.0)


def growth(between: Any, copies: int, design_effect: Any) -> Array:
    """The relative increase in variance, for a variance ``between`` copies over that within.

    Rubin's (1 + 1/m) B / W supposes that the imputer knew how the data vary. It takes rows for
    independent and alike, and so passes on only a share 1 / (1 + r) of any noise beyond that, where
    r is B over the model's variance. That part of a sandwich is restored (Robins and Wang, 2000).
    """
    excess = (1 - 1 / design_effect) * ((1 + between * design_effect) ** 2 - 1)
    return (1 + 1 / copies) * between + excess


def degrees(increase: Array, copies: int, df: float) -> Array:
    """Barnard and Rubin's (1999) degrees of freedom, where complete data have ``df``."""
    missing, df = increase / (1 + increase), min(df, _NORMAL)
    return 1 / (missing**2 / (copies - 1) + (df + 3) / ((df + 1) * df) / (1 - missing))


@dataclass
class Rubin:
    """Rubin's (1987) rules for some estimates. A copy's are ``origins + units * estimates``.

    The pooled statistic is a mean of the copies' own, so it keeps their allowance for the tails.
    It is given as the value with the same tail area under the first copy's distribution.
    """

    tails: Sequence[NormalTails]
    estimates: Sequence[CoreEstimates]
    units: Array
    origins: Array

    def __post_init__(self) -> None:
        values = self.origins + self.units * [own.value for own in self.estimates]
        self.errors = self.units * [own.error for own in self.estimates]
        self.common_df, within = self.tails[0].covariance.df, np.mean(self.errors**2, axis=0)
        effects = design_effects(self.tails[0].covariance, self.estimates[0].decorrelated)
        between = values.var(axis=0, ddof=1) / np.maximum(within, TINY)
        self.increase = growth(between, len(values), effects)
        self.value, self.error = values.mean(axis=0), np.sqrt(within * (1 + self.increase))
        self.df = degrees(self.increase, len(values), self.common_df)

    def statistics(self, own: Array) -> Array:
        """The pooled statistics, from the copies' ``own``."""
        return self.in_common(np.mean(own * self.errors, axis=0) / self.error)

    def in_common(self, statistics: Array) -> Array:
        """Statistics on each estimate's own degrees of freedom, moved to the common ones."""
        deviates = distributions.normal_scores(statistics, self.df)
        return distributions.t_scores(deviates, self.common_df)

    def own_quantiles(self, quantile: float) -> Array:
        """The inverse of :meth:`in_common`."""
        return -special.stdtrit(self.df, distributions.upper_tail(quantile, self.common_df))

    def bounds(self, quantile: float) -> Array:
        """The value of each target at which its pooled statistic equals ``quantile``."""
        live, wanted = np.flatnonzero(np.isfinite(self.value)), self.own_quantiles(quantile)

        def gaps(which: Index, steps: Array) -> Array:
            t = live[which]
            null = (self.value[t] + steps * self.error[t] - self.origins[:, t]) / self.units[:, t]
            triples = zip(self.tails, self.estimates, null, strict=True)
            own = [estimates[t].statistics(tails, at) for tails, estimates, at in triples]
            return np.mean(own * self.errors[:, t], axis=0) / self.error[t] - wanted[t]

        steps = np.full(len(wanted), np.nan)
        if len(live):
            steps[live] = falling_roots(gaps, -wanted[live], 1e-6)
        return self.value + steps * self.error


def pooled_deviates(deviates: Array, design_effect: Any) -> Array:
    """Rubin's rules for statistics that are standard normal in complete data."""
    increase = growth(deviates.var(axis=0, ddof=1), len(deviates), design_effect)
    statistics = deviates.mean(axis=0) / np.sqrt(1 + increase)
    return distributions.normal_scores(statistics, degrees(increase, len(deviates), np.inf))


def pooled_pvalues(pvalues: Array, rank: int, design_effect: Any) -> Array:
    """The same for tests of a few degrees of freedom: D₂ of Li, Meng, Raghunathan and Rubin."""
    if (copies := len(pvalues)) == 1:
        return pvalues[0]
    forms = special.chdtri(rank, np.maximum(pvalues, TINY))
    between = np.sqrt(forms).var(axis=0, ddof=1)
    increase = growth(between, copies, design_effect)
    statistics = np.maximum(forms.mean(axis=0) / rank - (1 - 1 / copies) * between, 0.0)
    df = rank ** (-3 / copies) * degrees(increase, copies, np.inf)
    return special.fdtrc(rank, df, statistics / (1 + increase))


def pooled_quadratic(directions: Array, pvalues: Array, rank: int, design_effect: float) -> float:
    """The p-value of D₁ (Li, Raghunathan and Rubin, 1991), from the copies' whitened scores.

    Each copy's vector keeps its direction, and gets the length that its own p-value stands for.
    """
    lengths = np.sqrt(special.chdtri(rank, np.maximum(pvalues, TINY)))
    vectors = directions * (lengths / np.maximum(np.linalg.norm(directions, axis=1), TINY))[:, None]
    copies, rank = len(vectors), max(rank, 1)
    increase = growth(vectors.var(axis=0, ddof=1).sum() / rank, copies, design_effect)
    count = rank * (copies - 1)
    df = 4 + (count - 4) * (1 + (1 - 2 / count) / max(float(increase), 1e-4)) ** 2
    form = np.sum(vectors.mean(axis=0) ** 2) / (1 + increase)
    return distributions.quadratic_pvalue(form, rank, df)


def whitened(vector: Array, covariance: Array) -> Array:
    """Standardised scores times the symmetric inverse root of their correlations."""
    spread = np.sqrt(np.maximum(covariance.diagonal(), TINY))
    return distributions.correlation_power(covariance, -0.5) @ (vector / spread)
