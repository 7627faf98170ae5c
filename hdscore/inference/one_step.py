"""One-step estimates (2.9) and their scores (3.5), on the standardised scale of the core.

The adaptive method moves an estimate and widens its error, and the result borrows the tests of its
source: a null value that lies z standard errors from the moved estimate is tested as the value that
lies z standard errors from the source. So every correction of the tails carries over, and an
interval is the source's, moved and stretched.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from hdscore.inference.covariance import Covariance
from hdscore.numerics import distributions
from hdscore.numerics.arrays import TINY, Array, Index, row_dots
from hdscore.projection.decorrelated import UNIDENTIFIED, Decorrelated, pack

if TYPE_CHECKING:
    from hdscore.inference.tails import NormalTails


@dataclass
class CoreEstimates:
    """The estimates of k targets, with NaN where a target is not identified.

    ``initial`` has the initial fit's estimates θ̂, and ``value`` the corrected ones. ``targets`` is
    columns × k: the weights on the design's columns that move one target by 1, and no other.
    """

    initial: Array
    value: Array
    error: Array
    decorrelated: Decorrelated
    targets: sparse.csc_array

    def __getitem__(self, which: Index) -> CoreEstimates:
        parts = (self.initial, self.value, self.error)
        initial, value, error = (part[which] for part in parts)
        return CoreEstimates(
            initial, value, error, self.decorrelated[which], self.targets[:, which]
        )

    @property
    def unmoved(self) -> CoreEstimates:
        """The estimates before any allowance for weak confounders."""
        return self

    @property
    def moves(self) -> Sequence[Moved]:
        """That allowance for each estimate; empty if none was made."""
        return ()

    def statistics(self, tails: NormalTails, null: Array) -> Array:
        """The statistic of each target at its ``null`` value, signed like the effect."""
        return tails.statistics(self, null)

    def bounds(self, tails: NormalTails, quantile: float) -> Array:
        """The value of each target at which its statistic equals ``quantile``."""
        return tails.bounds(self, quantile)

    def covariance(self, shared: Covariance) -> Array:
        """Their covariance matrix, k × k."""
        return shared.matrix(self.decorrelated)

    def joined(self, tails: NormalTails, others: CoreEstimates) -> CoreEstimates:
        """These, followed by some unmoved ``others`` of the same fit."""
        parts = [self.decorrelated.projected, others.decorrelated.projected]
        decorrelated = Decorrelated.join(self.decorrelated.span, parts)
        return CoreEstimates(
            np.append(self.initial, others.initial),
            np.append(self.value, others.value),
            np.append(self.error, others.error),
            replace(decorrelated, steps=self.decorrelated.steps),
            sparse.csc_array(sparse.hstack([self.targets, others.targets], format="csc")),
        )

    def combined(self, tails: NormalTails, weights: Array) -> CoreEstimates:
        """The linear combinations in the rows of ``weights``."""
        decorrelated = self.decorrelated.combined(weights, tails.covariance.point.hessian)
        errors = self._combined_errors(tails.covariance, weights, decorrelated)
        targets = self.targets @ sparse.csc_array(weights.T / row_dots(weights, weights))
        values = weights @ self.unmoved.value
        return CoreEstimates(weights @ self.initial, values, errors, decorrelated, targets)

    def joint_null(self, shared: Covariance, null: Array, covariance: Array) -> Array:
        """The null values that give the unmoved estimates the quadratic form in ``covariance``."""
        return null

    def _combined_errors(self, shared: Covariance, weights: Array, along: Decorrelated) -> Array:
        matrix = self.covariance(shared)
        stretched = weights * (self.error / np.sqrt(np.maximum(matrix.diagonal(), TINY)))
        return np.sqrt(row_dots(stretched @ matrix, stretched))


def one_step(
    covariance: Covariance, decorrelated: Decorrelated, initial: Array, columns: Index | None = None
) -> CoreEstimates:
    """θ̃ = θ̂ + rᵀe, for the initial fit's estimates θ̂ and its residuals e.

    A target that is not one of the span's ``columns`` is moved along its own decorrelated residual.
    """
    value = initial + decorrelated.dot(covariance.fit.solution.residual)
    lost = decorrelated.status == UNIDENTIFIED  # their variances are rounding, of either sign
    error = np.sqrt(np.where(lost, np.nan, covariance.variances(decorrelated)))
    value[lost] = np.nan
    if columns is None:
        moves = decorrelated.weights @ sparse.diags_array(
            1 / np.maximum(decorrelated.variance, TINY)
        )
    else:
        moves = pack(columns[:, None], np.ones((len(columns), 1)), decorrelated.span.width)
    return CoreEstimates(initial, value, error, decorrelated, sparse.csc_array(moves))


def linear_scores(covariance: Covariance, estimates: CoreEstimates, null: Array) -> Array:
    """The scores at ``null`` to first order, θ̂ − θ₀ − rᵀg, which are signed like the effects."""
    solution = covariance.fit.solution
    if not solution.firth:
        return estimates.value - null
    return estimates.initial - null - estimates.decorrelated.dot(solution.point.gradient)


def scores_along(covariance: Covariance, estimates: CoreEstimates, null: Array) -> Array:
    """The scores at ``null``, which the fit reaches along each decorrelated residual itself."""
    problem, decorrelated = covariance.problem, estimates.decorrelated
    steps = (null - estimates.initial) / decorrelated.variance
    path = problem.family.path(problem.loss, covariance.point)
    return path.scores(decorrelated.blocks(), steps, linear_scores(covariance, estimates, null))


@dataclass(frozen=True)
class Moved:
    """One estimate ``value``, whose error is ``stretch`` times that of its ``source``.

    The source belongs to the fit of ``tails``. A negative stretch also turns it round.
    ``probabilities`` has, for each of the data's columns, the chance that it has a weak effect,
    and the ``strong`` ones plainly predict the target.
    """

    tails: NormalTails
    source: CoreEstimates
    value: float
    stretch: float
    probabilities: Array = field(default_factory=lambda: np.empty(0))
    strong: Index = field(default_factory=lambda: np.empty(0, np.intp))

    @classmethod
    def nowhere(cls, tails: NormalTails, source: CoreEstimates) -> Moved:
        """The source as it is."""
        return cls(tails, source, float(source.value[0]), 1.0)

    @property
    def error(self) -> float:
        """The standard error."""
        return abs(self.stretch) * float(self.source.error[0])

    def times(self, factor: float) -> Moved:
        """A multiple of the estimate."""
        return replace(self, value=factor * self.value, stretch=factor * self.stretch)

    def equivalent(self, null: float) -> Array:
        """The source's null value that stands for this one."""
        if self.stretch == 1 and self.value == self.source.value[0]:
            return np.array([null])  # without rounding, since a null of 0 needs no refit
        return self.source.value + (null - self.value) / self.stretch

    def statistic(self, null: float) -> Array:
        """The source's statistic there."""
        return self.tails.statistics(self.source, self.equivalent(null))

    def referred(self, statistic: Array, df: float) -> float:
        """The source's statistic as the value with the same tail area on ``df`` degrees."""
        return float(np.sign(self.stretch) * _converted(statistic, self.tails.covariance.df, df)[0])

    def bound(self, quantile: float, df: float) -> float:
        """The value at which the statistic, on ``df`` degrees of freedom, equals ``quantile``."""
        wanted = _converted(np.sign([self.stretch]) * quantile, df, self.tails.covariance.df)
        found = self.tails.bounds(self.source, float(wanted[0]))
        return float(self.value + self.stretch * (found - self.source.value)[0])

    def unfinished(self, shared: NormalTails) -> bool:
        """Whether it has a fit of its own, apart from the ``shared`` one, that did not converge."""
        return self.tails is not shared and not self.tails.covariance.fit.converged


