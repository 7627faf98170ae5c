"""Statistics and intervals when a score over its standard error is normal, or Student's t."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse, special

from hdscore.inference.covariance import Covariance
from hdscore.inference.multiplicity import Draws, Multipliers, correlated_sizes
from hdscore.inference.scores import Estimates, GroupScore, Terms
from hdscore.numerics import distributions, memory
from hdscore.numerics.arrays import TINY, Array, Index, block_diagonal, inverse_roots, row_dots
from hdscore.projection.decorrelated import Decorrelated


class NormalTails:
    """``tails="normal"``: a score over its standard error is normal, or Student's t."""

    def __init__(self, covariance: Covariance) -> None:
        self.covariance = covariance

    def refine(self, estimates: Estimates) -> Estimates:
        """The estimates that are reported, from the one-step ones."""
        return estimates

    def statistics(self, estimates: Estimates, null: Array) -> Array:
        """The statistic of each target at its ``null`` value, signed like the effect."""
        if isinstance(estimates, MovedEstimates):
            return estimates.statistics(null, self.covariance.df)
        return self._own_statistics(estimates, null)

    def _own_statistics(self, estimates: Estimates, null: Array) -> Array:
        return (estimates.value - null) / estimates.error

    def score_statistics(
        self, estimates: Estimates, null: Array, plain: Callable[[], Array]
    ) -> Array:
        """The same for columns, where the method has ``plain`` statistics of its own."""
        return plain()

    def bounds(self, estimates: Estimates, quantile: float) -> Array:
        """The value of each target at which its statistic equals ``quantile``."""
        if isinstance(estimates, MovedEstimates):
            return estimates.bounds(quantile, self.covariance.df)
        return self._own_bounds(estimates, quantile)

    def _own_bounds(self, estimates: Estimates, quantile: float) -> Array:
        return estimates.value - quantile * estimates.error

    def member_statistics(self, scored: GroupScore) -> Array:
        """The statistic of each member of a group, at this fit under its null."""
        return scored.standardised()

    def bootstrap(
        self, scored: GroupScore, terms: Terms, multipliers: Multipliers
    ) -> tuple[Terms, Multipliers]:
        """What the maximum of a group's scores is compared with, given the method's choice."""
        return terms, multipliers

    def quadratic(
        self, decorrelated: Decorrelated, gaps: Array | None, form: float, rank: int
    ) -> float:
        """The quadratic ``form`` in several scores, as chi-squared or F should see it.

        Their targets are to move by ``gaps`` to reach the null, unless the fit is there already.
        """
        return form

    def region(self, decorrelated: Decorrelated, alpha: float) -> float:
        """The bound on the quadratic form of a confidence region."""
        return distributions.quadratic_quantile(alpha, len(decorrelated), self.covariance.df)

    def loadings(self, vectors: Array) -> Array:
        """Columns whose inner products are proportional to the correlations of the scores."""
        return self.covariance.loadings(vectors)

    def draws(self, decorrelated: Decorrelated, count: int, seed: int) -> Draws:
        """``count`` draws under the null that are correlated like the scores along each r."""
        loadings = ((block, self.loadings(vectors)) for block, vectors in decorrelated.blocks())
        return correlated_sizes(loadings, self.multipliers(count, seed))

    def multipliers(self, draws: int, seed: int) -> Multipliers:
        """Normal multipliers for the rows of the loadings."""
        return Multipliers(draws, seed, self.covariance.repeats())


# Estimates that were moved and widened, and that borrow the tests of their sources.
#
# A null value that lies z standard errors from the moved estimate is tested as the value that lies z
# standard errors from the source. So every correction of the tails carries over, and an interval is
# the source's, moved and stretched.

if TYPE_CHECKING:
    pass


@dataclass(frozen=True)
class Moved:
    """One estimate ``value``, whose error is ``stretch`` times that of its ``source``.

    The source belongs to the fit of ``tails``. A negative stretch also turns it round.
    ``probabilities`` has, for each of the data's columns, the chance that it has a weak effect,
    and the ``strong`` ones plainly predict the target.
    """

    tails: NormalTails
    source: Estimates
    value: float
    stretch: float
    probabilities: Array = field(default_factory=lambda: np.empty(0))
    strong: Index = field(default_factory=lambda: np.empty(0, np.intp))

    @classmethod
    def nowhere(cls, tails: NormalTails, source: Estimates) -> Moved:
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
        own = _converted(np.sign([self.stretch]) * quantile, df, self.tails.covariance.df)
        found = self.tails.bounds(self.source, float(own[0]))
        return float(self.value + self.stretch * (found - self.source.value)[0])

    def unfinished(self, shared: NormalTails) -> bool:
        """Whether it has a fit of its own, apart from the ``shared`` one, that did not converge."""
        return self.tails is not shared and not self.tails.covariance.fit.converged


