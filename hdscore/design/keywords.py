"""The values that come with each row: offsets, weights, clusters, strata and times.

A keyword gives them as an array or as the name of a column. Most are read when the model is built.
Clusters and times may also be named later, when it is fitted, so :class:`RowLabels` keeps what is
needed to match them to the design's rows.
"""

from __future__ import annotations

import re
import weakref
from collections.abc import Container, Mapping
from typing import Any

import numpy as np
import pandas as pd

from hdscore import constants
from hdscore.design.chronology import chronology, is_date, is_declared
from hdscore.design.factors import encode, factorize
from hdscore.design.table import Table, align
from hdscore.design.values import (
    as_array,
    as_floats,
    check_labels,
    is_numeric,
    missing_rows,
    named_columns,
    one_spelling,
    plain,
    refuse,
    refuse_unevaluated,
)
from hdscore.design.variables import Coded, Variable, unmarked
from hdscore.exceptions import (
    DataError,
    DataWarning,
    OptionError,
    UnknownNameError,
    warn,
)
from hdscore.numerics import memory
from hdscore.numerics.arrays import mask_of

Clusters = dict[str, tuple[Any, list[Any]]]  # the codes and the labels of each way, by its name

_REMEMBERED = 16  # the most numeric columns that are copied, in case they are named later
_REMEDY = "Pass the values themselves, or name the column with groups= when you build the model."
_SORTABLE = re.compile(r"\d{4}(?:-?[Qq]\d|-\d\d.*)?")  # years, quarters and ISO dates
# Codes of quarters, months, weeks and days, such as 20001, 200001 and 20000131. Each pair has what
# the year is multiplied by, and the largest number that is added to that.
_CALENDARS = (10, 4), (100, 12), (100, 53), (10_000, 1231)


def attach(table: Table, keywords: Mapping[str, Any]) -> dict[str, Variable]:
    """A variable for each keyword that is given. Arrays become extras of the table."""
    variables = {}
    for keyword, value in keywords.items():
        if value is None:
            continue
        refuse_unevaluated(value)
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


def merge(given: dict[str, Variable], terms: dict[str, list[Variable]], key: str) -> list[Variable]:
    """The groups or strata, from the keyword or from the formula."""
    if key in given and key in terms:
        raise OptionError(f"The {key} are given both in the formula and as {key}=. Remove one.")
    return [v for name, v in given.items() if name.startswith(key)] or terms.get(key, [])


def _is_label(value: Any) -> bool:
    """Whether a value could be the name of a column."""
    return isinstance(value, str | int | np.integer)


def _one_column(values: Any, what: str) -> Any:
    if values.ndim > 1 and values.shape[1:] != (1,):
        raise DataError(f"{what} must be one column, but has shape {values.shape}. Choose one.")
    return values if values.ndim == 1 else values[:, 0]


# Weights and offsets.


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


def _numbers(
    keyword: str, variable: Variable, table: Table, rows: np.ndarray | None
) -> tuple[np.ndarray, str]:
    """A copy of a keyword's values as floats, and what messages call them."""
    what = keyword if variable.name == keyword else f"{keyword} {variable.name!r}"
    values = unmarked(variable.evaluate(table, rows))
    return as_floats(_one_column(values, what), what).copy(), what


# Clusters and strata.


def ways(groups: Any) -> list[Any]:
    """The one or two clusterings that ``groups`` stands for."""
    refuse_unevaluated(groups)
    if columns := named_columns(groups):
        found = [column for _, column in columns]
    elif isinstance(groups, list | tuple) and (
        0 < len(groups) <= 2 or groups and as_array(groups[0]).ndim and len(groups) < len(groups[0])
    ):
        found = list(groups)
    elif not _is_label(groups) and (array := as_array(groups)).ndim == 2:
        found = list(array.T)
    else:
        return [groups]
    if len(found) > 2:
        raise OptionError(f"groups has {len(found)} columns. Cluster one way, or two.")
    return found


def clusterings(variables: list[Variable], table: Table, rows: np.ndarray | None) -> Clusters:
    """The codes and the labels of each variable, by its name."""
    found: Clusters = {}
    for variable in variables:
        found[unused_name(variable.name, found)] = labelled_codes([variable], table, rows)
    return found


def unused_name(name: str, taken: Container[str]) -> str:
    """The name of a clustering, with a suffix if the first of two has that name already."""
    return f"{name}[1]" if name in taken else name


