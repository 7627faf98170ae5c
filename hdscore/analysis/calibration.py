"""Error rates on the user's own design, by simulation from the fitted model."""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from hdscore.analysis.analysis import Analysis
from hdscore.exceptions import DataError
from hdscore.helpers import memory
from hdscore.helpers.arrays import Array, Index
from hdscore.helpers.parallel import Workers, map_blocks, single_blas_thread
from hdscore.methods.misfit import misfits
from hdscore.methods.replication import ClassReplication, Replication
from hdscore.tails.multiplicity import holm

_WORTH_PROCESSES = 6.0  # seconds of work
_BLOCK_SECONDS = 0.5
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
    targets = targets[~analysis.by_column.units.scaling.intercepts[targets]]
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
    return _rates(pvalues, job.real, analysis.by_column.labels(targets), alpha, unlike)


def _rates(
    pvalues: Array, real: Array, labels: pd.Index, alpha: float, unlike: list[str]
) -> Calibrated:
    """Without nulls, the size is that of tests of the true values; and coverage likewise."""
    fitted = np.isfinite(pvalues[:, 0]).any(axis=1)
    if fitted.sum() < 2:
        raise DataError(
            "The simulated responses allow no fit: there are too few events or rows to check."
        )
    at_zero, at_truth = pvalues[fitted].transpose(1, 0, 2)
    nulls, effects = (part if part.any() else ~part for part in (~real, real))
    found = np.zeros(at_zero.shape, bool)
    for row, own in zip(found, at_truth if real.all() else at_zero, strict=True):
        row[np.isfinite(own)] = holm(own[np.isfinite(own)]) <= alpha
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
