"""Conditional logistic regression: each matched set's likelihood, given its number k of cases.

With one case in each set, that is a softmax of the linear predictor η. With more, the moments of a
set's outcomes y are compiled, and found as follows.

Let the rows be cases independently, with chances p whose sum is near k, and let q = 1 − p.
Conditioning on k is then a discrete Fourier inversion: a mean over the M-th roots of unity z, with
the weights c = z⁻ᵏ Π(q + pz). At each root the rows are still independent, with the complex chances
p + δ = pz / (q + pz). So the covariance is a diagonal matrix plus one term for each root. An order
M of a few dozen makes that exact to rounding, however large the set.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from hdscore import constants
from hdscore.exceptions import DataError, OptionError
from hdscore.families.error_distributions import Bernoulli, ErrorDistribution
from hdscore.families.family import WITHOUT_LEVERAGES, Capabilities, Description, Family, FitRules
from hdscore.families.loss import Concerns, Loss, Point, Rows, Sample
from hdscore.families.simulation import Simulator
from hdscore.numerics import memory
from hdscore.numerics.arrays import TINY, Array, Index, by_row, column_dots, row_dots, summing
from hdscore.numerics.basis import Basis
from hdscore.numerics.cgf import CGF
from hdscore.numerics.columns import Columns
from hdscore.numerics.compiled import add, dot, exp, in_place, in_place_kernel
from hdscore.numerics.hessians import Centred, Hessian

_MOST_ROOTS = 34  # in the upper half plane; the others are their conjugates
_VANISHED = 42.0  # minus the logarithm of a weight that is lost in rounding
_MOST_STEPS = 200  # of the search for a set's tilt

_FEW_SETS = 10  # with fewer cases or controls, a warning calls the events rare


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
    likelihood = True
    capabilities = Capabilities(
        response="binary",
        row_wise=False,
        has_intercept=False,
        matched=True,
        keywords=("offset", "var_weights", "groups", "strata"),
        cov_types=WITHOUT_LEVERAGES,
        cov_limit="rows have no leverages in a conditional likelihood",
        instead_of_absorbing="Pass the factor as strata=, or write it as C(name) before the bar.",
    )

    def fit_rules(self, sample: Sample) -> FitRules:
        # Within small sets strong effects hide each other, and one left out shrinks all the rest.
        # So columns join the refit more readily than in other models.
        return FitRules(
            separable=True,
            exact_projection_from=constants.CLASSICAL_FROM,
            late_entries=constants.CHANCE_SELECTED,
        )

    def mean(self, eta: Array) -> Array:
        return np.exp(eta)

    def bind(self, sample: Sample) -> Loss:
        return (_SeveralCases if _has_several_cases(sample) else _OneCase)(sample)

    def error_distribution(self, sample: Sample, robust: bool, fitted: Rows) -> ErrorDistribution:
        return (_Chances if _has_several_cases(sample) else _ChancesOfOne)(sample, robust)

    def simulator(self, sample: Sample, eta: Array, df: float, robust: bool) -> Simulator:
        return _SeveralCases(sample).simulator(eta)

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
                "The weights differ within a matched set, but the conditional likelihood treats a "
                "set as one observation. Give each set one weight, and each subject a row."
            )

    def concerns(self, sample: Sample, point: Point, df_resid: float, robust: bool) -> Concerns:
        if (cases := min(sample.y.sum(), np.sum(1 - sample.y))) >= _FEW_SETS:
            return {}
        return {
            "rare events": (
                f"has very rare events: its rarer outcome occurs {cases:.0f} times, too few for "
                "the normal approximation. Treat p-values and intervals as rough, or collect more "
                "sets."
            )
        }

    def describe(self, sample: Sample) -> Description:
        cases = "No. Cases", f"{sample.y.sum():,.0f}"
        return Description(self.name, "a conditional logistic model", "odds_ratio", (cases,))


def _has_several_cases(sample: Sample) -> bool:
    assert sample.strata is not None
    return bool(np.bincount(sample.strata, sample.y).max() > 1)


def _same_within(values: Array, strata: Index) -> bool:
    one = np.empty(strata.max() + 1)
    one[strata] = values
    return bool(np.array_equal(one[strata], values))


class _Chances(Bernoulli):
    """Each row is a case independently, and the sum is scaled to the set's true variance."""

    def chances(self, rows: Rows) -> Array:
        """Each row's chance of being a case."""
        chances = self.sample.y[:, None] - rows.residuals / self.sample.weights[:, None]
        return np.clip(chances, 1e-15, 1 - 1e-15)

    def logits(self, rows: Rows) -> Array:
        return logit(self.chances(rows))

    def skewness(self, rows: Rows) -> Array:
        return 1 - 2 * self.chances(rows)

    def matched(self, rows: Rows, vectors: Array, information: Array) -> Array:
        ratios = information / rows.independent_variances(vectors)
        return vectors * np.sqrt(np.clip(ratios, 1e-6, constants.MOST_MATCHED_VARIANCE))


