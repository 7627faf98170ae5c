"""Categorical variables: their levels, and their coding as columns."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy.contrasts import code_contrast_matrix
from patsy.util import SortAnythingKey

from hdscore.design.values import as_array, composed, is_numeric, plain
from hdscore.design.variables import Coded, Expression, Stateful
from hdscore.exceptions import DataError, DataWarning, FormulaError, listing, warn
from hdscore.numerics import memory
from hdscore.numerics.arrays import Array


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


# Times as their authors mean them: the periods of a series, and the ties of survival times.

_SORTABLE = re.compile(r"\d{4}(?:-?[Qq]\d|-\d\d.*)?")  # years, quarters and ISO dates
_YEARS = 1700, 2200  # that a code such as 200001 may start with
_ROUNDING = np.finfo(float).eps ** 0.5  # relative; the tolerance of R's survival package


def places(index: pd.Index) -> np.ndarray:
    """Each row's step in one series: by its date if the index has dates, and else as it stands."""
    dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
    if not dated or index.is_monotonic_increasing:
        return np.arange(len(index))
    if index.is_unique and not index.hasnans:
        return np.argsort(index.argsort())
    warn(
        "cov_type='HAC' takes the rows as they stand, but the dates of the index are out of order, "
        "and repeated or missing. Sort one series with data.sort_index(); for a panel, cluster by "
        "the unit or use cov_type='hac-groupsum'.",
        DataWarning,
    )
    return np.arange(len(index))


def periods(kept: Any, every: Any) -> np.ndarray:
    """Whole steps for the ``kept`` values among ``every`` one, so that dropped rows leave gaps."""
    if is_numeric(every) and not np.any(every % 1):
        distinct = np.unique(every)
        return _steps(distinct.astype(np.int64))[np.searchsorted(distinct, kept)]
    levels = factorize(Coded(every), "time")[1]
    text = all(isinstance(level, str) for level in levels)
    declared = isinstance(every, pd.Categorical) and (
        every.ordered or not every.categories.is_monotonic_increasing
    )
    if text and not declared and not all(map(_SORTABLE.fullmatch, levels)):
        raise DataError(
            f"time holds text such as {levels[0]!r}, whose order is not known. Convert it to "
            "numbers, dates or an ordered categorical."
        )
    return encode(kept, levels, "time")


def _steps(distinct: np.ndarray) -> np.ndarray:
    """The step of each of some rising whole numbers, which may be codes of a calendar."""
    for unit, most in ((10, 4), (100, 12), (100, 53), (10_000, 1231)):  # 20001, 200001, 20000131
        years, parts = np.divmod(distinct, unit)
        coded = _YEARS[0] <= years[0] <= years[-1] <= _YEARS[1]
        if coded and parts.min() >= 1 and parts.max() <= most:
            if most > 12:  # weeks and days are numbered in order, as dates are
                return np.arange(len(distinct))
            distinct = years * most + parts
            break
    if not len(gaps := np.diff(distinct)):
        return np.zeros(1, np.int64)
    step = np.median(gaps[gaps < 1.5 * gaps.min()])  # months of 28 to 31 days are one step each
    return np.append(0, np.cumsum(np.rint(gaps / step))).astype(np.int64)


def with_ties(times: np.ndarray) -> np.ndarray:
    """A copy in which times that differ only by rounding are equal."""
    distinct, where = np.unique(times, return_inverse=True)
    if not np.any(distinct % 1):
        return times.copy()
    sizes = np.minimum(np.abs(distinct[1:]), np.ptp(distinct))
    new = np.append(True, np.diff(distinct) > _ROUNDING * sizes)
    return distinct[new][np.cumsum(new) - 1][where].reshape(times.shape)


# fixest's i(): a dummy for each level but the reference, times another column.


class Indicators:
    """The transform. Without ``ref``, a lone factor loses its first level, and a product none."""

    def memorize_chunk(self, levels: Any, var: Any = None, ref: Any = None) -> None:
        self.levels = factorize(Coded(plain(as_array(levels))), "i()")[1]
        given = list(ref) if np.ndim(ref) else [ref] * (ref is not None)
        self.references = given or self.levels[: var is None]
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
        """Once it has seen the data: the names as in fixest, and their levels.

        Then the references, and how many columns come before each.
        """
        call = self._restored_scope()["_0"]
        assert isinstance(call, Stateful)
        own = call.transform
        levels = [own.levels[k] for k in own.kept]
        shown = [int(k) if isinstance(k, float) and k.is_integer() else k for k in levels]
        names = [":".join([f"{self.spelt[0]}::{k}", *self.spelt[1:]]) for k in shown]
        places = np.searchsorted(own.kept, list(map(own.levels.index, own.references)))
        return names, levels, own.references, places.tolist()
