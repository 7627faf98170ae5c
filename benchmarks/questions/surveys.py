"""Surveys on real columns, beside R's svyglm and a transcription of its linearisation."""

from __future__ import annotations

import io
import subprocess
from typing import NamedTuple

import numpy as np
import pandas as pd
import patsy
import statsmodels.api as sm

import hdscore
from benchmarks import shared
from benchmarks.questions.settings import CLASSICAL, Rng, Setting

FAMILIES = {
    "gaussian": sm.families.Gaussian,
    "binomial": sm.families.Binomial,
    "poisson": sm.families.Poisson,
}
DOMAINS = ("everyone", "zero weights", "dropped rows", "subpopulation")
DESIGNS = (("psu", "stratum"), ("psu",), ("stratum",), ())
_SCRIPT = """
suppressMessages(library(survey))
given <- commandArgs(TRUE)
data <- read.csv(file("stdin"))
design <- svydesign(~psu, strata = ~stratum, weights = ~weight, data = data, nest = TRUE)
family <- switch(given[1], gaussian = gaussian(), binomial = quasibinomial(), quasipoisson())
formula <- reformulate(grep("^x", names(data), value = TRUE), "y")
fit <- svyglm(formula, subset(design, inside == 1), family = family, epsilon = 1e-12)
write.csv(data.frame(estimate = coef(fit), std_error = SE(fit))[-1, ], row.names = FALSE)
"""


class Survey(NamedTuple):
    """The rows outside the domain are left out in the way that ``domain`` names."""

    family: str
    data: pd.DataFrame  # with y, weight, inside and the columns that ``design`` names
    terms: str
    design: tuple[str, ...]
    domain: str


def sampled(rng: Rng, setting: Setting, domain: str) -> Survey:
    """Runs of rows are the sampling units. The domain lacks some units, and some other rows."""
    data, n = setting.data, len(setting.data)
    unit = np.arange(n) * (units := 4 * rng.integers(4, 9)) // n
    inside = (rng.random(units) < 0.75)[unit] & (rng.random(n) < 0.9) | (domain == "everyone")
    design = DESIGNS[0] if rng.random() < 0.4 else DESIGNS[rng.integers(len(DESIGNS))]
    psu = unit % 4 if "stratum" in design else unit
    weights = 500 * rng.lognormal(0, 0.5, n)
    data = data.assign(stratum=unit // 4, psu=psu, weight=weights, inside=inside)
    return Survey(setting.family.name, data, "d + x + u + h", design, domain)


def nhanes(domain: str) -> Survey:
    """High cholesterol in NHANES 2009-10. The domain is one race, which some units lack."""
    names = {"HI_CHOL": "y", "WTMEC2YR": "weight", "SDMVPSU": "psu", "SDMVSTRA": "stratum"}
    data = shared.read("nhanes").rename(columns=names)
    data["inside"] = (data.race == 3) | (domain == "everyone")
    return Survey("binomial", data, "RIAGENDR + agecat", DESIGNS[0], domain)


def ours(survey: Survey) -> pd.DataFrame:
    """The classical fit, as a user would ask for it."""
    data, keywords = survey.data, {"sampling_weights": "weight"}
    keywords |= {"groups": "psu"} if "psu" in survey.design else {}
    keywords |= {"sampling_strata": "stratum"} if "stratum" in survey.design else {}
    if survey.domain == "zero weights":
        data = data.assign(weight=data.weight * data.inside)
    elif survey.domain == "dropped rows":
        data = data.assign(y=data.y.where(data.inside))
    elif survey.domain == "subpopulation":
        keywords["subpopulation"] = "inside"
    results = hdscore.glm(f"y ~ {survey.terms}", data, survey.family, **keywords).fit(**CLASSICAL)
    table = pd.DataFrame({"estimate": results.params, "std_error": results.bse})
    return table.loc[_columns(survey).columns[1:]].reset_index(drop=True)


def linearised(survey: Survey) -> pd.DataFrame:
    """Binder's (1983) variance: that of the units' total scores within their strata.

    A unit without a row in the domain has a total of 0, and still counts.
    """
    data, X, law = _spelt_out(survey), _columns(survey), FAMILIES[survey.family]()
    used = data.inside == 1
    X, y, weights = X[used], data.y[used], data.weight[used]
    fit = sm.GLM(y, X, law, var_weights=weights / weights.mean()).fit(tol=1e-12)
    scores = X.mul(weights * (y - fit.mu), axis=0).reindex(data.index, fill_value=0.0)
    totals = scores.groupby([data.stratum, data.psu]).sum()
    middle = sum(len(units) * units.cov().to_numpy() for _, units in totals.groupby(level=0))
    bread = np.linalg.inv(X.T @ X.mul(weights * law.variance(fit.mu), axis=0))
    errors = np.sqrt(np.diag(bread @ middle @ bread))
    return pd.DataFrame({"estimate": fit.params.to_numpy()[1:], "std_error": errors[1:]})


def svyglm(survey: Survey) -> pd.DataFrame:
    """The same from R."""
    columns = _columns(survey).iloc[:, 1:]
    columns.columns = [f"x{k}" for k in range(columns.shape[1])]
    table = _spelt_out(survey).join(columns).to_csv(index=False)
    command = ["Rscript", "-e", _SCRIPT, survey.family]
    done = subprocess.run(command, input=table, capture_output=True, text=True, check=True)
    return pd.read_csv(io.StringIO(done.stdout))


def _columns(survey: Survey) -> pd.DataFrame:
    return patsy.dmatrix(survey.terms, survey.data, return_type="dataframe")


def _spelt_out(survey: Survey) -> pd.DataFrame:
    """Without units each row is one, and without strata there is one."""
    data = survey.data
    roles = {"psu": data.index, "stratum": 0} | {name: data[name] for name in survey.design}
    inside = 1 * (data.inside & data.y.notna())
    return data[["y", "weight"]].assign(**roles, inside=inside)
