"""The regressions of a block of outcomes on the target and their controls, all at once.

Near a fit, a generalised linear model is a weighted least squares regression. Once its rows are
multiplied by the roots of those weights it is a plain one, whose residuals are Pearson's. That is a
:class:`Regression`, and the tests read nothing else. A missing value is a row of weight 0.

There are k outcomes, q targets and n rows. An array whose first axis has the length 1 serves all
the outcomes.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from hdscore.numerics.arrays import TINY, Array, Index, Mask, row_dots

POISSON = 1e-12  # a smaller α stands for 0
_RIDGE = 1e-13  # of the largest sum of squares; a column without weight then gets no coefficient
_MOST_STEPS, _MOST_HALVINGS = 60, 30
_LONGEST_STEP = 5.0  # in the linear predictor of any row; more is allowed as the rows separate
_SETTLED = 1e-7  # the Newton decrement after which one more step is enough
_UNSETTLED = 1e-4  # with a larger one at the last step, a fit has not converged
_CERTAIN = 1e-5  # a row whose fitted variance is smaller has been separated from the others
_UNBOUNDED = 1e4  # a variance of a target of mean square 1 that only separation can cause


def some(values: Array, which: Index) -> Array:
    """The entries for some outcomes, of an array that may serve them all."""
    return values if len(values) == 1 else values[which]


def along(vectors: Array, values: Array) -> Array:
    """The inner products of each outcome's ``vectors`` with its ``values``, as k × count."""
    if len(vectors) == 1:
        return values @ vectors[0].T
    return (vectors @ values[:, :, None])[:, :, 0]


def combined(vectors: Array, weights: Array) -> Array:
    """The sum of each outcome's ``vectors`` with its ``weights``, as k × n."""
    if vectors.shape[1] == 1:
        return weights * vectors[:, 0]
    return weights @ vectors[0] if len(vectors) == 1 else (weights[:, None] @ vectors)[:, 0]


def _gram(left: Array, right: Array) -> Array:
    out = left @ right.transpose(0, 2, 1)
    places = np.arange(out.shape[1])
    out[:, places, places] += _RIDGE * out[:, places, places].max(axis=1, keepdims=True) + TINY
    return out


@dataclass(frozen=True)
class Regression:
    """Plain regressions, with orthonormal ``controls`` and then the targets' ``directions``.

    ``triangle`` is the Cholesky factor of the information on the targets. ``weights`` has each
    row's weight in the fit beside the user's, which is 0 for a missing value.
    """

    controls: tuple[Array, ...]  # each (k or 1) × some × n
    directions: Array  # (k or 1) × q × n
    triangle: Array  # (k or 1) × q × q
    weights: Array  # (k or 1) × n
    residuals: Array  # k × n, which the controls alone leave
    logits: Array | None = None  # of binary outcomes
    deviances: Array | None = None  # the deviance residuals of overdispersed counts

    @classmethod
    def on(cls, columns: Array, q: int, weights: Array, values: Array) -> Regression:
        """The regression of some ``values`` on the ``columns``, whose last q are the targets."""
        triangle = np.linalg.cholesky(_gram(columns, columns))
        basis = np.linalg.inv(triangle) @ columns
        controls = basis[:, :-q]
        if controls.size:
            values = values - combined(controls, along(controls, values))
        return cls((controls,), basis[:, -q:], triangle[:, -q:, -q:], weights, values)

    def only(self, which: Index) -> Regression:
        """The regressions of some of the outcomes."""
        arrays = (some(k, which) for k in (self.directions, self.triangle, self.weights))
        controls = tuple(some(part, which) for part in self.controls)
        logits, deviances = (None if k is None else k[which] for k in (self.logits, self.deviances))
        directions, triangle, weights = arrays
        residuals = self.residuals[which]
        return Regression(controls, directions, triangle, weights, residuals, logits, deviances)

    @cached_property
    def scores(self) -> Array:
        """The residuals' coordinates along the directions, k × q."""
        return along(self.directions, self.residuals)

    @cached_property
    def left(self) -> Array:
        """The residuals once the targets are fitted too."""
        fitted = combined(self.directions, self.scores)
        return np.subtract(self.residuals, fitted, out=fitted)

    @cached_property
    def leverages(self) -> Array:
        """The rows' leverages in the regression on the controls."""
        return sum((np.einsum("kpn,kpn->kn", k, k) for k in self.controls), np.zeros((1, 1)))

    @cached_property
    def inverse(self) -> Array:
        """The matrices that turn coordinates along the directions into coefficients."""
        return np.linalg.inv(self.triangle).transpose(0, 2, 1)

    def coefficients(self, coordinates: Array) -> Array:
        """The targets' coefficients, k × q, for these coordinates along the directions."""
        return (self.inverse @ coordinates[:, :, None])[:, :, 0]

    def residual_df(self, informative: Mask) -> Array:
        """The number of ``informative`` rows, less the number of columns that they fit."""
        leverages = self.leverages + np.sum(self.directions**2, axis=1)
        df = np.rint(np.sum((1 - leverages) * informative, axis=1))
        return np.broadcast_to(df, len(self.residuals))


