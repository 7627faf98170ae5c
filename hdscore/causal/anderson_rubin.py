"""Choosing instruments, from their Gram matrix and their products with the columns to explain."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, special
from scipy.special import fdtrc

from hdscore import constants
from hdscore.fitting.penalty_level import chance_quantile
from hdscore.inference.covariance import Covariance, SandwichCovariance
from hdscore.numerics import distributions, memory
from hdscore.numerics.arrays import TINY, Array, Index, column_dots
from hdscore.numerics.basis import SPANNED
from hdscore.numerics.cgf import Permuted
from hdscore.results.chi_squared import ChiSquared


class Choice(NamedTuple):
    """``coef`` has a row for each of the ``chosen``. ``strong`` is far beyond chance."""

    chosen: Index
    coef: Array
    strong: bool


class Chooser:
    """Forward selection among instruments of length 1, which leave ``df`` degrees of freedom.

    Where the rows allow it takes all: if told to, if none stands out, or if those that it left
    explain much together.
    """

    def __init__(self, gram: Array, df: float, kept: Index, every: bool) -> None:
        self.gram, self.df, self.kept, self.every = gram, df, kept, every
        self.threshold = chance_quantile(constants.CHANCE_INSTRUMENTS, len(gram)) ** 2
        self.whitening = None
        if every or 2 * len(gram) < df:
            values, axes = np.linalg.eigh(gram)
            self.whitening = axes[:, values > SPANNED] / np.sqrt(values[values > SPANNED])

    def __call__(self, products: Array, squares: Array, inflation: Array) -> Choice:
        """For columns with these sums of ``squares``, whose scores' variance is ``inflation``
        times that of independent rows. There are at least as many as columns."""
        chosen, every, strong = self.kept.tolist(), self.every, True
        for k in range(len(squares)):
            column = products[:, k], squares[k], inflation[k]
            own, explained, best = self._forward(*column)
            chosen = list(dict.fromkeys(chosen + own))
            leads = best > constants.STRONG_INSTRUMENT * self.threshold
            every = (
                every
                or not leads
                or self.together(*column, explained, len(own)) < constants.DENSE_SIGNAL_PVALUE
            )
            strong = strong and (leads or self.together(*column) < constants.DENSE_SIGNAL_PVALUE)
        if every and self.whitening is not None:
            coef = self.whitening @ (self.whitening.T @ products)
            return Choice(np.arange(len(coef)), coef, strong)
        while len(chosen) < products.shape[1] and len(
            rest := np.setdiff1d(range(len(self.gram)), chosen)
        ):
            coef = np.linalg.lstsq(self.gram[np.ix_(chosen, chosen)], products[chosen], None)[0]
            left = (products[rest] - self.gram[np.ix_(rest, chosen)] @ coef) ** 2 / squares
            chosen, strong = [*chosen, int(rest[left.max(axis=1).argmax()])], False
        index = np.sort(chosen).astype(np.intp)
        coef = np.linalg.lstsq(self.gram[np.ix_(index, index)], products[index], None)[0]
        return Choice(index, coef, strong)

    def leaders(self, products: Array, squares: Array, inflation: Array) -> Index:
        """The instruments that are strong for some column on their own."""
        sizes = (
            products**2 * self.df / (np.maximum(squares - products**2, 1e-15 * squares) * inflation)
        )
        return np.flatnonzero(sizes.max(axis=1) > constants.STRONG_INSTRUMENT * self.threshold)

    def _forward(
        self, products: Array, total: float, inflation: float
    ) -> tuple[list[int], float, float]:
        """The chosen instruments, what they explain, and the largest squared statistic."""
        left, norms, axes = products.copy(), np.ones(len(products)), np.empty((0, len(products)))
        chosen: list[int] = []
        explained = best = 0.0
        while 4 * len(chosen) < self.df:
            gains = np.where(norms > SPANNED, left**2 / np.maximum(norms, SPANNED), 0.0)
            k = int(gains.argmax())
            noise = max(total - explained - gains[k], 1e-15 * total, TINY)
            size = gains[k] * (self.df - len(chosen) - 1) / (noise * inflation)
            best = max(best, size)
            if size <= self.threshold:
                break
            axis = (self.gram[k] - axes[:, k] @ axes) / np.sqrt(norms[k])
            left -= axis * left[k] / np.sqrt(norms[k])
            norms, axes = norms - axis**2, np.vstack([axes, axis])
            chosen, explained = [*chosen, k], explained + gains[k]
        return chosen, explained, best

    def together(
        self, products: Array, total: float, inflation: float, explained: float = 0, count: int = 0
    ) -> float:
        """The p-value of what all the instruments explain beyond what ``count`` of them did."""
        if self.whitening is None or not count < (rank := self.whitening.shape[1]) < self.df:
            return 1.0
        whole = float(np.sum((products @ self.whitening) ** 2))
        noise = max(total - whole, 1e-15 * total, TINY) / (self.df - rank) * inflation
        ratio = max(whole - explained, 0.0) / (rank - count) / noise
        return float(fdtrc(rank - count, self.df - rank, ratio))


# Tests of coefficients that instruments identify, however weakly.
#
# Under the null, u = y − Dθ is the error. Instruments are chosen and weighted to explain D̃, the part
# of D that is uncorrelated with u, so the choice says nothing of u (Kleibergen's idea). Their score
# with u is then standard. With as many instruments as columns, this is Anderson and Rubin's test.

_PROFILE_STEPS = 8
_GRID = np.tan(np.linspace(-1, 1, 81)[1:-1] * np.pi / 2)
_FAR = 1e7  # times the ratio of the spreads of y and d: the statistic has reached its limit
_BISECTIONS = 32


class TwoStage(NamedTuple):
    """Two-stage least squares with the ``chosen`` instruments, and their strength."""

    value: Array
    covariance: Array
    chosen: Index
    strong: bool
    first_stage: Array  # the F statistic for each column


class Moments:
    """The ``responses`` y and D, and the instruments' ``vectors``, all net of the controls.

    ``covariance`` is that of the controls' fit. The ``kept`` instruments are always chosen, and
    with ``every`` all are. ``skewed`` allows for skewed errors on instruments that few rows carry.
    The variances of estimates and tests are multiplied by ``widening``.
    """

    def __init__(
        self,
        covariance: Covariance,
        responses: Array,
        vectors: Array,
        kept: Index,
        every: bool,
        skewed: bool,
        widening: float = 1.0,
    ) -> None:
        self.problem, self.covariance, self.responses = covariance.problem, covariance, responses
        self.skewed, self.widening = skewed, widening
        self.weights = weights = self.problem.sample.weights[:, None]
        self.vectors = vectors / np.sqrt(column_dots(vectors, weights * vectors))
        self.count, width = responses.shape[1] - 1, vectors.shape[1]
        self.df = covariance.fit.df_resid + self.count
        memory.require(32 * width**2, f"The products of {width:,} instruments", "Use fewer.")
        self.choose = Chooser(self.vectors.T @ (weights * self.vectors), self.df, kept, every)
        self.products = self.vectors.T @ (weights * responses)
        self.squares = responses.T @ (weights * responses)
        self.correction = (
            covariance.inflation if isinstance(covariance, SandwichCovariance) else 1.0
        )
        # For each instrument, the sandwich covariance of its products with y and D.
        self.spreads = np.empty((width, *self.squares.shape))
        for block in memory.blocks(width, responses.size):
            scaled = self.vectors[:, block] * weights * self.correction
            terms = np.array([self.problem.terms(scaled * own[:, None]) for own in responses.T])
            self.spreads[block] = np.einsum("aij,bij->jab", terms, terms)
        self.shared = self.spreads.mean(axis=0) if covariance.robust else self.squares

    @cached_property
    def estimate(self) -> TwoStage:
        """The estimate, with instruments chosen to explain D itself."""
        choice = self._choice(np.eye(self.count + 1)[:, 1:])
        index = self.vectors[:, choice.chosen] @ choice.coef
        products = choice.coef.T @ self.products[choice.chosen]
        inverse = np.linalg.pinv(products[:, 1:])
        value = inverse @ products[:, 0]
        error = self.responses @ np.append(1.0, -value)
        middle = self.widening * self.variance(index, error, self.df - self.count)
        own = self.vectors[:, choice.chosen]
        own = own @ distributions.whitening(own.T @ (self.weights * own))
        strengths = [
            distributions.quadratic_form(
                own.T @ (self.weights[:, 0] * column),
                self.variance(own, column - fitted, max(self.df - own.shape[1], 1.0)),
            )[0]
            / own.shape[1]
            for column, fitted in zip(self.responses.T[1:], index.T, strict=True)
        ]
        return TwoStage(
            value, inverse @ middle @ inverse.T, choice.chosen, choice.strong, np.array(strengths)
        )

    def test(self, tested: Index, theta: Array) -> tuple[float, float]:
        """The statistic and the p-value of ``theta[tested]``. The rest of ``theta`` is a start.

        The statistic is t, signed like the effect, for one column; and F for several.
        """
        theta, free = theta.copy(), np.setdiff1d(np.arange(self.count), tested)
        for _ in range(_PROFILE_STEPS):
            u = np.append(1.0, -theta)
            covariances = self.shared @ u
            purge = np.eye(len(u))[:, 1:] - np.outer(
                u, covariances[1:] / max(float(u @ covariances), TINY)
            )
            choice = self._choice(purge)
            products = choice.coef.T @ self.products[choice.chosen]
            if not len(free):
                break
            step = np.linalg.lstsq(products[np.ix_(free, 1 + free)], products[free] @ u, None)[0]
            theta[free] += step
            if (
                step @ self.squares[np.ix_(1 + free, 1 + free)] @ step
                < 1e-10 * u @ self.squares @ u
            ):
                break
        u, index = np.append(1.0, -theta), self.vectors[:, choice.chosen] @ choice.coef
        own = index[:, tested]
        if len(free):  # the score is decorrelated from those of the other columns
            roots = np.sqrt(self.weights)
            own = (
                own - index[:, free] @ np.linalg.lstsq(roots * index[:, free], roots * own, None)[0]
            )
        error, df = self.responses @ u, self.df - len(free)
        scores = own.T @ (self.weights[:, 0] * error)
        variance = self.variance(own, error, df)
        if self.skewed and self.covariance.robust:
            variance = variance + np.diag(self._shortfall(own, error, variance.diagonal()))
        form = distributions.quadratic_form(scores, variance)[0]
        # A variance under the null bounds the form; this is its F, exactly so for normal errors.
        units, rank = (df if self.problem.clusters is None else self.problem.units), len(tested)
        ratio = form / rank * (units - rank) / max(units - form, 1e-14 * units)
        ratio /= self.widening
        pvalue = float(fdtrc(rank, max(units - rank, 1.0), ratio))
        if len(self.products) > self.count:
            # The score is blind near the θ at which D̃ has lost the instruments' signal.
            if not choice.strong:
                pvalue = min(2 * pvalue, 2 * self._unchosen(u), 1.0)
            pvalue = min(pvalue, self._far_off(u))
        gap = (self.estimate.value - theta)[tested[0]]
        return (float(np.copysign(np.sqrt(ratio), gap)) if rank == 1 else ratio), pvalue

    def accepted(self, column: int, alpha: float) -> Array:
        """The values of one coefficient that the test does not reject, as rows of two ends."""
        estimate = self.estimate
        centre, tested = estimate.value[column], np.array([column])

        def inside(value: float) -> bool:
            slopes = estimate.covariance[column] / max(estimate.covariance[column, column], TINY)
            theta = estimate.value + slopes * (value - centre)
            theta[column] = value
            return self.test(tested, theta)[1] > alpha

        error = np.sqrt(estimate.covariance[column, column])
        scale = np.sqrt(self.squares[0, 0] / self.squares[column + 1, column + 1])
        steps = np.concatenate([2 * error * _GRID, scale * _GRID, [-_FAR * scale, _FAR * scale]])
        grid = centre + np.unique(steps.clip(-_FAR * scale, _FAR * scale))
        kept = np.array([False, *map(inside, grid), False])
        ends = [
            -np.inf
            if k == 0
            else np.inf
            if k == len(grid)
            else _edge(inside, grid[k - 1], grid[k], kept[k])
            for k in np.flatnonzero(np.diff(kept)).tolist()
        ]
        return np.reshape(ends, (-1, 2))

    def _choice(self, combinations: Array) -> Choice:
        """The instruments for these combinations of y and D."""
        return self.choose(*self._summaries(combinations))

    def _summaries(self, combinations: Array) -> tuple[Array, Array, Array]:
        """Their products with the instruments, their squares, and the sandwich's excess."""
        squares = np.maximum(column_dots(combinations, self.squares @ combinations), TINY)
        inflation = np.ones(len(squares))
        if self.covariance.robust:
            own = np.einsum("jab,ak,bk->jk", self.spreads, combinations, combinations)
            inflation = np.maximum(np.median(own, axis=0) * self.df / squares, 1.0)
        return self.products @ combinations, squares, inflation

    def variance(self, vectors: Array, error: Array, df: float) -> Array:
        """The covariance matrix of the vectors' products with an ``error``."""
        if self.covariance.robust:
            return self.problem.products(
                vectors * (self.weights * self.correction * error[:, None])
            )
        return self.weights[:, 0] @ error**2 / df * (vectors.T @ (self.weights * vectors))

    def _shortfall(self, vectors: Array, error: Array, variances: Array) -> Array:
        """What a sandwich lacks of the pooled variance, as far as skewed terms make it unsafe."""
        counts = self.problem.sample.counts
        cgf = Permuted(vectors * self.weights / counts[:, None], error[:, None], counts, self.df)
        return cgf.working_share(np.full(len(variances), 2.0)) * np.maximum(
            cgf.variance - variances, 0.0
        )

    def _unchosen(self, u: Array) -> float:
        """A p-value that needs no choice: of the largest score, and of all of them together."""
        products, squares, inflation = (part[..., 0] for part in self._summaries(u[:, None]))
        variances = self.widening * np.maximum(self.spreads @ u @ u, squares / self.df)
        largest = len(products) * distributions.pvalue(
            np.max(np.abs(products) / variances**0.5), np.inf
        )
        together = self.choose.together(products, float(squares), self.widening * float(inflation))
        return min(float(largest), together) * (1 + (self.choose.whitening is not None))

    def _far_off(self, u: Array) -> float:
        """A p-value from the plainly strong instruments, which only gross misfits bring below 1.

        D itself picked them, so it allows a wide margin beyond their misfit at the estimate.
        """
        leaders, root = self.leaders
        both = np.column_stack([u, np.append(1.0, -self.estimate.value)])
        products, squares, inflation = self._summaries(both)
        explained = np.sum((root.T @ products[leaders]) ** 2, axis=0)
        noise = np.maximum(squares - explained, 1e-15 * squares) * inflation
        here, best = np.sqrt(explained * max(self.df - root.shape[1], 0.0) / noise)
        excess = here - best - constants.INSTRUMENT_MARGIN * (1 + np.sqrt(root.shape[1]))
        return float(distributions.pvalue(max(excess, 0.0), np.inf))

    @cached_property
    def leaders(self) -> tuple[Index, Array]:
        """The plainly strong instruments, and a matrix that makes them orthonormal."""
        leaders = self.choose.leaders(*self._summaries(np.eye(self.count + 1)[:, 1:]))
        gram = self.choose.gram[np.ix_(leaders, leaders)]
        return leaders, distributions.whitening(gram) if len(leaders) else gram


