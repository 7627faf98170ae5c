"""The pairwise loss of the semiparametric generalised linear model.

With the responses y and the linear predictor η, rows i and k add log(1 + exp(−(yᵢ − yₖ)(ηᵢ − ηₖ)))
to the loss. See appendix F.2 of Ning and Liu (2017), Annals of Statistics 45(1).
"""

from __future__ import annotations

import numpy as np

from hdscore import constants
from hdscore.exceptions import TooLargeError
from hdscore.families.error_distributions import ErrorDistribution, Resampled
from hdscore.families.family import Capabilities, Description, Family, Firth, FitRules
from hdscore.families.loss import Curved, Loss, Point, Rows, Sample, Straight
from hdscore.families.simulation import Simulator, tilted, tilted_chances
from hdscore.numerics import memory
from hdscore.numerics.arrays import TINY, Array, ramp, row_dots
from hdscore.numerics.basis import Basis
from hdscore.numerics.cgf import CGF, not_normal
from hdscore.numerics.columns import Columns
from hdscore.numerics.compiled import kernel
from hdscore.numerics.hessians import Centred, Hessian, Matrix

MOST_ROWS = 10_000  # more are refused, since the time and the memory go as their square


class Pairwise(Family):
    """Any exponential family with the canonical link, its base measure left unknown.

    There is no intercept, and coefficients are on the natural-parameter scale.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse(100, 150)
    >>> hdscore.glm("y ~ .", data, hdscore.families.Pairwise()).fit("x1").cov_type
    'HC0'
    """

    name = "pairwise"
    capabilities = Capabilities(
        row_wise=False,
        has_intercept=False,
        keywords=("offset", "freq_weights"),
        cov_types=("HC0", "HC1"),
        cov_limit="its loss is a U-statistic over independent rows, with no leverages",
    )

    def fit_rules(self, sample: Sample) -> FitRules:
        return FitRules(
            separable=True,
            firth=Firth(separated=False),
            exact_projection_from=constants.CLASSICAL_FROM,
            fold_labels=sample.y > np.median(sample.y),
        )

    def bind(self, sample: Sample) -> Loss:
        return _PairwiseLoss(sample)

    def path(self, loss: Loss, point: Point) -> Straight:
        return _Path(loss, point)

    def error_distribution(self, sample: Sample, robust: bool, fitted: Rows) -> ErrorDistribution:
        return _Exchangeable(sample, robust, fitted, None)

    def simulator(self, sample: Sample, eta: Array, df: float, robust: bool) -> Simulator:
        return tilted(sample, eta + sample.offset)

    def check(self, sample: Sample, response: str) -> None:
        n = len(sample.y)
        remedy = "Fit a random subsample of the rows, or use ols, logit or poisson."
        if n > MOST_ROWS:
            raise TooLargeError(
                f"The pairwise loss compares every two rows, and {response!r} has {n:,}; "
                f"the limit is {MOST_ROWS:,}. {remedy}"
            )
        memory.require(4 * 8 * n**2, f"The pairwise loss on {n:,} rows", remedy)

    def describe(self, sample: Sample) -> Description:
        return Description(self.name, "a semiparametric model, by its pairwise likelihood,")


class _Exchangeable(Resampled):
    """The sandwich is there for the pairs, not for a variance that differs between rows."""

    replaces_sandwich = True

    def cgf(self, rows: Rows, vectors: Array, df: float) -> CGF:
        cgf = super().cgf(rows, vectors, df)
        cgf.saddlepoint_share = np.ones(len(cgf.variance))
        return cgf


class _Path(Curved):
    """Curved for the tails, while the plain statistic stays the one-step estimate's."""

    scores = Straight.scores
    farthest = np.inf  # η is on the scale of 1 / y, and nothing overflows

    def _curvatures(self) -> Array:
        return Straight._curvatures(self)


