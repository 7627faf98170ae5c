"""Whether a bootstrap of the data at hand bears out an interval wider than the classical one."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

import hdscore
from benchmarks.real.invariants import LEVEL, WIDER
from hdscore.inference.algorithm import profile_out
from hdscore.numerics import distributions
from hdscore.postestimation.calibration import ClassReplication, Replication

_RESAMPLES = 199


def confirms(classical: hdscore.Results, name: str) -> bool:
    """Whether the percentile or the t interval reaches beyond the widened classical one.

    Responses are drawn at the classical fit as by ``calibration()``: the residuals are resampled
    on the same rows, with their dependence. A draw without an estimate counts as beyond.
    """
    analysis = classical._analysis
    method, target = analysis.method, analysis.variables.named.resolve(name)
    kind = ClassReplication if analysis.design.classes else Replication
    job = kind(method, analysis.problem, analysis.fit.solution, target, analysis.settings.robust, 0)
    whole, drawn = analysis.estimate(target), np.full((_RESAMPLES, 2), np.nan)
    for k in range(_RESAMPLES):
        problem = replace(job.problem, sample=replace(job.problem.sample, y=job.response(k)))
        try:
            found = method.estimate(
                method.tails(method.covariance(*profile_out(method, problem))), target
            )
        except hdscore.HDScoreError:
            continue
        drawn[k] = (found.value - whole.value) / np.append(found.error, whole.error)
    reach = WIDER * distributions.upper_quantile(LEVEL / 2, analysis.covariance.df)
    return any(np.mean(~(side * drawn <= reach), axis=0).max() > LEVEL / 2 for side in (1, -1))
