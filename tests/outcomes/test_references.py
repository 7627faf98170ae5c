"""Each outcome's answer, beside statsmodels, limma and the model of one response."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import hdscore
from benchmarks.outcomes import peers
from benchmarks.shared import DATA, read
from hdscore import each_outcome
from tests.outcomes.helpers import outcomes, rows

pytestmark = pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")
FORMULA = "~ d + age + site"
close = np.testing.assert_allclose


def holed(Y):
    return Y.astype(float).mask(np.random.default_rng(3).random(Y.shape) < [0, 0, 0.1, 0.2, 0.3])


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "HC1", "HC3", "cluster"])
def test_weighted_least_squares_with_holes_is_that_of_statsmodels(cov_type):
    Y = holed(outcomes(data := rows()))
    groups = "firm" if cov_type == "cluster" else None
    model = each_outcome(Y, FORMULA, data, var_weights="w", groups=groups)
    options = {"lam": 0, "lam_w": 0, "cov_type": cov_type, "moderate": False}
    single, joint = model.test("d", 0.1, **options), model.test("site", **options)
    contrast = model.test("site[T.b] - 2 * site[T.c] = 1", **options)
    for name in Y:
        part = data.assign(y=Y[name]).dropna()
        more = {"cov_kwds": {"groups": part.firm}} if groups else {}
        fit = smf.wls(f"y {FORMULA}", part, weights=part.w).fit(
            cov_type=cov_type, use_t=True, **more
        )
        close(single.bse[name], fit.bse["d"])
        close(single.pvalues[name], fit.t_test("d = 0.1").pvalue)
        close(single.conf_int().loc[name], fit.conf_int().loc["d"])
        close(joint.pvalues[name], fit.f_test("site[T.b], site[T.c]").pvalue)
        close(joint.params.loc[name], fit.params.filter(like="site"))
        close(contrast.tvalues[name], fit.t_test("site[T.b] - 2 * site[T.c] = 1").tvalue.item())


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_likelihood_fits_are_those_of_statsmodels(family, cov_type):
    Y = holed(outcomes(data := rows(120), family=family))
    model = each_outcome(Y, FORMULA, data, family, offset=np.log(data.w))
    found = model.test("d", tails="normal", cov_type=cov_type)
    for name in Y:
        part, law = data.assign(y=Y[name]).dropna(), getattr(sm.families, family.title())()
        glm = smf.glm(f"y {FORMULA}", part, family=law, offset=np.log(part.w))
        fit = glm.fit(cov_type=cov_type, tol=1e-12)
        expected = fit.params["d"], fit.bse["d"], fit.tvalues["d"]
        close([found.params[name], found.bse[name], found.tvalues[name]], expected, 1e-5)


def test_the_negative_binomial_has_the_quasi_likelihood_ratio_test():
    Y = outcomes(data := rows(12), family="negbin")
    family = hdscore.families.NegativeBinomial(alpha=0.25)
    found = each_outcome(Y, "~ d", data, family, exposure="w").test("d", moderate=False)
    for name in Y:
        given = {"family": sm.families.NegativeBinomial(alpha=0.25), "exposure": data.w}
        full, null = (smf.glm(f, data.assign(y=Y[name]), **given).fit() for f in ("y ~ d", "y ~ 1"))
        ratio = (null.deviance - full.deviance) / (max(full.deviance, full.pearson_chi2) / 10)
        close([found.params[name], found.tvalues[name] ** 2], [full.params["d"], ratio], 1e-4)


def test_the_dispersion_and_the_library_sizes_are_recovered():
    data, rng = rows(20), np.random.default_rng(0)
    means = np.outer(data.w, rng.lognormal(5, 1, 400))
    means[:, :20] *= 1 + 20 * data[["d"]].to_numpy()  # these would mislead the rows' totals
    Y = rng.poisson(means * rng.gamma(5, 1 / 5, means.shape))
    found = each_outcome(Y, "~ d", data, "negbin", exposure="auto").test("d")
    assert 0.17 < found.diagnostics().dispersion.median() < 0.22
    assert abs(found.params[20:].mean()) < 0.06 and (found.pvalues[:20] < 1e-8).all()
    with pytest.warns(hdscore.InferenceWarning, match="exposure='auto'"):
        each_outcome(Y, "~ d", data, "negbin").test("d")


@pytest.mark.parametrize("trend", [False, True])
def test_moderation_is_that_of_limma(trend, tmp_path):
    Y = outcomes(data := rows(12), 200)
    Y = Y * np.exp(Y.mean() / 3)
    Y.iloc[0, :30] = np.nan
    pd.concat([data, Y], axis=1).to_csv(tmp_path / "data.csv")
    code = f"""library(limma); a <- read.csv('data.csv'); x <- model.matrix(~ d + site, a)
        f <- eBayes(lmFit(t(a[, -(1:6)]), x, weights=a$w), trend={str(trend).upper()})
        whole <- eBayes(lmFit(t(a[, -(1:36)]), x), trend={str(trend).upper()})
        joint <- topTable(whole, 3:4, Inf, sort.by='none')
        write.csv(data.frame(t=f$t[, 2], p=f$p.value[, 2], F=c(rep(0, 30), joint$F),
            df=f$df.prior))"""
    try:
        limma = pd.read_csv(io.StringIO(peers.run_r(code, "limma", str(tmp_path))))
    except FileNotFoundError as absent:
        pytest.skip(f"This needs {absent}.")
    model = each_outcome(Y, "~ d + site", data, var_weights="w")
    single = model.test("d", tails="normal", trend=trend)
    joint = each_outcome(Y.iloc[:, 30:], "~ d + site", data).test(
        "site", tails="normal", trend=trend
    )
    close(single.df_prior, limma.df[0], 1e-6)
    close([single.tvalues, single.pvalues], [limma.t, limma.p], 1e-6)
    close(joint.tvalues, limma.F[30:], 1e-6)  # with weights or holes, limma's F is approximate


@pytest.mark.skipif(not (DATA / "bladder.csv.gz").exists(), reason="the data set is absent")
@pytest.mark.thorough
def test_the_bladder_data_give_what_limma_does():
    found = each_outcome("*", "~ cancer + C(batch)", read("bladder")).test("cancer", tails="normal")
    assert (found.adjusted_pvalues("fdr_bh") < 0.05).sum() == 15_585
    assert round(found.df_prior, 2) == 3.29


@pytest.mark.parametrize(
    ("formula", "keywords", "options"),
    [
        ("~ d + age", {}, {}),
        ("~ d + age", {"groups": "firm"}, {}),
        ("~ d + age", {"sampling_weights": "w"}, {}),
        ("~ d + age | site", {"groups": ["firm", "block"]}, {}),
        ("~ d + age", {}, {"cov_type": "HAC"}),
    ],
)
def test_the_default_tails_are_about_those_of_one_response(formula, keywords, options):
    data = rows(90).assign(d=1 * (np.arange(90) % 7 == 0), block=np.arange(90) % 9)
    Y = np.exp(outcomes(data, 3, effect=0.8))
    found = each_outcome(Y, formula, data, **keywords).test("d", moderate=False, **options)
    for name in Y:
        alone = hdscore.ols(f"y {formula}", data.assign(y=Y[name]), **keywords).test("d", **options)
        close([found.params[name], found.bse[name]], [alone.estimate, alone.bse])
        deviates = stats.norm.isf([found.pvalues[name] / 2, alone.pvalue / 2])
        # Beyond 1e-6, each has its own allowance for the bound on a correlation.
        close(*np.minimum(deviates, 4.9), rtol=0.1, atol=0.05)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "negbin"])
def test_an_interval_holds_the_values_that_the_test_accepts(family, cov_type):
    Y = holed(outcomes(data := rows(), family=family) ** 3)
    model = each_outcome(Y, "~ d + age", data, family)
    for bound in model.test("d", cov_type=cov_type).conf_int(0.1).loc["g3"]:
        close(model.test("d", bound, cov_type=cov_type).pvalues["g3"], 0.1, 1e-4)


def test_a_group_of_zeros_gets_a_finite_estimate_and_a_small_pvalue():
    Y = outcomes(data := rows(), family="poisson")
    Y["g0"] *= data.d
    found = each_outcome(Y, "~ d", data, "poisson").test("d")
    sizes = data.d.value_counts()
    close(found.params["g0"], np.log((Y.g0.sum() + 0.5) / 0.5 * sizes[0] / sizes[1]), 1e-5)
    assert found.pvalues["g0"] < 1e-20 and found.conf_int().loc["g0", 0] > 2
    assert found.diagnostics().separated.tolist() == [True] + [False] * 4
    assert "Firth" in found.methods()


def test_cell_means_an_intercept_and_frequency_weights():
    Y = outcomes(data := rows())
    cells = each_outcome(Y, "~ 0 + site", data).test("site[b] - site[a]")
    close(cells.pvalues, each_outcome(Y, "~ site", data).test("site[T.b]").pvalues)
    mean = each_outcome(Y, "~ 1", data).test("Intercept", tails="normal", moderate=False)
    close(mean.pvalues, stats.ttest_1samp(Y, 0).pvalue)
    at_zero = each_outcome(Y, "~ age", data).test("Intercept").params["g0"]
    close(at_zero, np.polyfit(data.age, Y.g0, 1)[1])
    each = np.repeat(np.arange(60), counts := 1 + np.arange(60) % 3)
    grouped = each_outcome(Y, FORMULA, data, freq_weights=counts).test("d")
    close(grouped.tidy(), each_outcome(Y.iloc[each], FORMULA, data.iloc[each]).test("d").tidy())


@settings(max_examples=10, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 999), st.integers(8, 30), st.floats(1e-3, 1e3), st.floats(-1e3, 1e3))
def test_units_and_orders_change_no_pvalue(seed, n, scale, shift):
    data = rows(n, seed).assign(d=1 * (np.arange(n) < 3))
    Y = np.exp(outcomes(data, 150, seed=seed) / 2)
    found = each_outcome(Y, "~ d + age", data).test("d")
    shuffled = data.sample(frac=1, random_state=seed).eval("age = age / 12")
    other = each_outcome(scale * (Y + shift), "~ age + d", shuffled).test("d")
    close(other.pvalues, found.pvalues, 1e-5)
    close(other.params, scale * found.params, 1e-6)
