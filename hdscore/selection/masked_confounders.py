"""The confounders that a selected column stands in for."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hdscore import constants
from hdscore.problem import Problem
from hdscore.selection.first_stage import FirstStage
from hdscore.selection.fit import Fit
from hdscore.selection.unselected import with_columns


def with_masked_confounders(stage: FirstStage, problem: Problem, fit: Fit) -> Fit:
    """The refit with the columns that are selected when a leading one is not on offer."""
    singles, found = np.setdiff1d(fit.selected, fit.factors), fit.support
    if np.isin(np.flatnonzero(problem.usable), found).all():
        return fit
    sizes, free = np.abs(fit.solution.coef[singles]), bool(fit.allowed[fit.X.d :].any())
    for column in singles[np.argsort(-sizes, kind="stable")[: constants.MASKING_COLUMNS]]:
        usable = problem.usable.copy()
        usable[column] = False
        other = stage.fit(replace(problem, usable=usable), fit.loadings, free)
        found = np.union1d(found, other.selected)
    # Those that only imitate a real effect add nothing beside it. Overdispersed counts show that
    # effects are missing, and then all may join.
    sample, df = problem.sample, max(problem.df - len(fit.support), 1.0)
    excess = problem.dispersion.excess(fit.solution.point, df)
    threshold = (
        0.0
        if excess > constants.MASKED_DISPERSION and not problem.family.overfits(sample)
        else constants.MASKED_SCORE
    )
    found = np.setdiff1d(found, fit.support)
    wanted = found[fit.scores(found) > threshold]
    if (factors := problem.factors) is not None:  # a factor joins whole
        whole = (factors.whole[g] for g in np.setdiff1d(factors.holders[found], -1).tolist())
        wanted = np.unique(np.concatenate([wanted[factors.holders[wanted] < 0], *whole]))
    return with_columns(problem, fit, np.setdiff1d(wanted, fit.support), fit.classical)
