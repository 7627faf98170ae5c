"""The working models of an average effect: the propensity, and the outcome in both arms.

The outcome has one model for both arms. A selected control has its own slope in each, unless it
hardly varies in one of them, where that slope would be extrapolated. Any other control, and any
absorbed effect, is common to both.

η is a model's linear predictor, and T marks the arm that the propensity is of. With several arms, T
has a column for each but the control, and what is said of both arms holds for all.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hdscore import constants
from hdscore.causal.comparison import Comparison, raw_columns
from hdscore.causal.controls import Controls, Task
from hdscore.exceptions import DataError
from hdscore.families import Family, Poisson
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
_SEPARATED = -25.0  # the logarithm of a propensity that only separation gives


@dataclass
class Fitted:
    """What the sandwich needs of any working model.

    ``whitened`` holds the columns at the rows as they are, net of any absorbed effects and
    orthonormal under the Hessian.
    """

    means: Array  # arms × n
    whitened: Array
    scores: Array
    core_leverages: Array  # from the columns that are specific to an arm, or of the propensity
    converged: bool


@dataclass
class WorkingModel(Fitted):
    """A task's fitted means at all the rows, in each arm, and how each row moves them.

    Moving a row from the control to another arm adds ``changes`` times that arm's block of ``root``
    to its whitened columns.
    """

    slopes: Array  # of the means in η
    changes: Array
    root: Array
    absorbed: Absorbed | None
    assigned: Mask | Index
    curvatures: Array
    counts: Array
    predictor: Array  # η without the offset
    family: Family | None  # None if the response is constant in each arm
    fitted_arms: tuple[int, ...]

    def response(self, by_row: Array, arm: int) -> Array:
        """What each row's score adds to Σ cᵢηᵢ in an arm, for each column c of ``by_row``."""
        moves = (1.0 * (k == arm) - (self.assigned == k) for k in range(1, len(self.means)))
        moved = np.vstack([self.changes.T @ (move[:, None] * by_row) for move in moves])
        gradient = self.whitened.T @ by_row + self.root.T @ moved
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


