"""One column of values, of any library and dtype, brought to a few plain kinds."""

from __future__ import annotations

import numbers
import unicodedata
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from hdscore.exceptions import DataError, DataWarning, warn

EXACT = 2**53  # up to here, floats tell all whole numbers apart


def library(value: object) -> str:
    """The package that defines the type of a value, found without importing it."""
    return type(value).__module__.partition(".")[0]


def as_array(values: Any) -> Any:
    """A numpy or pandas array of the values, without a copy where possible."""
    if isinstance(values, pd.Series | pd.Index):
        return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return values
    if library(values) == "pyarrow" and hasattr(values, "type"):  # one column
        return pd.arrays.ArrowExtensionArray(values)
    if library(values) == "polars":
        if type(values).__name__ == "LazyFrame":
            raise DataError("A polars LazyFrame holds no values yet. Call .collect() first.")
        kind = type(getattr(values, "dtype", None)).__name__
        if kind in ("Enum", "Categorical"):
            levels = values.dtype.categories.to_list() if kind == "Enum" else None
            return pd.Categorical(values.to_list(), categories=levels, ordered=kind == "Enum")
        if kind in ("Int64", "UInt64") and values.null_count():  # floats would merge long ids
            absent = values.is_null().to_numpy()
            return pd.arrays.IntegerArray(values.fill_null(0).to_numpy(), absent)
        return values.to_numpy()
    if np.ma.is_masked(values):
        if values.dtype.kind in "iu" and values.ndim == 1:
            return pd.arrays.IntegerArray(values.data, values.mask)
        return values.astype(float if values.dtype.kind in "fiu" else object).filled(np.nan)
    try:
        array = np.asarray(values)
    except ValueError:
        raise DataError("The rows of a list differ in length. Give each the same length.") from None
    # Beside a NaN in a list, numpy would turn booleans and long ids into floats, and NaN into text.
    listed = array.dtype.kind == "f" and isinstance(values, list)
    mixed = listed and any(type(v) is bool or (type(v) is int and abs(v) > EXACT) for v in values)
    return np.asarray(values, dtype=object) if mixed or array.dtype.kind in "US" else array


def plain(values: Any) -> Any:
    """Float64, int64, bool or object values; categoricals and dates stay as they are."""
    kind = values.dtype.kind
    if isinstance(values, pd.Categorical) or kind in "mMc":
        return values
    if not isinstance(values, np.ndarray):
        if hasattr(getattr(values.dtype, "pyarrow_dtype", None), "ordered"):  # a dictionary
            return values.__arrow_array__().to_pandas().array
        if kind == "f" or (kind in "iu" and values.isna().any()):
            return values.to_numpy(dtype=float, na_value=np.nan)
        values = np.asarray(values, dtype=np.int64 if kind in "iu" else object)
    if values.dtype.kind == "O" and values.ndim == 1:
        return _from_objects(values)
    if kind == "f":
        return values.astype(float, copy=False)
    signed = kind == "i" or (kind == "u" and values.max(initial=0) < 2**63)  # for differences
    return values.astype(np.int64, copy=False) if signed else values


def _from_objects(values: np.ndarray) -> np.ndarray:
    if len(values) and isinstance(values[0], str):
        return values
    absent = pd.isna(values)
    types = set(map(type, values[~absent]))
    if types and types <= {bool, np.bool_}:
        return values if absent.any() else values.astype(bool)
    if not all(issubclass(kind, numbers.Real | Decimal) for kind in types):
        return values
    if not absent.any() and all(issubclass(kind, numbers.Integral) for kind in types):
        integers = np.array(values.tolist())
        return integers if is_numeric(integers) else values.astype(float)
    return np.where(absent, np.nan, values).astype(float)


def composed(value: Any) -> Any:
    """Text in Unicode's form NFC, so that spellings which look the same are the same."""
    return unicodedata.normalize("NFC", value) if isinstance(value, str) else value


def one_spelling(values: Any) -> Any:
    """The same for a column of plain values."""
    if isinstance(values, pd.Categorical):
        if values.categories.inferred_type != "string":
            return values
        codes, levels = pd.factorize(values.categories.map(composed))
        return pd.Categorical.from_codes(np.append(codes, -1)[values.codes], levels, values.ordered)
    if values.dtype != object or values.ndim > 1:
        return values
    texts = [value for value in values.tolist() if isinstance(value, str)]
    if unicodedata.is_normalized("NFC", " ".join(texts)):
        return values
    return np.fromiter(map(composed, values), object, len(values))


def is_numeric(values: Any) -> bool:
    """Whether plain values are real numbers. Booleans are levels, as in patsy."""
    return values.dtype.kind in "fiu"


def missing_rows(values: Any) -> np.ndarray:
    """Which rows hold a missing value."""
    absent: Any = np.asarray(pd.isna(plain(values)))
    return absent if absent.ndim == 1 else absent.any(axis=tuple(range(1, absent.ndim)))


def as_floats(values: Any, what: str) -> np.ndarray:
    """Numbers or booleans as float64, with NaN where missing. May share memory with the input."""
    values = plain(values)
    if values.dtype.kind in "fiub":
        return values.astype(float, copy=False)
    objects = np.asarray(pd.Series(values).astype(object))
    absent = pd.isna(objects)
    others = [v for v in objects[~absent] if not isinstance(v, numbers.Real | Decimal | np.bool_)]
    if others:
        words = pd.to_numeric(pd.Series(others).astype(str), errors="coerce").isna()
        raise DataError(
            f"{what} must hold real numbers, but holds {others[words.argmax()]!r}. Convert it "
            "first, for example with pandas.to_numeric(..., errors='coerce')."
        )
    return np.where(absent, np.nan, objects).astype(float)


def check_labels(values: Any, name: str) -> None:
    """Warn of labels of groups that were rounded when they became floats."""
    if values.dtype.kind == "f" and np.abs(values).max(initial=0.0) > EXACT:
        warn(
            f"{name!r} holds floats above 9e15, so different ids may have been rounded to one. "
            "Read it as text, or with dtype='Int64'.",
            DataWarning,
        )


def refuse(bad: np.ndarray, index: pd.Index, problem: str, remedy: str) -> None:
    """Raise if any row is bad, saying how many are and which comes first."""
    if count := np.count_nonzero(bad):
        first = index[[bad.argmax()]].tolist()[0]
        where = f"row {first!r}" if count == 1 else f"{count:,} rows, first in row {first!r}"
        raise DataError(f"{problem} in {where}. {remedy}")
