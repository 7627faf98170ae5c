"""Other ways to write the same analysis. None of them may move an answer."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from benchmarks.questions import asking, settings
from benchmarks.questions.settings import CLASSICAL, LEVELS, Rng, Setting
from benchmarks.questions.table import QUESTIONS, RECODINGS, Question
from benchmarks.real import outcomes
from benchmarks.real.invariants import TALL

TURNS = 4  # designs in which a family is asked each question once
IMPUTED = "imputed"  # stands for the families in turn, with missing values filled in
_FEATURES = {"repeats": 0.5, "classical": 0.25, "offset": 0.25, "holes": 0.25, "sites": 0.15}
_MOST_ROWS = 200  # before they are repeated, and beside sites
_MOST_EXCUSED = 100  # times the room for rounding, which makes one standard error
_SPELLINGS = dict(zip(LEVELS, ["zèle 9", "10 or so", "Middling"], strict=True))
_WEIGHTS = ("var_weights", "sampling_weights")


def reference_level(rng: Rng, setting: Setting) -> Setting | None:
    """Another level of each factor comes first."""
    columns = {}
    for name, values in setting.data.filter(["g", "site"]).items():
        levels = np.unique(values)
        columns[name] = pd.Categorical(values, np.roll(levels, rng.integers(1, len(levels))))
    return setting.with_columns(**columns)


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
    for name in data.columns.intersection(["cluster", "second", "level", "site", "stratum"]):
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
    """A setting with effects, in which each of the ``_FEATURES`` may be present."""
    if imputed := family == IMPUTED:
        family = settings.families()[number % len(settings.families())]
    shape = "main effects" if imputed else None
    setting, rng = settings.draw(family, "invariants", number, stream, shape)
    accepted = setting.family.capabilities
    has = {name: rng.random() < chance for name, chance in _FEATURES.items()}
    if has["sites"] and not imputed:
        setting = _with_sites(setting)
    if "var_weights" in accepted.keywords and setting.covariance != "nonrobust":
        setting = _weighted(rng, setting)
    if has["offset"] and "offset" in accepted.keywords:
        keyword = "exposure" if "exposure" in accepted.keywords else "offset"
        setting = setting.with_columns(shift=rng.uniform(0.5, 0.8, len(setting.data)))
        setting.keywords = setting.keywords | {keyword: "shift"}
    binary, effects = accepted.response == "binary", ("x", "u", "d", "product")
    if not binary:
        setting = settings.respond(rng, setting, effects)
    ordered = setting.covariance == "HAC" or "sampling_weights" in setting.keywords
    if has["repeats"] and "freq_weights" in accepted.keywords and not (ordered or imputed):
        data = setting.data.iloc[:_MOST_ROWS]
        rows = data.index.repeat(rng.integers(1, 4, len(data)))
        setting = replace(setting, data=data.loc[rows].reset_index(drop=True))
    if binary:  # each of the equal rows has an outcome of its own
        setting = settings.respond(rng, setting, effects)
    if has["holes"] or imputed:
        setting = setting.with_columns(x=setting.data.x.mask(setting.data.row % 13 == 5))
        setting.keywords = setting.keywords | {"missing": "impute" if imputed else "drop"}
    if has["classical"] and setting.shape != "wide" and "site" not in setting.data:
        setting = setting.with_options(**CLASSICAL)
    return setting, rng


def selects(setting: Setting) -> bool:
    """Whether the data are too short for the default to keep every column."""
    rows = TALL * max(setting.model.family.class_count / 2, 1) * len(setting.model.exog_names)
    return "lam" not in setting.options and setting.model._prepared.X.n < rows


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
    if setting.keywords.get("missing") == "impute":  # the draws follow the rows and the columns
        usable = [name for name in usable if name == "unit of the weights"]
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
        excused = bool(moves) and _excused(setting, first.value, moves)
        yield row | {
            "excused": 1 if excused else None,
            "fault": "; ".join(faults) or None,
            "moves": "; ".join(moves) or None,
            "distance": min(max(moves.values()), 1e6) if moves else None,
        }


def _excused(setting: Setting, figures: pd.DataFrame, moves: dict[str, float]) -> bool:
    """Whether the manual gives a reason for these moves."""
    # The lasso picks among the columns of a product one by one, and a projection along a new row
    # likewise, so another coding may rightly give another selection. So may rows of several trials,
    # which can show overdispersion. With clusters, statsmodels' factor counts those rows.
    allowed = {*RECODINGS, "cbind"} if selects(setting) else set()
    allowed |= {"cbind"} if "groups" in setting.keywords else set()
    measured = "std_error" in figures or "p_value" in figures
    if set(moves) <= allowed and (max(moves.values()) <= _MOST_EXCUSED or not measured):
        return True
    return asking.attempt(lambda: setting.results.converged).value is False  # and it warned


def cells() -> list[str]:
    """The families, and the cell in which they take turns with imputed values."""
    return [*settings.families(), IMPUTED]


def simulate(family: str, draws: range, stream: int) -> pd.DataFrame:
    """A row for each design and question."""
    rows = []
    for number in draws:
        setting, rng = draw(family, number, stream)
        labels = {"number": number, "source": setting.source, "shape": setting.shape}
        labels |= {"covariance": setting.covariance, "classical": 1 * ("lam" in setting.options)}
        first = (number + cells().index(family)) % TURNS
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
    setting = setting.with_columns(weight=rng.lognormal(0, 0.5, units.max() + 1)[units])
    keywords[str(kind)] = "weight"
    if kind == "sampling_weights" and setting.covariance == "cluster":
        setting = setting.with_columns(stratum=pd.factorize(data.cluster)[0] % 2)
        keywords["sampling_strata"] = "stratum"
    return replace(setting, keywords=keywords)


def _with_sites(setting: Setting) -> Setting:
    """A factor of runs of ten rows, of which every third lies in one arm."""
    data = setting.data.iloc[:_MOST_ROWS]
    site = data.row // 10
    d = data.d.mask(site % 3 == 0, site % 2)
    data = data.assign(site="s" + site.astype(str), d=d, dose=1.0 * d)
    return replace(setting, data=data, terms=[*setting.terms, "site"])
