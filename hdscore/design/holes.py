"""``missing="impute"``: each hole in the design gets its regression on the most related columns.

Such a mean leaves an error that is uncorrelated with those columns, so a confounder's holes do not
pass its effect on to them. The response plays no part.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from hdscore.helpers import memory
from hdscore.helpers.arrays import Array, Index, Mask, summing

_CHANCE = 0.5  # the expected number of unrelated columns that pass for related
_SHORTLIST, _MOST = 20, 8  # columns
_ROWS_EACH = 5  # complete rows for each of them


def fill(X: Array, counts: Array, levels: Index | None) -> None:
    """Replace the NaNs in place. With ``levels``, columns are compared within them."""
    holes = np.isnan(X)
    holed = np.flatnonzero(holes.any(axis=0))
    memory.require(24 * X.size, "Filling the missing values", "Fill them in beforehand.")
    seen = counts[:, None] * ~holes
    Z = np.where(holes, 0.0, X)
    means = np.broadcast_to(counts @ Z / np.maximum(seen.sum(axis=0), 1.0), X.shape)
    if levels is not None:
        sums = summing(levels, levels.max() + 1)
        totals = (sums @ seen)[levels]
        means = np.where(
            totals > 0, (sums @ (counts[:, None] * Z))[levels] / np.maximum(totals, 1.0), means
        )
    Z -= means
    Z[holes] = 0.0
    lengths = np.sqrt(counts @ Z**2)
    varies = lengths > 1e-13 * np.abs(means).max(axis=0) * np.sqrt(counts.sum())
    Z *= varies / np.where(varies, lengths, 1.0)
    threshold = -ndtri(min(_CHANCE / (2 * X.shape[1]), 0.25))
    for block in memory.blocks(len(holed), max(X.shape)):
        correlations = np.abs((counts[:, None] * Z[:, holed[block]]).T @ Z)
        for column, sizes in zip(holed[block].tolist(), correlations, strict=True):
            sizes[column] = 0.0
            near = np.argpartition(-sizes, min(_SHORTLIST, len(sizes) - 1))[:_SHORTLIST]
            rows, near = holes[:, column], near[sizes[near] > 0]
            related = near[_forward(Z[:, near], Z[:, column], seen[:, column], threshold)]
            guess = _predict(Z[:, related], holes[:, related], Z[:, column], seen[:, column], rows)
            known = X[~rows, column]
            X[rows, column] = np.clip(
                means[rows, column] + lengths[column] * guess, known.min(), known.max()
            )


def _forward(others: Array, target: Array, weights: Array, threshold: float) -> list[int]:
    """The columns whose partial correlations with the target pass, the strongest first."""
    gram, slopes = others.T @ (weights[:, None] * others), others.T @ (weights * target)
    left, chosen = weights @ target**2, list[int]()
    while len(chosen) < min(_MOST, len(slopes)):
        norms = gram.diagonal()
        gains = np.where(norms > 1e-9, slopes**2 / np.maximum(norms, 1e-9), 0.0)
        k = int(gains.argmax())
        if gains[k] * (weights.sum() - len(chosen) - 2) <= threshold**2 * max(
            left - gains[k], 1e-12
        ):
            break
        chosen.append(k)
        left, slopes = left - gains[k], slopes - gram[k] * slopes[k] / gram[k, k]
        gram = gram - np.outer(gram[k], gram[k]) / gram[k, k]
    return chosen


def _predict(others: Array, absent: Mask, target: Array, weights: Array, rows: Mask) -> Array:
    """At ``rows``, the regression on those of the ``others`` that each row has."""
    patterns, out = absent[rows] @ (1 << np.arange(others.shape[1])), np.zeros(rows.sum())
    for pattern in np.unique(patterns).tolist():
        used = [k for k in range(others.shape[1]) if not pattern >> k & 1]
        while used and (own := weights * ~absent[:, used].any(axis=1)).sum() < _ROWS_EACH * (
            len(used) + 1
        ):
            used.pop()
        if used:
            design = np.column_stack([np.ones(len(target)), others[:, used]])
            weighted = own[:, None] * design
            coef = np.linalg.lstsq(weighted.T @ design, weighted.T @ target, rcond=1e-13)[0]
            out[patterns == pattern] = design[rows][patterns == pattern] @ coef
    return out
