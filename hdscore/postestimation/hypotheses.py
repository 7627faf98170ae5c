"""Score tests of one coefficient or of several: from the user's question to its outcome."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, get_args

import numpy as np
import pandas as pd
from scipy import sparse, special

from hdscore.analysis import cautions
from hdscore.analysis.analysis import Analysis
from hdscore.analysis.variables import Effects
from hdscore.arguments import Alternative, Statistic, check_draws, choose, choose_alternative
from hdscore.exceptions import DataError, DataWarning, OptionError, listing, warn
from hdscore.inference import multiplicity, pooling
from hdscore.inference.multiplicity import Multipliers
from hdscore.inference.scores import Cells, GroupScore
from hdscore.inference.tails import column_pvalues, drawn_sizes
from hdscore.numerics import distributions
from hdscore.numerics.arrays import TINY, Array, Index, coefficients_of
from hdscore.numerics.basis import SPANNED

_MOST_CHI2 = 20  # columns; statistic="auto" also wants five independent units for each


@dataclass(frozen=True)
class Hypothesis:
    """That ``columns`` have the values ``null``. ``kind`` is "auto" for a test of one column."""

    columns: Index
    null: Array
    alternative: Alternative
    kind: Statistic
    rescale: bool
    draws: int


@dataclass(frozen=True)
class Single:
    """The outcome of a test of one column."""

    hypothesis: Hypothesis
    effects: Effects
    statistic: float
    pvalue: float


@dataclass(frozen=True)
class Joint:
    """The outcome of a joint test. ``rank`` is None for the maximum."""

    hypothesis: Hypothesis
    statistic: float
    pvalue: float
    rank: int | None
    leader: str | None  # the column with the largest score
    drivers: pd.Series
    notes: list[str]


def read_hypothesis(
    analysis: Analysis,
    columns: Index,
    value: Any,
    alternative: Any,
    statistic: Any,
    rescale: bool,
    n_boot: int,
) -> Hypothesis:
    """Check the arguments of a test, and choose the statistic that suits its columns."""
    alternative = choose_alternative(alternative)
    statistic = choose("statistic", statistic, get_args(Statistic))
    if not len(columns):
        raise OptionError("There is nothing to test. Name at least one column.")
    null, units = null_values(list(analysis.labels(columns)), value), analysis.problem.units
    if len(columns) == 1 and statistic == "auto":
        return Hypothesis(columns, null, alternative, statistic, rescale, n_boot)
    if statistic == "auto":
        few = len(columns) <= max(2, analysis.problem.X.per_column, min(_MOST_CHI2, units // 5))
        statistic = "chi2" if few and alternative == "two-sided" and rescale else "max"
    if statistic == "chi2" and alternative != "two-sided":
        raise OptionError(
            "The chi2 statistic has no side. Use statistic='max' for one-sided tests."
        )
    if len(anchors := columns[analysis.units.intercepts(columns)]):
        raise OptionError(
            f"{analysis.design.names[anchors[0]]!r} cannot be part of a joint score test. Test it "
            "alone, or use wald_test."
        )
    draws = check_draws("n_boot", n_boot)
    if statistic == "chi2" and len(columns) >= units - 1:
        raise OptionError(
            f"The chi2 statistic cannot test {len(columns):,} columns with {units:,.0f} "
            "independent rows or clusters. Use statistic='max'."
        )
    return Hypothesis(columns, null, alternative, statistic, rescale, draws)


def single(analysis: Analysis, hypothesis: Hypothesis) -> Single:
    """Test one column."""
    tested = analysis.test(hypothesis.columns, hypothesis.null)
    statistic = float(tested.statistics[0])
    pvalue = distributions.pvalue(statistic, analysis.covariance.df, hypothesis.alternative)
    return Single(hypothesis, tested.effects, statistic, float(pvalue))


class _Scored(NamedTuple):
    """A group's scores in one copy of the data. ``labels`` name those that are identified."""

    analysis: Analysis
    scores: GroupScore
    tested: Index  # the members that were scored, and are followed by any cells
    cells: Cells | None
    labels: pd.Index
    notes: list[str]


def joint(analysis: Analysis, hypothesis: Hypothesis) -> Joint:
    """Test several columns at once."""
    side, rank, drivers = hypothesis.alternative, None, pd.Series(dtype=float)
    if (outcome := _whole_column(analysis, hypothesis)) is not None:
        return outcome
    with analysis.threads():
        groups = [_score(own, hypothesis) for own in analysis.copies]
        labels = groups[0].labels
        if hypothesis.kind == "chi2":
            statistic, rank, pvalue = _pooled_chi2(groups) if groups[1:] else _chi2(groups[0])
            sizes = np.abs(groups[0].scores.standardised())
        else:
            statistics, pvalues = _maximum(groups, hypothesis)
            sizes = distributions.oriented(statistics, side)
            statistic, pvalue = float(sizes.max()), float(pvalues.min())
            order = np.argsort(-sizes, kind="stable")
            order = order[pvalues[order] <= 0.05]
            drivers = pd.Series(pvalues[order], labels[order])
    leader = labels[sizes.argmax()]
    return Joint(hypothesis, statistic, pvalue, rank, leader, drivers, groups[0].notes)


