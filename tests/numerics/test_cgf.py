"""Saddlepoint tails against exact ones."""

import numpy as np
import pytest
from scipy import optimize, special, stats

from hdscore.numerics.cgf import Counted, Permuted, moments
from hdscore.numerics.saddlepoint import permuted_tails

ONE = np.array([0])


def tail(cgf, score):
    return stats.norm.sf(cgf.deviates(ONE, np.array([score / np.sqrt(cgf.variance[0])]))[0])


def carriers(count, size, chance=None):
    ones = np.ones((count, 1))
    logits = None if chance is None else np.log(chance / (1 - chance)) * ones
    return Counted(ones, size * ones, logits, 0 * ones, ones[:, 0])


@pytest.mark.parametrize(("count", "chance", "cases"), [(20, 0.05, 6), (8, 0.1, 5), (200, 0.3, 90)])
def test_binomial_mid_pvalue(count, chance, cases):
    law = stats.binom(count, chance)
    exact = law.sf(cases) + law.pmf(cases) / 2
    assert tail(carriers(count, 1.0, chance), cases - law.mean()) == pytest.approx(exact, rel=0.15)


def test_the_end_of_the_support_gets_half_its_chance():
    assert tail(carriers(4, 1.0, 0.1), 3.6) == pytest.approx(0.1**4 / 2, rel=0.01)
    assert tail(carriers(10, 0.8), -8.0) == pytest.approx(np.exp(-8) / 2, rel=0.01)


@pytest.mark.parametrize(("mean", "events"), [(0.5, 6), (3.0, 13), (40.0, 17)])
def test_poisson_mid_pvalue(mean, events):
    law = stats.poisson(mean)
    exact = (law.sf(events) if events > mean else law.cdf(events - 1)) + law.pmf(events) / 2
    assert tail(carriers(10, mean / 10), events - mean) == pytest.approx(exact, rel=0.15)


@pytest.mark.parametrize("column", ["rare", "normal"])
def test_permutations(column):
    rng = np.random.default_rng(0)
    e, r = (
        rng.lognormal(size=150),
        rng.normal(size=150) if column == "normal" else np.arange(150) < 6,
    )
    e, r = e - e.mean(), r - r.mean()
    bar = np.quantile(rng.permuted(np.tile(e, (100_000, 1)), axis=1) @ r, 0.999)
    cgf = Permuted(r[:, None], e[:, None], np.ones(150), 149.0)
    # 100 draws lie beyond the bar, so its tail is known to 10%; the normal one can be 20 times off.
    assert 0.7e-3 < tail(cgf, bar) < 2.5e-3
    quantile = cgf.quantiles(ONE, np.ones(1), stats.norm.isf(1e-3))[0]
    assert tail(cgf, quantile * np.sqrt(cgf.variance[0])) == pytest.approx(1e-3, rel=0.01)


def test_far_tails_of_many_normal_terms_are_normal():
    r, e = np.random.default_rng(0).normal(size=(2, 200_000, 1))
    cgf = Permuted(r, e, np.ones(len(r)), len(r) - 1.0)
    assert cgf.deviates(ONE, np.array([30.0]))[0] == pytest.approx(30, rel=0.01)


def test_moments_count_repeated_rows():
    rng = np.random.default_rng(0)
    values, counts = rng.lognormal(size=(30, 2)), rng.integers(1, 4, 30)
    repeated = np.repeat(values, counts, axis=0)
    expected = [stats.skew(repeated), stats.kurtosis(repeated)]
    np.testing.assert_allclose(moments(values, 1.0 * counts), expected)


@pytest.mark.parametrize("goal", [0.05, 1.0, 4.0, 6.9])
def test_resampled_tails_are_esschers_with_the_series_and_beyond_it(goal):
    # Values of two kinds lie on the ends of the grid, which then loses nothing. The largest goal
    # takes the exponentials in place of the series.
    n, two = 100, lambda count: stats.zscore(1.0 * (np.arange(100) < count))
    loadings, atoms = two(5) / np.sqrt(n), two(10)

    def cumulants(t):
        products = np.outer(loadings, atoms)
        weights = special.softmax(t * products, axis=1)
        means = np.sum(weights * products, axis=1)
        cgf = np.sum(special.logsumexp(t * products, axis=1) - np.log(n))
        return cgf, means.sum(), np.sum(weights * (products - means[:, None]) ** 2)

    t = optimize.brentq(lambda t: cumulants(t)[1] - goal, 0, 200, xtol=1e-14)
    cgf, _, variance = cumulants(t)
    expected = cgf - t * goal + t**2 * variance / 2 + special.log_ndtr(-t * np.sqrt(variance))
    counts = np.ones((1, n)), np.ones((1, n))
    found = permuted_tails(two(5)[None], atoms[None], counts, np.array([goal]), False)
    assert found[0] == pytest.approx(expected, rel=1e-7)
    assert (t * loadings.max() * atoms.max() > 6) == (goal > 5)
