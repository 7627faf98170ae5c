"""The stepwise projection, with one more control that stands for many small confounders."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from hdscore.arrays import Array, Index, Mask, column_dots
from hdscore.core.hessians import Centred, Diagonal
from hdscore.inference.directions import UNIDENTIFIED, Projected
from hdscore.inference.geometry import Geometry
from hdscore.inference.jobs import Plan
from hdscore.inference.ridge import Predictions, Ridge
from hdscore.inference.stepwise import Stepwise
from hdscore.problem import Problem
from hdscore.solvers.fit import Fit
from hdscore.solvers.relations import balanced_relations, members

# Between these likelihood ratio statistics, an adaptive direction gradually takes the control.
_EVIDENCE = 0.0, 2.7


class Controlled(Stepwise):
    """Also takes the target's ridge prediction c = Zω̂ out of its direction.

    The bias of a score is Σ γₖ rᵀAxₖ over the columns left out. If their effects γ on the response
    and ω on the target are jointly normal, its mean is a multiple of rᵀAc.

    If ``adaptive``, c is taken out only as far as the target shows such effects.
    """

    def __init__(
        self,
        problem: Problem,
        fit: Fit,
        others: Mask,
        count: int,
        level: float | None,
        blind: bool,
        adaptive: bool,
    ) -> None:
        super().__init__(problem, fit, others, count, level, blind)
        self.adaptive, self.plain = adaptive, self.search
        hessian, counts, df = self.search.hessian, problem.sample.counts, problem.n
        if isinstance(hessian, Centred):
            self.plain = Geometry(fit, Centred(counts, hessian.strata), others, False)
            df -= hessian.strata.max() + 1
        elif not (isinstance(hessian, Diagonal) and np.array_equal(hessian.values, counts)):
            self.plain = Geometry(fit, Diagonal(counts), others, False)
        df = max(df - len(self.plain.basis.index), 1.0)
        self.ridge = Ridge(self.plain, problem.coding(others), counts, df)
        self.related = np.zeros(self.X.d, bool)  # only sparsity identifies these
        for relation in balanced_relations(problem, fit).T if adaptive else ():
            self.related[members(relation)] = True

    def plan(self, targets: Array) -> Plan:
        return Plan(4 * max(self.X.d, 2 * self.X.n), passes=4 * len(targets))

    def __call__(self, targets: Array) -> Projected:
        X, block = self.X, self.solved(targets)
        sparse_ones = block.projected()
        if block.geometry is not self.plain:
            block.measure_in(self.plain)
            block.extend(np.arange(len(targets)))
        slots = [
            row[:count] for row, count in zip(block.state.slots, block.state.counts, strict=True)
        ]
        predictions = self.ridge.predict(X.times(block.projected().weights), slots)
        shares = self._shares(targets, predictions) * (sparse_ones.status != UNIDENTIFIED)
        if not len(t := np.flatnonzero(shares)):
            return sparse_ones
        vectors, controls = X.times(sparse_ones.weights[:, t]), X.times(predictions.coef[:, t])
        moves = shares[t] * self._moves(vectors, controls, [slots[k] for k in t])
        weighted = self.final.hessian @ (vectors + moves)
        scale, variance = np.ones(len(targets)), sparse_ones.variance
        scale[t] = 1 / column_dots(weighted, X.take(targets[t]))
        variance[t] = column_dots(weighted, vectors + moves) * scale[t] ** 2
        placed = sparse.csc_array(moves) @ sparse.eye_array(len(targets), format="csr")[t]
        weights = sparse.vstack([sparse_ones.weights, placed]) @ sparse.diags_array(scale)
        return sparse_ones._replace(weights=sparse.csc_array(weights))

    def _shares(self, targets: Index, predictions: Predictions) -> Array:
        if not self.adaptive:
            return np.ones(len(targets))
        shares = np.interp(predictions.evidence, _EVIDENCE, (0.0, 1.0))
        return shares * ~(predictions.spanned | self.related[targets])

    def _moves(self, vectors: Array, controls: Array, slots: list[Index]) -> Array:
        """The shortest additions that cancel the slopes on the controls, and change no other."""
        search = self.search
        left = search.left_of(controls)
        for control, own in zip(left.T, slots, strict=True):
            fixed = search.left_of(self.X.take(own) @ search.whitening(own))
            control -= fixed @ (fixed.T @ (search.hessian @ control))
        norms = column_dots(left, search.hessian @ left)
        norms[norms <= 1e-20 * search.hessian.trace] = np.inf  # no column was left out
        moves = -left * column_dots(vectors, search.hessian @ controls) / norms
        return moves if self.final is search else self.final.left_of(moves)
