"""Average marginal effects, by the delta method on decorrelated estimates."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from hdscore.analysis.analysis import Analysis
from hdscore.analysis.variables import Effects
from hdscore.inference import pooling
from hdscore.numerics import distributions, memory
from hdscore.numerics.arrays import TINY, Array, Mask, column_dots
from hdscore.numerics.basis import SPANNED
from hdscore.numerics.columns import DenseColumns
from hdscore.projection.decorrelated import Decorrelated

_STEP = 1e-3  # in η, for the differences that give the mean's derivatives


class Margins(NamedTuple):
    """``paths`` are the effects if each coefficient had other values, and the fit followed it.

    ``apart`` is the variance that the other coefficients add to what a target's own gives.
    """

    value: Array
    variance: Array
    apart: Array
    paths: Array  # a row for each of those values
    discrete: Mask


class Inference(NamedTuple):
    """Marginal effects with their errors, tests and bounds."""

    value: Array
    error: Array
    statistics: Array
    pvalues: Array
    bounds: Array
    discrete: Mask


def infer(
    analysis: Analysis, effects: Effects, alpha: float, at_mean: bool, dummy: bool
) -> Inference:
    """An effect is 0 just when its coefficient is, so corrected tails keep that one's test."""
    quantile, df = analysis.quantile(alpha / 2), analysis.covariance.df
    ends = analysis.intervals(effects, quantile).to_numpy().T
    parts = [
        _margins(own, own.effects(effects.columns), ends, at_mean, dummy) for own in analysis.copies
    ]
    value, variance, apart, paths = (np.mean([own[k] for own in parts], axis=0) for k in range(4))
    if parts[1:]:
        between = np.var([own.value for own in parts], axis=0, ddof=1) / np.maximum(variance, TINY)
        growth = np.maximum(
            1 + pooling.growth(between, len(parts), 1.0), 1 / (1 - effects.missing_information)
        )
        variance, apart = variance * growth, apart * growth
    error, multiples = np.sqrt(variance), effects.multiples(quantile)
    statistics, reach = effects.wald(value / error), multiples * error * np.ones((2, 1))
    if analysis.settings.tails == "auto":
        statistics = analysis.test(effects.columns, np.zeros(len(value))).statistics
        # The others' part shrinks with the effect, so the interval holds 0 just when the test does.
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = np.fmin(np.abs(paths / value), 1.0)
        reach = np.hypot(paths - value, multiples * shares * np.sqrt(apart))
    bounds = value + reach * [[-1], [1]]
    pvalues = distributions.pvalue(statistics, df)
    return Inference(value, error, statistics, pvalues, bounds.T, parts[0].discrete)


def _margins(
    analysis: Analysis, effects: Effects, ends: Array, at_mean: bool, dummy: bool
) -> Margins:
    count = len(effects.columns)
    value, variance, apart = np.full((3, count), np.nan)
    out = Margins(value, variance, apart, np.full((2, count), np.nan), np.zeros(count, bool))
    live = np.flatnonzero(np.isfinite(effects.value))
    for t in (live[block] for block in memory.blocks(len(live), 16 * analysis.problem.X.n)):
        for whole, part in zip(
            out, _block(analysis, effects[t], ends[:, t], at_mean, dummy), strict=True
        ):
            whole[..., t] = part
    return out


def _block(
    analysis: Analysis, effects: Effects, ends: Array, at_mean: bool, dummy: bool
) -> Margins:
    assert analysis.source is not None
    problem, fit, estimates = analysis.problem, analysis.fit, effects.estimates
    hessian, mean, own = fit.solution.point.hessian, problem.family.mean, estimates.decorrelated
    shares, vectors = problem.sample.weights / problem.sample.weights.sum(), own.vectors()
    x = analysis.source.values(effects.columns)
    discrete = dummy & np.all(np.abs(x * (1 - x)) < 1e-9, axis=0)
    x, start = (shares @ x if at_mean else x), fit.solution.point.eta + problem.sample.offset

    def predictors(theta: Array) -> Array:
        eta = (
            start[:, None]
            + (effects.standardised(theta) - estimates.initial) * vectors / own.variance
        )
        return np.broadcast_to(shares @ eta, eta.shape) if at_mean else eta

    def slope(eta: Array) -> Array:
        near, far = (mean(eta + k * _STEP) - mean(eta - k * _STEP) for k in (1, 2))
        return (8 * near - far) / (12 * _STEP)

    def effect(theta: Array) -> Array:
        finite = np.where(np.isfinite(theta), theta, effects.value)
        eta = predictors(finite)
        with np.errstate(over="ignore", invalid="ignore"):
            change = mean(eta + (1 - x) * finite * discrete) - mean(eta - x * finite * discrete)
            found = shares @ np.where(discrete, change, finite * slope(eta))
        return np.where(np.isfinite(theta) & ~np.isnan(found), found, theta * np.inf)

    theta = effects.value
    eta, jump = predictors(theta), theta * discrete
    above, below = slope(eta + (1 - x) * jump), slope(eta - x * jump)
    bend = (slope(eta + _STEP) - slope(eta - _STEP)) / (2 * _STEP)
    # The derivatives of the effect in each row's η, and in the coefficient where η is held.
    by_row = shares[:, None] * np.where(discrete, above - below, theta * bend)
    direct = shares @ np.where(discrete, above * (1 - x) + below * x, above)
    combined = direct * effects.unit * vectors + _through_fit(analysis, vectors, by_row)
    both = np.asfortranarray(np.hstack([combined, vectors, combined + vectors]))
    norms, count = column_dots(both, hessian @ both), len(theta)
    identity, status = sparse.eye_array(3 * count, format="csc"), np.zeros(3 * count, np.int8)
    together = Decorrelated(DenseColumns(both), identity, norms, norms, 0 * norms, status)
    variance, alone, summed = analysis.covariance.variances(together).reshape(3, count)
    apart = np.maximum(variance - (summed - variance - alone) ** 2 / (4 * alone + TINY), 0.0)
    if estimates.moves:  # the target's own part grows with its error
        variance = apart + (variance - apart) * (estimates.error / estimates.unmoved.error) ** 2
    return Margins(effect(theta), variance, apart, np.array(list(map(effect, ends))), discrete)


def _through_fit(analysis: Analysis, vectors: Array, by_row: Array) -> Array:
    """The r along which residuals move cᵀη: through the fit, any effects, and each target."""
    fit, absorbed = analysis.fit, analysis.problem.absorbed
    basis, hessian = fit.basis, fit.solution.point.hessian
    out = fit.X.dot(basis.index, basis.solve(fit.X.slopes(basis.index, by_row)))
    if absorbed is not None:
        absorbed = absorbed.under(hessian.weights() + 1e-100)
        out += absorbed.spread(absorbed.effects(by_row / absorbed.weights[:, None]))
    left = basis.residuals(fit.X, hessian, vectors)
    norms, whole = (column_dots(own, hessian @ own) for own in (left, vectors))
    return out + left * column_dots(left, by_row) / np.where(norms > SPANNED * whole, norms, np.inf)
