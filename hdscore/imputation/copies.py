"""The completed copies of a model's data: the chain that draws them, and its models."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from hdscore import constants
from hdscore.analysis import cautions
from hdscore.analysis.analysis import Analysis
from hdscore.analysis.assembly import assemble
from hdscore.analysis.options import Options
from hdscore.analysis.posing import analysis_of, pose
from hdscore.analysis.prepared import Prepared
from hdscore.analysis.support import default_cov_type
from hdscore.design.matrix import Holes
from hdscore.families import Gaussian
from hdscore.families.loss import Sample
from hdscore.fitting.descent import Native
from hdscore.fitting.fit import Fit, no_components
from hdscore.fitting.problem import Problem
from hdscore.fitting.selection import Unpenalised
from hdscore.imputation.draws import Regressions
from hdscore.imputation.joint_model import JointModel, Outcome
from hdscore.imputation.pooling import PooledAnalysis
from hdscore.inference.algorithm import profile_out
from hdscore.inference.method import Sparse
from hdscore.numerics import memory
from hdscore.numerics.absorbed import Absorbed
from hdscore.numerics.arrays import Array, Index, Mask, mask_of
from hdscore.numerics.columns import DenseColumns
from hdscore.numerics.parallel import Workers, progress_bar, single_blas_thread
from hdscore.projection.projection import StepwiseProjection

Fitted = TypeVar("Fitted")


class Completions:
    """A model's data, or their completed copies if values are to be imputed."""

    def __init__(self, prepared: Prepared) -> None:
        self.prepared = prepared
        self._latest: dict[tuple[int, bool], list[Prepared]] = {}  # kept for the next fit

    def __call__(self, options: Options) -> list[Prepared]:
        """The copies for a fit with these options."""
        if self.prepared.design.holes is None:
            return [self.prepared]
        if (key := (options.seed, options.robust)) not in self._latest:
            self._latest.clear()
            self._latest[key] = complete(self.prepared, options)
        return self._latest[key]

    def each(
        self, options: Options, fit: Callable[[Prepared, Options, bool], Fitted]
    ) -> list[Fitted]:
        """``fit(data, options, quiet)`` on each copy. Only the first is to give warnings."""
        if len(copies := self(options)) == 1:
            return [fit(copies[0], options, False)]
        found: list[Fitted] = []
        with progress_bar(len(copies), "fit", options.progress) as advance:
            for copy in copies:
                found.append(fit(copy, replace(options, progress=False), bool(found)))
                advance(1)
        return found

    def analysis(
        self, options: Options, positions: Index, null: Array | None
    ) -> tuple[Analysis, Index]:
        """As :func:`analysis_of`, pooled over the copies."""
        found = self.each(
            options, lambda data, given, quiet: analysis_of(data, given, positions, null, quiet)
        )
        return PooledAnalysis.of([analysis for analysis, _ in found]), found[0][1]


def complete(prepared: Prepared, options: Options) -> list[Prepared]:
    """Multiple imputations, which depend on the seed and on whether the variance is a sandwich."""
    memory.require(
        8.0 * (constants.IMPUTATIONS + 6) * prepared.X.n * prepared.X.d,
        f"Keeping {constants.IMPUTATIONS} completed copies of the data",
        "Use fewer columns, or fill the holes first.",
    )
    steps, copies = len(constants.BURN_IN) + constants.IMPUTATIONS, []
    with single_blas_thread(), progress_bar(steps, "imputation", options.progress) as advance:
        chain = _Chain(prepared, options.robust, options.seed)
        for length in constants.BURN_IN:
            chain.select()
            chain.run(length)
            advance(1)
        for _ in range(constants.IMPUTATIONS):
            copies.append(chain.next_copy())
            advance(1)
    return copies


