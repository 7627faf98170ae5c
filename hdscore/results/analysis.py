"""A fitted model with its labels: from names and user units to the core, and back."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hdscore import memory
from hdscore.arrays import Array, Index
from hdscore.design import Design
from hdscore.design.scaling import Scaling
from hdscore.exceptions import (
    ConvergenceWarning,
    DataWarning,
    HDScoreWarning,
    InferenceWarning,
    listing,
    warn,
)
from hdscore.inference import checks, distributions
from hdscore.inference.covariance import Covariance
from hdscore.inference.directions import UNFINISHED, UNIDENTIFIED
from hdscore.inference.score import Estimates, one_step, score_statistics
from hdscore.parallel import single_blas_thread
from hdscore.problem import Problem
from hdscore.results import cautions
from hdscore.solvers.first_stage import first_stage

_SMALL = 4_000_000  # entries of a design on which BLAS threads cost more than they save


@dataclass
class Effects:
    """One-step estimates of some columns, and the map to the user's units."""

    columns: Index
    estimates: Estimates
    unit: Array
    origin: Array

    @property
    def value(self) -> Array:
        """The estimates in the user's units."""
        return self.origin + self.unit * self.estimates.value

    @property
    def error(self) -> Array:
        """Their standard errors."""
        return self.unit * self.estimates.error

    def __getitem__(self, which: Index) -> Effects:
        return Effects(
            self.columns[which], self.estimates[which], self.unit[which], self.origin[which]
        )


class Analysis:
    """Runs the first stage, then estimates columns on demand.

    ``reasons`` says why a column is not estimable; ``notes`` keeps the warnings for reports.
    """

    def __init__(self, design: Design, scaling: Scaling, start: float, problem: Problem) -> None:
        self.design, self.scaling, self.start, self.problem = design, scaling, start, problem
        self.names = design.names
        self.notes: list[str] = []
        self.reasons: dict[int, str] = {}
        self.known: Effects | None = None
        self.rule_out(cautions.unusable_columns(design, scaling))
        with self.threads():
            self.rule_out(
                dict.fromkeys(checks.related_columns(problem).tolist(), cautions.EXPLAINED)
            )
            self.fit = first_stage(problem)
        self.converged = self.fit.converged
        self.covariance = Covariance(problem, self.fit)
        self.rule_out(cautions.diverging_columns(self.fit))
        for message, category in cautions.about_fit(design, problem, self.fit):
            self.caution(message, category)
        # With more rows than columns the check is cheap and has a remedy, so it need not wait
        # for a report.
        if problem.X.n > problem.X.d and self.leftover_signal > cautions.BLATANT:
            self.caution(cautions.NOT_SPARSE, InferenceWarning)

    @cached_property
    def leftover_signal(self) -> float:
        """See :func:`checks.leftover_signal`. It does not matter to an exact projection."""
        if self.problem.settings.lam_w == 0:
            return 0.0
        with self.threads():
            return checks.leftover_signal(self.problem, self.fit)

    def threads(self) -> AbstractContextManager[None]:
        """The BLAS setting for work on this design."""
        return single_blas_thread(self.problem.X.n * self.problem.X.d <= _SMALL)

    def caution(self, message: str, category: type[HDScoreWarning]) -> None:
        """Warn, and keep the message for the summary."""
        if message not in self.notes:
            self.notes.append(message)
        warn(message, category)

    def rule_out(self, reasons: dict[int, str]) -> None:
        """Mark columns as not estimable, with one warning for each reason."""
        by_reason = defaultdict(list)
        for column, reason in reasons.items():
            if column not in self.reasons:
                self.reasons[column] = reason
                by_reason[reason].append(self.names[column])
        for reason, names in by_reason.items():
            self.caution(f"Not estimable: {listing(names)}. {reason}", DataWarning)

    def labels(self, columns: Index) -> pd.Index:
        """The names of columns."""
        return pd.Index([self.names[k] for k in columns.tolist()])

    def effects(self, columns: Index) -> Effects:
        """Estimates of columns, taken from the known ones where possible."""
        if self.known is not None:
            places = pd.Index(self.known.columns).get_indexer(columns)
            if places.min() >= 0:
                return self.known[places]
        intercept = (columns == 0) & self.design.intercept
        with self.threads():
            parts = [] if intercept.all() else [one_step(self.covariance, columns[~intercept])]
            if intercept.any():  # it is the prediction for a row of zeros
                parts.append(
                    one_step(self.covariance, self.standardised(np.eye(1, len(self.names))))
                )
        estimates = parts[0]
        if len(parts) == 2:
            estimates = Estimates.join(*parts)[np.argsort(np.argsort(intercept, kind="stable"))]
        self._report(columns, estimates)
        return Effects(columns, estimates, 1 / self.scaling.scale[columns], self.start * intercept)

    def _report(self, columns: Index, estimates: Estimates) -> None:
        status = estimates.directions.status
        self.rule_out(dict.fromkeys(columns[status == UNIDENTIFIED].tolist(), cautions.EXPLAINED))
        lost = np.isin(columns, list(self.reasons))
        estimates.value[lost] = estimates.error[lost] = np.nan
        if len(split := cautions.separating_columns(self.problem, self.fit, columns[~lost])):
            self.caution(cautions.separation(self.design, split, corrected=False), DataWarning)
        unfinished = columns[(status == UNFINISHED) & ~lost]
        if len(unfinished):
            self.unfinished(listing(list(self.labels(unfinished))))

    def unfinished(self, what: str, at_null: bool = False) -> None:
        """Report projections, or fits under the null, that stopped short."""
        self.converged = False
        step = "The fit under the null, or the projection," if at_null else "The projection"
        self.caution(
            f"{step} of {what} did not converge, so these p-values may not hold. Raise lam_w, or "
            "remove near-copies of these columns.",
            ConvergenceWarning,
        )

    def statistics(self, effects: Effects, null: Array) -> Array:
        """Score statistics at null values in the user's units."""
        estimates, standard = effects.estimates, (null - effects.origin) / effects.unit
        out = (estimates.value - standard) / estimates.error
        slopes = np.flatnonzero((effects.columns > 0) | (not self.design.intercept))
        if len(slopes):
            part = effects if len(slopes) == len(out) else effects[slopes]
            with self.threads():
                out[slopes], failed = score_statistics(
                    self.covariance, part.columns, part.estimates, standard[slopes]
                )
            if failed.any():
                self.unfinished(listing(list(self.labels(part.columns[failed]))), at_null=True)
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

    def standardised(self, rows: Array) -> Array:
        """Rows of the design in the core's coordinates."""
        return (rows - self.scaling.mean) / self.scaling.scale * self.problem.usable

    def standardised_blocks(self, matrix: Any) -> Iterator[Array]:
        """The same for a large dense or sparse matrix, a block of rows at a time."""
        matrix = matrix.tocsr() if sparse.issparse(matrix) else matrix
        for block in memory.blocks(*matrix.shape):
            rows = matrix[block]
            yield self.standardised(rows.toarray() if sparse.issparse(rows) else rows)

    def in_user_units(self, coef: Array) -> Array:
        """Coefficients of all columns on the scale of the data."""
        out = coef / self.scaling.scale
        if self.design.intercept:
            out[0] += self.start - out @ self.scaling.mean
        return out
