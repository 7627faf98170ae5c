"""Regression that withstands outlying responses: Huber's loss, and quantile regression.

The loss of Huber (1964) has its scale estimated from the residuals. The check loss of a quantile is
smoothed by a logistic kernel, as in Fernandes, Guerre and Horta (2021), with a bandwidth that is
estimated from the residuals too.

The smoothed loss is the mean check loss of the response plus logistic noise. So it also serves for
a response with ties, which Machado and Santos Silva (2005) jitter: there the noise is as wide as
the steps between the response's values, and it is integrated out instead of drawn.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit, ndtri

from hdscore import constants
from hdscore.arguments import is_number
from hdscore.exceptions import DataError, OptionError
from hdscore.families.dispersion import VANISHED, Dispersion, Pearson
from hdscore.families.error_distributions import ErrorDistribution, Resampled
from hdscore.families.family import Capabilities, Description, Family, Refit
from hdscore.families.loss import Bounded, Concerns, Loss, Point, RowLoss, Rows, Sample, Straight
from hdscore.families.ties import Ties, share_alike, typical_deviation
from hdscore.numerics.arrays import TINY, Array, quantiles, ramp
from hdscore.numerics.cgf import CGF, Counted
from hdscore.numerics.hessians import Diagonal, Hessian

_LEAST_HUBER_CURVATURE = 0.05  # of a row's weight in reweighted least squares, in a Newton step

_SHARPER = 4.0  # the factor by which the smoothing falls from one warm start to the next
_LEAST_QUANTILE_CURVATURE = 1e-3  # of a row's weight in reweighted least squares, in a Newton step
_FEW_BEYOND = 10  # rows beyond the quantile; with fewer, a warning calls it extreme
_STRAIGHT = 40.0  # widths of the smoothing, beyond which the check loss is linear up to rounding


class RobustLinear(Family):
    """Squares for residuals within ``t`` scales, and absolute values beyond.

    The scale is the median absolute residual over that of a normal, as in statsmodels' RLM.

    Parameters
    ----------
    t : float
        The default keeps 95% of the efficiency of least squares under normal noise.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse()
    >>> round(hdscore.glm("y ~ .", data, hdscore.families.RobustLinear(2.0)).test("x1").estimate)
    1
    """

    name = "rlm"
    likelihood = True  # with the mean curvature for each row's, the Hessian is a scaled variance
    capabilities = Capabilities(weights_need_sandwich=True, linear_scores=False)

    def __init__(self, t: float = 1.345) -> None:
        if not (is_number(t) and t > 0):
            raise OptionError(f"t={t!r} is not valid. Pass a positive number, such as 1.345.")
        self.t = float(t)
        self.scale = math.inf  # until it is estimated
        self.curvature = 1.0  # the mean over the rows
        self.pooled = 1.0  # the share of that mean in each row's Hessian

    def loss(self, y: Array, eta: Array) -> Array:
        slopes = self.gradient(y, eta)
        return slopes * (eta - y - slopes / 2)

    def gradient(self, y: Array, eta: Array) -> Array:
        return np.clip(eta - y, -self.t * self.scale, self.t * self.scale)

    def hessian(self, y: Array, eta: Array) -> Array:
        inside = np.abs(eta - y) <= self.t * self.scale
        return self.pooled * self.curvature + (1 - self.pooled) * inside

    def start(self, sample: Sample) -> float:
        return float(quantiles(sample.y - sample.offset, sample.weights, 0.5))

    def bind(self, sample: Sample) -> Loss:
        if math.isinf(self.scale):
            return self.updated(sample, np.zeros(len(sample.y)), None).bind(sample)
        return _HuberLoss(self, sample)

    def adapted(self, classes: Sequence[Any], factors: Sequence[str], robust: bool) -> Family:
        family = copy.copy(self)
        family.pooled = constants.POOLED_CURVATURE if robust else 1.0
        family.likelihood = not robust
        return family

    @property
    def nuisance(self) -> float | None:
        return self.scale

    def updated(self, sample: Sample, eta: Array, refit: Refit | None) -> Family:
        family = copy.copy(self)
        sizes = np.abs(sample.y - sample.offset - eta)
        if refit is not None:
            sizes /= np.sqrt(refit.left(sample))
        least = VANISHED * quantiles(np.abs(sample.y - sample.offset), sample.weights, 0.75)
        family.scale = float(max(quantiles(sizes, sample.weights, 0.5) / ndtri(0.75), least))
        inside = np.average(sizes <= self.t * family.scale, weights=sample.weights)
        share = max(inside, constants.LEAST_HUBER_SHARE)
        # Huber's correction for the fitted columns, which statsmodels calls H1
        fitted = 0.0 if refit is None else refit.size / sample.size
        family.curvature = share / (1 + fitted * (1 - share) / share)
        return family

    def dispersion(self, scale: float | None) -> Dispersion:
        return Pearson() if scale is None and self.likelihood else super().dispersion(scale)

    def path(self, loss: Loss, point: Point) -> Straight:
        return Bounded(loss, point)

    def error_distribution(self, sample: Sample, robust: bool, fitted: Rows) -> ErrorDistribution:
        return Resampled(sample, robust, fitted, None)

    def check(self, sample: Sample, response: str) -> None:
        _, codes = np.unique(sample.y - sample.offset, return_inverse=True)
        if 2 * np.bincount(codes, sample.weights).max() >= sample.weights.sum():
            raise DataError(
                f"The response {response!r} has the same value in half the rows or more, so a "
                "robust fit would take all the others for outliers. Use hdscore.ols, or "
                "hdscore.logit."
            )

    def describe(self, sample: Sample) -> Description:
        return Description(
            f"{self.name} (Huber, t = {self.t:g})",
            "a linear model with the loss of Huber (1964), scaled by the median absolute residual,",
            facts=(("Scale (MAD)", f"{self.scale:.5g}"),),
        )


class _LinearTails(RowLoss):
    """A loss that is linear in the residuals beyond some ``bend``.

    The value leaves out what a response adds by lying beyond that bend from both 0 and η. That is
    the same at every η, and the rounding in a huge response would hide all the other rows.
    """

    @property
    def bend(self) -> float:
        """The size of a residual from which the loss is linear."""
        raise NotImplementedError

    def value(self, eta: Array) -> float:
        return float(self.sample.weights @ self._losses(eta[:, None])[:, 0])

    def moved(self, point: Point, shifts: Array) -> Array:
        eta = point.eta[:, None]
        return self.sample.weights[:, None] * (self._losses(eta + shifts) - self._losses(eta))

    def _losses(self, eta: Array) -> Array:
        """The rows' losses at each column of ``eta``."""
        response, bend = (self.sample.y - self.sample.offset)[:, None], self.bend
        near = np.clip(response, np.minimum(eta, 0.0) - bend, np.maximum(eta, 0.0) + bend)
        high, low = self.family.gradient(np.array([bend, -bend]), np.zeros(2))
        losses = self.family.loss(near.ravel(), eta.ravel()).reshape(eta.shape)
        return losses + high * np.maximum(near - bend, 0.0) + low * np.minimum(near + bend, 0.0)


