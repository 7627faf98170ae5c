"""The part of the design that serves every outcome: the target, and the controls that all take.

The formula, the weights and the variance are read as for one response, with the rows' numbers
standing in for it. Every column here is multiplied by the root of the rows' weights, so that plain
inner products are the weighted ones.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special

from hdscore import constants
from hdscore.analysis import cautions
from hdscore.analysis.assembly import assemble
from hdscore.analysis.options import Options
from hdscore.analysis.posing import pose
from hdscore.analysis.prepared import Prepared, dense
from hdscore.analysis.roles import Roles
from hdscore.exceptions import DataError, DataWarning, OptionError, UnknownNameError, listing
from hdscore.fitting.fit import Fit
from hdscore.fitting.problem import Problem
from hdscore.inference.covariance import Covariance
from hdscore.inference.method import Method
from hdscore.numerics import memory
from hdscore.numerics.arrays import Array, Index, Mask, mask_of, row_dots
from hdscore.numerics.basis import COLLINEAR
from hdscore.postestimation.contrasts import parse_constraints, spell_constraint
from hdscore.postestimation.hypotheses import null_values
from hdscore.record import Caution, Log

_NO_SELECTION = 1e100  # a penalty level at which the stand-in response selects nothing


class Hypothesis(NamedTuple):
    """The claim that ``matrix`` times the design's coefficients is ``null``, in every outcome."""

    name: str
    labels: list[str]  # of the q rows of the matrix
    matrix: Array
    null: Array

    @property
    def columns(self) -> Index:
        """The columns that it involves."""
        return np.flatnonzero(self.matrix.any(axis=0))

    def only(self, kept: Mask) -> Hypothesis:
        """Some of its constraints."""
        labels = [label for label, wanted in zip(self.labels, kept, strict=True) if wanted]
        return Hypothesis(self.name, labels, self.matrix[kept], self.null[kept])


def read_target(prepared: Prepared, target: Any, value: Any) -> Hypothesis:
    """Columns, terms or patterns; or else contrasts, as ``t_test`` takes them."""
    design, variables = prepared.design, prepared.variables
    entries = [target] if isinstance(target, str) else target
    written = isinstance(entries, list | tuple) and all(isinstance(k, str) for k in entries)
    if not written and np.ndim(target) == 0 and not isinstance(target, dict):
        entries, written = [str(target)], True  # a column whose name is a number
    try:
        columns = variables.resolve(entries) if written else None
    except UnknownNameError:
        if not any(re.search(r"[-+=*/]", entry) for entry in entries):
            raise
        columns = None
    if columns is not None:
        if not len(columns):
            raise OptionError("There is no target. Name a column, a term or a contrast.")
        labels = list(variables.labels(columns))
        matrix = 1.0 * (columns[:, None] == np.arange(len(design.names)))
        return Hypothesis(", ".join(entries), labels, matrix, null_values(labels, value))
    every = np.arange(len(design.names))
    columns, weights, null = parse_constraints(design, every, list(entries) if written else target)
    names = variables.labels(columns)
    labels = [spell_constraint(row, names, 0).removesuffix(" = 0") for row in weights]
    matrix = np.zeros((len(weights), len(every)))
    matrix[:, columns] = weights
    return Hypothesis(", ".join(labels), labels, matrix, null + null_values(labels, value))


