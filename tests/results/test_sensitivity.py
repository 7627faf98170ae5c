"""sensitivity(), beside regressions that hold the confounder, sensemakr and published E-values."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hdscore
from benchmarks.effects import omitted
from hdscore.postestimation import confounders
from tests.support import assert_valid, r_data, shared_data, words

pytestmark = pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")
CLASSICAL = {"lam": 0, "lam_w": 0}


def study(n=300, seed=0):
    """z is the confounder that most models leave out."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=["a", "b", "noise", "z"])
    data["g"], data["w"] = rng.choice(list("pqr"), n), rng.integers(1, 4, n)
    index = 0.4 * data.a + 0.2 * data.b + 0.4 * data.z + 0.3 * (data.g == "p")
    data["d"] = index + rng.normal(size=n)
    data["y"] = 0.5 * data.d + index + rng.normal(size=n)
    return data.assign(t=1 * (data.d > 0), event=1 * (data.y > 0), level=np.arange(n) % 20)


def partial_r2(data, formula, terms, weights=1.0):
    without, whole = (
        smf.wls(k, data, weights=weights).fit() for k in (formula, f"{formula} + {terms}")
    )
    return 1 - whole.ssr / without.ssr


def test_darfur_has_the_figures_of_sensemakr():
    data = shared_data("darfur.csv.gz")
    test = hdscore.ols("peacefactor ~ .", data).test("directlyharmed", **CLASSICAL)
    found = test.sensitivity(benchmark="female", kd=[1, 2, 3])
    needed = [found.robustness_value, found.robustness_value_ci, found.partial_r2]
    assert_allclose(needed, [0.1388, 0.0763, 0.0219], atol=5e-5)
    assert_allclose(found.params, [0.0973, 0.0752, 0.0529, 0.0304], atol=5e-5)
    assert_allclose(found.conf_int().iloc[1], [0.0323, 0.1182], atol=5e-5)
    assert_allclose(found.bounds.iloc[1, :2], [0.0092, 0.1246], atol=5e-5)
    assert "explain 13.9% of the residual variance of both" in found.sentence
    assert found.sentence in words(found) and found.sentence in words(found.summary())
    assert "'female', the strongest control" in test.sensitivity().sentence


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:divide by zero:RuntimeWarning")
@pytest.mark.parametrize("slope", [0.0, 30.0])  # the second has the other formula for the interval
def test_groups_multiples_and_other_values_agree_with_sensemakr(slope):
    sensemakr = pytest.importorskip("sensemakr", reason="PySensemakr is not installed")
    data = study(60).assign(y=lambda frame: frame.y + slope * frame.d)
    theirs = smf.ols("y ~ d + a + b + g", data).fit()
    test = hdscore.ols("y ~ d + a + b + g", data).test("d", **CLASSICAL)
    found = test.sensitivity(
        {"both": ["b", "g"]}, kd=2, ky=1.5, value=0.3 * test.estimate, alpha=0.1
    )
    t, dof = float(theirs.tvalues["d"]), int(theirs.df_resid)
    for ours, alpha in [(found.robustness_value, 1.0), (found.robustness_value_ci, 0.1)]:
        assert_allclose(
            ours, sensemakr.robustness_value(t_statistic=t, dof=dof, q=0.7, alpha=alpha)
        )
    shares = partial_r2(data, "d ~ a", "b + g"), partial_r2(data, "y ~ d + a", "b + g")
    bound = sensemakr.ovb_partial_r2_bound(
        r2dxj_x=float(shares[0]), r2yxj_dx=float(shares[1]), kd=2, ky=1.5
    )
    assert_allclose(found.bounds.iloc[1, :2], bound[["r2dz_x", "r2yz_dx"]].iloc[0].astype(float))


@settings(max_examples=6)
@given(st.integers(0, 1000), st.sampled_from(["", "var_weights", "freq_weights"]), st.booleans())
def test_the_adjusted_row_is_the_regression_with_the_confounder(seed, weights, absorbs):
    data, controls = study(seed=seed), "a + b + C(level)"
    formula = "y ~ d + a + b | level" if absorbs else f"y ~ d + {controls}"
    test = hdscore.ols(formula, data, **{weights: "w"} if weights else {}).test("d", **CLASSICAL)
    if weights == "freq_weights":
        data = data.loc[data.index.repeat(data.w)].reset_index(drop=True)
    w = data.w if weights == "var_weights" else 1.0
    shares = [partial_r2(data, f"{k} {controls}", "z", w) for k in ("d ~", "y ~ d +")]
    long = smf.wls(f"y ~ d + z + {controls}", data, weights=w).fit()
    row = test.sensitivity(strength=shares).tidy().iloc[1]
    assert_allclose(row[:3], [long.params["d"], long.bse["d"], long.tvalues["d"]], rtol=1e-6)


