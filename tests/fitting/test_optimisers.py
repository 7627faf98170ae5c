"""The penalised fit against its optimality conditions, glmnet and a linear programme."""

import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import linprog, minimize
from scipy.special import expit, ndtri

import hdscore
from benchmarks.sweep.grid import OTHERS
from hdscore import constants
from hdscore.datasets import make_sparse
from hdscore.fitting import descent, penalty_level
from hdscore.numerics.columns import DenseColumns
from hdscore.numerics.hessians import Diagonal
from hdscore.projection.dantzig import DantzigPath, HessianRows
from tests.support import FAMILIES, GLMS, model_of, uneven

MEANS = {"gaussian": lambda eta: eta, "binomial": expit, "poisson": np.exp}


def mean_gradient(data, family, results):
    """Of the mean loss in the standardised coefficients, which are returned too."""
    X = data.filter(like="x").to_numpy()
    coef, y = results.penalized_params, data.y.to_numpy()
    slopes = coef.filter(like="x").to_numpy()
    eta = X @ slopes + coef.get("Intercept", 0)
    if family == "cox":
        at_risk = (y[None, :] >= y[:, None]) * np.exp(eta)
        rows = data.event.to_numpy() @ (at_risk / at_risk.sum(1, keepdims=True)) - data.event
    elif family == "pairwise":
        gaps = y[:, None] - y
        rows = -(gaps * expit(-gaps * (eta[:, None] - eta))).sum(1) * 2 / (len(y) - 1)
    elif family == "clogit":
        rows = np.exp(eta) / np.bincount(data.stratum, np.exp(eta))[data.stratum] - y
    elif family == "negbin":
        rows = (np.exp(eta) - y) / (1 + np.exp(eta) / 2)
    elif family in (*OTHERS, "ordinal"):  # their losses are checked against other software
        problem = results._analysis.problem
        rows = problem.loss.at(eta - problem.sample.offset).gradient
    else:
        rows = MEANS.get(family, MEANS["gaussian"])(eta) - y
    assert abs(rows.mean()) < 1e-7
    return X.T @ np.asarray(rows) / len(y) / X.std(0), slopes * X.std(0)


def slope_of(penalty, size, lam):
    if penalty == "scad":
        return np.where(size <= lam, lam, np.maximum(3.7 * lam - size, 0) / 2.7)
    return lam * np.maximum(1 - size / (3 * lam), 0) if penalty == "mcp" else lam + 0 * size


# Classes have several coefficients a column, and their own file of tests.
@pytest.mark.thorough
@pytest.mark.parametrize("family", [name for name in FAMILIES if name != "mnlogit"])
@pytest.mark.parametrize("penalty", ["lasso", "scad", "mcp"])
@pytest.mark.filterwarnings("ignore:.*shows separation")  # in the refit of 30 matched sets
def test_kkt_conditions(family, penalty):
    data, lam = (
        uneven(120, 200, family),
        {
            "binomial": 0.1,
            "clogit": 0.07,
            "quantreg": 0.07,
            "log-binomial": 0.08,
            "mixedlm": 0.12,
        }.get(family, 0.17),
    )
    chosen = hdscore.families.NegativeBinomial(theta=2) if family == "negbin" else family
    held = {"refit": False} if family in OTHERS else {}  # a refit would move their own parameters
    results = model_of(data, chosen).fit("x1", lam=lam, penalty=penalty, unpenalized="x9", **held)
    gradient, coef = mean_gradient(data, family, results)
    levels = slope_of(penalty, np.abs(coef), lam) * (np.arange(200) != 8)
    assert results.converged
    assert 2 < np.count_nonzero(coef) < 60
    assert_allclose(gradient[coef != 0], -(levels * np.sign(coef))[coef != 0], atol=1e-7)
    assert np.all(np.abs(gradient[coef == 0]) <= lam + 1e-7)


@given(
    family=st.sampled_from(GLMS),
    seed=st.integers(0, 999),
    rho=st.sampled_from([0.0, 0.9, 0.999]),
    lam=st.floats(0.003, 0.5),
)
@pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")
def test_kkt_conditions_on_any_design(family, seed, rho, lam):
    data = uneven(40, 60, family, seed, rho=rho)
    results = model_of(data, family).fit("x1", lam=lam, refit=False)
    gradient, coef = mean_gradient(data, family, results)
    assert np.all(np.abs(gradient) <= lam + 1e-7)
    assert_allclose(gradient[coef != 0], -lam * np.sign(coef[coef != 0]), atol=1e-7)


