"""The doubly robust score (Robins, Rotnitzky and Zhao, 1994), after selection (Farrell, 2015).

The working models are the propensity, and the outcome in each arm. Each is selected alone, and all
are refitted on the union of their controls. η is a working model's linear predictor.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hdscore import constants
from hdscore.analysis.assembly import assemble
from hdscore.analysis.options import Options
from hdscore.analysis.posing import pose
from hdscore.analysis.prepared import Prepared, without_rows
from hdscore.causal.treatment import EffectQuestion, Scale, check_arms
from hdscore.exceptions import DataError
from hdscore.families import Binomial, Family
from hdscore.families.loss import Sample
from hdscore.fitting.fit import Fit
from hdscore.fitting.newton import fit_afresh
from hdscore.fitting.problem import Problem
from hdscore.inference.adaptive import Adaptive, Allowance, Outcome, Treatment
from hdscore.inference.algorithm import profile_out
from hdscore.numerics import memory
from hdscore.numerics.arrays import TINY, Array, Index, Mask, row_dots
from hdscore.numerics.columns import DenseColumns
from hdscore.numerics.hessians import Diagonal

_STEP = 1e-5  # in η, for the slope of the mean


_LEAST_CHANCE = 1e-12  # of a propensity, against division by 0


class Task(NamedTuple):
    """A regression of ``y`` in some ``rows``, with the user's offset or without it."""

    y: Array
    rows: Mask
    family: Family
    has_offset: bool


class Selection(NamedTuple):
    """A task's initial fit. ``components`` are its principal components at all the rows."""

    problem: Problem
    fit: Fit
    components: Array

    @property
    def columns(self) -> Index:
        """The design's columns that it holds."""
        return self.fit.support[self.fit.support < self.problem.X.d]


@dataclass
class WorkingModel:
    """A task's fitted means at all the rows, and how each of its own rows moves them."""

    means: Array
    slopes: Array  # of the means in η
    whitened: Array  # the columns, orthonormal under the Hessian
    scores: Array  # 0 outside its rows
    leverages: Array
    curvatures: Array  # 0 outside its rows
    predictor: Array  # η without the offset
    converged: bool = True
    on_union: bool = True  # if not, its rows were too few, and it kept to its own selection

    def influence(self, by_row: Array) -> Array:
        """Each row's part of the error in Σ cᵢηᵢ, for the weights c in ``by_row``."""
        return self.scores * (self.whitened @ (self.whitened.T @ by_row))

    def unfollowed(self, by_row: Array) -> Array:
        """What a change in each row's true η adds to Σ cᵢηᵢ, and the fit does not follow."""
        return by_row - self.curvatures * (self.whitened @ (self.whitened.T @ by_row))


def select(prepared: Prepared, options: Options, barred: Mask, task: Task) -> Selection | None:
    """The default's initial fit, unless the response is constant."""
    if not np.ptp(task.y[task.rows]):
        return None
    sample, design = prepared.sample, prepared.design
    weights = None if np.all(sample.weights == sample.counts) else sample.weights / sample.counts
    offset = design.offset if task.has_offset else None
    design = replace(design, y=task.y, trials=None, var_weights=weights, offset=offset)
    data, kept = without_rows(
        replace(prepared, design=design, family=task.family), options, np.flatnonzero(~task.rows)
    )
    context, problem = pose(data, kept, kept.unpenalized, barred)
    problem, fit = profile_out(assemble(context.settings), problem)
    return Selection(problem, fit, prepared.X.times(fit.loadings / data.scaling.scale[:, None]))


