"""The names of a model that has a coefficient for each column and class."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hdscore.design.design import Design
from hdscore.design.terms import Terms
from hdscore.helpers.arrays import coefficients_of


class _ClassTerms(Terms):
    """A column's own name stands for all its classes, and ``x[b]`` for one."""

    def __init__(self, plain: Terms, classes: Sequence[Any]) -> None:
        self.plain, self.per_column = plain, len(classes)
        self.columns = [f"{name}[{label}]" for name in plain.columns for label in classes]
        self._labels, self._aliases = plain._labels, {}
        self._stops = [stop * self.per_column for stop in plain._stops]

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"plain": self.plain, "per_column": self.per_column}

    def _find(self, name: str) -> Sequence[int]:
        if name in self._column_numbers:
            return [self._column_numbers[name]]
        if name.endswith("]") and not self.plain._glob(name) and (found := self._glob(name)):
            return [j for j in found if self.plain.columns[j // self.per_column] != "Intercept"]
        return coefficients_of(np.array(self.plain._find(name)), self.per_column).tolist()


def for_classes(design: Design) -> Design:
    """The design with a name for each coefficient: itself, unless the response has classes."""
    if not design.classes:
        return design
    terms = _ClassTerms(design.terms, design.classes[1:])
    reasons = {
        k * terms.per_column + c: reason
        for k, reason in design.unestimable.items()
        for c in range(terms.per_column)
    }
    return replace(design, _layout=replace(design._layout, terms=terms), unestimable=reasons)
