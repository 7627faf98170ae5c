"""The distribution of a score under a null hypothesis, by its cumulant generating function.

A score is S = Σ rᵢeᵢ, where eᵢ is the residual of row i and r is a vector over the rows, such as a
decorrelated column. Each class describes several scores at once, one for each of several vectors
r, under one law for the residuals. The tail areas come from :mod:`hdscore.numerics.saddlepoint`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy import special

from hdscore import constants
from hdscore.numerics.arrays import TINY, Array, Index, column_dots, ramp
from hdscore.numerics.compiled import in_place_kernel
from hdscore.numerics.saddlepoint import (
    BERNOULLI,
    DRAWN,
    OVERDISPERSED,
    POISSON,
    counted_tails,
    permuted_tails,
)


class CGF(ABC):
    """Scores as sums of independent terms. Matrices have a column for each score.

    ``counts`` holds the number of observations in each row. ``loadings`` is rᵢ times the standard
    deviation of one observation's residual, and ``residuals`` holds those residuals over that
    standard deviation, so S = Σ counts · loadings · residuals.
    ``saddlepoint_share``, from 0 to 1, is how far the shape is to replace the normal one.
    Where this law only stands in for that of the scores, ``true_cumulants`` may give their skewness
    and excess kurtosis, for :meth:`restored`.
    """

    saddlepoint_share: Array
    true_cumulants: Callable[[], tuple[Array, Array]] | None = None

    def __init__(self, loadings: Array, residuals: Array, counts: Array) -> None:
        self.loadings, self.residuals, self.counts = loadings, residuals, counts
        self.variance = np.maximum(counts @ loadings**2, TINY)

    @abstractmethod
    def cumulants(self) -> tuple[Array, Array]:
        """The skewness and the excess kurtosis of each score."""

    def restored(self, ratios: Array, sizes: Array) -> Array:
        """Sandwiches with the part restored that scores of these ``sizes`` may have taken away.

        A sandwich moves with its score s: it is near 0 if no carrier is a case, or if all are. If
        the variance is v, the skewness γ takes up to |γs| √v from it, and an excess kurtosis κ
        below 0 takes |κ| s² / 2. This solves for v, as Wilson's interval does for a proportion.
        ``ratios`` and the result are in units of the working variance, which cancels: only the
        shape of the working distribution counts.
        """
        skewness, kurtosis = (self.true_cumulants or self.cumulants)()
        half = constants.RESTORED_SANDWICH * sizes / 2
        shift = half * np.abs(skewness)
        return (shift + np.sqrt(shift**2 + ratios + half * sizes * np.maximum(-kurtosis, 0.0))) ** 2

    def working_share(self, sizes: Array) -> Array:
        """How far this variance is to replace a smaller sandwich, at scores of these ``sizes``.

        It is more cautious than :meth:`restored`, and serves the best of several combinations,
        which is drawn to wherever the sandwich is too small.
        """
        skewness, kurtosis = self.cumulants()
        return np.minimum(
            constants.WORKING_SHARE * sizes * (np.abs(skewness) + sizes * np.abs(kurtosis)), 1.0
        )

    def deviates(self, which: Index, scores: Array) -> Array:
        """The sizes of the normal deviates with the tail areas of standardised ``scores``."""
        tails = self._tails(which, np.sign(scores), np.abs(scores), invert=False)
        return -special.ndtri_exp(tails)

    def quantiles(self, which: Index, signs: Array, deviate: float) -> Array:
        """The sizes of the standardised scores, on the side of ``signs``, with this deviate."""
        goals = np.full(len(which), special.log_ndtr(-deviate))
        return self._tails(which, signs, goals, invert=True)

    def unbounded(self, deviates: Array, df: float) -> Array:
        """The deviates, allowing for any bound that an estimated variance puts on the scores."""
        return deviates

    @abstractmethod
    def _tails(self, which: Index, signs: Array, goals: Array, invert: bool) -> Array:
        """The logarithms of the tail areas beyond ``goals``, on the side of ``signs``.

        With ``invert`` the goals are such logarithms, and the scores' sizes are returned.
        """


class Counted(CGF):
    """Each row's residual is a multiple, ``jumps``, of a centred binomial or Poisson count.

    ``sizes`` holds the numbers of trials, whose log odds are ``logits``. Without ``logits`` it
    holds the Poisson means.
    """

    def __init__(
        self, jumps: Array, sizes: Array, logits: Array | None, residuals: Array, counts: Array
    ) -> None:
        self.sizes, self.logits = sizes, logits
        self.trial_variance: Array | float = 1.0
        if logits is not None:
            odds = np.exp(-np.abs(logits))  # of the rarer outcome, so that they cannot overflow
            self.trial_variance = odds / (1 + odds) ** 2
        spread = np.maximum(np.sqrt(sizes * self.trial_variance / counts[:, None]), 1e-150)
        super().__init__(jumps * spread, residuals / spread, counts)
        self.jumps = jumps / np.sqrt(self.variance)
        self.saddlepoint_share = np.ones(len(self.variance))

    def cumulants(self) -> tuple[Array, Array]:
        third = self.sizes * self.trial_variance * self.jumps**2 * self.jumps
        if self.logits is None:
            return third.sum(axis=0), column_dots(third, self.jumps)
        skewness = column_dots(third, -np.tanh(self.logits / 2))
        return skewness, column_dots(third * self.jumps, 1 - 6 * np.asarray(self.trial_variance))

    def _tails(self, which: Index, signs: Array, goals: Array, invert: bool) -> Array:
        kind = POISSON if self.logits is None else BERNOULLI
        sizes = _rows(self.sizes, which)
        logits = sizes if self.logits is None else _rows(self.logits, which)
        jumps = _rows(self.jumps, which) * signs[:, None]
        return counted_tails(kind, jumps, sizes, logits, goals, invert)


class Overdispersed(CGF):
    """Each row's residual is a multiple, ``jumps``, of a centred negative binomial count.

    The counts have the variances ``means`` × (1 + ``excess``).
    """

    def __init__(
        self, jumps: Array, means: Array, excess: Array, residuals: Array, counts: Array
    ) -> None:
        self.means, self.excess = means, np.maximum(excess, 1e-100)
        spread = np.maximum(np.sqrt(means / counts[:, None]) * np.sqrt(1 + excess), 1e-150)
        super().__init__(jumps * spread, residuals / spread, counts)
        self.jumps = jumps / np.sqrt(self.variance)
        self.saddlepoint_share = np.ones(len(self.variance))

    def cumulants(self) -> tuple[Array, Array]:
        scaled = self.jumps * (1 + self.excess)
        squares = self.means * self.jumps * scaled
        fourth = self.jumps**2 + 6 * scaled * self.jumps * self.excess
        return column_dots(squares, 2 * scaled - self.jumps), column_dots(squares, fourth)

    def _tails(self, which: Index, signs: Array, goals: Array, invert: bool) -> Array:
        jumps = _rows(self.jumps, which) * signs[:, None]
        means, excess = _rows(self.means, which), _rows(self.excess, which)
        return counted_tails(OVERDISPERSED, jumps, means, excess, goals, invert)


class Drawn(CGF):
    """Of each run of rows one is drawn by its ``chances``, ``trials`` times, and adds its jump.

    The jumps have mean 0 in each run, and ``trials`` has a row for each run.
    """

    def __init__(
        self, jumps: Array, trials: Array, chances: Array, residuals: Array, counts: Array
    ) -> None:
        self.trials, self.chances = trials, chances
        self.length = len(chances) // len(trials)  # of a run
        self.means = np.repeat(trials, self.length, axis=0) * chances
        spread = np.maximum(np.sqrt(self.means / counts[:, None]), 1e-150)
        super().__init__(jumps * spread, residuals / spread, counts)
        self.jumps = jumps / np.sqrt(self.variance)
        self.saddlepoint_share = np.ones(len(self.variance))

    def cumulants(self) -> tuple[Array, Array]:
        squares = self.means * self.jumps**2
        runs = squares.reshape(len(self.trials), self.length, -1).sum(axis=1)
        fourth = column_dots(squares, self.jumps**2) - 3 * column_dots(runs, runs / self.trials)
        return column_dots(squares, self.jumps), fourth

    def _tails(self, which: Index, signs: Array, goals: Array, invert: bool) -> Array:
        jumps = _rows(self.jumps, which) * signs[:, None]
        trials, chances = _rows(self.trials, which), _rows(self.chances, which)
        return counted_tails(DRAWN, jumps, trials, chances, goals, invert)


class Permuted(CGF):
    """The standardised residuals are exchangeable, and might have fallen on any rows.

    Drawing either the residuals or the loadings with replacement spreads S more than a
    permutation does, so the lighter of the two tails is taken. A row's residual is drawn as often
    as ``draws`` says, whose columns have the total of the ``counts``.
    """

    def __init__(
        self,
        loadings: Array,
        residuals: Array,
        counts: Array,
        df: float,
        draws: Array | None = None,
    ) -> None:
        draws = counts[:, None] if draws is None else draws
        self.n, self.draws = float(counts.sum()), draws
        residuals = residuals - _totals(draws, residuals) / self.n
        squares = np.maximum(_totals(draws, residuals**2), TINY)
        self.atoms = residuals / np.sqrt(squares / self.n)  # the values that are drawn
        scale = np.sqrt(squares / df)
        residuals /= scale
        super().__init__(loadings * scale, residuals, counts)
        self.saddlepoint_share = np.broadcast_to(
            not_normal(self.atoms, counts), self.variance.shape
        )

    def cumulants(self) -> tuple[Array, Array]:
        of_loadings, of_residuals = (
            moments(self.loadings, self.counts),
            moments(self.atoms, self.draws),
        )
        skewness, kurtosis = np.multiply(of_loadings, of_residuals)
        return skewness / np.sqrt(self.n), kurtosis / self.n

    def unbounded(self, deviates: Array, df: float) -> Array:
        # Residuals under the null bound the score by √df. With normal errors it is √df times a
        # correlation, whose t statistic has very nearly this deviate.
        return np.sqrt(-df * np.log1p(-np.minimum(deviates**2 / df, 1 - 1e-15)))

    def _tails(self, which: Index, signs: Array, goals: Array, invert: bool) -> Array:
        """The lighter of two tails: with the residuals drawn, and with the loadings drawn."""
        counts = self.counts
        shared = self.atoms.shape[1] == 1
        varies = self.draws.shape[1] > 1
        atoms = _rows(self.atoms, which[:1] if shared else which)
        factors = signs / np.sqrt(self.variance[which] / self.n)
        loadings = _rows(self.loadings, which) * factors[:, None]
        draws = _rows(self.draws, which if varies else np.zeros(1, np.intp))
        out = permuted_tails(loadings, atoms, (counts[None], draws), goals, invert)
        # Only the loadings' variation about their mean can be drawn; the intercept has none.
        mean = loadings @ counts / self.n
        normal = -special.ndtri_exp(goals) if invert else special.log_ndtr(-goals)
        heavy = out > normal  # any other tail is light enough
        varied = np.flatnonzero((mean**2 < constants.MOST_CONSTANT_LOADING) & heavy)
        centred = (loadings - mean[:, None])[varied] / np.sqrt(1 - mean[varied, None] ** 2)
        atoms = atoms if shared else atoms[varied]
        draws = draws[varied] if varies and len(varied) else draws
        swapped = permuted_tails(atoms, centred, (draws, counts[None]), goals[varied], invert)
        out[varied] = np.minimum(out[varied], swapped)
        return out


def _totals(draws: Array, values: Array) -> Array:
    """The weighted sum of each column. A single column of ``draws`` serves them all."""
    return draws[:, 0] @ values if draws.shape[1] == 1 else column_dots(draws, values)


def _rows(matrix: Array, which: Index) -> Array:
    """The chosen columns as contiguous rows. A single column serves every score."""
    return np.ascontiguousarray(matrix.T[which if matrix.shape[1] > 1 else 0 * which])


# The shape of a sample


def not_normal(values: Array, counts: Array) -> Array:
    """How far, from 0 to 1, each column speaks against normality, by Jarque and Bera's test."""
    skewness, kurtosis = moments(values, counts)
    statistic = counts.sum() * (skewness**2 / 6 + kurtosis**2 / 24)
    return ramp(statistic, constants.JARQUE_BERA)


