"""The default projection: take correlated columns out exactly, one at a time."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from hdscore.arrays import Array, Index, Mask
from hdscore.design.columns import DenseColumns
from hdscore.inference import kernels
from hdscore.inference.directions import FINE, Directions, pack
from hdscore.problem import Problem
from hdscore.solvers.basis import COLLINEAR, Basis
from hdscore.solvers.first_stage import Fit
from hdscore.solvers.tuning import chance_quantile

CHANCE_NEIGHBOURS = 2.0  # the expected number of unrelated columns over the bar
MOST_NEIGHBOURS = 150
_MANY = 32  # targets, from which whole copies of the design repay their cost


class Stepwise:
    """Finds the shortest direction with slope 1 on a target and 0 on a set of other columns.

    The set starts as the first stage's support and the principal components. While some other
    column's correlation with the direction is above λ′, the largest joins it. The end meets
    the constraint of (2.5) in a scale-free form, without shrinking w.

    A target is a linear function aᵀβ: a column, or a row of covariates. The direction must have
    slope ``a @ loadings`` on a component, so a target is never decorrelated from itself.
    """

    def __init__(self, problem: Problem, fit: Fit, others: Mask, count: int) -> None:
        X, hessian, basis = fit.X, fit.solution.point.hessian, fit.solution.basis
        self.X, self.hessian, self.loadings = X, hessian, fit.loadings
        base = np.union1d(fit.support, np.arange(X.d, X.width))
        self.basis = basis if len(base) == len(fit.support) else Basis.of(X, base, hessian)
        coordinates, norms = self.basis.partial_out(X, hessian)
        self.coordinates = coordinates[: X.d]
        reach = np.append(others, np.zeros(X.width - X.d)) / np.sqrt(norms)
        reach[self.basis.index] = 0.0
        # Discrete columns tie exactly. The response, not their order, decides between them.
        pull = np.abs(X.tdot(fit.solution.residual)) * reach
        self.reach = (reach * (1 + 1e-9 * pull / (pull.max() or 1.0)))[: X.d]
        self.rules = self._rules(problem)
        self.shared: tuple[Array, Array] | None = None
        if count >= _MANY and isinstance(X, DenseColumns):
            self.shared = (np.asfortranarray(hessian @ X.matrix), X.matrix.astype(np.float32))

    def _rules(self, problem: Problem) -> Array:
        """The level, degrees of freedom and most neighbours: for each column, then for a row."""
        effects = np.append(problem.design_effects(np.arange(self.X.d)), problem.design_effects())
        df = np.maximum((problem.n - len(self.basis.index)) / effects, 2.0)
        level = chance_quantile(CHANCE_NEIGHBOURS, problem.candidates) / np.sqrt(df)
        if isinstance(problem.settings.lam_w, float) and problem.settings.projection == "auto":
            level[:] = problem.settings.lam_w
        return np.column_stack([level, df, np.minimum(df // 2, MOST_NEIGHBOURS)])

    def footprint(self, targets: Array) -> int:
        """About how many numbers one target holds while its block is at work."""
        gathers = self.shared is None or targets.ndim == 2
        return max(self.X.d, self.X.n * (8 if gathers else 2))

    def __call__(self, targets: Array) -> Directions:
        """Directions for column positions, or for the rows of a matrix."""
        X, basis, count = self.X, self.basis, len(targets)
        rows = targets if targets.ndim == 2 else None
        rules = self.rules[targets if rows is None else np.full(count, -1)]
        anchors = np.ascontiguousarray(self._on_basis(targets) @ basis.root)
        slots = np.zeros((count, int(rules[:, 2].max()) + 1 + kernels.SHORTLIST), np.intp)
        if rows is None:
            slots[:, 0] = targets
        counts, sizes = np.ones(count, np.intp), np.ones(count, np.intp)
        coef, bases = np.zeros(slots.shape), np.zeros(anchors.shape)
        variances, status = np.zeros(count), np.zeros(count, np.int8)
        tiny = COLLINEAR * self.hessian.trace
        live, before = np.arange(count), np.zeros(count, np.intp)
        while len(live):
            listed = np.ascontiguousarray(slots[live, : sizes[live].max()])
            sums = np.zeros((len(live), X.n))
            pooled = self._pool(listed, None if rows is None else rows[live])
            state = (anchors, rules, tiny, coef, variances, status, bases, sums)
            kernels.extend(*pooled, live, slots, counts, sizes, *state)
            grew = (counts[live] > before[live]) & (status[live] == FINE)
            live, before = live[grew], counts.copy()
            if not len(live):
                break
            directions = X.dot(basis.index, basis.root @ bases[live].T)
            directions += sums[grew].T
            leaks = self._leaks(directions, targets[live])
            level, df = rules[live, 0], rules[live, 1]
            bars = level * np.sqrt(variances[live] * df / (df - counts[live] + 1))
            kernels.shortlist(leaks, self.reach, bars, live, slots, counts, sizes)
            live = live[sizes[live] > counts[live]]

        most = counts.max()
        slots, coef, on_basis = slots[:, :most], coef[:, :most], bases @ basis.root.T
        if rows is not None:
            along_row, coef[:, 0] = rows * coef[:, :1], 0.0
        index = np.hstack([np.broadcast_to(basis.index, on_basis.shape), slots])
        weights = pack(index, np.hstack([on_basis, coef]), X.width)
        if rows is not None:
            weights = sparse.csc_array(weights + pack(np.arange(X.d), along_row, X.width))
        return Directions(weights, variances, variances, rules[:, 0], status)

    def _on_basis(self, targets: Array) -> Array:
        """The slope that each direction must have on each column of the basis."""
        index, d = self.basis.index, self.X.d
        own, loadings = index[index < d], self.loadings[:, index[index >= d] - d]
        if targets.ndim == 1:
            return np.hstack([targets[:, None] == own, loadings[targets]])
        return np.hstack([targets[:, own], targets @ loadings])

    def _pool(
        self, listed: Index, rows: Array | None
    ) -> tuple[Array, Array, Array, Array, Index, Array]:
        """The first six arguments of the kernel, for the columns in ``listed``."""
        wanted = np.zeros(listed.shape)
        wanted[:, 0] = 1.0
        if rows is None and self.shared is not None:
            return self.X.matrix.T, self.shared[0].T, self.coordinates, self.reach, listed, wanted
        index, places = np.unique(listed, return_inverse=True)
        places = places.reshape(listed.shape)
        pool, coordinates, reach = self.X.take(index), self.coordinates[index], self.reach[index]
        if rows is not None:
            # A row's own direction, X @ row, plays the part of the target's column.
            wanted = np.take_along_axis(rows, listed, axis=1)
            wanted[:, 0] = np.einsum("ij,ij->i", rows, rows)
            places[:, 0] = len(index) + np.arange(len(rows))
            pool = np.hstack([pool, self.X.times(rows.T)])
            coordinates = np.vstack([coordinates, rows @ self.coordinates])
            reach = np.append(reach, np.zeros(len(rows)))
        pool, weighted = (np.ascontiguousarray(m.T) for m in (pool, self.hessian @ pool))
        return pool, weighted, np.ascontiguousarray(coordinates), reach, places, wanted

    def _leaks(self, directions: Array, targets: Array) -> Array:
        """Each direction's slope on every column, less what it should be."""
        weighted = self.hessian @ directions
        if self.shared is not None:
            leaks = weighted.T.astype(np.float32) @ self.shared[1]
        else:
            leaks = self.X.tdot(weighted)[: self.X.d].T
        if targets.ndim == 2:
            leaks = leaks - targets
        else:
            leaks[np.arange(len(targets)), targets] = 0.0
        return np.ascontiguousarray(leaks, dtype=np.float32)