class _ChancesOfOne(_Chances):
    """With one case in each set, a score has a lower kurtosis than independent rows give it."""

    def cgf(self, rows: Rows, vectors: Array, df: float) -> CGF:
        cgf = super().cgf(rows, vectors, df)
        cgf.true_cumulants = partial(self._cumulants, rows, vectors)
        return cgf

    def _cumulants(self, rows: Rows, vectors: Array) -> tuple[Array, Array]:
        strata, chances = self.sample.strata, self.chances(rows)
        assert strata is not None
        sums = summing(strata, strata.max() + 1)
        jumps = self.multiples * (vectors - (sums @ (chances * vectors))[strata])
        jumps /= np.sqrt(np.maximum(column_dots(chances * jumps, jumps), TINY))
        squares = chances * jumps**2
        of_sets = sums @ squares
        kurtosis = column_dots(squares, jumps**2) - 3 * column_dots(of_sets, of_sets)
        return column_dots(squares, jumps), kurtosis


class _Conditional(Loss):
    """The conditional likelihood of the sets.

    A row's residual is its outcome less its chance of being a case, given its set's count.
    """

    def __init__(self, sample: Sample) -> None:
        assert sample.strata is not None
        self.sample, self.strata = sample, sample.strata
        self.total = float(sample.weights.sum())
        self.sizes = np.bincount(self.strata)
        self.order = np.argsort(self.strata, kind="stable")
        self.starts = np.cumsum([0, *self.sizes])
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
        """The predictor with its offset, less its set's largest, so that exp cannot overflow."""
        full = eta + by_row(self.sample.offset, eta)
        return full - np.maximum.reduceat(full[self.order], self.starts[:-1])[self.strata]

    def _point(
        self, eta: Array, full: Array, logs: Array, chances: Array, hessian: Hessian
    ) -> Point:
        """The loss at ``eta``, given the logarithm of each set's denominator at ``full``."""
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
        information = column_dots(first, self.sample.weights[:, None] * chances * second)
        return self._rows(eta, chances), information

    def jeffreys(self, point: Point, X: Columns, basis: Basis) -> Array:
        assert isinstance(point.hessian, Centred)
        lengths = np.zeros(X.n)
        for block in X.blocks(len(basis.index)):
            orthonormal = X.dot(basis.index, basis.root[:, block])
            orthonormal = orthonormal - (point.hessian.means @ orthonormal)[self.strata]
            lengths += row_dots(orthonormal, orthonormal)
        return point.hessian @ lengths / 2


