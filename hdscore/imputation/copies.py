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
from hdscore.analysis.posing import analysis_of, narrowed, pose
from hdscore.analysis.prepared import Prepared
from hdscore.analysis.support import default_cov_type
from hdscore.design.holes import Holes
from hdscore.families import Gaussian
from hdscore.families.loss import Sample
from hdscore.fitting.descent import Native
from hdscore.fitting.fit import Fit, no_components
from hdscore.fitting.problem import Problem
from hdscore.fitting.selection import Unpenalised
from hdscore.imputation.draws import Regressions
from hdscore.imputation.groups import (
    Grouping,
    GroupRegression,
    choose_predictors,
    filled_from_groups,
    groupings_of,
    share_drawn_apart,
    ways_of_dependence,
)
from hdscore.imputation.joint_model import JointModel, Outcome
from hdscore.imputation.levels import Levels
from hdscore.imputation.pooling import PooledAnalysis
from hdscore.inference.algorithm import profile_out
from hdscore.inference.method import Sparse
from hdscore.numerics import memory
from hdscore.numerics.absorbed import Absorbed
from hdscore.numerics.arrays import TINY, Array, Index, Mask, mask_of
from hdscore.numerics.columns import DenseColumns
from hdscore.numerics.parallel import Workers, progress_bar, single_blas_thread
from hdscore.projection.projection import StepwiseProjection

Fitted = TypeVar("Fitted")


class Completions:
    """A model's data, or their completed copies if values are to be imputed."""

    def __init__(self, prepared: Prepared) -> None:
        self.prepared = prepared
        self._latest: dict[tuple[Any, ...], list[Prepared]] = {}  # kept for the next fit

    def __call__(self, options: Options) -> list[Prepared]:
        """The copies for a fit with these options."""
        if self.prepared.design.holes is None:
            return [self.prepared]
        clusters = (codes.tobytes() for codes in ways_of_dependence(options).values())
        if (key := (options.seed, options.robust, *clusters)) not in self._latest:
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
    """Multiple imputations, which depend on the seed and on the kind of variance.

    If the groups fill every hole, nothing is uncertain and one copy serves.
    """
    design = prepared.design
    assert design.holes is not None
    memory.require(
        8.0 * (constants.IMPUTATIONS + 6) * design.holes.cells.size,
        f"Keeping {constants.IMPUTATIONS} imputed data sets",
        "Use fewer columns, or impute the missing values before you fit.",
    )
    groupings = groupings_of(design, options, prepared.sample.counts)
    holes, grouped = filled_from_groups(design.holes, groupings)
    design = replace(design, holes=replace(design.holes, by_group=holes.by_group))
    if not np.isnan(holes.values).any():
        return [Prepared.of(replace(design, X=holes.matrix(holes.values)), prepared.family)]
    # Drawn values would hide that a column is constant, seen once or a copy.
    unusable = cautions.unusable_columns(design, prepared.scaling, options.robust)
    constant = np.flatnonzero(prepared.scaling.constant)
    incomplete = constant[np.isnan(holes.known_in(constant)).any(axis=0)]
    unusable |= dict.fromkeys(incomplete.tolist(), cautions.ONE_VALUE_SEEN)
    prepared = replace(prepared, design=replace(design, unestimable=unusable))
    steps, copies = len(constants.BURN_IN) + constants.IMPUTATIONS, []
    with single_blas_thread(), progress_bar(steps, "imputation", options.progress) as advance:
        chain = _Chain(prepared, holes, grouped, options)
        for length in constants.BURN_IN:
            chain.select()
            chain.run(length)
            advance(1)
        for _ in range(constants.IMPUTATIONS):
            copies.append(chain.next_copy())
            advance(1)
    return copies


