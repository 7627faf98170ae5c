"""A target's ridge prediction from the other columns, and the evidence that it is needed.

Write x = Zω + u, with ω and u normal, so that x has the variance σ²(I + τZZᵀ) once the forced
columns and its strong neighbours are taken out. One eigendecomposition of K = ZZᵀ serves every
target.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hdscore import memory
from hdscore.arrays import Array, Index, column_dots
from hdscore.core.factors import Coding
from hdscore.inference.geometry import Geometry

# The τ that are tried, for K scaled to a mean eigenvalue of 1. Two huge ones show a relation.
_GRID = np.geomspace(0.003, 3000, 25)
_TAUS = np.concatenate([[0.0], _GRID, [1e6, 1e8]])
_SHARES = _GRID / (1 + _GRID)  # of the variance of x; their prior is uniform
_LARGER = 10.0  # added to τ for the second prediction
_NULL = 1e-10  # of the largest eigenvalue


class Predictions(NamedTuple):
    """What the ridge fits say of each target."""

    coef: Array  # ω̂ up to scale: at the fitted τ, and then at a far larger one
    evidence: Array  # twice the log-likelihood ratio of τ against 0
    spanned: Array  # whether the other columns explain it exactly


class Ridge:
    """The spectrum of the columns in ``coding``, net of the basis of ``geometry``.

    Its Hessian weighs each observation alike, since the outcomes' variances say nothing of x's.
    ``axes`` holds UᵀX for the eigenvectors U, in units that give K a mean eigenvalue of 1.
    """

    def __init__(self, geometry: Geometry, coding: Coding, counts: Array, df: float) -> None:
        self.geometry, self.coding, self.df = geometry, coding, df
        X, matrix = geometry.X, coding.matrix()
        size = min(X.n, matrix.shape[1])
        memory.require(
            16 * size * (2 * size + X.d),
            f"The spectrum of {X.n:,} rows and {X.d:,} columns",
            "Use method='auto' with a number for lam_w.",
        )
        if X.n < matrix.shape[1]:
            kernel, root = np.zeros((X.n, X.n)), np.sqrt(counts)[:, None]
            for block in memory.blocks(matrix.shape[1], X.n):
                part = geometry.hessian @ geometry.left_of(X.times(matrix[:, block])) / root
                kernel += part @ part.T
            values, vectors = self._eigen(kernel)
            self.axes = X.tdot(root * vectors)[: X.d].T
        else:
            gram = X.gram(np.arange(X.d), geometry.hessian)
            cross = matrix.T @ (gram - geometry.coordinates @ geometry.coordinates.T)
            values, vectors = self._eigen(cross @ matrix)
            self.axes = (vectors / np.sqrt(values)).T @ cross
        self.unit = float(np.sqrt(values.sum() / df)) or 1.0
        self.values = values / self.unit**2
        self.kept = 1 / (1 + _TAUS[:, None] * self.values)  # the eigenvalues of V⁻¹
        self.log_determinants = -np.log(self.kept).sum(axis=1)

    def _eigen(self, matrix: Array) -> tuple[Array, Array]:
        values, vectors = np.linalg.eigh(matrix)
        live = values > _NULL * max(values.max(initial=0.0), self.geometry.hessian.trace)
        return values[live], vectors[:, live]

    def pull(self, residuals: Array, counts: Array) -> float:
        """The score statistic of τ for a response with these residuals; near N(0, 1) at τ = 0."""
        X = self.geometry.X
        slopes = self.coding.gather(X.tdot(residuals)[: X.d, None]) / self.unit
        ratio = np.sum(slopes**2) / max(np.sum(residuals**2 / counts), 1e-300)
        spread = 2 * max(float(self.values @ self.values) - self.df, 1.0)
        return float((ratio - 1) * self.df / np.sqrt(spread))

    def predict(self, directions: Array, slots: list[Index]) -> Predictions:
        """Fit each target, the first of its ``slots``, given what they leave of it."""
        geometry, count = self.geometry, len(slots)
        targets, weighted = [own[0] for own in slots], geometry.hessian @ directions
        slopes = geometry.X.tdot(weighted)[: geometry.X.d]
        slopes /= np.sqrt(np.maximum(column_dots(directions, weighted), 1e-300)) * self.unit
        slopes[targets, np.arange(count)] = 0.0
        a = self.coding.gather(slopes)  # Zᵀq, for the direction q of length 1
        t = self.axes @ self.coding.spread(a) / self.unit  # UᵀZa
        fits = [self._fit(own, t[:, k], float(a[:, k] @ a[:, k])) for k, own in enumerate(slots)]
        shrunk, evidence, spanned = map(np.array, zip(*fits, strict=True))
        # ω̂ ∝ (I + τZᵀZ)⁻¹a = a − τZᵀPt
        taken = (self.coding.gather((part @ self.axes).T) for part in shrunk.transpose(1, 0, 2))
        coef = np.array([self.coding.spread(a - part / self.unit) for part in taken])
        coef[:, targets, np.arange(count)] = 0.0
        return Predictions(coef, evidence, spanned)

    def _fit(self, slots: Index, t: Array, squares: float) -> tuple[Array, float, bool]:
        """Restricted maximum likelihood for one target; returns τPt at both τ first.

        P is V⁻¹ with the ``slots`` as fixed effects. The target's precision is 1 / s, with
        s = 1 + τ(aᵀa − τ tᵀPt), by the inverse of a bordered matrix.
        """
        fixed = self.axes[:, slots] @ self.geometry.whitening(slots)
        size, both = fixed.shape[1], np.column_stack([fixed, t])
        products = (self.kept[:, None, :] * both.T) @ both
        outside = np.eye(size) - fixed.T @ fixed  # of the span of Z, where V is I
        inner, cross = products[:, :size, :size] + outside, products[:, :size, size:]
        explained = (cross * np.linalg.solve(inner, cross)).sum(axis=(1, 2))
        s = 1 + _TAUS * np.maximum(squares - _TAUS * (products[:, size, size] - explained), 0.0)
        twice = (self.df - size) * np.log(s) - self.log_determinants - np.linalg.slogdet(inner)[1]
        fits = twice[1 : len(_GRID) + 1]
        # A mean over the grid moves smoothly with the data, where its best point would jump.
        chances = np.exp((fits - fits.max()) / 2) * _SHARES * (1 - _SHARES)
        tau = (chances @ _SHARES) / (chances @ (1 - _SHARES))
        shrunk = []
        for value in (tau, tau + _LARGER):
            kept = 1 / (1 + value * self.values)
            effects = np.linalg.solve((fixed.T * kept) @ fixed + outside, fixed.T @ (kept * t))
            shrunk.append(value * kept * (t - fixed @ effects))
        return np.array(shrunk), fits.max() - twice[0], s[-1] > 10 * s[-2]
