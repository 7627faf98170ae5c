"""What the names in a formula refer to: columns, the caller's objects, or built-in functions.

An atom is a part of a formula without any of the formula's operators, such as ``age`` or
``log(dose + 1)``. :class:`Binder` turns each atom into a variable. Two of the built-in functions,
R's poly() and ns(), are defined first, as patsy transforms that remember the training rows.
"""

from __future__ import annotations

import ast
import builtins
import math
import re
import tokenize
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from patsy.tokens import pretty_untokenize

from hdscore.arguments import check_whole
from hdscore.design.factors import Interacted, i
from hdscore.design.syntax import Node, Token, advice_on_name, advice_on_operators, bracketed, point
from hdscore.design.table import Table
from hdscore.design.values import composed, is_arrow_column, library, refuse_unevaluated, suggestion
from hdscore.design.variables import Coded, Expression, Stateful, Variable
from hdscore.exceptions import DataError, FormulaError, UnknownNameError
from hdscore.numerics.arrays import Array

FACTOR_FUNCTIONS = ("C", "factor", "as.factor")
_OPERATOR_WORDS = ("and", "or", "not", "if", "else", "in", "is", "True", "False", "None")
_HANDLE_MISSING = ("fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num")
_POWERS = ("**", "pow", "power", "square", "mul", "multiply", "prod", "cumprod")
_ABSENT = object()  # the value of a name that is not defined


# The built-in functions.


class Polynomial:
    """Powers 1 to ``degree``, centred and orthonormal on the training rows, unless ``raw``."""

    def memorize_chunk(self, x: Any, degree: int = 1, raw: bool = False) -> None:
        x, degree = _numbers(x), check_whole("degree", degree, 1)
        if len(np.unique(x)) <= degree:
            raise DataError(
                f"poly() of degree {degree} needs more distinct values. Lower the degree."
            )
        # In the three-term recurrence, each polynomial is x − centre times the last one, less the
        # last length times the one before, and then divided by its length. A step keeps the two.
        self.steps: list[tuple[float, float]] = []
        self.first = len(x) ** -0.5
        before, now = 0 * x, np.full(len(x), self.first)
        length = 0.0
        for _ in range(degree):
            centre = float(x @ now**2)
            following = (x - centre) * now - length * before
            length = float(np.linalg.norm(following))
            before, now = now, following / length
            self.steps.append((centre, length))

    def memorize_finish(self) -> None:
        """There is one chunk."""

    def transform(self, x: Any, degree: int = 1, raw: bool = False) -> Array:
        x = _numbers(x)
        if raw:
            return x[:, None] ** np.arange(1, degree + 1)
        columns = [0 * x, np.full(len(x), self.first)]
        last_length = 0.0
        for centre, length in self.steps:
            columns.append(((x - centre) * columns[-1] - last_length * columns[-2]) / length)
            last_length = length
        return np.column_stack(columns[2:])


class NaturalSpline:
    """Cubic between the ``boundary`` knots and linear beyond, without a constant.

    ``df`` columns put df − 1 ``knots`` at quantiles.
    """

    def memorize_chunk(self, x: Any, df: int = 1, knots: Any = None, boundary: Any = None) -> None:
        x = _numbers(x)
        low, high = (x.min(), x.max()) if boundary is None else boundary
        if knots is None:
            shares = np.linspace(0, 1, check_whole("df", df, 1) + 1)[1:-1]
            knots = np.quantile(x[(x >= low) & (x <= high)], shares)
        inner = np.sort(np.ravel(knots))
        if np.diff([low, *inner, high]).min() <= 0:
            raise DataError(
                "ns() needs distinct knots inside the boundary. Lower df, or give knots=."
            )
        self.knots = np.concatenate([[low] * 4, inner, [high] * 4])
        # Keep the combinations of B-splines whose second derivative is 0 at both boundary knots.
        bends = self._splines()([low, high], nu=2)[:, 1:]
        self.straight = np.linalg.qr(bends.T, mode="complete")[0][:, 2:]

    def memorize_finish(self) -> None:
        """There is one chunk."""

    def transform(self, x: Any, *given: Any, **named: Any) -> Array:
        x, splines = _numbers(x), self._splines()
        inside = np.clip(x, self.knots[0], self.knots[-1])
        extended = splines(inside) + (x - inside)[:, None] * splines(inside, nu=1)
        return extended[:, 1:] @ self.straight

    def _splines(self) -> Any:
        from scipy.interpolate import BSpline

        return BSpline(self.knots, np.eye(len(self.knots) - 4), 3)


def _numbers(x: Any) -> Array:
    return np.asarray(x, dtype=float).reshape(len(x))


poly, ns = map(patsy.stateful_transform, (Polynomial, NaturalSpline))

# The functions and other names that a formula may use without importing them.
_FUNCTIONS: dict[str, Any] = {
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt")},
    **dict.fromkeys(FACTOR_FUNCTIONS, patsy.builtins.C),
    "np": np,
    "poly": poly,
    "ns": ns,
    "i": i,
    "TRUE": True,
    "FALSE": False,
}


