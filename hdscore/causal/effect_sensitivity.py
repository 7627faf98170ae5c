"""The sensitivity of an average effect to unmeasured confounders (Chernozhukov et al., 2022).

The effect is the mean of α·y, where α is a row's inverse propensity weight with the sign of its
arm. The factor in the bound on its bias is S = σν. Here σ² is the residual variance of the outcome,
and ν² the mean of α². A confounder's tie to the treatment is the share of ν² that it would account
for, if it were among the controls.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from hdscore.analysis.estimates import Estimates
from hdscore.causal.doubly_robust import LEAST_CHANCE, DoublyRobust
from hdscore.exceptions import DataError, OptionError
from hdscore.numerics.arrays import Array, Index
from hdscore.numerics.hessians import Diagonal
from hdscore.postestimation import benchmarks
from hdscore.postestimation.benchmarks import Measured, Reader, Regression, Request, Scenario
from hdscore.postestimation.confounders import AS_IT_IS, ByRiskRatios, ByShares, Confounding, Scale
from hdscore.postestimation.sensitivity import NO_BENCHMARK, Assessment, like_a_control

_SHORTLIST = 3  # the strongest controls in a linear model, of which the working models pick one


def of_effect(
    copies: list[DoublyRobust], level: int, estimate: Estimates, name: str, read: Reader
) -> tuple[Assessment, Request]:
    """See :meth:`hdscore.treatment.effect.TreatmentEffect.sensitivity`.

    ``copies`` has the fit in each completed copy of the data, and ``level`` is one of its levels.
    """
    question, effects = copies[0].question, [_Effect(fit, level) for fit in copies]
    if question.instrument is not None:
        raise OptionError(
            "sensitivity() does not bound an effect on the compliers. That effect is 0 exactly if "
            "the instrument has none on the outcome, so check the sensitivity of the instrument's "
            f"effect instead: model.effect({question.instrument.name!r}).sensitivity(), in a model "
            f"without {question.treatment.name!r}."
        )
    is_ratio = question.scale == "ratio"
    request = read(is_ratio)
    confounding, first = _confounding(effects, estimate, request.value), effects[0]
    groups = {label: first.columns(label, names) for label, names in request.groups.items()}
    scenarios: list[Scenario] = []
    notes = []
    if request.wants_strongest and not is_ratio:
        groups = first.strongest()
        notes += [] if groups else [NO_BENCHMARK]
    for label, columns in groups.items():
        pairs = [effect.with_and_without(label, columns) for effect in effects]
        if isinstance(confounding, ByShares):
            measured = [k.measured(*pair) for k, pair in zip(effects, pairs, strict=True)]
            scale = confounding.scale.value
            scenarios += benchmarks.multiples_of(label, measured, scale, request, linear=False)
        else:
            values = [[k.fit.answer.effect.value[level] for k in pair] for pair in pairs]
            scenarios.append(like_a_control(label, np.mean(values, axis=0)))
        notes += benchmarks.selection_note(label, columns, first.held)
    noun = "ratio" if is_ratio else "effect"
    return Assessment(confounding, scenarios, notes, noun, name, True), request


def _confounding(effects: list[_Effect], estimate: Estimates, value: float | None) -> Confounding:
    fit = effects[0].fit
    if fit.question.scale == "difference":
        scale = Scale.pooled([effect.scale() for effect in effects])
        return ByShares(estimate, value or 0.0, AS_IT_IS, scale)
    if fit.comparison.people.y.min() < 0:
        raise DataError(
            "An E-value needs an outcome that is never negative. Use scale='difference'."
        )
    if value is not None and value <= 0:
        raise OptionError(f"value={value!r} is not valid for a ratio. Pass a positive number.")
    return ByRiskRatios(estimate, float(np.log(value or 1.0)), AS_IT_IS)


def _shares(long: _Effect, short: _Effect) -> Array:
    """The shares of ν² and of σ² that are due to the controls which only the ``long`` fit has.

    The first is the mean square of the change in α. That is what ν² gains, and has less noise.
    """
    chances, alphas = long.weights * long.chances, long.alphas
    of_weights = np.sum(chances * (alphas - short.alphas) ** 2) / np.sum(chances * alphas**2)
    return np.array([of_weights, max(1 - long.squares().sum() / short.squares().sum(), 0.0)])


class _Effect:
    """The effect in one level of a fit. Columns are those of the user's model.

    ``chances`` and ``alphas`` have a row for each of the two arms. The latter is the size that a
    person's α would have there.
    """

    def __init__(self, fit: DoublyRobust, level: int) -> None:
        self.fit, self.level, self.places = fit, level, fit.comparison.places
        self.held = np.flatnonzero(np.isin(self.places, fit.controls.held))
        self.arms = np.array([fit.in_arm(0), fit.in_arm(1)])
        weights = fit.comparison.people.weights * fit.kept * (fit.levels.codes == level)
        self.weights = self.population = weights / weights.sum()
        self.chances = np.maximum([fit.chances_of(0), fit.chances_of(1)], LEAST_CHANCE)
        self.alphas = 1 / self.chances
        if fit.question.estimand == "att":
            share = self.weights @ self.arms[1]
            self.population = self.weights * self.arms[1] / share
            self.alphas *= self.chances[1] / share

    def squares(self) -> Array:
        """Each person's part of σ²."""
        (y, model), count = self.fit.outcomes[0], self.fit.comparison.people.counts.sum()
        rank = model.whitened.shape[1] + (model.absorbed.rank if model.absorbed else 0)
        squares = np.sum(self.arms * (y - model.means[list(self.fit.pair)]) ** 2, axis=0)
        if self.weights @ squares <= 1e-20 * np.ptp(y) ** 2:
            raise DataError(
                "The arms and the controls explain the outcome exactly, so no confounder could "
                "explain any of it. Leave out the columns that the outcome is made from."
            )
        return self.weights * squares * (count / max(count - rank, 1.0))

    def moments(self) -> tuple[Array, Array]:
        """ν² and σ², and each person's part of the errors of their logarithms.

        ν² is the mean of what the propensities expect of α².
        """
        squares, expected = self.squares(), self.population * self.alphas.sum(axis=0)
        seen = self.weights * np.sum(self.arms * self.alphas**2, axis=0)
        moments = np.array([expected.sum(), squares.sum()])
        terms = np.column_stack([2 * expected - seen, squares]) / moments
        return moments, terms - np.outer(self.weights, terms.sum(axis=0))

    def scale(self) -> Scale:
        """S, with its error."""
        value = np.sqrt(self.moments()[0].prod())
        return Scale.of(value, self.fit.products(self._terms() * [1, value]))

    def measured(self, long: _Effect, short: _Effect) -> Measured:
        """The strength of the controls that only the ``long`` fit has."""
        gains = (long.moments()[1] - short.moments()[1]) * [-1, 1]
        return Measured(_shares(long, short), self.fit.products(np.hstack([self._terms(), gains])))

    def _terms(self) -> Array:
        """Each person's part of the error of the estimate, and of that of log S."""
        errors, packed = self.fit.answer.effect.terms, self.fit.levels.packed
        errors = errors[:, 0] * (self.weights > 0) if packed else errors[:, self.level]
        return np.column_stack([errors, self.moments()[1].mean(axis=1)])

    def columns(self, label: str, names: list[Any]) -> Index:
        """Those of a benchmark."""
        comparison = self.fit.comparison
        model, barred = comparison.model.variables, self.fit.question.barred
        columns = benchmarks.columns_named(model, label, names, barred)
        if np.any(self.places[columns] < 0):
            raise OptionError(
                f"The benchmark {label!r} has so many levels that it is absorbed, and its effects "
                "are not measured. Choose another control, or pass strength=."
            )
        return columns

    def strongest(self) -> dict[str, Index]:
        """The variable whose like could cause the most bias, with its columns; if there is one."""
        groups = benchmarks.by_variable(self.fit.comparison.model.variables, self.held)
        regression = self._regression(self.held)
        ranked = regression.ranked({name: self.places[k] for name, k in groups.items()})[
            :_SHORTLIST
        ]
        sizes = [benchmarks.severity(_shares(*self.with_and_without(k, groups[k]))) for k in ranked]
        return {
            ranked[k]: groups[ranked[k]] for k in np.argsort(-np.array(sizes), kind="stable")[:1]
        }

    def with_and_without(self, label: str, columns: Index) -> tuple[_Effect, _Effect]:
        """The effect with a benchmark in both working models, and with it in neither."""
        fit, controls = self.fit, self.fit.controls
        columns = benchmarks.counted(fit.comparison.model.variables, columns, self.held)
        room = fit.comparison.smaller_arm - len(controls.propensity)
        benchmarks.check_room(label, len(np.setdiff1d(columns, self.held)), room)
        if self._regression(np.union1d(self.held, columns)).shares(self.places[columns]) is None:
            raise benchmarks.explained(label)
        places, long = self.places[columns], fit
        if not (np.isin(places, controls.propensity) & np.isin(places, controls.outcome)).all():
            more = {k: np.union1d(getattr(controls, k), places) for k in ("propensity", "outcome")}
            long = fit.with_controls(replace(controls, **more))  # type: ignore[arg-type]
        kinds = ("propensity", "outcome", "specific")
        fewer = {k: np.setdiff1d(getattr(controls, k), places) for k in kinds}
        short = fit.with_controls(replace(controls, **fewer))  # type: ignore[arg-type]
        return _Effect(long, self.level), _Effect(short, self.level)

    def _regression(self, columns: Index) -> Regression:
        """The linear model of the two arms' rows, whose columns are those of the comparison."""
        comparison, controls = self.fit.comparison, self.fit.controls
        data, vectors = comparison.data, np.column_stack([self.arms[1], comparison.people.y])
        if data.absorption is not None:
            data.absorption.absorbed.take_out(vectors)
        index = np.union1d(self.places[columns], controls.held)
        index = np.union1d(index, np.flatnonzero(data.scaling.intercepts))
        return Regression(data.X, index, Diagonal(self.weights * self.arms.any(axis=0)), vectors)
