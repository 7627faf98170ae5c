"""The projection at λ′ = 0, which gives the classical answer."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hdscore.core.basis import Basis
from hdscore.core.columns import Columns
from hdscore.core.hessians import Hessian
from hdscore.helpers.arrays import Array, row_dots
from hdscore.projections.decorrelated import UNIDENTIFIED, Projected, pack
from hdscore.projections.jobs import Job, Plan


class Exact(Job):
    """Decorrelated residuals from the inverse Hessian of ``basis``, which spans every column.

    ``rewrite`` replaces linear functions by others that are taken to have the same value.
    """

    def __init__(
        self,
        X: Columns,
        hessian: Hessian,
        basis: Basis,
        rewrite: Callable[[Array], Array] | None = None,
    ) -> None:
        self.rewrite = rewrite
        self.X, self.basis, self.dependence = X, basis, basis.dependence(X, hessian)

    def plan(self, targets: Array) -> Plan:
        return Plan(floats_each=self.X.width, passes=0)

    def __call__(self, targets: Array) -> Projected:
        basis, rows = self.basis, targets
        if targets.ndim == 1:
            rows = (targets[:, None] == np.arange(self.X.d)).astype(float)
        if self.rewrite is not None:
            rows = self.rewrite(rows)
        inside = rows[:, basis.index]
        weights = basis.solve(inside.T).T
        variance = row_dots(weights, inside)
        # A function of the coefficients is identified if it respects the columns' dependence.
        misfit = np.abs(rows[:, basis.aliased] - inside @ self.dependence).max(axis=1, initial=0.0)
        status = (UNIDENTIFIED * (misfit > 1e-5 * np.abs(rows).max(axis=1))).astype(np.int8)
        packed = pack(basis.index, weights, self.X.width)
        return Projected(packed, variance, variance, np.zeros(len(rows)), status)
