"""Between the user's units and the standardised ones of the core."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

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
    """The map between the two. The core's intercept is a departure from ``start``.

    It is the column ``anchor``, which holds one positive number; or −1 if there is none.
    """

    scaling: Scaling
    usable: Mask
    anchor: int
    start: float

    def effects(self, columns: Index, estimates: Estimates) -> Effects:
        """Estimates of columns with their units."""
        unit = 1 / self.scaling.scale[columns]
        return Effects(columns, estimates, unit, self.start * unit * (columns == self.anchor))

    def zeros(self) -> Array:
        """The row of the design at which the linear predictor is the intercept."""
        return np.eye(1, len(self.usable), self.anchor) * self.scaling.scale

    def shares(self, rows: Array) -> Array:
        """Each row's share of the intercept: 1, unless its constant is not that of training."""
        if self.anchor < 0:
            return np.ones(len(rows))
        return rows[:, self.anchor] / self.scaling.scale[self.anchor]

    def centred(self, rows: Array) -> Array:
        """Rows of the design as the columns were standardised."""
        return (rows - np.outer(self.shares(rows), self.scaling.mean)) / self.scaling.scale

    def standardised(self, rows: Array) -> Array:
        """Rows of the design in the core's coordinates."""
        return self.centred(rows) * self.usable

    def in_user_units(self, coef: Array) -> Array:
        """Coefficients of all columns on the scale of the data."""
        out, scaling = coef / self.scaling.scale, self.scaling
        if self.anchor >= 0:
            out[self.anchor] += (self.start - out @ scaling.mean) / scaling.scale[self.anchor]
        return out