@dataclass(frozen=True)
class Shared:
    """The q tested columns, the p controls of every outcome, and the d that each may select.

    ``controls`` are orthonormal. ``targets`` and ``candidates`` are what those leave of the
    columns. The coefficient of each target is one left side of the hypothesis.
    """

    problem: Problem
    covariance: Covariance  # of the stand-in response, for its kind and its correction
    root: Array  # of the rows' weights
    offset: Array
    sampled: bool  # the weights are a survey's
    controls: Array  # p × n
    targets: Array  # q × n
    candidates: Array  # d × n, each of length 1
    columns: Index  # the place of each candidate in the design

    @property
    def df(self) -> int:
        """The residual degrees of freedom of an outcome that is complete and selects nothing."""
        return len(self.root) - len(self.controls) - len(self.targets)

    @property
    def directions(self) -> Array:
        """An orthonormal basis of the targets, q × n."""
        return np.linalg.qr(self.targets.T)[0].T

    def left(self, vectors: Array) -> Array:
        """What the controls leave of some vectors."""
        fitted = (vectors @ self.controls.T) @ self.controls
        return np.subtract(vectors, fitted, out=fitted)

    def weighted(self, values: Array) -> Array:
        """Linear outcomes less any offset, times the roots of the weights. It may be ``values``."""
        values = values - self.offset if self.offset.any() else values
        return values * self.root if np.any(self.root != 1) else values

    def target_pvalues(self) -> Array:
        """The p-value of each candidate's correlation with the targets."""
        squares = np.sum((self.candidates @ self.directions.T) ** 2, axis=1)
        return special.betainc(self.df / 2, len(self.targets) / 2, np.clip(1 - squares, 0.0, 1.0))

    def with_controls(self, vectors: Array) -> Shared:
        """The design with more controls for every outcome."""
        new = _orthonormal(vectors, self.controls)
        targets, candidates = (v - (v @ new.T) @ new for v in (self.targets, self.candidates))
        squares = row_dots(candidates, candidates)
        # A candidate that completes an exact relation with the target is of no use as a control.
        along = np.sum((candidates @ np.linalg.qr(targets.T)[0]) ** 2, axis=1)
        live = squares - along > 1e4 * COLLINEAR
        return replace(
            self,
            controls=np.vstack([self.controls, new]),
            targets=targets,
            candidates=candidates[live] / np.sqrt(squares[live, None]),
            columns=self.columns[live],
        )


class Adjustment(NamedTuple):
    """How the controls of every outcome were found, for the record."""

    selects: bool
    kept: Index  # the columns that were never open to selection
    neighbours: Index
    components: int = 0
    ridge: bool = False
    pooled: Index = np.empty(0, np.intp)  # those that many outcomes selected together


