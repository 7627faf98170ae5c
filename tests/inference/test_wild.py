"""tails="wild", beside a transcription that refits every draw, and beside wildboottest."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st

import hdscore
from hdscore import constants
from hdscore.inference import wild_draws
from hdscore.inference.wild_draws import Weights
from tests.inference.clustered import arrays, clustered, formula
from tests.support import CLASSICAL, assert_valid, shared_data, words

pytestmark = pytest.mark.filterwarnings("ignore::hdscore.InferenceWarning")
WILD = {"tails": "wild", **CLASSICAL}
WEBB = np.sqrt([0.5, 1, 1.5]).tolist() + (-np.sqrt([0.5, 1, 1.5])).tolist()


def every_draw(count):
    return np.array(list(itertools.product(WEBB if count < 12 else [1, -1], repeat=count)))


def transcribed(y, X, g, null, weights=None, jackknife=False):
    """The share of all draws whose Wald statistic, of the first columns, reaches the data's."""
    null, roots = np.atleast_1d(null), np.ones(len(y)) if weights is None else np.sqrt(weights)
    y, X, m = roots * y, roots[:, None] * X, len(null)
    y = y - X[:, :m] @ null
    restricted = y - X[:, m:] @ np.linalg.lstsq(X[:, m:], y, rcond=None)[0]
    responses = np.vstack([restricted, every_draw(g.max() + 1)[:, g] * restricted]).T
    coef = (inverse := np.linalg.pinv(X)) @ responses
    residuals, scores = responses - X @ coef, []
    for rows in (g == k for k in range(g.max() + 1)):
        without = np.linalg.pinv(X[~rows])[:m] @ responses[~rows] - coef[:m]
        scores.append(without if jackknife else inverse[:m, rows] @ residuals[rows])
    matrices, moves = np.einsum("gib,gjb->bij", scores, scores), coef[:m].T[:, :, None]
    wald = np.sum(moves * np.linalg.solve(matrices, moves), axis=(1, 2))
    return np.mean(wald[1:] >= wald[0] * (1 - 1e-8))


@pytest.mark.parametrize("count", [4, 12])
@pytest.mark.parametrize("effects", ["", "unit", "year", "unit + year", "site + g"])
def test_it_equals_a_refit_of_every_draw(count, effects):
    data = clustered(count)
    given = *arrays(data, effects), data.g.to_numpy()
    model = hdscore.ols(formula(effects), data, groups="g", var_weights="w")
    for cov_type, null in [("cluster", 0.0), ("CR3", 0.9)]:
        expected = transcribed(*given, null, data.w.to_numpy(), cov_type == "CR3")
        assert model.test("d", null, cov_type=cov_type, **WILD).pvalue == pytest.approx(expected)


def test_rows_are_resampled_where_there_are_no_clusters():
    data = clustered().iloc[::7].iloc[:13]
    test = hdscore.ols(formula(), data).test("d", **WILD)
    assert test.pvalue == pytest.approx(transcribed(*arrays(data), np.arange(13), 0.0))
    assert "restricted wild, all 8,192 draws of Rademacher weights" in words(test)


def test_joint_tests_bootstrap_the_wald_statistic():
    data = clustered(effect=0.1)
    results = hdscore.ols(formula("year"), data, groups="g").fit(**WILD)
    expected = transcribed(*arrays(data, "year"), data.g.to_numpy(), [0.0, 0.1])
    assert results.test(["d", "x"], [0, 0.1], statistic="chi2").pvalue == pytest.approx(expected)
    assert (wald := results.wald_test("d = 0, x = 0.1")).pvalue == pytest.approx(expected)
    assert "all 4,096 draws" in words(wald)


def test_a_contrast_is_the_coefficient_of_a_recoded_model():
    data = clustered()
    contrast = hdscore.ols(formula(), data, groups="g").fit(**WILD).t_test("d - x = 0")
    test = hdscore.ols("y ~ d + I(d + x)", data, groups="g").test("d", **WILD)
    assert contrast.pvalue == pytest.approx(test.pvalue)
    assert contrast.conf_int()[0] == pytest.approx(test.conf_int())


