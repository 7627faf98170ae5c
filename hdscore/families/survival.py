"""Cox's partial likelihood, and the subdistribution hazard of Fine and Gray (1999).

The response has a row (time, status) or (start, stop, status) for each row of the data. The status
is 1 for an event of interest, −1 for a competing one, and 0 if the row is censored. Sums over risk
sets are cumulative sums over the sorted times.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
from scipy.special import expit

from hdscore import constants
from hdscore.exceptions import OptionError
from hdscore.families.error_distributions import ErrorDistribution, PoissonCounts
from hdscore.families.family import (
    KEYWORDS,
    WITHOUT_LEVERAGES,
    Capabilities,
    Description,
    Family,
    Firth,
    FitRules,
)
from hdscore.families.loss import Concerns, Loss, Point, Rows, Sample
from hdscore.families.simulation import Simulator, intervals, survival
from hdscore.numerics.arrays import (
    TINY,
    Array,
    Index,
    Mask,
    RangeSums,
    by_row,
    column_dots,
    row_dots,
    summing,
)
from hdscore.numerics.basis import Basis
from hdscore.numerics.columns import Columns
from hdscore.numerics.compiled import kernel
from hdscore.numerics.hessians import Centred, Hessian

_FEW_EVENTS = 10  # with fewer, a warning calls the events rare
_BISECTIONS = 45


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
    capabilities = Capabilities(
        response="survival",
        row_wise=False,
        has_intercept=False,
        keywords=(*KEYWORDS, "strata"),
        cov_types=WITHOUT_LEVERAGES,
        cov_limit="rows have no leverages in a partial likelihood",
        instead_of_absorbing="Pass the factor as strata=, or write it as C(name) before the bar.",
    )

    def __init__(self, ties: Literal["efron", "breslow"] = "efron") -> None:
        if ties not in ("efron", "breslow"):
            raise OptionError(f"ties={ties!r} is not known. Use 'efron' or 'breslow'.")
        self.ties = ties

    def fit_rules(self, sample: Sample) -> FitRules:
        return FitRules(
            separable=True,
            firth=Firth(separated=False),
            exact_projection_from=constants.CLASSICAL_FROM,
            fold_labels=sample.y[:, -1] > 0,
        )

    def mean(self, eta: Array) -> Array:
        return np.exp(eta)

    def bind(self, sample: Sample) -> Loss:
        return CoxLoss(sample, efron=self.ties == "efron")

    def error_distribution(self, sample: Sample, robust: bool, fitted: Rows) -> ErrorDistribution:
        return PoissonCounts(sample, robust)

    def simulator(self, sample: Sample, eta: Array, df: float, robust: bool) -> Simulator:
        if sample.y.shape[1] == 2:
            return survival(sample, eta + sample.offset)
        return intervals(sample, eta + sample.offset)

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

    def describe(self, sample: Sample) -> Description:
        ties = "Efron's (1977)" if self.ties == "efron" else "Breslow's"
        return Description(
            f"{self.name} ({self.ties} ties)",
            f"a proportional hazards model (Cox, 1972), with {ties} handling of ties,",
            "hazard_ratio",
            (("No. Events", f"{sample.counts @ (sample.y[:, -1] > 0):,.0f}"),),
        )


class CoxLoss(Loss):
    """Cox's partial likelihood.

    Rows that share a stratum and a time form a slot, and the slots run from late to early.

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
        self.opens = new_stratum[new_slot]  # whether a slot is the first of its stratum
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
        return full - self._peaks(full)

    def _peaks(self, full: Array) -> Array:
        return np.maximum.reduceat(full[self.by_stratum], self.stratum_starts)[self.strata]

    def expected_hessian(self, point: Point) -> Hessian:
        # A row weighs as its chance of an event, which is logistic in eta if the censoring
        # hazard is proportional to the baseline's. Bisection matches the number of events.
        weights, full = self.sample.weights, point.eta + self.sample.offset
        low, high = -full.max() - 20, -full.min() + 20
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            chances = weights * expit(full + middle)
            low, high = (middle, high) if chances.sum() < self.deaths.sum() else (low, middle)
        return Centred(chances, self.strata)

    def information_df(self, point: Point) -> float:
        # Satterthwaite's count: a row weighs as its cumulative hazard, which is random.
        hessian = point.hessian
        assert isinstance(hessian, CoxHessian)
        return float(hessian.trace**2 / np.sum(hessian.expected**2 / self.sample.counts))

    def row_information(self, point: Point) -> Array:
        hessian = point.hessian
        assert isinstance(hessian, CoxHessian)
        shares = hessian.risk * self.over_terms(hessian.hazards / hessian.totals)
        return hessian.expected - shares * hessian.risk / np.maximum(self.sample.weights, TINY)

    def cluster_factor(self, n: float, df_resid: float) -> float:
        return 1.0

    def skewness(self, eta: Array) -> Array:
        return np.ones(len(eta))

    def jeffreys(self, point: Point, X: Columns, basis: Basis) -> Array:
        # Let b be a row of the orthonormal basis, and V its total variance in a term's risk set.
        # A row at risk changes V by its chance times ‖b − mean‖² − V.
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
        return point.hessian @ vectors - self.deaths[:, None] * self.schoenfeld(point, vectors)

    def schoenfeld(self, point: Point, vectors: Array) -> Array:
        """Each row less the mean of its risk set. At an event that is Schoenfeld's residual."""
        hessian = point.hessian
        assert isinstance(hessian, CoxHessian)
        slot_means = self.sum_terms @ hessian.means(vectors) / self.terms_in_slot[:, None]
        return vectors - slot_means[self.slot]

    def weighted_in_time(self, factors: Array) -> Self:
        """The loss with each event's term multiplied by its row's entry of the ``factors``.

        They must be a function g of the time. The score of a column x is then that of x · g(t) in
        this loss, and the Hessian gives the information between x · g(t) and a plain column.
        """
        weighted, by_slot = copy.copy(self), np.zeros(len(self.opens))
        by_slot[self.slot] = factors
        weighted.deaths = self.deaths * factors
        weighted.term_weights = self.term_weights * by_slot[self.term_slot]
        return weighted

    def baseline(self, eta: Array) -> tuple[Array, Array]:
        """A cumulative hazard of each row's stratum at the row's time, and the predictor it is for.

        That predictor includes the offset. Ties are treated as they are in the likelihood.
        """
        hessian = self.at(eta).hessian
        assert isinstance(hessian, CoxHessian)
        cumulative = accumulate(self.sum_terms @ hessian.hazards, self.opens, reverse=True)
        return cumulative[self.slot], self._peaks(eta + self.sample.offset)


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


