"""From the predictors at the rows kept to the design matrix, with or without holes."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hdscore.data.table import Table
from hdscore.data.variables import Variable
from hdscore.design.holes import Holes
from hdscore.design.layout import Layout, Planner
from hdscore.design.matrix import Filler
from hdscore.formula.specification import Specification
from hdscore.helpers import memory


class Predictors(NamedTuple):
    """Where there are ``holes``, medians hold their places in the matrix."""

    X: Any
    layout: Layout
    planner: Planner
    unestimable: dict[int, str]
    holes: Holes | None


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
    unestimable = planner.lone_references(layout, frequencies)
    if not holed:
        X = Filler(layout, table, rows, np.arange(len(table.names)), planner.values).matrix()
        return Predictors(X, layout, planner, unestimable, None)
    memory.require(
        48.0 * len(kept) * len(layout.terms.columns), "Filling the holes", "Fill them first."
    )
    if table.sparse is None:
        numbers = table.read(numeric, rows)
    else:
        numbers = table.sparse[:, numeric][kept].toarray()
    holes, X = Holes.of(layout, numbers, planner.values, absent)
    incomplete: Any = np.isnan(holes.known).any(axis=0)
    for term in layout.levelled:  # imputed dummies are not rounded, and so mark no level
        term.pure &= not incomplete[term.columns].any()
    return Predictors(X, layout, planner, unestimable, holes)
