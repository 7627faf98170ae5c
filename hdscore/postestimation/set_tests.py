"""The sum of squared scores for each of many sets of columns (docs/explanations/joint_tests.md).

A set's own test fits the model under its null, and decorrelates the members from the columns
outside it. That takes a pass over the design, which is too much for thousands of sets. So they
share one fit, and one score for each column, wherever that gives a valid test of nearly the same
power. The other sets are tested apart.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from hdscore import constants
from hdscore.analysis import cautions
from hdscore.analysis.analysis import Analysis
from hdscore.analysis.estimates import design_effects
from hdscore.inference.multiplicity import DRAWS
from hdscore.inference.score_sums import Outcome
from hdscore.inference.sum_laws import Prepared, SumTest
from hdscore.numerics.arrays import TINY, Array, Index, Mask, column_dots, mask_of
from hdscore.numerics.basis import SPANNED
from hdscore.numerics.parallel import map_blocks
from hdscore.postestimation.hypotheses import Hypothesis, sum_of_set
from hdscore.postestimation.marginal import one_by_one
from hdscore.postestimation.sums import pooled_sum, sampler_of
from hdscore.projection.decorrelated import FINE, Decorrelated

Given = Literal["all", "forced"]
Result = TypeVar("Result")

FEW_DRAWS = 199  # for each of many sets
_MOST_HELD = 2**24  # rows times columns whose loadings are held at once
_SETS_IN_A_BLOCK = 20  # between two steps of the progress bar


class Tested(NamedTuple):
    """One set's test, if it has one, and the ``members`` that took part in it."""

    outcome: Outcome | None
    members: Index
    apart: bool = False


def draws_for(count: int) -> int:
    """The default number of draws for each of so many sets."""
    return DRAWS if count <= constants.MOST_SETS_APART else FEW_DRAWS


def each_set(analysis: Analysis, sets: list[Index], given: Given, draws: int) -> list[Tested]:
    """Test each set of the user's coefficients, given all other columns or the forced ones."""
    distinct = {members.tobytes(): members for members in sets}
    found: dict[bytes, Tested] = {}
    # A set that names a level of an absorbed factor needs the model with its dummies.
    inside = {k: analysis.variables.in_core(members) is not None for k, members in distinct.items()}
    for in_core in set(inside.values()):
        keys = [key for key in distinct if inside[key] == in_core]
        holder = analysis if in_core else analysis.holding(distinct[keys[0]])[0]
        places = [analysis.variables.in_core(distinct[k]) if in_core else distinct[k] for k in keys]
        holder = holder.each(_at_forced) if given == "forced" else holder
        tests = _Sets(holder, given, draws).run(places, len(sets))  # type: ignore[arg-type]
        for key, test in zip(keys, tests, strict=True):
            found[key] = test._replace(members=holder.variables.in_model(test.members))
    return [found[members.tobytes()] for members in sets]


def _at_forced(analysis: Analysis) -> Analysis:
    """The analysis at the fit of the forced columns. It still knows the levels of every factor."""
    found = one_by_one(analysis)
    roles = replace(found.roles, always=analysis.roles.always, optional=analysis.roles.optional)
    return replace(found, context=found.context._replace(roles=roles))


def _beside(columns: Index, analysis: Analysis) -> Analysis:
    """The analysis whose fits under a null also hold these columns."""
    method, fit = analysis.method, analysis.fit.forcing(analysis.variables.coefficients_of(columns))
    return replace(analysis, tails=method.tails(method.covariance(analysis.problem, fit)))


