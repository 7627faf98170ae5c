"""The problem that a fit's options make of a model's data."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hdscore.analysis.analysis import Context
from hdscore.analysis.roles import Roles
from hdscore.analysis.units import ClassUnits, Units
from hdscore.core.absorbed import Absorbed
from hdscore.core.dependence import Dependence, Stratified, TwoWay
from hdscore.design import Design
from hdscore.exceptions import DataError, OptionError, listing
from hdscore.helpers.arrays import Index, Mask
from hdscore.optimisers.penalties import Lasso
from hdscore.options.reading import Options
from hdscore.options.settings import Settings
from hdscore.preparation.prepared import Prepared
from hdscore.problem import Problem
from hdscore.stacked_problem import StackedProblem


def pose(
    prepared: Prepared, options: Options, listed: Index, barred: Mask | None = None
) -> tuple[Context, Problem]:
    """The problem with the ``listed`` columns unpenalised, and the ``barred`` ones left out."""
    design, sample, family = prepared.design, prepared.sample, prepared.family
    groups = options.groups
    absorbed = None if prepared.absorption is None else prepared.absorption.absorbed
    sets = family.sets(sample)
    absorbed_df = absorbed.rank if absorbed else 0 if sets is None else int(sets.max()) + 1
    roles, n = Roles.of(prepared.X, prepared.scaling, listed, barred), sample.size - absorbed_df
    roles.strata = prepared.strata
    if whole := options.keeps_factors:
        roles.place(design.levelled, n, list(groups.values()))
    d = int(roles.usable.sum())
    if barred is None and (not d or n < 2):
        raise _nothing_varies(design)
    written = bool(design.panel and design.panel.effects)  # after a bar
    forced = int(roles.forced.sum()) - (prepared.anchor >= 0)  # each costs a row, and no choice
    rows = (n - forced) * min(2 / max(family.class_count(), 1), 1)  # as many a class as in a logit
    settings = Settings.of(options, family, rows, d - (prepared.anchor >= 0) - forced, written)
    _check_classical(settings, n, d)
    clusters, dependence = _dependence(settings, written, design.sampling_strata)
    family = family.with_covariance(sample, settings.robust)
    dispersion = family.dispersion(settings.scale)
    if settings.robust:
        unit = dispersion.weight_unit(family.bind(sample), sample, design.var_weights)
        sample = replace(sample, weights=sample.weights / unit)
    problem = Problem(
        X=prepared.X,
        family=family,
        sample=sample,
        dispersion=dispersion,
        usable=roles.usable,
        forced=roles.forced,
        intercept=prepared.anchor,
        groups=min(groups.values(), key=np.max, default=None),
        clusters=clusters,
        dependence=dependence,
        absorbed=absorbed,
        absorbed_df=absorbed_df,
        factors=roles.factors(sample),
        incidental_share=roles.incidental_share(family, sample) if whole else 0.0,
    )
    if clusters is not None and (whole or written):
        crossed = list(groups.values()) if settings.cov_type == "cluster" else [clusters]
        problem.nested, problem.nested_df = _nesting(problem, roles, crossed)
    if sets is not None:
        problem = _in_sets(problem, sets, settings.robust)
    units = Units(prepared.scaling, roles.usable, prepared.anchor, prepared.start)
    context = Context(design, roles, units, settings, prepared.absorption)
    if not family.class_count():
        return context, problem
    if whole and not (isinstance(settings.penalty, Lasso) and settings.refit):
        raise OptionError(
            "With classes, whole columns are selected by their scores and refitted, so penalty= "
            "and refit=False have no role. Leave them out, or pass a number or 'cv' for lam."
        )
    stacked = StackedProblem.of(problem, settings.robust, whole)
    units = ClassUnits.of(units, stacked.X.per_column)
    return context._replace(design=prepared.named, units=units, plain=context), stacked


def _dependence(
    settings: Settings, absorbed: bool, strata: Index | None
) -> tuple[Index | None, Dependence | None]:
    """The clusters that inference allows for, and the dependence if they only stand in for it."""
    if settings.serial is not None:
        return settings.serial.blocks, settings.serial
    if settings.cov_type != "cluster":
        return None, None
    for name, codes in settings.groups.items():
        if not codes.any():
            raise DataError(
                f"All rows are in one cluster of {name!r}, which leaves nothing to estimate a "
                "variance from. Cluster at a finer level."
            )
    if len(settings.groups) == 1:
        units = next(iter(settings.groups.values()))
        return units, None if strata is None else Stratified(units, strata)
    # statsmodels corrects each part by its own count, and fixest all by the smallest.
    own_counts = settings.use_correction is not False and not absorbed
    crossed = TwoWay(list(settings.groups.values()), settings.tails == "auto", own_counts)
    return crossed.blocks, crossed


def _nothing_varies(design: Design) -> DataError:
    within = "" if design.panel is None else f" within the levels of {listing(design.panel.names)}"
    return DataError(f"No column varies{within}, so there is nothing to fit. Add one that does.")


def _check_classical(settings: Settings, n: float, d: int) -> None:
    for name in ("lam", "lam_w"):
        over_all = name == "lam" or settings.projection != "truncated"
        if getattr(settings, name) == 0 and over_all and d >= n:
            raise OptionError(
                f"{name}=0 is the classical fit, which needs more rows than columns; there "
                f"are {n:,.0f} rows and {d:,} columns. Leave {name} at its default."
            )


def _in_sets(problem: Problem, sets: Index, robust: bool) -> Problem:
    """Folds and sandwiches keep each set whole, and its own effect costs a sandwich nothing."""
    partitions = problem.dependence.partitions if problem.dependence else [problem.groups]
    for codes in partitions:
        if codes is not None and not Absorbed([sets], problem.sample.weights).within(codes):
            raise DataError(
                "A matched set is split between clusters or periods, though its rows make one "
                "term. Give all the rows of a set the same one."
            )
    groups = sets if problem.groups is None else problem.groups
    clusters = sets if robust and problem.clusters is None else problem.clusters
    nested = None if clusters is None else sets
    return replace(
        problem, groups=groups, clusters=clusters, nested=nested, nested_df=problem.absorbed_df
    )


def _nesting(problem: Problem, roles: Roles, crossed: list[Index]) -> tuple[Index | None, int]:
    """The finest effects within the problem's clusters, and how many lie within any ``crossed``."""
    absorbed, finest, count = problem.absorbed, [], 0
    for clusters in crossed:
        found = roles.nested(problem.sample, clusters)
        count += 0 if found is None else int(found.max())
        if clusters is problem.clusters:
            finest = [] if found is None else [found]
            finest += absorbed.within(clusters) if absorbed else []
    if absorbed is not None:
        inside = {id(codes) for clusters in crossed for codes in absorbed.within(clusters)}
        others = [k for k, codes in enumerate(absorbed.codes) if id(codes) not in inside]
        if inside:
            count += problem.absorbed_df - (absorbed.only(others).rank if others else 1)
    return max(finest, key=np.max, default=None), count
