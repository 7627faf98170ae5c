"""A method's fit with its labels: from names and user units to the core, and back."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol, cast

import numpy as np
import pandas as pd

from hdscore.analysis import cautions
from hdscore.analysis.assembly import Settings
from hdscore.analysis.cautions import Caution, Log
from hdscore.analysis.prepared import Absorption
from hdscore.analysis.roles import Roles
from hdscore.analysis.variables import Effects, Units
from hdscore.design import Design
from hdscore.exceptions import DataWarning, listing
from hdscore.fitting.fit import Fit, plain_fit
from hdscore.fitting.problem import Problem
from hdscore.inference.algorithm import decorrelated_score_test, profile_out
from hdscore.inference.covariance import Covariance, ModelBased
from hdscore.inference.method import Method
from hdscore.inference.one_step import CoreEstimates
from hdscore.inference.tails import NormalTails
from hdscore.numerics import distributions
from hdscore.numerics.arrays import TINY, Array, Index, Mask, mask_of
from hdscore.numerics.hessians import Diagonal
from hdscore.numerics.parallel import blas_threads_for
from hdscore.projection.decorrelated import (
    UNFINISHED,
    UNIDENTIFIED,
    largest_slopes,
    related_columns,
)


class Context(NamedTuple):
    """What an analysis knows beside its problem.

    With classes, ``plain`` is the setting of the data's own columns, which ``roles`` refers to.
    """

    design: Design
    roles: Roles
    units: Units
    settings: Settings
    absorption: Absorption | None
    plain: Any = None


class Dummies(Protocol):
    """The model whose large factors an analysis has absorbed."""

    places: Index  # of its columns in the analysis, or −1

    @property
    def design(self) -> Design: ...

    @property
    def analysis(self) -> Analysis: ...

    def coefficients(self, own: Array, predictor: Array) -> Array: ...


class Source(Protocol):
    """The data of an analysis, whose rows and columns these refer to."""

    def without(self, rows: Index, columns: Index) -> tuple[Array, Array]: ...

    def values(self, columns: Index) -> Array: ...

    def again(self, barred: Mask | None, changes: dict[str, Any]) -> Analysis: ...


class Tested(NamedTuple):
    """Two-sided score tests of columns, one by one, at ``null`` values in the user's units."""

    effects: Effects
    null: Array
    statistics: Array
    pvalues: Array


def analyse(
    context: Context,
    method: Method,
    problem: Problem,
    targets: Index | None = None,
    null: Array | None = None,
    quiet: bool = False,
) -> Analysis:
    """Run the method, and warn of what it shows.

    Without ``null`` values for the ``targets`` it stops after the initial fit. So it does if one
    is an intercept, which is a prediction in the core's units and is tested when asked for.
    """
    design, units = context.design, context.units
    log = Log(design.names, quiet=quiet)
    log.ask([] if targets is None or null is None else targets.tolist())
    _inspect_design(context, log)
    inspect = partial(_inspect_fit, context, log)
    with _threads(problem):
        if targets is None or null is None or units.intercepts(targets).any():
            inspect(tails := method.tails(method.covariance(*profile_out(method, problem))))
            return Analysis(context, method, tails, log)
        standard = null * units.scaling.scale[targets]
        answer = decorrelated_score_test(method, problem, targets, standard, inspect)
    analysis = Analysis(context, method, answer.tails, log)
    analysis.review(targets, answer.estimates)
    if answer.failed.any():
        log.unfinished(targets[answer.failed].tolist(), at_null=True)
    effects = analysis.in_units(targets, answer.estimates)
    analysis.known = Tested(effects, null, answer.statistics, answer.pvalues)
    return analysis


def _inspect_design(context: Context, log: Log) -> None:
    """Rule out the columns that no response could make estimable."""
    design, roles = context.design, context.roles
    for message in design.doubts:
        log.caution(Caution("suspect values", message, DataWarning))
    if context.absorption is not None:
        log.rule_out(cautions.explained_by_effects(design, context.absorption.explained))
    if roles.strata is not None:
        matched = np.flatnonzero(roles.strata.explained).tolist()
        log.rule_out(dict.fromkeys(matched, cautions.EXPLAINED))
    log.rule_out(cautions.unusable_columns(design, context.units.scaling, context.settings.robust))


