"""Cumulative logit and probit models of an ordered response (McCullagh, 1980).

The response y numbers K levels from 0. Level k lies between the thresholds θₖ and θₖ₊₁, of which θ₀
and θ_K are infinite, and has the chance p = F(a) − F(b). Here F is the link's distribution
function, a = θₖ₊₁ − η and b = θₖ − η. So a positive coefficient moves a row to higher levels.

The loss is minus the log-likelihood at the best thresholds for each η. Like Cox's it has no
intercept, and its Hessian in η allows for the thresholds' being estimated. Arrays of thresholds
include the two infinite ones, and nothing ever moves those.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from hdscore import constants
from hdscore.arguments import choose
from hdscore.exceptions import listing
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
from hdscore.numerics.arrays import TINY, Array, Index, by_row, column_dots, row_dots
from hdscore.numerics.basis import Basis
from hdscore.numerics.cgf import CGF
from hdscore.numerics.columns import Columns
from hdscore.numerics.compiled import dot, exp, in_place, inlined, kernel
from hdscore.numerics.hessians import Centred, Hessian
from hdscore.numerics.saddlepoint import Cumulants, solver

_FEW_ROWS = 10  # with fewer outside the commonest level, a warning calls them rare
_FAR = 200.0  # an infinite threshold lies this far out, and no exponent goes further
_MOST_STEPS = 200  # of Newton's method for the thresholds
_SETTLED = 1e-5  # the last of those steps, which leaves an error of about its square


class Ordinal(Family):
    """Ordered levels, such as grades, stages and ratings. A positive effect raises the level.

    Parameters
    ----------
    link : {"logit", "probit"}
        Under the logit, a coefficient is a log odds ratio of lying above any one threshold.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse(family="ordinal")
    >>> hdscore.glm("y ~ .", data, hdscore.families.Ordinal("probit")).family.labels
    [1, 2, 3, 4]
    """

    name = "ordinal"
    likelihood = True
    capabilities = Capabilities(
        response="ordered",
        row_wise=False,
        has_intercept=False,
        cov_types=WITHOUT_LEVERAGES,
        cov_limit="each row also affects the thresholds, and so has no single leverage",
        without_means="is about the mean of the response, which ordered levels do not have. Use "
        "get_margeff() for the chance of each level, or hdscore.logit of I(y >= level).",
    )
    labels: Sequence[Any] = ()

    def __init__(self, link: str = "logit") -> None:
        self.link = choose("link", link, ["logit", "probit"])
        if self.link == "probit":
            self.name = "ordinal-probit"

    def fit_rules(self, sample: Sample) -> FitRules:
        return FitRules(
            separable=True,
            firth=Firth(selected=True),
            exact_projection_from=constants.CLASSICAL_FROM,
            finds_scale=True,
            fold_labels=sample.y,
            separating=partial(_separating, sample.y),
        )

    def cumulative(self, eta: Array) -> Array:
        """The distribution function F, which is the chance of lying above a threshold of 0."""
        return special.ndtr(eta) if self.link == "probit" else special.expit(eta)

    def density(self, eta: Array) -> Array:
        """Its derivative."""
        if self.link == "probit":
            return np.exp(-(eta**2) / 2) / math.sqrt(2 * math.pi)
        return special.expit(eta) * special.expit(-eta)

    def chances(self, upper: Array, lower: Array) -> Array:
        """F(a) − F(b), taken in the tail where it keeps its precision."""
        signs = np.where(upper > -lower, -1.0, 1.0)
        return np.abs(self.cumulative(signs * upper) - self.cumulative(signs * lower))

    def start(self, sample: Sample) -> float:
        return 0.0

    def bind(self, sample: Sample) -> OrdinalLoss:
        return OrdinalLoss(sample, self.link == "probit")

    def adapted(self, classes: Sequence[Any], factors: Sequence[str], robust: bool) -> Family:
        family = copy.copy(self)
        family.labels = classes or self.labels
        return family

    def error_distribution(self, sample: Sample, robust: bool, fitted: Rows) -> ErrorDistribution:
        return _Levels(self.bind(sample), robust)

    def simulator(self, sample: Sample, eta: Array, df: float, robust: bool) -> Simulator:
        loss = self.bind(sample)
        thresholds = loss.thresholds(eta[:, None])[0, 1:-1]
        below = self.cumulative(thresholds - (eta + sample.offset)[:, None])
        return lambda u, rng: loss.present[np.sum(u[:, None] > below, axis=1)]

    def concerns(self, sample: Sample, point: Point, df_resid: float, robust: bool) -> Concerns:
        others = sample.size - np.bincount(sample.y.astype(np.intp), sample.counts).max()
        if others >= _FEW_ROWS:
            return {}
        return {
            "rare events": (
                f"has only {others:.0f} of {sample.size:,.0f} rows outside its commonest level, "
                "too few for the normal approximation. Treat p-values and intervals as rough."
            )
        }

    def describe(self, sample: Sample) -> Description:
        labels = list(self.labels)
        title = f"a cumulative {self.link} model of {len(labels)} ordered levels (McCullagh, 1980)"
        facts = ("No. Levels", str(len(labels))), ("Highest Level", listing(labels[-1:]))
        return Description(self.name, title, "odds_ratio" if self.link == "logit" else None, facts)


def _separating(y: Array, X: Columns, columns: Index) -> Index:
    """Those of the ``columns`` that never fall, or never rise, from one level to the next."""
    found, levels = np.zeros(len(columns), bool), [y == level for level in np.unique(y)]
    for block in X.blocks(len(columns)):
        values = X.take(columns[block])
        low, high = (
            np.array([f(values[rows], axis=0) for rows in levels]) for f in (np.min, np.max)
        )
        rising, falling = np.all(high[:-1] <= low[1:], axis=0), np.all(low[:-1] >= high[1:], axis=0)
        found[block] = (rising | falling) & (high.max(axis=0) > low.min(axis=0))
    return columns[found]


class Terms(NamedTuple):
    """The derivatives of −log p in a and b, for one observation.

    Its gradient is (−``upper``, ``lower``). Along a move of α in a and β in b, its second
    derivative is ``upper_bend`` α² + ``lower_bend`` β² + ``upper`` ``lower`` (α − β)².
    """

    chance: Array  # p
    upper: Array  # F′(a) / p
    lower: Array  # F′(b) / p
    upper_bend: Array
    lower_bend: Array


class OrdinalLoss(Loss):
    """The profile likelihood. ``codes`` number the levels that are ``present`` with some weight."""

    def __init__(self, sample: Sample, probit: bool) -> None:
        self.sample, self.probit, self.total = sample, probit, float(sample.weights.sum())
        self.present = np.unique(sample.y[sample.weights > 0])
        self.codes = np.searchsorted(self.present, sample.y).clip(max=len(self.present) - 1)
        self.order = np.argsort(self.codes, kind="stable")
        self.starts = np.append(0, np.cumsum(np.bincount(self.codes)))
        totals = np.append(0.0, np.cumsum(np.bincount(self.codes, sample.weights)))
        self.quantiles = (special.ndtri if probit else special.logit)(totals / totals[-1])

    def thresholds(self, eta: Array) -> Array:
        """The best thresholds for each column of ``eta``, in a row for each."""
        weights = self.sample.weights[self.order]
        given = self.order, self.starts, weights, self.quantiles
        return _thresholds(self.probit, self.shifted(eta), *given)

    def shifted(self, eta: Array) -> Array:
        """The columns of ``eta`` with the offset, as rows."""
        return np.add(eta.T, self.sample.offset, order="C")

    def terms(self, eta: Array, thresholds: Array, level: int | None = None) -> Terms:
        """Those of the rows as they are, or all at one ``level``, in a row for each ``eta``."""
        starts = self.starts
        if level is not None:
            starts = np.where(np.arange(len(starts)) > level, len(eta), 0)
        return Terms(*_terms(self.probit, self.shifted(eta), thresholds, self.order, starts))

    def at(self, eta: Array) -> Point:
        hessian, weights = OrdinalHessian(self, eta), self.sample.weights
        value = -float(weights @ self._logs(hessian.thresholds, eta[:, None])[:, 0])
        return Point(eta, value, weights * (hessian.terms.upper - hessian.terms.lower), hessian)

    def along(self, eta: Array, left: Array, right: Array) -> tuple[Rows, Array]:
        weights, terms = self.sample.weights, self.terms(eta, self.thresholds(eta))
        residuals = weights * (terms.lower - terms.upper)
        rows = Rows(eta, residuals.T, (weights * (terms.upper_bend + terms.lower_bend)).T)
        pair = np.ascontiguousarray(left.T), np.ascontiguousarray(right.T)
        return rows, _information(*terms[1:], weights, self.codes, len(self.quantiles), *pair)

    def moved(self, point: Point, shifts: Array) -> Array:
        thresholds, eta = _hessian(point).thresholds, point.eta[:, None]
        gains = self._logs(thresholds, eta) - self._logs(thresholds, eta + shifts)
        return self.sample.weights[:, None] * gains

    def _logs(self, thresholds: Array, eta: Array) -> Array:
        """log p for each column of ``eta``. F is symmetric, so the lower tail serves every row."""
        eta = eta + self.sample.offset[:, None]
        a, b = thresholds[self.codes + 1, None] - eta, thresholds[self.codes, None] - eta
        logarithm = special.log_ndtr if self.probit else special.log_expit
        larger, smaller = logarithm(np.minimum(a, -b)), logarithm(np.minimum(b, -a))
        return larger + np.log1p(-np.exp(np.minimum(smaller - larger, -1e-15)))

    def centred(self, rows: Rows, vectors: Array) -> Array:
        totals = np.maximum(rows.curvatures.sum(axis=0), TINY)
        return vectors - np.sum(rows.curvatures * vectors, axis=0) / totals

    def expected_hessian(self, point: Point) -> Hessian:
        thresholds, eta = _hessian(point).thresholds[None], self.shifted(point.eta[:, None])
        return Centred(self.sample.weights * _moments(self.probit, eta, thresholds)[0, 0])

    def information_df(self, point: Point) -> float:
        # Satterthwaite's count, as in a Cox model: a row's curvature depends on its level.
        hessian = _hessian(point)
        return float(hessian.trace**2 / np.sum(hessian.curvatures**2 / self.sample.counts))

    def row_information(self, point: Point) -> Array:
        return _hessian(point).curvatures

    def row_scores(self, point: Point, vectors: Array) -> Array:
        """Each row's derivative along each vector, as the thresholds follow it.

        They do not follow the part of a vector that goes with the residuals, which is 0 for a
        fitted column. That part would spread them, and a large score would lower its own sandwich.
        """
        hessian = _hessian(point)
        residuals = hessian.terms.upper - hessian.terms.lower
        slopes = point.gradient @ vectors / max(point.gradient @ residuals, TINY)
        moves = hessian.following @ vectors - np.outer(hessian.following @ residuals, slopes)
        above, below = moves[self.codes + 1], moves[self.codes]
        lower = self.sample.weights * hessian.terms.lower
        return lower[:, None] * (below - above) - point.gradient[:, None] * (above - vectors)

    def cluster_factor(self, n: float, df_resid: float) -> float:
        return (n - 1) / max(df_resid - (len(self.present) - 1), 1.0)

    def skewness(self, eta: Array) -> Array:
        return self.skewnesses(eta[:, None])[:, 0]

    def skewnesses(self, eta: Array) -> Array:
        """Each row's third over its second derivative in η, at each column of ``eta``."""
        terms = self.terms(eta, self.thresholds(eta))
        upper, mixed, lower = self._bend_slopes(terms)
        return (-(upper + 2 * mixed + lower) / (terms.upper_bend + terms.lower_bend + TINY)).T

    def _bend_slopes(self, terms: Terms) -> tuple[Array, Array, Array]:
        """The slope of the upper bend in a, that of either in the other's, and the lower's in b."""
        _, u, v, above, below = terms
        # Minus the second derivatives of log F′ at a and at b
        at_a, at_b = (1.0, 1.0) if self.probit else (2 * above, 2 * below)
        upper = u * at_a - above * (above / (u + TINY) + u + v)
        return upper, v * above - u * below, below * (below / (v + TINY) + u + v) - v * at_b

    def jeffreys(self, point: Point, X: Columns, basis: Basis) -> Array:
        # The information is a sum over the rows of the second derivative that Terms describes,
        # with α and β from the orthonormal basis. Its logarithm changes as those terms do.
        hessian = _hessian(point)
        (_, u, v, above, below), squares = hessian.terms, np.zeros((3, X.n))
        for block in X.blocks(len(basis.index)):
            a, b = hessian.bounds_along(X.dot(basis.index, basis.root[:, block]))
            squares += [row_dots(move, move) for move in (a, b, a - b)]
        upper, mixed, lower = self._bend_slopes(hessian.terms)
        link = u * v * (u + v)
        in_a = np.sum(squares * [upper, mixed, -link - v * above], axis=0) * self.sample.weights
        in_b = np.sum(squares * [mixed, lower, link + u * below], axis=0) * self.sample.weights
        count = len(self.quantiles)
        pulls = np.bincount(self.codes + 1, in_a, count) + np.bincount(self.codes, in_b, count)
        return (pulls @ hessian.following - in_a - in_b) / 2