def test_step_control_with_counts_in_the_millions():
    data = uneven(100, 150, "poisson", coef=[3, 2, 1])
    results = model_of(data, "poisson").fit("x1", lam=5.0, refit=False, cov_type="HC0")
    gradient, _ = mean_gradient(data, "poisson", results)
    assert data.y.max() > 1e4 and results.converged
    assert np.abs(gradient).max() == pytest.approx(5.0)


def test_default_is_the_scaled_lasso():
    data = uneven(150, 300)
    results = hdscore.ols("y ~ .", data).fit("x1")
    coef = results.penalized_params
    sigma = np.std(data.y - data.iloc[:, 1:] @ coef[1:], ddof=1)
    assert results.lam == pytest.approx(sigma * ndtri(1 - 0.25 / 300) / np.sqrt(150), rel=0.011)
    gradient, _ = mean_gradient(data, "gaussian", results)
    assert np.abs(gradient).max() == pytest.approx(results.lam)


def test_second_pass_finds_an_effect_that_strong_ones_hid():
    data = uneven(100, 300, coef=[9, 8, 7, 6, 5, 4, 0.6], rho=0)
    results = hdscore.ols("y ~ .", data).fit("x1")
    assert results.penalized_params["x7"] == 0
    assert results.selected == [f"x{k}" for k in range(1, 8)]


def test_second_pass_drops_the_stand_ins_for_strong_effects():
    data = make_sparse(100, 300, coef=[0, 3, 0, 0, 0, 3, 0, 0, 0, 3], rho=0.9)
    results = hdscore.ols("y ~ .", data).fit("x1")
    assert np.count_nonzero(results.penalized_params[1:]) > 3
    assert results.selected == ["x2", "x6", "x10"]


@pytest.mark.filterwarnings("ignore::hdscore.InferenceWarning")
def test_overdispersion_raises_the_level():
    data = make_sparse(200, 300, "poisson", coef=[0])
    plain, wild = (hdscore.poisson(f"I({k} * y) ~ .", data).fit("x1") for k in (1, 9))
    # Nine times the counts have 81 times the variance, where the model allows for 9.
    assert wild.lam / plain.lam == pytest.approx(9, rel=0.1)


def test_logistic_refit_is_firths():
    data = uneven(90, 100, "binomial")
    results = hdscore.logit("y ~ .", data).fit("x1")
    X, y = np.column_stack([np.ones(90), data[results.selected]]), data.y.to_numpy()

    def objective(coef):
        eta = X @ coef
        information = X.T * (expit(eta) * expit(-eta)) @ X
        return np.sum(np.logaddexp(0, eta) - y * eta) - np.linalg.slogdet(information)[1] / 2

    firth = minimize(objective, np.zeros(X.shape[1]), method="BFGS", tol=1e-9).x
    assert results.selected
    assert_allclose(results.fittedvalues, expit(X @ firth), atol=1e-4)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_against_glmnet(family):
    glmnet = pytest.importorskip("glmnet", reason="python-glmnet is an optional extra")
    data = uneven(100, 200, family)
    estimator = glmnet.ElasticNet if family == "gaussian" else glmnet.LogitNet
    theirs = estimator(lambda_path=np.array([0.5, 0.2, 0.1, 0.07]), n_splits=0, tol=1e-14)
    theirs.fit(data.iloc[:, 1:].to_numpy(), data.y.to_numpy())
    expected = np.append(theirs.intercept_path_.ravel()[-1], theirs.coef_path_[..., -1])
    mine = model_of(data, family).fit("x1", lam=0.07, refit=False)
    assert_allclose(mine.penalized_params, expected, atol=1e-5)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("lam", ["auto", "cv", 0.1])
def test_glmnet_as_the_engine(family, lam):
    pytest.importorskip("glmnet", reason="python-glmnet is an optional extra")
    model = model_of(
        uneven(100, 150, family, rho=0.95), family, freq_weights=np.arange(100) % 2 + 1
    )
    native, other = (
        model.fit(["x1", "x7"], lam=lam, unpenalized="x5", solver=solver, refit=False)
        for solver in ("native", "glmnet")
    )
    assert_allclose(other.penalized_params, native.penalized_params, atol=2e-4)
    assert_allclose(other.tvalues, native.tvalues, atol=1e-3)


