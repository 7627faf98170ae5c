"""What a screen found: its sets, the test of any effect, and the near twins that hide effects."""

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

_NEAR = 0.8  # the correlation of a near twin
_LOOKED_AT = 5  # times the rows that are shown
_MOST_LINES, _MOST_IN_CORE = 10, 3
_SIGNS = {1: "positive, ", -1: "negative, ", 0: ""}
_TOP_ROWS, _MOST_TWINS = 5, 4


def overall_line(analysis: Analysis, overall: Overall, claimed: Index, alpha: float) -> str:
    """The test of whether any column matters, given the ``claimed`` ones that pass Holm's rule."""
    beside = f" beside the {overall.given:,} always included" if overall.given else ""
    evidence = (
        f"{text.p_equals(overall.pvalue)}, by Bonferroni's correction of the largest of "
        f"{overall.tested:,} score statistics"
    )
    claimed = claimed[~analysis.variables.scaling.intercepts[claimed]]
    if overall.pvalue <= alpha or not len(claimed):
        return f"Does any column matter{beside}? {evidence}."
    tested = claimed[~analysis.problem.plain.forced[claimed]] if overall.given else claimed
    if not len(tested):  # the columns that pass are among those which the test takes as given
        return f"Does any further column matter,{beside}? {evidence}."
    names = listing(list(analysis.variables.column_labels(tested)), _MOST_IN_CORE)
    return (
        f"Does any column matter{beside}? Yes: Holm's correction finds {names}. That shows only "
        "after adjustment for the other columns, so unadjusted tests would miss it."
    )


def twin_lines(analysis: Analysis, leading: Index) -> list[str]:
    """The near twins of the first few of the ``leading`` columns, each group once."""
    named, parts = set(), []
    for column, twins in _near_twins(analysis, leading[:_TOP_ROWS]).items():
        if column not in named:
            named.update(twins.tolist())
            names = listing(list(analysis.variables.column_labels(twins)), _MOST_TWINS)
            parts.append(f"{analysis.design.names[column]!r} with {names}")
    return [f"Highly correlated columns (above {_NEAR}): {'; '.join(parts)}."] if parts else []


def without_twins(
    analysis: Analysis, columns: Index, order: Index, claimed: Index, count: int
) -> tuple[Index, list[str]]:
    """The first ``count`` of the ``order``, with unclaimed near twins put behind; and why."""
    leading = order[: _LOOKED_AT * count]
    twinned = np.isin(columns[leading], list(_near_twins(analysis, columns[leading])))
    twinned &= ~np.isin(columns[leading], claimed)
    line = (
        "They are the most significant, except that columns which are highly correlated with "
        "another come last unless they pass Holm's correction. The coefficients of such columns "
        "can be large and cancel each other, so they say little one by one."
    )
    return leading[np.argsort(twinned, kind="stable")[:count]], [line] if twinned[
        :count
    ].any() else []


def unclaimed(
    analysis: Analysis, targets: Index, claimed: Index, overall: Overall | None, alpha: float
) -> bool:
    """Whether there is signal that the ``claimed`` targets may not account for."""
    problem, fit = analysis.problem.plain, analysis.column_fit
    screened = np.isin(np.flatnonzero(problem.usable & ~problem.forced), targets).all()
    if overall is None or overall.pvalue > alpha or not screened or len(targets) < 2:
        return False
    hidden = _near_twins(analysis, np.setdiff1d(fit.selected, claimed)).values()
    return not len(claimed) or any(not np.isin(twins, claimed).any() for twins in hidden)


def _near_twins(analysis: Analysis, columns: Index) -> dict[int, Index]:
    """The twins of those of the columns that have any, the nearest first."""
    intercepts = analysis.variables.scaling.intercepts
    columns = columns[~intercepts[columns]]
    sizes = np.abs(correlations(analysis, np.arange(len(intercepts)), columns))
    sizes[columns, np.arange(len(columns))] = sizes[intercepts] = 0.0
    return {
        column: np.argsort(-row, kind="stable")[: np.sum(row > _NEAR)]
        for column, row in zip(columns.tolist(), sizes.T, strict=True)
        if row.max() > _NEAR
    }


class NoSets(pd.DataFrame):
    """An empty table that prints why it is empty."""

    def __repr__(self) -> str:
        return text.paragraph(self.attrs["note"]) if self.empty else super().__repr__()

    def _repr_html_(self) -> str | None:
        return None


