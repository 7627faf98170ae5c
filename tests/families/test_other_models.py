"""Other links and variances, and robust, quantile, mixed and competing-risks models."""

import pickle
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hdscore
from benchmarks import models
from benchmarks.sweep import grid, trial
from hdscore import families
from hdscore.datasets import make_sparse
from hdscore.families import registry
from hdscore.families.loss import Sample
from tests.support import CLASSICAL, assert_valid, holed, model_of, r_data, words

links = sm.families.links
BIRTHS = "age + lwt + smoke + C(race)"
WAGES = "lwage ~ educ + exper + tenure + female + married"


def assert_like(ours, theirs):
    assert_allclose(ours.params, theirs.params.iloc[1:], rtol=1e-5)
    assert_allclose(ours.bse, theirs.bse.iloc[1:], rtol=1e-5)
    assert (ours.df_model, ours.df_resid) == (theirs.df_model, theirs.df_resid)


@pytest.mark.filterwarnings("ignore:The Log link function does not respect")
@pytest.mark.parametrize(
    "family",
    [
        *(
            sm.families.Binomial(link())
            for link in (links.Probit, links.CLogLog, links.LogLog, links.Log)
        ),
        *(k(links.Log()) for k in (sm.families.Gamma, sm.families.InverseGaussian)),
        sm.families.Tweedie(var_power=1.4),
    ],
    ids=lambda family: f"{type(family).__name__}-{type(family.link).__name__}",
)
def test_classical_glms_equal_statsmodels(family):
    data = r_data("MASS", "birthwt")
    formula = f"{'low' if isinstance(family, sm.families.Binomial) else 'bwt'} ~ {BIRTHS}"
    ours = hdscore.glm(formula, data, family).fit(**CLASSICAL)
    theirs = smf.glm(formula, data, family=family).fit(tol=1e-13, tol_criterion="params")
    assert_like(ours, theirs)
    assert ours.scale == pytest.approx(theirs.scale)
    assert_allclose(ours.fittedvalues, theirs.fittedvalues, rtol=1e-5)
    assert_allclose(ours.wald_pvalues, theirs.pvalues.iloc[1:], rtol=1e-4)


def test_probit_has_the_estimates_and_margins_of_statsmodels():
    data, formula = r_data("MASS", "birthwt"), "low ~ age + lwt"
    ours, theirs = hdscore.probit(formula, data).fit(**CLASSICAL), smf.probit(formula, data).fit()
    assert_allclose(ours.params, theirs.params.iloc[1:], rtol=1e-6)
    assert_allclose(ours.get_margeff().margeff, theirs.get_margeff().margeff, rtol=1e-5)


def test_rlm_equals_statsmodels():
    data = r_data("wooldridge", "wage1")
    theirs = smf.rlm(WAGES, data).fit(conv="coefs", tol=1e-12)
    assert_like(hdscore.rlm(WAGES, data).fit(**CLASSICAL), theirs)


@pytest.mark.parametrize("q", [0.1, 0.25, 0.5, 0.9])
def test_quantreg_is_within_a_tenth_of_a_standard_error_of_statsmodels(q):
    data = r_data("wooldridge", "wage1")
    ours = hdscore.quantreg(WAGES, data, q).fit(**CLASSICAL)
    theirs = smf.quantreg(WAGES, data).fit(q, max_iter=10_000)
    assert ours.converged and ((ours.params - theirs.params).abs() / theirs.bse).max() < 0.1
    assert 0.5 < (ours.bse / theirs.bse).median() < 2


def test_several_quantiles_give_a_table_and_a_plot():
    data = r_data("quantreg", "engel")
    results = hdscore.quantreg("foodexp ~ income", data, q=[0.1, 0.5, 0.9]).fit()
    slopes = results.tidy().loc["income", "estimate"]
    assert_allclose(slopes, [0.402, 0.560, 0.686], atol=0.002)  # Koenker's
    assert "0.9" in repr(results) and list(pickle.loads(pickle.dumps(results))) == [0.1, 0.5, 0.9]
    assert_allclose(results.plot().lines[0].get_ydata(), slopes)
    with pytest.raises(AttributeError, match=r"\[0.1\].summary"):
        results.summary()


