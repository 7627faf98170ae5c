"""The matrix of outcomes: reading it from any container, and matching its rows to the data's."""

from __future__ import annotations

import mmap
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hdscore.design.table import Table, is_annotated
from hdscore.design.values import as_array, library, refuse_unevaluated
from hdscore.exceptions import DataError, DataWarning, UnknownNameError, listing
from hdscore.numerics.arrays import Array, Index
from hdscore.record import Caution

_MOST_COPIED = 2**28  # bytes; a larger matrix stays the caller's
_SHAPE = "Each outcome must be a column, with a row for each row of the data."


@dataclass(frozen=True)
class Outcomes:
    """The ``values``, with a column for each of the ``names``. The model uses these ``rows``."""

    values: Any  # an array of any real type, which may be memory-mapped, or a CSC matrix
    names: pd.Index
    rows: Index

    def __len__(self) -> int:
        return len(self.names)

    def at_rows(self, rows: Index) -> Outcomes:
        """The same outcomes at some of the rows, which may repeat."""
        return replace(self, rows=self.rows[rows])

    def block(self, which: Index) -> Array:
        """A new k × n array of some outcomes, with NaN where a value is missing."""
        adjacent = len(which) and np.all(np.diff(which) == 1)
        part = self.values[:, slice(which[0], which[-1] + 1) if adjacent else which]
        part = part.toarray() if sparse.issparse(part) else np.asarray(part)
        if not np.array_equal(self.rows, np.arange(len(part))):
            part = part[self.rows]
        return np.array(part.T, float, order="C")

    def __reduce__(self) -> tuple[Any, ...]:
        """A memory-mapped array goes to other processes by the name of its file."""
        values = self.values
        if (whole := _mapped(values)) is None or whole.filename is None or whole.mode == "c":
            return Outcomes, (values, self.names, self.rows)
        start = whole.offset + values.ctypes.data - whole.ctypes.data
        layout = values.shape, values.dtype, start, values.strides
        return _reopened, (whole.filename, layout, self.names, self.rows)


def _mapped(values: Any) -> np.memmap | None:
    """The memory-mapped array that this one is a view of, if there is one."""
    while isinstance(values, np.ndarray):
        if isinstance(values, np.memmap) and isinstance(values.base, mmap.mmap):
            return values
        values = values.base
    return None


def _reopened(path: str, layout: tuple[Any, ...], names: pd.Index, rows: Index) -> Outcomes:
    shape, kind, start, strides = layout
    values = np.ndarray(shape, kind, np.memmap(path, np.uint8, "r"), start, strides)
    return Outcomes(values, names, rows)


def read_outcomes(given: Any, data: Any, named: set[str]) -> tuple[Outcomes, Any, list[Caution]]:
    """The outcomes at the data's rows, the data without any outcomes, and what was left out.

    ``named`` holds the words of the formula and of the keywords.
    """
    refuse_unevaluated(given)
    if is_annotated(given) and (data is None or data is given):
        data = given.obs
    if data is None:
        raise DataError(
            "each_outcome needs the data that the formula refers to. Pass them after the formula; "
            "only an AnnData object brings its own."
        )
    table = Table(data)
    if not table.has_names:
        raise DataError("A formula needs named columns. Pass the data as a DataFrame or a dict.")
    if isinstance(given, str) or _is_list_of_names(given):
        columns = _matching(table, [given] if isinstance(given, str) else list(given), named)
        names = pd.Index([table.names[k] for k in columns.tolist()])
        outcomes = Outcomes(table.read(columns, None), names, np.arange(len(table.index)))
        return outcomes, _without(data, table, columns), []
    values, names, labels = _unpacked(given)
    rows, cautions = _matched_rows(values.shape, names, labels, table)
    if names is None:
        names = pd.Index([f"y{j}" for j in range(1, values.shape[1] + 1)])
        return Outcomes(values, names, rows), data, cautions
    outcomes = Outcomes(values, names.to_flat_index(), rows)
    return outcomes, _without(data, table, _copies(outcomes, table, named)), cautions


