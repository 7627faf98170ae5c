"""Cross-validated performance: against refits by hand, on pure noise, and with related rows."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

import hdscore
from hdscore.datasets import make_sparse
from hdscore.families.loss import Sample
from hdscore.postestimation import accuracy
from hdscore.postestimation.folds import Dealer
from tests.support import CLASSICAL, FAMILIES, model_of, words

ONCE = {"folds": 4, "repeats": 1, "n_jobs": 1}


@pytest.fixture
def dealt(monkeypatch):
    """The folds of every split that is made."""
    folds, deal = [], Dealer.deal

    def noted(*arguments):
        folds.extend(found := deal(*arguments))
        return found

    monkeypatch.setattr(Dealer, "deal", noted)
    return folds


def by_hand(fit, data, folds):
    """For each fold: its training rows, its held-out rows, and the fit of the first."""
    for fold in folds:
        training, held = data[fold.training > 0], data[fold.held > 0]
        yield training, held, fit(training)


def test_r2_and_its_slope_are_those_of_refits_by_hand(dealt):
    rng = np.random.default_rng(0)
    data = make_sparse(80, 120).assign(w=rng.uniform(1, 3, 80), o=rng.normal(size=80))

    def fit(rows, right="."):
        model = hdscore.ols(f"y ~ {right}", rows, offset="o", sampling_weights="w")
        return model.fit("x1", unpenalized="x1", method="sparse")

    found, squares, centred = fit(data).performance(**ONCE), np.zeros(3), pd.Series(0.0, data.index)
    for training, held, results in by_hand(fit, data, dealt):
        mean = np.average(training.y - training.o, weights=training.w)
        alone = sm.WLS(training.y - training.o, sm.add_constant(training.x1), training.w).fit()
        guesses = results.predict(held) - held.o, alone.predict(sm.add_constant(held.x1)), mean
        squares += [held.w @ (held.y - held.o - guess) ** 2 for guess in guesses]
        centred[held.index] = guesses[0] - mean
    slope = sm.WLS(data.y - data.o, sm.add_constant(centred), data.w).fit().params.iloc[1]
    full, alone = 1 - squares[:2] / squares[2]
    keys = ["r2", "r2_forced", "gain", "calibration_slope"]
    assert_allclose(found[keys], [full, alone, full - alone, slope], rtol=1e-6)
    assert "always included: 'x1'" in words(found)


def test_concordance_and_its_slope_are_taken_within_folds_and_strata(dealt):
    data = make_sparse(120, 150, "cox").assign(site=np.arange(120) % 2)

    def fit(rows):
        return hdscore.cox("Surv(y, event) ~ .", rows, strata="site").fit("x1", method="sparse")

    found, right, parts = fit(data).performance(**ONCE), [], []
    for k, (_, held, results) in enumerate(by_hand(fit, data, dealt)):
        parts.append(held[["y", "event", "site"]].assign(eta=np.log(results.predict(held)), fold=k))
        pairs = itertools.permutations(parts[-1].itertuples(), 2)
        right += [a.eta > b.eta for a, b in pairs if a.event and a.y < b.y and a.site == b.site]
    rows = pd.concat(parts)
    slope = sm.PHReg(rows.y, rows[["eta"]], rows.event, strata=2 * rows.fold + rows.site).fit()
    keys = ["concordance", "concordance_forced", "calibration_slope"]
    assert_allclose(found[keys], [np.mean(right), 0.5, slope.params[0]], rtol=1e-5)


def test_counts_get_the_share_of_the_deviance_beyond_the_exposure(dealt):
    data = make_sparse(100, 4, "poisson").assign(years=1.0 + np.arange(100) % 3)

    def fit(rows):
        return hdscore.poisson("y ~ .", rows, exposure="years").fit(**CLASSICAL)

    found, deviances = fit(data).performance(**ONCE), np.zeros(2)
    for training, held, results in by_hand(fit, data, dealt):
        means = results.predict(held), held.years * training.y.sum() / training.years.sum()
        deviances += [sm.families.Poisson().deviance(held.y, mean) for mean in means]
    assert found["r2"] == pytest.approx(1 - deviances[0] / deviances[1])


@given(st.integers(0, 10_000), st.sampled_from(["cox", "finegray", "binomial", "pairwise"]))
def test_the_pairs_are_those_of_a_double_loop(seed, name):
    rng, n = np.random.default_rng(seed), 25
    stop, status = rng.integers(1, 8, n), rng.integers(-(name == "finegray"), 2, n)
    start = (stop - rng.integers(1, 9, n)) if name == "cox" else np.full(n, -1)
    y = {"cox": np.c_[start, stop, status], "finegray": np.c_[stop, status], "pairwise": stop}
    y = 1.0 * y.get(name, rng.integers(0, 4, n) / 3)
    weights, eta, strata = (
        rng.uniform(0.1, 2, n),
        1.0 * rng.integers(5, size=n),
        rng.integers(2, size=n),
    )
    expected = np.zeros(2)
    for i, j in itertools.product(range(n), repeat=2):
        outlives = stop[j] > stop[i] or (stop[j] == stop[i] and not status[j]) or status[j] < 0
        share = status[i] > 0 and start[j] < stop[i] and outlives
        if y.ndim == 1:
            share = y[i] * (1 - y[j]) if name == "binomial" else y[i] > y[j]
        weight = share * weights[i] * weights[j] * (strata[i] == strata[j])
        expected += [weight * (1 + np.sign(eta[i] - eta[j])) / 2, weight]
    sample = Sample(y, weights, np.ones(n), np.zeros(n), strata)
    assert_allclose(accuracy.agreeing_pairs(hdscore.families.get(name), sample, eta), expected)


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_finds_its_signal_with_a_slope_near_one(family):
    kind = "gaussian" if family in ("sandwich", "pairwise") else family
    results = model_of(make_sparse(240, 5, kind), family).fit("x1", unpenalized="x1")
    found = results.performance(3, repeats=1, n_jobs=1)
    measure = found.index[0]
    chance = 0.0 if measure == "r2" else 0.5
    assert measure in ("r2", "auc", "concordance") and np.isfinite(found).all()
    assert chance < found[f"{measure}_forced"] < found[measure] < 1
    assert 0.7 < found["calibration_slope"] < 1.3


@pytest.mark.thorough
@pytest.mark.parametrize("family", ["binomial", "cox"])
def test_pure_noise_gives_chance(family):
    """A low penalty lets noise in, which would predict well if it were selected only once."""
    found = []
    for seed in range(30):
        data = make_sparse(100, 40, family, seed)
        data[data.columns[-40:]] = np.random.default_rng([seed, 1]).normal(size=(100, 40))
        results = model_of(data, family).fit("x1", lam=0.08, tails="normal")
        found.append(results.performance(5, repeats=1, n_jobs=1).iloc[0])
    assert abs(np.mean(found) - 0.5) < 3.3 * np.std(found) / np.sqrt(30) < 0.07


def test_a_fit_that_selects_nothing_has_chance_exactly_and_no_slope():
    found = (
        hdscore.logit("y ~ .", make_sparse(60, 80, "binomial")).fit("x1", lam=5).performance(**ONCE)
    )
    assert found[["auc", "auc_forced", "gain"]].tolist() == [0.5, 0.5, 0]
    assert np.isnan(found["calibration_slope"]) and "no fold gave predictions" in words(found)


def test_a_fit_that_is_just_tall_enough_stays_classical_in_its_folds():
    model = hdscore.ols("y ~ .", make_sparse(200, 10))
    assert_allclose(*(model.fit(**k).performance(2, repeats=1) for k in ({}, CLASSICAL)))


def test_a_poor_slope_points_to_the_call_for_forecasts():
    model = hdscore.ols("y ~ .", make_sparse(70, 40))
    overfitted = model.fit("x1", **CLASSICAL).performance(**ONCE)
    assert overfitted["calibration_slope"] < 0.8 and 'lam="cv"' in words(overfitted)
    results = model.fit("x1", lam="cv")
    found = results.performance(**ONCE)
    assert found["r2"] > overfitted["r2"] and "should be near 1" not in words(found)
    assert results.methods().count("4-fold cross-validation") == 1


def visits(n=30):
    """Three rows a subject, with the same genes. Only the subject's own level predicts."""
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(n), 3)
    data = pd.DataFrame(rng.normal(size=(n, 40))[subject]).add_prefix("x")
    y = rng.normal(size=n)[subject] + rng.normal(0, 0.2, 3 * n)
    return data.assign(y=y, id=subject, visit=np.tile(np.arange(3), n))


