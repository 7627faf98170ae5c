"""The working models of an average effect: the propensity, and the outcome in both arms.

The outcome has one model for both arms. A selected control has its own slope in each, unless it
hardly varies in one of them, where that slope would be extrapolated. Any other control, and any
absorbed effect, is common to both.

η is a model's linear predictor, and T marks the arm that the propensity is of.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hdscore import constants
from hdscore.causal.comparison import Comparison, raw_columns
from hdscore.causal.controls import Controls, Task
from hdscore.families import Family
from hdscore.families.family import highest_predictor
from hdscore.families.loss import Point, Quadratic, Sample
from hdscore.fitting.absorbed_effects import fit_with_effects
from hdscore.fitting.newton import fit_afresh
from hdscore.fitting.problem import Problem
from hdscore.numerics import memory
from hdscore.numerics.absorbed import Absorbed
from hdscore.numerics.arrays import Array, Index, Mask, row_dots
from hdscore.numerics.basis import SPANNED, Basis
from hdscore.numerics.columns import DenseColumns
from hdscore.numerics.hessians import Diagonal

_STEP = 1e-5  # in η, for the slope of the mean


@dataclass
class WorkingModel:
    """A task's fitted means at all the rows, in each arm, and how each row moves them.

    ``whitened`` holds the columns at the rows as they are, net of any ``absorbed`` effects and
    orthonormal under the Hessian. Moving a row to the second arm adds ``changes @ root`` to it.
    """

    means: Array  # 2 × n
    slopes: Array  # of those means in η
    whitened: Array
    changes: Array
    root: Array
    absorbed: Absorbed | None
    assigned: Mask
    scores: Array
    curvatures: Array
    counts: Array
    predictor: Array  # η without the offset
    core_leverages: Array  # from the columns that are specific to an arm, or of the propensity
    family: Family | None  # None if the response is constant in each arm
    fitted_arms: tuple[int, ...]
    converged: bool

    def response(self, by_row: Array, arm: int) -> Array:
        """What each row's score adds to Σ cᵢηᵢ in an arm, for each column c of ``by_row``."""
        moved = (arm - self.assigned)[:, None] * by_row
        gradient = self.whitened.T @ by_row + self.root.T @ (self.changes.T @ moved)
        out = self.whitened @ gradient
        if (absorbed := self.absorbed) is not None:
            out += absorbed.spread(absorbed.effects(by_row / absorbed.weights[:, None]))
        return out

    @cached_property
    def leverages(self) -> Array:
        """That of each observation in the columns."""
        return self.curvatures / self.counts * row_dots(self.whitened, self.whitened)


def fit_propensity(
    comparison: Comparison, task: Task, controls: Controls, extra: Index | None
) -> WorkingModel:
    """The logistic regression, beside any ``extra`` factor."""
    vectors, codes = _beside(comparison, controls, extra)
    matrix = np.hstack([comparison.data.X.take(controls.propensity), vectors])
    none = np.empty((len(matrix), 0))
    return _fit(comparison, task, task.family, matrix, none, none, codes, bool(controls.steps))


def fit_outcome(
    comparison: Comparison, task: Task, controls: Controls, extra: Index | None
) -> WorkingModel:
    """One model for both arms, beside any ``extra`` factor."""
    data, weights, assigned = comparison.data, comparison.people.weights, comparison.assigned
    vectors, codes = _beside(comparison, controls, extra)
    mains = np.intersect1d(controls.specific, comparison.main_columns)
    products = raw_columns(data, np.setdiff1d(controls.specific, mains))
    blocks = [np.hstack([raw_columns(data, mains), vectors]), products]
    common = data.X.take(np.setdiff1d(controls.outcome, controls.specific))
    supported, lopsided = _by_support(blocks, common, assigned, weights, codes)
    family = task.fitted_family(bool(codes))
    parts = np.hstack([lopsided, common]), np.column_stack([np.ones(len(weights)), supported])
    return _fit(comparison, task, family, supported, *parts, codes, bool(controls.steps))


