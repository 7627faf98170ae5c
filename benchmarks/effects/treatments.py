"""Treatments whose effect varies, on generated columns and on real ones."""

from __future__ import annotations

import functools
import time
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr
from scipy.stats import poisson

import hdscore
from benchmarks import peers
from benchmarks.calibration.designs import toeplitz
from benchmarks.real import designs, sources
from benchmarks.runner.fingerprints import watch

Rng = np.random.Generator
_CLUSTERS, _CAUSES = 60, 6
_POPULATION = 2_000_000  # rows, for the truth


class Treated(NamedTuple):
    """``wrong`` is the working model that misses a square and a product."""

    family: str = "gaussian"
    estimand: str = "ate"
    wrong: str = ""
    extra: str = ""  # "ratio", "weights", "clusters", "by", "tall" or "real"

    def __str__(self) -> str:
        parts = [self.family, self.estimand, f"{self.wrong} wrong" * bool(self.wrong), self.extra]
        return ", ".join(filter(None, parts))

    def laws(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The propensity, the mean response in each arm, and the chance of complying."""
        curved = 0.5 * (np.minimum(X[:, 0] ** 2, 4) - 1) + 0.3 * np.clip(X[:, 1] * X[:, 2], -3, 3)
        index = X[:, :3] @ [0.6, -0.4, 0.4] - 0.3 + curved * (self.wrong == "propensity")
        base = X[:, :5] @ [1.0, 0.5, 0.5, 0.0, 0.5] + 1.5 * curved * (self.wrong == "outcome")
        eta = np.array([base, base + 1 + X[:, 0] + 0.5 * X[:, 3]])
        means = {"gaussian": eta, "binomial": expit(0.6 * eta), "poisson": np.exp(0.25 * eta + 0.5)}
        return expit(index), means[self.family], expit(0.8 + 0.5 * X[:, 0])

    def truth(self, X: np.ndarray) -> float:
        """The effect in the population that these rows make."""
        chances, means, complies = self.laws(X)
        weights = {"ate": None, "att": chances, "late": complies}[self.estimand]
        without, treated = np.average(means, axis=1, weights=weights)
        return float(treated / without if self.extra == "ratio" else treated - without)

    def respond(self, rng: Rng, X: np.ndarray, normals: np.ndarray) -> dict[str, np.ndarray]:
        """The instrument, the treatment and the response, from two rows of ``normals``."""
        (chances, means, complies), (first, noise) = self.laws(X), normals
        z = d = ndtr(first) < chances
        if self.estimand == "late":  # those who do not comply never take it, and have low responses
            d = z & (willing := rng.random(len(X)) < complies)
            means = means - 1.0 * ~willing * (self.family == "gaussian")
        mean = np.where(d, means[1], means[0])
        if self.family == "gaussian":
            return {"z": z, "d": d, "y": mean + noise}
        y = (
            1.0 * (ndtr(noise) < mean)
            if self.family == "binomial"
            else poisson.ppf(ndtr(noise), mean)
        )
        return {"z": z, "d": d, "y": y}

    def draw(self, rng: Rng) -> tuple[np.ndarray, dict[str, np.ndarray], dict[str, Any]]:
        """The columns, what they cause, and the model's keywords."""
        n, width = (3000, 30) if self.extra == "tall" else (600, 700)
        X, normals, keywords = toeplitz(0.5)(rng, n, width), rng.standard_normal((2, n)), {}
        if self.extra == "clusters":
            keywords["groups"] = cluster = np.arange(n) % _CLUSTERS
            X = 0.8 * X + 0.6 * toeplitz(0.5)(rng, _CLUSTERS, width)[cluster]
            normals = 0.8 * normals + 0.6 * rng.standard_normal((2, _CLUSTERS))[:, cluster]
        if self.extra == "weights":  # rows with a positive first column are sampled twice as often
            X[(X[:, 0] < 0) & (rng.random(n) < 1 / 3)] *= -1
            keywords["sampling_weights"] = np.where(X[:, 0] > 0, 50.0, 100.0)
        return X, self.respond(rng, X, normals), keywords

    def effect(self, model: hdscore.Model, **more: Any) -> Any:
        """The answer of a model."""
        scale = "ratio" if self.extra == "ratio" else "difference"
        instrument = "z" if self.estimand == "late" else None
        return model.effect(
            "d",
            self.estimand,
            scale=scale,
            instrument=instrument,
            method="sparse",
            n_jobs=1,
            **more,
        )


DESIGNS = [
    *(
        Treated(family, wrong=wrong)
        for family in ("gaussian", "binomial", "poisson")
        for wrong in ("", "outcome", "propensity")
    ),
    *(Treated(estimand="att", wrong=wrong) for wrong in ("", "outcome", "propensity")),
    *(Treated(family, "late") for family in ("gaussian", "binomial")),
    *(Treated(family, extra="ratio") for family in ("binomial", "poisson")),
    Treated("poisson", "late", extra="ratio"),
    *(Treated(extra=extra) for extra in ("weights", "clusters", "by")),
    *(Treated(wrong=wrong, extra="tall") for wrong in ("outcome", "propensity")),
    *(Treated(family, extra="real") for family in ("gaussian", "binomial", "poisson")),
]
BESIDE_DOUBLEML = [Treated(), Treated(wrong="outcome"), Treated(wrong="propensity")]


@functools.cache
def _population_truth(design: Treated) -> float:
    return design.truth(toeplitz(0.5)(np.random.default_rng(0), _POPULATION, _CAUSES))


def _model(design: Treated, X: np.ndarray, caused: dict, keywords: dict) -> hdscore.Model:
    columns = {k: caused[k] for k in ("d", "z")[: 1 + (design.estimand == "late")]}
    frame = pd.DataFrame(X).add_prefix("x").assign(**columns)
    return hdscore.Model(caused["y"], frame, design.family, **keywords)


def _real(design: Treated, rng: Rng, number: int, stream: int) -> tuple[hdscore.Model, float]:
    """Rows are drawn from a real design, whose own first columns cause the rest."""
    case = designs.draw("gaussian", "null", number, stream)
    data = case.data[case.predictors]
    codes = data.apply(
        lambda column: column if sources.is_number(column) else column == column.mode()[0]
    )
    X = np.resize(codes.to_numpy(float).T, (_CAUSES, len(data))).T
    X = np.clip((X - X.mean(axis=0)) / X.std(axis=0), -3, 3) * 0.7
    rows = rng.integers(len(data), size=max(len(data), 200))
    caused = design.respond(rng, X[rows], rng.standard_normal((2, len(rows))))
    formula = f"y ~ d + ({' + '.join(case.terms)})^{case.order}"
    data = data.iloc[rows].assign(d=caused["d"], y=caused["y"])
    return hdscore.glm(formula, data, design.family), design.truth(X)


def trial(design: Treated, rng: Rng, number: int, stream: int) -> dict[str, float]:
    """Whether the interval covers, its half width over the truth, and any warning of overlap."""
    if design.extra == "real":
        model, truth = _real(design, rng, number, stream)
    else:
        model, truth = _model(design, *design.draw(rng)), _population_truth(design)
    more = {"by": rng.integers(3, size=len(model.endog))} if design.extra == "by" else {}
    effect = design.effect(model, **more)
    table, null = effect.tidy().iloc[int(bool(more)) :], float(design.extra == "ratio")
    watch(table.estimate, table.std_error, table.conf_low, table.conf_high)
    if more:
        watch(effect.equality.pvalue)
    found = {
        "coverage": np.mean((table.conf_low <= truth) & (truth <= table.conf_high)),
        "power": np.mean((table.conf_low > null) | (table.conf_high < null)),
        "bias": np.mean((table.estimate - truth) / table.std_error),
        "poor": "Overlap is poor" in str(effect),
    }
    return found | ({"equal": effect.equality.pvalue <= 0.05} if more else {})


def beside_doubleml(design: Treated, rng: Rng, number: int, stream: int) -> dict[str, float]:
    """The widths and the times of both, on one draw."""
    X, caused, keywords = design.draw(rng)
    marks = [time.process_time()]
    ours = design.effect(_model(design, X, caused, keywords)).conf_int()
    marks.append(time.process_time())
    theirs = peers.doubleml_ate(X, 1.0 * caused["d"], caused["y"])
    our_time, other = np.diff([*marks, time.process_time()])
    truth = _population_truth(design)
    covers = {k: low <= truth <= high for k, (low, high) in (("ours", ours), ("theirs", theirs))}
    return covers | {"width": np.ptp(ours) / np.ptp(theirs), "time": our_time / other}
