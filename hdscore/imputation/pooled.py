"""The analyses of several completed copies of the data, answering as one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from hdscore.analysis.analysis import Analysis, Tested
from hdscore.analysis.cautions import Caution
from hdscore.analysis.variables import Effects
from hdscore.exceptions import ConvergenceWarning
from hdscore.inference.pooling import Rubin
from hdscore.inference.tails import NormalTails
from hdscore.numerics import distributions
from hdscore.numerics.arrays import Array, Index


@dataclass
class PooledEffects(Effects):
    """The fields of the first copy's effects, with the values and errors of them all."""

    parts: list[Effects]
    rules: Rubin

    @classmethod
    def of(cls, tails: list[NormalTails], parts: list[Effects]) -> PooledEffects:
        """Pool the effects of each copy."""
        units, origins = np.array([(own.unit, own.origin) for own in parts]).transpose(1, 0, 2)
        rules = Rubin(tails, [own.estimates for own in parts], units, origins)
        return cls(parts[0].columns, parts[0].estimates, units[0], origins[0], parts, rules)

    @property
    def value(self) -> Array:
        return self.rules.value

    @property
    def error(self) -> Array:
        return self.rules.error

    @property
    def missing_information(self) -> Array:
        return self.rules.increase / (1 + self.rules.increase)

    def wald(self, gaps: Array) -> Array:
        return self.rules.in_common(gaps)

    def multiples(self, quantile: float) -> Array:
        return self.rules.own_quantiles(quantile)

    def __getitem__(self, which: Index) -> Effects:
        return self.of(list(self.rules.tails), [own[which] for own in self.parts])


@dataclass(eq=False, repr=False)
class Pooled(Analysis):
    """Estimates and tests are pooled. All else, such as the selection, is the first copy's."""

    parts: list[Analysis] = field(default_factory=list)

    @classmethod
    def of(cls, parts: list[Analysis]) -> Pooled:
        """Pool the analyses of the copies."""
        first = parts[0]
        shared = first.context, first.method, first.tails, first.log
        pooled = cls(*shared, dummies=first.dummies, source=first.source, parts=parts)
        pooled._merge_logs()
        return pooled

    @property
    def copies(self) -> list[Analysis]:
        return self.parts

    def each(self, derive: Callable[[Analysis], Analysis]) -> Analysis:
        derived = [derive(own) for own in self.parts]
        return self if derived[0] is self.parts[0] else self.of(derived)

    def holding(self, columns: Index) -> tuple[Analysis, Index]:
        return self.each(lambda own: own.holding(columns)[0]), self.parts[0].holding(columns)[1]

    def effects(self, columns: Index) -> PooledEffects:
        return self._pooled([own.effects(columns) for own in self.parts])

    def test(self, columns: Index, null: Array) -> Tested:
        tests = [own.test(columns, null) for own in self.parts]
        effects = self._pooled([own.effects for own in tests])
        statistics = effects.rules.statistics(np.array([own.statistics for own in tests]))
        pvalues = distributions.pvalue(statistics, self.covariance.df)
        return Tested(effects, null, statistics, pvalues)

    def covariance_of(self, effects: Effects) -> pd.DataFrame:
        # So few copies cannot estimate a matrix, so the correlations are those within them.
        assert isinstance(effects, PooledEffects)
        pairs = zip(self.parts, effects.parts, strict=True)
        within = sum((own.covariance_of(part) for own, part in pairs), start=0)
        stretch = effects.error / np.sqrt(np.diagonal(within))
        return within * np.outer(stretch, stretch)

    def bound(self, effects: Effects, quantile: float) -> Array:
        assert isinstance(effects, PooledEffects)
        with self.threads():
            return effects.rules.bounds(quantile)

    def region(self, effects: Effects, alpha: float) -> float:
        assert isinstance(effects, PooledEffects)
        count, df = len(effects.columns), float(effects.rules.df.min())
        return max(
            super().region(effects, alpha), distributions.quadratic_quantile(alpha, count, df)
        )

    def _pooled(self, parts: list[Effects]) -> PooledEffects:
        self._merge_logs()
        return PooledEffects.of([own.tails for own in self.parts], parts)

    def _merge_logs(self) -> None:
        """What one copy cannot estimate has no pooled estimate."""
        for own in self.parts[1:]:
            self.log.rule_out(own.log.reasons)
        if self.log.converged and not all(own.log.converged for own in self.parts):
            self.log.converged = False
            message = (
                "The fit of a completed copy of the data did not converge, so the results may be "
                "wrong. Look for separation or extreme values, or leave out the emptiest columns."
            )
            self.log.caution(Caution("no convergence", message, ConvergenceWarning))
