"""Generalised linear models from a link and a variance function, by their quasi-likelihood.

These are the binomial models whose link is not the logit, and the Tweedie models. A row with the
response y and the linear predictor η has the mean μ, the slope μ′ = dμ/dη and the variance function
V. With g = μ′ / V, its gradient is (μ − y) g and its Fisher information is μ′ g.

Each link has an inverse for every η. The work is done in logarithms, which keeps the tails precise.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from hdscore import constants
from hdscore.arguments import choose, is_number
from hdscore.exceptions import DataError, OptionError
from hdscore.families import simulation
from hdscore.families.binomial import Binomial, share_and_offset
from hdscore.families.counts import log_ratio
from hdscore.families.dispersion import Dispersion, Pearson
from hdscore.families.error_distributions import ErrorDistribution, LinkedBernoulli
from hdscore.families.family import (
    KEYWORDS,
    NEVER,
    Capabilities,
    Description,
    Family,
    Firth,
    FitRules,
    Refit,
)
from hdscore.families.loss import Concerns, Loss, Point, RowLoss, Sample
from hdscore.families.simulation import Simulator
from hdscore.numerics.arrays import Array
from hdscore.numerics.hessians import Diagonal, Hessian

Logarithms = tuple[Array, Array, Array]  # of μ, of 1 − μ and of dμ/dη

_FAR = 30.0  # beyond this exp(−exp(η)) is 0, or 1 − exp(η), to rounding

_STEP = 1e-5  # in η, for derivatives by differences
_LEAST_CURVATURE = 0.05  # of Fisher's, in a Newton step where the loss is not convex
_FARTHEST = 60.0  # in η; a trial step beyond it is rejected for its loss, not for overflow
_RUNAWAY = 1e3  # times the largest response: a larger mean has run away
_MOST_RUNAWAY = 0.1  # the share of such means above which a fit is refused
_POWERS = {2.0: "gamma", 3.0: "inverse-gaussian"}


class Glm(Family):
    """A family whose mean and derivatives all follow from :meth:`logarithms`."""

    likelihood = True

    def gradient(self, y: Array, eta: Array) -> Array:
        return self.derivatives(y, eta)[0]

    def hessian(self, y: Array, eta: Array) -> Array:
        return self.derivatives(y, eta)[1]

    def mean(self, eta: Array) -> Array:
        return _exp(self.logarithms(eta)[0])

    def logarithms(self, eta: Array) -> tuple[Array, Array, Array]:
        """The logarithms of the mean μ, of its slope μ′ and of the variance function V."""
        raise NotImplementedError

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """The gradient and Fisher's information."""
        mean, slope, variance = self.logarithms(eta)
        return (_exp(mean) - y) * _exp(slope - variance), _exp(2 * slope - variance)

    def skewness(self, eta: Array) -> Array:
        """The slope of the information's logarithm, which Jeffreys' prior needs."""
        above, below = (self.logarithms(eta + step) for step in (_STEP, -_STEP))
        return (2 * (above[1] - below[1]) - (above[2] - below[2])) / (2 * _STEP)

    def bind(self, sample: Sample) -> Loss:
        return _GlmLoss(self, sample)


class _GlmLoss(RowLoss):
    """The loss on a sample. Newton's steps take the observed curvature, found by differences."""

    family: Glm

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        return self.family.derivatives(y, eta)

    def step_hessian(self, point: Point) -> Hessian:
        sample, eta = self.sample, point.eta + self.sample.offset
        above, below = (self.family.gradient(sample.y, eta + step) for step in (_STEP, -_STEP))
        observed = sample.weights * (above - below) / (2 * _STEP)
        return Diagonal(np.maximum(observed, _LEAST_CURVATURE * point.hessian.weights()))

    def skewness(self, eta: Array) -> Array:
        return self.family.skewness(eta + self.sample.offset)


def _exp(values: Array) -> Array:
    return np.exp(np.minimum(values, 3 * _FARTHEST))


# Binomial models with other links than the logit


class Link(NamedTuple):
    """A binomial link: ``predictor`` gives η at a mean, and ``logarithms`` goes the other way."""

    predictor: Callable[[Array], Array]
    logarithms: Callable[[Array], Logarithms]