def refit(
    prepared: Prepared, task: Task, found: Selection | None, union: Index, shared: Array
) -> WorkingModel:
    """On the ``union`` if the task's rows allow, else on its own selection; and on ``shared``."""
    sample, rows, n = prepared.sample, np.flatnonzero(task.rows), len(task.y)
    if found is None:
        return WorkingModel(
            np.full(n, task.y[rows[0]]), np.zeros(n), np.zeros((n, 0)), *np.zeros((4, n))
        )
    roomy = constants.ROWS_PER_UNION * (len(union) + shared.shape[1]) <= sample.counts[rows].sum()
    columns = union if roomy else found.columns
    memory.require(32 * n * len(columns), "Refitting the selected controls", "Use fewer columns.")
    matrix, family = np.hstack([prepared.X.take(columns), shared]), found.problem.family
    offset = sample.offset if task.has_offset else np.zeros(n)
    weights = sample.weights[rows] * found.problem.sample.weights.sum() / sample.weights[rows].sum()
    in_rows = Sample(task.y[rows], weights, sample.counts[rows], offset[rows])
    every = np.ones(matrix.shape[1], bool)
    X = DenseColumns(np.asfortranarray(matrix[rows]))
    problem = Problem(X, family, in_rows, found.problem.dispersion, every, every, 0, None, None)
    solution = fit_afresh(problem, X, np.flatnonzero(every), selected=found.fit.sparse_share)
    eta = matrix @ solution.coef + offset
    whitened = matrix[:, solution.basis.index] @ solution.basis.root
    scores, curvatures = np.zeros((2, n))
    scores[rows], curvatures[rows] = solution.residual, solution.point.hessian.weights()
    slopes = (family.mean(eta + _STEP) - family.mean(eta - _STEP)) / (2 * _STEP)
    leverages = curvatures / sample.counts * row_dots(whitened, whitened)
    parts = slopes, whitened, scores, leverages, curvatures, eta - offset
    return WorkingModel(family.mean(eta), *parts, solution.converged, roomy)


# The score


class Linearised(NamedTuple):
    """A value, and each row's part of its error.

    ``leaks`` is what it gains from a change in each row's η that the response's models lack.
    """

    value: float
    terms: Array
    leaks: Array

    def minus(self, other: Linearised) -> Linearised:
        """The difference."""
        return Linearised(
            self.value - other.value, self.terms - other.terms, self.leaks - other.leaks
        )

    def over(self, other: Linearised) -> Linearised:
        """The ratio, by the delta method."""
        ratio = self.value / other.value
        terms, leaks = self.terms - ratio * other.terms, self.leaks - ratio * other.leaks
        return Linearised(ratio, terms / other.value, leaks / other.value)


class Answer(NamedTuple):
    """The effect in some rows: the difference, or the logarithm of the ratio."""

    effect: Linearised
    means: tuple[float, float]  # without the treatment and with it
    compliers: Linearised | None
    df: float


