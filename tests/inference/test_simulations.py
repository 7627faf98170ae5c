"""Seeded simulations of the sparse method's level, coverage and power, with more columns than rows.

`allowance` states the Monte Carlo error that each allows. The designs have at most 0.75 rows a
column; test_cliffs.py and test_confounding.py cover the slower fits above that.
"""

import numpy as np
import pytest

import hdscore
from benchmarks.calibration.designs import HARD, toeplitz
from benchmarks.calibration.methods import simulate
from benchmarks.shared import RIBOFLAVIN
from hdscore.datasets import make_sparse
from tests.support import GLMS, allowance, assert_rate, assert_valid, covers

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("sparse_by_default"),
    pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning"),
]
DRAWS = 200  # as many as a suite of five minutes affords; the benchmarks take thousands


def arrays(seed, n=110, d=150, family="gaussian", **options):
    values = make_sparse(n, d, family, seed, **options).to_numpy()
    return values[:, 0], values[:, 1:]


@pytest.mark.parametrize("family", GLMS)
def test_size_and_coverage(family):
    truth, rejected, covered = 0.4 if family == "poisson" else 1.0, [], []
    for seed in range(DRAWS):
        fit = hdscore.Model(*arrays(seed, 200, 270, family), family).fit(["x2", "x4"])
        rejected.append(fit.pvalues["x4"] < 0.05)
        covered.append(covers(fit.conf_int().loc["x2"], truth))
    assert_rate(rejected, 0.05)
    assert_rate(covered, 0.95)


def test_only_the_sandwich_survives_heteroskedasticity():
    plain, robust = [], []
    for seed in range(DRAWS):
        model = hdscore.Model(*arrays(seed, 150, 200, "sandwich", coef=[0, 1, 1]), "misspecified")
        plain.append(model.test("x1", cov_type="nonrobust").pvalue < 0.05)
        robust.append(model.test("x1").pvalue < 0.05)
    assert np.mean(plain) > 0.12
    assert_rate(robust, 0.05)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC3"])
@pytest.mark.parametrize("size", [5, 100, 150])
def test_group_level_and_power(size, cov_type):
    names = [f"x{k}" for k in range(151 - size, 151)]
    rejected, found = [], []
    for seed in range(DRAWS):
        y, X = arrays(seed, coef=[0] if size == 150 else [1, 1, 1])
        options = {"cov_type": cov_type, "n_boot": 199, "seed": seed}
        rejected.append(hdscore.Model(y, X).test(names, **options).pvalue <= 0.05)
        if seed < 40:
            found.append(hdscore.Model(y + 0.6 * X[:, -2], X).test(names, **options).pvalue <= 0.05)
    assert_rate(rejected, 0.05)
    assert np.mean(found) > 0.8


def test_simultaneous_intervals_cover_together():
    truth, covered = np.pad([1.0, 1, 1], (0, 147)), []
    for seed in range(DRAWS):
        bounds = hdscore.Model(*arrays(seed)).fit().conf_int(simultaneous=True, n_boot=499)
        covered.append(np.all((bounds[0] <= truth) & (truth <= bounds[1])))
    assert_rate(covered, 0.95)


@pytest.mark.parametrize("kind", ["gaussian", "poisson", "selected"])
def test_pairwise_level(kind):
    rejected = []
    for seed in range(DRAWS):
        family = "poisson" if kind == "poisson" else "gaussian"
        y, X = arrays(seed, 200 if kind == "selected" else 100, 140, family, coef=[0.5, 0.5])
        if kind == "selected":  # large outcomes are nine times as likely to be recorded
            kept = np.random.default_rng([seed, 1]).random(200) < np.where(y > 0, 0.9, 0.1)
            y, X = y[kept], X[kept]
        rejected.append(hdscore.Model(y, X, "pairwise").test("x3").pvalue < 0.05)
    assert_rate(rejected, 0.05)


