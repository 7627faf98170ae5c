"""Score tests of several coefficients at once (section 6.1 and appendix D.3 of Ning and Liu, 2017).

Each member of the group has a decorrelated residual r, a vector over the n rows. Its score is −rᵀg,
where g is the gradient of the loss in the linear predictor, at a fit under the group's null. The
scores S are judged by a quadratic form or by their maximum. Where the group holds factors, their
reference levels are scored too, so that the choice of those does not matter.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from hdscore.arguments import Alternative
from hdscore.fitting.fit import Fit
from hdscore.fitting.problem import Problem
from hdscore.inference.covariance import Covariance
from hdscore.inference.multiplicity import Multipliers, tail_share, unit_length
from hdscore.numerics import distributions
from hdscore.numerics.arrays import (
    TINY,
    Array,
    Index,
    Mask,
    block_diagonal,
    coefficients_of,
    column_dots,
    inverse_roots,
)
from hdscore.numerics.basis import SPANNED
from hdscore.projection.decorrelated import UNFINISHED, UNIDENTIFIED, Decorrelated
from hdscore.projection.projection import Projection

# For a block of members and their vectors: their statistics, the standard errors that these
# were divided by, and the terms that a bootstrap multiplies.
Terms = Callable[[slice, Array], tuple[Array, Array, Array]]


@dataclass
class GroupScore:
    """The scores of a group along any decorrelated residuals, at a fit under the null.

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
        """SᵀV⁻¹S, for the scores' matrix V under ``covariance``, and its degrees of freedom."""
        return distributions.quadratic_form(self.scores, covariance.matrix(self.decorrelated))

    def unit_terms(self, block: slice, vectors: Array) -> tuple[Array, Array, Array]:
        """The independent units' scores over the standard error, self-normalised by a sandwich."""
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
        # Section 6.1 does not standardise. Its statistic is a score times this.
        raw = np.sqrt(problem.n) / problem.loss.total / decorrelated.inverse_information
        statistics = np.empty(len(decorrelated))
        maxima = np.full(multipliers.draws, -np.inf)
        for block, vectors in decorrelated.blocks():
            observed, errors, scores = terms(block, vectors)
            if not rescale:
                scores, observed = scores * (errors * raw[block]), observed * errors * raw[block]
            statistics[block] = observed
            for _, sums in multipliers.sums(scores):
                largest = distributions.oriented(sums, alternative).max(axis=1)
                np.maximum(maxima, largest, out=maxima)
        return statistics, tail_share(maxima, distributions.oriented(statistics, alternative))


@dataclass
class Cells:
    """The levels of factors that have no dummy, for joint tests that do not depend on the coding.

    At a fit under the null, the score of a dummy compares its level with all the others, and each
    dummy is decorrelated from its own controls. The reference level has no dummy, so it gets one
    here. The scores of all the levels are then the same whichever of them is the reference. Under
    contrasts such as Helmert's no level has a dummy. Each gets one, and the members of the group
    that are such contrasts are marked as ``replaced``.

    These cells are the combinations ``X @ weights`` of the design's plain columns, which the
    ``margins`` complete. Each has variance 1, once it is divided by its entry of ``spreads``. Both
    that and its name stand once for each class.
    """

    names: list[str]
    weights: sparse.csc_array
    margins: Index
    replaced: Mask
    spreads: Array

    def decorrelate(
        self, projection: Projection, problem: Problem, fit: Fit, group: Index
    ) -> Decorrelated:
        """The r of the group's members and then of the cells, given the columns outside it."""
        per_column, barred = problem.X.per_column, np.sort(group)
        plain = np.unique(group // per_column)
        problem = problem.beside(plain, self.margins)
        members = projection.decorrelate(problem, fit, group, barred)
        parts = [members.projected]
        # The fit holds none of the group's columns, so cells can take their places.
        for start in range(0, self.weights.shape[1], len(plain)):
            cells = self.weights[:, start : start + len(plain)]
            places, d = plain[: cells.shape[1]], cells.shape[0]
            order = np.arange(d)
            order[places] = d + np.arange(len(places))
            swap = sparse.csc_array(sparse.hstack([sparse.eye_array(d), cells], "csc")[:, order])
            swapped = problem.recombined(swap)
            swapped_fit = replace(fit, X=swapped.X.extended(fit.loadings))
            found = projection.decorrelate(
                swapped, swapped_fit, coefficients_of(places, per_column), barred
            ).projected
            rest = sparse.eye_array(found.weights.shape[0] - problem.X.d)
            back = sparse.block_diag([sparse.kron(swap, np.eye(per_column)), rest], "csc")
            parts.append(found._replace(weights=sparse.csc_array(back @ found.weights)))
        return replace(Decorrelated.join(fit.X, parts), steps=members.steps)

    def in_place_of_contrasts(self, scored: GroupScore) -> GroupScore:
        """The scores of the members and the cells, without the replaced members."""
        stays = np.append(~self.replaced, np.ones(len(self.names), bool))
        places = np.flatnonzero(stays[scored.identified])
        return replace(
            scored,
            decorrelated=scored.decorrelated[places],
            scores=scored.scores[places],
            identified=scored.identified[stays],
        )

    def without_redundancy(self, scored: GroupScore, group: Index) -> GroupScore:
        """The leading principal components of the vectors r: one for each degree of freedom.

        The levels' dummies sum to a constant, and their decorrelated residuals miss that by little.
        """
        fit, hessian = scored.at_null.fit, scored.at_null.point.hessian
        per_column, decorrelated = fit.X.per_column, scored.decorrelated
        cells = fit.X.times(sparse.csc_array(sparse.kron(self.weights, np.eye(per_column))))
        left = fit.basis.residuals(fit.X, hessian, np.hstack([fit.X.take(group), cells]))
        whole = hessian.gram(left) / hessian.trace
        lost = np.flatnonzero(~scored.identified)
        rank = _rank(whole) - _rank(whole[np.ix_(lost, lost)])
        products = hessian.gram(decorrelated.vectors())
        # Whitening the classes of each column together favours none of them.
        per_column = per_column if len(decorrelated) % per_column == 0 else 1
        by_column = np.arange(len(decorrelated)).reshape(-1, per_column)
        blocks = products[by_column[:, :, None], by_column[:, None, :]]
        white = block_diagonal(inverse_roots(blocks, 0.0))
        values, axes = np.linalg.eigh(white.T @ products @ white)
        axes = axes[:, -max(min(rank, int(np.sum(values > SPANNED))), 1) :]
        return GroupScore.along(scored.at_null, decorrelated.combined((white @ axes).T, hessian))


def _rank(products: Array) -> int:
    return int(np.sum(np.linalg.eigvalsh(products) > SPANNED))
