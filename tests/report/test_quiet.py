"""A report is about its own question, and says nothing twice."""

import warnings

import numpy as np
import pytest

import hdscore
from hdscore.datasets import make_sparse
from tests.support import FAMILIES, model_of, words


def output(call, action="always"):
    """The warnings that a user sees, and the report."""
    with warnings.catch_warnings(record=True, action=action) as caught:
        report = words(call())
    return [str(warning.message) for warning in caught], report


def faulty(family="gaussian"):
    data = make_sparse(150, 200, family)
    return data.assign(x7=1.0, x8=data.x9, x10=1.0 * (data.index == 3))


@pytest.mark.parametrize("family", FAMILIES)
def test_faulty_controls_take_one_line_and_no_warning(family):
    target = "x1"
    messages, report = output(lambda: model_of(faulty(family), family).test(target))
    assert not any("estimable" in message for message in messages) and "'x7" not in report
    assert report.count("not estimable") == report.count("controls:") == 1
    with warnings.catch_warnings(action="ignore"):
        table = model_of(faulty(family), family).test(target).diagnostics()
    assert all(f"'{name}" in words(table) for name in ("x7", "x8", "x10"))
    assert "Not estimable" in table._repr_html_() and table.index[0].startswith(target)


def test_a_faulty_column_is_warned_of_once_it_is_asked_about():
    with warnings.catch_warnings(action="error"):
        results = hdscore.ols("y ~ .", faulty()).fit("x1")
    messages, report = output(lambda: [results.test("x7"), results.test("x7")])
    assert len(messages) == 1 and "constant" in messages[0] and "constant" not in report
    assert "warnings:" not in words(results.test("x2"))


@pytest.mark.parametrize(
    "ask",
    [
        lambda d: hdscore.ols("y ~ .", d, groups="g").test("x1"),
        lambda d: hdscore.ols("y ~ .", d, groups="g").test(["x1", "x2", "x7"]),
        lambda d: hdscore.ols("y ~ .", d, groups="g").fit().summary(),
        lambda d: hdscore.ols("y ~ .", d, groups="g").fit("x1").get_margeff().summary(),
        lambda d: hdscore.ols("y ~ .", d.assign(x4=d.x4 > 0), groups="g").effect("x4"),
        lambda d: hdscore.iv("y ~ x3 + x4", d, endog="x1", instruments="x2", groups="g").test("x1"),
    ],
)
def test_a_message_is_a_warning_or_else_a_note(ask):
    data = faulty().assign(g=np.arange(150) % 12)
    messages, report = output(lambda: ask(data))
    assert sum("only 12 clusters" in message for message in messages) == 1
    assert len(set(messages)) == len(messages) and "warn" in report.lower()
    assert not any(message[:30] in report for message in messages)
    messages, report = output(lambda: ask(data), "ignore")
    assert not messages and report.count("only 12 clusters") == 1


def test_a_report_has_four_notes_at_most_and_diagnostics_the_rest():
    data = faulty().assign(g=np.arange(150) % 12, x20=lambda d: d.x21 + d.x22 / 100)
    data.loc[:9, "x30"], data.loc[:9, "x31"], data.loc[:9, "x32"] = -999, 9999, 999
    with warnings.catch_warnings(action="ignore"):
        results = hdscore.ols("y ~ .", data, groups="g").fit()
    summary = words(results.summary())
    assert summary.count("Note:") == 4 and "see diagnostics()" in summary
    assert "only 12 clusters" in summary and len(results.diagnostics().attrs["notes"]) > 4


def test_weak_instruments_take_one_note_for_all_the_columns():
    endog, useless = ["x1", "x2", "x3"], ["x20", "x25", "x30"]
    model = hdscore.iv("y ~ .", make_sparse(200, 30), endog=endog, instruments=useless)
    summary = words(model.fit().summary())
    assert summary.count("is unbounded") == 1 and "'x1', 'x2', 'x3' is unbounded" in summary
    assert summary.count("Note:") <= 4


@pytest.mark.parametrize(
    ("family", "options", "remedies"),
    [
        ("gaussian", {}, [{"cov_type": "CR3"}, {"tails": "wild"}]),
        ("gaussian", {"tails": "normal"}, [{"tails": "auto"}]),
        ("cox", {}, []),
    ],
)
def test_the_warning_of_few_clusters_names_only_options_that_work(family, options, remedies):
    data = make_sparse(120, 3, family)
    model = model_of(data, family, groups=np.arange(120) % 12)
    (message,), _ = output(lambda: model.test("x1", **options))
    assert ("small-sample correction" in message) == (not options)
    assert message.count("=") == len(remedies)
    for remedy in remedies:
        assert all(f"{name}={value!r}" in message for name, value in remedy.items())
        assert "p-value" in output(lambda remedy=remedy: model.test("x1", **remedy))[1]
