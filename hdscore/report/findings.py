"""What a summary says beyond its table: the model, any signal, and the columns that hide it."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hdscore import constants
from hdscore.analysis.analysis import Analysis
from hdscore.exceptions import listing
from hdscore.numerics.arrays import Index
from hdscore.postestimation.discoveries import Finding, correlations
from hdscore.postestimation.marginal import Overall, any_effect
from hdscore.report import text

_MOST_NAMED = 15
_NEAR = 0.8  # the correlation of a near twin
_LOOKED_AT = 5  # times the rows that are shown
_TOP_ROWS, _MOST_TWINS = 5, 4


def model_lines(analysis: Analysis) -> list[str]:
    """What the initial fit holds."""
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


# The findings of a screen, as a frame and as the opening lines of a summary.

_MOST_LINES, _MOST_IN_CORE = 10, 3
_SIGNS = {1: "positive, ", -1: "negative, ", 0: ""}


class NoSets(pd.DataFrame):
    """An empty table that prints why it is empty."""

    def __repr__(self) -> str:
        return text.paragraph(self.attrs["note"]) if self.empty else super().__repr__()

    def _repr_html_(self) -> str | None:
        return None


def sets_table(analysis: Analysis, findings: list[Finding], alpha: float) -> pd.DataFrame:
    """See :meth:`hdscore.Results.discoveries`."""
    plain = analysis.by_column
    members = [list(plain.labels(own.members)) for own in findings]
    cores = [own.core for own in findings]
    frame = (pd.DataFrame if findings else NoSets)(
        {
            "members": pd.Series(members, dtype=object),
            "size": np.array(list(map(len, members)), int),
            "lead": pd.Series([names[0] for names in members], dtype=str),
            "p_adjusted": np.array([own.pvalue for own in findings], float),
            "core": pd.Series([list(plain.labels(own.columns)) for own in cores], dtype=object),
            "probabilities": pd.Series([own.probabilities.tolist() for own in cores], dtype=object),
            "sign": np.array([own.sign for own in cores], int),
            "purity": np.array([_purity(plain, own.columns) for own in cores], float),
            "note": pd.Series([_note(analysis, own) for own in findings], dtype=str),
        }
    )
    if not findings:
        frame.attrs["note"] = f"No set at {alpha:g}. {why_none(any_effect(analysis), alpha)}"
    return frame


def found_lines(
    analysis: Analysis, findings: list[Finding], overall: Overall | None, alpha: float
) -> list[str]:
    """What was found, the strongest first; or why nothing was."""
    if not findings:
        return [f"Found at {alpha:g}: nothing. {why_none(overall, alpha)}"]
    count, shown = len(findings), sorted(findings, key=lambda own: own.pvalue)[:_MOST_LINES]
    out = [f"Found at {alpha:g}: {count:,} effect{'s' * (count > 1)}, at least."]
    out += [f"- {_described(analysis, own)}" for own in shown]
    if count > len(shown) or any(len(own.members) > 1 for own in shown):
        out.append("Call discoveries() for every set and its members.")
    return out


def why_none(overall: Overall | None, alpha: float) -> str:
    """What an empty result means."""
    if overall is None:
        return "No target can be tested."
    if overall.pvalue > alpha:
        return (
            "Even alone, no column stands out from chance among so many. Effects may be absent, or "
            "too small for these rows."
        )
    return (
        "Some column matters, but the evidence is too weak to place it in a set of the targets. "
        "See marginal() for the candidates, or try discoveries(control='fdr')."
    )


def _described(analysis: Analysis, finding: Finding) -> str:
    core, size = finding.core, len(finding.members)
    names = list(analysis.by_column.labels(core.columns))
    line = repr(names[0])
    if size > 1:
        parts = [f"{k!r} ({p:.0%})" for k, p in zip(names, core.probabilities, strict=True)]
        more = f" or {len(parts) - _MOST_IN_CORE:,} more" * (len(parts) > _MOST_IN_CORE)
        line = f"Likely {', '.join(parts[:_MOST_IN_CORE])}{more}, in a set of {size:,}"
    line += f": {_SIGNS[core.sign]}p = {text.probability(finding.pvalue)}.".replace("= <", "< ")
    return f"{line} {_note(analysis, finding)}".rstrip()


def _note(analysis: Analysis, finding: Finding) -> str:
    problem, design, parts = analysis.problem, analysis.design, []
    if len(rows := finding.core.rows):
        if design.freq_weights is not None and problem.plain.X.n > len(design.y):  # repeated rows
            rows = np.unique(np.searchsorted(np.cumsum(design.freq_weights), rows, side="right"))
        if design.pieces is not None:
            rows = design.pieces.heads[rows]
        labels = " and ".join(map(repr, design.index[rows].tolist()))
        parts.append(f"It rests on {'one row' if len(rows) == 1 else 'two rows'}: {labels}.")
    if _purity(analysis.by_column, finding.core.columns) < constants.LEAST_PURITY:
        parts.append("Its core holds unlike columns, so the effect is poorly placed.")
    coefficients = problem.X.coefficients(np.sort(finding.members))
    if len(split := problem.rules.separating(problem.X, coefficients)):
        names = analysis.by_column.labels(np.unique(problem.X.data_columns(split)))
        parts.append(f"The outcomes are separated by {listing(list(names), _MOST_IN_CORE)}.")
    return " ".join(parts)


def _purity(plain: Analysis, core: Index) -> float:
    distinct = np.unique(plain.roles.first[core])
    return (
        1.0 if len(distinct) == 1 else float(np.abs(correlations(plain, distinct, distinct)).min())
    )
