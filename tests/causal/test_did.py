"""did(), beside csdid, a transcription of its equations, Welch's test and simulations."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import hdscore
from benchmarks import staggered
from hdscore import DataError, DataWarning, FormulaError, InferenceWarning, OptionError
from hdscore.datasets import make_staggered
from tests.support import CLASSICAL, assert_valid, covers, r_data, shared_data, words

NAMES = {"unit": "unit", "time": "year", "first_treated": "first"}
quiet = pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")


def fit_of(data, formula="y ~ x1 + x2", options=(), **keywords):
    return hdscore.did(formula, data, **NAMES | keywords).fit(**dict(options))


@pytest.fixture(scope="module")
def data():
    return make_staggered(150, 3)


@pytest.fixture(scope="module")
def fit(data):
    return fit_of(data)


def assert_same(one, other):
    for kind in ("overall", "event"):
        assert_allclose(one.aggregate(kind).tidy(), other.aggregate(kind).tidy(), rtol=1e-6)


def with_cohorts(data, sizes):
    """The same panel, in which only the first few units adopt."""
    first = np.repeat(list(sizes), list(sizes.values()))
    return data.assign(first=data.unit.map(dict(enumerate(first, 1))))


# Beside independent answers


@pytest.mark.parametrize(
    ("formula", "estimate", "error"),
    [("lemp ~ 1", -0.03995, 0.01203), ("lemp ~ lpop", -0.04175, 0.01150)],
)
def test_the_minimum_wage_has_its_published_effect(formula, estimate, error):
    model = hdscore.did(
        formula, shared_data("minimum_wage.csv.gz"), "county", "year", "first_treated"
    )
    classical, default = model.fit(**CLASSICAL).aggregate(), model.fit().aggregate()
    assert_allclose([classical.estimate, classical.bse], [estimate, error], atol=5e-6)
    assert default.estimate == pytest.approx(classical.estimate)
    assert classical.bse < default.bse < 1.02 * classical.bse


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("comparison", "anticipation"), [("never", 1), ("not_yet", 0)])
def test_cells_and_averages_are_those_of_csdid(data, comparison, anticipation):
    peer = pytest.importorskip("csdid.att_gt", reason="csdid is not installed")
    data = data.assign(w=1.0 + data.unit % 3)
    keywords = {"comparison": comparison, "anticipation": anticipation, "sampling_weights": "w"}
    ours = fit_of(data, options=CLASSICAL, **keywords)
    theirs = peer.ATTgt(
        yname="y",
        tname="year",
        idname="unit",
        gname="first",
        data=data,
        xformla="y ~ x1 + x2",
        control_group=f"{comparison.replace('_', '')}treated",
        weights_name="w",
        anticipation=anticipation,
    ).fit(base_period="universal", bstrap=False)

    def assert_agrees(table, values, errors):
        values, errors = np.ravel(values).astype(float), np.ravel(errors).astype(float)
        assert_allclose(table.params, values[errors > 0], rtol=1e-6)
        assert_allclose(table.bse, errors[errors > 0], rtol=1e-6)

    assert_agrees(ours, theirs.results["att"], theirs.results["se"])
    for kind, name in (("event", "dynamic"), ("cohort", "group"), ("period", "calendar")):
        found = theirs.aggte(typec=name, bstrap=False).atte
        assert_agrees(ours.aggregate(kind), found["att_egt"], found["se_egt"])


@quiet
def test_a_cell_is_the_doubly_robust_estimate_among_the_units_that_it_has(data):
    """The panel is unbalanced, and a control moves with the treatment after the adoption."""
    treated = (data["first"] > 0) & (data.year >= data["first"])
    data = data.assign(x1=data.x1 + np.sin(data.index) + 5 * treated, w=1 + data.index % 4)
    data = data[data.index % 11 > 0]
    found = fit_of(data, options=CLASSICAL, comparison="not_yet", sampling_weights="w")
    for (cohort, year), value in found.params.items():
        base = data[data.year == cohort - 1].set_index("unit")
        base["change"] = data[data.year == year].set_index("unit").y - base.y
        eligible = base["first"].isin([0, cohort]) | (base["first"] > max(year, cohort - 1))
        rows = base[eligible].dropna()
        X, d = sm.add_constant(rows[["x1", "x2"]]), rows["first"] == cohort
        odds = np.exp(
            X @ sm.GLM(1.0 * d, X, sm.families.Binomial(), var_weights=rows.w).fit().params
        )
        left = rows.change - sm.WLS(rows.change[~d], X[~d], rows.w[~d]).fit().predict(X)
        means = [np.average(left, weights=rows.w * k) for k in (d, odds * ~d)]
        assert value == pytest.approx(means[0] - means[1], abs=1e-6)


def test_the_overall_error_includes_that_of_the_shares(data):
    """The cohorts' effects differ by so much that only their shares are in doubt."""
    data = data.assign(y=data.y + 1000 * ((data["first"] == 2003) & (data.year >= 2003)))
    first = data.groupby("unit")["first"].first().to_numpy()
    drawn = np.random.default_rng(0).choice(first, (4000, len(first)))
    early, late = 3 * np.sum(drawn == 2003, axis=1), 2 * np.sum(drawn == 2004, axis=1)
    bootstrap = np.std(1000 * early / (early + late))
    assert fit_of(data).aggregate().bse == pytest.approx(bootstrap, rel=0.05)


