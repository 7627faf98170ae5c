"""The design: the checked inputs of a model, and the coding of new rows like them.

After :class:`Design` come three things that it says about its terms: the names of the coefficients
when the response has classes, the terms of an event study, and the main effects that are
multiplied by uncentred columns.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hdscore.design.chronology import Chronology
from hdscore.design.factors import Interacted, encode
from hdscore.design.keywords import RowLabels, attach, labelled_codes, total_offset, ways
from hdscore.design.layout import Factor, Layout, LevelledTerm, Planner
from hdscore.design.matrix import Filler, Holes
from hdscore.design.observed import Observed
from hdscore.design.rows import Gaps, Panel
from hdscore.design.surveys import Survey
from hdscore.design.table import Table
from hdscore.design.terms import Terms
from hdscore.design.values import as_floats, quoted
from hdscore.design.variables import Variable, unmarked
from hdscore.exceptions import DataError, OptionError, listing
from hdscore.numerics.arrays import coefficients_of

_NAME = r"[\w.]"  # a character of a name in a formula
_QUOTED = r"""`[^`]*`|'[^']*'|"[^"]*\""""


@dataclass(eq=False, repr=False)
class Design:
    """The design matrix, the response and the values that come with each row.

    ``X`` belongs to whoever receives the design and may be changed in place: nothing here reads it.
    ``y`` and the other arrays of values have an entry for each row of ``X``. Codes number the
    distinct labels from 0. A field that does not apply to the model is None or empty.
    """

    X: Any  # rows × columns on the data's scale, column-major or sparse, with any intercept first
    y: np.ndarray  # numbers, proportions, codes of classes, or the columns (start,) time and event
    trials: np.ndarray | None  # for counts of successes and failures, their sum
    event: str | None  # the level that is coded as 1, if the response is a factor of two levels
    classes: list[Any]  # the labels of a multinomial response, with the reference first
    ordered: list[Any]  # the labels of an ordered response, from the lowest up
    response_name: str  # as reports show it
    formula: str | None  # as the user wrote it, or None for arrays
    index: pd.Index  # the labels of the user's rows that are kept, before any are joined or split
    n_dropped: int  # the rows that were dropped for missing values
    n_zero_weight: int  # the rows that were dropped for a weight of zero or no trials
    n_unmatched: tuple[int, int]  # the sets without a contrast, and their rows
    n_filled: int  # the missing values of predictors that are to be imputed
    holes: Holes | None  # where those are; medians hold their places in X
    notes: list[str]  # on how the data were read
    doubts: list[str]  # about values that may not mean what they seem to
    offset: np.ndarray | None  # the sum of the offsets and of the exposure's logarithm
    freq_weights: np.ndarray | None  # the number of observations that each row stands for
    var_weights: np.ndarray | None  # each row's relative precision, or else its sampling weight
    groups: dict[str, np.ndarray]  # the codes of each clustering, by its name
    group_labels: dict[str, list[Any]]  # what their codes stand for, and those of the "strata"
    random: dict[str, np.ndarray]  # the codes of each factor of random intercepts
    panel: Panel | None  # the absorbed factors
    added: dict[str, np.ndarray]  # the columns of the terms that a keyword added
    strata: np.ndarray | None  # the codes of a survival model's strata, or of the matched sets
    sampled: bool  # the rows are a survey's, and any var_weights are its sampling weights
    sampling_strata: np.ndarray | None  # the codes of a survey's strata; groups has its units
    unestimable: dict[int, str]  # the reason, by column, if its reference level is too rare
    uncentred: Uncentred  # the main effects that are multiplied by columns far from 0
    _layout: Layout  # how the columns are made from the data, and their names
    _row_labels: RowLabels  # matches clusters and times that are given later to the rows
    _offset_terms: list[Variable]  # from the formula
    _offset_keywords: dict[str, str | None]  # the column's name, or None for an array
    _named: bool  # whether the training columns had names
    pieces: Pieces | None = None  # the user's rows, if they are not those of X
    observed: Observed | None = None  # the variables that X does not give back
    survey: Survey = Survey()  # a survey's domain, and its sampling units that have no row here
    _strata_terms: tuple[Variable, ...] = ()  # empty if the strata were given as an array

    @property
    def names(self) -> list[str]:
        """The name of each column."""
        return self._layout.terms.columns

    @property
    def intercept(self) -> bool:
        """Whether column 0 is the intercept."""
        return self._layout.intercept

    @property
    def slopes(self) -> range:
        """The positions of all the columns but the intercept."""
        return range(self.terms.per_column if self.intercept else 0, len(self.names))

    @property
    def terms(self) -> Terms:
        """The column positions of each term."""
        return self._layout.terms

    @property
    def levelled(self) -> list[LevelledTerm]:
        """The terms whose columns depend on a reference level."""
        return self._layout.levelled

    @cached_property
    def events(self) -> dict[str, Event]:
        """The terms i(...), which are always kept."""
        return events(self._layout, getattr(self.terms, "plain", self.terms))

    def inputs(self) -> list[set[str]]:
        """For each plain column, the columns of the data that it is made from."""
        return self._layout.inputs()

    def terms_by_complexity(self) -> list[tuple[Sequence[int], int]]:
        """The columns of each term and its number of numeric expressions, the fewest first.

        A matrix from outside the data holds many variables, so a term with one is left out.
        """
        layout, known = self._layout, self.observed.inputs if self.observed else {}
        counts, matrices = {}, set()
        for block in layout.blocks:
            factors = [layout.factors[k] for k, _ in block.parts if k in layout.factors]
            numeric = [factor for factor in factors if factor.levels is None]
            counts[block.start] = len(numeric)
            if any(k.width > 1 and not known.keys() >= set(k.variable.inputs) for k in numeric):
                matrices.add(block.start)
        places = np.arange(len(self.names)) if layout.kept is None else np.flatnonzero(layout.kept)
        terms = [k for k in self.terms.values() if len(k) and places[k[0]] not in matrices]
        return sorted(((k, counts.get(places[k[0]], 0)) for k in terms), key=lambda pair: pair[1])

    def labelled(self, values: Any, what: str) -> tuple[np.ndarray, list[Any]]:
        """Codes and their labels, for values or the name of a column that is given later."""
        return self._row_labels.codes(values, what)

    def resolve(self, names: Any) -> np.ndarray:
        """The positions of columns, terms or patterns, each once, in the order asked."""
        return self.terms.resolve(names)

    def clusterings(self, groups: Any) -> tuple[dict[str, np.ndarray], dict[str, list[Any]]]:
        """Codes and labels as in :attr:`groups`, for values or columns that are given later."""
        found, labels = {}, {}
        for k, values in enumerate(ways(groups)):
            name = values if isinstance(values, str) else getattr(values, "name", None)
            fallback = "groups[1]" if k else "groups"
            name = str(name) if name and str(name) not in found else fallback
            codes, labels[name] = self._row_labels.codes(values, "groups")
            found[name] = codes
            if self.pieces is not None:
                found[name] = codes[self.pieces.heads]
                if not np.array_equal(found[name][self.pieces.owners], codes):
                    raise OptionError(
                        "Some start-stop rows were merged because one continues the other, but "
                        f"they lie in different clusters of {name!r}. Pass the clusters as groups= "
                        "when you build the model."
                    )
        return found, labels

    def plain_column(self, name: Any) -> int | None:
        """The position of a numeric column of the data, if the design holds it unchanged."""
        places, sources = self._layout.plain
        if (
            self.n_filled
            or not isinstance(name, str | int)
            or str(name) not in self._layout.sources
        ):
            return None
        found = places[sources == self._layout.sources.index(str(name))]
        return int(found[0]) if len(found) else None

    def times(self, values: Any) -> np.ndarray:
        """The period of each row kept."""
        times = self._row_labels.times(values)
        return times if self.pieces is None else times[self.pieces.heads]

    def levels(self, new: Any, rows: np.ndarray | None) -> tuple[list[np.ndarray], list[Any]]:
        """The codes of some new rows in each absorbed factor, and any slopes' values."""
        assert self.panel is not None
        table, effects = self._table(new), self.panel.effects
        codes = [effect.codes(table, rows) for effect in effects]
        slopes = [effect.slopes(table, rows, codes[k]) for k, effect in enumerate(effects)]
        return codes, slopes

    def strata_of(self, new: Any, given: Any, rows: np.ndarray | None) -> np.ndarray:
        """The codes of some new rows' strata, from the model's columns or else as ``given``."""
        table = self._table(new)
        variables = [*attach(table, {"strata": given}).values()] or list(self._strata_terms)
        if not variables:
            raise OptionError(
                "The model was given its strata as an array, so the new rows need theirs. Pass "
                "strata=."
            )
        Gaps(table, np.empty(0, np.int64), variables).forbid("Give each new row its stratum.")
        codes, labels = labelled_codes(variables, table, rows)
        name = ", ".join(variable.name for variable in variables)
        seen = pd.Series(labels, dtype=object).to_numpy()
        return encode(seen, self.group_labels["strata"], name)[codes]

    def only(self, kept: np.ndarray, panel: Panel) -> Design:
        """The names of the ``kept`` columns, beside factors that stand for the others."""
        places = np.cumsum(kept) - 1

        def moved(columns: np.ndarray) -> np.ndarray:
            return places[columns[kept[columns]]]

        levelled = [
            replace(term, columns=moved(term.columns), margins=moved(term.margins))
            for term in self.levelled
            if kept[term.columns].all()
        ]
        layout = replace(
            self._layout, intercept=False, terms=self.terms.only(kept), levelled=levelled, kept=kept
        )
        reasons = {int(places[k]): reason for k, reason in self.unestimable.items() if kept[k]}
        added = {keyword: moved(columns) for keyword, columns in self.added.items()}
        return replace(self, _layout=layout, unestimable=reasons, panel=panel, added=added)

    def transform(
        self, new: Any, offset: Any = None, exposure: Any = None
    ) -> tuple[Any, np.ndarray | None, pd.Index, np.ndarray | None]:
        """The matrix and the offset of new rows, coded as in training, and their index.

        Last come the rows that these are for, if a lag leaves some without a value.
        """
        layout, table = self._layout, self._table(new)
        given = {"offset": offset, "exposure": exposure}
        for keyword, column in self._offset_keywords.items():
            if given[keyword] is None:
                if column is None:
                    raise OptionError(
                        f"The model was given its {keyword} as an array, so the new rows need "
                        f"theirs. Pass {keyword}=."
                    )
                given[keyword] = column
        offsets = [*attach(table, given).items(), *(("offset", v) for v in self._offset_terms)]
        located = np.zeros(len(layout.sources), dtype=np.int64)
        located[layout.numeric] = [table.position(layout.sources[k]) for k in layout.numeric]
        variables = [f.variable for f in layout.factors.values()] + [v for _, v in offsets]
        gaps = Gaps(table, located[layout.numeric], [v for v in variables if not v.ordered])
        gaps.forbid("Fill them in, or remove such rows from the new data.")
        lags = Gaps(table, located[:0], [v for v in variables if v.ordered])
        if lags.rows.all():
            lags.forbid("Put the earlier rows before them in the new data.")
        rows = np.flatnonzero(~lags.rows) if lags.counts else None
        values = {k: _apply(factor, table, rows) for k, factor in layout.factors.items()}
        matrix = Filler(layout, table, rows, located, values).matrix()
        return matrix, total_offset(offsets, table, rows), table.index, rows

    def _table(self, new: Any) -> Table:
        """New rows under the training names. Without names, columns match by position."""
        layout = self._layout
        used = sorted({*layout.numeric.tolist(), *layout.factors})
        if isinstance(new, pd.Series):
            is_row = len(used) > 1 or not set(layout.sources).isdisjoint(map(str, new.index))
            new = new.to_frame().T if is_row else new.to_frame()
        elif isinstance(new, list) and new and isinstance(new[0], dict):
            new = pd.DataFrame(new)
        elif len(used) > 1 and _is_vector(new):
            new = [new]
        table = Table(new)
        if not len(table.index):
            raise DataError("The new data have no rows. Pass at least one.")
        if table.has_names and (self._named or layout.sources[0] in table):
            return table
        if self.formula is not None:
            raise DataError("A model built from a formula needs named columns. Pass a DataFrame.")
        if len(table.names) != len(used):
            raise DataError(
                f"The new data have {len(table.names):,} columns. Pass the {len(used):,} that the "
                "model was given, in the same order."
            )
        return Table(new, [layout.sources[k] for k in used])


class Pieces(NamedTuple):
    """The user's rows, where the design has joined or repeated them."""

    owners: np.ndarray  # for each of them, a row of the design
    heads: np.ndarray  # for each row of the design, the first of them
    y: np.ndarray  # their response
    counts: np.ndarray | None  # their frequency weights


def _is_vector(values: Any) -> bool:
    """Whether the values are a flat sequence, which may be a single new row."""
    if isinstance(values, np.ndarray):
        return values.ndim == 1 and not values.dtype.names
    return isinstance(values, list | tuple) and all(map(np.isscalar, values))


def _apply(factor: Factor, table: Table, rows: np.ndarray | None) -> np.ndarray:
    """A factor at new rows: the codes of its training levels, or a matrix of numbers."""
    name = factor.variable.name
    values = unmarked(factor.variable.evaluate(table, rows))
    if factor.levels is not None:
        return encode(values, factor.levels, name)
    numbers = as_floats(values, repr(name)).reshape(len(values), -1)
    if numbers.shape[1] != factor.width:
        raise DataError(
            f"{name!r} has {numbers.shape[1]} columns for the new data, but had {factor.width}. "
            "Use a transform whose columns do not depend on the rows."
        )
    return numbers


# The names of the coefficients when the response has classes.


def for_classes(design: Design) -> Design:
    """The design with a name for each coefficient: itself, unless the response has classes."""
    if not design.classes:
        return design
    terms = _ClassTerms(design.terms, design.classes[1:])
    reasons = {
        k * terms.per_column + c: reason
        for k, reason in design.unestimable.items()
        for c in range(terms.per_column)
    }
    return replace(design, _layout=replace(design._layout, terms=terms), unestimable=reasons)


class _ClassTerms(Terms):
    """The names of a model that has a coefficient for each column and class but the reference.

    The name of a column x stands for all its classes, and ``x[b]`` for class b alone.
    """

    def __init__(self, plain: Terms, classes: Sequence[Any]) -> None:
        self.plain, self.per_column = plain, len(classes)
        self.columns = [f"{name}[{label}]" for name in plain.columns for label in classes]
        self._labels, self._aliases = plain._labels, {}
        self._stops = [stop * self.per_column for stop in plain._stops]

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"plain": self.plain, "per_column": self.per_column}

    def _find(self, name: str) -> Sequence[int]:
        return self.look_up(name) or self.plain._find(name)  # which refuses it

    def look_up(self, name: str) -> Sequence[int]:
        if name in self._column_numbers:
            return [self._column_numbers[name]]
        if name.endswith("]") and not self.plain._glob(name) and (found := self._glob(name)):
            return [j for j in found if self.plain.columns[j // self.per_column] != "Intercept"]
        return coefficients_of(
            np.array(self.plain.look_up(name), np.intp), self.per_column
        ).tolist()


# The terms of an event study.


class Event(NamedTuple):
    """A term i(time, ...): its columns, their periods, and the period that they compare with."""

    columns: np.ndarray
    periods: list[Any]
    reference: Any  # None if every period has a column
    leads: int  # the number of columns before the reference
    order: Chronology  # how far the order of the periods is known


def events(layout: Layout, terms: Terms) -> dict[str, Event]:
    """The terms i(...) of a design, by their names."""
    found = {}
    for variable in (factor.variable for factor in layout.factors.values()):
        if isinstance(variable, Interacted) and variable.name in terms:
            _, periods, references, places = variable.columns()
            # Of several references, one is often a code for the never treated, beyond either end.
            inside = [k for k, place in enumerate(places) if 0 < place < len(periods)] or [0]
            reference = references[inside[0]] if places else None
            leads = places[inside[0]] if places else 0
            columns = np.array(terms[variable.name], np.intp)
            found[variable.name] = Event(columns, periods, reference, leads, variable.order)
    return found


def choose_event(found: dict[str, Event], term: str | None) -> tuple[str, Event]:
    """The name and the record of the term i(...) that a user means. A lone one needs no name."""
    if not found:
        raise OptionError(
            "The model has no event study. Add a term such as i(year, treated, ref=2004) to the "
            "formula."
        )
    matches = [k for k in found if term is None or "".join(k.split()) == "".join(term.split())]
    if len(matches) != 1:
        raise OptionError(f"Name one of the terms {listing(list(found))}.")
    found[matches[0]].order.require()
    return matches[0], found[matches[0]]


# Products with uncentred columns.


@dataclass
class Uncentred:
    """Main effects that are multiplied by columns far from 0, and the formula that centres those.

    ``partners`` has, by main effect, the uncentred variables that it is multiplied by. ``plain``
    holds the names of the model's columns of the data, which a dot stands for.
    """

    partners: dict[str, list[str]] = field(default_factory=dict)
    plain: list[str] = field(default_factory=list)

    @classmethod
    def of(
        cls, planner: Planner, layout: Layout, table: Table, rows: np.ndarray | None
    ) -> Uncentred:
        """Find the numbers in products whose mean is over a standard deviation from 0."""
        simple = all(sources.shape[1] == 1 for _, sources in layout.products)
        if simple and all(len(block.parts) == 1 for block in layout.blocks):
            return cls()
        terms = planner.spec.expansion.terms.values()
        products = [term for term in terms if len(term) > 1]
        far = {}
        for k in sorted({k for term in products for k in term}):
            values = planner.values[k] if k in planner.values else table.read(np.array([k]), rows)
            if values.shape[1:] == (1,) and _is_far(values[np.isfinite(values)]):
                far[k] = table.names[k] if k < len(table.names) else planner.label(k)
        met: defaultdict[int, set[int]] = defaultdict(set)
        for term in products if far else ():
            for k in term:
                met[k].update(other for other in term if other != k and other in far)
        mains = [term[0] for term in terms if len(term) == 1]
        partners = {planner.label(k): [far[j] for j in sorted(met[k])] for k in mains if met[k]}
        return cls(partners, [table.names[k] for k in mains if k < len(table.names)])

    def centred(self, formula: str, names: list[str]) -> str:
        """The formula with these variables centred, wherever they stand outside a call."""
        left, right = formula.split("~", 1)
        options = "|".join(
            map(re.escape, sorted([*names, *(f"`{k}`" for k in names), "."], key=len)[::-1])
        )
        pattern = rf"(?<!{_NAME})(?P<variable>{options})(?!{_NAME}|\()|{_QUOTED}|{_NAME}*\(|[()|]"
        calls: list[bool] = []  # for each open bracket, whether it is a call's

        def rewrite(match: re.Match[str]) -> str:
            token = match[0]
            if match["variable"] and not any(calls):
                if token != ".":
                    return f"center({quoted(token) if token in self.plain else token})"
                text = " + ".join(
                    f"center({quoted(k)})" if k in names else quoted(k) for k in self.plain
                )
                before, after = right[: match.start()], right[match.end() :]
                alone = before.endswith("(") and after.startswith(")")
                return text if alone else f"({text})"
            if token.endswith("(") or token == "|" and not calls:  # absorbed factors stay too
                calls.append(token != "(")
            elif token == ")":
                calls.pop()
            return token

        return f"{left}~{re.sub(pattern, rewrite, right)}"


def _is_far(values: np.ndarray) -> bool:
    """Whether the mean is over a standard deviation from 0.

    Indicators never count as far, because their 0 is a level like any other.
    """
    if not len(values) or np.all((values == 0) | (values == 1)):
        return False
    values = values / np.abs(values).max()
    return bool(0 < values.std() < abs(values.mean()))
