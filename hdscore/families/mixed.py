"""The linear model with random intercepts, by generalised least squares and REML.

The rows have the covariance σ²V, with V = W⁻¹ + Σₖ λₖ ZₖZₖᵀ. Here σ² is the residual variance, W
is the diagonal matrix of the rows' weights, Zₖ has a dummy for each level of factor k, and λₖ is
the variance of that factor's intercepts over σ². Z is all the Zₖ side by side, and Λ is the
diagonal matrix with √λₖ for each level of factor k.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from hdscore import constants
from hdscore.exceptions import DataError
from hdscore.families.dispersion import Correlated, Dispersion
from hdscore.families.error_distributions import ErrorDistribution, Resampled
from hdscore.families.family import Capabilities, Description, Family, Refit
from hdscore.families.gaussian import Gaussian
from hdscore.families.loss import Loss, Quadratic, Rows, Sample
from hdscore.families.simulation import Simulator, additive
from hdscore.numerics.arrays import TINY, Array, Index, Mask, by_row, column_dots, summing
from hdscore.numerics.cgf import moments
from hdscore.numerics.hessians import Diagonal, Hessian

_STEADY = 1e-4  # variances that would change by less than this share stay


class RandomIntercepts(Gaussian):
    """A linear model in which each level of some factors adds a random intercept.

    The factors are the formula's terms ``(1|id)``, or the model's ``groups``.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse(family="mixedlm")
    >>> model = hdscore.glm("y ~ . + (1|id)", data, hdscore.families.RandomIntercepts())
    >>> list(model.fit("x1").cov_re)
    ['id']
    """

    name = "mixedlm"
    capabilities = Capabilities(
        row_wise=False,
        random=True,
        keywords=("offset", "freq_weights", "var_weights"),
        cov_types=("nonrobust",),
        cov_limit="the random intercepts model the dependence. For a sandwich, use ols with "
        "groups=",
        classical_tails="auto",  # which have Satterthwaite's degrees of freedom
        without_means="does not take random intercepts. Use hdscore.ols, with groups=.",
    )

    def __init__(self) -> None:
        self.factors: list[str] = []
        self.relative, self.scale = np.empty(0), 1.0  # the variances over σ², and σ²

    def bind(self, sample: Sample) -> Loss:
        precision = Precision(_dummies(sample), self.relative)
        return _Whitened(sample.y - sample.offset, precision, precision.trace)

    def adapted(self, classes: Sequence[Any], factors: Sequence[str], robust: bool) -> Family:
        family = copy.copy(self)
        family.factors, family.relative = list(factors), np.ones(len(factors))
        return family

    @property
    def nuisance(self) -> float | None:
        return float(np.prod(1 + 10 * self.relative))  # one number that moves with any of them

    def updated(self, sample: Sample, eta: Array, refit: Refit | None) -> Family:
        columns = np.ones((len(eta), 1)) if refit is None else refit.columns()
        family = copy.copy(self)
        levels = _dummies(sample)
        df = max(sample.size - columns.shape[1], 1.0)
        ratios, family.scale = restricted_fit(levels, columns, sample.y - sample.offset - eta, df)
        if not np.allclose(ratios, self.relative, _STEADY, _STEADY**2):
            family.relative = ratios
        return family

    def dispersion(self, scale: float | None) -> Dispersion:
        return Correlated() if scale is None else Family.dispersion(self, scale)

    def error_distribution(self, sample: Sample, robust: bool, fitted: Rows) -> ErrorDistribution:
        return _Conditional(sample, fitted, Precision(_dummies(sample), self.relative))

    def simulator(self, sample: Sample, eta: Array, df: float, robust: bool) -> Simulator:
        """Normal intercepts, and resampled residuals about the predicted ones."""
        means = eta + sample.offset
        point = self.bind(sample).at(eta)
        levels = _dummies(sample)
        residuals = -point.gradient / sample.weights
        share = (residuals @ (sample.weights * residuals)) / max(2 * point.value, TINY)
        within = additive(sample, sample.y - residuals, df * float(share), precise=True)
        spreads = np.sqrt(2 * point.value / df * self.relative)[levels.factor]
        return lambda u, rng: (
            means + within(u, rng) - (sample.y - residuals) + levels.sums.T @ rng.normal(0, spreads)
        )

    def check(self, sample: Sample, response: str) -> None:
        super().check(sample, response)
        for name, codes in zip(self.factors, _levels_of(sample).T, strict=True):
            if (count := len(np.unique(codes))) < 2 or count >= sample.size:
                raise DataError(
                    f"{name!r} has {'one level' if count < 2 else 'a level for each row'}, so the "
                    "variance of its intercepts cannot be told from the rest. Remove that term."
                )

    def describe(self, sample: Sample) -> Description:
        variances = tuple(zip(self.factors, (self.scale * self.relative).tolist(), strict=True))
        shown = ", ".join(f"{name} {value:.4g}" for name, value in variances)
        sizes = _levels_of(sample).max(axis=0) + 1
        return Description(
            f"{self.name} (variances: {shown}, residual {self.scale:.4g})",
            f"a linear model with random intercepts for {' and '.join(map(repr, self.factors))}, "
            "with their variances by REML,",
            facts=tuple(
                (f"Variance of {name}", f"{value:.5g} ({size:,} levels)")
                for (name, value), size in zip(variances, sizes, strict=True)
            ),
            variances=variances,
        )


def _dummies(sample: Sample) -> Levels:
    return Levels(_levels_of(sample), sample.weights)


def _levels_of(sample: Sample) -> Any:
    assert sample.levels is not None
    return sample.levels


class _Whitened(Quadratic):
    """The loss of generalised least squares, whose Hessian is V⁻¹."""

    def centred(self, rows: Rows, vectors: Array) -> Array:
        return (self.hessian @ vectors) / np.maximum(self.hessian.weights(), TINY)[:, None]


class _Conditional(Resampled):
    """The shape of the residuals about the predicted intercepts, with the model's variance."""

    def __init__(self, sample: Sample, fitted: Rows, precision: Precision) -> None:
        super().__init__(sample, False, fitted, None)
        self.precision = precision
        residuals = fitted.residuals[:, 0]
        whole = residuals @ (sample.y - sample.offset - fitted.eta[:, 0])
        self.growth = whole / max(residuals @ (residuals / sample.weights), TINY)

    def may_be_skewed(self, rows: Rows) -> Mask:
        return np.ones(1, bool)  # every target needs its own degrees of freedom

    def matched(self, rows: Rows, vectors: Array, information: Array) -> Array:
        # The score of a vector r and the errors e is both rᵀ(V⁻¹e) and (V⁻¹r)ᵀe. Taking the
        # intercepts out of a column smears its spikes over their groups, and leaving them in can
        # hide the spikes. So the form with the larger kurtosis is kept.
        whole, counts = self.precision.restored(vectors), self.sample.counts
        whole -= np.average(whole, axis=0, weights=self.sample.weights)
        vectors = np.where(moments(whole, counts)[1] > moments(vectors, counts)[1], whole, vectors)
        independent = rows.independent_variances(vectors)
        return vectors * np.sqrt(self.growth * information / independent)

    def variance_df(self, whitened: Callable[[], Array], df: float) -> Callable[[Array], Array]:
        return Satterthwaite(self.precision, whitened(), df)


