"""Simultaneous intervals and step-down p-values, from the one-column projections."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hdscore.helpers.arrays import TINY, Array, Index
from hdscore.projections.decorrelated import Decorrelated
from hdscore.scores import distributions
from hdscore.scores.bootstrap import Multipliers, unit_length
from hdscore.tails.normal import NormalTails


def simultaneous_quantile(
    tails: NormalTails, decorrelated: Decorrelated, alpha: float, multipliers: Multipliers
) -> float:
    """The bound on the statistics at which all intervals cover together.

    It lies between the pointwise and Bonferroni's bound, whatever the draws.
    """
    maxima = np.zeros(multipliers.draws)
    for _, sizes in _draws(tails, decorrelated, multipliers):
        np.maximum(maxima, sizes.max(axis=1), out=maxima)
    tail = distributions.upper_tail(np.quantile(maxima, 1 - alpha, method="higher"), np.inf)
    tail = np.clip(tail, alpha / 2 / len(decorrelated), alpha / 2)
    return float(distributions.upper_quantile(tail, tails.covariance.df))


def holm(pvalues: Array) -> Array:
    """Holm's step-down p-values. statsmodels' collects garbage, which outlasts a whole fit."""
    order, adjusted = np.argsort(pvalues), np.empty(len(pvalues))
    steps = pvalues[order] * np.arange(len(pvalues), 0, -1)
    adjusted[order] = np.minimum(np.maximum.accumulate(steps), 1.0)
    return adjusted


def romano_wolf(
    tails: NormalTails, decorrelated: Decorrelated, statistics: Array, multipliers: Multipliers
) -> Array:
    """Step-down p-values: each statistic against the maximum over it and all smaller ones."""
    order = np.argsort(np.abs(statistics), kind="stable")
    sizes = np.abs(distributions.normal_scores(statistics, tails.covariance.df))
    raw = distributions.pvalue(statistics, tails.covariance.df)
    return step_down(order, sizes, raw, _draws(tails, decorrelated[order], multipliers))


def step_down(
    order: Index, sizes: Array, raw: Array, draws: Iterator[tuple[slice, Array]]
) -> Array:
    """The same for any ``sizes`` with ``raw`` p-values. The draws come in the rising ``order``."""
    sizes, raw, shares, running = sizes[order], raw[order], np.empty(len(order)), np.zeros(1)
    for block, drawn in draws:
        maxima = np.maximum(np.maximum.accumulate(drawn, axis=1), running)
        shares[block] = (np.sum(maxima >= sizes[block], axis=0) + 1) / (len(drawn) + 1)
        running = maxima[:, -1:]
    # The exact share lies between the raw p-value and Holm's, which also carries it below
    # the resolution of the draws.
    shares = np.clip(shares, raw, np.maximum(raw, TINY) * np.arange(1, len(order) + 1))
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(shares[::-1])[::-1]
    return adjusted


def _draws(
    tails: NormalTails, decorrelated: Decorrelated, multipliers: Multipliers
) -> Iterator[tuple[slice, Array]]:
    """Sizes of standard normal draws that are correlated like the scores."""
    for outer, vectors in decorrelated.blocks():
        for inner, sums in multipliers.sums(unit_length(tails.loadings(vectors))):
            yield slice(outer.start + inner.start, outer.start + inner.stop), np.abs(sums)


def benjamini_hochberg(pvalues: Array) -> Array:
    """The step-up p-values that bound the expected share of false rejections."""
    order, out = np.argsort(-pvalues, kind="stable"), np.empty(len(pvalues))
    out[order] = np.minimum.accumulate(pvalues[order] * len(order) / np.arange(len(order), 0, -1))
    return out
