"""lme4's terms (1|id), which are taken out of a formula before it is read."""

from __future__ import annotations

import re

from hdscore.exceptions import FormulaError

_NAME = r"`[^`]+`|[^\W\d][\w.]*"
# Quoted text is matched first, so that it is passed over.
_TERM = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|([+~])\s*\(([^()|]*)\|\|?((?:`[^`]*`|[^()])*)\)""")


def split_random(formula: str) -> tuple[str, list[list[str]]]:
    """The formula with blanks in their place, and the columns that make each factor.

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
            factors.extend([outer] * (after != ":" and outer not in factors))
        return ("~1" if join == "~" else "").ljust(len(match[0]))

    return _TERM.sub(blank, formula), factors
