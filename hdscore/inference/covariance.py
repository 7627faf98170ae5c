"""The variance of decorrelated scores: from the model, or as a sandwich over rows or clusters.

A target's score is rᵀe, for its decorrelated residual r and the fit's residuals e. A is the Hessian
of the loss in the linear predictor, and φ is the dispersion. There are n rows, k fitted columns and
G clusters. A unit is what is taken to be independent: a cluster if there are any, and else a row.

After the variances come the small-sample corrections of a sandwich, each a factor on the rows'
scores. ``few_units.py`` says what a sandwich is worth when few units carry a score.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from hdscore.fitting.fit import Fit
from hdscore.fitting.problem import Problem
from hdscore.numerics import memory
from hdscore.numerics.arrays import TINY, Array, Mask
from hdscore.numerics.dependence import Serial
from hdscore.projection.decorrelated import Decorrelated

Correction = Callable[[Problem, Fit], Array | float]  # the factor on each row's score


class Covariance(ABC):
    """Variances and covariances of the scores along any decorrelated residuals, at one fit.

    A score over its standard error follows t on ``df`` degrees of freedom; inf means normal.
    """

    robust: bool
    name = "nonrobust"  # its cov_type

    def __init__(self, problem: Problem, fit: Fit, df: float) -> None:
        self.problem, self.fit, self.point, self.df = problem, fit, fit.solution.point, df

    @abstractmethod
    def variances(self, decorrelated: Decorrelated, vectors: Array | None = None) -> Array:
        """The variance of each score. ``vectors`` is ``decorrelated.vectors()``, if at hand."""

    def once_fitted(self, decorrelated: Decorrelated, vectors: Array, parts: Array) -> Array:
        """The :meth:`variances` if each target were in the fit, whose rows gain these ``parts``."""
        return self.variances(decorrelated, vectors)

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
        """The scores of the independent units, in a column for each of the ``vectors``."""
        return self.problem.terms(self.problem.loss.row_scores(self.point, vectors))

    def loadings(self, vectors: Array) -> Array:
        """Columns whose inner products are proportional to the correlations of the scores."""
        return self.unit_scores(vectors)

    def adjusted(self, vectors: Array) -> Array:
        """The vectors along which the residuals give a sandwich's scores, up to a factor."""
        return vectors

    def unmeasured(self, decorrelated: Decorrelated) -> Mask:
        """The targets for which this kind of variance does not exist. Theirs is huge instead."""
        return np.zeros(len(decorrelated), bool)

    def repeats(self) -> Array | None:
        """How many observations each unit's score stands for, unless the units are clusters."""
        return self.problem.sample.counts if self.problem.clusters is None else None

    @abstractmethod
    def _products(self, decorrelated: Decorrelated) -> tuple[Array, Array]:
        """A matrix with the scores' correlations, and their variances."""


# A cov_type, as a step of a method. It is given the reference's degrees of freedom.
Variance = Callable[[Problem, Fit, float], Covariance]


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
    """φ / I, with the partial information I of (2.9). It differs under a penalised projection."""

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

    def __init__(
        self, problem: Problem, fit: Fit, df: float, correction: Correction, name: str
    ) -> None:
        super().__init__(problem, fit, df)
        self.correction, self.name = correction, name

    @cached_property
    def inflation(self) -> Array | float:
        """The factor on each row's score."""
        return self.correction(self.problem, self.fit)

    def variances(self, decorrelated: Decorrelated, vectors: Array | None = None) -> Array:
        out = np.empty(len(decorrelated))
        blocks = decorrelated.blocks() if vectors is None else [(slice(None), vectors)]
        for block, r in blocks:
            out[block] = self.problem.variances(self._row_scores(r))
        return self._above_rounding(out, decorrelated)

    def once_fitted(self, decorrelated: Decorrelated, vectors: Array, parts: Array) -> Array:
        scores = self.problem.loss.row_scores(self.point, vectors)
        scores = scores - parts * (scores.sum(axis=0) / parts.sum(axis=0))
        return self._above_rounding(self.problem.variances(scores * self.inflation), decorrelated)

    def loadings(self, vectors: Array) -> Array:
        return self.problem.terms(self._row_scores(vectors))

    def adjusted(self, vectors: Array) -> Array:
        return vectors * self.inflation

    def _row_scores(self, vectors: Array) -> Array:
        return self.problem.loss.row_scores(self.point, vectors) * self.inflation

    def _products(self, decorrelated: Decorrelated) -> tuple[Array, Array]:
        scores = self._row_scores(decorrelated.vectors())
        out = self.problem.products(scores)
        if self.problem.dependence is None:
            variances = out.diagonal()
        else:
            variances = self.problem.variances(scores)
        return out, self._above_rounding(variances, decorrelated)

    def _above_rounding(self, variances: Array, decorrelated: Decorrelated) -> Array:
        least, solution = self.fit.least_dispersion * decorrelated.variance, self.fit.solution
        if solution.separated is not None:
            parts = [solution.separated_information(r) for _, r in decorrelated.blocks()]
            least = np.maximum(least, self.fit.dispersion * np.concatenate([least[:0], *parts]))
        return np.maximum(variances, least)


