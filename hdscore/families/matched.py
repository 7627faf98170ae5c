"""Conditional logistic regression: each matched set's likelihood, given its number of cases."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import logit

from hdscore import constants
from hdscore.core.basis import Basis
from hdscore.core.columns import Columns
from hdscore.core.hessians import Centred, Hessian
from hdscore.exceptions import DataError, OptionError
from hdscore.families import matched_kernels
from hdscore.families.family import Family
from hdscore.helpers import memory
from hdscore.helpers.arrays import TINY, Array, Index, by_row, column_dots, row_dots, summing
from hdscore.losses.loss import Loss, Point, Rows, Sample
from hdscore.losses.simulation import Simulator
from hdscore.saddlepoint.error_distributions import Bernoulli, ErrorDistribution

_FEW_SETS = 10


class ConditionalLogit(Family):
    """Binary outcomes in matched sets, which are the ``strata``. The likelihood is exact.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse(family="clogit")
    >>> hdscore.glm("y ~ .", data, hdscore.families.ConditionalLogit(), strata="stratum")
    <hdscore clogit model 'y ~ .', 200 x 500>
    """

    name = "clogit"
    _title = "a conditional logistic model"
    likelihood = True
    response = "binary"
    row_wise = False
    has_intercept = False
    separable = True
    cov_types = ("nonrobust", "HC0", "HC1", "cluster")
    cov_limit = "a conditional likelihood gives rows no leverages"
    keywords = ("offset", "var_weights", "groups", "strata")
    instead_of_absorbing = "Pass the factor as strata=, or write it as C(name) before the bar."
    ratio = "odds_ratio"

    def mean(self, eta: Array) -> Array:
        return np.exp(eta)

    def reading(self) -> dict[str, Any]:
        return super().reading() | {"matched": True}

    def check(self, sample: Sample, response: str) -> None:
        if sample.strata is None:
            raise OptionError("clogit needs the matched sets. Pass their column as strata=.")
        if np.any(sample.y % 1):
            raise DataError(
                f"The response {response!r} must be a case or a control in each row, not a share. "
                "Give each subject a row."
            )
        if not _same_within(sample.weights, sample.strata):
            raise DataError(
                "The weights differ within a matched set, whose likelihood is one term. Give each "
                "set one weight, and each subject a row."
            )

    def sets(self, sample: Sample) -> Index | None:
        return sample.strata

    def late_entries(self) -> float:
        # Within small sets strong effects hide each other, and one left out shrinks all the rest.
        return constants.CHANCE_SELECTED

    def bind(self, sample: Sample) -> Loss:
        assert sample.strata is not None
        several = np.bincount(sample.strata, sample.y).max() > 1
        return (_SeveralCases if several else _OneCase)(sample)

    def error_distribution(self, sample: Sample, robust: bool, fitted: Rows) -> ErrorDistribution:
        return _Chances(sample, robust)

    def simulator(self, sample: Sample, eta: Array, df: float, robust: bool) -> Simulator:
        loss = _SeveralCases(sample)
        return lambda u, rng: loss.draw(eta, u)

    def residuals(self, sample: Sample, point: Point) -> Array:
        return -point.gradient / sample.weights

    def facts(self, sample: Sample) -> list[tuple[str, str]]:
        return [("No. Cases", f"{sample.y.sum():,.0f}")]

    def concerns(self, sample: Sample, point: Point, df_resid: float, robust: bool) -> list[str]:
        if (cases := min(sample.y.sum(), np.sum(1 - sample.y))) >= _FEW_SETS:
            return []
        return [
            f"has very rare events: its rarer outcome occurs {cases:.0f} times, too few for the "
            "normal approximation. Treat p-values and intervals as rough, or collect more sets."
        ]


def _same_within(values: Array, strata: Index) -> bool:
    one = np.empty(strata.max() + 1)
    one[strata] = values
    return bool(np.array_equal(one[strata], values))


class _Chances(Bernoulli):
    """Each row is a case by its own chance, and the sum is scaled to the set's true variance."""

    def logits(self, rows: Rows) -> Array:
        chances = self.sample.y[:, None] - rows.residuals / self.sample.weights[:, None]
        return logit(np.clip(chances, 1e-15, 1 - 1e-15))

    def matched(self, rows: Rows, vectors: Array, information: Array) -> Array:
        independent = np.maximum((rows.curvatures * vectors**2).sum(axis=0), TINY)
        return vectors * np.sqrt(np.clip(information / independent, 1e-6, 4.0))