def _probit(eta: Array) -> Logarithms:
    smaller = special.log_ndtr(-np.abs(eta))
    larger = np.log1p(-np.exp(smaller))
    mean, rest = np.where(eta > 0, larger, smaller), np.where(eta > 0, smaller, larger)
    return mean, rest, -(eta**2 + np.log(2 * np.pi)) / 2


def _cloglog(eta: Array) -> Logarithms:
    eta = np.minimum(eta, _FAR)
    rest = -np.exp(inside := np.maximum(eta, -_FAR))
    return np.log(-np.expm1(rest)) + (eta - inside), rest, eta + rest


def _loglog(eta: Array) -> Logarithms:
    rest, mean, slope = _cloglog(-eta)
    return mean, rest, slope


LINKS = {
    "probit": Link(special.ndtri, _probit),
    "cloglog": Link(lambda mean: np.log(-np.log1p(-mean)), _cloglog),
    "loglog": Link(lambda mean: -np.log(-np.log(mean)), _loglog),
}


class _OtherLink(Glm, Binomial):
    """What the binomial models share whose link is not the logit."""

    capabilities = replace(Binomial.capabilities, glmnet=None)

    def _model_distribution(self, sample: Sample, robust: bool) -> ErrorDistribution | None:
        return LinkedBernoulli(sample, robust, self.logarithms, self.skewness)

    def simulator(self, sample: Sample, eta: Array, df: float, robust: bool) -> Simulator:
        return simulation.shares(sample, self.mean(eta + sample.offset), df)


class BinomialLink(_OtherLink):
    """Binary outcomes or proportions, with another link than the logit.

    Parameters
    ----------
    link : {"probit", "cloglog", "loglog"}
        The link.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse(family="cloglog")
    >>> family = hdscore.families.BinomialLink("cloglog")
    >>> hdscore.glm("y ~ .", data, family).test("x2").pvalue < 0.05
    True
    """

    name = "probit"

    def __init__(self, link: str = "probit") -> None:
        self.name = self.link = choose("link", link, list(LINKS))

    def loss(self, y: Array, eta: Array) -> Array:
        mean, rest, _ = LINKS[self.link].logarithms(eta)
        return -y * mean - (1 - y) * rest

    def logarithms(self, eta: Array) -> tuple[Array, Array, Array]:
        mean, rest, slope = LINKS[self.link].logarithms(eta)
        return mean, slope, mean + rest

    def start(self, sample: Sample) -> float:
        share, offset = share_and_offset(sample)
        return float(LINKS[self.link].predictor(np.array(share)) - offset)

    def describe(self, sample: Sample) -> Description:
        ratio = "hazard_ratio" if self.link == "cloglog" else None
        return Description(self.name, f"a binomial model with the {self.link} link", ratio)


class LogBinomial(_OtherLink):
    """Binary outcomes with the log link, whose coefficients are logarithms of risk ratios.

    Nothing keeps a fitted risk μ below 1, so near 1 the variance function μ(1 − μ) stops falling.
    After a selection it stops sooner, or the rows whose risks were overfitted would count far too
    much.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse(400, 20, "log-binomial")
    >>> "risk_ratio" in hdscore.glm("y ~ .", data, hdscore.families.LogBinomial()).fit().tidy()
    True
    """

    name = "log-binomial"

    def __init__(self) -> None:
        self.highest = constants.HIGHEST_RISK[0]

    def fit_rules(self, sample: Sample) -> FitRules:
        # Jeffreys' prior draws the risks towards 1, so it serves only where nothing else is finite.
        return replace(super().fit_rules(sample), firth=Firth())

    def loss(self, y: Array, eta: Array) -> Array:
        inside = np.minimum(eta, np.log(self.highest))
        beyond = (_exp(eta) - np.exp(inside) - y * (eta - inside)) / (1 - self.highest)
        return beyond - y * inside - (1 - y) * np.log1p(-np.exp(inside))

    def logarithms(self, eta: Array) -> tuple[Array, Array, Array]:
        return eta, eta, eta + np.log1p(-np.minimum(_exp(eta), self.highest))

    def start(self, sample: Sample) -> float:
        return log_ratio(sample)

    @property
    def nuisance(self) -> float | None:
        return self.highest

    def updated(self, sample: Sample, eta: Array, refit: Refit | None) -> Family:
        family = copy.copy(self)
        selected = 1.0 if refit is None else refit.share
        family.highest = float(np.interp(selected, [0, 1], constants.HIGHEST_RISK))
        return family

    def concerns(self, sample: Sample, point: Point, df_resid: float, robust: bool) -> Concerns:
        found = super().concerns(sample, point, df_resid, robust)
        if count := int(np.sum(self.mean(point.eta + sample.offset) > 1)):
            found["risks above 1"] = (
                f"has a fitted risk above 1 in {count:,} of the rows, so constant risk ratios do "
                "not describe it. Use hdscore.poisson with cov_type='HC3'."
            )
        return found

    def describe(self, sample: Sample) -> Description:
        return Description(self.name, "a binomial model with the log link", "risk_ratio")


