"""The doubly robust score (Robins, Rotnitzky and Zhao, 1994), and its sandwich.

Each arm's mean is that of the outcome model's predictions, plus the arm's mean residual under
inverse propensity weights. It is found for all the levels of a factor at once. The effect in all
the rows is that of a factor with one level.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hdscore import constants
from hdscore.analysis.assembly import assemble
from hdscore.analysis.options import Options
from hdscore.analysis.posing import pose
from hdscore.analysis.prepared import Prepared
from hdscore.causal.comparison import Comparison, Factor, check_arms
from hdscore.causal.controls import Controls, tasks_of
from hdscore.causal.treatment import EffectQuestion
from hdscore.causal.working_models import Fitted, WorkingModel, fit_outcome, fit_propensity
from hdscore.exceptions import DataError
from hdscore.inference.adaptive import Adaptive, Outcome, Treatment
from hdscore.numerics import memory
from hdscore.numerics.arrays import TINY, Array, Index, Mask, mask_of, row_dots, summing
from hdscore.numerics.hessians import Diagonal

LEAST_CHANCE = 1e-12  # of a propensity, against division by 0


@dataclass
class Levels:
    """A factor at the people of a comparison, and the layout of the estimates' error terms.

    Those are a matrix with a column for each level. With many levels, the errors of the working
    models add next to nothing to any one of them. A row then has a term only for its level, and all
    the terms are ``packed`` into one column.
    """

    codes: Index
    count: int

    @property
    def packed(self) -> bool:
        """Whether one column holds the terms of all the levels."""
        return self.count > constants.MOST_EXACT_LEVELS

    def sums(self, values: Array) -> Array:
        """The sum within each level."""
        return np.bincount(self.codes, values, self.count)

    def shares(self, weights: Array) -> Array:
        """The weights, scaled to sum to 1 within each level."""
        return weights / self.sums(weights)[self.codes]

    def laid_out(self, values: Array) -> Array:
        """A value for each row, as a term of its level."""
        return values[:, None] * (self.packed or self.codes[:, None] == np.arange(self.count))

    def factors(self, values: Array) -> Array:
        """A number for each level, shaped to multiply its terms."""
        return values[self.codes, None] if self.packed else values

    def totals(self, terms: Array) -> Array:
        """The sum of each level's terms."""
        return self.sums(terms[:, 0]) if self.packed else terms.sum(axis=0)


class Linearised(NamedTuple):
    """A value for each level, and each row's part of its error.

    ``leaks`` is what it gains from a change in each row's η that the response's model lacks.
    """

    levels: Levels
    value: Array
    terms: Array
    leaks: Array

    def minus(self, other: Linearised) -> Linearised:
        """The difference."""
        parts = self.value - other.value, self.terms - other.terms, self.leaks - other.leaks
        return Linearised(self.levels, *parts)

    def times(self, factor: Array) -> Linearised:
        """The product with a known number for each level."""
        spread = self.levels.factors(factor)
        return Linearised(
            self.levels, self.value * factor, self.terms * spread, self.leaks * spread
        )

    def over(self, other: Linearised) -> Linearised:
        """The ratio, by the delta method."""
        ratio = self.value / other.value
        return self.minus(other.times(ratio)).times(1 / other.value)._replace(value=ratio)


class Answer(NamedTuple):
    """The effect in each level: the difference, or the logarithm of the ratio."""

    effect: Linearised
    means: Array  # 2 × levels: without the treatment and with it
    assigned_means: Array  # the same in the arms of the assignment
    compliers: Linearised | None


def matched_and_selected(
    model: Prepared, options: Options, question: EffectQuestion
) -> tuple[Comparison, Controls]:
    """The rows that have a match, and the controls among them."""
    also: list[Factor] = []
    while True:  # until no control of the models has a level that lacks an arm
        comparison = Comparison.of(model, options, question, also)
        controls = Controls.of(comparison, tasks_of(comparison))
        if not (more := comparison.lopsided(controls.held, controls.propensity)):
            return comparison, controls
        also += more


