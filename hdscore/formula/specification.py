"""Reading a formula against the data: its response, its terms and its special terms."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

import patsy

from hdscore.data.response import Kind
from hdscore.data.screening import misreading
from hdscore.data.table import Table
from hdscore.data.variables import Variable
from hdscore.exceptions import DataError, DataWarning, FormulaError, listing, warn
from hdscore.formula.binding import FACTOR_FUNCTIONS, Binder
from hdscore.formula.expansion import Expander, Expansion
from hdscore.formula.syntax import Node, point

_SPECIALS = {"offset": "offset", "strata": "strata", "cluster": "groups"}
_SAVED_INDEX = "Unnamed: 0"


@dataclass
class Specification:
    """A model in terms of numbered factors: the table's columns, then the expressions."""

    response: list[Variable]
    response_name: str
    expansion: Expansion = field(default_factory=Expansion)
    written: dict[int, Variable] = field(default_factory=dict)  # the factors that are spelt out
    aliases: dict[int, str] = field(default_factory=dict)  # the column inside C() or Q()
    specials: dict[str, list[Variable]] = field(default_factory=dict)  # by keyword
    keep_order: bool = False  # instead of patsy's order, which has categorical terms first


def every_column(table: Table, excluded: Iterable[str]) -> dict[int, int]:
    """The position of each column that is not excluded, mapped to itself."""
    table.require_unique()
    if table.names[1:2] == ["Unnamed: 1"] and (problem := misreading(table.names)):
        raise DataError(problem)
    positions = dict(enumerate(range(len(table.names))))
    for name in excluded:
        if name in table:
            positions.pop(table.position(name), None)
    return positions


def read(
    formula: str,
    sides: tuple[Node, Node],
    table: Table,
    env: patsy.EvalEnvironment,
    kind: Kind,
    reserved: list[str],
) -> Specification:
    """Interpret a formula. Columns that are ``reserved`` for other uses are left out of ``.``."""
    left, right = sides
    return _Reader(formula, table, env, left, kind).read(right, reserved)


def _unnamed(argument: Node, name: str) -> Node:
    """An argument without its leading ``name=``."""
    tokens = argument.tokens
    if len(tokens) > 2 and (tokens[0].text, tokens[1].text) == (name, "="):
        return Node("atom", tokens[2].start, argument.end, tokens=tokens[2:])
    return argument


class _Reader:
    def __init__(
        self, formula: str, table: Table, env: patsy.EvalEnvironment, left: Node, kind: Kind
    ) -> None:
        self.formula, self.table = formula, table
        self.binder = Binder(formula, table, env)
        parts = [self.binder.variable(atom) for atom in self._response_atoms(left, kind)]
        name = parts[0].name if len(parts) == 1 else formula[left.start : left.end]
        self.spec = Specification(parts, name)
        self.expressions: dict[str, int] = {}

    def _error(self, node: Node, message: str) -> FormulaError:
        return FormulaError(point(self.formula, node, message))

    def _response_atoms(self, left: Node, kind: Kind) -> list[Node]:
        function, atoms = left.call()
        if function == "Surv" and kind != "survival":
            raise self._error(left, "Surv() is a survival response. Fit it with hdscore.cox.")
        if function == "Surv":
            atoms = [
                _unnamed(atom, name)
                for atom, name in zip(atoms, ("time", "event", ""), strict=False)
            ]
        elif function != "cbind":
            added = left.kind == "sum" and all(operator != "-" for operator, _ in left.operands)
            atoms = [operand for _, operand in left.operands] if added else [left]
        most = 1 if kind == "numeric" else 2
        if not 0 < len(atoms) <= most or any(atom.kind != "atom" for atom in atoms):
            form = {
                "numeric": "one column or expression",
                "binary": "one column, or counts as in 'successes + failures'",
                "survival": "Surv(time, event)",
            }[kind]
            raise self._error(
                left,
                f"The response must be {form}. Put arithmetic inside I(), and unusual names in "
                "backticks.",
            )
        return atoms

    def read(self, right: Node, reserved: list[str]) -> Specification:
        spec = self.spec
        right = self._without_specials(right)
        leaves = list(right.leaves())
        factors: dict[int, Iterable[int]] = {
            leaf.start: [self._number(leaf)] for leaf in leaves if leaf.kind == "atom"
        }
        if dots := [leaf.start for leaf in leaves if leaf.kind == "dot"]:
            factors.update(dict.fromkeys(dots, self._dot(right, reserved)))
        expander = Expander(self.formula, lambda leaf: factors[leaf.start], len(self.table.index))
        spec.expansion = expander.expand(right)
        for part in spec.response:
            if type(part) is Variable and (self._position(part),) in spec.expansion.terms:
                raise self._error(
                    next(x for x in leaves if factors.get(x.start) == [self._position(part)]),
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

    def _position(self, column: Variable) -> int:
        return self.table.position(column.inputs[0])

    def _without_specials(self, right: Node) -> Node:
        kept = []
        for operator, operand in right.operands if right.kind == "sum" else [("", right)]:
            function, arguments = operand.call()
            if function not in _SPECIALS or operator == "-":
                kept.append((operator, operand))
                continue
            variables = self.spec.specials.setdefault(_SPECIALS[function], [])
            variables += map(self.binder.variable, arguments)
            if function == "cluster" and len(variables) > 1:
                raise self._error(operand, "Only one column can give the clusters. Choose one.")
        if not kept:
            raise self._error(right, "The formula has no predictors. Add some, or '+ 1'.")
        return Node("sum", right.start, right.end, kept)

    def _number(self, atom: Node) -> int:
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
        spec, table = self.spec, self.table
        others = [*spec.response, *(v for group in spec.specials.values() for v in group)]
        factors = every_column(table, reserved + [name for v in others for name in v.inputs])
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
