"""The verdicts and the tables of the real designs."""

from __future__ import annotations

import numpy as np
import pandas as pd

from benchmarks.calibration.report import percent
from benchmarks.real import switches
from benchmarks.real.invariants import LEVEL
from benchmarks.shared import markdown

MOST_ERROR, LEAST_COVERAGE, LEAST_PVALUE = 0.06, 0.92, 1e-6
MOST_MOVED = 0.025  # of the designs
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
]


def tidy(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """All the outcomes, with every figure as a column, and whether Holm erred."""
    outcomes = pd.concat(parts, ignore_index=True)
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
    found = [f"{labels[k]} ({outcomes.source[k]}): {why}" for own in whys for k, why in own.items()]
    share = faults[moved].index.nunique() / len(outcomes)
    if share > MOST_MOVED + errors * np.sqrt(MOST_MOVED / len(outcomes)):
        found.append(f"the answer moves in {share:.1%} of the designs")
    for family, part in outcomes.groupby("family"):
        nulls, covered = part.holm[part.kind != "planted"].dropna(), part.coverage.dropna()
        if nulls.mean() > MOST_ERROR + errors * np.sqrt(LEVEL * (1 - LEVEL) / len(nulls)):
            found.append(f"{family}: familywise error {nulls.mean():.1%}")
        if covered.mean() < LEAST_COVERAGE - errors * np.sqrt(LEVEL * (1 - LEVEL) / len(covered)):
            found.append(f"{family}: coverage {covered.mean():.1%}")
    return found


def tables(outcomes: pd.DataFrame) -> dict[str, str]:
    """The page's tables of rates and of invariants."""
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


def walks(outcomes: pd.DataFrame) -> dict[str, str]:
    """The table of the switches: each figure at its worst count."""
    rows = []
    for name, part in switches.steps(outcomes).groupby("walk", sort=False):
        part = part.droplevel("walk")
        size, moved, widened = (part[k] for k in ("size", "moved", "widened"))
        rows.append(
            [
                name,
                f"{100 * size.mean():.1f}",
                f"{100 * size.max():.1f} at {size.idxmax():,}",
                f"{100 * part.power.mean():.0f}",
                f"{moved.max():.2f} at {moved.idxmax():,}",
                f"{widened.max():.2f} at {widened.idxmax():,}",
            ]
        )
    head = [
        "walk",
        "mean size",
        "largest size",
        "power",
        "step of the estimate",
        "step of the width",
    ]
    return {"switches": markdown(head, rows)}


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
