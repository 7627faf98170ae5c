"""Predictions at new rows, and debiased intervals for their means."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hdscore.arrays import Array
from hdscore.exceptions import DataWarning, listing, warn
from hdscore.inference import distributions
from hdscore.inference.directions import UNFINISHED
from hdscore.inference.score import one_step
from hdscore.options import check_probability
from hdscore.results.analysis import Analysis


def linear_predictor(analysis: Analysis, new: Any, offset: Any, exposure: Any) -> pd.Series:
    """The first stage's linear predictor at new rows."""
    matrix, shift, index = analysis.design.transform(new, offset, exposure)
    coef = analysis.fit.coef
    eta = np.concatenate([rows @ coef for rows in analysis.standardised_blocks(matrix)])
    return pd.Series(eta + analysis.start + (0.0 if shift is None else shift), index)


class Prediction:
    """Debiased means at new rows: ``predicted_mean`` and ``se_mean``, as arrays."""

    def __init__(self, analysis: Analysis, new: Any, offset: Any, exposure: Any) -> None:
        matrix, shift, self._index = analysis.design.transform(new, offset, exposure)
        parts = []
        for rows in analysis.standardised_blocks(matrix):
            with analysis.threads():
                estimates = one_step(analysis.covariance, rows)
            parts.append((estimates.value, estimates.error, estimates.directions.status))
        eta, self._error, status = map(np.concatenate, zip(*parts, strict=True))
        self._eta = eta + analysis.start + (0.0 if shift is None else shift)
        if np.isnan(eta).any():
            warn(
                f"The mean is not estimable at rows {listing(list(self._index[np.isnan(eta)]))}: "
                "they break an exact relation among the training columns. Correct those rows, or "
                "remove one of the related columns.",
                DataWarning,
            )
        if UNFINISHED in status:
            analysis.unfinished(f"rows {listing(list(self._index[status == UNFINISHED]))}")
        family = analysis.problem.family
        self._mean, self._df = family.mean, analysis.covariance.df
        self._noise = analysis.fit.dispersion if family.has_dispersion else None
        step = 1e-6 * np.maximum(np.abs(self._eta), 1.0)
        slope = (self._mean(self._eta + step) - self._mean(self._eta - step)) / (2 * step)
        self.predicted_mean, self.se_mean = self._mean(self._eta), slope * self._error

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Bounds for the mean, set on the linear scale and passed through the link."""
        return self._mean(self._bounds(self._error, alpha))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Means, standard errors and intervals; for a linear model also for a new observation."""
        columns = {"mean": self.predicted_mean, "mean_se": self.se_mean}
        columns["mean_ci_lower"], columns["mean_ci_upper"] = self.conf_int(alpha).T
        if self._noise is not None:
            spread = np.sqrt(self._error**2 + self._noise)
            columns["obs_ci_lower"], columns["obs_ci_upper"] = self._bounds(spread, alpha).T
        return pd.DataFrame(columns, self._index)

    def _bounds(self, spread: Array, alpha: float) -> Array:
        multiple = distributions.upper_quantile(check_probability("alpha", alpha) / 2, self._df)
        return self._eta[:, None] + multiple * np.outer(spread, [-1, 1])

    def __repr__(self) -> str:
        return repr(self.summary_frame())
