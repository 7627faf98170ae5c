"""The entries of ``each_outcome`` in the judge of every question, as keywords of a ``Question``."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import hdscore
from benchmarks.questions.settings import Setting

_FAMILIES = ("gaussian", "binomial", "poisson", "negbin")
_OTHERS = 5  # outcomes beside the setting's response


def outcomes(setting: Setting) -> pd.DataFrame:
    """The response, and noise that depends only on a row's number. The last has holes."""
    data, family = setting.data, setting.family.name
    y = data.y.isin([1, "yes"]) if family == "binomial" else data.y
    rng, shape = np.random.default_rng(0), (data.row.max() + 1, _OTHERS)
    noise = rng.normal(size=shape) if family == "gaussian" else rng.poisson(0.7, shape)
    noise = 1.0 * (noise > 0 if family == "binomial" else noise)
    noise[::7, -1] = np.nan
    return pd.DataFrame(noise[data.row], data.index).add_prefix("noise").assign(response=1.0 * y)


def ask(setting: Setting, target: str = "u", **options: Any) -> Any:
    """The test of a column or a term in every outcome."""
    formula = "~" + setting.formula().partition("~")[2]
    given = outcomes(setting), formula, setting.data, setting.family.name
    model = hdscore.each_outcome(*given, **setting.keywords)
    return model.test(setting.term(target), **setting.options | options)


def _sets(setting: Setting, **options: Any) -> pd.DataFrame:
    sets = {"with": ["response", "noise0"], "without": ["noise1", "noise4"]}
    return ask(setting).test_sets(sets, **options)


def _pvalues(setting: Setting, found: Any) -> pd.DataFrame:
    return found.tidy().filter(["p_value", "not_estimable"])


_entry = partial(
    dict,
    posed=lambda s: s.family.name in _FAMILIES and s.keywords.get("missing") != "impute",
    null=lambda found: found.pvalues["response"],
    exempt={"cbind": "an outcome is one column, and has no trials"},
)
ENTRIES = [
    _entry(
        name="each_outcome",
        covers=("OutcomeModel.test",),
        ask=ask,
        options={"value": 0.1, "alternative": "greater", "moderate": False, "trend": True},
        fit_options=("lam", "cov_type", "cov_kwds", "tails", "seed"),
    ),
    _entry(
        name="each_outcome, a factor",
        covers=(),
        ask=partial(ask, target="{g}"),
        figures=_pvalues,
        read=False,
    ),
    _entry(
        name="each_outcome, test_sets",
        covers=("OutcomeResults.test_sets",),
        ask=_sets,
        null=lambda table: table.p_value["with"],
        options={"adjust": "sidak"},
    ),
]
