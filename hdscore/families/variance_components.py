"""The covariance of rows that share random intercepts, and its estimate by REML.

It is σ²V, with V = W⁻¹ + Σₖ λₖ ZₖZₖᵀ. The symbols are those of ``mixed.py``.
"""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from hdscore import constants
from hdscore.numerics.arrays import TINY, Array, Index, by_row, column_dots, summing
from hdscore.numerics.compiled import kernel
from hdscore.numerics.hessians import Diagonal, Hessian
from hdscore.numerics.parallel import interruptibly, progress_bar

_STEADY = 1e-4  # variances that would change by less than this share stay
_NO_GAIN = 1e-6  # and so do those whose deviance would fall by less
_DENSE_SPEED = 8.0  # of a dense factorisation over a sparse one, for each multiplication
_WATCHED_WORK = 1e7  # multiplications in one factorisation, from which REML shows its progress


class Levels:
    """The dummies Z of ``codes``, which has a column for each factor."""

    def __init__(self, codes: Index, weights: Array) -> None:
        self.weights, self.sizes = weights, codes.max(axis=0) + 1
        self.factor = np.repeat(np.arange(len(self.sizes)), self.sizes)  # of each level
        parts = [
            summing(factor_codes, size)
            for factor_codes, size in zip(codes.T, self.sizes, strict=True)
        ]
        self.sums = sparse.csr_array(sparse.vstack(parts))  # Zᵀ
        self.products = sparse.csc_array(self.sums @ sparse.diags_array(weights) @ self.sums.T)
        # Eliminating the largest factor first fills in the others' block at most.
        self.order = np.argsort(-self.sizes[self.factor], kind="stable")
        self.ordered = sparse.csc_array(self.products[self.order][:, self.order])

    @cached_property
    def work(self) -> float:
        """The multiplications of a sparse factorisation, counted until they pass the limit."""
        starts, rows = (
            part.astype(np.intp) for part in (self.ordered.indptr, self.ordered.indices)
        )
        return _cholesky_work(starts, rows, constants.MOST_CROSSED_LEVELS**3 / 3)

    @property
    def fills_in(self) -> bool:
        """Whether the factors are so crossed that a dense factorisation is the quicker."""
        others = float(self.sizes.sum() - self.sizes.max())
        return others <= constants.MOST_CROSSED_LEVELS and others**3 / 3 < _DENSE_SPEED * self.work


@kernel
def _cholesky_work(starts: Index, rows: Index, most: float) -> float:
    """The sum of the squared column counts of a Cholesky factor, from its elimination tree."""
    size, work = len(starts) - 1, 0.0
    parents, reached, counts = np.full(size, -1), np.full(size, -1), np.zeros(size)
    for i in range(size):
        reached[i] = i
        for k in rows[starts[i] : starts[i + 1]]:
            while k < i and reached[k] != i:  # row i of the factor has an entry in column k
                reached[k] = i
                work += 2 * counts[k] + 1
                counts[k] += 1
                if parents[k] < 0:
                    parents[k] = i
                k = parents[k]
        if work > most:
            break
    return work


class _SparseFactor:
    """A factorisation of a positive definite matrix, with its ``pivots``."""

    def __init__(self, matrix: sparse.csc_array) -> None:
        from scipy.sparse.linalg import splu

        factor = splu(matrix, "NATURAL", 0.0, options={"SymmetricMode": True})
        self.solve, self.pivots = factor.solve, factor.U.diagonal()


class _DenseFactor:
    """The same if the leading block of this ``size`` is diagonal, and what it leaves is dense."""

    def __init__(self, matrix: sparse.csc_array, size: int) -> None:
        self.leading, self.links = matrix.diagonal()[:size], matrix[:size, size:]
        self.slopes = sparse.diags_array(1 / self.leading) @ self.links
        rest = (matrix[size:, size:] - self.links.T @ self.slopes).toarray()
        self.root = linalg.cho_factor(rest.T, overwrite_a=True, check_finite=False)
        self.pivots = np.append(self.leading, self.root[0].diagonal() ** 2)

    def solve(self, sums: Array) -> Array:
        first, rest = np.split(sums, [len(self.leading)])
        rest = linalg.cho_solve(self.root, rest - self.slopes.T @ first, check_finite=False)
        return np.concatenate([first / by_row(self.leading, first) - self.slopes @ rest, rest])


