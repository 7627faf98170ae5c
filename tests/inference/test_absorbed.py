"""Effects after a bar, and large factors that take the same road."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hdscore
from hdscore import constants
from hdscore.analysis import posing
from hdscore.numerics import absorbed
from hdscore.numerics.absorbed import Absorbed
from tests.support import CLASSICAL, assert_same, r_data


def panel(n=600, firms=120, d=2, seed=0):
    """Unbalanced, with singletons and firms without any count."""
    rng = np.random.default_rng(seed)
    firm, effect = rng.integers(0, firms, n), rng.normal(size=firms)
    data = pd.DataFrame(rng.normal(size=(n, d)) + effect[firm, None] / 2).add_prefix("x")
    data = data.assign(firm=firm, year=rng.integers(0, 12, n), region=rng.integers(0, 4, n))
    y = rng.poisson(np.exp(0.4 * data.x0 + effect[firm] - 0.3))
    return data.assign(y=y, w=rng.uniform(0.5, 2, n), industry=firm // 3)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("effects", ["firm", "firm + year", "firm + region^year"])
def test_the_classical_fit_is_pyfixests(family, effects):
    pyfixest = pytest.importorskip("pyfixest", reason="pyfixest comes with the test extra")
    data, formula = panel(), f"y ~ x0 + x1 | {effects}"
    ways = ["firm", "year", "industry", "firm+year", "industry+region"]
    for weights in (None, "w"):
        if family == "gaussian":
            theirs = pyfixest.feols(formula, data, weights=weights, fixef_tol=1e-12)
        else:
            theirs = pyfixest.fepois(
                formula, data, weights=weights, fixef_tol=1e-12, iwls_tol=1e-12
            )
        model = hdscore.glm(formula, data, family, var_weights=weights)
        covariances = [("iid", {}), ("hetero", {"cov_type": "HC1"})] + [
            ({"CRV1": way}, {"cov_kwds": {"groups": way.split("+")}}) for way in ways
        ]
        for vcov, options in covariances:
            ours = model.fit(**CLASSICAL, **options)
            theirs.vcov(vcov)
            assert_allclose([ours.params, ours.bse], [theirs.coef(), theirs.se()], rtol=1e-6)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC2", "HC3"])
def test_the_classical_fit_is_that_with_dummies(cov_type):
    data = panel(firms=30)
    ours = hdscore.ols("y ~ x0 + x1 | firm + year + region", data, var_weights="w")
    results = ours.fit(**CLASSICAL, cov_type=cov_type)
    formula = "y ~ x0 + x1 + C(firm) + C(year) + C(region)"
    theirs = smf.wls(formula, data, weights=data.w).fit(cov_type=cov_type)
    assert_allclose(results.bse, theirs.bse[["x0", "x1"]])
    assert results.df_resid == theirs.df_resid
    new = data[:5].assign(x0=3.0)
    assert_allclose(results.predict(new), theirs.predict(new))
    assert_allclose(results.fittedvalues, theirs.fittedvalues)
    assert_allclose(ours.exog, data[["x0", "x1"]])


@given(st.integers(0, 10_000), st.integers(1, 3), st.booleans())
def test_effects_are_least_squares(seed, count, iterative):
    rng = np.random.default_rng(seed)
    codes = [pd.factorize(rng.integers(0, rng.integers(1, 15), 30))[0] for _ in range(count)]
    weights, rows = rng.uniform(0.1, 3, 30), rng.normal(size=(30, 2))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(constants, "MOST_FACTORED", 0 if iterative else 100)
        effects = Absorbed(codes, weights)
    dummies = np.sqrt(weights)[:, None] * np.hstack([np.eye(k.max() + 1)[k] for k in codes])
    hat = dummies @ np.linalg.pinv(dummies, rcond=1e-10)
    expected = hat @ (np.sqrt(weights)[:, None] * rows) / np.sqrt(weights)[:, None]
    assert_allclose(effects.spread(effects.effects(rows)), expected, atol=1e-8)
    assert effects.rank >= round(np.trace(hat))
    if not iterative or count < 3:
        assert effects.rank == round(np.trace(hat))
    if not iterative:
        assert_allclose(effects.leverages, hat.diagonal(), atol=1e-8)


def test_failure_to_converge_is_an_error(monkeypatch):
    monkeypatch.setattr(constants, "MOST_FACTORED", 0)
    monkeypatch.setattr(absorbed, "MOST_STEPS", 2)
    with pytest.raises(hdscore.DataError, match="did not converge"):
        hdscore.ols("y ~ x0 | firm + year", panel())


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("options", [{}, {"cov_type": "HC3"}, {"method": "dense"}], ids=str)
def test_a_selection_is_close_to_that_with_dummies(family, options):
    data = panel(300, 20, d=320).drop(columns=["region", "w", "industry"])
    bar = hdscore.glm("y ~ . | firm + year", data, family).fit(["x0", "x1"], **options)
    dummies = hdscore.glm("y ~ . + C(firm) + C(year)", data, family)
    dummies = dummies.fit(["x0", "x1"], unpenalized=["firm", "year"], **options)
    assert np.all(np.abs(bar.params - dummies.params) < dummies.bse / 2)
    assert_allclose(bar.bse, dummies.bse, rtol=0.1)


@pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")
@pytest.mark.parametrize("d", [3, 70])
@pytest.mark.parametrize(
    "options", [CLASSICAL, {}, {"method": "dense"}, {"cov_type": "HC3"}, {"lam": "cv"}], ids=str
)
def test_columns_that_are_not_copied_give_the_same_results(d, options, monkeypatch):
    model = hdscore.poisson("y ~ . - region - w - industry | firm + year", panel(d=d))
    copied = model.fit(**options)
    monkeypatch.setattr(absorbed, "_MOST_COPIED", 0)
    monkeypatch.setattr(absorbed, "_TALL", 0)
    results = model.fit(**options)
    assert isinstance(results._analysis.fit.X, absorbed.Recentred)
    assert_same(results, copied)
    assert_allclose(results.conf_int(), copied.conf_int(), rtol=1e-5, atol=1e-7)
    assert_allclose(results.fittedvalues, copied.fittedvalues, rtol=1e-6)
    assert results.test(["x1", "x2"]).pvalue == pytest.approx(copied.test(["x1", "x2"]).pvalue)


def test_dropped_rows_are_counted_and_get_no_prediction():
    data = pd.DataFrame({"firm": list("aabbbccd"), "y": [0, 0, 1, 3, 2, 0, 4, 5]})
    results = hdscore.poisson("y ~ x | firm", data.assign(x=[1, 2, 1, 5, 2, 2, 4, 1])).fit()
    summary = " ".join(str(results.summary()).split())
    assert results.nobs == 5 and list(results.resid.index) == [2, 3, 4, 5, 6]
    assert "Singletons Dropped: 1" in summary and "Dropped as All Zero: 2" in summary
    with pytest.warns(hdscore.DataWarning, match="no prediction at rows '0', '1', '7'"):
        assert results.predict(data.assign(x=1)).isna().sum() == 3


def test_a_column_that_the_effects_explain_is_not_estimable():
    data = panel().assign(age=lambda f: 1e6 + f.year - f.firm / 7)
    with pytest.warns(hdscore.DataWarning, match="'age'.*constant within the levels of 'firm'"):
        results = hdscore.ols("y ~ x0 + age | firm + year", data).fit()
    assert list(results.not_estimable) == ["age"]
    assert_same(results, hdscore.ols("y ~ x0 | firm + year", data).fit(), names=["x0"])


def test_frequency_weights_are_repeated_rows():
    data = panel(200, 60).assign(count=lambda f: 1 + f.index % 3)
    for family in ("gaussian", "poisson"):
        short = hdscore.glm("y ~ x0 + x1 | firm + year", data, family, freq_weights="count")
        long = hdscore.glm(
            "y ~ x0 + x1 | firm + year", data.loc[data.index.repeat(data["count"])], family
        )
        assert_same(short.fit(cov_type="HC2"), long.fit(cov_type="HC2"))


def test_a_bar_between_flags_is_still_or():
    data = panel().assign(a=lambda f: f.x0 > 0, b=lambda f: 1 * (f.x1 > 0))
    assert hdscore.ols("y ~ x0 + a | b", data).exog_names == ["Intercept", "a | b[T.True]", "x0"]
    assert hdscore.ols("y ~ a | b | firm", data).exog_names == ["a | b[T.True]"]
    assert hdscore.ols("y ~ a | C(b)", data).exog_names == ["a[T.True]"]
    assert hdscore.ols("y ~ (x0 + x1)^2 | b", data).exog_names == ["x0", "x1", "x0:x1"]


@pytest.mark.parametrize(
    ("family", "formula", "words"),
    [
        ("binomial", "I(y > 0) ~ x0 | firm", "clogit"),
        ("cox", "Surv(w, y > 0) ~ x0 | firm", "strata"),
        ("pairwise", "y ~ x0 | firm", r"C\(name\)"),
        ("gaussian", "y ~ x0 | firm * year", "After the bar"),
        ("gaussian", "y ~ 1 | firm | x0 ~ x1", "hdscore.iv"),
        ("gaussian", "y ~ x0 | x1", "alone at its level of 'x1'"),
        ("gaussian", "industry ~ x0 | firm", "explain the response"),
        ("gaussian", "y ~ industry | firm", "No column varies within"),
        ("gaussian", "y ~ x0 | frim", "Did you mean 'firm'"),
    ],
)
def test_refusals(family, formula, words):
    with pytest.raises(hdscore.HDScoreError, match=words):
        hdscore.glm(formula, panel(), family).fit()


@pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")
@pytest.mark.parametrize(
    ("family", "options"),
    list(
        itertools.product(
            ["gaussian", "poisson"], [CLASSICAL, {"unpenalized": "firm", "lam": 0.05}]
        )
    ),
    ids=str,
)
def test_large_factors_are_absorbed_and_still_answer_everything(family, options, monkeypatch):
    data = panel(firms=40, d=4).drop(columns=["region", "w", "industry", "year"])
    model = hdscore.glm("y ~ . + C(firm)", data.assign(y=data.y + 1), family)
    plain = model.fit(["x0", "x1"], **options)
    monkeypatch.setattr(posing, "WORTH_ABSORBING", 20)
    results = pickle.loads(pickle.dumps(model.fit(["x0", "x1"], **options)))
    assert results._analysis.problem.absorbed is not None
    assert "with all their levels: 'C(firm)'" in str(results.summary())
    assert np.all(
        np.abs(results.params - plain.params) < (1e-7 if options is CLASSICAL else 0.1) * plain.bse
    )
    assert_allclose(results.predict(data), results.fittedvalues, atol=1e-8)
    assert list(results.penalized_params.index) == model.exog_names
    assert results.test("firm").pvalue == plain.test("firm").pvalue
    assert results.t_test("C(firm)[T.3] = x0").pvalue == plain.t_test("C(firm)[T.3] = x0").pvalue
    assert results.t_test([1, -1]).effect == pytest.approx(results.params @ [1, -1])
    assert_allclose(*(r.get_prediction(data[:2]).conf_int() for r in (results, plain)))


def test_every_tool_works_beside_absorbed_effects():
    results = hdscore.poisson("y ~ . - w | firm + year", panel(d=30), groups="industry").fit()
    assert (
        "x0" in results.discoveries()["lead"].tolist() and results.test(["x0", "x1"]).pvalue < 0.01
    )
    assert results.calibration(4).draws == 4 and results.test("x0").dense.pvalue < 0.01
    for options in ({"lam": "cv"}, {"method": "paper", "projection": "lasso"}):
        assert (
            abs(results.model.test("x0", **options).estimate - results.params["x0"])
            < results.bse["x0"]
        )
    with pytest.raises(hdscore.OptionError, match="Use predict"):
        results.get_prediction(panel(d=30)[:1])


def test_fatalities():
    data = r_data("AER", "Fatalities").assign(rate=lambda f: 1e4 * f.fatal / f["pop"])
    test = hdscore.ols("rate ~ beertax | state + year", data, groups="state").test(
        "beertax", **CLASSICAL
    )
    assert (round(test.estimate, 3), round(test.bse, 3)) == (-0.640, 0.357)