def _beside(
    comparison: Comparison, controls: Controls, extra: Index | None
) -> tuple[Array, list[Index]]:
    """The vectors that every model holds, and the codes of the factors that it absorbs."""
    absorption = comparison.data.absorption
    codes = [] if absorption is None else absorption.absorbed.codes
    if extra is None:
        return controls.shared, codes
    if comparison.absorbs(extra):
        return controls.shared, [*codes, extra[comparison.people.rows]]
    dummies = extra[comparison.people.rows, None] == np.arange(1, extra.max() + 1)
    return np.hstack([controls.shared, dummies]), codes


def _by_support(
    blocks: list[Array], common: Array, assigned: Mask, weights: Array, codes: list[Index]
) -> tuple[Array, Array]:
    """Combinations of the columns whose slopes the arms can tell apart, and the other ones.

    A combination z is judged by what the rest of the model leaves of T·z. That is compared with
    what a randomised T would leave, and the two forms' eigenvectors do not depend on how the
    columns are coded. The ``blocks`` are the main effects, and the products net of those.
    """
    n, hessian = len(weights), Diagonal(weights / weights.sum())
    absorbed = Absorbed(codes, weights) if codes else None

    def left(vectors: Array, beside: list[Array], within: bool = False) -> Array:
        vectors, matrix = vectors.copy(), np.column_stack([np.ones(n), *beside])
        if absorbed is not None and within:
            absorbed.take_out(vectors)
            absorbed.take_out(matrix)
        X = DenseColumns(np.asfortranarray(matrix))
        return Basis.of(X, np.arange(X.d), hessian, SPANNED).residuals(X, hessian, vectors)

    share = np.average(assigned, weights=weights)
    supported, lopsided = np.empty((n, 0)), np.empty((n, 0))
    for block, least in zip(blocks, constants.LEAST_SLOPE_INFORMATION, strict=True):
        if not block.shape[1]:
            continue
        block = left(block, [supported, lopsided])
        values, axes = np.linalg.eigh(hessian.gram(block))
        block = block @ (axes[:, values > SPANNED] / np.sqrt(values[values > SPANNED]))
        others = [assigned, supported, lopsided, block, assigned[:, None] * supported, common]
        gram = hessian.gram(left(assigned[:, None] * block, others, within=True))
        shares, rotation = np.linalg.eigh(gram / (share * (1 - share)))
        enough = shares >= least
        supported = np.hstack([supported, block @ rotation[:, enough]])
        lopsided = np.hstack([lopsided, block @ rotation[:, ~enough]])
    return supported, lopsided


