"""Numbers, phrases and tables as reports print them."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from hdscore.numerics.arrays import TINY, Array

Facts = list[tuple[str, str]]  # the labelled lines of a report

WIDTH = 88
RELATIONS = {"two-sided": "!=", "greater": ">", "less": "<"}


def number(value: float) -> str:
    """Four decimals where that shows the value well, else four significant digits."""
    if math.isnan(value):
        return "n/e"
    return f"{value:.4f}" if value == 0 or 0.01 <= abs(value) < 1e5 else f"{value:.4g}"


def interval(bounds: Array) -> str:
    """Two bounds in brackets."""
    return f"[{number(bounds[0])}, {number(bounds[1])}]"


def probability(value: float) -> str:
    """A p-value that keeps its digits however small it is."""
    if math.isnan(value):
        return "n/e"
    if value < TINY:
        return f"<{TINY:g}"
    return f"{value:.4f}" if value >= 0.001 else f"{value:.2e}"


def statistic(value: float) -> str:
    """A test statistic."""
    return "n/e" if math.isnan(value) else f"{value:.3f}"


def p_equals(value: float) -> str:
    """A p-value as a phrase."""
    return f"p = {probability(value)}".replace("= <", "< ")


def counted(count: int, noun: str) -> str:
    """A number with its noun, in the singular or the plural."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def joined(parts: Sequence[str]) -> str:
    """Some phrases as a list in prose, such as "a, b and c"."""
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def bound_headings(alpha: float) -> list[str]:
    """The headings of an interval's two bounds, as statsmodels writes them."""
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def distribution(df: float) -> str:
    """The name of the t or normal reference distribution."""
    return "normal" if math.isinf(df) else f"t({df:.0f})"


def quadratic_distribution(rank: int, df: float) -> str:
    """How a chi-squared statistic is referred."""
    return f"chi2({rank})" if math.isinf(df) else f"divided by {rank}: F({rank}, {df:.0f})"


def report(title: str, facts: Sequence[tuple[str, str]], notes: Iterable[str] = ()) -> str:
    """A title, aligned facts and wrapped notes."""
    indent = max(len(label) for label, _ in facts) + 4
    lines = [title, *(f"  {label}:".ljust(indent + 1) + value for label, value in facts)]
    return "\n".join([*lines, *(paragraph(f"Note: {note}") for note in notes)])


def paragraph(words: str) -> str:
    """Words wrapped to the report's width, with names kept whole."""
    return textwrap.fill(words, WIDTH, break_long_words=False, break_on_hyphens=False)


class TextTable(NamedTuple):
    """Formatted numbers under headings, one row a name. The ``remark`` says how to read them."""

    headings: list[str]
    names: list[str]
    cells: list[list[str]]
    remark: str = ""

    @classmethod
    def of(
        cls, names: Iterable[Any], columns: Mapping[str, tuple[Any, Callable[..., str]]]
    ) -> TextTable:
        """From each heading's values, and the function that formats them."""
        cells = zip(*(map(show, values) for values, show in columns.values()), strict=True)
        return cls(list(columns), list(map(str, names)), list(map(list, cells)))

    def rows(self) -> Iterator[list[str]]:
        """The headings, then each name with its cells."""
        yield ["", *self.headings]
        for name, cells in zip(self.names, self.cells, strict=True):
            yield [name, *cells]
