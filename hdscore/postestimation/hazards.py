"""Whether hazards are proportional: the score test of Grambsch and Therneau (1994).

A column x with the coefficient β is tested against the model in which its coefficient is
β + θ g(t), for a rising function g of the time t. The score of θ is taken at the initial fit, and
is decorrelated from the scores of the fitted columns and of x itself. In a classical fit that is
the test of R's ``cox.zph``.

An error in the other coefficients moves the score of x by about as much early as late, and the
score of θ is a contrast between early and late. So the columns that a selection misses hardly bias
it, and unlike the score of β it needs no further controls.

Below, A₀, A₁ and A₂ are the Hessian in the linear predictor with each event's term weighted by 1, g
and g², and e₀ and e₁ are the residuals with the first two of those weights.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple, get_args

import numpy as np
import pandas as pd
from scipy.special import chdtri

from hdscore import constants
from hdscore.analysis.analysis import Analysis
from hdscore.analysis.estimates import Coefficients
from hdscore.arguments import choose
from hdscore.exceptions import DataError, OptionError
from hdscore.families.loss import Sample
from hdscore.families.survival import CoxLoss
from hdscore.fitting.selection import sparse_fit
from hdscore.imputation.pooling import pooled_pvalues
from hdscore.inference.covariance import Covariance, SandwichCovariance
from hdscore.inference.observed_information import form_inflation
from hdscore.numerics import distributions, memory
from hdscore.numerics.arrays import TINY, Array, Index, inverse_roots, mask_of, quantiles
from hdscore.numerics.basis import SPANNED

Transform = Literal["km", "rank", "identity", "log"]
GLOBAL = "Global"

_VANISHED = 1e-5  # of the information that a column would have if it varied in every risk set
# A report notes a failure below this p-value, if the log hazard ratio for a standard deviation of
# the target also has at least this standard deviation over the times of the events.
_GROSS_PVALUE, _GROSS_SPREAD = 0.01, 0.1


def check_survival(analysis: Analysis, question: str) -> None:
    """Refuse a model that has no hazards."""
    if not has_hazards(analysis):
        raise OptionError(
            f"{question} is for survival models, and not for the {analysis.problem.family.name} "
            "model. Use hdscore.cox or hdscore.finegray."
        )


def has_hazards(analysis: Analysis) -> bool:
    """Whether the loss is a partial likelihood over times."""
    return isinstance(analysis.problem.loss, CoxLoss)


def transformed(analysis: Analysis, transform: Transform) -> Array:
    """The function g at each row's time, as R defines it, with frequency weights as repeats."""
    transform = choose("transform", transform, get_args(Transform))
    sample = analysis.problem.sample
    times, events = sample.y[:, -2], sample.y[:, -1] > 0
    if transform == "km":
        return _share_failed(sample)
    if transform == "rank":  # among the user's rows, which may be pieces of these
        rows = analysis.variables.user_sample(sample)
        stops = rows.y[:, -2]
        return (_below(stops, rows.counts, times) - _below(-stops, rows.counts, -times)) / 2
    if transform == "identity":
        return times
    if times[events].min() <= 0:
        raise DataError(
            "transform='log' needs positive times, and an event is at 0 or before. Use "
            "transform='km' or 'rank'."
        )
    return np.log(np.maximum(times, times[events].min()))


def _share_failed(sample: Sample) -> Array:
    """One less the Kaplan–Meier estimate of all the rows together, just before each row's time."""
    stops, events = sample.y[:, -2], sample.y[:, -1] > 0
    times, codes = np.unique(stops[events], return_inverse=True)
    entered = (
        _below(sample.y[:, 0], sample.counts, times) if sample.y.shape[1] == 3 else sample.size
    )
    at_risk = entered - _below(stops, sample.counts, times)
    surviving = np.cumprod(1 - np.bincount(codes, sample.counts[events]) / at_risk)
    return 1 - np.append(1.0, surviving)[np.searchsorted(times, stops)]


def _below(values: Array, weights: Array, limits: Array) -> Array:
    """The weight of the values that lie below each limit."""
    order = np.argsort(values)
    return np.append(0.0, np.cumsum(weights[order]))[np.searchsorted(values[order], limits)]


# The tests in one copy of the data


