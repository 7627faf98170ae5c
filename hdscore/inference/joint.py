"""Score tests of several coefficients at once (section 6.1 and appendix D.3)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hdscore.arrays import Array, Index, column_dots
from hdscore.inference import distributions
from hdscore.inference.bootstrap import Multipliers, tail_share, unit_length
from hdscore.inference.covariance import Covariance
from hdscore.inference.directions import UNFINISHED, UNIDENTIFIED
from hdscore.inference.projection import decorrelate
from hdscore.inference.score import along
from hdscore.options import Alternative
from hdscore.solvers.first_stage import null_fit


class GroupScore:
    """The scores of a group at its null values, decorrelated from the columns outside it.

    ``identified`` marks the members that those columns do not explain; only they are scored.
    """

    def __init__(self, covariance: Covariance, group: Index, null: Array) -> None:
        self.problem, self.full = covariance.problem, covariance
        self.fit = null_fit(self.problem, covariance.fit, group, null)
        directions = decorrelate(self.problem, self.fit, group, group=np.sort(group))
        self.identified = directions.status != UNIDENTIFIED
        self.converged = self.fit.solution.converged and UNFINISHED not in directions.status
        self.group = group[self.identified]
        self.directions = directions[np.flatnonzero(self.identified)]
        self.scores = -along(self.fit, self.directions, self.fit.solution.point.gradient)
        self.at_null = Covariance(self.problem, self.fit)

    def standardised(self) -> Array:
        """Each score over its standard error."""
        return self.scores / np.sqrt(self.at_null.variances(self.directions))

    def chi2(self) -> tuple[float, int]:
        """The quadratic form in the scores, and its degrees of freedom."""
        settings, directions = self.problem.settings, self.directions
        if settings.as_printed and not settings.robust:
            # The paper's information matrix; undo the scaling of each direction by its slope.
            X, hessian = self.fit.X, self.fit.solution.point.hessian
            slopes = X.times(directions.weights).T @ (hessian @ X.take(self.group))
            matrix = self.fit.dispersion * slopes * directions.inverse_information
            return distributions.quadratic_form(self.scores, (matrix + matrix.T) / 2)
        covariance = self.at_null
        if settings.robust and settings.nuisance == "full":
            covariance = self._with_full_residuals()
        return distributions.quadratic_form(self.scores, covariance.matrix(directions))

    def maximum(self, alternative: Alternative, rescale: bool, draws: int) -> tuple[Array, Array]:
        """Each member's statistic, and its p-value against the bootstrapped maximum.

        As printed, the multipliers are normal and act on the rows' scores. Otherwise they are
        matched to the variance: normal with the model's, random signs with a sandwich.
        """
        problem, covariance, directions = self.problem, self.at_null, self.directions
        printed, robust = problem.settings.as_printed, problem.settings.robust
        multipliers = Multipliers(draws, problem.settings.seed, signs=robust and not printed)
        errors = np.sqrt(covariance.model_variances(directions))
        # T = √n S of section 6.1 is a score times this.
        raw = np.sqrt(problem.n) / problem.loss.total / directions.inverse_information
        statistics, maxima = np.empty(len(directions)), np.full(draws, -np.inf)
        for block, vectors in covariance.vectors(directions):
            if printed or robust:
                scores = problem.pool(problem.loss.row_scores(covariance.point, vectors))
                spread = np.sqrt(column_dots(scores, scores)) if robust else errors[block]
                spread = np.maximum(spread, 1e-300)
                scores, observed = scores / spread, self.scores[block] / spread
            else:
                scores, spread = unit_length(covariance.loadings(vectors)), errors[block]
                observed = self._deviates(self.scores[block] / spread)
            if not rescale:
                scores, observed = scores * (spread * raw[block]), observed * spread * raw[block]
            statistics[block] = observed
            for _, sums in multipliers.sums(scores):
                np.maximum(
                    maxima, distributions.oriented(sums, alternative).max(axis=1), out=maxima
                )
        return statistics, tail_share(maxima, distributions.oriented(statistics, alternative))

    def _deviates(self, statistics: Array) -> Array:
        """Standard normal deviates from scores over their model-based standard errors."""
        df, solution = self.at_null.df, self.fit.solution
        if not self.fit.least_dispersion:  # the variance was not estimated
            return distributions.normal_scores(statistics, df)
        # Each member's t statistic if it alone joined the null model. The full fit's variance
        # would make chance correlations with a strong member look significant.
        df = max(self.problem.n - len(solution.basis.index) - 1, 1.0)
        total = 2 * solution.point.value / self.fit.dispersion
        left = np.maximum(total - statistics**2, 1e-14 * total + 1e-300)
        return distributions.normal_scores(statistics * np.sqrt(df / left), df)

    def _with_full_residuals(self) -> Covariance:
        """The sandwich at the unrestricted fit, for directions in the restricted design."""
        covariance = Covariance(self.problem, replace(self.full.fit, X=self.fit.X))
        covariance.inflation = self.full.inflation
        return covariance
