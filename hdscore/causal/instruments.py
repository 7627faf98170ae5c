"""An instrumental-variables fit: its controls, its estimates and its record.

The controls are taken out of the response, the endogenous columns and the instruments by the steps
of the usual method. ``anderson_rubin.py`` then estimates and tests on what is left.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from hdscore import constants
from hdscore.analysis import recording
from hdscore.analysis.analysis import Analysis
from hdscore.analysis.estimates import Estimates, WaldEstimates
from hdscore.causal.anderson_rubin import Moments, overidentification
from hdscore.exceptions import DataError, DataWarning, listing
from hdscore.fitting.fit import Fit
from hdscore.fitting.review import with_columns
from hdscore.imputation import pooling
from hdscore.imputation.pooling import pool
from hdscore.inference.adaptive import Adaptive, Outcome, Treatment
from hdscore.inference.covariance import Covariance
from hdscore.inference.method import Method
from hdscore.inference.multiplicity import Draws, Multipliers, correlated_sizes
from hdscore.inference.tails import NormalTails
from hdscore.numerics import distributions
from hdscore.numerics.arrays import TINY, Array, Index, Mask, column_dots
from hdscore.numerics.basis import SPANNED
from hdscore.projection.decorrelated import UNIDENTIFIED
from hdscore.record import (
    Caution,
    DataUsed,
    Imputation,
    MethodUsed,
    ModelFitted,
    Record,
    Statement,
    Step,
    VarianceUsed,
    WeakConfounders,
)
from hdscore.report import methods
from hdscore.report.text import counted
from hdscore.results.chi_squared import ChiSquared


class Instrumented:
    """Estimates and tests of the ``columns`` that ``analysis`` did not take as controls.

    Those that are not endogenous instrument themselves. With ``every``, no instrument is left out.
    """

    def __init__(self, analysis: Analysis, columns: Index, every: bool) -> None:
        self.analysis, self.columns = analysis, columns
        added = analysis.design.added
        exogenous = np.setdiff1d(columns, added["endog"])
        instruments = np.union1d(added["instruments"], exogenous)
        self.factor = analysis.variables.to_data_scale(columns)[0]
        with analysis.threads():
            parts = Partialled(analysis.method, analysis.covariance, columns, instruments)
            self._check(parts)
            start = parts.moments(exogenous, every).estimate.value
            parts.add_controls(parts.responses @ np.append(1.0, -start)[:, None])
            self._check(parts)
            self.moments = parts.moments(exogenous, every)
            self.averaged = False
            if (allowing := with_allowance(parts, self.moments, exogenous)) is not None:
                self.moments, self.averaged = allowing, True
            self.estimate = self.moments.estimate
        self.fit = parts.fit
        self.offered = np.setdiff1d(instruments[parts.live], exogenous)
        self.chosen = np.setdiff1d(instruments[parts.live][self.estimate.chosen], exogenous)
        if len(idle := instruments[~parts.live]):
            message = (
                f"The controls explain the instruments {analysis.variables.listing(idle)} exactly, "
                "so these are not used. Remove them."
            )
            analysis.log.caution(Caution("unused instruments", message, DataWarning))

    @cached_property
    def overidentification(self) -> ChiSquared | None:
        """The test that the instruments agree, if there are enough."""
        with self.analysis.threads():
            return overidentification(self.moments)

    @cached_property
    def controls(self) -> Mask:
        """Which of the usable columns beside the intercept the controls' fit holds."""
        variables = self.analysis.variables
        possible = np.flatnonzero(variables.usable & ~variables.scaling.intercepts)
        return np.isin(possible, self.fit.support)

    @property
    def first_stage(self) -> pd.Series:
        """The F statistic of the chosen instruments for each endogenous column, by its name."""
        strengths = pd.Series(
            self.estimate.first_stage, self.analysis.variables.labels(self.columns)
        )
        return strengths[np.isin(self.columns, self.analysis.design.added["endog"])]

    def estimates(self) -> WaldEstimates:
        """Those of two-stage least squares, whose errors hold only for strong instruments."""
        moments, labels = self.moments, self.analysis.variables.labels(self.columns)
        covariance = self.estimate.covariance * np.outer(self.factor, self.factor)
        return WaldEstimates(
            labels=labels,
            value=self.estimate.value * self.factor,
            error=np.sqrt(covariance.diagonal()),
            df=moments.covariance.df,
            matrix=covariance,
            design_effect=np.full(len(labels), self.design_effect),
            seed=self.analysis.method.seed,
        )

    @cached_property
    def design_effect(self) -> float:
        """The sandwich over the model's variance, on average over the chosen instruments."""
        moments = self.moments
        if not moments.problem.sample.drawn_apart:  # the imputer drew whole clusters
            return 1.0
        vectors = moments.vectors[:, self.estimate.chosen]
        error = moments.responses @ np.append(1.0, -self.estimate.value)
        modelled = moments.weights[:, 0] @ error**2 / moments.df
        found = moments.variance(vectors, error, moments.df).diagonal().mean()
        return max(float(found / max(modelled, TINY)), 1.0)

    def test(self, places: Index, null: Array) -> tuple[float, float]:
        """The statistic and the p-value for the columns at these places."""
        theta = self.estimate.value.copy()
        theta[places] = null / self.factor[places]
        with self.analysis.threads():
            return self.moments.test(places, theta)

    def _check(self, parts: Partialled) -> None:
        analysis, variables = self.analysis, self.analysis.variables
        if (lost := parts.explained()).any():
            raise DataError(
                "The controls or the absorbed effects explain "
                f"{variables.listing(self.columns[lost])} exactly, so its effect cannot be told "
                "from theirs. Remove one of those involved."
            )
        live = parts.vectors[:, parts.live][:, : 20 * len(self.columns)]
        rank = np.linalg.matrix_rank(live / np.linalg.norm(live, axis=0), 1e-6) if live.size else 0
        if rank < len(self.columns) and parts.live.sum() == live.shape[1]:
            endog = analysis.design.added["endog"]
            raise DataError(
                f"{variables.listing(endog)} needs {counted(len(endog), 'instrument')}, and "
                f"{max(rank - len(self.columns) + len(endog), 0)} of "
                f"{variables.listing(analysis.design.added['instruments'])} still vary after "
                "adjustment for the controls and for each other. Add instruments."
            )
        for column in analysis.design.added["endog"].tolist():
            if len(copies := parts.spanning(column)):
                raise DataError(
                    f"After adjustment for the controls, {variables.listing(np.array([column]))} "
                    f"is an exact function of {variables.listing(copies)}, so the estimate would "
                    "be that of least squares. Remove any instrument that was computed from it, or "
                    "use ols."
                )
        left = parts.left(parts.responses[:, 1:])
        if np.linalg.matrix_rank(left / np.linalg.norm(left, axis=0), 1e-6) < len(self.columns):
            raise DataError(
                f"{variables.listing(self.columns)} are collinear after adjustment for the "
                "controls. Remove one."
            )


