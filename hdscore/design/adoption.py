"""A panel whose units adopt a treatment at different times, read from one row a unit and period.

The response is read in every period. The controls, the weights and the clusters are read only in
the base periods, each of which is the last before some cohort adopts. So a value that is missing
in any other period costs nothing.
"""

from __future__ import annotations

import datetime
import re
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from hdscore.arguments import check_whole, is_number
from hdscore.design import keywords
from hdscore.design.build import from_formula
from hdscore.design.chronology import chronology
from hdscore.design.design import Design
from hdscore.design.factors import factorize
from hdscore.design.surveys import Survey
from hdscore.design.syntax import parse, require_text
from hdscore.design.table import Table
from hdscore.design.values import check_labels, missing_rows, one_spelling, plain
from hdscore.design.variables import Coded
from hdscore.exceptions import DataError, FormulaError, OptionError, UnknownNameError, listing
from hdscore.numerics.arrays import Array, Index

_WHOLE = re.compile(r"\s*[+-]?\d+\s*")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d.*")
_CODES_FROM = 10_000  # larger whole numbers are no years, but codes such as 200501, or days
_WORDS = {"no": 0, "yes": 1, "false": 0, "true": 1}
_DIGITS = 8  # to which times are compared


class Names(NamedTuple):
    """The columns of the data that describe the panel. One of the last two is None."""

    unit: str
    time: str
    first_treated: str | None
    treatment: str | None

    @property
    def adoption(self) -> str:
        """The column that says when a unit adopts."""
        return self.first_treated or self.treatment or ""


@dataclass
class Adoption:
    """n units in T periods. Both are known by their places in ``units`` and ``periods``."""

    names: Names
    units: list[Any]
    periods: list[Any]
    clock: Array  # the time of each period, on the scale in which time since adoption is told
    starts: Array  # each unit's first treated period: T if that is after the last, inf for never
    anticipation: int  # the periods before its start in which a unit may already respond
    outcomes: Array  # n × T, with NaN where there is none
    rows: Index  # n × T: the row of ``design``, or −1
    design: Design  # of the rows in the base periods; its response is only a placeholder
    incomplete: int  # rows without a unit, a time or a response
    between: int  # units whose adoption lies between two periods
    zero_is_never: bool  # though 0 is also the first period

    @property
    def cohorts(self) -> list[int]:
        """The starts that have a period to compare with."""
        return _cohorts(self.starts, len(self.periods), self.anticipation)

    def base(self, start: int) -> int:
        """The period that a cohort's changes are measured from."""
        return start - 1 - self.anticipation

    def since(self, start: int, period: int) -> int:
        """The time from a cohort's first treated period to another period."""
        return round(self.clock[period] - self.clock[start])


def _cohorts(starts: Array, count: int, anticipation: int) -> list[int]:
    return [int(start) for start in np.unique(starts) if anticipation < start < count]


