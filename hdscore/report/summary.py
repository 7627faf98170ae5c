"""What the summary says."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hdscore.analysis.analysis import Analysis
from hdscore.analysis.overall import any_effect
from hdscore.analysis.units import Effects
from hdscore.arguments import check_whole
from hdscore.report import findings, notes, text
from hdscore.report.render import Report, Table

_ALL_UP_TO, _TOP = 100, 20


def summarise(
    analysis: Analysis, effects: Effects, table: pd.DataFrame, alpha: float, top: Any
) -> Report:
    """The facts of the fit, the targets, any ratios, and notes. ``table`` has the tests."""
    count = len(table)
    if top is None:
        top = count if count <= _ALL_UP_TO else _TOP
    shown = count if top == "all" else check_whole("top", top, 1)
    lines, rows = [], np.arange(count)
    order = np.argsort(-np.abs(table["statistic"].to_numpy()), kind="stable")
    claimed = effects.columns[table["holm"].to_numpy() <= alpha]
    if shown < count:
        rows = order[:shown]
        lines.append(
            f"The {shown:,} most significant of {count:,} targets are shown; {count - shown:,} are "
            "left out. For all of them use summary(top='all') or tidy()."
        )
    # An interval may need a search, so only those that are shown are computed.
    part = effects[rows]
    low, high = analysis.intervals(part, analysis.quantile(alpha / 2)).to_numpy().T
    table = table.iloc[rows].assign(
        estimate=part.value, std_error=part.error, conf_low=low, conf_high=high
    )
    bounds = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    letter = "z" if np.isinf(analysis.covariance.df) else "t"
    columns = {
        "coef": table["estimate"].map(text.number),
        "std err": table["std_error"].map(text.number),
        letter: table["statistic"].map(lambda value: "n/e" if np.isnan(value) else f"{value:.3f}"),
        f"P>|{letter}|": table["p_value"].map(text.probability),
        bounds[0]: table["conf_low"].map(text.number),
        bounds[1]: table["conf_high"].map(text.number),
    }
    if count > 1:
        columns["P(Holm)"] = table["holm"].map(text.probability)
    tables = [_table(columns, table.index)]
    figures = table[["estimate", "conf_low", "conf_high"]].to_numpy().T
    for name, ratios in analysis.problem.family.ratios(figures).items():
        pairs = zip([name.replace("_", " "), *bounds], ratios, strict=True)
        tables.append(_table({k: pd.Series(v).map(text.number) for k, v in pairs}, table.index))
    if np.isnan(part.value).any():
        lines.append("n/e: not estimable.")
    lines += findings.model_lines(analysis)
    if (overall := any_effect(analysis)) is not None:
        lines.append(findings.overall_line(overall))
    lines += findings.twin_lines(analysis, effects.columns[order[:shown]])
    pointer = findings.unclaimed(analysis, effects.columns, claimed, overall, alpha)
    lines += [f"Note: {note}" for note in notes.ordered(analysis, effects, pointer)]
    return Report("Decorrelated Score Results", _facts(analysis, effects), tables, lines)


def _table(columns: dict[str, pd.Series], names: pd.Index) -> Table:
    cells = [list(row) for row in zip(*columns.values(), strict=True)]
    return Table(list(columns), list(names), cells)


def _facts(analysis: Analysis, effects: Effects) -> list[tuple[str, str]]:
    design, problem, fit = analysis.design, analysis.problem, analysis.fit
    settings, family = analysis.settings, problem.family
    levels = effects.estimates.directions.level
    facts = [
        ("Dep. Variable", design.response_name),
        ("No. Observations", f"{int(problem.n):,}"),
        ("Family", family.describe()),
        ("No. Columns", f"{text.width(analysis):,}"),
        ("Method", settings.method),
        ("Rows Dropped", f"{design.n_dropped:,}"),
        ("Penalty", str(settings.penalty) + ", refit" * settings.refit if fit.lam else "none"),
        ("No. Selected", f"{len(fit.selected):,}"),
        ("lam", _level(fit.lam, settings.lam)),
        ("Components", str(fit.loadings.shape[1])),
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
    facts += family.facts(problem.sample)
    if design.strata is not None:
        facts.append(("No. Strata", f"{design.strata.max() + 1:,}"))
    facts += text.absorbed_facts(analysis)
    counts = {
        "Sets Without Contrast": design.n_unmatched[0],
        "Cells Filled": design.n_filled,
        "Rows Joined": 0 if design.pieces is None else len(design.index) - problem.X.n,
    }
    facts += [(label, f"{count:,}") for label, count in counts.items() if count]
    if design.n_zero_weight:
        facts.append(("Rows of Weight 0", f"{design.n_zero_weight:,}"))
    if settings.nuisance == "null":
        facts.append(("Nuisance", "fitted under the null"))
    return facts


def _level(value: float, rule: object) -> str:
    return f"{value:.4g} ({rule})" if isinstance(rule, str) else f"{value:.4g}"
