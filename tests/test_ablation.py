"""The study of what each step buys."""

import pytest

import hdscore
from benchmarks.ablation import edits, trial
from benchmarks.ablation.cells import CELLS
from benchmarks.shared import ROOT
from tests.support import uneven


def test_every_step_can_be_left_out_and_is_published():
    page = (ROOT / "docs" / "validation" / "steps.md").read_text(encoding="utf-8")
    for step in trial.BY_NAME.values():
        functions = [edits.function_at(edit.place) for edit in step.edits]
        before = [function.__code__ for function in functions]
        with trial.without(step.name):
            assert all(f.__code__ != code for f, code in zip(functions, before, strict=True))
        assert [function.__code__ for function in functions] == before
        assert step.cell in CELLS and f"| {step.name} | {step.prevents} | {step.cell} |" in page


def test_an_edit_changes_the_answer_while_it_lasts():
    model = hdscore.ols("y ~ .", uneven(100, 300, coef=[9, 8, 7, 6, 5, 4, 0.6], rho=0))
    with trial.without("Late entries"):
        assert "x7" not in model.fit("x1").selected
    assert "x7" in model.fit("x1").selected


def test_an_outdated_edit_is_refused():
    with (
        pytest.raises(LookupError, match="does not hold"),
        edits.applied([edits.Edit("saddlepoint.cgf:not_normal", "no such text", "")]),
    ):
        pass
