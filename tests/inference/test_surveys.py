"""Sampling weights and strata, beside a transcription of the design's variance and R's svyglm."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import hdscore
from benchmarks.effects import others
from hdscore.datasets import make_sparse
from tests.support import CLASSICAL, assert_same, assert_valid, shared_data, words


def survey(family="gaussian"):
    data = make_sparse(600, 3, family=family)
    unit = np.arange(600) % 42
    weights = 500 * np.random.default_rng(0).lognormal(0, 0.5, 600)
    return data.assign(w=weights, stratum=np.minimum(unit // 3, 12), psu=unit % 3 + 3 * (unit > 38))


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize("units", ["psu", None])
def test_the_variance_is_that_of_the_units_within_their_strata(family, units):
    data = survey(family)
    X, law = sm.add_constant(data[["x1", "x2", "x3"]]), getattr(sm.families, family.title())()
    fit = sm.GLM(data.y, X, law, var_weights=data.w).fit(tol=1e-12)
    scores = X.mul(data.w * (data.y - fit.mu), axis=0)
    totals = scores.groupby([data.stratum, data[units] if units else data.index]).sum()
    middle = sum(len(stratum) * stratum.cov().to_numpy() for _, stratum in totals.groupby(level=0))
    bread = np.linalg.inv(X.T @ X.mul(data.w * law.variance(fit.mu), axis=0))
    design = {"sampling_weights": "w", "sampling_strata": "stratum", "groups": units}
    ours = hdscore.glm("y ~ x1 + x2 + x3", data, family, **design).fit(**CLASSICAL)
    assert_allclose(ours.cov_params(), (bread @ middle @ bread)[1:, 1:], rtol=1e-5)
    pvalues = 2 * stats.t.sf(np.abs(ours.params / ours.bse), len(totals) - 13)
    assert_allclose(ours.wald_pvalues, pvalues)


def test_nhanes_equals_svyglm():
    design = {"sampling_weights": "WTMEC2YR", "groups": "SDMVPSU", "sampling_strata": "SDMVSTRA"}
    model = hdscore.logit(
        "HI_CHOL ~ RIAGENDR + C(race) + agecat", shared_data("nhanes.csv.gz"), **design
    )
    test = model.test("RIAGENDR")
    assert_allclose([test.estimate, test.bse], [0.2127605, 0.0846126], rtol=1e-5)
    assert "t(16)" in words(test) and "31 groups, 15 strata" in words(test)
    assert "sampling weights" in test.methods() and "Binder" in test.methods()


@pytest.mark.parametrize("family", ["gaussian", "binomial", "cox", "mnlogit"])
def test_sampling_weights_imply_a_sandwich(family):
    data = survey(family).drop(columns=["stratum", "psu"])
    formula = "Surv(y, event) ~ ." if family == "cox" else "y ~ ."
    ours = hdscore.glm(formula, data, family, sampling_weights="w")
    theirs = hdscore.glm(formula, data, family, var_weights="w")
    assert_same(ours.fit(cov_type="HC1"), theirs.fit(cov_type="HC1"))
    assert_same(ours.fit(lam=0.01), theirs.fit(lam=0.01, cov_type="HC1"))


def test_every_question_takes_the_design():
    data = survey().assign(
        d=lambda frame: frame.index % 5 < 2, z=lambda frame: frame.x1 + np.cos(frame.index)
    )
    design = {"sampling_weights": "w", "sampling_strata": "stratum", "groups": "psu"}
    model = hdscore.ols("y ~ . - z", data, **design)
    results = model.fit(lam="cv")
    assert results.test(["x1", "x2"]).pvalue < 1e-6 and len(results.discoveries()) == 3
    assert results.calibration(5).draws == 5 and (0, 2) in model.test("x1").influence().index
    assert model.effect("d").pvalue > 0.01 and "t(29)" in words(model.effect("d"))
    assert hdscore.iv("y ~ .", data, "x1", "z", **design).test("x1", 1).pvalue > 0.01
    imputed = hdscore.ols("y ~ . - z", data.assign(x2=data.x2[20:]), missing="impute", **design)
    assert imputed.test("x1").bse == pytest.approx(model.test("x1").bse, rel=0.3)


@pytest.mark.slow
def test_a_wide_survey_keeps_its_level():
    trial = others.TRIALS["survey, gaussian, 800 × 900"]
    false, found = np.transpose([trial(np.random.default_rng([6, k]), k, 6) for k in range(25)])
    assert_valid(false, 0.05, found, 0.8)


def test_designs_without_a_variance_are_explained():
    data, design = survey(), {"sampling_weights": "w", "sampling_strata": "stratum"}
    with pytest.warns(hdscore.InferenceWarning, match="strata '0' of 'stratum' have one"):
        hdscore.ols(
            "y ~ x1", data.assign(psu=data.psu * (data.stratum > 0)), groups="psu", **design
        )
    with pytest.raises(hdscore.DataError, match="not swapped"):
        hdscore.ols("y ~ x1", data, groups="stratum", **design)
    with pytest.raises(hdscore.OptionError, match="need a sandwich"):
        hdscore.ols("y ~ x1", data, sampling_weights="w").fit(cov_type="nonrobust")
    with pytest.raises(hdscore.OptionError, match="Leave out cov_type"):
        hdscore.ols("y ~ x1", data, **design).fit(cov_type="HC3")
    with pytest.raises(hdscore.OptionError, match="var_weights or sampling_weights"):
        hdscore.ols("y ~ x1", data, var_weights="w", sampling_weights="w")
    with pytest.raises(hdscore.DataError, match="sampling_weights.*negative"):
        hdscore.ols("y ~ x1", data, sampling_weights="x2")


# Domains, and the sampling units that lie outside them.

DESIGN = {"sampling_weights": "w", "sampling_strata": "stratum", "groups": "psu"}


def with_domain(family="gaussian"):
    """It lacks a whole stratum and some units of others, and has one unit of stratum 1."""
    data = survey(family)
    data["psu"] += 10 * data.stratum
    return data.assign(inside=~data.psu.isin([0, 1, 2, 10, 11, 31, 52, 123]) & (data.x3 > -1))


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize(
    ("strata", "units"), [("stratum", "psu"), ("stratum", None), (None, "psu")]
)
def test_units_outside_the_domain_count_with_totals_of_zero(family, strata, units):
    data = with_domain(family)
    X, law = sm.add_constant(data[["x1", "x2"]]), getattr(sm.families, family.title())()
    weights = data.w * data.inside
    fit = sm.GLM(data.y[data.inside], X[data.inside], law, var_weights=data.w[data.inside])
    means = fit.fit(tol=1e-12).predict(X)
    keys = [data[strata] if strata else 0 * data.psu, data[units] if units else data.index]
    totals = X.mul(weights * (data.y - means), axis=0).groupby(keys).sum()
    middle = sum(len(stratum) * stratum.cov().to_numpy() for _, stratum in totals.groupby(level=0))
    bread = np.linalg.inv(X.T @ X.mul(weights * law.variance(means), axis=0))
    live = totals.index[data.inside.groupby(keys).any()]
    df = len(live) - live.get_level_values(0).nunique()
    design = {"sampling_weights": "w", "sampling_strata": strata, "groups": units}
    for frame, domain in [
        (data, "inside"),
        (data, data.inside.to_numpy().astype(int)),
        (data.assign(x2=data.x2.where(data.inside, np.inf)), "inside > 0"),
        (data.assign(w=weights), None),
        (data.assign(x2=data.x2.where(data.inside)), None),
    ]:
        model = hdscore.glm("y ~ x1 + x2", frame, family, subpopulation=domain, **design)
        ours = model.fit(**CLASSICAL)
        assert_allclose(ours.cov_params(), (bread @ middle @ bread)[1:, 1:], rtol=1e-5)
        assert_allclose(ours.wald_pvalues, 2 * stats.t.sf(np.abs(ours.params / ours.bse), df))


@pytest.mark.parametrize(
    ("race", "estimate", "error", "df"),
    [(4, 0.536271975, 0.614246993, 6), (3, 0.582595652, 0.362785399, 14)],
)
def test_a_domain_of_nhanes_equals_svyglm(race, estimate, error, df):
    design = {"sampling_weights": "WTMEC2YR", "groups": "SDMVPSU", "sampling_strata": "SDMVSTRA"}
    domain, data = f"(race == {race}) & (agecat == '(59,Inf]')", shared_data("nhanes.csv.gz")
    test = hdscore.logit("HI_CHOL ~ RIAGENDR", data, subpopulation=domain, **design).test(
        "RIAGENDR"
    )
    assert_allclose([test.estimate, test.bse], [estimate, error], rtol=1e-6)  # survey 4.1.1
    assert f"t({df})" in words(test)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "cox", "mnlogit"])
def test_with_weights_alone_each_row_is_a_sampling_unit(family):
    data, given = with_domain(family), {"sampling_weights": "w", "subpopulation": "inside"}
    formula = "Surv(y, event) ~ x1 + x2" if family == "cox" else "y ~ x1 + x2"
    alone = hdscore.glm(formula, data, family, **given).fit(**CLASSICAL)
    by_row = hdscore.glm(formula, data, family, groups=data.index, **given).fit(**CLASSICAL)
    assert_allclose(alone.bse, by_row.bse, rtol=1e-6)
    assert alone.cov_type == "linearized" and "Binder" in alone.methods()


def test_reports_name_the_domain_and_count_its_rows():
    data = with_domain()
    data.loc[data.index[data.inside][:2], "x1"] = data.loc[~data.inside, "x2"] = np.nan
    model = hdscore.ols("y ~ .", data, subpopulation="inside", **DESIGN)
    test, used, outside = model.test("x1"), data.inside.sum() - 2, (~data.inside).sum()
    assert model.exog_names == ["Intercept", "x1", "x2", "x3"]
    assert f"n = {used} (2 rows dropped) in the subpopulation 'inside', with {outside}" in words(
        test
    )
    assert "34 groups and 5 empty, 12 strata" in words(test)
    assert f"'inside', which left out {outside} rows" in words(test.methods())
    assert "5 sampling units that contained none" in words(test.methods())
    assert f"Rows Outside It: {outside}" in words(model.fit().summary())
    assert "x3" in hdscore.ols("y ~ . - inside", data, subpopulation="x3 > 0", **DESIGN).exog_names


def answers(data, family, **keywords):
    """Standard errors and intervals from the questions that a model of this family takes."""
    formula = ("Surv(y, event)" if family == "cox" else "y") + " ~ x1 + x2 + d"
    model = hdscore.glm(formula, data.assign(d=1 * (data.index % 5 < 2)), family, **keywords)
    results = model.fit()
    found = [results.bse, results.conf_int(), results.scale, results.marginal()["std_error"]]
    found += [model.fit(lam=0.02).bse, results.test(["x2", "d"]).pvalue]
    if family not in ("cox", "mnlogit"):
        found += [model.effect("d").bse, results.get_margeff().margeff_se]
        found += [results.get_prediction(data[:2].assign(d=1)).summary_frame()]
    return np.concatenate([np.ravel(values) for values in found])


@pytest.mark.parametrize("family", ["gaussian", "poisson", "cox", "mnlogit"])
def test_every_question_knows_the_domain_and_ignores_the_unit_of_the_weights(family):
    data = with_domain(family)
    ours = answers(data, family, subpopulation="inside", **DESIGN)
    assert_allclose(
        answers(data.assign(w=1e4 * data.w * data.inside), family, **DESIGN), ours, 1e-6
    )
    assert not np.allclose(answers(data[data.inside], family, **DESIGN)[:3], ours[:3], 1e-3)


def test_each_repeated_row_is_a_sampling_unit():
    data = with_domain().assign(count=np.arange(600) % 4)
    design = {"sampling_weights": "w", "sampling_strata": "stratum", "subpopulation": "inside"}
    grouped = hdscore.ols("y ~ x1 + x2", data, freq_weights="count", **design)
    single = hdscore.ols("y ~ x1 + x2", data.loc[data.index.repeat(data["count"])], **design)
    assert_same(grouped.fit(), single.fit())
    assert len(grouped.fit().resid) == (data.inside & (data["count"] > 0)).sum()


@pytest.mark.parametrize(
    ("domain", "message"),
    [
        ("psu", "must be True or False"),
        ("x1.astype(str)", "must be True or False"),
        ("x1 > 99", "No row is in the subpopulation"),
        ("x1 > 0 and x2 > 0", "Join conditions with &"),
        ("insde", "Did you mean 'inside'"),
        ("psu % 10 == 0", "no degree of freedom"),
        ([True, False], "one value for each row"),
    ],
)
def test_mistaken_domains_are_explained(domain, message):
    with pytest.raises(hdscore.HDScoreError, match=message):
        hdscore.ols("y ~ x1", with_domain(), subpopulation=domain, **DESIGN)


@pytest.mark.parametrize(
    ("formula", "keywords"),
    [("y ~ .", {}), ("y ~ .", DESIGN), ("y ~ x1 + C(psu)", {"groups": "psu"})],
)
def test_compare_gives_one_model_one_standard_error(formula, keywords):
    data = make_sparse(600, 40).join(with_domain()[["w", "stratum", "psu"]])
    test = hdscore.ols(formula, data, **keywords).test("x1")
    table = test.compare()[["estimate", "std_error", "p_value"]]
    assert_allclose(table[1:], [[test.estimate, test.bse, test.pvalue]] * 4)
    assert table.std_error["no controls"] != test.bse


@pytest.mark.slow
def test_a_domain_and_a_joint_test_keep_their_level():
    unit, false, found = np.arange(600) // 10, [], []
    for seed in range(300):
        rng = np.random.default_rng([80, seed])
        values = rng.normal(size=(600, 6)) + 0.5 * rng.normal(size=(60, 6))[unit]
        data = pd.DataFrame(values, columns=list("abcdey"))
        data["y"] += 0.5 * data.e
        design = {"groups": unit, "sampling_strata": unit // 2}
        results = hdscore.ols("y ~ .", data, subpopulation=unit % 8 < 5, **design).fit()
        false.append([results.pvalues.a < 0.05, results.test(list("abcd")).pvalue < 0.05])
        found.append(results.test(list("bcde")).pvalue < 0.05)
    for rejections in np.transpose(false):
        assert_valid(rejections, 0.05, np.array(found), 0.5)