class _Chain:
    """The present values, standardised, and the models that draw them anew."""

    def __init__(self, prepared: Prepared, robust: bool, seed: int) -> None:
        design, self.prepared = prepared.design, prepared
        assert design.holes is not None
        self.holes, self.outcome = design.holes, Outcome(prepared, robust)
        self.rng = np.random.default_rng([seed, 0x401E])  # apart from data of the same seed
        codes = [np.zeros(len(design.y), np.intp) if design.strata is None else design.strata]
        levels = prepared.absorption.absorbed if prepared.absorption else None
        self.levels = (
            levels.under(self.outcome.row_counts)
            if levels
            else Absorbed(codes, self.outcome.row_counts)
        )
        self.centre, self.spread = (f(self.holes.values, axis=0) for f in (np.nanmean, np.nanstd))
        varies = self.spread > 1e-14 * np.abs(self.centre)
        self.spread[~varies] = 1.0
        self.absent = np.isnan(self.holes.values) & varies
        self.values = np.asfortranarray(
            np.nan_to_num((self.holes.values - self.centre) / self.spread)
        )
        self.means, self.selected = self.values.copy(), np.empty(0, np.intp)
        # Drawn values would hide that a column is constant, seen once or a copy.
        self.design = replace(
            design, unestimable=cautions.unusable_columns(design, prepared.scaling, robust)
        )

    def select(self) -> None:
        """Choose the models. Missing values have their means, as a draw's noise hides relations."""
        holes, outcome, incomplete = self.holes, self.outcome, self.absent.any(axis=0)
        self.selected, joint, neighbours = choose_models(
            self._completed(self.means),
            holes,
            self.means,
            self.levels,
            outcome.robust,
            self.selected,
        )
        self.joint = np.flatnonzero(joint)[np.argsort(~incomplete[joint], kind="stable")]
        values = np.ascontiguousarray(self.values[:, self.joint])
        self.model = JointModel(values, self.absent[:, self.joint], self.levels, outcome)
        others = np.flatnonzero(incomplete & ~joint)
        self.regressions = Regressions(self.absent, others, neighbours, holes.variables)
        outcome.mode = outcome.mode[:0]

    def run(self, length: float) -> None:
        """Sweep the joint model until its memory falls by e to the ``length``; then the rest."""
        total, count = np.zeros(self.model.values.shape), 0
        while length > 0:
            length -= max(self.model.sweep(self.rng), constants.SLOWEST_MIXING)
            total, count = total + self.model.values, count + 1
        self.outcome.update_family()
        self.means[:, self.joint], self.values[:, self.joint] = total / count, self.model.values
        self.regressions.draw(self.values, self.outcome.residuals(), self.levels, self.rng)

    def next_copy(self) -> Prepared:
        """A completed data set that is nearly independent of the last."""
        self.run(constants.THINNING)
        return self._completed(self.values)

    def _completed(self, values: Array) -> Prepared:
        matrix = self.holes.matrix(self.centre + self.spread * values)
        return Prepared.of(replace(self.design, X=matrix), self.prepared.family)


# Which variables the joint model holds, and the neighbours of the others.


class Choice(NamedTuple):
    """Columns are those of :class:`Holes`, and ``selected`` ones those of the design."""

    selected: Index
    joint: Mask
    neighbours: sparse.csc_array  # column k has the sizes of the slopes in k's regression


class _WithoutComponents(Sparse):
    """An effect that a component stands for would leave its columns out of the joint model."""

    def coefficients(self, problem: Problem) -> Fit:
        return self.select(problem, no_components(problem), False)


