"""The values of one column: bringing them to a few plain kinds, and doubting what they seem to be.

A column of any library and dtype becomes floats, integers, booleans, objects, categories or dates,
which are called plain values. The checks that follow look for data that were misread from a file,
for codes that stand for a missing value, and for values that are lost beyond a detection limit.
They refuse or warn, and never change a value.
"""

from __future__ import annotations

import datetime
import difflib
import numbers
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtri

from hdscore.exceptions import DataError, DataWarning, listing, warn
from hdscore.numerics import memory
from hdscore.numerics.arrays import Array, Index, Mask

EXACT = 2**53  # up to here, floats tell all whole numbers apart
_SHORTLIST = 300  # names that get difflib's slow comparison with a misspelt one

# Text that may be numbers, dates or ranges.
_MANY = 10  # more levels than a factor that is coded with numbers usually has
_FEW = 3  # levels of text that are a factor, whatever they look like
_SAMPLE = 500  # levels that are looked at
_DIGITS = r"[\s$€£¥(<>=~'+\-−–]*[.,]?\d[\d.,'’\s]*(?:[eE][+\-−]?\d+)?\s*"
_NUMBER = re.compile(_DIGITS + r"[%$€£¥)\-]?\s*")
_QUANTITY = re.compile(rf"(?:[A-Z]{{3}}\s)?{_DIGITS}[^\d]{{0,5}}")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"\s*(?:\d{1,4}([-/.])\d{1,2}\1\d{1,4}|\d{4}-(?:0\d|1[0-2])|\d{1,2}:\d\d(?::\d\d)?"
    rf"|(?:\d{{1,2}}[-\s]+)?{_MONTH}[-\s]+\d{{1,4}}(?:,?\s+\d{{2,4}})?)(?:[T\s].*)?",
    re.IGNORECASE,
)
_EDGE = r"[$€£¥]?\s*(\d[\d.,]*)\s*[^\d\s+-]{0,2}"
_OPEN_BAND = re.compile(rf"\s*(?:[<>≤≥]=?\s*{_EDGE}|{_EDGE}\s*\+)[^\d]*")
_BAND = re.compile(rf"\s*{_EDGE}\s*(?:-|–|to)\s*{_EDGE}[^\d]*")

# Codes for a missing value.
_MOST_ROWS = 50_000  # evenly spaced ones are looked at
_FAR = 10.0  # times the range of the other values; a series of tenfold doses stays below it
_FAR_NINES = 0.5  # the same for −9, ±99, ±999 and so on
_MOST_CODES = 3  # at one end, as 997, 998 and 999

# Detection limits.
_DISTINCT = 20  # values; with fewer, a column is a score or a count, whose edges are natural
_GAIN = 5.0  # in log-likelihood, beside the logarithm of the number of columns
_SHIFT = 1.0  # standard deviations below the least value, for the origin of a skewed distribution
_SKEWNESS_ERRORS = 3.0  # standard errors by which the skewness may miss that of a truncated normal


def as_array(values: Any) -> Any:
    """A numpy or pandas array of the values, without a copy where possible."""
    if isinstance(values, pd.Series | pd.Index):
        return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return values
    refuse_unevaluated(values)
    if is_arrow_column(values):
        if str(values.type).endswith("_view") or hasattr(values.type, "run_end_type"):
            return np.array(values.to_pylist(), object)  # Arrow cannot select rows of these
        return pd.arrays.ArrowExtensionArray(values)
    if library(values) == "polars" and hasattr(values, "to_numpy"):
        return _from_polars(values)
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


def refuse_unevaluated(values: Any) -> None:
    """Refuse the expressions and queries of other libraries, which hold no values."""
    origin, kinds = library(values), {kind.__name__ for kind in type(values).__mro__}
    if origin == "polars" and "LazyFrame" in kinds:
        raise DataError("A polars LazyFrame holds no values yet. Call .collect() first.")
    if origin == "pyarrow" and "RecordBatchReader" in kinds:
        raise DataError("An Arrow stream holds no values yet. Call .read_all() first.")
    if origin in ("polars", "pyarrow", "pandas") and kinds & {"Expr", "Expression"}:
        example = ", as with data.select(expression).to_series()" if origin == "polars" else ""
        raise DataError(
            f"{str(values)[:60]} is a {origin} expression, which is neither a name nor values. "
            f"Give a column's name as text, or compute the values first{example}."
        )


