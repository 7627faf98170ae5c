"""Columns of the data that may be named after the model is built, as clusters or as times."""

from __future__ import annotations

import weakref
from typing import Any

import numpy as np
import pandas as pd

from hdscore.data.table import Table
from hdscore.exceptions import DataError, UnknownNameError
from hdscore.helpers import memory
from hdscore.helpers.arrays import mask_of

_REMEMBERED = 16  # numeric columns
_REMEDY = "Pass the values themselves, or name the column with groups= when you build the model."


class Recall:
    """Copies of the text columns and of a few numeric ones; checksums of the other unused ones.

    The ``plain`` columns are in the design as they are, which can give them back.
    """

    def __init__(self, data: Any, table: Table, plain: np.ndarray) -> None:
        self._frame = weakref.ref(data) if isinstance(data, pd.DataFrame) else None
        self._length = len(table.index)
        self._copies: dict[str, Any] = {}
        self._sums: dict[str, Any] = {}
        if not table.has_names:
            return
        others = np.flatnonzero(~mask_of(plain, len(table.names)))
        numeric = np.array([kind in "fiu" for kind in table.kinds[others].tolist()], bool)
        ranked = others[numeric][np.argsort(table.kinds[others[numeric]] == "f", kind="stable")]
        most = int(np.clip(memory.BLOCK_BYTES // (8 * self._length), 4, _REMEMBERED))
        self._copies = {
            table.names[j]: table.column(j).copy() for j in [*others[~numeric], *ranked[:most]]
        }
        if self._frame is not None and len(rest := np.sort(ranked[most:])):
            self._sums = dict(
                zip((table.names[j] for j in rest), _checksums(table, rest), strict=True)
            )

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_frame": None, "_sums": {}}

    def column(self, name: str, what: str) -> Any:
        """The values that the column had when the model was built."""
        if name in self._copies:
            return self._copies[name]
        frame = self._frame() if self._frame else None
        if frame is None or name not in self._sums:
            raise UnknownNameError(
                f"{what}: the model holds no column {name!r}. Check the spelling. {_REMEDY}"
            )
        table = Table(frame)
        if (
            name in table
            and len(frame) == self._length
            and table.kinds[table.position(name)] in "fiu"
        ):
            now = _checksums(table, np.array([table.position(name)]))[0]
            if now == self._sums[name]:
                return table.get(name)
        raise DataError(f"{what}: {name!r} has changed since the model was built. {_REMEDY}")


def _checksums(table: Table, positions: np.ndarray) -> np.ndarray:
    """For each column, a sum of its bits that depends on the order of the rows."""
    probe = np.random.default_rng(0).integers(
        1, 2**63, len(table.index), dtype=np.uint64
    ) | np.uint64(1)
    out = np.zeros(len(positions), np.uint64)
    for columns, rows, tile in table.tiles(positions):
        bits = np.ascontiguousarray(tile, dtype=float).view(np.uint64)
        out[columns] += (bits ^ (bits >> np.uint64(32))) @ probe[rows]
    return out
