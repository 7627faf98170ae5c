"""Imputed columns that are constant within groups, and imputed factors of many levels."""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import hdscore
from benchmarks.runner.fingerprints import watch
from benchmarks.runner.records import percent, row_for_each_cell
from benchmarks.runner.study import Cell, Record, Study, seeded

Rng = np.random.Generator
_LEVEL = 0.05
_EFFECT = 0.5
_OUTCOMES = "size", "coverage", "power"
_HEADINGS = [name + data for name in _OUTCOMES for data in ("", ", no holes")]


class Grouped(NamedTuple):
    """A column ``b`` of the groups has an effect, and confounds the null column ``d``.

    A quarter of the groups lack it, mostly those of high response, and a tenth of the other rows.
    In the ``panel`` both act only from the middle period, beside absorbed units and periods.
    """

    model: str
    row_holes: bool = False  # a column of the rows loses 15% of its values too
    groups: int = 60
    columns: int = 3

    def __str__(self) -> str:
        wide = f", {self.columns} columns" if self.columns > 3 else ""
        return f"{self.model}, {self.groups} groups{wide}" + ", holes in rows too" * self.row_holes

    @property
    def real(self) -> str:
        """The column that has the effect."""
        return "b:late" if self.model == "panel" else "b"

    def draw(self, rng: Rng) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The complete data, and the same with missing values."""
        g, t = np.divmod(np.arange(6 * self.groups), 6)
        b, other, intercept = rng.standard_normal((3, self.groups))[:, g]
        data = pd.DataFrame(rng.standard_normal((len(g), self.columns))).add_prefix("x")
        late = 1.0 * (t > 2) if self.model == "panel" else 1.0
        data = data.assign(g=g, t=t, late=late, b=b, d=(0.6 * b + 0.8 * other) * late)
        eta = _EFFECT * (b * late + data["x0"]) + 0.7 * intercept
        noisy = eta + rng.standard_normal(len(g))
        data["y"] = rng.poisson(np.exp(eta)) if self.model == "poisson" else noisy
        ranks = data.groupby("g")["y"].mean().rank(pct=True).to_numpy()
        lacking = (rng.random(self.groups) < 0.5 * ranks)[g] | (rng.random(len(g)) < 0.1)
        holed = data.assign(b=data["b"].mask(lacking))
        if self.row_holes:
            holed["x0"] = data["x0"].mask(rng.random(len(g)) < 0.15)
        return data, holed

    def model_of(self, data: pd.DataFrame) -> hdscore.Model:
        """The model that a user would write."""
        formula = f"y ~ d + {self.real} + " + " + ".join(f"x{k}" for k in range(self.columns))
        if self.model == "mixedlm":
            return hdscore.mixedlm(formula, data, groups="g", missing="impute")
        family = "poisson" if self.model == "poisson" else "gaussian"
        formula += " | g + t" if self.model == "panel" else ""
        return hdscore.glm(formula, data, family, groups="g", missing="impute")


class Levelled(NamedTuple):
    """A factor confounds the null column ``d``, and is missing mostly in rows of high response."""

    levels: int
    rows: int
    real = "b"

    def __str__(self) -> str:
        return f"a factor of {self.levels} levels, {self.rows:,} rows"

    def draw(self, rng: Rng) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The complete data, and the same with a fifth of the factor's values missing."""
        f = rng.integers(self.levels, size=self.rows)
        effects = rng.standard_normal(self.levels)[f]
        d, b = 0.6 * effects + rng.standard_normal((2, self.rows))
        b *= 3.5 / _EFFECT / np.sqrt(self.rows)  # so that its effect is 3.5 standard errors
        y = _EFFECT * b + effects + rng.standard_normal(self.rows)
        data = pd.DataFrame({"y": y, "d": d, "b": b, "f": pd.Categorical(f)})
        return data, data.assign(f=data["f"].mask(rng.random(self.rows) < expit(y / y.std() - 1.6)))

    def model_of(self, data: pd.DataFrame) -> hdscore.Model:
        """The model that a user would write."""
        return hdscore.ols("y ~ d + b + f", data, missing="impute")


def answer(design: Grouped | Levelled, data: pd.DataFrame, seed: int) -> list[bool]:
    """Whether the null column is found, the interval holds the effect, and the effect is found."""
    results = design.model_of(data).fit(["d", design.real], seed=seed)
    at_truth = results.test(design.real, _EFFECT).pvalue
    watch(pvalues := [results.pvalues["d"], at_truth, results.pvalues[design.real]])
    return [pvalues[0] <= _LEVEL, pvalues[1] > _LEVEL, pvalues[2] <= _LEVEL]


def cells() -> list[Cell]:
    """The wide design takes longer, and gets fewer draws."""
    designs = [
        Grouped("clusters"),
        Grouped("clusters", True),
        Grouped("clusters", True, 20),
        Grouped("mixedlm", True),
        Grouped("poisson"),
        Grouped("panel"),
        Levelled(100, 1000),
        Levelled(300, 1200),
    ]
    wide = Grouped("clusters", True, columns=200)
    return [*(Cell(str(k), (k,), 160) for k in designs), Cell(str(wide), (wide,), 50)]


def simulate(design: Grouped | Levelled, draws: range, stream: int) -> pd.DataFrame:
    """One row of outcomes a draw."""
    rows = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hdscore.HDScoreWarning)
        for number in draws:
            complete, holed = design.draw(seeded(design, number, stream))
            rows.append(
                np.transpose([answer(design, k, number) for k in (holed, complete)]).ravel()
            )
    return pd.DataFrame(rows, columns=_HEADINGS, dtype=float)


def row(outcomes: pd.DataFrame) -> Record:
    """A design's row of the table."""
    return {heading: percent(outcomes[heading]) for heading in _HEADINGS}


STUDIES = [
    Study(
        "holes-groups",
        "appendix/missing_values.md",
        cells,
        simulate,
        row,
        row_for_each_cell("groups", "design"),
    )
]
