"""Categorical variables: their levels, their coding as columns, and fixest's i().

The code of a value is the position of its level in the list of levels. A :class:`Contrast` turns
codes into columns.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy.contrasts import code_contrast_matrix
from patsy.util import SortAnythingKey

from hdscore.design.chronology import Chronology, chronology
from hdscore.design.table import Table
from hdscore.design.values import as_array, composed, is_numeric, plain
from hdscore.design.variables import Coded, Expression, Stateful, Variable
from hdscore.exceptions import DataError, FormulaError, HDScoreError, listing
from hdscore.numerics import memory
from hdscore.numerics.arrays import Array, Mask


def factorize(values: Coded, name: str) -> tuple[np.ndarray, list[Any]]:
    """Codes and levels, in patsy's order. A categorical's unused levels are left out."""
    codes, seen = _distinct(values.data, name)
    if values.levels is not None:
        levels = list(map(composed, pd.Series(list(values.levels), dtype=object)))
    elif isinstance(values.data, pd.Categorical):
        levels = seen
    else:
        try:
            levels = sorted(seen)
        except TypeError:
            levels = sorted(seen, key=SortAnythingKey)
    return _recode(codes, seen, levels, name), levels


def encode(values: Any, levels: list[Any], name: str) -> np.ndarray:
    """The number of each value among known levels."""
    return _recode(*_distinct(values, name), levels, name)


def _distinct(values: Any, name: str) -> tuple[np.ndarray, list[Any]]:
    """Codes and the values that occur, as Python objects."""
    try:
        codes, uniques = pd.factorize(values, sort=isinstance(values, pd.Categorical))
    except TypeError as error:
        raise DataError(
            f"{name!r} holds lists or other containers ({error}). Give one value for each row."
        ) from None
    seen = pd.Series(uniques).tolist() if uniques.dtype.kind in "mM" else uniques.tolist()
    return codes, [level.item() if isinstance(level, np.generic) else level for level in seen]


def _recode(codes: np.ndarray, seen: list[Any], levels: list[Any], name: str) -> np.ndarray:
    """Turn codes among the values ``seen`` into codes among the ``levels``."""
    numbers = {level: k for k, level in enumerate(levels)}
    if unseen := [level for level in seen if level not in numbers]:
        retyped = set(map(str, unseen)) & set(map(str, levels))
        remedy = "Recode or remove such rows."
        if retyped:
            remedy = f"Convert them to {type(levels[0]).__name__}."
        raise DataError(
            f"{name!r} has levels that the model does not know: {listing(unseen)}. Its levels are "
            f"{listing(levels)}. {remedy}"
        )
    return np.array([numbers[level] for level in seen], dtype=np.int64)[codes]


# The coding of levels as columns.


@dataclass
class Contrast:
    """How one factor enters a term: as dummies, or through a matrix with a row for each level."""

    suffixes: list[str]  # of the columns' names
    reference: int | None = None  # the level that has no dummy
    matrix: np.ndarray | None = None  # levels × columns, or None for dummies
    levels: tuple[str, ...] = ()  # the label of each row of the matrix

    def dummy(self, codes: np.ndarray) -> np.ndarray:
        """The column in which each row has its 1, or -1 for the reference level."""
        if self.reference is None:
            return codes
        return np.where(codes == self.reference, -1, codes - (codes > self.reference))


def make_contrast(name: str, levels: list[Any], contrast: Any, full_rank: bool) -> Contrast:
    """Code a factor as patsy does, but without a matrix where dummies will do."""
    if contrast is None or contrast is patsy.Treatment:
        contrast = patsy.Treatment()
    # A factor with one level keeps a column, so that it is reported as constant.
    if type(contrast) is patsy.Treatment or len(levels) == 1:
        labels = list(map(_label, levels))
        if full_rank or len(levels) == 1:
            return Contrast([f"[{label}]" for label in labels])
        reference = _reference(name, levels, composed(contrast.reference))
        del labels[reference]
        return Contrast([f"[T.{label}]" for label in labels], reference)
    memory.require(
        24 * len(levels) ** 2, f"The contrast matrix of {name!r}", "Use the default coding."
    )
    try:
        coded = code_contrast_matrix(full_rank, levels, contrast)
    except (patsy.PatsyError, AttributeError, IndexError, TypeError, ValueError) as error:
        raise FormulaError(
            f"The contrast of {name!r} is not valid ({error}). Use Treatment, Sum, Poly, Helmert, "
            "Diff or a matrix; give levels as levels=[...]."
        ) from error
    if len(coded.matrix) != len(levels):
        raise FormulaError(
            f"The contrast of {name!r} has {len(coded.matrix)} rows. Give one for each of the "
            f"levels {listing(levels)}."
        )
    matrix = coded.matrix.astype(float)
    return Contrast(list(coded.column_suffixes), None, matrix, tuple(map(_label, levels)))


def _label(level: Any) -> str:
    if isinstance(level, bytes):
        return level.decode(errors="backslashreplace")
    return level if isinstance(level, str) else repr(level)


def _reference(name: str, levels: list[Any], reference: Any) -> int:
    """The code of the reference level, which may be given as a level or as a position."""
    if reference is None:
        return 0
    if reference in levels:
        return levels.index(reference)
    if isinstance(reference, int) and -len(levels) <= reference < len(levels):
        return reference % len(levels)
    raise FormulaError(
        f"The reference level {reference!r} of {name!r} does not occur in the rows used. "
        f"Choose among {listing(levels)}."
    )


# fixest's i(), which writes the terms of an event study. A unit that is never treated has no time
# to treatment. Its rows have 0 in every column of i(), and stay in the model as its controls.


class Indicators:
    """The transform behind i(): a dummy for each level but the reference, times the column ``var``.

    Without ``ref``, a lone factor loses its first level, and a product none. Rows in which ``var``
    is 0 need no level. If ``never``, rows whose time is missing or infinite need none either.
    """

    takes_missing = True

    def memorize_chunk(self, levels: Any, var: Any = None, ref: Any = None) -> None:
        times = plain(as_array(levels))
        timeless = _timeless(times)
        given = [level for level in _listed(ref) if not _is_timeless(level)]
        codes, seen = factorize(Coded(times[~timeless]), "i()")
        if absent := [level for level in given if level not in seen]:
            raise FormulaError(
                f"The reference {absent[0]!r} of i() does not occur in the rows used. Choose among "
                f"{listing(seen)}."
            )
        needed = np.bincount(codes, _multipliers(var, len(times))[~timeless] != 0) > 0
        self.references = [level for level in given if needed[seen.index(level)]] or given
        seen = [level for k, level in enumerate(seen) if needed[k] or level in self.references]
        self.order = chronology("i()", seen, times.dtype)
        self.levels = self.order.periods
        if var is None and not _listed(ref):
            self.references = self.levels[:1]
        self.kept = [k for k, level in enumerate(self.levels) if level not in self.references]
        if not self.kept:
            raise FormulaError("i() has no level beside its reference. Check the rows used.")
        self.never = _marks_the_never_treated(times, var, ref)
        self.assumed = int(timeless.sum()) if self.never and len(given) == len(_listed(ref)) else 0

    def memorize_finish(self) -> None:
        """There is one chunk."""

    def transform(self, levels: Any, var: Any = None, ref: Any = None) -> Array:
        times = plain(as_array(levels))
        timeless, values = _timeless(times), _multipliers(var, len(times))
        needed, codes = ~timeless & (values != 0), np.full(len(times), -1)
        codes[needed] = encode(times[needed], self.levels, "i()")
        memory.require(24 * len(codes) * len(self.kept), "The columns of i()", "Write C(a):b.")
        if not self.never:
            values = np.where(timeless & (values != 0), np.nan, values)
        return (codes[:, None] == self.kept) * values[:, None]


i = patsy.stateful_transform(Indicators)


def _listed(ref: Any) -> list[Any]:
    return [] if ref is None else list(ref) if np.ndim(ref) else [ref]


def _is_timeless(level: Any) -> bool:
    return bool(pd.isna(level) or (isinstance(level, float) and np.isinf(level)))


def _timeless(times: Any) -> Mask:
    """The rows whose time is missing or infinite."""
    if times.ndim != 1:
        raise FormulaError("The first argument of i() must be one column. Choose one.")
    values = np.asarray(times)
    return ~np.isfinite(values) if values.dtype.kind == "f" else np.asarray(pd.isna(times))


def _multipliers(var: Any, n: int) -> Array:
    """The second argument of i() as floats, or 1 for each of the ``n`` rows without it."""
    values = np.ones(n) if var is None else plain(as_array(var))
    if values.dtype.kind == "O" and pd.api.types.infer_dtype(values) == "boolean":
        return np.where(pd.isna(values), np.nan, values).astype(float)
    if not (is_numeric(values) or values.dtype.kind == "b") or values.ndim != 1:
        raise FormulaError(
            "The second argument of i() must be a numeric or boolean column. Write, say, "
            "i(year, group == 'treated', ref=2004)."
        )
    return np.asarray(values, float)


def _marks_the_never_treated(times: Any, var: Any, ref: Any) -> bool:
    """Whether every row without a time is a control: ``ref`` says so, or else the times do.

    They do if they are relative to an event, with some before it, or if some are infinite.
    """
    if any(map(_is_timeless, _listed(ref))):
        return True
    values = np.asarray(times)
    if var is not None or values.dtype.kind not in "fim":
        return False
    return bool(np.any(values < np.zeros(1, values.dtype)) or np.isinf(values).any())


def _arguments(levels: Any, var: Any = None, ref: Any = None) -> tuple[Any, Any, Any]:
    return levels, var, ref


@dataclass
class Interacted(Expression):
    """A call of i(). ``spelt`` has its one or two columns as the formula writes them."""

    spelt: list[str] = field(default_factory=list)

    @property
    def _call(self) -> Stateful:
        call = self._restored_scope()["_0"]
        assert isinstance(call, Stateful)
        return call

    @property
    def order(self) -> Chronology:
        """The order of the periods. Like the next two, it needs the call to have seen the data."""
        return replace(self._call.transform.order, name=self.spelt[0])

    def columns(self) -> tuple[list[str], list[Any], list[Any], list[int]]:
        """The columns' names as in fixest, their levels, the references, and the places of those.

        A reference's place is the number of columns before it.
        """
        indicators = self._call.transform
        levels = [indicators.levels[k] for k in indicators.kept]
        shown = [int(k) if isinstance(k, float) and k.is_integer() else k for k in levels]
        names = [":".join([f"{self.spelt[0]}::{k}", *self.spelt[1:]]) for k in shown]
        places = np.searchsorted(
            indicators.kept, list(map(indicators.levels.index, indicators.references))
        )
        return names, levels, indicators.references, places.tolist()

    def doubts(self) -> list[str]:
        """A message if rows were taken for the never treated, and the formula did not say so."""
        if not (count := self._call.transform.assumed):
            return []
        return [
            f"{self.spelt[0]!r} is missing or infinite in {count:,} of the rows. {self.name} "
            "treats those rows as never treated, and keeps them as controls. To confirm that, list "
            "np.nan in ref=, as in ref=[-1, np.nan]. If their times are only unknown, remove those "
            "rows."
        ]

    def absent(self, table: Table) -> Iterator[tuple[str, np.ndarray]]:
        lacking = [(name, rows) for name, rows in Variable.absent(self, table) if rows.any()]
        if self.across_rows or not lacking:
            yield from super().absent(table)
            return
        unapplied = replace(self, scope=self._untrained_scope() | {"_0": _arguments})
        try:
            levels, var, ref = unapplied._evaluate(table, None)
            times = plain(as_array(levels))
            timeless = _timeless(times)
            controls = _multipliers(var, len(times)) == 0
        except HDScoreError:  # the arguments need complete rows
            yield from super().absent(table)
            return
        call = self._call
        if call.transform.never if call.trained else _marks_the_never_treated(times, var, ref):
            controls = controls | timeless
        of_time = self._inputs_of_time()
        for name, rows in lacking:
            if name in of_time:
                yield name, rows & ~controls & (timeless | (not self.handles_missing))
            elif not self.handles_missing:
                yield name, rows

    def _inputs_of_time(self) -> set[str]:
        """The columns that the first argument reads."""
        call: Any = ast.parse(self.code, mode="eval").body
        first = [*call.args, *(given.value for given in call.keywords if given.arg == "levels")][0]
        return {self.inputs[int(k)] for k in re.findall(r"\b_in(\d+)", ast.unparse(first))}