def sets_table(analysis: Analysis, findings: list[Finding], alpha: float) -> pd.DataFrame:
    """See :meth:`hdscore.Results.discoveries`."""
    labels = analysis.variables.column_labels
    members = [list(labels(finding.members)) for finding in findings]
    cores = [finding.core for finding in findings]
    frame = (pd.DataFrame if findings else NoSets)(
        {
            "members": pd.Series(members, dtype=object),
            "size": np.array(list(map(len, members)), int),
            "lead": pd.Series([names[0] for names in members], dtype=str),
            "p_adjusted": np.array([finding.pvalue for finding in findings], float),
            "core": pd.Series([list(labels(core.columns)) for core in cores], dtype=object),
            "probabilities": pd.Series(
                [core.probabilities.tolist() for core in cores], dtype=object
            ),
            "sign": np.array([core.sign for core in cores], int),
            "purity": np.array([_purity(analysis, core.columns) for core in cores], float),
            "note": pd.Series([_note(analysis, finding) for finding in findings], dtype=str),
        }
    )
    if not findings:
        frame.attrs["note"] = (
            f"No set of columns is significant at {alpha:g}. "
            f"{why_none(any_effect(analysis), alpha)}"
        )
    return frame


def found_lines(
    analysis: Analysis, findings: list[Finding], overall: Overall | None, alpha: float
) -> list[str]:
    """What was found, the strongest first; or why nothing was."""
    if not findings:
        return [f"Found at {alpha:g}: nothing. {why_none(overall, alpha)}"]
    count, shown = len(findings), sorted(findings, key=lambda finding: finding.pvalue)[:_MOST_LINES]
    out = [f"Found at {alpha:g}: at least {text.counted(count, 'effect')}."]
    out += [f"- {_described(analysis, finding)}" for finding in shown]
    if count > len(shown) or any(len(finding.members) > 1 for finding in shown):
        out.append("Call discoveries() for every set and its members.")
    return out


def why_none(overall: Overall | None, alpha: float) -> str:
    """What an empty result means."""
    if overall is None:
        return "No target can be tested."
    if overall.pvalue > alpha:
        return (
            "Even when each is tested alone, no column is significant after correction for the "
            "number of tests. Effects may be absent, or too small for this sample size."
        )
    return (
        "Some column matters, but the evidence is too weak to say which of the targets, or which "
        "set of them. See marginal() for the candidates, or try discoveries(control='fdr')."
    )


def _described(analysis: Analysis, finding: Finding) -> str:
    core, size = finding.core, len(finding.members)
    names = list(analysis.variables.column_labels(core.columns))
    line = repr(names[0])
    if _is_diffuse(analysis, finding):
        line = f"Diffuse signal in a set of {size:,} columns: {text.p_equals(finding.pvalue)}."
        return f"{line} {_note(analysis, finding)}"
    if size > 1:
        parts = [f"{k!r} ({p:.0%})" for k, p in zip(names, core.probabilities, strict=True)]
        more = f" or {len(parts) - _MOST_IN_CORE:,} more" if len(parts) > _MOST_IN_CORE else ""
        line = f"Likely {', '.join(parts[:_MOST_IN_CORE])}{more}, in a set of {size:,} columns"
    line += f": {_SIGNS[core.sign]}{text.p_equals(finding.pvalue)}."
    return f"{line} {_note(analysis, finding)}".rstrip()


def _note(analysis: Analysis, finding: Finding) -> str:
    problem, variables, parts = analysis.problem, analysis.variables, []
    if len(finding.core.rows):
        rows = variables.rows_behind(finding.core.rows, problem.plain.X.n)
        labels = " and ".join(map(repr, variables.row_labels(rows).tolist()))
        parts.append(f"It rests on {'one row' if len(rows) == 1 else 'two rows'}: {labels}.")
    if _is_diffuse(analysis, finding):
        parts.append("The signal is diffuse: the data do not show which columns it comes from.")
    elif _purity(analysis, finding.core.columns) < constants.LEAST_PURITY:
        parts.append(
            "The likely columns are only weakly correlated, so the data do not show where this "
            "effect lies."
        )
    coefficients = analysis.variables.coefficients_of(np.sort(finding.members))
    if len(split := problem.rules.separating(problem.X, coefficients)):
        names = analysis.variables.column_labels(np.unique(analysis.variables.columns_of(split)))
        parts.append(f"The outcomes are separated by {listing(list(names), _MOST_IN_CORE)}.")
    return " ".join(parts)


def _is_diffuse(analysis: Analysis, finding: Finding) -> bool:
    """Whether a set is too large, or its probabilities too even, to point at any column."""
    share, probability = constants.DIFFUSE
    scaling, size = analysis.variables.scaling, len(finding.members)
    columns = np.sum(~scaling.constant & ~analysis.problem.plain.forced[analysis.roles.first])
    most = size > _MOST_IN_CORE and size > share * columns  # a smaller set is named in full
    return bool(most or finding.core.probabilities.max() < probability)


def _purity(analysis: Analysis, core: Index) -> float:
    distinct = np.unique(analysis.roles.first[core])
    return (
        1.0
        if len(distinct) == 1
        else float(np.abs(correlations(analysis, distinct, distinct)).min())
    )
