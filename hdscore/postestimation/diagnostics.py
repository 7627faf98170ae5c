"""How well the theory's conditions are met."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd

from hdscore import constants
from hdscore.analysis.analysis import Analysis
from hdscore.analysis.variables import Effects
from hdscore.inference.one_step import CoreEstimates
from hdscore.numerics.arrays import TINY, Array, Index, Mask, column_dots, mask_of
from hdscore.numerics.basis import Basis
from hdscore.projection.decorrelated import largest_slopes


def sparsity_bound(analysis: Analysis) -> float:
    """√n / log d, which the theory wants the number of effects to stay well below."""
    return float(np.sqrt(analysis.problem.plain.n) / np.log(analysis.problem.candidates))


def table(analysis: Analysis, effects: Effects) -> pd.DataFrame:
    """See :meth:`hdscore.Results.diagnostics`."""
    fit, decorrelated = analysis.fit, effects.estimates.decorrelated
    spreads = _centred_norms(analysis)
    remaining = largest_slopes(analysis.problem, fit, effects.columns, decorrelated, spreads**-0.5)
    frame = pd.DataFrame(
        {
            "variance_inflation": spreads[effects.columns] * decorrelated.variance,
            "projection_size": 1.0 * control_counts(analysis, effects.columns, effects.estimates),
            "remaining_correlation": remaining / np.sqrt(np.maximum(decorrelated.variance, TINY)),
            "lam_w": decorrelated.lam_w,
            "effective_rows": effective_units(analysis, effects),
        },
        analysis.labels(effects.columns),
    )
    frame.loc[np.isnan(effects.value) | analysis.units.scaling.intercepts[effects.columns]] = np.nan
    return frame.assign(
        selected_size=len(analysis.by_column.fit.selected), sparsity_bound=sparsity_bound(analysis)
    )


def variance_inflation(analysis: Analysis, effects: Effects) -> Array:
    """Each estimate's variance over that in a model without controls."""
    return _centred_norms(analysis)[effects.columns] * effects.estimates.decorrelated.variance


def conventional_errors(analysis: Analysis, effects: Effects) -> Array:
    """The standard errors without the floor that the default puts under two-way clustered ones."""
    problem = analysis.problem
    if (
        problem.dependence is None
        or (plain := problem.dependence.conventional()) is problem.dependence
    ):
        return effects.error
    vectors = effects.estimates.decorrelated.vectors()
    scores = problem.loss.row_scores(analysis.covariance.point, vectors)
    return effects.error * np.sqrt(
        plain.variances(scores) / np.maximum(problem.variances(scores), TINY)
    )


def _centred_norms(analysis: Analysis) -> Array:
    """Each column's information if only the intercept were fitted beside it."""
    X, hessian = analysis.problem.X, analysis.fit.solution.point.hessian
    intercepts = np.flatnonzero(analysis.units.scaling.intercepts)
    norms = Basis.of(X, intercepts, hessian).partial_out(X, hessian)[1]
    norms[intercepts] = hessian.trace
    return norms


def effective_units(analysis: Analysis, effects: Effects) -> Array:
    """The number of equally informative rows or clusters that r amounts to."""
    out = np.empty(len(effects.columns))
    for block, vectors in effects.estimates.decorrelated.blocks():
        out[block] = _carriers(analysis, vectors)
    return out


def available_units(analysis: Analysis) -> float:
    """The same for a column that is equally large in every row."""
    return float(_carriers(analysis, np.ones((analysis.problem.X.n, 1)))[0])


def _carriers(analysis: Analysis, vectors: Array) -> Array:
    problem, hessian = analysis.problem, analysis.fit.solution.point.hessian
    weights = problem.sample.weights if hessian.diagonal is None else hessian.diagonal
    pooled = problem.pool(shares := weights[:, None] * vectors**2)
    return shares.sum(axis=0) ** 2 / np.maximum(column_dots(pooled, pooled), TINY)


# The columns that an estimate was adjusted for, and why. Every count of controls is made here.

WEAK = "may be a weak confounder"
RIDGE = "is part of the ridge prediction"
_FORCED, _ROOM = "is always kept", "is kept because the rows allow it"
_BOTH = "predicts the target and the response"
_RESPONSE, _TARGET = "predicts the response", "predicts the target"


def control_table(analysis: Analysis, column: int, estimates: CoreEstimates) -> pd.DataFrame:
    """See :attr:`hdscore.ScoreTest.controls`. ``estimates`` holds that of the ``column`` alone."""
    plain = analysis.by_column
    reasons, probabilities = np.full(len(plain.problem.usable), "", object), _weak(estimates)
    open_, order = _possible(analysis, column), []
    for reason, columns in _reasons(analysis, estimates):
        new = np.flatnonzero(columns & open_ & (reasons == ""))
        order += sorted(new, key=lambda k: -probabilities[k]) if reason == WEAK else list(new)
        reasons[new] = reason
    chances = [probabilities[k] if reasons[k] == WEAK else 1.0 for k in order]
    names = pd.Index([plain.design.names[k] for k in order], name="column", dtype=object)
    return pd.DataFrame({"reason": reasons[order], "probability": np.array(chances)}, names)


