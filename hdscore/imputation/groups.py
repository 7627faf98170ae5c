"""Variables that belong to groups of rows, as a school's size belongs to all its pupils.

A hole in a group with an observed row takes that row's value. A group with none gets one draw, from
a regression over the groups on the means of other variables and of the response. That is the method
"2lonly.norm" of the R package mice. The groups are those of random intercepts, clusters, periods,
absorbed effects or strata, or the levels of a complete factor that has many.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hdscore import constants
from hdscore.analysis.options import Options
from hdscore.design import Design
from hdscore.design.holes import Holes
from hdscore.imputation.draws import Regressions
from hdscore.numerics.absorbed import Absorbed
from hdscore.numerics.arrays import TINY, Array, Index, Mask, column_dots, summing


class Grouping(NamedTuple):
    """The group of each row. ``means`` is the matrix that averages the rows of each group."""

    name: str
    codes: Index
    means: sparse.csr_array

    @classmethod
    def of(cls, name: str, codes: Index, weights: Array) -> Grouping:
        """The groups with these codes, for rows with these weights."""
        codes = np.unique(codes, return_inverse=True)[1]
        shares = weights / np.bincount(codes, weights)[codes]
        return cls(name, codes, sparse.csr_array(summing(codes, codes.max() + 1, shares)))

    def shared(self, values: Array) -> Array:
        """For each group, the ``values`` of one row that has them, or else NaN."""
        seen = ~np.isnan(values).any(axis=1)
        out = np.full((self.means.shape[0], values.shape[1]), np.nan)
        out[self.codes[seen]] = values[seen]
        return out

    def contains(self, codes: Index) -> bool:
        """Whether each set of rows with the same code lies within one of the groups."""
        group_of = np.zeros(codes.max() + 1, np.intp)
        group_of[codes] = self.codes
        return bool(np.array_equal(group_of[codes], self.codes))

    def holds(self, values: Array, units: Index) -> bool:
        """Whether the observed ``values`` are constant within the groups, beyond chance.

        Rows of one of the ``units`` are already known to agree. Chance is that of each further unit
        of a group agreeing with the first, as any two units do.
        """
        shared, seen = self.shared(values), ~np.isnan(values).any(axis=1)
        gaps = np.abs(values[seen] - shared[self.codes[seen]])
        if not seen.any() or np.any(gaps > 1e-10 * np.ptp(values[seen], axis=0)):
            return False
        groups = self.codes[seen][np.unique(units[seen], return_index=True)[1]]
        shares = np.unique(shared[groups], axis=0, return_counts=True)[1] / len(groups)
        repeats = len(groups) - len(np.unique(groups))
        return bool((shares @ shares) ** repeats < constants.CHANCE_CONSTANT)


def ways_of_dependence(options: Options) -> dict[str, Index]:
    """The codes of the clusters, or of the periods of a variance over time."""
    return options.groups if options.serial is None else {"time": options.serial.times}


def groupings_of(design: Design, options: Options, weights: Array) -> list[Grouping]:
    """Every way in which the model groups its rows, the one with the most groups first."""
    assert design.holes is not None
    named = [*design.random.items(), *design.groups.items(), *ways_of_dependence(options).items()]
    named += design.holes.groups.items()
    if design.panel is not None:
        named += zip(design.panel.names, design.panel.codes, strict=True)
    if design.strata is not None:
        named.append(("strata", design.strata))
    found = [Grouping.of(name, codes, weights) for name, codes in named]
    return sorted(found, key=lambda grouping: -grouping.means.shape[0])


def filled_from_groups(
    holes: Holes, groupings: list[Grouping]
) -> tuple[Holes, dict[int, Grouping]]:
    """The holes that no other row of a group fills, and the groups of each variable that has some.

    A variable that is constant within schools is so within their classes too, and is the schools'.
    """
    values, found = holes.values.copy(order="F"), {}
    incomplete = np.unique(holes.variables[np.isnan(values).any(axis=0)]).tolist()
    for variable in incomplete if groupings else ():
        columns, units = np.flatnonzero(holes.variables == variable), np.arange(len(values))
        for grouping in groupings:
            if grouping.holds(holes.values[:, columns], units):
                found[variable], part, units = grouping, values[:, columns], grouping.codes
                shared = grouping.shared(part)[grouping.codes]
                values[:, columns] = np.where(np.isnan(part), shared, part)
    if not found:
        return holes, found
    by_group = tuple((holes.names[k], grouping.name) for k, grouping in found.items())
    return replace(holes.knowing(values), by_group=by_group), found


def share_drawn_apart(
    holes: Holes, grouped: dict[int, Grouping], options: Options, weights: Array
) -> float:
    """The share of the rows with a hole that is not drawn for whole clusters.

    It is 1, which bounds nothing, if no variable is drawn by group.
    """
    absent = np.isnan(holes.values)
    if not absent[:, np.isin(holes.variables, list(grouped))].any():
        return 1.0
    ways = list(options.groups.values())
    whole = [k for k, groups in grouped.items() if ways and all(map(groups.contains, ways))]
    apart = absent[:, ~np.isin(holes.variables, whole)].any(axis=1)
    return float(np.average(apart, weights=weights))


class GroupRegression:
    """The regression, over the groups, of the ``columns`` of a variable that some groups lack.

    Its ``predictors`` are the group means of other columns. The response's slope has a ridge prior
    that is worth ``ridge`` groups, for the reason that :class:`Regressions` gives.
    """

    def __init__(
        self, grouping: Grouping, columns: Index, absent: Mask, predictors: Index, ridge: float
    ) -> None:
        self.grouping, self.columns, self.predictors = grouping, columns, predictors
        self.rows = absent
        count, width = len(columns), len(columns) + len(predictors)
        lacking = np.zeros((grouping.means.shape[0], width), bool)
        lacking[grouping.codes[absent], :count] = True
        variables = np.append(np.zeros(count, np.intp), 1 + np.arange(len(predictors)))
        neighbours = sparse.csc_array(np.ones((width, count)))
        self.regressions = Regressions(lacking, np.arange(count), neighbours, variables, ridge)
        self.levels = Absorbed([np.zeros(len(lacking), np.intp)], np.ones(len(lacking)))

    def draw(self, values: Array, response: Array, rng: np.random.Generator) -> Array:
        """The columns with new draws in their holes. ``response`` has a row for each group."""
        means = np.asfortranarray(
            self.grouping.means @ values[:, [*self.columns, *self.predictors]]
        )
        means[:, len(self.columns) :] = _standardised(means[:, len(self.columns) :])
        self.regressions.draw(means, response - response.mean(axis=0), self.levels, rng)
        drawn = means[self.grouping.codes, : len(self.columns)]
        return np.where(self.rows[:, None], drawn, values[:, self.columns])


def choose_predictors(means: Array, columns: Index, seen: Mask, joint: Mask) -> Index:
    """The columns whose group ``means`` are to predict these ``columns`` in the ``seen`` groups.

    They are all the others if there is room. If not, forward selection takes those of the ``joint``
    model at Akaike's threshold, since they matter to the response, and the rest beyond chance.
    """
    left, room = _standardised(means[seen]), int(seen.sum() // constants.GROUPS_PER_PREDICTOR)
    usable = column_dots(left, left) > 0
    usable[columns] = False
    if usable.sum() <= room:
        return np.flatnonzero(usable)
    thresholds = np.where(joint, 2.0, 2 * np.log(usable.sum() * len(columns)))
    chosen: list[int] = []
    for _ in range(room):
        norms = column_dots(left, left)
        left[:, norms < 1e-10] = 0.0
        units = left / np.sqrt(norms + TINY)
        shares = np.minimum(np.max((units[:, columns].T @ units) ** 2, axis=0), 1 - 1e-12)
        merits = usable * shares / (1 - shares) * (len(left) - len(chosen) - 2) / thresholds
        if merits[best := int(merits.argmax())] <= 1:
            break
        chosen.append(best)
        left -= np.outer(units[:, best], units[:, best] @ left)
    return np.array(chosen, np.intp)


def _standardised(means: Array) -> Array:
    """Means of standardised columns, standardised again; 0 if they differ by rounding alone."""
    spreads = means.std(axis=0)
    return (means - means.mean(axis=0)) / np.where(spreads > 1e-8, spreads, np.inf)
