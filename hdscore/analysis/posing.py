"""From a model's data and a fit's options to the core's problem, and to its analysis.

Large factors that the fit would keep and nobody asks about are absorbed on the way, which gives the
same answers much sooner.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from hdscore.analysis.analysis import Analysis, Context, analyse
from hdscore.analysis.assembly import Settings, assemble
from hdscore.analysis.options import Options
from hdscore.analysis.prepared import Absorption, Prepared, dense, without_rows
from hdscore.analysis.roles import Roles
from hdscore.analysis.support import check_weights
from hdscore.design import Design
from hdscore.design.layout import LevelledTerm
from hdscore.design.rows import Panel
from hdscore.exceptions import DataError, HDScoreError, OptionError, listing
from hdscore.fitting.penalties import Lasso
from hdscore.fitting.problem import Problem, StackedProblem
from hdscore.numerics.absorbed import Absorbed
from hdscore.numerics.arrays import Array, Index, Mask, mask_of
from hdscore.numerics.dependence import Dependence, Stratified, TwoWay

WORTH_ABSORBING = 300  # levels
_SMALLEST_ABSORBED = 10


def analysis_of(
    prepared: Prepared,
    options: Options,
    positions: Index | None = None,
    null: Array | None = None,
    quiet: bool = False,
    controls_only: bool = False,
) -> tuple[Analysis, Any]:
    """Run the method; returns the places that the ``positions`` have in that analysis too.

    With ``null`` values each of those coefficients is tested, and without them only the initial fit
    is made. With ``controls_only`` their columns stay out of that fit. Large factors are absorbed,
    unless ``positions`` is None or holds one of their levels.
    """
    data, listed, places = narrowed(prepared, options, positions)
    targets = positions if data is prepared else places[positions]
    barred = mask_of(cast(Index, targets), data.X.d) if controls_only else None
    centred = data.within_strata() if options.keeps_factors else data
    context, problem = pose(centred, options, listed, barred)
    if data is not prepared:
        variables = replace(context.variables, whole=prepared.variables, places=places)
        context = context._replace(variables=variables)
    analysis = analyse(context, assemble(context.settings), problem, targets, null, quiet)
    if not controls_only:
        analysis.source = DataSource(data, replace(options, unpenalized=listed))
    if data is not prepared:
        analysis.dummies = WithDummies(prepared, options, places)
    return analysis, targets


def pose(
    prepared: Prepared,
    options: Options,
    listed: Index,
    barred: Mask | None = None,
    factors: list[LevelledTerm] | None = None,
) -> tuple[Context, Problem]:
    """The problem with the ``listed`` columns unpenalised, and the ``barred`` ones left out.

    The ``factors`` may be kept, or selected whole. They are by default all those of the design.
    """
    design, sample, family = prepared.design, prepared.sample, prepared.family
    groups = options.groups
    absorbed = None if prepared.absorption is None else prepared.absorption.absorbed
    sets, rules = sample.strata if family.capabilities.matched else None, family.fit_rules(sample)
    absorbed_df = absorbed.rank if absorbed else 0 if sets is None else int(sets.max()) + 1
    roles, n = Roles.of(prepared.X, prepared.scaling, listed, barred), sample.size - absorbed_df
    roles.strata = prepared.strata
    d = int(roles.usable.sum())
    # Trials count like rows, unless a sandwich takes each row for a unit or the rows are too few.
    seen = n
    if design.trials is not None and options.cov_type in ("nonrobust", "cluster") and n > d:
        seen += float(sample.counts @ (design.trials - 1))
    if whole := options.keeps_factors:
        roles.place(design.levelled if factors is None else factors, seen, list(groups.values()))
    if barred is None and (not d or n < 2):
        raise _nothing_varies(design)
    written = bool(design.panel and design.panel.effects)  # after a bar
    forced = int(roles.forced.sum()) - (prepared.anchor >= 0)  # each costs a row, and no choice
    rows = (seen - forced) * min(2 / max(family.class_count, 1), 1)  # a class, as in a logit
    settings = Settings.of(options, rules, rows, d - (prepared.anchor >= 0) - forced, written)
    _check_classical(settings, n, d)
    clusters, dependence = _dependence(settings, written, design)
    check_weights(family, sample, settings.robust)
    family = family.adapted(design.classes, list(design.random), settings.robust)
    dispersion = family.dispersion(settings.scale)
    if settings.robust:
        if design.trials is not None and design.var_weights is not None:  # a mean over the trials
            unit = float(np.average(design.var_weights, weights=sample.counts * design.trials))
        else:
            unit = dispersion.weight_scale(family.bind(sample), sample, design.var_weights)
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
        incidental_share=roles.incidental_share(sample.size) if whole and rules.overfits else 0.0,
    )
    if clusters is not None and (whole or written):
        crossed = list(groups.values()) if settings.cov_type == "cluster" else [clusters]
        problem.nested, problem.nested_df = _nesting(problem, roles, crossed)
    if sets is not None:
        problem = _in_sets(problem, sets, settings.robust)
    variables = replace(prepared.variables, usable=roles.usable)
    context = Context(variables, roles, settings, prepared.absorption)
    if not family.class_count:
        return context, problem
    if whole and not (isinstance(settings.penalty, Lasso) and settings.refit):
        raise OptionError(
            "mnlogit selects columns by forward selection and then refits them, so "
            "penalty= and refit=False have no role. Leave them out, or pass a number or 'cv' for "
            "lam."
        )
    return context, StackedProblem.of(problem, settings.robust, whole)


def _dependence(
    settings: Settings, absorbed: bool, design: Design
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
        strata = design.sampling_strata
        empty = design.survey.empty_units if settings.cov_kwds.get("groups") is None else None
        if settings.jackknife or settings.tails == "wild":  # they have no use for a unit's zeros
            empty = None
        if strata is None and empty is None:
            return units, None
        return units, Stratified(units, np.zeros_like(units) if strata is None else strata, empty)
    # statsmodels corrects each part by its own count, and fixest all by the smallest.
    separate_counts = settings.use_correction is not False and not absorbed
    crossed = TwoWay(list(settings.groups.values()), settings.tails == "auto", separate_counts)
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
                "A matched set is split between clusters or periods, but the conditional "
                "likelihood treats a set as one observation. Give all the rows of a set the same "
                "cluster and period."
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


def narrowed(
    prepared: Prepared, options: Options, columns: Index | None
) -> tuple[Prepared, Index, Index]:
    """The data, or the same with large factors absorbed.

    With them come their unpenalised columns, and each original column's place in them or −1.
    """
    listed, places = options.unpenalized, np.arange(prepared.X.d)
    if columns is None or not (found := _large_factors(prepared, options, columns)):
        return prepared, listed, places
    kept = np.ones(prepared.X.d, bool)
    for term, _ in found:
        kept[0] = kept[term.columns] = kept[term.margins] = False
    if kept.sum() > 10 * np.sum(~kept) and not isinstance(prepared.X.matrix, np.ndarray):
        return prepared, listed, places  # the others would lose more by becoming dense
    places = np.where(kept, np.cumsum(kept) - 1, -1)
    panel = Panel([term.name for term, _ in found], [codes for _, codes in found], [])
    scaling = prepared.scaling.only(kept)
    matrix = dense(prepared.X, np.flatnonzero(kept))
    absorption, scaling = Absorption.of(matrix, scaling, prepared.sample, panel.codes)
    design = prepared.design.only(kept, panel)
    data = replace(
        prepared, design=design, X=absorption.X, scaling=scaling, anchor=-1, absorption=absorption
    )
    return data, places[listed[kept[listed]]], places


def _large_factors(
    prepared: Prepared, options: Options, columns: Index
) -> list[tuple[LevelledTerm, Index]]:
    """The factors that the fit would keep and nobody asks about, if absorbing them pays."""
    design, n = prepared.design, prepared.sample.size
    terms = [
        term
        for term in design.levelled
        if term.pure
        and len(term.columns) >= _SMALLEST_ABSORBED
        and not np.isin(columns, [0, *term.columns, *term.margins]).any()
    ]
    worth = sum(len(term.columns) for term in terms) >= WORTH_ABSORBING
    if not (worth and design.intercept and prepared.family.capabilities.absorbing):
        return []
    roles = Roles.of(prepared.X, prepared.scaling, options.unpenalized)
    if options.keeps_factors:
        roles.place(design.levelled, n, list(options.groups.values()), most=n)
    elif options.lam == 0:
        roles.forced[:] = True
    found = [(term, roles.levels(term)) for term in terms if roles.forced[roles.whole(term)].all()]
    # Dummies span the levels; a user's own contrasts, or a margin that is left out, may not.
    found = [(term, codes) for term, codes in found if codes.max() <= len(roles.whole(term))]
    return found if sum(codes.max() for _, codes in found) >= WORTH_ABSORBING else []


@dataclass
class DataSource:
    """The data and the options of an analysis."""

    prepared: Prepared
    options: Options

    def without(self, rows: Index, positions: Index) -> tuple[Array, Array]:
        """Estimates and errors from the whole method, run again without these rows; or NaN."""
        scale = self.prepared.variables.spread(positions)
        try:
            data, options = without_rows(self.prepared, self.options, rows)
            analysis, places = analysis_of(data, options, positions, quiet=True)
            found = analysis.coefficients(places)
        except HDScoreError:  # too little is left
            return np.nan * scale, np.nan * scale
        return found.value / scale, found.error / scale

    def values(self, columns: Index) -> Array:
        """Columns of the design matrix, at the design's rows."""
        return self.prepared.variables.to_design_rows(self.prepared.exog(columns))

    def again(self, barred: Mask | None, changes: dict[str, Any]) -> Analysis:
        """See :meth:`Analysis.again`."""
        options = replace(self.options, **changes)
        options = replace(options, keeps_factors=options.keeps_factors and options.lam == "auto")
        data = self.prepared.within_strata() if options.keeps_factors else self.prepared
        context, problem = pose(data, options, options.unpenalized, barred)
        return analyse(context, assemble(context.settings), problem, quiet=True)


@dataclass
class WithDummies:
    """The model whose factors an analysis has absorbed. ``places`` has its columns there."""

    prepared: Prepared
    options: Options
    places: Index

    @cached_property
    def analysis(self) -> Analysis:
        """The analysis with the dummies, which is slow, for questions about the levels."""
        return analysis_of(self.prepared, self.options)[0]

    def coefficients(self, kept: Array, predictor: Array) -> Array:
        """All the coefficients on the data's scale, from the ``kept`` ones and their predictor."""
        from scipy.sparse.linalg import LinearOperator, lsqr

        X, scaling, present = self.prepared.X, self.prepared.scaling, self.places >= 0
        coef, levels = np.zeros(X.d), ~present & ~scaling.constant
        coef[present] = kept * scaling.scale[present]
        dummies = LinearOperator(
            (X.n, X.d), lambda v: X.times(levels * v), lambda rows: levels * X.tdot(rows), float
        )
        left = predictor - self.prepared.sample.offset - X.times(coef)
        coef += lsqr(dummies, left, atol=1e-14, btol=1e-14, conlim=0, iter_lim=10 * X.d)[0]
        return self.prepared.variables.on_data_scale(coef)