def read_adoption(
    formula: str,
    data: Any,
    env: patsy.EvalEnvironment,
    names: Names,
    anticipation: int,
    missing: str,
    **columns: Any,
) -> Adoption:
    """The panel of a formula. ``columns`` are the keywords that have a value for each row."""
    require_text(formula)
    anticipation = check_whole("anticipation", anticipation, 0)
    if missing not in ("drop", "raise"):
        raise OptionError(
            f"did() takes missing='drop' or 'raise', and not {missing!r}. Controls are needed only "
            "in the period before each adoption. To keep a unit that lacks one there, fill it in "
            "from the unit's earlier rows."
        )
    table = _table(data, names)
    left, _, absorbed = parse(formula, lambda atom: False)
    if absorbed is not None:
        raise FormulaError(
            "did() takes no effects after a bar. Comparing changes already removes those of the "
            "units and of the periods. Write any other factor as a control, as in C(region)."
        )
    # The adoption is no control, and its missing values mean never. So the formula sees only zeros.
    frame: Any = data.copy(deep=False) if isinstance(data, pd.DataFrame) else _as_dict(table)
    if names.first_treated is not None:
        frame[list(frame)[table.position(names.adoption)]] = np.zeros(len(table.index))
    # As keywords, these three are left out of a dot, and a row that lacks one is dropped.
    given: dict[str, Any] = {"unit": names.unit, "time": names.time, "adoption": names.adoption}
    response = from_formula(f"{formula[: left.end]} ~ 1", frame, env=env, missing=missing, **given)
    used = _rows_of(response, table)

    known = [names.unit, names.time, *([names.treatment] if names.treatment else [])]
    placed = np.flatnonzero(~np.any([missing_rows(table.get(k)) for k in known], axis=0))
    check_labels(plain(table.get(names.unit))[placed], names.unit)
    unit_codes, units = _levels(table, names.unit, placed)
    time_codes, periods = _levels(table, names.time, placed)
    _refuse_repeats(names, unit_codes, units, time_codes, periods)
    read = _from_first_treated if names.treatment is None else _from_treatment
    times, adopts, zero_is_never = read(
        table, names, placed, unit_codes, units, time_codes, periods
    )

    # A period in which nobody has a response is no period.
    unit_codes, time_codes = (k[np.searchsorted(placed, used)] for k in (unit_codes, time_codes))
    line, firsts, places = np.unique(times[time_codes], return_index=True, return_inverse=True)
    periods = [_plainly(periods[k]) for k in time_codes[firsts]]
    starts = np.where(np.isinf(adopts), np.inf, np.searchsorted(line, adopts))
    outcomes = np.full((len(units), len(line)), np.nan)
    outcomes[unit_codes, places] = response.y
    _require_cohorts(names, outcomes, starts, periods, anticipation)

    bases = np.array(_cohorts(starts, len(line), anticipation)) - 1 - anticipation
    in_base = np.isin(places, bases) & (places < starts[unit_codes] - anticipation)
    if not in_base.any():
        raise DataError(
            f"No unit has a response in the periods before the adoptions in {names.adoption!r}. "
            "Add the earlier rows."
        )
    wanted = np.zeros(len(table.index), bool)
    wanted[used[in_base] if np.ptp(response.y[in_base]) else used] = True  # a design needs a spread
    design = from_formula(
        formula, frame, env=env, missing=missing, subpopulation=wanted, **given, **columns
    )
    _check_controls(design, names)
    rows, found = np.full(outcomes.shape, -1), np.searchsorted(used, _rows_of(design, table))
    rows[unit_codes[found], places[found]] = np.arange(len(found))
    design.doubts = list(dict.fromkeys([*response.doubts, *design.doubts]))
    return Adoption(
        names=names,
        units=units,
        periods=periods,
        clock=_clock(line, periods),
        starts=starts,
        anticipation=anticipation,
        outcomes=outcomes,
        rows=rows,
        design=replace(design, y=np.arange(1.0 * len(found)), survey=Survey()),
        incomplete=response.n_dropped,
        between=int(np.sum((adopts > line[0]) & (adopts < line[-1]) & ~np.isin(adopts, line))),
        zero_is_never=zero_is_never,
    )


def _table(data: Any, names: Names) -> Table:
    table = Table(data)
    if not table.has_names:
        raise DataError("did() needs named columns. Pass a DataFrame or a dict.")
    if (names.first_treated is None) == (names.treatment is None):
        raise OptionError(
            "did() needs to know when each unit adopts. Pass either first_treated=, a column with "
            "its first treated period, or treatment=, a column that is 1 in the treated rows."
        )
    for role, name in names._asdict().items():
        if name is None and role not in ("unit", "time"):
            continue
        if not isinstance(name, str):
            raise OptionError(f"{role} must be the name of a column, not a {type(name).__name__}.")
        if name not in table:
            indexed = f"{name!r} is in the index. Pass data.reset_index()."
            cause = indexed if name in table.index.names else table.unknown(name)
            raise UnknownNameError(f"{role}={name!r}: {cause}")
    if len({names.unit, names.time, names.adoption}) < 3:
        raise OptionError("The unit, the time and the adoption must be three different columns.")
    return table


def _as_dict(table: Table) -> dict[str, Any]:
    table.require_unique()
    return {name: table.column(k) for k, name in enumerate(table.names)} | table.extras


def _rows_of(design: Design, table: Table) -> Index:
    rows = design._row_labels._rows
    return np.arange(len(table.index)) if rows is None else rows


def _levels(table: Table, name: str, rows: Index) -> tuple[Index, list[Any]]:
    return factorize(Coded(one_spelling(plain(table.get(name))[rows])), name)


def _plainly(label: Any) -> Any:
    return int(label) if isinstance(label, float) and label.is_integer() else label


