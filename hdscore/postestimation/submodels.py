"""Small unpenalised models, which find the effects in the data and the columns that may hold each.

A lead is a column that stands for one effect that the data can tell from the others. A submodel has
the forced columns and a few leads, and no principal components. A lead's twins are the columns that
could pass for it, and the core of a set is the few members that are likely to hold its effect.
``set_search.py`` tests the sets, and docs/explanations/sets.md describes the whole.

Columns here are plain ones: those of the data, before they are repeated for each class.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hdscore import constants
from hdscore.families.loss import Quadratic, Rows
from hdscore.fitting.fit import Fit, no_components, plain_fit
from hdscore.fitting.newton import fit_afresh
from hdscore.fitting.penalty_level import chance_quantile
from hdscore.fitting.problem import Problem
from hdscore.inference.method import Method
from hdscore.inference.scores import GroupScore
from hdscore.inference.tails import column_pvalues, forms_at_null
from hdscore.numerics.arrays import TINY, Array, Index, Mask, largest_first, mask_of
from hdscore.numerics.basis import SPANNED
from hdscore.projection.decorrelated import Decorrelated

_PASSES = 4  # over the leads; they seldom change after the second
_MOST_CARRYING = 2  # observations, up to which a finding is said to rest on them


class Submodels:
    """Fits of the ``kept`` coefficients and some leads. ``fit`` is the initial fit."""

    def __init__(self, method: Method, problem: Problem, fit: Fit, kept: Index) -> None:
        self.method, self.problem, self.kept = method, problem, kept
        self.empty = replace(
            fit,
            X=problem.X,
            loadings=no_components(problem),
            weights=1.0 * ~problem.forced,
            allowed=problem.usable,
            classical=0.0,
            excess=1.0,
        )
        self._last: tuple[frozenset[int], Fit] | None = None

    def fit(self, leads: Iterable[int]) -> Fit:
        """The unpenalised fit with these leads, and the dispersion that it estimates."""
        problem, X = self.problem, self.problem.X
        key = frozenset(leads)
        if self._last is None or self._last[0] != key:
            support = np.union1d(self.kept, X.coefficients(np.array(sorted(key), np.intp)))
            solution = fit_afresh(problem, X, support, selected=True)
            fit = replace(self.empty, support=support, solution=solution)
            self._last = key, self.method.scaled(problem, fit)
        return self._last[1]

    def best(self, leads: Iterable[int], among: Mask) -> tuple[int, float]:
        """The column that adds most to the ``leads``, and its p-value; −1 if none can be added."""
        return strongest(
            self.method, self.problem, self.fit(leads), among, constants.LEADING_SCORES
        )


def strongest(
    method: Method, problem: Problem, fit: Fit, among: Mask, leading: int
) -> tuple[int, float]:
    """Of the columns with the ``leading`` scores, that with the least p-value under the tails."""
    if not len(live := addable(problem, fit, among)):
        return -1, 1.0
    columns = live[largest_first(sizes(fit, live))[:leading]]
    scored = scored_alone(method, problem, fit, columns)
    if problem.has_classes:
        forms = forms_at_null(method.tails(scored.at_null), scored)
    else:
        forms = method.deviates(scored) ** 2
    best = int(np.argmax(forms))
    return int(columns[best]), float(column_pvalues(forms[best], problem.X.per_column))


def addable(problem: Problem, fit: Fit, among: Mask) -> Index:
    """Those of the columns that the fit does not span."""
    X = problem.X
    left = fit.left_over()[: X.d].reshape(-1, X.per_column).min(axis=1)
    return np.flatnonzero(among & (left > SPANNED * fit.solution.point.hessian.trace))


def sizes(fit: Fit, columns: Index) -> Array:
    """The roots of the columns' score statistics at a fit without them, for a dispersion of 1."""
    return fit.scores(columns * fit.X.per_column)


def scored_alone(method: Method, problem: Problem, fit: Fit, columns: Index) -> GroupScore:
    """The score of each column, as the only one to join the fit."""
    hessian, values = fit.solution.point.hessian, fit.X.take(fit.X.coefficients(columns))
    vectors = fit.basis.residuals(fit.X, hessian, values)
    decorrelated = Decorrelated.over_rows(vectors, values, hessian)
    return GroupScore.along(method.covariance(problem, fit), decorrelated)


# The leads, and the columns that could pass for one.


