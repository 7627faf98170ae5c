"""The score along a direction r, as the fit moves along it to another value of the target."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from hdscore.arrays import Array
from hdscore.families.losses import Loss, Point

Blocks = Iterable[tuple[slice, Array]]  # directions as vectors over the rows, some at a time


class Straight:
    """The score is taken as linear in the target, which is exact for least squares."""

    def __init__(self, loss: Loss, point: Point) -> None:
        self.loss, self.point = loss, point

    def scores(self, directions: Blocks, steps: Array, linear: Array) -> Array:
        """The score at η + step · r, rescaled to the variance that it has at η.

        ``linear`` holds the scores to first order in the steps.
        """
        return linear


class Curved(Straight):
    """The loss is evaluated anew.

    Moving along r itself lets the nuisance follow the target to first order, as a refit under
    the null would, so this is close to Rao's test.
    """

    def scores(self, directions: Blocks, steps: Array, linear: Array) -> Array:
        out, point = np.empty(len(steps)), self.point
        for block, vectors in directions:
            for t, r in enumerate(vectors.T, block.start):
                there = self.loss.at(point.eta + steps[t] * r)
                growth = (r @ (there.hessian @ r)) / (r @ (point.hessian @ r))
                out[t] = -(r @ there.gradient) / np.sqrt(max(growth, 1e-300))
        return out
