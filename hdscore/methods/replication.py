"""A fitted model as the truth of a simulation, and what a method says of each new response."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from hdscore.arrays import Array, Index
from hdscore.core.noise import Noise
from hdscore.exceptions import HDScoreError
from hdscore.families.simulation import Simulator
from hdscore.inference import distributions
from hdscore.methods.base import Method
from hdscore.methods.settling import settle
from hdscore.problem import Problem
from hdscore.solvers.first_stage import sparse_fit
from hdscore.solvers.fit import Fit
from hdscore.solvers.newton import Solution, refit, solution_at

_EDGE = 1e-12  # uniform variables stay this far from 0 and 1


@dataclass
class Replication:
    """Draws responses at ``truth``, and tests the ``targets`` by ``method``."""

    method: Method
    problem: Problem
    truth: Solution
    targets: Index
    robust: bool
    seed: int

    @classmethod
    def of(
        cls, method: Method, problem: Problem, fit: Fit, targets: Index, robust: bool, seed: int
    ) -> Replication:
        """The truth is the refit of the selected and the forced columns, and 0 elsewhere."""
        selected = sparse_fit(method.first_stage, problem, fit, robust).selected
        kept = np.union1d(selected, np.flatnonzero(problem.forced))
        problem = problem.repeated()
        X, origin = problem.X, problem.loss.at(np.zeros(problem.X.n))
        truth = refit(problem, X, solution_at(X, kept, np.zeros(X.d), origin), selected=True)
        return cls(method, problem, truth, targets, robust, seed)

    @cached_property
    def noise(self) -> Noise:
        """The dependence that the ranks of the residuals show."""
        from scipy.stats import rankdata

        problem, dependence = self.problem, self.problem.dependence
        rows = problem.family.path(problem.loss, self.truth.point).start
        residuals = rows.residuals[:, 0] / np.sqrt(np.maximum(rows.curvatures[:, 0], 1e-300))
        scores = ndtri((rankdata(residuals) - 0.5) / len(residuals))
        if dependence is not None:
            return Noise.like(scores, dependence.partitions, serial=dependence.lags > 0)
        return Noise.like(scores, [] if problem.groups is None else [problem.groups], serial=False)

    @cached_property
    def simulator(self) -> Simulator:
        """The family's law at the truth."""
        problem = self.problem
        df = max(problem.df - len(self.truth.basis.index), 1.0)
        return problem.family.simulator(problem.sample, self.truth.point.eta, df, self.robust)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "simulator"}

    def __call__(self, numbers: Array) -> Array:
        """Draws × 2 × targets: the p-values of no effect, and those that the intervals invert."""
        return np.array([self._pvalues(number) for number in numbers.tolist()])

    def response(self, number: int) -> Array:
        """The response of one draw."""
        rng = np.random.default_rng([self.seed, 0xCA1, number])
        latent = self.noise.draw(rng, self.problem.X.n)
        return self.simulator(np.clip(ndtr(latent), _EDGE, 1 - _EDGE), rng)

    def _pvalues(self, number: int) -> Array:
        """NaN throughout if the response allows no fit."""
        method, targets, y = self.method, self.targets, self.response(number)
        problem = replace(self.problem, sample=replace(self.problem.sample, y=y))
        out, truth = np.full((2, len(targets)), np.nan), self.truth.coef[targets]
        if not np.ptp(y, axis=0).any():
            return out
        try:
            tails = method.tails(method.covariance(*settle(method, problem)))
        except HDScoreError:
            return out
        estimates = method.estimate(tails, targets)
        out[:] = method.statistics(tails, targets, estimates, np.zeros(len(targets)))[0]
        if len(t := np.flatnonzero(truth)):
            out[1, t] = tails.statistics(estimates[t], truth[t])
        return distributions.pvalue(out, tails.covariance.df)
