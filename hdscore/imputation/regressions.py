"""Chained equations for the variables outside the joint model (van Buuren, 2007)."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from hdscore.core.absorbed import Absorbed
from hdscore.helpers.arrays import Array, Index, Mask
from hdscore.imputation import kernels


class Regressions:
    """Each of the ``targets`` on its neighbours, on earlier columns of its variable and on y.

    The response enters by its residual, which is right to first order in every family, as these
    effects are too small to be selected. Its slopes have a ridge prior under which all the targets
    together explain half of it. Without one, their chance slopes would give the response away.
    """

    def __init__(
        self, absent: Mask, targets: Index, neighbours: sparse.csc_array, variables: Index
    ) -> None:
        self.targets, self.absent = targets, np.ascontiguousarray(absent[:, targets].T)
        pairs = neighbours[:, targets].tocoo()
        apart = variables[pairs.row] != variables[targets[pairs.col]]
        member = sparse.csr_array((np.ones(len(variables)), (np.arange(len(variables)), variables)))
        kin = (member @ member[targets].T).tocoo()
        earlier = kin.row < targets[kin.col]
        self.columns = np.append(pairs.row[apart], kin.row[earlier]).astype(np.intp)
        self.owners = np.append(pairs.col[apart], kin.col[earlier])

    def draw(
        self, values: Array, residuals: Array, levels: Absorbed, rng: np.random.Generator
    ) -> None:
        """Draw the targets' holes in the column-major ``values``, in place."""
        (n, width), count = values.shape, len(self.targets)
        if not count:
            return
        spread = np.sqrt(np.mean(residuals**2, axis=0)) + 1e-100
        shared = np.vstack([np.ones(n), (residuals / spread).T])
        means = levels.spread(levels.effects(values)) if levels.rank > 1 else np.zeros((1, width))
        columns = np.ascontiguousarray(np.vstack([(values - means).T, shared]))
        owners = np.append(np.repeat(np.arange(count), len(shared)), self.owners)
        predictors = np.append(np.tile(width + np.arange(len(shared)), count), self.columns)
        sizes = np.bincount(owners)
        observed = ~self.absent @ levels.weights
        df = np.maximum(observed * (1 - (levels.rank - 1) / levels.weights.sum()) - sizes, 3.0)
        kernels.regression_draws(
            columns,
            self.absent,
            levels.weights,
            self.targets,
            np.append(0, np.cumsum(sizes)),
            predictors[np.argsort(owners, kind="stable")],
            np.concatenate([np.ones(width), [0.0], np.full(len(shared) - 1, count)]),
            1 / rng.chisquare(df),
            rng.standard_normal(len(owners) + self.absent.sum()),
            np.empty((sizes.max() + 2, max(n, sizes.max()))),
        )
        values[:, self.targets] = columns[self.targets].T + means[:, self.targets]
