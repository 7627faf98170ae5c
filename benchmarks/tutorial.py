"""Run the worked analyses, and rewrite their output and their pictures, and those of the sets."""

from __future__ import annotations

import contextlib
import io
import re
from pathlib import Path
from typing import Any

from benchmarks.sets import known_answers
from benchmarks.shared import DATA, ROOT

PAGE = ROOT / "docs" / "tutorial.md"
SURVIVAL = ROOT / "docs" / "survival.md"
COHORT = DATA / "nki70.csv.gz"  # which that page reads from the working directory
# An example, and then perhaps its output or its picture
_EXAMPLE = re.compile(
    r"^```python\n(?P<code>(?:(?!```).*\n)*)```\n"
    r"(?:\n```text\n(?P<shown>(?:(?!```).*\n)*)```\n|\n!\[.*\]\((?P<picture>.*)\)\n)?",
    re.M,
)


def rendered(draw: bool, page: Path = PAGE) -> str:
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

    with contextlib.chdir(DATA if page == SURVIVAL else ROOT):
        return _EXAMPLE.sub(run, page.read_text(encoding="utf-8"))


if __name__ == "__main__":
    for page in (PAGE, SURVIVAL):
        page.write_text(rendered(draw=True, page=page), encoding="utf-8")
    known_answers.draw_pictures()
