"""The check on a user's own design, and the responses that it draws."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hdscore
from hdscore.datasets import make_sparse
from hdscore.postestimation.calibration import Replication
from tests.support import CLASSICAL, FAMILIES, abundances, array_model, model_of, skewed_noise

pytestmark = pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")


def replication(results):
    analysis = results._analysis
    parts = analysis.method, analysis.problem, analysis.fit, results._coefficients.positions
    return Replication.of(*parts, analysis.settings.robust, 0)


@pytest.mark.thorough
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_it_flags_normal_tails_on_abundances_and_passes_the_default(family):
    rng, bad = np.random.default_rng(0), []
    for _ in range(3):  # the harm varies with the few largest residuals
        model = hdscore.Model(skewed_noise(rng, 150, family), abundances(rng, 150, 200), family)
        bad.append(model.fit(tails="normal").calibration(30, n_jobs=1))
    assert np.median([check.fwer for check in bad]) > 0.2
    assert sum(not check.passed and "tails='auto'" in str(check) for check in bad) >= 2
    good = model.fit().calibration(30, n_jobs=1)
    assert good.passed and "cannot see effects" in " ".join(str(good).split())


# A replication of classes holds stacked rows; tests/families/test_classes.py calibrates those.
@pytest.mark.thorough
@pytest.mark.parametrize("family", [name for name in FAMILIES if name != "mnlogit"])
def test_responses_carry_the_fitted_effect(family):
    data = make_sparse(300, 2, family, coef=[0.7])
    results = model_of(data, family).fit()
    job, X = replication(results), data[["x1", "x2"]]
    again = [array_model(job.response(k), X, family).fit(**CLASSICAL).params for k in range(20)]
    errors, truth = results.bse / np.sqrt(20), job.truth.coef[-2:] / X.std(ddof=0)
    assert abs(truth["x1"] - results.params["x1"]) < 2 * results.bse["x1"]
    assert np.all(np.abs(np.mean(again, axis=0) - truth) < 3.3 * errors)


def test_it_sees_clusters_and_overdispersion_that_the_variance_ignores():
    rng, firm = np.random.default_rng(0), np.arange(400) // 10
    X = rng.normal(size=(40, 10))[firm] + rng.normal(size=(400, 10))
    panel = hdscore.Model(rng.normal(size=40)[firm] + rng.normal(size=400), X, groups=firm)
    counts = hdscore.Model(rng.negative_binomial(1, 0.1, 400), X, "poisson")
    for model, sound in ((panel, "cluster"), (counts, "HC3")):
        assert model.fit(cov_type="nonrobust").calibration(30).size > 0.15
        assert model.fit(cov_type=sound).calibration(30).passed


def test_frequency_weights_are_repeated_rows():
    data = make_sparse(60, 8, "binomial")
    counts = 1 + np.arange(60) % 3
    short = hdscore.logit("y ~ .", data, freq_weights=counts).fit().calibration(10)
    long = hdscore.logit("y ~ .", data.loc[data.index.repeat(counts)]).fit().calibration(10)
    assert_allclose(short.columns["error_rate"], long.columns["error_rate"])


def test_one_real_target_is_tested_at_its_true_value():
    check = hdscore.ols("y ~ .", make_sparse(80, 100)).fit("x1").calibration(40)
    assert check.size == pytest.approx(1 - check.coverage) == check.fwer
    assert check.errors["size"] <= 0.5 / np.sqrt(39)


def test_it_is_seeded_whatever_the_workers(monkeypatch, capsys):
    results = hdscore.ols("y ~ .", make_sparse(60, 80)).fit()
    serial, other = (results.calibration(12, seed=seed, n_jobs=1) for seed in (0, 1))
    monkeypatch.setattr("hdscore.postestimation.calibration._WORTH_PROCESSES", 0.0)
    monkeypatch.setattr("hdscore.postestimation.calibration._BLOCK_SECONDS", 1e-3)
    assert str(results.calibration(12, n_jobs=2, progress=True)) == str(serial) != str(other)
    assert "draw" in capsys.readouterr().err


def test_bad_arguments():
    results = hdscore.ols("y ~ .", make_sparse(60, 8)).fit()
    for name, value in {"draws": 1, "alpha": 5, "seed": -1, "n_jobs": 0}.items():
        with pytest.raises(hdscore.OptionError, match=name):
            results.calibration(**{name: value})