def test_missing_glmnet_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "glmnet", None)
    with pytest.raises(ImportError, match="pip install python-glmnet"):
        hdscore.ols("y ~ .", uneven(30, 40)).fit(solver="glmnet")


def test_non_convergence_warns_and_shows(monkeypatch):
    monkeypatch.setattr(descent, "MOST_STEPS", 1)
    with pytest.warns(hdscore.ConvergenceWarning, match="did not converge"):
        results = hdscore.logit("y ~ .", uneven(80, 100, "binomial")).fit("x1", lam=0.1)
    assert not results.converged
    assert "Warnings: no convergence" in str(results.summary())


def test_a_projection_that_stops_short_warns_and_shows():
    with pytest.warns(hdscore.ConvergenceWarning, match="did not converge for 'x1'"):
        assert not hdscore.ols("y ~ .", uneven(40, 100)).test("x1", lam_w=0.001).converged


def solve_both_ways(n, d, seed, discrete, share):
    """Check the Dantzig path's end against a linear programme; returns its w."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, d)) + rng.normal(size=(n, 1))
    X = np.asfortranarray(X > 0.5 if discrete else X, dtype=float)
    X[:, 0], weights = 1.0, np.ones(n) if discrete else rng.uniform(0.2, 1, n)
    forced, allowed = np.arange(d) == 0, np.arange(d) != 5
    rows = HessianRows(DenseColumns(X), Diagonal(weights), n, whole=seed % 2)
    path = DantzigPath(rows, 5, allowed & ~forced, np.flatnonzero(forced))
    lam = share * path.ceiling
    assert len(path.descend(np.array([2 * lam, lam]))) == 2
    H = X.T * weights @ X / n
    A, goal, bound = H[allowed][:, allowed], H[allowed, 5], lam * ~forced[allowed]
    cost = np.tile(~forced[allowed], 2)
    full = linprog(cost, np.block([[A, -A], [-A, A]]), np.append(bound + goal, bound - goal))
    assert np.abs(path.coef[1:]).sum() == pytest.approx(full.fun, abs=1e-7)
    assert np.all(np.abs(goal - A @ path.coef[allowed]) <= bound + 1e-8)
    return path.coef


@given(seed=st.integers(0, 999), discrete=st.booleans(), share=st.floats(0.02, 0.9))
def test_dantzig_path_against_the_full_programme(seed, discrete, share):
    solve_both_ways(25, 40, seed, discrete, share)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_dantzig_basis_outgrows_its_first_room(seed):
    assert np.count_nonzero(solve_both_ways(150, 170, seed, False, 1e-4)) > 128


def test_folds_are_seeded_stratified_and_keep_clusters():
    data = uneven(100, 120, "binomial")

    def folds(seed, **keywords):
        results = model_of(data, "binomial", **keywords).fit("x1")
        return np.array(penalty_level.draw_folds(results._analysis.problem, seed))[:, 1]

    assert np.array_equal(folds(1), folds(1)) and not np.array_equal(folds(1), folds(2))
    levels = {model_of(data, "binomial").fit("x1", lam="cv", seed=s).lam for s in range(6)}
    assert len(levels) > 1
    assert np.all(folds(1).sum(axis=0) == 1)
    assert np.ptp(folds(1) @ data.y.to_numpy()) <= 1
    by_pair = folds(1, groups=np.arange(100) // 2)
    assert np.array_equal(by_pair[:, ::2], by_pair[:, 1::2])


def test_cross_validation_finds_the_least_held_out_error():
    lasso = pytest.importorskip("sklearn.linear_model", reason="scikit-learn is the reference")
    data = uneven(100, 80)
    results = hdscore.ols("y ~ .", data).fit("x1", lam="cv")
    X = ((data - data.mean()) / data.std(ddof=0)).iloc[:, 1:].to_numpy()
    splits = penalty_level.draw_folds(results._analysis.problem, 0)
    levels = results.lam * constants.PATH_RATIO ** np.arange(-6.0, 5)
    theirs = lasso.LassoCV(alphas=levels, cv=splits, tol=1e-8).fit(X, data.y)
    assert results.lam == pytest.approx(theirs.alpha_)
