"""The test that no member of a set has an effect, by its lead's decorrelated score."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg

from hdscore.helpers.arrays import Array, Index, inverse_roots
from hdscore.methods.method import Method
from hdscore.optimisers.newton import fit_afresh, solution_at
from hdscore.projections.projection import Projection
from hdscore.scores import distributions
from hdscore.scores.joint import GroupScore
from hdscore.selection.components import eigenvalue_threshold
from hdscore.selection.fit import Fit
from hdscore.sets.submodels import scored_alone
from hdscore.tails import by_column, pooling
from hdscore.tails.normal import NormalTails


class SetTests:
    """Under a set's null, the model holds the selection, the ``leads`` and the components.

    All three are taken without the set. ``tails`` are those of the first stage. Where that selects,
    ``sparse`` is the selection to use.
    """

    def __init__(self, method: Method, tails: NormalTails, sparse: Fit, leads: Index) -> None:
        self.method, self.tails = method, tails
        self.problem, self.fit = tails.covariance.problem, tails.covariance.fit
        self.classical = not (
            self.fit.selects
            or self.problem.has_classes
            or len(self.fit.basis.aliased)
            or len(self.fit.solution.diverging)
        )
        if self.fit.selects:  # its dispersion must not count the leads' effects as noise
            self.fit = method.scaled(self.problem, self._refitted(sparse, leads))
        self._known: dict[tuple[bytes, bool], float] = {}

    @cached_property
    def components_alone(self) -> Fit:
        """The fit of the forced columns and the components."""
        X, forced = self.fit.X, np.flatnonzero(self.problem.forced)
        support = np.append(forced, np.arange(X.d, X.width))
        start = solution_at(X, support, np.zeros(X.width), self.problem.loss.at(np.zeros(X.n)))
        return replace(self.fit, support=support, solution=start)

    def quick_pvalue(self, members: Index) -> float:
        """The p-value of the first member's score, with the stepwise projection alone."""
        return self._pvalue(members, whole=False)

    def pvalue(self, members: Index) -> float:
        """The larger of that and the one with the method's whole projection."""
        return max(self.quick_pvalue(members), self._pvalue(members, whole=True))

    def _pvalue(self, members: Index, whole: bool) -> float:
        projection = self.method.projection if whole else self.method.projection.stepwise_part
        whole = self.classical or projection is self.method.projection
        key = np.append(members[0], np.sort(members[1:])).tobytes(), whole
        if key not in self._known:
            self._known[key] = (
                self._by_contrast(members) if self.classical else self._at_null(members, projection)
            )
        return self._known[key]

    def _at_null(self, members: Index, projection: Projection) -> float:
        method, problem, X = self.method, self.problem, self.problem.X
        group, lead = X.coefficients(np.sort(members)), X.coefficients(members[:1])
        fit = self._without(group)
        decorrelated = projection.decorrelate(problem, fit, lead, group=group)
        scored = GroupScore.along(method.covariance(problem, fit), decorrelated)
        if not (scored.identified.all() and scored.converged):
            return 1.0
        forms = by_column.forms_at_null(method.tails(scored.at_null), scored)
        return float(by_column.pvalues(forms, X.per_column)[0])

    def _by_contrast(self, members: Index) -> float:
        """In the classical fit, that score is the one of a contrast, which needs no refit.

        It is Σ cⱼβⱼ, for the members' slopes c on what the other columns leave of the lead.
        """
        root = self.fit.basis.root[np.searchsorted(self.fit.basis.index, members)]
        slopes = np.linalg.lstsq(root @ root.T, np.eye(len(members))[0], rcond=None)[0]
        row = np.zeros((1, self.problem.X.d))
        row[0, members] = slopes / slopes[0]
        statistic = self.tails.statistics(self.method.estimate(self.tails, row), np.zeros(1))
        return float(distributions.pvalue(np.nan_to_num(statistic), self.tails.covariance.df)[0])

    def _without(self, group: Index) -> Fit:
        fit, X = self.fit, copy.copy(self.problem.X)
        loadings, X.extra = self._components(group)
        count, free = loadings.shape[1], bool(fit.allowed[X.d :].any())
        allowed = np.append(fit.allowed[: X.d], np.full(count, free))
        allowed[group] = False
        weights = np.append(fit.weights[: X.d], np.zeros(count))
        support = np.setdiff1d(fit.support[fit.support < X.d], group)
        fit = replace(
            fit, X=X, loadings=loadings, weights=weights, allowed=allowed, support=support
        )
        return self._refitted(fit, X.d + np.arange(count * free))

    def _components(self, group: Index) -> tuple[Array, Array]:
        """The loadings and the values of the components that remain without the ``group``.

        They are found within the span of the old ones' other loadings (Rayleigh–Ritz). A component
        that the group made then falls below the threshold, and one that many columns share stays.
        """
        problem, X, loadings = self.problem, self.fit.X, self.fit.loadings.copy()
        if not loadings.size:
            return loadings, X.extra
        values = X.extra - X.dot(group, loadings[group])
        loadings[group] = 0.0
        lengths = loadings.T @ loadings
        unit = inverse_roots(lengths, 1e-10 * np.sum(self.fit.loadings**2))
        weights, step = problem.plain.sample.weights, X.per_column
        if problem.has_classes:  # every class has the same components
            unit, plain = unit[::step, ::step], problem.plain.X.times(loadings[::step, ::step])
        else:
            plain = values
        scores = np.sqrt(weights / weights.sum())[:, None] * plain @ unit
        variances, axes = linalg.eigh(scores.T @ scores)
        kept = variances > eigenvalue_threshold(problem.plain)
        turn = np.kron(unit @ axes[:, kept] / np.sqrt(variances[kept]), np.eye(step))
        return loadings @ turn, np.asfortranarray(values @ turn)

    def _refitted(self, fit: Fit, more: Index) -> Fit:
        support = np.union1d(fit.support, more)
        solution = fit_afresh(self.problem, fit.X, support, selected=fit.sparse_share)
        return replace(fit, support=support, solution=solution)


class PooledSetTests(SetTests):
    """The first completed copy of the data proposes the sets, and all of them judge each."""

    def __init__(self, parts: list[SetTests]) -> None:
        first, self.parts = parts[0], parts
        self.problem, self.fit = first.problem, first.fit

    def _pvalue(self, members: Index, whole: bool) -> float:
        first, per_column = self.parts[0], self.problem.X.per_column
        pvalues = np.array([own._pvalue(members, whole) for own in self.parts])
        scored = scored_alone(first.method, self.problem, self.components_alone, members[:1])
        effect = pooling.design_effects(first.tails.covariance, scored.decorrelated).mean()
        return float(pooling.pooled_pvalues(pvalues, per_column, effect))