@pytest.mark.parametrize(
    "options", [{"cov_type": "HC3"}, {"cov_kwds": {"groups": "level"}}, {"cov_type": "HAC"}]
)
def test_a_sandwich_changes_the_interval_and_not_the_bias(options):
    model = hdscore.ols("y ~ d + a + b + g", study())
    test, plain = model.test("d", **options), model.test("d").sensitivity("a")
    found = test.sensitivity("a")
    assert_allclose(found.params, plain.params)
    assert_allclose(found.robustness_value, plain.robustness_value)
    assert_allclose(found.tidy().iloc[0], test.tidy().iloc[0])
    edge = test.sensitivity(
        strength=[(k, k) for k in (found.robustness_value, found.robustness_value_ci)]
    )
    assert_allclose([edge.params.iloc[1], edge.bounds.conf_low.iloc[2]], 0, atol=1e-8)
    assert_allclose(edge.pvalues.iloc[2], 0.05, rtol=1e-3)


def test_the_null_value_and_the_side_are_those_of_the_test():
    model = hdscore.ols("y ~ d + a + b", study())
    test = model.test("d", 1.5)
    found = test.sensitivity("a")
    assert found.params.iloc[1] > test.estimate and "to 1.5," in found.sentence
    assert found.pvalues.iloc[0] == pytest.approx(test.pvalue)
    assert found.robustness_value == model.test("d").sensitivity(value=1.5).robustness_value
    sided = model.test("d", 1.5, "less").sensitivity("a")
    assert sided.robustness_value_ci > found.robustness_value_ci
    assert sided.conf_int().iloc[1, 0] == -np.inf
    wrong = model.test("d", 1.5, "greater").sensitivity()
    assert wrong.robustness_value == 0 and "is compatible with 1.5" in wrong.sentence


def test_a_benchmark_is_a_variable_with_all_its_columns_however_they_are_coded():
    data = study()
    for terms in ("a + I(a**2) + g + a:g", "poly(a, 2) + C(g, Sum) + a:C(g, Sum)"):
        found = hdscore.ols(f"y ~ d + b + {terms}", data).test("d", **CLASSICAL).sensitivity("a")
        share = partial_r2(data, "d ~ b + g", "a + I(a**2) + a:g")
        assert_allclose(found.bounds.r2_treatment.iloc[1], share / (1 - share))


def test_the_strongest_control_is_the_one_with_the_widest_bounds():
    test = hdscore.ols("y ~ d + a + b + g + noise", study()).test("d")
    every = test.sensitivity(["noise", "g", "b", "a"]).params
    assert test.sensitivity().params.index[1] == every.idxmin()
    alone = hdscore.ols("y ~ d", study()).test("d").sensitivity()
    assert len(alone.params) == 1 and "no control that could serve" in words(alone)


def test_after_a_selection_the_regression_is_that_on_the_controls():
    data = hdscore.datasets.make_sparse(150, 300)
    test = hdscore.ols("y ~ .", data).test("x1", method="sparse")
    kept, found = " + ".join(test.controls.index), test.sensitivity(["x2", "x250"])
    short = hdscore.ols(f"y ~ x1 + {kept}", data).test("x1", **CLASSICAL).sensitivity("x2")
    assert_allclose(found.robustness_value, short.robustness_value)
    assert_allclose(found.params[:2], short.params)
    share = partial_r2(data, f"x1 ~ {kept}", "x250")
    assert_allclose(found.bounds.r2_treatment.iloc[2], share / (1 - share))
    assert "The selection did not keep 'x250'" in words(found)
    with pytest.raises(hdscore.OptionError, match="too few to measure them all"):
        test.sensitivity({"rest": data.columns.difference([*test.controls.index, "y", "x1"])})


