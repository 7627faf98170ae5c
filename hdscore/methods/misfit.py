"""Whether the data's residuals look like those of the responses that a calibration draws."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hdscore.core.hessians import Diagonal
from hdscore.helpers.arrays import TINY, Array
from hdscore.methods.replication import Replication

_FEATURES = ("variance", "largest values", "shape", "spread along the columns")
_DRAWS = 100
_POOLED = 10  # of those draws make the distribution that a shape is compared with
_FAR = 3.0  # standard deviations of a feature over the draws


def misfits(replication: Replication) -> list[str]:
    """The features in which the data lie far beyond every draw. No response is fitted.

    A spread that follows the columns counts only where all rows share one estimated variance.
    """
    problem = replication.problem
    draws = (_residuals(replication, replication.response(k)) for k in range(_DRAWS + _POOLED))
    law = np.sort(np.concatenate([next(draws) for _ in range(_POOLED)]))
    drawn = np.array([_features(replication, residuals, law) for residuals in draws])
    # The fit has shrunk the data's residuals, and a simulator that resamples them makes up for it.
    own = _residuals(replication, problem.sample.y)
    grown = np.sqrt(problem.X.n / max(problem.df - len(replication.truth.basis.index), 1.0))
    observed = np.minimum(*(_features(replication, k * own, law) for k in (1.0, grown)))
    thresholds = np.maximum(drawn.max(axis=0), drawn.mean(axis=0) + _FAR * drawn.std(axis=0))
    names = _FEATURES[:-1] if replication.robust or problem.dispersion.fixed else _FEATURES
    return [name for name, far in zip(names, observed > thresholds + 1e-6, strict=False) if far]


def _residuals(replication: Replication, y: Array) -> Array:
    """The Pearson residuals of a response at the truth."""
    problem = replication.problem
    loss = problem.family.bind(replace(problem.sample, y=y))
    rows = problem.family.path(loss, loss.at(replication.truth.point.eta)).start
    return rows.residuals[:, 0] / np.sqrt(np.maximum(rows.curvatures[:, 0], TINY))


def _features(replication: Replication, residuals: Array, law: Array) -> Array:
    """One number for each feature. That of the shape is Cramér and von Mises' distance."""
    from scipy.stats import rankdata

    X, squares = replication.problem.plain.X, residuals**2 + TINY
    below = sum(np.searchsorted(law, residuals, side) for side in ("left", "right")) / 2
    distance = np.linalg.norm(below / len(law) - (rankdata(residuals) - 0.5) / len(residuals))
    ranks = rankdata(squares.reshape(X.n, -1).sum(axis=1)) / X.n  # over any classes
    ranks -= ranks.mean()
    slopes = np.abs([X.tdot(ranks), X.squared_norms(Diagonal(ranks))]).max()
    return np.array([*np.log([squares.mean(), squares.max() / squares.mean()]), distance, slopes])
