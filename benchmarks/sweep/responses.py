"""The laws of the response, chosen from what a family declares, so that a new one joins.

Each turns uniform variables into responses, so clusters can share a part of their noise while
every row keeps the model's own law.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import special, stats
from scipy.optimize import brentq

from hdscore.families import BinomialLink, Family, LogBinomial, Ordinal, Tweedie

Rng = np.random.Generator
NEEDS_SANDWICH = ("heteroskedastic", "overdispersed")
_LARGEST_SHIFT = 5.0  # of one row's log odds or log rate by one column


@dataclass(frozen=True)
class Additive:
    """η plus noise of variance 1."""

    noise: str
    noises = ("light", "skewed", "heteroskedastic")
    takes_precisions = True
    largest_shift = np.inf

    @property
    def pattern(self) -> np.ndarray:
        """The multiple of η in each linear predictor, after a 0 for the reference."""
        return np.arange(2.0)

    def information(self, n: int) -> float:
        """About how much one of n rows tells of η."""
        return 1.0

    def draw(
        self, rng: Rng, u: np.ndarray, eta: np.ndarray, precision: np.ndarray, x: np.ndarray
    ) -> np.ndarray:
        """Responses at the quantiles ``u``. The spread may depend on the first columns, ``x``."""
        errors = special.ndtri(u)
        if self.noise == "skewed":
            errors = (np.exp(errors) - np.exp(0.5)) / np.sqrt(np.e * (np.e - 1))
        if self.noise == "heteroskedastic":
            spread = 0.5 + np.minimum(np.abs(x), 3).sum(axis=1)
            errors = errors * spread / np.sqrt(np.mean(spread**2))
        return eta + errors / np.sqrt(precision)

    def keywords(self, n: int) -> dict[str, np.ndarray]:
        """What else the model must be told."""
        return {}

    def coarsen(self, y: np.ndarray) -> np.ndarray:
        """Responses as a table of frequencies would record them."""
        return np.round(4 * y) / 4


class Binary(Additive):
    """40% of cases, or 10% but at least 15."""

    noises = ("light", "rare events")
    largest_shift = _LARGEST_SHIFT

    def _share(self, n: int) -> float:
        return 0.4 if self.noise == "light" else max(0.1, 15 / n)

    def information(self, n: int) -> float:
        return self._share(n) * (1 - self._share(n))

    def draw(
        self, rng: Rng, u: np.ndarray, eta: np.ndarray, precision: np.ndarray, x: np.ndarray
    ) -> np.ndarray:
        level = brentq(lambda a: special.expit(a + eta).mean() - self._share(len(u)), -40, 40)
        return stats.binom.ppf(u, precision, special.expit(level + eta)) / precision

    def coarsen(self, y: np.ndarray) -> np.ndarray:
        return y


class Counts(Binary):
    """Poisson with mean 3 or 0.2, or geometric with mean 20."""

    noises = ("light", "rare events", "overdispersed")

    def information(self, n: int) -> float:
        return {"light": 3.0, "overdispersed": 1.0}.get(self.noise, max(0.2, 20 / n))

    def draw(
        self, rng: Rng, u: np.ndarray, eta: np.ndarray, precision: np.ndarray, x: np.ndarray
    ) -> np.ndarray:
        means = precision * np.exp(eta) / np.exp(eta).mean()
        if self.noise == "overdispersed":
            return np.floor(np.log(u) / -np.log1p(1 / (20 * means))) / precision
        return stats.poisson.ppf(u, self.information(len(u)) * means) / precision


class Tilted(Counts):
    """For a loss that wants an exponential family, whose skewed member here is Poisson's."""

    noises = ("light", "skewed")

    def information(self, n: int) -> float:
        return 1.0 if self.noise == "light" else 0.5

    def draw(
        self, rng: Rng, u: np.ndarray, eta: np.ndarray, precision: np.ndarray, x: np.ndarray
    ) -> np.ndarray:
        additive = self.noise == "light" or not eta.any()
        return (Additive if additive else Counts).draw(self, rng, u, eta, precision, x)

    def coarsen(self, y: np.ndarray) -> np.ndarray:
        return Additive.coarsen(self, y)


class Survival(Binary):
    """Exponential times, with 20% censored, or 80% but at least 20 events."""

    noises = ("light", "heavy censoring")
    takes_precisions = False

    def information(self, n: int) -> float:
        return 0.8 if self.noise == "light" else max(0.2, 20 / n)

    def draw(
        self, rng: Rng, u: np.ndarray, eta: np.ndarray, precision: np.ndarray, x: np.ndarray
    ) -> np.ndarray:
        share = self.information(len(u))
        level = brentq(lambda a: special.expit(a + eta).mean() - share, -40, 40)
        death, censoring = -np.log(u) * np.exp(-level - eta), rng.exponential(size=len(u))
        return np.column_stack([np.minimum(death, censoring), death <= censoring])

    def coarsen(self, y: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ceil(40 * stats.rankdata(y[:, 0]) / len(y)), y[:, 1]])