class _Sets:
    """The tests in one ``analysis``. Given the forced columns, its fit is of those alone."""

    def __init__(self, analysis: Analysis, given: Given, draws: int) -> None:
        self.workers = analysis.method.projection.workers
        self.analysis, self.given, self.draws = analysis, given, draws
        self.quiet = analysis.each(lambda copy: replace(copy, method=copy.method.quiet()))

    def run(self, sets: list[Index], count: int) -> list[Tested]:
        """Test the ``sets``, which are the distinct ones among so many."""
        analysis, variables = self.analysis, self.analysis.variables
        lost = [k for k, why in analysis.log.reasons.items() if why not in cautions.TESTABLE]
        width = analysis.problem.X.d
        testable = ~mask_of(lost, width) & ~variables.is_intercept(np.arange(width))
        # A factor is scored by all its levels, a column of the fit must first leave it, and a
        # column's classes go together.
        special = np.zeros(width, bool)
        for term in analysis.roles.always + analysis.roles.optional:
            special[variables.coefficients_of(np.asarray(term.columns))] = True
        if self.given == "forced":  # and a product is tested beside its lower terms
            special |= np.repeat(variables.shares_variables(), variables.per_column)
        for copy in analysis.copies:
            special[copy.fit.support[copy.fit.support < width]] = True
        shares = self.given == "forced" or count > constants.MOST_SETS_APART
        found = [Tested(None, members[testable[members]]) for members in sets]
        shared = [
            t
            for t, (_, members, _) in enumerate(found)
            if shares and len(members) and not special[sets[t]].any() and self._whole(members)
        ]
        for run in _runs([found[t].members for t in shared], analysis.problem.X.n, width):
            chosen = [shared[k] for k in run]
            for t, test in zip(
                chosen, self._shared([found[t].members for t in chosen]), strict=True
            ):
                found[t] = test
        apart = [t for t, test in enumerate(found) if test.outcome is None and len(test.members)]
        # Such a test notes the members that it must leave out, and a factor needs to name them all.
        named = [sets[t][~variables.is_intercept(sets[t])] for t in apart]
        for t, test in zip(apart, self._map(partial(self._apart, named), len(apart)), strict=True):
            found[t] = test
        return found

    def _whole(self, members: Index) -> bool:
        variables = self.analysis.variables
        return variables.per_column == 1 or len(members) == variables.per_column * len(
            variables.distinct_columns(members)
        )

    def _map(self, test: Callable[[int], Result], count: int) -> list[Result]:
        if not count:
            return []
        blocks = np.array_split(np.arange(count), -(-count // _SETS_IN_A_BLOCK))
        job, progress = partial(_each, test), self.workers.progress
        parts = map_blocks(job, blocks, n_jobs=1, progress=progress, heavy=False, unit="set")
        return [result for part in parts for result in part]

    def _apart(self, sets: list[Index], t: int) -> Tested:
        members = sets[t]
        hypothesis = Hypothesis(
            members, np.zeros(len(members)), "two-sided", "sum", True, self.draws
        )
        analysis, variables = self.quiet, self.quiet.variables
        if self.given == "forced":
            columns = variables.distinct_columns(members)
            lower = np.setdiff1d(np.concatenate(variables.with_lower_terms(columns)), columns)
            if len(lower := lower[~variables.scaling.constant[lower]]):
                analysis = analysis.each(partial(_beside, lower))
        return Tested(*sum_of_set(analysis, hypothesis), apart=True)

    def _shared(self, sets: list[Index]) -> list[Tested]:
        """The tests at the shared fit. A set that they would not serve is left without one."""
        members = np.unique(np.concatenate(sets))
        places = [np.searchsorted(members, positions) for positions in sets]
        with self.analysis.threads():
            copies = [
                _Shared(copy, members, self.given, self.draws) for copy in self.analysis.copies
            ]
            live = np.logical_and.reduce([copy.live for copy in copies])
            if self.given == "forced":  # what the forced columns explain has no score
                places = [which[live[which]] for which in places]
            served = np.array([len(which) > 0 and live[which].all() for which in places])
            hidden = np.zeros(len(sets), bool)
            if self.given == "all":
                membership = _membership(sets, self.analysis.problem.X.d)
                served &= copies[0].component_shares(membership) <= constants.MOST_SET_OVERLAP
                hidden = copies[0].hidden_shares(membership) > constants.MOST_SET_OVERLAP
            job = partial(_shared_outcome, copies, places, served, hidden)
            outcomes = self._map(job, len(sets))
        return [Tested(k, members[which]) for k, which in zip(outcomes, places, strict=True)]


def _each(test: Callable[[int], Result], block: Array) -> list[Result]:
    return [test(t) for t in block.tolist()]


def _shared_outcome(
    copies: list[_Shared], places: list[Index], served: Mask, hidden: Mask, t: int
) -> Outcome | None:
    """The shared test of the set ``t``, unless the set needs one of its own."""
    if not served[t]:
        return None
    # Members that are each other's controls hide what they have in common. Their shared test is
    # valid but weak, so it stands only if they show nothing beside the fitted columns either.
    least = constants.SET_WORTH_REFITTING
    if hidden[t] and copies[0].beside_fit(places[t]) < least:
        return None
    groups = [copy.prepared.only(places[t]) for copy in copies]
    outcomes = [copy.test(group) for copy, group in zip(copies, groups, strict=True)]
    effect = copies[0].effects[places[t]].mean() if copies[1:] else 1.0
    outcome = pooled_sum(outcomes, np.array([group.scores for group in groups]), effect)
    return None if hidden[t] and outcome.pvalue < least else outcome


class _Shared:
    """The scores of some ``members`` at the fit of one copy of the data, which holds none of them.

    Given all the other columns, a member is decorrelated from them all, as it is in the table.
    Those that are not ``live`` have nothing left then.
    """

    def __init__(self, analysis: Analysis, members: Index, given: Given, draws: int) -> None:
        self.analysis, self.members, fit = analysis, members, analysis.fit
        self.test = SumTest(analysis.covariance, sampler_of(analysis, draws))
        if given == "all":
            self.decorrelated = _decorrelated(analysis, members)
            self.live = self.decorrelated.status == FINE
            vectors = self._left_of(self.decorrelated.vectors())
        else:
            vectors, hessian = self._left_of(fit.X.take(members)), fit.solution.point.hessian
            self.live = column_dots(vectors, hessian @ vectors) > SPANNED * hessian.trace
        per_column = analysis.variables.per_column
        self.live = np.repeat(self.live.reshape(-1, per_column).all(axis=1), per_column)
        self.prepared = self._prepared(vectors)
        self._beside_fit: Prepared | None = None
        self.effects = np.ones(len(members))
        if analysis.covariance.robust and analysis.design.n_filled:
            hessian = fit.solution.point.hessian
            along = Decorrelated.over_rows(vectors[:, self.live], vectors[:, self.live], hessian)
            self.effects[self.live] = design_effects(analysis.covariance, along)

    def beside_fit(self, which: Index) -> float:
        """The rough p-value of some members beside the fitted columns alone."""
        if self._beside_fit is None:
            self._beside_fit = self._prepared(self._left_of(self.analysis.fit.X.take(self.members)))
        return self.test.roughly(self._beside_fit.only(which))

    def component_shares(self, membership: sparse.csc_array) -> Array:
        """The largest share of a principal component that each set makes up."""
        squares = self.analysis.fit.loadings**2
        shares = membership.T @ squares / np.maximum(squares.sum(axis=0), TINY)
        return shares.max(axis=1, initial=0.0)

    def hidden_shares(self, membership: sparse.csc_array) -> Array:
        """The share of each set's members that were decorrelated from another member."""
        width, per_column = membership.shape[0], self.analysis.variables.per_column
        controls, targets = self.decorrelated.weights[:width].nonzero()
        other = controls // per_column != self.members[targets] // per_column
        entries = np.ones(other.sum()), (targets[other], controls[other])
        met = sparse.csr_array(entries, shape=(len(self.members), width)) @ membership
        inside = sparse.csr_array(membership)[self.members]
        # A ridge control stands for all the other columns.
        plain = sparse.diags_array(1.0 * ~self.decorrelated.has_ridge) @ inside
        return 1 - (plain.sum(axis=0) - (plain * (met > 0)).sum(axis=0)) / inside.sum(axis=0)

    def _left_of(self, vectors: Array) -> Array:
        fit = self.analysis.fit
        return fit.basis.residuals(fit.X, fit.solution.point.hessian, vectors)

    def _prepared(self, vectors: Array) -> Prepared:
        return self.test.prepared(self.test.standardised(vectors * self.live, whole=True))


def _decorrelated(analysis: Analysis, members: Index) -> Decorrelated:
    """The members' decorrelated residuals, from the table if it has them."""
    if (known := analysis.known) is not None:
        places = np.full(analysis.problem.X.d, -1)
        places[known.positions] = np.arange(len(known.positions))
        if places[members].min() >= 0:
            return known.core.decorrelated[places[members]]
    return analysis.method.projection.decorrelate(analysis.problem, analysis.fit, members)


def _membership(sets: list[Index], width: int) -> sparse.csc_array:
    """Coefficients × sets, with 1 for each member."""
    starts = np.cumsum([0, *map(len, sets)])
    entries = np.ones(starts[-1]), np.concatenate(sets), starts
    return sparse.csc_array(entries, shape=(width, len(sets)))


def _runs(sets: list[Index], n: int, width: int) -> Iterator[range]:
    """Runs of the sets whose members are few enough to be held at once."""
    first, held, count = 0, np.zeros(width, bool), 0
    for t, members in enumerate(sets):
        count += int(np.count_nonzero(~held[members]))
        if t > first and count * n > _MOST_HELD:
            yield range(first, t)
            first, held, count = t, np.zeros(width, bool), len(members)
        held[members] = True
    if sets:
        yield range(first, len(sets))
