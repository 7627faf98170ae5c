"""The cells, the targets and the tables of the real designs."""

from __future__ import annotations

import itertools
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.real import designs, trial
from benchmarks.real.invariants import LEVEL
from benchmarks.runner.records import by_draw, markdown, outcomes_of, percent
from benchmarks.runner.study import Cell, Record, Records, Study

MOST_ERROR, LEAST_COVERAGE, LEAST_PVALUE = 0.06, 0.92, 1e-6
MOST_MOVED = 0.025  # of the designs
_QUICK_SLACK = 3  # standard errors
_LABELS = ["number", "source", "covariance", "shape"]
_FIGURES = [
    "size",
    "least",
    "sets",
    "coverage",
    "power",
    "broken",
    "crash",
    "refused",
    "tall",
    "wide",
    "needed",
    "notes",
    "warnings",
    "seconds",
]


def reduce(outcomes: pd.DataFrame) -> Record:
    """Each design's figures, since the tables group the designs in several ways."""
    kept = outcomes.filter([*_LABELS, *_FIGURES])
    return by_draw(kept.round({"seconds": 4}))


def tidy(records: Records) -> pd.DataFrame:
    """All the outcomes, with every figure as a column, and whether Holm erred."""
    outcomes = outcomes_of(records, "family", "kind")
    outcomes = outcomes.reindex(columns=outcomes.columns.union(_FIGURES, sort=False))
    return outcomes.assign(holm=(1.0 * (outcomes.least <= LEVEL)).where(outcomes.least.notna()))


def failures(outcomes: pd.DataFrame, errors: float) -> list[str]:
    """What misses its target by so many standard errors; and any crash or broken invariant.

    Nearly singular designs move with rounding, so for that fault a share has the target.
    """
    faults = _faults(outcomes)
    moved = faults.str.startswith("the answer moves")
    whys = [faults[~moved], outcomes.crash.dropna()]
    whys.append(pd.Series("p below 1e-6", outcomes.index[outcomes.least < LEAST_PVALUE]))
    labels = outcomes.family + " " + outcomes.kind + " " + outcomes.number.astype(str)
    found = [
        f"{labels[k]} ({outcomes.source[k]}): {why}"
        for reasons in whys
        for k, why in reasons.items()
    ]
    share = faults[moved].index.nunique() / len(outcomes)
    if share > MOST_MOVED + errors * np.sqrt(MOST_MOVED / len(outcomes)):
        found.append(f"the answer moves in {share:.1%} of the designs")
    for family, part in outcomes.groupby("family"):
        nulls, covered = part.holm[part.kind != "planted"].dropna(), part.coverage.dropna()
        if nulls.mean() > MOST_ERROR + errors * _error(len(nulls)):
            found.append(f"{family}: familywise error {nulls.mean():.1%}")
        if covered.mean() < LEAST_COVERAGE - errors * _error(len(covered)):
            found.append(f"{family}: coverage {covered.mean():.1%}")
    return found


def tables(records: Records) -> dict[str, str]:
    """The page's tables of rates and of invariants."""
    outcomes = tidy(records)
    faults = _faults(outcomes)
    shapes = ["main effects", "products", "polynomials"]
    counts = pd.crosstab(faults.to_numpy(), outcomes["shape"][faults.index].to_numpy())
    counts = counts.reindex(columns=shapes, fill_value=0)
    counts.loc["a crash"] = outcomes.crash.notna().groupby(outcomes["shape"]).sum()
    counts.loc["refused, with a reason"] = outcomes.refused.notna().groupby(outcomes["shape"]).sum()
    counts.loc["designs in all"] = outcomes.groupby("shape").size()
    return {
        "families": _rates(outcomes, "family"),
        "covariances": _rates(outcomes, "covariance"),
        "invariants": markdown(["", *shapes], counts.itertuples()),
        "tall": _tall(outcomes),
        "manners": _manners(outcomes),
    }


def _error(count: int) -> float:
    """The standard error of a rate that is at the level."""
    return np.sqrt(LEVEL * (1 - LEVEL) / max(count, 1))


def _faults(outcomes: pd.DataFrame) -> pd.Series:
    """Each broken invariant, by the row of its design."""
    faults = outcomes.broken.fillna("").astype(str).str.split("; ").explode().astype(str)
    return faults[faults != ""]


def _rates(outcomes: pd.DataFrame, key: str) -> str:
    rows = []
    for name, part in outcomes.groupby(key):
        nulls, planted = part[part.kind != "planted"], part[part.kind == "planted"]
        rates = [
            nulls["size"],
            nulls.holm,
            planted.holm,
            part.sets,
            planted.coverage,
            planted.power,
        ]
        figures = map(percent, rates)
        rows.append([name, f"{len(nulls):,}", f"{nulls.least.min():.1g}", *figures])
    head = [key, "null fits", "least adjusted p", "size", "Holm", "Holm beside effects"]
    return markdown([*head, "a false set", "coverage", "power"], rows)


def _manners(outcomes: pd.DataFrame) -> str:
    """How much a test prints, and how long the full table takes."""
    rows, outcomes = [], outcomes.dropna(subset="notes")
    ratios = outcomes.seconds / outcomes.groupby("family").seconds.transform("median")
    for name, part in [*outcomes.groupby("family"), ("all", outcomes)]:
        shares = (percent(1.0 * (part[k] > 0)) for k in ("notes", "warnings"))
        times = f"{1000 * part.seconds.median():.0f}", f"{ratios[part.index].max():.0f}"
        rows.append([name, *shares, f"{part.notes.max():.0f}", *times])
    head = ["family", "a note", "a warning", "most notes", "median ms", "slowest / median"]
    return markdown(head, rows)


def _tall(outcomes: pd.DataFrame) -> str:
    rows = []
    for name, part in outcomes.groupby(outcomes.covariance == "nonrobust"):
        tall, wide = int(part.tall.sum()), int(part.wide.sum())
        label = "nonrobust" if name else "sandwich"
        rows.append([label, f"{tall:,}", f"{100 * wide / max(tall, 1):.1f}", percent(part.needed)])
    return markdown(["covariance", "intervals", "wide", "confirmed by resampling"], rows)


def _family_table(records: Records) -> dict[str, str]:
    return {"families": _rates(tidy(records), "family")}


def _cells(others: bool, draws: int) -> list[Cell]:
    """Planted responses get half of the draws."""
    return [
        Cell(f"{family}, {kind}", (family, kind), draws // 2 if kind == "planted" else draws)
        for family, kind in itertools.product(designs.families(others), designs.KINDS)
    ]


_study = partial(
    Study,
    simulate=trial.simulate,
    reduce=reduce,
    stream=designs.PUBLISHED,
    probed=2,
    misses=lambda records, quick: failures(tidy(records), _QUICK_SLACK if quick else 0),
    quick=6,
)
STUDIES = [
    _study("real", "appendix/real.md", partial(_cells, False, 224), tables=tables),
    _study("real-others", "appendix/models.md", partial(_cells, True, 50), tables=_family_table),
]
