"""What discoveries() finds for real responses, and the manual's two worked examples."""

from __future__ import annotations

import contextlib
import io
from typing import Any, NamedTuple

import pandas as pd

import hdscore
from benchmarks.runner.fingerprints import watch_fit
from benchmarks.runner.records import row_for_each_cell
from benchmarks.runner.study import Record, Records, Study, cells_of
from benchmarks.shared import DATA, ROOT, read


class Analysis(NamedTuple):
    """A fit, and the ``markers`` that it should find. ``genome`` names a table of places."""

    data: str
    formula: str
    family: str
    markers: list[str]
    known: str = ""
    genome: str = ""

    def __str__(self) -> str:
        return f"{self.data}, {self.formula.split()[0]}"


class Example(NamedTuple):
    """``code`` reads the file ``data`` in the folder of the data, and ``picture`` draws."""

    data: str
    code: str
    picture: str


_GOLUB = ["M27891_at", "D88422_at", "X95735_at", "M23197_at"]
_ABL1 = ["1635_at", "1636_g_at", "39730_at"]
ANALYSES = [
    Analysis("finemapping", "y1 ~ . - y2", "gaussian", ["s403", "s653", "s773"]),
    Analysis("finemapping", "y2 ~ . - y1", "gaussian", ["s614", "s795"], "and a tiny s474"),
    Analysis("hyper_expected", "bp ~ .", "gaussian", ["D4Mit164"], "and chromosome 1", "hyper_map"),
    Analysis("mice", "hdl ~ .", "gaussian", [], "chromosome 1", "mice_map"),
    Analysis("golub", "aml ~ .", "binomial", _GOLUB),
    Analysis("all_bcr", "bcr ~ . - age - sex", "binomial", _ABL1),
    Analysis("riboflavin", "y ~ .", "gaussian", ["YXLD_at"]),
]
EXAMPLES = {
    "mapping": Example(
        "finemapping.csv.gz",
        """import pandas as pd

import hdscore

data = pd.read_csv("finemapping.csv.gz")
results = hdscore.ols("y1 ~ . - y2", data).fit()
for found in results.discoveries().itertuples():
    likeliest = [f"{name} {p:.0%}" for name, p in zip(found.core[:3], found.probabilities)]
    print(f"{len(found.core)} of {found.size}:", ", ".join(likeliest))""",
        'results.plot_pvalues("manhattan")',
    ),
    "classes": Example(
        "golub.csv.gz",
        """results = hdscore.logit("aml ~ .", pd.read_csv("golub.csv.gz")).fit()
print((results.marginal().p_value < 0.05 / 3051).sum(), (results.pvalues < 0.05).sum())
(found,) = results.discoveries().itertuples()
print(found.size, found.core, found.note, sep="\\n")""",
        "results.plot_discoveries()",
    ),
}


def analyse(analysis: Analysis, draws: range, stream: int) -> pd.DataFrame:
    """The row of one analysis. The data are fixed, so there is only one draw."""
    data = read(analysis.data).dropna(subset=analysis.formula.split()[0])
    watch_fit(results := hdscore.glm(analysis.formula, data, analysis.family).fit())
    sets = results.discoveries()
    places = pd.Series()
    if analysis.genome:
        genome = read(analysis.genome)
        places = genome.set_index(genome.columns.intersection(["marker", "snp_id"])[0])["chr"]
    found = []
    for found_set in sets.sort_values("p_adjusted").itertuples():
        first = found_set.core[0]
        where = f", chromosome {places[first]}" if first in places else ""
        known = "".join(f" **{marker}**" for marker in analysis.markers if marker in found_set.core)
        flag = " †" if found_set.note.startswith(("It rests", "The likely")) else ""
        found.append(f"{first}{where} ({len(found_set.core)} of {found_set.size:,}){known}{flag}")
    known = f"{', '.join(analysis.markers)} {analysis.known}".strip()
    return pd.DataFrame([{"known": known, "found": "; ".join(found) or "none"}])


def _execute(name: str) -> tuple[dict[str, Any], str]:
    """The variables that an example makes, and what it prints."""
    (DATA / EXAMPLES[name].data).stat()  # the runner skips an example whose data are absent
    names = {"hdscore": hdscore, "pd": pd}
    with contextlib.chdir(DATA), contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(EXAMPLES[name].code, names)
    return names, printed.getvalue()


def print_example(name: str, draws: range, stream: int) -> pd.DataFrame:
    """What an example prints."""
    names, printed = _execute(name)
    watch_fit(names["results"])
    return pd.DataFrame([{"printed": printed}])


def draw_pictures() -> None:
    """Rewrite the picture of each example whose data are there."""
    for name, example in EXAMPLES.items():
        if (DATA / example.data).exists():
            figure = eval(example.picture, _execute(name)[0]).figure
            figure.savefig(ROOT / "docs" / "pictures" / f"{name}.png", dpi=80, bbox_inches="tight")


def _blocks(records: Records) -> dict[str, str]:
    """Each example's code, and what it prints."""
    blocks = {}
    for cell, record in records.items():
        _, code, picture = EXAMPLES[cell.name]
        blocks[cell.name] = f"```py\n{code}\n{picture}\n```\n\n```text\n{record['printed']}```"
    return blocks


def _only_draw(outcomes: pd.DataFrame) -> Record:
    return outcomes.iloc[0].to_dict()


STUDIES = [
    Study(
        "known-answers",
        "appendix/sets.md",
        lambda: cells_of(ANALYSES, 1),
        analyse,
        _only_draw,
        row_for_each_cell("known", "study"),
        quick=1,
    ),
    Study(
        "examples",
        "appendix/known_answers.md",
        lambda: cells_of(EXAMPLES, 1),
        print_example,
        _only_draw,
        _blocks,
        quick=1,
    ),
]
