"""Score tests of several coefficients at once: from the user's question to its outcome.

A group is scored at the fit under its null. Its scores are judged by a quadratic form, by their
maximum (section 6.1), or by the sum of their squares. With classes, one column is tested over all
of them in the same way.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, get_args

import numpy as np
import pandas as pd
from scipy import special

from hdscore import constants
from hdscore.analysis import cautions, recording
from hdscore.analysis.analysis import Analysis
from hdscore.analysis.estimates import Coefficients, design_effects
from hdscore.arguments import Alternative, Statistic, check_draws, choose, choose_alternative
from hdscore.exceptions import DataError, DataWarning, InferenceWarning, OptionError, listing, warn
from hdscore.imputation import pooling
from hdscore.inference import multiplicity
from hdscore.inference.multiplicity import Multipliers
from hdscore.inference.observed_information import form_inflation
from hdscore.inference.score_sums import Outcome
from hdscore.inference.scores import Cells, GroupScore
from hdscore.inference.sum_laws import SumTest
from hdscore.inference.tails import column_pvalues, drawn_sizes
from hdscore.numerics import distributions
from hdscore.numerics.arrays import TINY, Array, Index
from hdscore.postestimation.cells import missing_cells
from hdscore.postestimation.sums import pooled_sum, sampler_of, sum_step
from hdscore.record import MaximumTest, QuadraticTest, Step


@dataclass(frozen=True)
class Hypothesis:
    """That the coefficients at ``positions`` have the values ``null``.

    ``kind`` is the statistic of a joint test, or "auto" for a test of one coefficient.
    """

    positions: Index
    null: Array
    alternative: Alternative
    kind: Statistic
    rescale: bool
    draws: int


@dataclass(frozen=True)
class Joint:
    """The outcome of a joint test. ``steps`` are for the record, and the last is the test's."""

    hypothesis: Hypothesis
    statistic: float
    pvalue: float
    steps: tuple[Step, ...]
    leader: str | None = None  # the column with the largest score
    drivers: pd.Series = field(default_factory=lambda: pd.Series(dtype=float))
    notes: Sequence[str] = ()

    @property
    def rank(self) -> int | None:
        """The degrees of freedom of a quadratic form, and None for the other statistics."""
        return test.rank if isinstance(test := self.steps[-1], QuadraticTest) else None


