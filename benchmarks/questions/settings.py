"""A real design, with the few named columns that the questions are about.

``x`` and ``u`` are real numbers in standard units. ``x`` confounds the treatment and may be in
products, and ``u`` is in none. ``g`` is a real factor, or a real number, cut to three levels, and
``h`` halves the rows by ``x``. The treatment ``d`` is drawn: most rows follow the instrument ``z``,
whose chance depends on ``x``. The period ``t`` follows the order of the rows, and ``row`` numbers
them.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import hdscore
from benchmarks.real import designs, outcomes, sources
from benchmarks.runner.study import seeded
from benchmarks.sweep import responses
from hdscore.families import Family

Rng = np.random.Generator
SHAPES = {"main effects": 0.4, "products": 0.35, "wide": 0.25}  # and their chances
LEVELS = ("low", "mid", "top")  # of g
PERIODS, REFERENCE = (8, 9, 10, 11), 10  # as text they would sort in another order
CLASSICAL = {"lam": 0, "lam_w": 0}
COMPLIERS = 0.85
_STRENGTH = 5  # standard errors, for a column that is independent of the others
_MOST_ROWS, _MOST_WIDE_ROWS = 500, 150
_MOST_COLUMNS, _MOST_CLASS_COLUMNS = 80, 16  # of the wide shape
_FEWEST_IN_LEVEL, _FEWEST_VALUES = 16, 10
_GROUPINGS = ("cluster", "second", "period", "level")


@dataclass
class Setting:
    """One analysis. ``terms`` write the treatment and the factor as ``{d}`` and ``{g}``.

    ``codings`` say how the formula writes those two, and ``spelt`` has the new spelling of any
    label. Models and fits are made once, when a question first needs them.
    """

    source: str
    family: Family
    covariance: str
    shape: str
    data: pd.DataFrame
    terms: list[str]
    absorbs: bool = False
    keywords: dict[str, Any] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)
    response: str = "y"
    codings: dict[str, str] = field(default_factory=lambda: {"d": "d", "g": "g"})
    spelt: dict[Any, str] = field(default_factory=dict)

    def term(self, text: str) -> str:
        """A term as the formula writes it."""
        return text.format(**self.codings)

    def formula(self, terms: list[str] | None = None) -> str:
        """As a user would write it, with the setting's terms or with others."""
        right = self.term(" + ".join(self.terms if terms is None else terms))
        return f"{self.response} ~ {right}{' | level' * self.absorbs}"

    def model_of(self, terms: list[str]) -> hdscore.Model:
        """The model with other terms."""
        return hdscore.glm(self.formula(terms), self.data, self.family.name, **self.keywords)

    def with_options(self, **options: Any) -> Setting:
        """The same analysis with more options of the fit."""
        return replace(self, options=self.options | options)

    def with_columns(self, **columns: Any) -> Setting:
        """The same analysis with other values in some columns."""
        return replace(self, data=self.data.assign(**columns))

    def plain(self, label: Any) -> str:
        """A label of an answer, as it was before any change of spelling."""
        text = str(label)
        for old, new in self.spelt.items():
            text = text.replace(new, str(old))
        return text

    @cached_property
    def model(self) -> hdscore.Model:
        """The model of the data as they stand."""
        return self.model_of(self.terms)

    @cached_property
    def results(self) -> hdscore.Results:
        """The fit of the named columns."""
        return self.model.fit([self.term(k) for k in ("{d}", "{g}", "x", "u")], **self.options)

    @cached_property
    def screen(self) -> hdscore.Results:
        """The fit of every column."""
        return self.model.fit(**self.options)

    @property
    def new_rows(self) -> pd.DataFrame:
        """The first three complete rows, by their numbers."""
        rows = self.data.dropna(subset="x").drop_duplicates("row").set_index("row")
        return rows.sort_index().iloc[:3]

    @property
    def is_linear(self) -> bool:
        """Whether the response is a predictor plus independent or clustered noise."""
        return responses.law_for(self.family) in (responses.Additive, responses.Located)


def has_means(family: Family) -> bool:
    """Whether the model gives the mean of each row's response."""
    accepted = family.capabilities
    return accepted.row_wise and accepted.has_intercept and not accepted.without_means


def families() -> list[str]:
    """Every registered family. A short run reaches the first ones, which are the most used."""
    first = ["gaussian", "binomial", "poisson", "cox", "quantreg"]
    return list(dict.fromkeys([*first, *designs.families(), *designs.families(others=True)]))


def draw(
    family: str, name: str, number: int, stream: int, shape: str | None = None
) -> tuple[Setting, Rng]:
    """A seeded setting that still needs its response, and the generator that goes on from it."""
    rng = seeded(f"{family} {name}", number, stream)
    shape = shape or str(rng.choice(list(SHAPES), p=list(SHAPES.values())))
    while True:
        case = designs.draw(family, "null", int(rng.integers(2**31)), stream)
        if (setting := _setting(rng, case, shape)) is not None:
            return setting, rng


