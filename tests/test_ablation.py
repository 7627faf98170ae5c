"""The study of what each step buys."""

import numpy as np
import pytest

import hdscore
from benchmarks.ablation import edits, trial
from benchmarks.ablation.cells import CELLS
from benchmarks.shared import ROOT
from hdscore.families import error_distributions, pairwise
from hdscore.inference.adaptive import Adaptive
from hdscore.inference.method import Sparse
from hdscore.numerics import cgf
from tests.support import uneven

every_step = pytest.mark.parametrize("step", trial.BY_NAME.values(), ids=list(trial.BY_NAME))


def held(step):
    """What the package now has in each of the places that the step's edits change."""
    return [vars(owner)[name] for edit in step.edits for owner, name in edit.places]


@every_step
def test_a_step_can_be_left_out_and_comes_back(step):
    before = held(step)
    with trial.without(step.name):
        assert before and all(new != old for new, old in zip(held(step), before, strict=True))
    assert held(step) == before
    with pytest.raises(ZeroDivisionError), trial.without(step.name):
        raise ZeroDivisionError
    assert held(step) == before


@every_step
def test_a_step_is_published(step):
    page = (ROOT / "docs" / "appendix" / "steps.md").read_text(encoding="utf-8")
    assert step.cell in CELLS and f"| {step.name} | {step.prevents} | {step.cell} |" in page


def test_an_edit_changes_the_answer_while_it_lasts():
    model = hdscore.ols("y ~ .", uneven(100, 300, coef=[9, 8, 7, 6, 5, 4, 0.6], rho=0))
    with trial.without("Late entries"):
        assert "x7" not in model.fit("x1").selected
    assert "x7" in model.fit("x1").selected


def test_an_edit_reaches_the_modules_that_import_a_function():
    values, counts = np.arange(20.0)[:, None], np.ones(20)
    modules = cgf, error_distributions, pairwise
    edit = edits.wrapped(cgf.not_normal, lambda original, *given: original(*given) + 2)
    with edits.applied([edit]):
        assert [module.not_normal(values, counts)[0] for module in modules] == [2, 2, 2]
    assert [module.not_normal(values, counts)[0] for module in modules] == [0, 0, 0]


def test_an_edit_that_would_leave_nothing_out_is_refused():
    with pytest.raises(AttributeError, match="NO_SUCH_CONSTANT"):
        edits.constant("NO_SUCH_CONSTANT", 0)
    with pytest.raises(ValueError, match="already"):
        edits.constant("FOLDS", hdscore.constants.FOLDS)
    with pytest.raises(ValueError, match="its own stand-in"):
        edits.replaced(Adaptive.select, Sparse.select)
    with pytest.raises(LookupError, match="No module or class"):
        edits.replaced(held, edits.always(None))
