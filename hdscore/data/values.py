"""One column of values, of any library and dtype, brought to a few plain kinds."""

from __future__ import annotations

import numbers
import unicodedata
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from hdscore.exceptions import DataError


def library(value: object) -> str:
    """The package that defines the type of a value, found without importing it."""
    return type(value).__module__.partition(".")[0]


def as_array(values: Any) -> Any:
    """A numpy or pandas array of the values, without a copy where possible."""
    if isinstance(values, pd.Series | pd.Index):
        return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return values
    if library(values) == "polars":
        if type(values).__name__ == "LazyFrame":
            raise DataError("A polars LazyFrame holds no values yet. Call .collect() first.")
        kind = type(getattr(values, "dtype", None)).__name__
        if kind in ("Enum", "Categorical"):
            levels = values.dtype.categories.to_list() if kind == "Enum" else None
            return pd.Categorical(values.to_list(), categories=levels)
        return values.to_numpy()
    if np.ma.is_masked(values):
        return values.astype(float if values.dtype.kind in "fiu" else object).filled(np.nan)
    try:
        array = np.asarray(values)
    except ValueError:
        raise DataError("The rows of a list differ in length. Give each the same length.") from None
    # Beside a NaN in a list, numpy would turn booleans into floats, and the NaN into text.
    mixed = array.dtype.kind == "f" and isinstance(values, list) and bool in map(type, values)
    return np.asarray(values, dtype=object) if mixed or array.dtype.kind in "US" else array


def plain(values: Any) -> Any:
    """Float64, int64, bool or object values; categoricals and dates stay as they are."""
    kind = values.dtype.kind
    if isinstance(values, pd.Categorical) or kind in "mMc":
        return values
    if not isinstance(values, np.ndarray):
        if kind == "f" or (kind in "iu" and values.isna().any()):
            return values.to_numpy(dtype=float, na_value=np.nan)
        values = np.asarray(values, dtype=np.int64 if kind in "iu" else object)
    if values.dtype.kind == "O" and values.ndim == 1:
        return _from_objects(values)
    if kind == "f":
        return values.astype(float, copy=False)
    return values.astype(np.int64) if kind in "iu" and values.itemsize < 8 else values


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


def refuse(bad: np.ndarray, index: pd.Index, problem: str, remedy: str) -> None:
    """Raise if any row is bad, saying how many are and which comes first."""
    if count := np.count_nonzero(bad):
        first = index[[bad.argmax()]].tolist()[0]
        where = f"row {first!r}" if count == 1 else f"{count:,} rows, first in row {first!r}"
        raise DataError(f"{problem} in {where}. {remedy}")
