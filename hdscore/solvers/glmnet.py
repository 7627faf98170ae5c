"""The penalised fit through the optional python-glmnet."""

from __future__ import annotations

from typing import Any

import numpy as np

from hdscore import memory
from hdscore.arrays import Array, Mask
from hdscore.design.columns import Columns
from hdscore.exceptions import MissingExtraError, OptionError
from hdscore.families import Binomial, Gaussian
from hdscore.problem import Problem

_PATH = np.array([8.0, 4.0, 2.0, 1.4, 1.0])  # multiples of lam: glmnet needs warm starts


def estimator_for(problem: Problem) -> Any:
    """glmnet's estimator class for the family, or an error that says why there is none."""
    binomial = isinstance(problem.family, Binomial)
    if not (binomial or isinstance(problem.family, Gaussian)):
        raise OptionError(
            f"python-glmnet has the gaussian and binomial families, not {problem.family.name}. "
            "Use solver='native'."
        )
    if binomial and np.ptp(problem.sample.offset) > 0:
        raise OptionError("python-glmnet takes no offset in a logistic fit. Use solver='native'.")
    try:
        import glmnet
    except ImportError as error:
        raise MissingExtraError(
            "solver='glmnet' needs the glmnet extra (hdscore[glmnet]). Install it with: "
            "pip install python-glmnet"
        ) from error
    return glmnet.LogitNet if binomial else glmnet.ElasticNet


def lasso(
    problem: Problem, X: Columns, lam: float, weights: Array, allowed: Mask
) -> tuple[Array, bool]:
    """Coefficients at ``lam * weights``, and whether glmnet reached that level."""
    sample, intercept = problem.sample, problem.intercept
    index = np.flatnonzero(allowed)[int(intercept) :]
    memory.require(
        32 * X.n * len(index), "glmnet's dense copy of the design", "Use solver='native'."
    )
    design, y, row_weights = X.take(index), sample.y - sample.offset, sample.weights
    start = 0.0
    if isinstance(problem.family, Binomial):
        # LogitNet takes classes: each row enters once as a success and once as a failure.
        row_weights = np.concatenate([sample.y * row_weights, (1 - sample.y) * row_weights])
        rows = np.flatnonzero(row_weights)
        design, y, row_weights = design[rows % X.n], (rows < X.n).astype(int), row_weights[rows]
        start = float(sample.offset[0])
        if start and not intercept:
            raise OptionError("python-glmnet takes no offset here. Use solver='native'.")
    estimator = estimator_for(problem)(
        lambda_path=lam * weights[index].mean() * _PATH,  # glmnet rescales weights to mean 1
        standardize=False,
        fit_intercept=intercept,
        n_splits=0,
        tol=1e-14,
        max_iter=10**7,
    )
    estimator.fit(design, y, sample_weight=row_weights, relative_penalties=weights[index])
    coef = np.zeros(X.width)
    coef[index] = estimator.coef_path_[..., -1].ravel()
    if intercept:
        coef[0] = estimator.intercept_path_.ravel()[-1] - start
    return coef, len(estimator.lambda_path_) == len(_PATH)