def moments(values: Array, counts: Array) -> tuple[Array, Array]:
    """The skewness and the excess kurtosis of each column of ``values``.

    ``counts`` weights the rows. It is one vector for all the columns, or has a column for each.
    """
    shares = np.atleast_2d((counts / counts.sum(axis=0)).T)
    found = np.zeros((2, values.shape[1]))
    _moments(np.ascontiguousarray(values.T), np.ascontiguousarray(shares), found)
    return found[0], found[1]


@in_place_kernel
def _moments(columns: Array, weights: Array, out: Array) -> None:
    """Write the skewness and the excess kurtosis of the k rows of ``columns`` into 2 × k zeros."""
    for j in range(len(columns)):
        shares = weights[j % len(weights)]
        mean = size = second = third = fourth = 0.0
        for i in range(len(shares)):
            mean += shares[i] * columns[j, i]
            size += abs(columns[j, i])
        inverse_size = 1 / max(size, TINY)  # keeps the powers in range
        for i in range(len(shares)):
            gap = (columns[j, i] - mean) * inverse_size
            second += shares[i] * gap**2
            third += shares[i] * gap**3
            fourth += shares[i] * gap**4
        if second > 1e-24 / len(shares) ** 2:  # else the column is constant
            out[0, j], out[1, j] = third / second**1.5, fourth / second**2 - 3
