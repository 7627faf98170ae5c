"""The default projection, which takes correlated columns out of a target exactly, one at a time.

The result for a target is its decorrelated residual r. With A for the Hessian of the loss in the
linear predictor, rᵀAx is the slope of r on a column x, and ‖r‖² is rᵀAr. The basis Q holds the
initial fit's columns and the principal components, made orthonormal under A, and x̃ is what Q
leaves of x. A column's score is the size of the slope on it over ‖x̃‖. The columns that a target
takes out beside Q are its controls, and λ′ (``lam_w``) is the correlation with r from which a
column becomes one.

The search goes in rounds. Each round shortlists the columns with the largest scores in rounded
arithmetic, and ``stepwise_kernels.py`` then takes the best of them out exactly.
"""

from __future__ import annotations

import itertools
import threading
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import chdtri, ndtr

from hdscore import constants
from hdscore.fitting.fit import Fit
from hdscore.fitting.penalty_level import chance_quantile
from hdscore.fitting.problem import Problem
from hdscore.numerics import memory
from hdscore.numerics.arrays import TINY, Array, Index, Mask, column_dots, row_dots
from hdscore.numerics.basis import COLLINEAR
from hdscore.numerics.columns import Columns, DenseColumns
from hdscore.numerics.hessians import Hessian
from hdscore.numerics.parallel import Workers, in_threads, progress_bar, single_blas_thread
from hdscore.projection.decorrelated import (
    FINE,
    UNFINISHED,
    UNIDENTIFIED,
    Decorrelated,
    Job,
    Plan,
    Projected,
    pack,
)
from hdscore.projection.geometry import (
    MOST_COLUMNS,
    NO_TABLE,
    Correlations,
    Geometry,
    normalised_columns,
)
from hdscore.projection.ridge_kernels import ControlSets
from hdscore.projection.stepwise_kernels import (
    LISTED,
    SINGLE,
    TILE,
    Leaders,
    Search,
    Sheet,
    Stopping,
    Work,
    extend,
    offer,
    offer_mirrored,
)
from hdscore.record import Decorrelation, Step

_ROUNDING = 1e-5  # a column that the basis spans can show this much correlation
_MANY = 32  # targets, from which whole copies of the design repay their cost
_SHARE = 4  # columns for each target, up to which a table of all their pairs does
_LEAST_OUTSIDE = 0.01  # of the variance of r; with less outside the basis, a tile is too coarse


