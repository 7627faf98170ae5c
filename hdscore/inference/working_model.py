"""A fit as a weighted least squares regression, which resampling can solve again cheaply.

The loss is a sum over n rows. In the linear predictor η it has the gradient −e, where e holds the
residuals, and the diagonal Hessian A, whose entries are called curvatures. A Newton step is then
the regression of A⁻¹e on the fitted columns and any absorbed effects, with the weights A. For least
squares that step is the fit itself.
"""

from __future__ import annotations

import numpy as np

from hdscore.families.loss import Loss, Point
from hdscore.fitting.damped_newton import DampedNewton
from hdscore.fitting.fit import Fit
from hdscore.fitting.problem import Problem
from hdscore.numerics import memory
from hdscore.numerics.absorbed import Absorbed
from hdscore.numerics.arrays import TINY, Array, inverse_roots
from hdscore.numerics.basis import SPANNED
from hdscore.numerics.hessians import Diagonal

_LEAST_CURVATURE = 1e-100  # keeps the effect of a level without weight defined
_SETTLED = 1e-13  # the Newton decrement, over the dispersion, at which a refit has converged


class WorkingModel:
    """The regression on some ``columns`` of like size and on the ``absorbed`` effects.

    ``basis`` spans what the effects leave of the columns, and is orthonormal under A.
    """

    def __init__(self, columns: Array, curvatures: Array, absorbed: Absorbed | None) -> None:
        self.curvatures = np.maximum(curvatures, _LEAST_CURVATURE)
        self.absorbed, self._hessian = absorbed, Diagonal(self.curvatures)
        if absorbed is not None and not np.array_equal(absorbed.weights, self.curvatures):
            self.absorbed = absorbed.under(self.curvatures)
        columns = self.centred(columns)
        gram = self._hessian.gram(columns)
        root = inverse_roots(gram, SPANNED * gram.diagonal().max(initial=0.0))
        self.basis = columns @ root[:, root.any(axis=0)]

    @classmethod
    def of(cls, problem: Problem, fit: Fit) -> WorkingModel:
        """The regression on the columns that a fit holds."""
        count = len(fit.basis.index)
        memory.require(
            32 * fit.X.n * count,
            f"Resampling a fit of {count:,} columns",
            "Absorb large factors, by writing them after a bar in the formula.",
        )
        return cls(fit.whitened(), fit.solution.point.hessian.weights(), problem.absorbed)

    def weighted(self, vectors: Array) -> Array:
        """A times a vector, or times each column of a matrix. It may be ``vectors`` itself."""
        return self._hessian @ vectors

    def centred(self, vectors: Array) -> Array:
        """What the absorbed effects leave of some vectors."""
        if self.absorbed is None or not vectors.size:
            return vectors
        return vectors - self.absorbed.spread(self.absorbed.effects(vectors))

    def step(self, residuals: Array) -> Array:
        """The change in η that fits these residuals."""
        out = self.basis @ (self.basis.T @ residuals)
        if self.absorbed is not None:
            out += self.absorbed.spread(self.absorbed.effects(residuals / self.curvatures))
        return out

    def left(self, residuals: Array) -> Array:
        """The residuals after that change."""
        return residuals - self.curvatures * self.step(residuals)

    def beyond(self, centred: Array) -> Array:
        """The part of each ``centred`` vector outside the basis, with length 1; or else zeros."""
        weighted = self.weighted(centred)
        outside = centred - self.basis @ (self.basis.T @ weighted)
        squares = self.curvatures @ outside**2
        new = squares > SPANNED * np.sum(centred * weighted, axis=0)
        return outside * (new / np.sqrt(np.maximum(squares, TINY)))


class Refit(DampedNewton):
    """Newton's steps from ``start`` in some ``columns`` and the ``absorbed`` effects.

    They bring the scores of the columns and effects to those of the residuals ``kept``. With zeros
    there, they minimise the loss. ``model`` and ``change`` are those of the latest step.
    """

    most_trials_per_step = 40

    def __init__(
        self,
        loss: Loss,
        start: Point,
        columns: Array,
        absorbed: Absorbed | None,
        kept: Array,
        dispersion: float,
        most_steps: int,
    ) -> None:
        super().__init__(loss, start)
        self.columns, self.absorbed, self.kept = columns, absorbed, kept
        self.dispersion, self.most_steps = dispersion, most_steps

    def full_step(self) -> Array | None:
        self.model = WorkingModel(self.columns, self.point.hessian.weights(), self.absorbed)
        excess = -self.point.gradient - self.kept
        self.change = self.model.step(excess)
        return None if excess @ self.change <= _SETTLED * self.dispersion else self.change

    def accepts(self, length: float, trial: Point) -> bool:
        tilt = length * float(self.kept @ self.change)
        return self.loss.accepts(trial.value + tilt, self.point.value)

    def after_step(self, length: float) -> bool:
        return False
