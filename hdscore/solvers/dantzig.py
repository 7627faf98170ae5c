"""The Dantzig selector (2.5), by following its piecewise linear path in the bound."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from hdscore.arrays import Array, Mask
from hdscore.core.basis import Basis
from hdscore.core.columns import Columns
from hdscore.core.hessians import Hessian

_PIVOT = 1e-9  # a rate of change below this is rounding
_PIVOTS_PER_ROW = 50


class DantzigPath:
    """Minimises the L1 norm of w subject to ``|H[k, target] - H[k] @ w| <= lam``, lam falling.

    This is the parametric dual simplex method. A basis pairs the ``support`` of w with as many
    ``tight`` constraints. Only their columns of H are ever computed. ``forced`` columns are
    free of the norm and their constraints are equalities, which their sign of 0 expresses.
    """

    def __init__(
        self, X: Columns, hessian: Hessian, total: float, target: int, allowed: Mask, forced: Mask
    ) -> None:
        self.X, self.hessian, self.total = X, hessian, total
        self.open = allowed & ~forced
        self._slots: dict[int, int] = {}
        self._columns = np.empty((16, X.width))
        self.goal = self._rows([target])[0]
        fixed = Basis.of(X, np.flatnonzero(allowed & forced), hessian).index.tolist()
        self.support, self.tight = list(fixed), list(fixed)
        self.signs, self.sides = [0.0] * len(fixed), [0.0] * len(fixed)
        self.level = 0.0
        self._primal()
        self.level = float(np.abs(self.slack[self.open]).max(initial=0.0))
        self._pivots_left = _PIVOTS_PER_ROW * min(X.n, X.d)

    def descend(self, lam: float) -> bool:
        """Move to the solution at ``lam``, and say whether it is feasible there."""
        while self.level > lam:
            distance, leaving, entering = self._next_break()
            self.level = max(self.level - distance, lam)
            if self.level > lam:
                self._pivots_left -= 1
                if self._pivots_left < 0 or not self._pivot(leaving, entering):
                    return False
            self._primal()
        margin = 1e-7 * self.hessian.trace / self.total
        return bool(np.all(np.abs(self.slack[self.open]) <= lam + margin))

    @property
    def coef(self) -> Array:
        """The present w, over all columns."""
        out = np.zeros(self.X.width)
        out[self.support] = self._weights
        return out

    def _rows(self, index: list[int]) -> Array:
        """Rows of the mean Hessian, computed on first use."""
        for k in index:
            if k not in self._slots:
                slot = self._slots[k] = len(self._slots)
                if slot == len(self._columns):
                    self._columns = np.concatenate([self._columns, np.empty_like(self._columns)])
                column = self.X.take(np.array([k]))[:, 0]
                self._columns[slot] = self.X.tdot(self.hessian @ column) / self.total
        return self._columns[[self._slots[k] for k in index]]

    def _solve(self, right: Array, transposed: bool = False) -> Array:
        if not self.support:
            return right
        return lapack.dgetrs(*self._factors, right, trans=int(transposed))[0]

    def _primal(self) -> None:
        """w and the constraints at the present level, and their rates as it falls."""
        rows = self._rows(self.support)
        if self.support:
            self._factors = lapack.dgetrf(rows[:, self.tight].T)[:2]
        sides = np.array(self.sides)
        both = self._solve(np.column_stack([self.goal[self.tight] - self.level * sides, sides]))
        self._weights, self._growth = both.T
        fitted, self._closing = both.T @ rows
        self.slack = self.goal - fitted

    def _next_break(self) -> tuple[float, int, tuple[int, float] | None]:
        """How far the level can fall until a weight reaches 0 or a constraint becomes tight."""
        loose = self.open.copy()
        loose[self.tight] = False
        signs = np.array(self.signs)
        best, leaving = _first(signs * self._weights, -signs * self._growth)
        entering = None
        for side in (1.0, -1.0):
            distance, k = _first(self.level - side * self.slack, loose * (1 - side * self._closing))
            if distance < best:
                best, entering = distance, (k, side)
        return best, leaving, entering

    def _pivot(self, leaving: int, entering: tuple[int, float] | None) -> bool:
        """Move the dual solution until a column joins the support or a constraint is released."""
        dual = self._solve(np.array(self.signs), transposed=True)
        if entering is None:
            push = np.zeros(len(dual))
            push[leaving] = -self.signs.pop(leaving)
            move = self._solve(push, transposed=True)
            self.support.pop(leaving)
        else:
            k, side = entering
            move = self._solve(-side * self._rows([k])[0, self.support], transposed=True)
            dual, move = np.append(dual, 0.0), np.append(move, side)
            self.tight.append(k)
            self.sides.append(side)
        move /= np.abs(move).max()
        prices, drift = np.stack([dual, move]) @ self._rows(self.tight)
        unit = self.hessian.trace / self.total
        outside = self.open.copy()
        outside[self.support] = False
        sides = np.array(self.sides)
        best, released = _first(sides * dual, -sides * move)
        distance, joining = _first(1 - np.sign(drift) * prices, outside * np.abs(drift) / unit)
        if distance / unit < best:
            self.support.append(joining)
            self.signs.append(float(np.sign(drift[joining])))
        elif np.isfinite(best):
            del self.tight[released], self.sides[released]
        else:
            return False
        return True


def _first(room: Array, rate: Array) -> tuple[float, int]:
    """The least time until some ``room`` is used up at its ``rate``, and which."""
    moving = (rate > _PIVOT).nonzero()[0]
    if not len(moving):
        return np.inf, -1
    times = np.maximum(room[moving], 0.0) / rate[moving]
    first = int(times.argmin())
    return float(times[first]), int(moving[first])
