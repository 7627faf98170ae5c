"""Quantile and Huber regression on responses with ties, and with one huge value."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import logit
from scipy.stats import binom

import hdscore
from benchmarks import models
from hdscore import families
from hdscore.datasets import make_sparse
from hdscore.families.loss import RowLoss, Sample
from hdscore.families.ties import Ties
from tests.support import assert_same, assert_valid, holed, r_data

pytestmark = pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")


def sample_of(y):
    ones = np.ones(len(y))
    return Sample(np.asarray(y, float), ones, ones, 0 * ones)


def ratings(n=300):
    rng = np.random.default_rng(0)
    d = rng.integers(2, size=n)
    return pd.DataFrame({"d": d, "y": np.clip(np.rint(3 + d / 2 + rng.normal(size=n)), 1, 5)})


def is_jittered(results):
    return "jittering" in results.methods()


@pytest.mark.parametrize("family", [families.RobustLinear(), families.Quantile(0.75)], ids=repr)
@pytest.mark.parametrize(("n", "d", "share"), [(20, 2, 0.0), (80, 100, 0.0), (80, 3, 0.05)])
def test_the_size_of_an_outlier_changes_nothing(family, n, d, share):
    data = holed(n, d, share)
    first, second = (
        hdscore.glm(
            "y ~ .", data.assign(y=data.y.mask(data.y == data.y.max(), k)), family, missing="impute"
        ).fit("x1")
        for k in (1e3, 1e15)
    )
    assert_same(first, second)
    assert first.selected == second.selected and second.converged


def test_a_median_is_the_same_without_the_outlier():
    data = make_sparse(300, 2)
    wild = data.assign(y=data.y.mask(data.y == data.y.max(), 999999))
    assert_same(*(hdscore.quantreg("y ~ .", frame).fit() for frame in (data, wild)), rtol=1e-3)


@settings(max_examples=20)
@given(st.sampled_from(["rlm", "quantreg"]), st.integers(0, 999))
def test_what_the_loss_leaves_out_is_constant(name, seed):
    rng = np.random.default_rng(seed)
    sample = sample_of(rng.standard_cauchy(30))
    loss = families.get(name).bind(sample)
    whole = RowLoss(loss.family, sample)
    gaps = [whole.value(eta) - loss.value(eta) for eta in rng.standard_cauchy((3, 30))]
    assert np.ptp(gaps) < 1e-7


@settings(max_examples=20)
@given(st.integers(0, 999), st.sampled_from([0.1, 1.0, 1e6]))
def test_the_step_of_a_scale_is_found_through_rounding(seed, step):
    rng = np.random.default_rng(seed)
    before, change = rng.integers(50, size=400), rng.integers(5, size=400)
    assert_allclose(Ties.of(sample_of(step * (before + change) - step * before)).steps(0.1), step)
    assert not Ties.of(sample_of(rng.normal(size=50))).steps(0.1).any()


def test_ratings_have_the_quantile_of_the_jittered_response():
    data = ratings()
    with pytest.warns(hdscore.InferenceWarning, match="many ties near its quantile 0.5"):
        ours = hdscore.quantreg("y ~ d", data).fit()
    noise = 0.25 * logit((np.arange(100) + 0.5) / 100)
    jittered = pd.DataFrame({"d": data.d.repeat(100), "y": np.add.outer(data.y.values, noise).flat})
    theirs = jittered.groupby("d").y.median().diff()[1]
    assert ours.params["d"] == pytest.approx(theirs, abs=0.01) and is_jittered(ours)


def test_tied_rows_may_come_grouped():
    data = ratings()
    grouped = data.value_counts().reset_index()
    counted = hdscore.quantreg("y ~ d", grouped, freq_weights="count").fit()
    assert_same(hdscore.quantreg("y ~ d", data).fit(), counted, rtol=1e-4)


@pytest.mark.parametrize(
    ("step", "slope", "jittered"), [(0.02, 0, False), (0.2, 0, True), (0.2, 30, False)]
)
def test_only_ties_that_no_column_breaks_are_jittered(step, slope, jittered):
    x, noise = np.random.default_rng(0).normal(size=(2, 600))
    data = pd.DataFrame({"x": x, "y": step * np.rint((slope * x + noise) / step)})
    assert is_jittered(hdscore.quantreg("y ~ x", data).fit()) == jittered


@pytest.mark.parametrize(("q", "jittered"), [(0.25, True), (0.7, False)])
def test_a_heap_counts_where_it_is_near_the_quantile(q, jittered):
    data = make_sparse(600, 1).assign(y=np.random.default_rng(5).normal(size=600).clip(-0.84))
    assert is_jittered(hdscore.quantreg("y ~ x1", data, q).fit()) == jittered


def test_birth_weights_in_ounces_keep_the_usual_estimates():
    data, formula = r_data("wooldridge", "bwght"), "bwght ~ cigs + faminc + male + white + parity"
    ours, theirs = hdscore.quantreg(formula, data).fit(), smf.quantreg(formula, data).fit()
    assert ((ours.params - theirs.params).abs() / theirs.bse).max() < 0.05


@pytest.mark.parametrize(
    ("rest", "message"),
    [([1], "two values.*logit"), (range(1, 101), "0 in 60% .* q above 0.60"), ([1, 2, 3], "")],
)
def test_a_heap_of_zeros_is_refused_unless_it_is_part_of_a_scale(rest, message):
    data = make_sparse(250, 1).assign(y=np.append(np.zeros(150), np.resize(rest, 100)))
    if not message:
        assert is_jittered(hdscore.quantreg("y ~ x1", data).fit())
        return
    with pytest.raises(hdscore.DataError, match=message):
        hdscore.quantreg("y ~ x1", data)


@pytest.mark.slow
@pytest.mark.parametrize("design", [k for k in models.TIED if "× 400" not in k])
def test_tied_responses_keep_the_level_and_have_power(design):
    found = models.simulate_ties(design, range(150), 2)
    assert_valid(found["size"], 0.05, found["one_power"], 0.5)


@pytest.mark.parametrize("kind", [np.array, np.float32, pd.Series, iter])
def test_a_quantile_is_found_in_spite_of_rounding(kind):
    qs = np.arange(0.1, 0.35, 0.1)
    results = hdscore.quantreg("y ~ x1", make_sparse(120, 1), q=kind(qs)).fit()
    results = pickle.loads(pickle.dumps(results))
    assert list(results) == [0.1, 0.2, 0.3] and ("x1", 0.3) in results.tidy().index
    assert results[0.3] is results[qs[2]] is results.get(np.float32(0.3)) and qs[2] in results
    for missing in (0.5, "x1"):
        with pytest.raises(KeyError, match="Choose among 0.1, 0.2, 0.3") as caught:
            results[missing]
        assert isinstance(caught.value, hdscore.OptionError) and results.get(missing) is None


@pytest.mark.parametrize("q", [0.1, 0.5])
def test_the_shape_of_a_quantiles_score_is_that_of_a_binomial_count(q):
    y, counts = np.random.default_rng(0).normal(size=10), np.full(10, 2.0)
    sample = Sample(y, counts, counts, 0 * y)
    loss = families.Quantile(q).bind(sample)
    rows = loss.family.path(loss, loss.at(0 * y)).start
    cgf = loss.family.error_distribution(sample, True, rows).cgf(rows, np.ones((10, 1)), 19)
    assert_allclose(np.ravel(cgf.true_cumulants()), binom(20, 1 - q).stats("sk"), atol=1e-12)


def test_ties_far_from_the_quantile_change_nothing():
    data = make_sparse(200, 3)
    tied, apart = (data.assign(y=[1e3, 1e3 + gap, *data.y[2:]]) for gap in (0.0, 1.0))
    fits = (hdscore.quantreg("y ~ .", frame).fit() for frame in (tied, apart))
    assert_same(*fits, 1e-6)
