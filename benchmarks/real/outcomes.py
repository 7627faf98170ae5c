"""Responses for real columns: simulated by the sweep's laws, or the data's own, shuffled."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import ndtr

from benchmarks.real import sources
from benchmarks.sweep import responses
from hdscore.families import Family, Tweedie

Rng = np.random.Generator
_STRENGTH = 6  # standard errors, for a column that is independent of the others
_SHARED = 0.3  # of the latent noise's variance, within a cluster or a period
_MEMORY = 0.3  # the autocorrelation of the noise over time
_FEWEST_EVENTS = 10


def is_matched(family: Family) -> bool:
    """Whether the response is drawn within sets."""
    return responses.law_for(family) is responses.Matched


def is_grouped(family: Family) -> bool:
    """Whether the model has random intercepts."""
    return responses.law_for(family) is responses.Grouped


def fixes_the_variance(family: Family) -> bool:
    """Whether the nonrobust variance takes that of counts for their mean."""
    return responses.law_for(family) is responses.Counts and family.likelihood


def response_columns(family: Family) -> dict[str, Callable[[pd.Series], bool]]:
    """What a column of the data must be like to serve as each part of the response."""
    if family.capabilities.response == "survival":
        return {"y": sources.is_count, "event": _is_binary}
    if family.capabilities.response != "numeric":
        return {"y": _is_binary if family.capabilities.response == "binary" else _has_classes}
    if isinstance(family, Tweedie):
        return {"y": sources.is_amount if family.power >= 2 else sources.is_count}
    counted = responses.law_for(family) in (responses.Counts, responses.Overdispersed)
    return {"y": sources.is_count if counted else sources.is_skewed}


def respond(
    rng: Rng,
    data: pd.DataFrame,
    family: Family,
    kind: str,
    covariance: str,
    truth: dict[str, np.ndarray],
) -> bool:
    """Put a response in ``data`` and its effects in ``truth``; say whether it can be analysed."""
    if kind == "shuffled":
        _shuffle(rng, data, family)
    else:
        _simulate(rng, data, family, covariance, kind == "planted", truth)
    if is_matched(family):
        return bool(np.sum(data.groupby("level").y.nunique() > 1) >= 2 * _FEWEST_EVENTS)
    events = np.sum(data["event"] == 1) if "event" in data else len(data)
    unusual = len(data) - data["y"].value_counts().max()
    return min(events, unusual) >= _FEWEST_EVENTS and (kind != "planted" or bool(truth))


def some_law(rng: Rng, family: Family, covariance: str) -> responses.Additive:
    """The family's law, with one of the noises that the covariance allows for."""
    kind = responses.law_for(family)
    noises = [
        k for k in kind.noises if covariance != "nonrobust" or k not in responses.NEEDS_SANDWICH
    ]
    return kind(noises[rng.integers(len(noises))])


def _is_binary(values: pd.Series) -> bool:
    return values.nunique() == 2


def _has_classes(values: pd.Series) -> bool:
    return 3 <= values.nunique() <= 5


def _shuffle(rng: Rng, data: pd.DataFrame, family: Family) -> None:
    order = rng.permutation(len(data))
    labelled = (
        "event"
        if family.capabilities.response == "survival"
        else "y" * (family.capabilities.response != "numeric")
    )
    for part in response_columns(family):
        values = pd.factorize(data[part], sort=True)[0] if part == labelled else data[part]
        data[part] = np.asarray(values, float)[order]


def _simulate(
    rng: Rng,
    data: pd.DataFrame,
    family: Family,
    covariance: str,
    planted: bool,
    truth: dict[str, np.ndarray],
) -> None:
    law, n = some_law(rng, family, covariance), len(data)
    plain = [c for c in data if c.startswith("v_") and sources.is_number(data[c])]
    plain = list(rng.permutation(plain)[:2])
    spreads = data[plain].std(ddof=0).to_numpy()
    x = (data[plain] - data[plain].mean()).to_numpy(float) / spreads
    largest = np.maximum(np.abs(x).max(axis=0, initial=0.0), 1.0)
    sizes = np.minimum(_STRENGTH / np.sqrt(n * law.information(n)), law.largest_shift / largest)
    sizes *= planted * rng.choice([-1, 1], len(plain))
    if planted:
        truth.update(zip(plain, np.outer(sizes / spreads, law.pattern[1:]), strict=True))
    draw(rng, data, family, covariance, law, x @ sizes, x)


def draw(
    rng: Rng,
    data: pd.DataFrame,
    family: Family,
    covariance: str,
    law: responses.Additive,
    eta: np.ndarray,
    x: np.ndarray,
) -> None:
    """Put in ``data`` a response with the predictor ``eta``. Its spread may depend on ``x``."""
    n = len(data)
    if is_matched(family):
        utilities = pd.Series(eta + rng.gumbel(size=n))
        y = 1.0 * (utilities == utilities.groupby(data["level"]).transform("max")).to_numpy()
    else:
        u = ndtr(latent(rng, data, covariance))
        if is_grouped(family):  # by the data's own grouping
            codes, law = pd.factorize(data["level"])[0], responses.Additive(law.noise)
            eta = eta + rng.standard_normal(n)[codes]
        y = law.draw(rng, u, eta, np.ones(n, int), x)
    data[["y", "event"][: y.ndim]] = y.reshape(n, -1)


def latent(rng: Rng, data: pd.DataFrame, covariance: str) -> np.ndarray:
    """Standard normal noise with the dependence that the covariance allows for."""

    def series(count: int, memory: float) -> np.ndarray:
        shocks = rng.standard_normal(count)
        shocks[1:] *= np.sqrt(1 - memory**2)
        return lfilter([1.0], [1.0, -memory], shocks)

    series_noise = series(len(data), _MEMORY * (covariance == "HAC"))
    roles = [role for role in ("cluster", "second", "period") if role in data]
    noise = series_noise * np.sqrt(1 - _SHARED * bool(roles))
    for role in roles:
        codes = pd.factorize(data[role], sort=True)[0]
        shared = series(codes.max() + 1, _MEMORY * (role == "period"))
        noise += np.sqrt(_SHARED / len(roles)) * shared[codes]
    return noise
