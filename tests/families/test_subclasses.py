"""Subclasses of the built-in families, and Firth's term of the losses that are not row-wise."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import hdscore
from benchmarks.snapshot import Huber
from hdscore import families
from hdscore.datasets import make_sparse
from hdscore.numerics.basis import Basis
from tests.support import CLASSICAL, assert_same, model_of


class Probit:
    name, likelihood = "my probit", True

    def loss(self, y, eta):
        return -stats.norm.logcdf((2 * y - 1) * eta)

    def gradient(self, y, eta):
        sign = 2 * y - 1
        return -sign * np.exp(stats.norm.logpdf(eta) - stats.norm.logcdf(sign * eta))

    def hessian(self, y, eta):
        slope = self.gradient(y, eta)
        return slope * (slope - eta)


class Gamma:
    name, likelihood = "my gamma", False

    def loss(self, y, eta):
        return (y + 1) * np.exp(-eta) + eta

    def gradient(self, y, eta):
        return 1 - (y + 1) * np.exp(-eta)

    def hessian(self, y, eta):
        return (y + 1) * np.exp(-eta)


class Robust:
    name = "my huber"

    def loss(self, y, eta):
        return Huber().loss(y, eta)

    def gradient(self, y, eta):
        return Huber().gradient(y, eta)

    def hessian(self, y, eta):
        return Huber().hessian(y, eta)


@pytest.mark.parametrize("d", [5, 250])
@pytest.mark.parametrize(
    ("loss", "base"),
    [(Probit, families.Binomial), (Gamma, families.Poisson), (Robust, families.Gaussian)],
)
def test_a_loss_gives_the_same_on_any_base_class(loss, base, d):
    data = make_sparse(200, d, base.name)
    plain, derived = (type("Mine", (loss, parent), {})() for parent in (families.Family, base))
    results = hdscore.glm("y ~ .", data, derived).fit()
    assert_same(results, hdscore.glm("y ~ .", data, plain).fit())
    assert list(results.tidy()) == list(hdscore.ols("y ~ x1", data).fit().tidy())  # no odds ratios


def test_probit_on_binomial_is_statsmodels_probit():
    data = make_sparse(400, 5, "binomial")
    results = hdscore.glm("y ~ .", data, type("Mine", (Probit, families.Binomial), {})).fit(
        **CLASSICAL
    )
    theirs = sm.Probit(data.y, sm.add_constant(data.iloc[:, 1:])).fit(disp=0)
    assert_allclose(results.params, theirs.params[1:], rtol=1e-6)
    assert_allclose(results.bse, theirs.bse[1:], rtol=1e-5)


def test_a_subclass_that_keeps_the_loss_keeps_the_answer():
    data, renamed = (
        make_sparse(100, 150, "binomial"),
        type("Mine", (families.Binomial,), {"name": "m"}),
    )
    assert_same(hdscore.glm("y ~ .", data, renamed).fit(), hdscore.logit("y ~ .", data).fit())


def test_overrides_that_cannot_be_used_are_refused():
    half = type("Half", (families.Binomial,), {"loss": Probit.loss})
    with pytest.raises(
        hdscore.OptionError, match="gradient that it inherits is not the derivative"
    ):
        hdscore.glm("y ~ .", make_sparse(50, 3, "binomial"), half)
    with pytest.raises(hdscore.OptionError, match="not a sum over rows. Subclass"):
        hdscore.glm("y ~ .", make_sparse(50, 3), type("Mine", (Robust, families.Pairwise), {}))


@pytest.mark.parametrize("family", ["cox", "pairwise", "negbin"])
def test_firths_term_is_the_derivative_of_half_the_log_determinant(family):
    data, rng = make_sparse(30, 3, family), np.random.default_rng(0)
    data["y"] = np.ceil(2 * data.y)  # ties
    problem = model_of(data, family).fit(**CLASSICAL)._analysis.problem
    X, loss, (eta, along) = problem.X, problem.loss, rng.normal(size=(2, 30))
    every, point = np.arange(X.d), problem.loss.at(eta)
    above, below = (
        np.linalg.slogdet(X.gram(every, loss.at(eta + h * along).hessian))[1] for h in (1e-5, -1e-5)
    )
    slope = along @ loss.jeffreys(point, X, Basis.of(X, every, point.hessian))
    assert slope == pytest.approx((above - below) / 4e-5, rel=1e-5)
