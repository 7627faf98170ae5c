"""One analysis of real columns: a formula, a family and a covariance, and a known truth."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

import hdscore
from benchmarks.real import outcomes, sources
from benchmarks.sweep.grid import OTHERS
from hdscore.analysis.support import default_cov_type
from hdscore.families import Family

Rng = np.random.Generator
KINDS = ("null", "shuffled", "planted")
PUBLISHED = 5  # the stream of seeds that no rule was tuned on
_SHAPES = {"products": 0.5, "polynomials": 0.25, "main effects": 0.25}
_MOST_ROWS, _MOST_PAIRED_ROWS = 1000, 200  # a loss over pairs of rows costs their square
_MOST_COLUMNS, _MOST_CLASS_COLUMNS = 300, 36  # a column has up to four coefficients with classes
_ATTEMPTS = 100  # data sets
_OPTIONAL = 0.25  # the chance of each of: absorbed effects or strata, and sampling weights
_HELPERS = ("y", "event", "cluster", "second", "period", "level", "weight")


class Unsuitable(Exception):
    """The data set lacks a column that the design needs."""


@dataclass
class Case:
    """``terms`` are main effects, and ``order`` 2 adds their products. ``truth`` is by column."""

    source: str
    family: str
    covariance: str
    shape: str
    data: pd.DataFrame
    terms: list[str]
    order: int
    absorbs: bool = False
    keywords: dict[str, Any] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)
    truth: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def formula(self) -> str:
        """As a user would write it."""
        left = "Surv(y, event)" if "event" in self.data else "y"
        right = f"({' + '.join(self.terms)})^{self.order}"
        return f"{left} ~ {right}{' | level' * self.absorbs}"

    @property
    def predictors(self) -> list[str]:
        """The columns of the data behind the terms."""
        return [column for column in self.data if column not in _HELPERS]

    def model(self) -> hdscore.Model:
        """The model of the data as they stand."""
        return hdscore.glm(self.formula, self.data, self.family, **self.keywords)


def families(others: bool = False) -> list[str]:
    """Each registered family by one of its names: the main ones, or else the ``others``."""
    names = {hdscore.families.get(name).name for name in hdscore.families.available()}
    return sorted(name for name in names if (name in OTHERS) == others)


def covariances(family: Family) -> list[str]:
    """Those that the family takes, with its default first."""
    usable = [
        name for name in family.capabilities.cov_types if family.likelihood or name != "nonrobust"
    ]
    usable += ["two-way", "HAC", "hac-groupsum"] * ("cluster" in usable)
    if outcomes.is_matched(family):
        usable.remove("HAC")  # there each row is a period, and a set may not span two
    return sorted(usable, key=lambda name: name != default_cov_type(family, "HC3"))


def draw(family: str, kind: str, number: int, stream: int) -> Case:
    """A seeded case. Half of them have the family's default covariance."""
    rng = np.random.default_rng([stream, zlib.crc32(f"{family} {kind}".encode()), number])
    usable = covariances(chosen_family := hdscore.families.get(family))
    if kind == "shuffled" and outcomes.fixes_the_variance(chosen_family):
        usable.remove("nonrobust")  # real counts break that assumption, and a warning says so
    shape = str(rng.choice(list(_SHAPES), p=list(_SHAPES.values())))
    while True:  # a covariance that no data set suits gives way to another
        covariance = usable[0] if rng.random() < 0.5 else usable[rng.integers(len(usable))]
        for place in rng.permutation(len(sources.catalogue()))[:_ATTEMPTS]:
            with suppress(Unsuitable):
                return _case(
                    rng, sources.catalogue()[place], chosen_family, kind, covariance, shape
                )


