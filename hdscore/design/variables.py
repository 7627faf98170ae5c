"""The variables of a model: columns of the data, and Python expressions in them.

A variable gives its values at any rows of a table, so the same one serves for the training rows
and for new data. An expression can be pickled with the functions and transforms that it uses.
"""

from __future__ import annotations

import importlib
import io
import pickle
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from patsy.categorical import C
from patsy.util import no_pickling

from hdscore.design.table import Table
from hdscore.design.values import as_array, is_numeric, missing_rows, one_spelling, plain, refuse
from hdscore.exceptions import DataError, FormulaError, HDScoreError

_MARKED = type(C(None))  # what patsy's C() returns


@dataclass
class Variable:
    """A column of the data, or the base of an expression."""

    name: str
    inputs: list[str]  # the columns and other row-by-row values that it reads

    @property
    def ordered(self) -> bool:
        """Whether a row's value depends on the rows around it."""
        return False

    def absent(self, table: Table) -> Iterator[tuple[str, np.ndarray]]:
        """The rows in which this variable is missing, with the name of each cause."""
        for name in self.inputs:
            # A frame of the caller's is read only in part, so its gaps say nothing.
            if not isinstance(values := table.get(name), pd.DataFrame):
                yield name, missing_rows(values)

    def evaluate(self, table: Table, rows: np.ndarray | None) -> Any:
        """Plain values at the given rows, or ``Coded`` ones. None is missing or infinite."""
        result = self._compute(table, rows)
        values = one_spelling(plain(as_array(unmarked(result))))
        n = table.count(rows)
        if values.shape[:1] != (n,) or values.ndim > (2 if is_numeric(values) else 1):
            raise DataError(
                f"{self.name!r} must give one value for each of the {n:,} rows, but has shape "
                f"{values.shape}. Compute it from columns of the data."
            )
        if values.dtype.kind == "c":
            raise DataError(f"{self.name!r} holds complex numbers. Use its real part or modulus.")
        bad: Any = ~np.isfinite(values) if is_numeric(values) else np.asarray(pd.isna(values))
        if bad.any():
            refuse(
                bad.reshape(n, -1).any(axis=1),
                table.labels(rows),
                f"{self.name!r} is infinite or undefined",
                "Correct or remove such rows, or use a transform that is defined for them "
                "(log needs positive values).",
            )
        return result._replace(data=values) if isinstance(result, Coded) else values

    def _compute(self, table: Table, rows: np.ndarray | None) -> Any:
        return _select(table.get(self.inputs[0]), rows)


@dataclass
class Expression(Variable):
    """Python code in which input k is spelt ``_in{k}`` and every other name is in ``scope``."""

    code: str = ""
    scope: dict[str, Any] | bytes | str = field(default_factory=dict)  # or pickled, or why not
    place: str = ""  # the part of the formula, underlined
    handles_missing: bool = False  # as fillna does, so a missing input does not drop the row
    needs_floats: bool = False  # it takes powers, in which integers would overflow
    across_rows: bool = False  # a row's value depends on the rows around it, as in a lag

    @property
    def ordered(self) -> bool:
        return self.across_rows

    def absent(self, table: Table) -> Iterator[tuple[str, np.ndarray]]:
        if self.across_rows:
            values = self._evaluate(table, None)
            yield self.name, missing_rows(as_array(unmarked(values)))
        elif not self.handles_missing:
            yield from super().absent(table)

    def find_order(self, table: Table) -> None:
        """See whether shuffling the complete rows does more than shuffle the values."""
        lacking = [rows for _, rows in Variable.absent(self, table)]
        rows = np.flatnonzero(~np.any([np.zeros(len(table.index), bool), *lacking], axis=0))
        order = np.random.default_rng(0).permutation(len(rows))
        found = []
        for arrangement in (rows, rows[order]):
            try:
                values = replace(self, scope=self._untrained_scope())._evaluate(table, arrangement)
            except HDScoreError:  # it is reported where the rows that count are evaluated
                return
            found.append(np.asarray(unmarked(values)))
        first, second = found
        if first.shape == second.shape and first.shape[:1] == order.shape:
            self.across_rows = not _same(first[order], second)

    def __getstate__(self) -> dict[str, Any]:
        scope = self.scope
        if isinstance(scope, dict):
            try:
                scope = portable_pickle(scope)
            except Exception as error:
                scope = f"{type(error).__name__}: {error}"
        return {**vars(self), "scope": scope}

    def _restored_scope(self) -> dict[str, Any]:
        """The scope, which after pickling is loaded only when it is first needed."""
        if isinstance(self.scope, bytes):
            try:
                self.scope = pickle.loads(self.scope)
            except Exception as error:
                return self._lost(f"{type(error).__name__}: {error}")
        return self.scope if isinstance(self.scope, dict) else self._lost(str(self.scope))

    def _untrained_scope(self) -> dict[str, Any]:
        """The scope with new transforms, for a trial that the model's must not learn from."""
        return {
            name: Stateful(type(value.transform)) if isinstance(value, Stateful) else value
            for name, value in self._restored_scope().items()
        }

    def _lost(self, reason: str) -> dict[str, Any]:
        raise FormulaError(
            f"{self.name!r} cannot be computed for new data: something that it uses did not "
            f"survive pickling ({reason}). Define it in a module that can be imported, or compute "
            "the column before fitting."
        )

    def _argument(self, values: Any, floats: bool) -> Any:
        """A private copy, so that the code cannot change the caller's data."""
        if isinstance(values, pd.DataFrame):
            return values.reset_index(drop=True)
        values = one_spelling(plain(values))
        if floats and is_numeric(values):
            values = values.astype(float)
        return pd.Series(values, copy=True) if values.ndim == 1 else values.copy()

    def _compute(self, table: Table, rows: np.ndarray | None) -> Any:
        if not self.across_rows:
            return self._evaluate(table, rows)
        values = self._evaluate(table, None)
        if isinstance(values, Coded):
            return values._replace(data=_select(as_array(values.data), rows))
        return _select(as_array(values), rows)

    def _evaluate(self, table: Table, rows: np.ndarray | None) -> Any:
        """Run the code on these rows of its inputs."""
        scope = dict(self._restored_scope())
        inputs = {f"_in{k}": _select(table.get(name), rows) for k, name in enumerate(self.inputs)}
        floats = self.needs_floats or _may_overflow(self.code, scope | inputs)
        scope.update((name, self._argument(values, floats)) for name, values in inputs.items())
        try:
            with np.errstate(all="ignore"):
                result = eval(self.code, scope)
        except (HDScoreError, MemoryError):
            raise
        except Exception as error:
            text = [name for name in self.inputs if plain(as_array(table.get(name))).dtype == "O"]
            hint = f" Column {text[0]!r} holds text; convert it if it should not." if text else ""
            if "outermost knots" in str(error):
                hint = " Give the spline a lower_bound and an upper_bound that cover all rows."
            raise FormulaError(
                f"Evaluating {self.name!r} failed with {type(error).__name__}: "
                f"{str(error).rstrip('.')}.{hint}{self.place}"
            ) from error
        if isinstance(result, _MARKED):
            return Coded(result.data, result.contrast, result.levels)
        return result


