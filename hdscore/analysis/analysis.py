"""A method's fit with its labels: from names and user units to the core, and back."""

from __future__ import annotations

from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from hdscore.analysis import cautions
from hdscore.analysis.log import Log
from hdscore.analysis.units import Effects, Units
from hdscore.arrays import Array, Index
from hdscore.design import Design
from hdscore.exceptions import DataWarning, InferenceWarning, listing
from hdscore.inference import checks, distributions
from hdscore.inference.covariance import Covariance
from hdscore.inference.directions import UNFINISHED, UNIDENTIFIED
from hdscore.inference.score import Estimates
from hdscore.methods import Method
from hdscore.options import Settings
from hdscore.parallel import single_blas_thread
from hdscore.problem import Problem
from hdscore.solvers.fit import Fit

_SMALL = 4_000_000  # entries of a design on which BLAS threads cost more than they save


def analyse(
    design: Design, units: Units, settings: Settings, method: Method, problem: Problem
) -> Analysis:
    """Run the method's first stage, and warn of what it shows."""
    log = Log(design.names)
    log.rule_out(cautions.unusable_columns(design, units.scaling))
    with _threads(problem):
        if settings.lam_w != 0:  # an exact projection finds them itself
            related = checks.related_columns(problem).tolist()
            log.rule_out(dict.fromkeys(related, cautions.EXPLAINED))
        fit = method.fit(problem)
    log.converged = fit.converged
    analysis = Analysis(design, units, settings, method, method.covariance(problem, fit), log)
    log.rule_out(cautions.diverging_columns(fit))
    for message, category in cautions.about_fit(design, analysis.covariance):
        log.caution(message, category)
    # With more rows than columns the check is cheap and has a remedy, so it need not wait for
    # a report.
    if problem.X.n > problem.X.d and analysis.leftover_signal > cautions.BLATANT:
        log.caution(cautions.NOT_SPARSE, InferenceWarning)
    return analysis


@dataclass(eq=False, repr=False)
class Analysis:
    """Asks a fitted method about columns, and answers in the user's names and units.

    ``settings`` are kept to be shown. ``known`` holds the estimates of the fit's targets.
    """

    design: Design
    units: Units
    settings: Settings
    method: Method
    covariance: Covariance
    log: Log
    known: Effects | None = None

    @property
    def problem(self) -> Problem:
        """The inputs as the core sees them."""
        return self.covariance.problem

    @property
    def fit(self) -> Fit:
        """The first stage."""
        return self.covariance.fit

    @cached_property
    def leftover_signal(self) -> float:
        """See :func:`checks.leftover_signal`. It does not matter to an exact projection."""
        if self.settings.lam_w == 0:
            return 0.0
        with self.threads():
            return checks.leftover_signal(self.problem, self.fit)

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

    def estimate(self, targets: Array) -> Estimates:
        """The method's estimates for column positions, or for standardised rows of the design."""
        with self.threads():
            return self.method.estimate(self.covariance, targets)

    def effects(self, columns: Index) -> Effects:
        """Estimates of columns, taken from the known ones where possible."""
        if self.known is not None:
            places = pd.Index(self.known.columns).get_indexer(columns)
            if places.min() >= 0:
                return self.known[places]
        intercept = (columns == 0) & self.design.intercept
        parts = [] if intercept.all() else [self.estimate(columns[~intercept])]
        if intercept.any():  # it is the prediction for a row of zeros
            parts.append(self.estimate(self.units.standardised(np.eye(1, self.problem.X.d))))
        estimates = parts[0]
        if len(parts) == 2:
            estimates = Estimates.join(*parts)[np.argsort(np.argsort(intercept, kind="stable"))]
        self._review(columns, estimates)
        return self.units.effects(columns, estimates)

    def _review(self, columns: Index, estimates: Estimates) -> None:
        """Log what the projections found, and blank the columns that are not estimable."""
        log, status = self.log, estimates.directions.status
        log.rule_out(dict.fromkeys(columns[status == UNIDENTIFIED].tolist(), cautions.EXPLAINED))
        lost = np.isin(columns, list(log.reasons))
        estimates.value[lost] = estimates.error[lost] = np.nan
        if len(split := cautions.separating_columns(self.problem, self.fit, columns[~lost])):
            log.caution(cautions.separation(self.design, split, corrected=False), DataWarning)
        if len(unfinished := columns[(status == UNFINISHED) & ~lost]):
            log.unfinished(self.listing(unfinished))

    def statistics(self, effects: Effects, null: Array) -> Array:
        """Score statistics at null values in the user's units."""
        estimates, standard = effects.estimates, effects.standardised(null)
        out = (estimates.value - standard) / estimates.error
        slopes = np.flatnonzero((effects.columns > 0) | (not self.design.intercept))
        if len(slopes):
            part = effects if len(slopes) == len(out) else effects[slopes]
            with self.threads():
                out[slopes], failed = self.method.statistics(
                    self.covariance, part.columns, part.estimates, standard[slopes]
                )
            if failed.any():
                self.log.unfinished(self.listing(part.columns[failed]), at_null=True)
        return out

    def covariance_of(self, effects: Effects) -> pd.DataFrame:
        """The covariance matrix of estimates; NaN for those that are not estimable."""
        matrix = self.covariance.matrix(effects.estimates.directions)
        unit = np.where(np.isnan(effects.error), np.nan, effects.unit)
        labels = self.labels(effects.columns)
        return pd.DataFrame(matrix * unit * unit[:, None], labels, labels)

    def intervals(self, effects: Effects, multiple: float) -> pd.DataFrame:
        """Estimates less and plus a multiple of their standard errors."""
        bounds = effects.value[:, None] + multiple * np.outer(effects.error, [-1, 1])
        return pd.DataFrame(bounds, self.labels(effects.columns))

    def quantile(self, tail: float) -> float:
        """The value that a statistic exceeds with chance ``tail``."""
        return float(distributions.upper_quantile(tail, self.covariance.df))


def _threads(problem: Problem) -> AbstractContextManager[None]:
    return single_blas_thread(problem.X.n * problem.X.d <= _SMALL)
