"""Filling the design matrix from a layout and a table.

:func:`read_predictors` plans the columns and has a :class:`Filler` build them, as a dense matrix or
a sparse one. Under ``missing="impute"`` it also makes :class:`Holes`, the variables behind the
design with their missing values still open. The matrix has n rows and d columns.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hdscore.design.factors import Contrast
from hdscore.design.layout import ColumnRun, Layout, Planner
from hdscore.design.specification import Specification
from hdscore.design.table import Table
from hdscore.design.values import as_floats
from hdscore.design.variables import Variable
from hdscore.exceptions import DataError
from hdscore.numerics import memory
from hdscore.numerics.arrays import Array, Index, Mask

_SPARSE_BELOW = 0.2  # the share of non-zero entries under which a large matrix is sparse
_PRODUCT_FLOATS = 2**16  # the numbers of products that are computed at a time
_WAY_OUT = "Use fewer terms or rows, or pass a scipy.sparse matrix to hdscore.Model."

Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # rows, columns, values


class Predictors(NamedTuple):
    """The design matrix and how it was made. Medians hold the places of any ``holes`` in it."""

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
    """Code the terms. If ``holed``, each variable is learnt from the rows that have it.

    ``numeric`` has the positions of the table's columns that enter as plain numbers, and
    ``variables`` has the other factors by their numbers. ``frequencies`` are the rows' frequency
    weights.
    """
    planner = Planner(spec, table.names)
    absent = planner.absent
    kept = np.arange(len(table.index)) if rows is None else rows
    for number, variable in variables.items():
        lacks = [missing[kept] for _, missing in variable.absent(table)] if holed else []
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


@dataclass
class Filler:
    """Builds the matrix for some rows of a table."""

    layout: Layout
    table: Table
    rows: np.ndarray | None
    located: np.ndarray  # where the table has each of the layout's sources
    values: dict[int, np.ndarray]  # of each factor: a matrix of numbers, or codes

    def __post_init__(self) -> None:
        self.shape = self.table.count(self.rows), len(self.layout.terms.columns)

    def matrix(self) -> Any:
        """A new column-major array, or a sparse one if that is far smaller."""
        layout = self.layout
        n, d = self.shape
        what = f"The design matrix of {n:,} rows and {d:,} columns"
        if self.table.sparse is not None:
            return self._from_sparse()
        filled = d - sum(block.width - _entries_per_row(block) for block in layout.blocks)
        try:
            with np.errstate(over="raise"):
                if 8 * n * d > memory.BLOCK_BYTES and filled < _SPARSE_BELOW * d:
                    memory.require(48 * n * filled, what, _WAY_OUT)
                    return self._sparse()
                memory.require(8 * n * d, what, _WAY_OUT)
                return self._dense()
        except FloatingPointError:
            raise DataError(
                "An interaction is too large for floating point. Rescale its columns."
            ) from None

    def _dense(self) -> np.ndarray:
        layout = self.layout
        out = (np.zeros if layout.blocks else np.empty)(self.shape, order="F")
        if layout.intercept:
            out[:, 0] = 1
        for positions, sources in layout.products:
            if sources.shape[1] == 1:
                self.table.write(self.located[sources[:, 0]], self.rows, out, positions)
            else:
                for where, values in self._products(positions, sources):
                    out[:, where] = values
        for block in layout.blocks:
            for rows, columns, values in self._entries(block):
                out[rows, columns] = values
        return out

    def _sparse(self) -> Any:
        """A sparse matrix from dense data, whose columns are mostly dummies."""
        layout, n = self.layout, self.shape[0]
        entries = [entry for block in layout.blocks for entry in self._entries(block)]
        if layout.intercept:
            entries.append((np.arange(n), np.zeros(n, dtype=int), np.ones(n)))
        for product in layout.products:
            for where, values in self._products(*product):
                rows, columns = np.nonzero(values)
                entries.append((rows, where[columns], values[rows, columns]))
        index = np.int32 if max(self.shape) < 2**31 else np.int64
        rows, columns, values = (
            np.concatenate(part, dtype=dtype)
            for part, dtype in zip(zip(*entries, strict=True), (index, index, float), strict=True)
        )
        entries.clear()
        return _canonical(sparse.csc_array((values, (rows, columns)), shape=self.shape))

    def _from_sparse(self) -> Any:
        """A sparse matrix from sparse data, whose columns can only be taken as they are."""
        layout = self.layout
        if layout.blocks or any(sources.shape[1] > 1 for _, sources in layout.products):
            raise DataError("This model codes factors or interactions. Pass a DataFrame.")
        wanted = self.located[layout.products[0][1][:, 0]] if layout.products else []
        matrix = self.table.sparse
        if not np.array_equal(wanted, np.arange(matrix.shape[1])):
            matrix = matrix[:, wanted]
        if self.rows is not None:
            matrix = matrix[self.rows]
        if not layout.intercept:
            return _canonical(matrix.copy())
        ones = sparse.csc_array(np.ones((self.shape[0], 1)))
        return _canonical(sparse.csc_array(sparse.hstack([ones, matrix], format="csc")))

    def _products(
        self, positions: np.ndarray, sources: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Products of numeric columns, a few at a time, with their positions."""
        n = self.shape[0]
        for span in memory.blocks(len(positions), n, most=max(_PRODUCT_FLOATS // max(n, 1), 1)):
            first, *others = self.located[sources[span].T]
            values = self.table.read(first, self.rows)
            for columns in others:
                values *= self.table.read(columns, self.rows)
            yield positions[span], values

    def _numbers(self, k: int) -> np.ndarray:
        """The values of numeric factor ``k``, as a matrix."""
        if k in self.values:
            return self.values[k]
        values = self.table.column(self.located[k])
        values = values if self.rows is None else values[self.rows]
        return as_floats(values, f"Column {self.layout.sources[k]!r}")[:, None]

    def _entries(self, block: ColumnRun) -> Iterator[Entries]:
        """A block's entries, except those where a dummy is zero."""
        n = self.shape[0]
        columns = np.full(n, block.start)
        present = np.ones(n, dtype=bool)
        dense = []  # each part that is not dummies: its matrix, the rows to read, and its stride
        stride = 1
        for k, contrast in block.parts:
            if contrast is None:
                dense.append((numbers := self._numbers(k), np.arange(n), stride))
                stride *= numbers.shape[1]
                continue
            if contrast.matrix is None:
                dummy = contrast.dummy(self.values[k])
                columns += dummy * stride
                present &= dummy >= 0
            else:
                dense.append((contrast.matrix, self.values[k], stride))
            stride *= len(contrast.suffixes)
        rows = np.flatnonzero(present)
        for choice in itertools.product(*(range(matrix.shape[1]) for matrix, _, _ in dense)):
            values, shift = np.ones(len(rows)), 0
            for j, (matrix, source, step) in zip(choice, dense, strict=True):
                values *= matrix[source[rows], j]
                shift += j * step
            yield rows, columns[rows] + shift, values


def _entries_per_row(block: ColumnRun) -> int:
    """The most columns of a block that can be nonzero in one row."""
    dummies = (len(c.suffixes) for _, c in block.parts if c is not None and c.matrix is None)
    return block.width // math.prod(dummies)


def _canonical(matrix: Any) -> Any:
    """The sparse matrix, changed in place to hold no repeated entries and no zeros."""
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


# The design with its holes still open.


@dataclass
class Holes:
    """The design is ``known`` where that is not NaN, and else ``values @ coding + constants``.

    ``values`` are centred numbers, transforms and dummies, and then products of those. A product
    is imputed as just another variable (von Hippel, 2009), which keeps its correlations. Columns
    with the same number in ``variables`` come from the same data, and are missing together.
    There are q of these columns, for a design of n rows and d columns.
    """

    known: Array  # n × d
    values: Array  # n × q
    coding: sparse.csc_array  # q × d
    constants: Array  # d
    variables: Index  # q

    @classmethod
    def of(
        cls, layout: Layout, numbers: Array, values: dict[int, Array], absent: dict[int, Mask]
    ) -> tuple[Holes, Array]:
        """From the plain ``numbers``, the other variables' ``values``, and the rows they lack.

        With it comes a design matrix in which medians hold the places. A rare column stays rare.
        """
        singles, sources, parts = _singles(layout, numbers, values, absent)
        ordered = np.sort(singles, axis=0)
        medians = ordered[(np.sum(~np.isnan(ordered), axis=0) - 1) // 2, range(len(sources))]
        means = np.nanmean(singles, axis=0)
        subsets, coding, constants = _expanded(parts, means)
        keys = [
            frozenset().union(*(sources[k] for k in subset if k >= 0))
            for subset in subsets.tolist()
        ]
        codes = {key: k for k, key in enumerate(dict.fromkeys(keys))}
        variables = np.array([codes[key] for key in keys], np.intp)
        centred = _products(singles - means, subsets)
        holes = cls(_products(singles, parts), centred, coding, constants, variables)
        return holes, _products(np.where(np.isnan(singles), medians, singles), parts)

    def at(self, rows: Index) -> Holes:
        """These rows, which may repeat."""
        return replace(self, known=self.known[rows], values=np.asfortranarray(self.values[rows]))

    def matrix(self, values: Array) -> Array:
        """The design matrix of completed values."""
        out = np.asfortranarray((self.coding.T @ values.T).T + self.constants)
        np.copyto(out, self.known, where=~np.isnan(self.known))
        return out


def _singles(
    layout: Layout, numbers: Array, values: dict[int, Array], absent: dict[int, Mask]
) -> tuple[Array, list[set[str]], Index]:
    """The single columns that the design multiplies, the data behind each, and how it does so.

    The last result has a row for each column of the design, which lists the positions of the
    singles whose product it is, padded with −1.
    """
    columns = [numbers]
    sources = [{layout.sources[k]} for k in layout.numeric.tolist()]
    plain = np.zeros(len(layout.sources), np.intp)
    plain[layout.numeric] = np.arange(len(layout.numeric))
    placed: dict[tuple[int, int], range] = {}

    def place(k: int, contrast: Contrast | None) -> range:
        """The positions among the singles of factor ``k`` in this coding, which are made once."""
        if k not in values:
            return range(plain[k], plain[k] + 1)
        if (key := (k, id(contrast))) not in placed:
            coded = _coded(values[k], contrast)
            coded[absent.get(k, [])] = np.nan
            columns.append(coded)
            placed[key] = range(len(sources), len(sources) + coded.shape[1])
            variable = layout.factors[k].variable
            sources.extend([set(variable.inputs) or {variable.name}] * coded.shape[1])
        return placed[key]

    orders = [len(block.parts) for block in layout.blocks]
    orders += [multiplied.shape[1] for _, multiplied in layout.products]
    parts = np.full((len(layout.terms.columns), max(orders)), -1, np.intp)
    for positions, multiplied in layout.products:
        parts[positions, : multiplied.shape[1]] = plain[multiplied]
    for block in (block for block in layout.blocks if block.width):
        slowest_first = [place(*part) for part in reversed(block.parts)]
        rows = slice(block.start, block.start + block.width)
        parts[rows, : len(block.parts)] = list(itertools.product(*slowest_first))
    return np.asfortranarray(np.hstack(columns)), sources, parts


def _expanded(parts: Index, means: Array) -> tuple[Index, sparse.csc_array, Array]:
    """Write each single as its centred values plus its mean, and multiply out the products.

    This gives the products of centred singles, listed as in ``parts``, their weights in each column
    of the design, and the constant that is left in each column.
    """
    places: dict[tuple[int, ...], int] = {(k,): k for k in range(len(means))}
    entries = []
    constants = np.empty(len(parts))
    for column, padded in enumerate(parts.tolist()):
        factors = sorted(k for k in padded if k >= 0)
        constants[column] = math.prod(means[k] for k in factors)
        for size in range(1, len(factors) + 1):
            for subset in itertools.combinations(factors, size):
                weight = math.prod(means[k] for k in factors if k not in subset)
                entries.append((weight, places.setdefault(subset, len(places)), column))
    weights, *pairs = zip(*entries, strict=True)
    subsets = [subset + (-1,) * (parts.shape[1] - len(subset)) for subset in places]
    coding = sparse.csc_array((weights, pairs), shape=(len(places), len(parts)))
    return np.array(subsets, np.intp), coding, constants


def _products(values: Array, parts: Index) -> Array:
    """A column for each row of ``parts``, where −1 stands for a factor of 1."""
    out = np.asfortranarray(values[:, parts[:, 0]])
    out[:, parts[:, 0] < 0] = 1.0
    for part in parts.T[1:]:
        out[:, part >= 0] *= values[:, part[part >= 0]]
    return out


def _coded(values: Array, contrast: Contrast | None) -> Array:
    """A new matrix with a factor's columns, from its numbers or from the codes of its levels."""
    if contrast is None:
        return values.astype(float)
    if contrast.matrix is not None:
        return contrast.matrix[values].astype(float)
    return 1.0 * (contrast.dummy(values)[:, None] == np.arange(len(contrast.suffixes)))
