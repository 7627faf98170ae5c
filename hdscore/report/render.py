"""A summary as text, HTML, LaTeX and CSV. In each, a name stays text."""

from __future__ import annotations

import csv
import html
import io
import re
from collections.abc import Sequence
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from hdscore.report import text
from hdscore.report.text import TextTable

_LATEX = {
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a line break, a bracket or a star would be read as its argument
    "*": "{*}",
}
_FORMULA_STARTS = ("=", "+", "-", "@")


class _Table(SimpleTable):
    """A statsmodels table that escapes the user's text in HTML and CSV."""

    def __init__(
        self,
        cells: list[list[str]],
        headings: list[str] | None = None,
        names: list[str] | None = None,
        title: str = "",
    ) -> None:
        super().__init__(cells, headings, names, title)
        self._parts = cells, headings, names

    def as_html(self, **formats: Any) -> str:
        """The table as HTML."""
        cells, *labels = self._parts
        escaped = (None if part is None else list(map(_html, part)) for part in labels)
        table = SimpleTable([list(map(_html, row)) for row in cells], *escaped, self.title)
        return str(table.as_html(**formats))

    def as_csv(self, **formats: Any) -> str:
        """The table as CSV. Only the facts have the user's text outside the first column."""
        out, texts = io.StringIO(), None if self._parts[2] is None else 1
        writer = csv.writer(out, lineterminator="\n", delimiter=formats.get("colsep", ","))
        if self.title:
            writer.writerow([self.title])
        writer.writerows(
            [*map(_inert, row[:texts]), *row[texts or len(row) :]] for row in self.data
        )
        return out.getvalue().rstrip("\n")


class Report(Summary):
    """A statsmodels ``Summary`` that escapes what it prints."""

    def __init__(
        self,
        title: str,
        facts: list[tuple[str, str]],
        tables: list[TextTable],
        notes: list[str],
        lead: Sequence[str] = (),
    ) -> None:
        super().__init__()
        cells = [cell for label, value in facts for cell in (f"{label}:", value)]
        cells += [""] * (-len(cells) % 4)
        self._title, self._body, self._notes = title, tables, notes
        self._lead = list(lead)  # lines that stand before the tables
        self._facts = [cells[start : start + 4] for start in range(0, len(cells), 4)]
        self.tables = [
            _Table(self._facts, title=title),
            *(_Table(table.cells, table.headings, table.names) for table in tables),
        ]

    def add_extra_txt(self, etext: list[str]) -> None:
        """Append notes."""
        self._notes += etext

    def as_text(self) -> str:
        """The summary as aligned plain text."""
        grids = [[list(map(_one_line, row)) for row in table.rows()] for table in self._body]
        facts = [list(map(_one_line, row)) for row in self._facts]
        halves = [max(len(row[k]) + len(row[k + 1]) + 2 for row in facts) for k in (0, 2)]
        width = max(text.WIDTH, sum(halves) + 3, *(sum(_widths(grid)) for grid in grids))
        left = halves[0] + (width - 3 - sum(halves)) // 2
        lines = [self._title.center(width).rstrip(), "=" * width]
        for a, b, c, d in facts:
            line = f"{a}{b.rjust(left - len(a))}   {c}{d.rjust(width - 3 - left - len(c))}"
            lines.append(line.rstrip())
        if self._lead:
            lines += ["=" * width, *map(text.paragraph, self._lead)]
        for grid in grids:
            first, *others = _widths(grid)
            spare = min((width - first - sum(others)) // len(others), 6)
            others = [size + spare for size in others]
            heading, *body = (
                row[0].ljust(width - sum(others))
                + "".join(cell.rjust(size) for cell, size in zip(row[1:], others, strict=True))
                for row in grid
            )
            lines += ["=" * width, heading, "-" * width, *body]
        return "\n".join([*lines, "=" * width, *map(text.paragraph, self._notes)])

    def as_html(self) -> str:
        """The summary as HTML tables."""

        def row(cells: list[str], tags: list[str]) -> str:
            pairs = zip(cells, tags, strict=True)
            return f"<tr>{''.join(f'<{t}>{_html(cell)}</{t}>' for cell, t in pairs)}</tr>"

        lines = ['<table class="simpletable">', f"<caption>{self._title}</caption>"]
        lines += [*(row(cells, ["th", "td"] * 2) for cells in self._facts), "</table>"]
        lines += [f"<p>{_html(line)}</p>" for line in self._lead]
        for table in self._body:
            heading, *body = table.rows()
            tags = ["th"] + ["td"] * len(table.headings)
            lines += ['<table class="simpletable">', row(heading, ["th"] * len(tags))]
            lines += [*(row(cells, tags) for cells in body), "</table>"]
        return "\n".join([*lines, *(f"<p>{_html(note)}</p>" for note in self._notes)])

    def as_latex(self) -> str:
        """The summary as LaTeX tabulars, which need the booktabs package as statsmodels' do."""

        def tabular(layout: str, head: list[list[str]], body: list[list[str]]) -> list[str]:
            rows = [" & ".join(map(_latex, cells)) + r" \\" for cells in (*head, *body)]
            rows[len(head) : len(head)] = [r"\midrule"] * len(head)
            begin = [rf"\begin{{tabular}}{{{layout}}}", r"\toprule"]
            return [*begin, *rows, r"\bottomrule", r"\end{tabular}", ""]

        lines = [r"\begin{center}", self._title, "", *tabular("lrlr", [], self._facts)]
        lines += [f"{_latex(line)}\n" for line in self._lead]
        for table in self._body:
            heading, *body = table.rows()
            lines += tabular("l" + "r" * len(table.headings), [heading], body)
        return "\n".join([*lines, r"\end{center}", *(f"\n{_latex(note)}" for note in self._notes)])

    def as_csv(self) -> str:
        """The summary as CSV. A name that a spreadsheet would run gets a leading apostrophe."""
        out = io.StringIO()
        writer = csv.writer(out, lineterminator="\n")
        writer.writerows([[self._title], *(map(_inert, row) for row in self._facts)])
        writer.writerows([_inert(line)] for line in self._lead)
        for table in self._body:
            writer.writerows([_inert(name), *cells] for name, *cells in table.rows())
        writer.writerows([_inert(note)] for note in self._notes)
        return out.getvalue()


def _widths(grid: list[list[str]]) -> list[int]:
    return [max(map(len, column)) + 2 * bool(k) for k, column in enumerate(zip(*grid, strict=True))]


def _one_line(words: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f]", " ", words)


def _html(words: str) -> str:
    # A span of its own keeps Jupyter from reading what lies between two dollars as mathematics.
    return html.escape(words).replace("$", "<span>$</span>")


def _latex(words: str) -> str:
    return "".join(_LATEX.get(mark, mark) for mark in _one_line(words))


def _inert(words: str) -> str:
    words = _one_line(words)
    return f"'{words}" if words.lstrip().startswith(_FORMULA_STARTS) else words