@dataclass
class DoublyRobust:
    """The working models of a question, and the levels for which it is asked.

    It compares a ``pair`` of arms. In its methods, arm 0 is the first of them and arm 1 the second.
    """

    comparison: Comparison
    controls: Controls
    levels: Levels
    propensity: Fitted
    outcomes: list[tuple[Array, WorkingModel]]  # the response first
    kept: Mask  # by trimming
    pair: tuple[int, int] = (0, 1)

    @classmethod
    def of(cls, model: Prepared, options: Options, question: EffectQuestion) -> DoublyRobust:
        """Select and refit, for the effect in all the rows."""
        return cls._refitted(*matched_and_selected(model, options, question), None, None)

    def by_level(self) -> DoublyRobust:
        """The same for the subgroups. Their factor joins the controls, and the same rows stay."""
        assert (by := self.question.by) is not None
        return self._refitted(self.comparison, self.controls, by.codes, self.kept)

    def with_controls(self, controls: Controls) -> DoublyRobust:
        """The same rows and levels, with other controls in the working models."""
        by = self.question.by
        factor = None if by is None or self.levels.count == 1 else by.codes
        return self._refitted(self.comparison, controls, factor, self.kept)

    @classmethod
    def _refitted(
        cls, comparison: Comparison, controls: Controls, factor: Index | None, kept: Mask | None
    ) -> DoublyRobust:
        question, rows = comparison.question, comparison.people.rows
        first, *tasks = tasks_of(comparison)
        propensity = fit_propensity(comparison, first, controls, factor)
        if kept is None:
            chances, trim = propensity.means[0], question.trim
            kept = (chances <= 1 - trim) & (chances >= trim * (question.estimand != "att"))
            check_arms(question, comparison.whole, comparison.people, kept)
        outcomes = [(task.y, fit_outcome(comparison, task, controls, factor)) for task in tasks]
        codes = np.zeros(len(rows), np.intp) if factor is None else factor[rows]
        return cls(comparison, controls, Levels(codes, codes.max() + 1), propensity, outcomes, kept)

    @property
    def question(self) -> EffectQuestion:
        """What was asked."""
        return self.comparison.question

    @property
    def chances(self) -> Array:
        """Each person's propensity."""
        return self.propensity.means[0]

    def chances_of(self, arm: int) -> Array:
        """Each person's chance of being in an arm."""
        return self.chances if arm else 1 - self.chances

    def in_arm(self, arm: int) -> Mask:
        """The people who are in it."""
        return self.comparison.assigned == self.pair[arm]

    @property
    def converged(self) -> bool:
        """Whether all the working models did."""
        return self.propensity.converged and all(model.converged for _, model in self.outcomes)

    @cached_property
    def population(self) -> Array:
        """The weight of each row in the mean that is asked for."""
        counted = self.in_arm(1) | (self.question.estimand != "att")
        return self.comparison.people.weights * self.kept * counted

    def arm_weights(self, arm: int) -> tuple[Array, Array]:
        """The weights that make an arm stand for its level, and their log-derivative."""
        chances = self.chances.clip(LEAST_CHANCE, 1 - LEAST_CHANCE)
        inside = self.comparison.people.weights * self.kept * self.in_arm(arm)
        weights, slopes = inside / (chances if arm else 1 - chances), chances - arm
        if self.question.estimand == "att":
            weights, slopes = weights * chances, slopes + 1 - chances
        return self.levels.shares(weights), slopes

    @cached_property
    def answer(self) -> Answer:
        """The effect in each level."""
        question, compliers = self.question, None
        (without, treated), *others = (
            [self._mean(y, model, arm, leaky=k == 0) for arm in (0, 1)]
            for k, (y, model) in enumerate(self.outcomes)
        )
        assigned_means = np.array([without.value, treated.value])
        if others:  # the compliers' means, as the ratios of two effects of the instrument
            compliers, products = (second.minus(first) for first, second in others)
            if len(idle := np.flatnonzero(np.abs(compliers.value) < 1e-9)):
                raise DataError(
                    f"{question.assignment.name!r} has no effect at all on "
                    f"{question.treatment.name!r}{self.where(idle)}, so there are no compliers. "
                    "Use another instrument."
                )
            without, treated = (
                total.over(compliers)
                for total in (products.minus(treated.minus(without)), products)
            )
        effect, means = treated.minus(without), np.array([without.value, treated.value])
        if question.scale == "ratio":
            if len(low := np.flatnonzero(means.min(axis=0) <= 1e-12 * np.abs(means).max())):
                raise DataError(
                    f"A ratio needs two positive means, and{self.where(low[:1])} these are "
                    f"{means[0, low[0]]:.4g} and {means[1, low[0]]:.4g}. Use scale='difference'."
                )
            ratio = treated.over(without)
            effect = ratio.times(1 / ratio.value)._replace(value=np.log(ratio.value))
        return Answer(effect, means, assigned_means, compliers)

    def where(self, levels: Index) -> str:
        """A clause that names some subgroups, or nothing for the effect in all the rows."""
        by = self.question.by
        return "" if by is None or self.levels.count == 1 else f" in {by.listing(levels)}"

    def _mean(self, y: Array, model: WorkingModel, arm: int, leaky: bool) -> Linearised:
        """The mean of y if all were in one arm: the model's, plus its weighted mean residual.

        The errors of both working models are counted, so the variance holds if one is wrong. Weak
        confounders are allowed for in the response's own model, which is the ``leaky`` one.
        """
        levels, (weights, slopes), arm = self.levels, self.arm_weights(arm), self.pair[arm]
        means = model.means[arm]
        population = levels.shares(self.population)
        fitted, correction = levels.sums(population * means), levels.sums(weights * (y - means))
        residuals = levels.laid_out(weights * (y - means - correction[levels.codes]))
        unbalanced = levels.laid_out((population - weights) * model.slopes[arm])
        terms, leaks = residuals.copy(), -unbalanced
        if not levels.packed:
            response = model.response(unbalanced, arm)
            terms += model.scores[:, None] * response
            leaks += model.curvatures[:, None] * response
        of_outcome, of_propensity = self._corrections(model)
        terms *= of_outcome[:, None]
        if not levels.packed:
            terms += self._through_propensity(residuals, slopes)
        terms *= of_propensity[:, None]
        terms += levels.laid_out(population * (means - fitted[levels.codes]))
        return Linearised(levels, fitted + correction, terms, leaks * leaky)

    def _through_propensity(self, residuals: Array, slopes: Array) -> Array:
        """What each row's score for the propensity adds to the weighted residuals.

        Its absorbed effects are left out: in small levels they would seem to fit the noise.
        """
        whitened = self.propensity.whitened
        response = whitened @ (whitened.T @ (residuals * slopes[:, None]))
        return self.propensity.scores[:, None] * response

    # The sandwich

    def _corrections(self, model: WorkingModel) -> tuple[Array, Array]:
        """The factors on each row's residuals that undo what the two fits took from them.

        The default is HC3 for the columns that are specific to an arm, and HC2 for the others and
        for absorbed effects. A cluster's rows in one arm also have a leverage together.
        """
        comparison, kind = self.comparison, self.question.correction
        counts, clusters, ones = comparison.people.counts, comparison.clusters, np.ones(1)
        if kind in ("HC0", "HC1"):
            fitted = model.whitened.shape[1] + (model.absorbed.rank if model.absorbed else 0)
            factor = (counts.sum() - 1) / max(counts.sum() - fitted, 1.0)
            return ones * np.sqrt(factor if kind == "HC1" else 1.0), ones
        weights = self.arm_weights(0)[0] + self.arm_weights(1)[0]
        leverages, least = model.leverages, constants.LEAST_EFFECT_RESIDUAL
        if (absorbed := model.absorbed) is not None:
            nested = [] if clusters is None else list(map(id, absorbed.within(clusters)))
            if crossed := [k for k, codes in enumerate(absorbed.codes) if id(codes) not in nested]:
                leverages = leverages + absorbed.only(crossed).leverages / counts
        left = np.maximum(1 - np.maximum(leverages, weights / counts), least)
        if kind == "HC2":
            return 1 / np.sqrt(left), ones
        factors = 1 / np.sqrt(left * np.maximum(1 - model.core_leverages, least))
        if clusters is not None:
            factors = np.maximum(factors, self._cluster_factors(model, weights, clusters))
        return factors, 1 / np.sqrt(np.maximum(1 - self.propensity.core_leverages, least))

    def _cluster_factors(self, model: WorkingModel, weights: Array, clusters: Index) -> Array:
        """From the leverage of the mean of a cluster's rows in one arm and level."""
        keys = clusters * len(self.comparison.arms) + self.comparison.assigned
        keys = keys * self.levels.count + self.levels.codes
        cells = np.unique(keys, return_inverse=True)[1]
        sums = summing(cells, cells.max() + 1, model.curvatures) @ model.whitened
        leverages = row_dots(sums, sums) / np.maximum(np.bincount(cells, model.curvatures), TINY)
        left = 1 - np.maximum(leverages, np.bincount(cells, weights))
        counted = 1 - 1 / self.comparison.whole.units  # by the sandwich's own factor
        return np.sqrt(counted / np.maximum(left, constants.LEAST_EFFECT_RESIDUAL))[cells]

    @cached_property
    def related(self) -> bool:
        """Whether rows of different levels may depend on each other."""
        whole, clusters = self.comparison.whole, self.comparison.clusters
        if clusters is None or whole.dependence is not None:
            return clusters is not None
        cells = np.unique(clusters * self.levels.count + self.levels.codes)
        return len(cells) > len(np.unique(clusters))

    def products(self, terms: Array) -> Array:
        """The sandwich of some columns of terms, over whatever clusters or periods there are."""
        comparison, whole = self.comparison, self.comparison.whole
        if whole.clusters is None:
            return self._factor * (terms.T @ (terms / comparison.people.counts[:, None]))
        return self._factor * whole.products(comparison.at_design_rows(terms))

    def variances(self, found: Linearised) -> Array:
        """The variance of each level's value."""
        comparison, levels, whole = self.comparison, self.levels, self.comparison.whole
        if not levels.packed:
            return self.products(found.terms).diagonal().copy()
        if whole.clusters is None:
            return self.independent(found)
        terms = summing(comparison.people.rows, whole.X.n, found.terms[:, 0])
        terms = sparse.csc_array(terms @ summing(levels.codes, levels.count).T)
        if whole.dependence is None:
            return self._factor * whole.pool(terms).power(2).sum(axis=0)  # type: ignore[attr-defined,arg-type]
        blocks = memory.blocks(levels.count, whole.X.n)
        return self._factor * np.concatenate(
            [whole.variances(terms[:, k].toarray()) for k in blocks]
        )

    def independent(self, found: Linearised) -> Array:
        """The variances that independent rows would give."""
        squares = found.terms**2 / self.comparison.people.counts[:, None]
        return self._factor * self.levels.totals(squares)

    @property
    def units(self) -> float:
        """The number of clusters, or else of people."""
        comparison = self.comparison
        if comparison.clusters is None:
            return float(comparison.people.counts.sum())
        return comparison.whole.units

    @property
    def design_df(self) -> float:
        """The degrees of freedom of a sandwich to which all the units add alike."""
        dependence = self.comparison.whole.dependence
        return max(self.units - (dependence.strata if dependence else 1), 1.0)

    @property
    def _factor(self) -> float:
        return 1.0 if self.question.correction == "HC0" else self.units / (self.units - 1)

    @cached_property
    def effective_units(self) -> Array:
        """Satterthwaite's count of the independent units that carry each level's weights."""
        clusters, levels, counts = (
            self.comparison.clusters,
            self.levels,
            self.comparison.people.counts,
        )
        shares = (self.arm_weights(0)[0] + self.arm_weights(1)[0]) ** 2 / counts
        if clusters is not None:
            keys, cells = np.unique(clusters * levels.count + levels.codes, return_inverse=True)
            shares, counts = np.bincount(cells, shares), np.ones(1)
            levels = Levels(keys % levels.count, levels.count)
        return levels.sums(shares) ** 2 / np.maximum(levels.sums(shares**2 / counts), TINY)

    @property
    def df(self) -> Array:
        """One less than that count, and at most the design's degrees of freedom."""
        if self.question.plain_tails:
            return np.full(self.levels.count, self.design_df)
        return np.clip(self.effective_units - 1, 1.0, self.design_df)

    # The adaptive method's allowance for weak confounders

    def sensitivities(self) -> Array:
        """What each level's effect gains from an omitted column that is 1 in the second arm."""
        apart: Array = self.comparison.assigned - self.chances
        return self.levels.totals(self.answer.effect.leaks * apart[:, None])

    def _treatment(self) -> tuple[Array, Array]:
        """The standardised treatment, and the vectors that are held beside it."""
        comparison = self.comparison
        share = np.average(comparison.assigned, weights=comparison.people.counts)
        return (comparison.assigned - share) / np.sqrt(share * (1 - share)), self.controls.shared

    def allowance(self) -> tuple[float, float] | None:
        """What weak confounders add to the overall effect and to its variance, if any may.

        They are sought among the main effects, and taken to act alike in both arms.
        """
        comparison, controls, model = self.comparison, self.controls, self.outcomes[0][1]
        options, mains = comparison.options, comparison.main_columns
        complete = any(np.isin(mains, k).all() for k in (controls.propensity, controls.outcome))
        if options.method != "adaptive" or complete or not model.curvatures.any():
            return None
        data = comparison.data
        data = replace(data, design=replace(data.design, sampling_strata=None))
        offered = mask_of(np.union1d(mains, controls.held), data.X.d) | data.scaling.intercepts
        context, problem = pose(data, options, options.unpenalized, ~offered)
        method, hessian = assemble(context.settings), Diagonal(model.curvatures)
        assert isinstance(method, Adaptive)
        held = np.union1d(controls.held, np.flatnonzero(problem.forced))
        values, shared = self._treatment()
        vectors = np.column_stack([values, model.predictor, shared])
        if model.absorbed is not None:
            model.absorbed.take_out(vectors)
        values, predictor, shared = vectors[:, 0], vectors[:, 1], vectors[:, 2:]
        spare = max(problem.df - model.whitened.shape[1], 1.0)
        outcome = Outcome(problem, hessian, predictor, model.scores, spare, shared, held, True)
        treatment = Treatment.of(problem, hessian, shared, values, held[:0])
        treatment = replace(treatment, strong=np.intersect1d(treatment.strong, held))
        effect = self.answer.effect
        errors = np.sqrt(np.maximum(self.variances(effect), TINY))
        averaging = replace(method.averaging, share=1.0)
        found = averaging.allow(treatment, outcome, effect.leaks, effect.value, errors)
        if not found.probabilities.any():
            return None
        return float(found.value[0] - effect.value[0]), float(found.error[0] ** 2 - errors[0] ** 2)
