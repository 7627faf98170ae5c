"""What solves the penalised problem once its level is chosen."""

from __future__ import annotations

from hdscore.helpers.arrays import Array, Mask
from hdscore.losses.loss import Point
from hdscore.optimisers.descent import Descent
from hdscore.optimisers.penalties import Penalty
from hdscore.problem import Problem


class Native:
    """The package's own solver, which takes any loss and penalty."""

    def check(self, problem: Problem) -> None:
        """Refuse a problem that the engine cannot solve."""

    def solve(
        self, problem: Problem, descent: Descent, allowed: Mask, lam: float, penalty: Penalty
    ) -> tuple[Array, Point, bool]:
        """The coefficients, the loss there, and whether the solver converged."""
        converged = descent.follow(lam, penalty)
        return descent.coef, descent.point, converged
