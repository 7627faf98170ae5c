"""Main effects that are multiplied by columns far from 0, and the formula that centres those."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from hdscore.data.screening import quoted
from hdscore.data.table import Table
from hdscore.design.layout import Layout, Planner

_NAME = r"[\w.]"
_QUOTED = r"""`[^`]*`|'[^']*'|"[^"]*\""""


@dataclass
class Uncentred:
    """``partners`` has, by main effect, the uncentred variables that it is multiplied by.

    ``plain`` holds the names of the model's columns of the data, which a dot stands for.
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
        products, far = [term for term in terms if len(term) > 1], {}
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
        pattern = rf"(?<!{_NAME})(?P<own>{options})(?!{_NAME}|\()|{_QUOTED}|{_NAME}*\(|[()|]"
        calls: list[bool] = []  # for each open bracket, whether it is a call's

        def rewrite(match: re.Match[str]) -> str:
            token = match[0]
            if match["own"] and not any(calls):
                if token != ".":
                    return f"center({quoted(token) if token in self.plain else token})"
                text = " + ".join(
                    f"center({quoted(k)})" if k in names else quoted(k) for k in self.plain
                )
                alone = right[: match.start()].endswith("(") and right[match.end() :].startswith(
                    ")"
                )
                return text if alone else f"({text})"
            if token.endswith("(") or token == "|" and not calls:  # absorbed factors stay too
                calls.append(token != "(")
            elif token == ")":
                calls.pop()
            return token

        return f"{left}~{re.sub(pattern, rewrite, right)}"


def _is_far(values: np.ndarray) -> bool:
    """Indicators are not: their 0 is a level like any other."""
    if not len(values) or np.all((values == 0) | (values == 1)):
        return False
    values = values / np.abs(values).max()
    return bool(0 < values.std() < abs(values.mean()))
