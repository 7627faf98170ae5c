"""Average marginal effects, by the delta method on decorrelated estimates.

η is a row's linear predictor, θ a target's coefficient and r its decorrelated residual.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hdscore.analysis.analysis import Analysis
from hdscore.analysis.estimates import Coefficients, Estimates
from hdscore.analysis.support import Question
from hdscore.imputation import pooling
from hdscore.numerics import distributions, memory
from hdscore.numerics.arrays import TINY, Array, Index, Mask, column_dots
from hdscore.numerics.basis import SPANNED
from hdscore.numerics.columns import DenseColumns
from hdscore.projection.decorrelated import Decorrelated
from hdscore.record import TailsUsed

MARGINS = Question("get_margeff()", about_means=True)

_STEP = 1e-3  # in η, for the differences that give the mean's derivatives
_USUAL_TAIL = 0.025  # that of the intervals which are computed with the estimates


class Request(NamedTuple):
    """Whether effects are taken at the columns' means, and whether a dummy goes from 0 to 1."""

    at_mean: bool
    dummy: bool


@dataclass(eq=False, repr=False, kw_only=True)
class Margins(Estimates):
    """The marginal effects of some ``coefficients``. The ``discrete`` ones are changes from 0 to 1.

    An effect is 0 just when its coefficient is, so corrected tails keep that one's test.
    """

    analysis: Analysis
    coefficients: Coefficients
    request: Request
    discrete: Mask
    known_bounds: dict[float, Array]  # by their tail

    @classmethod
    def of(cls, analysis: Analysis, coefficients: Coefficients, request: Request) -> Margins:
        """Estimate them."""
        value, error, bounds, discrete = _infer(analysis, coefficients, request, _USUAL_TAIL)
        return cls(
            labels=coefficients.labels,
            value=value,
            error=error,
            df=coefficients.df,
            missing_information=coefficients.missing_information,
            seed=coefficients.seed,
            analysis=analysis,
            coefficients=coefficients,
            request=request,
            discrete=discrete,
            known_bounds={_USUAL_TAIL: bounds},
        )

    def _parts(self, which: Index) -> dict[str, Any]:
        return super()._parts(which) | {
            "coefficients": self.coefficients[which],
            "discrete": self.discrete[which],
            "known_bounds": {tail: bounds[which] for tail, bounds in self.known_bounds.items()},
        }

    def pivots(self, null: Array) -> Array:
        return self.coefficients.wald_statistics((self.value - null) / self.error)

    def statistics(self, null: Array) -> Array:
        if null.any() or not self.analysis.record[TailsUsed].saddlepoint:
            return self.pivots(null)
        return self.analysis.coefficients(self.coefficients.positions, null).statistic

    def bounds(self, tail: float) -> Array:
        if tail not in self.known_bounds:
            found = _infer(self.analysis, self.coefficients, self.request, tail)
            self.known_bounds[tail] = found[2]
        return self.known_bounds[tail]

    def covariance(self) -> Array:
        # With imputations, the correlations are those in the first completed copy.
        analysis, live = self.analysis.copies[0], np.flatnonzero(np.isfinite(self.value))
        out = np.full((len(self), len(self)), np.nan)
        if len(live):
            with analysis.threads():
                coefficients = analysis.coefficients(self.coefficients.positions[live])
                directions = _Block(analysis, coefficients, self.request).directions()
                matrix = analysis.covariance.matrix(_along(directions, analysis))
            errors = np.outer(self.error[live], self.error[live])
            out[np.ix_(live, live)] = distributions.correlation_matrix(matrix) * errors
        return out


class _Parts(NamedTuple):
    """What one copy of the data says of k effects."""

    value: Array
    variance: Array
    apart: Array  # the variance that the other coefficients add to what the target's gives
    paths: (
        Array  # 2 × k: the effects with each θ at the ends of its interval, and the fit following
    )
    discrete: Mask


def _infer(
    analysis: Analysis, coefficients: Coefficients, request: Request, tail: float
) -> tuple[Array, Array, Array, Mask]:
    """The effects, their errors, their k × 2 bounds, and which of them are discrete."""
    with analysis.threads():
        ends = coefficients.bounds(tail).T
        parts = [
            _in_copy(copy, copy.coefficients(coefficients.positions), ends, request)
            for copy in analysis.copies
        ]
    value, variance, apart, paths = (np.mean([part[k] for part in parts], axis=0) for k in range(4))
    if coefficients.missing_information is not None:
        between = np.var([part.value for part in parts], axis=0, ddof=1) / np.maximum(
            variance, TINY
        )
        growth = 1 + pooling.growth(between, len(parts), 1.0)
        growth = np.maximum(growth, 1 / (1 - coefficients.missing_information))
        variance, apart = variance * growth, apart * growth
    error, multiples = np.sqrt(variance), coefficients.wald_multiples(tail)
    reach = multiples * error * np.ones((2, 1))
    if analysis.record[TailsUsed].saddlepoint:
        # The others' part shrinks with the effect, so the interval holds 0 just when the test does.
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = np.fmin(np.abs(paths / value), 1.0)
        reach = np.hypot(paths - value, multiples * shares * np.sqrt(apart))
    return value, error, (value + reach * [[-1], [1]]).T, parts[0].discrete


