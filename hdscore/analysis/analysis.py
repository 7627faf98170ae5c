"""A method's fit with its labels: from names and user units to the core, and back."""

from __future__ import annotations

from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from hdscore.analysis import cautions
from hdscore.analysis.absorption import Absorption
from hdscore.analysis.log import Log
from hdscore.analysis.roles import Roles
from hdscore.analysis.units import Effects, Units
from hdscore.core.hessians import Diagonal
from hdscore.design import Design
from hdscore.exceptions import DataWarning, InferenceWarning, listing
from hdscore.helpers.arrays import TINY, Array, Index, coefficients_of, mask_of
from hdscore.helpers.parallel import single_blas_thread
from hdscore.methods import Method
from hdscore.methods.profiling_out import profile_out
from hdscore.options import Settings
from hdscore.problem import Problem
from hdscore.projections import checks
from hdscore.projections.decorrelated import UNFINISHED, UNIDENTIFIED
from hdscore.scores import distributions
from hdscore.scores.covariance import Covariance, ModelBased
from hdscore.scores.score import Estimates
from hdscore.selection.fit import Fit
from hdscore.selection.plain_fit import plain_fit
from hdscore.tails.normal import NormalTails

_SMALL = 4_000_000  # entries of a design on which BLAS threads cost more than they save


class Setting(NamedTuple):
    """What an analysis knows beside its problem. ``groups`` has each clustering by its name.

    With classes, ``plain`` is the setting of the data's own columns, which ``roles`` refers to.
    """

    design: Design
    roles: Roles
    units: Units
    settings: Settings
    groups: dict[str, Index]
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


