"""The design with its holes, or missing values, still open, and the design once they are filled."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hdscore.constants import LEVELS_AS_GROUPS, LEVELS_DRAWN_WHOLE
from hdscore.design.factors import Contrast
from hdscore.design.layout import ColumnRun, Layout
from hdscore.numerics import memory
from hdscore.numerics.arrays import Array, Index, Mask

SPARSE_BELOW = 0.2  # the share of non-zero entries under which a large matrix is sparse


class LargeFactor(NamedTuple):
    """A factor that is held as its codes, since its dummies are many and in no product."""

    place: int  # of its codes, among the values of the holes
    start: int  # its first column in the design
    contrast: Contrast

    @property
    def columns(self) -> range:
        """Its columns in the design."""
        return range(self.start, self.start + len(self.contrast.suffixes))

    def dummies(self, codes: Array) -> sparse.csc_array:
        """Those columns. A row whose code is missing has no 1."""
        places = self.contrast.dummy(np.nan_to_num(codes, nan=-1).astype(np.intp))
        rows = np.flatnonzero(places >= 0)
        shape = len(codes), len(self.columns)
        return sparse.csc_array((np.ones(len(rows)), (rows, places[rows])), shape=shape)


@dataclass
class Holes:
    """The design is ``cells`` where that is not NaN, and else ``values @ coding + constants``.

    ``values`` are centred numbers, transforms and dummies, and then products of those. A product
    is imputed as just another variable (von Hippel, 2009), which keeps its correlations. Columns
    with the same number in ``variables`` come from the same data, and are missing together.
    There are q of these columns, for a design of n rows and d columns.

    The last ``values`` are the codes of the large ``factors``. Their dummies are not in ``cells``,
    which has the design's other ``columns``, so that no array has rows × levels entries.
    """

    cells: Array
    columns: Index
    values: Array  # n × q
    coding: sparse.csc_array  # q × d
    constants: Array  # d
    variables: Index  # q
    names: list[str]  # of each variable
    subsets: Index  # for each of the values, those whose product it is, padded with −1
    factors: list[LargeFactor]
    groups: dict[str, Index]  # the codes of each complete factor that has many levels
    by_group: tuple[tuple[str, str], ...] = ()  # once filled: variables, with their groups' names

    @classmethod
    def of(
        cls, layout: Layout, numbers: Array, values: dict[int, Array], absent: dict[int, Mask]
    ) -> tuple[Holes, Any]:
        """From the plain ``numbers``, the other variables' ``values``, and the rows they lack.

        With it comes a design matrix in which medians hold the places. A rare column stays rare.
        """
        large, small = _large_blocks(layout), np.ones(len(layout.terms.columns), bool)
        for block in large:
            small[block.start : block.start + block.width] = False
        columns = np.flatnonzero(small)
        memory.require(
            48.0 * len(numbers) * len(columns),
            "Imputing the missing values",
            "Use fewer columns, or impute the values before you fit.",
        )
        blocks = [block for block in layout.blocks if block.width and small[block.start]]
        singles, sources, parts = _singles(replace(layout, blocks=blocks), numbers, values, absent)
        ordered = np.sort(singles, axis=0)
        medians = ordered[(np.sum(~np.isnan(ordered), axis=0) - 1) // 2, range(len(sources))]
        means = np.nanmean(singles, axis=0)
        subsets, coding, constants = _expanded(parts, means)
        keys = [
            frozenset().union(*(sources[k] for k in subset if k >= 0))
            for subset in subsets.tolist()
        ]
        centred, factors, held = [_products(singles - means, subsets)], [], []
        for block in large:
            ((k, contrast),), variable = block.parts, layout.factors[block.parts[0][0]].variable
            assert contrast is not None
            factors.append(LargeFactor(len(keys), block.start, contrast))
            keys.append(frozenset([variable.name]))
            held.append(values[k])
            centred.append(np.where(absent.get(k, False), np.nan, values[k])[:, None])
        coding.resize(len(keys), len(small))
        codes = {key: k for k, key in enumerate(dict.fromkeys(keys))}
        holes = cls(
            cells=_products(singles, parts[small]),
            columns=columns,
            values=np.asfortranarray(np.hstack(centred)),
            coding=coding,
            constants=constants,
            variables=np.array([codes[key] for key in keys], np.intp),
            names=[":".join(sorted(key)) for key in codes],
            subsets=subsets,
            factors=factors,
            groups={
                factor.variable.name: values[k]
                for k, factor in layout.factors.items()
                if len(factor.levels or ()) >= LEVELS_AS_GROUPS and k not in absent
            },
        )
        placed = _products(np.where(np.isnan(singles), medians, singles), parts[small])
        return holes, holes._with_dummies(placed, held)

    @property
    def drawn_whole(self) -> tuple[str, ...]:
        """The names of the large factors that have holes."""
        places = [k.place for k in self.factors if np.isnan(self.values[:, k.place]).any()]
        return tuple(self.names[k] for k in self.variables[places])

    def known_in(self, columns: Any) -> Array:
        """Some columns of the design, with NaN in their holes."""
        columns = np.asarray(columns, np.intp)
        out, small = np.empty((len(self.values), len(columns))), np.isin(columns, self.columns)
        out[:, small] = self.cells[:, np.searchsorted(self.columns, columns[small])]
        for factor in self.factors:
            codes, inside = self.values[:, factor.place], np.isin(columns, factor.columns)
            dummies = factor.dummies(codes)[:, columns[inside] - factor.start]
            out[:, inside] = dummies.toarray() + 0 * codes[:, None]
        return out

    def at(self, rows: Index) -> Holes:
        """These rows, which may repeat."""
        groups = {name: codes[rows] for name, codes in self.groups.items()}
        values = np.asfortranarray(self.values[rows])
        return replace(self, cells=self.cells[rows], values=values, groups=groups)

    def knowing(self, values: Array) -> Holes:
        """The holes that are left once more of the ``values`` are known, and so their products."""
        products = _products(values, self.subsets)
        values = values.copy(order="F")
        np.copyto(values[:, : len(self.subsets)], products, where=~np.isnan(products))
        return replace(self, cells=self._cells(values), values=values)

    def matrix(self, values: Array) -> Any:
        """The design matrix of completed values."""
        codes = [values[:, factor.place] for factor in self.factors]
        return self._with_dummies(self._cells(values), codes)

    def _cells(self, values: Array) -> Array:
        coding, constants = self.coding[:, self.columns], self.constants[self.columns]
        out = np.asfortranarray((coding.T @ values.T).T + constants)
        np.copyto(out, self.cells, where=~np.isnan(self.cells))
        return out

    def _with_dummies(self, cells: Array, codes: list[Array]) -> Any:
        """The design from its two parts. It is sparse if that is far smaller."""
        if not self.factors:
            return cells
        dummies = map(LargeFactor.dummies, self.factors, codes)
        order = np.argsort(np.concatenate([self.columns, *(k.columns for k in self.factors)]))
        X = sparse.csc_array(sparse.hstack([sparse.csc_array(cells), *dummies], "csc")[:, order])
        size = math.prod(X.shape)
        small = 8 * size <= memory.BLOCK_BYTES or X.nnz >= SPARSE_BELOW * size
        return X.toarray(order="F") if small else X


def _large_blocks(layout: Layout) -> list[ColumnRun]:
    """The dummies of the factors that have many levels, and stand in one term alone."""
    uses = Counter(k for block in layout.blocks for k, _ in block.parts)
    return [
        block
        for block in layout.blocks
        for k, contrast in block.parts
        if block.width >= LEVELS_DRAWN_WHOLE
        and len(block.parts) == uses[k] == 1
        and contrast is not None
        and contrast.matrix is None
    ]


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
    parts = np.full((len(layout.terms.columns), max(orders, default=1)), -1, np.intp)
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
    weights, rows, columns = np.reshape(entries, (-1, 3)).T
    pairs = rows.astype(np.intp), columns.astype(np.intp)
    subsets = [subset + (-1,) * (parts.shape[1] - len(subset)) for subset in places]
    coding = sparse.csc_array((weights, pairs), shape=(len(places), len(parts)))
    return np.array(subsets, np.intp).reshape(-1, parts.shape[1]), coding, constants


def _products(values: Array, parts: Index) -> Array:
    """A column for each row of ``parts``, where −1 stands for a factor of 1."""
    if not values.shape[1]:
        return np.ones((len(values), len(parts)), order="F")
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