def is_arrow_column(values: Any) -> bool:
    """Whether it is one Arrow array, whole or in chunks."""
    return library(values) == "pyarrow" and hasattr(values, "null_count")


def named_columns(frame: Any) -> list[tuple[Any, Any]]:
    """The names and the columns of a frame of pandas, polars or Arrow; of anything else, none."""
    if isinstance(frame, pd.DataFrame):
        return list(frame.items())
    if library(frame) == "polars" and hasattr(frame, "get_columns"):
        return [(column.name, column) for column in frame.get_columns()]
    if library(frame) == "pyarrow" and hasattr(frame, "column_names"):
        return list(zip(frame.column_names, frame.columns, strict=True))
    return []


def _from_polars(values: Any) -> Any:
    """A polars Series or DataFrame as an array."""
    if hasattr(values, "get_columns"):
        return pd.DataFrame(dict(enumerate(map(_from_polars, values.get_columns())))).to_numpy()
    kind = type(values.dtype).__name__
    if kind in ("Enum", "Categorical"):
        levels = values.dtype.categories.to_list() if kind == "Enum" else None
        return pd.Categorical(values.to_list(), categories=levels, ordered=kind == "Enum")
    if kind in ("Int128", "UInt128"):  # numpy has no such numbers
        narrow = values.cast(int, strict=False)
        if narrow.null_count() == values.null_count():
            return _from_polars(narrow)
        return pd.Categorical(pd.Index(values.to_list(), dtype=object))  # ids, with every digit
    if "Int128" in str(values.dtype):  # in a list or a structure
        return np.fromiter(values.to_list(), object, len(values))
    if kind in ("Int64", "UInt64") and values.null_count():  # floats would merge long ids
        absent = values.is_null().to_numpy()
        return pd.arrays.IntegerArray(values.fill_null(0).to_numpy(), absent)
    return values.to_numpy()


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
    """Objects as booleans or numbers if they all are such, and else as they are."""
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


def is_numeric(values: Any) -> bool:
    """Whether plain values are real numbers. Booleans are levels, as in patsy."""
    return values.dtype.kind in "fiu"


def missing_rows(values: Any) -> np.ndarray:
    """Which rows hold a missing value."""
    absent: Any = np.asarray(pd.isna(plain(values)))
    return absent if absent.ndim == 1 else absent.any(axis=tuple(range(1, absent.ndim)))


def composed(value: Any) -> Any:
    """Text in Unicode's form NFC, so that spellings which look the same are the same."""
    return unicodedata.normalize("NFC", value) if isinstance(value, str) else value


def one_spelling(values: Any) -> Any:
    """A column of plain values, with all its text in Unicode's form NFC."""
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


def library(value: object) -> str:
    """The package that defines the type of a value, found without importing it."""
    return type(value).__module__.partition(".")[0]


# Parts of messages.


def refuse(bad: np.ndarray, index: pd.Index, problem: str, remedy: str) -> None:
    """Raise if any row is bad, saying how many are and which comes first."""
    if count := np.count_nonzero(bad):
        first = index[[bad.argmax()]].tolist()[0]
        where = f"row {first!r}" if count == 1 else f"{count:,} rows, first in row {first!r}"
        raise DataError(f"{problem} in {where}. {remedy}")


def suggestion(name: str, names: Sequence[str]) -> str:
    """A sentence with the closest names, or with the first few if none is close."""
    wanted = name.casefold().strip()
    folded = {candidate.casefold().strip(): candidate for candidate in names}
    candidates = list(folded)
    if len(candidates) > _SHORTLIST:
        score = -np.abs(np.fromiter(map(len, candidates), float) - len(wanted)) / 2
        text = np.array(candidates, dtype="U40")
        for start in range(min(len(wanted), 20)):
            score += np.char.find(text, wanted[start : start + 2]) >= 0
        candidates = [candidates[j] for j in np.argsort(-score, kind="stable")[:_SHORTLIST]]
    if close := difflib.get_close_matches(wanted, candidates, n=3, cutoff=0.5):
        return f"Did you mean {' or '.join(repr(folded[match]) for match in close)}?"
    return f"The names are {listing(names)}." if names else "There are no names to choose from."