@dataclass(eq=False, repr=False, kw_only=True)
class InstrumentedEstimates(Estimates):
    """The estimates of two-stage least squares, with tests that hold under weak instruments.

    ``copies`` has the fit to each completed copy of the data, and ``places`` are those of these
    estimates among its columns. ``plain`` has the same estimates with Wald's tests.
    """

    copies: list[Instrumented]
    places: Index
    plain: WaldEstimates
    known_sets: dict[tuple[int, float], Array] = field(default_factory=dict)  # by place and α

    @classmethod
    def of(cls, copies: list[Instrumented]) -> InstrumentedEstimates:
        """Those of all the columns of the fit."""
        plain = pool([copy.estimates() for copy in copies])
        names = ["labels", "value", "error", "missing_information", "seed"]
        shared = {name: getattr(plain, name) for name in names}
        df, places = copies[0].moments.covariance.df, np.arange(len(plain))
        return cls(**shared, df=df, copies=copies, places=places, plain=plain)

    def of_every_column(self) -> InstrumentedEstimates:
        """The estimates of all the columns of the same fit."""
        return replace(self.of(self.copies), known_sets=self.known_sets)

    @cached_property
    def overidentification(self) -> ChiSquared | None:
        """The test that the instruments agree, pooled over the copies that have one."""
        first, *others = (copy.overidentification for copy in self.copies)
        if first is None or not others:
            return first
        pvalues = np.array([test.pvalue for test in (first, *others) if test is not None])
        pvalue = float(pooling.pooled_pvalues(pvalues, first.df, self.copies[0].design_effect))
        statistic = distributions.quadratic_quantile(max(pvalue, TINY), first.df, np.inf)
        return ChiSquared(statistic, first.df, pvalue)

    def _parts(self, which: Index) -> dict[str, Any]:
        return super()._parts(which) | {"places": self.places[which], "plain": self.plain[which]}

    def covariance(self) -> Array:
        return self.plain.covariance()

    def test(self, places: Index, null: Array) -> tuple[float, float]:
        """As :meth:`Instrumented.test`, pooled over the copies."""
        return self._pooled([copy.test(places, null) for copy in self.copies], len(places))

    def _pooled(self, found: list[tuple[float, float]], rank: int) -> tuple[float, float]:
        """One statistic and its p-value, from those of the copies for ``rank`` columns.

        Weak instruments leave the estimates far from normal, so the tests themselves are pooled.
        """
        if len(found) == 1:
            return found[0]
        statistics, pvalues = np.array(found).T
        effect, pvalues = self.copies[0].design_effect, np.maximum(pvalues, TINY)
        if rank > 1:
            pvalue = float(pooling.pooled_pvalues(pvalues, rank, effect))
            return distributions.quadratic_quantile(max(pvalue, TINY), rank, self.df) / rank, pvalue
        deviates = np.copysign(distributions.upper_quantile(pvalues / 2, np.inf), statistics)
        deviate = pooling.pooled_deviates(deviates, effect)
        pvalue = float(distributions.pvalue(deviate, np.inf))
        return float(distributions.t_scores(deviate, self.df)), pvalue

    def statistics(self, null: Array) -> Array:
        return self._tests(null)[0]

    @property
    def pvalue(self) -> Array:
        return self._tests(self.null)[1]

    def accepted(self, t: int, alpha: float) -> Array:
        """The values that the test of estimate ``t`` does not reject, as rows of two ends."""
        if (key := (place := int(self.places[t]), alpha)) not in self.known_sets:
            first = self.copies[0]

            def inside(value: float) -> bool:
                found = [
                    copy.moments.test_alone(place, value * (first.factor / copy.factor)[place])
                    for copy in self.copies
                ]
                return self._pooled(found, 1)[1] > alpha

            with first.analysis.threads():
                pieces = first.moments.accepted(place, inside)
            self.known_sets[key] = pieces * first.factor[place]
        return self.known_sets[key]

    def bounds(self, tail: float) -> Array:
        # The shortest interval that holds the accepted values
        out = np.full((len(self), 2), np.nan)
        for t, label in enumerate(self.labels):
            if len(pieces := self.accepted(t, 2 * tail)):
                out[t] = pieces[0, 0], pieces[-1, 1]
                continue
            message = (
                f"Every value of {listing([label])} is rejected, so the instruments contradict "
                "each other. Remove any instrument that may affect the response directly."
            )
            self.copies[0].analysis.log.caution(Caution("contradictory instruments", message))
        return out

    def draws(self, count: int) -> Draws:
        # Weak instruments leave the correlations unknown. By Šidák's inequality, independent draws
        # give bounds that hold for any.
        loadings = [(slice(0, len(self)), np.eye(len(self)))]
        return correlated_sizes(loadings, Multipliers(count, self.seed, None))

    def _sizes(self) -> Array:
        return distributions.upper_quantile(np.maximum(self.pvalue, TINY) / 2, np.inf)

    def _tests(self, null: Array) -> Array:
        """2 × k: the statistics and the p-values."""
        return np.array([self.test(self.places[[t]], null[[t]]) for t in range(len(self))]).T


