"""Each target in a model of its own, beside the forced columns and its lower terms.

The estimate and the standard error are always those of that separate model. Its tests and intervals
would cost ten times as much again. So a target takes those that are found for all the targets
together, at the fit of the forced columns, wherever that shared fit leads to nearly the same
estimate and error. The other targets get the tests of their separate models.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import sparse

from hdscore import constants
from hdscore.analysis import cautions
from hdscore.analysis.analysis import Analysis
from hdscore.analysis.estimates import Coefficients, ScoreEstimates
from hdscore.analysis.posing import DataSource
from hdscore.exceptions import HDScoreError
from hdscore.families.loss import Quadratic
from hdscore.imputation import pooling
from hdscore.inference.one_step import one_step
from hdscore.inference.profile import CurvedProfile
from hdscore.inference.saddlepoint_tails import SaddlepointTails
from hdscore.inference.tails import column_pvalues
from hdscore.numerics import distributions, memory
from hdscore.numerics.arrays import Array, Index, Mask
from hdscore.postestimation.separate_fits import (
    BesideForced,
    Fitted,
    Separate,
    fit_many,
    fit_one,
    goes_in_batches,
)
from hdscore.projection.decorrelated import UNIDENTIFIED

_MODELS_IN_A_BLOCK = 50  # between two steps of the progress bar


@dataclass(eq=False, repr=False, kw_only=True)
class SeparateEstimates(Coefficients):
    """The separate models' estimates. The fields of the core are those of the shared fit.

    A target with an entry in ``apart`` has the tests of its own model. For any other, a null value
    v is tested in the shared fit as ``(v - shift) / stretch``.
    """

    apart: list[ScoreEstimates | None]
    shift: Array
    stretch: Array

    def _parts(self, which: Index) -> dict[str, Any]:
        apart = [self.apart[k] for k in np.arange(len(self))[which]]
        more = {"apart": apart, "shift": self.shift[which], "stretch": self.stretch[which]}
        return super()._parts(which) | more

    def statistics(self, null: Array) -> Array:
        return self.pivots(null)

    def pivots(self, null: Array) -> Array:
        out, t = np.full(len(self), np.nan), self._shared()
        with self.threads():
            if len(t):
                equivalent = self.in_core((null - self.shift) / self.stretch)
                out[t] = self.core[t].statistics(self.tails, equivalent[t])
            for k, alone in self._apart():
                out[k] = alone.pivots(null[[k]])[0]
        return out

    def bounds(self, tail: float) -> Array:
        out, shared = np.full((len(self), 2), np.nan), self._shared()
        degrees = np.broadcast_to(self.df, len(self))[shared]
        with self.threads():
            for df in np.unique(degrees):
                t, quantile = shared[degrees == df], float(distributions.upper_quantile(tail, df))
                ends = [self.core[t].bounds(self.tails, side * quantile) for side in (1, -1)]
                out[t] = (self.shift[t] + self.stretch[t] * self.factor[t] * np.array(ends)).T
            for k, alone in self._apart():
                out[k] = alone.bounds(tail)[0]
        return out

    def _shared(self) -> Index:
        return np.flatnonzero(np.isfinite(self.value) & [k is None for k in self.apart])

    def _apart(self) -> Iterator[tuple[int, ScoreEstimates]]:
        return ((k, alone) for k, alone in enumerate(self.apart) if alone is not None)


class Screened(NamedTuple):
    """The estimates and, with classes, the joint p-values of the columns that have lower terms."""

    estimates: Coefficients
    joint: dict[int, float]


def separately(analysis: Analysis, positions: Index) -> Screened:
    """The targets of an ``analysis`` whose initial fit is that of the forced columns."""
    with analysis.threads():
        parts = [_Screen(copy, positions).run() for copy in analysis.copies]
    for copy in analysis.copies[1:]:
        analysis.log.rule_out(copy.log.reasons)
    rank = analysis.variables.per_column
    joint = {
        column: float(pooling.pooled_pvalues(np.array(pvalues), rank, 1.0))
        for column in parts[0].joint
        for pvalues in [[part.joint.get(column, np.nan) for part in parts]]
    }
    estimates = [part.estimates for part in parts]
    if len(parts) > 1:  # Rubin's rules take one number for the complete data's degrees of freedom
        estimates = [replace(k, df=float(estimates[0].df.min())) for k in estimates]
    return Screened(pooling.pool(estimates), joint)


class _Screen:
    """The separate models of some targets, in one copy of the data."""

    def __init__(self, analysis: Analysis, positions: Index) -> None:
        self.analysis, self.positions = analysis, positions
        self.problem, self.method = analysis.problem, Separate.like(analysis.method)
        self.unfitted = self.problem
        if self.problem.family.nuisance is not None:  # its search may depend on where it starts
            family, design = cast(DataSource, analysis.source).prepared.family, analysis.design
            family = family.adapted(design.classes, list(design.random), analysis.settings.robust)
            self.unfitted = replace(self.problem, family=family)
        self.batched, tails = goes_in_batches(self.problem, analysis.fit), analysis.tails
        # Where the model fixes the variance, the shared score can be made the separate model's.
        fixed = self.problem.dispersion.fixed and not self.method.overdisperses(self.problem)
        self.profiled = self.batched and fixed and not analysis.covariance.robust
        self.profiled &= isinstance(getattr(tails, "profile", None), CurvedProfile)
        if self.profiled:
            assert isinstance(tails, SaddlepointTails)
            tails.profile = BesideForced(tails.path, tails.distribution, analysis.fit)
        self.shared = analysis.coefficients(positions, np.zeros(len(positions)))
        self.core, count = self.shared.core, len(positions)
        self.value, self.error = np.full((2, count), np.nan)
        self.df = np.full(count, float(analysis.covariance.df))
        self.apart: list[ScoreEstimates | None] = [None] * count
        self.joint: dict[int, float] = {}

        # Each model is known by its columns beside the forced ones.
        variables, self.columns = analysis.variables, analysis.variables.columns_of(positions)
        idle = self.problem.plain.forced | variables.scaling.constant
        self.models: defaultdict[tuple[int, ...], list[int]] = defaultdict(list)
        self.beside = np.zeros(count, bool)  # the model has other unforced columns than the target
        self.adjusted = np.zeros(count, bool)  # and the shared fit has taken them out
        for t, model in enumerate(variables.with_lower_terms(self.columns)):
            if np.isfinite(self.shared.value[t]):
                added = tuple(j for j in model if not idle[j])
                self.models[added].append(t)
                self.beside[t] = any(j != self.columns[t] for j in added)

    def run(self) -> Screened:
        """Fit every model, and choose each target's tests."""
        single = [k for k, t in self.models.items() if len(t) == 1 and self.columns[t[0]] in k]
        if not self.problem.has_classes:
            self._beside_lower_terms([k for k in single if len(k) > 1])
        if self.batched:
            for size in {len(model) for model in single}:
                self._fit_many([model for model in single if len(model) == size])
        models = [k for k, t in self.models.items() if not self._agree(np.array(t))]
        blocks = np.array_split(np.arange(len(models)), len(models) // _MODELS_IN_A_BLOCK + 1)
        workers = replace(self.analysis.method.projection.workers, n_jobs=1)
        workers.map(partial(self._fit_some, models), blocks, heavy=False)
        return Screened(self._estimates(), self.joint)

    def _ordered(self, model: tuple[int, ...]) -> list[int]:
        """The columns of a model that has one target, with that one last."""
        target = self.columns[self.models[model][0]]
        return sorted(model, key=lambda j: j == target)

    def _beside_lower_terms(self, models: list[tuple[int, ...]]) -> None:
        """Take their lower terms out of these models' targets in the shared fit too."""
        if not models:
            return
        analysis, columns = self.analysis, np.unique(np.concatenate(models))
        projection, hessian = analysis.method.projection, analysis.covariance.point.hessian
        found = projection.decorrelate(self.problem, analysis.fit, columns)
        entries: list[tuple[float, int, int]] = []
        variance = np.zeros(len(models))
        for block in memory.blocks(len(models), max(map(len, models)) * self.problem.X.n):
            chosen = [self._ordered(model) for model in models[block]]
            needed = np.searchsorted(columns, np.unique(np.concatenate(chosen)))
            scale = (found.status[needed] != UNIDENTIFIED) / np.maximum(
                found.variance[needed], 1e-150
            )
            left = found[needed].vectors() * scale  # what the forced columns leave of each
            for k, model in enumerate(chosen, block.start):
                places = np.searchsorted(columns[needed], model)
                weights = np.linalg.pinv(hessian.gram(left[:, places]), hermitian=True)[-1]
                variance[k] = weights[-1]
                entries += zip(weights * scale[places], needed[places], itertools.repeat(k))
        values, *pairs = zip(*entries, strict=True)
        mixing = sparse.csc_array((values, pairs), shape=(len(columns), len(models)))
        t = np.array([self.models[model][0] for model in models])
        decorrelated = replace(
            self.core.decorrelated[t],
            weights=sparse.csc_array(found.weights @ mixing),
            variance=variance,
            inverse_information=variance,
        )
        adjusted = one_step(analysis.covariance, decorrelated, 0 * variance, self.positions[t])
        self.adjusted[t], order = True, np.arange(len(self.positions))
        order[t] = len(order) + np.arange(len(t))
        self.core = self.core.joined(analysis.tails, adjusted)[order]

    def _fit_many(self, models: list[tuple[int, ...]]) -> None:
        t = np.array([self.models[model][0] for model in models])
        columns = np.array([self._ordered(model) for model in models])
        found = fit_many(self.method, self.problem, self.analysis.fit, columns)
        self.value[t], self.error[t], self.df[t] = found

    def _fit_some(self, models: list[tuple[int, ...]], block: Index) -> None:
        for model in (models[k] for k in block):
            t = np.array(self.models[model])
            try:
                fitted = fit_one(
                    self.method, self.unfitted, np.array(model, int), self.positions[t]
                )
                self.value[t], self.error[t] = fitted.estimates.value, fitted.estimates.error
                self.df[t] = fitted.covariance.df
                if not (self._agree(t) and fitted.covariance.fit.converged):
                    self._set_apart(fitted, t)
            except HDScoreError as error:
                self.value[t] = np.nan
                reason = f"Its separate model cannot be fitted. {error}"
                self.analysis.log.rule_out(dict.fromkeys(self.positions[t].tolist(), reason))

    def _agree(self, t: Index) -> bool:
        """Whether the shared fit can stand in for the tests of a model's targets ``t``."""
        if (self.beside[t] & ~self.adjusted[t]).any():
            return False
        if self.profiled and self.problem.forced[self.positions[t]].any():
            return False
        if self._is_exact() or (self.profiled and not self.beside[t].any()):
            return bool(np.isfinite(self.value[t]).all())
        gaps = np.abs(self.core.value[t] - self.value[t]) / self.error[t]
        ratios = np.abs(np.log(self.core.error[t] / self.error[t]))
        farthest, widest = constants.SHARED_TESTS
        return bool(np.all(gaps <= farthest) and np.all(ratios <= widest))

    def _is_exact(self) -> bool:
        """Under least squares with the model's variance, a t statistic says all."""
        return self._is_linear() and not self.analysis.covariance.robust

    def _is_linear(self) -> bool:
        return isinstance(self.problem.loss, Quadratic) and self.problem.family.nuisance is None

    def _set_apart(self, fitted: Fitted, t: Index) -> None:
        """Give the targets ``t`` the tests of their own model."""
        covariance, estimates = fitted.covariance, fitted.estimates
        tails, variables = self.method.tails(covariance), self.analysis.variables
        for k, place in enumerate(t.tolist()):
            if np.isfinite(estimates.value[k]) and covariance.fit.converged:
                scale = self.shared.factor[[place]], np.zeros(1)
                labels = self.shared.labels[[place]]
                self.apart[place] = ScoreEstimates.of(
                    estimates[np.array([k])], tails, *scale, labels=labels
                )
                continue
            self.value[place], reason = np.nan, cautions.EXPLAINED
            if estimates.decorrelated.status[k] != UNIDENTIFIED:
                reason = (
                    "Its separate model has no finite estimate. Check whether this column "
                    "separates the outcomes."
                )
            self.analysis.log.rule_out({int(self.positions[place]): reason})
        if self.problem.has_classes and self.beside[t].any():
            columns, first = np.unique(variables.columns_of(fitted.places), return_index=True)
            estimate = partial(self.method.estimate, tails)
            forms = self.method.column_forms(tails, columns, estimate)[0]
            pvalues = column_pvalues(forms, variables.per_column).tolist()
            self.joint.update(zip(self.columns[t[first]].tolist(), pvalues, strict=True))

    def _estimates(self) -> SeparateEstimates:
        shared, core = self.shared, self.core
        self.error[np.isnan(self.value)] = np.nan
        # The shared score test is the separate model's, unless lower terms or a variance differ.
        moved: Mask = (self.beside | self._is_linear()) & np.isfinite(self.value)
        if self.profiled:  # the searches for the bounds start from the separate estimates
            value, error = (
                np.where(moved, *k) for k in ((core.value, self.value), (core.error, self.error))
            )
            core = replace(core, value=value, error=error)
        stretch = np.where(moved, self.error / core.error, 1.0)
        shift = np.where(moved, self.value - stretch * core.value, 0.0) * shared.factor
        given = {k.name: getattr(shared, k.name) for k in fields(Coefficients)}
        separate_df = moved | [k is not None for k in self.apart]
        given |= {
            "value": self.value * shared.factor,
            "error": self.error * shared.factor,
            "df": np.where(separate_df, self.df, shared.df),
            "core": core,
        }
        return SeparateEstimates(**given, apart=self.apart, shift=shift, stretch=stretch)