def read_hypothesis(
    analysis: Analysis,
    positions: Index,
    value: Any,
    alternative: Any,
    statistic: Any,
    rescale: bool,
    n_boot: int,
) -> Hypothesis:
    """Check the arguments of a test, and choose the statistic that suits its columns."""
    alternative = choose_alternative(alternative)
    statistic = choose("statistic", statistic, get_args(Statistic))
    if not len(positions):
        raise OptionError("There is nothing to test. Name at least one column.")
    null = null_values(list(analysis.variables.labels(positions)), value)
    units = analysis.problem.units
    if len(positions) == 1 and statistic == "auto":
        return Hypothesis(positions, null, alternative, statistic, rescale, n_boot)
    if statistic == "auto":
        affordable = min(constants.MOST_CHI2_COLUMNS, units // constants.UNITS_PER_CHI2_COLUMN)
        few = len(positions) <= max(2, analysis.variables.per_column, affordable)
        statistic = "chi2" if few and alternative == "two-sided" and rescale else "max"
    if statistic != "max" and alternative != "two-sided":
        raise OptionError(
            f"The {statistic} statistic is always two-sided. Use statistic='max' for one-sided "
            "tests."
        )
    if len(anchors := positions[analysis.variables.is_intercept(positions)]):
        raise OptionError(
            f"{analysis.variables.names[anchors[0]]!r} cannot be part of a joint score test. Test "
            "it alone, or use wald_test."
        )
    draws = check_draws("n_boot", n_boot)
    if statistic == "chi2" and len(positions) >= units - 1:
        raise OptionError(
            f"The chi2 statistic cannot test {len(positions):,} columns with {units:,.0f} "
            "independent rows or clusters. Use statistic='max' or 'sum'."
        )
    return Hypothesis(positions, null, alternative, statistic, rescale, draws)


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


def single(analysis: Analysis, hypothesis: Hypothesis) -> Coefficients:
    """Test one coefficient."""
    found = analysis.coefficients(hypothesis.positions, hypothesis.null).tested()[np.arange(1)]
    found.alternative = hypothesis.alternative
    return found


class _NoScores(DataError):
    """No member of a set can be scored."""


class _Scored(NamedTuple):
    """A group's scores in one copy of the data. ``labels`` name those that are identified."""

    analysis: Analysis
    scores: GroupScore
    tested: Index  # the members that were scored, and are followed by any cells
    cells: Cells | None
    labels: pd.Index
    notes: list[str]


def joint(analysis: Analysis, hypothesis: Hypothesis) -> Joint:
    """Test several coefficients at once."""
    if (outcome := _whole_column(analysis, hypothesis)) is not None:
        return outcome
    if hypothesis.kind == "sum":
        return _sum(analysis, hypothesis)
    with analysis.threads():
        groups = [_score(copy, hypothesis) for copy in analysis.copies]
        scores, labels, notes = groups[0].scores, groups[0].labels, groups[0].notes
        steps = tuple(recording.projection_steps(scores.decorrelated))
        if hypothesis.kind == "chi2":
            statistic, rank, pvalue = _pooled_chi2(groups) if groups[1:] else _chi2(groups[0])
            leader = labels[np.abs(scores.standardised()).argmax()]
            fewer = len(recording.variance_degrees(analysis.tails, scores)) > 0
            corrected = analysis.settings.tails == "auto"
            factor = form_inflation(scores.at_null, rank) if corrected else 1.0
            steps += (QuadraticTest(rank, analysis.covariance.df, fewer, inflation=factor),)
            return Joint(hypothesis, statistic, pvalue, steps, leader, notes=notes)
        statistics, pvalues = _maximum(groups, hypothesis)
    sizes = distributions.oriented(statistics, hypothesis.alternative)
    order = np.argsort(-sizes, kind="stable")
    order = order[pvalues[order] <= 0.05]
    steps += (MaximumTest(hypothesis.draws, hypothesis.rescale),)
    found = float(sizes.max()), float(pvalues.min()), steps, labels[sizes.argmax()]
    return Joint(hypothesis, *found, pd.Series(pvalues[order], labels[order]), notes)


def _score(analysis: Analysis, hypothesis: Hypothesis, quiet: bool = False) -> _Scored:
    """Score the members that can be, and note the others. Unless ``quiet``, that is a warning."""
    positions, variables, log, notes = hypothesis.positions, analysis.variables, analysis.log, []
    kept = np.array([log.reasons.get(k) in cautions.TESTABLE for k in positions.tolist()])
    analysis.review_levels(positions)
    scored, tested, method = None, positions[kept], analysis.method
    # Only a two-sided test of standardised scores, or a sum, can do without a reference level.
    two_sided = hypothesis.alternative == "two-sided"
    symmetric = two_sided and (hypothesis.rescale or hypothesis.kind == "sum")
    cells = None
    if symmetric and kept.any():
        cells = missing_cells(analysis, positions, tested, always=hypothesis.kind == "sum")
    if kept.any():
        null = (hypothesis.null * variables.spread(positions))[kept]
        if hypothesis.kind != "sum":
            null = method.allowed_null(analysis.tails, tested, null)
        given = analysis.covariance, tested, null
        scored = method.group(*given) if cells is None else method.group_with_cells(*given, cells)
        kept[kept] = scored.identified[: len(tested)]
    if scored is None or not kept.any():
        raise (_NoScores if quiet else DataError)(
            f"None of {variables.listing(positions)} is estimable: each is constant, varies in "
            "only one row, or is explained exactly by other columns. Test other columns, or remove "
            "those that duplicate these."
        )
    if analysis.settings.jackknife or analysis.settings.tails == "wild":
        analysis.check_resampled(tested, scored.decorrelated)
    if not kept.all():
        left = variables.listing(positions[~kept])
        message = (
            f"Left out of the joint test as not estimable: {left}. Remove them from the group."
        )
        if quiet or log.quiet or not warn(message, DataWarning):
            notes.append(message)
    if not scored.converged:
        log.unfinished(positions.tolist(), at_null=True)
    if cells is not None:
        scored, tested = cells.in_place_of_contrasts(scored), tested[~cells.replaced]
    labels = variables.labels(tested).append(pd.Index([] if cells is None else cells.names, object))
    return _Scored(analysis, scored, tested, cells, labels[scored.identified], notes)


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
        pooling.whitened(scored.scores, scored.at_null.matrix(scored.decorrelated))
        for scored in (group.scores for group in groups)
    ]
    covariance, rank = groups[0].analysis.covariance, max(ranks)
    effect = design_effects(covariance, groups[0].scores.decorrelated).mean()
    pvalue = pooling.pooled_quadratic(_aligned(groups, directions), np.array(pvalues), rank, effect)
    return distributions.quadratic_quantile(max(pvalue, TINY), rank, covariance.df), rank, pvalue