class Precision(Hessian):
    """V⁻¹ by Woodbury's identity, through a sparse factor of I + ΛZᵀWZΛ, as in lme4."""

    def __init__(self, levels: Levels, ratios: Array) -> None:
        self.levels, self.ratios = levels, ratios
        self.trace = float(levels.weights.sum())
        self.roots = np.sqrt(ratios)[levels.factor]
        self._factor: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_factor": None}  # which cannot be pickled

    def weights(self) -> Array:
        return self.levels.weights

    def reweighted(self, weights: Array) -> Hessian:
        return Diagonal(weights)  # the ridge models the columns, which do not share the intercepts

    def __matmul__(self, rows: Array) -> Array:
        weights, sums = by_row(self.levels.weights, rows), self.levels.sums
        return weights * (rows - sums.T @ self.effects(sums @ (weights * rows)))

    def solve(self, rows: Array) -> Array:
        return self.restored(super().solve(rows))

    def restored(self, rows: Array) -> Array:
        """VW times the ``rows``, which puts back the predicted intercepts that W⁻¹V⁻¹ takes out."""
        sums = self.levels.sums @ (by_row(self.levels.weights, rows) * rows)
        return rows + self.levels.sums.T @ (by_row(self.roots**2, sums) * sums)

    def effects(self, sums: Array) -> Array:
        """The predicted intercepts, from ZᵀW times the residuals."""
        roots = by_row(self.roots, sums)
        if len(self.ratios) == 1:
            return sums * by_row(self.roots**2 / self._pivots(), sums)
        self._pivots()
        out, order = np.empty(sums.shape), self.levels.order
        out[order] = self._factor.solve((roots * sums)[order])
        return roots * out

    def log_determinant(self) -> float:
        """The logarithm of the determinant of V, less that of W⁻¹."""
        return float(np.log(np.abs(self._pivots())).sum())

    def _pivots(self) -> Array:
        if len(self.ratios) == 1:
            return 1 + self.roots**2 * self.levels.products.diagonal()
        if self._factor is None:
            matrix, roots = self.levels.ordered.copy(), self.roots[self.levels.order]
            matrix.data *= roots[matrix.indices] * np.repeat(roots, np.diff(matrix.indptr))
            matrix.setdiag(matrix.diagonal() + 1)
            if self.levels.fills_in:
                factorise = partial(_DenseFactor, matrix, self.levels.sizes.max())
                self._factor = interruptibly(factorise, self.levels.work)
            else:
                work = _DENSE_SPEED * self.levels.work
                self._factor = interruptibly(partial(_SparseFactor, matrix), work)
        return self._factor.pivots


class Variances(NamedTuple):
    """λ and σ². A fit is ``exact`` if the likelihood still rises where σ² is all but 0."""

    ratios: Array
    scale: float
    exact: bool


