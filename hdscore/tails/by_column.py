"""The test that a column has no effect on any class.

A χ² statistic is the square of one score: that along the best combination of the classes. That
score gets the tails of a single target. The combination is the best one under the model's
variance, so under a sandwich the statistic is at most the usual one.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse, special

from hdscore.helpers import memory
from hdscore.helpers.arrays import Array, block_diagonal, each_of, inverse_roots
from hdscore.projections.decorrelated import Directions
from hdscore.scores import distributions
from hdscore.scores.bootstrap import Multipliers
from hdscore.scores.joint import GroupScore
from hdscore.scores.score import Estimates
from hdscore.tails.normal import NormalTails


def forms_at_fit(tails: NormalTails, estimates: Estimates) -> Array:
    """The χ² of each column that the fit left out, given the estimates of all its classes."""
    covariance, directions = tails.covariance, estimates.directions
    gaps = estimates.initial - directions.dot(covariance.point.gradient)
    best, moves, along = _best(tails, directions, gaps)
    errors, targets = np.sqrt(covariance.variances(along)), estimates.targets @ moves
    combined = Estimates(estimates.initial @ best, gaps @ best, errors, along, targets)
    return _squares(tails, tails.statistics(combined, np.zeros(len(along))))


def forms_at_null(tails: NormalTails, scored: GroupScore) -> Array:
    """The same for the members of a group, whose fit under the null the ``tails`` belong to."""
    if tails.covariance.problem.X.each > 1:
        along = _best(tails, scored.directions, scored.scores)[2]
        scored = GroupScore.along(scored.at_null, along)
    return _squares(tails, tails.member_statistics(scored))


def pvalues(forms: Array, each: int) -> Array:
    """The p-values of such statistics."""
    return special.chdtrc(each, forms)


def drawn_sizes(
    tails: NormalTails, directions: Directions, multipliers: Multipliers
) -> Iterator[tuple[slice, Array]]:
    """The roots of χ² draws that are dependent like the columns' statistics."""
    each = tails.covariance.problem.X.each
    for block, vectors in _blocks(tails, directions, multipliers.draws):
        loadings = _by_column(tails.loadings(vectors), each)
        white = loadings @ inverse_roots(loadings.transpose(0, 2, 1) @ loadings, 0.0)
        flat = white.transpose(1, 0, 2).reshape(white.shape[1], -1)
        sums = np.hstack([part for _, part in multipliers.sums(flat)])
        yield block, np.linalg.norm(sums.reshape(len(sums), -1, each), axis=2)


def _best(
    tails: NormalTails, directions: Directions, scores: Array
) -> tuple[sparse.csc_array, sparse.csc_array, Directions]:
    """Each column's best combination; how its classes follow that; and its direction."""
    each, hessian = tails.covariance.problem.X.each, tails.covariance.point.hessian
    matrices = np.empty((len(directions) // each, each, each))
    for block, vectors in _blocks(tails, directions, 0):
        weighted = _by_column(hessian @ vectors, each)
        matrices[block] = _by_column(vectors, each).transpose(0, 2, 1) @ weighted
    roots = inverse_roots(matrices, 0.0)
    white = roots.transpose(0, 2, 1) @ scores.reshape(-1, each, 1) + 1e-100
    best = roots @ (white / np.linalg.norm(white, axis=1, keepdims=True))
    combining, ones = block_diagonal(best), np.ones(len(best))
    weights = sparse.csc_array(directions.weights @ combining)
    along = Directions(directions.span, weights, ones, ones, 0 * ones, directions.status[::each])
    return combining, block_diagonal(matrices @ best), along


def _blocks(
    tails: NormalTails, directions: Directions, draws: int
) -> Iterator[tuple[slice, Array]]:
    """The directions of all the classes of some columns at a time."""
    X = tails.covariance.problem.X
    columns = np.arange(len(directions) // X.each)
    for block in memory.blocks(len(columns), 2 * X.each * max(X.n, draws)):
        yield block, directions[each_of(columns[block], X.each)].vectors()


def _by_column(vectors: Array, each: int) -> Array:
    return vectors.reshape(len(vectors), -1, each).transpose(1, 0, 2)


def _squares(tails: NormalTails, statistics: Array) -> Array:
    return distributions.normal_scores(statistics, tails.covariance.df) ** 2