def _fit(
    comparison: Comparison,
    task: Task,
    family: Family,
    core: Array,
    common: Array,
    changes: Array,
    codes: list[Index],
    selected: bool,
) -> WorkingModel:
    """Regress on the ``core`` and ``common`` columns, and on the ``changes`` times T."""
    assigned, counts, n = comparison.assigned, comparison.people.counts, len(task.y)
    arms: tuple[int, ...] = (0, 1)
    if changes.size and not codes:  # an arm with one value needs no model, and has no logit
        arms = tuple(arm for arm in arms if np.ptp(task.y[assigned == arm]))
    rows = np.isin(assigned, arms)
    if len(arms) < 2:
        changes = changes[:, :0]
    width = 1 + core.shape[1] + changes.shape[1]
    memory.require(
        40 * n * (width + common.shape[1]), "Refitting the controls", "Use fewer columns."
    )
    matrix = np.column_stack([np.ones(n), core, assigned[:, None] * changes, common])
    offset = np.zeros(n)
    if task.of_response and comparison.data.design.offset is not None and family is task.family:
        offset = comparison.data.design.offset
    sample = Sample(task.y, task.weights(comparison), counts, offset).at(np.flatnonzero(rows))
    eta, coef, absorbed, converged = offset.copy(), np.zeros(matrix.shape[1]), None, True
    scores, curvatures, start = np.zeros(n), np.zeros(n), 0.0
    if arms:
        start = family.start(sample)
        sample = replace(sample, offset=sample.offset + start)
    if codes:
        family, point, coef = _with_effects(family, sample, matrix, codes)
        eta, curvatures = point.eta + sample.offset, point.hessian.weights()
        scores = -family.bind(sample).at(point.eta).gradient
        absorbed = Absorbed(codes, np.maximum(curvatures, 1e-100))
        absorbed.take_out(matrix)
    elif arms:
        family, point, coef, scores[rows], converged = _plain(
            family, sample, matrix[rows], selected
        )
        eta, curvatures[rows] = matrix @ coef + offset + start, point.hessian.weights()
    X, hessian = DenseColumns(np.asfortranarray(matrix)), Diagonal(curvatures)
    basis = narrow = Basis.of(X, np.arange(width if arms else 0), hessian)
    if arms and common.size:
        basis = Basis.of(X, np.arange(X.d), hessian)
    root = np.zeros((X.d, len(basis.index)))
    root[basis.index] = basis.root
    products = slice(1 + core.shape[1], width)
    etas = eta + (np.arange(2)[:, None] - assigned) * (changes @ coef[products])
    highest = offset + (highest_predictor(family, (eta - offset)[rows]) if arms else np.inf)
    etas, within = np.minimum(etas, highest), etas < highest
    means = np.array([family.mean(values) for values in etas])
    slopes = np.array([family.mean(v + _STEP) - family.mean(v - _STEP) for v in etas]) / (2 * _STEP)
    for arm in {0, 1}.difference(arms):
        means[arm], slopes[arm] = task.y[assigned == arm][0], 0.0
    return WorkingModel(
        means=means,
        slopes=slopes * within,
        whitened=matrix @ root,
        changes=changes,
        root=root[products],
        absorbed=absorbed,
        assigned=assigned,
        scores=scores,
        curvatures=curvatures,
        counts=counts,
        predictor=eta - offset - start,
        core_leverages=curvatures / counts * X.row_norms(narrow.index, narrow.root),
        family=family if arms else None,
        fitted_arms=arms,
        converged=converged,
    )


def _problem(family: Family, sample: Sample, matrix: Array) -> Problem:
    every, X = np.ones(matrix.shape[1], bool), DenseColumns(np.asfortranarray(matrix))
    family = family.adapted([], [], True)
    return Problem(X, family, sample, family.dispersion(None), every, every, 0, None, None)


def _plain(
    family: Family, sample: Sample, matrix: Array, selected: bool
) -> tuple[Family, Point, Array, Array, bool]:
    """The family and the loss at the fit, its coefficients and scores, and whether it converged."""
    eta = np.zeros(len(matrix))
    for _ in range(1 if family.nuisance is None else 2):  # such a parameter only weighs the rows
        family = family if family.nuisance is None else family.updated(sample, eta, None)
        problem = _problem(family, sample, matrix)
        found = fit_afresh(problem, problem.X, np.arange(problem.X.d), selected=selected)
        eta = found.point.eta
    return family, found.point, found.coef, found.residual, found.converged


def _with_effects(
    family: Family, sample: Sample, matrix: Array, codes: list[Index]
) -> tuple[Family, Point, Array]:
    """The fit beside absorbed effects.

    Outside least squares the responses are drawn towards their mean, by one observation for each
    column in all. That keeps the fit finite under separation (after Clogg et al., 1991).
    """
    if not isinstance(family.bind(sample), Quadratic):
        share, mean = matrix.shape[1] / sample.size, np.average(sample.y, weights=sample.weights)
        sample = replace(sample, y=(sample.y + share * mean) / (1 + share))
    absorbed, within = Absorbed(codes, sample.weights), matrix.copy()
    absorbed.take_out(within)
    problem = replace(_problem(family, sample, within), absorbed=absorbed)
    free = Basis.of(problem.X, np.arange(problem.X.d), Diagonal(sample.weights), SPANNED).index
    return family, *fit_with_effects(problem, free)
