"""The Dantzig selector, (2.5) of Ning and Liu (2017), by following its path in the bound.

H is the d × d Hessian of the mean loss in the coefficients. The selector is the vector w of least
L1 norm with ``|H[k, target] - H[k] @ w| <= lam`` for every other column k. It is piecewise linear
in the bound ``lam``, and each change of piece is one pivot of the simplex method.

The support is the set of columns where w is not 0, and a constraint is tight if it holds with
equality. M is the square block H[tight, support]. Its inverse is updated at each pivot, and is
bordered by zeros so that loops along its rows can run in whole vectors.
"""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import numpy as np

from hdscore.numerics.arrays import Array, Index, Mask, aligned, padded
from hdscore.numerics.columns import Columns
from hdscore.numerics.compiled import add, dot, in_place, in_place_kernel
from hdscore.numerics.hessians import Hessian

# Why a walk stops. Any other number is a column whose row of H it needs.
ARRIVED, FAILED, STALE = -1, -2, -3
SIZE, REACHED, PIVOTS_LEFT, UPDATES = range(4)  # the entries of `Tableau.counters`
MOST_UPDATES = 250  # of the inverse, after which it is computed afresh
_PIVOTS_PER_ROW = 50  # a path fails after this many pivots for each row or column, the fewer
_ROOM = 96  # places that a basis gains at least when it is full
_RUN = 32  # columns, of which the rows of H and of the inverse hold a multiple
_PIVOT = 1e-9  # a rate of change below this is rounding
_EXACT = 1e-13  # of the level; a tight constraint that misses by less needs no correction
_FEASIBLE = 1e-7  # of a diagonal entry of H: the most by which a solution may miss a constraint


class DantzigPath:
    """The path of w for one target, as the bound falls from ``ceiling``, where nothing joins.

    This is the parametric dual simplex method. A basis pairs the support of w with as many
    tight constraints. The independent columns ``fixed`` are free of the norm and their
    constraints are equalities, which their sign of 0 expresses. The ``open_`` ones may join.
    """

    def __init__(self, H: HessianRows, target: int, open_: Mask, fixed: Index) -> None:
        place = H.row(target)
        self.H, self.open, self.goal = H, open_, H.rows[place, : H.X.d]
        self.by_column = aligned((6, H.rows.shape[1]))
        counters = np.array([len(fixed), 0, _PIVOTS_PER_ROW * min(H.X.n, H.X.d), 0])
        size = len(fixed)
        zeros = np.zeros(size)
        self._renew(Tableau(fixed, zeros, zeros, fixed, zeros, zeros, np.zeros(1), counters))
        left = self.goal
        if size:
            left = left - self.state.inverse[:size, :size] @ self.goal[fixed] @ H.of(fixed)
        self.ceiling = self.state.bound[0] = float(np.abs(left[open_]).max(initial=0.0))

    def descend(self, lambdas: Array) -> Array:
        """A row of w for each of the falling ``lambdas``, as far as they are feasible."""
        H, found = self.H, np.zeros((len(lambdas), len(self.goal)))
        typical = H.hessian.trace / H.total
        self.state.counters[REACHED] = 0
        while True:
            room = self.by_column, self.by_place
            why = walk(
                H.rows, H.slots, self.goal, self.open, self.state, typical, lambdas, found, *room
            )
            if why >= 0:
                H.row(why)
            elif why == STALE:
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
        state.counters[UPDATES] = 0
        self.by_place = rows[room:]
        self.state: Tableau = Tableau(*grown, rows[:room], *state[6:])


class HessianRows:
    """Rows of the mean Hessian H: all of them if ``whole``, and else each on first use."""

    def __init__(self, X: Columns, hessian: Hessian, total: float, whole: bool = False) -> None:
        self.X, self.hessian, self.total = X, hessian, total
        self.slots = np.arange(X.d) if whole else np.full(X.d, -1)
        self.used = X.d if whole else 0
        self.rows = aligned((X.d if whole else 16, padded(X.d)))
        if whole:
            np.divide(X.gram(self.slots, hessian), total, out=self.rows[:, : X.d])

    def row(self, k: int) -> int:
        """The place in ``rows`` of row k of H, which is padded with zeros."""
        if self.slots[k] < 0:
            if self.used == len(self.rows):
                known, self.rows = self.rows, aligned((2 * self.used, self.rows.shape[1]))
                self.rows[: self.used] = known
            column = self.X.take(np.array([k]))[:, 0]
            self.rows[self.used, : self.X.d] = self.X.tdot(self.hessian @ column) / self.total
            self.slots[k], self.used = self.used, self.used + 1
        return self.slots[k]

    def of(self, index: Index) -> Array:
        """The rows H[index]."""
        places = [self.row(k) for k in index.tolist()]
        return self.rows[places, : self.X.d]


