"""The rounded table of correlations finds the neighbours that exact passes find."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hdscore
from hdscore.compiled import exp
from hdscore.inference import stepwise
from hdscore.inference.correlations import STEPS
from tests.support import abundances, assert_same

pytestmark = pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")


def model(seed, d, family):
    """Latent factors, spiky columns, and twins down to one part in a million."""
    rng, n = np.random.default_rng(seed), 60
    X = rng.normal(size=(n, d)) + rng.normal(size=(n, 2)) @ rng.normal(size=(2, d))
    X[:, 20:60] = abundances(rng, n, d)[:, :40]
    X[:, 10:15] = X[:, 5:10] + rng.normal(size=(n, 5)) * np.geomspace(1e-1, 1e-5, 5)
    y = X[:, 0] + rng.normal(size=n)
    return hdscore.Model(y > 0 if family == "binomial" else y, X, family)


@pytest.mark.parametrize("method", ["auto", "dense"])
@settings(max_examples=5)
@given(st.integers(0, 999), st.sampled_from([200, 700]), st.sampled_from(["gaussian", "binomial"]))
def test_the_table_changes_no_result(method, seed, d, family):
    own = model(seed, d, family)
    tabled = own.fit(method=method)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stepwise, "_MANY", 10**9)
        assert_same(tabled, own.fit(method=method), 1e-4)


@pytest.mark.parametrize("d", [200, 700])
def test_the_table_holds_partial_correlations(d):
    analysis = model(0, d, "binomial").fit("x1")._analysis
    job = stepwise.Stepwise(analysis.problem, analysis.fit, analysis.problem.usable, d, None)
    live = np.flatnonzero(job.search.inverse_norms)
    root = np.sqrt(job.search.hessian.values)[:, None]
    X, fitted = root * job.X.take(live), root * job.X.take(job.search.basis.index)
    left = X - fitted @ np.linalg.lstsq(fitted, X, rcond=None)[0]
    left /= np.linalg.norm(left, axis=0)
    assert_allclose(job.pairs.table[np.ix_(live, live)] / STEPS, left.T @ left, atol=0.6 / STEPS)


@given(st.floats(-700, 700))
def test_the_compiled_exponential(x):
    assert exp(x) == pytest.approx(math.exp(x), rel=2e-13, abs=0)
