"""The matrix A of a Hessian XᵀAX, known by what it does to vectors."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from hdscore.helpers.arrays import Array, Index, by_row, summing


class Hessian(ABC):
    """The second derivative of a loss in the linear predictor.

    ``trace`` is about the curvature of a standardised column, and so sets what counts as zero.
    """

    trace: float

    @abstractmethod
    def __matmul__(self, rows: Array) -> Array:
        """Apply A to a vector, or to each column of a matrix. The result may be ``rows`` itself."""

    def gram(self, columns: Array) -> Array:
        """``columns.T @ A @ columns``."""
        return columns.T @ (self @ columns)


class Diagonal(Hessian):
    """The Hessian of a loss that is a sum over rows."""

    def __init__(self, values: Array) -> None:
        self.values = values
        self.trace = float(values.sum())
        self.identity = self.trace == len(values) and bool((values == 1).all())

    def __matmul__(self, rows: Array) -> Array:
        return rows if self.identity else by_row(self.values, rows) * rows

    def gram(self, columns: Array) -> Array:
        rooted = columns if self.identity else np.sqrt(self.values)[:, None] * columns
        return rooted.T @ rooted


class Matrix(Hessian):
    """A Hessian held as a full n x n matrix."""

    def __init__(self, values: Array) -> None:
        self.values = values
        self.trace = float(np.trace(values))

    def __matmul__(self, rows: Array) -> Array:
        return self.values @ rows


class Centred(Hessian):
    """Weighted sums of squares about the weighted mean of each stratum."""

    def __init__(self, values: Array, strata: Index | None = None) -> None:
        self.values, self.trace = values, float(values.sum())
        self.strata = np.zeros(len(values), np.intp) if strata is None else strata
        totals = np.maximum(np.bincount(self.strata, values), 1e-300)
        self.means = summing(self.strata, len(totals), values / totals[self.strata])

    def __matmul__(self, rows: Array) -> Array:
        return by_row(self.values, rows) * (rows - (self.means @ rows)[self.strata])
