"""Choosing instruments, from their Gram matrix and their products with the columns to explain."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from hdscore.arrays import Array, Index
from hdscore.solvers.tuning import chance_quantile

_CHANCE = 0.1  # the expected number of useless instruments that are chosen
_CHANCE_TOGETHER = 1e-4  # that useless ones pass for many small effects
_STRONG = 2.0  # times the square of the bar
_SPANNED = 1e-9


class Choice(NamedTuple):
    """``coef`` has a row for each of the ``chosen``. ``strong`` is far beyond chance."""

    chosen: Index
    coef: Array
    strong: bool


class Chooser:
    """Forward selection among instruments of length 1, which leave ``df`` degrees of freedom.

    It takes all if told to, or if those that it left explain much together.
    """

    def __init__(self, gram: Array, df: float, kept: Index, every: bool) -> None:
        self.gram, self.df, self.kept, self.every = gram, df, kept, every
        self.bar = chance_quantile(_CHANCE, len(gram)) ** 2
        self.whitening = None
        if every or 2 * len(gram) < df:
            values, axes = np.linalg.eigh(gram)
            self.whitening = axes[:, values > _SPANNED] / np.sqrt(values[values > _SPANNED])

    def __call__(self, products: Array, squares: Array, inflation: Array) -> Choice:
        """For columns with these sums of ``squares``, whose scores' variance is ``inflation``
        times that of independent rows. There are at least as many as columns."""
        chosen, every, strong = self.kept.tolist(), self.every, True
        for k in range(len(squares)):
            own, explained, best = self._forward(products[:, k], squares[k], inflation[k])
            together = self._together(products[:, k], squares[k], inflation[k], explained, len(own))
            alone = self._together(products[:, k], squares[k], inflation[k], 0.0, 0)
            chosen, every = list(dict.fromkeys(chosen + own)), every or together
            strong = strong and (alone or best > _STRONG * self.bar)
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

    def _forward(
        self, products: Array, total: float, inflation: float
    ) -> tuple[list[int], float, float]:
        """The instruments over the bar, what they explain, and the largest squared statistic."""
        left, norms, axes = products.copy(), np.ones(len(products)), np.empty((0, len(products)))
        chosen: list[int] = []
        explained = best = 0.0
        while 4 * len(chosen) < self.df:
            gains = np.where(norms > _SPANNED, left**2 / np.maximum(norms, _SPANNED), 0.0)
            k = int(gains.argmax())
            noise = max(total - explained - gains[k], 1e-15 * total, 1e-300)
            size = gains[k] * (self.df - len(chosen) - 1) / (noise * inflation)
            best = max(best, size)
            if size <= self.bar:
                break
            axis = (self.gram[k] - axes[:, k] @ axes) / np.sqrt(norms[k])
            left -= axis * left[k] / np.sqrt(norms[k])
            norms, axes = norms - axis**2, np.vstack([axes, axis])
            chosen, explained = [*chosen, k], explained + gains[k]
        return chosen, explained, best

    def _together(
        self, products: Array, total: float, inflation: float, explained: float, count: int
    ) -> bool:
        """Whether all the instruments explain clearly more than ``count`` of them did."""
        if self.whitening is None or not count < (rank := self.whitening.shape[1]) < self.df:
            return False
        whole = float(np.sum((products @ self.whitening) ** 2))
        noise = max(total - whole, 1e-15 * total, 1e-300) / (self.df - rank) * inflation
        ratio = max(whole - explained, 0.0) / (rank - count) / noise
        return bool(fdtrc(rank - count, self.df - rank, ratio) < _CHANCE_TOGETHER)