class _HuberLoss(_LinearTails):
    family: RobustLinear

    @property
    def bend(self) -> float:
        return self.family.t * self.family.scale

    def step_hessian(self, point: Point) -> Hessian:
        sample, bend = self.sample, self.bend
        sizes = np.maximum(np.abs(sample.y - sample.offset - point.eta) / bend, 1.0)
        return Diagonal(sample.weights * np.where(sizes > 1, _LEAST_HUBER_CURVATURE / sizes, 1.0))


class Quantile(Family):
    """The conditional quantile ``q``. The variance is always a sandwich.

    If ties matter, as in ratings and counts, it is the quantile of the jittered response.

    Parameters
    ----------
    q : float
        Between 0 and 1.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse()
    >>> round(hdscore.glm("y ~ .", data, hdscore.families.Quantile(0.25)).test("x1").estimate)
    1
    """

    name = "quantreg"
    capabilities = Capabilities(
        cov_limit="the density at the quantile may differ between rows",
        without_means="is about a mean, and quantreg fits a quantile. Use hdscore.ols.",
        linear_scores=False,
    )

    def __init__(self, q: float = 0.5) -> None:
        if not (is_number(q) and 0 < q < 1):
            raise OptionError(f"q={q!r} is not valid. Pass a number between 0 and 1, such as 0.5.")
        self.q = float(q)
        self.bandwidth = math.inf  # of the kernel in the Hessian, once it is estimated
        self.smoothing = 1.0  # the share of that bandwidth by which the loss is smoothed
        self.density = 0.0  # of the residuals at 0, as a mean over the rows
        self.excess = 1.0  # the factor by which that overstates the density of a sharp fit
        self.step = 0.0  # between tied responses near the quantile
        self.tied = 0.0  # the least share of the bandwidth that those call for
        self.settled = False  # whether these two are those of a refit

    def loss(self, y: Array, eta: Array) -> Array:
        width = self.smoothing * self.bandwidth
        return self.q * (y - eta) + width * np.logaddexp(0.0, (eta - y) / width)

    def gradient(self, y: Array, eta: Array) -> Array:
        return expit((eta - y) / (self.smoothing * self.bandwidth)) - self.q

    def hessian(self, y: Array, eta: Array) -> Array:
        pooled = constants.POOLED_CURVATURE
        return ((1 - pooled) * self._densities(eta - y) + pooled * self.density) / self.excess

    def _densities(self, residuals: Array) -> Array:
        """Each row's kernel density, lowered near a residual of 0.

        A sharp fit passes through some rows, which would pass for a peak of the density.
        """
        notch = constants.QUANTILE_NOTCH * constants.QUANTILE_SHARPEST * self.bandwidth
        depth = constants.QUANTILE_NOTCH_DEPTH * (1 - self.smoothing)
        kept = 1 - depth * np.exp(-((residuals / notch) ** 2))
        return _kernel(residuals, self.bandwidth) * kept

    def start(self, sample: Sample) -> float:
        return float(quantiles(sample.y - sample.offset, sample.weights, self.q))

    def bind(self, sample: Sample) -> Loss:
        if math.isinf(self.bandwidth):
            return self.updated(sample, np.zeros(len(sample.y)), None).bind(sample)
        return _CheckLoss(self, sample)

    @property
    def nuisance(self) -> float | None:
        return self.smoothing * self.bandwidth

    def updated(self, sample: Sample, eta: Array, refit: Refit | None) -> Family:
        """The bandwidth follows the spacing of the residuals over Hall and Sheather's span.

        What ties call for is settled at the first refit, or the fit and the ties could cycle.
        """
        family, weights, response = copy.copy(self), sample.weights, sample.y - sample.offset
        residuals = response - eta if refit is None else (response - eta) / refit.left(sample)
        z = ndtri(self.q)
        cube = 1.5 * 1.96**2 * np.exp(-(z**2)) / (2 * np.pi * (2 * z**2 + 1) * sample.size)
        span = cube ** (1 / 3)
        ends = np.clip([self.q - span, self.q + span], 0.5 * self.q, 0.5 + 0.5 * self.q)
        low, high, centre, median = quantiles(residuals, weights, np.append(ends, [self.q, 0.5]))
        spread = typical_deviation(residuals, weights)
        farthest = constants.QUANTILE_FARTHEST * (spread + abs(centre - median))
        low, high = np.clip([low, high], centre - farthest, centre + farthest)
        spacing = max(
            (high - low) * span / np.ptp(ends),
            constants.QUANTILE_LEAST_SPREAD * span * spread,
            VANISHED * typical_deviation(response, weights),
        )
        wanted = constants.QUANTILE_BANDWIDTH * float(spacing)
        if ties := Ties.of(sample) if refit is None or not self.settled else None:
            near = weights * _kernel(residuals - centre, wanted) + TINY
            family.step = float(np.average(ties.steps(span), weights=near))
        wanted = max(wanted, constants.QUANTILE_JITTER * family.step)
        if not math.isclose(wanted, self.bandwidth, rel_tol=constants.QUANTILE_STEADY):
            family.bandwidth = wanted
        if ties:
            family.tied = family._smoothing_for(ties, sample, eta, residuals)
            family.settled = refit is not None
        if refit is not None:
            family.smoothing = max(refit.share, constants.QUANTILE_SHARPEST, family.tied)
        family.density = float(np.average(family._densities(residuals), weights=weights))
        # In a long tail the kernel reaches the bulk, and finds more density than the spacing does.
        family.excess = max(family.density * spacing / span, 1.0) ** (1 - family.smoothing)
        return family

    def _smoothing_for(self, ties: Ties, sample: Sample, eta: Array, residuals: Array) -> float:
        """The least share of the bandwidth by which a fit at ``eta`` must be smoothed.

        A sharp estimate sticks to steps that are larger than its standard error, and a heap near
        the quantile passes for density. Neither harms a loss that is as smooth as its Hessian.
        Both count only among rows that are fitted alike, since columns break the other ties.
        """
        if not self.step:
            return 0.0
        weights = sample.weights
        near = weights * _kernel(residuals, self.bandwidth) + TINY
        rows = sample.size * share_alike(eta, weights, self.step)
        error = np.sqrt(self.q * (1 - self.q) / rows) * weights.sum() / near.sum()
        heaped = np.average(ties.heaps[ties.codes], weights=near)
        heaped *= share_alike(eta, weights, self.bandwidth)
        for_steps = ramp(self.step / error, constants.QUANTILE_COARSE)
        return float(max(for_steps, ramp(heaped, constants.QUANTILE_HEAPED)))

    def path(self, loss: Loss, point: Point) -> Straight:
        # The rows that a sharp fit passes through would all change sides at the least step.
        return Bounded(loss if self.smoothing == 1 else _Expected(loss, point), point)

    def error_distribution(self, sample: Sample, robust: bool, fitted: Rows) -> ErrorDistribution:
        return _Signs(sample, robust, fitted, self.q)

    def check(self, sample: Sample, response: str) -> None:
        ties = Ties.of(sample)
        place = min(int(np.searchsorted(np.cumsum(ties.shares), self.q)), len(ties.values) - 1)
        share, value = ties.shares[place], ties.values[place]
        if len(ties.values) < 3:
            raise DataError(
                f"The response {response!r} has no more than two values, so its quantiles say only "
                "how common each is. Use hdscore.logit."
            )
        if share > constants.QUANTILE_MOST_TIED and ties.heaps[place]:
            below, upto = ties.shares[:place].sum(), ties.shares[: place + 1].sum()
            sides = [f"below {below:.2f}"] if place else []
            sides += [f"above {upto:.2f}"] if place + 1 < len(ties.values) else []
            raise DataError(
                f"The response {response!r} is {value:g} in {share:.0%} of the rows, far more than "
                f"at the values next to it, and that is its quantile {self.q:g}. It has no density "
                f"there, so no slope would mean much. Choose a q {' or '.join(sides)}, or use "
                "hdscore.logit of having that value."
            )

    def concerns(self, sample: Sample, point: Point, df_resid: float, robust: bool) -> Concerns:
        found = {}
        if (beyond := min(self.q, 1 - self.q) * sample.size) < _FEW_BEYOND:
            found["an extreme quantile"] = (
                f"has only about {beyond:.0f} rows beyond its quantile {self.q:g}, too few for the "
                "normal approximation. Treat p-values and intervals as rough, or choose a q "
                "nearer 0.5."
            )
        if self.tied == 1:
            found["a jittered response"] = (
                f"has many ties near its quantile {self.q:g}, where the usual tests fail. So the "
                "results are for that quantile of the jittered response, which is the response "
                "plus a little noise that breaks the ties. Its slope can be real even though the "
                "ordinary quantile stays at one value. Report it as a smoothed quantile; methods() "
                "has the details."
            )
        return found

    def describe(self, sample: Sample) -> Description:
        label, facts = f"q = {self.q:g}", (("Bandwidth", f"{self.bandwidth:.4g}"),)
        title = (
            f"a linear model of the quantile {self.q:g}, with the check loss smoothed by a "
            f"logistic kernel of scale {self.nuisance:.3g} (Fernandes, Guerre and Horta, 2021),"
        )
        if self.tied > constants.QUANTILE_SHARPEST:
            label += ", jittered"
            title += (
                " which for this tied response amounts to jittering it (Machado and Santos Silva, "
                "2005) with logistic noise that is integrated out,"
            )
        return Description(f"{self.name} ({label})", title, facts=facts)


