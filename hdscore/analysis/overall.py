"""The test of whether any column matters."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from hdscore.analysis.analysis import Analysis
from hdscore.helpers.arrays import mask_of
from hdscore.sets.submodels import addable, strongest

_LEADING = 30  # scores that get their exact tails


class Overall(NamedTuple):
    """Bonferroni's p-value for the largest score of ``tested`` columns, beside ``given`` others."""

    pvalue: float
    tested: int
    given: int
    column: int  # the plain one with that score


_known: WeakKeyDictionary[Analysis, Overall | None] = WeakKeyDictionary()


def any_effect(analysis: Analysis) -> Overall | None:
    """Score the penalised columns at the fit of the forced ones; all, if there are no others."""
    if analysis not in _known:
        _known[analysis] = _tested(analysis)
    return _known[analysis]


def _tested(analysis: Analysis) -> Overall | None:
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
        among = mask_of(problem.X.data_columns(group), problem.plain.X.d)
        tested = len(addable(problem, fit, among))
        column, pvalue = strongest(method, problem, fit, among, _LEADING)
    given = int(np.sum(problem.usable & ~intercepts) - len(group)) // per_column
    return Overall(min(tested * pvalue, 1.0), tested, given, column) if tested else None