class _Conditional(Loss):
    """Minus the gradient is y − π, for a row's chance π of being a case given its set's count."""

    def __init__(self, sample: Sample) -> None:
        assert sample.strata is not None
        self.sample, self.strata = sample, sample.strata
        self.total, self.sizes = float(sample.weights.sum()), np.bincount(self.strata)
        self.order, self.starts = (
            np.argsort(self.strata, kind="stable"),
            np.cumsum([0, *self.sizes]),
        )
        self.set_weights = sample.weights[self.order[self.starts[:-1]]]
        self.sums = summing(self.strata, len(self.sizes))

    def moved(self, point: Point, shifts: Array) -> Array:
        weights, y = self.sample.weights[:, None], self.sample.y[:, None]
        logits = logit(np.clip(y + point.gradient[:, None] / weights, 1e-15, 1 - 1e-15))
        return weights * (np.logaddexp(0, logits + shifts) - np.logaddexp(0, logits) - y * shifts)

    def centred(self, rows: Rows, vectors: Array) -> Array:
        totals = np.maximum(self.sums @ rows.curvatures, TINY)
        return vectors - (self.sums @ (rows.curvatures * vectors) / totals)[self.strata]

    def cluster_factor(self, n: float, df_resid: float) -> float:
        return 1.0

    def row_scores(self, point: Point, vectors: Array) -> Array:
        # A set's rows are not independent, so its first one carries the whole score.
        out = np.zeros(vectors.shape)
        out[self.order[self.starts[:-1]]] = self.sums @ super().row_scores(point, vectors)
        return out

    def skewness(self, eta: Array) -> Array:
        return np.ones(len(eta))

    def _below_peaks(self, eta: Array) -> Array:
        full = eta + by_row(self.sample.offset, eta)
        return full - np.maximum.reduceat(full[self.order], self.starts[:-1])[self.strata]

    def _point(
        self, eta: Array, full: Array, logs: Array, chances: Array, hessian: Hessian
    ) -> Point:
        weights, y = self.sample.weights, self.sample.y
        value = self.set_weights @ logs - (weights * y) @ full
        return Point(eta, float(value), weights * (chances - y), hessian)

    def _rows(self, eta: Array, chances: Array) -> Rows:
        weights, y = self.sample.weights[:, None], self.sample.y[:, None]
        return Rows(
            eta, weights * (y - chances), weights * np.maximum(chances * (1 - chances), TINY)
        )


class _OneCase(_Conditional):
    """A softmax in each set."""

    def at(self, eta: Array) -> Point:
        odds = np.exp(full := self._below_peaks(eta))
        chances = odds / (totals := self.sums @ odds)[self.strata]
        hessian = Centred(self.sample.weights * chances, self.strata)
        return self._point(eta, full, np.log(totals), chances, hessian)

    def along(self, eta: Array, left: Array, right: Array) -> tuple[Rows, Array]:
        odds = np.exp(self._below_peaks(eta))
        chances = odds / (self.sums @ odds)[self.strata]
        first = left - (self.sums @ (chances * left))[self.strata]
        second = first if right is left else right - (self.sums @ (chances * right))[self.strata]
        return self._rows(eta, chances), column_dots(
            first, self.sample.weights[:, None] * chances * second
        )

    def jeffreys(self, point: Point, X: Columns, basis: Basis) -> Array:
        assert isinstance(point.hessian, Centred)
        lengths = np.zeros(X.n)
        for block in X.blocks(len(basis.index)):
            part = X.dot(basis.index, basis.root[:, block])
            part = part - (point.hessian.means @ part)[self.strata]
            lengths += row_dots(part, part)
        return point.hessian @ lengths / 2


