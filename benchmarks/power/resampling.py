"""The resampling tests that the default is judged by. They use nothing of the package.

Each fits the model with the target's coefficient held at its null value, and works on the linear
model that the last step of that fit solves. For least squares this is the usual restricted
bootstrap of the t statistic, and for a GLM it is the linearised one of the score.

| Covariance | Test |
|---|---|
| nonrobust | Freedman and Lane's permutation of the null residuals |
| HC, cluster | The wild bootstrap by row or by cluster |
| two-way | The same by the way with fewer clusters, with the two-way variance in the statistic |
| HAC, Driscoll-Kraay | The dependent wild bootstrap, with Bartlett's autocorrelations |
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse, special

from benchmarks.power.designs import Design, Rng

RESAMPLES = 399
_WEBB = np.sqrt([0.5, 1.0, 1.5]) * np.array([[-1], [1]])
_FEW_CLUSTERS = 12  # up to which Webb's six weights take the place of the two signs


def pvalue(design: Design, y: np.ndarray, null: float, rng: Rng) -> float:
    """The two-sided p-value for the target's coefficient being ``null``."""
    roots, e = _null_fit(design, y, null)
    controls = np.linalg.qr(roots[:, None] * design.controls)[0]
    r = roots * design.X[:, 0]
    r -= controls @ (controls.T @ r)
    r /= np.linalg.norm(r)
    basis = np.column_stack([r, controls])
    if design.covariance == "nonrobust":
        drawn = np.column_stack([e, rng.permuted(np.tile(e, (RESAMPLES, 1)), axis=1).T])
        fitted = basis.T @ drawn
        squares = fitted[0] ** 2 / (e @ e - np.sum(fitted[1:] ** 2, axis=0))
    else:
        weights, variances = _scheme(design, rng)
        drawn = e[:, None] * np.column_stack([np.ones(len(e)), weights])
        fitted = basis.T @ drawn
        if design.covariance == "HC":  # HC3
            r = r / np.maximum(1 - np.sum(basis**2, axis=1), 1e-8)
        squares = fitted[0] ** 2 / variances(r[:, None] * (drawn - basis @ fitted))
    return float(np.mean(squares >= squares[0] * (1 - 1e-9)))


def _null_fit(design: Design, y: np.ndarray, null: float) -> tuple[np.ndarray, np.ndarray]:
    """The roots of the working weights and the Pearson residuals, by reweighted least squares."""
    Z, offset = design.controls, null * design.X[:, 0]
    if design.family == "gaussian":
        return np.ones(len(y)), y - offset - Z @ np.linalg.lstsq(Z, y - offset, rcond=None)[0]
    binary = design.family == "binomial"
    mean = (y + y.mean()) / 2
    eta = special.logit(mean) if binary else np.log(mean)
    for _ in range(15):
        variance = mean * (1 - mean) if binary else mean
        weighted = Z.T * variance
        working = eta - offset + (y - mean) / variance
        last, eta = (
            eta,
            offset + Z @ np.linalg.lstsq(weighted @ Z, weighted @ working, rcond=None)[0],
        )
        eta = np.clip(eta, -25, 25)
        mean = special.expit(eta) if binary else np.exp(eta)
        if np.abs(eta - last).max() < 1e-6:
            break
    roots = np.sqrt(mean * (1 - mean) if binary else mean)
    return roots, (y - mean) / roots


def _scheme(design: Design, rng: Rng) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """The weights of the rows in each resample, and the variance of a sum of rows' scores."""
    if design.covariance in ("HAC", "Driscoll-Kraay"):
        periods, width = design.periods, design.lags + 1
        steps = np.arange(periods.max() + 1)
        starts = np.arange(1 - width, len(steps))
        windows = sparse.csr_array(
            1.0 * (abs(steps - starts[:, None] - (width - 1) / 2) < width / 2)
        )
        windows = windows @ _summing(periods)
        weights = windows.T @ rng.choice([-1.0, 1.0], (len(starts), RESAMPLES))
        return weights / np.sqrt(width), lambda scores: _squares(windows @ scores)
    ways = sorted((codes.to_numpy() for _, codes in design.roles.items()), key=np.max)
    units = ways[0] if ways else np.arange(len(design.X))
    count = units.max() + 1
    values = _WEBB.ravel() if count <= _FEW_CLUSTERS else [-1.0, 1.0]
    weights = rng.choice(values, (count, RESAMPLES))[units]
    if len(ways) < 2:
        return weights, lambda scores: _squares(_summing(units) @ scores)
    cells = np.unique(ways[0] * len(units) + ways[1], return_inverse=True)[1]

    def two_way(scores: np.ndarray) -> np.ndarray:
        first, second, both = (_squares(_summing(codes) @ scores) for codes in (*ways, cells))
        return np.maximum(first + second - both, np.maximum(first, second))

    return weights, two_way


def _summing(codes: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))


def _squares(sums: np.ndarray) -> np.ndarray:
    return np.maximum(np.sum(sums**2, axis=0), 1e-300)
