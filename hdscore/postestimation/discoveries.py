"""The sets of targets that hold an effect. docs/explanations/sets.md has the steps."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from hdscore import constants
from hdscore.analysis import cautions
from hdscore.analysis.analysis import Analysis
from hdscore.exceptions import OptionError, listing
from hdscore.families.loss import Straight
from hdscore.fitting.selection import sparse_fit
from hdscore.inference.multiplicity import benjamini_hochberg, holm
from hdscore.numerics.arrays import Array, Index, Mask, mask_of
from hdscore.numerics.hessians import Centred
from hdscore.postestimation.marginal import any_effect
from hdscore.postestimation.set_search import Found, PooledSetTests, Scope, SetSearch, SetTests
from hdscore.postestimation.submodels import (
    Core,
    Submodels,
    addable,
    carrying_rows,
    core_of,
    find_leads,
)
from hdscore.projection.decorrelated import Decorrelated
from hdscore.record import Caution

Control = Literal["fwer", "fdr"]


class Finding(NamedTuple):
    """A set of columns with its copies, its adjusted p-value and its core."""

    members: Index
    pvalue: float
    core: Core


def find(
    analysis: Analysis,
    columns: Index,
    pvalues: Array,
    alpha: float,
    control: Control = "fwer",
    groups: Index | None = None,
) -> list[Finding]:
    """The targets ``columns`` that pass alone, then the sets that their twins hid."""
    live = np.isfinite(pvalues)
    adjusted = (holm if control == "fwer" else benjamini_hochberg)(pvalues[live])
    singles = columns[live][adjusted <= alpha]
    scope = _scope(analysis, columns, live, singles, groups)
    count = max(int(scope.pool.sum()), int(live.sum()), 1)
    with analysis.threads():
        findings = _singles(analysis, singles, adjusted[adjusted <= alpha])
        if scope.pool.any():
            sets = _Hunt(analysis, scope, singles, count, alpha, control).findings()
            if analysis.averages(analysis.variables.coefficients_of(columns)):
                sets = _beside_adaptive_table(analysis, sets)
            findings += sets
    return sorted(findings, key=lambda finding: (len(finding.members), finding.pvalue))


def _beside_adaptive_table(analysis: Analysis, sets: list[Finding]) -> list[Finding]:
    """The tests of sets assume sparsity, so they may not overrule the table on a single column."""
    if sets := [found for found in sets if len(found.members) > 1]:
        message = (
            "The tests of sets of several columns assume that the selection missed no confounder, "
            "so weak confounders can mislead them. To confirm a set, call model.test(members, "
            "method='adaptive')."
        )
        analysis.log.caution(Caution("sets do not allow for weak confounders", message))
    return sets


def correlations(analysis: Analysis, left: Index, right: Index) -> Array:
    """The weighted correlations between two lists of columns."""
    X, hessian = analysis.problem.plain.X, Centred(analysis.problem.plain.sample.weights)
    spreads = analysis.spreads()
    return X.cross(left, right, hessian) / hessian.trace / spreads[left, None] / spreads[right]


def _scope(
    analysis: Analysis, columns: Index, live: Mask, singles: Index, groups: Index | None
) -> Scope:
    problem, first = analysis.problem.plain, analysis.roles.first
    pool = mask_of(analysis.roles.stand_ins(columns), len(first)) & ~problem.forced
    pool[singles] = False
    groups = np.zeros(len(first), np.intp) if groups is None else groups.copy()
    mixed = np.unique(first[groups != groups[first]])  # a copy in another group is a set apart
    groups[mixed] = groups.max() + 1 + np.arange(len(mixed))
    return Scope(pool, groups, ~mask_of(columns[live], len(first)))


def _singles(analysis: Analysis, singles: Index, adjusted: Array) -> list[Finding]:
    problem, out = analysis.problem, []
    path = problem.family.path(problem.loss, analysis.covariance.point)
    for column, pvalue in zip(singles.tolist(), adjusted.tolist(), strict=True):
        members = np.array([column])
        coefficients = analysis.coefficients(analysis.variables.coefficients_of(members))
        strongest = np.argsort(-np.abs(coefficients.value / coefficients.error))[
            :1
        ]  # among any classes
        rows = _carriers(analysis, path, coefficients.positions[strongest])
        sign = int(np.sign(coefficients.value[0])) if len(coefficients.value) == 1 else 0
        out.append(Finding(members, pvalue, Core(members, np.ones(1), sign, rows)))
    return out


def _carriers(analysis: Analysis, path: Straight, target: Index) -> Index:
    """The rows that carry one coefficient's score beside the other fitted ones, if few do."""
    problem, fit, hessian = analysis.problem, analysis.fit, path.point.hessian
    basis, column = fit.basis, fit.X.take(target)
    if (place := basis.index[:, None] == target).any():
        left = fit.X.dot(basis.index, basis.solve(1.0 * place))
    else:
        left = basis.residuals(fit.X, hessian, column)
    decorrelated = Decorrelated.over_rows(left, column, hessian)
    vector, at_null = decorrelated.vectors(), path.at(column, -fit.solution.coef[target])[0]
    before, after = (problem.loss.parts(rows, vector).sum() for rows in (path.start, at_null))
    variance = analysis.covariance.variances(decorrelated, vector)[0] * after / before
    return carrying_rows(problem, at_null, vector, float(variance))