def words_of(formula: str, keywords: Iterable[Any]) -> set[str]:
    """Everything in a formula or among its keywords that could be the name of a column."""
    texts = [formula]
    for value in keywords:
        texts += [k for k in (value if _is_list_of_names(value) else [value]) if isinstance(k, str)]
    quoted = r"`([^`]*)`|'([^']*)'|\"([^\"]*)\"|([^\W\d][\w.]*)"
    return {*texts, *("".join(groups) for text in texts for groups in re.findall(quoted, text))}


def _is_list_of_names(given: Any) -> bool:
    listed = isinstance(given, list | tuple | pd.Index)
    return listed and len(given) > 0 and all(isinstance(name, str) for name in given)


def _matching(table: Table, entries: list[str], named: set[str]) -> Index:
    """The columns with these names or patterns. No pattern matches a column that is ``named``."""
    found: dict[int, None] = {}
    for entry in entries:
        if entry in table and entry in named:
            raise DataError(
                f"{entry!r} is among the outcomes, so it cannot be in the formula or a keyword "
                "too. Remove it from one of them."
            )
        if entry in table or not ("*" in entry or "?" in entry):
            found[table.position(entry)] = None
            continue
        regex = re.escape(entry).replace(r"\*", ".*").replace(r"\?", ".")
        matches = re.compile(regex, re.DOTALL).fullmatch
        columns = [k for k, name in enumerate(table.names) if matches(name) and name not in named]
        if not columns:
            raise UnknownNameError(
                f"The pattern {entry!r} matches no column of the data that the formula leaves "
                f"free. Their names begin with {listing(table.names)}."
            )
        found |= dict.fromkeys(columns)
    return np.fromiter(found, np.intp, len(found))


def _without(data: Any, table: Table, columns: Index) -> Any:
    """The data without some columns, so that a dot does not stand for them."""
    if not len(columns):
        return data
    kept = np.delete(np.arange(len(table.names)), columns)
    if isinstance(data, pd.DataFrame):
        return data.iloc[:, kept]
    rest = {table.names[k]: table.column(k) for k in kept.tolist()}
    return pd.DataFrame(rest, table.index) if not table.extras else rest | table.extras


def _copies(outcomes: Outcomes, table: Table, named: set[str]) -> Index:
    """The columns of the data that are outcomes too, with the same names and values."""
    names = outcomes.names if outcomes.names.inferred_type == "string" else outcomes.names.map(str)
    shared = np.flatnonzero(names.isin(set(table.names) - named))
    places = {name: k for k, name in enumerate(table.names)}
    columns = np.array([places[name] for name in names[shared]], np.intp)
    numeric = np.isin(table.kinds[columns], list("fiub"))
    if not numeric.any():
        return columns[:0]
    ours, theirs = outcomes.block(shared[numeric]), table.read(columns[numeric], None).T
    same = (ours == theirs) | (np.isnan(ours) & np.isnan(theirs))
    return columns[numeric][same.all(axis=1)]


