"""What a family knows of its dispersion φ, which is estimated, known, 1 or absent.

The score along a vector r over the rows has the variance φ · rᵀAr, where A is the Hessian of the
loss in the linear predictor. In a linear model φ is the error variance σ². Below, ``df`` is a fit's
residual degrees of freedom and ``n`` the number of observations. Section numbers refer to Ning and
Liu (2017), Annals of Statistics 45(1).
"""

from __future__ import annotations

import math

import numpy as np

from hdscore import constants
from hdscore.families.loss import Loss, Point, Sample, pearson_squares
from hdscore.numerics.arrays import TINY, Array

VANISHED = 1e-6  # a noise level this far below its start means an exact fit
_EXACT = 1e-14  # a loss this small beside that of the empty model is rounding error


class Dispersion:
    """φ = 1, as in a likelihood with no free dispersion."""

    fixed = True  # φ does not come from the residuals, and so can be too small for them

    def observed_rounds(self, clustered: bool) -> tuple[bool, ...]:
        """For each round of tuning, whether it also measures the scores' observed variance."""
        # Clustered scores are measured only once a first fit has taken the signal out of them.
        return (False, True) if clustered else (False,)

    def weight_scale(self, loss: Loss, sample: Sample, var_weights: Array | None) -> float:
        """What the weights are divided by under a sandwich, where only their ratios count."""
        return 1.0 if var_weights is None else float(np.average(var_weights, weights=sample.counts))

    def while_tuning(self, point: Point, df: float) -> float:
        """φ at a penalised fit, which sets the penalty level."""
        return self.excess(point, df)

    def excess(self, point: Point, df: float) -> float:
        """The variance of the residuals over that of a model which fixes it, and at least 1."""
        return 1.0

    def unbounded_squares(self, point: Point, sample: Sample) -> Array | None:
        """The squared Pearson residuals, if a mistyped response can make one huge."""
        return None

    def at_refit(self, point: Point, df: float) -> float:
        """φ for the Wald statistics of a refit; infinite if they mean nothing."""
        return 1.0

    def fall(self, lasso: Point, refit: Point, n: float, df: float) -> float:
        """The noise at a refit over that at the lasso, whose residuals still held signal."""
        return 1.0

    def estimate(self, loss: Loss, point: Point, divisor: float) -> tuple[float, float]:
        """The φ that is reported, and the least that rounding alone would leave."""
        return 1.0, 0.0

    def reference_df(self, loss: Loss, point: Point, n: float, df: float, selected: float) -> float:
        """The degrees of freedom of the t distribution for independent rows; inf for normal."""
        if not selected:
            return math.inf  # the classical answer
        return max(float(np.round(df / n * loss.information_df(point) / selected)), 2.0)

    def joining(
        self, statistics: Array, null: Point, dispersion: float, df_null: float, df: float
    ) -> tuple[Array, float]:
        """Each statistic as if its column alone joined the null model, with its ``df``."""
        return statistics, df

    def likelihood_ratios(self, squares: Array, null: Point, dispersion: float, df: float) -> Array:
        """Twice the gain in log-likelihood from each column, given its squared score at φ = 1."""
        return squares / dispersion

    def of_new_rows(self, dispersion: float) -> float | None:
        """The variance of a new response about its mean, if its error is normal."""
        return None


class NoLikelihood(Dispersion):
    """The Hessian is no variance, so only the observed scores tell of the noise."""

    fixed = False

    def observed_rounds(self, clustered: bool) -> tuple[bool, ...]:
        return (True,)

    def while_tuning(self, point: Point, df: float) -> float:
        return 0.0

    def at_refit(self, point: Point, df: float) -> float:
        return math.inf


class AtLeastOne(Dispersion):
    """φ = 1 for inference, while selection allows for overdispersion."""

    def weight_scale(self, loss: Loss, sample: Sample, var_weights: Array | None) -> float:
        if var_weights is None or not np.any(sample.y % 1):
            return super().weight_scale(loss, sample, var_weights)
        # Rates and shares of unknown denominators: the scale on which they vary as the model says.
        return _null_dispersion(loss, sample)

    def excess(self, point: Point, df: float) -> float:
        return max(float(pearson_squares(point).sum() / df), 1.0)

    def unbounded_squares(self, point: Point, sample: Sample) -> Array | None:
        return pearson_squares(point) if np.ptp(sample.y) > 1 else None


