"""The default and a resampling test on the same responses, and the targets for their difference."""

from __future__ import annotations

import itertools
from functools import lru_cache

import numpy as np
import pandas as pd

from benchmarks.power import designs, resampling
from benchmarks.runner.fingerprints import watch, watch_fit
from benchmarks.runner.records import by_draw, markdown, outcomes_of, percent
from benchmarks.runner.study import Cell, Record, Records, Study, seeded

LEVEL = 0.05
MOST_ERROR = 0.06
MOST_MEAN_LOSS, LARGE_LOSS, MOST_LARGE_LOSSES = 0.05, 0.15, 0.05
VALID_SIZE = 0.08  # a resampling test that rejects more true nulls of a design is no yardstick
_RESPONSES, _PANEL_RESPONSES = 100, 400  # for each design
_DESIGNS = {"gaussian": 10, "binomial": 5, "poisson": 5}  # in a cell
_QUICK_SLACK = 3  # standard errors
_ROUNDING = 1e-6


@lru_cache(maxsize=max(_DESIGNS.values()))
def _design(covariance: str, family: str, noise: str, number: int, stream: int) -> designs.Design:
    if covariance in designs.PANELS:
        return designs.panel(covariance, noise)
    return designs.draw(family, covariance, noise, number, stream)


def simulate(covariance: str, family: str, noise: str, draws: range, stream: int) -> pd.DataFrame:
    """One row for each response. The designs of a cell take turns."""
    rows, count = [], 1 if covariance in designs.PANELS else _DESIGNS[family]
    for number in draws:
        design = _design(covariance, family, noise, number % count, stream)
        rng = seeded((covariance, family, noise), number, stream)
        y, truth = design.respond(rng)
        results = design.fit(y)
        watch_fit(results)
        pvalues = {
            "size": results.test("x0", truth).pvalue,
            "power": results.pvalues["x0"],
            "holm": results.adjusted_pvalues("holm").filter(regex="x[1-9]").min(),
            "peer_size": resampling.pvalue(design, y, truth, rng),
            "peer_power": resampling.pvalue(design, y, 0.0, rng),
        }
        watch(*pvalues.values())
        rejections = {name: 1.0 * (pvalue <= LEVEL) for name, pvalue in pvalues.items()}
        rows.append({"design": number % count, "source": design.source, **rejections})
    return pd.DataFrame(rows)


def reduce(outcomes: pd.DataFrame) -> Record:
    """The rates of each design."""
    grouped = outcomes.groupby(["design", "source"])
    return by_draw(grouped.mean().assign(responses=grouped.size()).reset_index())


def tidy(records: Records) -> pd.DataFrame:
    """A row for each design. ``gain`` is the default's power less that of a valid peer."""
    found = outcomes_of(records, "covariance", "family", "noise")
    valid = found.peer_size <= VALID_SIZE + _ROUNDING
    gain = (found.power - found.peer_power).where(valid)
    return found.assign(gain=gain, behind=(1.0 * (gain < -LARGE_LOSS - _ROUNDING)).where(valid))


def misses(records: Records, quick: bool) -> list[str]:
    """The targets that are missed. A quick run is too short to judge single designs."""
    found, table = [], tidy(records)
    for covariance, part in table[table.covariance.isin(designs.COVARIANCES)].groupby("covariance"):
        slack = _QUICK_SLACK * quick / np.sqrt(part.responses.sum())
        error_limit = MOST_ERROR + slack * np.sqrt(LEVEL * (1 - LEVEL))
        figures = {
            "size": (part["size"].mean(), error_limit),
            "familywise error": (part.holm.mean(), error_limit),
            # The two tests disagree on about one response in eight.
            "loss of power": (-part.gain.mean(), MOST_MEAN_LOSS + slack * np.sqrt(1 / 8)),
            "designs far behind": (part.behind.mean(), np.inf if quick else MOST_LARGE_LOSSES),
        }
        found += [
            f"{covariance}: {name} {figure:.1%}"
            for name, (figure, limit) in figures.items()
            if figure > limit + _ROUNDING
        ]
    return found


def tables(records: Records) -> dict[str, str]:
    """The rates by covariance and by response, and those of the named panels."""
    table = tidy(records)
    named = table.covariance.isin(list(designs.PANELS))
    drawn = table[~named].assign(response=table.family + ", " + table.noise)
    rows = [
        [row.covariance, row.noise]
        + [_rate(row[k], row.responses) for k in ("size", "peer_size", "power", "peer_power")]
        for _, row in table[named].iterrows()
    ]
    head = ["data", "noise", "size", "bootstrap's size", "power", "bootstrap's power"]
    return {
        "covariances": _pooled(drawn, "covariance"),
        "responses": _pooled(drawn, "response"),
        "panels": markdown(head, rows),
    }


def _rate(share: float, count: int) -> str:
    return f"{100 * share:.1f} ({100 * np.sqrt(share * (1 - share) / count):.1f})"


def _pooled(table: pd.DataFrame, key: str) -> str:
    rows = []
    for name, part in table.groupby(key, sort=False):
        valid = part[part.gain.notna()]
        errors = map(percent, (part["size"], part.holm, part.peer_size))
        powers = (f"{100 * valid[k].mean():.1f}" for k in ("power", "peer_power"))
        behind = f"{valid.behind.sum():.0f} of {len(valid)}"
        rows.append([name, len(part), *errors, *powers, percent(valid.gain), behind])
    head = [key, "designs", "size", "Holm", "peer's size", "power", "peer's power", "difference"]
    return markdown([*head, "over 15 behind"], rows)


def _cells() -> list[Cell]:
    cells = [
        Cell(f"{covariance}, {family}, {noise}", (covariance, family, noise), count * _RESPONSES)
        for covariance, (family, count) in itertools.product(designs.COVARIANCES, _DESIGNS.items())
        for noise in designs.NOISES[family]
        if covariance != "nonrobust" or noise not in designs.NEEDS_SANDWICH
    ]
    return cells + [
        Cell(f"{name}, {noise}", (name, "gaussian", noise), _PANEL_RESPONSES)
        for name, noise in itertools.product(
            designs.PANELS, ("normal", "heteroskedastic", "residuals")
        )
    ]


STUDIES = [
    Study("power", "appendix/power.md", _cells, simulate, reduce, tables, misses=misses, quick=10)
]