def choose_models(
    prepared: Prepared, holes: Holes, values: Array, levels: Absorbed, robust: bool, known: Index
) -> Choice:
    """From completed data: ``prepared``, and its standardised ``values``.

    The ``known`` columns stay selected. The selection's neighbours join, as in double selection,
    and then theirs while there is room: a confounded column's other causes. Variables join whole.
    """
    count, variables = len(holes.variables), holes.variables
    rows = (levels.weights.sum() - levels.rank) * min(2 / max(prepared.family.class_count, 1), 1)
    room = min(np.sqrt(rows), constants.MOST_JOINT_COLUMNS)
    seen = ~np.isnan(holes.values)
    costs = len(seen) / seen.sum(axis=0)  # a column that half the rows have counts twice
    if costs.sum() <= room:
        return Choice(known, np.ones(count, bool), sparse.csc_array((count, count)))
    known, costs = np.union1d(known, _selected(prepared, robust)), np.bincount(variables, costs)
    # Columns that are missing in the same rows have larger chance correlations, by this factor.
    shares = seen[:, ~seen.all(axis=0)].mean(axis=1)
    overlap = np.mean(shares**2) / np.mean(shares) ** 2
    neighbours = _neighbours(values, levels, prepared.sample.counts, overlap)
    inside = mask_of(variables[holes.coding[:, known].indices], len(costs))
    for most in (rows * constants.MOST_NEIGHBOURS, costs @ inside + room):
        members = 1.0 * inside[variables]
        links = neighbours @ members + members @ neighbours
        links = np.bincount(variables, links) * ~inside
        order = np.argsort(-links, kind="stable")[: np.count_nonzero(links)]
        inside[order[np.cumsum(costs[order]) <= most - costs @ inside]] = True
    return Choice(known, inside[variables], neighbours)


def _selected(prepared: Prepared, robust: bool) -> Index:
    """The default's selection, as if the data were too wide for the classical fit."""
    family = prepared.family
    weighted = robust and prepared.design.var_weights is not None
    cov_type: Any = "HC0" if weighted else default_cov_type(family, "HC0")
    prepared = replace(
        prepared, design=replace(prepared.design, sampled=False, sampling_strata=None)
    )
    options = prepared.read({"cov_type": cov_type})
    context, problem = pose(prepared.within_strata(), options, options.unpenalized)
    method = assemble(replace(context.settings, lam="auto", tall=False))
    fit = profile_out(_WithoutComponents(**vars(method)), problem)[1]
    return prepared.variables.distinct_columns(fit.support)


def _neighbours(values: Array, levels: Absorbed, counts: Array, overlap: float) -> sparse.csc_array:
    """The nodewise controls of the stepwise projection, for every column."""
    (n, count), weights = values.shape, levels.weights
    matrix = np.ones((n, 1 + count), order="F")
    matrix[:, 1:] = values - levels.spread(levels.effects(values))
    spreads = np.sqrt(weights @ matrix**2 / weights.sum())
    usable, forced = spreads > 1e-6, mask_of([0], 1 + count)
    matrix *= usable / np.where(usable, spreads, 1.0)
    family, sample = Gaussian(), Sample(np.zeros(n), weights, counts, np.zeros(n))
    problem = Problem(
        DenseColumns(matrix), family, sample, family.dispersion(None), usable, forced, 0, None, None
    )
    problem.absorbed_df = round(problem.n - (problem.n - levels.rank + 1) / overlap)
    estimator, targets = Unpenalised(True, Native()), np.flatnonzero(usable)[1:]
    fit = estimator.fit(replace(problem, usable=forced), no_components(problem), False)
    if len(targets) < 2:
        return sparse.csc_array((count, count))
    projection = StepwiseProjection(Workers(1, False), None, False, False)
    found = projection.decorrelate(problem, fit, targets).weights.tocoo()
    kept = (found.row > 0) & (found.row != targets[found.col])
    on_target = np.ones(len(targets))
    on_target[found.col[found.row == targets[found.col]]] = found.data[
        found.row == targets[found.col]
    ]
    slopes = np.minimum(np.nan_to_num(np.abs(found.data / on_target[found.col]), nan=1.0), 1.0)
    pairs = found.row[kept] - 1, targets[found.col[kept]] - 1
    return sparse.csc_array((slopes[kept], pairs), shape=(count, count))