def _converted(statistic: Array, df: float, wanted: float) -> Array:
    if df == wanted or not distributions.upper_tail(np.abs(statistic), df)[0] > TINY:
        return statistic
    return distributions.t_scores(distributions.normal_scores(statistic, df), wanted)


@dataclass
class MovedEstimates(Estimates):
    """Estimates whose values and errors are those of their ``moves``.

    The other fields, and ``unmoved``, are those of the shared fit, which gives their correlations.
    """

    unmoved: Estimates
    moves: list[Moved]

    @classmethod
    def of(cls, unmoved: Estimates, moves: list[Moved]) -> MovedEstimates:
        """With one move for each estimate."""
        value, error = np.array([(own.value, own.error) for own in moves]).reshape(-1, 2).T.copy()
        shared = unmoved.decorrelated, unmoved.targets
        return cls(unmoved.initial, value, error, *shared, unmoved, moves)

    def __getitem__(self, which: Index) -> MovedEstimates:
        moves = [self.moves[k] for k in np.arange(len(self.moves))[which]]
        part = super().__getitem__(which)
        return MovedEstimates(**vars(part), unmoved=self.unmoved[which], moves=moves)

    def statistics(self, null: Array, df: float) -> Array:
        """As :meth:`NormalTails.statistics`, on ``df`` degrees of freedom."""
        out = np.full(len(null), np.nan)
        for t in np.flatnonzero(np.isfinite(self.value)).tolist():
            out[t] = self.moves[t].referred(self.moves[t].statistic(null[t]), df)
        return out

    def bounds(self, quantile: float, df: float) -> Array:
        """As :meth:`NormalTails.bounds`."""
        pairs = zip(self.moves, np.isfinite(self.value), strict=True)
        return np.array([own.bound(quantile, df) if live else np.nan for own, live in pairs])

    def covariance(self, shared: Covariance) -> Array:
        """Their covariance matrix. What a move added is independent of everything else."""
        errors = [own.source.error[0] * min(abs(own.stretch), 1.0) for own in self.moves]
        out = _correlations(shared.matrix(self.decorrelated)) * np.outer(errors, errors)
        np.fill_diagonal(out, self.error**2)
        return out

    def combined(self, shared: NormalTails, weights: Array, unmoved: Estimates) -> MovedEstimates:
        """The combinations in the rows of ``weights``, given those of the ``unmoved`` estimates."""
        errors = np.sqrt(row_dots(weights @ self.covariance(shared.covariance), weights))
        moves = []
        for t, row in enumerate(weights):
            if len(used := np.flatnonzero(row)) == 1:
                moves.append(self.moves[used[0]].times(row[used[0]]))
            else:
                source = unmoved[np.array([t])]
                moves.append(Moved(shared, source, row @ self.value, errors[t] / source.error[0]))
        return MovedEstimates.of(unmoved, moves)

    def joint_null(self, shared: Covariance, null: Array, covariance: Array | None) -> Array:
        """The null values for the unmoved estimates that give the same quadratic form.

        Without these estimates' ``covariance`` matrix, they give the same statistics one by one.
        """
        gaps = (null - self.value) / self.error
        if covariance is not None:
            gaps = _root(shared.matrix(self.decorrelated), 0.5) @ _root(covariance, -0.5) @ gaps
        return self.unmoved.value + self.unmoved.error * gaps


def _correlations(covariance: Array) -> Array:
    spread = np.sqrt(np.maximum(covariance.diagonal(), TINY))
    return covariance / spread / spread[:, None]


def _root(covariance: Array, power: float) -> Array:
    """A symmetric power of the correlation matrix, within its range."""
    values, axes = np.linalg.eigh(_correlations(covariance))
    kept = values > 1e-11 * values.max()
    return axes[:, kept] * values[kept] ** power @ axes[:, kept].T


def joined(tails: NormalTails, first: Estimates, second: Estimates) -> Estimates:
    """:meth:`Estimates.join`, where the first may have been moved."""
    if not isinstance(first, MovedEstimates):
        return Estimates.join(first, second)
    others = [Moved.nowhere(tails, second[np.array([k])]) for k in range(len(second.value))]
    return MovedEstimates.of(Estimates.join(first.unmoved, second), first.moves + others)