# From lme4 and lmerTest: the estimate, its error, its p-value, and the variances
@pytest.mark.parametrize(
    ("source", "formula", "figures"),
    [
        (
            "lme4 sleepstudy",
            "Reaction ~ Days + (1|Subject)",
            [10.467286, 0.804221, 6.4126e-27, 1378.18, 960.457],
        ),
        (
            "lme4 Penicillin",
            "diameter ~ k + (1|plate) + (1 | sample)",
            [0.114308, 0.0644847, 0.078959, 0.716603, 3.72941, 0.296983],
        ),
        (
            "nlme Oats",
            "yield ~ (1|Block/Variety) + Variety + nitro",
            [5.291667, 7.078918, 0.471959, 214.477, 108.944, 165.558],
        ),
    ],
)
def test_random_intercepts_equal_lme4(source, formula, figures):
    data = r_data(*source.split())
    results = hdscore.mixedlm(formula, data.assign(k=np.cos(data.index))).fit(**CLASSICAL)
    results = pickle.loads(pickle.dumps(results))
    first = [column.iloc[0] for column in (results.params, results.bse, results.pvalues)]
    assert_allclose([*first, *np.diag(results.cov_re), results.scale], figures, rtol=1e-3)
    assert f"Variance of {results.cov_re.index[0]}" in str(results.summary())


def test_groups_are_the_same_random_intercepts():
    data = make_sparse(120, 150, "mixedlm")
    written = hdscore.mixedlm("y ~ . + (1|id)", data).fit()
    assert_allclose(hdscore.mixedlm("y ~ .", data, groups="id").fit().pvalues, written.pvalues)


def test_a_column_of_the_groups_has_the_test_of_their_means():
    rng, groups = np.random.default_rng(0), np.arange(240) % 12
    data = pd.DataFrame({"id": groups, "d": groups % 2, "y": rng.normal(size=12)[groups]})
    data["y"] += data.d + rng.normal(size=240)
    means = smf.ols("y ~ d", data.groupby("id").mean()).fit()
    test = hdscore.mixedlm("y ~ d + (1|id)", data).test("d")
    assert test.pvalue == pytest.approx(means.pvalues["d"], rel=1e-3)
    assert_allclose(test.conf_int(), means.conf_int().loc["d"], rtol=1e-3)


# The figures are those of cmprsk's crr, without ties and with many.
@pytest.mark.parametrize(
    ("time", "params", "bse"),
    [
        ("time", [0.40503169, 0.08999459, 1.12862982], [0.27557671, 0.03836445, 0.30344055]),
        ("coarse", [0.39168850, 0.08997833, 1.11648986], [0.27089088, 0.03718702, 0.30016325]),
    ],
)
@pytest.mark.parametrize("labels", [(1, 0, 2), ("melanoma", "censored", "other")])
def test_finegray_equals_cmprsk(time, params, bse, labels):
    data = r_data("MASS", "Melanoma")
    data = data.assign(coarse=np.ceil(data.time / 200), status=np.array(labels)[data.status - 1])
    formula = f"Surv({time}, status) ~ sex + age + thickness + ulcer"
    results = hdscore.finegray(formula, data, labels[0]).fit(**CLASSICAL)
    assert_allclose([results.params.drop("age"), results.bse.drop("age")], [params, bse], rtol=1e-6)


def test_without_competing_events_finegray_is_cox():
    data, formula = make_sparse(150, 4, "cox").assign(s=np.arange(150) % 3), "Surv(y, event) ~ ."
    ours = hdscore.finegray(formula, data, strata="s").fit(**CLASSICAL)
    cox = hdscore.cox(formula, data, ties="breslow", strata="s").fit(cov_type="HC0", **CLASSICAL)
    assert_allclose([ours.params, ours.bse], [cox.params, cox.bse])


@settings(max_examples=10)
@given(
    st.sampled_from(["rlm", "quantreg", "mixedlm", "gamma", "tweedie", "inverse-gaussian"]),
    st.integers(0, 99),
    st.sampled_from([1e-6, 1e5]),
)
@pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")
def test_no_result_depends_on_the_unit_of_the_response(family, seed, unit):
    data = make_sparse(100, 120, family, seed)
    first, second = (model_of(data.assign(y=k * data.y), family).fit() for k in (1, unit))
    assert_allclose(first.tvalues, second.tvalues, atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "power"),
    [
        ("two wild noise, rlm", 0.4),
        ("q = 0.9, uneven, 300 × 400", 0.8),
        ("q = 0.9, uneven, 1000 × 25", 0.8),
        ("12 groups, mixedlm", 0.6),
    ],
)
def test_they_keep_their_level_and_power_where_they_are_needed(design, power):
    found = models.simulate(design, range(40), 2)
    assert_valid(found["holm"], 0.05, found["power"], power)
    assert_valid(1 - found["coverage"], 0.05, found["power"], power)


