"""A model's data as the core takes them, and the problem that a fit's options make of them."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hdscore import memory
from hdscore.analysis.absorption import Absorption
from hdscore.analysis.analysis import Analysis, Setting, analyse
from hdscore.analysis.dependence import read_dependence, read_groups
from hdscore.analysis.roles import Roles
from hdscore.analysis.units import Units
from hdscore.arrays import Array, Index, Mask
from hdscore.assembly import assemble
from hdscore.core.absorbed import Absorbed
from hdscore.core.columns import Columns
from hdscore.core.scaling import Scaling, constant_column, restore_constant, standardise
from hdscore.data.keywords import ways
from hdscore.data.panels import Panel
from hdscore.design import Design
from hdscore.design.layout import LevelledTerm
from hdscore.exceptions import DataError, OptionError, listing
from hdscore.families import Family
from hdscore.families.losses import Sample
from hdscore.options import FitOptions, Settings, keeps_factors, resolve
from hdscore.problem import Problem

WORTH_ABSORBING = 300  # levels
_SMALLEST_ABSORBED = 10


@dataclass
class Prepared:
    """The standardised columns, net of any absorbed effects, with the family and its sample.

    The solvers see the intercept as a departure from ``start``. It is the column ``anchor``, or −1.
    """

    design: Design
    family: Family
    X: Columns
    scaling: Scaling
    sample: Sample
    start: float
    anchor: int
    absorption: Absorption | None = None

    @classmethod
    def of(cls, design: Design, family: Family) -> Prepared:
        """Check the design for the family, and take its matrix over."""
        for keyword in ("offset", "freq_weights", "var_weights", "strata"):
            if getattr(design, keyword) is not None:
                family.permit(keyword)
        if design.groups:
            family.permit("groups")
        n = len(design.y)
        counts = np.ones(n) if design.freq_weights is None else design.freq_weights
        weights = counts
        for factor in (design.var_weights, design.trials):
            weights = weights if factor is None else weights * factor
        offset = np.zeros(n) if design.offset is None else design.offset
        sample = Sample(design.y, weights, counts, offset, design.strata)
        family.check(sample, design.response_name)
        anchor = 0 if design.intercept else -1
        if not (design.intercept or design.panel or family.centres(False)):
            anchor = constant_column(design.X)
        levelled = anchor >= 0 or design.panel is not None
        start = family.start(sample) if levelled else 0.0
        sample = replace(sample, offset=offset + start)
        X, scaling = standardise(
            design.X, weights, counts, intercept=design.intercept, centre=family.centres(levelled)
        )
        design.X = None
        if anchor >= 0 and not design.intercept:
            restore_constant(X, scaling, anchor)
        if design.panel is None:
            return cls(design, family, X, scaling, sample, start, anchor)
        matrix = X.matrix if isinstance(X.matrix, np.ndarray) else _dense(X, np.arange(X.d))
        absorption, scaling = Absorption.of(matrix, scaling, sample, design.panel.codes)
        return cls(design, family, absorption.X, scaling, sample, start, anchor, absorption)

    def exog(self, columns: Index) -> Array:
        """Columns of the design matrix."""
        matrix = _dense(self.X, columns)
        if self.absorption is not None:
            matrix += self.absorption.absorbed.spread(self.absorption.means[:, columns])
        matrix *= self.scaling.scale[columns]
        matrix += self.scaling.mean[columns]
        return matrix if self.design.pieces is None else matrix[self.design.pieces.owners]

    def analyse(self, options: FitOptions, columns: Index | None = None) -> tuple[Analysis, Any]:
        """Fit the first stage; returns the places that ``columns`` have in that analysis too.

        Large factors are absorbed, unless ``columns`` is None or holds one of their levels.
        """
        options = self.detached(options)
        own, listed, places = self.narrowed(options, columns)
        setting, problem = own.pose(options, listed)
        analysis = analyse(setting, assemble(setting.settings), problem)
        if own is not self:
            analysis.dummies = WithDummies(self, options, places)
        return analysis, None if columns is None else places[columns]

    def detached(self, options: FitOptions) -> FitOptions:
        """The options with copies of the caller's values, and our own for columns of the design."""

        def own(given: Any) -> Any:
            if (column := self.design.plain_column(given)) is None:
                return copy.copy(given)
            values = self.exog(np.array([column]))[:, 0]
            size = max(np.abs(values).max(), self.scaling.scale[column])
            whole = np.abs(values - values.round()).max() <= 1e-13 * size
            values = values.round(0 if whole else 10 - int(np.log10(size)))
            return pd.Series(values, self.design.index, name=str(given))

        out, given = options.copy(), options.get("cov_kwds")
        if isinstance(listed := options.get("unpenalized"), Iterable) and not isinstance(
            listed, str
        ):
            out["unpenalized"] = list(listed)
        if isinstance(given, dict):
            out["cov_kwds"] = kwds = dict(given)
            if given.get("groups") is not None:
                kwds["groups"] = list(map(own, ways(given["groups"])))
            if "time" in given:
                kwds["time"] = own(given["time"])
        return out

    def narrowed(self, options: FitOptions, columns: Index | None) -> tuple[Prepared, Index, Index]:
        """These data, or the same with large factors absorbed; its unpenalised columns; and the
        place that each of our columns has there, or −1."""
        given = options.get("unpenalized")
        listed = np.empty(0, np.intp) if given is None else self.design.resolve(given)
        places = np.arange(self.X.d)
        if columns is None or not (found := self._large_factors(options, listed, columns)):
            return self, listed, places
        kept = np.ones(self.X.d, bool)
        for term, _ in found:
            kept[0] = kept[term.columns] = kept[term.margins] = False
        if kept.sum() > 10 * np.sum(~kept) and not isinstance(self.X.matrix, np.ndarray):
            return self, listed, places  # the others would lose more by becoming dense
        places = np.where(kept, np.cumsum(kept) - 1, -1)
        panel = Panel([term.name for term, _ in found], [codes for _, codes in found], [])
        scaling = self.scaling.only(kept)
        matrix = _dense(self.X, np.flatnonzero(kept))
        absorption, scaling = Absorption.of(matrix, scaling, self.sample, panel.codes)
        design = self.design.only(kept, panel)
        own = replace(
            self, design=design, X=absorption.X, scaling=scaling, anchor=-1, absorption=absorption
        )
        return own, places[listed[kept[listed]]], places

    def pose(
        self, options: FitOptions, listed: Index, barred: Mask | None = None
    ) -> tuple[Setting, Problem]:
        """The problem with the ``listed`` columns unpenalised, and the ``barred`` ones left out."""
        design, sample, family = self.design, self.sample, self.family
        groups = read_groups(design, options.get("cov_kwds"))
        if groups:
            family.permit("groups")
        absorbed = None if self.absorption is None else self.absorption.absorbed
        sets = family.sets(sample)
        spent = absorbed.rank if absorbed else 0 if sets is None else int(sets.max()) + 1
        roles, n = Roles.of(self.X, self.scaling, listed, barred), sample.size - spent
        if whole := keeps_factors(options):
            roles.place(design.levelled, n, list(groups.values()))
        d = int(roles.usable.sum())
        if barred is None and (not d or n < 2):
            raise _nothing_varies(design)
        written = bool(design.panel and design.panel.effects)  # after a bar
        forced = int(roles.forced.sum()) - (self.anchor >= 0)  # each costs a row, and no choice
        settings = resolve(
            options, family, n - forced, d - (self.anchor >= 0) - forced, bool(groups), written
        )
        _check_classical(settings, n, d)
        clusters, dependence = read_dependence(
            design, groups, settings, options.get("cov_kwds") or {}
        )
        dispersion = family.dispersion(settings.scale)
        if settings.robust and design.var_weights is not None:
            unit = dispersion.weight_unit(family.bind(sample), sample, design.var_weights)
            sample = replace(sample, weights=sample.weights / unit)
        problem = Problem(
            X=self.X,
            family=family,
            sample=sample,
            dispersion=dispersion,
            usable=roles.usable,
            forced=roles.forced,
            intercept=self.anchor,
            groups=min(groups.values(), key=np.max, default=None),
            clusters=clusters,
            dependence=dependence,
            absorbed=absorbed,
            spent=spent,
            factors=roles.factors(sample),
            crowding=roles.crowding(family, sample) if whole else 0.0,
        )
        if clusters is not None and (whole or written):
            crossed = list(groups.values()) if settings.cov_type == "cluster" else [clusters]
            problem.nested, problem.uncharged = _nesting(problem, roles, crossed)
        if sets is not None:
            problem = _in_sets(problem, sets, settings.robust)
        units = Units(self.scaling, roles.usable, self.anchor, self.start)
        return Setting(design, roles, units, settings, groups, self.absorption), problem

    def _large_factors(
        self, options: FitOptions, listed: Index, columns: Index
    ) -> list[tuple[LevelledTerm, Index]]:
        """The factors that the fit would keep and nobody asks about, if absorbing them pays."""
        design, n = self.design, self.sample.size
        terms = [
            term
            for term in design.levelled
            if term.pure
            and len(term.columns) >= _SMALLEST_ABSORBED
            and not np.isin(columns, [0, *term.columns, *term.margins]).any()
        ]
        worth = sum(len(term.columns) for term in terms) >= WORTH_ABSORBING
        if not (worth and design.intercept and self.family.absorbs()):
            return []
        roles = Roles.of(self.X, self.scaling, listed)
        if keeps_factors(options):
            groups = read_groups(design, options.get("cov_kwds"))
            roles.place(design.levelled, n, list(groups.values()), most=n)
        elif options.get("lam") == 0:
            roles.forced[:] = True
        found = [
            (term, roles.levels(term)) for term in terms if roles.forced[roles.whole(term)].all()
        ]
        # Dummies span the levels; a user's own contrasts, or a margin that is left out, may not.
        found = [(term, codes) for term, codes in found if codes.max() <= len(roles.whole(term))]
        return found if sum(codes.max() for _, codes in found) >= WORTH_ABSORBING else []


