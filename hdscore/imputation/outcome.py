"""The response's model inside the imputation, with parameters drawn from their posterior."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg

from hdscore import constants
from hdscore.core.absorbed import Absorbed
from hdscore.helpers.arrays import TINY, Array
from hdscore.losses.loss import Point, Quadratic, not_worse
from hdscore.preparation.prepared import Prepared
from hdscore.stacked_problem import stacked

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
        if classes := self.family.class_count():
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
        if self.family.nuisance() is not None:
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