def is_whole(folds, units):
    sides = [set(units[fold.training > 0]) & set(units[fold.held > 0]) for fold in folds]
    return len(folds) > 1 and not any(sides)


@pytest.mark.filterwarnings("ignore:Not estimable")
def test_clusters_stay_whole_and_so_cannot_leak(dealt):
    data = visits().drop(columns="visit")
    found = hdscore.ols("y ~ .", data, groups="id").fit("x1", lam=0.02).performance(**ONCE)
    assert is_whole(dealt, data.id) and found["r2"] < 0.1 and "clusters of 'id'" in words(found)
    assert hdscore.ols("y ~ . - id", data).fit("x1", lam=0.02).performance(**ONCE)["r2"] > 0.5


@pytest.mark.parametrize(
    ("formula", "family", "keywords", "options"),
    [
        ("y ~ x1 + visit", "gaussian", {}, {"cov_kwds": {"groups": "id"}}),
        ("y ~ x1 + visit + (1|id)", "mixedlm", {}, {}),
        ("y ~ u | id", "gaussian", {}, {}),
        ("count ~ u | id + visit", "poisson", {}, {}),
        ("case ~ u", "clogit", {"strata": "id"}, {}),
        ("Surv(start, stop, case) ~ u", "cox", {"groups": "id"}, {}),
        ("Surv(start, stop, case) ~ u", "cox", {}, {}),
    ],
)
def test_related_rows_stay_whole(dealt, formula, family, keywords, options):
    data, rng = visits(), np.random.default_rng(1)
    data = data.assign(u=rng.normal(size=90), count=rng.poisson(4, 90), case=data.visit == 2)
    data["stop"] = rng.uniform(1, 2, (30, 3)).cumsum(axis=1).ravel()
    data["start"] = data.groupby("id").stop.shift(fill_value=0)
    data = data.sample(frac=1, random_state=0, ignore_index=True)
    found = hdscore.glm(formula, data, family, **keywords).fit(**options).performance(**ONCE)
    assert is_whole(dealt, data.id) and np.isfinite(found).all() and "kept together" in words(found)