def _chi2(group: _Scored) -> tuple[float, int, float]:
    """The statistic, its rank and its p-value."""
    analysis, scored, tested, cells, *_ = group
    free = scored if cells is None else cells.without_redundancy(scored, tested)
    members, covariance = tested[scored.identified[: len(tested)]], analysis.covariance
    statistic, rank = analysis.method.chi2(covariance, members, free)
    return statistic, rank, distributions.quadratic_pvalue(statistic, rank, covariance.df)


def _pooled_chi2(groups: list[_Scored]) -> tuple[float, int, float]:
    _, ranks, pvalues = zip(*map(_chi2, groups), strict=True)
    directions = [
        pooling.whitened(own.scores.scores, own.scores.at_null.matrix(own.scores.decorrelated))
        for own in groups
    ]
    covariance, rank = groups[0].analysis.covariance, max(ranks)
    effect = pooling.design_effects(covariance, groups[0].scores.decorrelated).mean()
    pvalue = pooling.pooled_quadratic(_aligned(groups, directions), np.array(pvalues), rank, effect)
    return distributions.quadratic_quantile(max(pvalue, TINY), rank, covariance.df), rank, pvalue


def _maximum(groups: list[_Scored], hypothesis: Hypothesis) -> tuple[Array, Array]:
    """Each member's statistic and p-value. Pooled ones meet the first copy's normal draws."""
    analysis, scored, *_ = groups[0]
    method, side, rescale = analysis.method, hypothesis.alternative, hypothesis.rescale
    if len(groups) == 1:
        return method.maximum(scored, side, rescale, hypothesis.draws)
    own = _aligned(groups, [method.deviates(group.scores) for group in groups])
    effects = pooling.design_effects(analysis.covariance, scored.decorrelated)
    deviates = pooling.pooled_deviates(own, effects)

    def terms(block: slice, vectors: Array) -> tuple[Array, Array, Array]:
        return deviates[block], *scored.normal_terms(block, vectors)[1:]

    multipliers = Multipliers(hypothesis.draws, method.seed, scored.at_null.repeats())
    return scored.maximum(terms, multipliers, side, rescale)


def _aligned(groups: list[_Scored], values: list[Array]) -> Array:
    """A row for each copy, with its values for the first one's members, or else 0."""
    rows = (pd.Series(own, group.labels) for group, own in zip(groups, values, strict=True))
    return np.array([row.reindex(groups[0].labels, fill_value=0.0) for row in rows])


def _whole_column(analysis: Analysis, hypothesis: Hypothesis) -> Joint | None:
    """The test of the table, if the null is that one estimable column matters to no class."""
    per_column, df = analysis.problem.X.per_column, analysis.covariance.df
    plain = np.unique(analysis.problem.X.data_columns(hypothesis.columns))
    whole = analysis.problem.has_classes and len(plain) == 1
    whole = whole and len(hypothesis.columns) == per_column
    if not whole or hypothesis.kind != "chi2" or hypothesis.null.any():
        return None
    analysis.review_levels(hypothesis.columns)
    if np.isnan(form := float(column_forms(analysis, plain)[0])):
        return None
    pvalue = distributions.quadratic_pvalue(form, per_column, np.inf)
    form = form if np.isinf(df) else distributions.quadratic_quantile(pvalue, per_column, df)
    return Joint(hypothesis, form, pvalue, per_column, None, pd.Series(dtype=float), [])


def _score(analysis: Analysis, hypothesis: Hypothesis) -> _Scored:
    """Score the members that can be, and note the others."""
    columns, log, notes = hypothesis.columns, analysis.log, []
    kept = np.array([log.reasons.get(k) in cautions.TESTABLE for k in columns.tolist()])
    analysis.review_levels(columns)
    scored, tested, method = None, columns[kept], analysis.method
    # Only a two-sided test of standardised scores can do without a reference level.
    symmetric = hypothesis.alternative == "two-sided" and hypothesis.rescale
    cells = reference_cells(analysis, columns, tested) if symmetric and kept.any() else None
    if kept.any():
        null = (hypothesis.null * analysis.units.scaling.scale[columns])[kept]
        given = analysis.covariance, tested, _allowing(analysis, tested, null, hypothesis.kind)
        scored = method.group(*given) if cells is None else method.group_with_cells(*given, cells)
        kept[kept] = scored.identified[: len(tested)]
    if scored is None or not kept.any():
        raise DataError(
            f"None of {analysis.listing(columns)} is estimable: each is constant, seen once or "
            "explained by other columns. Test other columns, or remove their copies."
        )
    if not kept.all():
        left = analysis.listing(columns[~kept])
        message = (
            f"Left out of the joint test as not estimable: {left}. Remove them from the group."
        )
        if log.quiet or not warn(message, DataWarning):
            notes.append(message)
    if not scored.converged:
        log.unfinished(columns.tolist(), at_null=True)
    labels = analysis.labels(tested).append(pd.Index([] if cells is None else cells.names, object))
    return _Scored(analysis, scored, tested, cells, labels[scored.identified], notes)


