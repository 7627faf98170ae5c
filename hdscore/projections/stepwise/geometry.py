"""The design as the stepwise projection sees it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hdscore.core.basis import Basis
from hdscore.core.hessians import Hessian
from hdscore.helpers.arrays import Array, Index, Mask, row_dots
from hdscore.helpers.compiled import dot, inlined
from hdscore.selection.fit import Fit

_GRAM_COLUMNS = 2048  # their Gram matrix fills one block of the memory budget
_NONE = np.empty((0, 0))


class Pool(NamedTuple):
    """The columns in the live targets' slots, one a row; slot s is row ``places[live, s]``."""

    columns: Array  # x
    weighted: Array  # Ax
    gram: Array  # xᵀAx, or empty if products are to be computed
    coordinates: Array  # QᵀAx
    inverse_norms: Array  # 1 / ‖x̃‖
    places: Index
    wanted: Array  # the slope rᵀAx that the decorrelated residual should have on each slot


@inlined
def product(pool: Pool, own: int, other: int) -> float:
    """x̃ᵀAx̃ for two rows of the pool."""
    if len(pool.gram):
        whole = pool.gram[other, own]
    else:
        whole = dot(pool.columns[own], pool.weighted[other])
    return whole - dot(pool.coordinates[own], pool.coordinates[other])


class Geometry:
    """The columns under one Hessian, net of the support and the components.

    ``inverse_norms`` is 1 / ‖x̃‖ for what is left of each column, or 0 if it may not be taken out.
    """

    def __init__(self, fit: Fit, hessian: Hessian, others: Mask, many: bool) -> None:
        X = self.X = fit.X
        self.hessian, self.loadings, self.basis = hessian, fit.loadings, fit.basis
        base = np.append(fit.support[fit.support < X.d], np.arange(X.d, X.width))
        if len(base) > len(fit.support) or hessian is not fit.solution.point.hessian:
            self.basis = Basis.of(X, base, hessian)
            coordinates, norms = self.basis.partial_out(X, hessian)
        else:
            coordinates, norms = fit.partial_out()
        self.coordinates, self.squares = coordinates[: X.d], norms[: X.d]
        inverse_norms = np.append(others, np.zeros(X.width - X.d)) / np.sqrt(norms)
        inverse_norms[self.basis.index] = 0.0
        # Discrete columns tie exactly. The response decides between them, before their order does.
        scores = np.abs(X.tdot(fit.solution.residual)) * inverse_norms
        self.inverse_norms = (inverse_norms * (1 + 1e-7 * scores / (scores.max() or 1.0)))[: X.d]
        # For many targets: the Gram matrix if it is small, and else the weighted columns.
        self.many, small = many, X.d <= min(_GRAM_COLUMNS, 8 * X.n)
        self.gram: Array | None = None
        if many and small:
            self.gram = np.ascontiguousarray(X.gram(np.arange(X.d), hessian))
        self.weighted = np.asfortranarray(hessian @ X.matrix) if many and not small else _NONE

    def left_of(self, vectors: Array) -> Array:
        """What is left of the vectors once the basis is taken out."""
        return self.basis.residuals(self.X, self.hessian, vectors)

    def basis_slopes(self, targets: Array) -> Array:
        """QᵀAr: slope 1 on a target in the basis Q, and its loading on each component."""
        index, d = self.basis.index, self.X.d
        own, loadings = index[index < d], self.loadings[:, index[index >= d] - d]
        if targets.ndim == 1:
            slopes = np.hstack([targets[:, None] == own, loadings[targets]])
        else:
            slopes = np.hstack([targets[:, own], targets @ loadings])
        return np.ascontiguousarray(slopes @ self.basis.root)

    def pool(self, listed: Index, targets: Array) -> Pool:
        """The columns in ``listed``, which has a row of slots for each target."""
        wanted = np.zeros(listed.shape)
        wanted[:, 0] = 1.0
        if targets.ndim == 1 and self.many:
            products = (self.X.matrix.T, self.weighted.T, _NONE if self.gram is None else self.gram)
            return Pool(*products, self.coordinates, self.inverse_norms, listed, wanted)
        index, places = np.unique(listed, return_inverse=True)
        places = places.reshape(listed.shape)
        pool, coordinates, inverse_norms = (
            self.X.take(index),
            self.coordinates[index],
            self.inverse_norms[index],
        )
        if targets.ndim == 2:
            # A row's own decorrelated residual, X @ row, plays the part of the target's column.
            wanted = np.take_along_axis(targets, listed, axis=1)
            wanted[:, 0] = row_dots(targets, targets)
            places[:, 0] = len(index) + np.arange(len(targets))
            pool = np.hstack([pool, self.X.times(targets.T)])
            coordinates = np.vstack([coordinates, targets @ self.coordinates])
            inverse_norms = np.append(inverse_norms, np.zeros(len(targets)))
        pool, weighted = (np.ascontiguousarray(m.T) for m in (pool, self.hessian @ pool))
        coordinates = np.ascontiguousarray(coordinates)
        return Pool(pool, weighted, _NONE, coordinates, inverse_norms, places, wanted)
