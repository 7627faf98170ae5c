"""The rows of a design with some variables set to chosen values, and their slopes in a variable.

A *part* is one of the things that a term multiplies: a numeric column of the data, a factor, or an
expression. Parts go by the layout's numbers. Each offset is one more part, with a negative number,
and has a column of its own beyond the design's.

A *setting* gives values to variables by their names. A part that follows no variable, such as a lag
or ``I(x > 0)``, is set by its number, to the code of a level.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hdscore.design.design import Design
from hdscore.design.factors import Contrast, encode
from hdscore.design.table import Table
from hdscore.design.values import as_floats, is_numeric, one_spelling, plain
from hdscore.design.variables import Expression, unmarked
from hdscore.exceptions import HDScoreError, OptionError
from hdscore.numerics.arrays import Array, Index, Mask

Key = str | int  # a variable's name, or a part's number
Setting = Mapping[Key, Any]
Cells = dict[int, Array]  # by column: a value for each row, or one for all. Zeros may be left out.

_STEP = 1e-5  # of a variable's scale, for the differences that give an expression's slope
_JUMP = 0.2  # the share by which the slopes over two step lengths differ where there is none


class Product(NamedTuple):
    """The adjacent columns that multiply some parts, of which the first varies fastest."""

    columns: range
    parts: list[tuple[int, Contrast | None]]


class Scenarios:
    """Rebuilds the columns of a ``design``, which ``read`` gives as they are.

    ``kept`` takes values at the user's rows to those of the design. With ``shares``, there is a
    single row, which has the weighted means of the variables, as under Stata's ``atmeans``.
    """

    def __init__(
        self,
        design: Design,
        read: Callable[[Index], Array],
        kept: Callable[[Any], Any],
        shares: Array | None = None,
    ) -> None:
        assert design.observed is not None
        self.design, self.layout, self.observed = design, design._layout, design.observed
        self._read, self._kept, self.shares = read, kept, shares
        layout, self.count = self.layout, len(design.y)
        self.width = len(design.names)
        self.variables = {k: factor.variable for k, factor in layout.factors.items()}
        self.plain = dict(zip(layout.plain[1].tolist(), layout.plain[0].tolist(), strict=True))
        self.sources = {layout.sources[k]: k for k in layout.numeric.tolist()}
        self.products = [
            Product(range(j, j + 1), [(k, None) for k in parts])
            for positions, sources in layout.products
            if sources.shape[1] > 1
            for j, parts in zip(positions.tolist(), sources.tolist(), strict=True)
        ]
        self.products += [
            Product(range(block.start, block.start + block.width), block.parts)
            for block in layout.blocks
            if block.width
        ]
        for k, (_, variable) in enumerate(self.observed.offsets):
            self.variables[-1 - k] = variable
            column = self.width + k
            self.products.append(Product(range(column, column + 1), [(-1 - k, None)]))
        self._holding: defaultdict[int, list[Product]] = defaultdict(list)
        for product in self.products:
            for k, _ in product.parts:
                self._holding[k].append(product)
        self._readers: defaultdict[str, list[int]] = defaultdict(list)
        for k in self.variables:
            for name in self.inputs(k):
                self._readers[name].append(k)
        self._filled: dict[str, Any] = {}
        self._smooth: dict[tuple[int, str], bool] = {}
        self.without_slope: set[str] = set()  # the expressions that lacked a slope in some rows

    # What is made from what

    def inputs(self, part: int) -> list[str]:
        """The variables that a part follows: none if it cannot be computed row by row from them."""
        if (variable := self.variables.get(part)) is None:
            return [self.layout.sources[part]]
        if self.levels(part) is not None and not isinstance(variable, Expression):
            return variable.inputs
        known = all(name in self.observed.inputs for name in variable.inputs)
        return variable.inputs if known and not variable.ordered else []

    def levels(self, part: int) -> list[Any] | None:
        """The levels of a part that has any."""
        return self.layout.factors[part].levels if part in self.layout.factors else None

    @property
    def names(self) -> list[str]:
        """The variables that can be set."""
        return list({**self.sources, **self._readers})

    def parts_of(self, key: Key) -> list[int]:
        """The parts that follow a variable."""
        if isinstance(key, int):
            return [key]
        return ([self.sources[key]] if key in self.sources else []) + self._readers.get(key, [])

    def is_lone(self, name: str) -> bool:
        """Whether a variable is a column of the design, and nothing else is made from it."""
        return name not in self._readers and self.sources[name] not in self._holding

    def products_of(self, keys: Iterable[Key]) -> list[Product]:
        """The columns that are made from any of these variables."""
        found = {}
        for k in itertools.chain.from_iterable(map(self.parts_of, keys)):
            products = self._holding.get(k, [])
            if k in self.plain:
                products = [self.alone(k), *products]  # type: ignore[list-item]
            found.update({product.columns.start: product for product in products})
        return list(found.values())

    def alone(self, part: int) -> Product | None:
        """The columns of the term that is just this part, if the model has that term."""
        if part in self.plain:
            return Product(range(self.plain[part], self.plain[part] + 1), [(part, None)])
        return next((k for k in self._holding.get(part, ()) if len(k.parts) == 1), None)

    # The rows as they are

    def columns(self, columns: Iterable[int]) -> Cells:
        """Some columns of the design, or offsets."""
        inside, beyond = [], {}
        for j in columns:
            if j < self.width:
                inside.append(j)
            else:
                beyond[j] = self._numbers(self.width - 1 - j, {})[:, 0]
        values = self._read(np.array(inside, np.intp)).T if inside else ()
        return self._averaged(dict(zip(inside, values, strict=True)) | beyond)

    def binary(self, columns: Index) -> Mask:
        """Which columns hold only 0 and 1, apart from any imputed values."""
        holes = self.design.holes
        values = self._read(columns) if holes is None else holes.known_in(columns)
        return ~np.any(np.abs(values * (1 - values)) >= 1e-9, axis=0)

    def codes(self, part: int) -> tuple[Index, Mask]:
        """A factor's codes, and the rows in which they were observed."""
        return self._kept(self.observed.parts[part]).astype(np.intp), self.seen(part)

    def seen(self, part: int) -> Mask:
        """The rows in which a factor or an expression was not imputed."""
        absent = self.observed.absent.get(part)
        return np.ones(self.count, bool) if absent is None else ~self._kept(absent)

    def values(self, name: str) -> Any:
        """A variable's values. An imputed row borrows those of the complete row nearest to it."""
        if name not in self.observed.inputs:
            if name in self.sources:
                return self._read(np.array([self.plain[self.sources[name]]]))[:, 0]
            part = self.parts_of(name)[0]
            return pd.Series(self.levels(part), dtype=object).to_numpy()[self.codes(part)[0]]
        if name not in self._filled:
            values = one_spelling(plain(self._kept(self.observed.inputs[name])))
            if self.design.holes is not None and (absent := np.asarray(pd.isna(values))).any():
                values = values[self._donors(name, values, absent)]
            self._filled[name] = values
        return self._filled[name]

    def matrix(self, part: int) -> Array:
        """The columns of a numeric part."""
        if (alone := self.alone(part)) is not None and part >= 0:
            return self._read(np.array(alone.columns))
        if part in self.observed.parts:
            return self._kept(self.observed.parts[part])
        return self._numbers(part, {})

    def _donors(self, name: str, values: Any, absent: Mask) -> Index:
        """Each row itself or, if it lacks the variable, the nearest one in its imputed columns."""
        from scipy.spatial import KDTree

        rows, seen = np.arange(self.count), np.flatnonzero(~absent)
        terms = (self.alone(k) for k in self.parts_of(name) if self.inputs(k) == [name] and k >= 0)
        if (term := next(filter(None, terms), None)) is None:
            rows[absent] = seen[
                np.argsort(pd.factorize(values[seen], sort=True)[0])[len(seen) // 2]
            ]
        else:
            places = self._read(np.array(term.columns))
            rows[absent] = seen[KDTree(places[seen]).query(places[absent])[1]]
        return rows

    # The rows under a setting

    def rows(self, products: list[Product], setting: Setting) -> Cells:
        """The columns of some ``products`` under a setting."""
        out: Cells = {}
        for product in products:
            out |= self._multiplied(product, [self._part(*k, setting) for k in product.parts])
        return out

    def slopes(self, products: list[Product], key: Key, setting: Setting) -> Cells:
        """The derivatives of those columns in a variable. A factor stays at its level."""
        out: Cells = {}
        moving = {k: self._slope(k, key, setting) for k in self.parts_of(key)}
        for product in products:
            for place, (k, _) in enumerate(product.parts):
                if moving.get(k):
                    parts = [
                        moving[k] if other == place else self._part(*part, setting)
                        for other, part in enumerate(product.parts)
                    ]
                    for j, values in self._multiplied(product, parts).items():
                        out[j] = out.get(j, 0.0) + values
        return out

    def is_smooth(self, part: int, name: str) -> bool:
        """Whether a part has a slope in a variable. A step function or an i() has none."""
        if part not in self.variables:
            return True
        if (part, name) not in self._smooth:
            smooth = self.levels(part) is None and is_numeric(self.values(name))
            try:
                smooth = smooth and bool(self._differences(part, name, {})[0].any())
            except HDScoreError:
                smooth = False
                self._numbers(part, {})  # any error that is not due to the step must show
            self._smooth[part, name] = smooth
        return self._smooth[part, name]

    def _multiplied(self, product: Product, parts: list[Cells]) -> Cells:
        strides = [1]
        for k, contrast in product.parts[:-1]:
            width = self.layout.factors[k].width if k in self.layout.factors else 1
            strides.append(strides[-1] * (width if contrast is None else len(contrast.suffixes)))
        out: Cells = {}
        for chosen in itertools.product(*(part.items() for part in parts)):
            place = sum(j * stride for (j, _), stride in zip(chosen, strides, strict=True))
            out[product.columns[place]] = reduce(np.multiply, [values for _, values in chosen])
        return out

    def _averaged(self, cells: Cells) -> Cells:
        if self.shares is None:
            return cells
        return {j: v if len(v) == 1 else self.shares[None] @ v for j, v in cells.items()}

    def _given(self, part: int, setting: Setting) -> dict[str, Any]:
        """The values to which a part's inputs are set."""
        given = {name: setting[name] for name in self.inputs(part) if name in setting}
        if self.shares is not None and part in self.variables:
            for name in self.inputs(part):
                if name not in given and self.is_smooth(part, name):
                    given[name] = float(self.shares @ self.values(name))
        return given

    def _part(self, part: int, contrast: Contrast | None, setting: Setting) -> Cells:
        """One part's columns, numbered from 0."""
        given = self._given(part, setting)
        if contrast is not None:
            return self._averaged(self._coded(part, contrast, setting.get(part), given))
        if part in setting:  # dummies, of which at most one is 1
            return {} if setting[part] < 0 else {setting[part]: np.ones(1)}
        if given and part not in self.variables:
            return {0: np.full(1, float(*given.values()))}
        values = self._numbers(part, given) if given else self.matrix(part)
        return self._averaged(dict(enumerate(values.T)))

    def _coded(self, part: int, contrast: Contrast, code: Any, given: dict[str, Any]) -> Cells:
        """A factor's columns, at one ``code`` or else at the ``given`` values of its inputs."""
        levels, variable = self.levels(part) or [], self.variables[part]
        seen = np.ones(1, bool)
        if code is not None:
            codes = np.array([code])
        elif not given:
            codes, seen = self.codes(part)
        elif not isinstance(variable, Expression):
            codes = np.array([levels.index(*given.values())])
        elif (row := self._row_with(part, given)) is not None:
            codes = self.codes(part)[0][[row]]
        else:
            codes = encode(self._evaluated(part, given), levels, variable.name)
        if contrast.matrix is None and seen.all():
            dummies = contrast.dummy(codes)
            return {j: 1.0 * (dummies == j) for j in np.unique(dummies[dummies >= 0]).tolist()}
        coding = _coding(contrast, len(levels))
        values = coding[codes]
        if not seen.all():  # imputed dummies are not rounded, and go linearly into any coding
            values[~seen] = values[seen].mean(axis=0)
            if (term := self.alone(part)) is not None:
                theirs = _coding(term.parts[0][1], len(levels))
                recoding = np.linalg.lstsq(_with_ones(theirs), coding, rcond=None)[0]
                values[~seen] = _with_ones(self._read(np.array(term.columns))[~seen]) @ recoding
        return {j: column for j, column in enumerate(values.T) if column.any()}

    # Expressions

    def _row_with(self, part: int, given: dict[str, Any]) -> int | None:
        """A row whose only input has the given value, so that the part's value is known there."""
        if len(names := self.inputs(part)) > 1 or not given or np.ndim(given[names[0]]):
            return None
        same = np.asarray(self.values(names[0]) == given[names[0]]) & self.seen(part)
        return int(same.argmax()) if same.any() else None

    def _numbers(self, part: int, given: dict[str, Any]) -> Array:
        """A numeric part as a matrix, computed anew with some of its inputs replaced."""
        if part not in self.variables:
            return as_floats(self.values(name := self.layout.sources[part]), repr(name))[:, None]
        if part >= 0 and (row := self._row_with(part, given)) is not None:
            return self.matrix(part)[[row]]
        return self._as_matrix(part, self._evaluated(part, given))

    def _as_matrix(self, part: int, values: Any) -> Array:
        numbers = as_floats(values, repr(self.variables[part].name)).reshape(len(values), -1)
        if part < 0 and self.observed.offsets[-1 - part][0] == "exposure":
            if numbers.min() <= 0:
                name = self.variables[part].name
                raise OptionError(f"The exposure {name!r} must be positive. Set it above 0.")
            return np.log(numbers)
        return numbers

    def _table(self, part: int) -> dict[str, Any]:
        if getattr(self.variables[part], "handles_missing", False):
            return {k: plain(self._kept(self.observed.inputs[k])) for k in self.inputs(part)}
        return {name: self.values(name) for name in self.inputs(part)}

    def _at(self, part: int, table: dict[str, Any]) -> Any:
        return unmarked(self.variables[part].evaluate(Table(table), None))

    def _evaluated(self, part: int, given: dict[str, Any]) -> Any:
        """An expression's values, with anything that it takes from the whole sample held fixed.

        The changed rows are computed below the real ones. If those then change, as they do in
        ``I(x - x.mean())``, the values come from the curve through the real rows.
        """
        table, count = self._table(part), self.count
        before = self._at(part, table)
        if not given:
            return before
        both = {k: _stacked(v, given.get(k, v)) for k, v in table.items()}
        found = self._at(part, both)
        if not is_numeric(before):
            if np.array_equal(np.asarray(found[:count]), np.asarray(before)):
                return found[count:]
        elif np.allclose(found[:count], before, 1e-9, 1e-12 * np.abs(before).max()):
            return found[count:]
        elif len(table) == 1 and is_numeric(values := next(iter(both.values()))):
            known, rows = np.unique(values[:count], return_index=True)
            if known[0] <= values.min() and values.max() <= known[-1]:
                curves = np.reshape(before, (count, -1))[rows].T
                return np.column_stack([np.interp(values[count:], known, k) for k in curves])
        raise OptionError(
            f"{self.variables[part].name!r} uses a statistic of all the rows, such as their mean, "
            f"so it cannot be computed with {next(iter(given))!r} changed. Write it with center() "
            "or standardize(), which remember such statistics, or pass through_terms=False."
        )

    def _slope(self, part: int, key: Key, setting: Setting) -> Cells:
        """The derivatives of one part's columns."""
        if isinstance(key, int) or part not in self.variables:
            return {0: np.ones(1)}
        if not self.is_smooth(part, key):
            return {}
        slopes, jumps = self._differences(part, key, self._given(part, setting))
        if jumps:
            self.without_slope.add(self.variables[part].name)
        return self._averaged(dict(enumerate(slopes.T)))

    def _differences(self, part: int, name: str, given: dict[str, Any]) -> tuple[Array, bool]:
        """An expression's slopes by central differences, and whether some rows have none.

        The steps stay within the observed range, beyond which a spline or a logarithm may not
        exist. Neighbouring values step in opposite directions, which leaves the mean as it is.
        """
        table = self._table(part)
        observed = as_floats(table[name], repr(name))
        values = np.full(self.count, float(given[name])) if name in given else observed
        low, high = np.nanmin([observed, values]), np.nanmax([observed, values])
        if low == high:
            return np.zeros((1, 1)), False
        small = np.quantile(np.abs(observed[np.abs(observed) > 0]), 0.01)
        steps = _STEP * np.minimum(np.nanstd(observed), np.abs(values) + small)
        steps[np.argsort(values, kind="stable")[::2]] *= -1

        def at(moved: Array) -> Array:
            if given:
                return self._as_matrix(part, self._evaluated(part, given | {name: moved}))
            return self._as_matrix(part, self._at(part, table | {name: moved}))

        def over(multiple: int) -> Array:
            ends = [np.clip(values + side * multiple * steps, low, high) for side in (1, -1)]
            return np.nan_to_num((at(ends[0]) - at(ends[1])) / (ends[0] - ends[1])[:, None])

        near, far = over(1), over(2)
        # At a jump, or where the slope is infinite, a longer step gives a clearly smaller slope.
        typical = np.ptp(self.matrix(part), axis=0) / (high - low)
        jumps = np.abs(near) - np.abs(far) > _JUMP * np.maximum(np.abs(near), 1e-2 * typical)
        return np.where(jumps, 0.0, near), bool(jumps.any())


def _stacked(values: Any, changed: Any) -> Any:
    """A variable's values, followed by as many ``changed`` ones or by copies of a single one."""
    if is_numeric(values):
        return np.append(values, np.broadcast_to(changed, len(values)))
    both = values[np.tile(np.arange(len(values)), 2)]
    both[len(values) :] = changed
    return both


def _coding(contrast: Contrast | None, count: int) -> Array:
    """The columns that a contrast gives each of ``count`` levels."""
    assert contrast is not None
    if contrast.matrix is not None:
        return contrast.matrix
    return 1.0 * (contrast.dummy(np.arange(count))[:, None] == np.arange(len(contrast.suffixes)))


def _with_ones(matrix: Array) -> Array:
    return np.column_stack([np.ones(len(matrix)), matrix])