def test_a_confounder_that_could_explain_all_of_the_treatment_has_no_bound():
    found = hdscore.ols("y ~ d + a + b", study()).test("d").sensitivity("a", kd=[1, 50], ky=[99, 1])
    assert found.bounds.r2_outcome.iloc[1] == 1 and found.bse.iloc[1] > found.bse.iloc[0]
    assert "has no bound" in found.tidy().not_estimable.iloc[2] and "n/e" in str(found.summary())
    assert "set to 100%" in words(found)


def test_the_error_of_a_benchmarks_bound_is_that_of_the_jackknife():
    data = study(1200).assign(y=lambda frame: frame.y + frame.a, level=np.arange(1200) % 30)

    def found(rows):
        model = hdscore.ols("y ~ d + a + b", rows, groups="level")
        return model.test("d", **CLASSICAL).sensitivity("a")

    ends = [found(data[data.level != k]).params.iloc[1] for k in range(30)]
    errors = found(data).bse
    assert_allclose(errors.iloc[1], np.sqrt(29) * np.std(ends), rtol=0.05)
    assert errors.iloc[1] > 1.2 * errors.iloc[0]


def test_imputations_are_pooled():
    data = study()
    holed = data.assign(a=data.a.mask(data.index % 10 == 0))
    formula = "y ~ d + a + b"
    test = hdscore.ols(formula, holed, missing="impute").test("d")
    found, whole = test.sensitivity("a"), hdscore.ols(formula, data).test("d").sensitivity("a")
    assert_allclose(found.tidy().iloc[0], test.tidy().iloc[0, :6])
    assert_allclose(found.robustness_value, whole.robustness_value, atol=0.02)
    assert_allclose(found.params, whole.params, atol=0.03)


# Ratios


def test_e_values_are_the_published_ones():
    """VanderWeele and Ding's breastfeeding example, and the documentation of R's EValue."""
    assert_allclose([confounders.e_value(np.log(k)) for k in (3.9, 1.8)], [7.26, 3.0], atol=5e-3)
    hazards = np.array([0.56, 0.69, 1.0, 30.0])
    converted = confounders.COMMON_HAZARDS.function(np.log(hazards))
    assert_allclose(np.exp(converted), (1 - 0.5**hazards**0.5) / (1 - 0.5**hazards**-0.5))
    assert_allclose(confounders.COMMON_HAZARDS.inverse(converted), np.log(hazards), atol=1e-9)


def e_value(ratio):
    ratio = max(ratio, 1 / ratio)
    return ratio + np.sqrt(ratio * (ratio - 1))


def test_an_odds_ratio_is_converted_if_the_outcome_is_common():
    data = study(600).assign(seldom=lambda frame: 1 * (frame.y > 2))
    test = hdscore.logit("event ~ t + a + b", data).test("t")
    ratio, low = np.exp([test.estimate, test.conf_int()[0]])
    found = test.sensitivity("a")
    assert_allclose([found.e_value, found.e_value_ci], [e_value(ratio**0.5), e_value(low**0.5)])
    assert_allclose(test.sensitivity(rare=True).e_value, e_value(ratio))
    assert_allclose(test.sensitivity(value=np.log(2)).e_value, e_value((ratio / 2) ** 0.5))
    without = smf.logit("event ~ t + b", data).fit(disp=0).params["t"]
    assert_allclose(found.bounds.rr_outcome.iloc[1], e_value(np.exp((without - test.estimate) / 2)))
    assert found.robustness_value is None and "square root" in words(found)
    edge = test.sensitivity(strength=[(k, k) for k in (found.e_value, found.e_value_ci)]).tidy()
    assert_allclose([edge.estimate.iloc[1], edge.conf_low.iloc[2]], 1)
    assert_allclose(edge.p_value.iloc[2], 0.05, rtol=1e-3)
    rare = hdscore.logit("seldom ~ t + a + b", data).test("t")
    assert_allclose(rare.sensitivity().e_value, e_value(np.exp(rare.estimate)))


