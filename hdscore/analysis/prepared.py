"""A model's data as the core takes them: standardised, and net of any absorbed effects."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hdscore.analysis.options import FitOptions, Options, read_options
from hdscore.analysis.support import Feature, check_keywords_apply
from hdscore.analysis.variables import VariableMap
from hdscore.design import Design
from hdscore.design.build import at_rows
from hdscore.design.design import for_classes
from hdscore.families import Family
from hdscore.families.family import check_rewritten
from hdscore.families.loss import Sample
from hdscore.numerics import memory
from hdscore.numerics.absorbed import Absorbed, Slopes
from hdscore.numerics.arrays import Array, Index, Mask
from hdscore.numerics.columns import Columns, DenseColumns
from hdscore.numerics.hessians import Diagonal
from hdscore.numerics.scaling import Scaling, constant_column, restore_constant, standardise

_MOST_FILLED = 2**30  # bytes; a sparse design that would take more stays sparse
_EXPLAINED = 1e-16  # a column with less than this share of its variance left has none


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
        labels = design.classes or design.ordered
        family = family.adapted(labels, list(design.random), not family.likelihood)
        keywords = ("offset", "freq_weights", "var_weights", "strata")
        check_keywords_apply(family, [k for k in keywords if getattr(design, k) is not None])
        if design.groups:
            check_keywords_apply(family, ["groups"])
        n = len(design.y)
        counts = np.ones(n) if design.freq_weights is None else design.freq_weights
        weights = counts
        for factor in (design.var_weights, design.trials):
            weights = weights if factor is None else weights * factor
        offset = np.zeros(n) if design.offset is None else design.offset
        levels = np.column_stack([*design.random.values()]) if design.random else None
        sample = Sample(design.y, weights, counts, offset, design.strata, levels)
        family.check(sample, design.response_name)
        check_rewritten(family, sample)
        anchor = 0 if design.intercept else -1
        shift_free = not family.capabilities.has_intercept  # the loss ignores a shift of η
        if not (design.intercept or design.panel or shift_free):
            anchor = constant_column(design.X)
        levelled = anchor >= 0 or design.panel is not None
        start = family.start(sample) if levelled else 0.0
        sample = replace(sample, offset=offset + start)
        X, scaling = standardise(
            design.X, weights, counts, intercept=design.intercept, centre=levelled or shift_free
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
    def variables(self) -> VariableMap:
        """The map between the user's variables and these columns."""
        named, usable = for_classes(self.design), ~self.scaling.constant
        return VariableMap(self.design, named, self.scaling, usable, self.anchor, self.start)

    @property
    def features(self) -> list[Feature]:
        """What some questions cannot take."""
        present: dict[Feature, bool] = {
            "imputed values": self.design.holes is not None,
            "absorbed effects": self.design.panel is not None,
            "no intercept": self.anchor < 0,
        }
        return [feature for feature, holds in present.items() if holds]

    def exog(self, columns: Index) -> Array:
        """Columns of the design matrix."""
        matrix = dense(self.X, columns)
        if self.absorption is not None:
            matrix += self.absorption.absorbed.spread(self.absorption.means[:, columns])
        matrix *= self.scaling.scale[columns]
        matrix += self.scaling.mean[columns]
        return self.variables.to_user_rows(matrix)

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


@dataclass
class Absorption:
    """A standardised column of the data is that of ``X`` plus its ``means`` at the row's levels."""

    X: Columns
    absorbed: Absorbed
    means: Array
    explained: Mask
    offset: Array  # the user's

    @classmethod
    def of(
        cls,
        matrix: Array,
        scaling: Scaling,
        sample: Sample,
        codes: list[Index],
        slopes: Slopes = None,
    ) -> tuple[Absorption, Scaling]:
        """Take the effects out of a standardised ``matrix``, in place, and standardise it again."""
        absorbed = Absorbed(codes, sample.weights, slopes)
        shares = sample.weights / sample.weights.sum()
        means = absorbed.take_out(matrix)
        # Rounding in a column with a huge mean must not pass for variation within the levels.
        least = _EXPLAINED + (1e-15 * scaling.mean / scaling.scale) ** 2
        spanned = DenseColumns(matrix).squared_norms(Diagonal(shares)) < least
        matrix[:, spanned] = 0.0
        X, within = standardise(matrix, sample.weights, sample.counts, intercept=False, centre=True)
        means /= within.scale
        both = replace(
            within,
            mean=scaling.mean,
            scale=scaling.scale * within.scale,
            single_row=scaling.single_row,
        )
        return cls(X, absorbed, means, spanned & ~scaling.constant, sample.offset), both

    def at(self, codes: list[Index], slopes: Slopes, predictor: Array, coef: Array) -> Array:
        """The effects at rows with these ``codes``, in a fit with that ``predictor`` and ``coef``.

        They are NaN for an unknown level, and for levels that no chain of training rows links.
        """
        absorbed = self.absorbed
        effects = absorbed.effects(predictor - self.offset - self.X.times(coef)) - self.means @ coef
        probe = np.random.default_rng(0).standard_normal(len(effects))
        idle = probe - absorbed.effects(absorbed.spread(probe))  # no training row sees this
        lost = (np.min(codes, axis=0) < 0) | (np.abs(absorbed.spread(idle, codes, slopes)) > 1e-5)
        return np.where(lost, np.nan, absorbed.spread(effects, codes, slopes))


def dense(X: Columns, columns: Index) -> Array:
    """A copy of some columns."""
    memory.require(8 * X.n * len(columns), "The dense design matrix", "Use fewer columns.")
    return np.asfortranarray(X.take(columns))


def without_rows(prepared: Prepared, options: Options, rows: Index) -> tuple[Prepared, Options]:
    """The data and options without some rows. The standardised columns are standardised again."""
    kept = np.delete(np.arange(prepared.X.n), rows)
    design = replace(prepared.design, X=prepared.X.matrix, holes=None, pieces=None)
    design = at_rows(design, kept, kept)
    if design.strata is not None:
        design.strata = _renumbered(design.strata)
    groups = {name: _renumbered(codes[kept]) for name, codes in options.groups.items()}
    serial = options.serial and options.serial.at_rows(kept)
    options = replace(options, groups=groups, serial=serial, progress=False)
    return Prepared.of(design, prepared.family), options


def _renumbered(codes: Index) -> Index:
    return np.unique(codes, return_inverse=True)[1]
