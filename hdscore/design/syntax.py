"""The text of a formula, before any data are read.

:func:`parse` makes a tree by patsy's grammar, with ``.``, ``^``, backticks, dotted names and a bar
before absorbed effects. Its leaves are atoms, such as ``age`` or ``log(dose + 1)``, whose tokens
are left for Python to evaluate. The rest of the file also works on text alone. It takes out lme4's
random intercepts, advises on the syntax of other programs, and brackets very long sums.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hdscore.exceptions import DataWarning, FormulaError, warn

_TOKEN = re.compile(
    r"""(?P<quoted>`[^`]+`)
    |(?P<string>[rRbBuU]{0,2}(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'))
    |(?P<number>0[xob][\da-fA-F_]+|(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][+-]?\d+)?j?)
    |(?P<name>[^\W\d][\w\u0300-\u036f]*(?:\.+[\w\u0300-\u036f]*)*)
    |(?P<symbol>\*\*|//|<<|>>|[<>=!]=|\S)""",
    re.VERBOSE,
)
_ENDS_ATOM = frozenset(["~", "+", "-", "*", "/", ":", "**", "^", ")", ""])
_DEPTH = {"(": 1, "[": 1, "{": 1, ")": -1, "]": -1, "}": -1}  # how a token changes the nesting
_SHOWN = 35  # characters on each side of the place of an error

_NAME = r"`[^`]+`|[^\W\d][\w.]*"
# Quoted text is matched first, so that it is passed over.
_RANDOM_TERM = re.compile(
    r"""`[^`]*`|"[^"]*"|'[^']*'|([+~])\s*\(([^()|]*)\|\|?((?:`[^`]*`|[^()])*)\)"""
)

_RUN = 100  # the most terms in a run of a sum; Python's compiler recurses once for each
_OPENING, _CLOSING = ("(", "[", "{"), (")", "]", "}")
_TIGHTER = ("+", "-", "*", "/", "//", "%", "@", "**", "~", ".")  # bind at least as a sum does
_WORDS = ("and", "or", "not", "if", "else", "in", "is")

# What to write in place of the syntax of R, fixest and Stata.
RANDOM_EFFECT = (
    "This looks like a random effect. hdscore.mixedlm fits random intercepts in a linear model. "
    "Otherwise pass the factor as groups= for clustered errors. In ols and poisson, absorb its "
    "effects with a bar, as in 'y ~ x + . | id'; in cox and clogit, write strata(id)."
)
BRACKETS = (
    "In Python '|' and '&' bind more tightly than comparisons. Write I((a > 1) | (b > 1)), with "
    "every bracket."
)
EITHER = (
    "Between two columns of 0 and 1 this bar is their 'or', and absorbs nothing. Write I(a | b) to "
    "mean that, or 'a | C(b)' to absorb the second as fixest does."
)
_LAG = "Write x.shift(1), or in a panel x.groupby(id).shift(1), with the rows in order of time."
_SPLINE = "Write ns(x, df=4) or bs(x, df=4) for a spline of fixed size."
_FACTOR = "Write C(x) for a factor, or C(x, Treatment('b')) to choose its reference level."
_FOREIGN_FUNCTIONS = {
    "s lo rcs pspline ti t2 mspline": _SPLINE,
    "relevel ordered as.character": f"{_FACTOR} For slopes by level write C(x):z.",
    "l L lag Lag": _LAG,
    "f F lead": _LAG.replace("(1)", "(-1)"),
    "d D diff": _LAG.replace("shift", "diff"),
    "c": "Write a list, such as [1, 2].",
    "ifelse": "Write np.where(condition, a, b).",
    "as.numeric as.integer": "Write x.astype(float).",
    "is.na": "Write x.isna().",
    "interaction": "Write C(a):C(b).",
    "pmin pmax": "Write np.minimum(a, b) or np.maximum(a, b).",
    "mean sd median": "Write x.mean(), x.std() or x.median().",
    "cut": "Import pandas as pd, and write pd.cut(x, bins).",
    "Error re": RANDOM_EFFECT,
    "frailty": "Write cluster(id) for clustered errors, or strata(id) for a baseline hazard each.",
    "tt": "Cut the rows at the times of change, and write Surv(start, stop, event).",
}
_STATA_PREFIXES = {
    r"[Ll]\d*": _LAG,
    r"[Ff]\d*": _FOREIGN_FUNCTIONS["f F lead"],
    r"[Dd]\d*": _FOREIGN_FUNCTIONS["d D diff"],
    r"i|i?b\d+": _FACTOR,
    "c": "Write the column's name alone.",
}
_FOREIGN_OPERATORS = {
    "%in%": "Write a:b for b nested in a, or x.isin([...]) for membership.",
    "&&": "Write '&', with a bracket around each comparison.",
    "||": "Write '|', with a bracket around each comparison.",
    "!": "Write I(~x) for not.",
    "$": "Write the column's name alone.",
}


class Token(NamedTuple):
    """A piece of the formula and its place there. The kinds are the groups of ``_TOKEN``.

    The parser adds the kinds "bar" and "end".
    """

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
        n_brackets = 2 if double else 1
        inner = self.tokens[opening + n_brackets : -n_brackets]
        bracket = self.tokens[opening]
        call = [self.tokens[0], bracket._replace(text="("), *inner, bracket._replace(text=")")]
        return _leaf("atom", self.tokens[:opening]), _leaf("atom", call).call()[1], double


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
    """The parts of a formula.

    A flag is an atom that holds only 0 and 1. A bar between two flags stays Python's ``or``.
    """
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
    """A recursive descent. The methods from ``sum`` to ``atom`` bind more and more tightly."""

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
        """Give the kind "bar" to the bars that divide the right side, and refuse lme4's."""
        tokens = self.tokens
        opened: list[bool] = []  # for each open bracket, whether it groups terms
        ends: list[int] = []  # the positions of the tokens that stand between atoms
        grouped: dict[int, bool] = {}  # for each of those, whether it is inside a bracket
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
            # The operands, each without the brackets around it if it has any.
            left = k - 1 if ends[k - 1] == at - 1 and tokens[at - 1].text == ")" else k
            right = k + 1 if tokens[at + 1].text == "(" else k
            atoms = (
                tokens[ends[left - 1] + 1 : ends[left]],
                tokens[ends[right] + 1 : ends[right + 1]],
            )
            words = all(atom and atom[0].text != "." and atom[0].kind != "number" for atom in atoms)
            whole = (left == k or tokens[ends[left - 1]].text == "(") and (
                right == k or tokens[ends[right + 1]].text == ")"
            )
            if words and whole and all(is_flag(_leaf("atom", atom)) for atom in atoms):
                if left != k:
                    raise self.error(tokens[at], BRACKETS)
                if not grouped[at]:
                    warn(point(self.formula, tokens[at], EITHER), DataWarning)
            elif grouped[at]:
                raise self.error(tokens[at], RANDOM_EFFECT)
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
        """Operands that are joined by these operators, or a lone operand as it is."""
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
        """An atom, a sum in brackets, or a term with a sign before it."""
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
        """The tokens up to the next operator of the formula that is outside their brackets."""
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


def _leaf(kind: str, tokens: list[Token]) -> Node:
    return Node(kind, tokens[0].start, tokens[-1].end, tokens=tokens)


def point(formula: str, place: Node | Token, message: str) -> str:
    """A message, followed by the part of the formula that it is about, underlined."""
    end = min(place.end, place.start + 2 * _SHOWN)
    left, right = max(place.start - _SHOWN, 0), end + _SHOWN
    before = ("... " if left > 0 else "") + formula[left : place.start]
    line = before + formula[place.start : right] + (" ..." if right < len(formula) else "")
    line = re.sub(r"\s", " ", line)
    return f"{message}\n    {line}\n    {' ' * len(before)}{'^' * max(end - place.start, 1)}"


# lme4's terms (1|id), which are taken out of a formula before it is read.


def split_random(formula: str) -> tuple[str, list[list[str]]]:
    """The formula with blanks in place of terms such as (1|id), and the columns of each factor.

    ``a:b`` is the combination of two columns, and ``a/b`` is ``a`` and ``a:b``.
    """
    factors: list[list[str]] = []

    def blank(match: re.Match[str]) -> str:
        if (join := match[1]) is None:
            return match[0]
        if match[2].strip() != "1":
            raise FormulaError(
                f"{match[0][1:].strip()} asks for random slopes, and mixedlm has only intercepts, "
                "as in (1|id). If slopes vary between the groups, use hdscore.ols with groups=, "
                "or absorb them, as in 'y ~ x | id[time]'."
            )
        if not re.fullmatch(rf"\s*(?:{_NAME})(?:\s*[:/]\s*(?:{_NAME}))*\s*", match[3]):
            raise FormulaError(
                f"After the bar of {match[0][1:].strip()} come the names of columns, as in (1|id), "
                "(1|school/class) or (1|a:b)."
            )
        outer: list[str] = []
        for name, after in re.findall(rf"({_NAME})\s*([:/]?)", match[3]):
            outer = [*outer, name.strip("`")]
            if after != ":" and outer not in factors:
                factors.append(outer)
        return ("~1" if join == "~" else "").ljust(len(match[0]))

    return _RANDOM_TERM.sub(blank, formula), factors


# Advice for a formula that was written for another program.


def advice_on_name(name: str, called: bool) -> str:
    """A sentence for a function or a prefixed name that is not known here, or nothing."""
    if called:
        return next(
            (hint for names, hint in _FOREIGN_FUNCTIONS.items() if name in names.split()), ""
        )
    return next(
        (hint for key, hint in _STATA_PREFIXES.items() if re.match(rf"(?:{key})\.\w", name)), ""
    )


def advice_on_operators(texts: list[str]) -> str:
    """A sentence if the tokens hold an operator that means something else, or nothing."""
    spelt = {"".join(texts[k : k + size]) for size in (1, 2, 3) for k in range(len(texts))}
    for operator, hint in _FOREIGN_OPERATORS.items():
        if operator in spelt:
            return f"{operator!r} is not Python. {hint}"
    levels: list[list[str]] = [[]]  # the operators at each depth of brackets
    for text in texts:
        if text in "([{":
            levels.append([])
        elif text in ")]}":
            levels.pop()
        elif text == ",":
            levels[-1].clear()
        elif text in ("&", "|", "<", ">", "<=", ">=", "==", "!="):
            levels[-1].append("&" if text in "&|" else "<")
            if "<&<" in "".join(levels[-1]):
                return BRACKETS
    return ""


# Brackets that let Python compile a sum of thousands of terms.


def bracketed(code: list[str]) -> str:
    """The tokens as text, with each long sum cut into bracketed runs at its plus signs."""
    levels: list[list[str]] = [[]]  # at each open bracket; a closed one is a single piece
    for token in code:
        if token in _OPENING:
            levels.append([token])
        elif token in _CLOSING and len(levels) > 1:
            opening, *inner = levels.pop()
            levels[-1].append(f"{opening} {_joined(inner)} {token}")
        else:
            levels[-1].append(token)
    return " ".join(map(_joined, levels))


def _joined(pieces: list[str]) -> str:
    """The pieces inside one pair of brackets as text, with each sum among them cut into runs."""
    done: list[str] = []
    terms: list[list[str]] = [[]]
    for piece in pieces:
        operand = piece[-1].isalnum() or piece[-1] in "_.)]}'\""
        if piece in _WORDS or not (operand or piece in _TIGHTER):  # a comma or a comparison
            done, terms = [*done, _sum(terms), piece], [[]]
        elif piece == "+" and terms[-1] and terms[-1][-1] not in _TIGHTER:
            terms.append([])
        else:
            terms[-1].append(piece)
    return " ".join(filter(None, [*done, _sum(terms)]))


def _sum(terms: list[list[str]]) -> str:
    """The sum of the terms as text, with at most ``_RUN`` of them inside any pair of brackets."""
    parts = [" ".join(term) for term in terms]
    while len(parts) > _RUN:
        parts = [f"( {' + '.join(parts[k : k + _RUN])} )" for k in range(0, len(parts), _RUN)]
    return " + ".join(parts)
