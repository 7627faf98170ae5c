"""The controls of an average effect's working models.

They are selected for the propensity and for the outcome in each arm, and every model gets their
union (Farrell, 2015). A model that has rows enough holds all the main effects, selected or not.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from hdscore import constants
from hdscore.analysis.assembly import assemble
from hdscore.analysis.options import METHODS
from hdscore.analysis.posing import pose
from hdscore.analysis.prepared import Prepared, without_rows
from hdscore.causal.comparison import Comparison
from hdscore.design.recoding import recoded
from hdscore.exceptions import DataError, OptionError
from hdscore.families import Binomial, Family, Gaussian, Poisson
from hdscore.families.loss import Quadratic
from hdscore.fitting.fit import Fit, no_components
from hdscore.fitting.penalties import Lasso
from hdscore.fitting.problem import Problem
from hdscore.inference.algorithm import profile_out
from hdscore.inference.method import Sparse
from hdscore.numerics.arrays import Array, Index, Mask, mask_of
from hdscore.record import Step


class Task(NamedTuple):
    """A regression of ``y``. That of the user's response has the offset and any precisions."""

    y: Array
    family: Family
    of_response: bool

    def fitted_family(self, absorbs: bool) -> Family:
        """Its family, unless absorbed effects would bias that fit: then a linear model."""
        return self.family if self.family.capabilities.absorbing or not absorbs else Gaussian()

    def weights(self, comparison: Comparison) -> Array:
        """Each row's weight in the loss, with a mean of 1 for each observation."""
        people = comparison.people
        weights = people.weights
        if self.of_response and people.precisions is not None:
            weights = weights * people.precisions
        return weights * (people.counts.sum() / weights.sum())


def tasks_of(comparison: Comparison) -> list[Task]:
    """The propensity and the response. With an instrument, the treatment and their product too."""
    question, y, family = comparison.question, comparison.people.y, comparison.data.family
    tasks = [Task(1.0 * comparison.assigned, Binomial(), False), Task(y, family, True)]
    if question.instrument is None:
        return tasks
    received = 1.0 * question.treatment.rows[comparison.people.rows]
    try:
        family.check(replace(comparison.data.sample, y=y * received), "")
    except DataError:  # the family has no zeros
        family = Poisson()
    return [*tasks, Task(received, Binomial(), False), Task(y * received, family, True)]


class Selection(NamedTuple):
    """The ``columns`` that some initial fits hold, and the ``steps`` that chose them."""

    columns: Index
    components: Array  # the principal components of the first, at all the rows
    steps: tuple[Step, ...]

    def joined(self, other: Selection, columns: Index) -> Selection:
        """With some ``columns`` of another."""
        return Selection(
            np.union1d(self.columns, columns), self.components, self.steps + other.steps
        )


