"""Each step's mean effect, on designs that are drawn at random and were not chosen for any step."""

from __future__ import annotations

from contextlib import ExitStack, suppress
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

import hdscore
from benchmarks.ablation.cells import CELLS, Analysis
from benchmarks.ablation.edits import applied, watching
from benchmarks.ablation.figures import LEVEL
from benchmarks.ablation.steps import STEPS, Step
from benchmarks.ablation.trial import BY_NAME, SOFT, shares, without
from benchmarks.runner.records import markdown
from benchmarks.runner.study import Cell, Record, Records, Study, seeded

PRICE = 3.0  # points of power for one of error: about what a change of the level itself gives
ERRORS = ("size", "familywise error", "noncoverage")
POWERS = ("power", "power after Holm", "power in small sets", "power far out")
# The kinds of design in each pool, and its draws. The last four judge only their own steps.
POOLS = {
    "real": (("real",), 200),
    "generated": (("sweep", "no signal", "study", "panel", "confounded"), 300),
    "adaptive": (("adaptive",), 150),
    "dense": (("dense",), 300),
    "sets": (("sets",), 60),
    "instruments": (("instruments",), 300),
}
_SHARED = ("real", "generated")
_NOMINAL = 2 * ndtr(ndtri(LEVEL / 2) / np.hypot(1, SOFT))  # the smoothed size of an exact test
_ACTS = 0.005  # a step acts on a draw if it moves some figure by this much


def _kind(cell: str) -> str:
    return cell.split(":")[0]


def pools_of(step: Step) -> tuple[str, ...]:
    """Those that judge a step."""
    kind = _kind(step.cell)
    return (kind,) if kind in POOLS and kind not in _SHARED else _SHARED


@cache
def held_out(pool: str) -> list[str]:
    """The designs of a pool."""
    chosen = {step.cell for step in BY_NAME.values()}
    return [cell for cell in CELLS if _kind(cell) in POOLS[pool][0] and cell not in chosen]


def _figures(analysis: Analysis) -> dict[str, float]:
    """The smoothed figures, with the size's excess over the level. A refusal has none."""
    try:
        found = {figure: soft for figure, (_, soft) in shares(analysis).items()}
    except hdscore.HDScoreError:
        return {}
    return found | ({"size": max(found["size"] - _NOMINAL, 0.0)} if "size" in found else {})


def simulate(pool: str, draws: range, stream: int) -> pd.DataFrame:
    """A row for each draw and step, with what the step adds to each figure.

    A fit that never reaches a step is not repeated without it.
    """
    steps, rows = [step for step in BY_NAME.values() if pool in pools_of(step)], []
    for number in draws:
        rng, reached = seeded(pool, number, stream), set()
        analysis = CELLS[cell := str(rng.choice(held_out(pool)))](rng)
        with ExitStack() as stack:
            for step in steps:
                for edit in step.edits:
                    stack.enter_context(applied(watching(edit, partial(reached.add, step.name))))
            default = _figures(analysis)
        for step in steps:
            other = default
            if default and step.name in reached:
                # One stand-in has no ridge control for a Cox model, and there counts as no change.
                with without(step.name), suppress(NotImplementedError):
                    other = _figures(analysis)
            gains = {k: default[k] - other.get(k, 0.0) for k in (*ERRORS, *POWERS) if k in default}
            rows.append({"step": step.name, "cell": cell, "number": number} | gains)
    return pd.DataFrame(rows)


def judged(outcomes: pd.DataFrame) -> Record:
    """For each step: its share of the draws, and its error, power, net gain and that one's error.

    All are in points. Each figure is a mean over the draws that have it.
    """
    record = {}
    for name, part in outcomes.groupby("step", sort=False):
        terms = []
        for figures in (ERRORS, POWERS):
            values = 100 * part.filter(figures).dropna(axis=1, how="all")
            terms.append((values / values.notna().mean()).fillna(0.0).mean(axis=1).fillna(0.0))
        acts = part.filter([*ERRORS, *POWERS]).abs().max(axis=1) > _ACTS
        net = terms[1] - PRICE * terms[0]
        found = 100 * acts.mean(), terms[0].mean(), terms[1].mean(), net.mean(), net.sem()
        record[name] = [round(float(value), 4) for value in found]
    return record


def overall(records: Records) -> pd.DataFrame:
    """A row for each step, in which its pools count alike."""
    columns = ["acts", "error", "power", "net", "its error"]
    parts = [pd.DataFrame(record, columns).T for record in records.values()]
    by_step = pd.concat(parts).groupby(level=0, sort=False)
    errors = by_step["its error"].agg(lambda values: np.linalg.norm(values) / len(values))
    table = by_step.mean().assign(**{"its error": errors})
    clear = table.net.abs() > 2 * table["its error"]
    return table.assign(verdict=np.where(clear, np.where(table.net > 0, "wins", "loses"), "even"))


def _table(records: Records) -> dict[str, str]:
    table, rows = overall(records), []
    for group, steps in STEPS.items():
        rows.append([f"**{group}**", *[""] * 5])
        for name in (step.name for step in steps if step.name in table.index):
            acts, error, power, net, its_error, verdict = table.loc[name]
            figures = (f"{round(value, 2) + 0.0:+.2f}" for value in (error, power))
            gain = f"{round(net, 2) + 0.0:+.2f} ({its_error:.2f})"
            rows.append([name, f"{acts:.0f}", *figures, gain, verdict])
    return {"average": markdown(["step", "acts on", "error", "power", "net", "verdict"], rows)}


def misses(records: Records, quick: bool) -> list[str]:
    """The steps that lose."""
    table = overall(records)
    return [f"{name} loses" for name in table.index[table.verdict == "loses"]]


STUDY = Study(
    "steps-average",
    "appendix/steps.md",
    lambda: [Cell(pool, (pool,), draws) for pool, (_, draws) in POOLS.items()],
    simulate,
    judged,
    _table,
    misses=misses,
)
