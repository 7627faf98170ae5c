"""Each projection and statistic against a plain transcription of its equation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import linprog
from scipy.special import expit, ndtri

import hdscore
from hdscore.datasets import make_sparse
from tests.support import GLMS, model_of

N, D, LAM, LAM_W = 80, 100, 0.12, 0.05
MEANS = {"gaussian": lambda eta: eta, "binomial": expit, "poisson": np.exp}
VARIANCES = {"gaussian": np.ones_like, "binomial": lambda m: m * (1 - m), "poisson": lambda m: m}
FIXED = {"method": "paper", "lam": LAM, "lam_w": LAM_W}


def standard_data(family):
    data = make_sparse(N, D, family, seed=2)
    X = data.iloc[:, 1:]
    data.iloc[:, 1:] = (X - X.mean()) / X.std(ddof=0)
    return data


def dantzig(H, goal, levels):
    cost = np.tile(levels > 0, 2)
    both = linprog(cost, np.block([[H, -H], [-H, H]]), np.append(levels + goal, levels - goal)).x
    return both[: len(H)] - both[len(H) :]


def lasso(H, goal, levels):
    w = np.zeros(len(H))
    for _ in range(5000):
        before = w.copy()
        for k in range(len(H)):
            pull = goal[k] - H[k] @ w + H[k, k] * w[k]
            w[k] = np.sign(pull) * max(abs(pull) - levels[k], 0) / H[k, k]
        if np.abs(w - before).max() < 1e-12:
            break
    return w


class Paper:
    """Algorithm 1 at a given beta. Column 0 is the intercept, which is never penalised."""

    def __init__(self, data, family, beta):
        self.Q = np.column_stack([np.ones(N), data.iloc[:, 1:]])
        self.y, self.beta, self.mean = data.y.to_numpy(), np.asarray(beta), MEANS[family]
        self.rows = self.row_gradients(self.beta)
        fitted = self.mean(self.Q @ self.beta)
        self.H = self.Q.T * VARIANCES[family](fitted) @ self.Q / N
        self.sigma2 = np.mean((self.y - fitted) ** 2) if family == "gaussian" else 1.0

    def row_gradients(self, beta):
        return (self.mean(self.Q @ beta) - self.y)[:, None] * self.Q

    def at(self, columns, value):
        beta = self.beta.copy()
        beta[columns] = value
        return self.row_gradients(beta)

    def v(self, j, projection, without=()):
        others = np.setdiff1d(np.arange(D + 1), [j, *without])
        if projection == "truncated":
            others = others[self.beta[others] != 0]
        H = self.rows.T @ self.rows / N if projection == "score" else self.H
        solve = dantzig if projection in ("dantzig", "truncated") else lasso
        v = np.eye(D + 1)[j]
        v[others] = -solve(H[np.ix_(others, others)], H[others, j], LAM_W * (others > 0))
        return v


@pytest.mark.parametrize("family", GLMS)
@pytest.mark.parametrize("projection", ["dantzig", "lasso", "score", "truncated"])
@pytest.mark.parametrize(("j", "null"), [(2, 0.0), (4, 0.0), (1, 0.3)])
def test_one_coefficient(family, projection, j, null):
    data = standard_data(family)
    model = model_of(data, family)
    results = model.fit(f"x{j}", projection=projection, **FIXED)
    paper = Paper(data, family, results.penalized_params)
    v = paper.v(j, projection)
    information = v @ paper.H[:, j]
    score = v @ paper.at(j, null).mean(axis=0)  # (2.6)
    statistic = np.sqrt(N) * score / np.sqrt(paper.sigma2 * information)  # (3.5), section 4.3
    test = results.test(f"x{j}", null)
    assert test.statistic == pytest.approx(-statistic, rel=1e-5)
    assert test.pvalue == pytest.approx(2 * stats.norm.sf(abs(statistic)), rel=1e-3)
    one_step = paper.beta[j] - v @ paper.rows.mean(axis=0) / information  # (2.9)
    assert test.estimate == pytest.approx(one_step, rel=1e-5)
    assert test.bse == pytest.approx(np.sqrt(paper.sigma2 / (N * information)), rel=1e-5)
    robust = model.test(f"x{j}", null, projection=projection, cov_type="HC0", **FIXED)
    sandwich = np.mean((paper.rows @ v) ** 2)  # section 6.2
    assert robust.statistic == pytest.approx(-np.sqrt(N) * score / np.sqrt(sandwich), rel=1e-5)


def test_known_variance():
    data = standard_data("gaussian")
    estimated, known = (hdscore.ols("y ~ .", data).fit("x1", scale=s, **FIXED) for s in (None, 4))
    assert known.scale == 4
    assert_allclose(known.tvalues, estimated.tvalues * np.sqrt(estimated.scale / 4))
    assert not hdscore.ols("y ~ .", data).fit("x1", scale=4).use_t


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_nuisance_under_the_null(family):
    data = standard_data(family)
    restricted = model_of(data.drop(columns="x2"), family).fit("x1", **FIXED).penalized_params
    paper = Paper(data, family, np.insert(restricted.to_numpy(), 2, 0.0))
    v = paper.v(2, "dantzig")
    expected = -np.sqrt(N) * v @ paper.rows.mean(axis=0) / np.sqrt(v @ paper.H[:, 2])
    test = model_of(data, family).test("x2", nuisance="null", **FIXED)
    assert test.statistic == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("family", GLMS)
def test_group_statistics(family):
    data, group = standard_data(family), [4, 5, 6, 50]
    results = model_of(data, family).fit("x1", **FIXED)
    paper = Paper(data, family, results.penalized_params)
    V = np.column_stack([paper.v(j, "dantzig", without=group) for j in group])  # (6.1)
    rows, information = paper.at(group, 0.0) @ V, V.T @ paper.H[:, group]
    T, names = np.sqrt(N) * rows.mean(axis=0), [f"x{j}" for j in group]
    chi2 = T @ np.linalg.solve((information + information.T) / 2, T) / paper.sigma2
    assert results.test(names).statistic == pytest.approx(chi2, rel=1e-5)
    assert results.test(names).pvalue == pytest.approx(stats.chi2.sf(chi2, 4), rel=1e-4)
    draws = np.random.default_rng(0).normal(size=(40_000, N)) @ rows / np.sqrt(N)
    for rescale in (False, True):  # section 6.1, then appendix D.3
        spread = np.sqrt(paper.sigma2 * information.diagonal()) if rescale else 1.0
        test = results.test(names, statistic="max", rescale=rescale, n_boot=40_000)
        assert test.statistic == pytest.approx(np.abs(T / spread).max(), rel=1e-5)
        share = np.mean(np.abs(draws / spread).max(axis=1) >= test.statistic)
        assert test.pvalue == pytest.approx(share, abs=0.012)  # 3.3 errors of the difference


def neighbours_and_direction(results, name):
    effects = results._analysis.coefficients(results._analysis.variables.resolve(name))
    weights = effects.core.decorrelated.weights.toarray()[:, 0]
    return np.flatnonzero(weights), weights


@pytest.mark.parametrize("name", ["x2", "x4", "x60"])
def test_default_is_least_squares_on_the_support_and_the_neighbours(name):
    data = make_sparse(120, 200, seed=5, rho=0.6)
    results = hdscore.ols("y ~ .", data).fit()
    Q, j = results.model.exog, results.model.exog_names.index(name)
    taken, _ = neighbours_and_direction(results, name)
    assert {0, 1, 2, 3, j, j + 1} <= set(taken) and len(taken) < 15
    inverse = np.linalg.pinv(Q[:, taken])
    direction = inverse[list(taken).index(j)]
    assert results.params[name] == pytest.approx(direction @ data.y)
    assert results.bse[name] == pytest.approx(np.sqrt(results.scale * direction @ direction))

    support = Q[:, [0, *map(results.model.exog_names.index, results.selected)]]
    assert results.scale == pytest.approx(np.linalg.lstsq(support, data.y)[1][0] / results.df_resid)
    left = np.delete(Q - support @ np.linalg.lstsq(support, Q)[0], taken, axis=1)
    correlations = direction @ left / np.linalg.norm(left, axis=0) / np.linalg.norm(direction)
    df = results.df_resid - (len(taken) - support.shape[1] - (name not in results.selected))
    assert np.abs(correlations).max() <= ndtri(1 - 0.1 / 200) / np.sqrt(df)


def test_components_are_the_dominant_eigenvectors_and_spare_the_target():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(90, 2)) @ rng.normal(size=(2, 150)) + rng.normal(size=(90, 150))
    X = (X - X.mean(0)) / X.std(0)
    y = X[:, 0] + rng.normal(size=90)
    results = hdscore.Model(y, X).fit()
    values, axes = np.linalg.eigh(X.T @ X / 90)
    dominant = axes[:, values > 2 * (1 + np.sqrt(150 / 90)) ** 2][:, ::-1]
    loadings = results._analysis.fit.loadings[1:]
    assert_allclose(
        np.abs(loadings / np.linalg.norm(loadings, axis=0)), np.abs(dominant), atol=1e-7
    )
    taken, _ = neighbours_and_direction(results, "x9")
    others = np.setdiff1d(taken[(taken > 0) & (taken <= 150)] - 1, [8])
    without = np.delete(X, 8, axis=1) @ np.delete(dominant, 8, axis=0)
    controls = np.column_stack([X[:, 8], np.ones(90), X[:, others], without])
    assert results.params["x9"] == pytest.approx(np.linalg.lstsq(controls, y)[0][0], rel=1e-6)


def test_diagnostics_are_what_they_say():
    data = make_sparse(100, 150, seed=1)
    results = hdscore.ols("y ~ .", data).fit(["x1", "x40"])
    X = data.iloc[:, 1:].to_numpy()
    X = (X - X.mean(0)) / X.std(0)
    row = results.diagnostics().loc["x40"]
    taken, weights = neighbours_and_direction(results, "x40")
    u = weights[0] + X @ weights[1:]
    assert row.variance_inflation == pytest.approx(100 * u @ u)
    assert row.projection_size == len(taken) - 2
    assert row.remaining_correlation == pytest.approx(
        np.abs(np.delete(np.corrcoef(u, X.T)[0, 1:], 39)).max()
    )
    assert row.effective_rows == pytest.approx((u @ u) ** 2 / np.sum(u**4))
    assert (row.selected_size, row.sparsity_bound) == (len(results.selected), 10 / np.log(150))
