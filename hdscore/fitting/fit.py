"""The initial fit, at which scores are taken, and what it needs to know of the design.

:class:`Fit` is what step (i) of Algorithm 1 returns. After it come the principal components that
join the design, the view of a fit with classes as a fit of plain columns, and the treatment of
columns that sum to a constant.

The design X has n rows and d columns. In the linear predictor, the loss has the gradient −e, where
e holds the residuals, and the Hessian A. The dispersion is φ, so the score xᵀe of a column x has
the variance φ xᵀAx.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import lapack

from hdscore import constants
from hdscore.families.loss import Point
from hdscore.fitting.newton import Solution, diverging, solution_at
from hdscore.fitting.problem import Problem
from hdscore.numerics.arrays import TINY, Array, Index, Mask, inverse_roots, mask_of, row_dots
from hdscore.numerics.basis import Basis
from hdscore.numerics.column_groups import Stacked
from hdscore.numerics.columns import Columns
from hdscore.numerics.hessians import Diagonal
from hdscore.record import Step

# The Lanczos iteration for principal components
_LEAST_STEPS = 7  # enough to show an eigenvalue at twice the edge of the noise
_MOST_STEPS = 200
_ACCURACY = 1e-9  # of an eigenvalue, as a share of it

# A classical fit whose variance inflation is below this share of COMPOSITION_INFLATION has no
# composition, which saves the search for one.
_FAR_FROM_COMPOSITION = 0.2


@dataclass
class Fit:
    """The initial fit. ``X`` is the design followed by its components, ``X @ loadings``.

    Column k was penalised at ``lam * weights[k]`` if ``allowed``, which gave the coefficients
    ``penalized``. ``support`` holds the columns that are selected or forced, and ``solution`` is
    their refit, or else the penalised fit. ``factors`` are the columns that were selected as whole
    factors, and ``unselected`` those that joined the refit unselected, since the rows allowed it.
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
    steps: tuple[Step, ...] = ()  # what was done to reach it
    classical: float = 0.0  # how far, from 0 to 1, a selection has given way to the classical fit
    df_resid: float = 0.0
    dispersion: float = 1.0
    excess: float = 1.0  # the factor in it by which the residuals overruled the model
    least_dispersion: float = 0.0  # what rounding alone would leave
    _left: Array | None = field(default=None, init=False, repr=False)

    @property
    def coef(self) -> Array:
        """The coefficients of the design's d columns, the components' share included."""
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
        scores = self.X.tdot(self.solution.residual)[columns]
        return np.abs(scores) / np.sqrt(self.left_over()[columns])

    def observed_dispersion(self, problem: Problem) -> float:
        """The φ of a column of noise: Σe² over the part of the trace of A that the fit leaves."""
        point, basis, counts = self.solution.point, self.basis, problem.sample.counts
        left = problem.loss.variances(problem.family.path(problem.loss, point).start).sum()
        if problem.absorbed is not None:
            left -= np.sum(point.hessian @ problem.absorbed.leverages / counts)
        for block in self.X.blocks(len(basis.index)):
            weighted = point.hessian @ self.X.dot(basis.index, basis.root[:, block])
            left -= np.sum(weighted**2 / counts[:, None])
        return float(np.sum(point.gradient**2 / counts) / max(left, TINY))

    def with_dispersion(self, problem: Problem, divisor: float | None = None) -> Fit:
        """The fit with φ estimated.

        For least squares that is the residual sum of squares over ``divisor``, or else over the
        residual degrees of freedom.
        """
        df = max(problem.df - len(self.basis.index), 1.0)
        value, least = problem.dispersion.estimate(problem.loss, self.solution.point, divisor or df)
        return replace(self, df_resid=df, dispersion=value, least_dispersion=least)


# The dominant principal components of the design


def no_components(problem: Problem) -> Array:
    """The loadings of a design that is not extended."""
    return np.empty((problem.X.d, 0))