class OrdinalHessian(Hessian):
    """The rows' ``curvatures`` on the diagonal, less what the ``thresholds`` take up."""

    def __init__(self, loss: OrdinalLoss, eta: Array) -> None:
        self.codes, self.row_weights = loss.codes, loss.sample.weights
        thresholds = loss.thresholds(eta[:, None])
        self.terms = Terms(*(values[0] for values in loss.terms(eta[:, None], thresholds)))
        self.thresholds = thresholds[0]
        self.curvatures = self.row_weights * (self.terms.upper_bend + self.terms.lower_bend)
        self.trace = float(self.curvatures.sum())

    def at_thresholds(self, upper: Array, lower: Array) -> Array:
        """Thresholds × rows, with each row's weighted values at the two that enclose it."""
        out, rows = np.zeros((len(self.thresholds), len(self.codes))), np.arange(len(self.codes))
        out[self.codes + 1, rows] = self.row_weights * upper
        out[self.codes, rows] = self.row_weights * lower
        return out

    def solved(self, values: Array) -> Array:
        """The inverse of the thresholds' own Hessian, times each column of ``values``."""
        ties = self.row_weights * self.terms.upper * self.terms.lower
        links = np.bincount(self.codes, ties, len(self.thresholds))
        return _solved(self._bends.sum(axis=1), links, np.ascontiguousarray(values.T)).T

    @cached_property
    def _bends(self) -> Array:
        return self.at_thresholds(self.terms.upper_bend, self.terms.lower_bend)

    @cached_property
    def following(self) -> Array:
        """The derivatives of the best thresholds in the rows' η. Each row of it sums to 1."""
        return self.solved(self._bends)

    def bounds_along(self, vectors: Array) -> tuple[Array, Array]:
        """The derivatives of each row's a and b along each of the ``vectors``."""
        moves = self.following @ vectors
        return moves[self.codes + 1] - vectors, moves[self.codes] - vectors

    def __matmul__(self, rows: Array) -> Array:
        out = by_row(self.curvatures, rows) * rows
        out -= ((self.following @ rows).T @ self._bends).T
        return out