def control_counts(analysis: Analysis, columns: Array, estimates: CoreEstimates) -> Array:
    """The length of that table for each of many columns."""
    if estimates.moves:
        each = enumerate(columns.tolist())
        return np.array(
            [len(control_table(analysis, k, estimates[np.array([t])])) for t, k in each]
        )
    X, plain, weights = analysis.fit.X, analysis.by_column, estimates.decorrelated.weights
    open_ = plain.problem.usable & ~plain.units.scaling.intercepts
    fitted, own = _fitted(analysis, plain.fit.support) & open_, X.data_columns(columns)
    rows, places = weights[: X.d].nonzero()
    pairs = np.unique(places * np.int64(len(open_)) + X.data_columns(rows))
    places, rows = np.divmod(pairs, len(open_))
    beside = open_[rows] & ~fitted[rows] & (rows != own[places])
    found = np.bincount(places[beside], minlength=len(own)) + fitted.sum() - fitted[own]
    has_ridge = abs(weights[X.width :]).sum(axis=0) > 0
    return np.where(has_ridge, open_.sum() - open_[own], found)


def _possible(analysis: Analysis, column: int) -> Mask:
    plain = analysis.by_column
    open_ = plain.problem.usable & ~plain.units.scaling.intercepts
    open_[analysis.fit.X.data_columns(np.array([column]))] = False
    return open_


def _fitted(analysis: Analysis, support: Array) -> Mask:
    """These plain columns, without any components."""
    size = analysis.by_column.problem.X.d
    return mask_of(support[support < size], size)


def _weak(estimates: CoreEstimates) -> Array:
    return estimates.moves[0].probabilities if estimates.moves else np.empty(0)


def _reasons(analysis: Analysis, estimates: CoreEstimates) -> Iterator[tuple[str, Mask]]:
    """Each reason with its columns. A column gets the first one that it has."""
    plain, fit, source = analysis.by_column, analysis.fit, estimates
    strong = np.empty(0, np.intp)
    if estimates.moves:
        move = estimates.moves[0]
        fit, source, strong = move.tails.covariance.fit, move.source, move.strong
    X, weights, every = fit.X, source.decorrelated.weights, plain.problem.usable

    def marked(coefficients: Array) -> Mask:
        return mask_of(X.data_columns(coefficients[coefficients < X.d]), len(every))

    yield _FORCED, plain.problem.forced
    selected = marked(fit.selected) & fit.selects
    shared = _fitted(analysis, plain.fit.selected) & marked(fit.support) & fit.selects
    yield _BOTH, shared & mask_of(strong, len(every))
    yield _TARGET, mask_of(strong, len(every))
    yield _RESPONSE, selected
    yield _ROOM, marked(fit.support)
    exact = analysis.settings.exact_share or analysis.settings.lam_w == 0
    yield _ROOM if exact else _TARGET, marked(weights.nonzero()[0])
    if len(probabilities := _weak(estimates)):
        yield WEAK, probabilities >= constants.LISTED_PROBABILITY
    yield RIDGE, every & bool(weights[X.width :].nnz)


# Treatments that start at different times in a panel.


def staggered(analysis: Analysis, columns: Index) -> Index:
    """The 0/1 columns that mark one spell a unit, with different starts, beside two-way effects."""
    panel, plain = analysis.design.panel, analysis.source
    if panel is None or plain is None:
        return columns[:0]
    factors = [pair for pair in zip(panel.effects, panel.codes, strict=False) if not pair[0].slope]
    ways = [
        (units, effect.levels.argsort().argsort()[periods])
        for (_, units), (effect, periods) in itertools.permutations(factors, 2)
        if _is_time(effect.levels)
    ]
    found = []
    for column in columns.tolist() * bool(ways):
        values = plain.values(np.array([column]))[:, 0]
        binary = np.allclose(values, treated := values > 0.5, atol=1e-9)
        if binary and any(_starts_differ(treated, *way) for way in ways):
            found.append(column)
    return np.array(found, np.intp)


def _is_time(levels: pd.Index) -> bool:
    return levels.dtype.kind in "fiuM" or isinstance(levels, pd.PeriodIndex)


def _starts_differ(treated: Mask, units: Index, periods: Index) -> bool:
    order = np.lexsort((periods, units))
    treated, same = treated[order], np.diff(units[order]) == 0
    starts = np.flatnonzero(same & treated[1:] & ~treated[:-1]) + 1
    spells = np.bincount(units[order], treated & np.append(True, ~(same & treated[:-1])))
    if spells.max() != 1 or not len(starts):
        return False
    # Rows can be missing, so one unit must be seen untreated once another has started.
    return bool(periods[order][starts - 1].max() >= periods[order][starts].min())
