"""Average effects beside their known values: a drawn treatment whose effect varies with x and g."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import ndtr

from benchmarks.questions import asking, settings, table
from benchmarks.questions.settings import LEVELS, Setting
from benchmarks.real import outcomes
from benchmarks.runner.fingerprints import watch

# For each family: the predictor of an ordinary untreated row, and the information in a row
FAMILIES = {"gaussian": (5.0, 1.0), "binomial": (-0.7, 0.2), "poisson": (0.7, 2.0)}
ESTIMANDS: dict[str, dict[str, Any]] = {
    "all the rows": {},
    "the treated": {"estimand": "att"},
    "compliers": {"instrument": "z"},
    "a ratio": {"scale": "ratio"},
    "by levels": {"by": "g"},
    "trimmed": {"trim": 0.25},
}
_STRENGTH = 8  # of the treatment's coefficient, in the standard errors of a standardised column
_WEIGHTS = ("", "", "sampling_weights", "var_weights")


def draw(family: str, number: int, stream: int) -> Setting:
    """The data also hold each row's two true means, and its weight in the ``population``.

    Any weights are larger where the effect is. A survey's make the population, and precisions do
    not.
    """
    setting, rng = settings.draw(family, "truths", number, stream)
    data, n, (level, information) = setting.data, len(setting.data), FAMILIES[family]
    x, size = data.x.clip(-3, 3), _STRENGTH / np.sqrt(n * information)
    untreated = level + size * (x / 2 + (data.g == LEVELS[1]) / 2)
    effect = size * (1 + x / 2 + (data.g == LEVELS[-1]) / 2)
    means = [setting.family.mean(np.asarray(eta)) for eta in (untreated, untreated + effect)]
    kind = _WEIGHTS[number % len(_WEIGHTS)]
    kind = "" if kind == "var_weights" and family != "gaussian" else kind
    weights = np.where(x > 0, 3.0, 1.0) if kind else np.ones(n)
    keywords = {k: v for k, v in setting.keywords.items() if k != "var_weights"}
    noise, mean = outcomes.latent(rng, data, setting.covariance), np.where(data.d, *means[::-1])
    if family == "gaussian":
        y = mean + noise / np.sqrt(weights if kind == "var_weights" else 1)
    else:
        y = (stats.bernoulli if family == "binomial" else stats.poisson).ppf(ndtr(noise), mean)
    columns = {"x": x, "y": y, "untreated": means[0], "treated": means[1], "weight": weights}
    columns["population"] = weights if kind == "sampling_weights" else 1.0
    options = {k: v for k, v in setting.options.items() if not (kind and v == "nonrobust")}
    keywords |= {kind: "weight"} if kind else {}
    return replace(setting.with_columns(**columns), keywords=keywords, options=options)


def truths(data: pd.DataFrame, options: dict[str, Any], propensity: pd.Series) -> dict[Any, float]:
    """The true effects in the rows at hand, by the labels of their estimates."""
    rows = data.loc[propensity.index[propensity.notna()]]
    if "estimand" in options or "instrument" in options:
        rows = rows[rows.complies if "instrument" in options else rows.d == 1]
    if trim := options.get("trim"):
        rows = rows[propensity.between(trim, 1 - trim)]
    found = {}
    for label, part in rows.groupby(options["by"]) if "by" in options else [("all", rows)]:
        low, high = np.average(part[["untreated", "treated"]], 0, part.population)
        found[label] = high / low if "scale" in options else high - low
    return found


def judge(setting: Setting) -> Iterator[dict[str, Any]]:
    """For each estimand, the shares of its intervals that hold the truth and that exclude 0."""
    for name, options in ESTIMANDS.items():
        found = asking.attempt(lambda: table.BY_NAME["effect"].ask(setting, **options))  # noqa: B023
        if found.value is None:
            yield {"estimand": name} | ({"fault": found.crash} if found.crash else {"refused": 1})
            continue
        truth = pd.Series(truths(setting.data, options, found.value.propensity))
        rows = found.value.tidy()
        rows = rows.loc[truth.index] if "by" in options else rows.set_axis(truth.index)
        watch(rows.estimate, rows.std_error)
        yield {
            "estimand": name,
            "covered": np.mean((rows.conf_low <= truth) & (truth <= rows.conf_high)),
            "power": np.mean(rows.p_value <= 0.05),
            "bias": round(np.mean((rows.estimate - truth) / rows.std_error), 3),
        }


def simulate(family: str, draws: range, stream: int) -> pd.DataFrame:
    """A row for each design and estimand."""
    return pd.DataFrame(
        {"number": number} | row for number in draws for row in judge(draw(family, number, stream))
    )
