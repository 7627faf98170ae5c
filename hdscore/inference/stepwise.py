"""The default projection: take correlated columns out exactly, one at a time."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from hdscore.arrays import Array, Index, Mask, row_dots
from hdscore.design.columns import DenseColumns
from hdscore.families.hessians import Centred, Diagonal, Hessian
from hdscore.inference import kernels
from hdscore.inference.directions import FINE, Directions, pack
from hdscore.problem import Problem
from hdscore.solvers.basis import COLLINEAR, Basis
from hdscore.solvers.first_stage import Fit
from hdscore.solvers.tuning import chance_quantile

CHANCE_NEIGHBOURS = 2.0  # the expected number of unrelated columns over the bar
CHANCE_FIRST = 0.2  # and over the higher bar that a target's first neighbour must pass
MOST_NEIGHBOURS = 150
_ROUNDING = 1e-5  # a column that the basis spans can show this much correlation
_MANY = 32  # targets, from which whole copies of the design repay their cost
_GRAM_COLUMNS = 2048  # their Gram matrix fills one block of the memory budget
_Pool = tuple[Array, Array, Array, Array, Array, Index, Array]
_NONE = np.empty((0, 0))


class Stepwise:
    """Finds the shortest direction with slope 1 on a target and 0 on a set of other columns.

    The set starts as the first stage's support and the principal components. While some other
    column's correlation with the direction is above λ′, the largest joins it. The end meets
    the constraint of (2.5) in a scale-free form, without shrinking w.

    A target is a linear function aᵀβ: a column, or a row of covariates. The direction must have
    slope ``a @ loadings`` on a component, so a target is never decorrelated from itself.
    """

    def __init__(self, problem: Problem, fit: Fit, others: Mask, count: int) -> None:
        self.X, point = fit.X, fit.solution.point
        many = count >= _MANY and isinstance(self.X, DenseColumns)
        # Neighbours chosen under a Hessian that depends on the outcomes would overfit them.
        expected = problem.loss.expected_hessian(point)
        self.search = self.final = _Geometry(fit, expected, others, many)
        if expected is not point.hessian:
            self.final = _Geometry(fit, point.hessian, others, many)
        gram = self.search.gram
        self.single = self.X.matrix.astype(np.float32) if many and gram is None else None
        self.rules = self._rules(problem)

    def _rules(self, problem: Problem) -> Array:
        """Two levels, degrees of freedom and most neighbours: for each column, then for a row."""
        hessian = self.search.hessian
        assert isinstance(hessian, Diagonal | Centred)
        # Unequal weights and clusters both make chance correlations larger.
        uneven = problem.n * np.sum((hessian.values / hessian.trace) ** 2 / problem.sample.counts)
        effects = np.append(problem.design_effects(np.arange(self.X.d)), problem.design_effects())
        df = np.maximum((problem.n - len(self.search.basis.index)) / (uneven * effects), 2.0)
        bars = [chance_quantile(k, problem.candidates) for k in (CHANCE_FIRST, CHANCE_NEIGHBOURS)]
        levels = np.outer(df**-0.5, bars)
        if isinstance(problem.settings.lam_w, float) and problem.settings.projection == "auto":
            levels[:] = max(problem.settings.lam_w, _ROUNDING)
        return np.column_stack([levels, df, np.minimum(np.floor(df / 2 + 1e-6), MOST_NEIGHBOURS)])

    def footprint(self, targets: Array) -> int:
        """About how many numbers one target holds while its block is at work."""
        gathers = not self.search.many or targets.ndim == 2
        return max(self.X.d, self.X.n * (8 if gathers else 2))

    def __call__(self, targets: Array) -> Directions:
        """Directions for column positions, or for the rows of a matrix."""
        rules = self.rules[targets if targets.ndim == 1 else np.full(len(targets), -1)]
        block = _Block(targets, rules, self.search)
        live = everyone = np.arange(len(targets))
        before = np.zeros(len(targets), np.intp)
        while len(live):
            sums = block.extend(live)
            grew = (block.counts[live] > before[live]) & (block.status[live] == FINE)
            live, before = live[grew], block.counts.copy()
            if self.search.looks_up(targets):
                live = block.shortlist(live, None)
            elif len(live):
                live = block.shortlist(live, self._leaks(sums[grew], block, live))
        if self.final is not self.search:
            block.measure_in(self.final)
            block.extend(everyone)
        return block.directions()

    def _leaks(self, sums: Array, block: _Block, live: Index) -> Array:
        """Each direction's slope on every column, less what it should be."""
        search, targets, bases = self.search, block.targets[live], block.bases[live]
        vectors = self.X.dot(search.basis.index, search.basis.root @ bases.T)
        weighted = search.hessian @ (vectors + sums.T)
        if self.single is not None:
            leaks = weighted.T.astype(np.float32) @ self.single
        else:
            leaks = self.X.tdot(weighted)[: self.X.d].T
        if targets.ndim == 2:
            leaks = leaks - targets
        else:
            leaks[np.arange(len(targets)), targets] = 0.0
        return np.ascontiguousarray(leaks, dtype=np.float32)