def eigenvalue_threshold(problem: Problem) -> float:
    """2 (1 + √(d/n))², for d penalised columns and n rows that are in effect independent."""
    strata = problem.sample.strata  # each takes a row, which matched sets have been charged
    n = problem.df - (0 if strata is None or problem.absorbed_df else strata.max())
    n = max(n, 1) / problem.design_effects()[0]
    return float(constants.COMPONENT_EIGENVALUE * (1 + np.sqrt(problem.candidates / n)) ** 2)


def dominant_loadings(problem: Problem) -> Array:
    """The loadings (d × components) of the components above :func:`eigenvalue_threshold`.

    That is twice the largest eigenvalue of independent columns. As the eigenvalues sum to d, fewer
    than n/2 pass. Each component has variance 1, and joins the lasso as in the factor-adjusted
    selection of Fan, Ke and Wang (2020).

    They are found by Lanczos iteration, in which a step costs two passes over the data. It builds
    orthonormal ``vectors`` in which the correlation matrix is tridiagonal.
    """
    if problem.has_classes:
        return np.kron(dominant_loadings(problem.plain), np.eye(problem.X.per_column))
    X, coding = problem.X, problem.coding(problem.usable)
    threshold = eigenvalue_threshold(problem)
    if problem.candidates <= threshold:
        return np.empty((X.d, 0))
    share = problem.sample.weights / problem.sample.weights.sum()
    vector = coding.gather(np.random.default_rng(0).standard_normal(X.d))
    vectors = np.empty((_LEAST_STEPS, coding.size))
    diagonal, off_diagonal = np.zeros(_MOST_STEPS), np.zeros(_MOST_STEPS)
    for size in range(1, _MOST_STEPS + 1):
        if size > len(vectors):
            vectors = np.concatenate([vectors, np.empty_like(vectors)])
        vectors[size - 1] = vector / np.linalg.norm(vector)
        found = vectors[:size]
        vector = coding.gather(X.tdot(share * X.times(coding.spread(found[-1]))))
        diagonal[size - 1] = found[-1] @ vector
        for _ in range(2):  # the second pass undoes the rounding of the first
            vector = vector - (found @ vector) @ found
        off_diagonal[size - 1] = length = np.linalg.norm(vector)
        exhausted = length <= 1e-10 * threshold or size == _MOST_STEPS
        if exhausted or (size >= _LEAST_STEPS and size % 3 == 1):
            values, rotation, _ = lapack.dstev(diagonal[:size], off_diagonal[: max(size - 1, 1)])
            values, rotation = values[::-1], rotation[:, ::-1]
            errors = length * np.abs(rotation[-1])
            count = int(np.sum(values > threshold))
            # The eigenvalues above the threshold must be accurate, and the next one clearly below.
            if exhausted or (
                np.all(errors[:count] <= _ACCURACY * values[:count])
                and count < size
                and (values[count] > threshold or values[count] + 3 * errors[count] < threshold)
            ):
                break
    return coding.spread(found.T @ rotation[:, :count]) / np.sqrt(values[:count])


