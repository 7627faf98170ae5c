"""Error rates on the user's own design, by simulation from the fitted model.

:func:`calibrate` takes the fit as the truth, draws new responses from it, and tests each of them.
It also asks whether the data's residuals look like those of the drawn responses.
"""

from __future__ import annotations

import time
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from hdscore import constants
from hdscore.analysis.analysis import Analysis
from hdscore.exceptions import DataError, HDScoreError
from hdscore.families.simulation import Simulator
from hdscore.fitting.fit import Fit, leading_residuals
from hdscore.fitting.newton import Solution, refit, solution_at
from hdscore.fitting.problem import Problem
from hdscore.fitting.selection import sparse_fit
from hdscore.inference.algorithm import decorrelated_score_test, profile_out
from hdscore.inference.method import Method
from hdscore.inference.multiplicity import holm
from hdscore.inference.tails import column_pvalues
from hdscore.numerics import distributions, memory
from hdscore.numerics.arrays import TINY, Array, Index, Mask
from hdscore.numerics.dependence import Noise
from hdscore.numerics.hessians import Diagonal
from hdscore.numerics.parallel import Workers, map_blocks, single_blas_thread

_WORTH_PROCESSES = 6.0  # seconds of work
_BLOCK_SECONDS = 0.5
_EDGE = 1e-12  # uniform variables stay this far from 0 and 1
_FEATURES = ("variance", "largest values", "shape", "change of spread with the columns")
_POOLED = 10  # more draws make the distribution that a shape is compared with
_WORST = 5  # columns


class Rate(NamedTuple):
    """A mean over the draws, and its Monte Carlo standard error."""

    value: float
    error: float

    @classmethod
    def of(cls, outcomes: Array) -> Rate:
        """From each draw's own rate."""
        outcomes = outcomes[~np.isnan(outcomes)]
        if len(outcomes) < 2:
            return cls(np.nan, np.nan)
        return cls(float(outcomes.mean()), float(outcomes.std(ddof=1) / np.sqrt(len(outcomes))))


@dataclass(frozen=True)
class Calibrated:
    """The outcome. ``effects`` counts the targets whose true coefficient is not 0.

    ``misfits`` says how the data's residuals differ from the simulated ones.
    """

    alpha: float
    draws: int
    failed: int
    targets: int
    effects: int
    size: Rate
    fwer: Rate
    coverage: Rate
    power: Rate
    columns: pd.DataFrame
    misfits: list[str]

    @property
    def worst(self) -> pd.DataFrame:
        """The columns with the most false findings, and then the most false rejections."""
        return self.columns.sort_values(["false_findings", "error_rate"], ascending=False)[:_WORST]


def calibrate(
    analysis: Analysis, targets: Index, draws: int, alpha: float, seed: int, workers: Workers
) -> Calibrated:
    """Simulate and refit. ``targets`` are the estimable ones."""
    targets = targets[~analysis.variables.scaling.intercepts[targets]]
    if not len(targets):
        raise DataError("No slope is estimable, so there is nothing to check. See the summary.")
    what = f"Keeping {draws:,} draws for {len(targets):,} targets"
    memory.require(100 * draws * len(targets), what, "Pass fewer draws, or name the targets.")
    with single_blas_thread():
        method, robust = analysis.method.quiet(), analysis.settings.robust
        kind = ClassReplication if analysis.design.classes else Replication
        job = kind.of(method, analysis.problem, analysis.fit, targets, robust, seed)
        job.response(0)  # sets the law up, or says that the family has none
        unlike = misfits(job)
        start, first = time.perf_counter(), job(np.arange(1))
        seconds = time.perf_counter() - start
    # Small fits hold Python's lock, so only processes share them out, and those are slow to start.
    many = seconds * draws > _WORTH_PROCESSES
    count = int(np.clip(seconds * draws / _BLOCK_SECONDS, 1, draws - 1))
    rest = map_blocks(
        job,
        np.array_split(np.arange(1, draws), count),
        n_jobs=workers.n_jobs,
        progress=workers.progress,
        heavy=many,
        unit="draw",
        prefer="processes" if many else "threads",
    )
    pvalues = np.concatenate([first, *rest])
    return _rates(pvalues, job.real, analysis.variables.column_labels(targets), alpha, unlike)


