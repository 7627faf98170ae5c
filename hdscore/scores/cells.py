"""Joint tests of factors that do not depend on a reference level.

At a fit under the null, the score of a dummy compares its level with all the others, and each
dummy is decorrelated from its own controls. The reference level has no dummy, so it gets one
here. The scores of all the levels are then the same whichever of them is the reference.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from hdscore.core.basis import SPANNED
from hdscore.helpers.arrays import Array, Index, block_diagonal, coefficients_of, inverse_roots
from hdscore.problem import Problem
from hdscore.projections.decorrelated import Decorrelated
from hdscore.projections.projection import Projection
from hdscore.scores.joint import GroupScore
from hdscore.selection.fit import Fit


@dataclass
class Cells:
    """The reference cells ``X @ weights`` of plain columns, which the ``margins`` complete.

    Each has variance 1, and a name for each class.
    """

    names: list[str]
    weights: sparse.csc_array
    margins: Index

    def decorrelate(
        self, projection: Projection, problem: Problem, fit: Fit, group: Index
    ) -> Decorrelated:
        """Those of the group and then of the cells, each decorrelated from the columns outside."""
        per_column, barred = problem.X.per_column, np.sort(group)
        plain = np.unique(group // per_column)
        problem = problem.beside(plain, self.margins)
        parts = [projection.decorrelate(problem, fit, group, barred).projected]
        # The fit holds none of the group's columns, so cells can take their places.
        for start in range(0, self.weights.shape[1], len(plain)):
            cells = self.weights[:, start : start + len(plain)]
            places, d = plain[: cells.shape[1]], cells.shape[0]
            order = np.arange(d)
            order[places] = d + np.arange(len(places))
            swap = sparse.csc_array(sparse.hstack([sparse.eye_array(d), cells], "csc")[:, order])
            other = problem.recombined(swap)
            there = replace(fit, X=other.X.extended(fit.loadings))
            found = projection.decorrelate(
                other, there, coefficients_of(places, per_column), barred
            ).projected
            rest = sparse.eye_array(found.weights.shape[0] - problem.X.d)
            back = sparse.block_diag([sparse.kron(swap, np.eye(per_column)), rest], "csc")
            parts.append(found._replace(weights=sparse.csc_array(back @ found.weights)))
        return Decorrelated.join(fit.X, parts)

    def without_redundancy(self, scored: GroupScore, group: Index) -> GroupScore:
        """The leading principal components of the vectors r: one for each degree of freedom.

        The levels' dummies sum to a constant, and their decorrelated residuals miss that by little.
        """
        fit, hessian = scored.at_null.fit, scored.at_null.point.hessian
        per_column, decorrelated = fit.X.per_column, scored.decorrelated
        cells = fit.X.times(sparse.csc_array(sparse.kron(self.weights, np.eye(per_column))))
        left = fit.basis.residuals(fit.X, hessian, np.hstack([fit.X.take(group), cells]))
        whole, lost = hessian.gram(left) / hessian.trace, np.flatnonzero(~scored.identified)
        rank = _rank(whole) - _rank(whole[np.ix_(lost, lost)])
        products = hessian.gram(decorrelated.vectors())
        # Whitening the classes of each column together favours none of them.
        per_column = per_column if len(decorrelated) % per_column == 0 else 1
        own = np.arange(len(decorrelated)).reshape(-1, per_column)
        white = block_diagonal(inverse_roots(products[own[:, :, None], own[:, None, :]], 0.0))
        values, axes = np.linalg.eigh(white.T @ products @ white)
        axes = axes[:, -max(min(rank, int(np.sum(values > SPANNED))), 1) :]
        return GroupScore.along(scored.at_null, decorrelated.combined((white @ axes).T, hessian))


def _rank(products: Array) -> int:
    return int(np.sum(np.linalg.eigvalsh(products) > SPANNED))
