"""A target's ridge prediction from the other columns, and the evidence that it is needed.

Write x = Zω + u, with ω and u normal, so that x has the variance σ²(I + τZZᵀ) once the forced
columns and its strong controls are taken out. One eigendecomposition of K = ZZᵀ serves every
target.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hdscore import constants
from hdscore.fitting.fit import Fit, balanced_relations
from hdscore.fitting.problem import Problem
from hdscore.numerics import memory
from hdscore.numerics.absorbed import Within
from hdscore.numerics.arrays import TINY, Array, Index, Mask, aligned, column_dots, padded, row_dots
from hdscore.numerics.basis import COLLINEAR, SPANNED
from hdscore.numerics.column_groups import Coding
from hdscore.numerics.parallel import interruptibly, matmul
from hdscore.projection import ridge_kernels
from hdscore.projection.decorrelated import UNIDENTIFIED, Plan, Projected, pack
from hdscore.projection.geometry import Geometry
from hdscore.projection.ridge_kernels import take_out
from hdscore.projection.stepwise import Block, Stepwise
from hdscore.record import RidgeControl, Step

# The τ that are tried, for K scaled to a mean eigenvalue of 1. Two huge ones show a relation.
# The kernel takes them four at a time.
_GRID = np.geomspace(0.003, 3000, 25)
_TAUS = np.concatenate([[0.0], _GRID, [1e6, 1e8]])
_SHARES = _GRID / (1 + _GRID)  # of the variance of x; their prior is uniform
_ROUNDING = 1e-14
_NULL = 1e-10  # of the largest eigenvalue


class Predictions(NamedTuple):
    """What the ridge fits say of each target."""

    duals: Array  # g for ω̂ ∝ Zᵀg, in the axes: at the fitted τ, and then at a far larger one
    own: Array  # the decorrelated residual's slope on its target, which ω̂ leaves out
    likelihood_ratio: Array  # twice the log-likelihood ratio of τ against 0
    spanned: Array  # whether the other columns explain it exactly


class Ridge:
    """The spectrum of the columns in ``coding``, net of the basis of ``geometry``.

    Its Hessian weighs each observation alike, since the outcomes' variances say nothing of x's.
    ``axes`` has a row for each column: its coordinates on the eigenvectors U, then on the basis.
    Z is the coded columns over ``unit``, which gives K a mean eigenvalue of 1.
    """

    def __init__(self, geometry: Geometry, coding: Coding, counts: Array, df: float) -> None:
        self.geometry, self.df = geometry, df
        X, matrix = geometry.X, coding.matrix()
        size = min(X.n, matrix.shape[1])
        memory.require(
            16 * size * (3 * size + X.d),
            f"The spectrum of {X.n:,} rows and {X.d:,} columns",
            "Use method='auto' with a number for lam_w.",
        )
        self.images: Array | None = None  # with these, a target costs n² in place of n · d
        if X.n < matrix.shape[1]:
            outer, root = np.zeros((X.n, X.n)), np.sqrt(counts)[:, None]
            for block in memory.blocks(matrix.shape[1], X.n):
                part = X.times(matrix[:, block])
                outer += matmul(part, part.T)
            kernel = outer
            for _ in range(2):  # the basis leaves each side
                kernel = geometry.hessian @ geometry.left_of(kernel.T) / root
            values, vectors = self._eigen(kernel)
            fitted = geometry.hessian @ X.dot(geometry.basis.index, geometry.basis.root)
            rows = np.hstack([root * vectors, fitted])
            self.axes = np.ascontiguousarray(X.tdot(rows)[: X.d])
            self.images = matmul(outer, rows)
        else:
            gram = X.gram(np.arange(X.d), geometry.hessian)
            cross = matrix.T @ (gram - geometry.coordinates @ geometry.coordinates.T)
            values, vectors = self._eigen(cross @ matrix)
            axes = matmul(cross.T, vectors / np.sqrt(values))
            self.axes = np.ascontiguousarray(np.hstack([axes, geometry.coordinates]))
        self.unit = float(np.sqrt(values.sum() / df)) or 1.0
        self.values = values / self.unit**2
        grown = 1 + _TAUS[:, None] * self.values  # the eigenvalues of V
        self.kept = aligned((len(_TAUS), padded(len(values))))
        self.kept[:, : len(values)], self.log_determinants = 1 / grown, np.log(grown).sum(axis=1)
        self.coded = sparse.csc_array(matrix @ matrix.T)
        self.border = self.axes.T @ (self.coded @ geometry.coordinates) / self.unit**2  # of K

    def _eigen(self, matrix: Array) -> tuple[Array, Array]:
        values, vectors = interruptibly(lambda: np.linalg.eigh(matrix), 5 * len(matrix) ** 3)
        live = values > _NULL * max(values.max(initial=0.0), self.geometry.hessian.trace)
        return values[live], vectors[:, live]

    def predict(self, block: Block) -> Predictions:
        """Fit each target of a finished search, given what its controls leave of it."""
        state, targets, size = block.state, block.targets, len(self.values)
        # Scaled to length 1, r is q. It has the slopes a = Zᵀq, without that on its target.
        lengths = np.sqrt(np.where(state.status == UNIDENTIFIED, 1.0, state.variances))
        q = pack(state.slots, state.coef, len(self.axes)).T @ self.axes
        q[:, size:] = state.basis_slopes
        q /= lengths[:, None]
        own, coded = 1 / lengths, self.coded[:, targets].T @ self.axes / self.unit**2
        image = q[:, size:] @ self.border.T  # Kq
        image[:, :size] += q[:, :size] * self.values
        image[:, size:] += q[:, :size] @ self.border[:size]
        t = image - own[:, None] * coded  # UᵀZa
        squares = row_dots(q, t - own[:, None] * coded)  # aᵀa
        squares += (own / self.unit) ** 2 * self.coded.diagonal()[targets]
        duals, t = np.array([q, q]), np.ascontiguousarray(t[:, :size])
        return Predictions(duals, own, *self._fit(block, t, squares, duals))

    def controls(self, predictions: Predictions, targets: Index, t: Index) -> list[Array]:
        """Both predictions Zω̂ of the targets at the places ``t``, up to scale."""
        X, targets, own = self.geometry.X, targets[t], predictions.own[t]
        coded, out = self.coded[:, targets], []
        slopes, diagonal = coded.T @ self.axes, self.coded.diagonal()[targets]
        removed, columns = coded @ sparse.diags_array(own), X.take(targets)
        shared = 0.0 if self.images is None else X.times(removed)
        for g in predictions.duals if len(t) == len(predictions.own) else predictions.duals[:, t]:
            if self.images is None:
                found = X.times(self.coded @ (self.axes @ g.T) - removed.toarray())
            else:
                found = (g @ self.images.T).T
                found -= shared
            found -= columns * (row_dots(slopes, g) - diagonal * own)  # the target's own part
            out.append(found)
        return out

    def _fit(self, block: Block, t: Array, squares: Array, duals: Array) -> tuple[Array, Array]:
        """Restricted maximum likelihood; returns the evidence, and whether a target is spanned.

        P is V⁻¹ with the target and its controls as fixed effects. The target's precision is
        1 / s, with s = 1 + τ(aᵀa − τ tᵀPt), by the inverse of a bordered matrix. Since
        ω̂ ∝ (I + τZᵀZ)⁻¹a = a − τZᵀPt, the ``duals`` lose τPt.
        """
        control_sets = block.control_sets(np.arange(len(t)), self.geometry, SPANNED)
        given, size = (control_sets, block.state.slots, self.axes, t), len(control_sets.kept) + 1
        room = aligned((size + 1, self.kept.shape[1])), np.zeros((size, size, len(_TAUS)))
        corners, determinants, ranks = out = np.empty((3, len(t), len(_TAUS)))
        ridge_kernels.eliminate(
            *given, self.kept, _ROUNDING * self.geometry.hessian.trace, *room, out
        )
        s = 1 + _TAUS * np.maximum(squares[:, None] - _TAUS * corners, 0.0)
        twice = (self.df - ranks) * np.log(s) - self.log_determinants - determinants
        fits = twice[:, 1 : len(_GRID) + 1]
        best = fits.max(axis=1)
        # A mean over the grid moves smoothly with the data, where its best point would jump.
        chances = np.exp((fits - best[:, None]) / 2) * _SHARES * (1 - _SHARES)
        tau = (chances @ _SHARES) / (chances @ (1 - _SHARES))
        ridge_kernels.shrink(
            *given, self.values, np.array([tau, tau + constants.SECOND_RIDGE_TAU]), *room, duals
        )
        spare = len(self.values) < self.df  # without spare rows, any column is spanned
        return best - twice[:, 0], spare & (s[:, -1] > 10 * s[:, -2])


# The stepwise projection, with one more control that stands for many small confounders.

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

    @property
    def steps(self) -> tuple[Step, ...]:
        return *super().steps, RidgeControl(always=not self.adaptive)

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