def _unpacked(given: Any) -> tuple[Any, pd.Index | None, pd.Index | None]:
    """The matrix, the names of its columns and the labels of its rows, as far as it has them."""
    names = labels = None
    if is_annotated(given):
        names, labels, given = pd.Index(given.var_names), given.obs.index, given.X
        if given is None:
            raise DataError(
                "The AnnData has no matrix X. Set it, as with adata.X = adata.layers[k]."
            )
        if not (isinstance(given, np.ndarray) or sparse.issparse(given)):
            given = given[:]  # it is backed by a file
    if isinstance(given, pd.Series):
        given = given.to_frame("y1" if given.name is None else given.name)
    if sparse.issparse(given):
        values = sparse.csc_array(given, copy=True)
    elif isinstance(given, pd.DataFrame) and _has_one_number_type(given):
        values, names, labels = _kept(given.to_numpy()), given.columns, given.index
    elif isinstance(given, pd.DataFrame | dict) or library(given) in ("polars", "pyarrow"):
        table = Table(given)
        if table.extras:
            name = next(iter(table.extras))
            raise DataError(f"The outcome {name!r} has several columns. {_SHAPE}")
        names = given.columns if isinstance(given, pd.DataFrame) else pd.Index(table.names)
        labels = table.index if table.has_labels else None
        values = table.read(np.arange(len(names)), None)
    else:
        values = np.asarray(as_array(given))
        values = values[:, None] if values.ndim == 1 else values
        if values.ndim == 2 and values.dtype.kind == "O":
            values = Table(values).read(np.arange(values.shape[1]), None)
        values = _kept(values)
    if values.ndim != 2 or values.dtype.kind not in "fiub":
        raise DataError(
            "The outcomes must be a frame or a matrix of real numbers, an AnnData object, or the "
            f"names or a pattern of the data's columns, and not this {type(given).__name__}."
        )
    if not values.shape[1]:
        raise DataError(f"There are no outcomes. {_SHAPE}")
    return values, names, labels


def _has_one_number_type(frame: pd.DataFrame) -> bool:
    kinds = set(frame.dtypes.tolist())
    return len(kinds) == 1 and all(isinstance(k, np.dtype) and k.kind in "fiub" for k in kinds)


def _kept(values: Array) -> Array:
    """A copy, unless the array is large or is in a file."""
    stays = values.nbytes > _MOST_COPIED or _mapped(values) is not None
    return values if stays else values.copy(order="K")


def _matched_rows(
    shape: tuple[int, int], names: pd.Index | None, labels: pd.Index | None, table: Table
) -> tuple[Index, list[Caution]]:
    """The outcomes' row for each row of the data: by label if both have labels, else in order."""
    index, n = table.index, len(table.index)
    labelled = labels is not None and table.has_labels
    if labelled and index.equals(labels):
        return np.arange(n), []
    by_default = not labelled or all(isinstance(k, pd.RangeIndex) for k in (labels, index))
    turned = shape[1] == n != shape[0] and by_default
    if labelled and names is not None and shape[1] < 2 * n:
        turned |= bool(index.isin(names).all() and not index.isin(labels).all())
    if turned:
        raise DataError(
            f"The outcomes seem to be the wrong way round: they have {shape[0]:,} rows and "
            f"{shape[1]:,} columns, and the data have {n:,} rows. {_SHAPE} "
            "Pass their transpose, .T."
        )
    if not labelled:
        if shape[0] != n:
            raise DataError(f"The outcomes have {shape[0]:,} rows, and the data {n:,}. {_SHAPE}")
        message = (
            "The matrix of outcomes is square, so its shape does not show which way round it is. "
            f"{_SHAPE} If each outcome is a row, pass the transpose."
        )
        square = shape[1] == n and names is None
        return np.arange(n), [Caution("a square matrix", message, DataWarning)] if square else []
    assert labels is not None
    remedy = "Give both the same index, or pass the outcomes' .to_numpy() to match by position."
    if not labels.is_unique:
        repeated = listing(list(labels[labels.duplicated()].unique()))
        raise DataError(f"The outcomes' row labels {repeated} are repeated. {remedy}")
    if not index.is_unique:
        repeated = listing(list(index[index.duplicated()].unique()))
        raise DataError(f"The data's row labels {repeated} are repeated. {remedy}")
    if (rows := labels.get_indexer(index)).min(initial=0) < 0:
        hint = " If each outcome is a row, pass their transpose." if shape[1] == n else ""
        raise DataError(
            f"The outcomes have no row with the data's labels {listing(list(index[rows < 0]))}. "
            f"Their labels are {listing(list(labels))}. {remedy}{hint}"
        )
    if not len(extra := labels.delete(rows)):
        return rows, []
    message = (
        f"The data lack {len(extra):,} of the outcomes' rows, which are left out: "
        f"{listing(list(extra))}. To say that this is meant, pass outcomes.loc[data.index]."
    )
    return rows, [Caution("unmatched rows", message, DataWarning)]