class Intervals(Survival):
    """Rows that enter late, at times of their own, and are followed as before."""

    def draw(
        self, rng: Rng, u: np.ndarray, eta: np.ndarray, precision: np.ndarray, x: np.ndarray
    ) -> np.ndarray:
        time, event = super().draw(rng, u, eta, precision, x).T
        start = rng.exponential(2 * np.median(time), len(u))
        return np.column_stack(
            [start, np.maximum(start + time, np.nextafter(start, np.inf)), event]
        )

    def coarsen(self, y: np.ndarray) -> np.ndarray:
        return y


class Overdispersed(Counts):
    """Negative binomial with θ = 1 and mean 10, or θ = 0.5 and mean 0.5; or Poisson with mean 3."""

    noises = ("light", "rare events", "Poisson")
    takes_precisions = False

    def information(self, n: int) -> float:
        return {"light": 0.9, "Poisson": 3.0}.get(self.noise, 0.25)

    def draw(
        self, rng: Rng, u: np.ndarray, eta: np.ndarray, precision: np.ndarray, x: np.ndarray
    ) -> np.ndarray:
        size, mean = {"light": (1.0, 10.0), "Poisson": (1e8, 3.0)}.get(self.noise, (0.5, 0.5))
        means = mean * np.exp(eta - np.median(eta))
        return stats.nbinom.ppf(u, size, size / (size + means))


