"""The notes at the foot of a report."""

from __future__ import annotations

import numpy as np

from hdscore.analysis import cautions, diagnostics
from hdscore.analysis.analysis import Analysis
from hdscore.analysis.units import Effects
from hdscore.exceptions import listing

_DENSE = 2  # times √n / log d
_INFLATED = 100
_FEW_ROWS = 10


def doubts(analysis: Analysis, effects: Effects | None = None) -> list[str]:
    """Sentences on the conditions that look doubtful, for the model and for these targets."""
    found, settings = [], analysis.settings
    size, bound = len(analysis.fit.selected), diagnostics.sparsity_bound(analysis)
    if settings.lam_w != 0 and size > _DENSE * bound:
        found.append(
            f"Sparsity looks doubtful: {size:,} columns were selected, and the theory wants few "
            f"beside sqrt(n) / log(d) = {bound:.1f}. Treat borderline p-values with caution."
        )
    if (
        analysis.leftover_signal > cautions.SUSPECT
        and cautions.NOT_SPARSE not in analysis.log.notes
    ):
        found.append(cautions.NOT_SPARSE)
    if settings.projection == "truncated":
        found.append("The truncated score is valid only if the selection missed no real effect.")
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
    if settings.robust and len(
        names := labels[judged & (diagnostics.effective_units(analysis, effects) < _FEW_ROWS)]
    ):
        found.append(
            f"Fewer than {_FEW_ROWS} rows or clusters carry the information on "
            f"{listing(list(names))}, so the robust standard errors there are doubtful."
        )
    return found
