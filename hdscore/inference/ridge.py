"""A target's ridge prediction from the other columns, and the evidence that it is needed.

Write x = Zω + u, with ω and u normal, so that x has the variance σ²(I + τZZᵀ) once the forced
columns and its strong neighbours are taken out. One eigendecomposition of K = ZZᵀ serves every
target.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hdscore import memory
from hdscore.arrays import Array, Index, row_dots
from hdscore.core.factors import Coding
from hdscore.inference.block import Block
from hdscore.inference.directions import pack
from hdscore.inference.geometry import Geometry

# The τ that are tried, for K scaled to a mean eigenvalue of 1. Two huge ones show a relation.
_GRID = np.geomspace(0.003, 3000, 25)
_TAUS = np.concatenate([[0.0], _GRID, [1e6, 1e8]])
_SHARES = _GRID / (1 + _GRID)  # of the variance of x; their prior is uniform
_LARGER = 10.0  # added to τ for the second prediction
_NULL = 1e-10  # of the largest eigenvalue


class Predictions(NamedTuple):
    """What the ridge fits say of each target."""

    pulls: Array  # g for ω̂ ∝ Zᵀg, in the axes: at the fitted τ, and then at a far larger one
    own: Array  # the direction's slope on its target, which ω̂ leaves out
    evidence: Array  # twice the log-likelihood ratio of τ against 0
    spanned: Array  # whether the other columns explain it exactly


class Ridge:
    """The spectrum of the columns in ``coding``, net of the basis of ``geometry``.

    Its Hessian weighs each observation alike, since the outcomes' variances say nothing of x's.
    ``axes`` has a row for each column: its coordinates on the eigenvectors U, then on the basis.
    Z is the coded columns over ``unit``, which gives K a mean eigenvalue of 1.
    """

    def __init__(
        self, geometry: Geometry, coding: Coding, counts: Array, df: float, many: bool
    ) -> None:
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
            axes = X.tdot(root * vectors)[: X.d]
        else:
            gram = X.gram(np.arange(X.d), geometry.hessian)
            cross = matrix.T @ (gram - geometry.coordinates @ geometry.coordinates.T)
            values, vectors = self._eigen(cross @ matrix)
            axes = cross.T @ (vectors / np.sqrt(values))
        self.unit = float(np.sqrt(values.sum() / df)) or 1.0
        self.values = values / self.unit**2
        self.kept = 1 / (1 + _TAUS[:, None] * self.values)  # the eigenvalues of V⁻¹
        self.log_determinants = -np.log(self.kept).sum(axis=1)
        self.axes, self.coded = (
            np.hstack([axes, geometry.coordinates]),
            sparse.csc_array(matrix @ matrix.T),
        )
        self.border = self.axes.T @ (self.coded @ geometry.coordinates) / self.unit**2  # of K
        # With these, a target costs n² in place of n · d.
        self.images = X.times(self.coded @ self.axes) if many and X.n < X.d else None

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

    def predict(self, block: Block) -> Predictions:
        """Fit each target of a finished search, given what its neighbours leave of it."""
        state, targets, size = block.state, block.targets, len(self.values)
        # The direction q of length 1 has the slopes a = Zᵀq, once that on its target is removed.
        lengths = np.sqrt(np.maximum(state.variances, 1e-300))
        q = pack(state.slots, state.coef, len(self.axes)).T @ self.axes
        q[:, size:] = state.basis_slopes
        q /= lengths[:, None]
        own, coded = 1 / lengths, self.coded[:, targets].T @ self.axes / self.unit**2
        image = q[:, size:] @ self.border.T  # Kq
        image[:, :size] += q[:, :size] * self.values
        image[:, size:] += q[:, :size] @ self.border[:size]
        t = image - own[:, None] * coded  # UᵀZa
        squares = row_dots(q, t - own[:, None] * coded)  # aᵀa
        squares += (own / self.unit) ** 2 * self.coded.diagonal()[targets]
        pulls, evidence, spanned = np.array([q, q]), np.empty(len(q)), np.empty(len(q), bool)
        for k, slots in block.taken(np.arange(len(q)), max(size, self.geometry.X.n)):
            shrunk, evidence[k], spanned[k] = self._fit(slots, t[k, :size], squares[k])
            pulls[:, k, :size] -= shrunk  # ω̂ ∝ (I + τZᵀZ)⁻¹a = a − τZᵀPt
        return Predictions(pulls, own, evidence, spanned)

    def controls(self, predictions: Predictions, targets: Index, t: Index) -> list[Array]:
        """Both predictions Zω̂ of the targets at the places ``t``, up to scale."""
        X, targets, own = self.geometry.X, targets[t], predictions.own[t]
        coded, out = self.coded[:, targets], []
        slopes, diagonal = coded.T @ self.axes, self.coded.diagonal()[targets]
        removed = coded @ sparse.diags_array(own)
        for g in predictions.pulls[:, t]:
            left = row_dots(slopes, g) - diagonal * own  # the target's own coefficient
            less = sparse.csc_array(removed + pack(targets[:, None], left[:, None], X.d))
            if self.images is None:
                out.append(X.times(self.coded @ (self.axes @ g.T) - less.toarray()))
            else:
                out.append((g @ self.images.T).T - X.times(less))
        return out

    def _fit(self, slots: Index, t: Array, squares: Array) -> tuple[Array, Array, Array]:
        """Restricted maximum likelihood for some targets; returns τPt at both τ first.

        P is V⁻¹ with the ``slots`` as fixed effects. The target's precision is 1 / s, with
        s = 1 + τ(aᵀa − τ tᵀPt), by the inverse of a bordered matrix.
        """
        root, size = self.geometry.whitening(slots)[1], slots.shape[1]
        fixed = root.swapaxes(1, 2) @ self.axes[slots, : t.shape[1]]
        both = np.concatenate([fixed, t[:, None]], axis=1)
        products = np.empty((size + 1, size + 1, len(t), len(_TAUS)))  # the upper triangle
        outside = np.eye(size) - fixed @ fixed.swapaxes(1, 2)  # of the span of Z, where V is I
        for i, j in itertools.combinations_with_replacement(range(size + 1), 2):
            products[i, j] = (both[:, i] * both[:, j]) @ self.kept.T
            products[i, j] += outside[:, i, j, None] if j < size else 0.0
        determinants = np.zeros(products.shape[2:])
        for k in range(size):  # elimination leaves tᵀPt in the corner
            determinants += np.log(np.maximum(np.abs(products[k, k]), 1e-300))
            for i in range(k + 1, size + 1):
                products[i, i:] -= products[k, i:] * (products[k, i] / products[k, k])
        s = 1 + _TAUS * np.maximum(squares[:, None] - _TAUS * products[size, size], 0.0)
        df = self.df - root.any(axis=1).sum(axis=1, keepdims=True)
        twice = df * np.log(s) - self.log_determinants - determinants
        fits = twice[:, 1 : len(_GRID) + 1]
        best = fits.max(axis=1)
        # A mean over the grid moves smoothly with the data, where its best point would jump.
        chances = np.exp((fits - best[:, None]) / 2) * _SHARES * (1 - _SHARES)
        tau, shrunk = ((chances @ _SHARES) / (chances @ (1 - _SHARES)))[:, None], []
        for value in (tau, tau + _LARGER):
            kept = 1 / (1 + value * self.values)
            inner = (fixed * kept[:, None]) @ both.swapaxes(1, 2)
            effects = np.linalg.solve(inner[:, :, :size] + outside, inner[:, :, size:])
            shrunk.append(value * kept * (t - (effects.swapaxes(1, 2) @ fixed)[:, 0]))
        return np.array(shrunk), best - twice[:, 0], s[:, -1] > 10 * s[:, -2]
