"""``tails="wild"``: the restricted wild bootstrap, over clusters or else over rows.

The residuals of the fit under the null are multiplied by random weights, and the target's t
statistic is compared with those of the draws (Cameron, Gelbach and Miller, 2008). The statistic
that is reported is the value of Student's t that has the bootstrap's p-value, so everything that
follows from a statistic holds for it too.

With r for a target's decorrelated residual, A for the curvatures and δ for the estimate less the
null value, the restricted residuals of a regression are e + δ A r / rᵀAr. They are linear in δ, so
one set of sums serves every null value, and an interval costs little more than a test. A GLM is
fitted again under each null, and its scores there are resampled (Kline and Santos, 2012).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from hdscore.exceptions import OptionError
from hdscore.families.loss import Quadratic
from hdscore.inference.covariance import Covariance
from hdscore.inference.one_step import CoreEstimates
from hdscore.inference.scores import GroupScore
from hdscore.inference.tails import RootTails
from hdscore.inference.wild_draws import Refitted, Weights, moments, unit_sums
from hdscore.inference.working_model import Refit, WorkingModel
from hdscore.numerics import distributions, memory
from hdscore.numerics.arrays import TINY, Array, Index, inverse_roots
from hdscore.numerics.basis import SPANNED
from hdscore.numerics.roots import falling_roots
from hdscore.projection.decorrelated import Decorrelated

DRAWS = 9999
_TIE = 1e-8  # the relative gap within which a draw repeats the data's statistic
_MOST_STEPS = 60  # of a refit under the null
_FARTHEST = 50.0  # the shift of a row's predictor beyond which no refit is tried

# From a null value, the t statistics of the draws. The first is that of the data.
Statistics = Callable[[float], Array]


class WildTails(RootTails):
    """The bootstrap's tails, from so many ``draws``. The covariance must be a sandwich."""

    def __init__(self, covariance: Covariance, draws: int = DRAWS, seed: int = 0) -> None:
        super().__init__(covariance)
        self.weights = Weights(int(covariance.problem.units), draws, seed)
        self._known: dict[bytes, Statistics] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_known": {}}

    @cached_property
    def model(self) -> WorkingModel:
        """The regression at the fit."""
        return WorkingModel.of(self.covariance.problem, self.covariance.fit)

    @cached_property
    def _sums(self) -> Any:
        return unit_sums(self.covariance.problem, self.covariance.fit)

    def statistics(self, estimates: CoreEstimates, null: Array) -> Array:
        out = super().statistics(estimates, null)
        for t in self._live(estimates):
            side = np.sign(estimates.value[t] - null[t])
            out[t] = self._referred(self._of_target(estimates, t)(null[t]), side)
        return out

    def bounds(self, estimates: CoreEstimates, quantile: float) -> Array:
        out, side = super().bounds(estimates, quantile), float(np.sign(quantile))
        level = float(distributions.pvalue(quantile, self.covariance.df))
        # The test rejects once fewer than so many other draws reach the data's statistic.
        rank = int(level * len(self.weights) + 1e-6)
        reachable = rank >= round(self.weights.least_pvalue * len(self.weights))
        for t in self._live(estimates) if rank < len(self.weights) else ():
            value, error = estimates.value[t], estimates.error[t]
            reach = np.inf
            if reachable:
                excess = partial(_excess, self._of_target(estimates, t), rank, side)
                reach = _crossing(excess, value, -side * error, abs(quantile))
            out[t] = value - side * reach * error
        return out

    def member_statistics(self, scored: GroupScore) -> Array:
        residuals = -self.covariance.point.gradient
        out = np.empty(len(scored.scores))
        for block, vectors in scored.decorrelated.blocks():
            for t, r in enumerate(self.model.centred(vectors).T, block.start):
                drawn = self._drawn(self.model, r, residuals)
                out[t] = self._referred(drawn, np.sign(drawn[0]))
        return out

    def quadratic(
        self, decorrelated: Decorrelated, gaps: Array | None, form: float, rank: int
    ) -> float:
        """The form that has the p-value of the bootstrapped Wald statistic."""
        if not rank:
            return form
        model, vectors = self.model, self.model.centred(decorrelated.vectors())
        residuals = -self.covariance.point.gradient
        distances = vectors.T @ residuals - (0.0 if gaps is None else gaps)
        root = distributions.whitening(vectors.T @ model.weighted(vectors))
        vectors, distances = vectors @ root, distances @ root
        beyond = model.beyond(vectors)
        beyond = beyond @ inverse_roots(beyond.T @ model.weighted(beyond), SPANNED)
        restricted = _left(model, beyond, residuals) + model.weighted(vectors @ distances)
        count = len(distances)
        memory.require(
            24 * len(self.weights) * count**2,
            f"A wild bootstrap of {count:,} constraints",
            "Test fewer, or lower n_boot.",
        )
        pairs = zip(vectors.T, self.covariance.adjusted(vectors).T, strict=True)
        parts = [Refitted(model, beyond, self._sums, *pair, restricted) for pair in pairs]
        moves, products = moments(parts, self.weights)
        # A draw whose sandwich is singular counts as extreme.
        ridge = (1e-13 * np.trace(products) + TINY)[:, None, None] * np.eye(count)
        solved = np.linalg.solve(products.T + ridge, moves.T[:, :, None])[:, :, 0]
        pvalue = _share(np.sqrt(np.abs(np.sum(moves.T * solved, axis=1))))
        return distributions.quadratic_quantile(pvalue, rank, self.covariance.df)

    def region(self, decorrelated: Decorrelated, alpha: float) -> float:
        raise OptionError(
            "Under tails='wild' a confidence region is not an ellipsoid, since each point has its "
            "own critical value. Test the points of interest with test(names, value=...), or use "
            "cov_type='CR3' without the bootstrap."
        )

    def _live(self, estimates: CoreEstimates) -> list[int]:
        """The places of the targets that have an estimate, and more than rounding to resample."""
        live = np.isfinite(estimates.value) & (estimates.error > 0)
        return [] if self.covariance.fit.exact else np.flatnonzero(live).tolist()

    def _referred(self, drawn: Array, side: float) -> float:
        """The t statistic with the bootstrap's p-value, on the ``side`` of the estimate."""
        if drawn[0] * side <= 0:
            return 0.0
        return side * float(distributions.upper_quantile(_share(drawn) / 2, self.covariance.df))

    def _of_target(self, estimates: CoreEstimates, t: int) -> Statistics:
        """A target's draws at any null value. A test and its two bounds share them."""
        decorrelated = estimates.decorrelated[t : t + 1]
        value, weights = float(estimates.value[t]), decorrelated.weights
        key = np.append(weights.data, value).tobytes() + weights.indices.tobytes()
        if key not in self._known:
            if len(self._known) * 8 * (6 * len(self.weights)) > memory.BLOCK_BYTES:
                self._known.clear()
            r = decorrelated.vectors()[:, 0]
            if not isinstance(self.covariance.problem.loss, Quadratic):
                column = decorrelated.span.times(estimates.targets[:, [t]])[:, 0]
                return self._curved(r, column, float(estimates.initial[t]), value)
            self._known[key] = self._linear(r, value)
        return self._known[key]

    def _linear(self, r: Array, value: float) -> Statistics:
        """In a regression, a statistic is a line in the null value over the root of a parabola."""
        model, r = self.model, self.model.centred(r)
        beyond, adjusted = model.beyond(r[:, None]), self.covariance.adjusted(r[:, None])[:, 0]
        slope = model.weighted(r) / (model.curvatures @ r**2)
        parts = _left(model, beyond, -self.covariance.point.gradient), slope
        moves, products = moments(
            [Refitted(model, beyond, self._sums, r, adjusted, part) for part in parts], self.weights
        )

        def at(null: float) -> Array:
            gap = value - null
            variances = products[0, 0] + gap * (2 * products[0, 1] + gap * products[1, 1])
            return _ratios(moves[0] + gap * moves[1], variances)

        return at

    def _curved(self, r: Array, column: Array, initial: float, value: float) -> Statistics:
        """In a GLM, the draws are those of the regression at the fit under the null.

        That fit keeps the scores of the nuisance as they were, and with them any penalty or
        Firth's term. Where it does not exist, the regression at the initial fit stands in.
        """
        covariance, model = self.covariance, self.model
        loss, start = covariance.problem.loss, covariance.point
        centred, column = model.centred(r), model.centred(column)
        line = centred / (model.curvatures @ centred**2)
        # Take the target out of the fitted columns, and let in the controls that only r holds.
        column = column / (column @ model.weighted(centred))
        others = model.basis - np.outer(column, model.basis.T @ model.weighted(centred))
        nuisance = np.column_stack([others, (column - line) / np.sqrt(model.curvatures @ line**2)])
        squares = model.curvatures @ nuisance**2
        nuisance = nuisance[:, squares > SPANNED] / np.sqrt(squares[squares > SPANNED])
        given = nuisance, model.absorbed, -start.gradient, covariance.fit.dispersion, _MOST_STEPS

        def at(null: float) -> Array:
            shift = (null - initial) * line
            if np.abs(shift).max() < _FARTHEST:
                refit = Refit(loss, loss.at(start.eta + shift), *given)
                if refit.run():
                    there = refit.model
                    along = there.beyond(there.centred(line[:, None]))[:, 0]
                    if along.any():
                        return self._drawn(there, along, -refit.point.gradient)
            return self._linear(r, value)(null)

        return at

    def _drawn(self, model: WorkingModel, r: Array, residuals: Array) -> Array:
        """The statistics along r, given the ``residuals`` of a fit under the null."""
        beyond, adjusted = model.beyond(r[:, None]), self.covariance.adjusted(r[:, None])[:, 0]
        restricted = _left(model, beyond, residuals)
        restricted += model.weighted(r) * (r @ residuals / (model.curvatures @ r**2))
        estimate = Refitted(model, beyond, self._sums, r, adjusted, restricted)
        moves, products = moments([estimate], self.weights)
        return _ratios(moves[0], products[0, 0])


