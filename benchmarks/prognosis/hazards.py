"""The size and the power of the test of proportional hazards after selection, and its note."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import ndtr

import hdscore
from benchmarks import shared
from benchmarks.real import designs
from benchmarks.runner.fingerprints import watch
from benchmarks.runner.records import markdown, outcomes_of, percent, tallied, whole_percent
from benchmarks.runner.study import Cell, Records, Study, seeded
from hdscore.postestimation import hazards

CHANGING_EVERY = 4  # draws; in the others the hazards are proportional
CLINICAL = ["Diam", "N", "ER", "Grade", "Age"]
REAL_DESIGNS = "The real designs"
_MOST_JOINT = 20  # columns, in one χ² test
_CHANGE = 3.3  # standard errors by which the target's effect is higher early, and lower late


class Design(NamedTuple):
    """Columns of a ``source`` or else generated, with so many ``effects`` beside the target's."""

    source: str = ""
    n: int = 200
    d: int = 500
    events: float = 0.6
    target: float = 0.7
    effects: tuple[float, ...] = (0.7, -0.7, 0.7)
    confounded: bool = False
    clusters: int = 0
    competing: bool = False
    options: tuple[tuple[str, Any], ...] = ()


DESIGNS = {
    "200 × 500, 120 events": Design(),
    "100 × 1,000, 40 events": Design(n=100, d=1000, events=0.4),
    "Ten weak confounders": Design(target=0.0, effects=(0.25,) * 10, confounded=True),
    'lam="cv"': Design(n=150, d=200, options=(("lam", "cv"),)),
    "50 clusters": Design(d=300, clusters=50),
    "10 clusters": Design(d=300, clusters=10),
    "Competing risks": Design(d=300, competing=True),
    "70 real genes, 144 rows, 48 events": Design("nki70", events=1 / 3, effects=(0.5, -0.5)),
    "500 real genes, 79 rows, 47 events": Design("all_bcr", effects=(0.5, -0.5)),
    "500 real SNPs, 300 mice, 180 events": Design("mice", n=300, effects=(0.5, -0.5)),
}


def _columns(design: Design, rng: np.random.Generator) -> tuple[pd.DataFrame, list[str]]:
    """The standardised columns, the target first and then the causes; and the forced terms."""
    forced = pd.DataFrame({"age": rng.normal(size=design.n)})
    forced["stage"] = rng.choice(list("abc"), design.n, p=[0.5, 0.35, 0.15])
    if not design.source:
        X = lfilter([1.0], [1.0, -0.5], rng.normal(size=(design.n, design.d)))
        X[:, 0] += 0.4 * design.confounded * X[:, 1:11].sum(axis=1)
        if design.clusters:
            X += rng.normal(size=(design.clusters, design.d))[_clusters(design)] / 2
    else:
        data = shared.read(design.source)
        data = data.iloc[rng.permutation(len(data))[: design.n]].reset_index(drop=True)
        forced = data[CLINICAL] if design.source == "nki70" else forced[: len(data)]
        first = 7  # the columns before it are no genes
        X = data.iloc[:, first + rng.permutation(data.shape[1] - first)[: design.d]].to_numpy(float)
        X = X[:, X.std(axis=0) > 0]
    frame = pd.DataFrame((X - X.mean(axis=0)) / X.std(axis=0)).add_prefix("x")
    return frame.join(forced), list(forced)


def _clusters(design: Design) -> np.ndarray:
    return np.arange(design.n) % design.clusters