# Competing risks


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
    capabilities = replace(
        Cox.capabilities,
        cov_types=("HC0", "HC1", "cluster"),
        cov_limit=(
            "its weighted partial likelihood needs a robust variance, and its rows have no "
            "leverages"
        ),
        robust_by_default=True,
    )

    def __init__(self, cause: Any = 1) -> None:
        cause = cause[()] if isinstance(cause, np.ndarray) else cause
        if not np.isscalar(cause):
            raise OptionError(
                f"cause must be one status, such as 1 or 'relapse', and is {cause!r}. Fit a model "
                "for each cause, or merge causes first, as in Surv(time, status.replace(2, 1))."
            )
        cause = cause.item() if isinstance(cause, np.generic) else cause
        self.cause, self.ties = cause, "breslow"
        self.capabilities = replace(self.capabilities, cause=cause)

    def bind(self, sample: Sample) -> Loss:
        return _FineGrayLoss(sample)

    def simulator(self, sample: Sample, eta: Array, df: float, robust: bool) -> Simulator:
        return _FineGrayLoss(sample).simulator(eta)

    def describe(self, sample: Sample) -> Description:
        competing = sample.counts @ (sample.y[:, 1] < 0)
        return Description(
            f"{self.name} (cause {self.cause!r})",
            f"a model of the subdistribution hazard of cause {self.cause!r} (Fine and Gray, 1999)",
            "subhazard_ratio",
            (*super().describe(sample).facts, ("Competing Events", f"{competing:,.0f}")),
        )


