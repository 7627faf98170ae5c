"""Poisson and negative binomial regression, with the log link.

A count has the mean μ = exp(η), where η is the linear predictor. Its variance is μ in the Poisson
model, and μ + αμ² in the negative binomial one. Users give the dispersion α as θ = 1 / α.
"""

from __future__ import annotations

import copy
import math
from dataclasses import replace

import numpy as np
from scipy import special
from scipy.special import logsumexp

from hdscore import constants
from hdscore.arguments import is_number
from hdscore.exceptions import DataError, OptionError
from hdscore.families import simulation
from hdscore.families.dispersion import AnyScale, AtLeastOne, Dispersion
from hdscore.families.error_distributions import (
    ErrorDistribution,
    NegativeBinomialCounts,
    Resampled,
)
from hdscore.families.family import (
    KEYWORDS,
    Capabilities,
    Description,
    Family,
    FitRules,
    Refit,
)
from hdscore.families.loss import Concerns, Loss, Point, RowLoss, Rows, Sample, overdispersion
from hdscore.families.simulation import Simulator
from hdscore.numerics.arrays import TINY, Array
from hdscore.numerics.hessians import Diagonal, Hessian

_LARGEST_ETA = 300.0  # a trial step beyond this is rejected for its loss, not for overflow


class Poisson(Family):
    """Counts and rates, with the log link.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse(family="poisson")
    >>> hdscore.glm("y ~ .", data, hdscore.families.Poisson()).fit("x1").cov_type
    'nonrobust'
    """

    name = "poisson"
    likelihood = True
    capabilities = Capabilities(keywords=(*KEYWORDS, "exposure"), absorbing="counts")

    def fit_rules(self, sample: Sample) -> FitRules:
        return FitRules(separable=True, classical_from=1)

    def loss(self, y: Array, eta: Array) -> Array:
        return self.mean(eta) - y * np.minimum(eta, _LARGEST_ETA)

    def gradient(self, y: Array, eta: Array) -> Array:
        return self.mean(eta) - y

    def hessian(self, y: Array, eta: Array) -> Array:
        return self.mean(eta)

    def mean(self, eta: Array) -> Array:
        return np.exp(np.minimum(eta, _LARGEST_ETA))

    def start(self, sample: Sample) -> float:
        return log_ratio(sample)

    def bind(self, sample: Sample) -> Loss:
        return _PoissonLoss(self, sample)

    def dispersion(self, scale: float | None) -> Dispersion:
        return AnyScale() if scale is None else super().dispersion(scale)

    def check(self, sample: Sample, response: str) -> None:
        if sample.y.min() < 0:
            raise DataError(
                f"The response {response!r} has negative values (down to {sample.y.min():g}), "
                "which a model of counts cannot give. Correct them, or use hdscore.ols."
            )

    def concerns(self, sample: Sample, point: Point, df_resid: float, robust: bool) -> Concerns:
        if robust:
            return {}
        found = self._overdispersion(sample, point, df_resid)
        if not found and np.all(sample.weights == sample.counts) and np.any(sample.y % 1):
            found["fractional counts"] = (
                "is not made of whole numbers, so its variance need not equal its mean, and the "
                "nonrobust p-values depend on its unit of measurement. Pass cov_type='HC3'."
            )
        return found

    def _overdispersion(self, sample: Sample, point: Point, df_resid: float) -> Concerns:
        return overdispersion(
            sample, point, df_resid, "Pass cov_type='HC3', or use hdscore.negbin."
        )

    def describe(self, sample: Sample) -> Description:
        return Description(self.name, "a Poisson model with the log link", "rate_ratio")


class _PoissonLoss(RowLoss):
    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        mean = self.family.hessian(y, eta)
        return mean - y, mean

    def skewness(self, eta: Array) -> Array:
        return np.ones_like(eta)


def log_ratio(sample: Sample) -> float:
    """The intercept under a log link at which the means sum to the responses."""
    return float(np.log(sample.weights @ sample.y) - logsumexp(sample.offset, b=sample.weights))