@pytest.mark.parametrize(("family", "effects"), [("binomial", ""), ("poisson", "g + year")])
def test_a_glm_resamples_the_regression_at_the_restricted_fit(family, effects):
    data = clustered(family=family, effect=0.1)
    y, X = arrays(data, effects)
    law = sm.families.Binomial() if family == "binomial" else sm.families.Poisson()
    model = hdscore.glm(formula(effects), data, family, groups="g")
    for null in (0.0, 0.25):
        mean = sm.GLM(y, X[:, 1:], law, offset=null * X[:, 0]).fit(tol=1e-12).mu
        variance = law.variance(mean)
        expected = transcribed((y - mean) / variance, X, data.g.to_numpy(), 0.0, variance)
        assert model.test("d", null, **WILD).pvalue == pytest.approx(expected)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_after_selection_the_interval_inverts_the_test_of_the_default_estimate(family):
    data = hdscore.datasets.make_sparse(120, 150, family)
    model = hdscore.glm("y ~ .", data, family, groups=np.arange(120) // 4)
    results = model.fit(["x1", "x9"], tails="wild", n_boot=999)
    for other in ({}, {"cov_type": "CR3"})[: 2 - (family != "gaussian")]:
        assert model.fit(["x1", "x9"], method="sparse", **other).params.values == pytest.approx(
            model.fit(["x1", "x9"], method="sparse", tails="wild", n_boot=19).params.values
        )
    for name, (low, high) in results.conf_int().iterrows():
        step = 1e-4 * (high - low)
        assert max(results.test(name, k).pvalue for k in (low - step, high + step)) < 0.05 + 1e-9
        assert min(results.test(name, k).pvalue for k in (low + step, high - step)) > 0.05


@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from([6, 12, 40]))
def test_nothing_depends_on_labels_or_the_order_of_rows(seed, count):
    data = clustered(count, seed=seed, size=3)
    other = data.sample(frac=1, random_state=0).assign(
        g=lambda k: (-k.g).astype(str), y=lambda k: -3 * k.y
    )
    first, second = (hdscore.ols(formula(), k, groups="g").test("d", **WILD) for k in (data, other))
    assert first.pvalue == pytest.approx(second.pvalue)
    assert first.conf_int() == pytest.approx(second.conf_int()[::-1] / -3)


def test_frequency_weights_stand_for_rows_that_are_resampled_apart():
    data = clustered(4).assign(count=lambda k: 1 + k.year)
    grouped = hdscore.ols(formula("site"), data, freq_weights="count")
    single = hdscore.ols(formula("site"), data.loc[data.index.repeat(data["count"])])
    first, second = (model.test("d", n_boot=999, **WILD) for model in (grouped, single))
    assert first.conf_int() == pytest.approx(second.conf_int())


def test_the_ways_to_the_scores_agree(monkeypatch):
    data = clustered(20)

    def interval():
        model = hdscore.ols(formula("site + year"), data, groups="g")
        return model.test("d", n_boot=199, **WILD).conf_int()

    expected = interval()
    monkeypatch.setattr(wild_draws, "_KEPT", 1)  # no matrix of the units, and no kept weights
    monkeypatch.setattr(constants, "MOST_FACTORED", 1)
    assert interval() == pytest.approx(expected)


def test_seeds_and_draws():
    model = hdscore.ols(formula(), clustered(20, effect=0.1), groups="g")
    results = model.fit("d", **WILD)
    assert model.test("d", seed=0, **WILD).pvalue == results.pvalues["d"]
    assert model.test("d", seed=1, **WILD).pvalue != results.pvalues["d"]
    assert pickle.loads(pickle.dumps(results)).test("d").pvalue == results.pvalues["d"]
    short = model.test("d", n_boot=99, **WILD)
    assert 100 * short.pvalue == pytest.approx(round(100 * short.pvalue))
    assert "99 draws of Rademacher weights, from the seed 0" in short.methods()
    greater = model.test("d", alternative="greater" if results.params["d"] > 0 else "less", **WILD)
    assert greater.pvalue == pytest.approx(results.pvalues["d"] / 2)


@pytest.mark.parametrize(
    ("units", "webb", "count"),
    [(5, True, 7776), (6, True, 9999), (11, True, 9999), (12, False, 4096), (14, False, 9999)],
)
def test_weights(units, webb, count):
    weights = Weights(units, 9999, 0)
    drawn = np.vstack(list(weights.blocks()))
    assert (weights.webb, weights.count, len(drawn)) == (webb, count, len(weights))
    assert (drawn[0] == 1).all() and len(np.unique(drawn)) == (6 if webb else 2)
    assert np.mean(drawn**2) == pytest.approx(1, abs=0.01)


def test_reports_say_what_ran():
    test = hdscore.poisson(formula(), clustered(8, "poisson"), groups="g").test("d", **WILD)
    assert "restricted wild cluster, 9,999 draws of Webb weights" in words(test)
    assert "Wild Weights: Webb" in words(test.summary())
    for cited in ("Webb, M. D. (2023). Reworking", "Kline, P.", "Roodman, D.", "Cameron, A. C."):
        assert cited in test.methods()
    assert "Student's t" not in test.methods()


