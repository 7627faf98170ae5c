"""What a model keeps of its variables, so that it can build its rows with one of them changed.

The design matrix gives back every variable that is one of its columns. :class:`Observed` holds the
rest: the levels of the factors, and the data that expressions, products and offsets read.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hdscore.design.layout import Layout, Planner
from hdscore.design.table import Table
from hdscore.design.variables import Expression, Variable
from hdscore.numerics.arrays import Mask, mask_of


@dataclass
class Observed:
    """The variables at the rows that a design kept, before any were joined or repeated.

    ``parts`` and ``absent`` go by the numbers of the layout's factors.
    """

    inputs: dict[str, Any]  # copies of columns of the data
    parts: dict[int, np.ndarray]  # codes of levels, or numbers that are no term by themselves
    absent: dict[int, Mask]  # the rows in which a factor is to be imputed
    offsets: list[tuple[str, Variable]]  # each with its keyword, "offset" or "exposure"

    @classmethod
    def of(
        cls,
        planner: Planner,
        layout: Layout,
        table: Table,
        rows: np.ndarray | None,
        offsets: list[tuple[str, Variable]],
    ) -> Observed:
        """Copy what the design matrix of these ``rows`` does not hold."""
        alone = {block.parts[0][0] for block in layout.blocks if len(block.parts) == 1}
        held = mask_of(layout.plain[1], len(table.names))
        names = [table.names[k] for k in layout.numeric[~held[layout.numeric]].tolist()]
        names += [name for _, variable in offsets for name in variable.inputs]
        parts = {}
        for number, factor in layout.factors.items():
            if factor.levels is not None:
                smallest = np.min_scalar_type(len(factor.levels))
                parts[number] = planner.values[number].astype(smallest)
            elif number not in alone:
                parts[number] = planner.values[number].copy()
            if isinstance(factor.variable, Expression):
                names += factor.variable.inputs
        inputs = {}
        for name in dict.fromkeys(names):
            values = table.get(name)
            if not isinstance(values, pd.DataFrame) and values.ndim == 1:
                inputs[name] = values.copy() if rows is None else values[rows]
        return cls(inputs, parts, planner.absent, offsets)