@pytest.mark.filterwarnings("ignore:There are only")
def test_two_ways_of_clusters_and_stretches_of_time_stay_apart(dealt):
    data = make_sparse(144, 4).assign(a=np.arange(144) // 12, b=np.arange(144) % 12)
    hdscore.ols("y ~ .", data, groups=["a", "b"]).fit("x1").performance(3, repeats=1)
    assert is_whole(dealt, data.a) and is_whole(dealt, data.b)
    dealt.clear()
    hdscore.ols("y ~ .", data).fit("x1", cov_type="HAC", cov_kwds={"maxlags": 3}).performance(4)
    gaps = [np.abs(np.subtract.outer(*map(np.flatnonzero, fold))).min() for fold in dealt]
    assert gaps == [4] * 4


def test_subjects_that_cannot_be_told_apart_are_warned_of():
    rng = np.random.default_rng(0)
    first = pd.DataFrame({"start": 0.0, "stop": 1.0, "event": 0, "x": rng.normal(size=40)})
    second = first.assign(start=1.0, stop=rng.uniform(2, 3, 40), event=1, x=rng.normal(size=40))
    results = hdscore.cox("Surv(start, stop, event) ~ x", pd.concat([first, second])).fit()
    with pytest.warns(hdscore.DataWarning, match="groups="):
        results.performance(**ONCE)


def test_absorbed_effects_give_the_r2_within_their_levels():
    data = make_sparse(400, 4).assign(firm=np.arange(400) // 8)
    plain = hdscore.ols("y ~ . - firm", data).fit().performance(**ONCE)
    found = hdscore.ols("y ~ . | firm", data.assign(y=data.y + data.firm)).fit().performance(**ONCE)
    assert_allclose(*(k[["r2", "calibration_slope"]] for k in (found, plain)), atol=0.03)


def test_a_factor_of_the_clusters_is_said_to_be_unpredictable():
    data = make_sparse(120, 4).assign(firm=np.arange(120) // 4)
    results = hdscore.ols("y ~ x1 + C(firm)", data, groups="firm").fit("x1", method="sparse")
    assert "new levels of 'C(firm)'" in words(results.performance(**ONCE))


def test_the_cells_of_a_table_are_split_like_the_rows_that_they_count():
    cells = pd.DataFrame({"x": [0, 0, 1, 1], "y": [0, 1, 0, 1], "count": [3000, 1000, 1000, 3000]})
    found = hdscore.logit("y ~ x", cells, freq_weights="count").fit().performance()
    assert_allclose(found[["auc", "calibration_slope"]], [0.75, 1], atol=0.01)


def test_a_row_without_a_twin_is_held_out_with_all_its_count(dealt):
    hdscore.ols("y ~ .", make_sparse(40, 4), freq_weights=np.full(40, 3)).fit().performance(**ONCE)
    assert is_whole(dealt, np.arange(40))


def test_no_coding_or_storage_changes_the_figures_though_a_level_is_rare():
    data = make_sparse(90, 4).assign(g=["rare", *"ab" * 44, "single"])
    first, second = (
        hdscore.ols(f"y ~ x1 + x2 + {g}", data).fit("x1", **CLASSICAL).performance(**ONCE)
        for g in ("g", "C(g, Treatment('rare'))")
    )
    assert_allclose(first, second, atol=1e-8)
    X = make_sparse(90, 100).to_numpy()
    y, X = X[:, 0], np.maximum(X[:, 1:], 0)
    dense, packed = (
        hdscore.Model(y, columns).fit("x1", method="sparse").performance(**ONCE)
        for columns in (X, sparse.csr_array(X))
    )
    assert_allclose(dense, packed, atol=1e-6)


def test_held_out_holes_are_filled_from_other_columns_and_not_from_the_response():
    """Half of the one cause is missing, so an honest R² is about 0.5, and with a twin about 1."""
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 300))
    data = pd.DataFrame({"y": x + noise / 10, "x": np.where(np.arange(300) % 2, x, np.nan)})

    def r2(other):
        model = hdscore.ols("y ~ .", data.assign(other=other), missing="impute")
        found = model.fit("x").performance(2, n_jobs=1)
        assert "the imputation and the whole fit" in words(found)
        return found["r2"]

    assert 0.35 < r2(rng.normal(size=300)) < 0.6 and r2(x + rng.normal(0, 0.2, 300)) > 0.93


def test_the_seed_and_not_the_workers_set_the_figures():
    results = hdscore.ols("y ~ .", make_sparse(60, 5)).fit("x1", method="sparse")
    first = results.performance(3, repeats=2, n_jobs=1)
    assert first.equals(results.performance(3, repeats=2, n_jobs=2))
    assert not first.equals(results.performance(3, repeats=2, seed=1))


@pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")
@pytest.mark.parametrize(
    ("formula", "family", "keywords", "asked", "message"),
    [
        ("y ~ x1", "gaussian", {}, {"folds": 1}, "at least 2"),
        ("y ~ x1", "gaussian", {}, {"folds": 41}, "more than the 40 rows"),
        ("y ~ x1", "gaussian", {}, {"repeats": 0}, "at least 1"),
        ("y ~ x1", "gaussian", {"groups": np.arange(40) % 3}, {}, "at least 4 clusters"),
        ("I(y > 0) ~ x1", "binomial", {}, {"folds": 40, "repeats": 1}, "smaller number"),
        ("Surv(abs(y), y == y.max()) ~ x1", "cox", {}, {}, "no event"),
    ],
)
def test_refusals(formula, family, keywords, asked, message):
    results = hdscore.glm(formula, make_sparse(40, 4), family, **keywords).fit()
    with pytest.raises(hdscore.HDScoreError, match=message):
        results.performance(**asked)
