"""The variance of scores: from the model, or as a sandwich over rows or clusters."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from hdscore.helpers import memory
from hdscore.helpers.arrays import TINY, Array
from hdscore.problem import Problem
from hdscore.projections.decorrelated import Decorrelated
from hdscore.scores.corrections import Correction
from hdscore.selection.fit import Fit


class Covariance(ABC):
    """Variances and covariances of the scores along any decorrelated residuals, at one fit.

    A score over its standard error follows t on ``df`` degrees of freedom; inf means normal.
    """

    robust: bool

    def __init__(self, problem: Problem, fit: Fit, df: float) -> None:
        self.problem, self.fit, self.point, self.df = problem, fit, fit.solution.point, df

    @abstractmethod
    def variances(self, decorrelated: Decorrelated, vectors: Array | None = None) -> Array:
        """The variance of each score. ``vectors`` is ``decorrelated.vectors()``, if at hand."""

    def matrix(self, decorrelated: Decorrelated) -> Array:
        """The covariance matrix, whose diagonal is :meth:`variances`."""
        count = len(decorrelated)
        memory.require(
            24 * count * (count + self.fit.X.n),
            f"The covariance matrix of {count:,} coefficients",
            "Ask for fewer of them.",
        )
        out, variances = self._products(decorrelated)
        stretch = np.sqrt(variances / np.maximum(out.diagonal(), TINY))
        out *= stretch
        out *= stretch[:, None]
        return out

    def unit_scores(self, vectors: Array) -> Array:
        """Independent units' scores along each vector."""
        return self.problem.terms(self.problem.loss.row_scores(self.point, vectors))

    def loadings(self, vectors: Array) -> Array:
        """Columns whose inner products are proportional to the correlations of the scores."""
        return self.unit_scores(vectors)

    def repeats(self) -> Array | None:
        """How many observations each unit's score stands for, unless the units are clusters."""
        return self.problem.sample.counts if self.problem.clusters is None else None

    @abstractmethod
    def _products(self, decorrelated: Decorrelated) -> tuple[Array, Array]:
        """A matrix with the scores' correlations, and their variances."""


class ModelBased(Covariance):
    """φ · rᵀAr, which holds if the model does."""

    robust = False

    def variances(self, decorrelated: Decorrelated, vectors: Array | None = None) -> Array:
        return self.fit.dispersion * decorrelated.variance

    def loadings(self, vectors: Array) -> Array:
        if (curvatures := self.point.hessian.diagonal) is not None:
            return np.sqrt(curvatures)[:, None] * vectors
        return self.unit_scores(vectors)

    def _products(self, decorrelated: Decorrelated) -> tuple[Array, Array]:
        return self.point.hessian.gram(decorrelated.vectors()), self.variances(decorrelated)


class Information(ModelBased):
    """φ / I, with the partial information I of (2.9). It differs where w is shrunken."""

    def variances(self, decorrelated: Decorrelated, vectors: Array | None = None) -> Array:
        return self.fit.dispersion * decorrelated.inverse_information


class DfCorrected(ModelBased):
    """fixest's: a fixed φ gets the factor (n − 1) / (n − k) that an estimated one has in it."""

    def variances(self, decorrelated: Decorrelated, vectors: Array | None = None) -> Array:
        factor = (self.problem.n - 1) / self.fit.df_resid if self.problem.dispersion.fixed else 1.0
        return factor * super().variances(decorrelated)


class SandwichCovariance(Covariance):
    """The sum of the units' squared scores, after a small-sample ``correction``."""

    robust = True

    def __init__(self, problem: Problem, fit: Fit, df: float, correction: Correction) -> None:
        super().__init__(problem, fit, df)
        self.correction = correction

    @cached_property
    def inflation(self) -> Array | float:
        """The factor on each row's score."""
        return self.correction(self.problem, self.fit)

    def variances(self, decorrelated: Decorrelated, vectors: Array | None = None) -> Array:
        out = np.empty(len(decorrelated))
        for block, part in decorrelated.blocks() if vectors is None else [(slice(None), vectors)]:
            out[block] = self.problem.variances(self._row_scores(part))
        return self._above_rounding(out, decorrelated)

    def loadings(self, vectors: Array) -> Array:
        return self.problem.terms(self._row_scores(vectors))

    def _row_scores(self, vectors: Array) -> Array:
        return self.problem.loss.row_scores(self.point, vectors) * self.inflation

    def _products(self, decorrelated: Decorrelated) -> tuple[Array, Array]:
        scores = self._row_scores(decorrelated.vectors())
        out = self.problem.products(scores)
        own = out.diagonal() if self.problem.dependence is None else self.problem.variances(scores)
        return out, self._above_rounding(own, decorrelated)

    def _above_rounding(self, variances: Array, decorrelated: Decorrelated) -> Array:
        return np.maximum(variances, self.fit.least_dispersion * decorrelated.variance)


Variance = Callable[[Problem, Fit, float], Covariance]  # a method's step: the cov_type
