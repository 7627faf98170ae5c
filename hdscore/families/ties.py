"""Ties in a response, as quantile regression must know them: how coarse, and whether they matter.

A tied value has no density. Its step is the width over which its rows would lie if the response had
not been rounded: 1 for whole numbers, and 0 for a value that occurs once.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hdscore import constants
from hdscore.families.dispersion import VANISHED
from hdscore.families.loss import Sample
from hdscore.numerics.arrays import Array, Index, Mask, quantiles


def typical_deviation(values: Array, weights: Array) -> float:
    """The median distance from the median, among the values that differ from it."""
    sizes = np.abs(values - quantiles(values, weights, 0.5))
    apart = sizes > 1e-13 * np.abs(values)
    return float(quantiles(sizes[apart], weights[apart], 0.5)) if apart.any() else 0.0


class Ties(NamedTuple):
    """The distinct ``values`` of a response less its offset, in order; ``codes`` has each row's."""

    values: Array
    codes: Index
    shares: Array  # of the weight, at each value
    counts: Array  # of observations, at each value
    spread: float  # the response's typical deviation

    @classmethod
    def of(cls, sample: Sample) -> Ties:
        """Values that only rounding tells apart, such as 0.3 − 0.1 and 0.2, count as one."""
        response = sample.y - sample.offset
        spread = typical_deviation(response, sample.weights)
        values, codes = np.unique(response, return_inverse=True)
        first = np.append(True, np.diff(values) > 1e-3 * VANISHED * spread)
        codes = (np.cumsum(first) - 1)[codes]
        shares = np.bincount(codes, sample.weights) / sample.weights.sum()
        return cls(values[first], codes, shares, np.bincount(codes, sample.counts), spread)

    def steps(self, span: float) -> Array:
        """For each row, the distance from its value within which half as many rows again lie.

        That is taken on the nearer side, and for at most the share ``span`` of the rows.
        """
        upto, reach = np.cumsum(self.shares), np.minimum(self.shares / 2, span) * (1 - 1e-6)
        padded = np.concatenate([[-np.inf], self.values, [np.inf]])
        ends = np.append(0.0, upto)
        above = padded[np.searchsorted(ends, upto + reach)] - self.values
        below = self.values - padded[np.searchsorted(ends, upto - self.shares - reach)]
        steps = np.minimum(above, below)
        return np.where(np.isfinite(steps), steps * (self.counts > 1), 0.0)[self.codes]

    @property
    def heaps(self) -> Mask:
        """The tied values that are no points of a scale, since their neighbours are far rarer."""
        padded = np.pad(self.shares, 1)
        neighbours = np.maximum(padded[:-2], padded[2:])
        return (neighbours < constants.HEAP_NEIGHBOUR * self.shares) & (self.counts > 1)


def share_alike(fitted: Array, weights: Array, distance: float) -> float:
    """The chance that the ``fitted`` values of two rows lie within a ``distance`` of each other."""
    order = np.argsort(fitted)
    fitted, shares = fitted[order], weights[order] / weights.sum()
    upto = np.append(0.0, np.cumsum(shares))
    low, high = (np.searchsorted(fitted, fitted + side * distance) for side in (-1, 1))
    high = np.maximum(high, np.searchsorted(fitted, fitted, "right"))  # despite rounding
    return float(shares @ (upto[high] - upto[low]))
