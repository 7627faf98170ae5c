"""missing="impute"."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

import hdscore
from hdscore.datasets import make_sparse
from tests.support import assert_same, assert_valid


def holed(n=200, d=300, share=0.03, seed=0, **options):
    data = make_sparse(n, d, seed=seed, **options)
    absent = np.random.default_rng([seed, 1]).random(data.shape) < share
    return data.mask(absent & (data.columns != "y"))


def test_there_is_a_fit_where_no_row_is_complete():
    data = holed()
    before = data.copy()
    with pytest.raises(hdscore.DataError, match="missing='impute'"):
        hdscore.ols("y ~ .", data)
    data.loc[:4, "y"] = before.loc[:4, "y"] = np.nan
    results = hdscore.ols("y ~ .", data, missing="impute").fit()
    summary = " ".join(str(results.summary()).split())
    assert f"Cells Filled: {data[5:].isna().sum().sum():,}" in summary and results.nobs == 195
    assert (results.adjusted_pvalues()[:3] < 0.05).all()
    pd.testing.assert_frame_equal(data, before)


@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_the_response_plays_no_part_and_known_values_stay(seed):
    data = holed(60, 12, 0.15, seed)
    first, second = (
        hdscore.ols("y ~ .", k, missing="impute").exog for k in (data, data.assign(y=data.index))
    )
    assert np.array_equal(first, second) and np.isfinite(first).all()
    known = data.iloc[:, 1:].notna().to_numpy()
    assert_allclose(first[:, 1:][known], data.iloc[:, 1:].to_numpy()[known], atol=1e-12)


def test_a_hole_gets_its_regression_on_the_related_column():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.normal(size=100), "a": np.linspace(-2, 2, 100)})
    data["b"] = (5 + 3 * data.a + rng.normal(size=100)).mask(data.index == 40)
    line = np.polyfit(data.a.drop(40), data.b.drop(40), 1)
    assert hdscore.ols("y ~ .", data, missing="impute").exog[40, 2] == pytest.approx(
        np.polyval(line, data.a[40])
    )


@pytest.mark.parametrize("factor", [False, True])
def test_holes_in_a_confounder_do_not_pass_its_effect_on(factor):
    rejected, found = [], []
    for seed in range(60):
        rng = np.random.default_rng([seed, 2])
        data = holed(200, 40, 0.1, seed, coef=[0.0, 2.0], rho=0.7)
        if factor:
            level = make_sparse(200, 40, seed=seed, rho=0.7).x2 > 0
            data = data.assign(
                y=3 * level + rng.normal(size=200),
                x2=level.map({True: "p", False: "q"}).mask(data.x2.isna()),
            )
        results = hdscore.ols("y ~ .", data, missing="impute").fit("x1")
        rejected.append(results.pvalues["x1"] < 0.05)
        found.append(results.test("x1", -0.6).pvalue < 0.05)
    assert_valid(rejected, 0.05, found, 0.8)


def test_transforms_interactions_effects_weights_and_sparse_input():
    data = holed(90, 5, 0.1).assign(firm=np.arange(90) // 10, k=1 + np.arange(90) % 2)
    data["g"] = pd.Series(list("abc") * 30).mask(data.x5.isna())
    formula = "y ~ np.exp(x1) + x2 * g + bs(x3, df=3) + x4 | firm"
    short = hdscore.ols(formula, data, missing="impute", freq_weights="k").fit()
    long = hdscore.ols(formula, data.loc[data.index.repeat(data.k)], missing="impute").fit()
    assert_same(short, long)
    X = data[["x1", "x2", "x3"]].to_numpy()
    assert_same(
        *(hdscore.Model(data.y, k, missing="impute").fit() for k in (X, sparse.csr_array(X)))
    )


def test_columns_that_are_mostly_or_wholly_missing_are_named():
    data = holed(60, 5)
    with pytest.warns(hdscore.DataWarning, match="Over half of 'x4'"):
        hdscore.ols("y ~ .", data.assign(x4=data.x4[:20]), missing="impute")
    with pytest.raises(hdscore.DataError, match="'x4' is missing in every row"):
        hdscore.ols("y ~ .", data.assign(x4=np.nan), missing="impute")
    with pytest.raises(hdscore.OptionError, match="endogenous"):
        hdscore.iv("y ~ .", data, "x1", "x2", missing="impute")
