"""New responses from a fitted model, each a function of one uniform variable.

Clusters can then share a part of their noise while every row keeps the distribution that the model
gives it. Below, y is a response, μ its mean, η its linear predictor, and ``df`` the fit's residual
degrees of freedom.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from hdscore import constants
from hdscore.families.loss import Sample
from hdscore.numerics.arrays import TINY, Array

# From uniform variables, and a generator for anything else, to the responses
Simulator = Callable[[Array, np.random.Generator], Array]

_SCALINGS = 30  # rounds of iterative proportional fitting


def additive(sample: Sample, means: Array, df: float, precise: bool) -> Simulator:
    """The means plus resampled residuals. ``precise`` weights set their variances."""
    spread = sample.weights**-0.5 if precise else 1.0
    errors = np.sort((sample.y - means) / spread) * np.sqrt(len(means) / df)
    return lambda u, rng: means + spread * _quantiles(errors, u)


def multiplicative(sample: Sample, means: Array) -> Simulator:
    """The means times resampled ratios, for positive responses that are not counts."""
    ratios = np.sort(sample.y / np.maximum(means, TINY))
    return lambda u, rng: means * _quantiles(ratios / ratios.mean(), u)


def amounts(sample: Sample, means: Array, power: float, df: float, precise: bool) -> Simulator:
    """Responses of variance φμᵖ, where p is ``power`` and φ is Pearson's dispersion.

    They are Gamma variables. If p is below 2 and the data have zeros, each is the sum of a Poisson
    number of them.
    """
    from scipy import stats

    weights = sample.weights if precise else 1.0
    phi = np.sum(weights * (sample.y - means) ** 2 / means**power) / df / weights
    if power >= 2 or sample.y.min() > 0:
        shapes = means ** (2 - power) / phi
        return lambda u, rng: np.maximum(means * special.gammaincinv(shapes, u) / shapes, TINY**0.1)
    rates = means ** (2 - power) / (phi * (2 - power))
    shape = (2 - power) / max(power - 1, 1e-6)
    return lambda u, rng: rng.gamma(shape * stats.poisson.ppf(u, rates)) * means / (rates * shape)


def counts(sample: Sample, means: Array, df: float) -> Simulator:
    """Poisson counts, or negative binomial ones if the data are clearly overdispersed."""
    from scipy import stats

    denominators = _denominators(sample)
    if denominators is None:
        return multiplicative(sample, means)
    means = np.maximum(denominators * means, 1e-12)
    excess = _excess((denominators * sample.y - means) ** 2 / means, df)
    if not excess:
        return lambda u, rng: stats.poisson.ppf(u, means) / denominators
    return negative_binomial(means, means.mean() / excess, denominators)


def negative_binomial(means: Array, size: float, denominators: Array | float) -> Simulator:
    """Counts of variance μ + μ² / ``size``, divided by their ``denominators``."""
    from scipy import stats

    return lambda u, rng: stats.nbinom.ppf(u, size, size / (size + means)) / denominators


def shares(sample: Sample, means: Array, df: float) -> Simulator:
    """Binomial shares. They are beta-binomial if the data are clearly overdispersed."""
    from scipy import stats

    means = np.clip(means, 1e-12, 1 - 1e-12)
    trials = _denominators(sample)
    squares = (sample.y - means) ** 2 / (means * (1 - means))
    if trials is None:
        size = max(df / squares.sum() - 1, constants.LEAST_BETA_SIZE)
        return lambda u, rng: special.betaincinv(size * means, size * (1 - means), u)
    excess = _excess(trials * squares, df) if trials.max() > 1 else 0.0
    if not excess:
        return lambda u, rng: stats.binom.ppf(u, trials, means) / trials
    size = max((trials.mean() - 1) / excess - 1, constants.LEAST_BETA_SIZE)

    def draw(u: Array, rng: np.random.Generator) -> Array:
        chances = special.betaincinv(size * means, size * (1 - means), u)
        return rng.binomial(trials.astype(int), chances) / trials

    return draw


def tilted(sample: Sample, eta: Array) -> Simulator:
    """Draws among the observed values, by their :func:`tilted_chances`."""
    values, seen = np.unique(sample.y, return_counts=True)
    steps = np.cumsum(tilted_chances(values, seen, eta, np.ones(len(eta))), axis=1)[:, :-1]
    return lambda u, rng: values[np.sum(steps < u[:, None], axis=1)]


def tilted_chances(values: Array, seen: Array, eta: Array, weights: Array) -> Array:
    """Each row's chance of each of the ``values``, with the shape (rows, values).

    The chance of a value y is proportional to p(y) exp(yη). The base measure p is fitted so that
    the chances, summed over the rows with their ``weights``, are as ``seen``.
    """
    logs = np.outer(eta - eta.mean(), values - np.average(values, weights=seen))
    odds = special.softmax(logs, axis=1) + TINY**0.5
    base = seen / seen.sum()
    for _ in range(_SCALINGS):
        base = seen / ((weights / (odds @ base)) @ odds)
        base /= base.sum()
    return odds * base / (odds @ base)[:, None]


def survival(sample: Sample, eta: Array) -> Simulator:
    """The observed times and events, dealt out to the rows of each stratum anew.

    An event goes to a row at risk with a chance proportional to exp(η), and a censoring to any.
    """
    time, event = sample.y.T
    strata = np.zeros(len(time), np.intp) if sample.strata is None else sample.strata
    outcomes = np.lexsort((-event, time, strata))

    def draw(u: Array, rng: np.random.Generator) -> Array:
        # The first of exponential clocks to ring has that chance, whichever were stopped before.
        keys = rng.random(len(u)), np.log(-np.log1p(-u)) - eta
        queues = [iter(np.lexsort((key, strata)).tolist()) for key in keys]
        dealt: dict[int, None] = {}
        for kind in event[outcomes].astype(int).tolist():
            dealt[next(row for row in queues[kind] if row not in dealt)] = None
        y = np.empty_like(sample.y)
        y[list(dealt)] = sample.y[outcomes]
        return y

    return draw


def intervals(sample: Sample, eta: Array) -> Simulator:
    """An event within each row's interval, or none; as many on average as were observed.

    The baseline hazard rises with the observed events, evenly between them.
    """
    from scipy.optimize import brentq

    start, stop, event = sample.y.T
    knots, seen = np.unique(stop[event > 0], return_counts=True)
    knots, levels = np.append(start.min(), knots), np.append(0.0, np.cumsum(seen))
    before = np.interp(start, knots, levels)
    risk = np.exp(np.maximum(eta - eta.max(), -300))
    exposure = risk * (np.interp(stop, knots, levels) - before)
    wanted = min(event.sum(), constants.MOST_SIMULATED_EVENTS * np.count_nonzero(exposure))
    scale = np.exp(brentq(lambda a: -np.expm1(-np.exp(a) * exposure).sum() - wanted, -50, 400))

    def draw(u: Array, rng: np.random.Generator) -> Array:
        needed = -np.log1p(-u) / scale
        times = np.clip(
            np.interp(before + needed / risk, levels, knots), np.nextafter(start, stop), stop
        )
        return np.column_stack([start, np.where(needed < exposure, times, stop), needed < exposure])

    return draw


def _quantiles(ordered: Array, u: Array) -> Array:
    return ordered[(u * len(ordered)).astype(np.intp)]


def _denominators(sample: Sample) -> Array | None:
    """What makes the responses whole numbers: 1, the weights, or nothing."""
    for candidate in (np.ones(len(sample.y)), sample.weights):
        if np.allclose(candidate * sample.y, np.rint(candidate * sample.y), rtol=0, atol=1e-6):
            return candidate
    return None


def _excess(squares: Array, df: float) -> float:
    """How far the mean squared Pearson residual is above 1, if that is beyond chance."""
    excess = float(squares.sum() / df - 1)
    return excess if excess > constants.CLEAR_OVERDISPERSION * np.sqrt(2 / df) else 0.0
