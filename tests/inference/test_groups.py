"""Joint tests, simultaneous intervals and adjusted p-values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.multitest import multipletests

import hdscore
from hdscore.datasets import make_sparse
from hdscore.inference import multiplicity
from hdscore.numerics import memory
from tests.support import CLASSICAL


@pytest.fixture(scope="module")
def results():
    data = make_sparse(120, 200, coef=[1, 0, 0, 0.45], rho=0.3)
    data = data.rename(columns={f"x{k}": f"gene_{k}" for k in range(1, 41)})
    return hdscore.ols("y ~ .", data.assign(site=np.resize(list("abc"), 120))).fit()


def test_groups_by_list_term_and_pattern(results):
    assert results.test("site").names == ["site[T.b]", "site[T.c]"]
    assert (results.test("site").kind, results.test("site").df) == ("chi2", 2)
    pattern, listed = results.test("gene_*"), results.test([f"gene_{k}" for k in range(1, 41)])
    assert (pattern.kind, pattern.statistic) == ("max", listed.statistic)
    assert pattern.drivers.index[0] == "gene_1"
    assert "driven by: 'gene_1'" in " ".join(repr(pattern).split())


def test_bootstrap_pvalue_is_never_zero(results):
    assert results.test("gene_*", n_boot=199).pvalue == 1 / 200


def test_one_sided_maximum(results):
    assert results.test("gene_*", alternative="greater").pvalue < 0.01
    assert results.test("gene_*", alternative="less").pvalue > 0.05


def test_null_values_by_position_or_name(results):
    names = ["gene_1", "gene_4"]
    named = results.test(names, {"gene_4": 0.45, "gene_1": 1})
    assert named.pvalue == results.test(names, [1, 0.45]).pvalue > 0.01 > results.test(names).pvalue


def test_blocks_do_not_change_the_bootstrap(results, monkeypatch):
    def everything():
        return [
            results.test("x*").pvalue,
            *results.adjusted_pvalues("romano-wolf"),
            *results.conf_int(simultaneous=True)[1],
        ]

    whole = everything()
    monkeypatch.setattr(memory, "BLOCK_BYTES", 8 * 1999 * 120)
    monkeypatch.setattr(multiplicity, "_KEPT", 0)
    assert_allclose(everything(), whole)


@pytest.mark.parametrize("method", ["holm", "bonferroni", "fdr_bh", "fdr_by", "sidak"])
def test_statsmodels_adjustments(results, method):
    expected = multipletests(results.pvalues, method=method)[1]
    assert_allclose(results.adjusted_pvalues(method), expected)


def test_step_down_and_bands_against_draws_from_the_covariance():
    fit = hdscore.ols("y ~ .", make_sparse(400, 6, rho=0.9, coef=[0.3, 0.2])).fit(scale=1)
    correlation = fit.cov_params() / np.outer(fit.bse, fit.bse)
    draws = np.abs(np.random.default_rng(1).multivariate_normal(np.zeros(6), correlation, 100_000))
    order = np.argsort(-np.abs(fit.tvalues.to_numpy()))
    steps = [
        np.mean(draws[:, order[k:]].max(axis=1) >= abs(fit.tvalues.iloc[order[k]]))
        for k in range(6)
    ]
    adjusted = fit.adjusted_pvalues("romano-wolf", n_boot=100_000)
    # 0.008 and 0.03 are 3.3 Monte Carlo errors of the differences.
    assert_allclose(adjusted.iloc[order], np.maximum.accumulate(steps), atol=0.008)
    assert np.all((fit.pvalues <= adjusted) & (adjusted <= fit.adjusted_pvalues("holm") + 1e-15))
    multiple = (fit.conf_int(simultaneous=True, n_boot=100_000)[1] - fit.params) / fit.bse
    assert_allclose(multiple, np.quantile(draws.max(axis=1), 0.95), atol=0.03)


def test_confidence_region_is_the_inverted_f_test():
    fit = hdscore.ols("y ~ .", make_sparse(60, 5)).fit(**CLASSICAL)
    region = fit.test(["x1", "x2"]).conf_region(0.1)
    assert region.critical_value == pytest.approx(2 * stats.f.isf(0.1, 2, 54))
    points = region.center.to_numpy() + np.random.default_rng(0).normal(0, 0.3, (40, 2))
    inside = [region.contains(point) for point in points]
    assert inside == [fit.test(["x1", "x2"], point).pvalue >= 0.1 for point in points]
    assert 0 < sum(inside) < 40


def test_a_joint_test_has_estimates(results):
    joint = results.test(["gene_4", "gene_1"])
    assert_allclose(joint.estimate, results.params[joint.names])
    assert_allclose(joint.conf_int(), results.conf_int().loc[joint.names])
    assert_allclose(np.diag(joint.cov_params()), joint.bse**2)