def shown(label: Any) -> str:
    """A unit or a period in a sentence. A date at midnight has no time of day."""
    return str(_plainly(label)).removesuffix(" 00:00:00")


def _some(units: list[Any], which: Any) -> str:
    found = [shown(units[k]) for k in np.unique(which)]
    return f"the unit{'s' if len(found) > 1 else ''} {listing(found)}"


def _refuse_repeats(
    names: Names, unit_codes: Index, units: list[Any], time_codes: Index, periods: list[Any]
) -> None:
    repeated = np.flatnonzero(pd.Index(unit_codes * len(periods) + time_codes).duplicated())
    if len(repeated):
        unit, period = units[unit_codes[repeated[0]]], periods[time_codes[repeated[0]]]
        raise DataError(
            f"did() needs one row for each {names.unit!r} and {names.time!r}, but the unit "
            f"{shown(unit)} has several in {shown(period)}. Name the finer unit, and pass the "
            "coarser one as groups=; or average the rows of each unit and period first."
        )


def _require_cohorts(
    names: Names, outcomes: Array, starts: Array, periods: list[Any], anticipation: int
) -> None:
    if np.isfinite(outcomes).sum(axis=1).max() < 2:
        raise DataError(
            f"No level of {names.unit!r} is seen in two periods, and did() compares changes within "
            "units. For repeated cross-sections, average the rows of each region and period first."
        )
    if not _cohorts(starts, len(periods), anticipation):
        hint = "Check that it holds each unit's first treated period, on the scale of the times"
        if names.treatment is not None:
            hint = "Check that it is 0 before a unit adopts, and 1 from then on"
        raise DataError(
            f"By {names.adoption!r}, no unit adopts within the periods of {names.time!r}, "
            f"{shown(periods[0])} to {shown(periods[-1])}, with an untreated period to compare "
            f"with. {hint}."
        )


def _check_controls(design: Design, names: Names) -> None:
    if not design.intercept:
        raise OptionError("did() needs a model with an intercept. Remove the '- 1'.")
    if design.offset is not None or design.strata is not None:
        raise FormulaError(
            "did() takes no offset() or strata(). Subtract an offset from the response, and write "
            "strata as a factor among the controls."
        )
    for inputs in design.inputs():
        if names.first_treated in inputs or inputs in (
            {names.unit},
            {names.time},
            {names.treatment},
        ):
            name = names.adoption if names.adoption in inputs else min(inputs)
            raise FormulaError(
                f"{name!r} describes the panel, so it cannot be a control too. did() allows for "
                "the units, the periods and the adoption by itself. Remove it from the formula."
            )


# When each unit adopts. Both readers give the time of each period and that of each unit's adoption.


def _from_treatment(
    table: Table,
    names: Names,
    rows: Index,
    unit_codes: Index,
    units: list[Any],
    time_codes: Index,
    periods: list[Any],
) -> tuple[Array, Array, bool]:
    codes, values = _levels(table, names.adoption, rows)
    values = [_WORDS.get(str(value).strip().casefold(), value) for value in values]
    if other := [value for value in values if value not in (0, 1)]:
        raise DataError(
            f"The treatment {names.adoption!r} must be 0 or 1, False or True, or no or yes, but "
            f"holds {listing(other, 3)}. Recode it, or pass the period of adoption as "
            "first_treated=."
        )
    times = _time_line(table, names, periods, [])[0]
    treated, when = np.array(values, bool)[codes], times[time_codes]
    adopts = np.full(len(units), np.inf)
    np.minimum.at(adopts, unit_codes[treated], when[treated])
    if (off := ~treated & (when > adopts[unit_codes])).any():
        raise DataError(
            f"{names.adoption!r} switches off again in {_some(units, unit_codes[off])}, and did() "
            "is for a treatment that stays on. Remove such units, or their rows from the switch "
            "on. For the effect of ever having been treated, set it to 1 from the adoption on."
        )
    return times, adopts, False