class Matched(Binary):
    """Pairs, or sets of four with one case or two. Sets lie within the sweep's 50 clusters."""

    noises = ("pairs", "one case", "two cases")
    takes_precisions = False

    def information(self, n: int) -> float:
        return {"pairs": 1 / 8, "one case": 9 / 64}.get(self.noise, 3 / 16)

    def keywords(self, n: int) -> dict[str, np.ndarray]:
        turn, cluster = np.divmod(np.arange(n), 50)
        return {"strata": turn // (2 if self.noise == "pairs" else 4) * 50 + cluster}

    def draw(
        self, rng: Rng, u: np.ndarray, eta: np.ndarray, precision: np.ndarray, x: np.ndarray
    ) -> np.ndarray:
        y, sets = np.zeros(len(u)), self.keywords(len(u))["strata"]
        for rows in (np.flatnonzero(sets == k) for k in np.unique(sets)):
            cases = 1 + (self.noise == "two cases" and len(rows) > 2)
            subsets = np.array(list(itertools.combinations(rows, cases)))
            y[subsets[np.argmax(eta[subsets].sum(axis=1) + rng.gumbel(size=len(subsets)))]] = 1
        return y


class Classes(Binary):
    """Three or five equal classes, or three of which one has 8% of the rows, but at least 10."""

    noises = ("three classes", "a rare class", "five classes")
    takes_precisions = False

    @property
    def pattern(self) -> np.ndarray:
        return np.array([0, 1, -1, 0.5, 0] if self.noise == "five classes" else [0, 1, -1])

    def _shares(self, n: int) -> np.ndarray:
        rare, count = max(0.08, 10 / n), len(self.pattern)
        equal = np.full(count, 1 / count)
        return np.array([0.6 - rare, 0.4, rare]) if self.noise == "a rare class" else equal

    def information(self, n: int) -> float:
        return float(np.cov(self.pattern, aweights=self._shares(n), ddof=0))

    def draw(
        self, rng: Rng, u: np.ndarray, eta: np.ndarray, precision: np.ndarray, x: np.ndarray
    ) -> np.ndarray:
        shares = self._shares(len(u))
        odds = np.outer(eta, self.pattern)
        for _ in range(30):
            odds += np.log(shares / special.softmax(odds, axis=1).mean(axis=0))
        below = special.softmax(odds, axis=1).cumsum(axis=1)[:, :-1]
        return np.sum(u[:, None] > below, axis=1).astype(float)


class Ordered(Binary):
    """Four or ten equal levels; five of which two have 2% each; or three with 85% in the lowest."""

    family: Ordinal
    noises = ("four levels", "rare levels", "mostly the lowest", "ten levels")
    takes_precisions = False

    def _shares(self, n: int) -> np.ndarray:
        if self.noise == "rare levels":
            return np.array([0.3, 0.02, 0.4, 0.26, 0.02])
        if self.noise == "mostly the lowest":
            rest = max(0.15, 20 / n)
            return np.array([1 - rest, 2 * rest / 3, rest / 3])
        return np.full(count := 4 if self.noise == "four levels" else 10, 1 / count)

    def thresholds(self, eta: np.ndarray, n: int) -> np.ndarray:
        """Those that give the levels their shares."""

        def excess(threshold: float, share: float) -> float:
            return self.family.cumulative(threshold - eta).mean() - share

        return np.array([brentq(excess, -60, 60, (k,)) for k in self._shares(n).cumsum()[:-1]])

    def information(self, n: int) -> float:
        densities = np.r_[0, self.family.density(self.thresholds(np.zeros(1), n)), 0]
        return float(np.sum(np.diff(densities) ** 2 / self._shares(n)))

    def draw(
        self, rng: Rng, u: np.ndarray, eta: np.ndarray, precision: np.ndarray, x: np.ndarray
    ) -> np.ndarray:
        below = self.family.cumulative(self.thresholds(eta, len(u)) - eta[:, None])
        return np.sum(u[:, None] > below, axis=1).astype(float)


class Linked(Binary):
    """The same shares under the ``family``'s link. No risk under the log link is above 0.9."""

    family: Family
    largest_shift = 3.0

    def _level(self, n: int, eta: np.ndarray) -> float:
        level = brentq(lambda a: self.family.mean(a + eta).mean() - self._share(n), -40, 40)
        return min(level, np.log(0.9) - eta.max()) if self.family.name == "log-binomial" else level

    def information(self, n: int) -> float:
        return float(self.family.hessian(np.zeros(1), np.full(1, self._level(n, np.zeros(1))))[0])

    def draw(
        self, rng: Rng, u: np.ndarray, eta: np.ndarray, precision: np.ndarray, x: np.ndarray
    ) -> np.ndarray:
        chances = self.family.mean(self._level(len(u), eta) + eta)
        return stats.binom.ppf(u, precision, chances) / precision


class Amounts(Additive):
    """Mean exp(η) and the ``family``'s variance, with φ = ½: its own law, or lognormal.

    Its own is Gamma, inverse Gaussian or, between the powers 1 and 2, Tweedie's with zeros.
    """

    family: Tweedie
    noises = ("light", "skewed")
    largest_shift = 3.0

    def information(self, n: int) -> float:
        return 2.0

    def draw(
        self, rng: Rng, u: np.ndarray, eta: np.ndarray, precision: np.ndarray, x: np.ndarray
    ) -> np.ndarray:
        means, power = np.exp(eta), self.family.power
        sizes = 2 * precision * means ** (2 - power)  # the squared mean over the variance
        if self.noise == "skewed":
            variance = np.log1p(1 / sizes)
            return means * np.exp(np.sqrt(variance) * special.ndtri(u) - variance / 2)
        if power == 3:
            return means * sizes * stats.invgauss.ppf(u, 1 / sizes)
        if power >= 2:
            return np.maximum(means * special.gammaincinv(sizes, u) / sizes, 1e-30)
        counts = stats.poisson.ppf(u, sizes / (2 - power))
        return rng.gamma(counts * (2 - power) / (power - 1)) * (power - 1) * means / sizes

    def coarsen(self, y: np.ndarray) -> np.ndarray:
        return y


class Located(Additive):
    """For robust and quantile fits, whose weights are no precisions."""

    takes_precisions = False

    def coarsen(self, y: np.ndarray) -> np.ndarray:
        return np.round(20 * y) / 20


class Grouped(Additive):
    """Half the variance is that of 50 groups, or of a dozen."""

    noises = ("light", "skewed", "12 groups")

    def keywords(self, n: int) -> dict[str, np.ndarray]:
        return {"groups": np.arange(n) % (12 if self.noise == "12 groups" else min(50, n // 3))}

    def draw(
        self, rng: Rng, u: np.ndarray, eta: np.ndarray, precision: np.ndarray, x: np.ndarray
    ) -> np.ndarray:
        shared = rng.standard_normal(50)[self.keywords(len(u))["groups"]]
        return super().draw(rng, u, eta + shared, precision, x)


class Competing(Survival):
    """Fine and Gray's own design: at η = 0, 60% of the rows have the cause of interest."""

    largest_shift = 3.0

    def information(self, n: int) -> float:
        return 0.5 if self.noise == "light" else 0.25

    def draw(
        self, rng: Rng, u: np.ndarray, eta: np.ndarray, precision: np.ndarray, x: np.ndarray
    ) -> np.ndarray:
        needed = -np.expm1(np.log(u) * np.exp(-eta)) / 0.6
        time = -np.log1p(-np.where(needed < 1, needed, rng.random(len(u))))
        censoring = rng.exponential(4.0 if self.noise == "light" else 0.7, len(u))
        return np.column_stack(
            [np.minimum(time, censoring), (time <= censoring) * np.where(needed < 1, 1, -1)]
        )


_BY_NAME = {
    "clogit": Matched,
    "negbin": Overdispersed,
    "rlm": Located,
    "quantreg": Located,
    "mixedlm": Grouped,
    "finegray": Competing,
}


def law_for(family: Family) -> type[Additive]:
    """The law under which a family's coefficients are the simulated ones."""
    if family.name in _BY_NAME:
        return _BY_NAME[family.name]
    if isinstance(family, Tweedie):
        return type("Amounts", (Amounts,), {"family": family})
    if isinstance(family, BinomialLink | LogBinomial):
        shift = {"largest_shift": 1.2} if family.name == "log-binomial" else {}
        return type("Linked", (Linked,), {"family": family, **shift})
    if isinstance(family, Ordinal):
        shift = {"largest_shift": Linked.largest_shift} if family.link == "probit" else {}
        return type("Ordered", (Ordered,), {"family": family, **shift})
    if family.capabilities.response != "numeric":
        return {"binary": Binary, "survival": Survival, "classes": Classes}[
            family.capabilities.response
        ]
    if np.allclose(family.mean(np.arange(3.0)), np.exp(np.arange(3.0))):
        return Counts
    return Additive if family.capabilities.has_intercept else Tilted
