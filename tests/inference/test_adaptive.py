"""The adaptive method: when it answers, that it gives one answer, and that the answer holds."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hdscore
from benchmarks.confounding.questions import Asked
from hdscore import constants
from hdscore.datasets import make_sparse
from tests.support import (
    FAMILIES,
    REPEATABLE,
    assert_same,
    assert_valid,
    coefficients,
    covers,
    model_of,
    shared_data,
    words,
)

pytestmark = pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")
CONFOUNDERS = [f"x{k + 1}" for k in range(10)]


def confounded(seed=0, n=200, d=500, effect=0.0, family="gaussian"):
    """Ten columns each move the treatment and the response by 3.5 standard errors."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, d)), columns=[f"x{k + 1}" for k in range(d)])
    index = 3.5 / np.sqrt(n) * data[CONFOUNDERS].sum(axis=1)
    d = index + rng.normal(size=n)
    eta = index + effect * d
    y = rng.poisson(np.exp(eta)) if family == "poisson" else eta + rng.normal(size=n)
    return data.assign(d=d, y=y)


def figures(test):
    return [test.estimate, test.bse, test.statistic, test.pvalue, *test.conf_int()]


@pytest.fixture(scope="module")
def model():
    return hdscore.ols("y ~ .", confounded(1, 100, 120))


# Which method answers


def test_a_column_that_is_singled_out_gets_it_and_a_screen_does_not(model):
    adaptive, sparse = (model.test("d", method=name) for name in ("adaptive", "sparse"))
    assert adaptive.pvalue != sparse.pvalue and "method: sparse" in words(sparse)
    assert figures(model.test("d")) == figures(adaptive) and "method: adaptive" in words(adaptive)
    screen = model.fit()
    assert_allclose(screen.tidy().loc["d"], figures(sparse))
    assert_allclose(figures(screen.test("d")), figures(sparse))
    assert "Method: sparse" in words(screen.summary())
    assert "Confirm a finding with model.test(name)" in words(screen.summary())
    assert "method: sparse" in words(model.test(["d", "x1"]))


@pytest.mark.parametrize(
    ("count", "asked", "method"),
    [(20, "auto", "adaptive"), (21, "auto", "sparse"), (21, "adaptive", "adaptive")],
)
def test_up_to_twenty_named_targets_get_it(count, asked, method):
    model = hdscore.ols("y ~ .", confounded(1, 40, 30))
    results = model.fit(["d", *(f"x{k + 1}" for k in range(count - 1))], method=asked)
    assert f"Method: {method}" in words(results.summary())
    assert_allclose(results.tidy().loc["d"], figures(model.test("d", method=method)))


@pytest.mark.parametrize(
    "options",
    [{"lam": 0.2}, {"lam": "cv"}, {"lam_w": 0.3}, {"penalty": "mcp"}, {"projection": "lasso"}],
)
def test_explicit_penalties_keep_the_sparse_answer(model, options):
    assert figures(model.test("d", **options)) == figures(
        model.test("d", method="sparse", **options)
    )


def test_it_gives_way_to_the_sparse_method_between_three_and_five_rows_a_column():
    data, gaps = confounded(2, 300, 39), {}
    for n in (120, 160, 199, 200, 300):
        model = hdscore.ols("y ~ .", data[:n])
        adaptive, sparse = model.test("d"), model.test("d", method="sparse")
        gaps[n] = abs(adaptive.estimate - sparse.estimate) / sparse.bse
        assert ("here had the weight 0.50" in adaptive.methods()) == (n == 160)
    assert gaps[120] > gaps[199] > 0 and gaps[199] < 0.01 and gaps[200] == gaps[300] == 0


def test_the_workers_change_no_number(model):
    assert_same(*(model.fit(["d", "x1", "x50"], n_jobs=k) for k in (1, 2)), rtol=1e-12)


def test_the_sampler_shows_its_progress(model, capsys):
    model.test("d", progress=True)
    assert "sweep" in capsys.readouterr().err


