"""Notes that explain an unexpected interval, and verdicts that a simulation cannot back."""

import re

import numpy as np
import pandas as pd
import pytest

import hdscore
from hdscore.datasets import make_sparse
from tests.support import CLASSICAL, words

pytestmark = pytest.mark.filterwarnings("ignore::hdscore.HDScoreWarning")


@pytest.fixture
def cohort():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=200), "age": rng.normal(50, 10, 200)})
    data["birth year"], data["smoker"] = rng.integers(1950, 1990, 200), 1 * (rng.random(200) < 0.8)
    return data.assign(y=data.x + rng.normal(size=200))


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ (.)^2",
        "y ~ x * (. - x)",
        "y ~ x * log(age) + I(age**2)",
        "y ~ x * `birth year` | C(smoker)",
    ],
)
def test_the_formula_of_the_note_on_products_mends_it(cohort, formula):
    test = hdscore.ols(formula, cohort).test("x")
    (advice,) = re.findall(r'interactions with uncentred.*?write "(.*?)"', words(test))
    mended = hdscore.ols(advice, cohort).test("x")
    assert "uncentred" not in str(mended) and mended.bse < test.bse / 4
    assert words(hdscore.ols(formula, cohort).fit().summary()).count("uncentred columns") == 1


@pytest.mark.parametrize(
    ("formula", "target"),
    [
        ("y ~ x * smoker", "x"),
        ("y ~ x + age * smoker", "x"),
        ("y ~ x * age", "age"),
        ("y ~ x * age", "x:age"),
    ],
)
def test_no_note_where_a_main_effect_is_measured_within_the_data(cohort, formula, target):
    assert "uncentred" not in str(hdscore.ols(formula, cohort).test(target))


@pytest.mark.parametrize(("carriers", "explained"), [(3, True), (100, False)])
def test_a_wide_interval_comes_with_the_conventional_one(carriers, explained):
    data = make_sparse(400, 3).assign(d=1.0 * (np.arange(400) < carriers))
    model = hdscore.ols("y ~ .", data)
    test, classical = (model.test("d", cov_type="HC1", **options) for options in ({}, CLASSICAL))
    low, high = classical.conf_int()
    assert (np.ptp(test.conf_int()) > 1.5 * (high - low)) == explained
    assert (f"standard error, is [{low:.4f}, {high:.4f}]" in words(test)) == explained
    assert ("conventional" in str(model.test("d", alternative="less", cov_type="HC1"))) == explained


def test_a_calibration_does_not_vouch_for_residuals_unlike_its_own():
    rng = np.random.default_rng(0)
    X, counts = rng.normal(size=(200, 20)), rng.negative_binomial(5, 0.2, 200)
    checks = [
        hdscore.Model(y, X, family).fit().calibration(10, n_jobs=1)
        for y, family in [
            (counts, "negbin"),
            (counts * np.r_[50, [1] * 199], "negbin"),
            (X[:, 0] * rng.normal(size=200), "gaussian"),
        ]
    ]
    assert checks[0].passed and "the error rates hold" in str(checks[0])
    for check, feature in zip(checks[1:], ["largest values", "spread"], strict=True):
        assert not check.passed and "rates hold" not in str(check) and feature in words(check)
