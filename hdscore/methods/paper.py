"""Algorithm 1 as Ning and Liu (2017) print it, without small-sample corrections."""

from __future__ import annotations

import numpy as np

from hdscore.helpers.arrays import Array, Index
from hdscore.methods.method import Method, Preferences
from hdscore.problem import Problem
from hdscore.scores import distributions
from hdscore.scores.covariance import Covariance, Information
from hdscore.scores.joint import GroupScore, Terms
from hdscore.scores.score import Estimates
from hdscore.selection.components import dominant_loadings
from hdscore.selection.fit import Fit, no_components


class Paper(Method):
    """``method="paper"``."""

    preferences = Preferences(
        lam="cv",
        projection="dantzig",
        refit=False,
        tails="normal",
        review=False,
        classical_when_tall=False,
        whole_factors=False,
        ridge="never",
        sandwich="HC0",
        model_variance=Information,
        counts_blocks=False,
    )

    def coefficients(self, problem: Problem) -> Fit:
        # The penalised estimator (1.1)
        needed = self.projection.removes_components
        loadings = dominant_loadings(problem) if needed else no_components(problem)
        return self.first_stage.fit(problem, loadings, free=False)

    def scaled(self, problem: Problem, fit: Fit) -> Fit:
        # σ̂² = RSS / n (section 4.3)
        return fit.with_dispersion(problem, divisor=problem.df)

    def reference_df(self, problem: Problem, fit: Fit) -> float:
        return np.inf

    def scores(
        self, covariance: Covariance, columns: Index, estimates: Estimates, null: Array
    ) -> Array:
        # (2.6): S(θ₀, γ̂) = −rᵀg(η̂ + (θ₀ − θ̂) x), with the nuisance left where it was.
        X, loss, eta = covariance.fit.X, covariance.problem.loss, covariance.point.eta
        scores, steps = np.empty(len(columns)), null - estimates.initial
        for block, vectors in estimates.decorrelated.blocks():
            for t, r in enumerate(vectors.T, block.start):
                scores[t] = -(r @ loss.at(eta + steps[t] * X.take(columns[[t]])[:, 0]).gradient)
        return scores

    def form(self, covariance: Covariance, group: Index, scored: GroupScore) -> tuple[float, int]:
        if covariance.robust:
            return self._quadratic_form(covariance, scored)
        # The partial information matrix, once the scaling of each r is undone.
        decorrelated, fit = scored.decorrelated, scored.at_null.fit
        slopes = decorrelated.vectors().T @ (scored.at_null.point.hessian @ fit.X.take(group))
        matrix = fit.dispersion * slopes * decorrelated.inverse_information
        return distributions.quadratic_form(scored.scores, (matrix + matrix.T) / 2)

    def terms(self, scored: GroupScore) -> tuple[Terms, bool]:
        # Section 6.1: normal multipliers on the rows' scores.
        return scored.unit_terms, False
