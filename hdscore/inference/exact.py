"""The projection at λ′ = 0, which gives the classical answer."""

from __future__ import annotations

import numpy as np

from hdscore.arrays import Array, Index
from hdscore.design.columns import Columns
from hdscore.families.hessians import Hessian
from hdscore.inference.directions import UNIDENTIFIED, Directions, pack
from hdscore.solvers.basis import Basis


class Exact:
    """Directions from the inverse Hessian of ``basis``, which spans every column."""

    def __init__(self, X: Columns, hessian: Hessian, basis: Basis) -> None:
        self.X, self.hessian, self.basis = X, hessian, basis
        # Each aliased column as a combination of the kept ones.
        self.dependence = basis.solve(self._cross(basis.aliased))

    def footprint(self, targets: Array) -> int:
        """About how many numbers one target holds while its block is at work."""
        return self.X.width

    def __call__(self, targets: Array) -> Directions:
        """Directions for column positions, or for the rows of a matrix."""
        basis, rows = self.basis, targets
        if targets.ndim == 1:
            rows = (targets[:, None] == np.arange(self.X.d)).astype(float)
        inside = rows[:, basis.index]
        weights = basis.solve(inside.T).T
        variance = np.einsum("ij,ij->i", weights, inside)
        # A function of the coefficients is identified if it respects the columns' dependence.
        misfit = np.abs(rows[:, basis.aliased] - inside @ self.dependence).max(axis=1, initial=0.0)
        status = (UNIDENTIFIED * (misfit > 1e-5 * np.abs(rows).max(axis=1))).astype(np.int8)
        packed = pack(basis.index, weights, self.X.width)
        return Directions(packed, variance, variance, np.zeros(len(rows)), status)

    def _cross(self, columns: Index) -> Array:
        out = np.empty((len(self.basis.index), len(columns)))
        for block in self.X.blocks(len(columns)):
            out[:, block] = self.X.tdot(self.hessian @ self.X.take(columns[block]))[
                self.basis.index
            ]
        return out