@dataclass
class WithDummies:
    """The model whose factors an analysis has absorbed. ``places`` has its columns there."""

    prepared: Prepared
    options: FitOptions
    places: Index

    @property
    def design(self) -> Design:
        """The design with the dummies."""
        return self.prepared.design

    @cached_property
    def analysis(self) -> Analysis:
        """Its own analysis, which is slow, for questions about the levels."""
        return self.prepared.analyse(self.options)[0]

    def coefficients(self, own: Array, predictor: Array) -> Array:
        """All the coefficients in the user's units, from the ``own`` ones and their predictor."""
        from scipy.sparse.linalg import LinearOperator, lsqr

        X, scaling, kept = self.prepared.X, self.prepared.scaling, self.places >= 0
        coef, levels = np.zeros(X.d), ~kept & ~scaling.constant
        coef[kept] = own * scaling.scale[kept]
        dummies = LinearOperator(
            (X.n, X.d), lambda v: X.times(levels * v), lambda rows: levels * X.tdot(rows), float
        )
        left = predictor - self.prepared.sample.offset - X.times(coef)
        coef += lsqr(dummies, left, atol=1e-14, btol=1e-14, conlim=0, iter_lim=10 * X.d)[0]
        return Units(scaling, ~scaling.constant, 0, self.prepared.start).in_user_units(coef)


def _dense(X: Columns, columns: Index) -> Array:
    memory.require(8 * X.n * len(columns), "The dense design matrix", "Use fewer columns.")
    return np.asfortranarray(X.take(columns))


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
        problem, groups=groups, clusters=clusters, nested=nested, uncharged=problem.spent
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
        others = [codes for codes in absorbed.codes if id(codes) not in inside]
        if inside:
            count += problem.spent - (Absorbed(others, absorbed.weights).rank if others else 1)
    return max(finest, key=np.max, default=None), count
