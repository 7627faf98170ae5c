"""The projection at λ′ = 0, which gives the classical answer."""

from __future__ import annotations

import numpy as np

from hdscore.arrays import Array, row_dots
from hdscore.design.columns import Columns
from hdscore.families.hessians import Hessian
from hdscore.inference.directions import UNIDENTIFIED, Directions, pack
from hdscore.solvers.basis import Basis


class Exact:
    """Directions from the inverse Hessian of ``basis``, which spans every column."""

    def __init__(self, X: Columns, hessian: Hessian, basis: Basis) -> None:
        self.X, self.basis, self.dependence = X, basis, basis.dependence(X, hessian)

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
        variance = row_dots(weights, inside)
        # A function of the coefficients is identified if it respects the columns' dependence.
        misfit = np.abs(rows[:, basis.aliased] - inside @ self.dependence).max(axis=1, initial=0.0)
        status = (UNIDENTIFIED * (misfit > 1e-5 * np.abs(rows).max(axis=1))).astype(np.int8)
        packed = pack(basis.index, weights, self.X.width)
        return Directions(packed, variance, variance, np.zeros(len(rows)), status)