@dataclass
class Controls:
    """Columns of a comparison's data: those of the ``propensity``, and those of the ``outcome``.

    Among the latter, the ``specific`` ones may have a slope for each arm. Every model also holds
    the vectors in ``shared``: principal components, and the offset.
    """

    propensity: Index
    outcome: Index
    specific: Index
    shared: Array
    components: int
    candidates: int
    steps: tuple[Step, ...]  # of the selections, if there were any

    @classmethod
    def of(cls, comparison: Comparison, tasks: list[Task]) -> Controls:
        """Keep every control in the models that can afford it, and select for the others.

        The main effects are settled first, as if there were no products. A product must then be
        selected beside those, to enter the propensity or to have a slope for each arm.
        """
        every, mains = np.flatnonzero(comparison.usable), comparison.main_columns
        offset, n = comparison.data.design.offset, len(comparison.assigned)
        shared = np.empty((n, 0)) if offset is None else _standardised(offset)
        for_all = _affordable(comparison, tasks[1], comparison.rank(every))
        if all(for_all) and (len(mains) == len(every) or comparison.options.lam == 0):
            return cls(every, every, every, shared, 0, len(every), ())
        dense = comparison.options.method == "dense"
        if dense and not any(for_all):
            raise OptionError(
                f"In effect(), method='dense' adjusts for every control, and the rows are too few "
                f"for all {len(every):,}. Leave method out: the default selects controls, and "
                "allows for the weak confounders among the others."
            )
        in_propensity, in_outcome = _affordable(comparison, tasks[1], comparison.rank(mains))
        found = [Selection(mains, np.empty((n, 0)), ())] * (1 + len(comparison.arms))
        if not (in_propensity and in_outcome):
            found = _selections(comparison, tasks, mains, every[:0])
        shared = np.hstack([found[0].components, shared])
        if len(mains) < len(every):
            held = np.unique(np.concatenate([k.columns for k in found]))
            beside = _selections(
                comparison, tasks, np.union1d(held, np.setdiff1d(every, mains)), held
            )
            found = [
                first.joined(second, np.setdiff1d(second.columns, held))
                for first, second in zip(found, beside, strict=True)
            ]
        union = propensity = specific = np.unique(np.concatenate([k.columns for k in found]))
        room = comparison.smaller_arm / constants.ROWS_PER_UNION - shared.shape[1] - 1
        if comparison.rank(union) > room:
            sizes = np.bincount(comparison.assigned, comparison.people.counts)
            smallest = np.flatnonzero(sizes == sizes.min())[0 if len(sizes) > 2 else -1 :]
            specific = np.unique(np.concatenate([found[1 + k].columns for k in smallest]))
            specific = specific if comparison.rank(specific) <= room else specific[:0]
        if comparison.rank(union) > 2 * room:  # the propensity draws on both arms
            propensity = found[0].columns
        if in_propensity:
            propensity = every if dense and for_all[0] else np.union1d(propensity, mains)
        if in_outcome:
            union = np.union1d(union, mains)
        if for_all[1] and (dense or for_all[0]):
            union = every
        steps = tuple(step for selection in found for step in selection.steps)
        components = found[0].components.shape[1]
        return cls(propensity, union, specific, shared, components, len(every), steps)

    @property
    def held(self) -> Index:
        """The columns of any of the models."""
        return np.union1d(self.propensity, self.outcome)


def _standardised(values: Array) -> Array:
    """A column with mean 0 and variance 1, or none if the values are constant."""
    if np.ptp(values) <= 1e-12 * np.abs(values).max():
        return np.empty((len(values), 0))
    return ((values - values.mean()) / values.std())[:, None]


def _affordable(comparison: Comparison, response: Task, count: int) -> tuple[bool, bool]:
    """Whether the propensity, and whether the outcome, is to hold all ``count`` controls."""
    options, people, absorption = comparison.options, comparison.people, comparison.data.absorption
    rows = people.counts.sum() - (0 if absorption is None else absorption.absorbed.rank)
    smaller_arm = comparison.smaller_arm * rows / people.counts.sum()
    if options.lam == 0 or not count:
        if count + 1 >= comparison.smaller_arm:
            raise OptionError(
                "lam=0 is the classical fit, which needs more rows than columns in each arm; the "
                f"smaller has {comparison.smaller_arm:,.0f} rows for {count:,} controls. "
                "Leave lam at its default."
            )
        return True, True
    adapts = METHODS[options.method].preferences.classical_when_tall and options.lam == "auto"
    if not (adapts and isinstance(options.penalty, Lasso) and count <= constants.MOST_CLASSICAL):
        return False, False
    if not isinstance(
        response.fitted_family(absorption is not None).bind(comparison.data.sample), Quadratic
    ):
        # Only the observations away from the commonest value inform such a model.
        totals = np.bincount(np.unique(response.y, return_inverse=True)[1], people.counts)
        rows = min(rows, totals.sum() - totals.max())
    needed: float = constants.ROWS_PER_COMMON_SLOPE
    if options.method == "dense":
        needed = constants.ROWS_PER_DENSE_SLOPE
    return smaller_arm >= constants.CLASSICAL_FROM * count, rows >= needed * count


