"""What solves the penalised problem once its level is chosen."""

from __future__ import annotations

from hdscore.arrays import Array, Mask
from hdscore.families.losses import Point
from hdscore.problem import Problem
from hdscore.solvers.descent import Descent
from hdscore.solvers.penalties import Penalty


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
