"""What only an ordinal model is asked: proportional odds, and effects on each level's chance."""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

import hdscore
from benchmarks.runner.fingerprints import watch
from benchmarks.runner.records import markdown, outcomes_of, percent, tallied, whole_percent
from benchmarks.runner.study import Records, Study, cells_of, seeded
from benchmarks.sweep import columns, responses

_LEVEL, _SIGNALS, _TARGETS = 0.05, [0, 2, 4], [f"x{k}" for k in range(1, 31)]
_STRENGTH = 6  # standard errors, for a column that is independent of the others
_WEAK, _WEAK_EFFECT = slice(30, 40), 0.25  # ten confounders of the first column, and their share
_DEPARTURE = 0.2  # one standard deviation of x1 spreads the thresholds by the factor exp(0.2)
_CLUSTERS = 30


class Design(NamedTuple):
    """The columns and the levels are those of the sweep."""

    family: str
    levels: str
    columns: str
    extra: str = ""  # "clusters", "weights" or "confounders"

    def __str__(self) -> str:
        return ", ".join(filter(None, self))


DESIGNS = [
    Design("ordinal", "four levels", "correlated"),
    Design("ordinal", "four levels", "counts", "confounders"),
    Design("ordinal", "rare levels", "abundances"),
    Design("ordinal", "mostly the lowest", "indicators"),
    Design("ordinal", "ten levels", "genes"),
    Design("ordinal", "four levels", "normal", "clusters"),
    Design("ordinal-probit", "rare levels", "normal", "weights"),
    Design("ordinal-probit", "four levels", "clinical pairs"),
]


def _draw(design: Design, rng: np.random.Generator) -> dict[str, float]:
    family = hdscore.families.get(design.family)
    law, n = responses.law_for(family)(design.levels), columns.rows(design.columns, True)
    groups = np.arange(n) % _CLUSTERS if design.extra == "clusters" else None
    X = columns.draw(design.columns, rng, n, 3 * n // 2, groups)
    spread = np.maximum(X.std(axis=0), 1e-9)
    standard, coef = (X - X.mean(axis=0)) / spread, np.zeros(X.shape[1])
    largest = np.maximum(np.abs(standard[:, _SIGNALS]).max(axis=0), 1.0)
    size = _STRENGTH / np.sqrt(n * law.information(n))
    coef[_SIGNALS] = np.minimum(size, law.largest_shift / largest) * [1, 1, -1]
    if design.extra == "confounders":
        standard[:, 0] += _WEAK_EFFECT * standard[:, _WEAK].sum(axis=1)
        X[:, 0], coef[_WEAK] = spread[0] * standard[:, 0], _WEAK_EFFECT * size
    latent, keywords = rng.standard_normal(n), {}
    if groups is not None:
        latent = np.sqrt(0.7) * latent + np.sqrt(0.3) * rng.standard_normal(_CLUSTERS)[groups]
        keywords["groups"] = groups
    if design.extra == "weights":
        keywords["sampling_weights"] = rng.lognormal(0, 0.5, n)
    eta = standard @ coef
    thresholds = law.thresholds(eta, n)

    def tested(departure: float) -> tuple[hdscore.Model, pd.Series, float]:
        """The model, its p-values by term, and that of the plain test in the true model."""
        stretch = np.exp(departure * np.clip(standard[:, :1], -3, 3))
        cuts = thresholds.mean() + stretch * (thresholds - thresholds.mean())
        y = np.sum(ndtr(latent)[:, None] > family.cumulative(cuts - eta[:, None]), axis=1)
        model = hdscore.Model(y, X, family, **keywords)
        results = model.fit(_TARGETS, n_jobs=1)
        true = hdscore.Model(y, X[:, coef != 0], family, **keywords).fit("x1", lam=0, lam_w=0)
        pvalues = results.test_proportional_odds().p_value
        watch(pvalues)
        return model, pvalues, true.test_proportional_odds().p_value["x1"]

    (model, null, plain), (_, planted, plain_planted) = tested(0.0), tested(_DEPARTURE)
    three = model.fit(_TARGETS[:3], n_jobs=1, method="sparse").test_proportional_odds()
    rejected = (null.dropna() <= _LEVEL).astype(float)
    found = {
        "signal": rejected.get("x1"),
        "others": rejected.drop(["x1", "Global"], errors="ignore").mean(),
        "three": three.p_value["Global"] <= _LEVEL,
        "thirty": rejected["Global"],
        "power": planted["x1"] <= _LEVEL,
        "plain": plain <= _LEVEL,
        "plain_power": plain_planted <= _LEVEL,
    }
    if len(model.family.labels) == len(thresholds) + 1:
        table = model.fit("x1", n_jobs=1).get_margeff(dummy=False).tidy()
        watch(table.conf_low, table.conf_high)
        densities = np.r_[0, family.density(thresholds - eta[:, None]).mean(axis=0), 0]
        if "sampling_weights" in keywords:
            by_row = family.density(thresholds - eta[:, None])
            densities[1:-1] = np.average(by_row, axis=0, weights=keywords["sampling_weights"])
        truth = -np.diff(densities) * coef[0] / spread[0]
        covered = ((table.conf_low <= truth) & (truth <= table.conf_high)).where(table.p_value >= 0)
        found |= {"ends": covered.iloc[[0, -1]].mean(), "middle": covered.iloc[1:-1].mean()}
    return found


def simulate(design: Design, draws: range, stream: int) -> pd.DataFrame:
    """One row of outcomes a draw."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hdscore.HDScoreWarning)
        rows = [_draw(design, seeded(design, k, stream)) for k in draws]
    return pd.DataFrame(rows, dtype=float)


def tables(records: Records) -> dict[str, str]:
    """A row for each design, and one for them all."""
    parts = {str(cell.arguments[0]): outcomes_of({cell: kept}) for cell, kept in records.items()}
    odds, margins = [], []
    for name, part in (parts | {"all": outcomes_of(records)}).items():
        beside = (
            f"{percent(part[size])} / {whole_percent(part[power])}"
            for size, power in (("signal", "power"), ("plain", "plain_power"))
        )
        odds.append([name, *beside, *(percent(part[k]) for k in ("others", "three", "thirty"))])
        margins.append([name, *(percent(part.get(k, pd.Series())) for k in ("ends", "middle"))])
    head = ["x1", "x1, plain test", "other targets", "Global of 3", "Global of 30"]
    return {
        "odds": markdown(["design", *head], odds),
        "margins": markdown(["design", "lowest and highest level", "levels between"], margins),
    }


STUDIES = [
    Study(
        "ordinal",
        "appendix/ordinal.md",
        lambda: cells_of(DESIGNS, 100),
        simulate,
        tallied,
        tables,
    )
]