def test_cox_with_thirty_percent_censored():
    rejected, covered, censored = [], [], []
    for seed in range(DRAWS):
        draw = HARD["cox"].draw(np.random.default_rng(seed))
        fit = hdscore.Model(draw.y, draw.X, "cox").fit(["x1", "x3"])
        rejected.append(fit.pvalues["x1"] < 0.05)
        covered.append(covers(fit.conf_int().loc["x3"], 0.5))
        censored.append(1 - draw.y[:, 1].mean())
    assert np.mean(censored) == pytest.approx(0.3, abs=0.01)
    assert_rate(rejected, 0.05)
    assert_rate(covered, 0.95)


def test_fifty_clusters():
    plain, rejected, found, covered, joint = [], [], [], [], []
    for seed in range(2 * DRAWS):  # it takes so many to show that the plain test fails
        draw = HARD["clusters"].draw(np.random.default_rng(seed))
        model = hdscore.Model(draw.y, draw.X, **draw.keywords)
        plain.append(model.test("x1", cov_type="nonrobust").pvalue < 0.05)
        if seed >= DRAWS:
            continue
        fit = model.fit(["x1", "x3"], seed=seed)
        rejected.append(fit.pvalues["x1"] < 0.05)
        found.append(fit.pvalues["x3"] < 0.05)
        covered.append(covers(fit.conf_int().loc["x3"], 1.0))
        joint.append(fit.test([f"x{k}" for k in range(10, 40)], n_boot=199).pvalue <= 0.05)
    assert np.mean(plain) > 0.05 + allowance(0.05, 2 * DRAWS)
    assert_valid(rejected, 0.05, found, 0.95)  # clustered tests are conservative, so no floor
    assert_rate(covered, 0.95)
    assert_rate(joint, 0.05)


def test_poisson_coverage_with_counts_in_the_hundreds():
    fits = (arrays(seed, 150, 200, "poisson", coef=[1, 1, 1]) for seed in range(DRAWS))
    assert_rate([covers(hdscore.Model(*a, "poisson").test("x1").conf_int(), 1) for a in fits], 0.95)


def test_contrast_and_predicted_mean():
    rejected, contrast, dense, near = [], [], [], []
    for seed in range(DRAWS):
        fit = hdscore.Model(*arrays(seed)).fit("x1")
        rejected.append(fit.t_test("x1 - x2 = 0").pvalue < 0.05)
        contrast.append(covers(fit.t_test("x3 - x4").conf_int(), 1.0))
        rows = np.vstack([toeplitz(0.5)(np.random.default_rng([seed, 1]), 1, 150), np.eye(150)[3]])
        bounds = fit.get_prediction(rows).conf_int()
        dense.append(covers(bounds[0], rows[0, :3].sum()))
        near.append(covers(bounds[1], 0.0))
    assert_rate(rejected, 0.05)
    for covered in (contrast, dense, near):
        assert_rate(covered, 0.95)


@pytest.mark.parametrize("effect", [0.1, 0.2])
def test_power_follows_the_formula(effect):
    found = [
        hdscore.Model(*arrays(seed, 300, 400, coef=[effect, 1, 1])).test("x1").pvalue < 0.05
        for seed in range(DRAWS)
    ]
    assert_rate(found, hdscore.power.local_power(effect, 300, information=1 - 0.5**2))


@pytest.mark.parametrize("name", ["toeplitz", "equi8", "factors", "blocks", "riboflavin", "rare"])
def test_hard_designs_keep_their_targets(name):
    """Each figure is on the right side of its target, or within the target's own allowance.

    A share of several columns is allowed the error of so many independent tests a draw. If they
    tend to fail together, that is on the strict side.
    """
    if name == "riboflavin" and not RIBOFLAVIN.exists():
        pytest.skip("the riboflavin data are not beside the checkout")
    outcomes = simulate(name, "auto", range(100))  # the study itself takes 2,000 draws of each
    mean, draws, draw = outcomes.mean(), len(outcomes), HARD[name].draw(np.random.default_rng(0))
    assert mean.near <= 0.07 + allowance(0.07, draws * len(draw.near), errors=3)
    assert mean.far <= 0.07 + allowance(0.07, draws * len(draw.far), errors=3)
    assert mean.coverage >= 0.92 - allowance(0.92, draws * np.count_nonzero(draw.coef), errors=3)
    assert mean.fwer <= 0.06 + allowance(0.06, draws, errors=3)
    assert name == "riboflavin" or mean.width < 1.2
