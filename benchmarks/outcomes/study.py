"""Error rates and power over many outcomes, beside limma, edgeR and sva on the same draws."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import hdscore
from benchmarks.outcomes import designs, peers, wide
from benchmarks.outcomes.designs import LEVEL, Design, Draw, discoveries
from benchmarks.runner.fingerprints import watch
from benchmarks.runner.records import by_draw, markdown, outcomes_of, percent, row_for_each_cell
from benchmarks.runner.study import Cell, Records, Study, seeded
from hdscore.outcomes.results import OutcomeResults

OURS = "hdscore"
_SET_SIZE, _SETS = 20, 10


def tested(design: Design, outcomes: np.ndarray, data: pd.DataFrame) -> OutcomeResults:
    """The default test of the exposure."""
    with warnings.catch_warnings(action="ignore", category=hdscore.HDScoreWarning):
        model = hdscore.each_outcome(
            outcomes, design.formula, data, design.family, **design.keywords
        )
        return model.test("d", n_jobs=1, **design.options)


def _rates(draw: Draw, planted: np.ndarray, shuffled: np.ndarray | None = None) -> dict[str, float]:
    watch(planted)
    rates = discoveries(planted, draw.planted)
    if shuffled is None:
        return rates
    without = discoveries(shuffled, 0 * draw.planted > 0)
    return rates | {"shuffled_fdr": without["fdr"], "shuffled_holm": without["holm"]}


def _matrices(design: Design, draw: Draw) -> tuple[np.ndarray, ...]:
    """The outcomes with their effects, and unless there are hidden factors those without."""
    return (draw.outcomes,) if "hidden" in design.keywords else (draw.outcomes, draw.null)


def simulate(design: Design, method: str, draws: range, stream: int) -> pd.DataFrame:
    """One row a draw."""

    def drawn() -> Iterator[Draw]:
        return (design.draw(seeded(design, number, stream)) for number in draws)

    if method == OURS:
        rows = []
        for draw in drawn():
            found = (
                tested(design, y, draw.data).pvalues.to_numpy() for y in _matrices(design, draw)
            )
            rows.append(_rates(draw, *found))
        return pd.DataFrame(rows)

    def problems() -> Iterator[tuple[np.ndarray, np.ndarray, int]]:
        for draw in drawn():
            d = draw.data.d
            x = pd.get_dummies(d, drop_first=True) if len(design.sizes) > 2 else d.to_frame()
            for y in _matrices(design, draw):
                yield y, np.column_stack([np.ones(len(d)), x]), x.shape[1]

    answers = iter(peers.pvalues(method, problems()))
    found = ([next(answers)[0] for _ in _matrices(design, draw)] for draw in drawn())
    return pd.DataFrame([_rates(draw, *p) for draw, p in zip(drawn(), found, strict=True)])


def probe(design: Design, method: str, draws: range, stream: int) -> pd.DataFrame:
    """A peer's cell goes stale only when its data do."""
    if method == OURS:
        return simulate(design, method, draws, stream)
    watch(*(design.draw(seeded(design, number, stream)).outcomes for number in draws))
    return pd.DataFrame()


def _cells() -> list[Cell]:
    groups = [
        (designs.EXPRESSION, 300, "limma", 100),
        (designs.WITHOUT_PEER, 100, "", 0),
        (designs.COUNTS, 150, "edgeR", 20),
        (designs.HIDDEN, 60, "sva", 12),
        ([designs.HIDDEN_COUNTS], 60, "", 0),
    ]
    return [
        Cell(f"{design}, {method}", (design, method), count)
        for some, ours, peer, theirs in groups
        for design in some
        for method, count in ((OURS, ours), (peer, theirs))
        if method
    ]