def test_the_limits_of_the_draws_are_told():
    two = hdscore.ols(formula(), clustered(2), groups="g").test("d", **WILD)
    assert list(two.conf_int()) == [-np.inf, np.inf]
    assert "below 0.1667, so nothing can be significant at 0.05. So few clusters" in words(two)
    strong = hdscore.ols(formula(), clustered(40, effect=3), groups="g").test("d", **WILD)
    assert strong.pvalue == pytest.approx(1e-4) and "raise n_boot" in words(strong)
    screen = hdscore.ols("y ~ .", hdscore.datasets.make_sparse(40, 110)).fit(
        tails="wild", n_boot=99
    )
    assert "once it is adjusted for 110 tests" in words(screen.summary())
    assert "Found at" not in words(screen.summary()) and "discoveries" not in screen.methods()


@pytest.mark.thorough
def test_it_equals_wildboottest():
    peer = pytest.importorskip("wildboottest.wildboottest", reason="it comes with the bench extra")
    data = clustered()
    y, X = arrays(data)
    boot = peer.WildboottestCL(X, y, data.g.to_numpy(), np.eye(3)[0], 9999, seed=1, parallel=False)
    boot.get_scores("11", impose_null=True)
    boot.get_weights("rademacher")
    for step in ("numer", "denom", "tboot", "vcov", "tstat", "pvalue"):
        getattr(boot, f"get_{step}")()
    ours = hdscore.ols(formula(), data, groups="g").test("d", **WILD)
    # It leaves to rounding whether the two draws that repeat the data are counted.
    assert 0 <= round(4096 * (ours.pvalue - boot.pvalue)) <= 2


@pytest.mark.thorough
def test_it_equals_pyfixest_with_absorbed_effects():
    pytest.importorskip("wildboottest", reason="it comes with the bench extra")
    pyfixest = pytest.importorskip("pyfixest", reason="it comes with the test extra")
    data = clustered()
    theirs = pyfixest.feols(formula("g + year"), data, vcov={"CRV1": "g"})
    with pytest.warns(UserWarning, match="full_enumeration"):
        expected = float(theirs.wildboottest(param="d", reps=9999, seed=1)["Pr(>|t|)"])
    ours = hdscore.ols(formula("g + year"), data, groups="g").test("d", **WILD)
    assert 0 <= round(4096 * (ours.pvalue - expected)) <= 2


def test_donohue_and_levitt():
    data = shared_data("abortion.csv.gz")
    model = hdscore.ols("murder ~ . - state - year | year", data, groups="state")
    assert model.test("abortion", tails="wild").pvalue == pytest.approx(0.013, abs=0.004)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_size_and_power_with_ten_clusters(family):
    def rejects(seed, effect):
        data = clustered(10, family, seed, 12, effect)
        noise = pd.DataFrame(np.random.default_rng([seed, 1]).normal(size=(len(data), 200)))
        model = hdscore.Model(
            data.y, data[["d", "x"]].join(noise.add_prefix("v")), family, groups=data.g
        )
        return model.test("d", tails="wild", n_boot=399, method="sparse").pvalue <= 0.05

    assert_valid(
        [rejects(k, 0) for k in range(400)], 0.05, [rejects(k, 0.8) for k in range(50)], 0.5
    )


def test_tied_residuals_do_not_bring_in_the_order_of_the_rows():
    data = hdscore.datasets.make_sparse(60, 90).assign(y=np.arange(60) % 2)
    first, second = (
        hdscore.ols("y ~ .", k).fit("x9", tails="wild", n_boot=999, method="sparse")
        for k in (data, data.iloc[::-1])
    )
    assert not first.selected and first.pvalues["x9"] == pytest.approx(second.pvalues["x9"])


@pytest.mark.parametrize("effects", ["", " | g"])
def test_a_glm_whose_only_column_is_the_target(effects):
    data = clustered(family="poisson", effect=0.1)
    y, g = data.y.to_numpy(float), data.g.to_numpy()
    X = np.column_stack([data.d, *([pd.get_dummies(g)] if effects else [])])
    mean = data.groupby("g").y.transform("mean").to_numpy() if effects else np.ones(len(y))
    test = hdscore.poisson(f"y ~ d{effects or ' - 1'}", data, groups="g").test("d", **WILD)
    assert test.pvalue == pytest.approx(transcribed((y - mean) / mean, X, g, 0.0, mean))
