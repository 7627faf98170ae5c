"""Many small confounders: the sparse method's ridge control, and the dense method."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import hdscore
from benchmarks.confounding.confounders import DESIGNS
from hdscore.datasets import make_sparse
from tests.support import FAMILIES, REPEATABLE, assert_same, assert_valid, coefficients, model_of

pytestmark = [
    pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning"),
    pytest.mark.usefixtures("sparse_by_default"),
]
families, seeds = st.sampled_from(FAMILIES), st.integers(0, 999)
# Wide; tall; and on the way to the exact projection
cases = st.sampled_from(
    [(70, 90, "dense"), (120, 50, "sparse"), (120, 50, "dense"), (200, 28, "sparse")]
)


def design(name):
    return next(d for d in DESIGNS if str(d) == name)


def run(name, draws, signal=False, **options):
    chosen = design(name)
    models = (chosen.draw(np.random.default_rng(k), signal)[0] for k in range(draws))
    return [model.test("treatment", **chosen.options, **options) for model in models]


def confounded(n, d, family, seed):
    data = make_sparse(n, d, family, seed)
    return data.assign(x1=data.x1 + 0.2 * data.iloc[:, -20:].sum(axis=1))


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("40 of 0.08, 1000 × 150, gaussian", "auto"),
        ("10 of 0.15, binary treatment, 400 × 200, gaussian", "auto"),
        ("80 units' dummies, 400 × 100, poisson", "auto"),
        ("30 of 0.12, mixed signs, 400 × 150, binomial", "auto"),
        ("30 of 0.12, clusters, 400 × 150, cox", "auto"),
        ("10 of 0.25, 200 × 500, gaussian", "dense"),
        ("10 of 0.25, weights, 200 × 500, binomial", "dense"),
        ("Falling as 1/j, 200 × 400, poisson", "dense"),
    ],
)
@pytest.mark.slow
def test_a_confounded_null_is_kept(name, method):
    tests = run(name, 80, method=method)
    statistics = np.array([test.statistic for test in tests])
    found = [test.conf_int()[0] > -1.5 for test in tests[:10]]  # that value is rejected
    assert_valid(np.abs(statistics) > 1.96, 0.05, found, 0.8)
    assert statistics.std() > 0.6
    assert abs(statistics.mean()) < 0.3 + 3.3 / np.sqrt(80)  # a sparse direction gives above 1


def test_the_default_still_finds_an_effect_among_small_confounders():
    found = [t.pvalue < 0.05 for t in run("40 of 0.08, 1000 × 150, gaussian", 30, signal=True)]
    assert np.mean(found) > 0.75


@pytest.mark.thorough
def test_dense_joint_tests_keep_a_confounded_null():
    rejected, found = [], []
    for seed in range(40):
        model = design("Falling as 1/j, 200 × 400, gaussian").draw(
            np.random.default_rng(seed), False
        )[0]
        names = ["treatment", "398", "399"]
        tests = [
            model.test(names, statistic=s, method=m)
            for m in ("dense", "auto")
            for s in ("chi2", "max")
        ]
        rejected.append([test.pvalue < 0.05 for test in tests])
        if seed < 5:
            tests = [model.test(names, -1, statistic=s, method="dense") for s in ("chi2", "max")]
            found.append([test.pvalue < 0.05 for test in tests])
    for column, power in zip(np.transpose(rejected)[:2], np.transpose(found), strict=True):
        assert_valid(column, 0.05, power, 0.8)
    assert np.mean(rejected, axis=0)[2:].min() > 0.25


@pytest.mark.thorough
@pytest.mark.parametrize(("n", "d"), [(200, 100), (200, 500), (100, 1000)])
def test_the_price_of_the_dense_method(n, d):
    tests = [
        hdscore.ols("y ~ .", make_sparse(n, d, seed=k)).test("x9", method="sparse")
        for k in range(30)
    ]
    assert 1.1 < np.mean([t.dense.bse / t.bse for t in tests]) < 1.3 * np.sqrt(1 + d / n)


@pytest.mark.thorough
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "cox"])
@pytest.mark.parametrize("rows", [10, 20])
def test_no_jump_at_a_switch(family, rows):
    # The last row can also change a selection, so the typical draw is judged. An abrupt exact
    # projection would move an estimate by a third of its standard error.
    changes = []
    for seed in range(15):
        data = make_sparse(30 * rows, 30, family, seed, coef=[0.5] + [0.07] * 20)
        before, after = (model_of(part, family).test("x1") for part in (data[:-1], data))
        changes.append([(after.estimate - before.estimate) / after.bse, after.bse / before.bse - 1])
    assert np.all(np.median(np.abs(changes), axis=0) < [0.08, 0.01])


@given(families, seeds, cases)
def test_order_and_units(family, seed, case):
    n, d, method = case
    data, rng = confounded(n, d, family, seed), np.random.default_rng(seed)
    moved = data.assign(x2=1e4 * data.x2 + 7).iloc[
        rng.permutation(n), rng.permutation(data.shape[1])
    ]
    table = model_of(data, family).fit(method=method)
    assert_same(model_of(moved, family).fit(["x1", "x9"], method=method), table, rtol=1e-5)


@given(st.sampled_from(REPEATABLE), seeds, cases, st.booleans())
def test_frequency_weights_are_repeated_rows(family, seed, case, robust):
    n, d, method = case
    data, counts = confounded(n, d, family, seed), np.random.default_rng(seed).integers(1, 3, n)
    options = {"method": method, "cov_type": "HC1" if robust else None}
    weighted = model_of(data, family, freq_weights=counts).fit(["x1", "x9"], **options)
    repeated = model_of(data.iloc[np.repeat(np.arange(n), counts)], family)
    assert_same(weighted, repeated.fit(["x1", "x9"], **options), rtol=1e-5)


@given(families, seeds, cases)
def test_an_interval_ends_where_the_test_rejects(family, seed, case):
    n, d, method = case
    name = coefficients(family, "x1")[0]
    results = model_of(confounded(n, d, family, seed), family).fit(name, method=method)
    for bound in results.conf_int().loc[name]:
        assert results.test(name, value=bound).pvalue == pytest.approx(0.05, abs=1e-4)


@pytest.mark.parametrize("d", [60, 300])
def test_sparse_matrices_and_the_other_results(d):
    data = confounded(150, d, "gaussian", 0)
    y, X = data.pop("y"), data.to_numpy() * (np.abs(data.to_numpy()) > 0.7)
    names = ["Intercept", "x1", "x2"]
    results = hdscore.Model(y, X).fit(names, method="dense")
    assert_same(results, hdscore.Model(y, sparse.csr_array(X)).fit(names, method="dense"))
    assert results.t_test("x1 = 0").pvalue == pytest.approx(results.pvalues["x1"])
    assert np.isfinite(results.diagnostics()[1:]).all(axis=None)
    assert np.sqrt(np.diag(results.cov_params())) == pytest.approx(results.bse.to_numpy())
    with pytest.warns(hdscore.InferenceWarning, match="means assume that the selection missed no"):
        results.get_prediction(X[:1])


def test_the_dense_answer_is_computed_once_it_is_asked_for():
    model = hdscore.ols("y ~ .", make_sparse())
    test = model.test("x1", value=0.1)
    assert "dense" not in str(test) and "dense" not in vars(test)
    direct = model.test("x1", value=0.1, method="dense")
    assert test.dense.pvalue == direct.pvalue
    assert pickle.loads(pickle.dumps(test)).dense.estimate == direct.estimate
    assert direct.dense is None and "dense, which does not assume" in str(direct)


@pytest.mark.parametrize("method", ["adaptive", "dense"])
def test_these_methods_have_their_own_projection(method):
    with pytest.raises(hdscore.OptionError, match="its own projection"):
        hdscore.ols("y ~ .", make_sparse()).test("x1", method=method, projection="lasso")