def share(
    prepared: Prepared,
    options: Options,
    hypothesis: Hypothesis,
    rows_per_control: float,
    log: Log,
) -> tuple[Shared, Hypothesis, Adjustment]:
    """The design, and the part of the hypothesis that it can test.

    Every control is kept if each has ``rows_per_control`` rows. Otherwise the target's neighbours
    are found, and the other controls become candidates.
    """
    variables, X = prepared.variables, prepared.X
    hypothesis = _varying(prepared, options, hypothesis, log)
    functions = hypothesis.matrix / prepared.scaling.scale
    if prepared.anchor >= 0:  # the intercept of centred columns is another one than the user's
        functions = variables.standardised(hypothesis.matrix)
    tested = np.flatnonzero(np.abs(functions).max(axis=0) > 1e-12 * np.abs(functions).max())
    listed = np.union1d(options.unpenalized, tested)
    context, problem = pose(prepared, options, listed)
    kept = _always_kept(context.roles, problem, rows_per_control, options)
    kept[tested] = True
    for term in prepared.design.levelled:  # a level is compared with its reference, not the rest
        if np.isin(term.columns, tested).any():
            kept[context.roles.whole(term)] = True
    candidates = np.flatnonzero(problem.usable & ~kept)
    # Copies of a tested column are controls like any other, and leave nothing of it.
    twins = [twins for twins in prepared.scaling.twins if np.isin(twins, tested).any()]
    kept[np.concatenate([tested, *twins])] = True
    kept[tested] = False
    candidates = candidates[~kept[candidates]]
    lam_w: Any = "auto" if len(candidates) else 0.0
    settings = replace(context.settings, lam=_NO_SELECTION, lam_w=lam_w, exact_share=0.0)
    method = assemble(settings).quiet()
    barred = mask_of(tested, X.d)
    beside = replace(problem, usable=problem.usable & ~barred, forced=kept & problem.usable)
    beside = replace(beside, factors=None, intercept=-1 if barred[0] else problem.intercept)

    weights = problem.sample.weights  # under a sandwich only their ratios count
    root = np.sqrt(weights / weights.mean() if options.robust else weights)

    def columns(which: Index) -> Array:
        return dense(X, which).T * root

    involved, functions = columns(tested), functions[:, tested]
    targets = np.linalg.pinv(functions).T @ involved
    controls = [columns(np.flatnonzero(kept)), linalg.null_space(functions).T @ involved]
    if problem.absorbed is not None:
        levels = sum(problem.absorbed.sizes)
        memory.require(24 * X.n * levels, "The absorbed effects", "Absorb a coarser factor.")
        controls.append(problem.absorbed.dummies().toarray().T * root)
    adjustment = Adjustment(bool(len(candidates)), np.flatnonzero(kept), candidates[:0])
    fit = method.fit(beside if adjustment.selects else _without_columns(beside))
    if adjustment.selects:
        controls.append(fit.X.take(np.arange(X.d, fit.X.width)).T * root)
        adjustment = adjustment._replace(components=fit.X.width - X.d)
    if alone := adjustment.selects and (len(tested) == 1 or options.method == "dense"):
        found, adjustment = _neighbours(method, beside, fit, tested, adjustment)
        controls.append(found.T * root)
        candidates = np.setdiff1d(candidates, adjustment.neighbours)
    scaled = columns(candidates) / np.linalg.norm(root)
    offset = np.zeros(X.n) if prepared.design.offset is None else prepared.design.offset
    given = problem, method.covariance(problem, fit), root, offset, options.sampled
    shared = Shared(*given, np.empty((0, X.n)), targets, scaled, candidates)
    shared = shared.with_controls(np.vstack(controls))
    shared, hypothesis = _estimable(shared, row_dots(targets, targets), hypothesis, log)
    if adjustment.selects and not alone:
        shared, neighbours = _with_joint_neighbours(shared)
        adjustment = adjustment._replace(neighbours=neighbours)
    if adjustment.selects and shared.df < constants.FEWEST_TO_SELECT:
        raise DataError(
            f"The {X.n:,} rows are too few to keep all {X.d:,} columns, and "
            "too few to select among "
            "them. Remove some terms from the formula."
        )
    return shared, hypothesis, adjustment


def _varying(prepared: Prepared, options: Options, hypothesis: Hypothesis, log: Log) -> Hypothesis:
    """The hypothesis without its constraints on columns that the design alone rules out."""
    scaling = prepared.scaling
    reasons = cautions.unusable_columns(prepared.design, scaling, options.robust)
    if prepared.absorption is not None:
        reasons |= cautions.explained_by_effects(prepared.design, prepared.absorption.explained)
    # A joint test does not depend on the reference level, and can hold a level that is seen once.
    joint = len(hypothesis.null) > 1
    barred = scaling.constant if joint else mask_of(list(reasons), prepared.X.d)
    lost = np.count_nonzero(hypothesis.matrix[:, barred], axis=1) > 0
    if not lost.any():
        return hypothesis
    column = next(k for k in hypothesis.columns.tolist() if barred[k])
    return _leaving_out(hypothesis, lost, reasons[column], log)


def _leaving_out(hypothesis: Hypothesis, lost: Mask, reason: str, log: Log) -> Hypothesis:
    names = listing(hypothesis.only(lost).labels)
    if lost.all() or hypothesis.null.any():
        raise DataError(f"Not estimable in any outcome: {names}. {reason}")
    message = f"Left out of the joint test as not estimable: {names}. {reason}"
    log.caution(Caution("not estimable", message, DataWarning))
    return hypothesis.only(~lost)