def _hessian(point: Point) -> OrdinalHessian:
    assert isinstance(point.hessian, OrdinalHessian)
    return point.hessian


# The distribution of a score


class _Levels(ErrorDistribution):
    """Each row falls on a level by the model's chances, and has the residual of that level."""

    def __init__(self, loss: OrdinalLoss, robust: bool) -> None:
        super().__init__(loss.sample, robust)
        self.loss = loss

    def cgf(self, rows: Rows, vectors: Array, df: float) -> CGF:
        trials = (self.sample.weights[:, None] / self.multiples)[:, 0]
        residuals = rows.residuals / self.multiples / self.counts
        return _LevelScores(self.loss, rows.eta, vectors * self.multiples, trials, residuals)

    def matched(self, rows: Rows, vectors: Array, information: Array) -> Array:
        # The thresholds take up more of a vector than its mean.
        return vectors * np.sqrt(
            np.clip(information / rows.independent_variances(vectors), 1e-6, 1)
        )

    def skewness(self, rows: Rows) -> Array | float:
        return self.loss.skewnesses(rows.eta)


class _LevelScores(CGF):
    """A row adds its ``jumps`` times the residual of a drawn level, in each of its ``trials``."""

    def __init__(
        self, loss: OrdinalLoss, eta: Array, jumps: Array, trials: Array, residuals: Array
    ) -> None:
        self.model = loss.probit, loss.shifted(eta), loss.thresholds(eta)
        self.trials, self.moments = trials, _moments(*self.model).transpose(0, 2, 1)
        counts = loss.sample.counts
        spread = np.maximum(np.sqrt((trials / counts)[:, None] * self.moments[0]), 1e-150)
        super().__init__(jumps * spread, residuals / spread, counts)
        self.jumps = jumps / np.sqrt(self.variance)
        self.saddlepoint_share = np.ones(len(self.variance))

    def cumulants(self) -> tuple[Array, Array]:
        (second, third, fourth), squares = self.moments, self.jumps**2
        weighted = self.trials[:, None] * squares
        skewness = column_dots(weighted, self.jumps * third)
        return skewness, column_dots(weighted, squares * (fourth - 3 * second**2))

    def _tails(self, which: Index, signs: Array, goals: Array, invert: bool) -> Array:
        places = which if len(self.model[1]) > 1 else 0 * which
        jumps = np.ascontiguousarray(self.jumps.T[which] * signs[:, None])
        return _tails(*self.model, places, jumps, self.trials, goals, invert)


