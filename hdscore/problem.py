"""One fit's inputs as arrays: where pandas ends and the numerical core begins."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from hdscore import memory
from hdscore.arrays import Array, Index, Mask, column_dots, summing
from hdscore.core.columns import Columns
from hdscore.core.factors import Coding, Factors
from hdscore.families import Family
from hdscore.families.dispersion import Dispersion
from hdscore.families.losses import Loss, Sample


@dataclass
class Problem:
    """A standardised design, and a family on a sample.

    Columns that are not ``usable`` (constants, second copies) take no part. ``forced`` ones
    are never penalised. ``clusters`` are the ``groups`` if inference is to allow for them.
    ``factors`` are selected whole. ``nested`` codes forced effects that lie within the clusters.
    ``crowding``, from 0 to 1, says that so many columns are forced that the Hessian is too small.
    """

    X: Columns
    family: Family
    sample: Sample
    dispersion: Dispersion
    usable: Mask
    forced: Mask
    intercept: bool
    groups: Index | None
    clusters: Index | None
    factors: Factors | None = None
    nested: Index | None = None
    crowding: float = 0.0

    @cached_property
    def loss(self) -> Loss:
        """The loss on the whole sample."""
        return self.family.bind(self.sample)

    @cached_property
    def n(self) -> float:
        """The number of observations, counting frequency weights."""
        return self.sample.size

    @cached_property
    def candidates(self) -> int:
        """The d in the tuning formulas: the penalised columns, and at least 2."""
        return max(int(np.sum(self.usable & ~self.forced)), 2)

    @cached_property
    def units(self) -> float:
        """The number of independent units: clusters, or else observations."""
        return self.n if self.clusters is None else float(self.clusters.max() + 1)

    def coding(self, columns: Mask) -> Coding:
        """Those of the ``columns`` that are penalised, without reference levels."""
        live = columns & self.usable & ~self.forced
        if self.factors is None:
            return Coding(live, None)
        contrasts = sparse.csc_array(sparse.diags_array(1.0 * live) @ self.factors.coding)
        return Coding(live & ~self.factors.columns, contrasts)

    def repeated(self) -> Problem:
        """The same problem with a row for each observation, in place of frequency weights."""
        sample, X = self.sample, self.X
        if self.n == X.n:
            return self
        what = f"A row for each of the {self.n:,.0f} observations"
        memory.require(8 * self.n * X.d, what, "Check a fit of a subsample.")
        rows = np.repeat(np.arange(X.n), sample.counts.astype(np.intp))

        def spread(values: Any) -> Any:
            return None if values is None else values[rows]

        weights, counts = (sample.weights / sample.counts)[rows], np.ones(len(rows))
        sample = Sample(sample.y[rows], weights, counts, sample.offset[rows], spread(sample.strata))
        codes = {name: spread(getattr(self, name)) for name in ("groups", "clusters", "nested")}
        return replace(self, X=X.at_rows(rows), sample=sample, **codes)

    def pool(self, scores: Array) -> Array:
        """Turn rows' scores into independent units' scores, whose squares sum to a variance."""
        if self.clusters is not None:
            return self._membership @ scores
        return scores if self.n == self.X.n else scores / np.sqrt(self.sample.counts)[:, None]

    def design_effects(self, columns: Index | None = None) -> Array:
        """How far clustering inflates the variance of a column's chance correlations.

        Each column varies partly between clusters and partly within them, and two columns'
        parts meet on G and on n - G degrees of freedom. Without ``columns``: a typical one.
        """
        count = 1 if columns is None else len(columns)
        if self.clusters is None or self.units == self.n or self.nested is not None:
            return np.ones(count)
        typical = self._typical_share
        own = np.full(1, typical) if columns is None else self._column_shares[columns]
        between = own * typical / self.units
        within = (1 - own) * (1 - typical) / (self.n - self.units)
        return np.maximum(self.n * (between + within), 1.0)

    @cached_property
    def _membership(self) -> sparse.csc_array:
        assert self.clusters is not None
        return summing(self.clusters, int(self.units))

    @cached_property
    def _column_shares(self) -> Array:
        every = np.arange(self.X.d)
        return self._between_shares(self.X.take(every[b]) for b in self.X.blocks(self.X.d))

    @cached_property
    def _typical_share(self) -> float:
        X, coding = self.X, self.coding(self.usable)
        total = self._column_shares[coding.single].sum()
        if (contrasts := coding.contrasts) is not None:
            blocks = X.blocks(contrasts.shape[1])
            total += self._between_shares(X.times(contrasts[:, b]) for b in blocks).sum()
        return float(total / self.candidates)

    def _between_shares(self, blocks: Iterable[Array]) -> Array:
        """The share of each standardised column's variance that lies between the clusters."""
        weights = self.sample.weights[:, None]
        totals = self._membership @ weights
        sums = (self._membership @ (weights * columns) for columns in blocks)
        return np.concatenate([column_dots(s, s / totals) for s in sums]) / weights.sum()
