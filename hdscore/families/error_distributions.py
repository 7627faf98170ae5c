"""Working distributions for the rows' residuals, from which the tails of a score follow.

A row has the response y, the linear predictor η and the mean μ. Its residual is minus the gradient
of its loss in η, and a score is the inner product of the residuals with a vector over the rows.
"""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from hdscore import constants
from hdscore.families.loss import Rows, Sample
from hdscore.numerics.arrays import TINY, Array, Mask
from hdscore.numerics.cgf import CGF, Counted, Overdispersed, Permuted, not_normal

_SUREST = 50.0  # log odds, beyond which an outcome's chance is lost in rounding


class ErrorDistribution(ABC):
    """A distribution for the residuals of one sample.

    Under a sandwich (``robust``), weights multiply a row's residual. Otherwise they are its
    precision.
    """

    replaces_sandwich = False  # its variance replaces any smaller sandwich
    resamples = False  # it rests on the residuals, and not on the model

    def __init__(self, sample: Sample, robust: bool) -> None:
        self.sample, self.counts = sample, sample.counts[:, None]
        self.multiples = sample.weights[:, None] / self.counts if robust else 1.0

    @abstractmethod
    def cgf(self, rows: Rows, vectors: Array, df: float) -> CGF:
        """The scores along ``vectors`` if ``rows``, which leave ``df``, are the true fit."""

    def allow_for(self, leverages: Callable[[], Array]) -> None:
        """Take note of the rows' leverages, which matter if the fit's residuals are resampled."""
        return

    def may_be_skewed(self, rows: Rows) -> Mask:
        """Whether the shape at each of the ``rows`` could lower a statistic: a cheap test."""
        return np.ones(1, bool)

    def matched(self, rows: Rows, vectors: Array, information: Array) -> Array:
        """The vectors, rescaled if independent rows would not give them this ``information``."""
        return vectors

    def variance_df(self, whitened: Callable[[], Array], df: float) -> Callable[[Array], Array]:
        """The degrees of freedom of the model's variance along each vector, or inf.

        It is finite where that variance rests on less than the fit's ``df`` does.
        """
        return _no_variance_df

    def for_selection(self) -> ErrorDistribution:
        """The distribution by which a column's score must stand out to be selected."""
        return self

    def certain(self) -> bool:
        """Whether the responses can have no other distribution, so it serves a sandwich too."""
        return False

    def skewness(self, rows: Rows) -> Array | float:
        """The third over the second derivative of each row's loss, for Firth's correction."""
        return 0.0


class Bernoulli(ErrorDistribution):
    """The binomial distribution itself."""

    def cgf(self, rows: Rows, vectors: Array, df: float) -> CGF:
        trials = self.sample.weights[:, None] / self.multiples
        residuals = rows.residuals / self.multiples / self.counts
        return Counted(
            vectors * self.multiples, trials, self.logits(rows), residuals, self.sample.counts
        )

    def logits(self, rows: Rows) -> Array:
        """The log odds of each row."""
        return rows.eta + self.sample.offset[:, None]

    def certain(self) -> bool:
        return bool(np.all((self.sample.y == 0) | (self.sample.y == 1)))

    def skewness(self, rows: Rows) -> Array | float:
        return -np.tanh(self.logits(rows) / 2)


class LinkedBernoulli(Bernoulli):
    """The binomial distribution under another link, where a row's residual is (y − μ) μ′ / V.

    μ′ is the slope dμ/dη and V the variance function. ``logarithms`` gives those of μ, μ′ and V.
    """

    def __init__(
        self,
        sample: Sample,
        robust: bool,
        logarithms: Callable[[Array], tuple[Array, Array, Array]],
        skewness: Callable[[Array], Array],
    ) -> None:
        super().__init__(sample, robust)
        self.logarithms, self._skewness = logarithms, skewness

    def cgf(self, rows: Rows, vectors: Array, df: float) -> CGF:
        mean, slope, variance = self.logarithms(rows.eta + self.sample.offset[:, None])
        trials = self.sample.weights[:, None] / self.multiples
        logits = 2 * mean - variance
        # The rarer an outcome, the larger its residual. Where the odds are cut short, the residual
        # must be too, or an impossible outcome would make up the whole tail.
        cut = _SUREST / np.maximum(np.abs(logits), _SUREST)
        multiples = self.multiples * cut * np.exp(np.clip(slope - variance, -100, 100))
        residuals = rows.residuals / multiples / self.counts
        return Counted(vectors * multiples, trials, cut * logits, residuals, self.sample.counts)

    def skewness(self, rows: Rows) -> Array | float:
        return self._skewness(rows.eta + self.sample.offset[:, None])


class PoissonCounts(ErrorDistribution):
    """Poisson counts. In a Cox model they are a row's events, with its hazard as the mean."""

    def cgf(self, rows: Rows, vectors: Array, df: float) -> CGF:
        means = rows.curvatures / self.multiples
        residuals = rows.residuals / self.multiples / self.counts
        return Counted(vectors * self.multiples, means, None, residuals, self.sample.counts)

    def matched(self, rows: Rows, vectors: Array, information: Array) -> Array:
        # In a Cox model the risk sets' means drift, which takes a part of the variance.
        independent = rows.independent_variances(vectors)
        return vectors * np.sqrt(np.clip(information / independent, 1e-6, 1.0))

    def skewness(self, rows: Rows) -> Array | float:
        return 1.0