def _converted(statistic: Array, df: float, wanted: float) -> Array:
    if df == wanted or not distributions.upper_tail(np.abs(statistic), df)[0] > TINY:
        return statistic
    return distributions.t_scores(distributions.normal_scores(statistic, df), wanted)


@dataclass
class MovedEstimates(CoreEstimates):
    """Estimates whose values and errors are those of their moves.

    The other fields are those of the shared fit, which gives their correlations.
    """

    _unmoved: CoreEstimates
    _moves: list[Moved]

    @classmethod
    def of(cls, unmoved: CoreEstimates, moves: list[Moved]) -> MovedEstimates:
        """With one move for each estimate."""
        value, error = (
            np.array([(move.value, move.error) for move in moves]).reshape(-1, 2).T.copy()
        )
        shared = unmoved.decorrelated, unmoved.targets
        return cls(unmoved.initial, value, error, *shared, unmoved, moves)

    def __getitem__(self, which: Index) -> MovedEstimates:
        moves = [self._moves[k] for k in np.arange(len(self._moves))[which]]
        part = super().__getitem__(which)
        return MovedEstimates(**vars(part), _unmoved=self._unmoved[which], _moves=moves)

    @property
    def unmoved(self) -> CoreEstimates:
        return self._unmoved

    @property
    def moves(self) -> Sequence[Moved]:
        return self._moves

    def statistics(self, tails: NormalTails, null: Array) -> Array:
        out = np.full(len(null), np.nan)
        for t in np.flatnonzero(np.isfinite(self.value)).tolist():
            move = self._moves[t]
            out[t] = move.referred(move.statistic(null[t]), tails.covariance.df)
        return out

    def bounds(self, tails: NormalTails, quantile: float) -> Array:
        pairs, df = zip(self._moves, np.isfinite(self.value), strict=True), tails.covariance.df
        return np.array([move.bound(quantile, df) if live else np.nan for move, live in pairs])

    def covariance(self, shared: Covariance) -> Array:
        # What a move added is independent of everything else.
        errors = [move.source.error[0] * min(abs(move.stretch), 1.0) for move in self._moves]
        out = distributions.correlation_matrix(shared.matrix(self.decorrelated)) * np.outer(
            errors, errors
        )
        np.fill_diagonal(out, self.error**2)
        return np.nan_to_num(out)

    def joined(self, tails: NormalTails, others: CoreEstimates) -> CoreEstimates:
        added = [Moved.nowhere(tails, others[np.array([k])]) for k in range(len(others.value))]
        return MovedEstimates.of(self._unmoved.joined(tails, others), self._moves + added)

    def combined(self, tails: NormalTails, weights: Array) -> CoreEstimates:
        unmoved, moves = super().combined(tails, weights), []
        errors = np.sqrt(row_dots(weights @ self.covariance(tails.covariance), weights))
        for t, row in enumerate(weights):
            if len(used := np.flatnonzero(row)) == 1:
                moves.append(self._moves[used[0]].times(row[used[0]]))
            else:
                source = unmoved[np.array([t])]
                moves.append(Moved(tails, source, row @ self.value, errors[t] / source.error[0]))
        return MovedEstimates.of(unmoved, moves)

    def joint_null(self, shared: Covariance, null: Array, covariance: Array) -> Array:
        root = distributions.correlation_power(shared.matrix(self.decorrelated), 0.5)
        white = distributions.correlation_power(covariance, -0.5)
        gaps = root @ white @ ((null - self.value) / self.error)
        return self._unmoved.value + self._unmoved.error * gaps

    def _combined_errors(self, shared: Covariance, weights: Array, along: Decorrelated) -> Array:
        return np.sqrt(shared.variances(along))
