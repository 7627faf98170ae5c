"""Reading the groups and the positions of columns, such as their chromosomes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hdscore.exceptions import OptionError, listing
from hdscore.helpers.arrays import Index


def read_groups(by: Any, names: pd.Index) -> Index:
    """A code for each of the ``names``. A column that ``by`` leaves out is a group by itself."""
    if not isinstance(by, Mapping | pd.Series):
        raise OptionError(
            f"by= must map the columns' names to their groups, and is a {type(by).__name__}. Pass "
            "a dict, or a Series with the names as its index."
        )
    codes = pd.factorize(_aligned("by", pd.Series(by, dtype=object), names))[0]
    return np.where(codes < 0, codes.max() + 1 + np.arange(len(codes)), codes)


def read_positions(positions: Any, names: pd.Index) -> pd.DataFrame:
    """The ``group`` and the ``position`` of those of the ``names`` that have both."""
    if not isinstance(positions, pd.DataFrame) or positions.shape[1] < 2:
        raise OptionError(
            "positions= must be a DataFrame with the columns' names as its index, and the two "
            "columns 'group' and 'position'."
        )
    named = {"group", "position"} <= set(positions)
    if not named and positions.shape[1] > 2:
        raise OptionError(
            f"positions= has the columns {listing(list(map(str, positions)))}. Name two of them "
            "'group' and 'position', and put the names of the model's columns in its index."
        )
    table = positions[["group", "position"]] if named else positions
    table = table.set_axis(["group", "position"], axis=1)
    if not pd.api.types.is_numeric_dtype(table["position"]):
        raise OptionError(
            "The 'position' in positions= is not numeric. Convert it with pandas.to_numeric."
        )
    return _aligned("positions", table, names).dropna()


def _aligned(keyword: str, given: Any, names: pd.Index) -> Any:
    given = given.set_axis(given.index.map(str))
    given = given[given.index.isin(names)]
    if not len(given):
        raise OptionError(
            f"{keyword}= names none of the model's columns, such as {listing(list(names[-3:]))}. "
            "Put their names in its index or its keys."
        )
    if len(repeated := given.index[given.index.duplicated()]):
        raise OptionError(f"{keyword}= lists {listing(list(repeated))} twice. Give each one entry.")
    return given.reindex(names)
