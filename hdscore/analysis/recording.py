"""Writing the record of a fit.

The core's steps hand on their own entries, with the fit and with the decorrelated residuals. Those
have no names, so the entries that count or name columns are written here, from what the steps left.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np

from hdscore.analysis.estimates import Coefficients, Estimates, ScoreEstimates
from hdscore.analysis.variables import VariableMap
from hdscore.families.loss import Quadratic
from hdscore.fitting.fit import balanced_relations
from hdscore.fitting.problem import Problem
from hdscore.inference.adaptive import Adaptive
from hdscore.inference.jackknife import Jackknife
from hdscore.inference.one_step import CoreEstimates
from hdscore.inference.saddlepoint_tails import SaddlepointTails
from hdscore.inference.scores import GroupScore
from hdscore.inference.tails import JackknifeTails, NormalTails
from hdscore.inference.wild import WildTails
from hdscore.numerics.arrays import Array, Index, mask_of
from hdscore.numerics.dependence import Serial, Stratified
from hdscore.projection.decorrelated import UNIDENTIFIED, Decorrelated
from hdscore.record import (
    Choices,
    Compositions,
    DataUsed,
    Imputation,
    InitialFit,
    JackknifeUsed,
    MethodUsed,
    ModelFitted,
    Record,
    Refitting,
    RidgeControl,
    SingleTests,
    Statement,
    Step,
    TailsUsed,
    VarianceUsed,
    WeakConfounders,
    WildDraws,
)

if TYPE_CHECKING:
    from hdscore.analysis.analysis import Analysis


def of_fit(analysis: Analysis) -> Iterator[Step]:
    """The steps up to the initial fit and its variance."""
    settings, problem, covariance = analysis.settings, analysis.problem, analysis.covariance
    yield model_fitted(problem)
    yield data_used(analysis.variables, problem)
    yield Choices(
        method=settings.method,
        penalty=str(settings.penalty),
        refit=settings.refit,
        lam=settings.lam,
        lam_w=settings.lam_w,
        projection=settings.projection,
        few_rows=bool(settings.averaging_share),
    )
    if len(analysis.copies) > 1:
        yield Imputation(len(analysis.copies))
    yield from analysis.fit.steps
    yield _initial_fit(analysis)
    if settings.exact_share and settings.method != "dense" and analysis.fit.selects:
        relations = balanced_relations(problem.plain, analysis.column_fit).T
        if len(relations):
            yield Compositions(tuple(tuple(np.flatnonzero(row).tolist()) for row in relations))
    variance = variance_used(problem, covariance.name, settings.groups)
    if isinstance(covariance, Jackknife):
        one_step = not (covariance.refits or isinstance(problem.loss, Quadratic))
        factor = float(covariance.inflation) ** 2
        variance = replace(variance, jackknife=JackknifeUsed(one_step, factor))
    yield replace(variance, known_scale=settings.scale, excess=analysis.fit.excess)
    yield tails_used(analysis.tails)


def tails_used(tails: NormalTails) -> TailsUsed:
    """The reference distribution of the statistics."""
    df = tails.covariance.df
    if not isinstance(tails, WildTails):
        saddlepoint, wald = isinstance(tails, SaddlepointTails), isinstance(tails, JackknifeTails)
        return TailsUsed(df, saddlepoint, wald=wald)
    weights, curved = tails.weights, not isinstance(tails.covariance.problem.loss, Quadratic)
    drawn = weights.webb, weights.count, weights.enumerated, weights.seed, weights.least_pvalue
    return TailsUsed(df, False, WildDraws(*drawn, curved))


def of_targets(
    analysis: Analysis, positions: Index, estimates: Coefficients | None
) -> Iterator[Step]:
    """What was done for the coefficients at ``positions``. A joint test has no ``estimates``."""
    if estimates is not None:
        yield from projection_steps(estimates.core.decorrelated)
    if analysis.averages(positions) and not analysis.record[InitialFit].classical:
        yield MethodUsed("adaptive")
        yield from _allowance(analysis, estimates)
    else:
        yield without_averaging(analysis.record)
    if estimates is not None:
        yield single_tests(estimates)


def without_averaging(record: Record) -> MethodUsed:
    """The method of an answer that made no allowance for weak confounders."""
    if record[InitialFit].classical:
        return MethodUsed("classical")
    name = record[Choices].method
    return MethodUsed("sparse" if name == "adaptive" else name)


def model_fitted(problem: Problem) -> ModelFitted:
    """The family of a fitted problem."""
    family = problem.family
    label, title, ratio, facts, _ = family.describe(problem.sample)
    return ModelFitted(family.name, label, title, ratio, facts, family.nuisance is not None)


def data_used(variables: VariableMap, problem: Problem) -> DataUsed:
    """The rows and columns of a problem, and those that were left out on the way."""
    design, panel = variables.design, variables.design.panel
    weights = {
        "frequency": design.freq_weights,
        "sampling" if design.sampled else "variance": design.var_weights,
    }
    levels = [] if panel is None else [int(codes.max()) + 1 for codes in panel.codes]
    return DataUsed(
        response=design.response_name,
        event=design.event,
        classes=len(design.classes),
        rows=len(design.index),
        observations=problem.plain.n,
        columns=len(variables.model.design.slopes),
        weights=tuple(kind for kind, values in weights.items() if values is not None),
        offset=design.offset is not None,
        strata=0 if design.strata is None else int(design.strata.max()) + 1,
        absorbed=() if panel is None else tuple(zip(panel.names, levels, strict=True)),
        after_bar=bool(panel and panel.effects),
        absorbed_df=problem.absorbed_df,
        incomplete=design.n_dropped,
        weightless=design.n_zero_weight,
        singletons=0 if panel is None else panel.singletons,
        all_zero=0 if panel is None else panel.all_zero,
        unmatched=design.n_unmatched,
        joined=0 if design.pieces is None else max(len(design.index) - problem.X.n, 0),
        filled=design.n_filled,
        domain=design.survey.domain,
        outside=design.survey.outside,
        filled_by_group=() if design.holes is None else design.holes.by_group,
        filled_whole=() if design.holes is None else design.holes.drawn_whole,
    )


def variance_used(problem: Problem, name: str, groups: dict[str, Index]) -> VarianceUsed:
    """The dependence between rows that a problem allows for. ``groups`` names its clusters."""
    variance, dependence = VarianceUsed(name, problem.units), problem.dependence
    if isinstance(dependence, Serial):
        return replace(variance, lags=dependence.lags)
    if name not in ("cluster", "CR3"):
        return variance
    clusters = tuple((label, int(codes.max()) + 1) for label, codes in groups.items())
    if isinstance(dependence, Stratified):
        strata = dependence.strata if dependence.strata > 1 else 0
        variance = replace(variance, sampling_strata=strata, empty_units=dependence.empty_units)
    return replace(variance, clusters=clusters)


def projection_steps(decorrelated: Decorrelated) -> Iterator[Step]:
    """The steps of a projection, without a ridge control that none of its targets took."""
    for step in decorrelated.steps:
        if not isinstance(step, RidgeControl) or decorrelated.has_ridge.any():
            yield step


def single_tests(estimates: Estimates) -> SingleTests:
    """The degrees of freedom on which some estimates were tested."""
    found = np.empty(0)
    first = estimates.first_copy
    if isinstance(first, ScoreEstimates):
        sources = [(move.tails, move.source) for move in first.core.moves]
        pairs = sources or [(first.tails, first.core)]
        found = np.concatenate([variance_degrees(*pair) for pair in pairs])
    span = (float(found.min()), float(found.max())) if len(found) else None
    return SingleTests(span, estimates.pooled_df)


def variance_degrees(tails: NormalTails, scores: CoreEstimates | GroupScore) -> Array:
    """Satterthwaite's degrees of freedom for each score; none if the fit's serve for them all."""
    live = scores.decorrelated[np.flatnonzero(scores.decorrelated.status != UNIDENTIFIED)]
    if not isinstance(tails, SaddlepointTails) or tails.covariance.robust or not len(live):
        return np.empty(0)
    if np.isinf(tails.variance_df(live[:1].vectors())[0]):
        return np.empty(0)
    found = np.concatenate([tails.variance_df(vectors) for _, vectors in live.blocks()])
    return np.minimum(found, tails.covariance.df)


def _initial_fit(analysis: Analysis) -> InitialFit:
    variables, roles, problem = analysis.variables, analysis.roles, analysis.problem
    fit, by_column = analysis.fit, analysis.column_fit
    held = mask_of(fit.support, fit.X.width)[: problem.X.d]
    unpenalised = not fit.selects or any(isinstance(step, Refitting) for step in fit.steps)
    keeps_every_column = bool(held[problem.usable].all()) and unpenalised
    forced = roles.forced & ~variables.scaling.intercepts
    listed = forced.copy()
    for term in roles.always:
        listed[roles.whole(term)] = False
    factors = tuple(term.name for term in roles.kept(by_column.support))
    return InitialFit(
        selects=fit.selects,
        level=fit.lam,
        keeps_every_column=keeps_every_column,
        classical=keeps_every_column and not analysis.method.projection.shrinks,
        selected=tuple(variables.column_labels(by_column.selected)),
        candidates=int(np.sum(problem.plain.usable & ~problem.plain.forced)),
        forced=int(forced.sum()),
        listed=tuple(variables.column_labels(np.flatnonzero(listed))),
        factors=factors,
        whole_factors=bool(factors or roles.optional),
        unselected=len(by_column.unselected),
        components=by_column.loadings.shape[1],
        held_components=int(by_column.allowed[by_column.X.d :].sum()),
        firth=fit.solution.firth,
        reselects=analysis.method.reselects,
        df_resid=fit.df_resid,
        dispersion=fit.dispersion,
    )


def _allowance(analysis: Analysis, estimates: Coefficients | None) -> Iterator[Step]:
    """The adaptive method's steps."""
    moves = () if estimates is None else estimates.core.moves
    if any(move.tails is not analysis.tails for move in moves):
        yield Statement(
            "The model was then fitted again with the strong predictors of the tested column "
            "included without penalty."
        )
    if moves and not any(move.probabilities.any() for move in moves):
        return
    change = None
    if estimates is not None and len(moves) == len(analysis.copies) == 1:
        shift = estimates.factor[0] * (moves[0].value - moves[0].source.value[0])
        change = float(shift), moves[0].stretch
    share = cast(Adaptive, analysis.method).share
    yield WeakConfounders("a tested column and the response", share, change)
