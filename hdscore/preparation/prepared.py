"""A model's data as the core takes them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hdscore.analysis.absorption import Absorption
from hdscore.core.columns import Columns
from hdscore.core.scaling import Scaling, constant_column, restore_constant, standardise
from hdscore.design import Design
from hdscore.design.classes import for_classes
from hdscore.families import Family
from hdscore.helpers import memory
from hdscore.helpers.arrays import Array, Index
from hdscore.losses.loss import Sample
from hdscore.options.fit_options import FitOptions
from hdscore.options.reading import Options, read_options

_MOST_FILLED = 2**30  # bytes; a sparse design that would take more stays sparse


@dataclass
class Prepared:
    """The standardised columns, net of any absorbed effects, with the family and its sample.

    The solvers see the intercept as a departure from ``start``. It is the column ``anchor``, or −1.
    """

    design: Design
    family: Family
    X: Columns
    scaling: Scaling
    sample: Sample
    start: float
    anchor: int
    absorption: Absorption | None = None
    strata: Absorption | None = None  # if the columns are centred within them

    @classmethod
    def of(cls, design: Design, family: Family) -> Prepared:
        """Check the design for the family, and take its matrix over."""
        family = family.with_classes(design.classes).with_factors(list(design.random))
        for keyword in ("offset", "freq_weights", "var_weights", "strata"):
            if getattr(design, keyword) is not None:
                family.permit(keyword)
        if design.groups:
            family.permit("groups")
        n = len(design.y)
        counts = np.ones(n) if design.freq_weights is None else design.freq_weights
        weights = counts
        for factor in (design.var_weights, design.trials):
            weights = weights if factor is None else weights * factor
        offset = np.zeros(n) if design.offset is None else design.offset
        levels = np.column_stack([*design.random.values()]) if design.random else None
        sample = Sample(design.y, weights, counts, offset, design.strata, levels)
        family.check(sample, design.response_name)
        family.check_rewritten(sample)
        anchor = 0 if design.intercept else -1
        if not (design.intercept or design.panel or family.centres(False)):
            anchor = constant_column(design.X)
        levelled = anchor >= 0 or design.panel is not None
        start = family.start(sample) if levelled else 0.0
        sample = replace(sample, offset=offset + start)
        X, scaling = standardise(
            design.X, weights, counts, intercept=design.intercept, centre=family.centres(levelled)
        )
        design.X = None
        if anchor >= 0 and not design.intercept:
            restore_constant(X, scaling, anchor)
        if design.panel is None:
            return cls(design, family, X, scaling, sample, start, anchor)
        matrix = X.matrix if isinstance(X.matrix, np.ndarray) else dense(X, np.arange(X.d))
        panel = design.panel
        absorption, scaling = Absorption.of(matrix, scaling, sample, panel.codes, panel.slopes)
        return cls(design, family, absorption.X, scaling, sample, start, anchor, absorption)

    def within_strata(self) -> Prepared:
        """A copy whose columns are standardised within the strata, which the loss sees alone."""
        X, codes = self.X, self.sample.strata
        packed = not isinstance(X.matrix, np.ndarray)
        if codes is None or (packed and 8 * X.n * X.d > _MOST_FILLED):
            return self
        matrix = dense(X, np.arange(X.d))
        strata, scaling = Absorption.of(matrix, self.scaling, self.sample, [codes])
        return replace(self, X=strata.X, scaling=scaling, strata=strata)

    @cached_property
    def named(self) -> Design:
        """The design with a name for each coefficient."""
        return for_classes(self.design)

    def exog(self, columns: Index) -> Array:
        """Columns of the design matrix."""
        matrix = dense(self.X, columns)
        if self.absorption is not None:
            matrix += self.absorption.absorbed.spread(self.absorption.means[:, columns])
        matrix *= self.scaling.scale[columns]
        matrix += self.scaling.mean[columns]
        return matrix if self.design.pieces is None else matrix[self.design.pieces.owners]

    def read(self, keywords: FitOptions) -> Options:
        """Check the keywords of a fit of these data."""
        return read_options(keywords, self.design, self.family, self.recall)

    def recall(self, given: Any) -> Any:
        """The values of a column of the design, if that is what ``given`` names; else itself."""
        if (column := self.design.plain_column(given)) is None:
            return given
        values = self.exog(np.array([column]))[:, 0]
        size = max(np.abs(values).max(), self.scaling.scale[column])
        whole = np.abs(values - values.round()).max() <= 1e-13 * size
        values = values.round(0 if whole else 10 - int(np.log10(size)))
        return pd.Series(values, self.design.index, name=str(given))


def dense(X: Columns, columns: Index) -> Array:
    """A copy of some columns."""
    memory.require(8 * X.n * len(columns), "The dense design matrix", "Use fewer columns.")
    return np.asfortranarray(X.take(columns))