def plainest(setting: Setting) -> Setting:
    """With independent rows of one weight, and the family's default covariance."""
    structural = outcomes.is_matched(setting.family) or outcomes.is_grouped(setting.family)
    keywords = {k: v for k, v in setting.keywords.items() if structural and v == "level"}
    data = setting.data.drop(columns=["cluster", "second", "period", "weight"], errors="ignore")
    covariance = designs.covariances(setting.family)[0]
    return replace(
        setting, data=data, covariance=covariance, absorbs=False, keywords=keywords, options={}
    )


def instrument_chances(data: pd.DataFrame) -> np.ndarray:
    """Each row's true chance of z = 1."""
    return expit(np.clip(data["x"].to_numpy(), -2.5, 2.5))


def treat(rng: Rng, setting: Setting, share: float = 1.0) -> Setting:
    """Draw the instrument and the treatment, which are as dependent as the noise will be.

    ``share`` scales the chance of both, and so makes the treated arm small.
    """
    data = setting.data
    chances = share * instrument_chances(data)
    z = ndtr(outcomes.latent(rng, data, setting.covariance)) < chances
    complies = rng.random(len(data)) < COMPLIERS
    d = np.where(complies, z, rng.random(len(data)) < share / 2)
    return setting.with_columns(z=1 * z, d=1 * d, dose=1.0 * d, complies=complies)


def respond(
    rng: Rng,
    setting: Setting,
    effects: tuple[str, ...] = ("x",),
    law: responses.Additive | None = None,
) -> Setting:
    """Draw the response. ``effects`` are among x, u, d, g, the product d:x and the leads."""
    data, family = setting.data.copy(), setting.family
    law, n = law or outcomes.some_law(rng, family, setting.covariance), len(data)
    columns = data[["x", "u", "d"]].assign(
        g=1.0 * (data.g == LEVELS[-1]),
        product=data.d * data.x,
        leads=data.d * (data.t == PERIODS[0]),
    )
    eta = np.zeros(n)
    for name in effects:
        values = (columns[name] - columns[name].mean()).to_numpy() / max(columns[name].std(), 0.1)
        most = law.largest_shift / max(np.abs(values).max(), 1.0)
        eta += values * min(_STRENGTH / np.sqrt(n * law.information(n)), most)
    eta /= max(np.abs(eta).max() / law.largest_shift, 1.0)
    outcomes.draw(rng, data, family, setting.covariance, law, eta, data[["u"]].to_numpy())
    return replace(setting, data=data)


def _setting(rng: Rng, case: designs.Case, shape: str) -> Setting | None:
    """None if the case lacks two numbers and a third column that makes three levels."""
    family = hdscore.families.get(case.family)
    data = case.data.iloc[: _MOST_WIDE_ROWS if shape == "wide" else _MOST_ROWS].copy()
    free = [c for c in case.predictors if data[c].nunique() > 1]
    numbers = [c for c in free if sources.is_number(data[c]) and data[c].nunique() > _FEWEST_VALUES]
    free = sorted((c for c in free if c not in numbers[:2]), key=lambda c: c in numbers)
    factor = next((c for c in free if _three_levels(data[c]) is not None), None)
    if len(numbers) < 2 or factor is None or len(free) < 2:
        return None
    if not all(sources.is_grouping(data[k]) for k in ("cluster", "second", "period") if k in data):
        return None
    x, u = ((data[c] - data[c].mean()) / data[c].std() for c in numbers[:2])
    if abs(x.corr(u)) > 0.95 or ("level" in data and data.level.nunique() < 5):
        return None
    others = [c for c in free if c != factor]
    widths = [1 if sources.is_number(data[c]) else data[c].nunique() - 1 for c in others]
    if shape == "wide":
        classes = family.capabilities.response == "classes"
        most = np.sqrt(2 * (_MOST_CLASS_COLUMNS if classes else _MOST_COLUMNS))
    else:
        most = 4
    others = [c for c, total in zip(others, np.cumsum(widths), strict=True) if total < most]
    if shape == "wide" and len(others) < 3:
        return None
    terms = ["{d}", "{g}", "x", "u"] + {
        "main effects": others,
        "products": [*others, "{g}:x", "{d}:x"],
        "wide": [f"(x + {' + '.join(others)})^2"],
    }[shape]
    named = {"x": x, "u": u, "g": _three_levels(data[factor]), "h": 1 * (x > x.median())}
    named |= {"row": data.index, "t": np.take(PERIODS, data.index % len(PERIODS))}
    kept = data[[*others, *(k for k in (*_GROUPINGS, "weight") if k in data)]].assign(**named)
    response = "Surv(y, event)" if "event" in data else "y"
    rest = case.absorbs, case.keywords, case.options | {"n_jobs": 1}, response
    return treat(rng, Setting(case.source, family, case.covariance, shape, kept, terms, *rest))


def _three_levels(values: pd.Series) -> np.ndarray | None:
    """A number's thirds; or a factor's two most frequent levels, and the rest."""
    if sources.is_number(values):
        codes = np.minimum(3 * values.rank(pct=True), 2).astype(int).to_numpy()
    else:
        codes = np.minimum(values.value_counts().index.get_indexer(values), 2)
    return np.take(LEVELS, codes) if np.bincount(codes, None, 3).min() >= _FEWEST_IN_LEVEL else None
