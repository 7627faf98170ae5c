"""The questions of did(): a setting's rows become the units of a panel.

The treated rows adopt in period 3 or 4. Each unit's trend is the setting's response, so the effects
and the leads are 0 unless the treatment moves that response.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

import hdscore
from benchmarks.questions.settings import Setting

_PERIODS = 4


def is_posed(setting: Setting) -> bool:
    """A measured response, with independent rows or one way of clustering, and nothing imputed."""
    one_way = setting.covariance not in ("two-way", "HAC", "hac-groupsum")
    return setting.is_linear and one_way and setting.keywords.get("missing") != "impute"


def panel(setting: Setting) -> pd.DataFrame:
    """The noise of each period follows the row's number, and so not its place."""
    data = setting.data.assign(unit=setting.data.index)
    noise = np.random.default_rng(0).standard_normal((data.row.max() + 1, _PERIODS))[data.row]
    paths = np.outer(data.y, np.arange(_PERIODS)) + noise * data.y.std() / 4
    data["first"] = (data.dose > 0) * (3 + data.row // 4 % 2)
    periods = [data.assign(period=k + 1, y=data.u + paths[:, k]) for k in range(_PERIODS)]
    return pd.concat(periods, ignore_index=True)


def fit(setting: Setting, comparison: str = "never", anticipation: int = 0) -> Any:
    """Any weights count as a survey's. The variance is always clustered, so no other is named."""
    given = setting.keywords
    model = hdscore.did(
        "y ~ " + setting.term(" + ".join(term for term in setting.terms if "{d}" not in term)),
        panel(setting),
        "unit",
        "period",
        "first",
        comparison=comparison,
        anticipation=anticipation,
        groups=given.get("groups") if setting.covariance == "cluster" else None,
        sampling_weights=given.get("sampling_weights", given.get("var_weights")),
    )
    return model.fit(**{k: v for k, v in setting.options.items() if v != setting.covariance})


def aggregate(setting: Setting, **options: Any) -> Any:
    """An average, by default the overall one."""
    return fit(setting).aggregate(**options)


def events(setting: Setting) -> Any:
    """By time since adoption, against the not yet treated."""
    return fit(setting, "not_yet").aggregate("event")


def leads(setting: Setting, **options: Any) -> Any:
    """The joint test."""
    return fit(setting).test_leads(**options)
