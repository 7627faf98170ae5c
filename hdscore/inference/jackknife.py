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

import numpy as np
from scipy import sparse

from hdscore import constants
from hdscore.exceptions import TooLargeError
from hdscore.families.loss import Quadratic
from hdscore.inference.covariance import SandwichCovariance
from hdscore.inference.working_model import Refit, WorkingModel
from hdscore.numerics.absorbed import Absorbed
from hdscore.numerics.arrays import TINY, Array, Index, Mask, column_dots
from hdscore.numerics.basis import SPANNED
from hdscore.projection.decorrelated import Decorrelated

_UNBOUNDED = 1e12  # times the model's variance, for an estimate that needs one of the clusters
_MOST_STEPS = 15  # of a refit. One that needs more is on its way to infinity in some direction.
_DRIFT = 1e-3  # of a standard error: a last step this long shows the target to be on that way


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
        out, lost = np.empty(len(decorrelated)), np.empty(len(decorrelated), bool)
        for block, r in decorrelated.blocks() if vectors is None else [(slice(None), vectors)]:
            changes, lost[block] = self._changes(r)
            out[block] = column_dots(changes, changes)
        out[lost] = _UNBOUNDED * self.fit.dispersion * decorrelated.variance[lost]
        return self._above_rounding(out, decorrelated)

    def loadings(self, vectors: Array) -> Array:
        return self._changes(vectors)[0]

    def adjusted(self, vectors: Array) -> Array:
        centred = self.model.centred(vectors)
        return self._adjusted(centred, self.model.beyond(centred))[0]

    def unmeasured(self, decorrelated: Decorrelated) -> Mask:
        centred = (self.model.centred(r) for _, r in decorrelated.blocks())
        found = [self._adjusted(r, self.model.beyond(r))[1] for r in centred]
        return np.concatenate([np.empty(0, bool), *found])

    def _products(self, decorrelated: Decorrelated) -> tuple[Array, Array]:
        changes = self.loadings(vectors := decorrelated.vectors())
        return changes.T @ changes, self.variances(decorrelated, vectors)

    def _changes(self, vectors: Array) -> tuple[Array, Mask]:
        """Clusters × targets: the falls of the estimates. The mask marks those that have none."""
        model, centred = self.model, self.model.centred(vectors)
        beyond = model.beyond(centred)
        adjusted, lost = self._adjusted(centred, beyond)
        residuals = self._residuals[:, None] - model.weighted(beyond) * (self._residuals @ beyond)
        changes = self.problem.pool(adjusted * residuals)
        if self.refits and (fitted := ~beyond.any(axis=0)).any():
            coordinates = model.basis.T @ model.weighted(centred)
            moves, drifts = (steps @ coordinates for steps in self._refitted)
            errors = np.sqrt(self.fit.dispersion * column_dots(coordinates, coordinates))
            changes = np.where(fitted & (np.abs(drifts) < _DRIFT * errors), -moves, changes)
        if model.absorbed is not None:  # a marginal effect depends on the effects as well
            through_effects = self._adjusted(vectors - centred, beyond)[0]
            changes += self.problem.pool(through_effects * residuals)
        return changes * self.inflation, lost

    def _adjusted(self, centred: Array, beyond: Array) -> tuple[Array, Mask]:
        """(I − H_gg)⁻¹ r_g for every cluster, and whether a target needs some cluster.

        The part of r ``beyond`` the fit joins H by the formula of Sherman and Morrison.
        """
        model, clusters, pool = self.model, self.problem.clusters, self.problem.pool
        axes, gains = self._axes
        coordinates = axes.T @ model.weighted(centred)
        adjusted = centred + axes @ (gains[:, None] * coordinates)
        hidden = np.sum(coordinates[gains == 0] ** 2, axis=0)
        if beyond.any():
            weighted = model.weighted(beyond)
            added = beyond + axes @ (gains[:, None] * (axes.T @ weighted))
            left, slopes = 1 - pool(weighted * added), pool(weighted * adjusted)
            hidden += np.sum(slopes**2 * (left <= SPANNED), axis=0)
            adjusted += added * (slopes / np.where(left > SPANNED, left, np.inf))[clusters]
        information = np.maximum(model.curvatures @ centred**2, TINY)
        return adjusted, hidden > constants.MOST_HIDDEN_INFORMATION * information

    @cached_property
    def _residuals(self) -> Array:
        return self.model.left(self.fit.solution.residual)

    @cached_property
    def _axes(self) -> tuple[sparse.csc_array, Array]:
        """The eigenvectors of each H_gg, times the roots of their eigenvalues λ, and 1 / (1 − λ).

        Where λ is 1 the cluster alone decides a coefficient, and the second array has 0.
        """
        entries, places, values = [], [], []
        for rows, factor in self._factors():
            roots = np.sqrt(self.model.curvatures[rows, None])
            rooted = roots * factor
            if len(rows) >= factor.shape[1]:
                shares, axes = np.linalg.eigh(rooted.T @ rooted)
                axes = factor @ axes
            else:
                shares, axes = np.linalg.eigh(rooted @ rooted.T)
                axes = factor @ (rooted.T @ axes) / np.sqrt(np.maximum(shares, SPANNED**2))
            entries.append(axes.ravel(order="F"))
            places += [rows] * len(shares)
            values.append(shares)
        left = 1 - np.concatenate(values)
        starts = np.cumsum([0, *map(len, places)])
        parts = np.concatenate(entries), np.concatenate([starts[:0], *places]), starts
        matrix = sparse.csc_array(parts, shape=(self.fit.X.n, len(left)))
        return matrix, 1 / np.where(left > SPANNED, left, np.inf)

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
            loss = problem.family.bind(problem.sample.only(problem.clusters != cluster))
            given = model.basis, model.absorbed, 0 * eta, self.fit.dispersion, _MOST_STEPS
            refit = Refit(loss, loss.at(eta), *given)
            if not refit.run():
                drifts[cluster] = refit.change @ weighted
            moves[cluster] = (refit.point.eta - eta) @ weighted
        return moves, drifts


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
