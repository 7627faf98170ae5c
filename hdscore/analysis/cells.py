"""The reference cells of the factors that a joint test holds whole."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from hdscore.analysis.analysis import Analysis
from hdscore.core.basis import SPANNED
from hdscore.helpers.arrays import Index, coefficients_of
from hdscore.scores.cells import Cells


def reference_cells(analysis: Analysis, named: Index, scored: Index) -> Cells | None:
    """Those of the factors among the ``named`` columns, of which only the ``scored`` take part."""
    plain, per_column, roles = analysis.by_column, analysis.problem.X.per_column, analysis.roles
    X, scale = plain.problem.X, plain.units.scaling.scale
    asked, live = (
        np.bincount(own // per_column, minlength=X.d) == per_column for own in (named, scored)
    )
    if not np.array_equal(np.sort(scored), coefficients_of(np.flatnonzero(live), per_column)):
        return None  # some classes only
    names: list[str] = []
    parts: list[sparse.csc_array] = []
    margins = np.empty(0, np.intp)
    for term in roles.always + roles.optional:
        if asked[term.columns].all() and term.parts:
            labels, weights = term.reference_cells()
            units = sparse.diags_array(scale * live, format="csc")[:, term.columns]
            names, parts = names + labels, [*parts, units @ weights]
            margins = np.union1d(margins, roles.whole(term))
    if not names:
        return None
    weights, shares = sparse.csc_array(sparse.hstack(parts)), plain.problem.sample.weights
    variances = np.concatenate([shares @ X.times(weights[:, b]) ** 2 for b in X.blocks(len(names))])
    variances /= shares.sum()
    kept = np.flatnonzero(variances > SPANNED * weights.power(2).sum(axis=0))
    classes = [f"[{label}]" for label in plain.design.classes[1:]] or [""]
    return Cells(
        [names[k] + label for k in kept for label in classes],
        sparse.csc_array(weights[:, kept] @ sparse.diags_array(variances[kept] ** -0.5)),
        margins[~live[margins]],
    )
