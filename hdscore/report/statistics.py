"""What a report says where a statistic is not the estimate over its standard error."""

from __future__ import annotations

import numpy as np

from hdscore.analysis.estimates import UNCHANGED, Estimates, ScoreEstimates
from hdscore.analysis.recording import tails_used
from hdscore.exceptions import listing
from hdscore.numerics.arrays import Array, Mask
from hdscore.postestimation.margins import Margins

_ROUNDING = 0.002  # a smaller gap, relative or absolute, is lost in the printed digits
_MOST_NAMED = 3


def table_remark(estimates: Estimates, heading: str, letter: str) -> str:
    """The line below a table whose column ``letter`` is not ``heading`` over the error."""
    with np.errstate(all="ignore"):
        plain = estimates.shown / estimates.shown_error
    if not (differs := _differs(estimates.statistic, plain)).any():
        return ""
    where = ""
    if differs.sum() <= _MOST_NAMED and differs.sum() < np.isfinite(estimates.statistic).sum():
        where = f" for {listing([str(label) for label in estimates.labels[differs]])}"
    said = [f"The statistic {letter} is not {heading} / std err{where}."]
    if estimates.transform != UNCHANGED:
        said.append("A ratio is tested by its logarithm.")
    elif estimates.null.any():
        said.append("It measures the distance from the null value, and not from 0.")
    if _is_not_walds(estimates).any():
        said.append(f"It is {_meaning(estimates)[1]}.")
    return " ".join(said)


def brief_remark(estimates: Estimates) -> str:
    """The same in a few words, which follow the statistic in the report of one estimate."""
    if not _is_not_walds(estimates).any():
        return ""
    return f"; {_meaning(estimates)[0]}, not estimate / std err"


def _differs(statistics: Array, plain: Array) -> Mask:
    known = np.isfinite(statistics) & np.isfinite(plain)
    return known & ~np.isclose(statistics, plain, rtol=_ROUNDING, atol=_ROUNDING)


def _is_not_walds(estimates: Estimates) -> Mask:
    with np.errstate(all="ignore"):
        return _differs(estimates.statistic, (estimates.value - estimates.null) / estimates.error)


def _meaning(estimates: Estimates) -> tuple[str, str]:
    """What the statistics are: in a few words, and in full."""
    if isinstance(estimates, Margins):
        return "derived from the interval", (
            "derived from the p-value, which is the level at which the confidence interval just "
            "reaches 0. That interval is built from the score test of a coefficient"
        )
    if (first := estimates.first_copy) is not estimates:
        return f"converted from a pooled t({(estimates.pooled_df or [np.inf])[0]:,.1f})", (
            "pooled from the test statistics of the imputed data sets"
        )
    tails = tails_used(first.tails) if isinstance(first, ScoreEstimates) else None
    if tails is not None and tails.wild:
        return (
            "derived from the p-value",
            "the value of Student's t that has the bootstrap's p-value",
        )
    if tails is not None and tails.saddlepoint:
        return "a corrected score statistic", (
            "the score statistic behind the p-value and the interval, which is reduced where the "
            "residuals are skewed or the estimate rests on few rows or clusters"
        )
    return (
        "a score statistic",
        "the score statistic behind the p-value, with its variance under the null",
    )