class NegativeBinomial(Poisson):
    """Overdispersed counts, with the log link.

    Parameters
    ----------
    theta : float, optional
        A count of mean μ has the variance μ + μ² / theta. By default theta is estimated together
        with the selection.
    alpha : float, optional
        The same as 1 / theta, which is how statsmodels and Stata give it. At 0 the model is
        Poisson's.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse(family="negbin")
    >>> hdscore.glm("y ~ .", data, hdscore.families.NegativeBinomial(2.0)).test("x2").pvalue < 0.05
    True
    """

    name = "negbin"
    capabilities = replace(Poisson.capabilities, absorbing=None)

    def __init__(self, theta: float | None = None, *, alpha: float | None = None) -> None:
        if theta is not None and alpha is not None:
            raise OptionError("alpha is 1 / theta. Pass only one of them.")
        if theta is not None and not (is_number(theta) and theta > 0):
            raise OptionError(
                f"theta={theta!r} is not valid. Pass a finite positive number, or leave it out. "
                "The Poisson model is alpha=0."
            )
        if alpha is not None and not (is_number(alpha) and alpha >= 0):
            raise OptionError(
                f"alpha={alpha!r} is not valid. Pass a number from 0 up, or use family='negbin' to "
                "have it estimated."
            )
        self.known = theta is not None or alpha is not None
        self.alpha = 1 / (theta or math.inf) if alpha is None else float(alpha)

    def fit_rules(self, sample: Sample) -> FitRules:
        if self.known and not self.alpha:
            return super().fit_rules(sample)
        # α is biased down in a fit of many columns, so the classical fit needs as many rows as in
        # a logistic model.
        return FitRules(separable=True, incidental_bias=False)

    def loss(self, y: Array, eta: Array) -> Array:
        if not self.alpha:
            return super().loss(y, eta)
        return (y + 1 / self.alpha) * np.logaddexp(0.0, eta + math.log(self.alpha)) - y * eta

    def gradient(self, y: Array, eta: Array) -> Array:
        mean = self.mean(eta)
        return (mean - y) / (1 + self.alpha * mean)

    def hessian(self, y: Array, eta: Array) -> Array:
        # Fisher's information, which is the variance of the score and does not depend on y.
        mean = self.mean(eta)
        return mean / (1 + self.alpha * mean)

    def bind(self, sample: Sample) -> Loss:
        return _NegativeBinomialLoss(self, sample) if self.alpha else Poisson().bind(sample)

    @property
    def nuisance(self) -> float | None:
        return None if self.known else self.alpha

    def updated(self, sample: Sample, eta: Array, refit: Refit | None) -> Family:
        """α by maximum likelihood, with Cox and Reid's allowance for the fitted columns."""
        from scipy.optimize import brentq

        if self.known:
            return self
        leverages = 0.0 if refit is None else refit.leverages
        y, mean = sample.y, np.maximum(self.mean(eta + sample.offset), TINY)

        def slope(log_alpha: float) -> float:
            theta = math.exp(-log_alpha)
            theta_scores = (
                special.digamma(y + theta) - special.digamma(theta) - np.log1p(mean / theta)
            )
            theta_scores += (mean - y) / (theta + mean)
            allowance = np.sum(leverages * mean / (theta + mean)) / 2
            return float(allowance - theta * sample.weights @ theta_scores)

        mean_count = max(float(np.average(y, weights=sample.weights)), 1.0)
        low = math.log(constants.LEAST_OVERDISPERSION / mean_count)
        high = math.log(constants.MOST_OVERDISPERSION)
        family = copy.copy(self)
        family.alpha = 0.0
        if slope(low) > 0:
            if slope(high) >= 0:
                family.alpha = constants.MOST_OVERDISPERSION
            else:
                family.alpha = math.exp(brentq(slope, low, high, xtol=1e-10))
        return family

    def dispersion(self, scale: float | None) -> Dispersion:
        return AtLeastOne() if scale is None else super().dispersion(scale)

    def error_distribution(self, sample: Sample, robust: bool, fitted: Rows) -> ErrorDistribution:
        # Real counts often have heavier tails than any α gives them.
        exact = NegativeBinomialCounts(sample, robust, self.alpha)
        return Resampled(sample, robust, fitted, exact) if robust or self.alpha else exact

    def _model_distribution(self, sample: Sample, robust: bool) -> ErrorDistribution | None:
        return NegativeBinomialCounts(sample, robust, self.alpha)

    def simulator(self, sample: Sample, eta: Array, df: float, robust: bool) -> Simulator:
        if not self.alpha or np.any(sample.y % 1):
            return super().simulator(sample, eta, df, robust)
        return simulation.negative_binomial(self.mean(eta + sample.offset), 1 / self.alpha, 1.0)

    def _overdispersion(self, sample: Sample, point: Point, df_resid: float) -> Concerns:
        remedy = "Leave theta to be estimated, or pass cov_type='HC3'."
        return overdispersion(sample, point, df_resid, remedy) if self.known else {}

    def describe(self, sample: Sample) -> Description:
        how = "given" if self.known else "estimated"
        return Description(
            f"{self.name} (theta = {1 / self.alpha if self.alpha else math.inf:.5g})",
            f"a negative binomial model, with 1/theta {how} as {self.alpha:.4g},",
            "rate_ratio",
            (("Dispersion, 1/theta", f"{self.alpha:.4g} ({how if self.alpha else 'Poisson'})"),),
        )


class _NegativeBinomialLoss(RowLoss):
    family: NegativeBinomial

    def step_hessian(self, point: Point) -> Hessian:
        alpha, mean = self.family.alpha, self.family.mean(point.eta + self.sample.offset)
        return Diagonal(point.hessian.weights() * (1 + alpha * self.sample.y) / (1 + alpha * mean))

    def skewness(self, eta: Array) -> Array:
        return 1 / (1 + self.family.alpha * self.family.mean(eta + self.sample.offset))

    def information_df(self, point: Point) -> float:
        # An estimated α matters as far as it makes up the variance.
        ratios = self.family.alpha * self.family.mean(point.eta + self.sample.offset)
        share = np.average(ratios / (1 + ratios), weights=self.sample.counts)
        return math.inf if self.family.known else min(self.sample.size / max(share**2, 1e-9), 1e6)