class _PairwiseLoss(Loss):
    """The sum over the pairs, scaled so that it is the rows' total weight times the mean loss."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self.total = float(sample.weights.sum())
        self.y = np.ascontiguousarray(sample.y)
        self.weights = sample.weights * np.sqrt(2 / max(self.total - 1, 1))

    def _evaluate(self, eta: Array, curvature: bool) -> tuple[float, Array, Array]:
        sample = self.sample
        gradient, pairs = np.zeros(len(eta)), np.zeros((len(eta), len(eta)))
        value = _pairs(self.y, eta + sample.offset, self.weights, curvature, gradient, pairs)
        return value, gradient, pairs

    def at(self, eta: Array) -> Point:
        value, gradient, laplacian = self._evaluate(eta, curvature=True)
        return Point(eta, value, gradient, Matrix(laplacian))

    def expected_hessian(self, point: Point) -> Hessian:
        return Centred(self.sample.weights)

    def along(self, eta: Array, left: Array, right: Array) -> tuple[Rows, Array]:
        full, left, right = map(np.ascontiguousarray, (eta.T + self.sample.offset, left.T, right.T))
        residuals = np.zeros(full.shape)
        information = _pairs_along(self.y, full, self.weights, left, right, residuals)
        return Rows(eta, residuals.T, self.sample.weights[:, None]), information

    def variances(self, rows: Rows) -> Array:
        # The curvatures of a path are mere weights, which lack the response's scale.
        hessian = self.at(rows.eta[:, 0]).hessian
        assert isinstance(hessian, Matrix)
        return hessian.values.diagonal()[:, None]

    def moved(self, point: Point, shifts: Array) -> Array:
        # The likelihood itself, with its base measure fitted to the means of the response's bins.
        shares = np.linspace(0, 1, constants.PAIRWISE_BINS, endpoint=False)
        edges = np.quantile(self.y, shares, method="lower")
        bins = np.unique(np.searchsorted(edges, self.y, side="right"), return_inverse=True)[1]
        seen = np.bincount(bins, self.sample.weights)
        values = np.bincount(bins, self.sample.weights * self.y) / seen
        chances = tilted_chances(values, seen, point.eta + self.sample.offset, self.sample.weights)
        logs = (values - values[bins, None])[:, None] * shifts[:, :, None]
        totals = np.einsum("ikb,ib->ik", np.exp(np.minimum(logs, 300)), chances)
        return self.sample.weights[:, None] * np.log(np.maximum(totals, TINY))

    def centred(self, rows: Rows, vectors: Array) -> Array:
        return vectors - self.sample.weights @ vectors / self.total

    def parts(self, rows: Rows, vectors: Array) -> Array:
        direct = super().parts(rows, vectors)  # and as much again, spread over the partners
        return direct + rows.curvatures * direct.sum(axis=0) / self.total

    def correction_share(self, rows: Rows, vectors: Array) -> Array:
        # This sandwich errs upwards, as each pair counts in two rows. That covers a normal
        # response where many rows carry the vector, and saves a search over all the pairs.
        counts = self.sample.counts
        least = not_normal(self.y[:, None], counts)
        parts_of_rows = super().parts(rows, vectors)
        carriers = parts_of_rows.sum(axis=0) ** 2 / np.maximum(
            (1 / counts) @ parts_of_rows**2, TINY
        )
        return np.maximum(1 - ramp(carriers, constants.PAIRWISE_CARRIERS), least)

    def skewness(self, eta: Array) -> Array:
        return np.ones(len(eta))

    def jeffreys(self, point: Point, X: Columns, basis: Basis) -> Array:
        # Each pair is a logistic row, whose leverage is its curvature times ‖bᵢ − bₖ‖²,
        # where bᵢ is row i of the orthonormal basis.
        assert isinstance(point.hessian, Matrix)
        b, full = X.dot(basis.index, basis.root), point.eta + self.sample.offset
        lengths, out = row_dots(b, b), np.empty(X.n)
        for rows in memory.blocks(X.n, 4 * X.n):
            gaps = self.y[rows, None] - self.y
            distances = lengths[rows, None] + lengths - 2 * b[rows] @ b.T
            thirds = (
                point.hessian.values[rows] * gaps * np.tanh(gaps * (full[rows, None] - full) / 2)
            )
            out[rows] = row_dots(thirds, distances) / 2
        return out

    def row_scores(self, point: Point, vectors: Array) -> Array:
        _, gradient, slopes = self._evaluate(point.eta, curvature=False)
        return gradient[:, None] * vectors - slopes @ vectors


@kernel
def _pairs(
    y: Array, eta: Array, weights: Array, curvature: bool, gradient: Array, pairs: Array
) -> float:
    """The loss and gradient; ``pairs`` gets the Hessian, or each pair's slope in its first row."""
    value = 0.0
    for i in range(len(y)):
        for k in range(i):
            gap, weight = y[i] - y[k], weights[i] * weights[k]
            if gap == 0.0 or weight == 0.0:
                continue
            margin = gap * (eta[i] - eta[k])
            odds = np.exp(-abs(margin))
            likely = 1.0 / (1.0 + odds)
            value += weight * (np.log1p(odds) + max(-margin, 0.0))
            slope = -weight * gap * (odds * likely if margin > 0 else likely)
            gradient[i] += slope
            gradient[k] -= slope
            if curvature:
                bend = weight * gap * gap * odds * likely * likely
                pairs[i, k] = pairs[k, i] = -bend
                pairs[i, i] += bend
                pairs[k, k] += bend
            else:
                pairs[i, k], pairs[k, i] = slope, -slope
    return value


@kernel
def _pairs_along(
    y: Array, eta: Array, weights: Array, left: Array, right: Array, residuals: Array
) -> Array:
    """lᵀAr for the Hessian A at each row of ``eta``.

    l and r are the matching rows of ``left`` and ``right``. ``residuals`` gets minus the gradients.
    """
    forms = np.zeros(len(eta))
    for j in range(len(eta)):
        for i in range(len(y)):
            for k in range(i):
                gap = y[i] - y[k]
                if gap != 0.0:
                    wrong = 1.0 / (1.0 + np.exp(min(gap * (eta[j, i] - eta[j, k]), 700.0)))
                    slope = weights[i] * weights[k] * gap * wrong
                    residuals[j, i] += slope
                    residuals[j, k] -= slope
                    product = (left[j, i] - left[j, k]) * (right[j, i] - right[j, k])
                    forms[j] += slope * gap * (1 - wrong) * product
    return forms
