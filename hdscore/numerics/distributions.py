"""Tail areas and quantiles that keep their precision far from the centre."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from hdscore.arguments import Alternative
from hdscore.numerics.arrays import TINY, Array


def upper_tail(statistic: Any, df: Any) -> Array:
    """The area above ``statistic`` under Student's t, or under the normal if ``df`` is infinite."""
    return special.ndtr(-statistic) if np.all(np.isinf(df)) else special.stdtr(df, -statistic)


def upper_quantile(tail: Any, df: float) -> Array:
    """The inverse of :func:`upper_tail`."""
    return -(special.ndtri(tail) if np.isinf(df) else special.stdtrit(df, tail))


def pvalue(statistic: Any, df: float, alternative: Alternative = "two-sided") -> Array:
    """The p-value of a statistic that is signed like the effect."""
    tail = upper_tail(oriented(statistic, alternative), df)
    return 2 * tail if alternative == "two-sided" else tail


def oriented(statistic: Any, alternative: Alternative) -> Array:
    """The statistic turned so that large values speak for the alternative."""
    if alternative == "two-sided":
        return np.abs(statistic)
    return statistic if alternative == "greater" else -statistic


def normal_scores(statistic: Array, df: Any) -> Array:
    """The normal deviates with the same tail areas as these t statistics."""
    if np.all(np.isinf(df)):
        return statistic
    tail = np.maximum(upper_tail(np.abs(statistic), df), TINY)
    return np.sign(statistic) * upper_quantile(tail, np.inf)


def t_scores(deviates: Array, df: float) -> Array:
    """The inverse of :func:`normal_scores`."""
    if np.isinf(df):
        return deviates
    tail = np.maximum(upper_tail(np.abs(deviates), np.inf), TINY)
    return np.sign(deviates) * upper_quantile(tail, df)


def quadratic_pvalue(statistic: float, rank: int, df: float) -> float:
    """The p-value of a chi-squared statistic, from F(rank, df) if its variance is estimated."""
    if not rank:  # the scores have no variance, as at an exact fit
        return 1.0
    if np.isinf(df):
        return float(special.chdtrc(rank, statistic))
    return float(special.fdtrc(rank, df, statistic / rank))


def quadratic_quantile(tail: float, rank: int, df: float) -> float:
    """The inverse of :func:`quadratic_pvalue`."""
    if np.isinf(df):
        return float(special.chdtri(rank, tail))
    return float(df * (1 / max(special.betaincinv(df / 2, rank / 2, tail), TINY) - 1))


def hotelling_pvalue(statistic: float, rank: int, df: float) -> float:
    """The p-value of Hotelling's T², whose covariance matrix has ``df`` degrees of freedom."""
    left = max(df - rank + 1, 1.0)
    return quadratic_pvalue(statistic * left / (left + rank - 1), rank, left)


def hotelling_quantile(tail: float, rank: int, df: float) -> float:
    """The inverse of :func:`hotelling_pvalue`."""
    left = max(df - rank + 1, 1.0)
    return quadratic_quantile(tail, rank, left) * (left + rank - 1) / left


def quadratic_form(vector: Array, covariance: Array) -> tuple[float, int]:
    """``vector @ inverse(covariance) @ vector`` over the covariance's range, and its rank."""
    root = whitening(covariance)
    return float(np.sum((vector @ root) ** 2)), root.shape[1]


def whitening(covariance: Array) -> Array:
    """A matrix W, with a column for each dimension of the covariance V, such that WᵀVW = I."""
    values, axes = _principal_axes(covariance)
    return axes / np.sqrt(values) / np.sqrt(np.maximum(covariance.diagonal(), TINY))[:, None]


def correlation_matrix(covariance: Array) -> Array:
    """The correlations, with 0 for a variable that has no variance."""
    spread = np.sqrt(np.maximum(covariance.diagonal(), TINY))
    return covariance / spread / spread[:, None]


def correlation_power(covariance: Array, power: float) -> Array:
    """A symmetric power of the correlation matrix, within its range."""
    values, axes = _principal_axes(covariance)
    return axes * values**power @ axes.T


def _principal_axes(covariance: Array) -> tuple[Array, Array]:
    """The eigenvalues of the correlation matrix that are not 0, and their eigenvectors."""
    values, axes = np.linalg.eigh(correlation_matrix(covariance))
    kept = values > 1e-11 * values.max()
    return values[kept], axes[:, kept]