# One answer


@pytest.mark.parametrize("n", [12, 60, 120, 300, 900, 2500])
def test_the_report_the_attributes_and_the_paragraph_agree(n):
    test = hdscore.ols("y ~ .", confounded(3, n, 120)).test("d")
    report = words(test)
    assert report.count("p-value:") == 1 and "dense" not in report
    shown = [float(report.split(label)[1].split()[0]) for label in ("estimate:", "p-value:")]
    assert shown == pytest.approx([test.estimate, test.pvalue], rel=1e-2, abs=1e-4)
    assert ("method: adaptive" in report) == ("adaptive method" in test.methods()) == (n < 600)
    table = test.compare()
    assert_allclose(table.loc["adaptive"].iloc[:2].astype(float), [test.estimate, test.bse])


@pytest.mark.thorough
@pytest.mark.parametrize("family", FAMILIES)
def test_every_question_about_one_column_has_the_same_answer(family):
    model, name = model_of(make_sparse(80, 60, family), family), coefficients(family, "x2")[0]
    results, test = (
        model.fit((["Intercept"] if family == "gaussian" else []) + [name, "x9"]),
        model.test(name),
    )
    assert "adaptive method" in test.methods()
    assert_allclose(results.tidy().select_dtypes(float).loc[name].iloc[:6], figures(test))
    assert_allclose(np.diag(results.cov_params()), results.bse**2)
    contrast = results.t_test(pd.Series({name: -2.0}).to_frame().T)
    assert contrast.pvalue == pytest.approx(test.pvalue)
    assert_allclose(contrast.conf_int()[0], -2 * test.conf_int()[::-1], rtol=1e-5)
    for end in test.conf_int()[np.isfinite(test.conf_int())]:
        assert results.test(name, end).pvalue == pytest.approx(0.05, abs=1e-4)
    assert figures(pickle.loads(pickle.dumps(test))) == figures(test)


def test_contrasts_and_joint_tests_use_the_corrected_estimates(model):
    names = ["d", "x50"]
    results = model.fit(names)
    value, covariance = results.params.to_numpy(), results.cov_params().to_numpy()
    contrast = results.t_test("d - x50 = 0")
    assert contrast.effect[0] == pytest.approx(value[0] - value[1])
    assert contrast.sd[0] ** 2 == pytest.approx([1, -1] @ covariance @ [1, -1])
    form = value @ np.linalg.solve(covariance, value)
    assert results.f_test("d = 0, x50 = 0").fvalue == pytest.approx(form / 2, rel=0.05)
    joint = model.test(names, method="adaptive")
    assert joint.pvalue == results.test(names).pvalue and "method: adaptive" in words(joint)
    for statistic in ("chi2", "max"):
        assert results.test(names, value, statistic=statistic).pvalue > 0.8
        assert results.test(names, value + 4 * results.bse, statistic=statistic).pvalue < 0.01


@pytest.mark.parametrize("statistic", ["chi2", "max"])
def test_the_allowances_of_near_copies_do_not_add_up_to_a_common_effect(statistic):
    names, nulls = ["x1", "x2", "x3"], []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(50, 80))
        X[:, :3] = X[:, [3]] * 0.2 + rng.normal(size=(50, 1)) + 0.02 * X[:, :3]
        X[:, :3] += 0.02 * X[:, 10:13]  # a column that tells each copy from the others
        y = 0.4 * X[:, 10:13].sum(axis=1) + rng.normal(size=50)
        nulls.append(hdscore.Model(y, X).test(names, method="adaptive", statistic=statistic).pvalue)
    real = hdscore.Model(y + 2 * X[:, 0], X).test(names, method="adaptive", statistic=statistic)
    assert min(nulls) > 0.01 > real.pvalue


def test_a_linear_marginal_effect_is_the_coefficient(model):
    results = model.fit("d")
    assert_allclose(results.get_margeff().summary_frame().iloc[0, :2], figures(model.test("d"))[:2])


