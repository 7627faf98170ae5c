"""The work on one block of outcomes: checking, selecting, fitting and testing them.

A block needs only its own outcomes and the shared design, so blocks can run on any worker. Nothing
of the size of the data is kept: an interval or a set reads its outcomes again.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from hdscore.exceptions import DataError
from hdscore.numerics import memory
from hdscore.numerics.arrays import Array, Index, Mask, row_dots
from hdscore.numerics.parallel import Workers, map_blocks
from hdscore.outcomes.fits import Fits, LikelihoodFits, LinearFits, Regression, Responses
from hdscore.outcomes.matrix import Outcomes
from hdscore.outcomes.moderation import DispersionTrend
from hdscore.outcomes.selection import Selector
from hdscore.outcomes.shared import Shared
from hdscore.outcomes.tails import ModelTests, SandwichTests, quadratic_forms

Result = TypeVar("Result")

# What became of an outcome. Up to SEPARATED it has an answer.
FINE, SEPARATED, CONSTANT, TOO_FEW, EXACT, UNFINISHED = range(6)
REASONS = {
    CONSTANT: "It is constant, or has no values.",
    TOO_FEW: "Too few of its rows are informative to estimate the effect beside the controls.",
    EXACT: "The formula's columns fit it exactly, as if it had been computed from them.",
    UNFINISHED: "Its fit did not converge.",
}
_BLOCK = 2**18  # numbers in a block, which is fixed so that workers change no result
_FEWEST, _MOST = 16, 2048  # outcomes in a block
_ROUNDING = 1e-26  # of an outcome's sum of squares, below which its residuals are 0
_NO_INFORMATION = 1e8  # a variance of an estimate, over that in a complete linear outcome


class Tested(NamedTuple):
    """What the blocks find, with an entry for each outcome. It is NaN where there is no answer."""

    status: Array
    mean: Array
    rows: Array  # with a value
    value: Array  # × q
    variance: Array  # × q, over the outcome's variance if that is estimated from ``squares``
    squares: Array  # of the residuals
    df_resid: Array
    df: Array  # of the test, before any moderation
    explained: Array  # the two sums of squares of the test, as in ``tails``
    residual: Array
    selected: Array  # the number of controls that it selected


class Part(NamedTuple):
    """Some outcomes of a block that are fitted together, by their ``places`` in it."""

    places: Index
    fits: Fits
    tests: ModelTests | SandwichTests
    status: Array
    selected: int


@dataclass(frozen=True)
class Job:
    """The test of the same hypothesis in any block of outcomes.

    Fits have orthonormal targets, whose coefficients ``to_targets`` and ``to_user`` translate.
    """

    outcomes: Outcomes
    shared: Shared
    family: str  # its registered name
    dispersions: DispersionTrend | None  # of counts
    null: Array
    corrects: bool  # the tails are the default ones, and not Wald's
    workers: Workers
    excess: float = 1.0  # a factor on every variance

    @cached_property
    def selector(self) -> Selector | None:
        """Each outcome's selection, if there is one."""
        return Selector.of(self.shared) if len(self.shared.candidates) else None

    @cached_property
    def directions(self) -> Array:
        """The orthonormal targets."""
        return self.shared.directions

    @cached_property
    def to_targets(self) -> Array:
        """The user's coefficients, as a row, times this are those of the orthonormal targets."""
        return self.shared.targets @ self.directions.T

    @cached_property
    def to_user(self) -> Array:
        """Its inverse."""
        return np.linalg.inv(self.to_targets)

    @property
    def estimates_variance(self) -> bool:
        """Whether each outcome has a variance to estimate, and so one to moderate."""
        return self.family in ("gaussian", "negbin") and not self.shared.covariance.robust

    def map(self, work: Callable[[Index], Result], count: int) -> list[Result]:
        """Apply ``work`` to each block of the positions up to ``count``."""
        n = len(self.shared.root)
        size = int(np.clip(_BLOCK // n, _FEWEST, _MOST))
        blocks = np.split(np.arange(count), range(size, count, size))
        _ = self.selector  # made once, before the workers need it
        jobs, progress = self.workers.n_jobs, self.workers.progress
        return map_blocks(work, blocks, n_jobs=jobs, progress=progress, heavy=True, unit="outcome")

    def run(self) -> Tested:
        """Test every outcome."""
        blocks = self.map(self.test, len(self.outcomes))
        return Tested(*map(np.concatenate, zip(*blocks, strict=True)))

    def test(self, which: Index) -> Tested:
        """Test some outcomes."""
        values, observed = self.read(which)
        k, q = len(which), len(self.null)
        rows = np.broadcast_to(observed.sum(axis=1), k)
        found = np.full((2, k, q), np.nan), np.full((6, k), np.nan)
        out = Tested(np.full(k, CONSTANT), means(values, observed), rows, *found[0], *found[1])
        for places, fits, tests, status, selected in self.parts(values, observed):
            out.status[places], out.selected[places] = status, selected
            if not len(live := np.flatnonzero(status <= SEPARATED)):
                continue
            null = np.broadcast_to(self.null @ self.to_targets, (len(live), q))
            covariances = np.broadcast_to(tests.covariances(), (len(places), q, q))[live]
            t = places[live]
            out.value[t] = fits.value[live] @ self.to_user
            out.variance[t] = np.einsum("ai,kab,bi->ki", self.to_user, covariances, self.to_user)
            out.squares[t], out.df_resid[t] = fits.squares[live], fits.df[live]
            out.df[t], out.residual[t] = tests.df[live], tests.residual[live]
            if self.corrects:
                out.explained[t], out.residual[t] = tests.corrected(live, null)
            else:
                out.explained[t] = quadratic_forms(fits.value[live] - null, covariances)
        return out

    def read(self, which: Index) -> tuple[Array, Mask]:
        """Some outcomes with 0 in their holes, and where they have values: one row if always."""
        return checked(self.outcomes, which, self.family)

    def parts(self, values: Array, observed: Mask) -> Iterator[Part]:
        """The fits of the outcomes that vary, in parts that have designs of one shape."""
        live = np.flatnonzero(varies(values, observed))
        holed = np.broadcast_to(~observed.all(axis=1), len(values))
        for group in (live[~holed[live]], live[holed[live]]):
            if not len(group):
                continue
            y = values if len(group) == len(values) else values[group]
            seen = observed[group] if holed[group[0]] else np.ones((1, y.shape[1]), bool)
            if self.selector is None:
                chosen, counts = np.empty((len(y), 0), np.intp), np.zeros(len(y), np.intp)
            else:
                chosen, counts = self.selector.select(self._null_residuals(y, seen))
            for count in np.unique(counts).tolist():
                for t in self._batches(np.flatnonzero(counts == count), seen, count):
                    seen_here = seen[t] if holed[group[0]] else seen
                    y_here = y if len(t) == len(y) else y[t]
                    fits = self.fit(y_here, seen_here, chosen[t, :count])
                    status = self._status(fits, y_here)
                    yield Part(group[t], fits, self._tests(fits), status, count)

    def fit(self, y: Array, observed: Mask, chosen: Array) -> Fits:
        """Fit outcomes that have all ``chosen`` the same number of candidates."""
        shared, q, root = self.shared, len(self.null), self.shared.root
        columns = self.directions[None]
        if chosen.shape[1]:
            columns = _stacked(shared.candidates[chosen], columns)
        if self.family == "gaussian":
            y = shared.weighted(y)
            if observed.all():
                found = Regression.on(columns, q, 1.0 * observed, shared.left(y))
                controls = (shared.controls[None], *found.controls)
                rest = found.directions, found.triangle, found.weights, found.residuals
                return LinearFits(Regression(controls, *rest), shared.df - chosen.shape[1])
            # The fit to any filling of the holes may be taken off first, which saves precision.
            y = shared.left(np.where(observed, y, root * means(y / root, observed)[:, None]))
            columns = _stacked(shared.controls[None], columns) * observed[:, None]
            return LinearFits(Regression.on(columns, q, 1.0 * observed, y * observed))
        alpha = None
        if self.dispersions is not None:
            alpha = self.dispersions.at(means(y, observed))[:, None]
        responses = Responses(y, observed * root**2, alpha)
        columns = _stacked(shared.controls[None], columns) / root
        return LikelihoodFits(responses, columns, q, shared.offset, root**2)

    def _batches(self, which: Index, observed: Mask, selected: int) -> Iterator[Index]:
        """So few outcomes at a time that a copy of the design for each fits in a block."""
        width = len(self.null) + selected
        if self.family != "gaussian" or not observed.all():
            width += len(self.shared.controls)
        for block in memory.blocks(len(which), 4 * width * observed.shape[1]):
            yield which[block]

    def _null_residuals(self, y: Array, observed: Mask) -> Array:
        """What the shared controls leave of some outcomes under the null."""
        shared = self.shared
        if self.family == "gaussian" and observed.all():
            return shared.left(shared.weighted(y)) - self.null @ shared.targets
        out = np.empty(y.shape)
        for t in self._batches(np.arange(len(y)), observed, 0):
            seen = observed if len(observed) == 1 else observed[t]
            fits = self.fit(y[t], seen, np.empty((len(t), 0), np.intp))
            null = np.broadcast_to(self.null @ self.to_targets, fits.value.shape)
            out[t] = fits.at_null(np.arange(len(t)), null)[0].residuals
        return shared.left(out)

    def _tests(self, fits: Fits) -> ModelTests | SandwichTests:
        if self.shared.covariance.robust:
            return SandwichTests(self.shared, fits, self.family == "gaussian")
        return ModelTests(self.shared, fits, self.estimates_variance)

    def _status(self, fits: Fits, y: Array) -> Array:
        status = np.where(fits.separated, SEPARATED, FINE)
        status[fits.unfinished] = UNFINISHED
        if self.family == "gaussian":
            status[fits.squares <= _ROUNDING * self.shared.root.max() ** 2 * row_dots(y, y)] = EXACT
        variances = np.sum(fits.at_estimate.inverse**2, axis=(1, 2))
        needs_df = self.estimates_variance or self.shared.covariance.robust
        status[(variances > _NO_INFORMATION) | (needs_df & (fits.df < 1))] = TOO_FEW
        return status


def _stacked(first: Array, second: Array) -> Array:
    """Two sets of columns as one, of which either may serve all the outcomes."""
    count = max(len(first), len(second))
    parts = (np.broadcast_to(part, (count, *part.shape[1:])) for part in (first, second))
    return np.concatenate(list(parts), axis=1)


def means(values: Array, observed: Mask) -> Array:
    """The mean of each outcome's values, and 0 if it has none."""
    if observed.all():
        return values.mean(axis=1)
    return np.sum(values * observed, axis=1) / np.maximum(observed.sum(axis=1), 1)


def varies(values: Array, observed: Mask) -> Mask:
    """Which outcomes have two different values."""
    if observed.all():
        return np.any(values != values[:, :1], axis=1)
    first = np.take_along_axis(values, observed.argmax(axis=1)[:, None], axis=1)
    return np.any((values != first) & observed, axis=1)


def checked(outcomes: Outcomes, which: Index, family: str) -> tuple[Array, Mask]:
    """Read some outcomes as :meth:`Job.read` returns them, and refuse impossible values."""

    def refuse(bad: Mask, problem: str, remedy: str) -> None:
        if bad.any():
            j, i = np.argwhere(bad)[0]
            name = str(outcomes.names[which[j]])
            raise DataError(f"The outcome {name!r} holds {values[j, i]:g}, {problem}. {remedy}")

    values = outcomes.block(which)
    observed = np.ones((1, values.shape[1]), bool)
    if not np.all(row_dots(values, values) < 1e290):
        remedy = (
            "If it is the logarithm of 0, add a constant first; or mark it as missing with NaN."
        )
        refuse(np.abs(values) > 1e140, "which is too large for any model", remedy)
        observed = ~np.isnan(values)
        values[~observed] = 0.0
    if family == "binomial":
        remedy = "Code each outcome as 0 and 1, or use family='gaussian' for shares."
        refuse((values != 0) & (values != 1), "which is not binary", remedy)
    elif family != "gaussian":
        refuse(values < 0, "which is not a count", "Pass the raw counts, or use family='gaussian'.")
    return values, observed