class Tests(NamedTuple):
    """For each of some groups of columns: the χ² statistic, its rank and its p-value.

    A group without a test has the rank 0. ``slopes`` has the one-step estimate of θ for the group's
    first column, on the standardised scale.
    """

    statistics: Array
    ranks: Array
    pvalues: Array
    slopes: Array


def _at_a_refit(analysis: Analysis) -> Covariance:
    """The analysis's variance. Where its fit is shrunken or overfitted, the default's stands in."""
    method, problem, fit = analysis.method, analysis.problem, analysis.fit
    estimator = method.initial_estimator
    if not fit.selects or (estimator.tuned and estimator.refits):
        return analysis.covariance
    fit = sparse_fit(estimator, problem, fit, analysis.covariance.robust)
    return method.covariance(problem, method.scaled(problem, fit))


class _Trends:
    """The scores for trends in the coefficients, at the initial fit of one analysis."""

    def __init__(self, analysis: Analysis, g: Array) -> None:
        self.covariance = _at_a_refit(analysis)
        self.problem, self.fit = self.covariance.problem, self.covariance.fit
        loss, point = self.problem.loss, self.fit.solution.point
        assert isinstance(loss, CoxLoss)
        # Neither the origin nor the unit of g changes a test.
        g = g - np.average(g, weights=loss.deaths)
        self.unit = float(np.sqrt(np.average(g**2, weights=loss.deaths)))
        g = g / self.unit if np.ptp(g[loss.deaths > 0]) else 0 * g
        self.losses = loss, loss.weighted_in_time(g), loss.weighted_in_time(g**2)
        self.points = point, self.losses[1].at(point.eta), self.losses[2].at(point.eta)

    def tests(self, groups: Sequence[Index]) -> Tests:
        """Test each group of columns, with the coefficients of all the others constant in time."""
        out = np.zeros((4, len(groups)))
        for places in self._batches(np.array([len(group) for group in groups])):
            out[:, places] = self._of_equal_width(np.array([groups[k] for k in places]))
        out[np.ix_([0, 2, 3], out[1] == 0)] = np.nan
        return Tests(*out)

    def _batches(self, widths: Array) -> Iterator[Index]:
        for width in np.unique(widths[widths > 0]).tolist():
            places = np.flatnonzero(widths == width)
            for block in memory.blocks(len(places), 4 * width * self.fit.X.n):
                yield places[block]

    def _of_equal_width(self, groups: Index) -> Tests:
        """Arrays over the rows are groups × rows × the columns of a group."""
        X, basis, problem = self.fit.X, self.fit.basis, self.problem
        (A0, A1, A2), (count, width) = (point.hessian for point in self.points), groups.shape

        def stacked(flat: Array) -> Array:
            return flat.reshape(len(flat), count, width).transpose(1, 0, 2)

        def flat(stack: Array) -> Array:
            return stack.transpose(1, 0, 2).reshape(X.n, -1)

        def products(left: Array, right: Array) -> Array:
            return stacked(left).transpose(0, 2, 1) @ stacked(right)

        # Each group is made orthonormal, so that its coding cannot decide what counts as zero.
        columns = X.take(groups.ravel())
        shares = problem.sample.weights[:, None] / problem.sample.weights.sum()
        whitening = inverse_roots(products(columns, shares * columns), SPANNED)
        columns = flat(stacked(columns) @ whitening)

        # The projection of x · g(t): on the fitted columns, and on what those leave of the group
        crossed = A1 @ columns
        projection = X.dot(basis.index, basis.solve(X.slopes(basis.index, crossed)))
        left = basis.residuals(X, A0, columns)
        root = inverse_roots(products(left, A0 @ left), SPANNED * A0.trace)
        left = flat(stacked(left) @ root)
        projection += flat(stacked(left) @ products(left, crossed))

        scores = self.points[0].gradient @ projection - self.points[1].gradient @ columns
        information = products(columns, A2 @ columns) - products(projection, crossed)
        root = inverse_roots(information, _VANISHED * A0.trace)
        scores = (scores.reshape(count, 1, width) @ root)[:, 0]  # of variance 1 under the model
        ranks = np.count_nonzero(np.any(root, axis=1), axis=1)
        slopes = (whitening @ root @ scores[:, :, None])[:, 0, 0] / max(self.unit, TINY)
        if not self.covariance.robust:
            statistics, pvalues = self._model_based(np.sum(scores**2, axis=1), ranks)
            return Tests(statistics, ranks, pvalues, slopes)
        rows = self.losses[1].row_scores(self.points[1], columns)
        rows -= self.losses[0].row_scores(self.points[0], projection)
        found = [self._sandwich(*pair) for pair in zip(scores, stacked(rows) @ root, strict=True)]
        statistics, ranks, pvalues = np.transpose(found)
        return Tests(statistics, ranks, pvalues, slopes)

    def _model_based(self, forms: Array, ranks: Index) -> tuple[Array, Array]:
        """The statistics and their p-values. After a selection they allow for having few events.

        The corrections are those of a joint test of coefficients: a factor like Bartlett's, and the
        F distribution for an information that is estimated.
        """
        forms, df = forms / self.fit.dispersion, self.covariance.df
        for rank in np.unique(ranks).tolist() if np.isfinite(df) else ():
            forms[ranks == rank] /= form_inflation(self.covariance, rank)
        pairs = zip(forms.tolist(), ranks.tolist(), strict=True)
        return forms, np.array([distributions.quadratic_pvalue(*pair, df) for pair in pairs])

    def _sandwich(self, scores: Array, rows: Array) -> tuple[float, int, float]:
        """The generalised score test, with the variance of the ``rows``' scores under the null.

        Squares about 0 bound the statistic by the number of clusters, and so keep it near χ² with
        few of those and no correction. Other kinds of dependence take the fit's degrees of freedom.
        """
        covariance, plain = self.covariance, self.problem.dependence is None
        assert isinstance(covariance, SandwichCovariance)
        clustered = plain and self.problem.clusters is not None
        variance = self.problem.products(rows if clustered else rows * covariance.inflation)
        statistic, rank = distributions.quadratic_form(scores, variance)
        if plain or np.isinf(covariance.df):
            return statistic, rank, distributions.quadratic_pvalue(statistic, rank, np.inf)
        return statistic, rank, distributions.hotelling_pvalue(statistic, rank, covariance.df)