class Coded(NamedTuple):
    """Values that ``C()`` marked as a factor."""

    data: Any
    contrast: Any = None
    levels: Any = None


def unmarked(values: Any) -> Any:
    """The values themselves, whether or not ``C()`` marked them as a factor."""
    return values.data if isinstance(values, Coded) else values


class Stateful:
    """One call of a patsy stateful transform, which learns from the first data that it sees."""

    def __init__(self, kind: type) -> None:
        self.transform = kind()
        self.trained = False

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if type(self.transform).__module__.startswith("patsy."):
            args = tuple(arg.to_numpy() if isinstance(arg, pd.Series) else arg for arg in args)
        absent = np.asarray(pd.isna(args[0]) if args else False)
        # Values are missing after a lag, and then only the other rows are transformed.
        if absent.ndim and absent.any() and not getattr(self.transform, "takes_missing", False):
            kept = np.flatnonzero(~np.reshape(absent, (len(absent), -1)).any(axis=1))
            complete = [arg[kept] if np.shape(arg)[:1] == absent.shape[:1] else arg for arg in args]
            transformed = np.asarray(self(*complete, **kwargs))
            out = np.full((len(absent), *transformed.shape[1:]), np.nan)
            out[kept] = transformed
            return out
        if not self.trained:
            self.transform.memorize_chunk(*args, **kwargs)
            self.transform.memorize_finish()
            self.trained = True
        return self.transform.transform(*args, **kwargs)


def _select(values: Any, rows: np.ndarray | None) -> Any:
    if rows is None:
        return values
    return values.iloc[rows] if isinstance(values, pd.DataFrame) else values[rows]


def _may_overflow(code: str, scope: dict[str, Any]) -> bool:
    """Whether sums or products of the integers in the code could leave 64 bits."""
    tokens = code.split()
    sizes = []
    for token in tokens if {"*", "+", "-"} & set(tokens) else ():
        value = int(token) if token.isdecimal() else scope.get(token.partition(".")[0])
        if isinstance(value, np.ndarray | pd.api.extensions.ExtensionArray):
            value = plain(value)
        kind = getattr(getattr(value, "dtype", None), "kind", "")
        if isinstance(value, int) or kind in ("i", "u"):
            sizes.append(np.abs(np.asarray(value, dtype=float)).max(initial=1.0))
    bits = np.log2(sizes).sum() if "*" in tokens else np.log2(sum(sizes) + 1)
    return bits + 1 >= 63


def _same(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two arrays are equal but for rounding, and are missing in the same places."""
    if first.dtype.kind == second.dtype.kind == "f":
        size = np.abs(first[np.isfinite(first)]).max(initial=0.0)
        return np.allclose(first, second, 1e-7, 1e-9 * size, equal_nan=True)
    return pd.Series(first.ravel()).equals(pd.Series(second.ravel()))


# Pickling what a formula refers to: the caller's functions and patsy's transforms.


def portable_pickle(value: Any) -> bytes:
    """Pickle with cloudpickle, which joblib either depends on or includes."""
    try:
        cloudpickle = importlib.import_module("cloudpickle")
    except ImportError:
        cloudpickle = importlib.import_module("joblib.externals.cloudpickle")

    class Pickler(cloudpickle.CloudPickler):  # type: ignore[name-defined]
        def reducer_override(self, obj: Any) -> Any:
            # patsy's objects refuse pickling, though their state is plain attributes.
            if getattr(type(obj), "__getstate__", None) is no_pickling:
                return _rebuild, (type(obj), vars(obj))
            return super().reducer_override(obj)

    buffer = io.BytesIO()
    Pickler(buffer).dump(value)
    return buffer.getvalue()


def _rebuild(kind: type, state: dict[str, Any]) -> Any:
    instance: Any = object.__new__(kind)
    vars(instance).update(state)
    return instance