def _inspect_fit(context: Context, log: Log, tails: NormalTails) -> list[int]:
    """Warn of what the initial fit shows; returns all the columns that are ruled out so far."""
    problem, fit, roles = tails.covariance.problem, tails.covariance.fit, context.roles
    X, intercepts = problem.X, (context.plain or context).units.scaling.intercepts
    absorbed = cautions.absorbed_columns(roles, intercepts, X.data_columns(fit.support))
    width = X.per_column
    log.rule_out({width * k + c: why for k, why in absorbed.items() for c in range(width)})
    if context.settings.lam_w != 0:  # an exact projection finds them itself
        related = X.coefficients(related_columns(problem.plain)).tolist()
        log.rule_out(dict.fromkeys(related, cautions.EXPLAINED))
    log.converged = fit.converged
    log.rule_out(cautions.diverging_columns(fit))
    for caution in (
        *cautions.about_fit(context.design, tails.covariance),
        *cautions.about_weights(context.design, tails.covariance),
        *cautions.about_units(problem, context.settings.groups),
        *cautions.about_factors(roles, problem, fit),
    ):
        log.caution(caution)
    return list(log.reasons)


@dataclass(eq=False, repr=False)
class Analysis:
    """Asks a fitted method about columns, and answers in the user's names and units.

    ``settings`` are kept to be shown. ``known`` holds the tests of the fit's targets.
    """

    context: Context
    method: Method
    tails: NormalTails
    log: Log
    known: Tested | None = None
    dummies: Dummies | None = None
    source: Source | None = None  # None if it was derived from another analysis

    def __post_init__(self) -> None:
        self.design, self.roles, self.units, self.settings, *_ = self.context

    @property
    def copies(self) -> list[Analysis]:
        """The analysis of each completed copy of the data: itself, if they had no holes."""
        return [self]

    def each(self, derive: Callable[[Analysis], Analysis]) -> Analysis:
        """Another analysis of the same data, which is derived from this one in each copy."""
        return derive(self)

    def again(self, barred: Mask | None = None, **changes: Any) -> Analysis:
        """A quiet analysis under other options, and without the ``barred`` plain columns."""
        return self.each(lambda own: cast(Source, own.source).again(barred, changes))

    def averaged(self, compute: Callable[[Analysis], Any]) -> Any:
        """The mean of some numbers over the copies."""
        first, *others = map(compute, self.copies)
        return sum(others, start=first) / len(self.copies) if others else first

    @property
    def by_column(self) -> Analysis:
        """A view that names and selects plain columns: itself, unless the response has classes."""
        # Caching itself would make a cycle, which keeps the data alive until a collection.
        return self if self.context.plain is None else self._plain

    @cached_property
    def _plain(self) -> Analysis:
        plain, problem, per_column = self.context.plain, self.problem, self.problem.X.per_column
        covariance = ModelBased(problem.plain, plain_fit(problem, self.fit), self.covariance.df)
        reasons = {k // per_column: reason for k, reason in self.log.reasons.items()}
        log = Log(plain.design.names, reasons=reasons, quiet=True)
        return Analysis(plain, self.method, NormalTails(covariance), log)

    @property
    def full_design(self) -> Design:
        """The design that the user's names refer to."""
        return self.design if self.dummies is None else self.dummies.design

    def holding(self, columns: Index) -> tuple[Analysis, Index]:
        """The analysis that has these columns of the full design, and their places in it."""
        if self.dummies is None:
            return self, columns
        places = self.dummies.places[columns]
        return (self, places) if np.all(places >= 0) else (self.dummies.analysis, columns)

    def about(self, names: Any) -> tuple[Analysis, Index]:
        """The same for columns, terms or patterns."""
        return self.holding(self.full_design.resolve(names))

    @property
    def covariance(self) -> Covariance:
        """The variance of scores at the initial fit."""
        return self.tails.covariance

    @property
    def problem(self) -> Problem:
        """The inputs as the core sees them."""
        return self.covariance.problem

    @property
    def fit(self) -> Fit:
        """The initial fit."""
        return self.covariance.fit

    @property
    def keeps_every_column(self) -> bool:
        """Whether the initial fit ends with all the usable columns, and no penalty on them."""
        held = mask_of(self.fit.support, self.fit.X.width)[: self.problem.X.d]
        return bool(held[self.problem.usable].all()) and (
            self.settings.refit or not self.fit.selects
        )

    @property
    def is_classical(self) -> bool:
        """Whether the projection is exact too, so that selection has no part in any answer."""
        return self.keeps_every_column and not self.method.projection.shrinks

    def method_for(self, columns: Index) -> str:
        """The name of the method that answers a question about these columns."""
        if self.method.averages(self.covariance, columns[~self.units.intercepts(columns)]):
            return "adaptive"
        if self.is_classical:
            return "classical"
        return "sparse" if self.settings.method == "adaptive" else self.settings.method

    def threads(self) -> AbstractContextManager[None]:
        """The BLAS setting for work on this design."""
        return _threads(self.problem)

    def labels(self, columns: Index) -> pd.Index:
        """The names of columns."""
        names = self.design.names
        return pd.Index([names[k] for k in columns.tolist()])

    def listing(self, columns: Index) -> str:
        """The first few names, for a message."""
        return listing(list(self.labels(columns)))

    def spreads(self) -> Array:
        """The standard deviation of each column of the core: 1, unless they are not centred."""
        X, weights = self.problem.X, self.problem.sample.weights
        shares = Diagonal(weights / weights.sum())
        variances = X.squared_norms(shares) - X.tdot(shares.values) ** 2
        return np.sqrt(np.where(variances > 1e-12, variances, 1.0))

    def estimate(self, targets: Array) -> CoreEstimates:
        """The method's estimates for column positions, or for standardised rows of the design."""
        with self.threads():
            return self.method.estimate(self.tails, targets)

    def effects(self, columns: Index) -> Effects:
        """Estimates of columns, taken from the known ones where possible."""
        if self.known is not None:
            places = pd.Index(self.known.effects.columns).get_indexer(columns)
            if places.min() >= 0:
                return self.known.effects[places]
        intercept = self.units.intercepts(columns)
        parts = [] if intercept.all() else [self.estimate(columns[~intercept])]
        if intercept.any():  # it is the prediction for a row of zeros
            parts.append(self.estimate(self.units.zeros(columns[intercept])))
        estimates = parts[0]
        if len(parts) == 2:
            estimates = estimates.joined(self.tails, parts[1])[
                np.argsort(np.argsort(intercept, kind="stable"))
            ]
        self.review(columns, estimates)
        return self.in_units(columns, estimates)

    def in_units(self, columns: Index, estimates: CoreEstimates) -> Effects:
        """Reviewed estimates in the user's units. One that has no test may still be shown."""
        effects, fit = self.units.effects(columns, estimates), self.fit
        bare = mask_of(
            [k for k, why in self.log.reasons.items() if why == cautions.ONE_ROW], fit.X.width
        )
        bare &= mask_of(fit.basis.index, fit.X.width) & ~mask_of(
            fit.solution.diverging, fit.X.width
        )
        bare = bare[columns] & (estimates.decorrelated.status != UNIDENTIFIED)
        effects.untested = np.where(bare, estimates.initial * effects.unit, np.nan)
        return effects

    def review_levels(self, columns: Index) -> None:
        """Warn of columns that are levels inside one cluster."""
        crossed = self.settings.groups.values() if self.settings.cov_type == "cluster" else ()
        for term in (term for clusters in crossed for term in self.roles.within(clusters)):
            if np.isin(self.problem.X.data_columns(columns), term.columns).any():
                levels = self.problem.X.coefficients(np.asarray(term.columns)).tolist()
                self.log.about(levels, cautions.inside_clusters(term.name))

    def review(self, columns: Index, estimates: CoreEstimates) -> None:
        """Log what the projections found, and blank the columns that are not estimable."""
        log, status = self.log, estimates.decorrelated.status
        log.ask(columns.tolist())
        log.rule_out(dict.fromkeys(columns[status == UNIDENTIFIED].tolist(), cautions.EXPLAINED))
        lost = mask_of(list(log.reasons), self.fit.X.width)[columns]
        estimates.value[lost] = estimates.error[lost] = np.nan
        if len(split := cautions.separating_columns(self.problem, self.fit, columns[~lost])):
            solution = self.fit.solution
            if solution.firth and len(solution.diverging):  # one note serves for both kinds
                known = cautions.separation(self.design, solution.diverging, True)
                if not log.shown.get(known):
                    log.cautions.pop(known.message, None)
                    split = np.append(solution.diverging, split)
            log.caution(cautions.separation(self.design, split, corrected=False))
        if len(unfinished := columns[(status == UNFINISHED) & ~lost]):
            log.unfinished(unfinished.tolist())
        self.review_levels(columns)
        if self.method.projection.shrinks:
            t = np.flatnonzero(~lost & ~self.units.scaling.intercepts[columns])
            slopes = largest_slopes(self.problem, self.fit, columns[t], estimates.decorrelated[t])
            if len(loose := columns[t[slopes > cautions.LOOSE]]):
                log.about(loose.tolist(), cautions.loose_projection(self.listing(loose)))

    def test(self, columns: Index, null: Array) -> Tested:
        """Test each column at its null value, unless just that is known."""
        known = self.known
        if (
            known is not None
            and np.array_equal(known.effects.columns, columns)
            and np.array_equal(known.null, null)
        ):
            return known
        effects = self.effects(columns)
        statistics = self._statistics(effects, null)
        return Tested(
            effects, null, statistics, distributions.pvalue(statistics, self.covariance.df)
        )

    def _statistics(self, effects: Effects, null: Array) -> Array:
        """Score statistics at null values in the user's units."""
        estimates, standard = effects.estimates, effects.standardised(null)
        intercept, out = self.units.intercepts(effects.columns), np.empty(len(null))
        if len(t := np.flatnonzero(intercept)):
            out[t] = estimates[t].statistics(self.tails, standard[t])
        slopes = np.flatnonzero(~intercept)
        if len(slopes):
            part = effects if len(slopes) == len(out) else effects[slopes]
            with self.threads():
                out[slopes], failed = self.method.statistics(
                    self.tails, part.columns, part.estimates, standard[slopes]
                )
            if failed.any():
                self.log.unfinished(part.columns[failed].tolist(), at_null=True)
        return out

    def covariance_of(self, effects: Effects) -> pd.DataFrame:
        """The covariance matrix of estimates; NaN for those that are not estimable."""
        matrix = effects.estimates.covariance(self.covariance)
        unit = effects.error / np.sqrt(np.maximum(matrix.diagonal(), TINY))
        labels = self.labels(effects.columns)
        return pd.DataFrame(matrix * unit * unit[:, None], labels, labels)

    def bound(self, effects: Effects, quantile: float) -> Array:
        """The value of each coefficient at which its statistic equals ``quantile``."""
        with self.threads():
            return effects.origin + effects.unit * effects.estimates.bounds(self.tails, quantile)

    def intervals(self, effects: Effects, quantile: float) -> pd.DataFrame:
        """The values at which the size of each statistic is below ``quantile``."""
        bounds = np.column_stack([self.bound(effects, side * quantile) for side in (1, -1)])
        return pd.DataFrame(bounds, self.labels(effects.columns))

    def region(self, effects: Effects, alpha: float) -> float:
        """The bound on the quadratic form of their confidence region."""
        return self.tails.region(effects.estimates.decorrelated, alpha)

    def quantile(self, tail: float) -> float:
        """The value that a statistic exceeds with chance ``tail``."""
        return float(distributions.upper_quantile(tail, self.covariance.df))


def _threads(problem: Problem) -> AbstractContextManager[None]:
    return blas_threads_for(problem.X.n * problem.X.d)
