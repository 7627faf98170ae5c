"""The rows and the controls among which the arms of a treatment are compared.

They differ from the model's in three ways. A row of several trials becomes its events and its other
trials, each counted as people. Rows at a level that lacks an arm have no match, and are left
out. And whether a factor is absorbed depends on its size, not on where the formula has it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hdscore import constants
from hdscore.analysis.options import Options
from hdscore.analysis.posing import WORTH_ABSORBING, pose
from hdscore.analysis.prepared import Prepared
from hdscore.analysis.roles import Roles
from hdscore.causal.treatment import EffectQuestion
from hdscore.design.build import at_rows
from hdscore.design.layout import LevelledTerm
from hdscore.design.recoding import main_effects, recoded
from hdscore.design.rows import Panel
from hdscore.exceptions import DataError, listing
from hdscore.fitting.problem import Problem
from hdscore.numerics.absorbed import Absorbed
from hdscore.numerics.arrays import Array, Index, Mask, mask_of, summing
from hdscore.numerics.dependence import Serial

_FEWEST_ROWS, _FEWEST_CLUSTERS = 3, 2  # in each arm of each subgroup


class People(NamedTuple):
    """Observations that have one response each. ``rows`` are the design's that they came from."""

    rows: Index
    y: Array
    counts: Array
    weights: Array  # in the population: the counts times any sampling weights
    precisions: Array | None  # which weigh only the model of the outcome

    @classmethod
    def of(cls, prepared: Prepared) -> People:
        """Split each row of trials by their outcome."""
        design, rows = prepared.design, np.arange(prepared.X.n)
        y, counts, trials, weights = design.y, prepared.sample.counts, design.trials, None
        if design.var_weights is not None:
            weights = design.var_weights
            if trials is None and not design.sampled and _are_trials(prepared):
                trials, weights = weights, None
        if trials is not None:
            events = np.rint(y * trials)
            split = np.concatenate([counts * (trials - events), counts * events])
            y, rows = np.divmod(seen := np.flatnonzero(split), len(rows))
            y, counts, weights = 1.0 * y, split[seen], None if weights is None else weights[rows]
        if design.sampled and weights is not None:
            return cls(rows, y, counts, counts * weights, None)
        return cls(rows, y, counts, counts, weights)

    def at(self, which: Mask) -> People:
        """Some of them."""
        return People(*(None if part is None else part[which] for part in self))  # type: ignore[arg-type]


def _are_trials(prepared: Prepared) -> bool:
    """Whether a binomial response is a proportion of as many trials as its weight says."""
    y, weights = prepared.design.y, prepared.design.var_weights
    assert weights is not None
    if prepared.family.capabilities.response != "binary" or not np.any(y % 1):
        return False
    return all(np.allclose(v, np.rint(v), rtol=0, atol=1e-6) for v in (weights, y * weights))


class Factor(NamedTuple):
    """A control with levels. Its ``columns`` in the model are none if it stands after the bar."""

    name: str
    codes: Index  # at the design's rows
    columns: Index


