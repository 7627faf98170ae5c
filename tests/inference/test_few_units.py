"""Sandwiches that few units carry: they hold their level, and keep the bootstrap's power."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import hdscore
from hdscore import constants
from hdscore.inference.few_units import ScoreLeverages, matched_df, two_way_df
from hdscore.numerics.cgf import Counted
from tests.support import assert_valid, r_data, shared_data

pytestmark = pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")


def df_of(shares):
    shares = np.asarray(shares, float)
    return matched_df(shares[:, None] / shares.sum(), np.ones(len(shares))).item()


def exact_tail(shares, statistic):
    """P(|t| > statistic) for normal scores, from the eigenvalues and Craig's formula."""
    roots = np.sqrt(shares / (1 - shares))
    values = np.linalg.eigvalsh(
        np.diag(roots**2) - np.outer(roots, roots) * np.sqrt(np.outer(shares, shares))
    )
    sines = np.sin((np.arange(200) + 0.5) * np.pi / 400)
    return np.mean(np.prod(1 + np.outer(statistic**2 / sines**2, values.clip(0)), axis=1) ** -0.5)


@pytest.mark.parametrize("count", [2, 3, 10, 1000])
def test_equal_units_have_their_number_less_one(count):
    assert df_of(np.ones(count)) == pytest.approx(count - 1)
    assert matched_df(np.full((1, 1), 1 / count), np.array([count])) == pytest.approx(count - 1)


@given(st.integers(0, 999), st.integers(3, 60), st.floats(0, 2))
def test_the_degrees_of_freedom_give_nearly_the_exact_critical_value(seed, count, spread):
    shares = np.random.default_rng(seed).lognormal(0, spread, count)
    shares /= shares.sum()
    df = df_of(shares)
    size = exact_tail(shares, stats.t.isf(0.025, df))
    assert 1 <= df + 1e-9 <= count and size < 0.055 and (size > 0.035 or df < 3)
    assert exact_tail(shares, stats.t.isf(1e-4, df)) < 2.1e-4


def test_satterthwaites_would_be_far_too_few_behind_one_leading_unit():
    shares = np.append(0.6, np.full(40, 0.01))
    exact = optimize.brentq(lambda t: exact_tail(shares, t) - 0.05, 1, 20)
    assert stats.t.isf(0.025, df_of(shares)) < 1.1 * exact
    assert stats.t.isf(0.025, 1 / np.sum(shares**2)) > 1.25 * exact


def test_a_two_way_variance_has_degrees_of_freedom_between_those_of_its_ways():
    df = np.array([[5.0] * 3, [40.0] * 3])
    assert_allclose(two_way_df(df, np.array([1, 0.5, 0.1])), [5, 1 / (0.05 + 0.25 / 40), 40])


@pytest.mark.parametrize("fitted", [True, False])
def test_a_clusters_leverage_is_what_the_residuals_lose_of_its_score(fitted):
    rng = np.random.default_rng(0)
    groups = rng.integers(8, size=60)
    X = rng.normal(size=(60, 4)) + rng.normal(size=(8, 4))[groups]
    model = hdscore.Model(rng.normal(size=60), X, groups=groups)
    tails = model.fit(unpenalized=["x1", "x2", "x3", "x4"])._analysis.tails
    columns = np.column_stack([np.ones(60), X])
    if not fitted:
        columns = np.column_stack([columns, rng.normal(size=60) + rng.normal(size=8)[groups]])
    r = np.linalg.pinv(columns)[-1]
    residuals = np.eye(60) - columns @ np.linalg.pinv(columns)
    parts = r * (tails.problem.clusters == np.arange(8)[:, None])
    kept = np.sum((parts @ residuals) ** 2, axis=1) / np.sum(parts**2, axis=1)
    found = ScoreLeverages(tails.problem, tails.covariance.fit, tails.path.start).along(r[:, None])
    assert_allclose(found[:, 0], 1 - kept)


