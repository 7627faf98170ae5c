"""Data augmentation for the variables that matter to the response (Tanner and Wong, 1987).

They are jointly normal, and the response follows the user's own family given them. So imputations
are compatible with the model that is fitted to them (Bartlett, Seaman, White and Carpenter, 2015).
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from hdscore.core.absorbed import Absorbed
from hdscore.helpers.arrays import TINY, Array, Mask, column_dots, summing
from hdscore.imputation import kernels
from hdscore.imputation.outcome import Outcome

_CANDIDATES = 6  # for each row's holes in a sweep, beside the present values
_STABLE = 0.75  # the most of a drawn variance that the next one inherits
_TURNS = 4  # the rows of a matched set depend on each other, and move in so many turns


class JointModel:
    """``values`` are standardised, and are drawn anew in place where ``absent``.

    Their means are those of the ``levels``.
    """

    def __init__(self, values: Array, absent: Mask, levels: Absorbed, outcome: Outcome) -> None:
        self.values, self.levels, self.outcome = values, levels, outcome
        self.rows, self.places = (np.ascontiguousarray(part) for part in np.nonzero(absent))
        self.starts = np.append(0, np.cumsum(absent.sum(axis=1)))
        self.by_row = summing(self.rows, len(values))
        # Ridge priors keep the posterior proper where few rows have a column (Schafer, 1997).
        # Without the second, its holes could come to explain the response exactly.
        self.ridge = (values.shape[1] / (outcome.units @ ~absent)) ** 2
        self.priors = self.ridge * (outcome.units @ absent)
        self.most_absent = np.max(outcome.units @ absent, initial=0.0)
        self.turns, sets = np.zeros(len(values), np.intp), outcome.family.sets(outcome.sample)
        if sets is not None:
            self.turns[np.argsort(sets, kind="stable")] = np.arange(len(sets)) % _TURNS

    def sweep(self, rng: np.random.Generator) -> float:
        """Draw the parameters given the completed data, and then the holes given those.

        Returns the share of its past that the chain has forgotten. That is about the share of the
        information that is observed, on the worst residual variance: the squared correlation
        between the residuals before and after.
        """
        values, outcome = self.values, self.outcome
        coef = outcome.draw(values, self.priors, rng)
        if not len(self.rows):
            return np.inf
        precision, slopes = self._parameters(rng)
        residuals, change = outcome.residuals(), np.zeros(values.shape)
        steps = (self._exact if outcome.is_normal else self._resampled)(
            precision, slopes, coef, rng
        )
        change[self.rows, self.places] = steps
        values += change
        before = np.hstack([slopes, residuals])
        gaps = np.hstack([change @ precision, outcome.residuals() - residuals])
        lost = column_dots(gaps, gaps) / (
            column_dots(before, 2 * (before + gaps)) + column_dots(gaps, gaps) + TINY
        )
        moved = max(np.count_nonzero(steps) / len(steps), TINY)
        return moved * max(1 - lost.max() / moved, 0.0) ** 2

    def _exact(
        self, precision: Array, slopes: Array, coef: Array, rng: np.random.Generator
    ) -> Array:
        """The holes' steps in a linear model, where they are normal given the response too."""
        gradients, curvatures = self.outcome.derivatives()
        steps = rng.standard_normal((1, len(self.rows)))
        bends = np.sqrt(curvatures)[:, None] * coef.T
        self._condition(precision, slopes + gradients[:, None] * coef.T, bends, steps)
        self.outcome.move(self.by_row @ (steps[0] * coef[self.places, 0]))
        return steps[0]

    def _resampled(
        self, precision: Array, slopes: Array, coef: Array, rng: np.random.Generator
    ) -> Array:
        """The same for any model. A row's holes get candidates from the normal model.

        The response's likelihood chooses among them and the present values, which leaves their
        exact conditional distribution invariant.
        """
        n, outcome = len(slopes), self.outcome
        steps = np.zeros((1 + _CANDIDATES, len(self.rows)))
        self._condition(precision, slopes, slopes[:0], rng.standard_normal(out=steps[1:]))
        moves = (coef[self.places, :, None] * steps.T[:, None]).reshape(len(self.rows), -1)
        shifts = (self.by_row @ moves).reshape(n, -1, len(steps))
        luck, chosen = rng.gumbel(size=(n, len(steps))), np.zeros(n, np.intp)
        for turn in range(self.turns.max() + 1):
            with np.errstate(over="ignore", invalid="ignore"):
                merits = np.fmax(outcome.log_likelihoods(shifts), -np.inf) + luck
            chosen += (own := merits.argmax(axis=1) * (self.turns == turn))
            outcome.move(shifts[np.arange(n), :, own])
        return steps[chosen[self.rows], np.arange(len(self.rows))]

    def _condition(self, precision: Array, slopes: Array, bends: Array, steps: Array) -> None:
        room = np.empty((len(precision) + 1, len(precision)))
        kernels.conditional_steps(precision, slopes, bends, self.starts, self.places, steps, room)

    def _parameters(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """A Wishart draw of the precision, and it times each row's distance from a drawn mean."""
        levels, width = self.levels, self.values.shape[1]
        gaps = self.values - levels.spread(effects := levels.effects(self.values))
        rooted = np.sqrt(levels.weights)[:, None] * gaps
        squares = rooted.T @ rooted
        squares.flat[:: width + 1] += self.ridge + 1e-12 * squares.trace()
        # Bartlett's decomposition. A column's regression on the others has the first df. With fewer
        # than the second, each sweep would raise the variance of the emptiest column.
        df = max(self.outcome.n - levels.rank - width + 1, width + 1 + self.most_absent / _STABLE)
        bartlett = np.tril(rng.standard_normal((width, width)), -1)
        bartlett.flat[:: width + 1] = np.sqrt(rng.chisquare(df - np.arange(width)))
        upper = np.linalg.cholesky(squares[::-1, ::-1])[::-1, ::-1]
        root = linalg.solve_triangular(upper, bartlett, trans="T", check_finite=False)
        noise = (
            rng.standard_normal(effects.shape)
            / np.sqrt(levels.totals.clip(1e-10))[:, None]
            @ root.T
        )
        precision = root @ root.T
        return precision, gaps @ precision + levels.spread(noise)
