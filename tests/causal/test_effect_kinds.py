"""model.effect() on data as they come: labels, rare levels, products, weights and subgroups."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit
from statsmodels.stats.proportion import score_test_proportions_2indep

import hdscore
from hdscore import constants
from tests.causal.test_effect import transcribed
from tests.support import assert_valid, shared_data, words

quiet = pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")


def trial(n=400, width=2, seed=0, effect=2.0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, width))).add_prefix("x")
    data["d"] = 1 * (rng.random(n) < expit(0.5 * data.x0))
    return data.assign(y=effect * data.d + data.x0 + rng.normal(size=n)), rng


def figures(effect):
    return effect.tidy().to_numpy(float)


# The arms


@pytest.mark.parametrize(
    "term", ["d", "C(d)", "C(d, Sum)", "C(d, Treatment(1))", "C(d, Helmert)", "C(d, levels=[1, 0])"]
)
@pytest.mark.parametrize("kind", [int, bool, lambda d: pd.Categorical(d, [1, 0])])
def test_numbers_and_booleans_follow_the_data(term, kind):
    data = trial()[0]
    other = data.assign(d=data.d.astype(kind) if isinstance(kind, type) else kind(data.d))
    expected = hdscore.ols("y ~ d + x0", data).effect("d")
    assert_allclose(figures(hdscore.ols(f"y ~ {term} + x0", other).effect("d")), figures(expected))
    assert expected.estimate == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize("formula", ["y ~ arm + x0", "y ~ C(arm, Sum) + x0", "y ~ x0"])
def test_text_is_named_or_else_warned_of(formula):
    data = trial()[0]
    expected = hdscore.ols("y ~ d + x0", data).effect("d").estimate
    model = hdscore.ols(formula, data.assign(arm=np.where(data.d, "drug", "placebo")))
    with pytest.warns(hdscore.InferenceWarning, match="'placebo' was taken.*treated='drug'"):
        assert model.effect("arm").estimate == pytest.approx(-expected)
    effect = model.effect("arm", treated="drug")
    assert effect.estimate == pytest.approx(expected)
    assert "treated: arm = 'drug' untreated: arm = 'placebo'" in words(effect)[:140]
    for report in (str(effect.summary()), effect.methods()):
        assert "arm = 'drug'" in report and "arm = 'placebo'" in report
    with pytest.raises(hdscore.OptionError, match="Pass 'drug' or 'placebo'"):
        model.effect("arm", treated="Drug")
    ordered = pd.Categorical(np.where(data.d, "drug", "placebo"), ["placebo", "drug"], True)
    in_order = hdscore.ols(formula, data.assign(arm=ordered)).effect("arm")
    assert in_order.estimate == pytest.approx(expected)


def test_the_treated_are_those_named_and_the_event_is_named():
    data = trial()[0]
    first = hdscore.ols("y ~ d + x0", data).effect("d", "att", treated=0)
    second = hdscore.ols("y ~ d + x0", data.assign(d=1 - data.d)).effect("d", "att")
    assert_allclose(figures(first), figures(second))
    ill = hdscore.logit("y ~ d + x0", data.assign(y=np.where(data.y > 1, "dead", "survived")))
    for report in (words(ill.effect("d"))[:160], ill.effect("d").methods()):
        assert "y = 'survived'" in report


# Levels in one arm, and absorbed effects


def villages(count, seed=0, family="gaussian"):
    data, rng = trial(600, seed=seed)
    data["g"] = rng.integers(count, size=600)
    data["d"] = np.where(data.g == 0, 1, np.where(data.g == 1, 0, data.d))
    eta = 0.3 * (2 * data.d + data.x0 + rng.normal(size=count)[data.g] + 5 * (data.g == 0))
    y = eta + rng.normal(size=600) if family == "gaussian" else rng.poisson(4 * np.exp(eta))
    return data.assign(y=y)


@quiet
@settings(max_examples=10)
@given(st.integers(0, 99), st.sampled_from([4, 12, 150]), st.sampled_from(["gaussian", "poisson"]))
def test_no_coding_of_a_factor_matters_nor_its_place_in_the_formula(seed, count, family):
    data = villages(count, seed, family)
    matched = data[data.groupby("g").d.transform("nunique") == 2]
    expected = figures(hdscore.glm("y ~ d + x0 + C(g)", matched, family).effect("d"))
    for formula in ("+ C(g)", "+ C(g, Treatment(-1))", "+ C(g, Sum)", "| g"):
        found = hdscore.glm(f"y ~ d + x0 {formula}", data, family).effect("d")
        assert_allclose(figures(found), expected, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("formula", ["C(g)", "flag", "number"])
def test_rows_without_a_match_are_counted(formula):
    data = villages(5).assign(flag=lambda f: f.g == 0, number=lambda f: 1.0 * (f.g == 0))
    lost = data.g <= (formula == "C(g)")
    model = hdscore.ols(f"y ~ d + x0 + {formula}", data)
    with pytest.warns(hdscore.InferenceWarning, match=f"{lost.sum()} rows had no match"):
        effect = model.effect("d")
    assert f"({lost.sum()} without a match)" in words(effect)
    assert f"left out {lost.sum()} observations" in effect.methods()
    assert effect.propensity[lost].equals(1.0 * data.d[lost])
    with pytest.warns(hdscore.InferenceWarning, match=f"{np.sum(data.g == 0)} treated rows had"):
        model.effect("d", "att")
    with pytest.raises(hdscore.DataError, match=r"No level of 'C\(g\)' has both values of 'd'"):
        hdscore.ols("y ~ d + x0 + C(g)", data.assign(d=data.g % 2)).effect("d")


def test_matched_pairs_get_the_paired_t_test():
    data, rng = trial(200)
    data = data.assign(pair=data.index // 2, d=data.index % 2)
    data["y"] += 3 * rng.normal(size=100)[data.pair]
    gaps = np.diff(data.y.to_numpy().reshape(-1, 2))
    for groups in (None, "pair"):
        effect = hdscore.ols("y ~ d | pair", data, groups=groups).effect("d")
        assert effect.estimate == pytest.approx(gaps.mean())
        assert effect.bse == pytest.approx(gaps.std(ddof=1) / 10, rel=0.025)


def test_the_villages_of_darfur():
    data, found = shared_data("darfur.csv.gz"), []
    for formula in ("+ C(village)", "+ C(village, Treatment(-1))", "| village"):
        with pytest.warns(hdscore.InferenceWarning, match="469 rows had no match"):
            model = hdscore.ols(f"peacefactor ~ . - village {formula}", data)
            found.append(figures(model.effect("directlyharmed")))
    assert_allclose(found[1:], [found[0]] * 2, rtol=1e-6)
    assert found[0][0, 0] == pytest.approx(0.0973, abs=0.0233)  # least squares, and its error


# Products


@quiet
@pytest.mark.parametrize("n", [300, 1500, 5000])
def test_useless_products_of_skewed_columns_cost_little(n):
    data, rng = trial(n, 8)
    data.iloc[:, 1:8] = np.exp(1.5 * data.iloc[:, 1:8])
    data["g"] = rng.choice(list("abcdef"), n, p=[0.5, 0.3, 0.1, 0.04, 0.03, 0.03])
    plain, crossed = (hdscore.ols(f, data).effect("d") for f in ("y ~ .", "y ~ d + (. - d)^2"))
    assert crossed.bse < 1.2 * plain.bse and abs(crossed.estimate - 2) < 3 * crossed.bse


@quiet
def test_a_product_that_confounds_is_found():
    data, rng = trial(800, 20)
    data["d"] = 1 * (rng.random(800) < expit(data.x1 * data.x2))
    data["y"] = data.x0 + data.x1 * data.x2 + rng.normal(size=800)
    assert hdscore.ols("y ~ .", data).effect("d").pvalue < 1e-6
    effect = hdscore.ols("y ~ d + (. - d)^2", data).effect("d")
    assert "x1:x2" in effect.selected and effect.pvalue > 0.01


@quiet
@pytest.mark.parametrize(("spread", "is_textbook"), [(0.5, True), (0.1, False)])
def test_a_column_that_hardly_varies_in_one_arm_has_one_slope(spread, is_textbook):
    data = trial(1000)[0]
    data["x1"] *= np.where(data.d, spread, 1.0)
    textbook = np.diff(transcribed(data, data.y, data.d == 1, "gaussian"))[0]
    effect = hdscore.ols("y ~ .", data).effect("d")
    assert (effect.estimate == pytest.approx(textbook, rel=1e-6)) == is_textbook
    assert ("otherwise had common" in effect.methods()) != is_textbook


@quiet
def test_a_count_is_not_extrapolated_without_bound():
    data, rng = trial()
    data["y"] = rng.poisson(np.exp(0.8 * data.x1 * data.d))
    data.loc[data.d.idxmin(), "x1"] = 25.0
    effect = hdscore.poisson("y ~ .", data).effect("d")
    assert abs(effect.estimate - (np.exp(0.32) - 1)) < 3 * effect.bse < 1


@quiet
@pytest.mark.slow
def test_the_products_of_wages_and_of_the_acic_data():
    rest = "(hsg + scl + clg + ad + C(occ2) + C(ind2) + mw + so + we)"
    wages = hdscore.ols(f"lwage ~ sex + poly(exp1, 4) * {rest}", shared_data("wage2015.csv.gz"))
    effect = wages.effect("sex")  # DoubleML's lassos give -0.075 (0.017)
    assert effect.estimate == pytest.approx(-0.075, abs=0.017) and effect.bse < 1.5 * 0.017
    acic, first = shared_data("acic.csv.gz"), " + ".join(f"x_{j}" for j in range(1, 31))
    data = acic.filter(like="x_").assign(d=acic.d1, y=acic.y1)
    plain, crossed = (hdscore.ols(f"y ~ . {k}", data).effect("d") for k in ("", f"+ ({first})^2"))
    assert crossed.bse < 1.5 * plain.bse and abs(crossed.estimate - 2.128) < 2 * crossed.bse


# Rare events and few clusters


def two_arms(events, sizes):
    cells = pd.DataFrame({"d": [0, 1], "s": events, "f": np.subtract(sizes, events)})
    return hdscore.logit("cbind(s, f) ~ d", cells)


@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_few_events_get_the_score_test_and_many_get_walds(scale):
    few = two_arms([14, 4], [2000, 2000]).effect("d", scale=scale)
    compare = "diff" if scale == "difference" else scale
    theirs = score_test_proportions_2indep(4, 2000, 14, 2000, compare=compare, correction=False)
    assert few.statistic == pytest.approx(theirs.statistic, rel=0.005)
    for bound in few.conf_int():  # which the allowance for skewness moves outwards
        theirs = score_test_proportions_2indep(4, 2000, 14, 2000, bound, compare, correction=False)
        assert 0.02 < theirs.pvalue < 0.052
    many = two_arms([60, 35], [2000, 2000]).effect("d")
    assert many.statistic == pytest.approx(many.estimate / many.bse)
    assert "Miettinen" in few.methods() and "Miettinen" not in many.methods()


def test_an_arm_without_events_is_no_certainty():
    model = two_arms([11, 0], [260, 40])  # Fisher's exact test gives 0.37
    effect = model.effect("d")
    assert effect.pvalue > 0.1 and effect.conf_int()[1] > 0 and "Few events" in words(effect)
    assert model.effect("d", tails="normal").pvalue < 0.01


@quiet
@pytest.mark.slow
@pytest.mark.parametrize("family", ["binomial", "poisson", "gaussian"])
def test_rare_events_keep_the_size(family):
    def rejects(seed, ratio):
        data, rng = trial(300, seed=seed)
        data["d"] = 1 * (data.index < 40)
        data["y"] = 1 * (rng.random(300) < 0.04 * ratio**data.d)
        return hdscore.glm("y ~ .", data, family).effect("d").pvalue < 0.05

    assert_valid([rejects(k, 1) for k in range(300)], 0.05, [rejects(k, 5) for k in range(50)], 0.6)


def test_a_trial_of_clusters_gets_welchs_test_of_their_means():
    data, rng = trial(240)
    data = data.assign(site=data.index // 20, d=1 * (data.index < 80))
    means = data.groupby(["d", "site"]).y.mean()
    effect = hdscore.ols("y ~ d", data, groups="site").effect("d")
    assert effect.bse == pytest.approx(np.hypot(means[0].sem(), means[1].sem()), rel=0.05)


@quiet
def test_a_subgroup_needs_clusters_in_both_arms():
    data = trial(1200)[0].assign(site=np.arange(1200) // 30, year=np.arange(1200) % 20)
    for groups, by in (("site", "site"), (["site", "year"], "year"), ("site", data.index < 30)):
        with pytest.raises(hdscore.DataError, match="fewer than 2 clusters in one of its arms in"):
            hdscore.ols("y ~ d + x0", data, groups=groups).effect("d", by=by)
    model = hdscore.ols("y ~ d + x0", data, groups="site")
    effect = model.effect("d", by=data.index < 60)  # two clusters leave one degree of freedom
    assert effect.conf_int().diff(axis=1)[1][True] == pytest.approx(
        2 * 12.706 * effect.bse[True], 1e-3
    )
    with pytest.raises(hdscore.DataError, match="fewer than 2 clusters in one of its arms, so"):
        hdscore.ols("y ~ d + x0", data.assign(d=data.site == 0), groups="site").effect("d")


# Weights


def test_precisions_are_no_population():
    data, rng = trial(4000)
    data = data.assign(big=1 * (data.x1 > 0), w=1 + 9 * (data.x1 > 0))
    data["y"] = 4 * data.d * (1 - data.big) + rng.normal(size=4000) / np.sqrt(data.w)
    precise = hdscore.ols("y ~ d + big", data, var_weights="w").effect("d")
    sampled = hdscore.ols("y ~ d + big", data, sampling_weights="w").effect("d")
    for effect, weights in ((precise, None), (sampled, data.w)):
        assert effect.estimate == pytest.approx(
            4 * np.average(1 - data.big, weights=weights), abs=0.1
        )
    assert "var_weights are precisions" in words(precise)


@quiet
@settings(max_examples=6)
@given(st.integers(0, 99), st.sampled_from([None, "site"]), st.sampled_from([None, "half"]))
def test_trials_are_people(seed, groups, by):
    cells, rng = trial(120, seed=seed)
    cells = cells.assign(n=rng.integers(1, 30, 120), site=cells.index % 20, half=cells.index < 60)
    cells["s"] = rng.binomial(cells.n, expit(cells.x0 + cells.d - 2))
    people = cells.loc[cells.index.repeat(cells.n)]
    people = people.assign(y=1 * (people.groupby(level=0).cumcount() < people.s)).reset_index()
    expected = figures(hdscore.logit("y ~ d + x0", people, groups=groups).effect("d", by=by))
    for model in (
        hdscore.logit("cbind(s, n - s) ~ d + x0", cells, groups=groups),
        hdscore.logit("I(s / n) ~ d + x0", cells, groups=groups, var_weights="n"),
    ):
        assert_allclose(figures(model.effect("d", by=by)), expected, rtol=1e-5)


def test_each_covariance_and_method_changes_the_answer_or_is_refused():
    model = hdscore.ols("y ~ .", trial(100, 3)[0])
    errors = [model.effect("d", cov_type=f"HC{k}").bse for k in range(4)]
    assert errors[0] < min(errors[1:3]) <= max(errors[1:3]) < errors[3] == model.effect("d").bse
    assert model.effect("d", tails="normal").pvalue < model.effect("d").pvalue
    between = hdscore.ols("y ~ .", trial(200, 60)[0])
    assert len(between.effect("d", method="dense").selected) == 60
    assert len(between.effect("d", method="sparse").selected) < 20
    with pytest.raises(hdscore.OptionError, match="rows are too few for all 90"):
        hdscore.ols("y ~ .", trial(100, 90)[0]).effect("d", method="dense")


def test_an_instrument_works_for_a_response_without_zeros():
    data, rng = trial(2000)
    data = data.assign(z=data.d, d=data.d | (rng.random(2000) < 0.3))
    data["y"] = rng.gamma(4, (1 + data.d) / 4)
    effect = hdscore.glm("y ~ d + x0", data, "gamma").effect("d", instrument="z")
    assert abs(effect.estimate - 1) < 3 * effect.bse < 0.25


# Subgroups


@pytest.mark.parametrize("width", [2, 300])
def test_subgroups_leave_the_overall_effect_alone(width):
    data, rng = trial(400, width)
    data["g"] = rng.random(400) < 0.3 + 0.4 * data.d
    model = hdscore.ols("y ~ . - g", data.assign(y=data.y + 3 * data.g))
    effect = model.effect("d", by="g")
    assert_allclose(figures(effect)[:1], figures(model.effect("d")), rtol=1e-9)
    assert np.all(np.abs(effect.estimate - 2) < 3 * effect.bse)
    assert "adjusted for 'g', and the overall effect is not" in words(effect)


def test_several_columns_make_subgroups_and_a_warning_names_its_own():
    data, rng = trial(2400)
    data = data.assign(sex=rng.choice(["f", "m"], 2400), old=rng.random(2400) < 0.5)
    model = hdscore.ols("y ~ d + x0", data)
    both = model.effect("d", by=["sex", "old"])
    joined = model.effect("d", by=data.sex + data.old.astype(str))
    assert_allclose(figures(both), figures(joined))
    assert_allclose(figures(model.effect("d", by=data[["sex", "old"]])), figures(both))
    assert both.estimate["m", False] == pytest.approx(joined.estimate["mFalse"])
    assert both.conf_int().index.names == ["sex", "old"] and "sex, old = f, True" in words(both)
    data["z"] = np.where(data.sex == "f", data.d, rng.integers(2, size=2400))
    with pytest.warns(hdscore.InferenceWarning, match="weak instrument in the level 'm' of 'sex'"):
        hdscore.ols("y ~ d + x0", data).effect("d", instrument="z", by="sex")


@quiet
@pytest.mark.parametrize("groups", [None, "nested", "crossed", ["nested", "crossed"]])
def test_many_levels_get_nearly_the_errors_of_few(groups, monkeypatch):
    data = trial(4800)[0].assign(g=np.arange(4800) // 80, nested=np.arange(4800) // 4)
    model = hdscore.ols("y ~ d + x0 + x1", data.assign(crossed=data.index % 80), groups=groups)
    many = model.effect("d", by="g")
    monkeypatch.setattr(constants, "MOST_EXACT_LEVELS", 60)
    few = model.effect("d", by="g")
    assert_allclose(many.estimate, few.estimate)
    assert_allclose(many.bse, few.bse, rtol=0.05)
    if groups in (None, "nested"):
        assert many.equality.statistic == pytest.approx(few.equality.statistic, rel=0.03)
    else:
        assert many.equality is None and "no test of equal effects" in words(many)


def test_memory_is_linear_in_the_levels():
    data = trial(36_000)[0].assign(g=np.arange(36_000) // 12, d=np.arange(36_000) % 2)
    model = hdscore.ols("y ~ d + x0 + x1", data)
    tracemalloc.start()
    with warnings.catch_warnings(action="ignore"):
        effect = model.effect("d", by="g")
    report, peak = words(effect), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 3000**2 / 2 and len(effect.tidy()) == 3001 and "other levels" in report


@quiet
def test_an_adjusted_risk_below_zero_is_no_finding():
    """In a subgroup with hardly any events, the adjustment can take both risks to 0 or below."""
    negative = []
    for seed in range(12):
        data, rng = trial(90, 6, seed)
        data["level"] = np.arange(90) % 3
        data["y"] = 1 * (rng.random(90) < (0.1 + 0.9 * data.d) * expit(2 * data.x1 - 2))
        table = hdscore.logit("y ~ . - level", data).effect("d", by="level").tidy()
        assert ((table.p_value < 0.05) == (table.conf_low * table.conf_high > 0)).all()
        negative += list(table.p_value[table.estimate < 0])
    assert negative and min(negative) > 0.2


def test_a_difference_of_chances_beyond_one_is_warned_of_and_lies_in_its_interval():
    beyond = []
    for seed in range(12):
        data, rng = trial(60, 4, seed)
        data = data.assign(y=1 * (rng.random(60) < 0.04 + 0.92 * data.d), g=np.arange(60) % 2)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            table = hdscore.ols("y ~ .", data).effect("d", by="g").tidy()
        beyond.append(table.estimate.max() > 1 + 1e-6)
        assert any("beyond 1 or -1" in str(k.message) for k in caught) == beyond[-1]
        assert table.estimate.between(table.conf_low, table.conf_high).all()
    assert 0 < sum(beyond) < len(beyond)
