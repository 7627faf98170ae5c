"""The algebra of terms, as patsy defines it, on factors that are numbered."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from hdscore.exceptions import FormulaError
from hdscore.formula.syntax import Node, point
from hdscore.helpers import memory

Term = tuple[int, ...]
_TERM_BYTES = 400  # of a term's tuples and name


@dataclass
class Expansion:
    """Terms in order. Each is keyed by its sorted factors, since a:b and b:a are one term."""

    terms: dict[Term, Term] = field(default_factory=dict)
    intercept: bool | None = None  # None: not mentioned
    leading: frozenset[Term] | None = None  # the terms that are written before the first dot

    def add(self, terms: dict[Term, Term]) -> None:
        """Append the terms that are new."""
        spelled = {key: self.terms[key] for key in self.terms.keys() & terms.keys()}
        self.terms.update(terms)
        self.terms.update(spelled)


def singles(factors: Iterable[int]) -> dict[Term, Term]:
    """One term for each factor."""
    terms = list(zip(factors))
    return dict(zip(terms, terms, strict=True))


@dataclass
class Expander:
    """Turns a tree into terms. ``factors`` gives the numbers that an atom or a dot stands for."""

    formula: str
    factors: Callable[[Node], Iterable[int]]
    n_rows: int

    def expand(self, node: Node) -> Expansion:
        """The terms of a tree."""
        if node.kind == "sum":
            return self._sum(node)
        if node.kind == "number":
            if node.tokens[0].text not in ("0", "1"):
                raise self._error(
                    node,
                    "The only numbers that are terms are 0 and 1. Put arithmetic inside I(), and "
                    "a column whose name is a number in backticks.",
                )
            return Expansion(intercept=node.tokens[0].text == "1")
        if not node.operands:
            return Expansion(singles(self.factors(node)))
        result = self._interactable(node.operands[0][1])
        for operator, operand in node.operands[1:]:
            if node.kind == "power":
                result = self._power(result, operand, node)
                continue
            right = self._interactable(operand)
            left = result.terms
            if operator == "/":
                merged = tuple(dict.fromkeys(itertools.chain(*left.values())))
                left = {merged: merged}
            products = self._interact(left, right.terms, node)
            if operator == ":":
                result = Expansion()
            elif operator == "*":
                result.add(right.terms)
            result.add(products)
        return result

    def _error(self, node: Node, message: str) -> FormulaError:
        return FormulaError(point(self.formula, node, message))

    def _sum(self, node: Node) -> Expansion:
        result = Expansion()
        for operator, operand in node.operands:
            if result.leading is None and any(leaf.kind == "dot" for leaf in operand.leaves()):
                result.leading = frozenset(result.terms)
            part = self.expand(operand)
            # The removal of the intercept counts first in a sum, or alone as in "+ 0" and "+ -1".
            counts = part.intercept or not operator or not part.terms
            if part.intercept is not None and counts:
                result.intercept = part.intercept != (operator == "-")
            if operator == "-":
                for key in part.terms:
                    result.terms.pop(key, None)
            else:
                result.add(part.terms)
        return result

    def _interactable(self, node: Node) -> Expansion:
        part = self.expand(node)
        if part.intercept:
            raise self._error(node, "The intercept cannot be part of an interaction. Remove the 1.")
        return Expansion(part.terms)

    def _require(self, count: int, node: Node) -> None:
        memory.require(
            min(count, 10**30) * (8 * self.n_rows + _TERM_BYTES),
            f"Expanding {self.formula[node.start : node.end][:60]!r} into {count:,} terms",
            "Interact fewer columns, as in 'treat * (.)' or '. + (a + b + c)**2'.",
        )

    def _interact(
        self, left: dict[Term, Term], right: dict[Term, Term], node: Node
    ) -> dict[Term, Term]:
        self._require(len(left) * len(right), node)
        products: dict[Term, Term] = {}
        for a, b in itertools.product(left.values(), right.values()):
            term = tuple(dict.fromkeys(a + b))
            products.setdefault(tuple(sorted(term)), term)
        return products

    def _power(self, base: Expansion, exponent: Node, node: Node) -> Expansion:
        text = exponent.tokens[0].text if exponent.kind == "number" else ""
        if not text.isdecimal() or int(text) < 1:
            raise self._error(
                exponent, "The order of interactions must be 1, 2, 3, ... For a power, use I()."
            )
        size = len(base.terms)
        orders = range(2, min(int(text), size) + 1)
        self._require(size + sum(math.comb(size, order) for order in orders[:30]), node)
        result = Expansion(dict(base.terms))
        if all(len(term) == 1 for term in base.terms):
            for order in orders:
                terms = itertools.combinations(itertools.chain(*base.terms), order)
                result.terms.update((tuple(sorted(term)), term) for term in terms)
            return result
        products = base.terms
        for _ in orders:
            products = self._interact(base.terms, products, node)
            result.add(products)
        return result
