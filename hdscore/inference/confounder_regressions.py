"""The regressions of the treatment and of the response on the columns that may confound them.

Both are least squares under a matrix of weights A. For a GLM, that of the response is the working
regression of its Newton step. Columns that are forced or plainly strong are taken out exactly. What
is left of the others is reduced to scores, correlations and blocks, and is judged by
:mod:`hdscore.inference.confounder_sampler`.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from hdscore import constants
from hdscore.fitting.problem import Problem
from hdscore.numerics import memory
from hdscore.numerics.arrays import (
    TINY,
    Array,
    Index,
    Mask,
    aligned,
    column_dots,
    largest_first,
    padded,
    row_dots,
)
from hdscore.numerics.basis import SPANNED, Basis
from hdscore.numerics.columns import Columns
from hdscore.numerics.hessians import Diagonal, Hessian
from hdscore.numerics.parallel import interruptibly
from hdscore.projection.geometry import unweighted_hessian


class Regression(NamedTuple):
    """The regression of some z under the weights A in ``hessian``. ``weighted`` is Az.

    With ``sandwich``, the variance of a score is measured from the rows' or clusters' own scores.
    """

    hessian: Hessian
    weighted: Array
    sandwich: bool


def treatment_regression(problem: Problem, hessian: Hessian, treatment: Array) -> Regression:
    """The treatment's regression, which keeps the strata of ``hessian`` but none of its weights."""
    plain = unweighted_hessian(problem, hessian)
    return Regression(plain, plain @ treatment, problem.clusters is not None)


@dataclass
class Candidates:
    """The possible confounders ``X @ coding``: single columns, and contrasts of factors.

    ``terms`` numbers the column or factor that each belongs to, and ``members`` has a row for each
    term that marks its columns in the design. ``fixed`` columns are in every model.
    """

    coding: sparse.csc_array
    terms: Index
    members: sparse.csr_array
    fixed: Index

    @classmethod
    def beside(cls, problem: Problem, tested: Index, treatment: Array) -> Candidates:
        """Every penalised column, but for the ``tested`` ones and the rest of their factors."""
        factors, held = problem.factors, tested
        if factors is not None:
            tested_factors = np.setdiff1d(factors.holders[tested], -1).tolist()
            held = np.concatenate([tested, *(factors.whole[k] for k in tested_factors)])
        problem = problem.beside(tested[:0], held)
        fixed = np.setdiff1d(np.flatnonzero(problem.forced & problem.usable), tested)
        coding = problem.coding(problem.usable)
        matrix, singles = coding.matrix(), np.flatnonzero(coding.single)
        terms = np.arange(len(singles))
        wholes = [] if factors is None else factors.whole
        if factors is not None:
            terms = np.append(terms, len(terms) + np.repeat(range(len(wholes)), factors.widths))
            plain = Diagonal(problem.sample.counts)
            left = Basis.of(problem.X, fixed, plain).residuals(problem.X, plain, treatment)
            matrix = _turned(problem, matrix, terms, left)
        columns = np.concatenate([singles, *wholes])
        starts = np.cumsum([0, *[1] * len(singles), *map(len, wholes)])
        entries = np.ones(len(columns), bool), columns, starts
        members = sparse.csr_array(entries, shape=(len(starts) - 1, problem.X.d))
        return cls(matrix, terms, members, fixed)

    def columns_of(self, term: int) -> Index:
        """The design's columns that a term brings with it."""
        members = self.members
        return members.indices[members.indptr[term] : members.indptr[term + 1]].astype(np.intp)

    def slopes(self, X: Columns, rows: Array) -> Array:
        """The inner product of each candidate with ``rows``."""
        return self.coding.T @ X.tdot(rows)[: X.d]

    def squares(self, X: Columns, hessian: Hessian) -> Array:
        """The squared norm of each candidate."""
        out = self.coding.power(2).T @ X.squared_norms(hessian)[: X.d]
        mixed = np.flatnonzero(np.diff(self.coding.indptr) > 1)
        for block in X.blocks(len(mixed)):
            columns = X.times(self.coding[:, mixed[block]])
            out[mixed[block]] = column_dots(columns, hessian @ columns)
        return out


