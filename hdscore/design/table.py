"""A read-only view of the caller's data, whatever container holds them.

A :class:`Table` reads frames of pandas, polars and Arrow, dicts, dense and sparse matrices, and
AnnData objects. It avoids copying the data, and goes through numeric columns in small tiles.
"""

from __future__ import annotations

import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hdscore.design.values import (
    EXACT,
    as_array,
    as_floats,
    is_numeric,
    library,
    misreading,
    plain,
    refuse_unevaluated,
    suggestion,
)
from hdscore.exceptions import DataError, UnknownNameError, listing
from hdscore.numerics import memory
from hdscore.numerics.parallel import in_threads

_TILE = 2**16  # numbers handled at a time: small enough to stay in cache
_SMALL = 8 * _TILE  # numbers, up to which the columns are gathered once and kept
_TILE_WIDTH = 128  # columns in a tile of row-major data


class Table:
    """Named columns, held as the blocks that the caller's container already has.

    A block is an array with one row for each of its columns, or a single 1-d column. For each
    column, ``_block`` has the number of its block and ``_slot`` its row there. Each ``_from_``
    method sets those and the ``index``, and returns the columns' labels.
    """

    def __init__(self, data: Any, names: Sequence[str] | None = None) -> None:
        self.extras: dict[str, Any] = {}  # matrices and other variables that are not columns
        self.sparse: Any = None  # the data, if they are a sparse matrix
        self.has_labels = False  # whether the rows came with labels
        self.has_names = True  # whether the columns came with names
        self._blocks: list[Any] = []
        self._gathered: tuple[bytes, list[np.ndarray]] = b"", []
        refuse_unevaluated(data)
        if is_annotated(data):
            data = as_frame(data, with_obs=True)
        elif library(data) == "pyarrow" and hasattr(data, "columns"):
            data = data.to_pandas(integer_object_nulls=_has_long_ids(data))
        elif library(data) == "polars" and hasattr(data, "get_columns"):
            data = {column.name: column for column in data.get_columns()}
        elif isinstance(data, np.ndarray) and data.dtype.names:
            data = {name: data[name] for name in data.dtype.names}
        if isinstance(data, pd.DataFrame):
            labels = self._from_frame(data)
        elif isinstance(data, Mapping) and not sparse.issparse(data):
            labels = self._from_mapping(data)
        else:
            labels = self._from_matrix(data)
        self.names: list[str] = list(map(str, labels) if names is None else names)
        self._positions = dict(zip(self.names, range(len(self.names)), strict=True))
        self._repeated: list[str] = []
        if len(self._positions) < len(self.names):
            self._repeated = [name for name, count in Counter(self.names).items() if count > 1]
        if not "".join(self.names).isascii():  # a name answers to either of its usual forms
            for k, name in enumerate(self.names):
                self._positions.setdefault(unicodedata.normalize("NFC", name), k)
                self._positions.setdefault(unicodedata.normalize("NFD", name), k)

    def _from_frame(self, frame: Any) -> list[Any]:
        # pandas has no public way to reach many columns without a copy or a Series for each.
        try:
            manager = frame._mgr
            self._blocks = [block.values for block in manager.blocks]
            self._block, self._slot = manager.blknos, manager.blklocs
        except AttributeError:
            self._hold([as_array(column) for _, column in frame.items()])
        self.index: pd.Index = frame.index
        self.has_labels = True
        return np.asarray(frame.columns, dtype=object).tolist()

    def _from_mapping(self, data: Mapping[Any, Any]) -> list[Any]:
        arrays = {name: as_array(values) for name, values in data.items()}
        if not any(array.ndim for array in arrays.values()):
            data = arrays = {name: array.reshape(1) for name, array in arrays.items()}
        self.index = pd.RangeIndex(next((len(a) for a in arrays.values() if a.ndim), 0))
        labels, columns = [], []
        for name, array in arrays.items():
            if array.ndim == 0:
                array = np.repeat(array, len(self.index))
            else:
                labelled = isinstance(data[name], pd.Series | pd.DataFrame)
                array = self.align(data[name] if labelled else array, f"column {name!r}")
            if array.ndim == 1:
                labels.append(name)
                columns.append(array)
            else:
                self.extras[str(name)] = array
        self._hold(columns)
        return labels

    def _hold(self, columns: list[Any]) -> None:
        """Take each column as a separate block."""
        self._blocks = [
            column[None] if isinstance(column, np.ndarray) else column for column in columns
        ]
        self._block, self._slot = np.arange(len(columns)), np.zeros(len(columns), dtype=int)

    def _from_matrix(self, data: Any) -> list[Any]:
        matrix = data if sparse.issparse(data) else as_array(data)
        if matrix.ndim not in (1, 2) or matrix.dtype.kind == "c":
            raise DataError(
                "The data must be a DataFrame, a dict of columns or a real matrix, not this "
                f"{type(data).__name__}. Read or convert them first, as with pandas.read_csv."
            )
        n, width = (*matrix.shape, 1)[:2]
        if sparse.issparse(matrix):
            self.sparse = sparse.csc_array(matrix.reshape(n, width), dtype=float)
        else:  # a single column keeps its own type, such as that of a categorical
            self._blocks = [
                matrix.reshape(n, width).T if isinstance(matrix, np.ndarray) else matrix
            ]
        self.index = pd.RangeIndex(n)
        self.has_names = False
        self._block, self._slot = np.zeros(width, dtype=int), np.arange(width)
        return [f"x{j}" for j in range(1, width + 1)]

    def __contains__(self, name: object) -> bool:
        return name in self._positions

    def align(self, values: Any, what: str) -> Any:
        """Match values to the rows. Data without row labels take the first that they meet."""
        labelled = isinstance(values, pd.Series | pd.DataFrame)
        if labelled and not self.has_labels:
            if len(values) != len(self.index):
                return align(as_array(values), self.index, what)
            self.index = values.index
            self.has_labels = True
        return align(values, self.index, what)

    def require_unique(self, name: str | None = None) -> None:
        """Refuse repeated column names, or only the repetition of ``name``."""
        if repeated := [other for other in self._repeated if name in (None, other)]:
            raise DataError(
                f"Column names are repeated: {listing(repeated)}. Rename them, or keep the first "
                "of each with data.loc[:, ~data.columns.duplicated()]."
            )

    def unknown(self, name: str) -> str:
        """Say that a column does not exist, and what may have been meant."""
        hint = misreading(self.names) or suggestion(name, self.names)
        return f"The data have no column {name!r}. {hint}"

    def position(self, name: str) -> int:
        """Where the column of that name is."""
        if name not in self._positions:
            raise UnknownNameError(self.unknown(name))
        if self._repeated:
            self.require_unique(name)
        return self._positions[name]

    def get(self, name: str) -> Any:
        """The values of a column or of an extra variable, not copied."""
        return self.extras[name] if name in self.extras else self.column(self.position(name))

    def column(self, position: int) -> Any:
        """The values at a position, not copied."""
        if self.sparse is not None:
            return self.sparse[:, [position]].toarray().ravel()
        block = self._blocks[self._block[position]]
        return block[self._slot[position]] if block.ndim == 2 else block

    @cached_property
    def kinds(self) -> np.ndarray:
        """The numpy kind of each column's dtype."""
        kinds = "".join([block.dtype.kind for block in self._blocks]) or "f"
        return np.frombuffer(kinds.encode("utf-32-le"), "<U1")[self._block]

    def empty_columns(self) -> list[int]:
        """The positions of the columns without any value. The first row clears most of them."""
        if self.sparse is not None or not (len(self.index) and self.names):
            return []
        firsts = [b[:, 0] if b.ndim == 2 else b[:1] for b in self._blocks]
        starts = np.cumsum([0, *map(len, firsts)])
        # One test for them all, since read_csv gives each column a block of its own.
        doubtful = pd.isna(np.concatenate(firsts, dtype=object))[starts[self._block] + self._slot]
        return [k for k in np.flatnonzero(doubtful).tolist() if np.all(pd.isna(self.column(k)))]

    def non_numeric(self, positions: np.ndarray) -> list[int]:
        """Those of the columns that hold something other than numbers."""
        kinds = self.kinds[positions]
        doubtful = positions[(kinds != "f") & (kinds != "i") & (kinds != "u")]
        return [j for j in doubtful.tolist() if not is_numeric(plain(self.column(j)))]

    def _runs(self, positions: np.ndarray) -> Iterator[np.ndarray]:
        """The columns in order, as numeric arrays of neighbours that share a block."""
        block, slot = self._block[positions], self._slot[positions]
        first = np.ones(len(positions), dtype=bool)
        first[1:] = (block[1:] != block[:-1]) | (slot[1:] != slot[:-1] + 1)
        starts = np.flatnonzero(first)
        sizes = np.diff(starts, append=len(positions))
        runs = (part.tolist() for part in (starts, block[starts], slot[starts], sizes))
        for start, block_number, first_slot, size in zip(*runs, strict=True):
            values = self._blocks[block_number]
            if type(values) is np.ndarray and values.dtype.kind in "fiub":
                yield values if size == len(values) else values[first_slot : first_slot + size]
            else:
                for j in positions[start : start + size]:
                    yield as_floats(self.column(j), f"Column {self.names[j]!r}")[None]

    def _slabs(self, positions: np.ndarray) -> Iterator[np.ndarray]:
        """The runs, with small ones joined so that numpy is called seldom."""
        pending: list[np.ndarray] = []
        held = 0
        for run in self._runs(positions):
            large = run.size > _TILE // 8
            if pending and (large or held > _TILE):
                yield np.concatenate(pending, dtype=float)
                pending, held = [], 0
            if large:
                yield run
            else:
                pending.append(run)
                held += run.size
        if pending:
            yield np.concatenate(pending, dtype=float)

    def tiles(self, positions: np.ndarray) -> Iterator[tuple[slice, slice, np.ndarray]]:
        """Cover numeric columns with small tiles: which of them, which rows, and the values.

        A tile has one row for each column.
        """
        n, done = len(self.index), 0
        slabs: Iterable[np.ndarray] = self._slabs(positions)
        if n * len(positions) <= _SMALL:
            # Small data are gathered once for the two passes over them: the check and the copy.
            if self._gathered[0] != positions.tobytes():
                self._gathered = positions.tobytes(), list(slabs)
            slabs = self._gathered[1]
        for slab in slabs:
            row_major = abs(slab.strides[0]) < abs(slab.strides[1])
            width = min(len(slab), max(_TILE_WIDTH if row_major else 1, _TILE // max(n, 1)))
            if row_major and len(slab) < 2 * width:
                width = len(slab)
            height = max(_TILE // width, 1)
            for left in range(0, len(slab), width):
                strip = slab[left : left + width]
                columns = slice(done + left, done + left + len(strip))
                for top in range(0, n, height):
                    rows = slice(top, min(top + height, n))
                    yield columns, rows, strip[:, rows]
            done += len(slab)

    def write(
        self, positions: np.ndarray, rows: np.ndarray | None, out: np.ndarray, where: np.ndarray
    ) -> None:
        """Copy some rows of numeric columns into the increasing columns ``where`` of ``out``."""

        def copy(piece: tuple[slice, slice, np.ndarray]) -> None:
            columns, span, tile = piece
            if rows is not None:
                low, high = np.searchsorted(rows, (span.start, span.stop))
                if high - low < tile.shape[1]:
                    tile = tile[:, rows[low:high] - span.start]
                span = slice(low, high)
            target = where[columns]
            contiguous = target[-1] - target[0] == len(target) - 1
            out.T[slice(target[0], target[-1] + 1) if contiguous else target, span] = tile

        in_threads(copy, self.tiles(positions), len(out) * len(positions))

    def read(self, positions: np.ndarray, rows: np.ndarray | None) -> np.ndarray:
        """A new float64 matrix of some rows of numeric columns."""
        out = np.empty((self.count(rows), len(positions)), order="F")
        self.write(positions, rows, out, np.arange(len(positions)))
        return out

    def count(self, rows: np.ndarray | None) -> int:
        """The number of rows in a selection, where None selects all."""
        return len(self.index if rows is None else rows)

    def labels(self, rows: np.ndarray | None) -> pd.Index:
        """The index of a selection of rows."""
        return self.index if rows is None else self.index[rows]


def align(values: Any, index: pd.Index, what: str) -> Any:
    """One value for each row of ``index``: by label for pandas objects, else by position."""
    if isinstance(values, pd.Series | pd.DataFrame) and not values.index.equals(index):
        matchable = index.is_unique and values.index.is_unique
        if not matchable or (found := values.index.get_indexer(index)).min(initial=0) < 0:
            cause = "lacks some row labels of" if matchable else "has repeated labels, or so has"
            raise DataError(
                f"The index of {what} differs from the data's and cannot be matched: it {cause} "
                "the data. Give both the same index, or pass .to_numpy() to match by position."
            )
        values = values.take(found)
    array = as_array(values)
    if array.shape[:1] != (len(index),):
        raise DataError(
            f"The data have {len(index):,} rows, but {what} has shape {array.shape}. "
            "Give one value for each row."
        )
    return array


def _has_long_ids(table: Any) -> bool:
    """Whether an Arrow table has a column with nulls that floats would round."""
    holed = (
        column
        for column in table.columns
        if column.null_count and str(column.type).endswith("int64")
    )
    return any(np.abs(column.drop_null().to_numpy()).max(initial=0) > EXACT for column in holed)


# AnnData objects, which are read by their attributes so that the package is not needed.


def is_annotated(data: Any) -> bool:
    """Whether it holds a matrix ``X`` with ``obs`` and ``var_names``, as an AnnData does."""
    return not isinstance(data, pd.DataFrame) and all(
        hasattr(data, name) for name in ("obs", "var_names", "X")
    )


def as_frame(data: Any, with_obs: bool) -> pd.DataFrame:
    """The matrix by the names of its rows and columns, after the columns of ``obs`` if asked."""
    if (matrix := data.X) is None:
        raise DataError(
            "The AnnData has no matrix X. Set it, as with adata.X = adata.layers[name]."
        )
    if not (isinstance(matrix, np.ndarray) or sparse.issparse(matrix)):
        matrix = matrix[:]  # it is backed by a file
    if sparse.issparse(matrix):
        size = matrix.dtype.itemsize * matrix.shape[0] * matrix.shape[1]
        remedy = "Keep fewer genes, or pass the sparse adata.X itself to hdscore.Model."
        memory.require(size, "The AnnData's matrix as a dense one", remedy)
        matrix = matrix.toarray()
    frame = pd.DataFrame(np.asarray(matrix), data.obs.index, list(data.var_names), copy=False)
    return pd.concat([data.obs, frame], axis=1) if with_obs else frame
