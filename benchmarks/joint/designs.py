"""Models in which a group of columns is tested beside forced columns with real effects."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, ndtr

import hdscore
from benchmarks.shared import DATA
from benchmarks.sweep import columns as kinds

Rng = np.random.Generator
UNITS = 48  # events, cases, matched sets or clusters; the rows are three times as many
FORCED = ["z0", "z1", "z2", "z3"]
_EFFECTS = np.array([0.8, -0.6, 0.4, 0.0])
_FAMILIES = {"logit": "binomial", "linear": "gaussian", "skewed": "gaussian", "unequal": "gaussian"}


class Design(NamedTuple):
    """A group of ``size`` among ``width`` penalised columns. Four more columns are forced."""

    response: str
    columns: str
    size: int
    covariance: str = "default"
    width: int = 60
    rows: int = 3 * UNITS

    def __str__(self) -> str:
        shape = f"{self.size} of {self.width}, {self.rows} rows"
        return f"{self.response}, {self.columns}, {self.covariance}, {shape}"

    @property
    def group(self) -> list[str]:
        """The names of the tested columns."""
        return [f"x{j}" for j in range(self.size)]

    def draw(self, rng: Rng, effect: float = 0.0) -> tuple[Any, dict[str, Any], pd.DataFrame]:
        """The model, the options of its fit, and its data.

        The group's coefficients are normal, and add a standard deviation of ``effect`` to the
        linear predictor. Simulated columns go with the first forced one.
        """
        n, clustered = self.rows, self.covariance in ("cluster", "absorbed")
        clusters = np.arange(n) * UNITS // n
        Z = kinds.draw("normal", rng, n, len(FORCED), clusters if clustered else None)
        if self.columns == "genes":
            X = rng.permutation(genes())[:n, rng.permutation(70)[: self.width]]
        else:
            X = kinds.draw(self.columns, rng, n, self.width, clusters if clustered else None)
            X = X + 0.3 * Z[:, :1] * (self.columns in ("normal", "correlated"))
        signal = (X[:, : self.size] - X[:, : self.size].mean(axis=0)) @ rng.normal(size=self.size)
        eta = Z @ _EFFECTS + effect * signal / max(signal.std(), 1e-12)
        latent = rng.standard_normal(n)
        if clustered or self.response == "mixedlm":
            latent = (latent + rng.standard_normal(UNITS)[clusters]) / np.sqrt(2)
        data = pd.DataFrame(X).add_prefix("x").join(pd.DataFrame(Z, columns=FORCED))
        data = data.assign(**_respond(self.response, eta, latent, X[:, 0], rng), id=clusters)

        left = "Surv(y, event)" if "event" in data else "y"
        right = {"mixedlm": " + (1 | id)"}.get(self.response, "")
        right += " | id" * (self.covariance == "absorbed")
        keywords: dict[str, Any] = {"groups": "id"} if clustered else {}
        if self.response == "clogit":
            keywords["strata"] = "id"
        family = _FAMILIES.get(self.response, self.response)
        model = hdscore.glm(f"{left} ~ . - id{right}", data, family, **keywords)
        options: dict[str, Any] = {"unpenalized": FORCED, "method": "sparse", "n_jobs": 1}
        if self.covariance.startswith("HC"):
            options["cov_type"] = self.covariance
        return model, options, data


@functools.cache
def genes() -> np.ndarray:
    """The 70 genes of 144 breast tumours."""
    return pd.read_csv(DATA / "nki70.csv.gz").iloc[:, 7:].to_numpy()


def _respond(kind: str, eta: np.ndarray, latent: np.ndarray, first: np.ndarray, rng: Rng) -> dict:
    """A response whose noise is a function of the standard normal ``latent``."""
    n, u = len(eta), ndtr(latent)
    if kind in ("cox", "finegray"):
        time = -np.log(u) * np.exp(-eta)
        end = rng.uniform(0.5, 1.5, n)
        end *= np.quantile(time / end, UNITS / n)
        event = 1 * (time <= end)
        if kind == "finegray":  # a row with a competing event is never at risk of the other
            competes = (event == 0) & (rng.random(n) < 0.3)
            event, end = event + 2 * competes, np.where(competes, end * rng.random(n), end)
        return {"y": np.minimum(time, end), "event": event}
    if kind in ("logit", "probit"):
        liability = eta + (latent if kind == "probit" else np.log(u / (1 - u)))
        return {"y": 1 * (liability > np.quantile(liability, 1 - UNITS / n))}
    if kind == "clogit":
        utility = pd.Series(eta + rng.gumbel(size=n))
        return {"y": 1 * (utility == utility.groupby(np.arange(n) * UNITS // n).transform("max"))}
    if kind == "mnlogit":
        utilities = np.outer(eta, [0, 1, -0.5]) + rng.gumbel(size=(n, 3))
        return {"y": np.array(["a", "b", "c"])[utilities.argmax(axis=1)]}
    if kind in ("poisson", "negbin"):
        mean = np.exp(eta) * (UNITS / np.exp(eta).sum() if kind == "poisson" else 2)
        law = stats.poisson(mean) if kind == "poisson" else stats.nbinom(2, expit(np.log(2 / mean)))
        return {"y": law.ppf(u)}
    if kind == "gamma":
        return {"y": np.exp(eta) * -np.log(u)}
    if kind == "skewed":
        return {"y": eta + np.exp(latent) / 2}
    if kind == "unequal":
        return {"y": eta + latent * np.sqrt(0.3 + 0.7 * (first / first.std()) ** 2)}
    return {"y": eta + latent}
