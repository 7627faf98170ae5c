"""Reading a formula against the data: its response, its terms and its special terms.

The special terms are offset(), strata() and cluster(), which stand for keywords of the model. Two
other kinds of term stand outside the right side: the absorbed effects after a bar, and the
endogenous columns and instruments that keywords add.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import patsy

from hdscore.design.binding import FACTOR_FUNCTIONS, Binder
from hdscore.design.expansion import Expander, Expansion, Term
from hdscore.design.response import Kind
from hdscore.design.rows import Effect
from hdscore.design.syntax import Node, parse, parse_terms, point
from hdscore.design.table import Table
from hdscore.design.values import misreading, missing_rows, quoted, refuse_unevaluated
from hdscore.design.variables import Variable
from hdscore.exceptions import (
    DataError,
    DataWarning,
    FormulaError,
    OptionError,
    UnknownNameError,
    listing,
    warn,
)

_SPECIALS = {"offset": "offset", "strata": "strata", "cluster": "groups"}  # and their keywords
_SAVED_INDEX = "Unnamed: 0"  # what pandas calls the row labels that it wrote to a file
_PATTERN = re.compile(r"[^\s()+:]*[*?][^\s()+:]*")  # a name with a wildcard


@dataclass
class Specification:
    """A model in terms of numbered factors: the table's columns, then the expressions."""

    response: list[Variable]
    response_name: str
    expansion: Expansion = field(default_factory=Expansion)
    written: dict[int, Variable] = field(default_factory=dict)  # the factors that are spelt out
    aliases: dict[int, str] = field(default_factory=dict)  # the column inside C() or Q()
    specials: dict[str, list[Variable]] = field(default_factory=dict)  # by keyword
    effects: list[Effect] = field(default_factory=list)  # absorbed
    added: dict[str, dict[Term, Term]] = field(default_factory=dict)  # terms, by keyword
    notes: list[str] = field(default_factory=list)
    keep_order: bool = False  # instead of patsy's order, which has categorical terms first


def read(
    formula: str,
    table: Table,
    env: patsy.EvalEnvironment,
    kind: Kind,
    reserved: list[str],
    added: dict[str, Any],
) -> Specification:
    """Interpret a formula. Columns that are ``reserved`` for other uses are left out of ``.``.

    So are those of the terms that keywords have ``added``.
    """
    is_flag = Binder(formula, table, env).is_flag
    left, terms, effects = parse(formula, lambda atom: not _is_special(atom) and is_flag(atom))
    reader = _Reader(formula, table, env, left, kind)
    right, effects = reader.without_specials(terms), effects and reader.without_specials(effects)
    if right is None:
        raise FormulaError(f"The formula {formula[:60]!r} has no predictors. Add some, or '+ 1'.")
    if effects is not None:
        reader.spec.effects = read_effects(reader.binder, effects)
        absorbed = [variable for effect in reader.spec.effects for variable in effect.variables]
        reserved = reserved + [name for variable in absorbed for name in variable.inputs]
    for keyword, given in added.items():
        reserved = reserved + reader.add(keyword, given, reserved)
    return reader.read(right, reserved)


def _is_special(node: Node) -> bool:
    return node.call()[0] in _SPECIALS


