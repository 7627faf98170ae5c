"""The stepwise projection, with one more control that stands for many small confounders."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from hdscore import constants
from hdscore.core.absorbed import Within
from hdscore.core.basis import COLLINEAR
from hdscore.helpers.arrays import TINY, Array, Index, Mask, column_dots
from hdscore.problem import Problem
from hdscore.projections.decorrelated import UNIDENTIFIED, Projected
from hdscore.projections.jobs import Plan
from hdscore.projections.stepwise.block import Block
from hdscore.projections.stepwise.forward_selection import Stepwise
from hdscore.projections.stepwise.ridge import Predictions, Ridge
from hdscore.projections.stepwise.ridge_kernels import take_out
from hdscore.selection.fit import Fit
from hdscore.selection.relations import balanced_relations

_DISTINCT = 1e-4  # of a variance: with less left of a column, rounding must be taken out again


class RidgeControlled(Stepwise):
    """Also takes the target's ridge prediction c = Zω̂ out of its decorrelated residual.

    The bias of a score is Σ γₖ rᵀAxₖ over the columns left out. If their effects γ on the response
    and ω on the target are jointly normal, its mean is a multiple of rᵀAc. A second, less shrunken
    prediction guards against effects that avoid the leading components, as far as width allows.

    With ``adaptive`` above 0, they are taken out only as far as the target shows such effects, and
    by that share at most.
    """

    def __init__(
        self,
        problem: Problem,
        fit: Fit,
        others: Mask,
        count: int,
        lam_w: float | None,
        expected_weights: bool,
        adaptive: float,
    ) -> None:
        super().__init__(problem, fit, others, count, lam_w, expected_weights)
        self.adaptive = adaptive
        # An estimated φ grows with the effects left out, and so already softens their bias.
        self.excess_power = 0.0 if adaptive and not problem.dispersion.fixed else 0.5
        # Columns that were picked for their large slopes would hide the small ones from the ridge.
        forced = replace(fit, support=np.intersect1d(fit.support, np.flatnonzero(problem.forced)))
        own, counts = self.search.hessian, problem.sample.counts
        plain = own.reweighted(counts)
        if problem.absorbed is not None and np.ptp(problem.absorbed.weights / counts):
            plain = Within(problem.absorbed.under(counts))
        chances = constants.CHANCE_STRONG_CONTROLS, constants.CHANCE_STRONG_CONTROLS
        alike = own.diagonal is not None and plain.diagonal is not None
        alike = alike and np.array_equal(own.weights(), counts)
        known = self.pairs if alike else None
        self.strong = Stepwise(problem, forced, others, count, None, False, plain, chances, known)
        df = problem.df - len(self.strong.search.basis.index)
        df -= 0 if problem.absorbed_df else own.mean_count()
        self.ridge = Ridge(self.strong.search, problem.coding(others), counts, max(df, 1.0))
        # The first control multiplies the variance by this, on independent columns.
        self.least_inflation = 1 + problem.candidates / self.ridge.df
        self.second_limit = 1.0 if adaptive else constants.RIDGE_INFLATION * fit.excess
        self.related = np.zeros(self.X.d, bool)  # only sparsity identifies these
        if adaptive:
            self.related[:] = balanced_relations(problem, fit).any(axis=1)

    def plan(self, targets: Array) -> Plan:
        return Plan(max(super().plan(targets).floats_each, 16 * self.X.n), passes=6 * len(targets))

    def __call__(self, targets: Array) -> Projected:
        X, block = self.X, self.solved(targets)
        found, predictions = block.projected(), self.ridge.predict(self.strong.solved(targets))
        shares = self._shares(targets, predictions) * (found.status != UNIDENTIFIED)
        if not len(t := np.flatnonzero(shares)):
            return found
        vectors, controls = (
            X.times(found.weights[:, t]),
            self.ridge.controls(predictions, targets, t),
        )
        excess = np.maximum(predictions.likelihood_ratio[t] / constants.RIDGE_LIKELIHOOD_RATIO, 1.0)
        most = self.least_inflation * np.array(
            [constants.RIDGE_INFLATION * excess, self.second_limit * excess**self.excess_power]
        )
        moves = shares[t] * self._moves(vectors, controls, self._left(controls, block, t), most)
        if self.final is not self.search:  # its slope on the target is then 0 only on average
            moves = self.final.left_of(moves)
        vectors += moves
        found.variance[t] = column_dots(vectors, self.final.hessian @ vectors)
        starts = np.append(0, np.cumsum(shares != 0) * X.n).astype(np.int32)
        entries = moves.T.ravel(), np.tile(np.arange(X.n, dtype=np.int32), len(t)), starts
        placed = sparse.csc_array(entries, shape=(X.n, len(targets)))
        return found._replace(
            weights=sparse.csc_array(sparse.vstack([found.weights, placed], format="csc"))
        )

    def _shares(self, targets: Index, predictions: Predictions) -> Array:
        if not self.adaptive:
            return np.ones(len(targets))
        shares = np.clip(predictions.likelihood_ratio / constants.RIDGE_LIKELIHOOD_RATIO, 0.0, 1.0)
        return self.adaptive * shares * ~(predictions.spanned | self.related[targets])

    def _left(self, controls: list[Array], block: Block, t: Index) -> list[Array]:
        """What the basis, the target and its controls leave of each control."""
        search, control_sets, out = self.search, block.control_sets(t, self.search, COLLINEAR), []
        for control in controls:
            left = search.left_of(control)
            for _ in range(3):  # nearly equal columns leave rounding errors to take out
                left = np.asfortranarray(left)
                weighted = np.asfortranarray(search.hessian @ left)
                least = take_out(control_sets, weighted.T, left.T, np.empty(len(control_sets.kept)))
                left = search.left_of(left)
                if least**2 > _DISTINCT * search.hessian.trace:
                    break
            out.append(left)
        return out

    def _moves(self, r: Array, controls: list[Array], left: list[Array], most: Array) -> Array:
        """The shortest additions to the r that cancel their slopes on the controls, and no others.

        One stops short where a control would raise the variance beyond its factor in ``most``.
        """
        hessian, (first, second) = self.search.hessian, left
        weighted = [hessian @ own for own in controls]
        slope, other = (column_dots(r, own) for own in weighted)
        least = [COLLINEAR * column_dots(*pair) for pair in zip(controls, weighted, strict=True)]
        norm, shared = (column_dots(first, own) for own in weighted)
        live = norm > least[0]  # else the fitted columns hold it already
        norm[~live], variance = np.inf, column_dots(r, hessian @ r)
        on_first, cost, rooms = -slope / norm, slope**2 / norm, (most - 1) * variance
        second = second - first * (shared / norm)
        gap, rest = other + on_first * shared, column_dots(second, hessian @ second)
        live &= (cost <= rooms[0]) & (rest > least[1])
        rest[~live], room = np.inf, np.maximum(rooms[1] - cost, 0.0)
        on_second = -np.sign(gap) * np.minimum(np.abs(gap) / rest, np.sqrt(room / rest))
        on_first *= np.sqrt(rooms[0] / np.maximum(cost, rooms[0] + TINY))
        return first * on_first + second * on_second
