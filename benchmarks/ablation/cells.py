"""The designs of the other studies, each as a function from a seed to an analysis of one draw."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable
from functools import partial

import numpy as np

import hdscore
from benchmarks import instruments, panels
from benchmarks.ablation.cases import CASES
from benchmarks.ablation.figures import Margins, Rng, margins, of_model, of_one, of_table
from benchmarks.calibration.designs import BEYOND, HARD
from benchmarks.confounding import confounders
from benchmarks.confounding.study import promised
from benchmarks.real import designs, switches
from benchmarks.real.trial import planted_name
from benchmarks.runner.fingerprints import watch, watch_fit
from benchmarks.sets import discoveries, fine_mapping
from benchmarks.sweep import grid, trial

Analysis = Callable[[], Margins]  # it fits the same data each time that it is called
_STUDIED = HARD | BEYOND
_MOST_WORK = 3e7  # rows times coefficients squared, since a real design is fitted some fifty times
_WALKED = (62, 90, 120, 240, 450)  # rows for the 60 columns of a walk


def _swept(design: grid.Design, signal: bool, rng: Rng) -> Analysis:
    return partial(of_model, *trial.draw(design, signal, rng), cov_type=design.cov_type)


def _panel(design: panels.Panel, rng: Rng) -> Analysis:
    return partial(of_model, *design.draw(rng), **design.options())


def _studied(name: str, rng: Rng) -> Analysis:
    draw = _STUDIED[name].draw(rng)
    model = hdscore.Model(draw.y, draw.X, _STUDIED[name].family, **draw.keywords)
    return partial(of_model, model, draw.coef)


def _real(family: str, kind: str, rng: Rng) -> Analysis:
    while True:
        case = designs.draw(family, kind, *rng.integers(2**31, size=2).tolist())
        model = case.model()
        width = len(model.exog_names) * max(model.family.class_count, 1)
        if len(model.endog) * width**2 <= _MOST_WORK:
            break
    truth = {planted_name(case, column): coef for column, coef in case.truth.items()}
    fit = partial(model.fit, n_jobs=1, **case.options)
    return lambda: of_table(fit(), truth, joint=False)


def _confounded(design: confounders.Confounded, method: str, rng: Rng) -> Analysis:
    model = design.draw(rng, False)[0]
    return partial(of_one, model, "treatment", design.effect, method=method, **design.options)


def _walked(name: str, count: int, rng: Rng) -> Analysis:
    model = switches.WALKS[name].models(rng)(count)
    return partial(of_one, model, "x1", switches.STRENGTH / np.sqrt(len(model.endog)))


def _instrumented(design: instruments.Weak, rng: Rng) -> Analysis:
    model, options, _ = design.draw(rng)

    def analysis() -> Margins:
        results = model.fit(method="sparse", n_jobs=1, **options)
        values = {"size": 1.0, "power": 0.5, "power far out": 100.0}
        return {name: margins(results.test("d", value).pvalue) for name, value in values.items()}

    return analysis


def _case(case: Callable[[Rng], Margins], rng: Rng) -> Analysis:
    return lambda: case(copy.deepcopy(rng))


def _sets(draw: Callable[[Rng], fine_mapping.Draw], rng: Rng) -> Analysis:
    return partial(_of_sets, *draw(rng))


def _of_sets(y: np.ndarray, X: np.ndarray, signals: np.ndarray, family: str) -> Margins:
    results = hdscore.Model(y, X, family).fit(n_jobs=1)
    real, sets = results.params.index[signals], results.discoveries()
    watch_fit(results)
    watch(sets["size"], sets["p_adjusted"])
    small, middling = (sets[sets["size"] <= most] for most in (discoveries.SMALL, 100))
    figures = {
        "familywise error": np.array(
            [any(set(real).isdisjoint(members) for members in sets["members"])]
        ),
        "power": real.isin(sets["members"].explode()),
        "power in small sets": real.isin(small["members"].explode()),
        "power in sets of up to 100": real.isin(middling["members"].explode()),
    }
    return {name: 10.0 * held - 5 for name, held in figures.items()}


def _planted(name: str, rng: Rng) -> fine_mapping.Draw:
    X, y, signals = discoveries.PLANTED[name](rng)
    return fine_mapping.Draw(y, X, signals)


def _all() -> dict[str, Callable[[Rng], Analysis]]:
    cells: dict[str, Callable[[Rng], Analysis]] = {}
    for design in grid.designs():
        cells[f"sweep: {design}"] = partial(_swept, design, True)
        cells[f"no signal: {design}"] = partial(_swept, design, False)
    for confounded in confounders.DESIGNS:
        for method in ["adaptive", *promised(confounded)]:
            label = "confounded" if method == "sparse" else method
            cells[f"{label}: {confounded}"] = partial(_confounded, confounded, method)
    for family, kind in itertools.product(designs.families(), designs.KINDS):
        cells[f"real: {family}, {kind}"] = partial(_real, family, kind)
    for name, walk in switches.WALKS.items():
        for count in _WALKED if name.startswith("rows") else walk.counts[1::2]:
            cells[f"walk: {name}, at {count}"] = partial(_walked, name, count)
    cells |= {f"study: {_STUDIED[name].label}": partial(_studied, name) for name in _STUDIED}
    cells |= {f"panel: {design}": partial(_panel, design) for design in panels.DESIGNS}
    cells |= {
        f"instruments: {design}": partial(_instrumented, design) for design in instruments.DESIGNS
    }
    cells |= {f"case: {name}": partial(_case, case) for name, case in CASES.items()}
    draws = {name: partial(_planted, name) for name in discoveries.PLANTED}
    draws |= {name: spec[0] for name, spec in fine_mapping.DESIGNS.items()}
    return cells | {f"sets: {name}": partial(_sets, draw) for name, draw in draws.items()}


CELLS = _all()
