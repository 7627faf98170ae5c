"""Statistics and intervals when a score over its standard error is normal, or Student's t.

A score is taken along a target's decorrelated residual r, a vector over the rows.
``saddlepoint_tails.py`` corrects these tails for small samples, and ``wild.py`` bootstraps them.

The functions test that a column has no effect on any class of the response. Their χ² statistic is
the square of one score: that along the best combination of the classes. That score gets the tails
of a single target. The combination is the best one under the model's variance, so under a sandwich
the statistic is at most the usual one.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse, special

from hdscore.inference.covariance import Covariance
from hdscore.inference.multiplicity import Draws, Multipliers, correlated_sizes
from hdscore.inference.one_step import CoreEstimates
from hdscore.inference.profile import Lines, profile_for
from hdscore.inference.scores import GroupScore, Terms
from hdscore.numerics import distributions, memory
from hdscore.numerics.arrays import Array, block_diagonal, inverse_roots
from hdscore.projection.decorrelated import Decorrelated


class NormalTails:
    """``tails="normal"``: a score over its standard error is normal, or Student's t."""

    def __init__(self, covariance: Covariance) -> None:
        self.covariance = covariance

    def refine(self, estimates: CoreEstimates) -> CoreEstimates:
        """The estimates that are reported, from the one-step ones."""
        return estimates

    def statistics(self, estimates: CoreEstimates, null: Array) -> Array:
        """The statistic of each target at its ``null`` value, signed like the effect."""
        return (estimates.value - null) / estimates.error

    def score_statistics(
        self, estimates: CoreEstimates, null: Array, plain: Callable[[], Array]
    ) -> Array:
        """The statistics of columns, for which the method can compute ``plain`` ones."""
        return plain()

    def bounds(self, estimates: CoreEstimates, quantile: float) -> Array:
        """The value of each target at which its statistic equals ``quantile``."""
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


class RootTails(NormalTails):
    """Wald's statistics, of the same estimates as under the default tails.

    Those go on to the root of the score where the one step is long.
    """

    def refine(self, estimates: CoreEstimates) -> CoreEstimates:
        problem, fit = self.covariance.problem, self.covariance.fit
        path = problem.family.path(problem.loss, self.covariance.point)
        if path.kind == "straight" or not fit.selects:
            return estimates
        distribution = problem.family.error_distribution(problem.sample, True, path.start)
        profile = profile_for(path, distribution, fit)
        value, error = estimates.value.copy(), estimates.error.copy()
        fitted = abs(estimates.targets[fit.basis.index]).sum(axis=0) > 0
        reach = np.where(fitted, np.inf, (1 + 1e-9) * np.abs(estimates.initial))
        live = np.flatnonzero(np.isfinite(value) & (estimates.decorrelated.variance > 0))
        for block, vectors in estimates.decorrelated[live].blocks():
            t = live[block]
            information = estimates.decorrelated.variance[t]
            nuisance = estimates.decorrelated.span.times(estimates.targets[:, t])
            nuisance = nuisance - vectors / information
            lines = Lines(vectors, nuisance, information, np.ones(len(t)), reach[t])
            steps, growth = profile.steps(lines, value[t] - estimates.initial[t])
            value[t], error[t] = estimates.initial[t] + steps, error[t] / np.sqrt(growth)
        return replace(estimates, value=value, error=error)

    def score_statistics(
        self, estimates: CoreEstimates, null: Array, plain: Callable[[], Array]
    ) -> Array:
        return self.statistics(estimates, null)


class JackknifeTails(RootTails):
    """``cov_type="CR3"`` as it is usually reported: an estimate over its error is Student's t."""

    def bootstrap(
        self, scored: GroupScore, terms: Terms, multipliers: Multipliers
    ) -> tuple[Terms, Multipliers]:
        return scored.normal_terms, self.multipliers(multipliers.draws, multipliers.seed)


# The test that a column has no effect on any class.


def forms_at_fit(tails: NormalTails, estimates: CoreEstimates) -> Array:
    """The χ² of each column that the fit left out, given the estimates of all its classes."""
    combined = best_combinations(tails, estimates)
    return _squares(tails, tails.statistics(combined, np.zeros(len(combined.value))))


def forms_at_null(tails: NormalTails, scored: GroupScore) -> Array:
    """The χ² of each column of a group. The ``tails`` are those of the fit under its null."""
    if tails.covariance.problem.has_classes:
        along = _best(tails, scored.decorrelated, scored.scores)[2]
        scored = GroupScore.along(scored.at_null, along)
    return _squares(tails, tails.member_statistics(scored))


def best_combinations(tails: NormalTails, estimates: CoreEstimates) -> CoreEstimates:
    """For each column, the estimate of the combination of its classes that stands out most."""
    covariance, decorrelated = tails.covariance, estimates.decorrelated
    gaps = estimates.initial - decorrelated.dot(covariance.point.gradient)
    best, moves, along = _best(tails, decorrelated, gaps)
    errors = np.sqrt(covariance.variances(along))
    targets = estimates.targets @ moves
    return CoreEstimates(estimates.initial @ best, gaps @ best, errors, along, targets)


def column_pvalues(forms: Array, per_column: int) -> Array:
    """The p-values of columns' χ² statistics, with ``per_column`` coefficients in each."""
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
        sums = np.hstack([drawn for _, drawn in multipliers.sums(flat)])
        yield block, np.linalg.norm(sums.reshape(len(sums), -1, per_column), axis=2)


def _best(
    tails: NormalTails, decorrelated: Decorrelated, scores: Array
) -> tuple[sparse.csc_array, sparse.csc_array, Decorrelated]:
    """Each column's best combination, how its classes move with that, and its r."""
    per_column, hessian = tails.covariance.problem.X.per_column, tails.covariance.point.hessian
    matrices = np.empty((len(decorrelated) // per_column, per_column, per_column))
    for block, vectors in _blocks(tails, decorrelated, 0):
        weighted = _by_column(hessian @ vectors, per_column)
        matrices[block] = _by_column(vectors, per_column).transpose(0, 2, 1) @ weighted
    roots = inverse_roots(matrices, 0.0)
    white = roots.transpose(0, 2, 1) @ scores.reshape(-1, per_column, 1) + 1e-100
    best = roots @ (white / np.linalg.norm(white, axis=1, keepdims=True))
    combining = block_diagonal(best)
    ones = np.ones(len(best))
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
    """The vectors as an array of columns × rows × classes."""
    return vectors.reshape(len(vectors), -1, per_column).transpose(1, 0, 2)


def _squares(tails: NormalTails, statistics: Array) -> Array:
    """The squares of the normal deviates that have the tails of these t statistics."""
    return distributions.normal_scores(statistics, tails.covariance.df) ** 2
