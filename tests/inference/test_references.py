"""The default's small-sample choices, each against a transcription of its formula."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtri

import hdscore
from hdscore.datasets import make_sparse
from tests.support import model_of


def support(results, data):
    return np.column_stack([data[results.selected], np.ones(len(data))])


def test_clusters_get_the_usual_factor_for_the_selected_columns():
    data, groups = make_sparse(160, 200, rho=0), np.arange(160) // 4
    results = hdscore.ols("y ~ .", data, groups=groups).fit("x1", lam=0.3, lam_w=0.9)
    X, member = support(results, data), 1.0 * (groups[:, None] == np.arange(40))
    scores = (np.linalg.pinv(X)[0] * results.resid.to_numpy()) @ member
    factor = 40 / 39 * 159 / (160 - X.shape[1])
    assert results.bse["x1"] == pytest.approx(np.sqrt(factor) * np.linalg.norm(scores))


def test_the_score_is_taken_at_the_null_along_its_direction():
    data = make_sparse(150, 200, "poisson", coef=[0.8, 0.6], rho=0)
    results = hdscore.poisson("y ~ .", data).fit("x1", lam=0.5, lam_w=0.9)
    X, mean = support(results, data), results.fittedvalues.to_numpy()
    r = X @ np.linalg.inv(X.T * mean @ X)[0]
    null = mean * np.exp((0.5 - results.params["x1"]) * r / (mean @ r**2))
    expected = r @ (data.y - null) / np.sqrt(null @ r**2)
    assert results.test("x1", 0.5).statistic == pytest.approx(expected, rel=1e-6)


def test_cox_has_satterthwaites_degrees_of_freedom():
    data = make_sparse(120, 150, "cox")
    results = model_of(data, "cox").fit("x1")
    hazards = data.event - results.resid
    df = round(results.df_resid / 120 * hazards.sum() ** 2 / np.sum(hazards**2))
    expected = 2 * stats.t.sf(results.tvalues["x1"], df)
    assert results.pvalues["x1"] == pytest.approx(expected, rel=1e-6, abs=0)


def test_step_down_pvalues_keep_the_order_of_the_statistics():
    results = hdscore.ols("y ~ .", make_sparse(300, 12, coef=[0.3, 0.1], rho=0.2)).fit()
    adjusted = results.adjusted_pvalues("romano-wolf")[results.pvalues.sort_values().index]
    assert adjusted.is_monotonic_increasing and adjusted.nunique() > 3


def test_clusters_raise_the_bar_for_neighbours():
    data, groups = make_sparse(50, 300, coef=[0], rho=0), np.arange(200) // 4
    model = hdscore.ols("y ~ .", data.iloc[groups].reset_index(drop=True), groups=groups)
    results = model.fit("x1")
    # Columns that are constant within clusters have 50 independent values, not 200.
    bars = -ndtri(np.array([0.2, 2]) / 600) / np.sqrt(results.df_resid / 4)
    assert np.isclose(results.diagnostics()["lam_w"].iloc[0], bars).any()
