"""effect() with several arms, beside a plain transcription with statsmodels."""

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
from benchmarks.effects import arms
from tests.support import assert_valid, words

NAMES = np.array(["placebo", "low", "high"])
LINKS = {
    "gaussian": sm.families.Gaussian(),
    "binomial": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
}


def study(n=600, family="gaussian", extra="", seed=0):
    rng = np.random.default_rng(seed)
    return arms.Armed(family, extra).respond(rng.normal(size=(n, 5)), rng.normal(size=(2, n)))


def named(data):
    return data.assign(arm=NAMES[data.arm])


def transcribed(data, family="gaussian", att=False, trim=0.0, weights=None):
    """Arms × 2: the means without and with each arm, by augmented inverse probability weighting."""
    X, y, arm = sm.add_constant(data.filter(regex="^x").to_numpy()), data.y.values, data.arm.values
    w = np.ones(len(y), int) if weights is None else weights
    e = sm.MNLogit(arm.repeat(w), X.repeat(w, axis=0)).fit(disp=0).predict(X)
    fits = [
        sm.GLM(y[arm == k], X[arm == k], LINKS[family], var_weights=w[arm == k]) for k in range(3)
    ]
    m, w = [fit.fit().predict(X) for fit in fits], w * (e.min(axis=1) >= trim)

    def mean(k, among):
        tilt, population = (e[:, among], w * (arm == among)) if att else (1.0, w)
        inverse = w * (arm == k) * tilt / e[:, k]
        return np.average(m[k], weights=population) + np.average(y - m[k], weights=inverse)

    return np.array([[mean(0, k), mean(k, k)] for k in (1, 2)])


@pytest.mark.parametrize("family", LINKS)
@pytest.mark.parametrize("more", [{}, {"att": True}, {"trim": 0.15}])
def test_the_estimates_are_those_of_a_transcription(family, more):
    data = study(family=family)
    means, model = transcribed(data, family, **more), hdscore.glm("y ~ .", data, family)
    asked = {"estimand": "att" if "att" in more else "ate", "trim": more.get("trim", 0.0)}
    found = model.effect("arm", control=0, lam=0, **asked)
    assert_allclose(found.estimate, means[:, 1] - means[:, 0], atol=1e-6)
    if family != "gaussian":
        ratios = model.effect("arm", control=0, lam=0, scale="ratio", **asked)
        assert_allclose(ratios.estimate, means[:, 1] / means[:, 0], atol=1e-6)


def test_sampling_weights_define_the_population():
    data, weights = study(), 1 + np.arange(600) % 4
    found = hdscore.ols("y ~ .", data, sampling_weights=weights).effect("arm", control=0, lam=0)
    assert_allclose(found.estimate, np.diff(transcribed(data, weights=weights))[:, 0], atol=1e-6)


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_the_covariance_is_the_infinitesimal_jackknife_though_a_model_is_wrong(estimand):
    data = study(240, extra="outcome wrong").assign(cluster=np.arange(240) % 12)
    formula, asked = "y ~ x0 + x1", {"estimand": estimand, "control": 0, "lam": 0}

    def estimates(weights):
        return hdscore.ols(formula, data, sampling_weights=weights).effect("arm", **asked).estimate

    centre = estimates(np.ones(240))
    slopes = (
        np.array([estimates(1 + 1e-5 * (data.cluster == k)) - centre for k in range(12)]) / 1e-5
    )
    model = hdscore.ols(formula, data, groups="cluster")
    found = model.effect("arm", cov_kwds={"use_correction": False}, tails="normal", **asked)
    assert_allclose(found.cov_params(), slopes.T @ slopes, rtol=1e-3)
    form = centre @ np.linalg.solve(slopes.T @ slopes, centre)
    assert found.joint.df == 2
    assert_allclose(found.joint.pvalue, stats.f.sf(form * 10 / 22, 2, 10), rtol=1e-2)


def test_without_controls_the_effects_are_differences_of_means():
    data = named(study(150))
    found = hdscore.ols("y ~ arm", data).effect("arm", control="placebo", cov_type="HC0")
    theirs = sm.formula.ols("y ~ C(arm, Treatment('placebo'))", data).fit(cov_type="HC0")
    assert list(found.tidy().index) == ["high", "low"] and found.tidy().index.name == "arm"
    assert_allclose(found.params, theirs.params[1:])
    assert_allclose(found.cov_params(), theirs.cov_params().iloc[1:, 1:])
    apart, together = (np.ptp(found.conf_int(simultaneous=k).values, axis=1) for k in (False, True))
    assert np.all((together > 1.08 * apart) & (together < 1.15 * apart))  # Dunnett's is 1.13


