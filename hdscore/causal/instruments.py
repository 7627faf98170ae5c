"""The controls of an instrumental-variables model, taken out by a method's own steps."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from hdscore.analysis.analysis import Analysis
from hdscore.analysis.cautions import Caution
from hdscore.causal.anderson_rubin import Moments, overidentification
from hdscore.exceptions import DataError, DataWarning
from hdscore.fitting.fit import Fit
from hdscore.fitting.review import with_columns
from hdscore.inference.adaptive import Adaptive, Outcome, Treatment
from hdscore.inference.covariance import Covariance
from hdscore.inference.method import Method
from hdscore.inference.tails import NormalTails
from hdscore.numerics import distributions
from hdscore.numerics.arrays import Array, Index, Mask, column_dots
from hdscore.numerics.basis import MOST_RELATED, SPANNED
from hdscore.projection.decorrelated import UNIDENTIFIED
from hdscore.results.chi_squared import ChiSquared


class Partialled:
    """The controls selected for the response, for each endogenous column and for the error.

    The instruments are decorrelated from these and from their own controls, like any target.
    """

    def __init__(
        self, method: Method, covariance: Covariance, endog: Index, instruments: Index
    ) -> None:
        self.method, self.problem, self.fit = method, covariance.problem, covariance.fit
        self.endog, self.instruments = endog, instruments
        sample = self.problem.sample
        self.responses = np.column_stack([sample.y - sample.offset, self.problem.X.take(endog)])
        self.add_controls(self.responses[:, 1:])

    def add_controls(self, columns: Array) -> None:
        """Add the controls that are selected for each of these columns."""
        problem, fit, found = self.problem, self.fit, self.fit.support
        held = np.isin(np.flatnonzero(problem.usable), found).all()
        for column in () if held else columns.T:
            sample = replace(problem.sample, y=column, offset=np.zeros(len(column)))
            support = self.method.fit(replace(problem, sample=sample)).support
            found = np.union1d(found, support[support < problem.X.d])
        if not held:
            fit = with_columns(problem, fit, np.setdiff1d(found, fit.support), fit.classical)
        self.fit = fit.with_dispersion(problem)
        self.vectors, self.live = self._decorrelate(self.fit)

    def explained(self) -> Mask:
        """The endogenous columns that the controls leave nothing of."""
        return ~self._varies(self.left(self.responses[:, 1:]))

    def spanning(self, column: int) -> Index:
        """The few instruments that copy an endogenous column beside the controls; usually none."""
        index = self.instruments[self.live]
        left = self.left(self.problem.X.take(np.append(column, index)))
        left = left / np.linalg.norm(left, axis=0)
        most = min(MOST_RELATED, max(int(self.fit.df_resid) // 2, 1))
        near = np.argsort(-np.abs(left[:, 0] @ left[:, 1:]))[:most]
        coef = np.linalg.lstsq(left[:, 1 + near], left[:, 0], rcond=None)[0]
        exact = np.sum((left[:, 0] - left[:, 1 + near] @ coef) ** 2) < SPANNED
        return index[near[exact & (np.abs(coef) > 1e-5)]]

    def moments(self, kept: Index, every: bool) -> Moments:
        """The moments of the ``live`` instruments. The ``kept`` ones instrument themselves."""
        fit = replace(self.fit, df_resid=max(self.fit.df_resid - len(self.endog), 1.0))
        covariance = self.method.covariance(self.problem, fit)
        own = np.flatnonzero(np.isin(self.instruments[self.live], kept))
        return Moments(
            covariance,
            self.left(self.responses),
            self.vectors[:, self.live],
            own,
            every,
            self.method.tails is not NormalTails,
        )

    def _decorrelate(self, fit: Fit) -> tuple[Array, Mask]:
        problem, instruments = self.problem, self.instruments
        vectors = self.left(problem.X.take(instruments))
        live = self._varies(vectors)
        if live.any() and not np.isin(np.flatnonzero(problem.usable), fit.support).all():
            found = self.method.projection.decorrelate(problem, fit, instruments[live], instruments)
            vectors[:, live] = self.left(found.vectors())
            live[live] = found.status != UNIDENTIFIED
        return vectors, live

    def left(self, columns: Array) -> Array:
        """What the controls leave of the columns."""
        fit = self.fit
        return fit.basis.residuals(fit.X, fit.solution.point.hessian, columns)

    def _varies(self, left: Array) -> Mask:
        hessian = self.fit.solution.point.hessian
        return column_dots(left, hessian @ left) > SPANNED * hessian.trace


# The adaptive method's allowance, for controls that weakly confound the instruments.


def with_allowance(parts: Partialled, moments: Moments, kept: Index) -> Moments | None:
    """The moments less their bias, and with its variance; None if there is no allowance to make.

    Each column's first-stage prediction plays the part of a treatment. Its products with the error
    and with the columns are corrected, and the test is linear in those.
    """
    method, problem, fit = parts.method, parts.problem, parts.fit
    if not (isinstance(method, Adaptive) and method.averages(moments.covariance, parts.endog)):
        return None
    estimate, hessian = moments.estimate, fit.solution.point.hessian
    # The predictions are combinations of the chosen instruments, with the controls or without.
    vectors, raw = (
        moments.vectors[:, estimate.chosen],
        parts.instruments[parts.live][estimate.chosen],
    )
    columns, weighted = problem.X.take(raw), hessian @ vectors
    indices = (
        vectors
        @ np.linalg.lstsq(weighted.T @ vectors, weighted.T @ moments.responses[:, 1:], None)[0]
    )
    treatments = columns @ np.linalg.lstsq(weighted.T @ columns, weighted.T @ indices, None)[0]
    duals = indices @ np.linalg.pinv(hessian.gram(indices))  # these estimate their coefficients
    # The error comes first. A column that instruments itself has no bias to correct.
    count, endogenous = len(parts.endog), np.flatnonzero(~np.isin(parts.endog, kept))
    mixing = np.eye(count + 1)
    mixing[1:, 0] = -estimate.value
    responses, left = parts.responses @ mixing, moments.responses @ mixing
    shifts, widening, averaged = np.zeros((count, count + 1)), 1.0, False
    controls = fit.support[fit.support < problem.X.d]
    for k in range(count):
        held = np.column_stack([fit.X.extra, _scaled(np.delete(treatments, k, axis=1))])
        treatment = Treatment.of(problem, hessian, held, _scaled(treatments)[:, k], controls[:0])
        dual = duals[:, [k]]
        for j in (0, *(1 + endogenous).tolist()):
            residuals = left[:, j] - indices @ (duals.T @ (hessian @ left[:, j]))
            df = max(moments.df - count, 1.0)
            fitted = responses[:, j] - residuals, hessian @ residuals, df, held, controls
            outcome = Outcome(problem, hessian, *fitted, moments.covariance.robust)
            error = np.sqrt(moments.variance(dual, residuals, df)[0])
            if error[0] > 0:
                found = method.averaging.allow(treatment, outcome, hessian @ dual, 0 * error, error)
                shifts[k, j], averaged = found.value[0], averaged or bool(found.probabilities.any())
                widening = max(widening, (found.error[0] / error[0]) ** 2 if j == 0 else 1.0)
    if not averaged:
        return None
    corrected = moments.responses + indices @ shifts @ np.linalg.inv(mixing)
    choose = moments.choose
    given = moments.vectors, choose.kept, choose.every, moments.skewed
    return Moments(moments.covariance, corrected, *given, widening)


def _scaled(columns: Array) -> Array:
    """With a mean square of 1, like the design's columns."""
    return columns / np.maximum(np.sqrt(np.mean(columns**2, axis=0)), 1e-150)