class Tableau(NamedTuple):
    """A basis, which fills the first ``counters[SIZE]`` places of the first six arrays."""

    support: Index
    signs: Array  # of its weights
    weights: Array
    tight: Index
    sides: Array  # of the bound that each tight constraint touches
    inverse: Array  # of M, with a row for each column of the support
    bound: Array  # one number
    counters: Index


# The compiled pivots.


@in_place_kernel
def walk(
    rows: Array,
    slots: Index,
    goal: Array,
    open_: Mask,
    state: Tableau,
    typical: float,
    lambdas: Array,
    found: Array,
    by_column: Array,
    by_place: Array,
) -> int:
    """Go down ``lambdas``, and put each solution into a row of ``found``.

    Row ``slots[k]`` of ``rows`` is H[k], ``goal`` is H[target], and ``typical`` is the usual size
    of a diagonal entry of H. The last two arrays are working space: six rows of zeros like those
    of H, and four like those of the inverse. Returns the reason for which the walk stopped.
    """
    support, signs, weights, tight, sides, inverse, bound, counters = state
    size, room, d = counters[SIZE], len(support), len(goal)
    slack, closing, prices, drift = by_column[0], by_column[1], by_column[2], by_column[3]
    growth, dual, move, spare = by_place[0], by_place[1], by_place[2], by_place[3]
    loose, outside = by_column[4], by_column[5]  # 1 for constraints and columns that may enter
    for k in range(d):
        loose[k] = outside[k] = open_[k]
    for s in range(size):
        if slots[support[s]] < 0:
            return support[s]
        loose[tight[s]] = outside[support[s]] = 0.0
    _solve(rows, slots, goal, state, slack, spare, move)
    _transposed(inverse, signs, size, dual)
    _combine(rows, slots, tight, dual, size, prices)
    while counters[REACHED] < len(lambdas):
        lam = lambdas[counters[REACHED]]
        _times(inverse, sides, size, growth)
        _combine(rows, slots, support, growth, size, closing)
        distance, leaving = _first_zero(signs, weights, growth, size)
        distance, entering, side = _first_tight(slack, closing, loose, bound[0], distance)
        if bound[0] - distance <= lam:
            bound[0] = min(lam, bound[0])
            _solve(rows, slots, goal, state, slack, spare, move)
            for s in range(size):
                found[counters[REACHED], support[s]] = weights[s]
            for k in range(d):
                if open_[k] and not abs(slack[k]) <= lam + _FEASIBLE * typical:
                    return FAILED
            counters[REACHED] += 1
            continue
        if entering >= 0 and slots[entering] < 0:
            return entering
        if size == room or counters[UPDATES] >= MOST_UPDATES:
            return STALE
        bound[0] -= distance
        add(weights[:size], distance, growth)
        add(slack, -distance, closing)

        # The dual solution moves until a column joins the support or a constraint is released.
        if entering >= 0:
            for s in range(size):
                growth[s] = -side * rows[slots[entering], support[s]]
            _transposed(inverse, growth, size, move)
            tight[size], sides[size], dual[size], move[size] = entering, side, 0.0, side
            loose[entering] = 0.0
            count = size + 1
        else:
            for t in range(_beyond(size)):
                move[t] = -signs[leaving] * inverse[leaving, t]
            outside[support[leaving]] = 1.0
            count = size
        largest = 0.0
        for t in range(count):
            largest = max(largest, abs(move[t]))
        for t in range(count):
            move[t] /= largest
        _combine(rows, slots, tight, move, count, drift)
        step, released = _first_zero(sides, dual, move, count)
        step, joining = _first_priced(prices, drift, outside, typical, step)
        counters[PIVOTS_LEFT] -= 1
        if counters[PIVOTS_LEFT] < 0 or step == np.inf:
            return FAILED
        add(prices, step, drift)
        add(dual[:count], step, move)
        leaving = size if entering >= 0 else leaving
        if joining >= 0:
            _join(rows, slots, state, leaving, joining, move, growth, spare)
            signs[leaving], outside[joining] = np.sign(drift[joining]), 0.0
        else:
            loose[tight[released]] = 1.0
            _release(state, leaving, released, move, spare)
            dual[released] = dual[count - 1]
        size = counters[SIZE]
        counters[UPDATES] += 1
        if joining >= 0 and slots[joining] < 0:
            return joining
    return ARRIVED


