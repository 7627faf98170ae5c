"""The projection on the fitted columns alone."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from hdscore.core.basis import SPANNED
from hdscore.helpers.arrays import Array, column_dots, inverse_roots
from hdscore.projections.decorrelated import UNIDENTIFIED, Projected, pack
from hdscore.projections.jobs import Job, Plan
from hdscore.selection.fit import Fit


class BesideFit(Job):
    """r = x̃ / x̃ᵀAx̃, for what the fit leaves of a column. With classes, x̃ has one for each."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit

    def plan(self, targets: Array) -> Plan:
        return Plan(floats_each=4 * self.fit.X.n * self.fit.X.per_column, passes=0)

    def __call__(self, targets: Array) -> Projected:
        X, basis, hessian = self.fit.X, self.fit.basis, self.fit.solution.point.hessian
        count, width = len(targets), X.per_column
        own = X.coefficients(X.data_columns(targets))
        values = X.take(own)
        slopes = basis.solve(X.slopes(basis.index, hessian @ values))
        left = values - X.dot(basis.index, slopes)
        parts = (part.reshape(X.n, count, width) for part in (left, hessian @ left))
        roots = inverse_roots(np.einsum("itk,itl->tkl", *parts), SPANNED * hessian.trace)
        coef = np.einsum("tkj,tj->tk", roots, roots[np.arange(count), targets % width])
        fitted = -np.einsum("btk,tk->tb", slopes.reshape(-1, count, width), coef)
        # A fitted column has its usual one, from the inverse Hessian.
        fitted += basis.solve(1.0 * (basis.index[:, None] == targets)).T
        weights = pack(own.reshape(count, width), coef, X.width) + pack(
            basis.index, fitted, X.width
        )
        vectors = X.times(weights := sparse.csc_array(weights))
        variance = column_dots(vectors, hessian @ vectors)
        found = (np.abs(roots).sum(axis=1) > 0).all(axis=1) | np.isin(targets, basis.index)
        status = (UNIDENTIFIED * ~found).astype(np.int8)
        return Projected(weights, variance, variance, np.zeros(count), status)
