"""Estimates and tests of coefficients that instruments identify, however weakly.

The response is y, the endogenous columns are D, and their coefficients are θ. The controls have
been taken out of these and of the instruments. Under the null, y − Dθ is the error. Instruments are
chosen and weighted to explain D̃, the part of D that is uncorrelated with the error, so the choice
says nothing of the error (Kleibergen's idea). Their score with it is then standard. With as many
instruments as columns, this is Anderson and Rubin's test.

A combination of y and D is written as its vector of weights, and u = (1, −θ) is that of the error.
The file also has the choice of instruments, and the test of whether they agree.
"""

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
from hdscore.numerics.dependence import Stratified
from hdscore.results.chi_squared import ChiSquared

_PROFILE_STEPS = 8  # for the coefficients that are not tested

# The search for the ends of a confidence set: a grid over the whole line, and then bisection.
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
        self.count = responses.shape[1] - 1  # of the endogenous columns
        width = vectors.shape[1]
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
            terms = np.array(
                [self.problem.terms(scaled * column[:, None]) for column in responses.T]
            )
            self.spreads[block] = np.einsum("aij,bij->jab", terms, terms)
        self.shared = self.spreads.mean(axis=0) if covariance.robust else self.squares

    @cached_property
    def estimate(self) -> TwoStage:
        """The estimate, with instruments chosen to explain D itself."""
        choice = self._choice(np.eye(self.count + 1)[:, 1:])
        predictions = self.vectors[:, choice.chosen] @ choice.coef
        products = choice.coef.T @ self.products[choice.chosen]
        inverse = np.linalg.pinv(products[:, 1:])
        value = inverse @ products[:, 0]
        error = self.responses @ np.append(1.0, -value)
        middle = self.widening * self.variance(predictions, error, self.df - self.count)
        chosen = self.vectors[:, choice.chosen]
        white = chosen @ distributions.whitening(chosen.T @ (self.weights * chosen))
        rank = white.shape[1]
        strengths = []
        for column, fitted in zip(self.responses.T[1:], predictions.T, strict=True):
            scores = white.T @ (self.weights[:, 0] * column)
            variance = self.variance(white, column - fitted, max(self.df - rank, 1.0))
            strengths.append(distributions.quadratic_form(scores, variance)[0] / rank)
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
            slopes = covariances[1:] / max(float(u @ covariances), TINY)
            purge = np.eye(len(u))[:, 1:] - np.outer(u, slopes)  # the combinations that make D̃
            choice = self._choice(purge)
            products = choice.coef.T @ self.products[choice.chosen]
            if not len(free):
                break
            step = np.linalg.lstsq(products[np.ix_(free, 1 + free)], products[free] @ u, None)[0]
            theta[free] += step
            moved = step @ self.squares[np.ix_(1 + free, 1 + free)] @ step
            if moved < 1e-10 * u @ self.squares @ u:
                break
        u = np.append(1.0, -theta)
        predictions = self.vectors[:, choice.chosen] @ choice.coef
        directions = predictions[:, tested]
        if len(free):  # the score is decorrelated from those of the other columns
            roots = np.sqrt(self.weights)
            nuisance = predictions[:, free]
            coef = np.linalg.lstsq(roots * nuisance, roots * directions, None)[0]
            directions = directions - nuisance @ coef
        error = self.responses @ u
        df = self.df - len(free)
        scores = directions.T @ (self.weights[:, 0] * error)
        variance = self.variance(directions, error, df)
        if self.skewed and self.covariance.robust:
            variance = variance + np.diag(self._shortfall(directions, error, variance.diagonal()))
        form = distributions.quadratic_form(scores, variance)[0]
        # A variance under the null bounds the form; this is its F, exactly so for normal errors.
        units = df if self.problem.clusters is None else self.problem.units
        rank = len(tested)
        ratio = form / rank * (units - rank) / max(units - form, 1e-14 * units)
        if isinstance(self.problem.dependence, Stratified):  # centred in the strata, so unbounded
            units = self.covariance.df + 1
            ratio = form / rank * max(units - rank, 1.0) / (units - 1)
        ratio /= self.widening
        pvalue = float(fdtrc(rank, max(units - rank, 1.0), ratio))
        if len(self.products) > self.count:
            # The score is blind near the θ at which D̃ has lost the instruments' signal.
            if not choice.strong:
                pvalue = min(2 * pvalue, 2 * self._unchosen(u), 1.0)
            pvalue = min(pvalue, self._far_off(u))
        gap = (self.estimate.value - theta)[tested[0]]
        return (float(np.copysign(np.sqrt(ratio), gap)) if rank == 1 else ratio), pvalue

    def test_alone(self, column: int, value: float) -> tuple[float, float]:
        """The test of one coefficient. The others start where their correlations with it lead."""
        estimate = self.estimate
        slopes = estimate.covariance[column] / max(estimate.covariance[column, column], TINY)
        theta = estimate.value + slopes * (value - estimate.value[column])
        theta[column] = value
        return self.test(np.array([column]), theta)

    def accepted(self, column: int, inside: Callable[[float], bool]) -> Array:
        """The values of one coefficient for which ``inside`` holds, as rows of two ends."""
        estimate, centre = self.estimate, self.estimate.value[column]
        error = np.sqrt(estimate.covariance[column, column])
        scale = np.sqrt(self.squares[0, 0] / self.squares[column + 1, column + 1])
        steps = np.concatenate([2 * error * _GRID, scale * _GRID, [-_FAR * scale, _FAR * scale]])
        grid = centre + np.unique(steps.clip(-_FAR * scale, _FAR * scale))
        kept = np.array([False, *map(inside, grid), False])
        ends = []
        for k in np.flatnonzero(np.diff(kept)).tolist():
            if k == 0:
                ends.append(-np.inf)
            elif k == len(grid):
                ends.append(np.inf)
            else:
                ends.append(_edge(inside, grid[k - 1], grid[k], kept[k]))
        return np.reshape(ends, (-1, 2))

    def _choice(self, combinations: Array) -> Choice:
        """The instruments for these combinations of y and D."""
        return self.choose(*self._summaries(combinations))

    def _summaries(self, combinations: Array) -> tuple[Array, Array, Array]:
        """The combinations' products with the instruments, squares, and the sandwich's excess."""
        squares = np.maximum(column_dots(combinations, self.squares @ combinations), TINY)
        inflation = np.ones(len(squares))
        if self.covariance.robust:
            sandwiches = np.einsum("jab,ak,bk->jk", self.spreads, combinations, combinations)
            inflation = np.maximum(np.median(sandwiches, axis=0) * self.df / squares, 1.0)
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
        shares = cgf.working_share(np.full(len(variances), constants.SKEWED_INSTRUMENT_SCORE))
        return shares * np.maximum(cgf.variance - variances, 0.0)

    def _unchosen(self, u: Array) -> float:
        """A p-value that needs no choice: of the largest score, and of all of them together."""
        products, squares, inflation = (summary[..., 0] for summary in self._summaries(u[:, None]))
        variances = self.widening * np.maximum(self.spreads @ u @ u, squares / self.df)
        largest = len(products) * distributions.pvalue(
            np.max(np.abs(products) / variances**0.5), np.inf
        )
        together = self.choose.together(products, float(squares), self.widening * float(inflation))
        tests = 1 if self.choose.whitening is None else 2  # for Bonferroni's correction
        return min(float(largest), together) * tests

    def _far_off(self, u: Array) -> float:
        """A p-value from the plainly strong instruments, which only gross misfits bring below 1.

        D itself picked them, so it allows a wide margin beyond their misfit at the estimate.
        """
        leaders, root = self.leaders
        both = np.column_stack([u, np.append(1.0, -self.estimate.value)])
        products, squares, inflation = self._summaries(both)
        explained = np.sum((root.T @ products[leaders]) ** 2, axis=0)
        noise = np.maximum(squares - explained, SPANNED * squares) * inflation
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


