"""Choosing instruments, from their Gram matrix and their products with the columns to explain."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from hdscore import constants
from hdscore.core.basis import SPANNED
from hdscore.helpers.arrays import TINY, Array, Index
from hdscore.selection.scaled_lasso import chance_quantile


class Choice(NamedTuple):
    """``coef`` has a row for each of the ``chosen``. ``strong`` is far beyond chance."""

    chosen: Index
    coef: Array
    strong: bool


class Chooser:
    """Forward selection among instruments of length 1, which leave ``df`` degrees of freedom.

    Where the rows allow it takes all: if told to, if none stands out, or if those that it left
    explain much together.
    """

    def __init__(self, gram: Array, df: float, kept: Index, every: bool) -> None:
        self.gram, self.df, self.kept, self.every = gram, df, kept, every
        self.threshold = chance_quantile(constants.CHANCE_INSTRUMENTS, len(gram)) ** 2
        self.whitening = None
        if every or 2 * len(gram) < df:
            values, axes = np.linalg.eigh(gram)
            self.whitening = axes[:, values > SPANNED] / np.sqrt(values[values > SPANNED])

    def __call__(self, products: Array, squares: Array, inflation: Array) -> Choice:
        """For columns with these sums of ``squares``, whose scores' variance is ``inflation``
        times that of independent rows. There are at least as many as columns."""
        chosen, every, strong = self.kept.tolist(), self.every, True
        for k in range(len(squares)):
            column = products[:, k], squares[k], inflation[k]
            own, explained, best = self._forward(*column)
            chosen = list(dict.fromkeys(chosen + own))
            leads = best > constants.STRONG_INSTRUMENT * self.threshold
            every = (
                every
                or not leads
                or self.together(*column, explained, len(own)) < constants.DENSE_SIGNAL_PVALUE
            )
            strong = strong and (leads or self.together(*column) < constants.DENSE_SIGNAL_PVALUE)
        if every and self.whitening is not None:
            coef = self.whitening @ (self.whitening.T @ products)
            return Choice(np.arange(len(coef)), coef, strong)
        while len(chosen) < products.shape[1] and len(
            rest := np.setdiff1d(range(len(self.gram)), chosen)
        ):
            coef = np.linalg.lstsq(self.gram[np.ix_(chosen, chosen)], products[chosen], None)[0]
            left = (products[rest] - self.gram[np.ix_(rest, chosen)] @ coef) ** 2 / squares
            chosen, strong = [*chosen, int(rest[left.max(axis=1).argmax()])], False
        index = np.sort(chosen).astype(np.intp)
        coef = np.linalg.lstsq(self.gram[np.ix_(index, index)], products[index], None)[0]
        return Choice(index, coef, strong)

    def leaders(self, products: Array, squares: Array, inflation: Array) -> Index:
        """The instruments that are strong for some column on their own."""
        sizes = (
            products**2 * self.df / (np.maximum(squares - products**2, 1e-15 * squares) * inflation)
        )
        return np.flatnonzero(sizes.max(axis=1) > constants.STRONG_INSTRUMENT * self.threshold)

    def _forward(
        self, products: Array, total: float, inflation: float
    ) -> tuple[list[int], float, float]:
        """The chosen instruments, what they explain, and the largest squared statistic."""
        left, norms, axes = products.copy(), np.ones(len(products)), np.empty((0, len(products)))
        chosen: list[int] = []
        explained = best = 0.0
        while 4 * len(chosen) < self.df:
            gains = np.where(norms > SPANNED, left**2 / np.maximum(norms, SPANNED), 0.0)
            k = int(gains.argmax())
            noise = max(total - explained - gains[k], 1e-15 * total, TINY)
            size = gains[k] * (self.df - len(chosen) - 1) / (noise * inflation)
            best = max(best, size)
            if size <= self.threshold:
                break
            axis = (self.gram[k] - axes[:, k] @ axes) / np.sqrt(norms[k])
            left -= axis * left[k] / np.sqrt(norms[k])
            norms, axes = norms - axis**2, np.vstack([axes, axis])
            chosen, explained = [*chosen, k], explained + gains[k]
        return chosen, explained, best

    def together(
        self, products: Array, total: float, inflation: float, explained: float = 0, count: int = 0
    ) -> float:
        """The p-value of what all the instruments explain beyond what ``count`` of them did."""
        if self.whitening is None or not count < (rank := self.whitening.shape[1]) < self.df:
            return 1.0
        whole = float(np.sum((products @ self.whitening) ** 2))
        noise = max(total - whole, 1e-15 * total, TINY) / (self.df - rank) * inflation
        ratio = max(whole - explained, 0.0) / (rank - count) / noise
        return float(fdtrc(rank - count, self.df - rank, ratio))