def _maximum(groups: list[_Scored], hypothesis: Hypothesis) -> tuple[Array, Array]:
    """Each member's statistic and p-value. Pooled ones meet the first copy's normal draws."""
    analysis, scored, *_ = groups[0]
    method, side, rescale = analysis.method, hypothesis.alternative, hypothesis.rescale
    if len(groups) == 1:
        return method.maximum(scored, side, rescale, hypothesis.draws)
    by_copy = _aligned(groups, [method.deviates(group.scores) for group in groups])
    effects = design_effects(analysis.covariance, scored.decorrelated)
    deviates = pooling.pooled_deviates(by_copy, effects)

    def terms(block: slice, vectors: Array) -> tuple[Array, Array, Array]:
        return deviates[block], *scored.normal_terms(block, vectors)[1:]

    multipliers = Multipliers(hypothesis.draws, method.seed, scored.at_null.repeats())
    return scored.maximum(terms, multipliers, side, rescale)


def _sum(analysis: Analysis, hypothesis: Hypothesis) -> Joint:
    """The sum of squared scores. It takes no allowance for weak confounders.

    That is made for one coefficient at a time, and would take the group's other small effects out.
    """
    with analysis.threads():
        groups = [_score(copy, hypothesis) for copy in analysis.copies]
        outcome = _pooled_sum(groups, hypothesis)
    scores, labels, notes = groups[0].scores, groups[0].labels, groups[0].notes
    if not analysis.settings.automatic and analysis.averages(hypothesis.positions):
        message = (
            "statistic='sum' makes no allowance for weak confounders, so this test is that of "
            "method='sparse'. Use method='dense' to guard it against them."
        )
        if analysis.log.quiet or not warn(message, InferenceWarning):
            notes.append(message)
    test = sum_step(analysis, hypothesis.rescale, hypothesis.draws, outcome)
    steps = *recording.projection_steps(scores.decorrelated), test
    leader = labels[np.abs(scores.standardised()).argmax()]
    return Joint(hypothesis, outcome.statistic, outcome.pvalue, steps, leader, notes=notes)


def sum_of_set(analysis: Analysis, hypothesis: Hypothesis) -> tuple[Outcome | None, Index]:
    """The same without a report, and the members that could be scored. There may be none."""
    try:
        groups = [_score(copy, hypothesis, quiet=True) for copy in analysis.copies]
    except _NoScores:
        return None, hypothesis.positions[:0]
    first, scored = groups[0], hypothesis.positions
    lost = first.tested[~first.scores.identified[: len(first.tested)]]
    testable = [analysis.log.reasons.get(k) in cautions.TESTABLE for k in scored.tolist()]
    return _pooled_sum(groups, hypothesis), np.setdiff1d(scored[testable], lost)


def _pooled_sum(groups: list[_Scored], hypothesis: Hypothesis) -> Outcome:
    tests = [_sum_in_copy(group, hypothesis) for group in groups]
    if len(groups) == 1:
        return tests[0][0]
    outcomes, scores = map(list, zip(*tests, strict=True))
    effect = design_effects(groups[0].scores.at_null, groups[0].scores.decorrelated).mean()
    return pooled_sum(outcomes, _aligned(groups, scores), effect)