class Stepwise(Job):
    """Finds the shortest r with slope 1 on a target and 0 on a set of other columns.

    The set starts as the basis. While the correlation of r with one of the ``others`` is above λ′,
    the largest joins it. The end meets the constraint (2.5) of Ning and Liu (2017) in a scale-free
    form, without shrinking the controls' coefficients. If ``lam_w`` is None, λ′ is the correlation
    that ``chances`` unrelated columns are expected to pass: one number for the first control, and
    one for the later ones.

    A target is a linear function aᵀβ of the coefficients β, where a picks a column or is a row of
    covariates. Its r must have the slope ``a @ loadings`` on a component, so a target is never
    decorrelated from itself. ``count`` is the number of targets that will be asked for.

    A factor joins whole, when its multiple correlation is as unlikely as λ′ is for one column.

    If ``expected_weights``, the controls keep the weights that they get under the expected Hessian.
    A Cox model's observed one makes early deaths cheap, so weights fitted under it load on them. A
    given ``hessian`` replaces both. A ``known`` table of correlations under that Hessian saves
    products.
    """

    def __init__(
        self,
        problem: Problem,
        fit: Fit,
        others: Mask,
        count: int,
        lam_w: float | None,
        expected_weights: bool = False,
        hessian: Hessian | None = None,
        chances: tuple[float, float] | None = None,
        known: Correlations | None = None,
    ) -> None:
        self.expected_weights, self.factors, self.others = expected_weights, problem.factors, others
        if self.factors is not None:
            others = others & ~self.factors.columns
        self.X = fit.X
        point = fit.solution.point
        many = count >= _MANY and isinstance(self.X, DenseColumns)
        # Neighbours chosen under a Hessian that depends on the outcomes would overfit them.
        expected = hessian or problem.loss.expected_hessian(point)
        self.search = self.final = Geometry(fit, expected, others, many, self.factors)
        if hessian is None and expected is not point.hessian:
            ahead = many and not expected_weights
            self.final = Geometry(fit, point.hessian, others, ahead, self.factors)
        tabled = self.search.gram is not None or self.X.d <= min(MOST_COLUMNS, _SHARE * count)
        self.pairs = Correlations.of(self.search, known) if many and tabled else None
        self.tiled = many and not tabled
        chances = chances or (constants.CHANCE_FIRST_CONTROL, constants.CHANCE_LATER_CONTROLS)
        self.stopping = self._rule(problem, lam_w, chances)
        self.first: Leaders | None = None
        if self.factors is not None:
            self.contrasts = self.factors.whitened(self.X, expected, self.search.basis)

    @cached_property
    def single(self) -> Array:
        """The design in single precision, which is enough for a shortlist."""
        return self.X.matrix.astype(np.float32)

    def _rule(
        self, problem: Problem, lam_w: float | None, chances: tuple[float, float]
    ) -> Stopping:
        """When to stop, with an entry for each column and a last one for any row of covariates."""
        # Unequal weights and clusters both make chance correlations larger.
        uneven = self._unevenness(problem, self.search.hessian)
        effects = np.append(problem.design_effects(np.arange(self.X.d)), problem.design_effects())
        df = np.maximum((problem.df - len(self.search.basis.index)) / (uneven * effects), 2.0)
        first, later = (
            chance_quantile(expected, problem.candidates) * df**-0.5
            if lam_w is None
            else np.full(len(df), max(lam_w, _ROUNDING))
            for expected in chances
        )
        affordable = np.floor(df / constants.ROWS_PER_CONTROL + 1e-6)
        return Stopping(first, later, df, np.minimum(affordable, constants.MOST_CONTROLS))

    def _unevenness(self, problem: Problem, hessian: Hessian) -> float:
        """The number of observations over their effective number under the Hessian's weights."""
        shares = hessian.weights() / hessian.trace
        return float(problem.n * np.sum(shares**2 / problem.sample.counts))

    @property
    def steps(self) -> tuple[Step, ...]:
        return (Decorrelation("stepwise"),)

    def plan(self, targets: Array) -> Plan:
        gathers = not self.search.many or targets.ndim == 2
        if not self.tiled or gathers or self.factors is not None:
            return Plan(max(self.X.d, self.X.n * (8 if gathers else 2)), passes=len(targets))
        # Each product repacks the design, which a large block repays.
        most = min(max(len(targets) // 8, 256), TILE)
        return Plan(max(TILE, 2 * self.X.n), len(targets), most)

    def run(self, span: Columns, targets: Array, workers: Workers) -> Decorrelated:
        most_columns = (
            targets.ndim == 1 and 3 * len(targets) > 2 * self.X.d and self.factors is None
        )
        if most_columns and self.tiled and not workers.on_cluster:
            self.first = first_leaders(self.search, self.stopping, workers.progress)
        return super().run(span, targets, workers)

    def __call__(self, targets: Array) -> Projected:
        return self.solved(targets).projected()

    def solved(self, targets: Array) -> Block:
        """The finished search."""
        which = targets if targets.ndim == 1 else np.full(len(targets), -1)
        block = Block(
            targets, Stopping(*(by_column[which] for by_column in self.stopping)), self.search
        )
        live = everyone = np.arange(len(targets))
        if self.factors is not None and targets.ndim == 1:  # a level needs the other levels
            for t in np.flatnonzero(self.factors.holders[targets] >= 0).tolist():
                block.take(t, self._joining(self.factors.holders[targets[t]]))
        while len(live):
            self._take_columns(block, live)
            live = self._take_factors(block, live)
        if self.final is not self.search:
            block.measure_in(self.final)
            if self.expected_weights and targets.ndim == 1:
                block.rescale()
            else:
                block.extend(everyone)
        return block

    def _take_columns(self, block: Block, live: Index) -> None:
        """Shortlist columns and take them out in turn, until no ``live`` target takes another."""
        before: Index | int = 0
        counts, status, first = block.state.counts, block.state.status, self.first
        pairs = self.pairs if block.targets.ndim == 1 else None
        while len(live):
            if pairs is None:
                sums = block.extend(live, summed=True)
                going = (counts[live] > before) & (status[live] == FINE)
                live, sums = live[going], sums[going]
            elif len(live := block.finish(live, pairs)):
                sums = block.outside(live)
            rest = live
            if first is not None:
                known = first.counts[block.targets[live]] >= 0
                block.shortlist(live[known], first.only(block.targets[live[known]]))
                rest, sums, first = live[~known], sums[~known], None
            if len(rest):
                block.shortlist(rest, block.leaders(rest, self._slopes(sums, block, rest)))
            live = live[block.state.sizes[live] > counts[live]]
            before = counts[live]

    def _take_factors(self, block: Block, live: Index) -> Index:
        """Give each target the factor furthest over its threshold; returns those that got one."""
        factors, state = self.factors, block.state
        live = live[state.status[live] == FINE]
        if factors is None or not len(live):
            return live[:0]
        targets = block.targets[live]
        vectors = self.X.times(block.projected().weights[:, live])
        slopes = self.X.tdot(self.search.hessian @ vectors)[: self.X.d]
        if targets.ndim == 2:
            slopes -= targets.T
        else:
            slopes[targets, np.arange(len(live))] = 0.0
        squares = factors.totals((self.contrasts.T @ (slopes * self.others[:, None])) ** 2)
        df = block.stopping.df[live]
        widths, kinds = np.unique(factors.widths, return_inverse=True)
        chance = 2 * ndtr(-block.lam_w()[live] * np.sqrt(df))
        df_left = (df - state.counts[live] + 1).clip(1.0)
        thresholds = chdtri(widths[:, None], chance)[kinds] / df_left
        excess = squares / (thresholds * state.variances[live] + TINY)
        over = excess.max(axis=0) > 1
        grown = []
        for t, factor in zip(live[over], excess.argmax(axis=0)[over], strict=True):
            if block.state.counts[t] > block.stopping.most[t]:
                state.status[t] = UNFINISHED
            elif block.take(t, self._joining(factor)):
                grown.append(t)
        return np.array(grown, np.intp)

    def _joining(self, factor: int) -> Index:
        """The columns of a factor that may become controls."""
        assert self.factors is not None
        columns = self.factors.whole[factor]
        return columns[self.others[columns]]

    def _slopes(self, sums: Array, block: Block, live: Index) -> Iterator[tuple[slice, Array]]:
        """The slope rᵀAx of each r less what it should be, for some columns at a time."""
        basis, targets, d = self.search.basis, block.targets[live], self.X.d
        vectors = self.X.dot(basis.index, basis.root @ block.state.basis_coef[live].T)
        weighted = self.search.hessian @ (vectors + sums.T)
        coarse = self.search.many and self.search.gram is None
        rounded = weighted.T.astype(np.float32)
        width = TILE if coarse else d
        for first in range(0, d, width):
            tile = slice(first, min(first + width, d))
            slopes = rounded @ self.single[:, tile] if coarse else self.X.tdot(weighted)[:d].T
            if targets.ndim == 2:
                slopes = slopes - targets[:, tile]
            else:
                inside = np.flatnonzero((targets >= first) & (targets < tile.stop))
                slopes[inside, targets[inside] - first] = 0.0
            yield tile, np.ascontiguousarray(slopes, dtype=np.float32)


class Block:
    """The search for the controls of a block of targets.

    An argument ``live`` has the places in the block of the targets that are still searching.
    """

    def __init__(self, targets: Array, stopping: Stopping, geometry: Geometry) -> None:
        count = len(targets)
        self.targets, self.stopping, self.geometry = targets, stopping, geometry
        basis_slopes = geometry.basis_slopes(targets)
        first_slots = targets if targets.ndim == 1 else np.zeros(count)
        self.state = Search(
            slots=first_slots.astype(np.intp)[:, None].copy(),
            counts=np.ones(count, np.intp),
            sizes=np.ones(count, np.intp),
            coef=np.zeros((count, 1)),
            basis_slopes=basis_slopes,
            basis_coef=np.zeros(basis_slopes.shape),
            variances=np.zeros(count),
            status=np.zeros(count, np.int8),
        )

    def take(self, target: int, columns: Index) -> bool:
        """Make the columns controls of a target; returns whether any is new."""
        first = self.state.counts[target]
        known = self.state.slots[target, self.targets.ndim - 1 : first]
        columns = np.setdiff1d(columns, np.append(known, self.geometry.basis.index))
        stop = first + len(columns)
        self._make_room(stop)
        self.state.slots[target, first:stop] = columns
        self.state.counts[target] = self.state.sizes[target] = stop
        return len(columns) > 0

    def control_sets(self, live: Index, geometry: Geometry, least: float) -> ControlSets:
        """Each of these targets with its controls, under any Hessian.

        A column with less than the share ``least`` of its variance left counts as spanned.
        """
        counts = self.state.counts[live]
        listed = np.ascontiguousarray(self.state.slots[live, : counts.max()])
        pool = geometry.pool(listed, self.targets[live])
        return ControlSets.of(pool, counts, least * geometry.hessian.trace)

    def _make_room(self, size: int) -> None:
        """Give each target at least this many slots."""
        if (short := size - self.state.slots.shape[1]) > 0:
            slots, coef = (np.zeros((len(self.targets), size), kind) for kind in (np.intp, float))
            slots[:, :-short], coef[:, :-short] = self.state.slots, self.state.coef
            self.state = self.state._replace(slots=slots, coef=coef)

    def measure_in(self, geometry: Geometry) -> None:
        """Keep the controls, drop the candidates, and work under this Hessian from now on."""
        self.geometry, slopes = geometry, geometry.basis_slopes(self.targets)
        self.state = self.state._replace(
            sizes=self.state.counts.copy(), basis_slopes=slopes, basis_coef=np.zeros(slopes.shape)
        )

    def extend(self, live: Index, summed: bool = False) -> Array:
        """Take candidates out; if ``summed``, returns each r's part outside the basis."""
        return self._extend(live, NO_TABLE, summed)[0]

    def finish(self, live: Index, pairs: Correlations) -> Index:
        """Go on to the end from the table; returns the targets that it is too coarse for."""
        self._make_room(max(self.state.counts.max(), int(self.stopping.most.max()) + 1))
        coarse = self._extend(live, pairs, summed=False)[1]
        state = self.state
        most = state.counts.max()
        self.state = state._replace(
            slots=state.slots[:, :most].copy(), coef=state.coef[:, :most].copy()
        )
        return live[coarse]

    def _extend(self, live: Index, pairs: Correlations, summed: bool) -> tuple[Array, Mask]:
        geometry, state = self.geometry, self.state
        listed = np.ascontiguousarray(state.slots[live, : state.sizes[live].max()])
        sums = np.zeros((len(live), geometry.X.n if summed else 0))
        coarse = np.zeros(len(live), bool)
        pool = geometry.pool(listed, self.targets[live])
        tiny = COLLINEAR * geometry.hessian.trace
        work = Work.of(state.slots.shape[1] + LISTED, state.basis_slopes.shape[1])
        sheet = Sheet.of(len(pairs.blank))
        extend(pool, pairs, state, self.stopping, live, tiny, work, sheet, sums, coarse)
        return sums, coarse

    def rescale(self) -> None:
        """Find r anew in the model of the basis and one more column v.

        v is the present combination of the target and its controls, so these keep their ratios.
        """
        geometry, state = self.geometry, self.state
        combinations = pack(state.slots, state.coef, geometry.X.d)
        v = geometry.X.times(combinations)
        coordinates = combinations.T @ geometry.coordinates
        whole = column_dots(v, geometry.hessian @ v)
        left = whole - row_dots(coordinates, coordinates)  # the squared norm that Q leaves of v
        gaps = state.coef[:, 0] - row_dots(coordinates, state.basis_slopes)
        spanned = left <= COLLINEAR * whole
        weights = np.where(spanned, 0.0, gaps / np.where(spanned, 1.0, left))
        state.coef[:] *= weights[:, None]
        state.basis_coef[:] = state.basis_slopes - weights[:, None] * coordinates
        state.variances[:] = row_dots(state.basis_slopes, state.basis_slopes) + weights * gaps
        state.status[~(state.variances > 0)] = UNIDENTIFIED

    def leaders(self, live: Index, tiles: Iterable[tuple[slice, Array]]) -> Leaders:
        """The most correlated columns, from tiles of each live target's slopes on some columns."""
        leaders, scale = Leaders.under(self.thresholds(live)), self.geometry.inverse_norms
        for columns, slopes in tiles:
            offer(slopes, scale[columns].astype(np.float32), columns.start, leaders)
        return leaders

    def shortlist(self, live: Index, leaders: Leaders) -> None:
        """List the ``leaders`` after the columns already taken, if any is over the threshold."""
        self._make_room(self.state.counts.max() + LISTED)
        state = self.state
        over = leaders.scores.max(axis=1) > (1 - SINGLE) * self.thresholds(live)
        first = state.counts[live]
        state.slots[live[:, None], first[:, None] + np.arange(LISTED)] = leaders.columns
        state.sizes[live] = first + over * leaders.counts

    def outside(self, live: Index) -> Array:
        """Each r's part outside the basis, as a row, where the targets are columns."""
        coef = pack(self.state.slots[live], self.state.coef[live], self.geometry.X.d)
        return self.geometry.X.times(coef).T

    def thresholds(self, live: Index) -> Array:
        """The score that a candidate must pass, for each live target."""
        state, df = self.state, self.stopping.df[live]
        # A correlation of λ′ is a slope of λ′ ‖r‖ ‖x̃‖; each control costs a degree of freedom.
        norms = np.sqrt(state.variances[live] * df / (df - state.counts[live] + 1).clip(1.0))
        return self.lam_w()[live] * norms

    def projected(self) -> Projected:
        """The decorrelated residuals as combinations of columns."""
        X, basis, state = self.geometry.X, self.geometry.basis, self.state
        most = state.counts.max()
        size = len(basis.index)
        shape = len(self.targets), size + most
        index, coef = np.empty(shape, np.intp), np.empty(shape)
        index[:, :size], index[:, size:] = basis.index, state.slots[:, :most]
        coef[:, :size], coef[:, size:] = state.basis_coef @ basis.root.T, state.coef[:, :most]
        if self.targets.ndim == 2:
            coef[:, size] = 0.0
        weights = pack(index, coef, X.width)
        if self.targets.ndim == 2:
            directions = self.geometry.directions(self.targets)
            along_row = pack(np.arange(X.d), directions * state.coef[:, :1], X.width)
            weights = sparse.csc_array(weights + along_row)
        variances = state.variances.copy()
        return Projected(weights, variances, variances, self.lam_w(), state.status.copy())

    def lam_w(self) -> Array:
        """λ′ for each target's next control."""
        return np.where(
            self.state.counts == 1, self.stopping.first_lam_w, self.stopping.later_lam_w
        )


def first_leaders(geometry: Geometry, stopping: Stopping, progress: bool | None) -> Leaders:
    """The first shortlist of every column, from each pair once, where no table of pairs would fit.

    There is a row for each column as a target. Its count is −1 if the basis holds most of the
    column.

    Before it has controls, the r of a column x is Qs + cx̃, for its slopes s = QᵀAr on the basis
    and a number c. Divided by c‖x̃‖, its score on another column is the correlation of the two,
    plus a term from Qs that is 0 without principal components.
    """
    d, norms = geometry.X.d, np.sqrt(geometry.squares)
    every = np.arange(d)
    block = Block(every, Stopping(*(by_column[:d] for by_column in stopping)), geometry)
    block.extend(every)
    sizes = block.state.coef[:, 0] * norms
    served = sizes**2 > _LEAST_OUTSIDE * block.state.variances
    sizes[~served] = 1.0
    leaders = Leaders.under(np.where(served, block.thresholds(every) / np.abs(sizes), np.inf))
    slopes = served[:, None] * block.state.basis_slopes / sizes[:, None]
    used = slopes.any(axis=0)
    slopes = slopes[:, used].astype(np.float32)
    axes = (geometry.coordinates[:, used] / norms[:, None]).astype(np.float32)
    scale = (geometry.inverse_norms * norms).astype(np.float32)
    lock = threading.Lock()

    def scan(pair: tuple[slice, slice]) -> None:
        rows, columns = pair
        tile = mirrored = left[rows] @ weighted[columns].T
        if used.any():
            mirrored = tile + axes[rows] @ slopes[columns].T
            tile += slopes[rows] @ axes[columns].T
        with lock:
            if rows == columns:
                np.fill_diagonal(tile, 0.0)
            else:
                offer_mirrored(mirrored, scale[rows], rows.start, leaders.only(columns))
            offer(tile, scale[columns], columns.start, leaders.only(rows))
            advance(1)

    pairs = list(itertools.combinations_with_replacement(memory.blocks(d, 1, most=TILE), 2))
    with single_blas_thread(), progress_bar(len(pairs), "tile", progress) as advance:
        left, weighted = normalised_columns(geometry, d)
        in_threads(scan, pairs, d * d)
    leaders.scores[:] *= np.abs(sizes)[:, None]
    leaders.counts[~served] = -1
    return leaders
