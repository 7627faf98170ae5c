"""Marginal effects and the table of estimates by controls, beside statsmodels."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import hdscore
from benchmarks.effects import others
from hdscore.datasets import make_sparse
from tests.support import CLASSICAL, assert_valid, holed, words

FORMULA = "y ~ x1 + x2 + x3 + b"


def binary(family, n=400, d=3):
    data = make_sparse(n, d, family=family)
    return data.assign(b=1 * (data.x1 + np.cos(data.index) > 0), firm=data.index % 40)


@pytest.mark.parametrize(("family", "theirs"), [("binomial", smf.logit), ("poisson", smf.poisson)])
@pytest.mark.parametrize("options", [{}, {"cov_type": "HC0"}])
@pytest.mark.parametrize("how", [{"dummy": True}, {"dummy": False}, {"at": "mean", "dummy": True}])
def test_classical_marginal_effects_equal_statsmodels(family, theirs, options, how):
    data = binary(family)
    expected = theirs(FORMULA, data).fit(disp=0, **options).get_margeff(**how).summary_frame()
    model = hdscore.glm(FORMULA, data, family)
    ours = model.fit(**CLASSICAL, **options).get_margeff(**how).summary_frame()
    assert list(ours) == list(expected) and list(ours.index) == list(expected.index)
    assert_allclose(ours, expected, rtol=1e-4, atol=1e-12)
    default = model.fit(**options).get_margeff(**how)
    assert_allclose([default.margeff, default.margeff_se], expected.iloc[:, :2].T, rtol=1e-4)


def test_absorbed_effects_count_as_their_dummies_do():
    data = binary("poisson")
    expected = smf.poisson(FORMULA + " + C(firm)", data).fit(disp=0).get_margeff(dummy=True)
    model = hdscore.poisson(FORMULA + " | firm", data)
    ours = model.fit(**CLASSICAL, cov_kwds={"use_correction": False}).get_margeff()
    assert_allclose(ours.summary_frame().iloc[:, :2], expected.summary_frame().iloc[-4:, :2], 1e-4)


def test_a_linear_models_marginal_effects_are_its_coefficients():
    results = hdscore.ols("y ~ .", make_sparse()).fit(["x1", "x9"])
    margins = results.get_margeff()
    assert_allclose(margins.summary_frame(), results.tidy(), rtol=1e-5)


def test_intervals_agree_with_the_tests_and_tied_columns_are_named():
    data = make_sparse(150, 200, family="binomial")
    results = hdscore.logit("y ~ . + I(x1**2)", data).fit()
    margins = results.get_margeff()
    low, high = margins.conf_int().T
    assert np.array_equal(low * high > 0, margins.pvalues < 0.05)
    assert np.all((low < margins.margeff) & (margins.margeff < high))
    assert "variables contribute through 'I(x1 ** 2)'" in words(margins)
    alone = results.get_margeff(through_terms=False)
    assert "'x1', 'I(x1 ** 2)' is that of the column alone" in words(alone)


def test_wide_marginal_effects_cover():
    trial = others.TRIALS["marginal effects, binomial, 400 × 500"]
    missed, found = np.transpose([trial(np.random.default_rng([5, k]), k, 5) for k in range(30)])
    assert_valid(missed, 0.05, found, 0.9)


def test_marginal_effects_are_pooled_over_imputations_or_refused():
    data, whole = holed(300, 4, 0.15, family="binomial"), make_sparse(300, 4, family="binomial")
    ours = hdscore.logit("y ~ .", data, missing="impute").fit().get_margeff()
    complete = hdscore.logit("y ~ .", whole).fit().get_margeff()
    assert np.all(np.abs(ours.margeff - complete.margeff) < 2 * ours.margeff_se)
    assert np.all(ours.margeff_se > complete.margeff_se)
    with pytest.raises(hdscore.OptionError, match="mean of the response"):
        hdscore.cox("Surv(y, event) ~ .", make_sparse(80, 3, family="cox")).fit().get_margeff()


def test_compare_has_every_answer_and_their_controls():
    data = make_sparse(150, 60)
    test = hdscore.ols("y ~ .", data).test("x1", cov_type="HC1")
    selected = hdscore.ols("y ~ .", data).test("x1", cov_type="HC1", method="sparse")
    table = test.compare()
    for name, formula in {
        "no controls": "x1",
        "all controls": " + ".join(data.columns[1:]),
    }.items():
        expected = smf.ols(f"y ~ {formula}", data).fit(cov_type="HC1")
        assert_allclose(
            table.loc[name].iloc[:2].astype(float), [expected.params.x1, expected.bse.x1]
        )
    for name, answer in {"selected": selected, "adaptive": test, "dense": test.dense}.items():
        figures = [answer.estimate, answer.bse, *answer.conf_int(), answer.pvalue]
        assert_allclose(table.loc[name].iloc[:5].astype(float), figures)
    assert (
        table.controls.iloc[[0, 3, 4]].tolist() == [0, 59, 59]
        and table.controls.iloc[1] == len(selected.controls) >= 2
    )


def test_compare_keeps_a_factors_levels_and_absorbed_effects_and_renders_names_as_text():
    data = make_sparse(120, 150).assign(g=["a", "<b>", "c_1"] * 40, firm=np.arange(120) // 6)
    table = hdscore.ols("y ~ . | firm", data).test("g[T.c_1]").compare()
    expected = smf.ols("y ~ g + C(firm)", data).fit().params["g[T.c_1]"]
    assert table.estimate["no controls"] == pytest.approx(expected)
    assert np.isnan(table.estimate["all controls"]) and "more columns than rows" in str(table)
    assert r"c\_1" in table.as_latex() and "<th>dense</th>" in table.as_html()


@pytest.mark.parametrize("family", ["binomial", "negbin", "cox", "clogit", "mnlogit", "imputed"])
def test_compare_works_in_every_kind_of_model(family):
    if family == "imputed":
        model = hdscore.ols("y ~ .", holed(200, 8, 0.1), missing="impute")
    else:
        data = make_sparse(200, 8, family=family)
        left, keywords = "Surv(y, event)" if family == "cox" else "y", {}
        keywords = {"strata": "stratum"} if family == "clogit" else {}
        model = hdscore.glm(f"{left} ~ .", data, family, **keywords)
    table = model.test("x1[b]" if family == "mnlogit" else "x1").compare()
    assert np.all((table.conf_low < table.estimate) & (table.estimate < table.conf_high))
    assert table.controls.iloc[[0, 3]].tolist() == [0, 7]