class _Hunt:
    """The sets beside the ``singles``, among ``count`` hypotheses."""

    def __init__(
        self,
        analysis: Analysis,
        scope: Scope,
        singles: Index,
        count: int,
        alpha: float,
        control: Control,
    ) -> None:
        self.analysis, self.scope, self.singles = analysis, scope, singles
        self.count, self.alpha, self.control = count, alpha, control
        method, problem, variables = analysis.method.quiet(), analysis.problem, analysis.variables
        copies, robust = analysis.copies, analysis.settings.robust
        fits = [
            sparse_fit(method.initial_estimator, copy.problem, copy.fit, robust) for copy in copies
        ]
        among, selected = self._possible_leads(), variables.distinct_columns(fits[0].selected)
        self.selected, fixed = selected[among[selected]], selected[~among[selected]]
        kept = np.union1d(
            np.flatnonzero(problem.forced), variables.coefficients_of(np.union1d(singles, fixed))
        )
        pairs = list(zip(copies, fits, strict=True))
        self.models = [Submodels(method, copy.problem, fit, kept) for copy, fit in pairs]
        self.leads = find_leads(self.models[0], self.selected, among, self._level)
        controls = variables.coefficients_of(np.array(sorted(self.leads), np.intp))
        tests = [SetTests(method, copy.tails, fit, controls) for copy, fit in pairs]
        judge = PooledSetTests(tests) if tests[1:] else tests[0]
        self.search = SetSearch(self.models[0], judge, self.leads, scope)

    def findings(self) -> list[Finding]:
        """Each set with its core."""
        sets, count = self._sets()
        factor = self.alpha / self._level(count)
        adjusted = [found._replace(pvalue=min(factor * found.pvalue, self.alpha)) for found in sets]
        if not (sets or len(self.singles)):
            return [
                self._finding(found, []) for found in self._last_resort() if self._is_open(found)
            ]
        return [
            self._finding(found, [k for k in self.leads if k != found.members[0]])
            for found in adjusted
        ]

    def _level(self, sets: int) -> float:
        """The level of a test among so many sets: Bonferroni's, or Benjamini and Hochberg's."""
        shares = constants.SETS_SHARE if self.control == "fwer" else sets + len(self.singles)
        return self.alpha * min(shares / self.count, 1.0)

    def _possible_leads(self) -> Mask:
        """A factor's levels are none, since they depend on its reference."""
        problem, variables = self.analysis.problem.plain, self.analysis.variables
        among = problem.usable & ~problem.forced
        if problem.factors is not None:
            among &= ~problem.factors.columns
        lost = [k for k, why in self.analysis.log.reasons.items() if why not in cautions.IN_SETS]
        among[self.singles] = among[variables.columns_of(np.array(lost, np.intp))] = False
        return among

    def _sets(self) -> tuple[list[Found], int]:
        """The sets, and their number as the level has assumed it."""
        search, count = self.search, max(len(self.search.chains), 1)
        workers = self.analysis.method.projection.workers
        sets = search.run(self._level(count), workers)
        while sets and self._level(len(sets)) < self._level(count):
            count = len(sets)
            sets = search.run(self._level(count), workers)
        strays = np.union1d(self.selected, np.array(list(self.leads), np.intp))
        return search.joined(sets, strays, self.alpha), count

    def _last_resort(self) -> list[Found]:
        """Decisive evidence of some effect gives a set, if need be that of all the columns."""
        overall, problem = any_effect(self.analysis), self.analysis.problem.plain
        if overall is None or overall.pvalue > constants.DECISIVE * self.alpha:
            return []
        if not self.scope.pool[overall.column]:
            return []
        chain, found = self.search.last_resort(overall.column, self._level(1))
        if found is not None:
            return [found._replace(pvalue=found.pvalue * self.alpha / self._level(1))]
        whole = len(chain) == int(np.sum(problem.usable & ~problem.forced))
        return [Found(chain, overall.pvalue)] if whole else []

    def _is_open(self, found: Found) -> bool:
        """Whether a set can have a core. Every submodel holds the levels of a selected factor."""
        models = self.models[0]
        members = mask_of(found.members, models.problem.plain.X.d)
        return len(addable(models.problem, models.fit([]), members)) > 0

    def _finding(self, found: Found, others: list[int]) -> Finding:
        first = self.analysis.roles.first
        copies = np.bincount(first, minlength=len(first))
        core = core_of(self.models, others, found.members, copies)
        core = core._replace(
            columns=_with_copies(first, core.columns),
            probabilities=np.repeat(core.probabilities, copies[core.columns]),
        )
        return Finding(_with_copies(first, found.members), found.pvalue, core)