class Fits(ABC):
    """Each outcome's estimates ``value`` (k × q), and its regression ``at_estimate``.

    ``squares`` is the sum of its squared residuals, on ``df`` degrees of freedom. An outcome is
    ``separated`` if its likelihood has no finite maximum, and ``unfinished`` if none was found.
    """

    value: Array
    at_estimate: Regression
    squares: Array
    df: Array
    separated: Mask
    unfinished: Mask

    @abstractmethod
    def at_null(self, which: Index, null: Array) -> tuple[Regression, Array]:
        """Some outcomes' regressions with the targets at ``null``, and the rise in deviance."""


class LinearFits(Fits):
    """Least squares, where one regression serves every null value. Its ``df`` may be known."""

    def __init__(self, regression: Regression, df: int | None = None) -> None:
        self.at_estimate = regression
        self.value = regression.coefficients(regression.scores)
        self.squares = row_dots(regression.left, regression.left)
        found = regression.residual_df(regression.weights > 0) if df is None else float(df)
        self.df = np.broadcast_to(found, len(self.value))
        self.separated = self.unfinished = np.zeros(len(self.value), bool)

    def at_null(self, which: Index, null: Array) -> tuple[Regression, Array]:
        found = self.at_estimate if len(which) == len(self.value) else self.at_estimate.only(which)
        if null.any():
            coordinates = (null[:, None] @ found.triangle)[:, 0]
            moved = found.residuals - combined(found.directions, coordinates)
            found = replace(found, residuals=moved)
        return found, row_dots(found.scores, found.scores)


class Responses(NamedTuple):
    """Counts of mean exp(η) and variance μ + αμ², or binary outcomes if ``alpha`` is None."""

    y: Array
    weights: Array  # the user's, and 0 for a missing value
    alpha: Array | None  # k × 1

    def only(self, which: Index) -> Responses:
        """Some of the outcomes."""
        alpha = None if self.alpha is None else self.alpha[which]
        return Responses(self.y[which], some(self.weights, which), alpha)

    def start(self) -> Array:
        """A linear predictor near each value."""
        return special.logit((self.y + 0.5) / 2) if self.alpha is None else np.log(self.y + 0.5)

    def means(self, eta: Array) -> Array:
        """The fitted means."""
        return special.expit(eta) if self.alpha is None else np.exp(np.clip(eta, -200, 200))

    def loss(self, eta: Array) -> Array:
        """Minus each outcome's log-likelihood, up to a constant."""
        if self.alpha is None:
            terms = np.logaddexp(0.0, eta)
        else:
            terms = (self.y + 1 / self.alpha) * np.log1p(self.alpha * self.means(eta))
        return np.sum(self.weights * (terms - self.y * eta), axis=1)

    def deviances(self, eta: Array) -> Array | None:
        """The deviance residuals, if the counts are overdispersed."""
        if self.alpha is None or self.alpha.max() <= POISSON:
            return None
        y, means = self.y, self.means(eta)
        ratios = np.log1p(self.alpha * y) - np.log1p(self.alpha * means)
        halves = special.xlogy(y, y / means) - (y + 1 / self.alpha) * ratios
        return np.sign(y - means) * np.sqrt(2 * self.weights * np.maximum(halves, 0.0))

    def slopes(self, eta: Array, added: Array | float = 0.0) -> tuple[Array, Array, Array]:
        """Each row's score in η, and its expected and observed information.

        ``added`` is the part of an event, and of a failure, that Firth's correction gives it.
        """
        means = self.means(eta)
        if self.alpha is None:
            information = self.weights * (means * special.expit(-eta) + TINY)
            scores = self.weights * (self.y - means) + added * (1 - 2 * means)
            return scores, information, information * (1 + 2 * added / (self.weights + TINY))
        shrunk = 1 / (1 + self.alpha * means)
        expected = self.weights * means * shrunk
        observed = expected * shrunk * (1 + self.alpha * (self.y + added / (self.weights + TINY)))
        return (self.weights * (self.y - means) + added) * shrunk, expected, observed


