"""Debiased means at new rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from hdscore.analysis.estimates import Transform, WaldEstimates
from hdscore.arguments import check_probability
from hdscore.numerics.arrays import Array


class Prediction:
    """Debiased means at new rows. It prints as a table.

    Attributes
    ----------
    predicted_mean, se_mean : ndarray
        The means and their standard errors.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse()
    >>> prediction = hdscore.ols("y ~ .", data).fit("x1").get_prediction(data[:2])
    >>> prediction.se_mean.shape
    (2,)
    """

    def __init__(
        self, predictor: WaldEstimates, mean: Callable[[Array], Array], noise: float | None
    ) -> None:
        self._means = replace(predictor, transform=Transform(mean, partial(_slope, mean)))
        self._noise = noise  # the variance of a new observation about its mean
        self.predicted_mean, self.se_mean = self._means.shown, self._means.shown_error

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Bounds for the mean, set on the linear scale and passed through the link.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        ndarray
            A row of two bounds for each new row.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse()
        >>> prediction = hdscore.ols("y ~ .", data).fit("x1").get_prediction(data[:2])
        >>> prediction.conf_int().shape
        (2, 2)
        """
        return self._means.intervals(check_probability("alpha", alpha) / 2)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Means, standard errors and intervals; for a linear model also for a new observation.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame
            With the column names of statsmodels.

        Examples
        --------
        >>> import hdscore
        >>> data = hdscore.datasets.make_sparse()
        >>> prediction = hdscore.ols("y ~ .", data).fit("x1").get_prediction(data[:2])
        >>> list(prediction.summary_frame().columns[:4])
        ['mean', 'mean_se', 'mean_ci_lower', 'mean_ci_upper']
        """
        columns = {"mean": self.predicted_mean, "mean_se": self.se_mean}
        columns["mean_ci_lower"], columns["mean_ci_upper"] = self.conf_int(alpha).T
        if self._noise is not None:
            observations = replace(self._means, error=np.sqrt(self._means.error**2 + self._noise))
            columns["obs_ci_lower"], columns["obs_ci_upper"] = observations.bounds(alpha / 2).T
        return pd.DataFrame(columns, self._means.labels)

    def __repr__(self) -> str:
        return repr(self.summary_frame())


def _slope(mean: Callable[[Array], Array], eta: Array) -> Array:
    step = 1e-6 * np.maximum(np.abs(eta), 1.0)
    return (mean(eta + step) - mean(eta - step)) / (2 * step)
