"""The effect on each cohort in each period (Callaway and Sant'Anna, 2021), and averages of those.

A cell is one cohort in one period. Its effect is the average effect on the treated, by the doubly
robust score of ``effect()``, where the response is each unit's change since the cohort's base
period (Sant'Anna and Zhao, 2020).

Every estimate, of one cell or of many, is then a weighted mean of the treated units' adjusted
changes, less one of the comparison units'. :class:`Averages` gives its sandwich and its degrees of
freedom from those weights.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from hdscore import constants
from hdscore.analysis.estimates import WaldEstimates
from hdscore.analysis.options import Options
from hdscore.analysis.posing import pose
from hdscore.analysis.prepared import Prepared, without_rows
from hdscore.causal import overlap
from hdscore.causal.comparison import Comparison, People, renumbered
from hdscore.causal.controls import Controls, Task
from hdscore.causal.doubly_robust import DoublyRobust, Levels
from hdscore.causal.treatment import Arms, EffectQuestion
from hdscore.causal.working_models import fit_outcome, fit_propensity
from hdscore.design.adoption import Adoption
from hdscore.exceptions import DataError, listing
from hdscore.families import Binomial, Gaussian
from hdscore.fitting.problem import Problem
from hdscore.numerics import distributions
from hdscore.numerics.arrays import TINY, Array, Index, Mask, row_dots, summing
from hdscore.numerics.dependence import Noise
from hdscore.results.chi_squared import ChiSquared

_FEWEST_COMPARED = 3  # units, which must also lie in two clusters
_EXACT = 1e-12  # of the changes' spread; smaller terms of an error are only rounding
_ROUNDING = 1e-12  # of the response's size; changes that differ by less are equal


class Side(NamedTuple):
    """The treated units of a cell, or its comparison units."""

    units: Index
    weights: Array  # of their changes in the estimate; they sum to 1
    terms: Array  # their parts of its error


class Cell(NamedTuple):
    """The effect on the cohort that ``start``s in one period, in another ``period``."""

    start: int
    period: int
    value: float
    size: float  # the sum of the treated units' sampling weights
    treated: Side
    compared: Side
    controls: Index  # the columns of either working model
    spent: float  # the share of the comparison units' degrees of freedom that these took
    noise: tuple[float, float, float]  # residuals' variance, squared skewness, cluster correlation
    poor_overlap: bool
    converged: bool
    confounding: float = 0.0  # the standard deviation of what weak confounders add, with a sign


class Batch(NamedTuple):
    """Some ``periods`` of a cohort that have the same ``units``, and the same ``controls``."""

    start: int
    periods: list[int]
    units: Index
    controls: Controls


class _Changes(Comparison):
    """A cohort and its comparison units, to which alone the outcome's model is fitted."""

    def rank(self, columns: Index) -> int:
        """Their number. More than the comparison units can carry count as one for every unit."""
        fits = len(columns) * constants.ROWS_PER_COMMON_SLOPE <= np.sum(~self.assigned)
        return len(columns) if fits else max(len(columns), len(self.assigned))