def _within_levels(comparison: Comparison) -> Prepared:
    """The data to select in. Absorbed effects are taken out of both arms together."""
    data = comparison.data
    if data.absorption is None:
        return data
    X = np.column_stack([np.ones(data.X.n), data.X.matrix])
    design = recoded(data.design, X, np.ones(data.X.d, bool), {}, None)
    return Prepared.of(design, data.family)


def _selections(
    comparison: Comparison, tasks: list[Task], among: Index, kept: Index
) -> list[Selection]:
    """For the propensity, and for the other tasks in each arm. The ``kept`` columns are forced.

    The propensities of several arms get what is selected for any one arm against the rest.
    """
    data, assigned = _within_levels(comparison), comparison.assigned
    nothing = Selection(among[:0], np.empty((len(assigned), 0)), ())

    def union(tasks: list[Task], rows: Mask) -> Selection:
        first, *others = (_select(comparison, data, k, rows, among, kept) or nothing for k in tasks)
        return reduce(lambda found, other: found.joined(other, other.columns), others, first)

    propensities = tasks[:1]
    if comparison.question.assignment.several:
        propensities = [tasks[0]._replace(y=1.0 * (assigned == arm)) for arm in comparison.arms]
    found = [union(propensities, np.ones(len(assigned), bool))]
    for arm in comparison.arms:
        modelled = not arm or comparison.question.estimand != "att"  # the treated have their mean
        found.append(union(tasks[1:], assigned == arm) if modelled else nothing)
    return found


def _select(
    comparison: Comparison, data: Prepared, task: Task, rows: Mask, among: Index, kept: Index
) -> Selection | None:
    """The default's selection in some ``rows``. Beside absorbed effects it is a linear model's."""
    options, y, family, counts = comparison.options, task.y, task.family, comparison.people.counts
    shift = data.X.d - comparison.data.X.d  # an intercept in the place of absorbed effects
    offset = data.design.offset if task.of_response else None
    if (absorption := comparison.data.absorption) is not None:
        y = y - absorption.absorbed.spread(absorption.absorbed.effects(y))
        family, offset = Gaussian(), None
    if np.ptp(y[rows]) <= 1e-12 * np.ptp(task.y) or 2 * len(kept) >= counts[rows].sum():
        return None
    weights = task.weights(comparison) / counts
    design = replace(data.design, y=y, var_weights=weights if np.ptp(weights) else None)
    design = replace(design, offset=offset, sampling_strata=None)
    part, options = without_rows(
        replace(data, design=design, family=family), options, np.flatnonzero(~rows)
    )
    listed = np.union1d(np.intersect1d(options.unpenalized, among), kept) + shift
    barred = ~(mask_of(among + shift, data.X.d) | data.scaling.intercepts)
    context, problem = pose(part, replace(options, keeps_factors=False), listed, barred)
    if options.keeps_factors:
        context.roles.place_main_effects(part.design.levelled, problem.df)
        problem.factors = context.roles.factors(problem.sample)
    settings = replace(context.settings, tall=False, classical_share=0.0, lam=options.lam)
    method = assemble(settings if options.method == "paper" else replace(settings, method="sparse"))
    if len(kept) and isinstance(method, Sparse):
        method = _WithoutComponents(**vars(method))
    fit = profile_out(method, problem)[1]
    # A level that these rows lack is no column of their fit, but belongs to its factor.
    terms = [np.append(k.columns, k.margins) for k in context.roles.kept(fit.support)]
    columns = np.concatenate([fit.support[fit.support < part.X.d], listed, *terms]) - shift
    components = data.X.times(fit.loadings / part.scaling.scale[:, None])
    offered = comparison.usable[columns[columns >= 0]]
    return Selection(np.unique(columns[columns >= 0][offered]), components, fit.steps)


class _WithoutComponents(Sparse):
    """The sparse method's selection, for products, whose components would repeat main effects."""

    def coefficients(self, problem: Problem) -> Fit:
        return self.select(problem, no_components(problem), False)