def test_two_treated_clusters_whose_difference_a_control_absorbs():
    groups, rng = np.arange(120) // 10, np.random.default_rng(0)
    X = np.column_stack([groups < 2, 1.0 * (groups == 0) - (groups == 1)])
    responses = rng.normal(size=(60, 120)) + rng.normal(size=(60, 12))[:, groups]
    fits = [hdscore.Model(y, X, groups=groups).fit() for y in responses]
    assert np.mean([fit.pvalues["x1"] < 0.05 for fit in fits]) <= 0.1
    assert np.mean([fit.wald_pvalues["x1"] < 0.05 for fit in fits]) > 0.4


def treated_panel(rng, units, treated=1, periods=8):
    unit, period = np.divmod(np.arange(units * periods), periods)
    data = pd.DataFrame(rng.normal(size=(len(unit), 2)), columns=["y", "x"])
    data = data.assign(unit=unit, period=period, arm=1.0 * (unit < treated))
    return data.assign(d=data.arm * (period >= periods // 2), n=rng.poisson(5, len(unit)))


@pytest.mark.parametrize(("family", "response"), [("gaussian", "y"), ("poisson", "n")])
@pytest.mark.parametrize(("units", "treated"), [(5, 1), (40, 1), (40, 2)])
def test_few_treated_clusters_get_the_same_test_with_absorbed_effects_as_with_dummies(
    family, response, units, treated
):
    data = treated_panel(np.random.default_rng(0), units, treated, periods=24)
    absorbed, dummies = (
        hdscore.glm(f"{response} ~ d + x {effects}", data, family, groups="unit").test("d")
        for effects in ("| unit + period", "+ C(unit) + C(period)")
    )
    assert_allclose(absorbed.conf_int(), dummies.conf_int(), atol=0.02 * np.ptp(dummies.conf_int()))


def test_the_interval_does_not_jump_as_a_cluster_comes_to_hold_half_of_a_score():
    data = treated_panel(np.random.default_rng(0), 40, treated=3, periods=24)
    widths = []
    for dose in (1.35, 1.5):  # the first unit then holds 48% and 53% of the squared doses
        dosed = data.assign(d=data.d * np.where(data.unit == 0, dose, 1))
        absorbed, dummies = (
            hdscore.ols(f"y ~ d + x {effects}", dosed, groups="unit").test("d").conf_int()
            for effects in ("| unit + period", "+ C(unit) + C(period)")
        )
        widths.append(np.ptp(absorbed) / np.ptp(dummies))
    assert_allclose(widths, 1, atol=0.03)


@pytest.mark.parametrize(
    ("family", "formula"),
    [
        ("gaussian", "y ~ arm + x | period"),
        ("ordinal", "np.digitize(y, [-0.5, 0.5]) ~ arm + x"),
        ("cox", "Surv(np.exp(y), n > 2) ~ arm + x"),
    ],
)
def test_a_lone_treated_cluster_does_not_pass_for_free_of_noise(family, formula):
    # Its residuals sum to 0, so the sandwich sees a hundredth of the variance.
    rng = np.random.default_rng(0)
    models = (
        hdscore.glm(formula, treated_panel(rng, 100), family, groups="unit") for _ in range(20)
    )
    fits = [model.fit() for model in models]
    assert np.median([fit.wald_pvalues["arm"] for fit in fits]) < 0.001
    assert np.median([fit.pvalues["arm"] for fit in fits]) > 0.3


def test_the_rough_leverages_of_large_fits_are_close_on_ordinary_clusters(monkeypatch):
    rng, groups = np.random.default_rng(0), np.arange(300) % 30
    X = rng.normal(size=(300, 5)) + rng.normal(size=(30, 5))[groups]
    model = hdscore.Model(X[:, 0] / 5 + rng.normal(size=300), X, groups=groups)
    exact = model.fit().tvalues
    monkeypatch.setattr(constants, "MOST_LEVERAGE_CELLS", 0)
    rough = model.fit().tvalues
    assert_allclose(rough, exact, rtol=0.05)
    assert not rough.equals(exact)


@pytest.mark.parametrize(("chance", "cases"), [(0.05, 0), (0.3, 0), (0.3, 12), (0.5, 12)])
def test_a_sandwich_of_carriers_that_are_all_alike_is_restored(chance, cases):
    ones = np.ones((12, 1))
    cgf = Counted(ones, ones, ones * np.log(chance / (1 - chance)), 0 * ones, ones[:, 0])
    size = abs(cases - 12 * chance) / np.sqrt(cgf.variance)
    assert cgf.restored(np.zeros(1), size) >= 1


@given(st.floats(0.01, 100), st.floats(0, 2), st.floats(0.1, 5))
def test_what_is_restored_does_not_depend_on_the_working_variance(factor, ratio, size):
    ones = np.ones((30, 1))
    restored = Counted(ones, ones, -ones, 0 * ones, ones[:, 0]).restored
    other = restored(np.array([ratio / factor]), np.array([size / np.sqrt(factor)]))
    assert_allclose(factor * other, restored(np.array([ratio]), np.array([size])))


def test_a_target_is_tested_alike_whether_or_not_it_was_selected():
    rng, groups = np.random.default_rng(3), np.arange(200) % 8
    X = rng.normal(size=(200, 30))
    model = hdscore.Model(0.2 * X[:, 0] + rng.normal(size=200), X, groups=groups)
    left_out, fitted = (model.fit(lam=10.0, lam_w=0.9, unpenalized=k) for k in ([], ["x1"]))
    assert left_out.pvalues["x1"] == pytest.approx(fitted.pvalues["x1"], rel=0.1)
    assert left_out.pvalues["x1"] < left_out.wald_pvalues["x1"] / 2


def test_donohue_and_levitts_estimate_gets_about_the_wild_bootstraps_pvalue():
    data, formula = shared_data("abortion.csv.gz"), "murder ~ . - state - year | year"
    assert 0.006 < hdscore.ols(formula, data, groups="state").test("abortion").pvalue < 0.026

    columns = pd.get_dummies(data.drop(columns=["state", "murder"]), columns=["year"])
    slopes = np.linalg.lstsq(columns.to_numpy(float), data.murder, rcond=None)[0]
    fitted, states = columns.to_numpy(float) @ slopes, pd.factorize(data.state)[0]
    truth, false, found = slopes[columns.columns.get_loc("abortion")], [], []
    for seed in range(40):
        signs = np.random.default_rng(seed).choice([-1, 1], 48)[states]
        redrawn = data.assign(murder=fitted + signs * (data.murder - fitted))
        results = hdscore.ols(formula, redrawn, groups="state").fit("abortion")
        false.append(results.test("abortion", truth).pvalue < 0.05)
        found.append(results.pvalues["abortion"] < 0.05)
    assert_valid(false, 0.05, found, 0.7)  # the bootstrap's power is 0.8


@pytest.mark.thorough
@pytest.mark.parametrize(("effects", "power"), [("year", 0.6), ("firm", 0.36)])
def test_grunfelds_ten_firms_have_the_wild_bootstraps_power(effects, power):
    data, false, found = r_data("plm", "Grunfeld"), [], []
    dummies = pd.get_dummies(data[effects.split(" + ")].astype(str))
    r = np.linalg.pinv(np.column_stack([data.value, data.capital, dummies]).astype(float))[0]
    truth = 3.5 * np.linalg.norm(r)
    for seed in range(100):
        data["inv"] = truth * data.value + np.random.default_rng(seed).normal(size=200)
        results = hdscore.ols(f"inv ~ value + capital | {effects}", data, groups="firm").fit()
        false.append(results.test("value", truth).pvalue < 0.05)
        found.append(results.pvalues["value"] < 0.05)
    assert_valid(false, 0.05, found, power)