def _sum_in_copy(group: _Scored, hypothesis: Hypothesis) -> tuple[Outcome, Array]:
    """The test, and the scores whose squares it sums."""
    analysis, scored, tested, cells, *_ = group
    test = SumTest(scored.at_null, sampler_of(analysis, hypothesis.draws))
    variables, vectors = analysis.variables, scored.decorrelated.vectors()
    if hypothesis.rescale or analysis.problem.has_classes:
        width = variables.per_column
        columns = np.append(
            variables.columns_of(tested),
            -1 - np.arange(len(scored.identified) - len(tested)) // width,
        )[scored.identified]
        order = np.argsort(columns, kind="stable")
        whole = np.all(np.unique(columns, return_counts=True)[1] == width)
        vectors[:, order] = test.standardised(vectors[:, order], bool(whole))
    else:
        vectors = vectors / scored.decorrelated.inverse_information
    if not hypothesis.rescale:
        spreads = np.append(variables.spread(tested), [] if cells is None else cells.spreads)
        vectors = vectors * spreads[scored.identified]
    prepared = test.prepared(vectors)
    return test(prepared), prepared.scores


def _aligned(groups: list[_Scored], values: list[Array]) -> Array:
    """A row for each copy, with its values for the first one's members, or else 0."""
    rows = (pd.Series(row, group.labels) for group, row in zip(groups, values, strict=True))
    return np.array([row.reindex(groups[0].labels, fill_value=0.0) for row in rows])


# Whole columns, for a response with classes


def column_forms(analysis: Analysis, columns: Index) -> Array:
    """The χ² statistic of each column over the classes; NaN if it is not estimable."""
    if len(analysis.copies) == 1:
        return _forms(analysis, columns)
    variables, width = analysis.variables, analysis.variables.per_column
    by_copy = column_pvalues(np.array([_forms(copy, columns) for copy in analysis.copies]), width)
    effects = analysis.copies[0].coefficients(variables.coefficients_of(columns)).design_effects()
    pvalues = pooling.pooled_pvalues(by_copy, width, effects.reshape(-1, width).mean(axis=1))
    return special.chdtri(width, np.maximum(pvalues, TINY))


def column_romano_wolf(analysis: Analysis, columns: Index, forms: Array, count: int) -> Array:
    """Step-down p-values of estimable columns with these ``forms``, from ``count`` draws."""
    variables, tails, order = analysis.variables, analysis.tails, np.argsort(forms, kind="stable")
    core = analysis.coefficients(variables.coefficients_of(columns[order])).core
    draws = drawn_sizes(tails, core.decorrelated, tails.multipliers(count, analysis.method.seed))
    raw = column_pvalues(forms, variables.per_column)
    return multiplicity.romano_wolf(order, np.sqrt(forms), raw, draws)


def _forms(analysis: Analysis, columns: Index) -> Array:
    variables, out = analysis.variables, np.full(len(columns), np.nan)
    firsts = variables.coefficients_of(columns)[:: variables.per_column].tolist()
    t = np.flatnonzero([analysis.log.reasons.get(k) in cautions.TESTABLE for k in firsts])
    with analysis.threads():
        out[t], failed = analysis.method.column_forms(
            analysis.tails, columns[t], lambda positions: analysis.coefficients(positions).core
        )
    if failed.any():
        unfinished = variables.coefficients_of(columns[t[failed]])
        analysis.log.unfinished(unfinished.tolist(), at_null=True)
    return out


def _whole_column(analysis: Analysis, hypothesis: Hypothesis) -> Joint | None:
    """The test of the table, if the null is that one estimable column matters to no class."""
    width, df = analysis.variables.per_column, analysis.covariance.df
    columns = analysis.variables.distinct_columns(hypothesis.positions)
    whole = (
        analysis.problem.has_classes and len(columns) == 1 and len(hypothesis.positions) == width
    )
    if not whole or hypothesis.kind != "chi2" or hypothesis.null.any():
        return None
    analysis.review_levels(hypothesis.positions)
    if np.isnan(form := float(column_forms(analysis, columns)[0])):
        return None
    pvalue = distributions.quadratic_pvalue(form, width, np.inf)
    form = form if np.isinf(df) else distributions.quadratic_quantile(pvalue, width, df)
    return Joint(hypothesis, form, pvalue, (QuadraticTest(width, df, by_column=True),))