@dataclass
class DoublyRobust:
    """The working models of a question. ``outcomes`` has each response's model in each arm."""

    question: EffectQuestion
    problem: Problem  # that of the propensity, which knows how the rows depend on each other
    weights: Array
    propensity: WorkingModel
    outcomes: list[tuple[Array, list[WorkingModel]]]
    controls: Index
    shared: Array  # the principal components, and any other vectors that every model holds
    components: int
    kept: Mask  # by trimming
    selections: list[Selection | None]  # of the propensity, and then of each outcome in each arm

    @classmethod
    def of(cls, prepared: Prepared, options: Options, question: EffectQuestion) -> DoublyRobust:
        """Select and refit."""
        assigned, y, received = question.assigned, prepared.sample.y, 1.0 * question.treated
        responses = [(y, prepared.family, True)]
        if question.estimand == "late":  # the second gives the share of compliers
            responses += [(received, Binomial(), False), (y * received, prepared.family, True)]
        tasks = [Task(1.0 * assigned, np.ones(len(y), bool), Binomial(), False)]
        for v, family, offset in responses:
            tasks += [Task(v, arm, family, offset) for arm in (~assigned, assigned)]
        # The treated rows' own mean needs no model.
        needed = tasks[:2] if question.estimand == "att" else tasks
        found = [select(prepared, options, question.barred, task) for task in needed]
        assert found[0] is not None
        union = np.unique(np.concatenate([chosen.columns for chosen in found if chosen]))
        offsets = [] if prepared.design.offset is None else [prepared.design.offset]
        dummies = question.levels[:, None] == np.arange(1, len(question.labels))
        shared = np.column_stack([found[0].components, dummies, *offsets])
        propensity, *models = (
            refit(prepared, task, chosen, union, shared)
            for task, chosen in zip(tasks, [*found, None], strict=False)
        )
        chances, trim = propensity.means, question.trim
        kept = (chances <= 1 - trim) & (chances >= trim * (question.estimand != "att"))
        check_arms(question, prepared.sample.counts * kept)
        outcomes = [(v, models[2 * k : 2 * k + 2]) for k, (v, *_) in enumerate(responses)]
        controls, count = union[union != prepared.anchor], found[0].components.shape[1]
        shape = question, found[0].problem, prepared.sample.weights, propensity, outcomes, controls
        return cls(*shape, shared, count, kept, found)

    @property
    def models(self) -> list[WorkingModel]:
        """All the working models."""
        return [self.propensity, *(model for _, pair in self.outcomes for model in pair)]

    @property
    def population(self) -> Array:
        """The weight of each row in the mean that is asked for."""
        return (
            self.weights * self.kept * (self.question.treated | (self.question.estimand != "att"))
        )

    def arm_weights(self, arm: int) -> tuple[Array, Array]:
        """The weights that make an arm stand for the population, and their log-derivative."""
        chances = self.propensity.means.clip(_LEAST_CHANCE, 1 - _LEAST_CHANCE)
        inside = self.weights * self.kept * (self.question.assigned == arm)
        weights, slopes = inside / (chances if arm else 1 - chances), chances - arm
        if self.question.estimand == "att":
            return weights * chances, slopes + 1 - chances
        return weights, slopes

    def answer(self, rows: Mask) -> Answer:
        """The effect within some rows."""
        question, compliers = self.question, None
        (without, treated), *others = (
            [self._mean(y, model, arm, rows, leaky=k == 0) for arm, model in enumerate(pair)]
            for k, (y, pair) in enumerate(self.outcomes)
        )
        if others:  # the compliers' means, as the ratios of two effects of the instrument
            compliers, products = (second.minus(first) for first, second in others)
            if abs(compliers.value) < 1e-9:
                raise DataError(
                    f"{question.instrument!r} does not move {question.treatment!r} at all, so "
                    "there are no compliers. Use another instrument."
                )
            without, treated = (
                total.over(compliers)
                for total in (products.minus(treated.minus(without)), products)
            )
        effect = treated.minus(without)
        if question.scale == "ratio":
            if min(without.value, treated.value) <= 0:
                raise DataError(
                    f"A ratio needs two positive means, and these are {without.value:.4g} and "
                    f"{treated.value:.4g}. Use scale='difference'."
                )
            ratio = treated.over(without)
            parts = ratio.terms / ratio.value, ratio.leaks / ratio.value
            effect = Linearised(float(np.log(ratio.value)), *parts)
        return Answer(effect, (without.value, treated.value), compliers, self._df(rows))

    def covariance(self, estimates: list[Linearised]) -> Array:
        """The sandwich, over whatever clusters or periods the model has."""
        terms, units = np.column_stack([found.terms for found in estimates]), self.problem.units
        return self.problem.products(terms) * units / (units - 1)

    def design_effects(self, estimates: list[Linearised]) -> Array:
        """Each variance over the one that independent rows would give, and at least 1."""
        terms = np.column_stack([found.terms for found in estimates])
        independent = np.sum(terms**2 / self.problem.sample.counts[:, None], axis=0)
        return np.maximum(self.problem.variances(terms) / np.maximum(independent, TINY), 1.0)

    def _mean(self, y: Array, model: WorkingModel, arm: int, rows: Mask, leaky: bool) -> Linearised:
        """The mean of y if all were in one arm: the model's, plus its weighted mean residual.

        The errors of both working models are counted, so the variance holds if one is wrong. Weak
        confounders are allowed for in the response's own models, which are the ``leaky`` ones.
        """
        (weights, slopes), population = self.arm_weights(arm), self.population * rows
        weights, population = weights * rows / (weights @ rows), population / population.sum()
        fitted, correction = population @ model.means, weights @ (y - model.means)
        residuals = weights * (y - model.means - correction)
        terms = residuals + model.influence((population - weights) * model.slopes)
        terms /= np.maximum(1 - model.leverages, constants.LEAST_EFFECT_RESIDUAL)  # as in HC3
        terms += self.propensity.influence(residuals * slopes)
        terms /= np.sqrt(np.maximum(1 - self.propensity.leverages, constants.LEAST_EFFECT_RESIDUAL))
        terms += population * (model.means - fitted)
        leaks = model.unfollowed((weights - population) * model.slopes) * leaky
        return Linearised(float(fitted + correction), terms, leaks)

    def effective_units(self, rows: Mask) -> float:
        """Satterthwaite's count of the independent units that carry the weights in some rows."""
        problem, counts = self.problem, self.problem.sample.counts
        shares = sum(w * rows / (w @ rows) for w, _ in map(self.arm_weights, (0, 1))) ** 2 / counts
        if problem.clusters is not None:
            shares, counts = np.bincount(problem.clusters, shares), np.ones(1)
        return float(shares.sum() ** 2 / max(np.sum(shares**2 / counts), TINY))

    def _df(self, rows: Mask) -> float:
        """One less than that count, and at most the design's degrees of freedom."""
        problem = self.problem
        most = problem.units - (problem.dependence.strata if problem.dependence else 1)
        return float(np.clip(self.effective_units(rows) - 1, 1.0, most))


