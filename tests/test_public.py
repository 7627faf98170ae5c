"""The public names: their docstrings and their keywords. test_releases.py pins their paths."""

import doctest
import functools
import inspect
import pkgutil
import re

import pytest

import hdscore
from benchmarks.shared import ROOT
from hdscore.analysis.options import FitOptions
from hdscore.families import registry
from hdscore.model import DataKeywords

ERRORS = [name for name in hdscore.__all__ if name.endswith(("Error", "Warning"))]
# Methods without arguments that answer a question of their own, and so are no mere accessors
QUESTIONS = {"test_terms", "influence", "diagnostics", "balance"}


def _members(kind):
    return [
        k
        for base in kind.__mro__
        if base.__name__ in (kind.__name__, "Plotting", "Prognosis")
        for k in vars(base)
    ]


def documented():
    """The functions, classes and methods of the API reference."""
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    listed = re.findall(r"auto(?:function|class):: ([\w.]+)", page)
    listed += [f"hdscore.power.{name}" for name in hdscore.power.__all__]
    for path in listed + [f"hdscore.exceptions.{name}" for name in ERRORS]:
        found = pkgutil.resolve_name(path)
        yield path
        if inspect.isclass(found) and ".families." not in path and "slope" not in vars(found):
            methods = (k for k in _members(found) if inspect.isroutine(getattr(found, k)))
            yield from (f"{path}.{name}" for name in methods if not name.startswith("_"))


def is_accessor(path, found):
    """A property, or a method without arguments that only hands over what its object knows."""
    if isinstance(found, property | functools.cached_property):
        return True
    takes_nothing = inspect.isroutine(found) and list(inspect.signature(found).parameters) == [
        "self"
    ]
    return takes_nothing and path.rpartition(".")[2] not in QUESTIONS


@pytest.mark.parametrize("path", list(documented()))
def test_docstrings_are_whole_and_their_examples_run(path, monkeypatch):
    monkeypatch.setattr(registry, "_FAMILIES", dict(registry._FAMILIES))
    found = pkgutil.resolve_name(path)
    text = inspect.cleandoc(found.__doc__)
    accessor = is_accessor(path, found)
    assert text
    if inspect.isroutine(found) and not accessor:
        assert "\nReturns\n-------\n" in text
        heads = " ".join(re.findall(r"^([\w, ]+) : ", text, re.M)).replace(",", " ").split()
        assert [k for k in inspect.signature(found).parameters if k != "self"] == heads
    example = doctest.DocTestParser().get_doctest(text, {"__name__": "example"}, path, None, 0)
    outcome = doctest.DocTestRunner().run(example)
    assert (outcome.attempted or accessor) and not outcome.failed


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