def tables(records: Records) -> dict[str, str]:
    """Our power is also given on the first draws alone, which are those that a peer ran."""
    rows: dict[str, list] = {"expression": [], "counts": [], "hidden": []}
    ours = {cell.arguments[0]: v["power"] for cell, v in records.items() if OURS in cell.arguments}
    for cell, record in records.items():
        (design, method), part = cell.arguments, outcomes_of({cell: record})
        place = "expression" if design.family == "gaussian" else "counts"
        place = "hidden" if "hidden" in design.keywords else place
        rates = [percent(part[k]) for k in ("shuffled_fdr", "shuffled_holm") if k in part]
        rates += [percent(part[k]) for k in ("fdr", "holm", "power")]
        beside = ours.get(design, [])[: len(part)] if method != OURS else []
        same = f"{100 * np.mean(beside):.1f}" if beside else ""
        rows[place].append([design if method == OURS else "", method, len(part), *rates, same])
    first, last = ["design", "method", "draws"], ["FDR", "Holm", "power", "ours, on its draws"]
    shuffled = ["FDR, shuffled", "Holm, shuffled"]
    return {
        place: markdown([*first, *([] if place == "hidden" else shuffled), *last], found)
        for place, found in rows.items()
    }


def simulate_sets(design: Design, draws: range, stream: int) -> pd.DataFrame:
    """Sets of the outcomes that correlate most with a random one, under a shuffled exposure.

    Then one set gets effects of 1.2 standard errors, of either sign.
    """
    rows = []
    for number in draws:
        draw = design.draw(rng := seeded(f"sets {design}", number, stream))
        y, d = 1.0 * draw.null, 1.0 * (draw.data.d == draw.data.d.max()).to_numpy()
        scaled = (y - y.mean(axis=0)) / (y.std(axis=0) + 1e-99)
        closeness = np.abs(scaled[:, rng.integers(y.shape[1], size=_SETS)].T @ scaled)
        members = np.argsort(-closeness, axis=1, kind="stable")[:, :_SET_SIZE]
        sets = {k: [f"y{j + 1}" for j in row] for k, row in enumerate(members)}
        found = tested(design, y, draw.data)
        if design.family == "gaussian":
            shifts = np.outer(d, rng.choice([-1.2, 1.2], _SET_SIZE)) / np.sqrt(len(d) * d.var())
            y[:, members[0]] += shifts * y[:, members[0]].std(axis=0)
        with warnings.catch_warnings(action="ignore", category=hdscore.HDScoreWarning):
            watch(pvalues := found.test_sets(sets).p_value)
            power = tested(design, y, draw.data).test_sets({0: sets[0]}).p_value[0] <= LEVEL
        squares = stats.chi2.isf(np.nan_to_num(found.pvalues.to_numpy(), nan=1.0), 1)[members]
        rows.append(
            {
                "size at 5%": np.mean(pvalues <= LEVEL),
                "size at 0.5%": np.mean(pvalues <= LEVEL / 10),
                "power": 1.0 * power if design.family == "gaussian" else np.nan,
                "size as if independent": np.mean(
                    stats.chi2.sf(squares.sum(1), _SET_SIZE) <= LEVEL
                ),
            }
        )
    return pd.DataFrame(rows)


def _set_cells() -> list[Cell]:
    chosen = [*designs.EXPRESSION[1:3], designs.EXPRESSION[-1], designs.WITHOUT_PEER[2]]
    chosen = [replace(design, most=500) for design in (*chosen, designs.COUNTS[2])]
    return [Cell(str(design), (design,), 100) for design in chosen]


def _percentages(outcomes: pd.DataFrame) -> dict[str, str]:
    return {str(name): percent(values) for name, values in outcomes.items()}


_study = partial(Study, page="appendix/outcomes.md")
STUDIES = [
    _study("outcomes", cells=_cells, simulate=simulate, reduce=by_draw, tables=tables, probe=probe),
    _study(
        "outcomes-wide",
        cells=lambda: [
            Cell(f"{design}, {method}", (design, method), 20)
            for design in wide.DESIGNS
            for method in wide.METHODS
        ],
        simulate=wide.simulate,
        reduce=_percentages,
        tables=row_for_each_cell("wide", "confounders", "method"),
    ),
    _study(
        "outcomes-sets",
        cells=_set_cells,
        simulate=simulate_sets,
        reduce=_percentages,
        tables=row_for_each_cell("sets", "design"),
    ),
]
