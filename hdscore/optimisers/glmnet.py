"""The penalised fit through the optional python-glmnet."""

from __future__ import annotations

from typing import Any

import numpy as np

from hdscore.exceptions import MissingExtraError
from hdscore.helpers import memory
from hdscore.helpers.arrays import Array, Mask
from hdscore.losses.loss import Point
from hdscore.optimisers.descent import Descent
from hdscore.optimisers.engines import Native
from hdscore.optimisers.penalties import Penalty
from hdscore.problem import Problem

_PATH = np.array([8.0, 4.0, 2.0, 1.4, 1.0])  # multiples of lam: glmnet needs warm starts


class Glmnet(Native):
    """Hands the lasso to glmnet, which needs at least one penalised column."""

    def check(self, problem: Problem) -> None:
        problem.family.for_glmnet(problem.sample, problem.intercept >= 0)
        _package()

    def solve(
        self, problem: Problem, descent: Descent, allowed: Mask, lam: float, penalty: Penalty
    ) -> tuple[Array, Point, bool]:
        X, weights, intercept = descent.X, descent.weights, problem.intercept >= 0
        if not weights[allowed].any():
            return super().solve(problem, descent, allowed, lam, penalty)
        index = np.setdiff1d(np.flatnonzero(allowed), problem.intercept)
        memory.require(
            32 * X.n * len(index), "glmnet's dense copy of the design", "Use solver='native'."
        )
        form = problem.family.for_glmnet(problem.sample, intercept)
        estimator = getattr(_package(), form.estimator)(
            lambda_path=lam * weights[index].mean() * _PATH,  # glmnet rescales weights to mean 1
            standardize=False,
            fit_intercept=intercept,
            n_splits=0,
            tol=1e-14,
            max_iter=10**7,
        )
        design = X.take(index)[form.rows]
        estimator.fit(design, form.y, sample_weight=form.weights, relative_penalties=weights[index])
        coef = np.zeros(X.width)
        coef[index] = estimator.coef_path_[..., -1].ravel()
        if intercept:
            coef[problem.intercept] = estimator.intercept_path_.ravel()[-1] - form.start
        return coef, problem.loss.at(X.times(coef)), len(estimator.lambda_path_) == len(_PATH)


def _package() -> Any:
    try:
        import glmnet
    except ImportError as error:
        raise MissingExtraError(
            "solver='glmnet' needs the glmnet extra (hdscore[glmnet]). Install it with: "
            "pip install python-glmnet"
        ) from error
    return glmnet
