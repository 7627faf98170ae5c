"""The default projection: take correlated columns out exactly, one at a time."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from hdscore.arrays import Array, Index, Mask, column_dots, row_dots
from hdscore.core.basis import COLLINEAR
from hdscore.core.columns import DenseColumns
from hdscore.core.hessians import Centred, Diagonal
from hdscore.inference import kernels
from hdscore.inference.directions import FINE, UNIDENTIFIED, Projected, pack
from hdscore.inference.geometry import Geometry
from hdscore.inference.jobs import Job, Plan
from hdscore.inference.kernels import Search, Stopping
from hdscore.problem import Problem
from hdscore.solvers.fit import Fit
from hdscore.solvers.tuning import chance_quantile

CHANCE_NEIGHBOURS = 2.0  # the expected number of unrelated columns over the bar
CHANCE_FIRST = 0.2  # and over the higher bar that a target's first neighbour must pass
MOST_NEIGHBOURS = 150
_ROUNDING = 1e-5  # a column that the basis spans can show this much correlation
_MANY = 32  # targets, from which whole copies of the design repay their cost


class Stepwise(Job):
    """Finds the shortest direction with slope 1 on a target and 0 on a set of other columns.

    The set starts as the first stage's support and the principal components. While some other
    column's correlation with the direction is above λ′, the largest joins it. The end meets
    the constraint of (2.5) in a scale-free form, without shrinking w.

    A target is a linear function aᵀβ: a column, or a row of covariates. The direction must have
    slope ``a @ loadings`` on a component, so a target is never decorrelated from itself.

    If ``blind``, the neighbours keep the weights that they get under the expected Hessian. A Cox
    model's observed one makes early deaths cheap, so weights fitted under it load on them.
    """

    def __init__(
        self,
        problem: Problem,
        fit: Fit,
        others: Mask,
        count: int,
        level: float | None,
        blind: bool = False,
    ) -> None:
        self.blind = blind
        self.X, point = fit.X, fit.solution.point
        many = count >= _MANY and isinstance(self.X, DenseColumns)
        # Neighbours chosen under a Hessian that depends on the outcomes would overfit them.
        expected = problem.loss.expected_hessian(point)
        self.search = self.final = Geometry(fit, expected, others, many)
        if expected is not point.hessian:
            self.final = Geometry(fit, point.hessian, others, many and not blind)
        gram = self.search.gram
        self.single = self.X.matrix.astype(np.float32) if many and gram is None else None
        self.stopping = self._stopping(problem, level)

    def _stopping(self, problem: Problem, level: float | None) -> Stopping:
        """The rule for each column, and last that for a row of covariates."""
        hessian = self.search.hessian
        assert isinstance(hessian, Diagonal | Centred)
        # Unequal weights and clusters both make chance correlations larger.
        uneven = problem.n * np.sum((hessian.values / hessian.trace) ** 2 / problem.sample.counts)
        effects = np.append(problem.design_effects(np.arange(self.X.d)), problem.design_effects())
        df = np.maximum((problem.n - len(self.search.basis.index)) / (uneven * effects), 2.0)
        first, later = (
            chance_quantile(expected, problem.candidates) * df**-0.5
            if level is None
            else np.full(len(df), max(level, _ROUNDING))
            for expected in (CHANCE_FIRST, CHANCE_NEIGHBOURS)
        )
        return Stopping(first, later, df, np.minimum(np.floor(df / 2 + 1e-6), MOST_NEIGHBOURS))

    def plan(self, targets: Array) -> Plan:
        gathers = not self.search.many or targets.ndim == 2
        return Plan(max(self.X.d, self.X.n * (8 if gathers else 2)), passes=len(targets))

    def __call__(self, targets: Array) -> Projected:
        which = targets if targets.ndim == 1 else np.full(len(targets), -1)
        block = _Block(targets, Stopping(*(part[which] for part in self.stopping)), self.search)
        live = everyone = np.arange(len(targets))
        while len(live):
            before = block.state.counts[live] if live is not everyone else 0
            sums = block.extend(live)
            grew = (block.state.counts[live] > before) & (block.state.status[live] == FINE)
            live = live[grew]
            if self.search.looks_up(targets):
                live = block.shortlist(live, None)
            elif len(live):
                live = block.shortlist(live, self._slopes(sums[grew], block, live))
        if self.final is not self.search:
            block.measure_in(self.final)
            if self.blind and targets.ndim == 1:
                block.rescale()
            else:
                block.extend(everyone)
        return block.projected()

    def _slopes(self, sums: Array, block: _Block, live: Index) -> Array:
        """Each direction's slope rᵀAx on every column, less what it should be."""
        basis, targets = self.search.basis, block.targets[live]
        vectors = self.X.dot(basis.index, basis.root @ block.state.basis_coef[live].T)
        weighted = self.search.hessian @ (vectors + sums.T)
        if self.single is not None:
            slopes = weighted.T.astype(np.float32) @ self.single
        else:
            slopes = self.X.tdot(weighted)[: self.X.d].T
        if targets.ndim == 2:
            slopes = slopes - targets
        else:
            slopes[np.arange(len(targets)), targets] = 0.0
        return np.ascontiguousarray(slopes, dtype=np.float32)


