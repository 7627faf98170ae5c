"""Between the user's units and the standardised ones of the core."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from scipy import sparse

from hdscore import memory
from hdscore.arrays import Array, Index, Mask
from hdscore.core.scaling import Scaling
from hdscore.inference.score import Estimates


@dataclass
class Effects:
    """Estimates of some columns, and the map to the user's units."""

    columns: Index
    estimates: Estimates
    unit: Array
    origin: Array

    @property
    def value(self) -> Array:
        """The estimates in the user's units."""
        return self.origin + self.unit * self.estimates.value

    @property
    def error(self) -> Array:
        """Their standard errors."""
        return self.unit * self.estimates.error

    def standardised(self, values: Array) -> Array:
        """Values of these coefficients in the core's units."""
        return (values - self.origin) / self.unit

    def __getitem__(self, which: Index) -> Effects:
        return Effects(
            self.columns[which], self.estimates[which], self.unit[which], self.origin[which]
        )


@dataclass(frozen=True)
class Units:
    """The map between the two. The core's intercept is a departure from ``start``."""

    scaling: Scaling
    usable: Mask
    intercept: bool
    start: float

    def effects(self, columns: Index, estimates: Estimates) -> Effects:
        """Estimates of columns with their units."""
        origin = self.start * ((columns == 0) & self.intercept)
        return Effects(columns, estimates, 1 / self.scaling.scale[columns], origin)

    def standardised(self, rows: Array) -> Array:
        """Rows of the design in the core's coordinates."""
        return (rows - self.scaling.mean) / self.scaling.scale * self.usable

    def standardised_blocks(self, matrix: Any) -> Iterator[Array]:
        """The same for a large dense or sparse matrix, a block of rows at a time."""
        matrix = matrix.tocsr() if sparse.issparse(matrix) else matrix
        for block in memory.blocks(*matrix.shape):
            rows = matrix[block]
            yield self.standardised(rows.toarray() if sparse.issparse(rows) else rows)

    def in_user_units(self, coef: Array) -> Array:
        """Coefficients of all columns on the scale of the data."""
        out = coef / self.scaling.scale
        if self.intercept:
            out[0] += self.start - out @ self.scaling.mean
        return out
