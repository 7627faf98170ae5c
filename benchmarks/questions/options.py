"""Each option of each question must change the answer, or be refused, or be warned of."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.questions import asking, settings, table
from benchmarks.questions.settings import Setting
from benchmarks.questions.table import FIT_OPTIONS, Question
from benchmarks.runner.fingerprints import watch
from hdscore.results.table import Table

IGNORED = "ignored"
_DESIGNS = ("wide", "products", "wide", "wide", "wide", "wide")  # tried until the option acts


def verdict(question: Question, option: str, setting: Setting, plain: asking.Outcome) -> str:
    """What the option does in one setting, whose answer without it is ``plain``."""
    if option in question.options:
        ask = partial(question.ask, **{option: question.options[option]})
        given = _everything(replace(question, ask=ask), setting)
    else:
        given = _everything(question, setting.with_options(**{option: FIT_OPTIONS[option]}))
    if given.value is None:
        return f"crashes with {given.crash}" if given.crash else "refused"
    if any(option in message for message in set(given.warned) - set(plain.warned)):
        return "warned of"
    same = given.value.shape == plain.value.shape and np.allclose(
        given.value, plain.value, rtol=1e-7, atol=0, equal_nan=True
    )
    return IGNORED if same else "acts"


def judge(question: Question, designs: Callable[[int], Setting]) -> dict[str, str]:
    """The verdict on each option, in the first of the designs in which it is not ignored."""
    found: dict[str, str] = {}
    for number in range(len(_DESIGNS)):
        wanted = [*question.options, *question.fit_options]
        if not (waiting := [k for k in wanted if found.get(k, IGNORED) == IGNORED]):
            break
        if (plain := _everything(question, setting := designs(number))).value is not None:
            watch(plain.value)
            found |= {option: verdict(question, option, setting, plain) for option in waiting}
    return found


def simulate(name: str, draws: range, stream: int) -> pd.DataFrame:
    """A draw is one of the families that owe the question an answer, and a row one option."""
    question, rows = table.BY_NAME[name], []
    for family in _families(question, stream)[draws.start : draws.stop]:
        verdicts = judge(question, lambda k: replace(_design(family, stream, k)))  # noqa: B023
        rows += [{"family": family, "option": k, "verdict": v} for k, v in verdicts.items()]
    return pd.DataFrame(rows, columns=["family", "option", "verdict"])


def acts_in_a_later_family(name: str, option: str, stream: int) -> bool:
    """A quick run has one family, in which an option may rightly have nothing to do."""
    if (question := table.BY_NAME.get(name)) is None:
        return False
    kept = {k: v for k, v in question.options.items() if k == option}
    alone = replace(question, options=kept, fit_options=() if kept else (option,))
    return any(
        judge(alone, lambda k: replace(_design(family, stream, k))).get(option) == "acts"  # noqa: B023
        for family in _families(question, stream)[1:]
    )


def _families(question: Question, stream: int) -> list[str]:
    return [
        family
        for family in sorted(settings.families(), key=lambda family: family != "binomial")
        if question.posed(first := _design(family, stream, 0)) and question.owed(first)
    ]


@cache
def _design(family: str, stream: int, number: int) -> Setting:
    """Few rows a column, so that the selection and its options have a part to play."""
    setting, rng = settings.draw(family, "options", number, stream, _DESIGNS[number])
    return settings.respond(rng, settings.plainest(setting), ("x", "u", "d", "product"))


def _everything(question: Question, setting: Setting) -> asking.Outcome:
    """All the numbers of an answer, and not only those that no coding changes."""

    def numbers() -> np.ndarray:
        result = question.ask(setting)
        parts: list[Any] = [pd.DataFrame(question.figures(setting, result))]
        if isinstance(result, Table):
            parts.append(pd.DataFrame({"value": result.params}))
        elif isinstance(result, pd.DataFrame):
            parts.append(result)
        return np.concatenate([np.ravel(part.select_dtypes("number")) for part in parts])

    return asking.attempt(numbers)
