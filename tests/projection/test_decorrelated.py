"""Scores, variances and tests along directions that are no combination of the columns."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import hdscore
from hdscore.inference.one_step import one_step
from hdscore.inference.scores import GroupScore
from hdscore.projection.decorrelated import Decorrelated
from tests.support import CLASSICAL


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    z, hidden = rng.normal(size=(200, 3)), rng.normal(size=200)
    x = z[:, 0] + hidden + rng.normal(size=200)
    return z - z.mean(axis=0), (x - x.mean()) / x.std(), x + hidden * (1 + z[:, 1] ** 2)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_an_instrument_as_the_direction_gives_its_estimate(data, cov_type):
    z, x, y = data
    results = hdscore.Model(y, x[:, None]).fit(cov_type=cov_type, **CLASSICAL)
    covariance = results._analysis.covariance
    decorrelated = Decorrelated.over_rows(z[:, :1], x[:, None], covariance.point.hessian)
    found = one_step(covariance, decorrelated, results.params.to_numpy())
    r, fit = z[:, 0] / (z[:, 0] @ x), sm.OLS(y, sm.add_constant(x)).fit()
    variance = fit.scale * r @ r if cov_type == "nonrobust" else r**2 @ fit.resid**2
    assert_allclose([found.value[0], found.error[0]], [r @ y, np.sqrt(variance)])


def test_a_joint_score_of_outside_vectors_is_the_auxiliary_regression(data):
    z, x, y = data
    covariance = hdscore.Model(y, x[:, None]).fit(scale=1, **CLASSICAL)._analysis.covariance
    small, large = (sm.OLS(y, sm.add_constant(X)).fit() for X in (x, np.c_[x, z]))
    left = z - np.outer(x, x @ z) / (x @ x)
    scored = GroupScore.along(covariance, Decorrelated.over_rows(left, z, covariance.point.hessian))
    assert scored.chi2(covariance) == (pytest.approx(small.ssr - large.ssr), 3)
