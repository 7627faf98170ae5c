"""How much heavier than Student's the tails are, as permutations of the target show over outcomes.

With few rows, an outcome's own residuals cannot show that it is skewed, and so it gets no
correction of its own. Thousands of such outcomes together do show it. The target is permuted, and
the largest statistic among them is found each time. If it is larger than t allows, the degrees of
freedom of every test are lowered until it is not.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from hdscore import constants
from hdscore.numerics.arrays import TINY, Array, row_dots
from hdscore.numerics.cgf import not_normal
from hdscore.outcomes.moderation import Prior, fit_prior
from hdscore.outcomes.shared import Shared
from hdscore.outcomes.tails import form_pvalues

_GRID = 200  # degrees of freedom, between which the tail is interpolated
_ALIKE = 0.8  # the share of the target that a permutation must not keep


def added_tail(shared: Shared, pilot: Array, moderate: bool, levels: Array | None) -> float:
    """What to add to the reciprocal of each test's degrees of freedom.

    The ``pilot`` has what the controls leave of some outcomes under the null. If their variances
    are to be moderated, any trend is in their ``levels``.
    """
    directions, df, n = shared.directions, shared.df, len(shared.root)
    plain = np.flatnonzero(not_normal(pilot.T, np.ones(n)) < 0.5)
    if len(plain) < constants.FEWEST_PERMUTED:
        return 0.0
    q, totals, scores = len(directions), row_dots(pilot, pilot), pilot @ directions.T
    prior = Prior(0.0, np.ones(len(pilot)))
    if moderate:
        prior = fit_prior((totals - row_dots(scores, scores)) / df, np.full(len(pilot), df), levels)
    if not len(permuted := _permuted(shared, np.cos(np.arange(len(pilot))) @ pilot**2)):
        return 0.0
    # The statistic rises with the share of this sum of squares that the target explains.
    weight = min(prior.df, len(pilot) * df)
    sums = weight * prior.variance[plain] + totals[plain]
    scaled = pilot[plain] / np.sqrt(sums)[:, None]
    shares = sum((permuted[:, k] @ scaled.T) ** 2 for k in range(q))
    # Few rows have few permutations, so their quantile is lowered by its standard error.
    largest, rate = np.unique(np.max(shares, axis=1).round(12)), constants.PERMUTED_CHANCE
    margin = np.sqrt(rate * (1 - rate) / len(largest))
    share = np.quantile(largest, max(1 - rate - margin, 0.0))
    form = (weight + df) * share / max(1 - share, TINY)
    chance = -np.log1p(-rate) / len(plain)
    reciprocals = np.linspace(1 / (weight + df), 1.0, _GRID**2)[np.arange(_GRID) ** 2]
    tails = special.logit(
        np.clip(form_pvalues(np.full(_GRID, form), q, 1 / reciprocals), TINY, 0.5)
    )
    return float(np.interp(special.logit(chance), tails, reciprocals) - reciprocals[0])


def _permuted(shared: Shared, keys: Array) -> Array:
    """Orthonormal bases of what the controls leave of the permuted targets, as some × q × n.

    The draws follow the order of the rows' ``keys``, so that the order of the data plays no part.
    """
    directions, order = shared.directions, np.argsort(keys, kind="stable")
    rng = np.random.default_rng(0)
    places = np.empty((constants.PERMUTATIONS, len(order)), np.intp)
    places[:, order] = rng.permuted(np.broadcast_to(order, places.shape), axis=1)
    columns = shared.left(directions.T[places].transpose(0, 2, 1))
    bases, triangles = np.linalg.qr(columns.transpose(0, 2, 1))
    whole = np.abs(np.linalg.det(triangles)) > 1e-6
    # One that repeats the target would show its real effects.
    kept = np.linalg.norm(directions @ bases, 2, axis=(1, 2)) ** 2
    return bases[whole & (kept < _ALIKE)].transpose(0, 2, 1)
