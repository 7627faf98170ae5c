"""What the default's tails promise on any data."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import hdscore
from hdscore.datasets import make_sparse
from hdscore.numerics.roots import falling_roots
from tests.support import (
    CLASSICAL,
    FAMILIES,
    REPEATABLE,
    abundances,
    array_model,
    assert_same,
    model_of,
    mutations,
    skewed_noise,
)

pytestmark = pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")
NAMES = [f"x{k}" for k in range(1, 7)]
awkward = {
    "family": st.sampled_from(FAMILIES),
    "columns": st.sampled_from([abundances, mutations]),
    "seed": st.integers(0, 999),
}


def draw(family, columns, seed, n=100):
    rng = np.random.default_rng(seed)
    return skewed_noise(rng, n, family), columns(rng, n, 110), rng


@pytest.mark.thorough
@given(**awkward, cov_type=st.sampled_from([None, "HC1"]))
def test_an_interval_ends_where_the_test_rejects(family, columns, seed, cov_type):
    y, X, _ = draw(family, columns, seed)
    results = array_model(y, X, family).fit(
        NAMES, method="sparse", cov_type=None if family == "mixedlm" else cov_type
    )
    bounds = results.conf_int(0.1).dropna()
    assert list((bounds[0] > 0) | (bounds[1] < 0)) == list(results.pvalues.dropna() < 0.1)
    for name, ends in bounds[:3].iterrows():
        assert_allclose(results.test(name).conf_int(0.1), ends)
        for end in ends[np.isfinite(ends)]:
            if results.test(name, end).pvalue != pytest.approx(0.1, abs=1e-4):
                # Far out, the p-value can jump where the working distribution degenerates.
                step = 1e-5 * (end - results.params[name])
                inside, outside = (results.test(name, end + k * step).pvalue for k in (-1, 1))
                assert inside > 0.1 > outside


@pytest.mark.thorough
@given(**awkward)
def test_a_contrast_of_one_column_is_its_test(family, columns, seed):
    y, X, _ = draw(family, columns, seed)
    results = array_model(y, X, family).fit(NAMES, method="sparse")
    name = results.pvalues.idxmin()
    contrast = results.t_test(f"2 * {name} = 0")
    assert contrast.pvalue == pytest.approx(results.pvalues[name], rel=1e-5)
    assert_allclose(contrast.conf_int()[0], 2 * results.conf_int().loc[name], rtol=1e-4)


@pytest.mark.thorough
@given(
    family=st.sampled_from(REPEATABLE),
    seed=awkward["seed"],
    tails=st.sampled_from(["auto", "normal"]),
    robust=st.booleans(),
)
def test_frequency_weights_are_repeated_rows_in_joint_tests(family, seed, tails, robust):
    y, X, rng = draw(family, abundances, seed)
    counts = rng.integers(1, 4, 100)
    rows, options = np.repeat(np.arange(100), counts), {"cov_type": "HC0" if robust else None}
    groups = [{}, {}]
    if family == "mixedlm":
        groups, options = [{"groups": index // 4} for index in (np.arange(100), rows)], {}
    models = (
        hdscore.Model(y, X, family, freq_weights=counts, **groups[0]),
        hdscore.Model(y[rows], X[rows], family, **groups[1]),
    )
    short, long = (model.fit(NAMES, method="sparse", tails=tails, **options) for model in models)
    assert_same(short, long, rtol=1e-4)
    for statistic in ("max", "chi2"):
        pvalues = [fit.test(NAMES, statistic=statistic, n_boot=99).pvalue for fit in (short, long)]
        if (family, statistic) == ("mnlogit", "max"):  # its draws agree in distribution only
            pvalues = [f.test(NAMES, statistic="max", n_boot=4999).pvalue for f in (short, long)]
            assert pvalues[0] == pytest.approx(pvalues[1], abs=0.035)
        else:
            assert pvalues[0] == pytest.approx(pvalues[1], rel=1e-3)


@pytest.mark.parametrize(
    "family", [name for name in FAMILIES if name not in ("pairwise", "mixedlm")]
)
@pytest.mark.parametrize(
    "options", [{"cov_type": "HC1"}, {"cov_kwds": {"groups": np.arange(160) // 4}}]
)
def test_sampling_weights_have_no_unit(family, options):
    data = make_sparse(160, 170, family)
    weights = np.random.default_rng(1).uniform(0.5, 1.5, 40).repeat(4)  # one for each matched set
    small, large = (
        model_of(data, family, var_weights=k * weights).fit(NAMES, method="sparse", **options)
        for k in (0.1, 1e3)
    )
    assert_same(small, large)
    assert small.selected == large.selected and small.lam == pytest.approx(large.lam)


def test_rates_with_weights_have_no_unit_and_keep_their_selection():
    rng = np.random.default_rng(0)
    X, years = rng.normal(size=(150, 160)), rng.uniform(20, 60, 150)
    rates = rng.poisson(years * np.exp(0.15 * X[:, 0] - 1)) / years
    models = (hdscore.Model(rates, X, "poisson", var_weights=k * years) for k in (1e-3, 1))
    small, large = (model.fit(NAMES, cov_type="HC3") for model in models)
    assert_same(small, large)
    assert "x1" in small.selected


def test_normal_residuals_keep_the_t_test():
    model = hdscore.ols("y ~ .", make_sparse(120, 150))
    assert_same(model.fit(NAMES), model.fit(NAMES, tails="normal"), rtol=1e-12)


@pytest.mark.parametrize("options", [CLASSICAL, {"method": "paper", "lam": 0.2, "lam_w": 0.2}])
def test_the_paper_and_the_classical_fit_keep_the_plain_reference(options):
    y, X, _ = draw("gaussian", abundances, 0, n=300)
    model = hdscore.Model(y, X[:, :40])
    default, plain, asked = (
        model.fit(tails=tails, **options) for tails in (None, "normal", "auto")
    )
    assert default.tidy().equals(plain.tidy())
    assert np.all(asked.pvalues >= plain.pvalues * (1 - 1e-9))
    assert asked.pvalues.min() > 2 * plain.pvalues.min()


def test_one_outlier_on_one_carrier_is_a_chance_of_one_in_n():
    rng = np.random.default_rng(0)
    y, x = rng.normal(size=200), 1e-3 * rng.normal(size=200)
    y[0], x[0] = 12.0, 1.0
    model = hdscore.Model(y, np.column_stack([x, rng.normal(size=(200, 3))]))
    assert model.test("x1", tails="normal").pvalue < 1e-20
    assert 0.3 / 200 < model.test("x1").pvalue < 3 / 200
    assert "information on 'x1' comes mostly from" in " ".join(str(model.test("x1")).split())
    assert "comes mostly from" not in " ".join(str(model.test("x2")).split())


def test_two_groups_under_a_sandwich_get_welchs_variance_and_few_degrees_of_freedom():
    rng = np.random.default_rng(0)
    x = 1.0 * (np.arange(400) < 5)
    y = stats.norm.ppf((rng.permutation(400) + 0.5) / 400)
    y[:5] = [0.2, 0.9, 1.4, 1.7, 2.3]
    welch = stats.ttest_ind(y[:5], y[5:], equal_var=False)
    test = hdscore.Model(y, x[:, None]).test("x1", cov_type="HC0")
    assert test.pvalue == pytest.approx(welch.pvalue, rel=0.1)


def test_a_rare_variants_odds_ratio_is_near_its_own_fit():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(1000, 1100)), 1.0 * (np.arange(1000) % 20 == 0)
    X[:, 0] = np.isin(np.arange(1000), [0, 20, 40, *range(1, 11)])
    model = hdscore.Model(y, X, "binomial")
    alone = sm.Logit(y, sm.add_constant(X[:, 0])).fit(disp=0).params[1]
    assert model.test("x1", lam=0.5, tails="normal").estimate > 2 * alone
    assert model.test("x1", lam=0.5).estimate == pytest.approx(alone, abs=0.25)


def test_carriers_without_an_event_leave_a_finite_estimate_inside_its_interval():
    rng = np.random.default_rng(0)
    X = np.column_stack([np.arange(200) < 10, rng.normal(size=(200, 220))])
    y = rng.poisson(0.3, 200) * (X[:, 0] == 0)
    test = hdscore.Model(y, X, "poisson").test("x1")
    low, high = test.conf_int()
    assert low < -4 < test.estimate < -1 < high < 1


def test_roots_of_steep_flat_and_rootless_functions():
    def functions(which, x):
        return np.choose(which, [2 - np.exp(np.minimum(5 * x, 50)), np.arctan(30 - x), 1 + 0 * x])

    assert_allclose(falling_roots(functions, np.zeros(3)), [np.log(2) / 5, 30, np.inf], atol=1e-7)
