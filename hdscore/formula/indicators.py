"""fixest's i(): a dummy for each level but the reference, times another column."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import patsy

from hdscore.data.factors import encode, factorize
from hdscore.data.values import as_array, is_numeric, plain
from hdscore.data.variables import Coded, Expression, Stateful
from hdscore.exceptions import FormulaError, listing
from hdscore.helpers import memory
from hdscore.helpers.arrays import Array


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