def fit_propensities(comparison: Comparison, controls: Controls, extra: Index | None) -> Fitted:
    """The multinomial logistic regression of several arms, beside any ``extra`` factor.

    It is fitted as a Poisson model with a row for each arm and person, in that order, and an effect
    for each person. The scores and the whitened columns have those rows. After a selection, beside
    absorbed effects and under separation, the responses are drawn towards the arms' shares as in
    :func:`_with_effects`.
    """
    vectors, codes = _beside(comparison, controls, extra)
    people, n, count = comparison.people, len(comparison.assigned), len(comparison.arms)
    columns = np.column_stack([np.ones(n), comparison.data.X.take(controls.propensity), vectors])
    size = 40 * n * count * (count - 1) * columns.shape[1]
    memory.require(size, "The propensities of the arms", "Use fewer columns, or merge some arms.")
    weights = people.weights * (people.counts.sum() / people.weights.sum())
    arms, persons = np.divmod(np.arange(count * n), n)
    seen = 1.0 * (comparison.assigned[persons] == arms)
    shares = np.bincount(comparison.assigned, weights)[arms] / weights.sum()
    sample = Sample(seen, weights[persons], people.counts[persons], np.zeros(count * n))
    factors = [persons, *(factor[persons] * count + arms for factor in codes)]
    matrix = np.kron(np.eye(count)[:, 1:], columns)

    def fitted(prior: float) -> Point:
        y = (seen + prior * shares) / (1 + prior)
        return _beside_effects(Poisson(), replace(sample, y=y), matrix, factors)[1]

    prior, point = (count - 1) * columns.shape[1] / people.counts.sum(), None
    if not (controls.steps or codes):
        with suppress(DataError):  # no maximum was found
            point = fitted(0.0)
    if point is None or point.eta.min() < _SEPARATED:
        point = fitted(prior)
    chances = np.exp(point.eta)
    curvatures = np.maximum(sample.weights * chances, 1e-100)
    Absorbed(factors, curvatures).take_out(matrix)
    X = DenseColumns(np.asfortranarray(matrix))
    basis = Basis.of(X, np.arange(X.d), Diagonal(curvatures), SPANNED)
    whitened = matrix[:, basis.index] @ basis.root
    leverages = np.bincount(persons, curvatures * row_dots(whitened, whitened)) / people.counts
    scores = sample.weights * (seen - chances)
    return Fitted(chances.reshape(count, n), whitened, scores, leverages / (count - 1), True)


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
    blocks: list[Array], common: Array, assigned: Mask | Index, weights: Array, codes: list[Index]
) -> tuple[Array, Array]:
    """Combinations of the columns whose slopes the arms can tell apart, and the other ones.

    A combination z is judged by what the rest of the model leaves of T·z. That is compared with
    what a randomised T would leave, and the two forms' eigenvectors do not depend on how the
    columns are coded. The ``blocks`` are the main effects, and the products net of those. Each
    of several arms is judged against the rest, and the one that tells least decides.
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

    count = max(int(assigned.max()), 1) + 1
    supported, lopsided = np.empty((n, 0)), np.empty((n, 0))
    for block, least in zip(blocks, constants.LEAST_SLOPE_INFORMATION, strict=True):
        if not block.shape[1]:
            continue
        block = left(block, [supported, lopsided])
        values, axes = np.linalg.eigh(hessian.gram(block))
        block = block @ (axes[:, values > SPANNED] / np.sqrt(values[values > SPANNED]))
        dummies = _in_each_arm(np.ones((n, 1)), assigned, count)
        products = _in_each_arm(supported, assigned, count)
        others, grams = [dummies, supported, lopsided, block, products, common], []
        for arm in range(count) if count > 2 else [1]:
            share = np.average(inside := assigned == arm, weights=weights)
            gram = hessian.gram(left(inside[:, None] * block, others, within=True))
            grams.append(gram / (share * (1 - share)))
        shares, rotation = _least_of(grams, least / 10)
        enough = shares >= least
        supported = np.hstack([supported, block @ rotation[:, enough]])
        lopsided = np.hstack([lopsided, block @ rotation[:, ~enough]])
    return supported, lopsided


def _least_of(forms: list[Array], floor: float) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of a form that is near the least of these in any direction.

    It is their power mean of order −4, once eigenvalues have been raised to the ``floor``.
    """
    pairs = [np.linalg.eigh(form) for form in forms]
    if len(pairs) == 1:
        return pairs[0]
    powers = [axes * np.maximum(values, floor) ** -4 @ axes.T for values, axes in pairs]
    values, axes = np.linalg.eigh(np.mean(powers, axis=0))
    return np.maximum(values, 1.0) ** -0.25, axes


def _in_each_arm(columns: Array, assigned: Mask | Index, count: int) -> Array:
    """The columns times T."""
    return np.hstack([(assigned == arm)[:, None] * columns for arm in range(1, count)])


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
    arms, count = tuple(comparison.arms), len(comparison.arms)
    if changes.size and not codes:  # an arm with one value needs no model, and has no logit
        arms = tuple(arm for arm in arms if np.ptp(task.y[assigned == arm]))
    rows = np.isin(assigned, arms)
    if len(arms) < 2:
        changes = changes[:, :0]
    width = 1 + core.shape[1] + (count - 1) * changes.shape[1]
    memory.require(
        40 * n * (width + common.shape[1]), "Refitting the controls", "Use fewer columns."
    )
    matrix = np.column_stack([np.ones(n), core, _in_each_arm(changes, assigned, count), common])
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
    by_arm = coef[products].reshape(count - 1, changes.shape[1])
    gains = np.array([np.zeros(n), *(changes @ slopes for slopes in by_arm)])
    etas = eta + (gains - gains[assigned.astype(np.intp), np.arange(n)])
    highest = offset + (highest_predictor(family, (eta - offset)[rows]) if arms else np.inf)
    etas, within = np.minimum(etas, highest), etas < highest
    means = np.array([family.mean(values) for values in etas])
    slopes = np.array([family.mean(v + _STEP) - family.mean(v - _STEP) for v in etas]) / (2 * _STEP)
    for arm in set(comparison.arms).difference(arms):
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
    return _beside_effects(family, sample, matrix, codes)


def _beside_effects(
    family: Family, sample: Sample, matrix: Array, codes: list[Index]
) -> tuple[Family, Point, Array]:
    absorbed, within = Absorbed(codes, sample.weights), matrix.copy()
    absorbed.take_out(within)
    problem = replace(_problem(family, sample, within), absorbed=absorbed)
    free = Basis.of(problem.X, np.arange(problem.X.d), Diagonal(sample.weights), SPANNED).index
    return family, *fit_with_effects(problem, free)
