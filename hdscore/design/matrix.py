"""Filling the design matrix from a layout and a table.

:func:`read_predictors` plans the columns and has a :class:`Filler` build them, as a dense matrix or
a sparse one. Under ``missing="impute"`` it also makes :class:`Holes`, the variables behind the
design with their missing values still open. The matrix has n rows and d columns.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hdscore.design.holes import SPARSE_BELOW, Holes
from hdscore.design.layout import ColumnRun, Layout, Planner
from hdscore.design.specification import Specification
from hdscore.design.table import Table
from hdscore.design.values import as_floats
from hdscore.design.variables import Variable
from hdscore.exceptions import DataError
from hdscore.numerics import memory
from hdscore.numerics.arrays import mask_of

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
    if table.sparse is None:
        numbers = table.read(numeric, rows)
    else:
        numbers = table.sparse[:, numeric][kept].toarray()
    holes, X = Holes.of(layout, numbers, planner.values, absent)
    incomplete = mask_of(holes.columns[np.isnan(holes.cells).any(axis=0)], X.shape[1])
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
                if 8 * n * d > memory.BLOCK_BYTES and filled < SPARSE_BELOW * d:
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