class _FineGrayLoss(CoxLoss):
    """The partial likelihood with Fine and Gray's weighted risk sets.

    A row with a competing event at time s stays at risk at a later time t, with the weight
    G(t) / G(s). G is the Kaplan–Meier chance of being uncensored just before a time, within each
    stratum.
    """

    def __init__(self, sample: Sample) -> None:
        time, status = sample.y.T
        super().__init__(replace(sample, y=np.column_stack([time, status > 0])), efron=False)
        self.censored = sample.weights * (status == 0)
        self.present = np.maximum(self._later(self.sum_rows @ sample.weights, inclusive=True), TINY)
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
        added = self._gone(risk * vectors) * self._ahead(hazards, inclusive=True)
        added -= self._gone(risk) * self._ahead(hazards * hessian.means(vectors), inclusive=True)
        added /= self.present[:, None]
        expected = self._earlier(self.censoring[:, None] * added, inclusive=True)[self.slot]
        effects = (
            self.censored[:, None] * added[self.slot] - self.sample.weights[:, None] * expected
        )
        return super().row_scores(point, vectors) - effects

    def simulator(self, eta: Array) -> Simulator:
        """Events by Breslow's baseline, else a competing one as observed; and censoring by G."""
        hessian, time = self.at(eta).hessian, self.sample.y[:, 0]
        assert isinstance(hessian, CoxHessian)
        risk = hessian.risk / self.sample.weights
        times = np.zeros(len(self.opens))
        times[self.slot] = time
        slot_strata = np.cumsum(self.opens) - 1
        censoring = -np.log(np.maximum(1 - self.censoring, 1e-100))
        competing = self.sum_rows @ (self.sample.weights * self.kept)
        # Who is still followed at the end may have no event at all.
        unended = self.opens * self.present * self.censoring / self.uncensored
        total = np.bincount(slot_strata, competing + unended)[slot_strata[self.slot]]
        steps = self.sum_terms @ hessian.hazards, competing, censoring
        curves = [self._earlier(increments, inclusive=True) for increments in steps]

        def draw(u: Array, rng: np.random.Generator) -> Array:
            needed = -np.log1p(-u) / risk, total * rng.random(len(u)), rng.exponential(size=len(u))
            reached = np.empty((3, len(u)))
            for stratum in range(slot_strata[-1] + 1):
                slots = np.flatnonzero(slot_strata == stratum)[::-1]
                rows = slot_strata[self.slot] == stratum
                for out, curve, level in zip(reached, curves, needed, strict=True):
                    places = np.searchsorted(curve[slots], level[rows], "right")
                    out[rows] = np.append(times[slots], np.inf)[places]
            event_time, competing_time, censoring_time = reached
            end = np.minimum(censoring_time, time.max())
            first = np.where(np.isinf(event_time), competing_time, event_time)
            status = np.where(np.isinf(event_time), -1.0, 1.0)
            return np.column_stack([np.minimum(first, end), status * (first <= end)])

        return draw

    def _gone(self, rows: Array) -> Array:
        """The sum over the rows with a competing event before each slot, each over its G."""
        return self._earlier(self.sum_rows @ (by_row(self.kept, rows) * rows))

    def _ahead(self, terms: Array, inclusive: bool = False) -> Array:
        """The sum over the terms after each slot, each times its G."""
        return self._later(by_row(self.uncensored, terms) * (self.sum_terms @ terms), inclusive)

    def _earlier(self, values: Array, inclusive: bool = False) -> Array:
        """Sums over the stratum's earlier slots, and if ``inclusive`` over the slot itself."""
        closes = by_row(~np.append(self.opens[1:], True), values)
        shifted = values.copy() if inclusive else np.roll(values, -1, axis=0) * closes
        return accumulate(shifted, self.opens, reverse=True)

    def _later(self, values: Array, inclusive: bool = False) -> Array:
        """Sums over the stratum's later slots, and if ``inclusive`` over the slot itself."""
        shifted = (
            values.copy() if inclusive else np.roll(values, 1, axis=0) * by_row(~self.opens, values)
        )
        return accumulate(shifted, self.opens, reverse=False)
