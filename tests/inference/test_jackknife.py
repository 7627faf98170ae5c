"""cov_type="CR3", beside refits without each cluster, and beside pyfixest."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import hdscore
from hdscore import constants
from tests.inference.clustered import arrays, clustered, formula
from tests.support import CLASSICAL, words

pytestmark = pytest.mark.filterwarnings("ignore::hdscore.InferenceWarning")
CR3 = {"cov_type": "CR3", **CLASSICAL}
RAW = {"cov_kwds": {"use_correction": False}, **CR3}
LAWS = {"binomial": sm.families.Binomial(), "poisson": sm.families.Poisson()}


def squared_changes(estimate, g):
    changes = [estimate(g != k) - estimate(g >= 0) for k in np.unique(g)]
    return np.transpose(changes) @ changes


def least_squares(y, X, weights=1.0, count=2):
    roots = np.sqrt(weights) * np.ones(len(y))
    return lambda rows: (np.linalg.pinv((X.T * roots).T[rows]) @ (y * roots)[rows])[:count]


@pytest.mark.parametrize("effects", ["", "unit", "year", "unit + year", "site + g", "site + year"])
@pytest.mark.parametrize("size", [3, 20])
def test_it_equals_refits_without_each_cluster(effects, size):
    data = clustered(size=size).groupby("unit").filter(lambda rows: len(rows) > 1)
    model = hdscore.ols(formula(effects), data, groups="g", var_weights="w")
    data = data.loc[(results := model.fit(**RAW)).resid.index]
    expected = squared_changes(least_squares(*arrays(data, effects), data.w.values), data.g.values)
    assert results.cov_params().to_numpy() == pytest.approx(expected)


def test_absorbed_slopes():
    data = clustered(size=12)
    y, X = arrays(data, "site")
    X = np.column_stack([X, X[:, 3:] * data.z.to_numpy()[:, None]])
    results = hdscore.ols("y ~ d + x | site[z]", data, groups="g").fit(**RAW)
    expected = squared_changes(least_squares(y, X), data.g.to_numpy())
    assert results.cov_params().to_numpy() == pytest.approx(expected)


@pytest.mark.parametrize(("family", "effects"), [("binomial", ""), ("poisson", "g + year")])
def test_a_classical_glm_is_refitted_unless_that_takes_too_long(family, effects, monkeypatch):
    data = clustered(8, family)
    (y, X), g = arrays(data, effects), data.g.to_numpy()
    model = hdscore.glm(formula(effects), data, family, groups="g")
    expected = squared_changes(lambda k: sm.GLM(y[k], X[k], LAWS[family]).fit().params[:2], g)
    results = model.fit(**RAW)
    assert results.cov_params().to_numpy() == pytest.approx(expected, rel=1e-5)
    assert results.tvalues.to_numpy() == pytest.approx(results.params / results.bse)
    assert "Newton" not in results.methods()
    monkeypatch.setattr(constants, "MOST_JACKKNIFE_WORK", 0)
    mean = sm.GLM(y, X, LAWS[family]).fit().mu
    variance = LAWS[family].variance(mean)
    expected = squared_changes(least_squares((y - mean) / variance, X, variance), g)
    results = model.fit(**RAW)
    assert results.cov_params().to_numpy() == pytest.approx(expected, rel=1e-5)
    assert "one Newton step" in results.methods()


def test_a_refit_without_a_finite_estimate_gives_way_to_one_step():
    data = clustered(family="binomial").assign(d=lambda k: 1.0 * (k.g < 3))
    data.loc[data.g.isin([1, 2]), "y"] = 1.0
    test = hdscore.logit(formula(), data, groups="g").test("d", **CR3)
    assert 1 < test.bse < 10


@pytest.mark.parametrize(
    ("family", "effects", "weights"),
    [("gaussian", "", None), ("gaussian", "g + year", "w"), ("poisson", "year", None)],
)
def test_it_equals_pyfixest(family, effects, weights):
    pyfixest = pytest.importorskip("pyfixest", reason="pyfixest comes with the test extra")
    data, fit = clustered(6, family), pyfixest.feols if family == "gaussian" else pyfixest.fepois
    theirs = fit(formula(effects), data, vcov={"CRV3": "g"}, weights=weights)
    ours = hdscore.glm(formula(effects), data, family, groups="g", var_weights=weights).fit(**CR3)
    assert ours.bse.to_numpy() == pytest.approx(theirs.se()[["d", "x"]], rel=1e-4)
    if family == "gaussian":
        assert ours.pvalues.to_numpy() == pytest.approx(theirs.pvalue()[["d", "x"]], rel=1e-4)
        assert ours.conf_int().to_numpy() == pytest.approx(theirs.confint().values[-2:], rel=1e-4)


def test_the_factor_of_stata_and_r():
    model = hdscore.ols(formula(), clustered())
    raw, own = (
        model.test("d", cov_kwds={"groups": "g", "use_correction": kind}, **CR3)
        for kind in (False, "jackknife")
    )
    assert own.bse == pytest.approx(raw.bse * np.sqrt(11 / 12))
    assert "is left out, times 0.9167" in own.methods() and "Reworking" not in own.methods()
    assert "CR3 (12 groups)" in words(own)


@pytest.mark.parametrize("name", ["x1", "x9"])
def test_after_selection_the_controls_stay(name):
    data, g = hdscore.datasets.make_sparse(120, 150), np.arange(120) // 6
    options = {"cov_type": "CR3", "cov_kwds": {"use_correction": False}, "method": "sparse"}
    results = hdscore.ols("y ~ .", data, groups=g).fit(name, **options)
    analysis = results._analysis
    r = results._coefficients.core.decorrelated.vectors()
    X = np.column_stack([analysis.fit.whitened(), r])
    slopes = (r.T @ X)[0] * results._coefficients.factor
    coef = least_squares(data.y.to_numpy(), X, count=X.shape[1])
    expected = squared_changes(lambda rows: np.atleast_1d(slopes @ coef(rows)), g)
    assert results.bse[name] ** 2 == pytest.approx(expected[0, 0])
    ratio = abs(results.params[name] / results.bse[name])
    assert results.pvalues[name] == pytest.approx(2 * stats.t.sf(ratio, 19))


def test_contrasts_joint_tests_margins_and_predictions_take_it():
    data = clustered(effect=0.1)
    results = hdscore.ols(formula(), data, groups="g").fit(**RAW)
    matrix = squared_changes(least_squares(*arrays(data), count=3), data.g.to_numpy())
    coef, row = results.params.to_numpy(), np.array([1.0, 2.0, 1.0])
    expected = stats.f.sf(coef @ np.linalg.solve(matrix[:2, :2], coef) / 2, 2, 11)
    assert results.wald_test("d = 0, x = 0").pvalue == pytest.approx(expected)
    assert results.test(["d", "x"], statistic="chi2").pvalue == pytest.approx(expected)
    assert results.t_test("d + 2 * x = 0").sd[0] ** 2 == pytest.approx(
        row[:2] @ matrix[:2, :2] @ row[:2]
    )
    assert results.get_margeff().margeff_se == pytest.approx(results.bse.to_numpy())
    predicted = results.get_prediction({"d": [1.0], "x": [2.0]}).summary_frame()
    assert predicted.mean_se.iloc[0] ** 2 == pytest.approx(row @ matrix @ row)


def test_imputations_are_pooled():
    data = clustered(20).assign(x=lambda k: k.x.where(k.index % 9 > 0))
    model = hdscore.ols(formula(), data, groups="g", missing="impute")
    jackknife, usual = model.test("d", **CR3), model.test("d", **CLASSICAL)
    assert jackknife.estimate == pytest.approx(usual.estimate) and jackknife.bse > usual.bse


def test_one_treated_cluster_has_an_estimate_and_no_error():
    data = clustered().assign(d=lambda k: 1.0 * (k.g == 3) * (k.year > 1))
    model = hdscore.ols(formula("g + year"), data, groups="g")
    with pytest.warns(hdscore.DataWarning, match="'d'.*once a certain cluster is left out"):
        results = model.fit(**CR3)
    assert np.isfinite(results.params["d"]) and np.isnan(results.pvalues["d"])
    assert np.isfinite(results.bse["x"]) and "n/e" in words(results.summary())
    with pytest.raises(hdscore.DataError, match="certain cluster"):
        model.test(["d", "x"], **CR3)
    two = data.assign(d=1.0 * (data.g < 2) * (data.year > 1))
    assert np.isfinite(hdscore.ols(formula("g + year"), two, groups="g").test("d", **CR3).pvalue)


def test_dummies_for_the_clusters_equal_absorbed_effects():
    data = clustered()
    absorbed = hdscore.ols(formula("g"), data, groups="g").test("d", **RAW)
    results = hdscore.ols("y ~ d + x + C(g)", data, groups="g").fit("d", **RAW)
    assert results.bse["d"] == pytest.approx(absorbed.bse)
    with pytest.raises(hdscore.OptionError, match="each cluster has its own effect"):
        results.get_prediction(data.iloc[:2])


def test_effects_whose_leverages_are_unknown_are_refused(monkeypatch):
    monkeypatch.setattr(constants, "MOST_FACTORED", 1)
    with pytest.raises(hdscore.HDScoreError, match="Use tails='wild'"):
        hdscore.ols(formula("site + year"), clustered(), groups="g").test("d", **CR3)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_margins_need_every_coefficient(family):
    data = clustered(family=family)
    dummies = hdscore.glm("y ~ d + x + C(g)", data, family, groups="g").fit("d", **CR3)
    with pytest.raises(hdscore.OptionError, match="each cluster has a dummy"):
        dummies.get_margeff()


def test_margins_move_with_absorbed_effects_as_with_dummies(monkeypatch):
    monkeypatch.setattr(constants, "MOST_JACKKNIFE_WORK", 0)
    data = clustered(family="poisson")
    first, second = (
        hdscore.poisson(k, data, groups="g").fit("d", **RAW).get_margeff().margeff_se
        for k in ("y ~ d + x + C(year)", formula("year"))
    )
    assert first == pytest.approx(second)
