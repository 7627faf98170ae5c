"""Score tests of one coefficient or of several: from the user's question to its outcome."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
import pandas as pd

from hdscore.analysis import by_column, cautions
from hdscore.analysis.analysis import Analysis
from hdscore.analysis.cells import reference_cells
from hdscore.analysis.units import Effects
from hdscore.exceptions import DataError, DataWarning, OptionError, listing, warn
from hdscore.helpers.arguments import (
    Alternative,
    Statistic,
    check_whole,
    choose,
    choose_alternative,
)
from hdscore.helpers.arrays import Array, Index
from hdscore.scores import distributions
from hdscore.scores.cells import Cells
from hdscore.scores.joint import GroupScore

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
    draws = check_whole("n_boot", n_boot, 19)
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


def apart(narrow: Single, wide: Single) -> bool:
    """Hausman's test at 5%: whether two estimates differ, though both are consistent if sparse."""
    first, second = narrow.effects, wide.effects
    # Their variances can nearly coincide, and then the difference of the two says nothing.
    variance = np.maximum(second.error**2 - first.error**2, second.error**2 / 4)
    return bool(np.abs(first.value - second.value)[0] > 1.96 * np.sqrt(variance[0]))


def joint(analysis: Analysis, hypothesis: Hypothesis) -> Joint:
    """Test several columns at once."""
    method, covariance, side = analysis.method, analysis.covariance, hypothesis.alternative
    rank, drivers = None, pd.Series(dtype=float)
    if (outcome := _whole_column(analysis, hypothesis)) is not None:
        return outcome
    with analysis.threads():
        scored, tested, cells, notes = _score(analysis, hypothesis)
        labels = analysis.labels(tested)
        if cells is not None:
            labels = labels.append(pd.Index(cells.names))
        labels = labels[scored.identified]
        if hypothesis.kind == "chi2":
            free = scored if cells is None else cells.without_redundancy(scored, tested)
            statistic, rank = method.chi2(
                covariance, tested[scored.identified[: len(tested)]], free
            )
            pvalue = distributions.quadratic_pvalue(statistic, rank, covariance.df)
            sizes = np.abs(scored.standardised())
        else:
            statistics, pvalues = method.maximum(scored, side, hypothesis.rescale, hypothesis.draws)
            sizes = distributions.oriented(statistics, side)
            statistic, pvalue = float(sizes.max()), float(pvalues.min())
            order = np.argsort(-sizes, kind="stable")
            order = order[pvalues[order] <= 0.05]
            drivers = pd.Series(pvalues[order], labels[order])
    leader = labels[sizes.argmax()]
    return Joint(hypothesis, statistic, pvalue, rank, leader, drivers, notes)


def _whole_column(analysis: Analysis, hypothesis: Hypothesis) -> Joint | None:
    """The test of the table, if the null is that one estimable column matters to no class."""
    per_column, df = analysis.problem.X.per_column, analysis.covariance.df
    plain = np.unique(analysis.problem.X.data_columns(hypothesis.columns))
    whole = analysis.problem.has_classes and len(plain) == 1
    whole = whole and len(hypothesis.columns) == per_column
    if not whole or hypothesis.kind != "chi2" or hypothesis.null.any():
        return None
    analysis.review_levels(hypothesis.columns)
    if np.isnan(form := float(by_column.forms(analysis, plain)[0])):
        return None
    pvalue = distributions.quadratic_pvalue(form, per_column, np.inf)
    form = form if np.isinf(df) else distributions.quadratic_quantile(pvalue, per_column, df)
    return Joint(hypothesis, form, pvalue, per_column, None, pd.Series(dtype=float), [])


def _score(
    analysis: Analysis, hypothesis: Hypothesis
) -> tuple[GroupScore, Index, Cells | None, list[str]]:
    """The scores, the members that were scored, any cells after those, and a note of the others."""
    columns, log, notes = hypothesis.columns, analysis.log, []
    kept = np.array([log.reasons.get(k) in cautions.TESTABLE for k in columns.tolist()])
    analysis.review_levels(columns)
    scored, tested, method = None, columns[kept], analysis.method
    # Only a two-sided test of standardised scores can do without a reference level.
    symmetric = hypothesis.alternative == "two-sided" and hypothesis.rescale
    cells = reference_cells(analysis, columns, tested) if symmetric and kept.any() else None
    if kept.any():
        given = (
            analysis.covariance,
            tested,
            (hypothesis.null * analysis.units.scaling.scale[columns])[kept],
        )
        scored = method.group(*given) if cells is None else method.group_with_cells(*given, cells)
        kept[kept] = scored.identified[: len(tested)]
    if scored is None or not kept.any():
        raise DataError(
            f"None of {analysis.listing(columns)} is estimable: each is constant, seen once or "
            "explained by other columns. Test other columns, or remove their copies."
        )
    if not kept.all():
        left = analysis.listing(columns[~kept])
        notes.append(f"Left out of the joint test as not estimable: {left}.")
        warn(f"{notes[0]} Remove them from the group.", DataWarning)
    if not scored.converged:
        log.unfinished(analysis.listing(columns), at_null=True)
    return scored, tested, cells, notes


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
