"""The test of whether any column matters."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hdscore.analysis.analysis import Analysis
from hdscore.core.basis import SPANNED
from hdscore.projections.decorrelated import Decorrelated
from hdscore.scores.joint import GroupScore
from hdscore.tails import by_column

_LEADING = 30  # scores that get their exact tails


class Overall(NamedTuple):
    """Bonferroni's p-value for the largest score of ``tested`` columns, beside ``given`` others."""

    pvalue: float
    tested: int
    given: int


def any_effect(analysis: Analysis) -> Overall | None:
    """Score the penalised columns at the fit of the forced ones; all, if there are no others."""
    problem, method, intercepts = (
        analysis.problem,
        analysis.method,
        analysis.units.scaling.intercepts,
    )
    open_, per_column = problem.usable & ~problem.forced, problem.X.per_column
    group = np.flatnonzero(open_ if open_.any() else problem.usable & ~intercepts)
    if not len(group):
        return None
    with analysis.threads():
        stage = replace(method.first_stage, refits=True)
        fit = stage.hold(problem, analysis.fit, group, np.zeros(len(group)))
        hessian = fit.solution.point.hessian
        left = fit.left_over()[group].reshape(-1, per_column).min(axis=1)
        live = group[np.repeat(left > SPANNED * hessian.trace, per_column)]
        if not len(live):
            return None
        order = np.argsort(-fit.scores(live), kind="stable")
        columns = fit.X.take(live[order[: _LEADING * per_column]])
        vectors = fit.basis.residuals(fit.X, hessian, columns)
        decorrelated = Decorrelated.over_rows(vectors, columns, hessian)
        scored = GroupScore.along(method.covariance(problem, fit), decorrelated)
        if problem.has_classes:
            forms = by_column.forms_at_null(method.tails(scored.at_null), scored)
        else:
            forms = method.deviates(scored) ** 2
    tested, given = (
        len(live) // per_column,
        int(np.sum(problem.usable & ~intercepts) - len(group)) // per_column,
    )
    return Overall(
        min(tested * float(by_column.pvalues(forms, per_column).min()), 1.0), tested, given
    )
