"""A quadratic form in many scores, when their covariance matrix is the observed information.

In a Cox model a row adds to the information in proportion to its cumulative hazard. A row with an
early event therefore adds a whole residual to the scores, and almost nothing to the matrix that
they are measured by. The inverse of that matrix favours just the combinations of columns that lie
on such rows, and the more so the more columns there are. The fitted columns also take more from the
information than from the residuals. With 48 events, the form in 20 columns of noise is some 30%
too large.
"""

from __future__ import annotations

import numpy as np

from hdscore.inference.covariance import Covariance
from hdscore.numerics.arrays import TINY, Array, Index, row_dots
from hdscore.numerics.roots import falling_roots


def form_inflation(covariance: Covariance, rank: int) -> float:
    """The mean of the form in ``rank`` columns of noise over its rank, and at least 1.

    It is a factor like Bartlett's, and depends on the responses and the fit alone. Let row i have
    the residual eᵢ, and the information bᵢ beside the fitted columns. The mean is about
    Σ eᵢ² τ / (1 + τbᵢ), where τ is such that the rows' leverages τbᵢ / (1 + τbᵢ) sum to the rank.
    The fitted columns count towards that rank, since they too make the inverse uneven.
    """
    problem, fit, point = covariance.problem, covariance.fit, covariance.point
    counts = np.maximum(problem.sample.weights, TINY)  # the model takes any weight for a count
    if covariance.robust or rank < 2 or (left := problem.loss.row_information(point)) is None:
        return 1.0
    for block in fit.X.blocks(len(fit.basis.index)):
        weighted = point.hessian @ fit.X.dot(fit.basis.index, fit.basis.root[:, block])
        left = left - row_dots(weighted, weighted) / counts
    left = np.maximum(left, 0.0) / counts
    if (rank := min(rank + len(fit.basis.index), int(counts @ (left > 0)) - 1)) < 2:
        return 1.0

    def unspent(_: Index, logarithm: Array) -> Array:
        odds = np.exp(np.minimum(logarithm, 100)) * left
        return np.log(rank / np.maximum([counts @ (odds / (1 + odds))], TINY))

    tau = np.exp(falling_roots(unspent, np.log([rank / (counts @ left)]))[0])
    return max(float(np.sum(point.gradient**2 / counts * tau / (1 + tau * left))) / rank, 1.0)
