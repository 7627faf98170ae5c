"""Start-stop survival, matched sets and negative binomial counts."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp, softmax

import hdscore
from benchmarks.sweep import trial
from benchmarks.sweep.grid import Design
from hdscore.datasets import make_sparse
from hdscore.families.loss import Sample
from hdscore.numerics.cgf import Overdispersed
from tests.support import CLASSICAL, assert_same, r_data

INTERVALS = "Surv(start, stop, event) ~ ."


def entering_late(n=120, d=3, seed=0):
    """Whole-numbered times with ties."""
    data, rng = make_sparse(n, d, "cox", seed), np.random.default_rng(seed)
    start = rng.integers(0, 6, n)
    return data.assign(start=start, stop=start + np.ceil(4 * data.pop("y")), id=np.arange(n) // 2)


def cut(data, seed):
    """Rows in two pieces, at a whole or a fractional time, the second pieces last."""
    rng = np.random.default_rng(seed)
    at = data.start + (data.stop - data.start) * rng.choice([0.5, 0.37], len(data))
    split = rng.random(len(data)) < 0.6
    first = data.assign(stop=at.where(split, data.stop), event=data.event * ~split)
    return pd.concat([first, data.assign(start=at)[split]], ignore_index=True)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("stratified", [False, True])
def test_late_entry_is_statsmodels(ties, stratified):
    data = entering_late()
    strata, X = data.id % 3 if stratified else None, data[["x1", "x2", "x3"]]
    ours = hdscore.cox(INTERVALS + " - id", data, ties=ties, strata=strata).fit(**CLASSICAL)
    # statsmodels counts a row as at risk at its entry time, and R only after it.
    theirs = sm.PHReg(
        data.stop, X, data.event, entry=data.start + 0.5, strata=strata, ties=ties
    ).fit()
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], rtol=1e-6)


@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from([None, "id"]), st.sampled_from(["nonrobust", "HC1"]))
def test_cutting_rows_changes_nothing(seed, groups, cov_type):
    data = entering_late(80, 100, seed).assign(w=lambda f: 1 + f.id % 3)
    pieces, formula = cut(cut(data, seed), seed + 1), INTERVALS + " - id"
    options = {} if groups else {"cov_type": cov_type}
    whole, parts = (
        hdscore.cox(formula, k, groups=groups, var_weights="w").fit(**options)
        for k in (data, pieces)
    )
    assert_same(parts, whole)
    assert parts.selected == whole.selected and parts.resid.index.equals(pieces.index)
    assert_allclose(
        parts.resid.groupby(pieces.id).sum(), whole.resid.groupby(data.id).sum(), atol=1e-7
    )
    assert_allclose(parts.fittedvalues, parts.predict(pieces))


def test_a_start_of_zero_is_right_censoring():
    data = make_sparse(100, 120, "cox")
    assert_same(
        hdscore.cox("Surv(0 * y, y, event) ~ .", data).fit(),
        hdscore.cox("Surv(y, event) ~ .", data).fit(),
    )


def test_an_empty_interval_is_named():
    data = entering_late()
    data.loc[[7, 9], "stop"] = data.start[[7, 9]]
    with pytest.raises(
        hdscore.DataError, match="stop is not after the start in 2 of the rows: '7', '9'"
    ):
        hdscore.cox(INTERVALS, data)


@pytest.mark.parametrize(
    ("function", "formula", "name", "keywords", "expected"),
    [
        ("cox", INTERVALS + " - id", ("survival", "heart"), {}, {"surgery": (-0.63721, 0.36723)}),
        (
            "clogit",
            "case ~ spontaneous + induced",
            ("datasets", "infert"),
            {"strata": "stratum"},
            {"spontaneous": (1.98588, 0.35244), "induced": (1.40901, 0.36071)},
        ),
        (
            "negbin",
            "Days ~ Eth + Sex + Age + Lrn",
            ("MASS", "quine"),
            {},
            {"Eth[T.N]": (-0.56937, 0.15333)},
        ),
    ],
)
def test_real_data_equal_r(function, formula, name, keywords, expected):
    results = getattr(hdscore, function)(formula, r_data(*name), **keywords).fit(**CLASSICAL)
    for column, figures in expected.items():
        assert (round(results.params[column], 5), round(results.bse[column], 5)) == figures
    assert function != "negbin" or "theta = 1.2749" in str(results.summary())


@pytest.mark.thorough
@given(st.integers(0, 10_000), st.booleans(), st.sampled_from([1.0, 30.0]))
def test_the_conditional_likelihood_is_the_sum_over_all_subsets(seed, several, spread):
    rng, sizes = np.random.default_rng(seed), [2, 6, 5]
    y = np.concatenate([rng.permutation(m) < (rng.integers(1, m) if several else 1) for m in sizes])
    order = rng.permutation(13)
    y, sets = 1.0 * y[order], np.repeat([0, 1, 2], sizes)[order]
    eta, weights = spread * rng.normal(size=13), 1.0 + sets
    loss = hdscore.families.get("clogit").bind(Sample(y, weights, np.ones(13), np.zeros(13), sets))
    value, gradient, hessian = -(weights * y) @ eta, -weights * y, np.zeros((13, 13))
    for k in range(3):
        subsets = itertools.combinations(np.flatnonzero(sets == k), int(y[sets == k].sum()))
        Y = np.array([np.isin(np.arange(13), subset) for subset in subsets], float)
        chances = np.exp(Y @ eta - (total := logsumexp(Y @ eta)))
        value, gradient = value + (1 + k) * total, gradient + (1 + k) * chances @ Y
        hessian += (1 + k) * np.cov(Y.T, aweights=chances, ddof=0)
    point, v = loss.at(eta), rng.normal(size=(13, 1))
    assert_allclose([point.value, *point.gradient], [value, *gradient], atol=1e-9)
    assert_allclose(point.hessian @ np.eye(13), hessian, atol=1e-9)
    assert_allclose(loss.along(eta[:, None], v, v)[1], (v.T @ hessian @ v)[0], atol=1e-9)


@pytest.mark.parametrize(
    ("size", "cases", "spread"), [(90, 45, 0.0), (300, 60, 1.0), (900, 850, 6.0)]
)
def test_large_sets_equal_the_recursion_over_their_rows(size, cases, spread):
    def logarithm(eta):  # of the sum over all subsets
        ways = np.append(0.0, np.full(cases, -1e300))
        for value in eta:
            ways[1:] = np.logaddexp(ways[1:], value + ways[:-1])
        return ways[-1]

    eta, v = np.random.default_rng(size).normal(size=(2, size)) * [[spread], [1.0]]
    y, ones = 1.0 * (np.arange(size) < cases), np.ones(size)
    point = (
        hdscore.families.get("clogit")
        .bind(Sample(y, ones, ones, 0 * ones, 0 * y.astype(int)))
        .at(eta)
    )
    below, here, above = (logarithm(eta + h * v) - y @ (eta + h * v) for h in (-1e-3, 0, 1e-3))
    assert point.value == pytest.approx(here, rel=1e-12)
    assert point.gradient @ v == pytest.approx((above - below) / 2e-3, rel=1e-5)
    assert v @ (point.hessian @ v) == pytest.approx((above - 2 * here + below) / 1e-6, rel=1e-5)


def test_a_sandwich_sums_over_the_sets():
    data = make_sparse(200, 3, "clogit")
    ours = hdscore.clogit("y ~ .", data, strata="stratum").fit(**CLASSICAL, cov_type="HC0")
    cox = hdscore.cox("Surv(0 * y + 1, y) ~ .", data, strata="stratum", groups="stratum")
    assert_allclose(ours.bse, cox.fit(**CLASSICAL, cov_kwds={"use_correction": False}).bse)


def test_the_shape_of_a_score_is_that_over_all_choices_of_one_case_a_set():
    rng, strata = np.random.default_rng(0), np.array([0, 1, 2, 0, 1, 2, 2, 1, 2, 3, 3])
    y, weights = 1.0 * np.isin(range(11), [0, 1, 2, 9]), np.array([1.0, 2, 1, 3])[strata]
    sample, family = Sample(y, weights, np.ones(11), 0 * y, strata), hdscore.families.get("clogit")
    loss, (eta, v) = family.bind(sample), rng.normal(size=(2, 11))
    rows = family.path(loss, loss.at(eta)).start
    cgf = family.error_distribution(sample, True, rows).cgf(rows, v[:, None], 7)

    cases = np.array(list(itertools.product(*(np.flatnonzero(strata == k) for k in range(4)))))
    chances, scores = softmax(eta[cases].sum(axis=1)), (weights * v)[cases].sum(axis=1)
    exact = stats.rv_discrete(values=(scores, chances)).stats(moments="sk")
    assert_allclose(np.ravel(cgf.true_cumulants()), exact)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")
@pytest.mark.parametrize(("family", "noise"), [("clogit", "one case"), ("quantreg", "light")])
def test_bounded_scores_keep_the_far_tail_of_a_clustered_test(family, noise):
    design = Design(family, noise, "correlated", "none", "cluster", "wide")
    models = (trial.draw(design, False, np.random.default_rng(seed))[0] for seed in range(400))
    pvalues = np.concatenate([model.fit(cov_type="cluster").pvalues for model in models])
    # Of 120,000 tests, 120 are expected below 0.001, give or take 11.
    assert 40 < np.sum(pvalues < 0.001) < 140


def test_sets_without_a_contrast_are_dropped_and_counted():
    data = make_sparse(200, 3, "clogit")
    data.loc[data.stratum < 3, "y"] = (data.stratum == 0) * 1
    results = hdscore.clogit("y ~ . + strata(stratum)", data).fit()
    assert results.nobs == 188 and "Uninformative Sets: 3" in " ".join(
        str(results.summary()).split()
    )


def test_a_matching_variable_is_not_estimable():
    data = make_sparse(200, 250, "clogit").assign(age=lambda f: f.stratum % 7)
    with pytest.warns(hdscore.DataWarning, match="Not estimable: 'age'"):
        assert list(hdscore.clogit("y ~ .", data, strata="stratum").fit().not_estimable) == ["age"]


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({}, "needs the matched sets"),
        ({"strata": "y"}, "both a case and a control"),
        ({"strata": "stratum", "freq_weights": "stratum"}, "does not apply"),
        ({"strata": "stratum", "var_weights": np.arange(1, 41)}, "weights differ"),
        ({"strata": "stratum", "groups": np.arange(40) % 7}, "split between clusters"),
    ],
)
def test_matched_refusals(keywords, words):
    with pytest.raises(hdscore.HDScoreError, match=words):
        hdscore.clogit("y ~ x1", make_sparse(40, 3, "clogit"), **keywords).fit()


def test_negbin_is_statsmodels():
    data = make_sparse(300, 3, "negbin").assign(years=np.linspace(1, 2, 300))
    X = sm.add_constant(data[["x1", "x2", "x3"]])
    ours = hdscore.negbin("y ~ .", data, exposure="years").fit(**CLASSICAL)
    theirs = sm.NegativeBinomial(data.y, X, exposure=data.years)
    theirs = theirs.fit(theirs.fit(disp=0).params, disp=0, method="newton")
    assert_allclose(ours.params, theirs.params[1:4], rtol=1e-6)
    family = sm.families.NegativeBinomial(alpha=theirs.params["alpha"])
    assert_allclose(
        ours.bse, sm.GLM(data.y, X, family, exposure=data.years).fit().bse[1:], rtol=1e-5
    )
    assert_same(hdscore.glm("y ~ .", data, family, exposure="years").fit(**CLASSICAL), ours, 1e-5)


@pytest.mark.filterwarnings("error")
def test_poisson_data_give_the_poisson_answer():
    same = 0
    for seed in range(8):
        data = make_sparse(200, 300, "poisson", seed)
        ours, plain = (
            hdscore.glm("y ~ .", data, k).fit(["x1", "x9"], method="sparse")
            for k in ("negbin", "poisson")
        )
        assert ours._analysis.problem.family.alpha < 0.15  # three of its standard errors
        if "(Poisson)" in str(ours.summary()):
            assert_same(ours, plain, 1e-9)
            same += 1
    assert same >= 2  # the estimate is 0 half the time


def test_the_negative_binomial_tail():
    # Twenty counts of mean 3 and θ = 1 sum to one of mean 60 and θ = 20.
    ones = np.ones((20, 1))
    shape = Overdispersed(ones, 3 * ones, 3 * ones, 0 * ones, ones[:, 0])
    law = stats.nbinom(20, 0.25)
    assert_allclose(np.ravel(shape.cumulants()), law.stats("sk"))
    for total in (15, 110, 150):
        middle = law.cdf(total) - law.pmf(total) / 2
        deviate = shape.deviates(np.zeros(1, np.intp), np.array([(total - 60) / law.std()]))
        assert deviate[0] == pytest.approx(abs(stats.norm.ppf(middle)), abs=0.04)


def test_the_ways_to_overdispersion():
    data = make_sparse(300, 3, "negbin", coef=[1.0])
    with pytest.warns(hdscore.InferenceWarning, match="hdscore.negbin"):
        hdscore.poisson("y ~ .", data).fit()
    with pytest.raises(hdscore.UnknownNameError, match="hdscore.negbin"):
        hdscore.glm("y ~ .", data, "quasipoisson")


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")
@pytest.mark.parametrize("kind", ["intervals", "one case", "several cases", "negbin"])
def test_each_gets_all_that_the_others_have(kind):
    family = {"intervals": "cox", "negbin": "negbin"}.get(kind, "clogit")
    data = (
        entering_late(200, 210).drop(columns="id")
        if family == "cox"
        else make_sparse(200, 210, family)
    )
    data["site"] = np.random.default_rng(1).choice(list("abc"), 200)
    keywords = (
        {"strata": data.pop("stratum") // (1 + (kind != "one case"))} if family == "clogit" else {}
    )
    model = hdscore.glm(INTERVALS if family == "cox" else "y ~ .", data, family, **keywords)
    results = model.fit()
    assert {"x1", "x2", "x3"} & set(results.discoveries()["members"].explode())
    assert results.test(["x1", "x2"]).pvalue < 0.01 < results.test("site").pvalue
    assert "all their levels" in str(results.summary()) and results.test("x2").dense.bse > 0
    assert results.calibration(3).size < 0.1
    for options in (
        {"cov_type": "HC1"},
        {"lam": "cv"},
        {"cov_kwds": {"groups": np.arange(200) // 8}},
    ):
        assert model.test("x2", **options).pvalue < 0.2