# Choosing the instruments.


class Choice(NamedTuple):
    """The ``chosen`` instruments, and in a row for each its first-stage coefficients ``coef``.

    ``strong`` says whether they explain far more than chance would.
    """

    chosen: Index
    coef: Array
    strong: bool


class Chooser:
    """Forward selection among instruments of length 1, which leave ``df`` degrees of freedom.

    It works from their ``gram`` matrix and their products with the columns to explain. The ``kept``
    ones are always chosen. Where the rows allow it takes all: if ``every`` says so, if none stands
    out, or if those that it left explain much together.
    """

    def __init__(self, gram: Array, df: float, kept: Index, every: bool) -> None:
        self.gram, self.df, self.kept, self.every = gram, df, kept, every
        self.threshold = chance_quantile(constants.CHANCE_INSTRUMENTS, len(gram)) ** 2
        self.whitening = None
        if every or constants.ROWS_FOR_ALL_INSTRUMENTS * len(gram) < df:
            values, axes = np.linalg.eigh(gram)
            self.whitening = axes[:, values > SPANNED] / np.sqrt(values[values > SPANNED])

    def __call__(self, products: Array, squares: Array, inflation: Array) -> Choice:
        """Choose at least as many instruments as there are columns to explain.

        ``products`` is instruments × columns. The columns have these sums of ``squares``, and the
        variance of their scores is ``inflation`` times that of independent rows.
        """
        chosen, every, strong = self.kept.tolist(), self.every, True
        for k in range(len(squares)):
            column = products[:, k], squares[k], inflation[k]
            picked, explained, best = self._forward(*column)
            chosen = list(dict.fromkeys(chosen + picked))
            leads = best > constants.STRONG_INSTRUMENT * self.threshold
            every = every or not leads or self._rest_matter(*column, explained, len(picked))
            strong = strong and (leads or self.together(*column) < constants.DENSE_SIGNAL_PVALUE)
        if every and self.whitening is not None:
            coef = self.whitening @ (self.whitening.T @ products)
            return Choice(np.arange(len(coef)), coef, strong)
        while len(chosen) < min(products.shape[1], len(self.gram)):
            rest = np.setdiff1d(range(len(self.gram)), chosen)
            coef = np.linalg.lstsq(self.gram[np.ix_(chosen, chosen)], products[chosen], None)[0]
            left = (products[rest] - self.gram[np.ix_(rest, chosen)] @ coef) ** 2 / squares
            chosen.append(int(rest[left.max(axis=1).argmax()]))
            strong = False
        index = np.sort(chosen).astype(np.intp)
        coef = np.linalg.lstsq(self.gram[np.ix_(index, index)], products[index], None)[0]
        return Choice(index, coef, strong)

    def leaders(self, products: Array, squares: Array, inflation: Array) -> Index:
        """The instruments that are strong for some column on their own."""
        noise = np.maximum(squares - products**2, SPANNED * squares) * inflation
        sizes = products**2 * self.df / noise
        return np.flatnonzero(sizes.max(axis=1) > constants.STRONG_INSTRUMENT * self.threshold)

    def _forward(
        self, products: Array, total: float, inflation: float
    ) -> tuple[list[int], float, float]:
        """The chosen instruments, what they explain, and the largest squared statistic."""
        left = products.copy()
        norms = np.ones(len(products))
        axes = np.empty((0, len(products)))
        chosen: list[int] = []
        explained = best = 0.0
        while constants.ROWS_PER_INSTRUMENT * len(chosen) < self.df:
            gains = np.where(norms > SPANNED, left**2 / np.maximum(norms, SPANNED), 0.0)
            k = int(gains.argmax())
            noise = max(total - explained - gains[k], SPANNED * total, TINY)
            size = gains[k] * (self.df - len(chosen) - 1) / (noise * inflation)
            best = max(best, size)
            if size <= self.threshold:
                break
            axis = (self.gram[k] - axes[:, k] @ axes) / np.sqrt(norms[k])
            left -= axis * left[k] / np.sqrt(norms[k])
            norms = norms - axis**2
            axes = np.vstack([axes, axis])
            chosen.append(k)
            explained = explained + gains[k]
        return chosen, explained, best

    def _rest_matter(
        self, products: Array, total: float, inflation: float, explained: float, count: int
    ) -> bool:
        """Whether the instruments beside the ``count`` chosen ones pass an F test together."""
        pvalue = self.together(products, total, inflation, explained, count)
        return pvalue < constants.DENSE_SIGNAL_PVALUE

    def together(
        self, products: Array, total: float, inflation: float, explained: float = 0, count: int = 0
    ) -> float:
        """The p-value of what all the instruments explain beyond what ``count`` of them did."""
        if self.whitening is None or not count < (rank := self.whitening.shape[1]) < self.df:
            return 1.0
        whole = float(np.sum((products @ self.whitening) ** 2))
        noise = max(total - whole, SPANNED * total, TINY) / (self.df - rank) * inflation
        ratio = max(whole - explained, 0.0) / (rank - count) / noise
        return float(fdtrc(rank - count, self.df - rank, ratio))


# Whether the instruments agree.


def overidentification(moments: Moments) -> ChiSquared | None:
    """Whether the instruments agree: Sargan's test, or with a sandwich that of Hansen (1982).

    It is None if there are no more instruments than columns.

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
    """The vector u at the estimate by two-stage least squares.

    With weak instruments its bias would pass for discord, so limited-information maximum likelihood
    takes its place there.
    """
    explained, rank = products.T @ products, len(products)
    share = linalg.eigvalsh(explained[1:, 1:], moments.squares[1:, 1:])[0]
    strength = share / max(1 - share, 1e-15) * (moments.df - rank) / rank
    kappa = 0.0
    if strength < constants.STRONG_FOR_SARGAN * np.sqrt(rank):
        kappa = linalg.eigvalsh(explained, moments.squares)[0]
    matrix = explained - kappa * moments.squares
    return np.append(1.0, -np.linalg.lstsq(matrix[1:, 1:], matrix[1:, 0], rcond=None)[0])
