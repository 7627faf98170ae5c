"""A survey's sample: its domain, its strata and its sampling units.

The rows that a model uses are a domain of the sample. The others lie outside the subpopulation, are
incomplete or weigh 0. A sampling unit without a row in the domain was drawn all the same, so it
counts in the variance, with a score of 0. As in R's survey package, it adds no degree of freedom.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import patsy

from hdscore.design.binding import Binder
from hdscore.design.keywords import Clusters, labelled_codes, weights
from hdscore.design.syntax import parse_terms
from hdscore.design.table import Table
from hdscore.design.values import is_numeric
from hdscore.design.variables import Variable, unmarked
from hdscore.exceptions import DataError, FormulaError, InferenceWarning, OptionError, listing, warn
from hdscore.numerics.arrays import Index, Mask


@dataclass(frozen=True)
class Survey:
    """What the sample holds beside the rows that are used."""

    domain: str | None = None  # the subpopulation's column or condition; "" if it came as values
    outside: int = 0  # the rows that are not in it
    empty_units: Index | None = None  # for each stratum, its units without a row; None if none has


def condition(text: str, table: Table, env: patsy.EvalEnvironment) -> Variable:
    """A subpopulation that is written as an expression in the columns, such as ``age >= 18``."""
    formula = f"subpopulation({text})"
    arguments = parse_terms(formula).call()[1]
    words = {token.text for argument in arguments for token in argument.tokens}
    if len(arguments) != 1 or words & {"and", "or", "not"}:
        raise FormulaError(
            f"subpopulation={text!r} must be a column's name or one condition. Join conditions "
            "with &, | and ~, as in '(age >= 18) & (sex == 1)'."
        )
    return Binder(formula, table, env).variable(arguments[0])


def outside_domain(variable: Variable, table: Table) -> Mask:
    """The rows that are known to lie outside the subpopulation."""
    rows = _complete([variable], table)
    values = unmarked(variable.evaluate(table, rows))
    what = "subpopulation" + ("" if variable.name == "subpopulation" else f" {variable.name!r}")
    if values.dtype.kind != "b" and not is_numeric(values):
        values = np.asarray(values, dtype=object)
    if values.ndim > 1 or (other := (values != 0) & (values != 1)).any():
        shown = "several columns" if values.ndim > 1 else repr(values[other].tolist()[0])
        raise DataError(
            f"{what} must be True or False, or 1 or 0, in each row, but holds {shown}. Write a "
            "condition, as in subpopulation='age >= 18' or subpopulation=data['sex'] == 'female'."
        )
    if not values.any():
        raise DataError(f"No row is in the {what}. Check the condition.")
    outside = np.zeros(len(table.index), bool)
    outside[rows] = values == 0
    return outside


def sampling_units(
    given: dict[str, Variable], groups: list[Variable], table: Table, rows: Index | None
) -> tuple[Index | None, Clusters | None, Index | None]:
    """The strata of the ``rows``, their sampling units, and each stratum's count of empty units.

    Each of the ``groups`` within each stratum is a unit. Without groups, each observation is one.
    Without strata the first two results are None, since the groups serve as they are.
    """
    variable = given.get("sampling_strata")
    if len(groups) > 1:
        if variable is None:
            return None, None, None
        raise OptionError(
            "With sampling_strata, groups are the primary sampling units. Pass one column."
        )
    parts = groups if variable is None else [variable, *groups]
    repeats = [given["freq_weights"]] if "freq_weights" in given and not groups else []
    drawn = _complete([*parts, *repeats], table)
    counts = np.ones(len(drawn))
    if "freq_weights" in given:  # a row that occurred 0 times was never drawn
        known = np.isin(drawn, _complete([given["freq_weights"]], table))
        counts[known] = weights("freq_weights", given["freq_weights"], table, drawn[known])
        drawn, counts = drawn[counts > 0], counts[counts > 0]
    used = slice(None) if rows is None else np.searchsorted(drawn, rows)
    if not parts:
        left_out = int(counts.sum() - counts[used].sum())
        return None, None, np.array([left_out]) if left_out else None
    strata, names = labelled_codes(parts[:1], table, drawn)
    units, labels = labelled_codes(parts, table, drawn)
    assert strata is not None and units is not None
    if variable is None:
        strata = np.zeros_like(strata)
    if not groups:
        units, labels = np.arange(len(drawn)), table.labels(drawn).tolist()
    unit_strata = np.empty(len(labels), np.intp)
    unit_strata[units] = strata
    copies = np.ones(len(labels)) if groups else counts
    live_units, units = np.unique(units[used], return_inverse=True)
    live_strata, strata = np.unique(strata[used], return_inverse=True)
    sizes = np.bincount(unit_strata, copies)[live_strata].astype(np.intp)
    live = np.bincount(unit_strata[live_units], copies[live_units])[live_strata].astype(np.intp)
    empty = sizes - live if np.any(sizes > live) else None
    if variable is None:
        return None, None, empty
    _check_sizes(variable.name, [names[k] for k in live_strata], sizes, live)
    name = groups[0].name if groups else "row"
    return strata, {name: (units, [labels[k] for k in live_units.tolist()])}, empty


def _check_sizes(name: str, strata: list[object], sizes: Index, live: Index) -> None:
    """Check the strata's counts of units: of all that were drawn, and of those with a row."""
    if sizes.max() == 1:
        raise DataError(
            f"Each stratum of {name!r} has one sampling unit, which leaves nothing to "
            "estimate a variance from. Merge strata, or check that the two are not swapped."
        )
    if live.max() == 1:
        raise DataError(
            f"The rows that can be used lie in one sampling unit of each stratum of {name!r}, "
            "which leaves no degree of freedom. Widen the subpopulation, or merge strata."
        )
    if lonely := [strata[k] for k in np.flatnonzero(sizes == 1)]:
        warn(
            f"The strata {listing(lonely)} of {name!r} have one sampling unit each. Their variance "
            "is taken about the overall mean, which tends to overstate it. Merge them with others. "
            "If the data are a subset of a survey, pass all its rows, with subpopulation=.",
            InferenceWarning,
        )


def _complete(variables: list[Variable], table: Table) -> Index:
    """The rows in which none of the variables is missing."""
    lacking = [rows for variable in variables for _, rows in variable.absent(table)]
    return np.flatnonzero(~np.any([np.zeros(len(table.index), bool), *lacking], axis=0))
