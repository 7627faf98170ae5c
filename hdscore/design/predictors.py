"""From the predictors at the rows kept to the design matrix, with or without holes."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hdscore.data.table import Table
from hdscore.data.variables import Variable
from hdscore.design.layout import Layout, Planner
from hdscore.design.matrix import Filler
from hdscore.formula.specification import Specification
from hdscore.helpers import memory


class Predictors(NamedTuple):
    """The matrix has NaN wherever a column depends on a missing value."""

    X: Any
    layout: Layout
    planner: Planner
    unestimable: dict[int, str]


def read_predictors(
    spec: Specification,
    table: Table,
    rows: np.ndarray | None,
    numeric: np.ndarray,
    variables: dict[int, Variable],
    drop_intercept: bool,
    frequencies: np.ndarray | None,
    holed: bool,
) -> Predictors:
    """Code the terms. If ``holed``, each variable is learnt from the rows that have it."""
    planner, absent = Planner(spec, table.names), {}
    kept = np.arange(len(table.index)) if rows is None else rows
    for number, variable in variables.items():
        lacks = [own[kept] for _, own in variable.absent(table)] if holed else []
        if not np.any(lacks):
            planner.learn(number, variable, variable.evaluate(table, rows))
            continue
        absent[number] = gone = np.any(lacks, axis=0)
        planner.learn(number, variable, variable.evaluate(table, kept[~gone]))
        values = planner.values[number]
        # The commonest level, or any value, holds the place until the columns are blanked.
        place = np.bincount(values).argmax() if values.ndim == 1 else values[0]
        planner.values[number] = np.full((len(kept), *values.shape[1:]), place)
        planner.values[number][~gone] = values
    layout = planner.layout(numeric, drop_intercept)
    X = Filler(layout, table, rows, np.arange(len(table.names)), planner.values).matrix()
    if holed and sparse.issparse(X):
        memory.require(
            32 * np.prod(X.shape, dtype=float), "Filling a sparse design", "Fill it first."
        )
        X = X.toarray(order="F")
    for block in layout.blocks:
        for number in absent.keys() & dict(block.parts):
            X[absent[number], block.start : block.start + block.width] = np.nan
    return Predictors(X, layout, planner, planner.lone_references(layout, frequencies))