def labelled_codes(
    variables: list[Variable], table: Table, rows: np.ndarray | None
) -> tuple[np.ndarray | None, list[Any]]:
    """Codes 0, 1, ... for the combinations of values that occur, and the label of each."""
    codes = None
    labels: list[Any] = []
    for variable in variables:
        data = _one_column(unmarked(variable.evaluate(table, rows)), variable.name)
        check_labels(data, variable.name)
        new_codes, levels = factorize(Coded(data), variable.name)
        if codes is not None:
            pairs, new_codes = np.unique(codes * len(levels) + new_codes, return_inverse=True)
            levels = [(labels[k // len(levels)], levels[k % len(levels)]) for k in pairs.tolist()]
        codes, labels = new_codes.astype(np.int64, copy=False), levels
    return codes, labels


# Clusters and times that are given after the model is built.


class RowLabels:
    """Matches groups or times that are given after the design was built to its rows."""

    def __init__(self, data: Any, table: Table, rows: np.ndarray | None, plain: np.ndarray) -> None:
        self._index, self._rows = table.index, rows
        self._has_labels = table.has_labels
        self._recall = Recall(data, table, plain)

    def codes(self, values: Any, what: str) -> tuple[np.ndarray, list[Any]]:
        """Codes and labels for a column's name, or for values of all rows or of the rows kept."""
        return factorize(Coded(one_spelling(self._values(values, what)[0])), what)

    def times(self, values: Any) -> np.ndarray:
        """Whole steps of time; by default the rows' places in the data. Dropped rows leave gaps."""
        if values is None:
            steps = _places(self._index)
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


class Recall:
    """Gives back a column of the data as it was when the model was built.

    It keeps copies of the text columns and of a few numeric ones, integers first. Of the rest it
    keeps checksums, and reads them from the caller's frame if they have not changed. It leaves out
    the ``plain`` columns, which the design holds as they are and can give back.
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
    rng = np.random.default_rng(0)
    probe = rng.integers(1, 2**63, len(table.index), dtype=np.uint64) | np.uint64(1)
    out = np.zeros(len(positions), np.uint64)
    for columns, rows, tile in table.tiles(positions):
        bits = np.ascontiguousarray(tile, dtype=float).view(np.uint64)
        out[columns] += (bits ^ (bits >> np.uint64(32))) @ probe[rows]
    return out


# Times as their authors mean them: the periods of a series.


def periods(kept: Any, every: Any) -> np.ndarray:
    """Whole steps for the ``kept`` values among ``every`` one, so that dropped rows leave gaps."""
    if is_numeric(every) and not np.any(every % 1):
        distinct = np.unique(every)
        return _steps(distinct.astype(np.int64))[np.searchsorted(distinct, kept)]
    order = chronology("time", factorize(Coded(every), "time")[1], every.dtype)
    text = all(isinstance(level, str) for level in order.periods)
    # No result shows the order of these periods, so a reading of text has to be beyond doubt.
    if text and not is_declared(every.dtype) and not all(map(_SORTABLE.fullmatch, order.periods)):
        raise order.refusal()
    if order.certainty == "guessed":
        order.require()
    return encode(kept, order.periods, "time")


def _steps(distinct: np.ndarray) -> np.ndarray:
    """The step of each of some rising whole numbers, which may be codes of a calendar."""
    earliest, latest = constants.CALENDAR_YEARS
    for multiplier, most in _CALENDARS:
        years, within_year = np.divmod(distinct, multiplier)
        coded = earliest <= years[0] <= years[-1] <= latest
        if coded and within_year.min() >= 1 and within_year.max() <= most:
            if most > 12:  # weeks and days are numbered in order, as dates are
                return np.arange(len(distinct))
            distinct = years * most + within_year
            break
    if not len(gaps := np.diff(distinct)):
        return np.zeros(1, np.int64)
    # Months of 28 to 31 days are one step each.
    step = np.median(gaps[gaps < constants.SINGLE_STEP * gaps.min()])
    return np.append(0, np.cumsum(np.rint(gaps / step))).astype(np.int64)


def _places(index: pd.Index) -> np.ndarray:
    """Each row's step in one series: by its date if the index has dates, and else as it stands."""
    dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
    if is_date(index[0]) and not index.hasnans:
        order = chronology("The index", index.unique().tolist(), None)
        if dated := order.certainty == "known":
            index = pd.Index(pd.Index(order.periods).get_indexer(index))
    if not dated or index.is_monotonic_increasing:
        return np.arange(len(index))
    if index.is_unique and not index.hasnans:
        return np.argsort(index.argsort())
    warn(
        "cov_type='HAC' assumes that the rows are in order of time, but the dates of the index are "
        "out of order, and repeated or missing. Sort one series with data.sort_index(); for a "
        "panel, cluster by the unit or use cov_type='hac-groupsum'.",
        DataWarning,
    )
    return np.arange(len(index))