def record_of(estimates: InstrumentedEstimates) -> Record:
    """What was done, as far as the first copy of the data shows it."""
    fit, copies = estimates.copies[0], len(estimates.copies)
    analysis, record = fit.analysis, fit.analysis.record
    endog = analysis.variables.listing(analysis.design.added["endog"])
    model = replace(record[ModelFitted], title=f"a linear model, with instruments for {endog},")
    steps: list[Step] = [model, record[DataUsed], *([Imputation(copies)] if copies > 1 else [])]
    steps += map(Statement, _selections(fit))
    steps.append(MethodUsed("adaptive") if fit.averaged else recording.without_averaging(record))
    if fit.averaged:
        share = cast(Adaptive, analysis.method).share
        steps.append(WeakConfounders("the instruments and the response", share))
    said = [
        "Estimates and standard errors were those of two-stage least squares. We used score tests "
        "that remain valid with weak instruments (after Anderson and Rubin, 1949; Kleibergen, "
        "2002), and found confidence sets by inverting them."
    ]
    if copies > 1:
        said.append(
            "Estimates, and the normal deviates of the tests, were pooled by Rubin's (1987) rules, "
            "with the degrees of freedom of Barnard and Rubin (1999). A joint test was pooled by "
            "the rule D2 (Li, Meng, Raghunathan and Rubin, 1991)."
        )
    if fit.overidentification is not None:
        test = (
            "the J test (Hansen, 1982)" if record[VarianceUsed].robust else "Sargan's (1958) test"
        )
        said.append(f"The overidentifying restrictions were tested by {test}.")
    return Record((*steps, *map(Statement, said), record[VarianceUsed]), record.log)


