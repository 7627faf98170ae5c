"""The peers' tables of p-values and 95% intervals, through one signature."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

Table = tuple[np.ndarray, np.ndarray]  # p-values, and bounds with a row for each column


def hidimstat(X: np.ndarray, y: np.ndarray, n_jobs: int = 1, tuned: bool = False) -> Table:
    """DesparsifiedLasso at its defaults, or with the nodewise penalty at √(log d / n)."""
    from hidimstat import DesparsifiedLasso

    options = {}
    if tuned:
        # Its level is a fraction of each column's largest correlation with another.
        correlations = np.abs(np.corrcoef(X.T) - np.eye(X.shape[1])).max(axis=0)
        level = np.sqrt(np.log(X.shape[1]) / len(X))
        options["alpha_max_fraction"] = min(level / np.median(correlations), 0.9)
    model = DesparsifiedLasso(n_jobs=n_jobs, **options).fit(X, y)
    model.importance(X, y)
    return model.pvalues_, np.column_stack(
        [model.confidence_bound_min_, model.confidence_bound_max_]
    )


def econml(X: np.ndarray, y: np.ndarray, n_jobs: int = 1) -> Table:
    """DebiasedLasso at its defaults."""
    from econml.sklearn_extensions.linear_model import DebiasedLasso

    model = DebiasedLasso(n_jobs=n_jobs, random_state=0).fit(X, y)
    pvalues = 2 * ndtr(-np.abs(model.coef_ / model.coef_stderr_))
    return pvalues, np.column_stack(model.coef__interval(0.05))