@pytest.mark.parametrize(
    ("family", "cov_type", "noise", "columns"),
    [
        ("rlm", "nonrobust", "skewed", "abundances"),
        ("quantreg", "HC3", "skewed", "abundances"),
        ("mixedlm", "nonrobust", "skewed", "abundances"),
        ("log-binomial", "nonrobust", "light", "normal"),
    ],
)
@pytest.mark.slow
def test_awkward_columns_keep_the_level_and_the_coverage(family, cov_type, noise, columns):
    design = grid.Design(family, noise, columns, "none", cov_type, "wide")
    found = trial.simulate(design, True, range(60), 2)
    assert_valid(found["holm"], 0.05, found["one_power"], 0.3)
    assert_valid(1 - found["coverage"], 0.05, found["one_power"], 0.3)


@pytest.mark.thorough
@pytest.mark.parametrize("link", ["probit", "cloglog", "loglog"])
def test_nearly_certain_outcomes_leave_intervals_near_the_conventional_ones(link):
    results = hdscore.glm("y ~ .", make_sparse(family=link), link).fit("x1?")
    widths = results.conf_int().diff(axis=1)[1] / (2 * 1.96 * results.bse)
    assert widths.between(1 / 1.6, 1.6).all()


@pytest.mark.filterwarnings("ignore:The Log link function does not respect")
def test_high_risks_count_fully_in_the_classical_fit_alone():
    rng, family = np.random.default_rng(0), sm.families.Binomial(links.Log())
    data = pd.DataFrame(rng.random((400, 60))).add_prefix("x")
    data["y"] = rng.binomial(1, 0.85 * np.exp(-data.x1))
    theirs = smf.glm("y ~ x1", data, family=family).fit(
        [-0.3, -1], tol=1e-13, tol_criterion="params"
    )
    assert 0.7 < theirs.fittedvalues.max() < 0.95
    assert_like(hdscore.glm("y ~ x1", data, family).fit(**CLASSICAL), theirs)
    selected = hdscore.glm("y ~ .", data, family).fit("x1", lam_w=1e3)
    assert selected.selected == ["x1"] and selected.bse["x1"] > 1.01 * theirs.bse["x1"]


def test_quantreg_has_the_least_check_loss_where_the_estimate_is_not_unique():
    data, formula = r_data("MASS", "birthwt"), f"bwt ~ {BIRTHS}"
    for q in (0.1, 0.25, 0.5, 0.75, 0.9):
        fits = (
            hdscore.quantreg(formula, data, q).fit(**CLASSICAL),
            smf.quantreg(formula, data).fit(q),
        )
        ours, theirs = (fit.resid @ (q - (fit.resid < 0)) for fit in fits)
        assert ours == pytest.approx(theirs, rel=2e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: hdscore.mixedlm("y ~ x1 + (x1|id)", d), "random slopes.*groups="),
        (lambda d: hdscore.mixedlm("y ~ x1", d), r"\(1\|id\)"),
        (lambda d: hdscore.mixedlm("y ~ x1 + (1|x2)", d), "'x2' has a level for each row"),
        (lambda d: hdscore.mixedlm("y ~ x1 + (1|di)", d), "no column 'di'"),
        (lambda d: hdscore.mixedlm("y ~ x1", d, groups="id", sampling_weights=d.id + 1), "ols"),
        (lambda d: hdscore.ols("y ~ x1 + (1|id)", d), "hdscore.mixedlm"),
        (lambda d: hdscore.cox("Surv(exp(y), id % 3) ~ x1", d), "cause-specific.*finegray"),
        (lambda d: hdscore.finegray("Surv(exp(y), id % 3) ~ x1", d, 3), "cause=3 is not an event"),
        (lambda d: hdscore.glm("y ~ x1", d, "gamma"), "'y' goes down to"),
        (lambda d: hdscore.rlm("I(y * (y > 1)) ~ x1", d), "same value in half the rows"),
        (lambda d: hdscore.rlm("y ~ x1", d, var_weights=d.id + 1).fit(), "needs a sandwich"),
        (lambda d: hdscore.quantreg("y ~ x1", d, q=50), "between 0 and 1"),
        (lambda d: hdscore.quantreg("y ~ x1", d).fit(q=0.1), "belongs to the model"),
        (lambda d: hdscore.quantreg("y ~ x1", d).fit().get_margeff(), "fits a quantile"),
    ],
)
def test_refusals_say_what_to_do(call, message):
    with pytest.raises(hdscore.HDScoreError, match=message):
        call(make_sparse(80, 3, "mixedlm"))