class LikelihoodFits(Fits):
    """Maximum likelihood on the ``columns``, whose last q are the targets.

    The columns are orthonormal under the user's ``weights``, or nearly so. Where the targets
    separate an outcome, its estimates take Firth's correction, which keeps them finite.
    """

    def __init__(
        self, responses: Responses, columns: Array, q: int, offset: Array, weights: Array
    ) -> None:
        self.responses, self.columns, self.q = responses, columns, q
        self.offset, self.weights = offset, weights
        start = responses.start()
        information = responses.slopes(start)[1]
        eta = offset + _step(columns, information, information * (start - offset))
        eta, self.loss, self.unfinished = _newton(responses, columns, eta)
        found = self._regression(responses, columns, eta)
        self.squares = row_dots(found.residuals, found.residuals)
        if (deviances := found.deviances) is not None:
            # Pearson's sum misses wildly low counts, and the deviance is too small for sparse ones.
            self.squares = np.maximum(self.squares, row_dots(deviances, deviances))
        self.df = found.residual_df(found.weights > _CERTAIN)
        self.separated = np.sum(found.inverse**2, axis=(1, 2)) > _UNBOUNDED * weights.sum()
        if len(t := np.flatnonzero(self.separated)):
            eta[t] = self._firth(responses.only(t), some(columns, t), start[t])
            found = self._regression(responses, columns, eta)
        self.eta, self.at_estimate = eta, found
        roots = np.sqrt(found.weights * weights)
        self.value = found.coefficients(along(found.directions, roots * (eta - offset)))

    def at_null(self, which: Index, null: Array) -> tuple[Regression, Array]:
        responses, columns = self.responses.only(which), some(self.columns, which)
        controls, targets = columns[:, : -self.q], columns[:, -self.q :]
        # The controls follow the targets to first order, and Newton's method does the rest.
        move = combined(targets, null - self.value[which])
        eta = self.eta[which] + move
        if controls.size:
            information = self.at_estimate.weights[which] * self.weights
            eta -= _step(controls, information, information * move)
            eta, loss, _ = _newton(responses, controls, eta)
        else:
            loss = responses.loss(eta)
        rise = np.maximum(2 * (loss - self.loss[which]), 0.0)
        return self._regression(responses, columns, eta), rise

    def _regression(self, responses: Responses, columns: Array, eta: Array) -> Regression:
        scores, information, _ = responses.slopes(eta)
        roots = np.sqrt(information)
        residuals = scores / np.maximum(roots, TINY)
        found = Regression.on(
            columns * roots[:, None], self.q, information / self.weights, residuals
        )
        logits = eta if responses.alpha is None else None
        return replace(
            found, residuals=residuals, logits=logits, deviances=responses.deviances(eta)
        )

    def _firth(self, responses: Responses, columns: Array, start: Array) -> Array:
        information = responses.slopes(start)[1]
        eta = self.offset + _step(columns, information, information * (start - self.offset))
        live = np.arange(len(eta))
        for _ in range(4 * _MOST_STEPS):
            part, among = responses.only(live), some(columns, live)
            found = self._regression(part, among, eta[live])
            added = (found.leverages + np.sum(found.directions**2, axis=1)) / 2
            scores, _, information = part.slopes(eta[live], added)
            step = _step(among, information, scores)
            eta[live] += _shortened(step, 1.0)
            if not len(live := live[row_dots(step, scores) > _SETTLED**2]):
                break
        return eta


def _step(columns: Array, information: Array, scores: Array) -> Array:
    """The change in the linear predictor that one Newton step makes."""
    gram = _gram(columns * information[:, None], columns)
    return combined(columns, np.linalg.solve(gram, along(columns, scores)[:, :, None])[:, :, 0])


def _shortened(step: Array, longest: Array | float) -> Array:
    return step * (longest / np.maximum(np.abs(step).max(axis=1, keepdims=True), longest))


def _newton(responses: Responses, columns: Array, eta: Array) -> tuple[Array, Array, Mask]:
    """The best linear predictors from these starts, their losses, and which did not converge."""
    eta, loss, live = eta.copy(), responses.loss(eta), np.arange(len(eta))
    unfinished = np.zeros(len(eta), bool)
    for _ in range(_MOST_STEPS):
        part, here = responses.only(live), eta[live]
        scores, _, information = part.slopes(here)
        step = _step(some(columns, live), information, scores)
        longest = _LONGEST_STEP + np.ptp(here, axis=1, keepdims=True) / 2
        decrement, step = row_dots(step, scores), _shortened(step, longest)
        trial, before = part.loss(here + step), loss[live]
        for _ in range(_MOST_HALVINGS):
            if not len(worse := np.flatnonzero(trial > before + 1e-12 * (1 + np.abs(before)))):
                break
            step[worse] /= 2
            trial[worse] = part.only(worse).loss(here[worse] + step[worse])
        eta[live], loss[live] = here + step, trial
        unfinished[live] = decrement > _UNSETTLED
        if not len(live := live[decrement > _SETTLED]):
            break
    return eta, loss, unfinished
