"""Multinomial outcomes."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, sparse, special, stats

import hdscore
from hdscore.datasets import make_sparse
from hdscore.numerics.cgf import Drawn
from tests.support import CLASSICAL, assert_same, assert_valid, mutations, uneven, with_marker

pytestmark = pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")


@pytest.fixture(scope="module")
def votes():
    return sm.datasets.anes96.load_pandas().data[["PID", "selfLR", "age", "educ", "income"]]


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "cluster"])
def test_the_classical_fit_is_statsmodels(votes, cov_type):
    X, groups = sm.add_constant(votes.iloc[:, 1:]), np.arange(len(votes)) // 8
    options = {"cov_type": cov_type} | (
        {"cov_kwds": {"groups": groups}} if cov_type == "cluster" else {}
    )
    theirs = sm.MNLogit(votes.PID, X).fit(disp=0, **options)
    model = hdscore.mnlogit("PID ~ .", votes)
    ours = model.fit(model.exog_names, **CLASSICAL, **options)
    assert list(ours.params.index[5:7]) == ["Intercept[6]", "selfLR[1]"] and ours.nobs == 944
    assert_allclose([ours.params, ours.bse], np.reshape([theirs.params, theirs.bse], (2, -1)), 1e-6)
    assert_allclose(ours.predict(votes[:9]), theirs.predict(X[:9]), 1e-6)
    assert_allclose(ours.fittedvalues, theirs.predict(X), 1e-6)
    assert_allclose(ours.resid, pd.get_dummies(votes.PID) - theirs.predict(X).to_numpy(), atol=1e-7)
    assert_allclose(ours.penalized_params, ours.params, 1e-6)


def test_a_column_gets_raos_test(votes):
    X = sm.add_constant(votes.iloc[:, 1:])
    null = sm.MNLogit(votes.PID, X.drop(columns="income")).fit(disp=0)
    full, at = sm.MNLogit(votes.PID, X), np.vstack([null.params, np.zeros(6)]).ravel("F")
    rao = -full.score(at) @ np.linalg.solve(full.hessian(at), full.score(at))
    test = hdscore.mnlogit("PID ~ .", votes).test("income", **CLASSICAL)
    assert (test.kind, test.df) == ("chi2", 6)
    assert_allclose([test.statistic, test.pvalue], [rao, stats.chi2.sf(rao, 6)], 1e-6)


@pytest.mark.thorough
@settings(max_examples=12)
@given(
    st.integers(0, 1000),
    st.sampled_from([(120, 150, 0.5), (90, 100, 0.97), (200, 60, 0.5), (330, 15, 0.5)]),
    st.sampled_from([{}, {"cov_type": "HC1"}, {"method": "dense"}, {"tails": "normal"}]),
)
def test_the_reference_class_changes_no_test(seed, shape, options):
    data = uneven(*shape[:2], "mnlogit", seed, rho=shape[2])
    first, second = (
        hdscore.mnlogit(f"{y} ~ .", data).fit(**options) for y in ("y", "C(y, Treatment('c'))")
    )
    table = first.test_terms()
    assert_allclose(table.statistic, second.test_terms().statistic, rtol=1e-4, atol=1e-6)
    assert first.selected == second.selected
    assert_allclose(first.predict(), second.predict()[list("abc")], atol=1e-5)
    assert_allclose(first.params["x9[c]"], -second.params["x9[a]"], rtol=1e-4, atol=1e-6)
    for name in ("x2", "x9"):
        own = {"method": "sparse"} | options
        assert first.model.test(name, **own).pvalue == pytest.approx(table.p_value[name])
    pvalues = [results.model.test("x2", **options).pvalue for results in (first, second)]
    assert pvalues[0] == pytest.approx(pvalues[1], rel=1e-3)


@pytest.mark.xfail(strict=True, reason="The estimates differ by 0.4%, although the p-values agree.")
def test_the_reference_class_changes_no_estimate_among_close_columns():
    data = uneven(90, 100, "mnlogit", 208, rho=0.97)
    first, second = (hdscore.mnlogit(f"{y} ~ .", data).fit() for y in ("y", "C(y, Treatment('c'))"))
    assert_allclose(first.params["x9[c]"], -second.params["x9[a]"], rtol=1e-4)


def test_two_classes_are_a_logit():
    data = make_sparse(400, 5, "binomial")
    ours, logit = (hdscore.glm("y ~ .", data, k).fit() for k in ("mnlogit", "binomial"))
    assert_allclose([ours.params, ours.bse], [logit.params, logit.bse], 1e-6)
    assert_allclose(ours.tvalues, logit.tvalues, rtol=0.02)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
def test_frequency_weights_are_repeated_rows(cov_type):
    data, counts = make_sparse(90, 140, "mnlogit"), 1 + np.arange(90) % 3
    weighted = hdscore.mnlogit("y ~ .", data, freq_weights=counts).fit(cov_type=cov_type)
    repeated = hdscore.mnlogit("y ~ .", data.loc[data.index.repeat(counts)]).fit(cov_type=cov_type)
    assert_same(weighted, repeated, 1e-5)
    assert_allclose(weighted.test_terms().p_value, repeated.test_terms().p_value, 1e-4)
    assert weighted.nobs == 180 and len(weighted.fittedvalues) == 90


def test_sparse_columns_are_dense_ones():
    rng = np.random.default_rng(0)
    X, y = mutations(rng, 200, 400) * rng.random((200, 400)), rng.choice(list("abc"), 200)
    assert_same(*(hdscore.Model(y, k, "mnlogit").fit() for k in (sparse.csc_array(X), X)), 1e-5)


def test_a_separated_class_gets_firths_estimate():
    x = np.linspace(-1, 1, 60)
    y = np.where(x > 0.5, 2, np.arange(60) % 2)
    with pytest.warns(hdscore.DataWarning, match=r"separation by .*x\[2\]"):
        ours = hdscore.mnlogit("y ~ x", {"y": y, "x": x}).fit(**CLASSICAL)
    theirs = sm.MNLogit(y, sm.add_constant(x))
    best = optimize.minimize(
        lambda b: -theirs.loglike(b) - np.linalg.slogdet(-theirs.hessian(b))[1] / 2, np.zeros(4)
    )
    assert_allclose(ours.params, best.x[1::2], rtol=1e-3, atol=1e-4)
    assert np.isfinite(ours.conf_int()).all().all() and ours.test("x").pvalue < 1e-5


@pytest.mark.thorough
@pytest.mark.parametrize("members", [1, 3])
def test_a_rare_class_is_named_and_the_answers_are_finite(members):
    data = make_sparse(150, 200, "mnlogit")
    data.loc[: members - 1, "y"] = "odd"
    with pytest.warns(hdscore.InferenceWarning, match=rf"rare classes.*'odd' \({members}\)"):
        results = hdscore.mnlogit("y ~ .", data).fit()
    assert np.isfinite(results.tidy()[["estimate", "std_error", "p_value", "p_column"]]).all().all()
    assert set(results.discoveries()["members"].explode()) <= {"x1", "x2", "x3"}


def test_the_tail_of_a_multinomial_score():
    rng, runs = np.random.default_rng(0), 9
    chances, jumps = rng.dirichlet([6, 3, 1], runs), rng.normal(size=(runs, 3))
    jumps -= np.sum(chances * jumps, axis=1, keepdims=True)
    drawn = np.array(list(itertools.product(range(3), repeat=runs)))
    sums, odds = jumps[range(runs), drawn].sum(axis=1), chances[range(runs), drawn].prod(axis=1)
    sums /= np.sqrt(odds @ sums**2)
    column = jumps.reshape(-1, 1)
    shape = Drawn(column, np.ones((runs, 1)), chances.reshape(-1, 1), 0 * column, np.ones(3 * runs))
    assert_allclose(np.ravel(shape.cumulants()), [odds @ sums**3, odds @ sums**4 - 3])
    for score in (-2.5, 2.5, 3.5):
        exact = -special.ndtri(odds[sums / score > 1].sum())
        assert shape.deviates(np.zeros(1, np.intp), np.array([score])) == pytest.approx(exact, 0.08)


@pytest.mark.slow
def test_rare_columns_and_a_rare_class_give_no_discovery():
    found = []
    for rng in map(np.random.default_rng, range(40)):
        y = rng.choice(list("abc"), 150, p=[0.6, 0.33, 0.07])
        results = hdscore.Model(y, mutations(rng, 150, 160), "mnlogit").fit()
        found.append(results.adjusted_pvalues().min() <= 0.05)
    assert_valid(found, 0.05, [with_marker(results.model).fit().adjusted_pvalues().min() < 0.05], 1)


def test_a_screen_is_by_column():
    data = make_sparse(300, 320, "mnlogit", 1, rho=0.0)
    data["twin"], data["copy"] = data.x1 + data.pop("x320") / 30, data.x50
    data["site"] = np.random.default_rng(1).choice(list("uvw"), 300)
    results = hdscore.mnlogit("y ~ .", data).fit()
    sets = sorted(map(sorted, results.discoveries()["members"]))
    assert sets == [["twin", "x1"], ["x2"], ["x3"]]
    holm, stepdown = (results.adjusted_pvalues(k) for k in ("holm", "romano-wolf"))
    assert list(holm.index[holm < 0.05]) == ["x2", "x3"] and np.isnan(holm["copy"])
    assert (stepdown.dropna() <= holm.dropna() + 1e-12).all()
    assert results.test("site").df == 4 and results.test("x1*").kind == "max"
    assert results.test("x2?[b]").names[:2] == ["x20[b]", "x21[b]"]
    assert results.t_test("x2[b] - x2[c] = 0").pvalue < 1e-6
    assert results.tidy().loc["x2[c]", ["column", "class"]].tolist() == ["x2", "c"]
    words = " ".join(str(results.summary()).split())
    assert "with all their levels: 'site'" in words and "Reference Class: a" in words
    assert list(results.calibration(3).columns.index[:3]) == ["site[T.v]", "site[T.w]", "x1"]
    with pytest.raises(hdscore.OptionError, match="each class has its own"):
        results.get_prediction(data[:2])
    assert_same(pickle.loads(pickle.dumps(results)), results)
    assert results.diagnostics().notna().loc["x2[b]"].all()
    pytest.importorskip("matplotlib", reason="matplotlib is an optional extra")
    assert len(results.plot_discoveries().get_yticklabels()) == 4
    assert len(results.plot_coefficients("x2", standardize=True).get_yticklabels()) == 2
    assert len(results.plot_pvalues("manhattan").collections[0].get_offsets()) == holm.count()


def test_many_small_factors_enter_whole():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.choice(list("uvw"), (240, 60))).add_prefix("g")
    data["y"] = np.where((data.g7 == "w") & (rng.random(240) < 0.7), 2, rng.integers(3, size=240))
    results = hdscore.mnlogit("y ~ .", data).fit()
    assert {"g7[T.v]", "g7[T.w]"} <= set(results.selected) and results.test("g7").pvalue < 1e-6


@pytest.mark.thorough
@pytest.mark.parametrize(
    "options",
    [
        {"lam": "cv"},
        {"lam": 0.08, "penalty": "mcp"},
        {"method": "paper"},
        {"method": "dense"},
        {"nuisance": "null"},
        {"unpenalized": "x7"},
        {"cov_type": "HAC"},
        {"cov_kwds": {"groups": [np.arange(300) // 6, np.arange(300) % 50]}},
    ],
    ids=lambda options: str(options)[:30],
)
def test_every_option_finds_the_effect(options):
    # The dense method's wider intervals need this much signal; 240 rows at 1.0 give it p = 0.05.
    model = hdscore.mnlogit("y ~ .", make_sparse(300, 310, "mnlogit", coef=[1.2]))
    results = model.fit(["x1", "x9"], **options)
    assert results.test("x1").pvalue < 0.01 < results.test("x9").pvalue
    assert results.test("x1[b]", value=1.2).pvalue > 0.01 > results.test(["x1[b]", "x2[c]"]).pvalue
    assert "chi2(2)" in str(results.summary())


@pytest.mark.parametrize(
    ("formula", "keywords", "options", "words"),
    [
        ("x1 ~ x2", {}, {}, "has 60 classes in 60 rows"),
        ("I(y == 'z') ~ x2", {}, {}, "is constant"),
        ("C(y, Sum) ~ x2", {}, {}, "take no other contrast"),
        ("y ~ x1 | g", {}, {}, "cannot absorb"),
        ("y ~ x1", {"offset": "x2"}, {}, "offset does not apply"),
        ("y ~ .", {}, {"cov_type": "HC3"}, "no single leverage"),
        ("y ~ .", {}, {"penalty": "scad"}, "by forward selection"),
        ("y ~ .", {}, {"solver": "glmnet"}, "not mnlogit"),
    ],
)
def test_refusals(formula, keywords, options, words):
    data = make_sparse(60, 70, "mnlogit").assign(g=np.arange(60) % 5)
    with pytest.raises(hdscore.HDScoreError, match=words):
        hdscore.mnlogit(formula, data, **keywords).fit(**options)


def test_the_dense_method_keeps_a_confounded_null():
    rejected = []
    for rng in map(np.random.default_rng, range(30)):
        X = rng.normal(size=(150, 200))
        hidden = X[:, :10].sum(axis=1) / 4
        y = np.argmax(np.outer(hidden, [0, 1, -1]) + rng.gumbel(size=(150, 3)), axis=1)
        model = hdscore.Model(y, np.c_[hidden + rng.normal(size=150), X], "mnlogit")
        rejected.append(model.test("x1", method="dense").pvalue < 0.05)
    assert_valid(rejected, 0.05, [with_marker(model).test("x1", method="dense").pvalue < 0.05], 1)
