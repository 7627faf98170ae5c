"""The tables of the paper's designs. Figures in brackets are Monte Carlo standard errors."""

from __future__ import annotations

import itertools

import numpy as np
import pandas as pd

import hdscore
from benchmarks.calibration.designs import CURVES, GRID, RHOS, WIDTHS
from benchmarks.runner.records import markdown, percent, ratio

# The score test's sizes in Tables 1 to 3 of Ning and Liu (2017), in percent. A row is one d;
# along it rho rises, with Dirac and then uniform signals at each.
PUBLISHED = {
    ("gaussian", 2): [
        [5.3, 4.9, 5.1, 4.8, 5.2, 5.5, 5.3, 5.0],
        [5.1, 4.8, 5.3, 4.8, 5.9, 5.6, 4.7, 5.2],
        [5.7, 5.7, 5.8, 5.8, 5.4, 5.7, 4.2, 4.3],
    ],
    ("gaussian", 3): [
        [5.1, 5.3, 5.2, 4.9, 5.0, 4.8, 4.4, 4.6],
        [4.7, 4.8, 5.1, 5.4, 5.3, 4.9, 5.1, 4.8],
        [4.4, 4.1, 4.3, 4.0, 4.1, 4.3, 4.0, 4.1],
    ],
    ("binomial", 2): [
        [5.4, 5.3, 4.8, 4.9, 5.0, 4.9, 4.8, 5.1],
        [5.1, 4.5, 4.9, 5.4, 4.6, 4.7, 4.4, 4.2],
        [3.7, 4.2, 4.7, 4.4, 6.7, 5.9, 6.9, 6.1],
    ],
    ("binomial", 3): [
        [5.6, 5.2, 5.4, 5.5, 4.8, 4.5, 4.7, 5.0],
        [4.3, 4.5, 4.7, 4.9, 5.3, 5.5, 4.8, 4.6],
        [3.6, 3.4, 3.6, 4.1, 3.7, 3.2, 5.5, 5.2],
    ],
}
SUPPORTS, SIGNALS = ("adjacent", "random"), ("dirac", "uniform")


def tables(outcomes: pd.DataFrame) -> dict[str, str]:
    """Each table, by the name of its place on the page."""
    outcomes = outcomes.reindex(columns=["design", "method", "reject", "coverage", "width"])
    facets = pd.DataFrame({name: d.facets for name, d in {**GRID, **CURVES}.items()}).T
    paper = outcomes.join(facets, on="design", how="inner")
    grid = paper[paper["effect"] == 0]
    return {
        "pooled": _pooled(grid),
        **{f"cells {family} {s}": _cells(grid, family, s) for family, s in PUBLISHED},
        "dantzig": _dantzig(grid),
        "curves": _curves(paper),
    }


def _where(frame: pd.DataFrame, **values: object) -> pd.DataFrame:
    for column, value in values.items():
        frame = frame[frame[column] == value]
    return frame


def _published(family: str, s: int, d: int, rho: float) -> list[float]:
    return PUBLISHED[family, s][WIDTHS.index(d)][2 * RHOS.index(rho) :][:2]


def _pooled(grid: pd.DataFrame) -> str:
    rows = []
    for family, d, rho in itertools.product(("gaussian", "binomial"), WIDTHS, RHOS):
        cell = _where(grid, family=family, d=d, rho=rho)
        auto, lasso = _where(cell, method="auto"), _where(cell, method="paper-lasso")
        theirs = np.mean([_published(family, s, d, rho) for s in (2, 3)])
        ours = [percent(auto["reject"]), percent(auto["coverage"]), ratio(auto["width"])]
        printed = [percent(_where(lasso, support=place)["reject"]) for place in SUPPORTS]
        rows.append([family, d, rho, f"{theirs:.1f}", *ours, *printed])
    header = ["auto: size", "auto: coverage", "auto: width", "paper: adjacent", "paper: random"]
    return markdown(["family", "d", "ρ", "published", *header], rows)


def _cells(grid: pd.DataFrame, family: str, s: int) -> str:
    rows, grid = [], _where(grid, family=family, s=s)
    for d in WIDTHS:
        rows.append([d, "published", *PUBLISHED[family, s][WIDTHS.index(d)]])
        for method, place in itertools.product(("auto", "paper-lasso"), SUPPORTS):
            part = _where(grid, d=d, method=method, support=place)
            sizes = (
                100 * _where(part, rho=rho, signal=signal)["reject"].mean()
                for rho, signal in itertools.product(RHOS, SIGNALS)
            )
            rows.append(["", f"{method.split('-')[0]}, {place}", *(f"{x:.1f}" for x in sizes)])
    header = [f"{rho} {signal[0].upper()}" for rho, signal in itertools.product(RHOS, SIGNALS)]
    return markdown(["d", "", *header], rows)


def _dantzig(grid: pd.DataFrame) -> str:
    rows = []
    for name in _where(grid, method="paper-dantzig")["design"].unique():
        facets, cell = GRID[name].facets, _where(grid, design=name)
        theirs = _published(*(facets[key] for key in ("family", "s", "d", "rho")))[0]
        sizes = [percent(_where(cell, method=f"paper-{m}")["reject"]) for m in ("dantzig", "lasso")]
        rows.append([facets["family"], facets["rho"], facets["support"], theirs, *sizes])
    return markdown(["family", "ρ", "support", "published", "Dantzig", "lasso"], rows)


def _curves(paper: pd.DataFrame) -> str:
    rows, effects = [], sorted({design.effect for design in CURVES.values()})
    for d, rho in dict.fromkeys((design.d, design.rho) for design in CURVES.values()):
        names = [k for k, design in CURVES.items() if (design.d, design.rho) == (d, rho)]
        formula = hdscore.power.local_power(np.array(effects), 200, 1 - rho**2)
        rows.append([d, rho, "formula", *(f"{100 * value:.1f}" for value in formula)])
        for method in ("auto", "paper-lasso"):
            powers = [percent(_where(paper, design=k, method=method)["reject"]) for k in names]
            rows.append(["", "", method.split("-")[0], *powers])
    return markdown(["d", "ρ", "", *(f"β₁ = {effect:g}" for effect in effects)], rows)
