"""Selecting controls for each outcome, when the rows cannot afford them all.

A confounder goes with both the target and the outcome, and may be too weak to stand out in either.
Two things look for such columns here. A column that many outcomes lean on becomes a control of all
of them. And a column joins one outcome's controls when the product of its two p-values is small, so
the more it goes with the target, the less it need go with the outcome.

Each outcome selects under the null hypothesis, as in double selection. A column that joins by
chance then leaves the test as it was, since the target is made orthogonal to it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from hdscore import constants
from hdscore.numerics.arrays import TINY, Array, Index, row_dots
from hdscore.numerics.compiled import add, dot, kernel
from hdscore.numerics.sums_of_squares import normal_tail
from hdscore.outcomes.shared import Shared

_LISTED = 16  # candidates that one round looks at in double precision
_WORTH_LISTING = 0.7  # of its limit, for a squared score in single precision
_GRID = 32  # points, between which the tail of a pooled measure is interpolated
_TARGET = -1  # stands for the target among the selected columns


def _chances(shared: Shared, chance: float) -> Array:
    """The p-value in an outcome below which each candidate is selected."""
    product = chance / len(shared.candidates)
    return np.minimum(product / (shared.target_pvalues() + TINY), constants.LARGEST_PAIR_PVALUE)


def common_controls(shared: Shared, pilot: Array) -> Index:
    """The candidates that many of the ``pilot``'s outcomes lean on, by forward selection.

    A candidate's measure is its mean squared correlation with the outcomes. Its p-value is the
    chance that a random direction has as much, which allows for the outcomes' own correlation.
    """
    if len(pilot) < constants.FEWEST_POOLED:
        return np.empty(0, np.intp)
    directions, df = shared.directions, shared.df + len(shared.targets)
    scores = pilot @ directions.T
    left = pilot - scores @ directions
    # This is under the null too, but effects beyond chance would draw in the target's predictors.
    bound = constants.POOLED_EFFECT**2 * len(directions) * row_dots(left, left) / shared.df
    scores *= np.sqrt(bound / np.maximum(row_dots(scores, scores), bound))[:, None]
    residuals = left + scores @ directions
    residuals /= np.sqrt(row_dots(residuals, residuals))[:, None]
    products = residuals.T @ residuals if len(residuals) > residuals.shape[1] else None
    candidates, limits = shared.candidates, np.log(_chances(shared, constants.CHANCE_POOLED))

    def spread(vectors: Array) -> Array:
        """The vectors times the sum of the outcomes' outer products."""
        return (vectors @ residuals.T) @ residuals if products is None else vectors @ products

    sums, squares = row_dots(spread(candidates), candidates), np.ones(len(candidates))
    chosen: list[int] = []
    basis, most = candidates[:0], int(shared.df * constants.MOST_POOLED_SHARE)
    for _ in range(constants.POOLED_PASSES):  # each takes the chances of what is left
        before = len(chosen)
        left = residuals if products is None else products - basis.T @ (basis @ products)
        left = left - (left @ basis.T) @ basis
        grid, tails = _tails(left @ left.T if products is None else left, df - len(basis))
        while len(chosen) < most:
            measures = sums / np.maximum(squares, 1e-6) * (squares > 1e-6)
            if not np.any(passes := np.interp(measures, grid, tails, left=0.0) < limits):
                break
            chosen.append(best := int(np.argmax(measures * passes)))
            new = candidates[best] - (basis @ candidates[best]) @ basis
            new /= np.linalg.norm(new)
            image = spread(new)
            image -= (basis @ image) @ basis
            slopes, mixed = (candidates @ np.column_stack([new, image])).T
            sums += slopes * (slopes * (image @ new) - 2 * mixed)
            squares, basis = squares - slopes**2, np.vstack([basis, new])
        if len(chosen) in (before, most):
            break
    return np.array(chosen, np.intp)


def _tails(products: Array, df: int) -> tuple[Array, Array]:
    """Values that a quadratic form takes along a random direction, and the logs of their tails.

    They start clearly above its mean. A column with less matters to few outcomes, which select it.
    """
    values = np.maximum(np.linalg.eigvalsh(products)[-df:], 0.0)
    least = constants.LEAST_POOLED * values.sum() / df
    grid = np.geomspace(least, max(values[-1] * (1 - 1e-6), least), _GRID)
    return grid, np.maximum([normal_tail(values, float(df), ratio) for ratio in grid], -700.0)


