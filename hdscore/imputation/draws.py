"""Draws of the holes, which are the missing values, from normal distributions.

:class:`Regressions` draws the variables outside the joint model, by chained equations (van Buuren,
2007). :func:`conditional_steps` draws each row's holes inside it. The compiled kernels allocate
nothing, and take their working memory from the argument ``room``.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from hdscore import constants
from hdscore.numerics.absorbed import Absorbed
from hdscore.numerics.arrays import Array, Index, Mask
from hdscore.numerics.compiled import in_place, in_place_kernel


class Regressions:
    """A regression for each of the ``targets``, which are columns with holes.

    A target's predictors are its ``neighbours``, the earlier columns of its variable, and the
    response. ``variables`` holds the variable of each column. Column ``predictors[k]`` is in the
    regression of target number ``equations[k]``.

    The response enters by its residual, which is right to first order in every family, as these
    effects are too small to be selected. Its slopes have a ridge prior under which all the targets
    together explain half of it. Without one, their chance slopes would give the response away.
    ``ridge`` is that prior's precision.
    """

    def __init__(
        self,
        absent: Mask,
        targets: Index,
        neighbours: sparse.csc_array,
        variables: Index,
        ridge: float,
    ) -> None:
        self.targets, self.ridge = targets, ridge
        self.absent = np.ascontiguousarray(absent[:, targets].T)
        pairs = neighbours[:, targets].tocoo()
        apart = variables[pairs.row] != variables[targets[pairs.col]]
        member = sparse.csr_array((np.ones(len(variables)), (np.arange(len(variables)), variables)))
        kin = (member @ member[targets].T).tocoo()
        earlier = kin.row < targets[kin.col]
        self.predictors = np.append(pairs.row[apart], kin.row[earlier]).astype(np.intp)
        self.equations = np.append(pairs.col[apart], kin.col[earlier])

    def draw(
        self, values: Array, residuals: Array, levels: Absorbed, rng: np.random.Generator
    ) -> None:
        """Draw the targets' holes in the column-major ``values``, in place.

        ``residuals`` are the response's, and the effects of the ``levels`` are the columns' means.
        """
        n, width = values.shape
        count = len(self.targets)
        if not count:
            return
        spread = np.sqrt(np.mean(residuals**2, axis=0)) + 1e-100
        shared = np.vstack([np.ones(n), (residuals / spread).T])  # in every regression
        means = levels.spread(levels.effects(values)) if levels.rank > 1 else np.zeros((1, width))
        columns = np.ascontiguousarray(np.vstack([(values - means).T, shared]))
        equations = np.append(np.repeat(np.arange(count), len(shared)), self.equations)
        predictors = np.append(np.tile(width + np.arange(len(shared)), count), self.predictors)
        sizes = np.bincount(equations)
        observed = ~self.absent @ levels.weights
        df = observed * (1 - (levels.rank - 1) / levels.weights.sum()) - sizes
        df = np.maximum(df, constants.LEAST_REGRESSION_DF)
        regression_draws(
            columns,
            self.absent,
            levels.weights,
            self.targets,
            np.append(0, np.cumsum(sizes)),
            predictors[np.argsort(equations, kind="stable")],
            np.concatenate([np.ones(width), [0.0], np.full(len(shared) - 1, self.ridge)]),
            1 / rng.chisquare(df),
            rng.standard_normal(len(equations) + self.absent.sum()),
            np.empty((sizes.max() + 2, max(n, sizes.max()))),
        )
        values[:, self.targets] = columns[self.targets].T + means[:, self.targets]


@in_place_kernel
def regression_draws(
    columns: Array,
    absent: Mask,
    weights: Array,
    targets: Index,
    starts: Index,
    predictors: Index,
    ridges: Array,
    shrinks: Array,
    noise: Array,
    room: Array,
) -> None:
    """Draw the holes of each target in turn from its Bayesian regression where it is observed.

    ``columns`` has a row for each column of the data, and ``absent`` one for each target. Target t
    has the predictors ``predictors[starts[t]:starts[t + 1]]``. ``ridges`` holds the precision of a
    prior on each column's slope. ``shrinks`` are draws of 1 / χ² on each target's residual degrees
    of freedom, and ``noise`` is standard normal.
    """
    coef, weighted = room[-1], room[-2]
    used = 0  # entries of the noise
    for t in range(len(targets)):
        target, gone = columns[targets[t]], absent[t]
        chosen = predictors[starts[t] : starts[t + 1]]
        size = len(chosen)
        left = 0.0  # the residual sum of squares
        for i in range(len(target)):
            left += 0.0 if gone[i] else weights[i] * target[i] ** 2
        for a in range(size):
            column, total = columns[chosen[a]], 0.0
            for i in range(len(target)):
                weighted[i] = 0.0 if gone[i] else weights[i] * column[i]
                total += weighted[i] * target[i]
            coef[a] = total
            for b in range(a + 1):
                earlier, total = columns[chosen[b]], 0.0
                for i in range(len(target)):
                    total += weighted[i] * earlier[i]
                room[a, b] = total
            room[a, a] += ridges[chosen[a]]
        _cholesky(room, size)
        _forward(room, coef, size)
        for a in range(size):
            left -= coef[a] ** 2
        spread = np.sqrt(max(left, 0.0) * shrinks[t])
        for a in range(size):
            coef[a] += spread * noise[used + a]
        _backward(room, coef, size)
        used += size
        for i in range(len(target)):
            if gone[i]:
                total = spread * noise[used]
                for a in range(size):
                    total += coef[a] * columns[chosen[a], i]
                target[i] = total
                used += 1


@in_place_kernel
def conditional_steps(
    precision: Array,
    slopes: Array,
    bends: Array,
    starts: Index,
    places: Index,
    steps: Array,
    room: Array,
) -> None:
    """Turn standard normal ``steps`` (candidates × holes) into moves to draws of the holes.

    Row i has its holes in the columns ``places[starts[i]:starts[i + 1]]``. Its values are normal
    with this ``precision``, plus the outer product of its row of ``bends`` if there are any.
    ``slopes`` holds the gradient of minus their log density.
    """
    shift = room[-1]
    for i in range(len(starts) - 1):
        first, size = starts[i], starts[i + 1] - starts[i]
        for a in range(size):
            shift[a] = slopes[i, places[first + a]]
            for b in range(a + 1):
                room[a, b] = precision[places[first + a], places[first + b]]
            if len(bends) > 0:
                for b in range(a + 1):
                    room[a, b] += bends[i, places[first + a]] * bends[i, places[first + b]]
        _cholesky(room, size)
        _forward(room, shift, size)
        for candidate in range(len(steps)):
            step = steps[candidate, first : first + size]
            for a in range(size):
                step[a] -= shift[a]
            _backward(room, step, size)


@in_place
def _cholesky(matrix: Array, size: int) -> None:
    """Overwrite the lower triangle of the leading block with L, where LLᵀ is the block."""
    for i in range(size):
        floor = 1e-13 * matrix[i, i]
        for j in range(i + 1):
            total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = np.sqrt(max(total, floor)) if i == j else total / matrix[j, j]


@in_place
def _forward(lower: Array, vector: Array, size: int) -> None:
    """Overwrite the vector with L⁻¹ times it, where L is the leading block of ``lower``."""
    for i in range(size):
        total = vector[i]
        for k in range(i):
            total -= lower[i, k] * vector[k]
        vector[i] = total / lower[i, i]


@in_place
def _backward(lower: Array, vector: Array, size: int) -> None:
    """Overwrite the vector with L⁻ᵀ times it, where L is the leading block of ``lower``."""
    for i in range(size - 1, -1, -1):
        vector[i] /= lower[i, i]
        for k in range(i):
            vector[k] -= lower[i, k] * vector[i]