def like_noise(problem: Problem, loadings: Array, group: Index) -> Mask:
    """Which components, without a ``group``, vary no more than one of independent columns would.

    They are measured in the coding in which they were found, which has no reference levels.
    """
    if not loadings.size:
        return np.zeros(loadings.shape[1], bool)
    plain, per_column = problem.plain, problem.X.per_column
    X, coding, factors = plain.X, plain.coding(plain.usable), plain.factors
    share = plain.sample.weights / plain.sample.weights.sum()
    # A component's covariances with the coded columns are proportional to its loadings on them.
    rest = coding.gather(X.tdot(share[:, None] * X.times(loadings[::per_column, ::per_column])))
    inside = mask_of(group // per_column, X.d)
    if factors is not None:
        whole = [inside[members].all() for members in factors.members]
        inside = np.append(inside, np.repeat(whole, factors.widths))
    rest[inside] = 0.0
    variances = share @ X.times(coding.spread(rest)) ** 2
    edge = eigenvalue_threshold(plain) / constants.COMPONENT_EIGENVALUE
    return np.repeat(variances < edge * np.sum(rest**2, axis=0), per_column)


def separate(problem: Problem, loadings: Array) -> bool:
    """Whether the components separate the outcomes, which would leave nothing to select by."""
    X = problem.X.extended(loadings)
    free = np.append(np.flatnonzero(problem.forced), np.arange(X.d, X.width))
    if X.width == X.d or len(free) >= problem.df:
        return False
    start = solution_at(X, free, np.zeros(X.width), problem.loss.at(np.zeros(X.n)))
    return bool(np.any(diverging(problem, X, start) >= X.d))


# A fit with several classes, as the projection of plain columns sees it


def plain_fit(problem: Problem, fit: Fit) -> Fit:
    """A least squares fit of the same plain columns, which treats all the classes alike.

    A row weighs as the trace of its Hessian. A fit without classes is returned as it is.
    """
    if not problem.has_classes:
        return fit
    per_column, plain = problem.X.per_column, problem.plain

    def columns(index: Index) -> Index:
        return np.unique(index // per_column)

    def sizes(coef: Array) -> Array:
        return np.abs(coef).reshape(-1, per_column).max(axis=1)

    by_class = fit.solution.point.hessian.weights().reshape(plain.X.n, -1)
    weights = np.sum(by_class * (1 - by_class / by_class.sum(axis=1, keepdims=True)), axis=1)
    curvature = Diagonal(np.maximum(weights, 1e-9 * plain.sample.weights))
    residuals = leading_residuals(problem, fit.solution.residual)
    point = Point(np.zeros(plain.X.n), 0.0, -residuals, curvature)
    loadings = fit.loadings[::per_column, ::per_column]
    support = columns(fit.support)
    X = plain.X.extended(loadings)
    return replace(
        fit,
        X=X,
        loadings=loadings,
        weights=sizes(fit.weights),
        allowed=sizes(fit.allowed),
        penalized=sizes(fit.penalized),
        support=support,
        solution=solution_at(X, support, sizes(fit.solution.coef), point),
        factors=columns(fit.factors),
        unselected=columns(fit.unselected),
    )


def leading_residuals(problem: Problem, residuals: Array) -> Array:
    """The contrast of the classes' residuals that the plain columns explain best."""
    X = problem.plain.X
    by_class = residuals.reshape(X.n, -1)
    products = by_class.T @ (by_class / problem.plain.sample.counts[:, None])
    white = by_class @ inverse_roots(products, 1e-10 * products.trace())
    slopes = problem.plain.coding(problem.plain.usable).gather(X.tdot(white))
    return white @ np.linalg.eigh(slopes.T @ slopes)[1][:, -1]


# How a selection identifies the effects of columns that sum to a constant


def balanced_relations(problem: Problem, fit: Fit) -> Array:
    """The relations of columns that sum to a constant, one for each composition and class.

    Each relation is a vector v with Xv = 0, and they are the columns of the result.
    """
    if not fit.selects and not len(fit.basis.aliased):  # its inverse Hessian shows if there is one
        inflation = row_dots(fit.basis.root, fit.basis.root) * fit.solution.point.hessian.trace
        if inflation.max(initial=0.0) < _FAR_FROM_COMPOSITION * constants.COMPOSITION_INFLATION:
            return np.empty((problem.X.d, 0))
    return np.kron(problem.plain.compositions, np.eye(problem.X.per_column))


def anchored(rows: Array, relations: Array, fit: Fit) -> Array:
    """Linear functions of the coefficients, made estimable through the unselected columns.

    Each of the ``rows`` holds the weights a of a function aᵀβ of the coefficients β. For any of the
    ``relations`` v, β + v fits as well as β, and sparsity singles out the one that is 0 on most
    columns. So the shortest combination of unselected columns that cancels aᵀv joins each function.
    """
    idle = np.ones(len(relations), bool)
    idle[fit.support[fit.support < len(idle)]] = False
    mostly_idle = [idle[v != 0].mean() >= constants.ANCHORING_SHARE for v in relations.T]
    relations = relations[:, mostly_idle]
    out = rows.copy()
    if not relations.size:
        return out
    for row in out:
        spare = idle & (row == 0)
        row[spare] -= np.linalg.lstsq(relations[spare].T, row @ relations, rcond=None)[0]
    return out