def _respond(
    design: Design, X: np.ndarray, changing: bool, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Times with a constant baseline hazard. Any change of the effect is at the median event."""
    n, eta = len(X), X @ [design.target, *design.effects]
    noise = rng.normal(size=n)
    if design.clusters:  # each row's own hazard stays proportional
        noise = 0.8 * noise + 0.6 * rng.normal(size=design.clusters)[_clusters(design)]
    needed, limits = -np.log(ndtr(noise)), rng.uniform(0.3, 1, n)
    times = needed / np.exp(eta)
    scale = np.quantile(times / limits, design.events)
    cut = np.median(times[times < scale * limits])
    change = changing * _CHANGE / np.sqrt(design.events * n) * X[:, 0]
    early, late = np.exp(eta + change), np.exp(eta - change)
    times = np.where(needed < cut * early, needed / early, cut + (needed - cut * early) / late)
    status = np.ones(n)
    if design.competing:  # whoever would have the event after the end has the other one first
        status[times > scale] = 2
        times = np.where(status == 2, rng.exponential(scale, n), times)
    return {"time": np.minimum(times, scale * limits), "status": status * (times < scale * limits)}


def _designed(design: Design, changing: bool, rng: np.random.Generator) -> dict[str, float]:
    data, forced = _columns(design, rng)
    causes = list(data.columns[: 1 + len(design.effects)])
    data = data.assign(**_respond(design, data[causes].to_numpy(), changing, rng))
    family = "finegray" if design.competing else "cox"
    groups = _clusters(design) if design.clusters else None
    model = hdscore.glm("Surv(time, status) ~ .", data, family, groups=groups)
    options = {"method": "sparse", "n_jobs": 1, **dict(design.options)}
    results = model.fit("x0", unpenalized=forced, **options)
    found = _judged(results, "x0")
    known = f"Surv(time, status) ~ {' + '.join([*causes, *forced])}"
    oracle = hdscore.glm(known, data, family, groups=groups).fit("x0", lam=0, lam_w=0)
    found["oracle"] = oracle.test_proportional_hazards().p_value["x0"] < 0.05
    if changing:
        return {"power": found["target"], "known": found["oracle"], "noted": found["note"]}
    # The initial fit is that of larger tables too, whose own estimates the test does not need.
    analysis = results._analysis
    every = analysis.variables.resolve("x*")
    several = every[: _MOST_JOINT - analysis.problem.forced.sum()]
    for key, targets in {"twenty": several, "screen": every}.items():
        found[key] = hazards.table(analysis, targets, "km")[0].p_value.iloc[-1] < 0.05
    return found | {"summary": hazards.gross_failure(analysis, every[:_MOST_JOINT]) is not None}


def _judged(results: hdscore.Results, target: str) -> dict[str, float]:
    pvalues = results.test_proportional_hazards().p_value
    watch(pvalues)
    failure = hazards.gross_failure(results._analysis, results._coefficients.positions)
    rejected = (pvalues < 0.05).where(pvalues.notna())
    return {"target": rejected[target], "global": rejected.iloc[-1], "note": failure is not None}


def _real(number: int, stream: int) -> dict[str, float]:
    """A real data set's columns with their factors, products and clusters, and planted effects."""
    case = designs.draw("cox", "planted", number, stream)
    model, options = case.model(), case.options | {"method": "sparse", "n_jobs": 1}
    target = list(model._design.terms)[number % min(len(model._design.terms), 5)]
    return _judged(model.fit(target, **options), target)


def simulate(name: str, draws: range, stream: int) -> pd.DataFrame:
    """One row of outcomes a draw."""
    rows = [
        _real(number, stream)
        if name == REAL_DESIGNS
        else _designed(DESIGNS[name], number % CHANGING_EVERY == 1, seeded(name, number, stream))
        for number in draws
    ]
    return pd.DataFrame(rows, dtype=float)


_SIZES = {
    "target": "target",
    "oracle": "target, in the true model",
    "global": "global",
    "twenty": "global, 20 columns",
    "screen": "global, all columns",
    "note": "note",
    "summary": "note, 20 targets",
}
_POWERS = {"power": "target", "known": "target, in the true model", "noted": "note"}


def tables(records: Records) -> dict[str, str]:
    """A row for each design, and one for all of them."""
    outcomes = outcomes_of(records, "design").reindex(columns=["design", *_SIZES, *_POWERS])
    parts = [*outcomes.groupby("design", sort=False), ("All", outcomes)]
    sizes = [[name, *(percent(part[key]) for key in _SIZES)] for name, part in parts]
    powers = [
        [name, *(whole_percent(part[key]) for key in _POWERS)]
        for name, part in parts
        if part.power.count()
    ]
    return {
        "hazards-size": markdown(["design", *_SIZES.values()], sizes),
        "hazards-power": markdown(["design", *_POWERS.values()], powers),
    }


def cells() -> list[Cell]:
    """Every design, and the real ones."""
    return [Cell(name, (name,), 400) for name in (*DESIGNS, REAL_DESIGNS)]


STUDIES = [Study("hazards", "appendix/prognosis.md", cells, simulate, tallied, tables, probed=2)]