def _turned(
    problem: Problem, coding: sparse.csc_array, terms: Index, treatment: Array
) -> sparse.csc_array:
    """The coding with each factor's contrasts rotated to axes that no reference level decides.

    They are the principal axes under row weights that have no sign, and so favour no direction.
    """
    X, counts = problem.X, problem.sample.counts
    prediction = X.times(coding @ (coding.T @ X.tdot(counts * treatment)))
    weights = counts * prediction**2
    widths = np.bincount(terms)[terms]
    single = np.flatnonzero(widths == 1)
    parts = [(np.ones(len(single)), single, single)]
    for width in np.unique(widths[widths > 1]).tolist():
        places = np.flatnonzero(widths == width).reshape(-1, width)
        for block in memory.blocks(len(places), width * X.n):
            index = places[block]
            contrasts = X.times(coding[:, index.ravel()]).T.reshape(-1, width, X.n)
            axes = np.linalg.eigh((contrasts * weights) @ contrasts.transpose(0, 2, 1))[1]
            rows, columns = np.broadcast_arrays(index[:, :, None], index[:, None, :])
            parts.append((axes.ravel(), rows.ravel(), columns.ravel()))
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    turn = sparse.csc_array((values, (rows, columns)), shape=(len(terms),) * 2)
    return sparse.csc_array(coding @ turn)