def test_a_set_of_one_is_never_found_against_the_table():
    for seed in range(4):
        results = hdscore.poisson("y ~ .", confounded(seed, family="poisson")).fit(["d", "x99"])
        found = results.discoveries()
        singles = set(found["lead"][found["size"] == 1])
        assert singles == set(results.pvalues.index[results.adjusted_pvalues() <= 0.05])


# The controls


def test_the_controls_are_named_and_counted_once():
    data = confounded()
    data = data.assign(y=data.y + data.x11 + data.x13, d=data.d + data.x12 + data.x13)
    test = hdscore.ols("y ~ .", data).test("d", unpenalized="x14")
    controls = test.controls
    assert controls.reason[["x11", "x12", "x14"]].tolist() == [
        "predicts the response",
        "predicts the target",
        "is always kept",
    ]
    weak = controls[controls.reason == "may be a weak confounder"]
    assert weak.probability.between(constants.LISTED_PROBABILITY, 1).all() and len(weak)
    assert weak.probability.is_monotonic_decreasing and controls.probability["x13"] == 1
    assert len(controls.index.intersection(CONFOUNDERS)) >= 6 and "d" not in controls.index
    assert f"adjusted for: {len(controls)} columns, {len(weak)} of them only partially" in words(
        test
    )
    assert test.compare().controls["adaptive"] == len(controls)
    assert test.diagnostics().projection_size["d"] == len(controls)


@pytest.mark.parametrize("family", ["gaussian", "mnlogit"])
@pytest.mark.parametrize("method", ["sparse", "dense", "paper"])
@pytest.mark.parametrize("shape", [(80, 100), (100, 30), (700, 12)])
def test_every_method_counts_the_controls_that_it_names(family, method, shape):
    names = coefficients(family, "x1", "x9")
    options = {"method": method} | ({"lam": 0.1, "lam_w": 0.3} if method == "paper" else {})
    results = model_of(make_sparse(*shape, family), family).fit(names, **options)
    counts = [len(results.test(name).controls) for name in names]
    assert results.diagnostics().projection_size.tolist() == counts


# Invariance


@settings(max_examples=15)
@given(st.sampled_from(FAMILIES), st.integers(0, 999), st.booleans())
def test_the_order_the_units_and_the_signs_of_columns_change_nothing(family, seed, discrete):
    data, rng = make_sparse(80, 90, family, seed), np.random.default_rng(seed)
    names = list(data.columns[-90:])
    if discrete:
        data[names[5:]] = 1.0 * (data[names[5:]] > 1)
    units = pd.Series(rng.choice([-1, 1], 90) * rng.lognormal(0, 3, 90), names)
    moved = data.assign(**(data[names] + 3) * units).iloc[:, rng.permutation(data.shape[1])]
    name = coefficients(family, "x2")[0]
    before, after = (model_of(frame, family).test(name) for frame in (data, moved))
    assert after.estimate * units["x2"] == pytest.approx(before.estimate, abs=1e-4 * before.bse)
    assert after.pvalue == pytest.approx(before.pvalue, rel=1e-3)


def test_the_sign_of_the_response_changes_only_that_of_the_answer():
    data = confounded(4, 100, 150)
    first, second = (hdscore.ols("y ~ .", data.assign(y=k * data.y)).test("d") for k in (1, -1e6))
    assert second.statistic == pytest.approx(-first.statistic)


@pytest.mark.thorough
@pytest.mark.parametrize("family", REPEATABLE)
def test_weights_are_repeated_rows_or_have_no_unit(family):
    data, counts = make_sparse(60, 70, family), np.random.default_rng(0).integers(1, 3, 60)
    weighted = model_of(data, family, freq_weights=counts).fit("x2")
    assert_same(weighted, model_of(data.iloc[np.repeat(range(60), counts)], family).fit("x2"), 1e-4)
    if family not in ("pairwise", "mixedlm"):
        models = (model_of(data, family, var_weights=k * counts) for k in (0.1, 1e3))
        assert_same(*(model.fit("x2", cov_type="HC1") for model in models), 1e-4)


