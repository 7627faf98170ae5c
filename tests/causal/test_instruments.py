"""Instrumental variables."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import hdscore
from benchmarks import instruments
from hdscore.analysis import posing
from tests.support import CLASSICAL, allowance, assert_same, assert_valid, shared_data


def market(n=300, strength=0.6, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 6)), columns=["z_1", "z_2", "z_3", "a", "b", "u"])
    u, noise, firm = data.pop("u"), rng.normal(size=(2, n)), np.arange(n) % 40
    d = strength * (data.z_1 + data.z_2) + data.a + u + noise[0]
    e = strength * (data.z_3 - data.z_2) + u / 2 + noise[1]
    return data.assign(d=d, e=e, y=d + data.a + u, firm=firm, w=rng.uniform(0.5, 2, n))


@pytest.mark.parametrize("endog", [["d"], ["d", "e"]])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("effects", ["", " | firm"])
def test_the_classical_fit_is_linearmodels(endog, weights, effects):
    peer = pytest.importorskip("linearmodels.iv", reason="linearmodels comes with the test extra")
    data, names = market(), [*endog, "a"]
    formula = (
        f"y ~ 1 + a + b {'+ C(firm)' * bool(effects)} + [{' + '.join(endog)} ~ z_1 + z_2 + z_3]"
    )
    theirs = peer.IV2SLS.from_formula(formula, data, weights=weights and data[weights])
    model = hdscore.iv(f"y ~ a + b{effects}", data, endog, "z_*", var_weights=weights)
    clusters = data.index.to_numpy() // 10
    for ours, cov_type, config in (
        ({}, "unadjusted", {}),
        ({"cov_type": "HC1"}, "robust", {}),
        ({"cov_kwds": {"groups": clusters}}, "clustered", {"clusters": clusters}),
    ):
        results, expected = (
            model.fit(names, **CLASSICAL, **ours),
            theirs.fit(cov_type=cov_type, debiased=True, **config),
        )
        assert_allclose(
            [results.params, results.bse], [expected.params[names], expected.std_errors[names]]
        )


@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from([0.0, 0.2, 1.0]), st.floats(-3, 3))
def test_with_one_instrument_it_is_anderson_and_rubins(seed, strength, value):
    data = market(80, strength, seed)
    test = hdscore.iv("y ~ d + a", data, "d", "z_1").test("d", value, **CLASSICAL)

    def pvalue(theta):
        return smf.ols("u ~ z_1 + a", data.assign(u=data.y - theta * data.d)).fit().pvalues["z_1"]

    assert test.pvalue == pytest.approx(pvalue(value), rel=1e-6)
    ends = test.conf_set().ravel()
    assert_allclose([pvalue(end) for end in ends[np.isfinite(ends)]], 0.05, rtol=1e-4)
    assert np.isinf(ends).any() == (pvalue(1e9) > 0.05)


@pytest.mark.thorough
@pytest.mark.parametrize("strength", [0, 30])
def test_size_when_instruments_are_chosen_on_the_same_rows(strength, monkeypatch):
    monkeypatch.setattr(instruments, "_INTERVALS", 100)
    outcomes = instruments.simulate(instruments.Weak(strength, shape=(150, 5, 100)), range(60), 2)
    if strength:
        assert_valid(outcomes["size"], 0.05, outcomes["power"], 0.15)
    else:  # useless instruments give no test any power
        assert outcomes["size"].mean() <= 0.05 + allowance(0.05, 60)
    assert outcomes["wald"].mean() > 0.15


def test_strong_instruments_cost_little_width(monkeypatch):
    monkeypatch.setattr(instruments, "_INTERVALS", 1)
    widths = instruments.simulate(instruments.Weak(600), range(6), 2)["width"]
    assert widths.mean() < 1.15


def test_reports():
    strong, weak = (hdscore.iv("y ~ a + b", market(strength=k), "d", "z_*") for k in (0.6, 0.0))
    results = pickle.loads(pickle.dumps(strong.fit()))
    assert results.instruments == ["z_1", "z_2"] and results.first_stage["d"] > 30
    for report in (str(results.test("d")), str(results.summary())):
        assert "2 of 3 chosen, 'z_1', 'z_2'" in report and "Note" not in report
    for report in (str(weak.test("d")), str(weak.fit().summary())):
        assert "is unbounded" in report and "instruments are weak" in report
    assert results.test("a").pvalue < 1e-6 and results.tidy().shape == (1, 6)


def test_several_columns_jointly_and_one_by_one():
    model = hdscore.iv("y ~ . - firm - w", market(), ["d", "e"], "z_*")
    assert model.test(["d", "e"], {"d": 1, "e": 0}).pvalue > 0.01 > model.test(["d", "e"]).pvalue
    results = model.fit()
    assert_allclose(
        np.ptp(results.conf_int().to_numpy(), axis=1), 2 * 1.97 * results.bse, rtol=0.15
    )


def test_terms_factors_and_the_dot(monkeypatch):
    data = (
        market()
        .assign(band=lambda f: pd.qcut(f.z_1, 3, labels=list("lmh")))
        .drop(columns=["e", "w"])
    )
    model = hdscore.iv("y ~ (. - z_1 - firm)^2", data, "d", ["band", "z_2", "z_3", "z_2:a"])
    assert model.fit(**CLASSICAL).instruments == ["band[T.m]", "band[T.h]", "z_2", "z_3", "z_2:a"]
    assert model.fit(**CLASSICAL).selected == ["a", "b", "a:b"]
    model = hdscore.iv("y ~ a + C(firm)", data, "d", "z_*")
    plain = model.fit(**CLASSICAL)
    monkeypatch.setattr(posing, "WORTH_ABSORBING", 20)
    assert_same(model.fit(**CLASSICAL), plain)
    assert_same(
        hdscore.iv("y ~ 1 | firm", data, "d", "z_1").fit(),
        hdscore.iv("y ~ C(firm)", data, "d", "z_1").fit(),
    )


def test_frequency_weights_are_repeated_rows():
    data = market(100).assign(count=lambda f: 1 + f.index % 3)
    short = hdscore.iv("y ~ a", data, "d", "z_*", freq_weights="count")
    long = hdscore.iv("y ~ a", data.loc[data.index.repeat(data["count"])], "d", "z_*")
    assert_same(short.fit(cov_type="HC1"), long.fit(cov_type="HC1"))


@pytest.mark.parametrize(
    ("formula", "endog", "given_", "words"),
    [
        ("y ~ d + z_1", "d", "z_*", "'z_1' cannot be an instrument and also in the model"),
        ("y ~ d * a", "d", "z_*", "'a:d' is made from an endogenous column"),
        ("y ~ a", "d", "I(d + z_1)", "is made from an endogenous column"),
        ("y ~ a", ["d", "e"], "z_1", "needs 2 instruments"),
        ("y ~ a", "d", "I(2 * a)", "needs 1 instrument"),
        ("y ~ a", "d", "q_*", "matches no column"),
        ("y ~ a", "d", [], "instruments is empty"),
        ("y ~ a", "dd", "z_1", "Did you mean 'd'"),
        ("y ~ a", "y", "z_1", "is the response"),
        ("y ~ a | firm", "I(firm / 2)", "z_1", "explain 'I.firm / 2.' exactly"),
    ],
)
def test_refusals(formula, endog, given_, words):
    with pytest.raises(hdscore.HDScoreError, match=words):
        hdscore.iv(formula, market(), endog, given_).fit()


def test_ajr_is_within_one_error_of_hdm():
    formula = "GDP ~ (Latitude + Latitude2 + Africa + Asia + Namer + Samer)^2"
    test = hdscore.iv(formula, shared_data("ajr.csv"), "Exprop", "logMort").test("Exprop")
    assert abs(test.estimate - 0.845) < 0.27 and test.pvalue < 0.05 < test.statistic


def paired_units(seed):
    """A survey with two sampling units in each of 12 strata, and an effect of 1."""
    rng, g = np.random.default_rng(seed), np.arange(240) // 10
    z, u = rng.normal(size=(2, 24))[:, g] + rng.normal(size=(2, 240))
    d = z + u + rng.normal(size=240)
    return pd.DataFrame(
        {"y": d + u, "d": d, "z": z, "g": g, "s": g // 2, "w": rng.uniform(1, 2, 240)}
    )


def fit_of_survey(data):
    keywords = {"groups": "g", "sampling_weights": "w", "sampling_strata": "s"}
    return hdscore.iv("y ~ d", data, "d", "z", **keywords).fit()


@pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")
@pytest.mark.parametrize("null", [1.0, 0.0, -3.0])
def test_a_survey_has_the_t_test_of_the_total_score(null):
    data = paired_units(0)
    both = np.column_stack([data.z, data.y - null * data.d])
    scores = data.w * np.prod(both - np.average(both, 0, data.w), axis=1)
    totals = np.bincount(data.g, scores)
    ratio = totals.sum() / np.linalg.norm(totals[::2] - totals[1::2])
    test = fit_of_survey(data).test("d", null)
    assert_allclose(test.statistic, ratio, rtol=0.1)  # which allows for the leverages
    assert_allclose(test.pvalue, 2 * stats.t.sf(abs(test.statistic), 12))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")
def test_a_survey_keeps_its_level():
    fits = [fit_of_survey(paired_units(seed)) for seed in range(1000)]
    false, found = ([fit.test("d", null).pvalue < 0.05 for fit in fits] for null in (1, 0.5))
    assert_valid(false, 0.05, found, 0.6)


def test_rounding_chooses_no_instrument_for_a_column_that_is_its_own():
    from hdscore.causal.anderson_rubin import Chooser

    for seed in range(20):
        vectors = np.random.default_rng(seed).normal(size=(80, 3))
        vectors /= np.linalg.norm(vectors, axis=0)
        column = 7 * vectors[:, :1]
        choose = Chooser(vectors.T @ vectors, 1e4, np.empty(0, np.intp), False)
        choice = choose(vectors.T @ column, np.sum(column**2, axis=0), np.ones(1))
        assert list(choice.chosen) == [0]
