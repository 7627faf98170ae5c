"""Summaries: the table of any estimates, and the fuller one of a fit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hdscore.analysis.analysis import Analysis
from hdscore.analysis.estimates import Coefficients, Estimates
from hdscore.arguments import check_whole
from hdscore.numerics.arrays import Array, Index
from hdscore.postestimation.discoveries import Finding
from hdscore.postestimation.marginal import any_effect
from hdscore.record import ModelFitted, Record, TailsUsed, VarianceUsed
from hdscore.report import findings, heads, notes, statistics, text
from hdscore.report.text import Facts, TextTable

_TITLE = "Decorrelated Score Results"
ALL_UP_TO, _TOP = 100, 20  # targets; a table of more is a screen, and shows the top ones
_NOT_ESTIMABLE = "n/e: not estimable."

Search = Callable[[float], list[Finding]]  # the sets at a level


def summary(
    title: str, facts: Facts, tables: list[TextTable], lines: list[str], lead: Sequence[str] = ()
) -> Any:
    """A statsmodels ``Summary``: facts, any ``lead`` lines, tables, and the ``lines`` below."""
    from hdscore.report.render import Report  # statsmodels takes half a second to import

    remarks = [table.remark for table in tables if table.remark]
    return Report(title, facts, tables, remarks + lines, lead)


def estimates_table(
    estimates: Estimates,
    alpha: float,
    heading: str = "coef",
    letter: str = "",
    statistic: Callable[[float], str] = text.statistic,
) -> TextTable:
    """Some estimates with their tests and intervals. ``letter`` names the statistic."""
    letter = letter or ("z" if np.all(np.isinf(estimates.df)) else "t")
    bounds = estimates.intervals(estimates.tail(alpha)).T
    columns = {
        heading: (estimates.shown, text.number),
        "std err": (estimates.shown_error, text.number),
        letter: (estimates.statistic, statistic),
        f"P>|{letter}|" if estimates.alternative == "two-sided" else "p": (
            estimates.pvalue,
            text.probability,
        ),
    }
    headings = text.bound_headings(alpha)
    if estimates.alternative != "two-sided":
        headings = ["lower", "upper"]
    columns |= {k: (values, text.number) for k, values in zip(headings, bounds, strict=True)}
    remark = statistics.table_remark(estimates, heading, letter)
    return TextTable.of(estimates.labels, columns)._replace(remark=remark)


def of_fit(
    analysis: Analysis,
    targets: Coefficients,
    holm: Array,
    alpha: float,
    top: Any,
    search: Search,
    more: Sequence[TextTable] = (),
) -> Any:
    """The facts of a fit, its targets with their p-values after ``holm``, any ratios, and notes."""
    rows, order, lines = _shown(np.abs(targets.statistic), top, "targets")
    claimed = targets.positions[holm <= alpha]
    if top is None and len(rows) < len(order):
        rows, moved = findings.without_twins(analysis, targets.positions, order, claimed, len(rows))
        if moved:
            lines = [_left_out(f"{len(rows):,}", len(rows), len(order), "targets"), *moved]
    tables = _tables(analysis.record, targets[rows], alpha, holm[rows] if len(holm) > 1 else None)
    tables += more
    if np.isnan(targets.value[rows]).any():
        lines.append(_NOT_ESTIMABLE)
    ranking = _Ranking(targets.positions[order], len(rows), claimed)
    return _with_findings(analysis, targets, rows, ranking, tables, lines, alpha, search)


def of_classes(
    analysis: Analysis,
    targets: Coefficients,
    columns: Index,
    joint: pd.DataFrame,
    alpha: float,
    top: Any,
    search: Search,
) -> Any:
    """The same, led by the ``joint`` tests of the ``columns`` over the classes."""
    shown, order, lines = _shown(joint["chi2"].to_numpy(), top, "columns")
    variables, claimed = analysis.variables, columns[joint["holm"].to_numpy() <= alpha]
    places = pd.Index(targets.positions).get_indexer(variables.coefficients_of(columns[shown]))
    rows, joint = places[places >= 0], joint.iloc[shown]
    tests = {
        f"chi2({variables.per_column})": (joint["chi2"], text.statistic),
        "P>chi2": (joint["p_value"], text.probability),
        "P(Holm)": (joint["holm"], text.probability),
    }
    tables = [TextTable.of(joint.index, tests), *_tables(analysis.record, targets[rows], alpha)]
    if np.isnan(targets.value[rows]).any():
        lines.append(_NOT_ESTIMABLE)
    lines.append(
        "The first table tests each column over all the classes. The others compare the class in "
        f"brackets with {analysis.design.classes[0]!r}."
    )
    ranking = _Ranking(columns[order], len(shown), claimed)
    return _with_findings(analysis, targets, rows, ranking, tables, lines, alpha, search)


class _Ranking(NamedTuple):
    """The columns from the most significant on, how many are shown, and those that pass Holm."""

    columns: Index
    shown: int
    claimed: Index


def _shown(sizes: Array, top: Any, what: str) -> tuple[Index, Index, list[str]]:
    """The rows to show; all of them, the most significant first; and a line on any left out."""
    count, order = len(sizes), np.argsort(-sizes, kind="stable")
    if top is None:
        top = count if count <= ALL_UP_TO else _TOP
    shown = count if top == "all" else check_whole("top", top, 1)
    if shown >= count:
        return np.arange(count), order, []
    return order[:shown], order, [_left_out(f"The {shown:,} most significant", shown, count, what)]


def _left_out(which: str, shown: int, count: int, what: str) -> str:
    return (
        f"{which} of {count:,} {what} are shown; {count - shown:,} are left out. For all of them "
        "use summary(top='all') or tidy()."
    )


def _tables(
    record: Record, shown: Coefficients, alpha: float, holm: Array | None = None
) -> list[TextTable]:
    """The table of the targets that are shown, and that of any ratios."""
    tables = [estimates_table(shown, alpha)]
    if holm is not None:
        tables[0].headings.append("P(Holm)")
        for cells, pvalue in zip(tables[0].cells, holm, strict=True):
            cells.append(text.probability(pvalue))
    if (name := record[ModelFitted].ratio) is not None:
        headings = [name.replace("_", " "), *text.bound_headings(alpha)]
        pairs = zip(headings, shown.ratios(shown.tail(alpha)).T, strict=True)
        tables.append(TextTable.of(shown.labels, {k: (v, text.number) for k, v in pairs}))
    return tables


def _with_findings(
    analysis: Analysis,
    targets: Coefficients,
    rows: Index,
    ranking: _Ranking,
    tables: list[TextTable],
    lines: list[str],
    alpha: float,
    search: Search,
) -> Any:
    """The summary, with what a screen found above its tables and the fit's notes below them."""
    record, shown = analysis.record_of(targets), targets[rows]
    remarks = notes.odd_rows_note(analysis, shown) + notes.unlike_wald(analysis, shown)
    lines = lines + heads.fit_lines(record)
    if targets.missing_information is not None:
        missing = heads.missing_information(record, targets.missing_information)
        lines.append(f"Information on the targets: {missing}.")
    columns, count, claimed = ranking
    # A search among all the columns needs farther tails than resampling gives.
    searches = not (record[TailsUsed].wild or record[VarianceUsed].jackknife)
    if (overall := any_effect(analysis) if searches else None) is not None:
        lines.append(findings.overall_line(analysis, overall, claimed, alpha))
    lines += findings.twin_lines(analysis, columns[:count])
    lead = []
    if searches and (
        len(columns) > ALL_UP_TO or findings.unclaimed(analysis, columns, claimed, overall, alpha)
    ):
        lead = findings.found_lines(analysis, search(alpha), overall, alpha)
    lines += heads.method_advice(record)
    lines += notes.of_targets(analysis, targets.positions, targets, remarks).lines()
    facts = heads.full_facts(record, float(np.median(targets.core.decorrelated.lam_w)))
    return summary(_TITLE, facts, tables, lines, lead)
