"""The ridge fit of a target against a plain transcription of its likelihood."""

import numpy as np
import pytest
from scipy import linalg

import hdscore
from hdscore.projection.ridge import RidgeControlled


@pytest.mark.parametrize("count", [1, 100])
@pytest.mark.parametrize("d", [30, 120])
@pytest.mark.parametrize("forced", [None, "x1"])
def test_evidence_and_prediction(d, forced, count):
    rng, n = np.random.default_rng(0), 70
    X = rng.normal(size=(n, d))
    X[:, 0] += 0.15 * X[:, 2:].sum(axis=1) + 3 * X[:, 1]
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    analysis = hdscore.Model(rng.normal(size=n), X).fit("x1", unpenalized=forced)._analysis
    problem = analysis.problem
    job = RidgeControlled(problem, analysis.fit, problem.usable, count, None, False, 0.0)
    strong = job.strong.solved(np.array([1]))
    assert strong.state.slots[0, : strong.state.counts[0]].tolist() == [1, 2]
    found = job.ridge.predict(strong)

    contrasts = linalg.null_space(np.c_[np.ones(n), X[:, 1]].T)
    x, Z = contrasts.T @ X[:, 0], contrasts.T @ X[:, 2:] / job.ridge.scale

    def variance(tau):
        return np.eye(n - 2) + tau * Z @ Z.T

    def twice(tau):
        V = variance(tau)
        return -np.linalg.slogdet(V)[1] - (n - 2) * np.log(x @ np.linalg.solve(V, x))

    grid = job.ridge.grid
    fits = np.array([twice(tau) for tau in grid])
    assert found.likelihood_ratio[0] == pytest.approx(fits.max() - twice(0), abs=1e-6)
    chances = np.exp((fits - fits.max()) / 2) * grid / (1 + grid) ** 2
    share = np.average(grid / (1 + grid), weights=chances)
    omega = Z.T @ np.linalg.solve(variance(share / (1 - share)), x)
    control = job.ridge.controls(found, np.array([1]), np.array([0]))[0][:, 0]
    assert np.corrcoef(Z @ omega, contrasts.T @ control)[0, 1] == pytest.approx(1, abs=1e-9)
