"""Multinomial logistic regression: each observation is a matched set of its possible classes.

An observation is a run of adjacent rows, one for each class. The response y marks the class that
occurred, and p is the vector of the classes' chances.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.special import softmax

from hdscore import constants
from hdscore.families.binomial import split
from hdscore.families.error_distributions import ErrorDistribution
from hdscore.families.family import (
    WITHOUT_LEVERAGES,
    Capabilities,
    Description,
    Family,
    Firth,
    FitRules,
)
from hdscore.families.loss import Concerns, Loss, Point, Rows, Sample
from hdscore.families.simulation import Simulator
from hdscore.numerics.arrays import Array, Index, by_row, column_dots, row_dots
from hdscore.numerics.basis import Basis
from hdscore.numerics.cgf import CGF, Drawn
from hdscore.numerics.column_groups import Stacked
from hdscore.numerics.columns import Columns
from hdscore.numerics.hessians import Centred

_FEW_MEMBERS = 10  # a warning calls a class with fewer rows rare


class Multinomial(Family):
    """Unordered classes. A coefficient is a log odds ratio against the first class.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse(family="mnlogit")
    >>> hdscore.glm("y ~ .", data, hdscore.families.Multinomial()).family.labels
    ['a', 'b', 'c']
    """

    name = "mnlogit"
    likelihood = True
    capabilities = Capabilities(
        response="classes",
        row_wise=False,
        keywords=("freq_weights", "var_weights", "groups"),
        cov_types=WITHOUT_LEVERAGES,
        cov_limit="a row has a linear predictor for each class, and so has no single leverage",
    )
    labels: Sequence[Any] = ()

    def fit_rules(self, sample: Sample) -> FitRules:
        return FitRules(
            separable=True,
            firth=Firth(selected=True),
            exact_projection_from=constants.CLASSICAL_FROM,
            fold_labels=sample.y * np.resize(np.arange(self.class_count), len(sample.y)),
            separating=partial(_separating, sample),
        )

    def mean(self, eta: Array) -> Array:
        return softmax(eta, axis=1)

    def start(self, sample: Sample) -> float:
        return 0.0

    def bind(self, sample: Sample) -> Loss:
        return _Softmax(sample, self.class_count)

    def adapted(self, classes: Sequence[Any], factors: Sequence[str], robust: bool) -> Family:
        family = type(self)()
        family.labels, family.class_count = classes, len(classes)
        return family

    def error_distribution(self, sample: Sample, robust: bool, fitted: Rows) -> ErrorDistribution:
        return _OneOfEach(sample, robust, self.class_count)

    def simulator(self, sample: Sample, eta: Array, df: float, robust: bool) -> Simulator:
        def draw(u: Array, rng: np.random.Generator) -> Array:
            utilities = (eta - np.log(-np.log(u))).reshape(-1, self.class_count)
            return np.eye(self.class_count)[utilities.argmax(axis=1)].ravel()

        return draw

    def concerns(self, sample: Sample, point: Point, df_resid: float, robust: bool) -> Concerns:
        members = (sample.y * sample.counts).reshape(-1, self.class_count).sum(axis=0)
        rare = [
            f"{label!r} ({count:.0f})"
            for label, count in zip(self.labels, members, strict=True)
            if count < _FEW_MEMBERS
        ]
        advice = "Treat their estimates as rough, or merge them with other classes."
        words = f"has rare classes, with under {_FEW_MEMBERS} rows each: {', '.join(rare)}."
        return {"rare classes": f"{words} {advice}"} if rare else {}

    def describe(self, sample: Sample) -> Description:
        facts = ("No. Classes", str(self.class_count)), ("Reference Class", str(self.labels[0]))
        return Description(self.name, "a multinomial logistic model", "odds_ratio", facts)


def _separating(sample: Sample, X: Columns, columns: Index) -> Index:
    """Those of the ``columns`` that alone separate some class from the others."""
    assert isinstance(X, Stacked)
    plain = np.unique(X.data_columns(columns))
    members = sample.y.reshape(-1, X.classes).T > 0
    found = np.zeros(X.plain.d, bool)
    for block in X.plain.blocks(len(plain)):
        values = X.plain.take(plain[block])
        for rows in members[members.any(axis=1)]:  # a left-out cluster may take a class along
            found[plain[block]] |= split(values, rows, ~rows)
    return columns[found[X.data_columns(columns)]]


class _Softmax(Loss):
    """The multinomial likelihood.

    The curvatures are the chances p, as if the marks were Poisson counts with a free level in
    each run. With vectors centred under p, that gives the exact variance and third cumulant.
    """

    def __init__(self, sample: Sample, classes: int) -> None:
        self.sample, self.classes = sample, classes
        self.total = float(sample.weights.sum()) / classes

    def _logs(self, eta: Array) -> Array:
        """The logarithms of the chances."""
        runs = eta.reshape(-1, self.classes, *eta.shape[1:])
        runs = runs - np.maximum.reduce([runs[:, k] for k in range(self.classes)])[:, None]
        totals = sum(np.exp(runs[:, k]) for k in range(self.classes))
        return (runs - np.log(totals)[:, None]).reshape(eta.shape)

    def at(self, eta: Array) -> Point:
        sample = self.sample
        logs = self._logs(eta)
        chances = np.exp(logs)
        assert sample.strata is not None
        hessian = _Covariances(sample.weights * chances, chances, sample.strata, self.classes)
        value = -float((sample.weights * sample.y) @ logs)
        return Point(eta, value, sample.weights * (chances - sample.y), hessian)

    def along(self, eta: Array, left: Array, right: Array) -> tuple[Rows, Array]:
        weights, chances = self.sample.weights[:, None], np.exp(self._logs(eta))
        rows = Rows(eta, weights * (self.sample.y[:, None] - chances), weights * chances)
        first = _less_means(chances, left, self.classes)
        second = first if right is left else _less_means(chances, right, self.classes)
        return rows, column_dots(first, rows.curvatures * second)

    def moved(self, point: Point, shifts: Array) -> Array:
        occurred = np.flatnonzero(self.sample.y)
        gains = self._logs(point.eta)[:, None] - self._logs(point.eta[:, None] + shifts)
        return (self.sample.weights[:, None] * gains)[occurred]

    def centred(self, rows: Rows, vectors: Array) -> Array:
        return _less_means(rows.curvatures / self.sample.weights[:, None], vectors, self.classes)

    def row_scores(self, point: Point, vectors: Array) -> Array:
        # The class that occurred carries the whole score of its observation.
        assert isinstance(point.hessian, _Covariances)
        centred = _less_means(point.hessian.chances[:, None], vectors, self.classes)
        return -(self.sample.weights * self.sample.y)[:, None] * centred

    def variances(self, rows: Rows) -> Array:
        return rows.curvatures * (1 - rows.curvatures / self.sample.weights[:, None])

    def cluster_factor(self, n: float, df_resid: float) -> float:
        observations = self.sample.size / self.classes
        return (observations - 1) / max(observations - (n - df_resid), 1.0)

    def skewness(self, eta: Array) -> Array:
        return np.ones(len(eta))

    def jeffreys(self, point: Point, X: Columns, basis: Basis) -> Array:
        assert isinstance(point.hessian, _Covariances)
        lengths, chances = np.zeros(X.n), point.hessian.chances[:, None]
        for block in X.blocks(len(basis.index)):
            centred = _less_means(chances, X.dot(basis.index, basis.root[:, block]), self.classes)
            lengths += row_dots(centred, centred)
        return point.hessian @ lengths / 2


class _Covariances(Centred):
    """diag(p) − ppᵀ for each observation, without the sparse sums of general strata."""

    def __init__(self, values: Array, chances: Array, strata: Index, classes: int) -> None:
        self.values, self.trace, self.strata = values, float(values.sum()), strata
        self.chances, self.classes = chances, classes

    def __matmul__(self, rows: Array) -> Array:
        centred = _less_means(by_row(self.chances, rows), rows, self.classes)
        return by_row(self.values, rows) * centred


def _less_means(shares: Array, vectors: Array, classes: int) -> Array:
    """The vectors less their mean in each observation, under ``shares`` that sum to 1 there."""
    runs = len(vectors) // classes
    shares = shares.reshape(runs, classes, *shares.shape[1:])
    vectors = vectors.reshape(runs, classes, *vectors.shape[1:])
    centred = vectors - np.einsum("ik...,ik...->i...", shares, vectors)[:, None]
    return centred.reshape(runs * classes, *centred.shape[2:])


class _OneOfEach(ErrorDistribution):
    """The multinomial distribution itself."""

    def __init__(self, sample: Sample, robust: bool, classes: int) -> None:
        super().__init__(sample, robust)
        self.classes = classes

    def cgf(self, rows: Rows, vectors: Array, df: float) -> CGF:
        weights = self.sample.weights[:, None]
        trials = (weights / self.multiples)[:: self.classes]
        chances, residuals = rows.curvatures / weights, rows.residuals / self.multiples
        jumps = vectors * self.multiples
        return Drawn(jumps, trials, chances, residuals / self.counts, self.sample.counts)

    def skewness(self, rows: Rows) -> Array | float:
        return 1.0