def _with_copies(first: Index, columns: Index) -> Index:
    ranks = np.full(len(first), len(columns))
    ranks[columns] = np.arange(len(columns))
    return np.argsort(ranks[first], kind="stable")[: np.sum(ranks[first] < len(columns))]


# Reading the groups and the positions of columns, such as their chromosomes.


def read_groups(by: Any, names: pd.Index) -> Index:
    """A code for each of the ``names``. A column that ``by`` leaves out is a group by itself."""
    if not isinstance(by, Mapping | pd.Series):
        raise OptionError(
            f"by= must map the columns' names to their groups, and is a {type(by).__name__}. Pass "
            "a dict, or a Series with the names as its index."
        )
    codes = pd.factorize(_aligned("by", pd.Series(by, dtype=object), names))[0]
    return np.where(codes < 0, codes.max() + 1 + np.arange(len(codes)), codes)


def read_positions(positions: Any, names: pd.Index) -> pd.DataFrame:
    """The ``group`` and the ``position`` of those of the ``names`` that have both."""
    if not isinstance(positions, pd.DataFrame) or positions.shape[1] < 2:
        raise OptionError(
            "positions= must be a DataFrame with the columns' names as its index, and the two "
            "columns 'group' and 'position'."
        )
    named = {"group", "position"} <= set(positions)
    if not named and positions.shape[1] > 2:
        raise OptionError(
            f"positions= has the columns {listing(list(map(str, positions)))}. Name two of them "
            "'group' and 'position', and put the names of the model's columns in its index."
        )
    table = positions[["group", "position"]] if named else positions
    table = table.set_axis(["group", "position"], axis=1)
    if not pd.api.types.is_numeric_dtype(table["position"]):
        raise OptionError(
            "The 'position' in positions= is not numeric. Convert it with pandas.to_numeric."
        )
    return _aligned("positions", table, names).dropna()


def _aligned(keyword: str, given: Any, names: pd.Index) -> Any:
    given = given.set_axis(given.index.map(str))
    given = given[given.index.isin(names)]
    if not len(given):
        raise OptionError(
            f"{keyword}= names none of the model's columns, such as {listing(list(names[-3:]))}. "
            "Put their names in its index or its keys."
        )
    if len(repeated := given.index[given.index.duplicated()]):
        raise OptionError(f"{keyword}= lists {listing(list(repeated))} twice. Give each one entry.")
    return given.reindex(names)