@in_place
def _join(
    rows: Array,
    slots: Index,
    state: Tableau,
    place: int,
    column: int,
    move: Array,
    solved: Array,
    entries: Array,
) -> None:
    """Put a column into the support, at a ``place`` that is left or beside a new constraint."""
    size, inverse = state.counters[SIZE], state.inverse
    for t in range(size + (place == size)):
        entries[t] = rows[slots[state.tight[t]], column]
    _times(inverse, entries, size, solved)
    if place == size:  # `move` is a multiple of the last row of the bordered inverse
        pivot = dot(move[: size + 1], entries)
        size = state.counters[SIZE] = size + 1
        for t in range(inverse.shape[1]):
            inverse[place, t] = 0.0
        add(inverse[place, :size], 1 / pivot, move)
    else:
        for t in range(size):
            inverse[place, t] /= solved[place]
    for t in range(_beyond(size)):
        entries[t] = inverse[place, t]
    solved[place] = 0.0
    _subtract_outer(inverse, solved, entries, size)
    state.support[place], state.weights[place] = column, 0.0


@in_place
def _release(state: Tableau, leaving: int, released: int, move: Array, shares: Array) -> None:
    """Drop a constraint, for the new one or together with the column that is ``leaving``."""
    size, inverse = state.counters[SIZE], state.inverse
    last = size if leaving == size else size - 1
    for s in range(size):
        shares[s] = inverse[s, released] / move[released]
    _subtract_outer(inverse, shares, move, size)
    for s in range(size):
        inverse[s, released] = inverse[s, last]
        inverse[s, last] = 0.0
    state.tight[released], state.sides[released] = state.tight[last], state.sides[last]
    if leaving < size:
        for t in range(last):
            inverse[leaving, t] = inverse[last, t]
        state.support[leaving], state.signs[leaving] = state.support[last], state.signs[last]
        state.weights[leaving], state.counters[SIZE] = state.weights[last], last


@in_place
def _solve(
    rows: Array,
    slots: Index,
    goal: Array,
    state: Tableau,
    slack: Array,
    misses: Array,
    change: Array,
) -> None:
    """Correct the weights at the present level, whatever rounding the updates left."""
    size = state.counters[SIZE]
    for again in range(3):
        _combine(rows, slots, state.support, state.weights, size, slack)
        for k in range(len(goal)):
            slack[k] = goal[k] - slack[k]
        worst = 0.0
        for t in range(size):
            misses[t] = slack[state.tight[t]] - state.bound[0] * state.sides[t]
            worst = max(worst, abs(misses[t]))
        if again == 2 or worst <= _EXACT * state.bound[0]:
            return
        _times(state.inverse, misses, size, change)
        add(state.weights[:size], 1.0, change)


@in_place
def _first_zero(signs: Array, values: Array, rates: Array, count: int) -> tuple[float, int]:
    """The least time until one of the values with these signs reaches 0, and which."""
    best, first = np.inf, -1
    for s in range(count):
        room, rate = max(signs[s] * values[s], 0.0), -signs[s] * rates[s]
        time = room / abs(rate * (rate > _PIVOT))  # or inf or NaN, without a branch to mispredict
        if time < best:
            best, first = time, s
    return best, first


