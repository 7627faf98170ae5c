"""The peers' tables of p-values and 95% intervals, through one signature."""

from __future__ import annotations

import importlib.util

import numpy as np
from scipy.special import ndtr

from benchmarks.sets import susie

Table = tuple[np.ndarray, np.ndarray]  # p-values, and bounds with a row for each column


def installed(peer: str) -> bool:
    """Whether the package of this name is there, in R or in Python."""
    if " and " in peer:
        return all(map(installed, peer.split(" and ")))
    if peer in ("susieR", "survey", "glmnet"):
        return susie.installed(peer)
    return importlib.util.find_spec(peer) is not None


def hidimstat(X: np.ndarray, y: np.ndarray, n_jobs: int = 1, tuned: bool = False) -> Table:
    """DesparsifiedLasso at its defaults, or with the nodewise penalty at √(log d / n)."""
    from hidimstat import DesparsifiedLasso
    from sklearn.linear_model import Lasso

    nodewise = None
    if tuned:
        nodewise = Lasso(alpha=np.sqrt(np.log(X.shape[1]) / len(X)) * X.var(axis=0).mean())
    model = DesparsifiedLasso(model_x=nodewise, n_jobs=n_jobs).fit(X, y)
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


def doubleml(X: np.ndarray, treatment: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """The p-value and standard error of the partially linear model, with cross-validated lassos."""
    from doubleml import DoubleMLData, DoubleMLPLR
    from sklearn.linear_model import LassoCV

    np.random.seed(0)  # it draws its five folds from numpy's global generator
    learner = LassoCV(cv=3, alphas=20, eps=0.02)
    data = DoubleMLData.from_arrays((X - X.mean(axis=0)) / X.std(axis=0), y, treatment)
    model = DoubleMLPLR(data, learner, learner).fit()
    return float(model.pval[0]), float(model.se[0])


def lassos() -> tuple[object, object]:
    """Cross-validated linear and logistic lassos, for DoubleML, whose folds this seeds too."""
    from sklearn.linear_model import LassoCV, LogisticRegressionCV

    np.random.seed(0)
    outcome = LassoCV(cv=3, alphas=20, eps=0.02)
    propensity = LogisticRegressionCV(
        Cs=np.geomspace(0.01, 0.3, 8),
        cv=3,
        l1_ratios=(1,),
        solver="liblinear",
        scoring="neg_log_loss",
        use_legacy_attributes=False,
    )
    return outcome, propensity


def doubleml_ate(X: np.ndarray, treatment: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The interval of the average effect, with cross-validated linear and logistic lassos."""
    from doubleml import DoubleMLData, DoubleMLIRM

    data = DoubleMLData.from_arrays((X - X.mean(axis=0)) / X.std(axis=0), y, treatment)
    return DoubleMLIRM(data, *lassos()).fit().confint().to_numpy()[0]
