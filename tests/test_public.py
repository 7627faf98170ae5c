"""The public names: their import paths, their docstrings and their keywords."""

import doctest
import inspect
import pkgutil
import re

import pytest

import hdscore
from benchmarks.shared import ROOT
from hdscore.analysis.options import FitOptions
from hdscore.families import registry
from hdscore.model import DataKeywords

ERRORS = """HDScoreError DataError FormulaError OptionError UnknownNameError TooLargeError
    MissingExtraError HDScoreWarning DataWarning ConvergenceWarning InferenceWarning"""
# docs/api.md of 0.1.0. Programs import these, so the list may only grow.
RELEASED = {
    "hdscore": f"ols logit poisson cox pairwise glm Model Results Penalty Lasso SCAD MCP {ERRORS}",
    "hdscore.Model": "from_formula fit test formula endog_names exog_names endog exog",
    "hdscore.Results": """wald_pvalues converged penalized_params selected fittedvalues resid
        conf_int cov_params adjusted_pvalues test test_terms t_test wald_test predict
        get_prediction tidy summary diagnostics plot_coefficients plot_pvalues""",
    "hdscore.results.hypotheses": "ScoreTest JointTest Ellipsoid",
    "hdscore.results.contrasts": "ContrastTest WaldTest",
    "hdscore.results.prediction": "Prediction",
    "hdscore.families": """register get available Family Gaussian Sandwich Binomial Poisson Cox
        Pairwise""",
    "hdscore.families.Family": "name likelihood loss gradient hessian mean",
    "hdscore.power": "local_power detectable_effect sample_size",
    "hdscore.datasets": "make_sparse",
    "hdscore.exceptions": ERRORS,
}
PATHS = [f"{place}.{name}" for place, names in RELEASED.items() for name in names.split()]


def _own(kind):
    return [
        k
        for base in kind.__mro__
        if base.__name__ in (kind.__name__, "Plotting")
        for k in vars(base)
    ]


def documented():
    """The functions, classes and methods of the API reference."""
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    listed = re.findall(r"auto(?:function|class):: ([\w.]+)", page)
    paths = listed + [p for p in PATHS if p.startswith(("hdscore.power", "hdscore.exceptions"))]
    for path in paths:
        found = pkgutil.resolve_name(path)
        yield path
        if inspect.isclass(found) and ".families." not in path and "slope" not in vars(found):
            methods = (k for k in _own(found) if inspect.isroutine(getattr(found, k)))
            yield from (f"{path}.{name}" for name in methods if not name.startswith("_"))


@pytest.mark.parametrize("path", PATHS)
def test_released_import_paths(path):
    assert pkgutil.resolve_name(path) is not None


@pytest.mark.parametrize("path", list(documented()))
def test_docstrings_are_whole_and_their_examples_run(path, monkeypatch):
    monkeypatch.setattr(registry, "_FAMILIES", dict(registry._FAMILIES))
    found = pkgutil.resolve_name(path)
    text = inspect.cleandoc(found.__doc__)
    if inspect.isroutine(found):
        assert "\nReturns\n-------\n" in text
        heads = " ".join(re.findall(r"^([\w, ]+) : ", text, re.M)).replace(",", " ").split()
        found = getattr(found, "func", found)  # of a cached property
        assert [k for k in inspect.signature(found).parameters if k != "self"] == heads
    example = doctest.DocTestParser().get_doctest(text, {"__name__": "example"}, path, None, 0)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize(
    ("function", "keywords"),
    [
        (hdscore.ols, DataKeywords),
        (hdscore.Model, DataKeywords),
        (hdscore.Model.fit, FitOptions),
        (hdscore.Model.test, FitOptions),
    ],
)
def test_help_lists_the_keywords(function, keywords):
    for name in keywords.__annotations__:
        assert name in inspect.signature(function).parameters
        assert f"\n{name} : " in function.__doc__
