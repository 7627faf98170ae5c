"""How well the theory's conditions are met, and what each estimate was adjusted for.

n is the number of observations, d that of the columns open to selection, and r a target's
decorrelated residual.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd

from hdscore import constants
from hdscore.analysis.analysis import Analysis
from hdscore.analysis.estimates import Coefficients
from hdscore.design.chronology import chronology
from hdscore.design.factors import encode, factorize
from hdscore.design.values import as_array
from hdscore.design.variables import Coded
from hdscore.fitting.problem import Problem
from hdscore.inference.one_step import CoreEstimates
from hdscore.numerics.arrays import TINY, Array, Index, Mask, column_dots, mask_of
from hdscore.numerics.basis import Basis
from hdscore.projection.decorrelated import largest_slopes

# The reasons for which a column is a control
WEAK = "may be a weak confounder"
RIDGE = "is part of the ridge prediction"
_FORCED, _ROOM = "is always kept", "is kept because the rows allow it"
_BOTH = "predicts the target and the response"
_RESPONSE, _TARGET = "predicts the response", "predicts the target"


def sparsity_bound(problem: Problem) -> float:
    """√n / log d, which the theory wants the number of effects to stay well below."""
    return float(np.sqrt(problem.plain.n) / np.log(problem.candidates))


def table(analysis: Analysis, coefficients: Coefficients) -> pd.DataFrame:
    """See :meth:`hdscore.Results.diagnostics`."""
    fit, decorrelated = analysis.fit, coefficients.core.decorrelated
    spreads = _centred_norms(analysis)
    remaining = largest_slopes(
        analysis.problem, fit, coefficients.positions, decorrelated, spreads**-0.5
    )
    frame = pd.DataFrame(
        {
            "variance_inflation": spreads[coefficients.positions] * decorrelated.variance,
            "projection_size": 1.0
            * control_counts(analysis, coefficients.positions, coefficients.core),
            "remaining_correlation": remaining / np.sqrt(np.maximum(decorrelated.variance, TINY)),
            "lam_w": decorrelated.lam_w,
            "effective_rows": effective_units(analysis, coefficients),
        },
        coefficients.labels,
    )
    frame.loc[np.isnan(coefficients.value) | coefficients.intercepts] = np.nan
    return frame.assign(
        selected_size=len(analysis.column_fit.selected),
        sparsity_bound=sparsity_bound(analysis.problem),
    )


def variance_inflation(analysis: Analysis, coefficients: Coefficients) -> Array:
    """Each estimate's variance over that in a model without controls."""
    return (
        _centred_norms(analysis)[coefficients.positions] * coefficients.core.decorrelated.variance
    )


def conventional_errors(analysis: Analysis, coefficients: Coefficients) -> Array:
    """The standard errors without the floor that the default puts under two-way clustered ones."""
    problem = analysis.problem
    if (
        problem.dependence is None
        or (plain := problem.dependence.conventional()) is problem.dependence
    ):
        return coefficients.error
    vectors = coefficients.core.decorrelated.vectors()
    scores = problem.loss.row_scores(analysis.covariance.point, vectors)
    return coefficients.error * np.sqrt(
        plain.variances(scores) / np.maximum(problem.variances(scores), TINY)
    )


def _centred_norms(analysis: Analysis) -> Array:
    """Each column's information if only the intercept were fitted beside it."""
    X, hessian = analysis.problem.X, analysis.fit.solution.point.hessian
    intercepts = np.flatnonzero(analysis.variables.is_intercept(np.arange(X.d)))
    norms = Basis.of(X, intercepts, hessian).partial_out(X, hessian)[1]
    norms[intercepts] = hessian.trace
    return norms


def effective_units(analysis: Analysis, coefficients: Coefficients) -> Array:
    """The number of equally informative rows or clusters that r amounts to."""
    out = np.empty(len(coefficients.positions))
    for block, vectors in coefficients.core.decorrelated.blocks():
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


def control_table(analysis: Analysis, position: int, core: CoreEstimates) -> pd.DataFrame:
    """See :attr:`hdscore.ScoreTest.controls`. ``core`` holds the estimate at ``position`` alone."""
    reasons = np.full(len(analysis.variables.usable), "", object)
    probabilities = core.moves[0].probabilities if core.moves else np.empty(0)
    possible, order = _possible(analysis), []
    possible[analysis.variables.columns_of(np.array([position]))] = False
    for reason, columns in _reasons(analysis, core, probabilities):
        new = np.flatnonzero(columns & possible & (reasons == ""))
        order += sorted(new, key=lambda k: -probabilities[k]) if reason == WEAK else list(new)
        reasons[new] = reason
    chances = [probabilities[k] if reasons[k] == WEAK else 1.0 for k in order]
    names = pd.Index([analysis.design.names[k] for k in order], name="column", dtype=object)
    return pd.DataFrame({"reason": reasons[order], "probability": np.array(chances)}, names)


