"""The findings of a screen, as a frame and as the opening lines of a summary."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hdscore import constants
from hdscore.analysis.analysis import Analysis
from hdscore.analysis.discoveries import Finding, correlations
from hdscore.analysis.overall import Overall, any_effect
from hdscore.exceptions import listing
from hdscore.helpers.arrays import Index
from hdscore.report import text

_MOST_LINES, _MOST_NAMED = 10, 3
_SIGNS = {1: "positive, ", -1: "negative, ", 0: ""}


class NoSets(pd.DataFrame):
    """An empty table that prints why it is empty."""

    def __repr__(self) -> str:
        return text.paragraph(self.attrs["note"]) if self.empty else super().__repr__()

    def _repr_html_(self) -> str | None:
        return None


def table(analysis: Analysis, findings: list[Finding], alpha: float) -> pd.DataFrame:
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


def lines(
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
        more = f" or {len(parts) - _MOST_NAMED:,} more" * (len(parts) > _MOST_NAMED)
        line = f"Likely {', '.join(parts[:_MOST_NAMED])}{more}, in a set of {size:,}"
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
    if len(split := problem.family.separating(problem.sample, problem.X, coefficients)):
        names = analysis.by_column.labels(np.unique(problem.X.data_columns(split)))
        parts.append(f"The outcomes are separated by {listing(list(names), _MOST_NAMED)}.")
    return " ".join(parts)


def _purity(plain: Analysis, core: Index) -> float:
    distinct = np.unique(plain.roles.first[core])
    return (
        1.0 if len(distinct) == 1 else float(np.abs(correlations(plain, distinct, distinct)).min())
    )
