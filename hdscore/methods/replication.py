"""A fitted model as the truth of a simulation, and what a method says of each new response."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from hdscore.core.noise import Noise
from hdscore.exceptions import HDScoreError
from hdscore.helpers.arrays import TINY, Array, Index, Mask
from hdscore.losses.simulation import Simulator
from hdscore.methods.algorithm import decorrelated_score_test
from hdscore.methods.method import Method
from hdscore.methods.profiling_out import profile_out
from hdscore.optimisers.newton import Solution, refit, solution_at
from hdscore.problem import Problem
from hdscore.scores import distributions
from hdscore.selection.first_stage import sparse_fit
from hdscore.selection.fit import Fit
from hdscore.selection.plain_fit import leading_residuals
from hdscore.tails import by_column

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

        problem, residuals = self.problem.plain, self._residuals()
        dependence = problem.dependence
        scores = ndtri((rankdata(residuals) - 0.5) / len(residuals))
        if dependence is not None:
            return Noise.like(scores, dependence.partitions, serial=dependence.lags > 0)
        return Noise.like(scores, [] if problem.groups is None else [problem.groups], serial=False)

    @property
    def real(self) -> Mask:
        """Which of the targets have an effect."""
        return (
            np.abs(self.truth.coef).reshape(-1, self.problem.X.per_column)[self.targets].max(axis=1)
            > 0
        )

    @cached_property
    def simulator(self) -> Simulator:
        """The family's distribution at the truth."""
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
        n = self.problem.plain.X.n  # with classes, each draws its own
        latent = np.column_stack([self.noise.draw(rng, n) for _ in range(self.problem.X.n // n)])
        return self.simulator(np.clip(ndtr(latent.ravel()), _EDGE, 1 - _EDGE), rng)

    def _residuals(self) -> Array:
        rows = self.problem.family.path(self.problem.loss, self.truth.point).start
        return rows.residuals[:, 0] / np.sqrt(np.maximum(rows.curvatures[:, 0], TINY))

    def _pvalues(self, number: int) -> Array:
        """NaN throughout if the response allows no fit."""
        y = self.response(number)
        problem = replace(self.problem, sample=replace(self.problem.sample, y=y))
        if np.ptp(y, axis=0).any():
            with suppress(HDScoreError):
                return self._tested(problem, number)
        return np.full((2, len(self.targets)), np.nan)

    def _tested(self, problem: Problem, number: int) -> Array:
        truth = self.truth.coef[self.targets]
        answer = decorrelated_score_test(self.method, problem, self.targets, 0 * truth)
        out, tails = np.tile(answer.pvalues, (2, 1)), answer.tails
        if len(t := np.flatnonzero(truth)):
            statistics = tails.statistics(answer.estimates[t], truth[t])
            out[1, t] = distributions.pvalue(statistics, tails.covariance.df)
        return out


class ClassReplication(Replication):
    """The targets are plain columns. Each draw checks the intervals of one class, in turn."""

    def _residuals(self) -> Array:
        return leading_residuals(self.problem, -self.truth.point.gradient)

    def _tested(self, problem: Problem, number: int) -> Array:
        method, per_column = self.method, self.problem.X.per_column
        tails = method.tails(method.covariance(*profile_out(method, problem)))
        forms = method.column_forms(tails, self.targets, partial(method.estimate, tails))[0]
        out = np.tile(by_column.pvalues(forms, per_column), (2, 1))
        if len(own := per_column * self.targets[self.real] + number % per_column):
            statistics = tails.statistics(method.estimate(tails, own), self.truth.coef[own])
            out[1, self.real] = distributions.pvalue(statistics, tails.covariance.df)
        return out
