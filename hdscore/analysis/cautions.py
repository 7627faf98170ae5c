"""What a user must be told about the data and the initial fit. The record's log keeps it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hdscore import constants
from hdscore.analysis.options import Options
from hdscore.analysis.roles import Roles
from hdscore.analysis.variables import VariableMap
from hdscore.design import Design
from hdscore.exceptions import (
    ConvergenceWarning,
    DataWarning,
    listing,
)
from hdscore.families.binomial import split
from hdscore.fitting.fit import Fit
from hdscore.fitting.problem import Problem
from hdscore.inference.covariance import Covariance
from hdscore.numerics.arrays import TINY, Array, Index, Mask, mask_of
from hdscore.numerics.dependence import Serial
from hdscore.numerics.scaling import Scaling
from hdscore.record import Caution

FEW_CLUSTERS = 30  # or periods, below which a warning is given
LOOSE = 0.6  # the slope of a decorrelated residual on another column, where that on its target is 1

EXPLAINED = (
    "Such a column is an exact linear combination of other columns (or of the strata), so its "
    "effect cannot be told from theirs. Remove one of the columns involved."
)
_CONSTANT = "A constant column says nothing about its effect. Remove it."
ONE_VALUE_SEEN = (
    "Only one value of such a column was observed, which says nothing about its effect and gives "
    "nothing to impute the missing values from. Remove it."
)
_DUPLICATE = (
    "Such a column is a duplicate of another, apart from sign, shift and scale, so their effects "
    "cannot be told apart. Keep only one of them, or use discoveries(), which tests them together."
)
_SEEN_ONCE = (
    "A level or value seen once leaves a single row to estimate its effect from. The column still "
    "serves as a control. Merge it with another level, or remove the row."
)
ONE_ROW = (
    "Such a column rests on one row, as when only one unit is treated. Its estimate is given, but "
    "that row is fitted exactly, which leaves no residual for a robust standard error. If the "
    "errors are independent with equal variances, cov_type='nonrobust' gives a test. Otherwise "
    "pool several periods in one column."
)
ONE_CLUSTER = (
    "Such an effect cannot be estimated once a certain cluster is left out, as when one cluster is "
    "treated, so the jackknife of cov_type='CR3' has no standard error for it. No clustered "
    "variance can measure that cluster's own noise. Cluster at a finer level if rows are "
    "independent there."
)
NO_NOISE = (
    "Such a column separates the outcomes, as when no exposed row has an event. The residuals of "
    "those rows are then all near 0, and resampling them would understate the uncertainty. Leave "
    "out tails='wild' and cov_type='CR3', since the default test allows for separation."
)
_DIVERGING = (
    "Separation: the fit improves without end as the coefficient grows, so there is no finite "
    "estimate. The effect may well be real and strong: discoveries() and joint tests can still "
    "test it."
)

# What follows "With fewer than 30," in the warning about few clusters
_UNCORRECTED = (
    "conventional cluster-robust p-values tend to be too small. Pass tails='auto', which corrects "
    "them for the small number of clusters."
)
_COMPARE = (
    "p-values can be too small even after the small-sample correction that was made here. Check "
    "that a finding holds with the default options, with cov_type='CR3' and with tails='wild'."
)
_APPROXIMATE = (
    "p-values can be too small even after a small-sample correction. Treat them as approximate, or "
    "cluster at a finer level if rows are independent there."
)

TESTABLE = (None, EXPLAINED, _DIVERGING)  # a joint test can still score these at the null
IN_SETS = (*TESTABLE, _DUPLICATE)  # and so can a set, which holds all the copies


def unusable_columns(design: Design, scaling: Scaling, robust: bool) -> dict[int, str]:
    """The columns that the design alone rules out, with the reason."""
    reasons = dict(design.unestimable)
    for column in np.flatnonzero(scaling.single_row).tolist():
        reasons[column] = _SEEN_ONCE
        if _is_event(design, column):
            reasons[column] = ONE_ROW
            if not robust:
                del reasons[column]
    for twins in scaling.twins:
        reasons.update(dict.fromkeys(twins.tolist(), _DUPLICATE))
    for column in np.flatnonzero(scaling.constant).tolist():
        incomplete = design.unestimable.get(column) == ONE_VALUE_SEEN
        reasons[column] = ONE_VALUE_SEEN if incomplete else _CONSTANT
    return reasons


def _is_event(design: Design, column: int) -> bool:
    """Whether a column seen once is meant to be: it marks a unit in a period of a panel."""
    if design.panel is not None and len(design.panel.effects) > 1:
        return True
    return not design.classes and any(column in event.columns for event in design.events.values())


def explained_by_effects(design: Design, explained: Mask) -> dict[int, str]:
    """The columns that absorbed effects leave nothing of."""
    assert design.panel is not None
    reason = (
        f"Such a column is constant within the levels of {listing(design.panel.names)}, or is a "
        "sum of columns that are, so its effect cannot be told from the absorbed fixed effects. "
        "Remove the column, or the factor."
    )
    return dict.fromkeys(np.flatnonzero(explained).tolist(), reason)


def absorbed_columns(roles: Roles, intercepts: Mask, support: Index) -> dict[int, str]:
    """The columns that are constant within the levels of a factor that the fit holds."""
    reasons: dict[int, str] = {}
    for term in roles.kept(support):
        found = roles.constant_within(term) if term.pure else term.columns[:0]
        reason = (
            f"Such a column is constant within the levels of {term.name!r}, which are all in the "
            "model, so its effect cannot be told from theirs. Remove the column, or the factor."
        )
        reasons = dict.fromkeys(found[~intercepts[found]].tolist(), reason) | reasons
    return reasons


def about_factors(roles: Roles, problem: Problem, fit: Fit) -> Iterator[Caution]:
    """Warnings about factors with too many levels."""
    if roles.unwieldy and fit.selects:
        yield Caution(
            "too many levels",
            f"{listing([term.name for term in roles.unwieldy])} has too many levels for the model "
            "to include them all. The lasso selects some of them, which can bias every result and "
            "makes it depend on the reference level. Merge levels, or list the factor in "
            "unpenalized.",
        )
    if problem.incidental_share == 1 and roles.always:
        most = problem.n / constants.ROWS_PER_COLUMN
        fine = [term.name for term in roles.always if len(term.columns) + 1 > most]
        cause = f"There are fewer than ten rows for each level of {listing(fine)}"
        if not fine:
            cause = (
                "The factors and other terms that are always included make up "
                f"{int(roles.forced.sum()):,} columns, at least one for every ten rows"
            )
        yield Caution(
            "few rows per level",
            f"{cause}. A {problem.family.name} model then overstates the other effects, by about a "
            "quarter at five rows per level. Tests of no effect allow for that, but can be far off "
            "if such columns are nearly as many as the events. Merge levels, or use strata in cox "
            "or clogit.",
        )


def diverging_columns(fit: Fit) -> dict[int, str]:
    """The columns whose estimates are infinite, in a family with no correction for that."""
    if fit.solution.firth:
        return {}
    return {k: _DIVERGING for k in fit.solution.diverging.tolist() if k < fit.X.d}


def separating_columns(problem: Problem, fit: Fit, columns: Index) -> Index:
    """Those of the columns that separate the outcomes alone, and that no refit has reported."""
    if not fit.selects:
        return columns[:0]
    unreported = np.flatnonzero(
        mask_of(columns, fit.X.width) & ~mask_of(fit.solution.diverging, fit.X.width)
    )
    return problem.rules.separating(problem.X, unreported)


def without_noise(problem: Problem, fit: Fit, columns: Index) -> Index:
    """Those of the columns that separate the outcomes, whether or not the fit holds them."""
    found = np.isin(columns, fit.solution.diverging)
    found |= np.isin(columns, problem.rules.separating(problem.X, columns))
    if problem.rules.separable and problem.family.capabilities.response == "numeric":
        events = problem.sample.y > 0  # counts are separated if all these lie at one extreme
        for block in problem.X.blocks(len(columns)):
            found[block] |= split(problem.X.take(columns[block]), events, np.ones_like(events))
    return columns[found]


def separation(variables: VariableMap, columns: Index, corrected: bool) -> Caution:
    """The warning about columns whose maximum likelihood estimates are infinite."""
    names = listing([variables.names[k] for k in columns.tolist() if k in variables.slopes])
    finite = "Firth's bias-corrected estimate" if corrected else "a finite estimate"
    message = (
        f"The response {variables.design.response_name!r} shows separation by "
        f"{names or 'the principal components'}: the maximum likelihood estimate is infinite, so "
        f"{finite} is given instead. Trust the p-values of these columns more than their "
        "estimates."
    )
    return Caution(
        "separation", message, DataWarning, frozenset(columns.tolist()) if names else None
    )


def inside_clusters(name: str) -> Caution:
    """The warning about the effects of a factor nested in the clusters."""
    return Caution(
        "levels nested in clusters",
        f"Each level of {name!r} lies in one cluster, so clustered standard errors are not valid "
        "for the effects of these levels: do not report their p-values or intervals. The results "
        "for the other columns are not affected. Name only those as targets, or test the levels "
        "with cov_type='HC3'.",
    )


def loose_projection(names: str) -> Caution:
    """The warning about a shrunken w."""
    return Caution(
        "incomplete adjustment for correlated columns",
        f"The adjustment of {names} for correlated columns is incomplete: the estimate picks up "
        "most of another column's effect, so the p-value can be far too small and the interval far "
        "too short. Use the default, method='auto' with projection='auto', or lower lam_w.",
    )


def about_fit(variables: VariableMap, covariance: Covariance) -> Iterator[Caution]:
    """Messages about the initial fit."""
    problem, fit = covariance.problem, covariance.fit
    response, solution = f"The response {variables.design.response_name!r}", fit.solution
    if not fit.converged:
        yield Caution(
            "no convergence",
            "The initial fit of the model did not converge, so the results may be wrong. Raise "
            "lam, and look for separation or extreme values in the data.",
            ConvergenceWarning,
        )
    if solution.firth and len(solution.diverging):
        yield separation(variables, solution.diverging, corrected=True)
    if fit.exact:
        sizes = np.abs(solution.coef[: fit.X.d])
        leading = np.flatnonzero(sizes > 1e-6 * sizes.max()).tolist()
        names = listing([variables.names[k] for k in leading if k in variables.slopes])
        yield Caution(
            "an exact fit",
            f"{response} is fitted exactly by {names}, so the standard errors reflect only "
            "rounding error. Remove any column that was computed from the response.",
            DataWarning,
        )
    robust = covariance.robust
    concerns = problem.family.concerns(problem.sample, solution.point, fit.df_resid, robust)
    for topic, concern in concerns.items():
        yield Caution(topic, f"{response} {concern}")


def about_weights(design: Design, covariance: Covariance) -> Iterator[Caution]:
    """A warning if rows of large weight are no more precise than others, and no sandwich knows.

    A row's score has the variance φh if its weight w is a precision, and else φhw.
    """
    if design.var_weights is None or covariance.robust or covariance.fit.exact:
        return
    problem, point, count = covariance.problem, covariance.point, len(design.var_weights)
    modelled = problem.loss.variances(problem.family.path(problem.loss, point).start)
    squares, modelled = (v.reshape(count, -1).sum(axis=1) for v in (point.gradient**2, modelled))
    counts = problem.plain.sample.counts
    weights = problem.plain.sample.weights  # a floor keeps a few unlikely outcomes from deciding
    ratios = squares / np.maximum(modelled, weights * modelled.sum() / weights.sum() / 4) + TINY

    def log_likelihood(factors: Array) -> float:
        phi = 1.0 if problem.dispersion.fixed else np.sum(ratios / factors) / counts.sum()
        return -float(counts @ np.log(phi * factors) + np.sum(ratios / factors) / phi) / 2

    gain = log_likelihood(design.var_weights) - log_likelihood(np.ones(count))
    if gain > constants.SAMPLING_WEIGHTS:
        yield Caution(
            "sampling weights",
            "var_weights look like sampling weights: rows with larger weights are no more precise. "
            "The nonrobust standard errors are then wrong, often badly. Pass the weights as "
            "sampling_weights, with groups= for any primary sampling units; or as freq_weights if "
            "they count identical rows.",
        )


def about_units(
    problem: Problem, groups: dict[str, Index], advice: str = _APPROXIMATE
) -> Iterator[Caution]:
    """A warning if there are too few clusters or periods."""
    if isinstance(serial := problem.dependence, Serial):
        if serial.periods < FEW_CLUSTERS:
            yield Caution(
                "few periods",
                f"There are only {serial.periods} periods. With fewer than {FEW_CLUSTERS}, "
                "p-values that allow for autocorrelation tend to be too small. Treat them as "
                "rough, or in a panel cluster by the unit.",
            )
    elif problem.clusters is not None and problem.units < FEW_CLUSTERS:
        fewest = min(groups, key=lambda name: groups[name].max(), default="strata")
        yield Caution(
            "few clusters",
            f"There are only {problem.units:.0f} clusters in {fewest!r}. With fewer than "
            f"{FEW_CLUSTERS}, {advice}",
        )


def cluster_advice(design: Design, problem: Problem, options: Options) -> str:
    """What few clusters mean for the tests of coefficients, and which options can check those."""
    if "endog" in design.added:
        return _APPROXIMATE
    if options.tails == "normal" and not options.jackknife:
        return _UNCORRECTED
    offered = problem.family.capabilities
    regression = offered.row_wise and offered.linear_scores
    plain = problem.dependence is None and not design.n_filled
    return _COMPARE if regression and plain else _APPROXIMATE
