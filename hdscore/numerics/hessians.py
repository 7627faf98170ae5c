"""The second derivative of a loss in the linear predictor, known by what it does to vectors.

For n rows it is an n × n matrix A, which is seldom formed. With the design X, the Hessian in the
coefficients is XᵀAX.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from hdscore.numerics.arrays import TINY, Array, Index, by_row, summing


class Hessian(ABC):
    """The second derivative of a loss in the linear predictor.

    ``trace`` is about the curvature of a standardised column, and so sets what counts as zero.
    ``diagonal`` holds the n entries of an A that has no others, and is otherwise None.
    """

    trace: float
    diagonal: Array | None = None
    identity = False

    def weights(self) -> Array:
        """Each row's weight, if A is a weighted sum of squares about 0 or about some means."""
        raise NotImplementedError("This Hessian is no weighted sum of squares.")

    def reweighted(self, weights: Array) -> Hessian:
        """The same sum of squares under other weights."""
        raise NotImplementedError("This Hessian is no weighted sum of squares.")

    def mean_count(self) -> int:
        """The number of means that the squares are taken about."""
        return 0

    @abstractmethod
    def __matmul__(self, rows: Array) -> Array:
        """Apply A to a vector, or to each column of a matrix. The result may be ``rows`` itself."""

    def solve(self, rows: Array) -> Array:
        """Some vector z for which Az equals ``rows``. There must be one."""
        return rows / by_row(np.maximum(self.weights(), 1e-100), rows)

    def gram(self, columns: Array) -> Array:
        """``columns.T @ A @ columns``."""
        return columns.T @ (self @ columns)


class Diagonal(Hessian):
    """The Hessian of a loss that is a sum over rows."""

    def __init__(self, values: Array) -> None:
        self.values = self.diagonal = values
        self.trace = float(values.sum())
        self.identity = self.trace == len(values) and bool((values == 1).all())

    def weights(self) -> Array:
        return self.values

    def reweighted(self, weights: Array) -> Hessian:
        return Diagonal(weights)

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
        totals = np.maximum(np.bincount(self.strata, values), TINY)
        self.means = summing(self.strata, len(totals), values / totals[self.strata])

    def weights(self) -> Array:
        return self.values

    def reweighted(self, weights: Array) -> Hessian:
        return Centred(weights, self.strata)

    def mean_count(self) -> int:
        return int(self.strata.max()) + 1

    def __matmul__(self, rows: Array) -> Array:
        return by_row(self.values, rows) * (rows - (self.means @ rows)[self.strata])
