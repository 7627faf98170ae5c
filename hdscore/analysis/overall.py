"""The test of whether any column matters."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hdscore.analysis.analysis import Analysis
from hdscore.inference import distributions
from hdscore.inference.directions import Directions
from hdscore.inference.joint import GroupScore

_LEADING = 30  # scores that get their exact tails
_SPANNED = 1e-9  # a column with less than this share of its variance left has none


class Overall(NamedTuple):
    """Bonferroni's p-value for the largest score of ``tested`` columns, beside ``given`` others."""

    pvalue: float
    tested: int
    given: int


def any_effect(analysis: Analysis) -> Overall | None:
    """Score the penalised columns at the fit of the forced ones; all, if there are no others."""
    problem, method, level = analysis.problem, analysis.method, analysis.units.scaling.level
    open_ = problem.usable & ~problem.forced
    group = np.flatnonzero(open_ if open_.any() else problem.usable & ~level)
    if not len(group):
        return None
    with analysis.threads():
        stage = replace(method.first_stage, refits=True)
        fit = stage.hold(problem, analysis.fit, group, np.zeros(len(group)))
        hessian = fit.solution.point.hessian
        live = group[fit.left_over()[group] > _SPANNED * hessian.trace]
        if not len(live):
            return None
        columns = fit.X.take(live[np.argsort(-fit.scores(live), kind="stable")[:_LEADING]])
        vectors = fit.basis.residuals(fit.X, hessian, columns)
        directions = Directions.over_rows(vectors, columns, hessian)
        deviates = method.deviates(GroupScore.along(method.covariance(problem, fit), directions))
    pvalue = len(live) * float(distributions.pvalue(deviates, np.inf).min())
    return Overall(min(pvalue, 1.0), len(live), int(np.sum(problem.usable & ~level)) - len(group))
