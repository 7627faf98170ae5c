"""Which rows can be used: the search for missing and infinite values."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable

import numpy as np
import pandas as pd

from hdscore.data.table import Table
from hdscore.data.values import missing_rows, refuse
from hdscore.data.variables import Variable
from hdscore.exceptions import DataError, DataWarning, listing, warn

_MANY_DROPPED = 0.1  # the share of rows whose loss deserves a warning


class Gaps:
    """The missing values in some numeric columns and other variables of a table."""

    def __init__(self, table: Table, numeric: np.ndarray, variables: Iterable[Variable]) -> None:
        self._table = table
        self.rows = np.zeros(len(table.index), dtype=bool)
        counts = self._scan(numeric) if table.sparse is None else self._scan_sparse(numeric)
        self.counts = Counter(
            {table.names[numeric[k]]: int(counts[k]) for k in np.flatnonzero(counts)}
        )
        self._others = {
            name: rows for v in variables for name, rows in v.absent(table) if rows.any()
        }
        for name, absent in self._others.items():
            self.rows |= absent
            self.counts[name] = int(absent.sum())

    def _scan(self, positions: np.ndarray) -> np.ndarray:
        counts = np.zeros(len(positions), dtype=np.int64)
        for columns, rows, tile in self._table.tiles(positions):
            if tile.dtype.kind != "f" or (finite := np.isfinite(tile)).all():
                continue
            affected = np.flatnonzero(~finite.all(axis=1))
            part = tile[affected]
            if (infinite := np.isinf(part)).any():
                self._refuse_infinite(positions[columns][affected[infinite.any(axis=1).argmax()]])
            absent = np.isnan(part)
            counts[columns][affected] += absent.sum(axis=1)
            self.rows[rows] |= absent.any(axis=0)
        return counts

    def _scan_sparse(self, positions: np.ndarray) -> np.ndarray:
        matrix = self._table.sparse
        bad = np.flatnonzero(~np.isfinite(matrix.data))
        columns = np.searchsorted(matrix.indptr, bad, side="right") - 1
        used = np.isin(columns, positions)
        bad, columns = bad[used], columns[used]
        if (infinite := np.isinf(matrix.data[bad])).any():
            self._refuse_infinite(columns[infinite.argmax()])
        self.rows[matrix.indices[bad]] = True
        return np.bincount(columns, minlength=matrix.shape[1])[positions]

    def _refuse_infinite(self, position: int) -> None:
        table = self._table
        refuse(
            np.isinf(np.asarray(pd.Series(table.column(position)).fillna(0), dtype=float)),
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
        n, counts = self._table.count(rows), self.counts
        if rows is not None:
            counts = Counter({k: int(self._absent(k)[rows].sum()) for k in counts})
        _refuse_empty(counts, n)
        if mostly := [name for name, count in counts.most_common() if 2 * count > n]:
            warn(
                f"Over half of {listing(mostly)} is missing, and is filled in. Such a column is a "
                "poor control, and its own test says little. Leave it out, or collect the values.",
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
        n, lost = len(self.rows), int(self.rows.sum())
        _refuse_empty(self.counts, n)
        advice = (
            f"Most are in {self.worst()}. Fill those columns in, leave them out, or for predictors "
            "pass missing='impute'."
        )
        if lost == n:
            raise DataError(f"No rows are left: all {n:,} have missing values. {advice}")
        if lost > _MANY_DROPPED * n:
            warn(f"{lost:,} of {n:,} rows were dropped for missing values. {advice}", DataWarning)


def _refuse_empty(counts: Counter[str], n: int) -> None:
    if empty := [name for name, count in counts.items() if count == n]:
        others = f" (and so are {len(empty) - 1:,} more)" if len(empty) > 1 else ""
        raise DataError(
            f"Column {empty[0]!r} is missing in every row{others}. Leave it out of the model, "
            "or remove such columns with data.dropna(axis=1, how='all')."
        )