def _allowing(analysis: Analysis, columns: Index, null: Array, kind: Statistic) -> Array:
    """The values at which the plain scores are taken, so as to allow for any weak confounders."""
    covariance, null = analysis.covariance, null.copy()
    if not analysis.method.averages(covariance, columns):
        return null
    estimates = analysis.effects(columns).estimates
    if len(t := np.flatnonzero(estimates.error > 0)):
        matrix = estimates[t].covariance(covariance) if kind == "chi2" else None
        null[t] = estimates[t].joint_null(covariance, null[t], matrix)
    return null


def null_values(names: list[str], value: Any) -> Array:
    """One finite null value for each of the columns with these names."""
    try:
        if isinstance(value, Mapping | pd.Series):
            value = [value[name] for name in names]
        null = np.broadcast_to(np.asarray(value, dtype=float), len(names))
    except (KeyError, TypeError, ValueError):
        null = np.array(np.nan)
    if not np.isfinite(null).all():
        raise OptionError(
            f"value={value!r} does not fit {listing(names)}. Pass one "
            "finite number, or one for each column."
        )
    return null


# The reference cells of the factors that a joint test holds whole.


def reference_cells(analysis: Analysis, named: Index, scored: Index) -> Cells | None:
    """Those of the factors among the ``named`` columns, of which only the ``scored`` take part."""
    plain, per_column, roles = analysis.by_column, analysis.problem.X.per_column, analysis.roles
    X, scale = plain.problem.X, plain.units.scaling.scale
    asked, live = (
        np.bincount(own // per_column, minlength=X.d) == per_column for own in (named, scored)
    )
    if not np.array_equal(np.sort(scored), coefficients_of(np.flatnonzero(live), per_column)):
        return None  # some classes only
    names: list[str] = []
    parts: list[sparse.csc_array] = []
    margins = np.empty(0, np.intp)
    for term in roles.always + roles.optional:
        if asked[term.columns].all() and term.parts:
            labels, weights = term.reference_cells()
            units = sparse.diags_array(scale * live, format="csc")[:, term.columns]
            names, parts = names + labels, [*parts, units @ weights]
            margins = np.union1d(margins, roles.whole(term))
    if not names:
        return None
    weights, shares = sparse.csc_array(sparse.hstack(parts)), plain.problem.sample.weights
    variances = np.concatenate([shares @ X.times(weights[:, b]) ** 2 for b in X.blocks(len(names))])
    variances /= shares.sum()
    kept = np.flatnonzero(variances > SPANNED * weights.power(2).sum(axis=0))
    classes = [f"[{label}]" for label in plain.design.classes[1:]] or [""]
    return Cells(
        [names[k] + label for k in kept for label in classes],
        sparse.csc_array(weights[:, kept] @ sparse.diags_array(variances[kept] ** -0.5)),
        margins[~live[margins]],
    )


# Tests of whole columns, for a response with classes.


def column_forms(analysis: Analysis, columns: Index) -> Array:
    """The χ² statistic of each plain column over the classes; NaN if it is not estimable."""
    if len(analysis.copies) == 1:
        return _forms(analysis, columns)
    per_column = analysis.problem.X.per_column
    own = column_pvalues(np.array([_forms(c, columns) for c in analysis.copies]), per_column)
    effects = analysis.copies[0].effects(coefficients_of(columns, per_column))
    inflation = pooling.design_effects(analysis.covariance, effects.estimates.decorrelated)
    pvalues = pooling.pooled_pvalues(
        own, per_column, inflation.reshape(len(columns), -1).mean(axis=1)
    )
    return special.chdtri(per_column, np.maximum(pvalues, TINY))


def _forms(analysis: Analysis, columns: Index) -> Array:
    per_column, out = analysis.problem.X.per_column, np.full(len(columns), np.nan)
    reasons = [analysis.log.reasons.get(per_column * k) for k in columns.tolist()]
    t = np.flatnonzero([reason in cautions.TESTABLE for reason in reasons])
    with analysis.threads():
        out[t], failed = analysis.method.column_forms(
            analysis.tails, columns[t], lambda own: analysis.effects(own).estimates
        )
    if failed.any():
        analysis.log.unfinished(
            analysis.problem.X.coefficients(columns[t[failed]]).tolist(), at_null=True
        )
    return out


def column_romano_wolf(
    analysis: Analysis, columns: Index, own: Array, multipliers: Multipliers
) -> Array:
    """Step-down p-values of estimable columns, which have these statistics."""
    per_column, order = analysis.problem.X.per_column, np.argsort(own, kind="stable")
    decorrelated = analysis.effects(
        coefficients_of(columns[order], per_column)
    ).estimates.decorrelated
    draws = drawn_sizes(analysis.tails, decorrelated, multipliers)
    return multiplicity.romano_wolf(order, np.sqrt(own), column_pvalues(own, per_column), draws)
