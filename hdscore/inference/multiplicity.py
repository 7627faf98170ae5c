"""Many tests at once: the multiplier bootstrap (section 6.1), and adjusted p-values."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator

import numpy as np

from hdscore.numerics import distributions, memory
from hdscore.numerics.arrays import TINY, Array, Index

# Sizes of standard normal draws that are correlated like k statistics: for a block of the
# statistics at a time, its place among them and an array of draws × block.
Draws = Iterator[tuple[slice, Array]]

DRAWS = 1999
_MOST_REPEATED = 20_000  # observations that get the very draws they would as rows of their own
_KEPT = 2**24  # multipliers; more are drawn again for each block


class Multipliers:
    """Seeded draws of the sum of units' scores times standard normals, or times random signs.

    A unit that stands for several ``repeats`` gets the sum of their multipliers, over its root.
    """

    def __init__(self, draws: int, seed: int, repeats: Array | None, signs: bool = False) -> None:
        self.draws, self.seed, self.signs = draws, seed, signs
        self.repeats = None if repeats is None or repeats.max() == 1 else repeats.astype(np.intp)
        self._kept: list[tuple[slice, Array]] = []

    def sums(self, scores: Array) -> Iterator[tuple[slice, Array]]:
        """Draws x columns, a block of columns at a time. Every call uses the same multipliers."""
        units, count = scores.shape
        for block in memory.blocks(count, self.draws):
            if not self._kept and units * self.draws <= _KEPT:
                self._kept = list(self._generate(units))
            total = np.zeros((self.draws, block.stop - block.start))
            for rows, multipliers in self._kept or self._generate(units):
                total += multipliers @ scores[rows, block]
            yield block, total

    def _generate(self, units: int) -> Iterator[tuple[slice, Array]]:
        """Blocks of draws × units. A unit that stands for m rows gets their sum over √m."""
        # The second word keeps these apart from data that a user drew with the same seed.
        rng = np.random.default_rng([self.seed, 0xB007])
        if self.repeats is None:
            for rows in memory.blocks(units, self.draws):
                yield rows, self._single(rng, rows.stop - rows.start)
        elif self.repeats.sum() <= _MOST_REPEATED:
            owners, roots = np.repeat(np.arange(units), self.repeats), np.sqrt(self.repeats)
            for part in memory.blocks(len(owners), self.draws):
                rows = slice(owners[part.start], owners[part.stop - 1] + 1)
                starts = np.flatnonzero(np.diff(owners[part], prepend=-1))
                drawn = self._single(rng, part.stop - part.start)
                yield rows, np.add.reduceat(drawn, starts, axis=1) / roots[rows]
        else:
            for rows in memory.blocks(units, self.draws):
                repeats, shape = self.repeats[rows], (self.draws, rows.stop - rows.start)
                if self.signs:
                    yield rows, (2.0 * rng.binomial(repeats, 0.5, shape) - repeats) / repeats**0.5
                else:
                    yield rows, rng.normal(size=shape)

    def _single(self, rng: np.random.Generator, count: int) -> Array:
        shape = (self.draws, count)
        return 2.0 * rng.integers(2, size=shape) - 1 if self.signs else rng.normal(size=shape)


def unit_length(scores: Array) -> Array:
    """The columns scaled to length 1; a column of zeros stays."""
    return scores / np.maximum(np.linalg.norm(scores, axis=0), TINY)


def tail_share(maxima: Array, statistics: Array) -> Array:
    """The share of draws at or above each statistic, counting the data as one more draw."""
    below = np.searchsorted(np.sort(maxima), statistics - 1e-10 * np.abs(statistics))
    return (len(maxima) - below + 1) / (len(maxima) + 1)


def correlated_sizes(loadings: Iterable[tuple[slice, Array]], multipliers: Multipliers) -> Draws:
    """Draws of the statistics' sizes under the null, from blocks of their loadings.

    The inner product of two columns of loadings is proportional to the two statistics' correlation.
    """
    for outer, block in loadings:
        for inner, sums in multipliers.sums(unit_length(block)):
            yield slice(outer.start + inner.start, outer.start + inner.stop), np.abs(sums)


def simultaneous_tail(draws: Draws, count: int, alpha: float) -> float:
    """The chance in each tail at which ``count`` intervals cover together with chance 1 − α.

    It lies between the pointwise chance and Bonferroni's, whatever the draws.
    """
    maxima = functools.reduce(np.maximum, (sizes.max(axis=1) for _, sizes in draws))
    tail = distributions.upper_tail(np.quantile(maxima, 1 - alpha, method="higher"), np.inf)
    return float(np.clip(tail, alpha / 2 / count, alpha / 2))


def holm(pvalues: Array) -> Array:
    """Holm's step-down p-values. statsmodels' version collects garbage, which outlasts a fit."""
    order, adjusted = np.argsort(pvalues), np.empty(len(pvalues))
    steps = pvalues[order] * np.arange(len(pvalues), 0, -1)
    adjusted[order] = np.minimum(np.maximum.accumulate(steps), 1.0)
    return adjusted


def benjamini_hochberg(pvalues: Array) -> Array:
    """The step-up p-values that bound the expected share of false rejections."""
    order, out = np.argsort(-pvalues, kind="stable"), np.empty(len(pvalues))
    out[order] = np.minimum.accumulate(pvalues[order] * len(order) / np.arange(len(order), 0, -1))
    return out


def romano_wolf(order: Index, sizes: Array, raw: Array, draws: Draws) -> Array:
    """Step-down p-values: each statistic against the maximum over it and all smaller ones.

    ``sizes`` are the statistics on the scale of the ``draws``, and ``raw`` their own p-values.
    ``order`` sorts them from the smallest, and the draws come in that order.
    """
    sizes, raw, shares, running = sizes[order], raw[order], np.empty(len(order)), np.zeros(1)
    for block, drawn in draws:
        maxima = np.maximum(np.maximum.accumulate(drawn, axis=1), running)
        shares[block] = (np.sum(maxima >= sizes[block], axis=0) + 1) / (len(drawn) + 1)
        running = maxima[:, -1:]
    # The exact share lies between the raw p-value and Holm's, which also carries it below
    # the resolution of the draws.
    shares = np.clip(shares, raw, np.maximum(raw, TINY) * np.arange(1, len(order) + 1))
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(shares[::-1])[::-1]
    return adjusted