# Amounts


class Tweedie(Glm):
    """Costs, amounts and durations, with the log link and a variance that is a power of the mean.

    The variance is φμᵖ, where μ is the mean, p is ``power``, and the dispersion φ is estimated.

    Parameters
    ----------
    power : float
        p is from 1 to 3: 2 for Gamma, and 3 for inverse Gaussian. Below 2 the response may have
        zeros.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse(family="gamma")
    >>> hdscore.glm("y ~ .", data, hdscore.families.Tweedie(2)).test("x2").pvalue < 0.05
    True
    """

    name = "tweedie"
    capabilities = Capabilities(keywords=(*KEYWORDS, "exposure"))

    def __init__(self, power: float = 1.5) -> None:
        if not (is_number(power) and 1 <= power <= 3):
            raise OptionError(f"power={power!r} is not valid. Pass a number from 1 to 3.")
        self.power = float(power)
        self.name = _POWERS.get(power, "tweedie")

    def fit_rules(self, sample: Sample) -> FitRules:
        # Below the power 2 the response may have zeros, and they can separate.
        separable = self.power < 2
        return FitRules(separable, Firth() if separable else NEVER, incidental_bias=False)

    def loss(self, y: Array, eta: Array) -> Array:
        def integral(power: float) -> Array:  # of exp(power · η)
            return _exp(power * eta.clip(-_FARTHEST, _FARTHEST)) / power if power else eta

        return integral(2 - self.power) - y * integral(1 - self.power)

    def logarithms(self, eta: Array) -> tuple[Array, Array, Array]:
        eta = eta.clip(-_FARTHEST, _FARTHEST)
        return eta, eta, self.power * eta

    def start(self, sample: Sample) -> float:
        return log_ratio(sample)

    def dispersion(self, scale: float | None) -> Dispersion:
        return Pearson() if scale is None else super().dispersion(scale)

    def _model_distribution(self, sample: Sample, robust: bool) -> ErrorDistribution | None:
        return None

    def simulator(self, sample: Sample, eta: Array, df: float, robust: bool) -> Simulator:
        means = self.mean(eta + sample.offset)
        return simulation.amounts(sample, means, self.power, df, precise=not robust)

    def check(self, sample: Sample, response: str) -> None:
        least = sample.y.min()
        zeros = self.power < 2
        if least < 0 or (least == 0 and not zeros):
            other = "hdscore.ols" if least < 0 else "family='tweedie', which allows zeros"
            raise DataError(
                f"The response {response!r} goes down to {least:g}, but the {self.name} family "
                f"needs {'zero or more' if zeros else 'positive values'}. Use {other}."
            )

    def concerns(self, sample: Sample, point: Point, df_resid: float, robust: bool) -> Concerns:
        # Above the power 2 the loss stays finite as a mean grows for ever, and φ then falls to 0.
        beyond = self.mean(point.eta + sample.offset) > _RUNAWAY * sample.y.max()
        if self.power > 2 and (share := np.average(beyond, weights=sample.counts)) > _MOST_RUNAWAY:
            raise DataError(
                f"The {self.name} fit sends the means of {share:.0%} of the rows far beyond every "
                "response, so its variance function does not suit the data. Use family='gamma'."
            )
        return {}

    def describe(self, sample: Sample) -> Description:
        return Description(
            f"tweedie (power {self.power:g})" if self.name == "tweedie" else self.name,
            f"a model with the log link and a variance proportional to mean^{self.power:g}",
            "mean_ratio",
        )
