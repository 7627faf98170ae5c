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

from hdscore import constants
from hdscore.exceptions import DataError, TooLargeError, listing
from hdscore.families.dispersion import Correlated, Dispersion
from hdscore.families.error_distributions import ErrorDistribution, Resampled
from hdscore.families.family import Capabilities, Description, Family, Refit
from hdscore.families.gaussian import Gaussian
from hdscore.families.loss import Concerns, Loss, Point, Quadratic, Rows, Sample
from hdscore.families.simulation import Simulator, additive
from hdscore.families.variance_components import (
    Levels,
    Precision,
    Satterthwaite,
    restricted_fit,
)
from hdscore.numerics.arrays import TINY, Array, Mask
from hdscore.numerics.cgf import moments

_ROUNDING = 1e-12  # of the response's range
_WITHOUT_RESIDUALS = (
    "Use hdscore.ols on one row for each level, or on all the rows with the factor as groups=."
)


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
        cov_limit=(
            "the random intercepts already model the dependence. For robust standard errors, use "
            "ols with groups="
        ),
        classical_tails="auto",  # which have Satterthwaite's degrees of freedom
        without_means="does not take random intercepts. Use hdscore.ols, with groups=.",
    )

    def __init__(self) -> None:
        self.factors: list[str] = []
        self.relative, self.scale = np.empty(0), 1.0  # the variances over σ², and σ²
        self.exact = False  # the intercepts and the columns leave no residual variance
        self.progress: bool | None = False

    def bind(self, sample: Sample) -> Loss:
        precision = Precision(_dummies(sample), self.relative)
        return _Whitened(sample.y - sample.offset, precision, precision.trace)

    def adapted(self, classes: Sequence[Any], factors: Sequence[str], robust: bool) -> Family:
        family = copy.copy(self)
        family.factors, family.relative = list(factors), np.ones(len(factors))
        return family

    def watched(self, progress: bool | None) -> Family:
        family = copy.copy(self)
        family.progress = progress
        return family

    @property
    def nuisance(self) -> float | None:
        return float(np.prod(1 + 10 * self.relative))  # one number that moves with any of them

    def updated(self, sample: Sample, eta: Array, refit: Refit | None) -> Family:
        columns = np.ones((len(eta), 1)) if refit is None else refit.columns()
        family = copy.copy(self)
        df, residuals = max(sample.size - columns.shape[1], 1.0), sample.y - sample.offset - eta
        family.relative, family.scale, family.exact = restricted_fit(
            _dummies(sample), columns, residuals, df, self.relative, self.progress
        )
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
        values, levels = sample.y - sample.offset, _dummies(sample)
        for k in np.argsort(levels.sizes, kind="stable").tolist():
            codes, one_of_each = _levels_of(sample)[:, k], np.empty(levels.sizes[k])
            one_of_each[codes] = values
            if np.abs(values - one_of_each[codes]).max() <= _ROUNDING * np.ptp(values):
                raise DataError(
                    f"The response {response!r} is constant within the levels of "
                    f"{self.factors[k]!r}, so a mixed model has no residual variance to estimate. "
                    + _WITHOUT_RESIDUALS
                )
        if levels.work > constants.MOST_CROSSED_LEVELS**3 / 3:
            sizes = ", ".join(
                f"{k!r} {n:,}" for k, n in zip(self.factors, levels.sizes, strict=True)
            )
            raise TooLargeError(
                f"The crossed random factors have too many levels ({sizes}). The computing time "
                "grows as the cube of the number of levels outside the largest factor, and the "
                f"limit is {constants.MOST_CROSSED_LEVELS:,} of those, if they are all linked. Use "
                "hdscore.ols, and absorb the factors after a bar or pass two of them as groups=."
            )

    def concerns(self, sample: Sample, point: Point, df_resid: float, robust: bool) -> Concerns:
        if self.exact:
            raise DataError(
                "Once the columns are fitted, the response is almost constant within the levels of "
                f"{listing(self.factors)}, or a sum of such parts. So a mixed model has no "
                f"residual variance to estimate. {_WITHOUT_RESIDUALS} Remove any column that was "
                "computed from the response."
            )
        return {}

    def describe(self, sample: Sample) -> Description:
        variances = tuple(zip(self.factors, (self.scale * self.relative).tolist(), strict=True))
        shown = ", ".join(f"{name} {value:.4g}" for name, value in variances)
        sizes = _levels_of(sample).max(axis=0) + 1
        return Description(
            f"{self.name} (variances: {shown}, residual {self.scale:.4g})",
            f"a linear model with random intercepts for {' and '.join(map(repr, self.factors))}, "
            "whose variances were estimated by REML,",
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
