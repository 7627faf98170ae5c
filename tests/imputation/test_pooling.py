"""What missing="impute" reports, beside statsmodels on the same completed copies."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse, stats

import hdscore
from hdscore.datasets import make_sparse
from hdscore.imputation import pooling
from tests.support import assert_rate, assert_same, holed, words


def test_the_classical_fit_is_rubins_rules_on_statsmodels():
    data = holed(120, 4, 0.15)
    model = hdscore.ols("y ~ .", data, missing="impute")
    results = model.fit(lam=0, lam_w=0)
    copies = [copy.exog(np.arange(5)) for copy in next(iter(model._copies._latest.values()))]
    fits = [sm.OLS(data.y.to_numpy(), X).fit() for X in copies]
    values, errors = (np.array([getattr(f, k)[1:] for f in fits]) for k in ("params", "bse"))
    m, within = len(fits), np.mean(errors**2, axis=0)
    total = within + (1 + 1 / m) * values.var(axis=0, ddof=1)
    share = 1 - within / total
    df = 1 / (share**2 / (m - 1) + 1 / (116 / 118 * 115 * (1 - share)))
    assert m == 10
    assert_allclose(results.params, values.mean(axis=0))
    assert_allclose(results.bse, total**0.5)
    assert_allclose(results.tidy().missing_information, share)
    pvalues = 2 * stats.t.sf(np.abs(results.params / results.bse), df)
    assert_allclose([results.pvalues, results.wald_pvalues], [pvalues] * 2, rtol=1e-6)
    reach = stats.t.isf(0.025, df) * total**0.5
    assert_allclose(results.conf_int()[1], values.mean(axis=0) + reach, rtol=1e-5)
    assert_allclose(model.exog, np.mean(copies, axis=0))
    assert_allclose(results.fittedvalues, np.mean([f.fittedvalues for f in fits], axis=0))
    gaps = [f.t_test([0, 1, -1, 0, 0]) for f in fits]
    effects, sds = (np.ravel([getattr(gap, k) for gap in gaps]) for k in ("effect", "sd"))
    contrast = results.t_test("x1 - x2 = 0")
    assert_allclose(contrast.effect, effects.mean())
    assert_allclose(contrast.sd**2, np.mean(sds**2) + 1.1 * effects.var(ddof=1))


@pytest.mark.parametrize("rank", [1, 3, 10])
def test_the_rules_for_statistics_keep_their_level(rank):
    # With 40% of the information missing, a copy's score is √0.6 z plus noise of variance 2 / 3.
    rng, found = np.random.default_rng(rank), []
    for _ in range(2000):
        scores = rng.normal(size=rank) / 0.6**0.5 + rng.normal(size=(10, rank)) * (2 / 3) ** 0.5
        pvalues = stats.chi2.sf(np.sum(scores**2, axis=1), rank)
        deviate = pooling.pooled_deviates(scores[:, 0], 1.0)
        few = pooling.pooled_pvalues(pvalues, rank, 1.0) if rank < 10 else None
        d1 = pooling.pooled_quadratic(scores, pvalues, rank, 1.0)
        found.append([abs(deviate) > 1.96, d1 < 0.05, (d1 if few is None else few) < 0.05])
    for outcomes in np.transpose(found):
        assert_rate(outcomes, 0.05)


def test_there_is_a_fit_where_no_row_is_complete():
    data = holed()
    with pytest.raises(hdscore.DataError, match="missing='impute'"):
        hdscore.ols("y ~ .", data)
    data.loc[:4, "y"] = np.nan
    before, model = data.copy(), hdscore.ols("y ~ .", data, missing="impute")
    results = model.fit()
    summary = words(results.summary())
    assert f"Values Imputed: {data[5:].isna().sum().sum():,}" in summary and results.nobs == 195
    assert "to missing values at the median" in summary and "Barnard" in results.methods()
    assert sorted(results.discoveries()["lead"]) == ["x1", "x2", "x3"]
    share = results.tidy().missing_information["x1"]
    assert f"{share:.0%} is lost to missing values, as estimated from 10" in words(
        results.test("x1")
    )
    known = data.iloc[5:, 1:].notna().to_numpy()
    assert_allclose(model.exog[:, 1:][known], data.iloc[5:, 1:].to_numpy()[known], atol=1e-12)
    pd.testing.assert_frame_equal(data, before)


def test_answers_follow_the_seed_and_not_the_question(capsys):
    data = holed(100, 30, 0.1)
    model = hdscore.ols("y ~ .", data, missing="impute")
    first, other = model.fit(), model.fit(seed=1, progress=True)
    assert "imputation" in capsys.readouterr().err
    assert not np.allclose(first.params, other.params)
    assert np.all(np.abs(first.params - other.params) < first.bse)
    assert_same(first, hdscore.ols("y ~ .", data, missing="impute").fit(n_jobs=2))
    assert model.test("x5", method="sparse").pvalue == pytest.approx(first.pvalues["x5"])
    assert model.test("x5").pvalue == pytest.approx(model.fit(["x5", "x1"]).pvalues["x5"])
    assert_same(first, pickle.loads(pickle.dumps(first)))
    X = data.drop(columns="y").to_numpy()
    assert_same(first, hdscore.Model(data.y, sparse.csr_array(X), missing="impute").fit())


@pytest.mark.thorough
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "negbin", "cox", "mnlogit"])
def test_every_question_has_a_pooled_answer(family):
    data, whole = holed(200, 12, 0.1, family=family), make_sparse(200, 12, family=family)
    formula = "Surv(y, event) ~ ." if family == "cox" else "y ~ ."
    results = hdscore.glm(formula, data, family, missing="impute").fit()
    complete, name = hdscore.glm(formula, whole, family).fit(), results.params.index[0]
    assert np.all(np.abs(results.params - complete.params) < 2 * results.bse)
    assert np.median(results.bse / complete.bse) > 1
    low, high = results.conf_int().loc[name]
    assert results.test(name, low).pvalue == pytest.approx(0.05, abs=1e-3)
    assert results.conf_int(simultaneous=True).loc[name, 1] > high
    assert results.t_test(f"{name} = {high}").pvalue == pytest.approx(0.05, abs=0.01)
    assert_allclose(np.diag(results.cov_params()), results.bse**2)
    for statistic in ("chi2", "max"):
        assert results.test(["x1", "x2", "x3"], statistic=statistic).pvalue < 0.01
    assert results.wald_test(f"{name} = 0, {results.params.index[1]} = 0").pvalue < 0.05
    assert results.test(["x1", "x2"]).conf_region().critical_value > stats.chi2.isf(0.05, 2)
    assert results.adjusted_pvalues("romano-wolf").min() < 0.05
    assert results.marginal().p_value.min() < 1e-3 and len(results.discoveries())
    assert results.test(name).dense.bse > 0 and len(results.test(name).influence()) == 200
    assert np.isfinite(results.resid).all(axis=None) and len(results.predict(whole[:3])) == 3
    assert "does not check the imputation" in words(results.calibration(3))
    if family != "mnlogit":
        ours, theirs = (fit.get_prediction(whole[:3]) for fit in (results, complete))
        assert np.all(np.abs(ours.predicted_mean - theirs.predicted_mean) < 2 * ours.se_mean)


def test_what_the_known_values_cannot_estimate_is_not_estimated():
    data = holed(80, 6, 0.1)
    data = data.assign(
        x4=data.x5, x6=(data.index == 0) + 0 * data.x6.fillna(0).where(data.index < 70)
    )
    with pytest.warns(hdscore.DataWarning, match="Not estimable"):
        results = hdscore.ols("y ~ . + I(0 * x1)", data, missing="impute").fit()
    assert set(results.not_estimable) == {"x4", "x5", "x6", "I(0 * x1)"}


@pytest.mark.parametrize("family", ["gaussian", "cox", "mnlogit"])
def test_a_row_with_a_frequency_is_imputed_as_so_many_rows(family):
    data = holed(60, 3, 0.15, family=family).assign(k=20)
    formula = ("Surv(y, event)" if family == "cox" else "y") + " ~ x1 + x2 + x3"
    short = hdscore.glm(formula, data, family, missing="impute", freq_weights="k").fit()
    long = hdscore.glm(formula, data.loc[data.index.repeat(20)], family, missing="impute").fit()
    assert short.nobs == long.nobs and short.resid.index.equals(data.index)
    assert np.all(np.abs(short.params - long.params) < long.bse)
    assert_allclose(short.bse, long.bse, rtol=0.25)
    assert np.abs(np.sum(np.asarray(short.resid), axis=0)).max() < 5


def test_a_large_factor_is_absorbed_in_every_copy():
    data = holed(900, 4, 0.1).assign(firm=np.arange(900) % 300)
    written = hdscore.ols("y ~ x1 + x2 + x3 + C(firm)", data, missing="impute").test("x1")
    absorbed = hdscore.ols("y ~ x1 + x2 + x3 | firm", data, missing="impute").test("x1")
    assert abs(written.estimate - absorbed.estimate) < absorbed.bse
    assert written.bse == pytest.approx(absorbed.bse, rel=0.3)
