"""Columns whose missing values look like those beyond a detection limit."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from hdscore.exceptions import listing
from hdscore.helpers.arrays import Array

_DISTINCT = 20  # values; with fewer, a column is a score or a count, whose edges are its own
_GAIN = 5.0  # in log-likelihood, beside the logarithm of the number of columns
_SKEWNESS_ERRORS = 3.0


def about_limits(values: Array, names: list[str]) -> list[str]:
    """A message for the columns that seem to lack their lowest values, and one for the highest.

    Such a column, or its logarithm, fits a normal distribution that is truncated at the missing
    share much better than a whole one, and has about that distribution's skewness.
    """
    ordered = np.sort(values, axis=0)
    distinct = np.sum(np.diff(ordered, axis=0) > 0, axis=0) + 1
    which = np.flatnonzero(np.isnan(ordered[-1]) & (distinct >= _DISTINCT) & (ordered[0] != 0))
    if not len(which):
        return []
    whole, cut = _fits(ordered[:, which])
    if len(positive := np.flatnonzero(ordered[0, which] > 0)):
        logs = np.log(ordered[:, which[positive]])
        own, own_cut = (fit - np.nansum(logs, axis=0) for fit in _fits(logs))
        whole[positive] = np.maximum(whole[positive], own)
        cut[:, positive] = np.maximum(cut[:, positive], own_cut)
    # A column with two hard edges, such as a uniform one, fits both truncations.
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
