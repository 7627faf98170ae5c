"""The part that each column plays in a fit: left out, always kept, or open to selection."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from hdscore import constants
from hdscore.analysis.prepared import Absorption
from hdscore.design.layout import LevelledTerm
from hdscore.families.loss import Sample
from hdscore.numerics.arrays import Array, Index, Mask, mask_of, ramp
from hdscore.numerics.basis import Basis
from hdscore.numerics.column_groups import Factors
from hdscore.numerics.columns import Columns
from hdscore.numerics.hessians import Centred
from hdscore.numerics.scaling import Scaling


@dataclass
class Roles:
    """``usable`` and ``forced`` are those of a :class:`Problem`.

    Factors are ``always`` kept, ``optional`` as a whole, or ``unwieldy`` and left to the lasso.
    """

    X: Columns
    usable: Mask
    forced: Mask
    first: Index  # each column's first copy
    strata: Absorption | None = None  # what was taken out of X, if it is centred within them
    always: list[LevelledTerm] = field(default_factory=list)
    optional: list[LevelledTerm] = field(default_factory=list)
    unwieldy: list[LevelledTerm] = field(default_factory=list)

    @classmethod
    def of(cls, X: Columns, scaling: Scaling, listed: Index, barred: Mask | None = None) -> Roles:
        """The roles before any factor is placed. ``barred`` columns are no controls."""
        usable = ~scaling.constant if barred is None else ~scaling.constant & ~barred
        roles = cls(X, usable, np.zeros(X.d, bool), np.arange(X.d))
        for copies in scaling.twins:
            if len(twins := copies[usable[copies]]):
                roles.usable[twins[1:]], roles.first[twins] = False, twins[0]
        roles.forced[roles.stand_ins(np.append(np.flatnonzero(scaling.intercepts), listed))] = True
        return roles

    def stand_ins(self, columns: Index) -> Index:
        """The usable columns that span these."""
        copies = np.unique(self.first[columns])
        return copies[self.usable[copies]]

    def whole(self, term: LevelledTerm) -> Index:
        """The columns with which a term enters."""
        return self.stand_ins(np.append(term.columns, term.margins))

    def place(
        self,
        terms: list[LevelledTerm],
        n: float,
        groups: list[Index],
        most: float = constants.MOST_CLASSICAL,
    ) -> None:
        """Keep the factors that the rows can afford, the largest first, in ``most`` columns."""
        terms = sorted(
            (term for term in terms if len(self.stand_ins(term.columns))),
            key=lambda term: -len(term.columns),
        )
        rival = (
            len(terms[constants.FEW_FACTORS].columns) if len(terms) > constants.FEW_FACTORS else 0
        )
        rest: list[LevelledTerm] = []
        for term in terms:
            size, columns = len(term.columns), self.whole(term)
            total = np.sum(self.forced) + np.sum(~self.forced[columns])
            clustered = any(self._codes_like(term, codes) for codes in groups)
            wanted = clustered or size >= max(constants.LARGE_FACTOR, 2 * rival)
            room = min(n - 2 if clustered else constants.LARGE_FACTORS_ROOM * n, most)
            if self.forced[columns].all() or (wanted and total <= room):
                self._keep(term)
            elif size > min(n / 2, constants.MOST_CLASSICAL):
                self.unwieldy.append(term)
            else:
                rest.append(term)
        wanted_columns = np.zeros(len(self.forced), bool)
        for term in rest:
            wanted_columns[self.whole(term)] = True
        room = min((n - self.forced.sum()) / constants.ROWS_PER_COLUMN, constants.MOST_CLASSICAL)
        if np.sum(wanted_columns & ~self.forced) > room:
            self.optional = [term for term in rest if len(self._members(term))]
        else:
            for term in rest:
                self._keep(term)

    def place_main_effects(self, terms: list[LevelledTerm], n: float) -> None:
        """As :meth:`place`, but a product is kept only if it is selected, however many the rows."""
        self.place([term for term in terms if term.pure and not len(term.margins)], n, [])
        most = min(n / 2, constants.MOST_CLASSICAL)
        for term in terms:
            if (len(term.margins) or not term.pure) and len(self._members(term)):
                (self.optional if len(term.columns) <= most else self.unwieldy).append(term)

    def factors(self, sample: Sample) -> Factors | None:
        """The optional factors, as the core takes them."""
        if not self.optional:
            return None
        members, whole = map(self._members, self.optional), map(self.whole, self.optional)
        return Factors.of(self.X, sample.weights, list(members), list(whole))

    def kept(self, support: Index) -> list[LevelledTerm]:
        """The factors that a fit holds whole."""
        inside = mask_of(support[support < self.X.d], self.X.d)
        terms = [term for term in self.always + self.optional if inside[self.whole(term)].all()]
        return sorted(terms, key=lambda term: term.columns[0])

    def constant_within(self, term: LevelledTerm) -> Index:
        """The other columns that are constant within the levels of a pure term."""
        levels, rng = self.levels(term), np.random.default_rng(0)
        if levels.max() + 1 > len(self.whole(term)) + 1:  # a coding that merges or orders levels
            return levels[:0]
        probes = Centred(np.ones(self.X.n), levels) @ rng.standard_normal((self.X.n, 2))
        found = np.abs(self.X.tdot(probes)).max(axis=1) < 1e-7 * np.sqrt(self.X.n)
        found[term.columns] = found[term.margins] = False
        return np.flatnonzero(found)

    def incidental_share(self, n: float) -> float:
        """See :class:`Problem`. It rises as the forced columns go from 5% to 10% of the n rows."""
        return float(ramp((self.forced.sum() - 1) / n, 1 / constants.ROWS_PER_COLUMN))

    def within(self, clusters: Index) -> list[LevelledTerm]:
        """The factors that are always kept, and whose levels each lie in one cluster."""
        count, found = clusters.max() + 1, []
        for term in self.always:
            if term.pure and len(self.whole(term)) >= count - 1:
                levels = self.levels(term)
                if len(np.unique(levels * count + clusters)) == levels.max() + 1:
                    found.append(term)
        return found

    def nested(self, sample: Sample, clusters: Index) -> Index | None:
        """The codes of the finest forced effects that lie within the clusters."""
        count, found = clusters.max() + 1, list(map(self.levels, self.within(clusters)))
        if not found and self.forced.sum() >= max(count - 1, 1):  # dummies that the user made
            hessian, index = Centred(sample.weights), np.flatnonzero(self.forced)
            probe = np.random.default_rng(0).standard_normal((count, 1))[clusters]
            if Basis.of(self.X, index, hessian).share(self.X, hessian, probe)[0] > 1 - 1e-8:
                found.append(clusters)
        return max(found, key=np.max, default=None)

    def levels(self, term: LevelledTerm) -> Index:
        """Codes for the distinct rows of a term's columns, by a random sum of them."""
        columns = self.whole(term)
        coef = np.zeros(self.X.d)
        coef[columns] = np.random.default_rng(0).standard_normal(len(columns))
        keys = self.X.dot(columns, coef[columns]) + self.between_strata(coef)
        order, codes = np.argsort(keys), np.empty(self.X.n, np.intp)
        codes[order] = np.append(0, np.cumsum(np.diff(keys[order]) > 1e-10))
        return codes

    def between_strata(self, coef: Array) -> Array | float:
        """The part of a linear predictor that centring within strata has taken out."""
        return 0.0 if self.strata is None else self.strata.absorbed.spread(self.strata.means @ coef)

    def _codes_like(self, term: LevelledTerm, groups: Index) -> bool:
        count = groups.max() + 1
        if not term.pure or len(self.whole(term)) not in (count - 1, count):
            return False
        return bool(len(np.unique(self.levels(term) * count + groups)) == count)

    def _members(self, term: LevelledTerm) -> Index:
        """The columns of a term, without those of its margins."""
        return np.setdiff1d(self.stand_ins(term.columns), self.stand_ins(term.margins))

    def _keep(self, term: LevelledTerm) -> None:
        self.forced[self.whole(term)] = True
        self.always.append(term)
