"""What must not change the answer."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

import hdscore
from hdscore.datasets import make_sparse
from tests.support import FAMILIES, GLMS, REPEATABLE, assert_same, coefficients, model_of

pytestmark = pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")
seeds, families, rhos = st.integers(0, 999), st.sampled_from(FAMILIES), st.sampled_from([0.3, 0.95])


@given(families, seeds, rhos, st.sampled_from([1, 8, 100]))
def test_units_and_origins_of_columns(family, seed, rho, decades):
    data, rng = make_sparse(70, 90, family, seed, rho=rho), np.random.default_rng(seed)
    names = list(data.columns[-90:])
    units = rng.choice([-1, 1], 90) * 10 ** rng.uniform(-decades, decades, 90)
    moved = data.copy()
    moved[names] = (data[names] + 10 ** rng.uniform(0, 5, 90)) * units
    before, after = model_of(data, family).fit(), model_of(moved, family).fit()
    assert_allclose(after.pvalues, before.pvalues, rtol=1e-5)
    units = units.repeat(len(coefficients(family, "x1")))
    assert_allclose(after.params * units, before.params, rtol=1e-5, atol=1e-7)


@given(families, seeds, rhos)
def test_order_of_rows_and_columns(family, seed, rho):
    data, rng = make_sparse(70, 90, family, seed, rho=rho), np.random.default_rng(seed)
    shuffled = data.iloc[rng.permutation(70), rng.permutation(data.shape[1])]
    assert_same(model_of(data, family).fit(), model_of(shuffled, family).fit())


@given(seeds)
def test_order_of_discrete_columns(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.binomial(2, 0.2, (80, 100))).add_prefix("g")
    data["y"] = data.g1 + rng.normal(size=80)
    shuffled = data.iloc[rng.permutation(80), rng.permutation(101)]
    assert_same(hdscore.ols("y ~ .", data).fit(), hdscore.ols("y ~ .", shuffled).fit())


@given(st.sampled_from(["gaussian", "sandwich", "pairwise"]), seeds, st.sampled_from([1e-6, 1e7]))
def test_units_and_origin_of_the_response(family, seed, unit):
    data = make_sparse(70, 90, family, seed)
    moved = data.assign(y=(data.y + 1e6) * unit)
    before, after = model_of(data, family).fit(), model_of(moved, family).fit()
    assert_allclose(after.tvalues, before.tvalues, atol=1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("d", [90, 700])
def test_one_target_is_a_row_of_the_table(family, d):
    model = model_of(make_sparse(80, d, family, rho=0.9), family)
    table, other = model.fit(), model.fit("x50", method="sparse")
    rows = table.tidy().select_dtypes(float)
    for name in coefficients(family, "x1", "x4", "x77"):
        for test in (model.test(name, method="sparse"), other.test(name), table.test(name)):
            found = [test.estimate, test.bse, test.statistic, test.pvalue, *test.conf_int()]
            assert_allclose(found, rows.loc[name][:6], rtol=1e-7)


@pytest.mark.thorough
@pytest.mark.parametrize("family", REPEATABLE)
@pytest.mark.parametrize("cov_type", [None, "HC1", "cluster"])
def test_frequency_weights_are_repeated_rows(family, cov_type):
    if (family, cov_type) == ("pairwise", "cluster"):
        with pytest.raises(hdscore.OptionError, match="groups does not apply"):
            model_of(make_sparse(30, 5), family, groups=np.arange(30))
        return
    if family == "mixedlm" and cov_type:
        with pytest.raises(hdscore.OptionError, match="intercepts already model the dependence"):
            model_of(make_sparse(40, 5, family), family).fit(cov_type=cov_type)
        return
    data = make_sparse(100, 120, family, rho=0.8)
    counts, keywords = np.arange(100) % 3, {}
    if cov_type == "cluster":
        data["firm"], keywords = np.arange(100) // 2, {"groups": "firm"}
    weighted = model_of(data, family, freq_weights=counts, **keywords).fit(cov_type=cov_type)
    repeated = model_of(data.loc[data.index.repeat(counts)], family, **keywords)
    repeated = repeated.fit(cov_type=cov_type)
    assert_same(weighted, repeated)
    kinked = family == "log-binomial"  # at its highest risk
    assert_allclose(weighted.conf_int(), repeated.conf_int(), rtol=2e-4 if kinked else 1e-5)
    assert weighted.nobs == repeated.nobs


def test_offsets_are_shifts_and_variance_weights_have_no_unit():
    data, rng = make_sparse(80, 100), np.random.default_rng(1)
    shift, weights = rng.normal(size=80), rng.uniform(1, 3, 80)
    shifted = hdscore.ols("y ~ .", data.assign(y=data.y - shift), var_weights=1000 * weights)
    assert_same(hdscore.ols("y ~ .", data, offset=shift, var_weights=weights).fit(), shifted.fit())


@pytest.mark.parametrize("family", GLMS)
def test_a_null_value_is_an_offset(family):
    data = make_sparse(150, 8, family)
    options = {"lam": 0, "lam_w": 0}
    direct = model_of(data, family).test("x1", 0.7, **options)
    moved = model_of(data, family, offset=0.7 * data.x1).test("x1", **options)
    assert direct.statistic == pytest.approx(moved.statistic, rel=1e-6)


def test_dropped_rows_leave_groups_weights_and_offsets():
    data, rng = make_sparse(120, 60), np.random.default_rng(2)
    extras = {"groups": np.arange(120) // 3, "var_weights": rng.uniform(1, 2, 120)}
    extras["offset"] = rng.normal(size=120)
    kept = np.arange(120) % 17 != 0
    gappy = hdscore.ols("y ~ .", data.assign(x5=data.x5.where(kept)), **extras).fit()
    clean = hdscore.ols("y ~ .", data[kept], **{k: v[kept] for k, v in extras.items()}).fit()
    assert_same(gappy, clean)
    assert "Rows Dropped: 8" in " ".join(str(gappy.summary()).split())


@pytest.mark.thorough
@pytest.mark.parametrize("family", [*GLMS, "sandwich", "cox"])
@pytest.mark.parametrize(
    ("n", "d", "options"),
    [(150, 200, {}), (150, 60, {"method": "paper"}), (3000, 120, {}), (3000, 160, {"lam": 0.004})],
)
def test_sparse_designs_equal_dense_ones(family, n, d, options):
    data, rng = make_sparse(n, d, family), np.random.default_rng(0)
    X = data.iloc[:, -d:].to_numpy() * ((rng.random((n, d)) < 0.2) | (np.arange(d) < 2))
    y = data[["y", "event"]].to_numpy() if family == "cox" else data.y
    given_matrix = sparse.csr_array(X)
    dense, packed = (
        hdscore.Model(y, matrix, family).fit(["x1", "x3", "x40"], **options)
        for matrix in (X, given_matrix)
    )
    assert_same(dense, packed, rtol=1e-5)
    assert_allclose(packed.predict(given_matrix[:3]), dense.predict(X[:3]), rtol=1e-5)
    assert np.array_equal(given_matrix.toarray(), X)


def test_a_factor_with_thousands_of_levels_is_a_fixed_effect():
    rng = np.random.default_rng(0)
    firm, x = np.arange(24_000) % 1100, rng.normal(size=24_000)
    data = pd.DataFrame({"firm": firm, "x": x, "y": x + np.sin(firm) + rng.normal(size=24_000)})
    model = hdscore.ols("y ~ x + C(firm)", data)
    within = data[["x", "y"]] - data.groupby("firm").transform("mean")
    assert sparse.issparse(model._X.matrix)
    assert model.test("x").estimate == pytest.approx(within.x @ within.y / (within.x @ within.x))


def test_arrays_frames_and_formulas_agree_and_stay_unchanged():
    data = make_sparse(60, 80)
    copy, X = data.copy(), np.asfortranarray(data.iloc[:, 1:])
    reference = hdscore.ols("y ~ .", data).fit()
    assert_same(reference, hdscore.Model(data.y.to_numpy(), X).fit())
    assert_same(reference, hdscore.Model(data.y, data.iloc[:, 1:]).fit())
    assert_allclose(reference.model.exog[:, 1:], X, atol=1e-12)
    assert data.equals(copy) and np.array_equal(X, copy.iloc[:, 1:])
