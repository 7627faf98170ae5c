"""From ``groups`` and ``cov_kwds`` to the dependence between rows."""

from __future__ import annotations

from typing import Any

import numpy as np

from hdscore.core.dependence import Dependence, Serial, TwoWay
from hdscore.design import Design
from hdscore.exceptions import DataError, OptionError
from hdscore.helpers.arguments import check_keywords, check_whole, choose
from hdscore.helpers.arrays import Array, Index
from hdscore.options import Settings

_LAGS = ["maxlags", "kernel", "weights_func", "use_correction"]
_KEYWORDS = {"HAC": _LAGS, "hac-groupsum": ["time", *_LAGS]}
_FEWEST_PERIODS = 4


def read_groups(design: Design, cov_kwds: Any) -> dict[str, Index]:
    """The codes of each way of clustering, by its name."""
    if not isinstance(cov_kwds, dict | None):
        raise OptionError("cov_kwds must be a dict, such as {'groups': 'firm'}.")
    check_keywords(cov_kwds or {}, ["groups", "time", *_LAGS], "cov_kwds")
    if cov_kwds is None or cov_kwds.get("groups") is None:
        return design.groups
    return design.clusterings(cov_kwds["groups"])


def read_dependence(
    design: Design, groups: dict[str, Index], settings: Settings, cov_kwds: dict[str, Any]
) -> tuple[Index | None, Dependence | None]:
    """The clusters that inference allows for, and the dependence if they only stand in for it."""
    cov_type = settings.cov_type
    known = _KEYWORDS.get(cov_type, ["groups", "use_correction"])
    check_keywords(cov_kwds, known, f"cov_kwds of cov_type={cov_type!r}")
    if cov_type in _KEYWORDS:
        dependence = _serial(design, cov_type, cov_kwds)
        return dependence.blocks, dependence
    if cov_type != "cluster":
        return None, None
    for name, codes in groups.items():
        if not codes.any():
            raise DataError(
                f"All rows are in one cluster of {name!r}, which leaves nothing to estimate a "
                "variance from. Cluster at a finer level."
            )
    if len(groups) == 1:
        return next(iter(groups.values())), None
    # statsmodels corrects each part by its own count, and fixest all by the smallest.
    own_counts = settings.use_correction is not False and not (
        design.panel and design.panel.effects
    )
    crossed = TwoWay(list(groups.values()), settings.tails == "auto", own_counts)
    return crossed.blocks, crossed


def default_lags(periods: int) -> int:
    """⅔ √T: between the usual rules, whose tests reject too often, and those that cost power."""
    return max(round(2 * periods**0.5 / 3), 1)


def _serial(design: Design, cov_type: str, cov_kwds: dict[str, Any]) -> Serial:
    if cov_type != "HAC" and cov_kwds.get("time") is None:
        raise OptionError(
            f"cov_type={cov_type!r} needs each row's period. Pass cov_kwds={{'time': 'year'}}."
        )
    times = design.times(cov_kwds.get("time"))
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
