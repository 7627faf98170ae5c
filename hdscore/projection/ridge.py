"""The stepwise projection with one more control, which stands for many small confounders.

That control is the ridge prediction of the target's column x from the other columns Z. Its model is
x = Zω + u, with independent normal effects ω and errors u. The errors have the variance σ², and the
effects τ times that. So x has the covariance σ²V, with V = I + τK and K = ZZᵀ, once the forced
columns and its strong controls are taken out. One eigendecomposition of K serves every target.

As elsewhere, r is the target's decorrelated residual and A the Hessian of the loss in the linear
predictor, and rᵀAx is the slope of r on x. The design has n rows and d columns.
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
from hdscore.numerics.arrays import TINY, Array, Index, Mask, aligned, column_dots, padded, row_dots
from hdscore.numerics.basis import COLLINEAR, SPANNED
from hdscore.numerics.column_groups import Coding
from hdscore.numerics.parallel import interruptibly, matmul
from hdscore.projection.decorrelated import UNIDENTIFIED, Plan, Projected, pack
from hdscore.projection.geometry import Geometry, unweighted_hessian
from hdscore.projection.ridge_kernels import eliminate, shrink, take_out
from hdscore.projection.stepwise import Block, Stepwise
from hdscore.record import RidgeControl, Step

# The values of τ that are tried are 0, a grid, and two huge ones that show an exact relation. The
# kernel takes them four at a time, so their number must be a multiple of four.
_GRID_POINTS = 25
_HUGE_TAUS = 1e6, 1e8
_ROUNDING = 1e-14  # the relative error in a product of two columns
_NULL = 1e-10  # of the largest eigenvalue: a smaller one is rounding
_DISTINCT = 1e-4  # of a variance: with less left of a column, rounding must be taken out again


class RidgeControlled(Stepwise):
    """Also takes the target's ridge prediction c out of its decorrelated residual.

    The bias of a score is Σ γₖ rᵀAxₖ, over the columns xₖ that were left out and their effects γₖ
    on the response. If those and the effects ω on the target are jointly normal, the bias's mean is
    a multiple of rᵀAc. A second, less shrunken prediction guards against effects that avoid the
    leading components, as far as the width of the interval allows.

    If ``share_where_needed`` is 0, both predictions are always taken out. Otherwise they are taken
    out only as far as the target shows such effects, and by that share at most.
    """

    def __init__(
        self,
        problem: Problem,
        fit: Fit,
        others: Mask,
        count: int,
        lam_w: float | None,
        expected_weights: bool,
        share_where_needed: float,
    ) -> None:
        super().__init__(problem, fit, others, count, lam_w, expected_weights)
        self.share_where_needed = share_where_needed
        self.always = not share_where_needed
        # An estimated dispersion grows with the effects left out, and so softens their bias.
        self.excess_power = 0.5 if self.always or problem.dispersion.fixed else 0.0
        # Columns that were picked for their large slopes would hide the small ones from the ridge.
        forced = replace(fit, support=np.intersect1d(fit.support, np.flatnonzero(problem.forced)))
        hessian, counts = self.search.hessian, problem.sample.counts
        plain = unweighted_hessian(problem, hessian)
        chances = constants.CHANCE_STRONG_CONTROLS, constants.CHANCE_STRONG_CONTROLS
        diagonal = hessian.diagonal is not None and plain.diagonal is not None
        known = self.pairs if diagonal and np.array_equal(hessian.weights(), counts) else None
        self.strong = Stepwise(problem, forced, others, count, None, False, plain, chances, known)
        df = problem.df - len(self.strong.search.basis.index)
        df -= 0 if problem.absorbed_df else hessian.mean_count()
        self.ridge = Ridge(self.strong.search, problem.coding(others), counts, max(df, 1.0))
        # The first control multiplies the variance by this, on independent columns.
        self.least_inflation = 1 + problem.candidates / self.ridge.df
        self.second_limit = constants.RIDGE_INFLATION * fit.excess if self.always else 1.0
        self.related = np.zeros(self.X.d, bool)  # only sparsity identifies these
        if not self.always:
            self.related[:] = balanced_relations(problem, fit).any(axis=1)

    @property
    def steps(self) -> tuple[Step, ...]:
        return *super().steps, RidgeControl(always=self.always)

    def plan(self, targets: Array) -> Plan:
        return Plan(max(super().plan(targets).floats_each, 16 * self.X.n), passes=6 * len(targets))

    def __call__(self, targets: Array) -> Projected:
        X = self.X
        block = self.solved(targets)
        found = block.projected()
        predictions = self.ridge.predict(self.strong.solved(targets))
        shares = self._shares(targets, predictions) * (found.status != UNIDENTIFIED)
        if not len(t := np.flatnonzero(shares)):
            return found
        vectors = X.times(found.weights[:, t])
        controls = self.ridge.controls(predictions, targets, t)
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
        """How much of the ridge control each target takes, from 0 to 1."""
        if self.always:
            return np.ones(len(targets))
        shares = np.clip(predictions.likelihood_ratio / constants.RIDGE_LIKELIHOOD_RATIO, 0.0, 1.0)
        exempt = predictions.spanned | self.related[targets]
        return self.share_where_needed * shares * ~exempt

    def _left(self, controls: list[Array], block: Block, t: Index) -> list[Array]:
        """What the basis, the target and its controls leave of each control."""
        search = self.search
        control_sets = block.control_sets(t, search, COLLINEAR)
        out = []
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

        ``left`` is what :meth:`_left` makes of the two ``controls``. An addition stops short where
        a control would raise the variance beyond its factor in ``most``, which has a row for each.
        """
        hessian = self.search.hessian
        first, second = left
        weighted = [hessian @ control for control in controls]
        first_slope, second_slope = column_dots(r, weighted[0]), column_dots(r, weighted[1])
        least = [COLLINEAR * column_dots(*pair) for pair in zip(controls, weighted, strict=True)]
        norm, shared = column_dots(first, weighted[0]), column_dots(first, weighted[1])
        live = norm > least[0]  # else the fitted columns hold it already
        norm[~live] = np.inf
        on_first = -first_slope / norm
        cost = first_slope**2 / norm
        rooms = (most - 1) * column_dots(r, hessian @ r)
        # The second control acts through its part that is orthogonal to the first.
        second = second - first * (shared / norm)
        gap = second_slope + on_first * shared
        rest = column_dots(second, hessian @ second)
        live &= (cost <= rooms[0]) & (rest > least[1])
        rest[~live] = np.inf
        room = np.maximum(rooms[1] - cost, 0.0)
        on_second = -np.sign(gap) * np.minimum(np.abs(gap) / rest, np.sqrt(room / rest))
        on_first *= np.sqrt(rooms[0] / np.maximum(cost, rooms[0] + TINY))
        return first * on_first + second * on_second


