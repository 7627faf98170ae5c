"""Rewrite the output and the pictures of the manual's examples, on the named pages or on all."""

from __future__ import annotations

import contextlib
import io
import re
import sys
from pathlib import Path
from typing import Any

from benchmarks.sets import known_answers
from benchmarks.shared import DATA, ROOT

# An example, and then perhaps its output or its picture
_EXAMPLE = re.compile(
    r"^```python\n(?P<code>(?:(?!```).*\n)*)```\n"
    r"(?:\n```text\n(?P<shown>(?:(?!```).*\n)*)```\n|\n!\[.*\]\((?P<picture>.*)\)\n)?",
    re.M,
)


def worked() -> list[Path]:
    """The pages that show what an example prints or draws."""
    pages = sorted(ROOT.glob("docs/**/*.md"))
    return [
        page
        for page in pages
        if any(k["shown"] is not None or k["picture"] for k in _EXAMPLE.finditer(_text(page)))
    ]


def absent_files(page: Path) -> list[str]:
    """The data files that a page reads from the working directory, and that are not at hand."""
    names = re.findall(
        r'read_csv\("([\w.]+)"', "".join(k[0] for k in _EXAMPLE.findall(_text(page)))
    )
    return [name for name in names if not (DATA / name).exists()]


def _text(page: Path) -> str:
    return page.read_text(encoding="utf-8")


def rendered(page: Path, draw: bool = False) -> str:
    """The page with the output that its examples give now. Pictures are saved if ``draw``."""
    from matplotlib import pyplot

    names: dict[str, Any] = {}

    def run(example: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(example["code"], names)
        if draw and example["picture"]:
            pyplot.savefig(page.parent / example["picture"], dpi=90)
        pyplot.close("all")
        if example["shown"] is None:
            return example[0]
        return f"```python\n{example['code']}```\n\n```text\n{printed.getvalue()}```\n"

    with contextlib.chdir(DATA if DATA.exists() else ROOT):
        return _EXAMPLE.sub(run, _text(page))


if __name__ == "__main__":
    chosen = [Path(name).resolve() for name in sys.argv[1:]]
    for page in chosen or worked():
        page.write_text(rendered(page, draw=True), encoding="utf-8")
    if not chosen:
        known_answers.draw_pictures()
