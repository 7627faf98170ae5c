"""The sensitivity of a coefficient to unmeasured confounders.

A linear coefficient is judged in the weighted regression on the controls that it was adjusted for,
with any principal components and absorbed effects. A coefficient that is the logarithm of a ratio
is judged as a risk ratio.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hdscore.analysis.analysis import Analysis
from hdscore.analysis.estimates import Coefficients
from hdscore.arguments import check_flag
from hdscore.exceptions import DataError, OptionError
from hdscore.families.loss import Quadratic, Sample
from hdscore.numerics.arrays import Array, Index, Mask, mask_of
from hdscore.numerics.hessians import Diagonal
from hdscore.postestimation import benchmarks, confounders
from hdscore.postestimation.benchmarks import Measured, Reader, Regression, Request, Scenario
from hdscore.postestimation.confounders import (
    AS_IT_IS,
    ByRiskRatios,
    ByShares,
    Confounding,
    Conversion,
    Scale,
)
from hdscore.postestimation.diagnostics import RIDGE, WEAK, control_table
from hdscore.record import InitialFit, ModelFitted

_RARE = 0.15  # VanderWeele and Ding's limit on the risk of a rare outcome
_LEAST_AT_RISK = 0.1  # of the largest number; with fewer, one event would move that risk too far
_MOST_CONTROLS = 0.8  # of the rows, for a regression on all the columns
NO_BENCHMARK = (
    "The estimate was adjusted for no control that could serve as a benchmark. Name one, or pass "
    "strength=."
)


class Assessment(NamedTuple):
    """The bounds on an estimate's bias, the benchmarks' scenarios, and the words for a report."""

    confounding: Confounding
    scenarios: list[Scenario]
    notes: list[str]
    noun: str  # what the estimate is, such as "odds ratio"
    treatment: str
    of_weights: bool = False  # the treatment's share is one of the inverse propensity weights
    where: str = ""  # a clause that names any subgroup


def of_coefficient(
    analysis: Analysis, tested: Coefficients, read: Reader, rare: Any
) -> tuple[Assessment, Request]:
    """See :meth:`hdscore.ScoreTest.sensitivity`."""
    problem, model, name = analysis.problem, analysis.record[ModelFitted], str(tested.labels[0])
    is_linear = isinstance(problem.loss, Quadratic) and problem.family.capabilities.row_wise
    if not (is_linear or model.ratio):
        raise OptionError(
            "sensitivity() is for the coefficient of a linear model, and for an odds, risk, rate "
            f"or hazard ratio. That of the {model.name} family is neither. Use ols, logit or "
            "poisson, or check an average effect instead: model.effect(name).sensitivity()."
        )
    if tested.intercepts[0]:
        raise OptionError("sensitivity() is for a slope, and not for the intercept. Test a column.")
    if not np.isfinite(tested.value[0] + tested.error[0]):
        raise DataError(f"{name!r} is not estimable, so it has no sensitivity. Its test says why.")
    if rare is not None and not (model.ratio or "").endswith(("odds_ratio", "hazard_ratio")):
        raise OptionError("rare is for an odds ratio or a hazard ratio. Leave it out.")
    request = read(not is_linear)
    null = float(tested.null[0] if request.value is None else request.value)
    with analysis.threads():
        if is_linear:
            return _of_slope(analysis, tested, null, request), request
        return _of_ratio(analysis, tested, null, request, rare), request


def _barred(analysis: Analysis, position: int) -> Mask:
    """The columns that are made from the tested one's variables."""
    variables = analysis.variables
    column = int(variables.columns_of(np.array([position]))[0])
    return variables.made_from(variables.variables_of(column))


def _holding(
    analysis: Analysis, tested: Coefficients, label: str, names: list[Any]
) -> tuple[Analysis, int, Index]:
    """The analysis that has a benchmark's columns, and the places there of the target and those."""
    model = analysis.variables.model
    target = analysis.variables.in_model(tested.positions)
    barred = model.made_from(model.variables_of(int(model.columns_of(target)[0])))
    columns = model.coefficients_of(benchmarks.columns_named(model, label, names, barred))
    if analysis.variables.in_core(columns) is None and analysis.dummies is None:
        raise OptionError(f"For the benchmark {label!r}, call sensitivity() on model.test(name).")
    holder, places = analysis.holding(np.append(target, columns))
    return holder, int(places[0]), holder.variables.distinct_columns(places[1:])


def _held(copy: Analysis, position: int) -> tuple[Index, float]:
    """The columns that an estimate was adjusted for in full, and its variance for errors of 1.

    Where a ridge prediction took a part of every column, they all count if the rows allow that.
    """
    core = copy.coefficients(np.array([position])).core
    reasons, problem = control_table(copy, position, core)["reason"], copy.problem.plain
    if len(reasons) > _MOST_CONTROLS * problem.df or not (reasons == RIDGE).any():
        reasons = reasons[~reasons.isin([WEAK, RIDGE])]
    source = core.moves[0].source if core.moves else core
    columns = pd.Index(copy.design.names).get_indexer(reasons.index)
    return np.sort(columns), float(source.decorrelated.variance[0])