class Selector(NamedTuple):
    """Forward selection among the ``candidates``, each with a limit on its squared statistic."""

    candidates: Array
    single: Array  # the same in single precision, which is enough for a shortlist
    limits: Array  # and last the target's
    directions: Array  # of the target
    df: int  # under the null
    most: int

    @classmethod
    def of(cls, shared: Shared) -> Selector:
        """The selection that the shared controls leave to each outcome."""
        q, df = len(shared.targets), shared.df + len(shared.targets)
        chances = _chances(shared, constants.CHANCE_PAIR)
        limits = df * (1 - special.betaincinv((df - 1) / 2, 0.5, chances))
        plain = 2 * special.ndtr(-constants.PLAIN_EFFECT)
        limits = np.append(limits, df * (1 - special.betaincinv(shared.df / 2, q / 2, plain)))
        most = min(int(shared.df * constants.MOST_REFIT_SHARE), constants.MOST_CONTROLS)
        single = shared.candidates.astype(np.float32)
        return cls(shared.candidates, single, limits, shared.directions, df, most)

    def select(self, residuals: Array) -> tuple[Array, Index]:
        """The candidates of each outcome, as the first ``counts`` entries of its row.

        The ``residuals`` are what the shared controls leave of the outcomes under the null. A
        target whose effect is plain is selected like a control, so that none stands in for it.
        """
        residuals = residuals / np.sqrt(row_dots(residuals, residuals) + TINY)[:, None]
        scores = residuals @ self.directions.T + 1e-100
        leading = (scores / np.linalg.norm(scores, axis=1, keepdims=True)) @ self.directions
        chosen = np.zeros((len(residuals), self.most), np.intp)
        counts, live = np.zeros(len(residuals), np.intp), np.arange(len(residuals))
        while len(live):
            rough = residuals[live].astype(np.float32) @ self.single.T
            before = counts[live]
            state = residuals, leading, chosen, counts
            _extend(self.candidates, self.limits, self.df, rough, live, *state)
            live = live[(counts[live] > before) & (counts[live] < self.most)]
        # The target leaves the list again.
        chosen = chosen[:, : counts.max(initial=0)]
        wanted = (np.arange(chosen.shape[1]) < counts[:, None]) & (chosen != _TARGET)
        order = np.argsort(~wanted, axis=1, kind="stable")
        return np.take_along_axis(chosen, order, axis=1), wanted.sum(axis=1)


@kernel
def _extend(
    candidates: Array,
    limits: Array,
    df: int,
    scores: Array,
    live: Index,
    residuals: Array,
    leading: Array,
    chosen: Array,
    counts: Index,
) -> None:
    """One round for the ``live`` outcomes, whose residuals have these rough ``scores``.

    Each takes what it can from a shortlist. ``leading`` has its best combination of the targets.
    """
    most, n = chosen.shape[1], residuals.shape[1]
    basis = np.empty((most, n))
    listed, ratios = np.empty(_LISTED + 1, np.intp), np.empty(_LISTED + 1)
    exact, squares = np.empty(_LISTED + 1), np.empty(_LISTED + 1)
    for row in range(len(live)):
        j = live[row]
        e, count = residuals[j], counts[j]
        total = dot(e, e)
        # The target is always listed, and after it the best candidates in falling order.
        listed[0], ratios[0], size = _TARGET, np.inf, 1
        least = _WORTH_LISTING * total / (df - count)
        for c in range(len(candidates)):
            square = np.float64(scores[row, c]) ** 2
            if square > least * limits[c]:
                size = min(size + 1, _LISTED + 1)
                place = size - 1
                while ratios[place - 1] < square / limits[c]:
                    listed[place], ratios[place] = listed[place - 1], ratios[place - 1]
                    place -= 1
                listed[place], ratios[place] = c, square / limits[c]
                if size > _LISTED:
                    least = ratios[_LISTED]
        for i in range(size):
            column = leading[j] if i == 0 else candidates[listed[i]]
            exact[i], squares[i] = dot(column, e), 1.0
        for step in range(most):
            if step >= count:  # the earlier steps only rebuild the basis of the selected columns
                best, largest = -1, 0.0
                for i in range(size):
                    gain = exact[i] ** 2 / max(squares[i], 1e-8)
                    passes = gain * (df - step) > limits[listed[i]] * total
                    if passes and gain > largest and squares[i] > 1e-8 and total > 1e-20:
                        best, largest = i, gain
                if best < 0:
                    break
                chosen[j, step], counts[j] = listed[best], step + 1
            new = basis[step]
            source = leading[j] if chosen[j, step] == _TARGET else candidates[chosen[j, step]]
            for i in range(n):
                new[i] = source[i]
            for earlier in range(step):
                add(new, -dot(new, basis[earlier]), basis[earlier])
            scale = dot(new, new) ** -0.5
            for i in range(n):
                new[i] *= scale
            taken = dot(new, e)
            add(e, -taken, new)
            total -= taken**2
            for i in range(size):
                slope = dot(new, leading[j] if i == 0 else candidates[listed[i]])
                exact[i] -= slope * taken
                squares[i] -= slope**2
