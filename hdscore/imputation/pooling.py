"""Pooling the answers from m completed copies of the data.

:func:`pool` does it for any :class:`Estimates`, by Rubin's (1987) rules. Joint tests have rules of
their own, at the end of this file. Arrays have a row for each copy.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self, TypeVar, cast

import numpy as np
from scipy import special

from hdscore.analysis.analysis import Analysis
from hdscore.analysis.estimates import Coefficients, Estimates, WaldEstimates
from hdscore.exceptions import ConvergenceWarning
from hdscore.inference.multiplicity import Draws
from hdscore.numerics import distributions
from hdscore.numerics.arrays import TINY, Array, Index
from hdscore.numerics.roots import falling_roots
from hdscore.record import Caution

_NORMAL = 1e9  # degrees of freedom

Kind = TypeVar("Kind", bound=Estimates)


def pool(parts: Sequence[Kind]) -> Kind:
    """The estimates of all the copies together, from those of each."""
    first = parts[0]
    if len(parts) == 1:
        return first
    rules = Rubin(parts)
    shared = {"value": rules.value, "error": rules.error, "missing_information": rules.missing}
    if isinstance(first, WaldEstimates):
        matrix = None if first.matrix is None else rules.covariance()
        return replace(first, **shared, df=rules.df, matrix=matrix)
    kind: Any = PooledCoefficients if isinstance(first, Coefficients) else Pooled
    given = {k.name: getattr(first, k.name) for k in fields(kind) if k.name != "rules"}
    if isinstance(first, Coefficients):
        given["untested"] = np.full(len(first), np.nan)
    return cast(Kind, kind(**given | shared, rules=rules))


class Rubin:
    """Rubin's rules for the estimates ``parts`` of the copies.

    ``increase`` is the relative increase in each variance that the missing values cause, and
    ``missing`` the share of the variance that this makes. ``df`` are Barnard and Rubin's (1999).
    """

    def __init__(self, parts: Sequence[Estimates]) -> None:
        self.parts, values = list(parts), np.array([part.value for part in parts])
        self.errors = np.array([part.error for part in parts])
        within = np.mean(self.errors**2, axis=0)
        between = values.var(axis=0, ddof=1) / np.maximum(within, TINY)
        first = parts[0]
        self.increase = growth(between, len(parts), first.design_effects(), first.drawn_apart())
        self.missing = self.increase / (1 + self.increase)
        self.value, self.error = values.mean(axis=0), np.sqrt(within * (1 + self.increase))
        self.df = degrees(self.increase, len(parts), parts[0].df)

    def covariance(self) -> Array:
        """So few copies cannot estimate a matrix, so the correlations are those within them."""
        within = np.sum([part.covariance() for part in self.parts], axis=0)
        stretch = self.error / np.sqrt(np.diagonal(within))
        return within * np.outer(stretch, stretch)

    def statistics(self, statistics: Sequence[Array], which: Index | slice = slice(None)) -> Array:
        """The pooled statistics on ``df``, from those of the copies for some of the estimates."""
        return np.mean(np.array(statistics) * self.errors[:, which], axis=0) / self.error[which]


@dataclass(eq=False, repr=False, kw_only=True)
class Pooled(Estimates):
    """Pooled estimates whose statistic is a mean of the copies', and so keeps their tails.

    It is given as the value that has the same tail area on the first copy's degrees of freedom.
    """

    rules: Rubin

    def __getitem__(self, which: Index) -> Self:
        part = cast(Self, pool([copy[which] for copy in self.rules.parts]))
        part.alternative = self.alternative
        if "statistic" in vars(self):
            part.statistic = self.statistic[which]
        return part

    @property
    def first_copy(self) -> Estimates:
        return self.rules.parts[0]

    @property
    def pooled_df(self) -> tuple[float, float] | None:
        df = self.rules.df[np.isfinite(self.value)]
        return (float(df.min()), float(df.max())) if len(df) else None

    def covariance(self) -> Array:
        return self.rules.covariance()

    def statistics(self, null: Array) -> Array:
        found = [
            copy.statistic if np.array_equal(copy.null, null) else copy.statistics(null)
            for copy in self.rules.parts
        ]
        return self.wald_statistics(self.rules.statistics(found))

    def pivots(self, null: Array) -> Array:
        found = [copy.pivots(null) for copy in self.rules.parts]
        return self.wald_statistics(self.rules.statistics(found))

    def bounds(self, tail: float) -> Array:
        multiples = self.wald_multiples(tail)
        return np.column_stack([self._crossing(multiples), self._crossing(-multiples)])

    def draws(self, count: int) -> Draws:
        return self.rules.parts[0].draws(count)

    def wald_statistics(self, ratios: Array) -> Array:
        return distributions.t_scores(distributions.normal_scores(ratios, self.rules.df), self.df)

    def wald_multiples(self, tail: float) -> Array:
        return -special.stdtrit(self.rules.df, tail)

    def wald(self) -> tuple[float, int]:
        parts = self.rules.parts
        tests = [copy.wald() for copy in parts]
        pvalues = np.array([distributions.quadratic_pvalue(*test, self.df) for test in tests])
        gaps = np.array([whitened(copy.value - copy.null, copy.covariance()) for copy in parts])
        rank = max(rank for _, rank in tests)
        pvalue = pooled_quadratic(gaps, pvalues, rank, parts[0].design_effects().mean())
        return distributions.quadratic_quantile(max(pvalue, TINY), rank, self.df), rank

    def _crossing(self, wanted: Array) -> Array:
        """The null values at which the pooled statistics, on their own df, are as ``wanted``."""
        live = np.flatnonzero(np.isfinite(self.value))

        def gaps(which: Index, steps: Array) -> Array:
            t = live[which]
            null = self.value[t] + steps * self.error[t]
            found = [copy[t].pivots(null) for copy in self.rules.parts]
            return self.rules.statistics(found, t) - wanted[t]

        steps = np.full(len(wanted), np.nan)
        if len(live):
            steps[live] = falling_roots(gaps, -wanted[live], 1e-6)
        return self.value + steps * self.error


@dataclass(eq=False, repr=False, kw_only=True)
class PooledCoefficients(Pooled, Coefficients):
    """Pooled coefficients. What they show of the core, such as controls, is the first copy's."""

    def region(self, alpha: float) -> float:
        pooled = distributions.quadratic_quantile(alpha, len(self), float(self.rules.df.min()))
        return max(super().region(alpha), pooled)


