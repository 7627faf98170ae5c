"""Logistic regression."""

from __future__ import annotations

import numpy as np
from scipy.special import expit, logit

from hdscore.arrays import Array
from hdscore.families.base import Family, RowLoss, overdispersion
from hdscore.families.hessians import Diagonal
from hdscore.families.losses import Loss, Point, Sample

_FEW_EVENTS = 10
_RARE_SHARE, _RARE_EVENTS = 0.02, 30


class Binomial(Family):
    """Binary outcomes or proportions of successes, with the logit link."""

    name = "binomial"
    likelihood = True
    response = "binary"
    separable = True
    firth = True
    ratio = "odds_ratio"

    def loss(self, y: Array, eta: Array) -> Array:
        return np.log1p(np.exp(-np.abs(eta))) + ((eta > 0) - y) * eta

    def mean(self, eta: Array) -> Array:
        return expit(eta)

    def start(self, sample: Sample) -> float:
        share, offset = np.average([sample.y, sample.offset], weights=sample.weights, axis=1)
        return float(logit(share) - offset)

    def bind(self, sample: Sample) -> Loss:
        return _BinomialLoss(self, sample)

    def fold_labels(self, sample: Sample) -> Array:
        return sample.y > 0.5

    def concerns(self, sample: Sample, point: Point, df_resid: float, robust: bool) -> list[str]:
        found = []
        total = sample.weights.sum()
        rarer = min(sample.weights @ sample.y, sample.weights @ (1 - sample.y))
        if rarer < _FEW_EVENTS or rarer < min(_RARE_SHARE * total, _RARE_EVENTS):
            found.append(
                f"has very rare events: its rarer outcome occurs {rarer:.0f} times in "
                f"{total:,.0f}, too few for the normal approximation. Treat p-values and "
                "intervals as rough, or collect more events."
            )
        if not robust and np.any((sample.y > 0) & (sample.y < 1)):
            found += overdispersion(sample, point, df_resid)
        return found


class _BinomialLoss(RowLoss):
    def at(self, eta: Array) -> Point:
        y, weights, full = self.sample.y, self.sample.weights, eta + self.sample.offset
        # Both probabilities are computed, since 1 - p loses the smaller one in the tails.
        p, q = expit(full), expit(-full)
        gradient = weights * ((1 - y) * p - y * q)
        return Point(eta, self.value(eta), gradient, Diagonal(weights * p * q))

    def skewness(self, eta: Array) -> Array:
        return -np.tanh((eta + self.sample.offset) / 2)
