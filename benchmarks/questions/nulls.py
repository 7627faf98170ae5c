"""The size and the power of every p-value, with ordinary responses and with awkward ones."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

import hdscore
from benchmarks.questions import asking, settings
from benchmarks.questions.settings import Rng, Setting
from benchmarks.questions.table import BY_NAME, QUESTIONS, Question
from benchmarks.real import outcomes
from benchmarks.runner.fingerprints import watch
from benchmarks.sweep import responses
from hdscore.families import Family

Effects = tuple[str, ...]
PLANTED = ("u", "d", "g", "product", "leads")
PLANTED_EVERY = 5  # draws; the others are null
_EVENTS, _FEWEST_EVENTS = 0.04, 8
_RATINGS = 5
_WILD = 30  # standard deviations


def ordinary(rng: Rng, setting: Setting, effects: Effects) -> Setting:
    """The family's own law, in which x confounds the treatment."""
    return settings.respond(rng, setting, ("x", *effects))


def rare_events(rng: Rng, setting: Setting, effects: Effects) -> Setting:
    """Events in 4% of the rows, but in eight on average; and a sixth of the rows treated.

    The events are thinned at random. That would bend an effect of x, so it has none.
    """
    setting = settings.respond(rng, settings.treat(rng, setting, 1 / 3), effects)
    data, column = setting.data, "event" if "event" in setting.data else "y"
    events = data[column].clip(lower=0).astype(int)
    kept = rng.binomial(events, min(max(_EVENTS * len(data), _FEWEST_EVENTS) / events.sum(), 1))
    return setting.with_columns(**{column: np.where(events > 0, kept, data[column])})


def ties(rng: Rng, setting: Setting, effects: Effects) -> Setting:
    """Ratings from 1 to 5; with random intercepts, one response for each group.

    That would bend an effect of x too.
    """
    setting = settings.respond(rng, setting, effects)
    data = setting.data
    if outcomes.is_grouped(setting.family):
        means = data.groupby("level")[["y", "u"]].transform("mean")
        return setting.with_columns(y=means.y, u=means.u)
    return setting.with_columns(y=np.ceil(_RATINGS * data.y.rank(pct=True)))


def few_clusters(rng: Rng, setting: Setting, effects: Effects) -> Setting:
    """Six to ten runs of rows, which share a part of their noise and of their treatment."""
    setting = settings.plainest(setting)
    runs = setting.data.row * rng.integers(6, 11) // len(setting.data)
    if outcomes.is_grouped(setting.family):
        return ordinary(rng, setting.with_columns(level=runs), effects)
    if outcomes.is_matched(setting.family):
        runs = runs.groupby(setting.data.level).transform("first")
    keywords = setting.keywords | {"groups": "cluster"}
    setting = replace(setting.with_columns(cluster=runs), covariance="cluster", keywords=keywords)
    return ordinary(rng, settings.treat(rng, setting), effects)


def wild_value(rng: Rng, setting: Setting, effects: Effects) -> Setting:
    """One value 30 standard deviations out: half the time in a measured response, and else in u."""
    setting = ordinary(rng, setting, effects)
    column = "y" if _is_measured(setting.family) and rng.random() < 0.5 else "u"
    values = setting.data[column].to_numpy(copy=True)
    values[rng.integers(len(values))] = values.mean() + _WILD * values.std()
    return setting.with_columns(**{column: values})


def _has_events(family: Family) -> bool:
    law = responses.law_for(family)
    others = (responses.Matched, responses.Classes, responses.Tilted)
    return issubclass(law, responses.Binary) and law not in others


def _is_measured(family: Family) -> bool:
    law = responses.law_for(family)
    return law is responses.Tilted or not issubclass(law, responses.Binary)


class Stress(NamedTuple):
    """A way to draw responses, and the families that it suits."""

    respond: Callable[[Rng, Setting, Effects], Setting]
    suits: Callable[[Family], bool] = lambda family: True


STRESSES = {
    "ordinary": Stress(ordinary),
    "rare events": Stress(rare_events, _has_events),
    "ties": Stress(ties, lambda f: _is_measured(f) or f.capabilities.response == "survival"),
    "few clusters": Stress(
        few_clusters, lambda f: "cluster" in f.capabilities.cov_types or outcomes.is_grouped(f)
    ),
    "a wild value": Stress(wild_value),
}


# Where a method is most likely to break, one question gets many draws in one family.
CLOSE_LOOKS = [
    ("rare events", "binomial", "effect"),
    ("few clusters", "gaussian", "effect, by levels"),
    ("ties", "quantreg", "test, a treatment"),
    ("ties", "mixedlm", "test"),
]


def draw(stress: str, number: int, stream: int, family: str = "") -> Setting:
    """Without a ``family`` they take turns, and the linear and logistic models get three each."""
    turns = [*settings.families(), *["gaussian", "binomial"] * 2]
    names = [name for name in turns if STRESSES[stress].suits(hdscore.families.get(name))]
    turn, place = divmod(number, PLANTED_EVERY)
    planted = place == PLANTED_EVERY - 1
    family = family or names[(turn if planted else number - turn) % len(names)]
    setting, rng = settings.draw(family, stress, number, stream)
    return STRESSES[stress].respond(rng, setting, PLANTED if planted else ())


def judge(question: Question, setting: Setting) -> dict[str, float | str]:
    """The p-value, or why there is none."""
    found = asking.attempt(lambda: float(question.null(question.ask(setting))))
    if found.value is None:
        return {"fault": found.crash} if found.crash else {"refused": 1}
    watch(found.value)
    return {"p": found.value}


def simulate(stress: str, family: str, name: str, draws: range, stream: int) -> pd.DataFrame:
    """A row for each design and each question that owes it a p-value, or for the one named."""
    rows, questions = [], [BY_NAME[name]] if name else QUESTIONS
    for number in draws:
        setting = draw(stress, number, stream, family)
        labels = {"number": number, "family": setting.family.name}
        labels["planted"] = int(number % PLANTED_EVERY == PLANTED_EVERY - 1)
        for question in questions:
            if question.null and question.posed(setting) and question.owed(setting):
                rows.append(labels | {"question": question.name} | judge(question, setting))
    return pd.DataFrame(rows)