def restricted_fit(
    levels: Levels, columns: Array, residuals: Array, df: float, last: Array, progress: bool | None
) -> Variances:
    """REML, for a fit of the ``columns`` that leaves ``df`` degrees of freedom.

    The ``last`` ratios stay if they are as good, so that rounding cannot keep a fit from settling.
    """
    from scipy.optimize import minimize, minimize_scalar

    both = np.column_stack([columns, residuals])
    weighted = levels.weights[:, None] * both
    plain, sums = both.T @ weighted, levels.sums @ weighted
    plain.flat[:: len(plain) + 1] += 1e-13 * plain.diagonal() + TINY

    def profiled(ratios: Array) -> tuple[float, float]:
        precision = Precision(levels, ratios)
        pivots = np.linalg.cholesky(plain - sums.T @ precision.effects(sums)).diagonal() ** 2
        deviance = precision.log_determinant() + np.log(pivots[:-1]).sum() + df * np.log(pivots[-1])
        return deviance, pivots[-1] / df

    def objective(logs: Any) -> float:
        # The search is over asinh √λ, which is smooth at 0 and logarithmic far from it.
        advance(1)
        return profiled(np.sinh(np.atleast_1d(logs)) ** 2)[0]

    most = np.arcsinh(np.sqrt(constants.LARGEST_VARIANCE_RATIO))
    count = len(levels.sizes)
    with progress_bar(
        0, "REML step", count > 1 and levels.work > _WATCHED_WORK and progress
    ) as advance:
        if count == 1:
            found = minimize_scalar(objective, bounds=(0, most), options={"xatol": 1e-7})
        else:
            found = minimize(
                objective,
                np.full(count, 0.7),
                method="L-BFGS-B",
                jac="3-point",
                bounds=[(-most, most)] * count,
                options={"ftol": 1e-13, "gtol": 1e-5},
            )
    ratios = np.sinh(np.atleast_1d(found.x)) ** 2
    ratios *= ratios > 1e-9
    (deviance, scale), before = profiled(ratios), profiled(last)[0]
    # Where no variance is left, each residual degree of freedom gains 1 as σ² falls by e.
    bounded = ratios.max() > constants.LARGEST_VARIANCE_RATIO / 2
    exact = bool(bounded and profiled(np.e * ratios)[0] < deviance - 0.5)
    steady = np.allclose(ratios, last, _STEADY, _STEADY**2) or before < deviance + _NO_GAIN
    return Variances(last if steady else ratios, scale, exact)


class Satterthwaite:
    """The degrees of freedom of rᵀV⁻¹r as a variance, when the λₖ and σ² are estimated.

    r is a vector over the rows. ``whitened`` holds the fitted columns Q, which are orthonormal
    under V⁻¹ and leave ``df`` degrees of freedom. REML's projection is P = V⁻¹ − V⁻¹QQᵀV⁻¹.
    """

    def __init__(self, precision: Precision, whitened: Array, df: float) -> None:
        self.precision = precision
        levels, ratios = precision.levels, precision.ratios
        along = levels.sums @ (precision @ whitened)
        count = len(ratios)
        # Twice REML's information on factors i and j is ‖ZᵢᵀPZⱼ‖², a sum over the levels of j.
        twice, traces = np.empty((count + 1, count + 1)), np.empty(count)
        for k, size in enumerate(levels.sizes):
            probed = np.flatnonzero(levels.factor == k)
            probed = probed[np.argsort(levels.products.diagonal()[probed], kind="stable")]
            ranks = np.linspace(0, size - 1, min(size, constants.PROBED_LEVELS))
            probed = probed[ranks.round().astype(np.intp)]
            products = levels.products[:, probed].toarray()
            products -= levels.products @ precision.effects(products) + along @ along[probed].T
            traces[k] = size * products[probed, np.arange(len(probed))].mean()
            twice[k + 1, 1:] = size * np.bincount(levels.factor, (products**2).mean(axis=1))
        # The entries for σ² follow from PVP = P.
        twice[1:, 1:] = (twice[1:, 1:] + twice[1:, 1:].T) / 2
        twice[0, 1:] = twice[1:, 0] = traces - twice[1:, 1:] @ ratios
        twice[0, 0] = df - ratios @ traces - ratios @ twice[0, 1:]
        sizes = np.sqrt(np.maximum(twice.diagonal(), TINY))
        self.inverse = (
            np.linalg.pinv(twice / sizes / sizes[:, None], 1e-10) / sizes / sizes[:, None]
        )

    def __call__(self, vectors: Array) -> Array:
        """The degrees of freedom for each column r of ``vectors``."""
        levels, weighted = self.precision.levels, self.precision @ vectors
        within = column_dots(weighted, weighted / np.maximum(levels.weights, TINY)[:, None])
        between = summing(levels.factor, len(levels.sizes)) @ (levels.sums @ weighted) ** 2
        slopes = np.vstack([within, between])
        spread = np.maximum(column_dots(slopes, self.inverse @ slopes), TINY)
        return np.maximum(column_dots(vectors, weighted) ** 2 / spread, 1.0)