class _Reader:
    """Fills in a specification, beginning with the response on the ``left`` side."""

    def __init__(
        self, formula: str, table: Table, env: patsy.EvalEnvironment, left: Node, kind: Kind
    ) -> None:
        self.formula, self.table, self.env = formula, table, env
        self.binder = Binder(formula, table, env)
        parts = [self.binder.variable(atom) for atom in self._response_atoms(left, kind)]
        name = parts[0].name if len(parts) == 1 else formula[left.start : left.end]
        self.spec = Specification(parts, name)
        self.expressions: dict[str, int] = {}  # the number of each, by its name

    def _error(self, node: Node, message: str) -> FormulaError:
        return FormulaError(point(self.formula, node, message))

    def _response_atoms(self, left: Node, kind: Kind) -> list[Node]:
        """The columns of the response, from Surv(), cbind(), a sum or a single atom."""
        function, atoms = left.call()
        if function == "Surv" and kind != "survival":
            raise self._error(left, "Surv() is a survival response. Fit it with hdscore.cox.")
        if function == "Surv":
            names = ("time", "event", "") if len(atoms) < 3 else ("time", "time2", "event", "")
            atoms = [_unnamed(atom, name) for atom, name in zip(atoms, names, strict=False)]
        elif function != "cbind":
            added = left.kind == "sum" and all(operator != "-" for operator, _ in left.operands)
            atoms = [operand for _, operand in left.operands] if added else [left]
        most = {"binary": 2, "survival": 3}.get(kind, 1)
        if not 0 < len(atoms) <= most or any(atom.kind != "atom" for atom in atoms):
            form = {
                "binary": "one column, or counts as in 'successes + failures'",
                "classes": "one column of classes",
                "survival": "Surv(time, event) or Surv(start, stop, event)",
            }.get(kind, "one column or expression")
            raise self._error(
                left,
                f"The response must be {form}. Put arithmetic inside I(), and unusual names in "
                "backticks.",
            )
        return atoms

    def add(self, keyword: str, given: Any, reserved: list[str]) -> list[str]:
        """Read a keyword's terms. Returns the columns of those that are no interactions."""
        # Errors underline the keyword's text, so that takes the formula's place for a while.
        formula, binder = self.formula, self.binder
        taken = [name for variable in self.spec.response for name in variable.inputs]
        self.formula = spelt_terms(keyword, given, self.table, reserved + taken)
        self.binder = Binder(self.formula, self.table, self.env)
        node = parse_terms(self.formula)
        if any(leaf.kind != "atom" for leaf in node.leaves()):
            raise self._error(
                node, f"{keyword} takes names, patterns or terms, without dots or numbers."
            )
        expander = Expander(self.formula, lambda leaf: [self._number(leaf)], len(self.table.index))
        terms = self.spec.added[keyword] = expander.expand(node).terms
        self.formula, self.binder = formula, binder
        return [k for term in terms if len(term) == 1 for k in self.spec.written[term[0]].inputs]

    def read(self, right: Node, reserved: list[str]) -> Specification:
        """Read the right side, whose dot leaves out the ``reserved`` columns."""
        spec = self.spec
        leaves = list(right.leaves())
        factors: dict[int, Iterable[int]] = {
            leaf.start: [self._number(leaf)] for leaf in leaves if leaf.kind == "atom"
        }
        if dots := [leaf.start for leaf in leaves if leaf.kind == "dot"]:
            factors.update(dict.fromkeys(dots, self._dot(right, reserved)))
        expander = Expander(self.formula, lambda leaf: factors[leaf.start], len(self.table.index))
        spec.expansion = expander.expand(right)
        if spec.added:
            self._add_instruments()
        for part in spec.response:
            if type(part) is Variable and (self._position(part),) in spec.expansion.terms:
                number = self._position(part)
                culprits = (leaf for leaf in leaves if factors.get(leaf.start) == [number])
                raise self._error(
                    next(culprits, right),
                    f"{part.name!r} is the response, so it cannot be a predictor too. Remove it.",
                )
        if _SAVED_INDEX in self.table:
            position = self.table.position(_SAVED_INDEX)
            if (position,) in spec.expansion.terms and position not in spec.written:
                warn(
                    f"Column {_SAVED_INDEX!r} is a predictor, but is probably the file's row "
                    "labels. Read the file with pandas.read_csv(..., index_col=0), or rename it.",
                    DataWarning,
                )
        return spec

    def _add_instruments(self) -> None:
        """Append the keywords' terms, refusing controls that depend on them."""
        spec, names = self.spec, self.table.names

        def inputs(term: Term) -> set[str]:
            found: set[str] = set()
            for k in term:
                found.update(spec.written[k].inputs if k in spec.written else [names[k]])
            return found

        def label(term: Term) -> str:
            return ":".join(spec.written[k].name if k in spec.written else names[k] for k in term)

        endog, instruments = spec.added["endog"], spec.added["instruments"]
        if both := instruments.keys() & {*endog, *spec.expansion.terms}:
            raise FormulaError(
                f"{listing(sorted(map(label, both)))} cannot be an instrument and also in the "
                "model. Remove it from one of the two."
            )
        suspect = {k for term in endog if len(term) == 1 for k in inputs(term)}
        for term in [*spec.expansion.terms, *instruments]:
            if term not in endog and suspect & inputs(term):
                raise FormulaError(
                    f"{label(term)!r} is made from an endogenous column, so it is endogenous too. "
                    "List it in endog, or remove it."
                )
        spec.expansion.add(endog)
        spec.expansion.add(instruments)

    def _position(self, column: Variable) -> int:
        return self.table.position(column.inputs[0])

    def without_specials(self, node: Node) -> Node | None:
        """What is left of a sum once its special terms have gone into the specification."""
        if node.kind == "sum":
            left = ((k, v if k == "-" else self.without_specials(v)) for k, v in node.operands)
            kept = [(operator, operand) for operator, operand in left if operand is not None]
            return replace(node, operands=kept) if kept else None
        if not _is_special(node):
            return node
        function, arguments = node.call()
        variables = self.spec.specials.setdefault(_SPECIALS[function], [])
        for variable in map(self.binder.variable, arguments):
            if variable.name not in [known.name for known in variables]:  # a term counts once
                variables.append(variable)
        if function == "cluster" and len(variables) > 2:
            raise self._error(node, "At most two columns can give the clusters. Choose them.")
        return None

    def _number(self, atom: Node) -> int:
        """The number of the factor that an atom spells. A new expression gets the next one."""
        function, arguments = atom.call()
        if function in _SPECIALS:
            raise self._error(atom, f"{function}() must be a term of its own, added with '+'.")
        variable = self.binder.variable(atom)
        if type(variable) is Variable:
            number = self._position(variable)
        else:
            following = len(self.table.names) + len(self.expressions)
            number = self.expressions.setdefault(variable.name, following)
        self.spec.written.setdefault(number, variable)
        inner = arguments[0] if function in FACTOR_FUNCTIONS and arguments else atom
        if function and (column := self.binder.column(inner)) is not None:
            self.spec.aliases[number] = column
        return number

    def _dot(self, right: Node, reserved: list[str]) -> Iterable[int]:
        """The numbers of the factors that a dot stands for."""
        spec, table = self.spec, self.table
        others = [*spec.response, *(v for group in spec.specials.values() for v in group)]
        factors = every_column(
            table, reserved + [name for v in others for name in v.inputs], spec.notes
        )
        if empty := [k for k in table.empty_columns() if k in factors]:
            names = listing([table.names[k] for k in empty])
            spec.notes.append(
                "The '.' in the formula leaves out the columns that are missing in every row: "
                f"{names}. To be rid of such columns, use data.dropna(axis=1, how='all')."
            )
            warn(spec.notes[-1], DataWarning)
            factors = {k: k for k in factors if k not in empty}
        named = {name for v in [*others, *spec.written.values()] for name in v.inputs}
        if matrices := [name for name in table.extras if name not in named.union(reserved)]:
            raise DataError(
                f"'.' stands for single columns, but {listing(matrices)} has several. Name it in "
                "the formula, or split it into columns."
            )
        # Beside C(site), the dot's site is that same factor, not a second coding of it.
        for atom in right.leaves(skip=":"):
            if atom.call()[0] in FACTOR_FUNCTIONS and (k := self._number(atom)) in spec.aliases:
                position = table.position(spec.aliases[k])
                if position in factors and position not in spec.written:
                    factors[position] = k
        return factors.values()