def pooled_tests(analysis: Analysis, groups: Sequence[Index], g: Array) -> Tests:
    """The tests of some groups of columns, pooled over any imputations."""
    with analysis.threads():
        first, *others = [_Trends(copy, g).tests(groups) for copy in analysis.copies]
    if not others:
        return first
    _, ranks, pvalues, slopes = np.stack([first, *others], axis=1)
    ranks, pooled = ranks.max(axis=0) * np.all(ranks, axis=0), np.full(len(groups), np.nan)
    for rank in np.unique(ranks[ranks > 0]).tolist():
        pooled[ranks == rank] = pooled_pvalues(pvalues[:, ranks == rank], rank, 1.0)
    statistics = chdtri(np.maximum(ranks, 1), np.maximum(pooled, TINY))
    return Tests(statistics, ranks, pooled, slopes.mean(axis=0))


# The table, and the check behind the note of a report


def tested_terms(analysis: Analysis, targets: Index) -> dict[str, Index]:
    """The columns of each term that holds a target or is forced. A classical fit forces all."""
    wanted = mask_of(targets, analysis.problem.X.d) | analysis.problem.forced
    wanted |= not analysis.fit.selects
    terms = analysis.variables.terms.items()
    return {name: np.array(term, np.intp) for name, term in terms if wanted[term].any()}


def table(analysis: Analysis, targets: Index, transform: Transform) -> tuple[pd.DataFrame, bool]:
    """See :meth:`hdscore.Results.test_proportional_hazards`; and whether the last row is a χ²."""
    terms = tested_terms(analysis, targets)
    every = np.sort(np.concatenate(list(terms.values())))
    # A χ² of many columns needs far more events, or clusters, than wide data have.
    most = min(
        constants.MOST_CHI2_COLUMNS, analysis.problem.units / constants.UNITS_PER_CHI2_COLUMN
    )
    as_in_r = not (analysis.fit.selects or analysis.covariance.robust)
    joint = as_in_r or len(terms) == 1 or len(every) <= most
    groups = [*terms.values(), every if joint else every[:0]]
    statistics, ranks, pvalues, _ = pooled_tests(analysis, groups, transformed(analysis, transform))
    if not joint and (count := np.count_nonzero(ranks)):
        best = np.nanargmin(pvalues)
        statistics[-1], ranks[-1] = statistics[best], ranks[best]
        pvalues[-1] = min(count * pvalues[best], 1.0)
    labels = pd.Index([*terms, GLOBAL], name="term")
    columns = {"statistic": statistics, "df": ranks.astype(int), "p_value": pvalues}
    return pd.DataFrame(columns, labels), joint