def _in_copy(
    analysis: Analysis, coefficients: Coefficients, ends: Array, request: Request
) -> _Parts:
    count = len(coefficients)
    value, variance, apart = np.full((3, count), np.nan)
    out = _Parts(value, variance, apart, np.full((2, count), np.nan), np.zeros(count, bool))
    live = np.flatnonzero(np.isfinite(coefficients.value))
    for t in (live[block] for block in memory.blocks(len(live), 16 * analysis.problem.X.n)):
        found = _Block(analysis, coefficients[t], request).parts(ends[:, t])
        for whole, part in zip(out, found, strict=True):
            whole[..., t] = part
    return out


class _Block:
    """The effects of k targets in one copy of the data. Arrays over the rows are n × k."""

    def __init__(self, analysis: Analysis, coefficients: Coefficients, request: Request) -> None:
        assert analysis.source is not None
        self.analysis, self.coefficients, self.at_mean = analysis, coefficients, request.at_mean
        sample, self.mean = analysis.problem.sample, analysis.problem.family.mean
        self.shares = sample.weights / sample.weights.sum()
        self.vectors = coefficients.core.decorrelated.vectors()
        x = analysis.source.values(coefficients.positions)
        self.discrete = request.dummy & np.all(np.abs(x * (1 - x)) < 1e-9, axis=0)
        self.x = self.shares @ x if self.at_mean else x
        self.start = analysis.fit.solution.point.eta + sample.offset

    def parts(self, ends: Array) -> _Parts:
        """All that is needed of them, given the 2 × k ``ends`` of the coefficients' intervals."""
        core, directions = self.coefficients.core, self.directions()
        both = np.hstack([directions, self.vectors, directions + self.vectors])
        variances = self.analysis.covariance.variances(_along(both, self.analysis))
        variance, alone, summed = variances.reshape(3, -1)
        apart = np.maximum(variance - (summed - variance - alone) ** 2 / (4 * alone + TINY), 0.0)
        if core.moves:  # the target's part grows with its error
            variance = apart + (variance - apart) * (core.error / core.unmoved.error) ** 2
        paths = np.array([self.effects(theta) for theta in ends])
        return _Parts(self.effects(self.coefficients.value), variance, apart, paths, self.discrete)

    def effects(self, theta: Array) -> Array:
        """The effects if the coefficients were ``theta``."""
        finite = np.where(np.isfinite(theta), theta, self.coefficients.value)
        eta, x, discrete = self._predictors(finite), self.x, self.discrete
        with np.errstate(over="ignore", invalid="ignore"):
            at_one = self.mean(eta + (1 - x) * finite * discrete)
            change = at_one - self.mean(eta - x * finite * discrete)
            found = self.shares @ np.where(discrete, change, finite * self._slope(eta))
        return np.where(np.isfinite(theta) & ~np.isnan(found), found, theta * np.inf)

    def directions(self) -> Array:
        """For each effect, the vector whose product with the residuals is its error."""
        theta, x, discrete = self.coefficients.value, self.x, self.discrete
        eta, jump = self._predictors(theta), theta * discrete
        above, below = self._slope(eta + (1 - x) * jump), self._slope(eta - x * jump)
        bend = (self._slope(eta + _STEP) - self._slope(eta - _STEP)) / (2 * _STEP)
        # The derivatives of the effect in each row's η, and in the coefficient where η is held.
        by_row = self.shares[:, None] * np.where(discrete, above - below, theta * bend)
        direct = self.shares @ np.where(discrete, above * (1 - x) + below * x, above)
        through_fit = _through_fit(self.analysis, self.vectors, by_row)
        return direct * self.coefficients.factor * self.vectors + through_fit

    def _predictors(self, theta: Array) -> Array:
        """η once each target has moved to its ``theta``, with the fit following along its r."""
        core = self.coefficients.core
        moves = self.coefficients.in_core(theta) - core.initial
        eta = self.start[:, None] + moves * self.vectors / core.decorrelated.variance
        return np.broadcast_to(self.shares @ eta, eta.shape) if self.at_mean else eta

    def _slope(self, eta: Array) -> Array:
        near, far = (self.mean(eta + k * _STEP) - self.mean(eta - k * _STEP) for k in (1, 2))
        return (8 * near - far) / (12 * _STEP)


def _along(vectors: Array, analysis: Analysis) -> Decorrelated:
    """Any vectors over the rows, in the form whose scores a covariance measures."""
    vectors, count = np.asfortranarray(vectors), vectors.shape[1]
    norms = column_dots(vectors, analysis.fit.solution.point.hessian @ vectors)
    identity, status = sparse.eye_array(count, format="csc"), np.zeros(count, np.int8)
    return Decorrelated(DenseColumns(vectors), identity, norms, norms, 0 * norms, status)


def _through_fit(analysis: Analysis, vectors: Array, by_row: Array) -> Array:
    """The vectors along which the residuals move each sum Σ cᵢηᵢ, for the weights c in ``by_row``.

    They move it through the fitted columns, any absorbed effects, and the target's r in
    ``vectors``.
    """
    fit, absorbed = analysis.fit, analysis.problem.absorbed
    basis, hessian = fit.basis, fit.solution.point.hessian
    out = fit.X.dot(basis.index, basis.solve(fit.X.slopes(basis.index, by_row)))
    if absorbed is not None:
        absorbed = absorbed.under(hessian.weights() + 1e-100)
        out += absorbed.spread(absorbed.effects(by_row / absorbed.weights[:, None]))
    left = basis.residuals(fit.X, hessian, vectors)
    norms, whole = (column_dots(v, hessian @ v) for v in (left, vectors))
    return out + left * column_dots(left, by_row) / np.where(norms > SPANNED * whole, norms, np.inf)
