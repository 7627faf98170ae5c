"""Random intercepts that leave no residual variance, and crossed factors of many levels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hdscore
from hdscore import constants
from hdscore.families import variance_components
from hdscore.families.variance_components import Levels, Precision


def schools():
    rng, rows = np.random.default_rng(0), np.arange(120)
    data = pd.DataFrame({"school": rows // 12, "room": rows // 4, "rater": rows % 6})
    return data.assign(
        **{f"of_{name}": rng.normal(size=30)[codes] for name, codes in data.items()},
        b=rng.normal(size=30)[data.room],
        w=rng.normal(size=120),
        e=rng.normal(size=120),
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("of_room ~ b + (1|room)", "'of_room' is constant within the levels of 'room'"),
        ("of_school ~ b + (1|room) + (1|school)", "constant within the levels of 'school'"),
        ("of_rater ~ b + (1|room) + (1|rater)", "constant within the levels of 'rater'"),
        ("I(of_rater + of_room) ~ b + (1|room) + (1|rater)", "or a sum of such parts"),
        ("I(of_room + w) ~ b + w + (1|room)", "almost constant"),
        ("I(of_room + 1e-6 * e) ~ b + (1|room)", "almost constant"),
    ],
)
def test_a_response_without_residual_variance_is_refused(formula, message):
    with pytest.raises(hdscore.DataError, match=f"{message}.*one row for each level"):
        hdscore.mixedlm(formula, schools()).fit()


def test_a_nearly_constant_response_has_the_test_of_the_means():
    data = schools().eval("y = of_room + 1e-3 * e")
    means = smf.ols("y ~ b", data.groupby("room").mean()).fit()
    test = hdscore.mixedlm("y ~ b + (1|room)", data).test("b", lam=0, lam_w=0)
    assert_allclose([test.bse, test.pvalue], [means.bse["b"], means.pvalues["b"]], rtol=1e-2)


@settings(max_examples=15)
@given(st.integers(0, 999), st.lists(st.integers(2, 25), min_size=2, max_size=3), st.booleans())
def test_both_factorisations_invert_the_covariance(seed, sizes, dense):
    rng = np.random.default_rng(seed)
    codes = np.column_stack([rng.permutation(np.arange(40) % size) for size in sizes])
    weights, ratios = rng.uniform(0.5, 2, 40), rng.exponential(size=len(sizes))
    levels = type("Forced", (Levels,), {"fills_in": dense})(codes, weights)
    V = np.diag(1 / weights) + (codes[:, None] == codes) @ ratios
    precision = Precision(levels, ratios)
    assert_allclose(precision @ V, np.eye(40), atol=1e-9)
    assert precision.log_determinant() == pytest.approx(np.linalg.slogdet(V * weights)[1])
    root = np.linalg.cholesky(levels.ordered.toarray() + np.diag(rng.uniform(1, 2, sum(sizes))))
    assert levels.work == np.sum((np.count_nonzero(root, axis=0) - 1) ** 2)


def many_levels(count):
    rng, rows = np.random.default_rng(0), np.arange(8 * count)
    data = pd.DataFrame({"a": rows // 8, "b": rng.permutation(rows) // 8, "inner": rows // 2})
    return data.assign(x=rng.normal(size=len(rows)), y=rng.normal(size=len(rows)))


def test_crossed_factors_have_a_limit_and_nested_ones_have_none(monkeypatch):
    monkeypatch.setattr(constants, "MOST_CROSSED_LEVELS", 100)
    assert hdscore.mixedlm("y ~ x + (1|a) + (1|b)", many_levels(80))
    assert hdscore.mixedlm("y ~ x + (1|a) + (1|inner)", many_levels(1000))
    with pytest.raises(hdscore.TooLargeError, match="'a' 150, 'b' 150.*limit is 100"):
        hdscore.mixedlm("y ~ x + (1|a) + (1|b)", many_levels(150))


@pytest.mark.parametrize("progress", [True, False])
def test_a_long_search_shows_its_progress_as_asked(progress, monkeypatch, capsys):
    monkeypatch.setattr(variance_components, "_WATCHED_WORK", 10)
    hdscore.mixedlm("y ~ x + (1|a) + (1|b)", many_levels(10)).fit(progress=progress)
    assert ("REML step" in capsys.readouterr().err) == progress
