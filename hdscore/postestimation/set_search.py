"""The search for disjoint sets of columns that each hold an effect, and the test of one such set.

A lead is a column that stands for one effect, and its twins are the columns that could pass for it
(see ``submodels.py``). A lead's sets are nested: the lead with more and more of its nearest twins,
which in that order form its chain. The largest is a gate for the others, so a lead costs one
Bonferroni share however many of its sets are tried.

The null of a set is that no member has an effect. It is tested by the lead's score, decorrelated
from the columns outside the set.
"""

from __future__ import annotations

import copy
import itertools
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from hdscore import constants
from hdscore.analysis.estimates import design_effects
from hdscore.fitting.fit import Fit, eigenvalue_threshold
from hdscore.fitting.newton import fit_afresh, solution_at
from hdscore.imputation import pooling
from hdscore.inference.method import Method
from hdscore.inference.scores import GroupScore
from hdscore.inference.tails import NormalTails, column_pvalues, forms_at_null
from hdscore.numerics import distributions
from hdscore.numerics.arrays import Array, Index, Mask, inverse_roots, largest_first, mask_of
from hdscore.numerics.parallel import Workers, in_threads, progress_bar, single_blas_thread
from hdscore.postestimation.submodels import (
    Submodels,
    partial_correlations,
    scored_alone,
    sizes,
    twins,
)
from hdscore.projection.projection import Projection


class Found(NamedTuple):
    """A set with an effect. ``members`` start with the lead, and ``pvalue`` is not adjusted."""

    members: Index
    pvalue: float


class Scope(NamedTuple):
    """What a set may hold, with an entry for each plain column."""

    pool: Mask
    groups: Index  # no set spans two
    alone: Mask  # it may be a set by itself, since the table has no test of it

    def beside(self, column: int) -> Mask:
        """The other columns that may share its set."""
        among = self.pool & (self.groups == self.groups[column])
        among[column] = False
        return among


