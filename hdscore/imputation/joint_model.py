"""The response's model inside the imputation, with parameters drawn from their posterior."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg

from hdscore import constants
from hdscore.analysis.prepared import Prepared
from hdscore.families.loss import Point, Quadratic, not_worse
from hdscore.fitting.problem import stacked
from hdscore.imputation.draws import conditional_steps
from hdscore.numerics.absorbed import Absorbed
from hdscore.numerics.arrays import TINY, Array, Mask, column_dots, summing

_MOST_STEPS, _MOST_HALVINGS = 25, 30
_CLOSE = 10.0  # after a Newton step that gains less, the mode is nearer than a draw will be


class Outcome:
    """The user's own family, on columns that change from one draw to the next.

    The posterior is taken to be normal about its mode. If ``robust``, the model is a
    quasi-likelihood: weights are sampling weights, and the residuals give the dispersion.
    """

    def __init__(self, prepared: Prepared, robust: bool) -> None:
        sample, self.family = prepared.sample, prepared.family
        if robust:
            sample = replace(sample, weights=sample.weights * sample.size / sample.weights.sum())
        self.robust, self.n = robust, sample.size
        self.units = sample.weights if robust else sample.counts  # a row's loss over one person's
        self.contrasts = np.ones((1, 1))
        if classes := self.family.class_count:
            sample, self.contrasts = stacked(sample, classes), np.eye(classes)[:, 1:]
        self.sample, self.loss = sample, self.family.bind(sample)
        self.is_normal = isinstance(self.loss, Quadratic)
        self.dispersion = self.family.dispersion(None)
        self.absorbed: Absorbed | None = None
        if prepared.absorption is not None:
            self.absorbed = prepared.absorption.absorbed.under(sample.weights)
        self.df = self.n - (self.absorbed.rank if self.absorbed else 0)
        self.point = self.loss.at(np.zeros(len(sample.y)))
        self.effects, self.mode = np.zeros(len(sample.y)), np.zeros(0)
        self.phi = self._phi(self.point, self.n)
        self.prior = self.point.hessian.trace / self.n / self.phi  # one row's information

    def draw(self, columns: Array, priors: Array, rng: np.random.Generator) -> Array:
        """Draw φ, the effects and the coefficients, which are returned for each class.

        Each coefficient has a ridge prior worth so many rows, and a little more. ``point`` is left
        at the draw.
        """
        X = np.hstack([columns, np.ones((len(columns), 1))])
        if len(self.contrasts) > 1:
            X = np.kron(X, self.contrasts)
        point, root, means = self._fit(
            X, np.repeat(np.append(priors, 0.0), self.contrasts.shape[1])
        )
        df = max(self.df - X.shape[1], 2.0)
        self.phi = self._phi(point, df) * (1.0 if self.dispersion.fixed else df / rng.chisquare(df))
        step = np.sqrt(self.phi) * rng.standard_normal(len(root))
        step = linalg.solve_triangular(root, step, lower=True, trans="T", check_finite=False)
        eta = point.eta + (X - means) @ step
        if self.absorbed is not None:
            noise = rng.standard_normal(len(eta)) * np.sqrt(self.phi / self.absorbed.weights)
            eta += self.absorbed.spread(self.absorbed.effects(noise))
        self.point = self.loss.at(eta)
        return (self.mode + step).reshape(-1, self.contrasts.shape[1])[:-1] @ self.contrasts.T

    def log_likelihoods(self, shifts: Array) -> Array:
        """Each row's gain if its predictors move by ``shifts``: rows × classes × candidates."""
        gains = self.loss.moved(self.point, shifts.reshape(-1, shifts.shape[2]))
        return gains / (-self.phi * self.units[:, None])

    def derivatives(self) -> tuple[Array, Array]:
        """The first two of minus each row's log-likelihood, in a linear model."""
        divisors = self.phi * self.units
        return self.point.gradient / divisors, self.point.hessian.weights() / divisors

    def move(self, shifts: Array) -> None:
        """Shift the predictors, which are rows × classes."""
        self.point = self.loss.at(self.point.eta + shifts.ravel())

    def residuals(self) -> Array:
        """The score of each observation's predictor, for each class but the first."""
        scores = self.point.gradient.reshape(len(self.units), -1) / self.units[:, None]
        return scores @ self.contrasts

    def update_family(self) -> None:
        """Estimate any parameter of the family's own again."""
        if self.family.nuisance is not None:
            self.family = self.family.updated(self.sample, self.point.eta, None)
            self.loss = self.family.bind(self.sample)

    def _fit(self, X: Array, priors: Array) -> tuple[Point, Array, Array | float]:
        """The mode, a root of the Hessian there, and the part of X that any effects take."""
        if len(self.mode) != X.shape[1]:
            self.mode, self.effects = np.zeros(X.shape[1]), 0 * self.effects
        ridge = (constants.PRIOR_ROWS + priors) * self.prior * self.phi
        point = self.loss.at(self.effects + X @ self.mode)
        for _ in range(_MOST_STEPS):
            means, level = self._levels(X, point)
            hessian = point.hessian.gram(within := X - means)
            hessian.flat[:: len(hessian) + 1] += ridge + 1e-12 * hessian.trace()
            root = np.linalg.cholesky(hessian)
            slope = within.T @ point.gradient + ridge * self.mode
            step = -linalg.cho_solve((root, True), slope, check_finite=False)
            move, before = within @ step + level, point.value + float(ridge @ self.mode**2) / 2
            for size in 0.5 ** np.arange(_MOST_HALVINGS):
                mode, trial = self.mode + size * step, self.loss.at(point.eta + size * move)
                if not_worse(after := trial.value + ridge * mode @ mode / 2, before):
                    self.mode, point = mode, trial
                    break
            if self.is_normal or not before - after > _CLOSE * self.phi:
                break
        self.effects = point.eta - X @ self.mode
        return point, root, means

    def _levels(self, X: Array, point: Point) -> tuple[Array | float, Array | float]:
        """The columns' fits on the absorbed effects, and Newton's step for those alone."""
        if self.absorbed is None:
            return 0.0, 0.0
        if not self.is_normal:
            self.absorbed = self.absorbed.under(np.maximum(point.hessian.weights(), 1e-10))
        working = np.column_stack([X, -point.gradient / self.absorbed.weights])
        fitted = self.absorbed.spread(self.absorbed.effects(working))
        return fitted[:, :-1], fitted[:, -1]

    def _phi(self, point: Point, df: float) -> float:
        if self.robust and point.hessian.diagonal is not None:
            squares = np.sum(point.gradient**2 / self.sample.weights)
            phi = squares / max(point.hessian.trace, TINY) * self.n / df
        else:
            phi = self.dispersion.at_refit(point, df)
        return max(float(phi), 1e-100) if np.isfinite(phi) else 1.0


# Data augmentation for the variables that matter to the response (Tanner and Wong, 1987).
#
# They are jointly normal, and the response follows the user's own family given them. So imputations
# are compatible with the model that is fitted to them (Bartlett, Seaman, White and Carpenter, 2015).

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
        self.turns = np.zeros(len(values), np.intp)
        sets = outcome.sample.strata if outcome.family.capabilities.matched else None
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
        conditional_steps(precision, slopes, bends, self.starts, self.places, steps, room)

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