def _selections(fit: Instrumented) -> Iterator[str]:
    """How the controls and the instruments were chosen."""
    kept, count = int(fit.controls.sum()), len(fit.controls)
    if kept < count:
        yield (
            f"Of {counted(count, 'control')}, we kept the {kept:,} that were selected as "
            "predictors of the response, of an endogenous column or of the structural error (after "
            "Chernozhukov, Hansen and Spindler, 2015), or that were always included. They were "
            f"selected by {methods.selection_words(fit.analysis.record.steps)}. The instruments "
            "were decorrelated from the controls as in Ning and Liu (2017)."
        )
    else:
        yield f"Every control ({kept:,} in all) was kept, without selection."
    yield from methods.component_sentences(fit.fit.loadings.shape[1])
    if len(fit.chosen) < len(fit.offered):
        yield (
            f"Forward selection chose {len(fit.chosen):,} of {len(fit.offered):,} instruments for "
            "the estimate, and was repeated under each null value for the test."
        )
    else:
        yield f"Every instrument ({len(fit.offered):,} in all) was used."


# The controls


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
        most = min(constants.MOST_RELATED, max(int(self.fit.df_resid) // 2, 1))
        near = np.argsort(-np.abs(left[:, 0] @ left[:, 1:]))[:most]
        coef = np.linalg.lstsq(left[:, 1 + near], left[:, 0], rcond=None)[0]
        exact = np.sum((left[:, 0] - left[:, 1 + near] @ coef) ** 2) < SPANNED
        return index[near[exact & (np.abs(coef) > 1e-5)]]

    def moments(self, kept: Index, every: bool) -> Moments:
        """The moments of the ``live`` instruments. The ``kept`` ones instrument themselves."""
        fit = replace(self.fit, df_resid=max(self.fit.df_resid - len(self.endog), 1.0))
        covariance = self.method.covariance(self.problem, fit)
        exogenous = np.flatnonzero(np.isin(self.instruments[self.live], kept))
        return Moments(
            covariance,
            self.left(self.responses),
            self.vectors[:, self.live],
            exogenous,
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
