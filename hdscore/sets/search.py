"""The search for disjoint sets of columns that each hold an effect.

A lead's sets are nested: the lead with more and more of its nearest twins. The largest is a gate
for the others, so a lead costs one Bonferroni share however many of its sets are tried.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hdscore import constants
from hdscore.helpers.arrays import Array, Index, Mask, mask_of
from hdscore.sets.submodels import Submodels, sizes
from hdscore.sets.testing import SetTests
from hdscore.sets.twins import correlations, twins

_GROWTH = 1.5  # from one size that is tried to the next
_SMALL = 20  # columns, beyond which the size is found by bisection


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
        self.likeness: dict[int, Array] = {}  # each column's score in its place, over its own
        self.width = len(scope.pool)
        free = ~mask_of(list(leads), self.width)
        for lead in (lead for lead in leads if scope.pool[lead]):
            fit = models.fit(set(leads) - {lead})
            near = correlations(models.problem, fit, lead)
            own = twins(models.problem, near, free & scope.beside(lead))
            scores = sizes(fit, np.arange(self.width))
            self.chains[lead], self.likeness[lead] = np.append(lead, own), scores / scores[lead]

    def run(self, level: float, advance: Callable[[int], object]) -> list[Found]:
        """The sets whose p-value is at most ``level``. ``advance`` is told of each lead."""
        found = []
        for lead, chain in self.chains.items():
            if self.leads[lead] <= level and (own := self._smallest(chain, level)):
                found.append(own._replace(pvalue=max(own.pvalue, self.leads[lead])))
            advance(1)
        return self._disjoint(found, level)

    def last_resort(self, lead: int, level: float) -> tuple[Index, Found | None]:
        """Every column that may share the lead's set, and the nearest of them that pass."""
        near = correlations(self.models.problem, self.models.fit([]), lead)
        others = np.flatnonzero(self.scope.beside(lead))
        chain = np.append(lead, others[np.argsort(-near[others].round(10), kind="stable")])
        return chain, self._smallest(chain, level)

    def joined(self, found: list[Found], strays: Index, level: float) -> list[Found]:
        """Add each of the ``strays`` to the set of a near twin, if the pair passes at ``level``.

        A set holds its effect whatever joins it, so this test only keeps strangers out.
        """
        found, problem, owners = list(found), self.models.problem, np.full(self.width, -1)
        for k, own in enumerate(found):
            owners[own.members] = k
        for stray in strays[self.scope.pool[strays] & (owners[strays] < 0)].tolist() * bool(found):
            near = correlations(problem, self.models.fit([]), stray)
            for twin in twins(problem, near, self.scope.beside(stray))[: constants.JOINING_TWINS]:
                if (k := owners[twin]) >= 0 and self.tests.pvalue(np.array([stray, twin])) <= level:
                    found[k] = found[k]._replace(members=np.append(found[k].members, stray))
                    break
        return found

    def _smallest(self, chain: Index, level: float) -> Found | None:
        """The shortest start of the ``chain`` that passes, if the whole does."""
        least = 1 if self.scope.alone[chain[0]] else 2
        if len(chain) < least or (whole := self.tests.pvalue(chain)) > level:
            return None
        steps = np.arange(np.log(len(chain)) / np.log(_GROWTH))
        tried = sorted({max(round(size), least) for size in _GROWTH**steps} - {len(chain)})
        # A larger set need not have a smaller p-value, so the small ones are all tried. They are
        # also tried with the twins that are nearest once the components are taken out.
        orders = self._net_of_components(chain), chain
        for size, order in itertools.product([k for k in tried if k <= _SMALL], orders):
            if (pvalue := self.tests.pvalue(order[:size])) <= level:
                return Found(order[:size], max(pvalue, whole))
        found, tried = Found(chain, whole), [size for size in tried if size > _SMALL]
        while tried:
            middle = (len(tried) - 1) // 2
            if (pvalue := self.tests.pvalue(chain[: tried[middle]])) <= level:
                found, tried = Found(chain[: tried[middle]], max(pvalue, whole)), tried[:middle]
            else:
                tried = tried[middle + 1 :]
        return found

    def _net_of_components(self, chain: Index) -> Index:
        if not self.tests.fit.loadings.size:
            return chain
        near = correlations(self.models.problem, self.tests.components_alone, int(chain[0]))
        return np.append(chain[0], chain[1:][np.argsort(-near[chain[1:]].round(10), kind="stable")])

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
                bare = (
                    len(lost) == len(members) - 1
                )  # only the table's test can single a column out
                rival = self._rival(int(members[0]), lost, 0.0 if bare else level)
                owners[owners == k] = k if rival is None else owners[rival]
        out = []
        for k, (members, pvalue) in enumerate(found):
            if owners[members[0]] == k:
                gained = np.setdiff1d(np.flatnonzero(owners == k), members)
                own = np.append(members[owners[members] == k], gained)
                first = np.argsort([self.leads.get(j, 1.0) for j in own.tolist()], kind="stable")
                out.append(Found(own[first], pvalue))
        return out

    def _rival(self, lead: int, lost: Index, level: float) -> int | None:
        """The lead's best substitute among the ``lost`` columns, if two of them explain it."""
        rival = int(lost[np.argmax(self.likeness[lead][lost])])
        controls = {*self.leads, rival} - {lead}
        if (second := self.models.best(controls, mask_of(lost, self.width))[0]) >= 0:
            controls.add(second)
        return (
            rival if self.models.best(controls, mask_of([lead], self.width))[1] >= level else None
        )
