"""Columns net of absorbed effects, and the way back from them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from hdscore.core.absorbed import Absorbed, Slopes
from hdscore.core.columns import Columns, DenseColumns
from hdscore.core.hessians import Diagonal
from hdscore.core.scaling import Scaling, standardise
from hdscore.helpers.arrays import Array, Index, Mask
from hdscore.losses.loss import Sample

_EXPLAINED = 1e-16  # a column with less than this share of its variance left has none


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
        absorbed, shares = (
            Absorbed(codes, sample.weights, slopes),
            sample.weights / sample.weights.sum(),
        )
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
