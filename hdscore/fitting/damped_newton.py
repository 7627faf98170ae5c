"""Newton's method with step halving, for a loss of the linear predictor η.

Every unpenalised fit is a subclass of :class:`DampedNewton`, which says what its step is, which
trials are good enough, and when to stop. The penalised fit takes proximal steps, and shares only
the :func:`line_search`.
"""

from __future__ import annotations

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from hdscore.families.loss import Loss, Point
from hdscore.numerics.arrays import Array


class DampedNewton(ABC):
    """One minimisation. ``point`` holds the loss and its derivatives at the present η.

    A trial is one evaluation of the loss. The length of a step is its share of the full step:
    1, 1/2, 1/4 and so on.
    """

    most_steps: int
    most_trials_per_step: int
    most_trials = sys.maxsize  # over all the steps

    def __init__(self, loss: Loss, point: Point) -> None:
        self.loss, self.point = loss, point

    def run(self) -> bool:
        """Take steps, and say whether the stopping rule was met before any limit."""
        trials_left = self.most_trials
        for _ in range(self.most_steps):
            if (change := self.full_step()) is None:
                return True
            most_trials = min(self.most_trials_per_step, trials_left)
            accepted = line_search(self.loss, self.point, change, self.accepts, most_trials)
            if accepted is None:
                return False
            self.point = accepted.point
            trials_left -= accepted.trials
            if self.after_step(accepted.length):
                return True
        return False

    @abstractmethod
    def full_step(self) -> Array | None:
        """The change in η that a full step from ``point`` would make, or None to stop there."""

    def accepts(self, length: float, trial: Point) -> bool:
        """Whether the step of this ``length``, which leads to ``trial``, is good enough."""
        return self.loss.accepts(trial.value, self.point.value)

    @abstractmethod
    def after_step(self, length: float) -> bool:
        """Bring the coefficients up to the new ``point``, and say whether to stop there."""


class AcceptedStep(NamedTuple):
    """The length of a step, the loss where it ends, and the number of trials that it took."""

    length: float
    point: Point
    trials: int


def line_search(
    loss: Loss,
    start: Point,
    change: Array,
    accepts: Callable[[float, Point], bool],
    most_trials: int,
) -> AcceptedStep | None:
    """Halve a ``change`` in η until ``accepts(length, trial)`` holds. None if it never does."""
    length = 1.0
    for trials in range(1, most_trials + 1):
        trial = loss.at(start.eta + change)
        if accepts(length, trial):
            return AcceptedStep(length, trial, trials)
        length, change = length / 2, change / 2
    return None
