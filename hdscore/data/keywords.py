"""Offsets, weights, groups and strata: values that come with each row."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hdscore.data.factors import factorize
from hdscore.data.recall import Recall
from hdscore.data.table import Table, align
from hdscore.data.times import periods, places
from hdscore.data.values import (
    as_array,
    as_floats,
    check_labels,
    missing_rows,
    one_spelling,
    plain,
    refuse,
)
from hdscore.data.variables import Coded, Variable
from hdscore.exceptions import DataError, OptionError, UnknownNameError


def _is_label(value: Any) -> bool:
    return isinstance(value, str | int | np.integer)


def _one_column(values: Any, what: str) -> Any:
    if values.ndim > 1 and values.shape[1:] != (1,):
        raise DataError(f"{what} must be one column, but has shape {values.shape}. Choose one.")
    return values if values.ndim == 1 else values[:, 0]


def ways(groups: Any) -> list[Any]:
    """The one or two clusterings that ``groups`` stands for."""
    if isinstance(groups, pd.DataFrame):
        found = [column for _, column in groups.items()]
    elif isinstance(groups, list | tuple) and (
        0 < len(groups) <= 2 or np.ndim(groups[:1]) > 1 and len(groups) < len(groups[0])
    ):
        found = list(groups)
    elif not _is_label(groups) and np.ndim(groups) == 2:
        found = list(as_array(groups).T)
    else:
        return [groups]
    if len(found) > 2:
        raise OptionError(f"groups has {len(found)} columns. Cluster one way, or two.")
    return found


def attach(table: Table, keywords: Mapping[str, Any]) -> dict[str, Variable]:
    """A variable for each keyword that is given. Arrays become extras of the table."""
    variables = {}
    for keyword, value in keywords.items():
        if value is None:
            continue
        if isinstance(value, str) or (_is_label(value) and str(value) in table):
            if str(value) not in table:
                raise UnknownNameError(f"{keyword}={value!r}: {table.unknown(str(value))}")
            variables[keyword] = Variable(str(value), [str(value)])
            continue
        if np.isscalar(value) and keyword in ("offset", "exposure"):
            value = np.full(len(table.index), value)
        key = f"{keyword}="
        table.extras[key] = _one_column(table.align(value, keyword), keyword)
        label = getattr(value, "name", None)
        variables[keyword] = Variable(keyword if label in (None, "") else str(label), [key])
    return variables


def _numbers(
    keyword: str, variable: Variable, table: Table, rows: np.ndarray | None
) -> tuple[np.ndarray, str]:
    what = keyword if variable.name == keyword else f"{keyword} {variable.name!r}"
    values = variable.evaluate(table, rows)
    values = values.data if isinstance(values, Coded) else values
    return as_floats(_one_column(values, what), what).copy(), what


def weights(keyword: str, variable: Variable, table: Table, rows: np.ndarray | None) -> np.ndarray:
    """Checked frequency or variance weights."""
    values, what = _numbers(keyword, variable, table, rows)
    index = table.labels(rows)
    refuse(values < 0, index, f"{what} is negative", "Weights must be zero or more.")
    if keyword == "freq_weights":
        whole = np.rint(values)
        refuse(
            np.abs(values - whole) > 1e-8 * whole,
            index,
            f"{what} is not a whole number",
            "Frequency weights count repeated rows. For other weights use var_weights, with "
            "cov_type='HC1' if they are sampling weights.",
        )
        return whole
    return values


def total_offset(
    parts: list[tuple[str, Variable]], table: Table, rows: np.ndarray | None
) -> np.ndarray | None:
    """The sum of the offsets and of the exposure's logarithm."""
    total = np.zeros(table.count(rows)) if parts else None
    for keyword, variable in parts:
        values, what = _numbers(keyword, variable, table, rows)
        if keyword == "exposure":
            remedy = "Its logarithm is the offset, so remove or correct such rows."
            refuse(values <= 0, table.labels(rows), f"{what} is not positive", remedy)
            values = np.log(values)
        total = total + values
    return total


def labelled_codes(
    variables: list[Variable], table: Table, rows: np.ndarray | None
) -> tuple[np.ndarray | None, list[Any]]:
    """Codes 0, 1, ... for the combinations of values that occur, and the label of each."""
    codes, labels = None, list[Any]()
    for variable in variables:
        values = variable.evaluate(table, rows)
        data = _one_column(values.data if isinstance(values, Coded) else values, variable.name)
        check_labels(data, variable.name)
        own, levels = factorize(Coded(data), variable.name)
        if codes is not None:
            pairs, own = np.unique(codes * len(levels) + own, return_inverse=True)
            levels = [(labels[k // len(levels)], levels[k % len(levels)]) for k in pairs.tolist()]
        codes, labels = own.astype(np.int64, copy=False), levels
    return codes, labels


def clusterings(
    variables: list[Variable], table: Table, rows: np.ndarray | None
) -> dict[str, tuple[Any, list[Any]]]:
    """The codes and the labels of each variable, by its name."""
    found: dict[str, Any] = {}
    for variable in variables:
        name = variable.name + "[1]" * (variable.name in found)
        found[name] = labelled_codes([variable], table, rows)
    return found


def merge(given: dict[str, Variable], terms: dict[str, list[Variable]], key: str) -> list[Variable]:
    """The groups or strata, from the keyword or from the formula."""
    if key in given and key in terms:
        raise OptionError(f"The {key} are given both in the formula and as {key}=. Remove one.")
    return [v for name, v in given.items() if name.startswith(key)] or terms.get(key, [])


class RowLabels:
    """Matches groups or times that are given after the design was built to its rows."""

    def __init__(self, data: Any, table: Table, rows: np.ndarray | None, plain: np.ndarray) -> None:
        self._index, self._rows = table.index, rows
        self._has_labels, self._recall = table.has_labels, Recall(data, table, plain)

    def codes(self, values: Any, what: str) -> tuple[np.ndarray, list[Any]]:
        """Codes and labels for a column's name, or for values of all rows or of the rows kept."""
        return factorize(Coded(one_spelling(self._values(values, what)[0])), what)

    def times(self, values: Any) -> np.ndarray:
        """Whole steps of time; by default the rows' places in the data. Dropped rows leave gaps."""
        if values is None:
            steps = places(self._index)
            return steps if self._rows is None else steps[self._rows]
        return periods(*self._values(values, "time"))

    def _values(self, values: Any, what: str) -> tuple[Any, Any]:
        """The values at the rows kept, and all those that are not missing."""
        kept = self._index if self._rows is None else self._index[self._rows]
        if _is_label(values):
            values = self._recall.column(str(values), what)
        if self._has_labels and isinstance(values, pd.Series | pd.DataFrame):
            complete = values.index.equals(self._index)
        else:
            values = as_array(values)
            complete = values.shape[:1] != kept.shape
        every = _one_column(align(values, self._index if complete else kept, what), what)
        values = every[self._rows] if complete and self._rows is not None else every
        remedy = "Remove such rows; for clusters, groups= on the model does that."
        refuse(missing_rows(values), kept, f"{what} is missing", remedy)
        return plain(values), plain(every[~missing_rows(every)])
