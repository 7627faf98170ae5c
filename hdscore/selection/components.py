"""The dominant principal components of the design, by Lanczos iteration."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from hdscore import constants
from hdscore.helpers.arrays import Array
from hdscore.optimisers.newton import diverging, solution_at
from hdscore.problem import Problem

_LEAST_STEPS = 7  # enough to show an eigenvalue at twice the edge of the noise
_MOST_STEPS = 200
_ACCURACY = 1e-9


def eigenvalue_threshold(problem: Problem) -> float:
    """2 (1 + √(d/n))², for the number n of rows that are in effect independent."""
    strata = problem.sample.strata  # each takes a row, which matched sets have been charged
    n = problem.df - (0 if strata is None or problem.absorbed_df else strata.max())
    n = max(n, 1) / problem.design_effects()[0]
    return float(constants.COMPONENT_EIGENVALUE * (1 + np.sqrt(problem.candidates / n)) ** 2)


def dominant_loadings(problem: Problem) -> Array:
    """The loadings (d x f) of the components whose eigenvalue is above 2 (1 + √(d/n))².

    That is twice the largest eigenvalue of independent columns. As the eigenvalues sum to d, fewer
    than n/2 pass. Each component has variance 1, and joins the lasso as in the factor-adjusted
    selection of Fan, Ke and Wang (2020). A Lanczos step costs two passes over the data.
    """
    if problem.has_classes:
        return np.kron(dominant_loadings(problem.plain), np.eye(problem.X.per_column))
    X, coding = problem.X, problem.coding(problem.usable)
    threshold = eigenvalue_threshold(problem)
    if problem.candidates <= threshold:
        return np.empty((X.d, 0))
    share = problem.sample.weights / problem.sample.weights.sum()
    vector = coding.gather(np.random.default_rng(0).standard_normal(X.d))
    vectors = np.empty((_LEAST_STEPS, coding.size))
    diagonal, beside = np.zeros(_MOST_STEPS), np.zeros(_MOST_STEPS)
    for size in range(1, _MOST_STEPS + 1):
        if size > len(vectors):
            vectors = np.concatenate([vectors, np.empty_like(vectors)])
        vectors[size - 1] = vector / np.linalg.norm(vector)
        found = vectors[:size]
        vector = coding.gather(X.tdot(share * X.times(coding.spread(found[-1]))))
        diagonal[size - 1] = found[-1] @ vector
        for _ in range(2):
            vector = vector - (found @ vector) @ found
        beside[size - 1] = length = np.linalg.norm(vector)
        exhausted = length <= 1e-10 * threshold or size == _MOST_STEPS
        if exhausted or (size >= _LEAST_STEPS and size % 3 == 1):
            values, turn, _ = lapack.dstev(diagonal[:size], beside[: max(size - 1, 1)])
            values, turn = values[::-1], turn[:, ::-1]
            errors = length * np.abs(turn[-1])
            count = int(np.sum(values > threshold))
            if exhausted or (
                np.all(errors[:count] <= _ACCURACY * values[:count])
                and count < size
                and (values[count] > threshold or values[count] + 3 * errors[count] < threshold)
            ):
                break
    return coding.spread(found.T @ turn[:, :count]) / np.sqrt(values[:count])


def separate(problem: Problem, loadings: Array) -> bool:
    """Whether the components separate the outcomes, which would leave nothing to select by."""
    X = problem.X.extended(loadings)
    free = np.append(np.flatnonzero(problem.forced), np.arange(X.d, X.width))
    if X.width == X.d or len(free) >= problem.df:
        return False
    start = solution_at(X, free, np.zeros(X.width), problem.loss.at(np.zeros(X.n)))
    return bool(np.any(diverging(problem, X, start) >= X.d))