# The adaptive method's allowance for weak confounders


def allowance_for(
    prepared: Prepared, options: Options, fit: DoublyRobust, answers: list[Answer]
) -> tuple[Allowance, float] | None:
    """The allowance and its weight; None unless the adaptive method has left some column out.

    The two arms' models of the outcome make one regression, in which weak effects are common to
    both arms.
    """
    if options.method != "adaptive":
        return None
    context, problem = pose(prepared, options, options.unpenalized, fit.question.barred)
    method, assigned = assemble(context.settings), fit.question.assigned
    if not (isinstance(method, Adaptive) and method.share):
        return None
    untreated, treated = fit.outcomes[0][1]
    hessian = Diagonal(untreated.curvatures + treated.curvatures)
    if not hessian.trace:  # the outcome is constant in each arm
        return None
    predictor = np.where(assigned, treated.predictor, untreated.predictor)
    spare = problem.df - untreated.whitened.shape[1] - treated.whitened.shape[1]
    controls = np.union1d(fit.controls, np.flatnonzero(problem.forced))
    parts = predictor, untreated.scores + treated.scores, max(spare, 1.0), fit.shared, controls
    outcome = Outcome(problem, hessian, *parts, sandwich=True)
    share = np.average(assigned, weights=problem.sample.counts)
    values = (assigned - share) / np.sqrt(share * (1 - share))
    treatment = Treatment.of(problem, hessian, fit.shared, values, controls[:0])
    treatment = replace(treatment, strong=np.intersect1d(treatment.strong, controls))
    effects = [answer.effect for answer in answers]
    leaks = np.column_stack([effect.leaks for effect in effects])
    errors = np.sqrt(np.maximum(fit.covariance(effects).diagonal(), TINY))
    estimates = np.array([effect.value for effect in effects])
    found = method.averaging.allow(treatment, outcome, leaks, estimates, errors)
    return (found, method.share) if found.probabilities.any() else None


def with_allowance(
    found: Allowance, answers: list[Answer], covariance: Array, scale: Scale
) -> tuple[list[Answer], Array]:
    """The answers and their covariance matrix with the allowance. Each mean moves half the way."""
    moved = []
    for answer, value in zip(answers, found.value.tolist(), strict=True):
        half, (without, treated) = (value - answer.effect.value) / 2, answer.means
        means = without - half, treated + half
        if scale == "ratio":
            means = without * np.exp(-half), treated * np.exp(half)
        moved.append(answer._replace(effect=answer.effect._replace(value=value), means=means))
    stretch = found.error / np.sqrt(np.maximum(covariance.diagonal(), TINY))
    return moved, covariance * np.outer(stretch, stretch)