class Partial:
    """A regression once the columns ``held`` and the extra columns of ``X`` are taken out.

    ``weighted`` is A times its residuals, ``squares`` their sum of squares, and ``left`` the
    squared norm of what remains of each candidate.
    """

    def __init__(
        self, problem: Problem, X: Columns, among: Candidates, regression: Regression, held: Index
    ) -> None:
        self.problem, self.X, self.candidates = problem, X, among
        self.hessian = hessian = regression.hessian
        self.sandwich = regression.sandwich
        index = np.append(np.union1d(held, among.fixed), np.arange(X.d, X.width))
        self.basis = basis = Basis.of(X, index, hessian)
        self.coordinates = among.coding.T @ basis.coordinates(X, hessian)[: X.d]
        self.left = among.squares(X, hessian) - row_dots(self.coordinates, self.coordinates)
        fitted = X.dot(basis.index, basis.solve(X.slopes(basis.index, regression.weighted)))
        self.weighted = regression.weighted - hessian @ fitted
        self.squares = float(self.weighted @ hessian.solve(self.weighted))
        means = 0 if problem.absorbed_df else hessian.mean_count()
        self.df = max(problem.df - means - len(basis.index), 1.0)

    @property
    def live(self) -> Mask:
        """The candidates of which something is left."""
        return self.left > SPANNED * self.hessian.trace

    def strong(self, allowed: Mask) -> Index:
        """Forward selection among the ``allowed`` terms, of those far beyond chance.

        It returns their columns in the design, and stops when too few rows are left for more.
        """
        X, hessian, among = self.X, self.hessian, self.candidates
        least = SPANNED * hessian.trace
        left, scores = self.left.copy(), among.slopes(X, self.weighted)
        weighted, squares = self.weighted, self.squares
        taken = np.empty((X.n, 0))  # an orthonormal basis of what has joined
        chance = constants.CHANCE_STRONG_CONTROLS / self.problem.candidates
        inflation = self.problem.design_effects()[0]
        found = [np.empty(0, np.intp)]
        while len(left) and squares > SPANNED * self.squares:
            if constants.ROWS_PER_STRONG_PREDICTOR * (taken.shape[1] + 1) >= self.df:
                break
            live = (left > least) & allowed[among.terms]
            gains = np.bincount(among.terms, live * scores**2 / np.maximum(left, least))
            ranks = np.bincount(among.terms, live)
            df = self.df - taken.shape[1]
            # The tail of the F test, for the share of the squares that a term would explain.
            shares = np.clip(gains / squares, 0.0, 1.0)
            affordable = constants.ROWS_PER_STRONG_PREDICTOR * ranks < df
            terms = np.flatnonzero((shares * df > ranks) & affordable)
            rest = (df - ranks[terms]) / inflation
            tails = special.betainc(rest / 2, ranks[terms] / 2, 1 - shares[terms])
            if not len(terms) or tails.min() > chance:
                break
            term = terms[np.lexsort((-shares[terms], tails))[0]]
            found.append(among.columns_of(term))
            for column in self.basis.residuals(X, hessian, X.take(np.sort(found[-1]))).T:
                axis = column - taken @ (taken.T @ (hessian @ column))
                if (norm := axis @ (hessian @ axis)) > least:
                    axis /= np.sqrt(norm)
                    slopes, along = among.slopes(X, hessian @ axis), axis @ weighted
                    left = left - slopes**2
                    scores = scores - along * slopes
                    weighted = weighted - along * (hessian @ axis)
                    squares = squares - along**2
                    taken = np.column_stack([taken, axis])
            left[among.terms == term] = 0.0
        return np.unique(np.concatenate(found))

    def standardised(self, pool: Index, columns: Array) -> Array:
        """What is left of the candidates in ``pool``, which are these ``columns``, at length 1."""
        X, basis = self.X, self.basis
        left = X.dot(basis.index, basis.root @ self.coordinates[pool].T)
        np.subtract(columns, left, out=left)
        if self.hessian.mean_count():
            left = self.hessian.solve(self.hessian @ left)  # about the strata's means
        left /= np.sqrt(self.left[pool])
        return left

    def score_variance(self, standardised: Array, weighted: Array, df: float) -> float:
        """The mean variance of the scores ``standardised.T @ weighted``.

        ``weighted`` is A times some residuals, which have ``df`` degrees of freedom.
        """
        if not self.sandwich:
            return float(weighted @ self.hessian.solve(weighted) / df)
        problem, count = self.problem, standardised.shape[1]
        blocks = (standardised[:, block] * weighted[:, None] for block in self.X.blocks(count))
        total = sum(problem.variances(scores).sum() for scores in blocks)
        return float(total / count * (problem.n if problem.nested is None else problem.df) / df)


# The two regressions, reduced to what the sampler needs.


class Equations(NamedTuple):
    """The m candidates of a pool, in an order and with signs that the data alone decide.

    Each equation is divided by its scores' standard error, before any candidate is taken out.
    The first axis of ``scores``, ``correlations`` and ``df`` is the treatment's, then the
    response's. The first two are padded with zeros.
    """

    pool: Index  # among all the candidates
    share: float  # of the candidates that are in the pool
    scores: Array  # 2 x m
    correlations: Array  # 2 x m x m
    df: Array  # the number of independent rows that each equation is worth
    slopes: Array  # m x k: the bias of each of k estimates, from an effect of 1 on the response
    blocks: Index  # numbers the groups of correlated candidates
    noise: float  # the variance of a standardised score of the response
    noise_at_fit: float  # the same at the initial fit's residuals


