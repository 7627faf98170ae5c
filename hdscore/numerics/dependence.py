"""Dependence between rows, beyond what one set of clusters describes.

A :class:`Dependence` gives the variance of a sum of scores under two-way clusters, a stratified
survey or serial correlation. :class:`Inflation` says how far related rows widen the chance
correlations between columns, and :class:`Noise` draws related variables for a simulation.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from hdscore import constants
from hdscore.numerics import memory
from hdscore.numerics.arrays import TINY, Array, Index, column_dots, summing
from hdscore.numerics.column_groups import Coding
from hdscore.numerics.columns import Columns


class Dependence(ABC):
    """The variance of sums of rows' scores. ``scores`` has a column for each sum.

    ``blocks`` are clusters that carry about as much information. Small-sample corrections and
    degrees of freedom are taken from them. Rows in one class of any of the ``partitions`` are
    related, and so are those whose classes are up to ``lags`` apart.
    """

    blocks: Index
    partitions: list[Index]
    lags = 0
    strata = 1  # each costs the blocks a degree of freedom

    @abstractmethod
    def pool(self, scores: Array) -> Array:
        """Terms that may be taken as independent, for a bootstrap."""

    @abstractmethod
    def variances(self, scores: Array) -> Array:
        """The variance of each sum; never negative."""

    @abstractmethod
    def products(self, scores: Array) -> Array:
        """Their covariance matrix; never indefinite."""

    def conventional(self) -> Dependence:
        """The same as other software computes it."""
        return self

    @abstractmethod
    def at_rows(self, rows: Index) -> Dependence:
        """The same for these rows, which repeat every row at least once."""


class TwoWay(Dependence):
    """The two-way clustered variance V₁ + V₂ − V₁₂ of Cameron, Gelbach and Miller.

    V₁ is clustered by the grouping with the fewer clusters, V₂ by the other, and V₁₂ by their
    cells. Where the result is not positive, or if ``cautious`` wherever it is smaller, the larger
    of V₁ and V₂ stands in. With ``separate_counts`` each of the three has the factor G / (G − 1)
    for its number G of clusters, and otherwise all have that of V₁.
    """

    def __init__(self, groups: list[Index], cautious: bool, separate_counts: bool) -> None:
        self.partitions = first, second = sorted(groups, key=np.max)
        self.blocks, self.cautious, self.separate_counts = first, cautious, separate_counts
        cells = np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]
        counts = np.array([codes.max() + 1 for codes in (first, second, cells)])
        factors = counts / (counts - 1) if separate_counts else np.ones(3)
        self._sums = [
            summing(codes, count) * np.sqrt(factor / factors[0])
            for codes, count, factor in zip((first, second, cells), counts, factors, strict=True)
        ]

    def pool(self, scores: Array) -> Array:
        return np.concatenate([matrix @ scores for matrix in self._sums[:2]])

    def variances(self, scores: Array) -> Array:
        first, second, both = (
            column_dots(sums, sums) for sums in (matrix @ scores for matrix in self._sums)
        )
        out, floor = first + second - both, np.maximum(first, second)
        return np.maximum(out, floor) if self.cautious else np.where(out > 0, out, floor)

    def products(self, scores: Array) -> Array:
        first, second, both = (sums.T @ sums for sums in (matrix @ scores for matrix in self._sums))
        if not self.cautious and _definite(out := first + second - both):
            return out
        scale = np.sqrt(np.maximum((first + second).diagonal(), TINY))
        values, axes = np.linalg.eigh((second - both) / scale / scale[:, None])
        root = scale[:, None] * axes * np.sqrt(np.maximum(values, 0.0))
        return first + root @ root.T

    def conventional(self) -> Dependence:
        return TwoWay(self.partitions, False, self.separate_counts)

    def at_rows(self, rows: Index) -> Dependence:
        return TwoWay(
            [codes[rows] for codes in self.partitions], self.cautious, self.separate_counts
        )


class Stratified(Dependence):
    """A survey's ``units``, drawn with replacement within their ``strata`` (Binder, 1983).

    ``empty`` counts, by the code of a stratum, its further units, which have no row and so a total
    of 0. A stratum of m sampling units in all has the factor m / (m − 1), in place of that of the
    units with rows. One with a single unit is taken about 0, which errs upwards.
    """

    def __init__(self, units: Index, strata: Index, empty: Index | None = None) -> None:
        self.blocks, self.partitions, self._given = units, [units], (strata, empty)
        present, places = np.unique(strata, return_inverse=True)
        unit_strata = np.empty(count := int(units.max()) + 1, np.intp)
        unit_strata[units] = places
        empty = np.zeros_like(present) if empty is None else empty[present]
        sizes, short = np.bincount(unit_strata) + empty, np.flatnonzero(empty)
        self.strata, self.empty_units = len(sizes), int(empty.sum())
        # The empty units of a stratum all lie equally far from its mean, so one term serves them.
        self._term_strata = np.append(unit_strata, short)
        self._sums = summing(units, count + len(short))
        self._means = summing(
            self._term_strata, len(sizes), ((sizes > 1) / sizes)[self._term_strata]
        )
        factors = sizes / np.maximum(sizes - 1, 1) * (count - 1) / count
        self._df = np.maximum(np.bincount(unit_strata) - 1, 1)
        copies = np.append(np.ones(count), empty[short])
        self._roots = np.sqrt(factors[self._term_strata] * copies)[:, None]

    def pool(self, scores: Array) -> Array:
        totals = self._sums @ scores
        return self._roots * (totals - (self._means @ totals)[self._term_strata])

    def variances(self, scores: Array) -> Array:
        pooled = self.pool(scores)
        return column_dots(pooled, pooled)

    def products(self, scores: Array) -> Array:
        pooled = self.pool(scores)
        return pooled.T @ pooled

    def noise(self, parts: Array) -> float:
        """Satterthwaite's Σ v² / df over the strata, where v sums their units' ``parts``."""
        totals = summing(self._term_strata[: len(parts)], self.strata) @ parts
        return float(np.sum(totals**2 / self._df[:, None]))

    def at_rows(self, rows: Index) -> Dependence:
        strata, empty = self._given
        return Stratified(self.blocks[rows], strata[rows], empty)


class Serial(Dependence):
    """Newey and West's variance of the sums at each of the whole-numbered ``times``.

    With several rows a time it is Driscoll and Kraay's. ``kernel`` has a weight for each lag from
    0. Bartlett's, the default, stands in where another gives no variance.
    """

    def __init__(self, times: Index, lags: int, kernel: Array | None = None) -> None:
        distinct, places = np.unique(times, return_inverse=True)
        self.periods, self.lags, self.kernel = len(distinct), lags, kernel
        steps = np.append(0, np.minimum(np.diff(distinct), lags + 1))  # longer gaps act alike
        self.times = np.cumsum(steps)[places]
        self.partitions, span = [self.times], int(self.times.max()) + 1
        memory.require(32 * span, f"A time line of {span:,} steps", "Lower maxlags.")
        self._sums = summing(self.times, span)
        # Bartlett's estimate has about 1.5 periods / (lags + 1) degrees of freedom.
        count = int(np.clip(1.5 * self.periods / (lags + 1), 2, self.periods))
        self.blocks = places * count // self.periods

    def pool(self, scores: Array) -> Array:
        # Sums over moving windows: the squares of these are Bartlett's estimate exactly.
        width = self.lags + 1
        totals = np.cumsum(self._sums @ scores, axis=0)
        out = np.concatenate([totals, np.repeat(totals[-1:], self.lags, axis=0)])
        out[width:] -= totals[:-1]
        return out / np.sqrt(width)

    def variances(self, scores: Array) -> Array:
        pooled = self.pool(scores)
        bartlett = column_dots(pooled, pooled)
        by_kernel = bartlett if self.kernel is None else column_dots(*self._smoothed(scores))
        return np.where(by_kernel > 0, by_kernel, bartlett)

    def products(self, scores: Array) -> Array:
        if self.kernel is not None:
            sums, smoothed = self._smoothed(scores)
            if _definite(out := sums.T @ smoothed):
                return out
        pooled = self.pool(scores)
        return pooled.T @ pooled

    def at_rows(self, rows: Index) -> Serial:
        return Serial(self.times[rows], self.lags, self.kernel)

    def _smoothed(self, scores: Array) -> tuple[Array, Array]:
        from scipy.ndimage import correlate1d

        assert self.kernel is not None
        sums = self._sums @ scores
        two_sided = np.append(self.kernel[:0:-1], self.kernel)
        return sums, correlate1d(sums, two_sided, axis=0, mode="constant")


def _definite(matrix: Array) -> bool:
    if matrix.diagonal().min() <= 0:
        return False
    scale = np.sqrt(matrix.diagonal())
    return bool(np.linalg.eigvalsh(matrix / scale / scale[:, None])[0] > -1e-12)


class Inflation:
    """How far related rows inflate the variance of the chance correlations between columns.

    The ``n`` observations fall into G classes by their ``codes``, and classes up to ``lags`` apart
    are related. Each column varies partly between the classes and partly within them, and two
    columns' parts meet on G and on n − G degrees of freedom. Over time, their autocorrelations
    multiply.
    """

    def __init__(
        self, X: Columns, weights: Array, n: float, coding: Coding, codes: Index, lags: int
    ) -> None:
        self.weights, self.n = weights[:, None], n
        self.lags = min(lags, constants.MOST_INFLATING_LAGS)
        self.sums = summing(codes, codes.max() + 1)
        self.classes = len(np.unique(codes))
        every = np.arange(X.d)
        self.shares = self._shares(X.take(every[block]) for block in X.blocks(X.d))
        total, count = self.shares[:, coding.single].sum(axis=1), int(coding.single.sum())
        if (contrasts := coding.contrasts) is not None:
            blocks = X.blocks(contrasts.shape[1])
            total += self._shares(X.times(contrasts[:, block]) for block in blocks).sum(axis=1)
            count += contrasts.shape[1]
        self.typical = total / max(count, 2)

    def of(self, columns: Index | None) -> Array:
        """The factor for each column against a typical one; or for two typical ones."""
        typical = self.typical
        shares = typical[:, None] if columns is None else self.shares[:, columns]
        between = (shares[0] * typical[0] + 2 * typical[1:] @ shares[1:]) / self.classes
        within = (1 - shares[0]) * (1 - typical[0]) / max(self.n - self.classes, 1.0)
        return np.maximum(self.n * (between + within * (self.n > self.classes)), 1.0)

    def _shares(self, blocks: Iterable[Array]) -> Array:
        """The share of each column's variance between the classes, and its lagged covariances."""
        roots, found = np.sqrt(np.maximum(self.sums @ self.weights, TINY)), []
        for columns in blocks:
            means = self.sums @ (self.weights * columns) / roots
            lags = range(min(self.lags + 1, len(means)))
            found.append([column_dots(means[k:], means[: len(means) - k]) for k in lags])
        return np.hstack(found) / self.weights.sum()


