"""Logistic regression, with its derivatives compiled."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.special import expit, logit

from hdscore import constants
from hdscore.families.family import Capabilities, Description, Family, Firth, FitRules
from hdscore.families.loss import Concerns, Loss, Point, RowLoss, Rows, Sample, overdispersion
from hdscore.numerics.arrays import Array, Index, Mask
from hdscore.numerics.columns import Columns
from hdscore.numerics.compiled import exp, inner, kernel

# A warning calls an outcome rare below the first count, or below both the share and the second.
_FEW_EVENTS = 10
_RARE_SHARE, _RARE_EVENTS = 0.02, 30


class Binomial(Family):
    """Binary outcomes or proportions of successes, with the logit link.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse(family="binomial")
    >>> hdscore.glm("y ~ .", data, hdscore.families.Binomial()).fit("x1").cov_type
    'nonrobust'
    """

    name = "binomial"
    likelihood = True
    capabilities = Capabilities(
        response="binary",
        glmnet="binomial",
        instead_of_absorbing="Write the factor as C(name) before the bar. For small groups use "
        "hdscore.clogit, with the factor as strata=.",
    )

    def fit_rules(self, sample: Sample) -> FitRules:
        # Shares of many trials are like counts; ones and zeros are soon separated.
        shares = np.average((sample.y > 0) & (sample.y < 1), weights=sample.counts)
        return FitRules(
            separable=True,
            firth=Firth(selected=True),
            classical_from=1 if shares > constants.SHARES_LIKE_COUNTS else None,
            fold_labels=sample.y > 0.5,
            separating=partial(_separating, sample.y),
        )

    def loss(self, y: Array, eta: Array) -> Array:
        return np.log1p(np.exp(-np.abs(eta))) + ((eta > 0) - y) * eta

    def gradient(self, y: Array, eta: Array) -> Array:
        return (1 - y) * expit(eta) - y * expit(-eta)

    def hessian(self, y: Array, eta: Array) -> Array:
        return expit(eta) * expit(-eta)

    def mean(self, eta: Array) -> Array:
        return expit(eta)

    def start(self, sample: Sample) -> float:
        share, offset = share_and_offset(sample)
        return float(logit(share) - offset)

    def bind(self, sample: Sample) -> Loss:
        return _BinomialLoss(self, sample)

    def concerns(self, sample: Sample, point: Point, df_resid: float, robust: bool) -> Concerns:
        found = {}
        total = sample.weights.sum()
        rarer = min(sample.weights @ sample.y, sample.weights @ (1 - sample.y))
        if rarer < _FEW_EVENTS or rarer < min(_RARE_SHARE * total, _RARE_EVENTS):
            found["rare events"] = (
                f"has very rare events: its rarer outcome occurs {rarer:.0f} times in "
                f"{total:,.0f}, too few for the normal approximation. Treat p-values and "
                "intervals as rough, or collect more events."
            )
        if not robust and np.any((sample.y > 0) & (sample.y < 1)):
            found |= overdispersion(sample, point, df_resid, "Pass cov_type='HC3'.")
        return found

    def describe(self, sample: Sample) -> Description:
        return Description(self.name, "a logistic model", "odds_ratio")


def _separating(y: Array, X: Columns, columns: Index) -> Index:
    """Those of the ``columns`` that alone separate the successes from the failures."""
    found = np.zeros(len(columns), bool)
    for block in X.blocks(len(columns)):
        found[block] = split(X.take(columns[block]), y > 0, y < 1)
    return columns[found]


def split(values: Array, first: Mask, second: Mask) -> Mask:
    """The columns that vary, and in which the two sets of rows meet at most in one value."""
    ones, zeros = values[first], values[second]
    above, below = ones.min(axis=0) >= zeros.max(axis=0), ones.max(axis=0) <= zeros.min(axis=0)
    return (above | below) & (np.ptp(values, axis=0) > 0)


class _BinomialLoss(RowLoss):
    """The logistic loss on a sample."""

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        return _derivatives(np.ascontiguousarray(y), eta)

    def along(self, eta: Array, left: Array, right: Array) -> tuple[Rows, Array]:
        sample = self.sample
        parts = sample.y, sample.weights, sample.offset, eta.T
        residuals, curvatures = _rows(*map(np.ascontiguousarray, parts))
        information = np.einsum("ij,ji,ij->j", left, curvatures, right)
        return Rows(eta, residuals.T, curvatures.T), information

    def skewness(self, eta: Array) -> Array:
        return -np.tanh((eta + self.sample.offset) / 2)


@inner
def _one_row(y: float, eta: float) -> tuple[float, float]:
    """The gradient and the curvature of one row, whose chances of 1 and 0 are p and q."""
    # Both probabilities are computed, since 1 - p loses the smaller one in the tails.
    odds = exp(-abs(eta))
    larger = 1 / (1 + odds)
    smaller = odds * larger
    p, q = (larger, smaller) if eta > 0 else (smaller, larger)
    return (1 - y) * p - y * q, p * q


@kernel
def _derivatives(y: Array, eta: Array) -> tuple[Array, Array]:
    slopes, curvatures = np.empty(len(eta)), np.empty(len(eta))
    for i in range(len(eta)):
        slopes[i], curvatures[i] = _one_row(y[i], eta[i])
    return slopes, curvatures


@kernel
def _rows(y: Array, weights: Array, offset: Array, eta: Array) -> tuple[Array, Array]:
    """Weighted residuals and curvatures, with a row for each row of ``eta``."""
    residuals, curvatures = np.empty(eta.shape), np.empty(eta.shape)
    for j in range(len(eta)):
        for i in range(len(y)):
            slope, curvature = _one_row(y[i], eta[j, i] + offset[i])
            residuals[j, i], curvatures[j, i] = -weights[i] * slope, weights[i] * curvature
    return residuals, curvatures


def share_and_offset(sample: Sample) -> tuple[float, float]:
    """The mean response and offset, without the rows whose outcome a huge offset has settled."""
    y, offset = sample.y, sample.offset
    lowest_event = offset.min(where=y > 0, initial=offset.max())
    highest_other = offset.max(where=y < 1, initial=offset.min())
    distances = np.abs(offset - (lowest_event + highest_other) / 2)
    open_rows = distances <= distances.min() + constants.MOST_CONTRADICTED_OFFSET
    share, mean = np.average([y, offset], weights=sample.weights * open_rows, axis=1)
    return float(share), float(mean)
