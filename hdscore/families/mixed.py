"""The linear model with random intercepts, by generalised least squares and REML."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np

from hdscore.core.random_intercepts import Levels, Precision, Satterthwaite, restricted_fit
from hdscore.exceptions import DataError, OptionError
from hdscore.families.family import Family, GlmnetForm, Refit
from hdscore.families.gaussian import Gaussian
from hdscore.helpers.arrays import TINY, Array, Mask
from hdscore.losses.dispersion import Correlated, Dispersion
from hdscore.losses.loss import Loss, Quadratic, Rows, Sample
from hdscore.losses.simulation import Simulator, additive
from hdscore.saddlepoint.cgf import moments
from hdscore.saddlepoint.error_distributions import ErrorDistribution, Resampled

_STEADY = 1e-4  # variances that would change by less stay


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
    row_wise = False
    absorbing = None
    cov_types = ("nonrobust",)
    cov_limit = "the random intercepts model the dependence. For a sandwich, use ols with groups="
    keywords = ("offset", "freq_weights", "var_weights")

    def __init__(self) -> None:
        self.factors: list[str] = []
        self.relative, self.scale = np.empty(0), 1.0  # the variances over σ², and σ²

    def reading(self) -> dict[str, Any]:
        return {**super().reading(), "random": True}

    def with_factors(self, names: Sequence[str]) -> Family:
        other = copy.copy(self)
        other.factors, other.relative = list(names), np.ones(len(names))
        return other

    def permit(self, keyword: str) -> None:
        if keyword == "sampling_weights":
            raise OptionError("Sampling weights need a sandwich. Use hdscore.ols, with groups=.")
        super().permit(keyword)

    def permit_means(self, what: str) -> None:
        raise OptionError(f"{what} does not take random intercepts. Use hdscore.ols, with groups=.")

    def check(self, sample: Sample, response: str) -> None:
        super().check(sample, response)
        for name, codes in zip(self.factors, _levels_of(sample).T, strict=True):
            if (count := len(np.unique(codes))) < 2 or count >= sample.size:
                raise DataError(
                    f"{name!r} has {'one level' if count < 2 else 'a level for each row'}, so the "
                    "variance of its intercepts cannot be told from the rest. Remove that term."
                )

    def bind(self, sample: Sample) -> Loss:
        precision = Precision(_dummies(sample), self.relative)
        return _Whitened(sample.y - sample.offset, precision, precision.trace)

    def nuisance(self) -> float | None:
        return float(np.prod(1 + 10 * self.relative))  # one number that moves with any of them

    def updated(self, sample: Sample, eta: Array, refit: Refit | None) -> Family:
        columns = np.ones((len(eta), 1)) if refit is None else refit.columns()
        levels, other = _dummies(sample), copy.copy(self)
        df = max(sample.size - columns.shape[1], 1.0)
        ratios, other.scale = restricted_fit(levels, columns, sample.y - sample.offset - eta, df)
        if not np.allclose(ratios, self.relative, _STEADY, _STEADY**2):
            other.relative = ratios
        return other

    def exact_projection_from(self) -> int:
        return Gaussian().exact_projection_from()

    def classical_tails(self) -> Literal["auto", "normal"]:
        return "auto"  # which have Satterthwaite's degrees of freedom

    def dispersion(self, scale: float | None) -> Dispersion:
        return Correlated() if scale is None else Family.dispersion(self, scale)

    def error_distribution(self, sample: Sample, robust: bool, fitted: Rows) -> ErrorDistribution:
        return _Conditional(sample, fitted, Precision(_dummies(sample), self.relative))

    def simulator(self, sample: Sample, eta: Array, df: float, robust: bool) -> Simulator:
        """Normal intercepts, and resampled residuals about the predicted ones."""
        loss, means = self.bind(sample), eta + sample.offset
        point, levels = loss.at(eta), _dummies(sample)
        own = -point.gradient / sample.weights
        share = (own @ (sample.weights * own)) / max(2 * point.value, TINY)
        within = additive(sample, sample.y - own, df * float(share), precise=True)
        spreads = np.sqrt(2 * point.value / df * self.relative)[levels.factor]
        return lambda u, rng: (
            means + within(u, rng) - (sample.y - own) + levels.sums.T @ rng.normal(0, spreads)
        )

    def for_glmnet(self, sample: Sample, intercept: bool) -> GlmnetForm:
        return Family.for_glmnet(self, sample, intercept)

    def variances(self) -> dict[str, float]:
        return dict(zip(self.factors, (self.scale * self.relative).tolist(), strict=True))

    def describe(self) -> str:
        shown = ", ".join(f"{name} {value:.4g}" for name, value in self.variances().items())
        return f"{self.name} (variances: {shown}, residual {self.scale:.4g})"

    def in_words(self) -> str:
        return (
            f"a linear model with random intercepts for {' and '.join(map(repr, self.factors))}, "
            "with their variances by REML and Satterthwaite's degrees of freedom,"
        )

    def facts(self, sample: Sample) -> list[tuple[str, str]]:
        sizes = _levels_of(sample).max(axis=0) + 1
        return [
            (f"Variance of {name}", f"{value:.5g} ({size:,} levels)")
            for (name, value), size in zip(self.variances().items(), sizes, strict=True)
        ]


class _Whitened(Quadratic):
    def centred(self, rows: Rows, vectors: Array) -> Array:
        return (self.hessian @ vectors) / np.maximum(self.hessian.weights(), TINY)[:, None]


class _Conditional(Resampled):
    """The shape of the residuals about the predicted intercepts, with the model's variance."""

    def __init__(self, sample: Sample, fitted: Rows, precision: Precision) -> None:
        super().__init__(sample, False, fitted, None)
        residuals, self.precision = fitted.residuals[:, 0], precision
        whole = residuals @ (sample.y - sample.offset - fitted.eta[:, 0])
        self.growth = whole / max(residuals @ (residuals / sample.weights), TINY)

    def may_be_skewed(self, rows: Rows) -> Mask:
        return np.ones(1, bool)  # every target needs its own degrees of freedom

    def matched(self, rows: Rows, vectors: Array, information: Array) -> Array:
        # A score is both rᵀ(V⁻¹e) and (V⁻¹r)ᵀe. Taking the intercepts out of a column smears
        # its spikes over their groups, and leaving them in can hide the spikes: keep the sharper.
        whole, counts = self.precision.restored(vectors), self.sample.counts
        whole -= np.average(whole, axis=0, weights=self.sample.weights)
        vectors = np.where(moments(whole, counts)[1] > moments(vectors, counts)[1], whole, vectors)
        independent = np.maximum((rows.curvatures * vectors**2).sum(axis=0), TINY)
        return vectors * np.sqrt(self.growth * information / independent)

    def own_df(self, whitened: Callable[[], Array], df: float) -> Callable[[Array], Array]:
        return Satterthwaite(self.precision, whitened(), df)


def _dummies(sample: Sample) -> Levels:
    return Levels(_levels_of(sample), sample.weights)


def _levels_of(sample: Sample) -> Any:
    assert sample.levels is not None
    return sample.levels
