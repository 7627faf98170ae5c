"""One fit's inputs as arrays: where pandas ends and the numerical core begins.

A :class:`Problem` holds the standardised design, the family, the sample, and how the rows depend on
each other. A :class:`StackedProblem` is that of a response with classes. The design has n rows and
d columns, and ``scores`` are n × k: each row's contribution to each of k scores.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from hdscore.families import Family, Gaussian
from hdscore.families.dispersion import Dispersion
from hdscore.families.family import FitRules
from hdscore.families.loss import Loss, Sample
from hdscore.numerics import memory
from hdscore.numerics.absorbed import Absorbed
from hdscore.numerics.arrays import Array, Index, Mask, column_dots, mask_of, summing
from hdscore.numerics.basis import compositions
from hdscore.numerics.column_groups import Coding, Factors, Stacked, WholeColumns
from hdscore.numerics.columns import Columns
from hdscore.numerics.dependence import Dependence, Inflation


@dataclass
class Problem:
    """A standardised design, and a family on a sample.

    Columns that are not ``usable``, such as constants and second copies, take no part. ``forced``
    ones are never penalised, and ``factors`` are selected whole. ``incidental_share``, from 0 to 1,
    says that so many columns are forced that the Hessian is too small.

    ``groups`` codes rows that belong together. ``clusters`` are the same codes if inference is to
    allow for them, and with a ``dependence`` they are its blocks.

    ``absorbed`` effects are out of the columns already, and have ``absorbed_df`` degrees of
    freedom. ``nested`` codes the finest effects that lie within the clusters, and ``nested_df``
    counts the effects that do.
    """

    X: Columns
    family: Family
    sample: Sample
    dispersion: Dispersion
    usable: Mask
    forced: Mask
    intercept: int  # its column, or −1
    groups: Index | None
    clusters: Index | None
    dependence: Dependence | None = None
    absorbed: Absorbed | None = None
    absorbed_df: int = 0
    factors: Factors | None = None
    nested: Index | None = None
    nested_df: int = 0
    incidental_share: float = 0.0

    @cached_property
    def loss(self) -> Loss:
        """The loss on the whole sample."""
        return self.family.bind(self.sample)

    @cached_property
    def rules(self) -> FitRules:
        """How a fit should treat that loss."""
        return self.family.fit_rules(self.sample)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "rules"}

    @cached_property
    def n(self) -> float:
        """The number of observations, counting frequency weights."""
        return self.sample.size

    @property
    def df(self) -> float:
        """The degrees of freedom that the absorbed effects leave."""
        return self.n - self.absorbed_df

    @property
    def plain(self) -> Problem:
        """The problem with a row for each row of the data, and a column for each of its columns."""
        return self

    @property
    def has_classes(self) -> bool:
        """Whether the response has classes, with a linear predictor for each."""
        return self.plain is not self

    @cached_property
    def candidates(self) -> int:
        """The number of penalised columns, and at least 2. Tuning formulas take it for d."""
        return max(int(np.sum(self.usable & ~self.forced)), 2)

    @cached_property
    def units(self) -> float:
        """The number of independent units: clusters, or else observations."""
        return self.n if self.clusters is None else float(self.clusters.max() + 1)

    @cached_property
    def compositions(self) -> Array:
        """The relations among columns that sum to a constant, as vectors v with Xv = 0.

        They are the columns of the result. With too few rows none can be seen.
        """
        usable = np.flatnonzero(self.usable)
        if (spare := min(self.df, self.X.n) - len(usable)) < 1:
            return np.empty((self.X.d, 0))
        return compositions(self.X, usable, self.sample.weights, spare)

    def coding(self, columns: Mask) -> Coding:
        """Those of the ``columns`` that are penalised, without reference levels."""
        live = columns & self.usable & ~self.forced
        if self.factors is None:
            return Coding(live, None)
        # An interaction stays net of its margins, forced or not, or it would have a reference.
        factors = self.factors
        wanted = np.repeat([live[members].any() for members in factors.members], factors.widths)
        keep_columns = sparse.diags_array(1.0 * (columns & self.usable))
        keep_contrasts = sparse.diags_array(1.0 * wanted)
        contrasts = sparse.csc_array(keep_columns @ factors.coding @ keep_contrasts)
        return Coding(live & ~factors.columns, contrasts)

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
        sample = replace(sample.at(rows), weights=weights, counts=counts)
        codes = {name: spread(getattr(self, name)) for name in ("groups", "clusters", "nested")}
        if self.dependence is not None:
            codes["dependence"] = self.dependence.at_rows(rows)
        if self.absorbed is not None:
            codes["absorbed"] = self.absorbed.at_rows(rows, weights)
        return replace(self, X=X.at_rows(rows), sample=sample, **codes)

    def beside(self, group: Index, margins: Index) -> Problem:
        """The problem in which plain columns are set aside for a test, and their margins forced."""
        outside, factors = ~mask_of(group, self.X.d), self.factors
        if factors is not None:
            coding = sparse.csc_array(sparse.diags_array(1.0 * outside) @ factors.coding)
            factors = replace(factors, coding=coding)
        forced = self.forced | ~outside | mask_of(margins, self.X.d)
        return replace(self, forced=forced, factors=factors)

    def recombined(self, matrix: sparse.csc_array) -> Problem:
        """The problem with these combinations of its plain columns in their place."""
        return replace(self, X=self.X.recombined(matrix))

    def ways(self) -> list[Problem]:
        """The problem itself and, with two-way clusters, that of the finer way alone."""
        others = [] if self.dependence is None else self.dependence.partitions[1:]
        return [self, *(replace(self, clusters=codes, dependence=None) for codes in others)]

    def pool(self, scores: Array) -> Array:
        """Turn rows' scores into independent units' scores, whose squares sum to a variance."""
        if self.clusters is not None:
            return self._membership @ scores
        return scores if self.n == self.X.n else scores / np.sqrt(self.sample.counts)[:, None]

    def variances(self, scores: Array) -> Array:
        """The variance of the sum of each column of rows' scores."""
        if self.dependence is not None:
            return self.dependence.variances(scores)
        pooled = self.pool(scores)
        return column_dots(pooled, pooled)

    def products(self, scores: Array) -> Array:
        """The covariance matrix of those sums."""
        if self.dependence is not None:
            return self.dependence.products(scores)
        pooled = self.pool(scores)
        return pooled.T @ pooled

    def terms(self, scores: Array) -> Array:
        """What a bootstrap multiplies: :meth:`pool`, or overlapping sums of related rows."""
        return self.pool(scores) if self.dependence is None else self.dependence.pool(scores)

    def design_effects(self, columns: Index | None = None) -> Array:
        """How far dependence inflates a column's chance correlations, or a typical one's."""
        out = np.ones(1 if columns is None else len(columns))
        for inflation in self._inflations:
            out += inflation.of(columns) - 1
        return out

    @cached_property
    def _membership(self) -> sparse.csc_array:
        assert self.clusters is not None
        return summing(self.clusters, int(self.units))

    @cached_property
    def _inflations(self) -> list[Inflation]:
        if self.clusters is None:
            return []
        if self.dependence is None:
            partitions, lags = [self.clusters], 0
        else:
            partitions, lags = self.dependence.partitions, self.dependence.lags
        if self.nested is not None:  # nested effects absorb the first clustering
            partitions = partitions[1:]
        return [
            Inflation(self.X, self.sample.weights, self.n, self.coding(self.usable), codes, lags)
            for codes in partitions
        ]


