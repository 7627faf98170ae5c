"""The snapshot names the whole public interface, and its comparison sees every kind of change."""

import ast
import copy
import functools
import inspect
import pkgutil
import re

import pytest

import hdscore
from benchmarks.shared import ROOT
from benchmarks.snapshot import comparison, recording
from benchmarks.snapshot.cases import cases

PAGE = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
PATHS = re.findall(r"auto(?:function|class):: ([\w.]+)", PAGE)
PATHS += [f"hdscore.power.{name}" for name in hdscore.power.__all__]


@functools.cache
def syntax():
    """Every node of every call."""
    lines = {line for case in cases() for line in case.script}
    return [node for line in lines for node in ast.walk(ast.parse(line))]


def names():
    read = re.findall(r"\w+", " ".join(recording.MEMBERS.values()))
    return {node.attr for node in syntax() if isinstance(node, ast.Attribute)}.union(read)


def public_members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("hdscore")]
    return {name for base in ours for name in vars(base) if not name.startswith("_")}


def test_every_function_and_member_is_called():
    wanted = set()
    for path in PATHS:
        found, name = pkgutil.resolve_name(path), path.rpartition(".")[2]
        if not inspect.isclass(found) or ".families." in path:
            wanted.add(name)
        else:
            wanted |= public_members(found)
    assert len(wanted) > 80 and not wanted - names()


@pytest.mark.parametrize("function", [hdscore.Model.fit, hdscore.Model.effect, hdscore.ols])
def test_every_keyword_and_each_of_its_values_is_passed(function):
    passed = {}
    for node in syntax():
        if isinstance(node, ast.keyword):
            passed.setdefault(node.arg, set()).add(getattr(node.value, "value", None))
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY:
            choices = re.search(rf"^ *{name} : \{{(.*)\}}", function.__doc__, re.M)
            assert name in passed
            assert not choices or set(re.findall(r'"(.+?)"', choices[1])) <= passed[name], name


def test_the_cases_have_distinct_names_and_the_quick_ones_reach_each_group():
    every = cases()
    assert len({case.name for case in every}) == len(every)
    groups = [case.name.partition("/")[0] for case in every]
    assert {group for group, case in zip(groups, every, strict=True) if case.quick} == set(groups)


def compared(old, new):
    """The report on two calls that are recorded under one name."""
    records = ({"case": {"call": recording.run([line])[line]}} for line in (old, new))
    return "\n".join(comparison.report(comparison.differences(*records)[0], 5))


@pytest.mark.parametrize(
    ("old", "new", "shown"),
    [
        ("pd.Series({'a': 1.0, 'b': 0.5})", "pd.Series({'a': 1.0, 'b': 0.5 + 1e-9})", "at 'b'"),
        ("pd.DataFrame({'p': {'a': 0.5}})", "pd.DataFrame({'p': {'a': np.nan}})", "inf at 'a'"),
        ("pd.Series({'a': 1.0})", "pd.Series({'c': 1.0})", "['c']"),
        ("pd.DataFrame({'p': [1.0]})", "pd.DataFrame({'q': [1.0]})", "['q']"),
        ("pd.DataFrame({'p': [1.0]})", "pd.DataFrame({'p': [1]})", "int64"),
        ("np.zeros(2)", "np.zeros((2, 1))", "(2, 1)"),
        ("np.inf", "-np.inf", "inf"),
        (r"'same\nit holds'", r"'same\nit fails'", "- it holds\n    + it fails"),
        ("hdscore.SCAD(1)", "hdscore.SCAD(0)", "OptionError"),
        ("1 / 1", "1 / 0", "ZeroDivisionError"),
        ("np.float64('inf')", "np.float64(1) / 0", "RuntimeWarning"),
    ],
)
def test_the_comparison_shows_a_change(old, new, shown):
    assert shown in compared(old, new)
    assert not compared(new, new)


def test_rounding_is_no_change():
    assert not compared(
        "np.array([0.5, 1e6, np.nan])", "np.array([0.5 + 5e-11, 1e6 + 1e-5, np.nan])"
    )


def test_a_missing_call_is_a_change():
    whole = {"case": recording.run(["a = 1", "a + 1"])}
    broken = {"case": recording.run(["a = b", "a + 1"])}
    assert list(broken["case"]) == ["a = b"]
    assert len(comparison.differences(whole, broken)[0]) == 3


def test_the_text_of_methods_is_reported_apart_unless_it_fails():
    call = "hdscore.ols('y ~ .', sample(d=3)).test('x1', lam=0, lam_w=0)"
    old = {"case": recording.run([call])}
    new = copy.deepcopy(old)
    new["case"][call][".methods()"] += "\nIt says more."
    answers, paragraphs = comparison.differences(old, new)
    assert not answers and next(comparison.sentences(paragraphs)).startswith("+ It says more.")
    new["case"][call][".methods()"] = "KeyError: 'weights'"
    assert comparison.differences(old, new)[0]