@settings(max_examples=5)
@given(st.integers(0, 100), st.floats(0.01, 1e4))
def test_the_control_the_labels_units_and_frequencies_change_no_comparison(seed, unit):
    data, counts = study(300, seed=seed), 1 + np.arange(300) % 3
    first = hdscore.ols("y ~ .", data, freq_weights=counts).effect("arm", control=0)
    long = named(data).assign(y=unit * data.y + 5).loc[data.index.repeat(counts)]
    model = hdscore.ols("y ~ C(arm, Sum) * x0 + x1 + x2 + x3 + x4", long)
    second = model.effect("arm", control="placebo", treated=["low", "high"])
    assert_allclose(second.estimate, unit * first.estimate, rtol=1e-5)
    assert_allclose(second.cov_params(), unit**2 * first.cov_params(), rtol=1e-4)
    third = model.effect("arm", control="low")
    assert_allclose(third.estimate["high"], second.estimate.diff()["high"], atol=1e-6 * unit)
    assert_allclose(third.joint.statistic, second.joint.statistic, rtol=0.1)


def test_the_control_is_the_first_level_unless_it_is_named():
    data = named(study(200))
    with pytest.warns(hdscore.InferenceWarning, match="'high' was taken as the control"):
        assert list(hdscore.ols("y ~ .", data).effect("arm").params.index) == ["low", "placebo"]
    with pytest.warns(hdscore.InferenceWarning, match="'low' was taken as the control"):
        hdscore.ols("y ~ x0 + C(arm, Treatment('low'))", data).effect("arm")
    ordered = data.assign(arm=pd.Categorical(data.arm, [*NAMES, "unused"], ordered=True))
    for frame, formula, name, labels in [
        (ordered, "y ~ .", "arm", ["low", "high"]),
        (ordered, "y ~ x0", "arm", ["low", "high"]),
        (study(200), "y ~ x0 + C(arm)", "arm", [1, 2]),
        (study(200), "y ~ x0 + C(arm)", "C(arm)", [1, 2]),
    ]:
        found = hdscore.ols(formula, frame).effect(name)
        assert list(found.params.index) == labels and "guessed" not in str(found)


def test_a_control_serves_two_arms_too():
    model = hdscore.ols("y ~ .", named(study(300)).query("arm != 'low'"))
    treated = model.effect("arm", treated="high")
    assert model.effect("arm", control="placebo").estimate == treated.estimate
    with pytest.raises(hdscore.OptionError, match="both treated and the control"):
        model.effect("arm", treated="high", control="high")


def test_one_arm_is_reported_for_the_population_of_all():
    model = hdscore.ols("y ~ .", named(study()))
    one = model.effect("arm", control="placebo", treated="high").tidy()
    assert_allclose(one, model.effect("arm", control="placebo").tidy().loc[["high"]])


def test_each_arm_has_its_overlap_and_its_balance():
    data = named(study(1500))
    found = hdscore.ols("y ~ .", data).effect("arm", control="placebo")
    assert_allclose(found.propensity.sum(axis=1), 1)
    assert found.effective_size.rows.to_dict() == data.arm.value_counts().to_dict()
    groups, balance = data.groupby("arm").x0, found.balance()
    spread = np.sqrt(groups.var(ddof=0)[["low", "placebo"]].mean())
    assert_allclose(balance.before["low", "x0"], -groups.mean().diff()["placebo"] / spread)
    assert balance.before.abs().max() > 0.4 > 0.12 > balance.after.abs().max()
    assert "multinomial logistic" in found.methods() and "Joint test" in str(found.summary())
    assert str(pickle.loads(pickle.dumps(found))) == str(found)
    pytest.importorskip("matplotlib")
    assert len(found.plot_overlap().get_legend().get_texts()) == 3
    assert (
        found.plot_balance(top=1).get_yticklabels()[0].get_text()
        == balance.before.abs().idxmax()[1]
    )


def test_poor_overlap_names_its_arm_and_separation_stays_finite():
    data = named(study(400))
    data["x3"] += 10 * (data.arm == "high")
    with pytest.warns(hdscore.InferenceWarning, match="poor between arm = 'high' and the control"):
        found = hdscore.ols("y ~ .", data).effect("arm", control="placebo", treated="high", lam=0)
    assert np.isfinite(found.tidy()).all(axis=None)


