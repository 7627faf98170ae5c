"""How far related rows inflate the variance of the chance correlations between columns."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from hdscore.core.columns import Columns
from hdscore.core.factor_blocks import Coding
from hdscore.helpers.arrays import TINY, Array, Index, column_dots, summing

_MOST_LAGS = 20


class Inflation:
    """For rows in the classes ``codes``, which are related up to ``lags`` apart.

    Each column varies partly between the G classes and partly within them, and two columns' parts
    meet on G and on n − G degrees of freedom. Over time, their autocorrelations multiply.
    """

    def __init__(
        self, X: Columns, weights: Array, n: float, coding: Coding, codes: Index, lags: int
    ) -> None:
        self.weights, self.n, self.lags = weights[:, None], n, min(lags, _MOST_LAGS)
        self.sums, self.classes = summing(codes, codes.max() + 1), len(np.unique(codes))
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
        own = typical[:, None] if columns is None else self.shares[:, columns]
        between = (own[0] * typical[0] + 2 * typical[1:] @ own[1:]) / self.classes
        within = (1 - own[0]) * (1 - typical[0]) / max(self.n - self.classes, 1.0)
        return np.maximum(self.n * (between + within * (self.n > self.classes)), 1.0)

    def _shares(self, blocks: Iterable[Array]) -> Array:
        """The share of each column's variance between the classes, and its lagged covariances."""
        roots, found = np.sqrt(np.maximum(self.sums @ self.weights, TINY)), []
        for columns in blocks:
            means = self.sums @ (self.weights * columns) / roots
            lags = range(min(self.lags + 1, len(means)))
            found.append([column_dots(means[k:], means[: len(means) - k]) for k in lags])
        return np.hstack(found) / self.weights.sum()
