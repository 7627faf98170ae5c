"""What step (i) of Algorithm 1 returns: the estimate at which scores are taken."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from hdscore.core.basis import Basis
from hdscore.core.columns import Columns
from hdscore.core.stacked import Stacked
from hdscore.helpers.arrays import TINY, Array, Index, Mask
from hdscore.optimisers.newton import Solution
from hdscore.problem import Problem


@dataclass
class Fit:
    """The first stage. ``X`` is the design followed by its components, ``X @ loadings``.

    Column k was penalised at ``lam * weights[k]`` if ``allowed``. ``support`` holds the
    columns that are selected or forced; ``solution`` is the refit, or else the penalised fit.
    ``factors`` are the columns that were selected as whole factors, and ``unselected`` those that
    joined the refit unselected, since the rows allowed it.
    """

    X: Columns
    loadings: Array
    lam: float
    weights: Array
    allowed: Mask
    penalized: Array
    support: Index
    solution: Solution
    converged: bool
    factors: Index = field(default_factory=lambda: np.empty(0, np.intp))
    unselected: Index = field(default_factory=lambda: np.empty(0, np.intp))
    classical: float = 0.0  # how far, from 0 to 1, a selection has given way to the classical fit
    df_resid: float = 0.0
    dispersion: float = 1.0
    excess: float = 1.0  # the factor in it by which the residuals overruled the model
    least_dispersion: float = 0.0  # what rounding alone would leave
    _left: Array | None = field(default=None, init=False, repr=False)

    @property
    def coef(self) -> Array:
        """The coefficients of the design's own columns, the components' share included."""
        coef, d = self.solution.coef, self.X.d
        return coef[:d] + self.loadings @ coef[d:]

    @property
    def exact(self) -> bool:
        """Whether the response is fitted without error."""
        return self.dispersion <= self.least_dispersion

    @property
    def selects(self) -> bool:
        """Whether columns were selected. If not, this is the classical fit of them all."""
        return self.lam > 0

    @property
    def selected(self) -> Index:
        """The penalised columns that were kept."""
        return np.union1d(self.support[self.weights[self.support] > 0], self.factors)

    @property
    def sparse_share(self) -> float:
        """The strength of the small-sample corrections that the classical fit goes without."""
        return 1 - self.classical if self.selects else 0.0

    @property
    def basis(self) -> Basis:
        """The fitted columns, orthonormal under the Hessian at the solution."""
        return self.solution.basis

    def whitened(self) -> Array:
        """The fitted columns as an array, orthonormal under the Hessian."""
        return self.X.dot(self.basis.index, self.basis.root)

    def forcing(self, columns: Index) -> Fit:
        """The fit with more columns in its support and unpenalised, before it is solved again."""
        weights, allowed = self.weights.copy(), self.allowed.copy()
        weights[columns], allowed[columns] = 0.0, True
        support = np.union1d(self.support, columns)
        return replace(self, weights=weights, allowed=allowed, support=support)

    def partial_out(self) -> tuple[Array, Array]:
        """:meth:`Basis.partial_out` for the fitted columns. The norms are small enough to keep."""
        coordinates, self._left = self.basis.partial_out(self.X, self.solution.point.hessian)
        return coordinates, self._left

    def left_over(self) -> Array:
        """The squared norm of what the fitted columns leave of each column."""
        return self.partial_out()[1] if self._left is None else self._left

    def scores(self, columns: Index) -> Array:
        """The sizes of the score statistics of columns outside the fit, at φ = 1."""
        if isinstance(self.X, Stacked):
            hessian = self.solution.point.hessian
            return self.X.score_sizes(self.solution.residual, hessian, self.basis)[columns]
        return np.abs(self.X.tdot(self.solution.residual)[columns]) / np.sqrt(
            self.left_over()[columns]
        )

    def observed_dispersion(self, problem: Problem) -> float:
        """The φ of a score along a column of noise: Σe² over the trace of what is left of A."""
        point, basis, counts = self.solution.point, self.basis, problem.sample.counts
        left = problem.loss.variances(problem.family.path(problem.loss, point).start).sum()
        if problem.absorbed is not None:
            left -= np.sum(point.hessian @ problem.absorbed.leverages / counts)
        for block in self.X.blocks(len(basis.index)):
            weighted = point.hessian @ self.X.dot(basis.index, basis.root[:, block])
            left -= np.sum(weighted**2 / counts[:, None])
        return float(np.sum(point.gradient**2 / counts) / max(left, TINY))

    def with_dispersion(self, problem: Problem, divisor: float | None = None) -> Fit:
        """The fit with φ estimated, for least squares as RSS over ``divisor`` or the df."""
        df = max(problem.df - len(self.basis.index), 1.0)
        value, least = problem.dispersion.estimate(problem.loss, self.solution.point, divisor or df)
        return replace(self, df_resid=df, dispersion=value, least_dispersion=least)


def no_components(problem: Problem) -> Array:
    """The loadings of a design that is not extended."""
    return np.empty((problem.X.d, 0))
