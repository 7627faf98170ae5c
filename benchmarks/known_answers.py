"""What discoveries() finds for real responses, and the manual's two worked examples."""

from __future__ import annotations

import argparse
import contextlib
import io
import warnings
from typing import NamedTuple

import pandas as pd

import hdscore
from benchmarks.shared import DATA, ROOT, markdown, publish, read


class Study(NamedTuple):
    """An analysis, and the ``markers`` that it should find. ``genome`` names a table of places."""

    data: str
    formula: str
    family: str
    markers: list[str]
    known: str = ""
    genome: str = ""


_GOLUB = ["M27891_at", "D88422_at", "X95735_at", "M23197_at"]
_ABL1 = ["1635_at", "1636_g_at", "39730_at"]
STUDIES = [
    Study("finemapping", "y1 ~ . - y2", "gaussian", ["s403", "s653", "s773"]),
    Study("finemapping", "y2 ~ . - y1", "gaussian", ["s614", "s795"], "and a tiny s474"),
    Study("hyper_expected", "bp ~ .", "gaussian", ["D4Mit164"], "and chromosome 1", "hyper_map"),
    Study("mice", "hdl ~ .", "gaussian", [], "chromosome 1", "mice_map"),
    Study("golub", "aml ~ .", "binomial", _GOLUB),
    Study("all_bcr", "bcr ~ . - age - sex", "binomial", _ABL1),
    Study("riboflavin", "y ~ .", "gaussian", ["YXLD_at"]),
]
# Each example's code runs in the folder of the data. The second line draws its picture.
EXAMPLES = {
    "mapping": (
        """import pandas as pd

data = pd.read_csv("finemapping.csv.gz")
results = hdscore.ols("y1 ~ . - y2", data).fit()
for found in results.discoveries().itertuples():
    likeliest = [f"{name} {p:.0%}" for name, p in zip(found.core[:3], found.probabilities)]
    print(f"{len(found.core)} of {found.size}:", ", ".join(likeliest))""",
        'results.plot_pvalues("manhattan")',
    ),
    "classes": (
        """results = hdscore.logit("aml ~ .", pd.read_csv("golub.csv.gz")).fit()
print((results.marginal().p_value < 0.05 / 3051).sum(), (results.pvalues < 0.05).sum())
(found,) = results.discoveries().itertuples()
print(found.size, found.core, found.note, sep="\\n")""",
        "results.plot_discoveries()",
    ),
}


def _row(study: Study) -> list[str]:
    data = read(study.data).dropna(subset=study.formula.split()[0])
    sets = hdscore.glm(study.formula, data, study.family).fit().discoveries()
    places = pd.Series()
    if study.genome:
        genome = read(study.genome)
        places = genome.set_index(genome.columns.intersection(["marker", "snp_id"])[0])["chr"]
    found = []
    for own in sets.sort_values("p_adjusted").itertuples():
        first = own.core[0]
        where = f", chromosome {places[first]}" if first in places else ""
        known = "".join(f" **{marker}**" for marker in study.markers if marker in own.core)
        flag = " †" * own.note.startswith(("It rests", "Its core"))
        found.append(f"{first}{where} ({len(own.core)} of {own.size:,}){known}{flag}")
    known = f"{', '.join(study.markers)} {study.known}".strip()
    return [f"{study.data}, {study.formula.split()[0]}", known, "; ".join(found) or "none"]


def _examples(draw: bool) -> dict[str, str]:
    """Each example's code, and what it prints."""
    blocks, names = {}, {"hdscore": hdscore}
    for name, (code, picture) in EXAMPLES.items():
        with contextlib.chdir(DATA), contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(code, names)
        if draw:
            path = ROOT / "docs" / "pictures" / f"{name}.png"
            eval(picture, names).figure.savefig(path, dpi=80, bbox_inches="tight")
        blocks[name] = f"```py\n{code}\n{picture}\n```\n\n```text\n{printed.getvalue()}```"
    return blocks


def main() -> None:
    """Print or publish the table and the examples."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.known_answers", description=__doc__)
    parser.add_argument("--publish", action="store_true", help="rewrite them in the docs")
    args = parser.parse_args()
    warnings.simplefilter("ignore", hdscore.HDScoreWarning)
    parts = {("discoveries.md", name): text for name, text in _examples(args.publish).items()}
    parts["validation/sets.md", "known"] = markdown(["study", "known", "found"], map(_row, STUDIES))
    for (page, name), text in parts.items():
        print(f"\n{text}")
        if args.publish:
            publish(page, name, text)


if __name__ == "__main__":
    main()
