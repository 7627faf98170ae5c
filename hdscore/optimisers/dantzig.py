"""The Dantzig selector (2.5), by following its piecewise linear path in the bound."""

from __future__ import annotations

import contextlib

import numpy as np

from hdscore.core.columns import Columns
from hdscore.core.hessians import Hessian
from hdscore.helpers.arrays import Array, Index, Mask, aligned, padded
from hdscore.optimisers import simplex
from hdscore.optimisers.simplex import REACHED, SIZE, UPDATES, Tableau

_PIVOTS_PER_ROW = 50
_ROOM = 96  # places that a basis gains at least when it is full


class HessianRows:
    """Rows of the mean Hessian H: all of them if ``whole``, and else each on first use."""

    def __init__(self, X: Columns, hessian: Hessian, total: float, whole: bool = False) -> None:
        self.X, self.hessian, self.total = X, hessian, total
        self.slots, self.used = np.arange(X.d) if whole else np.full(X.d, -1), X.d * whole
        self.rows = aligned((X.d if whole else 16, padded(X.d)))
        if whole:
            np.divide(X.gram(self.slots, hessian), total, out=self.rows[:, : X.d])

    def row(self, k: int) -> int:
        """Where ``rows`` has this row, which ends in zeros."""
        if self.slots[k] < 0:
            if self.used == len(self.rows):
                known, self.rows = self.rows, aligned((2 * self.used, self.rows.shape[1]))
                self.rows[: self.used] = known
            column = self.X.take(np.array([k]))[:, 0]
            self.rows[self.used, : self.X.d] = self.X.tdot(self.hessian @ column) / self.total
            self.slots[k], self.used = self.used, self.used + 1
        return self.slots[k]

    def of(self, index: Index) -> Array:
        """These rows."""
        places = [self.row(k) for k in index.tolist()]
        return self.rows[places, : self.X.d]


class DantzigPath:
    """Minimises the L1 norm of w subject to ``|H[k, target] - H[k] @ w| <= lam``, lam falling.

    This is the parametric dual simplex method. A basis pairs the support of w with as many
    tight constraints. The independent columns ``fixed`` are free of the norm and their
    constraints are equalities, which their sign of 0 expresses. The ``open_`` ones may join.
    """

    def __init__(self, H: HessianRows, target: int, open_: Mask, fixed: Index) -> None:
        place = H.row(target)
        self.H, self.open, self.goal = H, open_, H.rows[place, : H.X.d]
        self.by_column = aligned((6, H.rows.shape[1]))
        counters = np.array([len(fixed), 0, _PIVOTS_PER_ROW * min(H.X.n, H.X.d), 0])
        zeros, left = np.zeros(size := len(fixed)), self.goal
        self._renew(Tableau(fixed, zeros, zeros, fixed, zeros, zeros, np.zeros(1), counters))
        if size:
            left = left - self.state.inverse[:size, :size] @ self.goal[fixed] @ H.of(fixed)
        self.ceiling = self.state.bound[0] = float(np.abs(left[open_]).max(initial=0.0))

    def descend(self, lambdas: Array) -> Array:
        """A row of w for each of the falling ``lambdas``, as far as they are feasible."""
        H, found = self.H, np.zeros((len(lambdas), len(self.goal)))
        self.state.counters[REACHED], unit = 0, H.hessian.trace / H.total
        while True:
            room = self.by_column, self.by_place
            why = simplex.walk(
                H.rows, H.slots, self.goal, self.open, self.state, unit, lambdas, found, *room
            )
            if why >= 0:
                H.row(why)
            elif why == simplex.STALE:
                self._renew(self.state)
            else:
                return found[: self.state.counters[REACHED]]

    @property
    def coef(self) -> Array:
        """The present w, over all columns."""
        out, size = np.zeros(len(self.goal)), self.state.counters[SIZE]
        out[self.state.support[:size]] = self.state.weights[:size]
        return out

    def _renew(self, state: Tableau) -> None:
        """Invert the basis afresh, with room for it to grow."""
        size = state.counters[SIZE]
        room = padded(size + _ROOM)
        places, numbers = np.zeros((2, room), np.intp), np.zeros((3, room))
        grown = places[0], numbers[0], numbers[1], places[1], numbers[2]
        # The odd width spreads the rows over the cache. The last four are room for the walk.
        rows = aligned((room + 4, padded(room + 1) + 8), zeros=False)
        rows[:size] = rows[room:] = 0.0
        if size:
            for new, old in zip(grown, state, strict=False):
                new[:size] = old[:size]
            block = self.H.of(state.tight[:size])[:, state.support[:size]]
            with contextlib.suppress(np.linalg.LinAlgError):  # the walk then finds no solution
                rows[:size, :size] = np.linalg.inv(block)
        state.counters[UPDATES], self.by_place = 0, rows[room:]
        self.state: Tableau = Tableau(*grown, rows[:room], *state[6:])
