"""The rounded table of correlations finds the neighbours that exact passes find."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hdscore
from hdscore.numerics.compiled import exp
from hdscore.projection import stepwise
from hdscore.projection.geometry import STEPS
from hdscore.projection.stepwise_kernels import LISTED, Leaders, offer, offer_mirrored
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
    case = model(seed, d, family)
    tabled = case.fit(method=method)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stepwise, "_MANY", 10**9)
        assert_same(tabled, case.fit(method=method), 1e-4)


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


@pytest.mark.parametrize("components", [False, True])
@settings(max_examples=3)
@given(st.integers(0, 999), st.sampled_from(["gaussian", "binomial"]))
def test_tiles_of_pairs_find_the_neighbours_of_exact_passes(components, seed, family):
    data = hdscore.datasets.make_sparse(60, 700, family, seed=seed)
    case = model(seed, 700, family) if components else hdscore.glm("y ~ .", data, family)
    found, first_leaders = [], stepwise.first_leaders
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stepwise, "MOST_COLUMNS", 0)
        patch.setattr(stepwise, "TILE", 150)
        patch.setattr(
            stepwise,
            "first_leaders",
            lambda *given: found.append(first_leaders(*given)) or found[-1],
        )
        tiled = case.fit()
        patch.setattr(stepwise, "_MANY", 10**9)
        assert_same(tiled, case.fit(), 1e-4)
    assert len(found) == 1 and np.mean(found[0].counts >= 0) > 0.9


def test_the_tiles_of_pairs_show_progress(monkeypatch, capsys):
    monkeypatch.setattr(stepwise, "MOST_COLUMNS", 0)
    hdscore.ols("y ~ .", hdscore.datasets.make_sparse(60, 700)).fit(progress=True)
    assert "tile/s" in capsys.readouterr().err


@given(st.integers(0, 999), st.integers(1, 900), st.floats(0.5, 4))
def test_a_list_holds_the_largest_scores(seed, d, bar):
    slopes = np.random.default_rng(seed).normal(size=(2, d)).astype(np.float32)
    scale, bars = np.linspace(0.5, 1.5, d, dtype=np.float32), np.full(2, bar)
    direct, mirrored = Leaders.under(bars), Leaders.under(bars)
    over = np.abs(slopes) * scale > direct.floors[:, None]
    for first in range(0, d, 200):
        tile, tile_scale = slopes[:, first : first + 200], scale[first : first + 200]
        offer(tile.copy(), tile_scale, first, direct)
        offer_mirrored(tile.T.copy(), tile_scale, first, mirrored)
    for row in range(2):
        best = np.argsort(-np.abs(slopes[row]) * scale)[: min(over[row].sum(), LISTED)]
        for leaders in (direct, mirrored):
            assert sorted(leaders.columns[row, : leaders.counts[row]]) == sorted(best)


@pytest.mark.parametrize("method", ["auto", "dense"])
@pytest.mark.parametrize("targets", [None, ["x7", "x8"]])
@pytest.mark.parametrize("share", [0.003, 0.0005])
def test_nearly_equal_columns_do_not_hide_a_relation(method, targets, share):
    data = hdscore.datasets.make_sparse(100, 300)
    data["x7"] = data["x8"] + share * data["x9"]
    results = hdscore.ols("y ~ .", data).fit(targets, method=method)
    assert {"x7", "x8"} <= results.not_estimable.keys()
    assert results.pvalues[["x7", "x8"]].isna().all()


@pytest.mark.parametrize("seed", range(3))
def test_a_control_does_not_separate_nearly_equal_columns(seed):
    case, twins = model(seed, 200, "gaussian"), ["x9", "x10", "x14", "x15"]
    assert (case.fit(twins, method="dense").bse > 0.9 * case.fit(twins).bse).all()


@pytest.mark.parametrize("seed", range(4))
def test_exact_ties_fall_alike_with_and_without_the_table(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    X = 1.0 * (rng.random((60, 130)) < 0.08)
    case = hdscore.Model(rng.random(60) < 0.5, X, "binomial")
    tabled = case.fit()
    monkeypatch.setattr(stepwise, "_MANY", 10**9)
    assert_same(tabled, case.fit())