@pytest.mark.parametrize(("beyond", "noted"), [(9, True), (11, False)])
def test_a_quantile_with_few_rows_beyond_it_gets_a_note(beyond, noted, recwarn):
    results = hdscore.quantreg("y ~ x1", make_sparse(200, 1), q=beyond / 200).fit()
    assert ("an extreme quantile" in words(results.summary())) == noted


def test_a_quantile_inside_a_heap_of_ties_is_refused():
    data = make_sparse(200, 3)
    heavy, light = (data.assign(y=data.y.clip(data.y.quantile(k))) for k in (0.27, 0.23))
    with pytest.raises(hdscore.DataError, match="in 27% of the rows.*no density"):
        hdscore.quantreg("y ~ .", heavy, q=0.2)
    assert hdscore.quantreg("y ~ .", light, q=0.2).fit().converged
    assert hdscore.quantreg("y ~ .", heavy, q=0.6).test("x1").pvalue < 0.01


@pytest.mark.parametrize("family", ["gaussian", "rlm", "quantreg"])
def test_rows_that_a_fit_passes_through_still_have_noise(family):
    data = make_sparse(200, 3).assign(pair=lambda frame: 1 * (frame.index < 2))
    data["apart"] = 1 * (data.index == 0) - 1 * (data.index == 1)
    data.loc[:1, ["x1", "x2", "x3"]], data.loc[:1, "y"] = 0.0, [1.0, -1.0]
    test = hdscore.glm("y ~ .", data, family).test("apart", cov_type="HC3")
    assert test.estimate == pytest.approx(1, abs=0.01) and test.pvalue > 0.1


@pytest.mark.parametrize(("rows", "refused"), [(9, False), (11, True)])
def test_an_inverse_gaussian_fit_whose_means_run_away_is_refused(rows, refused):
    ones, family = np.ones(100), families.Tweedie(3)
    sample = Sample(ones, ones, ones, 0 * ones)
    point = family.bind(sample).at(np.where(np.arange(100) < rows, 7.0, 6.0))
    with pytest.raises(hdscore.DataError, match="Use family='gamma'") if refused else nullcontext():
        assert not family.concerns(sample, point, 90, False)


def test_large_responses_over_time_do_not_overflow():
    data = make_sparse(100, 120)
    small, large = (
        hdscore.rlm("y ~ .", data.assign(y=k * data.y)).test("x1", cov_type="HAC") for k in (1, 1e8)
    )
    assert small.pvalue == pytest.approx(large.pvalue, rel=1e-4)


def test_a_users_family_takes_any_of_the_new_names(monkeypatch):
    monkeypatch.setattr(registry, "_FAMILIES", dict(registry._FAMILIES))

    class Own(families.Gaussian):
        name = "probit"

    assert families.register(Own) is Own and isinstance(families.get("probit"), Own)
    assert isinstance(hdscore.probit("I(y > 0) ~ x1", make_sparse()).family, families.BinomialLink)
    with pytest.raises(hdscore.OptionError, match="already registered"):
        families.register(Own)


@pytest.mark.thorough
@pytest.mark.parametrize("family", ["rlm", "quantreg", "mixedlm", "gamma", "finegray"])
def test_imputation_stays_near_the_complete_answer(family):
    whole = model_of(make_sparse(200, 30, family), family).fit("x2")
    filled = model_of(holed(200, 30, 0.1, family=family), family, missing="impute").fit("x2")
    assert abs(filled.params - whole.params).max() < 1.5 * whole.bse.max()
    assert 0.9 < (filled.bse / whole.bse).max() < 1.7


def test_the_other_names_of_statsmodels():
    data, formula = make_sparse(100, 3), "y ~ x1 + x2 + x3"
    ours, theirs = hdscore.ols(formula, data).fit(), smf.ols(formula, data).fit()
    for name in ("fvalue", "statistic", "pvalue", "df_num", "df_denom"):
        mine, wanted = (getattr(k.f_test("x1 = 1, x2 = x3"), name) for k in (ours, theirs))
        assert mine == pytest.approx(wanted)
    assert "tabular" in ours.t_test("x1 = x2").summary().as_latex()
    assert ours.cov_kwds == {} and ours.model.fit(
        cov_type="HAC", cov_kwds={"maxlags": 2}
    ).cov_kwds == {"maxlags": 2}
