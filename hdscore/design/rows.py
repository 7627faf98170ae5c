"""Which rows can be used.

:class:`Gaps` searches for missing values, and refuses infinite ones. Other rows are complete but
say nothing about the coefficients: those that an absorbed factor fits exactly, and those of a
matched set that lacks a case or a control.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hdscore.design.table import Table
from hdscore.design.values import check_labels, is_numeric, missing_rows, refuse
from hdscore.design.variables import Coded, Variable, unmarked
from hdscore.exceptions import DataError, DataWarning, listing, warn

_MANY_DROPPED = 0.1  # the share of rows whose loss deserves a warning
_ROUNDING = 1e-13  # relative; a slope's column that is this near to its centre is taken to equal it


class Gaps:
    """The missing values in some numeric columns and other variables of a table.

    ``rows`` marks the rows that lack any value, and ``counts`` has the number missing by name.
    Rows that are marked as ``outside`` a subpopulation may hold anything.
    """

    def __init__(
        self,
        table: Table,
        numeric: np.ndarray,
        variables: Iterable[Variable],
        outside: np.ndarray | None = None,
    ) -> None:
        self._table = table
        self.rows = np.zeros(len(table.index), dtype=bool)
        self.inside = ~self.rows if outside is None else ~outside
        counts = self._scan(numeric) if table.sparse is None else self._scan_sparse(numeric)
        self.counts = Counter(
            {table.names[numeric[k]]: int(counts[k]) for k in np.flatnonzero(counts)}
        )
        self._others: dict[str, np.ndarray] = {}
        for name, absent in (pair for variable in variables for pair in variable.absent(table)):
            if (absent := absent & self.inside).any():
                self._others[name] = absent = absent | self._others.get(name, False)
                self.rows |= absent
                self.counts[name] = max(self.counts[name], int(absent.sum()))

    def _scan(self, positions: np.ndarray) -> np.ndarray:
        """Count the missing values in each of these numeric columns, and mark their rows."""
        counts = np.zeros(len(positions), dtype=np.int64)
        for columns, rows, tile in self._table.tiles(positions):
            if tile.dtype.kind != "f" or (finite := np.isfinite(tile)).all():
                continue
            affected = np.flatnonzero(~finite.all(axis=1))
            suspect = np.where(self.inside[rows], tile[affected], 0.0)
            if (infinite := np.isinf(suspect)).any():
                self._refuse_infinite(positions[columns][affected[infinite.any(axis=1).argmax()]])
            absent = np.isnan(suspect)
            counts[columns][affected] += absent.sum(axis=1)
            self.rows[rows] |= absent.any(axis=0)
        return counts

    def _scan_sparse(self, positions: np.ndarray) -> np.ndarray:
        matrix = self._table.sparse
        bad = np.flatnonzero(~np.isfinite(matrix.data))
        columns = np.searchsorted(matrix.indptr, bad, side="right") - 1
        used = np.isin(columns, positions) & self.inside[matrix.indices[bad]]
        bad, columns = bad[used], columns[used]
        if (infinite := np.isinf(matrix.data[bad])).any():
            self._refuse_infinite(columns[infinite.argmax()])
        self.rows[matrix.indices[bad]] = True
        return np.bincount(columns, minlength=matrix.shape[1])[positions]

    def _refuse_infinite(self, position: int) -> None:
        table = self._table
        values = np.asarray(pd.Series(table.column(position)).fillna(0), dtype=float)
        refuse(
            np.isinf(values) & self.inside,
            table.index,
            f"Column {table.names[position]!r} is infinite",
            "Correct the values, or mark them as missing with "
            "data.replace([np.inf, -np.inf], np.nan).",
        )

    def worst(self) -> str:
        """The columns with the most missing values, and their counts."""
        shown = ", ".join(f"{name!r} ({count:,})" for name, count in self.counts.most_common(5))
        return shown + (f" and {len(self.counts) - 5:,} more" if len(self.counts) > 5 else "")

    def to_fill(self, rows: np.ndarray | None) -> int:
        """The number of missing values in these rows. Warns of columns that are mostly missing."""
        n = self._table.count(rows)
        counts = self.counts
        if rows is not None:
            counts = Counter({k: int(self._absent(k)[rows].sum()) for k in counts})
        _refuse_empty(counts, n)
        if mostly := [name for name, count in counts.most_common() if 2 * count > n]:
            warn(
                f"Over half of {listing(mostly)} is missing, and will be imputed. Such a column is "
                "a poor control, and its own test says little. Leave it out, or collect the "
                "values.",
                DataWarning,
            )
        return sum(counts.values())

    def _absent(self, name: str) -> np.ndarray:
        return self._others[name] if name in self._others else missing_rows(self._table.get(name))

    def forbid(self, remedy: str) -> None:
        """Raise if anything is missing."""
        if self.counts:
            refuse(self.rows, self._table.index, f"Values of {self.worst()} are missing", remedy)

    def permit(self) -> None:
        """Raise if dropping the rows leaves nothing, and warn if it loses much."""
        n, lost = int(self.inside.sum()), int(self.rows.sum())
        _refuse_empty(self.counts, n)
        advice = (
            f"Most are in {self.worst()}. Fill those columns in, or leave them out. Most models "
            "can also fill in their predictors, with missing='impute'."
        )
        if lost == n:
            raise DataError(f"No rows are left: all {n:,} have missing values. {advice}")
        if lost > _MANY_DROPPED * n:
            warn(f"{lost:,} of {n:,} rows were dropped for missing values. {advice}", DataWarning)


def _refuse_empty(counts: Counter[str], n: int) -> None:
    """Refuse a column that is missing in all ``n`` rows."""
    if empty := [name for name, count in counts.items() if count == n]:
        others = f" (and so are {len(empty) - 1:,} more)" if len(empty) > 1 else ""
        raise DataError(
            f"Column {empty[0]!r} is missing in every row{others}. Leave it out of the model, "
            "or remove such columns with data.dropna(axis=1, how='all')."
        )


# Absorbed factors and matched sets, and the rows that they leave nothing to say.


@dataclass
class Panel:
    """The absorbed factors at the rows kept, and the counts of the rows that they made useless."""

    names: list[str]
    codes: list[np.ndarray]  # for each factor, the level of each row
    effects: list[Effect]  # empty if the factors are terms of the design
    singletons: int = 0  # rows that were alone at a level
    all_zero: int = 0  # rows of a level whose counts were all zero
    slopes: list[np.ndarray | None] | None = None  # see :meth:`Effect.slopes`

    def at(self, rows: np.ndarray) -> Panel:
        """At these rows, which may repeat. Levels that they lack are numbered away."""
        codes = [np.unique(levels[rows], return_inverse=True)[1] for levels in self.codes]
        slopes = self.slopes and [
            None if values is None else values[rows] for values in self.slopes
        ]
        return replace(self, codes=codes, slopes=slopes)


def read_panel(
    effects: list[Effect],
    table: Table,
    rows: np.ndarray | None,
    counts: np.ndarray | None,
    positive: np.ndarray | None,
) -> tuple[Panel, np.ndarray]:
    """The panel, and a mask of the ``rows`` that stay.

    A level needs two observations, by the frequency weights ``counts``, and one row that is marked
    as ``positive`` if those are given. Dropping rows can leave other levels short, so it is
    repeated.
    """
    codes = [effect.learn(table, rows) for effect in effects]
    panel = Panel([effect.name for effect in effects], codes, effects)
    keep = np.ones(len(codes[0]), bool)
    plain = [levels for effect, levels in zip(effects, codes, strict=True) if effect.slope is None]
    if not plain:
        raise DataError(
            f"{listing(panel.names)} absorbs only slopes, which would leave the model without an "
            "intercept. Absorb a factor too, as in id[x]."
        )
    while True:
        before = int(keep.sum())
        if positive is not None:
            for levels in plain:
                keep &= (np.bincount(levels, keep & positive) > 0)[levels]
        middle = int(keep.sum())
        panel.all_zero += before - middle
        for levels in plain:
            keep &= (np.bincount(levels, keep if counts is None else keep * counts) > 1)[levels]
        panel.singletons += middle - int(keep.sum())
        if keep.sum() == before:
            break
    if not keep.any():
        zeros = ", or at a level whose responses are all 0" if panel.all_zero else ""
        raise DataError(
            f"No rows are left: each is alone at its level of {listing(panel.names)}{zeros}. "
            "Absorb factors with several rows per level, and put numeric columns before the bar."
        )
    panel.codes = [effect.keep(levels[keep]) for effect, levels in zip(effects, codes, strict=True)]
    kept = np.flatnonzero(keep) if rows is None else rows[keep]
    pairs = zip(effects, panel.codes, strict=True)
    panel.slopes = [effect.slopes(table, kept, levels) for effect, levels in pairs]
    return panel, keep


@dataclass
class Effect:
    """An absorbed factor, or the combinations of several, with the ``levels`` seen in training.

    With a ``slope`` it stands for that column's slope at each level. If ``centred``, each level has
    an intercept in the model too, so the column may be taken about its means there, the
    ``centres``.
    """

    parts: list[Variable]
    slope: Variable | None = None
    centred: bool = False
    levels: Any = None
    centres: np.ndarray | None = None

    @property
    def name(self) -> str:
        """As fixest spells it."""
        factor = "^".join(part.name for part in self.parts)
        return factor if self.slope is None else f"{factor}[[{self.slope.name}]]"

    @property
    def variables(self) -> list[Variable]:
        """All that it reads."""
        return self.parts if self.slope is None else [*self.parts, self.slope]

    def slopes(self, table: Table, rows: np.ndarray | None, codes: np.ndarray) -> np.ndarray | None:
        """What multiplies each row's effect, unless that is 1. The first rows set the centres."""
        if self.slope is None:
            return None
        values = self.slope.evaluate(table, rows)
        if isinstance(values, Coded) or not is_numeric(values) or values.ndim != 1:
            raise DataError(
                f"The slope {self.slope.name!r} in {self.name!r} must be one numeric column. For "
                "the combinations of two factors write a^b."
            )
        if self.centres is None:
            self.centres = self.centred * np.bincount(codes, values) / np.bincount(codes)
        gaps = values - self.centres[codes]
        return np.where(np.abs(gaps) > _ROUNDING * np.abs(values), gaps, 0.0)

    def learn(self, table: Table, rows: np.ndarray | None) -> np.ndarray:
        """The code of each row."""
        try:
            codes, self.levels = self._keys(table, rows).factorize()
        except TypeError:
            raise DataError(
                f"{self.name!r} holds lists or other containers. Give one value for each row."
            ) from None
        return codes.astype(np.intp)

    def keep(self, codes: np.ndarray) -> np.ndarray:
        """Forget the levels that are not among the codes, and number the others anew."""
        seen = np.bincount(codes, minlength=len(self.levels)) > 0
        self.levels = self.levels[seen]
        return (np.cumsum(seen) - 1)[codes]

    def codes(self, table: Table, rows: np.ndarray | None) -> np.ndarray:
        """The codes of new rows; −1 for a level that was not seen."""
        return self.levels.get_indexer(self._keys(table, rows))

    def _keys(self, table: Table, rows: np.ndarray | None) -> pd.Index:
        """The level of each row, which for several factors is a tuple."""
        columns = []
        for part in self.parts:
            columns.append(unmarked(part.evaluate(table, rows)))
            if columns[-1].ndim > 1:
                raise DataError(f"The absorbed factor {part.name!r} must be one column. Split it.")
            check_labels(columns[-1], part.name)
        return pd.Index(columns[0]) if len(columns) == 1 else pd.MultiIndex.from_arrays(columns)


def with_contrast(sets: np.ndarray, y: np.ndarray, name: str) -> np.ndarray:
    """The rows of the matched sets that have both a case and a control."""
    cases = np.bincount(sets, y)
    if not (keep := ((cases > 0) & (cases < np.bincount(sets)))[sets]).any():
        raise DataError(
            f"No matched set of {name!r} has both a case and a control. Check the strata."
        )
    return keep