def test_two_periods_without_controls_give_welchs_test(data):
    data = with_cohorts(data[data.year < 2003], {2002: 6})
    data = data.assign(y=data.y * np.where(data["first"] > 0, 3, 1))
    changes = data.pivot(index="unit", columns="year", values="y").diff(axis=1)[2002]
    welch = stats.ttest_ind(changes.iloc[:6], changes.iloc[6:], equal_var=False)
    found = fit_of(data, "y ~ 1").aggregate()
    assert found.statistic == pytest.approx(welch.statistic, rel=1e-3)
    assert found.diagnostics().df.item() == pytest.approx(welch.df, rel=1e-3)


def test_the_degrees_of_freedom_are_bell_and_mccaffreys(data):
    """Five treated units have uneven weights, and nearly all the variance."""
    data = with_cohorts(data[data.year < 2003], {2002: 5})
    weights = np.array([5.0, 3, 2, 1, 1])
    data = data.assign(w=data.unit.map(dict(enumerate(weights, 1))).fillna(1.0))
    data = data.assign(y=data.y * np.where(data["first"] > 0, 1000, 1))
    shares = weights / weights.sum()
    residuals = (np.eye(5) - shares[:, None]) * shares  # of independent errors with variance 1
    covariance = residuals @ residuals.T
    factors = shares / np.sqrt(covariance.diagonal())
    values = np.linalg.eigvalsh(covariance * np.outer(factors, factors))
    found = fit_of(data, "y ~ 1", sampling_weights="w").diagnostics().df.item()
    assert found == pytest.approx(values.sum() ** 2 / np.sum(values**2), rel=1e-3)


@quiet
def test_copies_of_a_unit_in_one_cluster_add_nothing(data):
    copies = pd.concat([data.assign(unit=data.unit + 1000 * k, origin=data.unit) for k in range(3)])
    plain = fit_of(copies, options=CLASSICAL, groups="origin"), fit_of(data, options=CLASSICAL)
    assert_allclose(plain[0].cov_params(), plain[1].cov_params(), rtol=1e-6)
    assert_allclose(plain[0].diagnostics().df, plain[1].diagnostics().df, rtol=0.03)
    found, single = fit_of(copies, groups="origin").aggregate(), fit_of(data).aggregate()
    assert found.bse == pytest.approx(single.bse, rel=0.03)


def test_the_test_of_the_leads_is_walds(data):
    found = fit_of(data, options=CLASSICAL | {"tails": "normal"})
    leads = found.aggregate("event", window=(-9, -1))
    form = leads.params @ np.linalg.solve(leads.cov_params(), leads.params)
    test = found.test_leads()
    assert_allclose([test.statistic, test.df, test.pvalue], [form, 2, stats.chi2.sf(form, 2)])
    assert found.test_leads(window=(-2, 0)).pvalue == pytest.approx(leads.pvalue[-2])


def test_the_selection_finds_the_confounders_among_more_controls_than_units():
    data = make_staggered(200, 300)
    found, plain = fit_of(data, "y ~ ."), fit_of(data, "y ~ 1")
    assert {"x1", "x2"} <= set(found.selected) and len(found.selected) < 12
    errors = [(k.aggregate().estimate - 1.75) / k.aggregate().bse for k in (found, plain)]
    assert abs(errors[0]) < 3 < errors[1]
    assert "too weak to select" in found.methods() and "selected for both" in found.methods()
    assert "too weak" not in fit_of(data, "y ~ .", {"method": "sparse"}).methods()