class _Signs(Resampled):
    """Resampled residuals, whose sandwich moves with the score as that of their signs would.

    In any model, a response lies above its quantile ``q`` with the chance 1 − q.
    """

    def __init__(self, sample: Sample, robust: bool, fitted: Rows, q: float) -> None:
        super().__init__(sample, robust, fitted, None)
        self.q = q

    def cgf(self, rows: Rows, vectors: Array, df: float) -> CGF:
        cgf = super().cgf(rows, vectors, df)
        cgf.true_cumulants = partial(self._cumulants, vectors)
        return cgf

    def _cumulants(self, vectors: Array) -> tuple[Array, Array]:
        logits = np.full(self.counts.shape, math.log((1 - self.q) / self.q))
        jumps = vectors * self.multiples
        return Counted(jumps, self.counts, logits, 0 * logits, self.sample.counts).cumulants()


class _CheckLoss(_LinearTails):
    family: Quantile

    @property
    def bend(self) -> float:
        return _STRAIGHT * self.family.smoothing * self.family.bandwidth

    def step_hessian(self, point: Point) -> Hessian:
        sample, width = self.sample, self.family.smoothing * self.family.bandwidth
        residuals = sample.y - sample.offset - point.eta
        least = _LEAST_QUANTILE_CURVATURE / (np.abs(residuals) + 4 * width)
        return Diagonal(sample.weights * np.maximum(_kernel(residuals, width), least))

    def information_df(self, point: Point) -> float:
        # A variance goes as the inverse square of the density, which few rows estimate.
        counts, densities = self.sample.counts, point.hessian.weights() / self.sample.weights
        mean = np.average(densities, weights=counts)
        noise = np.average((densities / mean - 1) ** 2, weights=counts) / self.sample.size
        return float(1 / max(2 * noise, 1e-6))

    def warm_starts(self) -> Iterator[Loss]:
        smoothing = 1.0
        while smoothing > 2 * self.family.smoothing:
            smoother = copy.copy(self.family)
            smoother.smoothing = smoothing
            yield _CheckLoss(smoother, self.sample)
            smoothing /= _SHARPER