class AnyScale(AtLeastOne):
    """The same for a quasi-likelihood whose estimates do not depend on the response's scale.

    The floor of 1 and Firth's correction do, so under a sandwich one count is the smallest step
    between two responses.
    """

    def weight_scale(self, loss: Loss, sample: Sample, var_weights: Array | None) -> float:
        step = np.diff(np.unique(np.append(sample.y, 0.0))).min()
        dispersion = _null_dispersion(loss, sample)
        counted = step * Dispersion.weight_scale(self, loss, sample, var_weights)
        if counted < constants.FINEST_COUNT * dispersion:  # the response is continuous
            return dispersion * (constants.FINEST_COUNT if var_weights is None else 1.0)
        whole = np.allclose(sample.y / step, np.rint(sample.y / step), rtol=0, atol=1e-3)
        return float(counted if whole or var_weights is None else dispersion)


def _null_dispersion(loss: Loss, sample: Sample) -> float:
    """The mean squared Pearson residual where the linear predictor is the offset alone."""
    return float(pearson_squares(loss.at(np.zeros(len(sample.y)))).sum() / sample.size)


class _ErrorVariance(Dispersion):
    """φ = σ² of a linear model, whose loss is half the residual sum of squares."""

    def weight_scale(self, loss: Loss, sample: Sample, var_weights: Array | None) -> float:
        return 1.0  # σ² absorbs it

    def at_refit(self, point: Point, df: float) -> float:
        return self.squares(point) / df

    def squares(self, point: Point) -> float:
        """The residual sum of squares."""
        return 2 * point.value

    def unbounded_squares(self, point: Point, sample: Sample) -> Array | None:
        return pearson_squares(point)

    def of_new_rows(self, dispersion: float) -> float | None:
        return dispersion


class Known(_ErrorVariance):
    """σ² is given (section 4.1)."""

    def __init__(self, value: float) -> None:
        self.value = value

    def while_tuning(self, point: Point, df: float) -> float:
        return self.value

    def estimate(self, loss: Loss, point: Point, divisor: float) -> tuple[float, float]:
        return self.value, 0.0

    def reference_df(self, loss: Loss, point: Point, n: float, df: float, selected: float) -> float:
        return math.inf


class Estimated(_ErrorVariance):
    """σ² is estimated from the residuals (section 4.3)."""

    fixed = False

    def while_tuning(self, point: Point, df: float) -> float:
        return self.squares(point) / df

    def fall(self, lasso: Point, refit: Point, n: float, df: float) -> float:
        return max(np.sqrt(self.squares(refit) / max(self.squares(lasso), TINY) * n / df), VANISHED)

    def estimate(self, loss: Loss, point: Point, divisor: float) -> tuple[float, float]:
        least = _EXACT * self.squares(loss.at(np.zeros_like(point.eta))) / divisor
        return max(self.squares(point) / divisor, least), least

    def reference_df(self, loss: Loss, point: Point, n: float, df: float, selected: float) -> float:
        return df

    def joining(
        self, statistics: Array, null: Point, dispersion: float, df_null: float, df: float
    ) -> tuple[Array, float]:
        # The full fit's variance would make chance correlations with a strong member of the
        # group look significant. So a statistic z becomes z √(df / (total − z²)), where the total
        # is the null model's residual sum of squares over the full fit's variance.
        df = max(df_null - 1, 1.0)
        total = self.squares(null) / dispersion
        left = np.maximum(total - statistics**2, 1e-14 * total + TINY)
        return statistics * np.sqrt(df / left), df

    def likelihood_ratios(self, squares: Array, null: Point, dispersion: float, df: float) -> Array:
        return -df * np.log(np.maximum(1 - squares / max(self.squares(null), TINY), 1e-14))


class Correlated(Estimated):
    """σ² is estimated, but is only a part of a response's variance."""

    def of_new_rows(self, dispersion: float) -> float | None:
        return None


class Pearson(Correlated):
    """φ of a quasi-likelihood, from the squared Pearson residuals."""

    def squares(self, point: Point) -> float:
        return float(pearson_squares(point).sum())

    def reference_df(self, loss: Loss, point: Point, n: float, df: float, selected: float) -> float:
        return float(np.round(df / selected)) if selected else math.inf  # as in statsmodels
