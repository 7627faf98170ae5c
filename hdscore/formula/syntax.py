"""The formula's text as a tree: patsy's grammar with ``.``, ``^``, backticks and dotted names."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hdscore.exceptions import DataWarning, FormulaError, warn
from hdscore.formula import habits

_TOKEN = re.compile(
    r"""(?P<quoted>`[^`]+`)
    |(?P<string>[rRbBuU]{0,2}(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'))
    |(?P<number>0[xob][\da-fA-F_]+|(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][+-]?\d+)?j?)
    |(?P<name>[^\W\d][\w\u0300-\u036f]*(?:\.+[\w\u0300-\u036f]*)*)
    |(?P<symbol>\*\*|//|<<|>>|[<>=!]=|\S)""",
    re.VERBOSE,
)
_ENDS_ATOM = frozenset(["~", "+", "-", "*", "/", ":", "**", "^", ")", ""])
_DEPTH = {"(": 1, "[": 1, "{": 1, ")": -1, "]": -1, "}": -1}
_SHOWN = 35  # characters on each side of the place of an error


class Token(NamedTuple):
    kind: str
    text: str
    start: int
    end: int


@dataclass
class Node:
    """A chain of operands with the operator before each, or a leaf that holds tokens.

    The kinds of chain are "sum", "product" and "power"; the leaves are "atom", "number" and "dot".
    """

    kind: str
    start: int
    end: int
    operands: list[tuple[str, Node]] = field(default_factory=list)
    tokens: list[Token] = field(default_factory=list)

    def leaves(self, skip: str = "") -> Iterator[Node]:
        """The leaves in order, except those of chains that use the operator ``skip``."""
        if not self.operands:
            yield self
        elif not skip or all(operator != skip for operator, _ in self.operands):
            for _, operand in self.operands:
                yield from operand.leaves(skip)

    def call(self) -> tuple[str, list[Node]]:
        """The function and the arguments, if this is an atom that is one call."""
        if len(self.tokens) < 4 or self.tokens[1].text != "(":
            return "", []
        arguments: list[list[Token]] = [[]]
        depth = 1
        for token in self.tokens[2:-1]:
            depth += _DEPTH.get(token.text, 0)
            if depth == 0:
                return "", []
            if depth == 1 and token.text == ",":
                arguments.append([])
            else:
                arguments[-1].append(token)
        return self.tokens[0].text, [_leaf("atom", tokens) for tokens in arguments if tokens]

    def subscripts(self) -> tuple[Node, list[Node], bool]:
        """For an atom ``a[x, z]``: a, the subscripts, and whether the brackets are double."""
        depths = np.cumsum([_DEPTH.get(token.text, 0) for token in self.tokens])
        opening = int(np.flatnonzero(np.append(0, depths[:-1]) == 0)[-1])
        if self.tokens[-1].text != "]" or not opening:
            return self, [], False
        double = self.tokens[opening + 1].text == "[" and self.tokens[-2].text == "]"
        inner, bracket = self.tokens[opening + 1 + double : -1 - double], self.tokens[opening]
        call = [self.tokens[0], bracket._replace(text="("), *inner, bracket._replace(text=")")]
        return _leaf("atom", self.tokens[:opening]), _leaf("atom", call).call()[1], double


def _leaf(kind: str, tokens: list[Token]) -> Node:
    return Node(kind, tokens[0].start, tokens[-1].end, tokens=tokens)


def point(formula: str, place: Node | Token, message: str) -> str:
    """A message, followed by the part of the formula that it is about, underlined."""
    end = min(place.end, place.start + 2 * _SHOWN)
    left, right = max(place.start - _SHOWN, 0), end + _SHOWN
    before = "... " * (left > 0) + formula[left : place.start]
    line = before + formula[place.start : right] + " ..." * (right < len(formula))
    line = re.sub(r"\s", " ", line)
    return f"{message}\n    {line}\n    {' ' * len(before)}{'^' * max(end - place.start, 1)}"


class Sides(NamedTuple):
    """A formula's parts. ``effects`` follow a bar."""

    left: Node
    right: Node
    effects: Node | None


def require_text(formula: str) -> None:
    """Refuse a formula that is not text."""
    if not isinstance(formula, str):
        raise FormulaError(
            f"The formula must be text such as 'y ~ .', not a {type(formula).__name__}. It comes "
            "before the data; for arrays, use hdscore.Model(endog, exog)."
        )


def parse(formula: str, is_flag: Callable[[Node], bool]) -> Sides:
    """The parts of a formula. A bar between two atoms that are flags stays Python's ``or``."""
    parser = _Parser(formula)
    parser.mark_bars(is_flag)
    return parser.sides()


def parse_terms(text: str) -> Node:
    """A right side alone."""
    parser = _Parser(text)
    terms = parser.sum()
    parser.expect("")
    return terms


class _Parser:
    def __init__(self, formula: str) -> None:
        self.formula = formula
        self.tokens = [Token(m.lastgroup or "", m[0], *m.span()) for m in _TOKEN.finditer(formula)]
        self.tokens.append(Token("end", "", len(formula), len(formula)))
        self.at = 0

    @property
    def next(self) -> Token:
        return self.tokens[self.at]

    def take(self) -> Token:
        self.at += 1
        return self.tokens[self.at - 1]

    def error(self, place: Node | Token, message: str) -> FormulaError:
        return FormulaError(point(self.formula, place, message))

    def mark_bars(self, is_flag: Callable[[Node], bool]) -> None:
        """Give the bars that divide the right side a kind of their own, and refuse lme4's."""
        tokens, opened, ends, grouped = self.tokens, list[bool](), list[int](), {}
        for at, token in enumerate(tokens):
            step = _DEPTH.get(token.text, 0)
            if step > 0:  # a bracket groups terms if it starts an operand
                opened.append(
                    token.text == "("
                    and (not at or (ends[-1:] == [at - 1] and tokens[at - 1].text != ")"))
                )
            if all(opened) and token.text in {*_ENDS_ATOM, "|", "("}:
                ends.append(at)
                grouped[at] = bool(opened)
            if step < 0 and opened:
                opened.pop()
        start = next((at for at in ends if tokens[at].text == "~"), len(tokens))
        for k, at in enumerate(ends):
            if at < start or tokens[at].text != "|":
                continue
            # The operands, each from inside its own bracket if it has one.
            left, right = (
                k - (ends[k - 1] == at - 1 and tokens[at - 1].text == ")"),
                k + (tokens[at + 1].text == "("),
            )
            atoms = (
                tokens[ends[left - 1] + 1 : ends[left]],
                tokens[ends[right] + 1 : ends[right + 1]],
            )
            words = all(own and own[0].text != "." and own[0].kind != "number" for own in atoms)
            whole = (left == k or tokens[ends[left - 1]].text == "(") and (
                right == k or tokens[ends[right + 1]].text == ")"
            )
            if words and whole and all(is_flag(_leaf("atom", own)) for own in atoms):
                if left != k:
                    raise self.error(tokens[at], habits.BRACKETS)
                if not grouped[at]:
                    warn(point(self.formula, tokens[at], habits.EITHER), DataWarning)
            elif grouped[at]:
                raise self.error(tokens[at], habits.RANDOM_EFFECT)
            else:
                tokens[at] = tokens[at]._replace(kind="bar")

    def sides(self) -> Sides:
        if self.next.text == "~" or all(token.text != "~" for token in self.tokens):
            raise self.error(self.next, "The formula needs a response and a '~', as in 'y ~ .'.")
        left = self.sum()
        self.expect("~")
        right, effects = self.sum(), None
        if self.next.kind == "bar":
            self.take()
            effects = self.sum()
        if self.next.kind == "bar" or self.next.text == "~":
            raise self.error(
                self.next,
                "Expected an operator: a formula has one '~', and at most one bar. For "
                "instruments use hdscore.iv(formula, data, endog=..., instruments=...).",
            )
        self.expect("")
        return Sides(left, right, effects)

    def expect(self, text: str) -> None:
        if self.next.text != text:
            wanted = repr(text) if text else "an operator or the end of the formula"
            raise self.error(self.next, f"Expected {wanted} here.")
        self.at += 1

    def chain(self, kind: str, operators: tuple[str, ...], operand: Callable[[], Node]) -> Node:
        operands = [("", operand())]
        while self.next.text in operators:
            operands.append((self.take().text, operand()))
        first, last = operands[0][1], operands[-1][1]
        return first if first is last else Node(kind, first.start, last.end, operands)

    def sum(self) -> Node:
        return self.chain("sum", ("+", "-"), self.product)

    def product(self) -> Node:
        return self.chain("product", ("*", "/"), self.interaction)

    def interaction(self) -> Node:
        return self.chain("product", (":",), self.power)

    def power(self) -> Node:
        return self.chain("power", ("**", "^"), self.operand)

    def operand(self) -> Node:
        if self.next.text in ("+", "-"):
            sign, inner = self.take(), self.product()
            if sign.text == "+":
                return inner
            if inner.kind != "number":
                raise self.error(sign, "Nothing comes before this '-'. Write '. - name'.")
            return Node("sum", sign.start, inner.end, [("-", inner)])
        if self.next.text != "(":
            return self.atom()
        opening, inner = self.take(), self.sum()
        if not self.next.text:
            raise self.error(opening, "This bracket is never closed.")
        self.expect(")")
        return inner

    def atom(self) -> Node:
        tokens: list[Token] = []
        opened: list[Token] = []
        while opened or not (self.next.text in _ENDS_ATOM or self.next.kind == "bar"):
            token = self.take()
            step = _DEPTH.get(token.text, 0)
            if not token.text:
                raise self.error(opened[-1], "This bracket is never closed.")
            if token.text in ("`", "'", '"'):
                raise self.error(token, "This quote is never closed.")
            if token.text == "#":
                raise self.error(
                    token,
                    "Unexpected character. For Stata's a#b write a:b, and for a##b write a*b. "
                    "Put unusual names in backticks.",
                )
            if step < 0 and not opened:
                raise self.error(token, "Unexpected character. Put unusual names in backticks.")
            if step > 0:
                opened.append(token)
            elif step < 0:
                opened.pop()
            tokens.append(token)
        if not tokens:
            raise self.error(self.next, "Expected a term here.")
        if len(tokens) == 1 and (tokens[0].kind == "number" or tokens[0].text == "."):
            return _leaf("dot" if tokens[0].text == "." else "number", tokens)
        return _leaf("atom", tokens)
