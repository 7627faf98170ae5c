"""The draws of a wild bootstrap, from sums over the units (Roodman et al., 2019).

A unit is a cluster if there are any, and else an observation. A draw multiplies the residuals u of
each of G units by one weight v, and fits the regression of ``working_model.py`` again. The estimate
along a decorrelated residual r then moves by Σ v_g r_gᵀu_g. The sandwich of that draw is the sum of
the squared scores of the units, which are linear in the weights too:

    s_g = v_g r_gᵀu_g − (r_gᵀA W_g) Σ_h v_h W_hᵀu_h,

where W is the regression's basis and A holds its curvatures. So no draw ever visits the rows.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from hdscore import constants
from hdscore.fitting.fit import Fit
from hdscore.fitting.problem import Problem
from hdscore.inference.working_model import WorkingModel
from hdscore.numerics import memory
from hdscore.numerics.arrays import TINY, Array

_RADEMACHER = np.array([1.0, -1.0])
_WEBB = np.outer(_RADEMACHER, np.sqrt([1.0, 0.5, 1.5])).ravel()
_KEPT = 2**22  # weights; more are drawn again whenever they are needed
_BLOCK = 2**16  # weights in a block, which then stays in the cache
_FEWEST_IN_BLOCK = 32  # draws, so that a product of matrices repays reading the other factor
_FEW_UNITS = 64  # for which a matrix of units × units is the quickest way to the scores


@dataclass
class Weights:
    """The weights of so many ``units`` in ``wanted`` draws, or in all if there are no more.

    The first draw gives every unit the weight 1, and so is the data. Weights v and −v give
    statistics of the same size, so an enumeration holds only one of each such pair.
    """

    units: int
    wanted: int
    seed: int
    _kept: list[Array] = field(default_factory=list, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": []}

    @property
    def webb(self) -> bool:
        """Whether they are Webb's six values. Two signs would allow few units too few draws."""
        return self.units < constants.RADEMACHER_UNITS

    @property
    def values(self) -> Array:
        """The equally likely weights."""
        return _WEBB if self.webb else _RADEMACHER

    @property
    def enumerated(self) -> bool:
        """Whether every possible draw is made."""
        return bool(self.units * np.log(len(self.values)) <= np.log(self.wanted) + 1e-12)

    @property
    def count(self) -> int:
        """The number of draws, as a report gives it."""
        return len(self.values) ** self.units if self.enumerated else self.wanted

    def __len__(self) -> int:
        return self.count // 2 if self.enumerated else self.count + 1

    @cached_property
    def least_pvalue(self) -> float:
        """The share of the draws that give all units one weight, and so repeat the statistic."""
        if self.units > _FEW_UNITS:  # no random draw will
            return 1 / len(self)
        return sum(np.count_nonzero(np.ptp(v, axis=1) == 0) for v in self.blocks()) / len(self)

    def blocks(self) -> Iterator[Array]:
        """Arrays of draws × units, which are the same at every call."""
        if not self._kept and len(self) * self.units <= _KEPT:
            self._kept = list(self._generate())
        return iter(self._kept) if self._kept else self._generate()

    def _generate(self) -> Iterator[Array]:
        # The second word keeps these apart from data that a user drew with the same seed.
        rng, values = np.random.default_rng([self.seed, 0x3171D]), self.values
        most = max(_BLOCK // self.units, _FEWEST_IN_BLOCK)
        for block in memory.blocks(len(self), self.units, most):
            shape = block.stop - block.start, self.units
            if self.enumerated:  # the digits of each draw's number
                numbers = np.arange(block.start, block.stop)[:, None]
                codes = numbers // len(values) ** np.arange(self.units) % len(values)
            elif self.webb:
                codes = rng.integers(len(values), size=shape)
            else:
                octets = np.frombuffer(rng.bytes(shape[0] * shape[1] // 8 + 1), np.uint8)
                codes = np.unpackbits(octets, count=shape[0] * shape[1]).reshape(shape)
            if not block.start:
                codes[0] = 0
            yield values.take(codes) if self.webb else 1.0 - 2.0 * codes


def unit_sums(problem: Problem, fit: Fit) -> sparse.csc_array:
    """Units × rows: the matrix that sums over each unit.

    A row with the frequency weight c is shared by c units. The units are in the order of their
    squared residuals, so neither their labels nor the order of the rows decides on their weights.
    """
    if problem.clusters is not None:
        rows, owners, shares = np.arange(fit.X.n), problem.clusters, np.ones(fit.X.n)
    else:
        counts = problem.sample.counts.astype(np.intp)
        memory.require(
            8 * problem.n * (3 * len(fit.basis.index) + 20),
            f"A wild bootstrap of {problem.n:,.0f} observations",
            "Leave tails out.",
        )
        rows = np.repeat(np.arange(fit.X.n), counts)
        owners, shares = np.arange(len(rows)), 1 / counts[rows]
    weights = problem.sample.weights
    squares = fit.solution.point.gradient**2 / np.maximum(weights, TINY)
    # Ties, as among the residuals of a binary response, are broken by a mix of all the columns.
    mixed = weights * problem.X.times(np.sin(1.0 + np.arange(problem.X.d))) ** 2
    first, second = (np.bincount(owners, shares * key[rows]) for key in (squares, mixed))
    places = np.argsort(np.lexsort((second, np.round(first / (first.mean() + TINY), 9))))
    return sparse.csc_array((shares, (places[owners], rows)), shape=(len(places), fit.X.n))


class Refitted:
    """What the weights make of one estimate: its move, and the units' scores in its sandwich.

    The regression is the ``model`` with the further orthonormal columns ``beyond``. The sandwich
    takes its scores along ``adjusted``, which is r with any correction for leverage.
    """

    def __init__(
        self,
        model: WorkingModel,
        beyond: Array,
        sums: sparse.csc_array,
        r: Array,
        adjusted: Array,
        residuals: Array,
    ) -> None:
        self.moves, self._direct = sums @ (r * residuals), sums @ (adjusted * residuals)
        pushes, pulls = (_scaled(sums, by) for by in (residuals, model.weighted(adjusted)))
        self._pushes, self._pulls = (
            np.hstack([part @ model.basis, part @ beyond]) for part in (pushes, pulls)
        )
        self._absorbed, self._matrix = model.absorbed, None
        work = self._pushes.shape[1]
        if model.absorbed is not None:
            dummies = model.absorbed.dummies()
            self._levels = (pushes @ dummies).T.tocsr(), (pulls @ dummies).tocsr()
            self._squares = sums @ (residuals**2 / model.curvatures)
            work += self._levels[0].nnz // len(self.moves) + dummies.shape[1]
        if (units := len(self.moves)) <= min(max(_FEW_UNITS, 4 * work), np.sqrt(_KEPT)):
            identity = np.eye(units)
            self._matrix = np.vstack([self.scores(identity[k]) for k in memory.blocks(units, work)])

    def scores(self, weights: Array) -> Array:
        """Draws × units, like the ``weights``."""
        if self._matrix is not None:
            return weights @ self._matrix
        out = weights * self._direct
        out -= (weights @ self._pushes) @ self._pulls.T
        if self._absorbed is not None:
            pushes, pulls = self._levels
            for block in memory.blocks(len(weights), 4 * pushes.shape[0]):
                squares = 0.0 if self._absorbed.factored else weights[block] ** 2 @ self._squares
                out[block] -= (pulls @ self._absorbed.solve(pushes @ weights[block].T, squares)).T
        return out


def _scaled(sums: sparse.csc_array, factors: Array) -> sparse.csc_array:
    """The matrix that sums the rows times their ``factors``."""
    entries = sums.data * np.repeat(factors, np.diff(sums.indptr))
    return sparse.csc_array((entries, sums.indices, sums.indptr), shape=sums.shape)


def moments(estimates: Sequence[Refitted], weights: Weights) -> tuple[Array, Array]:
    """The moves of m estimates (m × draws), and their sandwich matrices (m × m × draws)."""
    count, start = len(estimates), 0
    moves, products = np.empty((count, len(weights))), np.empty((count, count, len(weights)))
    for block in weights.blocks():
        draws, start = slice(start, start + len(block)), start + len(block)
        scores = [estimate.scores(block) for estimate in estimates]
        for j, estimate in enumerate(estimates):
            moves[j, draws] = block @ estimate.moves
            for k in range(j + 1):
                found = np.einsum("ij,ij->i", scores[j], scores[k])
                products[j, k, draws] = products[k, j, draws] = found
    return moves, products
