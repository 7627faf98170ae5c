"""A method's fit with its labels: every question about coefficients passes through here.

:func:`analyse` runs the algorithm and warns of what it shows. The :class:`Analysis` that it returns
takes further questions to the core, and answers them as :class:`Coefficients`.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol, cast

import numpy as np
import pandas as pd

from hdscore.analysis import cautions, recording
from hdscore.analysis.assembly import Settings
from hdscore.analysis.estimates import Coefficients, threads_for
from hdscore.analysis.prepared import Absorption
from hdscore.analysis.roles import Roles
from hdscore.analysis.variables import VariableMap
from hdscore.exceptions import DataError, DataWarning
from hdscore.fitting.fit import Fit, plain_fit
from hdscore.fitting.problem import Problem
from hdscore.inference.algorithm import decorrelated_score_test, profile_out
from hdscore.inference.covariance import Covariance
from hdscore.inference.method import Method
from hdscore.inference.one_step import CoreEstimates
from hdscore.inference.tails import NormalTails
from hdscore.numerics.arrays import Array, Index, Mask, mask_of
from hdscore.numerics.hessians import Diagonal
from hdscore.projection.decorrelated import (
    UNFINISHED,
    UNIDENTIFIED,
    Decorrelated,
    largest_slopes,
    related_columns,
)
from hdscore.record import Caution, Log, Record


class Context(NamedTuple):
    """What an analysis knows beside its problem."""

    variables: VariableMap
    roles: Roles
    settings: Settings
    absorption: Absorption | None


class Dummies(Protocol):
    """The user's model, if an analysis has absorbed its large factors."""

    @property
    def analysis(self) -> Analysis: ...

    def coefficients(self, kept: Array, predictor: Array) -> Array: ...