def find_leads(
    models: Submodels, start: Index, among: Mask, level: Callable[[int], float]
) -> dict[int, float]:
    """Stepwise selection with swaps, from ``start``. Returns each lead's p-value given the others.

    In a pass, each lead gives way to the column that does best in its place, or to none if no
    p-value is below the ``level`` for that many leads. Then more join while one is.
    """
    problem = models.problem
    rows = problem.df / problem.design_effects()[0]
    room = (rows - len(models.kept)) / constants.ROWS_PER_LEAD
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


def partial_correlations(problem: Problem, fit: Fit, lead: int) -> Array:
    """The size of each plain column's correlation with the lead, given those in the ``fit``."""
    fit = plain_fit(problem, fit)
    X, hessian, norms = fit.X, fit.solution.point.hessian, np.sqrt(fit.left_over())
    left = fit.basis.residuals(X, hessian, X.take(np.array([lead])))[:, 0]
    return (np.abs(X.tdot(hessian @ left)) / (norms * norms[lead]))[: X.d]


def twins(problem: Problem, sizes: Array, among: Mask) -> Index:
    """The columns in falling order of correlation ``sizes``; none unless one is beyond chance."""
    plain = problem.plain
    error = max((plain.df - plain.forced.sum()) / plain.design_effects()[0], 1.0) ** -0.5
    first = chance_quantile(constants.CHANCE_FIRST_TWIN, plain.candidates) * error
    found = np.flatnonzero(among & (np.max(sizes * among) > first))
    return found[largest_first(sizes[found])]


# The core of a set, and whether it rests on one or two rows.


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
    cores = [_weighted(completed, others, members, copies) for completed in models]
    core = cores[0]
    live, weights = core.columns, core.probabilities
    if len(cores) > 1:
        columns = np.concatenate([found.columns for found in cores])
        shares = np.concatenate([found.probabilities for found in cores])
        totals = np.bincount(columns, shares) / len(models)
        live = largest_first(totals)[: np.count_nonzero(totals)]
        weights = totals[live]
        core = max(cores, key=lambda found: found.columns[0] == live[0])
    count = 1 + int(np.sum(np.cumsum(copies[live] * weights) < constants.CORE_MASS))
    return core._replace(columns=live[:count], probabilities=weights[:count])


def _weighted(models: Submodels, others: list[int], members: Index, copies: Index) -> Core:
    """All the members with their weights."""
    method, problem = models.method, models.problem
    fit = models.fit(others)
    point = fit.solution.point
    live = addable(problem, fit, mask_of(members, len(copies)))
    df = problem.df - len(fit.basis.index)
    ratios = problem.dispersion.likelihood_ratios(sizes(fit, live) ** 2, point, fit.dispersion, df)
    order = largest_first(ratios)
    live, ratios = live[order], ratios[order]
    if not isinstance(problem.loss, Quadratic):  # a score statistic flattens out as effects grow
        close = int(np.sum(ratios > ratios[0] - constants.REFITTED_BEHIND))
        near = live[: min(constants.MOST_REFITTED, close)].tolist()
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


def carrying_rows(problem: Problem, rows: Rows, vector: Array, variance: float) -> Index:
    """The one or two rows without which a score is not even nominally significant; or none.

    The score is the sum over the rows of the n x 1 ``vector`` times the residuals of the ``rows``
    at its null, and has this ``variance``. Leaving rows out takes their terms from it, and their
    share of the information.
    """
    counts, centred = problem.plain.sample.counts, problem.loss.centred(rows, vector)

    def per_observation(values: Array) -> Array:
        return values.reshape(len(counts), -1).sum(axis=1) / counts  # over any classes

    terms = per_observation(centred * rows.residuals)
    information = per_observation(rows.curvatures * centred**2)
    terms *= np.sign(counts @ terms)
    leading = np.argsort(-terms, kind="stable")[:_MOST_CARRYING]
    leading = np.repeat(leading, np.minimum(counts[leading], _MOST_CARRYING).astype(np.intp))[
        :_MOST_CARRYING
    ]
    left = 1 - np.cumsum(information[leading]) / max(counts @ information, TINY)
    scores = counts @ terms - np.cumsum(terms[leading])
    errors = np.sqrt(variance * np.maximum(left, 1e-12))
    weak = np.flatnonzero(scores < constants.CARRIED_BELOW * errors)
    return np.unique(leading[: weak[0] + 1]) if len(weak) else leading[:0]