def test_levels_that_lack_an_arm_are_left_out_and_the_others_absorbed():
    data = study(900).assign(site=np.arange(900) // 12)
    data["y"] += data.site % 7
    whole = data.groupby("site").arm.transform("nunique") == 3
    with pytest.warns(hdscore.InferenceWarning, match=f"{(~whole).sum()} rows.*lacks some value"):
        found = hdscore.ols("y ~ . - site | site", data).effect("arm", control=0)
    kept = hdscore.ols("y ~ . - site + C(site)", data[whole]).effect("arm", control=0)
    assert_allclose(found.tidy(), kept.tidy(), rtol=1e-5)
    assert np.all(np.abs(found.estimate - arms.truth(arms.Armed())) < 3 * found.bse)
    inside = data[whole]
    X = sm.add_constant(
        pd.get_dummies(
            inside.drop(columns=["y", "arm"]), columns=["site"], drop_first=True, dtype=float
        )
    )
    theirs = sm.MNLogit(inside.arm, X).fit(disp=0).predict(X)
    assert_allclose(found.propensity[whole], theirs, atol=0.02)  # ours are drawn in a little


def test_subgroups_have_a_row_for_each_arm_and_level():
    data = named(study(1500)).assign(upper=lambda frame: frame.x0 > 0)
    found = hdscore.ols("y ~ .", data).effect("arm", control="placebo", by="upper")
    table = found.tidy().estimate
    assert len(found.params) == 4 and len(table) == 6 and found.equality.df == 2
    assert table["high", True] - table["high", False] > 0.4 and found.equality.pvalue < 0.01
    shares = data.upper.value_counts(normalize=True)
    assert_allclose(found.params["low"] @ shares, table["low", "all"], atol=0.02)
    many = hdscore.ols("y ~ 1", data.assign(arm=np.arange(1500) % 3))
    many = many.effect("arm", control=0, by=np.arange(1500) // 15)
    assert many.equality is None and many.joint.df == 2 and "other levels" in str(many)


def test_an_arm_without_events_is_no_certain_finding():
    data = pd.DataFrame({"arm": np.repeat([0, 1, 2], 100), "y": 0, "x": np.arange(300) % 7})
    data.loc[[100, 101, 102, 103, 200, 201, 202, 203], "y"] = 1
    found = hdscore.logit("y ~ .", data).effect("arm", control=0)
    assert_allclose(found.estimate, 0.04, atol=1e-3)
    pearson = stats.chi2_contingency(pd.crosstab(data.arm, data.y)).pvalue
    assert 0.5 * pearson < found.joint.pvalue < 2 * pearson


def test_imputed_controls_are_pooled():
    data = named(study(300))
    whole = hdscore.ols("y ~ .", data).effect("arm", control="placebo")
    holed = data.assign(x0=data.x0.mask(data.index % 8 == 0))
    found = hdscore.ols("y ~ .", holed, missing="impute").effect("arm", control="placebo")
    assert np.all(np.abs(found.estimate - whole.estimate) < whole.bse)
    assert found.tidy().missing_information.between(0.001, 0.5).all() and found.joint.df == 2
    holed["arm"] = holed.arm.mask(data.index == 3)
    with pytest.raises(hdscore.DataError, match="'arm' has missing values"):
        hdscore.ols("y ~ .", holed, missing="impute").effect("arm", control="placebo")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"control": "none"}, "control='none' is not a value of 'arm'. Pass 'high' or 'low' or"),
        ({"treated": ["low", "top"]}, "treated='top' is not a value"),
        ({"treated": "placebo"}, "both treated and the control"),
        ({"instrument": "z"}, "cannot tell the 3 arms of 'arm' apart"),
        ({"trim": 0.4}, "would leave no row"),
        ({"trim": 0.33}, "Trim less"),
        ({"by": "x0"}, r"fewer than 3 rows in one of its arms \(arm = .*\) in the levels"),
        ({"treatment": "x0", "control": 0}, "has 120 values"),
        (
            {"treatment": "dose", "control": None},
            "several arms, name the variable and pass control",
        ),
        ({"treatment": "rare", "control": "a"}, r"\(rare = 'c'\).*Merge that arm"),
        ({"cov_kwds": {"groups": "arm"}}, "fewer than 2 clusters"),
    ],
)
def test_questions_without_an_answer_are_refused(arguments, message):
    data = named(study(120)).assign(z=[0, 1] * 60, dose=[0, 1, 2] * 40, rare=[*"ab" * 59, *"cc"])
    with pytest.raises(hdscore.HDScoreError) as refusal:
        model = hdscore.ols("y ~ x0 + x1 + dose", data)
        model.effect(**{"treatment": "arm", "control": "placebo"} | arguments)
    assert pd.Series([words(refusal.value)]).str.contains(message).all(), refusal.value


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")
def test_the_intervals_cover_among_wide_controls():
    found = pd.DataFrame(
        arms.trial(arms.Armed(), np.random.default_rng(k), k, 0) for k in range(150)
    )
    assert_valid(1 - found.together, 0.05, found.power, 0.7)
    assert_valid(found["size"], 0.05, found.joint, 0.75)
