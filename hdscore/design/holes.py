"""``missing="impute"``: the variables behind a design, with their holes still open."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from hdscore.data.factors import Contrast
from hdscore.design.layout import Layout
from hdscore.helpers.arrays import Array, Index, Mask


@dataclass
class Holes:
    """The design is ``known`` where that is not NaN, and else ``values @ coding + constants``.

    ``values`` are centred numbers, transforms and dummies, and then products of those. A product
    is imputed as just another variable (von Hippel, 2009), which keeps its correlations. Columns
    with the same number in ``variables`` come from the same data, and are missing together.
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
        keys = [frozenset().union(*(sources[k] for k in own if k >= 0)) for own in subsets.tolist()]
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
    """The columns that the design multiplies, the data behind each, and its columns' factors."""
    columns, sources = [numbers], [{layout.sources[k]} for k in layout.numeric.tolist()]
    plain = np.zeros(len(layout.sources), np.intp)
    plain[layout.numeric] = np.arange(len(layout.numeric))
    placed: dict[tuple[int, int], range] = {}

    def place(k: int, contrast: Contrast | None) -> range:
        if k not in values:
            return range(plain[k], plain[k] + 1)
        if (key := (k, id(contrast))) not in placed:
            columns.append(own := _coded(values[k], contrast))
            own[absent.get(k, [])] = np.nan
            placed[key] = range(len(sources), len(sources) + own.shape[1])
            variable = layout.factors[k].variable
            sources.extend([set(variable.inputs) or {variable.name}] * own.shape[1])
        return placed[key]

    orders = [len(block.parts) for block in layout.blocks]
    orders += [own.shape[1] for _, own in layout.products]
    parts = np.full((len(layout.terms.columns), max(orders)), -1, np.intp)
    for positions, own in layout.products:
        parts[positions, : own.shape[1]] = plain[own]
    for block in (block for block in layout.blocks if block.width):
        slowest_first = [place(*part) for part in reversed(block.parts)]
        rows = slice(block.start, block.start + block.width)
        parts[rows, : len(block.parts)] = list(itertools.product(*slowest_first))
    return np.asfortranarray(np.hstack(columns)), sources, parts


def _expanded(parts: Index, means: Array) -> tuple[Index, sparse.csc_array, Array]:
    """Multiply out Π(centred + mean): the products of centred columns, and their weights."""
    places: dict[tuple[int, ...], int] = {(k,): k for k in range(len(means))}
    entries, constants = [], np.empty(len(parts))
    for column, own in enumerate(parts.tolist()):
        factors = sorted(k for k in own if k >= 0)
        constants[column] = math.prod(means[k] for k in factors)
        for size in range(1, len(factors) + 1):
            for subset in itertools.combinations(factors, size):
                weight = math.prod(means[k] for k in factors if k not in subset)
                entries.append((weight, places.setdefault(subset, len(places)), column))
    weights, *pairs = zip(*entries, strict=True)
    subsets = [own + (-1,) * (parts.shape[1] - len(own)) for own in places]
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
    if contrast is None:
        return values.astype(float)
    if contrast.matrix is not None:
        return contrast.matrix[values].astype(float)
    return 1.0 * (contrast.dummy(values)[:, None] == np.arange(len(contrast.suffixes)))