def _estimable(
    shared: Shared, squares: Array, hypothesis: Hypothesis, log: Log
) -> tuple[Shared, Hypothesis]:
    """Leave out the targets that the controls and earlier targets span. ``squares`` were theirs."""
    basis, lost = shared.targets[:0], np.zeros(len(squares), bool)
    for j, target in enumerate(shared.targets):
        left = target - (basis @ target) @ basis
        lost[j] = left @ left <= 100 * COLLINEAR * squares[j]
        basis = basis if lost[j] else np.vstack([basis, left / np.linalg.norm(left)])
    if len(shared.root) - len(shared.controls) - len(basis) < 1:
        raise DataError(
            f"The {len(shared.root):,} rows leave no residual degrees of freedom beside the target "
            f"and the {len(shared.controls):,} controls that every outcome takes. Remove some "
            "terms from the formula, or from unpenalized=."
        )
    if not lost.any():
        return shared, hypothesis
    hypothesis = _leaving_out(hypothesis, lost, cautions.EXPLAINED, log)
    return replace(shared, targets=shared.targets[~lost]), hypothesis


def _always_kept(roles: Roles, problem: Problem, rows_per_control: float, options: Options) -> Mask:
    """The columns that no outcome may leave out: all of them, if the rows can afford that."""
    kept = problem.forced.copy()
    spare = problem.df - kept.sum()
    count = np.sum(problem.usable & ~kept)
    few = count <= max(spare / rows_per_control, min(constants.ALWAYS_KEPT, spare - 1))
    if options.lam == 0 or (few and (options.automatic or options.method != "sparse")):
        return problem.usable.copy()
    # The dummies of a factor would compete one by one, and so depend on its reference level.
    whole = mask_of(np.concatenate([[], *map(roles.whole, roles.optional)]).astype(int), len(kept))
    return kept | whole if np.sum(whole & ~kept) <= spare / (2 * rows_per_control) else kept


def _without_columns(problem: Problem) -> Problem:
    return replace(problem, usable=0 * problem.usable > 0, forced=0 * problem.forced > 0)


def _neighbours(
    method: Method, problem: Problem, fit: Fit, tested: Index, adjustment: Adjustment
) -> tuple[Array, Adjustment]:
    """What the decorrelated residuals of the ``tested`` columns are orthogonal to, as n × some."""
    found = method.projection.decorrelate(problem, fit, tested, tested)
    used = np.flatnonzero(abs(found.weights[: fit.X.width]).sum(axis=1))
    neighbours = np.setdiff1d(used[used < fit.X.d], [*tested, *adjustment.kept])
    vectors = [fit.X.take(neighbours)]
    if ridge := bool(found.has_ridge.any()):
        # A ridge control is no column of the design. What it took from the tested columns is one.
        root = np.sqrt(problem.sample.weights)[:, None]
        residuals, columns = np.linalg.qr(root * found.vectors())[0], root * fit.X.take(tested)
        vectors.append((columns - residuals @ (residuals.T @ columns)) / root)
    return np.hstack(vectors), adjustment._replace(neighbours=neighbours, ridge=ridge)


def _with_joint_neighbours(shared: Shared) -> tuple[Shared, Index]:
    """The neighbours of a factor or a contrast, by a selection that no coding of it changes."""
    chance, found = constants.CHANCE_FIRST_CONTROL, []
    for _ in range(min(shared.df // constants.ROWS_PER_CONTROL, constants.MOST_CONTROLS)):
        pvalues = shared.target_pvalues()
        if not len(pvalues) or pvalues.min() > chance / max(len(pvalues), 2):
            break
        found.append(shared.columns[best := pvalues.argmin()])
        shared = shared.with_controls(shared.candidates[[best]])
        chance = constants.CHANCE_LATER_CONTROLS
    return shared, np.array(found, np.intp)


def _orthonormal(vectors: Array, basis: Array) -> Array:
    """An orthonormal basis of what the rows of ``vectors`` add to the rows of ``basis``."""
    lengths = np.sqrt(row_dots(vectors, vectors))
    vectors = vectors[lengths > 0] / lengths[lengths > 0, None]
    if not len(vectors):
        return vectors
    for _ in range(2):  # the second pass undoes the rounding of the first
        vectors = vectors - (vectors @ basis.T) @ basis
    found, triangle, _ = linalg.qr(vectors.T, mode="economic", pivoting=True)
    return np.ascontiguousarray(found[:, triangle.diagonal() ** 2 > COLLINEAR**1.5].T)