def test_another_seed_moves_the_statistic_little():
    # The root mean square of six standard deviations on 3 degrees of freedom is good to a sixth.
    models = [hdscore.ols("y ~ .", confounded(seed, 100, 150)) for seed in range(6)]
    found = np.array([[model.test("d", seed=k).statistic for k in range(4)] for model in models])
    assert 0 < np.sqrt(found.var(axis=1, ddof=1).mean()) < 0.05


def test_a_pool_of_the_leading_columns_gives_nearly_the_answer_of_them_all(monkeypatch):
    models = [hdscore.ols("y ~ .", confounded(seed, d=400)) for seed in range(3)]
    whole = [model.test("d") for model in models]
    monkeypatch.setattr(constants, "MOST_AVERAGED", 200)
    for model, expected in zip(models, whole, strict=True):
        assert 0 < abs(model.test("d").estimate - expected.estimate) < 0.4 * expected.bse


# Error rates


@pytest.mark.parametrize("family", ["gaussian", pytest.param("poisson", marks=pytest.mark.slow)])
def test_weak_confounders_mislead_the_sparse_method_and_not_this_one(family):
    models = [hdscore.glm("y ~ .", confounded(k, d=300, family=family), family) for k in range(25)]
    results = [model.fit("d") for model in models]
    false = [fit.pvalues["d"] < 0.05 for fit in results]
    assert_valid(false, 0.05, [fit.test("d", -0.4).pvalue < 0.05 for fit in results], 0.7)
    sparse = [model.test("d", method="sparse").statistic for model in models]
    assert np.mean(sparse) > 0.8 > 0.6 > abs(np.mean([fit.tvalues["d"] for fit in results]))


@pytest.mark.parametrize(("family", "name"), [("gaussian", "x4"), ("pairwise", "x2")])
def test_it_costs_little_where_nothing_confounds(family, name):
    models = [model_of(make_sparse(160, 200, family, seed), family) for seed in range(7)]
    ratios = [model.test(name).bse / model.test(name, method="sparse").bse for model in models]
    assert 0.9 < np.median(ratios) <= 1.15


@pytest.mark.slow
@pytest.mark.parametrize(
    "design",
    [
        Asked("clogit", "5 of 0.65"),
        Asked("poisson, 50 absorbed effects", "5 of 0.65"),
        Asked("effect()", "10 of 0.25"),
        Asked("iv", "10 of 0.25"),
    ],
    ids=str,
)
def test_the_other_questions_cover_among_confounders(design):
    missed, found = [], []
    for seed in range(30):
        ask, effect = design.draw(np.random.default_rng([9, seed]), 2 * (-1) ** seed)
        answer = ask()
        missed.append(not covers(answer.conf_int(), effect))
        found.append(answer.pvalue < 0.05)
    assert_valid(missed, 0.05, found, 0.5)


@pytest.mark.parametrize("question", ["effect()", "iv"])
def test_effects_and_instruments_say_that_they_made_the_allowance(question):
    ask = Asked(question, "10 of 0.25").draw(np.random.default_rng(0), 0)[0]
    adaptive, sparse = ask(), ask(method="sparse")
    assert adaptive.estimate < sparse.estimate and adaptive.bse > sparse.bse
    assert "method: adaptive" in words(adaptive) and "adaptive method" in adaptive.methods()
    assert "method: sparse" in words(sparse) and "adaptive" not in sparse.methods()


def test_the_growth_data_have_one_answer():
    test = hdscore.ols("Outcome ~ gdpsh465 + .", shared_data("growth.csv")).test("gdpsh465")
    assert words(test).count("p-value:") == 1 and f"p-value: {test.pvalue:.4f}" in words(test)
    assert covers(test.conf_int(), -0.05) and test.bse <= test.dense.bse  # hdm's estimate
