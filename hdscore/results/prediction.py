"""Debiased means at new rows."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from hdscore.arguments import check_probability
from hdscore.numerics import distributions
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
        self,
        eta: pd.Series,
        error: Array,
        mean: Callable[[Array], Array],
        df: float,
        noise: float | None,
    ) -> None:
        self._index, self._eta, self._error = eta.index, eta.to_numpy(), error
        self._mean, self._df, self._noise = mean, df, noise
        step = 1e-6 * np.maximum(np.abs(self._eta), 1.0)
        slope = (self._mean(self._eta + step) - self._mean(self._eta - step)) / (2 * step)
        self.predicted_mean, self.se_mean = self._mean(self._eta), slope * self._error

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
        return self._mean(self._bounds(self._error, alpha))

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
            spread = np.sqrt(self._error**2 + self._noise)
            columns["obs_ci_lower"], columns["obs_ci_upper"] = self._bounds(spread, alpha).T
        return pd.DataFrame(columns, self._index)

    def _bounds(self, spread: Array, alpha: float) -> Array:
        multiple = distributions.upper_quantile(check_probability("alpha", alpha) / 2, self._df)
        return self._eta[:, None] + multiple * np.outer(spread, [-1, 1])

    def __repr__(self) -> str:
        return repr(self.summary_frame())