# The covariance of the rows, and its estimate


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
        from scipy.sparse.linalg import splu

        if len(self.ratios) == 1:
            return 1 + self.roots**2 * self.levels.products.diagonal()
        if self._factor is None:
            matrix, roots = self.levels.ordered.copy(), self.roots[self.levels.order]
            matrix.data *= roots[matrix.indices] * np.repeat(roots, np.diff(matrix.indptr))
            matrix.setdiag(matrix.diagonal() + 1)
            self._factor = splu(matrix, "NATURAL", 0.0, options={"SymmetricMode": True})
        return self._factor.U.diagonal()


def restricted_fit(
    levels: Levels, columns: Array, residuals: Array, df: float
) -> tuple[Array, float]:
    """λ and σ² by REML, for a fit of the ``columns`` that leaves ``df`` degrees of freedom."""
    from scipy.optimize import minimize, minimize_scalar

    both = np.column_stack([columns, residuals])
    weighted = levels.weights[:, None] * both
    plain, sums = both.T @ weighted, levels.sums @ weighted
    plain.flat[:: len(plain) + 1] += 1e-13 * plain.diagonal() + TINY

    def profiled(logs: Any) -> tuple[float, float]:
        # The search is over asinh √λ, which is smooth at 0 and logarithmic far from it.
        precision = Precision(levels, np.sinh(np.atleast_1d(logs)) ** 2)
        pivots = np.linalg.cholesky(plain - sums.T @ precision.effects(sums)).diagonal() ** 2
        deviance = precision.log_determinant() + np.log(pivots[:-1]).sum() + df * np.log(pivots[-1])
        return deviance, pivots[-1] / df

    most = np.arcsinh(np.sqrt(constants.LARGEST_VARIANCE_RATIO))
    count = len(levels.sizes)
    if count == 1:
        found = minimize_scalar(lambda x: profiled(x)[0], bounds=(0, most), options={"xatol": 1e-7})
    else:
        found = minimize(
            lambda x: profiled(x)[0],
            np.full(count, 0.7),
            method="L-BFGS-B",
            jac="3-point",
            bounds=[(-most, most)] * count,
            options={"ftol": 1e-13, "gtol": 1e-5},
        )
    ratios = np.sinh(np.atleast_1d(found.x)) ** 2
    return ratios * (ratios > 1e-9), profiled(found.x)[1]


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
