"""``cov_type="CR3"``: the cluster jackknife (MacKinnon, Nielsen and Webb, 2023).

The variance of an estimate is the sum of its squared changes as each of G clusters is left out in
turn. In a regression no refit is needed for them. With r for a target's decorrelated residual, e
for the residuals and H for the hat matrix, leaving out cluster g lowers the estimate by

    r_gᵀ (I − H_gg)⁻¹ e_g,

where the subscript takes the rows of that cluster. The regression is that of ``working_model.py``,
on the fitted columns, any absorbed effects and r itself. So after a selection the controls stay as
they are, and in a GLM this is one Newton step, which a classical fit replaces by real refits.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hdscore import constants
from hdscore.exceptions import TooLargeError
from hdscore.families.loss import Quadratic
from hdscore.inference.covariance import SandwichCovariance
from hdscore.inference.working_model import Refit, WorkingModel
from hdscore.numerics.absorbed import Absorbed
from hdscore.numerics.arrays import Array, Index, Mask, column_dots, summing
from hdscore.numerics.basis import SPANNED
from hdscore.projection.decorrelated import Decorrelated

_UNBOUNDED = 1e12  # times the model's variance, for an estimate that needs one of the clusters
_MOST_STEPS = 15  # of a refit. One that needs more is on its way to infinity in some direction.
_DRIFT = 1e-3  # of a standard error: a last step this long shows the target to be on that way


class _Targets(NamedTuple):
    """Some vectors r, and their ``coordinates`` in the basis of the regression.

    Those at the places ``new`` have a part outside it, whose direction is in ``beyond``. Such a
    direction joins H by the formula of Sherman and Morrison, which needs the next two fields.
    """

    vectors: Array
    coordinates: Array
    new: Index
    beyond: Array
    added: Array  # (I − H_gg)⁻¹ times those directions
    gains: Array  # clusters × directions: the reciprocals of one less their leverages
    lost: Mask  # the estimate does not exist without some cluster


class Jackknife(SandwichCovariance):
    """A sandwich whose units' scores are the changes of an estimate without each cluster."""

    @cached_property
    def model(self) -> WorkingModel:
        """The regression that the clusters are left out of."""
        return WorkingModel.of(self.problem, self.fit)

    @property
    def refits(self) -> bool:
        """Whether the changes come from real refits, where one Newton step would differ."""
        fit, solution = self.fit, self.fit.solution
        work = self.problem.units * fit.X.n * (len(fit.basis.index) + 10)
        regular = not (fit.selects or solution.firth or len(solution.diverging))
        curved = not isinstance(self.problem.loss, Quadratic)
        return curved and regular and work <= constants.MOST_JACKKNIFE_WORK

    def variances(self, decorrelated: Decorrelated, vectors: Array | None = None) -> Array:
        out = np.empty(len(decorrelated))
        for block, r in decorrelated.blocks() if vectors is None else [(slice(None), vectors)]:
            changes = self._changes(targets := self._targets(r))
            unbounded = _UNBOUNDED * self.fit.dispersion * decorrelated.variance[block]
            out[block] = np.where(targets.lost, unbounded, column_dots(changes, changes))
        return self._above_rounding(out, decorrelated)

    def once_fitted(self, decorrelated: Decorrelated, vectors: Array, parts: Array) -> Array:
        return self.variances(decorrelated, vectors)  # they fit each target already

    def loadings(self, vectors: Array) -> Array:
        return self._changes(self._targets(vectors))

    def adjusted(self, vectors: Array) -> Array:
        targets, out = self._targets(vectors), self._inflated(vectors)
        slopes = self.problem.pool(self.model.weighted(targets.added) * vectors[:, targets.new])
        out[:, targets.new] += targets.added * (slopes * targets.gains)[self.problem.clusters]
        return out

    def unmeasured(self, decorrelated: Decorrelated) -> Mask:
        if not (self._singular or self.fit.selects):
            return super().unmeasured(decorrelated)  # every column is estimable without any cluster
        found = [self._targets(vectors).lost for _, vectors in decorrelated.blocks()]
        return np.concatenate([np.empty(0, bool), *found])

    def _products(self, decorrelated: Decorrelated) -> tuple[Array, Array]:
        changes = self.loadings(vectors := decorrelated.vectors())
        return changes.T @ changes, self.variances(decorrelated, vectors)

    def _targets(self, vectors: Array) -> _Targets:
        model, pool = self.model, self.problem.pool
        centred = model.centred(vectors)
        weighted = model.weighted(centred)
        coordinates, information = model.basis.T @ weighted, column_dots(centred, weighted)
        outside = information - column_dots(coordinates, coordinates)
        new = np.flatnonzero(outside > SPANNED * information)
        beyond = model.beyond(centred[:, new])
        added = self._inflated(beyond)
        left = 1 - pool(model.weighted(added) * beyond)
        # The part of each information that lies along what single clusters fit exactly
        hidden = np.zeros(len(information))
        if self._singular:
            axes, gains = self._axes
            hidden += np.sum((axes[:, gains == 0].T @ weighted) ** 2, axis=0)
        hidden[new] += np.sum(pool(added * weighted[:, new]) ** 2 * (left <= SPANNED), axis=0)
        lost = hidden > constants.MOST_HIDDEN_INFORMATION * information
        return _Targets(vectors, coordinates, new, beyond, added, _inverses(left), lost)

    def _changes(self, targets: _Targets) -> Array:
        """Clusters × targets: how far each estimate falls without each cluster."""
        model, pool, (residuals, inflated) = self.model, self.problem.pool, self._residuals
        vectors, coordinates, new, beyond, added, gains, _ = targets
        assert self.problem.clusters is not None
        changes = summing(self.problem.clusters, int(self.problem.units), inflated) @ vectors
        if self.refits:  # their moves take the place of the steps' in the fitted columns
            moves, drifts = (steps @ coordinates for steps in self._refitted)
            errors = np.sqrt(self.fit.dispersion * column_dots(coordinates, coordinates))
            settled = np.abs(drifts) < _DRIFT * errors
            settled[:, new] = False
            changes -= settled * (moves + pool(model.basis * inflated[:, None]) @ coordinates)
        # A new direction takes its part of the residuals, and adds to each cluster's leverage.
        slopes, fitted = pool(model.weighted(added) * vectors[:, new]), residuals @ beyond
        scores = pool(added * (residuals[:, None] - model.weighted(beyond) * fitted))
        changes[:, new] += slopes * (scores * gains - fitted)
        return changes * self.inflation

    def _inflated(self, vectors: Array) -> Array:
        """(I − H_gg)⁻¹ times each cluster's part of the vectors, for the fitted columns' H."""
        if not vectors.size:
            return vectors
        axes, gains = self._axes
        return vectors + axes @ (gains[:, None] * (axes.T @ self.model.weighted(vectors)))

    @cached_property
    def _residuals(self) -> tuple[Array, Array]:
        """The residuals, and those that each cluster has if it is left out of the fit."""
        residuals = self.model.left(self.fit.solution.residual)
        shifts = np.empty(len(residuals))
        for rows, axes, gains in self._spectra:
            shifts[rows] = axes @ (gains * (residuals[rows] @ axes))
        return residuals, residuals + self.model.weighted(shifts)

    @cached_property
    def _spectra(self) -> list[tuple[Index, Array, Array]]:
        """Each cluster's rows, the eigenvectors of H_gg times √λ, and 1 / (1 − λ).

        Where an eigenvalue λ is 1 the cluster alone decides a coefficient, and the last has 0.
        """
        found = []
        for rows, factor in self._factors():
            rooted = np.sqrt(self.model.curvatures[rows, None]) * factor
            if len(rows) >= factor.shape[1]:
                shares, axes = np.linalg.eigh(rooted.T @ rooted)
            else:
                shares, axes = np.linalg.eigh(rooted @ rooted.T)
                axes = rooted.T @ axes / np.sqrt(np.maximum(shares, SPANNED**2))
            found.append((rows, factor @ axes, _inverses(1 - shares)))
        return found

    @cached_property
    def _singular(self) -> bool:
        """Whether any cluster alone decides a coefficient."""
        return not all(gains.all() for _, _, gains in self._spectra)

    @cached_property
    def _axes(self) -> tuple[sparse.csc_array, Array]:
        """The eigenvectors of all the clusters in one matrix, and their 1 / (1 − λ)."""
        members, axes, gains = zip(*self._spectra, strict=True)
        places = [rows for rows, part in zip(members, gains, strict=True) for _ in part]
        starts = np.cumsum([0, *map(len, places)])
        entries = np.concatenate([part.ravel(order="F") for part in axes])
        parts = entries, np.concatenate([starts[:0], *places]), starts
        return sparse.csc_array(parts, shape=(self.fit.X.n, len(places))), np.concatenate(gains)

    def _factors(self) -> Iterator[tuple[Index, Array]]:
        """Each cluster's rows, and a matrix F for which H_gg is FFᵀA there."""
        model, clusters = self.model, self.problem.clusters
        assert clusters is not None
        members = np.split(np.argsort(clusters, kind="stable"), np.bincount(clusters).cumsum()[:-1])
        absorbed = _crossing(model.absorbed, clusters)
        for rows in members:
            factor = model.basis[rows]
            if absorbed is not None:
                factor = np.hstack([factor, absorbed.orthonormal(rows)])
            yield rows, factor

    @cached_property
    def _refitted(self) -> tuple[Array, Array]:
        """Clusters × basis: the move of each refit, and its last step if it did not settle."""
        problem, model = self.problem, self.model
        moves, drifts = np.zeros((2, int(problem.units), model.basis.shape[1]))
        eta, weighted = self.point.eta, model.weighted(model.basis)
        for cluster in range(len(moves)):
            loss = problem.family.bind(problem.sample.only(np.asarray(problem.clusters) != cluster))
            given = model.basis, model.absorbed, 0 * eta, self.fit.dispersion, _MOST_STEPS
            refit = Refit(loss, loss.at(eta), *given)
            if not refit.run():
                drifts[cluster] = refit.change @ weighted
            moves[cluster] = (refit.point.eta - eta) @ weighted
        return moves, drifts


def _inverses(left: Array) -> Array:
    """The reciprocals of one less some leverages, and 0 where nothing is left."""
    return 1 / np.where(left > SPANNED, left, np.inf)


def _crossing(absorbed: Absorbed | None, clusters: Index) -> Absorbed | None:
    """The effects, unless they all lie within clusters, and so leave together with their rows."""
    if absorbed is None or len(absorbed.within(clusters)) == len(absorbed.codes):
        return None
    if not absorbed.factored:
        raise TooLargeError(
            "cov_type='CR3' needs the leverages of the absorbed effects, and there are more than "
            f"{constants.MOST_FACTORED:,} levels beside those of the largest factor. Use "
            "tails='wild' with cov_type='cluster', or absorb fewer factors."
        )
    return absorbed
