"""Compositions: many columns with a constant weighted sum, such as log-ratios or proportions."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from hdscore import constants
from hdscore.core.basis import COLLINEAR, MOST_RELATED
from hdscore.core.columns import Columns
from hdscore.core.hessians import Diagonal
from hdscore.helpers.arrays import Array, Index

_RIDGE = 1e-9  # lets the correlation matrix be inverted when a relation is exact


def compositions(X: Columns, usable: Index, weights: Array, spare: float) -> Array:
    """The vectors v, as columns, with Xv = 0 up to rounding; 0 outside a composition's members.

    A composition has just one column too many. So dropping one member must cut the others'
    variance inflation by a large factor, and leave it below that. Polynomials, products
    and designs with hardly more rows than columns are nearly dependent in many ways, and fail.
    With few ``spare`` rows beyond the columns, chance alone opens such a gap, so it must be wider.
    """
    correlations = X.gram(usable, Diagonal(weights)) / weights.sum()
    correlations.flat[:: len(usable) + 1] += _RIDGE
    root = lapack.dtrtri(lapack.dpotrf(correlations, overwrite_a=1)[0], overwrite_c=1)[0]
    inverse = root @ root.T
    inflation, found = inverse.diagonal(), []
    seen = np.zeros(len(usable), bool)
    for k in np.argsort(-inflation)[: np.sum(inflation > constants.COMPOSITION_INFLATION)].tolist():
        if seen[k]:
            continue
        v = inverse[k] / inflation[k]  # column k less its regression on the others
        without = np.maximum(inflation - v * inverse[k], 0.0)  # the inflation if k is dropped
        left, inside = v**2 @ without / (v @ v), inflation > 2 * without
        if left < min(
            inflation[k] / constants.COMPOSITION_INFLATION ** (1 + 2 / spare),
            constants.COMPOSITION_INFLATION,
        ):
            seen |= inside
            relation = np.zeros(X.d)
            relation[usable[inside]] = v[inside]
            found += [relation] * _is_balanced(X, weights, relation)
    return np.reshape(found, (len(found), X.d)).T


def _is_balanced(X: Columns, weights: Array, relation: Array) -> bool:
    """Whether it has no leading entry, and is neither a short exact one nor among indicators."""
    members = np.flatnonzero(relation)
    if np.sum(relation**2) ** 2 < constants.COMPOSITION_COLUMNS * np.sum(relation**4):
        return False
    exact = weights @ X.times(relation) ** 2 <= COLLINEAR * weights.sum()
    if exact and len(members) <= MOST_RELATED + 1:
        return False
    indicators = 0
    for block in X.blocks(len(members)):
        values = X.take(members[block])
        ends = np.isclose(values, values.min(axis=0)) | np.isclose(values, values.max(axis=0))
        indicators += int(ends.all(axis=0).sum())
    return 2 * indicators < len(members)