def test_a_hazard_ratio_is_judged_by_the_risk_during_the_follow_up():
    lung = r_data("survival", "cancer").assign(early=lambda k: (k.status == 2) & (k.time < 60))
    test = hdscore.cox("Surv(time, status == 2) ~ sex + age", lung).test("sex")
    ratio = np.exp(test.estimate)
    assert_allclose(
        test.sensitivity().e_value, e_value((1 - 0.5**ratio**0.5) / (1 - 0.5**ratio**-0.5))
    )
    early = hdscore.cox("Surv(time, early) ~ sex + age", lung).test("age")
    found = early.sensitivity()
    assert_allclose(found.e_value, e_value(np.exp(early.estimate)))
    assert f"risk of {lung.early.mean():.1%}" in words(found) and "one unit of 'age'" in words(
        found
    )
    halves = [
        lung.assign(start=0, time=lung.time / 2, early=False),
        lung.assign(start=lung.time / 2),
    ]
    pieces = pd.concat(halves, ignore_index=True).assign(noise=np.arange(2 * len(lung)) % 7)
    split = hdscore.cox("Surv(start, time, early) ~ age + noise", pieces).test("age")
    assert f"risk of {lung.early.mean():.1%}" in words(split.sensitivity())


# Average effects


@pytest.mark.thorough
@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_an_effect_has_the_bounds_of_doubleml(estimand):
    doubleml = pytest.importorskip("doubleml", reason="DoubleML is not installed")
    from sklearn.linear_model import LinearRegression, LogisticRegression

    data = study(4000).assign(y=lambda frame: frame.y - 0.5 * frame.d + 0.5 * frame.t)
    frame = doubleml.DoubleMLData(data, "y", "t", ["a", "b"])
    learners = LinearRegression(), LogisticRegression(C=1e6)
    score = {"ate": "ATE", "att": "ATTE"}[estimand]
    theirs = doubleml.DoubleMLIRM(frame, *learners, score=score, draw_sample_splitting=False)
    even, odd = np.arange(4000).reshape(-1, 2).T
    theirs.set_sample_splitting([(even, odd), (odd, even)]).fit()
    figures = theirs.sensitivity_analysis(0.05, 0.1, level=0.975).sensitivity_params
    found = (
        hdscore.ols("y ~ t + a + b", data)
        .effect("t", estimand)
        .sensitivity("a", strength=(0.1, 0.05))
    )
    assert_allclose(found.robustness_value, figures["rv"], atol=0.005)
    assert_allclose(found.robustness_value_ci, figures["rva"], atol=0.005)
    ends = [figures[k][side][0] for k in ("theta", "ci") for side in ("lower", "upper")]
    assert_allclose(found.bounds.iloc[-1, 2:], ends, atol=0.01)
    gains = theirs.sensitivity_benchmark(["a"]).iloc[0]  # noisy, as differences of means
    assert_allclose(found.bounds.iloc[1, :2], gains[["cf_d", "cf_y"]], rtol=0.15)


def test_in_an_experiment_any_two_arms_have_the_sensitivity_of_their_regression():
    data = study(900).assign(arm=np.arange(900) % 3, half=np.arange(900) < 450)
    data["y"] += data.arm * (1 + data.half)
    effects = hdscore.ols("y ~ arm", data).effect("arm", control=0, by="half")
    for arm, level, rows in [(2, None, "arm != 1"), (1, True, "arm != 2 and half")]:
        pair = data.query(rows).assign(arm=lambda frame: 1 * (frame.arm > 0))
        slope = hdscore.ols("y ~ arm", pair).test("arm").sensitivity()
        found = effects.sensitivity(arm=arm, level=level)
        assert_allclose(found.params.iloc[0], slope.params.iloc[0])
        assert_allclose(found.robustness_value, slope.robustness_value, atol=0.004)
    assert "where half = True" in found.sentence
    with pytest.raises(hdscore.OptionError, match="Pass arm=1 or arm=2"):
        effects.sensitivity()


def test_a_ratio_of_means_has_its_e_value():
    data = study(600)
    effect = hdscore.logit("event ~ t + a + b", data).effect("t", scale="ratio")
    found = effect.sensitivity("a")
    assert_allclose(
        [found.e_value, found.e_value_ci], [e_value(effect.estimate), e_value(effect.conf_int()[0])]
    )
    without = hdscore.logit("event ~ t + b", data).effect("t", scale="ratio").estimate
    assert_allclose(found.bounds.rr_treatment.iloc[1], e_value(without / effect.estimate))
    assert_allclose(effect.sensitivity(value=2).e_value, e_value(effect.estimate / 2))


