"""Data that get a warning naming the column, with valid results for the others."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import hdscore
from hdscore.datasets import make_sparse
from tests.support import FAMILIES, assert_same, coefficients, model_of, words

SHAPES = [(100, 150), (400, 10)]


def assert_ruled_out(results, names, reason):
    assert set(results.not_estimable) == set(names)
    assert all(reason in why for why in results.not_estimable.values())
    table = results.tidy().select_dtypes(float)
    assert table.loc[names].isna().all(axis=None)
    assert np.isfinite(table.drop(names)).all(axis=None)
    columns = results.tidy().get("column", table.index.to_series())[names]  # without the class
    assert results.adjusted_pvalues("romano-wolf").drop(columns).notna().all()
    assert results.diagnostics().drop(names).notna().all(axis=None)
    assert re.search("Warnings:.* not estimable", words(results.summary()))
    assert "not estimable" in repr(results.test(names[0]))


@pytest.mark.thorough
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("shape", SHAPES)
def test_constant_column(family, shape):
    data = make_sparse(*shape, family)
    with pytest.warns(hdscore.DataWarning, match="'flat.*constant"):
        results = model_of(data.assign(flat=0.1), family).fit()
    assert_ruled_out(results, coefficients(family, "flat"), "constant")
    assert_same(model_of(data, family).fit(), results)


@pytest.mark.thorough
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("shape", SHAPES)
def test_duplicate_column(family, shape):
    data = make_sparse(*shape, family)
    with pytest.warns(hdscore.DataWarning, match="(?s)'x2.*'copy.*duplicate"):
        results = model_of(data.assign(copy=32 - 1.8 * data.x2), family).fit()
    assert_ruled_out(results, coefficients(family, "x2", "copy"), "duplicate")
    clean = model_of(data, family).fit()
    assert_same(clean, results, names=clean.params.index.drop(coefficients(family, "x2")))


@pytest.mark.thorough
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("parts", [["x1", "x2"], ["x7", "x9"]])
def test_column_that_others_explain(family, shape, parts):
    data = make_sparse(*shape, family)
    with pytest.warns(hdscore.DataWarning, match="'total.*linear combination"):
        results = model_of(data.assign(total=data[parts].sum(axis=1)), family).fit()
    assert_ruled_out(results, coefficients(family, *parts, "total"), "linear combination")
    with pytest.raises(hdscore.DataError, match="'total"):
        results.t_test(" = ".join(coefficients(family, name)[0] for name in ("total", "x5")))


@pytest.mark.parametrize("n", [60, 150, 400])
@pytest.mark.filterwarnings("ignore::hdscore.DataWarning")
def test_a_redundant_control_leaves_a_joint_test_alone(n):
    data = make_sparse(n, 10)
    clean, redundant = (
        hdscore.ols("y ~ .", frame).test(["x4", "x5"], lam_w=0, lam=0 if n != 150 else 0.2)
        for frame in (data, data.assign(total=data.x7 + data.x9))
    )
    assert redundant.pvalue == pytest.approx(clean.pvalue)


@pytest.mark.parametrize("projection", ["lasso", "dantzig", "score"])
def test_explained_column_under_the_papers_projections(projection):
    data = make_sparse(100, 150)
    model = hdscore.ols("y ~ .", data.assign(total=data.x7 + data.x9))
    with pytest.warns(hdscore.DataWarning, match="'total'.*linear combination"):
        results = model.fit(["total", "x1"], method="paper", projection=projection)
    assert_ruled_out(results, ["total"], "linear combination")


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("row", [0, 1, 50])
def test_level_seen_once(shape, row):
    data = make_sparse(*shape).assign(site=np.resize(["a", "b"], shape[0]))
    data.loc[row, "site"] = "z"
    with pytest.warns(hdscore.DataWarning, match=r"site\[T.z\].*seen once"):
        results = hdscore.ols("y ~ .", data).fit(cov_type="HC3")
    assert_ruled_out(results, ["site[T.z]"], "seen once")
    with pytest.warns(hdscore.DataWarning, match=r"Left out.*site\[T.z\]"):
        assert results.test("site").df == 1


def test_column_that_is_constant_within_strata():
    data = make_sparse(120, 150, "cox").assign(site=np.arange(120) % 4)
    with pytest.warns(hdscore.DataWarning, match="'size'"):
        results = model_of(data.assign(size=data.site**2), "cox", strata="site").fit()
    assert_ruled_out(results, ["size"], "strata")


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("complete", [True, False])
def test_separation(shape, complete):
    data = make_sparse(*shape, "binomial")
    data["leak"] = data.y * (1 if complete else np.arange(shape[0]) % 4 > 0)
    with pytest.warns(hdscore.DataWarning, match="separation by .*'leak'"):
        results = hdscore.logit("y ~ .", data).fit()
    table = results.tidy()
    assert results.converged and np.isfinite(table).all(axis=None)
    assert results.params.abs().max() < 20 and results.pvalues["leak"] < 1e-3
    assert (results.pvalues.drop(["leak", "x1", "x2", "x3"]) < 0.001).sum() == 0


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_separation_by_a_column_that_is_not_refitted(method):
    data = make_sparse(100, 150, "binomial")
    data["rare"] = data.y * (np.arange(100) < 8)
    with pytest.warns(hdscore.DataWarning, match="separation by 'rare'"):
        results = hdscore.logit("y ~ .", data).fit(["rare", "x1"], method=method)
    assert np.isfinite(results.tidy()).all(axis=None)


def test_a_full_set_of_dummies():
    dummies = pd.get_dummies(np.arange(100) % 12, prefix="g", dtype=float)
    with pytest.warns(hdscore.DataWarning, match="'g_0'.*linear combination"):
        results = hdscore.ols("y ~ .", make_sparse(100, 30).join(dummies)).fit()
    assert_ruled_out(results, list(dummies), "linear combination")


def test_a_factor_whose_levels_all_matter():
    rng, firm = np.random.default_rng(0), np.arange(1500) % 300
    data = pd.DataFrame({"firm": firm, "x": np.sin(firm) + rng.normal(size=1500)})
    data["y"] = data.x + 2 * np.sin(firm) + rng.normal(size=1500)
    model = hdscore.ols("y ~ x + C(firm)", data)
    theirs = smf.ols("y ~ x + C(firm)", data).fit().conf_int().loc["x"]
    assert model.test("x").conf_int() == pytest.approx(theirs)
    assert model.test("x", unpenalized="firm").conf_int() == pytest.approx(theirs)


def test_monotone_cox_likelihood():
    data = make_sparse(300, 5, "cox")
    data["cured"] = (data.event == 0) & (np.arange(300) % 2 == 0)
    with pytest.warns(hdscore.DataWarning, match="cured.*Separation"):
        results = model_of(data, "cox").fit()
    assert list(results.not_estimable) == ["cured[T.True]"]
    rest = model_of(data[~data.cured].drop(columns="cured"), "cox").fit()
    assert_allclose(results.params[rest.params.index], rest.params, rtol=1e-4)


def test_very_rare_events():
    data = make_sparse(200, 50).assign(y=np.arange(200) < 4)
    with pytest.warns(hdscore.InferenceWarning, match="'y' has very rare events"):
        assert hdscore.logit("y ~ .", data).fit().pvalues.notna().all()


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
def test_response_fitted_exactly(shape, cov_type):
    data = make_sparse(*shape)
    with pytest.warns(hdscore.DataWarning, match="'y' is fitted exactly by 'x1', 'x5'"):
        results = hdscore.ols("y ~ .", data.assign(y=2 * data.x1 - data.x5)).fit(cov_type=cov_type)
    assert_allclose(results.params[["x1", "x5"]], [2, -1])
    assert list(results.pvalues[results.pvalues < 0.5].index) == ["x1", "x5"]


@pytest.mark.parametrize("shape", SHAPES)
def test_overdispersion_names_the_remedy(shape):
    data, rng = make_sparse(*shape, "poisson"), np.random.default_rng(1)
    noisy = hdscore.poisson("y ~ .", data.assign(y=rng.negative_binomial(1, 0.2, shape[0])))
    with pytest.warns(hdscore.InferenceWarning, match="overdispersed.*cov_type='HC3'"):
        noisy.fit("x1")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert noisy.fit("x1", cov_type="HC3").converged
        assert hdscore.poisson("y ~ .", data).fit("x1").converged


def test_few_clusters():
    with pytest.warns(hdscore.InferenceWarning, match="only 8 clusters in 'firm'") as caught:
        hdscore.ols(
            "y ~ .", make_sparse(80, 20).assign(firm=np.arange(80) % 8), groups="firm"
        ).fit()
    assert caught[0].filename == __file__


def test_a_column_of_ones_serves_as_the_intercept():
    data = make_sparse(100, 150).assign(const=1.0)
    results = hdscore.Model(data.y + 50, data.drop(columns="y"), intercept=False).fit()
    assert results.params["const"] == pytest.approx(50, abs=0.5)
    assert results.selected[:3] == ["x1", "x2", "x3"]


@pytest.mark.parametrize("n", [3, 5, 12])
@pytest.mark.parametrize("d", [1, 2, 40])
@pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")
def test_tiny_data_give_numbers_or_a_reason(n, d):
    results = hdscore.ols("y ~ .", make_sparse(n, d)).fit()
    assert set(results.pvalues.index[results.pvalues.isna()]) == set(results.not_estimable)


def test_one_column_is_simple_regression():
    data = make_sparse(15, 1)
    assert hdscore.ols("y ~ x1", data).test("x1").pvalue == pytest.approx(
        smf.ols("y ~ x1", data).fit().pvalues["x1"]
    )


def test_text_response_says_which_level_is_the_event():
    data = make_sparse(100, 20, "binomial")
    worded = hdscore.logit("y ~ .", data.assign(y=pd.Series(["ill", "well"])[data.y].to_numpy()))
    assert_same(worded.fit(), hdscore.logit("y ~ .", data).fit())
    assert "Event: well" in " ".join(str(worded.fit().summary()).split())
