"""The terms that stand outside the right side: absorbed effects, and those of keywords."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

from hdscore.data.panels import Effect
from hdscore.data.screening import quoted
from hdscore.data.table import Table
from hdscore.exceptions import FormulaError, OptionError, UnknownNameError
from hdscore.formula.binding import Binder
from hdscore.formula.syntax import Node, point

_PATTERN = re.compile(r"[^\s()+:]*[*?][^\s()+:]*")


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
        plain = all(a.kind == "atom" for a in atoms) and all(
            a.tokens[-1].text != "]" for a in atoms[:-1]
        )
        if not (plain and (joins - {operator}) <= {"", "^", ":"} and operator != "-"):
            message = "After the bar come factors, as in 'firm + region^year + firm[year]'."
            raise FormulaError(point(binder.formula, term, message))
        atoms[-1], slopes, alone = atoms[-1].subscripts()
        parts = [binder.variable(atom) for atom in atoms]
        effects += [Effect(parts)] * (not alone)
        effects += [Effect(parts, binder.variable(slope), centred=not alone) for slope in slopes]
    return list({effect.name: effect for effect in effects}.values())


def spelt_terms(keyword: str, given: Any, table: Table, taken: list[str]) -> str:
    """Names, patterns and terms as one right side. No pattern matches a ``taken`` column."""
    items = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    if given is None or not items:
        raise OptionError(f"{keyword} is empty. Name a column, a pattern or a list of them.")
    parts: list[str] = []
    for item in map(str, items):
        names = [item] if item in table else []
        if not names and _PATTERN.fullmatch(item):
            matches = re.compile(re.escape(item).replace(r"\*", ".*").replace(r"\?", ".")).fullmatch
            names = [name for name in table.names if matches(name) and name not in taken]
            if not names:
                raise UnknownNameError(
                    f"{keyword}={item!r} matches no column. Check it, or for an interaction put "
                    "spaces around the '*'."
                )
        parts += map(quoted, names) if names else [f"({item})"]
    return " + ".join(parts)