# Linear coefficients


def _of_slope(
    analysis: Analysis, tested: Coefficients, null: float, request: Request
) -> Assessment:
    if analysis.fit.exact:
        raise DataError(
            "The model fits the response exactly, so no confounder could explain any of it. Leave "
            "out the columns that the response is made from."
        )
    slopes = [_Slope(copy, int(tested.positions[0])) for copy in analysis.copies]
    scale, df = Scale.pooled([slope.scale() for slope in slopes]), analysis.covariance.df
    plain = analysis.record[InitialFit].classical and not analysis.covariance.robust
    exact = plain and len(slopes) == 1 and 1 < df < np.inf
    confounding = ByShares(tested, null, AS_IT_IS, scale, df if exact else None)
    groups, notes = request.groups, []
    scenarios: list[Scenario] = []
    if request.wants_strongest:
        groups = {name: [name] for name in slopes[0].ranked()[:1]}
        notes += [] if groups else [NO_BENCHMARK]
    for label, names in groups.items():
        holder, position, columns = _holding(analysis, tested, label, names)
        copies = slopes if holder is analysis else [_Slope(k, position) for k in holder.copies]
        measured = [slope.measured(label, columns) for slope in copies]
        scenarios += benchmarks.multiples_of(label, measured, scale.value, request, linear=True)
        notes += benchmarks.selection_note(label, columns, copies[0].held)
    return Assessment(confounding, scenarios, notes, "estimate", str(tested.labels[0]))


class _Slope:
    """One coefficient of a linear model, in one completed copy of the data."""

    def __init__(self, copy: Analysis, position: int) -> None:
        self.copy, self.position, problem = copy, position, copy.problem
        self.held, self.variance = _held(copy, position)
        self.vectors = np.column_stack([problem.X.take(np.array([position])), problem.sample.y])
        self.vectors[:, 1] -= problem.sample.offset
        if problem.absorbed is not None:
            problem.absorbed.take_out(self.vectors)
        self.regression = self._regression(self.held)

    def _regression(self, columns: Index) -> Regression:
        """The components hold nothing of the target, or of the columns that stand beside them."""
        problem, loadings = self.copy.problem, self.copy.fit.loadings.copy()
        loadings[np.append(columns, self.position)] = 0.0
        X = problem.X.with_extra(problem.X.times(loadings))
        columns = np.union1d(columns, np.flatnonzero(self.copy.variables.scaling.intercepts))
        columns = np.append(columns, np.arange(problem.X.d, X.width))
        return Regression(X, columns, Diagonal(problem.sample.weights), self.vectors)

    def scale(self) -> Scale:
        """S, which is larger if the estimate's own residual is longer than the regression's."""
        squares = benchmarks.unexplained(self.regression.products)
        value = np.sqrt(squares[1] * max(1 / squares[0], self.variance))
        value /= self.copy.variables.spread(np.array([self.position]))[0]
        return Scale.of(value, self.copy.problem.products(self._terms() * [1, value]))

    def _parts(self, residuals: Array) -> tuple[Array, Array]:
        """Each row's score, and its shares of the two sums of squares."""
        weights, (treatment, outcome) = self.copy.problem.sample.weights, residuals.T
        errors = outcome - treatment * ((weights * treatment) @ outcome / (weights @ treatment**2))
        squares = weights[:, None] * np.column_stack([treatment, errors]) ** 2
        return weights * treatment * errors, squares / squares.sum(axis=0)

    def _terms(self) -> Array:
        """Each row's part of the error of the estimate, up to a factor, and of that of log S."""
        scores, parts = self._parts(self.regression.residuals)
        return np.column_stack([scores, parts @ [-0.5, 0.5]])

    def ranked(self) -> list[str]:
        """The variables that were adjusted for, from the strongest."""
        controls = self.held[~_barred(self.copy, self.position)[self.held]]
        return self.regression.ranked(benchmarks.by_variable(self.copy.variables, controls))

    def measured(self, label: str, columns: Index) -> Measured:
        """A benchmark's strength."""
        columns, regression = (
            benchmarks.counted(self.copy.variables, columns, self.held),
            self.regression,
        )
        if len(added := np.setdiff1d(columns, self.held)):
            benchmarks.check_room(label, len(added), self.copy.problem.df - len(self.held))
            regression = self._regression(np.union1d(self.held, added))
        if (shares := regression.shares(columns)) is None:
            raise benchmarks.explained(label)
        long, short = (
            self._parts(k)[1] for k in (regression.residuals, regression.without(columns))
        )
        return Measured(
            shares, self.copy.problem.products(np.hstack([self._terms(), long - short]))
        )


# Ratios


