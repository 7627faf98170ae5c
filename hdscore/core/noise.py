"""Standard normal variables that are related as some residuals are."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdscore.helpers.arrays import TINY, Array, Index

_MOST = 0.99


@dataclass
class Noise:
    """The classes of each partition have effects with that share of the variance.

    The effects of neighbouring classes have the autocorrelation ``memory``.
    """

    partitions: list[Index]
    shares: Array
    memory: float

    @classmethod
    def like(cls, scores: Array, partitions: list[Index], serial: bool) -> Noise:
        """Match the correlations of ``scores``. If ``serial``, the one partition is time."""
        scores = (scores - scores.mean()) / max(scores.std(), TINY)
        shares, memory = np.zeros(len(partitions)), 0.0
        for k, codes in enumerate(partitions):
            sums, sizes = np.bincount(codes, scores), np.bincount(codes)
            pairs = float(sizes @ (sizes - 1))
            shares[k] = (
                max(float(sums @ sums - len(scores)) / pairs, 0.0) if pairs else 1.0 * serial
            )
            if serial and shares[k]:
                lagged = sums[1:] @ sums[:-1] / max(float(sizes[1:] @ sizes[:-1]), 1.0)
                memory = float(np.clip(lagged / shares[k], -_MOST, _MOST))
        return cls(partitions, shares / max(shares.sum() / _MOST, 1.0), memory)

    def draw(self, rng: np.random.Generator, n: int) -> Array:
        """One variable for each row."""
        from scipy.signal import lfilter

        out = rng.standard_normal(n) * np.sqrt(1 - self.shares.sum())
        for codes, share in zip(self.partitions, self.shares, strict=True):
            shocks = rng.standard_normal(codes.max() + 1)
            shocks[1:] *= np.sqrt(1 - self.memory**2)
            out += np.sqrt(share) * lfilter([1.0], [1.0, -self.memory], shocks)[codes]
        return out