class _Block:
    """The search for the neighbours of a block of targets."""

    def __init__(self, targets: Array, stopping: Stopping, geometry: Geometry) -> None:
        count = len(targets)
        self.targets, self.stopping, self.geometry = targets, stopping, geometry
        basis_slopes = geometry.basis_slopes(targets)
        self.state = Search(
            slots=(targets if targets.ndim == 1 else np.zeros(count))
            .astype(np.intp)[:, None]
            .copy(),
            counts=np.ones(count, np.intp),
            sizes=np.ones(count, np.intp),
            coef=np.zeros((count, 1)),
            basis_slopes=basis_slopes,
            basis_coef=np.zeros(basis_slopes.shape),
            variances=np.zeros(count),
            status=np.zeros(count, np.int8),
        )

    def measure_in(self, geometry: Geometry) -> None:
        """Keep the neighbours, drop the candidates, and work under this Hessian from now on."""
        self.geometry, slopes = geometry, geometry.basis_slopes(self.targets)
        self.state = self.state._replace(
            sizes=self.state.counts.copy(), basis_slopes=slopes, basis_coef=np.zeros(slopes.shape)
        )

    def extend(self, live: Index) -> Array:
        """Take candidates out; returns the part of each direction outside the basis."""
        geometry, state = self.geometry, self.state
        listed = np.ascontiguousarray(state.slots[live, : state.sizes[live].max()])
        sums = np.zeros((len(live), 0 if geometry.looks_up(self.targets) else geometry.X.n))
        pool, tiny = geometry.pool(listed, self.targets[live]), COLLINEAR * geometry.hessian.trace
        kernels.extend(pool, state, self.stopping, live, tiny, sums)
        return sums

    def rescale(self) -> None:
        """Solve in the model of the basis and one more column, v = X[:, slots] · coef."""
        geometry, state = self.geometry, self.state
        combinations = pack(state.slots, state.coef, geometry.X.d)
        v, coordinates = geometry.X.times(combinations), combinations.T @ geometry.coordinates
        whole = column_dots(v, geometry.hessian @ v)
        left = whole - row_dots(coordinates, coordinates)  # ‖ṽ‖²
        gaps = state.coef[:, 0] - row_dots(coordinates, state.basis_slopes)
        spanned = left <= COLLINEAR * whole
        weights = np.where(spanned, 0.0, gaps / np.where(spanned, 1.0, left))
        state.coef[:] *= weights[:, None]
        state.basis_coef[:] = state.basis_slopes - weights[:, None] * coordinates
        state.variances[:] = row_dots(state.basis_slopes, state.basis_slopes) + weights * gaps
        state.status[~(state.variances > 0)] = UNIDENTIFIED

    def shortlist(self, live: Index, slopes: Array | None) -> Index:
        """List new candidates, by ``slopes`` or the Gram matrix; returns the targets with any."""
        geometry, state, df = self.geometry, self.state, self.stopping.df[live]
        # A correlation of λ′ is a slope of λ′ ‖r‖ ‖x̃‖; each neighbour costs a degree of freedom.
        norms = np.sqrt(state.variances[live] * df / (df - state.counts[live] + 1))
        bars = self._levels()[live] * norms
        if (short := state.counts.max() + kernels.SHORTLIST - state.slots.shape[1]) > 0:
            slots, coef = (
                np.hstack([part, np.zeros((len(part), short), part.dtype)])
                for part in (state.slots, state.coef)
            )
            state = self.state = state._replace(slots=slots, coef=coef)
        if slopes is not None:
            kernels.shortlist(slopes, geometry.inverse_norms, bars, live, state)
        elif geometry.gram is not None:
            axes = np.ascontiguousarray(geometry.coordinates.T)
            kernels.shortlist_by_gram(
                geometry.gram, axes, geometry.inverse_norms, bars, live, state
            )
        return live[state.sizes[live] > state.counts[live]]

    def projected(self) -> Projected:
        """The directions as combinations of columns."""
        X, basis, state = self.geometry.X, self.geometry.basis, self.state
        most = state.counts.max()
        coef, on_basis = state.coef[:, :most].copy(), state.basis_coef @ basis.root.T
        if self.targets.ndim == 2:
            coef[:, 0] = 0.0
        index = np.hstack([np.broadcast_to(basis.index, on_basis.shape), state.slots[:, :most]])
        weights = pack(index, np.hstack([on_basis, coef]), X.width)
        if self.targets.ndim == 2:
            along_row = pack(np.arange(X.d), self.targets * state.coef[:, :1], X.width)
            weights = sparse.csc_array(weights + along_row)
        return Projected(weights, state.variances, state.variances, self._levels(), state.status)

    def _levels(self) -> Array:
        return np.where(
            self.state.counts == 1, self.stopping.first_level, self.stopping.later_level
        )