class _Geometry:
    """The columns under one Hessian, net of the support and the components.

    ``reach`` is 1 over the norm of what is left of each column that may be taken out.
    """

    def __init__(self, fit: Fit, hessian: Hessian, others: Mask, many: bool) -> None:
        X = self.X = fit.X
        self.hessian, self.loadings, self.basis = hessian, fit.loadings, fit.solution.basis
        base = np.union1d(fit.support, np.arange(X.d, X.width))
        if len(base) > len(fit.support) or hessian is not fit.solution.point.hessian:
            self.basis = Basis.of(X, base, hessian)
        coordinates, norms = self.basis.partial_out(X, hessian)
        self.coordinates = coordinates[: X.d]
        reach = np.append(others, np.zeros(X.width - X.d)) / np.sqrt(norms)
        reach[self.basis.index] = 0.0
        # Discrete columns tie exactly. The response, not their order, decides between them.
        pull = np.abs(X.tdot(fit.solution.residual)) * reach
        self.reach = (reach * (1 + 1e-9 * pull / (pull.max() or 1.0)))[: X.d]
        # For many targets: the Gram matrix if it is small, and else the weighted columns.
        self.many, small = many, X.d <= min(_GRAM_COLUMNS, 8 * X.n)
        self.gram: Array | None = None
        if many and small:
            self.gram = np.ascontiguousarray(X.gram(np.arange(X.d), hessian))
        self.weighted = np.asfortranarray(hessian @ X.matrix) if many and not small else _NONE

    def looks_up(self, targets: Array) -> bool:
        """Whether the Gram matrix serves these targets."""
        return self.gram is not None and targets.ndim == 1

    def anchors(self, targets: Array) -> Array:
        """The part of each direction that lies in the basis, in orthonormal coordinates."""
        index, d = self.basis.index, self.X.d
        own, loadings = index[index < d], self.loadings[:, index[index >= d] - d]
        if targets.ndim == 1:
            slopes = np.hstack([targets[:, None] == own, loadings[targets]])
        else:
            slopes = np.hstack([targets[:, own], targets @ loadings])
        return np.ascontiguousarray(slopes @ self.basis.root)

    def pool(self, listed: Index, targets: Array) -> _Pool:
        """The first seven arguments of :func:`kernels.extend`, for the columns in ``listed``."""
        wanted = np.zeros(listed.shape)
        wanted[:, 0] = 1.0
        if targets.ndim == 1 and self.many:
            products = (self.X.matrix.T, self.weighted.T, _NONE if self.gram is None else self.gram)
            return *products, self.coordinates, self.reach, listed, wanted
        index, places = np.unique(listed, return_inverse=True)
        places = places.reshape(listed.shape)
        pool, coordinates, reach = self.X.take(index), self.coordinates[index], self.reach[index]
        if targets.ndim == 2:
            # A row's own direction, X @ row, plays the part of the target's column.
            wanted = np.take_along_axis(targets, listed, axis=1)
            wanted[:, 0] = row_dots(targets, targets)
            places[:, 0] = len(index) + np.arange(len(targets))
            pool = np.hstack([pool, self.X.times(targets.T)])
            coordinates = np.vstack([coordinates, targets @ self.coordinates])
            reach = np.append(reach, np.zeros(len(targets)))
        pool, weighted = (np.ascontiguousarray(m.T) for m in (pool, self.hessian @ pool))
        return pool, weighted, _NONE, np.ascontiguousarray(coordinates), reach, places, wanted


