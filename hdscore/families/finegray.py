"""The subdistribution hazard of Fine and Gray (1999), for competing risks.

A row's status is 1 for the cause of interest, −1 for another one, and 0 if it is censored.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from hdscore.families.cox import Cox, CoxHessian, CoxLoss, accumulate
from hdscore.helpers.arrays import TINY, Array, by_row
from hdscore.losses.loss import Loss, Point, Sample
from hdscore.losses.simulation import Simulator


class FineGray(Cox):
    """Proportional subdistribution hazards, with Breslow's handling of ties.

    Parameters
    ----------
    cause : int or str
        The status of interest. The status 0 is censored, and any other one competes.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse(family="finegray")
    >>> family = hdscore.families.FineGray(cause=1)
    >>> hdscore.glm("Surv(y, event) ~ .", data, family).test("x2").pvalue < 0.05
    True
    """

    name = "finegray"
    robust_by_default = True
    cov_types = ("HC0", "HC1", "cluster")
    cov_limit = "its weighted risk sets make no likelihood, and give rows no leverages"
    ratio = "subhazard_ratio"

    def __init__(self, cause: Any = 1) -> None:
        self.cause, self.ties = cause, "breslow"

    def reading(self) -> dict[str, Any]:
        return {**super().reading(), "cause": self.cause}

    def bind(self, sample: Sample) -> Loss:
        return _FineGrayLoss(sample)

    def simulator(self, sample: Sample, eta: Array, df: float, robust: bool) -> Simulator:
        return _FineGrayLoss(sample).simulator(eta)

    def describe(self) -> str:
        return f"{self.name} (cause {self.cause!r})"

    def in_words(self) -> str:
        return (
            f"a model of the subdistribution hazard of cause {self.cause!r} (Fine and Gray, 1999)"
        )

    def facts(self, sample: Sample) -> list[tuple[str, str]]:
        competing = sample.counts @ (sample.y[:, 1] < 0)
        return [*super().facts(sample), ("Competing Events", f"{competing:,.0f}")]


class _FineGrayLoss(CoxLoss):
    """A row with a competing event at s stays at risk at t, with the weight G(t) / G(s).

    G is the Kaplan–Meier chance of being uncensored just before a time, within each stratum.
    """

    def __init__(self, sample: Sample) -> None:
        time, status = sample.y.T
        super().__init__(replace(sample, y=np.column_stack([time, status > 0])), efron=False)
        self.censored = sample.weights * (status == 0)
        self.present = np.maximum(self._later(self.sum_rows @ sample.weights, own=True), TINY)
        self.censoring = self.sum_rows @ self.censored / self.present  # its hazard in each slot
        self.uncensored = np.exp(self._earlier(np.log(np.maximum(1 - self.censoring, 1e-100))))
        self.kept = (status < 0) / self.uncensored[self.slot]

    def over_risk_sets(self, rows: Array) -> Array:
        stayed = by_row(self.uncensored, rows) * self._gone(rows)
        return super().over_risk_sets(rows) + stayed[self.term_slot]

    def over_terms(self, terms: Array) -> Array:
        return super().over_terms(terms) + by_row(self.kept, terms) * self._ahead(terms)[self.slot]

    def row_scores(self, point: Point, vectors: Array) -> Array:
        """With each row's effect on G, which was estimated."""
        hessian = point.hessian
        assert isinstance(hessian, CoxHessian)
        hazards, risk = hessian.hazards[:, None], hessian.risk[:, None]
        # What the rows that had left before each slot add to the gradient from that slot on
        added = self._gone(risk * vectors) * self._ahead(hazards, own=True)
        added -= self._gone(risk) * self._ahead(hazards * hessian.means(vectors), own=True)
        added /= self.present[:, None]
        expected = self._earlier(self.censoring[:, None] * added, own=True)[self.slot]
        effects = (
            self.censored[:, None] * added[self.slot] - self.sample.weights[:, None] * expected
        )
        return super().row_scores(point, vectors) - effects

    def simulator(self, eta: Array) -> Simulator:
        """Events by Breslow's baseline, else a competing one as observed; and censoring by G."""
        hessian, time = self.at(eta).hessian, self.sample.y[:, 0]
        assert isinstance(hessian, CoxHessian)
        times, risk = np.zeros(len(self.opens)), hessian.risk / self.sample.weights
        times[self.slot], homes = time, np.cumsum(self.opens) - 1
        censoring = -np.log(np.maximum(1 - self.censoring, 1e-100))
        competing = self.sum_rows @ (self.sample.weights * self.kept)
        # Who is still followed at the end may have no event at all.
        unended = self.opens * self.present * self.censoring / self.uncensored
        total = np.bincount(homes, competing + unended)[homes[self.slot]]
        steps = self.sum_terms @ hessian.hazards, competing, censoring
        curves = [self._earlier(own, own=True) for own in steps]

        def draw(u: Array, rng: np.random.Generator) -> Array:
            needed = -np.log1p(-u) / risk, total * rng.random(len(u)), rng.exponential(size=len(u))
            reached = np.empty((3, len(u)))
            for home in range(homes[-1] + 1):
                slots, rows = np.flatnonzero(homes == home)[::-1], homes[self.slot] == home
                for out, curve, level in zip(reached, curves, needed, strict=True):
                    places = np.searchsorted(curve[slots], level[rows], "right")
                    out[rows] = np.append(times[slots], np.inf)[places]
            event, other, end = reached[0], reached[1], np.minimum(reached[2], time.max())
            first, status = np.where(
                np.isinf(event), [other, -np.ones(len(u))], [event, np.ones(len(u))]
            )
            return np.column_stack([np.minimum(first, end), status * (first <= end)])

        return draw

    def _gone(self, rows: Array) -> Array:
        """The sum over the rows with a competing event before each slot, each over its G."""
        return self._earlier(self.sum_rows @ (by_row(self.kept, rows) * rows))

    def _ahead(self, terms: Array, own: bool = False) -> Array:
        """The sum over the terms after each slot, each times its G."""
        return self._later(by_row(self.uncensored, terms) * (self.sum_terms @ terms), own)

    def _earlier(self, values: Array, own: bool = False) -> Array:
        """Sums over the stratum's earlier slots, and perhaps over each slot's ``own`` value."""
        closes = by_row(~np.append(self.opens[1:], True), values)
        shifted = values.copy() if own else np.roll(values, -1, axis=0) * closes
        return accumulate(shifted, self.opens, reverse=True)

    def _later(self, values: Array, own: bool = False) -> Array:
        shifted = values.copy() if own else np.roll(values, 1, axis=0) * by_row(~self.opens, values)
        return accumulate(shifted, self.opens, reverse=False)
