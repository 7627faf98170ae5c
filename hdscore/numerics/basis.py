"""Linear dependence among the columns of a design X.

A :class:`Basis` makes some columns orthonormal under a Hessian, and leaves out those that the
others span. :func:`compositions` finds many columns with a constant weighted sum, such as
log-ratios or proportions.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from hdscore import constants
from hdscore.numerics import memory
from hdscore.numerics.arrays import Array, Index, Mask, column_dots, row_dots
from hdscore.numerics.columns import FEWER_COLUMNS, Columns
from hdscore.numerics.hessians import Diagonal, Hessian
from hdscore.numerics.parallel import single_blas_thread

# A column with less than such a share of its variance left has none. The first is for a basis.
# The second is for what is found by subtracting products, which loses more to rounding.
COLLINEAR, SPANNED = 1e-12, 1e-9
_SMALL = 1000  # columns, whose factor costs less than waking LAPACK's threads beside NumPy's
_TIE = 1e-3  # the most that a pivot is lowered by
_INVOLVED = 1e-5  # a smaller coefficient in an exact relation is rounding error

_RIDGE = 1e-9  # lets the correlation matrix be inverted when a relation is exact


@dataclass
class Basis:
    """``X[:, index] @ root`` is orthonormal, so ``root @ root.T`` is the inverse Hessian."""

    index: Index
    root: Array
    aliased: Index  # the columns left out

    @classmethod
    def of(cls, X: Columns, index: Index, hessian: Hessian, least: float = COLLINEAR) -> Basis:
        """Factor the Hessian of the sorted columns ``index``, pivoting only if it is singular.

        A column with less than the share ``least`` of its variance left counts as spanned.
        """
        if not len(index):
            return cls(index, np.empty((0, 0)), index)
        gram = X.gram(index, hessian)
        with single_blas_thread(len(index) <= _SMALL):
            return cls._factored(index, gram, least * hessian.trace)

    @classmethod
    def _factored(cls, index: Index, gram: Array, tiny: float) -> Basis:
        """The basis by Cholesky's method. A pivot of at most ``tiny`` marks an aliased column."""
        upper, failed = lapack.dpotrf(gram)
        if not failed and np.diag(upper).min() ** 2 > tiny:
            root = lapack.dtrtri(upper, overwrite_c=1)[0]
            if row_dots(root, root).max() * tiny < 1:
                return cls(index, root, index[:0])
        # Standardised columns tie as pivots. Their products decide, before their order does.
        overlaps = row_dots(gram, gram)
        tie_breaks = 1 - _TIE * overlaps / (overlaps.max() or 1.0)
        upper, order, rank, _ = lapack.dpstrf(gram * tie_breaks * tie_breaks[:, None], tol=tiny)
        rank = rank if gram.diagonal().max() > tiny else 0
        kept = order[:rank] - 1
        root = lapack.dtrtri(np.triu(upper[:rank, :rank]))[0] if rank else np.empty((0, 0))
        root *= tie_breaks[kept, None]
        return cls(index[np.sort(kept)], root[np.argsort(kept)], np.delete(index, kept))

    @property
    def columns(self) -> Index:
        """All the columns, aliased ones included, in order."""
        return np.union1d(self.index, self.aliased) if len(self.aliased) else self.index

    def solve(self, right: Array) -> Array:
        """The inverse Hessian times ``right``."""
        return self.root @ (self.root.T @ right)

    def dependence(self, X: Columns, hessian: Hessian) -> Array:
        """Each aliased column as a combination of the kept ones."""
        coef = self.solve(X.cross(self.index, self.aliased, hessian))
        # The normal equations square the condition number. Residuals from the data undo that.
        for block in [*X.blocks(len(self.aliased))] * 2:  # two rounds of refinement
            left = X.take(self.aliased[block]) - X.dot(self.index, coef[:, block])
            coef[:, block] += self.solve(X.slopes(self.index, hessian @ left))
        return coef

    def involved(self, X: Columns, hessian: Hessian) -> tuple[Mask, Mask]:
        """Which kept columns each aliased one depends on, and whether they are few.

        A short relation is a fault of the design. A long one may only reflect few distinct rows.
        """
        involved = np.abs(self.dependence(X, hessian)) > _INVOLVED
        return involved, involved.sum(axis=0) <= constants.MOST_RELATED

    def residuals(self, X: Columns, hessian: Hessian, vectors: Array) -> Array:
        """What is left of each vector once the basis is taken out."""
        coef = self.solve(X.slopes(self.index, hessian @ vectors))
        if vectors.ndim == 2 and vectors.flags.f_contiguous and X.few(self.index):
            return vectors - (coef.T @ X.take(self.index).T).T  # in the same layout
        return vectors - X.dot(self.index, coef)

    def share(self, X: Columns, hessian: Hessian, vectors: Array) -> Array:
        """The part of each vector's squared norm that lies in the basis."""
        weighted = hessian @ vectors
        coordinates = self.root.T @ X.slopes(self.index, weighted)
        return column_dots(coordinates, coordinates) / column_dots(vectors, weighted)

    def coordinates(self, X: Columns, hessian: Hessian) -> Array:
        """Every column's coordinates in the basis."""
        size = len(self.index)
        memory.require(
            8 * X.width * size,
            f"Adjusting the other columns for {size:,} fitted ones",
            FEWER_COLUMNS,
        )
        coordinates = np.empty((X.width, len(self.index)))
        for block in X.blocks(len(self.index)):
            coordinates[:, block] = X.tdot(hessian @ X.dot(self.index, self.root[:, block]))
        return coordinates

    def partial_out(self, X: Columns, hessian: Hessian) -> tuple[Array, Array]:
        """The :meth:`coordinates`, and the squared norm of what the basis leaves of each column."""
        coordinates = self.coordinates(X, hessian)
        left = X.squared_norms(hessian) - row_dots(coordinates, coordinates)
        return coordinates, np.maximum(left, COLLINEAR * hessian.trace)


