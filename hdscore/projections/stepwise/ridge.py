"""A target's ridge prediction from the other columns, and the evidence that it is needed.

Write x = Zω + u, with ω and u normal, so that x has the variance σ²(I + τZZᵀ) once the forced
columns and its strong controls are taken out. One eigendecomposition of K = ZZᵀ serves every
target.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from hdscore import constants
from hdscore.core.basis import SPANNED
from hdscore.core.factor_blocks import Coding
from hdscore.helpers import memory
from hdscore.helpers.arrays import Array, Index, aligned, padded, row_dots
from hdscore.helpers.interrupts import interruptibly, matmul
from hdscore.projections.decorrelated import UNIDENTIFIED, pack
from hdscore.projections.stepwise import ridge_kernels
from hdscore.projections.stepwise.block import Block
from hdscore.projections.stepwise.geometry import Geometry

# The τ that are tried, for K scaled to a mean eigenvalue of 1. Two huge ones show a relation.
# The kernel takes them four at a time.
_GRID = np.geomspace(0.003, 3000, 25)
_TAUS = np.concatenate([[0.0], _GRID, [1e6, 1e8]])
_SHARES = _GRID / (1 + _GRID)  # of the variance of x; their prior is uniform
_ROUNDING = 1e-14
_NULL = 1e-10  # of the largest eigenvalue


class Predictions(NamedTuple):
    """What the ridge fits say of each target."""

    duals: Array  # g for ω̂ ∝ Zᵀg, in the axes: at the fitted τ, and then at a far larger one
    own: Array  # the decorrelated residual's slope on its target, which ω̂ leaves out
    likelihood_ratio: Array  # twice the log-likelihood ratio of τ against 0
    spanned: Array  # whether the other columns explain it exactly


class Ridge:
    """The spectrum of the columns in ``coding``, net of the basis of ``geometry``.

    Its Hessian weighs each observation alike, since the outcomes' variances say nothing of x's.
    ``axes`` has a row for each column: its coordinates on the eigenvectors U, then on the basis.
    Z is the coded columns over ``unit``, which gives K a mean eigenvalue of 1.
    """

    def __init__(self, geometry: Geometry, coding: Coding, counts: Array, df: float) -> None:
        self.geometry, self.df = geometry, df
        X, matrix = geometry.X, coding.matrix()
        size = min(X.n, matrix.shape[1])
        memory.require(
            16 * size * (3 * size + X.d),
            f"The spectrum of {X.n:,} rows and {X.d:,} columns",
            "Use method='auto' with a number for lam_w.",
        )
        self.images: Array | None = None  # with these, a target costs n² in place of n · d
        if X.n < matrix.shape[1]:
            outer, root = np.zeros((X.n, X.n)), np.sqrt(counts)[:, None]
            for block in memory.blocks(matrix.shape[1], X.n):
                part = X.times(matrix[:, block])
                outer += matmul(part, part.T)
            kernel = outer
            for _ in range(2):  # the basis leaves each side
                kernel = geometry.hessian @ geometry.left_of(kernel.T) / root
            values, vectors = self._eigen(kernel)
            fitted = geometry.hessian @ X.dot(geometry.basis.index, geometry.basis.root)
            rows = np.hstack([root * vectors, fitted])
            self.axes = np.ascontiguousarray(X.tdot(rows)[: X.d])
            self.images = matmul(outer, rows)
        else:
            gram = X.gram(np.arange(X.d), geometry.hessian)
            cross = matrix.T @ (gram - geometry.coordinates @ geometry.coordinates.T)
            values, vectors = self._eigen(cross @ matrix)
            axes = matmul(cross.T, vectors / np.sqrt(values))
            self.axes = np.ascontiguousarray(np.hstack([axes, geometry.coordinates]))
        self.unit = float(np.sqrt(values.sum() / df)) or 1.0
        self.values = values / self.unit**2
        grown = 1 + _TAUS[:, None] * self.values  # the eigenvalues of V
        self.kept = aligned((len(_TAUS), padded(len(values))))
        self.kept[:, : len(values)], self.log_determinants = 1 / grown, np.log(grown).sum(axis=1)
        self.coded = sparse.csc_array(matrix @ matrix.T)
        self.border = self.axes.T @ (self.coded @ geometry.coordinates) / self.unit**2  # of K

    def _eigen(self, matrix: Array) -> tuple[Array, Array]:
        values, vectors = interruptibly(lambda: np.linalg.eigh(matrix), 5 * len(matrix) ** 3)
        live = values > _NULL * max(values.max(initial=0.0), self.geometry.hessian.trace)
        return values[live], vectors[:, live]

    def predict(self, block: Block) -> Predictions:
        """Fit each target of a finished search, given what its controls leave of it."""
        state, targets, size = block.state, block.targets, len(self.values)
        # Scaled to length 1, r is q. It has the slopes a = Zᵀq, without that on its target.
        lengths = np.sqrt(np.where(state.status == UNIDENTIFIED, 1.0, state.variances))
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
        duals, t = np.array([q, q]), np.ascontiguousarray(t[:, :size])
        return Predictions(duals, own, *self._fit(block, t, squares, duals))

    def controls(self, predictions: Predictions, targets: Index, t: Index) -> list[Array]:
        """Both predictions Zω̂ of the targets at the places ``t``, up to scale."""
        X, targets, own = self.geometry.X, targets[t], predictions.own[t]
        coded, out = self.coded[:, targets], []
        slopes, diagonal = coded.T @ self.axes, self.coded.diagonal()[targets]
        removed, columns = coded @ sparse.diags_array(own), X.take(targets)
        shared = 0.0 if self.images is None else X.times(removed)
        for g in predictions.duals if len(t) == len(predictions.own) else predictions.duals[:, t]:
            if self.images is None:
                found = X.times(self.coded @ (self.axes @ g.T) - removed.toarray())
            else:
                found = (g @ self.images.T).T
                found -= shared
            found -= columns * (row_dots(slopes, g) - diagonal * own)  # the target's own part
            out.append(found)
        return out

    def _fit(self, block: Block, t: Array, squares: Array, duals: Array) -> tuple[Array, Array]:
        """Restricted maximum likelihood; returns the evidence, and whether a target is spanned.

        P is V⁻¹ with the target and its controls as fixed effects. The target's precision is
        1 / s, with s = 1 + τ(aᵀa − τ tᵀPt), by the inverse of a bordered matrix. Since
        ω̂ ∝ (I + τZᵀZ)⁻¹a = a − τZᵀPt, the ``duals`` lose τPt.
        """
        control_sets = block.control_sets(np.arange(len(t)), self.geometry, SPANNED)
        given, size = (control_sets, block.state.slots, self.axes, t), len(control_sets.kept) + 1
        room = aligned((size + 1, self.kept.shape[1])), np.zeros((size, size, len(_TAUS)))
        corners, determinants, ranks = out = np.empty((3, len(t), len(_TAUS)))
        ridge_kernels.eliminate(
            *given, self.kept, _ROUNDING * self.geometry.hessian.trace, *room, out
        )
        s = 1 + _TAUS * np.maximum(squares[:, None] - _TAUS * corners, 0.0)
        twice = (self.df - ranks) * np.log(s) - self.log_determinants - determinants
        fits = twice[:, 1 : len(_GRID) + 1]
        best = fits.max(axis=1)
        # A mean over the grid moves smoothly with the data, where its best point would jump.
        chances = np.exp((fits - best[:, None]) / 2) * _SHARES * (1 - _SHARES)
        tau = (chances @ _SHARES) / (chances @ (1 - _SHARES))
        ridge_kernels.shrink(
            *given, self.values, np.array([tau, tau + constants.SECOND_RIDGE_TAU]), *room, duals
        )
        spare = len(self.values) < self.df  # without spare rows, any column is spanned
        return best - twice[:, 0], spare & (s[:, -1] > 10 * s[:, -2])
