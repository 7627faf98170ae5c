"""The usual kinds of record, and the pieces that tables are made of.

Where a cell is one row of a table, its record is that row: the entries by their headings.
Where a table pools cells, a record is :func:`tallied`, or else :func:`by_draw`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.runner.study import Record, Records


def tallied(outcomes: pd.DataFrame) -> Record:
    """How often each outcome took each value. It forgets which values shared a draw."""
    record: Record = {"count": len(outcomes)}
    for name, values in outcomes.astype(float).items():
        counts = values.dropna().sort_values().map("{:.7g}".format).value_counts(sort=False)
        record[str(name)] = {value: int(count) for value, count in counts.items()}
    return record


def by_draw(outcomes: pd.DataFrame) -> Record:
    """Every draw's outcomes, for tables that group the draws within a cell."""

    def plain(value: Any) -> Any:
        if isinstance(value, str) or pd.isna(value):
            return value if isinstance(value, str) else None
        return int(value) if float(value).is_integer() else float(f"{value:.7g}")

    return {"count": len(outcomes)} | {
        str(name): list(map(plain, values)) for name, values in outcomes.items()
    }


def outcomes_of(records: Records, *labels: str) -> pd.DataFrame:
    """The outcomes behind records of those two kinds, with each cell's arguments as ``labels``.

    A single number in a record, such as a median, fills its column.
    """
    parts = []
    for cell, record in records.items():
        columns = {name: _column(kept) for name, kept in record.items() if name != "count"}
        columns |= {k: [v] * record["count"] for k, v in zip(labels, cell.arguments, strict=False)}
        parts.append(pd.DataFrame(columns, index=range(record["count"])))
    return pd.concat(parts, ignore_index=True)


def _column(kept: Any) -> Any:
    if isinstance(kept, dict):
        return pd.Series(np.repeat(np.array(list(kept), float), np.array([*kept.values()], int)))
    return [np.nan if value is None else value for value in kept] if type(kept) is list else kept


def percent(values: pd.Series) -> str:
    """A mean over draws in percent, with its standard error."""
    values = values.dropna().astype(float)
    return f"{100 * values.mean():.1f} ({100 * values.sem():.1f})" if len(values) else "–"


def whole_percent(values: pd.Series) -> str:
    """A mean over draws, to the nearest percent."""
    return f"{100 * values.mean():.0f}"


def ratio(values: pd.Series) -> str:
    """A mean over draws."""
    return f"{values.mean():.2f}" if values.notna().any() else "–"


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def row_for_each_cell(place: str, *headings: str) -> Callable[[Records], dict[str, str]]:
    """The ``tables`` of a study whose records are rows. A cell's arguments start its row."""

    def tables(records: Records) -> dict[str, str]:
        rows = [[*cell.arguments, *record.values()] for cell, record in records.items()]
        return {place: markdown([*headings, *next(iter(records.values()))], rows)}

    return tables
