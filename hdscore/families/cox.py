"""Cox's partial likelihood, with risk sets as cumulative sums over sorted times."""

from __future__ import annotations

from typing import Literal

import numpy as np
from scipy.special import expit

from hdscore.core.basis import Basis
from hdscore.core.columns import Columns
from hdscore.core.hessians import Centred, Hessian
from hdscore.core.range_sums import RangeSums
from hdscore.exceptions import OptionError
from hdscore.families.family import Family
from hdscore.helpers.arrays import TINY, Array, Index, Mask, by_row, column_dots, row_dots, summing
from hdscore.helpers.compiled import kernel
from hdscore.losses.loss import Concerns, Loss, Point, Rows, Sample
from hdscore.losses.simulation import Simulator, intervals, survival
from hdscore.saddlepoint.error_distributions import ErrorDistribution, PoissonCounts

_FEW_EVENTS = 10


class Cox(Family):
    """Proportional hazards for right-censored times, or for intervals from a start to a stop.

    Parameters
    ----------
    ties : {"efron", "breslow"}
        The approximation for tied times.

    Examples
    --------
    >>> import hdscore
    >>> data = hdscore.datasets.make_sparse(family="cox")
    >>> hdscore.glm("Surv(y, event) ~ .", data, hdscore.families.Cox("breslow"))
    <hdscore cox model 'Surv(y, event) ~ .', 200 x 500>
    """

    name = "cox"
    likelihood = True
    response = "survival"
    row_wise = False
    has_intercept = False
    separable = True
    keeps_limit = True
    cov_types: tuple[str, ...] = ("nonrobust", "HC0", "HC1", "cluster")
    cov_limit = "a partial likelihood gives rows no leverages"
    keywords = (*Family.keywords, "strata")
    instead_of_absorbing = "Pass the factor as strata=, or write it as C(name) before the bar."
    ratio = "hazard_ratio"

    def __init__(self, ties: Literal["efron", "breslow"] = "efron") -> None:
        if ties not in ("efron", "breslow"):
            raise OptionError(f"ties={ties!r} is not known. Use 'efron' or 'breslow'.")
        self.ties = ties

    def mean(self, eta: Array) -> Array:
        return np.exp(eta)

    def describe(self) -> str:
        return f"{self.name} ({self.ties} ties)"

    def in_words(self) -> str:
        ties = "Efron's (1977)" if self.ties == "efron" else "Breslow's"
        return f"a proportional hazards model (Cox, 1972), with {ties} handling of ties,"

    def facts(self, sample: Sample) -> list[tuple[str, str]]:
        return [("No. Events", f"{sample.counts @ (sample.y[:, -1] > 0):,.0f}")]

    def bind(self, sample: Sample) -> Loss:
        return CoxLoss(sample, efron=self.ties == "efron")

    def error_distribution(self, sample: Sample, robust: bool, fitted: Rows) -> ErrorDistribution:
        return PoissonCounts(sample, robust)

    def simulator(self, sample: Sample, eta: Array, df: float, robust: bool) -> Simulator:
        if sample.y.shape[1] == 2:
            return survival(sample, eta + sample.offset)
        return intervals(sample, eta + sample.offset)

    def fold_labels(self, sample: Sample) -> Array:
        return sample.y[:, -1] > 0

    def residuals(self, sample: Sample, point: Point) -> Array:
        return -point.gradient / sample.weights

    def concerns(self, sample: Sample, point: Point, df_resid: float, robust: bool) -> Concerns:
        events = sample.counts @ (sample.y[:, -1] > 0)
        if events >= _FEW_EVENTS:
            return {}
        return {
            "rare events": (
                f"has very rare events: {events:.0f} in all, too few for the normal approximation. "
                "Treat p-values and intervals as rough, or collect more events."
            )
        }