class _Chain:
    """The present values, standardised, and the models that draw them anew.

    ``absent`` marks the holes, and ``by_row`` those of them that are drawn row by row. The others
    are those of the ``grouped`` variables. Large ``factors`` keep their levels themselves, and are
    0 among the values.
    """

    def __init__(
        self, prepared: Prepared, holes: Holes, grouped: dict[int, Grouping], options: Options
    ) -> None:
        design, self.prepared = prepared.design, prepared
        self.holes, self.outcome = holes, Outcome(prepared, options.robust)
        self.rng = np.random.default_rng([options.seed, 0x401E])  # apart from data of the same seed
        codes = [np.zeros(len(design.y), np.intp) if design.strata is None else design.strata]
        levels = prepared.absorption.absorbed if prepared.absorption else None
        self.levels = (
            levels.under(self.outcome.row_counts)
            if levels
            else Absorbed(codes, self.outcome.row_counts)
        )
        numbers = holes.values.copy(order="F")
        numbers[:, [factor.place for factor in holes.factors]] = 0.0
        self.centre, self.spread = (f(numbers, axis=0) for f in (np.nanmean, np.nanstd))
        varies = self.spread > 1e-14 * np.abs(self.centre)
        self.spread[~varies] = 1.0
        self.absent = np.isnan(numbers) & varies
        self.values = np.asfortranarray(np.nan_to_num((numbers - self.centre) / self.spread))
        self.means, self.selected = self.values.copy(), np.empty(0, np.intp)
        self.grouped, self.joint = grouped, np.empty(0, np.intp)
        self.by_row = self.absent & ~np.isin(holes.variables, list(grouped))
        self.rows = Grouping.of("rows", np.arange(len(numbers)), prepared.sample.counts)
        self.factors = [
            Levels(holes.values[:, k.place], grouped.get(holes.variables[k.place], self.rows))
            for k in holes.factors
        ]
        self._draw_levels()
        # The share of its past that the chain forgets when the groups and the levels are drawn
        lacking = [self.absent & ~self.by_row, *(k.absent[:, None] for k in self.factors)]
        most = max(np.max(part.mean(axis=0), initial=0.0) for part in lacking)
        self.forgetting = 1 - most if most else np.inf
        self.drawn_apart = share_drawn_apart(holes, grouped, options, self.outcome.row_counts)

    def select(self) -> None:
        """Choose the models. Missing values have their means, as a draw's noise hides relations."""
        holes, outcome, incomplete = self.holes, self.outcome, self.absent.any(axis=0)
        self.selected, joint, neighbours = choose_models(
            self._completed(self.means),
            holes,
            self.means,
            self.absent,
            self.levels,
            outcome.robust,
            self.selected,
        )
        self.joint = np.flatnonzero(joint)[np.argsort(~incomplete[joint], kind="stable")]
        values = np.hstack([self.values[:, self.joint], *self._stand_ins()])
        absent = np.zeros(values.shape, bool)
        absent[:, : len(self.joint)] = self.by_row[:, self.joint]
        self.model = JointModel(np.ascontiguousarray(values), absent, self.levels, outcome)
        others = np.flatnonzero(self.by_row.any(axis=0) & ~joint)
        self.regressions = Regressions(
            self.absent, others, neighbours, holes.variables, len(others)
        )
        self.in_groups, self.beside_groups = self._group_regressions(joint)
        outcome.mode = outcome.mode[:0]

    def run(self, length: float) -> None:
        """Sweep the joint model until its memory falls by e to the ``length``; then the rest."""
        total, count, width = 0.0 * self.values[:, self.joint], 0, len(self.joint)
        while length > 0:
            forgotten = min(self.model.sweep(self.rng), self.forgetting)
            self.values[:, self.joint] = self.model.values[:, :width]
            for regression in self.in_groups:
                self._draw_groups(regression)
            if self.factors:
                self._draw_levels()
                self.model.values[:] = np.hstack([self.values[:, self.joint], *self._stand_ins()])
            length -= max(forgotten, constants.SLOWEST_MIXING)
            total, count = total + self.model.values[:, :width], count + 1
        self.outcome.update_family()
        self.means[:, self.joint] = total / count
        self.regressions.draw(self.values, self.outcome.residuals(), self.levels, self.rng)
        for regression in self.beside_groups:
            self._draw_groups(regression)

    def next_copy(self) -> Prepared:
        """A completed data set that is nearly independent of the last."""
        self.run(constants.THINNING)
        copy = self._completed(self.values)
        return replace(copy, sample=replace(copy.sample, drawn_apart=self.drawn_apart))

    def _completed(self, values: Array) -> Prepared:
        values = self.centre + self.spread * values
        for factor, levels in zip(self.holes.factors, self.factors, strict=True):
            values[:, factor.place] = levels.codes
        design = replace(self.prepared.design, X=self.holes.matrix(values))
        return Prepared.of(design, self.prepared.family)

    # Variables of groups

    def _group_regressions(
        self, joint: Mask
    ) -> tuple[list[GroupRegression], list[GroupRegression]]:
        """Those of the variables in the ``joint`` model, and those of the others."""
        inside: list[GroupRegression] = []
        beside: list[GroupRegression] = []
        incomplete = self.absent.any(axis=0)
        groupings = {id(k): k for k in self.grouped.values()}
        means = {key: grouping.means @ self.values for key, grouping in groupings.items()}
        many = float(np.sum(incomplete & ~self.by_row.any(axis=0) & ~joint))
        for variable, grouping in self.grouped.items():
            if len(columns := np.flatnonzero(incomplete & (self.holes.variables == variable))):
                absent = self.absent[:, columns].any(axis=1)
                seen = grouping.means @ absent == 0
                predictors = choose_predictors(means[id(grouping)], columns, seen, joint)
                found, ridge = (
                    (inside, constants.PRIOR_ROWS) if joint[columns[0]] else (beside, many)
                )
                found.append(GroupRegression(grouping, columns, absent, predictors, ridge))
        return inside, beside

    def _draw_groups(self, regression: GroupRegression) -> None:
        """Draw one variable. The response enters less the fitted effects of all the others."""
        outcome, grouping, columns = self.outcome, regression.grouping, regression.columns
        response = outcome.working_residuals(grouping.means)
        places = np.flatnonzero(np.isin(self.joint, columns))
        coef = self.model.coef[places]
        response += grouping.means @ (self.model.values[:, places] @ coef @ outcome.contrasts)
        if self.levels.within(grouping.codes):  # absorbed effects hide what it does to the response
            response[:] = 0.0
        self.values[:, columns] = regression.draw(self.values, response, self.rng)
        drawn = self.values[:, self.joint[places]]
        outcome.move((drawn - self.model.values[:, places]) @ coef)
        self.model.values[:, places] = drawn

    # Large factors

    def _with_response(self, columns: Index) -> Array:
        """The standardised working response and these columns, less any absorbed effects."""
        response = self.outcome.predictors() + self.outcome.working_residuals(self.rows.means)
        values = np.hstack([response / (response.std(axis=0) + TINY), self.values[:, columns]])
        return values - self.levels.spread(self.levels.effects(values))

    def _draw_levels(self) -> None:
        """A level depends on the joint variables, and on others that differ most between levels."""
        for levels in (levels for levels in self.factors if levels.absent.any()):
            order = np.arange(self.values.shape[1])
            if len(order) > levels.room:
                order = np.argsort(
                    -levels.dependence(self.values) - mask_of(self.joint, len(order))
                )
            levels.draw(self._with_response(order[: levels.room]), self.rng)

    def _stand_ins(self) -> list[Array]:
        """For each large factor, the columns that stand for it in the joint model."""
        if not (self.factors and self.absent.any()):
            return []
        values = self._with_response(self.joint)
        return [levels.expected(values) for levels in self.factors]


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
    prepared: Prepared,
    holes: Holes,
    values: Array,
    absent: Mask,
    levels: Absorbed,
    robust: bool,
    known: Index,
) -> Choice:
    """From completed data: ``prepared``, and its standardised ``values``, once ``absent``.

    The ``known`` columns stay selected. The selection's neighbours join, as in double selection,
    and then theirs while there is room: a confounded column's other causes. Variables join whole.
    """
    count, variables = len(holes.variables), holes.variables
    rows = (levels.weights.sum() - levels.rank) * min(2 / max(prepared.family.class_count, 1), 1)
    room = min(np.sqrt(rows), constants.MOST_JOINT_COLUMNS)
    seen = ~absent
    costs = len(seen) / seen.sum(axis=0)  # a column that half the rows have counts twice
    if costs.sum() <= room:
        return Choice(known, np.ones(count, bool), sparse.csc_array((count, count)))
    known, costs = np.union1d(known, _selected(prepared, robust)), np.bincount(variables, costs)
    # Columns that are missing in the same rows have larger chance correlations, by this factor.
    shares = seen[:, ~seen.all(axis=0)].sum(axis=1) + 1e-100
    overlap = np.mean(shares**2) / np.mean(shares) ** 2
    overlap = min(overlap, max(rows / constants.FEWEST_OVERLAPPING, 1.0))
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
    data, listed, places = narrowed(prepared, options, np.empty(0, np.intp))
    context, problem = pose(data.within_strata(), options, listed)
    method = assemble(replace(context.settings, lam="auto", tall=False))
    fit = profile_out(_WithoutComponents(**vars(method)), problem)[1]
    return np.flatnonzero(places >= 0)[data.variables.distinct_columns(fit.support)]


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
