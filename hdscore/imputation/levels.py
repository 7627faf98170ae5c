"""Whole levels for the holes of a factor that has very many, by linear discriminant analysis.

Given its level, a unit's other variables and its response are normal about that level's means,
and those means are normal too, so that a rare level borrows from the rest. A unit is a row, or a
group of rows if the factor is constant within groups. Everything is computed on the canonical
variates, which have the variance 1 within a level and independent means of variance ``ratios``.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from hdscore import constants
from hdscore.imputation.groups import Grouping
from hdscore.numerics import memory
from hdscore.numerics.arrays import TINY, Array, Index, row_dots, summing


class Levels:
    """The present level of each of the ``units``, for a factor with these ``codes`` or NaN."""

    def __init__(self, codes: Array, units: Grouping) -> None:
        self.units = units
        shared = units.shared(codes[:, None])[:, 0]
        self.absent = np.isnan(shared)
        self.placed = ~self.absent  # the units that have a level so far
        self.labels, places = np.unique(shared[self.placed], return_inverse=True)
        self.levels = np.zeros(len(shared), np.intp)
        self.levels[self.placed] = places

    @property
    def codes(self) -> Array:
        """The factor's code in each row."""
        return self.labels[self.levels][self.units.codes]

    @property
    def room(self) -> int:
        """The number of variables whose covariance within the levels can be estimated."""
        df = int(np.sum(~self.absent)) - len(self.labels)
        return min(df // constants.ROWS_PER_COLUMN, constants.MOST_JOINT_COLUMNS)

    def dependence(self, values: Array) -> Array:
        """For each column, the share of its variance that lies between the levels."""
        _, means, within = self._split(self.units.means @ values)
        total = np.var(within + means[self.levels[self.placed]], axis=0)
        return np.where(total > 1e-12, 1 - within.var(axis=0) / (total + TINY), 0.0)

    def draw(self, values: Array, rng: np.random.Generator) -> None:
        """Draw the levels' shares and means given all the units, and then the missing levels."""
        if not self.absent.any():
            return
        variates, ratios, _ = self._canonical(values, rng)
        counts, means, _ = self._split(variates)
        variances = ratios / (1 + counts[:, None] * ratios)
        centres = variances * counts[:, None] * means
        centres += np.sqrt(variances) * rng.standard_normal(centres.shape)
        priors = np.log(rng.gamma(counts) + TINY) - row_dots(centres, centres) / 2
        # After the first draw, a unit chooses among some levels and its present one. That leaves
        # the distribution as it is, and keeps a sweep linear in the size of the data.
        first, count = not self.placed.all(), len(counts)
        size, holes = (
            count if first else min(count, constants.LEVEL_CANDIDATES),
            np.flatnonzero(self.absent),
        )
        for block in memory.blocks(len(holes), 8 * size):
            units, offered = holes[block], rng.permutation(count)[:size]
            present = self.levels[units]
            merits = np.empty((len(units), size + 1))
            merits[:, :-1] = variates[units] @ centres[offered].T + priors[offered]
            merits[:, -1] = row_dots(variates[units], centres[present]) + priors[present]
            merits[np.isin(present, offered), -1] = -np.inf
            chosen = _drawn(merits, rng)
            self.levels[units] = np.where(chosen == size, present, offered[chosen % size])
        self.placed = np.ones(len(self.levels), bool)

    def expected(self, values: Array) -> Array:
        """For each row, what the other units of its level predict for these columns.

        These few columns stand for the factor in the models of other variables.
        """
        variates, ratios, back = self._canonical(values, None)
        counts, means, _ = self._split(variates)
        others = (counts[:, None] * means)[self.levels] - variates
        predicted = others * ratios / (1 + (counts[self.levels, None] - 1) * ratios)
        return (predicted @ back)[self.units.codes]

    def _split(self, values: Array) -> tuple[Array, Array, Array]:
        """The levels' counts and means, and the deviations from those, of the placed units."""
        levels, values = self.levels[self.placed], values[self.placed]
        counts = np.bincount(levels).astype(float)
        means = summing(levels, len(counts)) @ values / counts[:, None]
        return counts, means, values - means[levels]

    def _canonical(
        self, values: Array, rng: np.random.Generator | None
    ) -> tuple[Array, Array, Array]:
        """The units' variates that differ between levels, their ratios, and the way back.

        The ratios are those of the analysis of variance. With ``rng``, the Bayesian bootstrap draws
        the covariance within the levels.
        """
        values = self.units.means @ values
        values = values - values[self.placed].mean(axis=0)
        counts, means, within = self._split(values)
        total, count = counts.sum(), len(counts)
        weights = np.ones(len(within)) if rng is None else rng.exponential(size=len(within))
        inside = (within.T * weights) @ within / max(total - count, 1.0)
        between = (means.T * counts) @ means / max(count - 1, 1)
        ridge = (1e-6 if total > count else 1.0) * np.eye(len(inside))
        statistics, axes = linalg.eigh(between, inside + ridge)
        typical = (total - counts @ counts / total) / max(count - 1, 1)
        kept = statistics > 1
        back = axes[:, kept].T @ (inside + ridge)
        return values @ axes[:, kept], (statistics[kept] - 1) / max(typical, 1.0), back


def _drawn(merits: Array, rng: np.random.Generator) -> Index:
    """A column for each row, with a chance in proportion to the exponential of its merit."""
    merits -= merits.max(axis=1, keepdims=True)
    totals = np.cumsum(np.exp(np.maximum(merits, -80.0), dtype=np.float32), axis=1)
    return np.argmax(totals > rng.random((len(merits), 1)) * (1 - 1e-6) * totals[:, -1:], axis=1)