def equations_of(
    treatment: Partial, response: Partial, leaks: Array, residuals: Array, df_resid: float
) -> Equations | None:
    """The two regressions as the sampler needs them; None if no candidate can cause a bias.

    An effect δ on the linear predictor adds ``leaks.T @ δ`` to the estimates. ``residuals`` are the
    initial fit's, and have ``df_resid`` degrees of freedom.
    """
    X, candidates = response.X, response.candidates
    both = treatment, response
    live = np.flatnonzero(treatment.live & response.live)
    if not len(live) or min(regression.squares for regression in both) <= TINY:
        return None
    scores = np.array([candidates.slopes(X, regression.weighted)[live] for regression in both])
    spreads = np.sqrt([[regression.squares / regression.df] for regression in both])
    scores /= spreads * np.sqrt([regression.left[live] for regression in both])
    sizes = np.sum(scores**2, axis=0)
    places = _pooled(treatment, live, sizes)
    pool, scores = live[places], scores[:, places]
    # The prior treats both signs of each candidate alike, and both signs of the response.
    turn = -1.0 if scores.prod(axis=0) @ sizes[places] < 0 else 1.0
    scores[1] *= turn
    signs = np.where(scores[0] + 1e-6 * scores[1] < 0, -1.0, 1.0)
    columns, count = X.times(candidates.coding[:, pool]), len(pool)
    correlations = aligned((2, count, padded(count)), np.float32)
    variances = np.empty(2)
    for side, regression in enumerate(both):
        left = regression.standardised(pool, columns)
        left *= signs
        variances[side] = regression.score_variance(left, regression.weighted, regression.df)
        correlations[side, :, :count] = interruptibly(
            partial(regression.hessian.gram, left), left.size * count
        )
    if not variances.min() > 0:
        return None
    standardised = aligned((2, padded(count)))
    standardised[:, :count] = scores * signs * spreads / np.sqrt(variances)[:, None]
    scales = turn * signs * np.sqrt(variances[1] / response.left[pool])
    squares = np.array([regression.squares for regression in both])
    return Equations(
        pool=pool,
        share=count / len(live),
        scores=standardised,
        correlations=correlations,
        df=np.maximum(squares / variances, constants.LEAST_EQUATION_DF),
        slopes=columns.T @ leaks * scales[:, None],
        blocks=_blocks(correlations[0, :, :count], candidates.terms[pool]),
        noise=float(variances[1]),
        noise_at_fit=response.score_variance(left, residuals, df_resid),
    )


def _pooled(treatment: Partial, live: Index, sizes: Array) -> Index:
    """The places of the candidates that are averaged over, by falling squared scores ``sizes``.

    Correlated confounders of opposite signs hide each other, so a candidate also ranks higher
    for resembling a leading one. That also breaks the ties among discrete columns.
    """
    X, candidates = treatment.X, treatment.candidates
    most = min(constants.MOST_AVERAGED, max(memory.BLOCK_BYTES // X.n, constants.FEWEST_AVERAGED))
    count = min(constants.POOL_LEADERS, len(live))
    # All that tie with the last leader are leaders, or else the columns' order would choose.
    leaders = largest_first(sizes)[: 4 * count]
    leaders = leaders[sizes[leaders] >= sizes[leaders[count - 1]] - 1e-9]
    nearness = np.zeros(len(live))
    for block in memory.blocks(len(leaders), max(X.n, len(treatment.left))):
        leading = live[leaders[block]]
        weighted = treatment.hessian @ X.times(candidates.coding[:, leading])
        products = candidates.slopes(X, weighted)
        products -= treatment.coordinates @ treatment.coordinates[leading].T
        products[leading, np.arange(products.shape[1])] = 0.0
        squares = products[live] ** 2 * (sizes[leaders[block]] / treatment.left[leading])
        np.maximum(nearness, squares.max(axis=1) / treatment.left[live], out=nearness)
    return largest_first(sizes + nearness)[:most]


def _blocks(correlations: Array, terms: Index) -> Index:
    """Average-linkage clusters of the candidates. The contrasts of a factor stay together."""
    from scipy.cluster.hierarchy import fcluster, linkage
    from scipy.spatial.distance import squareform

    if len(terms) == 1:
        return np.zeros(1, np.intp)
    distances = 1 - np.minimum(np.abs(correlations), 1)
    if len(np.unique(terms)) < len(terms):
        distances[terms == terms[:, None]] = 0.0
    tree = linkage(squareform(distances, checks=False), "average")
    return fcluster(tree, 1 - constants.BLOCK_CORRELATION, "distance").astype(np.intp) - 1