def test_the_reports_and_the_plots():
    data = study()
    linear = hdscore.ols("y ~ t + a + b", data).effect("t").sensitivity("b", kd=[1, 2])
    ratio = hdscore.poisson("event ~ t + a + b", data).test("t").sensitivity(strength=(2, 3))
    assert "Chernozhukov, V., Cinelli" in linear.methods() and "VanderWeele, T." in ratio.methods()
    assert str(pickle.loads(pickle.dumps(linear))) == str(linear)
    pytest.importorskip("matplotlib")
    for found, null in [(linear, 0), (ratio, 1)]:
        for kind, needed in zip(["estimate", "interval"], found._needed, strict=True):
            ax = found.plot(kind)
            (line,) = (k for k in ax.collections if list(getattr(k, "levels", ())) == [null])
            points = line.get_paths()[0].vertices
            assert_allclose(points[np.abs(np.diff(points)).argmin()], needed, rtol=0.15)
            assert sum(" (" in label.get_text() for label in ax.texts) == len(found.params)


@pytest.mark.parametrize(
    ("formula", "arguments", "message"),
    [
        ("y ~ d + a", {"benchmark": "aa"}, "A benchmark is one of the controls.*'aa'"),
        ("y ~ d + a", {"benchmark": "d"}, "is no control"),
        ("y ~ d + a", {"benchmark": []}, "benchmark=.. is not valid"),
        ("y ~ d + a | level", {"benchmark": "level"}, "'level' is absorbed"),
        ("y ~ d + a + level | C(level)", {"benchmark": "level"}, "absorbed"),
        ("y ~ d + a + b + I(a + b)", {"benchmark": "I(a + b)"}, "explain it exactly"),
        ("y ~ d + a", {"kd": 0}, "kd=0 is not valid"),
        ("y ~ d + a", {"kd": [1, 2], "ky": [1, 2, 3]}, "differ in length"),
        ("y ~ d + a", {"kd": 2, "strength": 0.1}, "multiply a benchmark"),
        ("y ~ d + a", {"strength": 5}, "shares of variance"),
        ("y ~ d + a", {"strength": (1, 0.5)}, "shares of variance"),
        ("y ~ d + a", {"strength": [0.1, 0.2, 0.3]}, "list of pairs"),
        ("y ~ d + a", {"value": np.nan}, "value=nan"),
        ("y ~ d + a", {"rare": True}, "rare is for an odds ratio"),
        ("y ~ d + I(2 * d)", {}, "not estimable"),
        ("I(d + a) ~ d + a", {}, "fits the response exactly"),
    ],
)
def test_bad_questions_about_a_coefficient_are_refused(formula, arguments, message):
    with pytest.raises(hdscore.HDScoreError, match=message):
        hdscore.ols(formula, study(100)).test("d").sensitivity(**arguments)


def test_questions_without_an_answer_are_refused():
    data = study(200).assign(z=lambda frame: frame.z > 0)
    model, logit = hdscore.ols("I(y + 2) ~ t + a", data), hdscore.logit("event ~ t + a", data)
    for message, ask in {
        "probit family is neither": hdscore.probit("event ~ t", data).test("t").sensitivity,
        "mixedlm family": hdscore.mixedlm("y ~ t + (1 | level)", data).test("t").sensitivity,
        "not for the intercept": model.test("Intercept").sensitivity,
        r"model.effect\('z'\)": model.effect("t", instrument="z").sensitivity,
        "never negative": model.effect("t", scale="ratio").sensitivity,
        "Pass by=": lambda: model.effect("t").sensitivity(level=1),
        "judged by risk ratios": lambda: logit.test("t").sensitivity("a", kd=2),
        "risk ratios of at least 1": lambda: logit.test("t").sensitivity(strength=0.1),
    }.items():
        with pytest.raises(hdscore.HDScoreError, match=message):
            ask()


@pytest.mark.slow
@pytest.mark.parametrize("design", omitted.DESIGNS[2::5], ids=str)
def test_the_bounds_cover_where_the_plain_interval_does_not(design):
    found = pd.DataFrame(omitted.trial(design, np.random.default_rng(k), k, 0) for k in range(200))
    assert found.plain.mean() < 0.5
    assert_valid(~found.known, 0.05, found.power, 0.48)
    assert_valid(~found.benchmark, 0.05, found.power, 0.48)
