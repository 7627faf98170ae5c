"""Run the tutorial, and rewrite its printed output and its pictures, and those of the sets."""

from __future__ import annotations

import contextlib
import io
import re
from typing import Any

from benchmarks.sets import known_answers
from benchmarks.shared import ROOT

PAGE = ROOT / "docs" / "tutorial.md"
# An example, and then perhaps its output or its picture
_EXAMPLE = re.compile(
    r"^```python\n(?P<code>(?:(?!```).*\n)*)```\n"
    r"(?:\n```text\n(?P<shown>(?:(?!```).*\n)*)```\n|\n!\[.*\]\((?P<picture>.*)\)\n)?",
    re.M,
)


def rendered(draw: bool) -> str:
    """The page with the output that its examples give now. Pictures are saved if ``draw``."""
    from matplotlib import pyplot

    names: dict[str, Any] = {}

    def run(example: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(example["code"], names)
        if draw and example["picture"]:
            pyplot.savefig(PAGE.parent / example["picture"], dpi=90)
        pyplot.close("all")
        if example["shown"] is None:
            return example[0]
        return f"```python\n{example['code']}```\n\n```text\n{printed.getvalue()}```\n"

    return _EXAMPLE.sub(run, PAGE.read_text(encoding="utf-8"))


if __name__ == "__main__":
    PAGE.write_text(rendered(draw=True), encoding="utf-8")
    known_answers.draw_pictures()
