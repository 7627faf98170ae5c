"""Absorbed factors and matched sets, and the rows that they leave nothing to say."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdscore.data.table import Table
from hdscore.data.values import check_labels
from hdscore.data.variables import Coded, Variable
from hdscore.exceptions import DataError, listing


@dataclass
class Effect:
    """One factor, or the combinations of several, with the ``levels`` seen in training."""

    parts: list[Variable]
    levels: Any = None

    @property
    def name(self) -> str:
        """As fixest spells it."""
        return "^".join(part.name for part in self.parts)

    def learn(self, table: Table, rows: np.ndarray | None) -> np.ndarray:
        """The code of each row."""
        codes, self.levels = self._keys(table, rows).factorize()
        return codes.astype(np.intp)

    def keep(self, codes: np.ndarray) -> np.ndarray:
        """Forget the levels that are not among the codes, and number the others anew."""
        seen = np.bincount(codes, minlength=len(self.levels)) > 0
        self.levels = self.levels[seen]
        return (np.cumsum(seen) - 1)[codes]

    def codes(self, table: Table, rows: np.ndarray | None) -> np.ndarray:
        """The codes of new rows; −1 for a level that was not seen."""
        return self.levels.get_indexer(self._keys(table, rows))

    def _keys(self, table: Table, rows: np.ndarray | None) -> pd.Index:
        columns = []
        for part in self.parts:
            values = part.evaluate(table, rows)
            columns.append(values.data if isinstance(values, Coded) else values)
            if columns[-1].ndim > 1:
                raise DataError(f"The absorbed factor {part.name!r} must be one column. Split it.")
            check_labels(columns[-1], part.name)
        return pd.Index(columns[0]) if len(columns) == 1 else pd.MultiIndex.from_arrays(columns)


@dataclass
class Panel:
    """The absorbed factors at the rows kept, and the counts of the rows that they made useless."""

    names: list[str]
    codes: list[np.ndarray]
    effects: list[Effect]  # empty if the factors are terms of the design
    singletons: int = 0
    all_zero: int = 0


def with_contrast(sets: np.ndarray, y: np.ndarray, name: str) -> np.ndarray:
    """The rows of the matched sets that have both a case and a control."""
    cases = np.bincount(sets, y)
    if not (keep := ((cases > 0) & (cases < np.bincount(sets)))[sets]).any():
        raise DataError(f"No set of {name!r} has both a case and a control. Check the strata.")
    return keep


def read_panel(
    terms: list[list[Variable]],
    table: Table,
    rows: np.ndarray | None,
    counts: np.ndarray | None,
    positive: np.ndarray | None,
) -> tuple[Panel, np.ndarray]:
    """The panel, and which rows stay. A level needs two observations, and one ``positive`` one."""
    effects = list({effect.name: effect for effect in map(Effect, terms)}.values())
    codes = [effect.learn(table, rows) for effect in effects]
    panel, keep = Panel([e.name for e in effects], codes, effects), np.ones(len(codes[0]), bool)
    while True:
        before = int(keep.sum())
        for own in codes if positive is not None else ():
            keep &= (np.bincount(own, keep & positive) > 0)[own]
        panel.all_zero += before - (middle := int(keep.sum()))
        for own in codes:
            keep &= (np.bincount(own, keep if counts is None else keep * counts) > 1)[own]
        panel.singletons += middle - int(keep.sum())
        if keep.sum() == before:
            break
    if not keep.any():
        raise DataError(
            f"No rows are left: each is alone at its level of {listing(panel.names)}"
            f"{', or in a level of zeros' * bool(panel.all_zero)}. Absorb factors with several "
            "rows a level, and put numeric columns before the bar."
        )
    panel.codes = [effect.keep(own[keep]) for effect, own in zip(effects, codes, strict=True)]
    return panel, keep