class _SeveralCases(_Conditional):
    """The count of cases so far in a set is a Markov chain. A pass costs rows × cases."""

    def __init__(self, sample: Sample) -> None:
        super().__init__(sample)
        self.cases = np.rint(self.sums @ sample.y).astype(np.intp)
        self.places = np.cumsum([0, *(self.sizes * (self.cases + 1))])
        memory.require(
            24 * self.places[-1], "The exact likelihood of these sets", "Use logit with C()."
        )

    def chain(self, full: Array) -> tuple[Array, Array, tuple[Array, Array]]:
        """Each set's log normaliser, the rows' chances, and the chain's two tables."""
        steps, states = np.zeros((2, self.places[-1]))
        chances, logs = np.empty(len(full)), np.empty(len(self.cases))
        matched_kernels.chain(
            np.ascontiguousarray(full),
            self.order,
            self.starts,
            self.cases,
            steps,
            states,
            chances,
            logs,
        )
        return logs, chances, (steps, states)

    def covariances(self, tables: tuple[Array, Array], rows: Array) -> Array:
        """A times each column of ``rows``."""
        vectors = np.ascontiguousarray(rows.reshape(len(rows), -1).T, dtype=float)
        out = matched_kernels.covariances(vectors, self.order, self.starts, self.cases, *tables)
        return by_row(self.sample.weights, rows) * out.T.reshape(rows.shape)

    def at(self, eta: Array) -> Point:
        logs, chances, tables = self.chain(full := self._below_peaks(eta))
        return self._point(eta, full, logs, chances, _Exact(self, tables, chances))

    def along(self, eta: Array, left: Array, right: Array) -> tuple[Rows, Array]:
        full, first, second = (
            np.ascontiguousarray(part.T) for part in (self._below_peaks(eta), left, right)
        )
        layout = self.order, self.starts, self.cases, np.empty((2, self.places[-1]))
        chances, forms = matched_kernels.forms_along(full, first, second, self.set_weights, *layout)
        return self._rows(eta, chances.T), forms

    def jeffreys(self, point: Point, X: Columns, basis: Basis) -> Array:
        # The derivative of vᵀAv in η is that of Av along v.
        out, full = np.zeros(X.n), self._below_peaks(point.eta)
        for v in (X.dot(basis.index, column) for column in basis.root.T):
            step = 1e-4 / np.abs(v).max()
            above, below = (self.covariances(self.chain(full + h * v)[2], v) for h in (step, -step))
            out += (above - below) / (4 * step)
        return out

    def expected_hessian(self, point: Point) -> Hessian:
        assert isinstance(point.hessian, _Exact)
        return Centred(
            point.hessian.variances * (self.sizes / (self.sizes - 1))[self.strata], self.strata
        )

    def draw(self, eta: Array, u: Array) -> Array:
        """Cases by the chain, from a uniform variable for each row."""
        steps, y = self.chain(self._below_peaks(eta))[2][0], np.zeros(len(u))
        for k, cases in enumerate(self.cases.tolist()):
            seen, table = 0, steps[self.places[k] : self.places[k + 1]].reshape(-1, cases + 1)
            for own, row in zip(
                table, self.order[self.starts[k] : self.starts[k + 1]].tolist(), strict=True
            ):
                y[row] = u[row] > 1 - own[seen]
                seen += int(y[row])
        return y


class _Exact(Hessian):
    def __init__(self, loss: _SeveralCases, tables: tuple[Array, Array], chances: Array) -> None:
        self.loss, self.tables = loss, tables
        self.variances = loss.sample.weights * np.maximum(chances * (1 - chances), 0.0)
        self.trace = float(self.variances.sum())

    def __matmul__(self, rows: Array) -> Array:
        return self.loss.covariances(self.tables, rows)
