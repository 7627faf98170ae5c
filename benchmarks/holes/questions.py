"""Average effects and instruments when the controls have missing values that are imputed."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import hdscore
from benchmarks.runner.fingerprints import watch
from benchmarks.runner.records import percent, row_for_each_cell
from benchmarks.runner.study import Cell, Record, Study, seeded

Rng = np.random.Generator
_LEVEL = 0.05
_CONFOUNDERS = 3
_HEADINGS = {
    "covered": "coverage",
    "covered_complete": "coverage, complete data",
    "found": "power",
    "found_complete": "power, complete data",
}


class Design(NamedTuple):
    """Three confounders lose a fifth of their values, mostly in the rows of high response."""

    question: str
    kind: str
    rows: int = 400
    columns: int = 15

    def __str__(self) -> str:
        return f"{self.question}, {self.kind}, {self.rows} × {self.columns}"

    def draw(self, rng: Rng) -> tuple[pd.DataFrame, pd.DataFrame, float]:
        """The complete data, the same with missing values, and the true effect."""
        X = rng.standard_normal((self.rows, self.columns))
        data, shared = pd.DataFrame(X).add_prefix("x"), X[:, :_CONFOUNDERS].sum(axis=1)
        fill = self._treated if self.question == "effect" else self._instrumented
        data, truth = fill(rng, data, shared)
        chances = expit(-1.6 + (data["y"] - data["y"].mean()) / data["y"].std())
        holed = data.copy()
        for name in data.columns[:_CONFOUNDERS]:
            holed[name] = data[name].mask(rng.random(self.rows) < chances)
        return data, holed, truth

    def _treated(
        self, rng: Rng, data: pd.DataFrame, shared: np.ndarray
    ) -> tuple[pd.DataFrame, float]:
        n, firms = self.rows, np.arange(self.rows) // 8
        noise, assignment = rng.standard_normal(n), rng.logistic(size=n)
        if self.kind == "clusters":
            noise = (noise + rng.standard_normal(n // 8)[firms]) / np.sqrt(2)
            assignment = rng.logistic(size=n // 8)[firms]
        d = 1 * (0.4 * shared + assignment > 0)
        if self.kind == "binary outcome":
            nodes, weights = np.polynomial.hermite_e.hermegauss(40)
            eta = 0.6 * np.sqrt(_CONFOUNDERS) * nodes
            truth = np.average(expit(eta + 0.7) - expit(eta), weights=weights)
            return data.assign(d=d, y=1 * (0.6 * shared + 0.7 * d > rng.logistic(size=n))), truth
        truth = 0.6 if self.kind == "clusters" else 0.4
        effects = truth + (0.5 * shared if self.kind == "an effect that varies" else 0.0)
        return data.assign(d=d, y=0.6 * shared + effects * d + noise), truth

    def _instrumented(
        self, rng: Rng, data: pd.DataFrame, shared: np.ndarray
    ) -> tuple[pd.DataFrame, float]:
        error, other = rng.standard_normal((2, self.rows))
        z = 0.3 * shared[:, None] + rng.standard_normal((self.rows, 3))
        slopes = {"one strong": [0.5, 0, 0], "one weak": [0.12, 0, 0], "three": [0.3, 0.3, 0.3]}
        d = z @ slopes[self.kind] + 0.4 * shared + 0.7 * error + 0.7 * other
        count = 3 if self.kind == "three" else 1
        instruments = {f"z{k}": z[:, k] for k in range(count)}
        return data.assign(d=d, y=0.3 * d + 0.6 * shared + error, **instruments), 0.3

    def answer(self, data: pd.DataFrame, truth: float, seed: int) -> tuple[bool, bool]:
        """Whether the interval holds the truth, and whether it leaves out 0."""
        keywords: dict[str, Any] = {"missing": "impute"}
        if self.question == "iv":
            results = hdscore.iv("y ~ .", data, "d", "z*", **keywords).fit(seed=seed)
            watch(pvalues := [results.test("d", value).pvalue for value in (truth, 0)])
            return pvalues[0] > _LEVEL, pvalues[1] <= _LEVEL
        if self.kind == "clusters":
            keywords["groups"] = np.arange(self.rows) // 8
        family = "binomial" if self.kind == "binary outcome" else "gaussian"
        effect = hdscore.glm("y ~ .", data, family, **keywords).effect("d", seed=seed)
        watch(bounds := effect.conf_int(_LEVEL))
        return bounds[0] <= truth <= bounds[1], effect.pvalue <= _LEVEL


def cells() -> list[Cell]:
    """The wide designs take longer, and get fewer draws."""
    kinds = "one effect", "an effect that varies", "binary outcome", "clusters"
    tall = [Design("effect", kind) for kind in kinds]
    tall += [Design("iv", kind) for kind in ("one strong", "one weak", "three")]
    wide = [Design("effect", kinds[1], 200, 150), Design("iv", "one strong", 200, 150)]
    return [Cell(str(design), (design,), 300 if design in tall else 100) for design in tall + wide]


def simulate(design: Design, draws: range, stream: int) -> pd.DataFrame:
    """One row of outcomes a draw."""
    rows = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hdscore.HDScoreWarning)
        for number in draws:
            complete, holed, truth = design.draw(seeded(design, number, stream))
            found = [design.answer(data, truth, number) for data in (holed, complete)]
            rows.append(np.transpose(found).ravel())
    return pd.DataFrame(rows, columns=list(_HEADINGS), dtype=float)


def row(outcomes: pd.DataFrame) -> Record:
    """A design's row of the table."""
    return {heading: percent(outcomes[key]) for key, heading in _HEADINGS.items()}


STUDIES = [
    Study(
        "holes-questions",
        "appendix/missing_values.md",
        cells,
        simulate,
        row,
        row_for_each_cell("questions", "design"),
    )
]