def quoted(name: str) -> str:
    """A column's name as a formula spells it."""
    if name.isidentifier():
        return name
    return f"Q({name!r})" if "`" in name else f"`{name}`"


# Frames and columns that are not what the caller takes them for.


def misreading(names: Sequence[str]) -> str:
    """What the column names say went wrong when the file was read, if anything."""
    for separator in ";\t|,":
        if 0 < len(names) <= 2 and separator in names[0][:-1] and "Unnamed: 1" not in names:
            return (
                f"The file seems misread: the column name {names[0][:60]!r} holds the separator "
                f"{separator!r}. Read it with pandas.read_csv(..., sep={separator!r})."
            )
    unnamed = sum(name.startswith("Unnamed: ") for name in names)
    if (len(names) == 1 and not names[0].isidentifier()) or unnamed > max(len(names) - 1, 0) / 2:
        return (
            f"The file seems misread: its column names are {listing(names, 3)}, as when a title "
            "stands above the header. Read it with pandas.read_csv(..., skiprows=...)."
        )
    if len(names) > 1 and all(map(_NUMBER.fullmatch, names)) and any("." in n for n in names):
        return (
            f"The file seems to have no header: its column names are {listing(names, 3)}. "
            "Read it with pandas.read_csv(..., header=None, names=...)."
        )
    return ""


def check_first_row(name: str, values: Any) -> None:
    """Refuse a column of many numbers under one word, which usually names their scale, as "kg"."""
    if isinstance(values, pd.Categorical) or not len(values):
        return
    if not isinstance(first := values[0], str):
        return
    head = pd.Series(np.asarray(values[:_SAMPLE], dtype=object)).dropna()
    numbers = pd.to_numeric(head, errors="coerce")
    if numbers.isna().tolist() == [True] + [False] * (len(head) - 1) and numbers.nunique() > _MANY:
        raise DataError(
            f"Column {name!r} holds numbers, but its first row is {first!r}. If that is a row of "
            "units, read the file with pandas.read_csv(..., skiprows=[1]); if it marks a missing "
            "value, with na_values=."
        )


def check_factor(
    name: str, values: Any, levels: Sequence[Any], counts: np.ndarray, written: bool
) -> None:
    """Refuse a column that would become dummies though it holds numbers, dates or identifiers.

    A column that is ``written`` in the formula, not reached by ``.``, gets the benefit of doubt.
    """
    declared = isinstance(values, pd.Categorical)
    text = [str(level) for level in levels[:_SAMPLE]]
    many = len(levels) > _MANY

    def mostly(pattern: re.Pattern[str]) -> bool:
        """Whether the pattern matches in most rows, or else nearly all of many levels."""
        hits = np.array([pattern.fullmatch(level) is not None for level in text])
        rows = counts[:_SAMPLE]
        return bool(rows[hits].sum() > rows.sum() / 2 or (many and hits.mean() > 0.8))

    def fail(problem: str, convert: str) -> DataError:
        return DataError(
            f"Column {name!r} {problem}, and would turn into {len(levels):,} dummies. {convert}"
            f"Leave it out with '- {quoted(name)}', or write C({quoted(name)}) to keep it as a "
            "factor."
        )

    bands = np.mean(list(map(_is_band, text))) > (0.5 if many else 0.0)
    suspect = not (declared or bands) and len(levels) > (_MANY if written else _FEW)
    times = datetime.date | datetime.time | datetime.timedelta | pd.Period | np.datetime64
    if not declared and isinstance(levels[0], times) or (suspect and mostly(_DATE)):
        raise fail(
            f"holds dates or times, such as {text[0]!r}",
            "Convert it to a number, such as (pandas.to_datetime(column) - start).dt.days. ",
        )
    if suspect and mostly(_QUANTITY if many else _NUMBER):
        unreadable = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").isna()
        raise fail(
            f"is text that looks like numbers, such as {str(levels[unreadable.argmax()])!r}",
            "Convert it with read_csv's decimal=, thousands= or na_values=, or by removing the "
            "symbols and calling pandas.to_numeric. ",
        )
    n = counts.sum()
    if not written and (len(levels) == n > 4 or (many and len(levels) > n / 2)):
        raise fail(f"looks like an identifier, with {len(levels):,} values in {n:,} rows", "")
    seen: dict[str, str] = {}
    for level in text:
        if (twin := seen.setdefault(level.strip().casefold(), level)) != level and not declared:
            warn(
                f"Column {name!r} has the levels {twin!r} and {level!r}, which differ only in "
                "spaces or case. If they are one level, merge them with .str.strip().str.lower(); "
                f"if not, write C({quoted(name)}).",
                DataWarning,
            )
            break