@in_place
def _first_tight(
    slack: Array, closing: Array, loose: Array, bound: float, best: float
) -> tuple[float, int, float]:
    """The time until a loose constraint is tight, which one, and its side; if before ``best``."""
    first, found, reach = -1, 0.0, min(best, bound)
    for start in range(0, len(slack), _RUN):
        if not _any_beyond(slack[start:], -reach, closing[start:], loose[start:], bound - reach):
            continue
        for k in range(start, start + _RUN):
            ahead = slack[k] - reach * closing[k]
            if loose[k] * abs(ahead) > bound - reach:
                side = np.sign(ahead)
                room, rate = max(bound - side * slack[k], 0.0), 1 - side * closing[k]
                if rate > _PIVOT and room < reach * rate:
                    best = reach = room / rate
                    first, found = k, side
    return best, first, found


@in_place
def _first_priced(
    prices: Array, drift: Array, outside: Array, typical: float, best: float
) -> tuple[float, int]:
    """The time until an outside column's price reaches ±1, and which; if before ``best``."""
    first, reach = -1, min(best, 1e100)
    for start in range(0, len(prices), _RUN):
        if not _any_beyond(prices[start:], reach, drift[start:], outside[start:], 1.0):
            continue
        for k in range(start, start + _RUN):
            if outside[k] * abs(prices[k] + reach * drift[k]) > 1:
                room, rate = max(1 - np.sign(drift[k]) * prices[k], 0.0), abs(drift[k])
                if rate > _PIVOT * typical and room < reach * rate:
                    best = reach = room / rate
                    first = k
    return best, first


@in_place
def _any_beyond(values: Array, time: float, rates: Array, open_: Array, bound: float) -> bool:
    """Whether an open one of the first few values would pass ±``bound``: a vectorised test."""
    count = 0
    for k in range(_RUN):
        count += open_[k] * abs(values[k] + time * rates[k]) > bound
    return count > 0


@in_place
def _combine(rows: Array, slots: Index, index: Index, coef: Array, count: int, out: Array) -> None:
    """``coef @ H[index]``, four rows at a time."""
    for k in range(len(out)):
        out[k] = 0.0
    last = count - 1
    for s in range(0, count, 4):
        i, j, m = min(s + 1, last), min(s + 2, last), min(s + 3, last)
        a, b = rows[slots[index[s]]], rows[slots[index[i]]]
        c, d = rows[slots[index[j]]], rows[slots[index[m]]]
        p, q, r, t = coef[s], coef[i] * (i > s), coef[j] * (j > i), coef[m] * (m > j)
        for k in range(len(out)):
            out[k] += p * a[k] + q * b[k] + r * c[k] + t * d[k]


@in_place
def _subtract_outer(matrix: Array, left: Array, right: Array, size: int) -> None:
    """Subtract the outer product of ``left`` and ``right`` from the first ``size`` rows."""
    for s in range(size):
        row, weight = matrix[s], left[s]
        for t in range(_beyond(size)):
            row[t] -= weight * right[t]


@in_place
def _times(matrix: Array, vector: Array, size: int, out: Array) -> None:
    """``matrix @ vector`` for the leading block of that ``size``, four rows at a time."""
    for s in range(0, size, 4):
        i, j, k = min(s + 1, size - 1), min(s + 2, size - 1), min(s + 3, size - 1)
        a, b, c, d = matrix[s], matrix[i], matrix[j], matrix[k]
        p = q = r = u = 0.0
        for t in range(_beyond(size - 1)):
            p, q = p + a[t] * vector[t], q + b[t] * vector[t]
            r, u = r + c[t] * vector[t], u + d[t] * vector[t]
        out[s], out[i], out[j], out[k] = p, q, r, u


@in_place
def _transposed(matrix: Array, vector: Array, size: int, out: Array) -> None:
    """``vector @ matrix`` for the leading block of that ``size``, four rows at a time."""
    width = _beyond(size)
    for t in range(width):
        out[t] = 0.0
    for s in range(0, size - 3, 4):
        a, b, c, d = matrix[s], matrix[s + 1], matrix[s + 2], matrix[s + 3]
        p, q, r, u = vector[s], vector[s + 1], vector[s + 2], vector[s + 3]
        for t in range(width):
            out[t] += p * a[t] + q * b[t] + r * c[t] + u * d[t]
    for s in range(size - size % 4, size):
        add(out[:width], vector[s], matrix[s])


@in_place
def _beyond(size: int) -> int:
    """The least multiple of ``_RUN`` that is above ``size``."""
    return (size // _RUN + 1) * _RUN
