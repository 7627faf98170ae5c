"""The doubly robust score of several arms, each against one control (after Farrell, 2015).

All the arms share their rows, their controls, one multinomial model of the propensities and one
model of the outcome. So every arm's mean is over the same population, and the comparisons with the
control are correlated through its rows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from hdscore.analysis.options import Options
from hdscore.analysis.prepared import Prepared
from hdscore.causal.comparison import Comparison, check_arms
from hdscore.causal.controls import Controls, tasks_of
from hdscore.causal.doubly_robust import LEAST_CHANCE, DoublyRobust, Levels, matched_and_selected
from hdscore.causal.effect_estimates import EffectEstimates, Effects, Events
from hdscore.causal.treatment import EffectQuestion
from hdscore.causal.working_models import fit_outcome, fit_propensities
from hdscore.numerics.arrays import Array, Index, Mask


@dataclass
class Contrast(DoublyRobust):
    """One of several arms against the control."""

    @classmethod
    def _refitted(
        cls, comparison: Comparison, controls: Controls, factor: Index | None, kept: Mask | None
    ) -> Contrast:
        """The working models of all the arms. :meth:`of_arm` then says which one is compared."""
        rows, response = comparison.people.rows, tasks_of(comparison)[1]
        propensity = fit_propensities(comparison, controls, factor)
        outcomes = [(response.y, fit_outcome(comparison, response, controls, factor))]
        codes = np.zeros(len(rows), np.intp) if factor is None else factor[rows]
        kept = np.ones(len(rows), bool) if kept is None else kept
        return cls(comparison, controls, Levels(codes, codes.max() + 1), propensity, outcomes, kept)

    def of_arm(self, arm: int) -> Contrast:
        """That arm against the control, in the rows that trimming leaves.

        Those have a chance of every arm. For the effect on the treated,
        they need only a chance of the control beside that of the arm.
        """
        comparison, chances, trim = self.comparison, self.propensity.means, self.question.trim
        kept = chances.min(axis=0) >= trim
        if self.question.estimand == "att":
            kept = chances[0] >= trim * (chances[0] + chances[arm])
            kept |= ~np.isin(comparison.assigned, (0, arm))
        check_arms(self.question, comparison.whole, comparison.people, kept)
        return replace(self, kept=kept, pair=(0, arm))

    def with_controls(self, controls: Controls) -> DoublyRobust:
        return replace(super().with_controls(controls), pair=self.pair)

    @property
    def chances(self) -> Array:
        return self.chances_of(1)

    def chances_of(self, arm: int) -> Array:
        return np.maximum(self.propensity.means[self.pair[arm]], LEAST_CHANCE)

    def arm_weights(self, arm: int) -> tuple[Array, Array]:
        """The weights, and their log-derivative in the linear predictor of each of all the arms."""
        weights = self.comparison.people.weights * self.kept * self.in_arm(arm)
        weights, marks = weights / self.chances_of(arm), np.eye(len(self.comparison.arms))
        slopes = self.propensity.means - marks[:, [self.pair[arm]]]
        if self.question.estimand == "att":
            weights = weights * self.chances_of(1)
            slopes = slopes + marks[:, [self.pair[1]]] - self.propensity.means
        return self.levels.shares(weights), slopes

    def _through_propensity(self, residuals: Array, slopes: Array) -> Array:
        stacked = np.tile(residuals, (len(slopes), 1))
        terms = super()._through_propensity(stacked, slopes.ravel())
        return terms.reshape(len(slopes), *residuals.shape).sum(axis=0)

    def sensitivities(self) -> Array:
        first, second = (1.0 * self.in_arm(arm) - self.chances_of(arm) for arm in (0, 1))
        return self.levels.totals(self.answer.effect.leaks * (second - first)[:, None])

    def _treatment(self) -> tuple[Array, Array]:
        """The arm against the control, which is 0 in the other arms. Their dummies are held."""
        comparison, counts = self.comparison, self.comparison.people.counts
        first, second = (self.in_arm(arm) / (counts @ self.in_arm(arm)) for arm in (0, 1))
        others = comparison.assigned[:, None] == np.setdiff1d(comparison.arms, self.pair)
        vectors = np.column_stack([second - first, others])
        vectors -= np.average(vectors, axis=0, weights=counts)
        vectors /= np.sqrt(np.average(vectors**2, axis=0, weights=counts))
        return vectors[:, 0], np.hstack([self.controls.shared, vectors[:, 1:]])


class ArmsCompared(NamedTuple):
    """The arms' ``effects`` in one completed copy of the data, and all their estimates together.

    ``overall`` has each arm's effect in all the rows. ``every`` has those, and then each arm's
    effects in any subgroups.
    """

    effects: list[Effects]
    overall: EffectEstimates
    every: EffectEstimates

    @classmethod
    def of(cls, model: Prepared, options: Options, question: EffectQuestion) -> ArmsCompared:
        """Select and refit once, and compare each arm that is reported."""
        shared = Contrast._refitted(*matched_and_selected(model, options, question), None, None)
        fits, effects = [shared.of_arm(arm) for arm in question.reported], []
        by_level = None if question.by is None else shared.by_level()
        for fit in fits:
            levels = by_level and replace(by_level, kept=fit.kept, pair=fit.pair)
            effects.append(Effects.of(fit, options.seed, levels))
        overall = _together(effects, 1)
        return cls(effects, overall, overall if by_level is None else _together(effects, 2))


def _together(effects: list[Effects], depth: int) -> EffectEstimates:
    """The estimates of the first ``depth`` fits of each arm, with the covariances between arms.

    What the allowance for weak confounders added to each arm is taken as independent.
    """
    fits = [arm.fits[:depth] for arm in effects]
    width = sum(fit.levels.count for fit in fits[0])
    parts = [arm.estimates[np.arange(width)] for arm in effects]
    matrix = None
    if not fits[0][-1].levels.packed:
        terms = np.hstack([fit.answer.effect.terms for arm in fits for fit in arm])
        matrix = fits[0][0].products(terms)
        for k, part in enumerate(parts):
            block = slice(k * width, (k + 1) * width)
            matrix[block, block] = part.error**2 if width == 1 else part.covariance()
    arms = fits[0][0].question.treatment
    labels = [arms.labels[arm[0].pair[1]] for arm in fits]
    index = pd.Index(labels, name=arms.name)
    if depth > 1:
        pairs = [(label, level) for label in labels for level in parts[0].labels]
        index = pd.Index(pairs, tupleize_cols=False)
    events = [cast(Events, part.events) for part in parts]
    fields: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts])
        for name in ("value", "error", "df", "null", "design_effect")
    }
    joined = replace(
        parts[0],
        labels=index,
        matrix=matrix,
        events=events[0] and reduce(Events.joined, events),
        related=parts[0].related or (matrix is None and len(parts) > 1),
        **fields,
    )
    return joined[np.argsort(np.arange(len(joined)) % width > 0, kind="stable")]