class Failure(NamedTuple):
    """Some targets whose effects change with time."""

    names: list[str]  # of one column, or else of the terms
    pvalue: float
    times: Array  # the quartiles of the events
    change: float  # in the coefficient between those times; NaN for several columns


def gross_failure(analysis: Analysis, targets: Index) -> Failure | None:
    """The worst failure among a few targets, if it is beyond chance and large enough to matter.

    They are tested term by term and all together, with Bonferroni's correction.
    """
    if not has_hazards(analysis) or len(targets) > constants.MOST_CHI2_COLUMNS:
        return None
    variables, sample = analysis.variables, analysis.problem.sample
    asked = set(targets.tolist()) - set(analysis.log.reasons)
    terms = {name: term for name, term in variables.terms.items() if not asked.isdisjoint(term)}
    names = [[name] for name in terms]
    groups = [np.array(sorted(asked.intersection(term))) for term in terms.values()]
    if len(terms) > 1:
        names, groups = [*names, list(terms)], [*groups, np.concatenate(groups)]
    found = pooled_tests(analysis, groups, g := transformed(analysis, "km"))
    # The root of χ² over the events is the spread over time of the effect of a standard deviation.
    deaths = sample.weights * (sample.y[:, -1] > 0)
    spreads = np.sqrt(found.statistics / (sample.counts @ (deaths > 0)))
    gross = (len(groups) * found.pvalues <= _GROSS_PVALUE) & (spreads >= _GROSS_SPREAD)
    if not gross.any():
        return None
    worst = int(np.argmin(np.where(gross, found.pvalues, np.inf)))
    times, ends = (quantiles(k, deaths, np.array([0.25, 0.75])) for k in (sample.y[:, -2], g))
    if len(columns := groups[worst]) > 1:
        return Failure(names[worst], found.pvalues[worst], times, np.nan)
    change = found.slopes[worst] * np.ptp(ends) / variables.spread(columns)[0]
    return Failure([variables.names[columns[0]]], found.pvalues[worst], times, change)


# Scaled Schoenfeld residuals


class Residuals(NamedTuple):
    """The events in order of time, each with a noisy estimate of some coefficients at that time.

    ``noise`` is the part of each estimate's variance that comes from these events. The rest, such
    as an allowance for weak confounders, is the same at every time.
    """

    times: Array
    g: Array
    weights: Array
    values: pd.DataFrame  # events × coefficients
    estimates: Array
    variances: Array
    noise: Array


def scaled_residuals(
    analysis: Analysis, coefficients: Coefficients, transform: Transform
) -> Residuals:
    """The residuals of each decorrelated column, scaled so that their mean is its estimate.

    With imputed values they are those of the first completed copy, about the pooled estimate.
    """
    loss, times = analysis.problem.loss, analysis.problem.sample.y[:, -2]
    assert isinstance(loss, CoxLoss)
    events = np.flatnonzero(loss.deaths)
    events = events[np.argsort(times[events], kind="stable")]
    decorrelated, weights = coefficients.core.decorrelated, loss.deaths[events]
    vectors = decorrelated.vectors()
    values = loss.schoenfeld(analysis.fit.solution.point, vectors)[events]
    values = (weights.sum() * values - weights @ values) * coefficients.factor + coefficients.value
    frame = pd.DataFrame(values, columns=coefficients.labels)
    g = transformed(analysis, transform)[events]
    noise = analysis.covariance.variances(decorrelated, vectors) * coefficients.factor**2
    variances = np.maximum(coefficients.error**2, noise)
    return Residuals(times[events], g, weights, frame, coefficients.value, variances, noise)
