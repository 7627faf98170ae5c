"""What the summary says."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hdscore.exceptions import listing
from hdscore.options import check_whole
from hdscore.results import diagnostics, text
from hdscore.results.render import Report, Table

if TYPE_CHECKING:
    from hdscore.results.results import Results

_ALL_UP_TO, _TOP = 100, 20
_MOST_NAMED = 15


def summarise(results: Results, alpha: float, top: Any) -> Report:
    """The facts of the fit, the table of targets, any ratios, and notes."""
    table = results.tidy(alpha).assign(holm=results.adjusted_pvalues("holm").to_numpy())
    count = len(table)
    if top is None:
        top = count if count <= _ALL_UP_TO else _TOP
    shown = count if top == "all" else check_whole("top", top, 1)
    notes = []
    if shown < count:
        table = table.iloc[
            np.argsort(-np.abs(table["statistic"].to_numpy()), kind="stable")[:shown]
        ]
        notes.append(
            f"The {shown:,} most significant of {count:,} targets are shown; {count - shown:,} are "
            "left out. For all of them use summary(top='all') or tidy()."
        )
    bounds = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    letter = "t" if results.use_t else "z"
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
    if ratio := results.model.family.ratio:
        sources = {ratio.replace("_", " "): "", bounds[0]: "_low", bounds[1]: "_high"}
        ratios = {name: table[ratio + end].map(text.number) for name, end in sources.items()}
        tables.append(_table(ratios, table.index))
    return Report("Decorrelated Score Results", _facts(results), tables, notes + _notes(results))


def _table(columns: dict[str, pd.Series], names: pd.Index) -> Table:
    cells = [list(row) for row in zip(*columns.values(), strict=True)]
    return Table(list(columns), list(names), cells)


def _facts(results: Results) -> list[tuple[str, str]]:
    analysis = results._analysis
    design, problem, fit = analysis.design, analysis.problem, analysis.fit
    settings, family = problem.settings, problem.family
    levels = results._effects.estimates.directions.level
    ties = getattr(family, "ties", None)
    facts = [
        ("Dep. Variable", design.response_name),
        ("No. Observations", f"{results.nobs:,}"),
        ("Family", family.name if ties is None else f"{family.name} ({ties} ties)"),
        ("No. Columns", f"{problem.X.d - design.intercept:,}"),
        ("Method", settings.method),
        ("Rows Dropped", f"{design.n_dropped:,}"),
        ("Penalty", str(settings.penalty) + ", refit" * settings.refit if fit.lam else "none"),
        ("No. Selected", f"{len(results.selected):,}"),
        ("lam", _level(fit.lam, settings.lam)),
        ("Components", str(fit.loadings.shape[1])),
        ("Projection", settings.projection),
        ("Df Residuals", f"{results.df_resid:,}"),
        ("lam_w", _level(float(np.median(levels)), settings.lam_w)),
        ("Scale", text.number(results.scale)),
        ("Covariance Type", text.covariance(problem)),
        ("Converged", str(results.converged)),
    ]
    if design.event is not None:
        facts.append(("Event", design.event))
    if family.response == "survival":
        facts.append(("No. Events", f"{problem.sample.counts @ design.y[:, 1]:,.0f}"))
    if design.strata is not None:
        facts.append(("No. Strata", f"{design.strata.max() + 1:,}"))
    if design.n_zero_weight:
        facts.append(("Rows of Weight 0", f"{design.n_zero_weight:,}"))
    if settings.nuisance == "null":
        facts.append(("Nuisance", "fitted under the null"))
    return facts


def _level(value: float, rule: object) -> str:
    return f"{value:.4g} ({rule})" if isinstance(rule, str) else f"{value:.4g}"


def _notes(results: Results) -> list[str]:
    analysis, notes = results._analysis, []
    if analysis.fit.lam:
        notes.append(f"Selected: {listing(results.selected, _MOST_NAMED) or 'none'}.")
        forced = np.flatnonzero(analysis.problem.forced & ~analysis.scaling.level)
        if len(forced):
            notes.append(f"Unpenalized: {listing(list(analysis.labels(forced)), _MOST_NAMED)}.")
    if results.not_estimable:
        notes.append("n/e: not estimable.")
    return [*notes, *analysis.notes, *diagnostics.doubts(analysis, results._effects)]
