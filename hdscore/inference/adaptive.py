"""The method for a column that is singled out: the sparse one, allowing for weak confounders.

A weak confounder moves both the tested column, here called the treatment, and the response, but too
little to be selected. :class:`Adaptive` restates the fit as a least squares regression, and
:meth:`Averaging.allow` finds the bias that such columns leave in an estimate. For that,
``confounder_regressions.py`` scores each candidate, and ``confounder_sampler.py`` averages over
which of them matter. Treatment effects and instruments use the same step.

``leaks`` has a row for each row of the data and a column for each estimate. An omitted effect δ on
the linear predictor adds ``leaks.T @ δ`` to the estimates.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from hdscore.fitting.fit import plain_fit
from hdscore.fitting.problem import Problem
from hdscore.inference.algorithm import profile_out
from hdscore.inference.confounder_regressions import (
    Candidates,
    Partial,
    Regression,
    equations_of,
    treatment_regression,
)
from hdscore.inference.confounder_sampler import Bias, average
from hdscore.inference.covariance import Covariance
from hdscore.inference.method import Sparse
from hdscore.inference.one_step import CoreEstimates, Moved, MovedEstimates, one_step
from hdscore.inference.scores import GroupScore
from hdscore.inference.tails import NormalTails, best_combinations
from hdscore.numerics.arrays import (
    Array,
    Index,
    Mask,
    coefficients_of,
    largest_first,
    mask_of,
    row_dots,
)
from hdscore.numerics.basis import SPANNED
from hdscore.numerics.hessians import Diagonal, Hessian


@dataclass(frozen=True)
class Adaptive(Sparse):
    """``method="adaptive"``; docs/explanations/confounding.md says what it assumes.

    ``share`` falls from 1 to 0 as the rows become enough for the sparse method's own protection.
    A question about more than ``most`` columns is a screen, and gets the sparse answer.
    """

    share: float = 1.0
    most: float = np.inf

    @property
    def averaging(self) -> Averaging:
        """The step that makes the allowance."""
        return Averaging(self.share, self.seed, self.projection.workers.progress)

    def averages(self, covariance: Covariance, columns: Index) -> bool:
        fit = covariance.fit
        count = len(np.unique(fit.X.data_columns(columns)))
        return self.share > 0 and fit.selects and not fit.exact and 0 < count <= self.most

    def for_screens(self) -> Self:
        return replace(self, share=0.0)

    def allowed(
        self, tails: NormalTails, columns: Index, estimates: CoreEstimates
    ) -> CoreEstimates:
        if not self.averages(tails.covariance, columns):
            return estimates
        blocks = list(np.arange(len(columns))[:, None])
        if len(blocks) == 1:  # the progress bar then follows the sampler
            moves = [self._of_block(tails, columns, estimates, blocks[0])]
        else:
            job = partial(self.quiet()._of_block, tails, columns, estimates)
            moves = self.projection.workers.map(job, blocks, heavy=True)
        return MovedEstimates.of(estimates, moves)

    def statistics(
        self, tails: NormalTails, columns: Index, estimates: CoreEstimates, null: Array
    ) -> tuple[Array, Mask]:
        if not estimates.moves:
            return super().statistics(tails, columns, estimates, null)
        out, failed = np.full(len(columns), np.nan), np.zeros(len(columns), bool)
        for t in np.flatnonzero(np.isfinite(estimates.value)).tolist():
            move = estimates.moves[t]
            found, unfinished = super().statistics(
                move.tails, columns[[t]], move.source, move.equivalent(null[t])
            )
            out[t] = move.referred(found, tails.covariance.df)
            failed[t] = unfinished[0] or move.unfinished(tails)
        return out, failed

    def column_forms(
        self, tails: NormalTails, columns: Index, estimate: Callable[[Index], CoreEstimates]
    ) -> tuple[Array, Mask]:
        # The best combination of the classes gets the allowance, so no class is special.
        covariance, sparse = tails.covariance, self.for_screens()
        per_column = covariance.problem.X.per_column
        if not self.averages(covariance, per_column * columns):
            return super().column_forms(tails, columns, estimate)

        def best(column: int, at_fit: NormalTails) -> CoreEstimates:
            classes = sparse.estimate(at_fit, coefficients_of(np.array([column]), per_column))
            return best_combinations(at_fit, classes)

        out, failed = sparse.column_forms(tails, columns, partial(sparse.estimate, tails))
        for t in np.flatnonzero(np.isfinite(out)).tolist():
            column = int(columns[t])
            move = self._move(tails, columns[[t]], best(column, tails), partial(best, column))
            out[t] = move.referred(move.statistic(0.0), np.inf) ** 2
            failed[t] = move.unfinished(tails)
        return out, failed

    def _of_block(
        self, tails: NormalTails, columns: Index, estimates: CoreEstimates, block: Index
    ) -> Moved:
        """The allowance for the one estimate at the place in ``block``."""
        targets = columns[block]
        column = tails.covariance.fit.X.data_columns(targets)
        again = partial(self.for_screens().quiet().estimate, targets=targets)
        return self._move(tails, column, estimates[block], again)

    def allowed_for_function(
        self, tails: NormalTails, row: Array, estimate: CoreEstimates
    ) -> Moved:
        """The allowance for the ``estimate`` of one linear function of a few coefficients.

        The treatment is the combination of their columns that its decorrelated residual holds.
        """
        weights = estimate.decorrelated.weights[: len(row)].toarray()[:, 0] * (row != 0)
        tested = np.flatnonzero(weights)
        spread = np.std(tails.covariance.fit.X.dot(tested, weights[tested])) if len(tested) else 0
        if not spread:
            return Moved.nowhere(tails, estimate)

        def again(at_fit: NormalTails) -> CoreEstimates:
            return at_fit.refine(self.quiet().estimate(at_fit, row[None]))

        return self._move(tails, tested, estimate, again, weights[tested] / spread)

    def allowed_null(self, tails: NormalTails, group: Index, null: Array) -> Array:
        # The members' own estimates will not do. Those of correlated columns err in opposite
        # directions, and their separate allowances would add up to a false common effect.
        if not self.averages(tails.covariance, group):
            return null
        scored = self.group(tails.covariance, group, null)
        if not (live := scored.identified).any():
            return null
        hessian, vectors = scored.at_null.point.hessian, scored.decorrelated.vectors()
        white = _in_turn(hessian.gram(vectors), scored.scores)
        job = partial(self.quiet()._of_combination, tails, group, null, scored, white)
        blocks = list(np.arange(len(white))[:, None])
        excess = np.array(self.projection.workers.map(job, blocks, heavy=True))
        columns = hessian @ tails.covariance.fit.X.take(group[live])
        moved = null.copy()
        moved[live] += np.linalg.lstsq(white @ vectors.T @ columns, excess, rcond=1e-8)[0]
        return moved

    def _of_combination(
        self,
        tails: NormalTails,
        group: Index,
        null: Array,
        scored: GroupScore,
        combinations: Array,
        block: Index,
    ) -> float:
        """How much the allowance takes from the one combination of the scores in ``block``."""

        def along(scores: GroupScore) -> CoreEstimates:
            at_null, matrix = scores.at_null, combinations[block]
            combined = scores.decorrelated.combined(matrix, at_null.point.hessian)
            return one_step(at_null, combined, np.zeros(1))

        def again(at_fit: NormalTails) -> CoreEstimates:
            revised = self.group(at_fit.covariance, group, null)
            same = np.array_equal(revised.identified, scored.identified)
            return along(revised) if same else replace(source, value=np.full(1, np.nan))

        source, X = along(scored), tails.covariance.fit.X
        tested = np.unique(X.data_columns(group))
        every = coefficients_of(tested, tails.covariance.problem.X.per_column)
        by_class = source.decorrelated.weights[every].toarray().reshape(len(tested), -1)
        weights = np.linalg.svd(by_class, full_matrices=False)[0][:, 0]
        move = self._move(tails, tested, source, again, weights, apart=True)
        if not move.error > 0:
            return 0.0
        return float(source.value[0] - source.error[0] * move.value / move.error)

    def _move(
        self,
        tails: NormalTails,
        tested: Index,
        estimate: CoreEstimates,
        again: Callable[[NormalTails], CoreEstimates],
        weights: Array | None = None,
        apart: bool = False,
    ) -> Moved:
        """The allowance for one ``estimate``, which ``again`` makes at another fit.

        It is that of one ``tested`` column, or of the sum of several with these ``weights``. With
        ``apart``, the other combinations of those columns are held fixed.
        """
        if not (np.isfinite(estimate.value[0]) and estimate.error[0] > 0):
            return Moved.nowhere(tails, estimate)
        problem, weights = tails.covariance.problem, np.ones(1) if weights is None else weights
        held = weights if apart else None
        outcome, leaks = _working(tails.covariance, tested, estimate, held)
        values = outcome.problem.X.take(tested) @ weights
        treatment = Treatment.of(
            outcome.problem, outcome.hessian, outcome.components, values, tested
        )
        # The target can stand in for its strong predictors, and leave the fit far from the truth.
        if outcome.lacks(treatment.strong):
            fitted = profile_out(self, problem.beside(tested[:0], treatment.strong))
            refitted = self.tails(self.covariance(*fitted))
            revised = again(refitted)
            if np.isfinite(revised.value[0]):
                tails, estimate = refitted, revised
                outcome, leaks = _working(tails.covariance, tested, estimate, held)
                treatment.values = outcome.problem.X.take(tested) @ weights
        found = self.averaging.allow(treatment, outcome, leaks, estimate.value, estimate.error)
        stretch = float(found.error[0] / estimate.error[0])
        return Moved(
            tails, estimate, float(found.value[0]), stretch, found.probabilities, treatment.strong
        )


def _in_turn(gram: Array, scores: Array) -> Array:
    """Uncorrelated combinations of some scores, as rows: the largest, the largest beside it, ...

    So whatever confounds one member, or several that are correlated, falls on one combination.
    """
    left, found = np.diag(gram.diagonal() ** -0.5), []
    while (live := (squares := row_dots(left @ gram, left)) > SPANNED).any():
        unit = left[live] / np.sqrt(squares[live])[:, None]
        found.append(unit[largest_first((unit @ scores) ** 2)[0]])
        left = left[live] - np.outer(left[live] @ gram @ found[-1], found[-1])
    return np.array(found)


def _working(
    covariance: Covariance, tested: Index, estimate: CoreEstimates, weights: Array | None
) -> tuple[Outcome, Array]:
    """The fit as a least squares regression, and the estimate's ``leaks``.

    With ``weights``, the combinations of the ``tested`` columns that are uncorrelated with that
    one join the components.
    """
    problem, fit, point = covariance.problem, covariance.fit, covariance.point
    vector = estimate.decorrelated.vectors()
    leaks = point.hessian @ vector
    predictor, residuals = point.eta, fit.solution.residual
    hessian: Hessian
    if problem.has_classes:
        # Only the combination of the classes along which the estimate looks can bias it.
        rows = problem.plain.X.n
        by_class = vector.reshape(rows, -1)
        along = np.linalg.eigh(Diagonal(problem.plain.sample.weights).gram(by_class))[1][:, -1]
        pulls = (point.hessian @ np.tile(along, rows)).reshape(rows, -1)
        hessian = Diagonal(np.maximum(pulls @ along, 0.0))  # rounding, where a class is certain
        predictor = predictor.reshape(rows, -1) @ pulls.sum(axis=0) / hessian.trace
        leaks = leaks.reshape(rows, -1) @ along[:, None]
        residuals = residuals.reshape(rows, -1) @ along
    elif (hessian := problem.loss.expected_hessian(point)) is not point.hessian:
        # It gets the observed one's scale: that of a typical column or, where the information is
        # also the estimate's variance, that along the estimate.
        ratio = point.hessian.trace / hessian.trace
        if problem.dispersion.fixed:
            ratio = estimate.decorrelated.variance[0] / hessian.gram(vector)[0, 0]
        hessian = hessian.reweighted(ratio * hessian.weights())
    plain = plain_fit(problem, fit)
    controls = plain.support[plain.support < plain.X.d]
    loadings = plain.loadings.copy()
    loadings[tested] = 0.0
    components = problem.plain.X.times(loadings)
    if weights is not None:
        columns = problem.plain.X.take(tested)
        others = np.linalg.svd((hessian.gram(columns) @ weights)[None])[2][1:]
        components = np.column_stack([components, columns @ others.T])
    df = max(problem.plain.df - len(plain.basis.index), 1.0)
    modelled = fit.dispersion if problem.dispersion.fixed and not covariance.robust else None
    outcome = Outcome(
        problem=problem.plain,
        hessian=hessian,
        predictor=predictor,
        residuals=residuals,
        df_resid=df,
        components=components,
        controls=controls,
        sandwich=covariance.robust,
        dispersion=modelled,
    )
    return outcome, leaks


# From a fit to the bias that weak confounders leave in its estimates.


class Outcome(NamedTuple):
    """A fitted model of the response, as a weighted least squares regression under ``hessian``.

    ``components`` are its principal components, without the treatment's part, and ``controls`` its
    columns. ``dispersion`` is the variance of a standardised score that the standard errors
    suppose, or None if they took it from the residuals.
    """

    problem: Problem
    hessian: Hessian
    predictor: Array
    residuals: Array  # minus the gradient
    df_resid: float
    components: Array
    controls: Index
    sandwich: bool
    dispersion: float | None = None

    def lacks(self, columns: Index) -> bool:
        """Whether any of these columns is not in the model."""
        return len(np.setdiff1d(columns, self.controls)) > 0


@dataclass
class Treatment:
    """A vector over the rows whose effect is wanted, and the columns that plainly predict it."""

    values: Array
    candidates: Candidates
    strong: Index

    @classmethod
    def of(
        cls, problem: Problem, hessian: Hessian, components: Array, values: Array, tested: Index
    ) -> Treatment:
        """``tested`` are the columns that it is made of. ``hessian`` supplies any strata."""
        candidates = Candidates.beside(problem, tested, values)
        regression = treatment_regression(problem, hessian, values)
        X = problem.X.with_extra(components)
        every = np.ones(candidates.members.shape[0], bool)
        strong = Partial(problem, X, candidates, regression, tested[:0]).strong(every)
        return cls(values, candidates, np.setdiff1d(strong, tested))


class Allowance(NamedTuple):
    """Estimates and standard errors that allow for weak confounders.

    ``probabilities`` has the chance that each column of the design is a weak predictor of the
    response.
    """

    value: Array
    error: Array
    probabilities: Array


@dataclass(frozen=True)
class Averaging:
    """Makes a ``share`` of the allowance, from 0 to 1."""

    share: float
    seed: int
    progress: bool | None

    def allow(
        self, treatment: Treatment, outcome: Outcome, leaks: Array, values: Array, errors: Array
    ) -> Allowance:
        """Correct k estimates, which have these ``values`` and standard ``errors``.

        The treatment's strong predictors are taken to be among the estimates' controls.
        """
        problem, hessian, candidates = outcome.problem, outcome.hessian, treatment.candidates
        X = problem.X.with_extra(np.column_stack([outcome.components, treatment.values]))
        working = outcome.residuals + hessian @ outcome.predictor
        response = Regression(hessian, working, outcome.sandwich or outcome.dispersion is not None)
        of_response = Partial(problem, X, candidates, response, treatment.strong)
        unfitted = ~mask_of(outcome.controls, X.d) & problem.usable
        held = np.union1d(treatment.strong, of_response.strong(~(candidates.members @ unfitted)))
        if len(held) > len(treatment.strong):
            of_response = Partial(problem, X, candidates, response, held)
        exposure = treatment_regression(problem, hessian, treatment.values)
        with_components = X.with_extra(outcome.components)
        of_treatment = Partial(problem, with_components, candidates, exposure, held)
        equations = equations_of(
            of_treatment, of_response, leaks, outcome.residuals, outcome.df_resid
        )
        if equations is None or np.all(np.abs(equations.slopes) < 1e-6 * errors):
            return Allowance(values, errors, np.zeros(X.d))
        noise = outcome.dispersion or equations.noise_at_fit
        bias = average(equations, values, errors, noise, self.seed, self.progress)
        variances = errors**2 + self.share * (bias.widened(errors) ** 2 - errors**2)
        probabilities = _by_column(candidates, equations.pool, bias)
        return Allowance(values - self.share * bias.mean, np.sqrt(variances), probabilities)


def _by_column(candidates: Candidates, pool: Index, bias: Bias) -> Array:
    """Each column's probability. Those of a factor get the largest among its contrasts'."""
    by_term, members = np.zeros(candidates.members.shape[0]), candidates.members
    np.maximum.at(by_term, candidates.terms[pool], bias.probabilities)
    out = np.zeros(members.shape[1])
    np.maximum.at(out, members.indices, np.repeat(by_term, np.diff(members.indptr)))
    return out