# From atoms to variables.


class Binder:
    """Turns the atoms of one formula into variables."""

    def __init__(self, formula: str, table: Table, env: patsy.EvalEnvironment) -> None:
        self.formula = formula
        self.table = table
        self.namespace = env.namespace

    def column(self, atom: Node) -> str | None:
        """The column's name, if the atom is nothing but a column."""
        tokens = atom.tokens
        if len(tokens) == 1 and tokens[0].kind == "name" and tokens[0].text in self.table:
            return tokens[0].text
        name, length = self._quoted(tokens, 0)
        return name if length == len(tokens) and name in self.table else None

    def variable(self, atom: Node) -> Variable:
        """The column or expression that an atom spells."""
        column = self.column(atom)
        if column is None:
            return self._expression(atom)
        return Variable(column if len(atom.tokens) == 1 else _spelling(atom.tokens), [column])

    def is_flag(self, atom: Node) -> bool:
        """Whether an atom is boolean, or holds only 0 and 1, wherever it is not missing."""
        if (base := atom.subscripts()[0]) is not atom and self.column(base):  # slopes, as id[x]
            return False
        variable = self.variable(atom)
        absent = np.zeros(len(self.table.index), bool)
        for _, rows in variable.absent(self.table):
            absent |= rows
        try:
            values = variable.evaluate(self.table, np.flatnonzero(~absent))
        except DataError:  # it is reported later, if it is in a row that is used
            return False
        return (
            not isinstance(values, Coded)
            and values.dtype.kind in "bfiu"
            and bool(np.isin(values, (0, 1)).all())
        )

    def _error(self, place: Node | Token, message: str) -> FormulaError:
        return FormulaError(point(self.formula, place, message))

    def _quoted(self, tokens: list[Token], at: int) -> tuple[str, int]:
        """A name in backticks or ``Q()`` that starts here, and its length in tokens, or 0."""
        texts = [token.text for token in tokens[at : at + 4]]
        if tokens[at].kind == "quoted":
            name, length = texts[0][1:-1], 1
        elif texts[:2] == ["Q", "("] and texts[3:] == [")"]:
            if tokens[at + 2].kind in ("string", "number"):
                name = ast.literal_eval(texts[2])
            else:
                name = self.namespace.get(texts[2], texts[2])
            name, length = str(name), 4
        else:
            return "", 0
        if name not in self.table and name not in self.table.extras:
            raise UnknownNameError(point(self.formula, tokens[at], self.table.unknown(name)))
        return name, length

    def _expression(self, atom: Node) -> Expression:
        """Translate an atom into Python code, with the inputs and other objects that it names."""
        tokens = self._with_powers(atom.tokens)
        if hint := advice_on_operators([token.text for token in tokens]):
            raise self._error(atom, hint)
        expression = Expression(_spelling(tokens), [], place=point(self.formula, atom, ""))
        scope: dict[str, Any] = {}
        code: list[str] = []
        texts = ["", *(token.text for token in tokens), ""]
        for first, second in zip(tokens, tokens[1:], strict=False):
            words = first.text in _OPERATOR_WORDS or second.text in _OPERATOR_WORDS
            if "symbol" not in (first.kind, second.kind) and not words:
                raise self._error(
                    atom, "Expected an operator between these. Put unusual names in backticks."
                )
        at = 0
        while at < len(tokens):
            token, before, after = tokens[at], texts[at], texts[at + 2]
            name, length = self._quoted(tokens, at)
            literal = token.kind != "name" or before == "." or after == "="
            if length:
                code.append(_input(expression, name))
            elif literal or token.text in _OPERATOR_WORDS:
                code.append(composed(token.text))
            else:
                code.append(self._bind(token, before, after, expression, scope))
            at += length or 1
        expression.code, expression.scope = bracketed(code), scope
        expression.handles_missing = any(t.rpartition(".")[2] in _HANDLE_MISSING for t in texts)
        # Powers of integers would overflow without a word.
        powers = any(text.rpartition(".")[2] in _POWERS for text in texts)
        expression.needs_floats = powers and texts[1] not in FACTOR_FUNCTIONS
        try:
            ast.parse(expression.code, mode="eval")
        except SyntaxError:
            raise self._error(
                atom, "This is not a valid Python expression. Put unusual names in backticks."
            ) from None
        # Only a method, or a function of the caller's, could look along the rows.
        known = (
            isinstance(v, np.ufunc | Stateful) or any(v is f for f in _FUNCTIONS.values())
            for v in scope.values()
        )
        if re.search(r"[\w)\]] ?\. ?[^\W\d]", expression.code) or not all(known):
            expression.find_order(self.table)
        function, arguments = atom.call()
        if function == "i" and self._lookup("i", called=True) is i:
            return Interacted(**vars(expression), spelt=_interacted_columns(arguments))
        return expression

    def _with_powers(self, tokens: list[Token]) -> list[Token]:
        """Read ``^`` as R does. Python's meaning would give wrong numbers for integers."""
        result = list(tokens)
        for at, token in enumerate(tokens):
            if token.text == "^":
                following = [t for t in tokens[at + 1 :] if t.text not in ("(", "-")]
                if "number" not in (tokens[at - 1].kind, following[0].kind):
                    raise self._error(
                        token, "'^' is ambiguous here. Write ** for a power, != for exclusive or."
                    )
                result[at] = token._replace(text="**")
        return result

    def _bind(
        self, token: Token, before: str, after: str, expression: Expression, scope: dict[str, Any]
    ) -> str:
        """The code for a name, which may be dotted, between the tokens ``before`` and ``after``.

        A column becomes an input of the ``expression``, and any other object goes into ``scope``.
        """
        parts = token.text.split(".")
        called = after == "("
        value = self._lookup(parts[0], called and len(parts) == 1)
        # A column never hides a function or a module of the same name.
        shortest = 2 if isinstance(value, ModuleType) and len(parts) > 1 else 1
        for size in range(len(parts) - called, shortest - 1, -1):
            name = ".".join(parts[:size])
            if name in self.table or name in self.table.extras:
                return ".".join([_input(expression, name), *parts[size:]])
        if called and value is _ABSENT and token.text in _FUNCTIONS:
            parts, value = [token.text], _FUNCTIONS[token.text]
        alone = not before and not after and len(parts) == 1
        if before != "=" and self._has_rows(value, alone):
            if isinstance(value, pd.DataFrame):
                order = pd.Series(np.arange(len(value)), index=value.index)
                self.table.extras[parts[0]] = value.take(self.table.align(order, repr(parts[0])))
            else:
                self.table.extras[parts[0]] = self.table.align(value, repr(parts[0]))
            return ".".join([_input(expression, parts[0]), *parts[1:]])
        if value is _ABSENT or alone:
            raise self._unknown(token, called)
        while isinstance(value, ModuleType) and len(parts) > 1 and hasattr(value, parts[1]):
            value, parts = getattr(value, parts[1]), parts[1:]
        if library(value) == "polars" and parts == ["col"]:
            raise self._error(token, "A formula takes no polars expression. Write the name alone.")
        if called and len(parts) == 1 and hasattr(value, "__patsy_stateful_transform__"):
            value = Stateful(value.__patsy_stateful_transform__)
        alias = f"_{len(scope)}"
        scope[alias] = value
        return ".".join([alias, *parts[1:]])

    def _lookup(self, name: str, called: bool) -> Any:
        """The caller's object of that name, or else a built-in one, or else ``_ABSENT``."""
        value = self.namespace.get(name, _ABSENT)
        for_scalars = name in _FUNCTIONS and value is getattr(math, name, None)
        if value is not _ABSENT and not for_scalars and (callable(value) or not called):
            return value
        if name in _FUNCTIONS and (called or name != "i"):  # i.x is Stata's factor
            return _FUNCTIONS[name]
        # log(id) is likelier a column that is absent than Python's function.
        value = getattr(builtins, name, _ABSENT)
        return value if called or value in (int, float, str, bool) else _ABSENT

    def _has_rows(self, value: Any, alone: bool) -> bool:
        """Whether an object has a value for each row, as an array that stands alone must."""
        arrays = np.ndarray | pd.Series | pd.DataFrame | pd.api.extensions.ExtensionArray
        refuse_unevaluated(value)
        if isinstance(value, arrays) or library(value) == "polars":
            return alone or getattr(value, "shape", ())[:1] == (len(self.table.index),)
        listed = isinstance(value, list) or is_arrow_column(value)
        return listed and (alone or len(value) == len(self.table.index))

    def _unknown(self, token: Token, called: bool) -> Exception:
        """The error for a name that refers to nothing."""
        hint = advice_on_name(token.text, called)
        if called and hint:
            return self._error(token, f"There is no function {token.text!r} here. {hint}")
        if called:
            hint = suggestion(token.text, list(_FUNCTIONS))
            return self._error(
                token, f"There is no function {token.text!r} here; import or define it. {hint}"
            )
        if token.text in ("lambda", "for"):
            return self._error(
                token, f"{token.text!r} is not a column. For a loop or a lambda, define a function."
            )
        return UnknownNameError(
            point(self.formula, token, f"{self.table.unknown(token.text)} {hint}".strip())
        )


def _input(expression: Expression, name: str) -> str:
    """The name in an expression's code of one of its inputs, which is added if it is new."""
    if name not in expression.inputs:
        expression.inputs.append(name)
    return f"_in{expression.inputs.index(name)}"


def _interacted_columns(arguments: list[Node]) -> list[str]:
    """The one or two columns of a call of i(), as the formula writes them."""
    positional, named = [], []
    for tokens in (argument.tokens for argument in arguments):
        if len(tokens) < 2 or tokens[1].text != "=":
            positional.append(tokens)
        elif tokens[0].text == "var":
            named.append(tokens[2:])
    return [_spelling(tokens) for tokens in positional[:2] + named]


def _spelling(tokens: list[Token]) -> str:
    """The name that patsy gives to an expression."""
    return pretty_untokenize(
        (tokenize.OP if token.kind == "symbol" else tokenize.NAME, token.text) for token in tokens
    )
