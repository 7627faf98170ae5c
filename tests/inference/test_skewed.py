"""Seeded simulations and real data on which a normal reference goes wrong.

`allowance` states the Monte Carlo error that each rate is allowed.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hdscore
from benchmarks.sweep import trial
from benchmarks.sweep.grid import Design
from hdscore.inference import saddlepoint_tails
from tests.support import (
    abundances,
    assert_rate,
    assert_valid,
    covers,
    mutations,
    r_data,
    shared_data,
    skewed_noise,
    with_marker,
)

quietly = pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")


def streams(count):
    return (np.random.default_rng([7, seed]) for seed in range(count))


def discovers(model, **options):
    return model.fit(**options).adjusted_pvalues("holm").min() < 0.05


@quietly
@pytest.mark.parametrize(
    ("family", "columns", "n"),
    [("cox", abundances, 100), ("gaussian", mutations, 200), ("binomial", abundances, 200)],
)
@pytest.mark.slow
def test_pure_noise_gives_no_discovery(family, columns, n):
    models = [
        hdscore.Model(skewed_noise(rng, n, family), columns(rng, n, 300), family)
        for rng in streams(80)
    ]
    found = [discovers(with_marker(model)) for model in models[:5]]
    assert_valid([discovers(model) for model in models], 0.05, found, 0.8)
    assert np.mean([discovers(model, tails="normal") for model in models[:40]]) > 0.2


@quietly
def test_spiky_columns_are_not_selected_by_chance_and_real_ones_are_found():
    false, found, picked = [], [], []
    for rng in streams(60):
        X = abundances(rng, 200, 200)
        X[:, 0] = np.arange(200) < 15
        results = hdscore.Model(4 * X[:, 0] + rng.lognormal(size=200), X).fit()
        adjusted = results.adjusted_pvalues("romano-wolf", n_boot=199)
        false.append(adjusted.iloc[1:].min() < 0.05)
        found.append(results.pvalues["x1"] < 0.01)
        picked.append(len(set(results.selected) - {"x1"}))
    assert_valid(false, 0.05, found, 0.7)
    assert np.mean(picked) < 1


@quietly
@pytest.mark.slow
def test_shuffled_times_on_real_interactions():
    data, found = r_data("survival", "pbc").drop(columns="id").dropna(), []
    X = hdscore.cox("Surv(time, status == 2) ~ (.)^2", data).exog
    for rng in streams(50):
        y = rng.permutation(np.column_stack([data.time, data.status == 2]))
        found.append(discovers(hdscore.Model(y, X, "cox")))
    real = hdscore.Model(np.column_stack([data.time, data.status == 2]), X, "cox")
    assert_valid(found, 0.05, [real.test("*").pvalue < 0.05], 1)


@quietly
@pytest.mark.slow
def test_overdispersed_counts_with_hc3():
    estimates, covered = [], []
    for rng in streams(140):
        X = rng.standard_normal((200, 300))
        y = rng.negative_binomial(1, 1 / (1 + np.exp(3 + 0.5 * (X[:, 0] + X[:, 4] - X[:, 8]))))
        test = hdscore.Model(y, X, "poisson").test("x1", method="sparse", cov_type="HC3")
        estimates.append(test.estimate)
        covered.append(covers(test.conf_int(), 0.5))
    assert np.mean(estimates) == pytest.approx(0.5, abs=0.038)  # 3.3 errors of the mean
    assert_rate(covered, 0.95)


@pytest.mark.slow
def test_twenty_columns_in_a_hundred_clusters():
    names, rejected, found = [f"x{k}" for k in range(6, 26)], [], []
    for number, rng in enumerate(streams(200)):
        X = rng.standard_normal((600, 25))
        y = X[:, :3].sum(axis=1) + rng.standard_normal(600)
        results = hdscore.Model(y, X, groups=np.arange(600) % 100).fit("x1", method="sparse")
        rejected.append(results.test(names).pvalue < 0.05)
        if number < 30:
            found.append(results.test(names, value=0.06).pvalue < 0.05)
            assert results.wald_test(", ".join(names)).pvalue == pytest.approx(
                results.test(names).pvalue, abs=0.1
            )
    assert_valid(rejected, 0.05, found, 0.7)


@pytest.mark.slow
def test_robust_cox_maximum():
    names, rejected, found = [f"x{k}" for k in range(131, 161)], [], []
    for rng in streams(150):
        X = rng.standard_normal((150, 160))
        y = np.column_stack([rng.exponential(np.exp(-X[:, :3].sum(1) / 2)), rng.random(150) < 0.8])
        results = hdscore.Model(y, X, "cox").fit("x1", method="sparse", cov_type="HC0")
        rejected.append(results.test(names, n_boot=199).pvalue <= 0.05)
        if len(found) < 10:
            found.append(results.test(["x1", *names], n_boot=199).pvalue <= 0.05)
    assert_valid(rejected, 0.05, found, 0.5)


@quietly
@pytest.mark.parametrize("cause", ["components", "unpenalized"])
def test_separation_leaves_an_ordinary_level(cause):
    rng = np.random.default_rng(0)
    y = 1.0 * (np.arange(40) < 15)
    X = rng.normal(size=(40, 400)) + (cause == "components") * np.outer(y, rng.normal(0, 1.5, 400))
    X[:, 0] += 12 * y
    options = {"unpenalized": "x1"} if cause == "unpenalized" else {}
    results = hdscore.Model(y, X, "binomial").fit("x2", **options)
    assert 0.05 < results.lam < 1
    assert ("x1" in results.selected) == (cause == "components")


@quietly
def test_golub_selects_a_known_marker():
    results = hdscore.logit("aml ~ .", shared_data("golub.csv.gz")).fit("M27891_at")
    assert 0.05 < results.lam < 1 and "M27891_at" in results.selected


def test_a_loose_projection_on_genes_is_flagged():
    model = hdscore.ols("y ~ .", shared_data("riboflavin.csv.gz"))
    with pytest.warns(hdscore.InferenceWarning, match="adjustment of 'YXLD_at' for correlated"):
        model.test("YXLD_at", lam="cv", projection="lasso")


@pytest.mark.filterwarnings("error::hdscore.InferenceWarning")
@pytest.mark.parametrize("projection", ["lasso", "dantzig"])
def test_a_loose_projection_is_flagged_among_twins_only(projection):
    data = hdscore.datasets.make_sparse(100, 150)
    model = hdscore.ols("y ~ .", data.assign(twin=data.x9 + data.x90 * data.x50 / 5))
    assert model.test("x5", projection=projection).converged
    with pytest.warns(hdscore.InferenceWarning, match="adjustment of 'twin' for correlated"):
        model.test("twin", projection=projection)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize(
    ("n", "d", "digits"), [(499, 50, 4), (520, 50, 4), (1100, 50, 2), (1100, 50, 16), (450, 20, 3)]
)
def test_log_ratios_keep_their_estimate_when_the_data_are_tall(n, d, digits, family):
    rng = np.random.default_rng(0)
    logs = rng.standard_normal((n, d))
    eta = logs[:, 0] - 0.5 * logs[:, 1]
    y = rng.poisson(np.exp(eta)) if family == "poisson" else eta + rng.standard_normal(n)
    X = (logs - logs.mean(axis=1, keepdims=True)).round(digits)
    results = hdscore.Model(y, X, family, offset=0.5 * logs.mean(axis=1)).fit(["x1", "x2", "x3"])
    assert np.all(results.bse < 1.3 / np.sqrt(n))
    assert np.all(np.abs(results.params - [1, -0.5, 0]) < 3.3 * results.bse)
    assert ("is constant, as with" in " ".join(str(results.summary()).split())) == (n > 5 * d)


@quietly
def test_a_total_of_many_columns_stays_not_estimable():
    rng = np.random.default_rng(0)
    parts = rng.standard_normal((1100, 45))
    results = hdscore.Model(rng.normal(size=1100), np.c_[parts.sum(axis=1), parts]).fit("x1")
    assert list(results.not_estimable) == ["x1"]


@pytest.mark.thorough
def test_spiky_neighbours_do_not_take_the_tail_from_a_skewed_response():
    # The p-values of columns selected by chance, against those from shuffling the response
    design, ratios = Design("gaussian", "skewed", "abundances", "none", "nonrobust", "wide"), []
    for seed in range(150):
        rng = np.random.default_rng(seed)
        model = trial.draw(design, False, rng)[0]
        results = model.fit("x1", method="sparse")
        for name in results.selected[:1]:
            test = results.test(name)
            r = test._coefficients.core.decorrelated.vectors()[:, 0]
            shuffled = rng.permuted(np.tile(model.endog, (5000, 1)), axis=1) @ r
            if (tail := np.mean(np.abs(shuffled) >= abs(r @ model.endog))) > 1e-3:
                ratios.append(test.pvalue / tail)
    assert len(ratios) > 10 and 1 / 3 < np.median(ratios) < 3 and np.quantile(ratios, 0.1) > 0.1


@quietly
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_table_does_not_depend_on_how_many_targets_share_a_block(family, monkeypatch):
    rng = np.random.default_rng(0)
    X, y = rng.lognormal(size=(60, 150)), rng.lognormal(size=60)
    model = hdscore.Model(y if family == "gaussian" else 1.0 * (y > 2), X, family)
    whole = model.fit().tidy()
    monkeypatch.setattr(saddlepoint_tails, "_MOST_TARGETS", 64)
    numbers = ["estimate", "p_value", "conf_low", "conf_high"]
    assert_allclose(model.fit().tidy()[numbers], whole[numbers], rtol=1e-6)