@dataclass
class Cohorts:
    """All the cells of a panel, and what had to be left out of them."""

    panel: Adoption
    prepared: Prepared  # the rows of the base periods
    options: Options
    not_yet: bool  # units that adopt later are comparison units too
    corrects: bool  # the sandwich, for leverage
    cells: list[Cell] = field(default_factory=list)
    batches: list[Batch] = field(default_factory=list)
    left_out: dict[tuple[int, int], str] = field(default_factory=dict)  # cells, with the reason
    absent: set[int] = field(default_factory=set)  # units that some cell lacks the values of
    unmatched: set[int] = field(default_factory=set)  # treated units unlike any comparison unit
    causes: set[str] = field(default_factory=set)  # the variables in which those are unlike
    averaged: bool = False  # weak confounders were allowed for

    def __post_init__(self) -> None:
        self.clusters = self._clusters()
        for start in self.panel.cohorts:
            for units, periods in self._comparisons(start):
                self.batches += self._selected(start, periods, units)
        votes = Counter(k for batch in self.batches for k in batch.controls.held.tolist())
        fitted = [found for batch in self.batches if (found := self._estimate(batch, votes))]
        self.cells.sort(key=lambda cell: cell[:2])
        if self.options.method == "adaptive":
            for start, side in itertools.product(self.panel.cohorts, (-1, 1)):
                self._allow([batch for batch in fitted if batch.start == start], side)

    def _clusters(self) -> Index:
        """Each unit's cluster. Without groups, that is the unit itself."""
        rows = self.panel.rows
        for name, codes in self.options.groups.items():
            found = np.where(rows < 0, -1, codes[rows])
            clusters = found.max(axis=1)
            if len(moved := np.flatnonzero(((found != clusters[:, None]) & (rows >= 0)).any(1))):
                raise DataError(
                    f"{name!r} changes within {listing([self.panel.units[k] for k in moved])}, but "
                    "all the rows of a unit belong to one cluster. Give each unit one value."
                )
            return renumbered(clusters)
        return np.arange(len(rows))

    def _comparisons(self, start: int) -> Iterator[tuple[Index, list[int]]]:
        """Each set of units in which a cohort can be compared, with the periods that it serves."""
        panel, base = self.panel, self.panel.base(start)
        treated, count = panel.starts == start, len(panel.periods)
        found: dict[bytes, tuple[Index, list[int]]] = {}
        for period in (k for k in range(count) if k != base):
            untreated = (panel.starts - panel.anticipation > max(period, base)) & ~treated
            compared = untreated & (self.not_yet | (panel.starts >= count))
            seen = (panel.rows[:, base] >= 0) & np.isfinite(panel.outcomes[:, period])
            self.absent.update(np.flatnonzero((treated | compared) & ~seen).tolist())
            if not np.any(treated & seen):
                self.left_out[start, period] = "no unit of the cohort has the values that it needs"
            elif np.sum(compared & seen) < _FEWEST_COMPARED:
                self.left_out[start, period] = (
                    f"under {_FEWEST_COMPARED} units can be compared with"
                )
            elif not np.ptp(self.clusters[compared & seen]):
                self.left_out[start, period] = "all the comparison units are in one cluster"
            else:
                units = np.flatnonzero((treated | compared) & seen)
                units = units[np.argsort(panel.rows[units, base])]  # as the design has them
                found.setdefault(units.tobytes(), (units, []))[1].append(period)
        return iter(found.values())

    def _comparison(self, start: int, units: Index, correction: str = "HC0") -> Comparison:
        """These units, with their controls in the cohort's base period."""
        panel, prepared = self.panel, self.prepared
        others = np.delete(np.arange(prepared.X.n), panel.rows[units, panel.base(start)])
        data, options = without_rows(prepared, self.options, others)
        none, every = np.zeros(data.X.d, bool), np.arange(data.X.d)
        arms = Arms(panel.names.adoption, panel.starts[units] == start, (0, 1), none)
        return _Changes(
            question=EffectQuestion(arms, None, "att", "difference", 0.0, None, correction, False),
            model=data,
            whole=whole_problem(data, options),
            people=People.of(data),
            data=data,
            options=options,
            places=every,
            barred=none,
            factors=[],
            unmatched=np.zeros(len(units)),
            causes=[],
            trials=False,
        )

    def _change(self, start: int, periods: list[int], units: Index) -> tuple[Array, float]:
        """The mean changes from the base period to others, centred and over a scale; and that."""
        ends = self.panel.outcomes[units[:, None], [self.panel.base(start), *periods]]
        change = ends[:, 1:].mean(axis=1) - ends[:, 0]
        if (scale := float(change.std())) <= _ROUNDING * np.abs(ends).max():
            return np.zeros(len(units)), 1.0
        return (change - change.mean()) / scale, scale

    def _selected(self, start: int, periods: list[int], units: Index) -> list[Batch]:
        """One selection serves all the periods, unless it outgrows the comparison units."""
        comparison = self._comparison(start, units)
        every = np.flatnonzero(comparison.usable)
        if self.options.lam == 0 or not len(every):
            shared = np.empty((len(units), 0))
            controls = Controls(every, every, every, shared, 0, len(every), ())
            return [Batch(start, periods, units, controls)]
        changes = [Task(self._change(start, [k], units)[0], Gaussian(), True) for k in periods]
        controls = Controls.of(comparison, [_propensity_task(comparison), *changes])
        if len(periods) == 1 or comparison.rank(controls.outcome) < len(units):
            return [Batch(start, periods, units, controls)]
        halves = periods[: len(periods) // 2], periods[len(periods) // 2 :]
        return [batch for half in halves for batch in self._selected(start, half, units)]

    def _estimate(self, batch: Batch, votes: Counter[int]) -> Batch | None:
        """Add the cells of a batch, and return it as it was fitted, if it could be.

        ``votes`` counts the batches that chose each column.
        """
        start, periods, units, controls = batch
        comparison = self._comparison(start, units)
        controls = replace(controls, outcome=_pooled(comparison, controls, votes))
        unlike, columns, rank = _support(comparison, controls.outcome)
        causes = sorted(set().union(*map(self.prepared.variables.variables_of, columns)))
        compared = int(np.sum(~comparison.assigned))
        spent = (rank - 1 + controls.shared.shape[1]) / (compared - 1)
        if spent >= 1 or np.array_equal(unlike, comparison.assigned):
            named = listing(causes)
            reason = f"no comparison unit is like the cohort's units in {named}"
            if spent >= 1:
                reason = "the comparison units are too few for the controls"
            self.left_out.update({(start, period): reason for period in periods})
            return None
        if unlike.any():
            self.unmatched.update(units[unlike].tolist())
            self.causes.update(causes)
            units, controls = units[~unlike], replace(controls, shared=controls.shared[~unlike])
            comparison = self._comparison(start, units)
        self.cells += self._cells(
            batch := Batch(start, periods, units, controls), comparison, spent
        )
        return batch

    def _cells(self, batch: Batch, comparison: Comparison, spent: float) -> Iterator[Cell]:
        start, periods, units, controls = batch
        treated, people = comparison.assigned, comparison.people
        score = _score(comparison, controls)
        corrected = replace(comparison, question=comparison.question._replace(correction="HC3"))
        common = replace(controls, specific=controls.specific[:0])
        for period in periods:
            change, scale = self._change(start, [period], units)
            # An arm with one value gets no model, so this is fitted to the comparison units alone.
            model = fit_outcome(comparison, Task(change * ~treated, Gaussian(), True), common, None)
            fit = replace(score, outcomes=[(change, model)])
            effect = fit.answer.effect
            terms = others = scale * effect.terms[:, 0]
            if (
                self.corrects
            ):  # the treated units' leverage depends on the average that is asked for
                others = replace(fit, comparison=corrected).answer.effect.terms[:, 0]
                others = others * scale * np.sqrt(fit.units / (fit.units - 1))
            if np.abs(effect.terms).max() < _EXACT:  # as if the change itself is a control
                terms = others = np.zeros(len(units))
            weights = effect.leaks[:, 0]
            if model.family is None:  # the comparison units all changed alike, and had no model
                weights = fit.arm_weights(1)[0] - fit.arm_weights(0)[0]
            residuals = scale * (change - model.means[0])[~treated] * others.any()
            yield Cell(
                start=start,
                period=period,
                value=scale * float(effect.value[0]),
                size=float(people.weights[treated].sum()),
                treated=Side(units[treated], weights[treated], terms[treated]),
                compared=Side(units[~treated], -weights[~treated], others[~treated]),
                controls=controls.held,
                spent=spent,
                noise=_noise(residuals / np.sqrt(1 - spent), self.clusters[units[~treated]]),
                poor_overlap=overlap.poor_overlap(fit) is not None,
                converged=fit.converged,
            )

    def _allow(self, batches: list[Batch], side: int) -> None:
        """Allow for weak confounders in a cohort's cells, on one ``side`` of its base period.

        They are sought in the mean change over those periods, or over as many as share their units.
        Their bias is taken to grow with the distance from the base period, as that of a trend does.
        """
        if not batches:
            return
        start, clock = batches[0].start, self.panel.clock
        distances = np.maximum(side * (clock - clock[self.panel.base(start)]), 0)
        batch = max(batches, key=lambda k: distances[k.periods].sum() * len(k.units) ** 0.5)
        if not (periods := [k for k in batch.periods if distances[k]]):
            return
        change, scale = self._change(start, periods, batch.units)
        if not batch.controls.steps or not change.any():
            return
        comparison, controls = self._comparison(start, batch.units, "HC3"), batch.controls
        model = fit_outcome(comparison, Task(change, Gaussian(), True), controls, None)
        found = replace(_score(comparison, controls), outcomes=[(change, model)]).allowance()
        if found is None:
            return
        self.averaged, pulls = True, scale * distances / distances[periods].mean()
        for k, cell in enumerate(self.cells):
            if cell.start == start and (pull := pulls[cell.period]):
                spread = side * pull * np.sqrt(max(found[1], 0.0))
                self.cells[k] = cell._replace(
                    value=cell.value + pull * found[0], confounding=spread
                )


def whole_problem(data: Prepared, options: Options) -> Problem:
    """The problem of some rows, which knows their clusters. It is never fitted."""
    plain = replace(options, keeps_factors=False, lam="auto", lam_w="auto")
    return pose(data, plain, options.unpenalized[:0], np.zeros(data.X.d, bool))[1]


def _propensity_task(comparison: Comparison) -> Task:
    return Task(1.0 * comparison.assigned, Binomial(), False)


def _score(comparison: Comparison, controls: Controls) -> DoublyRobust:
    """The doubly robust score with its propensity, and as yet without a response."""
    propensity = fit_propensity(comparison, _propensity_task(comparison), controls, None)
    kept = np.ones(len(comparison.assigned), bool)
    return DoublyRobust(comparison, controls, Levels(0 * kept, 1), propensity, [], kept)


def _pooled(comparison: Comparison, controls: Controls, votes: Counter[int]) -> Index:
    """The outcome's controls, with those of the other cells as far as there is room.

    A confounder that is too weak to select in one cell still biases the averages over many. The
    columns that most cells chose come first, and none may cost a treated unit its match.
    """
    room = np.sum(~comparison.assigned) / constants.ROWS_PER_COLUMN
    for least in sorted(set(votes.values())):
        others = [k for k, count in votes.items() if count >= least and comparison.usable[k]]
        columns = np.union1d(controls.outcome, np.array(others, np.intp))
        if len(controls.outcome) < len(columns) <= room:
            before, after = (_support(comparison, k)[0] for k in (controls.outcome, columns))
            if after.sum() == before.sum():
                return columns
    return controls.outcome


def _support(comparison: Comparison, columns: Index) -> tuple[Mask, Index, int]:
    """The treated units that a regression on the comparison units cannot predict.

    Those are outside the span of the comparison units' rows, as at a level of a factor that only
    treated units have. With them come the columns that put them there, and the rank of that span.
    """
    treated = comparison.assigned
    matrix = np.column_stack([np.ones(len(treated)), comparison.data.X.take(columns)])
    matrix[:, 1:] -= matrix[~treated, 1:].mean(axis=0)
    sizes, axes = np.linalg.svd(matrix[~treated], full_matrices=False)[1:]
    axes = axes[sizes > 1e-9 * sizes[0]]
    outside = np.abs(matrix - matrix @ axes.T @ axes) > 1e-5
    return treated & outside.any(axis=1), columns[outside[treated, 1:].any(axis=0)], len(axes)


def _noise(residuals: Array, clusters: Index) -> tuple[float, float, float]:
    if (variance := float(residuals.var())) <= TINY:
        return 0.0, 0.0, 0.0
    skewness = np.mean(((residuals - residuals.mean()) / np.sqrt(variance)) ** 3)
    return variance, float(skewness**2), float(Noise.like(residuals, [clusters], False).shares[0])


# Averages of cells


class Average(NamedTuple):
    """A mean of some cells, with each cluster's ``terms`` of its error: treated, and compared.

    The squares of the clusters' ``parts`` sum to one over Satterthwaite's degrees of freedom. They
    are None if all the treated units lie in one cluster, which cannot show their variance.
    """

    value: float
    terms: Array  # 2 × clusters
    parts: Array | None
    least: float  # the least variance that the treated units' terms are taken to have
    confounding: float
    treated: int
    treated_clusters: int
    compared: int


class Averages:
    """Makes estimates of the means of cells, each weighted by its treated units."""

    def __init__(self, cohorts: Cohorts, normal: bool) -> None:
        self.cells, self.clusters, self.corrects = cohorts.cells, cohorts.clusters, cohorts.corrects
        self.lag, self.seed = 1 + cohorts.panel.anticipation, cohorts.options.seed
        self.normal = normal
        self.sums = summing(self.clusters, self.clusters.max() + 1)
        self.correlation = float(np.mean([cell.noise[2] for cell in self.cells]))

    def of(self, cells: list[Cell]) -> Average:
        """One mean. Its error includes that of the cohorts' shares, which are estimated too."""
        shares = np.array([cell.size for cell in cells])
        shares /= shares.sum()
        value = float(shares @ [cell.value for cell in cells])
        moved = [
            cell.treated._replace(terms=cell.treated.terms + cell.treated.weights * gap)
            for cell, gap in ((cell, cell.value - value) for cell in cells)
        ]
        first, leverages, working, treated = self._summed(cells, moved, shares)
        second, others, elsewhere, compared = self._summed(
            cells, [cell.compared for cell in cells], shares
        )
        confounding = float(shares @ [cell.confounding for cell in cells])
        rest = confounding, treated, int(np.sum(leverages > 0)), compared
        if np.count_nonzero(leverages) < 2:
            return Average(value, np.array([first, second]), None, 0.0, *rest)

        least = 0.0
        if self.corrects:
            first = first * _undoing(working, leverages)
            least = _least_variance(cells, shares, working)
        spare = 1 - shares @ [cell.spent for cell in cells]
        sides = np.array([_parts(working, leverages), _parts(elsewhere, others) / np.sqrt(spare)])
        # The two sides count as the working model has them, or as in Welch's test if that is worse.
        seen = max(first @ first, least), second @ second
        sizes = np.array([(working.sum(), elsewhere.sum()), seen])
        parts = max(sizes / np.maximum(sizes.sum(1), TINY)[:, None] @ sides, key=np.linalg.norm)
        return Average(value, np.array([first, second]), parts, least, *rest)

    def _summed(
        self, cells: list[Cell], sides: list[Side], shares: Array
    ) -> tuple[Array, Array, Array, int]:
        """For each cluster: its term, its share of the weights and its working variance.

        In the working model, the errors have variance 1, are independent over time, and have one
        correlation within the clusters. Last comes the number of units.
        """
        ends = np.array([(cell.period, cell.start - self.lag) for cell in cells])
        periods, places = np.unique(ends, return_inverse=True)
        terms, mass = np.zeros((2, len(self.clusters)))
        loadings = np.zeros((len(self.clusters), len(periods)))  # of the estimate on each response
        for side, share, (end, base) in zip(sides, shares, places.reshape(-1, 2), strict=True):
            terms[side.units] += share * side.terms
            mass[side.units] += share * np.abs(side.weights)
            loadings[side.units, end] += share * side.weights
            loadings[side.units, base] -= share * side.weights
        apart, together = self.sums @ loadings**2, (self.sums @ loadings) ** 2
        working = (apart + self.correlation * (together - apart)).sum(axis=1)
        return self.sums @ terms, self.sums @ mass / mass.sum(), working, int(np.sum(mass > 0))

    def estimates(self, labels: pd.Index, averages: list[Average]) -> WaldEstimates:
        """The means with their covariance matrix. One without a variance has NaN there."""
        terms = np.array([average.terms.sum(axis=0) for average in averages])
        confounding = np.array([average.confounding for average in averages])
        extra = np.array([max(k.least - k.terms[0] @ k.terms[0], 0.0) for k in averages])
        matrix = terms @ terms.T
        # A variance that is raised keeps its correlations.
        stretch = np.sqrt(1 + extra / np.maximum(matrix.diagonal(), TINY))
        matrix = matrix * stretch * stretch[:, None] + np.outer(confounding, confounding)
        withheld = np.array([k.parts is None for k in averages]) | (matrix.diagonal() <= TINY)
        matrix[withheld] = matrix[:, withheld] = np.nan
        df = np.array([1.0 if k.parts is None else _joint_df([k.parts]) for k in averages])
        values = np.array([average.value for average in averages])
        found = WaldEstimates.of(range(len(df)), values, matrix, np.inf if self.normal else df)
        return replace(found, labels=labels, seed=self.seed)

    def joint_test(self, averages: list[Average]) -> tuple[ChiSquared, int] | None:
        """The test that the first few means are 0, and their number; None if there are none.

        It takes as many as leave Hotelling's test a degree of freedom for each. The statistics are
        first put on the same degrees of freedom, since some may rest on very few units.
        """
        parts = [average.parts for average in averages if average.parts is not None]
        if not parts:
            return None
        counts = range(len(parts), 1, -1)
        count = next((k for k in counts if 2 * k - 1 <= _joint_df(parts[:k])), 1)
        found = self.estimates(pd.RangeIndex(count), averages[:count])
        df = np.inf if self.normal else _joint_df(parts[:count])
        statistics = distributions.t_scores(
            distributions.normal_scores(found.statistic, found.df), df
        )
        matrix = found.covariance() + _shortfall(averages[:count], found.error)
        form, rank = distributions.quadratic_form(statistics * found.error, matrix)
        referred = distributions.quadratic_pvalue if self.normal else distributions.hotelling_pvalue
        return ChiSquared(form, rank, referred(form, rank, df)), count


def _undoing(working: Array, leverages: Array) -> Array:
    """CR2's factor for a weighted mean: a cluster's standard deviation over that of its residual.

    The clusters' errors z have the ``working`` variances, and their residuals are z − h Σz for the
    ``leverages`` h.
    """
    left = working * (1 - leverages) ** 2 + leverages**2 * (working.sum() - working)
    return np.sqrt(working / np.maximum(left, TINY))


def _parts(working: Array, leverages: Array) -> Array:
    """The length of each row in the covariance matrix of the corrected residuals, over its trace.

    Their squares sum to one over Bell and McCaffrey's degrees of freedom. Apart from its diagonal,
    which is the working variances, that matrix has rank 2, so it is never formed.
    """
    working = working / working.sum()
    columns = _undoing(working, leverages)[:, None] * np.column_stack([leverages, working])
    rows = columns @ np.array([[1.0, -1.0], [-1.0, 0.0]])
    across = row_dots(rows @ (columns.T @ columns), rows) - row_dots(rows, columns) ** 2
    return np.sqrt(working**2 + np.maximum(across, 0.0))


def _least_variance(cells: list[Cell], shares: Array, working: Array) -> float:
    """The variance that the treated units would have if one of them departed from the others.

    A few units can agree by chance, above all if the response seldom changes. A departure has the
    size that it would have in a two-point distribution with the comparison units' variance and
    skewness. The result is at most the variance of as many comparison units.
    """
    variance, skewed, _ = shares @ np.array([cell.noise for cell in cells])
    count = working.sum() ** 2 / (working @ working)
    return float(variance / 2 * working.sum() * min((1 + skewed) / count, 1.0))


def _shortfall(averages: list[Average], errors: Array) -> Array:
    """What gives every contrast of some means that least variance too, beyond each mean's own."""
    treated, compared = np.array([k.terms for k in averages]).swapaxes(0, 1) / errors[:, None]
    least, seen = np.sqrt([k.least for k in averages]) / errors, treated @ treated.T
    wanted = distributions.correlation_matrix(compared @ compared.T)
    given = wanted * np.outer(*[np.sqrt(np.maximum(least**2 - seen.diagonal(), 0.0))] * 2)
    values, axes = np.linalg.eigh(wanted * np.outer(least, least) - seen - given)
    return (axes * np.maximum(values, 0.0)) @ axes.T * np.outer(errors, errors)


def _joint_df(parts: list[Array]) -> float:
    """Hotelling's degrees of freedom, after Pustejovsky and Tipton (2018), and Satterthwaite's."""
    matrix, count = np.array(parts), len(parts)
    noise = np.sum(matrix.sum(axis=0) ** 2) + np.sum(matrix**2)
    return max(count * (count + 1) / float(noise), 1.0)