# Kernels. They have a row for each linear predictor, and their η includes the offset.


def _scaled_mills_ratio(t: Any) -> Any:
    """(x + 4) Φ(−x) / φ(x), which is smooth in t = (x − 4) / (x + 4) from x = 0 to infinity."""
    x = 4 * (1 + t) / (1 - t)
    return (x + 4) * math.sqrt(math.pi / 2) * special.erfcx(x / math.sqrt(2))


_MILLS = tuple(chebyshev.cheb2poly(chebyshev.chebinterpolate(_scaled_mills_ratio, 23)).tolist())


@inlined
def _mills_ratio(x: float) -> float:
    """Φ(−x) / φ(x) for x ≥ 0, to 13 digits. Unlike erfc, a loop of these vectorises."""
    inverse, c = 1 / (x + 4), _MILLS
    t = 1 - 8 * inverse
    t2 = t * t
    t4 = t2 * t2
    total = 0.0
    for k in (20, 16, 12, 8, 4, 0):
        total = total * t4 + (c[k] + c[k + 1] * t + (c[k + 2] + c[k + 3] * t) * t2)
    return total * inverse


@in_place
def _fill(probit: bool, eta: Array, upper: float, lower: float, out: Array) -> None:
    """Write the :class:`Terms` of some rows at one level into the five rows of ``out``."""
    chance, u, v, above, below = out[0], out[1], out[2], out[3], out[4]
    if not probit:
        odds = 1 / math.expm1(min(upper - lower, _FAR))
        for i in range(len(eta)):
            odds_a = exp(min(max(eta[i] - upper, -_FAR), _FAR))
            odds_b = exp(min(max(lower - eta[i], -_FAR), _FAR))
            under, over = 1 / (1 + odds_a), 1 / (1 + odds_b)  # F(a) and 1 − F(b)
            chance[i] = under * over * (1 / (1 + odds))
            u[i], v[i] = odds_a * under + odds, odds_b * over + odds
            above[i], below[i] = odds_a * under * under, odds_b * over * over
        return
    for i in range(len(eta)):
        a, b = upper - eta[i], lower - eta[i]
        flipped = a > -b  # the level is then seen in the mirror, so that b is the farther bound
        a, b = min(min(a, -b), _FAR), min(b, -a)
        b = max(b, min(a, 0.0) - _FAR)
        density = exp(-min(a * a / 2, _FAR)) / math.sqrt(2 * math.pi)
        ratio, mills = exp(max((a - b) * (a + b) / 2, -_FAR)), _mills_ratio(abs(a))
        scaled = (mills if a < 0 else 1 / density - mills) - ratio * _mills_ratio(-b)  # p / φ(a)
        near = 1 / max(scaled, 1e-100)
        far = ratio * near
        near_bend, far_bend = near * max(a + near - far, 0.0), far * max(far - near - b, 0.0)
        chance[i] = scaled * density
        u[i], v[i] = far if flipped else near, near if flipped else far
        above[i], below[i] = far_bend if flipped else near_bend, near_bend if flipped else far_bend


