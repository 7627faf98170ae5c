"""Score tests of several coefficients at once (section 6.1 and appendix D.3)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hdscore.helpers.arguments import Alternative
from hdscore.helpers.arrays import TINY, Array, Mask, column_dots
from hdscore.projections.decorrelated import UNFINISHED, UNIDENTIFIED, Decorrelated
from hdscore.scores import distributions
from hdscore.scores.bootstrap import Multipliers, tail_share, unit_length
from hdscore.scores.covariance import Covariance

# For a block of members and their vectors: their statistics, the standard errors that these
# were divided by, and the terms that a bootstrap multiplies.
Terms = Callable[[slice, Array], tuple[Array, Array, Array]]


@dataclass
class GroupScore:
    """The scores −rᵀg of a group along any decorrelated residuals, at a fit under the null.

    ``identified`` marks the members that have a decorrelated residual; only they are scored.
    """

    at_null: Covariance
    decorrelated: Decorrelated
    scores: Array
    identified: Mask
    converged: bool

    @classmethod
    def along(cls, at_null: Covariance, decorrelated: Decorrelated) -> GroupScore:
        """Score each decorrelated residual."""
        identified = decorrelated.status != UNIDENTIFIED
        converged = at_null.fit.solution.converged and UNFINISHED not in decorrelated.status
        decorrelated = decorrelated[np.flatnonzero(identified)]
        scores = -decorrelated.dot(at_null.point.gradient)
        return cls(at_null, decorrelated, scores, identified, converged)

    def standardised(self) -> Array:
        """Each score over its standard error."""
        return self.scores / np.sqrt(self.at_null.variances(self.decorrelated))

    def chi2(self, covariance: Covariance) -> tuple[float, int]:
        """SᵀV⁻¹S with V from ``covariance``, and its degrees of freedom."""
        return distributions.quadratic_form(self.scores, covariance.matrix(self.decorrelated))

    def unit_terms(self, block: slice, vectors: Array) -> tuple[Array, Array, Array]:
        """The units' own scores, over the standard error; a sandwich self-normalises them."""
        scores = self.at_null.unit_scores(vectors)
        problem, point = self.at_null.problem, self.at_null.point
        if problem.dependence is not None:
            variances = problem.variances(problem.loss.row_scores(point, vectors))
            scores = unit_length(scores) * np.sqrt(variances)
        elif self.at_null.robust:
            variances = column_dots(scores, scores)
        else:
            variances = self.at_null.variances(self.decorrelated[block])
        errors = np.maximum(np.sqrt(variances), TINY)
        return self.scores[block] / errors, errors, scores / errors

    def deviates(self, block: slice, vectors: Array) -> tuple[Array, Array]:
        """The members' plain statistics as normal deviates, and their standard errors."""
        covariance, problem, fit = self.at_null, self.at_null.problem, self.at_null.fit
        errors = np.sqrt(covariance.variances(self.decorrelated[block], vectors))
        statistics, df = self.scores[block] / errors, covariance.df
        if not covariance.robust:
            df_null = problem.df - len(fit.basis.index)
            statistics, df = problem.dispersion.joining(
                statistics, covariance.point, fit.dispersion, df_null, df
            )
        return distributions.normal_scores(statistics, df), errors

    def normal_terms(self, block: slice, vectors: Array) -> tuple[Array, Array, Array]:
        """Normal deviates, and terms that give draws the model's correlation."""
        return *self.deviates(block, vectors), unit_length(self.at_null.loadings(vectors))

    def maximum(
        self, terms: Terms, multipliers: Multipliers, alternative: Alternative, rescale: bool
    ) -> tuple[Array, Array]:
        """Each member's statistic, and its p-value against the bootstrapped maximum."""
        problem, decorrelated = self.at_null.problem, self.decorrelated
        # T = √n S of section 6.1 is a score times this.
        raw = np.sqrt(problem.n) / problem.loss.total / decorrelated.inverse_information
        statistics, maxima = np.empty(len(decorrelated)), np.full(multipliers.draws, -np.inf)
        for block, vectors in decorrelated.blocks():
            observed, errors, scores = terms(block, vectors)
            if not rescale:
                scores, observed = scores * (errors * raw[block]), observed * errors * raw[block]
            statistics[block] = observed
            for _, sums in multipliers.sums(scores):
                largest = distributions.oriented(sums, alternative).max(axis=1)
                np.maximum(maxima, largest, out=maxima)
        return statistics, tail_share(maxima, distributions.oriented(statistics, alternative))
