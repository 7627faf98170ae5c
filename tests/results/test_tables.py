"""Every result is a table of estimates, and its parts agree with each other."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col
from statsmodels.stats.multitest import multipletests

import hdscore
from hdscore.results.table import Table
from tests.support import CLASSICAL

pytestmark = pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")
HEADINGS = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]


def drawn(missing, n=240, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 8)), columns=[f"x{k}" for k in range(8)])
    error = rng.normal(size=n)
    data["d"] = 1 * (data.x1 + rng.logistic(size=n) > 0)
    data["e"] = data.x6 + data.x7 + error / 2 + rng.normal(size=n)
    data["y"] = data.x1 + data.x2 + data.d + data.e / 4 + error
    data["b"] = 1 * (data.x1 + rng.logistic(size=n) > 0)
    data["g"] = np.resize(list("uvw"), n)
    if missing == "impute":
        data["x1"] = data.x1.mask(rng.random(n) < 0.15)
    return data


def ols(data, missing):
    return hdscore.ols("y ~ . - b - g", data, missing=missing)


def iv(data, missing):
    return hdscore.iv("y ~ . - b - g", data, endog="e", instruments=["x6", "x7"], missing=missing)


QUESTIONS = {
    "fit": lambda *given: ols(*given).fit(["x1", "x3", "d"]),
    "test": lambda *given: ols(*given).test("x2", value=1),
    "joint test": lambda *given: ols(*given).test(["x1", "x3"]),
    "contrasts": lambda *given: ols(*given).fit().t_test("x1 - x2 = 0, x3 + x4 = 0.1"),
    "margins": lambda data, missing: (
        hdscore.logit("b ~ x1 + x2 + d", data, missing=missing).fit().get_margeff()
    ),
    "effect": lambda *given: ols(*given).effect("d"),
    "effect by": lambda *given: ols(*given).effect("d", by="g"),
    "ratio": lambda data, missing: hdscore.logit("b ~ d + x1 + x2", data, missing=missing).effect(
        "d", scale="ratio", by="g"
    ),
    "instruments": lambda data, missing: iv(data, missing).fit(
        ["e", "x2"] if missing == "drop" else "e"
    ),
    "instrumented test": lambda *given: iv(*given).test("e"),
}
SINGLE = {"test", "effect", "instrumented test"}


@pytest.fixture(
    scope="module", params=[(q, m) for q in QUESTIONS for m in ("drop", "impute")], ids=" ".join
)
def asked(request):
    question, missing = request.param
    return question, missing, QUESTIONS[question](drawn(missing), missing)


def test_the_accessors_agree_with_the_tidy_table(asked):
    question, missing, result = asked
    tidy = result.tidy(0.1).iloc[-len(result.params) :]
    assert isinstance(result, Table) and list(tidy)[:6] == HEADINGS
    figures = [result.params, np.ravel(result.bse), result.tvalues, result.pvalues]
    bounds = np.reshape(result.conf_int(0.1), (-1, 2))
    assert_allclose(np.column_stack([*figures, bounds]), tidy[HEADINGS])
    assert_allclose(np.diag(result.cov_params()), tidy.std_error**2)
    assert ("missing_information" in tidy) == (missing == "impute")
    assert ("multiple imputation," in result.methods()) == (missing == "impute")
    assert len(result.diagnostics()) and "notes" in result.diagnostics().attrs
    assert_allclose(
        pickle.loads(pickle.dumps(result)).tidy(0.1)[HEADINGS], result.tidy(0.1)[HEADINGS]
    )


def test_each_format_shows_every_estimate(asked):
    summary, tidy = asked[2].summary(), asked[2].tidy()
    for rendered in (summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_csv()):
        assert all(f"{x:.4f}" in rendered for x in tidy.estimate if abs(x) >= 0.01)


def test_summary_col_takes_it(asked):
    question, _, result = asked
    for given in [result.as_table()] + ([] if question in SINGLE else [result]):
        shown = str(summary_col([given]))
        assert all(f"{x:.4f}" in shown for x in result.params)
        assert all(str(label) in shown for label in result.params.index)


def test_adjustments_lie_between_none_and_bonferroni(asked):
    result = asked[2]
    raw, count = np.asarray(result.pvalues), len(result.params)
    assert_allclose(result.adjusted_pvalues("fdr_bh"), multipletests(raw, method="fdr_bh")[1])
    stepped = result.adjusted_pvalues("romano-wolf", n_boot=199).to_numpy()
    assert np.all(stepped >= raw) and np.all(stepped <= result.adjusted_pvalues() * (1 + 1e-9))
    bands = (
        result.conf_int(simultaneous=True, n_boot=199),
        result.conf_int(),
        result.conf_int(0.05 / count),
    )
    together, alone, bonferroni = (np.diff(np.reshape(band, (-1, 2))) for band in bands)
    assert np.all(alone <= together + 1e-6) and np.all(together <= bonferroni + 1e-6)


def test_the_covariance_of_marginal_effects_is_that_of_statsmodels():
    data = drawn("drop")
    ours = hdscore.logit("b ~ x1 + x2 + x3", data).fit(**CLASSICAL).get_margeff()
    theirs = sm.Logit.from_formula("b ~ x1 + x2 + x3", data).fit(disp=0).get_margeff()
    assert_allclose(ours.cov_params(), theirs.margeff_cov, rtol=1e-5, atol=1e-10)


def test_the_covariance_of_contrasts_is_that_of_statsmodels():
    data, matrix = drawn("drop"), np.array([[0, 1, -1, 0], [0, 1, 0, 2]])
    ours = hdscore.ols("y ~ x1 + x2 + x3", data).fit(**CLASSICAL).t_test(matrix)
    theirs = sm.OLS.from_formula("y ~ x1 + x2 + x3", data).fit()
    assert_allclose(ours.cov_params(), matrix @ theirs.cov_params().to_numpy() @ matrix.T)


@pytest.mark.parametrize("question", ["effect", "instruments"])
def test_imputed_effects_and_instruments_follow_rubins_rules(question):
    data = drawn("impute")
    model = (ols if question == "effect" else iv)(data, "impute")
    pooled = (model.effect("d") if question == "effect" else model.fit()).tidy().iloc[0]
    parts = []
    for copy in model._copies._latest.popitem()[1]:
        filled = data.assign(x1=copy.exog(copy.variables.resolve("x1"))[:, 0])
        found = (
            ols(filled, "raise").effect("d") if question == "effect" else iv(filled, "raise").fit()
        )
        parts.append(found.tidy().iloc[0][["estimate", "std_error"]])
    values, errors = np.array(parts, float).T
    total = np.mean(errors**2) + (1 + 1 / len(parts)) * values.var(ddof=1)
    assert_allclose([pooled.estimate, pooled.std_error], [values.mean(), np.sqrt(total)], rtol=1e-6)


def test_an_imputed_instrumented_interval_inverts_its_test():
    results = iv(drawn("impute"), "impute").fit()
    for bound in results.conf_int().loc["e"]:
        assert results.test("e", bound).pvalue == pytest.approx(0.05, abs=1e-5)


@pytest.mark.parametrize("name", ["d", "e", "x6"])
def test_a_treatment_an_endogenous_column_and_an_instrument_are_never_imputed(name):
    data = drawn("impute")
    data.loc[:5, name] = np.nan
    with pytest.raises(hdscore.HDScoreError, match=f"'{name}' has missing values"):
        ols(data, "impute").effect("d") if name == "d" else iv(data, "impute")
