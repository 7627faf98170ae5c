"""The method that assumes no sparsity: the default, with a ridge control for every target."""

from __future__ import annotations

from dataclasses import replace

from hdscore.methods.auto import Auto
from hdscore.problem import Problem
from hdscore.solvers.fit import Fit


class Dense(Auto):
    """``method="dense"``; docs/confounding.md says what it assumes."""

    preferences = replace(Auto.preferences, ridge="always")

    def fit(self, problem: Problem) -> Fit:
        # The small effects that were not selected are part of the noise.
        fit = super().fit(problem)
        excess = problem.dispersion.unexplained(problem.sample, fit.solution.point, fit.df_resid)
        return replace(fit, dispersion=fit.dispersion * excess**fit.selectivity)