class SetSearch:
    """Grows sets from the ``leads``, which have these p-values given each other."""

    def __init__(
        self, models: Submodels, tests: SetTests, leads: dict[int, float], scope: Scope
    ) -> None:
        self.models, self.tests, self.leads, self.scope = models, tests, leads, scope
        self.chains: dict[int, Index] = {}
        self.likeness: dict[
            int, Array
        ] = {}  # each column's score in a lead's place, over the lead's
        self.width = len(scope.pool)
        free = ~mask_of(list(leads), self.width)
        for lead in (lead for lead in leads if scope.pool[lead]):
            fit = models.fit(set(leads) - {lead})
            near = partial_correlations(models.problem, fit, lead)
            nearest = twins(models.problem, near, free & scope.beside(lead))
            self.chains[lead] = np.append(lead, nearest)
            scores = sizes(fit, np.arange(self.width))
            self.likeness[lead] = scores / scores[lead]

    def run(self, level: float, workers: Workers) -> list[Found]:
        """The sets whose p-value is at most ``level``."""
        found: dict[int, Found | None] = dict.fromkeys(self.chains)

        def grow(lead: int) -> None:
            given_others = self.leads[lead]
            if given_others <= level and (smallest := self._smallest(self.chains[lead], level)):
                found[lead] = smallest._replace(pvalue=max(smallest.pvalue, given_others))
            advance(1)

        floats = self.tests.problem.X.n * self.width if workers.n_jobs != 1 else 0
        with single_blas_thread(), progress_bar(len(found), "step", workers.progress) as advance:
            in_threads(grow, self.chains, floats)
        return self._disjoint([grown for grown in found.values() if grown], level)

    def last_resort(self, lead: int, level: float) -> tuple[Index, Found | None]:
        """Every column that may share the lead's set, and the nearest of them that pass."""
        near = partial_correlations(self.models.problem, self.models.fit([]), lead)
        others = np.flatnonzero(self.scope.beside(lead))
        chain = np.append(lead, others[largest_first(near[others])])
        return chain, self._smallest(chain, level)

    def joined(self, found: list[Found], strays: Index, level: float) -> list[Found]:
        """Add each of the ``strays`` to the set of a near twin, if the pair passes at ``level``.

        A set holds its effect whatever joins it, so this test only keeps strangers out.
        """
        if not found:
            return []
        found, problem = list(found), self.models.problem
        owners = np.full(self.width, -1)
        for k, (members, _) in enumerate(found):
            owners[members] = k
        for stray in strays[self.scope.pool[strays] & (owners[strays] < 0)].tolist():
            near = partial_correlations(problem, self.models.fit([]), stray)
            for twin in twins(problem, near, self.scope.beside(stray))[: constants.JOINING_TWINS]:
                pair = np.array([stray, twin])
                if (k := owners[twin]) >= 0 and self.tests.quick_pvalue(pair) <= level:
                    found[k] = found[k]._replace(members=np.append(found[k].members, stray))
                    break
        return found

    def _smallest(self, chain: Index, level: float) -> Found | None:
        """The shortest start of the ``chain`` that passes, if the whole does."""
        least = 1 if self.scope.alone[chain[0]] else 2
        if len(chain) < least or (whole := self.tests.quick_pvalue(chain)) > level:
            return None
        for members in self._proposals(chain, least, level):
            if (pvalue := self.tests.pvalue(members)) <= level:
                return Found(members, max(pvalue, whole))
        return None

    def _proposals(self, chain: Index, least: int, level: float) -> Iterator[Index]:
        """Starts of the ``chain`` that pass the quick test, the shortest first."""
        steps = np.arange(np.log(len(chain)) / np.log(constants.SET_GROWTH))
        tried = sorted(
            {max(round(size), least) for size in constants.SET_GROWTH**steps} - {len(chain)}
        )
        # A larger set need not have a smaller p-value, so the small ones are all tried. They are
        # also tried with the twins that are nearest once the components are taken out.
        small = bisect_right(tried, constants.SMALL_SET)
        orders = self._net_of_components(chain), chain
        for size, order in itertools.product(tried[:small], orders):
            if self.tests.quick_pvalue(order[:size]) <= level:
                yield order[:size]
        passed, tried = [len(chain)], tried[small:]
        while tried:
            middle = (len(tried) - 1) // 2
            if self.tests.quick_pvalue(chain[: tried[middle]]) <= level:
                passed, tried = [tried[middle], *passed], tried[:middle]
            else:
                tried = tried[middle + 1 :]
        yield from (chain[:size] for size in passed)

    def _net_of_components(self, chain: Index) -> Index:
        """The chain in the order of the twins' correlations with the lead, given the components."""
        if not self.tests.fit.loadings.size:
            return chain
        near = partial_correlations(self.models.problem, self.tests.components_alone, int(chain[0]))
        return np.append(chain[0], chain[1:][largest_first(near[chain[1:]])])

    def _disjoint(self, found: list[Found], level: float) -> list[Found]:
        """Give a column that several sets need to the one whose lead it replaces best.

        A set whose effect may have left with such columns follows them into their new set.
        """
        best, owners = np.full(self.width, -1.0), np.full(self.width, -1)
        for k, (members, _) in enumerate(found):
            likeness = self.likeness[int(members[0])][members]
            better = likeness > best[members]
            best[members[better]], owners[members[better]] = likeness[better], k
        for k, (members, _) in enumerate(found):
            if len(lost := members[owners[members] != k]):
                lead = int(members[0])
                rival = int(lost[np.argmax(self.likeness[lead][lost])])
                bare = len(lost) == len(members) - 1  # only the table can single a column out
                if bare or self._given_lost(lead, rival, lost) >= level:
                    owners[owners == k] = owners[rival]
        out = []
        for k, (members, pvalue) in enumerate(found):
            if owners[members[0]] == k:
                gained = np.setdiff1d(np.flatnonzero(owners == k), members)
                held = np.append(members[owners[members] == k], gained)
                first = np.argsort([self.leads.get(j, 1.0) for j in held.tolist()], kind="stable")
                out.append(Found(held[first], pvalue))
        return out

    def _given_lost(self, lead: int, rival: int, lost: Index) -> float:
        """The lead's p-value given the other leads, its ``rival`` and one more ``lost`` column."""
        controls = {*self.leads, rival} - {lead}
        if (second := self.models.best(controls, mask_of(lost, self.width))[0]) >= 0:
            controls.add(second)
        return self.models.best(controls, mask_of([lead], self.width))[1]


