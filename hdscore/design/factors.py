"""Categorical variables: their levels, their coding as columns, and fixest's i().

The code of a value is the position of its level in the list of levels. A :class:`Contrast` turns
codes into columns.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy.contrasts import code_contrast_matrix
from patsy.util import SortAnythingKey

from hdscore.design.values import as_array, composed, is_numeric, plain
from hdscore.design.variables import Coded, Expression, Stateful
from hdscore.exceptions import DataError, FormulaError, listing
from hdscore.numerics import memory
from hdscore.numerics.arrays import Array


def factorize(values: Coded, name: str) -> tuple[np.ndarray, list[Any]]:
    """Codes and levels, in patsy's order. A categorical's unused levels are left out."""
    codes, seen = _distinct(values.data, name)
    if values.levels is not None:
        levels = list(map(composed, pd.Series(list(values.levels), dtype=object)))
    elif isinstance(values.data, pd.Categorical):
        levels = seen
    else:
        try:
            levels = sorted(seen)
        except TypeError:
            levels = sorted(seen, key=SortAnythingKey)
    return _recode(codes, seen, levels, name), levels


def encode(values: Any, levels: list[Any], name: str) -> np.ndarray:
    """The number of each value among known levels."""
    return _recode(*_distinct(values, name), levels, name)


def _distinct(values: Any, name: str) -> tuple[np.ndarray, list[Any]]:
    """Codes and the values that occur, as Python objects."""
    try:
        codes, uniques = pd.factorize(values, sort=isinstance(values, pd.Categorical))
    except TypeError as error:
        raise DataError(
            f"{name!r} holds lists or other containers ({error}). Give one value for each row."
        ) from None
    seen = pd.Series(uniques).tolist() if uniques.dtype.kind in "mM" else uniques.tolist()
    return codes, [level.item() if isinstance(level, np.generic) else level for level in seen]


def _recode(codes: np.ndarray, seen: list[Any], levels: list[Any], name: str) -> np.ndarray:
    """Turn codes among the values ``seen`` into codes among the ``levels``."""
    numbers = {level: k for k, level in enumerate(levels)}
    if unseen := [level for level in seen if level not in numbers]:
        retyped = set(map(str, unseen)) & set(map(str, levels))
        remedy = "Recode or remove such rows."
        if retyped:
            remedy = f"Convert them to {type(levels[0]).__name__}."
        raise DataError(
            f"{name!r} has levels that the model does not know: {listing(unseen)}. Its levels are "
            f"{listing(levels)}. {remedy}"
        )
    return np.array([numbers[level] for level in seen], dtype=np.int64)[codes]


# The coding of levels as columns.


@dataclass
class Contrast:
    """How one factor enters a term: as dummies, or through a matrix with a row for each level."""

    suffixes: list[str]  # of the columns' names
    reference: int | None = None  # the level that has no dummy
    matrix: np.ndarray | None = None  # levels × columns, or None for dummies

    def dummy(self, codes: np.ndarray) -> np.ndarray:
        """The column in which each row has its 1, or -1 for the reference level."""
        if self.reference is None:
            return codes
        return np.where(codes == self.reference, -1, codes - (codes > self.reference))


def make_contrast(name: str, levels: list[Any], contrast: Any, full_rank: bool) -> Contrast:
    """Code a factor as patsy does, but without a matrix where dummies will do."""
    if contrast is None or contrast is patsy.Treatment:
        contrast = patsy.Treatment()
    # A factor with one level keeps a column, so that it is reported as constant.
    if type(contrast) is patsy.Treatment or len(levels) == 1:
        labels = list(map(_label, levels))
        if full_rank or len(levels) == 1:
            return Contrast([f"[{label}]" for label in labels])
        reference = _reference(name, levels, composed(contrast.reference))
        del labels[reference]
        return Contrast([f"[T.{label}]" for label in labels], reference)
    memory.require(
        24 * len(levels) ** 2, f"The contrast matrix of {name!r}", "Use the default coding."
    )
    try:
        coded = code_contrast_matrix(full_rank, levels, contrast)
    except (patsy.PatsyError, AttributeError, IndexError, TypeError, ValueError) as error:
        raise FormulaError(
            f"The contrast of {name!r} is not valid ({error}). Use Treatment, Sum, Poly, Helmert, "
            "Diff or a matrix; give levels as levels=[...]."
        ) from error
    if len(coded.matrix) != len(levels):
        raise FormulaError(
            f"The contrast of {name!r} has {len(coded.matrix)} rows. Give one for each of the "
            f"levels {listing(levels)}."
        )
    return Contrast(list(coded.column_suffixes), matrix=coded.matrix.astype(float))


def _label(level: Any) -> str:
    if isinstance(level, bytes):
        return level.decode(errors="backslashreplace")
    return level if isinstance(level, str) else repr(level)


def _reference(name: str, levels: list[Any], reference: Any) -> int:
    """The code of the reference level, which may be given as a level or as a position."""
    if reference is None:
        return 0
    if reference in levels:
        return levels.index(reference)
    if isinstance(reference, int) and -len(levels) <= reference < len(levels):
        return reference % len(levels)
    raise FormulaError(
        f"The reference level {reference!r} of {name!r} does not occur in the rows used. "
        f"Choose among {listing(levels)}."
    )


# fixest's i(), which writes the terms of an event study.


class Indicators:
    """The transform behind i(): a dummy for each level but the reference, times the column ``var``.

    Without ``ref``, a lone factor loses its first level, and a product none.
    """

    def memorize_chunk(self, levels: Any, var: Any = None, ref: Any = None) -> None:
        self.levels = factorize(Coded(plain(as_array(levels))), "i()")[1]
        given = []
        if ref is not None:
            given = list(ref) if np.ndim(ref) else [ref]
        self.references = given or (self.levels[:1] if var is None else [])
        if absent := [level for level in given if level not in self.levels]:
            raise FormulaError(
                f"The reference {absent[0]!r} of i() does not occur in the rows used. Choose among "
                f"{listing(self.levels)}."
            )
        self.kept = [k for k, level in enumerate(self.levels) if level not in self.references]
        if not self.kept:
            raise FormulaError("i() has no level beside its reference. Check the rows used.")

    def memorize_finish(self) -> None:
        """There is one chunk."""

    def transform(self, levels: Any, var: Any = None, ref: Any = None) -> Array:
        codes = encode(plain(as_array(levels)), self.levels, "i()")
        memory.require(24 * len(codes) * len(self.kept), "The columns of i()", "Write C(a):b.")
        values = np.ones(len(codes)) if var is None else plain(as_array(var))
        if not (is_numeric(values) or values.dtype.kind == "b") or values.ndim != 1:
            raise FormulaError(
                "The second argument of i() must be a numeric or boolean column. Write, say, "
                "i(year, group == 'treated', ref=2004)."
            )
        return (codes[:, None] == self.kept) * values.astype(float)[:, None]


i = patsy.stateful_transform(Indicators)


@dataclass
class Interacted(Expression):
    """A call of i(). ``spelt`` has its one or two columns as the formula writes them."""

    spelt: list[str] = field(default_factory=list)

    def columns(self) -> tuple[list[str], list[Any], list[Any], list[int]]:
        """The columns' names as in fixest, their levels, the references, and the places of those.

        A reference's place is the number of columns before it. The call must have seen the data.
        """
        call = self._restored_scope()["_0"]
        assert isinstance(call, Stateful)
        indicators = call.transform
        levels = [indicators.levels[k] for k in indicators.kept]
        shown = [int(k) if isinstance(k, float) and k.is_integer() else k for k in levels]
        names = [":".join([f"{self.spelt[0]}::{k}", *self.spelt[1:]]) for k in shown]
        places = np.searchsorted(
            indicators.kept, list(map(indicators.levels.index, indicators.references))
        )
        return names, levels, indicators.references, places.tolist()
