"""The sampler against the exact posterior, which a few candidates allow."""

import itertools

import numpy as np
import pytest
from scipy.special import betaln, expit, gammaln, logsumexp

from hdscore import constants
from hdscore.inference import confounder_sampler as sampler
from hdscore.inference.confounder_regressions import Equations

ROWS = 1e9  # so many that both noise variances are 1
BLOCKS = np.array([0, 0, 1])
CORRELATIONS = np.array(
    [[[1, 0.6, 0.1], [0.6, 1, 0], [0.1, 0, 1]], [[1, 0.5, -0.2], [0.5, 1, 0], [-0.2, 0, 1]]]
)
SLOPES = np.array([0.3, -0.2, 0.4])


def equations(scores):
    parts = np.array(scores, float), CORRELATIONS.astype(np.float32), np.full(2, ROWS)
    return Equations(np.arange(3), 1.0, *parts, SLOPES[:, None], BLOCKS, 1.0, 1.0)


def log_prior(labels, weights):
    """Dirichlet-multinomial for the slabs, times beta-binomial for the blocks."""
    counts = np.bincount([k for k in labels if k >= 0], minlength=len(weights))
    slabs = gammaln(weights + counts).sum() - gammaln(weights.sum() + counts.sum())
    share, evenness = expit(np.linspace(-9, 2.5, 64)), np.array(constants.BLOCK_EVENNESS)[:, None]
    a, b = evenness * share, evenness * (1 - share)
    grid = weights.sum() * np.log(share) + np.log(1 - share)
    for block in (0, 1):
        present = np.array(labels)[block == BLOCKS] >= 0
        grid = grid + betaln(a + present.sum(), b + (~present).sum()) - betaln(a, b)
    return slabs + logsumexp(grid)


def exact(scores):
    """The mean and variance of the bias, and the probabilities, over every assignment to slabs."""
    (first, shared, second), weights = sampler.slabs()
    first, shared, second = (np.append(entries, 0.0) for entries in (first, shared, second))
    gram = np.block([[CORRELATIONS[0], np.zeros((3, 3))], [np.zeros((3, 3)), CORRELATIONS[1]]])
    scores, slopes, rows = np.ravel(scores), np.append(np.zeros(3), SLOPES), []
    for labels in itertools.product(range(-1, len(weights)), repeat=3):
        a, b, c = (np.diag(entries[list(labels)]) for entries in (first, shared, second))
        prior = np.block([[a, b], [b, c]])
        covariance = np.linalg.solve(np.eye(6) + prior @ gram, prior)
        evidence = scores @ covariance @ scores - np.linalg.slogdet(np.eye(6) + prior @ gram)[1]
        mean = slopes @ covariance @ scores
        moments = mean, mean**2 + slopes @ covariance @ slopes, *(c.diagonal() > 0)
        rows.append([evidence / 2 + log_prior(labels, weights), *moments])
    logs, *moments = np.transpose(rows)
    mean, square, *probabilities = moments @ np.exp(logs - logsumexp(logs))
    return mean, square - mean**2, probabilities


@pytest.mark.thorough
@pytest.mark.parametrize("scores", [[[2.8, 1.0, 2.5], [2.6, -0.5, 2.2]], [[0.5, 3, 0], [1, 0, -3]]])
def test_the_sampler_finds_the_exact_posterior(scores):
    mean, variance, probabilities = exact(scores)
    chain, sweeps = sampler.Chain(equations(scores), seed=0), 200_000
    drawn = np.concatenate([chain.run(1000)[:, 0] for _ in range(sweeps // 1000)])
    error = drawn.reshape(50, -1).mean(axis=1).std() / np.sqrt(50)
    assert abs(drawn.mean() - mean) < 4 * error < 0.02
    assert drawn.var() == pytest.approx(variance, rel=0.02)
    assert chain.state.matters / sweeps == pytest.approx(probabilities, abs=0.01)


def test_the_chain_runs_longer_for_a_smaller_monte_carlo_error(monkeypatch):
    given = equations([[2.8, 1.0, 2.5], [2.6, -0.5, 2.2]]), np.zeros(1), np.full(1, 0.1), 1.0

    def spread(error):
        monkeypatch.setattr(constants, "MONTE_CARLO_ERROR", error)
        found = [sampler.average(*given, seed, False) for seed in range(20)]
        return np.std([bias.mean / bias.widened(given[2]) for bias in found])

    assert spread(0.01) < 0.015 < spread(1.0)


@pytest.mark.parametrize(("variance", "factor"), [(0.1, 0.4), (0.5, 0.4), (1.125, 1.7), (9, 3)])
def test_the_variance_of_the_bias_counts_for_more_the_larger_it_is(variance, factor):
    bias = sampler.Bias(np.zeros(1), np.full(1, variance), np.ones(1), np.empty(0))
    assert bias.widened(np.ones(1))[0] ** 2 == pytest.approx(1 + factor * variance)


def test_a_standard_error_never_shrinks():
    bias = sampler.Bias(np.zeros(1), np.full(1, 0.1), np.full(1, 0.5), np.empty(0))
    assert bias.widened(np.full(1, 2.0)) == 2.0