# The test that a column has no effect on any class.
#
# A χ² statistic is the square of one score: that along the best combination of the classes. That
# score gets the tails of a single target. The combination is the best one under the model's
# variance, so under a sandwich the statistic is at most the usual one.


def forms_at_fit(tails: NormalTails, estimates: Estimates) -> Array:
    """The χ² of each column that the fit left out, given the estimates of all its classes."""
    combined = best_combinations(tails, estimates)
    return _squares(tails, tails.statistics(combined, np.zeros(len(combined.value))))


def best_combinations(tails: NormalTails, estimates: Estimates) -> Estimates:
    """For each column, the estimate of the combination of its classes that stands out most."""
    covariance, decorrelated = tails.covariance, estimates.decorrelated
    gaps = estimates.initial - decorrelated.dot(covariance.point.gradient)
    best, moves, along = _best(tails, decorrelated, gaps)
    errors, targets = np.sqrt(covariance.variances(along)), estimates.targets @ moves
    return Estimates(estimates.initial @ best, gaps @ best, errors, along, targets)


def forms_at_null(tails: NormalTails, scored: GroupScore) -> Array:
    """The same for the members of a group, whose fit under the null the ``tails`` belong to."""
    if tails.covariance.problem.has_classes:
        along = _best(tails, scored.decorrelated, scored.scores)[2]
        scored = GroupScore.along(scored.at_null, along)
    return _squares(tails, tails.member_statistics(scored))


def column_pvalues(forms: Array, per_column: int) -> Array:
    """The p-values of such statistics."""
    return special.chdtrc(per_column, forms)


def drawn_sizes(
    tails: NormalTails, decorrelated: Decorrelated, multipliers: Multipliers
) -> Iterator[tuple[slice, Array]]:
    """The roots of χ² draws that are dependent like the columns' statistics."""
    per_column = tails.covariance.problem.X.per_column
    for block, vectors in _blocks(tails, decorrelated, multipliers.draws):
        loadings = _by_column(tails.loadings(vectors), per_column)
        white = loadings @ inverse_roots(loadings.transpose(0, 2, 1) @ loadings, 0.0)
        flat = white.transpose(1, 0, 2).reshape(white.shape[1], -1)
        sums = np.hstack([part for _, part in multipliers.sums(flat)])
        yield block, np.linalg.norm(sums.reshape(len(sums), -1, per_column), axis=2)


def _best(
    tails: NormalTails, decorrelated: Decorrelated, scores: Array
) -> tuple[sparse.csc_array, sparse.csc_array, Decorrelated]:
    """Each column's best combination; how its classes follow that; and its r."""
    per_column, hessian = tails.covariance.problem.X.per_column, tails.covariance.point.hessian
    matrices = np.empty((len(decorrelated) // per_column, per_column, per_column))
    for block, vectors in _blocks(tails, decorrelated, 0):
        weighted = _by_column(hessian @ vectors, per_column)
        matrices[block] = _by_column(vectors, per_column).transpose(0, 2, 1) @ weighted
    roots = inverse_roots(matrices, 0.0)
    white = roots.transpose(0, 2, 1) @ scores.reshape(-1, per_column, 1) + 1e-100
    best = roots @ (white / np.linalg.norm(white, axis=1, keepdims=True))
    combining, ones = block_diagonal(best), np.ones(len(best))
    weights = sparse.csc_array(decorrelated.weights @ combining)
    along = Decorrelated(
        decorrelated.span, weights, ones, ones, 0 * ones, decorrelated.status[::per_column]
    )
    return combining, block_diagonal(matrices @ best), along


def _blocks(
    tails: NormalTails, decorrelated: Decorrelated, draws: int
) -> Iterator[tuple[slice, Array]]:
    """The decorrelated residuals of all the classes of some columns at a time."""
    X = tails.covariance.problem.X
    columns = np.arange(len(decorrelated) // X.per_column)
    for block in memory.blocks(len(columns), 2 * X.per_column * max(X.n, draws)):
        yield block, decorrelated[X.coefficients(columns[block])].vectors()


def _by_column(vectors: Array, per_column: int) -> Array:
    return vectors.reshape(len(vectors), -1, per_column).transpose(1, 0, 2)


def _squares(tails: NormalTails, statistics: Array) -> Array:
    return distributions.normal_scores(statistics, tails.covariance.df) ** 2
