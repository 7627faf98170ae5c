"""What single rows or clusters do to an estimate. docs/guides/outliers.md has the steps."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from hdscore import constants
from hdscore.analysis.analysis import Analysis
from hdscore.analysis.estimates import Coefficients
from hdscore.numerics.arrays import TINY, Array, Index, column_dots, mask_of
from hdscore.numerics.basis import Basis
from hdscore.numerics.column_groups import Stacked
from hdscore.numerics.distributions import upper_quantile

_REFITTED = 3  # the leading units of a table, beside any with an odd cell or response


class OddRows(NamedTuple):
    """Rows that decide an answer, as places in the design, and the fit without them.

    ``cells`` has a row's odd column, and ``wild`` rows hold a ``share`` of the residual variance.
    """

    rows: Index
    cells: dict[int, int]
    wild: Index
    share: float
    target: int  # the place of the one that moves most
    estimate: float
    error: float


def table(analysis: Analysis, coefficients: Coefficients) -> pd.DataFrame:
    """See :meth:`hdscore.ScoreTest.influence`."""
    copy, first = _first_copy(analysis, coefficients)
    units, labels = _units(copy, clustered=True)
    changes, exact = _one_step(copy, first, units), np.zeros(len(labels), bool)
    if copy.source and np.isfinite(changes).all() and not first.intercepts[0]:
        odd = units[[*_hiding_cells(copy), *_wild_rows(copy)[0]]]
        for unit in np.union1d(odd, np.argsort(-np.abs(changes))[:_REFITTED]).tolist():
            value = copy.source.without(np.flatnonzero(units == unit), first.positions)[0]
            changes[unit], exact[unit] = (value - first.value)[0], True
    columns = {"estimate": coefficients.value + changes, "change": changes / coefficients.error}
    frame = pd.DataFrame(columns | {"refitted": exact}, labels)
    if len(labels) == len(units):  # they are rows, which the design may have joined or repeated
        frame = frame.iloc[copy.variables.to_user_rows(np.arange(len(units)))]
        frame = frame if copy.design.pieces is None else frame.set_axis(copy.design.index)
    return frame


def odd_rows(analysis: Analysis, coefficients: Coefficients) -> OddRows | None:
    """The few rows that hold most of the residual variance, or move a target by over an error."""
    slopes = np.flatnonzero(np.isfinite(coefficients.value) & ~coefficients.intercepts)
    if not len(slopes) or analysis.fit.exact or analysis.source is None:
        return None
    copy, first = _first_copy(analysis, coefficients[slopes])
    (wild, share), cells = _wild_rows(copy), _hiding_cells(copy)
    units, suspects = _units(copy, clustered=False)[0], [*wild.tolist(), *cells]
    if len(coefficients.positions) == 1:
        changes = _one_step(copy, first, units)[units] / coefficients.error
        changes *= np.sign(changes[np.abs(changes).argmax()])
        suspects += [
            k for k in np.argsort(-changes)[: constants.FEW_ROWS].tolist() if changes[k] > 1
        ]
    if not (suspects := list(dict.fromkeys(suspects))[: constants.FEW_ROWS]):
        return None
    rows = np.flatnonzero(np.isin(units, units[suspects]))
    values, errors = analysis.source.without(rows, first.positions)
    moves = np.nan_to_num(np.abs(values - first.value) / coefficients.error[slopes])
    if moves[k := int(moves.argmax())] <= 1 and not len(wild):
        return None
    cells = _extreme_cells(copy, first, rows) | cells
    value = coefficients.value[slopes[k]] + values[k] - first.value[k]
    error = errors[k] * coefficients.error[slopes[k]] / first.error[k]
    return OddRows(rows, cells, wild, share, int(slopes[k]), float(value), float(error))


def _first_copy(analysis: Analysis, coefficients: Coefficients) -> tuple[Analysis, Coefficients]:
    """With imputations, changes are measured in the first completed data set."""
    copy = analysis.copies[0]
    return copy, coefficients if copy is analysis else copy.coefficients(coefficients.positions)


def _units(analysis: Analysis, clustered: bool) -> tuple[Index, pd.Index]:
    """What is left out at a time: a cluster if wanted, a matched set or a row; and their labels."""
    design, groups = analysis.design, analysis.settings.groups
    if clustered and analysis.settings.cov_type == "cluster":
        name = min(groups, key=lambda name: groups[name].max())
        return groups[name], _labels(analysis.settings.group_labels[name], name)
    if analysis.problem.family.capabilities.matched:
        assert design.strata is not None
        return design.strata, _labels(design.group_labels["strata"], "strata")
    return np.arange(analysis.variables.row_count), analysis.variables.row_labels()


def _labels(values: list, name: str) -> pd.Index:
    return pd.Index(values, name=name, tupleize_cols=False)


def _by_row(analysis: Analysis, values: Array) -> Array:
    return analysis.variables.row_totals(values, analysis.problem.plain.X.n)


def _one_step(analysis: Analysis, coefficients: Coefficients, units: Index) -> Array:
    """Each unit's DFBETA with the controls held.

    For a row it is −re / (1 − h), with its decorrelated residual r, residual e and leverage h.
    """
    problem, fit, decorrelated = analysis.problem, analysis.fit, coefficients.core.decorrelated
    if np.isnan(coefficients.value[0]):
        return np.full(units.max() + 1, np.nan)
    X, point, vector = fit.X, fit.solution.point, decorrelated.vectors()
    hessian, rows = point.hessian, problem.family.path(problem.loss, point).start
    parts = _by_row(analysis, problem.loss.parts(rows, vector))
    shares = np.bincount(units, parts) / max(parts.sum(), TINY)
    scores = problem.loss.row_scores(point, vector)[:, 0]
    if hessian.diagonal is not None:
        controls = np.union1d(
            fit.support, np.flatnonzero(decorrelated.weights[: X.width].toarray())
        )
        if 2 * len(controls) > problem.df:
            controls = np.union1d(fit.support, coefficients.positions)
        basis = Basis.of(X, controls, hessian)
        fitted = X.dot(basis.index, basis.solve(X.slopes(basis.index, fit.solution.residual)))
        scores = vector[:, 0] * (hessian @ fitted - fit.solution.residual)
        if len(shares) == len(units):
            shares = hessian.diagonal * X.row_norms(basis.index, basis.root)
            shares += 0.0 if problem.absorbed is None else problem.absorbed.leverages
            shares = np.bincount(units, shares)
    totals = np.bincount(units, _by_row(analysis, scores))
    return coefficients.factor * totals / np.maximum(1 - shares, 1e-8)


def _wild_rows(analysis: Analysis) -> tuple[Index, float]:
    """The few rows, each far out, that hold most of the squared residuals; and their share."""
    problem = analysis.problem
    squares = problem.dispersion.unbounded_squares(analysis.fit.solution.point, problem.sample)
    if squares is None or problem.n < 4 * constants.FEW_ROWS:
        return np.empty(0, np.intp), 0.0
    each = squares / problem.sample.counts
    leading = np.argsort(-each)[: constants.FEW_ROWS + 1]
    # A skewed response has large residuals too, but no gap before them.
    rest = np.maximum(each[leading[1:]], 1.0 * problem.dispersion.fixed)
    gaps = np.flatnonzero(each[leading[:-1]] > constants.WILD_GAP**2 * rest)
    wild = leading[: gaps.max(initial=-1) + 1]
    share = float(squares[wild].sum() / max(squares.sum(), TINY))
    return (wild, share) if share > 0.5 else (wild[:0], 0.0)


def _hiding_cells(analysis: Analysis) -> dict[int, int]:
    """By row, the columns that would add to the fit if their few odd cells were ordinary.

    Such a cell makes its column look unrelated to the response, so no fit or residual shows it.
    """
    problem, fit, X = analysis.problem, analysis.fit, analysis.roles.X
    columns, hessian = _columns_with_odd_cells(analysis), fit.solution.point.hessian
    if not len(columns) or problem.plain.X.n != X.n:
        return {}
    sizes, phi = np.zeros(len(columns)), fit.observed_dispersion(problem)
    for block in problem.X.blocks(len(columns)):
        values = X.take(columns[block])
        ordinary = np.abs(values) <= _odd(X.n)
        values = ordinary * (values - np.sum(values * ordinary, axis=0) / ordinary.sum(axis=0))
        if isinstance(problem.X, Stacked):
            values = np.kron(values, problem.X.contrasts)
        left = fit.basis.residuals(fit.X, hessian, values)
        norms = np.abs(column_dots(left, hessian @ left)) + 1e-24 * hessian.trace
        squares = (fit.solution.residual @ left) ** 2 / (norms + TINY) / max(phi, TINY)
        sizes[block] = np.sqrt(squares.reshape(len(sizes[block]), -1).max(axis=1))
    threshold = upper_quantile(constants.CHANCE_HIDDEN / (2 * len(columns)), np.inf)
    order = np.argsort(-sizes)[: min(np.sum(sizes > threshold), constants.FEW_ROWS)]
    rows, places = np.nonzero(np.abs(X.take(columns[order])) > _odd(X.n))
    return {int(rows[k]): int(columns[order[places[k]]]) for k in np.argsort(places)}


def _odd(n: int) -> float:
    """The size of an odd standardised cell. One of n cannot be above √n."""
    return min(constants.ODD, np.sqrt(n / 2))


def _columns_with_odd_cells(analysis: Analysis) -> Index:
    """Those in which a few odd cells hold a quarter of the variance, beside others that vary."""
    X, weights = analysis.roles.X, analysis.problem.plain.sample.weights
    if len(weights) != X.n:
        weights = np.ones(X.n)
    top, bottom = (
        sparse.csr_array(f(axis=0).reshape(1, -1)).toarray()[0]
        for f in (X.matrix.max, X.matrix.min)
    )
    columns = np.flatnonzero((np.maximum(top, -bottom) > _odd(X.n)) & analysis.roles.usable)
    if sparse.issparse(X.matrix):
        columns = columns[np.diff(X.matrix.indptr)[columns] > constants.FEW_ROWS]
    found = np.zeros(len(columns), bool)
    for block in X.blocks(len(columns)):
        values = X.take(columns[block])
        odd = np.abs(values) > _odd(X.n)
        rest = np.where(odd, np.median(values[:99], axis=0), values)
        found[block] = (odd.sum(axis=0) <= constants.FEW_ROWS) & (np.ptp(rest, axis=0) > 1e-12)
        found[block] &= weights @ (odd * values**2) > weights.sum() / 4
    return columns[found]


def _extreme_cells(analysis: Analysis, coefficients: Coefficients, rows: Index) -> dict[int, int]:
    """Each row's farthest cell among the targets and their controls, if it is an odd one."""
    X, used = analysis.roles.X, coefficients.core.decorrelated.weights.indices
    used = np.union1d(used, analysis.fit.support)
    among = mask_of(analysis.variables.columns_of(used[used < analysis.problem.X.d]), X.d)
    sizes = np.abs(X.at_rows(rows).take(np.flatnonzero(among)))
    pairs = zip(rows.tolist(), sizes, strict=True)
    return {
        k: int(np.flatnonzero(among)[row.argmax()]) for k, row in pairs if row.max() > _odd(X.n)
    }
