"""Many sets of columns in one call."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from statsmodels.stats.multitest import multipletests

import hdscore
from hdscore import constants
from hdscore.datasets import make_sparse
from hdscore.postestimation import set_tests
from tests.support import FAMILIES, holed, model_of, words

pytestmark = pytest.mark.filterwarnings("ignore::hdscore.InferenceWarning")
SETS = {"causes": ["x1", "x2", "x12"], "twin": ["x4"], "null": ["x11", "x15", "x19"]}


def names(numbers):
    return [f"x{j}" for j in numbers]


@pytest.fixture(scope="module")
def results():
    return hdscore.ols("y ~ .", make_sparse(120, 300, rho=0.7)).fit()


@pytest.fixture
def sharing(monkeypatch):
    """Even a few sets share the fit."""
    monkeypatch.setattr(constants, "MOST_SETS_APART", 0)


def test_the_two_questions(results):
    given_all, forced = (results.test_sets(SETS, given) for given in ("all", "forced"))
    assert list(given_all.columns) == ["size", "p_value", "p_adjusted"]
    assert given_all["size"].to_dict() == {"causes": 3, "twin": 1, "null": 3}
    assert (given_all.p_adjusted < 0.05).tolist() == [True, False, False]
    assert (forced.p_adjusted < 0.05).tolist() == [True, True, False]
    alone = [results.test(members, statistic="sum").pvalue for members in SETS.values()]
    assert given_all.p_value.tolist() == pytest.approx(alone)
    assert "adjusted only for any unpenalised columns" in results.methods()


@pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")
@pytest.mark.parametrize("family", FAMILIES)
def test_given_the_forced_columns_a_set_has_a_model_of_its_own(family, sharing):
    data, group = make_sparse(160, 20, family), SETS["null"]
    fitted = model_of(data, family).fit("x1", unpenalized="x1", method="sparse")
    found = fitted.test_sets(SETS, "forced", n_boot=999).p_value
    assert found["causes"] < 1e-3 and fitted.test_sets(SETS).p_value["null"] > 1e-3
    small = model_of(data.drop(columns=set(names(range(2, 21))) - set(group)), family)
    if fitted._analysis.problem.family.nuisance is None:  # that is estimated beside the group
        expected = small.test(group, statistic="sum", unpenalized="x1", lam=0, tails="auto")
        assert found["null"] == pytest.approx(expected.pvalue, rel=0.15)


def test_shared_tests_are_near_the_sets_own(results):
    rng = np.random.default_rng(0)
    sets = {k: names(rng.choice(np.arange(6, 301), 6, replace=False)) for k in range(60)}
    shared = results.test_sets(sets).p_value
    apart = pd.concat([results.test_sets({k: sets[k]}) for k in range(30)]).p_value
    assert 0 < np.abs(shared[:30] - apart).mean() < 0.05
    assert "decorrelated one column at a time" in results.methods()


@pytest.mark.parametrize("size", [4, 60])
def test_members_that_hide_each_other_or_make_a_component_are_tested_apart(size, sharing):
    rng = np.random.default_rng(2)
    X, common = rng.normal(size=(200, 300)), rng.normal(size=200)
    X[:, :size] = common[:, None] + 0.4 * X[:, :size]
    fitted = hdscore.Model((0.2 if size > 9 else 0.15) * common + rng.normal(size=200), X).fit()
    group = list(fitted.params.index[-300:][:size])
    assert not fitted.selected and fitted.pvalues[group].median() > 0.1
    expected = fitted.test(group, statistic="sum", n_boot=199).pvalue
    assert fitted.test_sets({"module": group}).p_value["module"] == pytest.approx(expected)
    assert expected < 0.05


def test_what_is_left_out_is_reported():
    data = make_sparse(80, 20).assign(flat=1.0, copy=lambda frame: frame.x9)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fitted = hdscore.ols("y ~ .", data).fit()
    sets = {
        "a": ["x1", "x1", "TP53", "flat", "Intercept"],
        "b": ["TP53", "MDM2"],
        "c": [],
        "d": "x1",
    }
    with pytest.warns(hdscore.DataWarning) as caught:
        table = fitted.test_sets(sets, "forced")
    missing, lost, empty = (str(warning.message) for warning in caught)
    assert "lacks 2 of the 5 names in the sets: 'TP53', 'MDM2'" in missing
    assert "'flat'" in lost and "2 sets: 'b', 'c'" in empty
    assert table.attrs["missing"] == ["TP53", "MDM2"] and table["size"].tolist() == [1, 0, 0, 1]
    assert table.p_adjusted["a"] == table.p_adjusted["d"] == pytest.approx(2 * table.p_value["a"])
    assert table.loc[["b", "c"], ["p_value", "p_adjusted"]].isna().all(axis=None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert "The model lacks 2" in words(fitted.test_sets(sets))
    copies = fitted.test_sets({"first": "x9", "second": "copy"}, "forced").p_value
    assert copies["first"] == pytest.approx(copies["second"])


@pytest.mark.parametrize("given", ["all", "forced"])
def test_factors_terms_and_forced_columns_are_members_too(given, sharing):
    data = make_sparse(200, 20).assign(site=np.resize(list("abcd"), 200))
    data["y"] += 2.0 * (data.site == "a")
    sets = {"site": ["site", "x15"], "forced": ["x1", "x16"], "term": ["x17:x18", "x1?"]}
    first, second = (
        hdscore.ols("y ~ . + x17:x18", frame).fit(unpenalized="x1").test_sets(sets, given)
        for frame in (data, data.replace({"site": {"a": "z"}}))
    )
    assert first["size"].tolist() == [4, 2, 11]
    assert (first.p_value < 1e-3).tolist() == [True, True, False]
    assert np.log(first.p_value).tolist() == pytest.approx(np.log(second.p_value).tolist(), rel=0.1)


def test_given_the_forced_columns_a_product_stands_beside_its_lower_terms():
    data = make_sparse(200, 20).assign(site=np.resize(list("abcd"), 200)).eval("x9 = x9 + 5")
    table = hdscore.ols("y ~ . + x1:x9", data).fit("x1").test_sets({"s": "x1:x9"}, "forced")
    assert table.p_value["s"] > 0.01 and "list such factors in unpenalized=" in words(table)


@pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")
@pytest.mark.parametrize("given", ["all", "forced"])
@pytest.mark.parametrize(
    ("formula", "keywords", "options"),
    [
        ("y ~ . - firm - w | firm", {"groups": "firm"}, {}),
        ("y ~ . - firm - w", {"sampling_weights": "w"}, {}),
        ("y ~ . - firm - w", {"groups": "firm"}, {"tails": "wild", "n_boot": 199}),
        ("y ~ . - firm - w", {}, {"cov_type": "HAC"}),
        ("y ~ . - firm - w", {"var_weights": "w"}, {"method": "dense", "scale": 1.0}),
        ("y ~ . - firm - w", {}, {"method": "paper", "lam": 0.2, "lam_w": 0.2}),
    ],
)
def test_other_designs_and_options(formula, keywords, options, given, sharing):
    data = make_sparse(120, 100).assign(firm=np.arange(120) // 3, w=np.arange(120) % 2 / 2 + 0.75)
    fitted = hdscore.ols(formula, data, **keywords).fit("x30", **{"method": "sparse"} | options)
    found = fitted.test_sets(SETS, given).p_value
    assert found["causes"] < 0.01 < found["null"]


@pytest.mark.parametrize("given", ["all", "forced"])
def test_a_large_factor_may_be_a_member(given, sharing):
    data = make_sparse(1200, 20).assign(firm=np.arange(1200) % 120)
    data["y"] += 2 * np.cos(data.firm)
    fitted = hdscore.ols("y ~ . - firm + C(firm)", data).fit("x1", unpenalized="C(firm)")
    table = fitted.test_sets({"firms": "C(firm)", **SETS}, given)
    assert table["size"].tolist() == [119, 3, 1, 3]
    assert max(table.p_value[["firms", "causes"]]) < 1e-6 < table.p_value["null"]


@pytest.mark.parametrize("given", ["all", "forced"])
def test_imputations_are_pooled(given, sharing):
    fitted = hdscore.ols("y ~ .", holed(80, 100), missing="impute").fit("x1", method="sparse")
    found = fitted.test_sets(SETS, given).p_value
    assert found["causes"] < 1e-3 < found["null"]


def test_sparse_columns_and_small_memory_change_nothing(monkeypatch, sharing):
    rng = np.random.default_rng(0)
    X, y = 1.0 * (rng.random((100, 40)) < 0.2), rng.normal(size=100)
    dense, stored = (hdscore.Model(y, matrix).fit() for matrix in (X, sparse.csc_array(X)))
    sets = {k: list(dense.params.index[-40:][k : k + 5]) for k in range(10)}
    expected = dense.test_sets(sets, "forced")
    monkeypatch.setattr(set_tests, "_MOST_HELD", 700)
    pd.testing.assert_frame_equal(stored.test_sets(sets, "forced"), expected)
    assert pickle.loads(pickle.dumps(stored)).methods() == stored.methods()


def test_the_adjustment_and_the_other_arguments(results):
    table = results.test_sets(SETS, adjust="fdr_bh")
    assert table.p_adjusted.tolist() == pytest.approx(
        multipletests(table.p_value, method="fdr_bh")[1]
    )
    for wrong in ({"adjust": "romano-wolf"}, {"adjust": "best"}, {"given": "some"}, {"n_boot": 0}):
        with pytest.raises(hdscore.OptionError, match=next(iter(wrong))):
            results.test_sets(SETS, **wrong)
