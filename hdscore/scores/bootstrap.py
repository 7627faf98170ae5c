"""The multiplier bootstrap (section 6.1), in blocks of bounded size."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hdscore.helpers import memory
from hdscore.helpers.arrays import TINY, Array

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