@quiet
@pytest.mark.thorough
def test_small_cohorts_keep_their_size(data):
    """Seven treated units, which are twice as noisy as the 33 others."""
    data, rng, rows = (
        with_cohorts(data[:200], {2002: 1, 2003: 3, 2004: 3}),
        np.random.default_rng(0),
        [],
    )
    for _ in range(60):
        y = rng.normal(0, np.where(data["first"] > 0, 2, 1)) + 4 * (data.year >= data["first"])
        found = fit_of(data.assign(y=y), "y ~ 1")
        overall, lead = found.aggregate(), found.pvalues[2003, 2001]
        rows.append((not covers(overall.conf_int(), 4), lead < 0.05, overall.pvalue < 0.05))
    missed, false, power = np.transpose(rows)
    assert_valid(missed, 0.05, power, 0.7)
    assert_valid(false, 0.05, power, 0.7)


@pytest.mark.slow
def test_coverage_with_hundreds_of_controls():
    outcomes = staggered.simulate(staggered.WIDE[0], "default", range(150), 2)
    assert_valid(1 - outcomes.covered, 0.05, outcomes.power, 0.5)


# Ways to write the same panel


def dates(years):
    return pd.to_datetime(years.where(years > 0).astype("Int64").astype(str), "coerce", format="%Y")


def months(years):
    return years.map({0: 0, 2001: 200111, 2002: 200112, 2003: 200201, 2004: 200202, 2005: 200203})


def waves(years):
    labels = dict(zip(range(2001, 2006), ["start", "early", "mid", "late", "end"], strict=True))
    return pd.Categorical(years.map(labels), list(labels.values()), ordered=True)


@pytest.mark.parametrize(
    "recode",
    [
        lambda k: k.replace(0, np.nan),
        lambda k: k.replace(0, np.inf),
        lambda k: k.where(k > 0).astype("Int64"),
        lambda k: k.astype(str),
        lambda k: (k / 12).where(k > 0),
        lambda k: (k - 2001).clip(lower=0),
        lambda k: (k - 2003).where(k > 0),
        lambda k: dates(k).dt.date,
        lambda k: dates(k).dt.to_period("Y"),
        dates,
        months,
        waves,
        pd.Categorical,
    ],
)
def test_times_and_the_never_treated_may_be_coded_in_many_ways(data, fit, recode):
    found = fit_of(data.assign(year=recode(data.year), first=recode(data["first"])))
    assert_same(found, fit)
    assert list(found.aggregate("event").params.index) == [-3, -2, 0, 1, 2]
    assert "00:00" not in str(found)


def test_an_indicator_and_other_containers_give_the_same_and_are_not_changed(data, fit):
    other = data.assign(d=(data["first"] > 0) & (data.year >= data["first"]), first=np.nan)
    assert_same(fit_of(other, first_treated=None, treatment="d"), fit)
    worded = other.assign(d=np.where(other.d, "Yes", "no"))
    assert_same(fit_of(worded, first_treated=None, treatment="d"), fit)
    given = data.drop(columns="x3").assign(first=data["first"].replace(0, np.nan))
    before = given.copy()
    assert_same(fit_of(given, "y ~ ."), fit)
    pd.testing.assert_frame_equal(given, before)
    assert_same(fit_of({k: v.to_numpy() for k, v in given.items()}, "y ~ . - first"), fit)


@settings(max_examples=8)
@given(st.integers(0, 2**31), st.floats(-8, 8))
def test_order_labels_scale_and_two_way_effects_change_nothing(data, fit, seed, power):
    rng, scale = np.random.default_rng(seed), 10**power
    effects = rng.normal(0, 5, 151)[data.unit] + rng.normal(0, 5, 5)[data.year - 2001]
    other = data.assign(y=scale * (data.y + effects), unit="no. " + data.unit.astype(str))
    found = fit_of(other.sample(frac=1, random_state=rng))
    assert_allclose(found.params, scale * fit.params, rtol=1e-6)
    assert_allclose(found.pvalues, fit.pvalues, rtol=1e-5)


def test_controls_are_needed_only_in_the_base_periods(data, fit):
    holed = data.assign(x1=data.x1.where(data.year.isin([2002, 2003])))
    assert_same(fit_of(holed, missing="raise"), fit)


# Awkward panels


def test_a_cohort_of_one_has_no_test_and_still_counts_in_the_averages(data):
    with pytest.warns(InferenceWarning, match="not estimable in the cohort '2003'"):
        found = fit_of(with_cohorts(data, {2003: 1, 2004: 3}))
    assert found.params.notna().all() and found.pvalues[2003].isna().all()
    assert found.tidy().not_estimable[2003, 2004].startswith("One treated unit")
    assert found.diagnostics().df[2004].between(1.5, 3).all()
    events, overall = found.aggregate("event"), found.aggregate()
    assert events.params[0] == pytest.approx(
        found.params[[(2003, 2003), (2004, 2004)]] @ [0.25, 0.75]
    )
    assert events.conf_int(simultaneous=True)[0].isna().tolist() == [False] * 4 + [True]
    assert overall.bse > 0 and "'overall' rests on few units or clusters" in words(overall)
    assert "No standard error" in found.plot_event_study().get_legend_handles_labels()[1]