# A response with classes


def stacked(sample: Sample, classes: int) -> Sample:
    """A row for each observation and class, where y marks the class that occurred."""
    sets, marks = np.repeat(np.arange(len(sample.y)), classes), np.eye(classes)
    return replace(sample.at(sets), y=marks[sample.y.astype(np.intp)].ravel(), strata=sets)


@dataclass
class StackedProblem(Problem):
    """The problem of a response with classes, which has a row for each observation and class.

    An observation's rows form a matched set. ``source`` is the same problem with one row for each
    observation, and the classes as codes.
    """

    source: Problem = field(kw_only=True)

    @classmethod
    def of(cls, source: Problem, robust: bool, whole: bool) -> StackedProblem:
        """Stack a problem. If ``whole``, a column is selected for all the classes or for none."""
        if robust and source.clusters is None:  # each observation is a cluster of the stacked rows
            source = source.repeated()
        X = Stacked(source.X, source.family.class_count)
        sets = np.repeat(np.arange(source.X.n), X.classes)
        singles = source.coding(source.usable).single
        factors = None
        if whole and (singles.any() or source.factors is not None):
            factors = WholeColumns.over(X, np.flatnonzero(singles), source.factors)
        clusters = sets if robust else None
        if source.clusters is not None:
            clusters = source.clusters[sets]
        return cls(
            X=X,
            family=source.family,
            sample=stacked(source.sample, X.classes),
            dispersion=source.dispersion,
            usable=np.repeat(source.usable, X.per_column),
            forced=np.repeat(source.forced, X.per_column),
            intercept=-1,
            groups=sets if source.groups is None else source.groups[sets],
            clusters=clusters,
            dependence=None if source.dependence is None else source.dependence.at_rows(sets),
            absorbed_df=int(source.n),
            factors=factors,
            nested=None if clusters is None else sets,
            nested_df=int(source.n) + X.per_column * source.nested_df,
            incidental_share=source.incidental_share,
            source=replace(source, family=Gaussian()),
        )

    @property
    def plain(self) -> Problem:
        return self.source

    @property
    def candidates(self) -> int:  # type: ignore[override]
        return self.source.candidates

    def repeated(self) -> Problem:
        if self.n == self.X.n:
            return self
        source = replace(self.source.repeated(), family=self.family)
        return self.of(source, self.clusters is not None, self.factors is not None)

    def beside(self, group: Index, margins: Index) -> Problem:
        source = self.source.beside(group, margins)
        return replace(self, forced=np.repeat(source.forced, self.X.per_column), source=source)

    def recombined(self, matrix: sparse.csc_array) -> Problem:
        source = self.source.recombined(matrix)
        return replace(self, X=Stacked(source.X, self.X.per_column + 1), source=source)

    def design_effects(self, columns: Index | None = None) -> Array:
        return self.source.design_effects(None if columns is None else self.X.data_columns(columns))
