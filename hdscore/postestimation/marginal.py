"""The scores of the columns at the fit of the forced ones, and the test of any effect."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple, cast
from weakref import WeakKeyDictionary

import numpy as np

from hdscore import constants
from hdscore.analysis.analysis import Analysis
from hdscore.analysis.estimates import design_effects
from hdscore.analysis.posing import DataSource, pose
from hdscore.design.layout import LevelledTerm
from hdscore.exceptions import listing
from hdscore.fitting.fit import Fit
from hdscore.fitting.problem import Problem
from hdscore.imputation import pooling
from hdscore.inference.algorithm import profile_out
from hdscore.inference.covariance import Covariance, ModelBased
from hdscore.inference.method import Method
from hdscore.numerics.arrays import Array, Index, mask_of
from hdscore.postestimation.separate_fits import Separate
from hdscore.postestimation.submodels import addable, scored_alone, strongest
from hdscore.projection.decorrelated import Decorrelated
from hdscore.record import Log


class Marginal(Separate):
    """The fit of the forced columns, at which every other column is scored."""

    def covariance(self, problem: Problem, fit: Fit) -> Covariance:
        covariance = super().covariance(problem, fit)
        if covariance.robust or problem.dispersion.fixed:
            return covariance
        return _ResidualsAfterJoining(problem, fit, max(fit.df_resid - 1, 1.0))


class _ResidualsAfterJoining(ModelBased):
    """An estimated dispersion, from the residuals that are left once each target has joined."""

    def variances(self, decorrelated: Decorrelated, vectors: Array | None = None) -> Array:
        residuals = self.fit.solution.residual
        scores = decorrelated.dot(residuals) if vectors is None else residuals @ vectors
        left = self.problem.dispersion.at_refit(self.point, 1.0)
        left -= scores**2 / np.maximum(decorrelated.variance, 1e-150)
        return np.maximum(left / self.df, self.fit.least_dispersion) * decorrelated.variance


def unlisted_factors(analysis: Analysis) -> list[LevelledTerm]:
    """The factors that the fit keeps only because its rows can afford them."""
    roles, options = analysis.roles, cast(DataSource, analysis.source).options
    listed = roles.stand_ins(options.unpenalized)
    return [k for k in roles.always if not np.isin(roles.stand_ins(k.columns), listed).all()]


def one_by_one(analysis: Analysis) -> Analysis:
    """The analysis at the fit of the intercept and of the columns that the user left unpenalised.

    Copies, and columns that others explain or that separate the outcomes, are testable here.
    """
    method, context, problem = Marginal.like(analysis.method), analysis.context, analysis.problem
    if unlisted := unlisted_factors(analysis):
        source = cast(DataSource, analysis.source)
        listed = [k for k in analysis.roles.always if not any(k is term for term in unlisted)]
        data, options = source.prepared.within_strata(), source.options
        posed, problem = pose(data, options, options.unpenalized, factors=listed)
        context = context._replace(roles=posed.roles)
    with analysis.threads():
        tails = method.tails(method.covariance(*profile_out(method, problem)))
    variables, scaling = analysis.variables, analysis.variables.scaling
    lacking = scaling.constant | scaling.single_row
    lacking[list(analysis.design.unestimable)] = True
    reasons = {
        k: why for k, why in analysis.log.reasons.items() if lacking[k // variables.per_column]
    }
    log = Log(variables.names, reasons=reasons, quiet=True)
    return Analysis(context, method, tails, log, source=analysis.source)


def about_controls(analysis: Analysis) -> list[str]:
    """What the separate models hold, or lack, that a reader of the formula might not expect."""
    lines = []
    if names := [term.name for term in unlisted_factors(analysis) if term.pure]:
        lines.append(
            f"The fit adjusts every column for {listing(names)}, but these separate models do not. "
            "If they should, list such factors in unpenalized= when you fit."
        )
    if analysis.dummies is not None and (panel := analysis.design.panel) is not None:
        lines.append(
            f"Each of these models also adjusts for {listing(panel.names)}, whose many levels the "
            "fit absorbed. For models without them, take such factors out of the formula."
        )
    return lines


# The test of whether any column matters.


class Overall(NamedTuple):
    """Bonferroni's p-value for the largest score of ``tested`` columns, beside ``given`` others."""

    pvalue: float
    tested: int
    given: int
    column: int  # the one with that score


_known: WeakKeyDictionary[Analysis, Overall | None] = WeakKeyDictionary()


def any_effect(analysis: Analysis) -> Overall | None:
    """Score the penalised columns at the fit of the forced ones; all, if there are no others."""
    if analysis not in _known:
        _known[analysis] = _tested(analysis)
    return _known[analysis]


def _tested(analysis: Analysis) -> Overall | None:
    problem, per_column = analysis.problem, analysis.variables.per_column
    intercepts = analysis.variables.is_intercept(np.arange(problem.X.d))
    open_ = problem.usable & ~problem.forced
    group = np.flatnonzero(open_ if open_.any() else problem.usable & ~intercepts)
    if not len(group):
        return None
    with analysis.threads():
        first, *others = (_held(copy, group) for copy in analysis.copies)
        among = mask_of(analysis.variables.columns_of(group), problem.plain.X.d)
        if not (tested := len(addable(problem, first[2], among))):
            return None
        column, pvalue = strongest(*first, among, constants.OVERALL_EXACT_TAILS)
        if others:
            pvalues = [
                pvalue,
                *(strongest(*held, mask_of([column], len(among)), 1)[1] for held in others),
            ]
            scored = scored_alone(*first, np.array([column]))
            effect = design_effects(scored.at_null, scored.decorrelated).mean()
            pvalue = float(pooling.pooled_pvalues(np.array(pvalues), per_column, effect))
    given = int(np.sum(problem.usable & ~intercepts) - len(group)) // per_column
    return Overall(min(tested * pvalue, 1.0), tested, given, column)


def _held(analysis: Analysis, group: Index) -> tuple[Method, Problem, Fit]:
    estimator, problem = replace(analysis.method.initial_estimator, refits=True), analysis.problem
    return (
        analysis.method,
        problem,
        estimator.hold(problem, analysis.fit, group, np.zeros(len(group))),
    )