class _Block:
    """The state of a block of targets.

    A row of ``slots`` holds the target, its ``counts - 1`` neighbours, and then candidates up
    to ``sizes``.
    """

    def __init__(self, targets: Array, rules: Array, geometry: _Geometry) -> None:
        count = len(targets)
        self.targets, self.rules = targets, rules
        self.slots: Array = np.zeros((count, 1), np.intp)
        self.coef: Array = np.zeros((count, 1))
        if targets.ndim == 1:
            self.slots[:, 0] = targets
        self.counts = np.ones(count, np.intp)
        self.variances, self.status = np.zeros(count), np.zeros(count, np.int8)
        self.measure_in(geometry)

    def measure_in(self, geometry: _Geometry) -> None:
        """Keep the neighbours, drop the candidates, and work under this Hessian from now on."""
        self.geometry, self.sizes = geometry, self.counts.copy()
        self.anchors = geometry.anchors(self.targets)
        self.bases = np.zeros(self.anchors.shape)

    def extend(self, live: Index) -> Array:
        """Take candidates out; returns the part of each direction outside the basis."""
        geometry = self.geometry
        listed = np.ascontiguousarray(self.slots[live, : self.sizes[live].max()])
        sums = np.zeros((len(live), 0 if geometry.looks_up(self.targets) else geometry.X.n))
        pool = geometry.pool(listed, self.targets[live])
        lists = (live, self.slots, self.counts, self.sizes)
        given = (self.anchors, self.rules, COLLINEAR * geometry.hessian.trace)
        kernels.extend(
            *pool, *lists, *given, self.coef, self.variances, self.status, self.bases, sums
        )
        return sums

    def shortlist(self, live: Index, leaks: Array | None) -> Index:
        """List new candidates, by ``leaks`` or the Gram matrix; returns the targets with any."""
        level, df = self._levels()[live], self.rules[live, 2]
        bars = level * np.sqrt(self.variances[live] * df / (df - self.counts[live] + 1))
        geometry = self.geometry
        if (short := self.counts.max() + kernels.SHORTLIST - self.slots.shape[1]) > 0:
            self.slots, self.coef = (
                np.hstack([part, np.zeros((len(part), short), part.dtype)])
                for part in (self.slots, self.coef)
            )
        lists = (geometry.reach, bars, live, self.slots, self.counts, self.sizes)
        if leaks is not None:
            kernels.shortlist(leaks, *lists)
        elif geometry.gram is not None:
            axes = np.ascontiguousarray(geometry.coordinates.T)
            kernels.shortlist_by_gram(geometry.gram, axes, self.coef, self.bases, *lists)
        return live[self.sizes[live] > self.counts[live]]

    def directions(self) -> Directions:
        """The directions as combinations of columns."""
        X, basis, most = self.geometry.X, self.geometry.basis, self.counts.max()
        coef, on_basis = self.coef[:, :most].copy(), self.bases @ basis.root.T
        if self.targets.ndim == 2:
            coef[:, 0] = 0.0
        index = np.hstack([np.broadcast_to(basis.index, on_basis.shape), self.slots[:, :most]])
        weights = pack(index, np.hstack([on_basis, coef]), X.width)
        if self.targets.ndim == 2:
            along_row = pack(np.arange(X.d), self.targets * self.coef[:, :1], X.width)
            weights = sparse.csc_array(weights + along_row)
        return Directions(weights, self.variances, self.variances, self._levels(), self.status)

    def _levels(self) -> Array:
        return np.where(self.counts == 1, self.rules[:, 0], self.rules[:, 1])
