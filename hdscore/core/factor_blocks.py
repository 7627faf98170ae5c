"""Factors that enter or stay out whole, in a coding that has no reference level."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from hdscore.core.basis import SPANNED, Basis
from hdscore.core.columns import Columns
from hdscore.core.hessians import Diagonal, Hessian
from hdscore.helpers import memory
from hdscore.helpers.arrays import Array, Index, Mask, inverse_roots, summing


@dataclass
class Factors:
    """Factor g has the columns ``own[g]``, and enters with all of ``whole[g]``.

    ``X @ coding`` holds each factor's contrasts in turn: uncorrelated and of variance 1, so that
    another reference level only rotates them.
    """

    own: list[Index]
    whole: list[Index]
    coding: sparse.csc_array

    @classmethod
    def of(cls, X: Columns, weights: Array, own: list[Index], whole: list[Index]) -> Factors:
        """Code the factors. An interaction is taken net of the other columns of its ``whole``."""
        hessian, rows, values = Diagonal(weights / weights.sum()), [], []
        for inner, outer in zip(own, whole, strict=True):
            block, margins = np.eye(len(inner)), np.setdiff1d(outer, inner)
            if len(margins):
                basis, weighted = Basis.of(X, margins, hessian), hessian @ X.take(inner)
                margins = basis.index
                block = np.vstack([block, -basis.solve(X.slopes(margins, weighted))])
            rows += [np.append(inner, margins)] * len(inner)
            values += list(block.T)
        starts = np.cumsum([0, *map(len, rows)])
        entries = np.concatenate(values), np.concatenate(rows), starts
        factors = cls(own, whole, sparse.csc_array(entries, shape=(X.d, len(rows))))
        factors.coding = factors.whitened(X, hessian, Basis.of(X, own[0][:0], hessian))
        return factors

    @cached_property
    def widths(self) -> Index:
        """The number of each factor's contrasts."""
        return np.array([len(columns) for columns in self.own])

    @cached_property
    def columns(self) -> Mask:
        """The columns that enter only with their factor."""
        return np.isin(np.arange(self.coding.shape[0]), np.concatenate(self.own))

    @cached_property
    def holders(self) -> Index:
        """The factor that owns each column, or −1."""
        out = np.full(len(self.columns), -1)
        out[np.concatenate(self.own)] = self._labels
        return out

    def totals(self, values: Array) -> Array:
        """Sum rows that stand for contrasts within each factor."""
        return summing(self._labels, len(self.own)) @ values

    def contrasts(self, factor: int) -> Index:
        """The positions of one factor's contrasts."""
        return np.flatnonzero(self._labels == factor)

    def whitened(self, X: Columns, hessian: Hessian, basis: Basis) -> sparse.csc_array:
        """A coding in which what ``basis`` leaves of each factor is orthonormal, or else 0."""
        parts = []
        for width in np.unique(self.widths).tolist():
            places = np.flatnonzero(self.widths[self._labels] == width).reshape(-1, width)
            for block in memory.blocks(len(places), width * max(X.n, X.d)):
                index = places[block]
                left = basis.residuals(X, hessian, X.times(self.coding[:, index.ravel()]))
                sides = (part.T.reshape(-1, width, X.n) for part in (left, hessian @ left))
                products = next(sides) @ next(sides).transpose(0, 2, 1)
                roots = inverse_roots(products, SPANNED * hessian.trace)
                rows, columns = np.broadcast_arrays(index[:, :, None], index[:, None, :])
                parts.append((roots.ravel(), rows.ravel(), columns.ravel()))
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        turn = sparse.csc_array((values, (rows, columns)), shape=(len(self._labels),) * 2)
        return sparse.csc_array(self.coding @ turn)

    @cached_property
    def _labels(self) -> Index:
        return np.repeat(np.arange(len(self.own)), self.widths)


@dataclass
class Coding:
    """The design without reference levels: its ``single`` columns, then the factors' contrasts."""

    single: Mask
    contrasts: sparse.csc_array | None

    @property
    def size(self) -> int:
        """The length of a vector in this coding. It has a place for every column."""
        return len(self.single) + (0 if self.contrasts is None else self.contrasts.shape[1])

    def spread(self, coef: Array) -> Array:
        """From coefficients in this coding to those of the design's columns."""
        d = len(self.single)
        own = (self.single * coef[:d].T).T
        return own if self.contrasts is None else own + self.contrasts @ coef[d:]

    def gather(self, slopes: Array) -> Array:
        """From slopes on the design's columns to those in this coding: the transpose."""
        own = (self.single * slopes.T).T
        return own if self.contrasts is None else np.concatenate([own, self.contrasts.T @ slopes])

    def matrix(self) -> sparse.csc_array:
        """:meth:`spread` as a matrix, without its columns of zeros."""
        own = sparse.eye_array(len(self.single), format="csc")[:, np.flatnonzero(self.single)]
        parts = [own] if self.contrasts is None else [own, self.contrasts]
        return sparse.csc_array(sparse.hstack(parts, format="csc"))
