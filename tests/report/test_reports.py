"""What is printed and drawn."""

import csv
import io
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.iolib.summary import Summary

import hdscore
from hdscore.datasets import make_sparse
from tests.support import model_of

NAMES = ["<b>&x", "=SUM(A1)", "a_b $1% #{~^\\", "[x]", "$a$"]


def words(report):
    return " ".join(str(report).split())


@pytest.fixture(scope="module")
def wide():
    return hdscore.ols("y ~ .", make_sparse(400, 1500)).fit()


@pytest.fixture(scope="module")
def named():
    data = make_sparse(80, 8)
    return hdscore.ols("y ~ .", data.set_axis(["y", *NAMES, "u", "v", "w"], axis=1)).fit()


def test_summary_of_many_targets(wide):
    summary = wide.summary()
    assert isinstance(summary, Summary) and len(summary.tables[1]) == 21
    for part in ("Family: gaussian", "No. Columns: 1,500", "P(Holm)", "1,480 are left out"):
        assert part in words(summary)
    assert "Selected: 'x1', 'x2', 'x3'" in words(summary)
    assert len(wide.summary(top="all").tables[1]) == 1501


def test_tiny_pvalues_keep_their_precision(wide):
    expected = 2 * stats.t.sf(wide.tvalues["x1"], wide.df_resid)
    assert 0 < wide.pvalues["x1"] == pytest.approx(expected, rel=1e-9, abs=0)
    assert expected < 1e-40
    assert f"{expected:.2e}" in str(wide.summary()) and f"{expected:.2e}" in str(wide.test("x1"))


def test_names_stay_text(named):
    summary = named.summary()
    assert all(name in summary.as_text() for name in NAMES)
    assert "<b>" not in summary._repr_html_() and "&lt;b&gt;&amp;x" in summary.as_html()
    latex = summary.as_latex()
    assert r"a\_b \$1\% \#\{\textasciitilde{}\textasciicircum{}\textbackslash{} &" in latex
    assert "\n{[}x] &" in latex
    first_cells = [row[0] for row in csv.reader(io.StringIO(summary.as_csv()))]
    assert "'=SUM(A1)" in first_cells and not any(cell.startswith("=") for cell in first_cells)


def test_awkward_names_in_contrasts(named):
    assert named.t_test("`<b>&x` - u").effect[0] == pytest.approx(
        named.params["<b>&x"] - named.params["u"]
    )


@pytest.mark.parametrize(
    ("family", "ratio"), [("binomial", "odds"), ("poisson", "rate"), ("cox", "hazard")]
)
def test_ratios(family, ratio):
    results = model_of(make_sparse(150, 30, family), family).fit(["x1", "x2"])
    table = results.tidy(0.1)
    assert_allclose(table[f"{ratio}_ratio"], np.exp(results.params))
    assert_allclose(table.iloc[:, -2:], np.exp(results.conf_int(0.1)))
    for report in (results.summary(), results.test("x1")):
        assert f"{ratio} ratio" in str(report) and f"{np.exp(results.params['x1']):.4f}" in str(
            report
        )


def test_doubts_are_said_in_words():
    data = make_sparse(100, 120)
    data = data.assign(twin=data.x9 + data.x90 / 50 * data.x50, rare=1.0 * (np.arange(100) < 4))
    summary = words(hdscore.ols("y ~ .", data).fit(cov_type="HC1").summary())
    assert "nearly explain 'x9', 'twin'" in summary and "information on 'rare'" in summary


def test_plots(wide, named):
    pyplot = pytest.importorskip("matplotlib.pyplot", reason="matplotlib is an optional extra")
    _, (first, second, third) = pyplot.subplots(3)
    assert wide.plot_coefficients(top=3, ax=first) is first
    assert [label.get_text() for label in first.get_yticklabels()] == ["x1", "x2", "x3"]
    assert_allclose(first.collections[1].get_offsets()[:, 0], wide.params[:3])
    assert wide.plot_pvalues(ax=second) is second
    assert_allclose(second.collections[1].get_offsets()[:, 1], -np.log10(np.sort(wide.pvalues)))
    assert wide.plot_pvalues("manhattan", ax=third) is third
    assert_allclose(third.collections[0].get_offsets()[:, 1], -np.log10(wide.pvalues))
    for ax in (named.plot_coefficients(), named.plot_pvalues("manhattan")):
        ax.figure.canvas.draw()
    pyplot.close("all")


def test_missing_matplotlib_gives_the_install_command(named, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        named.plot_pvalues()


def test_a_pvalue_that_underflows_prints_as_a_bound():
    test = hdscore.ols("y ~ .", hdscore.datasets.make_sparse(3000, 5, coef=[3.0])).test("x1")
    assert test.pvalue == 0 and "<1e-300" in str(test)


def test_a_test_names_the_products_that_it_holds_whole():
    data = make_sparse(200, 300).assign(sex=["f", "m"] * 100)
    with_text = hdscore.ols("y ~ . + x9:sex", data).test("x1", method="sparse")
    assert "among them: every column of 'x9:sex'" in words(with_text)
    assert "x9:sex[T.m]" in with_text.controls.index
    numeric = hdscore.ols("y ~ . + x9:sex", data.assign(sex=[0, 1] * 100))
    assert "among them" not in words(numeric.test("x1", method="sparse"))


def test_a_pooled_test_shows_the_degrees_of_freedom_of_its_methods():
    data = make_sparse(60, 4)
    data.loc[:14, "x2"] = np.nan
    test = hdscore.ols("y ~ .", data, missing="impute").test("x1")
    df = words(test).partition("converted from a pooled t(")[2].partition(")")[0]
    assert f"Barnard and Rubin (1999), here {df}." in test.methods()


def test_a_test_says_which_questions_belong_to_a_fit():
    test = hdscore.cox("Surv(y, event) ~ .", make_sparse(80, 3, "cox")).test("x1")
    with pytest.raises(AttributeError, match=r"model.fit\('x1'\).test_proportional_hazards\(\)"):
        test.test_proportional_hazards()
    assert not hasattr(test, "pvalu")


def test_a_test_whose_fit_took_every_column_is_called_classical():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((240, 60))
    test = hdscore.Model(X.sum(axis=1) / 4 + rng.standard_normal(240), X).test("x1", cov_type="HC3")
    assert "The fit was the classical one" in test.methods()
    assert "classical, with every column" in words(test) and "adaptive" not in words(test)
