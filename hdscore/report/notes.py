"""The notes at the foot of a report."""

from __future__ import annotations

import numpy as np

from hdscore.analysis import diagnostics
from hdscore.analysis.analysis import Analysis
from hdscore.analysis.hypotheses import Single, apart
from hdscore.analysis.units import Effects
from hdscore.exceptions import listing
from hdscore.solvers.relations import balanced_relations, members

_LEVEL = 0.05
_INFLATED = 100
_FEW_ROWS = 10


def doubts(analysis: Analysis, effects: Effects | None = None) -> list[str]:
    """Sentences on the conditions that look doubtful, for the model and for these targets."""
    found, settings = [], analysis.settings
    if settings.projection == "truncated":
        found.append("The truncated score is valid only if the selection missed no real effect.")
    if settings.exact_share and settings.method == "auto" and analysis.fit.lam:
        for relation in balanced_relations(analysis.problem, analysis.fit).T:
            found.append(
                f"A weighted sum of {analysis.listing(members(relation))} is constant, as with "
                "log-ratios, so their effects are measured against those of them that were not "
                "selected. For another reference, remove that column."
            )
    if effects is None:
        return found
    labels = analysis.labels(effects.columns)
    judged = np.isfinite(effects.value) & ~analysis.units.scaling.level[effects.columns]
    inflation = diagnostics.variance_inflation(analysis, effects)
    if len(names := labels[judged & (inflation > _INFLATED)]):
        found.append(
            f"Other columns nearly explain {listing(list(names))} (variance inflation above "
            f"{_INFLATED}), so a large p-value there says little."
        )
    # Ten rows are few for a sandwich, and otherwise only if the data have many more.
    few = _FEW_ROWS if settings.robust else min(_FEW_ROWS, int(analysis.problem.n / 6))
    order = np.argsort(-np.abs(effects.value / effects.error), kind="stable")
    thin = judged & (diagnostics.effective_units(analysis, effects) < few)
    if len(names := labels[order[thin[order]]]):
        consequence = (
            "P-values and intervals allow for that, so little can be found there; pool rare "
            "columns, or transform skewed ones."
            if settings.tails == "auto"
            else "P-values there can be far too small; pass tails='auto'."
        )
        found.append(
            f"Fewer than {few} rows or clusters carry the information on {listing(list(names))} "
            f"(effective_rows in diagnostics()). {consequence}"
        )
    return found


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
