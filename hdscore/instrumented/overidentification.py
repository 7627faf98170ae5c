"""Whether the instruments agree: the test of Sargan, and with a sandwich that of Hansen (1982)."""

from __future__ import annotations

import numpy as np
from scipy import linalg, special

from hdscore import constants
from hdscore.helpers.arrays import Array
from hdscore.instrumented.anderson_rubin import Moments
from hdscore.results.chi_squared import ChiSquared
from hdscore.scores import distributions


def overidentification(moments: Moments) -> ChiSquared | None:
    """None if there are no more instruments than columns.

    A choice that followed the columns would follow the error too. So it takes every instrument
    where the rows allow, and else those that are so strong that their choice was certain.
    """
    if (root := moments.choose.whitening) is None:
        leaders, root = moments.leaders
        vectors = moments.vectors[:, leaders] @ root
    else:
        vectors = moments.vectors @ root
    if not moments.count < vectors.shape[1] < min(moments.problem.units, moments.df):
        return None
    products = vectors.T @ (moments.weights * moments.responses)
    error = moments.responses @ _combination(products, moments)
    white = distributions.whitening(moments.variance(vectors, error, moments.df)).T @ products
    left = white[:, 0] - white[:, 1:] @ np.linalg.lstsq(white[:, 1:], white[:, 0], rcond=None)[0]
    if not moments.covariance.robust:  # the weights are known, so no second step is needed
        left = white @ _combination(products, moments)
    df, statistic = len(white) - moments.count, float(left @ left)
    return ChiSquared(statistic, df, float(special.chdtrc(df, statistic))) if df > 0 else None


def _combination(products: Array, moments: Moments) -> Array:
    """(1, −θ) by 2SLS. With weak instruments its bias would pass for discord, so there by LIML."""
    explained, rank = products.T @ products, len(products)
    share = linalg.eigvalsh(explained[1:, 1:], moments.squares[1:, 1:])[0]
    strength = share / max(1 - share, 1e-15) * (moments.df - rank) / rank
    kappa = 0.0
    if strength < constants.STRONG_FOR_SARGAN * np.sqrt(rank):
        kappa = linalg.eigvalsh(explained, moments.squares)[0]
    matrix = explained - kappa * moments.squares
    return np.append(1.0, -np.linalg.lstsq(matrix[1:, 1:], matrix[1:, 0], rcond=None)[0])