class Source(Protocol):
    """The data of an analysis, for the questions that need to fit them again."""

    def without(self, rows: Index, positions: Index) -> tuple[Array, Array]: ...

    def values(self, columns: Index) -> Array: ...

    def again(self, barred: Mask | None, changes: dict[str, Any]) -> Analysis: ...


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
    is an intercept, which is a prediction in the core and is tested when asked for.
    """
    variables = context.variables
    log = Log(variables.names, quiet=quiet)
    log.ask([] if targets is None or null is None else targets.tolist())
    _inspect_design(context, log)
    inspect = partial(_inspect_fit, context, log)
    with threads_for(problem):
        if targets is None or null is None or variables.is_intercept(targets).any():
            inspect(tails := method.tails(method.covariance(*profile_out(method, problem))))
            return Analysis(context, method, tails, log)
        standard = null * variables.spread(targets)
        answer = decorrelated_score_test(method, problem, targets, standard, inspect)
    analysis = Analysis(context, method, answer.tails, log)
    analysis.known = analysis.reviewed(targets, answer.estimates, null)
    analysis.known.statistic = np.where(np.isnan(analysis.known.value), np.nan, answer.statistics)
    if answer.failed.any():
        log.unfinished(targets[answer.failed].tolist(), at_null=True)
    return analysis


def _inspect_design(context: Context, log: Log) -> None:
    """Rule out the columns that no response could make estimable."""
    variables, roles, design = context.variables, context.roles, context.variables.design
    for message in design.doubts:
        log.caution(Caution("suspect values", message, DataWarning))
    if context.absorption is not None:
        log.rule_out(cautions.explained_by_effects(design, context.absorption.explained))
    if roles.strata is not None:
        matched = np.flatnonzero(roles.strata.explained).tolist()
        log.rule_out(dict.fromkeys(matched, cautions.EXPLAINED))
    unusable = cautions.unusable_columns(design, variables.scaling, context.settings.robust)
    log.rule_out(variables.by_coefficient(unusable))


def _inspect_fit(context: Context, log: Log, tails: NormalTails) -> list[int]:
    """Warn of what the initial fit shows; returns the coefficients that are ruled out so far."""
    problem, fit = tails.covariance.problem, tails.covariance.fit
    variables, roles = context.variables, context.roles
    fitted = variables.columns_of(fit.support)
    absorbed = cautions.absorbed_columns(roles, variables.scaling.intercepts, fitted)
    log.rule_out(variables.by_coefficient(absorbed))
    if context.settings.lam_w != 0:  # an exact projection finds them itself
        related = variables.coefficients_of(related_columns(problem.plain)).tolist()
        log.rule_out(dict.fromkeys(related, cautions.EXPLAINED))
    log.converged = fit.converged
    log.rule_out(cautions.diverging_columns(fit))
    advice = cautions.cluster_advice(variables.design, problem, context.settings)
    for caution in (
        *cautions.about_fit(variables, tails.covariance),
        *cautions.about_weights(variables.design, tails.covariance),
        *cautions.about_units(problem, context.settings.groups, advice),
        *cautions.about_factors(roles, problem, fit),
    ):
        log.caution(caution)
    return list(log.reasons)


@dataclass(eq=False, repr=False)
class Analysis:
    """Asks a fitted method about coefficients, and answers in the user's names and scales.

    ``known`` holds the tests of the fit's targets. ``source`` is None if this analysis was derived
    from another one.
    """

    context: Context
    method: Method
    tails: NormalTails
    log: Log
    known: Coefficients | None = None
    dummies: Dummies | None = None
    source: Source | None = None

    def __post_init__(self) -> None:
        self.variables, self.roles, self.settings, self.absorption = self.context
        self.design = self.variables.design

    # The fit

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

    @cached_property
    def column_fit(self) -> Fit:
        """That fit with one entry for each column, whatever the number of classes."""
        return plain_fit(self.problem, self.fit)

    @cached_property
    def record(self) -> Record:
        """What has been done, up to the initial fit and its variance."""
        return Record(tuple(recording.of_fit(self)), self.log)

    def record_of(self, estimates: Coefficients) -> Record:
        """That record, with what was done for some estimates."""
        return self.record.then(*recording.of_targets(self, estimates.positions, estimates))

    def averages(self, positions: Index) -> bool:
        """Whether a question about these coefficients allows for weak confounders."""
        slopes = positions[~self.variables.is_intercept(positions)]
        return self.method.averages(self.covariance, slopes)

    def threads(self) -> AbstractContextManager[None]:
        """The BLAS setting for work on this design."""
        return threads_for(self.problem)

    def spreads(self) -> Array:
        """The standard deviation of each column of the core: 1, unless they are not centred."""
        X, weights = self.problem.plain.X, self.problem.plain.sample.weights
        shares = Diagonal(weights / weights.sum())
        variances = X.squared_norms(shares) - X.tdot(shares.values) ** 2
        return np.sqrt(np.where(variances > 1e-12, variances, 1.0))

    # Other analyses of the same data

    @property
    def copies(self) -> list[Analysis]:
        """The analysis of each completed copy of the data: itself, if nothing was imputed."""
        return [self]

    def each(self, derive: Callable[[Analysis], Analysis]) -> Analysis:
        """Another analysis of the same data, which is derived from this one in each copy."""
        return derive(self)

    def again(self, barred: Mask | None = None, **changes: Any) -> Analysis:
        """A quiet analysis under other options, and without the ``barred`` columns."""
        return self.each(lambda copy: cast(Source, copy.source).again(barred, changes))

    def averaged(self, compute: Callable[[Analysis], Any]) -> Any:
        """The mean of some numbers over the copies."""
        first, *others = map(compute, self.copies)
        return sum(others, start=first) / len(self.copies) if others else first

    def holding(self, positions: Index) -> tuple[Analysis, Index]:
        """The analysis that has these coefficients of the user's model, and their places in it."""
        if (places := self.variables.in_core(positions)) is not None:
            return self, places
        return cast(Dummies, self.dummies).analysis, positions

    def about(self, names: Any) -> tuple[Analysis, Index]:
        """The same for columns, terms or patterns."""
        return self.holding(self.variables.resolve(names))

    # Estimates

    def estimate(self, targets: Array) -> CoreEstimates:
        """The method's estimates for positions, or for standardised rows of the design."""
        with self.threads():
            return self.method.estimate(self.tails, targets)

    def coefficients(self, positions: Index, null: Array | None = None) -> Coefficients:
        """Some coefficients, to be tested at their ``null`` values or else at 0."""
        null = np.zeros(len(positions)) if null is None else null
        if (known := self.known) is not None:
            if np.array_equal(known.positions, positions) and np.array_equal(known.null, null):
                return known
            places = pd.Index(known.positions).get_indexer(positions)
            if places.min() >= 0:
                return replace(known[places], null=null)
        intercept = self.variables.is_intercept(positions)
        parts = [] if intercept.all() else [self.estimate(positions[~intercept])]
        if intercept.any():  # it is the prediction for a row of zeros
            parts.append(self.estimate(self.variables.intercept_rows(positions[intercept])))
        core = parts[0]
        if len(parts) == 2:
            order = np.argsort(np.argsort(intercept, kind="stable"))
            core = core.joined(self.tails, parts[1])[order]
        return self.reviewed(positions, core, null)

    def reviewed(self, positions: Index, core: CoreEstimates, null: Array) -> Coefficients:
        """The core's estimates with their labels, once those that are not estimable are blank."""
        self._review(positions, core)
        factor, origin = self.variables.to_data_scale(positions)
        # One that rests on a single row has no test under a sandwich, but may still be shown.
        fit, width = self.fit, self.fit.X.width
        shown = (cautions.ONE_ROW, cautions.ONE_CLUSTER)
        bare = mask_of([k for k, why in self.log.reasons.items() if why in shown], width)
        bare &= mask_of(fit.basis.index, width) & ~mask_of(fit.solution.diverging, width)
        bare = bare[positions] & (core.decorrelated.status != UNIDENTIFIED)
        return Coefficients.of(
            core,
            self.tails,
            factor,
            origin,
            labels=self.variables.labels(positions),
            null=null,
            seed=self.method.seed,
            positions=positions,
            intercepts=self.variables.is_intercept(positions),
            untested=np.where(bare, core.initial * factor, np.nan),
            method=self.method,
            log=self.log,
        )

    def review_levels(self, positions: Index) -> None:
        """Warn of coefficients that are levels inside one cluster."""
        crossed = self.settings.groups.values() if self.settings.cov_type == "cluster" else ()
        for term in (term for clusters in crossed for term in self.roles.within(clusters)):
            if np.isin(self.variables.columns_of(positions), term.columns).any():
                levels = self.variables.coefficients_of(np.asarray(term.columns)).tolist()
                self.log.about(levels, cautions.inside_clusters(term.name))

    def check_resampled(self, positions: Index, members: Decorrelated) -> None:
        """Refuse a joint test of which the jackknife or the wild bootstrap cannot test a member."""
        separated = cautions.without_noise(self.problem, self.fit, positions)
        if len(separated) and self.settings.resamples:
            names = self.variables.listing(separated)
            raise DataError(f"The joint test cannot include {names}. {cautions.NO_NOISE}")
        if self.covariance.unmeasured(members).any():
            raise DataError(
                "Some of the tested columns cannot be estimated once a certain cluster is left "
                "out, so cov_type='CR3' has no variance for them. fit(names) shows which. Leave "
                "those out of the test."
            )

    def _review(self, positions: Index, core: CoreEstimates) -> None:
        """Log what the projections found, and blank the estimates that do not exist."""
        log, variables, status = self.log, self.variables, core.decorrelated.status
        log.ask(positions.tolist())
        log.rule_out(dict.fromkeys(positions[status == UNIDENTIFIED].tolist(), cautions.EXPLAINED))
        unmeasured = positions[self.covariance.unmeasured(core.decorrelated)]
        log.rule_out(dict.fromkeys(unmeasured.tolist(), cautions.ONE_CLUSTER))
        if self.settings.resamples:
            separated = cautions.without_noise(self.problem, self.fit, positions).tolist()
            log.rule_out(dict.fromkeys(separated, cautions.NO_NOISE))
        lost = mask_of(list(log.reasons), self.fit.X.width)[positions]
        core.value[lost] = core.error[lost] = np.nan
        if len(split := cautions.separating_columns(self.problem, self.fit, positions[~lost])):
            solution = self.fit.solution
            if solution.firth and len(solution.diverging):  # one note serves for both kinds
                known = cautions.separation(variables, solution.diverging, True)
                if not log.shown.get(known):
                    log.cautions.pop(known.message, None)
                    split = np.append(solution.diverging, split)
            log.caution(cautions.separation(variables, split, corrected=False))
        if len(unfinished := positions[(status == UNFINISHED) & ~lost]):
            log.unfinished(unfinished.tolist())
        self.review_levels(positions)
        if self.method.projection.shrinks:
            t = np.flatnonzero(~lost & ~variables.is_intercept(positions))
            slopes = largest_slopes(self.problem, self.fit, positions[t], core.decorrelated[t])
            if len(loose := positions[t[slopes > cautions.LOOSE]]):
                log.about(loose.tolist(), cautions.loose_projection(variables.listing(loose)))
