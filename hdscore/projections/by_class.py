"""Decorrelated residuals for every class of a column, from one projection of the column."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from hdscore.core.basis import COLLINEAR
from hdscore.core.stacked import Stacked
from hdscore.helpers import memory
from hdscore.helpers.arrays import (
    TINY,
    Array,
    Index,
    block_diagonal,
    coefficients_of,
    column_dots,
    inverse_roots,
)
from hdscore.projections.decorrelated import UNIDENTIFIED, Decorrelated, Projected, pack
from hdscore.projections.stepwise.geometry import Geometry
from hdscore.selection.fit import Fit


class ClassProjection:
    """Projects exactly, under the full Hessian, on the fitted columns and on one more control.

    That control u is all that the plain decorrelated residual took out beside them. It joins with a
    coefficient for each class, so the controls are searched once, and no class is special.
    """

    def __init__(self, fit: Fit, plain: Fit) -> None:
        assert isinstance(fit.X, Stacked)
        self.X, self.hessian, self.plain = fit.X, fit.solution.point.hessian, plain
        self.geometry = Geometry(fit, self.hessian, np.zeros(self.X.d, bool), many=False)
        basis, per_column = self.geometry.basis, self.X.per_column
        self.fitted = (
            np.bincount(basis.columns // per_column, minlength=plain.X.width) == per_column
        )
        self.curvatures = self.X.curvatures(self.hessian).reshape(plain.X.n, -1)
        weighted = self.hessian @ self.X.dot(basis.index, basis.root)
        self.axes = self.X.folded(weighted).reshape(plain.X.n, -1)

    def __call__(self, columns: Index, found: Decorrelated) -> Decorrelated:
        """The vectors r of all the classes of each of the ``columns``, given their plain ones."""
        cuts = memory.blocks(
            len(columns), 4 * max(self.plain.X.n, self.axes.shape[1] * self.X.per_column)
        )
        return Decorrelated.join(self.X, [self._lifted(columns[cut], found[cut]) for cut in cuts])

    def _lifted(self, columns: Index, found: Decorrelated) -> Projected:
        """The shortest r with slope 1 on its own class of x, and 0 on the rest of x and on u.

        That is a system of 2(K − 1) equations for each column, net of the fitted ones.
        """
        X, basis, count, per_column = self.X, self.geometry.basis, len(columns), self.X.per_column
        controls, u, slopes = self._controls(columns, found)
        x = X.plain.take(columns) * ~self.fitted[columns]
        coordinates = np.stack([x.T @ self.axes, u.T @ self.axes], axis=1)
        coordinates = coordinates.reshape(count, 2 * per_column, len(basis.index))
        xx, xu, uu = (
            (part.T @ self.curvatures).reshape(count, per_column, per_column)
            for part in (x * x, x * u, u * u)
        )
        left = np.block([[xx, xu], [xu, uu]]) - coordinates @ coordinates.transpose(0, 2, 1)
        targets = coefficients_of(columns, per_column)
        on_basis = self.geometry.basis_slopes(targets).reshape(count, per_column, len(basis.index))
        wanted = np.kron(np.column_stack([np.ones(count), slopes])[:, None, :], np.eye(per_column))
        gaps = wanted - on_basis @ coordinates.transpose(0, 2, 1)
        root = inverse_roots(left, COLLINEAR * self.hessian.trace)
        moves = gaps @ root
        coef = moves @ root.transpose(0, 2, 1)
        variance = (np.sum(on_basis**2, axis=2) + np.sum(moves**2, axis=2)).ravel()
        on_basis = ((on_basis - coef @ coordinates) @ basis.root.T).reshape(len(targets), -1)
        own = np.repeat(targets.reshape(count, per_column), per_column, axis=0)
        on_own = coef[:, :, :per_column] * ~self.fitted[columns][:, None, None]
        index = np.hstack([np.broadcast_to(basis.index, on_basis.shape), own])
        height = X.width + (X.n if controls.shape[0] > self.plain.X.width else 0)
        weights = pack(index, np.hstack([on_basis, on_own.reshape(own.shape)]), height)
        weights += self._for_classes(controls) @ block_diagonal(
            coef[:, :, per_column:].transpose(0, 2, 1)
        )
        lam_w, status = (np.repeat(part, per_column) for part in (found.lam_w, found.status))
        status[variance <= 0] = UNIDENTIFIED  # the fit holds the column, but aliased in this class
        return Projected(sparse.csc_array(weights), variance, variance, lam_w, status)

    def _controls(
        self, columns: Index, found: Decorrelated
    ) -> tuple[sparse.csc_array, Array, Array]:
        """Each u as weights and as a vector, of variance 1 or 0; and the slope on it."""
        weights, hessian = found.weights.copy(), self.plain.solution.point.hessian
        owners = np.repeat(columns, np.diff(weights.indptr))
        fitted = np.append(self.fitted, np.zeros(self.plain.X.n, bool))
        weights.data[fitted[weights.indices] | (weights.indices == owners)] = 0.0
        weights.eliminate_zeros()
        u = replace(found, weights=weights).vectors()
        squares = column_dots(u, hessian @ u) / hessian.trace
        scale = (squares > 0) / np.sqrt(np.maximum(squares, TINY))
        u = u * scale
        slopes = column_dots(u, hessian @ found.vectors())
        return sparse.csc_array(weights @ sparse.diags_array(scale)), u, slopes

    def _for_classes(self, weights: sparse.csc_array) -> sparse.csc_array:
        """Plain weights as those of each class in turn, any rows of their own included."""
        width = self.plain.X.width
        parts = [sparse.kron(weights[:width], np.eye(self.X.per_column))]
        if weights.shape[0] > width:
            parts.append(sparse.kron(weights[width:], self.X.contrasts))
        return sparse.csc_array(sparse.vstack(parts))
