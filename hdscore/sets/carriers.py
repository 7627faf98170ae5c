"""Whether a finding rests on one or two rows."""

from __future__ import annotations

import numpy as np

from hdscore import constants
from hdscore.helpers.arrays import TINY, Array, Index
from hdscore.losses.loss import Rows
from hdscore.problem import Problem

_MOST = 2  # observations


def carrying_rows(problem: Problem, rows: Rows, vector: Array, variance: float) -> Index:
    """The one or two rows without which a score is not even nominally significant; or none.

    The score is Σ rᵢeᵢ for the n x 1 ``vector`` r and the ``rows`` at its null, with this
    ``variance``. Leaving rows out takes their terms from it, and their share of the information.
    """
    counts, centred = problem.plain.sample.counts, problem.loss.centred(rows, vector)

    def each(values: Array) -> Array:
        return values.reshape(len(counts), -1).sum(axis=1) / counts  # over any classes

    terms, information = each(centred * rows.residuals), each(rows.curvatures * centred**2)
    terms *= np.sign(counts @ terms)
    leading = np.argsort(-terms, kind="stable")[:_MOST]
    leading = np.repeat(leading, np.minimum(counts[leading], _MOST).astype(np.intp))[:_MOST]
    left = 1 - np.cumsum(information[leading]) / max(counts @ information, TINY)
    scores = counts @ terms - np.cumsum(terms[leading])
    weak = np.flatnonzero(
        scores < constants.CARRIED_BELOW * np.sqrt(variance * np.maximum(left, 1e-12))
    )
    return np.unique(leading[: weak[0] + 1]) if len(weak) else leading[:0]
