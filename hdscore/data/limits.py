"""Columns whose missing values look like those beyond a detection limit."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from hdscore.exceptions import listing
from hdscore.helpers.arrays import Array

_DISTINCT = 20  # values; with fewer, a column is a score or a count, whose edges are its own
_GAIN = 5.0  # in log-likelihood, beside the logarithm of the number of columns
_SHIFT = 1.0  # standard deviations below the least value, for the origin of a skewed distribution
_SKEWNESS_ERRORS = 3.0


def about_limits(values: Array, names: list[str]) -> list[str]:
    """A message for the columns that seem to lack their lowest values, and one for the highest.

    Such a column, or its logarithm, fits a normal distribution that is truncated at the missing
    share much better than any of a few whole ones, and has about that distribution's skewness.
    """
    ordered = np.sort(values, axis=0)
    distinct = np.sum(np.diff(ordered, axis=0) > 0, axis=0) + 1
    which = np.flatnonzero(np.isnan(ordered[-1]) & (distinct >= _DISTINCT) & (ordered[0] != 0))
    if not len(which):
        return []
    whole, cut = _fits(own := ordered[:, which])
    count, low, high = np.sum(~np.isnan(own), axis=0), own[0], np.nanmax(own, axis=0)
    # Other whole distributions with a hard or a steep edge: uniform, gamma and skewed ones.
    whole = np.maximum(whole, -count * np.log((high - low) / np.sqrt(2 * np.pi)))
    shifted = np.log(own - low + _SHIFT * np.nanstd(own, axis=0))
    whole = np.maximum(whole, _fits(shifted)[0] - np.nansum(shifted, axis=0))
    if len(positive := np.flatnonzero(low > 0)):
        logs = np.log(own[:, positive])
        total = np.nansum(logs, axis=0)
        lognormal, censored = (fit - total for fit in _fits(logs))
        gamma = _fits(3 * np.exp(logs / 3))[0] - 2 / 3 * total
        whole[positive] = np.maximum.reduce([whole[positive], lognormal, gamma])
        cut[:, positive] = np.maximum(cut[:, positive], censored)
    found = cut - np.maximum(whole, cut[::-1]) > _GAIN + np.log(len(which))
    return [
        f"The observed values of {listing([names[k] for k in which[own]])} look cut off {side}, "
        "as by a detection limit. Values beyond a limit are not missing at random, and imputing "
        "them gives wrong answers. If there is a limit, put it in those cells and add a column "
        "that marks them."
        for side, own in zip(("below", "above"), found, strict=True)
        if own.any()
    ]


def _fits(values: Array) -> tuple[Array, Array]:
    """Log-likelihoods of a normal sample: whole, and without its lower or its upper end."""
    seen = ~np.isnan(values)
    n, share = seen.sum(axis=0), 1 - seen.mean(axis=0)
    gaps = np.where(seen, values - np.nanmean(values, axis=0), 0.0)
    spread = np.sqrt(np.sum(gaps**2, axis=0) / n)
    gaps /= spread
    skewness = np.sum(gaps * gaps * gaps, axis=0) / n * [[1], [-1]]
    reach = np.array([-gaps.min(axis=0), gaps.max(axis=0)])  # from the mean to each edge
    edge = ndtri(share)
    inverse = (np.sqrt((edge * reach) ** 2 + 4 * (1 + reach**2)) - edge * reach) / (
        2 * (1 + reach**2)
    )  # of the fitted standard deviation, when the smallest value is the quantile ``edge``
    cut = np.log(inverse / (1 - share)) - ((inverse * reach + edge) ** 2 + inverse**2) / 2
    mills = np.exp(-(edge**2) / 2) / np.sqrt(2 * np.pi) / (1 - share)
    expected = mills * ((mills - edge) * (2 * mills - edge) - 1)
    expected /= (1 - mills * (mills - edge)) ** 1.5
    alike = np.abs(skewness - expected) < _SKEWNESS_ERRORS * np.sqrt(6 / n) + expected / 4
    return -n * (0.5 + np.log(spread)), np.where(alike, n * (cut - np.log(spread)), -np.inf)
