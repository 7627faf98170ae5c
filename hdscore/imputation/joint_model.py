"""Data augmentation for the variables that matter to the response (Tanner and Wong, 1987).

In the :class:`JointModel` these variables are jointly normal, and given them the response follows
the user's family, which is the :class:`Outcome`. So imputations are compatible with the model that
is fitted to them (Bartlett, Seaman, White and Carpenter, 2015). A sweep draws the parameters of
both from their posterior, and then the holes, which are the missing values.

The response's dispersion is φ. A response without classes counts as having one class.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from hdscore import constants
from hdscore.analysis.prepared import Prepared
from hdscore.families.loss import Point, Quadratic, not_worse
from hdscore.fitting.damped_newton import DampedNewton
from hdscore.fitting.problem import stacked
from hdscore.imputation.draws import conditional_steps
from hdscore.numerics.absorbed import Absorbed
from hdscore.numerics.arrays import TINY, Array, Mask, column_dots, summing

_CLOSE = 10.0  # after a Newton step that gains less, the mode is nearer than a draw will be


class JointModel:
    """The ``values`` (rows × variables) are standardised, and drawn anew in place where ``absent``.

    Their means are effects of the ``levels``. Hole h lies in row ``rows[h]`` and column
    ``places[h]``, and the holes of row i are those from ``starts[i]`` up to ``starts[i + 1]``.

    In the methods, ``precision`` is the inverse covariance of the variables. ``slopes`` (rows ×
    variables) is the gradient of minus their log density, and ``coef`` (variables × classes) holds
    their coefficients in the response's model.
    """

    def __init__(self, values: Array, absent: Mask, levels: Absorbed, outcome: Outcome) -> None:
        self.values, self.levels, self.outcome = values, levels, outcome
        self.rows, self.places = map(np.ascontiguousarray, np.nonzero(absent))
        self.starts = np.append(0, np.cumsum(absent.sum(axis=1)))
        self.by_row = summing(self.rows, len(values))
        # Ridge priors keep the posterior proper where few rows have a column (Schafer, 1997).
        # Without the second, its holes could come to explain the response exactly.
        self.ridge = (values.shape[1] / (outcome.row_counts @ ~absent)) ** 2
        self.priors = self.ridge * (outcome.row_counts @ absent)
        self.most_absent = np.max(outcome.row_counts @ absent, initial=0.0)
        self.turns = np.zeros(len(values), np.intp)
        sets = outcome.sample.strata if outcome.family.capabilities.matched else None
        if sets is not None:
            self.turns[np.argsort(sets, kind="stable")] = (
                np.arange(len(sets)) % constants.MATCHED_TURNS
            )

    def sweep(self, rng: np.random.Generator) -> float:
        """Draw the parameters given the completed data, and then the holes given those.

        Returns the share of its past that the chain has forgotten. That is about the share of the
        information that is observed, on the worst residual variance: the squared correlation
        between the residuals before and after.
        """
        values, outcome = self.values, self.outcome
        self.coef = coef = outcome.draw(values, self.priors, rng)
        if not len(self.rows):
            return np.inf
        precision, slopes = self._parameters(rng)
        residuals = outcome.residuals()
        draw_steps = self._exact_steps if outcome.is_normal else self._resampled_steps
        steps = draw_steps(precision, slopes, coef, rng)
        change = np.zeros(values.shape)
        change[self.rows, self.places] = steps
        values += change
        before = np.hstack([slopes, residuals])
        gaps = np.hstack([change @ precision, outcome.residuals() - residuals])
        lost = column_dots(gaps, gaps) / (
            column_dots(before, 2 * (before + gaps)) + column_dots(gaps, gaps) + TINY
        )
        moved = max(np.count_nonzero(steps) / len(steps), TINY)
        return moved * max(1 - lost.max() / moved, 0.0) ** 2

    def _exact_steps(
        self, precision: Array, slopes: Array, coef: Array, rng: np.random.Generator
    ) -> Array:
        """The holes' steps in a linear model, where they are normal given the response too."""
        gradients, curvatures = self.outcome.derivatives()
        steps = rng.standard_normal((1, len(self.rows)))
        bends = np.sqrt(curvatures)[:, None] * coef.T
        self._condition(precision, slopes + gradients[:, None] * coef.T, bends, steps)
        self.outcome.move(self.by_row @ (steps[0] * coef[self.places, 0]))
        return steps[0]

    def _resampled_steps(
        self, precision: Array, slopes: Array, coef: Array, rng: np.random.Generator
    ) -> Array:
        """The holes' steps in any model. A row's holes get candidates from the normal model.

        The response's likelihood chooses among them and the present values, which leaves their
        exact conditional distribution invariant.
        """
        n, outcome = len(slopes), self.outcome
        steps = np.zeros((1 + constants.HOLE_CANDIDATES, len(self.rows)))
        self._condition(precision, slopes, slopes[:0], rng.standard_normal(out=steps[1:]))
        moves = (coef[self.places, :, None] * steps.T[:, None]).reshape(len(self.rows), -1)
        shifts = (self.by_row @ moves).reshape(n, -1, len(steps))
        # With Gumbel noise, the largest merit falls on a candidate in proportion to its likelihood.
        luck = rng.gumbel(size=(n, len(steps)))
        chosen = np.zeros(n, np.intp)
        for turn in range(self.turns.max() + 1):
            with np.errstate(over="ignore", invalid="ignore"):
                merits = np.fmax(outcome.log_likelihoods(shifts), -np.inf) + luck
            # Rows whose turn it is not take candidate 0, which is no step.
            winners = np.where(self.turns == turn, merits.argmax(axis=1), 0)
            chosen += winners
            outcome.move(shifts[np.arange(n), :, winners])
        return steps[chosen[self.rows], np.arange(len(self.rows))]

    def _condition(self, precision: Array, slopes: Array, bends: Array, steps: Array) -> None:
        """Run :func:`conditional_steps`, which overwrites the standard normal ``steps``."""
        room = np.empty((len(precision) + 1, len(precision)))
        conditional_steps(precision, slopes, bends, self.starts, self.places, steps, room)

    def _parameters(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """A Wishart draw of the precision, and the slopes under it and a draw of the means."""
        levels, width = self.levels, self.values.shape[1]
        effects = levels.effects(self.values)
        gaps = self.values - levels.spread(effects)
        rooted = np.sqrt(levels.weights)[:, None] * gaps
        squares = rooted.T @ rooted
        squares.flat[:: width + 1] += self.ridge + 1e-12 * squares.trace()
        regression_df = self.outcome.n - levels.rank - width + 1  # of a column on the others
        # With fewer than these, each sweep would raise the variance of the emptiest column.
        least_df = width + 1 + self.most_absent / constants.INHERITED_VARIANCE
        df = max(regression_df, least_df)
        # Bartlett's decomposition
        bartlett = np.tril(rng.standard_normal((width, width)), -1)
        bartlett.flat[:: width + 1] = np.sqrt(rng.chisquare(df - np.arange(width)))
        upper = np.linalg.cholesky(squares[::-1, ::-1])[::-1, ::-1]
        root = linalg.solve_triangular(upper, bartlett, trans="T", check_finite=False)
        root_totals = np.sqrt(levels.totals.clip(1e-10))[:, None]
        noise = (rng.standard_normal(effects.shape) / root_totals) @ root.T
        precision = root @ root.T
        return precision, gaps @ precision + levels.spread(noise)


class Outcome:
    """The response's model in the user's family, on columns that change from draw to draw.

    The posterior is taken to be normal about its mode. If ``robust``, the model is a
    quasi-likelihood: weights are sampling weights, and the residuals give the dispersion.

    ``row_counts`` holds the number of observations that each row stands for, which is its loss over
    that of a single one. ``effects`` is the part of the linear predictor that is absorbed.
    """

    def __init__(self, prepared: Prepared, robust: bool) -> None:
        sample, self.family = prepared.sample, prepared.family
        if robust:
            sample = replace(sample, weights=sample.weights * sample.size / sample.weights.sum())
        self.robust, self.n = robust, sample.size
        self.row_counts = sample.weights if robust else sample.counts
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
        self.effects = np.zeros(len(sample.y))
        self.mode = np.zeros(0)
        self.phi = self._phi(self.point, self.n)
        self.prior = self.point.hessian.trace / self.n / self.phi  # one row's information

    def draw(self, columns: Array, priors: Array, rng: np.random.Generator) -> Array:
        """Draw φ, the effects and the coefficients, and return those as columns × classes.

        Each coefficient has a ridge prior, which is worth its entry of ``priors`` plus PRIOR_ROWS
        rows. ``point`` is left at the draw.
        """
        X = np.hstack([columns, np.ones((len(columns), 1))])
        if len(self.contrasts) > 1:
            X = np.kron(X, self.contrasts)
        priors = np.repeat(np.append(priors, 0.0), self.contrasts.shape[1])
        point, root, means = self._fit(X, priors)
        df = max(self.df - X.shape[1], constants.LEAST_OUTCOME_DF)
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
        """Each row's gain in log-likelihood under ``shifts`` of its predictors.

        The shifts are rows × classes × candidates, and the gains rows × candidates.
        """
        gains = self.loss.moved(self.point, shifts.reshape(-1, shifts.shape[2]))
        return gains / (-self.phi * self.row_counts[:, None])

    def derivatives(self) -> tuple[Array, Array]:
        """The first two derivatives of minus each row's log-likelihood, in a linear model."""
        divisors = self.phi * self.row_counts
        return self.point.gradient / divisors, self.point.hessian.weights() / divisors

    def move(self, shifts: Array) -> None:
        """Shift the predictors, which are rows × classes."""
        self.point = self.loss.at(self.point.eta + shifts.ravel())

    def residuals(self) -> Array:
        """The score of each observation's predictor, for each class but the first."""
        scores = self.point.gradient.reshape(len(self.row_counts), -1) / self.row_counts[:, None]
        return scores @ self.contrasts

    def working_residuals(self, means: Any) -> Array:
        """The shift of the predictors that would fit each group, which ``means`` averages over."""
        hessian, counts = self.point.hessian, self.row_counts
        if self.is_normal:  # the residuals themselves, with any random intercepts left in
            return means @ -hessian.solve(self.point.gradient)[:, None]
        typical = hessian.trace / counts.sum() / self.contrasts.shape[1] + TINY
        curvatures = np.full(means.shape[0], typical)
        if hessian.diagonal is not None and len(self.contrasts) == 1:
            sizes = means.sign() @ counts  # a typical row joins each group, whose own may be flat
            curvatures = (sizes * (means @ (hessian.diagonal / counts)) + typical) / (sizes + 1)
        return means @ -self.residuals() / curvatures[:, None]

    def predictors(self) -> Array:
        """The linear predictors of each row, for each class but the first."""
        eta = self.point.eta.reshape(len(self.row_counts), -1)
        return eta if eta.shape[1] == 1 else eta[:, 1:] - eta[:, :1]

    def update_family(self) -> None:
        """Estimate the family's parameter again, if it has one."""
        if self.family.nuisance is not None:
            self.family = self.family.updated(self.sample, self.point.eta, None)
            self.loss = self.family.bind(self.sample)

    def _fit(self, X: Array, priors: Array) -> tuple[Point, Array, Array | float]:
        """The loss at the mode, the Hessian's Cholesky factor, and the effects' fit of ``X``."""
        if len(self.mode) != X.shape[1]:
            self.mode, self.effects = np.zeros(X.shape[1]), 0 * self.effects
        ridge = (constants.PRIOR_ROWS + priors) * self.prior * self.phi
        search = _ModeSearch(self, X, ridge)
        search.run()  # a search that falls short still ends at its best point
        self.mode, self.absorbed = search.mode, search.absorbed
        self.effects = search.point.eta - X @ self.mode
        return search.point, search.root, search.means

    def _phi(self, point: Point, df: float) -> float:
        """The estimate of φ, or 1 if the family has none."""
        if self.robust and point.hessian.diagonal is not None:
            squares = np.sum(point.gradient**2 / self.sample.weights)
            phi = squares / max(point.hessian.trace, TINY) * self.n / df
        else:
            phi = self.dispersion.at_refit(point, df)
        return max(float(phi), 1e-100) if np.isfinite(phi) else 1.0


class _ModeSearch(DampedNewton):
    """Minimises the loss plus a ``ridge`` penalty, from the ``outcome``'s last mode and effects.

    ``root`` is the Cholesky factor of the objective's Hessian, and ``means`` the fit of the columns
    on the absorbed effects. Both are those at the start of the last step.
    """

    most_steps = 25
    most_trials_per_step = 30

    def __init__(self, outcome: Outcome, X: Array, ridge: Array) -> None:
        super().__init__(outcome.loss, outcome.loss.at(outcome.effects + X @ outcome.mode))
        self.X, self.ridge = X, ridge
        self.mode, self.absorbed = outcome.mode, outcome.absorbed
        self.is_normal, self.phi = outcome.is_normal, outcome.phi

    def full_step(self) -> Array:
        point, ridge = self.point, self.ridge
        self.means, effects_step = self._absorb()
        within = self.X - self.means
        hessian = point.hessian.gram(within)
        hessian.flat[:: len(hessian) + 1] += ridge + 1e-12 * hessian.trace()
        self.root = np.linalg.cholesky(hessian)
        slope = within.T @ point.gradient + ridge * self.mode
        self.step = -linalg.cho_solve((self.root, True), slope, check_finite=False)
        self.objective = point.value + float(ridge @ self.mode**2) / 2
        return within @ self.step + effects_step

    def accepts(self, length: float, trial: Point) -> bool:
        self.trial_mode = mode = self.mode + length * self.step
        self.trial_objective = trial.value + self.ridge * mode @ mode / 2
        return not_worse(self.trial_objective, self.objective)

    def after_step(self, length: float) -> bool:
        self.mode = self.trial_mode
        gain = self.objective - self.trial_objective
        return self.is_normal or not gain > _CLOSE * self.phi

    def _absorb(self) -> tuple[Array | float, Array | float]:
        """The columns' fits on the absorbed effects, and Newton's step for those alone."""
        if self.absorbed is None:
            return 0.0, 0.0
        if not self.is_normal:
            self.absorbed = self.absorbed.under(np.maximum(self.point.hessian.weights(), 1e-10))
        working = np.column_stack([self.X, -self.point.gradient / self.absorbed.weights])
        fitted = self.absorbed.spread(self.absorbed.effects(working))
        return fitted[:, :-1], fitted[:, -1]
