"""The rules that choose the penalty level λ."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from hdscore.helpers.arrays import Mask
from hdscore.optimisers import crossval
from hdscore.optimisers.descent import Descent
from hdscore.optimisers.penalties import Penalty
from hdscore.problem import Problem
from hdscore.selection.scaled_lasso import tune
from hdscore.selection.thresholds import NormalThresholds


class LambdaRule(ABC):
    """Chooses λ, and may change the columns' relative levels in ``descent.weights``."""

    @abstractmethod
    def choose(self, problem: Problem, descent: Descent, allowed: Mask, penalty: Penalty) -> float:
        """The level, on the scale of the mean loss."""


@dataclass(frozen=True)
class Fixed(LambdaRule):
    """The user's number."""

    lam: float

    def choose(self, problem: Problem, descent: Descent, allowed: Mask, penalty: Penalty) -> float:
        return self.lam


@dataclass(frozen=True)
class Tuned(LambdaRule):
    """A quantile of the noise in the scores."""

    thresholds: NormalThresholds

    def choose(self, problem: Problem, descent: Descent, allowed: Mask, penalty: Penalty) -> float:
        lam = tune(
            problem, descent, np.flatnonzero(allowed & (descent.weights == 0)), self.thresholds
        )
        if not penalty.convex:
            descent.restart()  # tuning left it at the lasso, which is off the concave path
        return lam


@dataclass(frozen=True)
class CrossValidated(LambdaRule):
    """The level with the least held-out loss."""

    seed: int

    def choose(self, problem: Problem, descent: Descent, allowed: Mask, penalty: Penalty) -> float:
        paths = [
            crossval.penalised_path(descent.X, train, test, descent.weights, allowed, penalty)
            for train, test in crossval.split_losses(problem, self.seed)
        ]
        return crossval.best_lambda(paths, crossval.lambdas_below(descent.ceiling() or 1.0))