@dataclass
class Comparison:
    """``data`` holds the ``people`` who are compared, and their controls.

    ``places`` has the position there of each column of the model, or −1. ``whole`` is the problem
    of all the model's rows, which knows how they depend on each other. ``unmatched`` counts the
    people at each who were left out, and ``causes`` names the factors that had a level in one arm.
    """

    question: EffectQuestion
    model: Prepared
    whole: Problem
    people: People
    data: Prepared
    options: Options
    places: Index
    barred: Mask
    factors: list[Factor]  # those that are columns of ``data``, with their positions there
    unmatched: Array
    causes: list[str]
    trials: bool  # some rows were split into their trials

    @classmethod
    def of(
        cls, model: Prepared, options: Options, question: EffectQuestion, also: list[Factor]
    ) -> Comparison:
        """Match the arms on the factors that are always controls, and ``also`` on some others."""
        plain = replace(options, keeps_factors=False, lam="auto", lam_w="auto")
        whole = pose(model, plain, options.unpenalized[:0], question.barred)[1]
        everyone, factors = People.of(model), _factors(model, question.barred)
        assigned = question.assignment.rows
        check_arms(question, whole, everyone, everyone.counts > 0, by_level=False)
        always = [k for k in factors if not len(k.columns) or is_large(k.codes)]
        matched, causes = _matched(assigned, [*always, *also])
        counts = np.bincount(everyone.rows, everyone.counts)
        smaller_arm = np.bincount(assigned, counts * matched).min()
        absorbed = [k for k in factors if is_absorbed(k.codes, matched, smaller_arm, whole)]
        matched, causes = _matched(assigned, [*always, *absorbed, *also])
        if not matched.any():
            arms = question.assignment
            values, other = ("all the", "each") if arms.several else ("both", "the")
            raise DataError(
                f"No level of {listing(causes)} has {values} values of {arms.name!r}, so no row "
                f"has a match in {other} other arm. Leave the factor out of the formula. If the "
                "treatment was given to whole levels, pass the factor as groups=."
            )
        people = everyone.at(matched[everyone.rows])
        check_arms(question, whole, people, people.counts > 0)
        if causes and not np.ptp(people.y):
            raise DataError(
                f"{model.design.response_name!r} has one value in all the rows that have a match, "
                f"once the levels of {listing(causes)} that lack an arm are left out. Merge such "
                "levels, or leave the factor out if it is not a confounder."
            )
        data, places, in_data = _controls(model, people, factors, absorbed)
        barred = mask_of(places[question.barred & (places >= 0)], data.X.d)
        listed = places[options.unpenalized]
        added = [k.columns for k in in_data if not np.isin(k.columns, places).any()]
        narrowed = replace(
            options,
            unpenalized=np.concatenate([listed[listed >= 0], *added]),
            groups={name: renumbered(codes[people.rows]) for name, codes in options.groups.items()},
            serial=options.serial and options.serial.at_rows(people.rows),
            progress=False,
        )
        unmatched = counts * ~matched
        trials = everyone.counts.sum() > model.sample.size
        parts = people, data, narrowed, places, barred, in_data, unmatched, causes, trials
        return cls(question, model, whole, *parts)

    @cached_property
    def assigned(self) -> Any:
        """Each person's arm. With two, it is a mask of the one that the propensity is of."""
        return self.question.assignment.rows[self.people.rows]

    @property
    def arms(self) -> range:
        """The numbers of the arms, from the control's 0."""
        return range(len(self.question.assignment.labels))

    @property
    def smaller_arm(self) -> float:
        """The number of people in it."""
        return float(np.bincount(self.assigned, self.people.counts).min())

    @cached_property
    def usable(self) -> Mask:
        """The columns of ``data`` that may be controls."""
        scaling = self.data.scaling
        return ~(self.barred | scaling.constant | scaling.intercepts)

    @cached_property
    def main_columns(self) -> Index:
        """The usable columns but for products, whose variables are also columns on their own."""
        inputs = self.model.design.inputs()
        alone = {name for names in inputs if len(names) == 1 for name in names}
        products = np.array([len(names) > 1 and names <= alone for names in inputs])
        return np.setdiff1d(np.flatnonzero(self.usable), self.places[products])

    @cached_property
    def clusters(self) -> Index | None:
        """Each person's cluster, or block of periods."""
        return None if self.whole.clusters is None else self.whole.clusters[self.people.rows]

    def absorbs(self, codes: Index) -> bool:
        """Whether the working models would absorb a factor of the design's rows."""
        return is_absorbed(codes, self.unmatched == 0, self.smaller_arm, self.whole)

    def rank(self, columns: Index) -> int:
        """Their number, without those that a factor has for the levels that were left out."""
        count = len(columns)
        for factor in self.factors:
            levels = len(np.unique(factor.codes[self.people.rows]))
            count -= max(int(np.isin(factor.columns, columns).sum()) - (levels - 1), 0)
        return count

    def lopsided(self, held: Index, selected: Index) -> list[Factor]:
        """The controls of the working models that still have a level in one arm.

        A factor counts if it is among the ``held`` columns. A number with two values counts if it
        is no product, and was ``selected`` for the propensity.
        """
        found = [k for k in self.factors if np.isin(k.columns, held).any()]
        taken = [column for k in self.factors for column in k.columns]
        for column in np.setdiff1d(np.intersect1d(selected, self.places), taken).tolist():
            values = self.data.X.take(np.array([column]))[:, 0]
            ends = [np.ptp(values[self.assigned == arm]) for arm in self.arms]
            source = np.flatnonzero(self.places == column)
            if min(ends) < 1e-9 and len(self.model.variables.variables_of(source[0])) == 1:
                values = self.model.variables.to_design_rows(self.model.exog(source)[:, 0])
                codes = np.unique(np.round(values / np.ptp(values), 8), return_inverse=True)[1]
                if codes.max() == 1:
                    found.append(Factor(self.model.design.names[source[0]], codes, source))
        arms, rows = self.assigned, self.people.rows
        return [
            k for k in found if _lack_an_arm(arms, k.codes[rows], np.ones(len(rows), bool)).any()
        ]

    def at_design_rows(self, values: Array) -> Array:
        """People's values, summed for each row of the model's design."""
        return summing(self.people.rows, self.model.X.n) @ values


