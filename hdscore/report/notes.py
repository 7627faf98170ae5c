"""The notes at the foot of a report: what matters most comes first, and each says what to do."""

from __future__ import annotations

import numpy as np

from hdscore.analysis import diagnostics
from hdscore.analysis.analysis import Analysis
from hdscore.analysis.hypotheses import Single, apart
from hdscore.analysis.units import Effects
from hdscore.arrays import Index
from hdscore.solvers.relations import balanced_relations

_LEVEL = 0.05
_INFLATED = 100
_FEW_ROWS = 10


def ordered(analysis: Analysis, effects: Effects | None, findings: list[str]) -> list[str]:
    """What may make the answer wrong; the report's own ``findings``; then what only limits it."""
    grave, mild = analysis.log.by_gravity()
    thin = [] if effects is None else _thin(analysis, effects)
    if analysis.settings.tails == "normal":
        grave, thin = grave + thin, []
    if analysis.settings.projection == "truncated":
        grave.append(
            "The truncated score is valid only if the selection missed no real effect. Compare it "
            "with projection='auto'."
        )
    inflated = [] if effects is None else _inflated(analysis, effects)
    return [*grave, *findings, *_relations(analysis.by_column), *mild, *thin, *inflated]


def disagreement(default: Single, dense: Single) -> list[str]:
    """A sentence if the default's answer and the dense one part ways."""
    if apart(default, dense):
        return [
            "The two answers disagree by more than chance explains. Many small confounders "
            "probably bias the first: report the dense one, from method='dense'."
        ]
    if default.pvalue <= _LEVEL < dense.pvalue:
        return [
            "The two answers disagree on the null, which only the first rejects. So the finding "
            "rests on few columns mattering; if many may confound it, report the dense answer."
        ]
    return []


def _relations(analysis: Analysis) -> list[str]:
    settings = analysis.settings
    if not (settings.exact_share and settings.method == "auto" and analysis.fit.lam):
        return []
    return [
        f"A weighted sum of {analysis.listing(np.flatnonzero(relation))} is constant, as with "
        "log-ratios, so their effects are measured against those of them that were not "
        "selected. For another reference, remove that column."
        for relation in balanced_relations(analysis.problem, analysis.fit).T
    ]


def _names(analysis: Analysis, effects: Effects, places: Index) -> str:
    """The estimable ones of the targets at these places."""
    judged = np.isfinite(effects.value) & ~analysis.units.scaling.level[effects.columns]
    return analysis.listing(effects.columns[places[judged[places]]])


def _inflated(analysis: Analysis, effects: Effects) -> list[str]:
    inflation = diagnostics.variance_inflation(analysis, effects)
    if not (names := _names(analysis, effects, np.flatnonzero(inflation > _INFLATED))):
        return []
    return [
        f"Other columns nearly explain {names} (variance inflation above {_INFLATED}), so a large "
        "p-value there says little. Test each together with its twins."
    ]


def _thin(analysis: Analysis, effects: Effects) -> list[str]:
    # Ten rows are few for a sandwich, and otherwise only if the data have many more.
    few = (
        _FEW_ROWS if analysis.settings.robust else min(_FEW_ROWS, int(analysis.problem.plain.n / 6))
    )
    order = np.argsort(-np.abs(effects.value / effects.error), kind="stable")
    thin = diagnostics.effective_units(analysis, effects) < few
    if not (names := _names(analysis, effects, order[thin[order]])):
        return []
    consequence = (
        "P-values and intervals allow for that, so little can be found there; pool rare columns, "
        "or transform skewed ones."
        if analysis.settings.tails == "auto"
        else "P-values there can be far too small; pass tails='auto'."
    )
    return [
        f"Fewer than {few} rows or clusters carry the information on {names} (effective_rows in "
        f"diagnostics()). {consequence}"
    ]
