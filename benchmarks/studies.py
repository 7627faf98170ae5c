"""Every study. A new one is a module with a list ``STUDIES``, and a line here."""

from __future__ import annotations

import importlib

from benchmarks.runner.study import Study

_MODULES = [
    "sweep.study",
    "real.study",
    "real.singled_out",
    "real.switches",
    "power.study",
    "questions.study",
    "confounding.study",
    "confounding.groups",
    "joint.study",
    "panels",
    "clusters",
    "instruments",
    "holes.study",
    "holes.questions",
    "holes.groups",
    "odd_rows",
    "models",
    "ordinal",
    "effects.study",
    "staggered",
    "sets.discoveries",
    "sets.fine_mapping",
    "sets.known_answers",
    "outcomes.study",
    "ablation.study",
    "calibration.study",
    "prognosis.hazards",
    "prognosis.forecasts",
]
BY_NAME: dict[str, Study] = {
    study.name: study
    for module in _MODULES
    for study in importlib.import_module(f"benchmarks.{module}").STUDIES
}
