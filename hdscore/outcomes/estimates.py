"""The outcomes' estimates, as the :class:`Estimates` that stand behind every table."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from hdscore import constants
from hdscore.analysis.estimates import Estimates
from hdscore.exceptions import DataError, OptionError
from hdscore.numerics import distributions, memory
from hdscore.numerics.arrays import TINY, Array, Index, row_dots
from hdscore.numerics.roots import falling_roots
from hdscore.outcomes.blocks import SEPARATED, Job, Part, Tested, means
from hdscore.outcomes.moderation import Prior
from hdscore.outcomes.tails import Squares, form_pvalues

_ACCURACY = 1e-6  # of a bound, in standard errors


@dataclass(eq=False, repr=False, kw_only=True)
class OutcomeEstimates(Estimates):
    """The outcomes at some ``positions`` of a ``job``, with what its blocks ``found``.

    With several targets, an outcome's value is that of the one which is largest in size, and its
    statistic is F, or χ² over its degrees of freedom.
    """

    job: Job
    positions: Index
    found: Tested
    prior: Prior

    @classmethod
    def of(
        cls, job: Job, found: Tested, prior: Prior, added: float, **more: Any
    ) -> OutcomeEstimates:
        """All the outcomes, moderated by the ``prior``, with ``added`` to each 1 / df."""
        largest = np.argmax(np.abs(np.nan_to_num(found.value)), axis=1)[:, None]
        variances = found.variance * scales(job, found, prior)[:, None]
        value, variance = (
            np.take_along_axis(k, largest, 1)[:, 0] for k in (found.value, variances)
        )
        # A prior that was estimated from all the outcomes is worth no more than they are.
        df = np.minimum(found.df + prior.df, np.nansum(found.df))
        df[np.isnan(df)] = np.nanmax(df)
        df = 1 / (1 / df + added) if added else df
        out = cls(
            labels=job.outcomes.names,
            value=value,
            error=np.sqrt(variance),
            df=df if np.any(df != df[0]) else float(df[0]),
            null=job.null[:1],
            job=job,
            positions=np.arange(len(value)),
            found=found,
            prior=prior,
            **more,
        )
        squares = Squares(found.explained, found.residual)
        if out.joint:
            out.statistic = out._forms(out.positions, squares) / len(job.null)
        else:
            out.statistic = out._signed(out.positions, squares, out.null)
        return out

    def _parts(self, which: Index) -> dict[str, Any]:
        return super()._parts(which) | {
            "positions": self.positions[which],
            "found": Tested(*(values[which] for values in self.found)),
            "prior": Prior(self.prior.df, self.prior.variance[which]),
        }

    @property
    def joint(self) -> bool:
        """Whether several targets are tested together."""
        return len(self.job.null) > 1

    @property
    def pvalue(self) -> Array:
        if not self.joint:
            return super().pvalue
        return form_pvalues(self.statistic * len(self.job.null), len(self.job.null), self.df)

    @property
    def two_sided(self) -> Array:
        """The p-values against effects of either sign."""
        return self.pvalue if self.joint else distributions.pvalue(self.statistic, self.df)

    def quantile(self, tail: float) -> Any:
        distinct, kinds = np.unique(self.df, return_inverse=True)
        values = -np.where(np.isinf(distinct), special.ndtri(tail), special.stdtrit(distinct, tail))
        return values[kinds] if np.ndim(self.df) else values[0]

    def pivots(self, null: Array) -> Array:
        self.require_single("A statistic at another value")
        if not self.job.corrects:
            return super().pivots(null)
        return np.concatenate(self.job.map(partial(self._statistics, null), len(self)))

    def bounds(self, tail: float) -> Array:
        self.require_single("An interval")
        if not self.job.corrects:
            return super().bounds(tail)
        quantiles = np.broadcast_to(self.quantile(tail), len(self))
        return np.concatenate(self.job.map(partial(self._bounds, quantiles), len(self)))

    def covariance(self) -> Array:
        self.require_single("A covariance between outcomes")
        remedy = "Pass fewer outcomes to each_outcome."
        memory.require(24 * len(self) ** 2, f"The covariance of {len(self):,} outcomes", remedy)
        loadings = self.loadings()[1] * self.error[:, None]
        return loadings @ loadings.T

    def simultaneous_tail(self, alpha: float, count: int) -> float:
        # Few rows make thousands of outcomes look far more alike than they are, so Bonferroni's.
        return self.tail(alpha) / int(np.isfinite(self.value).sum())

    def romano_wolf(self, live: Index, count: int) -> Array:
        raise OptionError(
            "'romano-wolf' needs the correlations of all the outcomes, and there are too few rows "
            "to estimate them. Use 'holm', or 'fdr_bh' for the false discovery rate."
        )

    def loadings(self) -> tuple[Array, Array]:
        """Each outcome's scores under the null, and its residuals, both scaled to length 1.

        The inner products of the second are the correlations of the outcomes' scores. Under a
        sandwich they are the scores of its independent units.
        """
        blocks = self.job.map(self._loadings, len(self))
        scores, residuals = map(np.concatenate, zip(*blocks, strict=True))
        return _unit_length(scores), _unit_length(residuals)

    # The blocks, whose outcomes are read and fitted again

    def _again(self, which: Index) -> Iterator[tuple[Part, Index, Index]]:
        """Each part, the outcomes in it that have an answer, and their places among ``which``."""
        values, observed = self.job.read(self.positions[which])
        before = self.found.mean[which]
        room = 1e-9 * np.abs(values).max(axis=1)
        if len(changed := np.flatnonzero(np.abs(means(values, observed) - before) > room)):
            raise DataError(
                f"The outcome {str(self.labels[which[changed[0]]])!r} has changed since it was "
                "tested. A large or memory-mapped matrix is not copied, so leave it as it is or "
                "call each_outcome again."
            )
        for part in self.job.parts(values, observed):
            if len(live := np.flatnonzero(self.found.status[which[part.places]] <= SEPARATED)):
                yield part, live, part.places[live]

    def _at(self, part: Part, live: Index, which: Index, null: Array) -> Array:
        """The statistics of the ``live`` outcomes of a part, which are ``which`` of these."""
        squares = part.tests.corrected(live, null[:, None] @ self.job.to_targets)
        return self._signed(which, squares, null)

    def _statistics(self, null: Array, which: Index) -> Array:
        out = np.full(len(which), np.nan)
        for part, live, t in self._again(which):
            out[t] = self._at(part, live, which[t], null[which[t]])
        return out

    def _bounds(self, quantiles: Array, which: Index) -> Array:
        out = np.full((len(which), 2), np.nan)
        for part, live, t in self._again(which):
            for column, side in enumerate((1, -1)):
                out[t, column] = self._crossing(part, live, which[t], side * quantiles[which[t]])
        return out

    def _crossing(self, part: Part, live: Index, which: Index, quantiles: Array) -> Array:
        """The value at which each statistic equals its quantile.

        The search starts from what the test says, so that the interval always agrees with it.
        """
        value, error = self.value[which], self.error[which]

        def excess(t: Index, errors: Array) -> Array:
            found = self._at(part, live[t], which[t], value[t] + errors * error[t])
            return np.clip(found - quantiles[t], -1e3, 1e3)

        # The bracket is in standard errors from the estimate.
        low, high = np.where(quantiles < 0, 0.0, -np.inf), np.where(quantiles < 0, np.inf, 0.0)
        tested = (self.null[which] - value) / error
        inside, above = tested * quantiles < 0, self.statistic[which] > quantiles
        low, high = np.where(inside & above, tested, low), np.where(inside & ~above, tested, high)
        return value + error * falling_roots(excess, -quantiles, _ACCURACY, (low, high))

    def _loadings(self, which: Index) -> tuple[Array, Array]:
        job, shared = self.job, self.job.shared
        q, width = len(job.null), len(shared.root)
        if robust := shared.covariance.robust:
            width = q * len(shared.problem.terms(shared.root[:, None]))
        scores, out = np.zeros((len(which), q)), np.zeros((len(which), width))
        for part, live, t in self._again(which):
            null = np.broadcast_to(job.null @ job.to_targets, (len(live), q))
            there = part.fits.at_null(live, null)[0]
            scores[t], pieces = there.scores, [there.left]
            if robust:
                by_row = (there.left * vector for vector in there.directions.transpose(1, 0, 2))
                pieces = [shared.problem.terms(piece.T).T for piece in by_row]
            out[t] = np.hstack(pieces)
        return scores, out

    def _forms(self, which: Index, squares: Squares) -> Array:
        """The squared statistics, with any estimated variances moderated."""
        if not self.job.estimates_variance:
            return squares.explained / self.job.excess
        prior = Prior(self.prior.df, self.prior.variance[which])
        variances = prior.posterior(squares.residual, self.found.df_resid[which])
        return squares.explained / np.maximum(self.job.excess * variances, TINY)

    def _signed(self, which: Index, squares: Squares, null: Array) -> Array:
        """The statistics of one target. Far away they keep growing where a likelihood is flat."""
        sizes, distances = np.sqrt(self._forms(which, squares)), self.value[which] - null
        if self.job.family != "gaussian":
            scales = np.maximum(self.error[which], self._long_step)
            sizes = np.maximum(sizes, np.abs(distances) / (constants.FLAT_ERRORS * scales))
        return np.sign(distances) * sizes

    @property
    def _long_step(self) -> float:
        """The change in the coefficient that shifts the linear predictor by about 1."""
        return float(np.linalg.norm(self.job.shared.root) * abs(self.job.to_user[0, 0]))

    def require_single(self, what: str) -> None:
        """Refuse ``what`` a joint test does not have."""
        if self.joint:
            raise OptionError(
                f"{what} belongs to one coefficient, and this test is of {len(self.job.null)}. "
                "Test one of them, or a contrast, by its name."
            )


def scales(job: Job, found: Tested, prior: Prior) -> Array:
    """The factor on each outcome's variances: any moderated variance, and any excess."""
    if not job.estimates_variance:
        return np.full(len(found.df), job.excess)
    return job.excess * prior.posterior(found.squares, found.df_resid)


def _unit_length(vectors: Array) -> Array:
    return vectors / np.sqrt(row_dots(vectors, vectors) + TINY)[:, None]
