"""How alike the two arms are, before the weighting and after it."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hdscore import constants
from hdscore.core.hessians import Diagonal
from hdscore.helpers.arrays import TINY, Array
from hdscore.preparation.prepared import Prepared
from hdscore.treatment.doubly_robust import DoublyRobust


def effective_sizes(fit: DoublyRobust) -> pd.DataFrame:
    """Each arm's observations, and the number of equally weighted ones that they are worth."""
    counts, rows = fit.problem.sample.counts, []
    for arm in (0, 1):
        weights = fit.arm_weights(arm)[0]
        rows.append([counts @ (weights > 0), weights.sum() ** 2 / np.sum(weights**2 / counts)])
    return pd.DataFrame(rows, pd.Index([0, 1], name=fit.question.assignment), ["rows", "effective"])


def balance(prepared: Prepared, fit: DoublyRobust) -> pd.DataFrame:
    """Each control's difference of means, over the root of the arms' mean variance."""
    X, scaling, assigned = prepared.X, prepared.scaling, fit.question.assigned

    def shares(weights: Array) -> Array:
        return weights / weights.sum()

    plain = [shares(fit.weights * rows) for rows in (~assigned, assigned)]
    variances = sum(X.squared_norms(Diagonal(own)) - X.tdot(own) ** 2 for own in plain) / 2
    weighted = [shares(fit.arm_weights(arm)[0]) for arm in (0, 1)]
    spreads = np.sqrt(np.maximum(variances, TINY))
    table = {k: X.tdot(w[1] - w[0]) / spreads for k, w in (("before", plain), ("after", weighted))}
    frame = pd.DataFrame(table, prepared.design.names)
    frame["selected"] = np.isin(np.arange(X.d), fit.controls)
    return frame[~(fit.question.barred | scaling.constant | scaling.intercepts)]


def extreme_share(fit: DoublyRobust) -> float:
    """The share of the population whose like is seldom seen in an arm that the estimand needs."""
    chances, least = fit.propensity.means, constants.EXTREME_PROPENSITY
    extreme = (chances > 1 - least) | ((chances < least) & (fit.question.estimand != "att"))
    return float(fit.population @ extreme / fit.population.sum())
