"""The default projection: take correlated columns out exactly, one at a time."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.special import chdtri, ndtr

from hdscore import constants
from hdscore.core.columns import Columns, DenseColumns
from hdscore.core.hessians import Hessian
from hdscore.helpers.arrays import TINY, Array, Index, Mask
from hdscore.helpers.parallel import Workers
from hdscore.problem import Problem
from hdscore.projections.decorrelated import FINE, UNFINISHED, Decorrelated, Projected
from hdscore.projections.jobs import Job, Plan
from hdscore.projections.stepwise.block import Block
from hdscore.projections.stepwise.correlations import MOST_COLUMNS, Correlations
from hdscore.projections.stepwise.first_round import first_leaders
from hdscore.projections.stepwise.geometry import Geometry
from hdscore.projections.stepwise.search import Stopping
from hdscore.projections.stepwise.shortlists import TILE, Leaders
from hdscore.selection.fit import Fit
from hdscore.selection.scaled_lasso import chance_quantile

_ROUNDING = 1e-5  # a column that the basis spans can show this much correlation
_MANY = 32  # targets, from which whole copies of the design repay their cost
_SHARE = 4  # columns for each target, up to which a table of all their pairs does


class Stepwise(Job):
    """Finds the shortest r with slope 1 on a target and 0 on a set of other columns.

    The set starts as the first stage's support and the principal components. While some other
    column's correlation with r is above λ′, the largest joins it. The end meets
    the constraint of (2.5) in a scale-free form, without shrinking w.

    A target is a linear function aᵀβ: a column, or a row of covariates. Its r must have
    slope ``a @ loadings`` on a component, so a target is never decorrelated from itself.

    A factor joins whole, when its multiple correlation is as unlikely as λ′ is for one column.

    If ``expected_weights``, the controls keep the weights that they get under the expected Hessian.
    A Cox model's observed one makes early deaths cheap, so weights fitted under it load on them. A
    given ``hessian`` replaces both.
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
        self.X, point = fit.X, fit.solution.point
        many = count >= _MANY and isinstance(self.X, DenseColumns)
        # Neighbours chosen under a Hessian that depends on the outcomes would overfit them.
        expected = hessian or problem.loss.expected_hessian(point)
        self.search = self.final = Geometry(fit, expected, others, many)
        if hessian is None and expected is not point.hessian:
            self.final = Geometry(fit, point.hessian, others, many and not expected_weights)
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
        """The rule for each column, and last that for a row of covariates."""
        hessian = self.search.hessian
        # Unequal weights and clusters both make chance correlations larger.
        uneven = problem.n * np.sum(
            (hessian.weights() / hessian.trace) ** 2 / problem.sample.counts
        )
        effects = np.append(problem.design_effects(np.arange(self.X.d)), problem.design_effects())
        df = np.maximum((problem.df - len(self.search.basis.index)) / (uneven * effects), 2.0)
        first, later = (
            chance_quantile(expected, problem.candidates) * df**-0.5
            if lam_w is None
            else np.full(len(df), max(lam_w, _ROUNDING))
            for expected in chances
        )
        return Stopping(
            first, later, df, np.minimum(np.floor(df / 2 + 1e-6), constants.MOST_CONTROLS)
        )

    def plan(self, targets: Array) -> Plan:
        gathers = not self.search.many or targets.ndim == 2
        if not self.tiled or gathers or self.factors is not None:
            return Plan(max(self.X.d, self.X.n * (8 if gathers else 2)), passes=len(targets))
        # Each product repacks the design, which a large block repays.
        most = min(max(len(targets) // 8, 256), TILE)
        return Plan(max(TILE, 2 * self.X.n), len(targets), most)

    def run(self, span: Columns, targets: Array, workers: Workers) -> Decorrelated:
        most = targets.ndim == 1 and 3 * len(targets) > 2 * self.X.d and self.factors is None
        if most and self.tiled and not workers.on_cluster:
            self.first = first_leaders(self.search, self.stopping, workers.progress)
        return super().run(span, targets, workers)

    def __call__(self, targets: Array) -> Projected:
        return self.solved(targets).projected()

    def solved(self, targets: Array) -> Block:
        """The finished search."""
        which = targets if targets.ndim == 1 else np.full(len(targets), -1)
        block = Block(targets, Stopping(*(part[which] for part in self.stopping)), self.search)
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
        factors, state, live = self.factors, block.state, live[block.state.status[live] == FINE]
        if factors is None or not len(live):
            return live[:0]
        vectors, targets = self.X.times(block.projected().weights[:, live]), block.targets[live]
        slopes = self.X.tdot(self.search.hessian @ vectors)[: self.X.d]
        if targets.ndim == 2:
            slopes -= targets.T
        else:
            slopes[targets, np.arange(len(live))] = 0.0
        squares = factors.totals((self.contrasts.T @ (slopes * self.others[:, None])) ** 2)
        df, (widths, kinds) = (
            block.stopping.df[live],
            np.unique(factors.widths, return_inverse=True),
        )
        chance = 2 * ndtr(-block.lam_w()[live] * np.sqrt(df))
        thresholds = chdtri(widths[:, None], chance)[kinds] / (df - state.counts[live] + 1).clip(
            1.0
        )
        excess = squares / (thresholds * state.variances[live] + TINY)
        over, grown = excess.max(axis=0) > 1, []
        for t, factor in zip(live[over], excess.argmax(axis=0)[over], strict=True):
            if block.state.counts[t] > block.stopping.most[t]:
                state.status[t] = UNFINISHED
            elif block.take(t, self._joining(factor)):
                grown.append(t)
        return np.array(grown, np.intp)

    def _joining(self, factor: int) -> Index:
        assert self.factors is not None
        columns = self.factors.whole[factor]
        return columns[self.others[columns]]

    def _slopes(self, sums: Array, block: Block, live: Index) -> Iterator[tuple[slice, Array]]:
        """The slope rᵀAx of each r less what it should be, for some columns at a time."""
        basis, targets, d = self.search.basis, block.targets[live], self.X.d
        vectors = self.X.dot(basis.index, basis.root @ block.state.basis_coef[live].T)
        weighted = self.search.hessian @ (vectors + sums.T)
        coarse = self.search.many and self.search.gram is None
        rounded, width = weighted.T.astype(np.float32), TILE if coarse else d
        for first in range(0, d, width):
            tile = slice(first, min(first + width, d))
            slopes = rounded @ self.single[:, tile] if coarse else self.X.tdot(weighted)[:d].T
            if targets.ndim == 2:
                slopes = slopes - targets[:, tile]
            else:
                inside = np.flatnonzero((targets >= first) & (targets < tile.stop))
                slopes[inside, targets[inside] - first] = 0.0
            yield tile, np.ascontiguousarray(slopes, dtype=np.float32)