def _edge(inside: Callable[[float], bool], low: float, high: float, first: bool) -> float:
    """Where ``inside`` changes between two values, given what it is at the ``low`` one."""
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if inside(middle) == first else (low, middle)
    return (low + high) / 2


# Whether the instruments agree: the test of Sargan, and with a sandwich that of Hansen (1982).


def overidentification(moments: Moments) -> ChiSquared | None:
    """None if there are no more instruments than columns.

    A choice that followed the columns would follow the error too. So it takes every instrument
    where the rows allow, and else those that are so strong that their choice was certain.
    """
    if (root := moments.choose.whitening) is None:
        leaders, root = moments.leaders
        vectors = moments.vectors[:, leaders] @ root
    else:
        vectors = moments.vectors @ root
    if not moments.count < vectors.shape[1] < min(moments.problem.units, moments.df):
        return None
    products = vectors.T @ (moments.weights * moments.responses)
    error = moments.responses @ _combination(products, moments)
    white = distributions.whitening(moments.variance(vectors, error, moments.df)).T @ products
    left = white[:, 0] - white[:, 1:] @ np.linalg.lstsq(white[:, 1:], white[:, 0], rcond=None)[0]
    if not moments.covariance.robust:  # the weights are known, so no second step is needed
        left = white @ _combination(products, moments)
    df, statistic = len(white) - moments.count, float(left @ left)
    return ChiSquared(statistic, df, float(special.chdtrc(df, statistic))) if df > 0 else None


def _combination(products: Array, moments: Moments) -> Array:
    """(1, −θ) by 2SLS. With weak instruments its bias would pass for discord, so there by LIML."""
    explained, rank = products.T @ products, len(products)
    share = linalg.eigvalsh(explained[1:, 1:], moments.squares[1:, 1:])[0]
    strength = share / max(1 - share, 1e-15) * (moments.df - rank) / rank
    kappa = 0.0
    if strength < constants.STRONG_FOR_SARGAN * np.sqrt(rank):
        kappa = linalg.eigvalsh(explained, moments.squares)[0]
    matrix = explained - kappa * moments.squares
    return np.append(1.0, -np.linalg.lstsq(matrix[1:, 1:], matrix[1:, 0], rcond=None)[0])
