"""Other ways to write the same analysis. None of them may move an answer."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from benchmarks.questions import asking, settings
from benchmarks.questions.settings import CLASSICAL, LEVELS, Rng, Setting
from benchmarks.questions.table import QUESTIONS, Question
from benchmarks.real import outcomes

TURNS = 3  # designs in which a family is asked each question once
_SPELLINGS = dict(zip(LEVELS, ["zèle 9", "10 or so", "Middling"], strict=True))
_WEIGHTS = ("var_weights", "sampling_weights")


def reference_level(rng: Rng, setting: Setting) -> Setting | None:
    """Another level of the factor comes first."""
    levels = np.roll(np.unique(setting.data.g), rng.integers(1, 3))
    return setting.with_columns(g=pd.Categorical(setting.data.g, levels))


def coding(rng: Rng, setting: Setting) -> Setting | None:
    """Sum or Helmert contrasts, for the factor and for the treatment."""
    codings = {name: f"C({name}, {rng.choice(['Sum', 'Helmert'])})" for name in "dg"}
    return replace(setting, codings=codings)


def spelling(rng: Rng, setting: Setting) -> Setting | None:
    """Words for the arms and for a binary outcome, and other names for levels and groups."""
    data = setting.data
    columns = {"g": data.g.map(_SPELLINGS), "d": np.where(data.d, "drug", "placebo")}
    if setting.family.capabilities.response == "binary":
        columns["y"] = np.where(data.y, "yes", "no")
    for name in {"cluster", "second", "level", "stratum"}.intersection(data):
        columns[name] = data[name].astype(str).str[::-1].radd("site ")
    return replace(setting.with_columns(**columns), spelt=_SPELLINGS | {"treated": "drug"})


def unit_of_weights(rng: Rng, setting: Setting) -> Setting | None:
    """Weights a thousand times as large or as small. The analyses with weights have a sandwich."""
    if not any(name in setting.keywords for name in _WEIGHTS):
        return None
    return setting.with_columns(weight=setting.data.weight * rng.choice([1e-3, 1e3]))


def order_of_rows(rng: Rng, setting: Setting) -> Setting | None:
    """Shuffled rows, unless their order is their time."""
    if setting.covariance == "HAC":
        return None
    return replace(setting, data=setting.data.iloc[rng.permutation(len(setting.data))])


def frequencies(rng: Rng, setting: Setting) -> Setting | None:
    """Equal rows as one, with their count in ``freq_weights``."""
    if not setting.data.row.duplicated().any():
        return None
    keys = setting.data.groupby(["row", "y"], sort=False).row
    data = setting.data.assign(count=keys.transform("size"))[keys.cumcount() == 0]
    return replace(setting, data=data, keywords=setting.keywords | {"freq_weights": "count"})


def trials(rng: Rng, setting: Setting) -> Setting | None:
    """Rows that differ only in a binary outcome as one, with ``cbind(successes, failures)``.

    A sandwich without clusters takes each row of the data for a unit, so there the two differ.
    """
    data, binary = setting.data, setting.family.capabilities.response == "binary"
    by_row = setting.covariance.startswith("HC")
    if not (binary and data.row.duplicated().any()) or by_row:
        return None
    counts, events = data.get("count", 1), data.y.isin([1, "yes"])
    both = pd.DataFrame({"successes": counts * events, "failures": counts * ~events})
    data = data.assign(**both.groupby(data.row).transform("sum")).drop_duplicates("row")
    keywords = {k: v for k, v in setting.keywords.items() if k != "freq_weights"}
    return replace(setting, data=data, keywords=keywords, response="cbind(successes, failures)")


# Each gives None where it does not apply. Together they are made in this order.
CHANGES: dict[str, Callable[[Rng, Setting], Setting | None]] = {
    "spelling": spelling,
    "reference level": reference_level,
    "coding": coding,
    "unit of the weights": unit_of_weights,
    "order of the rows": order_of_rows,
    "freq_weights": frequencies,
    "cbind": trials,
}


def draw(family: str, number: int, stream: int) -> tuple[Setting, Rng]:
    """A setting with effects. Half have repeated rows, and a quarter take the classical fit."""
    setting, rng = settings.draw(family, "invariants", number, stream)
    accepted = setting.family.capabilities
    if "var_weights" in accepted.keywords and setting.covariance != "nonrobust":
        setting = _weighted(rng, setting)
    repeats = "freq_weights" in accepted.keywords and setting.covariance != "HAC"
    repeats = repeats and rng.random() < 0.5 and "sampling_weights" not in setting.keywords
    binary, effects = accepted.response == "binary", ("x", "u", "d", "product")
    if not binary:
        setting = settings.respond(rng, setting, effects)
    if repeats:
        data = setting.data.iloc[:200]
        rows = data.index.repeat(rng.integers(1, 4, len(data)))
        setting = replace(setting, data=data.loc[rows].reset_index(drop=True))
    if binary:  # each of the equal rows has an outcome of its own
        setting = settings.respond(rng, setting, effects)
    if setting.shape != "wide" and rng.random() < 0.25:
        setting = setting.with_options(**CLASSICAL)
    return setting, rng


def judge(rng: Rng, setting: Setting, questions: list[Question]) -> Iterator[dict]:
    """For each question: whether it was answered, and what is wrong with the answer.

    All the changes are made at once. If the answer moves, each is then made alone.
    """
    seeds, made = dict(zip(CHANGES, rng.integers(2**31, size=len(CHANGES)), strict=True)), {}

    def changed(names: tuple[str, ...]) -> Setting:
        if names not in made:
            other = setting
            for name in names:
                other = CHANGES[name](np.random.default_rng(seeds[name]), other) or other
            made[names] = other
        return made[names]

    def distance(question: Question, first: pd.DataFrame, names: tuple[str, ...]) -> float | str:
        second = asking.answer(question, changed(names))
        if second.value is None:
            return f"crashes with {second.crash}" if second.crash else f"refused: {second.refusal}"
        return asking.moved(first, second.value, question.random)

    usable = [name for name in CHANGES if changed((name,)) is not setting]
    for question in (question for question in questions if question.posed(setting)):
        first = asking.answer(question, setting, question.read)
        row = {"question": question.name, "owed": 1 * question.owed(setting)}
        if first.value is None:
            yield row | ({"fault": first.crash} if first.crash else {"refused": first.refusal})
            continue
        faults, moves = list(first.value.attrs["faults"]), {}
        names = tuple(name for name in usable if name not in question.exempt)
        if names and _differs(together := distance(question, first.value, names)):
            alone = {name: distance(question, first.value, (name,)) for name in names}
            moves = {k: v for k, v in alone.items() if _differs(v)} or {"several": together}
        faults += [f"after a change of {k}, {v}" for k, v in moves.items() if isinstance(v, str)]
        moves = {name: size for name, size in moves.items() if not isinstance(size, str)}
        yield row | {
            "fault": "; ".join(faults) or None,
            "moves": "; ".join(moves) or None,
            "distance": min(max(moves.values()), 1e6) if moves else None,
        }


def simulate(family: str, draws: range, stream: int) -> pd.DataFrame:
    """A row for each design and question."""
    rows = []
    for number in draws:
        setting, rng = draw(family, number, stream)
        labels = {"number": number, "source": setting.source, "shape": setting.shape}
        labels |= {"covariance": setting.covariance, "classical": 1 * ("lam" in setting.options)}
        first = (number + settings.families().index(family)) % TURNS
        rows += [labels | row for row in judge(rng, setting, QUESTIONS[first::TURNS])]
    return pd.DataFrame(rows)


def _differs(distance: float | str) -> bool:
    return isinstance(distance, str) or distance > 1


def _weighted(rng: Rng, setting: Setting) -> Setting:
    """A third get precisions, and a third a survey's weights."""
    keywords = {k: v for k, v in setting.keywords.items() if k not in _WEIGHTS}
    if (kind := rng.choice([*_WEIGHTS, ""])) == "":
        return replace(setting, keywords=keywords)
    data = setting.data
    units = data["level"] if outcomes.is_matched(setting.family) else data.index
    weights = rng.lognormal(0, 0.5, units.max() + 1)[units]
    return replace(setting.with_columns(weight=weights), keywords=keywords | {str(kind): "weight"})
