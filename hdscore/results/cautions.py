"""What a user must be told about the data and the first stage."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hdscore.design import Design
from hdscore.design.scaling import Scaling
from hdscore.exceptions import (
    ConvergenceWarning,
    DataWarning,
    HDScoreWarning,
    InferenceWarning,
    listing,
)
from hdscore.problem import Problem
from hdscore.solvers.first_stage import Fit

FEW_CLUSTERS = 30

EXPLAINED = (
    "The other columns (or the strata) explain each exactly, so its effect cannot be told from "
    "theirs. Remove one of the columns involved."
)
_CONSTANT = "A constant column says nothing about its effect. Remove it."
_DUPLICATE = (
    "Each is a duplicate of another column, up to sign, shift and scale, so their effects cannot "
    "be told apart. One copy stays as a control. Remove the others."
)
_SEEN_ONCE = (
    "A level or value seen once leaves a single row to estimate its effect from. It stays as a "
    "control. Merge it with another level, or remove the row."
)
_DIVERGING = (
    "Separation: the fit improves without end as the coefficient grows. Remove the column, or "
    "merge its rare levels."
)


TESTABLE = (None, EXPLAINED, _DIVERGING)  # a joint test can still score these at the null


def unusable_columns(design: Design, scaling: Scaling) -> dict[int, str]:
    """The columns that the design alone rules out, with the reason."""
    reasons = dict(design.unestimable)
    reasons.update(dict.fromkeys(np.flatnonzero(scaling.single_row).tolist(), _SEEN_ONCE))
    for twins in scaling.twins:
        reasons.update(dict.fromkeys(twins.tolist(), _DUPLICATE))
    reasons.update(dict.fromkeys(np.flatnonzero(scaling.constant).tolist(), _CONSTANT))
    return reasons


def diverging_columns(fit: Fit) -> dict[int, str]:
    """The columns whose estimates are infinite, in a family with no correction for that."""
    if fit.solution.firth:
        return {}
    return {k: _DIVERGING for k in fit.solution.diverging.tolist() if k < fit.X.d}


def about_fit(
    design: Design, problem: Problem, fit: Fit
) -> Iterator[tuple[str, type[HDScoreWarning]]]:
    """Messages about the first stage, each with its warning class."""
    response, solution = f"The response {design.response_name!r}", fit.solution
    own = range(int(design.intercept), fit.X.d)
    if not fit.converged:
        yield (
            "The first-stage fit did not converge, so the results may be wrong. Raise lam, and "
            "look for separation or extreme values in the data.",
            ConvergenceWarning,
        )
    if solution.firth and len(solution.diverging):
        names = [design.names[k] for k in solution.diverging.tolist() if k in own]
        yield (
            f"{response} shows separation by {listing(names) or 'the principal components'}: the "
            "maximum likelihood estimate is infinite. Firth's finite estimate is used; trust the "
            "p-values of these columns more than their intervals, or remove them.",
            DataWarning,
        )
    if fit.exact:
        sizes = np.abs(solution.coef[: fit.X.d])
        leading = np.flatnonzero(sizes > 1e-6 * sizes.max()).tolist()
        yield (
            f"{response} is fitted exactly by "
            f"{listing([design.names[k] for k in leading if k in own])}, so standard errors show "
            "only rounding. Remove any column that was computed from the response.",
            DataWarning,
        )
    robust = problem.settings.robust
    for concern in problem.family.concerns(problem.sample, solution.point, fit.df_resid, robust):
        yield f"{response} {concern}", InferenceWarning
    if problem.clusters is not None and problem.units < FEW_CLUSTERS:
        yield (
            f"There are only {problem.units:.0f} clusters in {design.groups_name or 'groups'!r}. "
            f"With fewer than {FEW_CLUSTERS}, cluster-robust p-values tend to be too small. "
            "Treat them as rough, or cluster at a finer level if rows are independent there.",
            InferenceWarning,
        )
