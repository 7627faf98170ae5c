"""The fit as it moves along a decorrelated residual r, to another value of r's target."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from hdscore.helpers.arrays import TINY, Array, column_dots
from hdscore.losses.loss import Loss, Point, Rows

Blocks = Iterable[tuple[slice, Array]]  # decorrelated residuals r as columns, some at a time


class Straight:
    """The residuals are taken as linear in the step, which is exact for least squares."""

    kind = "straight"  # names the profile that follows it

    def __init__(self, loss: Loss, point: Point) -> None:
        self.loss, self.point = loss, point

    @cached_property
    def start(self) -> Rows:
        """The rows where the path begins, as one column."""
        eta, residuals = self.point.eta[:, None], -self.point.gradient[:, None]
        return Rows(eta, residuals, self._curvatures()[:, None])

    def at(self, vectors: Array, steps: Array) -> tuple[Rows, Array]:
        """The rows at η + step · r for each vector r, and the information rᵀAr there."""
        weighted = self.point.hessian @ vectors
        rows = self.start
        if steps.any():
            rows = rows._replace(residuals=rows.residuals - weighted * steps)
        return rows, column_dots(vectors, weighted)

    def scores(self, blocks: Blocks, steps: Array, linear: Array) -> Array:
        """The score at η + step · r, rescaled to the variance that it has at η.

        ``linear`` holds the scores to first order in the steps.
        """
        return linear

    def _curvatures(self) -> Array:
        return self.loss.expected_hessian(self.point).weights()


class Bounded(Straight):
    """The residuals are evaluated anew, and keep their variance: a path for bounded scores.

    A large effect on a few rows looks to such a score like a small one, and a straight path
    would take it for that.
    """

    kind = "bounded"

    def at(self, vectors: Array, steps: Array) -> tuple[Rows, Array]:
        rows, information = super().at(vectors, 0 * steps)
        return self.moved(vectors * steps) if steps.any() else rows, information

    def moved(self, shifts: Array) -> Rows:
        """The rows at η plus each column of ``shifts``."""
        return self.start._replace(residuals=self.loss.residuals(self.start.eta + shifts))


class Curved(Straight):
    """The loss is evaluated anew.

    Moving along r itself lets the nuisance follow the target to first order, as a refit under
    the null would, so this is close to Rao's test.
    """

    kind = "curved"
    farthest = 100.0  # shift of one row's predictor, which keeps squares of exp(η) finite

    def at(self, vectors: Array, steps: Array) -> tuple[Rows, Array]:
        moved = steps != 0
        if not moved.any():
            return super().at(vectors, steps)
        part = vectors[:, moved]
        there, curvature = self.shifted(part * steps[moved], part, part)
        if moved.all():
            return there, curvature
        rows = Rows(*(np.repeat(part.T, len(steps), axis=0).T for part in self.start))
        for part, found in zip(rows, there, strict=True):
            part[:, moved] = found
        information = column_dots(vectors, self.point.hessian @ vectors)
        information[moved] = curvature
        return rows, information

    def scores(self, blocks: Blocks, steps: Array, linear: Array) -> Array:
        out = np.empty(len(steps))
        for block, vectors in blocks:
            rows, information = self.at(vectors, steps[block])
            growth = information / column_dots(vectors, self.point.hessian @ vectors)
            out[block] = rows.scores(vectors) / np.sqrt(np.maximum(growth, TINY))
        return out

    def moved(self, shifts: Array) -> Rows:
        """The rows at η plus each column of ``shifts``."""
        return self.shifted(shifts, shifts, shifts)[0]

    def shifted(self, shifts: Array, left: Array, right: Array) -> tuple[Rows, Array]:
        """The rows at η plus each column of ``shifts``, and lᵀAr there."""
        if np.abs(shifts).max(initial=0.0) > self.farthest:
            shifts = np.clip(self.loss.centred(self.start, shifts), -self.farthest, self.farthest)
        return self.loss.along(self.point.eta[:, None] + shifts, left, right)

    def _curvatures(self) -> Array:
        eta = self.point.eta[:, None]
        return self.loss.along(eta, eta, eta)[0].curvatures[:, 0]