def _case(
    rng: Rng, source: tuple[str, str], family: Family, kind: str, covariance: str, shape: str
) -> Case:
    whole, taken = sources.load(*source), {}

    def take(role: str, suits: Callable[[pd.Series], bool]) -> None:
        free = (c for c in rng.permutation(whole.columns) if c not in taken.values())
        if (found := next((c for c in free if suits(whole[c])), None)) is None:
            raise Unsuitable
        taken[role] = found

    structured = rng.random() < _OPTIONAL and (
        bool(family.capabilities.absorbing) or family.capabilities.response == "survival"
    )
    roles = {
        "period": sources.is_time if covariance == "hac-groupsum" else None,
        "cluster": sources.is_grouping if covariance in ("cluster", "two-way") else None,
        "second": sources.is_grouping if covariance == "two-way" else None,
        "level": sources.is_grouping if structured or outcomes.is_grouped(family) else None,
        **(outcomes.response_columns(family) if kind == "shuffled" else {}),
    }
    for role, suits in roles.items():
        if suits is not None:
            take(role, suits)
    free = [c for c in whole if c not in taken.values() and sources.is_predictor(whole[c])]
    chosen = list(rng.permutation(free)[: rng.integers(sources.FEWEST_COLUMNS, 15)])
    data = whole[chosen].assign(**{role: whole[c] for role, c in taken.items()}).dropna()
    most = _MOST_ROWS if "cluster" in family.capabilities.cov_types else _MOST_PAIRED_ROWS
    rows = round(np.exp(rng.uniform(np.log(sources.FEWEST_ROWS), np.log(most))))
    data = data.iloc[np.sort(rng.permutation(len(data))[:rows])].reset_index(drop=True)
    groupings = [role for role in ("period", "cluster", "second", "level") if role in taken]
    if len(data) < sources.FEWEST_ROWS or not all(sources.is_grouping(data[k]) for k in groupings):
        raise Unsuitable
    widest = _MOST_CLASS_COLUMNS if family.capabilities.response == "classes" else _MOST_COLUMNS
    terms = _terms(rng, data[chosen], shape, widest)
    data = data[[*terms, *taken]]
    data = data.astype({c: "category" for c in terms if not sources.is_number(data[c])})
    order = 1 if shape == "main effects" else 2
    case = Case("/".join(source), family.name, covariance, shape, data, [*terms.values()], order)
    _set_options(rng, case, family, structured)
    if not outcomes.respond(rng, case.data, family, kind, covariance, case.truth):
        raise Unsuitable
    for column in case.truth:  # the first of its raw powers keeps the planted coefficient
        case.terms[list(terms).index(column)] = terms[column].replace("False", "True")
    return case


def _terms(rng: Rng, data: pd.DataFrame, shape: str, widest: int) -> dict[str, str]:
    """The term of each column, for as many as keep the design within bounds."""
    terms, widths = {}, []
    for column in data:
        values, term = data[column], column
        width = 1 if sources.is_number(values) else values.nunique() - 1
        curved = sum(text != name for name, text in terms.items())
        if shape == "polynomials" and width == 1 and values.nunique() > 10 and curved < 3:
            width = int(rng.integers(2, 5))
            term = f"poly({column}, {width}, raw={rng.random() < 0.5})"
        total = sum(widths) + width
        products = (total**2 - sum(w**2 for w in [*widths, width])) // 2
        if values.nunique() > 1 and total + products * (shape != "main effects") <= widest:
            terms[column] = term
            widths.append(width)
    if len(terms) < 4:
        raise Unsuitable
    return terms


def _set_options(rng: Rng, case: Case, family: Family, structured: bool) -> None:
    data, covariance = case.data, case.covariance
    case.options["cov_type"] = "cluster" if covariance == "two-way" else covariance
    if "cluster" in data:
        case.keywords["groups"] = ["cluster", "second"] if "second" in data else "cluster"
    if "period" in data:
        case.options["cov_kwds"] = {"time": "period"}
    case.absorbs = structured and bool(family.capabilities.absorbing)
    if outcomes.is_matched(family):
        data["level"] = _matched_sets(rng, data)
    if "level" in data and not case.absorbs:
        case.keywords["groups" if outcomes.is_grouped(family) else "strata"] = "level"
    weighted = covariance != "nonrobust" and "var_weights" in family.capabilities.keywords
    if weighted and rng.random() < _OPTIONAL:
        units = data["level"] if outcomes.is_matched(family) else np.arange(len(data))
        data["weight"] = 100 * rng.lognormal(0, 0.5, len(data))[units]
        case.keywords["var_weights"] = "weight"


def _matched_sets(rng: Rng, data: pd.DataFrame) -> np.ndarray:
    """Runs of two to five rows, each within one cluster or period."""
    keys = [role for role in ("cluster", "second", "period") if role in data]
    rows = data.assign(everyone=0).groupby(keys or "everyone")
    runs = rows.cumcount() // rng.integers(2, 6)
    return pd.factorize(rows.ngroup() * len(data) + runs)[0]