def _left(model: WorkingModel, beyond: Array, residuals: Array) -> Array:
    """The residuals of the model with the further columns ``beyond``."""
    return model.left(residuals) - model.weighted(beyond @ (residuals @ beyond))


def _ratios(moves: Array, variances: Array) -> Array:
    return moves / np.sqrt(np.maximum(variances, 1e-24 * moves**2 + TINY))


def _share(drawn: Array) -> float:
    """The share of the draws whose size reaches that of the first, which is one of them."""
    return np.count_nonzero(np.abs(drawn) >= (1 - _TIE) * abs(drawn[0])) / len(drawn)


def _excess(statistics: Statistics, rank: int, side: float, null: float) -> float:
    """The critical value less the data's statistic. It is continuous, as a p-value is not."""
    drawn = statistics(null)
    critical = np.partition(np.abs(drawn[1:]), -rank)[-rank] / (1 - _TIE)
    return float(np.clip(critical - side * drawn[0], -1e3, 1e3))


def _crossing(excess: Callable[[float], float], value: float, step: float, guess: float) -> float:
    """The number of steps from the estimate ``value`` to the first null value that is rejected.

    The search starts from what the test of 0 says, so that the interval always agrees with it.
    """
    low, high = np.zeros(1), np.full(1, np.inf)
    if (zero := -value / step) > 0:
        (low if excess(0.0) >= 0 else high)[0] = zero

    def at(_: Index, steps: Array) -> Array:
        return np.array([excess(value + float(steps[0]) * step)])

    return float(falling_roots(at, np.array([guess]), _TIE / 10, (low, high))[0])