@dataclass
class Noise:
    """Standard normal variables, one for each row, that are related as some residuals are.

    The classes of each of the ``partitions`` have random effects, which make up its entry of
    ``shares`` of the variance. The effects of neighbouring classes have the autocorrelation
    ``memory``.
    """

    partitions: list[Index]
    shares: Array
    memory: float

    @classmethod
    def like(cls, scores: Array, partitions: list[Index], serial: bool) -> Noise:
        """Match the correlations of ``scores``. If ``serial``, the one partition is time."""
        scores = (scores - scores.mean()) / max(scores.std(), TINY)
        shares = np.zeros(len(partitions))
        memory, most = 0.0, constants.MOST_SIMULATED_CORRELATION
        for k, codes in enumerate(partitions):
            sums, sizes = np.bincount(codes, scores), np.bincount(codes)
            pairs = float(sizes @ (sizes - 1))
            if pairs:
                shares[k] = max(float(sums @ sums - len(scores)) / pairs, 0.0)
            elif serial:
                shares[k] = 1.0
            if serial and shares[k]:
                lagged = sums[1:] @ sums[:-1] / max(float(sizes[1:] @ sizes[:-1]), 1.0)
                memory = float(np.clip(lagged / shares[k], -most, most))
        return cls(partitions, shares / max(shares.sum() / most, 1.0), memory)

    def draw(self, rng: np.random.Generator, n: int) -> Array:
        """One variable for each row."""
        from scipy.signal import lfilter

        out = rng.standard_normal(n) * np.sqrt(1 - self.shares.sum())
        for codes, share in zip(self.partitions, self.shares, strict=True):
            shocks = rng.standard_normal(codes.max() + 1)
            shocks[1:] *= np.sqrt(1 - self.memory**2)
            out += np.sqrt(share) * lfilter([1.0], [1.0, -self.memory], shocks)[codes]
        return out