@in_place
def _solve(bends: Array, links: Array, values: Array, pivots: Array) -> None:
    """Multiply ``values`` by the inverse of the thresholds' Hessian, in place.

    That matrix has the quadratic form Σ bends[k] x[k]² + links[k] (x[k + 1] − x[k])². It is
    eliminated without a subtraction, so a rare level's huge link costs no precision.
    """
    last, carried = len(values) - 1, 0.0
    values[0] = values[last] = 0.0
    for k in range(1, last):
        rest = bends[k] + carried + TINY
        pivots[k] = rest + links[k]
        carried = links[k] * (rest / pivots[k])
        values[k] = (values[k] + links[k - 1] * values[k - 1]) / pivots[k]
    for k in range(last - 1, 0, -1):
        values[k] += links[k] / pivots[k] * values[k + 1]


@kernel
def _solved(bends: Array, links: Array, values: Array) -> Array:
    out, pivots = values.copy(), np.empty(len(bends))
    for j in range(len(out)):
        _solve(bends, links, out[j], pivots)
    return out


@kernel
def _thresholds(
    probit: bool, eta: Array, order: Index, starts: Index, weights: Array, quantiles: Array
) -> Array:
    """Newton's method, from the ``quantiles`` of the levels' shares, spread out as η is.

    The rows of level k are ``order[starts[k]:starts[k + 1]]``, and ``weights`` are in that order.
    """
    n, count, total = len(order), len(quantiles), weights.sum()
    out, x, terms = np.empty((len(eta), count)), np.empty(n), np.empty((5, n))
    room = np.empty((5, count))
    scores, bends, links, step, pivots = room[0], room[1], room[2], room[3], room[4]
    for j in range(len(eta)):
        for i in range(n):
            x[i] = eta[j, order[i]]
        centre, spread, theta = dot(weights, x) / total, 0.0, out[j]
        for i in range(n):
            spread += weights[i] * abs(x[i] - centre)
        radius = math.hypot(1.0, (1.25 if probit else 0.75) * spread / total)
        for k in range(count):
            theta[k], step[k] = centre + radius * quantiles[k], 0.0
        gain = 0.0  # the slope of the log-likelihood along the last step, where that began
        for _ in range(_MOST_STEPS):
            scores[0] = bends[0] = 0.0
            for k in range(count - 1):
                w = weights[starts[k] : starts[k + 1]]
                _fill(probit, x[starts[k] : starts[k + 1]], theta[k + 1], theta[k], terms)
                scores[k + 1], bends[k + 1] = dot(w, terms[1]), dot(w, terms[3])
                scores[k] -= dot(w, terms[2])
                bends[k] += dot(w, terms[4])
                link = 0.0
                for i in range(len(w)):
                    link += w[i] * terms[1, i] * terms[2, i]
                links[k] = link
            if dot(scores, step) < -gain / 2:  # it went too far, so half of it is taken back
                for k in range(count):
                    step[k] /= 2
                    theta[k] -= step[k]
                gain /= 2
                continue
            for k in range(count):
                step[k] = scores[k]
            _solve(bends, links, step, pivots)
            longest = closing = 0.0  # the largest move, and the largest share of a level's width
            for k in range(1, count - 1):
                longest = max(longest, abs(step[k]))
                closing = max(closing, abs(step[k + 1] - step[k]) / (theta[k + 1] - theta[k]))
            radius *= 2
            length = 1 / max(1.0, longest / radius, closing / 0.75)
            for k in range(count):
                step[k] *= length
                theta[k] += step[k]
            gain = dot(scores, step)
            if not max(longest, closing) > _SETTLED:
                break
    return out


