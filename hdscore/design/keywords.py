"""Columns of the data that may be named after the model is built, as clusters or as times."""

from __future__ import annotations

import weakref
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hdscore.design.factors import factorize, periods, places
from hdscore.design.table import Table, align
from hdscore.design.values import (
    as_array,
    as_floats,
    check_labels,
    missing_rows,
    one_spelling,
    plain,
    refuse,
)
from hdscore.design.variables import Coded, Variable
from hdscore.exceptions import (
    DataError,
    InferenceWarning,
    OptionError,
    UnknownNameError,
    listing,
    warn,
)
from hdscore.numerics import memory
from hdscore.numerics.arrays import mask_of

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


# Offsets, weights, groups and strata: values that come with each row.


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


# A survey's strata, and the sampling units within them.

Clusters = dict[str, tuple[Any, list[Any]]]  # the codes and the labels of each way, by its name


def sampling_units(
    variable: Variable, clusters: Clusters, table: Table, rows: np.ndarray | None
) -> tuple[np.ndarray, Clusters]:
    """The strata's codes, and the units: each cluster within each stratum, or else each row."""
    if len(clusters) > 1:
        raise OptionError(
            "With sampling_strata, groups are the first-stage units. Pass one column."
        )
    strata, names = labelled_codes([variable], table, rows)
    assert strata is not None
    alone = {"row": (np.arange(len(strata)), table.labels(rows).tolist())}
    ((name, (codes, labels)),) = (clusters or alone).items()
    pairs, units = np.unique(strata * len(labels) + codes, return_inverse=True)
    homes, own = np.divmod(pairs, len(labels))
    sizes = np.bincount(homes)
    if sizes.max() == 1:
        raise DataError(
            f"Each stratum of {variable.name!r} has one sampling unit, which leaves nothing to "
            "estimate a variance from. Merge strata, or check that the two are not swapped."
        )
    if lonely := [names[k] for k in np.flatnonzero(sizes == 1)]:
        warn(
            f"The strata {listing(lonely)} of {variable.name!r} have one sampling unit each. Their "
            "variance is taken about the overall mean, which errs upwards. Merge them with others.",
            InferenceWarning,
        )
    labelled = [(names[h], labels[k]) for h, k in zip(homes.tolist(), own.tolist(), strict=True)]
    return strata, {name: (units, labelled if clusters else [own for _, own in labelled])}
