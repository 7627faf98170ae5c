"""Public data sets with known results."""

import numpy as np
import pytest

import hdscore
from tests.support import r_data, shared_data


@pytest.fixture(scope="module")
def riboflavin():
    return shared_data("riboflavin.csv.gz")


def test_riboflavin_runs_whole(riboflavin):
    results = hdscore.ols("y ~ .", riboflavin).fit()
    assert list(results.pvalues.index) == list(riboflavin.columns.drop("y"))
    assert results.converged and np.isfinite(results.tidy()).all(axis=None)
    assert 0.03 < (results.pvalues < 0.05).mean() < 0.07
    assert results.adjusted_pvalues("holm").min() > 0.05
    assert "4,068 are left out" in " ".join(str(results.summary()).split())
    assert results.test("*").pvalue < 0.01


@pytest.mark.thorough
def test_cross_validated_dantzig_selector_on_all_genes(riboflavin):
    test = hdscore.ols("y ~ .", riboflavin).test("YXLD_at", method="paper")
    assert test.converged and test.estimate < 0


def test_growth_converges():
    model = hdscore.ols("Outcome ~ gdpsh465 + .", shared_data("growth.csv"))
    test, sparse = model.test("gdpsh465"), model.test("gdpsh465", lam_w=0.25)
    # Double selection in R's hdm gives -0.0500 with a standard error of 0.0158.
    assert test.estimate == pytest.approx(-0.05, abs=0.01)
    # hdm assumes sparsity. With 90 rows for 61 columns the default also allows for many small
    # confounders, which puts its error between hdm's and that of least squares.
    assert 0.0158 < test.bse < 0.0299
    assert test.pvalue < 0.05
    # A number for lam_w leaves that control out.
    assert sparse.bse == pytest.approx(0.0158, abs=0.004) and sparse.pvalue < 0.01


def test_beer_tax_with_state_and_year_effects():
    data, right = r_data("AER", "Fatalities"), "beertax + C(state) + C(year)"
    linear = hdscore.ols(f"I(1e4 * fatal / pop) ~ {right}", data, groups="state")
    counts = hdscore.poisson(f"fatal ~ {right}", data, groups="state", exposure="pop")
    # Stock and Watson's values; R's 0.386 counts the 47 state dummies among the 336 rows.
    assert linear.test("beertax").estimate == pytest.approx(-0.640, abs=5e-4)
    assert linear.test("beertax", lam=0, lam_w=0).bse == pytest.approx(0.386, abs=5e-4)
    assert linear.test("beertax").bse == pytest.approx(0.386 * np.sqrt(288 / 335), abs=1e-3)
    assert counts.test("beertax").estimate == pytest.approx(-0.349, abs=5e-4)
