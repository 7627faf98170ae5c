"""The factors of a design, for questions that must not depend on how they are coded.

A factor may be a term of the formula, or be absorbed after its bar. :func:`recoded` moves factors
from either place to the other.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hdscore.design.design import Design
from hdscore.design.layout import LevelledTerm
from hdscore.design.rows import Panel
from hdscore.design.terms import Terms
from hdscore.exceptions import HDScoreError
from hdscore.numerics.arrays import Index, Mask


class TwoLevels(NamedTuple):
    """The labels behind the lower and the higher value of a column, as the data have them."""

    low: Any
    high: Any
    ordered: tuple[Any, ...]  # the same two, rising, if the data declare an order


def two_levels(design: Design, column: int) -> TwoLevels | None:
    """The levels of the lone factor that makes this one column, or None if it is numeric."""
    layout = design._layout
    block = next((run for run in layout.blocks if run.start == column), None)
    if block is None or len(block.parts) > 1 or (contrast := block.parts[0][1]) is None:
        return None
    factor = layout.factors[block.parts[0][0]]
    if factor.levels is None or len(factor.levels) != 2:
        return None
    values = contrast.dummy(np.arange(2)) if contrast.matrix is None else contrast.matrix[:, 0]
    low, high = (factor.levels[k] for k in np.argsort(values))
    inputs = factor.variable.inputs
    order = declared_order(design, inputs[0]) if len(inputs) == 1 else ()
    return TwoLevels(low, high, tuple(level for level in order if level in (low, high)))


def declared_order(design: Design, name: str) -> tuple[Any, ...]:
    """The categories of a column of the data, if it is an ordered categorical."""
    try:
        values = design._row_labels._recall.column(name, name)
    except HDScoreError:
        return ()
    dtype = getattr(values, "dtype", None)
    is_ordered = isinstance(dtype, pd.CategoricalDtype) and dtype.ordered
    return tuple(dtype.categories) if is_ordered else ()  # type: ignore[union-attr]


def main_effects(design: Design) -> dict[str, Index]:
    """The columns of each term that is made of factors alone and has no lower term beside it."""
    layout = design._layout
    found = {
        term.name: term.columns for term in design.levelled if term.pure and not len(term.margins)
    }
    starts = {design.terms[name].start: name for name in design.terms}
    for block in layout.blocks:  # a lone factor of two levels is not among the levelled terms
        if block.width == len(block.parts) == 1 and block.parts[0][1] is not None:
            name = starts.get(block.start, "")
            if len(design.terms.get(name, ())) == 1:
                found[name] = np.array([block.start])
    return found


def recoded(
    design: Design, X: Any, kept: Mask, dummies: dict[str, int], panel: Panel | None
) -> Design:
    """The design with the matrix ``X`` and the absorbed factors in ``panel``.

    ``X`` has an intercept unless factors are absorbed, then the ``kept`` columns, which are whole
    terms without the intercept, and last so many ``dummies`` for each factor that is named there.
    """
    first = ["Intercept"] if panel is None else []
    places = np.cumsum(kept) - 1 + len(first)
    labels = [label for label in design.terms if kept[design.terms[label].start]]
    widths = [1] * len(first) + [len(design.terms[label]) for label in labels]
    names = first + [name for name, wanted in zip(design.names, kept, strict=True) if wanted]
    levelled = [
        replace(
            term, columns=places[term.columns], margins=places[term.margins[kept[term.margins]]]
        )
        for term in design.levelled
        if kept[term.columns].all()
    ]
    for name, count in dummies.items():
        if count > 1:
            levelled.append(LevelledTerm(name, len(names) + np.arange(count), places[:0], True))
        names += [f"{name}[{k + 1}]" for k in range(count)]
    stops = np.cumsum([*widths, *dummies.values()]).tolist()
    terms = Terms(names, [*first, *labels, *dummies], stops, {})
    layout = replace(design._layout, intercept=panel is None, terms=terms, levelled=levelled)
    return replace(design, X=X, _layout=layout, unestimable={}, panel=panel, added={})
