"""Categorical variables: their levels, and their coding as columns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy.contrasts import code_contrast_matrix
from patsy.util import SortAnythingKey

from hdscore.data.values import composed
from hdscore.data.variables import Coded
from hdscore.exceptions import DataError, FormulaError, listing
from hdscore.helpers import memory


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
    numbers = {level: k for k, level in enumerate(levels)}
    if unseen := [level for level in seen if level not in numbers]:
        retyped = set(map(str, unseen)) & set(map(str, levels))
        raise DataError(
            f"{name!r} has levels that the model does not know: {listing(unseen)}. Its levels are "
            f"{listing(levels)}. "
            + (f"Convert them to {type(levels[0]).__name__}." if retyped else "")
            + ("" if retyped else "Recode or remove such rows.")
        )
    return np.array([numbers[level] for level in seen], dtype=np.int64)[codes]


def encode(values: Any, levels: list[Any], name: str) -> np.ndarray:
    """The number of each value among known levels."""
    return _recode(*_distinct(values, name), levels, name)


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


@dataclass
class Contrast:
    """How one factor enters a term: as dummies, or through a matrix with a row for each level."""

    suffixes: list[str]
    reference: int | None = None  # the level that has no dummy
    matrix: np.ndarray | None = None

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