def analyse(setting: Setting, method: Method, problem: Problem, quiet: bool = False) -> Analysis:
    """Run the method's first stage, and warn of what it shows."""
    design, roles, units, settings, groups, absorption, plain = setting
    log = Log(design.names, dict.fromkeys(design.notes, 0), quiet=quiet)
    if absorption is not None:
        log.rule_out(cautions.explained_by_effects(design, absorption.explained))
    if roles.strata is not None:
        matched = np.flatnonzero(roles.strata.explained).tolist()
        log.rule_out(dict.fromkeys(matched, cautions.EXPLAINED))
    log.rule_out(cautions.unusable_columns(design, units.scaling))
    with _threads(problem):
        problem, fit = profile_out(method, problem)
        per_column, intercepts = problem.X.per_column, (plain or setting).units.scaling.intercepts
        absorbed = cautions.absorbed_columns(roles, intercepts, fit.support // per_column)
        log.rule_out(
            {per_column * k + c: why for k, why in absorbed.items() for c in range(per_column)}
        )
        if settings.lam_w != 0:  # an exact projection finds them itself
            related = coefficients_of(checks.related_columns(problem.plain), per_column).tolist()
            log.rule_out(dict.fromkeys(related, cautions.EXPLAINED))
    log.converged = fit.converged
    tails = method.tails(method.covariance(problem, fit))
    analysis = Analysis(setting, method, tails, log)
    log.rule_out(cautions.diverging_columns(fit))
    for message, category in cautions.about_fit(design, analysis.covariance):
        log.caution(message, category)
    for message in (
        *cautions.about_units(problem, groups),
        *cautions.about_factors(roles, problem, fit),
    ):
        log.caution(message, InferenceWarning)
    return analysis


@dataclass(eq=False, repr=False)
class Analysis:
    """Asks a fitted method about columns, and answers in the user's names and units.

    ``settings`` are kept to be shown. ``known`` holds the estimates of the fit's targets.
    """

    setting: Setting
    method: Method
    tails: NormalTails
    log: Log
    known: Effects | None = None
    dummies: Dummies | None = None

    def __post_init__(self) -> None:
        self.design, self.roles, self.units, self.settings, *_ = self.setting

    @property
    def by_column(self) -> Analysis:
        """A view that names and selects plain columns: itself, unless the response has classes."""
        # Caching itself would make a cycle, which keeps the data alive until a collection.
        return self if self.setting.plain is None else self._plain

    @cached_property
    def _plain(self) -> Analysis:
        plain, problem, per_column = self.setting.plain, self.problem, self.problem.X.per_column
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
        """The variance of scores at the first stage."""
        return self.tails.covariance

    @property
    def problem(self) -> Problem:
        """The inputs as the core sees them."""
        return self.covariance.problem

    @property
    def fit(self) -> Fit:
        """The first stage."""
        return self.covariance.fit

    @property
    def keeps_every_column(self) -> bool:
        """Whether the first stage ends with all the usable columns, and no penalty on them."""
        held = mask_of(self.fit.support, self.fit.X.width)[: self.problem.X.d]
        return bool(held[self.problem.usable].all()) and (
            self.settings.refit or not self.fit.selects
        )

    @property
    def is_classical(self) -> bool:
        """Whether the projection is exact too, so that selection has no part in any answer."""
        return self.keeps_every_column and not self.method.projection.shrinks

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

    def estimate(self, targets: Array) -> Estimates:
        """The method's estimates for column positions, or for standardised rows of the design."""
        with self.threads():
            return self.method.estimate(self.tails, targets)

    def effects(self, columns: Index) -> Effects:
        """Estimates of columns, taken from the known ones where possible."""
        if self.known is not None:
            places = pd.Index(self.known.columns).get_indexer(columns)
            if places.min() >= 0:
                return self.known[places]
        intercept = self.units.intercepts(columns)
        parts = [] if intercept.all() else [self.estimate(columns[~intercept])]
        if intercept.any():  # it is the prediction for a row of zeros
            parts.append(self.estimate(self.units.zeros(columns[intercept])))
        estimates = parts[0]
        if len(parts) == 2:
            estimates = Estimates.join(*parts)[np.argsort(np.argsort(intercept, kind="stable"))]
        self._review(columns, estimates)
        return self.units.effects(columns, estimates)

    def review_levels(self, columns: Index) -> None:
        """Warn of columns that are levels inside one cluster."""
        crossed = self.setting.groups.values() if self.settings.cov_type == "cluster" else ()
        for term in (term for clusters in crossed for term in self.roles.within(clusters)):
            if np.isin(self.problem.X.data_columns(columns), term.columns).any():
                self.log.caution(cautions.inside_clusters(term.name), InferenceWarning)

    def _review(self, columns: Index, estimates: Estimates) -> None:
        """Log what the projections found, and blank the columns that are not estimable."""
        log, status = self.log, estimates.decorrelated.status
        log.rule_out(dict.fromkeys(columns[status == UNIDENTIFIED].tolist(), cautions.EXPLAINED))
        lost = mask_of(list(log.reasons), self.fit.X.width)[columns]
        estimates.value[lost] = estimates.error[lost] = np.nan
        if len(split := cautions.separating_columns(self.problem, self.fit, columns[~lost])):
            solution = self.fit.solution
            if solution.firth and len(solution.diverging):  # one note serves for both kinds
                log.notes.pop(cautions.separation(self.design, solution.diverging, True), None)
                split = np.append(solution.diverging, split)
            log.caution(cautions.separation(self.design, split, corrected=False), DataWarning)
        if len(unfinished := columns[(status == UNFINISHED) & ~lost]):
            log.unfinished(self.listing(unfinished))
        self.review_levels(columns)
        if self.method.projection.shrinks:
            t = np.flatnonzero(~lost & ~self.units.scaling.intercepts[columns])
            slopes = checks.largest_slopes(
                self.problem, self.fit, columns[t], estimates.decorrelated[t]
            )
            if len(loose := columns[t[slopes > cautions.LOOSE]]):
                log.caution(cautions.loose_projection(self.listing(loose)), InferenceWarning)

    def statistics(self, effects: Effects, null: Array) -> Array:
        """Score statistics at null values in the user's units."""
        estimates, standard = effects.estimates, effects.standardised(null)
        intercept, out = self.units.intercepts(effects.columns), np.empty(len(null))
        if len(t := np.flatnonzero(intercept)):
            out[t] = self.tails.statistics(estimates[t], standard[t])
        slopes = np.flatnonzero(~intercept)
        if len(slopes):
            part = effects if len(slopes) == len(out) else effects[slopes]
            with self.threads():
                out[slopes], failed = self.method.statistics(
                    self.tails, part.columns, part.estimates, standard[slopes]
                )
            if failed.any():
                self.log.unfinished(self.listing(part.columns[failed]), at_null=True)
        return out

    def covariance_of(self, effects: Effects) -> pd.DataFrame:
        """The covariance matrix of estimates; NaN for those that are not estimable."""
        matrix = self.covariance.matrix(effects.estimates.decorrelated)
        unit = effects.error / np.sqrt(np.maximum(matrix.diagonal(), TINY))
        labels = self.labels(effects.columns)
        return pd.DataFrame(matrix * unit * unit[:, None], labels, labels)

    def bound(self, effects: Effects, quantile: float) -> Array:
        """The value of each coefficient at which its statistic equals ``quantile``."""
        with self.threads():
            return effects.origin + effects.unit * self.tails.bounds(effects.estimates, quantile)

    def intervals(self, effects: Effects, quantile: float) -> pd.DataFrame:
        """The values at which the size of each statistic is below ``quantile``."""
        bounds = np.column_stack([self.bound(effects, side * quantile) for side in (1, -1)])
        return pd.DataFrame(bounds, self.labels(effects.columns))

    def quantile(self, tail: float) -> float:
        """The value that a statistic exceeds with chance ``tail``."""
        return float(distributions.upper_quantile(tail, self.covariance.df))


def _threads(problem: Problem) -> AbstractContextManager[None]:
    return single_blas_thread(problem.X.n * problem.X.d <= _SMALL)