class CoxLoss(Loss):
    """Rows that share a stratum and a time form a slot; slots run from late to early.

    The likelihood has one term a death (Efron) or a slot (Breslow). A term's risk set is its
    slot and those before it in the stratum, less the share ``efron_shares`` of the slot's deaths,
    and less the rows that have yet to start.
    """

    def __init__(self, sample: Sample, efron: bool) -> None:
        self.sample = sample
        self.total = float(sample.weights.sum())
        time, self.event = sample.y.T[-2:]
        n = len(time)
        self.strata = np.zeros(n, np.intp) if sample.strata is None else sample.strata
        order = np.lexsort((-time, self.strata))
        new_stratum = np.append(True, np.diff(self.strata[order]) != 0)
        new_slot = new_stratum | np.append(True, np.diff(time[order]) != 0)
        self.slot = np.empty(n, np.intp)
        self.slot[order] = np.cumsum(new_slot) - 1
        self.opens = new_stratum[new_slot]
        slots = len(self.opens)
        self.sum_rows = summing(self.slot, slots)
        self.sum_strata = summing(self.strata, self.strata.max() + 1)
        self.by_stratum, self.stratum_starts = order, np.flatnonzero(new_stratum)
        self.deaths = sample.weights * self.event
        self.spans = self._spans(order[new_slot]) if sample.y.shape[1] == 3 else None

        tied = np.rint(self.sum_rows @ (sample.counts * self.event)).astype(np.intp)
        terms = tied if efron else np.minimum(tied, 1)
        self.term_slot = np.repeat(np.arange(slots), terms)
        self.sum_terms = summing(self.term_slot, slots)
        self.terms_in_slot = np.maximum(terms, 1)
        rank = np.arange(len(self.term_slot)) - (np.cumsum(terms) - terms)[self.term_slot]
        self.efron_shares = rank / terms[self.term_slot]
        self.term_weights = ((self.sum_rows @ self.deaths) / self.terms_in_slot)[self.term_slot]

    def _spans(self, leaders: Index) -> RangeSums | None:
        """The slots in which each row is at risk, unless none enters late."""
        start, stop = self.sample.y.T[:2]
        times, ranks = np.unique(np.append(stop[leaders], start), return_inverse=True)
        keys = np.append(self.strata[leaders], self.strata) * len(times) - ranks
        exits = np.searchsorted(keys[: len(leaders)], keys[len(leaders) :])
        late = np.append(self.strata[leaders], -1)[exits] == self.strata
        return RangeSums(self.slot, exits, len(leaders)) if late.any() else None

    def over_risk_sets(self, rows: Array) -> Array:
        """Sum values of rows over each term's risk set."""
        if self.spans is None:
            at_risk = accumulate(self.sum_rows @ rows, self.opens, reverse=False)
        else:
            at_risk = self.spans.at_places(rows)
        dying = self.sum_rows @ (by_row(self.event, rows) * rows)
        return at_risk[self.term_slot] - by_row(self.efron_shares, rows) * dying[self.term_slot]

    def over_terms(self, terms: Array) -> Array:
        """Sum values of terms over the risk sets that hold each row: the transpose."""
        if self.spans is None:
            exposed = accumulate(self.sum_terms @ terms, self.opens, reverse=True)[self.slot]
        else:
            exposed = self.spans.at_rows(self.sum_terms @ terms)
        spared = self.sum_terms @ (by_row(self.efron_shares, terms) * terms)
        return exposed - by_row(self.event, terms) * spared[self.slot]

    def at(self, eta: Array) -> Point:
        full = self._below_peaks(eta + self.sample.offset)
        risk = self.sample.weights * np.exp(np.maximum(full, -300))
        hessian = CoxHessian(self, risk)
        value = self.term_weights @ np.log(hessian.totals) - self.deaths @ full
        return Point(eta, float(value), hessian.expected - self.deaths, hessian)

    def along(self, eta: Array, left: Array, right: Array) -> tuple[Rows, Array]:
        full = self._below_peaks(eta + self.sample.offset[:, None])
        risk = self.sample.weights[:, None] * np.exp(np.maximum(full, -300))
        totals = self.over_risk_sets(risk)
        expected = risk * self.over_terms(self.term_weights[:, None] / totals)
        rows = Rows(eta, self.deaths[:, None] - expected, expected)
        first = self.centred(rows, left)
        second = first if right is left else self.centred(rows, right)
        means = self.over_risk_sets(risk * first) / totals
        others = means if right is left else self.over_risk_sets(risk * second) / totals
        return rows, column_dots(first, expected * second) - self.term_weights @ (means * others)

    def moved(self, point: Point, shifts: Array) -> Array:
        # The baseline hazard stays at Breslow's estimate.
        expected = (point.gradient + self.deaths)[:, None]
        return expected * np.expm1(np.minimum(shifts, 300)) - self.deaths[:, None] * shifts

    def centred(self, rows: Rows, vectors: Array) -> Array:
        totals = np.maximum(self.sum_strata @ rows.curvatures, TINY)
        return vectors - (self.sum_strata @ (rows.curvatures * vectors) / totals)[self.strata]

    def _below_peaks(self, full: Array) -> Array:
        """The predictor less its largest value in the stratum, so that exp cannot overflow."""
        return full - np.maximum.reduceat(full[self.by_stratum], self.stratum_starts)[self.strata]

    def expected_hessian(self, point: Point) -> Hessian:
        # A row weighs as its chance of an event, which is logistic in eta if the censoring
        # hazard is proportional to the baseline's. Bisection matches the number of events.
        weights, full = self.sample.weights, point.eta + self.sample.offset
        low, high = -full.max() - 20, -full.min() + 20
        for _ in range(45):
            middle = (low + high) / 2
            chances = weights * expit(full + middle)
            low, high = (middle, high) if chances.sum() < self.deaths.sum() else (low, middle)
        return Centred(chances, self.strata)

    def information_df(self, point: Point) -> float:
        # Satterthwaite's count: a row weighs as its cumulative hazard, which is random.
        hessian = point.hessian
        assert isinstance(hessian, CoxHessian)
        return float(hessian.trace**2 / np.sum(hessian.expected**2 / self.sample.counts))

    def cluster_factor(self, n: float, df_resid: float) -> float:
        return 1.0

    def skewness(self, eta: Array) -> Array:
        return np.ones(len(eta))

    def jeffreys(self, point: Point, X: Columns, basis: Basis) -> Array:
        # A row at risk changes a term's variance V by its chance times ‖b − mean‖² − V.
        hessian = point.hessian
        assert isinstance(hessian, CoxHessian)
        out, hazards = np.zeros(X.n), hessian.hazards[:, None]
        for block in X.blocks(len(basis.index)):
            b = X.dot(basis.index, basis.root[:, block])
            lengths, means = row_dots(b, b), hessian.means(b)
            shared = 2 * row_dots(means, means) - hessian.means(lengths)
            crossed = row_dots(b, self.over_terms(hazards * means))
            out += hessian.expected * lengths
            out += hessian.risk * (self.over_terms(hessian.hazards * shared) - 2 * crossed)
        return out / 2

    def row_scores(self, point: Point, vectors: Array) -> Array:
        hessian = point.hessian
        assert isinstance(hessian, CoxHessian)
        slot_means = self.sum_terms @ hessian.means(vectors) / self.terms_in_slot[:, None]
        return hessian @ vectors - self.deaths[:, None] * (vectors - slot_means[self.slot])


