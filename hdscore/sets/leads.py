"""The leads: one column for each effect that the data can tell from the others."""

from __future__ import annotations

from collections.abc import Callable

from hdscore.helpers.arrays import Index, Mask
from hdscore.sets.submodels import Submodels

_PASSES = 4  # over the leads; they seldom change after the second


def find_leads(
    models: Submodels, start: Index, among: Mask, level: Callable[[int], float]
) -> dict[int, float]:
    """Stepwise selection with swaps, from ``start``. Returns each lead's p-value given the others.

    In a pass, each lead gives way to the column that does best in its place, or to none if no
    p-value is below the ``level`` for that many leads. Then more join while one is.
    """
    problem = models.problem
    room = problem.df / problem.design_effects()[0] / 2 - len(models.kept) / 2
    leads = dict.fromkeys(start.tolist(), 0.0)
    for _ in range(_PASSES):
        before = set(leads)
        for lead in list(leads):
            del leads[lead]
            column, pvalue = models.best(leads, among)
            if pvalue <= level(len(leads) + 1):
                leads[column] = pvalue
        while len(leads) * problem.X.per_column < room:
            column, pvalue = models.best(leads, among)
            if pvalue > level(len(leads) + 1):
                break
            leads[column] = pvalue
        if before == set(leads):
            break
    return leads
