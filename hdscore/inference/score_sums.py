"""The sum of a group's squared scores, and its null tail (docs/explanations/joint_tests.md).

This is the statistic of the global test (Goeman, van de Geer and van Houwelingen, 2006) and of SKAT
(Wu et al., 2011). The k scores are written as Lᵀz. The n × k loadings L are fixed, and z holds the
standardised residuals, or a sign for each independent unit. So the statistic is Q = ‖Lᵀz‖².

A :class:`Law` says how z might have fallen otherwise. Its tail is first taken for a normal z of the
same length. Where the shapes of z and of L could make that wrong, z is resampled instead.
``sum_laws.py`` has the laws of a fit.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import lapack

from hdscore import constants
from hdscore.numerics import memory
from hdscore.numerics.arrays import TINY, Array, Index, column_dots
from hdscore.numerics.sums_of_squares import normal_tail, resampled_tail

_LEAST_LOG = math.log(TINY)
_MOST_WORK = 2e8  # multiply-adds in one level of the splitting, which limit its draws
_FEWEST_DRAWS = 200  # to which that may lower them
_POWER_STEPS = 4  # towards the leading combination of the columns


class Outcome(NamedTuple):
    """A test. ``statistic`` is Q over its mean, and Q varies like a χ² on ``rank`` degrees."""

    statistic: float
    pvalue: float
    rank: float
    resampled: bool = False
    flipped: bool = False  # the law was one of random signs


class Loadings(NamedTuple):
    """What a law needs of some scores. Each array has a row or an entry for each score.

    ``rows`` is Lᵀ, and the ``skewness`` and ``kurtosis`` are the scores'. If L only stands for
    their shape, their covariance matrix is ``vectors @ images.T``. Their total variance is taken to
    be at least the sum of any ``least``.
    """

    rows: Array
    skewness: Array
    kurtosis: Array
    least: Array | None = None
    vectors: Array | None = None
    images: Array | None = None

    def only(self, which: Index) -> Loadings:
        """Some of the scores."""
        return Loadings(*(None if values is None else values[which] for values in self))  # type: ignore[arg-type]


class Sampler(NamedTuple):
    """How the residuals are resampled: with so many draws, and never or even without need."""

    draws: int
    seed: int
    never: bool = False
    always: bool = False


@dataclass
class Law(ABC):
    """A distribution of z, which has ``df`` dimensions and the squared length ``df``.

    A row stands for ``counts`` entries of z. They are exchangeable within the rows of one of the
    ``bands``, where z has the given ``skewness`` and excess ``kurtosis``.
    """

    counts: Array
    df: float
    bands: Index
    skewness: Array
    kurtosis: Array

    @abstractmethod
    def loadings(self, vectors: Array) -> Loadings:
        """For the scores along the columns of ``vectors``."""

    @abstractmethod
    def resampled(self, rows: Array) -> tuple[Array, Array, Index, float]:
        """The loadings, atoms and runs for :func:`resampled_tail`, and the dimensions of z."""

    def test(self, found: Loadings, value: float, sampler: Sampler) -> Outcome:
        """The test of a group whose sum of squares is ``value``."""
        if not (values := _eigenvalues(_gram(found), self.df))[-1] > 0:
            return Outcome(0.0, 1.0, 1.0)
        ratio, trace = value / self.df, float(values.sum())
        if found.least is not None:
            ratio *= trace / max(found.least.sum(), trace)
        logarithm = max(normal_tail(values, self.df, ratio), _LEAST_LOG)
        doubted = not sampler.never and (
            sampler.always or self.error(found, values, logarithm) > constants.SUM_TAIL_ERROR
        )
        if doubted:
            logarithm = self._by_resampling(found.rows, logarithm, sampler)
        rank = trace**2 / float(values @ values)
        return Outcome(ratio * self.df / trace, math.exp(logarithm), rank, bool(doubted))

    def error(self, found: Loadings, values: Array, logarithm: float) -> float:
        """About how far the logarithm of the normal tail may be off, by Edgeworth's first terms.

        One term is for the shape of single scores, and one for the variance of Q.
        """
        size = deviate(logarithm)
        if size < constants.SUM_LEAST_DEVIATE:
            return 0.0
        # Q holds Σ dᵢzᵢ², with the squared length dᵢ of each row of L. Within a band the length of
        # z is fixed, and the squares vary more or less than normal ones.
        lengths = column_dots(found.rows, found.rows) / self.counts
        sizes = np.bincount(self.bands, self.counts)
        means = np.bincount(self.bands, self.counts * lengths) / sizes
        within = self.counts * self.kurtosis[self.bands] @ (lengths - means[self.bands]) ** 2
        between = sizes @ (means - sizes @ means / sizes.sum()) ** 2
        variance = 2 * (values @ values - values.sum() ** 2 / self.df)
        uneven = abs(within - 2 * between) / max(variance, TINY)
        return sum(self.shape_errors(found, size)) + uneven * size**2 / 2

    def shape_errors(self, found: Loadings, size: float) -> tuple[float, float]:
        """The errors from the skewness and the kurtosis of one score, at a deviate of this size.

        The candidates are the members, and the combination of them that varies most.
        """
        variances = np.einsum("ij,ij->i", found.rows, found.rows)
        leading = found.rows[variances.argmax()]
        for _ in range(_POWER_STEPS):
            leading = leading / max(np.linalg.norm(leading), TINY)
            leading = (found.rows @ leading) @ found.rows
        shares = np.append(variances / max(np.linalg.norm(leading), TINY), 1.0)
        third, fourth = map(np.append, found[1:3], self.shapes(leading[None]))
        squares = size**2 * np.minimum(shares, 1.0)
        tilt = np.max(np.abs(third) * squares**1.5) / 6  # the two tails make up for each other
        return np.logaddexp(tilt, -tilt) - math.log(2), np.max(np.abs(fourth) * squares**2) / 24

    def shapes(self, rows: Array) -> tuple[Array, Array]:
        """The skewness and the excess kurtosis of the score with each of these rows of loadings."""
        squares = rows * rows
        variances = np.maximum(squares.sum(axis=1), 1e-100)
        third = (squares * rows) @ (self.skewness[self.bands] / np.sqrt(self.counts))
        weights = self.kurtosis[self.bands]
        fourth = (squares * squares) @ (weights / self.counts) / variances**2
        # A permutation of normal loadings gives a normal score.
        return third / variances**1.5, fourth - 3 * (weights @ self.counts) / self.counts.sum() ** 2

    def _by_resampling(self, rows: Array, logarithm: float, sampler: Sampler) -> float:
        """The resampled tail, at the value whose normal tail has this ``logarithm``.

        Resampled residuals are not orthogonal to the fitted columns, as real ones are. Matching
        the normal tails of the two allows for that. Beside an intercept alone it changes nothing.
        """
        n = self.counts.sum()
        what = f"Resampling the scores of {len(rows):,} columns in {n:,.0f} rows"
        memory.require(8 * n * (3 * len(rows) + _FEWEST_DRAWS), what, "Pass tails='normal'.")
        loadings, atoms, runs, df = self.resampled(rows)
        if loadings.shape[1] > len(loadings):  # as many columns as rows give the same Q
            loadings = np.transpose(np.linalg.qr(loadings.T, mode="r"))
        values, total = _eigenvalues(loadings.T @ loadings, df), atoms @ atoms

        def excess(share: float) -> float:
            return max(normal_tail(values, df, share * values[-1]), 2 * _LEAST_LOG) - logarithm

        if not values[-1] > 0 or excess(0.0) <= 0:
            return logarithm
        share = 1 - 1e-12
        if excess(share) < 0:
            from scipy.optimize import brentq

            share = brentq(excess, 0.0, share, xtol=1e-14, rtol=1e-7)
        goal = share * values[-1] * total
        draws = min(sampler.draws, max(int(_MOST_WORK / loadings.size), _FEWEST_DRAWS))
        floor, rows = math.log(constants.SUM_LEAST_RESAMPLED), np.ascontiguousarray(loadings)
        goal *= 1 - 1e-5  # the precision of the normal tails; a tie with the data must count
        found, reached = resampled_tail(rows, atoms, runs, goal, floor, draws, sampler.seed)
        if found >= floor:
            return found
        # Beyond the floor the deviate grows with the normal one, or more slowly if it lags there.
        size, normal = deviate(found), deviate(normal_tail(values, df, reached / total))
        size *= max(deviate(logarithm) / normal, 1.0) ** min(size / normal, 1.0)
        return max(math.log(2) + special.log_ndtr(-size), _LEAST_LOG)


def deviate(logarithm: float) -> float:
    """The size of a normal deviate whose two-sided p-value has this ``logarithm``."""
    return -float(special.ndtri_exp(logarithm - math.log(2)))


def _gram(found: Loadings) -> Array:
    """The scores' covariance matrix, or a smaller one with the same eigenvalues."""
    count, n = found.rows.shape
    memory.require(24 * min(count, n) ** 2, f"A sum of {count:,} scores", "Test fewer columns.")
    if found.vectors is None or found.images is None:
        return found.rows @ found.rows.T if count <= n else found.rows.T @ found.rows
    if count <= n:
        return found.vectors @ found.images.T
    axes, upper = np.linalg.qr(found.vectors)
    return upper @ (found.images.T @ axes)


def _eigenvalues(gram: Array, df: float) -> Array:
    """Those of a symmetric matrix in rising order, or the largest ``df`` of them."""
    values = lapack.dsyev(gram, compute_v=0)[0]
    return np.maximum(values[-max(int(df + 1e-6), 1) :], 0.0)