def _rates(
    pvalues: Array, real: Array, labels: pd.Index, alpha: float, unlike: list[str]
) -> Calibrated:
    """Without nulls, the size is that of tests of the true values; and coverage likewise."""
    fitted = np.isfinite(pvalues[:, 0]).any(axis=1)
    if fitted.sum() < 2:
        raise DataError(
            "The model could not be fitted to the simulated responses: there are too few events or "
            "rows to check."
        )
    at_zero, at_truth = pvalues[fitted].transpose(1, 0, 2)
    nulls, effects = (part if part.any() else ~part for part in (~real, real))
    found = np.zeros(at_zero.shape, bool)
    for row, tested in zip(found, at_truth if real.all() else at_zero, strict=True):
        row[np.isfinite(tested)] = holm(tested[np.isfinite(tested)]) <= alpha
    wrong, rejected = (
        pd.DataFrame(1.0 * (p <= alpha)).mask(np.isnan(p)) for p in (at_truth, at_zero)
    )
    columns = {
        "true_effect": real,
        "error_rate": wrong.mean().to_numpy(),
        "false_findings": np.mean(found & nulls, axis=0),
    }
    return Calibrated(
        alpha=alpha,
        draws=int(fitted.sum()),
        failed=int(np.sum(~fitted)),
        targets=len(real),
        effects=int(real.sum()),
        size=Rate.of(wrong.loc[:, nulls].mean(axis=1).to_numpy()),
        fwer=Rate.of(found[:, nulls].max(axis=1).astype(float)),
        coverage=Rate.of(1 - wrong.loc[:, effects].mean(axis=1).to_numpy()),
        power=Rate.of(rejected.loc[:, real].mean(axis=1).to_numpy(float)),
        columns=pd.DataFrame(columns, labels),
        misfits=unlike,
    )


# The fitted model as the truth, and what a method says of each new response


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
        selected = sparse_fit(method.initial_estimator, problem, fit, robust).selected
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
            statistics = answer.estimates[t].statistics(tails, truth[t])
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
        out = np.tile(column_pvalues(forms, per_column), (2, 1))
        if len(checked := per_column * self.targets[self.real] + number % per_column):
            statistics = method.estimate(tails, checked).statistics(tails, self.truth.coef[checked])
            out[1, self.real] = distributions.pvalue(statistics, tails.covariance.df)
        return out


# Whether the data's residuals look like those of the responses that a calibration draws.


def misfits(replication: Replication) -> list[str]:
    """The features in which the data lie far beyond every draw. No response is fitted.

    A spread that follows the columns counts only where all rows share one estimated variance.
    """
    problem = replication.problem
    draws = (
        _residuals(replication, replication.response(k))
        for k in range(constants.MISFIT_DRAWS + _POOLED)
    )
    law = np.sort(np.concatenate([next(draws) for _ in range(_POOLED)]))
    drawn = np.array([_features(replication, residuals, law) for residuals in draws])
    # The fit has shrunk the data's residuals, and a simulator that resamples them makes up for it.
    seen = _residuals(replication, problem.sample.y)
    grown = np.sqrt(problem.X.n / max(problem.df - len(replication.truth.basis.index), 1.0))
    observed = np.minimum(*(_features(replication, k * seen, law) for k in (1.0, grown)))
    thresholds = np.maximum(
        drawn.max(axis=0), drawn.mean(axis=0) + constants.MISFIT_DISTANCE * drawn.std(axis=0)
    )
    names = _FEATURES[:-1] if replication.robust or problem.dispersion.fixed else _FEATURES
    return [name for name, far in zip(names, observed > thresholds + 1e-6, strict=False) if far]


def _residuals(replication: Replication, y: Array) -> Array:
    """The Pearson residuals of a response at the truth."""
    problem = replication.problem
    loss = problem.family.bind(replace(problem.sample, y=y))
    rows = problem.family.path(loss, loss.at(replication.truth.point.eta)).start
    return rows.residuals[:, 0] / np.sqrt(np.maximum(rows.curvatures[:, 0], TINY))


def _features(replication: Replication, residuals: Array, law: Array) -> Array:
    """One number for each feature. That of the shape is Cramér and von Mises' distance."""
    from scipy.stats import rankdata

    X, squares = replication.problem.plain.X, residuals**2 + TINY
    below = sum(np.searchsorted(law, residuals, side) for side in ("left", "right")) / 2
    distance = np.linalg.norm(below / len(law) - (rankdata(residuals) - 0.5) / len(residuals))
    ranks = rankdata(squares.reshape(X.n, -1).sum(axis=1)) / X.n  # over any classes
    ranks -= ranks.mean()
    slopes = np.abs([X.tdot(ranks), X.squared_norms(Diagonal(ranks))]).max()
    return np.array([*np.log([squares.mean(), squares.max() / squares.mean()]), distance, slopes])
