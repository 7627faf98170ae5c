"""What the sum of squared scores needs of an analysis, for one group and for many sets."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hdscore.analysis.analysis import Analysis
from hdscore.analysis.support import SUM_OF_SQUARES
from hdscore.imputation import pooling
from hdscore.inference.score_sums import Outcome, Sampler
from hdscore.numerics.arrays import Array
from hdscore.record import SumOfSquares


def sampler_of(analysis: Analysis, draws: int) -> Sampler:
    """How the fit's options want the residuals resampled."""
    SUM_OF_SQUARES.check(analysis.settings)
    tails = analysis.settings.tails
    wild = tails == "wild" and analysis.covariance.robust
    return Sampler(draws, analysis.method.seed % 2**63, never=tails == "normal", always=wild)


def pooled_sum(outcomes: Sequence[Outcome], scores: Array, effect: float) -> Outcome:
    """The test of all the completed copies by the rule D₁, from each one's outcome and scores."""
    if len(outcomes) == 1:
        return outcomes[0]
    statistics, pvalues, ranks, resampled, _ = map(np.array, zip(*outcomes, strict=True))
    pvalue = pooling.pooled_quadratic(scores, pvalues, rank := round(ranks.mean()), effect)
    flags = bool(resampled.any()), outcomes[0].flipped
    return Outcome(float(statistics.mean()), pvalue, rank, *flags)


def sum_step(analysis: Analysis, rescale: bool, draws: int, outcome: Outcome) -> SumOfSquares:
    """The record of such a test, which was allowed so many ``draws``."""
    normal = analysis.settings.tails == "normal"
    return SumOfSquares(rescale, outcome.flipped, draws if outcome.resampled else 0, normal)
