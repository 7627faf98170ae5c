"""Between the user's units and the standardised ones of the core."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from hdscore.inference.one_step import CoreEstimates
from hdscore.numerics.arrays import Array, Index, Mask, coefficients_of
from hdscore.numerics.scaling import Scaling


@dataclass
class Effects:
    """Estimates of some columns, and the map to the user's units."""

    columns: Index
    estimates: CoreEstimates
    unit: Array
    origin: Array
    untested: Array | None = field(default=None, kw_only=True)  # estimates that have no error

    @property
    def shown(self) -> Array:
        """The estimates that a user sees."""
        return self.value if self.untested is None else np.fmax(self.value, self.untested)

    @property
    def value(self) -> Array:
        """The estimates in the user's units."""
        return self.origin + self.unit * self.estimates.value

    @property
    def error(self) -> Array:
        """Their standard errors."""
        return self.unit * self.estimates.error

    @property
    def missing_information(self) -> Array:
        """The share of each estimate's variance that is due to missing values."""
        return np.zeros(len(self.columns))

    def wald(self, gaps: Array) -> Array:
        """The Wald statistics of ``gaps`` that are in standard errors, on the analysis's df."""
        return gaps

    def multiples(self, quantile: float) -> Array:
        """The inverse of :meth:`wald`."""
        return np.full(len(self.columns), quantile)

    def standardised(self, values: Array) -> Array:
        """Values of these coefficients in the core's units."""
        return (values - self.origin) / self.unit

    def __getitem__(self, which: Index) -> Effects:
        parts = self.columns[which], self.estimates[which], self.unit[which], self.origin[which]
        return Effects(*parts, untested=None if self.untested is None else self.untested[which])


@dataclass(frozen=True)
class Units:
    """The map between the two. The core's intercept is a departure from ``start``.

    It is the column ``anchor``, which holds one positive number; or −1 if there is none.
    """

    scaling: Scaling
    usable: Mask
    anchor: int
    start: float

    def effects(self, columns: Index, estimates: CoreEstimates) -> Effects:
        """Estimates of columns with their units."""
        unit = 1 / self.scaling.scale[columns]
        return Effects(columns, estimates, unit, self.start * unit * self.intercepts(columns))

    def intercepts(self, columns: Index) -> Mask:
        """Which of the columns are an intercept."""
        return columns == self.anchor

    def zeros(self, columns: Index) -> Array:
        """For each intercept, the standardised row at which the linear predictor equals it."""
        return self.standardised(np.eye(1, len(self.usable), self.anchor) * self.scaling.scale)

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


@dataclass(frozen=True)
class ClassUnits(Units):
    """The units of ``plain`` columns that have ``per_column`` adjacent coefficients."""

    plain: Units
    per_column: int

    @classmethod
    def of(cls, plain: Units, per_column: int) -> ClassUnits:
        """Repeat the units."""
        columns = np.repeat(np.arange(len(plain.usable)), per_column)
        scaling = plain.scaling.only(columns)
        scaling.twins = [coefficients_of(twins, per_column) for twins in plain.scaling.twins]
        return cls(scaling, plain.usable[columns], -1, 0.0, plain, per_column)

    def intercepts(self, columns: Index) -> Mask:
        return self.plain.intercepts(columns // self.per_column)

    def zeros(self, columns: Index) -> Array:
        return np.kron(
            self.plain.zeros(columns), np.eye(self.per_column)[columns % self.per_column]
        )

    def in_user_units(self, coef: Array) -> Array:
        by_class = map(self.plain.in_user_units, coef.reshape(-1, self.per_column).T)
        return np.column_stack(list(by_class)).ravel()