@dataclass(eq=False, repr=False)
class PooledAnalysis(Analysis):
    """Estimates and tests are pooled. All else, such as the selection, is the first copy's."""

    parts: list[Analysis] = field(default_factory=list)

    @classmethod
    def of(cls, parts: list[Analysis]) -> Analysis:
        """Pool the analyses of the copies, if there are several."""
        first = parts[0]
        if len(parts) == 1:
            return first
        shared = first.context, first.method, first.tails, first.log
        pooled = cls(*shared, dummies=first.dummies, source=first.source, parts=parts)
        pooled._merge_logs()
        return pooled

    @property
    def copies(self) -> list[Analysis]:
        return self.parts

    def each(self, derive: Callable[[Analysis], Analysis]) -> Analysis:
        derived = [derive(copy) for copy in self.parts]
        return self if derived[0] is self.parts[0] else self.of(derived)

    def holding(self, positions: Index) -> tuple[Analysis, Index]:
        analysis = self.each(lambda copy: copy.holding(positions)[0])
        return analysis, self.parts[0].holding(positions)[1]

    def coefficients(self, positions: Index, null: Array | None = None) -> Coefficients:
        found = [copy.coefficients(positions, null) for copy in self.parts]
        if null is not None:  # a fit under the null may fail too
            for copy in found:
                copy.tested()
        self._merge_logs()
        return pool(found)

    def _merge_logs(self) -> None:
        """What one copy cannot estimate has no pooled estimate."""
        for copy in self.parts[1:]:
            self.log.rule_out(copy.log.reasons)
        if self.log.converged and not all(copy.log.converged for copy in self.parts):
            self.log.converged = False
            message = (
                "The fit to one of the imputed data sets did not converge, so the results may be "
                "wrong. Look for separation or extreme values, or leave out the columns with the "
                "most missing values."
            )
            self.log.caution(Caution("no convergence", message, ConvergenceWarning))


