"""What a summary says beyond its table: the model, any signal, and the columns that hide it."""

from __future__ import annotations

import numpy as np

from hdscore.analysis.analysis import Analysis
from hdscore.analysis.discoveries import correlations
from hdscore.analysis.overall import Overall
from hdscore.exceptions import listing
from hdscore.helpers.arrays import Index
from hdscore.report import text

_MOST_NAMED = 15
_NEAR = 0.8  # the correlation of a near twin
_LOOKED_AT = 5  # times the rows that are shown
_TOP_ROWS, _MOST_TWINS = 5, 4


def model_lines(analysis: Analysis) -> list[str]:
    """What the first stage holds."""
    lines, roles, fit = [], analysis.roles, analysis.fit
    kept, panel = [term.name for term in roles.kept(fit.support)], analysis.design.panel
    if panel is not None and panel.effects:
        pairs = zip(panel.names, panel.codes, strict=True)
        sizes = (f"{name!r} ({codes.max() + 1:,} levels)" for name, codes in pairs)
        lines.append(f"Absorbed: {', '.join(sizes)}.")
    elif panel is not None:
        kept = panel.names + kept
    if kept:
        lines.append(f"Factors kept whole: {listing(kept, _MOST_NAMED)}.")
    if fit.selects:
        selected = list(analysis.labels(fit.selected))
        lines.append(f"Selected: {listing(selected, _MOST_NAMED) or 'none'}.")
        if len(fit.unselected):
            lines[-1] += (
                f" The rows allow more, so the refit also holds {len(fit.unselected):,} others."
            )
        listed = roles.forced & ~analysis.units.scaling.intercepts
        for term in roles.always:
            listed[roles.whole(term)] = False
        if len(forced := np.flatnonzero(listed)):
            lines.append(f"Unpenalized: {listing(list(analysis.labels(forced)), _MOST_NAMED)}.")
    if fit.loadings.shape[1]:
        lines.append("Components: patterns that many columns share, held fixed in every test.")
    return lines


def overall_line(overall: Overall) -> str:
    """The test of whether any column matters."""
    beside = f" beside the {overall.given:,} always kept" if overall.given else ""
    return (
        f"Does any column matter{beside}? p = {text.probability(overall.pvalue)}, by the largest "
        f"of {overall.tested:,} scores."
    ).replace("= <", "< ")


def twin_lines(analysis: Analysis, leading: Index) -> list[str]:
    """The near twins of the first few of the ``leading`` columns, each group once."""
    named, parts = set(), []
    for column, twins in _near_twins(analysis, leading[:_TOP_ROWS]).items():
        if column not in named:
            named.update(twins.tolist())
            names = listing(list(analysis.labels(twins)), _MOST_TWINS)
            parts.append(f"{analysis.design.names[column]!r} has {names}")
    return [f"Near twins (correlation above {_NEAR}): {'; '.join(parts)}."] if parts else []


def without_twins(
    analysis: Analysis, columns: Index, order: Index, claimed: Index, count: int
) -> tuple[Index, list[str]]:
    """The first ``count`` of the ``order``, with unclaimed near twins put behind; and why."""
    leading = order[: _LOOKED_AT * count]
    twinned = np.isin(columns[leading], list(_near_twins(analysis, columns[leading])))
    twinned &= ~np.isin(columns[leading], claimed)
    line = (
        "They are the most significant, but columns with a near twin come last unless they pass "
        "Holm's correction: twins' coefficients can be large and cancel, and say little one by one."
    )
    return leading[np.argsort(twinned, kind="stable")[:count]], [line] * bool(twinned[:count].any())


def unclaimed(
    analysis: Analysis, targets: Index, claimed: Index, overall: Overall | None, alpha: float
) -> bool:
    """Whether there is signal that the ``claimed`` targets may not account for."""
    problem, fit = analysis.problem, analysis.fit
    screened = np.isin(np.flatnonzero(problem.usable & ~problem.forced), targets).all()
    if overall is None or overall.pvalue > alpha or not screened or len(targets) < 2:
        return False
    hidden = _near_twins(analysis, np.setdiff1d(fit.selected, claimed)).values()
    return not len(claimed) or any(not np.isin(twins, claimed).any() for twins in hidden)


def _near_twins(analysis: Analysis, columns: Index) -> dict[int, Index]:
    """The twins of those of the columns that have any, the nearest first."""
    intercepts = analysis.units.scaling.intercepts
    columns = columns[~intercepts[columns]]
    sizes = np.abs(correlations(analysis, np.arange(len(intercepts)), columns))
    sizes[columns, np.arange(len(columns))] = sizes[intercepts] = 0.0
    return {
        column: np.argsort(-own, kind="stable")[: np.sum(own > _NEAR)]
        for column, own in zip(columns.tolist(), sizes.T, strict=True)
        if own.max() > _NEAR
    }
