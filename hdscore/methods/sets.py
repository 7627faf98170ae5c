"""Sets of near twins that hold an effect which none of them can claim alone.

A lead's sets are nested: the lead with more and more of its nearest twins. Each is tested by the
lead's score, decorrelated from the columns outside it. The largest is a gate for the others, so a
lead costs one Bonferroni share however many of its sets are tried.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hdscore import constants
from hdscore.helpers.arrays import Index, Mask
from hdscore.methods.method import Method
from hdscore.projections.twins import Twins
from hdscore.scores.covariance import Covariance
from hdscore.selection.plain_fit import plain_fit
from hdscore.tails import by_column

_SIZES = (1, 2, 3, 4, 6, 9, 13, 20, 30, 45, 70, 100, 150, 220, 300)
STEPS = len(_SIZES)  # for each lead


class Found(NamedTuple):
    """A set with an effect. ``members`` start with the lead."""

    members: Index
    pvalue: float  # adjusted


class SetSearch:
    """Looks for disjoint sets among the columns of ``pool``, the smallest first.

    ``advance`` is told of every step.
    """

    def __init__(
        self,
        method: Method,
        covariance: Covariance,
        pool: Mask,
        alpha: float,
        advance: Callable[[int], object],
    ) -> None:
        self.method, self.covariance, self.alpha, self.advance = method, covariance, alpha, advance
        self.free, self.count = pool.copy(), int(pool.sum())
        self._known: dict[bytes, float] = {}

    def run(self, leads: Index, singles: Index, untested: Mask) -> list[Found]:
        """The sets beside the ``singles`` that are known. ``untested`` leads are tried alone."""
        self.free[singles] = False
        waiting = leads[self.free[leads]].tolist()
        if not waiting:
            return []
        problem = self.covariance.problem
        twins = Twins(problem.plain, plain_fit(problem, self.covariance.fit))
        chains = {k: np.append(k, twins.of(k, self.free))[: _SIZES[-1]] for k in waiting}
        self.advance((len(leads) - len(chains)) * STEPS)
        found = self._grow(chains, untested)
        for lead, chain in chains.items():
            if self.free[lead]:
                self._join(found, chain, self.alpha / len(leads))
        return found

    def _grow(self, chains: dict[int, Index], alone: Mask) -> list[Found]:
        """Try every lead at one size before any at the next, without the columns that are taken."""
        gates = {
            lead: self.count * self._pvalue(chain)
            for lead, chain in chains.items()
            if len(chain) > 1 or alone[lead]
        }
        passed = sorted((k for k in gates if gates[k] <= self.alpha), key=gates.__getitem__)
        self.advance((len(chains) - len(passed)) * STEPS)
        found = []
        for size, lead in itertools.product(_SIZES, passed):
            members = chains[lead][self.free[chains[lead]]][:size]
            wanted = self.free[lead] and (len(members) > 1 or alone[lead])
            if wanted and (pvalue := self.count * self._pvalue(members)) <= self.alpha:
                found.append(Found(members, max(pvalue, gates[lead])))
                self.free[members] = False
            self.advance(1)
        return found

    def _join(self, found: list[Found], chain: Index, alpha: float) -> None:
        """Add a lead to the set that took its twin, if the pair shows an effect at ``alpha``.

        A set holds its effect whatever joins it, so this test only keeps strangers out.
        """
        for twin in chain[1 : 1 + constants.JOINING_TWINS].tolist():
            for k, (members, pvalue) in enumerate(found):
                if twin in members and self._pvalue(np.array([chain[0], twin])) <= alpha:
                    found[k] = Found(np.append(members, chain[0]), pvalue)
                    return

    def _pvalue(self, members: Index) -> float:
        """The p-value of the first member's score, if no member has an effect."""
        if (key := members.tobytes()) not in self._known:
            method, X = self.method, self.covariance.problem.X
            group, lead = X.coefficients(np.sort(members)), X.coefficients(members[:1])
            scored = method.group(self.covariance, group, np.zeros(len(group)), lead)
            self._known[key] = 1.0
            if scored.identified.all() and scored.converged:
                forms = by_column.forms_at_null(method.tails(scored.at_null), scored)
                self._known[key] = float(by_column.pvalues(forms, X.per_column)[0])
        return self._known[key]