def _from_first_treated(
    table: Table,
    names: Names,
    rows: Index,
    unit_codes: Index,
    units: list[Any],
    time_codes: Index,
    periods: list[Any],
) -> tuple[Array, Array, bool]:
    stated = ~missing_rows(table.get(names.adoption))[rows]
    codes, labels = _levels(table, names.adoption, rows[stated])
    texts = [shown(label).strip().casefold() for label in labels]
    zero = np.array([text in ("0", "0.0") for text in texts], bool)
    never = np.array([text in ("inf", "") for text in texts], bool)
    numbers = [float(str(k)) for k in periods if _is_number(k)]
    doubtful = bool(zero.any() and numbers and min(numbers) <= 0 <= max(numbers))
    if doubtful and (never.any() or not stated.all()):  # another code means never
        zero, doubtful = np.zeros_like(zero), False
    if doubtful and min(numbers) < 0:
        raise DataError(
            f"0 in {names.adoption!r} could mean never treated, or the period 0 of {names.time!r}. "
            "If it means never, replace it by NaN. If not, shift both columns to start at 1."
        )
    dated = np.flatnonzero(~(never | zero))
    by_label, by_row = np.full(len(labels), -1), np.full(len(rows), -1)  # places among the dated
    by_label[dated] = np.arange(len(dated))
    by_row[stated] = by_label[codes]
    by_unit = np.full(len(units), -1)
    by_unit[unit_codes] = by_row
    if (changes := by_row != by_unit[unit_codes]).any():
        raise DataError(
            f"{names.adoption!r} changes within {_some(units, unit_codes[changes])}. It must hold "
            "a unit's first treated period in all its rows, since did() is for a treatment that "
            "stays on. If the column is 1 in the treated rows, pass it as treatment= instead."
        )
    times, moments = _time_line(table, names, periods, [labels[k] for k in dated])
    return times, np.append(moments, np.inf)[by_unit], doubtful


def _time_line(
    table: Table, names: Names, periods: list[Any], adoptions: list[Any]
) -> tuple[Array, Array]:
    """Numbers for the labels of the periods and of the adoptions, which rise with time."""
    labels, times = [*periods, *adoptions], None
    if all(map(_is_number, labels)):
        times = np.array([float(str(label)) for label in labels])
    elif all(map(_is_date, labels)):
        times = _days(labels)
    elif all(isinstance(label, str) for label in labels):
        others = sorted(set(adoptions).difference(periods))
        dtype = None if others else plain(table.get(names.time)).dtype
        order = chronology(names.time, [*periods, *others], dtype)
        if not (others and order.certainty == "unknown"):
            order.require()
            times = np.array([order.periods.index(label) for label in labels], float)
        adoptions = others
    if times is None:
        held = f", and {names.adoption!r} {listing(adoptions, 3)}" if adoptions else ""
        raise DataError(
            f"The times cannot be put in order: {names.time!r} holds {listing(periods, 3)}{held}. "
            "Use finite numbers, or dates, for both the periods and the adoptions. The never "
            "treated may have 0, a missing value or infinity."
        )
    times = times.round(_DIGITS)
    if len(np.unique(times[: len(periods)])) < len(periods):
        raise DataError(
            f"{names.time!r} spells one period in several ways. Use one label for each."
        )
    return times[: len(periods)], times[len(periods) :]


def _is_number(label: Any) -> bool:
    """Whole numbers may be text, or yearly periods."""
    return is_number(label) or bool(_WHOLE.fullmatch(str(label)))


def _is_date(label: Any) -> bool:
    if isinstance(label, str):
        return bool(_ISO_DATE.fullmatch(label))
    return isinstance(label, datetime.date | pd.Period | np.datetime64)


def _days(labels: list[Any]) -> Array | None:
    """Dates as days. Beside pandas' periods, a date stands for the period that holds it."""
    try:
        if isinstance(labels[0], pd.Period):
            labels = [pd.Period(label, labels[0].freq) for label in labels]
        stamps = [k.start_time if isinstance(k, pd.Period) else pd.Timestamp(k) for k in labels]
    except ValueError:
        return None
    return np.array([stamp.tz_localize(None).timestamp() / 86_400 for stamp in stamps])


def _clock(line: Array, periods: list[Any]) -> Array:
    """Years and other small whole numbers tell the time themselves. Other times count in steps."""
    whole = not np.any(line % 1) and not _is_date(periods[0])
    if whole and np.abs(line).max() < _CODES_FROM:
        return line
    ticks = line if whole else np.rint(1000 * (line - line[0]) / np.diff(line).min())
    return 1.0 * keywords.periods(ticks, ticks)