class SetTests:
    """The p-values of sets, each given as its ``members`` with the lead first.

    Under a set's null, the model holds the selection, the ``leads`` and the principal components,
    all three without the set. ``tails`` are those of the initial fit. Where that selects,
    ``sparse`` is the selection to use.
    """

    def __init__(self, method: Method, tails: NormalTails, sparse: Fit, leads: Index) -> None:
        self.method, self.tails = method, tails
        self.problem, self.fit = tails.covariance.problem, tails.covariance.fit
        self.classical = not (
            self.fit.selects
            or self.problem.has_classes
            or len(self.fit.basis.aliased)
            or len(self.fit.solution.diverging)
        )
        if self.fit.selects:  # its dispersion must not count the leads' effects as noise
            self.fit = method.scaled(self.problem, self._refitted(sparse, leads))
        self._known: dict[tuple[bytes, bool], float] = {}

    @cached_property
    def components_alone(self) -> Fit:
        """The fit of the forced columns and the components."""
        X, forced = self.fit.X, np.flatnonzero(self.problem.forced)
        support = np.append(forced, np.arange(X.d, X.width))
        start = solution_at(X, support, np.zeros(X.width), self.problem.loss.at(np.zeros(X.n)))
        return replace(self.fit, support=support, solution=start)

    def quick_pvalue(self, members: Index) -> float:
        """The p-value of the first member's score, with the stepwise projection alone."""
        return self._pvalue(members, whole=False)

    def pvalue(self, members: Index) -> float:
        """The larger of the quick p-value and the one with the method's whole projection."""
        return max(self.quick_pvalue(members), self._pvalue(members, whole=True))

    def _pvalue(self, members: Index, whole: bool) -> float:
        projection = self.method.projection if whole else self.method.projection.stepwise_part
        whole = self.classical or projection is self.method.projection
        key = np.append(members[0], np.sort(members[1:])).tobytes(), whole
        if key not in self._known:
            self._known[key] = (
                self._by_contrast(members) if self.classical else self._at_null(members, projection)
            )
        return self._known[key]

    def _at_null(self, members: Index, projection: Projection) -> float:
        """The p-value of the lead's score, at a fit without the members."""
        method, problem, X = self.method, self.problem, self.problem.X
        group, lead = X.coefficients(np.sort(members)), X.coefficients(members[:1])
        fit = self._without(group)
        decorrelated = projection.decorrelate(problem, fit, lead, group=group)
        scored = GroupScore.along(method.covariance(problem, fit), decorrelated)
        if not (scored.identified.all() and scored.converged):
            return 1.0
        forms = forms_at_null(method.tails(scored.at_null), scored)
        return float(column_pvalues(forms, X.per_column)[0])

    def _by_contrast(self, members: Index) -> float:
        """In the classical fit, the lead's score is that of a contrast, which needs no refit.

        The contrast weighs each member's coefficient by its slope on what the columns outside the
        set leave of the lead.
        """
        root = self.fit.basis.root[np.searchsorted(self.fit.basis.index, members)]
        slopes = np.linalg.lstsq(root @ root.T, np.eye(len(members))[0], rcond=None)[0]
        row = np.zeros((1, self.problem.X.d))
        row[0, members] = slopes / slopes[0]
        statistic = self.tails.statistics(self.method.estimate(self.tails, row), np.zeros(1))
        return float(distributions.pvalue(np.nan_to_num(statistic), self.tails.covariance.df)[0])

    def _without(self, group: Index) -> Fit:
        """The fit without the ``group``, whose columns also leave the components."""
        fit, X = self.fit, copy.copy(self.problem.X)
        loadings, X.extra = self._components(group)
        count = loadings.shape[1]
        free = bool(fit.allowed[X.d :].any())  # whether the components are in the fit
        allowed = np.append(fit.allowed[: X.d], np.full(count, free))
        allowed[group] = False
        weights = np.append(fit.weights[: X.d], np.zeros(count))
        support = np.setdiff1d(fit.support[fit.support < X.d], group)
        fit = replace(
            fit, X=X, loadings=loadings, weights=weights, allowed=allowed, support=support
        )
        return self._refitted(fit, X.d + np.arange(count if free else 0))

    def _components(self, group: Index) -> tuple[Array, Array]:
        """The loadings and the values of the components that remain without the ``group``.

        They are found within the span of the old ones' other loadings (Rayleigh–Ritz). A component
        that the group made then falls below the threshold, and one that many columns share stays.
        """
        problem, X, loadings = self.problem, self.fit.X, self.fit.loadings.copy()
        if not loadings.size:
            return loadings, X.extra
        values = X.extra - X.dot(group, loadings[group])
        loadings[group] = 0.0
        lengths = loadings.T @ loadings
        orthonormal = inverse_roots(lengths, 1e-10 * np.sum(self.fit.loadings**2))
        weights, per_column = problem.plain.sample.weights, X.per_column
        if problem.has_classes:  # every class has the same components
            orthonormal = orthonormal[::per_column, ::per_column]
            plain = problem.plain.X.times(loadings[::per_column, ::per_column])
        else:
            plain = values
        scores = np.sqrt(weights / weights.sum())[:, None] * plain @ orthonormal
        variances, axes = linalg.eigh(scores.T @ scores)
        kept = self._dominant(variances)
        turn = np.kron(orthonormal @ axes[:, kept] / np.sqrt(variances[kept]), np.eye(per_column))
        return loadings @ turn, np.asfortranarray(values @ turn)

    def _dominant(self, variances: Array) -> Mask:
        """Which components of these ``variances`` are too large for independent columns."""
        return variances > eigenvalue_threshold(self.problem.plain)

    def _refitted(self, fit: Fit, more: Index) -> Fit:
        support = np.union1d(fit.support, more)
        solution = fit_afresh(self.problem, fit.X, support, selected=fit.sparse_share)
        return replace(fit, support=support, solution=solution)


class PooledSetTests(SetTests):
    """The first completed copy of the data proposes the sets, and all of them judge each."""

    def __init__(self, parts: list[SetTests]) -> None:
        self.parts = parts
        first = parts[0]
        self.problem, self.fit = first.problem, first.fit

    def _pvalue(self, members: Index, whole: bool) -> float:
        first, per_column = self.parts[0], self.problem.X.per_column
        pvalues = np.array([tests._pvalue(members, whole) for tests in self.parts])
        scored = scored_alone(first.method, self.problem, self.components_alone, members[:1])
        effect = design_effects(first.tails.covariance, scored.decorrelated).mean()
        return float(pooling.pooled_pvalues(pvalues, per_column, effect))
