"""The foot of a report: a few notes on its own targets, and a line for all the rest."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hdscore.analysis.analysis import Analysis
from hdscore.analysis.log import NOT_ESTIMABLE, Caution
from hdscore.analysis.units import Effects
from hdscore.exceptions import DataWarning, would_show
from hdscore.helpers.arrays import Index
from hdscore.report import notes

MOST_NOTES = 4


class Foot(NamedTuple):
    """Labelled lines that point elsewhere, and the notes."""

    facts: list[tuple[str, str]]
    notes: list[str]

    def lines(self) -> list[str]:
        """All of it as sentences, for a summary."""
        pointers = [f"{label.capitalize()}: {words}." for label, words in self.facts]
        return pointers + [f"Note: {note}" for note in self.notes]


def of_targets(
    analysis: Analysis, columns: Index, effects: Effects | None, findings: list[str]
) -> Foot:
    """What may make the answer wrong; the report's own ``findings``; then what only limits it.

    A joint test has no ``effects``, and its findings name any members that it left out.
    """
    log, own = analysis.log, set(columns.tolist())
    given = [k for k, showed in log.shown.items() if showed and k.concerns(own)]
    told = {j for k in given if k.topic == NOT_ESTIMABLE for j in k.columns or ()}
    lost = log.not_estimable(k for k in columns.tolist() if k not in told and effects is not None)
    doubts, limits = notes.on_targets(analysis, columns, effects)
    doubts = [k.message for k in log.by_gravity() if k.concerns(own) and k not in given] + doubts
    limits = [k.message for k in lost] + limits
    controls = _controls(analysis, own)
    if len(columns) >= len(analysis.design.slopes):  # a full table has no controls
        limits += [k for k in analysis.design.notes if not would_show(k, DataWarning)]
    elif analysis.design.notes:
        controls.append("empty ones left out")
    room = max(MOST_NOTES - len(findings), 0)
    kept = [*doubts[:room], *findings, *limits][:MOST_NOTES]
    facts = _warned(given)
    if controls:
        facts.append(("controls", f"{', '.join(controls)}; see diagnostics()"))
    if more := len(doubts) + len(findings) + len(limits) - len(kept):
        facts.append(("more notes", f"{more}; see diagnostics()"))
    return Foot(facts, kept)


def of_fit(analysis: Analysis, findings: list[str]) -> Foot:
    """The same for a report that is about none of the analysis's own estimates."""
    log = analysis.log
    cautions = [k for k in log.by_gravity() if k.columns is None]
    given = [k for k in cautions if log.shown.get(k)]
    hidden = [k.message for k in cautions if k not in given]
    return Foot(_warned(given), hidden + findings)


def in_full(analysis: Analysis, effects: Effects) -> list[str]:
    """The notes on the fit, the targets and the controls, which a report may cut short."""
    log, plain = analysis.log, analysis.by_column
    doubts, limits = notes.on_targets(analysis, effects.columns, effects)
    lost = log.not_estimable(log.reasons, most=len(log.reasons))
    related = notes.relations(plain, np.arange(plain.problem.X.d))
    messages = [k.message for k in (*log.by_gravity(), *lost)]
    return list(dict.fromkeys([*messages, *doubts, *limits, *related, *analysis.design.notes]))


def _warned(given: list[Caution]) -> list[tuple[str, str]]:
    topics = dict.fromkeys(caution.topic for caution in given)
    return [("warned of", ", ".join(topics))] if topics else []


def _controls(analysis: Analysis, own: set[int]) -> list[str]:
    """A few words for each thing that is amiss among the other columns."""
    log = analysis.log
    lost = sum(k not in own and k in analysis.design.slopes for k in log.reasons)
    topics = dict.fromkeys(k.topic for k in log.by_gravity() if not k.concerns(own))
    return [f"{lost:,} {NOT_ESTIMABLE}"] * bool(lost) + list(topics)
