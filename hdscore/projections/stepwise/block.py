"""The state of the stepwise projection for a block of targets."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from hdscore.core.basis import COLLINEAR
from hdscore.helpers.arrays import Array, Index, Mask, column_dots, row_dots
from hdscore.projections.decorrelated import UNIDENTIFIED, Projected, pack
from hdscore.projections.stepwise import search_kernels
from hdscore.projections.stepwise.correlations import NO_TABLE, Correlations
from hdscore.projections.stepwise.geometry import Geometry
from hdscore.projections.stepwise.ridge_kernels import ControlSets
from hdscore.projections.stepwise.search import LISTED, Search, Stopping
from hdscore.projections.stepwise.shortlists import SINGLE, Leaders, Sheet, offer


class Block:
    """The search for the controls of a block of targets."""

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

    def take(self, target: int, columns: Index) -> bool:
        """Make the columns controls of a target; returns whether any is new."""
        first = self.state.counts[target]
        known = self.state.slots[target, self.targets.ndim - 1 : first]
        columns = np.setdiff1d(columns, np.append(known, self.geometry.basis.index))
        stop = first + len(columns)
        self._make_room(stop)
        self.state.slots[target, first:stop] = columns
        self.state.counts[target] = self.state.sizes[target] = stop
        return len(columns) > 0

    def control_sets(self, live: Index, geometry: Geometry, least: float) -> ControlSets:
        """Each of these targets with its controls, under any Hessian.

        A column with less than the share ``least`` of its variance left counts as spanned.
        """
        counts = self.state.counts[live]
        listed = np.ascontiguousarray(self.state.slots[live, : counts.max()])
        pool = geometry.pool(listed, self.targets[live])
        return ControlSets.of(pool, counts, least * geometry.hessian.trace)

    def _make_room(self, size: int) -> None:
        if (short := size - self.state.slots.shape[1]) > 0:
            slots, coef = (np.zeros((len(self.targets), size), kind) for kind in (np.intp, float))
            slots[:, :-short], coef[:, :-short] = self.state.slots, self.state.coef
            self.state = self.state._replace(slots=slots, coef=coef)

    def measure_in(self, geometry: Geometry) -> None:
        """Keep the controls, drop the candidates, and work under this Hessian from now on."""
        self.geometry, slopes = geometry, geometry.basis_slopes(self.targets)
        self.state = self.state._replace(
            sizes=self.state.counts.copy(), basis_slopes=slopes, basis_coef=np.zeros(slopes.shape)
        )

    def extend(self, live: Index, summed: bool = False) -> Array:
        """Take candidates out; if ``summed``, returns each r's part outside the basis."""
        return self._extend(live, NO_TABLE, summed)[0]

    def finish(self, live: Index, pairs: Correlations) -> Index:
        """Go on to the end from the table; returns the targets that it is too coarse for."""
        self._make_room(max(self.state.counts.max(), int(self.stopping.most.max()) + 1))
        coarse, state = self._extend(live, pairs, False)[1], self.state
        most = state.counts.max()
        self.state = state._replace(
            slots=state.slots[:, :most].copy(), coef=state.coef[:, :most].copy()
        )
        return live[coarse]

    def _extend(self, live: Index, pairs: Correlations, summed: bool) -> tuple[Array, Mask]:
        geometry, state = self.geometry, self.state
        listed = np.ascontiguousarray(state.slots[live, : state.sizes[live].max()])
        out = np.zeros((len(live), summed * geometry.X.n)), np.zeros(len(live), bool)
        pool, tiny = geometry.pool(listed, self.targets[live]), COLLINEAR * geometry.hessian.trace
        work = search_kernels.Work.of(state.slots.shape[1] + LISTED, state.basis_slopes.shape[1])
        room = work, Sheet.of(len(pairs.blank))
        search_kernels.extend(pool, pairs, state, self.stopping, live, tiny, *room, *out)
        return out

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

    def leaders(self, live: Index, tiles: Iterable[tuple[slice, Array]]) -> Leaders:
        """The most correlated columns, from tiles of each live target's slopes on some columns."""
        leaders, scale = Leaders.under(self.thresholds(live)), self.geometry.inverse_norms
        for columns, slopes in tiles:
            offer(slopes, scale[columns].astype(np.float32), columns.start, leaders)
        return leaders

    def shortlist(self, live: Index, leaders: Leaders) -> None:
        """List the ``leaders`` after the columns already taken, if any is over the threshold."""
        self._make_room(self.state.counts.max() + LISTED)
        state, over = self.state, leaders.scores.max(axis=1) > (1 - SINGLE) * self.thresholds(live)
        first = state.counts[live]
        state.slots[live[:, None], first[:, None] + np.arange(LISTED)] = leaders.columns
        state.sizes[live] = first + over * leaders.counts

    def outside(self, live: Index) -> Array:
        """What :meth:`extend` returns for columns, computed anew."""
        coef = pack(self.state.slots[live], self.state.coef[live], self.geometry.X.d)
        return self.geometry.X.times(coef).T

    def thresholds(self, live: Index) -> Array:
        """The slope over ‖x̃‖ that a candidate must pass."""
        state, df = self.state, self.stopping.df[live]
        # A correlation of λ′ is a slope of λ′ ‖r‖ ‖x̃‖; each control costs a degree of freedom.
        norms = np.sqrt(state.variances[live] * df / (df - state.counts[live] + 1).clip(1.0))
        return self.lam_w()[live] * norms

    def projected(self) -> Projected:
        """The decorrelated residuals as combinations of columns."""
        X, basis, state = self.geometry.X, self.geometry.basis, self.state
        most = state.counts.max()
        size = len(basis.index)
        index, coef = (
            np.empty((len(self.targets), size + most), kind) for kind in (np.intp, float)
        )
        index[:, :size], index[:, size:] = basis.index, state.slots[:, :most]
        coef[:, :size], coef[:, size:] = state.basis_coef @ basis.root.T, state.coef[:, :most]
        if self.targets.ndim == 2:
            coef[:, size] = 0.0
        weights = pack(index, coef, X.width)
        if self.targets.ndim == 2:
            along_row = pack(np.arange(X.d), self.targets * state.coef[:, :1], X.width)
            weights = sparse.csc_array(weights + along_row)
        variances = state.variances.copy()
        return Projected(weights, variances, variances, self.lam_w(), state.status.copy())

    def lam_w(self) -> Array:
        """λ′ for each target's next control."""
        return np.where(
            self.state.counts == 1, self.stopping.first_lam_w, self.stopping.later_lam_w
        )