# The rules, on plain arrays


def growth(between: Any, copies: int, design_effect: Any, drawn_apart: float = 1.0) -> Array:
    """The relative increase in variance, for a variance ``between`` copies over that within.

    Rubin's (1 + 1/m) B / W, for the variances B between and W within the copies, supposes that the
    imputer knew how the data vary. It takes rows for independent and alike, and so passes on only a
    share 1 / (1 + r) of any noise beyond that, where r is B over the model's variance. That part of
    a sandwich is restored (Robins and Wang, 2000).

    Draws for whole clusters need no such help. If only a share of the rows was ``drawn_apart`` from
    its clusters, then r is at most what dropping those rows would add to the variance.
    """
    most = drawn_apart / (1 - drawn_apart) if drawn_apart < 1 else np.inf
    excess = (1 - 1 / design_effect) * ((1 + np.minimum(between * design_effect, most)) ** 2 - 1)
    return (1 + 1 / copies) * between + excess


def degrees(increase: Array, copies: int, df: Any) -> Array:
    """Barnard and Rubin's (1999) degrees of freedom, where complete data have ``df``."""
    missing, df = increase / (1 + increase), np.minimum(df, _NORMAL)
    return 1 / (missing**2 / (copies - 1) + (df + 3) / ((df + 1) * df) / (1 - missing))


def pooled_deviates(deviates: Array, design_effect: Any) -> Array:
    """Rubin's rules for statistics that are standard normal in complete data."""
    increase = growth(deviates.var(axis=0, ddof=1), len(deviates), design_effect)
    statistics = deviates.mean(axis=0) / np.sqrt(1 + increase)
    return distributions.normal_scores(statistics, degrees(increase, len(deviates), np.inf))


def pooled_pvalues(pvalues: Array, rank: int, design_effect: Any) -> Array:
    """The same for tests of a few degrees of freedom: D₂ of Li, Meng, Raghunathan and Rubin."""
    if (copies := len(pvalues)) == 1:
        return pvalues[0]
    forms = special.chdtri(rank, np.maximum(pvalues, TINY))
    between = np.sqrt(forms).var(axis=0, ddof=1)
    increase = growth(between, copies, design_effect)
    statistics = np.maximum(forms.mean(axis=0) / rank - (1 - 1 / copies) * between, 0.0)
    df = rank ** (-3 / copies) * degrees(increase, copies, np.inf)
    return special.fdtrc(rank, df, statistics / (1 + increase))


def pooled_quadratic(directions: Array, pvalues: Array, rank: int, design_effect: float) -> float:
    """The p-value of D₁ (Li, Raghunathan and Rubin, 1991), from the copies' whitened scores.

    Each copy's vector keeps its direction, and gets the length that its own p-value stands for.
    """
    lengths = np.sqrt(special.chdtri(rank, np.maximum(pvalues, TINY)))
    vectors = directions * (lengths / np.maximum(np.linalg.norm(directions, axis=1), TINY))[:, None]
    copies, rank = len(vectors), max(rank, 1)
    increase = growth(vectors.var(axis=0, ddof=1).sum() / rank, copies, design_effect)
    count = rank * (copies - 1)
    df = 4 + (count - 4) * (1 + (1 - 2 / count) / max(float(increase), 1e-4)) ** 2
    form = np.sum(vectors.mean(axis=0) ** 2) / (1 + increase)
    return distributions.quadratic_pvalue(form, rank, df)


def whitened(vector: Array, covariance: Array) -> Array:
    """Standardised scores times the symmetric inverse root of their correlations."""
    spread = np.sqrt(np.maximum(covariance.diagonal(), TINY))
    return distributions.correlation_power(covariance, -0.5) @ (vector / spread)
