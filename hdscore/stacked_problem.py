"""The problem of a response with classes, which has a row for each observation and class."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from hdscore.core.stacked import Stacked, WholeColumns
from hdscore.families import Gaussian
from hdscore.helpers.arrays import Array, Index
from hdscore.losses.loss import Sample
from hdscore.problem import Problem


def stacked(sample: Sample, classes: int) -> Sample:
    """A row for each observation and class, where y marks the class that occurred."""
    sets, marks = np.repeat(np.arange(len(sample.y)), classes), np.eye(classes)
    return replace(sample.at(sets), y=marks[sample.y.astype(np.intp)].ravel(), strata=sets)


@dataclass
class StackedProblem(Problem):
    """``source`` is the same problem with a row for each observation, and classes as codes."""

    source: Problem = field(kw_only=True)

    @classmethod
    def of(cls, source: Problem, robust: bool, whole: bool) -> StackedProblem:
        """Stack a problem. If ``whole``, a column is selected for all the classes or for none."""
        if robust and source.clusters is None:  # each observation is a cluster of the stacked rows
            source = source.repeated()
        X = Stacked(source.X, source.family.class_count())
        sets = np.repeat(np.arange(source.X.n), X.classes)
        singles = source.coding(source.usable).single
        selects = whole and (singles.any() or source.factors is not None)
        clusters = source.clusters[sets] if source.clusters is not None else None
        clusters = sets if robust and clusters is None else clusters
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
            factors=WholeColumns.over(X, np.flatnonzero(singles), source.factors)
            if selects
            else None,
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