class NegativeBinomialCounts(PoissonCounts):
    """Negative binomial counts of variance μ + αμ², where α is ``alpha``.

    A row's residual is (y − μ) / (1 + αμ).
    """

    def __init__(self, sample: Sample, robust: bool, alpha: float) -> None:
        super().__init__(sample, robust)
        self.alpha = alpha

    def cgf(self, rows: Rows, vectors: Array, df: float) -> CGF:
        if not self.alpha:
            return super().cgf(rows, vectors, df)
        excess = self._excess(rows)
        means = rows.curvatures * (1 + excess) / self.multiples
        residuals = rows.residuals * (1 + excess) / self.multiples
        jumps = vectors * self.multiples / (1 + excess)
        return Overdispersed(jumps, means, excess, residuals / self.counts, self.sample.counts)

    def skewness(self, rows: Rows) -> Array | float:
        return 1 / (1 + self._excess(rows))

    def _excess(self, rows: Rows) -> Array:
        return self.alpha * np.exp(np.minimum(rows.eta + self.sample.offset[:, None], 200.0))


class Resampled(ErrorDistribution):
    """The residuals' empirical distribution, once each is divided by a working standard deviation.

    That is the model's. Under a sandwich, the variance may also grow with the weight and with
    a power of the row's curvature m, in whichever way fits the residuals of ``fitted`` best.

    Residuals are drawn in proportion to m. Rows of tiny mean have by far the most skewed ones, and
    say little about the large rows that carry a score.
    """

    resamples = True

    def __init__(
        self, sample: Sample, robust: bool, fitted: Rows, exact: ErrorDistribution | None
    ) -> None:
        super().__init__(sample, robust)
        self.exact, self.fitted, self.robust = exact, fitted, robust
        self.typical = fitted.curvatures.sum() / sample.weights.sum()  # the mean curvature
        self.taken: Array | float = 0.0  # from each residual by the fit
        self.left = 1.0  # the share of the degrees of freedom that is left beside that
        self._last: tuple[Array | None, Array] = None, fitted.curvatures

    def allow_for(self, leverages: Callable[[], Array]) -> None:
        # A fit follows its largest rows, which would pass for the least noisy.
        left = np.maximum(1 - leverages(), constants.LEAST_RESIDUAL_SHARE)
        self.taken = (left[:, None] ** -0.5 - 1) * self.fitted.residuals
        self.left = float(np.average(left, weights=self.sample.counts))

    @cached_property
    def form(self) -> tuple[float, float]:
        """The powers of the weight and of the curvature that multiply the model's variance."""
        if not self.robust:
            return 0.0, 0.0
        forms = list(itertools.product(constants.WEIGHT_POWERS, constants.VARIANCE_POWERS))
        share = self.sample.counts / self.sample.size
        variances = self._variances(self.fitted, *np.array(forms).T)
        scales = share @ (self._residuals(self.fitted) ** 2 / variances)
        # Minus twice the mean normal log-likelihood; the simplest form wins a tie.
        misfits = np.log(np.maximum(scales, TINY)) + share @ np.log(variances)
        return forms[np.argmax(misfits <= misfits.min() + 1e-9)]

    def cgf(self, rows: Rows, vectors: Array, df: float) -> CGF:
        spread = self._spread(rows)
        residuals = self._residuals(rows) / spread
        draws = self._draws(rows)
        return Permuted(vectors * spread, residuals, self.sample.counts, df / self.left, draws)

    def skewness(self, rows: Rows) -> Array | float:
        return 0.0 if self.exact is None else self.exact.skewness(rows)

    def for_selection(self) -> ErrorDistribution:
        # Resampling cannot tell a large effect on one row from noise, and a fit that lacks such an
        # effect misleads every interval. So a model that has a distribution and is believed selects
        # by it.
        return self if self.robust or self.exact is None else self.exact

    def may_be_skewed(self, rows: Rows) -> Mask:
        return not_normal(self._residuals(rows) / self._spread(rows), self.sample.counts) > 0

    def _draws(self, rows: Rows) -> Array:
        """How often each row's residual is expected to be drawn, in proportion to its curvature."""
        draws = self.counts * rows.curvatures / self.sample.weights[:, None] + TINY
        draws *= self.sample.size / draws.sum(axis=0)
        return draws

    def _residuals(self, rows: Rows) -> Array:
        """One observation's residual, as large as it would be had the fit not followed it."""
        return (rows.residuals + self.taken) / self.counts

    def _spread(self, rows: Rows) -> Array:
        """The working standard deviations. Under least squares, all blocks have the same."""
        curvatures, spread = self._last
        if curvatures is not rows.curvatures:
            spread = np.sqrt(self._variances(rows, *self.form))
            if spread.shape[1] == 1:
                self._last = rows.curvatures, spread
        return spread

    def _variances(self, rows: Rows, power: Array | float, growth: Array | float) -> Array:
        """One observation's variance, up to a common factor."""
        relative = rows.curvatures / self.sample.weights[:, None] / self.typical
        variances = rows.curvatures / self.counts * self.multiples**power * relative**growth
        return np.maximum(variances / np.maximum(variances.max(axis=0), TINY), 1e-30)


def _no_variance_df(vectors: Array) -> Array:
    return np.full(vectors.shape[1], np.inf)
