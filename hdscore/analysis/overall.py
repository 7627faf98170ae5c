"""The test of whether any column matters."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from hdscore.analysis.analysis import Analysis
from hdscore.helpers.arrays import Index, mask_of
from hdscore.methods.method import Method
from hdscore.problem import Problem
from hdscore.selection.fit import Fit
from hdscore.sets.submodels import addable, scored_alone, strongest
from hdscore.tails import pooling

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
    problem, intercepts = analysis.problem, analysis.units.scaling.intercepts
    open_, per_column = problem.usable & ~problem.forced, problem.X.per_column
    group = np.flatnonzero(open_ if open_.any() else problem.usable & ~intercepts)
    if not len(group):
        return None
    with analysis.threads():
        first, *others = (_held(own, group) for own in analysis.copies)
        among = mask_of(problem.X.data_columns(group), problem.plain.X.d)
        if not (tested := len(addable(problem, first[2], among))):
            return None
        column, pvalue = strongest(*first, among, _LEADING)
        if others:
            pvalues = [
                pvalue,
                *(strongest(*own, mask_of([column], len(among)), 1)[1] for own in others),
            ]
            scored = scored_alone(*first, np.array([column]))
            effect = pooling.design_effects(scored.at_null, scored.decorrelated).mean()
            pvalue = float(pooling.pooled_pvalues(np.array(pvalues), per_column, effect))
    given = int(np.sum(problem.usable & ~intercepts) - len(group)) // per_column
    return Overall(min(tested * pvalue, 1.0), tested, given, column)


def _held(analysis: Analysis, group: Index) -> tuple[Method, Problem, Fit]:
    stage, problem = replace(analysis.method.first_stage, refits=True), analysis.problem
    return analysis.method, problem, stage.hold(problem, analysis.fit, group, np.zeros(len(group)))
