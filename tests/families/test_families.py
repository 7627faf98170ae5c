"""The registry, users' own losses, and each family's derivatives."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import hdscore
from benchmarks.sweep.grid import OTHERS
from hdscore import families
from hdscore.datasets import make_sparse
from hdscore.families import registry
from hdscore.families.loss import Sample
from tests.support import CLASSICAL, FAMILIES, GLMS, assert_same, model_of


class Huber(families.Family):
    name = "huber"

    def loss(self, y, eta):
        size = np.abs(y - eta)
        return np.where(size <= 1.345, size**2 / 2, 1.345 * (size - 1.345 / 2))

    def gradient(self, y, eta):
        return np.clip(eta - y, -1.345, 1.345)

    def hessian(self, y, eta):
        return 1.0 * (np.abs(y - eta) <= 1.345)


@pytest.fixture(autouse=True)
def private_registry(monkeypatch):
    monkeypatch.setattr(registry, "_FAMILIES", dict(registry._FAMILIES))


def test_registry():
    assert set(FAMILIES) >= {*GLMS, "clogit", "cox", "mnlogit", "negbin", "pairwise", "sandwich"}
    assert set(families.available()) == {*FAMILIES, *OTHERS, "misspecified", "multinomial"}
    assert families.get("misspecified") is families.get("sandwich")
    assert families.get(sm.families.Poisson).name == "poisson"
    assert families.register(Huber) is Huber and isinstance(families.get("huber"), Huber)
    with pytest.raises(ValueError, match="replace=True"):
        families.register(Huber())
    with pytest.raises(KeyError, match="binomial"):
        families.get("logistic")
    with pytest.raises(ValueError, match="possible mean.*Log"):
        families.get(sm.families.Gamma())


def test_huber_is_statsmodels_m_estimate_with_a_sandwich():
    data = make_sparse(150, 4)
    data["y"] += np.random.default_rng(1).standard_t(2, 150) + 40
    X = sm.add_constant(data.iloc[:, 1:]).to_numpy()
    theirs = sm.RLM(data.y, X).fit(scale_est=lambda model, resid: 1.0, conv="coefs", tol=1e-13)
    mine = hdscore.glm("y ~ .", data, Huber()).fit(cov_type="HC0", **CLASSICAL)
    assert_allclose(mine.params, theirs.params[1:], rtol=1e-6)
    residuals = theirs.resid.to_numpy()
    bread = np.linalg.inv(X.T * (np.abs(residuals) <= 1.345) @ X)
    errors = np.linalg.norm(np.clip(residuals, -1.345, 1.345)[:, None] * X @ bread, axis=0)
    assert_allclose(mine.bse, errors[1:], rtol=1e-6)


def test_a_registered_loss_gets_all_the_inference():
    families.register(Huber)
    data = make_sparse(150, 200)
    data.loc[:4, "y"] += 300
    results = hdscore.glm("y ~ .", data, "huber").fit()
    assert results.converged and results.cov_type == "HC3"
    assert set(results.adjusted_pvalues("romano-wolf").loc[lambda p: p < 0.05].index) == {
        "x1",
        "x2",
        "x3",
    }
    assert results.test("x*").pvalue < 0.01 < results.test(["x8", "x9"]).pvalue
    with pytest.raises(ValueError, match="not a likelihood"):
        results.model.fit(cov_type="nonrobust")


def test_a_loss_written_by_hand_equals_the_built_in_one():
    class Counts(families.Family):
        likelihood = True

        def loss(self, y, eta):
            return np.exp(eta) - y * eta

        def gradient(self, y, eta):
            return np.exp(eta) - y

        def hessian(self, y, eta):
            return np.exp(eta)

    data = make_sparse(100, 120, "poisson")
    assert_same(hdscore.glm("y ~ .", data, Counts).fit(), model_of(data, "poisson").fit())


# Matched sets and classes have their losses transcribed in their own tests.
@pytest.mark.parametrize("name", [k for k in FAMILIES if k not in ("clogit", "mnlogit")])
def test_derivatives_by_differences(name):
    data, rng = make_sparse(30, 3, name), np.random.default_rng(0)
    y = data.y * 1.0
    if "event" in data:
        y = np.column_stack([np.ceil(data.y * 2), data.event.replace(2, -1)])
    counts = rng.integers(1, 3, 30) * 1.0
    sample = Sample(np.asarray(y), 1.5 * counts, counts, rng.normal(size=30), np.arange(30) % 2)
    sample = replace(sample, levels=np.arange(30)[:, None] % [5, 3])
    loss = families.get(name).adapted([], "ab", False).bind(sample)
    eta, step = rng.normal(size=30), 1e-6 * rng.normal(size=30)
    point, up, down = loss.at(eta), loss.at(eta + step), loss.at(eta - step)
    assert (up.value - down.value) / 2 == pytest.approx(point.gradient @ step, rel=1e-6)
    change, steered = (up.gradient - down.gradient) / 2, loss.step_hessian(point) @ step
    if name in ("probit", "log-binomial", "gamma", "rlm", "quantreg"):  # steps have a floor
        exact = np.isclose(change, steered, rtol=1e-4, atol=0)
        assert exact.sum() >= 5 and np.all(exact | (change / step < steered / step))
    else:
        assert_allclose(change, point.hessian @ step, atol=1e-12)
    total = loss.row_scores(point, step[:, None]).sum() / (2 if name == "pairwise" else 1)
    assert total == pytest.approx(point.gradient @ step)


def test_logistic_loss_in_the_tails():
    ones = np.ones(2)
    sample = Sample(np.array([1.0, 0.0]), ones, ones, 0 * ones)
    loss = families.get("binomial").bind(sample)
    right = loss.at(np.array([50.0, -50.0]))
    assert_allclose(
        [right.value / 2, *np.abs(right.gradient), right.hessian.trace / 2], np.exp(-50)
    )
    assert loss.at(np.array([-800.0, 800.0])).value == 1600


def test_pairwise_refuses_too_many_rows():
    with pytest.raises(hdscore.TooLargeError, match="limit is 10,000"):
        hdscore.pairwise("y ~ .", make_sparse(10_001, 2))


USUAL = ("gaussian", "binomial", "poisson", "cox", "mnlogit", "ordinal", Huber)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "name",
    [pytest.param(k, marks=() if k in USUAL else pytest.mark.slow) for k in (*FAMILIES, Huber)],
)
@pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")
def test_every_combination_works_or_is_refused_with_a_reason(name):
    data = make_sparse(100, 30, name if isinstance(name, str) else "gaussian")
    model, clusters = model_of(data, name), {"groups": np.arange(100) // 4}
    for penalty, projection, cov_type in itertools.product(
        ["lasso", "scad", hdscore.MCP(4.0)],
        ["auto", "dantzig", "lasso", "score", "truncated"],
        ["nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster"],
    ):
        refused = {
            "pairwise": cov_type not in ("HC0", "HC1") or projection == "score",
            **dict.fromkeys(
                ["cox", "clogit", "ordinal"], cov_type in ("HC2", "HC3") or projection == "score"
            ),
            "mnlogit": cov_type in ("HC2", "HC3") or projection == "score" or penalty != "lasso",
            **dict.fromkeys([Huber, "quantreg"], cov_type == "nonrobust" or projection == "score"),
            "mixedlm": cov_type != "nonrobust" or projection == "score",
            "finegray": cov_type not in ("HC0", "HC1", "cluster") or projection == "score",
        }.get(name, False)
        options = {"penalty": penalty, "projection": projection, "cov_type": cov_type}
        options["cov_kwds"] = clusters if cov_type == "cluster" else None
        if refused:
            with pytest.raises(hdscore.OptionError, match=f"{model.family.name}|classes"):
                model.fit("x2", **options)
        else:
            results = model.fit("x2", **options)
            assert results.converged and results.params.iloc[0] > 0, options
            assert 0 < results.test(["x2", "x9"]).pvalue < 1, options