@kernel
def _terms(probit: bool, eta: Array, thresholds: Array, order: Index, starts: Index) -> Array:
    """The :class:`Terms`, for rows that are grouped by level as in :func:`_thresholds`."""
    n = len(order)
    out, x, terms = np.empty((5, len(eta), n)), np.empty(n), np.empty((5, n))
    for j in range(len(eta)):
        for k in range(len(starts) - 1):
            rows = order[starts[k] : starts[k + 1]]
            for i in range(len(rows)):
                x[i] = eta[j, rows[i]]
            _fill(probit, x[: len(rows)], thresholds[j, k + 1], thresholds[j, k], terms)
            for part in range(5):
                for i in range(len(rows)):
                    out[part, j, rows[i]] = terms[part, i]
    return out


@kernel
def _information(
    upper: Array,
    lower: Array,
    above: Array,
    below: Array,
    weights: Array,
    codes: Index,
    count: int,
    left: Array,
    right: Array,
) -> Array:
    """lᵀAr for each pair of rows of ``left`` and ``right``, with ``count`` thresholds."""
    out, room = np.empty(len(left)), np.empty((5, count))
    bends, links, of_left, of_right, pivots = room[0], room[1], room[2], room[3], room[4]
    for j in range(len(out)):
        whole = 0.0
        for k in range(count):
            bends[k] = links[k] = of_left[k] = of_right[k] = 0.0
        for i in range(len(codes)):
            links[codes[i]] += weights[i] * upper[j, i] * lower[j, i]
            for k, bend in ((codes[i] + 1, above[j, i]), (codes[i], below[j, i])):
                bends[k] += weights[i] * bend
                of_left[k] += weights[i] * bend * left[j, i]
                of_right[k] += weights[i] * bend * right[j, i]
                whole += weights[i] * bend * left[j, i] * right[j, i]
        _solve(bends, links, of_right, pivots)
        out[j] = whole - dot(of_left, of_right)
    return out


