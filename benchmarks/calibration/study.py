"""Three studies: the paper's designs, the harder ones, and those beside other packages."""

from __future__ import annotations

import pandas as pd

import hdscore
from benchmarks.calibration import report
from benchmarks.calibration.designs import ALL, BEYOND, CURVES, GRID, HARD
from benchmarks.calibration.methods import probe, simulate
from benchmarks.runner.records import markdown, outcomes_of, percent, ratio, tallied
from benchmarks.runner.study import Cell, Record, Records, Study

_PAGE = "appendix/study.md"
_RATES = {
    "near": "size, near",
    "far": "size, far",
    "coverage": "coverage",
    "fwer": "FWER",
    "power": "power",
    "holm_power": "power, Holm",
}
_HEADINGS = [*_RATES.values(), "width"]
_ORACLE = "power on the true support"


def _cell(name: str, method: str, draws: int, peer: str = "") -> Cell:
    return Cell(f"{name}, {method}", (name, method), draws, peer)


def _paper_cells() -> list[Cell]:
    found = []
    for name, design in (GRID | CURVES).items():
        found += [_cell(name, "auto", 500 if name in CURVES else 250)]
        found += [_cell(name, "paper-lasso", 500)]
        three_dirac = len(design.signal) == 3 and not design.uniform
        if three_dirac and design.d == 200 and design.rho in (0.25, 0.75):
            found.append(_cell(name, "paper-dantzig", 500))
    return found


def _paper_record(outcomes: pd.DataFrame) -> Record:
    """Tallies of the rejections and the coverage, and the mean width."""
    widths = outcomes.filter(["width"])
    return tallied(outcomes.drop(columns=widths.columns)) | widths.mean().round(6).to_dict()


def _paper_tables(records: Records) -> dict[str, str]:
    return report.tables(outcomes_of(records, "design", "method"))


def _row(outcomes: pd.DataFrame) -> Record:
    rates = {heading: percent(outcomes[key]) for key, heading in _RATES.items()}
    return rates | {"width": ratio(outcomes["width"])}


def _hard_cells() -> list[Cell]:
    return [_cell(name, "auto", 2000 if name in HARD else 500) for name in HARD | BEYOND]


def _hard_record(outcomes: pd.DataFrame) -> Record:
    return _row(outcomes) | {_ORACLE: percent(outcomes["oracle_power"])}


def _hard_tables(records: Records) -> dict[str, str]:
    tables, by_design = {}, {cell.arguments[0]: record for cell, record in records.items()}
    for place, designs in (("hard", HARD), ("beyond", BEYOND)):
        rows = [
            [design.label, f"{design.n} × {design.d}", *(by_design[name][k] for k in _HEADINGS)]
            for name, design in designs.items()
            if name in by_design
        ]
        tables[place] = markdown(["design", "n × d", *_HEADINGS], rows)
    if "adjacent" in by_design:
        tables["ceiling"] = _ceiling(by_design["adjacent"])
    return tables


def _ceiling(record: Record) -> str:
    """How many of eight adjacent signals are found, and how many any test could find."""
    design, information = HARD["adjacent"], (1 - 0.9**2) / (1 + 0.9**2)
    efficient = hdscore.power.local_power(1.0, design.n, information, alpha=0.05 / design.d)
    rows = [
        ["hdscore, after Holm", record[_RATES["holm_power"]]],
        ["Least squares told the true support, after Bonferroni", record[_ORACLE]],
        ["The efficient bound, with σ known and no column to pay for", f"{100 * efficient:.1f}"],
    ]
    return markdown(["test", "signals found, %"], rows)


def _peer_cells() -> list[Cell]:
    """The peers take only linear models of independent rows."""
    found = []
    for name, design in HARD.items():
        if design.family == "gaussian" and name != "clusters":
            found.append(_cell(name, "auto", 30))
            found += [
                _cell(name, peer, 30, "hidimstat") for peer in ("hidimstat", "hidimstat-tuned")
            ]
        if name in ("adjacent", "blocks", "equi5"):
            found.append(_cell(name, "econml", 6, "econml"))
    return found


def _peer_table(records: Records) -> dict[str, str]:
    rows, previous = [], ""
    for cell, record in records.items():
        name, method = cell.arguments
        label = "" if name == previous else ALL[name].label
        rows.append([label, method.replace("auto", "hdscore"), cell.draws, *record.values()])
        previous = name
    return {"peers": markdown(["design", "method", "draws", *_HEADINGS], rows)}


STUDIES = [
    Study("paper", _PAGE, _paper_cells, simulate, _paper_record, _paper_tables),
    Study("hard", _PAGE, _hard_cells, simulate, _hard_record, _hard_tables, probed=2),
    Study("peers", _PAGE, _peer_cells, simulate, _row, _peer_table, probed=2, probe=probe),
]