class Predictions(NamedTuple):
    """What the ridge fits say of each target."""

    # The fitted ω is a multiple of Zᵀg. This has g in the axes, for each target: first at the
    # fitted τ, and then at a far larger one.
    duals: Array
    target_slopes: Array  # of r at length 1 on its target, which the fitted ω leaves out
    likelihood_ratio: Array  # twice the log-likelihood ratio of τ against 0
    spanned: Array  # whether the other columns explain it exactly


class Ridge:
    """The spectrum of the columns in ``coding``, net of the basis of ``geometry``.

    Its Hessian weighs each observation alike, since the outcomes' variances say nothing of those of
    x. ``axes`` has a row for each column: its coordinates on the eigenvectors U of K, then on the
    basis. Z is the coded columns over ``scale``, which gives K a mean eigenvalue of 1. ``kept`` has
    the eigenvalues of V⁻¹, in a row for each of the ``taus``.
    """

    def __init__(self, geometry: Geometry, coding: Coding, counts: Array, df: float) -> None:
        self.geometry, self.df = geometry, df
        X, matrix = geometry.X, coding.matrix()
        size = min(X.n, matrix.shape[1])
        memory.require(
            16 * size * (3 * size + X.d),
            f"The ridge adjustment for {X.n:,} rows and {X.d:,} columns",
            "Use method='auto' with a number for lam_w.",
        )
        self.images: Array | None = None  # with these, a target costs n² in place of n · d
        if X.n < matrix.shape[1]:
            outer = np.zeros((X.n, X.n))
            root = np.sqrt(counts)[:, None]
            for block in memory.blocks(matrix.shape[1], X.n):
                columns = X.times(matrix[:, block])
                outer += matmul(columns, columns.T)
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
        self.scale = float(np.sqrt(values.sum() / df)) or 1.0
        self.values = values / self.scale**2
        self.grid = np.geomspace(*constants.RIDGE_TAUS, _GRID_POINTS)
        self.taus = np.concatenate([[0.0], self.grid, _HUGE_TAUS])
        grown = 1 + self.taus[:, None] * self.values  # the eigenvalues of V
        self.kept = aligned((len(self.taus), padded(len(values))))
        self.kept[:, : len(values)] = 1 / grown
        self.log_determinants = np.log(grown).sum(axis=1)
        self.coded = sparse.csc_array(matrix @ matrix.T)
        self.border = self.axes.T @ (self.coded @ geometry.coordinates) / self.scale**2  # of K

    def _eigen(self, matrix: Array) -> tuple[Array, Array]:
        """The eigenvalues that are above rounding, and their eigenvectors."""
        values, vectors = interruptibly(lambda: np.linalg.eigh(matrix), 5 * len(matrix) ** 3)
        live = values > _NULL * max(values.max(initial=0.0), self.geometry.hessian.trace)
        return values[live], vectors[:, live]

    def predict(self, block: Block) -> Predictions:
        """Fit each target of a finished search, given what its controls leave of it.

        Below, q is r at length 1, a is Zᵀq without the entry of the target itself, and t is UᵀZa.
        """
        state, targets, size = block.state, block.targets, len(self.values)
        lengths = np.sqrt(np.where(state.status == UNIDENTIFIED, 1.0, state.variances))
        q = pack(state.slots, state.coef, len(self.axes)).T @ self.axes
        q[:, size:] = state.basis_slopes
        q /= lengths[:, None]
        target_slopes = 1 / lengths
        coded = self.coded[:, targets].T @ self.axes / self.scale**2
        image = q[:, size:] @ self.border.T  # Kq
        image[:, :size] += q[:, :size] * self.values
        image[:, size:] += q[:, :size] @ self.border[:size]
        t = image - target_slopes[:, None] * coded
        squares = row_dots(q, t - target_slopes[:, None] * coded)  # aᵀa
        squares += (target_slopes / self.scale) ** 2 * self.coded.diagonal()[targets]
        duals = np.array([q, q])
        t = np.ascontiguousarray(t[:, :size])
        return Predictions(duals, target_slopes, *self._fit(block, t, squares, duals))

    def controls(self, predictions: Predictions, targets: Index, places: Index) -> list[Array]:
        """Both ridge predictions of the targets at these ``places``, as columns and up to scale."""
        X, targets = self.geometry.X, targets[places]
        target_slopes = predictions.target_slopes[places]
        coded = self.coded[:, targets]
        slopes = coded.T @ self.axes
        diagonal = self.coded.diagonal()[targets]
        removed = coded @ sparse.diags_array(target_slopes)
        columns = X.take(targets)
        shared = 0.0 if self.images is None else X.times(removed)
        all_wanted = len(places) == len(predictions.target_slopes)
        out = []
        for g in predictions.duals if all_wanted else predictions.duals[:, places]:
            if self.images is None:
                found = X.times(self.coded @ (self.axes @ g.T) - removed.toarray())
            else:
                found = (g @ self.images.T).T
                found -= shared
            # The target takes no part in its prediction.
            found -= columns * (row_dots(slopes, g) - diagonal * target_slopes)
            out.append(found)
        return out

    def _fit(self, block: Block, t: Array, squares: Array, duals: Array) -> tuple[Array, Array]:
        """Restricted maximum likelihood; returns the evidence, and whether a target is spanned.

        The vectors a and t are those of :meth:`predict`, and ``squares`` has each aᵀa. P is V⁻¹
        with the target and its controls as fixed effects. The target's precision is 1 / s, with
        s = 1 + τ(aᵀa − τ tᵀPt), by the inverse of a bordered matrix. The fitted ω is a multiple of
        (I + τZᵀZ)⁻¹a = a − τZᵀPt, so τPt is subtracted from the ``duals`` in place.
        """
        taus = self.taus
        control_sets = block.control_sets(np.arange(len(t)), self.geometry, SPANNED)
        given = control_sets, block.state.slots, self.axes, t
        size = len(control_sets.kept) + 1
        room = aligned((size + 1, self.kept.shape[1])), np.zeros((size, size, len(taus)))
        corners, determinants, ranks = out = np.empty((3, len(t), len(taus)))
        rounding = _ROUNDING * self.geometry.hessian.trace
        eliminate(*given, self.kept, rounding, *room, out)
        s = 1 + taus * np.maximum(squares[:, None] - taus * corners, 0.0)
        # Twice the log-likelihood, for each target and each τ.
        twice = (self.df - ranks) * np.log(s) - self.log_determinants - determinants
        fits = twice[:, 1 : len(self.grid) + 1]
        best = fits.max(axis=1)
        # A mean over the grid moves smoothly with the data, where its best point would jump. The
        # share of the variance of x that the effects explain has a uniform prior.
        shares = self.grid / (1 + self.grid)
        chances = np.exp((fits - best[:, None]) / 2) * shares * (1 - shares)
        tau = (chances @ shares) / (chances @ (1 - shares))
        shrink(*given, self.values, np.array([tau, tau + constants.SECOND_RIDGE_TAU]), *room, duals)
        spare = len(self.values) < self.df  # without spare rows, any column is spanned
        return best - twice[:, 0], spare & (s[:, -1] > constants.RIDGE_SPANNED_GROWTH * s[:, -2])