def compositions(X: Columns, usable: Index, weights: Array, spare: float) -> Array:
    """The compositions among the ``usable`` columns, as the columns of a matrix with ``X.d`` rows.

    Each is a vector v with Xv = 0 up to rounding, and is 0 outside the composition's members.

    A composition has just one column too many. So dropping one member must cut the others'
    variance inflation by a large factor, and leave it below that. Polynomials, products
    and designs with hardly more rows than columns are nearly dependent in many ways, and fail.
    With few ``spare`` rows beyond the columns, chance alone opens such a gap, so it must be wider.
    """
    correlations = X.gram(usable, Diagonal(weights)) / weights.sum()
    correlations.flat[:: len(usable) + 1] += _RIDGE
    root = lapack.dtrtri(lapack.dpotrf(correlations, overwrite_a=1)[0], overwrite_c=1)[0]
    inverse = root @ root.T
    inflation = inverse.diagonal()
    found = []
    seen = np.zeros(len(usable), bool)
    threshold = constants.COMPOSITION_INFLATION
    for k in np.argsort(-inflation)[: np.sum(inflation > threshold)].tolist():
        if seen[k]:
            continue
        v = inverse[k] / inflation[k]  # column k less its regression on the others
        without = np.maximum(inflation - v * inverse[k], 0.0)  # the inflation if k is dropped
        left = v**2 @ without / (v @ v)
        inside = inflation > constants.COMPOSITION_MEMBER * without
        if left < min(inflation[k] / threshold ** (1 + 2 / spare), threshold):
            seen |= inside
            relation = np.zeros(X.d)
            relation[usable[inside]] = v[inside]
            if _is_balanced(X, weights, relation):
                found.append(relation)
    return np.reshape(found, (len(found), X.d)).T


def _is_balanced(X: Columns, weights: Array, relation: Array) -> bool:
    """Whether a relation has no leading entry, is not short and exact, nor among indicators."""
    members = np.flatnonzero(relation)
    if np.sum(relation**2) ** 2 < constants.COMPOSITION_COLUMNS * np.sum(relation**4):
        return False
    exact = weights @ X.times(relation) ** 2 <= COLLINEAR * weights.sum()
    if exact and len(members) <= constants.MOST_RELATED + 1:
        return False
    indicators = 0
    for block in X.blocks(len(members)):
        values = X.take(members[block])
        ends = np.isclose(values, values.min(axis=0)) | np.isclose(values, values.max(axis=0))
        indicators += int(ends.all(axis=0).sum())
    return 2 * indicators < len(members)
