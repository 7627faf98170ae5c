"""Reading ``cov_kwds``: the clusters, the periods and the small-sample correction."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from hdscore.core.dependence import Serial
from hdscore.data.keywords import ways
from hdscore.design import Design
from hdscore.exceptions import InferenceWarning, OptionError, warn
from hdscore.helpers.arguments import check_flag, check_keywords, check_whole, choose
from hdscore.helpers.arrays import Array, Index

OVER_TIME = {"HAC": "", "hac-groupsum": "cluster"}  # with statsmodels' default corrections
_LAGS = ["maxlags", "kernel", "weights_func", "use_correction"]
_KEYWORDS = {"HAC": _LAGS, "hac-groupsum": ["time", *_LAGS]}
_FEWEST_PERIODS = 4


def read_groups(
    design: Design, cov_kwds: Any, recall: Callable[[Any], Any]
) -> tuple[dict[str, Index], dict[str, list[Any]]]:
    """The codes of each way of clustering by its name, and their labels."""
    if not isinstance(cov_kwds, dict):
        raise OptionError("cov_kwds must be a dict, such as {'groups': 'firm'}.")
    check_keywords(cov_kwds, ["groups", "time", *_LAGS], "cov_kwds")
    if cov_kwds.get("groups") is None:
        return design.groups, design.group_labels
    return design.clusterings(list(map(recall, ways(cov_kwds["groups"]))))


def read_correction(cov_type: str, cov_kwds: dict[str, Any]) -> bool | str | None:
    """``use_correction``. Keys that the ``cov_type`` would ignore are refused."""
    if "groups" in cov_kwds and cov_type != "cluster":
        raise OptionError(
            f"cov_kwds has groups, which cov_type={cov_type!r} would ignore. Pass "
            "cov_type='cluster', or leave the groups out."
        )
    known = _KEYWORDS.get(cov_type, ["groups", "use_correction"])
    check_keywords(cov_kwds, known, f"cov_kwds of cov_type={cov_type!r}")
    correction = cov_kwds.get("use_correction")
    if cov_type in OVER_TIME and isinstance(correction, str):
        return choose("use_correction", correction, ["hac", "cluster"])
    return None if correction is None else check_flag("use_correction", correction)


def default_lags(periods: int) -> int:
    """⅔ √T: between the usual rules, whose tests reject too often, and those that cost power."""
    return max(round(2 * periods**0.5 / 3), 1)


def read_serial(
    design: Design, cov_type: str, cov_kwds: dict[str, Any], recall: Callable[[Any], Any]
) -> Serial | None:
    """The dependence over time, if the ``cov_type`` allows for one."""
    if cov_type not in OVER_TIME:
        return None
    if cov_type != "HAC" and cov_kwds.get("time") is None:
        raise OptionError(
            f"cov_type={cov_type!r} needs each row's period. Pass cov_kwds={{'time': 'year'}}."
        )
    for name, codes in design.groups.items() if cov_type == "HAC" else ():
        message = (
            f"cov_type='HAC' takes the rows as one series, and ignores the groups {name!r}. For a "
            "panel use cov_type='cluster' or 'hac-groupsum'; for one series leave the groups out."
        )
        if np.count_nonzero(np.diff(codes)) > codes.max():  # its lags would join different groups
            raise OptionError(message)
        warn(message, InferenceWarning)
    times = design.times(recall(cov_kwds.get("time")))
    periods = len(np.unique(times))
    lags = cov_kwds.get("maxlags")
    lags = default_lags(periods) if lags is None else check_whole("maxlags", lags, 0)
    if periods < _FEWEST_PERIODS or lags >= periods:
        raise OptionError(
            f"cov_type={cov_type!r} needs at least {_FEWEST_PERIODS} periods, and more than "
            f"maxlags={lags}; there are {periods:,}. Lower maxlags, or cluster with groups=."
        )
    return Serial(times, lags, _kernel(cov_kwds.get("kernel", cov_kwds.get("weights_func")), lags))


def _kernel(given: Any, lags: int) -> Array | None:
    if given is None:
        return None
    if not callable(given):
        uniform = choose("kernel", given, ["bartlett", "uniform"]) == "uniform"
        return np.ones(lags + 1) if uniform else None
    weights = np.asarray(given(lags), dtype=float)
    if weights.shape != (lags + 1,) or not np.isfinite(weights).all():
        raise OptionError(f"The kernel must give {lags + 1} finite weights, for lags 0 to {lags}.")
    return weights
