"""The few members of a set that are likely to hold its effect."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hdscore import constants
from hdscore.helpers.arrays import TINY, Array, Index, largest_first, mask_of
from hdscore.losses.loss import Quadratic
from hdscore.sets.carriers import carrying_rows
from hdscore.sets.submodels import Submodels, addable, scored_alone, sizes

_REFITTED, _FAR = 100, 20.0  # members get a fit of their own, unless a score is this far behind


class Core(NamedTuple):
    """Columns, the most likely first. Each of a column's exact copies has its probability too.

    ``sign`` is that of the first one's effect, and ``rows`` are any that its finding rests on.
    """

    columns: Index
    probabilities: Array
    sign: int
    rows: Index


def core_of(models: list[Submodels], others: list[int], members: Index, copies: Index) -> Core:
    """The fewest members that hold CORE_MASS of the weights exp(LR / 2) (after Wang et al., 2020).

    LR is a member's likelihood ratio statistic as the set's only effect, beside the ``others``
    leads. ``copies`` counts how often each column occurs in the data. With holes, there are
    ``models`` for each completed data set, and the weights are their mean.
    """
    core, *rest = (_weighted(own, others, members, copies) for own in models)
    live, weights = core.columns, core.probabilities
    if rest:
        columns, shares = (np.concatenate([own[k] for own in (core, *rest)]) for k in (0, 1))
        totals = np.bincount(columns, shares) / len(models)
        live = largest_first(totals)[: np.count_nonzero(totals)]
        weights = totals[live]
        core = max((core, *rest), key=lambda own: own.columns[0] == live[0])
    count = 1 + int(np.sum(np.cumsum(copies[live] * weights) < constants.CORE_MASS))
    return core._replace(columns=live[:count], probabilities=weights[:count])


def _weighted(models: Submodels, others: list[int], members: Index, copies: Index) -> Core:
    """All the members with their weights."""
    method, problem, fit = models.method, models.problem, models.fit(others)
    live, point = addable(problem, fit, mask_of(members, len(copies))), fit.solution.point
    df = problem.df - len(fit.basis.index)
    ratios = problem.dispersion.likelihood_ratios(sizes(fit, live) ** 2, point, fit.dispersion, df)
    order = largest_first(ratios)
    live, ratios = live[order], ratios[order]
    if not isinstance(problem.loss, Quadratic):  # a score statistic flattens out as effects grow
        near = live[: min(_REFITTED, int(np.sum(ratios > ratios[0] - _FAR)))].tolist()
        gains = [point.value - models.fit([*others, k]).solution.point.value for k in near]
        ratios[: len(near)] = 2 * np.array(gains) / fit.dispersion
        ratios[len(near) :] = np.minimum(ratios[len(near) :], ratios[: len(near)].min())
        order = np.argsort(-ratios.round(6), kind="stable")
        live, ratios = live[order], ratios[order]
    scored = scored_alone(method, problem, fit, live[:1])
    whole = method.covariance(problem, models.fit([*others, int(live[0])]))
    variances = whole.variances(scored.decorrelated)
    if whole.robust:  # the design effect of Rao and Scott (1981)
        modelled = whole.fit.dispersion * scored.decorrelated.variance.sum()
        ratios /= max(variances.sum() / max(modelled, TINY), TINY)
    weights = np.exp((ratios - ratios[0]) / 2)
    weights /= copies[live] @ weights
    k = int(np.argmax(scored.scores**2 / variances))  # among any classes
    start = problem.family.path(problem.loss, point).start
    rows = carrying_rows(problem, start, scored.decorrelated.vectors()[:, [k]], variances[k])
    sign = int(np.sign(scored.scores[0])) if len(variances) == 1 else 0
    return Core(live, weights, sign, rows)
