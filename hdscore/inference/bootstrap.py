"""The multiplier bootstrap (section 6.1), in blocks of bounded size."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hdscore import memory
from hdscore.arrays import Array

DRAWS = 1999
_KEPT = 2**24  # multipliers; more are drawn again for each block


class Multipliers:
    """Seeded draws of the sum of units' scores times standard normals, or times random signs."""

    def __init__(self, draws: int, seed: int, signs: bool = False) -> None:
        self.draws, self.seed, self.signs = draws, seed, signs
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
        # The second word keeps these apart from data that a user drew with the same seed.
        rng = np.random.default_rng([self.seed, 0xB007])
        for rows in memory.blocks(units, self.draws):
            shape = (self.draws, rows.stop - rows.start)
            yield (
                rows,
                2.0 * rng.integers(2, size=shape) - 1 if self.signs else rng.normal(size=shape),
            )


def unit_length(scores: Array) -> Array:
    """The columns scaled to length 1; a column of zeros stays."""
    return scores / np.maximum(np.linalg.norm(scores, axis=0), 1e-300)


def tail_share(maxima: Array, statistics: Array) -> Array:
    """The share of draws at or above each statistic, counting the data as one more draw."""
    below = np.searchsorted(np.sort(maxima), statistics - 1e-10 * np.abs(statistics))
    return (len(maxima) - below + 1) / (len(maxima) + 1)