def is_large(codes: Index) -> bool:
    """Whether a factor has so many levels that it is always a control."""
    return bool(codes.max() >= constants.LARGE_FACTOR)


def is_absorbed(codes: Index, matched: Mask, smaller_arm: float, whole: Problem) -> bool:
    """Whether a factor's effects are common to both arms, and not columns of the working models.

    So it is if the arms are too small to show its effects apart. So it is too if each level lies
    in one cluster, since such a model would leave no residual to judge the clusters by.
    """
    levels = len(np.unique(codes[matched]))
    thin = levels > constants.LARGE_FACTOR and smaller_arm < constants.ROWS_PER_COLUMN * levels
    return bool(thin or levels > WORTH_ABSORBING or _in_clusters(codes, whole))


def _in_clusters(codes: Index, whole: Problem) -> bool:
    if whole.clusters is None:
        return False
    return bool(Absorbed([codes], np.ones(len(codes))).within(whole.clusters))


def renumbered(codes: Index) -> Index:
    """The same levels, numbered from 0 without gaps."""
    return np.unique(codes, return_inverse=True)[1]


def _factors(model: Prepared, barred: Mask) -> list[Factor]:
    """The factors among the controls, whether they are terms or are absorbed."""
    found, panel = [], model.design.panel
    roles = Roles(model.X, np.ones(model.X.d, bool), barred, np.arange(model.X.d), model.absorption)
    for name, columns in main_effects(model.design).items():
        if not barred[columns].any():
            codes = roles.levels(LevelledTerm(name, columns, columns[:0], True))
            if 0 < codes.max() <= len(columns):  # a user's contrasts may not span the levels
                found.append(Factor(name, codes, columns))
    if panel is not None:
        pairs = zip(panel.names, panel.codes, strict=True)
        found += [Factor(name, codes, codes[:0]) for name, codes in pairs]
    return found


def raw_columns(data: Prepared, columns: Index) -> Array:
    """Standardised columns, with any absorbed effects put back."""
    matrix = data.X.take(columns)
    if data.absorption is None:
        return matrix
    return matrix + data.absorption.absorbed.spread(data.absorption.means[:, columns])


def _matched(assigned: Mask | Index, factors: list[Factor]) -> tuple[Mask, list[str]]:
    """The rows whose every level has all the arms, and the factors that cost the others.

    Leaving rows out can leave another factor's level in one arm, so it is repeated.
    """
    kept = np.ones(len(assigned), bool)
    causes: dict[str, None] = {}
    while lost := {
        k.name: rows for k in factors if (rows := _lack_an_arm(assigned, k.codes, kept)).any()
    }:
        causes |= dict.fromkeys(lost)
        kept &= ~np.any(list(lost.values()), axis=0)
    return kept, list(causes)


