"""Without penalties, on more rows than columns, the answers are statsmodels'."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import hdscore
from tests.support import CLASSICAL, GLMS, model_of, spelt, uneven

RIGHT = spelt(6)
THEIRS = {"gaussian": smf.ols, "binomial": smf.logit, "poisson": smf.poisson}
LINKS = {
    "gaussian": sm.families.Gaussian,
    "binomial": sm.families.Binomial,
    "poisson": sm.families.Poisson,
}


def fit_theirs(family, formula, data, **options):
    quiet = {} if family == "gaussian" else {"disp": 0, "tol": 1e-12}
    return THEIRS[family](formula, data).fit(**quiet, **options)


def assert_matches(mine, theirs, intervals=True):
    names = mine.params.index
    assert_allclose(mine.params, theirs.params[names], rtol=1e-6)
    assert_allclose(mine.bse, theirs.bse[names], rtol=1e-6)
    if intervals:
        assert_allclose(mine.conf_int(0.1), theirs.conf_int(0.1).loc[names], rtol=1e-6)
        assert_allclose(mine.wald_pvalues, theirs.pvalues[names], rtol=1e-4)


@pytest.mark.parametrize("family", GLMS)
@pytest.mark.parametrize("formula", [f"y ~ {RIGHT}", "y ~ 0 + x1 + x2 + x4", "y ~ g * x1 + x5"])
def test_estimates_errors_and_intervals(family, formula):
    data = uneven(110, 6, family).assign(g=np.resize(list("abc"), 110))
    model = hdscore.glm(formula, data, LINKS[family]())
    mine, theirs = model.fit(model.exog_names, **CLASSICAL), fit_theirs(family, formula, data)
    assert_matches(mine, theirs)
    assert_allclose(mine.cov_params(), theirs.cov_params(), rtol=1e-5)
    assert_allclose(mine.fittedvalues, theirs.predict(), rtol=1e-6)
    assert_allclose(mine.resid, data.y - theirs.predict(), atol=1e-6)
    assert_allclose(mine.penalized_params, theirs.params, rtol=1e-6)
    assert (mine.nobs, mine.df_resid) == (theirs.nobs, theirs.df_resid)


@pytest.mark.parametrize("projection", ["auto", "dantzig", "lasso", "truncated"])
def test_every_projection_is_classical_at_zero(projection):
    data = uneven(60, 6)
    mine = hdscore.ols("y ~ .", data).fit(projection=projection, **CLASSICAL)
    theirs = smf.ols(f"y ~ {RIGHT}", data).fit()
    assert_matches(mine, theirs)
    assert_allclose(mine.pvalues, theirs.pvalues[1:], rtol=1e-6)
    assert mine.scale == pytest.approx(theirs.scale)


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "HC2", "HC3"])
def test_sandwich_errors(cov_type):
    data = uneven(80, 6, "sandwich")
    mine = hdscore.ols("y ~ .", data).fit(cov_type=cov_type, **CLASSICAL)
    theirs = smf.ols(f"y ~ {RIGHT}", data).fit(cov_type=cov_type, use_t=True)
    assert_matches(mine, theirs)
    assert_allclose(mine.tvalues, theirs.tvalues[1:], rtol=1e-6)
    joint = mine.test(["x4", "x5"])
    assert joint.pvalue == pytest.approx(float(theirs.f_test("x4 = 0, x5 = 0").pvalue))


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize(("cov_type", "power"), [("HC0", 0), ("HC2", 1), ("HC3", 2)])
def test_glm_sandwich_errors(family, cov_type, power):
    data = uneven(150, 6, family)
    theirs = smf.glm(f"y ~ {RIGHT}", data, family=LINKS[family]()).fit(tol=1e-13)
    leverage = theirs.get_influence().hat_matrix_diag
    scores = theirs.model.score_obs(theirs.params) / (1 - leverage)[:, None] ** (power / 2)
    expected = np.linalg.norm(scores @ theirs.cov_params().to_numpy(), axis=0)
    mine = model_of(data, family).fit(cov_type=cov_type, **CLASSICAL)
    assert_allclose(mine.bse, expected[1:], rtol=1e-6)


@pytest.mark.parametrize("family", GLMS)
@pytest.mark.parametrize("corrected", [True, False])
def test_cluster_errors(family, corrected):
    data = uneven(200, 6, family).assign(firm=np.arange(200) % 40)
    keywords = {"groups": data.firm, "use_correction": corrected}
    theirs = fit_theirs(
        family, f"y ~ {RIGHT}", data, cov_type="cluster", cov_kwds=keywords, use_t=True
    )
    model = hdscore.glm(f"y ~ {RIGHT}", data, family)
    assert_matches(model.fit(cov_type="cluster", cov_kwds=keywords, **CLASSICAL), theirs)
    if corrected:
        assert_matches(model_of(data, family, groups="firm").fit(**CLASSICAL), theirs)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("method", ["auto", "paper"])
@pytest.mark.parametrize("tested", [["x1"], ["x5"], ["x3", "x4", "x5"]])
def test_score_test_under_the_null_is_raos(family, method, tested):
    data = uneven(150, 6, family)
    kept = sm.add_constant(data.drop(columns=["y", *tested]))
    restricted = sm.GLM(data.y, kept, LINKS[family]()).fit(tol=1e-13)
    statistic, pvalue, *_ = restricted.score_test(exog_extra=data[tested].to_numpy())
    mine = model_of(data, family).test(tested, nuisance="null", method=method, **CLASSICAL)
    squared = mine.statistic**2 if len(tested) == 1 else mine.statistic
    assert squared == pytest.approx(np.ravel(statistic)[0], rel=1e-6)
    assert mine.pvalue == pytest.approx(np.ravel(pvalue)[0], rel=1e-5)


@pytest.mark.parametrize("family", GLMS)
@pytest.mark.parametrize("keyword", ["freq_weights", "var_weights", "offset"])
def test_weights_and_offsets(family, keyword):
    data, rng = uneven(120, 6, family), np.random.default_rng(3)
    values = rng.integers(1, 4, 120) if keyword == "freq_weights" else rng.uniform(0.5, 1.5, 120)
    theirs = smf.glm(f"y ~ {RIGHT}", data, family=LINKS[family](), **{keyword: values})
    mine = model_of(data.assign(w=values), family, **{keyword: "w"})
    assert_matches(
        mine.fit(mine.exog_names, **CLASSICAL), theirs.fit(tol=1e-13, use_t=family == "gaussian")
    )


def test_default_estimates_are_least_squares_from_ten_rows_a_column():
    data = uneven(60, 6)
    theirs = smf.ols(f"y ~ {RIGHT}", data).fit()
    assert_allclose(hdscore.ols("y ~ .", data).fit().params, theirs.params[1:])


def test_exposure():
    data, years = uneven(120, 6, "poisson"), np.linspace(1, 1.5, 120)
    theirs = smf.poisson(f"y ~ {RIGHT}", data, exposure=years).fit(disp=0, tol=1e-12)
    mine = hdscore.poisson("y ~ .", data.assign(years=years), exposure="years").fit(**CLASSICAL)
    assert_matches(mine, theirs)
    new = data[:4].assign(years=7.0)
    assert_allclose(mine.predict(new), theirs.predict(new, exposure=new.years), rtol=1e-6)


@pytest.mark.parametrize("response", ["s + f", "cbind(s, f)"])
def test_binomial_counts(response):
    data, rng = uneven(90, 6).drop(columns="y"), np.random.default_rng(4)
    trials = rng.integers(1, 9, 90)
    data["s"] = rng.binomial(trials, 1 / (1 + np.exp(-data.x1 / 3)))
    data["f"] = trials - data.s
    theirs = smf.glm(f"s + f ~ {RIGHT}", data, family=LINKS["binomial"]()).fit(tol=1e-13)
    assert_matches(hdscore.logit(f"{response} ~ .", data).fit(**CLASSICAL), theirs)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("stratified", [False, True])
def test_cox(ties, stratified):
    data = uneven(140, 6, "cox")
    data["y"] = np.ceil(data.y * 4)
    strata = np.arange(140) % 3 if stratified else None
    theirs = sm.PHReg(data.y, data.iloc[:, 2:], data.event, strata=strata, ties=ties).fit(tol=1e-12)
    mine = hdscore.cox("Surv(y, event) ~ .", data, ties=ties, strata=strata).fit(**CLASSICAL)
    assert_allclose(mine.params, theirs.params, rtol=1e-6)
    assert_allclose(mine.bse, theirs.bse, rtol=1e-6)
    assert_allclose(mine.conf_int(), theirs.conf_int(), rtol=1e-6)
    assert_allclose(mine.tidy()["hazard_ratio"], np.exp(theirs.params), rtol=1e-6)


def test_cox_cluster_errors():
    data, groups = uneven(160, 6, "cox"), np.arange(160) % 40
    theirs = sm.PHReg(data.y, data.iloc[:, 2:], data.event).fit(groups=groups, tol=1e-12)
    model = model_of(data, "cox", groups=groups)
    plain = model.fit(cov_kwds={"use_correction": False}, **CLASSICAL)
    assert_allclose(plain.bse, theirs.bse, rtol=1e-6)
    assert_allclose(model.fit(**CLASSICAL).bse, theirs.bse * np.sqrt(40 / 39), rtol=1e-6)


def test_pairwise_is_logistic_regression_on_pairs():
    data = uneven(50, 4)
    X, y, n = data.iloc[:, 1:].to_numpy(), data.y.to_numpy(), 50
    i, k = np.triu_indices(n, 1)
    pairs, flip = (y[i] - y[k])[:, None] * (X[i] - X[k]), np.arange(len(i)) % 2
    theirs = sm.Logit(flip, pairs * (2 * flip - 1)[:, None]).fit(disp=0, tol=1e-12)
    mine = hdscore.pairwise("y ~ .", data).fit(**CLASSICAL)
    assert_allclose(mine.params, theirs.params, rtol=1e-6)
    by_row = np.zeros((n, 4))
    for rows in (i, k):  # Hoeffding's projection: each pair counts for both of its rows
        np.add.at(by_row, rows, theirs.model.score_obs(theirs.params))
    assert_allclose(mine.bse, np.linalg.norm(by_row @ theirs.cov_params(), axis=0), rtol=1e-6)


def test_contrasts():
    data = uneven(70, 6)
    mine = hdscore.ols("y ~ .", data).fit(["x2", "x1"], **CLASSICAL)
    theirs = smf.ols(f"y ~ {RIGHT}", data).fit()
    matrix = np.array([[1, 0, 2, 0, 0, 0, -1], [0, 1, 0, 0, 3, 0, 0.0]])
    for given in ("x1 - x2 = 0", "x1 = 2 * x4 + 1, Intercept = x6", matrix, (matrix, [1, 2])):
        got, expected = mine.t_test(given), theirs.t_test(given)
        for part in ("effect", "sd", "tvalue", "pvalue"):
            assert_allclose(np.ravel(getattr(got, part)), np.ravel(getattr(expected, part)), 1e-6)
        assert_allclose(got.conf_int(), expected.conf_int(), rtol=1e-6)
        got, expected = mine.wald_test(given), theirs.wald_test(given, scalar=True)
        assert_allclose([got.statistic, got.pvalue], [expected.statistic, expected.pvalue], 1e-6)
    assert_allclose(mine.t_test([1, -1]).effect, theirs.t_test("x2 - x1").effect)
    assert "x1 - x2 = 0" in repr(mine.t_test("x1 = x2"))
    assert "F(2, 63)" in repr(mine.wald_test(["x1 = 0", "x2 = 0"]))


def test_tests_by_term_are_the_f_tests():
    data = uneven(90, 3).assign(g=np.resize(list("abcd"), 90))
    mine = hdscore.ols("y ~ g + x1 + x3", data).fit(**CLASSICAL).test_terms()
    theirs = sm.stats.anova_lm(smf.ols("y ~ g + x1 + x3", data).fit(), typ=2)
    assert_allclose(mine["p_value"], theirs["PR(>F)"][mine.index], rtol=1e-6)
    assert list(mine["columns"]) == [3, 1, 1]


@pytest.mark.parametrize("family", GLMS)
def test_predictions(family):
    data = uneven(100, 6, family).assign(g=np.resize(list("abc"), 100))
    formula, new = "y ~ g + center(x1) + x2 + x3 + x4", data[:2][::-1]
    mine = hdscore.glm(formula, data, family).fit(**CLASSICAL)
    if family == "gaussian":
        theirs = smf.ols(formula, data).fit()
    else:
        theirs = smf.glm(formula, data, family=LINKS[family]()).fit(tol=1e-13)
    expected = theirs.get_prediction(new).summary_frame(0.1).set_axis(new.index)
    pd.testing.assert_frame_equal(mine.get_prediction(new).summary_frame(0.1), expected, rtol=1e-6)
    assert_allclose(mine.predict(new), theirs.predict(new), rtol=1e-6)


@pytest.mark.parametrize("family", GLMS)
def test_default_on_tall_collinear_data_is_classical(family):
    data = uneven(200, 3, family).assign(age=np.linspace(40, 60, 200))
    formula = "y ~ age + I(age**2) + I(age**3) + x1 * x2 * age"
    theirs = smf.glm(formula, data, family=LINKS[family]()).fit(tol=1e-13)
    model = hdscore.glm(formula, data, family)
    assert_matches(model.fit(), theirs, intervals=False)  # these invert the score test
    assert_matches(model.fit(tails="normal"), theirs, intervals=family != "gaussian")


@pytest.mark.parametrize("seed", range(4))
def test_nearly_equal_controls_leave_a_joint_test_its_members(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_normal((300, 4)), columns=["y", "a", "b", "base"])
    # The twins differ only in directions that explain nothing of y, so they change little.
    apart = np.linalg.qr(np.c_[np.ones(300), data.y, rng.standard_normal((300, 20))])[0][:, 2:]
    twins = pd.DataFrame(data[["base"]].to_numpy() + np.geomspace(2e-7, 2e-4, 20) * apart)
    ours = hdscore.ols("y ~ .", data.join(twins.add_prefix("x"))).test(["a", "b"], **CLASSICAL)
    assert "duplicate" in str(ours.diagnostics())
    theirs = smf.ols("y ~ a + b + base", data).fit().f_test("a, b")
    assert ours.df == 2 and ours.pvalue == pytest.approx(theirs.pvalue, abs=0.03)