# Small-sample corrections of a sandwich.


def hc0(problem: Problem, fit: Fit) -> float:
    """No correction."""
    return 1.0


def hc1(problem: Problem, fit: Fit) -> float:
    """The factor √(n / (n − k))."""
    return float(np.sqrt((problem.n - problem.nested_df) / fit.df_resid))


def hc2(problem: Problem, fit: Fit) -> Array:
    """The factor 1 / √(1 − h), for a row's leverage h."""
    return _unexplained(problem, fit) ** -0.5


def hc3(problem: Problem, fit: Fit) -> Array:
    """The factor 1 / (1 − h), for a row's leverage h."""
    return _unexplained(problem, fit) ** -1.0


def cluster_counts(problem: Problem, fit: Fit) -> float:
    """statsmodels' √(G / (G − 1)), with the loss's factor for the fitted columns."""
    # Effects nested in the clusters take nothing from a cluster's score, and are not counted.
    n, df, free = problem.n, fit.df_resid, problem.nested_df
    if fit.selects:  # the selected columns are paid for from the rows that those effects leave
        rows = problem.loss.cluster_factor(max(n - free, min(df + 1, n)), df)
    else:
        rows = problem.loss.cluster_factor(n, min(df + free, max(n - 1, df)))
    return float(np.sqrt(rows * problem.units / (problem.units - 1)))


def jackknife_counts(problem: Problem, fit: Fit) -> float:
    """√((G − 1) / G), which is the jackknife's own factor, as in Stata and in R's sandwich."""
    return float(np.sqrt(1 - 1 / problem.units))


def survey(problem: Problem, fit: Fit) -> float:
    """:func:`cluster_counts` after a selection, and else only √(G / (G − 1)), as in R's svyglm."""
    units = problem.units
    return cluster_counts(problem, fit) if fit.selects else float(np.sqrt(units / (units - 1)))


def survey_of_rows(problem: Problem, fit: Fit, empty: int) -> float:
    """:func:`hc1` after a selection, and else svyglm's √(N / (N − 1)), with the ``empty`` units."""
    units = problem.units + empty
    return hc1(problem, fit) if fit.selects else float(np.sqrt(units / (units - 1)))


def over_time(problem: Problem, fit: Fit, kind: str, selective: bool) -> float:
    """statsmodels' factor of that ``kind``; if ``selective``, the blocks' after a selection."""
    if selective and fit.selects:
        return cluster_counts(problem, fit)
    if kind != "cluster":
        return float(np.sqrt(problem.n / fit.df_resid)) if kind == "hac" else 1.0
    assert isinstance(problem.dependence, Serial)
    periods = problem.dependence.periods
    return float(np.sqrt((problem.n - 1) / fit.df_resid * periods / (periods - 1)))


def _unexplained(problem: Problem, fit: Fit) -> Array:
    """One less each row's leverage, as a column."""
    return np.maximum(1 - row_leverages(problem, fit), 1e-8)[:, None]


def row_leverages(problem: Problem, fit: Fit) -> Array:
    """The leverage of one observation in each row; their mean if the Hessian gives rows none.

    It is the share of what nested effects leave of the row.
    """
    hessian, basis, nested = fit.solution.point.hessian, fit.basis, problem.nested
    if hessian.diagonal is None:
        free = 0 if nested is None or problem.absorbed_df else nested.max()
        return np.full(fit.X.n, max(len(basis.index) - free, 0) / (problem.df - free))
    curvatures = hessian.diagonal / problem.sample.counts
    leverages = curvatures * fit.X.row_norms(basis.index, basis.root)
    if problem.absorbed is not None:
        leverages += problem.absorbed.leverages / problem.sample.counts
    if nested is None:
        return leverages
    of_effects = curvatures / np.maximum(np.bincount(nested, hessian.diagonal), TINY)[nested]
    return np.maximum(leverages - of_effects, 0.0) / np.maximum(1 - of_effects, 1e-6)
