"""Unmeasured batches that go with the target, as by Wang, Zhao, Hastie and Owen (2017).

Each outcome is y = θx + γᵀu + noise, for the target x and some hidden factors u = αx + w. The
residuals of the outcomes show w and the loadings γ, but not α. An outcome's plain estimate is
θ + γᵀα, so if most outcomes have θ = 0, a robust regression of the estimates on the loadings finds
α. The factors u then join the controls, which also widens every interval as their method does.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from hdscore import constants
from hdscore.numerics import distributions
from hdscore.numerics.arrays import TINY, Array, row_dots
from hdscore.outcomes.moderation import fit_prior
from hdscore.outcomes.shared import Shared

_SCALINGS = 4  # rounds of principal components, each on the scale of the last one's noise
_ROBUST_STEPS = 25  # with Huber's weights, and as many again with the bisquare's


def most_factors(shared: Shared, outcomes: int) -> int:
    """The number of factors that the rows and so many outcomes can bear."""
    return max(min(shared.df - 1, outcomes // constants.OUTCOMES_PER_FACTOR), 0)


class Hidden(NamedTuple):
    """The ``factors``, as count × n, and the ``excess`` by which variances are to be multiplied."""

    factors: Array
    excess: float = 1.0
    capped: bool = False  # the residuals showed more factors than may be taken


def hidden_factors(shared: Shared, pilot: Array, given: int | None) -> Hidden:
    """The factors in the ``pilot``'s outcomes, whose number is ``given`` or is chosen here."""
    directions, df = shared.directions, shared.df
    estimates = pilot @ directions.T
    residuals = pilot - estimates @ directions
    squares = row_dots(residuals, residuals)
    noise = squares / df
    # Parallel analysis, with the largest eigenvalue of noise in place of its permutations.
    edge = constants.HIDDEN_EIGENVALUE * (1 + np.sqrt(df / len(pilot))) ** 2
    most = max(int(df * constants.MOST_HIDDEN_SHARE), min(df // 2, constants.FEW_HIDDEN))
    most = min(most, most_factors(shared, len(pilot)))
    for _ in range(_SCALINGS):
        values, factors = _components(residuals / np.sqrt(noise)[:, None])
        if not (count := min(int(np.sum(values > edge)), most) if given is None else given):
            return Hidden(factors[:0])
        loadings = residuals @ factors[:count].T
        left = np.maximum(squares - row_dots(loadings, loadings), 1e-6 * squares)
        left_df = np.full(len(left), df - count)
        noise = fit_prior(left / left_df, left_df, None).posterior(left, left_df)
    scale = np.sqrt(noise)[:, None]
    slopes = _robust_slopes(loadings / scale, estimates / scale)
    excess = _excess(values[:df], count) if count + 1 < df <= len(values) else 1.0
    # A batch that the target all but equals hides from the residuals, and widens the statistics.
    whitening = distributions.whitening(np.eye(len(directions)) + slopes.T @ slopes)
    forms = np.sum(((estimates - loadings @ slopes) / scale @ whitening) ** 2, axis=1)
    middle = np.quantile(forms, (1 - constants.RESPONDING_SHARE) / 2)
    excess = max(excess, float(middle / special.chdtri(len(directions), 0.5)))
    capped = given is None and np.sum(values > edge) > count
    return Hidden(factors[:count] + slopes @ directions, excess, bool(capped))


def _excess(values: Array, count: int) -> float:
    """How much more of the outcomes the factors leave along the target than in the residuals.

    The factors are fitted to the residuals, and real outcomes have more of them than few rows can
    show. So a typical direction of the residuals, whose eigenvalues are the ``values``, is held
    out and treated as a target without effects. This is the mean of its squared statistics.
    """
    held = np.full(len(values), len(values) ** -0.5)
    others = linalg.null_space(held[None])
    rest, axes = np.linalg.eigh((others.T * values) @ others)
    products = (held * values) @ others @ axes[:, -count:]
    slopes = products / rest[-count:]
    expected = rest[:-count].mean() * (1 + slopes @ slopes)
    return max(float((values.mean() - products @ slopes) / expected), 1.0)


def _components(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues of the mean outer product of the rows, largest first, and their vectors."""
    count, n = matrix.shape
    if n <= count:
        values, vectors = np.linalg.eigh(matrix.T @ matrix / count)
        return values[::-1], vectors.T[::-1]
    values, vectors = np.linalg.eigh(matrix @ matrix.T / count)
    vectors = vectors.T[::-1] @ matrix
    return values[::-1], vectors / np.sqrt(row_dots(vectors, vectors) + TINY)[:, None]


def _robust_slopes(loadings: Array, estimates: Array) -> Array:
    """The slopes of the estimates on the loadings, to which real effects are outliers."""
    q, weights = estimates.shape[1], np.ones(len(loadings))
    typical = np.sqrt(special.chdtri(q, 0.5))
    for step in range(2 * _ROBUST_STEPS):
        weighted = loadings.T * weights
        slopes = np.linalg.lstsq(weighted @ loadings, weighted @ estimates, rcond=None)[0]
        sizes = np.linalg.norm(estimates - loadings @ slopes, axis=1)
        sizes /= np.median(sizes) / typical + TINY
        if step < _ROBUST_STEPS:
            weights = 1 / np.maximum(sizes / (constants.HIDDEN_HUBER * np.sqrt(q)), 1.0)
        else:
            weights = np.maximum(1 - sizes**2 / (constants.HIDDEN_BISQUARE**2 + q - 1), 0.0) ** 2
    return slopes