def _lack_an_arm(assigned: Mask | Index, codes: Index, kept: Mask) -> Mask:
    arms = range(max(int(assigned.max()), 1) + 1)
    sizes = [np.bincount(codes, kept & (assigned == arm)) for arm in arms]
    return kept & (np.min(sizes, axis=0) == 0)[codes]


def _controls(
    model: Prepared, people: People, factors: list[Factor], absorbed: list[Factor]
) -> tuple[Prepared, Index, list[Factor]]:
    """The people's data, each column's place in them, and the factors that are columns there.

    Levels whose rows were left out get no dummies.
    """
    design, rows, names = model.design, people.rows, [k.name for k in absorbed]
    others = [k for k in factors if k.name not in names]
    unchanged = len(rows) == model.X.n and np.array_equal(people.counts, model.sample.counts)
    if unchanged and not absorbed and design.panel is None and design.trials is None:
        return model, np.arange(model.X.d), others
    kept = ~model.scaling.intercepts
    for factor in absorbed:
        kept[factor.columns] = False
    columns = np.flatnonzero(kept)
    places = np.where(kept, np.cumsum(kept) - bool(absorbed), -1)
    blocks: list[Any] = [np.ones((model.X.n, 0 if absorbed else 1))]
    blocks.append(raw_columns(model, columns) if design.panel else model.X.matrix[:, columns])
    dummies, placed = {}, []
    for factor in others:
        levels = np.unique(factor.codes[rows])[1:]
        start, count = sum(block.shape[1] for block in blocks), len(levels)
        if not len(factor.columns):
            dummies[factor.name] = count
            blocks.append(1.0 * (factor.codes[:, None] == levels))
        at = places[factor.columns] if len(factor.columns) else start + np.arange(count)
        placed.append(factor._replace(columns=at))
    X = sparse.hstack(blocks, "csc") if sparse.issparse(blocks[1]) else np.hstack(blocks)
    panel = Panel(names, [k.codes for k in absorbed], []) if absorbed else None
    design = replace(recoded(design, X, kept, dummies, panel), holes=None, pieces=None)
    weights = people.weights / people.counts if design.sampled else people.precisions
    design = replace(
        at_rows(design, rows, rows),
        pieces=None,
        y=people.y,
        trials=None,
        freq_weights=people.counts,
        var_weights=weights,
    )
    return Prepared.of(design, model.family), places, placed


def check_arms(
    question: EffectQuestion, whole: Problem, people: People, kept: Mask, by_level: bool = True
) -> None:
    """Refuse data, or a subgroup, with nearly no rows or only one cluster in an arm."""
    by, rows = question.by if by_level else None, people.rows[kept]
    arms = question.assignment
    width = len(arms.labels)
    count = width * (1 if by is None else len(by.labels))
    cells = arms.rows[rows] + (0 if by is None else width * by.codes[rows])
    sizes = [("rows", _FEWEST_ROWS, np.bincount(cells, people.counts[kept], count))]
    ways = [] if whole.clusters is None else [whole.clusters]
    serial = isinstance(whole.dependence, Serial)
    if whole.dependence is not None and not serial:
        ways = whole.dependence.partitions
    for codes in ways:
        seen = np.unique(codes[rows] * count + cells) % count
        unit = "separate stretches of time" if serial else "clusters"
        sizes.append((unit, _FEWEST_CLUSTERS, np.bincount(seen, minlength=count)))
    for unit, fewest, size in sizes:
        if len(thin := np.flatnonzero(size.reshape(-1, width).min(axis=1) < fewest)):
            where, remedy = "", "Collect more data"
            if arms.several:
                where = f" ({arms.shown(int(size.argmin()) % width)})"
                remedy = "Merge that arm with another or remove its rows"
            if by is not None:
                where, remedy = f"{where} in {by.listing(thin)}", "Merge or remove such levels"
            cause = "they cannot be compared"
            if unit != "rows":
                cause = "the variance of their difference cannot be estimated"
                remedy += ", or cluster at a finer level if rows are independent there"
            if not kept.all():
                remedy = "Trim less"
            raise DataError(
                f"{question.assignment.name!r} has fewer than {fewest} {unit} in one of its "
                f"arms{where}, so {cause}. {remedy}."
            )
