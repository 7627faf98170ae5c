"""What the summary says."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from hdscore.analysis.analysis import Analysis
from hdscore.analysis.variables import Effects
from hdscore.arguments import check_whole
from hdscore.numerics.arrays import Array, Index, coefficients_of
from hdscore.postestimation.discoveries import Finding
from hdscore.postestimation.marginal import any_effect
from hdscore.report import choices, findings, notes, text
from hdscore.report.findings import found_lines
from hdscore.report.notes import odd_rows_note, of_targets
from hdscore.report.render import Report, TextTable

_TITLE = "Decorrelated Score Results"
_ALL_UP_TO, _TOP = 100, 20
Search = Callable[[float], list[Finding]]  # the sets at a level


def summarise(
    analysis: Analysis,
    effects: Effects,
    table: pd.DataFrame,
    alpha: float,
    top: Any,
    search: Search,
) -> Report:
    """The facts of the fit, the targets, any ratios, and notes. ``table`` has the tests."""
    rows, order, lines = _shown(np.abs(table["statistic"].to_numpy()), top, "targets")
    claimed = effects.columns[table["holm"].to_numpy() <= alpha]
    if top is None and len(rows) < len(order):
        rows, moved = findings.without_twins(
            analysis.by_column, effects.columns, order, claimed, len(rows)
        )
        if moved:
            lines = [_left_out(f"{len(rows):,}", len(rows), len(order), "targets"), *moved]
    table = table if len(table) > 1 else table.drop(columns="holm")
    tables = _estimates(analysis, effects[rows], table.iloc[rows], alpha)
    lines += ["n/e: not estimable."] * bool(np.isnan(effects.value[rows]).any())
    unlike = _own_notes(analysis, effects[rows], table["statistic"].to_numpy()[rows])
    ranked = effects.columns[order]
    lead, foot = _around(analysis, effects, ranked, len(rows), claimed, alpha, unlike, search)
    return Report(_TITLE, _facts(analysis, effects), tables, lines + foot, lead)


def summarise_classes(
    analysis: Analysis,
    effects: Effects,
    table: pd.DataFrame,
    columns: Index,
    joint: pd.DataFrame,
    alpha: float,
    top: Any,
    search: Search,
) -> Report:
    """The same, led by the ``joint`` tests of the plain ``columns``."""
    shown, order, lines = _shown(joint["chi2"].to_numpy(), top, "columns")
    claimed, per_column = columns[joint["holm"].to_numpy() <= alpha], analysis.problem.X.per_column
    places = pd.Index(effects.columns).get_indexer(coefficients_of(columns[shown], per_column))
    rows, joint = places[places >= 0], joint.iloc[shown]
    tests = {
        f"chi2({per_column})": joint["chi2"].map(_statistic),
        "P>chi2": joint["p_value"].map(text.probability),
        "P(Holm)": joint["holm"].map(text.probability),
    }
    tables = [
        _table(tests, joint.index),
        *_estimates(analysis, effects[rows], table.iloc[rows], alpha),
    ]
    lines += ["n/e: not estimable."] * bool(np.isnan(effects.value[rows]).any())
    lines.append(
        "The first table tests each column over all the classes. The others compare the class in "
        f"brackets with {analysis.design.classes[0]!r}."
    )
    unlike = _own_notes(analysis, effects[rows], table["statistic"].to_numpy()[rows])
    lead, foot = _around(
        analysis, effects, columns[order], len(shown), claimed, alpha, unlike, search
    )
    facts = dict(_facts(analysis, effects))
    if analysis.fit.selects and analysis.problem.factors is not None:
        facts |= {"Penalty": "none; stepwise scores", "lam": "none"}
    return Report(_TITLE, list(facts.items()), tables, lines + foot, lead)


def _shown(sizes: Array, top: Any, what: str) -> tuple[Index, Index, list[str]]:
    """The rows to show; all of them, the most significant first; and a line on any left out."""
    count, order = len(sizes), np.argsort(-sizes, kind="stable")
    if top is None:
        top = count if count <= _ALL_UP_TO else _TOP
    shown = count if top == "all" else check_whole("top", top, 1)
    if shown >= count:
        return np.arange(count), order, []
    return order[:shown], order, [_left_out(f"The {shown:,} most significant", shown, count, what)]


def _left_out(which: str, shown: int, count: int, what: str) -> str:
    return (
        f"{which} of {count:,} {what} are shown; {count - shown:,} are left out. For all of them "
        "use summary(top='all') or tidy()."
    )


def _estimates(
    analysis: Analysis, part: Effects, table: pd.DataFrame, alpha: float
) -> list[TextTable]:
    """The table of some targets with their tests, and that of any ratios."""
    # An interval may need a search, so only those that are shown are computed.
    low, high = analysis.intervals(part, analysis.quantile(alpha / 2)).to_numpy().T
    table = table.assign(estimate=part.shown, std_error=part.error, conf_low=low, conf_high=high)
    bounds = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    letter = "z" if np.isinf(analysis.covariance.df) else "t"
    columns = {
        "coef": table["estimate"].map(text.number),
        "std err": table["std_error"].map(text.number),
        letter: table["statistic"].map(_statistic),
        f"P>|{letter}|": table["p_value"].map(text.probability),
        bounds[0]: table["conf_low"].map(text.number),
        bounds[1]: table["conf_high"].map(text.number),
    }
    if "holm" in table:
        columns["P(Holm)"] = table["holm"].map(text.probability)
    tables = [_table(columns, table.index)]
    figures = table[["estimate", "conf_low", "conf_high"]].to_numpy().T
    for name, ratios in text.ratios(analysis, figures).items():
        pairs = zip([name.replace("_", " "), *bounds], ratios, strict=True)
        tables.append(_table({k: pd.Series(v).map(text.number) for k, v in pairs}, table.index))
    return tables


def _around(
    analysis: Analysis,
    effects: Effects,
    ranked: Index,
    shown: int,
    claimed: Index,
    alpha: float,
    unlike: list[str],
    search: Search,
) -> tuple[list[str], list[str]]:
    """The lines above the tables, and those below. ``ranked`` and ``claimed`` are plain columns."""
    plain = analysis.by_column
    lines = findings.model_lines(plain)
    if analysis.design.n_filled:
        lines.append(f"Information on the targets: {text.missing_information(analysis, effects)}.")
    if (overall := any_effect(analysis)) is not None:
        lines.append(findings.overall_line(overall))
    lines += findings.twin_lines(plain, ranked[:shown])
    screen = len(ranked) > _ALL_UP_TO or findings.unclaimed(plain, ranked, claimed, overall, alpha)
    lead = found_lines(analysis, search(alpha), overall, alpha) if screen else []
    lines += choices.of_table(analysis, effects)
    return lead, lines + of_targets(analysis, effects.columns, effects, unlike).lines()


def _own_notes(analysis: Analysis, shown: Effects, statistics: Array) -> list[str]:
    return odd_rows_note(analysis, shown) + notes.unlike_wald(analysis, shown, statistics)


def _statistic(value: float) -> str:
    return "n/e" if np.isnan(value) else f"{value:.3f}"


def _table(columns: dict[str, pd.Series], names: pd.Index) -> TextTable:
    cells = [list(row) for row in zip(*columns.values(), strict=True)]
    return TextTable(list(columns), list(names), cells)


def _facts(analysis: Analysis, effects: Effects) -> list[tuple[str, str]]:
    design, problem, fit = analysis.design, analysis.problem, analysis.fit
    settings, family = analysis.settings, problem.family
    levels = effects.estimates.decorrelated.lam_w
    facts = [
        ("Dep. Variable", design.response_name),
        ("No. Observations", f"{int(problem.plain.n):,}"),
        ("Family", family.describe(problem.sample).label),
        ("No. Columns", f"{text.width(analysis):,}"),
        ("Method", analysis.method_for(effects.columns)),
        ("Rows Dropped", f"{design.n_dropped:,}"),
        ("Penalty", str(settings.penalty) + ", refit" * settings.refit if fit.selects else "none"),
        ("No. Selected", f"{len(analysis.by_column.fit.selected):,}"),
        ("lam", _level(fit.lam, settings.lam)),
        ("Components", str(fit.loadings.shape[1] // fit.X.per_column)),
        ("Projection", settings.projection),
        ("Df Residuals", f"{int(fit.df_resid):,}"),
        ("lam_w", _level(float(np.median(levels)), settings.lam_w)),
        ("Scale", text.number(fit.dispersion)),
        ("Covariance Type", text.covariance(analysis)),
        ("Converged", str(analysis.log.converged)),
        ("Tails", settings.tails),
    ]
    if design.event is not None:
        facts.append(("Event", design.event))
    facts += family.describe(problem.sample).facts
    if design.strata is not None:
        facts.append(("No. Strata", f"{design.strata.max() + 1:,}"))
    facts += text.absorbed_facts(analysis)
    counts = {
        "Sets Without Contrast": design.n_unmatched[0],
        "Cells Filled": design.n_filled,
        "Imputations": len(analysis.copies) * bool(design.n_filled),
        "Rows Joined": 0 if design.pieces is None else len(design.index) - problem.X.n,
    }
    facts += [(label, f"{count:,}") for label, count in counts.items() if count > 0]
    if design.n_zero_weight:
        facts.append(("Rows of Weight 0", f"{design.n_zero_weight:,}"))
    if settings.nuisance == "null":
        facts.append(("Nuisance", "fitted under the null"))
    return facts


def _level(value: float, rule: object) -> str:
    return f"{value:.4g} ({rule})" if isinstance(rule, str) else f"{value:.4g}"