class _SeveralCases(_Conditional):
    """Any number of cases in a set. The kernels take the rows in the order of their sets."""

    def __init__(self, sample: Sample) -> None:
        super().__init__(sample)
        self.cases = np.rint(self.sums @ sample.y).astype(np.intp)
        self.places = np.argsort(self.order)

    def moments(self, full: Array) -> Moments:
        """The moments of the outcomes at a linear predictor that includes the offset."""
        fill_moments(full[self.order], moments := Moments.empty(self.starts, self.cases))
        return moments

    def covariances(self, moments: Moments, rows: Array) -> Array:
        """The Hessian, or the outcomes' weighted covariance, times each column of ``rows``."""
        vectors = self._in_order(rows.reshape(len(rows), -1))
        out, sums = np.empty(vectors.shape), np.empty(len(moments.real), complex)
        for block in memory.blocks(len(out), moments.real.size // 8):  # Ctrl-C waits for a kernel
            outcome_covariances(vectors[block], moments, sums, out[block])
        return by_row(self.sample.weights, rows) * out.take(self.places, 1).T.reshape(rows.shape)

    def at(self, eta: Array) -> Point:
        moments = self.moments(full := self._below_peaks(eta))
        logs = self.sums @ np.logaddexp(0.0, full + moments.tilts[self.strata])
        logs += np.log(moments.totals) - self.cases * moments.tilts
        chances = moments.chances[self.places]
        return self._point(eta, full, logs, chances, _Exact(self, moments, chances))

    def along(self, eta: Array, left: Array, right: Array) -> tuple[Rows, Array]:
        chances, vectors = self._in_order(self._below_peaks(eta)), self._in_order(right)
        moments, out = Moments.empty(self.starts, self.cases), np.empty(vectors.shape)
        sums = np.empty(len(moments.real), complex)
        for block in memory.blocks(len(out), moments.real.size):
            moments_along(chances[block], vectors[block], moments, sums, out[block])
        weighted = self.sample.weights[:, None] * out.take(self.places, 1).T
        return self._rows(eta, chances.take(self.places, 1).T), column_dots(left, weighted)

    def _in_order(self, columns: Array) -> Array:
        return np.ascontiguousarray(columns.T.take(self.order, 1), dtype=float)

    def jeffreys(self, point: Point, X: Columns, basis: Basis) -> Array:
        # For the Hessian A and a basis vector v, the derivative of vᵀAv in η is that of Av along v.
        out, full = np.zeros(X.n), self._below_peaks(point.eta)
        for v in (X.dot(basis.index, column) for column in basis.root.T):
            step = 1e-4 / np.abs(v).max()
            above, below = (self.covariances(self.moments(full + h * v), v) for h in (step, -step))
            out += (above - below) / (4 * step)
        return out

    def expected_hessian(self, point: Point) -> Hessian:
        assert isinstance(point.hessian, _Exact)
        return Centred(
            point.hessian.variances * (self.sizes / (self.sizes - 1))[self.strata], self.strata
        )

    def simulator(self, eta: Array) -> Simulator:
        """Cases drawn row by row, each by its chance given the number of cases so far."""
        size = 8 * self.sizes @ (self.cases + 1)
        memory.require(
            size,
            "Simulating responses for these matched sets",
            "Use logit, with the sets as a factor C(name).",
        )
        full, tables = self._below_peaks(eta)[self.order], []
        for set_eta, k in zip(np.split(full, self.starts[1:-1]), self.cases.tolist(), strict=True):
            # ways[j] is the logarithm of the weighted ways to finish the set from j cases.
            ways = np.append(np.full(k, -1e300), 0.0)
            table = np.zeros((len(set_eta), k + 1))
            for i in reversed(range(len(set_eta))):
                taken = set_eta[i] + ways[1:]
                ways[:-1] = np.logaddexp(taken, ways[:-1])
                table[i, :-1] = np.exp(taken - ways[:-1])
            tables.append(table)

        def draw(u: Array, rng: np.random.Generator) -> Array:
            y, rows = np.zeros(len(u)), iter(self.order.tolist())
            for table in tables:
                seen = 0
                for chances, row in zip(table, rows, strict=False):
                    y[row] = u[row] > 1 - chances[seen]
                    seen += int(y[row])
            return y

        return draw


class _Exact(Hessian):
    """The Hessian of sets with several cases."""

    def __init__(self, loss: _SeveralCases, moments: Moments, chances: Array) -> None:
        self.loss, self.moments = loss, moments
        self.variances = loss.sample.weights * np.maximum(chances * (1 - chances), 0.0)
        self.trace = float(self.variances.sum())

    def __matmul__(self, rows: Array) -> Array:
        return self.loss.covariances(self.moments, rows)


# The compiled moments of sets with several cases


class Moments(NamedTuple):
    """All the sets at one linear predictor. A set's rows are adjacent, from ``starts``."""

    starts: Index
    cases: Index
    tilts: Array  # what each set adds to η, for the log odds of p
    totals: Array  # the chance of k cases under p
    roots: Index  # how many each set has
    weights: Array  # twice the share of each root, with a row for each set
    real: Array  # the parts of δ, with a row for each root
    imaginary: Array
    chances: Array  # of being a case
    diagonal: Array  # the diagonal term of the covariance
    room: Array  # scratch space for p and q

    @classmethod
    def empty(cls, starts: Index, cases: Index) -> Moments:
        """Room for these sets."""
        n, count = starts[-1], len(cases)
        most = min((np.maximum(cases, np.diff(starts) - cases).max() + 1) // 2, _MOST_ROOTS)
        by_set = np.empty(count), np.empty(count), np.empty(count, np.intp)
        weights = np.empty((count, most), complex)
        real, imaginary = np.empty((2, most, n))
        chances, diagonal = np.empty((2, n))
        room = np.empty((2, n))
        return cls(starts, cases, *by_set, weights, real, imaginary, chances, diagonal, room)


@in_place_kernel
def fill_moments(eta: Array, moments: Moments) -> None:
    """Compute the moments at ``eta``."""
    for s in range(len(moments.cases)):
        first, stop, k = moments.starts[s], moments.starts[s + 1], moments.cases[s]
        p, q = moments.room[0, first:stop], moments.room[1, first:stop]
        size = stop - first
        moments.tilts[s], variance = _tilt(eta[first:stop], k, p, q)
        # The inversion takes k ± M cases for k. That is impossible, or by Bernstein's bound absent.
        order = min(max(k, size - k) + 1, int(9 * math.sqrt(variance)) + 24) // 2 * 2 + 1
        angle = 2 * math.pi / order
        step = complex(math.cos(angle), math.sin(angle))
        back = complex(math.cos(k * angle), -math.sin(k * angle))
        weights = moments.weights[s]
        count, total = 0 * k, 1.0
        z, phase = step, back  # the root, and its power −k
        while count < min(order // 2, len(weights)) and variance * (1 - z.real) < _VANISHED:
            weight = phase
            for i in range(size):
                weight *= complex(q[i] + p[i] * z.real, p[i] * z.imag)
            real, imaginary = moments.real[count, first:], moments.imaginary[count, first:]
            for i in range(size):  # δ = pq (z − 1) / (q + pz)
                factor = p[i] * q[i] / ((q[i] + p[i] * z.real) ** 2 + (p[i] * z.imag) ** 2)
                real[i], imaginary[i] = factor * (1 - z.real) * (p[i] - q[i]), factor * z.imag
            weights[count] = 2 * weight
            total += 2 * weight.real
            count += 1
            z, phase = z * step, phase * back
        moments.roots[s], moments.totals[s] = count, total / order
        chances, diagonal = moments.chances[first:], moments.diagonal[first:]
        for i in range(size):
            chances[i], diagonal[i] = p[i], p[i] * q[i]
        for m in range(count):
            c = weights[m] = weights[m] * (1 / total)
            real, imaginary = moments.real[m, first:], moments.imaginary[m, first:]
            for i in range(size):
                a, b = real[i], imaginary[i]
                shift = c.real * a - c.imag * b
                chances[i] += shift
                diagonal[i] += shift * (q[i] - p[i]) - c.real * (a * a - b * b) + 2 * c.imag * a * b


@in_place
def _tilt(eta: Array, k: int, p: Array, q: Array) -> tuple[float, float]:
    """A shift of η under which about k cases are expected, and their variance. Fills in p and q."""
    size = len(eta)
    low, high, mean = math.inf, -math.inf, 0.0
    for i in range(size):
        low, high = min(low, -eta[i]), max(high, -eta[i])
        mean += eta[i] / size
    even = math.log(k / (size - k))
    low, high = low + even, high + even
    tilt, variance = even - mean, 0.0
    for step in range(_MOST_STEPS):
        gap, variance = -1.0 * k, 0.0
        for i in range(size):
            odds = exp(-abs(eta[i] + tilt))
            larger = 1 / (1 + odds)
            p[i], q[i] = (larger, odds * larger) if eta[i] + tilt > 0 else (odds * larger, larger)
            gap, variance = gap + p[i], variance + p[i] * q[i]
        near = abs(gap) <= 0.3 * min(variance, math.sqrt(variance)) + 1e-14 * k
        if near or step == _MOST_STEPS - 1:
            break
        low, high = (low, tilt) if gap > 0 else (tilt, high)
        tilt -= gap / variance
        if not low < tilt < high:
            tilt = (low + high) / 2
    return tilt, variance


@in_place_kernel
def outcome_covariances(vectors: Array, moments: Moments, sums: Array, out: Array) -> None:
    """For each row v of ``vectors``, the covariance of each outcome with Σ vᵢyᵢ, into ``out``.

    ``sums`` is scratch space for a set's roots.
    """
    for s in range(len(moments.cases)):
        first, stop, weights = moments.starts[s], moments.starts[s + 1], moments.weights[s]
        diagonal = moments.diagonal[first:]
        for j in range(len(vectors)):
            v, covariances = vectors[j, first:stop], out[j, first:stop]
            mean = 0.0
            for i in range(len(v)):
                covariances[i] = diagonal[i] * v[i]
            for m in range(moments.roots[s]):
                real, imaginary = moments.real[m, first:], moments.imaginary[m, first:]
                sums[m] = complex(dot(v, real), dot(v, imaginary))
                mean += (weights[m] * sums[m]).real
            for m in range(moments.roots[s]):
                factor = weights[m] * (sums[m] - mean)
                add(covariances, factor.real, moments.real[m, first:])
                add(covariances, -factor.imag, moments.imaginary[m, first:])


@in_place_kernel
def moments_along(eta: Array, vectors: Array, moments: Moments, sums: Array, out: Array) -> None:
    """Replace each row of ``eta`` by the chances there, and apply that covariance to a vector."""
    for j in range(len(eta)):
        fill_moments(eta[j], moments)
        outcome_covariances(vectors[j : j + 1], moments, sums, out[j : j + 1])
        for i in range(eta.shape[1]):
            eta[j, i] = moments.chances[i]