class _Expected(Loss):
    """A smooth stand-in for the check loss, with its gradient and its Hessian at one fit.

    A row's gradient follows its density at first, and levels off at its whole range of 1.
    """

    def __init__(self, loss: Loss, fit: Point) -> None:
        assert isinstance(loss, RowLoss)
        self.loss, self.fit, self.total = loss, fit, loss.total
        self.bounds = loss.sample.weights
        self.rates = np.maximum(fit.hessian.weights() / self.bounds, TINY)

    def at(self, eta: Array) -> Point:
        fit, moves = self.fit, self.rates * (eta - self.fit.eta)
        rises = self.bounds / self.rates * (np.logaddexp(moves, -moves) - math.log(2))
        value = fit.value + fit.gradient @ (eta - fit.eta) + rises.sum()
        bends = np.maximum(1 - np.tanh(moves) ** 2, _LEAST_QUANTILE_CURVATURE / (1 + np.abs(moves)))
        gradient = -self.residuals(eta[:, None])[:, 0]
        return Point(eta, float(value), gradient, Diagonal(self.bounds * self.rates * bends))

    def residuals(self, eta: Array) -> Array:
        moves = self.rates * (eta.T - self.fit.eta)
        return -(self.fit.gradient + self.bounds * np.tanh(moves)).T

    def expected_hessian(self, point: Point) -> Hessian:
        return self.loss.expected_hessian(point)


def _kernel(residuals: Array, width: float) -> Array:
    """The logistic density with the scale ``width``."""
    odds = np.exp(-np.abs(residuals) / width)
    return odds / (1 + odds) ** 2 / width
