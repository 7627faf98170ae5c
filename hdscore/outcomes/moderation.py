"""What the outcomes share: a prior for their variances, and for counts dispersions and depths.

In the model of Smyth (2004), an outcome's variance is s₀² d₀ / χ²(d₀) a priori. If its estimate s²
has d degrees of freedom, the posterior value is (d₀s₀² + d s²) / (d₀ + d), and a statistic that
uses this follows Student's t on d₀ + d degrees of freedom.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from hdscore import constants
from hdscore.numerics.arrays import TINY, Array
from hdscore.numerics.roots import falling_roots
from hdscore.outcomes.fits import POISSON

_LEAST_VARIANCE = 1e-5  # of the median, so that a variance near 0 has a usable logarithm
_SPLINE_FROM = 3, 6, 30  # outcomes, from which the trend has two, three and four coefficients
_BISECTIONS = 12  # for the logarithm of a dispersion


class Prior(NamedTuple):
    """The prior's degrees of freedom d₀, and each outcome's prior variance s₀²."""

    df: float
    variance: Array

    def posterior(self, squares: Array, df: Array) -> Array:
        """The variances, given each outcome's residual sum of ``squares`` on ``df``."""
        if np.isinf(self.df):
            return self.variance
        return (self.df * self.variance + squares) / (self.df + df)


def fit_prior(variances: Array, df: Array, covariate: Array | None) -> Prior:
    """Match the mean and the variance of the logarithms, with a trend in any ``covariate``.

    An outcome whose variance is NaN takes no part. With too few others, d₀ is 0.
    """
    live = np.flatnonzero(np.isfinite(variances))
    if len(live) < 2 or not (typical := np.median(variances[live])) > 0:
        return Prior(0.0, np.ones(len(variances)))
    values = np.maximum(variances[live], _LEAST_VARIANCE * typical)
    halves, kinds = np.unique(df[live] / 2, return_inverse=True)
    logarithms = np.log(values) + (np.log(halves) - special.digamma(halves))[kinds]
    basis = np.ones((len(live), 1)) if covariate is None else _natural_spline(covariate[live])
    slopes, _, rank, _ = np.linalg.lstsq(basis, logarithms, rcond=1e-10)
    centres = basis @ slopes
    excess = np.sum((logarithms - centres) ** 2) / (len(live) - rank)
    excess -= special.polygamma(1, halves)[kinds].mean()
    out = np.ones(len(variances))
    if excess <= 1e-8:  # the variances differ no more than chance makes them
        out[live] = values.mean() if covariate is None else np.exp(centres)
        return Prior(np.inf, out)

    def gap(_: Array, logarithm: Array) -> Array:
        return np.log(special.polygamma(1, np.exp(logarithm)) / excess)

    half = float(np.exp(falling_roots(gap, np.log([0.5 + 1 / excess]), 1e-12)[0]))
    out[live] = np.exp(centres + special.digamma(half) - np.log(half))
    return Prior(2 * half, out)


def _natural_spline(values: Array) -> Array:
    """A basis of the cubic splines that are straight beyond knots at equally spaced quantiles."""
    count = min(1 + sum(len(values) >= k for k in _SPLINE_FROM), len(np.unique(values)))
    if count < 2:
        return np.ones((len(values), 1))
    x = (values - values.min()) / np.ptp(values)
    knots = np.unique(np.quantile(x, np.linspace(0, 1, count)))[:-1]
    cubes = np.maximum(x[:, None] - knots, 0.0) ** 3 / (1 - knots)
    return np.column_stack([np.ones(len(x)), x, cubes[:, :-1] - cubes[:, -1:]])


class DispersionTrend(NamedTuple):
    """The negative binomial's α, by the logarithm of an outcome's mean count."""

    levels: Array
    logarithms: Array

    @classmethod
    def constant(cls, alpha: float) -> DispersionTrend:
        """One α for all. At 0 the counts are Poisson's."""
        return cls(np.zeros(1), np.log([max(alpha, POISSON / 2)]))

    @classmethod
    def through(cls, counts: Array, means: Array, weights: Array, df: Array) -> DispersionTrend:
        """The median, in bins of like outcomes, of the α at which Pearson's χ² equals its ``df``.

        The ``counts`` have these fitted ``means``, and a missing one has the weight 0.
        """
        low, high = np.log(constants.SHARED_DISPERSIONS)
        logarithms = np.full(len(counts), (low + high) / 2)
        terms = weights * (counts - means) ** 2 / (means + TINY)
        for halving in range(2, _BISECTIONS + 2):
            pearson = np.sum(terms / (1 + np.exp(logarithms)[:, None] * means), axis=1)
            logarithms += np.sign(pearson - df) * (high - low) / 2**halving
        levels = np.log(np.sum(counts, axis=1) / np.sum(weights > 0, axis=1))
        count = np.clip(len(levels) // constants.OUTCOMES_PER_BIN, 1, constants.MOST_BINS)
        bins = np.array_split(np.lexsort((logarithms, levels)), count)
        return cls(*(np.array([np.median(v[b]) for b in bins]) for v in (levels, logarithms)))

    def at(self, means: Array) -> Array:
        """The α of outcomes with these mean counts."""
        return np.exp(np.interp(np.log(means + TINY), self.levels, self.logarithms))


def median_ratios(counts: Array) -> Array | None:
    """Each row's depth as by Anders and Huber (2010), if enough outcomes are seen in every row.

    It is the median ratio of its counts to the outcomes' geometric means. Unlike a row's total,
    that does not follow a few abundant outcomes which respond to the target.
    """
    logarithms = np.log(counts[np.all(counts > 0, axis=1)])
    if len(logarithms) < constants.FEWEST_FOR_RATIOS:
        return None
    return np.exp(np.median(logarithms - logarithms.mean(axis=1, keepdims=True), axis=0))