class CoxHessian(Hessian):
    """The sum over terms of the covariance within the risk set."""

    def __init__(self, loss: CoxLoss, risk: Array) -> None:
        self.loss, self.risk = loss, risk
        self.totals = loss.over_risk_sets(risk)
        self.hazards = loss.term_weights / self.totals
        self.expected = risk * loss.over_terms(self.hazards)
        self.trace = float(self.expected.sum())

    def means(self, rows: Array) -> Array:
        """The risk-weighted mean of ``rows`` in each term's risk set."""
        return self.loss.over_risk_sets(by_row(self.risk, rows) * rows) / by_row(self.totals, rows)

    def __matmul__(self, rows: Array) -> Array:
        means = self.loss.over_terms(by_row(self.hazards, rows) * self.means(rows))
        return by_row(self.expected, rows) * rows - by_row(self.risk, rows) * means


def accumulate(values: Array, opens: Mask, reverse: bool) -> Array:
    """Cumulative sums down or up the slots, starting afresh in each stratum."""
    out = np.ascontiguousarray(values)
    _accumulate_in_place(out.reshape(len(out), -1), opens, reverse)
    return out


@kernel
def _accumulate_in_place(values: Array, opens: Mask, reverse: bool) -> None:
    for step in range(1, len(values)):
        later = len(values) - step if reverse else step
        if not opens[later]:
            into, source = (later - 1, later) if reverse else (later, later - 1)
            for k in range(values.shape[1]):
                values[into, k] += values[source, k]