def _is_band(level: str) -> bool:
    """Whether text names a range, as '<20', '20-40' and '100+' do."""
    if closed := _BAND.fullmatch(level):
        low, high = pd.to_numeric([edge.replace(",", "") for edge in closed.groups()], "coerce")
        return bool(low < high)  # 2020-01 is a month
    return _OPEN_BAND.fullmatch(level) is not None


def check_labels(values: Any, name: str) -> None:
    """Warn of labels of groups that were rounded when they became floats."""
    if values.dtype.kind == "f" and np.abs(values).max(initial=0.0) > EXACT:
        warn(
            f"{name!r} holds floats above 9e15, so different ids may have been rounded to one. "
            "Read it as text, or with dtype='Int64'.",
            DataWarning,
        )


# Repeated values far outside a column's range, which are likely codes for a missing one.


def about_codes(matrix: Any, columns: Index, names: Sequence[str]) -> list[str]:
    """A message for each repeated value far outside a column's range, which may mean "missing".

    It looks at these ``columns`` of a dense or sparse matrix. ``names`` are those of all its
    columns.
    """
    sample = matrix[:: -(-matrix.shape[0] // _MOST_ROWS)]
    low = _dense(sample.min(axis=0)).ravel()[columns]
    high = _dense(sample.max(axis=0)).ravel()[columns]
    found = defaultdict(list)
    columns = columns[(_is_round(low) | _is_round(high)) & (high / 2 - low / 2 > 4)]
    for block in memory.blocks(len(columns), 4 * sample.shape[0]):
        ordered = np.sort(_dense(sample[:, columns[block]]), axis=0)
        for side in (1, -1):
            for k in np.flatnonzero(_ends_in_code(side * ordered[::side], side)).tolist():
                found[ordered[::side][-1, k]].append(names[columns[block][k]])
    return [
        f"The value {code:g} is repeated in {listing(affected)}, far outside the range of the "
        "others. If it is a code for a missing value, it makes the results wrong: replace it by "
        "NaN."
        for code, affected in found.items()
    ]


def _ends_in_code(ordered: Array, side: int) -> Mask:
    """Whether each rising column ends in a few round values beyond its widest gap.

    ``side`` is −1 if the columns were negated, so that their ends are the data's lowest values.
    """
    gaps = np.diff(ordered, axis=0)
    places = np.arange(ordered.shape[1])
    last = len(gaps) - 1 - gaps[::-1].argmax(axis=0)  # the last value before the gap
    distinct = np.sum((gaps > 0) & (np.arange(len(gaps))[:, None] >= last), axis=0)
    few = (distinct <= _MOST_CODES) & (len(gaps) - last > distinct) & _is_round(ordered[-1])
    digits = np.log10(np.floor(np.abs(ordered[-1])) + 1)
    nines = (digits == digits.round()) & ((digits > 1) | (side * ordered[-1] == -9))
    spread = ordered[last, places] - ordered[0]
    return few & (spread > 0) & (gaps[last, places] / np.where(nines, _FAR_NINES, _FAR) > spread)


def _is_round(values: Array) -> Mask:
    """Whether they have one decimal at most, even in single precision."""
    small = np.where(np.abs(values) < 1e12, values, 0.05)
    return np.abs(small - small.round(1)) <= 1e-7 * np.abs(small)


def _dense(values: Any) -> Array:
    return values.toarray() if sparse.issparse(values) else values


# Columns whose missing values look like those beyond a detection limit.


def about_limits(values: Array, names: list[str]) -> list[str]:
    """A message for the columns that seem to lack their lowest values, and one for the highest.

    Such a column, or its logarithm, fits a normal distribution that is truncated at the missing
    share much better than any of a few whole ones, and has about that distribution's skewness.
    """
    ordered = np.sort(values, axis=0)
    distinct = np.sum(np.diff(ordered, axis=0) > 0, axis=0) + 1
    which = np.flatnonzero(np.isnan(ordered[-1]) & (distinct >= _DISTINCT) & (ordered[0] != 0))
    if not len(which):
        return []
    candidates = ordered[:, which]
    whole, cut = _fits(candidates)
    count = np.sum(~np.isnan(candidates), axis=0)
    low, high = candidates[0], np.nanmax(candidates, axis=0)
    # Other whole distributions with a hard or a steep edge: uniform, gamma and skewed ones.
    whole = np.maximum(whole, -count * np.log((high - low) / np.sqrt(2 * np.pi)))
    shifted = np.log(candidates - low + _SHIFT * np.nanstd(candidates, axis=0))
    whole = np.maximum(whole, _fits(shifted)[0] - np.nansum(shifted, axis=0))
    if len(positive := np.flatnonzero(low > 0)):
        logs = np.log(candidates[:, positive])
        total = np.nansum(logs, axis=0)
        lognormal, censored = (fit - total for fit in _fits(logs))
        gamma = _fits(3 * np.exp(logs / 3))[0] - 2 / 3 * total
        whole[positive] = np.maximum.reduce([whole[positive], lognormal, gamma])
        cut[:, positive] = np.maximum(cut[:, positive], censored)
    found = cut - np.maximum(whole, cut[::-1]) > _GAIN + np.log(len(which))
    return [
        f"The observed values of {listing([names[k] for k in which[marked]])} look cut off {side}, "
        "as by a detection limit. Values beyond a limit are not missing at random, and imputing "
        "them gives wrong answers. If there is a limit, put it in those cells and add a column "
        "that marks them."
        for side, marked in zip(("below", "above"), found, strict=True)
        if marked.any()
    ]


def _fits(values: Array) -> tuple[Array, Array]:
    """The log-likelihoods of each column as a normal sample: whole, and truncated.

    The second result has two rows, for the loss of the lower end and of the upper one. It is −∞
    where the skewness does not fit the truncation. The share that is cut off is that of the NaNs.
    """
    seen = ~np.isnan(values)
    n = seen.sum(axis=0)
    share = 1 - seen.mean(axis=0)
    gaps = np.where(seen, values - np.nanmean(values, axis=0), 0.0)
    spread = np.sqrt(np.sum(gaps**2, axis=0) / n)
    gaps /= spread
    skewness = np.sum(gaps * gaps * gaps, axis=0) / n * [[1], [-1]]
    reach = np.array([-gaps.min(axis=0), gaps.max(axis=0)])  # from the mean to each edge
    edge = ndtri(share)
    # The inverse of the fitted standard deviation, when the last value is the quantile ``edge``.
    root = np.sqrt((edge * reach) ** 2 + 4 * (1 + reach**2))
    inverse = (root - edge * reach) / (2 * (1 + reach**2))
    cut = np.log(inverse / (1 - share)) - ((inverse * reach + edge) ** 2 + inverse**2) / 2
    mills = np.exp(-(edge**2) / 2) / np.sqrt(2 * np.pi) / (1 - share)
    # The skewness of the truncated normal distribution, from the inverse Mills ratio.
    expected = mills * ((mills - edge) * (2 * mills - edge) - 1)
    expected /= (1 - mills * (mills - edge)) ** 1.5
    alike = np.abs(skewness - expected) < _SKEWNESS_ERRORS * np.sqrt(6 / n) + expected / 4
    return -n * (0.5 + np.log(spread)), np.where(alike, n * (cut - np.log(spread)), -np.inf)