def _unnamed(argument: Node, name: str) -> Node:
    """An argument without its leading ``name=``."""
    tokens = argument.tokens
    if len(tokens) > 2 and (tokens[0].text, tokens[1].text) == (name, "="):
        return Node("atom", tokens[2].start, argument.end, tokens=tokens[2:])
    return argument


def every_column(table: Table, excluded: Iterable[str], notes: list[str]) -> dict[int, int]:
    """The position of each column that is not excluded, mapped to itself. Adds to the ``notes``."""
    table.require_unique()
    if table.names[1:2] == ["Unnamed: 1"] and (problem := misreading(table.names)):
        raise DataError(problem)
    positions = dict(enumerate(range(len(table.names))))
    empty = [
        name
        for name in table.names
        if (not name or name.startswith("Unnamed: ")) and missing_rows(table.get(name)).all()
    ]
    if empty:
        notes.append(
            f"{listing(empty)} has no name and no values, as when the lines of a file end in a "
            "comma, and is left out. To be rid of it, use data.dropna(axis=1, how='all')."
        )
        warn(notes[-1], DataWarning)
    for name in [*excluded, *empty]:
        if name in table:
            positions.pop(table.position(name), None)
    return positions


# The terms that stand outside the right side: absorbed effects, and those of keywords.


def read_effects(binder: Binder, node: Node) -> list[Effect]:
    """The terms after the bar. ``a^b`` and ``a:b`` are the combinations of two factors.

    ``a[x, z]`` adds a slope on each of those columns for each level, and ``a[[x]]`` is only that.
    """
    if node.kind == "number" and node.tokens[0].text == "0":
        return []
    effects = []
    for operator, term in node.operands if node.kind == "sum" else [("", node)]:
        joins = {operator, *(join for join, _ in term.operands)}
        atoms = [part for _, part in term.operands] or [term]
        plain = all(atom.kind == "atom" for atom in atoms) and all(
            atom.tokens[-1].text != "]" for atom in atoms[:-1]
        )
        plain = plain and not any(map(_is_special, atoms))
        if not (plain and (joins - {operator}) <= {"", "^", ":"} and operator != "-"):
            message = "After the bar come factors, as in 'firm + region^year + firm[year]'."
            raise FormulaError(point(binder.formula, term, message))
        atoms[-1], slopes, slopes_only = atoms[-1].subscripts()
        parts = [binder.variable(atom) for atom in atoms]
        if not slopes_only:
            effects.append(Effect(parts))
        effects += [
            Effect(parts, binder.variable(slope), centred=not slopes_only) for slope in slopes
        ]
    return list({effect.name: effect for effect in effects}.values())


def spelt_terms(keyword: str, given: Any, table: Table, taken: list[str]) -> str:
    """Names, patterns and terms as one right side. No pattern matches a ``taken`` column."""
    entries = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    if given is None or not entries:
        raise OptionError(f"{keyword} is empty. Name a column, a pattern or a list of them.")
    parts: list[str] = []
    for entry in entries:
        refuse_unevaluated(entry)
        entry = str(entry)
        names = [entry] if entry in table else []
        if not names and _PATTERN.fullmatch(entry):
            matches = re.compile(
                re.escape(entry).replace(r"\*", ".*").replace(r"\?", ".")
            ).fullmatch
            names = [name for name in table.names if matches(name) and name not in taken]
            if not names:
                raise UnknownNameError(
                    f"{keyword}={entry!r} matches no column. Check it, or for an interaction put "
                    "spaces around the '*'."
                )
        parts += map(quoted, names) if names else [f"({entry})"]
    return " + ".join(parts)