@kernel
def _moments(probit: bool, eta: Array, thresholds: Array) -> Array:
    """The second, third and fourth moments of each row's residual under the model."""
    n = eta.shape[1]
    out, terms = np.zeros((3, len(eta), n)), np.empty((5, n))
    for j in range(len(eta)):
        for k in range(thresholds.shape[1] - 1):
            _fill(probit, eta[j], thresholds[j, k + 1], thresholds[j, k], terms)
            for i in range(n):
                residual = terms[2, i] - terms[1, i]
                square = terms[0, i] * residual**2
                out[0, j, i] += square
                out[1, j, i] += square * residual
                out[2, j, i] += square * residual**2
    return out


# Each level's chances and residuals, the rows' jumps and trials, and room for the tilted chances
# and for each row's moment generating function and tilted mean
_Drawn = tuple[Array, Array, Array, Array, Array, Array, Array]


@in_place
def _cumulants(drawn: _Drawn, t: float) -> Cumulants:
    """The cumulants of a score, less K(t)."""
    chances, residuals, jumps, trials, tilted, totals, means = drawn
    for i in range(len(jumps)):
        totals[i] = means[i] = 0.0
    for k in range(len(chances)):
        for i in range(len(jumps)):
            value = jumps[i] * residuals[k, i]
            tilted[k, i] = chance = chances[k, i] * exp(t * value)
            totals[i] += chance
            means[i] += chance * value
    second = third = 0.0
    for i in range(len(jumps)):
        means[i] /= totals[i]
    for k in range(len(chances)):
        for i in range(len(jumps)):
            gap = jumps[i] * residuals[k, i] - means[i]
            square = trials[i] * (tilted[k, i] / totals[i]) * gap**2
            second, third = second + square, third + square * abs(gap)
    return 0.0, dot(trials, means), second, third / max(second, TINY)


@in_place
def _logarithms(drawn: _Drawn, t: float) -> float:
    trials, totals, cgf = drawn[3], drawn[5], 0.0
    for i in range(len(trials)):
        cgf += trials[i] * math.log(totals[i])
    return cgf


_saddlepoint = solver(_cumulants, _logarithms)


@kernel
def _tails(
    probit: bool,
    eta: Array,
    thresholds: Array,
    places: Index,
    jumps: Array,
    trials: Array,
    goals: Array,
    invert: bool,
) -> Array:
    """As :func:`~hdscore.numerics.saddlepoint.counted_tails`, at the predictors in ``places``."""
    n, levels = len(trials), thresholds.shape[1] - 1
    out, terms, room = np.empty(len(goals)), np.empty((5, n)), np.empty((3, levels, n))
    chances, residuals = room[0], room[1]
    for j in range(len(goals)):
        place, largest = places[j], TINY
        for k in range(levels if j == 0 or place != places[j - 1] else 0):
            _fill(probit, eta[place], thresholds[place, k + 1], thresholds[place, k], terms)
            for i in range(n):
                chances[k, i], residuals[k, i] = terms[0, i], terms[2, i] - terms[1, i]
        for i in range(n):  # the most that one row can move the score
            largest = max(largest, abs(jumps[j, i]) * max(residuals[-1, i], -residuals[0, i]))
        drawn = chances, residuals, jumps[j], trials, room[2], terms[0], terms[1]
        out[j] = _saddlepoint(drawn, goals[j], invert, 3 / largest, 3 * _FAR / largest)
    return out
