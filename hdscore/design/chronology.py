"""The order in time of the labels of periods, and how far it is known.

Numbers and dates have an order, and a categorical may declare one. Text is read if all the labels
follow one pattern. Its order is known if they are numbers or dates that can be read in only one
way. It is a guess if they are numbered names, as "w1" to "w12", or the names of months, since
those may count down or start again within the data.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd

from hdscore import constants
from hdscore.exceptions import DataError, DataWarning, listing, warn

Certainty = Literal["known", "guessed", "unknown"]

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:length]: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for length in (3, 4, len(name))
}
_FIELD = re.compile(r"\d+|[^\W\d_]+")
_NUMBERED = re.compile(r"(\D*?)([+-]?\d+(?:\.\d+)?)(\D*)")
_DECLARE = (
    "Convert it to numbers or dates, or declare the order with "
    "pandas.Categorical(column, categories=[...], ordered=True)."
)


@dataclass(frozen=True)
class Chronology:
    """The ``periods`` of the column ``name`` from first to last, or sorted if that is unknown."""

    name: str
    periods: list[Any]
    certainty: Certainty

    def require(self) -> None:
        """For a result that depends on the order: refuse an unknown one, and warn of a guess."""
        if self.certainty == "unknown":
            raise self.refusal()
        if self.certainty == "guessed":
            warn(
                f"The periods of {self.name!r} are text, and are taken in the order "
                f"{listing(self.periods, 12)}. If that is wrong, so is this result. {_DECLARE}",
                DataWarning,
            )

    def refusal(self) -> DataError:
        """The error for text whose order cannot be relied on."""
        return DataError(
            f"{self.name} holds text such as {listing(self.periods[:2])}, whose order is not "
            f"known. {_DECLARE}"
        )


def chronology(name: str, levels: list[Any], dtype: Any) -> Chronology:
    """The order of the ``levels`` of a column, which come sorted or as its categories have them."""
    if not any(isinstance(level, str) for level in levels):
        return Chronology(name, levels, "known")
    if getattr(dtype, "ordered", False) and not dtype.categories.is_monotonic_increasing:
        return Chronology(name, levels, "known")
    periods, certainty = _read(levels)
    if certainty == "known" or not is_declared(dtype):
        return Chronology(name, periods, certainty)
    if dtype.ordered and certainty == "guessed" and periods != levels:
        # Without categories=, pandas declares the alphabetical order, in which w10 precedes w2.
        return Chronology(name, levels, "guessed")
    # Categories that are not marked as ordered may only be in the order in which they occurred.
    agreed = dtype.ordered or (certainty == "guessed" and periods == levels)
    return Chronology(name, levels, "known" if agreed else "guessed")


def is_declared(dtype: Any) -> bool:
    """Whether it is a categorical whose order is more than the alphabet's."""
    if not isinstance(dtype, pd.CategoricalDtype):
        return False
    return bool(dtype.ordered or not dtype.categories.is_monotonic_increasing)


def is_date(label: Any) -> bool:
    """Whether text has a year beside other numbers or a month, as a date does."""
    pattern, numbers = _fields(label) if isinstance(label, str) else ((), [])
    dated = {"#", "@", "q", "t"}.issuperset(pattern)  # with the letters of quarters and ISO times
    return dated and len(numbers) > 1 and any(map(_is_year, numbers))


def _read(labels: list[Any]) -> tuple[list[Any], Certainty]:
    """The labels in the order that their text gives, if all its readings agree on one."""
    texts = [str(label).strip().casefold() for label in labels]
    readings, certainty = _as_numbered(texts) or _as_dates(texts)
    orders = {tuple(sorted(range(len(keys)), key=keys.__getitem__)) for keys in readings}
    if len(orders) != 1 or len(set(readings[0])) < len(labels):
        return labels, "unknown"
    return [labels[k] for k in orders.pop()], certainty


def _as_numbered(texts: list[str]) -> tuple[list[list[Any]], Certainty] | None:
    """The reading of labels that are one number inside the same text."""
    parts = [match.groups() for text in texts if (match := _NUMBERED.fullmatch(text))]
    if len(parts) < len(texts) or len({(before, after) for before, _, after in parts}) > 1:
        return None
    numbers = [float(number) for _, number, _ in parts]
    before, _, after = parts[0]
    if before and max(numbers) <= 0 and all(number[0] == "-" for _, number, _ in parts):
        numbers = [-number for number in numbers]  # the hyphen of "wave-1" is no minus sign
    # "2001.10" may be a month, and "1.2001" one too.
    whole = not any("." in number for _, number, _ in parts)
    known = whole and (not (before or after) or all(map(_is_year, numbers)))
    return [numbers], "known" if known else "guessed"


def _as_dates(texts: list[str]) -> tuple[list[list[Any]], Certainty]:
    """Each possible reading of labels that have the same fields, such as a day, month and year."""
    patterns, rows = zip(*map(_fields, texts), strict=True)
    if len(set(patterns)) > 1 or not rows[0]:
        return [], "unknown"
    kinds = [kind for kind in patterns[0] if kind in ("#", "@")]
    columns = list(zip(*rows, strict=True))
    years = [k for k, column in enumerate(columns) if all(map(_is_year, column))]
    if kinds == ["@"]:
        return [list(columns[0])], "guessed"
    if not years or years[0] > 2:
        return [], "unknown"
    leading = [[0], [1, 0], [2, 0, 1], [2, 1, 0]]  # the fields, from the year to the finest
    possible = [fields for fields in leading if fields[0] == years[0]]
    if years[0] == 2:  # the month may come before the day or after it
        named = [fields for fields in possible if kinds[fields[1]] == "@"]
        possible = named or [fields for fields in possible if max(columns[fields[1]]) <= 12]
    return [
        [(*(row[k] for k in fields), *row[len(fields) :]) for row in rows] for fields in possible
    ], "known"


def _fields(text: str) -> tuple[tuple[str, ...], list[int]]:
    """The words of a label, with # for a number and @ for a month; and those as numbers."""
    pattern, numbers = [], []
    for word in _FIELD.findall(text.casefold()):
        if word.isdecimal() or word in _MONTH_NUMBERS:
            numbers.append(_MONTH_NUMBERS.get(word) or int(word))
        pattern.append("#" if word.isdecimal() else "@" if word in _MONTH_NUMBERS else word)
    return tuple(pattern), numbers


def _is_year(number: float) -> bool:
    earliest, latest = constants.CALENDAR_YEARS
    return earliest <= number <= latest
