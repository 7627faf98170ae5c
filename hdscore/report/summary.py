"""What the summary says."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hdscore.analysis.analysis import Analysis
from hdscore.analysis.units import Effects
from hdscore.arguments import check_whole
from hdscore.exceptions import listing
from hdscore.report import text
from hdscore.report.notes import doubts
from hdscore.report.render import Report, Table

_ALL_UP_TO, _TOP = 100, 20
_MOST_NAMED = 15


def summarise(
    analysis: Analysis, effects: Effects, table: pd.DataFrame, alpha: float, top: Any
) -> Report:
    """The facts of the fit, the targets, any ratios, and notes. ``table`` has the tests."""
    count = len(table)
    if top is None:
        top = count if count <= _ALL_UP_TO else _TOP
    shown = count if top == "all" else check_whole("top", top, 1)
    notes, rows = [], np.arange(count)
    if shown < count:
        rows = np.argsort(-np.abs(table["statistic"].to_numpy()), kind="stable")[:shown]
        notes.append(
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
    facts = _facts(analysis, effects)
    return Report("Decorrelated Score Results", facts, tables, notes + _notes(analysis, effects))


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
        ("No. Columns", f"{problem.X.d - design.intercept:,}"),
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
    if design.n_zero_weight:
        facts.append(("Rows of Weight 0", f"{design.n_zero_weight:,}"))
    if settings.nuisance == "null":
        facts.append(("Nuisance", "fitted under the null"))
    return facts


def _level(value: float, rule: object) -> str:
    return f"{value:.4g} ({rule})" if isinstance(rule, str) else f"{value:.4g}"


def _notes(analysis: Analysis, effects: Effects) -> list[str]:
    notes = []
    roles, fit = analysis.roles, analysis.fit
    if kept := [term.name for term in roles.kept(fit.support)]:
        notes.append(f"Factors kept whole: {listing(kept, _MOST_NAMED)}.")
    if analysis.fit.lam:
        selected = list(analysis.labels(analysis.fit.selected))
        notes.append(f"Selected: {listing(selected, _MOST_NAMED) or 'none'}.")
        if len(fit.spare):
            notes[-1] += f" The rows allow more, so the refit also holds {len(fit.spare):,} others."
        listed = roles.forced & ~analysis.units.scaling.level
        for term in roles.always:
            listed[roles.whole(term)] = False
        if len(forced := np.flatnonzero(listed)):
            notes.append(f"Unpenalized: {listing(list(analysis.labels(forced)), _MOST_NAMED)}.")
    if np.isnan(effects.value).any():
        notes.append("n/e: not estimable.")
    return [*notes, *analysis.log.notes, *doubts(analysis, effects)]
