"""Recognising text columns and frames that are not what the caller takes them for."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hdscore.exceptions import DataError, DataWarning, listing, warn

_MANY = 10  # more levels than a factor that is coded with numbers usually has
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
_FEW = 3  # levels of text that are a factor, whatever they look like
_SAMPLE = 500  # levels that are looked at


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


def quoted(name: str) -> str:
    """A column's name as a formula spells it."""
    if name.isidentifier():
        return name
    return f"Q({name!r})" if "`" in name else f"`{name}`"


def _is_band(level: str) -> bool:
    """Whether text names a range, as '<20', '20-40' and '100+' do."""
    if closed := _BAND.fullmatch(level):
        low, high = pd.to_numeric([edge.replace(",", "") for edge in closed.groups()], "coerce")
        return bool(low < high)  # 2020-01 is a month
    return _OPEN_BAND.fullmatch(level) is not None


def check_first_row(name: str, values: Any) -> None:
    """Refuse a column of many numbers under one word, which is usually their unit."""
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
        hits = np.array([pattern.fullmatch(level) is not None for level in text])
        rows = counts[:_SAMPLE]
        return bool(rows[hits].sum() > rows.sum() / 2 or (many and hits.mean() > 0.8))

    def fail(problem: str, convert: str) -> DataError:
        return DataError(
            f"Column {name!r} {problem}, and would turn into {len(levels):,} dummies. {convert}"
            f"Leave it out with '- {quoted(name)}', or write C({quoted(name)}) to keep it as a "
            "factor."
        )

    bands = np.mean(list(map(_is_band, text))) > 0.5 * many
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