def _of_ratio(
    analysis: Analysis, tested: Coefficients, null: float, request: Request, rare: Any
) -> Assessment:
    noun = str(analysis.record[ModelFitted].ratio).replace("_", " ")
    (conversion, notes), scenarios = _conversion(analysis, tested, noun, rare), []
    if _is_measurement(analysis, int(tested.positions[0])):
        notes.append(
            f"The ratio is that for one unit of {tested.labels[0]!r}, and the E-value depends on "
            "that unit. For another one, divide the column, as in I(x / 10)."
        )
    for label, names in request.groups.items():
        holder, position, columns = _holding(analysis, tested, label, names)
        if holder.source is None:
            raise OptionError(
                "The benchmark for a ratio needs a new fit. Call sensitivity() on model.test(name)."
            )
        without = holder.again(mask_of(columns, len(holder.variables.usable)))
        values = np.append(tested.value, without.coefficients(np.array([position])).value)
        scenarios.append(like_a_control(label, conversion.function(values)))
        if not np.isin(columns, _held(holder.copies[0], position)[0]).any():
            notes.append(
                f"The selection did not keep {label!r}, so leaving it out changes little, and a "
                "confounder as weak as that is not a demanding check."
            )
    confounding = ByRiskRatios(tested, null, conversion)
    return Assessment(confounding, scenarios, notes, noun, str(tested.labels[0]))


def like_a_control(label: str, values: Array) -> Scenario:
    """A confounder that moves a log risk ratio as far as it differs with a control and without."""
    name, words = f"1 x {label}", f"that moves it as far as {label!r} does"
    if not np.isfinite(values).all():
        return Scenario(name, words, np.nan, np.nan, f"There is no estimate without {label!r}.")
    strength = confounders.e_value(float(np.ptp(values)))
    return Scenario(name, words, strength, strength)


def _is_measurement(analysis: Analysis, position: int) -> bool:
    """Whether the tested column is anything but an indicator."""
    if analysis.source is None:
        return False
    values = analysis.source.values(analysis.variables.columns_of(np.array([position])))
    values = values - values.min()
    return not np.allclose(values, values > 0.5, atol=1e-8)


def _conversion(
    analysis: Analysis, tested: Coefficients, noun: str, rare: Any
) -> tuple[Conversion, list[str]]:
    """How an odds or a hazard ratio becomes a risk ratio, and a note that says so."""
    if not noun.endswith(("odds ratio", "hazard ratio")):
        return AS_IT_IS, []
    if rare is not None:
        rare = check_flag("rare", rare)
        reason = f"The outcome was declared {'rare' if rare else 'common'}"
    elif analysis.problem.family.capabilities.matched:
        rare, reason = (
            True,
            "Matched sets do not show how common the outcome is. It was taken as rare",
        )
    else:
        risk = _risk(analysis, int(tested.positions[0]))
        rare, reason = risk < _RARE, f"The outcome has a risk of {risk:.1%}"
        if analysis.problem.family.capabilities.response == "survival":
            reason += f" by the last time at which {_LEAST_AT_RISK:.0%} are still followed"
    if rare:
        remedy = " Pass rare=False if it is common in the population."
        return AS_IT_IS, [f"{reason}, so the {noun} is treated as a risk ratio.{remedy}"]
    remedy = " Pass rare=True if it is rare in the population, as in a case-control study."
    if noun == "odds ratio":
        way = "the square root of the odds ratio is treated as a risk ratio"
        return confounders.COMMON_ODDS, [f"{reason}, so {way}.{remedy}"]
    way = f"the {noun} was converted to a risk ratio by VanderWeele and Ding's formula"
    return confounders.COMMON_HAZARDS, [f"{reason}, so {way}.{remedy}"]


def _risk(analysis: Analysis, position: int) -> float:
    """The share of the observations that have the outcome, or that get it during the follow-up."""
    problem = analysis.problem.plain
    sample, kind = problem.sample, analysis.problem.family.capabilities.response
    if kind == "survival":
        return _cumulative_risk(sample)
    if kind == "classes":  # among those of the two classes that the coefficient compares
        totals = np.bincount(analysis.design.y.astype(np.intp), sample.weights)
        second = totals[1 + position % analysis.variables.per_column]
        return float(second / (totals[0] + second))
    return float(np.average(sample.y, weights=sample.weights))


def _cumulative_risk(sample: Sample) -> float:
    """The cumulative incidence, as long as a good part of the largest number is still at risk."""
    stops, status, weights = sample.y[:, -2], sample.y[:, -1], sample.weights
    times, codes = np.unique(stops, return_inverse=True)
    at_risk = np.bincount(codes, weights)[::-1].cumsum()[::-1]
    if sample.y.shape[1] == 3:
        waiting = np.bincount(np.searchsorted(times, sample.y[:, 0], "right"), weights, len(times))
        at_risk = at_risk - (weights.sum() - waiting.cumsum()[: len(times)])
    seen = at_risk >= _LEAST_AT_RISK * at_risk.max()
    events, ends = (
        np.bincount(codes, weights * k)[seen] / at_risk[seen] for k in (status > 0, status != 0)
    )
    return float(events @ np.append(1.0, np.cumprod(1 - ends)[:-1]))