def control_counts(analysis: Analysis, positions: Index, core: CoreEstimates) -> Array:
    """The length of that table for each of many coefficients, without making the tables."""
    if core.moves:
        each = enumerate(positions.tolist())
        return np.array([len(control_table(analysis, k, core[np.array([t])])) for t, k in each])
    variables, possible = analysis.variables, _possible(analysis)
    fitted = _among_columns(analysis, analysis.column_fit.support) & possible
    targets = variables.columns_of(positions)
    rows, places = core.decorrelated.weights[: analysis.fit.X.d].nonzero()
    pairs = np.unique(places * np.int64(len(possible)) + variables.columns_of(rows))
    places, rows = np.divmod(pairs, len(possible))
    beside = possible[rows] & ~fitted[rows] & (rows != targets[places])
    found = np.bincount(places[beside], minlength=len(targets)) + fitted.sum() - fitted[targets]
    return np.where(core.decorrelated.has_ridge, possible.sum() - possible[targets], found)


def _possible(analysis: Analysis) -> Mask:
    """The columns that can be a control."""
    return analysis.variables.usable & ~analysis.variables.scaling.intercepts


def _among_columns(analysis: Analysis, support: Index) -> Mask:
    """These columns, without any components."""
    size = analysis.problem.plain.X.d
    return mask_of(support[support < size], size)


def _reasons(
    analysis: Analysis, core: CoreEstimates, probabilities: Array
) -> Iterator[tuple[str, Mask]]:
    """Each reason with its columns. A column gets the first one that it has."""
    fit, source, strong = analysis.fit, core, np.empty(0, np.intp)
    if core.moves:
        move = core.moves[0]
        fit, source, strong = move.tails.covariance.fit, move.source, move.strong
    decorrelated, every = source.decorrelated, analysis.variables.usable

    def marked(positions: Index) -> Mask:
        return mask_of(analysis.variables.columns_of(positions[positions < fit.X.d]), len(every))

    yield _FORCED, analysis.problem.plain.forced
    shared = _among_columns(analysis, analysis.column_fit.selected) & marked(fit.support)
    yield _BOTH, shared & fit.selects & mask_of(strong, len(every))
    yield _TARGET, mask_of(strong, len(every))
    yield _RESPONSE, marked(fit.selected) & fit.selects
    yield _ROOM, marked(fit.support)
    exact = analysis.settings.exact_share or analysis.settings.lam_w == 0
    yield _ROOM if exact else _TARGET, marked(decorrelated.weights.nonzero()[0])
    if len(probabilities):
        yield WEAK, probabilities >= constants.LISTED_PROBABILITY
    yield RIDGE, every & bool(decorrelated.weights[fit.X.width :].nnz)


# Treatments that start at different times in a panel.


def staggered(analysis: Analysis, columns: Index) -> Index:
    """The 0/1 columns that start once in each unit, at different times, beside two-way effects."""
    panel, source = analysis.design.panel, analysis.source
    if panel is None or source is None:
        return columns[:0]
    factors = [pair for pair in zip(panel.effects, panel.codes, strict=False) if not pair[0].slope]
    ways = [
        (units, periods, _places_in_time(effect.levels))
        for (_, units), (effect, periods) in itertools.permutations(factors, 2)
        if effect.levels.nlevels == 1
    ]
    found = []
    for column in columns.tolist() if ways else ():
        values = source.values(np.array([column]))[:, 0]
        binary = np.allclose(values, treated := values > 0.5, atol=1e-9)
        if binary and any(_starts_differ(treated, *way) for way in ways):
            found.append(column)
    return np.array(found, np.intp)


def _places_in_time(levels: pd.Index) -> Index | None:
    """The place of each level if they are periods, or None if they give no order."""
    if levels.dtype.kind in "fiuMm":
        return levels.argsort().argsort()
    order = chronology("", factorize(Coded(as_array(levels)), "")[1], levels.dtype)
    return None if order.certainty == "unknown" else encode(as_array(levels), order.periods, "")


def _starts_differ(treated: Mask, units: Index, periods: Index, places: Index | None) -> bool:
    if places is None:  # if no unit leaves the treatment, the later periods have more treated ones
        places = (np.bincount(periods, treated) / np.bincount(periods)).argsort().argsort()
    periods = places[periods]
    order = np.lexsort((periods, units))
    treated, same = treated[order], np.diff(units[order]) == 0
    starts = np.flatnonzero(same & treated[1:] & ~treated[:-1]) + 1
    spells = np.bincount(units[order], treated & np.append(True, ~(same & treated[:-1])))
    if spells.max() != 1 or not len(starts):
        return False
    # Rows can be missing, so one unit must be seen untreated once another has started.
    return bool(periods[order][starts - 1].max() >= periods[order][starts].min())