@quiet
def test_a_cohort_in_one_cluster_has_no_test(data):
    data = with_cohorts(data, {2003: 10, 2004: 30}).assign(state=(data.unit - 1) // 10)
    found = fit_of(data, groups="state")
    assert "in one cluster" in found.tidy().not_estimable[2003, 2003]
    assert found.diagnostics().df[2004].max() < 4


def test_treated_units_that_agree_by_chance_get_no_small_pvalue(data):
    """An event befalls 6% of the comparison units, and none of 20 treated ones."""
    data = with_cohorts(data[data.year < 2003], {2002: 20})
    data = data.assign(y=1 * ((data.unit > 142) & (data.year == 2002)))
    assert fit_of(data, "y ~ 1", CLASSICAL).aggregate().pvalue < 0.02
    assert fit_of(data, "y ~ 1").aggregate().pvalue > 0.2


def test_changes_without_noise_get_no_test(data):
    with np.errstate(invalid="raise"):
        found = fit_of(data.assign(y=data.x1 * data.year))
    assert found.pvalues.isna().all() and "by the same amount" in words(found)
    steady = fit_of(data.assign(y=data.y * (data["first"] > 0)))
    assert steady.bse.gt(0).all()


def test_units_treated_from_the_start_are_left_out(data):
    with pytest.warns(DataWarning, match=r"No untreated period is seen for 2 units \('1', '2'\)"):
        found = fit_of(
            data.assign(first=data["first"].mask(data.unit < 3, 1990 + 11 * (data.unit - 1)))
        )
    assert_same(found, fit_of(data[data.unit > 2]))
    assert "left out 2 units without an untreated period" in found.methods()


def test_gaps_in_time_count_in_the_time_since_adoption(data, fit):
    found = fit_of(data[data.year != 2002])
    assert "unevenly spaced" in words(found)
    assert list(found.aggregate("event").params.index) == [-3, 0, 1, 2]
    assert found.params[2003, 2004] == pytest.approx(
        fit.params[2003, 2004] - fit.params[2003, 2001]
    )
    with pytest.warns(DataWarning, match="lies between two periods"):
        assert list(fit_of(data[data.year != 2003]).aggregate("cohort").params.index) == [2004]


def test_without_never_treated_units_the_last_cohort_is_the_comparison(data):
    data = data[data["first"] > 0]
    with pytest.raises(DataError, match="comparison='not_yet'"):
        fit_of(data)
    with pytest.warns(DataWarning, match="6 pairs of a cohort and a period had no estimate"):
        found = fit_of(data, "y ~ x1", comparison="not_yet")
    assert list(found.params.index) == [(2003, 2001), (2003, 2003)] and len(found.left_out) == 6
    late = fit_of(data[data.year < 2004], "y ~ x1")
    assert_allclose(late.params, found.params)
    assert "Adoption comes after the last period" in words(late)


def test_missing_values_and_units_without_a_match_are_reported(data):
    treated = data.unit[data["first"] == 2003].iloc[0]
    holed = data.assign(x1=data.x1.mask(data.unit == treated))
    with pytest.warns(DataWarning, match=rf"missing for 1 unit \('{treated}'\)"):
        assert_same(fit_of(holed), fit_of(data[data.unit != treated]))
    data = data.assign(g=np.where(data.unit == treated, "a", np.where(data.unit % 2, "b", "c")))
    with pytest.warns(
        InferenceWarning, match="1 unit .* had values of 'g', 'x1' that no comparison"
    ):
        found = fit_of(data, "y ~ g * x1", CLASSICAL)
    assert_same(found, fit_of(data[data.unit != treated], "y ~ g * x1", CLASSICAL))


@quiet
def test_a_long_panel_of_states_tests_the_leads_that_it_can():
    data = r_data("AER", "Guns")  # its law is "no" or "yes"
    found = hdscore.did("np.log(violent) ~ 1", data, "state", "year", treatment="law").fit()
    with pytest.warns(InferenceWarning, match="too few to test all 19 leads"):
        assert 5 < found.test_leads().df < 19
    assert found.test_leads(window=(-4, 0)).df == 3


@pytest.mark.parametrize(
    ("change", "keywords", "error", "message"),
    [
        (lambda k: pd.concat([k, k[:1]]), {}, DataError, "unit 1 has several in 2001"),
        (lambda k: k.assign(unit=k.index), {}, DataError, "repeated cross-sections"),
        (lambda k: k.assign(first=k["first"] * (k.year < 2005)), {}, DataError, "changes within"),
        (lambda k: k.assign(first=k["first"] > 0), {}, DataError, "cannot be put in order"),
        (lambda k: k.assign(first=0), {}, DataError, "no unit adopts"),
        (lambda k: k.replace({"first": {0: -np.inf}}), {}, DataError, "cannot be put in order"),
        (lambda k: k.assign(year=dates(k.year)), {}, DataError, "cannot be put in order"),
        (lambda k: k.assign(year=k.year - 2003, first=k["first"] % 2), {}, DataError, "mean never"),
        (lambda k: k.assign(x1=k["first"] > 0), {}, DataError, "like the cohort's units in 'x1'"),
        (lambda k: k.set_index("unit"), {}, hdscore.UnknownNameError, "reset_index"),
        (lambda k: k.assign(x1=k.x1.mask(k.unit < 3)), {"missing": "raise"}, DataError, "'x1'"),
        (
            lambda k: k.assign(d=k.year == k["first"]),
            {"first_treated": None, "treatment": "d"},
            DataError,
            "'d' switches off again",
        ),
        (None, {"first_treated": None, "treatment": "x3"}, DataError, "must be 0 or 1"),
        (None, {"treatment": "x3"}, OptionError, "either first_treated"),
        (None, {"formula": "y ~ x1 | unit + year"}, FormulaError, "no effects after a bar"),
        (None, {"formula": "y ~ x1 + C(year)"}, FormulaError, "'year' describes the panel"),
        (None, {"formula": "y ~ x1:first"}, FormulaError, "'first' describes the panel"),
        (None, {"formula": "y ~ x1 + offset(x2)"}, FormulaError, "no offset"),
        (None, {"formula": "y ~ x1 - 1"}, OptionError, "intercept"),
        (None, {"groups": "year"}, DataError, "one cluster"),
        (None, {"groups": ["unit", "year"]}, OptionError, "one way"),
        (None, {"missing": "impute"}, OptionError, "fill it in"),
        (None, {"comparison": "all"}, OptionError, "'not_yet'"),
        (None, {"anticipation": -1}, OptionError, "at least 0"),
        (None, {"options": {"cov_type": "HC1"}}, OptionError, "always clustered"),
        (None, {"options": {"tails": "wild"}}, OptionError, "own correction"),
        (None, {"options": {"lam_w": 0}}, OptionError, "no projection"),
        (None, {"options": {"method": "dense"}}, OptionError, "lam=0"),
    ],
)
def test_refusals_say_why(data, change, keywords, error, message):
    with pytest.raises(error, match=message):
        fit_of(change(data) if change else data, **keywords)


# What the user gets


def test_the_shapes_and_the_reports(fit):
    overall, events = fit.aggregate("overall"), fit.aggregate("event")
    assert isinstance(overall.pvalue, float) and overall.conf_int().shape == (2,)
    assert fit.tidy().index.names == ["cohort", "year"] and "Overall effect: " in str(fit)
    assert fit.aggregate(window=(0, 0)).estimate == pytest.approx(events.estimate[0])
    band, single = events.conf_int(simultaneous=True), events.conf_int()
    assert (band[0] < single[0]).all() and (band[0] > events.conf_int(0.01)[0] - 1e-12).all()
    assert "Test of no effect at the leads -3 to -2" in words(events)
    assert "Callaway, B. and Sant'Anna, P. H. C. (2021)" in events.methods()
    assert_same(pickle.loads(pickle.dumps(fit)), fit)
    for window in (3, (2, 1), "ab", (7, 9)):
        with pytest.raises(OptionError, match="window="):
            fit.aggregate(window=window)


def test_the_plot_draws_the_band_and_the_intervals(fit):
    pytest.importorskip("matplotlib", reason="matplotlib is an optional extra")
    drawn = dict(zip(*fit.plot_event_study(0.1).get_legend_handles_labels()[::-1], strict=True))
    for label, simultaneous in (("Simultaneous", True), ("Pointwise", False)):
        bounds = fit.aggregate("event").conf_int(0.1, simultaneous)
        assert_allclose(np.array(drawn[label].get_segments())[:, :, 1], bounds)
