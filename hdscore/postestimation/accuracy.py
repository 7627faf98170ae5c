"""How well some predictions of held-out rows agree with their responses.

Predictions from different folds come from different fits, and each of those has seen the other
folds' responses. To rank or to correlate them all together is biased downwards, most clearly when
nothing predicts. So each measure here is a ratio of two sums, which are taken within a fold.

η is the linear predictor without the offset. With classes it has a column for each of them.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

import numpy as np
from scipy.special import softmax

from hdscore.families import Family
from hdscore.families.loss import Sample
from hdscore.numerics.arrays import Array, Index
from hdscore.numerics.compiled import kernel

Measure = Literal["r2", "auc", "concordance"]

_ROUNDING = 1e-9  # predictors that are this close, as a share of the largest, are tied
_BISECTIONS = 90
_FAR = 50.0  # a predictor beyond which no bounded mean changes


def measure_of(family: Family) -> Measure:
    """The usual measure for a family's response."""
    accepted = family.capabilities
    if not accepted.has_intercept:  # the model gives no level, only an order
        return "concordance"
    if accepted.response == "numeric":
        return "r2"
    return "auc" if accepted.response in ("binary", "classes") else "concordance"


def deviance(family: Family, sample: Sample, eta: Array) -> float:
    """The loss of some rows, beyond the least that any predictor could give each of them."""
    y = sample.y
    low, high = np.minimum(y, 0) - _FAR - np.ptp(y), np.maximum(y, 0) + _FAR + np.ptp(y)
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            falling = family.gradient(y, middle) < 0
            low, high = np.where(falling, middle, low), np.where(falling, high, middle)
        return float(sample.weights @ (family.loss(y, eta + sample.offset) - family.loss(y, low)))


def agreeing_pairs(family: Family, sample: Sample, eta: Array) -> Array:
    """The weight of the pairs of rows that ``eta`` puts in the right order, and that of all pairs.

    A pair lies in one stratum and has a known order. A tie in the prediction counts a half.
    """
    y, response = sample.y, family.capabilities.response
    if response == "classes":  # each class against the rest
        chances = softmax(eta, axis=1).T
        each = (_cases_first(replace(sample, y=1.0 * (y == k)), p) for k, p in enumerate(chances))
        return np.sum(list(each), axis=0)
    risks = eta + sample.offset
    if response == "binary":
        return _cases_first(sample, risks)
    if response != "survival":  # a larger response is like an earlier event
        return _concordance(replace(sample, y=np.column_stack([-y, np.ones(len(y))])), risks)
    # Whoever had a competing event will never have the one of interest.
    y = y.copy()
    y[y[:, -1] < 0, -2:] = np.inf, 0.0
    return _concordance(replace(sample, y=y), risks)


def _cases_first(sample: Sample, risks: Array) -> Array:
    """For shares of successes. Each row is split in its successes and its failures."""
    n = len(risks)
    both = np.tile(np.arange(n), 2)
    y = np.repeat([[0.0, 1.0], [1.0, 0.0]], n, axis=0)  # an event at time 0, or censoring at time 1
    weights = sample.weights[both] * np.append(sample.y, 1 - sample.y)
    return _concordance(replace(sample.at(both), y=y, weights=weights), risks[both])


def _concordance(sample: Sample, risks: Array) -> Array:
    """Harrell's pairs: an event, and a row that is at risk then and does not have it then."""
    n, stops, events = len(risks), sample.y[:, -2], sample.y[:, -1] > 0
    starts = sample.y[:, 0] if sample.y.shape[1] == 3 else np.full(n, -np.inf)
    order, ranks = np.argsort(risks), np.empty(n, np.intp)
    ranks[order] = np.append(0, np.cumsum(np.diff(risks[order]) > _ROUNDING * np.abs(risks).max()))
    # Time runs backwards. At one time the rows that start then leave, the censored ones enter, the
    # events are compared with all who are present, and last they enter too.
    rows = np.concatenate([np.arange(n), np.arange(n), np.flatnonzero(events)])
    times = np.concatenate([starts, stops, stops[events]])
    turns = np.concatenate([np.zeros(n), np.where(events, 3, 1), np.full(events.sum(), 2)])
    strata = np.zeros(n) if sample.strata is None else sample.strata
    order = np.lexsort((turns, -times, strata[rows]))
    weights = np.where(turns == 0, -1.0, 1.0) * sample.weights[rows]
    return _sweep(ranks[rows[order]], weights[order], turns[order] == 2)


@kernel
def _sweep(ranks: Index, weights: Array, compared: Array) -> Array:
    """Go through the steps, keeping the weight that is present at each rank in a Fenwick tree."""
    size = ranks.max() + 1
    tree, at_rank, out = np.zeros(size + 1), np.zeros(size), np.zeros(2)
    total, present = 0.0, 0
    for k in range(len(ranks)):
        place, weight = ranks[k], weights[k]
        if not compared[k]:
            at_rank[place] += weight
            total += weight
            present += int(weight > 0) - int(weight < 0)
            place += 1
            while place <= size:
                tree[place] += weight
                place += place & -place
        elif present:  # else the sums hold only rounding
            below = at_rank[place] / 2
            while place:
                below += tree[place]
                place -= place & -place
            out[0] += weight * below
            out[1] += weight * total
    return out
