"""The algebra of terms, as patsy defines it, on factors that are numbered.

A term is a tuple of the numbers of its factors. :class:`Expander` multiplies out the operators of
a parsed formula. It counts the terms first, so that too many are refused before any is made.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from hdscore.design.syntax import Node, point
from hdscore.exceptions import FormulaError, TooLargeError
from hdscore.numerics import memory

Term = tuple[int, ...]

MOST_TERMS = 5_000_000  # from one product or power
_TERM_BYTES = 1200  # of a term's tuples and names
_REMEDY = "Interact fewer columns, as in 'treat * (.)' or '. + (a + b + c)**2'."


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
        """The terms of a tree. They are counted first, so that too many are refused at once."""
        self._count(node)
        return self._expand(node)

    def _count(self, node: Node) -> _Size:
        """Estimate the size of a tree's expansion, and refuse a product that is too large."""
        if not node.operands:
            factors = frozenset(() if node.kind == "number" else self.factors(node))
            return _Size(len(factors), factors, 1)
        if node.kind == "sum":
            parts = [(operator == "-", self._count(operand)) for operator, operand in node.operands]
            terms = sum(-size.terms if removed else size.terms for removed, size in parts)
            added = [size for removed, size in parts if not removed]
            factors = frozenset().union(*(size.factors for size in added))
            order = max((size.order for size in added), default=1)
            return _Size.at_most(max(terms, 0), factors, order)
        size = self._count(node.operands[0][1])
        for operator, operand in node.operands[1:]:
            if node.kind == "power":
                order = self._exponent(operand)
                size = _Size.at_most(_subsets(size.terms, order), size.factors, size.order * order)
                continue
            right = self._count(operand)
            left = _Size(1, size.factors, len(size.factors)) if operator == "/" else size
            kept = {":": 0, "*": size.terms + right.terms}.get(operator, size.terms)
            terms = kept + left.terms * right.terms
            size = _Size.at_most(terms, size.factors | right.factors, left.order + right.order)
        self._require(size.terms, node)
        return size

    def _expand(self, node: Node) -> Expansion:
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
        """Add and remove the operands' terms from left to right."""
        result = Expansion()
        for operator, operand in node.operands:
            if result.leading is None and any(leaf.kind == "dot" for leaf in operand.leaves()):
                result.leading = frozenset(result.terms)
            summand = self._expand(operand)
            # The removal of the intercept counts first in a sum, or alone as in "+ 0" and "+ -1".
            decides = summand.intercept or not operator or not summand.terms
            if summand.intercept is not None and decides:
                result.intercept = summand.intercept != (operator == "-")
            if operator == "-":
                for key in summand.terms:
                    result.terms.pop(key, None)
            else:
                result.add(summand.terms)
        return result

    def _interactable(self, node: Node) -> Expansion:
        """The terms of an operand of a product or a power, which cannot have the intercept."""
        expansion = self._expand(node)
        if expansion.intercept:
            raise self._error(node, "The intercept cannot be part of an interaction. Remove the 1.")
        return Expansion(expansion.terms)

    def _require(self, count: int, node: Node) -> None:
        """Refuse to expand a node into ``count`` terms if they pass the limit or the memory."""
        text = self.formula[node.start : node.end]  # a node leaves out the brackets at its ends
        depths = list(
            itertools.accumulate(
                ((character == "(") - (character == ")") for character in text), initial=0
            )
        )
        text = "(" * -min(depths) + text + ")" * (depths[-1] - min(depths))
        what = f"Expanding {text[:60]!r} into {count:,} terms"
        if count > MOST_TERMS:
            raise TooLargeError(f"{what} passes the limit of {MOST_TERMS:,}. {_REMEDY}")
        memory.require(count * (8 * self.n_rows + _TERM_BYTES), what, _REMEDY)

    def _interact(
        self, left: dict[Term, Term], right: dict[Term, Term], node: Node
    ) -> dict[Term, Term]:
        """The product of each term on the left with each on the right."""
        self._require(len(left) * len(right), node)
        products: dict[Term, Term] = {}
        for a, b in itertools.product(left.values(), right.values()):
            term = tuple(dict.fromkeys(a + b))
            products.setdefault(tuple(sorted(term)), term)
        return products

    def _exponent(self, node: Node) -> int:
        text = node.tokens[0].text if node.kind == "number" else ""
        if not text.isdecimal() or int(text) < 1:
            raise self._error(
                node, "The order of interactions must be 1, 2, 3, ... For a power, use I()."
            )
        return int(text)

    def _power(self, base: Expansion, exponent: Node, node: Node) -> Expansion:
        """The terms of ``base``, and their interactions up to the order that the exponent gives."""
        orders = range(2, min(self._exponent(exponent), len(base.terms)) + 1)
        result = Expansion(dict(base.terms))
        if all(len(term) == 1 for term in base.terms):
            self._require(_subsets(len(base.terms), len(orders) + 1), node)
            for order in orders:
                terms = itertools.combinations(itertools.chain(*base.terms), order)
                result.terms.update((tuple(sorted(term)), term) for term in terms)
            return result
        products = base.terms
        for _ in orders:
            products = self._interact(base.terms, products, node)
            result.add(products)
        return result


class _Size(NamedTuple):
    """About how many terms a tree has, their factors, and the most factors in one."""

    terms: int
    factors: frozenset[int]
    order: int

    @classmethod
    def at_most(cls, terms: int, factors: frozenset[int], order: int) -> _Size:
        """No more terms than there are sets of the factors."""
        order = min(order, len(factors))
        return cls(min(terms, _subsets(len(factors), order)), factors, order)


def _subsets(count: int, most: int) -> int:
    """The sets of 1 to ``most`` among ``count`` items, as far as any limit cares."""
    return sum(math.comb(count, size) for size in range(1, min(most, count, 30) + 1))
