"""The joint test by the sum of squared scores."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hdscore
from hdscore import constants
from hdscore.datasets import make_sparse
from tests.support import CLASSICAL, FAMILIES, assert_rate, holed, model_of, shared_data, words

pytestmark = pytest.mark.filterwarnings("ignore::hdscore.InferenceWarning")
NULL = [f"x{j}" for j in range(11, 21)]


def summed(model, names, **options):
    return model.test(names, statistic="sum", **options)


def permutation_pvalue(y, X, draws=20_000):
    X, residuals = (X - X.mean(axis=0)) / X.std(axis=0), y - y.mean()
    drawn = np.random.default_rng(0).permuted(np.tile(residuals, (draws, 1)), axis=1)
    return np.mean(np.sum((drawn @ X) ** 2, axis=1) >= np.sum((residuals @ X) ** 2) * (1 - 1e-9))


def test_uncorrelated_columns_of_a_linear_model_get_the_f_test():
    rng = np.random.default_rng(0)
    X = np.linalg.qr(np.column_stack([np.ones(40), rng.normal(size=(40, 5))]))[0][:, 1:]
    results = hdscore.Model(X @ [6, 0, 3, 2, 1] + rng.normal(size=40), X).fit(**CLASSICAL)
    group = list(results.params.index[-3:])
    expected = results.f_test([f"{name} = 0" for name in group]).pvalue
    assert results.test(group, statistic="sum").pvalue == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("family", ["binomial", "poisson", "cox", "mixedlm"])
def test_one_column_with_normal_tails_gets_the_score_test(family):
    model = model_of(make_sparse(200, 5, family, coef=[0.4, 0.2]), family)
    expected = model.test("x2", statistic="chi2", **CLASSICAL).pvalue
    found = summed(model, "x2", **CLASSICAL).pvalue
    assert stats.norm.isf(found / 2) == pytest.approx(stats.norm.isf(expected / 2), rel=0.04)


def test_skewed_data_get_the_permutation_test_and_normal_ones_need_no_draws():
    rng = np.random.default_rng(4)
    X = 1.0 * (rng.random((80, 8)) < 0.08)
    y = rng.lognormal(0, 1.2, 80) + 2 * X[:, :4].sum(axis=1)
    model = hdscore.Model(y, X)
    test, normal = (summed(model, "x*", tails=tails) for tails in ("auto", "normal"))
    expected = permutation_pvalue(y, X)
    assert 0.005 < expected < 0.2 and abs(np.log(normal.pvalue / expected)) > 0.4
    assert test.pvalue == pytest.approx(expected, rel=0.2)
    assert "against permutations" in words(test) and "Au and Beck" in test.methods()

    model = hdscore.ols("y ~ .", make_sparse(300, 20, coef=[0.25]))
    first, second = (summed(model, "x*", seed=seed) for seed in (0, 1))
    assert first.pvalue == second.pvalue and "for normal scores" in words(first)


def test_the_far_tail_of_a_rare_column_is_fishers():
    carrier, y = 1.0 * (np.arange(200) < 10), np.zeros(200)
    y[:8] = y[20:32] = 1
    found = summed(hdscore.logit("y ~ x", pd.DataFrame({"y": y, "x": carrier})), "x").pvalue
    assert np.log(found) == pytest.approx(stats.hypergeom.logsf(7, 200, 20, 10), abs=0.7)


def test_beyond_the_resampled_range_the_pvalue_keeps_falling():
    rng = np.random.default_rng(0)
    X, noise = rng.lognormal(size=(150, 5)), rng.lognormal(size=150)
    models = [hdscore.Model(effect * np.log(X).sum(axis=1) + noise, X) for effect in (2, 8)]
    weak, strong = (summed(model, "x*", n_boot=199).pvalue for model in models)
    assert 0 < strong < weak < constants.SUM_LEAST_RESAMPLED


def test_a_sandwich_does_not_take_carriers_without_a_case_for_a_finding():
    data = pd.DataFrame({"x": 1.0 * (np.arange(400) < 14), "y": np.arange(400) >= 380})
    assert summed(hdscore.logit("y ~ x", data), "x", cov_type="HC0").pvalue > 0.3


def test_few_clusters_bound_the_pvalue():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=120), "firm": np.arange(120) % 6})
    model = hdscore.ols("y ~ x", data.assign(y=data.x + rng.normal(size=120) / 9), groups="firm")
    test = summed(model, "x")
    assert 2 / 2**6 * 0.8 < test.pvalue < 0.15 and "random signs" in words(test)


@pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")
@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_tells_a_real_group_from_a_null_one(family):
    results = model_of(make_sparse(160, 20, family), family).fit("x1", method="sparse")
    real, null = (summed(results, names, n_boot=199) for names in (["x1", "x2", "x3", "x9"], NULL))
    assert real.pvalue < 0.02 and null.pvalue > 1e-4 and real.statistic > 2
    assert (real.kind, real.df) == ("sum", None)


def test_units_count_only_on_request():
    data = make_sparse(100, 30, coef=[0.3])
    models = [hdscore.ols("y ~ .", data.assign(x1=data.x1 * unit)) for unit in (1, 1000)]
    group = ["x1", *NULL]
    assert summed(models[0], group).pvalue == pytest.approx(summed(models[1], group).pvalue)
    alone = summed(models[1], "x1").pvalue
    assert summed(models[1], group, rescale=False).pvalue == pytest.approx(alone, rel=0.5)


@pytest.mark.parametrize("rescale", [True, False])
def test_no_reference_level_or_class_is_special(rescale):
    data = make_sparse(150, 6, "mnlogit").assign(site=np.resize(list("aabcccd"), 150))
    others = data.replace({"y": {"a": "z"}, "site": {"a": "z"}})
    first, second = (
        summed(hdscore.mnlogit("y ~ .", frame), ["site", "x5"], rescale=rescale)
        for frame in (data, others)
    )
    assert first.statistic == pytest.approx(second.statistic, rel=1e-3)


@pytest.mark.parametrize("options", [{}, {"cov_type": "HC3"}])
def test_rows_may_come_grouped(options):
    data = make_sparse(60, 20, "poisson").assign(count=np.arange(60) % 3 + 1)
    repeated = data.loc[data.index.repeat(data["count"])].drop(columns="count")
    models = (
        hdscore.poisson("y ~ .", data, freq_weights="count"),
        hdscore.poisson("y ~ .", repeated),
    )
    first, second = (summed(model, NULL, **options) for model in models)
    assert first.statistic == pytest.approx(second.statistic, rel=1e-4)
    assert first.pvalue == pytest.approx(second.pvalue, rel=0.15)


def test_a_group_may_outnumber_the_rows_and_have_any_null_values():
    model = hdscore.ols("y ~ .", make_sparse(50, 200))
    truth = dict.fromkeys(model.exog_names, 0) | {"x1": 1, "x2": 1, "x3": 1}
    assert summed(model, "x*").pvalue < 0.01 < summed(model, "x*", value=truth).pvalue


def test_an_exact_fit_leaves_nothing_to_find():
    data = make_sparse(60, 20)
    with pytest.warns(hdscore.HDScoreWarning):
        assert summed(hdscore.ols("y ~ .", data.assign(y=2 * data.x1)), NULL).pvalue == 1


@pytest.mark.parametrize("others", [0, 40])
def test_a_component_stays_a_control_only_if_other_columns_share_it(others):
    rng = np.random.default_rng(0)
    X, common = rng.normal(size=(200, 500)), rng.normal(size=200)
    X[:, : 40 + others] += common[:, None]
    results = hdscore.Model(0.25 * common + rng.normal(size=200), X).fit("x1", method="sparse")
    group = results.model.exog_names[-500:][:40]
    for statistic in ("sum", "max"):
        assert (results.test(group, statistic=statistic).pvalue < 0.05) == (others == 0)


def test_it_has_no_side_and_no_allowance_for_weak_confounders():
    model = hdscore.ols("y ~ .", make_sparse(60, 80))
    with pytest.raises(hdscore.OptionError, match="sum statistic is always two-sided"):
        summed(model, NULL, alternative="greater")
    with pytest.warns(hdscore.InferenceWarning, match="no allowance for weak confounders"):
        test = summed(model, NULL, method="adaptive")
    assert test.pvalue == summed(model, NULL).pvalue and "method: sparse" in words(test)


def test_imputations_are_pooled():
    results = hdscore.ols("y ~ .", holed(100, 20), missing="impute").fit("x1", method="sparse")
    real, null = summed(results, ["x1", "x9"]), summed(results, NULL)
    assert real.pvalue < 1e-3 < null.pvalue and "D1" in real.methods()


def test_seventy_genes_add_to_the_clinical_columns():
    data = shared_data("nki70.csv.gz")
    clinical, genes = list(data.columns[2:7]), list(data.columns[7:])
    model = hdscore.cox("Surv(time, event) ~ .", data)
    assert 0.02 < summed(model, genes, unpenalized=clinical).pvalue < 0.05
    assert 0.01 < summed(model, genes, unpenalized=clinical, rescale=False).pvalue < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["follow-up", "two-way", "HAC", "strata"])
def test_the_size_holds_where_rows_are_not_alike(kind):
    def pvalue(seed):
        rng = np.random.default_rng(seed)
        X, rows = rng.normal(size=(240, 12)), np.arange(240)
        if kind in ("follow-up", "strata"):  # the columns vary most where the events are
            long = rows % 4 == 0
            time, end = rng.exponential(size=240), np.where(long, 2.0, 0.1)
            data = pd.DataFrame(X * np.where(long, 3, 1)[:, None]).add_prefix("x")
            data = data.assign(time=np.minimum(time, end), event=time < end)
            strata = {"strata": long} if kind == "strata" else {}
            return summed(hdscore.cox("Surv(time, event) ~ .", data, **strata), "x*").pvalue
        values = rng.normal(size=(240, 13))
        if kind == "HAC":
            values[1:] += values[:-1].copy()
            options = {"cov_type": "HAC"}
        else:
            values += rng.normal(size=(16, 13))[rows % 16] + rng.normal(size=(15, 13))[rows // 16]
            options = {"cov_type": "cluster", "cov_kwds": {"groups": [rows % 16, rows // 16]}}
        return summed(hdscore.Model(values[:, 0], values[:, 1:]), "x*", **options).pvalue

    found = np.array([pvalue(seed) for seed in range(300)])
    assert_rate(found < 0.05, 0.05)


@pytest.mark.parametrize("options", [{"lam": 0, "lam_w": 0}, {"lam": 0.05}, {}])
def test_the_sum_over_a_factor_does_not_depend_on_its_coding(options):
    data = hdscore.datasets.make_sparse(200, 4).assign(g=list("aabbbbbccd") * 20)
    data["y"] += 0.3 * (data.g == "a")
    found = []
    for term in ("C(g)", "C(g, Treatment('d'))", "C(g, Helmert)"):
        model = hdscore.ols(f"y ~ {term} + .", data)
        found.append(model.test(term, statistic="sum", unpenalized=term, **options).pvalue)
    np.testing.assert_allclose(found, found[0], rtol=0.02)


def test_draws_that_no_test_makes_are_warned_of():
    with pytest.warns(hdscore.InferenceWarning, match="n_boot is not used"):
        hdscore.ols("y ~ .", hdscore.datasets.make_sparse(60, 4)).test("x1", n_boot=99)
