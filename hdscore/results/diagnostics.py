"""How well the theory's conditions are met, in figures and in words."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hdscore import memory
from hdscore.arrays import Array, Index, column_dots
from hdscore.exceptions import listing
from hdscore.families.hessians import Diagonal
from hdscore.results import cautions
from hdscore.results.analysis import Analysis, Effects
from hdscore.solvers.basis import Basis

_DENSE = 2  # times √n / log d
_INFLATED = 100
_FEW_ROWS = 10


def selected(analysis: Analysis) -> Index:
    """The penalised columns that the first stage kept."""
    fit = analysis.fit
    return fit.support[fit.weights[fit.support] > 0]


def sparsity_bound(analysis: Analysis) -> float:
    """√n / log d, which the theory wants the number of effects to stay well below."""
    return float(np.sqrt(analysis.problem.n) / np.log(analysis.problem.candidates))


def table(analysis: Analysis, effects: Effects) -> pd.DataFrame:
    """See :meth:`hdscore.Results.diagnostics`."""
    fit, directions = analysis.fit, effects.estimates.directions
    X, hessian, spreads = fit.X, fit.solution.point.hessian, _centred_norms(analysis)
    remaining = np.empty(len(directions))
    for block in memory.blocks(len(directions), max(X.n, X.d)):
        slopes = np.abs(X.tdot(hessian @ X.times(directions.weights[:, block]))[: X.d])
        slopes *= (analysis.problem.usable / np.sqrt(spreads))[:, None]
        slopes[effects.columns[block], np.arange(slopes.shape[1])] = 0.0
        remaining[block] = slopes.max(axis=0)
    counted = ~np.append(analysis.scaling.level, np.zeros(X.width - X.d, bool))
    frame = pd.DataFrame(
        {
            "variance_inflation": spreads[effects.columns] * directions.variance,
            "projection_size": (directions.weights != 0).T @ counted.astype(float) - 1,
            "remaining_correlation": remaining / np.sqrt(np.maximum(directions.variance, 1e-300)),
            "lam_w": directions.level,
            "effective_rows": _effective_units(analysis, effects),
        },
        analysis.labels(effects.columns),
    )
    frame.loc[np.isnan(effects.value) | analysis.scaling.level[effects.columns]] = np.nan
    return frame.assign(
        selected_size=len(selected(analysis)), sparsity_bound=sparsity_bound(analysis)
    )


def doubts(analysis: Analysis, effects: Effects | None = None) -> list[str]:
    """Sentences on the conditions that look doubtful, for the model and for these targets."""
    found, settings = [], analysis.problem.settings
    size, bound = len(selected(analysis)), sparsity_bound(analysis)
    if settings.lam_w != 0 and size > _DENSE * bound:
        found.append(
            f"Sparsity looks doubtful: {size:,} columns were selected, and the theory wants few "
            f"beside sqrt(n) / log(d) = {bound:.1f}. Treat borderline p-values with caution."
        )
    if analysis.leftover_signal > cautions.SUSPECT and cautions.NOT_SPARSE not in analysis.notes:
        found.append(cautions.NOT_SPARSE)
    if settings.projection == "truncated":
        found.append("The truncated score is valid only if the selection missed no real effect.")
    if effects is None:
        return found
    labels = analysis.labels(effects.columns)
    judged = np.isfinite(effects.value) & ~analysis.scaling.level[effects.columns]
    inflation = _centred_norms(analysis)[effects.columns] * effects.estimates.directions.variance
    if len(names := labels[judged & (inflation > _INFLATED)]):
        found.append(
            f"Other columns nearly explain {listing(list(names))} (variance inflation above "
            f"{_INFLATED}), so a large p-value there says little."
        )
    if settings.robust and len(
        names := labels[judged & (_effective_units(analysis, effects) < _FEW_ROWS)]
    ):
        found.append(
            f"Fewer than {_FEW_ROWS} rows or clusters carry the information on "
            f"{listing(list(names))}, so the robust standard errors there are doubtful."
        )
    return found


def _centred_norms(analysis: Analysis) -> Array:
    """Each column's information if only the intercept were fitted beside it."""
    X, hessian = analysis.problem.X, analysis.fit.solution.point.hessian
    level = np.flatnonzero(analysis.scaling.level)
    norms = Basis.of(X, level, hessian).partial_out(X, hessian)[1]
    norms[level] = hessian.trace
    return norms


def _effective_units(analysis: Analysis, effects: Effects) -> Array:
    """The number of equally informative rows or clusters that a direction amounts to."""
    problem, hessian = analysis.problem, analysis.fit.solution.point.hessian
    weights = hessian.values if isinstance(hessian, Diagonal) else problem.sample.weights
    out = np.empty(len(effects.columns))
    for block, vectors in analysis.covariance.vectors(effects.estimates.directions):
        shares = weights[:, None] * vectors**2
        pooled = problem.pool(shares)
        out[block] = shares.sum(axis=0) ** 2 / np.maximum(column_dots(pooled, pooled), 1e-300)
    return out
