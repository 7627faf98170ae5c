"""Sampling weights and strata, beside a transcription of the design's variance and R's svyglm."""

import numpy as np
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
    ours = hdscore.glm(formula, data, family, sampling_weights="w").fit()
    assert_same(ours, hdscore.glm(formula, data, family, var_weights="w").fit(cov_type="HC1"))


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
