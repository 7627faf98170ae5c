"""The tails of a sum of squares, against known distributions and full enumerations."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from hdscore.numerics.sums_of_squares import normal_tail, resampled_tail

SIGNS = np.empty((0, 2), np.intp)


@settings(max_examples=60)
@given(st.integers(1, 60), st.integers(1, 300), st.floats(1e-4, 0.95))
def test_equal_eigenvalues_give_the_beta_distribution(k, spare, ratio):
    expected = stats.beta.logsf(ratio, k / 2, spare / 2)
    if np.isfinite(expected) and expected > -600:
        assert normal_tail(np.ones(k), float(k + spare), ratio) == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("ratio", [0.02, 0.2, 0.7])
def test_unequal_ones_agree_with_imhofs_integral(ratio):
    values = np.array([0.1, 0.3, 0.3, 1.0, 2.5])
    weights = np.append(values, np.zeros(15)) - ratio

    def integrand(u):
        return (
            np.sin(np.arctan(weights * u).sum() / 2) / u / np.prod(1 + (weights * u) ** 2) ** 0.25
        )

    expected = 0.5 + integrate.quad(integrand, 0, np.inf, limit=200)[0] / np.pi
    assert np.exp(normal_tail(values, 20.0, ratio)) == pytest.approx(expected, rel=1e-4)


def test_the_ends():
    values = np.array([1.0, 2.0])
    assert [normal_tail(values, 9.0, ratio) for ratio in (0.0, 2.0)] == [0.0, -np.inf]
    assert normal_tail(np.ones(9), 9.0, 1.0) == 0.0  # Q cannot vary


def mean_tail(loadings, atoms, runs, goal):
    """Over 10 seeds, which leaves a relative error of 5% at 1e-6."""
    found = [
        resampled_tail(loadings, atoms, runs, goal, -30.0, 1000, seed)[0] for seed in range(10)
    ]
    return np.exp(found).mean()


@pytest.mark.parametrize("rank", [3, 100_000])
def test_signs_agree_with_all_the_patterns(rank):
    loadings = np.random.default_rng(0).lognormal(size=(22, 2)) * np.resize([1, 1, -1], (22, 2))
    halves = [list(itertools.product([-1, 1], repeat=11)) @ part for part in np.split(loadings, 2)]
    values = sum(
        (first[:, None] + second) ** 2 for first, second in zip(*(h.T for h in halves), strict=True)
    ).ravel()
    goal = -np.partition(-values, rank)[rank]
    expected = np.mean(values >= goal * (1 - 1e-12))
    assert mean_tail(loadings, np.ones(22), SIGNS, goal) == pytest.approx(expected, rel=0.2)


@pytest.mark.parametrize("cases", [3, 8])
def test_permutations_with_ties_agree_with_fishers_exact_test(cases):
    carriers, outcome = 1.0 * (np.arange(100) < 10), 1.0 * (np.arange(100) % 7 == 0)
    runs = np.tile([0, 100], (100, 1))
    found = mean_tail(carriers[:, None], outcome, runs, float(cases**2))
    assert found == pytest.approx(stats.hypergeom.sf(cases - 1, 100, 15, 10), rel=0.25)


def test_atoms_stay_in_their_runs():
    runs = np.repeat([[0, 4], [4, 4]], 4, axis=0)
    first = 1.0 * (np.arange(8) < 4)
    assert resampled_tail(first[:, None], first, runs, 16.0, -30.0, 50, 0)[0] == 0.0


def test_the_search_stops_at_its_floor():
    loadings = np.random.default_rng(0).normal(size=(100, 1))
    logarithm, reached = resampled_tail(loadings, np.ones(100), SIGNS, 1e4, -5.0, 1000, 0)
    assert -6.5 < logarithm < -5
    assert logarithm == pytest.approx(stats.chi2.logsf(reached / np.sum(loadings**2), 1), abs=0.6)