# An instrumental-variables fit with its labels.


class Instrumented:
    """Estimates and tests of the ``columns`` that ``analysis`` did not take as controls.

    Those that are not endogenous instrument themselves. With ``every``, no instrument is left out.
    """

    def __init__(self, analysis: Analysis, columns: Index, every: bool) -> None:
        self.analysis, self.columns = analysis, columns
        added = analysis.design.added
        own = np.setdiff1d(columns, added["endog"])
        instruments = np.union1d(added["instruments"], own)
        self.units = 1 / analysis.units.scaling.scale[columns]
        with analysis.threads():
            parts = Partialled(analysis.method, analysis.covariance, columns, instruments)
            self._check(parts)
            start = parts.moments(own, every).estimate.value
            parts.add_controls(parts.responses @ np.append(1.0, -start)[:, None])
            self._check(parts)
            self.moments = parts.moments(own, every)
            self.averaged = False
            if (allowing := with_allowance(parts, self.moments, own)) is not None:
                self.moments, self.averaged = allowing, True
            self.estimate = self.moments.estimate
        self.fit = parts.fit
        self.offered = np.setdiff1d(instruments[parts.live], own)
        self.chosen = np.setdiff1d(instruments[parts.live][self.estimate.chosen], own)
        if len(idle := instruments[~parts.live]):
            message = (
                f"The controls explain the instruments {analysis.listing(idle)} exactly, so these "
                "are not used. Remove them."
            )
            analysis.log.caution(Caution("unused instruments", message, DataWarning))
        self._sets: dict[tuple[int, float], Array] = {}

    @property
    def value(self) -> Array:
        """The estimates in the user's units."""
        return self.estimate.value * self.units

    @cached_property
    def covariance(self) -> Array:
        """Their covariance matrix, which holds only if the instruments are strong."""
        return self.estimate.covariance * np.outer(self.units, self.units)

    @cached_property
    def overidentification(self) -> ChiSquared | None:
        """The test that the instruments agree, if there are enough."""
        with self.analysis.threads():
            return overidentification(self.moments)

    def wald_interval(self, place: int, alpha: float) -> Array:
        """The usual interval of 2SLS."""
        quantile = distributions.upper_quantile(alpha / 2, self.moments.covariance.df)
        return self.value[place] + quantile * np.sqrt(self.covariance[place, place]) * np.array(
            [-1, 1]
        )

    def test(self, places: Index, null: Array) -> tuple[float, float]:
        """The statistic and the p-value for the columns at these places."""
        theta = self.estimate.value.copy()
        theta[places] = null / self.units[places]
        with self.analysis.threads():
            return self.moments.test(places, theta)

    def accepted(self, place: int, alpha: float) -> Array:
        """The values that the test of one column does not reject, as rows of two ends."""
        if (place, alpha) not in self._sets:
            with self.analysis.threads():
                pieces = self.moments.accepted(place, alpha)
            self._sets[place, alpha] = pieces * self.units[place]
        return self._sets[place, alpha]

    def interval(self, place: int, alpha: float) -> Array:
        """The shortest interval that holds them."""
        if len(pieces := self.accepted(place, alpha)):
            return np.array([pieces[0, 0], pieces[-1, 1]])
        message = (
            f"Every value of {self.analysis.listing(self.columns[[place]])} is rejected, so the "
            "instruments contradict each other. Remove those that may affect the response."
        )
        self.analysis.log.caution(Caution("contradicting instruments", message))
        return np.full(2, np.nan)

    def _check(self, parts: Partialled) -> None:
        analysis = self.analysis
        if (lost := parts.explained()).any():
            raise DataError(
                "The controls or the absorbed effects explain "
                f"{analysis.listing(self.columns[lost])} exactly, so its effect cannot be told "
                "from theirs. Remove one of those involved."
            )
        live = parts.vectors[:, parts.live][:, : 20 * len(self.columns)]
        rank = np.linalg.matrix_rank(live / np.linalg.norm(live, axis=0), 1e-6) if live.size else 0
        if rank < len(self.columns) and parts.live.sum() == live.shape[1]:
            endog = analysis.design.added["endog"]
            raise DataError(
                f"{analysis.listing(endog)} needs {len(endog)} instrument{'s' * (len(endog) > 1)}, "
                f"and {max(rank - len(self.columns) + len(endog), 0)} of "
                f"{analysis.listing(analysis.design.added['instruments'])} vary beside the "
                "controls and each other. Add instruments."
            )
        for column in analysis.design.added["endog"].tolist():
            if len(copies := parts.spanning(column)):
                raise DataError(
                    f"Beside the controls, {analysis.listing(np.array([column]))} is an exact "
                    f"function of {analysis.listing(copies)}, so the estimate would be that of "
                    "least squares. Remove what was computed from it, or use ols."
                )
        left = parts.left(parts.responses[:, 1:])
        if np.linalg.matrix_rank(left / np.linalg.norm(left, axis=0), 1e-6) < len(self.columns):
            raise DataError(
                f"{analysis.listing(self.columns)} are collinear beside the controls. Remove one."
            )
