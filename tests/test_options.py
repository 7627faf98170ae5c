"""Bad options get an error with the cause and the remedy."""

import numpy as np
import pytest

import hdscore
from hdscore.datasets import make_sparse


@pytest.fixture(scope="module")
def model():
    return hdscore.ols("y ~ .", make_sparse(40, 60))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "magic"}, "'auto', 'adaptive', 'sparse', 'dense', 'paper'"),
        ({"lamda": 1}, "Did you mean 'lam'"),
        ({"lam": -1}, "at least 0"),
        ({"lam_w": np.nan}, "lam_w=nan"),
        ({"lam": 0}, "40 rows and 61 columns"),
        ({"lam_w": 0}, "more rows than columns"),
        ({"lam": 1e-6}, "Raise lam"),
        ({"penalty": "ridge"}, "'scad'"),
        ({"tails": "heavy"}, "'auto', 'normal'"),
        ({"refit": "yes"}, "True or False"),
        ({"cov_type": "HC4"}, "'HC3'"),
        ({"cov_type": "cluster"}, "Pass groups="),
        ({"cov_kwds": {"maxlags": 2}}, "no option 'maxlags'"),
        ({"cov_kwds": {"groups": np.arange(40)}, "cov_type": "HC1"}, "cov_type='cluster'"),
        ({"scale": 0}, "positive"),
        ({"scale": 1, "cov_type": "HC0"}, "no role"),
        ({"solver": "glmnet", "penalty": "mcp"}, "only the lasso"),
        ({"n_jobs": 0}, "or -1"),
        ({"seed": 0.5}, "whole number"),
        ({"unpenalized": "x*"}, "fewer columns"),
        ({"targets": []}, "no targets"),
        ({"targets": "x111"}, "Did you mean 'x11'"),
    ],
)
def test_fit(model, options, message):
    with pytest.raises(hdscore.HDScoreError, match=message) as caught:
        model.fit(**options)
    assert isinstance(caught.value, ValueError)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.test("x1", alternative="up"), "'greater'"),
        (lambda r: r.test("x1", value=[1, 2]), "one for each column"),
        (lambda r: r.test("x*", statistic="chi2"), "statistic='max'"),
        (lambda r: r.test(["x1", "x2"], 0, "less", "chi2"), "always two-sided"),
        (lambda r: r.test(["Intercept", "x1"]), "wald_test"),
        (lambda r: r.test("x*").conf_region(), "simultaneous"),
        (lambda r: r.conf_int(95), "between 0 and 1"),
        (lambda r: r.adjusted_pvalues("fwer"), "'romano-wolf'"),
        (lambda r: r.t_test("x1 - x222 = 0"), "Did you mean 'x22'"),
        (lambda r: r.t_test("x1 * x2 = 0"), "cannot be read"),
        (lambda r: r.t_test("x1 - x1"), "contrast"),
        (lambda r: r.t_test([1, 2]), "a column for each"),
        (lambda r: r.wald_test(np.eye(60)), "statistic='max'"),
        (lambda r: r.summary(top=0), "at least 1"),
        (lambda r: r.predict(offset=np.ones(40)), "new rows"),
    ],
)
def test_results(model, call, message):
    with pytest.raises(hdscore.HDScoreError, match=message):
        call(model.fit())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: hdscore.ols("y ~ .", d, weights="x1"), "var_weights"),
        (lambda d: hdscore.ols("y ~ .", d, exposure=np.ones(30)), "exposure does not apply"),
        (lambda d: hdscore.ols("y ~ .", d, strata=np.arange(30) % 2), "strata does not apply"),
        (lambda d: hdscore.poisson("y ~ .", d), "'y' has negative values"),
        (lambda d: hdscore.cox("y ~ .", d, ties="exact"), "'efron'"),
        (lambda d: hdscore.poisson("I(y * y) ~ .", d).fit(scale=2), "has none"),
        (lambda d: hdscore.poisson("I(y * y) ~ .", d).fit(solver="glmnet"), "not poisson"),
        (lambda d: hdscore.glm("y ~ .", d, hdscore.families.Family), "Define loss"),
        (lambda d: hdscore.ols("y ~ .", d, groups=np.zeros(30)).fit(), "one cluster"),
        (lambda d: hdscore.ols("y ~ .", d, offset=d.y), "Check the offset"),
        (lambda d: hdscore.SCAD(2), "a > 2"),
    ],
)
def test_models(call, message):
    with pytest.raises(hdscore.HDScoreError, match=message):
        call(make_sparse(30, 4))


def test_an_explicit_option_beats_the_method(model):
    printed = model.fit("x1", method="paper", lam=0.3, lam_w=0.2, refit=True, projection="auto")
    assert printed.params["x1"] == pytest.approx(model.fit("x1", lam=0.3, lam_w=0.2).params["x1"])
    assert not printed.use_t


def test_one_sided_tests(model):
    both, greater, less = (model.test("x1", 0.5, side) for side in ("two-sided", "greater", "less"))
    assert greater.pvalue + less.pvalue == pytest.approx(1)
    assert both.pvalue == pytest.approx(2 * min(greater.pvalue, less.pvalue))
    assert list(greater.conf_int(0.05)) == [both.conf_int(0.1)[0], np.inf]
    assert model.test("x1", both.conf_int()[1]).pvalue == pytest.approx(0.05)


def test_formulas_see_the_callers_functions():
    def twice(values):
        return 2 * values

    data = make_sparse(50, 2)
    doubled = hdscore.ols("y ~ twice(x1)", data).fit().params.iloc[0]
    assert doubled == pytest.approx(hdscore.ols("y ~ x1", data).fit().params.iloc[0] / 2)
